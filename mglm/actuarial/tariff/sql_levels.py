"""Looks a row's level up in SQL. As in `predict`, a level is found by its spelling, and then by its value."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from mglm.actuarial.tariff.sql_columns import holds_numbers, is_flag, is_missing, is_numeral, number_spelt, text_of
from mglm.actuarial.tariff.sql_dates import seconds_of
from mglm.actuarial.tariff.sql_expressions import Sql
from mglm.actuarial.tariff.sql_text import NULL, are_constants, array_of, as_text, case, double, is_among, string
from mglm.data.columns import MISSING_LEVEL, TRUTHS, label_of
from mglm.errors import MglmError
from mglm.formula.values import date_in, is_a_date

T = TypeVar("T")

# A database tries the branches of a CASE one by one, so a longer one is split into at most this many.
MOST_BRANCHES = 8
# With more levels than this, their results are listed in arrays.
MOST_LISTED = 64
# An array is searched from its start, so one holds at most this many levels.
_MOST_IN_AN_ARRAY = 256
# A double cannot tell all whole numbers of this length apart.
_LONG_WHOLE = "-?[0-9]{16,}"
# `predict` matches a level's value to 13 digits, so that 0.1 + 0.2 finds the level 0.3.
_DIGITS = 13
_NUMERAL = re.compile(r"[-+]?[0-9]+([.][0-9]*)?([eE][-+]?[0-9]{1,3})?")
# What a misspelling may differ in, besides case and accents: spaces, punctuation that is not part of a number, and
# zeros that pad one. The group is what stays.
_SLIPS = r"[.]0+$|([0-9][.,;'_-]|[,;'][0-9]|^[._-][0-9])|^0+|[\s.,;'_-]"
# The no-break space, and Latin letters with accents.
_ACCENTED = "\xa0" + "".join(map(chr, range(0xC0, 0x180)))


@dataclass(frozen=True)
class Results:
    """The SQL of the result for each label, for any `other` label, and for a `missing` value."""

    by_label: Mapping[str, str]
    other: str
    missing: str


def by_level(x: Sql, results: Results) -> str:
    """Return the result for the level of a column or an expression."""
    labels = [label for label in results.by_label if label != MISSING_LEVEL]
    if x.kind == "truth":
        return _by_condition(x.text, results)
    if x.kind == "date":
        return _by_date(x.text, labels, results)
    if x.kind not in ("column", "flag"):
        branches = [(f"NULLIF({x.number}, 'NaN') IS NULL", results.missing)]
        return case(branches, _by_value(x.number, _values(labels, results), results.other))
    words = _truth_words(labels)
    meanings = {"0": 0.0, "1": 1.0} | {word: TRUTHS[word] for word in words}
    flags = {meanings[label.lower()]: label for label in labels if label.lower() in meanings}
    all_are_flags = len(flags) == len(labels)
    if all_are_flags:
        branches = [(is_flag(x.text, truth, words), results.by_label[label]) for truth, label in flags.items()]
        return case([*branches, *_without_level(x.text, results)], results.other)
    values = _values([label for label in labels if not re.fullmatch(_LONG_WHOLE, label)], results)
    all_are_plain_numbers = len(values) == len(labels) and all(label == label_of(float(label)) for label in labels)
    if all_are_plain_numbers:
        return _by_number(x.text, values, results)
    by_text = _by_text(x.text, results)
    if not values:
        return by_text
    # A column of numbers has lost any padding, so that 1 finds the level 01. The text '1' is another code.
    # Long whole numbers are found by their digits.
    is_long = f"{as_text(x.text)} ~ '^{_LONG_WHOLE}$'"
    return case([(f"{holds_numbers(x.text)} AND NOT {is_long}", _by_number(x.text, values, results))], by_text)


def by_ranges(tests: Sequence[str], results: Sequence[str]) -> str:
    """Return the result of the first test that holds, or else the last result. Each test implies the later ones."""
    if len(results) == 1:
        return results[0]
    step = -(-len(results) // MOST_BRANCHES)
    branches = []
    for start, end in pairwise([*range(0, len(results), step), len(results)]):
        result = by_ranges(tests[start : end - 1], results[start:end])
        if end < len(results):
            branches.append((tests[end - 1], result))
    return case(branches, result)


def _by_condition(condition: str, results: Results) -> str:
    branches = [
        (condition, results.by_label.get("True", results.other)),
        (f"NOT {condition}", results.by_label.get("False", results.other)),
    ]
    return case(branches, results.missing)


def _truth_words(labels: Sequence[str]) -> list[str]:
    """Return the words that are truth values beside these labels. F and T are only so together."""
    if {"f", "t"} <= {label.lower() for label in labels}:
        return list(TRUTHS)
    return [word for word in TRUTHS if word not in ("f", "t")]


def _without_level(column: str, results: Results) -> list[tuple[str, str]]:
    """Return the branches for a missing value, and for an infinite one, which is no new level."""
    branches = []
    if results.missing != results.other:
        branches.append((is_missing(column), results.missing))
    if MISSING_LEVEL in results.by_label:
        branches.append((f"{as_text(column)} = {string(MISSING_LEVEL)}", results.by_label[MISSING_LEVEL]))
    if results.other != NULL:
        branches.append((f"{as_text(column)} ~ '^-?(inf|Infinity)$' AND {holds_numbers(column)}", NULL))
    return branches


def _numerals(labels: Iterable[str]) -> list[str]:
    return [label for label in labels if _NUMERAL.fullmatch(label)]


def _values(labels: Iterable[str], results: Results) -> dict[float, str]:
    """Return the result for each number that exactly one label spells."""
    numerals = _numerals(labels)
    times = Counter(map(float, numerals))
    return {float(label): results.by_label[label] for label in numerals if times[float(label)] == 1}


def _by_number(column: str, values: Mapping[float, str], results: Results) -> str:
    """Return the look-up of the levels that are numbers, in a column of numbers or of text."""
    branches = [(is_numeral(column), _by_value(number_spelt(column), values, results.other))]
    branches += _without_level(column, results)
    if results.other != NULL:
        # Such text, as 01 or 30%, may be a level in another spelling.
        branches.append((f"{as_text(column)} ~ '^[^A-Za-z]*[0-9][^A-Za-z]*$'", NULL))
    return case(branches, results.other)


def _by_date(clock: str, labels: Sequence[str], results: Results) -> str:
    if unread := [label for label in labels if not is_a_date(label)]:
        raise MglmError(
            f"SQL cannot take the level {unread[0]!r} as a date. Convert its column to dates, and fit again."
        )
    values = {seconds_of(date_in(label)): results.by_label[label] for label in labels}
    return case([(f"{clock} IS NULL", results.missing)], _by_value(clock, values, results.other))


def _by_value(number: str, results: Mapping[float, str], other: str) -> str:
    """Return the look-up of a double that is not missing. Many levels are split into ranges."""
    values = sorted(results)
    tolerances = dict(zip(values, _tolerances(np.array(values)), strict=True))
    are_whole = all(value.is_integer() for value in values)
    in_arrays = len(values) > MOST_LISTED and are_whole and are_constants([*results.values(), other])
    groups = _in_groups(values, _MOST_IN_AN_ARRAY if in_arrays else 2 * MOST_BRANCHES)
    look_ups = []
    for group in groups:
        if in_arrays:
            position = f"COALESCE(ARRAY_POSITION({array_of(map(double, group))}, {number}), {len(group) + 1})"
            look_ups.append(f"{array_of([*(results[value] for value in group), other])}[{position}]")
        else:
            branches = [(_is_near(number, value, tolerances[value]), results[value]) for value in group]
            look_ups.append(case(branches, other))
    tests = [f"{number} <= {double((lower[-1] + upper[0]) / 2)}" for lower, upper in pairwise(groups)]
    return by_ranges(tests, look_ups) if groups else other


def _in_groups(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _tolerances(values: np.ndarray) -> list[float]:
    """Return half a unit of the last digit that is matched. It is 0 where that would not tell levels apart."""
    sizes = np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
    tolerances = 0.5 * 10.0 ** (sizes + 1 - _DIGITS)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    is_apart = (2 * tolerances < np.minimum(gaps[:-1], gaps[1:])) & (tolerances < 0.5) & (values != 0)
    return np.where(is_apart, tolerances, 0).tolist()


def _is_near(number: str, value: float, tolerance: float) -> str:
    if not tolerance:
        return f"{number} = {double(value)}"
    return f"ABS({number} - {double(value)}) < {tolerance:.0e}"


def _by_text(column: str, results: Results) -> str:
    """Return the look-up of text. Padding is ignored, unless it is all that tells two levels apart."""
    labels = list(results.by_label)
    if len({label.strip(" ") for label in labels}) == len(labels):
        key = text_of(column)
        padding = " "
    else:
        key = as_text(column)
        padding = ""
    by_spelling = {}
    for label, result in results.by_label.items():
        spelling = label.strip(padding)
        by_spelling[string(spelling)] = result
        by_spelling[string(unicodedata.normalize("NFD", spelling))] = result
    branches = _text_branches(key, by_spelling)
    if results.missing != results.other:
        branches.append((f"{column} IS NULL", results.missing))
    if results.other != NULL:
        branches.append((_is_misspelt(column, labels), NULL))
    return case(branches, results.other)


def _text_branches(key: str, by_spelling: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return a branch for the labels of each result. Many results have a branch for each group of labels."""
    by_result: dict[str, list[str]] = {}
    for spelling, result in by_spelling.items():
        by_result.setdefault(result, []).append(spelling)
    is_one_group = len(by_spelling) <= _MOST_IN_AN_ARRAY
    if len(by_result) <= MOST_LISTED or (is_one_group and not are_constants(by_result)):
        return [(is_among(key, spellings), result) for result, spellings in by_result.items()]
    branches = []
    for group in _in_groups(list(by_spelling), _MOST_IN_AN_ARRAY):
        results = {spelling: by_spelling[spelling] for spelling in group}
        if are_constants(results.values()):
            look_up = f"{array_of(results.values())}[ARRAY_POSITION(ARRAY[{', '.join(group)}], {key})]"
        else:
            look_up = case(_text_branches(key, results))
        branches.append((is_among(key, group), look_up))
    return branches


