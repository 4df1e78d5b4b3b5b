"""The part that each response's uniform plays when several are drawn one after another."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds
from mglm.numerics import Array


class Role(IntEnum):
    """In the order of the draws. A wide range comes last, where it is only a chance given the others."""

    POINT = 0
    NARROW = 1
    DRAWN = 2
    WIDE = 3


class Range(NamedTuple):
    """Where one response's uniform lies, on each row. One that is drawn reaches the top."""

    role: Role
    side: Bounds

    def take(self, rows: Array) -> "Range":
        return Range(self.role, self.side.take(rows))

    @property
    def tails(self) -> tuple[Array, Array]:
        """The least and the greatest, as columns."""
        return np.abs(np.expm1(self.side.upper))[:, None], np.abs(np.expm1(self.side.lower))[:, None]


# Stands in an array of roles for a response that was not observed. It sorts last.
UNOBSERVED = len(Role)


def roles_of(side: Bounds) -> Array:
    """Return the role of each observed value: a point, an interval within the uniforms, or one that starts at 0."""
    return np.where(side.is_point, Role.POINT, np.where(side.lower > -np.inf, Role.NARROW, Role.WIDE))
