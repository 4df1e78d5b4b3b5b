"""The Tawn (1988) copula, an extreme-value copula: C(u, v) = exp(−ℓ(x, y)), with x = −log u and y = −log v."""

from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Box
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.copula import BoxCopula, checked_uniforms, sample_uniforms, sampler, with_parameter_values
from mglm.base.interval import Interval
from mglm.base.redefined import as_parent
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.numerics import Array
from mglm.numerics.quadrature import tanh_sinh
from mglm.numerics.special import log_add_exp, log_diff_exp, softplus

# The cdf keeps −log u between these, so that its log is finite at u = 1 and u = 0. As floats, they give the same u.
_MIN_MINUS_LOG_U = 1e-300
_MAX_MINUS_LOG_U = 1e4


class _ExponentParts(NamedTuple):
    """Parts of Tawn's exponent ℓ(x, y), as seen from one of its arguments, x, whose weight is ψ.

    Attributes:
        excess: ℓ − x.
        log_derivative: log ∂ℓ/∂x.
        log_share: The log of (ψx)^θ over the sum of both arguments' such powers.
    """

    excess: Array
    log_derivative: Array
    log_share: Array


class Tawn(BoxCopula, InVinecopulib):
    """An asymmetric Gumbel copula of two responses, C(u, v) = exp(−ℓ(x, y)) with x = −log u and y = −log v.

    Its exponent is ℓ = (1 − ψ₁)x + (1 − ψ₂)y + ((ψ₁x)^θ + (ψ₂y)^θ)^(1/θ). At ψ₁ = ψ₂ = 1 it is Gumbel's copula.
    """

    name = "tawn"
    parameters = {"psi1": Interval(0, 1, "both"), "psi2": Interval(0, 1, "both"), "theta": Interval(1, 60, "both")}
    max_dim = 2

    @property
    def _is_independence(self) -> Any:
        """Return whether the parameters give independence, where the formulas are 0/0. It may differ by row."""
        return (self.theta == 1) | (self.psi1 == 0) | (self.psi2 == 0)

    def _exponent_parts(self, x: Array, y: Array, which: int) -> _ExponentParts:
        """Return ℓ − x, log ∂ℓ/∂x and log s, for ℓ = (1 − ψₓ)x + (1 − ψᵧ)y + ((ψₓx)^θ + (ψᵧy)^θ)^(1/θ).

        x is minus the log of the copula's argument number `which`, 0 or 1, and y is the same for the other argument.
        s is the share of (ψₓx)^θ in the sum of the two powers. The root of that sum is then ψₓx·s^(−1/θ), and
        ∂ℓ/∂x = 1 − ψₓ + ψₓ·s^(1 − 1/θ).
        """
        psi = (self.psi1, self.psi2)
        psi_x = psi[which]
        psi_y = psi[1 - which]
        theta = self.theta

        log_share = -softplus(theta * (np.log(psi_y * y) - np.log(psi_x * x)))
        excess = (1 - psi_y) * y + psi_x * x * np.expm1(-log_share / theta)

        # The first form keeps its digits where the derivative is near 1, and the second where it is small.
        log_power = log_share * (1 - 1 / theta)
        log_derivative = np.where(
            log_power > -1,
            np.log1p(psi_x * np.expm1(log_power)),
            log_add_exp(np.log1p(-psi_x), np.log(psi_x) + log_power),
        )
        return _ExponentParts(excess, log_derivative, log_share)

    def _log_density_at(self, log_u: Array, log_v: Array) -> Array:
        """Return the log of the density C/uv · (ℓₓℓᵧ − ℓₓᵧ), where C = exp(−ℓ(x, y)), x = −log u and y = −log v.

        Subscripts are partial derivatives. With the shares sₓ and sᵧ of `_exponent_parts`, the mixed one is
        −ℓₓᵧ = (θ − 1)·ψ₁/y · sₓ^(1 − 1/θ)·sᵧ.
        """
        x = -log_u
        y = -log_v
        for_x = self._exponent_parts(x, y, which=0)
        for_y = self._exponent_parts(y, x, which=1)

        log_mixed = np.log((self.theta - 1) * self.psi1 / y) + for_x.log_share * (1 - 1 / self.theta) + for_y.log_share
        log_cdf_over_uv = y - for_x.excess
        log_density = log_cdf_over_uv + log_add_exp(for_x.log_derivative + for_y.log_derivative, log_mixed)
        return np.where(self._is_independence, 0.0, log_density)

    def log_conditional_cdf(self, log_u: Array, log_given: Array, which: int) -> Array:
        """Return log P(U ≤ u | the other uniform equals `given`), where U is the pair's argument `which`, 0 or 1.

        With x = −log(given) and the copula exp(−ℓ), that probability is exp(x − ℓ)·∂ℓ/∂x.
        """
        parts = self._exponent_parts(-log_given, -log_u, which=1 - which)
        equals_u = (log_u == -np.inf) | self._is_independence
        return np.where(equals_u, log_u, parts.log_derivative - parts.excess)

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return the log of each row's probability on its box over the box's widths, differentiated along points.

        `sides` has each response's bounds, F(y−) and F(y). They are equal at a point, as for a continuous response.
        """
        if np.all(self._is_independence):
            return np.zeros(sides[0].size)
        first, second = sides
        loglik = np.empty(first.size)

        # Two points take the density.
        rows = np.flatnonzero(first.is_point & second.is_point)
        loglik[rows] = self.on_rows(rows)._log_density_at(first.upper[rows], second.upper[rows])

        # An interval beside a point takes a difference of the conditional cdf.
        for which, interval, point in ((0, first, second), (1, second, first)):
            rows = np.flatnonzero(point.is_point & ~interval.is_point)
            copula = as_parent(self).on_rows(rows)
            log_cdf_upper = copula.log_conditional_cdf(interval.upper[rows], point.upper[rows], which)
            log_cdf_lower = copula.log_conditional_cdf(interval.lower[rows], point.upper[rows], which)
            loglik[rows] = log_diff_exp(log_cdf_upper, log_cdf_lower) - interval.log_width[rows]

        # Two intervals take the cdf at their four corners.
        rows = np.flatnonzero(~first.is_point & ~second.is_point)
        loglik[rows] = box_loglik(as_parent(self).on_rows(rows), [side.take(rows) for side in sides])
        return loglik

    def cdf(self, u: Array) -> Array:
        """Return the distribution function exp(−ℓ(x, y)) at each row of u, where x and y are minus its two logs."""
        with np.errstate(all="ignore"):
            x, y = np.clip(-np.log(checked_uniforms(self, u)), _MIN_MINUS_LOG_U, _MAX_MINUS_LOG_U)
            excess_over_x = np.where(self._is_independence, y, self._exponent_parts(x, y, which=0).excess)
            return np.exp(-x - excess_over_x)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (2, n) draws by Khoudraji's (1995) device: Uⱼ = max(Gⱼ^(1/ψⱼ), Wⱼ^(1/(1 − ψⱼ))).

        G is a pair from Gumbel's copula with the same θ, and W is a pair of independent uniforms.
        """
        psi = np.array([np.broadcast_to(self.psi1, n), np.broadcast_to(self.psi2, n)])
        log_gumbel = np.log(sample_uniforms(with_parameter_values(Gumbel(), {"theta": self.theta}), rng, n, 2))
        log_independent = -rng.standard_exponential((2, n))
        return np.exp(np.fmax(log_gumbel / psi, log_independent / (1 - psi)))

    def kendall_tau(self) -> float:
        """Return Kendall's τ = (1 − α)∫ ds / (1 + (1/ψ₁ − 1)·s^α + (1/ψ₂ − 1)·(1 − s)^α), where α = 1/θ.

        This is the integral for an extreme-value copula's τ, over the first argument's share s of the sum of powers.
        """
        if self._is_independence:
            return 0.0
        alpha = 1 / self.theta
        share, weights = tanh_sinh(201)
        # The nodes are symmetric, so reversing them gives 1 − s with all its digits.
        other_share = share[::-1]
        asymmetry = (1 / self.psi1 - 1) * share**alpha + (1 / self.psi2 - 1) * other_share**alpha
        return float((1 - alpha) * weights @ (1 / (1 + asymmetry)))

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return a rough start for a search: unequal weights ψ, and Gumbel's θ for a τ that is 1.5 times as large.

        Weights below 1 weaken the dependence, which the larger θ makes up for. τ is first kept moderate.
        """
        moderate_tau = min(max(tau, 0.15), 0.5)
        return {"psi1": 0.8, "psi2": 0.6, "theta": 1 / (1 - 1.5 * moderate_tau)}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, 0 and ψ₁ + ψ₂ − (ψ₁^θ + ψ₂^θ)^(1/θ)."""
        return 0.0, self.psi1 + self.psi2 - (self.psi1**self.theta + self.psi2**self.theta) ** (1 / self.theta)
