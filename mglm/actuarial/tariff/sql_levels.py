"""Looks a row's level up in SQL. As in `predict`, a level is found by its spelling, and then by its value.

A *result* here is the SQL of what a look-up gives for a level: a relativity, say, or a look-up of the next variable.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import TypeVar

import numpy as np

from mglm.actuarial.tariff.sql_columns import (
    has_numeric_type,
    has_truth_value,
    is_missing,
    is_numeral,
    number_from_text,
    trimmed_text,
)
from mglm.actuarial.tariff.sql_dates import clock_seconds
from mglm.actuarial.tariff.sql_expressions import SqlValue
from mglm.actuarial.tariff.sql_text import (
    NULL,
    are_constants,
    array_of,
    as_text,
    case,
    double_literal,
    is_among,
    string_literal,
)
from mglm.data.columns import MISSING_LEVEL, TRUTH_WORDS, label_of
from mglm.errors import MglmError
from mglm.formula.values import date_in_text, is_date_text
from mglm.numerics import Array

T = TypeVar("T")

# A database tries the branches of a CASE one by one, so a search among ranges is nested, with this many in each CASE.
_MAX_RANGE_BRANCHES = 8
# At the end of such a search, one CASE tests at most this many single values.
_MAX_VALUE_BRANCHES = 2 * _MAX_RANGE_BRANCHES
# With more levels than this, their results are listed in arrays, and do not each get a branch.
MAX_LEVELS_AS_BRANCHES = 64
# An array is searched from its start, so one holds at most this many levels.
_MAX_LEVELS_IN_ARRAY = 256
# A double cannot tell all whole numbers of this length apart.
_LONG_INTEGER = "-?[0-9]{16,}"
# `predict` matches a level's value to 13 digits, so that 0.1 + 0.2 finds the level 0.3.
_MATCHED_DIGITS = 13
_NUMERAL = re.compile(r"[-+]?[0-9]+([.][0-9]*)?([eE][-+]?[0-9]{1,3})?")
# What a misspelling may differ in, besides case and accents: spaces, punctuation that is not part of a number, and
# zeros that pad a number. The pattern's group is what stays.
_IGNORED_IN_MISSPELLINGS = r"[.]0+$|([0-9][.,;'_-]|[,;'][0-9]|^[._-][0-9])|^0+|[\s.,;'_-]"
# The no-break space, and Latin letters with accents.
_ACCENTED_CHARACTERS = "\xa0" + "".join(map(chr, range(0xC0, 0x180)))


@dataclass(frozen=True)
class LevelResults:
    """The SQL of what the look-up of one factor is to give.

    Attributes:
        by_label: The result for each label of the factor.
        for_new_level: The result for any other label. It is NULL if the factor takes no new levels.
        for_missing: The result for a missing value.
    """

    by_label: Mapping[str, str]
    for_new_level: str
    for_missing: str


def look_up_level(x: SqlValue, results: LevelResults) -> str:
    """Return SQL that finds the level of `x`, a column or an expression, and gives that level's entry in `results`."""
    labels = [label for label in results.by_label if label != MISSING_LEVEL]
    if x.kind == "truth":
        return _look_up_condition(x.text, results)
    if x.kind == "date":
        return _look_up_date(x.text, labels, results)
    if x.kind in ("column", "flag"):
        return _look_up_column(x.text, labels, results)

    when_missing = (f"NULLIF({x.number}, 'NaN') IS NULL", results.for_missing)
    by_value = _look_up_double(x.number, _results_by_number(labels, results), results.for_new_level)
    return case([when_missing], by_value)


def _look_up_column(column: str, labels: Sequence[str], results: LevelResults) -> str:
    """Return SQL that finds the level of a column of unknown type, and gives that level's entry in `results`.

    The factor's `labels`, which are without the label for missing values, decide how the column is read: as truth
    values, as numbers, or as text.
    """
    truth_words = _truth_words(labels)
    truth_of_spelling = {"0": 0.0, "1": 1.0} | {word: TRUTH_WORDS[word] for word in truth_words}
    label_of_truth = {truth_of_spelling[label.lower()]: label for label in labels if label.lower() in truth_of_spelling}
    all_are_truth_values = len(label_of_truth) == len(labels)
    if all_are_truth_values:
        branches = [
            (has_truth_value(column, truth, truth_words), results.by_label[label])
            for truth, label in label_of_truth.items()
        ]
        return case([*branches, *_missing_and_infinite_branches(column, results)], results.for_new_level)

    # Long whole numbers are found by their digits, as text.
    short_labels = [label for label in labels if not re.fullmatch(_LONG_INTEGER, label)]
    by_number = _results_by_number(short_labels, results)
    all_are_plain_numbers = len(by_number) == len(labels) and all(label == label_of(float(label)) for label in labels)
    if all_are_plain_numbers:
        return _look_up_numeral(column, by_number, results)

    text_look_up = _look_up_text(column, results)
    if not by_number:
        return text_look_up

    # A column of numbers has lost any padding, so that there 1 finds the level 01. The text '1' is another code.
    is_long_integer = f"{as_text(column)} ~ '^{_LONG_INTEGER}$'"
    is_short_number = f"{has_numeric_type(column)} AND NOT {is_long_integer}"
    return case([(is_short_number, _look_up_numeral(column, by_number, results))], text_look_up)


