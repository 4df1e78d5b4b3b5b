"""A block of rows, and the refusal that points at some of them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mglm.data.columns import Column, Labels, as_labels, concatenate, is_missing
from mglm.errors import MglmError, counted, listing
from mglm.numerics import Array
from mglm.numerics.special import least_and_greatest

T = TypeVar("T")

# Long enough for threads to work outside the interpreter's lock, and short enough to stay in the cache.

BLOCK_ROWS = 65_536
# For a fit whose passes are compiled. They keep few arrays of a block's length, and each block costs some Python.
LONG_BLOCK_ROWS = 262_144


class RowsError(MglmError):
    """A fault in some rows. Those of the same fault in different blocks add up."""

    def __init__(self, fault: str, remedy: str, count: int, places: list[str], values: list[str]) -> None:
        super().__init__(fault, remedy, count, places, values)
        self.partial = False

    def __str__(self) -> str:
        fault, remedy, count, places, values = self.args
        found = f": {listing(values)}" if values else ""
        # A file's name is given once, not before each of its lines.
        stems = [place.rpartition(" ")[0] for place in places[:5]]
        short = (
            p.rpartition(" ")[2] if i and " " in stems[i] and stems[i] == stems[i - 1] else p
            for i, p in enumerate(places[:5])
        )
        where = ", ".join(short) + (", …" if count > len(places[:5]) else "")
        return f"{fault}{found}, in {self._rows} ({where}). {remedy}"

    @property
    def text(self) -> str:
        fault, remedy = self.args[:2]
        return f"{fault}, in {self._rows}. {remedy}"

    @property
    def _rows(self) -> str:
        return "at least " * self.partial + counted(self.args[2], "row")

    def __add__(self, other: "RowsError") -> "RowsError":
        fault, remedy, count, places, values = self.args
        if other.args[0] != fault:
            return self
        values = list(dict.fromkeys(values + other.args[4]))
        return RowsError(fault, remedy, count + other.args[2], (places + other.args[3])[:5], values)


@dataclass(eq=False)
class Block:
    """Columns of equal length.

    Attributes:
        columns: The user's columns by name, or in a prepared block the variables by key.
        places: Where each row stands in its origin.
        origin: Words a place for messages.
        count: How often each row is repeated.
        outline: What the preparation of the block saw. Outlines add up.
        memo: Results that several users of the block need.
        unit: A column by which the rows are sorted. Rows that share its value stay together when the block is split.
        carried: The user's columns that a prepared block takes along, for expressions that are worked out later.
        copies: Columns as they were written, for the output. One of a file with types is an Arrow array.
        errors: The error cells, such as #N/A, that were taken out of each column.
        policy: For single claims, the position of each one's policy in its block of policies.
        position: For rows that have been sorted by unit, the position that each one had before.
    """

    columns: dict[str, Column]
    places: range | Array
    origin: Callable[[int], str]
    count: Array | None = None
    outline: Any = None
    memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    unit: str | None = None
    carried: dict[str, Column] = field(default_factory=dict)
    copies: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, Labels] = field(default_factory=dict)
    policy: Array | None = None
    position: Array | None = None

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def total(self) -> float:
        """The number of rows, repeats included."""
        return float(self.size if self.count is None else self.count.sum())

    @property
    def repeats(self) -> Array:
        """`count`, or ones."""
        return np.ones(self.size) if self.count is None else self.count

    @property
    def place_array(self) -> Array:
        """`places` as an array. NumPy would convert a range one number at a time."""
        if isinstance(self.places, range):
            return np.arange(self.places.start, self.places.stop, self.places.step)
        return self.places

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Computes once what several margins, or several passes over a block in memory, all need."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    @property
    def width(self) -> int:
        """The number of columns that it holds in memory."""
        return len(self.columns) + len(self.carried) + len(self.copies)

    def put(self, name: str, column: Column) -> None:
        self.columns[name] = column
        self.memo.pop(("extremes", name), None)

    def labels(self, name: str) -> Labels:
        return as_labels(self.columns[name])

    def extremes(self, name: str) -> Array:
        """The least and the greatest number in a column: NaN if one is missing, and empty if there are no rows."""
        column = np.asarray(self.columns[name])
        return self.remember(("extremes", name), lambda: np.array(least_and_greatest(column) if column.size else []))

    def gaps(self, name: str) -> Array | None:
        """Which rows of a column are missing, or None if none is."""
        column = self.columns[name]
        return is_missing(column) if isinstance(column, Labels) or np.isnan(self.extremes(name)).any() else None

    def take(self, rows: slice | Array) -> "Block":
        if isinstance(self.places, range) and not isinstance(rows, slice):
            places: Any = self.places.start + self.places.step * rows
        else:
            places = self.places[rows]
        return Block(
            _rows_of(self.columns, rows),
            places,
            self.origin,
            None if self.count is None else self.count[rows],
            unit=self.unit,
            carried=_rows_of(self.carried, rows),
            copies=_rows_of(self.copies, rows),
            errors=_rows_of(self.errors, rows),
            policy=None if self.policy is None else self.policy[rows],
            position=None if self.position is None else self.position[rows],
        )

    def split(self, rows: int = BLOCK_ROWS) -> list["Block"]:
        """Blocks of nearly equal size, and an even number of them so that two threads finish together."""
        pieces = -(-self.size // rows)
        if pieces <= 1:
            return [self]
        step = -(-self.size // (pieces + pieces % 2))
        starts = np.arange(0, self.size, step)
        if self.unit is not None:
            key = np.asarray(self.columns[self.unit])
            starts = np.unique(np.searchsorted(key, key[starts]))
        return [self.take(slice(*ends)) for ends in pairwise([*starts.tolist(), self.size])]

    def refuse(self, bad: Array | None, fault: str, remedy: str, values: Column | None = None) -> None:
        """Raises if any row is bad, naming the first of them and their values."""
        if bad is None or not bad.any():
            return
        rows = np.flatnonzero(bad)
        if isinstance(values, Labels):
            shown = [values.labels[code] for code in pd.unique(values.codes[rows])[:1000]]
        else:
            shown = [] if values is None else [f"{value:.10g}" for value in pd.unique(values[rows])[:5]]
        raise RowsError(fault, remedy, rows.size, [self.origin(int(self.places[i])) for i in rows[:5]], shown)


def _rows_of(columns: dict[str, Any], rows: slice | Array) -> dict[str, Any]:
    return {name: column[rows] for name, column in columns.items()}


def rows_at_once(columns: int) -> int:
    """How many rows keep a table of this many columns, and the few copies that a pass makes of it, small."""
    return min(max(2**20 // max(columns, 1), 256), BLOCK_ROWS)


def numbered(place: int) -> str:
    return f"row {place + 1}"


def join(blocks: Sequence[Block]) -> Block:
    """Return one block with the rows of all."""
    if len(blocks) == 1:
        return blocks[0]
    if all(block.origin == blocks[0].origin for block in blocks):
        places: range | Array = np.concatenate([block.place_array for block in blocks])
        origin = blocks[0].origin
    else:
        places = range(sum(block.size for block in blocks))
        origin = numbered
    count = None
    if any(block.count is not None for block in blocks):
        count = np.concatenate([block.repeats for block in blocks])
    return Block(
        _joined_columns([block.columns for block in blocks]),
        places,
        origin,
        count,
        carried=_joined_columns([block.carried for block in blocks]),
        copies=_joined_columns([block.copies for block in blocks]),
        errors=_joined_columns([block.errors for block in blocks]),
        policy=_joined_positions([block.policy for block in blocks]),
        position=_joined_positions([block.position for block in blocks]),
    )


def _joined_columns(tables: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {name: concatenate([table[name] for table in tables]) for name in tables[0]}


def _joined_positions(parts: Sequence[Any]) -> Array | None:
    return None if parts[0] is None else np.concatenate(parts)
