"""Chooses the points at which a numeric term is tabulated: round numbers, as few as its bends allow."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mglm.actuarial.tariff.products import Effect
from mglm.design.covariates import Covariate
from mglm.frame.outline import Ranges
from mglm.numerics import Array

# What all the curves of one rate may miss its log by, together. The promise is 0.1%, and probes can miss a peak.
TOLERANCE = 0.0008
_PROBES = 9
_FEWEST_ON_A_LINE, _MOST_WHOLE = 5, 300


def columns_at(covariate: Covariate, x: Array) -> Array:
    """What its reported coefficients multiply."""
    return covariate.basis(x) if covariate.knots else x[:, None]


def _span(covariate: Covariate, ranges: Ranges) -> tuple[float, float]:
    """An offset, and a model from an older file, have no recorded range."""
    if covariate.knots:
        return covariate.knots[0], covariate.knots[-1]
    low, high = ranges.get(covariate.variable.key, (0.0, 0.0))
    return (low, high) if low < high else (covariate.centre - covariate.scale, covariate.centre + covariate.scale)


def _roundest(middle: float, reach: float) -> float:
    first = -int(np.ceil(np.log10(max(abs(middle), reach, 1e-300)))) - 1
    options = (round(middle, digits) + 0.0 for digits in range(first, first + 18))
    return next((x for x in options if abs(x - middle) <= reach), middle)


def _ticks(low: float, high: float) -> Array:
    """Steps of 1, 2 or 5 that cover the range. They are whole if its ends are, so that a flag has two."""
    digits = -int(np.floor(np.log10((high - low) / _FEWEST_ON_A_LINE)))
    step = max(size * 10.0**-digits for size in (1, 2, 5) if size == 1 or size * 10.0**-digits * 5 <= high - low)
    step = max(step, 1.0) if float(low).is_integer() and float(high).is_integer() else step
    return np.round(np.arange(np.floor(low / step), np.ceil(high / step) + 1) * step, digits) + 0.0


def usual_value(covariate: Covariate, ranges: Ranges) -> float:
    """A round number near the mean, or for a spline near the median."""
    low, high = _span(covariate, ranges)
    if covariate.knots:
        median = covariate.centre if covariate.variable.kind == "s" else float(np.median(covariate.knots))
        return _roundest(median, min((high - low) / 200, median - low, high - median))
    ticks, mean = _ticks(low, high), covariate.centre
    nearest = float(ticks[np.argmin(np.abs(ticks - mean))])
    # That of a skewed column may be 0, which no row has and its log cannot take.
    return nearest if low <= nearest <= high else _roundest(mean, min(mean - low, high - mean))


def _whole_numbers(low: float, high: float) -> range:
    """Those of a short range with whole ends, so that an age is found in its table without interpolation."""
    is_short = float(low).is_integer() and float(high).is_integer() and high - low <= _MOST_WHOLE
    return range(int(low), int(high)) if is_short else range(0)


def _probes(points: Sequence[float] | Array) -> Array:
    return np.unique([np.linspace(a, b, _PROBES) for a, b in pairwise(points)])


def _curves(effect: Effect, key: str, ranges: Ranges) -> tuple[Covariate, Array]:
    """A member, and a column of its coefficients for each level, and each probed value, of the others."""
    values, place = effect.values, effect.keys.index(key)
    for i, other in enumerate(effect.members):
        if i != place and isinstance(other, Covariate):
            x = _probes(other.knots) if other.knots else _ticks(*_span(other, ranges))[[0, -1]]
            values = np.moveaxis(np.tensordot(columns_at(other, x), values, (1, i)), 0, i)
    member = effect.members[place]
    assert isinstance(member, Covariate)
    return member, np.moveaxis(values, place, 0).reshape(member.size, -1)


def points_of(key: str, rates: Sequence[Sequence[Effect]], base: float, ranges: Ranges, tolerance: float) -> Array:
    """`rates` has, for each rate, its effects that have this variable."""
    by_rate = [[_curves(effect, key, ranges) for effect in effects] for effects in rates if effects]
    members = [member for curves in by_rate for member, _ in curves]
    ends = np.unique([_span(member, ranges) for member in members])
    if not members[0].knots:
        return np.union1d(_ticks(ends[0], ends[-1]), [base])
    probes = np.concatenate([_probes(member.knots) for member in members])

    def is_straight(a: float, b: float) -> bool:
        x = np.concatenate([np.linspace(a, b, _PROBES), probes[(probes > a) & (probes < b)]])
        return all(sum(_bend(*curve, x, a, b) for curve in curves) <= tolerance for curves in by_rate)

    first = np.union1d(ends, [base, *_whole_numbers(ends[0], ends[-1])]).tolist()
    points, todo = set(first), list(pairwise(first))
    while todo:
        a, b = todo.pop()
        if a < (middle := _roundest((a + b) / 2, (b - a) / 4)) < b and not is_straight(a, b):
            points.add(middle)
            todo += [(a, middle), (middle, b)]
    # A spline keeps its value beyond its ends, which a flat line at each says without a second rule.
    step = (ends[-1] - ends[0]) / 20
    beyond = _roundest(min(points) - step, step * 0.9), _roundest(max(points) + step, step * 0.9)
    return np.array(sorted({*points, *beyond}))


def _bend(member: Covariate, coefficients: Array, x: Array, a: float, b: float) -> float:
    """The furthest that any of the curves is from its chord."""
    columns, (first, last) = member.basis(x), member.basis(np.array([a, b]))
    return float(np.abs((columns - first - np.outer((x - a) / (b - a), last - first)) @ coefficients).max())
