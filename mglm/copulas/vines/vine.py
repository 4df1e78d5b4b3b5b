"""Regular vines: a pair copula on every edge of a sequence of trees."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import Copula, columns, sampler
from mglm.base.interval import Interval
from mglm.base.parameters import names_of
from mglm.base.structures import Composite
from mglm.copulas.vinecopulib import to_vinecop
from mglm.copulas.vines import trees
from mglm.copulas.vines.arguments import check_family, edges_of_pairs, edges_of_structure
from mglm.copulas.vines.draws import draw
from mglm.copulas.vines.edges import Conditionals, Edge
from mglm.data.block import BLOCK_ROWS
from mglm.errors import MglmError, check_count
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol
from mglm.system.progress import watched

_MOST_RESPONSES = 30
_POINTS = 2**17


class Vine(Composite):
    """Trees and pair copulas are chosen by likelihood, from `families` and independence.

    The usual families are Gaussian, Clayton, Gumbel, Frank and Joe with their rotations; and Student's, which is slow
    on counts, where every margin is continuous.

    `structure` fixes the first trees, or all of them, and trees after the first `truncate` are independent.

    A fitted vine is written with `pairs`: for each edge, [first, second, given, family, rotation, parameters], with
    responses numbered from 0. The registry turns those, and the names of families, into objects.
    """

    name = "vine"
    part_dim = 2

    def __init__(
        self,
        families: Sequence[Copula] | None = None,
        pairs: Sequence[Edge] | None = None,
        *,
        structure: Any = None,
        truncate: int | None = None,
    ) -> None:
        for family in families or ():
            check_family(family)
        if truncate is not None:
            check_count("truncate", truncate, 0)
        if pairs is not None and structure is not None:
            raise MglmError("A vine's pairs already say what its structure is. Give pairs or structure, not both.")
        self._fixed, self.families = {}, families
        self.structure, self.truncate = ([], truncate) if structure is None else edges_of_structure(structure, truncate)
        self._chosen = None if pairs is None else edges_of_pairs(list(pairs), truncate)
        self.parts = [edge.copula for edge in self._chosen or ()]
        written: dict[str, Any] = {
            "families": families and [str(family) for family in families],
            "pairs": self._chosen and [edge.listed() for edge in self._chosen],
            "structure": [edge.placed() for edge in self.structure] or None,
            "truncate": None if self._chosen else self.truncate,
        }
        self._arguments = ((), written)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_draws"}

    @property
    def edges(self) -> list[Edge]:
        if self._chosen is None:
            raise MglmError("This vine has no trees yet. Fit it, or use the copula of a fitted model.")
        return self._chosen

    @property
    def _dim(self) -> int:
        return len(self.edges[-1].members)

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        if not 2 <= dim <= _MOST_RESPONSES:
            raise MglmError(
                f"A vine joins at least 2 and at most {_MOST_RESPONSES} responses, not {dim}. Use 'gaussian'."
            )
        if self._chosen is not None and dim != self._dim:
            raise MglmError(f"This vine joins {self._dim} responses, not {dim}. Fit a new one.")
        if self.structure and dim != (size := trees.dim_of(self.structure)):
            raise MglmError(
                f"The vine's structure joins {size} responses, but there are {dim}. Give a first tree of {dim - 1} "
                "edges. A cost given its count is not among the responses."
            )
        return {}

    def labels(self, names: Sequence[str]) -> list[str]:
        return [f"{name}[{edge.label(names)}]" for edge in self.edges for name in names_of(edge.copula, 2)]

    def with_parts(self, parts: Sequence[Copula]) -> Copula:
        return Vine(pairs=[replace(edge, copula=part) for edge, part in zip(self.edges, parts, strict=True)])

    def to_pyvinecopulib(self) -> Any:
        return to_vinecop(self.edges)

    @watched("Working out a vine's tau")
    def kendall_tau(self) -> Array:
        """A matrix, estimated from 16,384 quasi-random draws."""
        from scipy.stats import kendalltau

        u = self._from_independent(sobol(16_384, self._dim))
        return np.array([[kendalltau(a, b).statistic for b in u] for a in u])

    def tail_dependence(self) -> tuple[Array, Array]:
        """Matrices, with NaN for the pairs that are not in the first tree."""
        tails = np.full((2, self._dim, self._dim), np.nan)
        for edge in trees.tree_of(self.edges, 0):
            tails[:, edge.first, edge.second] = tails[:, edge.second, edge.first] = edge.copula.tail_dependence()
        return tails[0], tails[1]

    @watched("Working out a vine's cdf")
    def cdf(self, u: Array) -> Array:
        """Exact for two responses; beyond that, the share of 131,072 quasi-random draws."""
        points = columns(self, u)
        if len(points) == 2:
            return super().cdf(u)
        return np.array([(self._draws <= point[:, None]).all(axis=0).mean() for point in points.T])

    def pair_masses(self, sides: Box, margins: Sequence[Atoms]) -> Array:
        """Exact in the first tree. Beyond it, exact given the responses between the two, which are drawn."""
        size, masses = sides[0].size, {}
        for edge in trees.tree_of(self.edges, 0):
            masses[edge] = _mass(edge, [sides[edge.first], sides[edge.second]])
        if deeper := [edge for edge in self.edges if edge.given]:
            # A power of two for each row, so that its quasi-random points are spread evenly.
            each = 2 ** max(int(np.log2(_POINTS / size)), 0)
            points = sobol(max(_POINTS, 2 ** int(np.ceil(np.log2(size)))), self._dim)[:, : each * size]
            drawn = draw(self.edges, points, np.arange(each * size) // each, margins)
            shares, tails = np.bincount(drawn.states) / each, [side.take(drawn.rows) for side in sides]
            for edge in deeper:
                mixed = [drawn.sides[i] if i in edge.given else tails[i] for i in range(self._dim)]
                given = _mass(edge, Conditionals(self.edges, [side.take(slice(None)) for side in mixed]).pair(edge))
                masses[edge] = np.bincount(drawn.rows, shares * given, size)
        return np.array([masses[edge] for edge in sorted(masses, key=lambda edge: sorted([edge.first, edge.second]))])

    @cached_property
    def _draws(self) -> Array:
        return self._from_independent(sobol(_POINTS, self._dim))

    def box_log_likelihood(self, sides: Box) -> Array:
        known = Conditionals(self.edges, sides)
        active = (edge for edge in self.edges if not edge.is_independent)
        return sum((edge.copula.box_log_likelihood(known.pair(edge)) for edge in active), np.zeros(sides[0].size))

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        return self._from_independent(rng.random((dim, n)))

    def _from_independent(self, u: Array) -> Array:
        """For continuous margins, a block at a time."""
        parts = np.array_split(u, 1 + u.shape[1] // BLOCK_ROWS, axis=1)
        with np.errstate(all="ignore"):
            return np.hstack([draw(self.edges, x, np.arange(x.shape[1]), [Atoms()] * len(x)).uniforms for x in parts])


def _mass(edge: Edge, pair: Box) -> Array:
    """Of intervals. One that has shrunk to a point has none."""
    mass = np.exp(edge.copula.box_log_likelihood(pair) + pair[0].log_width + pair[1].log_width)
    return np.where(pair[0].is_point | pair[1].is_point, 0.0, mass)
