"""Archimedean copulas: C(u) = ψ(Σ ψ⁻¹(uⱼ))."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache, partial, reduce
from math import factorial, lgamma
from typing import Any

import numpy as np
from scipy import special

from mglm.base.archimedean_boxes import box_loglik
from mglm.base.bounds import Box, all_points
from mglm.base.conditioning import TOLERANCE
from mglm.base.copula import BoxCopula
from mglm.base.interval import Interval, from_free
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.jets import taylor_term
from mglm.numerics.quadrature import solve_increasing, tanh_sinh
from mglm.numerics.special import log_add


class Archimedean(BoxCopula):
    """Write `generator` and `inverse` with NumPy's elementary functions, and set `theta_range`.

    The density, boxes, sampling, τ and the fit follow, in every dimension in which the generator gives a copula.
    """

    _required = ("theta_range",)

    theta_range: Interval

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "theta_range"):
            cls.parameters = {"theta": cls.theta_range}

    @abstractmethod
    def generator(self, t: Array, theta: float) -> Array:
        """ψ(t), which falls from 1 at t = 0 towards 0."""

    @abstractmethod
    def inverse(self, u: Array, theta: float) -> Array:
        """ψ⁻¹(u)."""

    @property
    def _theta(self) -> float:
        """As a NumPy number, so that a generator's 1/θ at θ = 0 gives infinity rather than an exception."""
        return np.float64(self.theta)

    def _log_inverse(self, log_u: Array) -> Array:
        """log ψ⁻¹(u). All work is in logs, because t spans hundreds of orders of magnitude."""
        return np.log(np.maximum(self.inverse(np.exp(log_u), self._theta), 0.0))

    def _log_derivative(self, order: int, log_t: Array) -> Array:
        """log |ψ⁽ᵏ⁾(t)|, by automatic differentiation."""
        t = np.exp(log_t)
        if not order:
            return np.log(np.fmax(self.generator(t, self._theta), 0.0))
        term, step = taylor_term(lambda x: self.generator(x, self._theta), t, order)
        return np.log(np.fmax((-1) ** order * term, 0.0)) + (lgamma(order + 1) - order * np.log(step))

    def _point_loglik(self, sides: Box) -> Array:
        log_t = [self._log_inverse(side.upper) for side in sides]
        return self._log_derivative(len(sides), reduce(log_add, log_t)) - sum(self._log_derivative(1, x) for x in log_t)

    def log_likelihood(self, sides: Box) -> Array:
        if all_points(sides):
            return self._point_loglik(sides)
        plain = (partial(self.inverse, theta=self._theta), partial(self.generator, theta=self._theta))
        return box_loglik(self._log_inverse, self._log_derivative, sides, plain if self._is_mild else None)

    @property
    def _is_mild(self) -> bool:
        """Whether `generator` and `inverse` are good to the last digits, as they are written."""
        return True

    def kendall_tau(self) -> float:
        return tau_of_generator(self._log_inverse, self._log_derivative)

    def _quantile_given_point(self, log_p: Array, log_point: Array, which: int) -> Array:
        return quantile_by_generator(self._log_inverse, self._log_derivative, log_p, log_point)

    def _ranges(self, dim: int) -> list[Interval]:
        return [_valid_range(type(self), dim)]

    def _check_dim(self, dim: int) -> None:
        super()._check_dim(dim)
        (valid,) = self._ranges(dim)
        if "theta" in self._fixed and not valid.contains(self.theta):
            raise MglmError(
                f"In {dim} dimensions, {self.name} is a copula only for theta in {valid}. Choose a value there."
            )

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        """ψ of a radius times a uniform point on the simplex (McNeil and Nešlehová, 2009)."""
        shares = rng.standard_exponential((dim, n))
        log_t = np.log(shares / shares.sum(axis=0)) + np.interp(special.logit(rng.random(n)), *self._radius(dim))
        return np.exp(self._log_derivative(0, log_t))

    def _radius(self, dim: int) -> tuple[Array, Array]:
        """The logit of the radius's cdf, and its log, on a fine grid."""
        known = self.__dict__.setdefault("_radii", {})
        if dim not in known:
            log_t = self._log_inverse(special.log_expit(np.linspace(30, -40, 20_001)))
            log_t = log_t[np.isfinite(log_t)]
            tail = sum(np.exp(k * log_t + self._log_derivative(k, log_t)) / factorial(k) for k in range(dim))
            level = np.fmax.accumulate(-special.logit(np.clip(tail, 1e-300, 1 - 1e-15)))
            known[dim] = level[np.isfinite(level)], log_t[np.isfinite(level)]
        return known[dim]