def search_ranges(tests: Sequence[str], results: Sequence[str]) -> str:
    """Return SQL that gives the result of the first test that holds, or the last result if none holds.

    There is one more result than tests. Each test must imply all later tests, as `x <= edge` does for rising edges.
    So the SQL can be a search tree of nested CASEs, and a row meets only a few of the tests.
    """
    if len(results) == 1:
        return results[0]

    group_size = ceil(len(results) / _MAX_RANGE_BRANCHES)
    starts = range(0, len(results), group_size)
    branches = []
    for start, end in pairwise(starts):
        # A group's last test says whether the row is in the group. The other tests search within it.
        within_group = search_ranges(tests[start : end - 1], results[start:end])
        branches.append((tests[end - 1], within_group))

    last_start = starts[-1]
    within_last_group = search_ranges(tests[last_start:], results[last_start:])
    return case(branches, otherwise=within_last_group)


def _look_up_condition(condition: str, results: LevelResults) -> str:
    """Return SQL that gives the result of the level True or False by a `condition`, or that of a missing value."""
    branches = [
        (condition, results.by_label.get("True", results.for_new_level)),
        (f"NOT {condition}", results.by_label.get("False", results.for_new_level)),
    ]
    return case(branches, otherwise=results.for_missing)


def _truth_words(labels: Sequence[str]) -> list[str]:
    """Return the words that count as truth values for a factor with these labels.

    F and T count only if the factor has both. Alone, F could be a sex, for example.
    """
    if {"f", "t"} <= {label.lower() for label in labels}:
        return list(TRUTH_WORDS)
    return [word for word in TRUTH_WORDS if word not in ("f", "t")]


def _missing_and_infinite_branches(column: str, results: LevelResults) -> list[tuple[str, str]]:
    """Return the pairs of a test and a result that keep missing and infinite values from counting as new levels.

    A missing value has a result of its own, and so has the text "(missing)". An infinite number gives NULL. The branch
    for missing or for infinite values is left out where it would give the same result as a new level.
    """
    branches = []
    if results.for_missing != results.for_new_level:
        branches.append((is_missing(column), results.for_missing))
    if MISSING_LEVEL in results.by_label:
        branches.append((f"{as_text(column)} = {string_literal(MISSING_LEVEL)}", results.by_label[MISSING_LEVEL]))
    if results.for_new_level != NULL:
        branches.append((f"{as_text(column)} ~ '^-?(inf|Infinity)$' AND {has_numeric_type(column)}", NULL))
    return branches


def _results_by_number(labels: Iterable[str], results: LevelResults) -> dict[float, str]:
    """Return the result for each number that exactly one of the labels spells. With both 1 and 01, 1 is left out."""
    numerals = [label for label in labels if _NUMERAL.fullmatch(label)]
    n_spellings = Counter(map(float, numerals))
    return {float(label): results.by_label[label] for label in numerals if n_spellings[float(label)] == 1}


def _look_up_numeral(column: str, by_number: Mapping[float, str], results: LevelResults) -> str:
    """Return SQL that finds a level by its numeric value, in a column of numbers or of text.

    `by_number` has the result for each level's number. `results` has those for new levels and for missing values. Text
    with digits that is not a plain numeral and has no letters, such as 01 or 30%, gives NULL.
    """
    by_value = _look_up_double(number_from_text(column), by_number, results.for_new_level)
    branches = [(is_numeral(column), by_value), *_missing_and_infinite_branches(column, results)]
    if results.for_new_level != NULL:
        # Text with digits and no letters, such as 01 or 30%, may be a level in another spelling. It is no new level.
        branches.append((f"{as_text(column)} ~ '^[^A-Za-z]*[0-9][^A-Za-z]*$'", NULL))
    return case(branches, results.for_new_level)


