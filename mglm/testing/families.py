"""Checks for families."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.base import generic
from mglm.base.family import ExponentialFamily, Family, fixed, has_dispersion
from mglm.base.interval import free_slope, from_free, to_free
from mglm.distributions.traits import traits
from mglm.errors import MglmError
from mglm.margin import Margin
from mglm.numerics import Array
from mglm.numerics.quadrature import adaptive_integral, outward_integral
from mglm.testing.comparing import agree, require

_LEVELS = np.array([1e-6, 1e-3, 0.05, 0.3, 0.6, 0.9, 0.999, 1 - 1e-6])
# A response that is nearer than this share of its size to an end of the support has too few digits to be checked.
# Where the density is unbounded at that end, much of the probability can lie there.
_NEAREST_TO_AN_END = 1e-6


def _cases(family: Family) -> Iterator[tuple[float, dict[str, float], str]]:
    """Values of μ and of the parameters, and their description."""
    for where, shift in ((-0.7, -0.8), (1.2, 0.9)):
        moved = {
            n: float(from_free(family.parameters[n], to_free(family.parameters[n], v) + shift))
            for n, v in family.start().items()
        }
        mu, parameters = float(from_free(family.mu_range, where)), {**moved, **fixed(family)}
        yield mu, parameters, ", ".join(f"{name}={value:.4g}" for name, value in {"mu": mu, **parameters}.items())


def _call(method: Any, x: Array, mu: float, parameters: dict[str, float]) -> Array:
    return np.asarray(method(x.ravel(), np.full(x.size, mu), **parameters)).reshape(x.shape)


def _atom(family: Family, mu: float, parameters: dict[str, float]) -> float:
    return float(np.exp(_call(family.logpdf, np.zeros(1), mu, parameters))[0]) if family.zero_mass else 0.0


def _counts(family: Family, mu: float, parameters: dict[str, float]) -> Array:
    """Doubling counts, no further than the cdf needs to reach 1 or to stop rising: it may be a sum up to each."""
    y, p = [max(family.support.low, -1e15)], [0.0]
    while y[-1] < min(family.support.high, 1e15) and p[-1] < 1 - 1e-7:
        p.append(float(_call(family.cdf, np.array(y[-1:], float), mu, parameters)[0]))
        if not (len(p) < 8 or p[-1] == 0 or p[-1] > p[-2] * (1 + 1e-10)):
            break
        y.append(min(y[-1] + max(abs(y[-1]) // 2, 1), family.support.high))
    return np.array(y, float)


def _require_reach(family: Family, mu: float, parameters: dict[str, float]) -> None:
    """Before a search for a count's quantile, which would otherwise have no end."""
    if family.discrete:
        top = _call(family.cdf, _counts(family, mu, parameters)[-1:], mu, parameters)
        require(top >= _LEVELS[-1], "cdf does not reach 1.")


def _grid(family: Family, mu: float, parameters: dict[str, float]) -> Array:
    """Responses across the whole distribution, found from the cdf alone."""
    _require_reach(family, mu, parameters)
    atom = _atom(family, mu, parameters)
    y = generic.quantile(family, atom + (1 - atom) * _LEVELS, np.array(mu), parameters)
    return y if family.discrete else np.clip(y, *_resolved_range(family))


def _scale_at(family: Family, end: float) -> float:
    """Return the size of the numbers that a finite end of the support is worked out with."""
    width = family.support.high - family.support.low
    return max(abs(end), width if np.isfinite(width) else 0.0)


def _resolved_range(family: Family) -> tuple[float, float]:
    """Return the part of the support in which a response's distance from either end keeps its digits."""
    low = family.support.low
    high = family.support.high
    return (
        low + _NEAREST_TO_AN_END * _scale_at(family, low) if np.isfinite(low) else low,
        high - _NEAREST_TO_AN_END * _scale_at(family, high) if np.isfinite(high) else high,
    )


