"""The covariance of both stages, from the Godambe sandwich A⁻¹BA⁻ᵀ of the stacked scores.

Under clusters it is the whole sandwich. For independent rows only the copula's block is, since the empirical B is far
too small for a coefficient that rests on few rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mglm.base.bounds import all_points
from mglm.data.block import Block, rows_at_once
from mglm.data.reductions import PreparedData
from mglm.data.source import add_up
from mglm.design.maps import Maps
from mglm.design.products import Pieces, cross, scaled
from mglm.distributions.model.stack import Stack
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.derivatives import Derivatives
from mglm.engine.likelihood import information_sums
from mglm.engine.penalty import Penalty
from mglm.estimation.dependence.equations import equations_of
from mglm.estimation.dependence.joint import copula_variance_factor
from mglm.estimation.dependence.likelihood import ModelLikelihood
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.dependence.score_sums import PooledScores, ScoreSums
from mglm.estimation.dependence.structures.linear import Linearised
from mglm.estimation.inference.clusters import Clusters, meat_of_units
from mglm.estimation.inference.meat import assembled, prior_meat
from mglm.estimation.inference.pooling import Pooling, pooled_scores
from mglm.estimation.inference.two_way_clusters import AnyClusters
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information, dense
from mglm.numerics.special import product
from mglm.system.progress import watched

Pool: TypeAlias = Callable[[ModelLikelihood, Sequence[Derivatives]], PooledScores]

_STEP = 1e-3


class NotDefinite(np.linalg.LinAlgError):
    """The estimate is no strict maximum, so the sandwich would give numbers that mean nothing."""


@watched("standard errors")
def clustered_covariance(stack: Stack, data: PreparedData, clusters: AnyClusters, cells: CellPass | None) -> Covariance:
    """Return the sandwich whose meat is that of the clusters' summed scores (Liang and Zeger, 1986)."""
    maps = _all_maps(stack)
    if isinstance(clusters, Clusters) and clusters.are_whole:
        sums = data.source.reduce(partial(_in_parts, stack, partial(_sums, stack, maps, None)))
        meat = clusters.corrected(sums.products.covariance())
    else:
        sums = _from_cells(stack, cells) or data.source.reduce(
            partial(_in_parts, stack, partial(_sums, stack, None, None))
        )
        meat = clusters.meat(partial(_scores, stack), maps, sums.products)
    meat = with_priors(stack, meat)
    of_margins = _inverse_information(stack, sums.information)
    if not stack.of_copula:
        return of_margins.sandwich(meat)
    if _copula_has_levels(stack):
        unchanged = Covariance(np.ones(meat.size - of_margins.size), np.zeros((meat.size - of_margins.size, 0)))
        return _solved_for_copula(stack, sums, Covariance.independent([of_margins, unchanged]).sandwich(meat))
    # A⁻¹ is the margins' inverse information, diag(d) + F Fᵀ, with the copula's influence in the rows below it.
    influence = _linearised_copula(stack, sums, of_margins).influence
    count = len(influence)
    inverse = Covariance.independent([of_margins, Covariance(np.zeros(count), np.eye(count))])
    right = np.hstack([inverse.factor[:, :-count], influence.T])
    return meat.mapped(sparse.diags_array(inverse.diagonal, format="csr"), inverse.factor, right)


