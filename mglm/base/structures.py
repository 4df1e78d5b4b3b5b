"""The two kinds of copula whose parameters are not simply numbers with names."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mglm.base.copula import MAX_DIMENSIONS, BoxCopula, Copula, check_max_dim, row_parameters
from mglm.base.interval import Interval
from mglm.base.overrides import complete_parent
from mglm.base.plugin import RowValues
from mglm.errors import MglmError
from mglm.numerics import Array

# A user's matrix may miss symmetry, or ones on its diagonal, by this much, as rounding can leave it.
_MATRIX_ROUNDING = 1e-9
# A matrix with an eigenvalue as small as this is singular but for rounding.
_MIN_EIGENVALUE = 1e-12


class Composite(BoxCopula):
    """A copula that is made of other copulas, as a vine or a rotation is. Its parameters are those of its parts.

    Attributes:
        parts: The copulas that it is made of.
        part_dim: How many responses each part joins, or None if each joins all of them.
    """

    parts: Sequence[Copula]
    part_dim: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Refuse a subclass of a vine or a rotation, whose new methods a fit through the parts would never call."""
        parent = complete_parent(cls, Composite)
        if parent is not None:
            raise MglmError(
                f"{cls.__name__} cannot be a subclass of {parent.__name__}, which is fitted through its parts. Make "
                "a subclass of the pair copula, or of mglm.Copula, instead."
            )
        super().__init_subclass__(**options)

    @abstractmethod
    def with_parts(self, parts: Sequence[Copula]) -> Copula:
        """Return the same construction, made of these copulas in place of the present parts."""

    @abstractmethod
    def labels(self, names: Sequence[str]) -> list[str]:
        """Return what tables call each parameter of each part, for responses with these names."""

    def on_rows(self, rows: Any) -> Any:
        """Return the copula for some of the rows, which is the same one unless a parameter has a value for each row."""
        if not row_parameters(self):
            return self
        return self.with_parts([part.on_rows(rows) for part in self.parts])


class Correlated(BoxCopula):
    """A copula whose first parameter, `rho`, holds correlations.

    `rho` is one correlation for all pairs, or a vector with such a correlation for each row, or a matrix.
    """

    # Set on a fit by pairs, so that a block which happens to hold only points solves the same equations.
    pairwise = False

    def __init__(self, *args: Any, **fixed: Any) -> None:
        """Check and keep the parameters that are given, of which the first, `rho`, may be a correlation matrix."""
        rho = args[0] if args else fixed.get("rho")
        if isinstance(rho, str | RowValues) or not hasattr(rho, "__len__"):
            super().__init__(*args, **fixed)
            return

        # The base class takes no matrix, so a zero keeps the matrix's position among the arguments.
        if args:
            args = (0.0, *args[1:])
        else:
            fixed = fixed | {"rho": 0.0}
        super().__init__(*args, **fixed)

        matrix = _checked_matrix(rho)
        self._fixed["rho"] = matrix
        self._arguments.keywords["rho"] = matrix

    def matrix(self, dim: int) -> Array:
        """Return the correlation matrix of `dim` responses, where `rho` is one number or already a matrix."""
        if np.ndim(self.rho):
            return self.rho
        return self.rho + (1 - self.rho) * np.eye(dim)

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Return the parameters' ranges, after checking that a given `rho` is a valid matrix for `dim` responses."""
        check_max_dim(f"The {self.name} copula", dim, MAX_DIMENSIONS)
        if "rho" not in self._fixed:
            return self.parameters

        if np.ndim(self.rho) == 2 and len(self.rho) != dim:
            raise MglmError(f"rho is a matrix for {len(self.rho)} responses, but there are {dim}. Give it {dim} rows.")
        # Beyond two responses, one negative correlation for all pairs may be impossible.
        varies_by_row = np.ndim(self.rho) == 1
        if dim > 2 and not varies_by_row:
            _checked_matrix(self.matrix(dim))
        return self.parameters


def correlation_matrix_of(correlations: Array, dim: int) -> Array:
    """Return the (dim, dim) correlation matrix that has these values above its diagonal, row by row."""
    upper_triangle = np.zeros((dim, dim))
    upper_triangle[np.triu_indices(dim, 1)] = correlations
    return upper_triangle + upper_triangle.T + np.eye(dim)


def _checked_matrix(value: Any) -> Array:
    """Return a user's `rho` as an array, or refuse it unless it is a positive definite correlation matrix."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or not _is_symmetric_with_unit_diagonal(matrix):
        raise MglmError("rho must be one number, or a symmetric matrix with ones on its diagonal.")

    least_eigenvalue = np.linalg.eigvalsh(matrix)[0]
    if least_eigenvalue <= _MIN_EIGENVALUE:
        raise MglmError(
            f"The correlations contradict one another: their matrix is not positive definite (its least eigenvalue is "
            f"{least_eigenvalue:.3g}). Weaken them until they can all hold at once."
        )
    return matrix


def _is_symmetric_with_unit_diagonal(matrix: Array) -> bool:
    """Return whether an array is a finite, symmetric matrix of at least two rows, with ones on its diagonal."""
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 1
    if not is_square or not np.isfinite(matrix).all():
        return False
    asymmetry = np.abs(matrix - matrix.T).max()
    diagonal_error = np.abs(np.diag(matrix) - 1).max()
    return bool(asymmetry <= _MATRIX_ROUNDING and diagonal_error <= _MATRIX_ROUNDING)
