"""A copula's parameters as one flat list, which is how fits, errors and files see them."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import nextafter
from typing import Any

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula, replaced, row_parameters
from mglm.base.interval import Interval, free_slope, from_free, to_free
from mglm.base.redefined import IncompleteSubclass
from mglm.base.structures import Composite, Correlated, matrix_of
from mglm.errors import MglmError
from mglm.numerics import Array


def names_of(copula: Copula, dim: int) -> list[str]:
    """The parameter that each entry belongs to."""
    if isinstance(copula, Composite):
        return [name for part in copula.parts for name in names_of(part, copula.part_dim or dim)]
    if isinstance(copula, Correlated):
        return ["rho"] * (dim * (dim - 1) // 2 - 1) + list(copula.parameters)
    ranges = copula.parameter_ranges(dim)
    return list(copula.parameters if ranges.keys() == copula.parameters.keys() else ranges)


def values_of(copula: Copula, dim: int) -> Array:
    """NaN where a parameter is to be estimated, and one NaN for a vine that is yet to be chosen.

    A parameter with a value for each row gives their mean.
    """
    if isinstance(copula, Composite):
        return np.concatenate(
            [values_of(part, copula.part_dim or dim) for part in copula.parts] or [np.array([np.nan])]
        )
    if isinstance(copula, Correlated) and np.ndim(copula._fixed.get("rho", 0)) == 2:
        others = [copula._fixed.get(name, np.nan) for name in copula.parameters if name != "rho"]
        return np.append(copula.rho[np.triu_indices(dim, 1)], others)
    given = copula._fixed | {name: values.mean() for name, values in row_parameters(copula).items()}
    return np.array([given.get(name, np.nan) for name in names_of(copula, dim)])


def value_of(copula: Copula, dim: int, index: int) -> Any:
    """One entry of `values_of`, or its value for each row."""
    varying = row_parameters(copula).get(names_of(copula, dim)[index])
    return values_of(copula, dim)[index] if varying is None else varying


def ranges_of(copula: Copula, dim: int) -> list[Interval]:
    if isinstance(copula, Composite):
        return [interval for part in copula.parts for interval in ranges_of(part, copula.part_dim or dim)]
    ranges = copula.parameter_ranges(dim)
    return [ranges[name] for name in names_of(copula, dim)]


def labels_of(copula: Copula, names: Sequence[str]) -> list[str]:
    if isinstance(copula, Correlated):
        return [f"rho[{a},{b}]" for a, b in combinations(names, 2)] + list(copula.parameters)[1:]
    return copula.labels(names) if isinstance(copula, Composite) else names_of(copula, len(names))


def with_values(copula: Copula, values: Array, dim: int) -> Copula:
    if isinstance(copula, Composite):
        own, parts = copula.part_dim or dim, copula.parts
        shares = np.split(values, np.cumsum([len(names_of(part, own)) for part in parts])[:-1])
        return copula.with_parts([with_values(part, share, own) for part, share in zip(parts, shares, strict=True)])
    if isinstance(copula, Correlated):
        pairs = dim * (dim - 1) // 2
        built = type(copula)(values[0] if dim == 2 else matrix_of(values[:pairs], dim), *values[pairs:])
        built.pairwise = copula.pairwise
        return built
    return type(copula)(**dict(zip(names_of(copula, dim), values.tolist(), strict=True)))


def moved(copula: Copula, dim: int, indices: Sequence[int], by: Any) -> Copula:
    """The copula with some parameters moved on the scale where their range is the whole line."""
    values, ranges = values_of(copula, dim), ranges_of(copula, dim)
    if row_parameters(copula):
        names, now = names_of(copula, dim), {i: to_free(ranges[i], value_of(copula, dim, i)) for i in indices}
        moves = zip(indices, by, strict=True)
        return _with_named(copula, {names[i]: inside(ranges[i], now[i] + move) for i, move in moves if move})
    for i, move in zip(indices, by, strict=True):
        if move:
            values[i] = inside(ranges[i], to_free(ranges[i], values[i]) + move)
    return with_values(copula, values, dim)


def start_of(copula: Copula, tau: float, dim: int) -> Array:
    """Where a search starts, on the whole line. For a τ beyond reach, or a name left out, that is the middle."""
    start, ranges = copula.start_from_tau(tau), ranges_of(copula, dim)
    values = [start.get(name, np.nan) for name in names_of(copula, dim)]
    z = np.array([to_free(interval, value) for interval, value in zip(ranges, values, strict=True)])
    return np.where(np.isfinite(z), z, 0.1)


def inside(interval: Interval, z: Any) -> Any:
    """`from_free`, kept off the ends that rounding would reach."""
    x, low, high = from_free(interval, z), nextafter(interval.low, np.inf), nextafter(interval.high, -np.inf)
    return np.clip(x, low, high) if isinstance(x, np.ndarray) else min(max(x, low), high)


def on_free_scale(interval: Interval, x: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Turns two derivatives by a parameter at x into those by `to_free` of it."""
    low, high, slope = interval.low, interval.high, free_slope(interval, x)
    if np.isfinite(low) and np.isfinite(high):
        growth = (low + high - 2 * x) / (high - low)
    else:
        growth = 1.0 if np.isfinite(low) else -1.0 if np.isfinite(high) else x / slope
    return first * slope, (second * slope + first * growth) * slope


