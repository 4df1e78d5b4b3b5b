"""How a block holds a column: as an array of numbers or dates, or as labels."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mglm.data.dates import factorise_dates, is_dates, missing_dates
from mglm.data.uses import Reading
from mglm.findings import Finding
from mglm.numerics import Array

# A number as software writes one. "01" is not one: a leading zero marks a code.
PLAIN_NUMBER = r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
# The level that a factor's missing values become.
MISSING_LEVEL = "(missing)"
# The number that each word for a truth value stands for, in lower case.
TRUTH_WORDS = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(["false", "f", "no", "n"], 0.0)

# A whole float below this is labelled as an integer would be. That covers every signed 64-bit integer.
_MAX_INTEGER_LABEL = 1e19
# Integers in a narrower range are coded by subtraction, and every integer in the range gets a label.
_MAX_INTEGER_RANGE = 1024
# Below this, that subtraction is safe in signed 64-bit integers.
_MAX_SUBTRACTED_INTEGER = 2**62

LabelKind: TypeAlias = Literal["text", "declared", "number", "logical", "date", "cells", "category"]


@dataclass(frozen=True)
class TextReading:
    """The decision on what a column of text holds, and on how to read it.

    Attributes:
        reading: Whether it holds numbers, dates, truth values or a factor's levels.
        decimal_mark: The decimal mark, or None if nothing settles it.
        dayfirst: Whether a date has its day before its month, or None if nothing settles that.
        is_factor: Whether the column is a factor where its name stands alone in a formula.
        wants_values: Whether the model needs the numbers or dates that the text spells.
        codes_differ: Whether two labels may have one value and still be two codes, such as 1.1 and 1.10.
        has_errors: Whether it has error cells, such as #N/A, which are to be taken as missing.
        remedy: What the user can do to settle a decimal mark, or an order of day and month.
        warnings: The doubts about this decision.
    """

    reading: Reading
    decimal_mark: str | None
    dayfirst: bool | None
    is_factor: bool
    wants_values: bool
    codes_differ: bool
    has_errors: bool
    remedy: str
    warnings: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False)
class ParsedLabels:
    """The numbers or dates that a column's labels spell. Each array has one entry for each distinct label.

    Attributes:
        values: The number or date of each label, which is missing if the label has none.
        is_unreadable: A mask of the labels that spell no value, and are not a known marker of a missing one.
        is_ambiguous: A mask of the labels that could spell either of two values, such as 1,234 or 01/02/2023.
        verdict: The decision on the column, by which the labels were read.
    """

    values: Array
    is_unreadable: Array
    is_ambiguous: Array
    verdict: TextReading


@dataclass(frozen=True, eq=False)
class Labels:
    """A categorical column, like a factor in R: an integer code for each row, and the distinct labels.

    Attributes:
        codes: Each row's position among the labels, or −1 for a missing value.
        labels: The distinct labels. Some of them may have no row.
        kind: What the labels were made from, which decides the order of a factor's levels. A "declared" order came
            with the data. Two kinds occur only before a column is read: the "cells" of a source that has no types,
            and a "category" without an order.
        cell_numbers: Before a source of mixed cells is read, the number that it held for each label, or NaN for text.
        parsed: The numbers or dates that the labels spell, if the model may need them.
        ordered: Whether a declared order is a ranking. Otherwise it may be only an order of display.
    """

    codes: Array
    labels: tuple[str, ...]
    kind: LabelKind = "text"
    cell_numbers: Array | None = None
    parsed: ParsedLabels | None = None
    ordered: bool = False

    def __getitem__(self, rows: Any) -> "Labels":
        """Return the chosen rows. All the labels are kept, so the codes keep their meaning."""
        return Labels(self.codes[rows], self.labels, self.kind, self.cell_numbers, self.parsed, self.ordered)

    def __len__(self) -> int:
        return self.codes.size

    def recode(self, value_by_label: Sequence[Any] | Array, missing: Any) -> Array:
        """Return, for each row, the entry of `value_by_label` for its label, or `missing` if the row has no label."""
        # A missing value has the code −1, and so takes the entry that is appended.
        return np.append(value_by_label, missing).take(self.codes)

    @property
    def values(self) -> Array:
        """Return the number or date that each row's label spells. It is NaN, or a missing date, where there is none."""
        assert self.parsed is not None
        missing = missing_dates(1) if is_dates(self.parsed.values) else np.nan
        return self.recode(self.parsed.values, missing)

    def with_missing_level(self) -> "Labels":
        """Return the column with its missing values as one more label, "(missing)"."""
        labels = self.labels
        if MISSING_LEVEL not in labels:
            labels = (*labels, MISSING_LEVEL)
        missing_code = np.intp(labels.index(MISSING_LEVEL))
        codes = np.where(self.codes < 0, missing_code, self.codes)
        return Labels(codes, labels, self.kind, ordered=self.ordered)


