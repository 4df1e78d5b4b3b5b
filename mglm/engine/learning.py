"""The search for all that a fit learns besides its coefficients: the smoothing parameters, and the groups of levels.

A pass over the rows gives the likelihood, its score and its information, and so a quadratic model of the likelihood.
The smoothing parameters are updated on that model, with no further pass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mglm.design.penalties import FusibleFactor, LinearLimits
from mglm.engine.constraints import with_exact_ties
from mglm.engine.fusing import LevelInformation, best_merges
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import PenalisedPoint, Penalty
from mglm.engine.reml import RemlState, reml_tolerance
from mglm.errors import MglmError
from mglm.numerics import MIN_DIVISOR, Array

# The smoothing parameters were chosen at the right dispersion if their step changes it by less than this share.
_SAME_DISPERSION = 1e-3
# Smoothing parameters that still move after so many passes do so by little, and are kept as they are. Most searches
# take under ten passes, but a Tweedie on levels with very uneven costs can take over thirty.
_MAX_PASSES = 100

# The next three are lengths of the coefficients' step, in standard errors.
# The search ends at a shorter step than this. A level with few claims has so wide a standard error that a longer step
# changes its information, and with that the best smoothing parameters.
_FINAL_STEP = 0.01
# Over a shorter step than this, the quadratic model is good enough for a search at the final tolerance.
_SHORT_STEP = 3.0
# Over a longer step than this, the quadratic model misleads, and the smoothing parameters are not updated.
_LONG_STEP = 60.0

# Under a log link, Newton's step to a mean that is r times as high is r − 1, and not log r. Each unit by which it
# overshoots takes a pass to undo. So a long step first moves no penalised effect by more than this, a factor of 55.
_MAX_LOG_MOVE = 4.0
# It is cut to no less than this fraction, since correlated curves may need long moves that cancel each other.
_MIN_FIRST_FRACTION = 0.25

# While the coefficients are off, so is the quadratic model. Smoothing parameters this many times as near will do.
_ROUGH_SMOOTHING_RATIO = 5

# The smoothing parameter of a given spread follows the dispersion, which moves from pass to pass. It is kept right to
# the first relative error during the search, and to the second at the end.
_GIVEN_SPREAD_TOLERANCE = 0.01
_FINAL_GIVEN_SPREAD_TOLERANCE = 1e-6

# A forecast of the dispersion rests on the quadratic model, and is trusted only within this factor.
_MAX_DISPERSION_CHANGE = 2
# The fractions of a fused term's temporary ridge that are tried in turn, until the quadratic model has a maximum.
_RIDGE_FRACTIONS = (0, 0.1, 1)


class LearntPenalty(NamedTuple):
    """The result of a search for a penalty.

    Attributes:
        penalty: The penalty, with its smoothing parameters and with the constraints that merge levels.
        point: A point of the penalised likelihood near its maximum. Its step ends within the constraints.
        edf: The effective degrees of freedom of the whole fit.
    """

    penalty: Penalty
    point: Point
    edf: float


@dataclass(frozen=True)
class PenaltySearch:
    """The search for a likelihood's smoothing parameters, by REML, and for its groups of levels, by BIC.

    Attributes:
        solver: The solver of the likelihood without a penalty.
        n_rows: The size of the sample.
        has_pearson_dispersion: Whether that is a quasi-likelihood with an unknown dispersion. The `dispersion` of its
            points must then be Pearson's statistic over `n_rows`.
        level_information: Gives the observed information of the levels of some fused terms, at a vector of parameters.
            It is there only if the solver's information is the observed one, and not the expected one.
        has_log_link: Whether all the coefficients act on the log of a mean.
    """

    solver: Solver
    n_rows: float
    has_pearson_dispersion: bool = False
    level_information: Callable[[Sequence[FusibleFactor], Array], list[LevelInformation]] | None = None
    has_log_link: bool = False

    def run(self, penalty: Penalty, fused_terms: Sequence[FusibleFactor], start: Point) -> LearntPenalty:
        """Return the penalty that the data choose, with a point near the penalised maximum.

        The levels of the factors in `fused_terms` are first merged into groups, by BIC. REML then gives the smoothing
        parameters, starting from any that `penalty` has. `start` is a point of the unpenalised likelihood.

        The result also has the fit's effective degrees of freedom. A variance of random effects that has all but
        vanished is taken to zero.
        """
        if fused_terms:
            penalty, start = self._merge_levels(penalty, fused_terms, start)

        state = self._tune_smoothing(penalty, start)
        state = state.with_given_spreads(self._dispersion(state), _FINAL_GIVEN_SPREAD_TOLERANCE)

        dispersion = self._dispersion(state)
        penalty = replace(state.penalty_without_vanished_spreads(), scale=dispersion)
        unpenalised = state.unpenalised
        if self.has_pearson_dispersion:
            unpenalised = replace(unpenalised, dispersion=dispersion)

        # The state's information is already factorised, and still holds unless a spread has vanished.
        is_same_penalty = np.array_equal(penalty.smoothing_parameters, state.penalty.smoothing_parameters)
        information = state.information if is_same_penalty else None
        return LearntPenalty(penalty, penalty.at(unpenalised, penalised_information=information), state.edf)

    def _merge_levels(
        self, penalty: Penalty, fused_terms: Sequence[FusibleFactor], start: Point
    ) -> tuple[Penalty, Point]:
        """Return the penalty with constraints that merge the levels of each fused term, and an unpenalised point.

        A level without claims has no finite estimate. So each of the factors in `fused_terms` first gets a temporary
        ridge penalty, which shrinks its levels together, and the model is fitted from the unpenalised point `start`.
        The groups are then chosen on the quadratic model at that fit, one term after another, each given the groups of
        the terms before it.
        """
        n_permanent = len(penalty.ridges)
        with_temporary_ridges = replace(
            penalty,
            ridges=(*penalty.ridges, *(term.difference_ridge for term in fused_terms)),
            smoothing_parameters=np.append(penalty.smoothing_parameters, np.full(len(fused_terms), np.nan)),
        )
        shrunk_fit = self._tune_smoothing(with_temporary_ridges, start)
        dispersion = self._dispersion(shrunk_fit)
        penalty = replace(
            penalty, smoothing_parameters=shrunk_fit.penalty.smoothing_parameters[:n_permanent], scale=dispersion
        )

        # An observed information can understate what is known of a thin level.
        levels_by_term: list[LevelInformation] = []
        if self.level_information is not None:
            levels_by_term = self.level_information(fused_terms, shrunk_fit.unpenalised.vector)
        extra_blocks = map(LevelInformation.extra_information_block, levels_by_term, fused_terms)
        information = shrunk_fit.unpenalised.information.plus(extra_blocks)
        quadratic_model = replace(shrunk_fit.unpenalised, information=information)

        merges: list[LinearLimits] = []
        for index, term in enumerate(fused_terms):
            with_earlier_merges = replace(shrunk_fit.penalty, limits=LinearLimits.joined(merges))
            point = self._point_with_least_ridge(with_earlier_merges, n_permanent, n_permanent + index, quadratic_model)
            covariance = point.information.inverse().scaled(dispersion)
            extra_variance = levels_by_term[index].extra_variance if levels_by_term else 0.0
            merges.append(best_merges(term, point.vector + point.step, covariance, self.n_rows, extra_variance))

        given_limits = [] if penalty.limits is None else [penalty.limits]
        return replace(penalty, limits=LinearLimits.joined([*given_limits, *merges])), shrunk_fit.unpenalised

    def _point_with_least_ridge(
        self, penalty: Penalty, n_permanent: int, ridge: int, unpenalised: Point
    ) -> PenalisedPoint:
        """Return the penalised point with as little of one temporary ridge as leaves the quadratic model a maximum.

        The other temporary ridges are removed too if the information is the expected one. Under an observed
        information they stay. That fit may have formulas for both a mean and a dispersion, and a level of one row would
        then be fitted exactly, with a dispersion that falls to zero.

        A temporary ridge is a quadratic penalty that keeps a factor's effects finite while its levels are grouped. It
        would bias the choice of groups. So none of it is tried first, then a tenth, and then all, until the information
        is positive definite. If it never is, the last point is returned.

        Args:
            penalty: Has `n_permanent` ridges that always stay, and then a temporary ridge for each fused term.
            n_permanent: The number of ridges that always stay.
            ridge: The index of the ridge on the term whose levels are about to be merged.
            unpenalised: The likelihood and its derivatives without any penalty, at the estimate that has all ridges.
        """
        fractions = np.ones(len(penalty.ridges))
        is_expected_information = self.level_information is None
        if is_expected_information:
            fractions[n_permanent:] = 0

        for fraction in _RIDGE_FRACTIONS:
            fractions[ridge] = fraction
            point = replace(penalty, smoothing_parameters=penalty.smoothing_parameters * fractions).at(unpenalised)
            if point.information.is_definite:
                break
        return point

    def _tune_smoothing(self, penalty: Penalty, start: Point) -> RemlState:
        """Return the state in which the smoothing parameters maximise REML, and the coefficients are near their best.

        From the unpenalised point `start`, two things take turns. The smoothing parameters are updated on the
        likelihood's quadratic model, which takes no pass. The coefficients then take a step, whose pass gives a new
        model. The turns end when the step is too short to change the model, both before and after an update.

        The turns also end, with no error, if no step gains or after `_MAX_PASSES` turns. A state is a penalty together
        with the quadratic model of the likelihood at one point.
        """
        state = self._first_state(penalty, start)
        final_tolerance = reml_tolerance(penalty, start.information)

        for _ in range(_MAX_PASSES):
            state = state.with_given_spreads(self._dispersion(state), _GIVEN_SPREAD_TOLERANCE)
            point = self._penalised_point(state)
            step_length = _unpenalised_step_length(state.penalty, point)
            is_step_short = step_length < _SHORT_STEP

            if step_length < _LONG_STEP:
                tolerance = final_tolerance if is_step_short else step_length / _ROUGH_SMOOTHING_RATIO
                tuned_state = state.maximise_reml(self._dispersion_after_step, tolerance)
                if tuned_state is not state:
                    state = tuned_state
                    point = self._penalised_point(state)
                longer_step = max(step_length, _unpenalised_step_length(state.penalty, point))
                if longer_step < _FINAL_STEP and self._dispersion_has_settled(state, point):
                    break

            may_overshoot = self.has_log_link and step_length >= _LONG_STEP
            fraction = _cautious_fraction(state.penalty, point.step) if may_overshoot else 1.0
            next_point, _ = state.penalty.penalised_solver(self.solver).advance(point, fraction)
            if not isinstance(next_point, PenalisedPoint):
                break
            state = RemlState.at_point(state.penalty, next_point)
        return state

    def _first_state(self, penalty: Penalty, start: Point) -> RemlState:
        """Return the state in which the REML search begins, from the unpenalised point `start`.

        A state is a penalty with the likelihood's quadratic model at one point. Each quadratic penalty that has no
        smoothing parameter yet gets one. If the penalty has linear constraints, the coefficients move to the nearest
        ones that meet them. The fit is refused if the likelihood is not finite there.
        """
        dispersion = max(start.dispersion, MIN_DIVISOR) if self.has_pearson_dispersion else 1.0
        state = RemlState.start(penalty.with_given_spreads(dispersion), start)
        if penalty.limits is None:
            return state

        feasible = self.solver.at(state.penalty.nearest_feasible(start), start.steps)
        if feasible is None:
            raise MglmError("The start gives some rows no valid mean once fixed and monotone hold. Use a log link.")
        return RemlState(state.penalty, feasible)

    def _dispersion_has_settled(self, state: RemlState, point: PenalisedPoint) -> bool:
        """Return whether the step to the maximum of the quadratic model changes the dispersion by under 0.1%.

        On a small table, a step of few standard errors can remove most of the residual variance. The smoothing
        parameters must then be chosen again, at the new dispersion.

        The state knows no linear constraints, and so expects a gain that they forbid. Under constraints, the gain is
        that of the penalised `point`'s own step, which to first order is the score times that step.
        """
        if self.has_pearson_dispersion and state.penalty.limits is not None:
            gain = abs(state.unpenalised.score @ point.step)
            return bool(2 * gain <= _SAME_DISPERSION * state.unpenalised.dispersion * self.n_rows)
        return abs(self._dispersion_after_step(state) / self._dispersion(state) - 1) < _SAME_DISPERSION

    def _dispersion(self, state: RemlState) -> float:
        """Return Pearson's statistic over the residual degrees of freedom, or 1 for a likelihood that needs no φ."""
        if not self.has_pearson_dispersion:
            return 1.0
        pearson_statistic = state.unpenalised.dispersion * self.n_rows
        residual_df = max(self.n_rows - state.edf, 1)
        return max(pearson_statistic / residual_df, MIN_DIVISOR)

    def _dispersion_after_step(self, state: RemlState) -> float:
        """Return a forecast of the dispersion at the maximum of the quadratic model, or 1 if there is no dispersion.

        It supposes that Pearson's statistic falls as the deviance does, by twice the gain in quasi-likelihood. The
        forecast is kept within a factor of 2 of the present dispersion.
        """
        if not self.has_pearson_dispersion:
            return 1.0
        pearson_statistic = state.unpenalised.dispersion * self.n_rows
        relative_fall = 2 * state.expected_gain / max(pearson_statistic, MIN_DIVISOR)
        factor = float(np.clip(1 - relative_fall, 1 / _MAX_DISPERSION_CHANGE, _MAX_DISPERSION_CHANGE))
        return self._dispersion(state) * factor

    def _penalised_point(self, state: RemlState) -> PenalisedPoint:
        """Return the state's point under its penalty, with any dispersion on the residual degrees of freedom."""
        dispersion = self._dispersion(state) if self.has_pearson_dispersion else None
        return state.penalty.at(state.unpenalised, dispersion, state.information)