def _look_up_date(clock: str, labels: Sequence[str], results: LevelResults) -> str:
    """Return SQL that finds a level among `labels` that are dates, by a row's local `clock` in seconds since 1970."""
    for label in labels:
        if not is_date_text(label):
            raise MglmError(
                f"SQL cannot take the level {label!r} as a date. Convert its column to dates, and fit again."
            )

    by_seconds = {clock_seconds(date_in_text(label)): results.by_label[label] for label in labels}
    when_missing = (f"{clock} IS NULL", results.for_missing)
    return case([when_missing], _look_up_double(clock, by_seconds, results.for_new_level))


def _look_up_double(number: str, by_value: Mapping[float, str], otherwise: str) -> str:
    """Return SQL that gives the result for the value of a double.

    The values are sorted and split into groups. A search among ranges finds the group. Within it, a branch for each
    value finds the result, or an array does if the values are many whole numbers and the results are constants.

    Args:
        number: The SQL of the double, which is not missing.
        by_value: The SQL of the result for each value that is a level.
        otherwise: The SQL of the result for any other value.
    """
    values = sorted(by_value)
    if not values:
        return otherwise

    are_whole = all(value.is_integer() for value in values)
    uses_arrays = len(values) > MAX_LEVELS_AS_BRANCHES and are_whole and are_constants([*by_value.values(), otherwise])
    if uses_arrays:
        groups = _split_into_groups(values, _MAX_LEVELS_IN_ARRAY)
        look_ups = [_look_up_in_array(number, group, by_value, otherwise) for group in groups]
    else:
        groups = _split_into_groups(values, _MAX_VALUE_BRANCHES)
        tolerances = dict(zip(values, _matching_tolerances(np.array(values)), strict=True))
        look_ups = []
        for group in groups:
            branches = [(_is_near(number, value, tolerances[value]), by_value[value]) for value in group]
            look_ups.append(case(branches, otherwise))

    midpoints = [(lower_group[-1] + upper_group[0]) / 2 for lower_group, upper_group in pairwise(groups)]
    return search_ranges([f"{number} <= {double_literal(midpoint)}" for midpoint in midpoints], look_ups)


def _look_up_in_array(number: str, values: Sequence[float], by_value: Mapping[float, str], otherwise: str) -> str:
    """Return SQL that finds a `number` in an array of `values`, and gives the entry at that position in another array.

    `by_value` has each value's result, which must be a constant. A number that is not found gives `otherwise`.
    """
    value_array = array_of(map(double_literal, values))
    result_array = array_of([*(by_value[value] for value in values), otherwise])
    position_of_otherwise = len(values) + 1
    return f"{result_array}[COALESCE(ARRAY_POSITION({value_array}, {number}), {position_of_otherwise})]"


def _split_into_groups(items: Sequence[T], group_size: int) -> list[Sequence[T]]:
    """Return the items in consecutive groups of one size. The last group may be smaller."""
    return [items[start : start + group_size] for start in range(0, len(items), group_size)]


def _matching_tolerances(values: Array) -> list[float]:
    """Return how far a number may be from each of the sorted `values`, and still be taken as that level.

    The tolerance is half a unit in the last significant digit that `predict` matches. It is 0, which demands equality,
    for the value 0, and wherever it would not tell a value from the next level or from the next whole number.
    """
    exponents = np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
    tolerances = 0.5 * 10.0 ** (exponents + 1 - _MATCHED_DIGITS)

    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    gap_to_nearest_level = np.minimum(gaps[:-1], gaps[1:])
    is_safe = (2 * tolerances < gap_to_nearest_level) & (tolerances < 0.5) & (values != 0)
    return np.where(is_safe, tolerances, 0).tolist()


def _is_near(number: str, value: float, tolerance: float) -> str:
    """Return an SQL test of whether a double is within a tolerance of a value, or equal to it if that is 0."""
    if tolerance == 0:
        return f"{number} = {double_literal(value)}"
    return f"ABS({number} - {double_literal(value)}) < {tolerance:.0e}"


