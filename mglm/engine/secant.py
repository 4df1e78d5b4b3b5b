"""Information from the changes of a score (BFGS), for a likelihood whose second derivatives cost too much."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mglm.engine.newton import Point
from mglm.numerics import Array
from mglm.numerics.information import Information


@dataclass
class Secant:
    """A likelihood for the solver. `matrix` starts as any positive definite guess, and learns from each call."""

    value_and_score: Callable[[Array], tuple[float, Array]]
    matrix: Array
    last: Point | None = None

    def __call__(self, vector: Array) -> Point | None:
        value, score = self.value_and_score(vector)
        if not np.isfinite(value + score.sum()):
            return None
        if self.last is not None:
            step, fall = vector - self.last.vector, self.last.score - score
            expected = self.matrix @ step
            # Where the surface is not concave, Powell's (1978) damping keeps the matrix definite.
            if step @ fall < 0.2 * (bend := step @ expected):
                fall = expected + (fall - expected) * 0.8 * bend / (bend - step @ fall)
            if bend > 0:
                self.matrix = self.matrix + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / bend
        self.last = Point(vector, value, score, Information(self.matrix))
        return self.last
