"""The Tawn (1988) copula: C = exp −ℓ(x, y), with x = −log u and y = −log v."""

import numpy as np

from mglm.base.bounds import Box
from mglm.base.boxes import box_loglik
from mglm.base.interval import Interval
from mglm.copulas.bivariate import Bivariate
from mglm.copulas.gumbel import Gumbel
from mglm.numerics import Array
from mglm.numerics.quadrature import tanh_sinh
from mglm.numerics.special import log_add, log_subtract, softplus


class Tawn(Bivariate):
    """An asymmetric Gumbel, which it is at ψ₁ = ψ₂ = 1: ℓ = (1 − ψ₁)x + (1 − ψ₂)y + ((ψ₁x)^θ + (ψ₂y)^θ)^(1/θ)."""

    name = "tawn"
    parameters = {"psi1": Interval(0, 1, "both"), "psi2": Interval(0, 1, "both"), "theta": Interval(1, 60, "both")}
    _guess = (0.8, 0.6, 1.7)

    @property
    def _psi(self) -> tuple[float, float]:
        return self.psi1, self.psi2

    @property
    def _is_independence(self) -> bool:
        return self.theta == 1 or not all(self._psi)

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
        return y - rest + log_add(by_x + by_y, mixed)

    def _given_point(self, log_u: Array, log_point: Array, which: int) -> Array:
        """log P(U ≤ u | the other argument), which keeps its digits near 0 and near 1."""
        rest, slope, _ = self._terms(-log_point, -log_u, 1 - which)
        return np.where(log_u == -np.inf, -np.inf, slope - rest)

    def log_likelihood(self, sides: Box) -> Array:
        if self._is_independence:
            return np.zeros(sides[0].size)
        first, second = sides
        result = np.empty(first.size)
        rows = np.flatnonzero(first.is_point & second.is_point)
        result[rows] = self._density(first.upper[rows], second.upper[rows])
        for which, (side, other) in enumerate((sides, sides[::-1])):
            rows = np.flatnonzero(other.is_point & ~side.is_point)
            high, low = (self._given_point(bound[rows], other.upper[rows], which) for bound in (side.upper, side.lower))
            result[rows] = log_subtract(high, low) - side.log_width[rows]
        rows = np.flatnonzero(~first.is_point & ~second.is_point)
        result[rows] = box_loglik(self._cdf, lambda u: self._density(*np.log(u.T)), [side.take(rows) for side in sides])
        return result

    def _cdf(self, u: Array) -> Array:
        x, y = np.maximum(-np.log(u.T), 1e-300)
        return np.exp(-x - self._terms(x, y, 0)[0])

    def _uniforms(self, rng: np.random.Generator, n: int, dim: int) -> Array:
        """Khoudraji's (1995) device: the larger of a Gumbel pair and an independent one, each raised to a power."""
        psi, tied = np.array(self._psi)[:, None], Gumbel(theta=self.theta)._uniforms(rng, n, 2)
        return np.exp(np.fmax(np.log(tied) / psi, -rng.standard_exponential((2, n)) / (1 - psi)))

    def kendall_tau(self) -> float:
        """The integral of an extreme-value copula's τ, over the first argument's share of the sum of powers."""
        if self._is_independence:
            return 0.0
        (share, weights), alpha = tanh_sinh(201), 1 / self.theta
        apart = (1 / self.psi1 - 1) * share**alpha + (1 / self.psi2 - 1) * share[::-1] ** alpha
        return float((1 - alpha) * weights @ (1 / (1 + apart)))

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, self.psi1 + self.psi2 - (self.psi1**self.theta + self.psi2**self.theta) ** (1 / self.theta)
