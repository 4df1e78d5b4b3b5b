"""Dates in SQL, as seconds since 1970. Nothing here depends on the connection's time zone."""

import re
from typing import NamedTuple

import numpy as np

from mglm.actuarial.tariff.sql_columns import type_of
from mglm.actuarial.tariff.sql_text import NULL, as_double, double_literal, string_literal
from mglm.data.dates import MAX_DAYS
from mglm.numerics import Array

SECONDS_IN_A_DAY = 86_400
# PostgreSQL takes these zones' names for abbreviations, which have no summer time. A city in each zone stands in.
_CITY_OF_ZONE = {"CET": "Europe/Brussels", "MET": "Europe/Brussels", "EET": "Europe/Athens", "WET": "Europe/Lisbon"}


class SqlDate(NamedTuple):
    """A date and time, as two SQL expressions.

    Attributes:
        clock: What the local clock showed, in seconds since that clock showed the start of 1970.
        offset: The seconds by which the local clock was ahead of UTC. Without a zone, it is None or gives NULL.
    """

    clock: str
    offset: str | None = None


def local_timestamp(column: str, zone: str) -> str:
    """Return SQL for what the local clock showed, from a column of dates or timestamps, as a timestamp without a zone.

    `zone` is the time zone that the column had in the fit, or "". The result is NULL if the column's type has a zone
    but none is known. A date that is infinite, or too late for a timestamp, gives NULL too.
    """
    branches = [
        f"WHEN CAST({column} AS DATE) NOT BETWEEN DATE '0001-01-01' - 1 AND DATE '99999-12-31' THEN NULL",
        f"WHEN {_type_has_zone(column)} THEN {_timestamp_in_zone(column, zone)}",
    ]
    return f"CASE {' '.join(branches)} ELSE CAST({column} AS TIMESTAMP) END"


def _type_has_zone(column: str) -> str:
    """Return an SQL test of whether a column's type is a timestamp with a time zone."""
    return f"{type_of(column)} = 'timestamp with time zone'"


def _timestamp_in_zone(column: str, zone: str) -> str:
    """Return SQL for what a clock in the `zone` showed at the instant in a column, or NULL if the zone is "".

    The zone is a name such as "Europe/Paris", or a fixed offset from UTC such as "+01:00".
    """
    if not zone:
        return NULL

    fixed_offset = re.fullmatch("([-+])([0-9]{2}):?([0-9]{2})", zone)
    if fixed_offset is None:
        zone_name = _CITY_OF_ZONE.get(zone, zone)
        return f"CAST({column} AS TIMESTAMPTZ) AT TIME ZONE {string_literal(zone_name)}"

    # In the name of a zone, PostgreSQL takes +01:00 to lie west of Greenwich. So the offset is added to UTC instead.
    sign, hours, minutes = fixed_offset.groups()
    in_utc = _timestamp_in_zone(column, "UTC")
    return f"({in_utc}) {sign} INTERVAL '{int(hours)} hours {int(minutes)} minutes'"


def _epoch_seconds(timestamp: str) -> str:
    """Return SQL for the seconds from the start of 1970 to a timestamp, as a double."""
    return as_double(f"EXTRACT(EPOCH FROM {timestamp})")


def date_of_column(column: str, zone: str) -> SqlDate:
    """Return SQL for the local clock of a column of dates or timestamps, and for that clock's offset from UTC.

    `zone` is the time zone that the column had in the fit, or "" if it had none.
    """
    clock = _epoch_seconds(local_timestamp(column, zone))
    if not zone:
        return SqlDate(clock)

    utc_clock = _epoch_seconds(f"CAST({column} AS TIMESTAMPTZ)")
    offset = f"CASE WHEN {_type_has_zone(column)} THEN ROUND({clock} - {utc_clock}) END"
    return SqlDate(clock, offset)


def clock_seconds(date: Array) -> float:
    """Return the local clock of one date, in seconds since 1970. mglm holds a date as a `clock` and an `offset`."""
    since_1970 = date["clock"] - np.datetime64("1970-01-01", "us")
    return float(since_1970 / np.timedelta64(1, "s"))


def date_of_constant(date: Array) -> SqlDate:
    """Return one date as SQL constants. mglm holds a date as a `clock` and an `offset`, which is NaT without a zone."""
    clock = as_double(double_literal(clock_seconds(date)))
    if np.isnat(date["offset"]):
        return SqlDate(clock)

    offset_seconds = float(date["offset"] / np.timedelta64(1, "s"))
    return SqlDate(clock, as_double(double_literal(offset_seconds)))


def seconds_between(later: SqlDate, earlier: SqlDate) -> str:
    """Return SQL for `later` − `earlier` in seconds.

    That is the time that passed if both dates have a zone, and otherwise the difference of their local clocks.
    """
    if later.offset is None or earlier.offset is None:
        return f"({later.clock} - {earlier.clock})"
    return f"({later.clock} - {earlier.clock} - COALESCE({later.offset} - {earlier.offset}, 0))"


def add_days(date: SqlDate, days: str) -> SqlDate:
    """Return SQL for a date plus a number of `days`, which may be negative or a fraction. The offset stays.

    As in `predict`, the shift is rounded to microseconds, and an absurdly large shift gives a missing date.
    """
    microseconds = f"ROUND({days} * {SECONDS_IN_A_DAY}e6)"
    seconds = f"CASE WHEN ABS({days}) < {double_literal(MAX_DAYS)} THEN {microseconds} / 1e6 END"
    return SqlDate(f"({date.clock} + {seconds})", date.offset)


def earlier_or_later(function: str, first: SqlDate, second: SqlDate) -> SqlDate:
    """Return SQL for the earlier of two dates if `function` is "min", or the later if it is "max", with its offset.

    The result is NULL if either date is missing.
    """
    operator = "<=" if function == "min" else ">"
    first_is_chosen = f"{seconds_between(first, second)} {operator} 0"

    def choose(of_first: str | None, of_second: str | None) -> str:
        """Return SQL that gives a part of whichever date is chosen. A part that is None gives NULL."""
        return f"CASE {first_is_chosen} WHEN TRUE THEN {of_first or NULL} WHEN FALSE THEN {of_second or NULL} END"

    clock = choose(first.clock, second.clock)
    if first.offset is None and second.offset is None:
        return SqlDate(clock)
    return SqlDate(clock, choose(first.offset, second.offset))
