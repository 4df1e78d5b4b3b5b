"""The joint maximum likelihood estimate: the same solver on the sum of the margins' and the copula's likelihoods.

Each row's derivatives are central differences by the model's predictors: the margins' first, and then the copula's.
"""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mglm.data.block import Block, max_rows_for_width
from mglm.data.reductions import PreparedData
from mglm.design.maps import eliminated_positions
from mglm.design.products import Pieces, scale_rows
from mglm.distributions.model.stack import Stack
from mglm.engine.derivatives import Derivatives, central_differences
from mglm.engine.learning import snap_to_constraints
from mglm.engine.likelihood import LikelihoodSums, likelihood_solver
from mglm.engine.newton import Point
from mglm.engine.penalty import without_penalty
from mglm.errors import MglmError
from mglm.estimation.dependence.likelihood import MarginsLikelihood
from mglm.estimation.margins.estimators.summing_up import with_recomputed_statistics
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.margins.small_tables import variance_factor
from mglm.estimation.result import NO_JOINT_STANDARD_ERRORS, ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.special import weighted_sum
from mglm.system.progress import progress_stage

# The step of the central differences, on each predictor's scale.
_STEP = 3e-4
# A Hessian takes a number of evaluations that grows with the square of the predictors; the scores' products do not.
_MAX_PREDICTORS_FOR_HESSIAN = 24
# The solver aims to come within this many standard errors of the maximum.
_TOLERANCE = 1e-3
# A fit that stops more than this many standard errors from the maximum is reported as not converged.
_MAX_DISTANCE = 0.05


def _n_copula_predictors(stack: Stack) -> int:
    """Return the number of estimated parameters of the copula and the size copula. One with a formula counts once."""
    return len(stack.free_indices) + stack.n_size_copula_parameters


def _uses_hessian(stack: Stack) -> bool:
    """Return whether the model has few enough predictors for a Hessian by differences.

    With more, the outer product of the scores stands in for the observed information.
    """
    n_predictors = len(stack.margin_maps) + _n_copula_predictors(stack)
    return n_predictors <= _MAX_PREDICTORS_FOR_HESSIAN


@progress_stage("joint likelihood")
def fit_jointly(start: ModelResult, data: PreparedData) -> ModelResult:
    """Return the model at the maximum of the joint likelihood of its margins and its copula, with its covariance.

    The search starts from the two-stage fit `start`. The covariance is the inverse information, with each margin's
    allowance for degrees of freedom. If the information is not positive definite, or is singular without an infinite
    estimate to explain that, there is no joint covariance and the margins' standard errors are NaN. That gives a
    finding, and so does a search that stops short of the maximum.
    """
    point = _maximise_joint_likelihood(start.stack, data)
    stack = start.stack.at(point.vector)
    information = point.information

    # An estimate at infinity takes information from its own direction only, and is already reported.
    has_infinite_estimate = bool(findings_of_kind(start.findings, FindingKind.NO_FINITE_ESTIMATE))
    has_standard_errors = information.is_definite and (has_infinite_estimate or not information.is_singular)
    if not has_standard_errors:
        start.estimate.findings.append(NO_JOINT_STANDARD_ERRORS)

    margins = _margins_at_joint_estimate(start, stack, point, data)
    size_estimate = start.size_estimate
    if stack.size_copula is not None:
        size_loglik = data.source.reduce(partial(_copula_loglik, stack.of_sizes))
        size_estimate = replace(size_estimate, copula=stack.size_copula.copula, loglik=size_loglik)
    joint_loglik = without_penalty(point).value
    copula_loglik = joint_loglik - sum(margin.loglik for margin in margins) - size_estimate.loglik
    estimate = replace(start.estimate, copula=stack.copula, formula=stack.copula_formula, loglik=copula_loglik)

    origin = "observed information" if _uses_hessian(stack) else "outer product of the scores"
    estimate.notes.append(f"All parameters maximise the joint likelihood, and their errors come from its {origin}.")
    if point.distance > _MAX_DISTANCE:
        text = f"The joint fit did not converge: it is {point.distance:.3g} standard errors from the maximum."
        estimate.findings.append(Finding(FindingKind.NOT_CONVERGED, f"{text} Use method='ifm'."))

    result = replace(start, margins=tuple(margins), estimate=estimate, size_estimate=size_estimate, is_joint=True)
    if not has_standard_errors:
        return result.with_covariance_of_margins(Covariance.zeros(stack.n_margin_parameters).scaled(np.nan))
    # The covariance of a large factor's levels stays in factored form.
    levels = eliminated_positions([predictor.maps for predictor in stack.predictors])
    covariance = information.inverse().with_sparse_levels(levels)
    return result.with_covariance(covariance.scaled(variance_factors(start)))


