"""Finds a fit's levels among new labels, which another source may spell in another way."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mglm.data.columns import MISSING_LEVEL, TRUTHS, Labels, normal, numeric_label
from mglm.data.reading.calendar import Spellings
from mglm.data.reading.census import Look, has, looks_of
from mglm.data.reading.converting import numbers_spelt
from mglm.data.reading.patterns import Cells

UNSEEN, ALIKE = -1, -2


def positions(levels: Sequence[str], column: Labels) -> list[int]:
    """Each label's place among the levels. One that has none is `ALIKE` if it may be a misspelling, or `UNSEEN`."""
    place = {level: i for i, level in enumerate(levels)}
    if all(label in place for label in column.labels):
        return [place[label] for label in column.labels]
    ours, theirs = _Meanings(levels), _Meanings(column.labels)
    by_spelling = _unique([[numeric_label(normal(level))] for level in levels])
    # Numbers have lost any leading zeros, but text that has none is another code.
    by_value = _unique(ours.certain(with_codes=column.kind == "number"))
    alike = {key for keys in ours.possible() for key in keys}
    found = []
    for label, certain, possible in zip(column.labels, theirs.certain(False), theirs.possible(), strict=True):
        # The same text is another day if the two sources put the month in different places.
        days = [by_value.get(key) for key in certain if ours.are_dates and theirs.are_dates]
        others = [place.get(label), by_spelling.get(numeric_label(label)), *map(by_value.get, certain)]
        unmatched = ALIKE if alike.intersection(possible) else UNSEEN
        found.append(next((i for i in days or others if i is not None), unmatched))
    return found


def _unique(keys: list[list[Hashable]]) -> dict[Hashable, int | None]:
    """The place of each key, or None if two have it."""
    places: dict[Hashable, int | None] = {}
    for i, own in enumerate(keys):
        for key in own:
            places[key] = None if key in places else i
    return places


class _Meanings:
    """What labels spell under each decimal mark, and each order of day and month, that none of them contradicts."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels, cells = labels, Cells(labels)
        self.looks = looks = looks_of(cells)
        numbers, dates = has(looks, Look.NUMBER), has(looks, Look.DATE)
        marks = [mark for mark, look in ((".", Look.POINT), (",", Look.COMMA)) if has(looks, look)[numbers].all()]
        orders = [o for o, look in ((True, Look.DAY_FIRST), (False, Look.MONTH_FIRST)) if has(looks, look)[dates].all()]
        self.readings: list[list[Any]] = []
        if dates.sum() > numbers.sum():
            spellings = Spellings(labels)
            self.readings = [spellings.dates(order).tolist() for order in orders]
            self.readings = [[date if date[0] else None for date in reading] for reading in self.readings]
        elif numbers.any():
            exact = np.where(has(looks, Look.TOO_LONG), 0, looks)
            values = (numbers_spelt(cells, exact, mark)[0] for mark in marks)
            self.readings = [[None if np.isnan(v) else v for v in reading.tolist()] for reading in values]
        elif all(label.strip().lower() in TRUTHS or label == MISSING_LEVEL for label in labels):
            self.readings = [[TRUTHS.get(label.strip().lower()) for label in labels]]
        self.are_dates = bool(dates.sum() > numbers.sum()) and len(orders) == 1

    def _values(self) -> list[set[Hashable]]:
        return [{reading[i] for reading in self.readings} - {None} for i in range(len(self.labels))]

    def certain(self, with_codes: bool) -> list[list[Hashable]]:
        doubtful = has(self.looks, Look.STAND_IN if with_codes else Look.STAND_IN | Look.LEADING_ZERO)
        return [[*v] if len(v) == 1 and not doubt else [] for v, doubt in zip(self._values(), doubtful, strict=True)]

    def possible(self) -> list[list[Hashable]]:
        return [[*values, _loosely(label)] for label, values in zip(self.labels, self._values(), strict=True)]


def _loosely(label: str) -> str:
    """Without case, accents, spaces, or punctuation beside a letter."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return re.sub(r"\s|(?<![0-9])[.,;'_-](?![0-9])|(?<=[a-z])[._-]", "", letters.casefold())
