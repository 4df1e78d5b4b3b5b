"""A family's tail, quantile and mean, from its density and cdf alone.

These are the defaults behind `Family`. Each function takes the family, μ, and a mapping of the other `parameters`.
"""

from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base.count_tails import log_count_tail
from mglm.base.interval import from_free, from_free_derivative, to_free
from mglm.errors import MglmError
from mglm.numerics import EXACT_IN_A_FLOAT, Array
from mglm.numerics.quadrature import log_tail_integral, solve_increasing, tail_integral
from mglm.numerics.series import SumOverCounts
from mglm.numerics.special import select_rows

Parameters = Mapping[str, Any]

# A count's cdf is a sum of at most so many terms.
_MAX_TERMS_OF_A_CDF = 20_000_000
# About so many terms, over all rows, are worked out together, which limits the memory.
_TERMS_AT_ONCE = 2**18
# That sum ends early once it is nearly 1, and its last term is too small a share of it to change a float.
_NEARLY_ONE = 1 - 1e-9
_NEGLIGIBLE_TERM = 1e-18
# A count's mean is a sum of at most so many terms.
_MAX_TERMS_OF_A_MEAN = 200_000
# It leaves out a lower tail of this probability, and ends at a term of this share. Both are near rounding.
_NEGLIGIBLE_IN_A_MEAN = 1e-15
# The share of a mean that may lie beyond the range of numbers.
_MEAN_TOLERANCE = 1e-3
# Logs of multiples of the median: two at which a tail that has not begun to fall has no mean, and the last in range.
_FAR_OFFSET = 130.0
_FARTHER_OFFSET = 140.0
_LAST_OFFSET = 650.0
# Below this, 1 − cdf has lost five digits, and the tail is added up from the density.
_FAR_TAIL = 1e-5
# A tail that is added up agrees with 1 − cdf if they differ by no more than the cdf's rounding might.
_CDF_ROUNDING = 1e-13
# A cdf that is a sum or a numerical integral may stop rising as far short of 1 as this.
_CDF_SHORTFALL = 1e-8
# Above this tail probability, a count's quantile comes from its cdf. It is well clear of that shortfall.
_FAR_COUNT_TAIL = 1e-6
# Below this tail probability, a continuous quantile is searched for on the survival function, which has more digits.
_FAR_CONTINUOUS_TAIL = 1e-4
# The rounding error of a probability near 1 that is a sum. It is allowed for, so that quantile(cdf(y)) is y.
_SUM_ROUNDING = 2e-15
# A search for a count starts no lower than this, where neighbouring whole numbers are still different floats.
_MIN_COUNT = -(2.0**52)
# Its strides stop doubling once they have passed all such numbers. So many halvings then close any bracket.
_MAX_STRIDE = 2.0**54
_MAX_BISECTIONS = 56
# The multiples of a distribution's scale at which its tail index is read. A count's log-factorials cancel much sooner.
_FAR_MULTIPLES = (1e3, 1e10, 1e30, 1e60)
_FAR_MULTIPLES_OF_COUNTS = (1e3, 1e6)
# The step of differences on the free scale. About the fourth root of rounding suits a second difference.
_DIFFERENCE_STEP = 1e-4


class FlatArguments(NamedTuple):
    """The arguments of a family's method, broadcast together and flattened.

    Attributes:
        shape: The shape that they broadcast to, which the result must have.
        x: The responses or probabilities, as a vector.
        mu: μ, as a vector of the same length.
        parameters: Each other parameter: such a vector, or still one number.
    """

    shape: tuple[int, ...]
    x: Array
    mu: Array
    parameters: dict[str, Any]


def parameters_on_rows(parameters: Parameters, rows: Any) -> dict[str, Any]:
    """Return the parameters of some rows. Those that are one number for all rows stay as they are."""
    return {name: select_rows(value, rows) for name, value in parameters.items()}


