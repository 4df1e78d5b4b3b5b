"""The estimating equations that a copula's estimate solves, in the form that the sandwich covariance needs.

A *box* holds, for each response, the bounds F(y−) and F(y) of every row's uniform, as logs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mglm.base.bounds import Box, rows_with_two_responses
from mglm.copulas.compiled import has_kernel
from mglm.data.block import Block
from mglm.design.maps import CoefficientMaps
from mglm.design.products import Piece, Pieces, scale_rows
from mglm.design.summation import Summation
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.distributions.ties.panel import Groups, Panel
from mglm.engine.likelihood import information_sums
from mglm.engine.predictor import Constant
from mglm.estimation.across.equations import linearise_across
from mglm.estimation.dependence.formula_likelihood import formula_derivatives, formula_pieces, link_derivatives
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.linear import LinearisedScores, has_cancelling_corners
from mglm.estimation.inference.meat import symmetric_block_matrix
from mglm.numerics import Array
from mglm.numerics.information import Information

# The least eigenvalue of a curvature with ones on its diagonal, below which its inverse means nothing.
_MIN_EIGENVALUE = 1e-9


@dataclass(frozen=True, eq=False)
class CopulaEquations:
    """The estimating equations Σ score = 0 of a copula whose parameters are the same on all rows.

    Each parameter is on the free scale, where its range is the whole line. `stack` holds the fitted model.
    """

    stack: Stack

    @property
    def joined(self) -> tuple[int, ...]:
        """Return the positions of the margins whose uniforms the equations read. A box has a side for each."""
        return self.stack.joined

    @property
    def maps(self) -> CoefficientMaps:
        """Return the maps that take sums over rows to the equations' unknowns. Here they are the identity."""
        n_parameters = len(self.stack.free_indices)
        return Constant.maps if n_parameters == 1 else CoefficientMaps.identity(n_parameters)

    def scores(self, block: Block, box: Box) -> Array:
        """Return each row's scores, as (predictors, rows). `box` has the bounds of the uniforms on this block."""
        return structure_of(self.stack.copula).scores(box, self.stack.free_indices)

    def linearised(self, block: Block, box: Box) -> LinearisedScores:
        """Return the rows' scores, with how they change with the copula's parameters and with the uniforms in `box`."""
        return structure_of(self.stack.copula).linearised(box, self.stack.free_indices, block.repeat_counts)

    def pieces(self, block: Block, scores: Array) -> Pieces:
        """Return the (predictors, rows) scores as the numeric columns of a design, so that design code can sum them."""
        columns = np.ascontiguousarray(scores.T)
        return [Piece("", None, 1, columns)]

    def inverse_curvature(self, jacobian: Array) -> Array | None:
        """Return the sandwich's bread (−J)⁻¹, or None if the estimate is no strict maximum.

        J is the Jacobian of the summed scores by the parameters. It need not be symmetric, as in a vine. The test is on
        the eigenvalues of −J scaled to a unit diagonal, so that it does not depend on the parameters' units. The result
        is None unless all their real parts exceed `_MIN_EIGENVALUE`.
        """
        scale = np.sqrt(np.abs(np.diag(jacobian)))
        scaled_curvature = -jacobian / scale / scale[:, None]
        if not np.isfinite(scaled_curvature).all():
            return None
        least_eigenvalue = np.linalg.eigvals(scaled_curvature).real.min()
        if not least_eigenvalue > _MIN_EIGENVALUE:
            return None
        return np.linalg.inv(-jacobian)


