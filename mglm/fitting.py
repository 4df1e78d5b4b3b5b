"""The arguments of `fit`, and the steps from data to fitted margins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mglm.base.copula import Copula
from mglm.data.uses import Reading
from mglm.dependence.fitting import fit_dependence
from mglm.dependence.result import NO_ERRORS, ModelResult
from mglm.dependence.roles import Roles
from mglm.dependence.structure import is_independence
from mglm.findings import Finding, Kind
from mglm.formula.opening import Prepared, open_prepared
from mglm.formula.preparing import Preparation
from mglm.formula.variables import as_column
from mglm.inference.checks import fit_and_check
from mglm.inference.sandwich import with_errors
from mglm.margins.fitting import Fitted
from mglm.margins.result import MarginResult, RowsUsed
from mglm.margins.rows import GlmSpec
from mglm.margins.specification import Specification


@dataclass(frozen=True)
class Options:
    where: str | None = None
    missing: str = "error"
    frequency: str | None = None
    standard_errors: bool = True
    threads: int | None = None

    def changed(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if value is not (usual := getattr(Options, name)) and not (type(value) is type(usual) and value == usual)
        }

    def _among(self, headers: frozenset[str]) -> "Options":
        return replace(self, where=as_column(self.where, headers), frequency=as_column(self.frequency, headers))

    def open(self, margins: Sequence[Specification], data: Any) -> "Job":
        def plan(headers: frozenset[str]) -> Preparation:
            own = self._among(headers)
            needs = tuple(margin.among(headers).needs for margin in margins)
            return Preparation(needs, missing=self.missing).of_rows(own.where, own.frequency)

        texts = [self.where, self.frequency, *(text for margin in margins for text in margin.expressions.values())]
        prepared = open_prepared(data, plan, texts, self.threads)
        return Job([margin.among(prepared.headers) for margin in margins], self._among(prepared.headers), prepared)


@dataclass(frozen=True)
class Job:
    """Margins with their data. In them and in the `options`, text that is a column's name has been put in backticks."""

    margins: Sequence[Specification]
    options: Options
    prepared: Prepared

    @property
    def specs(self) -> list[GlmSpec]:
        return [spec for margin in self.margins for spec in margin.specs]

    def findings(self, spec: GlmSpec) -> list[Finding]:
        """What was doubtful in the reading of a column goes with the first GLM that uses it."""

        def first_user(name: str) -> GlmSpec:
            users = (r for r in self.specs if any(name in v.uses for v in (r.response, *r.inputs)))
            return next(users, self.specs[0])

        warnings = self.prepared.converter.warnings
        return [Finding(Kind.READING, text) for name, text in warnings if first_user(name) is spec]

    def fit(self, for_copula: bool = False) -> tuple[tuple[MarginResult, ...], Fitted]:
        fitted, options = fit_and_check(self.specs, self.prepared.source, for_copula), self.options
        readings, outline = self.prepared.converter.readings, fitted.outline
        readings = replace(readings, columns=dict.fromkeys(outline.dated, Reading("date")) | dict(readings.columns))
        rows = RowsUsed(
            options.where, options.missing, options.frequency, None, fitted.left_out, readings, outline.ranges
        )
        fits = {r: replace(fit, findings=(*self.findings(r), *fit.findings)) for r, fit in fitted.fits.items()}
        return tuple(MarginResult(m, tuple(fits[spec] for spec in m.specs), rows) for m in self.margins), fitted


def fit_model(job: Job, copulas: Sequence[Copula], configuration: Mapping[str, Any]) -> ModelResult:
    joined = Roles.of([margin.main for margin in job.margins]).joined
    margins, fitted = job.fit(for_copula=len(joined) > 1 and not all(map(is_independence, copulas)))
    result = fit_dependence(margins, copulas, fitted, configuration)
    jointly = configuration["method"] == "joint" and result.covariance is not None
    failed = NO_ERRORS in result.estimate.findings
    return with_errors(result, fitted.data) if job.options.standard_errors and not (jointly or failed) else result
