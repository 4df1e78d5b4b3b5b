"""Ranges of parameters, means and responses, and the *free scale* on which a range is the whole line."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, Literal

import numpy as np
from scipy import special

from mglm.errors import MglmError, check_choice
from mglm.numerics.special import min_and_max


@dataclass(frozen=True)
class Interval:
    """The numbers between `low` and `high`. `closed` says which ends belong: neither, left, right or both."""

    low: float
    high: float
    closed: Literal["neither", "left", "right", "both"] = "neither"

    def __post_init__(self) -> None:
        check_choice("value of closed", self.closed, ["neither", "left", "right", "both"])
        if not self.low < self.high:
            raise MglmError(f"An interval needs low < high, not {self.low} and {self.high}.")

    def __str__(self) -> str:
        opening = "[" if self.closed in ("left", "both") else "("
        closing = "]" if self.closed in ("right", "both") else ")"
        return f"{opening}{self.low:g}, {self.high:g}{closing}"

    def contains(self, x: Any) -> Any:
        """Return whether x, or each element of x, lies in the interval."""
        is_above_low = x >= self.low if self.closed in ("left", "both") else x > self.low
        is_below_high = x <= self.high if self.closed in ("right", "both") else x < self.high
        return is_above_low & is_below_high


REAL = Interval(-inf, inf)
POSITIVE = Interval(0, inf)
NON_NEGATIVE = Interval(0, inf, "left")
UNIT = Interval(0, 1)


def contains_all(interval: Interval, x: Any) -> bool:
    """Return whether every element of x lies in the interval. It is false if any is NaN."""
    if np.size(x) == 0:
        return True
    return all(interval.contains(extreme) for extreme in min_and_max(x))


def to_free(interval: Interval, x: Any) -> Any:
    """Return x on the free scale, which stretches the interval over the whole line.

    On that scale, searches and confidence intervals cannot leave the range. The map is a logit between two finite ends,
    the log of the distance from a single finite end, and asinh without any. It always rises.
    """
    low = interval.low
    high = interval.high
    with np.errstate(divide="ignore", invalid="ignore"):
        if isfinite(low) and isfinite(high):
            return np.log(x - low) - np.log(high - x)
        if isfinite(low):
            return np.log(x - low)
        if isfinite(high):
            return -np.log(high - x)
        return np.arcsinh(x)


def from_free(interval: Interval, z: Any) -> Any:
    """Return the point of the interval that a real number z stands for on the free scale. This inverts `to_free`."""
    low = interval.low
    high = interval.high
    with np.errstate(over="ignore"):
        if isfinite(low) and isfinite(high):
            return low + (high - low) * special.expit(z)
        if isfinite(low):
            return low + np.exp(z)
        if isfinite(high):
            return high - np.exp(-z)
        return np.sinh(z)


def from_free_derivative(interval: Interval, x: Any) -> Any:
    """Return dx/dz at a point x of the interval, where x = `from_free(interval, z)` maps the whole line onto it."""
    low = interval.low
    high = interval.high
    if isfinite(low) and isfinite(high):
        return (x - low) * (high - x) / (high - low)
    if isfinite(low):
        return x - low
    if isfinite(high):
        return high - x
    return np.hypot(1.0, x)
