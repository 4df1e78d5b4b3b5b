"""Contrasts whose columns sum to zero, so that the intercept is the mean over the levels."""

from collections.abc import Sequence

import numpy as np

from mglm.base.contrast import Contrast
from mglm.numerics import Array


class Sum(Contrast):
    """Each level but the last, against the mean of all levels."""

    name = "sum"

    def matrix(self, levels: Sequence[str]) -> Array:
        count = len(levels) - 1
        return np.vstack([np.eye(count), -np.ones(count)])

    def labels(self, levels: Sequence[str]) -> list[str]:
        return list(levels[:-1])


class Helmert(Contrast):
    """Each level against those before it, scaled as R's `contr.helmert`."""

    name = "helmert"

    def matrix(self, levels: Sequence[str]) -> Array:
        row, column = np.indices((len(levels), len(levels) - 1))
        return np.where(row <= column, -1.0, np.where(row == column + 1, row, 0.0))

    def labels(self, levels: Sequence[str]) -> list[str]:
        return list(levels[1:])


class Successive(Contrast):
    """Each level against the one before it, as `contr.sdif` in R's MASS."""

    name = "successive"

    def matrix(self, levels: Sequence[str]) -> Array:
        row, column = np.indices((len(levels), len(levels) - 1))
        return (column + 1) / len(levels) - (row <= column)

    def labels(self, levels: Sequence[str]) -> list[str]:
        return list(levels[1:])


class Polynomial(Contrast):
    """Orthonormal trends of degree 1, 2, … over equally spaced levels, as R's `contr.poly`."""

    name = "polynomial"

    def matrix(self, levels: Sequence[str]) -> Array:
        count = len(levels)
        x = np.arange(count) - (count - 1) / 2
        basis = np.full((count, count), count**-0.5)
        for degree in range(1, count):
            column = x * basis[:, degree - 1]
            # Orthogonalising twice keeps high degrees exact, where a Vandermonde matrix would not.
            for _ in range(2):
                column -= basis[:, :degree] @ (basis[:, :degree].T @ column)
            basis[:, degree] = column / np.linalg.norm(column)
        return basis[:, 1:]
