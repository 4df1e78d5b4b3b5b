"""The stages of a fit after the data are opened: fit the margins, fit the dependence, work out the errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mglm.base.copula import Copula
from mglm.copulas.independence import Independence
from mglm.data.reductions import PreparedData
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.ties.specification import Across
from mglm.estimation.across.fitting import with_across
from mglm.estimation.dependence.fitting import NO_COPULA_TO_FIT, candidate_summary, fit_dependence
from mglm.estimation.dependence.ifm import Candidate
from mglm.estimation.dependence.merging import merge_models, with_shared_rows
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.dependence.sizes import asks_for_dependence, independence_findings, with_size_copula_of_costs
from mglm.estimation.dependence.unused import unused_copula_findings
from mglm.estimation.inference.balance import with_findings_on_joint_totals
from mglm.estimation.inference.covariances import with_clustered_errors, with_errors_across_rows, with_two_stage_errors
from mglm.estimation.joint_tails.checking import findings_on_joint_tails
from mglm.estimation.margins.fitting import FittedGlms, left_out_by_reason
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.problem import FitOptions, FitProblem
from mglm.estimation.result import ModelResult
from mglm.formula.terms import Formula
from mglm.frame.parts import refuse_different_tables, source_of_parts


def fit_margin(problem: FitProblem) -> MarginResult:
    """Return the fit of a problem's only margin, without a copula. Its errors are clustered if the options say so."""
    if problem.claim_problems:
        margin = fit_margin(problem.of_only_margin)
        # The margin was fitted to claims, but the rows that it reports as left out are policies.
        _, left_out = _count_policies(problem)
        return with_shared_rows([margin], replace(margin.rows, left_out=left_out))[0]

    margins, fitted = problem.fit()
    if problem.options.cluster:
        model = ModelResult.independent(margins, fitted.n_obs, configuration={})
        margins = with_clustered_errors(model, fitted.data, problem.options.cluster_keys, both_stages=False).margins
    return margins[0].for_new_rows()


def _count_policies(problem: FitProblem) -> tuple[int, dict[str, int]]:
    """Return the number of policies, repeats included, and the numbers left out by reason. It takes one pass."""
    n_policies, outline = problem.frame.source.reduce(lambda block: (block.n_rows_with_repeats, block.outline))
    return round(n_policies), left_out_by_reason(outline)


class DependenceSpec(NamedTuple):
    """The dependence within a row that a fit is asked for.

    Attributes:
        copulas: The copula, or several candidates to choose from.
        formula: The formula of the copula's parameter, if there is one.
        size_copulas: The candidates for the copula of the claims' sizes. With none, the sizes are not even checked.
    """

    copulas: Sequence[Copula] = (Independence(),)
    formula: Formula | None = None
    size_copulas: Sequence[Copula] = ()


def fit_model(problem: FitProblem, dependence: DependenceSpec, configuration: Mapping[str, Any]) -> ModelResult:
    """Return the fitted margins and copulas, with their standard errors as the options ask.

    A finding is added if the copula joins nothing, although the user could have expected it to join something.

    Args:
        problem: The margins with their data.
        dependence: The copulas to fit.
        configuration: The model as it was asked for. It names the method, and is kept with the result.
    """
    main_specs = [margin.main_spec for margin in problem.margins]
    roles = Roles.of(main_specs)
    if problem.claim_problems:
        result = _fit_with_claims(problem, dependence, roles, configuration)
    else:
        result = _fit_policies(problem, dependence, roles, configuration)

    copula_is_automatic = configuration.get("copula") == "auto"
    result.estimate.findings.extend(unused_copula_findings(main_specs, dependence.copulas, copula_is_automatic))
    return result


