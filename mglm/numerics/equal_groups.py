"""Linear equations that only make two parameters equal, or give one parameter a value.

An order among a factor's levels binds in this way, and so do merged levels and fixed relativities. Such equations are
the edges of a graph, so its connected components answer what would otherwise take a singular value decomposition.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.numerics import Array
from mglm.numerics.matrices import row_space_basis


class EqualGroups(NamedTuple):
    """The groups of parameters that some linear equations make equal.

    Attributes:
        group: The number of each parameter's group. A parameter that is equal to no other has a group to itself.
        is_fixed: A mask of the groups in which some parameter is given a value.
    """

    group: Array
    is_fixed: Array

    @classmethod
    def of(cls, equations: sparse.csr_array) -> "EqualGroups":
        """Return the groups that the rows of `equations` make. Each row must be simple, as `is_simple` judges."""
        from scipy.sparse.csgraph import connected_components

        entries = abs(equations)
        n_groups, group = connected_components(entries.T @ entries, directed=False)

        fixed_parameters = equations[n_entries(equations) == 1].indices
        is_fixed = np.zeros(n_groups, bool)
        is_fixed[group[fixed_parameters]] = True
        return cls(group, is_fixed)


def n_entries(equations: sparse.csr_array) -> Array:
    """Return the number of parameters in each equation. The matrix must store no zeros."""
    return np.diff(equations.indptr)


def is_simple(equations: sparse.csr_array) -> Array:
    """Return which equations are on one parameter or none, or on the difference of two."""
    counts = n_entries(equations)
    is_difference = (counts == 2) & (equations.sum(axis=1) == 0)
    return (counts < 2) | is_difference


def rank_of_equations(equations: Any) -> int:
    """Return the rank of a dense or sparse matrix of equations.

    Simple equations leave one free parameter for each group that is not fixed, so their rank is a count.
    """
    if not sparse.issparse(equations):
        return len(row_space_basis(equations))
    if not equations.nnz:
        return 0
    if not is_simple(equations).all():
        return len(row_space_basis(equations.toarray()))
    n_free = np.count_nonzero(~EqualGroups.of(equations).is_fixed)
    return int(equations.shape[1] - n_free)
