"""Roots of covariance matrices that may be singular."""

import numpy as np

from mglm.numerics import Array

# An eigenvalue below this share of the largest is rounding.
_NEGLIGIBLE = 1e-12


def span(rows: Array) -> Array:
    """Orthonormal rows that span these, of which some may repeat others."""
    lengths = np.linalg.norm(rows, axis=1)
    _, sizes, directions = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], full_matrices=False)
    return directions[sizes > 1e-10]


def square_root(covariance: Array, variances: Array | None = None) -> Array:
    """Return R, where R Rᵀ is the covariance less any negative eigenvalues.

    Those are judged in the units of these `variances`, which are by default the matrix's diagonal.
    """
    variances = covariance.diagonal() if variances is None else variances
    units = np.sqrt(np.maximum(np.abs(variances), 1e-300))
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    return units[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def symmetric_power(matrix: Array, power: float) -> Array:
    """Return a power of a symmetric matrix, over the directions in which it is positive."""
    values, vectors = np.linalg.eigh(matrix)
    positive = values > _NEGLIGIBLE * np.abs(values).max()
    return (vectors[:, positive] * values[positive] ** power) @ vectors[:, positive].T


def whitening(covariance: Array) -> tuple[Array, Array]:
    """Return R and R⁻¹, where R Rᵀ is the covariance. R⁻¹ takes a direction without variance to zero."""
    units = np.sqrt(np.maximum(np.abs(covariance.diagonal()), 1e-300))
    correlations = covariance / units / units[:, None]
    root = units[:, None] * symmetric_power(correlations, 0.5)
    inverse_root = symmetric_power(correlations, -0.5) * (covariance.diagonal() > 0) / units
    return root, inverse_root