def _unpenalised_step_length(penalty: Penalty, point: Point) -> float:
    """Return the length of a penalised point's Newton step s, in the standard errors that the data alone give.

    It is √(sᵀ(I + S)s − sᵀSs) / √φ, where I is the information and S is the penalty's matrix. It says how far the
    quadratic model is stretched. The penalty is left out because it is exactly quadratic, and so adds no error.
    """
    squared_length = point.decrement**2 - 2 * penalty.value(point.step)
    return float(np.sqrt(abs(squared_length) / point.dispersion))


def _cautious_fraction(penalty: Penalty, step: Array) -> float:
    """Return the fraction of a long step that moves no curve or credibility effect too far on the log scale."""
    longest_move = max((np.abs(step[ridge.columns]).max(initial=0) for ridge in penalty.ridges), default=0.0)
    return max(_MAX_LOG_MOVE / max(float(longest_move), _MAX_LOG_MOVE), _MIN_FIRST_FRACTION)


def snap_to_constraints(penalty: Penalty, solver: Solver, point: Point) -> tuple[Penalty, Point]:
    """Return the penalty with its binding constraints recorded, and the estimate moved to meet them exactly.

    Merged levels then have the very same coefficient. The inverse of the new point's information is the covariance
    given those constraints. If no constraint binds, both are returned as they are.

    Args:
        penalty: May have linear constraints, from fixed relativities, a monotone order or merged levels.
        solver: The solver of the penalised likelihood.
        point: Where that solver stopped.
    """
    if penalty.limits is None:
        return penalty, point

    # Within one standard error of the maximum, the last step is safe to take without a check.
    target = point.vector + point.step if point.distance < 1 else point.vector
    binding = penalty.limits.active_at(target)
    if not binding.targets.size:
        return penalty, point

    exact = solver.at(with_exact_ties(target, binding), point.steps) or point
    exact.stop = point.stop
    exact.information = exact.information.with_constraints(binding.combinations)
    return replace(penalty, binding=binding), exact
