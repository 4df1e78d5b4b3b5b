"""A copula with a matrix of correlations: its likelihood, in full or by pairs, and its maximum."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.bounds import Box, all_points, normal_scale
from mglm.base.parameters import moved, names_of, values_of, with_values
from mglm.base.structures import matrix_of
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.elliptical import Gaussian
from mglm.engine.newton import Point, Solver, Stop
from mglm.errors import MglmError, listing
from mglm.estimation.dependence.estimate import CopulaEstimate, not_converged
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock, side_by_side
from mglm.estimation.dependence.structures import by_pairs
from mglm.estimation.dependence.structures.cholesky import FLOOR, LEAST_DF, MOST_DF, refine
from mglm.estimation.dependence.structures.linear import Linearised
from mglm.estimation.dependence.structures.parametric import STEP, ParametricStructure, pair_scores
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import product, weighted_sum
from mglm.system.threads import shared_out


class CorrelationStructure(ParametricStructure):
    def has_full_likelihood(self, observations: PseudoObservations) -> bool:
        return observations.all_points or observations.dim == 2

    def search_range(self, dim: int, index: int) -> tuple[float, float]:
        if names_of(self.copula, dim)[index] == "df":
            return np.log(LEAST_DF), np.log(MOST_DF)
        return super().search_range(dim, index)

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        copula, dim, pairwise = copy(self.copula), observations.dim, not self.has_full_likelihood(observations)
        values, pairs = values_of(copula, dim), dim * (dim - 1) // 2
        copula.pairwise = pairwise and bool(np.isnan(values).any())
        if not np.isnan(values).any():
            estimate = CopulaEstimate(copula, np.nan)
        elif values.size == pairs:
            estimate = CorrelationStructure(copula, self.of)._of_gaussian(observations, start)
        else:
            by_newton = np.isnan(values[0]) and not observations.all_points
            if np.isnan(values[0]):
                first = Gaussian()
                first.pairwise = pairwise
                found = CorrelationStructure(first, self.of)._of_gaussian(observations.sample or observations, None)
                values[:pairs] = values_of(found.copula, dim)
            search = self.of(copula), observations, np.nan_to_num(values, nan=copula.start_from_tau(0)["df"])
            estimate = (by_pairs.student_by_pairs(*search) if by_newton else None) or refine(*search)
        if pairwise or np.isnan(estimate.loglik):
            estimate.loglik = observations.source.reduce(partial(_full_loglik, estimate.copula, observations.rows))
        if pairwise:
            how = "The estimates maximise the pairwise likelihood. " if estimate.free else ""
            estimate.notes.append(f"{how}The log-likelihood is the full one, by seeded quasi-Monte Carlo.")
        return estimate

    def _of_gaussian(self, observations: PseudoObservations, start: Array | None) -> CopulaEstimate:
        dim, pairs = observations.dim, list(combinations(range(observations.dim), 2))
        if observations.all_points:
            sums = observations.weight * observations.source.reduce(_cross_products)
            best = _from_cross_products(sums, observations)
            fitted, stalled = with_values(self.copula, best.vector, dim), best.stop != Stop.CONVERGED
            return CopulaEstimate(
                fitted, best.value, list(range(len(pairs))), findings=[not_converged(fitted)] * stalled
            )
        if dim == 2:
            return super().estimate(observations, start)
        # Each pair's likelihood has a correlation of its own, so they are maximised one by one if they agree.
        rows, threads = side_by_side(observations)
        fits = shared_out(
            ParametricStructure(Gaussian(), self.of).estimate, [rows.select(pair) for pair in pairs], threads
        )
        values = np.array([fit.copula.rho for fit in fits])
        least = np.linalg.eigvalsh(matrix_of(values, dim))[0]
        if least > FLOOR:
            return CopulaEstimate(with_values(self.copula, values, dim), np.nan, list(range(len(pairs))))
        return refine(self, observations, values * 0.95 / (1 - least))

    def _by_pairs(self, box: Box) -> bool:
        return self.copula.pairwise or not all_points(box)

    def objective(self, box: Box) -> Array:
        if not self._by_pairs(box):
            return self.copula.box_log_likelihood(box)
        pairs = combinations(range(len(box)), 2)
        return np.asarray(sum(log_likelihood(self.copula.pair(i, j, len(box)), [box[i], box[j]]) for i, j in pairs))

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        copula, dim, pairs = self.copula, len(box), list(combinations(range(len(box)), 2))
        matrix, scores = copula.matrix(dim), np.empty((len(free), box[0].size))
        if not self._by_pairs(box):
            precision, x = np.linalg.inv(matrix), copula.quantiles(box)
            pulled = precision @ x
            weighted = pulled * copula.law().weight(np.einsum("ij,ij->j", pulled, x), dim)
        for row, index in zip(scores, free, strict=True):
            if index >= len(pairs):
                ahead, behind = (CorrelationStructure(moved(copula, dim, [index], [h]), self.of) for h in (STEP, -STEP))
                row[:] = (ahead.objective(box) - behind.objective(box)) / (2 * STEP)
                continue
            i, j = pairs[index]
            if self._by_pairs(box):
                row[:] = pair_scores(ParametricStructure(copula.pair(i, j, dim), self.of), [box[i], box[j]], [0])[0]
            else:
                row[:] = (weighted[i] * pulled[j] - precision[i, j]) * ((1 - matrix[i, j] ** 2) / 2)
        return scores

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> Linearised:
        if len(self.copula.parameters) == 1 and not self._by_pairs(box):
            return self._of_normal_points(box, free, count)
        found = by_pairs.linearised(self.copula, box, free, count) if self._by_pairs(box) or len(box) == 2 else None
        return found or super().linearised(box, free, count)

    def _of_normal_points(self, box: Box, free: Sequence[int], count: Array | None) -> Linearised:
        """With P the inverse of the matrix and p = Pz, a correlation's score is pᵢpⱼ − Pᵢⱼ."""
        z, matrix, (i, j) = self.copula.quantiles(box), self.copula.matrix(len(box)), np.triu_indices(len(box), 1)
        rows, moments = (z.shape[1], z @ z.T) if count is None else (count.sum(), (z * count) @ z.T)
        slopes, precision = (1 - matrix[i, j] ** 2) / 2, np.linalg.inv(matrix)
        information, pulled = _information(matrix, moments, rows) * slopes * slopes[:, None], precision @ z

        def change(other: Box) -> Array:
            k = next(k for k, side in enumerate(other) if side is not box[k])
            axes = np.eye(len(box))
            loadings = slopes[:, None] * (precision[i, k, None] * axes[j] + precision[j, k, None] * axes[i])
            return loadings[list(free)] @ (pulled * (other[k].on(normal_scale) - z[k]))

        return Linearised(self.scores(box, free), -information[np.ix_(free, free)], change)


