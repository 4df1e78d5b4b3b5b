"""The passes over the rows that give the parts of a two-stage sandwich: information, scores, and their derivatives.

Predictors are numbered through all the margins, as in the `Stack`, and the copula comes last. Sums are by the designs'
keys, and `sandwich` takes them to coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np

from mglm.base.bounds import all_points
from mglm.copulas.factors.factor import Factor
from mglm.copulas.rotation import unrotated
from mglm.data.block import LONG_BLOCK_ROWS, Block, max_rows_for_width
from mglm.data.source import Source
from mglm.design.maps import CoefficientMaps
from mglm.design.products import Pieces, scale_rows
from mglm.design.summation import Summation, cross_product_sums
from mglm.distributions.model.stack import Stack
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.derivatives import Derivatives
from mglm.engine.likelihood import information_sums
from mglm.estimation.dependence.equations import equations_of
from mglm.estimation.dependence.lazy_pairs import STEPS_ON_POINTS, LazyPair, is_lazy_pair
from mglm.estimation.dependence.likelihood import MarginsLikelihood
from mglm.estimation.dependence.score_sums import PooledScores, ScoreSums, SearchSums
from mglm.estimation.dependence.structures.linear import LinearisedScores, MovedMargin
from mglm.estimation.inference.clusters import meat_of_units
from mglm.estimation.inference.meat import symmetric_block_matrix
from mglm.estimation.inference.wide_designs import WideDesign, is_wide, rows_per_wide_part
from mglm.numerics import Array
from mglm.numerics.lazy import RowValues, evaluated, lazy_product

# Asks a pass for the sums behind the covariance between margins, given the margins and each GLM's derivatives.
_PoolScores: TypeAlias = Callable[[Summation, MarginsLikelihood, Sequence[Derivatives]], PooledScores]

# The step of a finite difference in a margin's predictor, in that predictor's natural unit.
_DIFFERENCE_STEP = 1e-3
# How many such steps are taken to differentiate the copula's scores. A one-sided difference's bias grows with the
# dependence, so it is as short as the likelihood's rounding allows: shortest where all responses are continuous. Where
# that rounding is coarse, the difference is long, and is taken to both sides.
_STEPS_ON_INTERVALS = 0.05
_STEPS_IF_NOISY = 10.0
# A factor copula keeps its scores at each node of a second factor, of which there are about so many.
_NODES_OF_SECOND_FACTOR = 16


def sandwich_sums(
    stack: Stack,
    source: Source[Block],
    unit_maps: list[CoefficientMaps] | None = None,
    pool_scores: _PoolScores | None = None,
) -> ScoreSums:
    """Return the sums behind the bread and the meat of a two-stage sandwich, from one pass over all rows.

    The sums are the margins' information, the outer products of all the scores, and the derivatives of the copula's
    scores by its own parameters and by the margins'. A block's *units* are groups of rows that no block splits, such as
    one customer's.

    Args:
        stack: The fitted margins and copula.
        source: The rows.
        unit_maps: If the blocks' units are the clusters, the maps to each predictor's coefficients. The products of
            scores are then over those clusters, and not over single rows.
        pool_scores: Gives the further sums for the covariance between margins, if they are wanted.
    """
    return source.reduce_in_parts(partial(_block_sums, stack, unit_maps, pool_scores), _rows_per_part(stack))


def _rows_per_part(stack: Stack) -> int:
    """Return how many rows `_block_sums` may take at once, so that its arrays stay small.

    Each of the copula's parameters has a score on every row, so many parameters take fewer rows at once.
    """
    if is_lazy_pair(stack) and all(glm.spec.is_normal_or_gamma for glm in stack.glms):
        # Lazy columns take no memory.
        return LONG_BLOCK_ROWS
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

    A compiled copula of two continuous responses has exact derivatives on lazy columns, and is tried first. Any other
    copula's scores are arrays, and their derivatives by the margins are differences.

    Args:
        stack: The fitted margins and copula.
        unit_maps: If the block's units are clusters, the maps to each predictor's coefficients. The outer products are
            then of the clusters' summed scores, and not of single rows' scores.
        pool_scores: Gives the further sums for the covariance between margins, if they are wanted.
        block: The rows.
    """
    margins = MarginsLikelihood(stack, block, _DIFFERENCE_STEP)
    is_wide_design = is_wide([*stack.margin_maps, equations_of(stack).maps])
    # A wide design and the scores of clusters need arrays, not lazy columns. So does a GLM that leaves some rows out.
    needs_arrays = is_wide_design or unit_maps is not None
    derivatives_by_glm = [
        glm.estimating_equations() if needs_arrays or glm.rows.index is not None else glm.lazy_estimating_equations()
        for glm in margins.glms
    ]
    if pool_scores is not None and not stack.dependence_predictors:
        # The margins have their covariances already, and there is no copula parameter to need a sandwich.
        with Summation(block.n_rows) as sums:
            return ScoreSums({}, {}, None, {}, pooled=pool_scores(sums, margins, derivatives_by_glm))

    pair = None if needs_arrays else LazyPair.of(margins)
    if pair is not None:
        pair_sums = _sums_of_lazy_pair(margins, derivatives_by_glm, pair, pool_scores)
        if pair_sums is not None:
            return pair_sums

    wide_design = WideDesign.of(margins.pieces, stack.margin_maps, block.n_rows) if is_wide_design else None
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

    with Summation(block.n_rows) as sums:
        pooled = None if pool_scores is None else pool_scores(sums, margins, derivatives_by_glm)
        margin_scores = _margin_scores(margins, derivatives_by_glm)
        information = _margin_information(sums, margins, derivatives_by_glm)
        products: Any
        if unit_maps is not None:
            scores = [scale_rows(pieces, score) for pieces, score in zip(margins.pieces, margin_scores, strict=True)]
            products = meat_of_units(scores if copula_scores is None else [*scores, copula_scores], unit_maps, block)
        elif wide_design is not None:
            products = _wide_score_products(wide_design, margin_scores, copula_scores, margins)
        elif copula_scores is None:
            products = _row_score_products(sums, margins.pieces, margin_scores, block)
        else:
            # The copula's design has its scores in it already.
            products = _row_score_products(sums, [*margins.pieces, copula_scores], [*margin_scores, 1.0], block)
    return ScoreSums(information, products, copula_jacobian, coupling, pooled)


