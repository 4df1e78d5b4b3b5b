"""The parts of a report that set a fit against rows: its scores, actual against expected, and lift."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from mglm.diagnostics.levels import actual_vs_expected
from mglm.diagnostics.lift import lift
from mglm.diagnostics.plotting import figures
from mglm.diagnostics.validation.scores import are_training_scores, scores
from mglm.diagnostics.validation.totals import warnings_on_totals
from mglm.errors import MglmError, counted, prefix_errors, warn
from mglm.estimation.book import Book
from mglm.estimation.judged import JudgedResponse, ObservedRows
from mglm.estimation.margins.result import readings_of
from mglm.estimation.observed import open_policies, where_for_held_out
from mglm.estimation.requests import grouping_argument
from mglm.findings import Finding, record_warnings, warn_of_findings
from mglm.formula.syntax import Name, node_text
from mglm.report.parts import N_LIFT_BANDS, Picture, ReportTable, score_table
from mglm.report.subject import ReportSubject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What errors and warnings call the two sets of rows.
HELD_OUT_ROWS = "The held-out rows"
TRAINING_ROWS = "The rows of the fit"


class ValidationPictures(NamedTuple):
    """The pictures that set a fit's predictions against the observed responses. `fit.html` reads the fields by name.

    Attributes:
        rows_description: Which rows the pictures show, as the end of a sentence without its full stop.
        actual_vs_expected: For each response, actual against expected by each of its rating factors.
        lift: The lift chart of all responses.
    """

    rows_description: str
    actual_vs_expected: list[Picture]
    lift: Picture


class ValidationSection(NamedTuple):
    """What a report says of how well a fit predicts. `fit.html` reads the fields by name.

    Attributes:
        score_tables: The scores on the held-out rows and on the training rows, as far as the report has those rows.
        notes: Sentences on what the scores do not show.
        pictures: The pictures of the held-out rows, or else of the training rows; or None without either.
    """

    score_tables: list[ReportTable]
    notes: list[str]
    pictures: ValidationPictures | None


def _rating_factors(book: Book, margin: int) -> list[str]:
    """Return the columns or expressions by which to show actual against expected for the margin at this position.

    There is one for each variable that the margin's rate depends on. It is the variable's column, so `age` for
    log(age). But it is the whole expression if that reads several columns, or a column of dates.
    """
    readings = readings_of(book.margins).columns
    date_columns = {name for name, reading in readings.items() if reading.kind == "date"}

    rating_factors = []
    for variable in book.model.rating_variables(margin):
        column, *other_columns = variable.uses
        if other_columns or column in date_columns:
            rating_factors.append(node_text(variable.node))
        else:
            rating_factors.append(node_text(Name(column)))
    return rating_factors


@dataclass(frozen=True)
class ValidationRows:
    """Rows on which a fit is judged, which are either held out or the training rows.

    Attributes:
        subject: The fit.
        observed: The rows with their observed responses.
        rating_factors: The columns or expressions that were read as factors, by which the rows can be split.
    """

    subject: ReportSubject
    observed: ObservedRows
    rating_factors: Sequence[str]

    @classmethod
    def open(cls, subject: ReportSubject, data: Any, where: str | None, claims: Any) -> "ValidationRows":
        """Return the rows of `data` that meet the condition `where`, with the rating factors of all the fit's margins.

        `claims` is the table of their single claims, if the fit has one.
        """
        book = subject.book
        with_repeats = [factor for margin in range(len(book.margins)) for factor in _rating_factors(book, margin)]
        rating_factors = list(dict.fromkeys(with_repeats))
        return cls(subject, subject.observed_rows(data, where, claims, by=rating_factors), rating_factors)

    def _plot_actual_vs_expected(self, response: JudgedResponse, rating_factors: Sequence[str]) -> "Figure":
        """Return the figure of one response's actual against expected, with a panel for each of its rating factors.

        A report is handed out, so a level that has only one row, and would show one customer, is left out.
        """
        tables = []
        for factor in dict.fromkeys(rating_factors):
            # The rows hold each factor under its position in the list that they were opened with.
            variable = grouping_argument(factor, self.rating_factors.index(factor)).variable
            table = actual_vs_expected(
                response, self.observed.source, [variable], for_a_figure=True, hide_single_rows=True
            )
            if len(table):
                tables.append(table)

        if not tables:
            raise MglmError("Each level has only one row, and a report shows no single row. Use actual_vs_expected.")
        return figures().by_each_column(tables, response.margin.name)

    def _plot_lift(self) -> "Figure":
        """Return the lift chart: each response's actual and expected rates, in bands of the predicted rate."""
        lift_tables = self.observed.by_response(partial(lift, bins=N_LIFT_BANDS))
        return figures().lift(lift_tables)

    def pictures(self, rows_name: str) -> ValidationPictures:
        """Return the pictures of actual against expected and of lift. Their captions call the rows `rows_name`."""
        book = self.subject.book
        by_response = []
        for margin, response in enumerate(self.observed.responses):
            rating_factors = _rating_factors(book, margin)
            if rating_factors:
                draw = partial(self._plot_actual_vs_expected, response, rating_factors)
                by_response.append(Picture.of("Actual should follow expected wherever there is exposure.", draw))

        premium_note = " A cost is shown as a pure premium." if book.model.has_pure_premiums else ""
        caption = f"In bands of predicted rate, on {rows_name}. A steeper rise sorts the risks better.{premium_note}"
        lift_picture = Picture.of(caption, self._plot_lift)

        rows_description = f"{rows_name}.{premium_note}".removesuffix(".")
        return ValidationPictures(rows_description, by_response, lift_picture)