@dataclass(frozen=True, eq=False)
class _FormulaEquations(CopulaEquations):
    """The estimating equations of a copula with a regression `formula` for one parameter.

    The unknowns are the formula's coefficients, and then the copula's other estimated parameters, its *constants*.
    """

    formula: CopulaFormula

    @property
    def maps(self) -> CoefficientMaps:
        """Return the maps that take sums over rows to the formula's coefficients and then to the constants."""
        return CoefficientMaps.joined(self.formula.maps)

    def scores(self, block: Block, box: Box) -> Array:
        """Return each row's scores, as (predictors, rows): by the formula's η, then by each other free parameter."""
        return np.array(formula_derivatives(self.formula, block, box).first)

    def linearised(self, block: Block, box: Box) -> LinearisedScores:
        """Return the rows' scores under a dependence formula, with how they change with its unknowns and with `box`.

        `box` has the bounds of the uniforms on this block. The Jacobian is minus the observed information. The change
        with the uniforms uses a compiled kernel's exact derivatives if η is the only predictor and the copula has such
        a kernel. Otherwise it is the scores at the moved bounds, less the scores at `box`.
        """
        formula = self.formula
        derivatives = formula_derivatives(formula, block, box)
        scores = np.array(derivatives.first)
        with Summation(block.n_rows) as sums:
            information = information_sums(sums, formula_pieces(formula, block), derivatives, block.repeat_counts)
        jacobian = -symmetric_block_matrix(formula.maps, information)

        copula_by_row = formula.copula_on(block)
        if formula.constant_indices or not has_kernel(copula_by_row, formula.dim):

            def change_by_difference(moved_box: Box) -> Array:
                return self.scores(block, moved_box) - scores

            return LinearisedScores(scores, jacobian, change_by_difference, has_cancelling_corners(box))

        by_parameter = structure_of(copula_by_row).linearised(box, [formula.parameter_index], count=None)
        parameter_by_eta, _ = link_derivatives(formula, block)

        def change_by_chain_rule(moved_box: Box) -> Array:
            return by_parameter.score_change(moved_box) * parameter_by_eta

        return LinearisedScores(scores, jacobian, change_by_chain_rule)

    def pieces(self, block: Block, scores: Array) -> Pieces:
        """Return the rows' scores by the coefficients, xᵢ · scoreᵢ, as the pieces of a design.

        `scores` is (predictors, rows), and each predictor's design is multiplied by that predictor's scores.
        """
        score_pieces: list[Piece] = []
        for design_pieces, score in zip(formula_pieces(self.formula, block), scores, strict=True):
            score_pieces += scale_rows(design_pieces, score)
        return score_pieces

    def inverse_curvature(self, jacobian: Array) -> Array | None:
        """Return the sandwich's bread (−J + S)⁻¹, or None if the estimate is no strict maximum.

        J is the Jacobian of the summed scores, and S is the Hessian of the formula's penalty, if it has one. The levels
        of a fused group move together.
        """
        penalty = self.formula.penalty
        if penalty is None:
            return super().inverse_curvature(jacobian)
        curvature = penalty.information_at_estimate(Information(-jacobian))
        if not curvature.is_definite:
            return None
        return curvature.inverse().matrix()


@dataclass(frozen=True, eq=False)
class _EquationsWithTies(CopulaEquations):
    """The estimating equations of the copula within a row, followed by those of the ties `across` a key's rows.

    They need blocks that split no key.
    """

    across: AcrossEstimate

    @property
    def maps(self) -> CoefficientMaps:
        """Return the identity maps for the copula's parameters and those of the ties."""
        return CoefficientMaps.identity(len(self.stack.dependence_predictors))

    def scores(self, block: Block, box: Box) -> Array:
        """Return each row's scores for the copula and then for the ties across rows, as (parameters, rows)."""
        return self.linearised(block, box).scores

    def linearised(self, block: Block, box: Box) -> LinearisedScores:
        """Return the linearised equations of the copula within a row, stacked on those of the ties across rows.

        The two sets have no unknown in common, so their Jacobian is block diagonal. `box` has the bounds of the
        uniforms on this block.
        """
        across_rows = linearise_across(self.across, Panel(Groups.of(block), box))
        if not self.stack.free_indices:
            return across_rows
        within_row = super().linearised(block, box)

        def score_change(moved_box: Box) -> Array:
            return np.vstack([within_row.score_change(moved_box), across_rows.score_change(moved_box)])

        scores = np.vstack([within_row.scores, across_rows.scores])
        jacobian = linalg.block_diag(within_row.jacobian, across_rows.jacobian)
        return LinearisedScores(scores, jacobian, score_change, within_row.is_noisy)


@dataclass(frozen=True, eq=False)
class _SizeEquations(CopulaEquations):
    """The estimating equations of the size copula, which is the copula of the `stack`.

    Only a row with two or more sizes has a score, and in most books those rows are few. `sizes` has the positions of
    the margins in the whole model.
    """

    sizes: tuple[int, ...]

    @property
    def joined(self) -> tuple[int, ...]:
        return self.sizes

    def scores(self, block: Block, box: Box) -> Array:
        """Return each row's scores of the size copula, as (parameters, rows). `box` has the bounds of the sizes."""
        return self.linearised(block, box).scores

    def linearised(self, block: Block, box: Box) -> LinearisedScores:
        """Return the rows' scores, with how they change with the size copula's parameters and with the uniforms."""
        rows = rows_with_two_responses(box)
        n_parameters = len(self.stack.free_indices)
        no_scores = np.zeros((n_parameters, block.n_rows))
        if not rows.size:
            return LinearisedScores(no_scores, np.zeros((n_parameters, n_parameters)), lambda moved_box: no_scores)

        short_box = [side.subset(rows) for side in box]
        on_few_rows = super().linearised(block.take(rows), short_box)

        def on_all_rows(scores: Array) -> Array:
            scattered = no_scores.copy()
            scattered[:, rows] = scores
            return scattered

        def score_change(moved_box: Box) -> Array:
            # A side that has not moved must stay the same object, since that is how a move is told.
            short_moved_box = list(short_box)
            for position, moved_side in enumerate(moved_box):
                if moved_side is not box[position]:
                    short_moved_box[position] = moved_side.subset(rows)
            return on_all_rows(on_few_rows.score_change(short_moved_box))

        return LinearisedScores(
            on_all_rows(on_few_rows.scores), on_few_rows.jacobian, score_change, on_few_rows.is_noisy
        )


