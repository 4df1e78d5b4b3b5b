"""A copula's parameters as one flat list, which is how fits, errors and files see them.

The list has an entry for each correlation of a matrix, and for each parameter of each pair copula of a vine. The
*free scale* of a parameter is the one on which its range is the whole line: see `interval.to_free`.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import nextafter
from typing import Any

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.copula import DEFAULT_FREE_START, Copula, row_parameters, with_parameter_values
from mglm.base.interval import Interval, from_free, from_free_derivative, to_free
from mglm.base.redefined import IncompleteSubclass
from mglm.base.structures import Composite, Correlated, correlation_matrix_of
from mglm.errors import MglmError
from mglm.numerics import Array

# Five boxes on which a copula is tried with a parameter for each row. Each column is a box, and each line is a side.
_TRIAL_UPPER_BOUNDS = [[0.3, 0.8, 0.5, 0.9, 0.6], [0.4, 0.7, 0.2, 0.6, 1], [0.5, 0.6, 0.3, 0.8, 0.7]]
# Their lower bounds, as shares of the upper ones. So 1 makes a point, and 0 makes an interval from zero.
_TRIAL_LOWER_SHARES = [[0.5, 0, 1, 0.7, 1], [0.6, 0.3, 0.5, 1, 0], [1.0, 1.0, 1.0, 1.0, 1.0]]
# Log-likelihoods that come from differences of a cdf are not exact, so they need agree only to this.
_TRIAL_TOLERANCE = 1e-5
# The draws for each trial value. A share of so many has a standard error of at most 0.008.
_N_TRIAL_DRAWS = 4000
# The trial values of a parameter on its free scale: a low, a middle and a high one, none of which is near an end.
_TRIAL_FREE_VALUES = [-1.5, 0.4, 1.5]
# Those of a correlation that all pairs share. Among three responses it must be above −½, so the low one is milder.
_TRIAL_FREE_CORRELATIONS = [-0.5, 0.4, 1.5]
# During a trial, any other parameter that has no value is here on its free scale. Any point inside its range would do.
_FREE_VALUE_OF_OTHERS = 0.7


def names_of(copula: Copula, dim: int) -> list[str]:
    """Return the name of each entry in the flat list of a copula's parameters, for `dim` responses.

    Names may repeat: a correlation matrix has an entry "rho" for each pair, and a vine has those of all its pairs.
    """
    if isinstance(copula, Composite):
        return [name for part in copula.parts for name in names_of(part, _dim_of_parts(copula, dim))]
    if isinstance(copula, Correlated):
        n_pairs = dim * (dim - 1) // 2
        # `parameters` itself starts with one "rho".
        return ["rho"] * (n_pairs - 1) + list(copula.parameters)

    ranges = copula.parameter_ranges(dim)
    if ranges.keys() == copula.parameters.keys():
        # The declared order is the one that the constructor takes.
        return list(copula.parameters)
    return list(ranges)


def _dim_of_parts(copula: Composite, dim: int) -> int:
    """Return how many responses each part joins, in a vine or a rotation of `dim` responses."""
    return dim if copula.part_dim is None else copula.part_dim


def values_of(copula: Copula, dim: int) -> Array:
    """Return the flat list of a copula's parameter values, for `dim` responses.

    A parameter that is still to be estimated is NaN, and a vine that is yet to be chosen is one NaN. A parameter with
    a value for each row gives the mean of those values.
    """
    if isinstance(copula, Composite):
        if not copula.parts:
            return np.array([np.nan])
        return np.concatenate([values_of(part, _dim_of_parts(copula, dim)) for part in copula.parts])

    if isinstance(copula, Correlated) and np.ndim(copula._fixed.get("rho", 0)) == 2:
        correlations = copula.rho[np.triu_indices(dim, 1)]
        other_values = [copula._fixed.get(name, np.nan) for name in copula.parameters if name != "rho"]
        return np.append(correlations, other_values)

    row_means = {name: values.mean() for name, values in row_parameters(copula).items()}
    known_values = copula._fixed | row_means
    return np.array([known_values.get(name, np.nan) for name in names_of(copula, dim)])


def value_of(copula: Copula, dim: int, index: int) -> Any:
    """Return entry `index` of the flat list of a copula's parameters: one number, or its value for each row."""
    name = names_of(copula, dim)[index]
    row_values = row_parameters(copula).get(name)
    if row_values is not None:
        return row_values
    return values_of(copula, dim)[index]


