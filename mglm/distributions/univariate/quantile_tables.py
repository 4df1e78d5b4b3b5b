"""Quantiles at tails far below the precision of 1 − p. Rows that differ only in their scale share one table.

A *tail* is an upper tail probability. Tails are (rows, points), or one line of points for all rows.
"""

from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import special

from mglm.base.family import Family
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.pivots import Pivot
from mglm.numerics import Array
from mglm.numerics.tables import LookupTable

# Beyond the second of these tails a quantile has too few digits. It goes on as the power that it is between them.
_NEAR_ANCHOR_TAIL = 1e-9
_FAR_ANCHOR_TAIL = 1e-12
_LOG_ANCHOR_RATIO = float(np.log(_NEAR_ANCHOR_TAIL / _FAR_ANCHOR_TAIL))
# The logit of the cdf at the smallest tail in a table, and at the smallest tail that is ever asked for.
MAX_TABLE_LOGIT = float(-special.logit(_FAR_ANCHOR_TAIL))
MAX_LOGIT = 300.0
# A table has so many steps on each side of the median.
_N_STEPS_PER_SIDE = 400
# The table for the far tail has so many knots. They are spaced geometrically, from this distance in the logit on.
_N_FAR_KNOTS = 2000
_FIRST_FAR_STEP = 0.01
# A probability of zero would give the end of the support.
_MIN_PROBABILITY = 1e-16
# The odds of the cdf are 1/tail − 1. This stands in for the 1, so that a tail of 1 has a finite logit.
_NEARLY_ONE = 1 - 1e-15
# The square of an amount must not overflow, and the amount itself must not underflow.
_MAX_AMOUNT = 1e140
_MIN_LOG_AMOUNT = -700
# Where one parameter differs between rows, so many of its values get a table.
_MAX_TABLES = 64
# To repay its cost, each of those tables must serve more rows than this, and more quantiles than this.
_MIN_ROWS_PER_TABLE = 8
_MIN_VALUES_PER_TABLE = 256

# A family's parameters as pairs of a name and a value, which can be the key of a cache.
_ParameterItems: TypeAlias = tuple[tuple[str, float], ...]


def direct_quantiles(distribution: ExplicitDistribution, tails: Array) -> Array:
    """Return the y with P(Y > y) = tail, as (rows, points), from the distribution's quantile function.

    That function takes 1 − tail, which has too few digits for a very small tail. There a continuous distribution is
    extrapolated as a Pareto tail, and a count stays at the quantile of the smallest tail that has digits.

    `tails` is (rows, points), or (1, points) if all rows share them.
    """
    n_rows = distribution.n_rows
    n_points = tails.shape[1]
    cell_tails = np.broadcast_to(tails, (n_rows, n_points)).ravel()
    cell_distributions = distribution
    if n_points != 1:
        cell_distributions = distribution.take(np.repeat(np.arange(n_rows), n_points))
    quantiles = cell_distributions.quantile(np.clip(1 - cell_tails, _MIN_PROBABILITY, 1 - _FAR_ANCHOR_TAIL))

    far_cells = np.flatnonzero((cell_tails < _FAR_ANCHOR_TAIL) & (quantiles > 0))
    if far_cells.size and not distribution.is_discrete:
        # The quantile grows as tail^−exponent, with the exponent that it has between the two anchors.
        at_far_anchor = quantiles[far_cells]
        at_near_anchor = cell_distributions.take(far_cells).quantile(np.full(far_cells.size, 1 - _NEAR_ANCHOR_TAIL))
        exponent = np.nan_to_num(np.log(at_far_anchor / at_near_anchor), posinf=0.0) / _LOG_ANCHOR_RATIO
        extrapolated = at_far_anchor * (_FAR_ANCHOR_TAIL / cell_tails[far_cells]) ** exponent
        quantiles[far_cells] = np.minimum(extrapolated, min(distribution.support.high, _MAX_AMOUNT))
    return quantiles.reshape(n_rows, n_points)


def quantiles_by_table(distribution: ExplicitDistribution, tails: Array) -> Array:
    """Return the y with P(Y > y) = tail, as (rows, points), from tables for as many rows as can share one.

    Rows can share a table if the family has a pivot, such as y / μ, and their parameters besides μ are the same. Other
    rows use the distribution's quantile function. `tails` is (rows, points), or (1, points) if all rows share them.
    """
    if not (isinstance(distribution, Parametric) and traits(distribution.family).has_pivot):
        return direct_quantiles(distribution, tails)

    varying_names = [name for name, value in distribution.parameters.items() if np.ndim(value)]
    if not varying_names:
        return _quantiles_by_one_table(distribution, tails)
    if len(varying_names) == 1:
        return _quantiles_by_parameter_value(distribution, varying_names[0], tails)
    return direct_quantiles(distribution, tails)


