"""Links."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.interval import REAL, Interval
from mglm.base.overrides import give_way
from mglm.base.plugin import Plugin
from mglm.numerics import Array
from mglm.numerics.quadrature import log_tail_integral

# Nearer to 0 or 1 than this, a probability that was worked out as a difference has lost most of its digits.
_SATURATED = 1e-6


class Link(Plugin, ABC):
    """Ties a mean μ to a linear predictor η = g(μ). It knows nothing of families.

    Attributes:
        name: What users call it.
        eta_range: The predictors that the link can turn into a mean.
        multiplicative: Whether a sum of effects on η is a product of relativities on μ.
    """

    eta_range: Interval = REAL
    multiplicative: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        hooks = ("multiplicative", "log_probabilities", "log_probability_slopes")
        give_way(cls, Link, hooks, to=("link", "inverse", "inverse_derivative"))
        give_way(cls, Link, ["log_probability_slopes"], to=["log_probabilities"])

    @abstractmethod
    def link(self, mu: Array) -> Array:
        """η = g(μ)."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """μ = h(η)."""

    @abstractmethod
    def inverse_derivative(self, eta: Array) -> Array:
        """dμ/dη."""

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        """log μ and log(1 − μ), where μ is a probability. The default integrates dμ/dη where they would round off."""
        mu = self.inverse(eta)
        logs = np.log(mu), np.log1p(-mu)
        for log, outwards in zip(logs, (-self._rise, self._rise), strict=True):
            if self._rise and (far := np.flatnonzero(~(log > np.log(_SATURATED)))).size:
                log[far] = self._log_rest(eta[far], outwards)
        return logs

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        """The derivatives by η of the two `log_probabilities`, which are given as `logs`."""
        slope = self.inverse_derivative(eta)
        log_slope, sign = np.log(np.abs(slope)), self._rise or np.sign(slope)
        return sign * np.exp(log_slope - logs[0]), -sign * np.exp(log_slope - logs[1])

    @cached_property
    def _rise(self) -> float:
        """1 or −1 if the link maps the unit interval onto the whole line, upwards or downwards; otherwise 0."""
        with np.errstate(all="ignore"):
            ends = np.asarray(self.link(np.array([0.0, 1.0])), dtype=float)
        return float(np.sign(ends[1])) if np.isinf(ends).all() else 0.0

    def _log_rest(self, eta: Array, outwards: float) -> Array:
        """The log of what μ has left to change, from η on in this direction."""
        return log_tail_integral(lambda x: np.log(np.abs(self.inverse_derivative(outwards * x))), outwards * eta)


def is_for_probabilities(link: Link) -> bool:
    return bool(link._rise)


def mean_of(link: Link, eta: Array) -> Array:
    """`inverse`, but a probability that has rounded to 0 or 1 stays inside. No likelihood is taken from that."""
    mu = link.inverse(eta)
    return np.clip(mu, 1e-300, 1 - 2.0**-53) if link._rise else mu
