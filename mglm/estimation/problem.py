"""The first stage of a fit: its options, and the margins with their opened data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mglm.base.copula import Copula
from mglm.copulas.compiled import has_point_kernel
from mglm.data.block import BLOCK_ROWS, LONG_BLOCK_ROWS
from mglm.data.uses import Reading
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.shocks.specification import NO_ENTRIES, AcrossEntries
from mglm.distributions.traits import traits
from mglm.errors import MglmError, shorten
from mglm.estimation.dependence.formula import OWNER
from mglm.estimation.inference.checks import fit_and_check
from mglm.estimation.margins.fitting import FittedGlms
from mglm.estimation.margins.result import MarginResult, RowsUsed
from mglm.estimation.margins.specification import MarginSpec, mark_count_exposures
from mglm.estimation.margins.spelling import respell_margin
from mglm.estimation.requests import cluster_arguments
from mglm.findings import Finding
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Variable
from mglm.frame.claims import claim_tables_by_margin, key_columns
from mglm.frame.model_frame import ModelFrame
from mglm.frame.names import ColumnNames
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
        across: The shocks and the ties between rows that share a key.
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
    across: AcrossEntries = NO_ENTRIES
    fractional_repeats: bool = False

    def __post_init__(self) -> None:
        if key_columns(self.on) and self.claims is None:
            raise MglmError(
                "on ties a table of claims to the policies, and there is none. Give claims, or leave on out."
            )
        object.__setattr__(self, "cluster", _checked_cluster(self.cluster))

    def with_across(self, across: AcrossEntries) -> "FitOptions":
        """Return the options with these shocks and ties. Their keys cluster the errors, unless `cluster` is set."""
        if not across.all:
            return self
        if self.cluster is True:
            raise MglmError("cluster=True takes the rows as independent, and across ties them. Leave cluster out.")
        return replace(self, across=across, cluster=self.cluster or across.cluster)

    @property
    def clusters_are_keys(self) -> bool:
        """Return whether errors are clustered by the very keys that tie rows under `across`."""
        return bool(self.across.all) and self.cluster == self.across.cluster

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
        across_arguments = list(self.across.arguments)
        if self.across.shocks:
            # A shock moves single claims too, and their errors are clustered by all the keys.
            across_arguments += [replace(entry.key_argument, for_claims=True) for entry in self.across.all]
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
        cluster = None if self.clusters_are_keys else self.cluster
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
        return options.with_across(self.across.with_column_names(names))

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

        is_simple_fit = not claim_tables and self.across == NO_ENTRIES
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
    """Return whether nearly all the work of this fit is on lazy columns, so that longer blocks of rows suit it.

    That holds for one GLM that needs only a variance function, and is a Tweedie or has no other parameter. It also
    holds for one or two normal or gamma GLMs, under copulas that are all compiled. It never holds with a `bs` term,
    whose columns are wide.
    """
    specs = [spec for margin in margins for spec in margin.specs]
    has_b_splines = any(variable.kind == "bs" for spec in specs for variable in spec.covariates)
    if native() is None or has_b_splines or len(specs) not in (1, 2):
        return False

    are_lazy = all(spec.is_normal_or_gamma and spec.censored is None and spec.eta_is_location for spec in specs)
    if len(specs) == 1:
        spec = specs[0]
        has_few_passes = not spec.family.parameters or traits(spec.family).is_compound_poisson
        return are_lazy or spec.has_sufficient_sums or (spec.needs_only_variance and has_few_passes)
    return are_lazy and all(has_point_kernel(copula) for copula in copulas)


def _with_counts_of_claims(required: Sequence[RequiredColumns], roles: Roles) -> list[RequiredColumns]:
    """Return each margin's required columns, where a margin of single claims also has those of its count's margin.

    A shock ties a claim to the factor given its policy's count, so each claim needs the distribution of that count.
    """
    extended = list(required)
    for margin in roles.per_claim:
        of_counts = [required[count] for count in roles.conditioning_chain(margin)[:-1]]
        extended[margin] = required[margin].with_columns_of_policies(of_counts)
    return extended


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
        if options.across.shocks:
            required = _with_counts_of_claims(required, Roles.of([margin.main_spec for margin in margins]))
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