def ranges_of(copula: Copula, dim: int) -> list[Interval]:
    """Return the range of each entry in the flat list of a copula's parameters, for `dim` responses."""
    if isinstance(copula, Composite):
        return [interval for part in copula.parts for interval in ranges_of(part, _dim_of_parts(copula, dim))]
    ranges = copula.parameter_ranges(dim)
    return [ranges[name] for name in names_of(copula, dim)]


def labels_of(copula: Copula, response_names: Sequence[str]) -> list[str]:
    """Return what tables call each entry in the flat list of a copula's parameters, such as "rho[claims,cost]"."""
    if isinstance(copula, Correlated):
        correlation_labels = [f"rho[{first},{second}]" for first, second in combinations(response_names, 2)]
        return correlation_labels + list(copula.parameters)[1:]
    if isinstance(copula, Composite):
        return copula.labels(response_names)
    return names_of(copula, len(response_names))


def with_values(copula: Copula, values: Array, dim: int) -> Copula:
    """Return a copula of the same kind for `dim` responses, whose flat list of parameters is `values`.

    The list has an entry for each correlation of a matrix, and for each parameter of each pair copula of a vine. Values
    that make a matrix singular are refused, so that searches and drawn parameters keep a density.
    """
    if isinstance(copula, Composite):
        part_dim = _dim_of_parts(copula, dim)
        n_values_by_part = [len(names_of(part, part_dim)) for part in copula.parts]
        values_by_part = np.split(values, np.cumsum(n_values_by_part)[:-1])
        new_parts = [
            with_values(part, part_values, part_dim)
            for part, part_values in zip(copula.parts, values_by_part, strict=True)
        ]
        return copula.with_parts(new_parts)

    if isinstance(copula, Correlated):
        n_pairs = dim * (dim - 1) // 2
        rho = values[0] if dim == 2 else correlation_matrix_of(values[:n_pairs], dim)
        new_copula = type(copula)(rho, *values[n_pairs:])
        if new_copula.is_singular(dim) and not copula.is_singular(dim):
            raise MglmError("These correlations make a singular matrix, which can be given but is never an estimate.")
        new_copula.pairwise = copula.pairwise
        return new_copula

    return type(copula)(**dict(zip(names_of(copula, dim), values.tolist(), strict=True)))


def with_values_from(copula: Copula, source: Copula, names: Sequence[str]) -> Copula:
    """Return a copula with the parameters of these names as they are in the `source`. Either may be rotated."""
    return _with_named_values(copula, {name: source._fixed[name] for name in names})


def perturb_parameters(copula: Copula, dim: int, indices: Sequence[int], steps: Any) -> Copula:
    """Return the copula with some parameters moved, on the scale where each one's range is the whole line.

    Args:
        copula: A copula whose parameters all have values. One with a value for each row moves on every row.
        dim: The number of responses.
        indices: The positions of the parameters to move, in the flat list.
        steps: How far each moves. A step of zero leaves its parameter exactly as it is.
    """
    values = values_of(copula, dim)
    ranges = ranges_of(copula, dim)
    moves = [(index, step) for index, step in zip(indices, steps, strict=True) if step != 0]

    if row_parameters(copula):
        names = names_of(copula, dim)
        new_values = {}
        for index, step in moves:
            free_value = to_free(ranges[index], value_of(copula, dim, index))
            new_values[names[index]] = from_free_inside(ranges[index], free_value + step)
        return _with_named_values(copula, new_values)

    for index, step in moves:
        values[index] = from_free_inside(ranges[index], to_free(ranges[index], values[index]) + step)
    return with_values(copula, values, dim)


