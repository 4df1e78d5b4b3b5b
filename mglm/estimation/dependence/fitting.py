"""From fitted margins to a fitted model: the copula, and what casts doubt on it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import ranges_of, values_of, with_values
from mglm.data.reductions import PreparedData
from mglm.distributions.copulas import is_independence, is_vine
from mglm.distributions.model.stack import MOST_PARAMETERS
from mglm.errors import MglmError
from mglm.estimation.dependence import checks, ifm
from mglm.estimation.dependence.formula import Regression, with_median
from mglm.estimation.dependence.joint import fit_jointly
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.selection import check_two_stages, selections
from mglm.estimation.dependence.structure import has_full_likelihood
from mglm.estimation.dependence.unused import acts_as_independence
from mglm.estimation.dependence.zeros import ZeroPatterns
from mglm.estimation.margins.fitting import FittedGlms
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.findings import Finding, Kind, of_kind, total_of
from mglm.formula.terms import Formula

# On the scale where a parameter's range is the whole line: about 0.1 above its lower end.
_NEAR_ITS_LEAST = -2.3


def fit_dependence(
    margins: tuple[MarginResult, ...],
    copulas: Sequence[Copula],
    formula: Formula | None,
    fitted: FittedGlms,
    configuration: Mapping[str, Any],
    cells: CellPass | None,
) -> tuple[ModelResult, list[str]]:
    """Return the model with its copula, and the names of the responses that are not missing at random."""
    result = ModelResult.independent(margins, fitted.n_obs, configuration)
    joined = [margins[i].marginal for i in result.roles.joined]
    zeros = ZeroPatterns.of(joined, fitted.data, fitted.n_obs)
    if len(joined) < 2 or all(is_independence(copula) for copula in copulas):
        if len(joined) < 2 and "across" not in configuration:
            result.estimate.notes.append(
                "There is no copula to fit: it takes two margins that are not conditional on a count."
            )
        result.estimate.findings += zeros.findings(result.estimate.copula)
        return replace(result, candidates=(tried(ifm.Candidate("independence", result.estimate), margins),)), []
    ifm.check_responses(joined, fitted)
    observations = replace(ifm.pseudo_observations(joined, fitted), cells=cells)
    is_joint = configuration.get("method") == "joint"
    has_gaps = any(margins[i].fits[0].n_obs < fitted.n_obs for i in result.roles.joined)
    selected = selections(observations, zeros) if has_gaps and not all(map(acts_as_independence, copulas)) else []
    doubts = []
    if selected and not is_joint:
        doubts = check_two_stages(selected, _needs_of_a_joint_fit(copulas, observations, configuration))
    regression = None if formula is None else Regression(formula, joined, fitted.data.source, fitted.n_obs)
    candidates = ifm.choose(copulas, observations, regression)
    assert candidates[0].estimate is not None
    estimate = checks.with_undetermined(candidates[0].estimate, observations)
    estimate.notes += ifm.moved_rows(observations)
    estimate.findings += [*ifm.doubts(candidates), *doubts]
    result = replace(result, estimate=estimate, candidates=tuple(tried(each, margins) for each in candidates))
    if is_joint:
        result = _jointly(_released(result) if selected else result, fitted.data, observations)
    estimate = with_median(result.estimate, fitted.data.source)
    estimate.findings += zeros.findings(estimate.copula)
    result = replace(result, estimate=estimate)
    return _with_latent_averages(result) if is_joint else result, [selection.response.name for selection in selected]


def _with_latent_averages(result: ModelResult) -> ModelResult:
    """Return the joint fit with each finding of an average moved to that margin, whose mean is no mean claim.

    The margin describes the average that any policy would have. Under dependence, the policies that claim differ.
    """
    findings = list(result.estimate.findings)
    margins = []
    for margin in result.margins:
        *first_fits, fit = margin.fits
        for finding in [finding for finding in findings if total_of(margin.name) in finding.parameters]:
            findings.remove(finding)
            text = (
                f"{finding.text} Under the joint fit, its mean is that of all policies, and can be far from the mean "
                "of those that claim. So frequency times this mean is not the premium."
            )
            fit = replace(fit, findings=(*fit.findings, replace(finding, text=text)))
        margins.append(replace(margin, fits=(*first_fits, fit)))
    return replace(result, margins=tuple(margins), estimate=replace(result.estimate, findings=findings))


def _needs_of_a_joint_fit(
    copulas: Sequence[Copula], observations: PseudoObservations, configuration: Mapping[str, Any]
) -> list[str]:
    """Return what else the model must change in order to take method="joint"."""
    needs = []
    if not all(has_full_likelihood(copula, observations) for copula in copulas):
        needs.append("an Archimedean copula or a 'vine'")
    if "across" in configuration:
        needs.append("cluster in place of across")
    return needs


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
    if not moved or estimate.formula or of_kind(estimate.findings, Kind.UNDETERMINED):
        return result
    held = [i for i in estimate.held if i not in moved]
    findings = [finding for finding in estimate.findings if held or finding.kind != Kind.BOUNDARY]
    return replace(
        result,
        estimate=replace(estimate, copula=with_values(estimate.copula, values, dim), held=held, findings=findings),
    )


def tried(candidate: ifm.Candidate, margins: Sequence[MarginResult]) -> CandidateSummary:
    found = candidate.estimate
    if found is None:
        return CandidateSummary(candidate.copula, 0, np.nan, np.nan, candidate.failure.instead)
    aic = found.aic + sum(margin.aic for margin in margins)
    return CandidateSummary(
        candidate.copula, found.n_parameters, float(found.loglik), float(aic), "on the boundary" * bool(found.held)
    )


def _jointly(result: ModelResult, data: PreparedData, observations: PseudoObservations) -> ModelResult:
    stack = result.stack
    if not has_full_likelihood(stack.copula, observations):
        raise MglmError(
            f"method='joint' needs an exact likelihood, which the {stack.copula.name} copula lacks for more than two "
            "responses with counts or zeros. Use method='ifm', an Archimedean copula, or a 'vine'."
        )
    if stack.vector.size > MOST_PARAMETERS:
        raise MglmError(f"method='joint' takes at most {MOST_PARAMETERS:,} parameters. Use method='ifm', or lump().")
    return fit_jointly(result, data)
