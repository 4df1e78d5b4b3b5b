"""A log-likelihood with two derivatives, in the quickest form that is known for the copula's exact class."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Box, all_points, loglog_scale, uniform_scale
from mglm.base.copula import Copula
from mglm.copulas.clayton import Clayton, tame_logs
from mglm.copulas.frank import Frank
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.rotation import Rotated
from mglm.numerics import Array
from mglm.numerics.special import weighted_powers

Terms = tuple[Any, ...]


class Totals(NamedTuple):
    """What an expansion does with its terms: a search adds them up at once, and a sandwich keeps every row's.

    `single` allows terms in single precision, whose exponentials are several times quicker.
    """

    of: Callable[[Array], Any]
    of_logs: Callable[[Array], Any]
    rows: Any
    single: bool = False


EACH_ROW = Totals(lambda values: values, np.log, 1.0)


def expansion(copula: Copula, sides: Box, name: str, total: Totals = EACH_ROW) -> Terms | None:
    """By the named parameter, or None where there is no closed form. A subclass goes through its own hook."""
    if type(copula) is Rotated:
        return expansion(copula.parts[0], copula.turned(sides), name, total)
    if type(copula) in _BY_CLASS:
        return _BY_CLASS[type(copula)](copula.theta, sides, total)
    terms = copula.box_log_likelihood_derivatives(sides, name)
    return None if terms is None else tuple(map(total.of, terms))


def _clayton(theta: Any, sides: Box, total: Totals) -> Terms | None:
    """With S = Σ u^−θ − (d − 1), whose derivatives over S are `first` and `second`."""
    if (logs := tame_logs(theta, sides, total.single and theta > 0.3)) is None:
        return None
    dim = len(sides)
    s, first, second = weighted_powers(logs, -theta)
    s -= dim - 1
    first /= s
    second /= s
    second -= first * first
    log_s, log_u, slope = total.of_logs(s), sum(map(total.of, logs)), -total.of(first)
    power, rates = dim + 1 / theta, [k / (1 + theta * k) for k in range(1, dim)]
    constant, squares = sum(np.log1p(theta * k) for k in range(1, dim)), sum(rate * rate for rate in rates)
    return (
        total.rows * constant - (1 + theta) * log_u - power * log_s,
        total.rows * sum(rates) - log_u + log_s / theta**2 - power * slope,
        -total.rows * squares - 2 * log_s / theta**3 + 2 * slope / theta**2 - power * total.of(second),
    )


def _gumbel(theta: Any, sides: Box, total: Totals) -> Terms | None:
    """For a pair.

    With x = log(−log u), t = Σ exp θx and y = t^(1/θ); `slope` and `bend` are derivatives of log y.
    """
    if len(sides) > 2 or not all_points(sides) or np.any(theta > 25):
        return None
    x = [side.on(loglog_scale, total.single) for side in sides]
    t, first, second = weighted_powers(x, theta)
    if t.min(initial=1) < 1e3 * np.finfo(t.dtype).tiny:
        return None
    first /= t
    second /= t
    second -= first * first
    log_y = np.log(t, out=t)
    log_y /= theta
    slope = (first - log_y) * (1 / theta)
    bend = (second - 2 * slope) * (1 / theta)
    y = np.exp(log_y)
    factor, rise, turn = y + (theta - 1), y * slope, y * (bend + slope * slope)
    share = (rise + 1) / factor
    sum_x, log_u = sum(map(total.of, x)), -sum(total.of(np.exp(each)) for each in x)
    return (
        total.of_logs(factor) - total.of(y) + (1 - 2 * theta) * total.of(log_y) + (theta - 1) * sum_x - log_u,
        total.of(share) - total.of(rise) + total.of(slope) - 2 * total.of(first) + sum_x,
        total.of(turn / factor - share * share - turn) + total.of(bend) - 2 * total.of(second),
    )


def _frank(theta: Any, sides: Box, total: Totals) -> Terms | None:
    """For a pair, whose density is θ(1 − e^−θ)·pq/D² with p = e^−θu, q = e^−θv and D = p + q − pq − e^−θ."""
    if len(sides) > 2 or not all_points(sides) or not np.all((abs(theta) > 0.02) & (abs(theta) < 300)):
        return None
    u, v = (side.on(uniform_scale, total.single and 1 < abs(theta) < 40) for side in sides)
    p, q, both, floor = np.exp(u * -theta), np.exp(v * -theta), u + v, np.exp(-theta).astype(u.dtype)
    corner = p * q
    d = p + q - corner - floor
    p, q, corner = np.multiply(p, u, out=p), np.multiply(q, v, out=q), np.multiply(corner, both, out=corner)
    first = (corner - p - q + floor) / d
    second = (p * u + q * v - corner * both - floor) / d
    odds, sums = 1 / np.expm1(theta), total.of(both)
    return (
        total.rows * np.log(-theta * np.expm1(-theta)) - theta * sums - 2 * total.of_logs(np.abs(d, out=d)),
        total.rows * (1 / theta + odds) - sums - 2 * total.of(first),
        -total.rows * (theta**-2 + odds * (1 + odds)) - 2 * total.of(second - first * first),
    )


_BY_CLASS: dict[type, Callable[..., Terms | None]] = {Clayton: _clayton, Gumbel: _gumbel, Frank: _frank}
