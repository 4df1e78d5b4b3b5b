"""A quadrature rule for the positive stable distribution, which is the frailty of Gumbel's copula.

The variable V has the Laplace transform E[exp(−tV)] = exp(−t^(1/θ)), for θ ≥ 1. Its density has no closed form. But
V = (A(U) / E)^(θ − 1), where U is uniform on (0, π), E is standard exponential and A is Kanter's (1975) function.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from mglm.numerics import Array
from mglm.numerics.quadrature import solve_increasing, tanh_sinh
from mglm.numerics.special import log_sum_exp, softplus

# Kanter's function is 0/0 at an angle of zero. At this angle it has its limit, to rounding.
_MIN_ANGLE = 1e-9
# With θ so near to 1, V is taken to be the constant 1.
_MIN_THETA_EXCESS = 1e-9
# The density's integral has so many nodes on each side of its peak.
_N_DENSITY_NODES = 91
# The integrand exp(z − eᶻ) of the density has died away at a z so far above its peak, and at θ times so far below it.
_CUTOFF_ABOVE_PEAK = 5
_CUTOFF_BELOW_PEAK = 45
# The rule's step grows by a factor of e over so many nodes.
_GROWTH_NODES = 5.0


def _log_kanter(log_supplement: Array, theta: float) -> Array:
    """Return the log of Kanter's function A(u), for the positive stable distribution with the index α = 1/θ.

        A(u) = sin((1 − α)u) · (sin(αu) / sin(u)^θ)^(1 / (θ − 1)), for 0 < u < π.

    A rises to infinity as u nears π. So the angle is given as `log_supplement` = log(π − u), which keeps its digits
    there.
    """
    alpha = 1 / theta
    supplement = np.exp(log_supplement)
    u = np.maximum(np.pi - supplement, _MIN_ANGLE)

    # Near π, a sine is accurate only through sin x = sin(π − x).
    log_sin_u = np.where(u < 1, np.log(np.sin(u)), log_supplement + np.log(np.sinc(supplement / np.pi)))
    sin_alpha_u = np.sin(np.minimum(alpha * u, (1 - alpha) * u + supplement))
    return np.log(np.sin((1 - alpha) * u)) + (np.log(sin_alpha_u) - theta * log_sin_u) / (theta - 1)


def _min_log_kanter(theta: float) -> float:
    """Return the minimum of the log of Kanter's function A(u) over 0 < u < π, which is its limit at u = 0."""
    return float(_log_kanter(np.array([np.log(np.pi)]), theta)[0])


def _log_density(y: Array, theta: float) -> Array:
    """Return the log-density at y of Y = log V / (θ − 1), where V is positive stable with the index 1/θ.

    By Kanter's representation, Y = log A(U) − log E, for U uniform on (0, π) and a standard exponential E. So

        density = 1/π · ∫ exp(z − eᶻ) du, where z = log A(u) − y.

    The variable of integration is log(π − u). The integrand peaks where z = 0, so a tanh-sinh rule runs from that point
    to each side, and the nodes of both crowd there.
    """
    log_pi = np.log(np.pi)

    # The values of log A where the integrand has died away above its peak, at the peak, and where it has died away
    # below. A falls as log(π − u) rises, and the asinh makes that steep function easier to solve.
    upper_cutoff = np.maximum(y, _min_log_kanter(theta)) + _CUTOFF_ABOVE_PEAK
    lower_cutoff = y - _CUTOFF_BELOW_PEAK * theta
    targets = np.concatenate([upper_cutoff, y, lower_cutoff])

    def shortfall(log_supplement: Array, elements: Array) -> Array:
        """Return asinh of how far log A is below each of these targets. It increases with log(π − u)."""
        return np.arcsinh(targets[elements] - _log_kanter(np.minimum(log_supplement, log_pi), theta))

    solutions = solve_increasing(shortfall, np.zeros(targets.size), tolerance=1e-3)
    left_end, peak, right_end = np.minimum(solutions, log_pi).reshape(3, -1)

    nodes, weights = tanh_sinh(_N_DENSITY_NODES)
    log_terms = []
    for signed_length in (left_end - peak, right_end - peak):
        log_supplement = peak + signed_length * nodes[:, None]
        z = _log_kanter(log_supplement, theta) - y
        log_weights = np.log(np.abs(signed_length) * weights[:, None])
        # The Jacobian of u by log(π − u) has the size π − u.
        log_terms.append(z - np.exp(z) + log_supplement + log_weights)
    return log_sum_exp(np.vstack(log_terms)) - log_pi


@lru_cache(maxsize=8)
def stable_rule(theta: float, max_exponent: float, max_log_v: float, max_step: float) -> tuple[Array, Array]:
    """Return the nodes log v and the log weights of a rule for the mean of a function of a positive stable V.

    V has the Laplace transform exp(−t^(1/θ)). The rule is the trapezoid rule in the number j of a node. Near θ = 1 the
    density of log V is a narrow spike with a long right tail. So the nodes start close together, and beyond the spike
    their spacing grows along a logistic curve in j.

    If θ is 1 but for rounding, V is the constant 1, and the rule has that one node.

    Args:
        theta: θ, which is at least 1.
        max_exponent: The largest t^(1/θ) for which the function may have the factor exp(−tV). A larger t puts the
            weight further into the left tail of V, and makes the spike narrower.
        max_log_v: The value of log v up to which the nodes must reach.
        max_step: The greatest spacing of the nodes.
    """
    if theta - 1 < _MIN_THETA_EXCESS:
        return np.zeros(1), np.zeros(1)

    # log V = scale · (log A − log E). Its left tail comes from a large exponential E, at the minimum of Kanter's A.
    scale = theta - 1
    min_log_kanter = _min_log_kanter(theta)
    max_exponential = 60 + 2 * max_exponent * (1 - 1 / theta)
    first_node = scale * (min_log_kanter - np.log(max_exponential))
    spike = scale * min_log_kanter
    short_step = min(scale * 0.5 / np.sqrt(4 + max_exponent * scale), max_step / 2)
    growth = max_step - short_step

    # The spacing is halfway to `max_step` at this node, which is so far beyond the spike that the spike has short
    # steps.
    midway_j = (spike - first_node) / short_step + _GROWTH_NODES * np.log(max_step / short_step)
    j = np.arange(midway_j + max(max_log_v - first_node, 1.0) / growth)
    logits = (j - midway_j) / _GROWTH_NODES
    nodes = first_node + short_step * j + growth * _GROWTH_NODES * softplus(logits)
    # The derivative of the nodes by j.
    spacings = short_step + growth * special.expit(logits)
    return nodes, _log_density(nodes / scale, theta) + np.log(spacings / scale)
