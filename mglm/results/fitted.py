"""What a fitted margin and a fitted model have in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mglm.actuarial.tariff.building import rates_of
from mglm.diagnostics import levels
from mglm.diagnostics.validation.scores import scores
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.requests import grouping
from mglm.estimation.result import ModelResult
from mglm.findings import Kind, announce, of_kind
from mglm.report.subject import Subject
from mglm.results.tariff import Tariff
from mglm.system.paths import paths_among
from mglm.system.progress import watched
from mglm.system.writing import atomically


class Fitted(ABC):
    _result: Any

    @property
    @abstractmethod
    def _model(self) -> ModelResult:
        """A margin on its own is a model of one."""

    @abstractmethod
    def _observed_rows(self, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> ObservedRows: ...

    @property
    def _book(self) -> Book:
        return Book(self._model)

    @property
    def _files(self) -> tuple[Path, ...]:
        """Those that the fit has read."""
        return self._model.margins[0].rows.files

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the fit warned of. A model that was loaded has these without their examples of keys and cells."""
        return tuple(finding.on_screen for finding in self._model.findings)

    @watched("Making the tariff")
    def tariff(self, base: Mapping[str, Any] | None = None) -> Tariff:
        """A base rate and a table for every term, whose product is the prediction. If there is none, it says why.

        Args:
            base: The level or value of some columns at which relativities are 1, as in {"Area": "C", "Age": 40}.
                By default a factor has its contrast's base, and a number a round value near its middle.
        """
        rates, findings = rates_of(self._book, base)
        announce(findings)
        return Tariff(rates, isinstance(self._result, MarginResult))

    def _score(self, observed: ObservedRows) -> pd.DataFrame:
        announce(of_kind((f for margin in self._model.margins for f in margin.findings), Kind.PATTERN_OF_ZEROS))
        return scores(observed)

    def _by_level(
        self, open_rows: Callable[[Sequence[str]], ObservedRows], by: Any, for_a_figure: bool
    ) -> dict[str, pd.DataFrame]:
        """Return actual against expected for each response. `open_rows` takes the columns to split them by."""
        texts = list(by) if isinstance(by, list | tuple) else [by]
        if len(texts) not in (1, 2):
            raise MglmError(f"by takes one column or a list of two, as in ['Age', 'Area'], not {len(texts)}.")
        observed = open_rows(texts)
        variables = [grouping(text, i).variable for i, text in enumerate(texts)]
        return observed.by_response(lambda own, rows: levels.actual_vs_expected(own, rows, variables, for_a_figure))

    @watched("Writing the report")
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
    ) -> None:
        """Writes one HTML file for a reviewer: base rates, warnings and scores first, and the specification last.

        Args:
            path: The file. One that exists is replaced whole or not at all, unless it is an input.
            data: The rows of the fit, for the checks of fit and of the dependence.
            held_out: Rows that the fit did not see, for the scores, actual against expected, and lift.
            claims: The table of single claims of the fit, if it had one.
            held_out_claims: That of the held-out rows, if it is another.
            held_out_where: Chooses among them. By default the fit's `where` does, unless it would choose none.
            base: As for `tariff`, so that the report has the base rates of the export.
        """
        from mglm.report.fit import render
        from mglm.report.judging import HeldOut

        subject = Subject(self._model, is_model=not isinstance(self._result, MarginResult))
        its_claims = claims if held_out_claims is None else held_out_claims
        inputs = [*self._files, *paths_among(data, held_out, claims, held_out_claims)]
        with atomically(path, inputs) as temporary:
            scored = None if held_out is None else HeldOut.of(subject, held_out, its_claims, held_out_where)
            temporary.write_text(render(subject, data, claims, scored, base), encoding="utf-8")

    @watched("Saving")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes versioned JSON that `mglm.load` reads back. An existing file is replaced whole or not at all."""
        from mglm.storage import as_json

        text = as_json(self._result)
        with atomically(path, self._files) as temporary:
            temporary.write_text(text, encoding="utf-8")
