"""A block's rows as groups that share a key, with what is known of each row's normal scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mglm.base.bounds import Bounds, Box, normal_scale
from mglm.data.block import Block
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.ties.specification import KEY, TIME
from mglm.numerics import Array

# The normal score of an open end, and the length of the interval that stands for a point.
OPEN, _POINT = 1e6, 1e-6
# Of a log-probability in a fingerprint. A row that went through a text file may differ in later digits.
_DIGITS = 6


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows in the order of their `keys`, and of their `times` within a key. `count` is how often each is repeated."""

    keys: Array
    times: Array
    count: Array

    @classmethod
    def of(cls, block: Block) -> "Groups":
        times = block.columns.get(TIME, np.zeros(block.size))
        return cls(np.asarray(block.columns[KEY]), np.asarray(times), block.repeats)

    def take(self, rows: Array | slice) -> "Groups":
        return Groups(self.keys[rows], self.times[rows], self.count[rows])

    @property
    def size(self) -> int:
        return self.keys.size

    @cached_property
    def is_first(self) -> Array:
        return np.append(True, self.keys[1:] != self.keys[:-1])[: self.size]

    @cached_property
    def firsts(self) -> Array:
        return np.flatnonzero(self.is_first)

    @cached_property
    def lasts(self) -> Array:
        return np.append(self.firsts[1:], self.size) - 1

    @cached_property
    def index(self) -> Array:
        """Each row's group."""
        return np.cumsum(self.is_first) - 1

    @cached_property
    def positions(self) -> Array:
        """Of each row within its group."""
        return np.arange(self.size) - self.firsts[self.index]

    @cached_property
    def lags(self) -> Array:
        """Since the row before, and infinite for a group's first."""
        return np.where(self.is_first, np.inf, np.diff(self.times, prepend=0.0))

    def summed(self, values: Array) -> Array:
        """Along the last axis, by group, repeats included."""
        return np.add.reduceat(values * self.count, self.firsts, axis=-1)

    @cached_property
    def sizes(self) -> Array:
        return self.summed(np.ones(self.size))


@dataclass(frozen=True, eq=False)
class Panel:
    groups: Groups
    sides: Box

    @classmethod
    def of(cls, marginals: Sequence[Marginal], block: Block) -> "Panel":
        return cls(Groups.of(block), [marginal.side(block) for marginal in marginals])

    @classmethod
    def joined(cls, panels: Sequence["Panel"]) -> "Panel":
        """Return the rows of these panels, one panel after another."""
        keys = np.concatenate([panel.groups.keys for panel in panels])
        times = np.concatenate([panel.groups.times for panel in panels])
        count = np.concatenate([panel.groups.count for panel in panels])
        sides = []
        for pieces in zip(*(panel.sides for panel in panels), strict=True):
            lower = np.concatenate([side.lower for side in pieces])
            sides.append(Bounds(lower, np.concatenate([side.upper for side in pieces])))
        return cls(Groups(keys, times, count), sides)

    def take(self, rows: Array) -> "Panel":
        return Panel(self.groups.take(rows), [side.take(rows) for side in self.sides])

    def fingerprints(self) -> Array:
        """Return a hash of each row's key and of its responses' probabilities, which a copy of the row shares."""
        log_probabilities = np.round(np.sum([side.upper for side in self.sides], axis=0), _DIGITS)
        return pd.util.hash_array(self.groups.keys) ^ pd.util.hash_array(log_probabilities)

    @property
    def ends(self) -> tuple[Array, Array]:
        """Of the normal scores' intervals, each as (responses, rows)."""
        low = np.maximum([side.lower_on(normal_scale) for side in self.sides], -OPEN)
        return low, np.maximum(np.minimum([side.on(normal_scale) for side in self.sides], OPEN), low + _POINT)
