"""The distributions on which a family is checked, and the figures that follow from their cdf and density alone.

The *free scale* of a range is the one on which that range is the whole line: the log, for positive numbers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mglm.base import generic
from mglm.base.family import Family, fixed_parameters_of
from mglm.base.interval import Interval, from_free, from_free_derivative, to_free
from mglm.numerics import Array
from mglm.numerics.quadrature import adaptive_integral, outward_integral
from mglm.testing.comparing import require

# The probabilities at which a distribution is tried, from far in one tail to far in the other.
TRIAL_PROBABILITIES = np.array([1e-6, 1e-3, 0.05, 0.3, 0.6, 0.9, 0.999, 1 - 1e-6])
# A low case and a high case. Each has μ on its free scale, and how far the other parameters move from their starting
# values on theirs.
_FREE_MUS_AND_SHIFTS = ((-0.7, -0.8), (1.2, 0.9))
# A response that is nearer than this share of its size to an end of the support has too few digits to be checked.
# Where the density is unbounded at that end, much of the probability can lie there.
_NEAREST_TO_AN_END = 1e-6
# Counts are tried up to this size, below which a float still holds every whole number.
_MAX_COUNT = 1e15
# A cdf that is flat over its first few counts may yet rise, so at least so many are tried.
_MIN_COUNTS_TRIED = 7


@dataclass(frozen=True)
class FamilyCase:
    """One distribution of a family: a value for μ and for every other parameter.

    Attributes:
        family: The family that is being checked.
        mu: The value of μ.
        parameters: The value of each other parameter, by name.
    """

    family: Family
    mu: float
    parameters: dict[str, float]

    def __str__(self) -> str:
        """Return the parameters for a message, such as "mu=3.32, dispersion=2.46"."""
        values = {"mu": self.mu, **self.parameters}
        return ", ".join(f"{name}={value:.4g}" for name, value in values.items())

    def evaluate(self, method: Callable[..., Array], x: Array) -> Array:
        """Return a method of the family, such as its cdf, at an x of any shape and at this case's parameters.

        The method gets x and μ as vectors of one length, as it does in a fit.
        """
        values = method(x.ravel(), np.full(x.size, self.mu), **self.parameters)
        return np.asarray(values).reshape(x.shape)

    def cdf(self, y: Array) -> Array:
        """Return the family's P(Y ≤ y) at this case's parameters."""
        return self.evaluate(self.family.cdf, y)

    def logpdf(self, y: Array) -> Array:
        """Return the family's log-density, or log-probability, at this case's parameters."""
        return self.evaluate(self.family.logpdf, y)

    def mass_at_zero(self) -> float:
        """Return P(Y = 0) for a continuous family that has a mass at zero, and 0 for any other family."""
        if not self.family.zero_mass:
            return 0.0
        return float(np.exp(self.logpdf(np.zeros(1)))[0])


def family_cases(family: Family) -> Iterator[FamilyCase]:
    """Yield the two distributions on which a family is checked: one with low parameters, and one with high ones.

    The parameters are moved to each side of their starting values. One that the user has fixed keeps its value.
    """
    for free_mu, shift in _FREE_MUS_AND_SHIFTS:
        parameters = {}
        for name, start in family.start().items():
            interval = family.parameters[name]
            parameters[name] = float(from_free(interval, to_free(interval, start) + shift))
        mu = float(from_free(family.mu_range, free_mu))
        yield FamilyCase(family, mu, {**parameters, **fixed_parameters_of(family)})


def growing_counts(case: FamilyCase) -> Array:
    """Return counts that start at the bottom of a discrete distribution's support, and grow by about half each time.

    They end where the cdf has all but reached 1, or has stopped rising. They go no further than that, because the cdf
    may be a sum over every count up to its argument.
    """
    support = case.family.support
    counts = [max(support.low, -_MAX_COUNT)]
    previous_cdf = 0.0
    while counts[-1] < min(support.high, _MAX_COUNT) and previous_cdf < 1 - 1e-7:
        count = counts[-1]
        cdf = float(case.cdf(np.array([count], float))[0])
        may_rise_further = cdf == 0 or cdf > previous_cdf * (1 + 1e-10)
        if len(counts) >= _MIN_COUNTS_TRIED and not may_rise_further:
            break
        step = max(abs(count) // 2, 1)
        counts.append(min(count + step, support.high))
        previous_cdf = cdf
    return np.array(counts, float)


def require_cdf_reaches_one(case: FamilyCase) -> None:
    """Fail the check if a discrete distribution's cdf stays short of 1. A search for its quantile would never end."""
    if case.family.discrete:
        last_count = growing_counts(case)[-1:]
        require(case.cdf(last_count) >= TRIAL_PROBABILITIES[-1], "cdf does not reach 1.")


