"""Data once it has been opened: its rows, and how they were read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from mglm.data.block import Block, describe_row_by_number
from mglm.data.columns import Column
from mglm.data.source import MemorySource, Source
from mglm.data.uses import Uses, columns_to_copy, columns_to_interpret
from mglm.findings import Finding
from mglm.io.names import Headers
from mglm.io.reading.converting import TextConverter
from mglm.io.reading.rule import ReadingContext
from mglm.io.reading.total_marks import EndRows


@dataclass(frozen=True)
class OpenedData:
    """The user's data, ready for passes over its rows.

    Attributes:
        source: The blocks of the columns in use, with their text converted.
        converter: The function that converts the text, with the decisions and the warnings behind it.
        end_rows: Fetches the table's first and last rows with all their columns, or is None if the source cannot. They
            can show that a row is a total by a column that is not in use.
        is_subset: Whether these are only some rows of other data, such as a fold. They are not checked for totals.
        headers: The table's headers, from which the columns were chosen.
    """

    source: Source[Block]
    converter: TextConverter
    end_rows: EndRows | None = None
    is_subset: bool = False
    headers: Headers = field(default_factory=Headers)

    def with_file_warnings(self, *findings: Finding) -> "OpenedData":
        """Return the same data, with these findings as its warnings about the whole file."""
        return replace(self, converter=replace(self.converter, file_warnings=findings))


def open_in_memory(
    blocks: Iterable[Block], uses: Uses, context: ReadingContext, threads: int, end_rows: EndRows | None = None
) -> OpenedData:
    """Decide how to read the text of some blocks, convert them all, and return them as data in memory.

    Args:
        blocks: The rows, with their cells as the source holds them.
        uses: How the model uses each column.
        context: The options of the file, and how any training data was read.
        threads: The number of threads for passes over the blocks.
        end_rows: Fetches the table's first and last rows, for the check for a row of totals.
    """
    raw_blocks = list(blocks)
    if not raw_blocks:
        # A pass needs one block to add up, even if it has no rows.
        columns: dict[str, Column] = dict.fromkeys(columns_to_interpret(uses), np.zeros(0))
        copies = dict.fromkeys(columns_to_copy(uses), np.zeros(0))
        raw_blocks = [Block(columns, range(0), describe_row_by_number, output_copies=copies)]

    raw_source = MemorySource(raw_blocks, threads)
    converter = TextConverter.from_census(raw_source, uses, context)
    return OpenedData(raw_source.map(converter), converter, end_rows)
