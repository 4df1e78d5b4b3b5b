"""A quadrature rule for the positive stable law whose Laplace transform is exp(−t^(1/θ))."""

from functools import lru_cache

import numpy as np
from scipy import special

from mglm.numerics import Array
from mglm.numerics.quadrature import solve_increasing, tanh_sinh
from mglm.numerics.special import log_sum, softplus

# The rule's step grows by a factor of e over so many nodes.
_GROWTH = 5.0


def _log_kanter(log_rest: Array, theta: float) -> Array:
    """log A(u) at π − u = exp(log_rest). With u uniform and E exponential, (A/E)^(θ−1) is stable (Kanter, 1975)."""
    rest, alpha = np.exp(log_rest), 1 / theta
    u = np.maximum(np.pi - rest, 1e-9)
    log_sine = np.where(u < 1, np.log(np.sin(u)), log_rest + np.log(np.sinc(rest / np.pi)))
    inner = np.sin(np.minimum(alpha * u, (1 - alpha) * u + rest))
    return np.log(np.sin((1 - alpha) * u)) + (np.log(inner) - theta * log_sine) / (theta - 1)


def _least(theta: float) -> float:
    return float(_log_kanter(np.array([np.log(np.pi)]), theta)[0])


def _log_density(y: Array, theta: float) -> Array:
    """Of log A − log E. The integrand over u peaks where log A = y, so the rule's nodes crowd there from both sides."""
    log_pi, (nodes, weights) = np.log(np.pi), tanh_sinh(91)
    # Where the integrand has died away on one side, where it peaks, and where it has died away on the other.
    levels = np.concatenate([np.maximum(y, _least(theta)) + 5, y, y - 45 * theta])
    found = solve_increasing(
        lambda x, rows: np.arcsinh(levels[rows] - _log_kanter(np.minimum(x, log_pi), theta)),
        np.zeros(levels.size),
        tolerance=1e-3,
    )
    (near, peak, far), parts = np.minimum(found, log_pi).reshape(3, -1), []
    for length in (near - peak, far - peak):
        log_rest = peak + length * nodes[:, None]
        z = _log_kanter(log_rest, theta) - y
        parts.append(z - np.exp(z) + log_rest + np.log(np.abs(length) * weights[:, None]))
    return log_sum(np.vstack(parts)) - log_pi


@lru_cache(maxsize=8)
def stable_rule(theta: float, level: float, top: float, step: float) -> tuple[Array, Array]:
    """Nodes log v up to `top`, at most `step` apart, and their log weights; for t^(1/θ) up to `level`.

    Near θ = 1 the law is a spike with a long tail, so the step starts short and grows.
    """
    if theta - 1 < 1e-9:
        return np.zeros(1), np.zeros(1)
    scale, least = theta - 1, _least(theta)
    short = min(scale * 0.5 / np.sqrt(4 + level * scale), step / 2)
    start = scale * (least - np.log(60 + 2 * level * (1 - 1 / theta)))
    turn = (scale * least - start) / short + _GROWTH * np.log(step / short)
    j = np.arange(turn + max(top - start, 1.0) / (step - short))
    nodes = start + short * j + (step - short) * _GROWTH * softplus((j - turn) / _GROWTH)
    widths = short + (step - short) * special.expit((j - turn) / _GROWTH)
    return nodes, _log_density(nodes / scale, theta) + np.log(widths / scale)
