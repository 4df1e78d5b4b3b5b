"""A copula's parameters as one flat list, which is how fits, errors and files see them."""

from collections.abc import Sequence
from typing import Any

from mglm.base.copula import Copula
from mglm.base.interval import Interval
from mglm.numerics import Array


def values_of(copula: Copula, dim: int) -> Array:
    """NaN where a parameter is to be estimated."""
    return copula._values(dim)


def ranges_of(copula: Copula, dim: int) -> list[Interval]:
    return copula._ranges(dim)


def labels_of(copula: Copula, names: Sequence[str]) -> list[str]:
    return copula._labels(names)


def with_values(copula: Copula, values: Array, dim: int) -> Copula:
    return copula._at(values, dim)


def moved(copula: Copula, dim: int, indices: Sequence[int], by: Any) -> Copula:
    return copula._moved(dim, indices, by)


def check_dim(copula: Copula, dim: int) -> None:
    copula._check_dim(dim)
