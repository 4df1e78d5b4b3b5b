"""The small maps that take sums by key to the space of coefficients, and coefficients to tables by key.

The model matrix is X = Σᵢ Pᵢ Mᵢ. The piece Pᵢ has a row for each row of data, and a column for each pair of a key and a
numeric column. Its map Mᵢ takes those pairs to the coefficients. A pass over the data adds up Pᵢᵀw and PᵢᵀW Pⱼ, and
this module turns those sums into Xᵀw and XᵀWX.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mglm.numerics import Array
from mglm.numerics.block_information import BlockInformation
from mglm.numerics.information import Information, dense

# With more coefficients, it pays to multiply out only those that each piece reaches.
_FEW_COLUMNS = 80

# The sums PᵢᵀW Pⱼ, by the pair of pieces (i, j). Each is a dense or sparse matrix. But if the two pieces share a key,
# that matrix is block diagonal, and only its blocks are kept, as (keys, numeric columns of i, numeric columns of j).
PairSums: TypeAlias = dict[tuple[int, int], Any]


class InformationParts(NamedTuple):
    """The matrix XᵀWX, without the zeros in the square block of a large factor.

    Attributes:
        other_columns: The columns that do not belong to the large factor, as (all coefficients, other coefficients).
        factor_diagonal: The diagonal of the large factor's block. It is empty if there is no such factor.
    """

    other_columns: Array
    factor_diagonal: Array


@dataclass(frozen=True, eq=False)
class CoefficientMaps:
    """The matrices Mᵢ that complete a model matrix X = Σᵢ Pᵢ Mᵢ, where the pieces Pᵢ hold the rows' keys and numbers.

    Attributes:
        matrices: Each piece's map, dense or sparse, as (keys × numeric columns, coefficients).
        eliminated: The positions of the coefficients of one large factor, or none. No row has two of them, so their
            block of XᵀWX is diagonal, and they can be eliminated.
        curve_blocks: If a factor has many curves, the positions of each level's coefficients, as (levels, most
            coefficients of a level), padded with −1. No row has two levels, so that part of XᵀWX is block diagonal.
    """

    matrices: tuple[Any, ...]
    eliminated: Array
    curve_blocks: Array | None = None

    @classmethod
    def identity(cls, n_coefficients: int) -> "CoefficientMaps":
        """Return the map for a single piece whose columns are those of the model matrix itself."""
        return cls((np.eye(n_coefficients),), eliminated=np.zeros(0, np.intp))

    @classmethod
    def joined(cls, maps_by_predictor: "Sequence[CoefficientMaps]") -> "CoefficientMaps":
        """Return the maps of several predictors' pieces, in order, to one vector of all their coefficients.

        A piece is the part of a model matrix for one group of terms, and its map takes it to the coefficients. Only the
        first predictor's large factor is still marked for elimination.
        """
        if len(maps_by_predictor) == 1:
            return maps_by_predictor[0]
        n_coefficients = sum(maps.size for maps in maps_by_predictor)

        matrices = []
        start = 0
        for maps in maps_by_predictor:
            into_whole_vector = sparse.eye_array(maps.size, n_coefficients, k=start, format="csr")
            matrices += [matrix @ into_whole_vector for matrix in maps.matrices]
            start += maps.size
        return cls(tuple(matrices), maps_by_predictor[0].eliminated)

    @property
    def size(self) -> int:
        """Return the number of coefficients."""
        return self.matrices[0].shape[1]

    @cached_property
    def sparse_matrices(self) -> list[sparse.csr_array]:
        """Return each piece's map in sparse form."""
        return [sparse.csr_array(matrix) for matrix in self.matrices]

    def eta_tables(self, beta: Array) -> tuple[Array, ...]:
        """Return, for each piece, a table of what each key adds to η = Xβ, from which the rows look their η up.

        For a piece with numeric columns, the table has each key's slope on each of them, with the column varying
        fastest.
        """
        return tuple(matrix @ beta for matrix in self.matrices)

    def to_coefficients(self, sums_by_piece: Sequence[Array]) -> Array:
        """Return Xᵀw, such as a score vector, from each piece's sums of w by key, as (keys, numeric columns)."""
        by_piece = (matrix.T @ sums.ravel() for matrix, sums in zip(self.matrices, sums_by_piece, strict=True))
        return reduce(np.add, by_piece)

    def cross_product(self, other: "CoefficientMaps", pair_sums: PairSums) -> Array:
        """Return XᵀWZ as a dense matrix, where these maps belong to the model matrix X, and the `other` maps to Z.

        X = Σᵢ Pᵢ Mᵢ, where the piece Pᵢ holds the rows' levels and numbers for one group of terms, and Mᵢ is its small
        map to the coefficients. Likewise Z = Σⱼ Qⱼ Nⱼ. The result is Σᵢⱼ Mᵢᵀ Sᵢⱼ Nⱼ, and `pair_sums` has Sᵢⱼ = PᵢᵀW Qⱼ.
        """

        def piece_times_z(i: int) -> Array:
            products = (dense(_sums_times(_sums_of(pair_sums, i, j), right)) for j, right in enumerate(other.matrices))
            return reduce(np.add, products)

        return reduce(np.add, (dense(left.T @ piece_times_z(i)) for i, left in enumerate(self.matrices)))

    def sparse_cross_product(self, other: "CoefficientMaps", pair_sums: PairSums) -> sparse.csr_array:
        """Return XᵀWZ as a sparse matrix, which suits a large factor. These maps belong to X, and the `other` to Z.

        X = Σᵢ Pᵢ Mᵢ, where the piece Pᵢ holds the rows' levels and numbers for one group of terms, and Mᵢ is its small
        map to the coefficients. Likewise Z = Σⱼ Qⱼ Nⱼ. The result is Σᵢⱼ Mᵢᵀ Sᵢⱼ Nⱼ, and `pair_sums` has Sᵢⱼ = PᵢᵀW Qⱼ.
        """
        total = sparse.csr_array((self.size, other.size))
        for i, left in enumerate(self.matrices):
            for j, right in enumerate(other.matrices):
                sums = _as_sparse(_sums_of(pair_sums, i, j))
                total += sparse.csr_array(left).T @ sums @ sparse.csr_array(right)
        return total

    def information(self, pair_sums: PairSums) -> Information:
        """Return the information XᵀWX, from the weighted cross-products Sᵢⱼ of each pair of the design's pieces.

        X = Σᵢ Pᵢ Mᵢ, where the piece Pᵢ holds the rows' levels and numbers for one group of terms, and Mᵢ is its small
        map to the coefficients. So Sᵢⱼ = PᵢᵀW Pⱼ, and the result is Σᵢⱼ Mᵢᵀ Sᵢⱼ Mⱼ. Of a large factor's block, only the
        diagonal is kept. Of a factor's many curves, only each level's block is kept.
        """
        if self.curve_blocks is not None:
            return BlockInformation(self.sparse_information(pair_sums), self.curve_blocks)
        if self.eliminated.size or self.size > _FEW_COLUMNS:
            columns, diagonal = self.information_parts(pair_sums)
            return Information(columns, self.eliminated, diagonal)

        # The matrix is symmetric, so each pair of pieces is multiplied out once.
        contributions = []
        for (i, j), sums in pair_sums.items():
            if i <= j:
                product = dense(self.matrices[i].T @ _sums_times(sums, self.matrices[j]))
                contributions.append(product if i == j else product + product.T)
        return Information(reduce(np.add, contributions))

    def sparse_information(self, pair_sums: PairSums) -> sparse.csr_array:
        """Return XᵀWX = Σᵢⱼ Mᵢᵀ Sᵢⱼ Mⱼ as a sparse matrix, from the cross-products Sᵢⱼ of each pair of pieces."""
        total = sparse.csr_array((self.size, self.size))
        for (i, j), sums in pair_sums.items():
            if i <= j:
                product = self.sparse_matrices[i].T @ (_as_sparse(sums) @ self.sparse_matrices[j])
                total += product if i == j else product + product.T
        return total

    def information_parts(self, pair_sums: PairSums) -> InformationParts:
        """Return XᵀWX in two parts, without forming the square block of a large factor, which is diagonal.

        The parts are the columns of all the other coefficients, and the diagonal of that block. X = Σᵢ Pᵢ Mᵢ, where the
        piece Pᵢ holds the rows' levels and numbers for one group of terms, and Mᵢ is its small map to the coefficients.

        Args:
            pair_sums: The weighted cross-products PᵢᵀW Pⱼ, by the pair (i, j).
        """
        diagonal = np.zeros(self.size)
        if self.eliminated.size:
            for i, matrix in enumerate(self.matrices):
                # The large factor is in a piece with one sum of weights for each key.
                sums = pair_sums[i, i]
                if sums.shape[1:] == (1, 1):
                    diagonal = diagonal + (matrix * matrix).T @ sums.ravel()
        return InformationParts(other_columns=self._outer_columns(pair_sums), factor_diagonal=diagonal[self.eliminated])

    @cached_property
    def _trimmed_maps(self) -> list["_TrimmedMap"]:
        """Return each piece's map, cut down to the coefficients that the piece reaches."""
        return [_TrimmedMap.of(matrix) for matrix in self.matrices]

    @cached_property
    def _trimmed_outer_maps(self) -> list["_TrimmedMap"]:
        """Return each piece's map to the coefficients outside the large factor, cut down to those that it reaches."""
        outer = np.delete(np.arange(self.size), self.eliminated)
        return [_TrimmedMap.of(matrix[:, outer]) for matrix in self.matrices]

    def _outer_columns(self, pair_sums: PairSums) -> Array:
        """Return the columns of XᵀWX that do not belong to the large factor, as (all coefficients, other coefficients).

        X = Σᵢ Pᵢ Mᵢ, where the piece Pᵢ holds the rows' levels and numbers for one group of terms, and Mᵢ is its small
        map to the coefficients. Each pair of pieces adds Mᵢᵀ Sᵢⱼ Mⱼ, where Sᵢⱼ = PᵢᵀW Pⱼ is in `pair_sums`. That is
        computed only for the coefficients that the two pieces reach.
        """
        to_all = self._trimmed_maps
        to_outer = self._trimmed_outer_maps
        columns = np.zeros((self.size, self.size - self.eliminated.size))
        for (i, j), sums in pair_sums.items():
            if i > j:
                continue
            product = to_all[i].cross_product(sums, to_outer[j])
            columns[to_all[i].block_index(to_outer[j])] += product
            if i == j:
                continue

            # The pair (j, i) gives the transpose, unless the large factor's columns were left out on one side.
            if to_all[i].n_reached == to_outer[i].n_reached and to_all[j].n_reached == to_outer[j].n_reached:
                mirrored = product.T
            else:
                mirrored = to_all[j].cross_product(_transposed(sums), to_outer[i])
            columns[to_all[j].block_index(to_outer[i])] += mirrored
        return columns


