"""What a family allows a fit to do, found by trying its public methods. No shortcut asks which family it is.

The trial values in this file are arbitrary. They only need to differ from one another and to lie within the support.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm import registry
from mglm.base.family import (
    ExponentialFamily,
    Family,
    fixed_parameters_of,
    follows_variance,
    has_dispersion,
    has_unknown_scale,
    trial_responses,
    variance_parameters,
)
from mglm.base.interval import POSITIVE, REAL, UNIT, from_free, to_free
from mglm.base.link import Link, is_identity
from mglm.distributions.power_variance import DENSITIES_BY_POWER, PowerVarianceDensity
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.lazy import has_lazy_columns
from mglm.numerics.special import log_binomial_coefficient, log_factorial, sum_log

# How far each parameter is moved to see whether the mean depends on it, on a scale that covers the whole real line.
_TRIAL_MOVES = (-0.4, 0.6)
# A plugin's mean may come from numerical integration, so a smaller relative difference than this is none.
_MEAN_TOLERANCE = 1e-5
# The same for two results of the family's methods, which may each come from a search or an integral.
_METHOD_TOLERANCE = 1e-6
# A closed form may differ from the family's method by this much through rounding alone.
_ABSOLUTE_ROUNDING = 1e-10
_RELATIVE_ROUNDING = 1e-8
# The same for a sum of a few log-densities.
_LOGLIK_ROUNDING = 1e-7
# A variance function that is this near to a power of μ, in relative terms, is that power.
_POWER_ROUNDING = 1e-12
# The name under which a family keeps its traits. It has spaces, so that it cannot clash with a plugin's attribute.
_CACHE_NAME = "traits of a fit"


class ResponseSums(NamedTuple):
    """The two sums over the rows that a `PowerVarianceDensity` needs of the responses, beside the cells' means.

    Attributes:
        convex_sum: Σ c(y), where c″ = 1/V.
        constant_loglik: The sum of the part of the log-density that holds no parameter.
    """

    convex_sum: float
    constant_loglik: float


class Traits:
    """The properties of a family that decide which shortcuts apply. A plugin gets the same ones as a built-in.

    Attributes:
        family: The family.
        has_dispersion: Whether it is continuous and has a parameter φ that multiplies its variance.
        is_scaled: Whether its variance is known only up to a factor, which Pearson's dispersion estimates.
        transform: The function of y whose mean is μ, such as the log for a lognormal; or None if that is y itself.
        has_variance: Whether it has a variance function V that gives the score of μ, as a GLM does.
        variance_parameters: The names of the parameters that V takes.
        power: The p of a variance function μ^p, or None.
        has_atoms: Whether some value has a positive probability: every count, or an amount of zero.
    """

    def __init__(self, family: Family) -> None:
        self.family: Any = family
        self.has_dispersion = has_dispersion(family)
        self.is_scaled = has_unknown_scale(family)
        self.transform = None if family.response_link is None else registry.link(family.response_link)
        self.has_variance = follows_variance(family, self.to_mu_scale)
        self.variance_parameters = variance_parameters(family) if self.has_variance else ()
        self.power: float | None = getattr(family, "variance_power", None) if self.has_variance else None
        self.has_atoms = family.discrete or family.zero_mass

    @property
    def typical_parameters(self) -> dict[str, float]:
        """Typical values of the family's parameters other than μ: their starting values, or those that were fixed."""
        return {**self.family.start(), **fixed_parameters_of(self.family)}

    def variance_arguments(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of a family's parameters that its variance function and deviance take, such as a power."""
        return {name: parameters[name] for name in self.variance_parameters}

    def to_mu_scale(self, y: Array) -> Array:
        """Return the responses on the scale on which μ is their mean: log y for a lognormal, and usually y itself."""
        return y if self.transform is None else self.transform.link(y)

    def to_response_scale(self, statistic: Array) -> Array:
        """Return the responses y, from values t on the scale of μ: exp(t) for a lognormal, and usually t itself."""
        return statistic if self.transform is None else self.transform.inverse(statistic)

    @cached_property
    def is_binomial(self) -> bool:
        """Whether the family's variance function and probabilities are a binomial's, on a few trial values.

        If so, its likelihood is taken from the link's log μ and log(1 − μ), since μ itself may round to 1.
        """
        family = self.family
        is_count_with_probability = self.has_variance and family.discrete and family.mu_range == UNIT
        if not is_count_with_probability or family.parameters or family.exposure_law != "trials":
            return False

        mu = np.array([0.1, 0.6])
        if not np.allclose(family.variance(mu), mu * (1 - mu)):
            return False

        y = np.array([0.0, 1.0, 0.0, 2.0, 5.0, 70.0])
        trials = np.array([1.0, 1.0, 5.0, 5.0, 5.0, 200.0])
        binomial_logpdf = log_binomial_coefficient(y, trials) + y * np.log(0.3) + (trials - y) * np.log(0.7)
        return _agree_to_rounding(family.logpdf(y, np.full(y.size, 0.3), trials=trials), binomial_logpdf)

    @cached_property
    def is_poisson(self) -> bool:
        """Whether the family's probabilities and deviance are a Poisson's, on a few trial values.

        If so, a compiled kernel may add them up.
        """
        family = self.family
        is_count_with_rate = self.power == 1 and family.discrete and family.exposure_law == "rate"
        if not is_count_with_rate or family.parameters:
            return False

        y = trial_responses(family)
        mu = 0.3 + y / 2
        with np.errstate(all="ignore"):
            poisson_logpdf = y * np.log(mu) - mu - log_factorial(y)
            if not _agree_to_rounding(family.logpdf(y, mu), poisson_logpdf):
                return False
            poisson_deviance = 2 * (special.xlogy(y, y / mu) - y + mu)
            return _agree_to_rounding(family.deviance(y, mu), poisson_deviance)

    @property
    def has_derivatives(self) -> bool:
        """Whether the family supplies the derivatives of its log-density, so that no differences are needed."""
        return type(self.family).logpdf_derivatives is not Family.logpdf_derivatives

    @property
    def density_may_jump(self) -> bool:
        """Whether a mean in the tail should integrate the family's survival function, because its density may jump.

        A family with a variance function, or a scale family, is taken to be smooth. A family that keeps the default
        survival function gains nothing, since that default integrates the density.
        """
        is_taken_as_smooth = self.has_variance or self.family.scale_family
        defines_sf = type(self.family).sf is not Family.sf
        return defines_sf and not is_taken_as_smooth

    @property
    def _trial_mu(self) -> Array:
        """Three different values within the range of μ, on which to try the family's methods."""
        return from_free(self.family.mu_range, np.array([-0.7, 0.2, 1.3]))

    @cached_property
    def mu_is_mean(self) -> bool:
        """Whether E[Y] is μ, whatever the other parameters are.

        It is not if μ is the mean of a transform of y. A family with a variance function says so by keeping the default
        `mean`. Any other family's `mean` is tried at typical parameters, and with each parameter moved down and up in
        turn.
        """
        family = self.family
        if self.transform is not None:
            return False
        if self.has_variance and type(family).mean is ExponentialFamily.mean:
            return True

        typical = self.typical_parameters
        trial_parameters = [typical]
        for name, interval in family.parameters.items():
            # A fixed dispersion still moves, since a row's weight divides it.
            if name in fixed_parameters_of(family) and name != "dispersion":
                continue
            moved_values = from_free(interval, to_free(interval, typical[name]) + np.array(_TRIAL_MOVES))
            trial_parameters += [{**typical, name: float(value)} for value in moved_values]
        return all(self._mean_equals_mu(parameters) for parameters in trial_parameters)

    def _mean_equals_mu(self, parameters: Mapping[str, float]) -> bool:
        """Return whether the family's mean is μ at these other parameters, for a few values of μ."""
        mu = self._trial_mu
        with np.errstate(all="ignore"):
            try:
                means = self.family.mean(mu, **parameters)
            except MglmError:
                return False
        return bool(np.allclose(means, mu, rtol=_MEAN_TOLERANCE, atol=0))

    @cached_property
    def mean_is_proportional(self) -> bool:
        """Whether E[Y] is proportional to μ, so that a relativity of μ is a relativity of the mean.

        Where the mean is infinite or cannot be worked out, a high quantile is tried in its place.
        """
        family = self.family
        if self.mu_is_mean or family.scale_family:
            return True

        mu = self._trial_mu
        with np.errstate(all="ignore"):
            try:
                ratios = family.mean(mu, **self.typical_parameters) / mu
            except MglmError:
                ratios = np.full(mu.size, np.inf)
            if not np.isfinite(ratios).all():
                ratios = family.quantile(np.full(mu.size, 0.99), mu, **self.typical_parameters) / mu
        return bool(np.allclose(ratios, ratios[0], rtol=_METHOD_TOLERANCE, atol=0))

    def can_vary_by_row(self, name: str) -> bool:
        """Return whether the family's methods accept an array for the named parameter, so that it may vary by row.

        Three trial rows are worked out one by one, with a number for the parameter, and then together with an array.
        The results must agree.
        """
        family = self.family
        typical = self.typical_parameters
        interval = family.parameters[name]
        values = from_free(interval, to_free(interval, typical[name]) + np.array([0.0, -0.5, 0.4]))
        mu = from_free(family.mu_range, np.array([0.3, -0.2, 0.6]))
        probabilities = np.array([0.6, 0.8, 0.9])

        with np.errstate(all="ignore"):
            y = family.quantile(probabilities, mu, **typical)
            row_results = []
            for index, value in enumerate(values):
                row = slice(index, index + 1)
                row_results.append(self._method_results(y[row], mu[row], probabilities[row], name, float(value)))
            one_by_one = np.hstack(row_results)

            try:
                together = self._method_results(y, mu, probabilities, name, values)
                return np.allclose(together, one_by_one, rtol=_METHOD_TOLERANCE, equal_nan=True)
            except (TypeError, ValueError, IndexError):
                return False

    def _method_results(self, y: Array, mu: Array, probabilities: Array, name: str, value: float | Array) -> Array:
        """Return the family's log-density, cdf, sf, quantile and mean on some trial rows, as (results, rows).

        The parameter called `name` has this `value`, and the others have typical values. The `probabilities` are the
        arguments of the quantile function.

        The derivatives of the log-density follow if the family supplies them. So do the variance and the deviance, if
        they take the named parameter.
        """
        family = self.family
        parameters = {**self.typical_parameters, name: value}
        results = [
            family.logpdf(y, mu, **parameters),
            family.cdf(y, mu, **parameters),
            family.sf(y, mu, **parameters),
            family.quantile(probabilities, mu, **parameters),
            family.mean(mu, **parameters),
        ]
        if self.has_derivatives:
            for with_respect_to in ("mu", *parameters):
                derivatives = family.logpdf_derivatives(with_respect_to, y, mu, **parameters)
                # A derivative that is constant may come as a single number.
                results += [derivative * np.ones(mu.size) for derivative in derivatives]
        if name in self.variance_parameters:
            variance_arguments = self.variance_arguments(parameters)
            results += [family.variance(mu, **variance_arguments), family.deviance(y, mu, **variance_arguments)]
        return np.array(results)

    @cached_property
    def power_variance_density(self) -> PowerVarianceDensity | None:
        """The family's density in the form a(φ)·y^(−p/2)·exp(−deviance/2φ), or None if it does not have that form.

        Only a normal, a gamma or an inverse Gaussian has it, of y or of a transform of y. Two sums over the rows then
        give the likelihood for every φ. The form is checked against the family's log-density at two values of φ.
        """
        family = self.family
        if self.power is None or self.has_atoms or list(family.parameters) != ["dispersion"]:
            return None
        density = DENSITIES_BY_POWER.get(self.power)
        if density is None:
            return None

        statistics = np.array([0.4, 1.3, 2.9])
        mu = np.array([0.9, 2.0, 1.1])
        with np.errstate(all="ignore"):
            y = self.to_response_scale(statistics)
            deviance = family.deviance(statistics, mu).sum()

            # Without its terms in φ, the log-likelihood must be the constant that the form predicts.
            remainders = []
            for dispersion in (0.3, 2.0):
                loglik = family.logpdf(y, mu, dispersion=dispersion).sum()
                remainders.append(loglik - y.size * density.log_norm(dispersion) + deviance / (2 * dispersion))
            constant = self._response_sums(density, y, repeats=None).constant_loglik
            has_form = np.allclose(remainders, constant, rtol=0, atol=_LOGLIK_ROUNDING)
        return density if has_form else None

    def response_sums(self, y: Array, repeats: Array | None) -> ResponseSums:
        """Return Σ c(y) with c″ = 1/V, and the part of the log-likelihood that holds no parameter.

        The family must have a `PowerVarianceDensity`. Each response counts `repeats` times, or once if that is None.
        """
        assert self.power_variance_density is not None
        return self._response_sums(self.power_variance_density, y, repeats)

    def _response_sums(self, density: PowerVarianceDensity, y: Array, repeats: Array | None) -> ResponseSums:
        """Return Σ c(t) with c″ = 1/V, and the part of the log-likelihood that holds no parameter.

        t is y on the scale of μ, such as log y for a lognormal. For the `density`'s variance power p, the constant part
        is −(p/2)·Σ log t − Σ log|dy/dt|. Each response counts `repeats` times, or once if that is None.
        """
        t = self.to_mu_scale(y)
        convex_sum = density.convex_sum(t, repeats)
        if density.power == 0:
            constant_loglik = 0.0
        elif density.power == 2:
            # For the gamma, c(t) = −log t, so the two sums are the same.
            constant_loglik = convex_sum
        else:
            constant_loglik = -density.power / 2 * sum_log(t, repeats)

        if self.transform is not None:
            jacobian = y if self.transform.multiplicative else np.abs(self.transform.inverse_derivative(t))
            constant_loglik -= sum_log(jacobian, repeats)
        return ResponseSums(convex_sum, constant_loglik)

    @cached_property
    def is_normal(self) -> bool:
        """Whether the family's density and cdf are a normal's on a few trial values, for y or for a transform of y."""
        has_normal_density = (
            self.power == 0 and self.family.mu_range == REAL and self.power_variance_density is not None
        )
        if not has_normal_density:
            return False

        standard_deviation = 0.5
        normal_scores = np.array([-2.5, -0.4, 0.3, 3.0])
        mu = np.array([4.0, 1.0, 0.5, 2.0])
        y = self.to_response_scale(mu + normal_scores * standard_deviation)
        cdf = self.family.cdf(y, mu, dispersion=standard_deviation**2)

        # Under a transform that falls, the cdf is the normal's survival function.
        normal_cdf = special.ndtr(normal_scores)
        normal_sf = special.ndtr(-normal_scores)
        return _agree_to_rounding(cdf, normal_cdf) or _agree_to_rounding(cdf, normal_sf)

    @cached_property
    def is_gamma(self) -> bool:
        """Return whether the response is gamma with the mean μ and the shape 1/dispersion, by its density and tails."""
        if self.power != 2 or self.transform is not None or self.power_variance_density is None:
            return False
        shape = 2.5
        ratios = np.array([0.05, 0.7, 1.6, 5.0])
        mu = np.array([4.0, 1.0, 0.5, 2.0])
        cdf = self.family.cdf(ratios * mu, mu, dispersion=1 / shape)
        return _agree_to_rounding(cdf, special.gammainc(shape, shape * ratios))

    @cached_property
    def is_compound_poisson(self) -> bool:
        """Return whether the variance is φμᵖ and log P(Y = 0) is −μ^(2−p) / (φ(2 − p)), as for a Tweedie."""
        family = self.family
        if not (self.has_variance and self.has_dispersion and family.zero_mass and not family.discrete):
            return False
        parameters = {**self.typical_parameters, "dispersion": 1.7}
        power = self._power_at(self.variance_arguments(parameters))
        if power is None or not 1 < power < 2 or self.transform is not None:
            return False
        mu = np.array([0.2, 3.0])
        log_probabilities = family.logpdf(np.zeros(2), mu, **parameters)
        return _agree_to_rounding(log_probabilities, -(mu ** (2 - power)) / (parameters["dispersion"] * (2 - power)))

    def lazy_power(self, link: Link, variance_arguments: Mapping[str, float]) -> float | None:
        """Return the power p for a quasi-likelihood on lazy columns, or None if none serves this family and link.

        It serves a variance function μᵖ with p ≥ 1 under the log link, and a constant one under the identity.
        """
        if not (has_lazy_columns() and self.has_variance):
            return None
        power = self.power if self.power is not None else self._power_at(variance_arguments)
        if power == 0:
            return power if self.family.mu_range == REAL and is_identity(link) else None
        # With a power of 2 or more, the usual deviance of a zero is infinite, so the family must have one of its own.
        takes_responses = (
            power is not None and power >= 1 and self.family.support.low >= 0 and (power < 2 or not self.has_atoms)
        )
        return power if takes_responses and link.multiplicative and self.family.mu_range == POSITIVE else None

    def _power_at(self, variance_arguments: Mapping[str, float]) -> float | None:
        """Return p if the variance function is μᵖ at these values of its parameters, as a Tweedie's is; or None."""
        mu = np.array([2.0, 1e-6, 0.3, 1e9])
        variances = self.family.variance(mu, **variance_arguments)
        power = float(np.log2(variances[0]))
        return power if (np.abs(variances / mu**power - 1) < _POWER_ROUNDING).all() else None

    @property
    def has_pivot(self) -> bool:
        """Whether some function of y and μ has the same distribution for every μ, so that one table serves every row.

        The pivot is y − μ for a normal, on its transformed scale if it has one. It is y/μ for a positive scale family.
        """
        if self.is_normal:
            return True
        return self.family.scale_family and not self.has_atoms and self.family.support.low == 0


def _agree_to_rounding(values: Array, expected: Array) -> bool:
    """Return whether all the values equal the expected ones, apart from rounding."""
    tolerances = _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * np.abs(expected)
    return bool((np.abs(values - expected) <= tolerances).all())


def traits(family: Family) -> Traits:
    """Return the traits of a family. They are kept on the family object, since some take evaluations to find."""
    cached = vars(family).get(_CACHE_NAME)
    # A copy of a family inherits the traits of the original, which may not hold for the copy.
    if cached is None or cached.family is not family:
        cached = Traits(family)
        vars(family)[_CACHE_NAME] = cached
    return cached
