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
from mglm.numerics.special import log_ratio_derivatives

# A shape that gives the exponential tail to the last digit, and whose inverse is finite.
_EXPONENTIAL = 1e-100
_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)


class Spliced(Family):
    """Up to the threshold, a lognormal with the median μ, cut off there. Above it, a generalised Pareto.

    A share `tail_probability` lies above, whatever μ is, so the density jumps at the threshold.
    """

    name = "spliced"
    support = POSITIVE
    parameters = {"sigma": POSITIVE, "tail_probability": UNIT, "tail_scale": POSITIVE, "tail_shape": NON_NEGATIVE}

    def __init__(self, threshold: Any = None, **fixed: Any) -> None:
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not POSITIVE.contains(threshold):
            fault = "needs a threshold" if threshold is None else f"needs a positive threshold, not {threshold!r}"
            raise MglmError(
                f"{self.name} {fault}: the amount at which its tail begins. Write, say, {self.name}(threshold=10000)."
            )
        super().__init__(**fixed)
        self.threshold = float(threshold)

    def __repr__(self) -> str:
        fixed = super().__repr__().removeprefix(self.name)[1:-1]
        return f"{self.name}(threshold={self.threshold!r}{', ' * bool(fixed)}{fixed})"

    def start(self) -> Mapping[str, float]:
        return {"sigma": 1.0, "tail_probability": 0.1, "tail_scale": self.threshold, "tail_shape": 0.3}

    def _scores(self, y: Any, mu: Array, sigma: Any) -> tuple[Array, Array]:
        """The normal scores of y, or of the threshold if that is less; and of the threshold."""
        with np.errstate(divide="ignore"):
            log_mu = np.log(mu)
            return (np.log(np.minimum(y, self.threshold)) - log_mu) / sigma, (np.log(self.threshold) - log_mu) / sigma

    def _hazard(self, y: Array, scale: Any, shape: Any) -> Array:
        """−log P(Y > y), given that Y is in the tail."""
        shape = np.maximum(shape, _EXPONENTIAL)
        return np.log1p(shape * (np.maximum(y - self.threshold, 0.0) / scale)) / shape

    def _log_body_cdf(self, y: Array, mu: Array, sigma: Any) -> Array:
        z, top = self._scores(y, mu, sigma)
        return np.minimum(special.log_ndtr(z) - special.log_ndtr(top), 0.0)

    def logpdf(self, y: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        z, top = self._scores(y, mu, sigma)
        body = np.log1p(-tail_probability) - _LOG_ROOT_TAU - np.log(sigma * y) - z * z / 2 - special.log_ndtr(top)
        tail = np.log(tail_probability / tail_scale) - (1 + tail_shape) * self._hazard(y, tail_scale, tail_shape)
        return np.where(y > self.threshold, tail, body)

    def logpdf_derivatives(
        self, by: str, y: Array, mu: Array, /, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any
    ) -> tuple[Array, Array]:
        y, mu = np.broadcast_arrays(y, mu)
        above = y > self.threshold
        if by == "tail_probability":
            first = 1 / np.where(above, tail_probability, tail_probability - 1)
            return first, -first * first
        if by in ("mu", "sigma"):
            first, second = _body_derivatives(by, *self._scores(y, mu, sigma), mu, sigma)
            return np.where(above, 0.0, first), np.where(above, 0.0, second)
        first, second = _tail_derivatives(by, np.maximum(y - self.threshold, 0.0) / tail_scale, tail_scale, tail_shape)
        return np.where(above, first, 0.0), np.where(above, second, 0.0)

    def cdf(self, y: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        body = (1 - tail_probability) * np.exp(self._log_body_cdf(y, mu, sigma))
        return body - tail_probability * np.expm1(-self._hazard(y, tail_scale, tail_shape))

    def sf(self, y: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        body = (tail_probability - 1) * np.expm1(self._log_body_cdf(y, mu, sigma))
        return body + tail_probability * np.exp(-self._hazard(y, tail_scale, tail_shape))

    def quantile(
        self, p: Array, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any
    ) -> Array:
        top, shape = self._scores(self.threshold, mu, sigma)[1], np.maximum(tail_shape, _EXPONENTIAL)
        with np.errstate(divide="ignore", over="ignore"):
            log_share = np.minimum(np.log(p) - np.log1p(-tail_probability), 0.0)
            z = special.ndtri_exp(log_share + special.log_ndtr(top))
            body = np.clip(np.exp(np.log(mu) + sigma * z), 1e-300 * (np.asarray(p) > 0), self.threshold)
            excess = tail_scale * (np.expm1(shape * (np.log(tail_probability) - np.log1p(-p))) / shape)
        return np.where(1 - p < tail_probability, self.threshold + excess, body)

    def mean(self, mu: Array, sigma: Any, tail_probability: Any, tail_scale: Any, tail_shape: Any) -> Array:
        top = self._scores(self.threshold, mu, sigma)[1]
        body = np.exp(np.log(mu) + sigma**2 / 2 + special.log_ndtr(top - sigma) - special.log_ndtr(top))
        with np.errstate(divide="ignore"):
            tail = self.threshold + tail_scale / np.maximum(1.0 - tail_shape, 0.0)
        return (1 - tail_probability) * body + tail_probability * tail


def _body_derivatives(by: str, z: Array, top: Array, mu: Array, sigma: Any) -> tuple[Array, Array]:
    """`mills` is the slope of log Φ at the threshold's score, and `turn` is minus its own slope."""
    mills = np.sqrt(2 / np.pi) / special.erfcx(-top / np.sqrt(2))
    turn = mills * (top + mills)
    if by == "mu":
        slope = (z + mills) / sigma
        return slope / mu, ((turn - 1) / sigma**2 - slope) / mu / mu
    return (z * z - 1 + mills * top) / sigma, (1 - 3 * z * z + top * (turn * top - 2 * mills)) / sigma**2


def _tail_derivatives(by: str, x: Array, scale: Any, shape: Any) -> tuple[Array, Array]:
    """x is the excess over the threshold, in units of the scale."""
    share = 1 / (1 + shape * x)
    if by == "tail_scale":
        return (x - 1) * share / scale, (1 - (1 + shape) * x * share * (1 + share)) / scale**2
    slope, bend = log_ratio_derivatives(shape * x)
    return -x * (share + x * slope), x * x * (share * share - x * bend)
