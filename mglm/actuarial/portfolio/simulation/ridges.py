"""Keeps drawn parameters on the ridge of their likelihood.

Under GB2, zero inflation or truncation, very different parameters give nearly the same distribution. They lie along a
curve, which a normal draw leaves by its tangent, so that the mean may be out by any factor. The distribution itself is
well known, and does move linearly. So each draw is taken to the parameters whose distribution is nearest to the one
that the delta method gives, as a fit to fresh data would be.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, special
from scipy.sparse.linalg import lsqr

from mglm.actuarial.portfolio.simulation.least_squares import levenberg_marquardt
from mglm.data.block import Block
from mglm.design.products import sparse_model_matrix
from mglm.distributions.claim_sizes import is_known_by_moments, moments_of_one_claim
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.truncated import Truncated
from mglm.engine.predictor import split_by_sizes
from mglm.families.nil_claims import OCCURRENCE
from mglm.numerics import Array
from mglm.numerics.special import normal_score

# Distributions are compared on so many rows that span the range of μ, and on the extremes of the other parameters.
_N_SPACED_ROWS = 5
# They are compared by the normal scores of their cdf, at the amounts that have these normal scores in the fit.
_REFERENCE_SCORES = np.arange(-2.4, 4.1, 0.8)
# A cdf that rounds to 0 or 1 has an infinite normal score, so the scores are cut off here.
_MAX_SCORE = 8
# A draw is near enough when it misses its target by this share of the target's distance from the fit.
_RELATIVE_TOLERANCE = 0.03
# The step of a central difference in a predictor.
_DIFFERENCE_STEP = 1e-5
# A predictor whose values span less than this is as good as constant, and has no effects to stretch.
_MIN_PREDICTOR_RANGE = 1e-3
# The tolerance and the iterations of the search for coefficients that raise a predictor by 1 on every row.
_LSQR_TOLERANCE = 1e-10
_LSQR_ITERATIONS = 200
# The relative error of a second moment is about ten times that of the mean.
_WEIGHT_OF_SECOND_MOMENT = 0.1


def may_have_a_ridge(glm: Glm) -> bool:
    """Return whether the GLM's likelihood may be nearly flat along a curve, on which μ and other parameters trade off.

    That needs other estimated parameters. It cannot happen where μ is the mean, since μ is then orthogonal to them.
    """
    mu_is_the_mean = traits(glm.spec.family).has_variance and not glm.spec.is_truncated
    return bool(glm.other_predictors) and not mu_is_the_mean


@dataclass(frozen=True, eq=False)
class LikelihoodRidge:
    """A curve of one GLM's parameters along which its distribution hardly changes.

    Distributions are compared on a few *reference rows*, by a few *features* of each row. Here the features are the
    normal scores of the cdf at fixed amounts. A *shift* is a change in the predictors, as (predictors, reference rows).

    Attributes:
        glm: The fitted GLM.
        block: The rows that are simulated. All of them have exposure.
    """

    glm: Glm
    block: Block
    features_per_row: ClassVar[int] = _REFERENCE_SCORES.size

    @staticmethod
    def of(glm: Glm, block: Block) -> "LikelihoodRidge":
        """Return the GLM's ridge, described by what its data fix best: a claim's first two moments, or else the cdf."""
        if is_known_by_moments(glm):
            return _RidgeOfMoments(glm, block)
        if glm.spec.has_nil_claims and glm.spec.describes_average_claim:
            return _RidgeOfAveragePaidClaim(glm, block)
        return LikelihoodRidge(glm, block)

    def project(self, changes: Array) -> Array:
        """Return normal draws of a change in the GLM's parameters, each moved back onto the ridge of the likelihood.

        The ridge is a curve of parameters that give nearly the same distribution, and a normal draw leaves it by its
        tangent. The data fix some *features* of the distribution, such as its cdf, much better than they fix the
        parameters. So a draw's target is the change in those features that the delta method gives. Each draw is moved
        along a few directions to bring its true features near that target, by weighted least squares.

        `changes` and the result are (draws, parameters).
        """
        draw_shifts = self._predictor_shifts(changes)
        direction_shifts = self._predictor_shifts(self._search_directions)
        n_draws, n_predictors, n_rows = draw_shifts.shape

        # The delta method: the features' derivatives by each predictor, times each draw's shift in that predictor.
        fitted_features = self._features(np.zeros((n_predictors, n_rows)))
        nudges = _DIFFERENCE_STEP * np.eye(n_predictors)[:, :, None] * np.ones(n_rows)
        derivatives = (self._features(nudges) - self._features(-nudges)) / (2 * _DIFFERENCE_STEP)
        target_changes = (np.repeat(draw_shifts, self.features_per_row, axis=2) * derivatives).sum(axis=1)
        weights = self._feature_weights(fitted_features)

        def residuals_at(steps: Array, draws: Array) -> Array:
            """Return how far these draws miss their targets after `steps`, which are (trials, draws, directions)."""
            features = self._features(draw_shifts[draws] + np.tensordot(steps, direction_shifts, axes=1))
            return weights * (features - fitted_features - target_changes[draws])

        flat_directions = direction_shifts.reshape(len(direction_shifts), -1)
        steps_back_to_fit = -draw_shifts.reshape(n_draws, -1) @ np.linalg.pinv(flat_directions)
        tolerances = _RELATIVE_TOLERANCE * np.linalg.norm(weights * target_changes, axis=1)
        steps = levenberg_marquardt(residuals_at, self._starting_steps(steps_back_to_fit), tolerances)
        return changes + steps @ self._search_directions

    @cached_property
    def _reference_block(self) -> Block:
        """The few rows on which distributions are compared.

        They are evenly spaced quantiles of μ, and the extremes of whatever else differs between rows.
        """
        distribution = self.glm.distribution(self.glm.new_rows(self.block))
        ranks = np.linspace(0, distribution.n_rows - 1, _N_SPACED_ROWS).round().astype(np.intp)
        rows = list(np.argsort(distribution.untruncated.mu)[ranks])

        other_quantities = list(distribution.untruncated.parameters.values())
        if isinstance(distribution, Truncated):
            other_quantities.append(distribution.log_sf_at_threshold)
        for values in other_quantities:
            if np.ndim(values):
                rows += [np.argmin(values), np.argmax(values)]
        return self.block.take(np.unique(rows))

    @cached_property
    def _reference_rows(self) -> GlmRows:
        """The exposures, weights and thresholds of the few rows on which distributions are compared."""
        return self.glm.new_rows(self._reference_block)

    @cached_property
    def _fitted_etas(self) -> Array:
        """The fitted linear predictors of μ and of the other parameters, as (predictors, reference rows)."""
        rows = self._reference_rows
        other_etas = [predictor.eta(rows.block) for predictor in self.glm.other_predictors.values()]
        return np.array(np.broadcast_arrays(self.glm.eta(rows), *other_etas))

    @cached_property
    def _design_matrices(self) -> list[Array]:
        """Each predictor's dense design matrix, as (reference rows, coefficients)."""
        block = self._reference_block
        matrices = []
        for predictor in self.glm.predictors:
            matrices.append(sparse_model_matrix(predictor.pieces(block), predictor.maps, block.n_rows).toarray())
        return matrices

    @cached_property
    def _search_directions(self) -> Array:
        """The directions in which a draw of the parameters may be corrected, as (directions, parameters).

        Each predictor has one that raises it by 1 on all rows. Unless it is constant, it has a second that stretches
        its effects about their mean, so that their range grows by 1.
        """
        directions_by_predictor = []
        for predictor, reference_design in zip(self.glm.predictors, self._design_matrices, strict=True):
            design = sparse_model_matrix(predictor.pieces(self.block), predictor.maps, self.block.n_rows)
            ones = np.ones(self.block.n_rows)
            raising, *_ = lsqr(design, ones, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE, iter_lim=_LSQR_ITERATIONS)
            directions = [raising]

            effects = reference_design @ predictor.coefficients
            if np.ptp(effects) > _MIN_PREDICTOR_RANGE:
                stretching = predictor.coefficients - effects.mean() * raising
                directions.append(stretching / np.ptp(effects))
            directions_by_predictor.append(directions)
        return linalg.block_diag(*directions_by_predictor)

    def _predictor_shifts(self, changes: Array) -> Array:
        """Return X·Δβ for each predictor, as (changes, predictors, reference rows), from (changes, parameters)."""
        indices_by_predictor = split_by_sizes(np.arange(changes.shape[1]), self.glm.maps)
        shifts = []
        for indices, design in zip(indices_by_predictor, self._design_matrices, strict=True):
            shifts.append(changes[:, indices] @ design.T)
        return np.stack(shifts, axis=1)

    @cached_property
    def _reference_amounts(self) -> Array:
        """The amounts at which cdfs are compared: fitted quantiles, by reference row and then by probability."""
        n_rows = self._reference_block.n_rows
        no_shift = np.zeros((1, len(self._design_matrices), n_rows))
        probabilities = np.tile(special.ndtr(_REFERENCE_SCORES), n_rows)
        return self._shifted_distribution(no_shift).quantile(probabilities)

    def _shifted_distribution(self, shifts: Array) -> GlmDistribution:
        """Return the GLM's distribution after shifts in its predictors, given as (shifts, predictors, reference rows).

        The result is one long vector of distributions: by shift, then by row, and then once for each feature of a row.
        The reference rows are the few on which distributions are compared. A feature is one number that is compared,
        such as the cdf at one amount.
        """
        glm = self.glm
        rows = self._reference_rows
        n_shifts, n_predictors, n_rows = shifts.shape
        etas = np.moveaxis(shifts + self._fitted_etas, 1, 0)
        etas = np.repeat(etas, self.features_per_row, axis=2).reshape(n_predictors, -1)
        mu, *other_values = (predictor.link.inverse(eta) for predictor, eta in zip(glm.predictors, etas, strict=True))

        parameters: dict[str, Any] = {**glm.parameters, **dict(zip(glm.other_predictors, other_values, strict=True))}
        if n_shifts == 1:
            # Some families take a parameter only as a single number.
            parameters |= {name: float(parameters[name][0]) for name in glm.free_constant_names}

        row_indices = np.tile(np.repeat(np.arange(n_rows), self.features_per_row), n_shifts)
        columns = {"exposure": rows.exposure, "weights": rows.weights, "threshold": rows.threshold}
        repeated_columns: dict[str, Any] = {name: x[row_indices] for name, x in columns.items() if x is not None}
        return glm.distribution_at(replace(rows, **repeated_columns), mu, parameters, lambda: etas[0])

    @cached_property
    def _family_takes_arrays(self) -> bool:
        """Whether the family takes all its estimated constants as arrays. If not, it gets one shift at a time."""
        family_traits = traits(self.glm.spec.family)
        return all(family_traits.can_vary_by_row(name) for name in self.glm.free_constant_names)

    def _features(self, shifts: Array) -> Array:
        """Return Φ⁻¹(F(y)) at each reference row's fixed amounts y, where F is the cdf after a shift in the predictors.

        `shifts` is (..., predictors, reference rows), and the result is (..., reference rows × amounts).
        """
        flat_shifts = shifts.reshape(-1, *shifts.shape[-2:])
        batches = [flat_shifts] if self._family_takes_arrays else np.split(flat_shifts, len(flat_shifts))
        log_cdfs = []
        for batch in batches:
            amounts = np.tile(self._reference_amounts, len(batch))
            log_cdfs.append(self._shifted_distribution(batch).log_cdf(amounts))

        scores = np.clip(normal_score(np.concatenate(log_cdfs)), -_MAX_SCORE, _MAX_SCORE)
        return scores.reshape(*shifts.shape[:-2], -1)

    def _feature_weights(self, fitted_features: Array) -> Array:
        """Return exp(−z²/8) for each fitted normal score z, which multiplies its residual. Tails are less certain."""
        return np.exp(-(fitted_features**2) / 8)

    def _starting_steps(self, steps_back_to_fit: Array) -> Array:
        """Return where each draw's search may start, as (2, draws, directions): at the draw itself, or at the fit."""
        return np.array([0 * steps_back_to_fit, steps_back_to_fit])


