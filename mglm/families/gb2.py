"""The generalised beta of the second kind (GB2), and Burr's distribution within it.

Both are written in z = power · log(y/μ), so that no power of y overflows. This z is the logit of a beta variable x,
whose two shapes are called p and q in the functions below. Burr's distribution has p = 1.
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
_MAX_LOG_FOR_FIRST_TERM = -40.0
# Beyond this |z| the log-density is straight to any precision, and arithmetic would slow down as numbers underflow.
_MAX_LOGIT = 200.0
# One minus a probability above this has lost three digits or more.
_NEARLY_CERTAIN = 0.999
# Quantiles and draws are kept within these. With an extreme shape they would round to 0 or ∞, outside the support.
_MIN_RESPONSE = 1e-300
_MAX_RESPONSE = 1e300


class GB2(Family):
    """The generalised beta family of the second kind, with the scale μ.

    With t = (y/μ)^power, t / (1 + t) is Beta(shape1, shape2). Moments below the order power · shape2 are finite.
    """

    name = "gb2"
    support = POSITIVE
    parameters = {"power": POSITIVE, "shape1": POSITIVE, "shape2": POSITIVE}
    scale_family = True

    def start(self) -> Mapping[str, float]:
        """Return the parameters at which the search for their estimates begins. The variance is finite there."""
        return {"power": 1.5, "shape1": 1.5, "shape2": 1.5}

    def logpdf(self, y: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        """Return the GB2's log-density, log(power / y) + shape1 · log x + shape2 · log(1 − x) − log B(shape1, shape2).

        x is the beta variable, whose logit is power · log(y/μ). The last three terms cancel for large shapes. So they
        are taken as their sum at the mode, x = shape1 / (shape1 + shape2), plus the changes from there.
        """
        log_y = np.log(y)
        log_x_change, log_complement_change = _log_changes_from_mode(power * (log_y - np.log(mu)), shape1, shape2)
        log_constant = np.log(power) + _log_density_at_mode(shape1, shape2)
        return log_constant - log_y + shape1 * log_x_change + shape2 * log_complement_change

    def logpdf_derivatives(
        self, by: str, y: Array, mu: Array, /, power: Any, shape1: Any, shape2: Any
    ) -> tuple[Array, Array]:
        """Return the first two derivatives of the GB2's log-density by "mu", "power", "shape1" or "shape2"."""
        z = power * np.log(y / mu)
        if by in ("mu", "power"):
            return _derivatives_by_mu_or_power(by, z, mu, power, shape1, shape2)
        if by == "shape1":
            return _derivatives_by_first_shape(z, shape1, shape2)
        # To swap the shapes is to replace the beta variable x, whose logit is z, by 1 − x, whose logit is −z.
        return _derivatives_by_first_shape(-z, shape2, shape1)

    def cdf(self, y: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        """Return the GB2's P(Y ≤ y): the Beta(shape1, shape2) cdf at the x whose logit is power · log(y/μ)."""
        return _beta_cdf_at_logit(_logit_of_response(y, mu, power), shape1, shape2)

    def sf(self, y: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        """Return the GB2's P(Y > y): the Beta(shape2, shape1) cdf at the x whose logit is −power · log(y/μ)."""
        return _beta_cdf_at_logit(-_logit_of_response(y, mu, power), shape2, shape1)

    def quantile(self, p: Array, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        """Return the GB2's p-quantile, μ · exp(z / power), where z is the logit of Beta(shape1, shape2)'s quantile."""
        z = _logit_of_beta_quantile(p, shape1, shape2)
        return _with_exact_ends(p, _response_at_logit(z, mu, power))

    def mean(self, mu: Array, power: Any, shape1: Any, shape2: Any) -> Array:
        """Return the GB2's mean at the scale μ, which is infinite unless power · shape2 exceeds 1."""
        return _gb2_mean(mu, power, shape1, shape2)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, power: Any, shape1: Any, shape2: Any) -> Array:
        """Return a GB2 draw for each scale μ: μ · (G₁/G₂)^(1/power), for independent gammas of the two shapes."""
        z = _draw_log_gammas(rng, shape1, mu.shape) - _draw_log_gammas(rng, shape2, mu.shape)
        return _response_at_logit(z, mu, power)


class Burr(Family):
    """Burr's family (type XII), with the scale μ: P(Y > y) = (1 + (y/μ)^power)^−shape.

    It is the GB2 whose first shape is 1. Moments below the order power · shape are finite.
    """

    name = "burr"
    support = POSITIVE
    parameters = {"power": POSITIVE, "shape": POSITIVE}
    scale_family = True

    def start(self) -> Mapping[str, float]:
        """Return the parameters at which the search for their estimates begins. The variance is finite there."""
        return {"power": 1.5, "shape": 1.5}

    def logpdf(self, y: Array, mu: Array, power: Any, shape: Any) -> Array:
        """Return Burr's log-density, log(power · shape / y) + log x + shape · log(1 − x).

        Here x = t / (1 + t), with t = (y/μ)^power.
        """
        log_y = np.log(y)
        minus_log_x, minus_log_complement = _minus_logs_at_logit(power * (log_y - np.log(mu)))
        return np.log(power * shape) - log_y - minus_log_x - shape * minus_log_complement

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, power: Any, shape: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of Burr's log-density by "mu", "power" or "shape".

        Its terms with the shape are log shape − shape · log(1 + eᶻ), where z = power · log(y/μ). The other derivatives
        are those of a GB2 whose first shape is 1.
        """
        z = power * np.log(y / mu)
        if by != "shape":
            return _derivatives_by_mu_or_power(by, z, mu, power, p=1.0, q=shape)
        first = 1 / shape - softplus(z)
        return first, np.broadcast_to(-1 / shape**2, first.shape)

    def cdf(self, y: Array, mu: Array, power: Any, shape: Any) -> Array:
        """Return Burr's P(Y ≤ y) = 1 − (1 + (y/μ)^power)^−shape."""
        return -np.expm1(-shape * softplus(_logit_of_response(y, mu, power)))

    def sf(self, y: Array, mu: Array, power: Any, shape: Any) -> Array:
        """Return Burr's P(Y > y) = (1 + (y/μ)^power)^−shape."""
        return np.exp(-shape * softplus(_logit_of_response(y, mu, power)))

    def quantile(self, p: Array, mu: Array, power: Any, shape: Any) -> Array:
        """Return Burr's p-quantile, μ · ((1 − p)^(−1/shape) − 1)^(1/power)."""
        with np.errstate(divide="ignore"):
            z = log_abs_expm1(-np.log1p(-p) / shape)
            return _with_exact_ends(p, _response_at_logit(z, mu, power))

    def mean(self, mu: Array, power: Any, shape: Any) -> Array:
        """Return Burr's mean at the scale μ, as a GB2's. It is infinite unless power · shape exceeds 1."""
        return _gb2_mean(mu, power, p=1.0, q=shape)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, power: Any, shape: Any) -> Array:
        """Return a Burr draw for each scale μ: μ · (exp(E / shape) − 1)^(1/power), for a standard exponential E."""
        z = log_abs_expm1(rng.standard_exponential(mu.shape) / shape)
        return _response_at_logit(z, mu, power)


def _logit_of_response(y: Array, mu: Array, power: Any) -> Array:
    """Return z = power · log(y/μ): the logit of the beta variable behind a GB2 response y with the scale μ."""
    with np.errstate(divide="ignore"):
        return power * (np.log(y) - np.log(mu))


def _response_at_logit(z: Array, mu: Array, power: Any) -> Array:
    """Return the GB2 response y = μ · exp(z / power) whose beta variable has the logit z, kept positive and finite."""
    with np.errstate(over="ignore", divide="ignore"):
        return np.clip(np.exp(np.log(mu) + z / power), _MIN_RESPONSE, _MAX_RESPONSE)


def _with_exact_ends(probabilities: Array, quantiles: Array) -> Array:
    """Return the quantiles of a positive variable, with exactly 0 at a probability of 0 and ∞ at a probability of 1."""
    quantiles = np.where(probabilities >= 1, np.inf, quantiles)
    return np.where(probabilities <= 0, 0.0, quantiles)


def _minus_logs_at_logit(z: Array) -> tuple[Array, Array]:
    """Return −log x and −log(1 − x), for the x whose logit is z. They are log(1 + e⁻ᶻ) and log(1 + eᶻ)."""
    shared_term = np.log1p(np.exp(-np.minimum(np.abs(z), _MAX_LOGIT)))
    return shared_term - np.minimum(z, 0.0), shared_term + np.maximum(z, 0.0)


def _log_changes_from_mode(z: Array, p: Any, q: Any) -> tuple[Array, Array]:
    """Return log(x / m) and log((1 − x) / (1 − m)), for the x whose logit is z.

    m = p / (p + q) is the x at which the logit of a Beta(p, q) variable has its mode.
    """
    minus_log_x, minus_log_complement = _minus_logs_at_logit(z)
    return np.log1p(q / p) - minus_log_x, np.log1p(p / q) - minus_log_complement


def _log_density_at_mode(p: Any, q: Any) -> Array:
    """Return the log-density of the logit of a Beta(p, q) variable, at its mode.

    It is p log m + q log(1 − m) − log B(p, q), with m = p / (p + q). Those terms cancel for large shapes, so it is
    taken as G(p) + G(q) − G(p + q), where G(a) = a log a − a − log Γ(a).
    """
    return stirling_gap(p) + stirling_gap(q) - stirling_gap(p + q)


def _log_beta_function(p: Any, q: Any) -> Array:
    """Return log B(p, q), in a form that keeps its digits for large shapes.

    It is p log m + q log(1 − m), with m = p / (p + q), less the log-density of a Beta(p, q)'s logit at its mode.
    """
    return -_log_density_at_mode(p, q) - p * np.log1p(q / p) - q * np.log1p(p / q)


def _derivatives_by_mu_or_power(by: str, z: Array, mu: Array, power: Any, p: Any, q: Any) -> tuple[Array, Array]:
    """Return the first two derivatives of a GB2's log-density by "mu" or by "power", where p and q are its shapes.

    The log-density is log power + p log x + q log(1 − x), plus terms that have neither. x has the logit
    z = power · log(y/μ), so the chain rule goes through dz/dpower = z / power and dz/dμ = −power / μ.
    """
    odds = np.exp(np.clip(z, -_MAX_LOGIT, _MAX_LOGIT))
    complement = 1 / (1 + odds)
    x = odds * complement
    first_by_z = p * complement - q * x
    second_by_z = -(p + q) * (x * complement)

    if by == "power":
        return (1 + first_by_z * z) / power, (second_by_z * z * z - 1) / power**2
    power_over_mu = power / mu
    return -first_by_z * power_over_mu, (power * second_by_z + first_by_z) * power_over_mu / mu


def _derivatives_by_first_shape(z: Array, p: Any, q: Any) -> tuple[Array, Array]:
    """Return the first two derivatives by p of the Beta(p, q) log-density, at the x whose logit is z.

    They are log x + ψ(p + q) − ψ(p) and ψ′(p + q) − ψ′(p). The digammas cancel for large shapes, so they are taken
    through the small functions G′(a) = log a − ψ(a) and G″(a) = 1/a − ψ′(a).
    """
    g_first_at_p, g_second_at_p = stirling_gap_derivatives(p)
    g_first_at_sum, g_second_at_sum = stirling_gap_derivatives(p + q)
    digamma_difference = np.log1p(q / p) + g_first_at_p - g_first_at_sum
    first = digamma_difference - softplus(-z)
    second = g_second_at_p - g_second_at_sum - q / (p * (p + q))
    return first, np.broadcast_to(second, first.shape)


def _beta_cdf_at_logit(z: Array, p: Any, q: Any) -> Array:
    """Return the cdf of Beta(p, q) at the x whose logit is z, with its digits kept however far out z is.

    It works from the smaller of x and 1 − x, since the larger has lost digits. Above a half, the cdf is the sf of
    Beta(q, p) at 1 − x.
    """
    z, p, q = np.broadcast_arrays(z, p, q)
    is_mirrored = z > 0
    a = np.where(is_mirrored, q, p)
    b = np.where(is_mirrored, p, q)
    small_z = -np.abs(z)
    small_x = special.expit(small_z)

    # The cdf and the sf of Beta(a, b) at the smaller x. The sf is worked out directly where it is needed and cancels.
    cdf = np.array(special.betainc(a, b, small_x))
    sf = np.array(1 - cdf)
    cancels = is_mirrored & (cdf > _NEARLY_CERTAIN)
    if cancels.any():
        sf[cancels] = special.betaincc(a[cancels], b[cancels], small_x[cancels])

    # Far out x may underflow, but its log is `small_z`, and the cdf is x^a / (a · B(a, b)).
    is_far = small_z + np.log1p(b) < _MAX_LOG_FOR_FIRST_TERM
    if is_far.any():
        log_cdf = a[is_far] * small_z[is_far] - np.log(a[is_far]) - _log_beta_function(a[is_far], b[is_far])
        cdf[is_far] = np.exp(log_cdf)
        sf[is_far] = -np.expm1(log_cdf)
    return np.where(is_mirrored, sf, cdf)


def _logit_of_beta_quantile(probability: Array, p: Any, q: Any) -> Array:
    """Return the logit of the quantile x of Beta(p, q) at this probability, with its digits kept in both tails.

    It solves for the smaller of x and 1 − x. If x is above a half, 1 − x is where Beta(q, p) has this sf.
    """
    is_mirrored = probability > special.betainc(p, q, 0.5)
    a = np.where(is_mirrored, q, p)
    b = np.where(is_mirrored, p, q)
    probability, is_mirrored, a, b = np.broadcast_arrays(probability, is_mirrored, a, b)

    with np.errstate(divide="ignore", invalid="ignore"):
        # Far out, the cdf of Beta(a, b) is x^a / (a · B(a, b)), and the logit is log x.
        log_cdf = np.where(is_mirrored, np.log1p(-probability), np.log(probability))
        z = np.array((log_cdf + np.log(a) + _log_beta_function(a, b)) / a)

        # Elsewhere, SciPy inverts the cdf or the sf.
        is_moderate = z + np.log1p(b) >= _MAX_LOG_FOR_FIRST_TERM
        by_cdf = is_moderate & ~is_mirrored
        by_sf = is_moderate & is_mirrored
        z[by_cdf] = special.logit(special.betaincinv(a[by_cdf], b[by_cdf], probability[by_cdf]))
        z[by_sf] = special.logit(special.betainccinv(a[by_sf], b[by_sf], probability[by_sf]))
    return np.where(is_mirrored, -z, z)


def _log_gamma_ratio(a: Any, step: Any) -> Array:
    """Return log Γ(a + step) − log Γ(a), with its digits kept for a large a.

    Each log Γ(a) is written as a log a − a − G(a), where G is small. The large parts are subtracted by algebra.
    """
    return step * (np.log(a + step) - 1) + a * np.log1p(step / a) + stirling_gap(a) - stirling_gap(a + step)


def _gb2_mean(mu: Array, power: Any, p: Any, q: Any) -> Array:
    """Return the mean of a GB2 with the scale μ and the shapes p and q.

    It is μ · Γ(p + 1/power) · Γ(q − 1/power) / (Γ(p) · Γ(q)) if q exceeds 1/power, and otherwise infinite.
    """
    is_finite = q > 1 / power
    step = np.where(is_finite, 1 / power, 0.0)
    with np.errstate(over="ignore", divide="ignore"):
        log_mean = np.log(mu) + _log_gamma_ratio(p, step) + _log_gamma_ratio(q, -step)
        return np.where(is_finite, np.exp(log_mean), np.inf)


def _draw_log_gammas(rng: np.random.Generator, shape: Any, size: tuple[int, ...]) -> Array:
    """Return the logs of standard gamma draws of this shape, in an array of this size.

    With a tiny shape the draw itself would underflow. But it is a gamma of shape + 1 times U^(1/shape), for a uniform
    U, and −log U is a standard exponential.
    """
    return np.log(rng.standard_gamma(shape + 1.0, size)) - rng.standard_exponential(size) / shape
