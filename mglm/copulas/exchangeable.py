"""An elliptical copula in which each row has one correlation for all its pairs. Its matrices have closed forms."""

from typing import Any

import numpy as np

from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_rectangle


def is_definite(rho: Array, dim: int) -> Array:
    return 1 + (dim - 1) * rho > 0


def density(law: StandardNormal, x: Array, rho: Array) -> tuple[Array, Array]:
    """The copula's log-density at these quantiles, and their quadratic form."""
    dim, mean = len(x), x.mean(axis=0)
    # The eigenvalues: one along the diagonal, and the other in every direction across it.
    along, across = 1 + (dim - 1) * rho, 1 - rho
    q = dim * mean**2 / along + ((x - mean) ** 2).sum(axis=0) / across
    log_determinant = np.log(along) + (dim - 1) * np.log(across)
    return law.log_kernel(q, dim) - log_determinant / 2 - law.log_kernel(x * x, 1).sum(axis=0), q


def box(law: StandardNormal, rho: Array, known: Array, low: Array, high: Array, points: Array) -> Any:
    """The density of the quantiles that are `known`, times the conditional probability of the intervals."""
    value: Any = 0.0
    if count := len(known):
        value, q = density(law, known, rho)
        law, scale = law.given(q, count)
        slope = rho / (1 + (count - 1) * rho)
        centre, scale = slope * known.sum(axis=0), scale * np.sqrt(1 - count * rho * slope)
        low, high, rho = (low - centre) / scale, (high - centre) / scale, rho / (1 + count * rho)
    if not len(low):
        return value
    return value + log_rectangle(law, low, high, np.where(np.eye(len(low), dtype=bool)[..., None], 1.0, rho), points)


def correlated(z: Array, rho: Array) -> Array:
    """Independent normals, (dim, rows), times the symmetric root of each row's matrix."""
    mean = z.mean(axis=0)
    return np.sqrt(1 - rho) * (z - mean) + np.sqrt(1 + (len(z) - 1) * rho) * mean
