"""One argument of a pair copula given the other, which may be a point or an interval.

Uniforms and probabilities are all held as logs. `which` is 0 or 1, and says which argument is the uncertain one.
"""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.numerics import Array
from mglm.numerics.quadrature import solve_increasing
from mglm.numerics.special import log1mexp, log_add_exp

# A search for a quantile meets its probability to this share of the probability, or of its complement.
QUANTILE_TOLERANCE = 1e-8
# A probability with a log above this is so close to 1 that only its complement has all its digits.
LOG_NEAR_ONE = -1e-3
# A search for a quantile keeps the logit of u within this, which is about 4e-18 from 0 and 1.
_MAX_ABS_LOGIT_OF_U = 40.0
# This stands for the logit of a probability of 0 or 1, so that a search sees only finite numbers.
_MAX_ABS_LOGIT = 1e3


def pair_in_order(side: Bounds, other: Bounds, which: int) -> list[Bounds]:
    """Return the two sides of a pair copula's box, with `side` as argument number `which`, which is 0 or 1."""
    return [other, side] if which else [side, other]


def conditional_cdf(copula: Any, log_u: Array, other: Bounds, which: int) -> Array:
    """Return each row's log P(U ≤ u | the other uniform lies within the bounds `other`), under a pair copula.

    U is the copula's argument number `which`, which is 0 or 1.
    """
    # At u = 0 and u = 1, the probability is u itself.
    log_cdf = log_u.copy()
    rows = np.flatnonzero((log_u > -np.inf) & (log_u < 0))

    copula = copula.on_rows(rows)
    if other.all_points:
        log_cdf[rows] = np.fmin(copula.log_conditional_cdf(log_u[rows], other.upper[rows], which), 0.0)
    else:
        log_cdf[rows] = cdf_by_boxes(copula, log_u[rows], other.take(rows), which)
    return log_cdf


def cdf_by_boxes(copula: Any, log_u: Array, other: Bounds, which: int) -> Array:
    """Return each row's log P(U ≤ u | the other uniform lies within `other`), from a pair copula's box likelihood.

    U is the copula's argument number `which`. A box's likelihood is its probability divided by both its widths. Times
    the width of U's side, it is the probability of that side given the other.
    """

    def log_probability_between(lower: Array, upper: Array, rows: Any) -> Array:
        side = Bounds(lower, upper)
        loglik = copula.on_rows(rows).box_log_likelihood(pair_in_order(side, other.take(rows), which))
        return np.fmin(loglik + side.log_width, 0.0)

    log_cdf = log_probability_between(np.full(log_u.size, -np.inf), log_u, slice(None))

    # Close to 1, the complement P(U > u) has the digits.
    high_rows = np.flatnonzero(log_cdf > LOG_NEAR_ONE)
    if high_rows.size:
        log_sf = log_probability_between(log_u[high_rows], np.zeros(high_rows.size), high_rows)
        log_cdf[high_rows] = log1mexp(log_sf)
    return log_cdf


def conditional_quantile(copula: Any, log_p: Array, other: Bounds, which: int) -> Array:
    """Return each row's log u, where P(U ≤ u | the other uniform lies within `other`) = p under a pair copula.

    U is the copula's argument number `which`. Given a point, the copula's hook has the answer. Given an interval, a
    search starts from the answer for the interval's middle.
    """
    log_middle = other.upper if other.all_points else log_add_exp(other.lower, other.upper) - np.log(2)
    log_u = copula.log_conditional_quantile(log_p, log_middle, which)

    rows = np.flatnonzero(~other.is_point)
    if rows.size:
        log_u[rows] = search_quantile(copula.on_rows(rows), log_p[rows], other.take(rows), which, log_start=log_u[rows])
    return log_u


def search_quantile(copula: Any, log_p: Array, other: Bounds, which: int, log_start: Array) -> Array:
    """Return each row's log u with P(U ≤ u | the other uniform lies within `other`) = p, by a search from `log_start`.

    U is the pair copula's argument number `which`. Both u and p are taken to logits, between which a conditional cdf
    is nearly straight.
    """
    target = _logit_from_log(log_p)

    def excess_over_target(logit_u: Array, rows: Array) -> Array:
        log_cdf = conditional_cdf(copula.on_rows(rows), special.log_expit(logit_u), other.take(rows), which)
        return _logit_from_log(log_cdf) - target[rows]

    logit_u = solve_increasing(excess_over_target, _logit_from_log(log_start), _MAX_ABS_LOGIT_OF_U, QUANTILE_TOLERANCE)
    return special.log_expit(logit_u)


def _logit_from_log(log_p: Array) -> Array:
    """Return log(p / (1 − p)) from log p, kept finite."""
    return np.clip(log_p - log1mexp(log_p), -_MAX_ABS_LOGIT, _MAX_ABS_LOGIT)
