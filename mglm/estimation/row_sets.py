"""The rows on which margins are fitted together: the policies, and each kind of single claim."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mglm.base.copula import Copula
from mglm.copulas.independence import Independence
from mglm.data.reductions import PreparedData
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.estimation.dependence.fitting import NO_COPULA_TO_FIT, fit_dependence
from mglm.estimation.dependence.merging import merge_models
from mglm.estimation.dependence.pseudo_observations import SearchPasses
from mglm.estimation.dependence.sizes import asks_for_dependence, independence_findings, with_size_copula_of_costs
from mglm.estimation.inference.balance import with_findings_on_joint_totals
from mglm.estimation.margins.fitting import FittedGlms, left_out_by_reason
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.problem import FitProblem
from mglm.estimation.result import ModelResult
from mglm.formula.terms import Formula
from mglm.frame.parts import refuse_different_tables, source_of_parts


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

    @property
    def has_choice(self) -> bool:
        """Whether the copula or the size copula has several candidates."""
        return len(self.copulas) > 1 or len(self.size_copulas) > 1


@dataclass(frozen=True, eq=False)
class RowSet:
    """Fitted margins that share their rows, with the copulas to fit on those rows.

    Attributes:
        independent: The model of these margins alone, without any dependence. For claims, it `has_only_sizes`.
        fitted: The margins' fits, with the rows.
        dependence: The copulas. On claims, `copulas` join the parts of a claim.
        checks_independence: Whether the rows have several sizes, which are taken as independent and are to be checked.
        roles: The roles of the whole model's margins.
    """

    independent: ModelResult
    fitted: FittedGlms
    dependence: DependenceSpec
    checks_independence: bool
    roles: Roles

    @property
    def are_claims(self) -> bool:
        """Whether the rows are single claims, and not policies."""
        return self.independent.has_only_sizes

    def without_dependence(self) -> ModelResult:
        """Return a new model of these margins alone, whose estimate has gathered no notes or findings yet."""
        start = self.independent
        result = ModelResult.independent(start.margins, start.n_obs, start.configuration)
        return replace(result, has_only_sizes=self.are_claims)

    def with_copulas(self, shared_pass: SearchPasses | None = None) -> ModelResult:
        """Return the model of these margins with its fitted copula, and with any size copula of its costs.

        `shared_pass` is the shortcut that shares one pass between the search and the standard errors, if it applies.
        """
        result = self.without_dependence()
        if asks_for_dependence(self.dependence.size_copulas):
            result = with_size_copula_of_costs(result, self.dependence.size_copulas, self.fitted)

        result, not_missing_at_random = fit_dependence(
            result, self.dependence.copulas, self.dependence.formula, self.fitted, shared_pass
        )
        if result.is_joint:
            result = _with_balance_checks(result, self.independent.margins, self.fitted.data, not_missing_at_random)

        if self.checks_independence:
            sizes = result if self.are_claims else result.of_sizes
            is_only_group = len(self.roles.groups_of_sizes) == 1
            sizes.estimate.findings += independence_findings(sizes.stack.joined_marginals, self.fitted, is_only_group)
        return result


def fit_row_sets(problem: FitProblem, dependence: DependenceSpec, configuration: Mapping[str, Any]) -> list[RowSet]:
    """Fit all the margins. Return those of the policies, if there are any, and then those of each kind of claim.

    The likelihood of single claims, given their count, shares no parameter with the rest. So each kind of claim is
    fitted separately. Margins with one count and different tables cannot be matched claim by claim, so each is a kind
    of claim alone.
    """
    specs = [margin.main_spec for margin in problem.margins]
    roles = Roles.of(specs)
    problems_by_claim: dict[tuple[tuple[int, ...], int], list[FitProblem]] = {}
    for margin, claim_problem in zip(roles.per_claim, problem.claim_problems, strict=True):
        problems_by_claim.setdefault((roles.parts_with(margin), claim_problem.table_number), []).append(claim_problem)

    row_sets = []
    for (parts, _), part_problems in problems_by_claim.items():
        is_joined = parts == roles.sizes and asks_for_dependence(dependence.size_copulas)
        if is_joined and len(part_problems) < len(parts):
            refuse_different_tables([specs[margin].name for margin in parts])
        margins, fitted = _fit_parts(part_problems)
        independent = replace(ModelResult.independent(margins, fitted.n_obs, configuration), has_only_sizes=True)
        of_parts = DependenceSpec(dependence.size_copulas) if is_joined else DependenceSpec()
        checks_independence = len(margins) > 1 and bool(dependence.size_copulas) and not is_joined
        row_sets.append(RowSet(independent, fitted, of_parts, checks_independence, roles))

    policy_margins = [margin for margin in problem.margins if margin.per_claim is None]
    if policy_margins:
        policy_problem = replace(problem, margins=policy_margins, claim_problems=())
        row_sets.insert(0, _fit_policies(policy_problem, dependence, roles, configuration))
    return row_sets


def _fit_policies(
    problem: FitProblem, dependence: DependenceSpec, roles: Roles, configuration: Mapping[str, Any]
) -> RowSet:
    """Fit the margins whose rows are policies. `roles` are those of the whole model, which may have more margins."""
    needs_copula_passes = len(roles.joined) > 1 and asks_for_dependence(dependence.copulas)
    margins, fitted = problem.fit(for_copula=needs_copula_passes)
    independent = ModelResult.independent(margins, fitted.n_obs, configuration)

    if len(roles.costs) < 2:
        dependence = dependence._replace(size_copulas=())
    checks_independence = bool(dependence.size_copulas) and not asks_for_dependence(dependence.size_copulas)
    return RowSet(independent, fitted, dependence, checks_independence, roles)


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


def count_policies(problem: FitProblem) -> tuple[int, dict[str, int]]:
    """Return the number of policies, repeats included, and the numbers left out by reason. It takes one pass."""
    n_policies, outline = problem.frame.source.reduce(lambda block: (block.n_rows_with_repeats, block.outline))
    return round(n_policies), left_out_by_reason(outline)


def whole_model(problem: FitProblem, results: Sequence[ModelResult]) -> ModelResult:
    """Return one model from the fitted model of the policies, if they have margins, and of each kind of claim."""
    claim_results = [result for result in results if result.has_only_sizes]
    if not claim_results:
        return results[0]

    if len(claim_results) < len(results):
        policy_result = results[0]
        rows_used = policy_result.margins[0].rows
    else:
        # An empty model stands for the policies, and only counts them.
        n_policies, left_out = count_policies(problem)
        policy_result = ModelResult.independent((), n_policies, claim_results[0].configuration)
        policy_result.estimate.notes.append(NO_COPULA_TO_FIT)
        rows_used = replace(claim_results[0].margins[0].rows, left_out=left_out)
    names = [margin.main_spec.name for margin in problem.margins]
    return merge_models(policy_result, claim_results, names, rows_used)
