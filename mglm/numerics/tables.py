"""Piecewise polynomial tables of smooth functions, with a checked error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mglm.kernels import compiled
from mglm.numerics import Array

# Power-series coefficients of the cubic through four values at −1, 0, 1 and 2.
_CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True))


@compiled
def cubic(pieces: Array, low: float, high: float, x: Array) -> Array:
    count = len(pieces) - 1
    position = np.clip((x - low) * (count / (high - low)), 0, count)
    index = np.nan_to_num(position).astype(np.intp)
    s, c = position - index, pieces.take(index, axis=0).T
    return c[0] + s * (c[1] + s * (c[2] + s * c[3]))


@compiled
def bicubic(values: Array, down: Array, across: Array) -> Array:
    """Between a grid's values, at positions that are counted in its steps."""
    (i, a), (j, b) = _stencil(down, values.shape[0]), _stencil(across, values.shape[1])
    return np.asarray(sum(a[m] * sum(b[n] * values[i + m, j + n] for n in range(4)) for m in range(4)))


def _stencil(position: Array, size: int) -> tuple[Array, Array]:
    """The first of the four nearest knots, and their weights."""
    index = np.clip(position, 1, size - 3).astype(np.intp)
    return index - 1, (np.vander(position - index, 4, increasing=True) @ _CUBIC).T


@dataclass(frozen=True)
class Table:
    """A function on [low, high]. Arguments beyond the ends get the ends' values."""

    low: float
    high: float
    pieces: Array

    @classmethod
    def through(cls, low: float, high: float, values: Array) -> "Table":
        """From the values at its `knots`."""
        return cls(low, high, np.stack([values[:-3], values[1:-2], values[2:-1], values[3:]], axis=1) @ _CUBIC.T)

    @property
    def step(self) -> float:
        return (self.high - self.low) / (len(self.pieces) - 1)

    @property
    def knots(self) -> Array:
        return self.low + self.step * np.arange(-1, len(self.pieces) + 2)

    @property
    def values(self) -> Array:
        """At the knots."""
        first, last = (np.polyval(self.pieces[i, ::-1], np.array(s)) for i, s in ((0, [-1.0]), (-1, [1.0, 2.0])))
        return np.concatenate([first, self.pieces[:, 0], last])

    def derivative(self) -> "Table":
        return Table(self.low, self.high, self.pieces @ np.diag([1.0, 2.0, 3.0], -1) / self.step)

    def __call__(self, x: Array) -> Array:
        return cubic(self.pieces, self.low, self.high, x.ravel()).reshape(x.shape)


def tabulate(function: Callable[[Array], Array], low: float, high: float, tolerance: float = 2e-9) -> Table | None:
    """Adds knots until the midpoints are within the tolerance; None if that takes too many.

    The function must be smooth, and defined a little beyond both ends.
    """
    if not (np.isfinite(low) and np.isfinite(high) and low < high):
        return None
    for count in (256, 1024, 4096, 16384, 65536)[tolerance < 1e-7 :]:
        x = low + (high - low) / count * np.arange(-1, count + 2.25, 0.5)
        with np.errstate(all="ignore"):
            values = function(x)
            table, middle = Table.through(low, high, values[::2]), slice(3, -5, 2)
            error = np.abs(table(x[middle]) - values[middle]) / np.maximum(1.0, np.abs(values[middle]))
        if error.max() <= tolerance and np.isfinite(table.pieces).all():
            return table
    return None
