"""The square root of a large sparse covariance matrix, for normal draws.

A Cholesky factor fills in where two large factors cross. So the root is a Chebyshev polynomial of the correlation
matrix (Fixman, 1986), which takes only products with that matrix. Where links join only the curves of one level,
the root comes from the eigenvectors of each small block.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse

from mglm.numerics import Array

# The correlation matrix's least eigenvalue is raised to this, which adds at most 0.1% to the variances of a valid one.
_MIN_EIGENVALUE = 1e-3
# The relative error of the extreme eigenvalues. Their range is widened by a few times that error, to be sure of it.
_EIGENVALUE_TOLERANCE = 1e-4
_EIGENVALUE_SAFETY_FACTOR = 1 + 5 * _EIGENVALUE_TOLERANCE
# A polynomial is fitted with this degree. Then its last coefficients are dropped while they are below the tolerance.
_MAX_DEGREE = 600
_COEFFICIENT_TOLERANCE = 1e-5
# Where links join no more levels than this, on average, the root is itself a sparse matrix, and is worked out once.
_MAX_MEAN_GROUP_SIZE = 16
# Up to this size, a group is quick to take apart into eigenvectors. It holds a level's curves in several margins.
_MAX_SMALL_GROUP = 256


class SparseRoot:
    """A square root R of a sparse covariance matrix, which can multiply and solve without being a dense matrix.

    R Rᵀ = diag(variances) + links, where `links` has the covariances off the diagonal. It is sparse and symmetric, or
    None if there are none. R = D C^½, where D has the standard deviations and C is the correlation matrix.
    """

    def __init__(self, variances: Array, links: sparse.sparray | None) -> None:
        self._sds = np.sqrt(np.maximum(variances, 0))
        self._inverse_sds = np.divide(1, self._sds, out=np.zeros(variances.size), where=self._sds > 0)
        self._correlation_root: _CorrelationRoot | _RootByGroup | None = None
        if links is not None:
            correlations = sparse.csr_array(links * self._inverse_sds[:, None] * self._inverse_sds)
            if correlations.count_nonzero():
                group = _groups(correlations)
                if _MAX_MEAN_GROUP_SIZE < np.bincount(group).max() <= _MAX_SMALL_GROUP:
                    self._correlation_root = _RootByGroup(correlations, group)
                else:
                    self._correlation_root = _CorrelationRoot(correlations, group)

    def times(self, vector: Array) -> Array:
        """Return R · vector, where R Rᵀ is the covariance. This gives independent standard normals that covariance."""
        if self._correlation_root is not None:
            vector = self._correlation_root.times(vector)
        return self._sds * vector

    def solve(self, matrix: Array) -> Array:
        """Return R⁻¹ · matrix, where R Rᵀ is the covariance, with zeros in the rows that have no variance."""
        standardised = self._inverse_sds[:, None] * matrix
        if self._correlation_root is None:
            return standardised
        return self._correlation_root.solve(standardised)


def has_small_groups(links: sparse.sparray) -> bool:
    """Return whether chains of a sparse symmetric matrix's entries join its rows into small groups only."""
    return bool(np.bincount(_groups(links)).max() <= _MAX_SMALL_GROUP)


def _groups(links: sparse.sparray) -> Array:
    """Return the number of each row's group, which has all the rows that chains of the matrix's entries join."""
    from scipy.sparse.csgraph import connected_components

    _, group = connected_components(links, directed=False)
    return group


class _RootByGroup:
    """The symmetric square root of a correlation matrix C with small blocks, and its inverse, from their eigenvectors.

    A curve's coefficients are so closely correlated that a polynomial would need its highest degree.
    """

    def __init__(self, correlations: sparse.sparray, group: Array) -> None:
        """Take apart each block of C = I + `correlations`. If C is nearly singular or indefinite, raise its diagonal.

        `correlations` has zeros on its diagonal, and `group` has the number of each parameter's block.
        """
        members_by_group = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        linked = [members for members in members_by_group if members.size > 1]
        self._blocks = [(members, *np.linalg.eigh(correlations[members][:, members].toarray())) for members in linked]

        lowest = min(eigenvalues[0] for _, eigenvalues, _ in self._blocks)
        self._diagonal = max(1.0, _MIN_EIGENVALUE - lowest)

    def times(self, vector: Array) -> Array:
        """Return C^½ · vector, where C is the correlation matrix."""
        return self._power_times(0.5, vector)

    def solve(self, matrix: Array) -> Array:
        """Return C^(−½) · matrix, where C is the correlation matrix."""
        return self._power_times(-0.5, matrix)

    def _power_times(self, power: float, operand: Array) -> Array:
        """Return this power of the correlation matrix, times a vector or a matrix."""
        product = self._diagonal**power * operand
        for members, eigenvalues, eigenvectors in self._blocks:
            scaled_eigenvectors = eigenvectors * (self._diagonal + eigenvalues) ** power
            product[members] = scaled_eigenvectors @ (eigenvectors.T @ operand[members])
        return product


