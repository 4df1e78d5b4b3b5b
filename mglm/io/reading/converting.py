"""Applies the rule for text: one pass takes the census of the text, and every block is then converted alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import (
    TRUTH_WORDS,
    Column,
    Labels,
    ParsedLabels,
    TextReading,
    as_labels,
    label_of,
    logical_labels,
    make_labels,
    normalise_unicode,
)
from mglm.data.dates import dates_from_yyyymmdd, is_dates
from mglm.data.source import Source
from mglm.data.uses import Reading, Readings, Use, Uses, columns_to_interpret
from mglm.findings import Finding
from mglm.io.reading.calendar import ParsedDates
from mglm.io.reading.census import NO_FLAGS, CellForm, Census, cells_and_forms, has_flag
from mglm.io.reading.numbers import parse_valid_numbers
from mglm.io.reading.patterns import TextCells
from mglm.io.reading.rule import ReadingContext, decide_readings
from mglm.numerics import Array

# The uses that need what a cell spells, and not only its label.
_USES_BY_VALUE = Use.NUMBER | Use.VALUE


def needs_census(label_kind: str, use: Use, fit_reading: Reading | None) -> bool:
    """Return whether a column's labels may have to be read as numbers, dates or truth values, and so must be examined.

    Args:
        label_kind: The kind of `Labels` that the source gives, or "" if it gives no labels.
        use: How the model uses the column. `Use.BARE` is a name that stands on its own in a formula.
        fit_reading: What the column was read as in the training data, or None if that is not known.
    """
    if label_kind == "cells":
        # The cells of a source without types, such as a CSV file, may be anything.
        return True
    if label_kind == "text":
        fit_named_levels_by_value = fit_reading is not None and not fit_reading.as_written
        return bool(use & (_USES_BY_VALUE | Use.BARE)) or fit_named_levels_by_value
    if label_kind in ("declared", "category", "date"):
        return bool(use & _USES_BY_VALUE)
    return False


@dataclass(frozen=True)
class _CensusTaker:
    """The function of the pass that counts the forms of the cells in the columns of text.

    Attributes:
        uses: How the model uses each column.
        fit_readings: What each column was read as in the training data, if this is new data.
    """

    uses: Uses
    fit_readings: Mapping[str, Reading]

    def __call__(self, block: Block) -> dict[str, Census]:
        """Return the census of each column of a block whose labels may spell numbers, dates or truth values."""
        censuses = {}
        for name in columns_to_interpret(self.uses):
            column = block.columns.get(name)
            if isinstance(column, Labels) and needs_census(column.kind, self.uses[name], self.fit_readings.get(name)):
                censuses[name] = Census.of(block, name)
        return censuses


class ReadingWarning(NamedTuple):
    """A `finding` about how text was read, and the name of its `column`, which is "" if it concerns the whole file."""

    column: str
    finding: Finding


@dataclass(frozen=True)
class TextConverter:
    """A function from a block as its source holds it to a block of numbers, dates and labels.

    Attributes:
        uses: How the model uses each column.
        text_readings: How to convert each column of text that was examined.
        readings: The summary of those decisions that a fit remembers, so that new data is read alike.
        dates_at_fit: The names of the columns that held dates in the training data.
        file_warnings: Warnings that concern the whole file, and not one column.
    """

    uses: Uses
    text_readings: Mapping[str, TextReading]
    readings: Readings
    dates_at_fit: frozenset[str]
    file_warnings: tuple[Finding, ...] = ()

    @classmethod
    def from_census(cls, text_source: Source[Block] | None, uses: Uses, context: ReadingContext) -> "TextConverter":
        """Return the converter for a table, after one pass that decides how each of its columns of text is read.

        The pass counts the cells that could be numbers, dates or truth values. So all blocks are then converted alike.

        Args:
            text_source: The table's blocks, with at least the columns of text. With None, no pass is made.
            uses: How the model uses each column.
            context: The options of the file, and how any training data was read.
        """
        fit_readings = context.fit_readings.columns
        censuses = None
        if text_source is not None:
            censuses = text_source.reduce(_CensusTaker(uses, fit_readings))

        text_readings, summary = decide_readings(censuses or {}, uses, context)
        dates_at_fit = frozenset(name for name, reading in fit_readings.items() if reading.kind == "date")
        return cls(uses, text_readings, summary, dates_at_fit)

    def __call__(self, block: Block) -> Block:
        """Return the block with its text converted to numbers, dates or labels, as was decided for the whole table.

        A spreadsheet's errors, such as #DIV/0!, become missing values. The new block keeps their text for messages.
        """
        columns = dict(block.columns)
        error_cells = {}
        for name in columns_to_interpret(self.uses):
            column = columns[name]
            use = self.uses[name]
            text_reading = self.text_readings.get(name)

            if isinstance(column, Labels) and text_reading is not None:
                cells, forms = cells_and_forms(block, name)
                columns[name] = _convert_text(column, cells, forms, use, text_reading)
                if text_reading.has_errors:
                    error_cells[name] = _error_cells(column, forms)
            elif isinstance(column, Labels):
                columns[name] = _normalise_labels(column)
            elif text_reading is not None and text_reading.is_factor and Use.BARE in use:
                # One partition of a column of text may have no text, and so come as numbers.
                columns[name] = as_labels(column)

            if name in self.dates_at_fit and Use.LABEL not in use:
                columns[name] = _digits_as_dates(columns[name], name, block)
        return Block(
            columns,
            block.source_indices,
            block.describe_row,
            output_copies=block.output_copies,
            error_cells=error_cells,
        )

    @property
    def warnings(self) -> list[ReadingWarning]:
        """Return each warning about the reading, paired with the name of its column, or with "" for the whole file."""
        warnings = [ReadingWarning("", finding) for finding in self.file_warnings]
        for name, text_reading in self.text_readings.items():
            warnings += [ReadingWarning(name, finding) for finding in text_reading.warnings]
        return warnings


def _error_cells(column: Labels, forms: Array) -> Labels:
    """Return a column in which only the spreadsheet's errors keep their text, and all other rows are missing.

    `forms` has the `CellForm` flags of each of the column's labels.
    """
    errors_or_none = np.where(has_flag(forms, CellForm.ERROR), np.array(column.labels, object), np.array(None))
    return make_labels(column.codes, errors_or_none.tolist(), "text")


def _digits_as_dates(column: Column, name: str, block: Block) -> Column:
    """Return a column that held dates in the training data, with numbers such as 20230701 turned into dates.

    They would otherwise be subtracted as numbers. Any other number is refused, with the column's `name` and the rows of
    its `block`. A column of labels or of dates is returned as it is.
    """
    if isinstance(column, Labels) or is_dates(column):
        return column

    dates, is_other_number = dates_from_yyyymmdd(column)
    fault = f"{name!r} held dates at the fit, but has other numbers"
    block.refuse(is_other_number, fault, "Write them as 2023-07-01.", column)
    return dates


def _kind_after_reading(column: Labels) -> str:
    """Return the kind that labels have once read. The kinds "cells" and "category" occur only before, and are text."""
    return "text" if column.kind in ("cells", "category") else column.kind


def _normalise_labels(column: Labels) -> Labels:
    """Return labels that need no parsing, in Unicode's normal form, so that equal letters always give the same level.

    The result has the kind of a column that has been read, and no longer remembers which cells were stored as numbers.
    """
    kind = _kind_after_reading(column)
    if column.cell_numbers is None and "".join(column.labels).isascii():
        # ASCII is in normal form already.
        return column if column.kind == kind else Labels(column.codes, column.labels, "text")
    return make_labels(column.codes, [*map(normalise_unicode, column.labels)], kind, column.ordered)


def _convert_text(column: Labels, cells: TextCells, forms: Array, use: Use, text_reading: TextReading) -> Column:
    """Return a column of text as an array of numbers or dates, as levels named by value, or as the levels written.

    Levels that keep their spelling carry their parsed values along, if the model needs those too. A column stays as
    such levels if some cell has no single value. That cell is refused later, if its row is used.

    Args:
        column: The column as its source holds it.
        cells: The column's distinct labels.
        forms: The `CellForm` flags of each label, as bits.
        use: How the model uses the column.
        text_reading: How it was decided to convert the column.
    """
    reading = text_reading.reading
    needs_parsing = text_reading.wants_values or not reading.as_written
    if reading.kind == "factor" or not needs_parsing:
        return _labels_as_written(column, forms, text_reading, parsed=None)

    parsed = _parse_labels(column, cells, forms, text_reading)
    if (parsed.is_unreadable | parsed.is_ambiguous).any():
        # Cells without one clear value are refused later, since `where` may yet leave their rows out.
        return _labels_as_written(column, forms, text_reading, parsed)

    if reading == Reading("truth", as_written=False):
        ones_and_zeros = column.recode(parsed.values, np.nan)
        return logical_labels(ones_and_zeros > 0, missing=np.isnan(ones_and_zeros))
    if _needs_only_values(use, text_reading) or reading == Reading("date", as_written=False):
        return replace(column, parsed=parsed).values
    if reading == Reading("number", as_written=False):
        levels = [None if np.isnan(value) else label_of(value) for value in parsed.values.tolist()]
        return make_labels(column.codes, levels, "number")
    return _labels_as_written(column, forms, text_reading, parsed)


def _needs_only_values(use: Use, text_reading: TextReading) -> bool:
    """Return whether an array of the parsed values serves every use of a column of text, so that its labels can go.

    `use` is how the model uses the column, and `text_reading` is what the column was decided to be.
    """
    if text_reading.codes_differ and use & _USES_BY_VALUE:
        # Two different codes have the same value, so the labels are needed to tell them apart.
        return False

    if text_reading.reading.kind == "truth":
        served_uses = Use.NUMBER
    elif text_reading.is_factor:
        served_uses = _USES_BY_VALUE
    else:
        served_uses = _USES_BY_VALUE | Use.BARE
    # A copy for the output is kept apart, and needs nothing from this column.
    other_uses = use & ~(served_uses | Use.WRITTEN)
    return not other_uses


def _labels_as_written(column: Labels, forms: Array, text_reading: TextReading, parsed: ParsedLabels | None) -> Labels:
    """Return a column of text as levels that keep their spelling, in Unicode's normal form.

    In a source without types, such as a CSV file, the spaces around a cell are dropped and a blank cell is missing.

    Args:
        column: The column as its source holds it.
        forms: The `CellForm` flags of each label, as bits.
        text_reading: How it was decided to convert the column. If it `has_errors`, a spreadsheet's errors are missing.
        parsed: The value of each label, which the result carries along; or None if no value is needed.
    """
    is_untyped = column.kind == "cells"
    missing_flags = NO_FLAGS
    if is_untyped:
        missing_flags |= CellForm.BLANK
    if text_reading.has_errors:
        missing_flags |= CellForm.ERROR
    is_missing = has_flag(forms, missing_flags).tolist()

    texts = map(str.strip, column.labels) if is_untyped else column.labels
    levels = [None if missing else normalise_unicode(text) for text, missing in zip(texts, is_missing, strict=True)]
    result = make_labels(column.codes, levels, _kind_after_reading(column), column.ordered)
    if parsed is None:
        return result

    # Some labels have been merged or dropped, so pick the parsed values of the levels that remain.
    old_position = {level: position for position, level in enumerate(levels)}
    kept = np.array([old_position[level] for level in result.labels], np.intp)
    return replace(
        result,
        parsed=ParsedLabels(parsed.values[kept], parsed.is_unreadable[kept], parsed.is_ambiguous[kept], text_reading),
    )


def _parse_labels(column: Labels, cells: TextCells, forms: Array, text_reading: TextReading) -> ParsedLabels:
    """Return the date or number that each distinct label spells, and which labels spell no value or two values.

    Truth values are parsed as 1 and 0. A missing value or a spreadsheet's error has no value, but is not marked as
    unreadable.

    Args:
        column: The column as its source holds it.
        cells: The column's distinct labels.
        forms: The `CellForm` flags of each label, as bits.
        text_reading: The kind of the values, the decimal mark, and the order of day and month.
    """
    kind = text_reading.reading.kind
    if kind == "date":
        values = ParsedDates(column.labels).dates(text_reading.dayfirst)
        has_value = ~np.isnat(values["clock"])
        is_ambiguous = np.zeros(len(cells), bool)
        if text_reading.dayfirst is None:
            is_ambiguous = has_flag(forms, CellForm.AMBIGUOUS_DATE)
    else:
        values, is_ambiguous = parse_numbers(cells, forms, text_reading.decimal_mark, column.cell_numbers)
        if kind == "truth":
            truths = np.flatnonzero(has_flag(forms, CellForm.TRUTH))
            values[truths] = [TRUTH_WORDS[column.labels[i].strip().lower()] for i in truths.tolist()]
        has_value = ~np.isnan(values)

    is_stray = ~(has_value | is_ambiguous | has_flag(forms, CellForm.MISSING | CellForm.ERROR))
    return ParsedLabels(values, is_stray, is_ambiguous, text_reading)


class ParsedNumbers(NamedTuple):
    """Cells of text that have been read as numbers.

    Attributes:
        values: The number that each cell spells, or NaN.
        is_ambiguous: Which cells could be either of two numbers, because the decimal mark is not known.
    """

    values: Array
    is_ambiguous: Array


def parse_numbers(
    cells: TextCells, forms: Array, decimal_mark: str | None, typed_numbers: Array | None = None
) -> ParsedNumbers:
    """Return the number that each cell of text spells, or NaN; and a mask of the cells that need a decimal mark.

    A dash on its own is 0, as in accounts.

    Args:
        cells: The cells of text.
        forms: The `CellForm` flags of each cell, as bits.
        decimal_mark: "." or ",". With None, a number that has a point or a comma is ambiguous, and gives NaN.
        typed_numbers: For a source that mixes numbers and text, each cell's number, or NaN if the cell was text.
    """
    is_number = has_flag(forms, CellForm.NUMBER)
    is_dash = is_number & has_flag(forms, CellForm.PLACEHOLDER)
    is_typed = np.zeros(len(cells), bool) if typed_numbers is None else ~np.isnan(typed_numbers)
    is_ambiguous = np.zeros(len(cells), bool)
    if decimal_mark is None:
        is_ambiguous = is_number & has_flag(forms, CellForm.HAS_POINT_OR_COMMA)
        # The other numbers have no mark at all, so either mark reads them correctly.
        decimal_mark = "."

    valid_flag = CellForm.COMMA_NUMBER if decimal_mark == "," else CellForm.POINT_NUMBER
    is_to_parse = has_flag(forms, valid_flag) & ~(is_ambiguous | is_dash | is_typed)
    has_formatted = bool(has_flag(forms, CellForm.FORMATTED).any())
    values = parse_valid_numbers(cells, is_to_parse, decimal_mark, has_formatted)

    values[is_dash] = 0.0
    if typed_numbers is not None:
        values = np.where(is_typed, typed_numbers, values)
    return ParsedNumbers(values, is_ambiguous)
