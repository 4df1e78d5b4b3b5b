"""The Joe copula."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from mglm.base.boxes.from_frailty import FrailtyCoverage, FrailtyRule, rule_for_counts
from mglm.base.interval import Interval
from mglm.copulas.frailty import Frailty
from mglm.copulas.frank import draw_log_geometric
from mglm.numerics import Array
from mglm.numerics.special import (
    log1mexp,
    log_abs_expm1,
    log_hazard,
    log_polynomial,
    log_probability_from_hazard,
    softplus,
)

# From this log of v on, Γ(v − α)/v! equals v^−(1 + α) to the last digit.
_LOG_HUGE_FRAILTY = 40
# From this log of its mean on, a Poisson count equals its mean to five digits.
_LOG_HUGE_POISSON_MEAN = 25


class Joe(Frailty):
    """The Joe copula, with upper-tail dependence and almost none below. Its generator is 1 − (1 − e^−t)^(1/θ)."""

    name = "joe"
    theta_range = Interval(1, np.inf, "left")

    def generator(self, t: Array, theta: Any) -> Array:
        """Return Joe's generator ψ(t) = 1 − (1 − e^−t)^(1/θ)."""
        return -np.expm1(np.log(-np.expm1(-t)) / theta)

    def inverse(self, u: Array, theta: Any) -> Array:
        """Return the inverse of Joe's generator, ψ⁻¹(u) = −log(1 − (1 − u)^θ)."""
        return -np.log1p(-((1 - u) ** theta))

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return a θ with roughly this Kendall's τ. At τ = 0 it is just above 1, and so inside the range."""
        return {"theta": 1.75 / (1 - tau) - 0.74}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, 0 and 2 − 2^(1/θ)."""
        return 0.0, 2 - 2 ** (1 / self.theta)

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        """Return log ψ⁻¹(u) = log(−log(1 − (1 − u)^θ))."""
        return log_hazard(theta * log1mexp(log_u))

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        """Return log |ψ⁽ᵏ⁾(t)| for Joe's generator ψ = 1 − w^α, where w = 1 − e^−t, α = 1/θ and k is the order.

        From k = 1 on, |ψ⁽ᵏ⁾| = w^α·Σ bⱼxʲ with x = e^−t/w. The first derivative has b₁ = α. Each further one turns bⱼ
        into j·bⱼ + (j − 1 − α)·bⱼ₋₁. Neither term is negative, so nothing cancels.
        """
        alpha = 1 / theta
        log_w = log_probability_from_hazard(log_t)
        if order == 0:
            return log1mexp(alpha * log_w)

        coefficients = [0.0, alpha]
        for _ in range(1, order):
            neighbours = pairwise([0.0, *coefficients, 0.0])
            coefficients = [j * b_j + (j - 1 - alpha) * b_before for j, (b_before, b_j) in enumerate(neighbours)]

        log_x = -np.exp(log_t) - log_w
        return alpha * log_w + log_polynomial(coefficients, log_x)

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """Return the logs of n draws of Joe's frailty, which has the Sibuya distribution.

        It is a geometric variable whose probability of success is Beta(1/θ, 1 − 1/θ). At θ = 1 it is always 1.
        """
        if np.all(self.theta == 1):
            return np.zeros(n)

        def draw_log_gamma(shape: Any) -> Array:
            # A gamma of small shape underflows. It equals Gamma(shape + 1)·U^(1/shape), which gives its log directly.
            return np.log(rng.standard_gamma(1 + shape, n)) - rng.standard_exponential(n) / shape

        # The beta variable is A/(A + B), for two gamma variables.
        log_a = draw_log_gamma(1 / self.theta)
        log_b = draw_log_gamma(1 - 1 / self.theta)
        log_success_probability = -softplus(log_b - log_a)
        return np.where(self.theta == 1, 0.0, draw_log_geometric(rng, log_success_probability))

    def log_frailty_given(self, rng: np.random.Generator, log_u: Array) -> Array:
        """Return the log of Joe's frailty, drawn given each of these uniforms.

        It is 1 plus a negative binomial count: a Poisson count with the mean ((1 − u)^−θ − 1)·Gamma(1 − 1/θ).
        """
        with np.errstate(divide="ignore"):
            log_gamma = np.log(rng.standard_gamma(1 - 1 / self.theta, log_u.size))
        log_mean = log_gamma + log_abs_expm1(-self.theta * log1mexp(log_u))
        counts = rng.poisson(np.exp(np.minimum(log_mean, _LOG_HUGE_POISSON_MEAN)))
        return np.where(log_mean < _LOG_HUGE_POISSON_MEAN, np.log1p(counts), log_mean)

    def frailty_rule(self, coverage: FrailtyCoverage) -> FrailtyRule:
        """Return a quadrature rule for Joe's frailty V, accurate for the boxes of `coverage`.

        V has the Sibuya distribution P(V = v) = α·Γ(v − α) / (Γ(1 − α)·v!), for v = 1, 2, … and α = 1/θ.
        """
        alpha = 1 / self.theta

        def log_probability(log_v: Array) -> Array:
            """Return log P(V = v). At v = 1 the probability is α, and for a huge v, Γ(v − α)/v! is a power of v."""
            v = np.exp(np.clip(log_v, np.log(2), _LOG_HUGE_FRAILTY))
            log_exact_ratio = -np.log(special.poch(v - alpha, 1 + alpha))
            log_gamma_ratio = np.where(log_v < _LOG_HUGE_FRAILTY, log_exact_ratio, -(1 + alpha) * log_v)
            return np.log(alpha) + np.where(log_v > 0, log_gamma_ratio - special.gammaln(1 - alpha), 0.0)

        return rule_for_counts(log_probability, coverage)
