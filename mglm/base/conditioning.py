"""One argument of a pair copula given the other, which may be a point or an interval. All is in log u."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.numerics import Array
from mglm.numerics.quadrature import solve_increasing
from mglm.numerics.special import log1mexp, log_add

# A draw's chance is met to this share of itself, or of its complement.
TOLERANCE = 1e-8


def conditional_cdf(copula: Any, log_u: Array, other: Bounds, which: int) -> Array:
    """log P(U ≤ u | the other side), where U is argument number `which`."""
    result, rows = log_u.copy(), np.flatnonzero((log_u > -np.inf) & (log_u < 0))
    copula = copula.on_rows(rows)
    if other.all_points:
        result[rows] = np.fmin(copula.log_conditional_cdf(log_u[rows], other.upper[rows], which), 0.0)
    else:
        result[rows] = cdf_by_boxes(copula, log_u[rows], other.take(rows), which)
    return result


def cdf_by_boxes(copula: Any, log_u: Array, other: Bounds, which: int) -> Array:
    def log_mass(lower: Array, upper: Array, rows: Any) -> Array:
        own = Bounds(lower, upper)
        pair = [other.take(rows), own] if which else [own, other.take(rows)]
        return np.fmin(copula.on_rows(rows).box_log_likelihood(pair) + own.log_width, 0.0)

    result = log_mass(np.full(log_u.size, -np.inf), log_u, slice(None))
    # Close to 1, the complement has the digits.
    if (high := np.flatnonzero(result > -1e-3)).size:
        result[high] = log1mexp(log_mass(log_u[high], np.zeros(high.size), high))
    return result


def conditional_quantile(copula: Any, log_p: Array, other: Bounds, which: int) -> Array:
    """The inverse of `conditional_cdf`. Given an interval, the search starts from the answer for its middle."""
    middle = other.upper if other.all_points else log_add(other.lower, other.upper) - np.log(2)
    result = copula.log_conditional_quantile(log_p, middle, which)
    if (wide := np.flatnonzero(~other.is_point)).size:
        result[wide] = searched_quantile(copula.on_rows(wide), log_p[wide], other.take(wide), which, result[wide])
    return result


def searched_quantile(copula: Any, log_p: Array, other: Bounds, which: int, start: Array) -> Array:
    """Searches between logits, where a conditional cdf is nearly straight."""
    wanted = _logit(log_p)

    def gap(z: Array, rows: Array) -> Array:
        found = conditional_cdf(copula.on_rows(rows), special.log_expit(z), other.take(rows), which)
        return _logit(found) - wanted[rows]

    return special.log_expit(solve_increasing(gap, _logit(start), 40.0, TOLERANCE))


def _logit(log_p: Array) -> Array:
    return np.clip(log_p - log1mexp(log_p), -1e3, 1e3)
