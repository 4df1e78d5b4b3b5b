"""The fast path from a response to a copula, and back.

A *pivot* is a function of y and μ whose distribution does not depend on μ. So one table of its cdf serves every row.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mglm.base.bounds import LOG_MAX_POINT, LOG_MIN_POINT, UNIFORM_EDGE, Bounds, FlippedScale, Scale, loglog_scale
from mglm.base.family import Family
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Parametric
from mglm.numerics import Array
from mglm.numerics.lazy import RowValues, evaluated, is_lazy, lazy, lazy_totals
from mglm.numerics.tables import LookupTable, tabulate

# With more rows than this, looked-up values are not kept. A kernel looks them up again in every pass, which takes
# little longer than to read them from memory.
_MAX_CACHED_ROWS = 32_768


@dataclass(eq=False)
class Pivot:
    """The distribution of a response's distance from its location, which is the same for every μ.

    For a scale family that distance, the pivot, is log y − log μ. For a normal family it is t(y) − μ, where t is the
    family's transform of the response, if it has one.

    Attributes:
        family: A scale family or a normal one.
        parameters: Its parameters besides μ, each one number.
        _tables: The table of the pivot's cdf on each copula's scale that has been needed so far.
    """

    family: Family
    parameters: Mapping[str, float]
    _tables: dict[Scale, LookupTable | None] = field(default_factory=dict)

    @property
    def is_normal(self) -> bool:
        """Return whether the response, or its transform, is normal. If not, the family is a scale family."""
        return traits(self.family).is_normal

    @property
    def _takes_log(self) -> bool:
        """Return whether the pivot is log y less a location, as it is for a scale family and for the lognormal."""
        transform = traits(self.family).transform
        return not self.is_normal or (transform is not None and transform.multiplicative)

    def location(self, mu: Array) -> Array:
        """Return what the pivot subtracts from the response's statistic: μ for a normal family, or else log μ."""
        return mu if self.is_normal else np.log(mu)

    def statistic(self, y: Array) -> Array:
        """Return the function of y from which the pivot subtracts the location: log y, or a normal family's t(y)."""
        return np.log(y) if self._takes_log else traits(self.family).to_mu_scale(y)

    def response(self, pivots: Array, mu: Array) -> Array:
        """Return the responses that have these pivots: t⁻¹(μ + pivot) for a normal family, or else μ · exp(pivot)."""
        if self.is_normal:
            return traits(self.family).to_response_scale(mu + pivots)
        return mu * np.exp(pivots)

    def _mu_at_zero_location(self, n_rows: int) -> Array:
        """Return so many copies of the μ whose location is zero: 0 for a normal family, and 1 for a scale family."""
        return np.full(n_rows, 0.0 if self.is_normal else 1.0)

    def quantile(self, p: Array) -> Array:
        """Return the pivot's quantiles, from those of the response where the location is zero."""
        mu = self._mu_at_zero_location(p.size)
        return self.statistic(self.family.quantile(p, mu, **self.parameters))

    def log_sf(self, pivots: Array) -> Array:
        """Return the log of the response's survival function at these pivots, which is the same for every μ."""
        mu = self._mu_at_zero_location(pivots.size)
        return Parametric(self.family, mu, self.parameters).log_sf(self.response(pivots, mu))

    def log_cdf(self, pivots: Array) -> Array:
        """Return the log of the response's cdf at these pivots, which is the same for every μ."""
        mu = self._mu_at_zero_location(pivots.size)
        return Parametric(self.family, mu, self.parameters).log_cdf(self.response(pivots, mu))

    @cached_property
    def ends(self) -> tuple[float, float]:
        """Return the pivot's quantiles at the smallest and the largest uniform that a copula is given."""
        low, high = self.quantile(np.array([UNIFORM_EDGE, 1 - UNIFORM_EDGE])).tolist()
        return low, high

    def table(self, scale: Scale) -> LookupTable | None:
        """Return a table from the pivot straight to a copula's scale; or None if no table is accurate enough.

        `scale` is the function of log u on which the copula works, such as the normal score. Each table is built once.
        """
        if scale not in self._tables:
            self._tables[scale] = tabulate(lambda pivots: scale(self.log_cdf(pivots)), *self.ends)
        return self._tables[scale]

    def of_responses(self, y: Array, locations: RowValues) -> RowValues:
        """Return the pivots of some responses with these `location`s. They are lazy if the locations are."""
        if is_lazy(locations) and self._takes_log:
            return lazy(y).log() - locations
        return self.statistic(y) - locations


