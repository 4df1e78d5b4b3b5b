"""How margins speak to copulas: each row's response as an interval of uniforms.

A response y says that its uniform lies between F(y−) and F(y). That interval is one *side* of the row's *box*. For a
continuous response the side is a *point*. Bounds are held as log u, which keeps its digits in both tails.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mglm.numerics import Array
from mglm.numerics.lazy import Lazy, RowValues
from mglm.numerics.special import log1mexp, log_diff_exp, normal_score

# Points are kept this far inside the unit interval, at whose ends a copula's density may be unbounded.
UNIFORM_EDGE = 1e-10
LOG_MIN_POINT = float(np.log(UNIFORM_EDGE))
LOG_MAX_POINT = float(np.log1p(-UNIFORM_EDGE))
# Any other uniform is kept between these two, so that log u and log(1 − u) are finite. The second is the last float
# below 1.
MIN_UNIFORM = 1e-300
MAX_UNIFORM = 1 - 2.0**-53
# An interval narrower than this share of its distance from 0 and 1 counts as its midpoint. That moves a log-likelihood
# by about the share's square, while the derivatives of so narrow a box would be mostly rounding. A count far in the
# lower tail of a zero-inflated distribution has such an interval, in the middle of the uniforms.
_MIN_RELATIVE_WIDTH = 1e-4

# A function of log u on which a copula prefers to work.
Scale: TypeAlias = Callable[[Array], Array]


def log_scale(log_u: Array) -> Array:
    """Return log u itself, for a copula that works on the logs of the uniforms."""
    return log_u


def uniform_scale(log_u: Array) -> Array:
    """Return the uniforms u."""
    return np.exp(log_u)


def loglog_scale(log_u: Array) -> Array:
    """Return log(−log u), the scale on which the Gumbel copula works."""
    with np.errstate(divide="ignore"):
        return np.log(-log_u)


def normal_scale(log_u: Array) -> Array:
    """Return the normal scores Φ⁻¹(u)."""
    return normal_score(log_u)


@dataclass(frozen=True)
class FlippedScale:
    """A copula's `scale`, applied to 1 − u in place of u. It is called with log u, as any scale is."""

    scale: Scale

    def __call__(self, log_u: Array) -> Array:
        return self.scale(log1mexp(log_u))


def lazy_scale(scale: Scale, log_u: Lazy) -> tuple[Lazy, RowValues]:
    """Return lazy uniforms on the `scale` of one of the compiled copulas, with the derivative of that by log u."""
    if scale is log_scale:
        return log_u, 1.0
    if scale is uniform_scale:
        return log_u.exp(), log_u.exp()
    if scale is loglog_scale:
        return (-log_u).log(), 1 / log_u
    if scale is log1mexp:
        log_complement = log_u.log1mexp()
        return log_complement, -(log_u - log_complement).exp()
    assert scale is normal_scale
    z = log_u.normal_score()
    return z, np.sqrt(2 * np.pi) * (log_u + 0.5 * z * z).exp()


