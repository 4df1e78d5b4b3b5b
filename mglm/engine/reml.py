"""The smoothing parameters, by the restricted likelihood (REML) of one pass's quadratic model (Wood, 2011).

A ridge λ|Rβ|²/2 is a normal prior on Rβ with the variance φ/λ. Far from the best, each prior variance is moved as if it
were the only one. Near the best, all move together by the average information (Gilmour, Thompson and Cullis, 1995).
Where that loses likelihood, the surer and slower Fellner–Schall step of Wood and Fasiolo (2017) is taken.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mglm.engine.newton import Point
from mglm.engine.penalty import PenalisedPoint, Penalty
from mglm.engine.penalty_posterior import NEGLIGIBLE_EDF, EffectDirections, PenaltyPosterior
from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.block_information import BlockInformation
from mglm.numerics.information import Information

# A smoothing parameter stays within this factor of the one at which its ridge weighs as much as the data. At either
# end, one of the two is all that matters.
_MAX_IMBALANCE = 1e9
# A smoothing parameter that is multiplied by this leaves its effects at zero, to rounding.
_VANISHING_FACTOR = 1e9
# Steps that rest on a local model change a prior variance by at most this factor.
_MAX_FACTOR = 30.0
# The most updates on one quadratic model. The next pass may go on from there.
_MAX_UPDATES = 40
# An update leaves about this share of the distance to the best smoothing parameters.
_REMAINING_SHARE = 0.25
# A prior variance that should change by more than this factor is too far from its best for Newton's method.
_FAR_FACTOR = 2
# A variance on its way to zero has little likelihood to gain, but must arrive. So it counts as this far from its best.
_DISTANCE_WHILE_VANISHING = 0.5
# An update that repeats more than this share of the one before is creeping.
_CREEPING_SHARE = 0.7
# The steps of the search for one prior variance, as factors, from coarse to fine.
_SEARCH_FACTORS = (4.0, 2.0, 1.4, 1.15)
# Keeps a credibility, which rounding can push outside, strictly between 0 and 1.
_CREDIBILITY_MARGIN = 1e-12

# How near to its best each smoothing parameter must come, in standard errors of its log, which are wide.
_TOLERANCE = 0.02
# An update of many coefficients takes long, so from that many on the tolerance is wider.
_LARGE_MODEL_TOLERANCE = 0.08
_MANY_COEFFICIENTS = 500
# A spread is reported, and its standard error can be several times its size. So where an update takes no more than so
# many operations, about a millisecond, the search goes on until the spread is right to a few parts in a thousand.
_SPREAD_TOLERANCE = 5e-4
_CHEAP_UPDATE_OPERATIONS = 1e7


class _QuadraticMaximum(NamedTuple):
    """The maximum of a penalised quadratic model.

    Attributes:
        vector: The parameters there.
        penalised_gain: The penalised likelihood there, less the unpenalised one at the point of the expansion.
    """

    vector: Array
    penalised_gain: float


class _VarianceProposal(NamedTuple):
    """Some ways to update the estimated prior variances.

    Attributes:
        distance: How far the variances are from the REML maximum, in standard errors of their logs.
        candidates: The updates, to be tried in turn. Each has a factor on the prior variance of each estimated ridge.
    """

    distance: float
    candidates: list[Array]


@dataclass(frozen=True, eq=False)
class RemlState:
    """A penalty on the quadratic model of a likelihood at one point. Linear constraints have no part in it.

    Attributes:
        penalty: The ridges, with their present smoothing parameters.
        unpenalised: The likelihood's value, score and information, which make the quadratic model.
        known_information: That information plus the penalty's Hessian, if it has been worked out already.
    """

    penalty: Penalty
    unpenalised: Point
    known_information: Information | None = None

    @classmethod
    def start(cls, penalty: Penalty, unpenalised: Point) -> "RemlState":
        """Return the first state. A ridge that has no smoothing parameter yet weighs as much as the data."""
        state = cls(penalty, unpenalised)
        is_unset = np.isnan(penalty.smoothing_parameters)
        return state.with_smoothing_parameters(
            np.where(is_unset, state.balanced_parameters, penalty.smoothing_parameters)
        )

    @classmethod
    def at_point(cls, penalty: Penalty, point: PenalisedPoint) -> "RemlState":
        """Return the state at a point of the likelihood under this penalty, and reuse that point's information."""
        unpenalised = replace(point.unpenalised, steps=point.steps)
        return cls(penalty, unpenalised, point.information.with_constraints(None))

    def with_smoothing_parameters(self, smoothing_parameters: Array) -> "RemlState":
        """Return the state with these smoothing parameters, each kept within a wide range around its balanced value."""
        balanced = self.balanced_parameters
        smoothing_parameters = np.clip(smoothing_parameters, balanced / _MAX_IMBALANCE, balanced * _MAX_IMBALANCE)
        return RemlState(replace(self.penalty, smoothing_parameters=smoothing_parameters), self.unpenalised)

    def with_given_spreads(self, dispersion: float, tolerance: float) -> "RemlState":
        """Return the state with λ = dispersion / spread² on each ridge whose spread the user gave.

        A ridge is a penalty λ|Rβ|²/2, and a spread is the prior standard deviation of its effects. If no such λ would
        change by more than the relative `tolerance`, this very state is returned, so that its factorised information is
        kept.
        """
        updated = self.with_smoothing_parameters(self.penalty.with_given_spreads(dispersion).smoothing_parameters)
        relative_changes = np.abs(updated.penalty.smoothing_parameters / self.penalty.smoothing_parameters - 1)
        largest_change = relative_changes[self.penalty.has_given_spread].max(initial=0)
        return updated if largest_change > tolerance else self

    def penalty_without_vanished_spreads(self) -> Penalty:
        """Return the penalty with each estimated spread that has almost no degrees of freedom left taken to zero.

        A spread is the standard deviation √(φ/λ) of a credibility term's effects. Its λ is multiplied by 1e9, and so
        stays finite.
        """
        has_vanished = self.penalty.is_estimated_spread & (self.posterior.edf < NEGLIGIBLE_EDF)
        factors = np.where(has_vanished, _VANISHING_FACTOR, 1)
        return replace(self.penalty, smoothing_parameters=factors * self.penalty.smoothing_parameters)

    @cached_property
    def balanced_parameters(self) -> Array:
        """Return, for each ridge, the smoothing parameter at which its trace is that of the data's information."""
        diagonal = self.unpenalised.information.diagonal()
        return np.array([ridge.balancing_smoothing_parameter(diagonal) for ridge in self.penalty.ridges])

    @cached_property
    def information(self) -> Information:
        """Return the penalised information, which is the likelihood's plus the penalty's Hessian."""
        if self.known_information is not None:
            return self.known_information
        return self.penalty.added_to(self.unpenalised.information)

    @cached_property
    def posterior(self) -> PenaltyPosterior:
        """Return the posterior of the penalised effects, whose covariance is the inverse penalised information."""
        return PenaltyPosterior(self.penalty, self.information.inverse())

    @cached_property
    def _maximum(self) -> _QuadraticMaximum:
        """Return the maximum of the penalised quadratic model, which is one Newton step from its point."""
        vector = self.unpenalised.vector
        penalised_score = self.unpenalised.score - self.penalty.gradient(vector)
        step = self.information.solve(penalised_score)
        return _QuadraticMaximum(vector + step, penalised_score @ step / 2 - self.penalty.value(vector))

    @property
    def ranks(self) -> Array:
        """Return the number of directions that each ridge penalises."""
        return np.array([ridge.rank for ridge in self.penalty.ridges])

    @property
    def edf(self) -> float:
        """Return the effective degrees of freedom of the whole fit: its parameters, less what each ridge takes away."""
        return self.information.size - float(np.sum(self.ranks - self.posterior.edf))

    @property
    def expected_gain(self) -> float:
        """Return what the unpenalised quadratic model gains by the step to the penalised maximum."""
        return self._maximum.penalised_gain + self.penalty.value(self._maximum.vector)

    def criterion(self, dispersion: float) -> float:
        """Return twice the restricted log-likelihood of the smoothing parameters λ, but for a constant.

        It is 2ℓₚ/φ + Σⱼ rankⱼ log λⱼ − log |I + S|, where ℓₚ is the maximum of the penalised quadratic model, φ is the
        `dispersion`, and I + S is the penalised information.
        """
        fit = 2 * self._maximum.penalised_gain / dispersion
        log_det_of_penalty = self.ranks @ np.log(self.penalty.smoothing_parameters)
        return fit + log_det_of_penalty - self.information.log_determinant

    def maximise_reml(self, dispersion_of: "Callable[[RemlState], float]", tolerance: float) -> "RemlState":
        """Return the state whose smoothing parameters maximise the restricted likelihood of the quadratic model.

        A state is a penalty with a quadratic model of the likelihood. The λ of a term whose variance the user gave
        stays as it is. Each update takes the first of several candidates that raises the criterion. No pass is made
        over the rows.

        Args:
            dispersion_of: Gives the dispersion that goes with a state. It is asked again before each update.
            tolerance: How near to their best the smoothing parameters must come, in standard errors of their logs.

        Returns:
            The last state, which may be short of the maximum after `_MAX_UPDATES` updates. It is this very state if
            that is near enough already, if nothing can be improved, or if its information is not positive definite.
        """
        is_estimated = ~self.penalty.has_given_spread
        if not (is_estimated.any() and self.information.is_definite):
            return self

        state = self
        last_log_move = np.zeros(is_estimated.sum())
        acceleration = 1.0
        for _ in range(_MAX_UPDATES):
            dispersion = dispersion_of(state)
            proposal = state._propose_variance_factors(dispersion)
            distance = proposal.distance / state._least_edf_of_a_spread
            if distance < tolerance:
                break

            # Where two terms compete for one effect, updates creep in one direction, and ever longer ones are tried.
            candidates = proposal.candidates
            log_move = np.log(candidates[0])
            if _is_creeping(log_move, last_log_move):
                acceleration *= 2
                candidates = [candidates[0] ** acceleration, *candidates]
            else:
                acceleration = 1.0
            last_log_move = log_move

            better_state = state._first_improvement(candidates, dispersion)
            if better_state is None:
                break
            state = better_state
            if _REMAINING_SHARE * distance < tolerance:
                break
        return state

    def _first_improvement(self, candidates: Sequence[Array], dispersion: float) -> "RemlState | None":
        """Return the state after the first candidate that raises the restricted likelihood, or None if none does.

        A candidate has a factor on the prior variance φ/λ of each estimated ridge, so it divides that ridge's λ. A
        ridge is one penalty λ|Rβ|²/2. A candidate is passed over if its penalised information is not positive definite.
        """
        is_estimated = ~self.penalty.has_given_spread
        present_criterion = self.criterion(dispersion)
        for variance_factors in candidates:
            smoothing_parameters = self.penalty.smoothing_parameters.copy()
            smoothing_parameters[is_estimated] /= variance_factors
            trial = self.with_smoothing_parameters(smoothing_parameters)
            if trial.information.is_definite and trial.criterion(dispersion) > present_criterion:
                return trial
        return None

    @property
    def _least_edf_of_a_spread(self) -> float:
        """Return the fewest effective degrees of freedom of an estimated spread that has not vanished, but at most 1.

        A spread is the standard deviation of a credibility term's effects. The standard error of a spread's log grows
        as 1 / edf. So a spread near zero must come that much nearer to its best, in standard errors, to be right to the
        same relative error.
        """
        edf = self.posterior.edf[self.penalty.is_estimated_spread]
        return float(edf[edf >= NEGLIGIBLE_EDF].min(initial=1.0))

    def _propose_variance_factors(self, dispersion: float) -> _VarianceProposal:
        """Return three candidate updates of the estimated prior variances φ/λ, and the distance to the REML maximum.

        A ridge is one penalty λ|Rβ|²/2. Twice REML's score for the log of a ridge's prior variance is λ|Rβ|²/φ − edf,
        where φ is the `dispersion`. The candidates are factors on the variances, in the order in which to try them:

        1. Far from the maximum, each variance's best factor with the others held. Near it, Newton's step for all the
           variances together, on the average information.
        2. Half of each variance's best move with the others held, on the log scale, in case several ridges compete.
        3. The Fellner–Schall update, which is slow but the surest to gain.

        The maximum counts as far if some variance's best factor is above 2 or below ½. The distance is in standard
        errors of the log variances.
        """
        is_estimated = ~self.penalty.has_given_spread
        posterior = self.posterior.subset(is_estimated)
        estimates = self._maximum.vector / np.sqrt(dispersion)
        imbalances = posterior.penalty.smoothing_parameters / self.balanced_parameters[is_estimated]

        directions = list(posterior.independent_directions(estimates))
        penalty_norms = np.array([ridge.squared_estimates.sum() for ridge in directions])
        edf = np.maximum(posterior.edf, MIN_DIVISOR)

        # The two local updates leave out a ridge that has vanished, or whose λ is at an end of its range.
        is_free = (edf >= NEGLIGIBLE_EDF) & (np.abs(np.log(imbalances)) < np.log(_MAX_IMBALANCE / 2))
        fellner_schall = np.where(is_free, _fellner_schall_factors(penalty_norms, edf), 1.0)
        separate, separate_gains = _separate_factors(directions, imbalances, edf)
        fallbacks = [np.sqrt(separate), fellner_schall]

        is_far = np.abs(np.log(separate)).max() > np.log(_FAR_FACTOR)
        if is_far:
            distance = float(np.sqrt(separate_gains.sum()))
            if separate.min() < 1 / _FAR_FACTOR:
                distance = max(distance, _DISTANCE_WHILE_VANISHING)
            return _VarianceProposal(distance, [separate, *fallbacks])

        twice_score = penalty_norms - edf
        joint, distance = _newton_factors(twice_score, posterior.average_information(estimates), is_free)
        return _VarianceProposal(distance, [joint, *fallbacks])


