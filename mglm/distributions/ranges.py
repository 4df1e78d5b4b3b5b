"""The range in which a response's uniform u = F(y) lies, and its role when several responses are drawn in turn."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds
from mglm.numerics import Array


class RangeRole(IntEnum):
    """The kind of range that a response's uniform lies in. Responses are drawn in the order of their roles.

    Attributes:
        POINT: A single value, as for an observed amount.
        NARROW: An interval that gives one positive value of the response, as for a count of 1.
        DRAWN: An interval that reaches up to 1, within which the response's value is drawn.
        WIDE: An interval that starts at 0, as for no claim. It comes last, where only its probability given the other
            responses is needed.
        LATENT: The whole range, within which a uniform is drawn that gives no value. Only a vine needs one, for a size
            that stands between two others and has no claim.
    """

    POINT = 0
    NARROW = 1
    DRAWN = 2
    WIDE = 3
    LATENT = 4


class UniformRange(NamedTuple):
    """Where one response's uniform u = F(y) lies, on each row.

    Attributes:
        role: The kind of range, which is the same on all the rows.
        side: The logs of the least and the greatest u.
        n_points: Under shocks, the range may differ from one lattice point to the next. This is then the number of
            points, and `side` runs through all the points of one row, and then of the next row. Otherwise it is 1.
    """

    role: RangeRole
    side: Bounds
    n_points: int = 1

    def take(self, rows: Array) -> "UniformRange":
        assert self.n_points == 1
        return UniformRange(self.role, self.side.take(rows))

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.side.size // self.n_points

    def by_row(self, values: Array) -> Array:
        """Return an array with a value for each entry of `side` as (rows, 1), or as (rows, points)."""
        return values.reshape(-1, self.n_points)

    def side_in_cells(self, n_points: int) -> Bounds:
        """Return the logs of the least and the greatest u for each row at each of so many points, row after row."""
        if n_points == self.n_points:
            return self.side
        return self.side.take(np.repeat(np.arange(self.n_rows), n_points))

    @property
    def max_sf(self) -> Array:
        """The greatest tail probability 1 − u in each row's range, as (rows, 1) or (rows, points)."""
        return self.by_row(np.abs(np.expm1(self.side.lower)))

    @property
    def sf_limits(self) -> tuple[Array, Array]:
        """The least and the greatest tail probability 1 − u in each row's range, each shaped like `max_sf`."""
        min_sf = self.by_row(np.abs(np.expm1(self.side.upper)))
        return min_sf, self.max_sf


# Stands in an array of roles for a response that was not observed. It sorts last.
UNOBSERVED = len(RangeRole)


def roles_of(side: Bounds) -> Array:
    """Return the `RangeRole` of each observed value, from its bounds log F(y−) and log F(y).

    It is a point if they are equal, a wide interval if F(y−) is 0, and otherwise a narrow interval.
    """
    interval_roles = np.where(side.lower > -np.inf, RangeRole.NARROW, RangeRole.WIDE)
    return np.where(side.is_point, RangeRole.POINT, interval_roles)
