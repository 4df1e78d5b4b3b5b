"""Joe's (1997) two-parameter families. Each generator is Clayton's or Joe's, applied to a concave function s(t).

Working in logs keeps them finite in the tails and at the bounds, where pyvinecopulib's densities are NaN.
"""

# mypy: disable-error-code="override"

from collections.abc import Mapping
from typing import Any

import numpy as np

from mglm.base.archimedean import Archimedean
from mglm.base.copula import sampler
from mglm.base.interval import Interval
from mglm.copulas.clayton import Clayton
from mglm.copulas.joe import Joe
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, log_add, log_subtract, softplus

_CLAYTON, _JOE = Clayton(), Joe()


class _Pair(Archimedean, InVinecopulib):
    max_dim = 2

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        return self.parameters

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        log_u = -rng.standard_exponential((2, n))
        log_u[1] = self.log_conditional_quantile(log_u[1], log_u[0], 1)
        return np.exp(log_u)


def _chained(outer: Archimedean, theta: Any, order: int, log_s: Array, slope: Any, bend: Any) -> Array:
    """The chain rule, from the logs of s, s′ and |s″|."""
    value = outer.log_generator_derivative(order, log_s, theta=theta)
    if order < 2:
        return value + slope if order else value
    return log_add(value + 2 * slope, outer.log_generator_derivative(1, log_s, theta=theta) + bend)


def _tail(exponent: float) -> float:
    return 2 - 2 ** (1 / exponent)


def _odds(tau: float) -> float:
    """A start stays away from both ends, where the likelihood is flat on the search's scale."""
    return min(max(tau / (1 - tau), 0.15), 5.0)


class _OuterPower(_Pair):
    """s = t^(1/δ)."""

    outer: Archimedean

    def generator(self, t: Array, theta: Any, delta: Any) -> Array:
        return self.outer.generator(t ** (1 / delta), theta)

    def inverse(self, u: Array, theta: Any, delta: Any) -> Array:
        return self.outer.inverse(u, theta) ** delta

    def log_inverse_generator(self, log_u: Array, theta: Any, delta: Any) -> Array:
        return delta * self.outer.log_inverse_generator(log_u, theta=theta)

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any, delta: Any) -> Array:
        slope = (1 / delta - 1) * log_t - np.log(delta)
        return _chained(self.outer, theta, order, log_t / delta, slope, slope + np.log1p(-1 / delta) - log_t)


class BB1(_OuterPower):
    """Clayton and Gumbel together: dependence in both tails."""

    name = "bb1"
    parameters = {"theta": Interval(0, 7, "right"), "delta": Interval(1, 7, "both")}
    outer = _CLAYTON

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"theta": 0.6 * _odds(tau), "delta": 1 + 0.6 * _odds(tau)}

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / (self.theta * self.delta)), _tail(self.delta)


class BB6(_OuterPower):
    """Joe and Gumbel together: dependence in the upper tail."""

    name = "bb6"
    parameters = {"theta": Interval(1, 6, "both"), "delta": Interval(1, 8, "both")}
    outer = _JOE

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return dict.fromkeys(self.parameters, 1 + 0.5 * _odds(tau))

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, _tail(self.theta * self.delta)


class BB7(_Pair):
    """Joe and Clayton together, with s = log(1 + t)/δ: θ sets the upper tail and δ the lower."""

    name = "bb7"
    parameters = {"theta": Interval(1, 6, "both"), "delta": Interval(0.01, 25, "both")}

    def generator(self, t: Array, theta: Any, delta: Any) -> Array:
        return _JOE.generator(np.log1p(t) / delta, theta)

    def inverse(self, u: Array, theta: Any, delta: Any) -> Array:
        return np.expm1(delta * _JOE.inverse(u, theta))

    def log_inverse_generator(self, log_u: Array, theta: Any, delta: Any) -> Array:
        return log_abs_expm1(delta * np.exp(_JOE.log_inverse_generator(log_u, theta)))

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any, delta: Any) -> Array:
        grown, scale = softplus(log_t), np.log(delta)
        log_s = np.where(log_t < -40, log_t, np.log(grown)) - scale
        return _chained(_JOE, theta, order, log_s, -grown - scale, -2 * grown - scale)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"theta": 1 + 0.8 * _odds(tau), "delta": 1.2 * _odds(tau)}

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / self.delta), _tail(self.theta)


class BB8(_Pair):
    """Joe's copula below the point (δ, δ), so s = t + ψ⁻¹(δ). It nears Frank's as δ falls."""

    name = "bb8"
    parameters = {"theta": Interval(1, 8, "both"), "delta": Interval(1e-4, 1, "both")}

    def generator(self, t: Array, theta: Any, delta: Any) -> Array:
        return _JOE.generator(t + _JOE.inverse(delta, theta), theta) / delta

    def inverse(self, u: Array, theta: Any, delta: Any) -> Array:
        return _JOE.inverse(u * delta, theta) - _JOE.inverse(delta, theta)

    def log_inverse_generator(self, log_u: Array, theta: Any, delta: Any) -> Array:
        return log_subtract(*(_JOE.log_inverse_generator(x + np.log(delta), theta) for x in (log_u, 0.0)))

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any, delta: Any) -> Array:
        log_s = log_add(log_t, _JOE.log_inverse_generator(np.log(delta), theta))
        return _JOE.log_generator_derivative(order, log_s, theta) - np.log(delta)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"theta": min(1 + 4.5 * _odds(tau), 7.0), "delta": 0.7}

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, _tail(self.theta) if self.delta == 1 else 0.0
