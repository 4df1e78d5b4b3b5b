"""A table of claims in memory, and the look-up of each policy's claims by a key that both tables have."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mglm.data.block import Block, numbered
from mglm.data.columns import MISSING_LEVEL, Column, Labels, as_labels, concatenate
from mglm.numerics import Array

# Longer numbers may not fit 64 bits, and are matched by their text.
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")


@dataclass(frozen=True, eq=False)
class _KeyColumn:
    """One column of the claims' key. Where one table holds numbers and the other text, 007 is 7."""

    values: Labels

    @cached_property
    def _texts(self) -> pd.Index:
        return pd.Index(self.values.labels, dtype=object)

    @cached_property
    def _numbers(self) -> pd.Series:
        """The code of each label that is a whole number, by that number."""
        codes = {int(label): i for i, label in enumerate(self.values.labels) if _WHOLE.fullmatch(label.strip())}
        return pd.Series([*codes.values()], np.array([*codes], np.int64), dtype=np.intp)

    def _of_numbers(self, numbers: Array) -> Array:
        return np.append(self._numbers.to_numpy(), -1)[self._numbers.index.get_indexer(numbers)]

    def find(self, column: Column) -> Array:
        """Each row's code among the claims' values, or −1."""
        numeric = isinstance(column, np.ndarray) and column.dtype.kind in "iuf" and (np.abs(column) < 1e18).all()
        if numeric and np.array_equal(numbers := np.asarray(column).astype(np.int64), np.asarray(column)):
            return self._of_numbers(numbers)
        column = as_labels(column)
        # A block shares its labels with the whole table, and uses few of them.
        index, used = pd.factorize(column.codes)
        texts = [column.labels[code] if code >= 0 else None for code in used.tolist()]
        codes = self._texts.get_indexer(pd.Index(texts, dtype=object))
        if "number" in (self.values.kind, column.kind):
            whole = [i for i, text in enumerate(texts) if text and _WHOLE.fullmatch(text.strip())]
            codes[whole] = self._of_numbers(np.array([int(str(texts[i])) for i in whole], np.int64))
        return codes[index]


def _in_claims(origin: Callable[[int], str], place: int) -> str:
    return f"claims {origin(place)}"


def _in_one_run(blocks: Sequence[Block]) -> Sequence[Block]:
    """With places that give the table's order, which those of partitions do not."""
    if len({block.origin for block in blocks}) == 1 and (np.diff(np.concatenate([b.places for b in blocks])) > 0).all():
        return blocks
    ends = np.cumsum([block.size for block in blocks]).tolist()
    return [replace(b, places=range(end - b.size, end), origin=numbered) for b, end in zip(blocks, ends, strict=True)]


class ClaimTable:
    """Each distinct key has a number. `sizes` counts its claims."""

    def __init__(self, blocks: Sequence[Block], on: Sequence[str]) -> None:
        self.on = on
        self.blocks = _in_one_run(blocks)
        self._columns = [_KeyColumn(as_labels(concatenate([block.columns[name] for block in blocks]))) for name in on]
        self._steps: list[pd.Index] = []
        numbers = np.zeros(sum(block.size for block in blocks), np.intp)
        for column in self._columns:
            numbers, distinct = pd.factorize(self._extended(numbers, column, column.values.codes))
            self._steps.append(pd.Index(distinct))
        self._numbers = numbers
        self.sizes = np.bincount(numbers)
        parts = np.split(numbers, np.cumsum([block.size for block in blocks])[:-1])
        orders = [np.argsort(part, kind="stable") for part in parts]
        self._sorted = [(order, part[order]) for order, part in zip(orders, parts, strict=True)]

    @staticmethod
    def _extended(numbers: Array, column: _KeyColumn, codes: Array) -> Array:
        return numbers * (len(column.values.labels) + 1) + (codes.astype(np.intp) + 1)

    def find(self, policies: Block) -> Array:
        """The number of each policy's key, or −1 if no claim has it. A missing key matches nothing."""
        numbers = np.zeros(policies.size, np.intp)
        for name, column, step in zip(self.on, self._columns, self._steps, strict=True):
            codes = column.find(policies.columns[name])
            numbers = np.where(
                (codes < 0) | (numbers < 0), -1, step.get_indexer(self._extended(numbers, column, codes))
            )
        return numbers

    def claims_of(self, numbers: Array) -> Array:
        """How many claims each of these keys has."""
        return np.append(self.sizes, 0)[numbers]

    def spelt(self, numbers: Array) -> list[str]:
        first = np.unique(self._numbers, return_index=True)[1][numbers]
        return spelt_keys([column.values[first] for column in self._columns])

    def joined(self, policies: Block, from_claims: Mapping[str, str]) -> Iterator[Block]:
        """Yield blocks of these policies' claims, with their policies' columns.

        `from_claims` maps each column that the claims supply to its name in this table.
        """
        numbers = self.find(policies)
        rows = np.flatnonzero(numbers >= 0)
        for block, (order, ordered) in zip(self.blocks, self._sorted, strict=True):
            starts = np.searchsorted(ordered, numbers[rows], "left")
            ends = np.searchsorted(ordered, numbers[rows], "right")
            sizes = ends - starts
            places = np.repeat(ends - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
            claims = block.take(order[places])
            owners = policies.take(np.repeat(rows, sizes))
            columns = {name: claims.columns[stored] for name, stored in from_claims.items()}
            errors = {name: claims.errors[stored] for name, stored in from_claims.items() if stored in claims.errors}
            origin = self._origins[block.origin]
            yield Block(owners.columns | columns, claims.places, origin, errors=errors, policy=owners.policy)

    @cached_property
    def _origins(self) -> dict[Callable[[int], str], Callable[[int], str]]:
        return {block.origin: partial(_in_claims, block.origin) for block in self.blocks}


def spelt_keys(columns: Sequence[Column]) -> list[str]:
    parts = [part.recoded(np.array(part.labels, object), MISSING_LEVEL) for part in map(as_labels, columns)]
    return ["/".join(key) for key in zip(*parts, strict=True)]
