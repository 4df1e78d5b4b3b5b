"""What a model asks of its columns, and what it remembers of them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Literal, TypeAlias


class Use(Flag):
    """`BARE` is a name on its own in a formula. `VALUE` is whatever the cells spell: numbers, dates or only text."""

    LABEL = auto()
    BARE = auto()
    VALUE = auto()
    NUMBER = auto()
    # A copy for the output, which nothing interprets.
    WRITTEN = auto()
    # A label that must find itself in another table, so that 1.10 is never 1.1.
    SHARED = auto()


Uses: TypeAlias = Mapping[str, Use]
ColumnKind: TypeAlias = Literal["number", "factor", "truth", "date"]


def merge_uses(uses: Iterable[Uses]) -> dict[str, Use]:
    merged: dict[str, Use] = {}
    for some in uses:
        for name, use in some.items():
            merged[name] = merged.get(name, use) | use
    return merged


def to_interpret(uses: Uses) -> list[str]:
    return [name for name, use in uses.items() if use != Use.WRITTEN]


def to_copy(uses: Uses) -> list[str]:
    return [name for name, use in uses.items() if Use.WRITTEN in use]


def unused(name: str, taken: Collection[str]) -> str:
    """For a column that is added beside the user's."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True)
class Reading:
    """What a column was read as. With `as_written`, its levels keep their spelling, so that 01 is not 1."""

    kind: ColumnKind
    as_written: bool = False


@dataclass(frozen=True)
class Readings:
    """How a fit read its data. New data is read alike wherever it does not speak for itself.

    Exported SQL cannot look at its data, and so needs two more facts. `flags` are the columns that held only 0 and 1,
    or truth values. `zones` has the time zone of each column that had one, or "" if it had no single named zone.
    """

    columns: Mapping[str, Reading] = field(default_factory=dict)
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    flags: Sequence[str] = field(default_factory=list)
    zones: Mapping[str, str] = field(default_factory=dict)