class Frailty(Archimedean):
    """A generator that is the Laplace transform of a known law, and so gives a copula in every dimension."""

    @abstractmethod
    def _log_frailty(self, rng: np.random.Generator, n: int) -> Array: ...

    def _ranges(self, dim: int) -> list[Interval]:
        return [self.theta_range]

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        """Marshall and Olkin (1988)."""
        return np.exp(self._log_derivative(0, np.log(rng.standard_exponential((dim, n))) - self._log_frailty(rng, n)))


def tau_of_generator(log_inverse: Callable[[Array], Array], log_derivative: Callable[[int, Array], Array]) -> float:
    """τ = 1 − 4∫ t·|ψ′(t)| du, with t = ψ⁻¹(u) (Genest and MacKay, 1986)."""
    u, weights = tanh_sinh(401)
    with np.errstate(all="ignore"):
        log_t = log_inverse(np.log(u))
        return float(1 - 4 * weights @ np.nan_to_num(np.exp(log_t + log_derivative(1, log_t)), posinf=0.0))


def quantile_by_generator(
    log_inverse: Callable[[Array], Array], log_derivative: Callable[[int, Array], Array], log_p: Array, log_point: Array
) -> Array:
    """log ψ(t), for the t with ψ′(s + t)/ψ′(s) = p at s = ψ⁻¹(point). log(−log p) is nearly straight in log t."""
    log_s, wanted = log_inverse(log_point), np.log(-log_p)
    first = log_derivative(1, log_s)

    def gap(log_t: Array, rows: Array) -> Array:
        fall = first[rows] - log_derivative(1, log_add(log_s[rows], log_t))
        return np.log(np.clip(fall, 1e-30, 1e30)) - wanted[rows]

    start = np.nan_to_num(wanted + first - log_derivative(2, log_s), posinf=0.0, neginf=0.0)
    return np.minimum(log_derivative(0, solve_increasing(gap, start, 1e6, TOLERANCE)), 0.0)


def _alternates(plugin: Any, theta: float, dim: int) -> bool:
    """Whether the generator's first `dim` derivatives alternate in sign, which is what makes it a copula."""
    copula = plugin(theta=theta)
    with np.errstate(all="ignore"):
        t = copula.inverse(special.expit(np.linspace(-12, 14, 131)), theta)
        t = t[np.isfinite(t) & (t > 0)]
        for order in range(1, dim + 1):
            term, step = taylor_term(lambda x: copula.generator(x, theta), t, order)
            # A Taylor series is exact to rounding at any step; a fitted polynomial has a floor of noise.
            noise = 1e-12 * np.where(step == t, np.minimum(t, 1) ** order, 1e2) * copula.generator(t, theta)
            if ((-1) ** order * term < -noise).any():
                return False
    return True


@cache
def _valid_range(plugin: Any, dim: int) -> Interval:
    """The longest stretch of the declared range in which the generator gives a copula of this dimension."""
    whole = plugin.theta_range
    grid = from_free(whole, np.linspace(-7, 7, 42) if np.isfinite(whole.high) else np.linspace(-7, 4, 42)).tolist()
    valid = np.array([False, *(_alternates(plugin, theta, dim) for theta in grid), False])
    if valid[1:-1].all():
        return whole
    starts, stops = np.flatnonzero(np.diff(valid)).reshape(-1, 2).T
    if not starts.size or (stops - starts).max() < 2:
        raise MglmError(
            f"The generator of {plugin.name} gives no copula in {dim} dimensions: its derivatives do not alternate in "
            "sign. Use it for fewer responses, or choose another copula."
        )
    first, stop = max(zip(starts, stops, strict=True), key=lambda run: run[1] - run[0])

    def edge(good: float, bad: float) -> float:
        for _ in range(30):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if _alternates(plugin, middle, dim) else (good, middle)
        return good

    low = whole.low if first == 0 else edge(grid[first], grid[first - 1])
    high = whole.high if stop == len(grid) else edge(grid[stop - 1], grid[stop])
    left, right = low != whole.low or whole.contains(low), high != whole.high or whole.contains(high)
    return Interval(low, high, "both" if left and right else "left" if left else "right" if right else "neither")
