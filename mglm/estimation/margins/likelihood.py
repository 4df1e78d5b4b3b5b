"""A GLM's likelihood on a block's rows, as a function of its linear predictors."""

from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.family import has_dispersion
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.lazy_glm import LazyGlm
from mglm.distributions.model.movable import MovableGlm
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.distributions.univariate.truncated import Truncated
from mglm.engine.derivatives import Derivatives, central_differences
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.numerics import Array
from mglm.numerics.lazy import lazy_product, lazy_totals
from mglm.numerics.special import product_or_none, weighted_sum

# Without a variance function, parameters can be so entangled that differences must be as fine as rounding allows.
# These are the steps in η for first differences of analytic scores, and for second differences of tail probabilities.
_STEP_FOR_SCORES = 1e-5
_STEP_FOR_TAILS = 1e-4


def total_loglik(glm: Glm, data: PreparedData) -> float:
    """Return the GLM's log-likelihood on all the data, from one pass. It is NaN if some row has no valid mean."""
    return data.source.reduce(partial(_block_loglik, glm))


def _block_loglik(glm: Glm, block: Block) -> float:
    """Return the GLM's log-likelihood on one block, at its current parameters, with weights and repeats."""
    rows = glm.spec.informative_rows(block)
    likelihood = RowLikelihood(glm, rows)
    weights = likelihood_weights(glm.spec.family, rows)
    if likelihood.lazy_glm is not None and glm.spec.eta_is_location:
        return float(lazy_totals([lazy_product(likelihood.lazy_glm.loglik().value, weights)], rows.y.size)[0])
    return weighted_sum(likelihood.loglik(likelihood.zero_move), weights)


