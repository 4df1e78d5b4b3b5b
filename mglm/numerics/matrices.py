"""Bases, roots and powers of matrices that may be singular."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mglm.numerics import Array

# Stands in for a variance of zero, so that a division by it, or by its root, stays finite.
MIN_VARIANCE = 1e-300
# An eigenvalue below this fraction of the largest is rounding.
_MIN_RELATIVE_EIGENVALUE = 1e-12
# In a matrix whose rows have unit length, a smaller singular value is rounding.
_MIN_SINGULAR_VALUE = 1e-10
# With more rows, it pays to try a QR decomposition before the singular values.
_MANY_ROWS = 100
# Rows whose triangle has a greater reciprocal condition number are independent, even if its estimate is far out.
_MIN_RECIPROCAL_CONDITION = 1e-7


def row_space_basis(rows: Array) -> Array:
    """Return an orthonormal basis of a matrix's row space, as (rank, columns), by the singular value decomposition.

    The `rows` may be zero or linearly dependent. Each is scaled to unit length, so its units do not affect the rank.
    Many rows that are clearly independent get their basis from a QR decomposition, which is several times quicker.
    """
    lengths = np.linalg.norm(rows, axis=1)
    is_nonzero = lengths > 0
    unit_rows = rows[is_nonzero] / lengths[is_nonzero, None]
    if _MANY_ROWS < len(unit_rows) <= rows.shape[1]:
        basis, triangle = linalg.qr(unit_rows.T, mode="economic", check_finite=False)
        # A triangle is its own LU factorisation.
        reciprocal_condition, _ = linalg.lapack.dgecon(triangle, np.linalg.norm(triangle, 1))
        if reciprocal_condition > _MIN_RECIPROCAL_CONDITION:
            return basis.T

    _, singular_values, directions = np.linalg.svd(unit_rows, full_matrices=False)
    return directions[singular_values > _MIN_SINGULAR_VALUE]


def square_root(covariance: Array, variances: Array | None = None) -> Array:
    """Return a square matrix R for which R Rᵀ is the covariance, with any negative eigenvalues set to zero.

    The eigenvalues are those of the standardised matrix, so the result does not depend on the parameters' units.

    Args:
        covariance: A symmetric matrix, which may be singular or indefinite.
        variances: The variances by which to standardise. The default is the matrix's diagonal.
    """
    if variances is None:
        variances = covariance.diagonal()
    standard_deviations = np.sqrt(np.maximum(np.abs(variances), MIN_VARIANCE))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / standard_deviations / standard_deviations[:, None])
    return standard_deviations[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))


def symmetric_power(matrix: Array, power: float) -> Array:
    """Return the matrix power Q Λ^power Qᵀ of a symmetric matrix Q Λ Qᵀ, over its positive eigenvalues only.

    Eigenvalues that are negative or negligible are left out. So a power of −1 gives a pseudo-inverse.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    is_positive = eigenvalues > _MIN_RELATIVE_EIGENVALUE * np.abs(eigenvalues).max()
    return (eigenvectors[:, is_positive] * eigenvalues[is_positive] ** power) @ eigenvectors[:, is_positive].T


def whitening(covariance: Array) -> tuple[Array, Array]:
    """Return a root R, for which R Rᵀ is the covariance, and the whitening matrix R⁻¹.

    R is the standard deviations times the symmetric root of the correlation matrix. If the covariance is singular, R⁻¹
    is a generalised inverse, which takes a direction without variance to zero.
    """
    variances = covariance.diagonal()
    standard_deviations = np.sqrt(np.maximum(np.abs(variances), MIN_VARIANCE))
    correlations = covariance / standard_deviations / standard_deviations[:, None]
    root = standard_deviations[:, None] * symmetric_power(correlations, 0.5)
    inverse_root = symmetric_power(correlations, -0.5) * (variances > 0) / standard_deviations
    return root, inverse_root


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Return the dense matrix that has these blocks along its diagonal. SciPy's takes far longer on small ones."""
    matrix = np.zeros((sum(block.shape[0] for block in blocks), sum(block.shape[1] for block in blocks)))
    row = 0
    column = 0
    for block in blocks:
        n_rows, n_columns = block.shape
        matrix[row : row + n_rows, column : column + n_columns] = block
        row += n_rows
        column += n_columns
    return matrix
