"""The quasi-likelihood (Wedderburn, 1974): all that a variance function says of a mean, on cells or on rows alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mglm.base.link import Link, is_for_probabilities, mean_of
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import eta_difference_scale
from mglm.numerics import Array
from mglm.numerics.lazy import RowValues
from mglm.numerics.special import xlogy

# The step of a central difference of the score, in units of the change of η that matters. It is near the cube root of
# the machine's precision, where the errors from rounding and from the step's length balance.
_DIFFERENCE_STEP = 1e-5


class QuasiTerms(NamedTuple):
    """Each row's terms of a quasi-likelihood, for a unit of weight and of dispersion. They are arrays or lazy columns.

    Attributes:
        mu: The mean, for one unit of exposure.
        variance: The variance function V(μ).
        squared_pearson_residual: (y − μ)²/V(μ).
        loss: The unit deviance. A binomial's leaves out the terms that do not depend on μ.
        score: The derivative of the quasi-likelihood by η.
        information: Fisher's information on η, or the observed one.
        is_valid: 1 where μ is a valid mean, and otherwise 0.
    """

    mu: RowValues
    variance: RowValues = None
    squared_pearson_residual: RowValues = None
    loss: RowValues = None
    score: RowValues = None
    information: RowValues = None
    is_valid: RowValues = 1.0


@dataclass(eq=False)
class QuasiLikelihood:
    """The quasi-likelihood of some rows or cells at given means. Each term is for a unit of weight and of dispersion.

    Attributes:
        family: The family, which gives the variance function V and the deviance.
        link: The link from μ to η.
        variance_parameters: The parameters that V takes, such as a Tweedie's power.
        y: The responses, for one unit of exposure.
        mu: Their means.
        eta: A function that gives the linear predictors, so that they are worked out only if they are needed.
        exposure: The exposure, which is given only where the variance does not scale with it.
    """

    family: Any
    link: Link
    variance_parameters: Mapping[str, Any]
    y: Array
    mu: Array
    eta: Callable[[], Array]
    exposure: Array | None = None

    @classmethod
    def of(
        cls,
        family: Any,
        link: Link,
        variance_parameters: Mapping[str, Any],
        y: Array,
        mu: Array,
        eta: Callable[[], Array],
        exposure: Array | None = None,
    ) -> "QuasiLikelihood":
        """Return the quasi-likelihood of responses y at the means mu, in a form that keeps its digits for a binomial.

        Both y and mu are for one unit of exposure. `eta` gives the linear predictors on demand. `exposure` is given
        only where the variance does not scale with it.
        """
        implementation = _BinomialLikelihood if traits(family).is_binomial else QuasiLikelihood
        return implementation(family, link, variance_parameters, y, mu, eta, exposure)

    @classmethod
    def on_rows(cls, glm: Glm, rows: GlmRows) -> "QuasiLikelihood":
        """Return the quasi-likelihood of some rows at a GLM's fitted means.

        The response is taken for one unit of exposure, and on the scale that μ is the mean of: log y for a lognormal.
        """
        spec = glm.spec
        family_traits = traits(spec.family)
        y = family_traits.to_mu_scale(rows.rate)
        exposure = rows.exposure if spec.variance_needs_exposure else None
        variance_parameters = family_traits.variance_arguments(glm.parameters_on(rows))
        return cls.of(spec.family, spec.link, variance_parameters, y, glm.mu(rows), lambda: glm.eta(rows), exposure)

    @cached_property
    def variance(self) -> Array:
        """Return the variance function V(μ). Where it does not scale with the exposure e, return V(eμ) / e."""
        if self.exposure is None:
            return self.family.variance(self.mu, **self.variance_parameters)
        return self.family.variance(self.mu * self.exposure, **self.variance_parameters) / self.exposure

    @cached_property
    def mu_derivative(self) -> Array:
        """Return dμ/dη, the derivative of the mean by the linear predictor. Under the log link it is μ itself."""
        return self.mu if self.link.multiplicative else self.link.inverse_derivative(self.eta())

    @cached_property
    def residual(self) -> Array:
        return self.y - self.mu

    def deviances(self) -> Array:
        """Return the unit deviances d(y, μ). Where the variance does not scale with the exposure e, d(ey, eμ) / e."""
        exposure = self.exposure
        if exposure is None:
            return self.family.deviance(self.y, self.mu, **self.variance_parameters)
        return self.family.deviance(self.y * exposure, self.mu * exposure, **self.variance_parameters) / exposure

    def loss(self) -> Array:
        """Return what a fit minimises: the unit deviances, from which terms that do not depend on μ may be left out."""
        return self.deviances()

    def score_and_information(self) -> tuple[Array, Array]:
        """Return each row's score for η, (y − μ) μ′ / V, and Fisher's information, μ′² / V, where μ′ = dμ/dη."""
        slope_over_variance = self.mu_derivative / self.variance
        score = slope_over_variance * self.residual
        information = slope_over_variance * self.mu_derivative
        return score, information

    def observed_information(self) -> Array:
        """Return each row's observed information on η: minus the derivative of its score, by a central difference."""
        eta = self.eta()
        step = _DIFFERENCE_STEP * self._scale_of_eta(eta)
        return (self._score_at(eta - step) - self._score_at(eta + step)) / (2 * step)

    def row_terms(self, uses_observed_information: bool) -> QuasiTerms:
        """Return all that a step of scoring needs of each row. Pearson's terms come only if the scale is unknown."""
        score, information = self.score_and_information()
        if uses_observed_information:
            information = self.observed_information()
        terms = QuasiTerms(self.mu, loss=self.loss(), score=score, information=information)
        if not traits(self.family).is_scaled:
            return terms
        return terms._replace(variance=self.variance, squared_pearson_residual=self.residual**2 / self.variance)

    def _scale_of_eta(self, eta: Array) -> Any:
        """Return the change of η that moves the mean appreciably, as one number or one for each row.

        A mean on the whole line has no natural scale, so it takes the root mean square of the residuals.
        """
        if is_for_probabilities(self.link):
            return 1.0
        residual_sd = np.sqrt(np.sum(self.residual**2) / max(self.y.size, 1))
        if residual_sd == 0:
            residual_sd = 1.0
        return eta_difference_scale(self.family, self.link, eta, residual_sd)

    def _score_at(self, eta: Array) -> Array:
        """Return each row's score for η, at these linear predictors in place of the current ones."""
        moved = replace(self, mu=mean_of(self.link, eta), eta=lambda: eta)
        score, _ = moved.score_and_information()
        return score


