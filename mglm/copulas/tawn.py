"""The Tawn (1988) copula: C = exp −ℓ(x, y), with x = −log u and y = −log v."""

from typing import Any

import numpy as np

from mglm.base.bounds import Box
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.copula import BoxCopula, columns, replaced, sampler, uniforms
from mglm.base.interval import Interval
from mglm.base.redefined import as_parent
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.numerics import Array
from mglm.numerics.quadrature import tanh_sinh
from mglm.numerics.special import log_add, log_subtract, softplus


class Tawn(BoxCopula, InVinecopulib):
    """An asymmetric Gumbel, which it is at ψ₁ = ψ₂ = 1: ℓ = (1 − ψ₁)x + (1 − ψ₂)y + ((ψ₁x)^θ + (ψ₂y)^θ)^(1/θ)."""

    name = "tawn"
    parameters = {"psi1": Interval(0, 1, "both"), "psi2": Interval(0, 1, "both"), "theta": Interval(1, 60, "both")}
    max_dim = 2

    @property
    def _psi(self) -> tuple[float, float]:
        return self.psi1, self.psi2

    @property
    def _is_independence(self) -> Any:
        return (self.theta == 1) | (self.psi1 == 0) | (self.psi2 == 0)

    def _terms(self, x: Array, y: Array, which: int) -> tuple[Array, Array, Array]:
        """With x as argument number `which`: ℓ − x, log ∂ℓ/∂x, and the log of x's share of the sum of powers."""
        own, other, theta = self._psi[which], self._psi[1 - which], self.theta
        log_share = -softplus(theta * (np.log(other * y) - np.log(own * x)))
        rest = (1 - other) * y + own * x * np.expm1(-log_share / theta)
        power = log_share * (1 - 1 / theta)
        slope = np.where(power > -1, np.log1p(own * np.expm1(power)), log_add(np.log1p(-own), np.log(own) + power))
        return rest, slope, log_share

    def _density(self, log_u: Array, log_v: Array) -> Array:
        """C/uv · (ℓₓℓᵧ − ℓₓᵧ), in logs."""
        x, y = -log_u, -log_v
        (rest, by_x, share_x), (_, by_y, share_y) = self._terms(x, y, 0), self._terms(y, x, 1)
        mixed = np.log((self.theta - 1) * self.psi1 / y) + share_x * (1 - 1 / self.theta) + share_y
        return np.where(self._is_independence, 0.0, y - rest + log_add(by_x + by_y, mixed))

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        rest, slope, _ = self._terms(-log_given, -log_u, 1 - which)
        return np.where((log_u == -np.inf) | self._is_independence, log_u, slope - rest)

    def box_log_likelihood(self, sides: Box) -> Array:
        if np.all(self._is_independence):
            return np.zeros(sides[0].size)
        first, second = sides
        result = np.empty(first.size)
        rows = np.flatnonzero(first.is_point & second.is_point)
        result[rows] = self.on_rows(rows)._density(first.upper[rows], second.upper[rows])
        for which, (side, other) in enumerate((sides, sides[::-1])):
            rows = np.flatnonzero(other.is_point & ~side.is_point)
            given = as_parent(self).on_rows(rows).log_conditional_cdf
            high, low = (given(bound[rows], other.upper[rows], which) for bound in (side.upper, side.lower))
            result[rows] = log_subtract(high, low) - side.log_width[rows]
        rows = np.flatnonzero(~first.is_point & ~second.is_point)
        result[rows] = box_loglik(as_parent(self).on_rows(rows), [side.take(rows) for side in sides])
        return result

    def cdf(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            x, y = np.clip(-np.log(columns(self, u)), 1e-300, 1e4)
            return np.exp(-x - np.where(self._is_independence, y, self._terms(x, y, 0)[0]))

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Khoudraji's (1995) device: the larger of a Gumbel pair and an independent one, each raised to a power."""
        psi = np.array([np.broadcast_to(own, n) for own in self._psi])
        tied = uniforms(replaced(Gumbel(), {"theta": self.theta}), rng, n, 2)
        return np.exp(np.fmax(np.log(tied) / psi, -rng.standard_exponential((2, n)) / (1 - psi)))

    def kendall_tau(self) -> float:
        """The integral of an extreme-value copula's τ, over the first argument's share of the sum of powers."""
        if self._is_independence:
            return 0.0
        (share, weights), alpha = tanh_sinh(201), 1 / self.theta
        apart = (1 / self.psi1 - 1) * share**alpha + (1 / self.psi2 - 1) * share[::-1] ** alpha
        return float((1 - alpha) * weights @ (1 / (1 + apart)))

    def start_from_tau(self, tau: float) -> dict[str, float]:
        return {"psi1": 0.8, "psi2": 0.6, "theta": 1 / (1 - 1.5 * min(max(tau, 0.15), 0.5))}

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, self.psi1 + self.psi2 - (self.psi1**self.theta + self.psi2**self.theta) ** (1 / self.theta)
