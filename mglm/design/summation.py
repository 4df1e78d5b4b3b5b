"""Sums over the rows through a model matrix, such as Xᵀw and XᵀWZ. Any number of them take one pass over a block.

The sums are by key, and add up over blocks. A design's `CoefficientMaps` then take them to the coefficients.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mglm.design.maps import PairSums
from mglm.design.products import CONSTANT_PIECES, MAX_DENSE_PAIRS, Piece, Pieces, cross_product_of_pieces
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.lazy import RowValues, evaluated, lazy, lazy_totals

# Two pieces with more pairs of numeric columns than this are multiplied more quickly as matrices.
_MAX_PAIRS_OF_COLUMNS = 256
_ONES = CONSTANT_PIECES[0]


class Summation:
    """The sums that one pass over a block is to make. **Do not read them before the `with` block ends.**

    Each method returns its arrays at once, and they are filled in together at the end. So weights that are lazy columns
    share their work, and the rows are read only once:

        with Summation(n_rows) as sums:
            score = sums.by_keys(pieces, weights * residuals)
            information = sums.cross_products(pieces, pieces, weights)
        return score, information

    Weights may also be an array, or one number for all rows. Without the compiled kernels, NumPy makes each sum at
    once.
    """

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows
        self._kernels = native()
        self._compiled = None if self._kernels is None else self._kernels.Summation(n_rows)
        # These are by the identity of a piece or of some weights. An entry holds that object too, to keep its identity.
        self._lazy_pieces: dict[int, tuple[Piece, Any]] = {}
        self._weight_arrays: dict[int, tuple[RowValues, Array]] = {}
        # Each array here is to get the row totals of a two-way table.
        self._margins_of_tables: list[tuple[Array, Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        """Make the pass, and fill in every sum that was asked for."""
        if exception_type is not None:
            return
        if self._compiled is not None:
            self._compiled.run()
        for totals, two_way_table in self._margins_of_tables:
            totals[:, 0, 0] = two_way_table.sum(axis=1)

    def totals(self, columns: Sequence[RowValues]) -> Array:
        """Ask for the sum of each column over all rows."""
        if self._compiled is None:
            return lazy_totals(columns, self._n_rows)
        piece = self._kernels.LazyPiece(None, [lazy(column) for column in columns])
        return self._compiled.cross_product(self._lazy_piece(_ONES), piece, lazy(1.0), True).reshape(-1)

    def by_keys(self, pieces: Pieces, weights: RowValues) -> tuple[Array, ...]:
        """Ask for the sums behind Xᵀw: for each piece of X, Σ weight · values by key, as (keys, numeric columns)."""
        return tuple(self._cross_product(piece, _ONES, weights).reshape(piece.n_keys, -1) for piece in pieces)

    def totals_by_keys(self, pieces: Pieces, weights: RowValues) -> tuple[Array, ...]:
        """Ask for the total weight of the rows that have each key, for each piece. Numeric columns play no part."""
        keys_alone = (piece if piece.values is None else piece._replace(values=None) for piece in pieces)
        return tuple(self._cross_product(piece, _ONES, weights).reshape(-1) for piece in keys_alone)

    def gram(self, columns: Sequence[RowValues], weights: RowValues) -> Array:
        """Ask for Σ weight · v vᵀ, where v has a row's value in each of the `columns`."""
        if self._compiled is not None and len(columns) ** 2 <= _MAX_PAIRS_OF_COLUMNS:
            piece = self._kernels.LazyPiece(None, [lazy(column) for column in columns])
            return self._compiled.cross_product(piece, piece, lazy(weights), True)[0]
        values = np.array([np.broadcast_to(column, self._n_rows) for column in evaluated(columns, self._n_rows)])
        return (values * self._as_array(weights)) @ values.T

    def cross_products(self, x_pieces: Pieces, z_pieces: Pieces, weights: RowValues) -> PairSums:
        """Ask for the sums behind XᵀWZ: the weighted cross-products of piece i of X with piece j of Z, by (i, j).

        If the two lists of pieces are the same object, the product is symmetric, and only pairs with i ≤ j are summed.
        """
        is_symmetric = x_pieces is z_pieces
        pair_sums = {}
        for i, left in enumerate(x_pieces):
            for j, right in enumerate(z_pieces):
                if i < j or not is_symmetric:
                    pair_sums[i, j] = self._cross_product(left, right, weights)
        if is_symmetric:
            for i in range(len(x_pieces)):
                pair_sums[i, i] = self._square_of_piece(x_pieces, i, pair_sums, weights)
        return pair_sums

    def _square_of_piece(self, pieces: Pieces, i: int, pair_sums: PairSums, weights: RowValues) -> Array:
        """Ask for the cross-products of piece i with itself. `pair_sums` has those of every two different pieces.

        For a piece without numeric columns, they are the total weights by key. Those are the marginal totals of its
        two-way table against any other such piece, so they cost nothing on the rows.
        """
        piece = pieces[i]
        partners = [
            j for j, other in enumerate(pieces) if other.values is None and other.key_signature != piece.key_signature
        ]
        if piece.values is not None or not partners:
            return self._cross_product(piece, piece, weights)
        smallest = min(partners, key=lambda j: pieces[j].n_keys)
        two_way_table = pair_sums[i, smallest] if i < smallest else pair_sums[smallest, i].T
        totals = np.zeros((piece.n_keys, 1, 1))
        self._margins_of_tables.append((totals, two_way_table))
        return totals

    def _cross_product(self, left: Piece, right: Piece, weights: RowValues) -> Any:
        """Ask for PᵀWQ, for the matrices P and Q of two pieces. Its form is that of `cross_product_of_pieces`."""
        share_keys = left.key_signature == right.key_signature
        is_sparse = not share_keys and left.n_keys * right.n_keys > MAX_DENSE_PAIRS
        if self._compiled is None or is_sparse or left.n_columns * right.n_columns > _MAX_PAIRS_OF_COLUMNS:
            return cross_product_of_pieces(left, right, self._as_array(weights))
        return self._compiled.cross_product(self._lazy_piece(left), self._lazy_piece(right), lazy(weights), share_keys)

    def _lazy_piece(self, piece: Piece) -> Any:
        """Return a piece in the form that the compiled kernel takes."""
        if id(piece) not in self._lazy_pieces:
            keys = None if piece.key is None else self._kernels.LazyKeys(piece.key, piece.n_keys)
            columns = [1.0] if piece.values is None else piece.values.T
            self._lazy_pieces[id(piece)] = piece, self._kernels.LazyPiece(keys, [lazy(column) for column in columns])
        return self._lazy_pieces[id(piece)][1]

    def _as_array(self, weights: RowValues) -> Array:
        """Return some weights as an array with one for each row. Lazy ones are worked out only once."""
        if id(weights) not in self._weight_arrays:
            (values,) = evaluated([weights], self._n_rows)
            self._weight_arrays[id(weights)] = weights, values if np.ndim(values) else np.full(self._n_rows, values)
        return self._weight_arrays[id(weights)][1]


def sum_by_keys(pieces: Pieces, weights: Array) -> tuple[Array, ...]:
    """Return a block's sums for Xᵀw: for each piece, Σ weight · values by key, as (keys, numeric columns)."""
    with Summation(weights.size) as sums:
        return sums.by_keys(pieces, weights)


def weight_totals_by_key(pieces: Pieces, weights: Array) -> tuple[Array, ...]:
    """Return, for each piece, the total weight of the rows that have each key. Numeric columns play no part."""
    with Summation(weights.size) as sums:
        return sums.totals_by_keys(pieces, weights)


def cross_product_sums(x_pieces: Pieces, z_pieces: Pieces, weights: Array) -> PairSums:
    """Return a block's sums for XᵀWZ: the weighted cross-products of piece i of X with piece j of Z, by (i, j)."""
    with Summation(weights.size) as sums:
        return sums.cross_products(x_pieces, z_pieces, weights)
