"""The arguments of `fit`, and the steps from data to fitted margins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mglm.data.uses import Reading
from mglm.findings import Finding, Kind
from mglm.formula.opening import Prepared, open_prepared
from mglm.formula.preparing import Preparation
from mglm.formula.variables import as_column
from mglm.margins.fitting import Fitted, fit_glms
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
        fitted, options = fit_glms(self.specs, self.prepared.source, for_copula), self.options
        readings, outline = self.prepared.converter.readings, fitted.outline
        readings = replace(readings, columns=dict.fromkeys(outline.dated, Reading("date")) | dict(readings.columns))
        rows = RowsUsed(options.where, options.missing, options.frequency, fitted.left_out, readings, outline.ranges)
        fits = {r: replace(fit, findings=(*self.findings(r), *fit.findings)) for r, fit in fitted.fits.items()}
        return tuple(MarginResult(m, tuple(fits[spec] for spec in m.specs), rows) for m in self.margins), fitted
