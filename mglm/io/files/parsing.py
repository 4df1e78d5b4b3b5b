"""Which columns of a text file Arrow may parse as numbers itself.

That is many times quicker than the rule for text in `reading.rule`. It is done only where, if it succeeds on every row,
the rule could not have read the column otherwise.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from mglm.data.uses import Use, Uses
from mglm.io.reading.census import MISSING_MARKERS
from mglm.io.reading.numbers import DECIMAL_MARKS
from mglm.numerics import MAX_EXACT_DIGITS, Array

# The Arrow type for a column that is left to the rule for text: its distinct cells as bytes, and each row's index.
_RAW_CELLS_TYPE = pa.dictionary(pa.int32(), pa.binary())
# The Arrow type for whole numbers whose digits must first be looked at, since a leading zero would make them codes.
DIGITS_TYPE = pa.string()

# With no more distinct values than this in the sample, the rule for text has few cells to read, and is quick enough.
_MAX_DISTINCT_FOR_RULE = 200
# A revision adds up to this many cells of a batch, for each pattern that they fail, to a column's sample.
_MAX_ODD_CELLS_PER_BATCH = 10

# A number without separators of thousands, by decimal mark. Examples: "-12.5" and "1e-3" with a point; "12,5".
_SIMPLE_NUMBER_BY_MARK = {
    mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?") for mark in DECIMAL_MARKS
}
# A whole number without a leading zero, and of at most fifteen digits. Examples: "0", "-42".
_WHOLE_NUMBER = re.compile("-?(?:0|[1-9][0-9]{0,14})")


class ParsingPlan:
    """The Arrow type with which to read each column of a text file: as numbers, or as cells for the rule for text.

    The plan rests on the file's first rows. If a later cell does not fit, Arrow fails and the plan is revised.

    Attributes:
        types: The Arrow type of each column in use, by the column's position in the file.
        decimal_mark: The mark with which Arrow parses the columns of floats.
    """

    def __init__(
        self, sample_rows: Sequence[Sequence[str]], positions: Mapping[str, int], uses: Uses, given_mark: str | None
    ) -> None:
        """Choose the types from the first rows of a file.

        Args:
            sample_rows: The cells of the first rows.
            positions: The position in the file of each column in use, by the model's name for it.
            uses: How the model uses each column.
            given_mark: The decimal mark that the user has set, or None.
        """
        self._positions = list(positions.values())
        self._given_mark = given_mark

        # The uses, and the distinct cells seen so far, of the columns that may be parsed as numbers, by position.
        self._uses: dict[int, Use] = {}
        self._sample_cells: dict[int, set[str]] = {}
        for name, position in positions.items():
            needs_spelling = uses[name] & (Use.LABEL | Use.WRITTEN)
            has_several_names = self._positions.count(position) > 1
            if needs_spelling or has_several_names:
                continue
            cells = {row[position] for row in sample_rows if position < len(row)}
            self._uses[position] = uses[name]
            self._sample_cells[position] = cells.difference(MISSING_MARKERS)
        self._choose_types()

    def _float_columns(self, decimal_mark: str) -> list[int]:
        """Return the positions of the columns that Arrow can safely parse as floats with this decimal mark.

        All the sampled cells of such a column are simple numbers, and at least one proves that the mark is no separator
        of thousands.
        """
        is_simple_number = _SIMPLE_NUMBER_BY_MARK[decimal_mark].fullmatch
        return [
            position
            for position, cells in self._sample_cells.items()
            if all(map(is_simple_number, cells)) and any(_proves_decimal_mark(cell, decimal_mark) for cell in cells)
        ]

    def _choose_types(self) -> None:
        """Set the decimal mark, and the Arrow type of each column, from the cells that have been sampled.

        Unless the user has set it, the mark is the one under which more columns are floats. Arrow parses whole numbers
        if the model needs only numbers there. Otherwise, if they have many distinct values, they are read as digits
        that are checked later. Every other column that is not floats is read as raw cells, which mglm interprets
        itself.
        """
        if self._given_mark is not None:
            self.decimal_mark = self._given_mark
        else:
            self.decimal_mark = max(DECIMAL_MARKS, key=lambda mark: len(self._float_columns(mark)))

        types = dict.fromkeys(self._positions, _RAW_CELLS_TYPE)
        for position in self._float_columns(self.decimal_mark):
            types[position] = pa.float64()

        for position, cells in self._sample_cells.items():
            are_whole_numbers = bool(cells) and all(map(_WHOLE_NUMBER.fullmatch, cells))
            if not are_whole_numbers:
                continue
            if self._uses[position] == Use.NUMBER:
                # The model needs numbers, so a later 018 is 18 and cannot be a code.
                types[position] = pa.int64()
            elif len(cells) > _MAX_DISTINCT_FOR_RULE:
                types[position] = DIGITS_TYPE
        self.types = types

    @property
    def proven_decimal_marks(self) -> tuple[str, ...]:
        """Return the decimal mark if some column is parsed as floats, or else (). It is evidence for other columns."""
        return (self.decimal_mark,) if pa.float64() in self.types.values() else ()

    def revise_types(self, batches: Iterable[pa.RecordBatch]) -> bool:
        """Sample the cells that are not simple numbers until that changes the plan, and return whether it did.

        This is called after Arrow has failed to parse some cell. `batches` are the file's rows as bytes, with each
        column named by its position. They are read only as far as the first change of a type or of the decimal mark.
        """
        old_types = self.types
        old_mark = self.decimal_mark
        numeric_positions = [position for position in self._sample_cells if old_types[position] != _RAW_CELLS_TYPE]

        for batch in batches:
            for position in numeric_positions:
                self._sample_cells[position].update(_odd_cells(batch.column(str(position)), old_mark))
            self._choose_types()
            if self.types != old_types or self.decimal_mark != old_mark:
                return True
        return False


def _odd_cells(cells: pa.Array, decimal_mark: str) -> list[str]:
    """Return a few of a column's cells that are not whole numbers, and a few that are not simple numbers at all.

    The `cells` are bytes. Markers of missing values, such as NA, are ignored.
    """
    is_missing = pc.is_in(cells, pa.array(MISSING_MARKERS, pa.binary()))
    present_cells = cells.filter(pc.invert(is_missing))

    odd_cells = []
    for expected in (_WHOLE_NUMBER, _SIMPLE_NUMBER_BY_MARK[decimal_mark]):
        # Arrow searches within a cell, so anchor the pattern.
        whole_cell_pattern = f"^(?:{expected.pattern})$"
        mismatches = present_cells.filter(pc.invert(pc.match_substring_regex(present_cells, whole_cell_pattern)))
        odd_cells += [cell.decode(errors="replace") for cell in mismatches[:_MAX_ODD_CELLS_PER_BATCH].to_pylist()]
    return odd_cells


def _proves_decimal_mark(number: str, mark: str) -> bool:
    """Return whether the text of a number has the mark in a position where it cannot separate thousands.

    "1.5", "0.125" and "1234.567" prove that the point is a decimal mark, but "1.234" does not.
    """
    if mark not in number:
        return False
    before, after = number.lstrip("-").split(mark, maxsplit=1)
    may_be_first_group = len(before) <= 3 and not before.startswith("0")
    may_be_second_group = len(after) == 3 and after.isdigit()
    return not (may_be_first_group and may_be_second_group)


def parse_whole_numbers(digits: pa.Array | pa.ChunkedArray) -> Array:
    """Return Arrow strings of digits as integers, or as floats with NaN if some are missing.

    Raises:
        pyarrow.ArrowInvalid: If some cell is not a whole number, or may be a code because it has a leading zero or too
            many digits. Arrow's own parser raises the same error, so the caller treats both alike.
    """
    lengths = pc.binary_length(digits)
    has_leading_zero = pc.and_(pc.starts_with(digits, "0"), pc.greater(lengths, 1))
    # A whole number that is too long for a float to keep may be a code.
    is_too_long = pc.greater(lengths, MAX_EXACT_DIGITS)
    may_be_codes = pc.any(pc.or_(has_leading_zero, is_too_long)).as_py()

    if not may_be_codes:
        with suppress(pa.ArrowInvalid):
            return digits.cast(pa.int64()).to_numpy(zero_copy_only=False)
        # Try again, with markers such as NA as missing values.
        with suppress(pa.ArrowInvalid):
            is_missing = pc.is_in(digits, pa.array(MISSING_MARKERS))
            digits_or_null = pc.if_else(is_missing, pa.scalar(None, DIGITS_TYPE), digits)
            return digits_or_null.cast(pa.int64()).to_numpy(zero_copy_only=False)
    raise pa.ArrowInvalid("A cell is not a plain whole number.")
