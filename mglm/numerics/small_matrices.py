"""Algebra on many small matrices at once, held as (size, size, matrices). LAPACK takes far longer over each in turn."""

import numpy as np

from mglm.numerics import Array

# A pivot below this share of its diagonal entry is rounding error: the matrix is singular there.
_SINGULAR_PIVOT = 1e-12


def stacked_product(a: Array, b: Array) -> Array:
    """Return the product of each matrix in `a` with the matching matrix or vector in `b`.

    `a` is (size, size, matrices). `b` and the result are (size, size, matrices), or (size, matrices) for vectors.
    """
    if b.ndim == 3:
        return np.einsum("ik...,kj...->ij...", a, b)
    return np.einsum("ik...,k...->i...", a, b)


def transposed(a: Array) -> Array:
    """Return the transpose of each matrix in a stack of (size, size, matrices)."""
    return a.swapaxes(0, 1)


def diagonal(a: Array) -> Array:
    """Return the diagonals of a stack of (size, size, matrices), as a view of (size, matrices) that can be written."""
    return np.einsum("ii...->i...", a)


def inverse_with_added_diagonal(a: Array, variances: Array) -> tuple[Array, Array]:
    """Return the inverse of A + diag(variances) for each of many matrices A, and the log of that sum's determinant.

    It is Gauss–Jordan elimination in place. The sums must be positive definite, so no rows need to be exchanged. The
    determinant is the product of the pivots.

    Args:
        a: The matrices, as (size, size, matrices), or (size, size, 1) for one that all share.
        variances: What is added to each diagonal, as (size, matrices).
    """
    # Adding zeros makes a copy, and repeats a shared matrix.
    work = a + np.zeros(variances.shape[-1])
    diagonal(work)[:] += variances

    log_determinant = np.zeros(work.shape[-1])
    for k in range(len(work)):
        pivot = work[k, k].copy()
        log_determinant += np.log(pivot)
        multipliers = work[:, k].copy()
        multipliers[k] = 0

        # Column k is about to be eliminated, so it can hold column k of the identity, which becomes the inverse.
        work[:, k] = 0
        work[k, k] = 1
        work[k] /= pivot
        work -= multipliers[:, None] * work[k]
    return work, log_determinant


def stacked_cholesky(a: Array) -> Array:
    """Return the lower Cholesky factor L, with LLᵀ = A, of each matrix A in a stack of (size, size, matrices).

    A matrix may be only positive semi-definite. Its factor then has a column of zeros for each pivot that vanishes.
    """
    factor = np.zeros(a.shape)
    schur_complement = a.copy()
    for k in range(len(a)):
        pivot = schur_complement[k, k]
        is_regular = pivot > _SINGULAR_PIVOT * a[k, k]
        # The mask makes the column zero where the pivot vanishes.
        factor[k:, k] = is_regular * schur_complement[k:, k] / np.sqrt(np.where(is_regular, pivot, 1.0))
        schur_complement -= factor[:, k, None] * factor[:, k]
    return factor
