"""From fitted margins to a fitted model: the copula, what casts doubt on it, and the errors."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.copula import Copula
from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import ranges_of, values_of, with_values
from mglm.dependence import checks, ifm
from mglm.dependence.godambe import godambe
from mglm.dependence.joint import fit_joint, uses_hessian
from mglm.dependence.result import ModelResult, Tried
from mglm.dependence.stack import MOST_PARAMETERS
from mglm.dependence.structure import (
    has_full_likelihood,
    is_independence,
    is_vine,
)
from mglm.errors import MglmError
from mglm.findings import Finding, Kind, of_kind
from mglm.margins.fitting import Fitted
from mglm.margins.parameters import Data, loglik
from mglm.margins.result import MarginResult
from mglm.margins.summing_up import GlmFit, residual_sums, totals_by_term
from mglm.numerics.information import Covariance, Information

# On the scale where a parameter's range is the whole line: about 0.1 above its lower end.
_NEAR_ITS_LEAST = -2.3
_NO_ERRORS = Finding(
    Kind.SINGULAR_INFORMATION,
    "The model's information matrix is not positive definite, so it has no joint standard errors: the likelihood is "
    "flat, or not at a maximum, along some combination of parameters. Fix a parameter, or use a simpler copula.",
)


def fit_dependence(
    margins: tuple[MarginResult, ...],
    copulas: Sequence[Copula],
    fitted: Fitted,
    configuration: Mapping[str, Any],
    errors: bool,
) -> ModelResult:
    result = ModelResult(margins, CopulaEstimate(registry.copula("independence"), 0.0), fitted.n_obs, configuration)
    joined = [margins[i].marginal for i in result.roles.joined]
    if len(joined) < 2 or all(is_independence(copula) for copula in copulas):
        if len(joined) < 2:
            result.estimate.notes.append("Only one margin is not conditional on another, so there is no copula to fit.")
        result = replace(result, candidates=(_tried(ifm.Candidate("independence", result.estimate), margins),))
        return _with_errors(result, fitted.data, True) if errors else result
    ifm.check_responses(joined, fitted)
    evidence = ifm.evidence_of(joined, fitted)
    candidates = ifm.choose(copulas, evidence)
    assert candidates[0].estimate is not None
    estimate = checks.with_undetermined(candidates[0].estimate, evidence)
    estimate.notes += ifm.moved_rows(evidence)
    estimate.findings += ifm.doubts(candidates)
    result = replace(result, estimate=estimate, candidates=tuple(_tried(each, margins) for each in candidates))
    gaps = any(margins[i].fits[0].n_obs < fitted.n_obs for i in result.roles.joined)
    selected = checks.not_at_random(evidence) if gaps else []
    if configuration.get("method") == "joint":
        return _jointly(_released(result) if selected else result, fitted.data, evidence)
    estimate.findings += [
        checks.selection_finding(*names, has_full_likelihood(estimate.copula, evidence)) for names in selected
    ]
    points = evidence.all_points
    del evidence
    return _with_errors(result, fitted.data, points) if errors else result


def _released(result: ModelResult) -> ModelResult:
    """For a joint fit from a biased start: a bound that the two stages ended on says nothing, nor does their choice."""
    estimate, dim = result.estimate, result.stack.dim
    if len(result.candidates) > 1 or is_vine(estimate.copula):
        text = (
            "A response is not missing at random, which misleads the two-stage fits that chose the copula. Fit each "
            "candidate on its own with method='joint', and compare their AIC."
        )
        estimate.findings.append(Finding(Kind.NOT_AT_RANDOM, text))
    values, ranges, moved = values_of(estimate.copula, dim), ranges_of(estimate.copula, dim), []
    for i in estimate.free:
        if to_free(ranges[i], values[i]) < _NEAR_ITS_LEAST and np.isfinite(ranges[i].low):
            values[i] = from_free(ranges[i], _NEAR_ITS_LEAST)
            moved.append(i)
    if not moved or of_kind(estimate.findings, Kind.UNDETERMINED):
        return result
    held = [i for i in estimate.held if i not in moved]
    findings = [finding for finding in estimate.findings if held or finding.kind != Kind.BOUNDARY]
    return replace(
        result,
        estimate=replace(estimate, copula=with_values(estimate.copula, values, dim), held=held, findings=findings),
    )


def _tried(candidate: ifm.Candidate, margins: Sequence[MarginResult]) -> Tried:
    found = candidate.estimate
    if found is None:
        return Tried(candidate.copula, 0, np.nan, np.nan, candidate.failure)
    aic = found.aic + sum(margin.aic for margin in margins)
    return Tried(
        candidate.copula, len(found.free), float(found.loglik), float(aic), "on the boundary" * bool(found.held)
    )


def _with_errors(result: ModelResult, data: Data, all_points: bool) -> ModelResult:
    stack, reason = result.stack, ""
    if any(glm.spec.estimator == "cfe" for glm in stack.glms):
        reason = "the closed form alone does not solve the score equations. Use estimator='os-cfe' or 'auto'"
    elif stack.vector.size > MOST_PARAMETERS:
        reason = f"the model has more than {MOST_PARAMETERS:,} parameters. Pool thin levels with lump()"
    else:
        with suppress(np.linalg.LinAlgError):
            covariance = godambe(stack, data, result.n_obs, all_points)
            if np.isfinite(covariance).all():
                return replace(result, covariance=covariance)
        result.estimate.findings.append(_NO_ERRORS)
        return result
    result.estimate.notes.append(f"There are no two-stage standard errors, because {reason}.")
    return result


def _jointly(result: ModelResult, data: Data, evidence: Evidence) -> ModelResult:
    stack, estimate = result.stack, result.estimate
    if not has_full_likelihood(stack.copula, evidence):
        raise MglmError(
            f"method='joint' needs an exact likelihood, which the {stack.copula.name} copula lacks for more than two "
            "responses with counts or zeros. Use method='ifm', an Archimedean copula, or a 'vine'."
        )
    if stack.vector.size > MOST_PARAMETERS:
        raise MglmError(f"method='joint' takes at most {MOST_PARAMETERS:,} parameters. Use method='ifm', or lump().")
    summit = fit_joint(stack, data)
    stack, information = stack.at(summit.vector), Information(summit.information)
    covariance = information.inverse().matrix()
    # An estimate at infinity takes information from its own direction only, and is already reported.
    definite = information.is_definite and not (
        information.is_singular and not of_kind(result.findings, Kind.NO_FINITE_ESTIMATE)
    )
    if not definite:
        estimate.findings.append(_NO_ERRORS)
    glms, start, margins = iter(stack.glms), 0, []
    for margin in result.margins:
        fits = []
        for fit, glm in zip(margin.fits, glms, strict=False):
            own = slice(start, start := start + glm.vector.size)
            errors = Covariance.of(covariance[own, own]).scaled(1.0 if definite else np.nan)
            moved = replace(fit, glm=glm, covariance=errors, distance=summit.distance)
            fits.append(_restated(replace(moved, steps=fit.steps + summit.steps), data))
        margins.append(replace(margin, fits=tuple(fits)))
    estimate = replace(estimate, copula=stack.copula, loglik=summit.value - sum(margin.loglik for margin in margins))
    origin = "observed information" if uses_hessian(stack) else "outer product of the scores"
    estimate.notes.append(f"All parameters maximise the joint likelihood, and their errors come from its {origin}.")
    if summit.distance > 0.05:
        text = f"The joint fit did not converge: it is {summit.distance:.3g} standard errors from the maximum."
        estimate.findings.append(Finding(Kind.NOT_CONVERGED, f"{text} Use method='ifm'."))
    return replace(result, margins=tuple(margins), estimate=estimate, covariance=covariance if definite else None)


def _restated(fit: GlmFit, data: Data) -> GlmFit:
    """A margin's own statistics at the joint estimate."""
    glm = fit.glm
    if glm.spec.by_variance:
        sums, residual_df = residual_sums(glm, data), fit.n_obs - glm.beta.size
        fit = replace(fit, deviance=sums.deviance, pearson=sums.pearson / residual_df if residual_df > 0 else np.nan)
    value = float(data.source.reduce(lambda block: loglik(glm, block))[0])
    return replace(fit, loglik=value, totals=totals_by_term(glm, data))
