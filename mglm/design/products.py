"""Products with a model matrix that is never built.

The matrix is a sum of pieces, each `(one-hot key ⊗ values) · map`. Passes over rows add up sums in the space of keys,
and the small maps take those to the space of coefficients once, at the end.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mglm.design.maps import CoefficientMaps, PairSums
from mglm.numerics import Array
from mglm.numerics.keys import (
    combined,
    dot_by_key,
    look_up,
    squares_by_key,
    sums_by_key,
    totals_by_key,
    totals_by_pair,
)

# A table of one key against another is sparse if it has more entries, since a block's rows can fill few of them.
_MAX_DENSE_PAIRS = 4_000_000
# While |η| cannot exceed this, a product of exponentials stays far from overflow, which comes at about exp(709).
_MAX_ETA_FOR_PRODUCTS = 200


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


def sum_by_keys(pieces: Pieces, weights: Array) -> tuple[Array, ...]:
    """Return a block's sums for Xᵀw: for each piece, Σ weight · values by key, as (keys, numeric columns).

    These sums add up over blocks. The design's maps then turn them into Xᵀw, such as a score vector.
    """
    return tuple(_weighted_sums(piece.key, piece.n_keys, weights, piece.values) for piece in pieces)


def weight_totals_by_key(pieces: Pieces, weights: Array) -> tuple[Array, ...]:
    """Return, for each piece, the total weight of the rows that have each key. Numeric columns play no part."""
    return tuple(_weighted_sums(piece.key, piece.n_keys, weights, values=None)[:, 0] for piece in pieces)


def _cross_product(left: Piece, right: Piece, weights: Array) -> Any:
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
    elif left.n_keys * right.n_keys > _MAX_DENSE_PAIRS:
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
    if left is right:
        n_columns = left.values.shape[1]
        return squares_by_key(key, n_keys, weights, left.values).reshape(n_keys, n_columns, -1)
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


def cross_product_sums(x_pieces: Pieces, z_pieces: Pieces, weights: Array) -> PairSums:
    """Return a block's sums for XᵀWZ: the weighted cross-products of piece i of X with piece j of Z, by (i, j).

    These sums add up over blocks. The designs' maps then turn them into XᵀWZ, such as an information matrix. If the two
    lists of pieces are the same object, the product is symmetric, and only the pairs with i ≤ j are computed.

    A piece is the part of a model matrix for one group of terms. It has each row's key, which numbers a combination of
    levels, and sometimes numeric columns.
    """
    is_symmetric = x_pieces is z_pieces
    pair_sums = {}
    for i, left in enumerate(x_pieces):
        for j, right in enumerate(z_pieces):
            if i < j or not is_symmetric:
                pair_sums[i, j] = _cross_product(left, right, weights)
    if is_symmetric:
        return _add_diagonal_pairs(x_pieces, pair_sums, weights)
    return pair_sums


def _add_diagonal_pairs(pieces: Pieces, pair_sums: PairSums, weights: Array) -> PairSums:
    """Add each piece's weighted cross-products with itself to `pair_sums`, which has those for i < j, and return it.

    For a piece without numeric columns, those are the total weights by key. They are the marginal totals of its two-way
    table against any other such piece, so the rows need not be read again.

    A piece is the part of a model matrix for one group of terms. It has each row's key, which numbers a combination of
    levels, and sometimes numeric columns.
    """
    key_only = [i for i, piece in enumerate(pieces) if piece.values is None]
    for i, piece in enumerate(pieces):
        partners = [j for j in key_only if j != i]
        if piece.values is not None or not partners:
            pair_sums[i, i] = _cross_product(piece, piece, weights)
            continue
        smallest = min(partners, key=lambda j: pieces[j].n_keys)
        two_way_table = pair_sums[i, smallest] if i < smallest else pair_sums[smallest, i].T
        pair_sums[i, i] = two_way_table.sum(axis=1)[:, None, None]
    return pair_sums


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
    keys = []
    tables_of_keys = []
    contributions = []
    for piece, table in zip(pieces, tables, strict=True):
        if piece.key is None:
            contributions.append(np.full(n_rows, table[0]) if piece.values is None else piece.values @ table)
        elif piece.values is None:
            keys.append(piece.key)
            tables_of_keys.append(table)
        else:
            slopes_by_key = table.reshape(piece.n_keys, -1)
            contributions.append(dot_by_key(piece.key, slopes_by_key, piece.values))

    if keys:
        # All the pieces that are only a key are looked up in one loop over the rows.
        multiply = False
        contributions.insert(0, look_up(keys, tables_of_keys, multiply))
    return reduce(np.add, contributions)


def exp_linear_predictor(pieces: Pieces, tables: Sequence[Array]) -> Array | None:
    """Return exp(Xβ) on a block as a product of relativities, which is quicker than an exponential on every row.

    `tables` has, for each piece of X, each key's effect on Xβ. Return None if some piece is not just a key, or if the
    product might overflow. The caller must then take the exponential.

    A piece is the part of a model matrix for one group of terms. It has each row's key, which numbers a combination of
    levels, and sometimes numeric columns.
    """
    keys = [piece.key for piece in pieces if piece.key is not None and piece.values is None]
    if len(keys) < len(pieces):
        return None
    eta_bound = sum(abs(table).max() for table in tables)
    if np.isnan(eta_bound) or eta_bound >= _MAX_ETA_FOR_PRODUCTS:
        return None

    relativities = [np.exp(table) for table in tables]
    multiply = True
    return look_up(keys, relativities, multiply)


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
