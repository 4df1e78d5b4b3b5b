"""The members of a family of copulas on which it is checked."""

from collections.abc import Iterator
from copy import copy
from itertools import islice, product
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import inside, names_of, ranges_of, start_of, values_of, with_values
from mglm.base.redefined import trust
from mglm.base.structures import Correlated
from mglm.copulas.rotation import unrotated
from mglm.distributions.copulas import is_vine
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.testing.comparing import require

GRID = np.array([0.01, 0.1, 0.35, 0.6, 0.85, 0.99])
# The checks add up the corners of boxes, whose number grows quickly with the dimension.
_MOST_DIMENSIONS = 4


def examples(copula: Copula, dim: int) -> list[Any]:
    """Return weaker and stronger members of the family, or none if it does not join so many responses."""
    try:
        check_dim(copula, dim)
    except MglmError:
        return []
    members = _members(copy(copula), dim)
    # The checks themselves compare a subclass's methods with those that it inherits, and say where they differ.
    for example in members:
        trust(example)
    return members


def _members(copula: Copula, dim: int) -> list[Any]:
    given = values_of(copula, dim)
    if not np.isnan(given).any():
        return [copula]
    if is_vine(copula):
        pairs = [[0, 1, [], "clayton", 90, [1.5]], [1, 2, [], "gumbel", 0, [1.8]], [0, 2, [1], "frank", 0, [3.0]]]
        return [registry.copula(f"vine(pairs={pairs[: 1 if dim == 2 else 3]})")]
    levels = [np.full(given.size, z) for z in (-0.6, 0.9)]
    # Parameters for each response differ, so that a mix-up of the responses shows.
    if names_of(copula, dim) != list(copula.parameters) and not isinstance(unrotated(copula), Correlated):
        return [member(copula, z + np.linspace(0.4, -0.4, given.size), dim) for z in levels]
    # Several parameters that are all high make a copula too sharp for the checks' quadrature.
    if len(set(names_of(copula, dim))) > 1 and copula.start_from_tau(0.2) != copula.start_from_tau(0.5):
        levels = [start_of(copula, tau, dim) for tau in (0.2, 0.5)]
    return [member(copula, z, dim) for z in levels]


def member(copula: Copula, z: Array, dim: int) -> Copula:
    """With each open parameter at its z, on the scale where its range is the whole line."""
    given = values_of(copula, dim)
    return with_values(copula, np.where(np.isnan(given), list(map(inside, ranges_of(copula, dim), z)), given), dim)


def dimensions(copula: Copula) -> list[int]:
    """Return the numbers of responses for which it is checked: two and three, or else the fewest that it joins."""
    usual = [dim for dim in (2, 3) if _has_examples(copula, dim)]
    more = (dim for dim in range(4, _MOST_DIMENSIONS + 1) if _has_examples(copula, dim))
    chosen = usual or list(islice(more, 1))
    require(
        len(chosen), f"{copula} joins no number of responses from 2 to {_MOST_DIMENSIONS}, so it cannot be checked."
    )
    return chosen


def _has_examples(copula: Copula, dim: int) -> bool:
    try:
        return bool(examples(copula, dim))
    except MglmError:
        # Values that are each in range may contradict one another, as correlations do.
        if dim == 2:
            raise
        return False


def cases(copula: Copula) -> Iterator[tuple[Any, int, float]]:
    """Members of the family, their dimension, and a tolerance: beyond two dimensions a cdf may be Monte Carlo."""
    for dim in dimensions(copula):
        for example in examples(copula, dim):
            yield example, dim, 1e-5 if dim == 2 else 1e-3


def box_masses(copula: Copula, low: Array, high: Array) -> Array:
    """Of boxes whose bounds are (boxes, dim)."""
    corners = (np.array(corner) for corner in product((False, True), repeat=low.shape[1]))
    return np.sum([(-1) ** corner.sum() * copula.cdf(np.where(corner, low, high)) for corner in corners], axis=0)
