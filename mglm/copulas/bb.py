"""Joe's (1997) two-parameter families. Each generator is Clayton's or Joe's, applied to a concave function s(t).

Working in logs keeps them finite in the tails and at the bounds, where pyvinecopulib's densities are NaN.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.archimedean import Archimedean, quantile_by_generator, tau_of_generator
from mglm.base.archimedean_boxes import box_loglik
from mglm.base.bounds import Box
from mglm.base.interval import Interval
from mglm.copulas.bivariate import Bivariate
from mglm.copulas.clayton import Clayton
from mglm.copulas.joe import Joe
from mglm.numerics import Array
from mglm.numerics.special import log_abs_expm1, log_add, log_subtract, softplus


class _Composed(Bivariate):
    _outer_class: type[Archimedean] = Joe

    @cached_property
    def _outer(self) -> Archimedean:
        return self._outer_class(theta=self.theta)

    @abstractmethod
    def _log_inverse(self, log_u: Array) -> Array: ...

    @abstractmethod
    def _inner(self, log_t: Array) -> tuple[Array, Any, Any]:
        """The logs of s, s′ and |s″|."""

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        log_s, slope, bend = self._inner(log_t)
        value = self._outer._log_derivative(order, log_s)
        if order < 2:
            return value + slope if order else value
        return log_add(value + 2 * slope, self._outer._log_derivative(1, log_s) + bend)

    def log_likelihood(self, sides: Box) -> Array:
        return box_loglik(self._log_inverse, self._log_derivative, sides)

    def _quantile_given_point(self, log_p: Array, log_point: Array, which: int) -> Array:
        return quantile_by_generator(self._log_inverse, self._log_derivative, log_p, log_point)

    def kendall_tau(self) -> float:
        return tau_of_generator(self._log_inverse, self._log_derivative)


def _tail(exponent: float) -> float:
    return 2 - 2 ** (1 / exponent)


class _OuterPower(_Composed):
    """s = t^(1/δ)."""

    def _log_inverse(self, log_u: Array) -> Array:
        return self.delta * self._outer._log_inverse(log_u)

    def _inner(self, log_t: Array) -> tuple[Array, Any, Any]:
        alpha = 1 / self.delta
        return alpha * log_t, np.log(alpha) + (alpha - 1) * log_t, np.log(alpha * (1 - alpha)) + (alpha - 2) * log_t


class BB1(_OuterPower):
    """Clayton and Gumbel together: dependence in both tails."""

    name = "bb1"
    parameters = {"theta": Interval(0, 7, "right"), "delta": Interval(1, 7, "both")}
    _guess = (0.3, 1.3)
    _outer_class = Clayton

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / (self.theta * self.delta)), _tail(self.delta)


class BB6(_OuterPower):
    """Joe and Gumbel together: dependence in the upper tail."""

    name = "bb6"
    parameters = {"theta": Interval(1, 6, "both"), "delta": Interval(1, 8, "both")}
    _guess = (1.2, 1.2)

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, _tail(self.theta * self.delta)


class BB7(_Composed):
    """Joe and Clayton together, with s = log(1 + t)/δ: θ sets the upper tail and δ the lower."""

    name = "bb7"
    parameters = {"theta": Interval(1, 6, "both"), "delta": Interval(0.01, 25, "both")}
    _guess = (1.3, 0.5)

    def _log_inverse(self, log_u: Array) -> Array:
        return log_abs_expm1(self.delta * np.exp(self._outer._log_inverse(log_u)))

    def _inner(self, log_t: Array) -> tuple[Array, Any, Any]:
        grown, scale = softplus(log_t), np.log(self.delta)
        return np.where(log_t < -40, log_t, np.log(grown)) - scale, -grown - scale, -2 * grown - scale

    def tail_dependence(self) -> tuple[float, float]:
        return 2 ** (-1 / self.delta), _tail(self.theta)


class BB8(_Composed):
    """Joe's copula below the point (δ, δ), so s = t + ψ⁻¹(δ). It nears Frank's as δ falls."""

    name = "bb8"
    parameters = {"theta": Interval(1, 8, "both"), "delta": Interval(1e-4, 1, "both")}
    _guess = (2.5, 0.7)

    @cached_property
    def _log_shift(self) -> Array:
        return self._outer._log_inverse(np.log(self.delta))

    def _log_inverse(self, log_u: Array) -> Array:
        return log_subtract(self._outer._log_inverse(log_u + np.log(self.delta)), self._log_shift)

    def _inner(self, log_t: Array) -> tuple[Array, Any, Any]:
        return log_add(log_t, self._log_shift), 0.0, -np.inf

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        return super()._log_derivative(order, log_t) - np.log(self.delta)

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, _tail(self.theta) if self.delta == 1 else 0.0