def _fit_with_claims(
    problem: FitProblem, dependence: DependenceSpec, roles: Roles, configuration: Mapping[str, Any]
) -> ModelResult:
    """Return the fitted model, where some margins are `per_claim`. `roles` are those of all its margins.

    The likelihood of single claims, given their count, shares no parameter with the rest. So each kind of claim is
    fitted separately, outside the copula, and then merged with the model of the policies. Margins with one count and
    different tables cannot be matched claim by claim, so each is a kind of claim alone.
    """
    names_in_order = [margin.main_spec.name for margin in problem.margins]
    problems_by_claim: dict[tuple[tuple[int, ...], int], list[FitProblem]] = {}
    for margin, claim_problem in zip(roles.per_claim, problem.claim_problems, strict=True):
        problems_by_claim.setdefault((roles.parts_with(margin), claim_problem.table_number), []).append(claim_problem)

    claim_results = []
    for (parts, _), part_problems in problems_by_claim.items():
        is_joined = parts == roles.sizes and asks_for_dependence(dependence.size_copulas)
        if is_joined and len(part_problems) < len(parts):
            refuse_different_tables([names_in_order[margin] for margin in parts])
        # The size copula is for other margins, if it is not for these. They are then only checked for independence.
        size_copulas = dependence.size_copulas
        if size_copulas and not is_joined:
            size_copulas = [Independence()]
        claim_results.append(_fit_claims(part_problems, size_copulas, roles, configuration))

    policy_margins = [margin for margin in problem.margins if margin.per_claim is None]
    if policy_margins:
        policy_problem = replace(problem, margins=policy_margins, claim_problems=())
        policy_result = _fit_policies(policy_problem, dependence, roles, configuration)
        rows_used = policy_result.margins[0].rows
    else:
        # An empty model stands for the policies, and only counts them.
        n_policies, left_out = _count_policies(problem)
        policy_result = ModelResult.independent((), n_policies, configuration)
        policy_result.estimate.notes.append(NO_COPULA_TO_FIT)
        rows_used = replace(claim_results[0].margins[0].rows, left_out=left_out)
    return merge_models(policy_result, claim_results, names_in_order, rows_used)


def _fit_claims(
    problems: Sequence[FitProblem], size_copulas: Sequence[Copula], roles: Roles, configuration: Mapping[str, Any]
) -> ModelResult:
    """Return the fitted model of one kind of claim, whose copula joins the claim's parts.

    Each part is fitted to its own rows. The copula and the errors then take one row for each claim.

    Args:
        problems: A problem for each part of the claim. They have one count and one table, and there may be only one.
        size_copulas: The candidate copulas. With none, the parts are independent, and that is not checked.
        roles: The roles of the whole model's margins.
        configuration: The model as it was asked for.
    """
    margins, fitted = _fit_parts(problems)

    # Ties across rows do not reach the sizes of claims, though their key still clusters the errors.
    configuration = {name: value for name, value in configuration.items() if name != "across"}
    start = replace(ModelResult.independent(margins, fitted.n_obs, configuration), has_only_sizes=True)
    dependence = DependenceSpec(size_copulas or [Independence()])
    result = _with_copula_and_errors(start, dependence, None, fitted, problems[0].options)

    if len(margins) > 1 and size_copulas and not asks_for_dependence(size_copulas):
        marginals = result.stack.joined_marginals
        result.estimate.findings += independence_findings(
            marginals, fitted.data.source, len(roles.groups_of_sizes) == 1
        )
    return result


def _fit_parts(problems: Sequence[FitProblem]) -> tuple[tuple[MarginResult, ...], FittedGlms]:
    """Fit each part of a claim to its own rows. Return their results, and the GLMs with the parts side by side."""
    if len(problems) == 1:
        return problems[0].fit()

    margins: tuple[MarginResult, ...] = ()
    fits: dict[GlmSpec, GlmFit] = {}
    for problem in problems:
        of_part, fitted = problem.fit()
        margins += of_part
        fits |= fitted.fits

    response_keys = [margin.specification.main_spec.response.key for margin in margins]
    sources = [problem.frame.source for problem in problems]
    source = source_of_parts(sources, response_keys, problems[0].has_claim_table)
    n_rows, n_obs = source.reduce(lambda block: (block.n_rows, block.n_rows_with_repeats))
    return margins, replace(fitted, fits=fits, data=PreparedData(source, n_rows), n_obs=round(n_obs))


def _fit_policies(
    problem: FitProblem, dependence: DependenceSpec, roles: Roles, configuration: Mapping[str, Any]
) -> ModelResult:
    """Return the fitted model of the margins whose rows are policies: the margins, the copulas, and then the errors.

    Args:
        problem: Those margins, with their data.
        dependence: The copulas to fit.
        roles: The roles of the whole model's margins, which may have some more that are `per_claim`.
        configuration: The model as it was asked for. Its method may be "joint", for full maximum likelihood.
    """
    needs_copula_passes = len(roles.joined) > 1 and asks_for_dependence(dependence.copulas)
    margins, fitted = problem.fit(for_copula=needs_copula_passes)
    result = ModelResult.independent(margins, fitted.n_obs, configuration)

    if len(roles.costs) > 1 and asks_for_dependence(dependence.size_copulas):
        result = with_size_copula_of_costs(result, dependence.size_copulas, fitted)
    elif len(roles.costs) > 1 and dependence.size_copulas:
        marginals = result.of_sizes.stack.joined_marginals
        result.size_estimate.findings += independence_findings(
            marginals, fitted.data.source, len(roles.groups_of_sizes) == 1
        )
    return _with_copula_and_errors(result, dependence, problem.options.across, fitted, problem.options)