@watched("standard errors")
def two_stage_covariance(result: ModelResult, data: PreparedData, cells: CellPass | None) -> Covariance:
    """Return the covariance of all parameters of a two-stage fit on independent rows.

    Each margin's block is its own covariance, so that a prediction has one error whichever method is asked for it.
    Those between margins are pooled over the rows, and the copula's is the sandwich, times the margins' allowance for
    degrees of freedom. The copula's covariance with the margins follows from how its estimate moves with theirs.
    """
    stack = result.stack
    fits = [fit for margin in result.margins for fit in margin.fits]
    pooling = Pooling.of(result, data)
    if not pooling.pairs:
        return Covariance.independent([fit.covariance for fit in fits])
    pool = partial(pooled_scores, pooling.pairs, pooling.edges)
    sums = _from_cells(stack, cells) or data.source.reduce(partial(_in_parts, stack, partial(_sums, stack, None, pool)))
    assert sums.pooled is not None
    of_margins = pooling.covariance(sums.pooled, fits)
    if not stack.of_copula:
        return of_margins
    if _copula_has_levels(stack):
        # The copula's score is uncorrelated with the margins' scores (Joe, 2005).
        meat = with_priors(stack, Covariance.of_sparse(assembled(_all_maps(stack), sums.products)))
        of_score = meat.take(slice(of_margins.size, None)).scaled(copula_variance_factor(result))
        return _solved_for_copula(stack, sums, Covariance.independent([of_margins, of_score]))
    sensitivity, influence = _linearised_copula(stack, sums, _inverse_information(stack, sums.information))
    of_copula = influence @ (assembled(_all_maps(stack), sums.products) @ influence.T)
    priors = _priors(stack)
    if priors is not None:
        of_copula += influence @ (priors @ influence.T)
    of_copula = copula_variance_factor(result) * (of_copula + of_copula.T) / 2
    return _with_copula(of_margins, sensitivity, of_copula)


def margins_covariance(result: ModelResult, data: PreparedData) -> Covariance:
    """Return the margins' block of `two_stage_covariance` alone."""
    return two_stage_covariance(ModelResult.independent(result.margins, result.n_obs, {}), data, None)


class _LinearisedCopula(NamedTuple):
    """How the copula's estimate moves with the margins' estimates, and with each of the stacked scores."""

    sensitivity: Array
    influence: Array


def _linearised_copula(stack: Stack, sums: ScoreSums, inverse_information: Covariance) -> _LinearisedCopula:
    """A is block triangular: the margins' information, the copula's curvature, and below them their coupling."""
    inverse_curvature = _inverse_curvature(stack, sums.slopes)
    sensitivity = inverse_curvature @ np.hstack([dense(block) for block in _coupling(stack, sums.coupling)])
    influence = np.hstack([inverse_information.times(sensitivity.T).T, inverse_curvature])
    return _LinearisedCopula(sensitivity, influence)


def _with_copula(of_margins: Covariance, sensitivity: Array, of_copula: Array) -> Covariance:
    """Return the covariance of the margins' estimates and the copula's together.

    The copula's score is uncorrelated with the margins' scores (Joe, 2005), so the block between them is
    sensitivity · of_margins. That is scaled down if the margins would otherwise explain more than all of the copula's
    variance.
    """
    explained = sensitivity @ of_margins.times(sensitivity.T)
    # Fused levels make the copula's covariance singular, so it is only inverted along the directions that it has.
    errors = np.sqrt(np.maximum(of_copula.diagonal(), 1e-300))
    variances, directions = np.linalg.eigh(of_copula / errors / errors[:, None])
    is_spanned = variances > 1e-10
    whitening = (directions[:, is_spanned] / np.sqrt(variances[is_spanned])).T / errors
    explained_shares = np.linalg.eigvalsh(whitening @ explained @ whitening.T)
    return of_margins.extended(sensitivity.T / np.sqrt(explained_shares.max(initial=1.0)), of_copula)


def _copula_has_levels(stack: Stack) -> bool:
    """Whether the copula has a formula with a large factor, whose block must stay factored too."""
    return stack.formula is not None and stack.formula.predictor.maps.inner.size > 0


