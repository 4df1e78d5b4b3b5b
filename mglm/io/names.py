"""The one rule that says which column a name means."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from mglm.data.uses import Uses


def loosely(name: str) -> str:
    """Return the name without letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFC", name)).casefold()


@dataclass(frozen=True)
class Headers(Collection[str]):
    """A table's header row. As a collection, it holds the names that are exactly a column's.

    A frame's names must match exactly. A file's also match in other spellings, and through the option `columns`, which
    is in `renamed`.
    """

    row: Sequence[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    of_a_file: bool = False

    @cached_property
    def _exact_names(self) -> dict[str, None]:
        row = map(str.strip, self.row) if self.of_a_file else self.row
        return dict.fromkeys([*row, *self.renamed])

    def __iter__(self) -> Iterator[str]:
        return iter(self._exact_names)

    def __len__(self) -> int:
        return len(self._exact_names)

    def __contains__(self, name: object) -> bool:
        return name in self._exact_names

    @cached_property
    def _loose_row(self) -> list[str]:
        return [loosely(header) for header in self.row]

    def places(self, name: str) -> tuple[int, ...]:
        """Return the positions of the headers that match a name. An exact header wins over other spellings."""
        wanted = self.renamed.get(name, name)
        exact = _places(wanted, self.row)
        if exact or not self.of_a_file:
            return exact
        alike = _places(loosely(wanted), self._loose_row)
        if len(alike) < 2:
            return alike
        return tuple(place for place in alike if self.row[place].strip() == wanted.strip()) or alike

    def has_column(self, name: str) -> bool:
        """Return whether some header matches the name."""
        return bool(self.places(name))


# The columns to read, given a table's headers: `exp-years` is one column if there is such a one, and otherwise two.
ColumnChoice: TypeAlias = Callable[[Headers], Uses]


def _places(wanted: str, row: Sequence[str]) -> tuple[int, ...]:
    if wanted not in row:
        return ()
    return tuple(place for place, header in enumerate(row) if header == wanted)
