"""An elliptical copula's pairwise likelihood, which is the sum of the log-likelihoods of all pairs of responses.

Given the degrees of freedom, each pair's term has a correlation to itself. The copula's parameters are the correlations
of the pairs in order, and then Student's degrees of freedom.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import with_parameter_values
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import perturb_parameters, values_of, with_values
from mglm.base.structures import correlation_matrix_of
from mglm.copulas.compiled import (
    LOGLIK,
    LOGLIK_BY_BOUNDS,
    SCORE,
    SCORE_BY_BOUNDS,
    SECOND_DERIVATIVE,
    box_terms,
    has_kernel,
)
from mglm.engine.newton import Point, Solver, Stop
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structures.cholesky import MAX_DF, MIN_DF, is_nearly_singular
from mglm.estimation.dependence.structures.linear import (
    ALL_BOX_TERMS,
    LOG_DF_STEP,
    LinearisedScores,
    first_order_change,
    shifts_of_bounds,
)
from mglm.estimation.dependence.structures.parametric import ParametricStructure
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import weighted_sum

# Nothing has a closed derivative by the degrees of freedom. This is the step of a difference in 1/df.
_INVERSE_DF_STEP = 5e-4
# The bound on z = log((1 + ρ)/(1 − ρ)) in the search. It keeps each correlation about 1e-4 away from ±1.
_MAX_Z = 10
# The longest Newton step in 1/df, which is a quarter of its range. The longest step in z is 1.
_MAX_STEP_OF_INVERSE_DF = 0.25
# Newton's method gives up after so many steps, and the caller takes a slower search.
_MAX_STEPS = 20
# The search has converged when it is this many standard errors from the maximum.
_TOLERANCE = 1e-3


def linearised_by_pairs(copula: Any, box: Box, free: Sequence[int], count: Array | None) -> LinearisedScores | None:
    """Return the scores of an elliptical copula's pairwise likelihood, with derivatives; or None without a kernel.

    Each correlation is on the scale z = log((1 + ρ)/(1 − ρ)), and its derivatives are exact. Student's degrees of
    freedom come last, as log df, and their derivatives are central differences. A correlation enters only its own
    pair's likelihood, so the Jacobian is diagonal but for its last row and column.

    Args:
        copula: A Gaussian or Student copula, at the estimate.
        box: The bounds of each response's uniform on a block of rows.
        free: The positions of the estimated parameters.
        count: How often each row is repeated, or None.
    """
    dim = len(box)
    n_rows = box[0].size
    pairs = list(combinations(range(dim), 2))
    df_index = len(pairs)
    estimates_df = df_index in free

    copulas: list[Any] = [copula]
    if estimates_df:
        copulas += [perturb_parameters(copula, dim, [df_index], [step]) for step in (LOG_DF_STEP, -LOG_DF_STEP)]
    if not all(has_kernel(member.pair(0, 1, dim)) for member in copulas):
        return None

    scores = np.zeros((len(pairs) + 1, n_rows))
    jacobian = np.zeros((len(pairs) + 1, len(pairs) + 1))
    # The derivatives of each correlation's score by its pair's four bounds, and of df's score by every side's two.
    rho_scores_by_bounds = []
    df_score_by_bounds = np.zeros((dim, 2, n_rows))
    for k, (i, j) in enumerate(pairs):
        sides = [box[i], box[j]]
        terms, *terms_at_other_dfs = (
            np.asarray(box_terms(member.pair(i, j, dim), sides, ALL_BOX_TERMS)) for member in copulas
        )
        drho_dz = (1 - copula.matrix(dim)[i, j] ** 2) / 2
        scores[k] = terms[SCORE] * drho_dz
        jacobian[k, k] = weighted_sum(terms[SECOND_DERIVATIVE], count) * drho_dz**2
        rho_scores_by_bounds.append(terms[SCORE_BY_BOUNDS] * drho_dz)

        if estimates_df:
            above, below = terms_at_other_dfs
            terms_by_df = (above - below) / (2 * LOG_DF_STEP)
            second_difference = above[LOGLIK] - 2 * terms[LOGLIK] + below[LOGLIK]
            scores[df_index] += terms_by_df[LOGLIK]
            df_score_by_bounds[[i, j]] += terms_by_df[LOGLIK_BY_BOUNDS].reshape(2, 2, -1)
            jacobian[k, df_index] = jacobian[df_index, k] = weighted_sum(terms_by_df[SCORE], count) * drho_dz
            jacobian[df_index, df_index] += weighted_sum(second_difference, count) / LOG_DF_STEP**2

    def score_change(moved_box: Box) -> Array:
        """Return the change in each row's scores, to first order, when the uniforms move to `moved_box`."""
        shift_by_side = shifts_of_bounds(box, moved_box)
        changes = np.zeros(scores.shape)
        for k, (i, j) in enumerate(pairs):
            changes[k] = first_order_change(rho_scores_by_bounds[k], shift_by_side.get(i), shift_by_side.get(j))
        changes[df_index] = sum((df_score_by_bounds[i] * shift).sum(axis=0) for i, shift in shift_by_side.items())
        return changes[list(free)]

    return LinearisedScores(scores[list(free)], jacobian[np.ix_(free, free)], score_change)