def information_with_curves(
    maps_by_predictor: Sequence[CoefficientMaps], sums: dict[tuple[int, int], PairSums]
) -> BlockInformation:
    """Return the information of several predictors, of which the first has a factor with many curves.

    `sums` has the sums by key for each pair of predictors i ≤ j, and a pair that is missing gives zeros.
    """
    blocks = [[sparse.csr_array((left.size, right.size)) for right in maps_by_predictor] for left in maps_by_predictor]
    for (i, j), pair_sums in sums.items():
        if i == j:
            blocks[i][i] = maps_by_predictor[i].sparse_information(pair_sums)
        else:
            blocks[i][j] = maps_by_predictor[i].sparse_cross_product(maps_by_predictor[j], pair_sums)
            blocks[j][i] = blocks[i][j].T

    curve_blocks = maps_by_predictor[0].curve_blocks
    assert curve_blocks is not None
    return BlockInformation(sparse.block_array(blocks, format="csr"), curve_blocks)


def eliminated_positions(maps_by_predictor: Sequence[CoefficientMaps]) -> list[Array]:
    """Return, for each predictor, the positions of its large factor's levels in the vector of all their coefficients.

    The array is empty for a predictor that has no large factor.
    """
    starts = np.cumsum([0, *(maps.size for maps in maps_by_predictor)])[:-1]
    return [start + maps.eliminated for start, maps in zip(starts, maps_by_predictor, strict=True)]


