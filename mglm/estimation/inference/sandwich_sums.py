"""The passes over the rows that give the parts of a two-stage sandwich: information, scores, and their derivatives.

Predictors are numbered through all the margins, as in the `Stack`, and the copula comes last. Sums are by the designs'
keys, and `sandwich` takes them to coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mglm.base.bounds import all_points
from mglm.copulas.factors.factor import Factor
from mglm.copulas.rotation import unrotated
from mglm.data.block import Block, max_rows_for_width
from mglm.data.reductions import PreparedData
from mglm.design.maps import CoefficientMaps
from mglm.design.products import Pieces, cross_product_sums, scale_rows
from mglm.distributions.model.stack import Stack
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.derivatives import Derivatives
from mglm.engine.likelihood import information_sums
from mglm.estimation.dependence.equations import equations_of
from mglm.estimation.dependence.likelihood import MarginsLikelihood
from mglm.estimation.dependence.score_sums import PooledScores, ScoreSums
from mglm.estimation.dependence.structures.linear import LinearisedScores, MovedMargin
from mglm.estimation.inference.clusters import meat_of_units
from mglm.estimation.inference.wide_designs import WideDesign, is_wide, rows_per_wide_part
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

# Takes the margins on a block, and each GLM's derivatives on its rows, to the sums for the covariance between margins.
_PoolScores: TypeAlias = Callable[[MarginsLikelihood, Sequence[Derivatives]], PooledScores]

# The step of a finite difference in a margin's predictor, in that predictor's natural unit.
_DIFFERENCE_STEP = 1e-3
# How many such steps are taken to differentiate the copula's scores. A one-sided difference's bias grows with the
# dependence, so it is as short as the likelihood's rounding allows: shortest where all responses are continuous. Where
# that rounding is coarse, the difference is long, and is taken to both sides.
_STEPS_ON_POINTS = 0.003
_STEPS_ON_INTERVALS = 0.05
_STEPS_IF_NOISY = 10.0
# A factor copula keeps its scores at each node of a second factor, of which there are about so many.
_NODES_OF_SECOND_FACTOR = 16


def sandwich_sums(
    stack: Stack,
    data: PreparedData,
    unit_maps: list[CoefficientMaps] | None = None,
    pool_scores: _PoolScores | None = None,
) -> ScoreSums:
    """Return the sums behind the bread and the meat of a two-stage sandwich, from one pass over all rows.

    The sums are the margins' information, the outer products of all the scores, and the derivatives of the copula's
    scores by its own parameters and by the margins'. A block's *units* are groups of rows that no block splits, such as
    one customer's.

    Args:
        stack: The fitted margins and copula.
        data: The rows of the fit.
        unit_maps: If the blocks' units are the clusters, the maps to each predictor's coefficients. The products of
            scores are then over those clusters, and not over single rows.
        pool_scores: Gives the further sums for the covariance between margins, if they are wanted.
    """
    return data.source.reduce_in_parts(partial(_block_sums, stack, unit_maps, pool_scores), _rows_per_part(stack))


def _rows_per_part(stack: Stack) -> int:
    """Return how many rows `_block_sums` may take at once, so that its arrays stay small.

    Each of the copula's parameters has a score on every row, so many parameters take fewer rows at once.
    """
    max_rows = max_rows_for_width(len(stack.dependence_predictors) * _values_per_score(stack))
    if is_wide(stack.margin_maps):
        return min(max_rows, rows_per_wide_part(stack.margin_maps))
    return max_rows


def _values_per_score(stack: Stack) -> int:
    """Return how many times the usual memory a copula's score takes on one row. Only second factors take more."""
    copulas = [stack.copula] if stack.size_copula is None else [stack.copula, stack.size_copula.copula]
    is_nested = any(isinstance(copula, Factor) and copula.n_second_factors for copula in map(unrotated, copulas))
    return _NODES_OF_SECOND_FACTOR if is_nested else 1


