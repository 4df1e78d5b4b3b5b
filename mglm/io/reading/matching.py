"""Finds a fit's levels among new labels, which another source may spell in another way."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from mglm.data.columns import TRUTHS, Labels, normal, numeric_label
from mglm.io.reading.calendar import Spellings
from mglm.io.reading.census import Look, has, looks_of
from mglm.io.reading.converting import numbers_spelt
from mglm.io.reading.patterns import TextCells

UNSEEN, ALIKE = -1, -2
_FEW_LEVELS = 5
# Two different labels of this form never mean the same: a whole number in its shortest spelling, or a special level.
_PLAIN_CODE = re.compile(r"0|[1-9][0-9]{0,12}|\([a-z]+\)")


def positions(levels: Sequence[str], column: Labels) -> list[int]:
    """Each label's place among the levels. One that has none is `ALIKE` if it may be a misspelling, or `UNSEEN`."""
    place = {level: i for i, level in enumerate(levels)}
    if not (others := [label for label in column.labels if label not in place]):
        return [place[label] for label in column.labels]
    if all(map(_PLAIN_CODE.fullmatch, [*others, *levels])):
        return [place.get(label, UNSEEN) for label in column.labels]
    if not _may_be_values(others):
        return _by_spelling(levels, place, column.labels)
    ours, theirs = _Meanings(levels), _Meanings(column.labels)
    by_spelling = _unique([numeric_label(normal(level)) for level in levels])
    # Numbers have lost any leading zeros, but text that has none is another code.
    by_value = _unique(ours.certain(with_codes=column.kind == "number"))
    alike = set().union(*ours.possible())
    found = []
    for label, value, possible in zip(column.labels, theirs.certain(False), theirs.possible(), strict=True):
        options = [place.get(label), by_spelling.get(numeric_label(label)), by_value.get(value)]
        if {ours.dayfirst, theirs.dayfirst} == {True, False} and isinstance(value, datetime):
            # The same text is then another day.
            options = options[-1:]
        found.append(next((i for i in options if i is not None), ALIKE if alike & possible else UNSEEN))
    return found


def _may_be_values(labels: Sequence[str]) -> bool:
    looks = looks_of(TextCells(labels))
    truths = any(label.strip().lower() in TRUTHS for label in labels)
    return truths or bool((has(looks, Look.NUMBER) | has(looks, Look.DATE)).any())


def _by_spelling(levels: Sequence[str], place: dict[str, int], labels: Sequence[str]) -> list[int]:
    """The same for new labels that are mere text, without the long look at what every level spells."""
    by_spelling, alike = _unique([numeric_label(normal(level)) for level in levels]), set(map(_loosely, levels))
    return [
        place[label]
        if label in place
        else by_spelling.get(numeric_label(label), ALIKE if _loosely(label) in alike else UNSEEN)
        for label in labels
    ]


def _unique(keys: Sequence[Hashable]) -> dict[Hashable, int]:
    """The place of each key that occurs once."""
    times = Counter(keys)
    return {key: i for i, key in enumerate(keys) if key is not None and times[key] == 1}


class _Meanings:
    """What labels spell under each decimal mark, and each order of day and month, that none of them contradicts."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels, cells = labels, TextCells(labels)
        self.looks = looks = looks_of(cells)
        numbers, dates = has(looks, Look.NUMBER), has(looks, Look.DATE)
        marks = [mark for mark, look in ((".", Look.POINT), (",", Look.COMMA)) if has(looks, look)[numbers].all()]
        orders = [o for o, look in ((True, Look.DAY_FIRST), (False, Look.MONTH_FIRST)) if has(looks, look)[dates].all()]
        readings: list[list[Any]] = [_truths(labels)]
        if dates.any():
            spellings = Spellings(labels)
            readings += [spellings.dates(order)["clock"].tolist() for order in orders]
        if numbers.any():
            exact = np.where(has(looks, Look.TOO_LONG), 0, looks)
            readings += [[_rounded(v) for v in numbers_spelt(cells, exact, mark)[0].tolist()] for mark in marks]
        self.values = [set(values) - {None} for values in zip(*readings, strict=True)]
        self.dayfirst = orders[0] if len(orders) == 1 else None

    def certain(self, with_codes: bool) -> list[Hashable]:
        """One value for each label, or None. A level such as 1,000 is a thousand rather than a padded 1."""
        doubtful = has(self.looks, Look.STAND_IN if with_codes else Look.STAND_IN | Look.LEADING_ZERO)
        doubtful |= has(self.looks, Look.DATE) & np.array([len(values) > 1 for values in self.values], bool)
        return [
            None if doubt else max(values, key=_size, default=None)
            for values, doubt in zip(self.values, doubtful, strict=True)
        ]

    def possible(self) -> list[set[Hashable]]:
        return [{*values, _loosely(label)} for label, values in zip(self.labels, self.values, strict=True)]


def _rounded(value: float) -> float | None:
    """A workbook keeps 15 digits, so 0.22499999999999998 comes back as 0.225."""
    return None if np.isnan(value) else value if value.is_integer() else float(f"{value:.13g}")


def _size(value: Any) -> float:
    return abs(value) if isinstance(value, float) else 0.0


def _truths(labels: Sequence[str]) -> list[float | None]:
    """Among many labels, N and Y are only letters; and F alone may be anything."""
    words = [label.strip().lower() for label in labels]
    letters = {"y", "n", *("tf" if {"t", "f"} <= set(words) else "")} if len(words) <= _FEW_LEVELS else set()
    return [TRUTHS.get(word) if len(word) > 1 or word in letters else None for word in words]


def _loosely(label: str) -> str:
    """Without case, accents, spaces, or punctuation beside a letter."""
    letters = (
        label
        if label.isascii()
        else "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    )
    return re.sub(r"\s|(?<![0-9])[.,;'_-](?![0-9])|(?<=[a-z])[._-]", "", letters.casefold())
