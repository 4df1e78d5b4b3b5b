"""The Frank copula."""

from functools import cache
from typing import Any

import numpy as np

from mglm.base.bounds import Bounds, Box, all_points, uniform_scale
from mglm.base.boxes.from_frailty import FrailtyCoverage, FrailtyRule, rule_for_counts
from mglm.base.copula import sampler
from mglm.base.interval import NON_NEGATIVE, REAL, Interval
from mglm.copulas.frailty import Frailty
from mglm.numerics import Array
from mglm.numerics.special import (
    LOG_HALF,
    LOG_TINY,
    log_abs_expm1,
    log_add_exp,
    log_hazard,
    log_probability_from_hazard,
    softplus,
)

# A θ nearer to zero than this is independence, at which the formulas are 0/0.
_MIN_ABS_THETA = 1e-12
# Nearer to zero than this, Kendall's τ is θ/9 to ten digits, and its integral would cancel.
_MAX_THETA_FOR_LINEAR_TAU = 1e-4
# Beyond these, the density loses too many digits outside logs.
_MAX_THETA_FOR_DIRECT_DENSITY = 15
_MAX_DIM_FOR_DIRECT_DENSITY = 20
# Below this log of x, log(1 + x) equals x to about one rounding error.
_LOG_EPSILON = -36
# Above this log, a number is so large that rounding it to a whole number makes no difference to its log.
_LOG_HUGE_COUNT = 35


