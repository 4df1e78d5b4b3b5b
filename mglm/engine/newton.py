"""The one solver: damped Newton steps on a log-likelihood, within bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.information import Information

# After so many halvings, a step is about as small as the rounding of its first length.
_MAX_HALVINGS = 50
# So many steps in a row that achieve nothing are a stall.
_MAX_IDLE_STEPS = 4
# A step that gains no likelihood still achieves something if it leaves at most this share of the distance.
_USEFUL_DISTANCE_RATIO = 0.9
# A step that had to be cut to a smaller fraction than this achieves nothing.
_MIN_USEFUL_FRACTION = 1e-6
# A step that is at most this share of the largest parameter is rounding.
_ROUNDING_OF_PARAMETERS = 1e-13
# The rounding error of a sum over many rows: a share of the log-likelihood, and an amount in units of the dispersion.
_RELATIVE_NOISE = 1e-11
_ABSOLUTE_NOISE = 1e-8


class Stop(Enum):
    """The reason why the solver stopped."""

    CONVERGED = "converged"
    STALLED = "no step gains"
    OUT_OF_STEPS = "out of steps"


@dataclass(eq=False)
class Point:
    """A log-likelihood and its derivatives at one vector of parameters. The solver fills in the last three fields.

    Attributes:
        vector: The parameters.
        value: The log-likelihood, or a quasi-likelihood before it is divided by its dispersion.
        score: The gradient of `value`.
        information: The negative Hessian of `value`, or the mean of that.
        dispersion: What those three are divided by to be in the units in which standard errors are judged.
        steps: The number of steps that led here.
        pinned: Which parameters are on a bound, with a score that points beyond it. A step leaves them there.
        stop: Why the solver stopped here, if it did.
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
        """Return whether the likelihood, its derivatives and the dispersion are all finite."""
        return bool(
            np.isfinite(self.value + self.score.sum() + self.information.schur_complement.sum() + self.dispersion)
        )

    @property
    def is_maximum(self) -> bool:
        """Return whether the solver converged here, and the likelihood is concave."""
        return self.stop == Stop.CONVERGED and self.information.is_definite

    @cached_property
    def step(self) -> Array:
        """Return Newton's step, information⁻¹ · score, turned uphill wherever the likelihood is not concave."""
        return self.information.ascent_step(self.score, self.pinned)

    @property
    def decrement(self) -> float:
        """Return the Newton decrement √(score · step). Its square is twice the gain that the step promises.

        It is infinite if the step is not a number.
        """
        square = float(self.score @ self.step)
        if np.isnan(square):
            return np.inf
        return float(np.sqrt(max(square, 0.0)))

    @cached_property
    def distance(self) -> float:
        """Return the distance to the maximum in standard errors, which is the Newton decrement over √dispersion.

        It is never NaN, and it is zero for a fit that is exact to rounding.
        """
        is_rounding = np.abs(self.step).max() <= _ROUNDING_OF_PARAMETERS * np.abs(self.vector).max()
        if is_rounding or self.decrement == 0:
            return 0.0
        return self.decrement / float(np.sqrt(max(self.dispersion, MIN_DIVISOR)))


