"""Keys that number the combinations of several factors' codes, and sums and look-ups by key.

A key is an integer for each row, from 0 up to the number of keys. A sum by key is Xᵀv and a look-up is Xβ, for the
matrix X of the keys' indicator columns, which is never built.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mglm.kernels import compiled
from mglm.numerics import Array

# Keys stay below this, so that they cannot overflow a signed 64-bit integer.
MAX_KEY = 2**62
# So many rows show whether most rows repeat.
_N_TRIAL_ROWS = 4096
# With fewer rows than this, a search for repeats is not worth its cost.
_MIN_ROWS_TO_GROUP = 256


@compiled
def combined(codes: list[Array], n_levels: list[int]) -> Array:
    """Return each row's key for its combination of several factors: code₀ + n₀ · (code₁ + n₁ · (code₂ + …)).

    `codes` has each factor's code for every row, and `n_levels` has each factor's number of levels n. The first factor
    varies fastest. The kernel's keys may be only 16 bits wide, so widen them before any arithmetic.
    """
    key: Array = codes[-1].astype(np.intp)
    for factor in reversed(range(len(codes) - 1)):
        key = key * n_levels[factor] + codes[factor]
    return key


@compiled
def bands(values: Array, edges: Array) -> Array:
    """Return the band of each value, which is the number of edges that it exceeds. So a band includes its upper edge.

    Both arrays are 64-bit floats, or both are 64-bit integers.
    """
    band = np.zeros(values.size, np.int16)
    for edge in edges:
        band += values > edge
    return band


@compiled
def totals_by_key(key: Array, n_keys: int, weights: Array | None) -> Array:
    """Return the sum of the weights over the rows of each key. Without weights, return each key's number of rows."""
    return np.bincount(key, weights, minlength=n_keys).astype(float, copy=False)


@compiled
def totals_by_pair(first_key: Array, n_first: int, second_key: Array, n_second: int, weights: Array) -> Array:
    """Return the two-way table of the rows' total weight by two keys, as (n_first, n_second)."""
    pair_key = combined([second_key, first_key], [n_second, n_first])
    return totals_by_key(pair_key, n_first * n_second, weights).reshape(n_first, n_second)


@compiled
def sums_by_key(key: Array, n_keys: int, weights: Array, values: Array) -> Array:
    """Return Σ weight · value over the rows of each key, as (n_keys, columns), for values of (rows, columns)."""
    n_rows = key.size
    # Column i has one entry: row i's weight, in the line of its key.
    weighted_indicators = sparse.csc_array((weights, key, np.arange(n_rows + 1)), shape=(n_keys, n_rows))
    return weighted_indicators @ values


@compiled
def dot_by_key(key: Array, table: Array, values: Array) -> Array:
    """Return the dot product of each row's values with the coefficients of its key.

    `table` has the coefficients, as (keys, columns), and `values` is (rows, columns).
    """
    return np.einsum("ij,ij->i", table.take(key, axis=0), values)


@compiled
def look_up(keys: list[Array], tables: list[Array], multiply: bool) -> Array:
    """Return, for each row, the sum of its entries in several tables, or their product if `multiply`.

    A row's entry in `tables[j]` is at its key in `keys[j]`. Effects add up to η, and relativities multiply to μ.
    """
    combine = np.multiply if multiply else np.add
    entries = (np.take(table, key) for table, key in zip(tables, keys, strict=True))
    return reduce(combine, entries)


class RepeatedRows(NamedTuple):
    """Rows that are grouped into kinds. The rows of one kind are equal in every column.

    Attributes:
        representatives: The index of one row of each kind.
        kind_of_row: Each row's kind, as an index into `representatives`.
    """

    representatives: Array
    kind_of_row: Array


def group_repeated_rows(columns: Sequence[Array]) -> RepeatedRows | None:
    """Return the groups of rows that are equal in all the columns, so that work can be done once for each group.

    Return None if that would save little: if the rows are few, or if most of the first rows are distinct.

    The rows are grouped by one weighted sum of their columns. That is quicker than to code every column. Different
    rows might have the same sum, so the groups are checked afterwards, and None is returned if they are wrong.
    """

    def fingerprints(rows: slice) -> Array:
        """Return a weighted sum of the columns on some rows. Irrational weights make equal sums by chance unlikely."""
        return np.asarray(sum(column[rows] * np.sqrt(j + 1.5) for j, column in enumerate(columns)))

    trial = fingerprints(slice(_N_TRIAL_ROWS))
    if trial.size < _MIN_ROWS_TO_GROUP or pd.unique(trial).size > trial.size / 2:
        return None

    kind_of_row, distinct_fingerprints = pd.factorize(fingerprints(slice(None)), use_na_sentinel=False)
    representatives = np.empty(distinct_fingerprints.size, np.intp)
    representatives[kind_of_row] = np.arange(kind_of_row.size)

    for column in columns:
        if not np.array_equal(column[representatives][kind_of_row], column):
            return None
    return RepeatedRows(representatives, kind_of_row)


def hash_integers(numbers: Array) -> Array:
    """Return a hash of each whole number, spread evenly over the 64-bit integers.

    It is the mixing function of SplitMix64. Each step can be undone, so different numbers never get the same hash.
    """
    bits = numbers.astype(np.uint64)
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return (bits ^ (bits >> 31)).view(np.int64)


def hash_pairs(first: Array, second: Array) -> Array:
    """Return one evenly spread 64-bit code for each row's pair of integer codes.

    The first code is multiplied by 2⁶⁴ over the golden ratio. Such multiples stay far apart, modulo 2⁶⁴, so two
    different pairs of codes below 2³¹ never get the same code.
    """
    return hash_integers(first.astype(np.uint64) * 0x9E3779B97F4A7C15 + second.astype(np.uint64))


@dataclass(frozen=True)
class DistinctCount:
    """A summary of some 64-bit codes from which their number of distinct values follows: a k-minimum-values sketch.

    It takes little memory, and the summaries of two blocks add up to the summary of both. The codes must be spread
    evenly over 64 bits. The count is exact below `EXACT_UP_TO`, and good to about 1% beyond that.

    Attributes:
        smallest_codes: The smallest distinct codes, in order, as unsigned integers. At most `EXACT_UP_TO` are kept.
    """

    EXACT_UP_TO: ClassVar[int] = 10_000
    smallest_codes: Array

    @classmethod
    def of(cls, codes: Array) -> "DistinctCount":
        """Return the summary of these 64-bit codes, which keeps the `EXACT_UP_TO` smallest distinct ones."""
        # A sort is several times faster than np.unique, which would hash the codes.
        ordered = np.sort(codes.view(np.uint64))
        differs_from_previous = ordered[1:] != ordered[:-1]
        distinct = np.append(ordered[:1], ordered[1:][differs_from_previous])
        return cls(distinct[: cls.EXACT_UP_TO])

    def __add__(self, other: "DistinctCount") -> "DistinctCount":
        """Return the summary of the codes of both. A code that both have is counted once."""
        return self.of(np.append(self.smallest_codes, other.smallest_codes))

    @property
    def count(self) -> float:
        """The number of distinct codes: exact if all of them were kept, and otherwise an estimate.

        If the k-th smallest of n uniforms on (0, 1) is u, then (k − 1) / u is an unbiased estimate of n. Here k is
        `EXACT_UP_TO`, and u is the largest code that was kept, over 2⁶⁴.
        """
        if self.smallest_codes.size < self.EXACT_UP_TO:
            return self.smallest_codes.size
        return (self.EXACT_UP_TO - 1) * 2.0**64 / float(self.smallest_codes[-1])
