"""Links."""

from abc import ABC, abstractmethod

from mglm.base.interval import REAL, Interval
from mglm.base.plugin import Plugin
from mglm.numerics import Array


class Link(Plugin, ABC):
    """Ties a mean μ to a linear predictor η = g(μ). It knows nothing of families.

    Attributes:
        name: What users call it.
        eta_range: The predictors that the link can turn into a mean.
        multiplicative: Whether a sum of effects on η is a product of relativities on μ.
    """

    eta_range: Interval = REAL
    multiplicative: bool = False

    @abstractmethod
    def link(self, mu: Array) -> Array:
        """η = g(μ)."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """μ = h(η)."""

    @abstractmethod
    def inverse_derivative(self, eta: Array) -> Array:
        """dμ/dη."""
