"""The parts of a report that set a fit against rows: its scores, actual against expected, and lift."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from mglm.diagnostics.judged import Judged, Observed
from mglm.diagnostics.levels import actual_vs_expected
from mglm.diagnostics.lift import lift
from mglm.diagnostics.observed import open_policies, where_for_held_out
from mglm.errors import MglmError, concerning, counted, recorded, warn
from mglm.formula.syntax import Name, written
from mglm.formula.variables import Variable
from mglm.margins.result import readings_of
from mglm.portfolio.book import Book, grouping
from mglm.report.parts import Picture, score_table
from mglm.results.fitted import Fitted, _figures
from mglm.validation.scores import is_of_the_fit, scores

_BANDS, HELD_OUT = 10, "The held-out rows"


def _columns(book: Book, index: int) -> list[str]:
    """What a response's rate depends on: each term's column, or its expression if that has several, or a date."""
    dates = {name for name, reading in readings_of(book.margins).columns.items() if reading.kind == "date"}

    def shown(variable: Variable) -> str:
        name, *others = variable.uses
        return written(variable.node if others or name in dates else Name(name))

    return [
        shown(encoding.variable)
        for i in book.roles.chain(index)
        for encoding in book.margins[i].encodings
        if (count := book.specs[i].volume) is None or not encoding.variable.contains(count)
    ]


@dataclass(frozen=True)
class Sample:
    """Rows that are open, with the columns in `texts` as factors."""

    fitted: Fitted
    observed: Observed
    texts: Sequence[str]

    @classmethod
    def of(cls, fitted: Fitted, data: Any, where: str | None, claims: Any) -> "Sample":
        book = fitted._book
        texts = list(dict.fromkeys(text for i in range(len(book.margins)) for text in _columns(book, i)))
        return cls(fitted, fitted._observed_rows(data, where, claims, texts), texts)

    def _by_column(self, judged: Judged, texts: Sequence[str]) -> Any:
        variables = [grouping(text, self.texts.index(text)).others[0] for text in dict.fromkeys(texts)]
        tables = [actual_vs_expected(judged, self.observed.source, [own], for_a_figure=True) for own in variables]
        return _figures().by_each_column(tables, judged.margin.name)

    def pictures(self, rows: str) -> dict[str, Any]:
        """`rows` says which they are."""
        book, caption = self.fitted._book, "Actual should follow expected wherever there is exposure."
        premiums = " A cost is shown as a pure premium." * bool(book.roles.parents)
        by_column = [
            Picture.of(caption, partial(self._by_column, judged, texts))
            for i, judged in enumerate(self.observed.responses)
            if (texts := _columns(book, i))
        ]
        caption = f"In bands of predicted rate, on {rows}. A steeper rise sorts the risks better.{premiums}"
        lifts = Picture.of(caption, lambda: _figures().lift(self.observed.by_response(partial(lift, bins=_BANDS))))
        return {"rows": f"{rows}.{premiums}".removesuffix("."), "by_column": by_column, "lift": [lifts]}


@dataclass(frozen=True)
class Rows:
    """Rows with their single claims. For held-out ones, a `where` of None stands for that of the fit."""

    data: Any
    claims: Any
    where: str | None


@contextmanager
def _about(rows: str) -> Iterator[None]:
    """Refusals and warnings say which rows they concern."""
    with recorded() as said, concerning(rows):
        yield
    for text in said:
        warn(f"{rows}: {text}")


def held_out_scores(fitted: Fitted, held_out: Rows) -> tuple[Sample, str | None, pd.DataFrame]:
    """Also the condition that chose the rows."""
    margins = fitted._model.margins
    with _about(HELD_OUT):
        where = where_for_held_out(margins, held_out.data) if held_out.where is None else held_out.where
        sample = Sample.of(fitted, held_out.data, where, held_out.claims)
        if is_of_the_fit(table := scores(sample.observed), margins):
            warn("These are the very rows of the fit. Give others, or choose them with held_out_where.")
        elif where is None and (own := margins[0].rows.where) is not None:
            warn(f"All are used, since the fit's where ({own}) would choose none. For some, give held_out_where.")
    return sample, where, table


def scores_and_pictures(fitted: Fitted, own: Rows, held_out: Rows) -> tuple[dict[str, Any], dict[str, Any] | None]:
    tables, notes, pictures = [], [], None
    if held_out.data is None:
        notes.append("No rows were held out, so nothing here shows how the fit does on new policies.")
    else:
        sample, where, table = held_out_scores(fitted, held_out)
        caption = counted(sample.observed.source.reduce(lambda block: block.total), "held-out row")
        if is_of_the_fit(table, fitted._model.margins):
            caption = "The rows that were given as held out, which are those of the fit"
        tables.append(score_table(caption + (f", where {where}" if where else ""), table))
        with _about(HELD_OUT):
            pictures = sample.pictures("the held-out rows")
    if own.data is not None:
        with _about("The rows of the fit"):
            # Data that is not the fit's is refused. What only a pure premium lacks leaves a gap, with its reason.
            open_policies(fitted._model.margins, own.data, own.where, claims=own.claims)
            try:
                sample = Sample.of(fitted, own.data, own.where, own.claims)
                tables.append(score_table("The rows of the fit, which flatter it", scores(sample.observed)))
                pictures = pictures or sample.pictures("the rows of the fit")
            except MglmError as error:
                notes.append(f"The rows of the fit are not scored. {error}")
    return {"tables": tables, "notes": notes}, pictures
