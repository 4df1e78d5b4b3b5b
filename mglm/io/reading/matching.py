"""Finds a fit's levels among new labels, which another source may spell in another way."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from datetime import datetime

import numpy as np

from mglm.data.columns import TRUTH_WORDS, Labels, normalise_unicode, numeric_label
from mglm.io.reading.calendar import ParsedDates
from mglm.io.reading.census import CellForm, classify_cells, has_flag
from mglm.io.reading.converting import parse_numbers
from mglm.io.reading.patterns import TextCells

# In place of a position among the levels: a label that is like none of them, and one that may be a misspelling of one.
UNSEEN = -1
POSSIBLE_MISSPELLING = -2

# Among more labels than this, Y and N are only letters, and not truth values.
_MAX_LABELS_FOR_TRUTH_LETTERS = 5
# Fractions are compared to this many significant digits, which is safely fewer than the 15 that a workbook keeps.
_SIGNIFICANT_DIGITS = 13

# A whole number in its shortest spelling, or a special level. Two different labels of this form never mean the same.
# Examples: "0", "42", "(missing)".
_UNAMBIGUOUS_LABEL = re.compile(r"0|[1-9][0-9]{0,12}|\([a-z]+\)")
# A space, punctuation that touches no digit, or a joining mark after a letter. Examples: the "." and the " " of
# "st. albans", and the "-" of "zone-1". The "." of "1.5" and the "-" of "18-25" do not match.
_SPACE_OR_PUNCTUATION = re.compile(r"\s|(?<![0-9])[.,;'_-](?![0-9])|(?<=[a-z])[._-]")


def match_levels(levels: Sequence[str], column: Labels) -> list[int]:
    """Return the position among a fitted factor's `levels` of each distinct label in a column of new data.

    A label matches a level that has the same text, or else the same value in another spelling, as "1.0" has with "1".
    A label without a match gets `POSSIBLE_MISSPELLING` if it may be a misspelling of some level, and otherwise
    `UNSEEN`. Both of those are negative.
    """
    position_of_level = {level: position for position, level in enumerate(levels)}
    new_labels = [label for label in column.labels if label not in position_of_level]
    if not new_labels:
        return [position_of_level[label] for label in column.labels]

    # Parsing every level is slow, so first try the cases that do not need it.
    if all(map(_UNAMBIGUOUS_LABEL.fullmatch, [*new_labels, *levels])):
        return [position_of_level.get(label, UNSEEN) for label in column.labels]
    if not _may_spell_values(new_labels):
        return _match_by_spelling(levels, position_of_level, column.labels)
    return _match_by_value(levels, position_of_level, column)


def _may_spell_values(labels: Sequence[str]) -> bool:
    """Return whether some label may be a number, a date or a truth value."""
    if any(label.strip().lower() in TRUTH_WORDS for label in labels):
        return True
    forms = classify_cells(TextCells(labels))
    return bool(has_flag(forms, CellForm.NUMBER | CellForm.DATE).any())


def _match_by_spelling(levels: Sequence[str], position_of_level: dict[str, int], labels: Sequence[str]) -> list[int]:
    """Return the position among a fitted factor's `levels` of each label, where the new labels are only words.

    A label matches a level with the same text, apart from the spaces around it. A label that differs from a level only
    in case, accents, spaces or punctuation gets `POSSIBLE_MISSPELLING`, and any other label gets `UNSEEN`.
    `position_of_level` maps the exact text of each level to its position.
    """
    position_of_spelling = _positions_of_unique([numeric_label(normalise_unicode(level)) for level in levels])
    simplified_levels = set(map(_simplify_label, levels))

    matches = []
    for label in labels:
        position = position_of_level.get(label)
        if position is None:
            position = position_of_spelling.get(numeric_label(label))
        if position is None:
            position = POSSIBLE_MISSPELLING if _simplify_label(label) in simplified_levels else UNSEEN
        matches.append(position)
    return matches


def _match_by_value(levels: Sequence[str], position_of_level: dict[str, int], column: Labels) -> list[int]:
    """Return the position among a fitted factor's `levels` of each label of a column, where labels may spell values.

    A label is matched by its exact text, then by its standard spelling ("1.0" is "1"), and then by the number, date or
    truth value that it spells. A date is matched only by its value if the labels and the levels have opposite orders of
    day and month. A label without a match gets `POSSIBLE_MISSPELLING` if it could mean the same as some level, and
    otherwise `UNSEEN`. `position_of_level` maps the exact text of each level to its position.
    """
    level_meanings = _LabelMeanings(levels)
    label_meanings = _LabelMeanings(column.labels)
    position_of_spelling = _positions_of_unique([numeric_label(normalise_unicode(level)) for level in levels])
    # A column of numbers has lost any leading zeros, so its 18 is the level "018". But the text "18" is another code.
    level_values = level_meanings.certain_values(ignore_leading_zeros=column.kind == "number")
    position_of_value = _positions_of_unique(level_values)
    all_meanings_of_levels = set().union(*level_meanings.possible_meanings())

    # If one side has the day first and the other the month, the same text is another day.
    has_opposite_date_orders = {level_meanings.dayfirst, label_meanings.dayfirst} == {True, False}
    label_values = label_meanings.certain_values(ignore_leading_zeros=False)

    matches = []
    for label, value, meanings in zip(column.labels, label_values, label_meanings.possible_meanings(), strict=True):
        position = None
        if not (has_opposite_date_orders and isinstance(value, datetime)):
            position = position_of_level.get(label)
            if position is None:
                position = position_of_spelling.get(numeric_label(label))
        if position is None:
            position = position_of_value.get(value)
        if position is None:
            position = POSSIBLE_MISSPELLING if all_meanings_of_levels & meanings else UNSEEN
        matches.append(position)
    return matches


def _positions_of_unique(keys: Sequence[Hashable]) -> dict[Hashable, int]:
    """Return the position of each key that occurs exactly once. None, and keys that are repeated, are left out."""
    occurrences = Counter(keys)
    return {key: position for position, key in enumerate(keys) if key is not None and occurrences[key] == 1}


class _LabelMeanings:
    """The numbers, dates and truth values that the labels of one factor may spell.

    Attributes:
        labels: The distinct labels.
        forms: The `CellForm` flags of each label, as bits.
        values: For each label, the set of its possible values. A word has none, and "1,000" may have two.
        dayfirst: Whether the day comes before the month, or None if the labels do not settle that.
    """

    def __init__(self, labels: Sequence[str]) -> None:
        """Parse the labels under each decimal mark, and each order of day and month, that no label contradicts."""
        cells = TextCells(labels)
        forms = classify_cells(cells)
        is_number = has_flag(forms, CellForm.NUMBER)
        is_date = has_flag(forms, CellForm.DATE)

        flag_of_mark = {".": CellForm.POINT_NUMBER, ",": CellForm.COMMA_NUMBER}
        decimal_marks = [mark for mark, flag in flag_of_mark.items() if has_flag(forms[is_number], flag).all()]
        flag_of_order = {True: CellForm.DAY_FIRST, False: CellForm.MONTH_FIRST}
        date_orders = [dayfirst for dayfirst, flag in flag_of_order.items() if has_flag(forms[is_date], flag).all()]

        # Each interpretation is a list with one value, or None, for every label.
        interpretations: list[Sequence[Hashable]] = [_truth_values(labels)]
        if is_date.any():
            parsed_dates = ParsedDates(labels)
            for dayfirst in date_orders:
                interpretations.append(parsed_dates.dates(dayfirst)["clock"].tolist())
        if is_number.any():
            # A code with more digits than a float keeps is treated as a word.
            forms_without_long_codes = np.where(has_flag(forms, CellForm.TOO_LONG), 0, forms)
            for decimal_mark in decimal_marks:
                numbers = parse_numbers(cells, forms_without_long_codes, decimal_mark).values
                interpretations.append([_round_for_matching(number) for number in numbers.tolist()])

        self.labels = labels
        self.forms = forms
        self.values = [set(values) - {None} for values in zip(*interpretations, strict=True)]
        self.dayfirst = date_orders[0] if len(date_orders) == 1 else None

    def certain_values(self, ignore_leading_zeros: bool) -> list[Hashable]:
        """Return the one value by which each label may be matched with a level, or None if it has no safe value.

        A word, a dash or dot in place of a value, and a date that could be either of two days, have none. Nor has a
        code such as "018", unless `ignore_leading_zeros`. Of two numbers the larger is taken, because a level such as
        1,000 is a thousand rather than a padded 1.
        """
        unsafe_flags = CellForm.PLACEHOLDER
        if not ignore_leading_zeros:
            unsafe_flags |= CellForm.LEADING_ZERO
        has_two_values = np.array([len(values) > 1 for values in self.values], bool)
        is_ambiguous_date = has_flag(self.forms, CellForm.DATE) & has_two_values
        is_unsafe = has_flag(self.forms, unsafe_flags) | is_ambiguous_date

        return [
            None if unsafe else max(values, key=_magnitude, default=None)
            for values, unsafe in zip(self.values, is_unsafe, strict=True)
        ]

    def possible_meanings(self) -> list[set[Hashable]]:
        """Return, for each label, all its possible values and its text without case, accents, spaces or punctuation.

        Two labels that share any of these may be two spellings of one level.
        """
        return [{*values, _simplify_label(label)} for label, values in zip(self.labels, self.values, strict=True)]


def _round_for_matching(number: float) -> float | None:
    """Return a number with its last digits rounded away, so that it equals itself after a trip through a workbook.

    A workbook keeps 15 digits, so 0.22499999999999998 comes back as 0.225. Whole numbers stay exact, and NaN is None.
    """
    if np.isnan(number):
        return None
    if number.is_integer():
        return number
    return float(f"{number:.{_SIGNIFICANT_DIGITS}g}")


def _magnitude(value: Hashable) -> float:
    """Return the absolute value of a float, and 0 for anything else, such as a date."""
    return abs(value) if isinstance(value, float) else 0.0


def _truth_values(labels: Sequence[str]) -> list[float | None]:
    """Return 1.0 for each of a factor's labels that means true, 0.0 for each that means false, and None for the others.

    Words such as "Yes" always count. Single letters count only among a few labels, and T and F only if both occur,
    because F alone may be anything.
    """
    words = [label.strip().lower() for label in labels]

    truth_letters: set[str] = set()
    if len(words) <= _MAX_LABELS_FOR_TRUTH_LETTERS:
        truth_letters = {"y", "n"}
        if "t" in words and "f" in words:
            truth_letters |= {"t", "f"}
    return [TRUTH_WORDS.get(word) if len(word) > 1 or word in truth_letters else None for word in words]


def _simplify_label(label: str) -> str:
    """Return a label without case, accents, spaces, or punctuation beside a letter: "St. Léger" gives "stleger"."""
    if not label.isascii():
        # Split each letter from its accents, and drop the accents.
        decomposed = unicodedata.normalize("NFKD", label)
        label = "".join(character for character in decomposed if not unicodedata.combining(character))
    return _SPACE_OR_PUNCTUATION.sub("", label.casefold())
