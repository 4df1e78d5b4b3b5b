"""Dates and times: what the local clock showed, and its offset from UTC if that is known."""

from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mglm.numerics import Array

DATE = np.dtype([("clock", "M8[us]"), ("offset", "m8[us]")])
# Further than any date that a book has, and within what microseconds can count.
MOST_DAYS = 5e6
_DAY = np.timedelta64(1, "D")


def is_dates(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.dtype == DATE


def make_dates(clock: Any, offset: Any = None, zone: str = "") -> Array:
    """The name of a `zone` goes into the type, so that it stays with any selection of the rows."""
    dates = np.empty(np.shape(clock), np.dtype(DATE, metadata={"zone": zone}))
    dates["clock"], dates["offset"] = clock, np.timedelta64("NaT", "us") if offset is None else offset
    return dates


def no_dates(size: int) -> Array:
    return make_dates(np.full(size, np.datetime64("NaT", "us")))


def dates_of_arrow(array: Any) -> Array:
    zone = getattr(array.type, "tz", None)
    array = array.cast(pa.timestamp("us", zone), safe=False)
    instant = array.to_numpy(zero_copy_only=False)
    if zone is None:
        return make_dates(instant)
    clock = pc.local_timestamp(array).to_numpy(zero_copy_only=False)
    return make_dates(clock, clock - instant, zone)


def zone_of(dates: Array) -> str | None:
    """Return the name of the dates' time zone: "" if they have only offsets from UTC, and None if they have neither."""
    if np.isnat(dates["offset"]).all():
        return None
    metadata = dates.dtype.metadata
    return "" if metadata is None else metadata["zone"]


def dates_of_digits(numbers: Array) -> tuple[Array, Array]:
    """The dates that numbers such as 20230701 stand for, and which numbers stand for none."""
    valid = (numbers >= 10_000_101) & (numbers <= 29_991_231) & (numbers == np.floor(numbers))
    year, rest = np.divmod(np.where(valid, numbers, 19_700_101).astype(np.int64), 10_000)
    month, day = np.divmod(rest, 100)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    valid &= (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return make_dates(np.where(valid, days, np.datetime64("NaT", "D"))), ~valid & ~np.isnan(numbers)


def days_between(later: Array, earlier: Array) -> Array:
    """The time that passed if both have a zone, and otherwise the difference of the clocks."""
    shift = later["offset"] - earlier["offset"]
    return (later["clock"] - earlier["clock"] - np.where(np.isnat(shift), np.timedelta64(0, "us"), shift)) / _DAY


def days_after(dates: Array, days: Array) -> Array:
    micros = np.rint(np.where(np.abs(days) < MOST_DAYS, days, np.nan) * 86_400e6)
    return make_dates(dates["clock"] + np.asarray(micros).astype("m8[us]"), dates["offset"])


def _months(dates: Array) -> Array:
    return np.where(np.isnat(dates["clock"]), np.nan, dates["clock"].astype("M8[M]").astype(np.int64))


def year_of(dates: Array) -> Array:
    return _months(dates) // 12 + 1970


def month_of(dates: Array) -> Array:
    return _months(dates) % 12 + 1


def spelt_dates(dates: Array) -> tuple[Array, list[str]]:
    """Codes into the distinct dates in ISO spelling, with −1 for a missing one."""
    codes, _ = pd.factorize(dates["clock"])
    offsets, distinct = pd.factorize(dates["offset"], use_na_sentinel=False)
    present = np.flatnonzero(codes >= 0)
    _, first, codes[present] = np.unique((codes * len(distinct) + offsets)[present], True, True)
    return codes, [_spelt(*date) for date in dates[present[first]].tolist()]


def _spelt(clock: Any, offset: Any) -> str:
    return str(clock if offset is None else clock.replace(tzinfo=timezone(offset))).removesuffix(" 00:00:00")