class Frank(Frailty):
    """The Frank copula, which has no tail dependence. For a pair, θ may be negative.

    Its generator is −log(1 − (1 − e^−θ)e^−t)/θ.
    """

    name = "frank"
    theta_range = REAL

    def generator(self, t: Array, theta: Any) -> Array:
        """Return Frank's generator ψ(t) = −log(1 − (1 − e^−θ)e^−t)/θ."""
        theta = _nonzero(theta)
        return -np.log1p(np.expm1(-theta) * np.exp(-t)) / theta

    def inverse(self, u: Array, theta: Any) -> Array:
        """Return the inverse of Frank's generator, ψ⁻¹(u) = −log((1 − e^−θu)/(1 − e^−θ))."""
        theta = _nonzero(theta)
        return -np.log(np.expm1(-theta * u) / np.expm1(-theta))

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return a θ with roughly this Kendall's τ. It is 9τ near independence, and grows without limit towards ±1."""
        return {"theta": 9 * tau / (1 - tau * tau) ** 0.75}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, which are both 0."""
        return 0.0, 0.0

    def kendall_tau(self) -> float:
        """Return Kendall's τ: θ/9 near independence, and otherwise the integral that holds for any generator."""
        if abs(self.theta) < _MAX_THETA_FOR_LINEAR_TAU:
            return self.theta / 9
        return super().kendall_tau()

    def parameter_ranges(self, dim: int) -> dict[str, Interval]:
        """Return the range of θ. Only a pair can have negative dependence."""
        return {"theta": REAL if dim == 2 else NON_NEGATIVE}

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return each row's log-likelihood on its box, by a closed form for a pair or for points where one serves.

        `sides` has each response's bounds, F(y−) and F(y). They are equal at a point, as for a continuous response.
        Without a closed form, the general Archimedean method is used. Under independence the result is zero.
        """
        max_abs_theta = np.abs(self.theta).max(initial=0)
        if max_abs_theta <= _MIN_ABS_THETA:
            return np.zeros(sides[0].size)

        if all_points(sides):
            if max_abs_theta > _MAX_THETA_FOR_DIRECT_DENSITY or len(sides) > _MAX_DIM_FOR_DIRECT_DENSITY:
                return super().box_log_likelihood(sides)
            return _log_density(_nonzero(self.theta), sides)

        if type(self) is Frank and len(sides) == 2:
            return _pair_box_loglik(_nonzero(self.theta), *sides)
        return super().box_log_likelihood(sides)

    def log_inverse_generator(self, log_u: Array, theta: Any) -> Array:
        """Return log ψ⁻¹(u), where ψ⁻¹(u) = −log r and r = (1 − e^−θu)/(1 − e^−θ).

        Near u = 1 it comes from 1 − r = e^−θu·(1 − e^−θ(1 − u))/(1 − e^−θ), which does not cancel.
        """
        u = np.exp(log_u)
        theta = _nonzero(theta)
        log_denominator = log_abs_expm1(-theta)
        log_r = log_abs_expm1(-theta * u) - log_denominator
        log_one_minus_r = log_abs_expm1(theta * np.expm1(log_u)) - theta * u - log_denominator
        return np.where(log_r < LOG_HALF, np.log(-log_r), log_hazard(np.minimum(log_one_minus_r, 0)))

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any) -> Array:
        """Return the log of |ψ⁽ᵏ⁾(t)| = Li₁₋ₖ(z)/θ, where k is the order and z = (1 − e^−θ)e^−t.

        The polylogarithm Li₁₋ₖ(z) is −log(1 − z) for k = 0. Otherwise it is z·Aₖ₋₁(z)/(1 − z)ᵏ, with the Eulerian
        polynomial A. A negative θ makes z negative, and is supported up to k = 2, where A is 1.
        """
        t = np.exp(log_t)
        theta = _nonzero(theta)
        log_abs_z = log_abs_expm1(-theta) - t
        log_one_minus_z = _log_one_minus_z(theta, t, log_t, log_abs_z)

        if order == 0:
            log_polylogarithm = np.where(log_abs_z < LOG_TINY, log_abs_z, np.log(np.abs(log_one_minus_z)))
            return log_polylogarithm - np.log(abs(theta))

        log_eulerian: Any = 0.0
        if order > 2:
            log_eulerian = np.log(np.polyval(_eulerian_numbers(order - 1), np.exp(log_abs_z)))
        return log_abs_z + log_eulerian - order * log_one_minus_z - np.log(abs(theta))

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return log u with P(U ≤ u | the pair's other uniform equals `given`) = p. Under independence, u is p."""
        if np.all(abs(self.theta) <= _MIN_ABS_THETA):
            return log_p.copy()
        return super().log_conditional_quantile(log_p, log_given, which)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws Uⱼ = ψ(Eⱼ / V), for exponentials Eⱼ and a frailty V (Marshall and Olkin, 1988).

        A negative θ has no frailty. Such a pair is drawn with |θ|, and its second uniform u then becomes 1 − u.
        """
        if np.all(abs(self.theta) < _MIN_ABS_THETA):
            return rng.random((dim, n))
        log_t = np.log(rng.standard_exponential((dim, n))) - self.log_frailty(rng, n)
        u = np.exp(self.log_generator_derivative(0, log_t, abs(self.theta)))
        u[1] = np.where(self.theta < 0, 1 - u[1], u[1])
        return u

    def log_frailty(self, rng: np.random.Generator, n: int) -> Array:
        """Return the logs of n draws of Frank's frailty, which has the logarithmic distribution.

        It is drawn as a geometric variable whose probability of success is e^(−|θ|U), for a uniform U (Kemp, 1981).
        """
        log_success_probability = -abs(_nonzero(self.theta)) * rng.random(n)
        return draw_log_geometric(rng, log_success_probability)

    def log_frailty_given(self, rng: np.random.Generator, log_u: Array) -> Array:
        """Return the log of Frank's frailty, drawn given each of these uniforms. It is geometric, with p = e^(−θu)."""
        return draw_log_geometric(rng, -abs(_nonzero(self.theta)) * np.exp(log_u))

    def frailty_rule(self, coverage: FrailtyCoverage) -> FrailtyRule:
        """Return a quadrature rule for Frank's frailty V, accurate for the boxes of `coverage`.

        V has the logarithmic distribution P(V = v) = (1 − e^−θ)^v / (vθ), for v = 1, 2, …
        """
        theta = _nonzero(self.theta)

        def log_probability(log_v: Array) -> Array:
            # This is v·log(1 − e^−θ), in a form that holds where v overflows.
            log_power = -np.exp(log_v + log_hazard(-theta))
            return log_power - log_v - np.log(theta)

        return rule_for_counts(log_probability, coverage)


def _nonzero(theta: Any) -> Any:
    """Return Frank's θ with a tiny positive value in place of zero, at which the formulas are 0/0."""
    if isinstance(theta, np.ndarray):
        return np.where(abs(theta) < _MIN_ABS_THETA, _MIN_ABS_THETA, theta)
    return theta if abs(theta) >= _MIN_ABS_THETA else _MIN_ABS_THETA


def _log_one_minus_z(theta: Any, t: Array, log_t: Array, log_abs_z: Array) -> Array:
    """Return log(1 − z) without cancellation, for the z = (1 − e^−θ)e^−t in Frank's generator.

    z has the sign of θ, which may differ by row. Where z is near 1, the sum (1 − e^−t) + e^(−θ − t) gives 1 − z.
    """
    is_negative = np.less(theta, 0)
    if is_negative.all():
        return softplus(log_abs_z)

    for_positive_z = np.where(
        log_abs_z < LOG_HALF, np.log1p(-np.exp(log_abs_z)), log_add_exp(log_probability_from_hazard(log_t), -theta - t)
    )
    if not is_negative.any():
        return for_positive_z
    return np.where(is_negative, softplus(log_abs_z), for_positive_z)


