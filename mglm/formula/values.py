"""A column, or a constant, as the numbers, truth values or dates that an expression needs."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import TRUTHS, Column, Labels, is_missing
from mglm.data.dates import dates_of_digits, is_dates, no_dates
from mglm.errors import MglmError, shorten
from mglm.io.reading.calendar import Spellings
from mglm.io.reading.census import Look, looks_of
from mglm.io.reading.converting import numbers_spelt
from mglm.io.reading.patterns import TextCells
from mglm.numerics import Array


@lru_cache(maxsize=4096)
def look_of(text: str) -> Look:
    return Look(int(looks_of(TextCells([text]))[0]))


@lru_cache(maxsize=4096)
def number_in(text: str) -> float:
    """The number that quoted text spells, as '30%' does, with a point for decimals. Otherwise NaN."""
    if Look.STAND_IN in look_of(text):
        return np.nan
    return TRUTHS.get(text.lower(), numbers_spelt(TextCells([text]), np.array([look_of(text).value]), ".")[0].item())


def is_a_date(text: str) -> bool:
    """Whether quoted text is a date whatever it is compared with, as '1.2.10' and '2011-12' are not."""
    return bool(look_of(text) & Look.DATE) and Look.NO_DAY not in look_of(text) and bool(re.search("[0-9]{4}", text))


def is_dated(value: Any) -> bool:
    if isinstance(value, Labels):
        return value.spelt is not None and is_dates(value.spelt.values)
    return is_a_date(value) if isinstance(value, str) else is_dates(value)


def is_numeric(column: Labels) -> bool:
    """Whether these labels were read as numbers."""
    return column.spelt is not None and column.spelt.verdict.reading.kind == "number"


def lacks_value(column: Column) -> Array | None:
    """Which rows are missing as numbers or dates, as NA is even where it is also a level."""
    if not isinstance(column, Labels) or column.spelt is None:
        return is_missing(column)
    missing = is_missing(column.values)
    return None if missing is None else missing & ~column.recoded(column.spelt.stray | column.spelt.unclear, False)


def refuse_unclear(column: Labels, name: str, block: Block) -> None:
    if column.spelt is not None and column.spelt.unclear.any():
        fault = (
            f"{name!r} has dates in which day and month cannot be told apart"
            if is_dated(column)
            else f"{name!r} has numbers whose separator may mark thousands or decimals"
        )
        block.refuse(column.recoded(column.spelt.unclear, False), fault, column.spelt.verdict.remedy, column)


def numbers(value: Any, name: str, block: Block) -> Array:
    """As 64-bit floats. Truth values are 0 and 1, and labels must spell numbers."""
    if isinstance(value, str):
        raise MglmError(
            f"The text {shorten(value)!r} stands where a number is needed. Put a column's name in backticks."
        )
    if is_dated(value):
        raise MglmError(
            f"{name!r} holds dates, where a number is needed. Take year({name}) or month({name}), or subtract "
            f"another date for days, as in I({name} - '2020-01-01')."
        )
    if not isinstance(value, Labels):
        return np.asarray(value, dtype=float)
    refuse_unclear(value, name, block)
    table = np.array([*map(_number_of, value.labels)]) if value.spelt is None else value.spelt.values
    if (stray := np.isnan(table) if value.spelt is None else value.spelt.stray).any():
        fault = "must hold numbers, but has text" if stray.all() else "holds numbers, but also other text"
        block.refuse(value.recoded(stray, False), f"{name!r} {fault}", _remedy(value, stray, name), value)
    return value.recoded(table, np.nan)


def _number_of(label: str) -> float:
    """For labels that are values already, such as those of a comparison."""
    try:
        return TRUTHS[label.lower()] if label in ("True", "False") else float(label.replace("_", "?"))
    except ValueError:
        return np.nan


def _remedy(column: Labels, stray: Array, name: str) -> str:
    some = (column.labels[i] for i in np.flatnonzero(stray)[:20])
    if column.spelt is not None and any(look_of(label) & Look.NUMBER for label in some):
        verdict = column.spelt.verdict
        return f"The decimal mark was taken as {verdict.mark!r}. Correct those cells, or: {verdict.remedy}"
    return f"Correct those cells, or write C({name}) if the column is a factor."


def truth(value: Any, name: str, block: Block) -> Array:
    """1 for true, 0 for false and NaN for unknown."""
    values = np.broadcast_to(numbers(value, name, block), block.size)
    if not (isinstance(value, Labels) and value.kind == "logical"):
        fault = f"{name!r} must be true or false, but has other values"
        block.refuse(
            (values != 0) & (values != 1) & ~np.isnan(values), fault, f"Write a test, as in {name} > 0.", values
        )
    return values


def dates(value: Any, name: str, block: Block) -> Array:
    """Numbers serve if they are dates such as 20230701."""
    if isinstance(value, str):
        return date_in(value)
    if is_dates(value):
        return value
    fault, remedy = f"{name!r} must hold dates, but has other values", "Write them as 2023-07-01."
    if isinstance(value, Labels) and not (value.spelt and is_numeric(value) and not value.spelt.stray.all()):
        if value.spelt is None or not is_dated(value):
            block.refuse(value.codes >= 0, fault, remedy, value)
            return no_dates(block.size)
        refuse_unclear(value, name, block)
        if (dayfirst := value.spelt.verdict.dayfirst) is not None:
            remedy = f"Correct those cells. The {'day' if dayfirst else 'month'} was taken to come first."
        block.refuse(value.recoded(value.spelt.stray, False), fault, remedy, value)
        return value.values
    found, bad = dates_of_digits(digits := numbers(value, name, block))
    if not digits.ndim and bad:
        raise MglmError(f"{shorten(name)} stands where a date is needed. Put a date in quotes, as in '2023-07-01'.")
    block.refuse(bad, fault, remedy, digits)
    return found


def date_in(text: str, dayfirst: bool | None = None) -> Array:
    """An expression means the same for every file, so no file's order of day and month applies to it by default."""
    date = Spellings([f"{text}-01" if re.fullmatch("[0-9]{4}", text) else text]).dates(dayfirst)
    if np.isnat(date["clock"][0]):
        fault = "could be either of two days" if Look.SWAPPABLE in look_of(text) else "is not a date"
        raise MglmError(f"In the expression, {shorten(text)!r} {fault}. Write it year first, as in '2023-07-01'.")
    return date.reshape(())
