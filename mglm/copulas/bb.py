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
from mglm.numerics.special import LOG_TINY, log_abs_expm1, log_add_exp, log_diff_exp, softplus

# Only their formulas are used, which take θ as an argument.
_CLAYTON = Clayton()
_JOE = Joe()

# A search starts from odds τ/(1 − τ) between these. Nearer to either end, the likelihood is flat on the search's scale.
_MIN_START_ODDS = 0.15
_MAX_START_ODDS = 5.0


class _BBCopula(Archimedean, InVinecopulib):
    """An Archimedean copula of two responses, with the two parameters θ and δ."""

    max_dim = 2

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Return the declared ranges, which are known to give a copula and so need no trial."""
        return self.parameters

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (2, n) draws. The first uniform is drawn freely, and the second by inverting its conditional cdf."""
        # The log of a uniform is minus an exponential.
        log_first, log_p = -rng.standard_exponential((2, n))
        log_second = self.log_conditional_quantile(log_p, log_first, 1)
        return np.exp([log_first, log_second])


def _log_derivative_by_chain_rule(
    outer: Archimedean, theta: Any, order: int, log_s: Array, log_ds: Any, log_d2s: Any
) -> Array:
    """Return log |ψ⁽ᵏ⁾(t)| for a composed generator ψ(t) = φ(s(t)), up to the order k = 2.

    ψ′ = φ′·s′, and ψ″ = φ″·s′² + φ′·s″. Since φ falls and s is concave, neither term of ψ″ is negative.

    Args:
        outer: The copula whose generator is φ.
        theta: The parameter of φ.
        order: k.
        log_s: log s(t).
        log_ds: log s′(t).
        log_d2s: log |s″(t)|.
    """
    log_outer_derivative = outer.log_generator_derivative(order, log_s, theta=theta)
    if order == 0:
        return log_outer_derivative
    if order == 1:
        return log_outer_derivative + log_ds
    log_outer_first_derivative = outer.log_generator_derivative(1, log_s, theta=theta)
    return log_add_exp(log_outer_derivative + 2 * log_ds, log_outer_first_derivative + log_d2s)


def _upper_tail_dependence(exponent: float) -> float:
    """Return 2 − 2^(1/exponent), the upper tail dependence of a Gumbel or Joe copula with this parameter."""
    return 2 - 2 ** (1 / exponent)


def _start_odds(tau: float) -> float:
    """Return the odds τ/(1 − τ) of Kendall's τ, kept moderate, from which a search's first parameters are guessed."""
    return min(max(tau / (1 - tau), _MIN_START_ODDS), _MAX_START_ODDS)


class _OuterPower(_BBCopula):
    """A copula with the generator ψ(t) = φ(t^(1/δ)), where φ is the generator of `outer` with the parameter θ."""

    outer: Archimedean

    def generator(self, t: Array, theta: Any, delta: Any) -> Array:
        """Return ψ(t) = φ(t^(1/δ)), where φ is the outer generator."""
        return self.outer.generator(t ** (1 / delta), theta)

    def inverse(self, u: Array, theta: Any, delta: Any) -> Array:
        """Return ψ⁻¹(u) = φ⁻¹(u)^δ, where φ is the outer generator."""
        return self.outer.inverse(u, theta) ** delta

    def log_inverse_generator(self, log_u: Array, theta: Any, delta: Any) -> Array:
        """Return log ψ⁻¹(u) = δ·log φ⁻¹(u), where φ is the outer generator."""
        return delta * self.outer.log_inverse_generator(log_u, theta=theta)

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any, delta: Any) -> Array:
        """Return log |ψ⁽ᵏ⁾(t)| up to the order k = 2, by the chain rule on ψ(t) = φ(s) with s = t^(1/δ)."""
        log_s = log_t / delta
        log_ds = (1 / delta - 1) * log_t - np.log(delta)
        log_d2s = log_ds + np.log1p(-1 / delta) - log_t
        return _log_derivative_by_chain_rule(self.outer, theta, order, log_s, log_ds, log_d2s)


class BB1(_OuterPower):
    """The Clayton–Gumbel copula, with dependence in both tails. Its generator is (1 + t^(1/δ))^(−1/θ)."""

    name = "bb1"
    parameters = {"theta": Interval(0, 7, "right"), "delta": Interval(1, 7, "both")}
    outer = _CLAYTON

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return a rough start for a search. θ and δ both move from independence in proportion to τ/(1 − τ)."""
        odds = _start_odds(tau)
        return {"theta": 0.6 * odds, "delta": 1 + 0.6 * odds}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, 2^(−1/θδ) and 2 − 2^(1/δ)."""
        return 2 ** (-1 / (self.theta * self.delta)), _upper_tail_dependence(self.delta)


