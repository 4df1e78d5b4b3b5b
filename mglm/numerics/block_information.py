"""Information matrices in which each level of a factor has a block of parameters, such as a curve, to itself."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, WideClusters
from mglm.numerics.information import (
    ALIASING_TOLERANCE,
    INDEFINITE_RIDGE,
    MIN_CHOLESKY_DIAGONAL,
    MIN_INFORMATION,
    RIDGES,
    AddedBlock,
    Information,
)


class _BlockCholesky(NamedTuple):
    """The Cholesky factors of some blocks, each of which was first scaled to have ones on its diagonal.

    Attributes:
        lower: The factors, as (blocks, width, width).
        scales: The roots of the blocks' diagonals, as (blocks, width).
        ridge: The multiple of the identity that had to be added to the scaled blocks.
    """

    lower: Array
    scales: Array
    ridge: float

    @property
    def diagonals(self) -> Array:
        """Return the diagonals of the factors, as (blocks, width)."""
        return np.diagonal(self.lower, axis1=1, axis2=2)


class BlockInformation(Information):
    """An information matrix in which D, the part that is eliminated, is block diagonal and not just diagonal.

    Under `s(x, by=f)`, no row of the data has the curves of two levels, and no penalty joins them. So each level's
    effect and curve form one small block of D. Time and memory are then linear in the levels.

    The `level_columns` are the parameters of all the blocks, one block after another. Blocks of unequal widths are
    padded with the identity.
    """

    def __init__(self, matrix: sparse.csr_array, slots: Array) -> None:
        """Split a sparse symmetric matrix into its parts.

        Args:
            matrix: The whole matrix.
            slots: The positions of each block's parameters, as (blocks, width), with −1 for padding.
        """
        self._is_used = slots >= 0
        level_columns = slots[self._is_used]
        dense_columns = np.delete(np.arange(matrix.shape[0]), level_columns)
        super().__init__(matrix[:, dense_columns].toarray(), level_columns, matrix.diagonal()[level_columns])

        self._slots = slots
        self._block_of = np.full(self.size, -1)
        self._slot_of = np.full(self.size, -1)
        self._block_of[level_columns], self._slot_of[level_columns] = np.nonzero(self._is_used)

        entries = matrix.tocoo()
        is_in_block = (self._block_of[entries.row] >= 0) & (self._block_of[entries.col] >= 0)
        rows = entries.row[is_in_block]
        columns = entries.col[is_in_block]
        self._blocks = np.eye(slots.shape[1]) * ~self._is_used[:, :, None]
        self._blocks[self._block_of[rows], self._slot_of[rows], self._slot_of[columns]] = entries.data[is_in_block]

    def plus(self, blocks: Iterable[AddedBlock]) -> "BlockInformation":
        """Return a new information matrix with some blocks added, such as penalties. It has no constraints.

        Each added block must lie within one level's block, or outside them all.
        """
        level_blocks = self._blocks.copy()
        outside = []
        for added in blocks:
            level = self._block_of[added.columns].max(initial=-1)
            if level < 0:
                outside.append(added)
            else:
                slots = self._slot_of[added.columns]
                level_blocks[level, slots[:, None], slots] += added.matrix

        total = super().plus(outside)
        assert isinstance(total, BlockInformation)
        total._is_used = self._is_used
        total._slots = self._slots
        total._block_of = self._block_of
        total._slot_of = self._slot_of
        total._blocks = level_blocks
        diagonals = np.diagonal(level_blocks, axis1=1, axis2=2)
        total.level_diagonal = np.maximum(diagonals[self._is_used], MIN_INFORMATION)
        return total

    @cached_property
    def _block_cholesky(self) -> _BlockCholesky:
        """Return the blocks' Cholesky factors, with the least ridge that lets all be factorised, or else NaN."""
        diagonals = np.diagonal(self._blocks, axis1=1, axis2=2)
        scales = np.sqrt(np.maximum(np.abs(diagonals), MIN_INFORMATION))
        scaled_blocks = self._blocks / scales[:, :, None] / scales[:, None, :]

        identity = np.eye(scales.shape[1])
        for ridge in RIDGES:
            try:
                cholesky = _BlockCholesky(np.linalg.cholesky(scaled_blocks + ridge * identity), scales, ridge)
            except np.linalg.LinAlgError:
                continue
            if ridge > 0 or cholesky.diagonals.min() > MIN_CHOLESKY_DIAGONAL:
                return cholesky
        return _BlockCholesky(np.full(scaled_blocks.shape, np.nan), scales, np.inf)

    @cached_property
    def _inverse_roots(self) -> Array:
        """Return an upper triangular R for each block, for which R Rᵀ is that block's inverse."""
        lower, scales, _ = self._block_cholesky
        # Forward substitution, on all the blocks at once.
        inverse = np.zeros(lower.shape)
        for row, unit_vector in enumerate(np.eye(scales.shape[1])):
            known_part = lower[:, row, None, :row] @ inverse[:, :row]
            inverse[:, row] = (unit_vector - known_part[:, 0]) / lower[:, row, row, None]
        return inverse.transpose(0, 2, 1) / scales[:, :, None]

    def _blocks_times(self, blocks: Array, matrix: Array) -> Array:
        """Return a block-diagonal matrix times a vector or matrix that has a row for each of the `level_columns`."""
        padded = np.zeros((*self._slots.shape, matrix[0].size))
        padded[self._is_used] = matrix.reshape(len(matrix), matrix[0].size)
        return (blocks @ padded)[self._is_used].reshape(matrix.shape)

    def _whitened(self, matrix: Array) -> Array:
        return self._blocks_times(self._inverse_roots.transpose(0, 2, 1), matrix)

    def _solve_levels(self, matrix: Array) -> Array:
        return self._blocks_times(self._inverse_roots, self._whitened(matrix))

    @property
    def _ridge(self) -> float:
        return max(self._cholesky.ridge, self._block_cholesky.ridge)

    @property
    def _log_determinant_of_levels(self) -> float:
        cholesky = self._block_cholesky
        return float(2 * np.log(cholesky.diagonals * cholesky.scales)[self._is_used].sum())

    def ascent_step(self, score: Array, pinned: Array | None = None) -> Array:
        """Return Newton's step, modified so that it goes uphill even where the log-likelihood is not concave.

        Each eigenvalue of an indefinite block is replaced by its absolute value, as those of the Schur complement are.
        """
        if self._block_cholesky.ridge < INDEFINITE_RIDGE or not np.isfinite(self._blocks).all():
            return super().ascent_step(score, pinned)

        scales = self._block_cholesky.scales
        scale_products = scales[:, :, None] * scales[:, None, :]
        eigenvalues, eigenvectors = np.linalg.eigh(self._blocks / scale_products)
        scaled_eigenvectors = eigenvectors * np.abs(eigenvalues)[:, None, :]

        concave = self.plus([])
        concave._blocks = scale_products * (scaled_eigenvectors @ eigenvectors.transpose(0, 2, 1))
        return Information.ascent_step(concave, score, pinned)

    def _with_level_noise(self, factor: Array) -> Covariance:
        """Return U Uᵀ + F Fᵀ, where F is the `factor`, and the sparse U is a root of D⁻¹."""
        is_entry = np.triu(self._is_used[:, :, None] & self._is_used[:, None, :])
        block, row, column = np.nonzero(is_entry)
        error_of_slot = np.cumsum(self._is_used).reshape(self._slots.shape) - 1
        n_errors = self.level_columns.size
        positions = (self._slots[block, row], error_of_slot[block, column])
        loadings = sparse.csr_array((self._inverse_roots[is_entry], positions), shape=(self.size, n_errors))

        independent_errors = WideClusters(loadings, cross=np.zeros((n_errors, factor.shape[1])))
        return Covariance(np.zeros(self.size), factor, clusters=independent_errors)

    def trace_with(self, covariance: Covariance) -> float:
        """Return the trace of this matrix times a covariance U Uᵀ + F Fᵀ, in which U is on the blocks alone."""
        assert covariance.clusters is not None
        factor = covariance.factor
        dense_loadings = factor[self.dense_columns]
        level_loadings = factor[self.level_columns]
        among_levels = np.sum(level_loadings * self._blocks_times(self._blocks, level_loadings))
        between = 2 * np.sum(level_loadings * (self._cross_block @ dense_loadings))
        among_others = np.sum(dense_loadings * (self._dense_block @ dense_loadings))

        is_used = self._is_used.ravel()
        level_matrix = sparse.csr_array(sparse.block_diag(self._blocks))[is_used][:, is_used]
        noise = covariance.clusters.loadings[self.level_columns]
        return float(among_levels + between + among_others + (noise * (level_matrix @ noise)).sum())

    def dependent_columns(self) -> dict[int, Array]:
        """Return each aliased column, with the positions of all the columns in its linear dependency.

        If some block has a dependency within itself, only such dependencies are returned.
        """
        cholesky = self._block_cholesky
        if cholesky.ridge == 0 and cholesky.diagonals.min() ** 2 > ALIASING_TOLERANCE:
            return super().dependent_columns()

        dependencies = {}
        for block, slots in zip(self._blocks, self._slots, strict=True):
            for aliased, involved in Information(block).dependent_columns().items():
                dependencies[int(slots[aliased])] = slots[involved]
        return dependencies or super().dependent_columns()
