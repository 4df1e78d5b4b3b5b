"""The Gumbel copula."""

from itertools import pairwise
from typing import Any

import numpy as np

from mglm.base.bounds import Box, all_points, loglog_scale
from mglm.base.boxes.from_frailty import Reach, Rule
from mglm.base.interval import Interval
from mglm.copulas.frailty import Frailty
from mglm.numerics import Array
from mglm.numerics.special import horner, log_polynomial
from mglm.numerics.stable import stable_rule


class Gumbel(Frailty):
    """Upper-tail dependence, with generator exp(−t^(1/θ)) and Kendall's τ = 1 − 1/θ."""

    name = "gumbel"
    theta_range = Interval(1, np.inf, "left")

    def generator(self, t: Array, theta: Any) -> Array:
        return np.exp(-(t ** (1 / theta)))

    def inverse(self, u: Array, theta: Any) -> Array:
        return (-np.log(u)) ** theta

    def kendall_tau(self) -> float:
        return 1 - 1 / self.theta

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"theta": 1 / (1 - tau) + 0.005}

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 2 - 2 ** (1 / self.theta)

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        return theta * np.log(-log_u)

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        log_y = log_t / theta
        if not order:
            return -np.exp(log_y)
        return log_polynomial(_coefficients(theta, order), log_y) - order * log_t - np.exp(log_y)

    def box_log_likelihood(self, sides: Box) -> Array:
        theta, dim = self.theta, len(sides)
        if not all_points(sides):
            return super().box_log_likelihood(sides)
        x = np.array([side.on(loglog_scale) for side in sides])
        t = np.exp(theta * x).sum(axis=0)
        if not (t.min(initial=1) > 1e-300 and t.max(initial=1) < 1e300) or dim > 50:
            return super().box_log_likelihood(sides)
        y, margins = t ** (1 / theta), (np.exp(x) + (theta - 1) * x + np.log(theta)).sum(axis=0)
        return np.log(horner(_coefficients(theta, dim), y)) - y - dim * np.log(t) + margins

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """A positive stable variable, by Kanter's representation."""
        theta, alpha = self.theta, 1 / self.theta
        if np.all(theta == 1):
            return np.zeros(n)
        angle = np.pi * (1 - rng.random(n))
        tail = np.log(np.sin((1 - alpha) * angle) / rng.standard_exponential(n))
        log_stable = np.log(np.sin(alpha * angle)) - theta * np.log(np.sin(angle)) + (theta - 1) * tail
        return np.where(theta == 1, 0.0, log_stable)

    def frailty_rule(self, reach: Reach) -> Rule:
        # The rule takes long to make, so its range is rounded up to one that other rows will share.
        level = max(4.0 ** np.ceil(reach.high / self.theta / np.log(4)), 64.0)
        return stable_rule(self.theta, level, 32 * max(np.ceil((reach.top + 3) / 32), 1), reach.step)


def _coefficients(theta: Any, order: int) -> list[Any]:
    """|ψ⁽ᵏ⁾| = ψ·t⁻ᵏ·Σ aⱼyʲ with y = t^(1/θ). No term of this recursion is negative, so nothing cancels."""
    alpha, a = 1 / theta, [1.0]
    for k in range(order):
        a = [alpha * below + (k - alpha * j) * own for j, (below, own) in enumerate(pairwise([0.0, *a, 0.0]))]
    return a
