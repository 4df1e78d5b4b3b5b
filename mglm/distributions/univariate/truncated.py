"""The distribution of a response that is in the data only because it exceeds a threshold."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from mglm.base.generic import least_count
from mglm.base.interval import Interval, free_slope, from_free, to_free
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.parametric import Parametric
from mglm.numerics import Array
from mglm.numerics.keys import alike
from mglm.numerics.quadrature import solve_increasing, tail_integral
from mglm.numerics.series import SumOverCounts
from mglm.numerics.special import log1mexp

# A probability that is taken from 1 keeps too few digits below this.
_FAR = 1e-7
# The same for an amount's mean excess, which comes from an integral with fewer digits.
_FAR_AMOUNT = 0.01


@dataclass(frozen=True)
class Truncated(Explicit):
    """The `whole` distribution, given that the response exceeds its row's `threshold`."""

    whole: Parametric
    threshold: Array

    @classmethod
    def above(cls, whole: Parametric, threshold: Array) -> Self:
        return cls(whole, np.floor(threshold) if whole.is_discrete else threshold)

    def take(self, rows: Any) -> Self:
        return type(self)(self.whole.take(rows), self.threshold[rows])

    @property
    def size(self) -> int:
        return self.whole.size

    @property
    def support(self) -> Interval:
        return self.whole.support

    @property
    def is_discrete(self) -> bool:
        return self.whole.is_discrete

    @property
    def has_atoms(self) -> bool:
        return self.whole.has_atoms

    @cached_property
    def claim_chance(self) -> Array | None:
        if not (self.has_atoms and self.support.low == 0):
            return self.whole.where_exposed(None)
        chance = np.ones(self.size)
        if (self.threshold < 0).any():
            chance = np.where(self.threshold < 0, np.asarray(self.whole.claim_chance), chance)
        return self.whole.where_exposed(chance)

    def _by_kind(self, function: Callable[[Self], Array]) -> Array:
        """Return the function's values, from one row of each kind. Under factors, many rows have one distribution."""
        whole = self.whole
        inputs = (whole.mu, self.threshold, whole.scale, *whole.parameters.values(), *(whole.predictor or ()))
        kinds = alike([values for values in inputs if isinstance(values, np.ndarray) and values.ndim])
        if kinds is None:
            return function(self)
        examples, kind_of_row = kinds
        return function(self.take(examples))[kind_of_row]

    @cached_property
    def log_kept(self) -> Array:
        """log P(Y > t), before truncation."""
        return self._by_kind(lambda rows: _log_sf(rows.whole, rows.threshold))

    def logpdf(self, y: Array) -> Array:
        return np.where(y > self.threshold, self.whole.logpdf(y) - self.log_kept, -np.inf)

    def log_sf(self, y: Array) -> Array:
        return np.minimum(_log_sf(self.whole, y) - self.log_kept, 0.0)

    def quantile(self, p: Array) -> Array:
        log_tail = np.log1p(-p) + self.log_kept
        near = np.flatnonzero(log_tail > np.log(_FAR))
        far = np.flatnonzero(log_tail <= np.log(_FAR))
        y = np.full(p.size, np.nan)
        y[near] = self.whole.take(near).quantile(-np.expm1(log_tail[near]))
        y[far] = _far_quantile(self.whole.take(far), log_tail[far], self.threshold[far])
        least = self.threshold + 1 if self.is_discrete else np.nextafter(self.threshold, np.inf)
        return np.maximum(y, least)

    def tail_index(self) -> Array:
        return self.whole.tail_index()

    def least_tail_index(self) -> float:
        return self.whole.least_tail_index()

    def mean(self) -> Array:
        return self._by_kind(Truncated._mean)

    def _mean(self) -> Array:
        """Return t + E(Y − t)⁺ / P(Y > t). A row without exposure has a mean of zero."""
        whole_mean = self.whole.mean()
        kept = np.exp(self.log_kept)
        low = self.support.low
        t = np.maximum(self.threshold, low)
        # These are right where the threshold is at the end of the support.
        means = np.where(whole_mean == 0, 0.0, whole_mean / kept) if low == 0 else t + (whole_mean - t) / kept

        # E(Y − t)⁺ = E(Y) − t + E(t − Y)⁺ holds however long the tail, but cancels far out in it.
        is_inside = (t > low) & np.isfinite(whole_mean) & np.isfinite(self.log_kept)
        is_far = (kept < (_FAR if self.is_discrete else _FAR_AMOUNT)) & (t > whole_mean)
        far = np.flatnonzero(is_inside & is_far)
        if far.size:
            means[far] = t[far] + self.take(far)._mean_distance(1)
        near = np.flatnonzero(is_inside & ~is_far)
        if near.size:
            means[near] = t[near] + (whole_mean - t)[near] / kept[near] + self.take(near)._mean_distance(-1)
        return means if self.whole.scale is None else np.where(self.whole.scale == 0, 0.0, means)

    def _mean_distance(self, side: int) -> Array:
        """Return E(side · (Y − t))⁺ / P(Y > t), where `side` is 1 above the threshold and −1 below it."""
        if self.is_discrete:
            return self._summed_distance(side)
        return self._integrated_distance(side)

    def _summed_distance(self, side: int) -> Array:
        def chances(rows: Array, counts: Array) -> Array:
            cells = np.repeat(rows, counts.shape[1])
            return np.exp(self.whole.take(cells).logpdf(counts.ravel()) - self.log_kept[cells]).reshape(counts.shape)

        def distances(rows: Array, counts: Array) -> Array:
            return np.abs(counts - self.threshold[rows])

        if side > 0:
            return SumOverCounts(chances, distances, self.threshold + 1, np.ones(self.size), self.support.high).total()
        return SumOverCounts(chances, distances, self.threshold, np.expm1(-self.log_kept), self.support.low).total()

    def _integrated_distance(self, side: int) -> Array:
        """The integral is on the scale where the support is the whole line."""
        whole = self.whole
        t = self.threshold
        start = to_free(self.support, t)
        may_jump = traits(whole.family).may_jump

        def integrand(offset: Array, rows: Array) -> Array:
            y = from_free(self.support, start[rows] + side * offset)
            of_rows = whole.take(rows)
            log_factor = np.log(free_slope(self.support, y)) - self.log_kept[rows]
            if may_jump:
                # The area under the tail probability is the same mean, and it only bends where the density jumps.
                return np.exp((of_rows.log_sf(y) if side > 0 else of_rows.log_cdf(y)) + log_factor)
            return np.abs(y - t[rows]) * np.exp(of_rows.logpdf(y) + log_factor)

        with np.errstate(all="ignore"):
            # Mills's ratio is the distance over which the nearer tail falls.
            log_tail = np.minimum(self.log_kept, log1mexp(self.log_kept))
            reach = np.fmin(np.exp(log_tail - whole.logpdf(t)) / free_slope(self.support, t), 1.0)
            distances = tail_integral(integrand, reach)
        if whole.has_atoms and side < 0 and not may_jump:
            distances += t * np.exp(whole.logpdf(np.zeros(self.size)) - self.log_kept)
        return distances


