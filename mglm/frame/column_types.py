"""Which of a fit's columns are flags, and which have a time zone. Exported SQL must read those in special ways."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels
from mglm.data.dates import is_dates, zone_of
from mglm.numerics import Array

# Most columns show in their first rows that they are no flags, which saves a look at the other rows.
_N_FIRST_ROWS = 100


@dataclass(frozen=True)
class ColumnTypes:
    """The facts about columns that exported SQL needs, because a query cannot look at its data first.

    Attributes:
        flags: The columns that hold only 0 and 1, or truth values.
        zones: The time zone of each column of dates that has one, or "" if it has no single named zone.
    """

    flags: list[str]
    zones: dict[str, str]

    @classmethod
    def of(cls, block: Block, names: Iterable[str]) -> "ColumnTypes":
        """Return which of the named columns of a block hold only 0 and 1, and the time zones of those with dates."""
        flags = []
        zones = {}
        for name in sorted(names):
            values = _values_to_inspect(block.columns[name])
            if is_dates(values):
                zone = zone_of(values)
                if zone is not None:
                    zones[name] = zone
            elif _only_zeros_and_ones(values[:_N_FIRST_ROWS]) and _only_zeros_and_ones(values):
                flags.append(name)
        return cls(flags, zones)

    def __add__(self, other: "ColumnTypes") -> "ColumnTypes":
        """Return the types over two blocks. A flag must be one in both, and two different time zones give ""."""
        flags = [name for name in self.flags if name in other.flags]
        zones = self.zones | other.zones
        for name, zone in self.zones.items():
            if zones[name] != zone:
                zones[name] = ""
        return ColumnTypes(flags, zones)


def _values_to_inspect(column: Column) -> Array:
    """Return the numbers or dates by which to judge whether a column is a flag or has a time zone.

    For text, these are the values that its distinct labels spell. Text that spells no values gives infinity, so that
    it is not taken for a flag.
    """
    if not isinstance(column, Labels):
        return column
    if column.parsed is not None:
        return column.parsed.values
    if column.kind == "logical":
        return np.array([0, 1])
    return np.array([np.inf])


def _only_zeros_and_ones(values: Array) -> bool:
    """Return whether every value is 0, 1 or missing."""
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())