def fit_student_by_pairs(
    structure: ParametricStructure, observations: PseudoObservations, start: Array
) -> CopulaEstimate | None:
    """Return the fit of Student's copula that maximises the pairwise likelihood, by Newton's method.

    The search is over z = log((1 + ρ)/(1 − ρ)) for each correlation, and over 1/df. It runs first on the subsample, if
    there is one. Nothing keeps the correlation matrix positive definite. So the result is None if the matrix ends
    nearly singular or worse, and also if the search does not converge.

    Args:
        structure: Holds the Student copula. Its degrees of freedom are estimated only if they have no value.
        observations: The margins' uniforms.
        start: The first values of the correlations and then of the degrees of freedom, on their natural scales.
    """
    copula = structure.copula
    dim = observations.dim
    if observations.sample is not None:
        subsample_fit = fit_student_by_pairs(structure, observations.sample, start)
        if subsample_fit is not None:
            start = values_of(subsample_fit.copula, dim)

    n_pairs = start.size - 1
    rho_range = copula.parameters["rho"]
    estimates_df = bool(np.isnan(values_of(copula, dim)[-1]))
    start_vector = np.append(to_free(rho_range, start[:-1]), 1 / start[-1])
    if estimates_df:
        min_inverse_df = 1 / MAX_DF
        max_inverse_df = 1 / MIN_DF
    else:
        min_inverse_df = max_inverse_df = start_vector[-1]

    solver = Solver(
        partial(_student_likelihood, structure, observations, estimates_df),
        low=np.append(np.full(n_pairs, -_MAX_Z), min_inverse_df),
        high=np.append(np.full(n_pairs, _MAX_Z), max_inverse_df),
        max_step_length=np.append(np.ones(n_pairs), _MAX_STEP_OF_INVERSE_DF),
        max_steps=_MAX_STEPS,
    )
    point = solver.at(start_vector)
    if point is None:
        return None
    point = solver.run(point, _TOLERANCE)
    if point.stop != Stop.CONVERGED:
        return None

    rhos = from_free(rho_range, point.vector[:-1])
    if is_nearly_singular(correlation_matrix_of(rhos, dim)):
        return None

    free = list(range(n_pairs))
    on_bound = []
    df = start[-1]
    if estimates_df:
        inverse_df = point.vector[-1]
        df = 1 / inverse_df
        free.append(n_pairs)
        if not min_inverse_df < inverse_df < max_inverse_df:
            on_bound.append(n_pairs)
    return CopulaEstimate(with_values(copula, np.append(rhos, df), dim), point.value, free, on_bound)


def _student_likelihood(
    structure: ParametricStructure, observations: PseudoObservations, estimates_df: bool, vector: Array
) -> Point:
    """Return the pairwise log-likelihood of Student's copula at `vector`, with its score and information.

    `vector` has z = log((1 + ρ)/(1 − ρ)) for each pair, and then 1/df. A correlation enters only its own pair's
    likelihood, so the information is diagonal but for its last row and column, and only those parts are held. Unless
    `estimates_df`, 1/df gets a score of 0 and an information of 1, so that it does not move.
    """
    rhos = from_free(structure.copula.parameters["rho"], vector[:-1])
    inverse_df = vector[-1:] if estimates_df else np.zeros(0)
    pairs = pairwise_likelihood(structure, observations, np.ones(rhos.size, dtype=bool), rhos, inverse_df)

    score = np.append(pairs.scores, 0.0)
    last_column = np.append(np.zeros(rhos.size), 1.0)
    if estimates_df:
        score = np.append(pairs.scores, pairs.df_score)
        last_column = -np.append(pairs.cross_hessians, pairs.df_hessian)
    # Where a pair's likelihood is not concave, the size of its curvature still gives a step uphill.
    information = Information(last_column[:, None], level_columns=np.arange(rhos.size), pivots=np.abs(pairs.hessians))
    return Point(vector, pairs.logliks.sum(), score, information)


