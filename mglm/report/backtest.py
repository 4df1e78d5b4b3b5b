"""The part of a report that sets each level's actual total, such as a year's, against the model's simulated totals."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.actuarial.portfolio.backtest import Backtest, grouping_arguments
from mglm.actuarial.portfolio.levels import LevelsOnBlock
from mglm.diagnostics.plotting import figures
from mglm.distributions.draws.seeds import make_root_seed
from mglm.errors import MglmError, counted, shorten
from mglm.estimation.book import Book
from mglm.estimation.requests import request_like_the_fit
from mglm.frame.model_frame import ModelFrame
from mglm.report.parts import Picture, ReportTable
from mglm.report.validation import HELD_OUT_ROWS, TRAINING_ROWS, HeldOutScores, messages_about

# A report is handed out, and other keys may name customers. So only a key of a few years is back-tested by default.
_MAX_DEFAULT_LEVELS = 30
_YEAR = re.compile(r"(19|20)\d\d")
# The most draws give a percentile a Monte Carlo error of about 1%. A large book gets fewer, so that it draws only about
# so many responses in all, but never fewer than are needed to see a 1% tail.
_MAX_DRAWS = 2000
_MIN_DRAWS = 200
_MAX_DRAWN_CELLS = 200_000_000
# A fixed seed makes the report the same each time.
_SEED = 0


class BacktestPart(NamedTuple):
    """The back-test of one set of rows. `fit.html` reads the fields by name.

    Attributes:
        notes: Sentences on what is left out, and why.
        tables: The table of the levels, unless there is none.
        pictures: The chart of that table.
    """

    notes: list[str]
    tables: list[ReportTable]
    pictures: list[Picture]


class _Rows(NamedTuple):
    """Some of the user's policies: their `data`, the condition `where` that chooses them, and their single `claims`."""

    name: str
    data: Any
    where: str | None
    claims: Any


def backtest_section(book: Book, data: Any, claims: Any, held_out: HeldOutScores | None, by: Any) -> list[BacktestPart]:
    """Return the back-tests of the held-out rows and of the training rows, as far as the report has those rows.

    Args:
        book: The fit.
        data: The policies that it was fitted to, or None.
        claims: The table of their single claims, if the fit has one.
        held_out: The scores on held-out rows, or None.
        by: The column that the user chose, or a list of them. None stands for the first key of `across`, if its
            levels are a few years.
    """
    all_rows = []
    if held_out is not None and not (held_out.are_training_rows and data is not None):
        all_rows.append(_Rows(HELD_OUT_ROWS, held_out.data, held_out.where, held_out.claims))
    if data is not None:
        all_rows.append(_Rows(TRAINING_ROWS, data, book.margins[0].rows.where, claims))

    if by is None:
        return _default_backtests(book, all_rows)
    if not all_rows:
        raise MglmError("A back-test needs rows with their responses. Give the report data or held_out.")
    return [_backtest_of(book, rows, by) for rows in all_rows]


def _default_backtests(book: Book, all_rows: list[_Rows]) -> list[BacktestPart]:
    """Return the back-tests by the first key of `across`, or none unless its levels are a few years.

    The user has not asked for them, so one that cannot be made leaves a note, and does not stop the report.
    """
    by = _first_key(book)
    if not by or not all(_are_few_years(book, rows, by) for rows in all_rows):
        return []

    parts = []
    for rows in all_rows:
        try:
            parts.append(_backtest_of(book, rows, by))
        except MglmError as error:
            parts.append(BacktestPart([f"A back-test is left out. {error.text}"], [], []))
    return parts


def _first_key(book: Book) -> tuple[str, ...]:
    """Return the columns that make the first key of `across`. There are none if the rows are independent."""
    entries = book.result.estimate.across_entries.all
    return entries[0].by if entries else ()


def _are_few_years(book: Book, rows: _Rows, by: Sequence[str]) -> bool:
    """Return whether the levels of the columns `by` on these rows are a few years, such as 2024.

    Only those columns are read, and only until the answer is known. If they cannot be read, the answer is yes.
    """
    levels: set[tuple[str, ...]] = set()
    try:
        arguments = grouping_arguments(by)
        request = request_like_the_fit(book.margins, required=[])
        request = replace(request, arguments=tuple(arguments), where=rows.where, frequency=None)
        for block in ModelFrame.open(request, rows.data).source.fetch_blocks():
            levels.update(LevelsOnBlock.of([argument.variable for argument in arguments], block).labels)
            are_years = all(_YEAR.fullmatch(label) for level in levels for label in level)
            if len(levels) > _MAX_DEFAULT_LEVELS or not are_years:
                return False
    except MglmError:
        # The back-test itself will meet the same fault, and say so.
        return True
    return True


def _backtest_of(book: Book, rows: _Rows, by: Any) -> BacktestPart:
    """Return the table and the chart of the default total on some rows, by the levels of the column `by`.

    A report is handed out, so a level that has only one row, and would show one customer, is left out.
    """
    with messages_about(rows.name):
        backtest = Backtest.open(book, rows.data, by, total=None, where=rows.where, claims=rows.claims)
        cells_per_draw = backtest.levels["rows"].sum() * len(book.margins)
        n_draws = int(np.clip(_MAX_DRAWN_CELLS // cells_per_draw, _MIN_DRAWS, _MAX_DRAWS))
        table = backtest.run(n_draws, make_root_seed(_SEED))

    notes = []
    shown = table[backtest.levels["observed_rows"].to_numpy() > 1]
    if len(shown) < len(table):
        n_hidden = counted(len(table) - len(shown), "level")
        notes.append(f"{rows.name}: the back-test leaves out {n_hidden} with fewer than two observed rows.")
    if shown.empty:
        return BacktestPart(notes, [], [])

    total_name = shorten(" + ".join(judged.margin.name for judged in backtest.summed))
    caption = f"{rows.name}: {total_name}, against {n_draws:,} draws"
    if shown.index.nlevels > 1:
        labels = [", ".join(combination) for combination in shown.index]
        shown = shown.set_axis(pd.Index(labels, name=", ".join(map(str, shown.index.names))))
    # The header of the levels is the user's, and may be that of another column.
    frame = shown.reset_index(allow_duplicates=True)
    picture = Picture.of(
        "If the model is right, about nine percentiles in ten lie between 5% and 95%. Totals that are often zero "
        "gather below 50%.",
        partial(figures().backtest, shown, f"{rows.name}: {total_name}"),
    )
    return BacktestPart(notes, [ReportTable.of(caption, frame, verbatim=True)], [picture])
