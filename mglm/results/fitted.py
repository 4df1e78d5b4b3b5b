"""What a fitted margin and a fitted model have in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mglm.actuarial.tariff.building import build_tariff
from mglm.diagnostics import levels
from mglm.diagnostics.validation.scores import scores
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.requests import grouping_argument
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind, warn_of_findings
from mglm.report.subject import ReportSubject
from mglm.results.tariff import Tariff
from mglm.system.paths import paths_among
from mglm.system.progress import progress_stage
from mglm.system.writing import atomic_output


class Fitted(ABC):
    """The base of `FittedMargin` and `FittedModel`, with the methods that both have: the tariff, the report, saving."""

    # A `MarginResult` or a `ModelResult`.
    _result: Any

    @property
    @abstractmethod
    def _model(self) -> ModelResult:
        """Return the fit as a model. A margin on its own is a model of one response."""

    @abstractmethod
    def _observed_rows(self, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> ObservedRows:
        """Return the rows of `data` that `where` chooses, with a way to judge each of the fit's responses on them.

        `claims` is their table of single claims, and `by` names the columns or terms that will split a table.
        """

    @property
    def _book(self) -> Book:
        """Return the fit, ready to be asked about new rows, without given responses or a history."""
        return Book(self._model)

    @property
    def _is_margin(self) -> bool:
        """Return whether the fit is a margin on its own, and not a model."""
        return isinstance(self._result, MarginResult)

    @property
    def _files(self) -> tuple[Path, ...]:
        """Return the files and folders that the fit has read, which no output may overwrite."""
        return self._model.margins[0].rows.files

    @property
    def _margin_findings(self) -> list[Finding]:
        """Return the doubts about all the margins, without those about the dependence."""
        return [finding for margin in self._model.margins for finding in margin.findings]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return the fit's warnings. A model that was loaded has these without their examples of keys and cells."""
        return tuple(finding.on_screen for finding in self._model.findings)

    @progress_stage("Making the tariff")
    def tariff(self, base: Mapping[str, Any] | None = None) -> Tariff:
        """Return a base rate and a table of relativities for every term.

        Their product is the predicted mean of one unit of exposure. If the mean cannot be written as such a product,
        the error says why.

        Args:
            base: The level or value of some columns at which relativities are 1, as in {"Area": "C", "Age": 40}.
                By default a factor has its contrast's base, and a number a round value near its middle.
        """
        rates, findings = build_tariff(self._book, base)
        warn_of_findings(findings)
        return Tariff(rates, _is_of_a_margin=self._is_margin)

    def _score(self, observed: ObservedRows) -> pd.DataFrame:
        """Return the table of scores on observed rows. Repeat any warning of the fit about a pattern in its zeros."""
        warn_of_findings(findings_of_kind(self._margin_findings, FindingKind.PATTERN_OF_ZEROS))
        return scores(observed)

    def _tables_by_level(
        self, open_rows: Callable[[Sequence[str]], ObservedRows], by: Any, for_a_figure: bool
    ) -> dict[str, pd.DataFrame]:
        """Return each response's table of actual against expected by the levels of one column or two.

        Args:
            open_rows: Takes a list of columns or terms, and returns the observed rows with those columns.
            by: The user's argument: a column or a term, or a list of one or two.
            for_a_figure: Whether to put a numeric column in bands if it has more values than a figure can show.
        """
        texts = list(by) if isinstance(by, list | tuple) else [by]
        if len(texts) not in (1, 2):
            raise MglmError(f"by takes one column or a list of two, as in ['Age', 'Area'], not {len(texts)}.")

        observed = open_rows(texts)
        variables = [grouping_argument(text, position).variable for position, text in enumerate(texts)]
        return observed.by_response(partial(levels.actual_vs_expected, by=variables, for_a_figure=for_a_figure))

    @progress_stage("Writing the report")
    def report(
        self,
        path: str | os.PathLike[str],
        data: Any = None,
        held_out: Any = None,
        *,
        claims: Any = None,
        held_out_claims: Any = None,
        held_out_where: str | None = None,
        base: Mapping[str, Any] | None = None,
        backtest_by: str | Sequence[str] | None = None,
    ) -> None:
        """Write one HTML file for a reviewer: base rates, warnings and scores first, and the specification last.

        Args:
            path: The file. One that exists is replaced whole or not at all, unless it is an input.
            data: The training data, for the checks of fit and of the dependence.
            held_out: Rows that the fit did not see, for the scores, actual against expected, and lift.
            claims: The table of single claims of the fit, if it had one.
            held_out_claims: The table of single claims of the held-out rows, if that is another table.
            held_out_where: Chooses among the held-out rows. By default the fit's `where` does, unless it would choose
                none or they lack its columns.
            base: As for `tariff`, so that the report has the base rates of the export.
            backtest_by: A column by whose levels the total is back-tested, as by `FittedModel.backtest`. By default it
                is the first key of `across`, if its levels are at most 30 years.
        """
        from mglm.report.fit import render
        from mglm.report.validation import HeldOutScores

        subject = ReportSubject(self._model, is_model=not self._is_margin)
        input_files = [*self._files, *paths_among(data, held_out, claims, held_out_claims)]
        if held_out_claims is None:
            held_out_claims = claims

        with atomic_output(path, input_files) as temporary:
            scored_held_out = None
            if held_out is not None:
                scored_held_out = HeldOutScores.of(subject, held_out, held_out_claims, held_out_where)
            page = render(subject, data, claims, scored_held_out, base, backtest_by)
            temporary.write_text(page, encoding="utf-8")

    @progress_stage("Saving")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON for `mglm.load`. An existing file is replaced whole or not at all."""
        from mglm.storage import as_json

        text = as_json(self._result)
        with atomic_output(path, self._files) as temporary:
            temporary.write_text(text, encoding="utf-8")
