"""Numbers as people write them: with separators, a currency, a percent sign, brackets or a dash."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mglm.io.reading.patterns import TextCells, any_of
from mglm.numerics import Array

MARKS = ".,"
_GAPS = " \u00a0\u202f\u2009"
_MINUSES = "-−–"
_CURRENCIES = [
    *(f"{country}$" for country in ("US", "AU", "CA", "NZ", "HK", "A", "C", "R", "S")),
    *"£$€¥₹₩₽₺₪₫₱฿₦",
    *("EUR", "USD", "GBP", "CHF", "JPY", "CNY", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "ZAR"),
    *("INR", "BRL", "MXN", "kr", "zł", "Kč"),
]
_CURRENCY, _GAP, _SIGN = any_of(_CURRENCIES), f"[{_GAPS}]*", f"[{_MINUSES}+]"
UNITS = [*_CURRENCIES, "%"]
_UNIT = re.compile(any_of(UNITS))
_DRESSING = "".join({*"".join(UNITS), *_GAPS, *_MINUSES, *"+()"})


def _digits(mark: str) -> str:
    other = MARKS.replace(mark, "")
    thousands, lakhs = f"[1-9][0-9]{{0,2}}(?:[{other}'’{_GAPS}][0-9]{{3}})+", "[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
    whole = "|".join(["[0-9]+", thousands, *[lakhs] * (mark == ".")])
    return f"(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"


def _dressed(mark: str) -> str:
    digits, before, after = _digits(mark), f"{_CURRENCY}{_GAP}", f"{_GAP}(?:{_CURRENCY}|%)"
    signed = f"(?:{_SIGN}{_GAP})?"
    negative = rf"(?:\({_GAP}{digits}{_GAP}\)|{signed}{digits})"
    forms = [
        f"{signed}{before}{digits}",
        f"(?:{before})?{negative}",
        f"{negative}{after}",
        rf"\({_GAP}(?:{before}{digits}|{digits}{after}){_GAP}\)",
        # A ledger's minus comes last. Without the cents, "60-" is more likely a band.
        f"[0-9]{{1,3}}(?:[{MARKS.replace(mark, '')}]?[0-9]{{3}})*[{mark}][0-9]{{2}}-",
    ]
    return "|".join(forms)


_INFINITY = "[iI]nf(?:inity)?"
PLAIN = {mark: f"[-+−]?(?:{_digits(mark)}(?:[eE][+-]?[0-9]+)?|{_INFINITY})" for mark in MARKS}
DRESSED = {mark: _dressed(mark) for mark in MARKS}
DASH = f"(?:{_CURRENCY}{_GAP})?[-–—](?:{_GAP}{_CURRENCY})?"
# Money has no third decimal, and the sign comes first where a comma marks thousands.
ENGLISH_MONEY = f"[^0-9]*{_CURRENCY}[^0-9]*[0-9]+,[0-9]{{3}}[^0-9]*"


def unit_of(text: str) -> str:
    return found[0] if (found := _UNIT.search(text)) else ""


def numbers_of(cells: TextCells, valid: Array, mark: str, dressed: bool) -> Array:
    """The values of the cells that are `valid` under this decimal mark, and NaN for the others."""
    values = np.full(len(cells), np.nan)
    written = texts = cells.arrow if valid.all() else cells.arrow.filter(pa.array(valid))
    texts = pc.utf8_trim(texts, _DRESSING if dressed else "+-−")
    texts = pc.replace_substring(texts, MARKS.replace(mark, ""), "")
    if pc.any(pc.match_substring_regex(texts, f"['’{_GAPS}]")).as_py():
        texts = pc.replace_substring_regex(texts, f"['’{_GAPS}]", "")
    texts = texts if mark == "." else pc.replace_substring(texts, ",", ".")
    if dressed:
        # A shift of the point, since 12.3 / 100 is not the number that 0.123 is.
        texts = pc.if_else(pc.match_substring(written, "%"), pc.binary_replace_slice(texts, 2**30, 2**30, "e-2"), texts)
        texts = pc.if_else(pc.match_substring_regex(written, "[0-9]"), texts, pa.scalar("inf", texts.type))
    negative = pc.match_substring_regex(written, f"^[^0-9]*[{_MINUSES}(]|-$").to_numpy(zero_copy_only=False)
    sizes = pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False)
    values[valid] = np.where(negative, 0.0 - sizes, sizes)
    return values
