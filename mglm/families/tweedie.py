"""The Tweedie family with a power between 1 and 2: a Poisson number of gamma claims."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from mglm.base import generic
from mglm.base.family import ExponentialFamily
from mglm.base.interval import NON_NEGATIVE, POSITIVE, Interval
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.quadrature import solve_increasing
from mglm.numerics.special import log_sum, of_rows, stirling_gap_derivatives


class Tweedie(ExponentialFamily):
    """Mean μ, variance φμ^p, and a mass at zero."""

    name = "tweedie"
    support = NON_NEGATIVE
    parameters = {"power": Interval(1, 2), "dispersion": POSITIVE}
    zero_mass = True
    exposure_law = "average"

    def start(self) -> Mapping[str, float]:
        return {"power": 1.5, "dispersion": 1.0}

    def variance(self, mu: Array, power: Any) -> Array:
        return mu**power

    def deviance(self, y: Array, mu: Array, power: Any) -> Array:
        kernel = mu ** (1 - power) * (y / (1 - power) - mu / (2 - power))
        # Most responses are zero, and need no power.
        saturated = np.power(y, 2 - power, out=np.zeros(np.shape(kernel)), where=np.asarray(y) > 0)
        return 2 * (saturated / ((1 - power) * (2 - power)) - kernel)

    def logpdf(self, y: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        shape, y, rate, x, alpha = compound(y, mu, power, dispersion)
        result, claims = -rate, np.flatnonzero(y > 0)
        alpha, x = of_rows(alpha, claims), x[claims]
        slope = np.log(rate[claims]) + alpha * np.log(x)
        firsts, strides, sizes = _counts_that_matter(slope, alpha, (1 + alpha) ** -0.5)
        series = tweedie_series(slope, alpha * np.ones(x.size), firsts, strides, sizes)
        result[claims] += series + np.log(strides) - x - np.log(y[claims])
        return result.reshape(shape)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, power: Any, dispersion: Any) -> tuple[Array, Array]:
        """The log-density is log Σ exp term(j) − rate − x, so they need only moments of the claim count j given y."""
        if by == "mu":
            unit = dispersion * mu**power
            return (y - mu) / unit, -(mu + power * (y - mu)) / (unit * mu)
        shape, y, rate, x, alpha = compound(y, mu, power, dispersion)
        _, _, mu, given = generic.flatten(np.zeros(shape), mu, {"power": power, "dispersion": dispersion})
        of_rate, of_x, of_alpha = _slopes(by, np.log(mu), **given)
        first, second = (-rate * of_rate[0] - x * of_x[0], -rate * (of_rate[0] ** 2 + of_rate[1]))
        second -= x * (of_x[0] ** 2 + of_x[1])
        claims = np.flatnonzero(y > 0)
        alpha, log_x = alpha * np.ones(y.size), np.log(x, out=np.zeros(y.size), where=y > 0)
        slope = np.log(rate[claims]) + alpha[claims] * log_x[claims]
        for j, some in _terms(*_counts_that_matter(slope, alpha[claims], (1 + alpha[claims]) ** -0.5)):
            rows = claims[some]
            (r1, r2), (x1, x2), (a1, a2) = ([of_rows(v, rows) for v in pair] for pair in (of_rate, of_x, of_alpha))
            a, weights = alpha[rows], special.softmax(_log_terms(j, slope[some], alpha[rows]), axis=0)
            one, two = j * (r1 + a * x1), j * (r2 + a * x2)
            if by == "power":
                gap, bend = stirling_gap_derivatives(j * a)
                by_alpha = j * (log_x[rows] - np.log(j * a) + gap)
                one, two = (
                    one + a1 * by_alpha,
                    two + a2 * by_alpha + 2 * j * a1 * x1 + (j * a1) ** 2 * (bend - 1 / (j * a)),
                )
            mean = (weights * one).sum(axis=0)
            first[rows] += mean
            second[rows] += (weights * (two + (one - mean) ** 2)).sum(axis=0)
        return first.reshape(shape), second.reshape(shape)

    def cdf(self, y: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        tail, upper = _smaller_tail(y, mu, power, dispersion)
        return np.where(upper, 1 - tail, tail)

    def sf(self, y: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        tail, upper = _smaller_tail(y, mu, power, dispersion)
        return np.where(upper, tail, 1 - tail)

    def quantile(self, p: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        # The search starts from the gamma with the mean and variance of the positive amounts.
        positive = -np.expm1(-(mu ** (2 - power)) / (dispersion * (2 - power)))
        spread = np.maximum(positive * (1 + dispersion * mu ** (power - 2)) - 1, 1e-12)
        above = np.clip(1 - (1 - p) / positive, 1e-12, 1 - 1e-15)
        start = np.maximum(special.gammaincinv(1 / spread, above) * spread, 1e-12) * mu / positive
        return generic.quantile(self, p, mu, {"power": power, "dispersion": dispersion}, start)

    def poisson_gamma(self, mu: Array, /, power: Any, dispersion: Any) -> tuple[Array, Any, Array]:
        _, _, rate, inverse_scale, shape = compound(np.ones(np.shape(mu)), mu, power, dispersion)
        return rate, shape, 1 / inverse_scale


def compound(y: Array, mu: Array, power: Any, dispersion: Any) -> tuple[tuple[int, ...], Array, Array, Array, Any]:
    """The shape to return; flat arrays of y, the Poisson rate, and y in units of the gamma scale; the gamma shape."""
    shape, y, mu, rest = generic.flatten(y, mu, {"power": power, "dispersion": dispersion})
    power = rest["power"]
    unit = mu ** (1 - power) / rest["dispersion"]
    return shape, y, mu * unit / (2 - power), y * unit / (power - 1), (2 - power) / (power - 1)


def _slopes(by: str, log_mu: Array, power: Any, dispersion: Any) -> tuple[tuple[Any, Any], ...]:
    """Two derivatives each of log rate, log x and α, as `compound` gives them."""
    if by == "dispersion":
        return (-1 / dispersion, dispersion**-2), (-1 / dispersion, dispersion**-2), (0.0, 0.0)
    above, below = 1 / (power - 1), 1 / (2 - power)
    return (below - log_mu, below**2), (-above - log_mu, above**2), (-(above**2), 2 * above**3)


def _by_count(function: Callable[[Array], Array], j: Array) -> Array:
    """A function of whole numbers from 1, by a look-up where they are few."""
    top = j.max()
    return function(np.arange(1.0, top + 1)).take(j.astype(np.intp) - 1) if top < j.size else function(j)


def _counts_that_matter(slope: Array, alpha: Any, spread: Any) -> tuple[Array, Array, Array]:
    """Each row's first claim count in its series, their stride, and how many they are (Dunn and Smyth, 2005).

    The terms form a bell of width spread·√j. A wide one is sampled at strides, which loses nothing because it is
    smooth, so a row costs a few dozen terms at any mean.
    """
    peak = np.exp(np.minimum((slope - alpha * np.log(alpha)) / (1 + alpha), 34))
    strides = np.maximum(np.floor(np.sqrt(peak / (1 + alpha)) / 1.5), 1)
    reach = 8.5 * spread * np.sqrt(peak) + 14 * spread**2 + 1
    firsts = np.maximum(np.floor(peak - reach), 1)
    return firsts, strides, np.nan_to_num(np.ceil((peak + reach - firsts) / strides / 4)) * 4 + 1


def _terms(firsts: Array, strides: Array, sizes: Array) -> Iterator[tuple[Array, Array]]:
    """Some rows at a time: their claim counts as (terms, rows), and the rows."""
    for size in np.unique(sizes).astype(np.intp):
        group = np.flatnonzero(sizes == size)
        for rows in np.array_split(group, 1 + group.size * size // 50_000):
            yield firsts[rows] + strides[rows] * np.arange(size)[:, None], rows


def _log_factorial(j: Array) -> Array:
    return _by_count(lambda k: special.gammaln(k + 1), j)


def _log_terms(j: Array, slope: Array, alpha: Array) -> Array:
    same = (alpha == alpha[0]).all()
    gammas = _by_count(lambda k: special.gammaln(k * alpha[0]), j) if same else special.gammaln(j * alpha)
    return j * slope - _log_factorial(j) - gammas


@compiled
def tweedie_series(slope: Array, alpha: Array, firsts: Array, strides: Array, sizes: Array) -> Array:
    """Each row's log Σ exp(j·slope)/(j!·Γ(jα)) over its counts j."""
    result = np.empty(slope.size)
    for j, rows in _terms(firsts, strides, sizes):
        result[rows] = log_sum(_log_terms(j, slope[rows], alpha[rows]))
    return result