def _mass_beyond(family: Family, y: float, end: float, mu: float, parameters: dict[str, float]) -> float:
    """Return a generous estimate of the probability between a finite end and a response that is very near to it.

    The density is taken to follow a power of the distance from the end.
    """
    if family.discrete or not np.isfinite(end):
        return 0.0
    gap = abs(y - end)
    distances = max(gap, 1e-12 * _scale_at(family, end)) * np.array([1e3, 1.0])
    far, near = np.exp(_call(family.logpdf, end + np.sign(y - end) * distances, mu, parameters)) * distances
    exponent = np.log(far / near) / np.log(1e3)
    return float(2 * near / exponent * (gap / distances[1]) ** exponent) if exponent > 0 else 0.0


def _between(family: Family, y: Array, mu: float, parameters: dict[str, float], order: int = 0) -> Array:
    """∫ x^order f(x) dx between neighbouring responses. The density may jump."""

    def integrand(z: Array, _: Array) -> Array:
        x = from_free(family.support, z)
        return x**order * np.exp(_call(family.logpdf, x, mu, parameters)) * free_slope(family.support, x)

    z = to_free(family.support, y)
    return adaptive_integral(integrand, z[:-1], z[1:], 1e-11 * np.maximum(np.abs(y[:-1]), np.abs(y[1:])) ** order, 64)


def _mean_across_jumps(family: Family, y: Array, mu: float, parameters: dict[str, float]) -> float:
    """The default's rule is for smooth densities. This one needs that only beyond the responses given."""
    support, z = family.support, to_free(family.support, y[[0, -1]])

    def outwards(offset: Array) -> Array:
        x = from_free(support, z + offset * np.array([-1, 1]))
        return np.exp(_call(family.logpdf, x, mu, parameters) + np.log(np.abs(x)) + np.log(free_slope(support, x)))

    tails = np.sign(y[[0, -1]]) @ outward_integral(outwards, np.full(2, 0.1))
    return float(_between(family, y, mu, parameters, 1).sum() + tails)


def cdf_rises_from_0_to_1(family: Family) -> None:
    for mu, parameters, at in _cases(family):
        y = from_free(family.support, np.linspace(-90, 90, 721))
        y = _counts(family, mu, parameters) if family.discrete else y[family.support.contains(y)]
        p = _call(family.cdf, y, mu, parameters)
        require((p >= 0) & (p <= 1 + 1e-12), f"at {at}, cdf is NaN or outside [0, 1] somewhere in the support.")
        require(np.diff(p) >= -1e-12, f"at {at}, cdf falls as y rises. Is it the survival function?")
        below = _mass_beyond(family, y[0], family.support.low, mu, parameters)
        above = _mass_beyond(family, y[-1], family.support.high, mu, parameters)
        agree(p[-1], 1, 1e-5 + above, f"at {at}, cdf does not reach 1")
        if not family.discrete:
            agree(
                p[0],
                _atom(family, mu, parameters),
                1e-5 + below,
                f"at {at}, cdf does not start from 0, or from the mass at zero",
            )


def density_integrates_to_cdf(family: Family) -> None:
    for mu, parameters, at in _cases(family):
        y = _grid(family, mu, parameters)
        if family.discrete:
            y = np.arange(max(family.support.low, y[0] - 1000), min(y[-1], y[0] + 1e5) + 1)
            mass, rise = np.exp(_call(family.logpdf, y, mu, parameters)).cumsum(), _call(family.cdf, y, mu, parameters)
        else:
            mass, rise = _between(family, y, mu, parameters), np.diff(_call(family.cdf, y, mu, parameters))
        agree(mass, rise, 1e-6, f"at {at}, exp(logpdf) does not add up to the rise of cdf. Is a constant missing")


def quantile_inverts_cdf(family: Family) -> None:
    for mu, parameters, at in _cases(family):
        _require_reach(family, mu, parameters)
        y = _call(family.quantile, _LEVELS, mu, parameters)
        reached = _call(family.cdf, y, mu, parameters)
        if family.discrete:
            before = np.where(
                y > family.support.low, _call(family.cdf, np.maximum(y - 1, family.support.low), mu, parameters), 0
            )
            require(
                (reached >= _LEVELS - 1e-12) & (before < _LEVELS),
                f"at {at}, quantile is not the least y with cdf(y) ≥ p.",
            )
        else:
            wanted = np.maximum(_LEVELS, _atom(family, mu, parameters))
            low, high = _resolved_range(family)
            # Next to an end, the quantile need only be there too.
            at_ends = _call(family.cdf, np.clip(y, low, high), mu, parameters)
            is_at_an_end = ((y < low) & (wanted <= at_ends)) | ((y > high) & (wanted >= at_ends))
            agree(np.where(is_at_an_end, wanted, reached), wanted, 1e-8, f"at {at}, cdf(quantile(p)) is not p")