def _is_misspelt(column: str, labels: Sequence[str]) -> str:
    """Return a test for text that differs from a level only in case, accents, spaces, punctuation or leading zeros.

    `predict` refuses such text, so it must not take the rate of new levels.
    """
    text = "".join(set("".join(labels)))
    candidates = {*_ACCENTED, *text, *text.upper(), *text.lower(), *unicodedata.normalize("NFD", text)}
    # LOWER changes only ASCII in some locales. TRANSLATE deletes the letters that have no counterpart.
    plain = {letter: _plain(letter) for letter in sorted(candidates) if not letter.isascii()}
    used = {" ", *_plain(text)}
    changed = {letter: simple for letter, simple in plain.items() if simple in used and simple != letter}
    deleted = {letter: "" for letter, simple in plain.items() if not simple}
    table = changed | deleted
    simplified = f"TRANSLATE({as_text(column)}, {string(''.join(table))}, {string(''.join(table.values()))})"
    loose = rf"REGEXP_REPLACE(LOWER({simplified}), {string(_SLIPS)}, '\1', 'g')"
    forms = {re.sub(_SLIPS, r"\1", label.translate(str.maketrans(table)).lower()) for label in labels}
    return is_among(loose, [string(form) for form in sorted(forms)])


def _plain(text: str) -> str:
    """Return text in lower case, and without accents."""
    return "".join(
        letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter)
    ).lower()
