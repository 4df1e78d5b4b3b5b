"""The Frank copula."""

from functools import cache
from typing import Any

import numpy as np

from mglm.base.archimedean import generator_of
from mglm.base.bounds import Bounds, Box, all_points, uniform_scale
from mglm.base.boxes.from_frailty import Reach, Rule, rule_for_counts
from mglm.base.boxes.from_generator import box_loglik, in_logs
from mglm.base.copula import sampler
from mglm.base.interval import NON_NEGATIVE, REAL, Interval
from mglm.copulas.frailty import Frailty
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, log_add, log_chance, log_hazard, softplus

# A θ nearer to zero than this is independence, at which the formulas are 0/0.
_TINY = 1e-12


class Frank(Frailty):
    """No tail dependence, with generator −log(1 − (1 − e^−θ)e^−t)/θ. For a pair, θ may be negative."""

    name = "frank"
    theta_range = REAL

    def generator(self, t: Array, theta: Any) -> Array:
        theta = _off_zero(theta)
        return -np.log1p(np.expm1(-theta) * np.exp(-t)) / theta

    def inverse(self, u: Array, theta: Any) -> Array:
        theta = _off_zero(theta)
        return -np.log(np.expm1(-theta * u) / np.expm1(-theta))

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"theta": 9 * tau / (1 - tau * tau) ** 0.75}

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 0.0

    def kendall_tau(self) -> float:
        return self.theta / 9 if abs(self.theta) < 1e-4 else super().kendall_tau()

    def parameter_ranges(self, dim: int) -> dict[str, Interval]:
        return {"theta": REAL if dim == 2 else NON_NEGATIVE}

    def box_log_likelihood(self, sides: Box) -> Array:
        size = np.abs(self.theta).max(initial=0)
        if size <= _TINY:
            return np.zeros(sides[0].size)
        if type(self) is Frank and len(sides) == 2 and not all_points(sides):
            return _of_pair(_off_zero(self.theta), *sides)
        # Beyond these sizes, the formulas lose too many digits outside logs.
        if not all_points(sides):
            return (box_loglik if size < 8 else in_logs)(generator_of(self), sides)
        if size > 15 or len(sides) > 20:
            return super().box_log_likelihood(sides)
        return _log_density(_off_zero(self.theta), sides)

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        """ψ⁻¹ = −log r. Near u = 1 it comes from 1 − r, which has a form of its own that does not cancel."""
        u, theta = np.exp(log_u), _off_zero(theta)
        log_r = log_abs_expm1(-theta * u) - log_abs_expm1(-theta)
        log_rest = log_abs_expm1(theta * np.expm1(log_u)) - theta * u - log_abs_expm1(-theta)
        return np.where(log_r < -0.7, np.log(-log_r), log_hazard(np.minimum(log_rest, 0)))

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        """|ψ⁽ᵏ⁾| = Li₁₋ₖ(z)/θ, with z = (1 − e^−θ)e^−t."""
        t, theta = np.exp(log_t), _off_zero(theta)
        log_z = log_abs_expm1(-theta) - t
        negative = np.less(theta, 0)
        if negative.all():
            log_rest = softplus(log_z)
        else:
            log_rest = np.where(log_z < -0.7, np.log1p(-np.exp(log_z)), log_add(log_chance(log_t), -theta - t))
            log_rest = np.where(negative, softplus(log_z), log_rest) if negative.any() else log_rest
        if not order:
            return np.where(log_z < -40, log_z, np.log(np.abs(log_rest))) - np.log(abs(theta))
        eulerian = np.log(np.polyval(_eulerian(order - 1), np.exp(log_z))) if order > 2 else 0.0
        return log_z + eulerian - order * log_rest - np.log(abs(theta))

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        if np.all(abs(self.theta) <= _TINY):
            return log_p.copy()
        return super().log_conditional_quantile(log_p, log_given, which)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        if np.all(abs(self.theta) < _TINY):
            return rng.random((dim, n))
        log_t = np.log(rng.standard_exponential((dim, n))) - self.log_frailty(rng, n)
        u = np.exp(self.log_generator_derivative(0, log_t, abs(self.theta)))
        u[1] = np.where(self.theta < 0, 1 - u[1], u[1])
        return u

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """A logarithmic variable, as a geometric one with a random chance (Kemp, 1981)."""
        return log_geometric(rng, -abs(_off_zero(self.theta)) * rng.random(n))

    def frailty_rule(self, reach: Reach) -> Rule:
        theta = _off_zero(self.theta)
        return rule_for_counts(lambda x: -np.exp(x + log_hazard(-theta)) - x - np.log(theta), reach)


def _off_zero(theta: Any) -> Any:
    if isinstance(theta, np.ndarray):
        return np.where(abs(theta) < _TINY, _TINY, theta)
    return theta if abs(theta) >= _TINY else _TINY


def _log_density(theta: Any, sides: Box) -> Array:
    dim, span = len(sides), -np.expm1(-theta)
    scaled = -theta * np.array([side.on(uniform_scale) for side in sides])
    z = span * np.prod(-np.expm1(scaled) / span, axis=0)
    eulerian = np.log(np.polyval(_eulerian(dim - 1), z)) if dim > 2 else 0.0
    return (dim - 1) * np.log(theta / span) + scaled.sum(axis=0) + eulerian - dim * np.log1p(-z)


def _of_pair(theta: Any, first: Bounds, second: Bounds) -> Array:
    """With p = e^−θu and q = e^−θv, the four corners make one log: |θ|·mass = log(1 + |(1 − e^−θ)·Δp·Δq| / D·D′).

    D is the density's denominator, at two opposite corners. Nothing cancels.
    """

    def log_gap(log_u: Array, log_v: Array) -> Array:
        u, v, rest = np.exp(log_u), np.exp(log_v), -np.expm1(log_v)
        return log_add(log_abs_expm1(-theta * v) - theta * u, log_abs_expm1(-theta * rest) - theta * v)

    def log_slope(side: Bounds) -> Array:
        """Of p, over the side."""
        mean = log_abs_expm1(-theta * np.exp(side.log_width)) - side.log_width
        return np.where(side.is_point, np.log(abs(theta)), mean) - theta * np.exp(side.lower)

    near, far = np.where(theta > 0, [second.lower, second.upper], [second.upper, second.lower])
    gaps = log_gap(first.lower, near) + log_gap(first.upper, far)
    slope = log_abs_expm1(-theta) + log_slope(first) + log_slope(second) - gaps
    ratio = np.where(first.is_point | second.is_point, -np.inf, slope + first.log_width + second.log_width)
    return slope - np.log(abs(theta)) + np.where(ratio < -36, 0.0, np.log(softplus(ratio)) - ratio)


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
