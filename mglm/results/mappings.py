"""The mapping that results hand out."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

T = TypeVar("T")


class ReadOnlyMapping(Mapping[str, T]):
    """A mapping that refuses assignments, since they could not change the result that it came from.

    Unlike a `MappingProxyType`, it can be pickled. The operator `|` merges it with another mapping into a plain dict.
    """

    def __init__(self, entries: Mapping[str, T]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> T:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)

    def __or__(self, other: Mapping[str, T]) -> dict[str, T]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, T]) -> dict[str, T]:
        return {**other, **self}

    def copy(self) -> dict[str, T]:
        """Return the entries as a dict, which can be changed."""
        return dict(self._entries)