def _is_creeping(log_move: Array, last_log_move: Array) -> bool:
    """Return whether an update of the log variances is short, and repeats most of the update before it."""
    repeats_last_move = log_move @ last_log_move > _CREEPING_SHARE * (last_log_move @ last_log_move) > 0
    return bool(repeats_last_move and np.abs(log_move).max() < 1)


def _fellner_schall_factors(penalty_norms: Array, edf: Array) -> Array:
    """Return the factor on each ridge's prior variance by the Fellner–Schall update (Wood and Fasiolo, 2017).

    At the REML maximum, a ridge's λ|Rβ|²/φ in `penalty_norms` equals its effective degrees of freedom `edf`. The factor
    is their ratio, within limits.
    """
    return np.clip(penalty_norms / edf, 1 / _MAX_FACTOR, _MAX_FACTOR)


def _newton_factors(twice_score: Array, twice_information: Array, is_free: Array) -> tuple[Array, float]:
    """Return the factors on the prior variances by one Newton step on their logs, and its length in standard errors.

    `twice_score` and `twice_information` are twice the score and information of the restricted likelihood for those
    logs. Only the variances marked `is_free` move. Each factor is then kept within `_MAX_FACTOR` either way, but the
    length is that of the whole step.
    """
    log_step = np.zeros(twice_score.size)
    log_step[is_free] = Information(twice_information[np.ix_(is_free, is_free)]).ascent_step(twice_score[is_free])
    factors = np.exp(np.clip(log_step, -np.log(_MAX_FACTOR), np.log(_MAX_FACTOR)))
    return factors, float(np.sqrt(abs(twice_score @ log_step) / 2))


