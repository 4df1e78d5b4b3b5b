"""Ranges of parameters, means and responses."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, Literal

import numpy as np
from scipy import special

from mglm.errors import MglmError, check_choice
from mglm.numerics.special import least_and_greatest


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
        left, right = self.closed in ("left", "both"), self.closed in ("right", "both")
        return f"{'[' if left else '('}{self.low:g}, {self.high:g}{']' if right else ')'}"

    def contains(self, x: Any) -> Any:
        """Whether x, or each element of x, lies in the interval."""
        above = x >= self.low if self.closed in ("left", "both") else x > self.low
        below = x <= self.high if self.closed in ("right", "both") else x < self.high
        return above & below


REAL = Interval(-inf, inf)
POSITIVE = Interval(0, inf)
NON_NEGATIVE = Interval(0, inf, "left")
UNIT = Interval(0, 1)


def holds_all(interval: Interval, x: Any) -> bool:
    """Whether every element lies in the interval; false if any is NaN."""
    return np.size(x) == 0 or all(map(interval.contains, least_and_greatest(x)))


def to_free(interval: Interval, x: Any) -> Any:
    """Maps the interval onto the whole line, where searches and confidence intervals cannot leave it."""
    low, high = interval.low, interval.high
    with np.errstate(divide="ignore", invalid="ignore"):
        if isfinite(low) and isfinite(high):
            return np.log(x - low) - np.log(high - x)
        if isfinite(low):
            return np.log(x - low)
        return -np.log(high - x) if isfinite(high) else np.arcsinh(x)


def from_free(interval: Interval, z: Any) -> Any:
    low, high = interval.low, interval.high
    with np.errstate(over="ignore"):
        if isfinite(low) and isfinite(high):
            return low + (high - low) * special.expit(z)
        if isfinite(low):
            return low + np.exp(z)
        return high - np.exp(-z) if isfinite(high) else np.sinh(z)


def free_slope(interval: Interval, x: Any) -> Any:
    """The derivative of `from_free`, at the point that maps to x."""
    low, high = interval.low, interval.high
    if isfinite(low) and isfinite(high):
        return (x - low) * (high - x) / (high - low)
    if isfinite(low):
        return x - low
    return high - x if isfinite(high) else np.hypot(1.0, x)
