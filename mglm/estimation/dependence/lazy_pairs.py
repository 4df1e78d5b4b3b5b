"""A one-parameter copula of two continuous responses on lazy columns: its score, and how that moves with the margins.

The reference is `CopulaEquations.linearised`, which takes any copula and any responses, and moves their uniforms.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import LOG_MAX_POINT, LOG_MIN_POINT, FlippedScale, Scale, lazy_scale
from mglm.base.copula import Copula
from mglm.base.parameters import from_free_derivative, ranges_of, value_of
from mglm.copulas.compiled import LazyDensity, has_point_kernel, inner_copula_and_flips, lazy_density, scale_of
from mglm.design.products import CONSTANT_PIECES, Pieces
from mglm.distributions.model.stack import Stack
from mglm.engine.predictor import lazy_inverse_link
from mglm.estimation.dependence.likelihood import MarginsLikelihood
from mglm.numerics.lazy import Lazy, RowValues, lazy

# A margin without exact derivatives is moved by this share of its predictors' steps. The bias of a one-sided difference
# grows with the dependence, so it is as short as rounding allows.
STEPS_ON_POINTS = 0.003
# On fewer rows, the cdf itself takes less time than its tables take to build.
_MIN_ROWS_FOR_TABLES = 12_000


class CopulaArgument(NamedTuple):
    """One response on the scale where a copula's kernel takes it.

    Attributes:
        x: The response on that scale.
        derivatives: The derivative of x by each of the margin's predictors.
        is_beyond_edge: 1 where the uniform was so near 0 or 1 that it was moved in, and otherwise 0.
    """

    x: Lazy
    derivatives: list[RowValues]
    is_beyond_edge: Lazy


def is_lazy_pair(stack: Stack) -> bool:
    """Return whether a model's dependence is just one parameter of a compiled copula of two continuous responses."""
    if stack.dim != 2 or stack.across is not None or stack.size_copula is not None or stack.shocks:
        return False
    if len(stack.dependence_predictors) != 1 or not has_point_kernel(stack.copula):
        return False
    return all(marginal.main_glm.spec.is_continuous for marginal in stack.joined_marginals)


@dataclass(frozen=True)
class LazyPair:
    """The copula of two continuous responses on a block. Its one predictor η is a constant's, or that of a formula.

    Attributes:
        density: The log-density, with its derivatives by the copula's parameter θ.
        arguments: The two responses, in the order of the margins.
        design: The model matrix of η.
        score: The derivative of the log-density by η.
        hessian: The derivative of the score by η.
        coupling: The derivative of the score by each predictor of the two margins, by that predictor's number.
    """

    density: LazyDensity
    arguments: list[CopulaArgument]
    design: Pieces
    score: Lazy
    hessian: Lazy
    coupling: dict[int, Lazy]

    @classmethod
    def of(cls, margins: MarginsLikelihood) -> "LazyPair | None":
        """Return the copula on the block of these `margins`, or None if it has no lazy form or a response has gaps."""
        stack = margins.stack
        block = margins.block
        if not is_lazy_pair(stack):
            return None
        if any(marginal.observed_rows(block).index is not None for marginal in stack.joined_marginals):
            return None

        formula = stack.copula_formula
        if formula is None:
            # The Hessian leaves out the term in the score, since the rows' scores add up to zero at the estimate.
            theta = value_of(stack.copula, 2, 0)
            theta_by_eta = from_free_derivative(ranges_of(stack.copula, 2)[0], theta)
            theta_by_eta_twice = None
        else:
            theta, theta_by_eta, theta_by_eta_twice = lazy_inverse_link(formula.predictor, block)

        _, flips = inner_copula_and_flips(stack.copula)
        arguments = [
            _argument(margins, margin, stack.copula, is_flipped=is_flipped)
            for margin, is_flipped in zip(stack.joined, flips, strict=True)
        ]
        density = lazy_density(stack.copula, arguments[0].x, arguments[1].x, theta)

        coupling = {}
        for margin, argument, score_by_x in zip(stack.joined, arguments, density.score_by_arguments, strict=True):
            for predictor, x_by_eta in enumerate(argument.derivatives, int(margins.predictor_offsets[margin])):
                coupling[predictor] = score_by_x * theta_by_eta * x_by_eta
        score, hessian = density.by_predictor(theta_by_eta, theta_by_eta_twice)
        design = CONSTANT_PIECES if formula is None else formula.predictor.pieces(block)
        return cls(density, arguments, design, score, hessian, coupling)


def _argument(margins: MarginsLikelihood, margin: int, copula: Copula, *, is_flipped: bool) -> CopulaArgument:
    """Return one margin's response as an argument of the unrotated `copula`, from u or, if `is_flipped`, from 1 − u.

    A normal or a gamma has exact derivatives. If its rows have few distinct weights, tables give the argument and
    both derivatives. Any other family takes differences.
    """
    scale = scale_of(copula)
    (likelihood,) = margins.glms_of(margin)
    glm = likelihood.lazy_glm
    if glm is None:
        return _argument_by_differences(margins, margin, FlippedScale(scale) if is_flipped else scale)

    if margins.block.n_rows >= _MIN_ROWS_FOR_TABLES:
        tables = margins.stack.marginals[margin].argument_tables(glm.pivot, scale, is_flipped)
        if tables is not None:
            found = tables.look_up(glm.pivots_at(glm.rows.y), glm.pivot.precision_codes)
            return CopulaArgument(
                found.x, glm.by_predictors(found.by_location, found.by_dispersion), found.is_beyond_edge
            )

    log_u = glm.log_uniforms(is_flipped=is_flipped)
    is_inside = log_u.value.is_between(LOG_MIN_POINT, LOG_MAX_POINT)
    x, x_by_log_u = lazy_scale(scale, log_u.value.clip(LOG_MIN_POINT, LOG_MAX_POINT))
    derivatives = glm.by_predictors(log_u.by_location, log_u.by_dispersion)
    # A uniform that has been moved in stays there.
    return CopulaArgument(x, [is_inside.choose(x_by_log_u * each, lazy(0.0)) for each in derivatives], 1 - is_inside)


def _argument_by_differences(margins: MarginsLikelihood, margin: int, scale_of_cdf: Scale) -> CopulaArgument:
    """Return one margin's response on a copula's scale, with forward differences by each of the margin's predictors."""
    (side,) = margins.box_of([margin], margins.zero_move)
    x = side.upper_on(scale_of_cdf)
    moves = STEPS_ON_POINTS * np.eye(margins.zero_move.size)
    derivatives = []
    for predictor in range(margins.predictor_offsets[margin], margins.predictor_offsets[margin + 1]):
        (moved_side,) = margins.box_of([margin], moves[predictor])
        derivatives.append((moved_side.upper_on(scale_of_cdf) - x) / (STEPS_ON_POINTS * margins.steps[predictor]))

    is_beyond_edge = np.zeros(side.size)
    is_beyond_edge[side.rows_beyond_edge()] = 1
    return CopulaArgument(lazy(x), derivatives, lazy(is_beyond_edge))
