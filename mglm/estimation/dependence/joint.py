"""The joint maximum likelihood estimate: the same solver on the sum of the margins' and the copula's likelihoods."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mglm.data.block import Block, rows_at_once
from mglm.data.reductions import PreparedData
from mglm.data.source import add_up
from mglm.design.maps import level_columns
from mglm.design.products import Pieces, scaled
from mglm.distributions.model.stack import Stack
from mglm.engine.derivatives import Derivatives, by_differences
from mglm.engine.learning import settled
from mglm.engine.likelihood import LikelihoodSums, solver_of
from mglm.engine.newton import Point
from mglm.engine.penalty import plain_of
from mglm.errors import MglmError
from mglm.estimation.dependence.likelihood import ModelLikelihood
from mglm.estimation.margins.estimators.summing_up import restated
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.margins.small_tables import variance_factor
from mglm.estimation.result import NO_ERRORS, ModelResult
from mglm.findings import Finding, Kind, of_kind
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.special import weighted_sum
from mglm.system.progress import watched

_STEP = 3e-4
# A Hessian takes a number of evaluations that grows with the square of the predictors; the scores' products do not.
_MOST_FOR_A_HESSIAN = 24


def _uses_hessian(stack: Stack) -> bool:
    return len(stack.maps) + len(stack.free) <= _MOST_FOR_A_HESSIAN


@watched("joint likelihood")
def fit_jointly(result: ModelResult, data: PreparedData) -> ModelResult:
    point, estimate = _maximum(result.stack, data), result.estimate
    stack, information = result.stack.at(point.vector), point.information
    # An estimate at infinity takes information from its own direction only, and is already reported.
    explained = of_kind(result.findings, Kind.NO_FINITE_ESTIMATE)
    definite = information.is_definite and bool(explained or not information.is_singular)
    if not definite:
        estimate.findings.append(NO_ERRORS)
    margins = list(_restated_margins(result, stack, point, data))
    loglik = plain_of(point).value - sum(margin.loglik for margin in margins)
    estimate = replace(estimate, copula=stack.copula, formula=stack.formula, loglik=loglik)
    origin = "observed information" if _uses_hessian(stack) else "outer product of the scores"
    estimate.notes.append(f"All parameters maximise the joint likelihood, and their errors come from its {origin}.")
    if point.distance > 0.05:
        text = f"The joint fit did not converge: it is {point.distance:.3g} standard errors from the maximum."
        estimate.findings.append(Finding(Kind.NOT_CONVERGED, f"{text} Use method='ifm'."))
    fitted = replace(result, margins=tuple(margins), estimate=estimate, is_joint=True)
    if not definite:
        return fitted.with_covariance_of_margins(Covariance.unknown(stack.margins_size).scaled(np.nan))
    levels = level_columns([predictor.maps for predictor in stack.predictors])
    return fitted.with_covariance(information.inverse().condensed(levels).scaled(variance_factors(result)))


def variance_factors(result: ModelResult) -> Array:
    """Return the allowance for degrees of freedom on the variance of each parameter in the model's vector."""
    fits = [fit for margin in result.margins for fit in margin.fits]
    of_margins = np.repeat([variance_factor(fit) for fit in fits], [fit.glm.vector.size for fit in fits])
    of_copula = np.full(result.stack.vector.size - of_margins.size, copula_variance_factor(result))
    return np.concatenate([of_margins, of_copula])


def copula_variance_factor(result: ModelResult) -> float:
    """Return the allowance for the copula's parameters, which are estimated from the residuals of its margins."""
    factors = [variance_factor(result.margins[i].fits[-1]) for i in result.roles.joined]
    return float(np.mean(factors)) if factors else 1.0


def _restated_margins(result: ModelResult, stack: Stack, point: Point, data: PreparedData) -> Iterator[MarginResult]:
    """Yield each margin at the joint estimate."""
    for margin, marginal in zip(result.margins, stack.marginals, strict=True):
        fits = []
        for fit, glm in zip(margin.fits, marginal.glms, strict=True):
            moved = replace(fit, glm=glm, distance=point.distance, steps=fit.steps + point.steps)
            fits.append(restated(moved, data))
        yield replace(margin, fits=tuple(fits))


def _maximum(stack: Stack, data: PreparedData) -> Point:
    maps = [predictor.maps for predictor in stack.predictors]
    # The differences keep a value of every row for each pair of predictors.
    rows = rows_at_once(len(maps) ** 2 // 4 if _uses_hessian(stack) else len(maps))

    def value(vector: Array) -> float:
        try:
            return data.source.reduce(partial(_value, stack.at(vector)))
        except MglmError:
            # A trial step may leave a parameter's range, or make correlations contradict one another.
            return -np.inf

    def sums(vector: Array) -> LikelihoodSums | None:
        if not np.isfinite(value(vector)):
            return None
        there = stack.at(vector)
        return data.source.reduce(lambda block: add_up(_sums(there, part) for part in block.split(rows)))

    solver, penalty = solver_of(maps, sums, value), stack.penalty
    solver = solver if penalty is None else penalty.on(solver)
    if (start := solver.at(stack.vector)) is None:
        raise MglmError("The joint likelihood is not finite around the two-stage estimate. Use method='ifm'.")
    point = solver.run(start, 1e-3, least=1)
    return point if penalty is None else settled(penalty, solver, point)[1]


def _loglik(margins: ModelLikelihood, move: Array) -> Array:
    copula = margins.stack.copula_on(margins.block, move[margins.still.size :] * _STEP)
    return margins.of_margins(move) + copula.box_log_likelihood(margins.box(move))


def _value(stack: Stack, block: Block) -> float:
    margins = ModelLikelihood(stack, block, _STEP)
    if np.isnan(margins.of_margins(margins.still)).any():
        return -np.inf
    return weighted_sum(_loglik(margins, np.zeros(len(stack.predictors))), block.count)


def _steps(margins: ModelLikelihood) -> list[Any]:
    return [*margins.steps, *[_STEP] * len(margins.stack.free)]


def _pieces(margins: ModelLikelihood) -> list[Pieces]:
    return [*margins.pieces, *(predictor.pieces(margins.block) for predictor in margins.stack.of_copula)]


def _scores(margins: ModelLikelihood) -> list[Array]:
    moves = zip(np.eye(len(steps := _steps(margins))), steps, strict=True)
    return [(_loglik(margins, move) - _loglik(margins, -move)) / (2 * step) for move, step in moves]


def joint_scores(stack: Stack, block: Block) -> list[Pieces]:
    """Each row's score, by predictor."""
    margins = ModelLikelihood(stack, block, _STEP)
    return list(map(scaled, _pieces(margins), _scores(margins)))


def _sums(stack: Stack, block: Block) -> LikelihoodSums:
    margins = ModelLikelihood(stack, block, _STEP)
    if _uses_hessian(stack):
        rows = by_differences(partial(_loglik, margins), _steps(margins))
    else:
        scores = _scores(margins)
        products = {(i, j): -scores[i] * scores[j] for i, j in combinations_with_replacement(range(len(scores)), 2)}
        rows = Derivatives(_loglik(margins, np.zeros(len(scores))), scores, products)
    return LikelihoodSums.of(_pieces(margins), rows, block.count)