def flatten_arguments(x: Any, mu: Any, parameters: Parameters) -> FlatArguments:
    """Return a family's arguments broadcast to flat arrays of one length, with the shape that they broadcast to."""
    shape = np.broadcast_shapes(np.shape(x), np.shape(mu), *map(np.shape, parameters.values()))

    def as_vector(value: Any) -> Array:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).ravel()

    flat_parameters = {name: as_vector(value) if np.ndim(value) else value for name, value in parameters.items()}
    return FlatArguments(shape, as_vector(x), as_vector(mu), flat_parameters)


def _logpdf_on_table(family: Any, counts: Array, mu: Array, parameters: Parameters) -> Array:
    """Return log P(Y = count) for a (terms, rows) table of counts. The family itself is given only flat arrays."""
    flat = flatten_arguments(counts, mu, parameters)
    return family.logpdf(flat.x, flat.mu, **flat.parameters).reshape(counts.shape)


def summed_cdf(family: Any, y: Array, mu: Array, parameters: Parameters) -> Array:
    """Return P(Y ≤ y) for a family of counts, by adding up its probabilities from the start of its support.

    The counts are taken in stretches of doubling length. A row ends at its y, or when its terms no longer matter.

    The family is refused if its support has no least count, or if the sum needs too many terms.
    """
    shape, y, mu, parameters = flatten_arguments(y, mu, parameters)
    support = family.support
    cdf = np.zeros(y.size)
    next_count = support.low
    stretch_length = 4

    rows = np.flatnonzero(y >= next_count)
    while rows.size:
        # Without a least count, the difference is NaN and is refused too.
        if not 0 <= next_count - support.low < _MAX_TERMS_OF_A_CDF:
            raise MglmError(f"The cdf of {family.name} takes too many terms as a sum. Give it a cdf method.")

        n_counts = min(stretch_length, max(_TERMS_AT_ONCE // rows.size, 1))
        counts = next_count + np.arange(n_counts, dtype=float)[:, None]
        counts_up_to_y = np.minimum(counts, np.floor(y[rows]))
        terms = np.exp(_logpdf_on_table(family, counts_up_to_y, mu[rows], parameters_on_rows(parameters, rows)))
        terms = np.where((counts <= y[rows]) & (counts <= support.high), terms, 0.0)
        cdf[rows] += terms.sum(axis=0)

        next_count = next_count + n_counts
        stretch_length *= 2
        has_converged = (terms[-1] <= _NEGLIGIBLE_TERM * cdf[rows]) & (cdf[rows] > _NEARLY_ONE)
        rows = rows[(y[rows] >= next_count) & ~has_converged & ~np.isnan(cdf[rows])]
    return np.where(np.isnan(y), np.nan, np.minimum(cdf, 1.0)).reshape(shape)


def survival(family: Any, y: Array, mu: Array, parameters: Parameters) -> Array:
    """Return P(Y > y) for a family. It is 1 − cdf, except far in the tail, where that has lost digits.

    There the tail is added up from the density. That sum is used only if it agrees with 1 − cdf to rounding, or if the
    cdf has stopped rising just short of 1.
    """
    shape, y, mu, parameters = flatten_arguments(y, mu, parameters)
    sf = 1 - family.cdf(y, mu, **parameters)

    rows = np.flatnonzero((sf < _FAR_TAIL) & (y < family.support.high))
    if rows.size:
        from_cdf = sf[rows]
        with np.errstate(all="ignore"):
            from_density = np.nan_to_num(
                np.exp(log_far_tail(family, y[rows], mu[rows], parameters_on_rows(parameters, rows)))
            )

        # A sum that has not converged is worse than the subtraction, unless the cdf has stopped rising.
        agrees = np.abs(from_density - from_cdf) < _CDF_ROUNDING
        cdf_has_stalled = (from_cdf < _CDF_SHORTFALL) & (from_density < from_cdf / 2)
        sf[rows] = np.where(agrees | cdf_has_stalled, from_density, np.maximum(from_cdf, 0))
    return sf.reshape(shape)


def log_far_tail(family: Any, y: Array, mu: Array, parameters: Parameters) -> Array:
    """Return each row's log P(Y > y) from a family's density alone, for y so far out that the density only falls.

    A count's probabilities are added up. A continuous density is integrated on the scale z where the support is the
    whole line.
    """
    support = family.support

    def log_density_of_z(z: Array) -> Array:
        x = from_free(support, z)
        return family.logpdf(x, mu, **parameters) + np.log(from_free_derivative(support, x))

    def log_probabilities(counts: Array, rows: Array) -> Array:
        logpdf = _logpdf_on_table(
            family, np.minimum(counts, support.high), mu[rows], parameters_on_rows(parameters, rows)
        )
        return np.where(counts <= support.high, logpdf, -np.inf)

    if family.discrete:
        return log_count_tail(log_probabilities, np.floor(y))
    return log_tail_integral(log_density_of_z, to_free(support, y))


def quantile(family: Any, p: Array, mu: Array, parameters: Parameters, start: Array | None = None) -> Array:
    """Return the least y with P(Y ≤ y) ≥ p for a family, by searching its cdf.

    `start` is a first guess of y for a continuous family. The default is μ.
    """
    shape, p, mu, parameters = flatten_arguments(p, mu, parameters)
    support = family.support

    # The ends of the support, and a probability at zero, need no search.
    y = np.full(p.size, np.nan)
    y[p <= 0] = support.low
    y[p >= 1] = support.high
    if family.zero_mass:
        probability_of_zero = np.exp(family.logpdf(np.zeros(p.size), mu, **parameters))
        y[p <= probability_of_zero] = 0.0

    rows = np.flatnonzero(np.isnan(y) & ~np.isnan(p))
    if family.discrete:
        y[rows] = _count_quantile(family, p[rows], mu[rows], parameters_on_rows(parameters, rows))
    else:
        guess = mu if start is None else np.broadcast_to(start, shape).ravel()
        y[rows] = _continuous_quantile(family, p[rows], mu[rows], parameters_on_rows(parameters, rows), guess[rows])
    return y.reshape(shape)


def _continuous_quantile(family: Any, p: Array, mu: Array, parameters: Parameters, guess: Array) -> Array:
    """Return each row's y with P(Y ≤ y) = p for a continuous family, by a search that starts from `guess`.

    The search matches logit F(y) to logit p, on the scale z where the support is the whole line.
    """
    support = family.support

    def logit_of(method: Callable[..., Array], y: Array, rows: Array) -> Array:
        probability = method(y, mu[rows], **parameters_on_rows(parameters, rows))
        return special.logit(np.clip(probability, 0, 1))

    def excess_over_logit_p(z: Array, rows: Array) -> Array:
        """Return logit F(y) − logit p. Far in the upper tail, it comes from the survival function."""
        y = from_free(support, z)
        uses_sf = p[rows] > 1 - _FAR_CONTINUOUS_TAIL
        uses_cdf = ~uses_sf
        logit_cdf = np.empty(rows.size)
        if uses_cdf.any():
            logit_cdf[uses_cdf] = logit_of(family.cdf, y[uses_cdf], rows[uses_cdf])
        if uses_sf.any():
            logit_cdf[uses_sf] = -logit_of(family.sf, y[uses_sf], rows[uses_sf])
        return logit_cdf - special.logit(p[rows])

    z_start = np.nan_to_num(to_free(support, guess), posinf=0, neginf=0)
    return from_free(support, solve_increasing(excess_over_logit_p, z_start))


def _count_quantile(family: Any, p: Array, mu: Array, parameters: Parameters) -> Array:
    """Return each row's least count y with P(Y ≤ y) ≥ p.

    Rounding may keep a cdf from ever reaching a p near 1. So the search follows the cdf only as far as a tail of
    `_FAR_COUNT_TAIL`, and then goes on by the probabilities of the tail.
    """
    support = family.support
    p_for_cdf = np.minimum(p, 1 - _FAR_COUNT_TAIL)

    # Both conditions are negated comparisons, so that a NaN ends the search.
    def cdf_reaches_p(y: Array, rows: Array) -> Array:
        return ~(family.cdf(y, mu[rows], **parameters_on_rows(parameters, rows)) < p_for_cdf[rows])

    first_counts = np.full(p.size, max(support.low, _MIN_COUNT), float)
    counts = least_count(cdf_reaches_p, first_counts, support.high)
    _check_cdf_rises_to_one(family, counts, mu, parameters)

    tail_rows = np.flatnonzero(p > p_for_cdf)

    def tail_is_small_enough(y: Array, among_tail_rows: Array) -> Array:
        rows = tail_rows[among_tail_rows]
        with np.errstate(all="ignore"):
            sf = np.exp(log_far_tail(family, y, mu[rows], parameters_on_rows(parameters, rows)))
        return ~(sf > 1 - p[rows] + _SUM_ROUNDING)

    if tail_rows.size:
        counts[tail_rows] = least_count(tail_is_small_enough, counts[tail_rows], support.high)
    return counts


def _check_cdf_rises_to_one(family: Any, counts: Array, mu: Array, parameters: Parameters) -> None:
    """Refuse a family whose search for quantiles, with the result `counts`, shows that its cdf never reaches 1.

    The sign is a search that ran to the last exact whole number, although the probabilities had ended long before.
    """
    rows = np.flatnonzero(counts >= EXACT_IN_A_FLOAT)
    if not rows.size:
        return
    with np.errstate(all="ignore"):
        probabilities = np.exp(family.logpdf(counts[rows], mu[rows], **parameters_on_rows(parameters, rows)))
    if not (probabilities > 0).all():
        raise MglmError(
            f"The cdf of {family.name} does not rise to 1 at mu={mu[rows][0]:.6g}, so it has no quantiles. "
            "If that mean is far too large, check the exposure's units. Otherwise correct the cdf: "
            "`mglm check-plugin` compares it with the probabilities."
        )


def least_count(is_reached: Callable[[Array, Array], Array], first: Array, last: float) -> Array:
    """Return each row's least whole number y, from `first` to `last`, at which a condition holds.

    `is_reached(y, rows)` tries the condition on the rows named. Once it holds, it must hold for every larger y.
    Strides of doubling length bracket the answer, and bisection then finds it.

    If the condition never holds, the result is where the strides stopped: `last`, or about 2⁵⁴ beyond `first`.
    """
    # The condition fails at `below`. Once a row is bracketed, it holds at `above`.
    below = first - 1.0
    above = first.copy()

    rows = np.arange(first.size)
    stride = 1.0
    while True:
        rows = rows[~is_reached(above[rows], rows)]
        if not rows.size or stride >= _MAX_STRIDE:
            break
        below[rows] = above[rows]
        above[rows] = np.minimum(above[rows] + stride, last)
        stride *= 2

    rows = np.flatnonzero(above - below > 1)
    for _ in range(_MAX_BISECTIONS):
        if not rows.size:
            break
        middle = np.floor((below[rows] + above[rows]) / 2)
        holds_at_middle = is_reached(middle, rows)
        above[rows] = np.where(holds_at_middle, middle, above[rows])
        below[rows] = np.where(holds_at_middle, below[rows], middle)
        rows = rows[above[rows] - below[rows] > 1]
    return above


def mean(family: Any, mu: Array, parameters: Parameters) -> Array:
    """Return E[Y] for a family at each μ, as a sum over a count's values or an integral of a continuous density."""
    shape, _, mu, parameters = flatten_arguments(0.0, mu, parameters)
    compute_mean = _summed_mean if family.discrete else _integrated_mean
    parameters_vary = any(np.ndim(value) for value in parameters.values())

    with np.errstate(all="ignore"):
        if parameters_vary or not mu.size:
            return compute_mean(family, mu, parameters).reshape(shape)

        # The mean now depends on μ alone. In a scale family it is proportional to μ.
        if family.scale_family:
            return (mu * compute_mean(family, np.ones(1), parameters)).reshape(shape)
        distinct_mu, index = np.unique(mu, return_inverse=True)
        return compute_mean(family, distinct_mu, parameters)[index].reshape(shape)


def _summed_mean(family: Any, mu: Array, parameters: Parameters) -> Array:
    """Return each row's mean Σ y·P(Y = y) for a family of counts, whose location `mu` need not be its mean.

    The sum starts at a quantile below which the probability is negligible. It ends once nearly all the probability is
    in and a term is negligible. A sum that cannot end within a limit on its terms is refused.
    """
    first_counts = family.quantile(np.full(mu.size, _NEGLIGIBLE_IN_A_MEAN), mu, **parameters)

    def probabilities(rows: Array, counts: Array) -> Array:
        # Here the counts, and the result, are (rows, terms).
        return np.exp(_logpdf_on_table(family, counts.T, mu[rows], parameters_on_rows(parameters, rows))).T

    def check_slow_rows(rows: Array) -> None:
        _check_sum_can_end(family, first_counts[rows], mu[rows], parameters_on_rows(parameters, rows))

    too_long = f"The mean of {family.name} does not converge as a sum, and may be infinite. Give it a mean method."
    return SumOverCounts(
        probabilities=probabilities,
        values=lambda rows, counts: counts,
        first=first_counts,
        total_probability=np.ones(mu.size),
        last=family.support.high,
        tolerance=_NEGLIGIBLE_IN_A_MEAN,
        check=check_slow_rows,
        max_terms=_MAX_TERMS_OF_A_MEAN,
        too_long_message=too_long,
    ).total()


def _check_sum_can_end(family: Any, first_counts: Array, mu: Array, parameters: Parameters) -> None:
    """Refuse a count that is spread over more values, from `first_counts` on, than the sum for a mean may take."""
    cdf_at_last_term = family.cdf(first_counts + _MAX_TERMS_OF_A_MEAN, mu, **parameters)
    is_too_wide = cdf_at_last_term < 1 - _FAR_COUNT_TAIL
    if is_too_wide.any():
        raise MglmError(
            f"The mean of {family.name} does not converge as a sum of {_MAX_TERMS_OF_A_MEAN:,} terms at "
            f"mu={mu[is_too_wide][0]:.6g}, and may be infinite. Check the unit of the exposure, or give the family a "
            "mean method."
        )


def _integrated_mean(family: Any, mu: Array, parameters: Parameters) -> Array:
    """Return each row's mean for a continuous family, as m + E(Y − m)⁺ − E(m − Y)⁺.

    m is the median of the values that are not zero. Each expectation is an integral outwards from m, on the scale z
    where the support is the whole line. The mean is infinite if the upper integrand never falls, and it is refused if
    too much of it lies beyond the range of floats.
    """
    support = family.support
    probability_of_zero = np.zeros(mu.size)
    if family.zero_mass:
        probability_of_zero = np.exp(family.logpdf(np.zeros(mu.size), mu, **parameters))

    def z_of_quantile(p: float) -> Array:
        level = probability_of_zero + (1 - probability_of_zero) * p
        return to_free(support, family.quantile(level, mu, **parameters))

    z_lower_quartile = z_of_quantile(0.25)
    z_median = z_of_quantile(0.5)
    z_spread = (z_of_quantile(0.75) - z_lower_quartile) / 2
    median = from_free(support, z_median)

    def integrand(direction: int, offset: Any, rows: Array) -> Array:
        """Return |y − m|·f(y)·dy/dz, at this distance in z above the median (direction 1) or below it (−1)."""
        y = from_free(support, z_median[rows] + direction * offset)
        end = support.high if direction > 0 else support.low
        if isfinite(end):
            # Next to an end, a density may be unbounded. The area under the tail probability is the same mean.
            cdf = family.cdf(y, mu[rows], **parameters_on_rows(parameters, rows))
            tail_probability = 1 - cdf if direction > 0 else cdf
            return np.clip(tail_probability, 0, 1) * from_free_derivative(support, y)
        log_density = family.logpdf(y, mu[rows], **parameters_on_rows(parameters, rows))
        log_integrand = log_density + np.log(np.abs(y - median[rows])) + np.log(from_free_derivative(support, y))
        return np.where(np.isfinite(log_integrand), np.exp(log_integrand), 0.0)

    mean_excess = tail_integral(partial(integrand, 1), z_spread)
    mean_shortfall = tail_integral(partial(integrand, -1), z_spread)

    all_rows = np.arange(mu.size)
    at_far = integrand(1, _FAR_OFFSET, all_rows)
    at_farther = integrand(1, _FARTHER_OFFSET, all_rows)
    is_not_falling = (at_farther > 0) & (at_farther >= at_far * (1 - 1e-9))
    is_infinite = is_not_falling & (not isfinite(support.high))

    is_always_zero = probability_of_zero == 1
    is_resolved = (mean_excess > 0) & (_area_beyond_floats(at_far, at_farther) < _MEAN_TOLERANCE * mean_excess)
    has_failed = ~(is_resolved | is_always_zero | is_infinite) & family.mu_range.contains(mu)
    if has_failed.any():
        raise MglmError(
            f"The mean of {family.name} cannot be found by integrating its density, which at "
            f"mu={mu[has_failed][0]:.6g} is undefined, or has too long a tail. Give the family a mean method."
        )

    means = np.where(is_always_zero, 0.0, median + mean_excess - mean_shortfall)
    return np.where(is_infinite, np.inf, means)


def _area_beyond_floats(at_far: Array, at_farther: Array) -> Array:
    """Return the part of a mean's integral that lies beyond `_LAST_OFFSET`, where the response overflows.

    The arguments are the integrand at `_FAR_OFFSET` and `_FARTHER_OFFSET`, which are distances in log y. A power tail
    falls exponentially in log y, so those two values give its rate, and with it the area that remains.
    """
    rate = np.log(at_far / at_farther) / (_FARTHER_OFFSET - _FAR_OFFSET)
    at_last = at_farther * np.exp(-rate * (_LAST_OFFSET - _FARTHER_OFFSET))
    return np.where(at_farther > 0, at_last / rate, 0.0)


def tail_index(family: Any, mu: Array, parameters: Parameters) -> Array:
    """Return each row's tail index α: far out, the probability of the family's heavier tail falls as |y|^−α.

    Only moments of a lower order than α are finite. The density then falls as |y|^−(α + 1), so α is read from its fall
    between y and 10y, as far out as it can be worked out. A light tail gives a huge or infinite α.

    A support with two finite ends gives an infinite α.
    """
    support = family.support
    alpha = np.full(mu.size, np.inf)
    unbounded_directions = [sign for sign, end in ((-1, support.low), (1, support.high)) if not isfinite(end)]
    if not unbounded_directions:
        return alpha

    multiples = _FAR_MULTIPLES_OF_COUNTS if family.discrete else _FAR_MULTIPLES
    with np.errstate(all="ignore"):
        quantiles = [family.quantile(np.full(mu.size, p), mu, **parameters) for p in (0.25, 0.999)]
        scale = np.maximum(np.abs(quantiles).max(axis=0), 1e-300)

        for sign in unbounded_directions:
            alpha_of_tail = np.full(mu.size, np.inf)
            for multiple in multiples:
                distance = np.ceil(scale * multiple) if family.discrete else scale * multiple
                y = sign * distance
                log_fall = family.logpdf(y, mu, **parameters) - family.logpdf(10 * y, mu, **parameters)
                exponent = log_fall / np.log(10)
                alpha_of_tail = np.where(np.isfinite(exponent), exponent - 1, alpha_of_tail)
            alpha = np.minimum(alpha, alpha_of_tail)
    return alpha


def logpdf_derivatives(family: Any, by: str, y: Array, mu: Array, parameters: Parameters) -> tuple[Array, Array]:
    """Return the first two derivatives of a family's log-density, by central differences.

    `by` is "mu", or the name of another parameter. The step shrinks near an end of its range, and so stays inside.

    At an end itself the step is zero, and the derivatives are NaN.
    """
    if by == "mu":
        interval = family.mu_range
        x = mu
    else:
        interval = family.parameters[by]
        x = parameters[by]

    def logpdf_at(value: Array) -> Array:
        if by == "mu":
            return family.logpdf(y, value, **parameters)
        return family.logpdf(y, mu, **{**parameters, by: value})

    step = _DIFFERENCE_STEP * from_free_derivative(interval, x)
    below = logpdf_at(x - step)
    centre = logpdf_at(x)
    above = logpdf_at(x + step)
    return (above - below) / (2 * step), (above - 2 * centre + below) / step**2
