"""Contrasts whose columns sum to zero, so that the intercept is the mean over the levels."""

from collections.abc import Sequence

import numpy as np

from mglm.base.contrast import Contrast
from mglm.numerics import Array


class Sum(Contrast):
    """The contrast in which a coefficient is a level's difference from the mean of all levels. The last has none."""

    name = "sum"

    def matrix(self, levels: Sequence[str]) -> Array:
        """Return the identity matrix above a row of −1, so that the last level's effect is minus the others' sum."""
        n_coefficients = len(levels) - 1
        return np.vstack([np.eye(n_coefficients), -np.ones(n_coefficients)])

    def labels(self, levels: Sequence[str]) -> list[str]:
        """Return the coefficients' labels, which are all the levels but the last."""
        return list(levels[:-1])


class Helmert(Contrast):
    """The contrast that compares each level with the mean of the levels before it, scaled as R's `contr.helmert`."""

    name = "helmert"

    def matrix(self, levels: Sequence[str]) -> Array:
        """Return Helmert's matrix, as (levels, levels − 1).

        Counting from zero, column j has −1 for the levels up to j, then j + 1 for level j + 1, and then zeros.
        """
        level, column = np.indices((len(levels), len(levels) - 1))
        matrix = np.where(level == column + 1, level, 0.0)
        matrix[level <= column] = -1.0
        return matrix

    def labels(self, levels: Sequence[str]) -> list[str]:
        """Return the coefficients' labels: each is the level that is compared with those before it."""
        return list(levels[1:])


class Successive(Contrast):
    """The contrast in which a coefficient is a level's difference from the one before, as `contr.sdif` in R's MASS."""

    name = "successive"

    def matrix(self, levels: Sequence[str]) -> Array:
        """Return the matrix of successive differences, as (levels, levels − 1).

        Counting from zero, column j is a step of height 1 between levels j and j + 1, centred to sum to zero.
        """
        level, column = np.indices((len(levels), len(levels) - 1))
        step = np.where(level <= column, -1.0, 0.0)
        return step + (column + 1) / len(levels)

    def labels(self, levels: Sequence[str]) -> list[str]:
        """Return the coefficients' labels: each is the level that is compared with the one before it."""
        return list(levels[1:])


class Polynomial(Contrast):
    """The contrast of orthonormal trends of degree 1, 2, … over equally spaced levels, as R's `contr.poly`."""

    name = "polynomial"

    def matrix(self, levels: Sequence[str]) -> Array:
        """Return the orthonormal polynomials of degree 1 and up at equally spaced levels, as (levels, levels − 1).

        Each is x times the one before, made orthogonal to all of lower degree by Gram–Schmidt.
        """
        n_levels = len(levels)
        x = np.arange(n_levels) - (n_levels - 1) / 2
        # The first column stays as the constant of length 1.
        basis = np.full((n_levels, n_levels), n_levels**-0.5)
        for degree in range(1, n_levels):
            lower_degrees = basis[:, :degree]
            column = x * basis[:, degree - 1]
            # Orthogonalising twice keeps high degrees exact, where a Vandermonde matrix would not.
            for _ in range(2):
                column -= lower_degrees @ (lower_degrees.T @ column)
            basis[:, degree] = column / np.linalg.norm(column)
        return basis[:, 1:]