def _expected_mean(family: Family, y: Array, mu: float, parameters: dict[str, float], own: Array) -> Any:
    """None where no sum or integral is to be trusted: the family's own method is then the only one."""
    one, default = np.array([mu]), None
    with suppress(MglmError):
        default = generic.mean(family, one, parameters)
    if family.discrete or (default is not None and np.allclose(own, default, rtol=1e-5, atol=1e-8)):
        return default
    return (
        _mean_across_jumps(family, y, mu, parameters) if generic.tail_index(family, one, parameters) > 1.1 else default
    )


def _check_poisson_gamma(family: Family, y: Array, mu: float, parameters: dict[str, float], at: str) -> None:
    compound = family.poisson_gamma(np.array([mu]), **parameters)
    if compound is None:
        return
    rate, shape, scale = (float(np.ravel(value)[0]) for value in compound)
    counts = np.arange(1, rate + 10 * np.sqrt(rate) + 30)[:, None]
    chances = np.exp(counts * np.log(rate) - rate - special.gammaln(counts + 1))
    cdf = np.exp(-rate) + (chances * special.gammainc(counts * shape, y / scale)).sum(axis=0)
    agree(cdf, _call(family.cdf, y, mu, parameters), 1e-7, f"at {at}, poisson_gamma disagrees with cdf")


def overrides_match_defaults(family: Family) -> None:
    for mu, parameters, at in _cases(family):
        y, one = _grid(family, mu, parameters), np.array([mu])
        default = generic.survival(family, y, one, parameters)
        agree(_call(family.sf, y, mu, parameters), default, 1e-6, f"at {at}, sf is not 1 − cdf", 1e-9)
        mean = family.mean(one, **parameters)
        if (expected := _expected_mean(family, y, mu, parameters, mean)) is not None:
            agree(mean, expected, 1e-5, f"at {at}, mean is not the density's", 1e-3)
        _check_poisson_gamma(family, y, mu, parameters, at)
        if family.scale_family:
            scaled = _call(family.cdf, 3 * y, 3 * mu, parameters)
            agree(
                scaled,
                _call(family.cdf, y, mu, parameters),
                1e-9,
                "scale_family is set, but y/mu has a law that depends on mu",
            )


def variance_matches_density(family: Family) -> None:
    """In an exponential family the score of μ is (y − μ)/φV(μ). Other families have no variance function to check."""
    if not (isinstance(family, ExponentialFamily) and traits(family).has_variance):
        return
    for mu, parameters, at in _cases(family):
        y, h = _grid(family, mu, parameters)[1:-1], 1e-5 * free_slope(family.mu_range, mu)
        t, means = traits(family).statistic(y), np.full(y.size, mu)
        shape = traits(family).shape(parameters)
        score = (_call(family.logpdf, y, mu + h, parameters) - _call(family.logpdf, y, mu - h, parameters)) / (2 * h)
        implied = (
            (t - mu) / family.variance(means, **shape) / (parameters["dispersion"] if has_dispersion(family) else 1)
        )
        agree(implied, score, 1e-5, f"at {at}, variance disagrees with the slope of logpdf in mu")
        _check_deviance(family, t, means, shape, at)


def _check_deviance(family: ExponentialFamily, t: Array, means: Array, shape: dict[str, float], at: str) -> None:
    default = ExponentialFamily.deviance(family, t, means, **shape)
    agree(family.deviance(t, means, **shape), default, 1e-5, f"at {at}, deviance disagrees with variance")
    if (power := traits(family).power) is not None:
        agree(family.variance(means, **shape), means**power, 1e-9, f"variance is not mu to the variance_power, {power}")