def _sums_of_lazy_pair(
    margins: MarginsLikelihood,
    derivatives_by_glm: Sequence[Derivatives],
    pair: LazyPair,
    pool_scores: _PoolScores | None,
    with_margins: bool = True,
) -> ScoreSums | None:
    """Return `_block_sums` for a copula on lazy columns, or None if the copula's terms are not finite on some row.

    The result also has what the search needs, whose derivatives are by θ itself and not by its predictor. If
    `with_margins` is false, the sums that do not involve the copula are left out.
    """
    block = margins.block
    repeats = lazy_product(block.repeat_counts)
    scores = [*_margin_scores(margins, derivatives_by_glm), pair.score]
    density = pair.density
    with Summation(block.n_rows) as sums:
        expansion = sums.totals([repeats * term for term in (density.loglik, density.score, density.hessian)])
        n_beyond_edge = sums.totals([repeats * argument.is_beyond_edge for argument in pair.arguments])
        hessian = sums.cross_products(pair.design, pair.design, repeats * pair.hessian)
        # A copy of a list of pieces is never taken for the same design, so all its pairs of pieces are summed.
        coupling = {
            predictor: sums.cross_products(pair.design, list(margins.pieces[predictor]), repeats * derivative)
            for predictor, derivative in pair.coupling.items()
        }
        designs = [*margins.pieces, list(pair.design)]
        products = _row_score_products(
            sums, designs, scores, block, first_partner=0 if with_margins else len(designs) - 1
        )
        information = _margin_information(sums, margins, derivatives_by_glm) if with_margins else {}
        pooled = None if pool_scores is None else pool_scores(sums, margins, derivatives_by_glm)

    if not np.isfinite(expansion.sum() + sum(by_piece[0, 0].sum() for by_piece in coupling.values())):
        return None
    jacobian = symmetric_block_matrix([equations_of(margins.stack).maps], {(0, 0): hessian})
    return ScoreSums(information, products, jacobian, coupling, pooled, SearchSums(expansion, n_beyond_edge))


