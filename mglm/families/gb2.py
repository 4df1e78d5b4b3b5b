"""The generalised beta of the second kind, and Burr's law within it.

Both are written in z = power · log(y/μ), the logit of a beta variable, so that no power of y overflows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import Family
from mglm.base.interval import POSITIVE
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, softplus, stirling_gap, stirling_gap_derivatives

# Below this log of (1 + q)x, the incomplete beta function is its first term, x^p / pB(p, q), to the last digit.
_FIRST_TERM = -40.0
# Beyond this z the log-density is straight to any precision, and arithmetic would slow down as numbers underflow.
_STRAIGHT = 200.0
_LEAST, _GREATEST = 1e-300, 1e300


class GB2(Family):
    """With x = (y/μ)^power, x/(1 + x) is Beta(shape1, shape2). Moments below the order power · shape2 are finite."""

    name = "gb2"
    support = POSITIVE
    parameters = {"power": POSITIVE, "shape1": POSITIVE, "shape2": POSITIVE}
    scale_family = True

    def start(self) -> Mapping[str, float]:
        return {"power": 1.5, "shape1": 1.5, "shape2": 1.5}

    def logpdf(self, y: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        log_y = np.log(y)
        left, right = _excesses(power * (log_y - np.log(mu)), shape1, shape2)
        return (np.log(power) + _log_peak(shape1, shape2)) - log_y + shape1 * left + shape2 * right

    def logpdf_derivatives(
        self, by: str, y: Array, mu: Array, /, power: Any, shape1: Any, shape2: Any
    ) -> tuple[Array, Array]:
        z = power * np.log(y / mu)
        if by in ("mu", "power"):
            return _by_mu_or_power(by, z, mu, power, shape1, shape2)
        z, own, other = (z, shape1, shape2) if by == "shape1" else (-z, shape2, shape1)
        (slope, bend), (both_slope, both_bend) = map(stirling_gap_derivatives, (own, own + other))
        first = (np.log1p(other / own) + slope - both_slope) - softplus(-z)
        return first, np.broadcast_to(bend - both_bend - other / (own * (own + other)), first.shape)

    def cdf(self, y: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        return _beta_cdf(_logit(y, mu, power), shape1, shape2)

    def sf(self, y: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        return _beta_cdf(-_logit(y, mu, power), shape2, shape1)

    def quantile(self, p: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        return _at_levels(p, _response(_beta_quantile(p, shape1, shape2), mu, power))

    def mean(self, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        return _mean(mu, power, shape1, shape2)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, power: Any, shape1: Any, shape2: Any) -> Array:
        return _response(_log_gammas(rng, shape1, mu.shape) - _log_gammas(rng, shape2, mu.shape), mu, power)


class Burr(Family):
    """P(Y > y) = (1 + (y/μ)^power)^−shape. Moments below the order power · shape are finite."""

    name = "burr"
    support = POSITIVE
    parameters = {"power": POSITIVE, "shape": POSITIVE}
    scale_family = True

    def start(self) -> Mapping[str, float]:
        return {"power": 1.5, "shape": 1.5}

    def logpdf(self, y: Array, mu: Array, power: Any, shape: Any) -> Array:
        log_y = np.log(y)
        below, above = _softpluses(power * (log_y - np.log(mu)))
        return np.log(power * shape) - log_y - below - shape * above

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, power: Any, shape: Any) -> tuple[Array, Array]:
        z = power * np.log(y / mu)
        if by != "shape":
            return _by_mu_or_power(by, z, mu, power, 1.0, shape)
        first = 1 / shape - softplus(z)
        return first, np.broadcast_to(-1 / shape**2, first.shape)

    def cdf(self, y: Array, mu: Array, power: Any, shape: Any) -> Array:
        return -np.expm1(-shape * softplus(_logit(y, mu, power)))

    def sf(self, y: Array, mu: Array, power: Any, shape: Any) -> Array:
        return np.exp(-shape * softplus(_logit(y, mu, power)))

    def quantile(self, p: Array, mu: Array, power: Any, shape: Any) -> Array:
        with np.errstate(divide="ignore"):
            return _at_levels(p, _response(log_abs_expm1(-np.log1p(-p) / shape), mu, power))

    def mean(self, mu: Array, power: Any, shape: Any) -> Array:
        return _mean(mu, power, 1.0, shape)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, power: Any, shape: Any) -> Array:
        return _response(log_abs_expm1(rng.standard_exponential(mu.shape) / shape), mu, power)


def _logit(y: Array, mu: Array, power: Any) -> Array:
    with np.errstate(divide="ignore"):
        return power * (np.log(y) - np.log(mu))


def _response(z: Array, mu: Array, power: Any) -> Array:
    """Kept inside the support, which an extreme shape would leave by rounding."""
    with np.errstate(over="ignore", divide="ignore"):
        return np.clip(np.exp(np.log(mu) + z / power), _LEAST, _GREATEST)


def _at_levels(p: Array, y: Array) -> Array:
    return np.where(p <= 0, 0.0, np.where(p >= 1, np.inf, y))


def _softpluses(z: Array) -> tuple[Array, Array]:
    """−log x and −log(1 − x), for the x whose logit is z."""
    shared = np.log1p(np.exp(-np.minimum(np.abs(z), _STRAIGHT)))
    return shared - np.minimum(z, 0.0), shared + np.maximum(z, 0.0)


def _excesses(z: Array, p: Any, q: Any) -> tuple[Array, Array]:
    """log x and log(1 − x), each less its value at the mode of z."""
    below, above = _softpluses(z)
    return np.log1p(q / p) - below, np.log1p(p / q) - above


def _log_peak(p: Any, q: Any) -> Array:
    """The log-density of z at its mode. Through log B(p, q) it would cancel for large shapes."""
    return stirling_gap(p) + stirling_gap(q) - stirling_gap(p + q)


def _log_beta(p: Any, q: Any) -> Array:
    return -_log_peak(p, q) - p * np.log1p(q / p) - q * np.log1p(p / q)


def _by_mu_or_power(by: str, z: Array, mu: Array, power: Any, p: Any, q: Any) -> tuple[Array, Array]:
    odds = np.exp(np.clip(z, -_STRAIGHT, _STRAIGHT))
    rest = 1 / (1 + odds)
    x = odds * rest
    slope, bend = p * rest - q * x, -(p + q) * (x * rest)
    if by == "power":
        return (1 + slope * z) / power, (bend * z * z - 1) / power**2
    rate = power / mu
    return -slope * rate, (power * bend + slope) * rate / mu


def _beta_cdf(z: Array, p: Any, q: Any) -> Array:
    """At the x whose logit is z. It works from the lesser of x and 1 − x, since the other has lost digits."""
    z, p, q = np.broadcast_arrays(z, p, q)
    upper, near = z > 0, -np.abs(z)
    a, b, x = np.where(upper, q, p), np.where(upper, p, q), special.expit(near)
    tail = np.array(special.betainc(a, b, x))
    rest = np.array(1 - tail)
    if (cancels := upper & (tail > 0.999)).any():
        rest[cancels] = special.betaincc(a[cancels], b[cancels], x[cancels])
    if (far := near + np.log1p(b) < _FIRST_TERM).any():
        log_tail = a[far] * near[far] - np.log(a[far]) - _log_beta(a[far], b[far])
        tail[far], rest[far] = np.exp(log_tail), -np.expm1(log_tail)
    return np.where(upper, rest, tail)


def _beta_quantile(level: Array, p: Any, q: Any) -> Array:
    """The logit of the quantile, likewise from the lesser of x and 1 − x."""
    upper = level > special.betainc(p, q, 0.5)
    level, upper, a, b = np.broadcast_arrays(level, upper, np.where(upper, q, p), np.where(upper, p, q))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.array((np.where(upper, np.log1p(-level), np.log(level)) + np.log(a) + _log_beta(a, b)) / a)
        inner = z + np.log1p(b) >= _FIRST_TERM
        for rows, inverse in ((inner & ~upper, special.betaincinv), (inner & upper, special.betainccinv)):
            z[rows] = special.logit(inverse(a[rows], b[rows], level[rows]))
    return np.where(upper, -z, z)


def _log_gamma_ratio(a: Any, step: Any) -> Array:
    """log Γ(a + step) − log Γ(a), which keeps its digits for a large a."""
    return step * (np.log(a + step) - 1) + a * np.log1p(step / a) + stirling_gap(a) - stirling_gap(a + step)


def _mean(mu: Array, power: Any, p: Any, q: Any) -> Array:
    finite = q > 1 / power
    step = np.where(finite, 1 / power, 0.0)
    with np.errstate(over="ignore", divide="ignore"):
        return np.where(finite, np.exp(np.log(mu) + _log_gamma_ratio(p, step) + _log_gamma_ratio(q, -step)), np.inf)


def _log_gammas(rng: np.random.Generator, shape: Any, size: tuple[int, ...]) -> Array:
    """A gamma is one of the next shape times U^(1/shape), which in logs does not underflow."""
    return np.log(rng.standard_gamma(shape + 1.0, size)) - rng.standard_exponential(size) / shape
