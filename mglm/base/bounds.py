"""How margins speak to copulas: each row's response as an interval of uniforms.

Bounds are held as log u, which keeps its digits in both tails.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.special import log1mexp, log_subtract, normal_score

# Points are kept this far inside the unit interval.
EDGE = 1e-10
LOG_LOW, LOG_HIGH = float(np.log(EDGE)), float(np.log1p(-EDGE))
# An interval narrower than this share of its distance from 0 and 1 counts as its midpoint. That moves a log-likelihood
# by about the share's square, while the derivatives of so narrow a box would be mostly rounding. A count far in the
# lower tail of a zero-inflated law has such an interval, in the middle of the uniforms.
_NARROW = 1e-4

# A function of log u on which a copula prefers to work.
Scale: TypeAlias = Callable[[Array], Array]


def log_scale(log_u: Array) -> Array:
    return log_u


def uniform_scale(log_u: Array) -> Array:
    return np.exp(log_u)


def loglog_scale(log_u: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(-log_u)


def normal_scale(log_u: Array) -> Array:
    return normal_score(log_u)


@dataclass(frozen=True)
class Flipped:
    """A scale applied to 1 − u."""

    scale: Scale

    def __call__(self, log_u: Array) -> Array:
        return self.scale(log1mexp(log_u))


class Bounds:
    """One response on a block of rows: log F(y−) and log F(y), which are equal where the response is a point."""

    def __init__(self, lower: Array, upper: Array | None = None) -> None:
        self._bounds = (lower, lower if upper is None else upper)
        self.size = lower.size
        self.all_points = upper is None or upper is lower
        self._memo: dict[Hashable, Any] = {}

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Bounds":
        """A side on which any interval beyond the edges, or too thin to tell from a point, becomes a point."""
        with np.errstate(invalid="ignore"):
            point = (upper < LOG_LOW) | (lower > LOG_HIGH) | (upper - lower <= _NARROW * np.minimum(1, -upper))
        middle = np.clip((lower + upper) / 2, LOG_LOW, LOG_HIGH)
        return cls(middle) if point.all() else cls(np.where(point, middle, lower), np.where(point, middle, upper))

    @property
    def lower(self) -> Array:
        return self._bounds[0]

    @property
    def upper(self) -> Array:
        return self._bounds[1]

    def remember(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def on(self, scale: Scale) -> Array:
        """The points, or the upper bounds, on a copula's scale. Do not write to them."""
        return self.remember(scale, lambda: scale(self.upper))

    def for_kernel(self, scale: Scale) -> Any:
        """`on`, as the kernels on points take it."""
        return native().Argument(self.on(scale))

    def lower_on(self, scale: Scale) -> Array:
        return self.on(scale) if self.all_points else self.remember(("lower", scale), lambda: scale(self.lower))

    @property
    def is_point(self) -> Array:
        return self.remember("is_point", lambda: self.lower == self.upper)

    @property
    def is_observed(self) -> Array:
        """Whether each interval is less than the whole."""
        return (self.lower > -np.inf) | (self.upper < 0)

    @property
    def log_width(self) -> Array:
        """The log of each interval's width, and zero for a point."""
        return self.remember("width", lambda: np.where(self.is_point, 0.0, log_subtract(self.upper, self.lower)))

    def moved(self) -> Array:
        """The positions of the rows that were moved in from beyond the edges."""
        return np.flatnonzero(self.is_point & ((self.upper <= LOG_LOW) | (self.upper >= LOG_HIGH)))

    def flipped(self) -> "Bounds":
        """The same for 1 − u."""
        return self.remember(
            "flipped", lambda: Bounds(log1mexp(self.upper), None if self.all_points else log1mexp(self.lower))
        )

    def take(self, rows: Any) -> "Bounds":
        return Bounds(self.lower[rows], None if self.all_points else self.upper[rows])

    def take_on(self, scale: Scale, rows: Array) -> "Bounds":
        """For rows that are taken many times, so that each is put on the scale only once."""
        taken = self.take(rows)
        taken._memo[scale] = self.on(scale)[rows]
        if not self.all_points:
            taken._memo["lower", scale] = self.lower_on(scale)[rows]
        return taken


def unobserved(size: int) -> Bounds:
    """Rows of which nothing is known."""
    return Bounds(np.full(size, -np.inf), np.zeros(size))


def _point(log_u: Array, rows: Array) -> Bounds:
    return Bounds(np.clip(log_u, LOG_LOW, LOG_HIGH))


@dataclass(frozen=True)
class Atoms:
    """Which uniforms a margin turns into one value, on a block of rows. By default none: it is continuous.

    `usual` is each row's interval for no claim. `around` gives the interval that holds a log u, for the rows named.
    """

    usual: Bounds | None = None
    around: Callable[[Array, Array], Bounds] = _point

    def take(self, rows: Array) -> "Atoms":
        return Atoms(self.usual and self.usual.take(rows), lambda x, lines: self.around(x, rows[lines]))

    def flipped(self) -> "Atoms":
        return Atoms(self.usual and self.usual.flipped(), lambda x, rows: self.around(log1mexp(x), rows).flipped())


Box: TypeAlias = Sequence[Bounds]


def all_points(sides: Box) -> bool:
    return all(side.all_points for side in sides)


def patterns(flags: Array) -> Iterator[tuple[Array, Array]]:
    """Groups the columns of a (sides, rows) array of small codes: each distinct column, and the rows that have it."""
    if not flags.shape[1]:
        return
    order = np.lexsort(flags)
    ordered = flags[:, order]
    starts = np.flatnonzero((ordered[:, 1:] != ordered[:, :-1]).any(axis=0)) + 1
    for rows in np.split(order, starts):
        yield flags[:, rows[0]], rows
