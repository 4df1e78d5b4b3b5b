"""The likelihood on boxes of any copula, from its cdf and density alone."""

from itertools import product
from typing import Any

import numpy as np

from mglm.base.bounds import Box, patterns, uniform_scale
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol, tanh_sinh
from mglm.numerics.special import log_sum

MOST_CORNERS = 30_000_000
# A sum of corners that is this share of its largest term keeps ten digits, which a second difference needs. Beyond two
# wide sides, the mean of the density is a rough rule, so the sum is used for as long as it keeps seven.
_SMOOTH_ENOUGH, _ACCURATE_ENOUGH = 1e-6, 1e-9


def check_corners(count: float, sides: int) -> None:
    if count > MOST_CORNERS or sides > 16:
        raise MglmError(
            f"Some rows have up to {sides} responses that are counts above zero, so their boxes have too many corners "
            "to add up. Use the 'gaussian' copula or a 'vine', which work pair by pair."
        )


def box_loglik(copula: Any, sides: Box) -> Array:
    lower = np.array([side.lower_on(uniform_scale) for side in sides])
    upper = np.array([side.on(uniform_scale) for side in sides])
    # 0: a point; 1: a side from zero, which adds no corner; 2: any other.
    kinds = np.where(lower == upper, 0, np.where(lower == 0, 1, 2))
    cornered = (kinds != 1).sum(axis=0) * kinds.any(axis=0)
    check_corners((2.0**cornered).sum(), cornered.max(initial=0))
    result = np.empty(upper.shape[1])
    for kind, rows in patterns(kinds):
        low, high, own = lower[:, rows], upper[:, rows], copula.on_rows(rows)
        if not kind.any():
            result[rows] = own.logpdf(high.T)
            continue
        value = _by_corners(own, low, high, kind)
        if (doubtful := np.flatnonzero(np.isnan(value))).size:
            value[doubtful] = _by_density(own.on_rows(doubtful), low[:, doubtful], high[:, doubtful], kind)
        result[rows] = value
    return result


def _by_corners(copula: Any, low: Array, high: Array, kind: Array) -> Array:
    """The alternating sum, with each point widened a little. NaN where the sum has cancelled to noise."""
    half = (kind == 0)[:, None] * (2e-4 if (kind == 0).sum() < 2 else 3e-3) * np.minimum(high, 1 - high)
    low, high = low - half, np.minimum(high + half, 1 - 2.0**-53)
    corners = product(*[(False,) if code == 1 else (False, True) for code in kind])
    terms = [(-1) ** sum(corner) * copula.cdf(np.where(np.array(corner)[:, None], low, high).T) for corner in corners]
    mass = sum(terms)
    least_share = _SMOOTH_ENOUGH if np.count_nonzero(kind) <= 2 else _ACCURATE_ENOUGH
    return np.where(mass > least_share * terms[0], np.log(mass) - np.log(high - low).sum(axis=0), np.nan)


def _by_density(copula: Any, low: Array, high: Array, kind: Array) -> Array:
    """The mean of the density over the box."""
    wide = np.flatnonzero(kind)
    if wide.size <= 2:
        nodes, weights = tanh_sinh(61 if wide.size == 1 else 25)
        nodes = np.array(np.meshgrid(*[nodes] * wide.size)).reshape(wide.size, -1)
        weights = np.prod(np.meshgrid(*[weights] * wide.size), axis=0).ravel()
    else:
        nodes, weights = sobol(512, wide.size), np.full(512, 1 / 512)
    share = np.zeros((len(low), weights.size, 1))
    share[wide, :, 0] = nodes
    results = []
    for rows in np.array_split(np.arange(low.shape[1]), 1 + low.shape[1] * weights.size // 200_000):
        u = np.clip(low[:, None, rows] + share * (high - low)[:, None, rows], 1e-300, 1 - 2.0**-53)
        density = (
            copula.on_rows(np.tile(rows, weights.size)).logpdf(u.reshape(len(low), -1).T).reshape(weights.size, -1)
        )
        results.append(log_sum(density + np.log(weights)[:, None]))
    return np.concatenate(results)
