"""The parts of a report that set a fit against rows: its scores, actual against expected, and lift."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from mglm.diagnostics import figures
from mglm.diagnostics.judged import Judged, Observed
from mglm.diagnostics.levels import actual_vs_expected
from mglm.diagnostics.lift import lift
from mglm.diagnostics.observed import open_policies, where_for_held_out
from mglm.errors import MglmError, concerning, counted
from mglm.formula.syntax import Name, written
from mglm.formula.variables import Variable
from mglm.margins.result import readings_of
from mglm.portfolio.book import Book, grouping
from mglm.report.parts import Picture, score_table
from mglm.results.fitted import Fitted
from mglm.validation.scores import scores

_BANDS = 10


def _columns(book: Book, index: int) -> list[str]:
    """What a response's rate depends on: each term's column, or its expression if that has several, or a date."""
    dates = {name for name, reading in readings_of(book.margins).columns.items() if reading.kind == "date"}
    count = book.specs[index].volume

    def shown(variable: Variable) -> str:
        name, *others = variable.uses
        return written(variable.node if others or name in dates else Name(name))

    variables = (encoding.variable for encoding in book.margins[index].encodings)
    own = [shown(variable) for variable in variables if count is None or not variable.contains(count)]
    return [*(_columns(book, book.roles.parents[index]) if index in book.roles.parents else ()), *own]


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
        return figures.by_each_column(tables, judged.margin.name)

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
        lifts = Picture.of(caption, lambda: figures.lift(self.observed.by_response(partial(lift, bins=_BANDS))))
        return {"rows": f"{rows}.{premiums}".removesuffix("."), "by_column": by_column, "lift": [lifts]}


def scores_and_pictures(
    fitted: Fitted, data: Any, held_out: Any, claims: Any, held_out_claims: Any
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    tables, notes, pictures, where = [], [], None, fitted._model.margins[0].rows.where
    if held_out is None:
        notes.append("No rows were held out, so nothing here shows how the fit does on new policies.")
    else:
        with concerning("The held-out rows"):
            own = where_for_held_out(fitted._model.margins, held_out)
            sample = Sample.of(fitted, held_out, own, claims if held_out_claims is None else held_out_claims)
            size = sample.observed.source.reduce(lambda block: block.total)
            caption = counted(size, "held-out row") + (f", where {own}" if own else "")
            tables.append(score_table(caption, scores(sample.observed)))
        notes += ["The fit’s where would choose none of the held-out rows, so all are used."] * (own != where)
        pictures = sample.pictures("the held-out rows")
    if data is not None:
        # Data that is not the fit's at all is refused. What only the pure premium lacks leaves a gap with its reason.
        open_policies(fitted._model.margins, data, where, claims=claims)
        try:
            sample = Sample.of(fitted, data, where, claims)
            tables.append(score_table("The rows of the fit, which flatter it", scores(sample.observed)))
            pictures = pictures or sample.pictures("the rows of the fit")
        except MglmError as error:
            notes.append(f"The rows of the fit are not scored. {error}")
    return {"tables": tables, "notes": notes}, pictures
