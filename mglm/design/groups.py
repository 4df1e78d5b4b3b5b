"""Keys that number combinations of levels, and the groups of terms that share one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.data.keys import label_key
from mglm.design.encodings import Factor
from mglm.design.terms import Columns, Encoding
from mglm.numerics import Array
from mglm.numerics.keys import combined

# Factors are merged into keys of at most this many combinations, so that a pair of keys still fits the cache.
_GROUP = 400
# And of fewer beside a large factor, against which each makes a table in every block.
_BESIDE_LARGEST = 1_000_000
_SMALL = 100_000


def key_of(factors: Sequence[Factor], block: Block, owner: str) -> Array | None:
    """The number of each row's combination of levels, with the first factor varying fastest."""

    def compute() -> Array:
        if all(factor.has_own_codes(block) for factor in factors):
            return label_key(block, tuple(factor.variable.key for factor in factors))
        return combined([factor.codes(block, owner) for factor in factors], [factor.size for factor in factors])

    return block.remember(("key", token_of(factors)), compute) if factors else None


def token_of(factors: Sequence[Factor]) -> str:
    return " ".join(factor.signature for factor in factors)


def digits(factors: Sequence[Factor], key: Array) -> dict[Factor, Array]:
    codes = {}
    for factor in factors:
        key, codes[factor] = np.divmod(key, factor.size)
    return codes


def number(members: Sequence[Encoding], codes: Mapping[Any, Array], rows: int) -> Array:
    key = np.zeros(rows, np.intp)
    for member in reversed(members):
        key = key * member.size + codes[member]
    return key


@dataclass(eq=False)
class Group:
    """Terms that share one key: several small factors, or the numeric terms on the same factors."""

    factors: tuple[Factor, ...]
    terms: list[Columns]

    @property
    def size(self) -> int:
        return prod(factor.size for factor in self.factors)

    @property
    def numeric(self) -> bool:
        return bool(self.terms[0].valued)

    def map(self, columns: int) -> Any:
        """From each key, and each of its numeric columns, to the design's columns."""
        widths = [prod(axis.size for axis in term.valued) for term in self.terms]
        width, before = sum(widths) if self.numeric else 1, 0
        # Building a small matrix in sparse form would take longer than the rest of a small fit.
        small = self.size * width * columns < _SMALL
        matrix, entries = np.zeros((self.size * width * small, columns)), []
        for term, own in zip(self.terms, widths, strict=True):
            key, value = np.divmod(np.arange(self.size * own), own)
            codes = digits(self.factors, key) | digits(term.valued, value)
            rows, chosen = key * width + before + value, number(term.axes, codes, key.size)
            if small:
                matrix[rows, term.span] = term.table.toarray()[chosen] if term.members else 1.0
            else:
                found = term.table[chosen]
                entries.append((found.data, np.repeat(rows, np.diff(found.indptr)), found.indices + term.start))
            before += own * self.numeric
        if small:
            return matrix
        values, *where = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(where)), shape=(self.size * width, columns))


def grouped(terms: Sequence[Columns], order: list[Factor]) -> list[Group]:
    groups: list[Group] = []
    largest = max(prod(key.size for key in term.keys) for term in terms)
    most = min(_GROUP, _BESIDE_LARGEST // largest)
    for term in sorted(terms, key=lambda term: -prod(key.size for key in term.keys)):
        for group in groups:
            merged = Group(tuple(sorted({*group.factors, *term.keys}, key=order.index)), [*group.terms, term])
            same = set(group.factors) == set(term.keys)
            if group.numeric == bool(term.valued) and (same if group.numeric else merged.size <= max(most, group.size)):
                group.factors, group.terms = merged.factors, merged.terms
                break
        else:
            groups.append(Group(tuple(sorted(term.keys, key=order.index)), [term]))
    return groups