class PivotBounds(Bounds):
    """The uniforms F(y) of a continuous response, which go straight to a copula's scale by one look-up of the pivot."""

    def __init__(self, y: Array, get_locations: Callable[[], RowValues], pivot: Pivot, flip: bool = False) -> None:
        """Keep what is needed to work the uniforms out later.

        Args:
            y: The responses.
            get_locations: Returns each row's `location`, as an array or a lazy column. So the locations are not held.
            pivot: The distribution of the pivot, which all rows share.
            flip: Whether the uniforms are 1 − F(y), as a rotated copula takes them.
        """
        super().__init__(np.zeros(0))
        self.size = y.size
        self._y = y
        self._get_locations = get_locations
        self._pivot = pivot
        self._is_flipped = flip

    @property
    def upper(self) -> Array:
        """Return each row's log u. It comes from a table of log(−log u), which keeps its digits at both ends."""
        return self.remember("upper", lambda: -np.exp(evaluated([self._look_up(loglog_scale)], self.size)[0]))

    # A continuous response has F(y−) = F(y).
    lower = upper

    def _pivots(self) -> RowValues:
        """Return each row's pivot: the statistic of its response, less its location."""
        return self._pivot.of_responses(self._y, self._get_locations())

    def _look_up(self, scale: Scale) -> RowValues:
        """Return each row's uniform on a copula's `scale`: from a table if there is one, and otherwise from the cdf.

        The scale is a function of log u, such as the normal score. A uniform too near 0 or 1 is moved inwards.
        """
        scale_of_cdf = FlippedScale(scale) if self._is_flipped else scale
        table = self._pivot.table(scale_of_cdf)
        pivots = self._pivots()
        if table is not None:
            return pivots.interpolate(table.pieces, table.low, table.high)[0] if is_lazy(pivots) else table(pivots)
        log_cdf = self._pivot.log_cdf(evaluated([pivots], self.size)[0])
        return scale_of_cdf(np.clip(log_cdf, LOG_MIN_POINT, LOG_MAX_POINT))

    def upper_on(self, scale: Scale) -> Array:
        """Return each row's uniform on a copula's `scale`. The result is kept, so do not write to it."""
        return self.remember(scale, lambda: evaluated([self._look_up(scale)], self.size)[0])

    def for_kernel(self, scale: Scale) -> RowValues:
        """Return the uniforms on a copula's `scale`. They are lazy on a long block, and kept on a short one."""
        has_table = self._pivot.table(FlippedScale(scale) if self._is_flipped else scale) is not None
        return self._look_up(scale) if self.size > _MAX_CACHED_ROWS and has_table else self.upper_on(scale)

    def rows_beyond_edge(self) -> Array:
        """Return the positions of the rows whose uniform was so near 0 or 1 that it was moved to the table's end."""
        pivots = self._pivots()
        low, high = self._pivot.ends
        # There are seldom any, and to count them needs no array.
        if is_lazy(pivots) and lazy_totals([pivots.is_between(low, high)], self.size)[0] == self.size:
            return np.zeros(0, np.intp)
        (pivots,) = evaluated([pivots], self.size)
        return np.flatnonzero((pivots <= low) | (pivots >= high))

    def flipped(self) -> Bounds:
        """Return the same rows with 1 − u in place of each uniform u."""
        return self.remember(
            "flipped", lambda: PivotBounds(self._y, self._get_locations, self._pivot, flip=not self._is_flipped)
        )
