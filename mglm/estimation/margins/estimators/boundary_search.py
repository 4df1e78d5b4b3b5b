"""The way to a maximum that may lie at a limit of the family, as a GB2's does when the data are gamma.

A constant that runs towards an end of its range is held once next to nothing is left to gain. The fit is then that
of the limiting distribution, and the other parameters have standard errors.

A *constant* is a parameter of the family without a formula. Each is measured on its *free scale*, where its range is
the whole line, such as its log. Its *travel* is how far it has moved from its start on that scale, with a sign.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mglm.base.interval import to_free
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import SampleSize
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty, without_penalty
from mglm.estimation.margins.estimators.centring import MedianCentring
from mglm.estimation.margins.estimators.density import density_solver, learn_glm_penalty
from mglm.estimation.margins.estimators.divergent_parameters import DivergentParameter, check_all_parameters_matter
from mglm.estimation.margins.estimators.existence import FLAT_LIKELIHOOD_TOLERANCE, USELESS_STANDARD_ERROR
from mglm.estimation.margins.likelihood import total_loglik
from mglm.numerics import Array
from mglm.numerics.information import AddedBlock

# Lengths on a constant's free scale, and on that of log μ.
# The longest step of a constant. A step within the factor below of it has been damped enough.
_MAX_STEP = 2.0
_MAX_STEP_SLACK = 1.01
# A step, a standard error or a slope above this is that of a constant which is still on its way.
_STILL_MOVING = 0.3
# A constant that has travelled less than this is still at its start.
_SHORT_TRAVEL = 1
# After this travel, a peak may be a ripple on the way to a limit.
_RIPPLE_TRAVEL = 2.5
# This is a long way, which suggests a limit.
_LONG_TRAVEL = 4.0
# This is so far out that rounding soon sets in.
_EXTREME_TRAVEL = 12.0
# A standard error above this leaves a constant undetermined.
_UNDETERMINED_STANDARD_ERROR = 10.0
# A standard error above this is so large that the other parameters need not converge before the constant is held.
_HOPELESS_STANDARD_ERROR = 1e3
# How far log μ may move before a first, a second and a third constant is held. μ² overflows beyond 354.
_MAX_LOG_MU_TRAVELS = (150.0, 220.0, 280.0)

# The most Newton steps before a constant is held, and the distance in standard errors that counts as the maximum.
_MAX_STEPS = 150
_TOLERANCE = 1e-3
# The search is stuck after more than so many steps in a row that each gain less log-likelihood than this.
_MAX_IDLE_STEPS = 3
_MIN_GAIN = 1e-5
# The first stage need only be rough. It has few steps, and stops within √rows / 20 standard errors, which is a
# twentieth of one row's standard deviation.
_FIRST_STAGE_STEPS = 20
_FIRST_STAGE_PRECISION = 20
# Constants whose sizes are within this ratio of the largest move together.
_SAME_SIZE_RATIO = 0.7
# A peak with an undetermined standard error is barely above the end of the range, even before the other parameters
# make up for the move. So an end that loses no more log-likelihood than this is as likely.
_NEGLIGIBLE_LOSS = (2 / _UNDETERMINED_STANDARD_ERROR) ** 2
# With fewer constants than this, there is no second way for the search to go.
_MIN_CONSTANTS_TO_TURN_BACK = 3


class _SearchEnd(NamedTuple):
    """The GLM at which a search ended, and its log-likelihood less any penalty."""

    glm: Glm
    loglik: float


class _ConstantsProgress(NamedTuple):
    """Where the free constants stand at one point of the search. Each array has an entry for each, on its free scale.

    Attributes:
        travel: The move since the start, with its sign.
        step: The next Newton step.
        standard_errors: The standard errors from the information at this point.
    """

    travel: Array
    step: Array
    standard_errors: Array

    @property
    def has_diverged(self) -> Array:
        """Return which constants are far out, are still heading outwards, and have a vast standard error.

        A constant is a parameter of the family without a formula, on the scale where its range is the whole line. Fixed
        cutoffs decide, and the one on the standard error is lower for a constant that is extremely far from its start.
        Such a constant can be held at once, before the other parameters have converged.
        """
        distance_travelled = np.abs(self.travel)
        is_flat = self.standard_errors > USELESS_STANDARD_ERROR * np.maximum(np.abs(self.step), 1)
        is_utterly_flat = self.standard_errors > _HOPELESS_STANDARD_ERROR

        is_extreme_and_flat = (distance_travelled > _EXTREME_TRAVEL) & is_flat
        is_far_and_utterly_flat = (distance_travelled > _LONG_TRAVEL) & is_utterly_flat
        is_heading_outwards = self.step * self.travel >= 0
        return (is_extreme_and_flat | is_far_and_utterly_flat) & is_heading_outwards

    @property
    def is_undetermined(self) -> Array:
        """Return which constants have so large a standard error that the data do not determine them."""
        return self.standard_errors > _UNDETERMINED_STANDARD_ERROR

    def has_converged(self, distance: float) -> bool:
        """Return whether the search may stop, at this `distance` from the maximum in standard errors.

        The tolerance is wider if some constant of the family has a standard error above 10, since the surface is then
        nearly flat. But a long step back towards the start is on its way off a plateau, however little it gains at
        first.
        """
        tolerance = FLAT_LIKELIHOOD_TOLERANCE if self.is_undetermined.any() else _TOLERANCE
        is_coming_back = self.step * np.sign(self.travel) < -_STILL_MOVING
        return distance <= tolerance and not is_coming_back.any()


@dataclass
class BoundarySearch:
    """A search for the maximum likelihood that holds each constant which diverges towards a limit of the family.

    Attributes:
        start: The GLM with a start for all its parameters. Travel is measured from there.
        data: The rows.
        sample_size: Their number and weight.
        log_mu_shift: The coefficients that add 1 to log μ on every row, if some do.
        penalty: The penalty that was learnt at the start, if the formulas have one.
        divergent: The constants that have been held so far, in order.
        n_steps: The Newton steps so far.
        may_leap: Whether to look beyond a peak that may be a ripple. A search that is such a look may not.
    """

    start: Glm
    data: PreparedData
    sample_size: SampleSize
    log_mu_shift: Array | None
    penalty: Penalty | None = None
    divergent: list[DivergentParameter] = field(default_factory=list)
    n_steps: int = 0
    may_leap: bool = True

    def run(self) -> Glm | None:
        """Return the GLM near its maximum, with each divergent constant held; or None if the start is not finite.

        A constant is a parameter of the family without a formula. It diverges if it runs towards an end of its range. A
        first stage fits only μ, the formulas and the first constant. Until those suit the data's location and scale,
        the shape parameters would move to stand in for them. Any penalty is learnt at that stage too. A parameter on
        which no row's likelihood depends is refused.
        """
        glm = replace(self.start, parameters_on_bound=tuple(self.start.free_constant_names[1:]))
        point = self._solver(glm).at(glm.vector)
        if point is None:
            return None
        check_all_parameters_matter(self.start, self.data)
        if glm.spec.has_penalty_or_shape_rule:
            self.penalty, point = learn_glm_penalty(glm, self.data, self._solver(glm), point, self.sample_size.n_rows)

        if glm.parameters_on_bound:
            tolerance = max(1.0, np.sqrt(self.sample_size.n_rows) / _FIRST_STAGE_PRECISION)
            point = replace(self._solver(glm), max_steps=_FIRST_STAGE_STEPS).run(point, tolerance)
            self.n_steps = point.steps
            glm = replace(glm.at(point.vector), parameters_on_bound=())
            point = None
        return self._search_from(glm, point, may_turn_back=True).glm

    def _search_from(self, glm: Glm, point: Point | None = None, may_turn_back: bool = False) -> _SearchEnd:
        """Take Newton steps and hold a divergent constant by turns, until the other parameters are at their maximum.

        A constant is a parameter of the family without a formula. One that runs towards an end of its range is held,
        which means that later steps leave it fixed.

        Args:
            glm: Where to start.
            point: The likelihood's derivatives there, if they are known.
            may_turn_back: Whether to look for a higher peak in another direction, before the first constant is held.

        Returns:
            The last GLM and its log-likelihood, which is −∞ if the start has no finite derivatives.
        """
        origin = glm
        loglik = -np.inf
        if point is None:
            point = self._solver(glm).at(glm.vector, self.n_steps)

        while point is not None:
            point, name_to_hold = self._step_until_divergence(glm, point)
            glm = glm.at(point.vector)
            loglik = point.value
            self.n_steps = point.steps

            if name_to_hold is None:
                better_end = self._look_beyond_peak(glm, point) if self.may_leap else None
                return _SearchEnd(glm, loglik) if better_end is None else better_end

            if may_turn_back:
                better_start = self._try_other_direction(origin, name_to_hold, loglik)
                if better_start is not None:
                    return self._search_from(better_start)
                may_turn_back = False

            glm = self._hold(glm, point, name_to_hold)
            point = self._solver(glm).at(glm.vector, self.n_steps)
        return _SearchEnd(glm, loglik)

    def _step_until_divergence(self, glm: Glm, point: Point) -> tuple[Point, str | None]:
        """Take Newton steps from `point` to the maximum likelihood, or until one of the family's constants diverges.

        The steps end in one of three ways:

        1. A constant has run far towards an end of its range, where the likelihood is flat. It should be held at once.
        2. The steps have converged. A constant should then be held only if the data leave it undetermined.
        3. The steps are stuck, or log μ is about to overflow. The constant that is most to blame should be held.

        Returns:
            The last point, and the name of the constant to hold, or None if there is none.
        """
        solver = self._solver(glm)
        centring = self._median_centring(glm)
        n_idle_steps = 0

        for _ in range(_MAX_STEPS):
            step_solver = solver
            if centring is not None:
                step_solver, point = centring.for_next_step(solver, point)

            progress = self._progress(glm, point)
            if progress.has_diverged.any():
                return point, _largest_constant(glm, progress.standard_errors, among=progress.has_diverged)
            if progress.has_converged(point.distance):
                return point, self._undetermined_constant(glm, progress)

            if self._is_mu_near_overflow(point) or n_idle_steps > _MAX_IDLE_STEPS:
                break
            next_point, _ = step_solver.advance(self._with_long_steps_damped(glm, point))
            if next_point is None:
                break
            is_idle = next_point.value - point.value < _MIN_GAIN * point.dispersion
            n_idle_steps = n_idle_steps + 1 if is_idle else 0
            point = next_point
        return point, self._constant_to_blame(glm, point)

    def _undetermined_constant(self, glm: Glm, progress: _ConstantsProgress) -> str | None:
        """Return the constant to hold after the steps have converged: the one with the largest standard error, if vast.

        A constant is a parameter of the family without a formula. It is undetermined if its standard error is above 10,
        on the scale where its range is the whole line. One that is undetermined near its start is at no limit, and is
        left free. But it is held if another constant has already reached a limit, which may have made it cease to
        matter.
        """
        is_candidate = progress.is_undetermined
        if not self.divergent:
            is_candidate = is_candidate & (np.abs(progress.travel) > _SHORT_TRAVEL)
        return _largest_constant(glm, progress.standard_errors, among=is_candidate)

    def _constant_to_blame(self, glm: Glm, point: Point) -> str | None:
        """Return the constant to hold when the steps can go no further than `point`, or None if none is to blame.

        A constant is a parameter of the family without a formula. The one to blame has about the largest product of its
        distance from the start and its standard error, on the scale where its range is the whole line. It must have
        come a long way and still be poorly determined, unless log μ is about to overflow, when some constant has to be
        held.
        """
        distance_travelled = np.abs(self._travel(glm, point))
        standard_errors = _standard_errors_of_constants(glm, point)
        is_stuck_far_out = (distance_travelled > _LONG_TRAVEL) & (standard_errors > _STILL_MOVING)
        is_candidate = is_stuck_far_out | self._is_mu_near_overflow(point)
        return _largest_constant(glm, distance_travelled * standard_errors, among=is_candidate)

    def _look_beyond_peak(self, glm: Glm, point: Point) -> _SearchEnd | None:
        """Return a likelier end than the peak at `point`, if there is one far along the first constant's ridge.

        As a density sharpens, single rows come to matter, and leave small peaks on the way to the limit. So if the
        family's first constant (a parameter without a formula) has risen far and is poorly determined, a second search
        leaps far ahead. It fits the other parameters there with that constant held, and then frees it. The result is
        None if that is no better. No leap is tried if log μ has itself moved far.
        """
        if not glm.free_constant_names or glm.free_constant_names[0] != self.start.free_constant_names[0]:
            return None
        name = glm.free_constant_names[0]
        travel = self._travel(glm, point)[0]
        may_be_a_ripple = (
            travel > _RIPPLE_TRAVEL
            and _standard_errors_of_constants(glm, point)[0] > _STILL_MOVING
            and self._log_mu_travel(point) < _LONG_TRAVEL
        )
        if not may_be_a_ripple:
            return None

        # The leap ends one step short of where rounding sets in, if that is a long way.
        leap_length = max(_EXTREME_TRAVEL - _MAX_STEP - travel, _LONG_TRAVEL)
        leap = leap_length * np.clip(self._ridge_direction(glm, point, name), -1, 1)
        far_glm = glm.at(point.vector + np.append(np.zeros(point.vector.size - leap.size), leap))

        trial = replace(self, divergent=list(self.divergent), may_leap=False)
        far_glm = trial._search_from(replace(far_glm, parameters_on_bound=(*far_glm.parameters_on_bound, name))).glm
        still_on_bound = tuple(other for other in far_glm.parameters_on_bound if other != name)
        end = trial._search_from(replace(far_glm, parameters_on_bound=still_on_bound))
        return end if self._adopt_if_better(trial, end.loglik, point.value) else None

    def _try_other_direction(self, origin: Glm, name: str, loglik_at_limit: float) -> Glm | None:
        """Return a likelier GLM than the limit to which the constant `name` diverges, or None if none is found.

        A constant is a parameter of the family without a formula, and a limit is an end of its range. A limit can be a
        lesser peak. So a second search starts again from `origin`, with that constant held at its start. If it beats
        `loglik_at_limit`, its end is returned with the constant free again. This is tried only for a shape parameter
        with an open range, in a family that has another shape to move instead.
        """
        is_shape = name != origin.free_constant_names[0]
        has_open_range = origin.spec.family.parameters[name].closed == "neither"
        if not (is_shape and has_open_range and len(origin.free_constant_names) >= _MIN_CONSTANTS_TO_TURN_BACK):
            return None

        trial = replace(self, divergent=[])
        end = trial._search_from(replace(origin, parameters_on_bound=(name,)))
        if not self._adopt_if_better(trial, end.loglik, loglik_at_limit):
            return None
        return replace(end.glm, parameters_on_bound=end.glm.parameters_on_bound[1:])

    def _adopt_if_better(self, trial: "BoundarySearch", trial_loglik: float, loglik: float) -> bool:
        """Return whether a trial search ended above `loglik`, and if so take over its list of divergent constants.

        The trial's steps are counted in either case.
        """
        self.n_steps = trial.n_steps
        is_better = trial_loglik > loglik
        if is_better:
            self.divergent = trial.divergent
        return is_better

    def _hold(self, glm: Glm, point: Point, name: str) -> Glm:
        """Return the GLM with the constant `name` held, and record in `divergent` how it diverged.

        A constant is a parameter of the family without a formula. It is fixed where it is at `point`. But it is held at
        the very end of its range if that end is a valid value, and loses at most `_NEGLIGIBLE_LOSS` of log-likelihood.
        The record says which way it ran, which other constants ran with it, and whether μ ran far too.
        """
        index = glm.free_constant_names.index(name)
        interval = glm.spec.family.parameters[name]
        travel = self._travel(glm, point)

        # Another constant diverges with this one if the ridge takes it further on the way that it has come.
        direction = self._ridge_direction(glm, point, name)
        diverges = (np.abs(direction) > _STILL_MOVING) & (direction * travel > 0) & (np.abs(travel) > _SHORT_TRAVEL)
        diverges[index] = True
        is_upwards = {
            constant: bool(travel[i] > 0) for i, constant in enumerate(glm.free_constant_names) if diverges[i]
        }

        # A constant that is still at its start goes to no end. An earlier limit has made it cease to matter.
        ceased_to_matter = bool(self.divergent) and abs(travel[index]) < _SHORT_TRAVEL and interval.closed == "neither"
        self.divergent.append(
            DivergentParameter(
                name,
                is_upwards={} if ceased_to_matter else is_upwards,
                mu_diverged=self._log_mu_travel(point) > _LONG_TRAVEL,
                mu_near_overflow=self._is_mu_near_overflow(point),
            )
        )

        glm = replace(glm, parameters_on_bound=(*glm.parameters_on_bound, name))
        end = interval.high if is_upwards[name] else interval.low
        if interval.contains(end):
            at_end = replace(glm, parameters={**glm.parameters, name: float(end)})
            if total_loglik(at_end, self.data) >= without_penalty(point).value - point.dispersion * _NEGLIGIBLE_LOSS:
                return at_end
        return glm

    def _with_long_steps_damped(self, glm: Glm, point: Point) -> Point:
        """Return the point with curvature added on each constant whose Newton step is too long.

        A constant is a parameter of the family without a formula, and its step may be `_MAX_STEP` long. Shortening the
        whole step would hold back all the other parameters. Adding c to one diagonal entry of the information divides
        that parameter's step by 1 + c·V, where V is its entry of the inverse. So c is chosen to cut the longest step to
        the limit, and that is repeated. A step under linear constraints is left as it is.
        """
        if self._has_constraints:
            return point

        for _ in glm.free_constant_names:
            step_lengths = np.abs(_part_of_constants(glm, point.step))
            longest = int(np.argmax(step_lengths))
            if step_lengths[longest] <= _MAX_STEP * _MAX_STEP_SLACK:
                break
            variance = _standard_errors_of_constants(glm, point)[longest] ** 2
            extra_curvature = (step_lengths[longest] / _MAX_STEP - 1) * point.dispersion / variance
            column = np.array([point.vector.size - step_lengths.size + longest])
            point = replace(point, information=point.information.plus([AddedBlock(column, extra_curvature)]))
        return point

    def _solver(self, glm: Glm) -> Solver:
        """Return the Newton solver for the GLM's free parameters, under the search's penalty if it has one."""
        solver = density_solver(glm, self.data, self.sample_size, max_step=_MAX_STEP)
        return solver if self.penalty is None else self.penalty.penalised_solver(solver)

    @property
    def _has_constraints(self) -> bool:
        """Return whether the steps must keep within linear constraints, such as a monotone order."""
        return self.penalty is not None and self.penalty.limits is not None

    def _median_centring(self, glm: Glm) -> MedianCentring | None:
        """Return the change of parameters from μ to the median, or None if the GLM does not allow it.

        It needs a scale family whose other parameters are constants, a way to shift log μ, and no linear constraints.
        """
        if self.log_mu_shift is None or not glm.spec.family.scale_family or glm.formulas or self._has_constraints:
            return None
        return MedianCentring(glm, self.log_mu_shift)

    def _progress(self, glm: Glm, point: Point) -> _ConstantsProgress:
        """Return each free constant's travel, next step and standard error at this point."""
        return _ConstantsProgress(
            travel=self._travel(glm, point),
            step=_part_of_constants(glm, point.step),
            standard_errors=_standard_errors_of_constants(glm, point),
        )

    def _travel(self, glm: Glm, point: Point) -> Array:
        """Return each free constant's move since the search began, on the scale where its range is the whole line."""
        ranges = glm.spec.family.parameters
        at_start = [to_free(ranges[name], self.start.parameters[name]) for name in glm.free_constant_names]
        return _part_of_constants(glm, point.vector) - at_start

    def _ridge_direction(self, glm: Glm, point: Point, name: str) -> Array:
        """Return how each free constant moves along the likelihood's ridge, as `name` goes one unit further outwards.

        These are the slopes of the constants' regression on that one, from their covariance. Outwards means away from
        its start, on the scale where its range is the whole line. A constant is a parameter of the family without a
        formula.
        """
        index = glm.free_constant_names.index(name)
        covariances = _covariance_of_constants(glm, point)[index]
        return covariances / covariances[index] * np.sign(self._travel(glm, point)[index])

    def _log_mu_travel(self, point: Point) -> float:
        """Return how far log μ has moved on all rows alike since the search began, or 0 if it cannot move so.

        That is |s·Δβ| / (s·s), where Δβ is the coefficients' move and s are the coefficients that add 1 to log μ.
        """
        shift = self.log_mu_shift
        if shift is None:
            return 0.0
        move = point.vector[: shift.size] - self.start.beta
        return abs(shift @ move) / (shift @ shift)

    def _is_mu_near_overflow(self, point: Point) -> bool:
        """Return whether log μ has moved as far as it may. Each constant held for that reason gives it more room."""
        n_held_for_overflow = sum(parameter.mu_near_overflow for parameter in self.divergent)
        max_travel = _MAX_LOG_MU_TRAVELS[min(n_held_for_overflow, len(_MAX_LOG_MU_TRAVELS) - 1)]
        return self._log_mu_travel(point) > max_travel


