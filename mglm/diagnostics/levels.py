"""Actual against expected, by the levels of one column or two."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, Labels, label_of
from mglm.data.reductions import kinds_of_coded_rows
from mglm.data.source import Source
from mglm.design.banding import equal_weight_edges
from mglm.design.encodings import level_order
from mglm.design.survey import LevelTotals
from mglm.diagnostics.lift import with_ratio
from mglm.errors import MglmError
from mglm.estimation.judged import JudgedResponse
from mglm.formula.variables import Variable, band_labels
from mglm.numerics import Array

_TOTAL_COLUMNS = ["rows", "exposure", "actual", "expected"]
# The most bands that a figure has room for in a numeric column, beside a level for missing values. The key is the
# number of columns that split the rows.
_MAX_BANDS_IN_A_FIGURE = {1: 29, 2: 12}


class _SumsByLevel(NamedTuple):
    """The sums of some rows, split by one or two grouping columns. They add up over blocks.

    Attributes:
        level_totals: For each grouping column, the rows and the exposure of each of its levels.
        cell_tables: A table for each block, with a row for each combination of levels in the block. The columns 0, and
            perhaps 1, hold the levels' labels. The others are `rows`, `exposure`, `actual` and `expected`.
    """

    level_totals: tuple[LevelTotals, ...]
    cell_tables: list[pd.DataFrame]


def actual_vs_expected(
    judged: JudgedResponse,
    source: Source[Block],
    by: Sequence[Variable],
    for_a_figure: bool = False,
    hide_single_rows: bool = False,
) -> pd.DataFrame:
    """Return a response's `rows`, `exposure`, `actual`, `expected` and `ratio` for each level, or pair of levels.

    Args:
        judged: The response, with the fit that gives what is expected of it.
        source: The observed rows.
        by: The one or two columns that split the rows.
        for_a_figure: Whether to put a numeric column in bands if it has more values than a figure can show.
        hide_single_rows: Whether the table must reveal no single row. It then has no level of one row, and its first
            and last bands are open.
    """
    sums = source.reduce(partial(_sums_by_level, judged, by))
    cells = pd.concat(sums.cell_tables, ignore_index=True)

    max_bands = _MAX_BANDS_IN_A_FIGURE[len(by)] if for_a_figure else None
    groupings = []
    for position, (variable, level_totals) in enumerate(zip(by, sums.level_totals, strict=True)):
        categories = _levels_or_bands(variable, level_totals, cells[position], max_bands, open_ends=hide_single_rows)
        groupings.append(pd.Series(categories))

    table = cells[_TOTAL_COLUMNS].groupby(groupings, observed=True).sum()
    table = table.astype({"rows": np.int64})

    if len(by) == 1:
        index = pd.Index(table.index.tolist(), name=by[0].name)
    else:
        index = table.index.set_names([variable.name for variable in by])
    table = with_ratio(table.set_axis(index))
    return table[table["rows"] > 1] if hide_single_rows else table


def _sums_by_level(judged: JudgedResponse, by: Sequence[Variable], whole_block: Block) -> _SumsByLevel:
    """Return one response's rows, exposure, actual and expected on a block, by the levels of the columns `by`.

    `judged` is the response with its fit. The result has the totals of each column's levels, from which bands are
    chosen, and a table with a row for each combination of levels in the block.
    """
    totals = judged.actual_and_expected(whole_block)
    block = totals.block
    exposure, actual, expected = totals.values

    columns = [block.labels(variable.key) for variable in by]
    codes_and_sizes = [(column.codes, len(column.labels)) for column in columns]
    cell_of_row, first_row_of_cell = kinds_of_coded_rows(codes_and_sizes, block.n_rows)
    n_cells = first_row_of_cell.size

    cells: dict[int | str, Array] = {}
    for position, column in enumerate(columns):
        cells[position] = np.array(column.labels, object)[column.codes[first_row_of_cell]]
    for name, values in zip(_TOTAL_COLUMNS, (block.repeat_counts, exposure, actual, expected), strict=True):
        cells[name] = np.bincount(cell_of_row, weights=values, minlength=n_cells)

    level_totals = tuple(_level_totals(column, exposure) for column in columns)
    return _SumsByLevel(level_totals, [pd.DataFrame(cells)])


def _level_totals(column: Labels, exposure: Array) -> LevelTotals:
    """Return the number of rows and the total `exposure` of each level of a column."""
    n_levels = len(column.labels)
    labels_without_rows = column[np.zeros(0, np.intp)]
    rows_by_level = np.bincount(column.codes, minlength=n_levels)
    exposure_by_level = np.bincount(column.codes, weights=exposure, minlength=n_levels)
    return LevelTotals(labels_without_rows, rows_by_level, exposure_by_level)


def _levels_or_bands(
    variable: Variable, level_totals: LevelTotals, cell_labels: pd.Series, max_bands: int | None, open_ends: bool
) -> pd.Categorical:
    """Return the category in which each cell is shown: its level of a grouping column, or a band of such levels.

    A cell is a combination of the levels of the grouping columns. A numeric column is put in bands if the user asked
    for them, as in `cut(Age, 10)`, or if a figure has no room for all its values. The user's bands have nearly equal
    exposure. A figure's bands have nearly equal sums of the square root of each value's exposure. The categories are in
    order, with missing values last.

    Args:
        variable: The grouping column, as the user wrote it.
        level_totals: Its labels, with the rows and the exposure of each.
        cell_labels: Each cell's label in that column.
        max_bands: The most values that a figure can show, or None for a table.
        open_ends: Whether the titles of a figure's first and last bands must hide the least and the greatest value.
    """
    order = level_order(level_totals.empty_column, level_totals.row_counts)
    labels = [level_totals.empty_column.labels[i] for i in order]
    levels = pd.Categorical(cell_labels, labels)

    # The setting is None for a bare column, zero for C(x), and the number of bands for cut(x, n).
    n_requested_bands = variable.setting if variable.kind == "C" else None
    is_numeric = level_totals.empty_column.kind == "number"
    if n_requested_bands and not is_numeric and labels:
        raise MglmError(f"{variable.name!r} must hold numbers to be cut into bands. Give the column by itself.")

    is_bare_number = is_numeric and variable.setting is None
    if n_requested_bands:
        n_bands = n_requested_bands
    elif is_bare_number and max_bands is not None and len(labels) > max_bands:
        n_bands = max_bands
    else:
        return levels

    n_values = len(labels) - 1 if MISSING_LEVEL in labels else len(labels)
    values = np.array(labels[:n_values], float)
    exposure = level_totals.exposure[order[:n_values]]
    if n_requested_bands:
        edges = equal_weight_edges(values, exposure, n_bands)
        titles = list(band_labels(edges))
    else:
        # Bands of equal exposure would put the thin ends of an age, which matter most, in with the ages beside them.
        edges = equal_weight_edges(values, np.sqrt(exposure), n_bands)
        titles = _short_band_titles(values, edges, open_ends)

    # Missing values are the last level, and get a category after all the bands.
    band_of_level = np.append(np.searchsorted(edges, values), len(titles))
    return pd.Categorical.from_codes(band_of_level[levels.codes], [*titles, MISSING_LEVEL])


def _short_band_titles(values: Array, edges: Sequence[float], open_ends: bool) -> list[str]:
    """Return a title for each band: its first and last value if both are whole, as in "18–24", or else its interval.

    Args:
        values: The distinct values of a column, in increasing order.
        edges: The upper edge of each band but the last.
        open_ends: Whether the first and last bands keep their open intervals, which hide the extreme values.
    """
    intervals = band_labels(edges)
    band_of_value = np.searchsorted(edges, values)
    starts = np.searchsorted(band_of_value, np.arange(len(intervals) + 1))

    titles = []
    for band, interval in enumerate(intervals):
        first = values[starts[band]]
        last = values[starts[band + 1] - 1]
        if first % 1 != 0 or last % 1 != 0:
            titles.append(interval)
        elif first == last:
            titles.append(label_of(first))
        else:
            titles.append(f"{label_of(first)}–{label_of(last)}")

    if open_ends:
        titles[0] = intervals[0]
        titles[-1] = intervals[-1]
    return titles
