"""The parts of a report that set a fit against rows: its scores, actual against expected, and lift."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from mglm.diagnostics.levels import actual_vs_expected
from mglm.diagnostics.lift import lift
from mglm.diagnostics.plotting import figures
from mglm.diagnostics.validation.scores import is_of_the_fit, scores
from mglm.diagnostics.validation.totals import totals_far_off
from mglm.errors import MglmError, concerning, counted, warn
from mglm.estimation.book import Book
from mglm.estimation.judged import Judged, ObservedRows
from mglm.estimation.margins.result import readings_of
from mglm.estimation.observed import open_policies, where_for_held_out
from mglm.estimation.requests import grouping
from mglm.findings import Finding, announce, recorded
from mglm.formula.syntax import Name, written
from mglm.formula.variables import Variable
from mglm.report.parts import Picture, score_table
from mglm.report.subject import Subject

_BANDS, HELD_OUT = 10, "The held-out rows"


def _columns(book: Book, index: int) -> list[str]:
    """What a response's rate depends on: each term's column, or its expression if that has several, or a date."""
    dates = {name for name, reading in readings_of(book.margins).columns.items() if reading.kind == "date"}

    def shown(variable: Variable) -> str:
        name, *others = variable.uses
        return written(variable.node if others or name in dates else Name(name))

    return [shown(variable) for variable in book.model.rating_variables(index)]


@dataclass(frozen=True)
class Sample:
    """Rows that are open, with the columns in `texts` as factors."""

    subject: Subject
    observed: ObservedRows
    texts: Sequence[str]

    @classmethod
    def of(cls, subject: Subject, data: Any, where: str | None, claims: Any) -> "Sample":
        book = subject.book
        texts = list(dict.fromkeys(text for i in range(len(book.margins)) for text in _columns(book, i)))
        return cls(subject, subject.observed(data, where, claims, texts), texts)

    def _by_column(self, judged: Judged, texts: Sequence[str]) -> Any:
        variables = [grouping(text, self.texts.index(text)).variable for text in dict.fromkeys(texts)]
        source = self.observed.source
        tables = [actual_vs_expected(judged, source, [by], for_a_figure=True, to_hand_out=True) for by in variables]
        tables = [table for table in tables if len(table)]
        if not tables:
            raise MglmError("Each level has only one row, and a report shows no single row. Use actual_vs_expected.")
        return figures().by_each_column(tables, judged.margin.name)

    def pictures(self, rows: str) -> dict[str, Any]:
        """`rows` says which they are."""
        book, caption = self.subject.book, "Actual should follow expected wherever there is exposure."
        premiums = " A cost is shown as a pure premium." * book.model.has_pure_premiums
        by_column = [
            Picture.of(caption, partial(self._by_column, judged, texts))
            for i, judged in enumerate(self.observed.responses)
            if (texts := _columns(book, i))
        ]
        caption = f"In bands of predicted rate, on {rows}. A steeper rise sorts the risks better.{premiums}"
        lifts = Picture.of(caption, lambda: figures().lift(self.observed.by_response(partial(lift, bins=_BANDS))))
        return {"rows": f"{rows}.{premiums}".removesuffix("."), "by_column": by_column, "lift": [lifts]}


@contextmanager
def _about(rows: str) -> Iterator[None]:
    """Refusals and warnings say which rows they concern."""
    with recorded() as findings, concerning(rows):
        yield
    announce(finding.about(rows) for finding in findings)


@dataclass(frozen=True)
class HeldOut:
    """Rows that have been scored. `where` chose them, and `findings` have not yet been announced."""

    sample: Sample
    where: str | None
    scores: pd.DataFrame
    are_the_fits: bool
    findings: Sequence[Finding]

    @classmethod
    def of(cls, subject: Subject, data: Any, claims: Any, where: str | None) -> "HeldOut":
        """A `where` of None stands for that of the fit."""
        margins = subject.result.margins
        with recorded() as findings, _about(HELD_OUT):
            where = where_for_held_out(margins, data) if where is None else where
            sample = Sample.of(subject, data, where, claims)
            table = scores(sample.observed)
            if are_the_fits := is_of_the_fit(table, margins):
                warn("These are the very rows of the fit. Give others, or choose them with held_out_where.")
            elif where is None and (own := margins[0].rows.where) is not None:
                warn(f"All are used, since the fit's where ({own}) would choose none. For some, give held_out_where.")
            for text in totals_far_off(sample.observed, table):
                warn(text)
        return cls(sample, where, table, are_the_fits, findings)

    @property
    def condition(self) -> str:
        return f", where {self.where}" if self.where else ""


def scores_and_pictures(
    subject: Subject, data: Any, claims: Any, held_out: HeldOut | None
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    tables, notes, pictures, where = [], [], None, subject.result.margins[0].rows.where
    if held_out is None:
        notes.append("No rows were held out, so nothing here shows how the fit does on new policies.")
    else:
        announce(held_out.findings)
        if held_out.are_the_fits:
            caption = "The rows that were given as held out, which are those of the fit"
        else:
            caption = counted(held_out.sample.observed.source.reduce(lambda block: block.total), "held-out row")
        tables.append(score_table(caption + held_out.condition, held_out.scores))
        with _about(HELD_OUT):
            pictures = held_out.sample.pictures("the held-out rows")
    if any(margin.specification.main.censored is not None for margin in subject.result.margins):
        notes.append(
            "A censored loss counts as actual with its fitted mean beyond the limit. Predictions are uncapped."
        )
    if data is not None:
        with _about("The rows of the fit"):
            try:
                sample = Sample.of(subject, data, where, claims)
                table = scores(sample.observed)
                tables.append(score_table("Training data", table))
                unchecked = [judged for judged in sample.observed.responses if not judged.total_was_checked]
                for text in totals_far_off(sample.observed._replace(responses=unchecked), table):
                    warn(text)
                pictures = pictures or sample.pictures("the rows of the fit")
            except MglmError as error:
                # Data that is not the fit's is refused. What only a pure premium lacks leaves a gap, with its reason.
                open_policies(subject.book, data, where, claims=claims)
                notes.append(f"The rows of the fit are not scored. {error.text}")
    return {"tables": tables, "notes": notes}, pictures