def _solved_for_copula(stack: Stack, sums: ScoreSums, with_score: Covariance) -> Covariance:
    """Return the model's covariance, from that of the margins' estimates followed by the copula's summed score.

    The error of the copula's estimate is V (coupling · the margins' errors + score), where V = diag(d) + F Fᵀ is the
    inverse of its curvature. So the map is sparse, but for the few columns of F.
    """
    assert stack.formula is not None
    inverse = _inverse(-sums.slopes, stack.formula.predictor.maps.inner, stack.formula.penalty)
    coupling = [sparse.csr_array(block) for block in _coupling(stack, sums.coupling)]
    equations = sparse.hstack([*coupling, sparse.eye_array(inverse.size)], format="csr")
    margins_as_they_are = sparse.eye_array(stack.margins_size, with_score.size)
    matrix = sparse.vstack([margins_as_they_are, sparse.diags_array(inverse.diagonal) @ equations], format="csr")
    left = np.vstack([np.zeros((stack.margins_size, inverse.factor.shape[1])), inverse.factor])
    return with_score.mapped(matrix, left, equations.T @ inverse.factor)


def _all_maps(stack: Stack) -> list[Maps]:
    return [*stack.maps, equations_of(stack).maps] if stack.of_copula else stack.maps


def _from_cells(stack: Stack, cells: CellPass | None) -> ScoreSums | None:
    return cells.for_sandwich(stack.copula) if cells is not None and stack.free else None


def with_priors(stack: Stack, meat: Covariance) -> Covariance:
    """Return the meat with the variance of the penalties' gradients."""
    priors = _priors(stack)
    return meat if priors is None else meat.plus(Covariance.of_sparse(priors))


def _priors(stack: Stack) -> Any:
    """Return the sparse covariance of the penalties' gradients over the stack's vector, or None if there are none.

    A penalty's gradient varies as its prior says, so that errors cover the bias of shrinkage too (Wood, 2006).
    """
    priors = Penalty.stacked([(penalty and penalty.times(penalty.scale), size) for penalty, size in stack.penalties])
    return None if priors is None else prior_meat(priors, stack.vector.size)


def _in_parts(stack: Stack, sums: Callable[[Block], ScoreSums], block: Block) -> ScoreSums:
    """Each of the copula's parameters has a score on every row, so many parameters take fewer rows at once."""
    return add_up(sums(part) for part in block.split(rows_at_once(len(stack.of_copula))))


def _inverse_curvature(stack: Stack, slopes: Array | None) -> Array:
    inverse = None if slopes is None else equations_of(stack).inverse_curvature(slopes)
    if inverse is None:
        raise NotDefinite
    return inverse


def _coupling(stack: Stack, sums: dict[int, Any]) -> list[Any]:
    """Return the derivatives of the copula's summed scores by each predictor's coefficients, dense or sparse."""
    of_copula = equations_of(stack).maps
    blocks = []
    for predictor, maps in enumerate(stack.maps):
        if predictor not in sums:
            blocks.append(sparse.csr_array((of_copula.size, maps.size)))
        elif maps.inner.size or of_copula.inner.size:
            blocks.append(of_copula.sparse_matrix(maps, sums[predictor]))
        else:
            blocks.append(of_copula.matrix(maps, sums[predictor]))
    return blocks


def _inverse_information(stack: Stack, sums: dict[tuple[int, int], Any]) -> Covariance:
    """Return the inverse of each GLM's information, end to end."""
    inverses = []
    first = 0
    for glm in stack.glms:
        count = len(glm.maps)
        of_glm = {(i - first, j - first): pair for (i, j), pair in sums.items() if first <= i < first + count}
        inverses.append(_inverse(assembled(glm.maps, of_glm), glm.design.maps.inner, glm.penalty_on_loglik))
        first += count
    return Covariance.independent(inverses)


def _inverse(matrix: Any, levels: Array, penalty: Penalty | None) -> Covariance:
    """Return the inverse of a penalised information matrix. Its block of `levels` is diagonal, and is eliminated."""
    others = np.delete(np.arange(matrix.shape[0]), levels)
    information = Information(dense(matrix[:, others]), levels, matrix.diagonal()[levels])
    if penalty is not None:
        information = penalty.curvature(information)
    if not information.is_definite:
        raise NotDefinite
    return information.inverse()


