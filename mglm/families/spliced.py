"""A lognormal body with a generalised Pareto tail."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import Family
from mglm.base.interval import NON_NEGATIVE, POSITIVE, UNIT
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.special import log1p_over_x_derivatives

# A tail shape that gives the exponential tail to the last digit, and whose inverse is finite.
_EXPONENTIAL_SHAPE = 1e-100
# A low quantile may underflow. Zero is outside the support, so it is raised to this.
_MIN_RESPONSE = 1e-300
_LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


class Spliced(Family):
    """The family that is a lognormal up to a threshold, and a generalised Pareto above it.

    The body is the lognormal with the median μ, whose log has the standard deviation `sigma`, cut off at the threshold.
    The excess x over the threshold has P(X > x) = (1 + tail_shape · x / tail_scale)^(−1/tail_shape). A share
    `tail_probability` lies above the threshold, whatever μ is, so the density jumps there.

    Attributes:
        threshold: The amount at which the tail begins. It is given, and never estimated.
    """

    name = "spliced"
    support = POSITIVE
    parameters = {"sigma": POSITIVE, "tail_probability": UNIT, "tail_scale": POSITIVE, "tail_shape": NON_NEGATIVE}

    def __init__(self, threshold: Any = None, **fixed: Any) -> None:
        """Take the threshold, which must be a positive number, and the values of any parameters that are fixed."""
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not POSITIVE.contains(threshold):
            fault = "needs a threshold" if threshold is None else f"needs a positive threshold, not {threshold!r}"
            raise MglmError(
                f"{self.name} {fault}: the amount at which its tail begins. Write, say, {self.name}(threshold=10000)."
            )
        super().__init__(**fixed)
        self.threshold = float(threshold)

    def __repr__(self) -> str:
        """Return the text that builds this family again, such as "spliced(threshold=10000.0, sigma=1.0)"."""
        arguments = f"threshold={self.threshold!r}"
        # The base class writes the name, and then any fixed parameters in brackets.
        fixed_parameters = super().__repr__().removeprefix(self.name)[1:-1]
        if fixed_parameters:
            arguments += f", {fixed_parameters}"
        return f"{self.name}({arguments})"

    def start(self) -> Mapping[str, float]:
        """Return the parameters at which the search begins. The threshold gives the tail's scale its unit."""
        return {"sigma": 1.0, "tail_probability": 0.1, "tail_scale": self.threshold, "tail_shape": 0.3}

    def _body_scores(self, y: Any, mu: Array, sigma: Any) -> tuple[Array, Array]:
        """Return the normal scores log(y/μ) / σ and log(threshold/μ) / σ, under the lognormal of the body.

        A y above the threshold gets the score of the threshold.
        """
        with np.errstate(divide="ignore"):
            log_mu = np.log(mu)
            z = (np.log(np.minimum(y, self.threshold)) - log_mu) / sigma
            z_threshold = (np.log(self.threshold) - log_mu) / sigma
        return z, z_threshold

    def _log_body_cdf(self, y: Array, mu: Array, sigma: Any) -> Array:
        """Return log P(Y ≤ y | Y ≤ threshold), for the lognormal with the median μ and the log-scale deviation σ."""
        z, z_threshold = self._body_scores(y, mu, sigma)
        return np.minimum(special.log_ndtr(z) - special.log_ndtr(z_threshold), 0.0)

    def _tail_hazard(self, y: Array, scale: Any, shape: Any) -> Array:
        """Return the generalised Pareto's cumulative hazard, −log P(Y > y | Y > threshold). In the body it is zero.

        It is log(1 + shape · x) / shape, where x is the excess of y over the threshold in units of the scale.
        """
        shape = np.maximum(shape, _EXPONENTIAL_SHAPE)
        x = np.maximum(y - self.threshold, 0.0) / scale
        return np.log1p(shape * x) / shape

    def logpdf(self, y: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        """Return the log-density of the lognormal body with a generalised Pareto tail.

        Up to the threshold, the density is (1 − tail_probability) · φ(z) / (σy · Φ(z_threshold)), where z is
        log(y/μ) / σ. Above it, it is tail_probability / tail_scale · exp(−(1 + tail_shape) · H), where H is the
        generalised Pareto's cumulative hazard.
        """
        z, z_threshold = self._body_scores(y, mu, sigma)
        log_constant = np.log1p(-tail_probability) - _LOG_SQRT_2PI
        in_body = log_constant - np.log(sigma * y) - z * z / 2 - special.log_ndtr(z_threshold)

        hazard = self._tail_hazard(y, tail_scale, tail_shape)
        in_tail = np.log(tail_probability / tail_scale) - (1 + tail_shape) * hazard
        return np.where(y > self.threshold, in_tail, in_body)

    def logpdf_derivatives(
        self, by: str, y: Array, mu: Array, /, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any
    ) -> tuple[Array, Array]:
        """Return the first two derivatives of the spliced log-density by "mu" or by the parameter named.

        The likelihood has three separate factors. `tail_probability` is a Bernoulli's, for whether y exceeds the
        threshold. μ and `sigma` act only on responses in the body, and the tail's scale and shape only on the others.
        """
        y, mu = np.broadcast_arrays(y, mu)
        is_in_tail = y > self.threshold

        if by == "tail_probability":
            score = 1 / np.where(is_in_tail, tail_probability, tail_probability - 1)
            return score, -score * score

        if by in ("mu", "sigma"):
            z, z_threshold = self._body_scores(y, mu, sigma)
            first, second = _body_derivatives(by, z, z_threshold, mu, sigma)
            return np.where(is_in_tail, 0.0, first), np.where(is_in_tail, 0.0, second)

        scaled_excess = np.maximum(y - self.threshold, 0.0) / tail_scale
        first, second = _tail_derivatives(by, scaled_excess, tail_scale, tail_shape)
        return np.where(is_in_tail, first, 0.0), np.where(is_in_tail, second, 0.0)

    def cdf(self, y: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        """Return P(Y ≤ y): the mixture of the cdfs of the cut-off lognormal body and the generalised Pareto tail."""
        body_cdf = np.exp(self._log_body_cdf(y, mu, sigma))
        tail_cdf = -np.expm1(-self._tail_hazard(y, tail_scale, tail_shape))
        return (1 - tail_probability) * body_cdf + tail_probability * tail_cdf

    def sf(self, y: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        """Return P(Y > y): the mixture of the sfs of the cut-off lognormal body and the generalised Pareto tail."""
        body_sf = -np.expm1(self._log_body_cdf(y, mu, sigma))
        tail_sf = np.exp(-self._tail_hazard(y, tail_scale, tail_shape))
        return (1 - tail_probability) * body_sf + tail_probability * tail_sf

    def quantile(
        self, p: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any
    ) -> Array:
        """Return the p-quantile of the lognormal body with a generalised Pareto tail.

        In the body it is μ · exp(σz), where Φ(z) / Φ(z_threshold) = p / (1 − tail_probability). In the tail it exceeds
        the threshold by tail_scale · (exp(tail_shape · H) − 1) / tail_shape, where H = log(tail_probability / (1 − p)).
        """
        _, z_threshold = self._body_scores(self.threshold, mu, sigma)
        shape = np.maximum(tail_shape, _EXPONENTIAL_SHAPE)
        with np.errstate(divide="ignore", over="ignore"):
            log_body_cdf = np.minimum(np.log(p) - np.log1p(-tail_probability), 0.0)
            z = special.ndtri_exp(log_body_cdf + special.log_ndtr(z_threshold))
            lowest = np.where(np.asarray(p) > 0, _MIN_RESPONSE, 0.0)
            in_body = np.clip(np.exp(np.log(mu) + sigma * z), lowest, self.threshold)

            hazard = np.log(tail_probability) - np.log1p(-p)
            excess = tail_scale * (np.expm1(shape * hazard) / shape)
        return np.where(1 - p < tail_probability, self.threshold + excess, in_body)

    def mean(self, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        """Return the mean of the lognormal body with a generalised Pareto tail, as a mixture of the two parts' means.

        The body has the mean μ · exp(σ²/2) · Φ(z_threshold − σ) / Φ(z_threshold). The tail has the mean
        threshold + tail_scale / (1 − tail_shape), which is infinite unless `tail_shape` is below 1.
        """
        _, z_threshold = self._body_scores(self.threshold, mu, sigma)
        log_lognormal_mean = np.log(mu) + sigma**2 / 2
        body_mean = np.exp(log_lognormal_mean + special.log_ndtr(z_threshold - sigma) - special.log_ndtr(z_threshold))
        with np.errstate(divide="ignore"):
            tail_mean = self.threshold + tail_scale / np.maximum(1.0 - tail_shape, 0.0)
        return (1 - tail_probability) * body_mean + tail_probability * tail_mean


def _body_derivatives(by: str, z: Array, z_threshold: Array, mu: Array, sigma: Any) -> tuple[Array, Array]:
    """Return the first two derivatives, by "mu" or "sigma", of the log-density of a lognormal cut off at a threshold.

    The terms with μ or σ are −log σ − z²/2 − log Φ(z_threshold), where z = log(y/μ) / σ, and `z_threshold` is the same
    score of the threshold.
    """
    # The inverse Mills ratio φ/Φ is the derivative of log Φ. Through erfcx it holds far into the lower tail.
    mills = np.sqrt(2 / np.pi) / special.erfcx(-z_threshold / np.sqrt(2))
    minus_mills_derivative = mills * (z_threshold + mills)

    if by == "mu":
        first_by_log_mu = (z + mills) / sigma
        second_by_log_mu = (minus_mills_derivative - 1) / sigma**2
        return first_by_log_mu / mu, (second_by_log_mu - first_by_log_mu) / mu / mu

    first = (z * z - 1 + mills * z_threshold) / sigma
    cutoff_term = z_threshold * (minus_mills_derivative * z_threshold - 2 * mills)
    second = (1 - 3 * z * z + cutoff_term) / sigma**2
    return first, second


def _tail_derivatives(by: str, x: Array, scale: Any, shape: Any) -> tuple[Array, Array]:
    """Return the first two derivatives of a generalised Pareto's log-density by "tail_scale" or "tail_shape".

    x is the excess over the threshold, in units of the scale. With the shape ξ and g(t) = log(1 + t) / t, the
    log-density is −log scale − log(1 + ξx) − x · g(ξx). In that form the derivatives hold at ξ = 0 too.
    """
    reciprocal = 1 / (1 + shape * x)
    if by == "tail_scale":
        first = (x - 1) * reciprocal / scale
        second = (1 - (1 + shape) * x * reciprocal * (1 + reciprocal)) / scale**2
        return first, second

    g_first, g_second = log1p_over_x_derivatives(shape * x)
    first = -x * (reciprocal + x * g_first)
    second = x * x * (reciprocal * reciprocal - x * g_second)
    return first, second
