"""An elliptical copula's pairwise likelihood. Given the degrees of freedom, each pair has a correlation to itself."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import replaced
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import moved, values_of, with_values
from mglm.base.structures import matrix_of
from mglm.copulas.compiled import BY_BOUNDS, FIRST, FIRST_BY_BOUNDS, SECOND, VALUE, box_terms, has_kernel
from mglm.engine.newton import Point, Solver, Stop
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structures.cholesky import FLOOR, LEAST_DF, MOST_DF
from mglm.estimation.dependence.structures.linear import Linearised, along, shifts
from mglm.estimation.dependence.structures.parametric import ParametricStructure
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import weighted_sum

# Nothing has a closed derivative by the degrees of freedom. These are the steps of differences in log df and in 1/df.
_LOG_STEP, _INVERSE_STEP = 1e-2, 5e-4


def linearised(copula: Any, box: Box, free: Sequence[int], count: Array | None) -> Linearised | None:
    """None without a kernel."""
    dim, pairs = len(box), list(combinations(range(len(box)), 2))
    with_df = len(pairs) in free
    members: list[Any] = [copula, *(moved(copula, dim, [len(pairs)], [h]) for h in (_LOG_STEP, -_LOG_STEP) if with_df)]
    if not all(has_kernel(member.pair(0, 1, dim)) for member in members):
        return None
    scores, slopes = np.zeros((len(pairs) + 1, box[0].size)), np.zeros((len(pairs) + 1, len(pairs) + 1))
    gradients, of_df = [], np.zeros((dim, 2, box[0].size))
    for k, (i, j) in enumerate(pairs):
        own, *near = (np.asarray(box_terms(member.pair(i, j, dim), [box[i], box[j]], 11)) for member in members)
        slope = (1 - copula.matrix(dim)[i, j] ** 2) / 2
        scores[k], slopes[k, k] = own[FIRST] * slope, weighted_sum(own[SECOND], count) * slope**2
        gradients.append(own[FIRST_BY_BOUNDS] * slope)
        if with_df:
            by_df = (near[0] - near[1]) / (2 * _LOG_STEP)
            scores[-1] += by_df[VALUE]
            of_df[[i, j]] += by_df[BY_BOUNDS].reshape(2, 2, -1)
            slopes[k, -1] = slopes[-1, k] = weighted_sum(by_df[FIRST], count) * slope
            slopes[-1, -1] += weighted_sum(near[0][VALUE] - 2 * own[VALUE] + near[1][VALUE], count) / _LOG_STEP**2

    def change(other: Box) -> Array:
        changes, shifted = np.zeros(scores.shape), shifts(box, other)
        for k, (i, j) in enumerate(pairs):
            changes[k] = along(gradients[k], shifted.get(i), shifted.get(j))
        changes[-1] = sum((of_df[i] * shift).sum(axis=0) for i, shift in shifted.items())
        return changes[list(free)]

    return Linearised(scores[list(free)], slopes[np.ix_(free, free)], change)


def student_by_pairs(
    structure: ParametricStructure, observations: PseudoObservations, start: Array
) -> CopulaEstimate | None:
    """Newton's method on all correlations and 1/df. None if it stalls, or the pairs make no valid matrix."""
    copula, dim = structure.copula, observations.dim
    if (
        observations.sample is not None
        and (rough := student_by_pairs(structure, observations.sample, start)) is not None
    ):
        start = values_of(rough.copula, dim)
    interval, pairs, with_df = copula.parameters["rho"], start.size - 1, bool(np.isnan(values_of(copula, dim)[-1]))
    moves = np.array([0, 1, -1] if with_df else [0]) * _INVERSE_STEP

    def likelihood(vector: Array) -> Point:
        rho, dfs = from_free(interval, vector[:-1]), 1 / (vector[-1] + moves)
        sums = observations.weight * observations.source.reduce(partial(_pair_sums, structure, rho, dfs))
        (value, first, second), *near = sums
        score, hessian = np.append(first, 0.0), np.diag(np.append(second, -1.0))
        if with_df:
            by_df = (near[0] - near[1]) / (2 * _INVERSE_STEP)
            score[-1], hessian[-1, :-1], hessian[:-1, -1] = by_df[VALUE].sum(), by_df[FIRST], by_df[FIRST]
            hessian[-1, -1] = (near[0][VALUE] - 2 * value + near[1][VALUE]).sum() / _INVERSE_STEP**2
        return Point(vector, value.sum(), score, Information(-hessian))

    low, high = np.append(np.full(pairs, -10), 1 / MOST_DF), np.append(np.full(pairs, 10), 1 / LEAST_DF)
    vector = np.append(to_free(interval, start[:-1]), 1 / start[-1])
    low[-1], high[-1] = (low[-1], high[-1]) if with_df else (vector[-1], vector[-1])
    solver = Solver(likelihood, low=low, high=high, longest=np.append(np.ones(pairs), 0.25), most_steps=20)
    if (point := solver.at(vector)) is None or (point := solver.run(point, 1e-3)).stop != Stop.CONVERGED:
        return None
    values = np.append(from_free(interval, point.vector[:-1]), 1 / point.vector[-1] if with_df else start[-1])
    if np.linalg.eigvalsh(matrix_of(values[:-1], dim))[0] < 20 * FLOOR:
        return None
    held = [pairs] * (with_df and not low[-1] < point.vector[-1] < high[-1])
    return CopulaEstimate(with_values(copula, values, dim), point.value, list(range(pairs + with_df)), held)


def _pair_sums(structure: ParametricStructure, rhos: Array, dfs: Array, block: UniformBlock) -> Array:
    """(dfs, 3, pairs): the log-likelihood and two derivatives by the correlation."""

    def sums(rho: float, df: float, sides: Box) -> list[float]:
        pair = ParametricStructure(replaced(structure.copula, {"rho": rho, "df": df}), structure.of)
        return [weighted_sum(term, block.count) for term in pair.row_derivatives(sides, 0)]

    pairs = list(zip(rhos.tolist(), combinations(block.sides, 2), strict=True))
    return np.array([[sums(rho, df, sides) for rho, sides in pairs] for df in dfs.tolist()]).transpose(0, 2, 1)