class _RidgeOfAveragePaidClaim(LikelihoodRidge):
    """The ridge of a total with nil claims whose family describes the average paid claim X.

    Totals of many claims fix the distribution of p·X, and say little of the probability p that a claim is paid.
    """

    def _shifted_distribution(self, shifts: Array) -> GlmDistribution:
        """Return the distribution of p·X after shifts in the predictors, given as (shifts, predictors, rows)."""
        total = super()._shifted_distribution(shifts).untruncated
        return replace(total.paid_claim, exposure=total.parameters[OCCURRENCE])


class _RidgeOfMoments(LikelihoodRidge):
    """The ridge of a total with nil claims, whose features are the logs of a claim's first two moments.

    Totals of many claims fix the mean and the variance of a claim, and say little of the probability that it is paid.
    """

    features_per_row = 2

    def _features(self, shifts: Array) -> Array:
        """Return log E[X] and log E[X²] of one claim X, which may be nil, after a shift in the predictors.

        `shifts` is (..., predictors, reference rows), and the result is (..., reference rows × 2).
        """
        distribution = self._shifted_distribution(shifts.reshape(-1, *shifts.shape[-2:]))
        # The distribution has each row once for each feature, but one copy gives both moments.
        moments = moments_of_one_claim(distribution)[:: self.features_per_row]
        return np.log(moments).reshape(*shifts.shape[:-2], -1)

    def _feature_weights(self, fitted_features: Array) -> Array:
        """Return the factors of the residuals in each row's log mean and in its less certain log second moment."""
        return np.resize([1.0, _WEIGHT_OF_SECOND_MOMENT], fitted_features.size)

    def _starting_steps(self, steps_back_to_fit: Array) -> Array:
        """Return the draw itself as the only start of its search, which is a step of zero as (1, draws, directions).

        Two moments leave the probability of a payment free, so a search from the fit would lose its uncertainty.
        """
        return np.array([0 * steps_back_to_fit])
