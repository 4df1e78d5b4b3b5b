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
from mglm.data.columns import Labels, is_missing
from mglm.numerics import Array

# Returns a table's first and last rows by their places, with the cells of all columns, also of those not in use.
EndRows: TypeAlias = Callable[[], Mapping[int, Sequence[Any]]]

# So many rows at each end show which cells are usual.
END_ROWS = 20
# Totals are labelled in a factor that a person can read, and not among the keys of policies.
_MOST_LABELS = 2000

_WORDS = r"(?:sub-?)?totals?|totaux|sum|totaal|totale|summe|gesamt(?:summe|ergebnis)?|ergebnis|overall"
_LABEL = re.compile(
    rf"^\W*(?:{_WORDS})\b(?! loss| insured)|\b(?:{_WORDS})\W*$|^\W*all(?! risks?)(?: \w+)?\W*$", re.IGNORECASE
)
_STEMS = ("tota", "sum", "gesamt", "ergebnis", "all")


class Mark(Enum):
    LABEL = "a label"
    EMPTY = "empty cells"


def end_places(row_count: int) -> list[int]:
    """Return the places of the first and the last rows of a table."""
    return sorted({*range(min(END_ROWS, row_count)), *range(max(row_count - END_ROWS, 0), row_count)})


def ends_of_frame(frame: pd.DataFrame) -> dict[int, Sequence[Any]]:
    """Return the `EndRows` of a pandas frame."""
    places = end_places(len(frame))
    return dict(zip(places, frame.iloc[places].to_numpy(object).tolist(), strict=True))


def ends_of_arrow(batches: Iterable[Any], row_count: int) -> dict[int, Sequence[Any]]:
    """Return the `EndRows` of an Arrow table, from batches that include its first and last rows."""
    ends: Any = reduce(with_ends_of, batches, None)
    # A cell that is not text matters only if it is empty. It becomes None if it is, and True if not.
    columns = [
        column.to_pylist() if "string" in str(column.type) else [cell.is_valid or None for cell in column]
        for column in ends.columns
    ]
    return dict(zip(end_places(row_count), zip(*columns, strict=True), strict=True))


def with_ends_of(ends: Any, batch: Any) -> Any:
    """Return the first and last rows of a table, given those from before its next batch."""
    table = pa.table(batch) if ends is None else pa.concat_tables([ends, pa.table(batch)])
    return pa.concat_tables([table[:END_ROWS], table[END_ROWS:][-END_ROWS:]])


def mark_at_an_end(place: int, end_rows: Mapping[int, Sequence[Any]]) -> Mark | None:
    """Return the mark that tells one of a table's end rows from the others, if it has one.

    It has a label that no other end row has, or more labels than any of them, or more empty cells.
    """
    others = [_labels_in(row) for other, row in end_rows.items() if other != place]
    if place not in end_rows or not others:
        return None
    labels = _labels_in(end_rows[place])
    if labels.difference(*others) or len(labels) > max(map(len, others)):
        return Mark.LABEL
    empty_cells = {other: sum(map(_is_empty, row)) for other, row in end_rows.items()}
    return Mark.EMPTY if empty_cells.pop(place) > max(empty_cells.values()) else None


def _labels_in(row: Sequence[Any]) -> set[tuple[int, str]]:
    """Return the column and the text of each cell that has the label of a total."""
    return {(column, cell) for column, cell in enumerate(row) if isinstance(cell, str) and _LABEL.search(cell)}


def _is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return bool(pd.api.types.is_scalar(cell) and pd.isna(cell))


def labelled_rows(block: Block) -> Array:
    """Return the positions of the rows that have the label of a total in one of the block's columns."""
    masks = []
    for column in block.columns.values():
        if isinstance(column, Labels) and len(column.labels) <= _MOST_LABELS and _mentions_totals(column.labels):
            masks.append(column.recoded([bool(_LABEL.search(label)) for label in column.labels], False))
    return _rows_in_any(masks)


def _mentions_totals(labels: Sequence[str]) -> bool:
    text = "\n".join(labels).lower()
    return any(stem in text for stem in _STEMS)


def rows_with_empty_cells(block: Block, names: Sequence[str]) -> Array:
    """Return the positions of the rows that have no value in one of these columns."""
    masks = [is_missing(block.columns[name]) for name in names]
    return _rows_in_any([mask for mask in masks if mask is not None])


def _rows_in_any(masks: list[Array]) -> Array:
    return np.flatnonzero(np.logical_or.reduce(masks)) if masks else np.zeros(0, np.intp)