class _TrimmedMap(NamedTuple):
    """A piece's map to coefficients, without its columns of zeros.

    Attributes:
        reached: The positions of the coefficients that the piece reaches, in ascending order.
        matrix: The map's columns for those coefficients. It is None if it only takes the first keys to one coefficient
            each, as the map of a credibility term does. A slice then does the work of a product.
    """

    reached: Array
    matrix: Any

    @classmethod
    def of(cls, full_map: Any) -> "_TrimmedMap":
        """Return a dense or sparse map without its columns of zeros, in the form that is quickest to multiply by."""
        full_map = sparse.csr_array(full_map)
        reached = np.unique(full_map.indices)
        matrix = full_map[:, reached]

        is_identity_on_first_keys = matrix.nnz == reached.size and np.array_equal(
            matrix.diagonal(), np.ones(reached.size)
        )
        if is_identity_on_first_keys:
            return cls(reached, None)
        if reached.size <= _FEW_COLUMNS:
            return cls(reached, matrix.toarray())
        return cls(reached, matrix)

    @property
    def n_reached(self) -> int:
        """Return the number of coefficients that the piece reaches."""
        return self.reached.size

    def block_index(self, other: "_TrimmedMap") -> Any:
        """Return the NumPy index of a matrix's block: the rows that this map reaches, by the `other`'s columns."""
        rows = self.reached
        columns = other.reached
        if _is_consecutive(rows) and _is_consecutive(columns):
            # Slices are far quicker than arrays of positions.
            return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        return np.ix_(rows, columns)

    def cross_product(self, sums: Any, other: "_TrimmedMap") -> Array:
        """Return MᵀSN as a dense matrix, where M is this map and N is the `other`, each without its columns of zeros.

        S is `sums`, the weighted cross-products of their two pieces: a matrix, or the diagonal blocks of one as (keys,
        columns, columns). A map whose `matrix` is None is the identity on its first keys.
        """
        if self.n_reached == 0 or other.n_reached == 0:
            return np.zeros((self.n_reached, other.n_reached))

        if other.matrix is not None:
            right_product = _sums_times(sums, other.matrix)
        elif sums.ndim == 2:
            right_product = sums[:, : other.n_reached]
        else:
            n_keys, _, n_right_columns = sums.shape
            identity = sparse.eye_array(n_keys * n_right_columns, other.n_reached, format="csr")
            right_product = sparse.csr_array(_sums_times(sums, identity))

        if self.matrix is None:
            return dense(right_product[: self.n_reached])
        return dense(self.matrix.T @ right_product)