class _BinomialLikelihood(QuasiLikelihood):
    """The binomial's likelihood of proportions y, worked out from η.

    μ itself rounds to 0 or 1 in the tails. From η, a row that is predicted badly keeps its whole score.
    """

    @cached_property
    def _log_probabilities(self) -> tuple[Array, Array]:
        """Return log μ and log(1 − μ), straight from the linear predictor."""
        return self.link.log_probabilities(self.eta())

    def loss(self) -> Array:
        """Return −2 (y log μ + (1 − y) log(1 − μ)): the binomial deviance, but for terms that do not depend on μ."""
        log_success, log_failure = self._log_probabilities
        return -2 * (self.y * log_success + (1 - self.y) * log_failure)

    def deviances(self) -> Array:
        """Return the binomial unit deviances: the loss, plus twice the log-likelihood at μ = y."""
        return self.loss() + 2 * (xlogy(self.y, self.y) + xlogy(1 - self.y, 1 - self.y))

    def score_and_information(self) -> tuple[Array, Array]:
        """Return each row's binomial score for η, and Fisher's information.

        Let a and b be the derivatives of log μ and log(1 − μ) by η. The score is ya + (1 − y)b, and the information is
        −ab = μ′² / (μ(1 − μ)).
        """
        success_score, failure_score = self.link.log_probability_slopes(self.eta(), self._log_probabilities)
        score = self.y * success_score + (1 - self.y) * failure_score
        information = -success_score * failure_score
        return score, information