def _with_copula_and_errors(
    start: ModelResult, dependence: DependenceSpec, across: Across | None, fitted: FittedGlms, options: FitOptions
) -> ModelResult:
    """Return a model of fitted margins that share their rows, with its copula and then its errors.

    Args:
        start: The fitted margins, with any copula of their costs' sizes. Its method may be "joint".
        dependence: The candidate copulas, and the formula of their parameter.
        across: The ties between rows that share a key, which are estimated after the copula.
        fitted: The margins' fits with their rows, which are policies or single claims.
        options: The other arguments of `fit`.
    """
    margins = start.margins
    copulas = dependence.copulas

    # For some two-stage fits, the last pass of the copula's search can add up the sandwich as well, by cell.
    is_simple_two_stage = dependence.formula is None and across is None and start.configuration.get("method") != "joint"
    cell_pass = None
    if options.standard_errors and is_simple_two_stage and len(copulas) == 1:
        cell_pass = CellPass.of(margins, copulas[0], fitted.data, fitted.n_obs)

    result, not_missing_at_random = fit_dependence(start, copulas, dependence.formula, fitted, cell_pass)
    if result.is_joint:
        result = _with_balance_checks(result, margins, fitted.data, not_missing_at_random)

    if across is not None:
        result = _fit_across_rows(result, across, fitted.data, options)
    elif options.cluster:
        result = with_clustered_errors(result, fitted.data, options.cluster_keys, options.standard_errors)
    elif options.standard_errors:
        result = with_two_stage_errors(result, fitted.data, cell_pass)

    argument = "size_copula" if result.has_only_sizes else "copula"
    result.estimate.findings += findings_on_joint_tails(result, fitted.data, options.cluster_keys, argument)
    if result.stack.size_copula is not None:
        on_sizes = findings_on_joint_tails(result.of_sizes, fitted.data, options.cluster_keys, "size_copula")
        result.size_estimate.findings += on_sizes

    # Penalties and the like served only the rows of the fit, and are dropped.
    result = replace(result, estimate=result.estimate.for_new_rows())
    if any(spec.has_penalty_or_shape_rule for spec in fitted.fits):
        result = replace(result, margins=tuple(margin.for_new_rows() for margin in result.margins))
    return result


def _with_balance_checks(
    joint_result: ModelResult,
    separate_margins: tuple[MarginResult, ...],
    data: PreparedData,
    not_missing_at_random: Sequence[str],
) -> ModelResult:
    """Return a joint fit, with a finding on each GLM whose total it has moved far from the observed total.

    `separate_margins` are the margins as they were before the joint fit. The responses that are named in
    `not_missing_at_random` stay unchecked: their observed rows are not typical, so their means are right to miss.
    """
    checked_margins = with_findings_on_joint_totals(separate_margins, joint_result.margins, data)
    margins = tuple(
        unchecked if unchecked.name in not_missing_at_random else checked
        for unchecked, checked in zip(joint_result.margins, checked_margins, strict=True)
    )
    return replace(joint_result, margins=margins)


def _fit_across_rows(result: ModelResult, across: Across, data: PreparedData, options: FitOptions) -> ModelResult:
    """Return the model with the correlations between rows of a key, and with errors clustered as the options say.

    `result` has the fitted margins and the Gaussian copula within a row, which are held fixed.
    """
    data_by_key = PreparedData(across.group_by_key(data.source), data.n_rows)
    marginals = [result.margins[i].marginal for i in result.roles.joined]
    estimate = with_across(result.estimate, across, marginals, data_by_key.source)

    # The summary of the only candidate is made again, since the ties add parameters and likelihood.
    summary = candidate_summary(Candidate("gaussian", estimate), result.margins)
    result = replace(result, estimate=estimate, candidates=(summary,))
    return with_errors_across_rows(result, data_by_key, options.cluster_keys, options.standard_errors)