class BB6(_OuterPower):
    """The Joe–Gumbel copula, with dependence in the upper tail. Its generator is Joe's, at t^(1/δ)."""

    name = "bb6"
    parameters = {"theta": Interval(1, 6, "both"), "delta": Interval(1, 8, "both")}
    outer = _JOE

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return a rough start for a search. θ and δ both move from independence in proportion to τ/(1 − τ)."""
        return dict.fromkeys(self.parameters, 1 + 0.5 * _start_odds(tau))

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, 0 and 2 − 2^(1/θδ)."""
        return 0.0, _upper_tail_dependence(self.theta * self.delta)


class BB7(_BBCopula):
    """The Joe–Clayton copula, in which θ sets the dependence in the upper tail and δ in the lower."""

    name = "bb7"
    parameters = {"theta": Interval(1, 6, "both"), "delta": Interval(0.01, 25, "both")}

    def generator(self, t: Array, theta: Any, delta: Any) -> Array:
        """Return ψ(t) = φ(log(1 + t)/δ), where φ is Joe's generator."""
        return _JOE.generator(np.log1p(t) / delta, theta)

    def inverse(self, u: Array, theta: Any, delta: Any) -> Array:
        """Return ψ⁻¹(u) = exp(δ·φ⁻¹(u)) − 1, where φ is Joe's generator."""
        return np.expm1(delta * _JOE.inverse(u, theta))

    def log_inverse_generator(self, log_u: Array, theta: Any, delta: Any) -> Array:
        """Return log ψ⁻¹(u) = log(exp(δ·φ⁻¹(u)) − 1), where φ is Joe's generator."""
        return log_abs_expm1(delta * np.exp(_JOE.log_inverse_generator(log_u, theta)))

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any, delta: Any) -> Array:
        """Return log |ψ⁽ᵏ⁾(t)| up to the order k = 2, by the chain rule on Joe's generator at s = log(1 + t)/δ."""
        log1p_t = softplus(log_t)
        log_delta = np.log(delta)
        log_s = np.where(log_t < LOG_TINY, log_t, np.log(log1p_t)) - log_delta
        log_ds = -log1p_t - log_delta
        log_d2s = -2 * log1p_t - log_delta
        return _log_derivative_by_chain_rule(_JOE, theta, order, log_s, log_ds, log_d2s)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return a rough start for a search. θ and δ both move from independence in proportion to τ/(1 − τ)."""
        odds = _start_odds(tau)
        return {"theta": 1 + 0.8 * odds, "delta": 1.2 * odds}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, 2^(−1/δ) and 2 − 2^(1/θ)."""
        return 2 ** (-1 / self.delta), _upper_tail_dependence(self.theta)


class BB8(_BBCopula):
    """The Joe–Frank copula, which is Joe's copula below the point (δ, δ). It nears Frank's as δ falls."""

    name = "bb8"
    parameters = {"theta": Interval(1, 8, "both"), "delta": Interval(1e-4, 1, "both")}

    def generator(self, t: Array, theta: Any, delta: Any) -> Array:
        """Return ψ(t) = φ(t + φ⁻¹(δ))/δ, where φ is Joe's generator."""
        return _JOE.generator(t + _JOE.inverse(delta, theta), theta) / delta

    def inverse(self, u: Array, theta: Any, delta: Any) -> Array:
        """Return ψ⁻¹(u) = φ⁻¹(δu) − φ⁻¹(δ), where φ is Joe's generator."""
        return _JOE.inverse(u * delta, theta) - _JOE.inverse(delta, theta)

    def log_inverse_generator(self, log_u: Array, theta: Any, delta: Any) -> Array:
        """Return log ψ⁻¹(u) = log(φ⁻¹(δu) − φ⁻¹(δ)), where φ is Joe's generator."""
        log_delta = np.log(delta)
        log_shift = _JOE.log_inverse_generator(log_delta, theta)
        return log_diff_exp(_JOE.log_inverse_generator(log_u + log_delta, theta), log_shift)

    def log_generator_derivative(self, order: int, log_t: Array, theta: Any, delta: Any) -> Array:
        """Return log |ψ⁽ᵏ⁾(t)| = log |φ⁽ᵏ⁾(s)| − log δ, where φ is Joe's generator and s = t + φ⁻¹(δ)."""
        log_s = log_add_exp(log_t, _JOE.log_inverse_generator(np.log(delta), theta))
        return _JOE.log_generator_derivative(order, log_s, theta) - np.log(delta)

    def start_from_tau(self, tau: float) -> dict[str, float]:
        """Return a rough start for a search. θ grows with τ/(1 − τ) but stays inside its range, and δ is constant."""
        return {"theta": min(1 + 4.5 * _start_odds(tau), 7.0), "delta": 0.7}

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence. Both are 0, except at δ = 1, which is Joe's copula."""
        if self.delta == 1:
            return 0.0, _upper_tail_dependence(self.theta)
        return 0.0, 0.0
