"""A copula's parameters as one flat list, which is how fits, errors and files see them."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.base.copula import check_dim as check_dim
from mglm.base.interval import Interval, from_free, to_free
from mglm.base.structures import Composite, Correlated, matrix_of
from mglm.numerics import Array


def names_of(copula: Copula, dim: int) -> list[str]:
    """The parameter that each entry belongs to."""
    if isinstance(copula, Composite):
        return [name for part in copula.parts for name in names_of(part, copula.part_dim or dim)]
    repeats = dim * (dim - 1) // 2 - 1 if isinstance(copula, Correlated) else 0
    return ["rho"] * repeats + list(copula.parameters)


def values_of(copula: Copula, dim: int) -> Array:
    """NaN where a parameter is to be estimated, and one NaN for a vine that is yet to be chosen."""
    if isinstance(copula, Composite):
        return np.concatenate(
            [values_of(part, copula.part_dim or dim) for part in copula.parts] or [np.array([np.nan])]
        )
    if isinstance(copula, Correlated) and np.ndim(copula._fixed.get("rho", 0)) == 2:
        others = [copula._fixed.get(name, np.nan) for name in copula.parameters if name != "rho"]
        return np.append(copula.rho[np.triu_indices(dim, 1)], others)
    return np.array([copula._fixed.get(name, np.nan) for name in names_of(copula, dim)])


def ranges_of(copula: Copula, dim: int) -> list[Interval]:
    if isinstance(copula, Composite):
        return [interval for part in copula.parts for interval in ranges_of(part, copula.part_dim or dim)]
    ranges = copula.parameter_ranges(dim)
    return [ranges[name] for name in names_of(copula, dim)]


def labels_of(copula: Copula, names: Sequence[str]) -> list[str]:
    if isinstance(copula, Correlated):
        return [f"rho[{a},{b}]" for a, b in combinations(names, 2)] + list(copula.parameters)[1:]
    return copula.labels(names) if isinstance(copula, Composite) else list(copula.parameters)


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
    return type(copula)(**dict(zip(copula.parameters, values.tolist(), strict=True)))


def moved(copula: Copula, dim: int, indices: Sequence[int], by: Any) -> Copula:
    """The copula with some parameters moved on the scale where their range is the whole line."""
    values, ranges = values_of(copula, dim), ranges_of(copula, dim)
    for i, move in zip(indices, by, strict=True):
        if move:
            values[i] = inside(ranges[i], to_free(ranges[i], values[i]) + move)
    return with_values(copula, values, dim)


def start_of(copula: Copula, tau: float, dim: int) -> Array:
    """Where a search starts, on the whole line. For a τ beyond the family's reach, that is the middle."""
    start, ranges = copula.start_from_tau(tau), ranges_of(copula, dim)
    z = np.array([to_free(interval, start[name]) for name, interval in zip(names_of(copula, dim), ranges, strict=True)])
    return np.where(np.isfinite(z), z, 0.1)


def inside(interval: Interval, z: Any) -> Any:
    """`from_free`, kept off the ends that rounding would reach."""
    return np.clip(from_free(interval, z), np.nextafter(interval.low, np.inf), np.nextafter(interval.high, -np.inf))
