"""Quantiles at tails far below the precision of 1 − p. Rows that differ only in their scale share one table.

Tails are (rows, points), or one line of points for all rows.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import special

from mglm.base.family import Family
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import Explicit
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.pivots import Pivot
from mglm.numerics import Array
from mglm.numerics.tables import LookupTable

# Beyond the second of these tails a quantile has too few digits. It goes on as the power that it is between them.
_NEAR_ANCHOR = 1e-9
_FAR_ANCHOR = 1e-12
_LOG_GAP = float(np.log(_NEAR_ANCHOR / _FAR_ANCHOR))
# The logits of the least tail in a table, and of the least that is ever asked for.
TABLE_DEPTH = float(-special.logit(_FAR_ANCHOR))
GREATEST_DEPTH = 300.0
# The square of an amount must not overflow.
_LARGEST_AMOUNT = 1e140
# Where one parameter differs between rows, so many of its values get a table. Each must serve enough rows and points.
_MOST_TABLES = 64
_FEWEST_ROWS = 8
_FEWEST_VALUES = 256

_Parameters = tuple[tuple[str, float], ...]


def by_search(distribution: Explicit, tails: Array) -> Array:
    """Return the values that have these tails, from the distribution's own quantile function."""
    shape = (distribution.size, tails.shape[1])
    tails = np.broadcast_to(tails, shape).ravel()
    cells = distribution if shape[1] == 1 else distribution.take(np.repeat(np.arange(shape[0]), shape[1]))
    values = cells.quantile(np.clip(1 - tails, 1e-16, 1 - _FAR_ANCHOR))
    far = np.flatnonzero((tails < _FAR_ANCHOR) & (values > 0))
    if far.size and not distribution.is_discrete:
        nearer = cells.take(far).quantile(np.full(far.size, 1 - _NEAR_ANCHOR))
        power = np.nan_to_num(np.log(values[far] / nearer), posinf=0.0) / _LOG_GAP
        largest = min(distribution.support.high, _LARGEST_AMOUNT)
        values[far] = np.minimum(values[far] * (_FAR_ANCHOR / tails[far]) ** power, largest)
    return values.reshape(shape)


def by_table(distribution: Explicit, tails: Array) -> Array:
    """Return the same as `by_search`, from tables of a pivot for as many rows as can share one."""
    if not (isinstance(distribution, Parametric) and traits(distribution.family).has_pivot):
        return by_search(distribution, tails)
    varying = [name for name, value in distribution.parameters.items() if np.ndim(value)]
    if not varying:
        return _by_one_table(distribution, tails)
    if len(varying) > 1:
        return by_search(distribution, tails)

    (name,) = varying
    parameter_values, kind_of_row, row_counts = np.unique(
        distribution.parameters[name], return_inverse=True, return_counts=True
    )
    values = np.empty((distribution.size, tails.shape[1]))
    is_left = np.ones(distribution.size, bool)
    for kind in np.argsort(-row_counts)[:_MOST_TABLES]:
        if row_counts[kind] <= _FEWEST_ROWS or row_counts[kind] * tails.shape[1] <= _FEWEST_VALUES:
            break
        rows = np.flatnonzero(kind_of_row == kind)
        parameters = {**distribution.parameters, name: float(parameter_values[kind])}
        values[rows] = _by_one_table(replace(distribution.take(rows), parameters=parameters), _of_rows(tails, rows))
        is_left[rows] = False
    rows = np.flatnonzero(is_left)
    values[rows] = by_search(distribution.take(rows), _of_rows(tails, rows))
    return values


def _of_rows(tails: Array, rows: Array) -> Array:
    return tails if len(tails) == 1 else tails[rows]


def _by_one_table(distribution: Parametric, tails: Array) -> Array:
    """For rows that have the same parameters but for μ and the scale."""
    parameters = tuple(distribution.parameters.items())
    table = _table(distribution.family, parameters)
    if table is None:
        return by_search(distribution, tails)
    logits = np.log(1 / tails - (1 - 1e-15))
    pivots = table(logits)
    if logits.max(initial=0) > TABLE_DEPTH:
        deep = logits > TABLE_DEPTH
        pivots[deep] = np.interp(logits[deep], *_deep_table(distribution.family, parameters))
    values = Pivot(distribution.family, distribution.parameters).response(pivots, distribution.mu[:, None])
    return values if distribution.scale is None else values * distribution.scale[:, None]


@lru_cache(maxsize=4 * _MOST_TABLES)
def _table(family: Family, parameters: _Parameters) -> LookupTable | None:
    """Return the pivot's quantile as a function of the logit of its cdf, or None if it is not finite throughout."""
    pivot = Pivot(family, dict(parameters))
    knots = TABLE_DEPTH / 400 * np.arange(-402, 404)
    pivots = pivot.quantile_of_pivot(special.expit(knots))
    if not pivot.is_normal:
        # A scale family's pivot is the logarithm of an amount that may underflow.
        pivots = np.maximum(pivots, -700)
    return LookupTable.through(-TABLE_DEPTH, TABLE_DEPTH, pivots) if np.isfinite(pivots).all() else None


@lru_cache(maxsize=4 * _MOST_TABLES)
def _deep_table(family: Family, parameters: _Parameters) -> tuple[Array, Array]:
    """Return logits and pivots beyond `_table`: by the survival function if it keeps its digits, or else as a power."""
    pivot = Pivot(family, dict(parameters))
    further = np.append(0, np.geomspace(0.01, 2 * GREATEST_DEPTH, 2000))
    near, far = pivot.quantile_of_pivot(1 - np.array([_NEAR_ANCHOR, _FAR_ANCHOR]))
    pivots = far + further * (far - near) / _LOG_GAP
    if not pivot.is_normal:
        pivots = np.minimum(pivots, np.log(_LARGEST_AMOUNT))
    logits = np.maximum.accumulate(-pivot.log_sf(pivots))
    is_known = np.isfinite(logits)
    if logits[is_known].max(initial=0) > GREATEST_DEPTH:
        return logits[is_known], pivots[is_known]
    return TABLE_DEPTH + further, pivots
