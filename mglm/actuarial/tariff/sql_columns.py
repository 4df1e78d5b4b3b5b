"""How the SQL reads a column whose exact type it cannot know. Functions here take and return SQL text."""

from collections.abc import Iterable

from mglm.actuarial.tariff.sql_text import as_double, as_text, is_among
from mglm.data.columns import TRUTH_WORDS

# A number as a database writes one, and short enough that its cast cannot fail. A leading zero marks a code.
_NUMERAL = "^[-+]?(0|[1-9][0-9]{0,40})([.][0-9]{0,60})?([eE][-+]?[012]?[0-9]{1,2})?$"
_SPELLINGS_OF_NAN = ("'NaN'", "'nan'", "'-nan'")
_NUMERIC_TYPES = "^(u?(tiny|small|big|huge)int|u?integer|real|float|double( precision)?|numeric|decimal[(].*)$"


def type_of(column: str) -> str:
    """Return SQL for the name of a column's type."""
    return as_text(f"pg_typeof({column})")


def has_numeric_type(column: str) -> str:
    """Return an SQL test of whether a column has a numeric type."""
    return f"{type_of(column)} ~ '{_NUMERIC_TYPES}'"


def trimmed_text(column: str) -> str:
    """Return SQL for a column of any type as text, without spaces at its ends. A 32-bit 0.1 becomes '0.1'."""
    return f"TRIM({as_text(column)})"


def is_missing(column: str) -> str:
    """Return an SQL test for NULL and NaN, in a column of any type."""
    return is_among(f"COALESCE({as_text(column)}, 'NaN')", _SPELLINGS_OF_NAN)


def is_numeral(column: str) -> str:
    """Return an SQL test of whether a column's value, as text, is a number that can safely be cast to a double."""
    return f"{trimmed_text(column)} ~ '{_NUMERAL}'"


def number_from_text(column: str) -> str:
    """Return SQL for the double that a column's value spells as text. So a 32-bit 0.1 becomes the double 0.1."""
    return as_double(as_text(column))


def has_truth_value(column: str, truth: float, words: Iterable[str] = TRUTH_WORDS) -> str:
    """Return an SQL test of whether a column of any type holds one truth value, as a number or as a word.

    The test goes by way of text, since PostgreSQL casts a truth value to no number but an integer.

    Args:
        column: The SQL of the column.
        truth: 1 for true, or 0 for false.
        words: The words in lower case, such as "yes" and "no", that count as truth values.
    """
    numeral = "1([.]0*)?" if truth else "-?0([.]0*)?"
    spellings = [word for word in words if TRUTH_WORDS[word] == truth]
    pattern = "|".join([numeral, *spellings])
    return f"LOWER({trimmed_text(column)}) ~ '^({pattern})$'"


def flag_as_number(column: str) -> str:
    """Return SQL for a column that may hold truth values, as a double.

    False and its words give 0, true and its words give 1, and any other number stays. Anything else gives NULL.
    """
    when_false = f"WHEN {has_truth_value(column, truth=0)} THEN 0"
    when_true = f"WHEN {has_truth_value(column, truth=1)} THEN 1"
    when_number = f"WHEN {is_numeral(column)} OR {has_numeric_type(column)} THEN {number_from_text(column)}"
    return f"CASE {when_false} {when_true} {when_number} END"
