"""The fast path from a response to a copula, and back: one table serves every row that shares a pivot's law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import special

from mglm.base.bounds import EDGE, LOG_HIGH, LOG_LOW, Bounds, Flipped, Scale, loglog_scale
from mglm.base.family import Family
from mglm.margins.distributions.distribution import Distribution
from mglm.margins.traits import traits
from mglm.numerics import Array
from mglm.numerics.tables import Table, tabulate, tabulate_octaves

_REACH = 12.0


@dataclass(eq=False)
class Pivot:
    """The law of y/μ for a scale family, or of the standardised residual for a Gaussian."""

    family: Family
    parameters: Mapping[str, float]
    _tables: dict[tuple[Scale, bool], Callable[[Array], Array] | None] = field(default_factory=dict)

    def _quantile(self, p: Array) -> Array:
        mu = np.ones(p.size)
        return traits(self.family).pivot(self.family.quantile(p, mu, **self.parameters), mu, self.parameters)

    def _log_cdf(self, x: Array) -> Array:
        mu = np.ones(x.size)
        return Distribution(self.family, mu, self.parameters).log_cdf(
            traits(self.family).unpivot(x, mu, self.parameters)
        )

    @cached_property
    def ends(self) -> Array:
        """The pivots at the two edges of the copula's uniforms."""
        return self._quantile(np.array([EDGE, 1 - EDGE]))

    def on(self, scale: Scale, x: Array) -> Array:
        """x must lie between the ends."""
        single = x.itemsize == 4
        if (scale, single) not in self._tables:
            build = partial(tabulate_octaves, single=single) if self.family.scale_family else tabulate
            self._tables[scale, single] = build(lambda x: scale(self._log_cdf(x)), *self.ends)
        if (table := self._tables[scale, single]) is None and single:
            return self.on(scale, np.clip(x, *self.ends, dtype=float)).astype(x.dtype)
        return scale(np.clip(self._log_cdf(x), LOG_LOW, LOG_HIGH)) if table is None else table(x)

    @cached_property
    def _inverse(self) -> Table | None:
        """By the logit of a uniform. Further out, a uniform near 1 has too few digits to tabulate."""
        stretch = np.log if self.family.scale_family else np.positive
        return tabulate(lambda level: stretch(self._quantile(special.expit(level))), -_REACH, _REACH)

    def quantile(self, u: Array) -> Array:
        if self._inverse is None:
            return self._quantile(u)
        level = np.log(u / (1 - u))
        x = np.exp(self._inverse(level)) if self.family.scale_family else self._inverse(level)
        if (far := np.flatnonzero(np.abs(level) > _REACH)).size:
            x[far] = self._quantile(u[far])
        return x


class PivotBounds(Bounds):
    """Points that go from the pivot straight to a copula's scale, by one look-up. `pivots` makes a new array."""

    def __init__(self, pivots: Callable[[], Array], size: int, pivot: Pivot, flip: bool = False) -> None:
        super().__init__(np.zeros(0))
        self._pivots, self.size, self._pivot, self._flip = pivots, size, pivot, flip

    @property
    def upper(self) -> Array:
        # Through log(−log u), whose table is accurate in relative terms at both ends.
        return self.remember("upper", lambda: -np.exp(self._look_up(loglog_scale)))

    lower = upper

    def _inside(self, single: bool = False) -> Array:
        x, (low, high) = self._pivots(), self._pivot.ends.tolist()
        x = x.astype(np.float32) if single and self._pivot.family.scale_family and low > 1e-30 else x
        beyond = not (low < x.min(initial=np.inf) and x.max(initial=-np.inf) < high)
        self._memo["moved"] = np.flatnonzero((x <= low) | (x >= high)) if beyond else np.zeros(0, np.intp)
        return np.clip(x, low, high, out=x) if beyond else x

    def _look_up(self, scale: Scale, single: bool = False) -> Array:
        values = self._pivot.on(Flipped(scale) if self._flip else scale, self._inside(single))
        return values.astype(np.float32, copy=False) if single else values

    def on(self, scale: Scale, single: bool = False) -> Array:
        return self.remember((scale, single), lambda: self._look_up(scale, single))

    def moved(self) -> Array:
        if "moved" not in self._memo:
            self._inside()
        return self._memo["moved"]

    def flipped(self) -> Bounds:
        return self.remember("flipped", lambda: PivotBounds(self._pivots, self.size, self._pivot, not self._flip))
