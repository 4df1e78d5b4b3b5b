"""Newton's step for a matrix of correlations, without their information matrix.

That matrix has a row and a column for each pair of responses, so it grows with the fourth power of the responses. Its
product with a vector needs only matrices of the size of the correlation matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.engine.newton import Point
from mglm.numerics import Array

# Conjugate gradients stop when the squared residual has fallen to this share. Newton's next step mends what is left.
_RESIDUAL_SHARE = 1e-10
# They also stop after so many steps. Each of their results points uphill.
_MAX_CONJUGATE_STEPS = 200


class ImplicitInformation(NamedTuple):
    """An information matrix that is known only by what it does to a vector.

    Attributes:
        times: Returns the matrix times a vector.
        preconditioner: Returns a positive definite approximation of the matrix's inverse, times a vector.
    """

    times: Callable[[Array], Array]
    preconditioner: Callable[[Array], Array]


@dataclass(eq=False)
class ImplicitPoint(Point):
    """A point for the solver, whose information matrix is never built."""

    information: ImplicitInformation  # type: ignore[assignment]

    @property
    def is_finite(self) -> bool:
        """Return whether the log-likelihood and its score are finite."""
        return bool(np.isfinite(self.value + self.score.sum()))

    @cached_property
    def step(self) -> Array:
        """Return Newton's step, by preconditioned conjugate gradients. A parameter that presses on a bound stays.

        The iteration ends at the first direction in which the likelihood is not concave (Dembo and Steihaug, 1983).
        """
        is_free = True if self.pinned is None else ~self.pinned
        residual = self.score * is_free
        direction = self.information.preconditioner(residual) * is_free
        residual_size = residual @ direction
        target_size = _RESIDUAL_SHARE * residual_size

        step = np.zeros(residual.size)
        for _ in range(_MAX_CONJUGATE_STEPS):
            product = self.information.times(direction) * is_free
            curvature = direction @ product
            if not curvature > 0:
                return step if step.any() else direction
            length = residual_size / curvature
            step = step + length * direction
            residual = residual - length * product

            preconditioned = self.information.preconditioner(residual) * is_free
            new_size = residual @ preconditioned
            if new_size <= target_size:
                break
            direction = preconditioned + new_size / residual_size * direction
            residual_size = new_size
        return step


def hollow_matrix_of(pair_values: Array, dim: int) -> Array:
    """Return the symmetric (dim, dim) matrix with these values above its diagonal, row by row, and zeros on it."""
    upper_triangle = np.zeros((dim, dim))
    upper_triangle[np.triu_indices(dim, 1)] = pair_values
    return upper_triangle + upper_triangle.T
