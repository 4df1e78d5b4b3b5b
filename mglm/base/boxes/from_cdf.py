"""The likelihood on boxes of any copula, from its cdf and density alone."""

from itertools import product
from typing import Any

import numpy as np

from mglm.base.bounds import MAX_UNIFORM, MIN_UNIFORM, Box, group_by_pattern, uniform_scale
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol, tanh_sinh
from mglm.numerics.special import log_sum_exp

# The kinds of side: a point; an interval from zero, which adds no corner since the cdf is 0 there; any other interval.
_POINT = 0
_FROM_ZERO = 1
_TWO_ENDED = 2

# Each corner is one value of a cdf, and each side doubles their number. These limit a block's rows, and one row.
_MAX_CORNERS = 30_000_000
_MAX_SIDES_WITH_CORNERS = 16
# A sum of corners that is this share of its largest term keeps ten digits, which a second difference needs.
_MIN_SHARE_FOR_TEN_DIGITS = 1e-6
# Beyond two intervals, the mean of the density is a rough rule, so the sum is used for as long as it keeps seven.
_MIN_SHARE_FOR_SEVEN_DIGITS = 1e-9
# A point is widened both ways by this share of its distance from 0 and 1, so that a difference stands for the
# derivative. A difference along several points loses more digits, and so takes a longer step.
_STEP_FOR_ONE_POINT = 2e-4
_STEP_FOR_SEVERAL_POINTS = 3e-3
# The quasi-random nodes for a box of more than two intervals.
_N_SOBOL_NODES = 512
# About so many values of the density are worked out together, which limits the memory.
_DENSITIES_AT_ONCE = 200_000


def check_corners(n_corners: float, n_sides: int) -> None:
    """Refuse boxes with too many corners to add up: `n_corners` on all rows, from at most `n_sides` sides on a row."""
    if n_corners > _MAX_CORNERS or n_sides > _MAX_SIDES_WITH_CORNERS:
        raise MglmError(
            f"Some rows have up to {n_sides} responses that are counts above zero, so their boxes have too many "
            "corners to add up. Use the 'gaussian' copula or a 'vine', which work pair by pair."
        )


def box_loglik(copula: Any, sides: Box) -> Array:
    """Return each row's log-likelihood on its box of uniforms, using only the copula's `cdf` and `logpdf`.

    The likelihood is the box's probability divided by its widths, which is the mean of the density over the box.
    A row of points takes the density. Any other row takes the alternating sum of the cdf over the box's corners, or
    a quadrature of the density if that sum cancels.

    A row's box has a side for each response: the interval from F(y−) to F(y), which is a point if y is continuous.
    """
    lower = np.array([side.lower_on(uniform_scale) for side in sides])
    upper = np.array([side.upper_on(uniform_scale) for side in sides])
    kinds_by_row = np.where(lower == upper, _POINT, np.where(lower == 0, _FROM_ZERO, _TWO_ENDED))

    has_interval = (kinds_by_row != _POINT).any(axis=0)
    n_sides_with_corners = np.where(has_interval, (kinds_by_row != _FROM_ZERO).sum(axis=0), 0)
    check_corners((2.0**n_sides_with_corners).sum(), n_sides_with_corners.max(initial=0))

    loglik = np.empty(upper.shape[1])
    for kinds, rows in group_by_pattern(kinds_by_row):
        loglik[rows] = _loglik_of_like_rows(copula.on_rows(rows), lower[:, rows], upper[:, rows], kinds)
    return loglik


def _loglik_of_like_rows(copula: Any, low: Array, high: Array, kinds: Array) -> Array:
    """Return the log of the copula's mean density on each row's box, for rows whose sides are of the same `kinds`.

    `low` and `high` are the boxes' bounds as uniforms, with the shape (sides, rows).

    `kinds` says whether each side is a point, an interval from zero or another interval. A box with an interval takes
    the cdf at its corners, or a quadrature of the density where those terms cancel.
    """
    if (kinds == _POINT).all():
        return copula.logpdf(high.T)

    loglik = _loglik_by_corners(copula, low, high, kinds)
    cancelled = np.flatnonzero(np.isnan(loglik))
    if cancelled.size:
        loglik[cancelled] = _loglik_by_quadrature(
            copula.on_rows(cancelled), low[:, cancelled], high[:, cancelled], kinds
        )
    return loglik


