"""The covariance of both stages, from the Godambe sandwich A⁻¹BA⁻ᵀ of the stacked scores.

Under clusters it is the whole sandwich. For independent rows only the copula's block is, since the empirical B is far
too small for a coefficient that rests on few rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from mglm.base.bounds import all_points
from mglm.data.block import Block, rows_at_once
from mglm.data.reductions import Data
from mglm.data.source import add_up
from mglm.design.maps import Maps
from mglm.design.products import Pieces, cross, scaled
from mglm.distributions.model.stack import Stack
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.derivatives import Derivatives
from mglm.engine.likelihood import assemble, information_sums
from mglm.engine.penalty import Penalty
from mglm.estimation.dependence.equations import equations_of
from mglm.estimation.dependence.joint import copula_variance_factor
from mglm.estimation.dependence.likelihood import ModelLikelihood
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.dependence.score_sums import PooledScores, ScoreSums
from mglm.estimation.dependence.structures.linear import Linearised
from mglm.estimation.inference.clusters import Clusters, meat_of_units
from mglm.estimation.inference.pooling import Pooling, pooled_scores
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.information import Covariance, Information
from mglm.numerics.special import product
from mglm.system.progress import watched

Pool: TypeAlias = Callable[[ModelLikelihood, Sequence[Derivatives]], PooledScores]

_STEP = 1e-3


class NotDefinite(np.linalg.LinAlgError):
    """The estimate is no strict maximum, so the sandwich would give numbers that mean nothing."""


@dataclass(frozen=True)
class _Bread:
    """A is block triangular: each GLM's information, the copula's curvature, and below them the coupling."""

    inverses: list[tuple[slice, Covariance]]
    inverse_of_copula: Array

    def of_margins(self, matrix: Array) -> Array:
        """A large factor's block is never inverted in full."""
        return np.concatenate([inverse.times(matrix[span]) for span, inverse in self.inverses])

    def solve(self, coupling: Array, matrix: Array) -> Array:
        """A⁻¹ · matrix."""
        first = self.of_margins(matrix)
        return np.concatenate([first, self.inverse_of_copula @ (matrix[len(first) :] + coupling @ first)])


@watched("standard errors")
def clustered_covariance(stack: Stack, data: Data, clusters: Clusters, cells: CellPass | None) -> Array:
    """Return the sandwich whose meat is that of the clusters' summed scores (Liang and Zeger, 1986)."""
    maps = _all_maps(stack)
    if clusters.are_whole:
        sums = data.source.reduce(partial(_in_parts, stack, partial(_sums, stack, maps, None)))
        meat = clusters.corrected(sums.products)
    else:
        sums = _from_cells(stack, cells) or data.source.reduce(
            partial(_in_parts, stack, partial(_sums, stack, None, None))
        )
        meat = clusters.meat(partial(_scores, stack), maps, assemble(maps, sums.products))
    meat = with_priors(stack, meat)
    bread = _Bread(list(_inverses(stack, sums.information)), _inverse_curvature(stack, sums.slopes))
    coupling = _coupling(stack, sums.coupling)
    covariance = bread.solve(coupling, bread.solve(coupling, meat).T)
    return (covariance + covariance.T) / 2


@watched("standard errors")
def two_stage_covariance(result: ModelResult, data: Data, cells: CellPass | None) -> Array:
    """Return the covariance of all parameters of a two-stage fit on independent rows.

    Each margin's block is its own covariance, so that a prediction has one error whichever method is asked for it.
    Those between margins are pooled over the rows, and the copula's is the sandwich, times the margins' allowance for
    degrees of freedom. The copula's covariance with the margins follows from how its estimate moves with theirs.
    """
    stack = result.stack
    fits = [fit for margin in result.margins for fit in margin.fits]
    of_margins = linalg.block_diag(*(fit.covariance.matrix() for fit in fits))
    pooling = Pooling.of(result, data)
    if not pooling.pairs:
        return of_margins
    pool = partial(pooled_scores, pooling.pairs, pooling.edges)
    sums = _from_cells(stack, cells) or data.source.reduce(partial(_in_parts, stack, partial(_sums, stack, None, pool)))
    assert sums.pooled is not None
    of_margins += pooling.covariances(sums.pooled, fits)
    if not stack.of_copula:
        return of_margins
    bread = _Bread(list(_inverses(stack, sums.information)), _inverse_curvature(stack, sums.slopes))
    # How the copula's estimate moves with the margins' estimates, and with each of the stacked scores.
    sensitivity = bread.inverse_of_copula @ _coupling(stack, sums.coupling)
    influence = np.hstack([bread.of_margins(sensitivity.T).T, bread.inverse_of_copula])
    meat = with_priors(stack, assemble(_all_maps(stack), sums.products))
    of_copula = copula_variance_factor(result) * influence @ meat @ influence.T
    of_copula = (of_copula + of_copula.T) / 2
    between = _covariance_with_margins(sensitivity, of_margins, of_copula)
    return np.block([[of_margins, between.T], [between, of_copula]])


