"""An elliptical copula in which each row has one correlation for all its pairs. Its matrices have closed forms.

Such a matrix has the eigenvalue 1 + (dim − 1)ρ along the direction (1, …, 1), and 1 − ρ in every direction across it.
"""

from typing import Any

import numpy as np

from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_rectangle_probability


def is_positive_definite(rho: Array, dim: int) -> Array:
    """Return whether `dim` responses can all have the correlation ρ with one another, which needs ρ > −1/(dim − 1)."""
    return 1 + (dim - 1) * rho > 0


def log_density_and_form(distribution: StandardNormal, x: Array, rho: Array) -> tuple[Array, Array]:
    """Return an elliptical copula's log-density, and the quadratic form xᵀR⁻¹x, where R has one correlation ρ.

    The copula's density is the joint density of x over the product of its marginal densities.

    Args:
        distribution: The standard normal or Student distribution.
        x: That distribution's quantiles of the uniforms, (dim, rows).
        rho: Each row's correlation for all pairs.
    """
    dim = len(x)
    mean = x.mean(axis=0)
    eigenvalue_along_mean = 1 + (dim - 1) * rho
    eigenvalue_across = 1 - rho

    quadratic_form = dim * mean**2 / eigenvalue_along_mean + ((x - mean) ** 2).sum(axis=0) / eigenvalue_across
    log_determinant = np.log(eigenvalue_along_mean) + (dim - 1) * np.log(eigenvalue_across)
    log_joint = distribution.log_density_generator(quadratic_form, dim) - log_determinant / 2
    return log_joint - distribution.log_density_generator(x * x, 1).sum(axis=0), quadratic_form


def log_box_probability(
    distribution: StandardNormal, rho: Array, x_points: Array, low: Array, high: Array, n_nodes: Array
) -> Any:
    """Return the log of the copula's density at a box's points, times the probability of its intervals given them.

    Args:
        distribution: The standard normal or Student distribution. All bounds are its quantiles.
        rho: Each row's correlation for all pairs.
        x_points: The sides that are points, (points, rows).
        low: The lower bounds of the sides that are intervals, (intervals, rows).
        high: Their upper bounds.
        n_nodes: Each row's number of quasi-random nodes, which are used beyond two intervals.
    """
    n_points = len(x_points)
    log_density: Any = 0.0
    if n_points:
        log_density, quadratic_form = log_density_and_form(distribution, x_points, rho)

        # Regress each other coordinate on the points, which all have the same slope, and standardise its bounds.
        distribution, scale_factor = distribution.conditional_distribution(quadratic_form, n_points)
        slope = rho / (1 + (n_points - 1) * rho)
        centre = slope * x_points.sum(axis=0)
        scale = scale_factor * np.sqrt(1 - n_points * rho * slope)
        low = (low - centre) / scale
        high = (high - centre) / scale
        # The partial correlation of two intervals' coordinates, given the points.
        rho = rho / (1 + n_points * rho)

    n_intervals = len(low)
    if not n_intervals:
        return log_density
    matrix_by_row = np.where(np.eye(n_intervals, dtype=bool)[..., None], 1.0, rho)
    return log_density + log_rectangle_probability(distribution, low, high, matrix_by_row, n_nodes)


def correlate(z: Array, rho: Array) -> Array:
    """Return normals whose pairs all have each row's correlation ρ, from independent standard normals z, (dim, rows).

    They are z times the symmetric root of the row's correlation matrix. That root scales the mean of z by
    √(1 + (dim − 1)ρ), and the deviations from the mean by √(1 − ρ).
    """
    dim = len(z)
    mean = z.mean(axis=0)
    return np.sqrt(1 - rho) * (z - mean) + np.sqrt(1 + (dim - 1) * rho) * mean