def _cross_products(block: UniformBlock) -> Array:
    if (module := native()) is not None:
        lower = module.cross_products([side.for_kernel(normal_scale) for side in block.sides], block.count)
        return lower + np.tril(lower, -1).T
    z = np.array([side.on(normal_scale) for side in block.sides])
    return product(z, block.count) @ z.T


def _information(matrix: Array, products: Array, rows: float) -> Array:
    """A Gaussian copula's observed information on its correlations, from the cross products of normal scores."""
    p, (i, j) = np.linalg.inv(matrix), np.triu_indices(len(matrix), 1)
    q = p @ products @ p
    return np.asarray(sum(a[i][:, i] * b[j][:, j] + a[i][:, j] * b[j][:, i] for a, b in ((p, q - rows * p), (q, p))))


def _from_cross_products(sums: Array, observations: PseudoObservations) -> Point:
    """Newton's method on the off-diagonal entries. It needs no further pass."""
    moments, dim = sums / observations.n_obs, len(sums)
    matrix = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    if values[0] < 1e-9:
        names = listing(
            name for name, weight in zip(observations.names, vectors[:, 0], strict=True) if abs(weight) > 1e-4
        )
        raise MglmError(f"The responses {names} determine one another, so their correlation is singular. Remove one.")

    def likelihood(vector: Array) -> Point | None:
        trial, rows = matrix_of(vector, dim), observations.n_obs
        if (own := np.linalg.eigvalsh(trial))[0] <= 0:
            return None
        precision = np.linalg.inv(trial)
        value = -0.5 * rows * (np.log(own).sum() + np.trace(precision @ moments - moments))
        score = rows * (precision @ moments @ precision - precision)[np.triu_indices(dim, 1)]
        return Point(vector, value, score, Information(_information(trial, sums, rows)))

    solver = Solver(likelihood)
    if (start := solver.at(matrix[np.triu_indices(dim, 1)])) is None:
        raise MglmError("The responses' normal scores are not finite. Check the margins, or try another copula.")
    return solver.run(start, 1e-4)


def _full_loglik(copula: Any, rows: int, block: UniformBlock) -> float:
    """Rows that repeat often weigh more, and get more points."""
    power = np.clip(np.log2(1e6 / rows), 5, 11) + (0 if block.count is None else 0.75 * np.log2(block.count))
    points = 2 ** np.minimum(np.round(power), 16).astype(np.intp)
    return weighted_sum(copula.box_log_likelihood(block.sides, points), block.count)
