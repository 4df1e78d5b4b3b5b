"""The combinations of several factors as one factor. Only those that the fit saw are levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod

import numpy as np
import pandas as pd

from mglm.contrasts.treatment import Treatment
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.encodings import NEW_LEVEL, Factor
from mglm.errors import MglmError
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import combined

_MOST_IN_A_TABLE = 1_000_000


@dataclass(frozen=True)
class _Seen:
    cells: Array

    def __add__(self, other: "_Seen") -> "_Seen":
        return _Seen(np.union1d(self.cells, other.cells))


def _cells(parts: Sequence[Factor], block: Block, owner: str) -> Array:
    """The last part varies fastest."""
    return combined([part.codes(block, owner) for part in parts[::-1]], [part.size for part in parts[::-1]])


def _seen(parts: Sequence[Factor], block: Block) -> _Seen:
    return _Seen(np.sort(pd.unique(_cells(parts, block, ""))).astype(np.int64))


@dataclass(frozen=True, eq=False)
class Crossed(Factor):
    """`cells` number its levels among all combinations of its `parts`."""

    parts: tuple[Factor, ...] = ()
    cells: Array = field(default_factory=lambda: np.zeros(0, np.int64), repr=False)

    @classmethod
    def of(cls, variable: Variable, parts: Sequence[Factor], cells: Array) -> "Crossed":
        codes = np.unravel_index(cells, [part.size for part in parts])
        labels = (np.array(part.levels, object)[own] for part, own in zip(parts, codes, strict=True))
        levels = (*map(":".join, zip(*labels, strict=True)), NEW_LEVEL)
        return cls(variable, levels, Treatment(NEW_LEVEL), parts=tuple(parts), cells=cells)

    @classmethod
    def found_in(cls, variable: Variable, parts: Sequence[Factor], rows: Source[Block]) -> "Crossed":
        if prod(part.size for part in parts) >= 2**62:
            raise MglmError(f"{variable.key} has too many possible combinations to number. Cross fewer factors.")
        return cls.of(variable, parts, rows.reduce(partial(_seen, parts)).cells)

    @property
    def inputs(self) -> tuple[Factor, ...]:
        return self.parts

    @property
    def combinations(self) -> pd.MultiIndex:
        codes = np.unravel_index(self.cells, [part.size for part in self.parts])
        levels = [pd.CategoricalIndex(part.levels, part.levels) for part in self.parts]
        return pd.MultiIndex(levels, codes, names=[part.variable.name for part in self.parts])

    def has_own_codes(self, block: Block) -> bool:
        return self.variable.key in block.columns

    def codes(self, block: Block, owner: str) -> Array:
        if self.has_own_codes(block):
            return super().codes(block, owner)
        cells = _cells(self.parts, block, owner)
        return self.among_seen(cells) if self._by_cell is None else self._by_cell.take(cells)

    def among_seen(self, cells: Array) -> Array:
        """The level of each combination."""
        place = np.searchsorted(self.cells, cells)
        return np.where(self.cells.take(place, mode="clip") == cells, place, self.cells.size)

    @cached_property
    def _by_cell(self) -> Array | None:
        count = prod(part.size for part in self.parts)
        return self.among_seen(np.arange(count)).astype(np.int32) if count <= _MOST_IN_A_TABLE else None
