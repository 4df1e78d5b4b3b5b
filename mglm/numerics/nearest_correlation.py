"""The valid correlation matrix that is nearest to one whose correlations contradict one another."""

import numpy as np

from mglm.numerics import Array

# The projections stop when no entry moves by more than this, which is far below the digits of any expert's matrix.
_TOLERANCE = 1e-11
# They converge linearly, usually within a hundred steps. The result is valid even if they are stopped here.
_MAX_PROJECTIONS = 2000


def nearest_correlation_matrix(matrix: Array) -> Array:
    """Return the correlation matrix with the least sum of squared differences from a symmetric one (Higham, 2002).

    The method projects in turn on the positive semidefinite matrices and on those with a unit diagonal, with Dykstra's
    correction. The nearest matrix to one that is not valid is singular.
    """
    with_unit_diagonal = matrix
    correction = np.zeros(matrix.shape)
    for _ in range(_MAX_PROJECTIONS):
        corrected = with_unit_diagonal - correction
        eigenvalues, eigenvectors = np.linalg.eigh(corrected)
        semidefinite = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        correction = semidefinite - corrected

        previous = with_unit_diagonal
        with_unit_diagonal = semidefinite.copy()
        np.fill_diagonal(with_unit_diagonal, 1.0)
        if np.abs(with_unit_diagonal - previous).max() < _TOLERANCE:
            break

    # Scaling gives a unit diagonal too, and unlike the projection it keeps the eigenvalues of zero.
    deviations = np.sqrt(np.diag(semidefinite))
    scaled = semidefinite / np.outer(deviations, deviations)
    nearest = np.clip((scaled + scaled.T) / 2, -1, 1)
    np.fill_diagonal(nearest, 1.0)
    return nearest
