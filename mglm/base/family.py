"""Families: the distribution of one response, given the parameter μ that covariates act on."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mglm.base import generic
from mglm.base.interval import POSITIVE, Interval, from_free
from mglm.base.plugin import Parametric, give_way
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.quadrature import tanh_sinh


class Family(Parametric, ABC):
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
        give_way(cls, Family, "logpdf_derivatives", "logpdf")
        give_way(cls, Family, "direct_draw", "logpdf", "cdf", "quantile")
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


def _by_position(default: Callable[..., Array]) -> Any:
    def method(family: Family, x: Array, mu: Array, /, **parameters: Any) -> Array:
        return default(family, x, mu, parameters)

    return method


class ExponentialFamily(Family):
    """A family with mean μ and variance φ·V(μ), which is fitted on the table of cells.

    φ is the parameter named `dispersion` if the family is continuous, and 1 otherwise.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if callable(cls.variance_power):
            raise MglmError(
                f"In {cls.__name__}, variance_power is a method, but it must be the number p of V(μ) = μ^p. "
                "Rename the method, or make it a property."
            )
        give_way(cls, ExponentialFamily, "variance_power", "variance")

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
