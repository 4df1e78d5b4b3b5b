"""First and second derivatives by central differences."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mglm.numerics import Array


class Derivatives(NamedTuple):
    """A value with its gradient, and the upper triangle of its Hessian. Each is a number, or one for every row."""

    value: Any
    first: list[Any]
    second: dict[tuple[int, int], Any]


def stencil(size: int) -> list[Array]:
    """The unit moves at which `differentiate` needs values."""
    axes = np.eye(size)
    singles = [sign * axis for axis in axes for sign in (1, -1)]
    pairs = [sign * (a + b) for a, b in combinations(axes, 2) for sign in (1, -1)]
    return [np.zeros(size), *singles, *pairs]


def differentiate(values: Sequence[Any], steps: Sequence[Any]) -> Derivatives:
    size, centre = len(steps), values[0]
    bend = [values[1 + 2 * i] + values[2 + 2 * i] - 2 * centre for i in range(size)]
    first = [(values[1 + 2 * i] - values[2 + 2 * i]) / (2 * steps[i]) for i in range(size)]
    second = {(i, i): bend[i] / steps[i] ** 2 for i in range(size)}
    for k, (i, j) in enumerate(combinations(range(size), 2)):
        both = values[1 + 2 * size + 2 * k] + values[2 + 2 * size + 2 * k] - 2 * centre
        second[i, j] = (both - bend[i] - bend[j]) / (2 * steps[i] * steps[j])
    return Derivatives(centre, first, second)


def by_differences(function: Callable[[Array], Any], steps: Sequence[Any]) -> Derivatives:
    """`function` takes a move, in units of the steps."""
    return differentiate([function(move) for move in stencil(len(steps))], steps)
