"""The Gumbel copula."""

from typing import Any

import numpy as np

from mglm.base.archimedean import Frailty
from mglm.base.bounds import Box, all_points, loglog_scale
from mglm.base.interval import Interval
from mglm.base.search import Totals
from mglm.numerics import Array
from mglm.numerics.special import log_polynomial, weighted_powers


class Gumbel(Frailty):
    """Upper-tail dependence, with generator exp(−t^(1/θ)) and Kendall's τ = 1 − 1/θ."""

    name = "gumbel"
    theta_range = Interval(1, np.inf, "left")

    def generator(self, t: Array, theta: float) -> Array:
        return np.exp(-(t ** (1 / theta)))

    def inverse(self, u: Array, theta: float) -> Array:
        return (-np.log(u)) ** theta

    def kendall_tau(self) -> float:
        return 1 - 1 / self.theta

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 2 - 2 ** (1 / self.theta)

    def _coefficients(self, order: int) -> Array:
        """|ψ⁽ᵏ⁾| = ψ·t⁻ᵏ·Σ aⱼyʲ with y = t^(1/θ). No term of this recursion is negative, so nothing cancels."""
        alpha, a = 1 / self.theta, np.ones(1)
        for k in range(order):
            a = np.append(0, alpha * a) + np.append((k - alpha * np.arange(k + 1)) * a, 0)
        return a

    def _log_inverse(self, log_u: Array) -> Array:
        return self.theta * np.log(-log_u)

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        log_y = log_t / self.theta
        if not order:
            return -np.exp(log_y)
        return log_polynomial(self._coefficients(order), log_y) - order * log_t - np.exp(log_y)

    def _point_loglik(self, sides: Box) -> Array:
        theta, dim = self.theta, len(sides)
        t, rest = np.zeros(sides[0].size), np.zeros(sides[0].size)
        for side in sides:
            x = side.on(loglog_scale)
            scaled = x * (theta - 1)
            rest += scaled
            scaled += x
            t += np.exp(scaled, out=scaled)
            rest += np.exp(x, out=scaled)
        if not (t.min(initial=1) > 1e-300 and t.max(initial=1) < 1e300) or dim > 50:
            return super()._point_loglik(sides)
        np.log(t, out=t)
        y = np.exp(t * (1 / theta))
        *lower, top = self._coefficients(dim)[1:] * theta**dim
        polynomial = np.full(y.size, top)
        for coefficient in reversed(lower):
            polynomial *= y
            polynomial += coefficient
        rest += np.log(polynomial, out=polynomial)
        rest -= y
        t *= 1 / theta - dim
        return np.add(rest, t, out=rest)

    def _expansion(self, sides: Box, total: Totals) -> tuple[Any, Any, Any] | None:
        """For a pair.

        With x = log(−log u), t = Σ exp θx and y = t^(1/θ); `slope` and `bend` are derivatives of log y.
        """
        if len(sides) > 2 or not all_points(sides) or self.theta > 25:
            return None
        theta, x = self.theta, [side.on(loglog_scale, total.single) for side in sides]
        t, first, second = weighted_powers(x, theta)
        if t.min(initial=1) < 1e3 * np.finfo(t.dtype).tiny:
            return None
        first /= t
        second /= t
        second -= first * first
        log_y = np.log(t, out=t)
        log_y /= theta
        slope = (first - log_y) * (1 / theta)
        bend = (second - 2 * slope) * (1 / theta)
        y = np.exp(log_y)
        factor, rise, turn = y + (theta - 1), y * slope, y * (bend + slope * slope)
        share = (rise + 1) / factor
        sum_x, log_u = sum(map(total.of, x)), -sum(total.of(np.exp(each)) for each in x)
        return (
            total.of_logs(factor) - total.of(y) + (1 - 2 * theta) * total.of(log_y) + (theta - 1) * sum_x - log_u,
            total.of(share) - total.of(rise) + total.of(slope) - 2 * total.of(first) + sum_x,
            total.of(turn / factor - share * share - turn) + total.of(bend) - 2 * total.of(second),
        )

    def _log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """A positive stable variable, by Kanter's representation."""
        theta, alpha = self.theta, 1 / self.theta
        if theta == 1:
            return np.zeros(n)
        angle = np.pi * (1 - rng.random(n))
        tail = np.log(np.sin((1 - alpha) * angle) / rng.standard_exponential(n))
        return np.log(np.sin(alpha * angle)) - theta * np.log(np.sin(angle)) + (theta - 1) * tail