class RowLikelihood(MovableGlm):
    """Each row's log-likelihood under a GLM, and its derivatives by the linear predictors.

    Predictor 0 is the η of μ, and the others belong to the family's other free parameters. A *move* shifts each η by so
    many of its finite-difference `steps`, and `zero_move` is the move of all zeros.
    """

    @cached_property
    def lazy_glm(self) -> LazyGlm | None:
        """Return the GLM on lazy columns, with exact derivatives, if it is normal or gamma and is not shifted."""
        return None if self.shifts else LazyGlm.of(self.glm, self.rows)

    def loglik(self, move: Array) -> Array:
        """Return each row's log-likelihood, after each linear predictor has shifted by `move` of its small steps.

        A censored row has the log of its tail probability. Repeats are not counted.
        """
        return self.distribution(move).loglik(self.rows.y, self.rows.censored)

    def derivatives(self) -> Derivatives:
        """Return each row's log-likelihood, with its scores and second derivatives by the linear predictors."""
        return self.lazy_derivatives().as_arrays(self.rows.y.size)

    def lazy_derivatives(self) -> Derivatives:
        """Return the `derivatives`, as lazy columns if the GLM has that form, and otherwise as arrays.

        A density with a corner has no usable curvature. Minus the products of the scores then stand in for the second
        derivatives, which they equal on average.
        """
        exact = None if self.lazy_glm is None else self.lazy_glm.derivatives()
        if exact is not None:
            return exact

        family_traits = traits(self.glm.spec.family)
        if self._is_analytic:
            loglik = self.loglik(self.zero_move)
            scores, hessian = self._density_derivatives(range(self.zero_move.size))
        elif family_traits.has_derivatives and not family_traits.has_variance:
            loglik, scores, hessian = self._derivatives_with_tails()
        else:
            loglik, scores, hessian = central_differences(self.loglik, self.steps)

        if self.glm.has_corner:
            hessian = {(i, j): -scores[i] * scores[j] for i, j in hessian}
        return Derivatives(loglik, scores, hessian)

    @property
    def _is_analytic(self) -> bool:
        """Return whether the family's derivatives of its density are enough: no row is censored or truncated."""
        has_tails = self.rows.censored is not None or self.rows.threshold is not None
        return traits(self.glm.spec.family).has_derivatives and not has_tails

    def _chain_rule(self, k: int, move: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of each row's log-density ℓ by η, the linear predictor number k.

        The family gives ℓ′ and ℓ″ by the parameter θ that η predicts: μ if k is 0, and otherwise another parameter. The
        chain rule makes them ℓ′θ′ and ℓ″θ′² + ℓ′θ″. They are taken after all predictors have shifted by `move` of their
        small finite-difference steps. Censoring and truncation are left aside.
        """
        distribution = self.distribution(move).untruncated
        link = self.glm.predictors[k].link
        name = ["mu", *self.glm.other_predictors][k]
        first, second = distribution.logpdf_derivatives(name, self.rows.y)
        theta = distribution.mu if k == 0 else distribution.parameters[name]

        if link.multiplicative:
            # θ is in proportion to exp(η), so θ′ = θ″ = θ.
            score = first * theta
            return score, second * theta**2 + score

        # Exposure and weights multiply a parameter, so they multiply its derivatives alike.
        theta_from_link = self.moved_value(k, move[k])
        factor = 1.0 if theta is theta_from_link else theta / theta_from_link

        # A link has only a first derivative, so θ″ is a central difference of θ′.
        eta = self.moved_eta(k, move[k])
        step = self.steps[k]
        derivative_below = factor * link.inverse_derivative(eta - step)
        derivative = factor * link.inverse_derivative(eta)
        derivative_above = factor * link.inverse_derivative(eta + step)
        return first * derivative, second * derivative**2 + first * (derivative_above - derivative_below) / (2 * step)

    def _density_derivatives(self, predictors: range) -> tuple[list[Array], dict[tuple[int, int], Array]]:
        """Return the scores and second derivatives of each row's log-density, by the predictors with these numbers.

        The scores are in a list, and the second derivatives are by pairs (i, j) with i ≤ j. The family gives no mixed
        derivatives, so those are central differences of the analytic scores.
        """
        scores = []
        hessian = {}
        for k in predictors:
            score, hessian[k, k] = self._chain_rule(k, self.zero_move)
            scores.append(score)

        # A move is measured in steps, and a step is about `relative_step` long.
        n_steps = 1.0 if traits(self.glm.spec.family).has_variance else _STEP_FOR_SCORES / self.relative_step
        for i, j in combinations(predictors, 2):
            along_j = np.eye(self.zero_move.size)[j]
            score_below, _ = self._chain_rule(i, -n_steps * along_j)
            score_above, _ = self._chain_rule(i, n_steps * along_j)
            hessian[i, j] = (score_above - score_below) / (2 * n_steps * self.steps[j])
        return scores, hessian

    def _derivatives_with_tails(self) -> Derivatives:
        """Return each row's log-likelihood and its derivatives by the predictors, under censoring or truncation.

        With S the survival function, a row has log f(y), or log S(y) if it is censored, less log S(threshold) if it is
        truncated. The density's derivatives are analytic. Only the tail probabilities are differenced, since they stay
        smooth where a density is too sharp for that.
        """
        rows = self.rows
        n_steps = _STEP_FOR_TAILS / self.relative_step
        censored_rows = np.zeros(0, np.intp) if rows.censored is None else np.flatnonzero(rows.censored)

        def log_tail_terms(move: Array) -> Array:
            """Return each row's log S(y) if it is censored, less its log S(threshold) if it is truncated."""
            distribution = self.distribution(n_steps * move)
            terms = -distribution.log_sf_at_threshold if isinstance(distribution, Truncated) else np.zeros(rows.y.size)
            if censored_rows.size:
                all_censored = np.ones(censored_rows.size, bool)
                terms[censored_rows] += distribution.untruncated.take(censored_rows).loglik(
                    rows.y[censored_rows], all_censored
                )
            return terms

        def add_parts(of_density: Array, of_tails: Array) -> Array:
            """Return the sum of both parts of a derivative. A censored row has no part from the density."""
            if rows.censored is None:
                return of_tails + of_density
            return of_tails + np.where(rows.censored, 0.0, of_density)

        density_scores, density_hessian = self._density_derivatives(range(self.zero_move.size))
        _, tail_scores, tail_hessian = central_differences(log_tail_terms, [n_steps * step for step in self.steps])
        scores = [add_parts(*parts) for parts in zip(density_scores, tail_scores, strict=True)]
        hessian = {pair: add_parts(density_hessian[pair], tail_hessian[pair]) for pair in density_hessian}
        return Derivatives(self.loglik(self.zero_move), scores, hessian)

    def estimating_equations(self) -> Derivatives:
        """Return each row's scores and second derivatives by the predictors, as the GLM's separate fit uses them."""
        return self.lazy_estimating_equations().as_arrays(self.rows.y.size)

    def lazy_estimating_equations(self) -> Derivatives:
        """Return the `estimating_equations`, as lazy columns if the GLM has that form, and otherwise as arrays.

        With a variance function, μ is fitted by Fisher scoring. So its second derivative is the expected one, it is
        orthogonal to the other parameters, and no log-likelihood is returned. A GLM that is censored or truncated, has
        a formula besides μ's, or has no variance function gives the derivatives of its full log-likelihood.
        """
        glm = self.glm
        rows = self.rows
        if not glm.spec.needs_only_variance:
            return self.lazy_derivatives()
        if self.lazy_glm is not None:
            return self.lazy_glm.scoring_equations()

        # The quasi-likelihood's terms are for a unit of weight and of dispersion.
        score, information = QuasiLikelihood.on_rows(glm, rows).score_and_information()
        precision: Any = rows.exposure_weights
        if has_dispersion(glm.spec.family):
            precision = product_or_none(rows.precision, np.array(1 / glm.parameters["dispersion"]))
        mean_scores = [product_or_none(score, precision)]
        mean_hessian = {(0, 0): -np.asarray(product_or_none(information, precision))}
        if not glm.other_predictors:
            return Derivatives(None, mean_scores, mean_hessian)

        other_scores, other_hessian = self._other_parameter_derivatives()
        return Derivatives(None, mean_scores + other_scores, mean_hessian | other_hessian)

    def _other_parameter_derivatives(self) -> tuple[list[Array], dict[tuple[int, int], Array]]:
        """Return each row's scores and second derivatives by every predictor but that of μ, which is number 0.

        They are analytic if the family allows, and otherwise central differences of the log-likelihood with μ held.
        """
        if self._is_analytic:
            return self._density_derivatives(range(1, self.zero_move.size))

        def loglik_with_mu_held(move: Array) -> Array:
            return self.loglik(np.append(0.0, move))

        _, scores, hessian = central_differences(loglik_with_mu_held, self.steps[1:])
        return scores, {(i + 1, j + 1): derivative for (i, j), derivative in hessian.items()}
