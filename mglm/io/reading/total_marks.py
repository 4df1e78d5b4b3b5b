"""The marks of a row of totals: a label such as Total, or empty cells."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from mglm.data.block import Block
from mglm.data.columns import Labels, missing_mask_of
from mglm.numerics import Array

# A function that returns a table's first and last rows, by their positions from 0. Each row has the cells of all the
# columns, even of those that are not in use.
EndRows: TypeAlias = Callable[[], Mapping[int, Sequence[Any]]]

# This many rows at each end of a table show which cells are usual.
ROWS_AT_EACH_END = 20
# Totals are labelled in a factor that a person can read. A column with more labels than this holds keys.
_MAX_LABELS_TO_SEARCH = 2000

# A word for a total, in English, French, Dutch, Italian or German. Examples: "Subtotal", "Totaux", "Gesamtergebnis".
_TOTAL_WORD = r"(?:sub-?)?totals?|totaux|sum|totaal|totale|summe|gesamt(?:summe|ergebnis)?|ergebnis|overall"
# Example: "Total North". The terms of insurance "Total loss" and "Sum insured" do not match.
_STARTS_WITH_TOTAL = rf"^\W*(?:{_TOTAL_WORD})\b(?! loss| insured)"
# Example: "Grand total:".
_ENDS_WITH_TOTAL = rf"\b(?:{_TOTAL_WORD})\W*$"
# Examples: "(All)", "All regions". The cover "All risks" does not match.
_ALL_OF_SOMETHING = r"^\W*all(?! risks?)(?: \w+)?\W*$"
# The label of a row of totals. Examples: "Total North", "Grand total:", "All regions".
_TOTAL_LABEL = re.compile(f"{_STARTS_WITH_TOTAL}|{_ENDS_WITH_TOTAL}|{_ALL_OF_SOMETHING}", re.IGNORECASE)
# Every such label contains one of these, in lower case. Looking for them is much quicker than the pattern.
_TOTAL_STEMS = ("tota", "sum", "gesamt", "ergebnis", "all")


class TotalMark(Enum):
    """What makes a row look like a total: a label such as "Total", or empty cells where other rows have values."""

    LABEL = "a label"
    EMPTY = "empty cells"


def end_row_positions(n_rows: int) -> list[int]:
    """Return the positions, from 0 and in order, of the first and the last `ROWS_AT_EACH_END` rows of a table."""
    first = range(min(ROWS_AT_EACH_END, n_rows))
    last = range(max(n_rows - ROWS_AT_EACH_END, 0), n_rows)
    return sorted({*first, *last})


def end_rows_of_pandas(frame: pd.DataFrame) -> dict[int, Sequence[Any]]:
    """Return the cells of the first and the last rows of a pandas frame, by each row's position from 0."""
    positions = end_row_positions(len(frame))
    rows = frame.iloc[positions].to_numpy(object).tolist()
    return dict(zip(positions, rows, strict=True))


def end_rows_of_arrow(batches: Iterable[pa.RecordBatch | pa.Table], n_rows: int) -> dict[int, Sequence[Any]]:
    """Return the cells of the first and the last rows of an Arrow table, by each row's position from 0.

    They serve to find a row of totals, for which a cell that is not text matters only if it is empty. So such a cell
    becomes None if it is empty, and True otherwise.

    Args:
        batches: Parts of the table, in order, which include its first and last rows. The middle may be left out.
        n_rows: The number of rows in the whole table.
    """
    end_rows: pa.Table = reduce(update_end_rows, batches, None)

    columns = []
    for column in end_rows.columns:
        if "string" in str(column.type):
            columns.append(column.to_pylist())
        else:
            columns.append([True if cell.is_valid else None for cell in column])

    rows = zip(*columns, strict=True)
    return dict(zip(end_row_positions(n_rows), rows, strict=True))


def update_end_rows(end_rows: pa.Table | None, batch: pa.RecordBatch | pa.Table) -> pa.Table:
    """Return the first and the last rows of an Arrow table that has been read up to and including one more batch.

    `end_rows` is the result for the batches before, or None if this is the first batch.
    """
    table = pa.table(batch)
    if end_rows is not None:
        table = pa.concat_tables([end_rows, table])

    first_rows = table[:ROWS_AT_EACH_END]
    later_rows = table[ROWS_AT_EACH_END:]
    return pa.concat_tables([first_rows, later_rows[-ROWS_AT_EACH_END:]])


def mark_of_end_row(row_position: int, end_rows: Mapping[int, Sequence[Any]]) -> TotalMark | None:
    """Return what makes one of a table's first or last rows look like a total, or None if nothing does.

    The row is compared with the other end rows. It is marked by a label if it has a label such as "Total" that none of
    them has, or more such labels than any of them. Otherwise it is marked by empty cells if it has more than any other.

    Args:
        row_position: The row's position in the table, from 0. A row that is not at an end has no mark.
        end_rows: The cells of the table's first and last rows, by position.
    """
    other_rows = [row for position, row in end_rows.items() if position != row_position]
    if row_position not in end_rows or not other_rows:
        return None
    row = end_rows[row_position]

    labels = _total_labels_in(row)
    labels_of_others = [_total_labels_in(other_row) for other_row in other_rows]
    if labels.difference(*labels_of_others) or len(labels) > max(map(len, labels_of_others)):
        return TotalMark.LABEL
    if _count_empty_cells(row) > max(map(_count_empty_cells, other_rows)):
        return TotalMark.EMPTY
    return None


def _total_labels_in(row: Sequence[Any]) -> set[tuple[int, str]]:
    """Return the column's position and the text of each cell in a row that has a label such as "Total"."""
    return {(column, cell) for column, cell in enumerate(row) if isinstance(cell, str) and _TOTAL_LABEL.search(cell)}


def _count_empty_cells(row: Sequence[Any]) -> int:
    """Return the number of cells in a row that are blank text or missing values."""
    return sum(map(_is_empty, row))


def _is_empty(cell: object) -> bool:
    """Return whether a cell is blank text, or a missing value such as None or NaN."""
    if isinstance(cell, str):
        return not cell.strip()
    return bool(pd.api.types.is_scalar(cell) and pd.isna(cell))


def rows_labelled_as_totals(block: Block) -> Array:
    """Return the indices of a block's rows that have a label such as "Total" in one of its factors.

    A column with very many labels holds keys, and is not searched.
    """
    masks = []
    for column in block.columns.values():
        if not isinstance(column, Labels) or len(column.labels) > _MAX_LABELS_TO_SEARCH:
            continue
        if _may_mention_totals(column.labels):
            is_total_label = [bool(_TOTAL_LABEL.search(label)) for label in column.labels]
            masks.append(column.recode(is_total_label, missing=False))
    return _rows_in_any_mask(masks)


def _may_mention_totals(labels: Sequence[str]) -> bool:
    """Return whether some label contains the stem of a word for a total. This spares most factors a slow search."""
    text = "\n".join(labels).lower()
    return any(stem in text for stem in _TOTAL_STEMS)


def rows_with_empty_cells(block: Block, column_names: Sequence[str]) -> Array:
    """Return the indices of a block's rows that have a missing value in at least one of the named columns."""
    # A column without any missing value gives None.
    masks = [missing_mask_of(block.columns[name]) for name in column_names]
    return _rows_in_any_mask([mask for mask in masks if mask is not None])


def _rows_in_any_mask(masks: list[Array]) -> Array:
    """Return the indices of the rows for which at least one of the masks is true."""
    if not masks:
        return np.zeros(0, np.intp)
    return np.flatnonzero(np.logical_or.reduce(masks))