def _is_consecutive(positions: Array) -> bool:
    """Return whether ascending, distinct positions form one run without gaps. An empty array does not."""
    return bool(positions.size and positions[-1] - positions[0] == positions.size - 1)


def _sums_of(pair_sums: PairSums, i: int, j: int) -> Any:
    """Return the weighted cross-products of piece i with piece j. For XᵀWX, only those with i ≤ j are stored."""
    if (i, j) in pair_sums:
        return pair_sums[i, j]
    return _transposed(pair_sums[j, i])


def _transposed(sums: Any) -> Any:
    """Return the transpose of a matrix, or of a block-diagonal matrix that is kept as (blocks, rows, columns)."""
    return sums.transpose(0, 2, 1) if sums.ndim == 3 else sums.T


def _as_sparse(sums: Any) -> sparse.csr_array:
    """Return a matrix in sparse form. An array of (blocks, rows, columns) stands for a block-diagonal matrix."""
    if sums.ndim == 2:
        return sparse.csr_array(sums)
    n_blocks = len(sums)
    column_of_block = np.arange(n_blocks)
    blocks_before_row = np.arange(n_blocks + 1)
    return sparse.bsr_array((sums, column_of_block, blocks_before_row)).tocsr()


def _sums_times(sums: Any, matrix: Any) -> Any:
    """Return the product S·M of the cross-products S of two pieces, and a dense or sparse matrix M.

    `sums` is S itself. Or, if the pieces share a key, it has the diagonal blocks of S as (keys, rows, columns).
    """
    if sums.ndim == 2:
        return sums @ matrix
    n_keys, n_rows, n_columns = sums.shape
    if n_rows == n_columns == 1:
        # S is diagonal, so it only scales the rows of M. A sparse M stays sparse.
        return matrix * sums[:, 0]
    if not isinstance(matrix, np.ndarray):
        return _as_sparse(sums) @ matrix
    matrix_by_key = matrix.reshape(n_keys, n_columns, -1)
    return (sums @ matrix_by_key).reshape(n_keys * n_rows, -1)
