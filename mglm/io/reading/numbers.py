"""Numbers as people write them: with separators, a currency, a percent sign, brackets or a dash.

A *plain* number has only a sign, digits, separators and an exponent. A *formatted* number has more, as "(£1,200)" has.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mglm.io.reading.patterns import TextCells, any_of
from mglm.numerics import Array

DECIMAL_MARKS = ".,"
# If one of the two marks decimals, the other may separate thousands.
_THOUSANDS_MARK = {".": ",", ",": "."}

# A space, a no-break space, a narrow no-break space and a thin space.
_SPACES = " \u00a0\u202f\u2009"
# A hyphen, a true minus sign and an en dash.
_MINUSES = "-−–"
_CURRENCIES = [
    *(f"{country}$" for country in ("US", "AU", "CA", "NZ", "HK", "A", "C", "R", "S")),
    *"£$€¥₹₩₽₺₪₫₱฿₦",
    *("EUR", "USD", "GBP", "CHF", "JPY", "CNY", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "ZAR"),
    *("INR", "BRL", "MXN", "kr", "zł", "Kč"),
]
UNITS = [*_CURRENCIES, "%"]

# The characters that may stand before and after the digits of a plain number, and of a formatted one.
_PLAIN_AFFIX_CHARACTERS = "+-−"
_FORMATTED_AFFIX_CHARACTERS = "".join({*"".join(UNITS), *_SPACES, *_MINUSES, *"+()"})
# A position beyond the end of any cell. Text that replaces a slice there is appended to the cell.
_BEYOND_THE_END = 2**30

# The sign or the code of a currency. Examples: "£", "US$", "EUR".
_CURRENCY = any_of(_CURRENCIES)
# A currency or a percent sign. Example: the "%" of "12.5 %".
_UNIT = re.compile(any_of(UNITS))
# Any number of spaces, or none. Example: the gap in "EUR 100".
_OPTIONAL_SPACES = f"[{_SPACES}]*"
# A plus or a minus. Example: the "-" of "-£5".
_SIGN = f"[{_MINUSES}+]"
# Infinity, as programs write it. Examples: "inf", "Infinity".
_INFINITY = "[iI]nf(?:inity)?"
# The exponent of scientific notation, if there is one. Example: the "e-3" of "1.5e-3".
_OPTIONAL_EXPONENT = "(?:[eE][+-]?[0-9]+)?"
# A whole number with its digits grouped in lakhs and crores, as in India. Example: "12,34,567".
_GROUPED_IN_LAKHS = "[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
# An apostrophe or a space between groups of digits. Example: the "'" of "1'000".
_APOSTROPHE_OR_SPACE = f"['’{_SPACES}]"
# One digit. Example: the "5" of "£5".
_DIGIT = "[0-9]"
# What makes a number negative: a minus or a bracket before the first digit, or a minus at the end.
# Examples: the "£-" of "£-5", the "(" of "(5)", the "-" of "5.00-".
_MARK_OF_A_NEGATIVE = f"^[^0-9]*[{_MINUSES}(]|-$"


def _unsigned_number_pattern(decimal_mark: str) -> str:
    """Return a regular expression for a number without a sign. With a decimal point, it matches "1,234.5" or ".5"."""
    # Examples: "1234"; and "1,234", "1'234" or "1 234".
    ungrouped = "[0-9]+"
    grouped_in_thousands = f"[1-9][0-9]{{0,2}}(?:[{_THOUSANDS_MARK[decimal_mark]}'’{_SPACES}][0-9]{{3}})+"
    whole_parts = [ungrouped, grouped_in_thousands]
    if decimal_mark == ".":
        whole_parts.append(_GROUPED_IN_LAKHS)

    # Examples: "12", "12." or "12.5"; and ".5".
    with_whole_part = f"(?:{'|'.join(whole_parts)})(?:[{decimal_mark}][0-9]*)?"
    fraction_only = f"[{decimal_mark}][0-9]+"
    return f"(?:{with_whole_part}|{fraction_only})"


def _plain_number_pattern(decimal_mark: str) -> str:
    """Return a regular expression for a plain number. With a decimal point, it matches "-1,234.5", "2e-3" or "inf"."""
    return f"[-+−]?(?:{_unsigned_number_pattern(decimal_mark)}{_OPTIONAL_EXPONENT}|{_INFINITY})"


def _formatted_number_pattern(decimal_mark: str) -> str:
    """Return a regular expression for a number that may have a currency, a percent sign, brackets or a last minus.

    The examples in the comments have a decimal point.
    """
    number = _unsigned_number_pattern(decimal_mark)
    spaces = _OPTIONAL_SPACES

    # Example: the "EUR " of "EUR 5".
    currency_prefix = f"{_CURRENCY}{spaces}"
    # Example: the " %" of "5 %".
    unit_suffix = f"{spaces}(?:{_CURRENCY}|%)"
    # Example: the "- " of "- 5".
    optional_sign = f"(?:{_SIGN}{spaces})?"
    # Examples: "(5)", "-5", "5".
    bracketed_or_signed = rf"(?:\({spaces}{number}{spaces}\)|{optional_sign}{number})"

    # Example: "-£5".
    sign_then_currency = f"{optional_sign}{currency_prefix}{number}"
    # Examples: "£-5", "£(5)", "(5)".
    currency_then_sign = f"(?:{currency_prefix})?{bracketed_or_signed}"
    # Examples: "-5 €", "(5)%".
    unit_last = f"{bracketed_or_signed}{unit_suffix}"
    # Examples: "(£5)", "(5%)".
    unit_in_brackets = rf"\({spaces}(?:{currency_prefix}{number}|{number}{unit_suffix}){spaces}\)"
    # A ledger's minus comes last. Example: "1,234.50-". Without the cents, "60-" is more likely a band.
    minus_last = f"[0-9]{{1,3}}(?:[{_THOUSANDS_MARK[decimal_mark]}]?[0-9]{{3}})*[{decimal_mark}][0-9]{{2}}-"
    return "|".join([sign_then_currency, currency_then_sign, unit_last, unit_in_brackets, minus_last])


# A plain number, by decimal mark. Examples: "-1,234.5" with a point, and "-1.234,5" with a comma.
PLAIN_NUMBER_BY_MARK = {mark: _plain_number_pattern(mark) for mark in DECIMAL_MARKS}
# A formatted number, by decimal mark. Examples: "(£1,234.50)" with a point, and "1.234,50 €" with a comma.
FORMATTED_NUMBER_BY_MARK = {mark: _formatted_number_pattern(mark) for mark in DECIMAL_MARKS}
# The dash that an accounting format shows for zero. Examples: "-", "£ -".
DASH_FOR_ZERO = f"(?:{_CURRENCY}{_OPTIONAL_SPACES})?[-–—](?:{_OPTIONAL_SPACES}{_CURRENCY})?"
# A currency before a number that has three digits after a comma. Example: "£1,234". That comma separates thousands:
# money has no third decimal, and the currency comes first in the countries where a comma marks thousands.
ENGLISH_MONEY = f"[^0-9]*{_CURRENCY}[^0-9]*[0-9]+,[0-9]{{3}}[^0-9]*"


def unit_of(text: str) -> str:
    """Return the first currency or percent sign in the text of a number, or "" if it has none."""
    match = _UNIT.search(text)
    return match[0] if match else ""


def parse_valid_numbers(cells: TextCells, is_valid: Array, decimal_mark: str, has_formatted: bool) -> Array:
    """Return the number that each valid cell of text spells, and NaN for the other cells.

    Currencies and separators of thousands are dropped, brackets mean a negative number, and "12%" is 0.12.

    Args:
        cells: The cells of text.
        is_valid: A mask of the cells that are known to be numbers under this decimal mark.
        decimal_mark: "." or ",".
        has_formatted: Whether some cells may have a currency, a percent sign, brackets or a last minus.
    """
    as_written = cells.stripped_arrow_array
    if not is_valid.all():
        as_written = as_written.filter(pa.array(is_valid))

    # Reduce each cell to its absolute value, in the spelling that Arrow parses.
    affix_characters = _FORMATTED_AFFIX_CHARACTERS if has_formatted else _PLAIN_AFFIX_CHARACTERS
    unsigned = pc.utf8_trim(as_written, affix_characters)
    unsigned = pc.replace_substring(unsigned, _THOUSANDS_MARK[decimal_mark], "")
    if pc.any(pc.match_substring_regex(unsigned, _APOSTROPHE_OR_SPACE)).as_py():
        unsigned = pc.replace_substring_regex(unsigned, _APOSTROPHE_OR_SPACE, "")
    if decimal_mark != ".":
        unsigned = pc.replace_substring(unsigned, ",", ".")

    if has_formatted:
        # A percentage gets the exponent "e-2", since 12.3 / 100 is not the same float as 0.123.
        is_percentage = pc.match_substring(as_written, "%")
        unsigned = pc.if_else(
            is_percentage, pc.binary_replace_slice(unsigned, _BEYOND_THE_END, _BEYOND_THE_END, "e-2"), unsigned
        )
        # The only number without a digit is infinity. Trimming the letters of currencies may have cut into "Inf".
        has_digit = pc.match_substring_regex(as_written, _DIGIT)
        unsigned = pc.if_else(has_digit, unsigned, pa.scalar("inf", unsigned.type))

    is_negative = pc.match_substring_regex(as_written, _MARK_OF_A_NEGATIVE).to_numpy(zero_copy_only=False)
    magnitudes = pc.cast(unsigned, pa.float64()).to_numpy(zero_copy_only=False)
    values = np.full(len(cells), np.nan)
    # Subtracting from 0.0 reads "-0" as 0.0, and not as −0.0.
    values[is_valid] = np.where(is_negative, 0.0 - magnitudes, magnitudes)
    return values
