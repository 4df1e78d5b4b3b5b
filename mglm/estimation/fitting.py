"""The stages of a fit, in order: open the data, fit the margins, fit the dependence, work out the errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from mglm.base.copula import Copula
from mglm.copulas.compiled import has_point_kernel
from mglm.copulas.independence import Independence
from mglm.data.block import BLOCK_ROWS, LONG_BLOCK_ROWS
from mglm.data.reductions import PreparedData
from mglm.data.uses import Reading
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.ties.specification import Across
from mglm.errors import MglmError, shorten
from mglm.estimation.across.fitting import with_across
from mglm.estimation.dependence.fitting import NO_COPULA_TO_FIT, candidate_summary, fit_dependence
from mglm.estimation.dependence.formula import OWNER
from mglm.estimation.dependence.ifm import Candidate
from mglm.estimation.dependence.merging import merge_models, with_shared_rows
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.dependence.sizes import asks_for_dependence, independence_findings, with_size_copula_of_costs
from mglm.estimation.dependence.unused import unused_copula_findings
from mglm.estimation.inference.balance import with_findings_on_joint_totals
from mglm.estimation.inference.checks import fit_and_check
from mglm.estimation.inference.covariances import with_clustered_errors, with_errors_across_rows, with_two_stage_errors
from mglm.estimation.joint_tails.checking import findings_on_joint_tails
from mglm.estimation.margins.fitting import FittedGlms, left_out_by_reason
from mglm.estimation.margins.result import GlmFit, MarginResult, RowsUsed
from mglm.estimation.margins.specification import MarginSpec, mark_count_exposures
from mglm.estimation.margins.spelling import respell_margin
from mglm.estimation.requests import cluster_arguments
from mglm.estimation.result import ModelResult
from mglm.findings import Finding
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Variable
from mglm.frame.claims import claim_tables_by_margin, key_columns
from mglm.frame.model_frame import ModelFrame
from mglm.frame.names import ColumnNames
from mglm.frame.parts import refuse_different_tables, source_of_parts
from mglm.frame.preparing import without_carried
from mglm.frame.request import Argument, Request, RequiredColumns
from mglm.kernels import native
from mglm.system.paths import paths_among


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit` other than the data, together with the model's ties across rows.

    Attributes:
        where: A condition that chooses the rows.
        missing: What to do with missing values.
        frequency: The column that says how often each row is repeated.
        standard_errors: Whether to work out the joint covariance of the margins and the copula.
        threads: The number of threads, or None for the default.
        cluster: The column, or the two columns, of clustered errors. True makes each row a cluster.
        claims: The table of single claims, or such a table for each margin.
        on: The columns that tie a claim to its policy.
        across: The ties between rows that share a key.
        fractional_repeats: Whether `frequency` may hold fractions. It is for scikit-learn's sample weights, which the
            estimator has checked.
    """

    where: str | None = None
    missing: str = "error"
    frequency: str | None = None
    standard_errors: bool = True
    threads: int | None = None
    cluster: str | bool | Sequence[str] | None = None
    claims: Any = None
    on: Any = None
    across: Across | None = None
    fractional_repeats: bool = False

    def __post_init__(self) -> None:
        if key_columns(self.on) and self.claims is None:
            raise MglmError(
                "on ties a table of claims to the policies, and there is none. Give claims, or leave on out."
            )
        object.__setattr__(self, "cluster", _checked_cluster(self.cluster))

    def with_ties(self, across: Across | None) -> "FitOptions":
        """Return the options with these ties between rows. Their key clusters the errors, unless `cluster` is set."""
        if across is None:
            return self
        if self.cluster is True:
            raise MglmError("cluster=True takes the rows as independent, and across ties them. Leave cluster out.")
        return replace(self, across=across, cluster=self.cluster or across.cluster)

    @property
    def _clusters_are_keys(self) -> bool:
        """Return whether errors are clustered by the very key that ties rows under `across`."""
        return self.across is not None and self.cluster == self.across.cluster

    @property
    def _cluster_arguments(self) -> list[Argument]:
        """Return the keys that the model frame must read for clustered errors, on policies and on their claims."""
        return cluster_arguments(self.cluster, self.across)

    @property
    def cluster_keys(self) -> list[Variable]:
        """Return the key of the clusters, or two keys for two-way errors.

        There is none if each row is a cluster, or if errors are not clustered.
        """
        return [argument.variable for argument in self._cluster_arguments]

    @property
    def arguments(self) -> tuple[Argument, ...]:
        """Return what the model frame must read for `across` and for the clusters. A shared key is listed once."""
        across_arguments = () if self.across is None else self.across.arguments
        by_key = {argument.key: argument for argument in (*across_arguments, *self._cluster_arguments)}
        return tuple(by_key.values())

    def non_default_values(self) -> dict[str, Any]:
        """Return the options that differ from their defaults, by name."""
        non_defaults = {}
        for name, value in vars(self).items():
            default = getattr(FitOptions, name)
            # The types are compared first, because == on a table of claims gives a table.
            is_default = value is default or (type(value) is type(default) and value == default)
            if not is_default:
                non_defaults[name] = value
        return non_defaults

    def with_column_names(self, names: ColumnNames) -> "FitOptions":
        """Return the options with every column spelt as in `names`, the names that the data give to the columns."""
        # Clusters that come from `across` are dropped here, and come back with its new spelling.
        cluster = None if self._clusters_are_keys else self.cluster
        if isinstance(cluster, str):
            cluster = names.standardise_argument(cluster)
        elif isinstance(cluster, list):
            cluster = [names.standardise_argument(text) for text in cluster]

        options = replace(
            self,
            where=names.standardise_argument(self.where),
            frequency=names.standardise_argument(self.frequency),
            cluster=cluster,
        )
        if self.across is None:
            return options
        return options.with_ties(self.across.with_column_names(names))

    def open(
        self,
        margins: Sequence[MarginSpec],
        data: Any,
        dependence: Formula | None = None,
        aliases: Sequence[str] = (),
        copulas: Sequence[Copula] = (),
    ) -> "FitProblem":
        """Open the data under these options, and return the margins with their model frame, ready to be fitted.

        Args:
            margins: The margins as the user wrote them.
            data: The policies: a table, files or any other source.
            dependence: The formula of the copula's parameter, whose columns are read too.
            aliases: Names of margins that stand as another margin's exposure. They must not be columns too.
            copulas: The candidate copulas. Here they only help to choose the length of a block.
        """
        for margin in margins:
            margin.check_rules_hold()

        on = key_columns(self.on)
        per_claim_names = [margin.main_spec.name for margin in margins if margin.per_claim is not None]
        claim_tables = claim_tables_by_margin(self.claims, on, per_claim_names)
        # The tables stay behind, since a pass on Dask takes along whatever it refers to.
        options_without_claims = replace(self, claims=None, on=None)
        request = FitRequest.of(margins, options_without_claims, dependence, aliases, on)

        is_simple_fit = not claim_tables and dependence is None and not self.cluster
        block_rows = LONG_BLOCK_ROWS if is_simple_fit and _passes_are_compiled(margins, copulas) else BLOCK_ROWS
        frame = ModelFrame.open(request, data, claim_tables, self.threads, block_rows)

        for key in frame.request.options.cluster_keys:
            if not key.uses:
                raise MglmError(f"cluster={key.name!r} names no column. For each row alone, give True unquoted.")
        return FitProblem.of(frame, files=paths_among(data, self.claims))


