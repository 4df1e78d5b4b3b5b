"""Products with a model matrix that is never built.

The matrix is a sum of pieces, each `(one-hot key ⊗ values) · map`. Passes over rows add up sums in the space of keys,
and the small maps take those to the space of coefficients once, at the end.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mglm.design.maps import CoefficientMaps
from mglm.numerics import Array
from mglm.numerics.keys import (
    combined,
    dot_by_key,
    sums_by_key,
    totals_by_key,
    totals_by_pair,
)
from mglm.numerics.lazy import Lazy, evaluated, has_lazy_columns, lazy, lazy_look_up

# A table of one key against another is sparse if it has more entries, since a block's rows can fill few of them.
MAX_DENSE_PAIRS = 4_000_000
# A piece with more numeric columns is multiplied by its coefficients more quickly as a matrix than as lazy columns.
_MAX_LAZY_COLUMNS = 16


class Piece(NamedTuple):
    """A part of a model matrix on a block, in compact form: a key for each row, and sometimes numeric columns.

    It stands for a matrix with a column for each pair of a key and a numeric column. A row has its numbers under its
    own key, and zeros under all the other keys.

    Attributes:
        key_signature: Text that identifies the key. Pieces with the same signature have the same key on every row.
        key: Each row's key, which numbers its combination of levels. It is None if all rows have the key 0.
        n_keys: The number of possible keys.
        values: The numbers, as (rows, numeric columns). None stands for one column of ones.
    """

    key_signature: str
    key: Array | None
    n_keys: int
    values: Array | None

    @property
    def n_columns(self) -> int:
        """Return the number of numeric columns. A piece that is only a key has one, of ones."""
        return 1 if self.values is None else self.values.shape[1]

    def take(self, rows: Array) -> "Piece":
        """Return the piece on the rows at these positions."""
        key = None if self.key is None else self.key.take(rows)
        return self._replace(key=key, values=None if self.values is None else self.values.take(rows, axis=0))

    def on_all_rows(self, row_positions: Array | None, n_rows: int) -> "Piece":
        """Return the piece on all `n_rows` of a block, given that it now covers only the rows at `row_positions`.

        The added rows are filled with zeros, and must be given zero weight. With None, the piece covers all rows
        already.

        The signature stays, as the keys still agree on every row that has weight. The shape of a pair's sums follows
        from the signatures, and must be the same on every block, whether or not that block leaves rows out.
        """
        if row_positions is None:
            return self
        key = scatter_rows(self.key, row_positions, n_rows)
        values = scatter_rows(self.values, row_positions, n_rows)
        return Piece(self.key_signature, key, self.n_keys, values)


Pieces: TypeAlias = Sequence[Piece]
# The model matrix of a constant: one column of ones.
CONSTANT_PIECES = (Piece(key_signature="", key=None, n_keys=1, values=None),)


def scatter_rows(values: Any, row_positions: Array | None, n_rows: int, fill: float = 0) -> Any:
    """Return an array of `n_rows` rows, which has the rows of `values` at `row_positions`, and `fill` everywhere else.

    If the positions are None, the values cover all the rows already, and are returned as they are. So are values of
    None.
    """
    if values is None or row_positions is None:
        return values
    on_all_rows = np.full((n_rows, *values.shape[1:]), fill, values.dtype)
    on_all_rows[row_positions] = values
    return on_all_rows


def scale_rows(pieces: Pieces, multipliers: Array) -> Pieces:
    """Return the pieces of diag(m)·X, in which each row of the model matrix X is multiplied by its multiplier m."""
    column = multipliers[:, None]
    scaled_pieces = []
    for piece in pieces:
        values = column if piece.values is None else column * piece.values
        scaled_pieces.append(piece._replace(values=values))
    return scaled_pieces


def _weighted_sums(key: Array | None, n_keys: int, weights: Array, values: Array | None) -> Array:
    """Return Σ weight · values over the rows that have each key, as (keys, columns of values).

    A `key` of None puts all rows under one key. `values` of None stand for one column of ones.
    """
    if key is None:
        sums = weights.sum() if values is None else weights @ values
        return sums.reshape(1, -1)
    if values is None:
        return totals_by_key(key, n_keys, weights)[:, None]
    if values.shape[1] == 1:
        return totals_by_key(key, n_keys, weights * values[:, 0])[:, None]
    return sums_by_key(key, n_keys, weights, values)


def cross_product_of_pieces(left: Piece, right: Piece, weights: Array) -> Any:
    """Return the weighted cross-products PᵀWQ, where P and Q are the matrices that two pieces stand for.

    A piece has each row's key, which numbers a combination of levels, and perhaps some numeric columns. Its matrix has
    a row's numbers, or a one, in the columns of that row's key, and zeros elsewhere.

    Returns:
        A matrix of (left keys × left numeric columns, right keys × right numeric columns), which is sparse if the pairs
        of keys are very many. But if the pieces share their key, that matrix is block diagonal, and only its blocks are
        returned, as (keys, left numeric columns, right numeric columns).
    """
    is_key_shared = left.key_signature == right.key_signature
    if left.key is None:
        sums = _outer_products_by_key(right.key, right.n_keys, left, right, weights)
    elif right.key is None or is_key_shared:
        sums = _outer_products_by_key(left.key, left.n_keys, left, right, weights)
    elif left.n_keys * right.n_keys > MAX_DENSE_PAIRS:
        return _sparse_rows(left, weights).T @ _sparse_rows(right, np.ones(weights.size))
    elif left.values is None and right.values is None:
        return totals_by_pair(left.key, left.n_keys, right.key, right.n_keys, weights)
    else:
        pair_key = combined([right.key, left.key], [right.n_keys, left.n_keys])
        sums = _outer_products_by_key(pair_key, left.n_keys * right.n_keys, left, right, weights)
    if is_key_shared:
        return sums

    # Arrange the small matrices, one for each pair of keys, as the blocks of one matrix.
    _, n_left_columns, n_right_columns = sums.shape
    blocks = sums.reshape(left.n_keys, right.n_keys, n_left_columns, n_right_columns)
    return blocks.transpose(0, 2, 1, 3).reshape(left.n_keys * n_left_columns, right.n_keys * n_right_columns)


def _outer_products_by_key(key: Array | None, n_keys: int, left: Piece, right: Piece, weights: Array) -> Array:
    """Return Σ w·a·bᵀ over the rows that have each key, as (keys, columns of a, columns of b).

    a and b are a row's numeric values in the `left` and `right` pieces, and w is its weight. A piece without values has
    one column of ones. The pieces' own keys are not used. A `key` of None puts all rows under one key.
    """
    if left.values is None:
        return _weighted_sums(key, n_keys, weights, right.values)[:, None, :]
    if right.values is None:
        return _weighted_sums(key, n_keys, weights, left.values)[:, :, None]
    if key is None:
        return ((left.values * weights[:, None]).T @ right.values)[None]
    by_left_column = [_weighted_sums(key, n_keys, weights * column, right.values) for column in left.values.T]
    return np.stack(by_left_column, axis=1)


def _sparse_rows(piece: Piece, weights: Array) -> sparse.csr_array:
    """Return the matrix that a piece stands for, with each row times its weight, as (rows, keys × numeric columns).

    A row has its numeric values, or a one, in the columns of its own key. The piece must have a key.
    """
    values = 1.0 if piece.values is None else piece.values
    entries = weights[:, None] * values
    n_rows, n_values = entries.shape
    columns = np.asarray(piece.key, np.intp)[:, None] * n_values + np.arange(n_values)
    entries_before_row = np.arange(n_rows + 1) * n_values
    shape = (n_rows, piece.n_keys * n_values)
    return sparse.csr_array((entries.ravel(), columns.ravel(), entries_before_row), shape=shape)


def linear_predictor(pieces: Pieces, tables: Sequence[Array], n_rows: int) -> Array:
    """Return the linear predictor Xβ on a block, by looking each row's keys up in tables.

    A piece is the part of a model matrix for one group of terms. It has each row's key, which numbers a combination of
    levels, and sometimes numeric columns.

    Args:
        pieces: The model matrix X on the block.
        tables: For each piece, what each key adds to Xβ, or each key's slopes on the piece's numeric columns. The
            design's maps make them from β.
        n_rows: The number of rows in the block.
    """
    if has_lazy_columns():
        return evaluated([lazy_linear_predictor(pieces, tables)], n_rows)[0]
    eta = np.zeros(n_rows)
    for piece, table in zip(pieces, tables, strict=True):
        eta += _effects_of_piece(piece, table)
    return eta


def _effects_of_piece(piece: Piece, table: Array) -> Array:
    """Return what one piece adds to each row's linear predictor. Its `table` has each key's effect, or its slopes."""
    if piece.key is None:
        return table[0] if piece.values is None else piece.values @ table
    if piece.values is None:
        return table.take(piece.key)
    return dot_by_key(piece.key, table.reshape(piece.n_keys, -1), piece.values)


def lazy_linear_predictor(pieces: Pieces, tables: Sequence[Array]) -> Lazy:
    """Return `linear_predictor` as a lazy column."""
    terms = []
    for piece, table in zip(pieces, tables, strict=True):
        if piece.values is None and piece.key is not None:
            terms.append(lazy_look_up(table, piece.key))
        elif piece.values is not None and piece.key is None and piece.n_columns <= _MAX_LAZY_COLUMNS:
            terms += [lazy(column) * slope for column, slope in zip(piece.values.T, table.tolist(), strict=True)]
        else:
            terms.append(lazy(_effects_of_piece(piece, table)))
    return reduce(add, terms)


def sparse_model_matrix(pieces: Pieces, maps: CoefficientMaps, n_rows: int) -> sparse.csr_array:
    """Return the model matrix X itself on a block, as a sparse (rows, coefficients).

    X = Σᵢ Pᵢ Mᵢ, where the piece Pᵢ holds the rows' levels and numbers for one group of terms, and Mᵢ is its small map
    to the coefficients. The solver does without X. It serves work that needs each row separately, such as the errors of
    predictions and the scores of clusters.
    """

    def contribution(piece: Piece, piece_map: Any) -> sparse.csr_array:
        if piece.key is None:
            piece = piece._replace(key=np.zeros(n_rows, np.intp))
        return _sparse_rows(piece, np.ones(n_rows)) @ sparse.csr_array(piece_map)

    return sum(contribution(piece, piece_map) for piece, piece_map in zip(pieces, maps.matrices, strict=True))
