"""Levels as a spreadsheet's look-ups see them.

A look-up tells a number from the same digits as text, ignores case, and takes * ? and ~ as wildcards.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from fnmatch import fnmatchcase
from typing import TypeAlias

from mglm.data.columns import label_of
from mglm.errors import listing

CellValue: TypeAlias = str | float | bool | datetime

# A spreadsheet keeps this many digits of a number.
_DIGITS = 15
# Spreadsheets disagree on the days before this one.
_FIRST_DATE = datetime(1900, 3, 1)
_NUMERAL = re.compile(r"[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-9]{2}:[0-9]{2})?")


def cells_of(labels: Sequence[str]) -> dict[str, CellValue]:
    """Return the cell of each of a factor's labels: a number, a truth value, a date, or the label itself.

    If one numeral is a code that a number cannot hold, such as 01 or 1.10, then all the numerals are codes.
    """
    cells: dict[str, CellValue] = {label: _truth_or_date(label) for label in labels}
    numerals = [label for label in labels if _NUMERAL.fullmatch(label)]
    are_distinct = len({f"{float(label):.{_DIGITS}g}" for label in numerals}) == len(numerals)
    if are_distinct and all(map(_is_a_number, numerals)):
        cells |= {label: float(label) for label in numerals}
    return cells


def _is_a_number(numeral: str) -> bool:
    return numeral == label_of(float(numeral)) and abs(float(numeral)) < 10**_DIGITS


def _truth_or_date(label: str) -> CellValue:
    if label in ("False", "True"):
        return label == "True"
    if not _DATE.fullmatch(label):
        return label
    try:
        date = datetime.fromisoformat(label)
    except ValueError:
        return label
    return date if date >= _FIRST_DATE else label


def look_up_warnings(name: str, labels: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each way in which a look-up would take a factor's labels for one another."""
    remedy = (
        "The tables, predict and the SQL are not affected. Rename those levels and fit again, or look them up with "
        "EXACT, as in INDEX(B:B, MATCH(TRUE, EXACT(A:A, label), 0))."
    )
    by_lower_case: dict[str, list[str]] = {}
    for label in labels:
        by_lower_case.setdefault(label.casefold(), []).append(label)
    if twins := [label for alike in by_lower_case.values() if len(alike) > 1 for label in alike]:
        yield (
            f"{name!r} has levels that differ only in case: {listing(twins)}. A spreadsheet's VLOOKUP and MATCH ignore "
            f"case, so they give such levels one relativity. {remedy}"
        )
    if patterns := [label for label in labels if _is_mistaken_as_a_pattern(label, labels)]:
        yield (
            f"{name!r} has levels with the characters * ? or ~: {listing(patterns)}. A spreadsheet's VLOOKUP and MATCH "
            f"take these as wildcards, so they may find another level's relativity, or none. {remedy}"
        )


def _is_mistaken_as_a_pattern(label: str, labels: Sequence[str]) -> bool:
    """Return whether a look-up of the label would miss its row, or could find another row."""
    if "~" in label:
        return True
    if "*" not in label and "?" not in label:
        return False
    pattern = label.casefold().replace("[", "[[]")
    return any(other != label and fnmatchcase(other.casefold(), pattern) for other in labels)
