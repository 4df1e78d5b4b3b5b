"""The one rule that says which column a name means."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from mglm.data.uses import Uses

# White space, underscores and the byte order mark. Example: the "_ " in "Claim_ Cost".
_WORD_SEPARATORS = re.compile(r"[\s_\ufeff]+")


def _simplify_name(name: str) -> str:
    """Return a column's name without letter case, spaces and underscores: "Claim_ Cost" gives "claimcost"."""
    normalised = unicodedata.normalize("NFC", name)
    return _WORD_SEPARATORS.sub("", normalised).casefold()


@dataclass(frozen=True)
class Headers(Collection[str]):
    """The header row of a table. As a collection, it holds the names that are exactly the name of a column.

    Attributes:
        row: The headers as they are written, from left to right.
        renamed: For a name that the model uses, the header in the file. This comes from the option `columns`.
        is_from_file: Whether the table is a file. A file's headers match a name whatever their letter case, spaces and
            underscores. A data frame's headers must match exactly.
    """

    row: Sequence[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    is_from_file: bool = False

    @cached_property
    def _exact_names(self) -> dict[str, None]:
        """Return the headers and the names in `renamed`, as the keys of a dictionary, which keeps their order."""
        row = map(str.strip, self.row) if self.is_from_file else self.row
        return dict.fromkeys([*row, *self.renamed])

    def __iter__(self) -> Iterator[str]:
        return iter(self._exact_names)

    def __len__(self) -> int:
        return len(self._exact_names)

    def __contains__(self, name: object) -> bool:
        return name in self._exact_names

    @cached_property
    def _simplified_row(self) -> list[str]:
        """Return the headers without letter case, spaces and underscores."""
        return [_simplify_name(header) for header in self.row]

    def positions(self, name: str) -> tuple[int, ...]:
        """Return the positions, from 0, of the headers that match a name which the model uses.

        An exact match wins. In a file, the next best is a header that differs only in the spaces around it, and then
        a header that differs in letter case, spaces or underscores. Several positions mean that the name is ambiguous.
        """
        header = self.renamed.get(name, name)
        exact_matches = _positions_of(header, self.row)
        if exact_matches or not self.is_from_file:
            return exact_matches

        loose_matches = _positions_of(_simplify_name(header), self._simplified_row)
        if len(loose_matches) < 2:
            return loose_matches

        padded_matches = tuple(i for i in loose_matches if self.row[i].strip() == header.strip())
        return padded_matches or loose_matches

    def has_column(self, name: str) -> bool:
        """Return whether some header matches the name."""
        return bool(self.positions(name))


# A function that says which columns to read, given a table's headers. It needs the headers because `exp-years` is one
# column if the table has that header, and otherwise is the difference of two columns.
ColumnChoice: TypeAlias = Callable[[Headers], Uses]


def _positions_of(header: str, row: Sequence[str]) -> tuple[int, ...]:
    """Return every position, from 0, at which a header occurs in a row of headers."""
    if header not in row:
        return ()
    return tuple(position for position, candidate in enumerate(row) if candidate == header)
