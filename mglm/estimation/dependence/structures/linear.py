"""A copula's scores on a block, with how they move: all that a sandwich asks of it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.interval import free_slope
from mglm.base.parameters import ranges_of, value_of
from mglm.copulas.compiled import FIRST, FIRST_BY_BOUNDS, SECOND, box_terms, conditional_terms
from mglm.copulas.vines.edges import Conditional, Edge
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


class Linearised(NamedTuple):
    """`scores` is (equations, rows), and `slopes` has the derivatives of their sums by the copula's parameters.

    `change` takes a box in which a side has moved a little, to the change of the scores. It is `noisy` where the
    likelihood is a sum over many corners, which cancel.
    """

    scores: Array
    slopes: Array
    change: Callable[[Box], Array]
    noisy: bool = False


def shifts(box: Box, moved: Box) -> dict[int, Array]:
    """How far the lower and the upper bounds have moved, for each side that has."""
    return {k: _shift(old, new) for k, (old, new) in enumerate(zip(box, moved, strict=True)) if new is not old}


def _shift(old: Bounds, new: Bounds) -> Array:
    shift = np.array([new.lower - old.lower, new.upper - old.upper])
    return np.where(np.isfinite(shift), shift, 0.0)


def along(gradient: Array, first: Array | None, second: Array | None) -> Array:
    """A change, from the derivatives by a pair's four bounds and the shifts of either side."""
    parts = zip(gradient.reshape(2, 2, -1), (first, second), strict=True)
    return np.asarray(sum(np.einsum("ij,ij->j", own, shift) for own, shift in parts if shift is not None))


class _Link:
    """An edge of a vine on a block: its score, and the conditional sides that later edges take from it."""

    def __init__(self, edge: Edge, known: dict[Conditional, Bounds], wanted: set[Conditional]) -> None:
        self.edge, pair = edge, [known[key] for key in edge.inputs]
        self.slope = free_slope(ranges_of(edge.copula, 2)[0], value_of(edge.copula, 2, 0))
        terms = box_terms(edge.copula, pair, 11)
        assert terms is not None
        self.score, self.bend = terms[FIRST] * self.slope, terms[SECOND] * self.slope**2
        self.gradient = terms[FIRST_BY_BOUNDS] * self.slope
        # For each output: (its two bounds, by the parameter, that bound and the other side's two, rows).
        self.outputs: dict[int, Array] = {}
        for which in (which for which in (0, 1) if edge.outputs[which] in wanted):
            side, other = pair[which], pair[1 - which]
            upper = conditional_terms(edge.copula, side.upper, other, which)
            lower = upper if side.all_points else conditional_terms(edge.copula, side.lower, other, which)
            known[edge.outputs[which]] = found = Bounds.between(np.minimum(lower[0], upper[0]), upper[0])
            self.outputs[which] = np.array([lower[1:], upper[1:]])
            self.outputs[which][..., found.moved()] = 0

    def passed_on(self, which: int, own: Array | None, other: Array | None) -> Array:
        slopes = self.outputs[which]
        shift = 0.0 if own is None else slopes[:, 1] * own
        return np.asarray(shift if other is None else shift + np.einsum("kij,ij->kj", slopes[:, 2:], other))


class VineChain:
    """The chain rule through a vine's trees. Every edge has a kernel and one parameter, or is independence."""

    def __init__(self, edges: Sequence[Edge], box: Box) -> None:
        self.edges, self.box, self.links = edges, box, {}
        known: dict[Conditional, Bounds] = {(i, frozenset()): side for i, side in enumerate(box)}
        wanted: set[Conditional] = set()
        for edge in reversed(edges):
            through = (key for key, output in zip(edge.inputs, edge.outputs, strict=True) if output in wanted)
            wanted.update(edge.inputs if edge.copula.parameters else through)
        for edge in edges:
            if edge.copula.parameters:
                self.links[edge] = _Link(edge, known, wanted)
            else:
                known |= {new: known[old] for old, new in zip(edge.inputs, edge.outputs, strict=True) if old in known}

    def changes(self, moved: dict[Conditional, Array]) -> Array:
        """Of every link's score, when these sides shift."""
        changes = {}
        for edge in self.edges:
            pair, link = [moved.get(key) for key in edge.inputs], self.links.get(edge)
            if link is None:
                moved |= {key: shift for key, shift in zip(edge.outputs, pair, strict=True) if shift is not None}
            elif pair[0] is not None or pair[1] is not None:
                changes[edge] = along(link.gradient, *pair)
                moved |= {edge.outputs[k]: link.passed_on(k, pair[k], pair[1 - k]) for k in link.outputs}
        return np.array([changes.get(edge, np.zeros(self.box[0].size)) for edge in self.links])

    def linearised(self, free: Sequence[int], count: Array | None) -> Linearised:
        links, chosen = list(self.links.values()), list(free)
        slopes = np.diag([weighted_sum(link.bend, count) for link in links])
        for i in chosen:
            link = links[i]
            later = self.changes({link.edge.outputs[k]: own[:, 0] * link.slope for k, own in link.outputs.items()})
            slopes[:, i] += [weighted_sum(row, count) for row in later]

        def change(moved: Box) -> Array:
            return self.changes({(k, frozenset()): shift for k, shift in shifts(self.box, moved).items()})[chosen]

        return Linearised(np.array([links[i].score for i in chosen]), slopes[np.ix_(chosen, chosen)], change)
