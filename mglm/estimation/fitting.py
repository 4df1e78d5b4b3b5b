"""The stages of a fit, in order: open the data, fit the margins, fit the dependence, work out the errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from mglm.base.copula import Copula
from mglm.copulas.compiled import sums_points
from mglm.copulas.independence import Independence
from mglm.data.block import BLOCK_ROWS, LONG_BLOCK_ROWS
from mglm.data.reductions import PreparedData
from mglm.data.uses import Reading
from mglm.distributions.copulas import is_independence
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.ties.specification import Across
from mglm.errors import MglmError, shorten
from mglm.estimation.across.fitting import with_across
from mglm.estimation.dependence.fitting import fit_dependence, tried
from mglm.estimation.dependence.formula import OWNER
from mglm.estimation.dependence.ifm import Candidate
from mglm.estimation.dependence.merging import merged, with_rows
from mglm.estimation.dependence.on_cells import CellPass
from mglm.estimation.dependence.unused import unused_copula_findings
from mglm.estimation.inference.balance import after_joint_fit
from mglm.estimation.inference.checks import fit_and_check
from mglm.estimation.inference.covariances import with_clustered_errors, with_errors, with_errors_across
from mglm.estimation.margins.fitting import FittedGlms
from mglm.estimation.margins.result import MarginResult, RowsUsed
from mglm.estimation.margins.specification import Specification, knowing_their_counts
from mglm.estimation.margins.spelling import spelt
from mglm.estimation.result import ModelResult
from mglm.findings import Finding
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Variable
from mglm.frame.claims import key_columns, tables_of
from mglm.frame.model_frame import ModelFrame
from mglm.frame.names import Names
from mglm.frame.preparing import LEFT_OUT, without_carried
from mglm.frame.request import Argument, Request, RequiredColumns
from mglm.kernels import native
from mglm.system.paths import paths_among


@dataclass(frozen=True)
class Options:
    where: str | None = None
    missing: str = "error"
    frequency: str | None = None
    standard_errors: bool = True
    threads: int | None = None
    cluster: str | bool | Sequence[str] | None = None
    claims: Any = None
    on: Any = None
    across: Across | None = None
    # For scikit-learn's sample weights, which the estimator has checked.
    fractional_repeats: bool = False

    def __post_init__(self) -> None:
        if key_columns(self.on) and self.claims is None:
            raise MglmError(
                "on ties a table of claims to the policies, and there is none. Give claims, or leave on out."
            )
        object.__setattr__(self, "cluster", _checked_cluster(self.cluster))

    def tied(self, across: Across | None) -> "Options":
        """Its keys are the clusters, unless there are others."""
        if across is not None and self.cluster is True:
            raise MglmError("cluster=True takes the rows as independent, and across ties them. Leave cluster out.")
        return self if across is None else replace(self, across=across, cluster=self.cluster or across.cluster)

    @property
    def _clusters_are_keys(self) -> bool:
        return self.across is not None and self.cluster == self.across.cluster

    @property
    def _cluster_arguments(self) -> list[Argument]:
        if self.across is not None and self._clusters_are_keys:
            return [replace(self.across.key_argument, for_claims=True)]
        if self.cluster is None or isinstance(self.cluster, bool):
            return []
        texts = [self.cluster] if isinstance(self.cluster, str) else self.cluster
        return [Argument("cluster", f"cluster {i}", "key", (text,), for_claims=True) for i, text in enumerate(texts)]

    @property
    def cluster_keys(self) -> list[Variable]:
        """One key, or two for two-way errors. There is none if each row is a cluster, or if there are no clusters."""
        return [argument.variable for argument in self._cluster_arguments]

    @property
    def arguments(self) -> tuple[Argument, ...]:
        """The keys to read: those of `across`, and those of the clusters."""
        of_across = () if self.across is None else self.across.arguments
        return tuple({argument.key: argument for argument in (*of_across, *self._cluster_arguments)}.values())

    def changed(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if value is not (usual := getattr(Options, name)) and not (type(value) is type(usual) and value == usual)
        }

    def spelt(self, names: Names) -> "Options":
        """Return the options in the names that some data give to the columns."""
        cluster = None if self._clusters_are_keys else self.cluster
        if isinstance(cluster, str):
            cluster = names.argument(cluster)
        elif isinstance(cluster, list):
            cluster = [names.argument(text) for text in cluster]
        options = replace(
            self, where=names.argument(self.where), frequency=names.argument(self.frequency), cluster=cluster
        )
        return options.tied(self.across and self.across.spelt(names))

    def open(
        self,
        margins: Sequence[Specification],
        data: Any,
        dependence: Formula | None = None,
        aliases: Sequence[str] = (),
        copulas: Sequence[Copula] = (),
    ) -> "FitProblem":
        """Return the margins with their data. `aliases` are margins' names that must not be columns too."""
        for margin in margins:
            margin.check_rules_hold()
        on = key_columns(self.on)
        tables = tables_of(self.claims, on, [margin.main.name for margin in margins if margin.per_claim is not None])
        # The tables stay behind, since a pass on Dask takes along whatever it refers to.
        request = FitRequest.of(margins, replace(self, claims=None, on=None), dependence, aliases, on)
        is_plain = not tables and dependence is None and not self.cluster
        block_rows = LONG_BLOCK_ROWS if is_plain and _passes_are_compiled(margins, copulas) else BLOCK_ROWS
        frame = ModelFrame.open(request, data, tables, self.threads, block_rows)
        for key in frame.request.options.cluster_keys:
            if not key.uses:
                raise MglmError(f"cluster={key.name!r} names no column. For each row alone, give True unquoted.")
        return FitProblem.of(frame, paths_among(data, self.claims))


