"""A copula's likelihood on a block, as a function of its formula's predictor and its constants."""

from collections.abc import Sequence

import numpy as np

from mglm.base.bounds import Box
from mglm.base.interval import to_free
from mglm.base.parameters import ranges_of
from mglm.copulas.compiled import log_likelihood
from mglm.data.block import Block
from mglm.design.products import Pieces
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.engine.derivatives import Derivatives, by_differences
from mglm.engine.likelihood import LikelihoodSums
from mglm.estimation.dependence.structure import structure_of
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The step of differences in a constant, where its range is the whole line. It is long, since Student's cdf comes from
# a table for each value of the degrees of freedom, and two tables differ by more than rounding.
_CONSTANT_STEP = 1e-2
_LINK_STEP = 1e-3


def formula_derivatives(formula: CopulaFormula, block: Block, box: Box) -> Derivatives:
    """Return each row's log-likelihood, with its derivatives by η and then by each constant.

    Those by η come from the copula's kernel or hook if it has one. Those by the constants are differences.
    """
    slope, curvature = link_slopes(formula, block)

    def by_eta(move_of_constants: Array) -> Array:
        copula = formula.on(block, np.append(0.0, move_of_constants * _CONSTANT_STEP))
        value, first, second = structure_of(copula).row_derivatives(box, formula.index)
        return np.array([value, first * slope, second * slope**2 + first * curvature])

    by_constants = by_differences(by_eta, [_CONSTANT_STEP] * len(formula.constants))
    value, score, hessian = by_constants.value
    first = [score]
    second = {(0, 0): hessian}
    for i, (of_value, of_score, _) in enumerate(by_constants.first, 1):
        first.append(of_value)
        second[0, i] = of_score
    for (i, j), (of_value, _, _) in by_constants.second.items():
        second[i + 1, j + 1] = of_value
    return Derivatives(value, first, second)


def link_slopes(formula: CopulaFormula, block: Block) -> list[Array]:
    """Return two derivatives by η of the parameter, on the scale where its range is the whole line."""
    interval = ranges_of(formula.copula, formula.dim)[formula.index]
    eta = formula.predictor.eta(block)
    link = formula.predictor.link
    free = by_differences(lambda move: to_free(interval, link.inverse(eta + _LINK_STEP * move[0])), [_LINK_STEP])
    # Where the link has saturated, the parameter no longer moves.
    return [np.nan_to_num(x, posinf=0.0, neginf=0.0) for x in (free.first[0], free.second[0, 0])]


def formula_pieces(formula: CopulaFormula, block: Block) -> Sequence[Pieces]:
    return [predictor.pieces(block) for predictor in formula.predictors]


def formula_loglik(formula: CopulaFormula, rows: tuple[Block, Box]) -> float:
    block, box = rows
    return weighted_sum(log_likelihood(formula.on(block), box), block.count)


def formula_sums(formula: CopulaFormula, rows: tuple[Block, Box]) -> LikelihoodSums:
    block, box = rows
    return LikelihoodSums.of(formula_pieces(formula, block), formula_derivatives(formula, block, box), block.count)
