"""A short history as further responses that are given, which makes the joint law of a later row exact."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.distributions.ranges import UNOBSERVED, Range, Role
from mglm.distributions.ties.panel import OPEN
from mglm.distributions.ties.processes import Process
from mglm.numerics import Array

# No interval of a count or of a zero is as short.
_POINT = 1e-5


@dataclass(frozen=True, eq=False)
class Earlier:
    """The scores of each row's history. Its `correlations` have the row's own responses first."""

    ranges: list[Range]
    correlations: Array

    @classmethod
    def of(cls, process: Process, times: Array, history: Array) -> "Earlier":
        """`history` is as a posterior's `rows`, for keys of one kind."""
        dim, every = len(process.within), np.arange(times.size)[:, None]
        low, high, roles = _scores(history)
        order = np.argsort(roles, axis=1, kind="stable")[:, : (roles[0] < UNOBSERVED).sum()]
        ends = np.where(roles == Role.POINT, high, low)[every, order], high[every, order]
        sides = map(Bounds, *(special.log_ndtr(end.T) for end in ends))
        whole = process.correlations(np.column_stack([times, np.nan_to_num(history[:, 0].T)]))
        places = np.column_stack([np.tile(np.arange(dim), (times.size, 1)), dim + order])
        ranges = [Range(Role(role), side) for role, side in zip(roles[0, order[0]], sides, strict=True)]
        return cls(ranges, whole[every[..., None], places[..., None], places[:, None]])

    def take(self, rows: Array) -> "Earlier":
        return Earlier([own.take(rows) for own in self.ranges], self.correlations[rows])


def kinds_of_history(history: Array) -> Array:
    """How many scores of each role each key has."""
    roles = _scores(history)[2]
    return np.array([(roles == role).sum(axis=1) for role in Role])


def _scores(history: Array) -> tuple[Array, Array, Array]:
    """Their ends and their roles, as (keys, scores)."""
    low, high = (np.moveaxis(own, 2, 0).reshape(history.shape[2], -1) for own in np.split(history[:, 1:], 2, axis=1))
    roles = np.where(high - low < _POINT, Role.POINT, np.where(low > -OPEN, Role.NARROW, Role.WIDE))
    return low, high, np.where((low > -OPEN) | (high < OPEN), roles, UNOBSERVED)
