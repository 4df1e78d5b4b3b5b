"""The Joe copula."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from mglm.base.boxes.from_frailty import Reach, Rule, rule_for_counts
from mglm.base.interval import Interval
from mglm.copulas.frailty import Frailty
from mglm.copulas.frank import log_geometric
from mglm.numerics import Array
from mglm.numerics.special import log1mexp, log_chance, log_hazard, log_polynomial, softplus


class Joe(Frailty):
    """Upper-tail dependence and almost none below, with generator 1 − (1 − e^−t)^(1/θ)."""

    name = "joe"
    theta_range = Interval(1, np.inf, "left")

    def generator(self, t: Array, theta: Any) -> Array:
        return -np.expm1(np.log(-np.expm1(-t)) / theta)

    def inverse(self, u: Array, theta: Any) -> Array:
        return -np.log1p(-((1 - u) ** theta))

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"theta": 1.75 / (1 - tau) - 0.74}

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 2 - 2 ** (1 / self.theta)

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        return log_hazard(theta * log1mexp(log_u))

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        """|ψ⁽ᵏ⁾| = w^(1/θ)·Σ bⱼxʲ, with w = 1 − e^−t and x = e^−t/w."""
        alpha, log_w = 1 / theta, log_chance(log_t)
        if not order:
            return log1mexp(alpha * log_w)
        b = [0.0, alpha]
        for _ in range(1, order):
            b = [j * own + (j - 1 - alpha) * below for j, (below, own) in enumerate(pairwise([0.0, *b, 0.0]))]
        return alpha * log_w + log_polynomial(b, -np.exp(log_t) - log_w)

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """A Sibuya variable: a geometric one whose chance is Beta(1/θ, 1 − 1/θ)."""
        if np.all(self.theta == 1):
            return np.zeros(n)
        shapes = (1 / self.theta, 1 - 1 / self.theta)
        a, b = (np.log(rng.standard_gamma(1 + shape, n)) - rng.standard_exponential(n) / shape for shape in shapes)
        return np.where(self.theta == 1, 0.0, log_geometric(rng, -softplus(b - a)))

    def frailty_rule(self, reach: Reach) -> Rule:
        alpha = 1 / self.theta

        def log_mass(x: Array) -> Array:
            """α·Γ(v − α)/(Γ(1 − α)·v!), whose ratio of gammas is a power of a large v."""
            v = np.exp(np.clip(x, np.log(2), 40))
            ratio = np.where(x < 40, -np.log(special.poch(v - alpha, 1 + alpha)), -(1 + alpha) * x)
            return np.log(alpha) + np.where(x > 0, ratio - special.gammaln(1 - alpha), 0.0)

        return rule_for_counts(log_mass, reach)
