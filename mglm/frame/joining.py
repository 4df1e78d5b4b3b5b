"""A table of claims in memory, and the look-up of each policy's claims by a key that both tables have."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block, describe_row_by_number
from mglm.data.columns import MISSING_LEVEL, Column, Labels, as_labels, concatenate_column
from mglm.numerics import Array

# A whole number of up to 18 digits fits 64 bits. A longer one may not, and is matched by its text.
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,18}")
_WHOLE_NUMBER_BOUND = 1e18


@dataclass(frozen=True, eq=False)
class _KeyColumn:
    """One column of the key in a table of claims, in which the policies' values of that column are looked up.

    `values` has the column for all the claims. A value's code is the position of its label among the distinct labels.
    """

    values: Labels

    @cached_property
    def _label_index(self) -> pd.Index:
        """Return the claims' distinct labels as an index, in which the position of a label is its code."""
        return pd.Index(self.values.labels, dtype=object)

    @cached_property
    def _code_by_number(self) -> pd.Series:
        """Return the codes of the claims' labels that are whole numbers, indexed by those numbers."""
        code_by_number = {}
        for code, label in enumerate(self.values.labels):
            if _WHOLE_NUMBER.fullmatch(label.strip()):
                code_by_number[int(label)] = code
        numbers = np.array(list(code_by_number), np.int64)
        return pd.Series(list(code_by_number.values()), index=numbers, dtype=np.intp)

    def _codes_of_numbers(self, numbers: Array) -> Array:
        """Return the code of the claims' label that spells each of these whole numbers, or −1 if there is none."""
        positions = self._code_by_number.index.get_indexer(numbers)
        # A number that is not found has the position −1, which picks the −1 that is appended here.
        return np.append(self._code_by_number.to_numpy(), -1)[positions]

    def codes_of(self, policy_column: Column) -> Array:
        """Return the code that each policy's value has among the claims' values, or −1 if no claim has that value.

        Text matches text exactly. If either table holds numbers, whole numbers match by value, so that 007 is 7.
        """
        whole_numbers = _as_whole_numbers(policy_column)
        if whole_numbers is not None:
            return self._codes_of_numbers(whole_numbers)

        # A block shares its labels with the whole table, and uses few of them. Only those in use are looked up.
        column = as_labels(policy_column)
        text_of_row, used_codes = pd.factorize(column.codes)
        texts = [column.labels[code] if code >= 0 else None for code in used_codes.tolist()]
        claim_codes = self._label_index.get_indexer(pd.Index(texts, dtype=object))

        if "number" in (self.values.kind, column.kind):
            positions = []
            numbers = []
            for position, text in enumerate(texts):
                if text and _WHOLE_NUMBER.fullmatch(text.strip()):
                    positions.append(position)
                    numbers.append(int(text))
            claim_codes[positions] = self._codes_of_numbers(np.array(numbers, np.int64))
        return claim_codes[text_of_row]

    def extend_key(self, key_numbers: Array, codes: Array) -> Array:
        """Return one integer for each pair of a key's number so far and its code in this column.

        The pair is written as two digits of a mixed radix. The codes are shifted by 1, so that −1 has a digit too.
        """
        radix = len(self.values.labels) + 1
        return key_numbers * radix + (codes.astype(np.intp) + 1)


def _as_whole_numbers(column: Column) -> Array | None:
    """Return a column as 64-bit integers if it is an array of whole numbers of up to 18 digits, or else None."""
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "iuf":
        return None
    if not (np.abs(column) < _WHOLE_NUMBER_BOUND).all():
        return None
    integers = column.astype(np.int64)
    return integers if np.array_equal(integers, column) else None


def _describe_claim_row(origin: Callable[[int], str], source_index: int) -> str:
    """Return the words for a row of the table of claims, such as 'claims row 12'. `origin` gives the 'row 12'."""
    return f"claims {origin(source_index)}"


def _with_increasing_indices(blocks: Sequence[Block]) -> Sequence[Block]:
    """Return the blocks of a table with row numbers (`source_indices`) that increase through the whole table.

    Sorting by those numbers then restores the table's order. Blocks whose numbers start again, as in the partitions of
    a Dask frame, are numbered anew.
    """
    has_one_origin = len({block.describe_row for block in blocks}) == 1
    if has_one_origin:
        source_indices = np.concatenate([block.source_indices for block in blocks])
        if (np.diff(source_indices) > 0).all():
            return blocks

    renumbered = []
    start = 0
    for block in blocks:
        renumbered.append(
            replace(block, source_indices=range(start, start + block.n_rows), describe_row=describe_row_by_number)
        )
        start += block.n_rows
    return renumbered


class _IndexedClaims(NamedTuple):
    """One block of claims, with an index by which the claims of a key are found in a binary search.

    Attributes:
        block: The claims, in the order of their table.
        order: The row indices that sort the block by the number of the key.
        sorted_key_numbers: The number of each claim's key, in that sorted order.
    """

    block: Block
    order: Array
    sorted_key_numbers: Array


