"""Keys that number combinations of levels, and the groups of terms that share one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.data.keys import label_key
from mglm.design.encodings import Factor
from mglm.design.terms import DesignTerm, Encoding, largest_factor
from mglm.numerics import Array
from mglm.numerics.keys import combined

# Factors are merged into keys of at most this many combinations, so that a pair of keys still fits the cache.
_MAX_MERGED_KEYS = 400
# But if all the factors fit into one key of this size, there is no pair of keys at all.
_MAX_SINGLE_KEY = 2000
# Each key makes a table against the largest key in every block. Merging must not take that table beyond this size.
_MAX_TABLE_WITH_LARGEST = 1_000_000
# A map with fewer entries is dense. Building it in sparse form would take longer than the rest of a small fit.
_MAX_DENSE_MAP_ENTRIES = 100_000


def row_keys(factors: Sequence[Factor], block: Block, owner: str) -> Array | None:
    """Return the number of each row's combination of the factors' levels, or None if there are no factors.

    The first factor varies fastest. The block caches the result, so that all margins with these factors share it.
    `owner` names the margin or copula, in the error for a level that a factor does not know.
    """
    if not factors:
        return None

    def compute() -> Array:
        """Return each row's key, from the block's own codes if its labels are exactly the factors' levels."""
        if all(factor.is_already_coded(block) for factor in factors):
            # The survey of the data may have left this key on the block.
            return label_key(block, tuple(factor.variable.key for factor in factors))
        codes = [factor.codes(block, owner) for factor in factors]
        return combined(codes, [factor.size for factor in factors])

    return block.remember(("key", key_signature(factors)), compute)


def key_signature(factors: Sequence[Factor]) -> str:
    """Return text that is equal for two lists of factors if they give every row the same key."""
    return " ".join(factor.signature for factor in factors)


def codes_from_keys(factors: Sequence[Factor], key: Array) -> dict[Factor, Array]:
    """Return each factor's codes, from keys that number the combinations of their levels.

    The first factor varies fastest: key = c₁ + n₁·(c₂ + n₂·(c₃ + …)), where factor i has the code cᵢ and nᵢ levels.
    """
    codes_by_factor = {}
    for factor in factors:
        key, codes = np.divmod(key, factor.size)
        codes_by_factor[factor] = codes
    return codes_by_factor


def keys_from_codes(members: Sequence[Encoding], codes_by_member: Mapping[Any, Array], n_rows: int) -> Array:
    """Return a key for each row, which numbers its combination of the members' codes. It is zero without members.

    The first member varies fastest: key = c₁ + n₁·(c₂ + n₂·(c₃ + …)), where member i has the code cᵢ. nᵢ is the number
    of a factor's levels, or of a covariate's columns.
    """
    key = np.zeros(n_rows, np.intp)
    for member in reversed(members):
        key = key * member.size + codes_by_member[member]
    return key


class _TermRows(NamedTuple):
    """The rows that one term fills in its group's map to the columns of the model matrix.

    Attributes:
        term: The term.
        map_rows: The positions of those rows in the map.
        coding_rows: For each of them, the row of the term's coding that it takes.
    """

    term: DesignTerm
    map_rows: Array
    coding_rows: Array