def trial_quantiles(case: FamilyCase) -> Array:
    """Return responses across the whole of a distribution, in order: its quantiles at the `TRIAL_PROBABILITIES`.

    They are found from the cdf, without the family's own quantile function. With a mass at zero, they are the quantiles
    given Y > 0. Continuous responses are kept clear of the ends of the support.
    """
    require_cdf_reaches_one(case)
    mass_at_zero = case.mass_at_zero()
    probabilities = mass_at_zero + (1 - mass_at_zero) * TRIAL_PROBABILITIES
    y = generic.quantile(case.family, probabilities, np.array(case.mu), case.parameters)
    if case.family.discrete:
        return y
    low, high = resolved_range(case.family.support)
    return np.clip(y, low, high)


def _scale_at_end(support: Interval, end: float) -> float:
    """Return the size of the numbers that a finite end of a support is worked out with, which sets their rounding.

    It is the size of the end itself, or the support's width if that is finite and larger.
    """
    width = support.high - support.low
    if not np.isfinite(width):
        return abs(end)
    return max(abs(end), width)


def resolved_range(support: Interval) -> tuple[float, float]:
    """Return the ends of the part of a support in which a response's distance from either end keeps its digits."""
    low = support.low
    high = support.high
    if np.isfinite(low):
        low = low + _NEAREST_TO_AN_END * _scale_at_end(support, low)
    if np.isfinite(high):
        high = high - _NEAREST_TO_AN_END * _scale_at_end(support, high)
    return low, high


def probability_near_end(case: FamilyCase, y: float, end: float) -> float:
    """Return a generous estimate of the probability between an end of the support and a response y very near to it.

    The density f is taken to follow a power of the distance d from the end: f · d = c · dᵃ. The exponent a is measured
    at two distances. The probability within d of the end is then c · dᵃ / a, which is doubled for safety. The result
    is zero for a count, for an infinite end, or if a is not positive.
    """
    if case.family.discrete or not np.isfinite(end):
        return 0.0

    # The two distances are large enough to survive being added to the end.
    distance = abs(y - end)
    short_distance = max(distance, 1e-12 * _scale_at_end(case.family.support, end))
    distance_ratio = 1e3
    distances = short_distance * np.array([distance_ratio, 1.0])
    densities = np.exp(case.logpdf(end + np.sign(y - end) * distances))
    at_long, at_short = densities * distances

    exponent = np.log(at_long / at_short) / np.log(distance_ratio)
    if not exponent > 0:
        return 0.0
    return float(2 * at_short / exponent * (distance / short_distance) ** exponent)


def partial_moments(case: FamilyCase, y: Array, order: int) -> Array:
    """Return ∫ x^order · f(x) dx between each pair of neighbouring responses y, for a continuous density f.

    The integral is adaptive, so the density may jump. Its variable is on the scale where the support is the whole line.
    """
    support = case.family.support

    def integrand(z: Array, _: Array) -> Array:
        """Return x^order · f(x) · dx/dz, at the response x that is z on the free scale."""
        x = from_free(support, z)
        return x**order * np.exp(case.logpdf(x)) * from_free_derivative(support, x)

    z = to_free(support, y)
    tolerances = 1e-11 * np.maximum(np.abs(y[:-1]), np.abs(y[1:])) ** order
    return adaptive_integral(integrand, z[:-1], z[1:], tolerances, n_panels=64)


def mean_across_jumps(case: FamilyCase, y: Array) -> float:
    """Return the mean of a continuous distribution whose density f may jump, given ordered responses y across it.

    ∫ x · f(x) dx is adaptive between those responses. So only the two tails beyond them need to be smooth, whereas
    the default for a family's mean needs a density that is smooth everywhere.
    """
    support = case.family.support
    outermost = y[[0, -1]]
    free_outermost = to_free(support, outermost)
    directions = np.array([-1, 1])

    def tail_integrands(distances: Array) -> Array:
        """Return |x| · f(x) · dx/dz in both tails, at these distances beyond the outermost responses' free values z."""
        x = from_free(support, free_outermost + distances * directions)
        return np.exp(case.logpdf(x) + np.log(np.abs(x)) + np.log(from_free_derivative(support, x)))

    from_tails = np.sign(outermost) @ outward_integral(tail_integrands, scale=np.full(2, 0.1))
    return float(partial_moments(case, y, order=1).sum() + from_tails)
