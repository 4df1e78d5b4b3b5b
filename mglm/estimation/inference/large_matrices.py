"""The two-stage errors of a Gaussian or Student matrix that has too many correlations for their covariance.

That covariance grows with the fourth power of the responses: for 300 it would take 15 GB. Each correlation's own
variance needs far less. The margins keep their whole covariance, so intervals of premiums and totals are as usual.

An elliptical copula is radially symmetric, so a rotation by 180° is ignored.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.base.bounds import Box
from mglm.copulas.compiled import N_ALL_TERMS, SCORE, SCORE_BY_BOUNDS, SECOND_DERIVATIVE, pair_terms
from mglm.copulas.rotation import unrotated
from mglm.data.block import Block, max_rows_for_width
from mglm.data.reductions import PreparedData
from mglm.design.maps import CoefficientMaps
from mglm.design.products import Piece
from mglm.design.summation import cross_product_sums
from mglm.distributions.copulas import is_elliptical
from mglm.distributions.model.stack import Stack
from mglm.estimation.dependence.joint import dependence_variance_factors
from mglm.estimation.dependence.likelihood import MarginsLikelihood
from mglm.estimation.dependence.structures.linear import first_order_change, shift_of_side
from mglm.estimation.inference.sandwich import two_stage_covariance
from mglm.estimation.result import NO_JOINT_STANDARD_ERRORS, ModelResult
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.special import product_or_none, weighted_sum
from mglm.system.progress import progress_stage

# The whole sandwich for so many responses takes about 200 MB and a few seconds. For twice as many it takes gigabytes.
MAX_RESPONSES_WITH_COVARIANCE = 50
# The step of a difference in a margin's predictor, in that predictor's natural unit.
_DIFFERENCE_STEP = 5e-5

NO_CLUSTERED_ERRORS_OF_MATRIX = (
    "The margins have clustered errors, but the copula has none, because the clustered covariance of so many "
    "correlations would not fit in memory. Without cluster, each correlation has an error for independent rows."
)


def has_large_matrix(stack: Stack) -> bool:
    """Return whether a model estimates a Gaussian or Student matrix that is too large for the whole sandwich."""
    if stack.dim <= MAX_RESPONSES_WITH_COVARIANCE or not is_elliptical(unrotated(stack.copula)):
        return False
    return stack.across is None and any(index < _n_pairs(stack) for index in stack.free_indices)


def positions_of_correlations(stack: Stack) -> slice:
    """Return where a large matrix's correlations are in the model's vector: after the margins, and before the rest."""
    return slice(stack.n_margin_parameters, stack.n_margin_parameters + len(stack.free_indices))


def has_separate_errors(result: ModelResult) -> bool:
    """Return whether a model's covariance has only the variances of its correlations, and not their covariances."""
    if result.covariance is None or not has_large_matrix(result.stack):
        return False
    return bool(result.covariance.diagonal[positions_of_correlations(result.stack)].any())


def covariance_for_draws(result: ModelResult) -> Covariance:
    """Return the covariance from which a simulation draws the model's parameters.

    Correlations with separate errors stay at their estimates. Drawn one by one, they would seldom make a valid matrix.
    """
    covariance = result.joint_covariance("parameter_risk")
    if not has_separate_errors(result):
        return covariance
    multipliers = np.ones(covariance.size)
    multipliers[positions_of_correlations(result.stack)] = 0.0
    return covariance.scaled(multipliers)


