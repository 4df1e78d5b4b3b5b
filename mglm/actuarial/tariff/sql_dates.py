"""Dates in SQL, as seconds since 1970. Nothing here depends on the connection's time zone."""

import re
from typing import NamedTuple

import numpy as np

from mglm.actuarial.tariff.sql_columns import type_of
from mglm.actuarial.tariff.sql_text import as_double, double, string
from mglm.data.dates import MOST_DAYS
from mglm.numerics import Array

SECONDS_IN_A_DAY = 86_400
# PostgreSQL takes these names for abbreviations, which have no summer time.
_CITIES = {"CET": "Europe/Brussels", "MET": "Europe/Brussels", "EET": "Europe/Athens", "WET": "Europe/Lisbon"}


class Date(NamedTuple):
    """What the local `clock` showed, and its `offset` from UTC. The offset is None, or NULL, without a zone."""

    clock: str
    offset: str | None = None


def timestamp_of(column: str, zone: str) -> str:
    """Return the local clock of a column of dates or timestamps. It is NULL if that needs a zone, and none is given.

    A date that is infinite, or too late for a timestamp, is NULL too.
    """
    branches = [
        f"WHEN CAST({column} AS DATE) NOT BETWEEN DATE '0001-01-01' - 1 AND DATE '99999-12-31' THEN NULL",
        f"WHEN {_has_zone(column)} THEN {_local_clock(column, zone)}",
    ]
    return f"CASE {' '.join(branches)} ELSE CAST({column} AS TIMESTAMP) END"


def _has_zone(column: str) -> str:
    return f"{type_of(column)} = 'timestamp with time zone'"


def _local_clock(column: str, zone: str) -> str:
    if not zone:
        return "NULL"
    fixed = re.fullmatch("([-+])([0-9]{2}):?([0-9]{2})", zone)
    if fixed is None:
        return f"CAST({column} AS TIMESTAMPTZ) AT TIME ZONE {string(_CITIES.get(zone, zone))}"
    # In the name of a zone, PostgreSQL takes +01:00 to lie west of Greenwich.
    sign, hours, minutes = fixed.groups()
    return f"({_local_clock(column, 'UTC')}) {sign} INTERVAL '{int(hours)} hours {int(minutes)} minutes'"


def _seconds(timestamp: str) -> str:
    return as_double(f"EXTRACT(EPOCH FROM {timestamp})")


def date_of_column(column: str, zone: str) -> Date:
    clock = _seconds(timestamp_of(column, zone))
    if not zone:
        return Date(clock)
    instant = _seconds(f"CAST({column} AS TIMESTAMPTZ)")
    return Date(clock, f"CASE WHEN {_has_zone(column)} THEN ROUND({clock} - {instant}) END")


def seconds_of(date: Array) -> float:
    """Return the clock of one of mglm's dates."""
    return float((date["clock"] - np.datetime64("1970-01-01", "us")) / np.timedelta64(1, "s"))


def date_of_constant(date: Array) -> Date:
    clock = as_double(double(seconds_of(date)))
    if np.isnat(date["offset"]):
        return Date(clock)
    return Date(clock, as_double(double(float(date["offset"] / np.timedelta64(1, "s")))))


def seconds_between(later: Date, earlier: Date) -> str:
    """Return the time that passed if both have a zone, and otherwise the difference of the clocks."""
    if later.offset is None or earlier.offset is None:
        return f"({later.clock} - {earlier.clock})"
    return f"({later.clock} - {earlier.clock} - COALESCE({later.offset} - {earlier.offset}, 0))"


def days_after(date: Date, days: str) -> Date:
    seconds = f"CASE WHEN ABS({days}) < {double(MOST_DAYS)} THEN ROUND({days} * {SECONDS_IN_A_DAY}e6) / 1e6 END"
    return Date(f"({date.clock} + {seconds})", date.offset)


def extreme_date(function: str, first: Date, second: Date) -> Date:
    """Return the `min` or the `max` of two dates, with its offset."""
    symbol = "<=" if function == "min" else ">"
    gap = seconds_between(first, second)

    def chosen(of_first: str | None, of_second: str | None) -> str:
        results = f"WHEN TRUE THEN {of_first or 'NULL'} WHEN FALSE THEN {of_second or 'NULL'}"
        return f"CASE {gap} {symbol} 0 {results} END"

    if first.offset is None and second.offset is None:
        return Date(chosen(first.clock, second.clock))
    return Date(chosen(first.clock, second.clock), chosen(first.offset, second.offset))
