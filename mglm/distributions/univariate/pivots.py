"""The fast path from a response to a copula, and back: one table serves every row that shares a pivot's law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mglm.base.bounds import EDGE, LOG_HIGH, LOG_LOW, Bounds, Flipped, Scale, loglog_scale
from mglm.base.family import Family
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Parametric
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.tables import LookupTable, tabulate

# Of a difference in the log of the dispersion, by which a gamma's cdf has no closed derivative.
_STEP = 1e-6
# A kernel looks up longer columns in every pass, which takes little longer than to read them from memory.
_KEPT_ROWS = 32_768


@dataclass(eq=False)
class Pivot:
    """The law of a response's distance from its location: log y − log μ for a scale family, and y − μ for a normal."""

    family: Family
    parameters: Mapping[str, float]
    _tables: dict[Scale, LookupTable | None] = field(default_factory=dict)

    @property
    def is_normal(self) -> bool:
        return traits(self.family).is_normal

    def location(self, mu: Array) -> Array:
        return mu if self.is_normal else np.log(mu)

    def statistic(self, y: Array) -> tuple[Array, bool]:
        """What is set against the location, and whether its log has yet to be taken."""
        own = traits(self.family)
        logged = not self.is_normal or (own.transform is not None and own.transform.multiplicative)
        return y if logged else own.statistic(y), logged

    def response(self, pivots: Array, mu: Any) -> Array:
        return traits(self.family).response(mu + pivots) if self.is_normal else mu * np.exp(pivots)

    def _usual_mu(self, size: int) -> Array:
        """Where the location is zero."""
        return np.full(size, 0.0 if self.is_normal else 1.0)

    def quantile_of_pivot(self, p: Array) -> Array:
        y, logged = self.statistic(self.family.quantile(p, self._usual_mu(p.size), **self.parameters))
        return np.log(y) if logged else y

    def log_sf(self, pivots: Array) -> Array:
        mu = self._usual_mu(pivots.size)
        return Parametric(self.family, mu, self.parameters).log_sf(self.response(pivots, mu))

    def log_cdf(self, pivots: Array) -> Array:
        mu = self._usual_mu(pivots.size)
        return Parametric(self.family, mu, self.parameters).log_cdf(self.response(pivots, mu))

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The pivots at the two edges of the copula's uniforms."""
        low, high = self.quantile_of_pivot(np.array([EDGE, 1 - EDGE])).tolist()
        return low, high

    def table(self, scale: Scale) -> LookupTable | None:
        if scale not in self._tables:
            self._tables[scale] = tabulate(lambda pivots: scale(self.log_cdf(pivots)), *self.ends)
        return self._tables[scale]

    def argument(self, pieces: Array, y: Array, locations: Array, key: Array | None) -> Any:
        """For a kernel: the look-up of these responses in a table's pieces."""
        return native().Argument(pieces, *self.ends, *self.statistic(y), locations, key)

    def with_slopes(self, scale: Scale) -> Array | None:
        """That table's pieces, each followed by a line for its derivative by log φ."""
        if (table := self.table(scale)) is None:
            return None
        wider = Pivot(self.family, {"dispersion": self.parameters["dispersion"] * np.exp(_STEP)})
        by_dispersion = LookupTable.through(*self.ends, (scale(wider.log_cdf(table.knots)) - table.values) / _STEP)
        return np.hstack([table.pieces, by_dispersion.lines])


# Gives μ by key and each row's key, or μ by row and None. It is called when needed, so that they are not held.
Means: TypeAlias = Callable[[], tuple[Array, Array | None]]


class PivotBounds(Bounds):
    """Points that go from the response straight to a copula's scale, by one look-up."""

    def __init__(self, y: Array, means: Means, pivot: Pivot, flip: bool = False) -> None:
        super().__init__(np.zeros(0))
        self._y, self._means, self.size, self._pivot, self._flip = y, means, y.size, pivot, flip
        self._last: Any = None

    @property
    def upper(self) -> Array:
        # Through log(−log u), whose table is accurate in relative terms at both ends.
        return self.remember("upper", lambda: -np.exp(self._look_up(loglog_scale)))

    lower = upper

    def _pivots(self) -> Array:
        (y, logged), (mu, key) = self._pivot.statistic(self._y), self._means()
        return (np.log(y) if logged else y) - self._pivot.location(mu if key is None else mu.take(key))

    def _turned(self, scale: Scale) -> Scale:
        return Flipped(scale) if self._flip else scale

    def _argument(self, scale: Scale) -> Any:
        """None without a table, or without the kernels."""
        if (table := self._pivot.table(self._turned(scale))) is None or native() is None:
            return None
        mu, key = self._means()
        self._last = self._pivot.argument(table.pieces, self._y, self._pivot.location(mu), key)
        return self._last

    def _look_up(self, scale: Scale) -> Array:
        if (argument := self._argument(scale)) is not None:
            return argument.values()
        if (table := self._pivot.table(self._turned(scale))) is not None:
            return table(self._pivots())
        return self._turned(scale)(np.clip(self._pivot.log_cdf(self._pivots()), LOG_LOW, LOG_HIGH))

    def on(self, scale: Scale) -> Array:
        return self.remember(scale, lambda: self._look_up(scale))

    def for_kernel(self, scale: Scale) -> Any:
        return (self._argument(scale) if self.size > _KEPT_ROWS else None) or super().for_kernel(scale)

    def moved(self) -> Array:
        if self._last is not None and not self._last.beyond:
            return np.zeros(0, np.intp)
        pivots, (low, high) = self._pivots(), self._pivot.ends
        return np.flatnonzero((pivots <= low) | (pivots >= high))

    def flipped(self) -> Bounds:
        return self.remember("flipped", lambda: PivotBounds(self._y, self._means, self._pivot, not self._flip))
