"""Keys that number the combinations of several factors' codes, and sums and look-ups by key."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from mglm.kernels import compiled
from mglm.numerics import Array

# So many rows show whether most of them repeat. Fewer than `_FEW` are not worth the look.
_GLANCE, _FEW = 4096, 256


@compiled
def combined(codes: list[Array], sizes: list[int]) -> Array:
    """The first factor varies fastest. The kernel's keys may be 16 bits wide: widen them for any arithmetic."""
    key: Array = codes[-1].astype(np.intp)
    for code, size in zip(codes[-2::-1], sizes[-2::-1], strict=True):
        key = key * size + code
    return key


@compiled
def bands(values: Array, edges: Array) -> Array:
    """How many of the edges each value exceeds. Both are 64-bit floats, or both 64-bit integers."""
    return reduce(np.add, (values > edge for edge in edges), np.zeros(values.size, np.int16))


@compiled
def totals_by_key(key: Array, size: int, weights: Array | None) -> Array:
    return np.bincount(key, weights, size).astype(float, copy=False)


@compiled
def totals_by_pair(first: Array, height: int, second: Array, width: int, weights: Array) -> Array:
    return totals_by_key(combined([second, first], [width, height]), height * width, weights).reshape(height, width)


@compiled
def sums_by_key(key: Array, size: int, weights: Array, values: Array) -> Array:
    """Σ weights · values for each key, where the values have several columns."""
    return sparse.csc_array((weights, key, np.arange(key.size + 1)), shape=(size, key.size)) @ values


@compiled
def squares_by_key(key: Array, size: int, weights: Array, values: Array) -> Array:
    """The same of the product of each pair of columns, as (size, columns²)."""
    return np.hstack([sums_by_key(key, size, weights * column, values) for column in values.T])


@compiled
def dot_by_key(key: Array, table: Array, values: Array) -> Array:
    """Each row's values times its key's row of the table."""
    return np.einsum("ij,ij->i", table.take(key, axis=0), values)


@compiled
def moments_by_key(key: Array, size: int, y: Array, weights: Array | None) -> Array:
    """Σ wy and Σ wy² for each key, as (size, 2)."""
    weighted = y if weights is None else weights * y
    return np.stack([totals_by_key(key, size, terms) for terms in (weighted, weighted * y)], axis=1)


@compiled
def look_up(keys: list[Array], tables: list[Array], multiply: bool) -> Array:
    """The sum, or the product, of each row's entry in every table."""
    return reduce(np.multiply if multiply else np.add, map(np.take, tables, keys))


@compiled
def fitted_by_pairs(keys: list[Array], factors: list[Array], mass: Array) -> list[Array]:
    """The tables of Σ mass·μ for each pair of keys, where μ is the product of a factor for each key."""
    fitted, sized = mass * look_up(keys, factors, True), zip(keys, map(len, factors), strict=True)
    return [totals_by_pair(*a, *b, fitted) for a, b in combinations(sized, 2)]


@compiled
def fitted_by_keys(keys: list[Array], tables: list[Array], values: list[Array | None], mass: Array) -> list[Array]:
    """Σ mass·exp(η) by each key, times its values if it has any. η is the sum of the tables' entries, likewise."""
    columns = [np.ones((mass.size, 1)) if own is None else own for own in values]
    fitted = mass * np.exp(sum(map(dot_by_key, keys, tables, columns)))
    return [sums_by_key(key, len(table), fitted, own) for key, table, own in zip(keys, tables, columns, strict=True)]


def alike(columns: Sequence[Array]) -> tuple[Array, Array] | None:
    """One row of each kind, and every row's kind. None unless most rows repeat another in all the columns.

    One mixed key, checked afterwards, is quicker than `reductions.group`, which needs codes for every column.
    """

    def mixed(rows: slice) -> Array:
        return np.asarray(sum(column[rows] * np.sqrt(j + 1.5) for j, column in enumerate(columns)))

    glance = mixed(slice(_GLANCE))
    if glance.size < _FEW or pd.unique(glance).size > glance.size / 2:
        return None
    kinds, distinct = pd.factorize(mixed(slice(None)), use_na_sentinel=False)
    rows = np.empty(distinct.size, np.intp)
    rows[kinds] = np.arange(kinds.size)
    return (rows, kinds) if all(np.array_equal(column[rows][kinds], column) for column in columns) else None


def scrambled(numbers: Array) -> Array:
    """Return 64-bit integers that are spread evenly. Each step of SplitMix64 can be undone, so none is lost."""
    bits = numbers.astype(np.uint64)
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return (bits ^ (bits >> 31)).view(np.int64)


def paired(first: Array, second: Array) -> Array:
    """Return a 64-bit code for each pair of codes.

    Multiples of the golden ratio stay far apart, so two pairs of codes below 2³¹ never get the same code.
    """
    return scrambled(first.astype(np.uint64) * 0x9E3779B97F4A7C15 + second.astype(np.uint64))


@dataclass(frozen=True)
class DistinctCount:
    """Counts distinct codes in little memory, from the `least` of them. The counts of two blocks add up.

    The codes must be spread evenly over 64 bits. Beyond `EXACT_UP_TO`, the count is good to about 1%.
    """

    EXACT_UP_TO: ClassVar[int] = 10_000
    least: Array

    @classmethod
    def of(cls, codes: Array) -> "DistinctCount":
        # Several times faster than np.unique, which would hash them.
        ordered = np.sort(codes.view(np.uint64))
        distinct = np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])
        return cls(distinct[: cls.EXACT_UP_TO])

    def __add__(self, other: "DistinctCount") -> "DistinctCount":
        return self.of(np.append(self.least, other.least))

    @property
    def count(self) -> float:
        if self.least.size < self.EXACT_UP_TO:
            return self.least.size
        return (self.EXACT_UP_TO - 1) * 2.0**64 / float(self.least[-1])