def _checked_cluster(cluster: Any) -> str | bool | list[str] | None:
    """Return the argument `cluster`, with a list of one column as that column."""
    if isinstance(cluster, str | bool | None):
        return cluster
    if not (isinstance(cluster, list | tuple) and all(isinstance(text, str) for text in cluster)):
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
    if cluster[0].strip("` ") == cluster[1].strip("` "):
        raise MglmError(
            f"cluster names the column {shorten(cluster[0])!r} twice. Give it once, or with another column for two-way "
            "errors."
        )
    return list(cluster)


@dataclass(frozen=True, kw_only=True)
class FitRequest(Request):
    """The request of a fit. No name is settled yet, so the margins themselves take the names that the data give."""

    margins: Sequence[Specification]
    options: Options
    dependence: Formula | None
    aliases: Sequence[str]

    @classmethod
    def of(
        cls,
        margins: Sequence[Specification],
        options: Options,
        dependence: Formula | None,
        aliases: Sequence[str],
        on: tuple[str, ...],
    ) -> Self:
        required = [margin.needs for margin in margins]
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
        of_margins = [text for margin in self.margins for text in margin.expressions.values() if text is not None]
        return [*super().texts, *of_margins, *self.aliases]

    def spelt(self, names: Names) -> Self:
        clashes = names.headers.intersection(self.aliases)
        if clashes:
            raise MglmError(
                f"The exposure {min(clashes)!r} is both a column and a margin's name. Give the margin another name."
            )
        dependence = self.dependence
        if dependence is not None and names.spellings:
            dependence = parse_formula(names.formula(str(dependence)), response=False)
        margins = knowing_their_counts([spelt(margin, names) for margin in self.margins])
        return self.of(margins, self.options.spelt(names), dependence, self.aliases, self.on)


def _passes_are_compiled(margins: Sequence[Specification], copulas: Sequence[Copula]) -> bool:
    """Whether the fit is little more than sums by key, and look-ups for a pair copula."""
    specs = [spec for margin in margins for spec in margin.specs]
    if native() is None or any(variable.kind == "bs" for spec in specs for variable in spec.covariates):
        return False
    if len(specs) == 1:
        return specs[0].by_two_sums or (specs[0].by_variance and not specs[0].family.parameters)
    return len(specs) == 2 and all(r.has_pivot and r.by_two_sums for r in specs) and all(map(sums_points, copulas))


@dataclass(frozen=True)
class FitProblem:
    """Margins with their data, in the names that the data give to the columns.

    Each margin that is `per_claim` has a problem of its own among the `singles`, with the `findings_on_claims`.
    `files` are those that the data were read from.
    """

    margins: Sequence[Specification]
    frame: ModelFrame[FitRequest]
    files: tuple[Path, ...]
    singles: Sequence["FitProblem"] = ()
    findings_on_claims: Sequence[Finding] = ()

    @classmethod
    def of(cls, frame: ModelFrame[FitRequest], files: tuple[Path, ...]) -> "FitProblem":
        margins = frame.request.margins
        per_claim = [margin for margin in margins if margin.per_claim is not None]
        singles = [
            cls([margin], frame.of_claims(number), files, findings_on_claims=frame.claims[number].findings)
            for number, margin in enumerate(per_claim)
        ]
        if singles:
            # The claims have been joined, so the policies no longer need what they carried for them.
            frame = replace(frame, source=frame.source.map(without_carried), claims=())
        return cls(margins, frame, files, singles)

    @property
    def options(self) -> Options:
        return self.frame.request.options

    @property
    def on(self) -> tuple[str, ...]:
        return self.frame.request.on

    @property
    def alone(self) -> "FitProblem":
        """For one margin, on the rows that it is fitted to."""
        return self.singles[0] if self.singles else self

    @property
    def specs(self) -> list[GlmSpec]:
        return [spec for margin in self.margins for spec in margin.specs]

    def findings(self, spec: GlmSpec) -> list[Finding]:
        """What was doubtful in the reading of a column goes with the first GLM that uses it."""

        def first_user(name: str) -> GlmSpec:
            users = (r for r in self.specs if any(name in v.uses for v in (r.response, *r.inputs)))
            return next(users, self.specs[0])

        warnings = self.frame.converter.warnings
        return [*self.findings_on_claims, *(finding for name, finding in warnings if first_user(name) is spec)]

    def fit(self, for_copula: bool = False) -> tuple[tuple[MarginResult, ...], FittedGlms]:
        options = self.options
        fitted = fit_and_check(self.specs, self.frame.source, for_copula, bool(options.cluster))
        readings, outline = self.frame.converter.readings, fitted.outline
        readings = replace(readings, columns=dict.fromkeys(outline.dated, Reading("date")) | dict(readings.columns))
        readings = replace(readings, flags=outline.types.flags, zones=outline.types.zones)
        rows = RowsUsed(
            options.where,
            options.missing,
            options.frequency,
            options.cluster or None,
            fitted.left_out,
            readings,
            outline.ranges,
            self.on,
            self.files,
        )
        fits = {r: replace(fit, findings=(*self.findings(r), *fit.findings)) for r, fit in fitted.fits.items()}
        return tuple(MarginResult(m, tuple(fits[spec] for spec in m.specs), rows) for m in self.margins), fitted


