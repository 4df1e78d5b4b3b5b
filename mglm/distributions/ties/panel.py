"""A block's rows as groups that share a key, with what is known of each row's normal scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mglm.base.bounds import Bounds, Box, normal_scale
from mglm.data.block import Block
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.ties.specification import KEY, TIME
from mglm.numerics import Array

# The normal score that stands for an infinite end of an interval, so that all arithmetic stays finite.
OPEN_END = 1e6
# A continuous response becomes an interval of normal scores of this length, so that one formula serves all rows.
_POINT_WIDTH = 1e-6


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows that are sorted by a key, such as a customer, and then by time. The rows of one key are a *group*.

    Attributes:
        keys: The integer code of each row's key.
        times: Each row's time, or zero if the rows are exchangeable.
        repeats: How often each row is repeated.
    """

    keys: Array
    times: Array
    repeats: Array

    @classmethod
    def of(cls, block: Block) -> "Groups":
        """Return the groups of a block whose rows are already sorted by key and time."""
        times = block.columns.get(TIME, np.zeros(block.n_rows))
        return cls(np.asarray(block.columns[KEY]), np.asarray(times), block.repeat_counts_or_ones)

    def take(self, rows: Array | slice) -> "Groups":
        """Return the groups of the chosen rows."""
        return Groups(self.keys[rows], self.times[rows], self.repeats[rows])

    @property
    def n_rows(self) -> int:
        """The number of rows, without their repeats."""
        return self.keys.size

    @property
    def n_groups(self) -> int:
        """The number of distinct keys."""
        return self.first_rows.size

    @cached_property
    def is_first(self) -> Array:
        """Whether each row is the first of its group."""
        key_changes = self.keys[1:] != self.keys[:-1]
        # The slice matters only if there are no rows.
        return np.append(True, key_changes)[: self.n_rows]

    @cached_property
    def first_rows(self) -> Array:
        """The index of each group's first row."""
        return np.flatnonzero(self.is_first)

    @cached_property
    def last_rows(self) -> Array:
        """The index of each group's last row."""
        return np.append(self.first_rows[1:], self.n_rows) - 1

    @cached_property
    def group_of_row(self) -> Array:
        """The number of each row's group, counted from 0."""
        return np.cumsum(self.is_first) - 1

    @cached_property
    def positions(self) -> Array:
        """The position of each row within its group, counted from 0."""
        return np.arange(self.n_rows) - self.first_rows[self.group_of_row]

    @cached_property
    def lags(self) -> Array:
        """The time since the previous row of each row's group. It is infinite for a group's first row."""
        return np.where(self.is_first, np.inf, np.diff(self.times, prepend=0.0))

    def sum_by_group(self, values: Array) -> Array:
        """Return the sums over each group's rows, repeats included. The last axis changes from rows to groups."""
        return np.add.reduceat(values * self.repeats, self.first_rows, axis=-1)

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each group, repeats included."""
        return self.sum_by_group(np.ones(self.n_rows))


@dataclass(frozen=True, eq=False)
class Panel:
    """Panel data on the copula's scale.

    Attributes:
        groups: The key and the time of each row.
        sides: For each response, the bounds log F(y−) and log F(y) on each row.
    """

    groups: Groups
    sides: Box

    @classmethod
    def of(cls, marginals: Sequence[Marginal], block: Block) -> "Panel":
        """Return the panel of a sorted block, with each response put through its fitted marginal cdf."""
        return cls(Groups.of(block), [marginal.side(block) for marginal in marginals])

    @classmethod
    def concatenate(cls, panels: Sequence["Panel"]) -> "Panel":
        """Return one panel with the rows of all these panels, one panel after another."""
        keys = np.concatenate([panel.groups.keys for panel in panels])
        times = np.concatenate([panel.groups.times for panel in panels])
        repeats = np.concatenate([panel.groups.repeats for panel in panels])

        sides = []
        for sides_of_response in zip(*(panel.sides for panel in panels), strict=True):
            lower = np.concatenate([side.lower for side in sides_of_response])
            upper = np.concatenate([side.upper for side in sides_of_response])
            sides.append(Bounds(lower, upper))
        return cls(Groups(keys, times, repeats), sides)

    def take(self, rows: Array) -> "Panel":
        """Return the panel of the chosen rows."""
        return Panel(self.groups.take(rows), [side.take(rows) for side in self.sides])

    @property
    def score_bounds(self) -> tuple[Array, Array]:
        """The bounds Φ⁻¹(F(y−)) and Φ⁻¹(F(y)) of the normal scores, each as (responses, rows).

        An infinite end becomes ±`OPEN_END`, and a point becomes a very short interval.
        """
        low = np.maximum([side.lower_on(normal_scale) for side in self.sides], -OPEN_END)
        high = np.minimum([side.upper_on(normal_scale) for side in self.sides], OPEN_END)
        return low, np.maximum(high, low + _POINT_WIDTH)


def is_bounded(low: Array, high: Array) -> Array:
    """Return whether each interval of normal scores has a real end. An unobserved response has ±`OPEN_END` at both."""
    return (low > -OPEN_END) | (high < OPEN_END)