def _look_up_text(column: str, results: LevelResults) -> str:
    """Return SQL that finds a level by the text of a column, and gives that level's entry in `results`.

    Spaces at the ends of the text are ignored, unless they are all that tells two levels apart. A misspelling of a
    level gives NULL, and not the result for new levels.
    """
    labels = list(results.by_label)
    can_trim = len({label.strip(" ") for label in labels}) == len(labels)
    text = trimmed_text(column) if can_trim else as_text(column)

    by_spelling = {}
    for label, result in results.by_label.items():
        spelling = label.strip(" ") if can_trim else label
        by_spelling[string_literal(spelling)] = result
        # Unicode can also write an accented letter as a letter and a separate accent.
        by_spelling[string_literal(unicodedata.normalize("NFD", spelling))] = result

    branches = _text_branches(text, by_spelling)
    if results.for_missing != results.for_new_level:
        branches.append((f"{column} IS NULL", results.for_missing))
    if results.for_new_level != NULL:
        branches.append((_is_misspelt(column, labels), NULL))
    return case(branches, results.for_new_level)


def _text_branches(text: str, by_spelling: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return the pairs of a test and a result with which a CASE looks up text.

    If the distinct results are few, each has a branch for all its spellings. Otherwise the spellings are split into
    groups. Each group then has a branch, with an array of its results or, if those are not constants, a nested CASE.

    Args:
        text: The SQL of the text to look up.
        by_spelling: The SQL of the result for each spelling. The spellings are quoted SQL constants.
    """
    spellings_by_result: dict[str, list[str]] = {}
    for spelling, result in by_spelling.items():
        spellings_by_result.setdefault(result, []).append(spelling)

    has_few_results = len(spellings_by_result) <= MAX_LEVELS_AS_BRANCHES
    is_one_group = len(by_spelling) <= _MAX_LEVELS_IN_ARRAY
    if has_few_results or (is_one_group and not are_constants(spellings_by_result)):
        return [(is_among(text, spellings), result) for result, spellings in spellings_by_result.items()]

    branches = []
    for group in _split_into_groups(list(by_spelling), _MAX_LEVELS_IN_ARRAY):
        group_results = {spelling: by_spelling[spelling] for spelling in group}
        if are_constants(group_results.values()):
            position = f"ARRAY_POSITION(ARRAY[{', '.join(group)}], {text})"
            look_up = f"{array_of(group_results.values())}[{position}]"
        else:
            look_up = case(_text_branches(text, group_results))
        branches.append((is_among(text, group), look_up))
    return branches


def _is_misspelt(column: str, labels: Sequence[str]) -> str:
    """Return an SQL test for text that differs from a label only in case, accents, spaces, punctuation or padding.

    `predict` refuses such text, so it must not take the rate of new levels. The column is simplified in SQL and the
    labels in Python, by the same three steps: replace accented characters, lower the case, and drop what is ignored.
    """
    replacements = _accent_replacements(labels)
    old_characters = string_literal("".join(replacements))
    new_characters = string_literal("".join(replacements.values()))
    without_accents = f"TRANSLATE({as_text(column)}, {old_characters}, {new_characters})"
    pattern = string_literal(_IGNORED_IN_MISSPELLINGS)
    simplified_column = rf"REGEXP_REPLACE(LOWER({without_accents}), {pattern}, '\1', 'g')"

    translation = str.maketrans(replacements)
    simplified_labels = {
        re.sub(_IGNORED_IN_MISSPELLINGS, r"\1", label.translate(translation).lower()) for label in labels
    }
    return is_among(simplified_column, [string_literal(label) for label in sorted(simplified_labels)])


def _accent_replacements(labels: Sequence[str]) -> dict[str, str]:
    """Return a plain lower-case replacement for each character beyond ASCII that a misspelling of the labels may have.

    The replacements lower the case too, since SQL's LOWER changes only ASCII in some locales. A separate accent is
    replaced by "". Such entries come last, since SQL's TRANSLATE deletes the characters that have no counterpart.
    """
    in_labels = "".join(set("".join(labels)))
    decomposed = unicodedata.normalize("NFD", in_labels)
    candidates = {*_ACCENTED_CHARACTERS, *in_labels, *in_labels.upper(), *in_labels.lower(), *decomposed}
    # A replacement matters only if it gives a space, or a character that some label has.
    useful_replacements = {" ", *_lower_without_accents(in_labels)}

    replaced = {}
    deleted = {}
    for character in sorted(candidates):
        if character.isascii():
            continue
        replacement = _lower_without_accents(character)
        if not replacement:
            deleted[character] = ""
        elif replacement in useful_replacements and replacement != character:
            replaced[character] = replacement
    return replaced | deleted


def _lower_without_accents(text: str) -> str:
    """Return text in lower case, and without accents."""
    decomposed = unicodedata.normalize("NFKD", text)
    return "".join(character for character in decomposed if not unicodedata.combining(character)).lower()