class Bounds:
    """What one response says of its uniform on each row of a block: that it lies between F(y−) and F(y).

    The two bounds are held as logs. They are equal on a row where the response is a *point*, as a continuous one is.

    Attributes:
        size: The number of rows.
        all_points: Whether every row was declared to be a point, by giving one array for both bounds.
    """

    def __init__(self, lower: Array, upper: Array | None = None) -> None:
        """Keep each row's log F(y−) and log F(y). Without `upper`, every row is the point `lower`."""
        self._lower = lower
        self._upper = lower if upper is None else upper
        self.size = lower.size
        self.all_points = upper is None or upper is lower
        self._cache: dict[Hashable, Any] = {}

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Bounds":
        """Return the bounds with these logs of F(y−) and F(y), with some intervals made into points.

        An interval becomes a point if it lies wholly within `UNIFORM_EDGE` of 0 or 1, or is too narrow to tell from a
        point. The point is the middle of the two logs, kept at least `UNIFORM_EDGE` away from 0 and 1.
        """
        with np.errstate(invalid="ignore"):
            is_beyond_edge = (upper < LOG_MIN_POINT) | (lower > LOG_MAX_POINT)
            is_narrow = upper - lower <= _MIN_RELATIVE_WIDTH * np.minimum(1, -upper)
        is_point = is_beyond_edge | is_narrow

        middle = np.clip((lower + upper) / 2, LOG_MIN_POINT, LOG_MAX_POINT)
        if is_point.all():
            return cls(middle)
        return cls(np.where(is_point, middle, lower), np.where(is_point, middle, upper))

    @property
    def lower(self) -> Array:
        """Return each row's log F(y−)."""
        return self._lower

    @property
    def upper(self) -> Array:
        """Return each row's log F(y)."""
        return self._upper

    def remember(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Return the result of `compute()`, which is cached on these bounds under `key`.

        A fit meets the same bounds at many values of a copula's parameters, so it pays to keep what they alone decide.
        """
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def upper_on(self, scale: Scale) -> Array:
        """Return each row's upper bound, or its point, on a copula's scale. The array is cached: do not write to it."""
        return self.remember(scale, lambda: scale(self.upper))

    def for_kernel(self, scale: Scale) -> RowValues:
        """Return the uniforms of continuous rows on a copula's `scale`, as an array or as a lazy column."""
        return self.upper_on(scale)

    def lower_on(self, scale: Scale) -> Array:
        """Return each row's lower bound, or its point, on a copula's scale. The array is cached: do not write to it."""
        if self.all_points:
            return self.upper_on(scale)
        return self.remember(("lower", scale), lambda: scale(self.lower))

    @property
    def is_point(self) -> Array:
        """Return whether each row's uniform is known exactly."""
        return self.remember("is_point", lambda: self.lower == self.upper)

    @property
    def is_observed(self) -> Array:
        """Return whether each row's interval is less than the whole of [0, 1]."""
        return (self.lower > -np.inf) | (self.upper < 0)

    @property
    def log_width(self) -> Array:
        """Return each row's log(F(y) − F(y−)), and zero for a point."""
        return self.remember("width", lambda: np.where(self.is_point, 0.0, log_diff_exp(self.upper, self.lower)))

    def rows_beyond_edge(self) -> Array:
        """Return the positions of the rows that lay within `UNIFORM_EDGE` of 0 or 1, and were moved to that edge."""
        is_on_edge = (self.upper <= LOG_MIN_POINT) | (self.upper >= LOG_MAX_POINT)
        return np.flatnonzero(self.is_point & is_on_edge)

    def flipped(self) -> "Bounds":
        """Return the bounds of 1 − u, whose lower bound comes from the upper bound of u."""

        def flip() -> Bounds:
            if self.all_points:
                return Bounds(log1mexp(self.upper))
            return Bounds(log1mexp(self.upper), log1mexp(self.lower))

        return self.remember("flipped", flip)

    def take(self, rows: Any) -> "Bounds":
        """Return the bounds of some rows, which are given by positions, a mask or a slice."""
        if self.all_points:
            return Bounds(self.lower[rows])
        return Bounds(self.lower[rows], self.upper[rows])

    def subset(self, rows: Array) -> "Bounds":
        """Return the bounds of the rows at these positions, declared as points if none of them has an interval."""
        return Bounds.between(self.lower[rows], self.upper[rows])

    def take_on(self, scale: Scale, rows: Array) -> "Bounds":
        """Return the bounds of some rows, with their values on a copula's `scale` already cached.

        This is for rows that are taken many times, so that each is put on the scale only once.
        """
        subset = self.take(rows)
        subset._cache[scale] = self.upper_on(scale)[rows]
        if not self.all_points:
            subset._cache["lower", scale] = self.lower_on(scale)[rows]
        return subset


class DeferredPoints(Bounds):
    """The uniforms of a continuous response, which are worked out only if something reads them."""

    def __init__(self, n_rows: int, log_cdf: Callable[[], Array]) -> None:
        """Keep the function that gives log F(y) for each of `n_rows` rows."""
        super().__init__(np.zeros(0))
        self.size = n_rows
        self._log_cdf = log_cdf

    @property
    def upper(self) -> Array:
        """Return each row's log u. A uniform too near 0 or 1 is moved inwards."""
        return self.remember("upper", lambda: np.clip(self._log_cdf(), LOG_MIN_POINT, LOG_MAX_POINT))

    # A continuous response has F(y−) = F(y).
    lower = upper


def unobserved(n_rows: int) -> Bounds:
    """Return the bounds of a response of which nothing is known: the whole of [0, 1] on every row."""
    return Bounds(np.full(n_rows, -np.inf), np.zeros(n_rows))


def _as_points(log_u: Array, rows: Array) -> Bounds:
    """Return the bounds that a continuous margin gives to drawn uniforms: each is a point, whatever its row."""
    return Bounds(np.clip(log_u, LOG_MIN_POINT, LOG_MAX_POINT))


@dataclass(frozen=True)
class Atoms:
    """The intervals of uniforms that a margin turns into one value each, on a block of rows.

    A count has such an interval for every value, and a Tweedie has one for zero. The default is a continuous margin,
    which has none.

    Attributes:
        no_claim: Each row's interval for no claim, or None if the margin has no such interval.
        interval_around: Takes some values of log u and the row of each, and returns the interval or point that holds
            each.
    """

    no_claim: Bounds | None = None
    interval_around: Callable[[Array, Array], Bounds] = _as_points

    def take(self, rows: Array) -> "Atoms":
        """Return the atoms of the rows at these positions."""

        def interval_in_subset(log_u: Array, subset_rows: Array) -> Bounds:
            return self.interval_around(log_u, rows[subset_rows])

        no_claim = None if self.no_claim is None else self.no_claim.take(rows)
        return Atoms(no_claim, interval_in_subset)

    def flipped(self) -> "Atoms":
        """Return the same atoms as intervals of 1 − u, which is how a rotated copula sees them."""

        def flipped_interval(log_u: Array, rows: Array) -> Bounds:
            return self.interval_around(log1mexp(log_u), rows).flipped()

        no_claim = None if self.no_claim is None else self.no_claim.flipped()
        return Atoms(no_claim, flipped_interval)


# The bounds of each response, on the same rows.
Box: TypeAlias = Sequence[Bounds]


def all_points(sides: Box) -> bool:
    """Return whether every response is a point on every row, so that the likelihood is the copula's density."""
    return all(side.all_points for side in sides)


def rows_with_two_responses(sides: Box) -> Array:
    """Return the positions of the rows on which two or more responses are observed. Only those inform a copula."""
    n_observed = np.sum([side.is_observed for side in sides], axis=0)
    return np.flatnonzero(n_observed > 1)


def group_by_pattern(codes: Array) -> Iterator[tuple[Array, Array]]:
    """Group the rows that have the same codes, and yield each group's codes with the positions of its rows.

    `codes` holds small integers or flags, and has the shape (sides, rows).
    """
    if not codes.shape[1]:
        return
    order = np.lexsort(codes)
    sorted_codes = codes[:, order]
    differs_from_previous = (sorted_codes[:, 1:] != sorted_codes[:, :-1]).any(axis=0)
    group_starts = np.flatnonzero(differs_from_previous) + 1
    for rows in np.split(order, group_starts):
        yield codes[:, rows[0]], rows