Column: TypeAlias = Array | Labels


def label_of(value: Any) -> str:
    """Return the label that a value has as the level of a factor. 1, 1.0 and "1" all get the label "1"."""
    if not isinstance(value, float | np.floating | Decimal):
        return str(value)
    # The conversion goes through text, so that a 32-bit 0.1 is 0.1 and not 0.10000000149.
    number = float(str(value))
    if number.is_integer() and abs(number) < _MAX_INTEGER_LABEL:
        return str(int(number))
    return repr(number)


def natural_sort_key(label: str) -> tuple[list[Any], str]:
    """Return a key that sorts labels in natural order, in which B2 comes before B10.

    Runs of digits are compared as numbers, and the text between them without regard to case. The label breaks ties.
    """
    parts: list[Any] = []
    # The split alternates between text, at even positions, and runs of digits.
    for position, part in enumerate(re.split("([0-9]+)", label.casefold())):
        if position % 2:
            # A longer run of digits is a larger number. Unlike int(), this works for a run of any length.
            significant_digits = part.lstrip("0")
            parts.append((len(significant_digits), significant_digits))
        else:
            parts.append(part)
    return parts, label


def normalise_unicode(text: str) -> str:
    """Return the text in Unicode's composed form (NFC), so that two encodings of a letter such as é compare equal."""
    return unicodedata.normalize("NFC", text)


def numeric_label(label: str) -> str:
    """Return the label that some text would have had, if its source had stored it as a number or a truth value.

    So " 1.50" gives "1.5", and "TRUE" gives "True". Any other text only loses the spaces around it. That includes
    digits alone, so "007" keeps its zeros.
    """
    label = label.strip()
    if label.lower() in ("true", "false"):
        return label.capitalize()
    # A whole number is spelt as it should be, and a float could lose its last digits.
    is_whole = re.fullmatch("[0-9]+|-[1-9][0-9]*", label)
    if re.fullmatch(PLAIN_NUMBER, label) and not is_whole:
        return label_of(float(label))
    return label


def make_labels(codes: Array, values: Sequence[Any], kind: Any, ordered: bool = False) -> Labels:
    """Return a categorical column from codes into a list of values.

    Values that have the same label, such as 1 and "1", are merged.

    Args:
        codes: Each row's position among the values, or −1 for a missing value.
        values: Values of any type. None stands for a missing value.
        kind: A `LabelKind`, which says what the values are.
        ordered: Whether the order of the values is a ranking.
    """
    labels = [value if value is None or type(value) is str else label_of(value) for value in values]
    distinct_labels = tuple(label for label in dict.fromkeys(labels) if label is not None)

    if len(distinct_labels) < len(labels):
        code_of_label: dict[str | None, int] = {label: code for code, label in enumerate(distinct_labels)}
        new_codes = [code_of_label.get(label, -1) for label in labels]
        # The last entry keeps the code −1 as it is.
        codes = np.array([*new_codes, -1]).take(codes)
    return Labels(codes, distinct_labels, kind, ordered=ordered)


def logical_labels(is_true: Array, missing: Array | None = None) -> Labels:
    """Return truth values as a categorical column with the labels False and True. `missing` is a mask of rows."""
    codes = is_true.astype(np.int8)
    if missing is not None:
        codes = np.where(missing, np.int8(-1), codes)
    return Labels(codes, ("False", "True"), "logical")


