"""The members of a family of copulas on which it is checked."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import inside, names_of, ranges_of, start_of, values_of, with_values
from mglm.distributions.copulas import is_vine
from mglm.errors import MglmError
from mglm.numerics import Array

GRID = np.array([0.01, 0.1, 0.35, 0.6, 0.85, 0.99])


def examples(copula: Copula, dim: int) -> list[Any]:
    """Weaker and stronger members of the family."""
    given = values_of(copula, dim)
    if not np.isnan(given).any():
        return [copula]
    if is_vine(copula):
        pairs = [[0, 1, [], "clayton", 90, [1.5]], [1, 2, [], "gumbel", 0, [1.8]], [0, 2, [1], "frank", 0, [3.0]]]
        return [registry.copula(f"vine(pairs={pairs[: 1 if dim == 2 else 3]})")]
    levels = [np.full(given.size, z) for z in (-0.6, 0.9)]
    # Several parameters that are all high make a copula too sharp for the checks' quadrature.
    if len(set(names_of(copula, dim))) > 1 and copula.start_from_tau(0.2) != copula.start_from_tau(0.5):
        levels = [start_of(copula, tau, dim) for tau in (0.2, 0.5)]
    return [member(copula, z, dim) for z in levels]


def member(copula: Copula, z: Array, dim: int) -> Copula:
    """With each open parameter at its z, on the scale where its range is the whole line."""
    given = values_of(copula, dim)
    return with_values(copula, np.where(np.isnan(given), list(map(inside, ranges_of(copula, dim), z)), given), dim)


def cases(copula: Copula) -> Iterator[tuple[Any, int, float]]:
    """Members of the family, their dimension, and a tolerance: beyond two dimensions a cdf may be Monte Carlo."""
    for example in examples(copula, 2):
        yield example, 2, 1e-5
    try:
        check_dim(copula, 3)
        found = examples(copula, 3)
    except MglmError:
        return
    for example in found:
        yield example, 3, 1e-3


def box_masses(copula: Copula, low: Array, high: Array) -> Array:
    """Of boxes whose bounds are (boxes, dim)."""
    corners = (np.array(corner) for corner in product((False, True), repeat=low.shape[1]))
    return np.sum([(-1) ** corner.sum() * copula.cdf(np.where(corner, low, high)) for corner in corners], axis=0)
