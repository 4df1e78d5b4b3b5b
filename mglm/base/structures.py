"""The two kinds of copula whose parameters are not simply numbers with names."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from mglm.base.copula import MAX_DIMENSIONS, BoxCopula, Copula, check_max_dim, row_parameters
from mglm.base.correlation_tables import is_table, read_correlations
from mglm.base.interval import Interval
from mglm.base.overrides import complete_parent
from mglm.base.plugin import RowValues
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.nearest_correlation import nearest_correlation_matrix
from mglm.numerics.singular import MIN_EIGENVALUE

# Rounding can take the zero eigenvalue of a singular matrix this far below zero.
_MAX_NEGATIVE_EIGENVALUE = 1e-9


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

    `rho` is one correlation for all pairs, or a vector with such a correlation for each row, or a matrix. A matrix may
    be singular. With it, the constructor also takes `names`, which label its rows if it is not a frame, and
    `nearest=True`, which repairs a matrix that is not valid.

    Attributes:
        response_names: The labels of the matrix, or None if its rows are in the order of a model's responses.
    """

    # Set on a fit by pairs, so that a block which happens to hold only points solves the same equations.
    pairwise = False
    response_names: tuple[str, ...] | None = None

    def __init__(self, *args: Any, **fixed: Any) -> None:
        """Check and keep the parameters that are given, of which the first, `rho`, may be a correlation matrix."""
        names = fixed.pop("names", None)
        nearest = fixed.pop("nearest", False)
        rho: Any = args[0] if args else fixed.get("rho")
        is_matrix = is_table(rho) and not isinstance(rho, RowValues)
        if not isinstance(nearest, bool | np.bool_):
            raise MglmError(f"nearest must be True or False, not {nearest!r}.")
        if (names is not None and not is_matrix) or (nearest and rho is None):
            raise MglmError("names and nearest describe a matrix of correlations. Give it as rho, or leave them out.")
        is_number = isinstance(rho, Real) and not isinstance(rho, bool)
        if is_number and abs(rho) > 1:
            raise MglmError(f"The rho of {self.name} must be a number in [-1, 1], not {rho}.")
        is_perfect = is_number and abs(rho) == 1
        if not is_matrix and not is_perfect:
            super().__init__(*args, **fixed)
            return

        if is_matrix:
            table = read_correlations(rho, names, "rho")
            rho, self._least_eigenvalue_of_matrix = _valid_matrix(table.matrix, bool(nearest))
            self.response_names = table.names
        else:
            rho = float(rho)

        # The base class takes no matrix, and no end of the open range of an estimate. So a zero keeps the position.
        if args:
            args = (0.0, *args[1:])
        else:
            fixed = fixed | {"rho": 0.0}
        super().__init__(*args, **fixed)

        self._fixed["rho"] = rho
        self._arguments.keywords["rho"] = rho
        if self.response_names is not None:
            self._arguments.keywords["names"] = self.response_names

    def _least_eigenvalue(self, dim: int) -> float:
        """Return the least eigenvalue of the matrix of `dim` responses, where `rho` is one number or a matrix."""
        if np.ndim(self.rho) == 2:
            return self._least_eigenvalue_of_matrix
        return float(min(1 - self.rho, 1 + (dim - 1) * self.rho))

    def is_singular(self, dim: int) -> bool:
        """Return whether `rho` is given, and makes some of `dim` responses follow exactly from the others."""
        if "rho" not in self._fixed or np.ndim(self.rho) == 1:
            return False
        if dim == 2 and np.ndim(self.rho) == 0:
            # A pair's formulas hold up to the last float before ±1, where a search may end.
            return bool(abs(self.rho) == 1)
        return -_MAX_NEGATIVE_EIGENVALUE <= self._least_eigenvalue(dim) <= MIN_EIGENVALUE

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
        if np.ndim(self.rho) == 0 and self._least_eigenvalue(dim) < -_MAX_NEGATIVE_EIGENVALUE:
            raise MglmError(
                f"{dim} responses cannot all have a correlation of {self.rho:.3g}: that matrix is not positive "
                f"definite, or even semidefinite. Give a rho of at least -1/{dim - 1}, or a matrix."
            )
        return self.parameters


def correlation_matrix_of(correlations: Array, dim: int) -> Array:
    """Return the (dim, dim) correlation matrix that has these values above its diagonal, row by row."""
    upper_triangle = np.zeros((dim, dim))
    upper_triangle[np.triu_indices(dim, 1)] = correlations
    return upper_triangle + upper_triangle.T + np.eye(dim)


def _valid_matrix(matrix: Array, nearest: bool) -> tuple[Array, float]:
    """Return a symmetric matrix with a unit diagonal as a valid correlation matrix, and its least eigenvalue.

    A matrix that is not positive semidefinite is repaired if `nearest` is true, and is otherwise refused.
    """
    least_eigenvalue = float(np.linalg.eigvalsh(matrix)[0])
    if least_eigenvalue >= -_MAX_NEGATIVE_EIGENVALUE:
        return matrix, least_eigenvalue
    if nearest:
        return nearest_correlation_matrix(matrix), 0.0
    raise MglmError(
        "The correlations contradict one another: their matrix is not positive definite, or even semidefinite (its "
        f"least eigenvalue is {least_eigenvalue:.3g}). Add nearest=True for the nearest valid matrix, or weaken them "
        "until they can all hold at once."
    )
