"""Counts with more zeros than their law gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mglm.base.family import Family
from mglm.base.interval import NON_NEGATIVE, Interval
from mglm.families.counts import NegativeBinomial, Poisson
from mglm.numerics import Array
from mglm.numerics.special import log_add

_INFLATION = Interval(0, 1, "left")
_POISSON, _NEGATIVE_BINOMIAL = Poisson(), NegativeBinomial()


class _Inflated(Family):
    """Zero with the probability `inflation`, and otherwise a draw from `_count`, which takes the other parameters."""

    support = NON_NEGATIVE
    discrete = True
    exposure_law = "rate"

    @property
    def _count(self) -> Family:
        return _NEGATIVE_BINOMIAL if "dispersion" in self.parameters else _POISSON

    def start(self) -> Mapping[str, float]:
        return {"inflation": 0.2, **self._count.start()}

    def logpdf(self, y: Array, mu: Array, inflation: Any, **others: Any) -> Array:
        counted = np.log1p(-inflation) + self._count.logpdf(y, mu, **others)
        with np.errstate(divide="ignore"):
            # A zero that is nearly certain keeps the digits of its complement, which truncation divides by.
            claims = (1 - inflation) * -np.expm1(np.minimum(counted - np.log1p(-inflation), 0.0))
            zero = np.where(claims < 0.5, np.log1p(-claims), log_add(np.log(inflation), counted))
        return np.where(y == 0, zero, counted)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, inflation: Any, **others: Any) -> tuple[Array, Array]:
        # Kept from underflow, so that a zero stays possible without inflation.
        log_none = np.maximum(self._log_none(mu, **others), -300.0)
        none = np.exp(log_none)
        zero = inflation + (1 - inflation) * none
        if by == "inflation":
            first = np.where(y == 0, -np.expm1(log_none) / zero, -1 / (1 - inflation))
            return first, -first * first
        # The chance that the response came from the count.
        share = np.where(y == 0, (1 - inflation) * none / zero, 1.0)
        first, second = self._count.logpdf_derivatives(by, y, mu, **others)
        return share * first, share * (second + (1 - share) * first * first)

    def _log_none(self, mu: Array, **others: Any) -> Array:
        return self._count.logpdf(np.zeros(np.shape(mu)), mu, **others)

    def cdf(self, y: Array, mu: Array, inflation: Any, **others: Any) -> Array:
        return inflation + (1 - inflation) * self._count.cdf(y, mu, **others)

    def sf(self, y: Array, mu: Array, inflation: Any, **others: Any) -> Array:
        return (1 - inflation) * self._count.sf(y, mu, **others)

    def mean(self, mu: Array, inflation: Any, **others: Any) -> Array:
        return (1 - inflation) * mu

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, inflation: Any, dispersion: Any = 0.0) -> Array:
        if np.any(dispersion):
            # Below this, the gamma's scatter is lost in rounding.
            dispersion = np.maximum(dispersion, 1e-30)
            mu = mu * dispersion * rng.standard_gamma(1 / dispersion, mu.shape)
        return np.where(rng.random(mu.shape) < inflation, 0.0, rng.poisson(mu))


class ZeroInflatedPoisson(_Inflated):
    """Zero with the probability `inflation`, and otherwise Poisson with mean μ."""

    name = "zero_inflated_poisson"
    parameters = {"inflation": _INFLATION}


class ZeroInflatedNegativeBinomial(_Inflated):
    """Zero with the probability `inflation`, and otherwise negative binomial with mean μ and variance μ + φμ²."""

    name = "zero_inflated_negative_binomial"
    parameters = {"inflation": _INFLATION, "dispersion": NON_NEGATIVE}