def _checked_cluster(cluster: Any) -> str | bool | list[str] | None:
    """Return the user's argument `cluster` after checking it. A list of one column becomes that column's name."""
    if isinstance(cluster, str | bool | None):
        return cluster

    is_list_of_names = isinstance(cluster, list | tuple) and all(isinstance(text, str) for text in cluster)
    if not is_list_of_names:
        raise MglmError(
            "cluster must be a column's name, a list of two names for two-way errors, or True for each row alone, not "
            f"{shorten(repr(cluster))}."
        )
    if not cluster:
        raise MglmError("cluster is an empty list. Name one column or two, or leave cluster out.")
    if len(cluster) > 2:
        raise MglmError(
            f"cluster has {len(cluster)} columns, and errors can be clustered in at most two ways. Leave out a column "
            "that is nested in another, as a policy is in its customer: the coarser column covers it."
        )
    if len(cluster) == 1:
        return str(cluster[0])

    first, second = cluster
    if first.strip("` ") == second.strip("` "):
        raise MglmError(
            f"cluster names the column {shorten(first)!r} twice. Give it once, or with another column for two-way "
            "errors."
        )
    return [first, second]


def _passes_are_compiled(margins: Sequence[MarginSpec], copulas: Sequence[Copula]) -> bool:
    """Return whether compiled kernels do nearly all the work of this fit, so that longer blocks of rows suit it.

    That holds where a pass is little more than sums by key: for one GLM whose log-likelihood follows from a few sums,
    or that needs only a variance function and has no other parameter. It also holds for two GLMs whose uniforms are
    looked up in a table and go straight to the kernel of each candidate pair copula. It never holds with a `bs` term,
    or without the compiled kernels.
    """
    specs = [spec for margin in margins for spec in margin.specs]
    if native() is None:
        return False
    has_b_splines = any(variable.kind == "bs" for spec in specs for variable in spec.covariates)
    if has_b_splines or len(specs) not in (1, 2):
        return False

    if len(specs) == 1:
        spec = specs[0]
        return spec.has_sufficient_sums or (spec.needs_only_variance and not spec.family.parameters)
    margins_are_tabulated = all(spec.has_pivot and spec.has_sufficient_sums for spec in specs)
    return margins_are_tabulated and all(has_point_kernel(copula) for copula in copulas)


