"""Quasi-Newton steps from one information, for a likelihood whose score costs far less than its information does."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mglm.engine.newton import Point
from mglm.numerics import Array

# A likelihood, but for a constant, and its score. It is not finite outside its domain.
Slope: TypeAlias = Callable[[Array], tuple[float, Array]]

_MOST_PASSES = 12


def coast(slope: Slope, point: Point, tolerance: float) -> Array:
    """Limited-memory BFGS (Nocedal, 1980), which corrects the point's information by the steps taken from it."""
    vector, value, score, step, share = point.vector, point.value, point.score, point.step, 1.0
    history: list[tuple[Array, Array]] = []
    for _ in range(_MOST_PASSES):
        if score @ step <= tolerance**2 * point.dispersion:
            break
        found, ahead = slope(vector + share * step)
        if not (found > value and np.isfinite(ahead).all()):
            share /= 3
            continue
        if (score - ahead) @ step > 0:
            history.append((share * step, score - ahead))
        vector, value, score, share = vector + share * step, found, ahead, 1.0
        step = _corrected(point, history, score)
    return vector


def _corrected(point: Point, history: list[tuple[Array, Array]], score: Array) -> Array:
    if not history:
        return point.information.solve(score)
    *earlier, (move, fall) = history
    share = move @ score / (move @ fall)
    step = _corrected(point, earlier, score - share * fall)
    return step + move * (share - fall @ step / (move @ fall))