def _separate_factors(directions: Sequence[EffectDirections], imbalances: Array, edf: Array) -> tuple[Array, Array]:
    """Return the best factor on each ridge's prior variance with all others held, and each one's gain in twice REML.

    A ridge is a penalty λ|Rβ|²/2, which is a normal prior with the variance φ/λ. The gains are in twice the restricted
    log-likelihood.

    Args:
        directions: Each ridge's credibilities and squared standardised effects.
        imbalances: Each ridge's smoothing parameter, over the one at which it weighs as much as the data. A factor may
            not take this ratio out of its allowed range.
        edf: Each ridge's effective degrees of freedom. A ridge that has none left is not shrunk further.
    """
    factors = np.empty(len(directions))
    gains = np.empty(len(directions))
    for j, imbalance in enumerate(imbalances):
        factors[j], gains[j] = _best_factor(directions[j], imbalance / _MAX_IMBALANCE, imbalance * _MAX_IMBALANCE)

    factors[(edf < NEGLIGIBLE_EDF) & (factors < 1)] = 1.0
    return factors, gains


def _best_factor(directions: EffectDirections, min_factor: float, max_factor: float) -> tuple[float, float]:
    """Return the factor f on one ridge's prior variance that is best for REML, and twice the log-likelihood gained.

    A ridge is one quadratic penalty, and the others are held. Each of this ridge's `directions` is taken as
    independent, with a posterior mean z and a posterior variance 1 − Z, in units where its prior is standard normal.
    The marginal variance of its data is then multiplied by v = 1 + (f − 1)Z, so that twice the restricted
    log-likelihood loses Σ (log v + z²(1 − f)/v). That loss is minimised by ever finer steps from f = 1, between
    `min_factor` and `max_factor`. The finest step is a factor of 1.15, so f is rough.
    """
    credibilities = np.clip(directions.credibilities, _CREDIBILITY_MARGIN, 1 - _CREDIBILITY_MARGIN)

    @cache
    def loss(factor: float) -> float:
        variance_ratios = 1 + (factor - 1) * credibilities
        return float(np.sum(np.log(variance_ratios) + directions.squared_estimates * (1 - factor) / variance_ratios))

    # A small f leaves at most f ΣZ / (1 − max Z) degrees of freedom, which need only become negligible.
    vanishing_factor = NEGLIGIBLE_EDF / 10 * (1 - credibilities.max()) / credibilities.sum()
    min_factor = min(max(min_factor, vanishing_factor), 1)
    max_factor = max(max_factor, 1)

    best = 1.0
    for step in _SEARCH_FACTORS:
        while True:
            neighbours = np.clip([best, best / step, best * step], min_factor, max_factor)
            best_neighbour = min(neighbours, key=loss)
            if best_neighbour == best:
                break
            best = best_neighbour
    return best, -loss(best)


def reml_tolerance(penalty: Penalty, information: Information) -> float:
    """Return how near to their best the smoothing parameters must come, in standard errors of their logs.

    It depends on the cost of an update, which is that of inverting `information` after its large factor is eliminated.
    It is finest if updates are cheap and the penalty has a standard deviation of random effects to report. From 500
    other coefficients on it is wide, and grows as the root of the number of estimated smoothing parameters.
    """
    # A factor's many curves are eliminated too. But they count, since each has a smoothing parameter to update.
    n_dense = information.size if isinstance(information, BlockInformation) else information.dense_columns.size
    if penalty.is_estimated_spread.any() and information.size * n_dense**2 < _CHEAP_UPDATE_OPERATIONS:
        return _SPREAD_TOLERANCE
    if n_dense < _MANY_COEFFICIENTS:
        return _TOLERANCE
    n_estimated = (~penalty.has_given_spread).sum()
    return _LARGE_MODEL_TOLERANCE * float(np.sqrt(n_estimated))