@dataclass(frozen=True, eq=False)
class _EquationsOfTwoCopulas(CopulaEquations):
    """The estimating equations `of_copula` and of any ties, followed by those `of_sizes`, which are the size copula's.

    The two sets have no unknown and no margin in common. A box has the sides of the first, and then of the second.
    """

    of_copula: CopulaEquations
    of_sizes: CopulaEquations

    @property
    def joined(self) -> tuple[int, ...]:
        return self.of_copula.joined + self.of_sizes.joined

    @property
    def maps(self) -> CoefficientMaps:
        """Return the maps that take sums over rows to the unknowns of the first set, and then of the second."""
        return CoefficientMaps.joined([self.of_copula.maps, self.of_sizes.maps])

    def _split(self, box: Box) -> tuple[Box, Box]:
        """Return the sides of a box that the copula joins, and then those that the size copula joins."""
        n_first = len(self.of_copula.joined)
        return box[:n_first], box[n_first:]

    def scores(self, block: Block, box: Box) -> Array:
        """Return each row's scores of the copula and then of the size copula, as (predictors, rows)."""
        copula_box, size_box = self._split(box)
        return np.vstack([self.of_copula.scores(block, copula_box), self.of_sizes.scores(block, size_box)])

    def linearised(self, block: Block, box: Box) -> LinearisedScores:
        """Return the linearised equations of both sets, one above the other. Their Jacobian is block diagonal."""
        boxes = self._split(box)
        both = [self.of_copula.linearised(block, boxes[0]), self.of_sizes.linearised(block, boxes[1])]

        def score_change(moved_box: Box) -> Array:
            changes = []
            for linearised, sides, moved_sides in zip(both, boxes, self._split(moved_box), strict=True):
                has_moved = any(moved is not side for side, moved in zip(sides, moved_sides, strict=True))
                changes.append(linearised.score_change(moved_sides) if has_moved else np.zeros_like(linearised.scores))
            return np.vstack(changes)

        scores = np.vstack([linearised.scores for linearised in both])
        jacobians = [linearised.jacobian for linearised in both]
        if sparse.issparse(jacobians[0]):
            jacobian = sparse.csr_array(sparse.block_diag(jacobians))
        else:
            jacobian = linalg.block_diag(*jacobians)
        return LinearisedScores(scores, jacobian, score_change, any(linearised.is_noisy for linearised in both))

    def pieces(self, block: Block, scores: Array) -> Pieces:
        """Return the (predictors, rows) scores of both sets as the pieces of one design."""
        copula_scores, size_scores = np.split(scores, [-self.of_sizes.maps.size])
        return [*self.of_copula.pieces(block, copula_scores), *self.of_sizes.pieces(block, size_scores)]

    def inverse_curvature(self, jacobian: Array) -> Array | None:
        """Return the block-diagonal bread of both sets, or None if either estimate is no strict maximum."""
        n_first = self.of_copula.maps.size
        of_copula = self.of_copula.inverse_curvature(jacobian[:n_first, :n_first])
        of_sizes = self.of_sizes.inverse_curvature(jacobian[n_first:, n_first:])
        if of_copula is None or of_sizes is None:
            return None
        return linalg.block_diag(of_copula, of_sizes)


def equations_of(stack: Stack) -> CopulaEquations:
    """Return the estimating equations of a fitted model's dependence: of its copula, its ties and its size copula."""
    if stack.size_copula is not None and stack.size_copula.free_indices:
        of_sizes = _SizeEquations(stack.of_sizes, stack.size_copula.joined)
        if not stack.without_size_copula.dependence_predictors:
            return of_sizes
        return _EquationsOfTwoCopulas(stack, equations_of(stack.without_size_copula), of_sizes)
    if stack.across is not None and stack.across.free:
        return _EquationsWithTies(stack, stack.across)
    if stack.copula_formula is not None:
        return _FormulaEquations(stack, stack.copula_formula)
    return CopulaEquations(stack)
