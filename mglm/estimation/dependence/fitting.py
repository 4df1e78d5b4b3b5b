"""From fitted margins to a fitted model: the copula, and what casts doubt on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import ranges_of, values_of, with_values
from mglm.copulas.factors.factor import Factor
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import unrotated
from mglm.distributions.copulas import is_vine, with_gap_rule
from mglm.distributions.model.stack import MAX_JOINT_PARAMETERS
from mglm.errors import MglmError
from mglm.estimation.dependence import ifm
from mglm.estimation.dependence.checks import with_undetermined_parameters
from mglm.estimation.dependence.formula import CopulaRegression, with_median_copula
from mglm.estimation.dependence.joint import fit_jointly
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, SearchPasses
from mglm.estimation.dependence.selection import Selection, check_two_stages, find_selections
from mglm.estimation.dependence.structure import has_full_likelihood
from mglm.estimation.dependence.unused import acts_as_independence
from mglm.estimation.dependence.zeros import ZeroPatterns
from mglm.estimation.margins.fitting import FittedGlms
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind, name_of_total
from mglm.formula.terms import Formula

# The lowest start of a joint fit under selection, on the free scale where a parameter's range is the whole line. It is
# about 0.1 above the lower end of the range. Nearer to that end, the likelihood is too flat to start from.
_MIN_FREE_START = -2.3

NO_COPULA_TO_FIT = "There is no copula to fit: it takes two margins that are not conditional on a count."


def fit_dependence(
    result: ModelResult,
    copulas: Sequence[Copula],
    formula: Formula | None,
    fitted_glms: FittedGlms,
    shared_pass: SearchPasses | None,
) -> tuple[ModelResult, list[str]]:
    """Return the model with its fitted copula, and the names of the responses that are not missing at random.

    Each candidate is fitted with the margins held fixed (inference for margins), and the lowest AIC wins. Under
    method="joint", that fit is the start from which all parameters maximise the joint likelihood. Two stages are
    refused if missing responses are known to bias them. With fewer than two responses to join, or with independence as
    the only candidate, the margins are returned as independent.

    Args:
        result: The fitted margins, with any size copula. The copula joins those that are not conditional on a count.
            The "method" and "across" of its configuration matter here.
        copulas: The candidate copulas.
        formula: A regression formula for the copula's parameter, or None for the same copula on all rows.
        fitted_glms: The margins' fits, with the rows that they were fitted to.
        shared_pass: The shortcut that shares one pass between the search and the standard errors, if it applies.
    """
    data = fitted_glms.data
    margins = result.margins
    configuration = result.configuration
    is_joint = configuration.get("method") == "joint"
    marginals = [margins[i].marginal for i in result.roles.joined]
    zero_patterns = ZeroPatterns.of(marginals, data, fitted_glms.n_obs)
    if len(marginals) < 2 or all(is_independence(copula) for copula in copulas):
        result = _without_copula(result, zero_patterns, has_ties="across" in configuration)
        if is_joint and result.stack.size_copula is not None:
            result = fit_jointly(result, data)
        return result, []

    ifm.check_responses(marginals, fitted_glms)
    observations = replace(ifm.pseudo_observations(marginals, fitted_glms), shared_pass=shared_pass)

    # A response that is missing because of another biases a fit in two stages, but not the joint fit.
    has_missing_responses = any(margins[i].fits[0].n_obs < fitted_glms.n_obs for i in result.roles.joined)
    selections: list[Selection] = []
    if has_missing_responses and not all(acts_as_independence(copula) for copula in copulas):
        selections = find_selections(observations, zero_patterns)
    selection_findings = []
    if selections and not is_joint:
        joint_needs = _changes_needed_for_joint_fit(copulas, observations, result)
        selection_findings = check_two_stages(selections, joint_needs)

    regression = None
    if formula is not None:
        regression = CopulaRegression(formula, marginals, data.source, fitted_glms.n_obs)
    result = with_best_candidate(result, copulas, observations, regression)
    result.estimate.findings += selection_findings

    if is_joint:
        if selections:
            result = _joint_start_under_selection(result)
        check_joint_fit(result, observations)
        result = fit_jointly(result, data)

    estimate = with_median_copula(result.estimate, data.source)
    estimate.findings += zero_patterns.findings(estimate.copula)
    result = replace(result, estimate=estimate)
    if is_joint:
        result = _with_findings_on_average_costs(result)
    return result, [selection.response.name for selection in selections]


def _without_copula(result: ModelResult, zero_patterns: ZeroPatterns, has_ties: bool) -> ModelResult:
    """Return the finished model of independent margins, with independence as its only candidate.

    The estimate in `result` gets the findings about patterns of zeros. It also gets a note if there were not two
    responses to join, unless the model `has_ties` across rows, for which one response is enough.
    """
    estimate = result.estimate
    if len(result.roles.joined) < 2 and not has_ties:
        estimate.notes.append(NO_COPULA_TO_FIT)
    estimate.findings += zero_patterns.findings(estimate.copula)
    summary = candidate_summary(ifm.Candidate("independence", estimate), result.margins)
    return replace(result, candidates=(summary,))


def with_best_candidate(
    result: ModelResult,
    copulas: Sequence[Copula],
    observations: PseudoObservations,
    regression: CopulaRegression | None,
) -> ModelResult:
    """Return the model with the candidate copula that has the lowest AIC, and with the table of all candidates.

    The margins in `result` stay fixed, and `observations` are their uniforms. A `regression` gives each candidate a
    formula for its parameter. The winner gets the notes and findings of the whole comparison.
    """
    copulas = [with_gap_rule(copula, result.has_only_sizes) for copula in copulas]
    candidates = ifm.fit_candidates(copulas, observations, regression)
    best_estimate = candidates[0].estimate
    assert best_estimate is not None

    estimate = with_undetermined_parameters(best_estimate, observations)
    estimate.notes += ifm.notes_on_extreme_rows(observations)
    estimate.findings += ifm.failed_candidate_findings(candidates)
    summaries = tuple(candidate_summary(candidate, result.margins) for candidate in candidates)
    return replace(result, estimate=estimate, candidates=summaries)


def _with_findings_on_average_costs(result: ModelResult) -> ModelResult:
    """Return the joint fit, with each finding about an average cost moved from the copula to that cost's margin.

    An average cost is observed only where there is a claim. Under the joint fit, its margin describes the average that
    any policy would have. With dependence, the policies that claim differ, so the margin's mean is not the mean claim.
    The finding's text is extended to say so. Such a finding is known by naming the margin's total.
    """
    copula_findings = list(result.estimate.findings)
    margins = []
    for margin in result.margins:
        *other_fits, main_fit = margin.fits
        about_margin = [finding for finding in copula_findings if name_of_total(margin.name) in finding.parameters]
        for finding in about_margin:
            copula_findings.remove(finding)
            text = (
                f"{finding.text} Under the joint fit, its mean is that of all policies, and can be far from the mean "
                "of those that claim. So frequency times this mean is not the premium."
            )
            extended_finding = replace(finding, text=text)
            main_fit = replace(main_fit, findings=(*main_fit.findings, extended_finding))
        margins.append(replace(margin, fits=(*other_fits, main_fit)))

    estimate = replace(result.estimate, findings=copula_findings)
    return replace(result, margins=tuple(margins), estimate=estimate)


def _changes_needed_for_joint_fit(
    copulas: Sequence[Copula], observations: PseudoObservations, result: ModelResult
) -> list[str]:
    """Return what else the user must change in order to take method="joint", as phrases for a message.

    The joint fit needs an exact likelihood for every candidate copula, and does not take ties across rows.
    """
    changes = []
    copulas = [with_gap_rule(copula, result.has_only_sizes) for copula in copulas]
    if not all(has_full_likelihood(copula, observations) for copula in copulas):
        changes.append(_copulas_for_joint_fit(result))
    if "across" in result.configuration:
        changes.append("cluster in place of across")
    return changes


def _copulas_for_joint_fit(result: ModelResult) -> str:
    """Return the words for the copulas that have an exact likelihood on any rows. A vine of claim sizes has not."""
    if result.has_only_sizes:
        return "an Archimedean copula such as 'gumbel'"
    return "an Archimedean copula or a 'vine'"


def _joint_start_under_selection(result: ModelResult) -> ModelResult:
    """Return a start for the joint fit, from a two-stage fit in which some response is not missing at random.

    Such a two-stage fit is biased, so a parameter may have ended at or near its lower bound for no good reason. That
    parameter is moved inside its range, so that the joint fit estimates it again. A copula with a formula or with
    undetermined parameters stays as it is. If the biased fit also chose the copula or a vine's families, a finding is
    added to say so.
    """
    estimate = result.estimate
    dim = result.stack.dim
    if len(result.candidates) > 1 or is_vine(estimate.copula):
        text = (
            "A response is not missing at random, which misleads the two-stage fits that chose the copula. Fit each "
            "candidate on its own with method='joint', and compare their AIC."
        )
        estimate.findings.append(Finding(FindingKind.NOT_AT_RANDOM, text))

    values = values_of(estimate.copula, dim)
    ranges = ranges_of(estimate.copula, dim)
    moved_inside = []
    for i in estimate.free:
        is_near_lower_bound = to_free(ranges[i], values[i]) < _MIN_FREE_START and np.isfinite(ranges[i].low)
        if is_near_lower_bound:
            values[i] = from_free(ranges[i], _MIN_FREE_START)
            moved_inside.append(i)
    if (
        not moved_inside
        or estimate.formula is not None
        or findings_of_kind(estimate.findings, FindingKind.UNDETERMINED)
    ):
        return result

    still_on_bound = [i for i in estimate.without_standard_error if i not in moved_inside]
    findings = list(estimate.findings)
    if not still_on_bound:
        findings = [finding for finding in findings if finding.kind != FindingKind.BOUNDARY]
    copula = with_values(estimate.copula, values, dim)
    return replace(
        result, estimate=replace(estimate, copula=copula, without_standard_error=still_on_bound, findings=findings)
    )


def candidate_summary(candidate: ifm.Candidate, margins: Sequence[MarginResult]) -> CandidateSummary:
    """Return one candidate copula's line in the table of candidates.

    Its AIC is that of the whole model, with the `margins`. A candidate that failed has NaN, and its reason as the note.
    """
    estimate = candidate.estimate
    if estimate is None:
        reason = candidate.failure.in_file
        return CandidateSummary(candidate.copula, n_parameters=0, copula_loglik=np.nan, aic=np.nan, note=reason)
    aic = estimate.aic + sum(margin.aic for margin in margins)
    note = ""
    if estimate.on_bound:
        note = "on the boundary"
    elif estimate.held_inside_range:
        note = "not fully determined"
    return CandidateSummary(candidate.copula, estimate.n_parameters, float(estimate.loglik), float(aic), note)


def check_joint_fit(result: ModelResult, observations: PseudoObservations) -> None:
    """Refuse a joint fit whose copula has no exact likelihood on these uniforms, or that has too many parameters."""
    stack = result.stack
    if not has_full_likelihood(stack.copula, observations):
        lacking = "gaps, as where a peril has no claim" if is_vine(stack.copula) else "counts, zeros or gaps"
        raise MglmError(
            f"method='joint' needs an exact likelihood, which the {stack.copula.name} copula lacks for more than two "
            f"responses with {lacking}. Use method='ifm', or {_copulas_for_joint_fit(result)}."
        )
    factor_copula = unrotated(stack.copula)
    if isinstance(factor_copula, Factor) and factor_copula.dependent_links.second:
        raise MglmError(
            "method='joint' takes a factor copula with one factor only. With factors=2 or groups, its differences "
            "would need a nested integral thousands of times. Use method='ifm', whose errors cover both stages."
        )
    if stack.vector.size > MAX_JOINT_PARAMETERS:
        raise MglmError(
            f"method='joint' takes at most {MAX_JOINT_PARAMETERS:,} parameters. Use method='ifm', or lump()."
        )