def sums_of_copula_alone(stack: Stack, block: Block) -> ScoreSums | None:
    """Return only those of a block's sums that change with the parameter of a copula on lazy columns, or else None."""
    margins = MarginsLikelihood(stack, block, _DIFFERENCE_STEP)
    pair = LazyPair.of(margins)
    if pair is None:
        return None
    derivatives_by_glm = [glm.lazy_estimating_equations() for glm in margins.glms]
    return _sums_of_lazy_pair(margins, derivatives_by_glm, pair, pool_scores=None, with_margins=False)


def row_scores(stack: Stack, block: Block) -> list[Pieces]:
    """Return each row's scores by the coefficients of a two-stage fit: for each margin's predictors, then the copula.

    A predictor's entry is x · ∂ℓ/∂η, where x is a row of its model matrix. It is held in compact *pieces*: a level's
    code for each row, and numeric columns. The caller adds the scores up by cluster, for the meat of a sandwich.
    """
    margins = MarginsLikelihood(stack, block, _DIFFERENCE_STEP)
    derivatives_by_glm = [
        glm.lazy_estimating_equations() if glm.rows.index is None else glm.estimating_equations()
        for glm in margins.glms
    ]
    margin_scores = _margin_scores(margins, derivatives_by_glm)

    pair = LazyPair.of(margins)
    if pair is not None:
        eta_scores = evaluated([*margin_scores, pair.score], block.n_rows)
        if np.isfinite(eta_scores[-1].sum()):
            return list(map(scale_rows, [*margins.pieces, pair.design], eta_scores))

    scores = list(map(scale_rows, margins.pieces, evaluated(margin_scores, block.n_rows)))
    if stack.dependence_predictors:
        equations = equations_of(stack)
        copula_scores = equations.scores(block, margins.box_of(equations.joined, margins.zero_move))
        scores.append(equations.pieces(block, copula_scores))
    return scores


def _margin_scores(margins: MarginsLikelihood, derivatives_by_glm: Sequence[Derivatives]) -> list[RowValues]:
    """Return each predictor's score ∂ℓ/∂η on every row of a block, from each GLM's derivatives on its own rows."""
    return [
        margins.weighted_on_all_rows(likelihood, score)
        for likelihood, derivatives in zip(margins.glms, derivatives_by_glm, strict=True)
        for score in derivatives.first
    ]


def _margin_information(
    sums: Summation, margins: MarginsLikelihood, derivatives_by_glm: Sequence[Derivatives]
) -> dict[tuple[int, int], Any]:
    """Ask for the sums behind each GLM's information XᵀWX, by pair of predictors, numbered through all the margins."""
    information = {}
    first_predictor = 0
    for likelihood, derivatives in zip(margins.glms, derivatives_by_glm, strict=True):
        rows = likelihood.rows
        weights = likelihood_weights(likelihood.glm.spec.family, rows)
        # A GLM that leaves some rows out takes a pass of its own.
        with nullcontext(sums) if rows.index is None else Summation(rows.y.size) as glm_sums:
            for (i, j), pair_sums in information_sums(glm_sums, likelihood.pieces, derivatives, weights).items():
                information[first_predictor + i, first_predictor + j] = pair_sums
        first_predictor += len(derivatives.first)
    return information


def _row_score_products(
    sums: Summation, designs: Sequence[Pieces], scores: Sequence[RowValues], block: Block, first_partner: int = 0
) -> dict[tuple[int, int], Any]:
    """Ask for the sums behind Σ s_i s_j x_i x_jᵀ over a block's rows, for each pair of predictors i ≤ j.

    This is the meat of a sandwich on independent rows. Each predictor has its model matrix x among the `designs`, and
    its score s = ∂ℓ/∂η on every row among the `scores`. Pairs with j below `first_partner` are left out.
    """
    return {
        (i, j): sums.cross_products(designs[i], designs[j], lazy_product(scores[i], scores[j], block.repeat_counts))
        for i, j in combinations_with_replacement(range(len(designs)), 2)
        if j >= first_partner
    }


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
        n_steps = STEPS_ON_POINTS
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
