"""The one solver: damped Newton steps on a log-likelihood, within bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from mglm.numerics import Array
from mglm.numerics.information import Information

_MOST_HALVINGS = 50
# So many steps in a row that achieve nothing are a stall.
_MOST_IDLE = 4


class Stop(Enum):
    CONVERGED = "converged"
    STALLED = "no step gains"
    OUT_OF_STEPS = "out of steps"


@dataclass(eq=False)
class Point:
    """A log-likelihood with its derivatives. Over `dispersion`, it is in the units in which errors are judged.

    The solver fills in the rest: the `steps` so far, the parameters that a bound has `pinned`, and why it stopped.
    """

    vector: Array
    value: float
    score: Array
    information: Information
    dispersion: float = 1.0
    steps: int = 0
    pinned: Array | None = None
    stop: Stop | None = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.score.sum() + self.information.schur.sum() + self.dispersion))

    @property
    def is_maximum(self) -> bool:
        """Whether the solver converged here, and the likelihood is concave."""
        return self.stop == Stop.CONVERGED and self.information.is_definite

    @cached_property
    def step(self) -> Array:
        return self.information.uphill(self.score, self.pinned)

    @property
    def decrement(self) -> float:
        square = float(self.score @ self.step)
        return np.inf if np.isnan(square) else float(np.sqrt(max(square, 0.0)))

    @cached_property
    def distance(self) -> float:
        """To the maximum, in standard errors. It is never NaN, and zero for a fit that is exact to rounding."""
        if np.abs(self.step).max() <= 1e-13 * np.abs(self.vector).max() or not self.decrement:
            return 0.0
        return self.decrement / float(np.sqrt(max(self.dispersion, 1e-300)))


@dataclass(frozen=True)
class Solver:
    """`likelihood` gives None outside its domain. `value` is the same without derivatives, if that is cheaper.

    No coordinate moves by more than `longest` at once, and a step shorter than `close` counts as convergence.
    `bend` gives what to add to a step so that it follows a curved ridge.
    """

    likelihood: Callable[[Array], Point | None]
    value: Callable[[Array], float] | None = None
    low: Any = None
    high: Any = None
    longest: Any = np.inf
    close: float = 0.0
    most_steps: int = 100
    bend: Callable[[Array], Array] | None = None

    def at(self, vector: Array, steps: int = 0) -> Point | None:
        """None unless the likelihood and its derivatives are all finite."""
        point = self.likelihood(vector)
        if point is None or not point.is_finite:
            return None
        point.steps = steps
        if self.low is not None:
            point.pinned = ((vector <= self.low) & (point.score <= 0)) | ((vector >= self.high) & (point.score >= 0))
        return point

    def run(self, point: Point, tolerance: float, least: int = 0) -> Point:
        """Steps until the maximum is within `tolerance` standard errors, and `least` steps have been counted."""
        last, idle = point.steps + self.most_steps, 0
        while not self._has_converged(point, tolerance) or point.steps < least:
            if point.steps >= last or idle >= _MOST_IDLE:
                break
            new, share = self.advance(point)
            if new is None:
                break
            useless = new.value - point.value <= _noise(point) and new.distance > 0.9 * point.distance
            point, idle = new, idle + 1 if useless or share < 1e-6 else 0
        if self._has_converged(point, tolerance):
            point.stop = Stop.CONVERGED
        else:
            point.stop = Stop.OUT_OF_STEPS if point.steps >= last else Stop.STALLED
        return point

    def _has_converged(self, point: Point, tolerance: float) -> bool:
        return point.distance <= tolerance or (np.abs(point.step).max() < self.close and point.information.is_definite)

    def advance(self, point: Point, share: float = 1.0) -> tuple[Point | None, float]:
        """One step, halved until it neither loses likelihood nor leaves the domain; and the share of it taken."""
        if not point.distance:
            return replace(point, steps=point.steps + 1), share
        step, noise = point.step / max(1.0, np.abs(point.step / self.longest).max()), _noise(point)
        slope, hopeless = float(point.score @ step), 0
        for halvings in range(_MOST_HALVINGS):
            trial = point.vector + share * step
            trial = trial if self.bend is None else trial + self.bend(share * step)
            trial = trial if self.low is None else np.clip(trial, self.low, self.high)
            # The whole step usually holds, so only shorter ones are first tried without derivatives.
            screened = halvings and self.value is not None and not self.value(trial) >= point.value - noise
            if not screened and (new := self.at(trial, point.steps + 1)) is not None:
                gain = new.value - point.value
                # Near the top the gain is lost in rounding, but the slope along the step still shows an overshoot.
                if gain > noise or (gain >= -noise and abs(new.score @ step) <= slope):
                    return new, share
                hopeless += share * slope < noise
                if hopeless > _MOST_IDLE:
                    break
            share /= 2
        return None, 0.0


def _noise(point: Point) -> float:
    """A change of the likelihood that may be no more than rounding."""
    return 1e-11 * abs(point.value) + 1e-8 * point.dispersion
