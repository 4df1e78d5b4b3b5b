"""How the SQL reads a column whose exact type it cannot know."""

from collections.abc import Iterable

from mglm.actuarial.tariff.sql_text import as_double, as_text, is_among
from mglm.data.columns import TRUTHS

# A number as a database writes one, and short enough that its cast cannot fail. A leading zero marks a code.
_NUMERAL = "^[-+]?(0|[1-9][0-9]{0,40})([.][0-9]{0,60})?([eE][-+]?[012]?[0-9]{1,2})?$"
_NAN = ("'NaN'", "'nan'", "'-nan'")
_NUMERIC_TYPES = "^(u?(tiny|small|big|huge)int|u?integer|real|float|double( precision)?|numeric|decimal[(].*)$"


def type_of(column: str) -> str:
    """Return the name of a column's type."""
    return as_text(f"pg_typeof({column})")


def holds_numbers(column: str) -> str:
    """Return a test of whether a column has a numeric type."""
    return f"{type_of(column)} ~ '{_NUMERIC_TYPES}'"


def text_of(column: str) -> str:
    """Return a column of any type as text without padding. A 32-bit 0.1 is '0.1'."""
    return f"TRIM({as_text(column)})"


def is_missing(column: str) -> str:
    """Return a test for NULL and NaN, in a column of any type."""
    return is_among(f"COALESCE({as_text(column)}, 'NaN')", _NAN)


def is_numeral(column: str) -> str:
    """Return a test of whether `number_spelt` can read the column."""
    return f"{text_of(column)} ~ '{_NUMERAL}'"


def number_spelt(column: str) -> str:
    return as_double(as_text(column))


def is_flag(column: str, truth: float, words: Iterable[str] = TRUTHS) -> str:
    """Return a test of whether a column of any type is true (1) or false (0), as a number or as one of the `words`.

    This goes by way of text, since PostgreSQL casts a truth value to no number but an integer.
    """
    spellings = [word for word in words if TRUTHS[word] == truth]
    numeral = "1([.]0*)?" if truth else "-?0([.]0*)?"
    return f"LOWER({text_of(column)}) ~ '^({'|'.join([numeral, *spellings])})$'"


def flag_of(column: str) -> str:
    """Return truth values, their words, or numbers of any type, as a double. Anything else is NULL."""
    is_number = f"{is_numeral(column)} OR {holds_numbers(column)}"
    flags = f"WHEN {is_flag(column, 0)} THEN 0 WHEN {is_flag(column, 1)} THEN 1"
    return f"CASE {flags} WHEN {is_number} THEN {number_spelt(column)} END"