@dataclass(frozen=True, kw_only=True)
class FitRequest(Request):
    """The columns that a fit asks of its data, with the arguments that name them.

    No column's name is settled before a fit, so the margins themselves take the names that the data give.

    Attributes:
        margins: The margins to fit.
        options: The other arguments of `fit`.
        dependence: The formula of the copula's parameter, if there is one.
        aliases: Names of margins that stand as another margin's exposure. They must not be columns too.
    """

    margins: Sequence[MarginSpec]
    options: FitOptions
    dependence: Formula | None
    aliases: Sequence[str]

    @classmethod
    def of(
        cls,
        margins: Sequence[MarginSpec],
        options: FitOptions,
        dependence: Formula | None,
        aliases: Sequence[str],
        on: tuple[str, ...],
    ) -> Self:
        """Return the request for all the columns that the margins, the options and the copula's formula read.

        `dependence` is that formula. `aliases` are margins' names that must not be columns too. `on` are the columns
        that tie a claim to its policy.
        """
        required = [margin.required_columns for margin in margins]
        if dependence is not None:
            covariates = tuple(dependence.inputs)
            required.append(RequiredColumns(OWNER, None, (*covariates, *dependence.offsets), covariates=covariates))
        return cls(
            required=tuple(required),
            arguments=options.arguments,
            where=options.where,
            frequency=options.frequency,
            fractional_repeats=options.fractional_repeats,
            missing=options.missing,
            on=on,
            margins=margins,
            options=options,
            dependence=dependence,
            aliases=aliases,
        )

    @property
    def texts(self) -> list[str]:
        """Return every argument, as it was typed, that may turn out to be the exact name of a column."""
        margin_texts = [text for margin in self.margins for text in margin.expressions.values() if text is not None]
        return [*super().texts, *margin_texts, *self.aliases]

    def with_column_names(self, names: ColumnNames) -> Self:
        """Return the request with the margins, options and copula's formula in the names that the data give columns."""
        clashes = names.exact_headers.intersection(self.aliases)
        if clashes:
            raise MglmError(
                f"The exposure {min(clashes)!r} is both a column and a margin's name. Give the margin another name."
            )

        dependence = self.dependence
        if dependence is not None and names.spellings:
            dependence = parse_formula(names.standardise_formula(str(dependence)), response=False)
        # Only with one spelling for each column can it be seen whether an exposure is another margin's response.
        margins = mark_count_exposures([respell_margin(margin, names) for margin in self.margins])
        return self.of(margins, self.options.with_column_names(names), dependence, self.aliases, self.on)


