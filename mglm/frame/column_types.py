"""Which of a fit's columns are flags, and which have a time zone. Exported SQL reads those in ways of their own."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels
from mglm.data.dates import is_dates, zone_of
from mglm.numerics import Array

# Most columns show in their first rows that they are no flags, which saves a look at the other rows.
_FIRST_ROWS = 100


@dataclass(frozen=True)
class ColumnTypes:
    """`flags` and `zones` are as in `Readings`. The types of two blocks add up to the types of all their rows."""

    flags: list[str]
    zones: dict[str, str]

    @classmethod
    def of(cls, block: Block, names: Iterable[str]) -> "ColumnTypes":
        flags = []
        zones = {}
        for name in sorted(names):
            values = _values(block.columns[name])
            if is_dates(values):
                zone = zone_of(values)
                if zone is not None:
                    zones[name] = zone
            elif _only_zeros_and_ones(values[:_FIRST_ROWS]) and _only_zeros_and_ones(values):
                flags.append(name)
        return cls(flags, zones)

    def __add__(self, other: "ColumnTypes") -> "ColumnTypes":
        zones = self.zones | other.zones
        for name, zone in self.zones.items():
            if zones[name] != zone:
                zones[name] = ""
        return ColumnTypes([name for name in self.flags if name in other.flags], zones)


def _values(column: Column) -> Array:
    """Return the numbers or dates that a column holds. Mere text gives a number that is no flag."""
    if not isinstance(column, Labels):
        return column
    if column.spelt is not None:
        return column.spelt.values
    if column.kind == "logical":
        return np.array([0, 1])
    return np.array([np.inf])


def _only_zeros_and_ones(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())