def by_row(copula: Copula, index: int, values: Array, dim: int) -> Copula:
    """A copy whose parameter number `index` has a value for each row. Any correlation stands for all pairs'.

    Where a correlation is at most −1/(dim − 1), the row's log-likelihood is −∞.
    """
    name, interval = names_of(copula, dim)[index], ranges_of(copula, dim)[index]
    values = np.asarray(values, dtype=float)
    if values.ndim != 1 or not ((values >= interval.low) & (values <= interval.high)).all():
        raise MglmError(f"The {name} of {copula.name} must be a number in {interval} for each row. Check its formula.")
    # A link reaches an open end by rounding.
    ends = (interval.low, np.inf), (interval.high, -np.inf)
    low, high = (end if interval.contains(end) else np.nextafter(end, inwards) for end, inwards in ends)
    return _with_named(copula, {name: np.clip(values, low, high)})


def _with_named(copula: Copula, values: Mapping[str, Any]) -> Copula:
    if isinstance(copula, Composite):
        return copula.with_parts([_with_named(part, values) for part in copula.parts])
    return replaced(copula, values)


def takes_rows(copula: Copula, index: int, dim: int) -> bool:
    """Whether `by_row` works, found by trying it against the same values one at a time."""
    if isinstance(copula, Composite):
        return copula.part_dim is None and takes_rows(copula.parts[0], index, dim)
    name, ranges = names_of(copula, dim)[index], copula.parameter_ranges(dim)
    others = {key: float(inside(ranges[key], 0.7)) for key in ranges if key not in copula._fixed}
    values = inside(ranges[name], np.array([-0.5 if isinstance(copula, Correlated) else -1.5, 0.4, 1.5]))
    try:
        with np.errstate(all="ignore"):
            singles = [replaced(copula, others | {name: value}) for value in values.tolist()]
            varying = replaced(copula, others | {name: values})
            # Three responses show as much as more do, unless the parameters depend on their number.
            sides = min(dim, 3) if ranges.keys() == copula.parameters.keys() else dim
            return _likelihoods_agree(varying, singles, sides) and _draws_agree(varying, singles, sides)
    except IncompleteSubclass:
        raise
    except Exception:
        # A plugin that is written for single values fails in whatever way NumPy, SciPy or `math` does.
        return False


def _likelihoods_agree(varying: Copula, singles: Sequence[Copula], dim: int) -> bool:
    """On points alone, and on intervals beside points and a missing side."""
    upper = np.log([[0.3, 0.8, 0.5, 0.9, 0.6], [0.4, 0.7, 0.2, 0.6, 1], [0.5, 0.6, 0.3, 0.8, 0.7]])[np.arange(dim) % 3]
    lower = upper + np.log([[0.5, 0, 1, 0.7, 1], [0.6, 0.3, 0.5, 1, 0], [1.0] * 5])[np.minimum(np.arange(dim), 2)]
    rows, members = np.divmod(np.arange(5 * len(singles)), len(singles))
    for box in ([Bounds(x - 0.1) for x in upper], [Bounds(*ends) for ends in zip(lower, upper, strict=True)]):
        found = varying.on_rows(members).box_log_likelihood([side.take(rows) for side in box])
        expected = np.array([single.box_log_likelihood(box) for single in singles])[members, rows]
        if np.shape(found) != expected.shape or not np.allclose(found, expected, atol=1e-5, equal_nan=True):
            return False
    return True


def _draws_agree(varying: Copula, singles: Sequence[Copula], dim: int) -> bool:
    """Each value's draws fall in the lower quadrant as often as its cdf says, to five standard errors."""
    each = 4000
    draws = varying.on_rows(np.tile(np.arange(len(singles)), each)).sample(each * len(singles), dim, seed=0)
    found = (np.asarray(draws)[:, :2] < 0.5).all(axis=1).reshape(each, -1).mean(axis=0)
    quadrant = np.where(np.arange(dim) < 2, 0.5, 1 - 1e-12)[None]
    chances = np.ravel([single.cdf(quadrant) for single in singles])
    return bool((np.abs(found - chances) < 5 * np.sqrt(0.25 / each)).all())
