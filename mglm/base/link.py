"""The base class of links, which tie a mean to a linear predictor."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.interval import REAL, Interval
from mglm.base.overrides import restore_defaults
from mglm.base.plugin import Plugin
from mglm.numerics import Array
from mglm.numerics.quadrature import log_tail_integral

# Nearer to 0 or 1 than this, a probability that was worked out as a difference has lost most of its digits.
_MIN_ACCURATE_PROBABILITY = 1e-6
# A mean that is a probability is kept between these two, strictly inside (0, 1). The second is the last float below 1.
_MIN_PROBABILITY = 1e-300
_MAX_PROBABILITY = 1 - 2.0**-53


class Link(Plugin, ABC):
    """A function g that ties a mean μ to a linear predictor η = g(μ). It knows nothing of families.

    Attributes:
        name: What users call it.
        eta_range: The predictors that the link can turn into a mean.
        multiplicative: Whether a sum of effects on η is a product of relativities on μ.
    """

    eta_range: Interval = REAL
    multiplicative: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Give a subclass the default hooks back, in place of inherited ones that rest on a method that it replaces."""
        super().__init_subclass__(**options)
        hooks = ("multiplicative", "log_probabilities", "log_probability_slopes")
        restore_defaults(cls, Link, hooks, if_replaced=("link", "inverse", "inverse_derivative"))
        restore_defaults(cls, Link, ["log_probability_slopes"], if_replaced=["log_probabilities"])

    @abstractmethod
    def link(self, mu: Array) -> Array:
        """Return the linear predictor η = g(μ)."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """Return the mean μ = g⁻¹(η)."""

    @abstractmethod
    def inverse_derivative(self, eta: Array) -> Array:
        """Return dμ/dη."""

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        """Return log μ and log(1 − μ), where the mean μ is a probability.

        Where μ is so near 0 or 1 that it has lost its digits, the default integrates dμ/dη out to that end. It does
        so only for a link that maps (0, 1) onto the whole line.
        """
        mu = self.inverse(eta)
        log_mu = np.log(mu)
        log_complement = np.log1p(-mu)
        if self._direction == 0:
            return log_mu, log_complement

        # Under a link that rises, μ vanishes as η falls, and 1 − μ vanishes as η rises.
        for log_probability, outwards in ((log_mu, -self._direction), (log_complement, self._direction)):
            is_accurate = log_probability > np.log(_MIN_ACCURATE_PROBABILITY)
            rows = np.flatnonzero(~is_accurate)
            if rows.size:
                log_probability[rows] = self._log_remaining_change(eta[rows], outwards)
        return log_mu, log_complement

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the derivatives by η of log μ and log(1 − μ), which are μ′/μ and −μ′/(1 − μ).

        `logs` holds log μ and log(1 − μ), from `log_probabilities`. The ratios are taken in logs, since both their
        parts may be tiny.
        """
        log_mu, log_complement = logs
        derivative = self.inverse_derivative(eta)
        log_abs_derivative = np.log(np.abs(derivative))
        sign = self._direction if self._direction != 0 else np.sign(derivative)
        return sign * np.exp(log_abs_derivative - log_mu), -sign * np.exp(log_abs_derivative - log_complement)

    @cached_property
    def _direction(self) -> float:
        """Return 1 or −1 if the link maps (0, 1) onto the whole line, upwards or downwards. Otherwise return 0."""
        with np.errstate(all="ignore"):
            eta_at_ends = np.asarray(self.link(np.array([0.0, 1.0])), dtype=float)
        if not np.isinf(eta_at_ends).all():
            return 0.0
        return float(np.sign(eta_at_ends[1]))

    @cached_property
    def _is_identity(self) -> bool:
        """Return whether μ = η on the whole line, by trying some values."""
        eta = np.array([-1e6, -1.5, 0.0, 0.3, 2.0, 1e6])
        with np.errstate(all="ignore"):
            return self.eta_range == REAL and np.array_equal(self.inverse(eta), eta)

    def _log_remaining_change(self, eta: Array, outwards: float) -> Array:
        """Return log ∫|dμ/dη|, from each η to +∞ if `outwards` is 1, or to −∞ if it is −1.

        That is the log of the distance from the mean μ to its limit in that direction.
        """

        def log_abs_derivative(x: Array) -> Array:
            return np.log(np.abs(self.inverse_derivative(outwards * x)))

        return log_tail_integral(log_abs_derivative, outwards * eta)


def is_for_probabilities(link: Link) -> bool:
    """Return whether a link maps (0, 1) onto the whole line, as the logit does."""
    return link._direction != 0


def is_identity(link: Link) -> bool:
    """Return whether a link leaves the mean as it is."""
    return link._is_identity


def mean_of(link: Link, eta: Array) -> Array:
    """Return the mean μ = g⁻¹(η). A probability that has rounded to 0 or 1 is moved just inside.

    No likelihood is taken from such a moved value: `log_probabilities` has its digits.
    """
    mu = link.inverse(eta)
    if is_for_probabilities(link):
        return np.clip(mu, _MIN_PROBABILITY, _MAX_PROBABILITY)
    return mu
