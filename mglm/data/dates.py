"""Dates and times: what the local clock showed, and its offset from UTC if that is known."""

from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mglm.numerics import Array

# The type of a column of dates. Both fields are in microseconds. A missing clock or an unknown offset is NaT.
DATE = np.dtype([("clock", "M8[us]"), ("offset", "m8[us]")])
# More days than lie between any two real dates, and within what microseconds can count.
MAX_DAYS = 5e6

_DAY = np.timedelta64(1, "D")
_MICROSECONDS_PER_DAY = 86_400e6
# NumPy counts time from the start of this year.
_EPOCH_YEAR = 1970
_EPOCH_YYYYMMDD = 19_700_101
# A number of the form yyyymmdd is a date only in the years 1000 to 2999.
_MIN_YYYYMMDD = 10_000_101
_MAX_YYYYMMDD = 29_991_231


def is_dates(column: Any) -> bool:
    """Return whether a column is an array of dates, each with a local clock time and an offset from UTC."""
    return isinstance(column, np.ndarray) and column.dtype == DATE


def make_dates(clock: Any, offset: Any = None, zone: str = "") -> Array:
    """Return a column of dates.

    Args:
        clock: What the local clock showed, as NumPy datetimes.
        offset: The local time less UTC, as NumPy timedeltas, or None if it is not known.
        zone: The name of the time zone. It goes into the array's type, so that it stays with any selection of rows.
    """
    dates = np.empty(np.shape(clock), np.dtype(DATE, metadata={"zone": zone}))
    dates["clock"] = clock
    dates["offset"] = np.timedelta64("NaT", "us") if offset is None else offset
    return dates


def missing_dates(n_rows: int) -> Array:
    """Return a column of dates in which every date is missing."""
    return make_dates(np.full(n_rows, np.datetime64("NaT", "us")))


def dates_from_arrow(array: Any) -> Array:
    """Return an Arrow array of dates or timestamps as a column of dates, in local time if it has a time zone."""
    zone = getattr(array.type, "tz", None)
    timestamps = array.cast(pa.timestamp("us", zone), safe=False)
    # Where there is a zone, Arrow stores the time in UTC.
    stored_times = timestamps.to_numpy(zero_copy_only=False)
    if zone is None:
        return make_dates(stored_times)
    clock = pc.local_timestamp(timestamps).to_numpy(zero_copy_only=False)
    return make_dates(clock, offset=clock - stored_times, zone=zone)


def zone_of(dates: Array) -> str | None:
    """Return the name of the dates' time zone: "" if they have only offsets from UTC, and None if they have neither."""
    if np.isnat(dates["offset"]).all():
        return None
    metadata = dates.dtype.metadata
    return "" if metadata is None else metadata["zone"]


def dates_from_yyyymmdd(numbers: Array) -> tuple[Array, Array]:
    """Return the dates that numbers such as 20230701 stand for, and a mask of the numbers that stand for none.

    Only the years 1000 to 2999 count. A number that stands for no date gives a missing date. So does NaN, but NaN is
    not in the mask.
    """
    is_valid = (numbers >= _MIN_YYYYMMDD) & (numbers <= _MAX_YYYYMMDD) & (numbers == np.floor(numbers))
    yyyymmdd = np.where(is_valid, numbers, _EPOCH_YYYYMMDD).astype(np.int64)
    year, mmdd = np.divmod(yyyymmdd, 10_000)
    month, day = np.divmod(mmdd, 100)

    calendar_months = ((year - _EPOCH_YEAR) * 12 + month - 1).astype("M8[M]")
    calendar_days = calendar_months.astype("M8[D]") + (day - 1).astype("m8[D]")
    # A day such as 30 February has run over into another month.
    is_in_its_month = calendar_days.astype("M8[M]") == calendar_months
    is_valid &= (month >= 1) & (month <= 12) & is_in_its_month

    dates = make_dates(np.where(is_valid, calendar_days, np.datetime64("NaT", "D")))
    is_not_a_date = ~is_valid & ~np.isnan(numbers)
    return dates, is_not_a_date


def days_between(later: Array, earlier: Array) -> Array:
    """Return the days, with their fractions, from each earlier date to its later one.

    If both have an offset from UTC, this is the time that passed. Otherwise it is the difference of the local clocks.
    """
    offset_change = later["offset"] - earlier["offset"]
    offset_change = np.where(np.isnat(offset_change), np.timedelta64(0, "us"), offset_change)
    return (later["clock"] - earlier["clock"] - offset_change) / _DAY


def days_after(dates: Array, days: Array) -> Array:
    """Return the dates with some days added. Each keeps its offset from UTC. 5 million or more give a missing date."""
    days_in_range = np.where(np.abs(days) < MAX_DAYS, days, np.nan)
    microseconds = np.rint(days_in_range * _MICROSECONDS_PER_DAY)
    clock = dates["clock"] + np.asarray(microseconds).astype("m8[us]")
    return make_dates(clock, dates["offset"])


def _months_since_epoch(dates: Array) -> Array:
    """Return the number of whole months from January 1970 to each local date, or NaN for a missing date."""
    months = dates["clock"].astype("M8[M]").astype(np.int64)
    return np.where(np.isnat(dates["clock"]), np.nan, months)


def year_of(dates: Array) -> Array:
    """Return the calendar year of each local date, or NaN for a missing date."""
    return _months_since_epoch(dates) // 12 + _EPOCH_YEAR


def month_of(dates: Array) -> Array:
    """Return the month of each local date, from 1 to 12, or NaN for a missing date."""
    return _months_since_epoch(dates) % 12 + 1


def factorise_dates(dates: Array) -> tuple[Array, list[str]]:
    """Return a column of dates as a factor: a code for each row, and the distinct dates in ISO spelling.

    Two dates are the same if both their clocks and their offsets from UTC are. A missing date has the code −1.
    """
    codes, _ = pd.factorize(dates["clock"])
    offset_codes, distinct_offsets = pd.factorize(dates["offset"], use_na_sentinel=False)
    dated_rows = np.flatnonzero(codes >= 0)

    pair_keys = (codes * len(distinct_offsets) + offset_codes)[dated_rows]
    _, first_of_each_pair, pair_codes = np.unique(pair_keys, return_index=True, return_inverse=True)
    codes[dated_rows] = pair_codes

    distinct_dates = dates[dated_rows[first_of_each_pair]].tolist()
    return codes, [_iso_text(clock, offset) for clock, offset in distinct_dates]


def _iso_text(clock: datetime, offset: timedelta | None) -> str:
    """Return a date as text, such as "2023-07-01 12:30:00+02:00". Midnight without an offset is the day alone."""
    if offset is not None:
        clock = clock.replace(tzinfo=timezone(offset))
    return str(clock).removesuffix(" 00:00:00")
