"""Regular vines: a pair copula on every edge of a sequence of trees."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import BoxCopula, Copula, Pair, pair_scores
from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.base.interval import Interval
from mglm.copulas.vine_draws import draw
from mglm.copulas.vine_edges import FAMILIES, Conditionals, Edge
from mglm.copulas.vine_selection import select
from mglm.data.block import BLOCK_ROWS
from mglm.data.progress import watched
from mglm.errors import MglmError, check_choice
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol

_USUAL = ("gaussian", "clayton", "gumbel", "frank", "joe")
_MOST_RESPONSES = 30
_POINTS = 2**17


class Vine(BoxCopula):
    """Trees and pair copulas are chosen by likelihood, from `families` and independence.

    The usual families are Gaussian, Clayton, Gumbel, Frank and Joe with their rotations; and Student's, which is slow
    on counts, where every margin is continuous.

    A fitted vine is written with `pairs`: for each edge, [first, second, given, family, rotation, parameters], with
    responses numbered from 0.
    """

    name = "vine"

    def __init__(self, families: Sequence[str] | None = None, pairs: Sequence[Sequence[Any]] | None = None) -> None:
        self._fixed = {}
        self._families = (families,) if isinstance(families, str) else families
        if not isinstance(self._families, list | tuple | None):
            raise MglmError("families must be a list of names, as in vine(families=['gaussian', 'gumbel']).")
        for family in self._families or ():
            check_choice("pair copula", family, FAMILIES)
        self._chosen = None if pairs is None else _checked_edges(pairs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_draws"}

    @property
    def _edges(self) -> list[Edge]:
        if self._chosen is None:
            raise MglmError("This vine has no trees yet. Fit it, or use the copula of a fitted model.")
        return self._chosen

    @property
    def _dim(self) -> int:
        return len(self._edges[-1].members)

    def _check_dim(self, dim: int) -> None:
        super()._check_dim(dim)
        if dim > _MOST_RESPONSES:
            raise MglmError(f"A vine joins at most {_MOST_RESPONSES} responses, not {dim}. Use 'gaussian'.")
        if self._chosen is not None and dim != self._dim:
            raise MglmError(f"This vine joins {self._dim} responses, not {dim}. Fit a new one.")

    def _ranges(self, dim: int) -> list[Interval]:
        return [interval for edge in self._edges for interval in edge.copula._ranges(2)]

    def _labels(self, names: Sequence[str]) -> list[str]:
        return [
            f"{name}[{edge.label(names)}]" for edge in self._edges for name in FAMILIES[edge.copula.name].parameters
        ]

    def _values(self, dim: int) -> Array:
        return (
            np.array([np.nan]) if self._chosen is None else np.concatenate([e.copula._values(2) for e in self._edges])
        )

    def _spans(self) -> Iterator[tuple[Edge, range]]:
        start = 0
        for edge in self._edges:
            yield edge, (span := range(start, start + len(edge.copula._ranges(2))))
            start = span.stop

    def _at(self, values: Array, dim: int) -> Copula:
        return _vine_of([replace(edge, copula=edge.copula._at(values[span], 2)) for edge, span in self._spans()])

    def _examples(self, dim: int) -> list[Copula]:
        pairs = [[0, 1, [], "clayton", 90, [1.5]], [1, 2, [], "gumbel", 0, [1.8]], [0, 2, [1], "frank", 0, [3.0]]]
        return [self if self._chosen is not None else Vine(pairs=pairs[: 1 if dim == 2 else 3])]

    def _pairs(self, names: Sequence[str]) -> list[Pair]:
        return [edge.copula._pairs(["", ""])[0]._replace(label=edge.label(names, ", ", " | ")) for edge in self._edges]

    @watched("Working out a vine's tau")
    def kendall_tau(self) -> Array:
        """A matrix, estimated from 16,384 quasi-random draws."""
        from scipy.stats import kendalltau

        u = self._from_independent(sobol(16_384, self._dim))
        return np.array([[kendalltau(a, b).statistic for b in u] for a in u])

    def tail_dependence(self) -> tuple[Array, Array]:
        """Matrices, with NaN for the pairs that are not in the first tree."""
        tails = np.full((2, self._dim, self._dim), np.nan)
        for edge in (edge for edge in self._edges if not edge.given):
            tails[:, edge.first, edge.second] = tails[:, edge.second, edge.first] = edge.copula.tail_dependence()
        return tails[0], tails[1]

    @watched("Working out a vine's cdf")
    def cdf(self, u: Array) -> Array:
        """Exact for two responses; beyond that, the share of 131,072 quasi-random draws."""
        columns = self._columns(u)
        if len(columns) == 2:
            return super().cdf(u)
        return np.array([(self._draws <= point[:, None]).all(axis=0).mean() for point in columns.T])

    def _pair_masses(self, sides: Box, margins: Sequence[Atoms]) -> Array:
        """Exact in the first tree. Beyond it, exact given the responses between the two, which are drawn."""
        size, masses = sides[0].size, {}
        for edge in (edge for edge in self._edges if not edge.given):
            masses[edge] = _mass(edge, [sides[edge.first], sides[edge.second]])
        if deeper := [edge for edge in self._edges if edge.given]:
            # A power of two for each row, so that its quasi-random points are spread evenly.
            each = 2 ** max(int(np.log2(_POINTS / size)), 0)
            points = sobol(max(_POINTS, 2 ** int(np.ceil(np.log2(size)))), self._dim)[:, : each * size]
            drawn = draw(self._edges, points, np.arange(each * size) // each, margins)
            shares, tails = np.bincount(drawn.states) / each, [side.take(drawn.rows) for side in sides]
            for edge in deeper:
                mixed = [drawn.sides[i] if i in edge.given else tails[i] for i in range(self._dim)]
                given = _mass(edge, Conditionals(self._edges, [side.take(slice(None)) for side in mixed]).pair(edge))
                masses[edge] = np.bincount(drawn.rows, shares * given, size)
        return np.array([masses[edge] for edge in sorted(masses, key=lambda edge: sorted([edge.first, edge.second]))])

    @cached_property
    def _draws(self) -> Array:
        return self._from_independent(sobol(_POINTS, self._dim))

    def log_likelihood(self, sides: Box) -> Array:
        known = Conditionals(self._edges, sides)
        active = (edge for edge in self._edges if edge.copula.name != "independence")
        return sum((edge.copula.log_likelihood(known.pair(edge)) for edge in active), np.zeros(sides[0].size))

    def _scores(self, sides: Box, free: Sequence[int]) -> Array:
        """Each edge's own score, with the trees before it held fixed, as they were when it was fitted."""
        known, scores = Conditionals(self._edges, sides), [np.zeros((0, sides[0].size))]
        for edge, span in self._spans():
            if own := [index - span.start for index in free if index in span]:
                scores.append(pair_scores(edge.copula, known.pair(edge), own))
        return np.concatenate(scores)

    def _estimate(self, evidence: Evidence) -> CopulaEstimate:
        if self._chosen is not None:
            return super()._estimate(evidence)
        usual = (*_USUAL, "student") if evidence.all_points else _USUAL
        edges, estimates = zip(*select(evidence, usual if self._families is None else self._families), strict=True)
        vine = _vine_of(edges)
        held = [span.start + i for (_, span), found in zip(vine._spans(), estimates, strict=True) for i in found.held]
        notes = ["The vine's errors take its trees and pair families as known: they ignore their selection."]
        findings = [finding for found in estimates for finding in found.findings]
        free = list(range(len(vine._ranges(evidence.dim))))
        return CopulaEstimate(vine, sum(found.loglik for found in estimates), free, held, notes, findings)

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        return self._from_independent(rng.random((dim, n)))

    def _uniforms_for(self, rng: np.random.Generator, draws: int, size: int, margins: Sequence[Atoms]) -> Array:
        independent = rng.random((len(margins), draws * size))
        return draw(self._edges, independent, np.tile(np.arange(size), draws), margins).uniforms

    def _from_independent(self, u: Array) -> Array:
        """For continuous margins, a block at a time."""
        parts = np.array_split(u, 1 + u.shape[1] // BLOCK_ROWS, axis=1)
        with np.errstate(all="ignore"):
            return np.hstack([draw(self._edges, x, np.arange(x.shape[1]), [Atoms()] * len(x)).uniforms for x in parts])


def _mass(edge: Edge, pair: Box) -> Array:
    """Of intervals. One that has shrunk to a point has none."""
    mass = np.exp(edge.copula.log_likelihood(pair) + pair[0].log_width + pair[1].log_width)
    return np.where(pair[0].is_point | pair[1].is_point, 0.0, mass)


def _vine_of(edges: Sequence[Edge]) -> Vine:
    return Vine(pairs=[edge.listed() for edge in edges])


def _checked_edges(pairs: Any) -> list[Edge]:
    try:
        edges = sorted((Edge.of(*pair) for pair in pairs), key=lambda edge: len(edge.given))
        dim = len(edges[-1].members)
        known = {(i, frozenset[int]()) for i in range(dim)} | {output for edge in edges for output in edge.outputs}
        complete = not any(np.isnan(edge.copula._values(2)).any() for edge in edges)
        joined = {frozenset([edge.first, edge.second]) for edge in edges if edge.first != edge.second}
        sizes = [sum(len(edge.given) == tree for edge in edges) for tree in range(dim - 1)]
        regular = len(joined) == len(edges) and sizes == list(range(dim - 1, 0, -1))
        if complete and regular and all(side in known for edge in edges for side in edge.inputs):
            return edges
    except (TypeError, KeyError, IndexError):
        pass
    raise MglmError(
        "pairs must list every edge of a regular vine as [first, second, given, family, rotation, parameters], "
        "as in [0, 2, [1], 'gumbel', 180, [1.5]]."
    )
