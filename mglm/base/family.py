"""Families: the distribution of one response, given the parameter μ that covariates act on."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mglm.base import generic
from mglm.base.interval import POSITIVE, Interval, from_free
from mglm.base.plugin import Parametric
from mglm.numerics import Array
from mglm.numerics.quadrature import tanh_sinh
from mglm.numerics.special import weighted_sum


class Family(Parametric, ABC):
    """A distribution. Write `logpdf` and `cdf`; each takes the parameters by name, as in `cdf(y, mu, shape)`.

    μ is whatever the link acts on: the mean, or a scale or a rate. Arguments are arrays that broadcast together.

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
    """

    _required = ("support",)

    support: Interval
    discrete: bool = False
    zero_mass: bool = False
    mu_range: Interval = POSITIVE
    default_link: str = "log"
    exposure_law: Literal["rate", "average", "trials"] | None = None
    scale_family: bool = False
    # Set where μ is the mean of a function of y, such as its log.
    _transform: Any = None
    # What it means for a parameter to end at a value on the edge of its range.
    _limits: Mapping[tuple[str, float], str] = {}
    # What to try where the data have a heavier tail: for a plain response, and for a total over exposure.
    _heavier = _heavier_for_totals = ""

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

    @property
    def _has_dispersion(self) -> bool:
        return "dispersion" in self.parameters and not self.discrete

    @property
    def _has_pivot(self) -> bool:
        return self.scale_family and not (self.discrete or self.zero_mass) and self.support.low == 0

    def _pivot(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """A function of y whose law is the same for every μ, so that one table serves every row."""
        return y / mu

    def _unpivot(self, x: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        return mu * x

    def _tail_index(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        """The order from which moments are infinite."""
        return generic.tail_index(self, mu, parameters)

    def _draw(self, rng: np.random.Generator, mu: Array, *args: Any, **parameters: Any) -> Array:
        """One independent draw for each μ."""
        return self.quantile(np.maximum(rng.random(mu.shape), 1e-17), mu, **parameters)


class ExponentialFamily(Family):
    """A family with mean μ and variance φ·V(μ), which is fitted on the table of cells.

    φ is the parameter named `dispersion` if the family is continuous, and 1 otherwise.
    """

    # p, if V(μ) = μ^p.
    _variance_power: float | None = None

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

    def _tail_index(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        return np.full(mu.size, np.inf)

    def _shape(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the parameters that `variance` and `deviance` take."""
        return {name: parameters[name] for name in self._variance_parameters}

    def _response_variance(self, mu: Array, *args: Any, **parameters: Any) -> Array:
        """Var[Y]."""
        variance = self.variance(mu, **self._shape(parameters)) * parameters.get("trials", 1.0)
        return variance * parameters["dispersion"] if self._has_dispersion else variance

    @cached_property
    def _variance_parameters(self) -> tuple[str, ...]:
        named = inspect.signature(self.variance).parameters
        return tuple(n for n in self.parameters if n in named and not (n == "dispersion" and self._has_dispersion))

    def _kernel(self, y: Array, mu: Array, *args: Any, **parameters: Any) -> Array:
        """The part of −deviance/2 that depends on μ."""
        return -0.5 * self.deviance(y, mu, **parameters)


class Chances(ExponentialFamily):
    """μ is a chance of success. Likelihoods take log μ and log(1 − μ) from the link, since μ itself rounds to 1."""

    @abstractmethod
    def _logpdf_of_chances(self, y: Array, log_chances: tuple[Array, Array], trials: Any = 1.0) -> Array: ...

    def _kernel_of_chances(self, y: Array, log_chances: tuple[Array, Array]) -> Array:
        return y * log_chances[0] + (1 - y) * log_chances[1]


class ProperDispersion(ExponentialFamily):
    """Density a(φ)·b(y)·exp(−deviance/2φ) (Jørgensen, 1997), so that two sums give the likelihood for every φ."""

    parameters = {"dispersion": POSITIVE}

    @abstractmethod
    def _log_base(self, y: Array) -> Array:
        """log b(y)."""

    @abstractmethod
    def _convex_sum(self, y: Array, count: Array | None) -> float:
        """Σ c(y), where c″ = 1/V.

        The deviance within cells is twice its excess over the same sum of the cells' means.
        """

    def _row_sums(self, y: Array, count: Array | None) -> tuple[float, float]:
        """Σ c(y) and Σ log b(y)."""
        convex = self._convex_sum(y if self._transform is None else self._transform(y), count)
        return convex, weighted_sum(self._log_base(y), count)

    def _log_norm(self, dispersion: Any) -> Any:
        """log a(φ)."""
        return -0.5 * np.log(2 * np.pi * dispersion)

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        deviance = self.deviance(y if self._transform is None else self._transform(y), mu)
        return self._log_norm(dispersion) + self._log_base(y) - deviance / (2 * dispersion)