def free_start_of(copula: Copula, tau: float, dim: int) -> Array:
    """Return where a search for a copula's parameters starts: at about this Kendall's τ, for `dim` responses.

    The result is the flat list, on the scale where each range is the whole line. A parameter starts near the middle of
    its range if `start_from_tau` leaves it out, or puts it out of range because the family cannot reach that τ.
    """
    start = copula.start_from_tau(tau)
    ranges = ranges_of(copula, dim)
    values = [start.get(name, np.nan) for name in names_of(copula, dim)]
    free_values = np.array([to_free(interval, value) for interval, value in zip(ranges, values, strict=True)])
    return np.where(np.isfinite(free_values), free_values, DEFAULT_FREE_START)


def from_free_inside(interval: Interval, z: Any) -> Any:
    """Return `from_free` of z, which maps the whole line into the interval, kept off the ends that rounding reaches."""
    x = from_free(interval, z)
    low = nextafter(interval.low, np.inf)
    high = nextafter(interval.high, -np.inf)
    if isinstance(x, np.ndarray):
        return np.clip(x, low, high)
    return min(max(x, low), high)


def derivatives_on_free_scale(interval: Interval, x: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Return a function's first two derivatives by z = `to_free(interval, x)`, from those by the parameter x.

    By the chain rule they are f′·x′ and f″·x′² + f′·x″, where x′ and x″ are the derivatives of x by z.
    """
    low = interval.low
    high = interval.high
    dx_dz = from_free_derivative(interval, x)

    # This is x″/x′, for each of the four maps of `from_free`.
    if np.isfinite(low) and np.isfinite(high):
        relative_curvature = (low + high - 2 * x) / (high - low)
    elif np.isfinite(low):
        relative_curvature = 1.0
    elif np.isfinite(high):
        relative_curvature = -1.0
    else:
        relative_curvature = x / dx_dz
    return first * dx_dz, (second * dx_dz + first * relative_curvature) * dx_dz


def with_row_values(copula: Copula, index: int, values: Array, dim: int) -> Copula:
    """Return a copy of a copula in which entry `index` of its flat parameters has these `values`, one for each row.

    Any one correlation stands for those of all pairs. Where it is at most −1/(dim − 1), the row's log-likelihood is −∞.

    Values outside the parameter's range are refused. One that is exactly on an open end is moved just inside.
    """
    name = names_of(copula, dim)[index]
    interval = ranges_of(copula, dim)[index]
    values = np.asarray(values, dtype=float)
    if values.ndim != 1 or not ((values >= interval.low) & (values <= interval.high)).all():
        raise MglmError(f"The {name} of {copula.name} must be a number in {interval} for each row. Check its formula.")

    # A link can reach an open end by rounding. Such a value moves to the next float inside.
    low = interval.low if interval.contains(interval.low) else np.nextafter(interval.low, np.inf)
    high = interval.high if interval.contains(interval.high) else np.nextafter(interval.high, -np.inf)
    return _with_named_values(copula, {name: np.clip(values, low, high)})


def _with_named_values(copula: Copula, values: Mapping[str, Any]) -> Copula:
    """Return the copula with new values for the parameters named. A rotation passes them to its inner copula."""
    if isinstance(copula, Composite):
        return copula.with_parts([_with_named_values(part, values) for part in copula.parts])
    return with_parameter_values(copula, values)


def accepts_row_values(copula: Copula, index: int, dim: int) -> bool:
    """Return whether a copula for `dim` responses still works when its parameter `index` has a value for each row.

    A formula for the dependence needs this, and a plugin does not declare it. So the copula is tried with three values
    at once, against the same values one at a time. For a correlation, each value stands for all pairs of responses.

    A vine gives False. So does a trial that crashes, unless it finds a subclass whose inherited methods describe
    another copula. That error is raised.
    """
    if isinstance(copula, Composite):
        # A rotation's one part joins all the responses, while a vine's parts are pairs.
        is_rotation = copula.part_dim is None
        return is_rotation and accepts_row_values(copula.parts[0], index, dim)

    name = names_of(copula, dim)[index]
    ranges = copula.parameter_ranges(dim)
    free_values = _TRIAL_FREE_CORRELATIONS if isinstance(copula, Correlated) else _TRIAL_FREE_VALUES
    trial_values = from_free_inside(ranges[name], np.array(free_values))

    known_values = copula._fixed
    unknown_names = [other for other in ranges if other not in known_values]
    other_values = {other: float(from_free_inside(ranges[other], _FREE_VALUE_OF_OTHERS)) for other in unknown_names}

    # A trial on three responses is quicker, and shows as much. But some copulas gain a parameter with each response,
    # and must be tried on all of them.
    has_declared_parameters = ranges.keys() == copula.parameters.keys()
    trial_dim = min(dim, 3) if has_declared_parameters else dim

    try:
        with np.errstate(all="ignore"):
            singles = [with_parameter_values(copula, other_values | {name: value}) for value in trial_values.tolist()]
            varying = with_parameter_values(copula, other_values | {name: trial_values})
            return _likelihoods_agree(varying, singles, trial_dim) and _draws_agree(varying, singles, trial_dim)
    except IncompleteSubclass:
        raise
    except Exception:
        # A plugin that is written for single values fails in whatever way NumPy, SciPy or `math` does.
        return False


def _likelihoods_agree(varying: Copula, singles: Sequence[Copula], dim: int) -> bool:
    """Return whether a copula with a parameter for each row has the same likelihoods as a copula for each value.

    Row i of `varying` has the parameter of `singles[i]`. They are compared on boxes of `dim` sides: first on points
    alone, and then on intervals beside points and a missing side.
    """
    # Beyond three sides, the upper bounds repeat and every side is a point.
    log_upper = np.log(_TRIAL_UPPER_BOUNDS)[np.arange(dim) % 3]
    log_lower = log_upper + np.log(_TRIAL_LOWER_SHARES)[np.minimum(np.arange(dim), 2)]
    # The points are moved down a little, since one upper bound is 1.
    point_sides = [Bounds(upper - 0.1) for upper in log_upper]
    mixed_sides = [Bounds(lower, upper) for lower, upper in zip(log_lower, log_upper, strict=True)]

    # Every box meets every value of the parameter.
    n_boxes = log_upper.shape[1]
    box_indices, value_indices = np.divmod(np.arange(n_boxes * len(singles)), len(singles))
    for sides in (point_sides, mixed_sides):
        actual = varying.on_rows(value_indices).box_log_likelihood([side.take(box_indices) for side in sides])
        expected = np.array([single.box_log_likelihood(sides) for single in singles])[value_indices, box_indices]
        if np.shape(actual) != expected.shape:
            return False
        if not np.allclose(actual, expected, atol=_TRIAL_TOLERANCE, equal_nan=True):
            return False
    return True


def _draws_agree(varying: Copula, singles: Sequence[Copula], dim: int) -> bool:
    """Return whether a copula with a parameter for each row draws each row with that row's value.

    Row i of `varying` has the parameter of `singles[i]`. The share of its draws whose first two uniforms are both below
    ½ must equal the probability that `singles[i]` gives, to five standard errors.
    """
    value_indices = np.tile(np.arange(len(singles)), _N_TRIAL_DRAWS)
    draws = np.asarray(varying.on_rows(value_indices).sample(value_indices.size, dim, seed=0))
    is_in_quadrant = (draws[:, :2] < 0.5).all(axis=1)
    observed_shares = is_in_quadrant.reshape(_N_TRIAL_DRAWS, -1).mean(axis=0)

    quadrant_corner = np.where(np.arange(dim) < 2, 0.5, 1 - 1e-12)[None]
    probabilities = np.ravel([single.cdf(quadrant_corner) for single in singles])
    max_standard_error = np.sqrt(0.25 / _N_TRIAL_DRAWS)
    return bool((np.abs(observed_shares - probabilities) < 5 * max_standard_error).all())