def _loglik_by_corners(copula: Any, low: Array, high: Array, kinds: Array) -> Array:
    """Return the log of each box's probability over its widths, by inclusion and exclusion of the cdf at its corners.

    A side that is a point is widened a little, so that a central difference stands for the derivative along it.
    The result is NaN where the sum has cancelled to noise.

    Args:
        copula: The copula on these rows.
        low: The lower bounds as uniforms, (sides, rows).
        high: The upper bounds, likewise.
        kinds: Whether each side is a point, an interval from zero or another interval, on all these rows.
    """
    is_point = kinds == _POINT
    relative_step = _STEP_FOR_ONE_POINT if is_point.sum() < 2 else _STEP_FOR_SEVERAL_POINTS
    half_widths = np.where(is_point, relative_step, 0.0)[:, None] * np.minimum(high, 1 - high)
    low = low - half_widths
    high = np.minimum(high + half_widths, MAX_UNIFORM)

    # A corner says for each side whether it takes the lower bound. The first corner has the largest cdf.
    choices = [(False,) if kind == _FROM_ZERO else (False, True) for kind in kinds]
    terms = []
    for takes_low in product(*choices):
        corner = np.where(np.array(takes_low)[:, None], low, high)
        terms.append((-1) ** sum(takes_low) * copula.cdf(corner.T))
    probability = sum(terms)

    n_intervals = np.count_nonzero(~is_point)
    min_share = _MIN_SHARE_FOR_TEN_DIGITS if n_intervals <= 2 else _MIN_SHARE_FOR_SEVEN_DIGITS
    loglik = np.log(probability) - np.log(high - low).sum(axis=0)
    return np.where(probability > min_share * terms[0], loglik, np.nan)


def _loglik_by_quadrature(copula: Any, low: Array, high: Array, kinds: Array) -> Array:
    """Return the log of the mean of the copula's density over each row's box, by quadrature along its intervals.

    `low` and `high` are the bounds as uniforms, (sides, rows). `kinds` says which sides are points on all these rows.
    """
    n_sides, n_rows = low.shape
    interval_sides = np.flatnonzero(kinds != _POINT)
    nodes, weights = _unit_cube_rule(interval_sides.size)
    n_nodes = weights.size

    # How far along each side each node lies. A point has no width, so its fraction stays 0.
    fractions = np.zeros((n_sides, n_nodes, 1))
    fractions[interval_sides, :, 0] = nodes

    logliks = []
    for rows in np.array_split(np.arange(n_rows), 1 + n_rows * n_nodes // _DENSITIES_AT_ONCE):
        # The shape is (sides, nodes, rows).
        u = np.clip(low[:, None, rows] + fractions * (high - low)[:, None, rows], MIN_UNIFORM, MAX_UNIFORM)
        copula_at_nodes = copula.on_rows(np.tile(rows, n_nodes))
        log_density = copula_at_nodes.logpdf(u.reshape(n_sides, -1).T).reshape(n_nodes, -1)
        logliks.append(log_sum_exp(log_density + np.log(weights)[:, None]))
    return np.concatenate(logliks)


def _unit_cube_rule(dim: int) -> tuple[Array, Array]:
    """Return the nodes, (dim, nodes), and the weights of a quadrature rule for a mean over the unit cube.

    Up to two dimensions it is a product of tanh-sinh rules, which suit a density that is steep at the ends. Beyond
    two, a product would have too many nodes, so they are Sobol' points.
    """
    if dim > 2:
        return sobol(_N_SOBOL_NODES, dim), np.full(_N_SOBOL_NODES, 1 / _N_SOBOL_NODES)

    axis_nodes, axis_weights = tanh_sinh(61 if dim == 1 else 25)
    nodes = np.array(np.meshgrid(*[axis_nodes] * dim)).reshape(dim, -1)
    weights = np.prod(np.meshgrid(*[axis_weights] * dim), axis=0).ravel()
    return nodes, weights
