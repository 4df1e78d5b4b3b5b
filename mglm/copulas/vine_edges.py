"""The edges of a vine: pair copulas, and the conditional intervals that pass from one tree to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.base.rotation import rotate
from mglm.base.sides import Side, Sides
from mglm.copulas.bb import BB1, BB6, BB7, BB8
from mglm.copulas.bicops import bicop
from mglm.copulas.clayton import Clayton
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.frank import Frank
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.independence import Independence
from mglm.copulas.joe import Joe
from mglm.copulas.tawn import Tawn
from mglm.numerics import Array
from mglm.numerics.special import log1mexp

# The pair copulas that pyvinecopulib can sample.
FAMILIES: dict[str, type[Copula]] = {
    family.name: family
    for family in (Independence, Gaussian, Student, Frank, Clayton, Gumbel, Joe, BB1, BB6, BB7, BB8, Tawn)
}
SYMMETRIC = ("independence", "gaussian", "student", "frank")

# A response, and the responses that it is conditioned on.
Conditional = tuple[int, frozenset[int]]


@dataclass(frozen=True)
class Edge:
    first: int
    second: int
    given: frozenset[int]
    copula: Copula

    @classmethod
    def of(
        cls, first: int, second: int, given: Sequence[int], name: str, rotation: int, values: Sequence[float]
    ) -> "Edge":
        return cls(first, second, frozenset(given), rotate(FAMILIES[name](*values), rotation))

    def listed(self) -> list[Any]:
        """The arguments of `of`."""
        return [
            self.first,
            self.second,
            sorted(self.given),
            self.copula.name,
            self.rotation,
            self.copula._values(2).tolist(),
        ]

    @property
    def rotation(self) -> int:
        return getattr(self.copula, "rotation", 0)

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

    def conditional(self, pair: Sides, which: int) -> Side:
        """One side given the other: each bound x becomes P(U ≤ x | the other side)."""
        side, other = pair[which], pair[1 - which]
        if self.copula.name == "independence":
            return side
        upper = self._given(side.upper, other, which)
        return Side.between(
            upper if side.all_points else np.minimum(self._given(side.lower, other, which), upper), upper
        )

    def _given(self, log_u: Array, other: Side, which: int) -> Array:
        def log_mass(lower: Array, upper: Array, rows: Array) -> Array:
            own = Side(lower, upper)
            pair = [other.take(rows), own] if which else [own, other.take(rows)]
            return np.fmin(self.copula._loglik(pair) + own.log_width, 0.0)

        result = log_u.copy()
        rows = np.flatnonzero((log_u > -np.inf) & (log_u < 0))
        result[rows] = log_mass(np.full(rows.size, -np.inf), log_u[rows], rows)
        # Close to 1, the complement has the digits.
        if (high := rows[result[rows] > -1e-3]).size:
            result[high] = log1mexp(log_mass(log_u[high], np.zeros(high.size), high))
        return result

    def within_bounds(self) -> "Edge":
        """The edge with its parameters moved inside the bounds of pyvinecopulib, which draws the samples."""
        bounds = _BOUNDS.get(self.copula.name)
        if bounds is None:
            return self
        values = self.copula._values(2)
        inside = np.append(values[:-1], np.clip(values[-1], *bounds))
        return self if (inside == values).all() else replace(self, copula=self.copula._at(inside, 2))

    def as_bicop(self, leading: int) -> Any:
        """For pyvinecopulib, with `leading` as its first argument."""
        values, rotation = self.copula._values(2), self.rotation
        if leading != self.first:
            rotation = -rotation % 360
            values = values[[1, 0, 2]] if self.copula.name == "tawn" else values
        if self.copula.name == "frank" and abs(values[0]) < 1e-9:
            return bicop("independence", values)
        return bicop(self.copula.name, values, rotation)


_BOUNDS = {"student": (2, 50), "clayton": (1e-10, 28), "gumbel": (1, 50), "frank": (-35, 35), "joe": (1, 30)}


class Conditionals:
    """Works out conditional sides as they are needed, each once."""

    def __init__(self, edges: Sequence[Edge], sides: Sides) -> None:
        self._known: dict[Conditional, Side] = {(i, frozenset()): side for i, side in enumerate(sides)}
        self._makers = {output: (edge, which) for edge in edges for which, output in enumerate(edge.outputs)}

    def __getitem__(self, wanted: Conditional) -> Side:
        if wanted not in self._known:
            edge, which = self._makers[wanted]
            pair = self.pair(edge)
            # As with the scores, the first result is kept for the calls in which this edge has not moved.
            kept, key = pair[0].remember(("conditional", pair[1], which), dict), str(edge.copula)
            self._known[wanted] = kept[key] if key in kept else edge.conditional(pair, which)
            if not kept:
                kept[key] = self._known[wanted]
        return self._known[wanted]

    def pair(self, edge: Edge) -> list[Side]:
        return [self[wanted] for wanted in edge.inputs]
