"""The Clayton copula."""

from typing import Any

import numpy as np

from mglm.base.bounds import Box, all_points
from mglm.base.boxes.from_frailty import FrailtyCoverage, FrailtyRule
from mglm.base.interval import POSITIVE
from mglm.copulas.frailty import Frailty
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, softplus, stirling_gap

# Below this log of u^θ, a sum of u^−θ comes close to overflow, which is near e⁷⁰⁹.
_MIN_LOG_POWER = -600


class Clayton(Frailty):
    """The Clayton copula, with lower-tail dependence. Its generator is (1 + t)^(−1/θ), and its τ is θ / (θ + 2)."""

    name = "clayton"
    theta_range = POSITIVE

    def generator(self, t: Array, theta: Any) -> Array:
        """Return Clayton's generator ψ(t) = (1 + t)^(−1/θ)."""
        return np.exp(-np.log1p(t) / theta)

    def inverse(self, u: Array, theta: Any) -> Array:
        """Return the inverse of Clayton's generator, ψ⁻¹(u) = u^−θ − 1."""
        # expm1 keeps the digits as θ nears independence.
        return np.expm1(-theta * np.log(u))

    def kendall_tau(self) -> float:
        """Return Kendall's τ = θ / (θ + 2)."""
        return self.theta / (self.theta + 2)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return θ = 2τ / (1 − τ), which has this Kendall's τ, raised a little so that τ = 0 is inside the range."""
        return {"theta": 2 / (1 - tau) - 2 + 0.01}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, 2^(−1/θ) and 0."""
        return 2 ** (-1 / self.theta), 0.0

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        """Return log ψ⁻¹(u) = log(u^−θ − 1)."""
        return log_abs_expm1(-theta * log_u)

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        """Return the log of |ψ⁽ᵏ⁾(t)| = a(a + 1)…(a + k − 1)·(1 + t)^−(a + k), where a = 1/θ and k is the order."""
        shape = 1 / theta
        log_rising_factorial = sum(np.log(shape + k) for k in range(order))
        return log_rising_factorial - (shape + order) * softplus(log_t)

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return each row's log-likelihood on its box, in closed form if all d sides are points.

        Clayton's density is Π(1 + kθ) · Π uⱼ^−(1 + θ) · (1 + t)^−(d + 1/θ), for k < d and with t = Σ(uⱼ^−θ − 1).

        A box with an interval, or a power that might overflow, goes to the general Archimedean method.
        """
        theta = self.theta
        dim = len(sides)
        if not all_points(sides):
            return super().box_log_likelihood(sides)

        # Where u^−θ would overflow, the generator's logs take over.
        log_u = np.array([side.upper for side in sides])
        if np.max(theta, initial=0) * log_u.min(initial=0) < _MIN_LOG_POWER:
            return super().box_log_likelihood(sides)

        log_constant = sum(np.log1p(theta * k) for k in range(1, dim))
        t = np.expm1(-theta * log_u).sum(axis=0)
        return log_constant - (1 + theta) * log_u.sum(axis=0) - (dim + 1 / theta) * np.log1p(t)

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return log u, where P(U ≤ u | the pair's other uniform equals the given v) = p.

        In closed form, u = (1 + t)^(−1/θ) with t = (p^(−θ/(1 + θ)) − 1)·v^−θ, for either argument `which`.
        """
        theta = self.theta
        log_t = log_abs_expm1(-log_p * theta / (1 + theta)) - theta * log_given
        return -softplus(log_t) / theta

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """Return the logs of n draws of Clayton's frailty, which is a gamma variable of the shape a = 1/θ."""
        # A gamma of small shape underflows. It equals Gamma(a + 1)·U^(1/a), which gives its log directly.
        return np.log(rng.standard_gamma(1 + 1 / self.theta, n)) - self.theta * rng.standard_exponential(n)

    def log_frailty_given(self, rng: np.random.Generator, log_u: Array) -> Array:
        """Return the log of Clayton's frailty, drawn given each of these uniforms. It is u^θ·Gamma(1 + 1/θ)."""
        return np.log(rng.standard_gamma(1 + 1 / self.theta, log_u.size)) + self.theta * log_u

    def frailty_rule(self, coverage: FrailtyCoverage) -> FrailtyRule:
        """Return a quadrature rule for Clayton's frailty V ~ Gamma(a = 1/θ), accurate for the boxes of `coverage`.

        It is the trapezoid rule in y = log(V/a). Given a box of k sides at t, the frailty is still close to a gamma,
        with the shape a + k and the rate 1 + t. The nodes span that distribution for every t that must be covered.
        """
        shape = 1 / self.theta
        posterior_shape = shape + coverage.n_sides
        log_rates = softplus(np.array([coverage.max_log_t, coverage.min_log_t]))
        lowest_mode, highest_mode = np.log(posterior_shape / shape) - log_rates

        # The log of a gamma has a standard deviation of about 1/√shape, and a lower tail like exp(shape·y).
        nine_deviations = 9 / np.sqrt(posterior_shape)
        lower_tail_length = (40 + coverage.n_sides) / posterior_shape
        step = 0.6 / np.sqrt(posterior_shape + 9)
        y = np.arange(lowest_mode - lower_tail_length - nine_deviations, highest_mode + nine_deviations, step)

        log_density = shape * (y - np.expm1(y)) + stirling_gap(shape)
        return FrailtyRule(log_nodes=y + np.log(shape), log_weights=log_density + np.log(step))
