"""The covariance of both stages, from the Godambe sandwich A⁻¹BA⁻ᵀ of the stacked scores.

B is the covariance of the summed scores, and A is minus their derivative by the parameters. The margins' scores do not
depend on the copula, so A is block triangular:

    A = [ the margins' information          0            ]
        [       −coupling           the copula's curvature ]

The *coupling* is the derivative of the copula's scores by the margins' parameters.

Under clusters the covariance is the whole sandwich. For independent rows only the copula's block is, since the
empirical B is far too small for a coefficient that rests on few rows.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.data.reductions import PreparedData
from mglm.design.maps import CoefficientMaps, information_with_curves
from mglm.distributions.model.stack import Stack
from mglm.engine.penalty import Penalty, PenaltyPart
from mglm.estimation.dependence.equations import equations_of
from mglm.estimation.dependence.joint import dependence_variance_factors
from mglm.estimation.dependence.score_sums import ScoreSums
from mglm.estimation.inference.clusters import Clusters
from mglm.estimation.inference.meat import penalty_matrix, symmetric_block_matrix
from mglm.estimation.inference.pooling import ScorePooling
from mglm.estimation.inference.sandwich_sums import row_scores, sandwich_sums
from mglm.estimation.inference.shared_pass import SharedPass
from mglm.estimation.inference.two_way_clusters import AnyClusters
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information, dense
from mglm.numerics.matrices import MIN_VARIANCE
from mglm.system.progress import progress_stage

# A smaller eigenvalue of the correlation matrix of the copula's estimates is rounding.
_MIN_EIGENVALUE = 1e-10


class NotDefinite(np.linalg.LinAlgError):
    """The error raised when the estimate is no strict maximum, so that a sandwich would mean nothing."""


@progress_stage("standard errors")
def clustered_covariance(
    stack: Stack, data: PreparedData, clusters: AnyClusters, shared_pass: SharedPass | None
) -> Covariance:
    """Return the sandwich A⁻¹BA⁻ᵀ of a two-stage fit, where B is from clusters' summed scores (Liang and Zeger, 1986).

    A is minus the derivative of the stacked scores: the margins', and then the copula's if it has parameters. B also
    has the prior variance of any penalty's gradient. `NotDefinite` is raised if the estimate is no strict maximum.

    Args:
        stack: The fitted margins and copula.
        data: The rows of the fit.
        clusters: The independent clusters of those rows.
        shared_pass: The passes of the copula's search, if they have made the sums too.
    """
    maps = _maps_of_scores(stack)
    sums: ScoreSums | None
    if isinstance(clusters, Clusters) and clusters.are_block_units:
        # No block splits a cluster, so one pass gives both A and B.
        sums = sandwich_sums(stack, data.source, unit_maps=maps)
        meat = clusters.with_small_sample_correction(sums.products.covariance())
    else:
        sums = _sums_of_search(stack, shared_pass)
        if sums is None:
            sums = sandwich_sums(stack, data.source)
        meat = clusters.meat(partial(row_scores, stack), maps, row_products=sums.products)
    meat = meat_with_priors(stack, meat)

    margins_bread = _margins_inverse_information(stack, sums.information)
    if not stack.dependence_predictors:
        return margins_bread.sandwich(meat)

    n_copula = meat.size - margins_bread.size
    if _copula_has_large_factor(stack):
        # The margins' scores become the errors of their estimates, while the copula's score stays as it is.
        identity = Covariance(diagonal=np.ones(n_copula), factor=np.zeros((n_copula, 0)))
        margins_and_score = Covariance.independent([margins_bread, identity]).sandwich(meat)
        return _covariance_from_copula_score(stack, sums, margins_and_score)

    # A⁻¹ is the margins' bread, diag(d) + F Fᵀ, with the copula's influence in the rows below it. So it is sparse plus
    # low rank: diag(d, 0) + left · rightᵀ, with left = blockdiag(F, I) and right = [F above zeros, influenceᵀ].
    influence = _copula_sensitivity(stack, sums, margins_bread).to_scores
    padded_bread = Covariance.independent([margins_bread, Covariance(np.zeros(n_copula), factor=np.eye(n_copula))])
    left = padded_bread.factor
    right = np.hstack([left[:, :-n_copula], influence.T])
    return meat.transformed(sparse.diags_array(padded_bread.diagonal, format="csr"), left, right)


@progress_stage("standard errors")
def two_stage_covariance(result: ModelResult, data: PreparedData, shared_pass: SharedPass | None) -> Covariance:
    """Return the covariance of all parameters of a two-stage (IFM) fit on independent rows.

    The margins' parameters come first, and then the copula's. One pass over the rows gives the sums for these blocks:

    - Within a margin: the covariance V from that margin's own fit, so that a prediction has only one standard error.
    - Between two margins: V₁ Cov(score₁, score₂) V₂. The scores by the two linear predictors are taken to have one
      correlation, which is *pooled* over the rows, since a thin level's own residuals say too little. Under a formula
      for the dependence, it is pooled within each *stratum*: a band of the copula's parameter.
    - The copula's: a sandwich that allows for the errors of the margins' estimates. It has a second form, which needs
      no dense matrix, for a copula whose formula has a factor of very many levels.
    - Between the copula and the margins: the derivative of its estimate by theirs, times the margins' covariance.

    Args:
        result: The fitted model. Its `stack` has the parameters of all the margins and of the copula.
        data: The rows of the fit.
        shared_pass: The passes of the copula's search, if they have made the sums too.

    Raises:
        NotDefinite: If the sandwich needs the inverse of a matrix that is not positive definite.
    """
    stack = result.stack
    glm_fits = [fit for margin in result.margins for fit in margin.fits]
    pooling = ScorePooling.of(result, data)
    if not len(pooling.pairs):
        # No two margins have scores that can be correlated, as with a count and its cost. So there is no copula either.
        return Covariance.independent([fit.covariance for fit in glm_fits])

    sums = _sums_of_search(stack, shared_pass)
    if sums is None:
        sums = sandwich_sums(stack, data.source, pool_scores=pooling.summing)
    assert sums.pooled is not None
    margins_block = pooling.covariance(sums.pooled, glm_fits)

    copula_is_estimated = bool(stack.dependence_predictors)
    if not copula_is_estimated:
        return margins_block
    df_allowance = dependence_variance_factors(result)
    if _copula_has_large_factor(stack):
        return _add_copula_by_propagation(stack, sums, margins_block, df_allowance)
    return _add_copula_by_godambe(stack, sums, margins_block, df_allowance)


def _add_copula_by_godambe(stack: Stack, sums: ScoreSums, margins_block: Covariance, df_allowance: Array) -> Covariance:
    """Return the covariance of the margins' estimates and the copula's, whose own block is the Godambe sandwich.

    That block is `df_allowance` · L B Lᵀ. L has the derivatives of the copula's estimate by the summed scores of the
    margins and the copula. B is the sum of the outer products of the rows' scores, plus the prior variance of any
    penalty's gradient.

    The block between the copula and the margins is the derivative of its estimate by theirs, times `margins_block`. It
    is scaled down where that is needed to keep the whole matrix positive semidefinite.

    Args:
        stack: The fitted margins and copula.
        sums: The sums over the rows of the scores' products and derivatives.
        margins_block: The covariance of the margins' estimates, which the result keeps as it is.
        df_allowance: For each parameter of a copula, the mean of n / (n − edf) over the margins that it joins.
    """
    margins_bread = _margins_inverse_information(stack, sums.information, eliminate_curves=True)
    sensitivity = _copula_sensitivity(stack, sums, margins_bread)
    influence = sensitivity.to_scores

    copula_block = influence @ (_outer_products_of_scores(stack, sums) @ influence.T)
    prior_meat = _prior_meat(stack)
    if prior_meat is not None:
        copula_block += influence @ (prior_meat @ influence.T)

    # Rounding leaves the product a little asymmetric.
    copula_block = (copula_block + copula_block.T) / 2
    copula_block *= np.sqrt(np.outer(df_allowance, df_allowance))
    return join_margins_and_copula(margins_block, sensitivity.to_margins, copula_block)


def _add_copula_by_propagation(
    stack: Stack, sums: ScoreSums, margins_block: Covariance, df_allowance: Array
) -> Covariance:
    """Return the covariance of the margins' estimates and the copula's, without a dense matrix for the copula.

    The copula's score is uncorrelated with the margins' scores (Joe, 2005). So the error of the copula's estimate has
    two uncorrelated parts: that from its own score, and that which the margins' errors pass on. On large samples this
    agrees with the Godambe sandwich, which estimates those zero covariances from the rows.

    Args:
        stack: The fitted margins and copula. The copula's formula has a factor of very many levels.
        sums: The sums over the rows of the scores' products and derivatives.
        margins_block: The covariance of the margins' estimates, which the result keeps as it is.
        df_allowance: For each parameter of a copula, the mean of n / (n − edf) over the margins that it joins. It
            multiplies the variance of the copula's score alone, since `margins_block` has its allowance already.
    """
    meat = Covariance.from_sparse(_outer_products_of_scores(stack, sums))
    meat = meat_with_priors(stack, meat)
    copula_parameters = slice(margins_block.size, None)
    score_covariance = meat.take(copula_parameters).scaled(df_allowance)

    margins_and_score = Covariance.independent([margins_block, score_covariance])
    return _covariance_from_copula_score(stack, sums, margins_and_score)


def _outer_products_of_scores(stack: Stack, sums: ScoreSums) -> Any:
    """Return Σ s sᵀ over the rows, where s is a row's score by the margins' parameters and then by the copula's.

    The matrix is sparse if a factor has very many levels.
    """
    return symmetric_block_matrix(_maps_of_scores(stack), sums.products)


def margins_covariance(result: ModelResult, data: PreparedData) -> Covariance:
    """Return the covariance of all the margins' estimates on independent rows, without the copula's parameters."""
    without_copula = ModelResult.independent(result.margins, result.n_obs, {})
    return two_stage_covariance(without_copula, data, shared_pass=None)


class _CopulaSensitivity(NamedTuple):
    """The derivatives of the copula's estimate. Each matrix has a row for each of the copula's parameters.

    Attributes:
        to_margins: By the margins' estimates.
        to_scores: By the stacked scores of the margins and the copula. These *influences* are the last rows of A⁻¹.
    """

    to_margins: Array
    to_scores: Array


def _copula_sensitivity(stack: Stack, sums: ScoreSums, margins_bread: Covariance) -> _CopulaSensitivity:
    """Return how the copula's two-stage estimate moves with the margins' estimates, and with the stacked scores.

    Let H be the copula's curvature, C the derivative of its scores by the margins' parameters, and V = `margins_bread`
    the margins' inverse information. To first order, the copula's error is H⁻¹ (C · margins' errors + copula's score),
    and the margins' errors are V · margins' scores. So the two results are H⁻¹C and [H⁻¹C V, H⁻¹].
    """
    inverse_curvature = _inverse_curvature(stack, sums.copula_jacobian)
    coupling = np.hstack([dense(block) for block in _coupling_blocks(stack, sums.coupling)])
    to_margins = inverse_curvature @ coupling
    to_margin_scores = margins_bread.times(to_margins.T).T
    return _CopulaSensitivity(to_margins, to_scores=np.hstack([to_margin_scores, inverse_curvature]))


def join_margins_and_copula(margins_block: Covariance, sensitivity: Array, copula_block: Array) -> Covariance:
    """Return the covariance of the margins' estimates and the copula's together, from the two diagonal blocks.

    `sensitivity` is the derivative of the copula's estimate by the margins' estimates. The copula's score is
    uncorrelated with the margins' scores (Joe, 2005), so the block between them is sensitivity · margins_block. That
    is scaled down if the margins would otherwise explain more than all of the copula's variance in some direction.
    So the result is positive semidefinite.
    """
    explained_covariance = sensitivity @ margins_block.times(sensitivity.T)

    # Fused levels make the copula's covariance singular, so it is only inverted along the directions that it has.
    standard_errors = np.sqrt(np.maximum(copula_block.diagonal(), MIN_VARIANCE))
    eigenvalues, eigenvectors = np.linalg.eigh(copula_block / standard_errors / standard_errors[:, None])
    is_positive = eigenvalues > _MIN_EIGENVALUE
    whitening = (eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])).T / standard_errors

    explained_fractions = np.linalg.eigvalsh(whitening @ explained_covariance @ whitening.T)
    divisor = np.sqrt(explained_fractions.max(initial=1.0))
    return margins_block.extended(sensitivity.T / divisor, copula_block)


def _copula_has_large_factor(stack: Stack) -> bool:
    """Return whether the copula has a formula with a large factor, so that its covariance must stay factored too."""
    return stack.copula_formula is not None and stack.copula_formula.predictor.maps.eliminated.size > 0


def _covariance_from_copula_score(stack: Stack, sums: ScoreSums, margins_and_score: Covariance) -> Covariance:
    """Return the covariance of all estimates, from that of the margins' estimates followed by the copula's score.

    It is for a copula whose formula has a large factor. The error of the copula's estimate is V (C e + score), where e
    has the margins' errors, C is the derivative of the score by the margins' parameters, and V = diag(d) + F Fᵀ is the
    inverse of the copula's curvature. So the linear map is sparse, but for the few columns of F.
    """
    assert stack.copula_formula is not None
    copula_bread = _inverse_information(
        -sums.copula_jacobian, stack.copula_formula.predictor.maps.eliminated, stack.copula_formula.penalty
    )
    coupling = [sparse.csr_array(block) for block in _coupling_blocks(stack, sums.coupling)]
    # This is [C, I], which takes (e, score) to C e + score.
    to_total_score = sparse.hstack([*coupling, sparse.eye_array(copula_bread.size)], format="csr")

    rows_for_margins = sparse.eye_array(stack.n_margin_parameters, margins_and_score.size)
    rows_for_copula = sparse.diags_array(copula_bread.diagonal) @ to_total_score
    sparse_part = sparse.vstack([rows_for_margins, rows_for_copula], format="csr")
    left = np.vstack([np.zeros((stack.n_margin_parameters, copula_bread.factor.shape[1])), copula_bread.factor])
    right = to_total_score.T @ copula_bread.factor
    return margins_and_score.transformed(sparse_part, left, right)


def _maps_of_scores(stack: Stack) -> list[CoefficientMaps]:
    """Return the maps from sums by key to coefficients: for each predictor of the margins, and last for the copula."""
    if not stack.dependence_predictors:
        return stack.margin_maps
    return [*stack.margin_maps, equations_of(stack).maps]


def _sums_of_search(stack: Stack, shared_pass: SharedPass | None) -> ScoreSums | None:
    """Return the sandwich's sums from the last pass of the copula's search, or None if they need a new pass."""
    return None if shared_pass is None else shared_pass.sums_at(stack)


def meat_with_priors(stack: Stack, meat: Covariance) -> Covariance:
    """Return a sandwich's meat plus the prior variance of the penalties' gradients, to cover the bias of shrinkage."""
    prior_meat = _prior_meat(stack)
    if prior_meat is None:
        return meat
    return meat.plus(Covariance.from_sparse(prior_meat))


def _prior_meat(stack: Stack) -> sparse.sparray | None:
    """Return the sparse covariance of the penalties' gradients over all the parameters, or None if there are none.

    A penalty βᵀPβ/2 stands for the prior β ~ N(0, scale · P⁻), under which its gradient Pβ has the variance scale · P.
    With this in the meat, the errors cover the bias of shrinkage too (Wood, 2006).
    """
    scaled_penalties = []
    for penalty, n_parameters in stack.penalties:
        scaled_penalty = None if penalty is None else penalty.times(penalty.scale)
        scaled_penalties.append(PenaltyPart(scaled_penalty, n_parameters))
    stacked = Penalty.stacked(scaled_penalties)
    if stacked is None:
        return None
    return penalty_matrix(stacked, stack.vector.size)


def _inverse_curvature(stack: Stack, jacobian: Array | None) -> Array:
    """Return the inverse of minus the `jacobian` of the copula's summed scores by its parameters, with any penalty.

    Raises:
        NotDefinite: If there is no Jacobian, or the copula's estimate is no strict maximum.
    """
    inverse = None if jacobian is None else equations_of(stack).inverse_curvature(jacobian)
    if inverse is None:
        raise NotDefinite
    return inverse


def _coupling_blocks(stack: Stack, sums_by_predictor: dict[int, Any] | Array) -> list[Any]:
    """Return the derivatives of the copula's summed scores by the coefficients of each predictor of the margins.

    Each block is (copula's parameters, coefficients), and is sparse if either side has a large factor. A predictor
    without an entry in `sums_by_predictor` is outside the copula, and its block is zero.

    The sums of a wide design may be the whole matrix already, which is then the only block.
    """
    if isinstance(sums_by_predictor, np.ndarray):
        return [sums_by_predictor]
    copula_maps = equations_of(stack).maps
    blocks = []
    for predictor, maps in enumerate(stack.margin_maps):
        if predictor not in sums_by_predictor:
            blocks.append(sparse.csr_array((copula_maps.size, maps.size)))
        elif maps.eliminated.size or copula_maps.eliminated.size:
            blocks.append(copula_maps.sparse_cross_product(maps, sums_by_predictor[predictor]))
        else:
            blocks.append(copula_maps.cross_product(maps, sums_by_predictor[predictor]))
    return blocks


def _margins_inverse_information(
    stack: Stack, information_sums: dict[tuple[int, int], Any], eliminate_curves: bool = False
) -> Covariance:
    """Return the margins' bread: the block-diagonal matrix with the inverse of each GLM's penalised information.

    `information_sums` has the sums behind the information by pair of predictors, numbered through all the margins.
    With `eliminate_curves`, a factor's many curves stay in blocks, so the result is no longer diag(d) + F Fᵀ.
    """
    inverses = []
    start = 0
    for glm in stack.glms:
        stop = start + len(glm.maps)
        glm_sums = {(i - start, j - start): sums for (i, j), sums in information_sums.items() if start <= i < stop}
        if eliminate_curves and glm.design.maps.curve_blocks is not None:
            inverses.append(_penalised_inverse(information_with_curves(glm.maps, glm_sums), glm.penalty_on_loglik))
        else:
            matrix = symmetric_block_matrix(glm.maps, glm_sums)
            inverses.append(_inverse_information(matrix, glm.design.maps.eliminated, glm.penalty_on_loglik))
        start = stop
    return Covariance.independent(inverses)


def _inverse_information(matrix: Any, levels: Array, penalty: Penalty | None) -> Covariance:
    """Return the inverse of a dense or sparse information matrix, after adding the curvature of any penalty.

    `levels` are the columns of a large factor. Their block is diagonal, and is eliminated by its Schur complement.

    Raises:
        NotDefinite: If the penalised matrix is not positive definite.
    """
    other_columns = np.delete(np.arange(matrix.shape[0]), levels)
    return _penalised_inverse(Information(dense(matrix[:, other_columns]), levels, matrix.diagonal()[levels]), penalty)


def _penalised_inverse(information: Information, penalty: Penalty | None) -> Covariance:
    """Return the inverse of an information plus the curvature of any penalty, or raise `NotDefinite`."""
    if penalty is not None:
        information = penalty.information_at_estimate(information)
    if not information.is_definite:
        raise NotDefinite
    return information.inverse()
