"""Names, constants and CASE, written so that DuckDB and PostgreSQL take them alike. Functions here return SQL text."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from mglm.errors import MglmError, shorten

NULL = "NULL"
INFINITY = "CAST('Infinity' AS DOUBLE PRECISION)"
# A decimal with this many significant digits comes back unchanged from a 32-bit float. DuckDB rounds it rightly to
# 32 bits only if it has few decimal places, too.
_MAX_SHORT_DIGITS = 6
_MAX_SHORT_PLACES = 10
# DuckDB has no wider type of whole number.
_MAX_INTEGER = 10**38
# A larger float is written as a double: it has no more digits to keep, and no column of whole numbers holds it.
_MAX_WHOLE_FLOAT = 2**64
_CONSTANT = re.compile("NULL|[(]?[-+.e0-9]+[)]?")


def _quote(text: str, mark: str) -> str:
    """Return text between two quotation marks for SQL, where a `mark` within the text is escaped by doubling it."""
    if "\0" in text:
        raise MglmError(f"SQL cannot hold the NUL character in {shorten(repr(text))}. Remove it, and fit again.")
    return mark + text.replace(mark, 2 * mark) + mark


def identifier(name: str) -> str:
    """Return the name of a column or a table as a quoted SQL identifier."""
    return _quote(name, mark='"')


def string_literal(text: str) -> str:
    """Return text as a quoted SQL constant."""
    return _quote(text, mark="'")


def double_literal(value: float) -> str:
    """Return a number as an SQL constant with all its digits, for use beside a double; or NULL if it is not finite.

    The constant always has an exponent, which makes it a double in DuckDB. In PostgreSQL it is a decimal, until it
    meets a double. A negative constant has brackets, since a second minus sign before it would start a comment.
    """
    if not np.isfinite(float(value)):
        return NULL

    text = repr(float(value))
    if "e" not in text:
        text = f"{text.removesuffix('.0')}e0"
    return f"({text})" if text.startswith("-") else text


def as_double(sql: str) -> str:
    """Return SQL that casts an expression to a double."""
    return f"CAST({sql} AS DOUBLE PRECISION)"


def as_text(sql: str) -> str:
    """Return SQL that casts an expression to text."""
    return f"CAST({sql} AS TEXT)"


def is_known(number: str) -> str:
    """Return an SQL test that is true unless a double is NULL or NaN. Both databases take NaN to equal itself."""
    return f"{number} <> 'NaN'"


def is_among(sql: str, constants: Sequence[str]) -> str:
    """Return an SQL test of whether an expression equals any of the `constants`, which are SQL too."""
    if len(constants) == 1:
        return f"{sql} = {constants[0]}"
    return f"{sql} IN ({', '.join(constants)})"


def case(branches: Sequence[tuple[str, str]], otherwise: str = NULL) -> str:
    """Return an SQL CASE that gives a double: the result of the first test that holds, or else `otherwise`.

    Each of the `branches` is a pair of a test and its result, and gets a line. The last result is cast to a double.
    That makes PostgreSQL convert the other results once, and not on every row.
    """
    is_double = otherwise.startswith(("CASE", "CAST")) and otherwise.endswith(("END", "AS DOUBLE PRECISION)"))
    if not is_double:
        otherwise = as_double(otherwise)
    if not branches:
        return otherwise

    lines = [f"WHEN {test} THEN {result}" for test, result in branches]
    # Nested lines are not indented further, since a label may hold a line break.
    return "\n  ".join(["CASE", *lines, f"ELSE {otherwise}", "END"])


def are_constants(expressions: Iterable[str]) -> bool:
    """Return whether each of these SQL expressions is NULL or a number, as `double_literal` writes them."""
    return all(map(_CONSTANT.fullmatch, expressions))


def array_of(constants: Iterable[str]) -> str:
    """Return an SQL array of doubles, whose positions start at 1.

    PostgreSQL compiles each branch of a CASE, which takes minutes for thousands of them. An array is one constant.
    """
    return f"(CAST(ARRAY[{', '.join(constants)}] AS DOUBLE PRECISION[]))"


def nearest_float32(value: float) -> float:
    """Return the 32-bit float that is nearest to a value, or the value itself if that would be infinite or zero."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = float(np.float32(value))
    if np.isfinite(rounded) and rounded != 0:
        return rounded
    return value


def constant_for_column(value: float, column: str, float32_value: float | None = None) -> str:
    """Return a number as SQL that compares with a column of any numeric type as it does in `predict`.

    Whole numbers keep all their digits. Beside a column of 32-bit floats, the constant is rounded to 32 bits too, so
    that a 32-bit 0.1 is not above 0.1. The query cannot know the column's type, but COALESCE(0.1, x) is 0.1 in the type
    of x.

    Args:
        value: The number.
        column: The SQL of the column that it is compared with.
        float32_value: The number to use beside a 32-bit column. The default is the 32-bit float nearest to `value`.
    """
    nearest = nearest_float32(value)
    if float32_value is None:
        float32_value = nearest
    max_whole = _MAX_INTEGER if isinstance(value, int) else _MAX_WHOLE_FLOAT
    is_whole = value == int(value) and abs(value) < max_whole

    # One constant serves every type of column.
    if float32_value == value:
        return str(int(value)) if is_whole else _decimal_or_double(value)

    # The database's own conversion to the column's type gives the right constant.
    if float32_value == nearest and is_whole:
        return f"COALESCE({int(value)}, {column})"
    if float32_value == nearest and _is_short_decimal(value):
        return f"COALESCE({_decimal_or_double(value)}, {column})"

    # The query must choose between two constants. Only in 32 bits does 0.1 differ from the double 0.1.
    is_not_float32 = f"COALESCE(0.1, {column}) = {as_double('0.1')}"
    return (
        f"CASE WHEN {is_not_float32} THEN {as_double(double_literal(value))} ELSE {double_literal(float32_value)} END"
    )


def _is_short_decimal(value: float) -> bool:
    """Return whether a number has so few digits and decimal places that both databases round it rightly to 32 bits."""
    decimal = Decimal(repr(value)).as_tuple()
    n_places = -int(decimal.exponent)
    return len(decimal.digits) <= _MAX_SHORT_DIGITS and 0 <= n_places <= _MAX_SHORT_PLACES


def _decimal_or_double(value: float) -> str:
    """Return a number as an SQL decimal such as 0.25 if it has few digits, and otherwise as a double."""
    if _is_short_decimal(value):
        return f"{Decimal(repr(value)):f}"
    return as_double(double_literal(value))
