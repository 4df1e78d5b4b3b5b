"""The Frank copula."""

from functools import cache
from typing import Any

import numpy as np

from mglm.base.archimedean import Frailty
from mglm.base.bounds import Box, all_points, uniform_scale
from mglm.base.interval import NON_NEGATIVE, REAL, Interval
from mglm.base.search import Totals
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, log_add, log_chance, log_hazard, softplus


class Frank(Frailty):
    """No tail dependence, with generator −log(1 − (1 − e^−θ)e^−t)/θ. For a pair, θ may be negative."""

    name = "frank"
    theta_range = REAL
    _guess = (2.0,)

    def generator(self, t: Array, theta: float) -> Array:
        return -np.log1p(np.expm1(-theta) * np.exp(-t)) / theta if theta else np.exp(-t)

    def inverse(self, u: Array, theta: float) -> Array:
        return -np.log(np.expm1(-theta * u) / np.expm1(-theta) if theta else u)

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 0.0

    def kendall_tau(self) -> float:
        return self.theta / 9 if abs(self.theta) < 1e-4 else super().kendall_tau()

    def _ranges(self, dim: int) -> list[Interval]:
        return [REAL if dim == 2 else NON_NEGATIVE]

    @property
    def _is_mild(self) -> bool:
        return abs(self.theta) < 8

    def log_likelihood(self, sides: Box) -> Array:
        return super().log_likelihood(sides) if abs(self.theta) > 1e-12 else np.zeros(sides[0].size)

    def _log_inverse(self, log_u: Array) -> Array:
        """ψ⁻¹ = −log r. Near u = 1 it comes from 1 − r, which has a form of its own that does not cancel."""
        theta, u = self.theta, np.exp(log_u)
        log_r = log_abs_expm1(-theta * u) - log_abs_expm1(-theta)
        log_rest = log_abs_expm1(theta * np.expm1(log_u)) - theta * u - log_abs_expm1(-theta)
        return np.where(log_r < -0.7, np.log(-log_r), log_hazard(np.minimum(log_rest, 0)))

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        """|ψ⁽ᵏ⁾| = Li₁₋ₖ(z)/θ, with z = (1 − e^−θ)e^−t."""
        theta, t = self.theta, np.exp(log_t)
        log_z = log_abs_expm1(-theta) - t
        if theta < 0:
            log_rest = softplus(log_z)
        else:
            log_rest = np.where(log_z < -0.7, np.log1p(-np.exp(log_z)), log_add(log_chance(log_t), -theta - t))
        if not order:
            return np.where(log_z < -40, log_z, np.log(np.abs(log_rest))) - np.log(abs(theta))
        eulerian = np.log(np.polyval(_eulerian(order - 1), np.exp(log_z))) if order > 2 else 0.0
        return log_z + eulerian - order * log_rest - np.log(abs(theta))

    def _point_loglik(self, sides: Box) -> Array:
        theta, dim = self.theta, len(sides)
        # Beyond this, 1 − z loses too many digits outside logs.
        if abs(theta) > 15 or dim > 20:
            return super()._point_loglik(sides)
        span = -np.expm1(-theta)
        z, rest = (
            np.full(sides[0].size, span * (-span) ** -dim),
            np.full(sides[0].size, (dim - 1) * np.log(theta / span)),
        )
        for side in sides:
            scaled = side.on(uniform_scale) * -theta
            rest += scaled
            z *= np.expm1(scaled) if abs(theta) < 0.1 else np.exp(scaled) - 1
        if dim > 2:
            rest += np.log(np.polyval(_eulerian(dim - 1), z))
        np.log(np.subtract(1, z, out=z), out=z)
        z *= dim
        return np.subtract(rest, z, out=rest)

    def _expansion(self, sides: Box, total: Totals) -> tuple[Any, Any, Any] | None:
        """For a pair, whose density is θ(1 − e^−θ)·pq/D² with p = e^−θu, q = e^−θv and D = p + q − pq − e^−θ."""
        if len(sides) > 2 or not all_points(sides) or not 0.02 < abs(self.theta) < 300:
            return None
        theta, (u, v) = (
            self.theta,
            (side.on(uniform_scale, total.single and 1 < abs(self.theta) < 40) for side in sides),
        )
        p, q, both, floor = np.exp(u * -theta), np.exp(v * -theta), u + v, float(np.exp(-theta))
        corner = p * q
        d = p + q - corner - floor
        p, q, corner = np.multiply(p, u, out=p), np.multiply(q, v, out=q), np.multiply(corner, both, out=corner)
        first = (corner - p - q + floor) / d
        second = (p * u + q * v - corner * both - floor) / d
        odds, sums = 1 / np.expm1(theta), total.of(both)
        return (
            total.rows * np.log(-theta * np.expm1(-theta)) - theta * sums - 2 * total.of_logs(d if theta > 0 else -d),
            total.rows * (1 / theta + odds) - sums - 2 * total.of(first),
            -total.rows * (theta**-2 + odds * (1 + odds)) - 2 * total.of(second - first * first),
        )

    def _quantile_given_point(self, log_p: Array, log_point: Array, which: int) -> Array:
        return super()._quantile_given_point(log_p, log_point, which) if abs(self.theta) > 1e-12 else log_p.copy()

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        if abs(self.theta) < 1e-12:
            return rng.random((dim, n))
        if self.theta > 0:
            return super()._uniforms(rng, n, dim)
        first, second = Frank(theta=-self.theta)._uniforms(rng, n, dim)
        return np.array([first, 1 - second])

    def _log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """A logarithmic variable, as a geometric one with a random chance (Kemp, 1981)."""
        return log_geometric(rng, -self.theta * rng.random(n))


def log_geometric(rng: np.random.Generator, log_p: Array) -> Array:
    """The log of the number of trials up to a first success, even where that number overflows."""
    log_wait = np.log(rng.standard_exponential(log_p.size)) - log_hazard(log_p)
    return np.where(log_wait > 35, log_wait, np.log1p(np.floor(np.exp(log_wait))))


@cache
def _eulerian(n: int) -> Array:
    a = np.ones(1)
    for m in range(2, n + 1):
        a = np.append(a, 0) * np.arange(1, m + 1) + np.append(0, a) * np.arange(m, 0, -1)
    return a