def _quantiles_by_parameter_value(distribution: Parametric, name: str, tails: Array) -> Array:
    """Return the y with P(Y > y) = tail, as (rows, points), where only μ and the parameter `name` differ between rows.

    Each of the commonest values of that parameter gets a table, if it has enough rows. The remaining rows use the
    distribution's quantile function.
    """
    n_points = tails.shape[1]
    parameter_values, group_of_row, group_sizes = np.unique(
        distribution.parameters[name], return_inverse=True, return_counts=True
    )

    quantiles = np.empty((distribution.n_rows, n_points))
    is_remaining = np.ones(distribution.n_rows, bool)
    for group in np.argsort(-group_sizes)[:_MAX_TABLES]:
        if group_sizes[group] <= _MIN_ROWS_PER_TABLE or group_sizes[group] * n_points <= _MIN_VALUES_PER_TABLE:
            break
        rows = np.flatnonzero(group_of_row == group)
        parameters = {**distribution.parameters, name: float(parameter_values[group])}
        group_distribution = replace(distribution.take(rows), parameters=parameters)
        quantiles[rows] = _quantiles_by_one_table(group_distribution, _tails_of_rows(tails, rows))
        is_remaining[rows] = False

    remaining_rows = np.flatnonzero(is_remaining)
    remaining_tails = _tails_of_rows(tails, remaining_rows)
    quantiles[remaining_rows] = direct_quantiles(distribution.take(remaining_rows), remaining_tails)
    return quantiles


def _tails_of_rows(tails: Array, rows: Array) -> Array:
    """Return these rows' lines of a (rows, points) array. A single line serves all rows, and is returned as it is."""
    return tails if len(tails) == 1 else tails[rows]


def _quantiles_by_one_table(distribution: Parametric, tails: Array) -> Array:
    """Return the y with P(Y > y) = tail, as (rows, points), for rows that differ only in μ and in the exposure.

    One table gives the quantiles of the pivot, such as log(y / μ). Each row's μ and exposure turn them into responses.
    """
    parameter_items = tuple(distribution.parameters.items())
    table = _pivot_quantile_table(distribution.family, parameter_items)
    if table is None:
        return direct_quantiles(distribution, tails)

    logits = np.log(1 / tails - _NEARLY_ONE)
    pivots = table(logits)
    if logits.max(initial=0) > MAX_TABLE_LOGIT:
        is_beyond_table = logits > MAX_TABLE_LOGIT
        far_logits, far_pivots = _far_tail_table(distribution.family, parameter_items)
        pivots[is_beyond_table] = np.interp(logits[is_beyond_table], far_logits, far_pivots)

    quantiles = Pivot(distribution.family, distribution.parameters).response(pivots, distribution.mu[:, None])
    if distribution.exposure_scale is None:
        return quantiles
    return quantiles * distribution.exposure_scale[:, None]


@lru_cache(maxsize=4 * _MAX_TABLES)
def _pivot_quantile_table(family: Family, parameter_items: _ParameterItems) -> LookupTable | None:
    """Return a table of the quantile of the family's pivot, as a function of the logit of the cdf.

    The pivot is log(y / μ) for a scale family, and t(y) − μ if a transform t(y) is normal. Return None if a quantile is
    not finite.
    """
    pivot = Pivot(family, dict(parameter_items))
    # The table's polynomials need two more knots below its range, and three above.
    knot_numbers = np.arange(-_N_STEPS_PER_SIDE - 2, _N_STEPS_PER_SIDE + 4)
    logits = MAX_TABLE_LOGIT / _N_STEPS_PER_SIDE * knot_numbers
    pivots = pivot.quantile(special.expit(logits))
    if not pivot.is_normal:
        # A scale family's pivot is the logarithm of an amount that may underflow.
        pivots = np.maximum(pivots, _MIN_LOG_AMOUNT)

    if not np.isfinite(pivots).all():
        return None
    return LookupTable.from_values(-MAX_TABLE_LOGIT, MAX_TABLE_LOGIT, pivots)


@lru_cache(maxsize=4 * _MAX_TABLES)
def _far_tail_table(family: Family, parameter_items: _ParameterItems) -> tuple[Array, Array]:
    """Return logits of the cdf, and the quantiles of the family's pivot there, for tails too small for 1 − p.

    The pivot is log(y / μ) for a scale family, and t(y) − μ if a transform t(y) is normal. It is first extrapolated as
    a straight line in the logit, which for log(y / μ) is a Pareto tail. If the family's survival function keeps its
    digits that far out, it gives the true logits of those pivots. If not, the extrapolation stands.
    """
    pivot = Pivot(family, dict(parameter_items))
    at_near_anchor, at_far_anchor = pivot.quantile(1 - np.array([_NEAR_ANCHOR_TAIL, _FAR_ANCHOR_TAIL]))
    extra_logits = np.append(0, np.geomspace(_FIRST_FAR_STEP, 2 * MAX_LOGIT, _N_FAR_KNOTS))
    pivots = at_far_anchor + extra_logits * (at_far_anchor - at_near_anchor) / _LOG_ANCHOR_RATIO
    if not pivot.is_normal:
        pivots = np.minimum(pivots, np.log(_MAX_AMOUNT))

    # So far out, the logit of the cdf is −log P(Y > y).
    true_logits = np.maximum.accumulate(-pivot.log_sf(pivots))
    is_known = np.isfinite(true_logits)
    if true_logits[is_known].max(initial=0) > MAX_LOGIT:
        return true_logits[is_known], pivots[is_known]
    return MAX_TABLE_LOGIT + extra_logits, pivots
