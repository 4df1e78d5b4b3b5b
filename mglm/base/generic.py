"""A family's tail, quantile and mean, from its density and cdf alone."""

from collections.abc import Callable, Mapping
from functools import partial
from math import isfinite
from typing import Any

import numpy as np
from scipy import special

from mglm.base.count_tails import log_count_tail
from mglm.base.interval import free_slope, from_free, to_free
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.quadrature import log_tail_integral, solve_increasing, tail_integral
from mglm.numerics.series import SumOverCounts
from mglm.numerics.special import of_rows

Parameters = Mapping[str, Any]

_MOST_TERMS, _TERMS_AT_ONCE = 20_000_000, 2**18
# A count's mean is a sum of at most so many terms.
_MOST_TERMS_OF_A_MEAN = 200_000
# The share of a mean that may lie beyond the range of numbers.
_MEAN_TOLERANCE = 1e-3
# Logs of multiples of the median: two at which a tail that has not begun to fall has no mean, and the last in range.
_FAR_OFFSETS = (130.0, 140.0)
_LAST_OFFSET = 650.0
# A cdf that is a sum or a numerical integral may stop rising as far short of 1 as this.
_CDF_SHORTFALL = 1e-8
# Above this tail probability, a count's quantile comes from its cdf. It is well clear of that shortfall.
_FAR_COUNT_TAIL = 1e-6
# The rounding error of a probability near 1 that is a sum. It is allowed for, so that quantile(cdf(y)) is y.
_SUM_ROUNDING = 2e-15


def pick(parameters: Parameters, rows: Any) -> dict[str, Any]:
    """The parameters of some rows; those that are the same on every row stay as they are."""
    return {name: of_rows(value, rows) for name, value in parameters.items()}


def flatten(x: Any, mu: Any, parameters: Parameters) -> tuple[tuple[int, ...], Array, Array, dict[str, Any]]:
    """Broadcasts the arguments to flat arrays, and gives the shape to return to."""
    shape = np.broadcast_shapes(np.shape(x), np.shape(mu), *map(np.shape, parameters.values()))

    def flat(value: Any) -> Array:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).ravel()

    return shape, flat(x), flat(mu), {name: flat(v) if np.ndim(v) else v for name, v in parameters.items()}


