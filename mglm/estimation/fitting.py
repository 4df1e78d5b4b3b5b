"""The stages of a fit, in order: open the data, fit the margins, fit the dependence, work out the errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.copulas.compiled import sums_points
from mglm.copulas.independence import Independence
from mglm.data.block import BLOCK_ROWS, LONG_BLOCK_ROWS
from mglm.data.reductions import Data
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
from mglm.estimation.margins.fitting import Fitted
from mglm.estimation.margins.result import MarginResult, RowsUsed
from mglm.estimation.margins.specification import Specification
from mglm.estimation.margins.spelling import Synonyms, check_own_response, check_ruled_columns
from mglm.estimation.result import ModelResult
from mglm.findings import Finding
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable, as_column
from mglm.frame.claims import Opening, key_columns, open_with_claims, tables_of
from mglm.frame.opening import Prepared, open_prepared
from mglm.frame.preparing import LEFT_OUT, Needs, Preparation, without_carried
from mglm.kernels import native
from mglm.system.paths import paths_among


@dataclass(frozen=True)
class Options:
    where: str | None = None
    missing: str = "error"
    frequency: str | None = None
    standard_errors: bool = True
    threads: int | None = None
    cluster: str | bool | None = None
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
        if not isinstance(self.cluster, str | bool | None):
            raise MglmError(
                f"cluster must be one column's name, or True for each row alone, not {shorten(repr(self.cluster))}."
            )

    def tied(self, across: Across | None) -> "Options":
        """Its keys are the clusters, unless there are others."""
        if across is not None and self.cluster is True:
            raise MglmError("cluster=True takes the rows as independent, and across ties them. Leave cluster out.")
        return self if across is None else replace(self, across=across, cluster=self.cluster or across.cluster)

    @property
    def _clusters_are_keys(self) -> bool:
        return self.across is not None and self.cluster == self.across.cluster

    @property
    def key(self) -> Variable | None:
        if self.across is not None and self._clusters_are_keys:
            return self.across.key
        return Variable.of_text(self.cluster, "cluster", "key") if isinstance(self.cluster, str) else None

    def changed(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if value is not (usual := getattr(Options, name)) and not (type(value) is type(usual) and value == usual)
        }

    def _among(self, headers: frozenset[str]) -> "Options":
        texts: dict[str, Any] = {name: as_column(text, headers) for name, text in self._expressions.items()}
        texts |= {"cluster": None} if self._clusters_are_keys else {}
        return replace(self, **texts).tied(self.across and self.across.among(headers))

    @property
    def _expressions(self) -> dict[str, Any]:
        return {"where": self.where, "frequency": self.frequency, "cluster": self.cluster}

    def open(
        self,
        margins: Sequence[Specification],
        data: Any,
        dependence: Formula | None = None,
        aliases: Sequence[str] = (),
        copulas: Sequence[Copula] = (),
    ) -> "Job":
        """Return the margins with their data, once their rules and their spellings of columns have been checked."""
        for margin in margins:
            margin.check_rules_hold()
        job = self._open(margins, data, dependence, aliases, copulas)
        synonyms = job.synonyms
        for margin in job.margins:
            check_ruled_columns(margin, synonyms)
            check_own_response(margin, synonyms)
        files = paths_among(data, self.claims)
        return replace(job, files=files, singles=[replace(single, files=files) for single in job.singles])

    def _open(
        self,
        margins: Sequence[Specification],
        data: Any,
        dependence: Formula | None,
        aliases: Sequence[str],
        copulas: Sequence[Copula],
    ) -> "Job":
        def plan(headers: frozenset[str]) -> Preparation:
            if clash := headers.intersection(aliases):
                raise MglmError(
                    f"The exposure {min(clash)!r} is both a column and a margin's name. Give the margin another name."
                )
            own, needs = self._among(headers), [margin.among(headers).needs for margin in margins]
            if dependence is not None:
                covariates = tuple(dependence.inputs)
                needs.append(Needs(OWNER, None, (*covariates, *dependence.offsets), covariates=covariates))
            needs += [] if own.across is None else [own.across.needs]
            if own.key is not None:
                if not own.key.uses:
                    raise MglmError(
                        f"cluster={self.cluster!r} names no column. For each row alone, give True unquoted."
                    )
                needs = [replace(n, others=(*n.others, own.key)) if n.per_claim else n for n in needs]
                needs.append(Needs("cluster", None, (own.key,)))
            preparation = Preparation(tuple(needs), missing=self.missing, fractional_repeats=self.fractional_repeats)
            return preparation.of_rows(own.where, own.frequency)

        texts = [*self._expressions.values(), *(text for margin in margins for text in margin.expressions.values())]
        texts += [] if self.across is None else self.across.texts
        per_claim, on = [m.main.name for m in margins if m.per_claim is not None], key_columns(self.on)
        if tables := tables_of(self.claims, on, per_claim):
            opening = open_with_claims(data, plan, [*texts, *aliases], tables, on, self.threads)
            return self._with_claims(margins, opening)
        long = dependence is None and not self.cluster and _passes_are_compiled(margins, copulas)
        rows = LONG_BLOCK_ROWS if long else BLOCK_ROWS
        prepared = open_prepared(data, plan, [*texts, *aliases], self.threads, block_rows=rows)
        return Job([margin.among(prepared.headers) for margin in margins], self._among(prepared.headers), prepared)

    def _with_claims(self, margins: Sequence[Specification], opening: Opening) -> "Job":
        # The tables stay behind, since a pass on Dask takes along whatever it refers to.
        headers = opening.policies.headers
        own, margins = replace(self._among(headers), claims=None, on=None), [m.among(headers) for m in margins]
        per_claim, on = [margin for margin in margins if margin.per_claim is not None], key_columns(self.on)
        singles = [
            Job([m], own, s.prepared, s.findings, on=on) for m, s in zip(per_claim, opening.singles, strict=True)
        ]
        # Keys would keep rows that are alike from being merged.
        policies = opening.policies._replace(source=opening.policies.source.map(without_carried))
        synonyms = [group for claims in opening.singles for group in claims.synonyms]
        return Job(margins, own, policies, singles=singles, on=on, synonyms_in_claims=synonyms)


def _passes_are_compiled(margins: Sequence[Specification], copulas: Sequence[Copula]) -> bool:
    """Whether the fit is little more than sums by key, and look-ups for a pair copula."""
    specs = [spec for margin in margins for spec in margin.specs]
    if native() is None or any(variable.kind == "bs" for spec in specs for variable in spec.covariates):
        return False
    if len(specs) == 1:
        return specs[0].by_two_sums or (specs[0].by_variance and not specs[0].family.parameters)
    return len(specs) == 2 and all(r.has_pivot and r.by_two_sums for r in specs) and all(map(sums_points, copulas))


@dataclass(frozen=True)
class Job:
    """Margins with their data. In them and in the `options`, text that is a column's name has been put in backticks.

    Each margin that is `per_claim` has a job of its own among the `singles`, with what was `said` of its claims.
    """

    margins: Sequence[Specification]
    options: Options
    prepared: Prepared
    said: Sequence[Finding] = ()
    singles: Sequence["Job"] = ()
    on: tuple[str, ...] = ()
    synonyms_in_claims: Synonyms = ()
    files: tuple[Path, ...] = ()

    @property
    def synonyms(self) -> Synonyms:
        """The groups of names in use that are one column of a file."""
        return [*self.prepared.file_headers.synonyms(self.prepared.converter.uses), *self.synonyms_in_claims]

    @property
    def alone(self) -> "Job":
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

        warnings = self.prepared.converter.warnings
        return [*self.said, *(finding for name, finding in warnings if first_user(name) is spec)]

    def fit(self, for_copula: bool = False) -> tuple[tuple[MarginResult, ...], Fitted]:
        options = self.options
        fitted = fit_and_check(self.specs, self.prepared.source, for_copula, bool(options.cluster))
        readings, outline = self.prepared.converter.readings, fitted.outline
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


def fit_margin(job: Job) -> MarginResult:
    if job.singles:
        margin = fit_margin(job.alone)
        return with_rows([margin], replace(margin.rows, left_out=_census(job)[1]))[0]
    margins, fitted = job.fit()
    if job.options.cluster:
        alone = ModelResult.independent(margins, fitted.n_obs, {})
        margins = with_clustered_errors(alone, fitted.data, job.options.key, both_stages=False).margins
    return margins[0].for_new_rows()


def _census(job: Job) -> tuple[int, dict[str, int]]:
    """The policies, and those left out by reason."""
    total, outline = job.prepared.source.reduce(lambda block: (block.total, block.outline))
    return round(total), {LEFT_OUT[reason]: int(count) for reason, count in outline.left_out.items() if count}


def fit_model(
    job: Job, copulas: Sequence[Copula], dependence: Formula | None, configuration: Mapping[str, Any]
) -> ModelResult:
    """Return the fitted model, with a finding if its copula had nothing to join."""
    if job.singles:
        result = _fit_with_claims(job, copulas, dependence, configuration)
    else:
        result = _fit_rows(job, copulas, dependence, job.options.across, configuration)
    specs = [margin.main for margin in job.margins]
    result.estimate.findings.extend(unused_copula_findings(specs, copulas, configuration.get("copula") == "auto"))
    return result


def _fit_with_claims(
    job: Job, copulas: Sequence[Copula], dependence: Formula | None, configuration: Mapping[str, Any]
) -> ModelResult:
    """The likelihood of single claims, given their count, shares no parameter with the rest, and is fitted apart."""
    parts = [_fit_rows(single, [Independence()], None, None, configuration) for single in job.singles]
    if others := [margin for margin in job.margins if margin.per_claim is None]:
        result = _fit_rows(
            replace(job, margins=others, singles=()), copulas, dependence, job.options.across, configuration
        )
        rows = result.margins[0].rows
    else:
        (size, left_out), first = _census(job), parts[0]
        result = replace(first, margins=(), n_obs=size, candidates=(), covariance=np.zeros((0, 0)))
        rows = replace(first.margins[0].rows, left_out=left_out)
    return merged(result, parts, [margin.main.name for margin in job.margins], rows)


def _fit_rows(
    job: Job,
    copulas: Sequence[Copula],
    dependence: Formula | None,
    across: Across | None,
    configuration: Mapping[str, Any],
) -> ModelResult:
    options, joined = job.options, Roles.of([margin.main for margin in job.margins]).joined
    margins, fitted = job.fit(for_copula=len(joined) > 1 and not all(map(is_independence, copulas)))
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
        result = _across_rows(result, across, fitted.data, options.standard_errors, options.key or across.key)
    elif options.cluster:
        result = with_clustered_errors(result, fitted.data, options.key, options.standard_errors)
    elif options.standard_errors:
        result = with_errors(result, fitted.data, cells)
    result = replace(result, estimate=result.estimate.for_new_rows())
    learnt = any(spec.learns for spec in job.specs)
    return replace(result, margins=tuple(margin.for_new_rows() for margin in result.margins)) if learnt else result


def _across_rows(result: ModelResult, across: Across, data: Data, both_stages: bool, cluster: Variable) -> ModelResult:
    data, joined = Data(across.grouped(data.source), data.size), [result.margins[i] for i in result.roles.joined]
    estimate = with_across(result.estimate, across, [margin.marginal for margin in joined], data.source)
    candidates = (tried(Candidate("gaussian", estimate), result.margins),)
    return with_errors_across(replace(result, estimate=estimate, candidates=candidates), data, cluster, both_stages)
