"""Chooses the points at which a numeric term is tabulated: round numbers, and as few as its curvature allows."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mglm.actuarial.tariff.products import TermEffect
from mglm.design.covariates import Covariate
from mglm.frame.outline import Ranges
from mglm.numerics import Array

# The error that interpolation may cause in the log of a rate, over all its splines together. Users are promised 0.1%.
# This is less, since the error is measured only at probes, which can miss its peak.
MAX_LOG_RATE_ERROR = 0.0008
# The number of equally spaced probes in an interval, with both its ends.
_N_PROBES = 9
# The table of a straight line divides the variable's range into at least this many steps, unless they must be whole.
_MIN_STEPS = 5
# A spline whose range has whole ends, and is no longer than this, has a point at every whole number.
_MAX_WHOLE_NUMBERS = 300
# A double has 17 significant digits, so a search for the roundest number need not try more roundings than this.
_MAX_ROUNDINGS = 18
# A spline's typical value is its median, rounded by at most its range over this number.
_RANGE_PER_MEDIAN_ROUNDING = 200
# A spline's table has one more point beyond each end, at about its range over this number from that end.
_RANGE_PER_FLAT_END = 20


class _EffectCurves(NamedTuple):
    """The curves that one term draws along one covariate: one for each level or probed value of its other variables.

    Attributes:
        covariate: The covariate, which gives the basis.
        coefficients: The coefficients of the basis for each curve, as (basis columns, curves).
    """

    covariate: Covariate
    coefficients: Array

    def max_gap_from_chord(self, x: Array, low: float, high: float) -> float:
        """Return the largest error, on the scale of η, of linear interpolation between `low` and `high`.

        The error is |spline − chord|, and the largest is over all the curves and all the probes `x`.
        """
        basis = self.covariate.basis(x)
        basis_at_low, basis_at_high = self.covariate.basis(np.array([low, high]))
        fractions = (x - low) / (high - low)
        basis_less_chord = basis - basis_at_low - np.outer(fractions, basis_at_high - basis_at_low)
        return float(np.abs(basis_less_chord @ self.coefficients).max())


def basis_at(covariate: Covariate, x: Array) -> Array:
    """Return the columns that a covariate's reported coefficients multiply, as (points, columns).

    They are the B-splines at `x` for a spline, and otherwise `x` itself, neither centred nor scaled.
    """
    return covariate.basis(x) if covariate.knots else x[:, None]


def _fitted_range(covariate: Covariate, ranges: Ranges) -> tuple[float, float]:
    """Return the least and the greatest value of a covariate in the fit. `ranges` has those that the fit recorded.

    An offset, and a model from an older file, have no recorded range. Their centre ± scale serves, as for a constant.
    """
    if covariate.knots:
        return covariate.knots[0], covariate.knots[-1]

    low, high = ranges.get(covariate.variable.key, (0.0, 0.0))
    if low < high:
        return low, high
    return covariate.centre - covariate.scale, covariate.centre + covariate.scale


def _roundest_near(target: float, max_distance: float) -> float:
    """Return the number with the fewest significant digits within `max_distance` of the `target`."""
    # The floor keeps the log finite at zero.
    magnitude = max(abs(target), max_distance, 1e-300)
    fewest_decimals = -int(np.ceil(np.log10(magnitude))) - 1

    for decimals in range(fewest_decimals, fewest_decimals + _MAX_ROUNDINGS):
        # Adding zero turns −0.0 into 0.0.
        rounded = round(target, decimals) + 0.0
        if abs(rounded - target) <= max_distance:
            return rounded
    return target


def _round_grid(low: float, high: float) -> Array:
    """Return equally spaced round numbers that cover a range, like the ticks on the axis of a figure.

    The step is 1, 2 or 5 times a power of ten. It is at least 1 if both ends are whole, so that a flag has two points.
    """
    width = high - low
    decimals = -int(np.floor(np.log10(width / _MIN_STEPS)))
    power_of_ten = 10.0**-decimals

    step = power_of_ten
    for multiple in (2, 5):
        if multiple * power_of_ten * _MIN_STEPS <= width:
            step = multiple * power_of_ten
    if float(low).is_integer() and float(high).is_integer():
        step = max(step, 1.0)

    multiples_of_step = np.arange(np.floor(low / step), np.ceil(high / step) + 1)
    # Adding zero turns −0.0 into 0.0.
    return np.round(multiples_of_step * step, decimals) + 0.0


def typical_value(covariate: Covariate, ranges: Ranges) -> float:
    """Return a covariate's default base value: a round number near its mean, or for a spline near its median.

    `ranges` has the least and the greatest value of each covariate in the fit. The result lies between them. For a
    spline that is not penalised, the median is that of its knots.
    """
    low, high = _fitted_range(covariate, ranges)
    if covariate.knots:
        # A penalised smooth is centred on the median. For any other spline, the middle of its knots stands in.
        median = covariate.centre if covariate.variable.kind == "s" else float(np.median(covariate.knots))
        max_distance = min((high - low) / _RANGE_PER_MEDIAN_ROUNDING, median - low, high - median)
        return _roundest_near(median, max_distance)

    mean = covariate.centre
    grid = _round_grid(low, high)
    nearest = float(grid[np.argmin(np.abs(grid - mean))])
    if low <= nearest <= high:
        return nearest
    # For a skewed column the nearest point may be 0, which no row has and which has no log.
    return _roundest_near(mean, min(mean - low, high - mean))


def _whole_numbers(low: float, high: float) -> range:
    """Return the whole numbers from `low` up to but not including `high`, if both are whole and close; else none.

    With these as its points, a table has a row for each age, say, and needs no interpolation.
    """
    has_whole_ends = float(low).is_integer() and float(high).is_integer()
    if has_whole_ends and high - low <= _MAX_WHOLE_NUMBERS:
        return range(int(low), int(high))
    return range(0)


def _probes_between(knots: Sequence[float]) -> Array:
    """Return the knots of a spline, with equally spaced points between each knot and the next, in rising order."""
    return np.unique([np.linspace(low, high, _N_PROBES) for low, high in pairwise(knots)])


def _curves_along(effect: TermEffect, variable_key: str, ranges: Ranges) -> _EffectCurves:
    """Return the curves that a term draws along the covariate `variable_key`, with its other variables held fixed.

    Another factor is held at each of its levels, and another spline at its knots and at equally spaced points between
    them. Another straight line is held at the two ends of its table, since a linear effect is most extreme there.
    `ranges` has the fit's ranges.

    The result has the covariate, and its basis coefficients as (basis columns, curves). It serves to measure the error
    of linear interpolation in the tariff's table.
    """
    dimension = effect.variable_keys.index(variable_key)
    covariate = effect.members[dimension]
    assert isinstance(covariate, Covariate)

    values = effect.values
    for other_dimension, other in enumerate(effect.members):
        if other_dimension == dimension or not isinstance(other, Covariate):
            continue
        if other.knots:
            x = _probes_between(other.knots)
        else:
            low, high = _fitted_range(other, ranges)
            x = _round_grid(low, high)[[0, -1]]
        values = evaluate_dimension(values, other_dimension, basis_at(other, x))

    coefficients = np.moveaxis(values, dimension, 0).reshape(covariate.size, -1)
    return _EffectCurves(covariate, coefficients)


def evaluate_dimension(coefficients: Array, dimension: int, basis: Array) -> Array:
    """Return an array in which one `dimension` of basis coefficients is replaced by the function's values at points.

    `basis` is (points, basis columns). This is the matrix product of `basis` with that dimension of the array.
    """
    points_first = np.tensordot(basis, coefficients, axes=(1, dimension))
    return np.moveaxis(points_first, 0, dimension)


def tabulation_points(
    variable_key: str, effects_by_rate: Sequence[Sequence[TermEffect]], base: float, ranges: Ranges, tolerance: float
) -> Array:
    """Return the rising points at which the tariff tabulates a numeric variable.

    A straight line is exact with any points, and gets a round grid. A spline gets enough points for linear
    interpolation of its log relativity to stay within the tolerance, as measured at a finite set of points. It also
    gets a point beyond each end, which shows that it is flat there.

    Args:
        variable_key: The key of the variable.
        effects_by_rate: For each rate, the effects of all its terms. Only the terms with this variable are used.
        base: The variable's value for the base policy, which is always one of the points.
        ranges: The least and the greatest value of each covariate in the fit.
        tolerance: The error that interpolating this variable may cause in the log of any one rate.
    """
    curves_by_rate = []
    for effects in effects_by_rate:
        effects_of_variable = [effect for effect in effects if variable_key in effect.variable_keys]
        if effects_of_variable:
            curves_by_rate.append([_curves_along(effect, variable_key, ranges) for effect in effects_of_variable])

    # GLMs that were fitted to different rows may have different ranges.
    covariates = [curves.covariate for rate_curves in curves_by_rate for curves in rate_curves]
    range_ends = np.unique([_fitted_range(covariate, ranges) for covariate in covariates])
    low = range_ends[0]
    high = range_ends[-1]
    if not covariates[0].knots:
        return np.union1d(_round_grid(low, high), [base])

    first_points = np.union1d(range_ends, [base, *_whole_numbers(low, high)]).tolist()
    knot_probes = np.concatenate([_probes_between(covariate.knots) for covariate in covariates])
    points = _bisect_until_straight(first_points, curves_by_rate, knot_probes, tolerance)

    # A spline keeps its value beyond its ends. A flat segment at each end says so, and needs no second rule for users.
    flat_length = (high - low) / _RANGE_PER_FLAT_END
    # Rounding by less than the whole length keeps these two points outside all the others.
    max_rounding = flat_length * 0.9
    before_first = _roundest_near(min(points) - flat_length, max_rounding)
    after_last = _roundest_near(max(points) + flat_length, max_rounding)
    return np.array(sorted({*points, before_first, after_last}))


def _bisect_until_straight(
    first_points: Sequence[float],
    curves_by_rate: Sequence[Sequence[_EffectCurves]],
    knot_probes: Array,
    tolerance: float,
) -> set[float]:
    """Return points between which every spline is nearly straight, by adaptive bisection.

    An interval is split at the roundest number in its middle half, for as long as linear interpolation across it would
    miss the log of some rate by more than the tolerance.

    Args:
        first_points: The rising points to start from, which are all kept.
        curves_by_rate: For each rate, the curves of each of its terms. The errors of one rate's terms add up.
        knot_probes: Points between the knots. The error is measured there, and at equally spaced points in an interval.
        tolerance: The error that is allowed in the log of a rate.
    """

    def is_nearly_straight(low: float, high: float) -> bool:
        """Return whether interpolation from `low` to `high` keeps the log of every rate within the tolerance."""
        knot_probes_inside = knot_probes[(knot_probes > low) & (knot_probes < high)]
        x = np.concatenate([np.linspace(low, high, _N_PROBES), knot_probes_inside])
        errors = (sum(curves.max_gap_from_chord(x, low, high) for curves in terms) for terms in curves_by_rate)
        return all(error <= tolerance for error in errors)

    points = set(first_points)
    unchecked_intervals = list(pairwise(first_points))
    while unchecked_intervals:
        low, high = unchecked_intervals.pop()
        middle = _roundest_near((low + high) / 2, (high - low) / 4)
        if low < middle < high and not is_nearly_straight(low, high):
            points.add(middle)
            unchecked_intervals += [(low, middle), (middle, high)]
    return points