class _CorrelationRoot:
    """The symmetric square root of a sparse correlation matrix C, and its inverse, as Chebyshev polynomials of C."""

    def __init__(self, correlations: sparse.sparray, group: Array) -> None:
        """Approximate √x and 1/√x by polynomials, over the range of the eigenvalues of C = I + `correlations`.

        `correlations` has zeros on its diagonal. If C is nearly singular or indefinite, its diagonal is raised.
        `group` has the same number for all the parameters that chains of correlations join.
        """
        n_parameters = correlations.shape[0]
        lowest, highest = _eigenvalue_bounds(correlations)
        diagonal = max(1.0, _MIN_EIGENVALUE - lowest)

        # Chebyshev polynomials are of a matrix whose eigenvalues lie between −1 and 1.
        centre = (highest + lowest) / 2
        radius = (highest - lowest) / 2
        identity = sparse.eye_array(n_parameters, format="csr")
        self._rescaled_matrix = sparse.csr_array((correlations - centre * identity) / radius)
        self._root_coefficients = _chebyshev_coefficients(lambda x: np.sqrt(diagonal + centre + radius * x))
        self._inverse_coefficients = _chebyshev_coefficients(lambda x: 1 / np.sqrt(diagonal + centre + radius * x))

        # The root has a dense block for each group.
        group_sizes = np.bincount(group)
        n_root_entries = group_sizes @ group_sizes
        self._explicit_root = None
        if n_root_entries <= _MAX_MEAN_GROUP_SIZE * n_parameters:
            self._explicit_root = self._polynomial_times(self._root_coefficients, identity)

    def times(self, vector: Array) -> Array:
        """Return C^½ · vector, where C is the correlation matrix."""
        if self._explicit_root is None:
            return self._polynomial_times(self._root_coefficients, vector)
        return self._explicit_root @ vector

    def solve(self, matrix: Array) -> Array:
        """Return C^(−½) · matrix, where C is the correlation matrix."""
        if self._explicit_root is None:
            return self._polynomial_times(self._inverse_coefficients, matrix)
        # The inverse root is as sparse as the root, so it is formed once for all the matrix's columns.
        identity = sparse.eye_array(len(matrix), format="csr")
        return self._polynomial_times(self._inverse_coefficients, identity) @ matrix

    def _polynomial_times(self, coefficients: Array, operand: Array | sparse.sparray) -> Array | sparse.sparray:
        """Return Σ c_k T_k(M) · operand, for the `coefficients` c and the Chebyshev polynomials T_k.

        M is the correlation matrix, rescaled to eigenvalues between −1 and 1. The three-term recurrence
        T_(k+1) = 2 M T_k − T_(k−1) takes one sparse product for each degree.
        """
        previous = operand
        current = self._rescaled_matrix @ operand
        total = coefficients[0] * operand
        for coefficient in coefficients[1:]:
            total = total + coefficient * current
            following = 2 * (self._rescaled_matrix @ current) - previous
            previous = current
            current = following
        return total


def _eigenvalue_bounds(matrix: sparse.sparray) -> tuple[float, float]:
    """Return a lower and an upper bound on the eigenvalues of a sparse symmetric matrix, by Lanczos's method.

    The matrix has zeros on its diagonal. So its extreme eigenvalues have opposite signs, and one factor widens both.
    """
    from scipy.sparse.linalg import eigsh

    # A fixed start keeps a seed's draws the same.
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    (lowest,) = eigsh(matrix, k=1, which="SA", v0=start, tol=_EIGENVALUE_TOLERANCE, return_eigenvectors=False)
    (highest,) = eigsh(matrix, k=1, which="LA", v0=start, tol=_EIGENVALUE_TOLERANCE, return_eigenvectors=False)
    return _EIGENVALUE_SAFETY_FACTOR * lowest, _EIGENVALUE_SAFETY_FACTOR * highest


def _chebyshev_coefficients(function: Callable[[Array], Array]) -> Array:
    """Return the Chebyshev coefficients of a function between −1 and 1, without the negligible ones at the end."""
    return Chebyshev.interpolate(function, _MAX_DEGREE).trim(_COEFFICIENT_TOLERANCE).coef