def _block_sums(
    stack: Stack, unit_maps: list[CoefficientMaps] | None, pool_scores: _PoolScores | None, block: Block
) -> ScoreSums:
    """Return one block's sums for the two-stage sandwich A⁻¹BA⁻ᵀ.

    For A, they are the margins' information, and the derivatives of the copula's scores by the copula's parameters and
    by the margins'. For B, they are the outer products of all the scores. A block's *units* are groups of rows that no
    block splits, such as one customer's. If `pool_scores` is given and the copula has no parameters, only its sums are
    worked out.

    Args:
        stack: The fitted margins and copula.
        unit_maps: If the block's units are clusters, the maps to each predictor's coefficients. The outer products are
            then of the clusters' summed scores, and not of single rows' scores.
        pool_scores: Gives the further sums for the covariance between margins, if they are wanted.
        block: The rows.
    """
    margins = MarginsLikelihood(stack, block, _DIFFERENCE_STEP)
    derivatives_by_glm = [glm.estimating_equations() for glm in margins.glms]
    pooled = None
    if pool_scores is not None:
        pooled = pool_scores(margins, derivatives_by_glm)
        if not stack.dependence_predictors:
            # The margins have their covariances already, and there is no copula parameter to need a sandwich.
            return ScoreSums(information={}, products={}, copula_jacobian=None, coupling={}, pooled=pooled)

    margin_scores, information = _margin_scores_and_information(margins, derivatives_by_glm)

    wide_design = None
    if is_wide([*stack.margin_maps, equations_of(stack).maps]):
        wide_design = WideDesign.of(margins.pieces, stack.margin_maps, block.n_rows)

    copula_scores = None
    copula_jacobian = None
    coupling: dict[int, Any] | Array = {}
    if stack.dependence_predictors:
        equations = equations_of(stack)
        linearised = equations.linearised(block, margins.box_of(equations.joined, margins.zero_move))
        copula_scores = equations.pieces(block, linearised.scores)
        copula_jacobian = linearised.jacobian
        coupling = _coupling_sums(margins, linearised, wide_design)
        # A factor copula keeps its scores on every node, and the products below need the room.
        del linearised

    if unit_maps is None and wide_design is not None:
        wide_products = _wide_score_products(wide_design, margin_scores, copula_scores, margins)
        return ScoreSums(information, wide_products, copula_jacobian, coupling, pooled)
    if unit_maps is None:
        products = _row_score_products(margins.pieces, margin_scores, copula_scores, block)
        return ScoreSums(information, products, copula_jacobian, coupling, pooled)

    scores = [scale_rows(pieces, score) for pieces, score in zip(margins.pieces, margin_scores, strict=True)]
    if copula_scores is not None:
        scores.append(copula_scores)
    return ScoreSums(information, meat_of_units(scores, unit_maps, block), copula_jacobian, coupling)


def row_scores(stack: Stack, block: Block) -> list[Pieces]:
    """Return each row's scores by the coefficients of a two-stage fit: for each margin's predictors, then the copula.

    A predictor's entry is x · ∂ℓ/∂η, where x is a row of its model matrix. It is held in compact *pieces*: a level's
    code for each row, and numeric columns. The caller adds the scores up by cluster, for the meat of a sandwich.
    """
    margins = MarginsLikelihood(stack, block, _DIFFERENCE_STEP)
    eta_scores = (
        margins.weighted_on_all_rows(glm, score) for glm in margins.glms for score in glm.estimating_equations().first
    )
    scores = [scale_rows(pieces, score) for pieces, score in zip(margins.pieces, eta_scores, strict=True)]
    if stack.dependence_predictors:
        equations = equations_of(stack)
        copula_scores = equations.scores(block, margins.box_of(equations.joined, margins.zero_move))
        scores.append(equations.pieces(block, copula_scores))
    return scores


def _margin_scores_and_information(
    margins: MarginsLikelihood, derivatives_by_glm: Sequence[Derivatives]
) -> tuple[list[Array], dict[tuple[int, int], Any]]:
    """Return each predictor's score ∂ℓ/∂η on every row of a block, and the sums behind each GLM's information XᵀWX.

    `derivatives_by_glm` has each GLM's first and second derivatives on the rows that it uses. The information is by
    pair of predictors, which are numbered through all the margins.
    """
    scores: list[Array] = []
    information: dict[tuple[int, int], Any] = {}
    for likelihood, derivatives in zip(margins.glms, derivatives_by_glm, strict=True):
        first_predictor = len(scores)
        weights = likelihood_weights(likelihood.glm.spec.family, likelihood.rows)
        for (i, j), pair_sums in information_sums(likelihood.pieces, derivatives, weights).items():
            information[first_predictor + i, first_predictor + j] = pair_sums
        scores += [margins.weighted_on_all_rows(likelihood, score) for score in derivatives.first]
    return scores, information