@dataclass(eq=False)
class TermGroup:
    """Terms that share one key on each row: several terms of small factors, or the numeric terms on the same factors.

    Attributes:
        factors: The factors, and keys of smooths, whose combinations the key numbers. The first varies fastest.
        terms: The terms. Either all of them have numeric columns, or none has.
    """

    factors: tuple[Factor, ...]
    terms: list[DesignTerm]

    @property
    def n_keys(self) -> int:
        """Return the number of possible keys, which is the number of combinations of the factors' levels."""
        return prod(factor.size for factor in self.factors)

    @property
    def has_numeric_columns(self) -> bool:
        """Return whether the group's terms have numeric columns on each row, besides the key."""
        return bool(self.terms[0].numeric_axes)

    @property
    def _n_values(self) -> int:
        """Return the number of numeric columns of all the terms together. Terms of factors share one column of ones."""
        if not self.has_numeric_columns:
            return 1
        return sum(term.n_numeric_columns for term in self.terms)

    def map_to_columns(self, n_columns: int) -> Array | sparse.csr_array:
        """Return the matrix that takes the group's keys and numeric columns to the `n_columns` of the model matrix.

        A key numbers a combination of the levels of the group's factors. The matrix has a row for each pair of a key
        and a numeric column, with the numeric column varying fastest. That row is what the group adds to the model
        matrix for data with that key, per unit of that numeric column.
        """
        shape = (self.n_keys * self._n_values, n_columns)
        if prod(shape) < _MAX_DENSE_MAP_ENTRIES:
            return self._dense_map(shape)
        return self._sparse_map(shape)

    def _rows_of_terms(self) -> Iterator[_TermRows]:
        """Yield, for each term, the rows of the group's map that it fills, and the rows of its coding that go there.

        The map takes the group's compact form to the columns of the model matrix. It has a row for each pair of a key
        (a combination of levels) and a numeric column, with the numeric column varying fastest. The terms' numeric
        columns stand side by side. Terms of factors alone share one column of ones.
        """
        n_values = self._n_values
        first_value_of_term = 0
        for term in self.terms:
            # List every pair of a key of the group and a numeric column of this term.
            n_pairs = self.n_keys * term.n_numeric_columns
            key, value_in_term = np.divmod(np.arange(n_pairs), term.n_numeric_columns)

            codes_by_axis = codes_from_keys(self.factors, key) | codes_from_keys(term.numeric_axes, value_in_term)
            map_rows = key * n_values + first_value_of_term + value_in_term
            yield _TermRows(term, map_rows, coding_rows=keys_from_codes(term.axes, codes_by_axis, n_pairs))
            if self.has_numeric_columns:
                first_value_of_term += term.n_numeric_columns

    def _dense_map(self, shape: tuple[int, int]) -> Array:
        """Return the group's map as a dense (keys × numeric columns, columns of the model matrix).

        A row is what the group's terms add to the model matrix at one key (a combination of levels), per unit of one
        numeric column.
        """
        matrix = np.zeros(shape)
        for term, map_rows, coding_rows in self._rows_of_terms():
            if term.members:
                matrix[map_rows, term.column_slice] = term.coding_of_axes.toarray()[coding_rows]
            else:
                # This is the intercept.
                matrix[map_rows, term.column_slice] = 1.0
        return matrix

    def _sparse_map(self, shape: tuple[int, int]) -> sparse.csr_array:
        """Return the group's map as a sparse (keys × numeric columns, columns of the model matrix).

        A row is what the group's terms add to the model matrix at one key (a combination of levels), per unit of one
        numeric column.
        """
        entries = []
        rows = []
        columns = []
        for term, map_rows, coding_rows in self._rows_of_terms():
            coding = term.coding_of_axes[coding_rows]
            nonzeros_by_row = np.diff(coding.indptr)
            entries.append(coding.data)
            rows.append(np.repeat(map_rows, nonzeros_by_row))
            columns.append(coding.indices + term.start)
        return sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), shape=shape)


def group_terms(terms: Sequence[DesignTerm], factor_order: list[Factor]) -> list[TermGroup]:
    """Return the terms packed into few groups, each of which needs only one key on each row.

    A key numbers the combinations of the levels of all a group's factors. The information takes a table of sums for
    each pair of keys, so fewer keys make a pass quicker. The packing is first fit decreasing: from the term with most
    combinations down, each joins the first group that can take it.

    Args:
        terms: All the terms of a design.
        factor_order: All its factors and keys of smooths, in the order that they are to have within a key.
    """
    largest_n_keys = max(term.n_keys for term in terms)
    max_keys = min(_MAX_MERGED_KEYS, _MAX_TABLE_WITH_LARGEST // largest_n_keys)
    n_combinations = prod(factor.size for factor in factor_order)
    if n_combinations <= _MAX_SINGLE_KEY and largest_factor(list(terms)) is None:
        max_keys = n_combinations

    groups: list[TermGroup] = []
    for term in sorted(terms, key=lambda term: -term.n_keys):
        group = next((group for group in groups if _can_join(term, group, max_keys)), None)
        if group is None:
            group = TermGroup(factors=(), terms=[])
            groups.append(group)
        group.factors = tuple(sorted({*group.factors, *term.key_axes}, key=factor_order.index))
        group.terms.append(term)
    return groups


def _can_join(term: DesignTerm, group: TermGroup, max_keys: int) -> bool:
    """Return whether a term can share the key of a group of terms.

    A term with numeric columns joins only other such terms, on exactly the same factors. A term of factors alone joins
    others of its kind, if their combinations together number at most `max_keys`, or no more than the group's do now.
    """
    if group.has_numeric_columns != bool(term.numeric_axes):
        return False
    if group.has_numeric_columns:
        return set(group.factors) == set(term.key_axes)
    n_merged_keys = prod(factor.size for factor in {*group.factors, *term.key_axes})
    return n_merged_keys <= max(max_keys, group.n_keys)