def derivatives_match_density(family: Family) -> None:
    for mu, parameters, at in _cases(family) if traits(family).has_derivatives else ():
        y = _grid(family, mu, parameters)[1:-1]
        # Differences cannot straddle a parameter that is fixed at an end of its range.
        for by in ("mu", *(name for name, value in parameters.items() if free_slope(family.parameters[name], value))):
            own = family.logpdf_derivatives(by, y, np.full(y.size, mu), **parameters)
            default = generic.logpdf_derivatives(family, by, y, np.full(y.size, mu), parameters)
            agree(own, default, 1e-4, f"at {at}, logpdf_derivatives by {by} are not those of logpdf")


def draws_follow_cdf(family: Family) -> None:
    for mu, parameters, at in _cases(family):
        y, size = _grid(family, mu, parameters)[2:-1], 4000
        draws = family.direct_draw(np.random.default_rng(2), np.full(size, mu), **parameters)
        again = family.direct_draw(np.random.default_rng(2), np.full(size, mu), **parameters)
        require(draws == again, "direct_draw gives other draws for the same seed. Draw from rng alone.")
        # Five standard errors.
        shares, tolerance = (draws <= y[:, None]).mean(axis=1), 2.5 / np.sqrt(size)
        agree(shares, _call(family.cdf, y, mu, parameters), tolerance, f"at {at}, direct_draw does not follow cdf")


def parameters_are_recovered(family: Family) -> None:
    *_, (mu, parameters, at) = _cases(family)
    _require_reach(family, mu, parameters)
    rng, level = np.random.default_rng(1), np.arange(4000) % 2
    means = from_free(family.mu_range, to_free(family.mu_range, mu) - 0.5 * level)
    y = family.direct_draw(rng, means, **parameters)
    if not family.discrete:
        # A draw may round to an open end, which no response can take.
        support = family.support
        ends = ((support.low, np.inf), (support.high, -np.inf))
        low, high = (end if support.contains(end) else np.nextafter(end, inwards) for end, inwards in ends)
        y = np.clip(y, low, high)
    fit = Margin("y ~ C(level)", family, estimator="mle").fit(pd.DataFrame({"y": y, "level": level}))
    # Twice the gain over the truth is a chi-square with a few degrees of freedom.
    gain = fit.loglik - family.logpdf(y, means, **parameters).sum()
    found = ", ".join(f"{name}={value:.4g}" for name, value in fit.parameters.items()) or "other means"
    require(
        -1e-3 < gain < 12 + len(parameters),
        f"4,000 draws at {at} were fitted as {found}, a gain of {gain:.3g} in log-likelihood.",
    )


def deviance_matches_variance(family: Family) -> None:
    require(isinstance(family, ExponentialFamily), "a family without a likelihood must be an ExponentialFamily.")
    assert isinstance(family, ExponentialFamily)
    for mu, parameters, at in _cases(family):
        t = from_free(family.mu_range, to_free(family.mu_range, mu) + np.linspace(-2, 2, 8))
        means, shape = np.full(t.size, mu), traits(family).shape(parameters)
        require(family.variance(t, **shape) > 0, f"at {at}, variance is not positive.")
        _check_deviance(family, t, means, shape, at)


def means_are_recovered(family: Family) -> None:
    """Whatever the variance, a level's estimate is its mean response."""
    level = np.arange(400) % 2
    means = from_free(family.mu_range, np.random.default_rng(1).normal(0.5 * level, 0.5))
    table = pd.DataFrame({"y": traits(family).response(means), "level": level})
    found = Margin("y ~ C(level)", family, estimator="mle").fit(table).predict(table.head(2))
    expected = family.mean(np.bincount(level, means) / 200, **fixed(family))
    agree(found, expected, 1e-5, "a fit does not give each level its mean")


# For a family without a likelihood.
QUASI_CHECKS = [deviance_matches_variance, means_are_recovered]
CHECKS = [
    cdf_rises_from_0_to_1,
    density_integrates_to_cdf,
    quantile_inverts_cdf,
    overrides_match_defaults,
    variance_matches_density,
    derivatives_match_density,
    draws_follow_cdf,
    parameters_are_recovered,
]