def _part_of_constants(glm: Glm, vector: Array) -> Array:
    """Return the entries that belong to the GLM's free constants, which come last in a vector of its parameters."""
    return vector[vector.size - len(glm.free_constant_names) :]


def _covariance_of_constants(glm: Glm, point: Point) -> Array:
    """Return the covariance of the GLM's free constants, which is their block of the inverse information at `point`.

    A constant is a parameter of the family without a formula, on the scale where its range is the whole line. Where the
    likelihood is not concave, the absolute values of the information's eigenvalues are used.
    """
    n_parameters = point.vector.size
    n_constants = len(glm.free_constant_names)
    unit_vectors = np.eye(n_constants, n_parameters, k=n_parameters - n_constants)
    columns = [_part_of_constants(glm, point.information.ascent_step(unit_vector)) for unit_vector in unit_vectors]
    return np.array(columns).reshape(n_constants, n_constants) * point.dispersion


def _standard_errors_of_constants(glm: Glm, point: Point) -> Array:
    """Return each free constant's standard error at `point`, on the scale where its range is the whole line."""
    return np.sqrt(np.abs(_covariance_of_constants(glm, point).diagonal()))


def _largest_constant(glm: Glm, sizes: Array, among: Array) -> str | None:
    """Return the name of the free constant with the largest of `sizes`, of those in the mask `among`; or None.

    Constants that diverge together have nearly the same size. So the first constant that has at least 70% of the
    largest size is named, and the choice does not turn on a small difference.
    """
    sizes = sizes * among
    if not sizes.any():
        return None
    is_nearly_largest = sizes >= _SAME_SIZE_RATIO * sizes.max()
    return glm.free_constant_names[int(np.argmax(is_nearly_largest))]