@progress_stage("standard errors")
def with_separate_errors(result: ModelResult, data: PreparedData) -> ModelResult:
    """Return the model with each correlation's two-stage variance, and the covariance of all its other parameters.

    The rows must be independent. Student's degrees of freedom are taken as known. A note says what is left out.
    """
    stack = result.stack
    with_matrix_fixed = replace(result, estimate=replace(result.estimate, without_standard_error=result.estimate.free))
    try:
        other_parameters = two_stage_covariance(with_matrix_fixed, data, shared_pass=None)
    except np.linalg.LinAlgError:
        result.estimate.findings.append(NO_JOINT_STANDARD_ERRORS)
        return result

    margins_block = other_parameters.take(slice(stack.n_margin_parameters))
    df_allowance = dependence_variance_factors(result)[0]
    if unrotated(stack.copula).pairwise:
        variances = _variances_by_pairs(stack, data, margins_block, df_allowance)
    else:
        variances = _variances_on_points(stack, data, result.n_obs) * df_allowance

    pairs = [index for index in stack.free_indices if index < _n_pairs(stack)]
    if not (other_parameters.is_finite and np.isfinite(variances[pairs]).all()):
        result.estimate.findings.append(NO_JOINT_STANDARD_ERRORS)
        return result

    note = (
        f"With more than {MAX_RESPONSES_WITH_COVARIANCE} responses, each correlation has its own two-stage error, but "
        "its covariances with other estimates are too many to hold. So parameter_risk leaves the copula as it is."
    )
    df_index = list(stack.free_indices[len(pairs) :])
    if df_index:
        note += " The errors take df as known, and df has no error."
    estimate = replace(
        result.estimate,
        without_standard_error=[*result.estimate.without_standard_error, *df_index],
        notes=[*result.estimate.notes, note],
    )
    copula_block = Covariance(diagonal=variances[pairs], factor=np.zeros((len(pairs), 0)))
    covariance = Covariance.independent([other_parameters, copula_block])
    if stack.size_copula is not None:
        # The size copula's parameters come last in the model's vector.
        margins, sizes, correlations = np.split(np.arange(covariance.size), [margins_block.size, other_parameters.size])
        covariance = covariance.take(np.concatenate([margins, correlations, sizes]))
    return replace(result, estimate=estimate).with_covariance(covariance)


def _n_pairs(stack: Stack) -> int:
    """Return the number of pairs among the responses that the copula joins."""
    return stack.dim * (stack.dim - 1) // 2


def _variances_on_points(stack: Stack, data: PreparedData, n_obs: float) -> Array:
    """Return the two-stage variance of each pair's z = log((1 + ρ)/(1 − ρ)), for continuous responses.

    With x a row's normal or Student quantiles, its influence on ρᵢⱼ is c w (xᵢxⱼ − ρᵢⱼ(xᵢ² + xⱼ²)/2)/n. For the
    Gaussian copula c = w = 1, and no small error in a margin changes its mean (Klaassen and Wellner, 1997). For
    Student's, w is the row's weight in the likelihood equations, and c = 1 + 2/(df + dim) (Tyler, 1982).
    """
    copula: Any = unrotated(stack.copula)
    rho = copula.matrix(stack.dim)
    squared_influences = data.source.reduce(partial(_squared_influences, stack))
    c = 1 + 2 / (getattr(copula, "df", np.inf) + stack.dim)

    above_diagonal = np.triu_indices(stack.dim, 1)
    drho_dz = (1 - rho[above_diagonal] ** 2) / 2
    return squared_influences[above_diagonal] * (c / n_obs / drho_dz) ** 2


def _squared_influences(stack: Stack, block: Block) -> Array:
    """Return Σ w² (xᵢxⱼ − ρᵢⱼ(xᵢ² + xⱼ²)/2)² over a block's rows, as (dim, dim). The square is multiplied out."""
    box: Box = [marginal.side(block) for marginal in stack.joined_marginals]
    copula: Any = unrotated(stack.copula)
    rho = copula.matrix(stack.dim)
    x = copula.quantiles(box)
    squared_distances = np.einsum("ij,ij->j", np.linalg.solve(rho, x), x)
    x = x * np.sqrt(copula.standard_distribution().likelihood_weight(squared_distances, stack.dim))

    squares_by_squares = product_or_none(x**2, block.repeat_counts) @ (x**2).T
    cubes_by_values = product_or_none(x**3, block.repeat_counts) @ x.T
    fourth_powers = np.diag(squares_by_squares)
    sums_of_squares_squared = fourth_powers[:, None] + 2 * squares_by_squares + fourth_powers
    return squares_by_squares - rho * (cubes_by_values + cubes_by_values.T) + rho**2 / 4 * sums_of_squares_squared


class _SumsByPairs(NamedTuple):
    """The sums over rows for the variances of correlations that each maximise their own pair's likelihood.

    All derivatives by a correlation are by ρ itself. Those of several blocks add up.

    Attributes:
        squared_scores: Σ score² for each pair, as (dim, dim).
        hessians: The second derivative of each pair's log-likelihood, as (dim, dim).
        coupling: For each predictor of a joined margin, the sums behind the derivatives by its coefficients of the
            scores of that margin's pairs, with one score for each response.
    """

    squared_scores: Array
    hessians: Array
    coupling: dict[int, Any]