class ClaimTable:
    """A table of claims in memory, in which the claims of any policy can be looked up by its key.

    A key may have several columns. The distinct keys among the claims are numbered from zero.

    Attributes:
        on: The names of the key's columns.
        n_claims_by_key: The number of claims that have each key, by the key's number.
    """

    def __init__(self, blocks: Sequence[Block], on: Sequence[str]) -> None:
        """Number the distinct keys that the columns `on` have in these blocks of claims, and index each block."""
        self.on = on
        blocks = _with_increasing_indices(blocks)
        self._key_columns = []
        for name in on:
            values = concatenate_column([block.columns[name] for block in blocks])
            self._key_columns.append(_KeyColumn(as_labels(values)))

        # The key takes in one column at a time, and is numbered anew after each, so that it never overflows. The
        # distinct values at each step are kept, so that a policy's key can go through the same steps.
        self._partial_keys: list[pd.Index] = []
        key_numbers = np.zeros(sum(block.n_rows for block in blocks), np.intp)
        for column in self._key_columns:
            key_numbers, distinct_keys = pd.factorize(column.extend_key(key_numbers, column.values.codes))
            self._partial_keys.append(pd.Index(distinct_keys))
        self._key_number_of_claim = key_numbers
        self.n_claims_by_key = np.bincount(key_numbers)

        block_ends = np.cumsum([block.n_rows for block in blocks])
        self._indexed_blocks = []
        for block, block_keys in zip(blocks, np.split(key_numbers, block_ends[:-1]), strict=True):
            order = np.argsort(block_keys, kind="stable")
            self._indexed_blocks.append(_IndexedClaims(block, order, block_keys[order]))

    def key_numbers(self, policies: Block) -> Array:
        """Return the number that each policy's key has among the claims' keys, or −1 if no claim has that key.

        The key is looked up one column at a time, in the steps by which the claims' keys were numbered. A key with a
        missing value matches nothing.
        """
        key_numbers = np.zeros(policies.n_rows, np.intp)
        for name, column, partial_keys in zip(self.on, self._key_columns, self._partial_keys, strict=True):
            codes = column.codes_of(policies.columns[name])
            is_unmatched = (codes < 0) | (key_numbers < 0)
            key_numbers = partial_keys.get_indexer(column.extend_key(key_numbers, codes))
            key_numbers = np.where(is_unmatched, -1, key_numbers)
        return key_numbers

    def n_claims_of(self, key_numbers: Array) -> Array:
        """Return how many claims have each of these keys. The number −1, for a key that no claim has, gives zero."""
        return np.append(self.n_claims_by_key, 0)[key_numbers]

    def key_texts(self, key_numbers: Array) -> list[str]:
        """Return the keys with these numbers as text for a message, such as 'P17/2023'."""
        _, first_claim_by_key = np.unique(self._key_number_of_claim, return_index=True)
        rows = first_claim_by_key[key_numbers]
        return format_keys([column.values[rows] for column in self._key_columns])

    def join_to_policies(self, policies: Block, from_claims: Mapping[str, str]) -> Iterator[Block]:
        """Yield the claims of these policies, with each policy's columns repeated for its claims: an inner join.

        There is one block for each block of the table. `from_claims` maps each column that the claims supply to its
        name in this table.
        """
        key_numbers = self.key_numbers(policies)
        claiming_rows = np.flatnonzero(key_numbers >= 0)
        claiming_keys = key_numbers[claiming_rows]

        for indexed in self._indexed_blocks:
            # In sorted order, the claims of a policy are the run from its start up to its end.
            starts = np.searchsorted(indexed.sorted_key_numbers, claiming_keys, "left")
            ends = np.searchsorted(indexed.sorted_key_numbers, claiming_keys, "right")
            n_claims = ends - starts
            # Lay those runs end to end. In the result, a run ends at the running total of the claims.
            shifts = ends - np.cumsum(n_claims)
            sorted_positions = np.repeat(shifts, n_claims) + np.arange(n_claims.sum())

            claims = indexed.block.take(indexed.order[sorted_positions])
            owners = policies.take(np.repeat(claiming_rows, n_claims))
            columns = dict(owners.columns)
            error_cells = {}
            for name, name_in_table in from_claims.items():
                columns[name] = claims.columns[name_in_table]
                if name_in_table in claims.error_cells:
                    error_cells[name] = claims.error_cells[name_in_table]

            origin = self._claim_origins[claims.describe_row]
            yield Block(
                columns,
                claims.source_indices,
                origin,
                error_cells=error_cells,
                policy_positions=owners.policy_positions,
            )

    @cached_property
    def _claim_origins(self) -> dict[Callable[[int], str], Callable[[int], str]]:
        """Return, for each function that words the place of a row in this table, one that puts 'claims' in front.

        Each is made once, because blocks keep their places in a join only if they share the same function.
        """
        origins = [indexed.block.describe_row for indexed in self._indexed_blocks]
        return {origin: partial(_describe_claim_row, origin) for origin in origins}


def format_keys(columns: Sequence[Column]) -> list[str]:
    """Return each row's key as text for a message, with slashes between the values of its columns: 'P17/2023'."""
    texts_by_column = []
    for column in map(as_labels, columns):
        texts_by_column.append(column.recode(np.array(column.labels, object), MISSING_LEVEL))
    return ["/".join(row_texts) for row_texts in zip(*texts_by_column, strict=True)]
