"""Information matrices with one large diagonal block, and their inverses in factored form."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, LinearCombinations

_EMPTY = np.zeros(0, np.intp)
# Stands in for an information of zero, so that a division by it stays finite.
MIN_INFORMATION = 1e-300

# The remaining thresholds apply to the Schur complement, after it has been scaled to be free of units.
# The multiples of the identity that are added, in turn, until the Cholesky factorisation succeeds.
RIDGES = (0.0, *(10.0**power for power in range(-13, 13)))
# A smaller entry on the Cholesky factor's diagonal has a square below the least ridge, and is mostly rounding.
MIN_CHOLESKY_DIAGONAL = 3e-7
# A smaller ridge only mends rounding. A matrix that needs this much counts as not positive definite.
INDEFINITE_RIDGE = 1e-9
# A step takes the curvature to be at least this, so that it is finite along a flat direction.
_MIN_CURVATURE = 1e-12
# A column is spanned by others if they leave no more than this fraction of its diagonal entry.
ALIASING_TOLERANCE = 1e-11
# In a linear dependency among columns, a smaller weight is rounding.
_MIN_WEIGHT_IN_DEPENDENCY = 1e-6


def dense(matrix: Any) -> Array:
    """Return a dense or sparse matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class _Cholesky(NamedTuple):
    """The Cholesky factorisation L Lᵀ = S + `ridge` · I of a matrix S, where L is `lower`."""

    lower: Array
    ridge: float


class AddedBlock(NamedTuple):
    """A square block on the diagonal, such as a penalty, that is to be added to an information matrix.

    Attributes:
        columns: The positions of the block's parameters.
        matrix: A square matrix, or a number that multiplies the identity.
    """

    columns: Array
    matrix: Any


