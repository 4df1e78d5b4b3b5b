"""Keeps what was slow to parse: in memory if it is small, and otherwise as arrays in a temporary folder."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from mglm.data.block import Block, join
from mglm.data.columns import Labels
from mglm.data.source import Memory, Source, Stream

# The most bytes of columns, at eight a value, that a file is loaded for. A fit needs about three times as much again.
MEMORY_BUDGET = 2**26


def fits(rows: int, columns: int) -> bool:
    return 8 * rows * columns <= MEMORY_BUDGET


class _Folder:
    """Removed when the last part in it is, or when the program ends."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mglm-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


@dataclass(frozen=True)
class _Spilled:
    """`shell` is the block without its rows."""

    folder: _Folder
    number: int
    shell: Block

    @classmethod
    def of(cls, folder: _Folder, number: int, block: Block) -> "_Spilled":
        with (folder.path / str(number)).open("wb") as stream:
            for column in block.columns.values():
                codes = isinstance(column, Labels)
                np.save(stream, column.codes.astype(np.min_scalar_type(-len(column.labels) - 1)) if codes else column)  # type: ignore[union-attr,arg-type]
        return cls(folder, number, replace(block, columns=block.take(np.zeros(0, np.intp)).columns))

    def __call__(self) -> Iterator[Block]:
        with (self.folder.path / str(self.number)).open("rb") as stream:
            arrays = [(name, kind, np.load(stream)) for name, kind in self.shell.columns.items()]
        columns = {
            name: replace(kind, codes=array) if isinstance(kind, Labels) else array for name, kind, array in arrays
        }
        return iter(replace(self.shell, columns=columns, memo={}).split())


def keep(blocks: Iterable[Block], threads: int) -> Source[Block]:
    rest, rows = iter(blocks), 0
    held: list[Block] = []
    for block in rest:
        # One block is in memory already, whatever its size.
        if held and not fits(rows + block.size, len(block.columns)):
            folder = _Folder()
            return Stream([_Spilled.of(folder, i, b) for i, b in enumerate(chain(held, [block], rest))], threads)
        held.append(block)
        rows += block.size
    return Memory(join(held).split() if held else [], threads)
