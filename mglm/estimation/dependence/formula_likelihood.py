"""A copula's likelihood on a block, as a function of its formula's linear predictor η and of its constants.

The *constants* are the copula's other estimated parameters, which are the same on all rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Box, all_points
from mglm.base.interval import to_free
from mglm.base.parameters import ranges_of
from mglm.copulas.compiled import has_point_kernel, lazy_density, log_likelihood, scale_of
from mglm.copulas.rotation import Rotated
from mglm.data.block import Block
from mglm.design.products import Pieces
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.engine.derivatives import Derivatives, central_differences
from mglm.engine.likelihood import LikelihoodSums
from mglm.engine.predictor import lazy_inverse_link
from mglm.estimation.dependence.structure import structure_of
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The step of differences in a constant, where its range is the whole line. It is long, since Student's cdf comes from
# a table for each value of the degrees of freedom, and two tables differ by more than rounding.
_CONSTANT_STEP = 1e-2
# The step in η of the differences that give the link's derivatives.
_LINK_STEP = 1e-3


class BlockWithBox(NamedTuple):
    """A block of rows with its covariates, and each response's bounds log F(y−) and log F(y) on those rows."""

    block: Block
    box: Box


def formula_derivatives(formula: CopulaFormula, block: Block, box: Box) -> Derivatives:
    """Return each row's copula log-likelihood, with its first and second derivatives by the formula's predictors.

    Predictor 0 is η, the linear predictor of the parameter that has the formula. Predictors 1, 2, … are the copula's
    other estimated parameters, its constants, each on the free scale where its range is the whole line.

    The derivatives by η come from the copula's kernel or hook if it has one, and then from the chain rule
    ℓ_η = ℓ_z z′ and ℓ_ηη = ℓ_zz z′² + ℓ_z z″, where z(η) is the parameter on the free scale. The derivatives by the
    constants are central differences. `box` has the bounds of the uniforms on this block.
    """
    dz_deta, d2z_deta2 = link_derivatives(formula, block)

    def loglik_and_eta_derivatives(move_of_constants: Array) -> Array:
        move = np.append(0.0, move_of_constants * _CONSTANT_STEP)
        copula = formula.copula_on(block, move)
        loglik, score, hessian = structure_of(copula).row_derivatives(box, formula.parameter_index)
        return np.array([loglik, score * dz_deta, hessian * dz_deta**2 + score * d2z_deta2])

    # The three arrays are differenced together, so that the derivative of ℓ_η gives the mixed derivatives.
    by_constants = central_differences(loglik_and_eta_derivatives, [_CONSTANT_STEP] * len(formula.constant_indices))
    loglik, eta_score, eta_hessian = by_constants.value
    scores = [eta_score]
    hessian = {(0, 0): eta_hessian}
    for i, (constant_score, mixed_derivative, _) in enumerate(by_constants.first):
        scores.append(constant_score)
        hessian[0, i + 1] = mixed_derivative
    for (i, j), (constants_hessian, _, _) in by_constants.second.items():
        hessian[i + 1, j + 1] = constants_hessian
    return Derivatives(loglik, scores, hessian)


def link_derivatives(formula: CopulaFormula, block: Block) -> tuple[Array, Array]:
    """Return dz/dη and d²z/dη² on each row, by central differences.

    Here η is the formula's linear predictor, and z is the copula's parameter on the free scale, where its range is the
    whole line. Both derivatives are zero where the link has saturated, since the parameter no longer moves there.
    """
    parameter_range = ranges_of(formula.copula, formula.dim)[formula.parameter_index]
    eta = formula.predictor.eta(block)
    link = formula.predictor.link

    def z_at(move: Array) -> Array:
        return to_free(parameter_range, link.inverse(eta + _LINK_STEP * move[0]))

    derivatives = central_differences(z_at, [_LINK_STEP])
    dz_deta = np.nan_to_num(derivatives.first[0], posinf=0.0, neginf=0.0)
    d2z_deta2 = np.nan_to_num(derivatives.second[0, 0], posinf=0.0, neginf=0.0)
    return dz_deta, d2z_deta2


def formula_pieces(formula: CopulaFormula, block: Block) -> Sequence[Pieces]:
    """Return the design on this block of a dependence formula's η, and then of each other estimated parameter."""
    return [predictor.pieces(block) for predictor in formula.predictors]


def formula_loglik(formula: CopulaFormula, rows: BlockWithBox) -> float:
    """Return the copula log-likelihood of one block, where the formula gives each row a parameter of its own."""
    copula_by_row = formula.copula_on(rows.block)
    return weighted_sum(log_likelihood(copula_by_row, rows.box), rows.block.repeat_counts)


def formula_sums(formula: CopulaFormula, rows: BlockWithBox) -> LikelihoodSums:
    """Return one block's sums for the log-likelihood, the score and the information of a dependence formula."""
    block, box = rows
    pieces = formula_pieces(formula, block)
    if formula.dim == 2 and all_points(box) and has_point_kernel(formula.copula):
        sums = LikelihoodSums.of(pieces, _lazy_derivatives(formula, rows), block.repeat_counts, block.n_rows)
        if np.isfinite(sums.value + sum(by_key.sum() for by_key in sums.scores[0])):
            return sums
    return LikelihoodSums.of(pieces, formula_derivatives(formula, block, box), block.repeat_counts, block.n_rows)


def _lazy_derivatives(formula: CopulaFormula, rows: BlockWithBox) -> Derivatives:
    """Return `formula_derivatives` as lazy columns, for a compiled one-parameter copula of two continuous responses.

    They are not finite on a row that the copula's kernel gives up.
    """
    copula = formula.copula
    sides = copula.inner_box(rows.box) if isinstance(copula, Rotated) else rows.box
    first, second = (side.for_kernel(scale_of(copula)) for side in sides)
    theta, theta_by_eta, theta_by_eta_twice = lazy_inverse_link(formula.predictor, rows.block)
    density = lazy_density(copula, first, second, theta)
    score, hessian = density.by_predictor(theta_by_eta, theta_by_eta_twice)
    return Derivatives(density.loglik, [score], {(0, 0): hessian})