def _copula_loglik(stack: Stack, block: Block) -> float:
    """Return what the copula of a stack adds to its margins' log-likelihood on one block."""
    box = [marginal.side(block) for marginal in stack.joined_marginals]
    return weighted_sum(stack.copula.box_log_likelihood(box), block.repeat_counts)


def variance_factors(result: ModelResult) -> Array:
    """Return the allowance for degrees of freedom on the variance of each parameter in the model's vector.

    All the parameters of one GLM share its factor, which is n / (n − edf) or 1. A copula's parameters come last, and
    have the mean factor of the margins that it joins.
    """
    fits = [fit for margin in result.margins for fit in margin.fits]
    factor_by_glm = [variance_factor(fit) for fit in fits]
    n_parameters_by_glm = [fit.glm.vector.size for fit in fits]
    margin_factors = np.repeat(factor_by_glm, n_parameters_by_glm)
    return np.concatenate([margin_factors, dependence_variance_factors(result)])


def dependence_variance_factors(result: ModelResult) -> Array:
    """Return the allowance for degrees of freedom on the variance of each parameter of a model's dependence.

    A copula is estimated from the residuals of the margins that it joins. So its factor is the mean of those margins'
    factors, each of which is n / (n − edf) or 1. The size copula's parameters come last.
    """

    def mean_factor(margins: tuple[int, ...]) -> float:
        factors = [variance_factor(result.margins[i].fits[-1]) for i in margins]
        return float(np.mean(factors)) if factors else 1.0

    stack = result.stack
    n_of_size_copula = stack.n_size_copula_parameters
    n_of_copula = stack.vector.size - stack.n_margin_parameters - n_of_size_copula
    factors = [mean_factor(result.roles.joined), mean_factor(result.roles.sizes)]
    return np.repeat(factors, [n_of_copula, n_of_size_copula])


def _margins_at_joint_estimate(
    start: ModelResult, stack: Stack, point: Point, data: PreparedData
) -> list[MarginResult]:
    """Return each margin of the two-stage fit `start`, with its statistics worked out again at the joint estimate.

    `stack` has the joint estimate. The solver's last `point` gives the steps taken and the distance from the maximum.
    """
    margins = []
    for margin, marginal in zip(start.margins, stack.marginals, strict=True):
        fits = []
        for fit, glm in zip(margin.fits, marginal.glms, strict=True):
            at_joint_estimate = replace(fit, glm=glm, distance=point.distance, steps=fit.steps + point.steps)
            fits.append(with_recomputed_statistics(at_joint_estimate, data))
        margins.append(replace(margin, fits=tuple(fits)))
    return margins


def _maximise_joint_likelihood(start: Stack, data: PreparedData) -> Point:
    """Return the solver's point at the maximum of the joint likelihood over all the model's parameters.

    Damped Newton steps begin at the parameters in `start`. Any penalties stay as the two-stage fit learnt them. It
    refuses a start at which the likelihood is not finite. The search may stop short, so the caller checks the point's
    `distance`.
    """
    maps = [predictor.maps for predictor in start.predictors]
    # Differences for a Hessian keep a value of every row for each pair of predictors, so they take fewer rows at once.
    values_per_row = len(maps) ** 2 // 4 if _uses_hessian(start) else len(maps)
    max_rows = max_rows_for_width(values_per_row)

    def loglik(vector: Array) -> float:
        """Return the joint log-likelihood of all rows at these parameters, or −∞ if they make no valid model."""
        try:
            return data.source.reduce(partial(_block_loglik, start.at(vector)))
        except MglmError:
            # A trial step may leave a parameter's range, or make correlations contradict one another.
            return -np.inf

    def likelihood_sums(vector: Array) -> LikelihoodSums | None:
        if not np.isfinite(loglik(vector)):
            return None
        trial = start.at(vector)
        return data.source.reduce_in_parts(partial(_block_sums, trial), max_rows)

    solver = likelihood_solver(maps, likelihood_sums, loglik)
    penalty = start.penalty
    if penalty is not None:
        solver = penalty.penalised_solver(solver)

    point = solver.at(start.vector)
    if point is None:
        raise MglmError("The joint likelihood is not finite around the two-stage estimate. Use method='ifm'.")
    point = solver.run(point, _TOLERANCE, min_steps=1)
    if penalty is not None:
        # Any linear limits that bind are now met exactly.
        _, point = snap_to_constraints(penalty, solver, point)
    return point


