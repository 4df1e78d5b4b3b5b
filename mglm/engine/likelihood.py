"""A likelihood of predictors: each row's derivatives by them, summed through their designs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mglm.design.maps import Maps
from mglm.design.products import Pieces, cross, project
from mglm.engine.derivatives import Derivatives
from mglm.engine.newton import Point, Solver
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import product, weighted_sum


class LikelihoodSums(NamedTuple):
    """One block's share of a likelihood: the scores by predictor, and the information by pair of them."""

    value: float
    scores: tuple[Any, ...]
    information: dict[tuple[int, int], Any]

    @classmethod
    def of(cls, pieces: Sequence[Pieces], rows: Derivatives, weights: Array | None) -> "LikelihoodSums":
        scores = (np.asarray(product(score, weights)) for score in rows.first)
        return cls(
            weighted_sum(rows.value, weights),
            tuple(map(project, pieces, scores)),
            information_sums(pieces, rows, weights),
        )


def information_sums(pieces: Sequence[Pieces], rows: Derivatives, weights: Array | None) -> dict[tuple[int, int], Any]:
    return {(i, j): cross(pieces[i], pieces[j], -np.asarray(product(x, weights))) for (i, j), x in rows.second.items()}


def assemble(maps: Sequence[Maps], sums: dict[tuple[int, int], Any]) -> Array:
    """A symmetric matrix over all coefficients, from the sums for pairs of predictors."""
    edges = np.cumsum([0, *(own.size for own in maps)])
    matrix = np.zeros((edges[-1], edges[-1]))
    for (i, j), found in sums.items():
        block = maps[i].matrix(maps[j], found)
        matrix[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
        matrix[edges[j] : edges[j + 1], edges[i] : edges[i + 1]] = block.T
    return matrix


def _eliminating(maps: Sequence[Maps], sums: dict[tuple[int, int], Any]) -> Information:
    first, *rest = maps
    columns, pivots = first.columns(sums[0, 0])
    across = [first.matrix(other, sums[0, j]) for j, other in enumerate(rest, 1)]
    beside = np.hstack([np.zeros((first.size, 0)), *across])
    below = assemble(rest, {(i - 1, j - 1): found for (i, j), found in sums.items() if i})
    return Information(
        np.block([[columns, beside], [np.delete(beside, first.inner, axis=0).T, below]]), first.inner, pivots
    )


def solver_of(
    maps: Sequence[Maps],
    sums: Callable[[Array], LikelihoodSums | None],
    value: Callable[[Array], float],
    unit: float = 1.0,
    eliminate: bool = False,
) -> Solver:
    """`sums` and `value` each make one pass. A log-likelihood of `unit` counts as 1 in judging convergence.

    The first design's large factor may be eliminated if a penalty keeps its information positive.
    """

    def likelihood(vector: Array) -> Point | None:
        if (found := sums(vector)) is None or not np.isfinite(found.value):
            return None
        score = np.concatenate([own.vector(part) for own, part in zip(maps, found.scores, strict=True)])
        own = found.information
        information = _eliminating(maps, own) if eliminate else Information(assemble(maps, own))
        return Point(vector, found.value, score, information, unit)

    return Solver(likelihood, value, most_steps=200)