@contextmanager
def messages_about(rows_name: str) -> Iterator[None]:
    """Make every error and warning that arises within the block say which rows it concerns."""
    with record_warnings() as findings, prefix_errors(rows_name):
        yield
    warn_of_findings(finding.with_subject(rows_name) for finding in findings)


@dataclass(frozen=True)
class HeldOutScores:
    """A fit's scores on rows that the user gave as held out.

    Attributes:
        rows: The rows.
        data: The user's table that has them.
        claims: The table of their single claims, if the fit has one.
        where: The condition that chose them from the user's data, or None if all are used.
        scores: The scores, with a row for each response.
        are_training_rows: Whether the rows turned out to be the very rows of the fit.
        findings: The doubts about the rows and their scores. They have not yet been announced as warnings.
    """

    rows: ValidationRows
    data: Any
    claims: Any
    where: str | None
    scores: pd.DataFrame
    are_training_rows: bool
    findings: Sequence[Finding]

    @classmethod
    def of(cls, subject: ReportSubject, data: Any, claims: Any, where: str | None) -> "HeldOutScores":
        """Return the fit's scores on held-out rows, with any doubts about those rows recorded and not yet announced.

        Args:
            subject: The fit.
            data: The held-out policies.
            claims: The table of their single claims, if the fit has one.
            where: A condition that chooses among them. None stands for the fit's condition, unless that chooses no
                row or the data lack its columns.
        """
        margins = subject.result.margins
        where_of_fit = margins[0].rows.where
        with record_warnings() as findings, messages_about(HELD_OUT_ROWS):
            if where is None:
                where = where_for_held_out(margins, data)
            rows = ValidationRows.open(subject, data, where, claims)
            held_out_scores = scores(rows.observed)

            are_training_rows = are_training_scores(held_out_scores, margins)
            if are_training_rows:
                warn("These are the very rows of the fit. Give others, or choose them with held_out_where.")
            elif where is None and where_of_fit is not None:
                warn(
                    f"All are used, since the fit's where ({where_of_fit}) would choose none. "
                    "For some, give held_out_where."
                )
            for text in warnings_on_totals(rows.observed, held_out_scores):
                warn(text)
        return cls(rows, data, claims, where, held_out_scores, are_training_rows, findings)

    @property
    def where_suffix(self) -> str:
        """Return the end of a heading that says which rows were chosen, such as ", where year > 2020"; or ""."""
        return f", where {self.where}" if self.where else ""

    def as_table(self) -> ReportTable:
        """Return the held-out scores as a table for the page, with a caption that says which rows they are of."""
        if self.are_training_rows:
            caption = "The rows that were given as held out, which are those of the fit"
        else:
            n_rows = self.rows.observed.source.reduce(lambda block: block.n_rows_with_repeats)
            caption = counted(n_rows, "held-out row")
        return score_table(caption + self.where_suffix, self.scores)


def validation_section(
    subject: ReportSubject, data: Any, claims: Any, held_out: HeldOutScores | None
) -> ValidationSection:
    """Return a fit's scores on its held-out and training rows, with pictures of the first of these that is given.

    Args:
        subject: The fit.
        data: The policies that it was fitted to, or None.
        claims: The table of their single claims, if the fit has one.
        held_out: The scores on held-out rows, or None. Their findings are announced here.
    """
    margins = subject.result.margins
    tables = []
    notes = []
    pictures = None

    if held_out is None:
        notes.append("No rows were held out, so nothing here shows how the fit does on new policies.")
    else:
        warn_of_findings(held_out.findings)
        tables.append(held_out.as_table())
        with messages_about(HELD_OUT_ROWS):
            pictures = held_out.rows.pictures("the held-out rows")

    if any(margin.specification.main_spec.censored is not None for margin in margins):
        notes.append(
            "A censored loss counts as actual with its fitted mean beyond the limit. Predictions are uncapped."
        )

    if data is not None:
        where = margins[0].rows.where
        with messages_about(TRAINING_ROWS):
            try:
                training_rows = ValidationRows.open(subject, data, where, claims)
                training_scores = scores(training_rows.observed)
                tables.append(score_table("Training data", training_scores))
                _warn_of_unchecked_totals(training_rows.observed, training_scores)
                if pictures is None:
                    pictures = training_rows.pictures("the rows of the fit")
            except MglmError as error:
                # If the data are not the fit's, opening them raises an error again, which stops the report. If they
                # only lack what a pure premium needs, the report goes on with a note.
                open_policies(subject.book, data, where, claims=claims)
                notes.append(f"The rows of the fit are not scored. {error.text}")
    return ValidationSection(tables, notes, pictures)


def _warn_of_unchecked_totals(training_rows: ObservedRows, training_scores: pd.DataFrame) -> None:
    """Warn of each response whose expected total is far from its actual total, unless the fit has checked that itself.

    A fit does not check the premium of a cost that it fitted claim by claim.
    """
    unchecked = [response for response in training_rows.responses if not response.total_was_checked]
    for text in warnings_on_totals(training_rows._replace(responses=unchecked), training_scores):
        warn(text)
