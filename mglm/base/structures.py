"""The two kinds of copula whose parameters are not simply numbers with names."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mglm.base.copula import MOST_DIMENSIONS, BoxCopula, Copula, check_dimensions, row_parameters
from mglm.base.interval import Interval
from mglm.base.overrides import complete_parent
from mglm.base.plugin import RowValues
from mglm.errors import MglmError
from mglm.numerics import Array


class Composite(BoxCopula):
    """Made of `parts`, whose parameters are its own. They join `part_dim` responses each, or else all of them."""

    parts: Sequence[Copula]
    part_dim: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        if (parent := complete_parent(cls, Composite)) is not None:
            raise MglmError(
                f"{cls.__name__} cannot be a subclass of {parent.__name__}, which is fitted through its parts. Make "
                "a subclass of the pair copula, or of mglm.Copula, instead."
            )
        super().__init_subclass__(**options)

    @abstractmethod
    def with_parts(self, parts: Sequence[Copula]) -> Copula: ...

    @abstractmethod
    def labels(self, names: Sequence[str]) -> list[str]: ...

    def on_rows(self, rows: Any) -> Any:
        return self.with_parts([part.on_rows(rows) for part in self.parts]) if row_parameters(self) else self


class Correlated(BoxCopula):
    """Its first parameter, `rho`, is one correlation for all pairs, perhaps for each row, or a matrix."""

    # Set on a fit by pairs, so that a block which happens to hold only points solves the same equations.
    pairwise = False

    def __init__(self, *args: Any, **fixed: Any) -> None:
        rho = args[0] if args else fixed.get("rho")
        if isinstance(rho, str | RowValues) or not hasattr(rho, "__len__"):
            super().__init__(*args, **fixed)
            return
        # A stand-in keeps the matrix's place among the arguments.
        args, fixed = ((0.0, *args[1:]), fixed) if args else (args, fixed | {"rho": 0.0})
        super().__init__(*args, **fixed)
        self._fixed["rho"] = self._arguments[1]["rho"] = _checked_matrix(rho)

    def matrix(self, dim: int) -> Array:
        return self.rho if np.ndim(self.rho) else self.rho + (1 - self.rho) * np.eye(dim)

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        check_dimensions(f"The {self.name} copula", dim, MOST_DIMENSIONS)
        if np.ndim(self._fixed.get("rho", 0)) == 2 and len(self.rho) != dim:
            raise MglmError(f"rho is a matrix for {len(self.rho)} responses, but there are {dim}. Give it {dim} rows.")
        if "rho" in self._fixed and dim > 2 and np.ndim(self.rho) != 1:
            _checked_matrix(self.matrix(dim))
        return self.parameters


def matrix_of(values: Array, dim: int) -> Array:
    matrix = np.zeros((dim, dim))
    matrix[np.triu_indices(dim, 1)] = values
    return matrix + matrix.T + np.eye(dim)


def _checked_matrix(value: Any) -> Array:
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] > 1 and np.isfinite(matrix).all()
    if not square or np.abs(matrix - matrix.T).max() > 1e-9 or np.abs(np.diag(matrix) - 1).max() > 1e-9:
        raise MglmError("rho must be one number, or a symmetric matrix with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 1e-12:
        raise MglmError(
            f"The correlations contradict one another: their matrix is not positive definite (its least eigenvalue is "
            f"{least:.3g}). Weaken them until they can all hold at once."
        )
    return matrix
