"""A short history as further responses that are given, which makes the joint distribution of a later row exact."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.distributions.ranges import UNOBSERVED, RangeRole, UniformRange
from mglm.distributions.ties.panel import OPEN_END, is_bounded
from mglm.distributions.ties.processes import Process
from mglm.numerics import Array

# A shorter interval of normal scores stands for a point. No interval of a count or of a zero is as short.
_MAX_POINT_WIDTH = 1e-5


@dataclass(frozen=True, eq=False)
class EarlierScores:
    """The normal scores that were observed in the history of each new row.

    Attributes:
        ranges: For each earlier score, the bounds of its log uniform on each new row.
        correlations: The prior correlations of the new row's responses and then the earlier scores, as (rows, scores,
            scores).
    """

    ranges: list[UniformRange]
    correlations: Array

    @classmethod
    def of(cls, process: Process, new_times: Array, histories: Array) -> "EarlierScores":
        """Return the observed normal scores of some keys, and their correlations with one new row of each key.

        A key is a unit such as a customer. The new row can then be conditioned on these scores, as on responses that
        are given. Each score is returned as bounds of log u, with its kind: a point, bounded below, or bounded only
        above.

        Args:
            process: The prior of the normal scores of a key's rows.
            new_times: The time of each key's new row.
            histories: The time, the lower ends and the upper ends of each earlier row's scores, as (rows, 1 + 2 ×
                responses, keys). All keys must have the same number of scores in each role, such as point or interval.
        """
        dim = process.n_responses
        n_keys = new_times.size
        keys = np.arange(n_keys)[:, None]
        low, high = _score_bounds(histories)
        roles = _score_roles(low, high)

        # Sorted by role, the scores of all keys line up. Unobserved scores sort last, and are dropped.
        n_observed = (roles[0] < UNOBSERVED).sum()
        order = np.argsort(roles, axis=1, kind="stable")[:, :n_observed]
        low = np.where(roles == RangeRole.POINT, high, low)
        log_u_low = special.log_ndtr(low[keys, order].T)
        log_u_high = special.log_ndtr(high[keys, order].T)
        ranges = []
        for role, lower, upper in zip(roles[0, order[0]], log_u_low, log_u_high, strict=True):
            ranges.append(UniformRange(RangeRole(role), Bounds(lower, upper)))

        earlier_times = np.nan_to_num(histories[:, 0].T)
        all_correlations = process.correlations(np.column_stack([new_times, earlier_times]))
        new_scores = np.tile(np.arange(dim), (n_keys, 1))
        kept = np.column_stack([new_scores, dim + order])
        return cls(ranges, all_correlations[keys[..., None], kept[..., None], kept[:, None]])

    def take(self, rows: Array) -> "EarlierScores":
        """Return the earlier scores of the chosen new rows."""
        return EarlierScores([score_range.take(rows) for score_range in self.ranges], self.correlations[rows])


def count_scores_by_role(histories: Array) -> Array:
    """Return how many of each key's earlier scores have each `RangeRole`, such as point or interval, as (roles, keys).

    `histories` is (rows, 1 + 2 × responses, keys): each earlier row's time, and the lower and the upper ends of its
    normal scores. Keys with the same counts can be integrated together.
    """
    roles = _score_roles(*_score_bounds(histories))
    return np.array([(roles == role).sum(axis=1) for role in RangeRole])


def _score_bounds(histories: Array) -> tuple[Array, Array]:
    """Return the lower and the upper ends of the earlier normal scores, each as (keys, scores), by row and response.

    `histories` is (rows, 1 + 2 × responses, keys): each row's time, its lower ends and its upper ends.
    """
    n_keys = histories.shape[2]
    low, high = np.split(histories[:, 1:], 2, axis=1)
    return np.moveaxis(low, 2, 0).reshape(n_keys, -1), np.moveaxis(high, 2, 0).reshape(n_keys, -1)


def _score_roles(low: Array, high: Array) -> Array:
    """Return the role of each interval of normal scores: a point, bounded below, bounded only above, or unobserved."""
    roles = np.where(low > -OPEN_END, RangeRole.NARROW, RangeRole.WIDE)
    roles = np.where(high - low < _MAX_POINT_WIDTH, RangeRole.POINT, roles)
    return np.where(is_bounded(low, high), roles, UNOBSERVED)
