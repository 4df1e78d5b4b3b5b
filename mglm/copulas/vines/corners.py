"""A vine's conditional intervals from the corners of its pair copulas' boxes, as draws need them.

An edge's two conditional intervals both follow from its copula's cdf at the four corners of its box. So each corner is
worked out once. Everything is a plain probability, and not a log. That loses the digits of an event of probability
1e-15, which a likelihood needs and a draw does not.

An *interval* is an array of the shape (2, states), with the lower bounds and the upper bounds.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import UNIFORM_EDGE, Bounds
from mglm.copulas.compiled import quick_cdf, quick_conditional_cdf
from mglm.copulas.vines.draws import DrawingTurn
from mglm.copulas.vines.edges import ConditionalKey, Edge
from mglm.numerics import Array

# A narrower interval counts as its midpoint, since a difference of corners over its width would have few digits.
_MIN_WIDTH = 1e-7


class Ascent(NamedTuple):
    """Some values of a response's cdf, each passed up the response's chain of dependent edges.

    Attributes:
        levels: The cdf as it enters each edge, and at last given all the earlier responses, as (edges + 1, values).
        corners: Each edge's copula at that level and at both bounds of the edge's other side, as (edges, 2, values).
    """

    levels: Array
    corners: Array

    @classmethod
    def concatenate(cls, ascents: Sequence["Ascent"]) -> "Ascent":
        """Return the values of all these ascents, end to end."""
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*ascents, strict=True)))


class Chain:
    """The edges that tie one response of a vine to those drawn before it, in some states of the earlier responses."""

    def __init__(self, turn: DrawingTurn, known: Mapping[ConditionalKey, Array]) -> None:
        """Keep the response's `turn`, and the earlier responses' conditional intervals in each state."""
        self._turn = turn
        self._known = known
        self._dependent_edges = [edge for edge in turn.chain if not edge.is_independent]

    def ascend(self, cdf: Array, states: Array) -> Ascent:
        """Return the response's cdf given ever more of the earlier responses, for pairs of a plain cdf and a state.

        Given that the other side lies in (a, b], an edge turns the level x into (C(x, b) − C(x, a)) / (b − a).
        """
        levels = np.empty((len(self._dependent_edges) + 1, cdf.size))
        corners = np.empty((len(self._dependent_edges), 2, cdf.size))
        levels[0] = cdf
        for step, edge in enumerate(self._dependent_edges):
            which = edge.position_of(self._turn.response)
            other = self._known[edge.inputs[1 - which]].take(states, axis=1)
            corners[step] = quick_cdf(edge.copula, levels[step], other, which)
            levels[step + 1] = _conditional_cdf(edge, which, levels[step], other, corners[step, 1] - corners[step, 0])
        return Ascent(levels, corners)

    def ascent_of_zero(self) -> Ascent:
        """Return the ascent of one cdf of zero, which is the same in every state."""
        n_edges = len(self._dependent_edges)
        return Ascent(np.zeros((n_edges + 1, 1)), np.zeros((n_edges, 2, 1)))

    def intervals_after(
        self, ascent: Ascent, ends: Array, parents: Array, needed: Collection[ConditionalKey]
    ) -> dict[ConditionalKey, Array]:
        """Return the `needed` conditional intervals in some new states, in which the response has a value too.

        Args:
            ascent: The ascents of the response's cdf.
            ends: The positions in `ascent` of each new state's F(y−) and F(y), as (2, new states).
            parents: The old state that each new state comes from.
            needed: The conditional distributions that the later responses are tied to.
        """
        intervals = {key: old.take(parents, axis=1) for key, old in self._known.items() if key in needed}
        step = 0
        side = ascent.levels[step].take(ends)
        intervals[ConditionalKey(self._turn.response)] = side

        for edge in self._turn.chain:
            which = edge.position_of(self._turn.response)
            other_output = edge.outputs[1 - which]
            if other_output in needed:
                other = self._known[edge.inputs[1 - which]].take(parents, axis=1)
                if not edge.is_independent:
                    corners = ascent.corners[step]
                    masses = corners.take(ends[1], axis=1) - corners.take(ends[0], axis=1)
                    other = _conditional_cdf(edge, 1 - which, other, side, masses)
                intervals[other_output] = other

            if not edge.is_independent:
                step += 1
                side = ascent.levels[step].take(ends)
            intervals[edge.outputs[which]] = side
        return {key: interval for key, interval in intervals.items() if key in needed}


def _conditional_cdf(edge: Edge, which: int, u: Array, given: Array, masses: Array) -> Array:
    """Return P(U ≤ u | V lies in the interval `given`), where U is an edge's argument number `which`.

    `masses` has P(U ≤ u and V lies in that interval), in the shape of u, which is (states) or (2, states).
    """
    widths = given[1] - given[0]
    cdf = np.clip(masses / np.maximum(widths, _MIN_WIDTH), 0, 1)

    narrow = np.flatnonzero(widths < _MIN_WIDTH)
    if narrow.size:
        points = np.clip(given[:, narrow].mean(axis=0), UNIFORM_EDGE, 1 - UNIFORM_EDGE)
        log_u, log_points = np.log(np.broadcast_arrays(u[..., narrow], points))
        log_cdf = quick_conditional_cdf(edge.copula, log_u.ravel(), Bounds(log_points.ravel()), which)
        cdf[..., narrow] = np.exp(log_cdf).reshape(log_u.shape)
    # Rounding must not leave any probability above the whole range.
    return np.where(u < 1, cdf, 1.0)
