"""Families: the distribution of one response, given the parameter μ that covariates act on."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mglm.base import generic
from mglm.base.interval import POSITIVE, Interval, free_slope, from_free
from mglm.base.overrides import give_way, is_newer, replaced_names
from mglm.base.plugin import ParametricPlugin
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.quadrature import tanh_sinh

# Where a family is tried, on the scale where the range of μ, or the support, is the whole line.
_TRIAL_MUS = np.array([-4.0, -0.7, 1.3, 5.0, 10.0])
_TRIAL_RESPONSES = np.array([-6.0, -1.0, 0.1, 0.7, 1.6, 3.0, 5.0, 8.0, 11.0, 14.0])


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
            methods get `trials=e`. None: exposure is refused.
        scale_family: Whether y/μ has the same law for every μ, which lets its cdf be tabulated.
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
        super().__init_subclass__(**options)
        give_way(cls, Family, ["cdf"] * cls.discrete + ["logpdf_derivatives"], to=["logpdf"])
        give_way(cls, Family, ["sf", "quantile", "mean"], to=["logpdf", "cdf"])
        give_way(cls, Family, ["direct_draw", "poisson_gamma", "scale_family"], to=["logpdf", "cdf", "sf", "quantile"])
        # The defaults name their first argument, which leaves no room for a parameter of that name.
        for method, first, default in (("sf", "y", generic.survival), ("quantile", "p", generic.quantile)):
            if first in cls.parameters and getattr(cls, method) is getattr(Family, method):
                setattr(cls, method, _by_position(default))
        if cls.discrete and cls.cdf is Family.cdf:
            cls.cdf = _by_position(generic.summed_cdf)  # type: ignore[method-assign]

    @abstractmethod
    def logpdf(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """The log of the density, or of the probability, with all its constants."""

    @abstractmethod
    def cdf(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """P(Y ≤ y)."""

    def sf(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """P(Y > y). The default adds up the density where 1 − cdf would lose its digits."""
        return generic.survival(self, y, mu, parameters)

    def quantile(self, p: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """The least y with cdf(y) ≥ p. The default searches the cdf."""
        return generic.quantile(self, p, mu, parameters)

    def mean(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        """E[Y], or infinity. The default integrates the density."""
        return generic.mean(self, mu, parameters)

    def start(self) -> Mapping[str, float]:
        """Where the search for the parameters begins. The default is the middle of each range."""
        return {name: float(from_free(interval, 0.0)) for name, interval in self.parameters.items()}

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, *args: Any, **parameters: Any) -> tuple[Array, Array]:
        """The first two derivatives of `logpdf` by "mu", or by the parameter named. The default takes differences."""
        return generic.logpdf_derivatives(self, by, y, mu, parameters)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, *args: Any, **parameters: Any) -> Array:
        """One independent draw for each μ. The default inverts the cdf."""
        return self.quantile(np.maximum(rng.random(mu.shape), 1e-17), mu, **parameters)

    def poisson_gamma(self, mu: Array, /, *args: Any, **parameters: Any) -> tuple[Array, Any, Array] | None:
        """If Y is the sum of a Poisson number of gammas: the Poisson mean, and the gammas' shape and scale.

        Its quantiles then come from a table. The default is None.
        """
        return None


def _by_position(default: Callable[..., Array]) -> Any:
    def method(family: Family, x: Array, mu: Array, /, **parameters: Any) -> Array:
        return default(family, x, mu, parameters)

    return method


class ExponentialFamily(Family):
    """A family with mean μ and variance φ·V(μ), which is fitted on the table of cells.

    φ is the parameter named `dispersion` if the family is continuous, and 1 otherwise.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        replaced = replaced_names(cls, ExponentialFamily)
        if replaced & {"logpdf", "cdf"} and "mean" not in replaced:
            cls.mean = _mean_of_new_density  # type: ignore[method-assign,assignment]
        super().__init_subclass__(**options)
        if callable(cls.variance_power):
            raise MglmError(
                f"In {cls.__name__}, variance_power is a method, but it must be the number p of V(μ) = μ^p. "
                "Rename the method, or make it a property."
            )
        give_way(cls, ExponentialFamily, ["variance_power", "deviance"], to=["variance"])

    @abstractmethod
    def variance(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        """The variance function V(μ). It names, after `mu`, only those parameters that it depends on."""

    def deviance(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """The unit deviance 2∫(y − t)/V(t) dt from μ to y. The default integrates it."""
        gap = mu - y
        nodes, weights = tanh_sinh(81)
        terms = (w * s / self.variance(y + gap * s, **parameters) for s, w in zip(nodes, weights, strict=True))
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * gap**2 * sum(np.nan_to_num(term, posinf=0.0) for term in terms)

    def mean(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        return mu

    @cached_property
    def variance_power(self) -> float | None:
        """p, if V(μ) = μ^p whatever the parameters; otherwise None. The default tries `variance` at several means."""
        if variance_parameters(self):
            return None
        mu = np.array([2.0, 1e-3, 0.3, 1.0, 7.0, 1e5])
        with np.errstate(all="ignore"):
            variance = self.variance(mu) * np.ones(mu.size)
            power = round(float(np.log2(variance[0])), 12)
            return power if np.allclose(variance, mu**power, rtol=1e-10, atol=0) else None


def _mean_of_new_density(family: ExponentialFamily, mu: Array, /, **parameters: Any) -> Array:
    if family.response_link is None and follows_variance(family):
        return mu * parameters.get("trials", 1.0)
    return generic.mean(family, mu, parameters)


def follows_variance(family: Family, statistic: Callable[[Array], Array] = np.asarray) -> bool:
    """Return whether the family has a variance function that gives the score of μ: (statistic(y) − μ) / φV(μ).

    That is tried only where a subclass has replaced the density, on responses and means of many sizes.
    """
    if not isinstance(family, ExponentialFamily):
        return False
    if not is_newer(type(family), "logpdf", than=["variance", "response_link"]):
        return True
    if "follows its variance" not in vars(family):
        with np.errstate(all="ignore"):
            vars(family)["follows its variance"] = _has_score_of_variance(family, statistic)
    return vars(family)["follows its variance"]


def _has_score_of_variance(family: ExponentialFamily, statistic: Callable[[Array], Array]) -> bool:
    """Compare the rise of the log-density over a short step of μ with the integral of that score, by Simpson's rule."""
    y, mu = (grid.ravel() for grid in np.meshgrid(trial_responses(family), from_free(family.mu_range, _TRIAL_MUS)))
    parameters = {**family.start(), **fixed(family)}
    shape = {name: parameters[name] for name in variance_parameters(family)}
    dispersion = parameters["dispersion"] if has_dispersion(family) else 1.0
    step = 1e-3 * free_slope(family.mu_range, mu)
    means = (mu - step, mu, mu + step)
    behind, here, ahead = ((statistic(y) - mean) / family.variance(mean, **shape) / dispersion for mean in means)
    integral = step * (behind + 4 * here + ahead) / 3
    low, high = (family.logpdf(y, mean, **parameters) for mean in means[::2])
    rounding = 1e-13 * (1 + np.abs(low) + np.abs(y) * family.discrete)
    return not (np.abs(high - low - integral) > 1e-6 * np.abs(integral) + 1e3 * rounding).any()


def trial_responses(family: Family) -> Array:
    """Return responses of many sizes from the family's support."""
    support = family.support
    y = from_free(support, _TRIAL_RESPONSES)
    if family.discrete:
        y = np.unique(np.round(y))
    if family.zero_mass:
        y = np.append(0.0, y)
    return y[support.contains(y)]


def has_dispersion(family: Family) -> bool:
    return "dispersion" in family.parameters and not family.discrete


def is_scaled(family: Family) -> bool:
    """Whether the variance is known only up to a factor, which Pearson's dispersion estimates."""
    return has_dispersion(family) or not family.has_likelihood


def variance_parameters(family: Family) -> tuple[str, ...]:
    """Those that `variance` and `deviance` take."""
    named = inspect.signature(family.variance).parameters if isinstance(family, ExponentialFamily) else ()
    return tuple(n for n in family.parameters if n in named and not (n == "dispersion" and has_dispersion(family)))


def fixed(family: Family) -> Mapping[str, float]:
    """The parameters that were given a value in the family's name."""
    return family._fixed


def with_fixed(family: Family, values: Mapping[str, float]) -> Family:
    family = copy(family)
    family._fixed = dict(values)
    return family
