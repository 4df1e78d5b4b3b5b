"""The Gumbel copula."""

from itertools import pairwise
from typing import Any

import numpy as np

from mglm.base.bounds import Box, all_points, loglog_scale
from mglm.base.boxes.from_frailty import FrailtyCoverage, FrailtyRule
from mglm.base.interval import Interval
from mglm.copulas.frailty import Frailty
from mglm.numerics import Array
from mglm.numerics.special import horner, log_polynomial
from mglm.numerics.stable import stable_rule

# Outside logs, the density needs t = Σ(−log uⱼ)^θ within the range of floats.
_MIN_DIRECT_T = 1e-300
_MAX_DIRECT_T = 1e300
# Its polynomial has the degree of the dimension, and beyond this degree it might overflow.
_MAX_DIRECT_DIM = 50


class Gumbel(Frailty):
    """The Gumbel copula, with upper-tail dependence. Its generator is exp(−t^(1/θ)), and its τ is 1 − 1/θ."""

    name = "gumbel"
    theta_range = Interval(1, np.inf, "left")

    def generator(self, t: Array, theta: Any) -> Array:
        """Return Gumbel's generator ψ(t) = exp(−t^(1/θ))."""
        return np.exp(-(t ** (1 / theta)))

    def inverse(self, u: Array, theta: Any) -> Array:
        """Return the inverse of Gumbel's generator, ψ⁻¹(u) = (−log u)^θ."""
        return (-np.log(u)) ** theta

    def kendall_tau(self) -> float:
        """Return Kendall's τ = 1 − 1/θ."""
        return 1 - 1 / self.theta

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return θ = 1 / (1 − τ), which has this Kendall's τ, raised a little so that τ = 0 is inside the range."""
        return {"theta": 1 / (1 - tau) + 0.005}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, 0 and 2 − 2^(1/θ)."""
        return 0.0, 2 - 2 ** (1 / self.theta)

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        """Return log ψ⁻¹(u) = θ·log(−log u)."""
        return theta * np.log(-log_u)

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        """Return the log of |ψ⁽ᵏ⁾(t)| = e^−y·t⁻ᵏ·Pₖ(y), where y = t^(1/θ) and Pₖ is a polynomial of the order k."""
        log_y = log_t / theta
        if order == 0:
            return -np.exp(log_y)
        return log_polynomial(_derivative_coefficients(theta, order), log_y) - order * log_t - np.exp(log_y)

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return each row's log-likelihood on its box. If all d sides are points, that is the log-density.

        Gumbel's density is |ψ⁽ᵈ⁾(t)| · Π θ(−log uⱼ)^(θ − 1)/uⱼ, with t = Σ(−log uⱼ)^θ. The derivative is e^−y·t⁻ᵈ times
        a polynomial in y = t^(1/θ).

        A box with an interval, or a formula that might overflow, goes to the general Archimedean method.
        """
        theta = self.theta
        dim = len(sides)
        if not all_points(sides):
            return super().box_log_likelihood(sides)

        loglog_u = np.array([side.upper_on(loglog_scale) for side in sides])
        t = np.exp(theta * loglog_u).sum(axis=0)
        is_in_range = t.min(initial=1) > _MIN_DIRECT_T and t.max(initial=1) < _MAX_DIRECT_T
        if not is_in_range or dim > _MAX_DIRECT_DIM:
            return super().box_log_likelihood(sides)

        y = t ** (1 / theta)
        log_jacobian = (np.exp(loglog_u) + (theta - 1) * loglog_u + np.log(theta)).sum(axis=0)
        log_derivative = np.log(horner(_derivative_coefficients(theta, dim), y)) - y - dim * np.log(t)
        return log_derivative + log_jacobian

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """Return the logs of n draws of Gumbel's frailty, which is positive stable with the index α = 1/θ.

        By Kanter's representation it is sin(αA) / sin(A)^θ · (sin((1 − α)A) / E)^(θ − 1), for an angle A that is
        uniform on (0, π] and a standard exponential E. At θ = 1, which is independence, it is 1.
        """
        theta = self.theta
        alpha = 1 / theta
        if np.all(theta == 1):
            return np.zeros(n)

        angle = np.pi * (1 - rng.random(n))
        log_ratio = np.log(np.sin((1 - alpha) * angle) / rng.standard_exponential(n))
        log_stable = np.log(np.sin(alpha * angle)) - theta * np.log(np.sin(angle)) + (theta - 1) * log_ratio
        return np.where(theta == 1, 0.0, log_stable)

    def log_frailty_given(self, rng: np.random.Generator, log_u: Array) -> Array:
        """Return the log of Gumbel's frailty V, drawn given each of these uniforms.

        With t = ψ⁻¹(u), V has the Laplace transform ψ′(t + s)/ψ′(t). So it is Gamma(1 − 1/θ)/t, plus a stable variable
        whose density is tilted by e^(−tv). That variable is a sum of ⌈−log u⌉ pieces, each of which is drawn by
        rejection and is accepted with a probability of at least 1/e.
        """
        theta = self.theta
        log_t = self.log_inverse_generator(log_u, theta)
        n_pieces = np.ceil(-log_u)
        log_piece_scales = log_t - theta * np.log(n_pieces)

        frailty_times_t = rng.standard_gamma(1 - 1 / theta, log_u.size)
        unfinished = np.arange(log_u.size)
        while unfinished.size:
            pieces = np.exp(self.log_frailty(rng, unfinished.size) + log_piece_scales[unfinished])
            is_accepted = pieces < rng.standard_exponential(unfinished.size)
            frailty_times_t[unfinished] += np.where(is_accepted, pieces, 0.0)
            n_pieces[unfinished] -= is_accepted
            unfinished = unfinished[n_pieces[unfinished] > 0]
        return np.log(frailty_times_t) - log_t

    def frailty_rule(self, coverage: FrailtyCoverage) -> FrailtyRule:
        """Return a quadrature rule for Gumbel's positive stable frailty V, accurate for the boxes of `coverage`.

        The rule takes long to make, so its range is rounded up to one that other rows will share. The largest t^(1/θ)
        becomes a power of 4, and the largest log V becomes a multiple of 32.
        """
        power_of_four = np.ceil(coverage.max_log_t / self.theta / np.log(4))
        max_root_of_t = max(4.0**power_of_four, 64.0)
        max_log_frailty = 32 * max(np.ceil((coverage.max_log_frailty + 3) / 32), 1)
        return FrailtyRule(*stable_rule(self.theta, max_root_of_t, max_log_frailty, coverage.step))


def _derivative_coefficients(theta: Any, order: int) -> list[Any]:
    """Return a₀, …, aₖ in the k-th derivative of Gumbel's generator: |ψ⁽ᵏ⁾| = ψ·t⁻ᵏ·Σ aⱼyʲ, with y = t^α and α = 1/θ.

    One more derivative turns aⱼ into α·aⱼ₋₁ + (k − αj)·aⱼ. Neither term is negative, so nothing cancels.
    """
    alpha = 1 / theta
    coefficients = [1.0]
    for k in range(order):
        neighbours = pairwise([0.0, *coefficients, 0.0])
        coefficients = [alpha * a_before + (k - alpha * j) * a_j for j, (a_before, a_j) in enumerate(neighbours)]
    return coefficients
