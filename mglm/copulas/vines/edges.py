"""The edges of a vine: pair copulas, and the conditional intervals that pass from one tree to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula
from mglm.base.overrides import behaves_as
from mglm.base.parameters import values_of
from mglm.copulas.compiled import log_conditional
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import unrotated

# A response, and the responses that it is conditioned on.
Conditional = tuple[int, frozenset[int]]


@dataclass(frozen=True)
class Edge:
    first: int
    second: int
    given: frozenset[int]
    copula: Copula

    def placed(self) -> list[Any]:
        """As it is written in a vine's `structure`."""
        return [self.first, self.second, sorted(self.given)] if self.given else [self.first, self.second]

    def listed(self) -> list[Any]:
        """As it is written in a vine's `pairs`."""
        values = values_of(self.copula, 2).tolist()
        return [self.first, self.second, sorted(self.given), self.copula.name, self.rotation, values]

    @property
    def rotation(self) -> int:
        return getattr(self.copula, "rotation", 0)

    @property
    def is_independent(self) -> bool:
        return behaves_as(unrotated(self.copula), Independence)

    @property
    def members(self) -> frozenset[int]:
        return self.given | {self.first, self.second}

    @property
    def inputs(self) -> tuple[Conditional, Conditional]:
        return (self.first, self.given), (self.second, self.given)

    @property
    def outputs(self) -> tuple[Conditional, Conditional]:
        return (self.first, self.given | {self.second}), (self.second, self.given | {self.first})

    def label(self, names: Sequence[str], comma: str = ",", bar: str = "|") -> str:
        given = comma.join(names[i] for i in sorted(self.given))
        return f"{names[self.first]}{comma}{names[self.second]}" + (bar + given if given else "")

    def conditional(self, pair: Box, which: int) -> Bounds:
        """One side given the other: each bound x becomes P(U ≤ x | the other side)."""
        side, other = pair[which], pair[1 - which]
        if self.is_independent:
            return side
        upper = log_conditional(self.copula, side.upper, other, which)
        lower = upper if side.all_points else np.minimum(log_conditional(self.copula, side.lower, other, which), upper)
        return Bounds.between(lower, upper)


class Conditionals:
    """Works out conditional sides as they are needed, each once."""

    def __init__(self, edges: Sequence[Edge], sides: Box) -> None:
        self._known: dict[Conditional, Bounds] = {(i, frozenset()): side for i, side in enumerate(sides)}
        self._makers = {output: (edge, which) for edge in edges for which, output in enumerate(edge.outputs)}

    def __getitem__(self, wanted: Conditional) -> Bounds:
        if wanted not in self._known:
            edge, which = self._makers[wanted]
            pair = self.pair(edge)
            # As with the scores, the first result is kept for the calls in which this edge has not moved.
            kept = pair[0].remember(("conditional", pair[1], which), dict)
            key = (type(unrotated(edge.copula)), str(edge.copula))
            self._known[wanted] = kept[key] if key in kept else edge.conditional(pair, which)
            if not kept:
                kept[key] = self._known[wanted]
        return self._known[wanted]

    def pair(self, edge: Edge) -> list[Bounds]:
        return [self[wanted] for wanted in edge.inputs]
