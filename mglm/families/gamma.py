"""The gamma family."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ProperDispersion
from mglm.base.interval import POSITIVE
from mglm.numerics import Array
from mglm.numerics.special import stirling_gap, sum_log


class Gamma(ProperDispersion):
    """Mean μ and variance φμ²: shape 1/φ and scale φμ."""

    name = "gamma"
    support = POSITIVE
    exposure_law = "average"
    scale_family = True
    _variance_power = 2.0
    _heavier, _heavier_for_totals = "family='lognormal'", "family='inverse_gaussian'"

    def variance(self, mu: Array) -> Array:
        return mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def _log_base(self, y: Array) -> Array:
        return -np.log(y)

    def _convex_sum(self, y: Array, count: Array | None) -> float:
        return -sum_log(y, count)

    def _row_sums(self, y: Array, count: Array | None) -> tuple[float, float]:
        both = self._convex_sum(y, count)
        return both, both

    def _log_norm(self, dispersion: Any) -> Any:
        return stirling_gap(1 / dispersion)

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.gammainc(1 / dispersion, y / (dispersion * mu))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.gammaincc(1 / dispersion, y / (dispersion * mu))

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        # With a tiny shape the lower quantiles underflow, and zero is outside the support.
        return np.maximum(special.gammaincinv(1 / dispersion, p) * dispersion * mu, 1e-300 * (np.asarray(p) > 0))

    def _draw(self, rng: np.random.Generator, mu: Array, dispersion: Any) -> Array:
        return np.maximum(rng.standard_gamma(1 / dispersion, mu.shape) * dispersion * mu, 1e-300)
