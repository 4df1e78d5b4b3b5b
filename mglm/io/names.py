"""Says which column a name means. In a file, several spellings of a name can mean one column."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field


def loosely(name: str) -> str:
    """Return the name without letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFC", name)).casefold()


@dataclass(frozen=True)
class Headers(Collection[str]):
    """A file's header row, and the headers that the option `columns` gives for some names.

    As a collection, it holds the names that are exactly a column's. A frame has no headers, since it has only those.
    """

    row: Sequence[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*map(str.strip, self.row), *self.renamed]))

    def __len__(self) -> int:
        return len(set(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in set(iter(self))

    def places(self, name: str) -> list[int]:
        """Return the positions of the headers that match a name. An exact header wins over other spellings."""
        wanted = self.renamed.get(name, name)
        for spelling in (str, str.strip, loosely):
            target = spelling(wanted)
            places = [i for i, header in enumerate(self.row) if spelling(header) == target]
            if places:
                return places
        return []

    def are_one_column(self, first: str, second: str) -> bool:
        """Return whether both names would be read from the same column."""
        places = self.places(first)
        return first == second or (bool(places) and places == self.places(second))

    def synonyms(self, names: Iterable[str]) -> list[list[str]]:
        """Return each group of two or more of these names that are one column."""
        by_place: dict[int, list[str]] = {}
        for name in dict.fromkeys(names):
            for place in self.places(name)[:1]:
                by_place.setdefault(place, []).append(name)
        return [group for group in by_place.values() if len(group) > 1]


def has_column(headers: Collection[str], name: str) -> bool:
    """Return whether data with these headers have a column for the name, in any spelling that they accept."""
    return bool(headers.places(name)) if isinstance(headers, Headers) else name in headers
