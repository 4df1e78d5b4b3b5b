"""Data once it has been opened: its rows, and how they were read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from mglm.data.block import Block, numbered
from mglm.data.columns import Column
from mglm.data.source import Memory, Source
from mglm.data.uses import Uses, to_copy, to_interpret
from mglm.findings import Finding
from mglm.io.names import Headers
from mglm.io.reading.converting import Converter
from mglm.io.reading.marks import EndRows
from mglm.io.reading.rule import Clues


@dataclass(frozen=True)
class Opened:
    """`end_rows` can show the marks of a total in columns that are not in use. A part of other data has no totals."""

    source: Source[Block]
    converter: Converter
    end_rows: EndRows | None = None
    is_a_part: bool = False
    headers: Headers = field(default_factory=Headers)

    def with_warnings(self, *about_the_file: Finding) -> "Opened":
        return replace(self, converter=replace(self.converter, about_the_file=about_the_file))


def in_memory(
    blocks: Iterable[Block], uses: Uses, clues: Clues, threads: int, end_rows: EndRows | None = None
) -> Opened:
    # Passes need one block to add up, even if it has no rows.
    columns: dict[str, Column] = dict.fromkeys(to_interpret(uses), np.zeros(0))
    empty = Block(columns, range(0), numbered, copies=dict.fromkeys(to_copy(uses), np.zeros(0)))
    held = Memory(list(blocks) or [empty], threads)
    converter = Converter.of(held, uses, clues)
    return Opened(held.map(converter), converter, end_rows)