@dataclass(frozen=True)
class Solver:
    """Newton's method with step halving, which maximises a log-likelihood within bounds.

    Attributes:
        likelihood: Gives the log-likelihood with its derivatives at a vector, or None outside its domain.
        value: Gives the log-likelihood alone, if that is cheaper.
        low: The lower bound of each parameter, or None if there are no bounds.
        high: The upper bound of each parameter.
        max_step_length: The most that a parameter may move in one step: one number, or one for each parameter.
        step_tolerance: A step that moves every parameter by less than this counts as convergence.
        max_steps: The most steps of one `run`.
        step_correction: Gives what to add to a step so that it follows a curved ridge of the likelihood.
        value_noise: The error of a difference of two log-likelihoods beyond rounding, as from an adaptive quadrature.
    """

    likelihood: Callable[[Array], Point | None]
    value: Callable[[Array], float] | None = None
    low: Any = None
    high: Any = None
    max_step_length: Any = np.inf
    step_tolerance: float = 0.0
    max_steps: int = 100
    step_correction: Callable[[Array], Array] | None = None
    value_noise: float = 0.0

    def at(self, vector: Array, steps: int = 0) -> Point | None:
        """Return the likelihood's point at these parameters, or None unless it and its derivatives are all finite.

        The point records that `steps` steps led to it, and which parameters press against a bound.
        """
        point = self.likelihood(vector)
        if point is None or not point.is_finite:
            return None

        point.steps = steps
        if self.low is not None:
            presses_on_low = (vector <= self.low) & (point.score <= 0)
            presses_on_high = (vector >= self.high) & (point.score >= 0)
            point.pinned = presses_on_low | presses_on_high
        return point

    def run(self, point: Point, tolerance: float, min_steps: int = 0) -> Point:
        """Take Newton steps from `point` until the maximum is within `tolerance` standard errors.

        The steps go on until the point's count of steps is `min_steps` or more. They end early if they run out, or if
        they gain nothing. The last point is returned, and its `stop` says why it is the last.
        """
        last_step = point.steps + self.max_steps
        n_idle_steps = 0
        while not self._has_converged(point, tolerance) or point.steps < min_steps:
            if point.steps >= last_step or n_idle_steps >= _MAX_IDLE_STEPS:
                break
            next_point, fraction = self.advance(point)
            if next_point is None:
                break
            n_idle_steps = n_idle_steps + 1 if _is_idle_step(point, next_point, fraction) else 0
            point = next_point

        if self._has_converged(point, tolerance):
            point.stop = Stop.CONVERGED
        elif point.steps >= last_step:
            point.stop = Stop.OUT_OF_STEPS
        else:
            point.stop = Stop.STALLED
        return point

    def _has_converged(self, point: Point, tolerance: float) -> bool:
        """Return whether the maximum is within `tolerance` standard errors, or the next step is tiny.

        A tiny step moves every parameter by less than `step_tolerance`. It counts only where the likelihood is concave.
        """
        if point.distance <= tolerance:
            return True
        return np.abs(point.step).max() < self.step_tolerance and point.information.is_definite

    def advance(self, point: Point, fraction: float = 1.0) -> tuple[Point | None, float]:
        """Take one Newton step, which is halved until it neither loses likelihood nor leaves the domain.

        The step is first scaled down to fit `max_step_length`, and the fractions are of that shorter step. A change of
        likelihood that is within rounding is accepted, unless the slope along the step has become steeper.

        Args:
            point: Where the step begins.
            fraction: The fraction of the step that is tried first.

        Returns:
            The new point and the fraction of the step that was taken, or None and 0 if no fraction serves.
        """
        if point.distance == 0:
            return replace(point, steps=point.steps + 1), fraction

        excess_length = max(1.0, np.abs(point.step / self.max_step_length).max())
        step = point.step / excess_length
        initial_slope = float(point.score @ step)
        noise = _rounding_noise(point) + self.value_noise
        n_lost_in_noise = 0

        for n_halvings in range(_MAX_HALVINGS):
            trial = self._vector_after(point.vector, fraction * step)

            # The whole step usually holds, so only shorter ones are first tried without derivatives.
            is_worth_derivatives = n_halvings == 0 or self.value is None or self.value(trial) >= point.value - noise
            next_point = self.at(trial, point.steps + 1) if is_worth_derivatives else None

            if next_point is not None:
                gain = next_point.value - point.value
                if gain > noise:
                    return next_point, fraction
                # Near the top the gain is lost in rounding, but the slope along the step still shows an overshoot.
                if gain >= -noise and abs(next_point.score @ step) <= initial_slope:
                    return next_point, fraction
                # Once even the promised gain is below the noise, further halvings can show little.
                if fraction * initial_slope < noise:
                    n_lost_in_noise += 1
                if n_lost_in_noise > _MAX_IDLE_STEPS:
                    break
            fraction /= 2
        return None, 0.0

    def _vector_after(self, vector: Array, step: Array) -> Array:
        """Return the parameters after a step, with any correction for a curved ridge, and within the bounds."""
        moved = vector + step
        if self.step_correction is not None:
            moved = moved + self.step_correction(step)
        if self.low is not None:
            moved = np.clip(moved, self.low, self.high)
        return moved


def _is_idle_step(before: Point, after: Point, fraction: float) -> bool:
    """Return whether a step achieved nothing.

    That is so if it neither gained likelihood nor cut the distance to the maximum by a tenth, or was a tiny `fraction`
    of a full step.
    """
    has_no_gain = after.value - before.value <= _rounding_noise(before)
    if has_no_gain and after.distance > _USEFUL_DISTANCE_RATIO * before.distance:
        return True
    return fraction < _MIN_USEFUL_FRACTION


def _rounding_noise(point: Point) -> float:
    """Return the largest change of a point's log-likelihood that may be no more than rounding."""
    return _RELATIVE_NOISE * abs(point.value) + _ABSOLUTE_NOISE * point.dispersion
