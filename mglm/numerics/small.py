"""Many small matrices at once, as (size, size, many). LAPACK takes far longer over one at a time."""

import numpy as np

from mglm.numerics import Array


def times(a: Array, b: Array) -> Array:
    """Of matrices and matrices, or of matrices and vectors."""
    return np.einsum("ik...,kj...->ij..." if b.ndim == 3 else "ik...,k...->i...", a, b)


def transposed(a: Array) -> Array:
    return a.swapaxes(0, 1)


def diagonal(a: Array) -> Array:
    """A view, which can be written to."""
    return np.einsum("ii...->i...", a)


def inverse_of_sum(a: Array, variances: Array) -> tuple[Array, Array]:
    """Of matrices plus diagonal ones, where the sums are positive definite; and the logs of their determinants."""
    result = a + np.zeros(variances.shape[-1])
    diagonal(result)[:] += variances
    log_determinant = np.zeros(result.shape[-1])
    for k in range(len(result)):
        pivot, column = result[k, k].copy(), result[:, k].copy()
        log_determinant += np.log(pivot)
        result[:, k], result[k, k], column[k] = 0, 1, 0
        result[k] /= pivot
        result -= column[:, None] * result[k]
    return result, log_determinant


def root(a: Array) -> Array:
    """Cholesky's, with a column of zeros wherever a matrix is singular."""
    result, rest = np.zeros(a.shape), a.copy()
    for k in range(len(a)):
        usable = rest[k, k] > 1e-12 * a[k, k]
        result[k:, k] = usable * rest[k:, k] / np.sqrt(np.where(usable, rest[k, k], 1.0))
        rest -= result[:, k, None] * result[:, k]
    return result