def _row_logliks(margins: MarginsLikelihood, move: Array) -> Array:
    """Return each row's joint log-likelihood, the margins' plus the copulas', after a small move of the predictors.

    `move` has a number for each predictor of the margins, of the copula and then of the size copula, in units of the
    differences' steps.
    """
    stack = margins.stack
    start_of_size_copula = move.size - stack.n_size_copula_parameters
    _, copula_move, size_move = np.split(move * _STEP, [margins.zero_move.size, start_of_size_copula])

    logliks = margins.independence_loglik(move)
    if stack.dim > 1:
        copula = stack.copula_on(margins.block, copula_move)
        logliks = logliks + copula.box_log_likelihood(margins.box(move))
    if stack.size_copula is not None:
        size_copula = stack.of_sizes.copula_on(margins.block, size_move)
        logliks = logliks + size_copula.box_log_likelihood(margins.box_of(stack.size_copula.joined, move))
    return logliks


def _block_loglik(stack: Stack, block: Block) -> float:
    """Return one block's joint log-likelihood at the parameters in `stack`, or −∞ if a margin is not valid there."""
    margins = MarginsLikelihood(stack, block, _STEP)
    if np.isnan(margins.independence_loglik(margins.zero_move)).any():
        return -np.inf
    no_move = np.zeros(len(stack.predictors))
    return weighted_sum(_row_logliks(margins, no_move), block.repeat_counts)


def _difference_steps(margins: MarginsLikelihood) -> list[Any]:
    """Return the step of the central differences in each predictor: the margins' first, and then the copula's."""
    copula_steps = [_STEP] * _n_copula_predictors(margins.stack)
    return [*margins.steps, *copula_steps]


def _design_pieces(margins: MarginsLikelihood) -> list[Pieces]:
    """Return the design of each linear predictor on the block's rows: the margins' first, and then the copula's."""
    return [*margins.pieces, *(predictor.pieces(margins.block) for predictor in margins.stack.dependence_predictors)]


def _predictor_scores(margins: MarginsLikelihood) -> list[Array]:
    """Return the derivative of each row's joint log-likelihood by each predictor, from central differences."""
    steps = _difference_steps(margins)
    scores = []
    for unit_move, step in zip(np.eye(len(steps)), steps, strict=True):
        difference = _row_logliks(margins, unit_move) - _row_logliks(margins, -unit_move)
        scores.append(difference / (2 * step))
    return scores


def joint_scores(stack: Stack, block: Block) -> list[Pieces]:
    """Return each row's score of the joint likelihood by the coefficients, xᵢ · ∂ℓᵢ/∂η, for each predictor in turn."""
    margins = MarginsLikelihood(stack, block, _STEP)
    designs = _design_pieces(margins)
    scores = _predictor_scores(margins)
    return [scale_rows(design, score) for design, score in zip(designs, scores, strict=False)]


def _block_sums(stack: Stack, block: Block) -> LikelihoodSums:
    """Return one block's sums for the joint log-likelihood, its score and its information, at the values in `stack`.

    With few predictors the information is the observed one, by differences. With many it is the outer product of the
    rows' scores, as in the BHHH method.
    """
    margins = MarginsLikelihood(stack, block, _STEP)
    if _uses_hessian(stack):
        derivatives = central_differences(partial(_row_logliks, margins), _difference_steps(margins))
    else:
        scores = _predictor_scores(margins)
        pairs = combinations_with_replacement(range(len(scores)), 2)
        approximate_hessian = {(i, j): -scores[i] * scores[j] for i, j in pairs}
        no_move = np.zeros(len(scores))
        derivatives = Derivatives(_row_logliks(margins, no_move), scores, approximate_hessian)
    return LikelihoodSums.of(_design_pieces(margins), derivatives, block.repeat_counts, block.n_rows)
