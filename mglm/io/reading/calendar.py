"""Dates as people and programs write them."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mglm.data.dates import make_dates
from mglm.numerics import Array

# A year of two digits is read as one of the hundred years that start with this one.
FIRST_TWO_DIGIT_YEAR = 1950
# Excel and POSIX put these two-digit years in different centuries.
_DISPUTED_YEARS = range(30, 69)
# No date is longer than this, even with a weekday, a time and a zone. Longer text is not tried against the patterns.
_MAX_DATE_LENGTH = 80

# The integer that NumPy reads as NaT, "not a time".
_NOT_A_TIME = np.iinfo(np.int64).min
_ORDINAL_OF_1970 = date(1970, 1, 1).toordinal()
_MICROSECONDS_PER_SECOND = 1_000_000

_MONTH_NAMES = "january february march april may june july august september october november december"
# The number of each month, by its name and by the name's first three letters.
_MONTH_NUMBERS = {"sept": 9}
_MONTH_NUMBERS |= {name: number for number, name in enumerate(_MONTH_NAMES.split(), start=1)}
_MONTH_NUMBERS |= {name[:3]: number for number, name in enumerate(_MONTH_NAMES.split(), start=1)}

# A year of four digits or of two. Examples: "2023", "23", and the open end "9999".
_YEAR = "(?P<year>[12][0-9]{3}|9999|[0-9]{2})"
# A year of four digits. Examples: "2023", and the open ends "9999" and "0001".
_FULL_YEAR = "(?P<year>[12][0-9]{3}|9999|0001)"
# A day of the month. Examples: "1", "01", "1st".
_DAY = "(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?"
# A month as a number. Examples: "7", "07".
_MONTH = "(?P<month>[0-9]{1,2})"
# A word that may name a month. Examples: "July", "Jul.".
_MONTH_NAME = r"(?P<month>[a-z]{3,9})\.?"
# A weekday before a date, if there is one. Example: "Saturday, ".
_OPTIONAL_WEEKDAY = "(?:[a-z]+day, )?"

# Example: "2023-07-01".
_YEAR_MONTH_DAY = f"{_FULL_YEAR}[-/.]{_MONTH}[-/.]{_DAY}"
# Example: "01/07/2023". The empty group `either_order` notes that the day and the month may be the other way round.
_DAY_AND_MONTH_THEN_YEAR = f"(?P<either_order>){_DAY}[-/.] ?{_MONTH}[-/.] ?{_YEAR}"
# Example: "2023-Jul-01".
_YEAR_NAME_DAY = f"{_FULL_YEAR}[-/ ]{_MONTH_NAME}[-/ ]{_DAY}"
# Examples: "1 July 2023", "01JUL23".
_DAY_NAME_YEAR = f"{_OPTIONAL_WEEKDAY}{_DAY}[-/. ]*{_MONTH_NAME}[-/, ]*{_YEAR}"
# Example: "Saturday, July 1st, 2023".
_NAME_DAY_YEAR = f"{_OPTIONAL_WEEKDAY}{_MONTH_NAME}[-/ ]{_DAY}[-/, ]+{_YEAR}"
# Example: "2023-07".
_YEAR_MONTH = f"{_FULL_YEAR}[-/](?P<month>[0-9]{{2}})"
# Example: "7/2023".
_MONTH_YEAR = f"{_MONTH}[-/]{_FULL_YEAR}"
# Example: "July 2023".
_NAME_YEAR = f"{_MONTH_NAME}[-/, ]*{_FULL_YEAR}"
# The spellings of a date without a time, in the order in which they are tried.
_DATE_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        _YEAR_MONTH_DAY,
        _DAY_AND_MONTH_THEN_YEAR,
        _YEAR_NAME_DAY,
        _DAY_NAME_YEAR,
        _NAME_DAY_YEAR,
        _YEAR_MONTH,
        _MONTH_YEAR,
        _NAME_YEAR,
    )
]

# Any text, split before what looks like a time of day. Example: "2023-07-01T14:30" gives "2023-07-01" and "14:30".
_DATE_THEN_TIME = re.compile(
    r"(?P<date>.*?)"
    r"(?:(?:T|,? +|:|-)(?P<time>[0-9]{1,2}(?::[0-9]{2}|\.[0-9]{2}\.[0-9]{2}).*))?",
    re.DOTALL,
)
# A time of day, with or without a zone. Examples: "14:30", "2:30:15.5 PM", "14:30:00Z", "14:30 UTC+01:00".
_TIME_OF_DAY = re.compile(
    r"(?P<hour>[0-9]{1,2})[:.](?P<minute>[0-5][0-9])"
    r"(?:[:.](?P<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r" ?(?P<am_or_pm>[AP]M)?"
    r" ?(?P<zone>(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hours>[01][0-9]):?(?P<zone_minutes>[0-5][0-9])?)?)",
    re.IGNORECASE,
)

# Four digits and something else. Examples: "2023-07", "July 2023".
_WITH_FOUR_DIGITS = ".*[0-9]{4}.+|.+[0-9]{4}"
# Three separated parts, of which the third starts with two digits. Example: "1/7/23".
_WITH_THREE_PARTS = "[^ ]+[-/. ][^ ]+[-/., ]+[0-9]{2}.*"
# A day, three letters and two digits. Example: "01JUL23".
_WITHOUT_SEPARATORS = "[0-9]{1,2}[A-Za-z]{3}[0-9]{2}.*"
# A quick test of which cells are worth parsing: every date has a year, and something before or after it.
# Examples: "2023-07-01", but also "AB1234".
POSSIBLE_DATE = f"{_WITH_FOUR_DIGITS}|{_WITH_THREE_PARTS}|{_WITHOUT_SEPARATORS}"


class _ParsedDate(NamedTuple):
    """What one cell of text means as a date. The defaults stand for text that is no date.

    Attributes:
        day_first: The local clock in microseconds from 1970, if 01/07/2023 has the day first; or `_NOT_A_TIME`.
        month_first: The same if the month comes first. The two are equal where the spelling shows the order.
        utc_offset: The microseconds by which the clock is ahead of UTC, or `_NOT_A_TIME` if the text has no zone.
        has_day: False for a month such as "2023-07", which is read as its first day.
        has_disputed_year: Whether the year has two digits, and programs disagree about its century.
    """

    day_first: int = _NOT_A_TIME
    month_first: int = _NOT_A_TIME
    utc_offset: int = _NOT_A_TIME
    has_day: bool = False
    has_disputed_year: bool = False


_NO_DATE = _ParsedDate()


class _ParsedTime(NamedTuple):
    """A time of day.

    Attributes:
        since_midnight: The microseconds since midnight on the local clock.
        utc_offset: The microseconds by which the clock is ahead of UTC, or `_NOT_A_TIME` if the text has no zone.
    """

    since_midnight: int
    utc_offset: int


def _microseconds_from_1970(year: int, month: int, day: int) -> int:
    """Return the microseconds from the start of 1970 to the start of a day, or `_NOT_A_TIME` if no such day exists."""
    try:
        n_days = date(year, month, day).toordinal() - _ORDINAL_OF_1970
    except ValueError:
        return _NOT_A_TIME
    return n_days * 86_400 * _MICROSECONDS_PER_SECOND


def _date_parts(text: str) -> dict[str, str] | None:
    """Return the year, the month and any day, as written, by the first pattern of dates that matches; or None."""
    for pattern in _DATE_PATTERNS:
        match = pattern.fullmatch(text)
        if match:
            return match.groupdict()
    return None


@lru_cache(maxsize=2**16)
def _parse_date(text: str) -> _ParsedDate:
    """Return the midnight that a date without a time stands for, under each order of day and month.

    A month such as "2023-07" stands for its first day. Results are cached, because many timestamps share a date.
    """
    parts = _date_parts(text)
    if parts is None:
        return _NO_DATE

    day = int(parts.get("day", 1))
    # An unknown name gets the month 0, which gives no date.
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTH_NUMBERS.get(parts["month"].lower(), 0)
    year_as_written = int(parts["year"])
    year = year_as_written
    if len(parts["year"]) == 2:
        year = FIRST_TWO_DIGIT_YEAR + (year_as_written - FIRST_TWO_DIGIT_YEAR) % 100

    day_first = _microseconds_from_1970(year, month, day)
    month_first = day_first
    if "either_order" in parts:
        month_first = _microseconds_from_1970(year, month=day, day=month)
    return _ParsedDate(
        day_first, month_first, has_day="day" in parts, has_disputed_year=year_as_written in _DISPUTED_YEARS
    )


@lru_cache(maxsize=2**17)
def _parse_time(text: str) -> _ParsedTime | None:
    """Return the time of day and the offset from UTC in text such as "2:30 PM +01:00", or None if it is no time."""
    match = _TIME_OF_DAY.fullmatch(text)
    if match is None:
        return None

    hour = int(match["hour"])
    max_hour = 12 if match["am_or_pm"] else 24
    if hour > max_hour:
        return None
    if match["am_or_pm"]:
        # 12 AM is midnight, and 12 PM is noon.
        hour %= 12
        if match["am_or_pm"].upper() == "PM":
            hour += 12

    seconds = float(match["second"].replace(",", ".")) if match["second"] else 0.0
    since_midnight = _microseconds(hour, int(match["minute"])) + round(seconds * _MICROSECONDS_PER_SECOND)
    if not match["zone"]:
        return _ParsedTime(since_midnight, utc_offset=_NOT_A_TIME)

    utc_offset = _microseconds(int(match["zone_hours"] or "0"), int(match["zone_minutes"] or "0"))
    if match["sign"] == "-":
        utc_offset = -utc_offset
    return _ParsedTime(since_midnight, utc_offset)


def _microseconds(hours: int, minutes: int) -> int:
    """Return some hours and minutes as a number of microseconds."""
    return (3600 * hours + 60 * minutes) * _MICROSECONDS_PER_SECOND


def _parse_date_and_time(text: str) -> _ParsedDate:
    """Return the moment that a cell spells, under each order of day and month. The time of day is optional."""
    text = text.strip()
    if len(text) > _MAX_DATE_LENGTH:
        return _NO_DATE

    # Most cells have no time. One without a colon may still have a time, such as 14.30.00.
    if ":" not in text:
        midnight = _parse_date(text)
        if midnight != _NO_DATE:
            return midnight

    halves = _DATE_THEN_TIME.fullmatch(text)
    assert halves is not None, "the pattern matches any text"
    midnight = _parse_date(halves["date"])
    time = _parse_time(halves["time"] or "")
    if time is None:
        return _NO_DATE

    day_first = midnight.day_first
    if day_first != _NOT_A_TIME:
        day_first += time.since_midnight
    month_first = midnight.month_first
    if month_first != _NOT_A_TIME:
        month_first += time.since_midnight
    return _ParsedDate(day_first, month_first, time.utc_offset, midnight.has_day, midnight.has_disputed_year)


class ParsedDates:
    """What some cells of text mean as dates, under each order of day and month. Each array has an entry for each cell.

    Attributes:
        day_first: The local date and time if 01/07/2023 has the day first, or NaT if the cell is then no date.
        month_first: The same if the month comes first. The two are equal where the spelling shows the order.
        utc_offset: How far the local clock is ahead of UTC, or NaT if the cell has no zone.
        has_day: False for a month such as "2023-07", which is read as its first day.
        has_disputed_year: Whether the year has two digits, and programs disagree about its century.
    """

    def __init__(self, texts: Sequence[str]) -> None:
        """Parse each cell of text as a date."""
        # The table's shape is (cells, fields), even if there are no cells.
        table = np.array([*map(_parse_date_and_time, texts)], np.int64).reshape(-1, len(_ParsedDate._fields))
        day_first, month_first, utc_offset, has_day, has_disputed_year = table.T.copy()

        self.day_first = day_first.view("datetime64[us]")
        self.month_first = month_first.view("datetime64[us]")
        self.utc_offset = utc_offset.view("timedelta64[us]")
        self.has_day = has_day > 0
        self.has_disputed_year = has_disputed_year > 0

    def dates(self, dayfirst: bool | None) -> Array:
        """Return the date of each cell, with its offset from UTC. A cell that is no date gives NaT.

        `dayfirst` says whether 01/07/2023 is the first of July. If it is None, each cell is read in the only order that
        gives a date, and a cell that could be either of two dates gives NaT.
        """
        if dayfirst is not None:
            clock = self.day_first if dayfirst else self.month_first
            return make_dates(clock, self.utc_offset)

        has_no_other_reading = (self.day_first == self.month_first) | np.isnat(self.month_first)
        clock = np.where(has_no_other_reading, self.day_first, np.datetime64("NaT", "us"))
        clock = np.where(np.isnat(self.day_first), self.month_first, clock)
        return make_dates(clock, self.utc_offset)