def _variances_by_pairs(stack: Stack, data: PreparedData, margins_block: Covariance, df_allowance: float) -> Array:
    """Return the two-stage variance of each pair's z = log((1 + ρ)/(1 − ρ)), under the pairwise likelihood.

    A pair's score is uncorrelated with its margins' scores (Joe, 2005). So the variance of ρ is (Σ score² + C V Cᵀ)/H².
    H is the second derivative of the pair's log-likelihood, C is the derivative of its score by the margins'
    parameters, and V is their covariance, the `margins_block`. The first term is multiplied by `df_allowance`.
    """
    dim = stack.dim
    max_rows = max_rows_for_width(len(stack.margin_maps))
    sums = data.source.reduce_in_parts(partial(_sums_by_pairs, stack), max_rows)

    # Row i · dim + j has the derivatives of the score of the pair (i, j) by the parameters of response i.
    coupling = sparse.vstack([_coupling_of_response(stack, sums.coupling, i) for i in range(dim)], format="csr")
    passed_on = []
    for i in range(dim - 1):
        later = np.arange(i + 1, dim)
        passed_on.append(margins_block.variances(coupling[i * dim + later] + coupling[later * dim + i]))

    above_diagonal = np.triu_indices(dim, 1)
    score_variances = df_allowance * sums.squared_scores[above_diagonal] + np.concatenate(passed_on)
    copula: Any = unrotated(stack.copula)
    drho_dz = (1 - copula.matrix(dim)[above_diagonal] ** 2) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        return score_variances / (sums.hessians[above_diagonal] * drho_dz) ** 2


def _predictors_of_margin(stack: Stack, margin: int) -> range:
    """Return the numbers of one margin's predictors, among those of all the margins."""
    counts = [sum(len(glm.maps) for glm in marginal.glms) for marginal in stack.marginals[: margin + 1]]
    return range(sum(counts[:-1]), sum(counts))


def _coupling_of_response(stack: Stack, sums_by_predictor: dict[int, Any], position: int) -> Any:
    """Return the derivatives of the scores of one response's pairs by its margin's parameters.

    The sparse result has a row for each response, and a column for each parameter of all the margins.
    """
    margin = stack.joined[position]
    score_maps = CoefficientMaps.identity(stack.dim)
    blocks = [
        score_maps.sparse_cross_product(stack.margin_maps[predictor], sums_by_predictor[predictor])
        for predictor in _predictors_of_margin(stack, margin)
    ]
    return stack.pad_to_all_parameters(margin, sparse.hstack(blocks))[:, : stack.n_margin_parameters]


def _sums_by_pairs(stack: Stack, block: Block) -> _SumsByPairs:
    """Return one block's sums for the variances of pairwise correlations. One response's pairs are held at a time."""
    margins = MarginsLikelihood(stack, block, _DIFFERENCE_STEP)
    box = margins.box(margins.zero_move)
    repeats = block.repeat_counts_or_ones

    squared_scores = np.zeros((stack.dim, stack.dim))
    hessians = np.zeros((stack.dim, stack.dim))
    coupling = {}
    for i, margin in enumerate(stack.joined):
        terms_by_partner = _terms_of_pairs(stack, box, i)
        for j, terms in terms_by_partner.items():
            squared_scores[i, j] = weighted_sum(terms[SCORE] ** 2, block.repeat_counts)
            hessians[i, j] = weighted_sum(terms[SECOND_DERIVATIVE], block.repeat_counts)

        for predictor in _predictors_of_margin(stack, margin):
            move = margins.zero_move.copy()
            move[predictor] = 1.0
            shift = shift_of_side(box[i], margins.box(move)[i])
            score_changes = np.zeros((block.n_rows, stack.dim))
            for j, terms in terms_by_partner.items():
                score_changes[:, j] = first_order_change(terms[SCORE_BY_BOUNDS], shift, None)
            changes_as_design = [Piece("", None, 1, score_changes)]
            weights = repeats / margins.steps[predictor]
            coupling[predictor] = cross_product_sums(changes_as_design, margins.pieces[predictor], weights)
    return _SumsByPairs(squared_scores, hessians, coupling)


def _terms_of_pairs(stack: Stack, box: Box, i: int) -> dict[int, Array]:
    """Return the `pair_terms` of response i, as the first side, with each other response."""
    copula: Any = unrotated(stack.copula)
    terms = {}
    for j in range(stack.dim):
        if j != i:
            pair_copula = copula.pair(i, j, stack.dim)
            terms[j] = pair_terms(pair_copula, pair_copula.rho, [box[i], box[j]], N_ALL_TERMS)
    return terms