class Information:
    """An information matrix, in which the block of one large factor's levels is diagonal.

    No row of the data has two levels of one factor, which is why that block is diagonal. With the levels last, the
    matrix is

        [ A  Bᵀ ]
        [ B  D  ]

    The levels are eliminated, so that only the Schur complement A − Bᵀ D⁻¹ B is factorised. Without a large factor,
    the matrix is A alone.

    Attributes:
        size: The number of parameters.
        level_columns: The positions of the large factor's levels among the parameters.
        dense_columns: The positions of all the other parameters, whose block A is dense.
        level_diagonal: The diagonal of D.
    """

    def __init__(self, columns: Array, level_columns: Array = _EMPTY, pivots: Array = _EMPTY) -> None:
        """Split a symmetric matrix into its blocks.

        Args:
            columns: The matrix's columns that are not levels of the large factor, as (all parameters, such columns).
            level_columns: The positions of the large factor's levels, if there is such a factor.
            pivots: The matrix's diagonal at those positions.
        """
        self.size = len(columns)
        self.level_columns = level_columns
        self.dense_columns = np.arange(self.size)
        self._dense_block = columns
        if level_columns.size:
            self.dense_columns = np.delete(self.dense_columns, level_columns)
            self._dense_block = columns[self.dense_columns]
        self._cross_block = columns[level_columns]
        self.level_diagonal = np.maximum(pivots, MIN_INFORMATION)
        self._constraints: LinearCombinations | None = None

    @cached_property
    def _scale(self) -> Array:
        """Return the roots of the dense block's diagonal. Dividing by them frees that block of its units."""
        return np.sqrt(np.maximum(np.abs(self._dense_block.diagonal()), MIN_INFORMATION))

    @cached_property
    def _regression_on_levels(self) -> Array:
        """Return D⁻¹ B, where D is the levels' diagonal block, and B is the block between levels and other parameters.

        In a GLM, this is each other column's weighted mean within each level, as (levels, other parameters).
        """
        return self._solve_levels(self._cross_block)

    def _solve_levels(self, matrix: Array) -> Array:
        """Return D⁻¹ times a vector or matrix that has a row for each level, where D is the levels' block."""
        return (matrix.T / self.level_diagonal).T

    def _whitened(self, matrix: Array) -> Array:
        """Return Rᵀ times a matrix that has a row for each level, where R Rᵀ is the inverse of the levels' block."""
        return matrix / np.sqrt(self.level_diagonal)[:, None]

    @cached_property
    def schur_complement(self) -> Array:
        """Return the Schur complement A − Bᵀ D⁻¹ B, in the units in which A has ones on its diagonal.

        D is the diagonal block of a large factor's levels, A is the block of the other parameters, and B lies between
        them. So this is the information on the other parameters, when the levels are estimated too.
        """
        if not self.level_columns.size:
            return self._dense_block / self._scale / self._scale[:, None]

        # A matrix times its own transpose takes half the work.
        whitened_cross_block = self._whitened(self._cross_block)
        complement = whitened_cross_block.T @ whitened_cross_block
        np.subtract(self._dense_block, complement, out=complement)
        complement /= self._scale
        complement /= self._scale[:, None]
        return complement

    def diagonal(self) -> Array:
        """Return the diagonal of the whole information matrix, in the order of the parameters."""
        diagonal = np.empty(self.size)
        diagonal[self.level_columns] = self.level_diagonal
        diagonal[self.dense_columns] = self._dense_block.diagonal()
        return diagonal

    def plus(self, blocks: Iterable[AddedBlock]) -> "Information":
        """Return a new information matrix with some blocks added, such as penalties. It has no constraints.

        Args:
            blocks: The positions of some parameters, and what to add there: a square matrix, or a number that
                multiplies the identity. The large factor's levels take only numbers, so they stay diagonal.
        """
        dense_block = self._dense_block.copy()
        added_to_diagonal = np.zeros(self.size)
        for columns, block in blocks:
            is_matrix = np.ndim(block) > 0
            if is_matrix:
                positions = np.searchsorted(self.dense_columns, columns)
                dense_block[np.ix_(positions, positions)] += block
            else:
                added_to_diagonal[columns] += block
        dense_block[np.diag_indices(self.dense_columns.size)] += added_to_diagonal[self.dense_columns]

        # The blocks are already split, so `__init__` is skipped. A copy would bring the cached factorisation along.
        total = Information.__new__(type(self))
        total.size = self.size
        total.level_columns = self.level_columns
        total.dense_columns = self.dense_columns
        total.level_diagonal = self.level_diagonal + added_to_diagonal[self.level_columns]
        total._dense_block = dense_block
        total._cross_block = self._cross_block
        total._constraints = None
        return total

    def uncoupled(self, n_first: int) -> "Information":
        """Return a block-diagonal copy, with zero information between the first `n_first` parameters and the rest.

        Its inverse gives the covariance of either group as if the other were known. The large factor's levels must be
        in the first group.
        """
        is_first = self.dense_columns < n_first
        is_same_group = is_first[:, None] == is_first
        block_diagonal = self.plus([])
        block_diagonal._dense_block *= is_same_group
        block_diagonal._cross_block = self._cross_block * is_first
        block_diagonal._constraints = self._constraints
        return block_diagonal

    def with_constraints(self, constraints: LinearCombinations | None) -> "Information":
        """Return the same matrix, whose `inverse` is the covariance given that these linear combinations are known.

        None removes any constraints. Nothing but `inverse` is affected.
        """
        if constraints is self._constraints:
            return self
        constrained = copy(self)
        constrained._constraints = constraints
        vars(constrained).pop("_constrained_inverse", None)
        return constrained

    @cached_property
    def _cholesky(self) -> _Cholesky:
        """Return the Cholesky factor of the scaled Schur complement, with the least ridge that lets it be factorised.

        A ridge may be needed because a level with no claims leaves the matrix nearly singular. If no ridge helps, the
        factor is NaN and the ridge is infinite.
        """
        for ridge in RIDGES:
            matrix = self.schur_complement
            if ridge > 0:
                matrix = matrix + ridge * np.eye(len(matrix))
            # LAPACK's own routines, since a small fit spends longer in NumPy's checks than in them.
            lower, has_failed = linalg.lapack.dpotrf(matrix.T, lower=1)
            if has_failed:
                continue
            if ridge > 0 or lower.diagonal().min(initial=1.0) > MIN_CHOLESKY_DIAGONAL:
                return _Cholesky(lower, ridge)
        return _Cholesky(np.full(self.schur_complement.shape, np.nan), np.inf)

    @property
    def _ridge(self) -> float:
        """Return the largest ridge that any part of the matrix needed, in order to be factorised."""
        return self._cholesky.ridge

    @property
    def is_definite(self) -> bool:
        """Return whether the matrix is positive definite, or needs only a negligible ridge to become so."""
        return self._ridge < INDEFINITE_RIDGE

    @property
    def is_singular(self) -> bool:
        """Return whether the matrix needs a ridge to be inverted, or has a level without any information."""
        return self._ridge > 0 or not self.has_informed_levels

    @property
    def has_informed_levels(self) -> bool:
        """Return whether each level of the large factor has a positive information."""
        return not (self.level_diagonal <= MIN_INFORMATION).any()

    def solve(self, score: Array) -> Array:
        """Return information⁻¹ · score, which is Newton's step.

        A matrix that is nearly singular or indefinite gets the least ridge that lets it be factorised.
        """

        def solve_by_cholesky(right_side: Array) -> Array:
            solution, _ = linalg.lapack.dpotrs(self._cholesky.lower, right_side, lower=1)
            return solution

        return self._solve_by_elimination(solve_by_cholesky, score)

    def ascent_step(self, score: Array, pinned: Array | None = None) -> Array:
        """Return Newton's step, modified so that it goes uphill even where the log-likelihood is not concave.

        If the information is positive definite and nothing is pinned, it is Newton's step itself. Otherwise the levels
        of any large factor are eliminated first. Each eigenvalue of what is left, the scaled Schur complement, is
        replaced by its absolute value, or by a tiny positive floor if that is larger.

        Args:
            score: The gradient of the log-likelihood.
            pinned: A mask of the parameters that must not move. It has no effect on a large factor's levels.
        """
        if self.is_definite and (pinned is None or not pinned.any()):
            return self.solve(score)

        # `is_free` is 1 or 0. A pinned parameter gets the identity's row and column, which cuts it off from the rest.
        is_free = np.ones(self.dense_columns.size)
        if pinned is not None:
            is_free[pinned[self.dense_columns]] = 0.0
        eigenvalues, eigenvectors = np.linalg.eigh(
            self.schur_complement * is_free * is_free[:, None] + np.diag(1 - is_free)
        )
        curvatures = np.maximum(np.abs(eigenvalues), _MIN_CURVATURE)

        def solve_by_eigenvectors(right_side: Array) -> Array:
            step_along_eigenvectors = eigenvectors.T @ (is_free * right_side) / curvatures
            return is_free * (eigenvectors @ step_along_eigenvectors)

        return self._solve_by_elimination(solve_by_eigenvectors, score)

    def _solve_by_elimination(self, solve_schur: Callable[[Array], Array], score: Array) -> Array:
        """Return the step that solves information · step = score, by block elimination of the large factor's levels.

        The other parameters are solved for first, and the levels follow by back-substitution. `solve_schur` takes a
        vector r to S⁻¹ r, where S is the scaled Schur complement.
        """
        if not score.size:
            return score
        if not self.level_columns.size:
            return solve_schur(score / self._scale) / self._scale

        step = np.empty(self.size)
        level_score = score[self.level_columns]
        reduced_score = (score[self.dense_columns] - self._regression_on_levels.T @ level_score) / self._scale
        if reduced_score.size:
            step[self.dense_columns] = solve_schur(reduced_score) / self._scale
        step[self.level_columns] = (
            self._solve_levels(level_score) - self._regression_on_levels @ step[self.dense_columns]
        )
        return step

    def inverse(self) -> Covariance:
        """Return the inverse information, as the covariance of the estimates given any linear constraints on them.

        A matrix that is nearly singular or indefinite is inverted with a ridge, and no error is raised.
        """
        if self._constraints is None:
            return self._unconstrained_inverse
        return self._constrained_inverse

    @cached_property
    def _constrained_inverse(self) -> Covariance:
        """Return the inverse information, conditional on the constraints."""
        assert self._constraints is not None
        return self._unconstrained_inverse.conditional_on(self._constraints)

    @cached_property
    def _unconstrained_inverse(self) -> Covariance:
        """Return the inverse information in the form diag(d) + F Fᵀ, by the formula for a partitioned inverse.

        Let D be the levels' diagonal block, B the block between levels and other parameters, and R Rᵀ the inverse of
        the Schur complement. For the other parameters, d = 0 and F = R. For the levels, d = 1/D and F = −D⁻¹ B R.
        """
        root = self._cholesky.lower
        if root.size:
            inverse_lower, _ = linalg.lapack.dtrtri(root, lower=1)
            # A transpose turns LAPACK's order into NumPy's without a copy.
            root = inverse_lower.T
        root /= self._scale[:, None]
        if not self.level_columns.size:
            return Covariance(np.zeros(self.size), root)

        factor = np.empty((self.size, len(root)))
        factor[self.dense_columns] = root
        if root.size:
            # This is −D⁻¹ B R, by the BLAS product for a triangular R.
            factor[self.level_columns] = linalg.blas.dtrmm(-1.0, root.T, self._regression_on_levels.T, lower=1).T
        return self._with_level_noise(factor)

    def _with_level_noise(self, factor: Array) -> Covariance:
        """Return the covariance F Fᵀ of this `factor`, plus the inverse of the levels' block."""
        diagonal = np.zeros(self.size)
        diagonal[self.level_columns] = 1 / self.level_diagonal
        return Covariance(diagonal, factor)

    @property
    def log_determinant(self) -> float:
        """Return the log-determinant: that of the Schur complement, plus that of the levels' diagonal block.

        It includes any ridge that the Cholesky factorisation needed.
        """
        log_det_schur = 2 * np.log(self._cholesky.lower.diagonal() * self._scale).sum()
        return float(log_det_schur + self._log_determinant_of_levels)

    @property
    def _log_determinant_of_levels(self) -> float:
        """Return the log-determinant of the levels' block."""
        return float(np.log(self.level_diagonal).sum())

    def trace_with(self, covariance: Covariance) -> float:
        """Return the trace of this information matrix times a covariance, without forming either matrix.

        The covariance must be diag(d) + F Fᵀ, where d is zero but on the large factor's levels. The trace is E[eᵀ I e]
        for errors e = (a, l) with that covariance, where l are the levels'. With D, B and S for the levels' block, the
        cross block and the Schur complement, eᵀ I e = (l + D⁻¹ B a)ᵀ D (l + D⁻¹ B a) + aᵀ S a.
        """
        dense_loadings = covariance.factor[self.dense_columns]
        level_loadings = covariance.factor[self.level_columns] + self._regression_on_levels @ dense_loadings
        level_variances = covariance.diagonal[self.level_columns] + (level_loadings**2).sum(axis=1)
        level_trace = self.level_diagonal @ level_variances

        scaled_loadings = dense_loadings * self._scale[:, None]
        schur_trace = (scaled_loadings * (self.schur_complement @ scaled_loadings)).sum()
        return float(level_trace + schur_trace)

    def dependent_columns(self) -> dict[int, Array]:
        """Return each aliased column, with the positions of all the columns in its linear dependency.

        A column is aliased if earlier columns and the large factor's levels span it. Such columns are found by a
        Cholesky factorisation of the Schur complement, which skips each column whose pivot is negligible.
        """
        lower, ridge = self._cholesky
        if ridge == 0 and np.diag(lower).min(initial=1.0) ** 2 > ALIASING_TOLERANCE:
            return {}

        n_columns = len(self.schur_complement)
        lower = np.zeros((n_columns, n_columns))
        independent: list[int] = []
        dependencies = {}
        for j in range(n_columns):
            residual = self.schur_complement[j:, j] - lower[j:, :j] @ lower[j, :j]
            pivot = residual[0]
            if pivot > ALIASING_TOLERANCE:
                lower[j:, j] = residual / np.sqrt(pivot)
                independent.append(j)
                continue

            # Column j, less its regression on the independent columns, is zero.
            null_vector = np.zeros(n_columns)
            null_vector[j] = 1.0
            if independent and self.schur_complement[j, j] > 0:
                upper = lower[np.ix_(independent, independent)].T
                null_vector[independent] = -linalg.solve_triangular(upper, lower[j, independent])
            dependencies[int(self.dense_columns[j])] = self._columns_in_dependency(null_vector)
        return dependencies

    def _columns_in_dependency(self, null_vector: Array) -> Array:
        """Return the positions of the parameters that take part in a null vector of the scaled Schur complement.

        The vector has no entries for the large factor's levels, whose weights follow by back-substitution.
        """
        level_weights = np.abs(self._regression_on_levels @ (null_vector / self._scale)) * np.sqrt(self.level_diagonal)
        dense_columns = self.dense_columns[np.abs(null_vector) > _MIN_WEIGHT_IN_DEPENDENCY]
        levels = self.level_columns[level_weights > _MIN_WEIGHT_IN_DEPENDENCY]
        return np.concatenate([dense_columns, levels])
