"""Products with a model matrix that is never built.

The matrix is a sum of pieces, each `(one-hot key ⊗ values) · map`. Passes over rows add up sums in the space of keys,
and the small maps take those to the space of coefficients once, at the end.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mglm.design.maps import Maps
from mglm.numerics import Array
from mglm.numerics.keys import (
    combined,
    dot_by_key,
    fitted_by_keys,
    fitted_by_pairs,
    look_up,
    squares_by_key,
    sums_by_key,
    totals_by_key,
    totals_by_pair,
)

_MOST_DENSE_PAIRS = 4_000_000
# Many tables that do not fit the cache together are quicker to fill one by one.
_MOST_AT_ONCE = 300_000


class Piece(NamedTuple):
    """On a block: a key below `size` for each row (None if there is one), and columns of values (None for ones).

    Pieces with one `token` have the same key.
    """

    token: str
    key: Array | None
    size: int
    values: Array | None

    def widened(self, index: Array | None, rows: int) -> "Piece":
        """Return it on all the rows of a block, from those at `index`. The others must then be given zero weight.

        The token stays, as the keys still agree on every row that has weight. The shape of a pair's sums follows from
        the tokens, and must be the same on every block, whether or not that block leaves rows out.
        """
        if index is None:
            return self
        return Piece(self.token, scatter(self.key, index, rows), self.size, scatter(self.values, index, rows))


Pieces: TypeAlias = Sequence[Piece]
ONES = (Piece("", None, 1, None),)


def scatter(values: Any, index: Array | None, rows: int, fill: float = 0) -> Any:
    if values is None or index is None:
        return values
    full = np.full((rows, *values.shape[1:]), fill, values.dtype)
    full[index] = values
    return full


def scaled(pieces: Pieces, factors: Array) -> Pieces:
    """With each row multiplied by its factor."""
    column = factors[:, None]
    return [piece._replace(values=column if piece.values is None else column * piece.values) for piece in pieces]


def _by_key(key: Array | None, size: int, weights: Array, values: Array | None) -> Array:
    """Σ weights · values for each key, as (size, columns)."""
    if key is None:
        return (weights.sum() if values is None else weights @ values).reshape(1, -1)
    if values is None or values.shape[1] == 1:
        return totals_by_key(key, size, weights if values is None else weights * values[:, 0])[:, None]
    return sums_by_key(key, size, weights, values)


def project(pieces: Pieces, weights: Array) -> tuple[Array, ...]:
    """The sums behind Xᵀw."""
    return tuple(_by_key(piece.key, piece.size, weights, piece.values) for piece in pieces)


def totals(pieces: Pieces, weights: Array) -> tuple[Array, ...]:
    """Σ weights for each key of each piece."""
    return tuple(_by_key(piece.key, piece.size, weights, None)[:, 0] for piece in pieces)


def _pair(a: Piece, b: Piece, weights: Array) -> Any:
    """(keys, columns of a, columns of b) where the two share a key; otherwise a matrix, a's keys by b's."""
    shared = a.token == b.token
    if shared or a.key is None or b.key is None:
        key, size = (b.key, b.size) if a.key is None else (a.key, a.size)
    elif a.size * b.size > _MOST_DENSE_PAIRS:
        return _one_hot(a, weights).T @ _one_hot(b, np.ones(weights.size))
    elif a.values is None and b.values is None:
        return totals_by_pair(a.key, a.size, b.key, b.size, weights)
    else:
        key, size = combined([b.key, a.key], [b.size, a.size]), a.size * b.size
    if a.values is None or b.values is None:
        sums = _by_key(key, size, weights, b.values if a.values is None else a.values)
        sums = sums[:, None, :] if a.values is None else sums[:, :, None]
    elif key is None:
        sums = ((a.values * weights[:, None]).T @ b.values)[None]
    elif a is b:
        sums = squares_by_key(key, size, weights, a.values).reshape(size, a.values.shape[1], -1)
    else:
        sums = np.stack([_by_key(key, size, weights * column, b.values) for column in a.values.T], axis=1)
    if shared:
        return sums
    _, left, right = sums.shape
    return sums.reshape(a.size, b.size, left, right).transpose(0, 2, 1, 3).reshape(a.size * left, b.size * right)


def _one_hot(piece: Piece, weights: Array) -> Any:
    values = weights[:, None] * (1.0 if piece.values is None else piece.values)
    rows, width = values.shape
    columns = np.asarray(piece.key, np.intp)[:, None] * width + np.arange(width)
    return sparse.csr_array((values.ravel(), columns.ravel(), np.arange(rows + 1) * width), (rows, piece.size * width))


def cross(first: Pieces, second: Pieces, weights: Array) -> dict[tuple[int, int], Any]:
    """The sums behind XᵀWZ. For XᵀWX, only the upper triangle of pairs is computed."""
    own = first is second
    sums = {(i, j): _pair(a, b, weights) for i, a in enumerate(first) for j, b in enumerate(second) if not own or i < j}
    return _with_own(first, sums, weights) if own else sums


def _with_own(pieces: Pieces, sums: dict[tuple[int, int], Any], weights: Array) -> dict[tuple[int, int], Any]:
    """Adds each piece's sums with itself. A key's own totals are a margin of its table against any other key."""
    plain = [i for i, piece in enumerate(pieces) if piece.values is None]
    for i, piece in enumerate(pieces):
        other = min((j for j in plain if j != i and i in plain), key=lambda j: pieces[j].size, default=None)
        table = None if other is None else sums[i, other] if i < other else sums[other, i].T
        sums[i, i] = _pair(piece, piece, weights) if table is None else table.sum(axis=1)[:, None, None]
    return sums


def combine(pieces: Pieces, tables: Sequence[Array], rows: int) -> Array:
    """Xβ, from the tables that `Maps.tables` made of β."""
    keys, entries, terms = [], [], []
    for piece, table in zip(pieces, tables, strict=True):
        if piece.key is None:
            terms.append(np.full(rows, table[0]) if piece.values is None else piece.values @ table)
        elif piece.values is None:
            keys.append(piece.key)
            entries.append(table)
        else:
            terms.append(dot_by_key(piece.key, table.reshape(piece.size, -1), piece.values))
    return reduce(np.add, [look_up(keys, entries, False), *terms] if keys else terms)


def _as_factors(pieces: Pieces, tables: Sequence[Array]) -> tuple[list[Array], list[Array]] | None:
    """The keys, and exp of their tables. None unless all pieces are keys, whose product stays far within range."""
    keys = [piece.key for piece in pieces if piece.key is not None and piece.values is None]
    if len(keys) < len(pieces) or not sum(abs(table).max() for table in tables) < 200:
        return None
    return keys, [np.exp(table) for table in tables]


def multiply_out(pieces: Pieces, tables: Sequence[Array]) -> Array | None:
    """exp(Xβ) as a product of look-ups, which is quicker than an exponential on every row; or None."""
    found = _as_factors(pieces, tables)
    return None if found is None else look_up(*found, True)


def fitted_cross(pieces: Pieces, tables: Sequence[Array], mass: Array) -> dict[tuple[int, int], Any] | None:
    """`cross` of the pieces with themselves under the weights mass·exp(Xβ), without an array of those; or None."""
    sizes = sorted(piece.size for piece in pieces)
    cells = sum(map(prod, combinations(sizes, 2)))
    if not 0 < cells <= (_MOST_DENSE_PAIRS if len(sizes) <= 3 else _MOST_AT_ONCE):
        return None
    if (found := _as_factors(pieces, tables)) is None:
        return None
    sums = dict(zip(combinations(range(len(pieces)), 2), fitted_by_pairs(*found, mass), strict=True))
    return _with_own(pieces, sums, mass)


def fitted_totals(pieces: Pieces, tables: Sequence[Array], mass: Array) -> list[Array] | None:
    """`project` of mass·exp(Xβ), without an array of that. None unless all pieces have keys."""
    keys = [piece.key for piece in pieces if piece.key is not None]
    if len(keys) < len(pieces):
        return None
    shaped = [table.reshape(piece.size, -1) for piece, table in zip(pieces, tables, strict=True)]
    return fitted_by_keys(keys, shaped, [piece.values for piece in pieces], mass)


def model_rows(pieces: Pieces, maps: Maps, rows: int) -> Any:
    """X itself, sparse, for the standard errors of a block's predictions."""
    keyed = (p._replace(key=np.zeros(rows, np.intp)) if p.key is None else p for p in pieces)
    return sum(_one_hot(p, np.ones(rows)) @ sparse.csr_array(m) for p, m in zip(keyed, maps.matrices, strict=True))
