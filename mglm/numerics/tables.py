"""Piecewise polynomial tables of smooth functions, with a checked error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mglm.kernels import compiled
from mglm.numerics import Array

# Power-series coefficients of the polynomials through four values from −1 on, and through six from −2 on.
_CUBIC, _QUINTIC = (np.linalg.inv(np.vander(np.arange(1.0 - n, n + 1), increasing=True)) for n in (2, 3))


@compiled
def quintic(pieces: Array, low: float, high: float, x: Array) -> Array:
    count = len(pieces) - 1
    position = np.clip((x - low) * (count / (high - low)), 0, count)
    index = np.nan_to_num(position).astype(np.intp)
    s, c = position - index, pieces.take(index, axis=0).T
    return c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * c[5]))))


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
class LookupTable:
    """A function on [low, high]. Arguments beyond the ends get the ends' values."""

    low: float
    high: float
    pieces: Array
    values: Array

    @classmethod
    def through(cls, low: float, high: float, values: Array) -> "LookupTable":
        """From its `values` at its `knots`."""
        return cls(low, high, values[np.arange(values.size - 5)[:, None] + np.arange(6)] @ _QUINTIC.T, values)

    @property
    def knots(self) -> Array:
        count = len(self.pieces) - 1
        return self.low + (self.high - self.low) / count * np.arange(-2, count + 4)

    @property
    def lines(self) -> Array:
        """The straight line that is nearest to each piece. Its error has a mean of zero."""
        k = np.arange(6)
        return self.pieces @ np.array([4 / (k + 1) - 6 / (k + 2), 12 / (k + 2) - 6 / (k + 1)]).T

    def __call__(self, x: Array) -> Array:
        return quintic(self.pieces, self.low, self.high, x.ravel()).reshape(x.shape)


def tabulate(
    function: Callable[[Array], Array], low: float, high: float, tolerance: float = 2e-9
) -> LookupTable | None:
    """Adds knots until the midpoints are within the tolerance; None if that takes too many.

    The function must be smooth, and defined a little beyond both ends.
    """
    if not (np.isfinite(low) and np.isfinite(high) and low < high):
        return None
    for count in (256, 768, 2048, 8192, 32768):
        x = low + (high - low) / count * np.arange(-2, count + 3.25, 0.5)
        with np.errstate(all="ignore"):
            values = function(x)
            table, middle = LookupTable.through(low, high, values[::2]), slice(5, -7, 2)
            error = np.abs(table(x[middle]) - values[middle]) / np.maximum(1.0, np.abs(values[middle]))
        if error.max() <= tolerance and np.isfinite(table.pieces).all():
            return table
    return None
