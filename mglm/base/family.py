"""Families: the distribution of one response, given the parameter μ that covariates act on."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mglm.base import generic
from mglm.base.interval import POSITIVE, Interval, from_free, from_free_derivative
from mglm.base.overrides import is_newer, replaced_names, restore_defaults
from mglm.base.plugin import ParametricPlugin
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.quadrature import tanh_sinh

# Where a family is tried, on the scale where the range of μ, or the support, is the whole line.
_TRIAL_MUS = np.array([-4.0, -0.7, 1.3, 5.0, 10.0])
_TRIAL_RESPONSES = np.array([-6.0, -1.0, 0.1, 0.7, 1.6, 3.0, 5.0, 8.0, 11.0, 14.0])
# The means at which a variance function is compared with a power. The first is 2, so that log₂ V gives the power.
_MUS_FOR_POWER = np.array([2.0, 1e-3, 0.3, 1.0, 7.0, 1e5])
# A log-density is compared with its score over this step of μ, on the scale where the range of μ is the whole line.
_TRIAL_STEP = 1e-3
# They agree if they differ by less than this share. Over so short a step, Simpson's rule is much better than that.
_SCORE_TOLERANCE = 1e-6
# The key under which a family caches the answer of `follows_variance`. With its spaces, it is no plugin's attribute.
_FOLLOWS_VARIANCE = "follows its variance"
# A random uniform of exactly 0 is raised to this, since its quantile may be outside the support.
_MIN_DRAWN_UNIFORM = 1e-17


class Family(ParametricPlugin, ABC):
    """A distribution. Write `logpdf` and `cdf`; each takes the parameters by name, as in `cdf(y, mu, shape)`.

    μ is whatever the link acts on: the mean, or a scale or a rate. Arguments are arrays that broadcast together, and
    so is a parameter that has a formula. A discrete family may leave out `cdf`, which is then summed.

    Attributes:
        name: What users call it.
        support: The values that the response can take.
        parameters: The range of each parameter other than μ. One named `dispersion` is divided by a row's prior
            weight, if the family is continuous.
        discrete: Whether the response is a whole number.
        zero_mass: Whether a continuous response has a mass at zero; `logpdf(0, …)` is then the log of that mass.
        mu_range: The values that μ can take.
        default_link: The name of the link to use when none is given.
        exposure_law: What exposure e does. "rate": μ becomes eμ. "average": y/e has prior weight e. "trials": the
            methods get `trials=e`. None: a family of counts refuses exposure. Any other takes a count of claims as e,
            and is then the distribution of the average claim y/e, whatever e is.
        scale_family: Whether y/μ has the same distribution for every μ, which lets its cdf be tabulated.
        response_link: The name of a link t, if μ is the mean of t(y): "log" for the lognormal. `variance` and
            `deviance` are then those of t(y).
        has_likelihood: False for an `ExponentialFamily` that is only a variance function. Its errors are scaled by
            Pearson's dispersion, its `logpdf` and `cdf` give NaN, and it has no copula and no draws.
    """

    _required = ("support",)

    support: Interval
    discrete: bool = False
    zero_mass: bool = False
    mu_range: Interval = POSITIVE
    default_link: str = "log"
    exposure_law: Literal["rate", "average", "trials"] | None = None
    scale_family: bool = False
    response_link: str | None = None
    has_likelihood: bool = True

    def __init_subclass__(cls, **options: Any) -> None:
        """Give a subclass the default of each method that it lacks, or that it inherits for another distribution."""
        super().__init_subclass__(**options)
        hooks_of_density = ["cdf", "logpdf_derivatives"] if cls.discrete else ["logpdf_derivatives"]
        restore_defaults(cls, Family, hooks_of_density, if_replaced=["logpdf"])
        restore_defaults(cls, Family, ["sf", "quantile", "mean"], if_replaced=["logpdf", "cdf"])
        restore_defaults(
            cls,
            Family,
            ["direct_draw", "poisson_gamma", "scale_family"],
            if_replaced=["logpdf", "cdf", "sf", "quantile"],
        )

        # The defaults name their first argument, which leaves no room for a parameter of that name.
        for method, first_argument, default in (("sf", "y", generic.survival), ("quantile", "p", generic.quantile)):
            if first_argument in cls.parameters and getattr(cls, method) is getattr(Family, method):
                setattr(cls, method, _positional_method(default))

        if cls.discrete and cls.cdf is Family.cdf:
            cls.cdf = _positional_method(generic.summed_cdf)  # type: ignore[method-assign]

    @abstractmethod
    def logpdf(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return the log of the density, or of the probability, with all its constants."""

    @abstractmethod
    def cdf(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return P(Y ≤ y)."""

    def sf(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return P(Y > y). The default adds up the density where 1 − cdf would lose its digits."""
        return generic.survival(self, y, mu, parameters)

    def quantile(self, p: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return the least y with cdf(y) ≥ p. The default searches the cdf."""
        return generic.quantile(self, p, mu, parameters)

    def mean(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return E[Y], which may be infinite. The default integrates the density."""
        return generic.mean(self, mu, parameters)

    def start(self) -> Mapping[str, float]:
        """Return where the search for the parameters other than μ begins.

        The default is the middle of a finite range, 1 away from a single finite end, and 0 on the whole line.
        """
        return {name: float(from_free(interval, 0.0)) for name, interval in self.parameters.items()}

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, *args: Any, **parameters: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of `logpdf` by "mu", or by the parameter that `by` names.

        The default takes central differences.
        """
        return generic.logpdf_derivatives(self, by, y, mu, parameters)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, *args: Any, **parameters: Any) -> Array:
        """Return one independent draw of the response for each μ. The default inverts the cdf."""
        u = np.maximum(rng.random(mu.shape), _MIN_DRAWN_UNIFORM)
        return self.quantile(u, mu, **parameters)

    def poisson_gamma(self, mu: Array, /, *args: Any, **parameters: Any) -> tuple[Array, Any, Array] | None:
        """Return the Poisson mean, and the gammas' shape and scale, if Y is the sum of a Poisson number of gammas.

        The family's quantiles then come from a table. The default is None.
        """
        return None


def _positional_method(default: Callable[..., Array]) -> Any:
    """Return a family's method that calls `default(family, x, mu, parameters)`, and takes x and μ by position only.

    The family's parameters may then have any name, even `y` or `p`.
    """

    def method(family: Family, x: Array, mu: Array, /, **parameters: Any) -> Array:
        return default(family, x, mu, parameters)

    return method


class ExponentialFamily(Family):
    """A family with mean μ and variance φ·V(μ), so that a fit of μ needs only the variance function V.

    φ is the parameter named `dispersion` if the family is continuous, and 1 otherwise.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """Drop what a subclass inherits for another density or variance function, and check its `variance_power`."""
        new_names = replaced_names(cls, ExponentialFamily)
        if new_names & {"logpdf", "cdf"} and "mean" not in new_names:
            cls.mean = _mean_of_new_density  # type: ignore[method-assign,assignment]
        super().__init_subclass__(**options)

        if callable(cls.variance_power):
            raise MglmError(
                f"In {cls.__name__}, variance_power is a method, but it must be the number p of V(μ) = μ^p. "
                "Rename the method, or make it a property."
            )
        restore_defaults(cls, ExponentialFamily, ["variance_power", "deviance"], if_replaced=["variance"])

    @abstractmethod
    def variance(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return the variance function V(μ). After `mu`, the method names only those parameters that V depends on."""

    def deviance(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return the unit deviance 2∫(y − t)/V(t) dt, from μ to y.

        The default puts t = y + (μ − y)·s, and integrates 2(μ − y)²·s/V(t) over s from 0 to 1 by the tanh-sinh rule.
        """
        difference = mu - y
        nodes, weights = tanh_sinh(81)
        integral: Any = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            for s, weight in zip(nodes, weights, strict=True):
                term = weight * s / self.variance(y + difference * s, **parameters)
                # A node may round onto an end of the range, where V is 0. Its weight is negligible.
                integral = integral + np.nan_to_num(term, posinf=0.0)
            return 2 * difference**2 * integral

    def mean(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Return E[Y], which for an exponential family is μ."""
        return mu

    @cached_property
    def variance_power(self) -> float | None:
        """Return p if the variance function is V(μ) = μ^p whatever the parameters, and otherwise None.

        The default tries `variance` at several means.
        """
        if variance_parameters(self):
            return None

        mu = _MUS_FOR_POWER.copy()
        with np.errstate(all="ignore"):
            # A constant variance function may return one number.
            variance = self.variance(mu) * np.ones(mu.size)
            power = round(float(np.log2(variance[0])), 12)
            is_power = np.allclose(variance, mu**power, rtol=1e-10, atol=0)
        return power if is_power else None


def _mean_of_new_density(family: ExponentialFamily, mu: Array, /, **parameters: Any) -> Array:
    """Return E[Y] for a subclass of an exponential family that has replaced its parent's density or cdf.

    If the density still has the score of its variance function, the mean is μ, times the trials if there are any.
    Otherwise μ need not be the mean, and the density is integrated.
    """
    if family.response_link is None and follows_variance(family):
        return mu * parameters.get("trials", 1.0)
    return generic.mean(family, mu, parameters)


def follows_variance(family: Family, statistic: Callable[[Array], Array] = np.asarray) -> bool:
    """Return whether a family has a variance function V that gives the score of μ: (statistic(y) − μ) / φV(μ).

    An exponential family is trusted, unless a subclass has replaced the density and kept the variance function. That
    subclass is tried once, on responses and means of many sizes.

    `statistic` takes y to the scale on which μ is its mean, as the log does for a lognormal. A family that is not an
    `ExponentialFamily` gives False.
    """
    if not isinstance(family, ExponentialFamily):
        return False
    if not is_newer(type(family), "logpdf", than=["variance", "response_link"]):
        return True

    if _FOLLOWS_VARIANCE not in vars(family):
        with np.errstate(all="ignore"):
            vars(family)[_FOLLOWS_VARIANCE] = _has_score_of_variance(family, statistic)
    return vars(family)[_FOLLOWS_VARIANCE]


def _has_score_of_variance(family: ExponentialFamily, statistic: Callable[[Array], Array]) -> bool:
    """Return whether a family's log-density has the derivative (statistic(y) − μ) / φV(μ) by μ.

    On a grid of y and μ, the rise of the log-density over a short step of μ is compared with the integral of that
    score, by Simpson's rule.
    """
    y_grid, mu_grid = np.meshgrid(trial_responses(family), from_free(family.mu_range, _TRIAL_MUS))
    y = y_grid.ravel()
    mu = mu_grid.ravel()
    parameters = {**family.start(), **fixed_parameters_of(family)}
    variance_arguments = {name: parameters[name] for name in variance_parameters(family)}
    dispersion = parameters["dispersion"] if has_dispersion(family) else 1.0

    def score(mean: Array) -> Array:
        return (statistic(y) - mean) / family.variance(mean, **variance_arguments) / dispersion

    step = _TRIAL_STEP * from_free_derivative(family.mu_range, mu)
    integral = step * (score(mu - step) + 4 * score(mu) + score(mu + step)) / 3

    logpdf_below = family.logpdf(y, mu - step, **parameters)
    logpdf_above = family.logpdf(y, mu + step, **parameters)
    discrepancy = np.abs(logpdf_above - logpdf_below - integral)

    # Rounding grows with the terms of the log-density. A count's log-factorial is a term that grows with y.
    size_of_terms = 1 + np.abs(logpdf_below)
    if family.discrete:
        size_of_terms = size_of_terms + np.abs(y)
    rounding = 1e-13 * size_of_terms
    return not (discrepancy > _SCORE_TOLERANCE * np.abs(integral) + 1e3 * rounding).any()


def trial_responses(family: Family) -> Array:
    """Return responses of many sizes from a family's support, at which its methods can be tried."""
    support = family.support
    y = from_free(support, _TRIAL_RESPONSES)
    if family.discrete:
        y = np.unique(np.round(y))
    if family.zero_mass:
        y = np.append(0.0, y)
    return y[support.contains(y)]


def has_dispersion(family: Family) -> bool:
    """Return whether a family has a φ that prior weights divide: it is continuous, with a parameter `dispersion`."""
    return "dispersion" in family.parameters and not family.discrete


def has_totals(family: Family) -> bool:
    """Return whether the average of several amounts follows the family too, with a smaller dispersion."""
    return family.exposure_law == "average" and has_dispersion(family)


def lacks_totals(family: Family) -> bool:
    """Return whether a family does not say how a total changes with its exposure, as the lognormal does not."""
    return family.exposure_law not in ("rate", "trials") and not has_totals(family)


def has_unknown_scale(family: Family) -> bool:
    """Return whether a family's variance is known only up to a factor, which Pearson's dispersion estimates."""
    return has_dispersion(family) or not family.has_likelihood


def variance_parameters(family: Family) -> tuple[str, ...]:
    """Return the names of the parameters that a family's `variance` and `deviance` take, such as a Tweedie's power.

    A continuous family's dispersion φ is not among them, since it only multiplies V(μ). A count's dispersion is among
    them if V takes it, as the negative binomial's does.
    """
    if not isinstance(family, ExponentialFamily):
        return ()
    arguments = inspect.signature(family.variance).parameters
    names = [name for name in family.parameters if name in arguments]
    if has_dispersion(family):
        return tuple(name for name in names if name != "dispersion")
    return tuple(names)


def fixed_parameters_of(family: Family) -> Mapping[str, float]:
    """Return the parameters that were given a value in a family's name, as in "tweedie(power=1.5)"."""
    return family._fixed


def with_fixed(family: Family, values: Mapping[str, float]) -> Family:
    """Return a copy of a family whose fixed parameters are these `values`, and no others."""
    family = copy(family)
    family._fixed = dict(values)
    return family