def fit_margin(problem: FitProblem) -> MarginResult:
    if problem.singles:
        margin = fit_margin(problem.alone)
        return with_rows([margin], replace(margin.rows, left_out=_census(problem)[1]))[0]
    margins, fitted = problem.fit()
    if problem.options.cluster:
        alone = ModelResult.independent(margins, fitted.n_obs, {})
        margins = with_clustered_errors(alone, fitted.data, problem.options.cluster_keys, both_stages=False).margins
    return margins[0].for_new_rows()


def _census(problem: FitProblem) -> tuple[int, dict[str, int]]:
    """The policies, and those left out by reason."""
    total, outline = problem.frame.source.reduce(lambda block: (block.total, block.outline))
    return round(total), {LEFT_OUT[reason]: int(count) for reason, count in outline.left_out.items() if count}


def fit_model(
    problem: FitProblem, copulas: Sequence[Copula], dependence: Formula | None, configuration: Mapping[str, Any]
) -> ModelResult:
    """Return the fitted model, with a finding if its copula had nothing to join."""
    if problem.singles:
        result = _fit_with_claims(problem, copulas, dependence, configuration)
    else:
        result = _fit_rows(problem, copulas, dependence, problem.options.across, configuration)
    specs = [margin.main for margin in problem.margins]
    result.estimate.findings.extend(unused_copula_findings(specs, copulas, configuration.get("copula") == "auto"))
    return result


def _fit_with_claims(
    problem: FitProblem, copulas: Sequence[Copula], dependence: Formula | None, configuration: Mapping[str, Any]
) -> ModelResult:
    """The likelihood of single claims, given their count, shares no parameter with the rest, and is fitted apart."""
    parts = [_fit_rows(single, [Independence()], None, None, configuration) for single in problem.singles]
    if others := [margin for margin in problem.margins if margin.per_claim is None]:
        result = _fit_rows(
            replace(problem, margins=others, singles=()), copulas, dependence, problem.options.across, configuration
        )
        rows = result.margins[0].rows
    else:
        (size, left_out), first = _census(problem), parts[0]
        result = replace(first, margins=(), n_obs=size, candidates=())
        rows = replace(first.margins[0].rows, left_out=left_out)
    return merged(result, parts, [margin.main.name for margin in problem.margins], rows)


def _fit_rows(
    problem: FitProblem,
    copulas: Sequence[Copula],
    dependence: Formula | None,
    across: Across | None,
    configuration: Mapping[str, Any],
) -> ModelResult:
    options, joined = problem.options, Roles.of([margin.main for margin in problem.margins]).joined
    margins, fitted = problem.fit(for_copula=len(joined) > 1 and not all(map(is_independence, copulas)))
    two_stage = (
        options.standard_errors and dependence is None and across is None and configuration.get("method") != "joint"
    )
    cells = CellPass.of(margins, copulas[0], fitted.data, fitted.n_obs) if two_stage and len(copulas) == 1 else None
    result, selected = fit_dependence(margins, copulas, dependence, fitted, configuration, cells)
    if result.is_joint:
        # The observed rows of a selected response are not typical, so its means are right to miss their total.
        checked = zip(result.margins, after_joint_fit(margins, result.margins, fitted.data), strict=True)
        result = replace(result, margins=tuple(old if old.name in selected else new for old, new in checked))
    if across is not None:
        result = _across_rows(result, across, fitted.data, options.standard_errors, options.cluster_keys)
    elif options.cluster:
        result = with_clustered_errors(result, fitted.data, options.cluster_keys, options.standard_errors)
    elif options.standard_errors:
        result = with_errors(result, fitted.data, cells)
    result = replace(result, estimate=result.estimate.for_new_rows())
    learnt = any(spec.learns for spec in problem.specs)
    return replace(result, margins=tuple(margin.for_new_rows() for margin in result.margins)) if learnt else result


def _across_rows(
    result: ModelResult, across: Across, data: PreparedData, both_stages: bool, clusters: Sequence[Variable]
) -> ModelResult:
    data, joined = (
        PreparedData(across.grouped(data.source), data.size),
        [result.margins[i] for i in result.roles.joined],
    )
    estimate = with_across(result.estimate, across, [margin.marginal for margin in joined], data.source)
    candidates = (tried(Candidate("gaussian", estimate), result.margins),)
    return with_errors_across(replace(result, estimate=estimate, candidates=candidates), data, clusters, both_stages)