def _row_score_products(
    designs: Sequence[Pieces], margin_scores: Sequence[Array], copula_scores: Pieces | None, block: Block
) -> dict[tuple[int, int], Any]:
    """Return the sums behind Σ s_i s_j x_i x_jᵀ over a block's rows, for each pair of predictors i ≤ j.

    This is the meat of a sandwich on independent rows. The copula counts as one more predictor, after the margins'.

    Args:
        designs: The model matrix x of each predictor of the margins, as codes of levels and numeric columns.
        margin_scores: Each such predictor's score s = ∂ℓ/∂η on every row.
        copula_scores: The copula's design with its scores already multiplied in, or None if it has no parameters.
        block: The rows, for how often each repeats.
    """
    copula_index = len(designs)
    products = {}
    for i, score in enumerate(margin_scores):
        repeated_score = np.asarray(product_or_none(score, block.repeat_counts))
        for j in range(i, len(designs)):
            products[i, j] = cross_product_sums(designs[i], designs[j], repeated_score * margin_scores[j])
        if copula_scores is not None:
            products[i, copula_index] = cross_product_sums(designs[i], copula_scores, repeated_score)
    if copula_scores is not None:
        products[copula_index, copula_index] = cross_product_sums(
            copula_scores, copula_scores, block.repeat_counts_or_ones
        )
    return products


def _wide_score_products(
    design: WideDesign, margin_scores: Sequence[Array], copula_scores: Pieces | None, margins: MarginsLikelihood
) -> Array:
    """Return Σ s sᵀ over a block's rows, for the scores s by the margins' coefficients and then the copula's."""
    block = margins.block
    if copula_scores is None:
        return design.products(margin_scores, block.repeat_counts)
    of_copula = WideDesign.of([copula_scores], [equations_of(margins.stack).maps], block.n_rows)
    return WideDesign([*design.matrices, *of_copula.matrices]).products([*margin_scores, 1.0], block.repeat_counts)


def _coupling_sums(
    margins: MarginsLikelihood, linearised: LinearisedScores, wide_design: WideDesign | None
) -> dict[int, Any] | Array:
    """Return the sums behind the derivatives of the copula's summed scores by the coefficients of each margin.

    They are by predictor, for the margins that a copula joins. Each predictor η is moved a little on all rows, which
    moves the rows' uniforms. The finite difference of the copula's scores is multiplied by that predictor's design.

    Args:
        margins: The margins on one block, which give the rows' uniforms after any move of their predictors.
        linearised: The copula's scores on that block, and how they change when the uniforms move.
        wide_design: The predictors' dense model matrices, if they are many. A copula that can take all moves together
            then gives the whole matrix of derivatives, by the coefficients of all the margins.
    """
    block = margins.block
    equations = equations_of(margins.stack)
    box_after = partial(margins.box_of, equations.joined)
    repeats = block.repeat_counts_or_ones

    if linearised.is_noisy:
        n_steps = _STEPS_IF_NOISY
    elif all_points(box_after(margins.zero_move)):
        n_steps = _STEPS_ON_POINTS
    else:
        n_steps = _STEPS_ON_INTERVALS
    is_central = linearised.is_noisy
    n_steps_spanned = 2 * n_steps if is_central else n_steps

    moves = n_steps * np.eye(margins.zero_move.size)

    def weights_of(predictor: int) -> Array:
        return repeats / (n_steps_spanned * margins.steps[predictor])

    def moved_margins(design: WideDesign) -> Iterator[MovedMargin]:
        for predictor, matrix in enumerate(design.matrices):
            yield MovedMargin(box_after(moves[predictor]), matrix * weights_of(predictor)[:, None])

    if wide_design is not None and linearised.summed_changes is not None:
        return linearised.summed_changes(moved_margins(wide_design))

    sums = {}
    for margin in equations.joined:
        for predictor in range(margins.predictor_offsets[margin], margins.predictor_offsets[margin + 1]):
            score_change = linearised.score_change(box_after(moves[predictor]))
            if is_central:
                score_change = score_change - linearised.score_change(box_after(-moves[predictor]))
            sums[predictor] = cross_product_sums(
                equations.pieces(block, score_change), margins.pieces[predictor], weights_of(predictor)
            )
    return sums