def margins_covariance(result: ModelResult, data: Data) -> Array:
    """Return the margins' block of `two_stage_covariance` alone."""
    return two_stage_covariance(ModelResult.independent(result.margins, result.n_obs, {}), data, None)


def _covariance_with_margins(sensitivity: Array, of_margins: Array, of_copula: Array) -> Array:
    """Return the covariance of the copula's estimate with the margins' estimates.

    The copula's score is uncorrelated with the margins' scores (Joe, 2005), so it is sensitivity · of_margins. That is
    scaled down if the margins would otherwise explain more than all of the copula's variance.
    """
    between = sensitivity @ of_margins
    # Fused levels make the copula's covariance singular, so it is only inverted along the directions that it has.
    errors = np.sqrt(np.maximum(of_copula.diagonal(), 1e-300))
    variances, directions = np.linalg.eigh(of_copula / errors / errors[:, None])
    is_spanned = variances > 1e-10
    whitening = (directions[:, is_spanned] / np.sqrt(variances[is_spanned])).T / errors
    explained_shares = np.linalg.eigvalsh((whitening @ between) @ (whitening @ sensitivity).T)
    return between / np.sqrt(explained_shares.max(initial=1.0))


def _all_maps(stack: Stack) -> list[Maps]:
    return [*stack.maps, equations_of(stack).maps] if stack.of_copula else stack.maps


def _from_cells(stack: Stack, cells: CellPass | None) -> ScoreSums | None:
    return cells.for_sandwich(stack.copula) if cells is not None and stack.free else None


def with_priors(stack: Stack, meat: Array) -> Array:
    """A penalty's pull varies as its prior says, so that errors cover the bias of shrinkage too (Wood, 2006)."""
    sized = [(penalty and penalty.times(penalty.scale), size) for penalty, size in stack.penalties]
    return meat if (priors := Penalty.stacked(sized)) is None else meat + priors.matrix(len(meat))


def _in_parts(stack: Stack, sums: Callable[[Block], ScoreSums], block: Block) -> ScoreSums:
    """Each of the copula's parameters has a score on every row, so many parameters take fewer rows at once."""
    return add_up(sums(part) for part in block.split(rows_at_once(len(stack.of_copula))))


def _inverse_curvature(stack: Stack, slopes: Array | None) -> Array:
    inverse = np.zeros((0, 0)) if slopes is None else equations_of(stack).inverse_curvature(slopes)
    if inverse is None:
        raise NotDefinite
    return inverse


def _coupling(stack: Stack, sums: dict[int, Any]) -> Array:
    own, maps = equations_of(stack).maps, stack.maps
    return np.hstack(
        [own.matrix(m, sums[c]) if c in sums else np.zeros((own.size, m.size)) for c, m in enumerate(maps)]
    )


def _inverses(stack: Stack, sums: dict[tuple[int, int], Any]) -> Iterator[tuple[slice, Covariance]]:
    """Each GLM's place in the vector, and the inverse of its information."""
    start = predictor = 0
    for glm in stack.glms:
        maps, inner = glm.maps, glm.design.maps.inner
        own = {
            (i - predictor, j - predictor): found for (i, j), found in sums.items() if 0 <= i - predictor < len(maps)
        }
        matrix = assemble(maps, own)
        information = Information(np.delete(matrix, inner, axis=1), inner, matrix.diagonal()[inner])
        if (penalty := glm.penalty_on_loglik) is not None:
            information = penalty.curvature(information)
        if not information.is_definite:
            raise NotDefinite
        yield slice(start, start + len(matrix)), information.inverse()
        start, predictor = start + len(matrix), predictor + len(maps)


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
