"""The distribution of a sum of many small terms and a few large ones, by the saddlepoint approximation."""

from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# The terms of each sign are pooled into so many bins, of equal width.
_N_BINS = 32
# The saddlepoint t is sought where |t| times the largest term is below this, so that its exponential is finite.
_MAX_EXPONENT = 200.0
_MAX_STEPS = 100
_TOLERANCE = 1e-9
# Nearer to the mean than so many standard deviations, the formula's terms cancel, and the normal score is as good.
_MIN_SCORE = 1e-3
# The correction to the signed root breaks down where a sum of rare events is at its least value, with none of them.
# Up to this size, it agrees there with the mid-p value of a Poisson count.
_MAX_CORRECTION = 0.5


class CompoundPoissonSum(NamedTuple):
    """The sum Σ x·(N − w) over some values x, where each N is a Poisson count with the mean w.

    Attributes:
        values: The values x.
        weights: How often each is expected, w.
    """

    values: Array
    weights: Array

    @classmethod
    def binned(cls, values: Array, weights: Array) -> "CompoundPoissonSum":
        """Return the sum with near values pooled, in such a way that each bin keeps its mean and its variance."""
        largest = np.abs(values).max(initial=np.finfo(float).tiny)
        bins = np.floor(_N_BINS * (1 + values / largest)).astype(np.intp)
        totals = np.bincount(bins, weights * values)
        squares = np.bincount(bins, weights * values**2)
        is_used = squares > 0
        pooled_values = squares[is_used] / totals[is_used]
        return cls(pooled_values, totals[is_used] / pooled_values)

    @classmethod
    def of_unit_steps(cls, variance: float) -> "CompoundPoissonSum":
        """Return the difference of two Poisson counts with one mean, which has this variance."""
        return cls(np.array([-1.0, 1.0]), np.full(2, variance / 2))

    def with_variance_at_least(self, variance: float) -> "CompoundPoissonSum":
        """Return the sum with all its terms made more frequent, as far as is needed to reach this variance."""
        return self._replace(weights=self.weights * max(variance / self.variance, 1))

    @property
    def variance(self) -> float:
        """Return the variance of the sum."""
        return float(self.weights @ self.values**2)

    def normal_score(self, total: float, dispersion: float = 1.0) -> float:
        """Return Φ⁻¹ of the sum's cdf at `total`, by the modified signed root r* of Barndorff-Nielsen (1986).

        With K the cumulant generating function and K′(t) = total, r = sign(t)·√(2(t·total − K(t))) and
        r* = r + log(t√K″(t) / r) / r. A `dispersion` multiplies the variance, as if the terms came so many at a time.
        """
        weights = self.weights / dispersion
        total = total / dispersion
        standardised = total / np.sqrt(self.variance / dispersion)
        if abs(standardised) < _MIN_SCORE:
            return float(standardised)

        t = _saddlepoint(self.values, weights, total)
        exponents = t * self.values
        cumulant = weights @ (np.expm1(exponents) - exponents)
        curvature = weights @ (self.values**2 * np.exp(exponents))
        signed_root = np.sign(t) * np.sqrt(2 * (t * total - cumulant))
        correction = np.log(t * np.sqrt(curvature) / signed_root) / signed_root
        return float(signed_root + np.clip(correction, -_MAX_CORRECTION, _MAX_CORRECTION))


def _saddlepoint(values: Array, weights: Array, total: float) -> float:
    """Return the t at which K′(t) = Σ w·x·(exp(t·x) − 1) equals `total`, by Newton's method within a bracket.

    If no t reaches the total, the result is the end of the bracket.
    """
    high = _MAX_EXPONENT / np.abs(values).max()
    low = -high
    t = 0.0
    for _ in range(_MAX_STEPS):
        gap = weights @ (values * np.expm1(t * values)) - total
        if abs(gap) <= _TOLERANCE * abs(total):
            break
        if gap > 0:
            high = t
        else:
            low = t
        # On an exponential, Newton's method comes back from far out by only one unit at a time, so it goes out slowly.
        step = -gap / (weights @ (values**2 * np.exp(t * values)))
        longest_step = max(abs(t), 1 / np.abs(values).max())
        t += np.clip(step, -longest_step, longest_step)
        if not low < t < high:
            t = (low + high) / 2
    return float(t)
