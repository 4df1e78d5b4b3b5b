"""The fast path from a response to a copula, and back.

A *pivot* is a function of y and μ whose distribution does not depend on μ. So one table of its cdf serves every row.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mglm.base.bounds import LOG_MAX_POINT, LOG_MIN_POINT, UNIFORM_EDGE, Bounds, FlippedScale, Scale, loglog_scale
from mglm.base.family import Family
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Parametric
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.tables import LookupTable, tabulate

# The step of a finite difference in the log of the dispersion, by which a gamma's cdf has no closed derivative.
_LOG_DISPERSION_STEP = 1e-6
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

    def kernel_argument(self, pieces: Array, y: Array, locations: Array, key: Array | None) -> Any:
        """Return an object with which a compiled kernel takes responses to a copula's scale, by look-up.

        The pivot is log(y / μ), or t(y) − μ for a family whose transform t(y) is normal. Its distribution does not
        depend on μ. The scale is a function of log F(y), such as the normal score.

        Args:
            pieces: The polynomial pieces of a table from the pivot to the copula's scale.
            y: The responses.
            locations: The `location` of each row, or of each key if there is a `key`.
            key: Each row's position in `locations`, or None.
        """
        low, high = self.ends
        # The kernel takes a log itself. Any other transform is made here.
        kernel_takes_log = self._takes_log
        values = y if kernel_takes_log else self.statistic(y)
        return native().Argument(pieces, low, high, values, kernel_takes_log, locations, key)

    def pieces_with_dispersion_derivative(self, scale: Scale) -> Array | None:
        """Return the pieces of the table from the pivot to a copula's `scale`, with the derivative by log φ.

        The pivot is log(y / μ), or t(y) − μ for a family whose transform t(y) is normal. Its distribution does not
        depend on μ. The scale is a function of log F(y), such as the normal score. Each line of the result has the
        polynomial coefficients of one piece, and then two for a straight line that gives the derivative on that piece.
        The derivative is a forward difference. The dispersion φ must be the family's only parameter besides μ. Return
        None if there is no table.
        """
        table = self.table(scale)
        if table is None:
            return None
        larger_dispersion = self.parameters["dispersion"] * np.exp(_LOG_DISPERSION_STEP)
        wider_pivot = Pivot(self.family, {"dispersion": larger_dispersion})
        derivatives = (scale(wider_pivot.log_cdf(table.knots)) - table.values) / _LOG_DISPERSION_STEP
        derivative_table = LookupTable.from_values(*self.ends, derivatives)
        return np.hstack([table.pieces, derivative_table.linear_pieces])


# Gives μ by key and each row's key, or μ by row and None. It is called when needed, so that they are not held.
MuSupplier: TypeAlias = Callable[[], tuple[Array, Array | None]]


class PivotBounds(Bounds):
    """The uniforms F(y) of a continuous response, which go straight to a copula's scale by one look-up of the pivot."""

    def __init__(self, y: Array, get_mu: MuSupplier, pivot: Pivot, flip: bool = False) -> None:
        """Keep what is needed to work the uniforms out later.

        Args:
            y: The responses.
            get_mu: Returns μ for each key and each row's key, or else μ for each row and None.
            pivot: The distribution of the pivot, which all rows share.
            flip: Whether the uniforms are 1 − F(y), as a rotated copula takes them.
        """
        super().__init__(np.zeros(0))
        self.size = y.size
        self._y = y
        self._get_mu = get_mu
        self._pivot = pivot
        self._is_flipped = flip
        self._last_kernel_argument: Any = None

    @property
    def upper(self) -> Array:
        """Return each row's log u. It comes from a table of log(−log u), which keeps its digits at both ends."""
        return self.remember("upper", lambda: -np.exp(self._look_up(loglog_scale)))

    # A continuous response has F(y−) = F(y).
    lower = upper

    def _pivots(self) -> Array:
        """Return each row's pivot: the statistic of its response, less its location."""
        mu, key = self._get_mu()
        if key is not None:
            mu = mu.take(key)
        return self._pivot.statistic(self._y) - self._pivot.location(mu)

    def _scale_of_cdf(self, scale: Scale) -> Scale:
        """Return a copula's scale as a function of log F(y). If the uniforms are flipped, it acts on 1 − F(y)."""
        return FlippedScale(scale) if self._is_flipped else scale

    def _kernel_argument(self, scale: Scale) -> Any:
        """Return an object with which a compiled kernel looks up each row's uniform on a copula's `scale`.

        Return None if there is no table for that scale, or if the kernels are not there.
        """
        table = self._pivot.table(self._scale_of_cdf(scale))
        if table is None or native() is None:
            return None
        mu, key = self._get_mu()
        self._last_kernel_argument = self._pivot.kernel_argument(table.pieces, self._y, self._pivot.location(mu), key)
        return self._last_kernel_argument

    def _look_up(self, scale: Scale) -> Array:
        """Return each row's uniform on a copula's `scale`: by a kernel, or else by a table, or else from the cdf.

        The scale is a function of log u, such as the normal score. A uniform too near 0 or 1 is moved inwards.
        """
        kernel_argument = self._kernel_argument(scale)
        if kernel_argument is not None:
            return kernel_argument.values()

        scale_of_cdf = self._scale_of_cdf(scale)
        table = self._pivot.table(scale_of_cdf)
        if table is not None:
            return table(self._pivots())

        log_cdf = np.clip(self._pivot.log_cdf(self._pivots()), LOG_MIN_POINT, LOG_MAX_POINT)
        return scale_of_cdf(log_cdf)

    def upper_on(self, scale: Scale) -> Array:
        """Return each row's uniform on a copula's `scale`. The result is kept, so do not write to it."""
        return self.remember(scale, lambda: self._look_up(scale))

    def for_kernel(self, scale: Scale) -> Any:
        """Return the uniforms on a copula's `scale`, as a compiled kernel takes them.

        On a long block the kernel looks them up as it goes. On a short one, they are looked up once and kept.
        """
        if self.size > _MAX_CACHED_ROWS:
            kernel_argument = self._kernel_argument(scale)
            if kernel_argument is not None:
                return kernel_argument
        return super().for_kernel(scale)

    def rows_beyond_edge(self) -> Array:
        """Return the positions of the rows whose uniform was so near 0 or 1 that it was moved to the table's end."""
        # A kernel counts such rows as it goes. If it found none, the pivots need not be worked out.
        if self._last_kernel_argument is not None and not self._last_kernel_argument.beyond:
            return np.zeros(0, np.intp)
        pivots = self._pivots()
        low, high = self._pivot.ends
        return np.flatnonzero((pivots <= low) | (pivots >= high))

    def flipped(self) -> Bounds:
        """Return the same rows with 1 − u in place of each uniform u."""
        return self.remember(
            "flipped", lambda: PivotBounds(self._y, self._get_mu, self._pivot, flip=not self._is_flipped)
        )