def _smaller_tail(y: Array, mu: Array, power: Any, dispersion: Any) -> tuple[Array, Array]:
    """The tail that does not round to 1, and whether it is the upper one."""
    shape, y, rate, x, alpha = compound(y, mu, power, dispersion)
    upper = (x > alpha * rate) | (rate < 1)
    tail = np.where(upper, -np.expm1(-rate), np.exp(-rate))
    for is_upper, function in ((True, special.gammaincc), (False, special.gammainc)):
        rows = np.flatnonzero((upper == is_upper) & (y > 0))
        mixed = _mixture(function, rate[rows], np.minimum(x[rows], 1e300), of_rows(alpha, rows))
        tail[rows] = mixed if is_upper else tail[rows] + mixed
    return np.minimum(tail, 1.0).reshape(shape), upper.reshape(shape)


def _mixture(gamma_tail: Callable[[Array, Array], Array], rate: Array, x: Array, alpha: Any) -> Array:
    """The sum over one claim or more of its probability, times a tail of the claims' total."""
    log_rate, result = np.log(rate), np.empty(rate.size)
    # Below its own mode, the Poisson weights decide where the terms peak.
    slope = log_rate + alpha * np.log(np.where(rate < 1, np.maximum(x, alpha * rate), x))
    firsts, strides, sizes = _counts_that_matter(slope, alpha, 1.0)
    for j, rows in _terms(firsts, strides, sizes):
        with np.errstate(divide="ignore"):
            tail = np.log(gamma_tail(j * of_rows(alpha, rows), x[rows]))
        result[rows] = log_sum(j * log_rate[rows] - _log_factorial(j) + tail)
    return strides * np.exp(result - rate)


def positive_quantile(scores: Array, rate: Array, alpha: float) -> Array:
    """Of a Poisson number of standard gammas given that it is not zero, at these normal scores."""
    chance = -np.expm1(-rate)
    mean, spread = alpha * rate / chance, np.maximum(chance * (1 + (1 + 1 / alpha) / rate) - 1, 1e-12)

    def gap(log_x: Array, rows: Array) -> Array:
        found, x = np.empty(rows.size), np.exp(log_x)
        for sign, function in ((-1, special.gammaincc), (1, special.gammainc)):
            # The series holds for the smaller tail.
            side = (x <= mean[rows]) == (sign > 0)
            tail = _mixture(function, rate[rows[side]], x[side], alpha) / chance[rows[side]]
            found[side] = sign * special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))
        return found - scores[rows]

    start = np.maximum(special.gammaincinv(1 / spread, special.ndtr(scores)) * spread, 1e-300) * mean
    return np.exp(solve_increasing(gap, np.log(start), tolerance=1e-8))