@dataclass(frozen=True)
class FitProblem:
    """Margins with their opened data, ready to be fitted.

    Attributes:
        margins: The margins, in the names that the data give to the columns.
        frame: The rows: policies, or in one of the `claim_problems`, single claims.
        files: The files and folders that the data were read from.
        claim_problems: A separate problem for each margin that is `per_claim`.
        findings_on_claims: In one of the `claim_problems`, the doubts from joining the claims to their policies.
        table_number: In one of the `claim_problems`, a number that it shares with those that have the same table.
        has_claim_table: In one of the `claim_problems`, whether there is a table of claims at all.
    """

    margins: Sequence[MarginSpec]
    frame: ModelFrame[FitRequest]
    files: tuple[Path, ...]
    claim_problems: Sequence["FitProblem"] = ()
    findings_on_claims: Sequence[Finding] = ()
    table_number: int = 0
    has_claim_table: bool = False

    @classmethod
    def of(cls, frame: ModelFrame[FitRequest], files: tuple[Path, ...]) -> "FitProblem":
        """Return the problem of a frame of policies, with a separate problem for each margin that is `per_claim`."""
        margins = frame.request.margins
        per_claim_margins = [margin for margin in margins if margin.per_claim is not None]
        claim_problems = [
            cls(
                [margin],
                frame.of_claims(number),
                files,
                findings_on_claims=frame.claims[number].findings,
                table_number=frame.table_numbers[number],
                has_claim_table=frame.claims[number].has_table,
            )
            for number, margin in enumerate(per_claim_margins)
        ]
        if claim_problems:
            # The claims have been joined, so the policies no longer need the columns that they carried for them.
            frame = replace(frame, source=frame.source.map(without_carried), claims=())
        return cls(margins, frame, files, claim_problems)

    @property
    def options(self) -> FitOptions:
        return self.frame.request.options

    @property
    def on(self) -> tuple[str, ...]:
        """Return the columns that tie a claim to its policy."""
        return self.frame.request.on

    @property
    def of_only_margin(self) -> "FitProblem":
        """Return the problem of the only margin on the rows that it is fitted to: its claims, if it is `per_claim`."""
        return self.claim_problems[0] if self.claim_problems else self

    @property
    def specs(self) -> list[GlmSpec]:
        """Return the specifications of the GLMs of all the margins. A two-part margin has two."""
        return [spec for margin in self.margins for spec in margin.specs]

    def findings(self, spec: GlmSpec) -> list[Finding]:
        """Return the doubts from reading the data that are to be reported with this GLM.

        A doubt about a column is reported once, with the first GLM that uses the column.
        """
        findings = list(self.findings_on_claims)
        for column, finding in self.frame.converter.warnings:
            if self._first_glm_using(column) is spec:
                findings.append(finding)
        return findings

    def _first_glm_using(self, column: str) -> GlmSpec:
        """Return the first GLM that reads this column. If none does, it is the first GLM of all."""
        for spec in self.specs:
            if any(column in variable.uses for variable in (spec.response, *spec.inputs)):
                return spec
        return self.specs[0]

    def fit(self, for_copula: bool = False) -> tuple[tuple[MarginResult, ...], FittedGlms]:
        """Fit each margin separately. Return the margins' results, and the GLMs with their rows for later passes.

        `for_copula` says that a copula's passes will follow, so that it may pay to reduce the data to distinct rows.
        """
        fitted = fit_and_check(self.specs, self.frame.source, for_copula, bool(self.options.cluster))
        rows_used = self._rows_used(fitted)

        margins = []
        for margin in self.margins:
            fits = []
            for spec in margin.specs:
                fit = fitted.fits[spec]
                fits.append(replace(fit, findings=(*self.findings(spec), *fit.findings)))
            margins.append(MarginResult(margin, tuple(fits), rows_used))
        return tuple(margins), fitted

    def _rows_used(self, fitted: FittedGlms) -> RowsUsed:
        """Return the record of how the fit chose and read its rows, so that new data can be read in the same way."""
        outline = fitted.outline
        readings = self.frame.converter.readings
        date_readings = dict.fromkeys(outline.date_columns, Reading("date"))
        readings = replace(
            readings,
            columns=date_readings | dict(readings.columns),
            flags=outline.types.flags,
            zones=outline.types.zones,
        )

        options = self.options
        return RowsUsed(
            where=options.where,
            missing=options.missing,
            frequency=options.frequency,
            cluster=options.cluster or None,
            left_out=fitted.left_out,
            readings=readings,
            ranges=outline.ranges,
            on=self.on,
            files=self.files,
        )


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
    fitted separately, outside the copula, and then merged with the model of the policies.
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
        if is_joined:
            claim_results.append(_fit_claims(part_problems, dependence.size_copulas, roles, configuration))
        else:
            left_independent = [Independence()] if dependence.size_copulas else []
            claim_results.append(_fit_claims(part_problems, left_independent, roles, configuration))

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
        result.estimate.findings += independence_findings(marginals, fitted.data.source, bool(roles.sizes))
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
        result.size_estimate.findings += independence_findings(marginals, fitted.data.source, bool(roles.sizes))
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