def _sums(stack: Stack, maps: list[Maps] | None, pool: Pool | None, block: Block) -> ScoreSums:
    """With `maps`, the block's units are clusters, and it gives their meat in place of the rows' products."""
    margins = ModelLikelihood(stack, block, _STEP)
    equations = [glm.estimating_equations() for glm in margins.glms]
    pooled = None if pool is None else pool(margins, equations)
    if pool is not None and not stack.of_copula:
        return ScoreSums({}, {}, None, {}, pooled)
    scores, information = _margin_terms(margins, equations)
    pieces: list[Pieces] = list(margins.pieces)
    slopes, coupling = None, {}
    if stack.of_copula:
        own = equations_of(stack).linearised(block, margins.box(margins.still))
        pieces.append(equations_of(stack).pieces(block, own.scores))
        slopes, coupling = own.slopes, _coupling_sums(margins, own)
    if maps is not None:
        every = [*map(scaled, pieces, scores), *pieces[len(scores) :]]
        return ScoreSums(information, meat_of_units(every, maps, block), slopes, coupling)
    return ScoreSums(information, _products(pieces, scores, block), slopes, coupling, pooled)


def _products(pieces: list[Pieces], scores: list[Array], block: Block) -> dict[tuple[int, int], Any]:
    """The copula's pieces, which come last, hold their scores already."""
    products, last = {}, len(scores)
    for i, score in enumerate(scores):
        weighted = np.asarray(product(score, block.count))
        for j in range(i, len(pieces)):
            products[i, j] = cross(pieces[i], pieces[j], weighted * scores[j] if j < last else weighted)
    if len(pieces) > last:
        products[last, last] = cross(pieces[last], pieces[last], block.repeats)
    return products


def _scores(stack: Stack, block: Block) -> list[Pieces]:
    """Each row's score, by predictor of the margins and then for the copula."""
    margins, equations = ModelLikelihood(stack, block, _STEP), equations_of(stack)
    own = (margins.weighted(glm, score) for glm in margins.glms for score in glm.estimating_equations().first)
    scores = list(map(scaled, margins.pieces, own))
    if stack.of_copula:
        scores.append(equations.pieces(block, equations.scores(block, margins.box(margins.still))))
    return scores


def _margin_terms(
    margins: ModelLikelihood, equations: Sequence[Derivatives]
) -> tuple[list[Array], dict[tuple[int, int], Any]]:
    """Each predictor's score on every row, and the sums for the margins' information."""
    scores: list[Array] = []
    information: dict[tuple[int, int], Any] = {}
    for own, rows in zip(margins.glms, equations, strict=True):
        first = len(scores)
        sums = information_sums(own.pieces, rows, likelihood_weights(own.glm.spec.family, own.rows))
        information |= {(first + i, first + j): found for (i, j), found in sums.items()}
        scores += [margins.weighted(own, score) for score in rows.first]
    return scores, information


def _coupling_sums(margins: ModelLikelihood, own: Linearised) -> dict[int, Any]:
    """The derivatives of the copula's scores by each of the margins' predictors."""
    stack, block, equations, sums = margins.stack, margins.block, equations_of(margins.stack), {}
    weights = block.repeats
    # A one-sided difference's bias grows with the dependence, so it is as short as the likelihood's rounding allows.
    # Where that is coarse, it takes a long one to both sides.
    ahead, behind = (10.0, -10.0) if own.noisy else (0.003 if all_points(margins.box(margins.still)) else 0.05, 0.0)
    for margin in stack.joined:
        for predictor in range(margins.edges[margin], margins.edges[margin + 1]):
            axis = np.eye(margins.still.size)[predictor]
            change = own.change(margins.box(ahead * axis)) - (own.change(margins.box(behind * axis)) if behind else 0)
            per_step = weights / ((ahead - behind) * margins.steps[predictor])
            sums[predictor] = cross(equations.pieces(block, change), margins.pieces[predictor], per_step)
    return sums