def _log_sf(whole: Parametric, y: Array) -> Array:
    """Return log P(Y > y) for any y, and accurately where that chance is near 1 too."""
    log_tails = np.zeros(y.size)
    least = np.flatnonzero(y == whole.support.low)
    if whole.has_atoms and least.size:
        log_tails[least] = log1mexp(np.minimum(whole.take(least).logpdf(y[least]), 0))
    inside = np.flatnonzero(y > whole.support.low)
    if inside.size:
        log_tails[inside] = whole.take(inside).log_sf(y[inside])
        low = inside[log_tails[inside] > -1e-4]
        log_tails[low] = log1mexp(whole.take(low).log_cdf(y[low]))
    return log_tails


def _far_quantile(whole: Parametric, log_tail: Array, threshold: Array) -> Array:
    """Return the values with these log tail chances, by a search from the threshold."""
    support = whole.support

    def gap(y: Array, rows: Array) -> Array:
        return log_tail[rows] - _log_sf(whole.take(rows), y)

    if whole.is_discrete:
        return least_count(lambda y, rows: ~(gap(y, rows) < 0), np.maximum(threshold + 1, support.low), support.high)
    start = np.nan_to_num(to_free(support, threshold), posinf=0, neginf=0)
    return from_free(support, solve_increasing(lambda z, rows: gap(from_free(support, z), rows), start))