def summed_cdf(family: Any, y: Array, mu: Array, parameters: Parameters) -> Array:
    """Adds up a count's probabilities in stretches of doubling length, until y or until they no longer count."""
    shape, y, mu, parameters = flatten(y, mu, parameters)
    first, total, length = family.support.low, np.zeros(y.size), 4
    todo = np.flatnonzero(y >= first)
    while todo.size:
        if not 0 <= first - family.support.low < _MOST_TERMS:
            raise MglmError(f"The cdf of {family.name} takes too many terms as a sum. Give it a cdf method.")
        counts = first + np.arange(min(length, max(_TERMS_AT_ONCE // todo.size, 1)), dtype=float)[:, None]
        _, k, m, own = flatten(np.minimum(counts, np.floor(y[todo])), mu[todo], pick(parameters, todo))
        terms = np.exp(family.logpdf(k, m, **own)).reshape(counts.size, -1)
        terms = np.where((counts <= y[todo]) & (counts <= family.support.high), terms, 0.0)
        total[todo] += terms.sum(axis=0)
        first, length = first + counts.size, 2 * length
        spent = (terms[-1] <= 1e-18 * total[todo]) & (total[todo] > 1 - 1e-9)
        todo = todo[(y[todo] >= first) & ~spent & ~np.isnan(total[todo])]
    return np.where(np.isnan(y), np.nan, np.minimum(total, 1.0)).reshape(shape)


def survival(family: Any, y: Array, mu: Array, parameters: Parameters) -> Array:
    shape, y, mu, parameters = flatten(y, mu, parameters)
    tail = 1 - family.cdf(y, mu, **parameters)
    far = np.flatnonzero((tail < 1e-5) & (y < family.support.high))
    if far.size:
        with np.errstate(all="ignore"):
            added = np.nan_to_num(np.exp(log_far_tail(family, y[far], mu[far], pick(parameters, far))))
        # A sum that has not converged is worse than the subtraction, unless the cdf has stopped rising.
        agrees = np.abs(added - tail[far]) < 1e-13
        has_stalled = (tail[far] < _CDF_SHORTFALL) & (added < tail[far] / 2)
        tail[far] = np.where(agrees | has_stalled, added, np.maximum(tail[far], 0))
    return tail.reshape(shape)


def log_far_tail(family: Any, y: Array, mu: Array, parameters: Parameters) -> Array:
    """log P(Y > y), for y so far out that the density only falls."""

    def log_mass(z: Array) -> Array:
        x = from_free(family.support, z)
        return family.logpdf(x, mu, **parameters) + np.log(free_slope(family.support, x))

    if not family.discrete:
        return log_tail_integral(log_mass, to_free(family.support, y))

    def log_probabilities(counts: Array, rows: Array) -> Array:
        _, k, row_mu, row_parameters = flatten(counts, mu[rows], pick(parameters, rows))
        logs = family.logpdf(np.minimum(k, family.support.high), row_mu, **row_parameters)
        return np.where(k <= family.support.high, logs, -np.inf).reshape(counts.shape)

    return log_count_tail(log_probabilities, np.floor(y))


def quantile(family: Any, p: Array, mu: Array, parameters: Parameters, start: Array | None = None) -> Array:
    shape, p, mu, parameters = flatten(p, mu, parameters)
    support = family.support
    y = np.where(p <= 0, float(support.low), np.where(p >= 1, float(support.high), np.nan))
    if family.zero_mass:
        y[p <= np.exp(family.logpdf(np.zeros(p.size), mu, **parameters))] = 0.0
    todo = np.flatnonzero(np.isnan(y) & ~np.isnan(p))
    p, mu, parameters = p[todo], mu[todo], pick(parameters, todo)
    if family.discrete:
        y[todo] = _count_quantile(family, p, mu, parameters)
        return y.reshape(shape)

    def gap(z: Array, rows: Array) -> Array:
        x, result = from_free(support, z), np.empty(rows.size)
        upper = p[rows] > 1 - 1e-4
        for side, function, sign in ((~upper, family.cdf, 1), (upper, family.sf, -1)):
            if side.any():
                chosen = rows[side]
                tail = np.clip(function(x[side], mu[chosen], **pick(parameters, chosen)), 0, 1)
                result[side] = sign * special.logit(tail) - special.logit(p[chosen])
        return result

    guess = mu if start is None else np.broadcast_to(start, shape).ravel()[todo]
    y[todo] = from_free(support, solve_increasing(gap, np.nan_to_num(to_free(support, guess), posinf=0, neginf=0)))
    return y.reshape(shape)


def _count_quantile(family: Any, p: Array, mu: Array, parameters: Parameters) -> Array:
    """The least count whose cdf reaches p.

    Rounding may keep a cdf from ever reaching a p near 1. The search then goes on by the probabilities of the tail.
    """
    support = family.support
    near_p = np.minimum(p, 1 - _FAR_COUNT_TAIL)

    def cdf_reaches(y: Array, rows: Array) -> Array:
        return ~(family.cdf(y, mu[rows], **pick(parameters, rows)) < near_p[rows])

    counts = least_count(cdf_reaches, np.full(p.size, max(support.low, -(2.0**52)), float), support.high)
    _check_reached(family, counts, mu, parameters)
    far = np.flatnonzero(p > near_p)

    def tail_is_small(y: Array, among_far: Array) -> Array:
        rows = far[among_far]
        with np.errstate(all="ignore"):
            tail = np.exp(log_far_tail(family, y, mu[rows], pick(parameters, rows)))
        return ~(tail > 1 - p[rows] + _SUM_ROUNDING)

    if far.size:
        counts[far] = least_count(tail_is_small, counts[far], support.high)
    return counts


def _check_reached(family: Any, counts: Array, mu: Array, parameters: Parameters) -> None:
    """Refuses a search that ran to the last whole number, although the probabilities had ended long before."""
    rows = np.flatnonzero(counts >= 2.0**53)
    if not rows.size:
        return
    with np.errstate(all="ignore"):
        probabilities = np.exp(family.logpdf(counts[rows], mu[rows], **pick(parameters, rows)))
    if not (probabilities > 0).all():
        raise MglmError(
            f"The cdf of {family.name} does not rise to 1 at mu={mu[rows][0]:.6g}, so it has no quantiles. "
            "If that mean is far too large, check the exposure's units. Otherwise correct the cdf: "
            "`mglm check-plugin` compares it with the probabilities."
        )


def least_count(reached: Callable[[Array, Array], Array], first: Array, last: float) -> Array:
    """For each element, the least y from `first` on for which `reached(y, elements)`. Doubles, and then halves."""
    below, above = first - 1.0, first.copy()
    todo, stride = np.arange(first.size), 1.0
    while (todo := todo[~reached(above[todo], todo)]).size and stride < 2.0**54:
        below[todo], above[todo] = above[todo], np.minimum(above[todo] + stride, last)
        stride *= 2
    todo = np.flatnonzero(above - below > 1)
    for _ in range(56):
        if not todo.size:
            break
        middle = np.floor((below[todo] + above[todo]) / 2)
        enough = reached(middle, todo)
        above[todo], below[todo] = np.where(enough, middle, above[todo]), np.where(enough, below[todo], middle)
        todo = todo[above[todo] - below[todo] > 1]
    return above


def mean(family: Any, mu: Array, parameters: Parameters) -> Array:
    shape, _, mu, parameters = flatten(0.0, mu, parameters)
    add_up = _summed_mean if family.discrete else _integrated_mean
    with np.errstate(all="ignore"):
        if any(map(np.ndim, parameters.values())) or not mu.size:
            return add_up(family, mu, parameters).reshape(shape)
        if family.scale_family:
            return (mu * add_up(family, np.ones(1), parameters)).reshape(shape)
        distinct, index = np.unique(mu, return_inverse=True)
        return add_up(family, distinct, parameters)[index].reshape(shape)


def _summed_mean(family: Any, mu: Array, parameters: Parameters) -> Array:
    first = family.quantile(np.full(mu.size, 1e-15), mu, **parameters)

    def chances(rows: Array, counts: Array) -> Array:
        _, k, row_mu, row_parameters = flatten(counts.T, mu[rows], pick(parameters, rows))
        return np.exp(family.logpdf(k, row_mu, **row_parameters)).reshape(counts.T.shape).T

    def check(rows: Array) -> None:
        _check_sum_can_end(family, first[rows], mu[rows], pick(parameters, rows))

    too_long = f"The mean of {family.name} does not converge as a sum, and may be infinite. Give it a mean method."
    return SumOverCounts(
        chances,
        lambda rows, counts: counts,
        first,
        total_chance=np.ones(mu.size),
        last=family.support.high,
        tolerance=1e-15,
        check=check,
        most_terms=_MOST_TERMS_OF_A_MEAN,
        too_long=too_long,
    ).total()


def _check_sum_can_end(family: Any, first: Array, mu: Array, parameters: Parameters) -> None:
    """Refuses a count that is spread over more values, from `first` on, than a mean adds up."""
    too_wide = family.cdf(first + _MOST_TERMS_OF_A_MEAN, mu, **parameters) < 1 - _FAR_COUNT_TAIL
    if too_wide.any():
        raise MglmError(
            f"The mean of {family.name} does not converge as a sum of {_MOST_TERMS_OF_A_MEAN:,} terms at "
            f"mu={mu[too_wide][0]:.6g}, and may be infinite. Check the unit of the exposure, or give the family a mean "
            "method."
        )


def _integrated_mean(family: Any, mu: Array, parameters: Parameters) -> Array:
    """Return m + E(Y − m)⁺ − E(m − Y)⁺, where m is the median of the values that are not zero.

    Each part is a tail integral, on the scale where the support is the whole line.
    """
    support = family.support
    atom = np.exp(family.logpdf(np.zeros(mu.size), mu, **parameters)) if family.zero_mass else np.zeros(mu.size)
    low, middle, high = (
        to_free(support, family.quantile(atom + (1 - atom) * p, mu, **parameters)) for p in (0.25, 0.5, 0.75)
    )
    median = from_free(support, middle)

    def integrand(side: int, offset: Any, rows: Array) -> Array:
        y = from_free(support, middle[rows] + side * offset)
        if isfinite(support.high if side > 0 else support.low):
            # Next to an end, a density may be unbounded. The area under the tail probability is the same mean.
            cdf = family.cdf(y, mu[rows], **pick(parameters, rows))
            return np.clip(1 - cdf if side > 0 else cdf, 0, 1) * free_slope(support, y)
        log_density = family.logpdf(y, mu[rows], **pick(parameters, rows))
        log_size = log_density + np.log(np.abs(y - median[rows])) + np.log(free_slope(support, y))
        return np.where(np.isfinite(log_size), np.exp(log_size), 0.0)

    above, below = (tail_integral(partial(integrand, side), (high - low) / 2) for side in (1, -1))
    everyone = np.arange(mu.size)
    near, far = (integrand(1, offset, everyone) for offset in _FAR_OFFSETS)
    is_infinite = (far > 0) & (far >= near * (1 - 1e-9)) & (not isfinite(support.high))
    # The integrand falls exponentially out there, which shows how much of it lies beyond the range of numbers.
    rate = np.log(near / far) / (_FAR_OFFSETS[1] - _FAR_OFFSETS[0])
    lost = np.where(far > 0, far * np.exp(-rate * (_LAST_OFFSET - _FAR_OFFSETS[1])) / rate, 0.0)
    is_resolved = ((above > 0) & (lost < _MEAN_TOLERANCE * above)) | (atom == 1)
    failed = ~(is_resolved | is_infinite) & family.mu_range.contains(mu)
    if failed.any():
        raise MglmError(
            f"The mean of {family.name} cannot be found by integrating its density, which at mu={mu[failed][0]:.6g} "
            "is undefined, or has too long a tail. Give the family a mean method."
        )
    return np.where(is_infinite, np.inf, np.where(atom == 1, 0.0, median + above - below))


def tail_index(family: Any, mu: Array, parameters: Parameters) -> Array:
    """α, where far out the heavier tail falls as |y|^−α. Only moments of a lower order are finite."""
    support, index = family.support, np.full(mu.size, np.inf)
    ends = [sign for sign, end in ((-1, support.low), (1, support.high)) if not isfinite(end)]
    with np.errstate(all="ignore"):
        quantiles = [family.quantile(np.full(mu.size, p), mu, **parameters) for p in (0.25, 0.999)] if ends else []
        for sign in ends:
            scale, found = np.maximum(np.abs(quantiles).max(axis=0), 1e-300), np.full(mu.size, np.inf)
            # As far out as the density can be worked out. A count's log-factorials cancel much sooner.
            for far in (1e3, 1e6) if family.discrete else (1e3, 1e10, 1e30, 1e60):
                y = sign * (np.ceil(scale * far) if family.discrete else scale * far)
                fall = (family.logpdf(y, mu, **parameters) - family.logpdf(10 * y, mu, **parameters)) / np.log(10)
                found = np.where(np.isfinite(fall), fall - 1, found)
            index = np.minimum(index, found)
    return index


def logpdf_derivatives(family: Any, by: str, y: Array, mu: Array, parameters: Parameters) -> tuple[Array, Array]:
    interval, x = (family.mu_range, mu) if by == "mu" else (family.parameters[by], parameters[by])
    h = 1e-4 * free_slope(interval, x)
    behind, here, ahead = (
        family.logpdf(y, moved, **parameters) if by == "mu" else family.logpdf(y, mu, **{**parameters, by: moved})
        for moved in (x - h, x, x + h)
    )
    return (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2