def as_labels(column: Column) -> Labels:
    """Return any column as a categorical one, with a label for each distinct number or date.

    Numbers are in ascending order. Integers in a narrow range also get labels for those between them that no row has.
    """
    if isinstance(column, Labels):
        return column
    if is_dates(column):
        codes, iso_dates = factorise_dates(column)
        return make_labels(codes, iso_dates, "date")

    is_integer = column.dtype.kind in "iu"
    if is_integer and column.size:
        low = int(column.min())
        high = int(column.max())
        if high - low < min(_MAX_INTEGER_RANGE, column.size) and high < _MAX_SUBTRACTED_INTEGER:
            # Subtraction is quicker than hashing.
            labels = tuple(map(str, range(low, high + 1)))
            return Labels(column.astype(np.intp) - low, labels, "number")

    codes, distinct_values = pd.factorize(column, sort=True)
    if is_integer:
        return Labels(codes, tuple(map(str, distinct_values.tolist())), "number")
    return make_labels(codes, list(distinct_values), "number")


def missing_mask_of(column: Column) -> Array | None:
    """Return a mask of the rows on which a column is missing, or None if it is missing on none."""
    # A minimum shows whether anything is missing, and needs no mask to be built.
    if isinstance(column, Labels):
        has_missing = column.codes.min(initial=0) < 0
        return column.codes < 0 if has_missing else None
    if is_dates(column):
        is_missing_date = np.isnat(column["clock"])
        return is_missing_date if is_missing_date.any() else None
    has_nan = column.dtype.kind == "f" and np.isnan(column.min(initial=0))
    return np.isnan(column) if has_nan else None


class LabelUnion(NamedTuple):
    """The labels of two categorical columns together.

    Attributes:
        labels: The first column's labels, so that its codes stay valid, and then those that only the second has.
        kind: The kind that describes all those labels.
        codes_of_second: The position of each of the second column's labels among them.
    """

    labels: tuple[str, ...]
    kind: LabelKind
    codes_of_second: Array


def union_of_labels(first: Labels, second: Labels) -> LabelUnion:
    """Return the labels that either of two categorical columns has, and the new codes of the second's labels."""
    if first.labels is second.labels or first.labels == second.labels:
        kind = first.kind if first.kind == second.kind else "text"
        return LabelUnion(first.labels, kind, np.arange(len(first.labels)))

    labels = tuple(dict.fromkeys(first.labels + second.labels))
    code_of_label = dict(zip(labels, range(len(labels)), strict=True))
    codes_of_second = np.array(list(map(code_of_label.get, second.labels)), np.intp)
    return LabelUnion(labels, _kind_of_union(first, second, labels), codes_of_second)


def _kind_of_union(first: Labels, second: Labels, all_labels: tuple[str, ...]) -> LabelKind:
    """Return the kind of `all_labels`, which are those of two columns: the kind that both have, or else "text".

    A column without labels has no say. Two different declared orders declare nothing, so the labels are then ordered as
    numbers if they all are numbers, and otherwise as text. A level for missing values has no say either.
    """
    kinds = {column.kind for column in (first, second) if column.labels}
    if "declared" in kinds and first.labels and second.labels:
        # A level for missing values does not count as a difference.
        first_order = [label for label in first.labels if label != MISSING_LEVEL]
        second_order = [label for label in second.labels if label != MISSING_LEVEL]
        if first_order != second_order:
            are_numbers = all(re.fullmatch(PLAIN_NUMBER, label) for label in all_labels if label != MISSING_LEVEL)
            return "number" if are_numbers else "text"
    return kinds.pop() if len(kinds) == 1 else "text"


def concatenate_column(parts: Sequence[Column]) -> Column:
    """Return the parts of a column end to end. If any part is categorical, so is the result, with all their labels."""
    if any(isinstance(part, Labels) for part in parts):
        return _concatenate_labels([as_labels(part) for part in parts])
    if any(map(is_dates, parts)):
        # A part without any value comes as numbers.
        parts = [part if is_dates(part) else missing_dates(len(part)) for part in parts]
    return np.concatenate(parts)  # type: ignore[arg-type]


def _concatenate_labels(parts: Sequence[Labels]) -> Labels:
    """Return categorical columns end to end, with their codes translated into the union of their labels."""
    merged = parts[0]
    codes_by_part = [merged.codes]
    for part in parts[1:]:
        labels, kind, new_codes = union_of_labels(merged, part)
        merged = Labels(merged.codes, labels, kind, ordered=merged.ordered or part.ordered)
        if part.labels is labels:
            codes_by_part.append(part.codes)
        else:
            codes_by_part.append(part.recode(new_codes, missing=-1))
    return replace(merged, codes=np.concatenate(codes_by_part))
