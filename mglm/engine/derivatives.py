"""First and second derivatives by central differences."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mglm.numerics import Array
from mglm.numerics.lazy import evaluated


class Derivatives(NamedTuple):
    """A function's value with its first two derivatives. Each entry is a number, or an array with one for every row.

    Attributes:
        value: The function's value.
        first: The gradient, with one entry for each variable.
        second: The upper triangle of the Hessian, by the indices (i, j) of two variables, where i ≤ j.
    """

    value: Any
    first: list[Any]
    second: dict[tuple[int, int], Any]

    def as_arrays(self, n_rows: int) -> "Derivatives":
        """Return the same derivatives with any lazy columns worked out, in one pass over the `n_rows` rows."""
        value, *others = evaluated([self.value, *self.first, *self.second.values()], n_rows)
        n_variables = len(self.first)
        return Derivatives(value, others[:n_variables], dict(zip(self.second, others[n_variables:], strict=True)))


def stencil(n_variables: int) -> list[Array]:
    """Return the moves, in units of each variable's step, at which central differences need a function's values.

    The order is: no move; then +eᵢ and −eᵢ for each variable; then +(eᵢ + eⱼ) and −(eᵢ + eⱼ) for each pair i < j.
    """
    axes = np.eye(n_variables)
    along_axes = [sign * axis for axis in axes for sign in (1, -1)]
    along_diagonals = [sign * (first + second) for first, second in combinations(axes, 2) for sign in (1, -1)]
    return [np.zeros(n_variables), *along_axes, *along_diagonals]


def differentiate(values: Sequence[Any], steps: Sequence[Any]) -> Derivatives:
    """Return the gradient and the Hessian of a function f by central differences.

    With the second difference Δ(v) = f(x + v) + f(x − v) − 2f(x), and hᵢ the step along variable i:
    fᵢ = (f(x + hᵢ) − f(x − hᵢ)) / 2hᵢ,  fᵢᵢ = Δ(hᵢ) / hᵢ²,  fᵢⱼ = (Δ(hᵢ + hⱼ) − Δ(hᵢ) − Δ(hⱼ)) / 2hᵢhⱼ.

    Args:
        values: f at each move of `stencil`, in that order. Each is a number, or an array with one for every row.
        steps: The length of each variable's step.
    """
    n_variables = len(steps)
    centre = values[0]
    # After the centre, the values alternate: first along each variable, and then along each pair.
    forward = values[1::2]
    backward = values[2::2]

    def second_difference(direction: int) -> Any:
        return forward[direction] + backward[direction] - 2 * centre

    along_axes = [second_difference(i) for i in range(n_variables)]
    gradient = [(forward[i] - backward[i]) / (2 * steps[i]) for i in range(n_variables)]
    hessian = {(i, i): along_axes[i] / steps[i] ** 2 for i in range(n_variables)}

    pairs = combinations(range(n_variables), 2)
    for direction, (i, j) in enumerate(pairs, start=n_variables):
        along_diagonal = second_difference(direction)
        hessian[i, j] = (along_diagonal - along_axes[i] - along_axes[j]) / (2 * steps[i] * steps[j])
    return Derivatives(centre, gradient, hessian)


def central_differences(function: Callable[[Array], Any], steps: Sequence[Any]) -> Derivatives:
    """Return a function's value, gradient and Hessian at one point, by central differences.

    Args:
        function: Takes a move from that point, in units of the `steps`, so that each entry is −1, 0 or 1.
        steps: The length of each variable's step.
    """
    values = [function(move) for move in stencil(len(steps))]
    return differentiate(values, steps)
