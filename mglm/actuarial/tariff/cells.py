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
_SPREADSHEET_DIGITS = 15
# Spreadsheets disagree on the days before this one.
_FIRST_SAFE_DATE = datetime(1900, 3, 1)
_NUMERAL = re.compile(r"[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-9]{2}:[0-9]{2})?")


def cell_values(labels: Sequence[str]) -> dict[str, CellValue]:
    """Return what a spreadsheet's cell holds for each of a factor's labels: a number, a truth value, a date, or text.

    If one numeral is a code that a number cannot hold, such as 01 or 1.10, then all the numerals stay text. So they do
    if two of them would become the same number.
    """
    cells: dict[str, CellValue] = {label: _as_truth_or_date(label) for label in labels}

    numerals = [label for label in labels if _NUMERAL.fullmatch(label)]
    stored_numbers = {f"{float(numeral):.{_SPREADSHEET_DIGITS}g}" for numeral in numerals}
    stay_distinct = len(stored_numbers) == len(numerals)
    if stay_distinct and all(map(_survives_as_number, numerals)):
        cells |= {numeral: float(numeral) for numeral in numerals}
    return cells


def _survives_as_number(numeral: str) -> bool:
    """Return whether a numeral is its number's usual spelling, and is small enough for a spreadsheet to hold whole."""
    number = float(numeral)
    return numeral == label_of(number) and abs(number) < 10**_SPREADSHEET_DIGITS


def _as_truth_or_date(label: str) -> CellValue:
    """Return the truth value that a label spells, or the date if all spreadsheets agree on it; else the label."""
    if label in ("False", "True"):
        return label == "True"
    if not _ISO_DATE.fullmatch(label):
        return label

    try:
        date = datetime.fromisoformat(label)
    except ValueError:
        return label
    return date if date >= _FIRST_SAFE_DATE else label


def look_up_warnings(name: str, labels: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each way in which a spreadsheet's look-up would confuse the labels of the factor `name`."""
    remedy = (
        "The tables, predict and the SQL are not affected. Rename those levels and fit again, or look them up with "
        "EXACT, as in INDEX(B:B, MATCH(TRUE, EXACT(A:A, label), 0))."
    )

    labels_by_lower_case: dict[str, list[str]] = {}
    for label in labels:
        labels_by_lower_case.setdefault(label.casefold(), []).append(label)
    case_twins = []
    for spellings in labels_by_lower_case.values():
        if len(spellings) > 1:
            case_twins += spellings
    if case_twins:
        yield (
            f"{name!r} has levels that differ only in case: {listing(case_twins)}. A spreadsheet's VLOOKUP and MATCH "
            f"ignore case, so they give such levels one relativity. {remedy}"
        )

    patterns = [label for label in labels if _misleads_as_wildcard(label, labels)]
    if patterns:
        yield (
            f"{name!r} has levels with the characters * ? or ~: {listing(patterns)}. A spreadsheet's VLOOKUP and MATCH "
            f"take these as wildcards, so they may find another level's relativity, or none. {remedy}"
        )


def _misleads_as_wildcard(label: str, labels: Sequence[str]) -> bool:
    """Return whether a spreadsheet's look-up of a label would miss its row, or could find another of the `labels`.

    In a look-up, * stands for any text, ? for any one character, and ~ escapes the next character.
    """
    if "~" in label:
        return True
    if "*" not in label and "?" not in label:
        return False

    # To `fnmatch`, but not to a spreadsheet, a bracket is special too.
    pattern = label.casefold().replace("[", "[[]")
    return any(other != label and fnmatchcase(other.casefold(), pattern) for other in labels)
