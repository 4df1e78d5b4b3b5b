"""The equations that a copula's estimate solves."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mglm.base.bounds import Box, all_points
from mglm.copulas.compiled import has_kernel
from mglm.data.block import Block
from mglm.design.maps import Maps
from mglm.design.products import Piece, Pieces, scaled
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.distributions.ties.panel import Groups, Panel
from mglm.engine.likelihood import information_sums
from mglm.estimation.across.equations import linearised
from mglm.estimation.dependence.formula_likelihood import formula_derivatives, formula_pieces, link_slopes
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.linear import Linearised
from mglm.estimation.inference.meat import assembled
from mglm.numerics import Array
from mglm.numerics.information import Information

# The least eigenvalue of a curvature with ones on its diagonal, below which its inverse means nothing.
_SINGULAR = 1e-9


@dataclass(frozen=True, eq=False)
class Equations:
    """Of a copula with constant parameters, each on the scale where its range is the whole line."""

    stack: Stack

    @property
    def maps(self) -> Maps:
        return Maps.identity(len(self.stack.free))

    def scores(self, block: Block, box: Box) -> Array:
        """(predictors, rows)."""
        return structure_of(self.stack.copula).scores(box, self.stack.free)

    def linearised(self, block: Block, box: Box) -> Linearised:
        """Its slopes are by the copula's part of the vector."""
        return structure_of(self.stack.copula).linearised(box, self.stack.free, block.count)

    def pieces(self, block: Block, scores: Array) -> Pieces:
        """The scores, to be taken through `maps`."""
        return [Piece("", None, 1, np.ascontiguousarray(scores.T))]

    def inverse_curvature(self, slopes: Array) -> Array | None:
        """Return the inverse of minus the equations' derivatives, or None if the estimate is no strict maximum."""
        scale = np.sqrt(np.abs(np.diag(slopes)))
        scaled_curvature = -slopes / scale / scale[:, None]
        if not (np.isfinite(scaled_curvature).all() and np.linalg.eigvals(scaled_curvature).real.min() > _SINGULAR):
            return None
        return np.linalg.inv(-slopes)


@dataclass(frozen=True, eq=False)
class _OfFormula(Equations):
    """Of a formula's coefficients, and then of the copula's constants."""

    formula: CopulaFormula

    @property
    def maps(self) -> Maps:
        return Maps.joined(self.formula.maps)

    def scores(self, block: Block, box: Box) -> Array:
        return np.array(formula_derivatives(self.formula, block, box).first)

    def linearised(self, block: Block, box: Box) -> Linearised:
        formula = self.formula
        rows = formula_derivatives(formula, block, box)
        scores = np.array(rows.first)
        slopes = -assembled(formula.maps, information_sums(formula_pieces(formula, block), rows, block.count))
        copula = formula.on(block)
        if formula.constants or not has_kernel(copula, formula.dim):
            noisy = formula.dim > 4 and not all_points(box)
            return Linearised(scores, slopes, lambda other: self.scores(block, other) - scores, noisy)
        by_parameter = structure_of(copula).linearised(box, [formula.index], None)
        slope = link_slopes(formula, block)[0]
        return Linearised(scores, slopes, lambda other: by_parameter.change(other) * slope)

    def pieces(self, block: Block, scores: Array) -> Pieces:
        by_predictor = zip(formula_pieces(self.formula, block), scores, strict=True)
        return [piece for pieces, score in by_predictor for piece in scaled(pieces, score)]

    def inverse_curvature(self, slopes: Array) -> Array | None:
        """A penalty adds to the curvature, and the levels of a fused group move together."""
        if self.formula.penalty is None:
            return super().inverse_curvature(slopes)
        curvature = self.formula.penalty.curvature(Information(-slopes))
        return curvature.inverse().matrix() if curvature.is_definite else None


@dataclass(frozen=True, eq=False)
class _WithAcross(Equations):
    """For blocks that split no key. The equations within a row and those across have no unknown in common."""

    across: AcrossEstimate

    @property
    def maps(self) -> Maps:
        return Maps.identity(len(self.stack.of_copula))

    def scores(self, block: Block, box: Box) -> Array:
        return self.linearised(block, box).scores

    def linearised(self, block: Block, box: Box) -> Linearised:
        across = linearised(self.across, Panel(Groups.of(block), box))
        if not self.stack.free:
            return across
        own = super().linearised(block, box)
        scores, slopes = np.vstack([own.scores, across.scores]), linalg.block_diag(own.slopes, across.slopes)
        return Linearised(scores, slopes, lambda other: np.vstack([own.change(other), across.change(other)]), own.noisy)


def equations_of(stack: Stack) -> Equations:
    if stack.across is not None and stack.across.free:
        return _WithAcross(stack, stack.across)
    return Equations(stack) if stack.formula is None else _OfFormula(stack, stack.formula)
