"""How a block holds a column: as an array of numbers or dates, or as labels."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mglm.data.dates import is_dates, no_dates, spelt_dates
from mglm.data.uses import Reading
from mglm.findings import Finding
from mglm.numerics import Array

# A number as software writes one. "01" is not one: a leading zero marks a code.
PLAIN_NUMBER = r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
MISSING_LEVEL = "(missing)"
TRUTHS = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(["false", "f", "no", "n"], 0.0)


@dataclass(frozen=True)
class TextReading:
    """What a column of text is, and how to read it.

    The decimal `mark` and `dayfirst` are None if nothing settles them; `remedy` says what would. `is_factor` is what
    the column is as a bare term. With `codes_differ`, two labels may have one value and still be two codes.
    """

    reading: Reading
    mark: str | None
    dayfirst: bool | None
    is_factor: bool
    wants_values: bool
    codes_differ: bool
    has_errors: bool
    remedy: str
    warnings: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False)
class Spelt:
    """For each label, the number or date that it spells; or that it spells none (`stray`), or two (`unclear`)."""

    values: Array
    stray: Array
    unclear: Array
    verdict: TextReading


@dataclass(frozen=True, eq=False)
class Labels:
    """Codes into a tuple of distinct labels, with −1 for a missing value. `kind` decides the order of the levels.

    Two kinds occur only before a column is read: the "cells" of a source that has no types, and a "category" without
    an order. `held` then has, for each label, the number that a source of mixed cells held it as. A declared order
    may be only one of display; it is a ranking if it is `ordered`.
    """

    codes: Array
    labels: tuple[str, ...]
    kind: Literal["text", "declared", "number", "logical", "date", "cells", "category"] = "text"
    held: Array | None = None
    spelt: Spelt | None = None
    ordered: bool = False

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.labels, self.kind, self.held, self.spelt, self.ordered)

    def __len__(self) -> int:
        return self.codes.size

    def recoded(self, table: Sequence[Any] | Array, missing: Any) -> Array:
        """Each row's entry in a table that has one for every label."""
        return np.append(table, missing).take(self.codes)

    @property
    def values(self) -> Array:
        """What each row spells."""
        assert self.spelt is not None
        return self.recoded(self.spelt.values, no_dates(1) if is_dates(self.spelt.values) else np.nan)

    def filled(self) -> "Labels":
        """The same, with missing values as a level of their own."""
        labels = self.labels if MISSING_LEVEL in self.labels else (*self.labels, MISSING_LEVEL)
        codes = np.where(self.codes < 0, np.intp(labels.index(MISSING_LEVEL)), self.codes)
        return Labels(codes, labels, self.kind, ordered=self.ordered)


Column: TypeAlias = Array | Labels


def label_of(value: Any) -> str:
    """The label of a value; 1, 1.0 and "1" get the same one."""
    if isinstance(value, float | np.floating | Decimal):
        # Through its text, so that a 32-bit 0.1 is 0.1.
        number = float(str(value))
        return str(int(number)) if number.is_integer() and abs(number) < 1e19 else repr(number)
    return str(value)


def natural_key(label: str) -> tuple[list[Any], str]:
    """Sorts B2 before B10. A longer run of digits is a larger number, however long it is."""
    parts = re.split("([0-9]+)", label.casefold())
    return [(len(part.lstrip("0")), part.lstrip("0")) if i % 2 else part for i, part in enumerate(parts)], label


def normal(text: str) -> str:
    """One of the encodings that Unicode has for the same letters."""
    return unicodedata.normalize("NFC", text)


def numeric_label(label: str) -> str:
    """The label that this text would have had as a number or a truth value, or the text without padding."""
    label = label.strip()
    if label.lower() in ("true", "false"):
        return label.capitalize()
    # A whole number is spelt as it should be, and a float could lose its last digits.
    is_whole = re.fullmatch("[0-9]+|-[1-9][0-9]*", label)
    return label_of(float(label)) if re.fullmatch(PLAIN_NUMBER, label) and not is_whole else label


def make_labels(codes: Array, values: Sequence[Any], kind: Any, ordered: bool = False) -> Labels:
    """Labels from codes into values, some of which may share a label. None is a missing value."""
    labels = [value if value is None or type(value) is str else label_of(value) for value in values]
    distinct = tuple(label for label in dict.fromkeys(labels) if label is not None)
    if len(distinct) < len(labels):
        position: dict[str | None, int] = {label: i for i, label in enumerate(distinct)}
        codes = np.array([*(position.get(label, -1) for label in labels), -1]).take(codes)
    return Labels(codes, distinct, kind, ordered=ordered)


def logical(values: Array, missing: Array | None = None) -> Labels:
    codes = values.astype(np.int8)
    return Labels(codes if missing is None else np.where(missing, np.int8(-1), codes), ("False", "True"), "logical")


def as_labels(column: Column) -> Labels:
    if isinstance(column, Labels):
        return column
    if is_dates(column):
        return make_labels(*spelt_dates(column), "date")
    if column.dtype.kind in "iu" and column.size:
        low, high = int(column.min()), int(column.max())
        if high - low < min(1024, column.size) and high < 2**62:
            return Labels(column.astype(np.intp) - low, tuple(map(str, range(low, high + 1))), "number")
    codes, values = pd.factorize(column, sort=True)
    if column.dtype.kind in "iu":
        return Labels(codes, tuple(map(str, values.tolist())), "number")
    return make_labels(codes, list(values), "number")


def is_missing(column: Column) -> Array | None:
    """Which rows are missing, or None if none is."""
    if isinstance(column, Labels):
        return column.codes < 0 if column.codes.min(initial=0) < 0 else None
    if is_dates(column):
        return missing if (missing := np.isnat(column["clock"])).any() else None
    return np.isnan(column) if column.dtype.kind == "f" and np.isnan(column.min(initial=0)) else None


def union(first: Labels, second: Labels) -> tuple[tuple[str, ...], Any, Array]:
    """The labels of both, their kind, and where the second's labels stand among them."""
    if first.labels is second.labels or first.labels == second.labels:
        kind = first.kind if first.kind == second.kind else "text"
        return first.labels, kind, np.arange(len(first.labels))
    labels = tuple(dict.fromkeys(first.labels + second.labels))
    position = dict(zip(labels, range(len(labels)), strict=True))
    kinds = {column.kind for column in (first, second) if column.labels}
    # Two different declared orders declare nothing; a level for missing values does not count as a difference.
    if "declared" in kinds and first.labels and second.labels:
        orders = {tuple(label for label in column.labels if label != MISSING_LEVEL) for column in (first, second)}
        if len(orders) > 1:
            kinds = {"number" if all(re.fullmatch(PLAIN_NUMBER, label) for label in labels) else "text"}
    return labels, kinds.pop() if len(kinds) == 1 else "text", np.array([*map(position.get, second.labels)], np.intp)


def concatenate(columns: Sequence[Column]) -> Column:
    if not any(isinstance(column, Labels) for column in columns):
        if any(map(is_dates, columns)):
            # A part without any value comes as numbers.
            columns = [column if is_dates(column) else no_dates(len(column)) for column in columns]
        return np.concatenate(columns)  # type: ignore[arg-type]
    merged, *rest = map(as_labels, columns)
    codes = [merged.codes]
    for column in rest:
        labels, kind, places = union(merged, column)
        merged = Labels(merged.codes, labels, kind, ordered=merged.ordered or column.ordered)
        codes.append(column.codes if column.labels is labels else column.recoded(places, -1))
    return replace(merged, codes=np.concatenate(codes))
