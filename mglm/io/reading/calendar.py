"""Dates as people and programs write them."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mglm.data.dates import make_dates
from mglm.numerics import Array

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: i for i, name in enumerate(_NAMES.split(), 1) for length in (3, 9)} | {"sept": 9}
_YEAR, _FULL_YEAR = "(?P<year>[12][0-9]{3}|9999|[0-9]{2})", "(?P<year>[12][0-9]{3}|9999|0001)"
_DAY, _MONTH, _NAME = "(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?", "(?P<month>[0-9]{1,2})", r"(?P<month>[a-z]{3,9})\.?"
_DAYS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        f"{_FULL_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
        f"(?P<either>){_DAY}[-/.] ?{_MONTH}[-/.] ?{_YEAR}",
        f"{_FULL_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
        f"(?:[a-z]+day, )?{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
        f"(?:[a-z]+day, )?{_NAME}[-/ ]{_DAY}[-/, ]+{_YEAR}",
        f"{_FULL_YEAR}[-/](?P<month>[0-9]{{2}})",
        f"{_MONTH}[-/]{_FULL_YEAR}",
        f"{_NAME}[-/, ]*{_FULL_YEAR}",
    )
]
_SPLIT = re.compile(r"(.*?)(?:(?:T|,? +|:|-)([0-9]{1,2}(?::[0-9]{2}|\.[0-9]{2}\.[0-9]{2}).*))?", re.DOTALL)
_TIME = re.compile(
    r"([0-9]{1,2})[:.]([0-5][0-9])(?:[:.]([0-5][0-9](?:[.,][0-9]+)?))? ?([AP]M)?"
    r" ?(?P<zone>(?:Z|UTC|GMT)?(?:([+-])([01][0-9]):?([0-5][0-9])?)?)",
    re.IGNORECASE,
)
# What is worth a closer look: every spelling has a year, and something before or after it.
LIKELY = ".*[0-9]{4}.+|.+[0-9]{4}|[^ ]+[-/. ][^ ]+[-/., ]+[0-9]{2}.*|[0-9]{1,2}[A-Za-z]{3}[0-9]{2}.*"
FIRST_SHORT_YEAR = 1950
# Excel and POSIX put these two-digit years in different centuries.
_DISPUTED_YEARS = range(30, 69)
_NONE, _EPOCH, _MICROS = np.iinfo(np.int64).min, date(1970, 1, 1).toordinal(), 1_000_000


class Spelling(NamedTuple):
    """Microseconds from 1970 if the day comes first, and if the month does; `_NONE` where that gives no date."""

    day_first: int = _NONE
    month_first: int = _NONE
    offset: int = _NONE
    has_day: bool = False
    disputed_year: bool = False


def _midnight(year: int, month: int, day: int) -> int:
    try:
        return (date(year, month, day).toordinal() - _EPOCH) * 86_400 * _MICROS
    except ValueError:
        return _NONE


@lru_cache(maxsize=2**16)
def _day(text: str) -> Spelling:
    parts = next((found.groupdict() for form in _DAYS if (found := form.fullmatch(text))), None)
    if parts is None:
        return Spelling()
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS.get(parts["month"].lower(), 0)
    day, written, short = int(parts.get("day", 1)), int(parts["year"]), len(parts["year"]) == 2
    year = FIRST_SHORT_YEAR + (written - FIRST_SHORT_YEAR) % 100 if short else written
    first = _midnight(year, month, day)
    second = _midnight(year, day, month) if "either" in parts else first
    return Spelling(first, second, _NONE, "day" in parts, written in _DISPUTED_YEARS)


@lru_cache(maxsize=2**17)
def _time(text: str) -> tuple[int, int] | None:
    """Microseconds since midnight, and ahead of UTC."""
    if (found := _TIME.fullmatch(text)) is None or int(found[1]) > (12 if found[4] else 24):
        return None
    hour, minute, second, half, zone, sign, hours_ahead, minutes_ahead = found.groups(default="")
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    clock = (3600 * hours + 60 * int(minute)) * _MICROS + round(float(second.replace(",", ".") or 0) * _MICROS)
    ahead = (3600 * int(hours_ahead or 0) + 60 * int(minutes_ahead or 0)) * _MICROS
    return clock, (-ahead if sign == "-" else ahead) if zone else _NONE


def spelling_of(text: str) -> Spelling:
    text = text.strip()
    if len(text) > 80:
        return Spelling()
    if ":" not in text and (day := _day(text)) != Spelling():
        return day
    day_text, time_text = _SPLIT.fullmatch(text).groups("")  # type: ignore[union-attr]
    day, time = _day(day_text), _time(time_text)
    if time is None:
        return Spelling()
    first, second = (_NONE if midnight == _NONE else midnight + time[0] for midnight in day[:2])
    return Spelling(first, second, time[1], *day[3:])


class Spellings:
    """The fields of `Spelling`, for many cells."""

    def __init__(self, texts: Sequence[str]) -> None:
        table = np.array([*map(spelling_of, texts)], np.int64).reshape(-1, len(Spelling._fields)).T.copy()
        self.day_first, self.month_first = table[:2].view("M8[us]")
        self.offset = table[2].view("m8[us]")
        self.has_day, self.disputed_year = table[3:] > 0

    def dates(self, dayfirst: bool | None) -> Array:
        """Without an order, a cell that gives two dates gives none."""
        first, second = self.day_first, self.month_first
        if dayfirst is None:
            agreed = np.where((first == second) | np.isnat(second), first, np.datetime64("NaT", "us"))
            return make_dates(np.where(np.isnat(first), second, agreed), self.offset)
        return make_dates(first if dayfirst else second, self.offset)
