"""What a model asks of its columns, and what it remembers of them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Literal, TypeAlias


class Use(Flag):
    """A way in which a model uses a column, which decides how the column is read. Uses are combined with `|`."""

    # As the levels of a factor.
    LABEL = auto()
    # As a name on its own in a formula, which is a factor or a number according to its values.
    BARE = auto()
    # As whatever the cells spell: numbers, dates or only text.
    VALUE = auto()
    # As numbers.
    NUMBER = auto()
    # As a copy for the output, which nothing interprets.
    WRITTEN = auto()
    # As a label that must be matched in another table, so that 1.10 is never 1.1.
    SHARED = auto()


# The uses of each column, by its name.
Uses: TypeAlias = Mapping[str, Use]
ColumnKind: TypeAlias = Literal["number", "factor", "truth", "date"]


def merge_uses(uses_by_part: Iterable[Uses]) -> dict[str, Use]:
    """Return, for each column, all the ways in which any of several parts of a model uses it."""
    merged: dict[str, Use] = {}
    for uses in uses_by_part:
        for name, use in uses.items():
            merged[name] = merged.get(name, use) | use
    return merged


def columns_to_interpret(uses: Uses) -> list[str]:
    """Return the names of the columns whose values the model needs. Those that are only copied are left out."""
    return [name for name, use in uses.items() if use != Use.WRITTEN]


def columns_to_copy(uses: Uses) -> list[str]:
    """Return the names of the columns that are copied to the output as they were written."""
    return [name for name, use in uses.items() if Use.WRITTEN in use]


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return a name for a column that is added beside the user's: `name`, with underscores added until it is free."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True)
class Reading:
    """What one column was read as.

    Attributes:
        kind: Whether it held numbers, a factor's levels, truth values or dates.
        as_written: Whether its levels keep their spelling, so that 01 is not 1.
    """

    kind: ColumnKind
    as_written: bool = False


@dataclass(frozen=True)
class Readings:
    """A record of how a fit read its data. New data is read in the same way, wherever it leaves room for doubt.

    Exported SQL cannot look at its data, and so it also needs the last two attributes.

    Attributes:
        columns: What each column was read as.
        decimal: The decimal mark, if one was settled.
        dayfirst: Whether dates had the day before the month, if that was settled.
        encoding: The character encoding of the text file, if there was one.
        headers: The file's header for each column that the user gave another name.
        flags: The columns that held only 0 and 1, or truth values.
        zones: The time zone of each column that had one, or "" if it had no single named zone.
    """

    columns: Mapping[str, Reading] = field(default_factory=dict)
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    flags: Sequence[str] = field(default_factory=list)
    zones: Mapping[str, str] = field(default_factory=dict)
