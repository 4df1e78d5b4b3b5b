"""The Clayton copula."""

import numpy as np

from mglm.base.archimedean import Frailty
from mglm.base.interval import POSITIVE
from mglm.base.sides import Sides, log_scale
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, softplus


class Clayton(Frailty):
    """Lower-tail dependence, with generator (1 + t)^(−1/θ) and Kendall's τ = θ / (θ + 2)."""

    name = "clayton"
    theta_range = POSITIVE

    def generator(self, t: Array, theta: float) -> Array:
        return np.exp(-np.log1p(t) / theta)

    def inverse(self, u: Array, theta: float) -> Array:
        # expm1 keeps the digits as θ nears independence.
        return np.expm1(-theta * np.log(u))

    def kendall_tau(self) -> float:
        return self.theta / (self.theta + 2)

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / self.theta), 0.0

    def _log_inverse(self, log_u: Array) -> Array:
        return log_abs_expm1(-self.theta * log_u)

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        shape = 1 / self.theta
        return np.log(shape + np.arange(order)).sum() - (shape + order) * softplus(log_t)

    def _point_loglik(self, sides: Sides) -> Array:
        theta, dim = self.theta, len(sides)
        t, logs = np.zeros(sides[0].size), np.zeros(sides[0].size)
        for side in sides:
            scaled = side.on(log_scale) * -theta
            logs += scaled
            t += np.expm1(scaled, out=scaled)
        if t.max(initial=0) == np.inf:
            return super()._point_loglik(sides)
        np.log1p(t, out=t)
        t *= -(dim + 1 / theta)
        logs *= 1 + 1 / theta
        t += logs
        t += np.log1p(theta * np.arange(dim)).sum()
        return t

    def _log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        # A gamma of small shape underflows; this identity gives its log directly.
        return np.log(rng.standard_gamma(1 + 1 / self.theta, n)) - self.theta * rng.standard_exponential(n)
