"""The square root of a large sparse covariance matrix, for normal draws.

A Cholesky factor fills in where two large factors cross. So the root is a Chebyshev polynomial of the correlation
matrix (Fixman, 1986), which takes only products with that matrix.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse

from mglm.numerics import Array

# The correlation matrix's least eigenvalue is raised to this, which adds at most 0.1% to the variances of a valid one.
_LEAST_EIGENVALUE = 1e-3
# The relative error of the extreme eigenvalues, and the size below which a polynomial's last terms are dropped.
_EIGENVALUE_TOLERANCE = 1e-4
_TERM_TOLERANCE = 1e-5
_MOST_TERMS = 600
# Where links join no more levels than this, on average, the root is itself a sparse matrix, and is worked out once.
_SMALL_GROUP = 16


class SparseRoot:
    """A matrix R for which R Rᵀ = diag(variances) + links. The links are sparse and symmetric, or None."""

    def __init__(self, variances: Array, links: Any) -> None:
        self._errors = np.sqrt(np.maximum(variances, 0))
        self._inverse_errors = np.divide(1, self._errors, out=np.zeros(variances.size), where=self._errors > 0)
        self._of_correlations = None
        if links is not None:
            correlations = sparse.csr_array(links * self._inverse_errors[:, None] * self._inverse_errors)
            if correlations.count_nonzero():
                self._of_correlations = _CorrelationRoot(correlations)

    def times(self, vector: Array) -> Array:
        """Return R · vector."""
        if self._of_correlations is not None:
            vector = self._of_correlations.root(vector)
        return self._errors * vector

    def solve(self, matrix: Array) -> Array:
        """Return R⁻¹ · matrix, with zeros in the rows that have no variance."""
        standardised = self._inverse_errors[:, None] * matrix
        return standardised if self._of_correlations is None else self._of_correlations.inverse_root(standardised)


class _CorrelationRoot:
    """The symmetric root of the identity plus these correlations, and its inverse."""

    def __init__(self, correlations: Any) -> None:
        from scipy.sparse.csgraph import connected_components

        size = correlations.shape[0]
        lowest, highest = _range_of_eigenvalues(correlations)
        diagonal = max(1.0, _LEAST_EIGENVALUE - lowest)
        # Chebyshev polynomials are of a matrix whose eigenvalues lie between −1 and 1.
        centre = (highest + lowest) / 2
        radius = (highest - lowest) / 2
        identity = sparse.eye_array(size, format="csr")
        self._standard = sparse.csr_array((correlations - centre * identity) / radius)
        self._root_terms = _terms(lambda x: np.sqrt(diagonal + centre + radius * x))
        self._inverse_terms = _terms(lambda x: 1 / np.sqrt(diagonal + centre + radius * x))

        group_sizes = np.bincount(connected_components(correlations, directed=False)[1])
        self._is_sparse = group_sizes @ group_sizes <= _SMALL_GROUP * size
        self._root = self._polynomial(self._root_terms, identity) if self._is_sparse else None

    def root(self, vector: Array) -> Array:
        return self._polynomial(self._root_terms, vector) if self._root is None else self._root @ vector

    def inverse_root(self, matrix: Array) -> Array:
        if self._is_sparse:
            return self._polynomial(self._inverse_terms, sparse.eye_array(len(matrix), format="csr")) @ matrix
        return self._polynomial(self._inverse_terms, matrix)

    def _polynomial(self, terms: Array, operand: Any) -> Any:
        """Return the polynomial of the matrix, times the operand, by the three-term recurrence."""
        previous = operand
        current = self._standard @ operand
        total = terms[0] * operand
        for term in terms[1:]:
            total = total + term * current
            following = 2 * (self._standard @ current) - previous
            previous = current
            current = following
        return total


def _range_of_eigenvalues(matrix: Any) -> tuple[float, float]:
    """Return bounds on the eigenvalues of a sparse symmetric matrix with zeros on its diagonal, by Lanczos's method."""
    from scipy.sparse.linalg import eigsh

    # A fixed start keeps a seed's draws the same.
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    lowest, highest = (
        eigsh(matrix, k=1, which=end, v0=start, tol=_EIGENVALUE_TOLERANCE, return_eigenvectors=False)[0]
        for end in ("SA", "LA")
    )
    margin = 1 + 5 * _EIGENVALUE_TOLERANCE
    return margin * lowest, margin * highest


def _terms(function: Callable[[Array], Array]) -> Array:
    """Return the Chebyshev coefficients of a function between −1 and 1."""
    return Chebyshev.interpolate(function, _MOST_TERMS).trim(_TERM_TOLERANCE).coef
