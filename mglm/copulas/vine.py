"""Regular vines: a pair copula on every edge of a sequence of trees."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.copula import BoxCopula, Copula, Pair, pair_scores
from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.base.interval import Interval
from mglm.base.sides import Sides
from mglm.copulas.vine_edges import FAMILIES, Conditionals, Edge
from mglm.copulas.vine_selection import select
from mglm.errors import MglmError, check_choice
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol

_USUAL = ("gaussian", "clayton", "gumbel", "frank", "joe")
_MOST_RESPONSES = 30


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
        return {name: value for name, value in self.__dict__.items() if name not in ("_vinecop", "_draws")}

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

    def cdf(self, u: Array) -> Array:
        """Exact for two responses; beyond that, the share of 131,072 quasi-random draws."""
        columns = self._columns(u)
        if len(columns) == 2:
            return super().cdf(u)
        return np.array([(self._draws <= point[:, None]).all(axis=0).mean() for point in columns.T])

    def _pair_surface(self, i: int, j: int, dim: int) -> Callable[[Sides], Array]:
        """Exact for a pair in the first tree. Any other has no closed form, and is read off quasi-random draws."""
        edge = next(edge for edge in self._edges if {edge.first, edge.second} == {i, j})
        if not edge.given:
            return lambda pair: edge.copula._loglik(pair if edge.first == i else pair[::-1])
        from scipy.interpolate import RegularGridInterpolator

        grid = np.linspace(-9, 0, 73)
        with np.errstate(divide="ignore"):
            counts = np.histogramdd(np.log1p(-self._draws[[i, j]]).T, bins=[np.append(-np.inf, grid)] * 2)[0]
        ratios = counts.cumsum(axis=0).cumsum(axis=1) / counts.sum() / np.exp(grid[:, None] + grid)
        table = RegularGridInterpolator((grid, grid), ratios)
        return lambda pair: np.log(table(np.clip([side.log_width for side in pair], -9, 0).T))

    @cached_property
    def _draws(self) -> Array:
        return self._from_independent(sobol(2**17, self._dim))

    def _loglik(self, sides: Sides) -> Array:
        known = Conditionals(self._edges, sides)
        active = (edge for edge in self._edges if edge.copula.name != "independence")
        return sum((edge.copula._loglik(known.pair(edge)) for edge in active), np.zeros(sides[0].size))

    def _scores(self, sides: Sides, free: Sequence[int]) -> Array:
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
        warnings = [warning for found in estimates for warning in found.warnings]
        free = list(range(len(vine._ranges(evidence.dim))))
        return CopulaEstimate(vine, sum(found.loglik for found in estimates), free, held, notes, warnings)

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        # pyvinecopulib's own draws vary with its thread count, so it gets NumPy's uniforms instead.
        return self._from_independent(rng.random((dim, n))) if n else np.zeros((dim, 0))

    def _from_independent(self, u: Array) -> Array:
        return np.ascontiguousarray(self._vinecop.inverse_rosenblatt(np.asfortranarray(u.T)).T)

    @cached_property
    def _vinecop(self) -> Any:
        """Peels off one response at a time, to fill the columns of pyvinecopulib's structure matrix."""
        import pyvinecopulib as pv

        if any(edge.within_bounds() is not edge for edge in self._edges):
            raise MglmError("A pair of this vine is more dependent than pyvinecopulib can sample. Use 'gaussian'.")
        dim, left = self._dim, list(self._edges)
        matrix, copulas = np.zeros((dim, dim), np.uint64), [[] for _ in range(dim - 1)]  # type: ignore[var-annotated]
        for column in range(dim - 1):
            leaf = left[-1].first
            matrix[dim - 1 - column, column] = leaf + 1
            for edge in (edge for edge in left if leaf in (edge.first, edge.second)):
                matrix[len(edge.given), column] = edge.first + edge.second - leaf + 1
                copulas[len(edge.given)].append(edge.as_bicop(leaf))
            left = [edge for edge in left if leaf not in edge.members]
        matrix[0, dim - 1] = matrix[0, dim - 2]
        return pv.Vinecop.from_structure(matrix=matrix, pair_copulas=copulas)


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
