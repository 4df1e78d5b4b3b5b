"""A rising curve for each row: cubic between evenly spaced knots, and straight beyond them."""

from typing import NamedTuple

import numpy as np

from mglm.numerics import Array


class Curves(NamedTuple):
    """`start` and `step` are columns that place the knots. `values` and `slopes` are (rows, knots)."""

    start: Array
    step: Array
    values: Array
    slopes: Array

    @classmethod
    def straight(cls, intercepts: Array, slopes: Array) -> "Curves":
        """Return a straight line for each row. Both arguments are columns."""
        values = np.hstack([intercepts, intercepts + slopes])
        return cls(np.zeros(slopes.shape), np.ones(slopes.shape), values, np.hstack([slopes, slopes]))

    def take(self, rows: Array | slice) -> "Curves":
        return Curves(*(own[rows] for own in self))

    def moved(self, shift: float, factor: float) -> "Curves":
        """Return the curves for arguments that are stretched about the middle knot by a factor, and then shifted."""
        half_width = self.step * (self.values.shape[1] - 1) / 2
        start = self.start + half_width * (1 - factor) + shift
        return Curves(start, self.step * factor, self.values, self.slopes / factor)

    def _cubic(self, x: Array) -> tuple[Array, Array, list[Array]]:
        """In steps: how far x is into its piece, and beyond the knots; and the piece's coefficients."""
        knots, steps = self.values.shape[1], (x - self.start) / self.step
        inside = np.clip(steps, 0, knots - 1)
        piece = np.minimum(inside.astype(np.intp), knots - 2)
        at = piece + knots * np.arange(len(self.values))[:, None]
        value, left, right = (
            self.values.take(at),
            self.slopes.take(at) * self.step,
            self.slopes.take(at + 1) * self.step,
        )
        rise = self.values.take(at + 1) - value
        return inside - piece, steps - inside, [value, left, 3 * rise - 2 * left - right, left + right - 2 * rise]

    def __call__(self, x: Array) -> Array:
        """x is (rows, points), or broadcasts to that."""
        t, beyond, (a, b, c, d) = self._cubic(x)
        return a + t * (b + t * (c + t * d)) + beyond * (b + t * (2 * c + 3 * t * d))

    def slope(self, x: Array) -> Array:
        t, _, (_, b, c, d) = self._cubic(x)
        return (b + t * (2 * c + 3 * t * d)) / self.step

    def inverse(self) -> "Curves":
        """By Newton's method at twice as many knots. The curves must not be far from straight."""
        last, shares = self.values.shape[1] - 1, np.linspace(0, 1, 2 * self.values.shape[1] - 1)
        start, rise = self.values[:, :1], self.values[:, -1:] - self.values[:, :1]
        x = self.start + self.step * last * shares
        for _ in range(5):
            x = x + np.clip((start + rise * shares - self(x)) / self.slope(x), -3 * self.step, 3 * self.step)
        return Curves(start, rise / (2 * last), x, 1 / self.slope(x))