def _log_density(theta: Any, sides: Box) -> Array:
    """Return the log of Frank's density, for d sides that are all points.

    The density is (θ/c)^(d − 1) · exp(−θ·Σuⱼ) · A(z)/(1 − z)ᵈ. Here c = 1 − e^−θ, z = c·Π((1 − e^−θuⱼ)/c), and A is
    the Eulerian polynomial of the order d − 1.
    """
    dim = len(sides)
    c = -np.expm1(-theta)
    exponents = -theta * np.array([side.upper_on(uniform_scale) for side in sides])
    z = c * np.prod(-np.expm1(exponents) / c, axis=0)
    log_eulerian = np.log(np.polyval(_eulerian_numbers(dim - 1), z)) if dim > 2 else 0.0
    return (dim - 1) * np.log(theta / c) + exponents.sum(axis=0) + log_eulerian - dim * np.log1p(-z)


def _pair_box_loglik(theta: Any, first: Bounds, second: Bounds) -> Array:
    """Return the log of each box's probability over its widths under Frank's pair copula, in a form that never cancels.

    Let p = e^−θu and q = e^−θv change by Δp and Δq across the two sides. Frank's density has the denominator D², where
    D(u, v) = (1 − e^−θ) − (1 − p)(1 − q). The cdfs at the four corners then join into one log:

        probability = log(1 + x)/|θ|, with x = |(1 − e^−θ)·Δp·Δq / (D₁·D₂)|.

    D₁ and D₂ are D at two opposite corners. Along a side that is a point, Δp over the width is the derivative of p.
    """

    def log_abs_d(log_u: Array, log_v: Array) -> Array:
        """Return log |D(u, v)|, as a sum of two terms with the same sign: p(1 − q) + q(1 − e^−θ(1 − v))."""
        u = np.exp(log_u)
        v = np.exp(log_v)
        one_minus_v = -np.expm1(log_v)
        return log_add_exp(log_abs_expm1(-theta * v) - theta * u, log_abs_expm1(-theta * one_minus_v) - theta * v)

    def log_abs_slope(side: Bounds) -> Array:
        """Return the log of |Δp| over the side's width, for p = e^−θu. At a point it is log |dp/du|."""
        log_relative_slope = log_abs_expm1(-theta * np.exp(side.log_width)) - side.log_width
        return np.where(side.is_point, np.log(abs(theta)), log_relative_slope) - theta * np.exp(side.lower)

    # The corners are those of the rising diagonal for a positive θ, and of the falling one otherwise.
    log_v_at_lower_u = np.where(theta > 0, second.lower, second.upper)
    log_v_at_upper_u = np.where(theta > 0, second.upper, second.lower)
    log_denominator = log_abs_d(first.lower, log_v_at_lower_u) + log_abs_d(first.upper, log_v_at_upper_u)
    log_x_over_widths = log_abs_expm1(-theta) + log_abs_slope(first) + log_abs_slope(second) - log_denominator

    # The likelihood is x/(|θ|·widths) times the factor log(1 + x)/x, which is 1 for a tiny x.
    log_x = np.where(first.is_point | second.is_point, -np.inf, log_x_over_widths + first.log_width + second.log_width)
    log_factor = np.where(log_x < _LOG_EPSILON, 0.0, np.log(softplus(log_x)) - log_x)
    return log_x_over_widths - np.log(abs(theta)) + log_factor


def draw_log_geometric(rng: np.random.Generator, log_p: Array) -> Array:
    """Return the log of one geometric draw for each probability of success p: the trials up to the first success.

    The draw is 1 + ⌊E / −log(1 − p)⌋ for a standard exponential E. Working in logs serves even where it overflows.
    """
    log_waiting_time = np.log(rng.standard_exponential(log_p.size)) - log_hazard(log_p)
    log_count = np.log1p(np.floor(np.exp(log_waiting_time)))
    return np.where(log_waiting_time > _LOG_HUGE_COUNT, log_waiting_time, log_count)


@cache
def _eulerian_numbers(n: int) -> Array:
    """Return the Eulerian numbers A(n, 0), …, A(n, n − 1), which are the coefficients of the Eulerian polynomial.

    They follow from A(m, k) = (k + 1)·A(m − 1, k) + (m − k)·A(m − 1, k − 1), and read the same in both directions.
    """
    numbers = np.ones(1)
    for m in range(2, n + 1):
        k = np.arange(m)
        numbers = np.append(numbers, 0) * (k + 1) + np.append(0, numbers) * (m - k)
    return numbers
