"""The Clayton copula."""

from typing import Any

import numpy as np

from mglm.base.bounds import Box, all_points
from mglm.base.boxes.from_frailty import Reach, Rule
from mglm.base.interval import POSITIVE
from mglm.copulas.frailty import Frailty
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, softplus, stirling_gap


class Clayton(Frailty):
    """Lower-tail dependence, with generator (1 + t)^(−1/θ) and Kendall's τ = θ / (θ + 2)."""

    name = "clayton"
    theta_range = POSITIVE

    def generator(self, t: Array, theta: Any) -> Array:
        return np.exp(-np.log1p(t) / theta)

    def inverse(self, u: Array, theta: Any) -> Array:
        # expm1 keeps the digits as θ nears independence.
        return np.expm1(-theta * np.log(u))

    def kendall_tau(self) -> float:
        return self.theta / (self.theta + 2)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"theta": 2 / (1 - tau) - 2 + 0.01}

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / self.theta), 0.0

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        return log_abs_expm1(-theta * log_u)

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        shape = 1 / theta
        return sum(np.log(shape + k) for k in range(order)) - (shape + order) * softplus(log_t)

    def box_log_likelihood(self, sides: Box) -> Array:
        theta, dim = self.theta, len(sides)
        logs = np.array([side.upper for side in sides]) if all_points(sides) else None
        # Where u^−θ would overflow, the generator's logs take over.
        if logs is None or np.max(theta, initial=0) * logs.min(initial=0) < -600:
            return super().box_log_likelihood(sides)
        constant, total = sum(np.log1p(theta * k) for k in range(1, dim)), np.expm1(-theta * logs).sum(axis=0)
        return constant - (1 + theta) * logs.sum(axis=0) - (dim + 1 / theta) * np.log1p(total)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        theta = self.theta
        return -softplus(log_abs_expm1(-log_p * theta / (1 + theta)) - theta * log_given) / theta

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        # A gamma of small shape underflows; this identity gives its log directly.
        return np.log(rng.standard_gamma(1 + 1 / self.theta, n)) - self.theta * rng.standard_exponential(n)

    def frailty_rule(self, reach: Reach) -> Rule:
        """Given a box, the frailty is still close to a gamma, of a shape that is larger by the number of sides."""
        shape = 1 / self.theta
        tilted = shape + reach.sides
        low, high = np.log(tilted / shape) - softplus(np.array([reach.high, reach.low]))
        step = 0.6 / np.sqrt(tilted + 9)
        y = np.arange(low - (40 + reach.sides) / tilted - 9 / np.sqrt(tilted), high + 9 / np.sqrt(tilted), step)
        return y + np.log(shape), shape * (y - np.expm1(y)) + stirling_gap(shape) + np.log(step)
