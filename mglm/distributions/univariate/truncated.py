"""The distribution of a response that is in the data only because it exceeds a threshold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.generic import least_count
from mglm.base.interval import free_slope, from_free, to_free
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Distribution
from mglm.numerics import Array
from mglm.numerics.keys import alike
from mglm.numerics.quadrature import adaptive_integral, outward_sum, refined_outward_integral, solve_increasing
from mglm.numerics.special import log1mexp

# A probability that is taken from 1 keeps too few digits below this.
_FAR = 1e-7
# On the scale where the support is the whole line, the distances from a threshold that an area must resolve and reach.
_FIRST_STEP, _FARTHEST = 0.05, 600.0


@dataclass(frozen=True)
class Truncated(Distribution):
    threshold: Array = field(kw_only=True)

    @classmethod
    def above(cls, law: Distribution, threshold: Array) -> "Truncated":
        threshold = np.floor(threshold) if law.family.discrete else threshold
        return cls(law.family, law.mu, law.parameters, law.scale, law.predictor, threshold=threshold)

    @cached_property
    def whole(self) -> Distribution:
        return Distribution(self.family, self.mu, self.parameters, self.scale, self.predictor)

    @property
    def has_pivot(self) -> bool:
        return False

    def take(self, rows: Any) -> "Truncated":
        return self.above(self.whole.take(rows), self.threshold[rows])

    def _by_kind(self, function: Callable[["Truncated"], Array]) -> Array:
        """Under factors and a few deductibles, many rows have one law, and its tail is costly."""
        given = (self.mu, self.threshold, self.scale, *self.parameters.values(), *(self.predictor or ()))
        if (found := alike([x for x in given if isinstance(x, np.ndarray) and x.ndim])) is None:
            return function(self)
        return function(self.take(found[0]))[found[1]]

    @cached_property
    def log_kept(self) -> Array:
        """log P(Y > t), before truncation."""
        return self._by_kind(lambda law: _log_sf(law.whole, law.threshold))

    def logpdf(self, y: Array) -> Array:
        return np.where(y > self.threshold, self.whole.logpdf(y) - self.log_kept, -np.inf)

    def log_sf(self, y: Array) -> Array:
        return np.minimum(_log_sf(self.whole, y) - self.log_kept, 0.0)

    def sf(self, y: Array) -> Array:
        return np.exp(self.log_sf(y))

    def log_cdf(self, y: Array) -> Array:
        return log1mexp(self.log_sf(y))

    def quantile(self, p: Array) -> Array:
        log_tail = np.log1p(-p) + self.log_kept
        near, far = np.flatnonzero(log_tail > np.log(_FAR)), np.flatnonzero(log_tail <= np.log(_FAR))
        y = np.full(p.size, np.nan)
        y[near] = self.whole.take(near).quantile(-np.expm1(log_tail[near]))
        y[far] = _far_quantile(self.whole.take(far), log_tail[far], self.threshold[far])
        return np.maximum(y, self.threshold + 1 if self.family.discrete else np.nextafter(self.threshold, np.inf))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.quantile(np.maximum(rng.random(self.mu.shape), 1e-17))

    def mean(self) -> Array:
        return self._by_kind(Truncated._mean)

    def _mean(self) -> Array:
        """t + E(Y − t)⁺ / P(Y > t). A row without exposure has none."""
        whole, low = self.whole.mean(), self.family.support.low
        t, kept = np.maximum(self.threshold, low), np.exp(self.log_kept)
        result = np.where(whole == 0, 0.0, whole / kept) if low == 0 else t + (whole - t) / kept
        # E(Y − t)⁺ = E(Y) − t + E(t − Y)⁺ holds however long the tail, but cancels far out in it.
        todo = (t > low) & np.isfinite(whole) & np.isfinite(self.log_kept)
        upwards = (kept < (_FAR if self.family.discrete else 0.01)) & (t > whole)
        if (rows := np.flatnonzero(todo & upwards)).size:
            result[rows] = t[rows] + self.take(rows)._mean_distance(1)
        if (rows := np.flatnonzero(todo & ~upwards)).size:
            result[rows] = t[rows] + (whole - t)[rows] / kept[rows] + self.take(rows)._mean_distance(-1)
        return result if self.scale is None else np.where(self.scale == 0, 0.0, result)

    def _mean_distance(self, side: int) -> Array:
        """E(side · (Y − t))⁺ / P(Y > t)."""
        law, t, support, log_kept = self.whole, self.threshold, self.family.support, self.log_kept

        def count_term(k: int, rows: Array) -> Array:
            y = t[rows] + side * k
            log_mass = law.take(rows).logpdf(np.maximum(y, support.low)) - log_kept[rows]
            return np.where(support.contains(y), k * np.exp(log_mass), 0.0)

        if self.family.discrete:
            return outward_sum(count_term, t.size)
        if traits(self.family).may_jump:
            return self._area(side)
        start = to_free(support, t)

        def term(offset: Array, rows: Array) -> Array:
            y, own = from_free(support, start[rows] + side * offset), law if rows.size == t.size else law.take(rows)
            return np.abs(y - t[rows]) * np.exp(own.logpdf(y) + np.log(free_slope(support, y)) - log_kept[rows])

        # Mills's ratio is the distance over which the nearer tail falls.
        log_tail = np.minimum(log_kept, log1mexp(log_kept))
        reach = np.fmin(np.exp(log_tail - law.logpdf(t)) / free_slope(support, t), 1.0)
        atom = t * np.exp(law.logpdf(np.zeros(t.size)) - log_kept) if self.family.zero_mass and side < 0 else 0.0
        return atom + refined_outward_integral(term, reach)

    def _area(self, side: int) -> Array:
        """The same, as the area under the tail probability, which only bends where the density jumps."""
        law, support, log_kept = self.whole, self.family.support, self.log_kept
        start = to_free(support, self.threshold)

        def term(x: Array, rows: Array) -> Array:
            y, own = from_free(support, start[rows] + side * _FIRST_STEP * np.sinh(x)), law.take(rows)
            log_tail = own.log_sf(y) if side > 0 else own.log_cdf(y)
            size = np.exp(log_tail + np.log(free_slope(support, y)) - log_kept[rows])
            return np.nan_to_num(size, posinf=0.0) * _FIRST_STEP * np.cosh(x)

        ends = np.zeros(start.size), np.full(start.size, np.arcsinh(_FARTHEST / _FIRST_STEP))
        with np.errstate(all="ignore"):
            return adaptive_integral(term, *ends, 1e-10 * free_slope(support, self.threshold), 4)


def _log_sf(law: Distribution, y: Array) -> Array:
    """For any y, and accurate near zero too."""
    support, result = law.family.support, np.zeros(y.size)
    if traits(law.family).has_atoms and (least := np.flatnonzero(y == support.low)).size:
        result[least] = log1mexp(np.minimum(law.take(least).logpdf(y[least]), 0))
    if (rows := np.flatnonzero(y > support.low)).size:
        result[rows] = law.take(rows).log_sf(y[rows])
        low = rows[result[rows] > -1e-4]
        result[low] = log1mexp(law.take(low).log_cdf(y[low]))
    return result


def _far_quantile(law: Distribution, log_tail: Array, threshold: Array) -> Array:
    support = law.family.support

    def gap(y: Array, rows: Array) -> Array:
        return log_tail[rows] - _log_sf(law.take(rows), y)

    if law.family.discrete:
        return least_count(lambda y, rows: ~(gap(y, rows) < 0), np.maximum(threshold + 1, support.low), support.high)
    start = np.nan_to_num(to_free(support, threshold), posinf=0, neginf=0)
    return from_free(support, solve_increasing(lambda z, rows: gap(from_free(support, z), rows), start))
