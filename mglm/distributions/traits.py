"""What a family allows a fit to do, worked out from its public hooks. No shortcut asks which family it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mglm import registry
from mglm.base.family import (
    ExponentialFamily,
    Family,
    fixed,
    follows_variance,
    has_dispersion,
    is_scaled,
    trial_responses,
    variance_parameters,
)
from mglm.base.interval import REAL, UNIT, from_free, to_free
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.special import log_factorial, log_ways, stirling_gap, stirling_gap_derivatives, sum_log, weighted_sum

# How far each parameter is moved to see whether the mean depends on it, where its range is the whole line.
_TRIAL_MOVES = (-0.4, 0.6)
# A plugin's mean may come from numerical integration, so a smaller relative difference than this is none.
_MEAN_TOLERANCE = 1e-5


def _normal_dispersion(deviance: float) -> tuple[float, float]:
    return deviance, 0.5


def _normal_at(dispersion: float) -> tuple[float, float]:
    return dispersion / 2, 0.5


@dataclass(frozen=True)
class PowerVarianceDensity:
    """The density a(φ)·y^(−p/2)·exp(−deviance/2φ), for a variance μ^p (Jørgensen, 1997).

    The deviance within cells is twice the excess of Σ c(y), where c″ = 1/V, over the same sum of the cells' means.
    `dispersion` takes the mean deviance to the MLE of φ, and one row's information on log φ there.
    `at` takes φ back to half that mean deviance, and to the same information.

    A family keeps its power law, and is pickled with it. So none of these functions may be a lambda.
    """

    power: float
    log_norm: Callable[[Any], Any]
    convex: Callable[[Array], Array]
    dispersion: Callable[[float], tuple[float, float]] = _normal_dispersion
    at: Callable[[float], tuple[float, float]] = _normal_at

    def convex_sum(self, y: Array, count: Array | None) -> float:
        return -sum_log(y, count) if self.power == 2 else weighted_sum(self.convex(y), count)

    def pair(self, mean: Array, excess: Array) -> tuple[Array, Array]:
        """Two responses with this mean, whose mean of c(y) exceeds c of that mean by `excess`."""
        if not self.power:
            return mean - np.sqrt(2 * excess), mean + np.sqrt(2 * excess)
        # Their product, over the square of their mean.
        share = np.exp(-2 * excess) if self.power == 2 else 1 / (1 + 2 * mean * excess)
        high = 1 + np.sqrt(1 - share)
        return mean * share / high, mean * high


def _normal_norm(dispersion: Any) -> Any:
    return -0.5 * np.log(2 * np.pi * dispersion)


def _normal_convex(y: Array) -> Array:
    return y * y / 2


def _inverse_gaussian_convex(y: Array) -> Array:
    return 0.5 / y


def _gamma_convex(y: Array) -> Array:
    return -np.log(y)


def _gamma_norm(dispersion: Any) -> Any:
    return stirling_gap(1 / dispersion)


def _gamma_at(dispersion: Any) -> tuple[float, float]:
    slope, bend = stirling_gap_derivatives(1 / dispersion)
    return float(slope), float(-bend / dispersion**2)


def _gamma_dispersion(deviance: float) -> tuple[float, float]:
    """The root of log(1/φ) − ψ(1/φ) = deviance/2, from a start within 2%. The left side is nearly linear in φ."""
    dispersion = 6 * deviance / (3 - deviance / 2 + np.sqrt((deviance / 2 - 3) ** 2 + 12 * deviance))
    for _ in range(3):
        slope, information = _gamma_at(dispersion)
        dispersion -= (slope - deviance / 2) / information
    return float(dispersion), float(information)


# The normal, the gamma and the inverse Gaussian are the only ones.
_POWER_LAWS = {
    0.0: PowerVarianceDensity(0, _normal_norm, _normal_convex),
    2.0: PowerVarianceDensity(2, _gamma_norm, _gamma_convex, _gamma_dispersion, _gamma_at),
    3.0: PowerVarianceDensity(3, _normal_norm, _inverse_gaussian_convex),
}


class Traits:
    def __init__(self, family: Family) -> None:
        self.family: Any = family
        self.has_dispersion = has_dispersion(family)
        self.is_scaled = is_scaled(family)
        self.transform = None if family.response_link is None else registry.link(family.response_link)
        self.has_variance = follows_variance(family, self.statistic)
        self.variance_parameters = variance_parameters(family) if self.has_variance else ()
        self.power: float | None = getattr(family, "variance_power", None) if self.has_variance else None
        self.has_atoms = family.discrete or family.zero_mass

    @property
    def usual(self) -> dict[str, float]:
        """The parameters at their start, or where they were fixed."""
        return {**self.family.start(), **fixed(self.family)}

    def shape(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the parameters that the variance function takes."""
        return {name: parameters[name] for name in self.variance_parameters}

    def statistic(self, y: Array) -> Array:
        """What μ is the mean of."""
        return y if self.transform is None else self.transform.link(y)

    def response(self, statistic: Array) -> Array:
        return statistic if self.transform is None else self.transform.inverse(statistic)

    @cached_property
    def is_binomial(self) -> bool:
        """Then its likelihood comes from the link's log μ and log(1 − μ), since μ itself rounds to 1."""
        family, mu = self.family, np.array([0.1, 0.6])
        counts = self.has_variance and family.discrete and family.mu_range == UNIT and not family.parameters
        if not (counts and family.exposure_law == "trials" and np.allclose(family.variance(mu), mu * (1 - mu))):
            return False
        y = np.array([0.0, 1.0, 0.0, 2.0, 5.0, 70.0])
        trials = np.array([1.0, 1.0, 5.0, 5.0, 5.0, 200.0])
        expected = log_ways(y, trials) + y * np.log(0.3) + (trials - y) * np.log(0.7)
        return _agree(family.logpdf(y, np.full(y.size, 0.3), trials=trials), expected)

    @cached_property
    def is_poisson(self) -> bool:
        """Whether the probabilities and the deviance prove to be a Poisson's, whose sums have a kernel."""
        family = self.family
        if not (self.power == 1 and family.discrete and family.exposure_law == "rate" and not family.parameters):
            return False
        y = trial_responses(family)
        mu = 0.3 + y / 2
        with np.errstate(all="ignore"):
            has_probabilities = _agree(family.logpdf(y, mu), y * np.log(mu) - mu - log_factorial(y))
            return has_probabilities and _agree(family.deviance(y, mu), 2 * (special.xlogy(y, y / mu) - y + mu))

    @property
    def has_derivatives(self) -> bool:
        return type(self.family).logpdf_derivatives is not Family.logpdf_derivatives

    @property
    def may_jump(self) -> bool:
        """Whether to integrate its own `sf` rather than a density that nothing shows to be smooth."""
        return not (self.has_variance or self.family.scale_family) and type(self.family).sf is not Family.sf

    @property
    def _means(self) -> Array:
        return from_free(self.family.mu_range, np.array([-0.7, 0.2, 1.3]))

    @cached_property
    def mu_is_mean(self) -> bool:
        """Whether E[Y] is μ, whatever the other parameters are.

        A family with a variance function says so by keeping the default `mean`. Any other family's `mean` is tried.
        """
        family = self.family
        if self.transform is not None:
            return False
        if self.has_variance and type(family).mean is ExponentialFamily.mean:
            return True
        trials = [self.usual]
        for name, interval in family.parameters.items():
            # A fixed dispersion still moves, since a row's weight divides it.
            if name not in fixed(family) or name == "dispersion":
                moved = to_free(interval, self.usual[name]) + np.array(_TRIAL_MOVES)
                trials += [{**self.usual, name: float(value)} for value in from_free(interval, moved)]
        return all(self._has_mean_mu(parameters) for parameters in trials)

    def _has_mean_mu(self, parameters: Mapping[str, float]) -> bool:
        with np.errstate(all="ignore"):
            try:
                means = self.family.mean(self._means, **parameters)
            except MglmError:
                return False
        return bool(np.allclose(means, self._means, rtol=_MEAN_TOLERANCE, atol=0))

    @cached_property
    def mean_is_proportional(self) -> bool:
        """Whether a ratio of μ is a ratio of means. Where those are infinite, it is a ratio of quantiles."""
        family, usual = self.family, self.usual
        if self.mu_is_mean or family.scale_family:
            return True
        with np.errstate(all="ignore"):
            try:
                ratios = family.mean(self._means, **usual) / self._means
            except MglmError:
                ratios = np.full(3, np.inf)
            if not np.isfinite(ratios).all():
                ratios = family.quantile(np.full(3, 0.99), self._means, **usual) / self._means
        return bool(np.allclose(ratios, ratios[0], rtol=1e-6, atol=0))

    def takes_rows(self, name: str) -> bool:
        """Whether the methods give, for an array of this parameter, what they give for each of its values."""
        family, usual = self.family, self.usual
        interval, mu = family.parameters[name], from_free(family.mu_range, np.array([0.3, -0.2, 0.6]))
        values = from_free(interval, to_free(interval, usual[name]) + np.array([0.0, -0.5, 0.4]))
        levels = np.array([0.6, 0.8, 0.9])

        def results(rows: slice, value: Any) -> Array:
            own, m = {**usual, name: value}, mu[rows]
            found = [method(y[rows], m, **own) for method in (family.logpdf, family.cdf, family.sf)]
            found += [family.quantile(levels[rows], m, **own), family.mean(m, **own)]
            for by in ("mu", *own) if self.has_derivatives else ():
                found += [x * np.ones(m.size) for x in family.logpdf_derivatives(by, y[rows], m, **own)]
            if name in self.variance_parameters:
                found += [family.variance(m, **self.shape(own)), family.deviance(y[rows], m, **self.shape(own))]
            return np.array(found)

        with np.errstate(all="ignore"):
            y = family.quantile(levels, mu, **usual)
            each = np.hstack([results(slice(i, i + 1), float(value)) for i, value in enumerate(values)])
            try:
                return np.allclose(results(slice(None), values), each, rtol=1e-6, equal_nan=True)
            except (TypeError, ValueError, IndexError):
                return False

    @cached_property
    def power_law(self) -> PowerVarianceDensity | None:
        """If the density proves to be one, so that two sums give the likelihood for every φ."""
        family, law = self.family, _POWER_LAWS.get(self.power or 0.0)
        if self.power is None or law is None or self.has_atoms or list(family.parameters) != ["dispersion"]:
            return None
        t, mu = np.array([0.4, 1.3, 2.9]), np.array([0.9, 2.0, 1.1])
        with np.errstate(all="ignore"):
            y, deviance = self.response(t), family.deviance(t, mu).sum()
            gaps = [
                family.logpdf(y, mu, dispersion=phi).sum() - 3 * law.log_norm(phi) + deviance / (2 * phi)
                for phi in (0.3, 2.0)
            ]
            return law if np.allclose(gaps, self._row_sums(law, y, None)[1], rtol=0, atol=1e-7) else None

    def row_sums(self, y: Array, count: Array | None) -> tuple[float, float]:
        """A power law's Σ c(y), and the sum of the part of its log-density that holds no parameter."""
        assert self.power_law is not None
        return self._row_sums(self.power_law, y, count)

    def _row_sums(self, law: PowerVarianceDensity, y: Array, count: Array | None) -> tuple[float, float]:
        t = self.statistic(y)
        convex = law.convex_sum(t, count)
        base = convex if law.power == 2 else -law.power / 2 * sum_log(t, count) if law.power else 0.0
        if self.transform is not None:
            slope = y if self.transform.multiplicative else np.abs(self.transform.inverse_derivative(t))
            base -= sum_log(slope, count)
        return convex, base

    @cached_property
    def is_normal(self) -> bool:
        """Whether the density and the cdf prove to be those of a normal distribution, of y or of its transform."""
        if not (self.power == 0 and self.family.mu_range == REAL and self.power_law is not None):
            return False
        scores = np.array([-2.5, -0.4, 0.3, 3.0])
        mu = np.array([4.0, 1.0, 0.5, 2.0])
        y = self.response(mu + scores / 2)
        # Under a transform that falls, the cdf is the normal's survival function.
        levels = self.family.cdf(y, mu, dispersion=0.25)
        return _agree(levels, special.ndtr(scores)) or _agree(levels, special.ndtr(-scores))

    @property
    def has_pivot(self) -> bool:
        """Whether some function of y has the same law for every μ, so that one table serves every row."""
        return self.is_normal or (self.family.scale_family and not self.has_atoms and self.family.support.low == 0)


def _agree(values: Array, expected: Array) -> bool:
    return bool((np.abs(values - expected) <= 1e-10 + 1e-8 * np.abs(expected)).all())


def traits(family: Family) -> Traits:
    """Kept on the family, since some take evaluations to find."""
    kept = vars(family).get("traits of a fit")
    if kept is None or kept.family is not family:
        kept = vars(family)["traits of a fit"] = Traits(family)
    return kept
