"""Reads cells of text as numbers or as labels, whatever their decimal mark and thousands separators."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, Use, label_of, logical, make_labels
from mglm.data.frames import column_of_arrow
from mglm.data.options import setting
from mglm.numerics import Array

# These are missing in a column of numbers. In a factor, only an empty cell is.
MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A"]
_GAPS = " '’\u00a0\u202f\u2009"
_CODE = r"^0[0-9]+$"


def _pattern(decimal: str) -> str:
    mark, other = re.escape(decimal), "," if decimal == "." else "."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+)"
    return rf"^[+\-−]?(?:(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?|[iI]nf(?:inity)?)$"


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def _matches(cells: Any, pattern: str) -> Array:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _readings(cells: Any) -> tuple[Array, Array]:
    """Which cells are numbers if the decimal mark is a point, and which if it is a comma."""
    return _matches(cells, _NUMBER["."]), _matches(cells, _NUMBER[","])


def _proven(point: Array, comma: Array) -> str | None:
    """The mark that more cells can only be read with."""
    for_point, for_comma = (point & ~comma).sum(), (comma & ~point).sum()
    return None if not for_point + for_comma else "." if for_point >= for_comma else ","


def decimal_of(columns: Iterable[Iterable[str]]) -> str | None:
    """The decimal mark, if every column of numbers that shows one shows the same."""
    marks = set()
    for column in columns:
        cells = pa.array([cell for cell in map(str.strip, column) if cell not in MISSING], pa.string())
        point, comma = _readings(cells)
        if point.all() or comma.all():
            marks.add(_proven(point, comma))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


@dataclass
class Reader:
    """One column, a chunk at a time. The first chunk settles whether it holds numbers.

    `decimal` is the mark once it is certain. `usual` is the rest of the file's, and `plain` says whether 1.234 may be
    taken at face value when nothing else tells.
    """

    name: str
    use: Use
    decimal: str | None
    usual: str | None
    plain: bool

    def __call__(self, cells: Any, block: Block) -> Column:
        if pa.types.is_floating(cells.type):
            return cells.to_numpy(zero_copy_only=False)
        column = column_of_arrow(cells, self.name, declared=False)
        assert isinstance(column, Labels)
        if self.use == "text":
            return column
        column = _trimmed(column)
        texts = pa.array(column.labels, pa.string())
        rows = np.bincount(column.codes + 1, minlength=len(texts) + 1)[1:]
        absent = pc.is_in(texts, pa.array(MISSING)).to_numpy(zero_copy_only=False) | (rows == 0)
        truths = pc.is_in(pc.utf8_lower(texts), pa.array(["true", "false"])).to_numpy(zero_copy_only=False)
        if truths.any() and (truths | absent).all():
            flags = column.recoded(
                [-1 if gone else text.lower() == "true" for text, gone in zip(column.labels, absent, strict=True)], -1
            )
            return logical(flags > 0, flags < 0)
        point, comma = _readings(texts)
        coded = _matches(texts, _CODE).any() and not _matches(texts, "^[+-]?[0-9]*[.,][0-9]+$").any()
        if self.use == "any" and not absent.all():
            self.use = "label" if coded or not _holds_numbers(point | comma, absent, rows) else "number"
        if self.use == "label" and (coded or not (point.all() or comma.all())):
            return column
        values = self._numbers(column, texts, point, comma, absent, block)
        if self.use != "label":
            return column.recoded(values, np.nan)
        labels = [
            text if text.isdigit() else label_of(value) for text, value in zip(column.labels, values, strict=True)
        ]
        return make_labels(column.codes, labels, "number")

    def _numbers(self, column: Labels, texts: Any, point: Array, comma: Array, absent: Array, block: Block) -> Array:
        self.decimal = self.decimal or _proven(point, comma)
        decimal = self.decimal or self.usual
        if decimal is None:
            unclear = point & comma & _matches(texts, "," if self.plain else "[.,]")
            fault = f"{self.name!r} has numbers whose separator may mark thousands or decimals"
            block.refuse(column.recoded(unclear, False), fault, setting("decimal", '"."', '","'), column)
            decimal = "."
        valid = point if decimal == "." else comma
        if (stray := ~valid & ~absent).any():
            remedy = f"Correct those cells, or write C({self.name}) if the column is a factor."
            if (stray & (point | comma)).any():
                remedy = f"The decimal mark was taken as {decimal!r}. Correct those cells, or: " + setting(
                    "decimal", '"."', '","'
                )
            block.refuse(
                column.recoded(stray, False), f"{self.name!r} holds numbers, but also other text", remedy, column
            )
        texts = pc.if_else(pa.array(valid), texts, pa.scalar(None, pa.string()))
        texts = pc.replace_substring_regex(texts, f"[+{_GAPS}{',' if decimal == '.' else '.'}]", "")
        texts = pc.replace_substring(pc.replace_substring(texts, ",", "."), "−", "-")
        return pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False)


def _trimmed(column: Labels) -> Labels:
    """Without spaces around the labels, and with empty cells missing."""
    trimmed = make_labels(column.codes, [label.strip() for label in column.labels], "text")
    if "" not in trimmed.labels:
        return trimmed
    empty = trimmed.labels.index("")
    codes = np.where(trimmed.codes == empty, -1, trimmed.codes - (trimmed.codes > empty))
    return Labels(codes, trimmed.labels[:empty] + trimmed.labels[empty + 1 :])


def _holds_numbers(numeric: Array, absent: Array, rows: Array) -> bool:
    """Words among numbers are strays if they are rare, or if the numbers are too many to be levels."""
    numbers, words = rows[numeric].sum(), rows[~numeric & ~absent].sum()
    return bool(words <= 0.02 * numbers or (words == 1 and numbers >= 4) or (numeric.sum() > 20 and words < numbers))