class PairwiseLikelihood(NamedTuple):
    """An elliptical copula's pairwise log-likelihood, with its derivatives by each correlation and by 1/df.

    The arrays for 1/df have one entry or row if Student's degrees of freedom are estimated, and otherwise none.

    Attributes:
        logliks: Each pair's log-likelihood.
        scores: Its derivative by the pair's z = log((1 + ρ)/(1 − ρ)).
        hessians: Its second derivative by z.
        cross_hessians: Its second derivative by 1/df and z, as (1 or 0, pairs).
        df_score: The derivative of the pairs' sum by 1/df.
        df_hessian: The second derivative of that sum by 1/df.
    """

    logliks: Array
    scores: Array
    hessians: Array
    cross_hessians: Array
    df_score: Array
    df_hessian: Array

    def by_correlation(self, rhos: Array) -> "PairwiseLikelihood":
        """Return the same likelihood at the correlations `rhos`, with derivatives by ρ in place of those by z."""
        drho_dz = (1 - rhos**2) / 2
        return self._replace(
            scores=self.scores / drho_dz,
            hessians=(self.hessians + rhos * self.scores) / drho_dz**2,
            cross_hessians=self.cross_hessians / drho_dz,
        )


def pairwise_likelihood(
    structure: ParametricStructure, observations: PseudoObservations, is_used: Array, rhos: Array, inverse_df: Array
) -> PairwiseLikelihood:
    """Return the pairwise log-likelihood of a Gaussian or Student copula with its derivatives, from one pass.

    Args:
        structure: Holds the copula, with Student's degrees of freedom if they are given.
        observations: The margins' uniforms.
        is_used: Whether each pair counts. The others get zeros.
        rhos: Each pair's correlation. Together they need not make a valid matrix.
        inverse_df: One value of 1/df, by which central differences are taken; or none, if df is not estimated.
    """
    other_values: list[dict[str, float]] = [{}]
    if inverse_df.size:
        dfs = 1 / (inverse_df + np.array([0, 1, -1]) * _INVERSE_DF_STEP)
        other_values = [{"df": df} for df in dfs.tolist()]
    block_sums = partial(_sums_by_pair, structure, is_used, rhos, other_values)
    (logliks, scores, hessians), *sums_at_other_dfs = observations.weight * observations.source.reduce(block_sums)
    if not inverse_df.size:
        return PairwiseLikelihood(logliks, scores, hessians, np.zeros((0, rhos.size)), np.zeros(0), np.zeros(0))

    above, below = sums_at_other_dfs
    sums_by_inverse_df = (above - below) / (2 * _INVERSE_DF_STEP)
    second_differences = above[LOGLIK] - 2 * logliks + below[LOGLIK]
    return PairwiseLikelihood(
        logliks,
        scores,
        hessians,
        cross_hessians=sums_by_inverse_df[SCORE][None],
        df_score=sums_by_inverse_df[LOGLIK].sum(keepdims=True),
        df_hessian=second_differences.sum(keepdims=True) / _INVERSE_DF_STEP**2,
    )


def _sums_by_pair(
    structure: ParametricStructure,
    is_used: Array,
    rhos: Array,
    other_values: Sequence[Mapping[str, float]],
    block: UniformBlock,
) -> Array:
    """Return each pair's log-likelihood on one block, with two derivatives by z = log((1 + ρ)/(1 − ρ)).

    They are worked out for each of the `other_values` of the copula's other parameters, as (values, 3, pairs). `rhos`
    has a correlation for each pair of responses. A pair that `is_used` does not mark gets zeros.
    """
    pair_boxes = list(combinations(block.sides, 2))
    sums = np.zeros((len(other_values), rhos.size, 3))
    for position, values in enumerate(other_values):
        for k in np.flatnonzero(is_used):
            pair_copula = with_parameter_values(structure.copula, {"rho": float(rhos[k]), **values})
            derivatives = ParametricStructure(pair_copula, structure.structure_of).row_derivatives(pair_boxes[k], 0)
            sums[position, k] = [weighted_sum(term, block.count) for term in derivatives]
    return sums.transpose(0, 2, 1)
