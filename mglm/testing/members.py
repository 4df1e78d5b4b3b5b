"""The members of a family of copulas on which it is checked. A member has a value for every parameter.

A parameter's *free scale* is the one on which its range is the whole line: the log, for a positive parameter.
"""

from collections.abc import Iterator
from copy import copy
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mglm import registry
from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import free_start_of, from_free_inside, names_of, ranges_of, values_of, with_values
from mglm.base.redefined import trust_inherited_methods
from mglm.base.structures import Correlated
from mglm.copulas.rotation import unrotated
from mglm.distributions.copulas import is_factor, is_vine
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.testing.comparing import require

# The uniforms at which a copula's functions are tried.
TRIAL_UNIFORMS = np.array([0.01, 0.1, 0.35, 0.6, 0.85, 0.99])
# The parameters of a weaker and of a stronger member, on the free scale.
TRIAL_FREE_VALUES = (-0.6, 0.9)
# These stand in for 0 and 1, at which a copula's formulas may not be finite.
NEAR_ZERO = 1e-12
NEAR_ONE = 1 - 1e-12
# The edges of a coarse grid on the unit cube, whose outer cells are the tails.
GRID_EDGES = np.array([NEAR_ZERO, 0.1, 0.5, 0.9, NEAR_ONE])

# The checks add up the corners of boxes, whose number grows quickly with the dimension.
_MAX_DIMENSION = 4
# The error that is allowed in a cdf. Beyond two dimensions, a cdf may be a Monte Carlo estimate.
_BIVARIATE_TOLERANCE = 1e-5
_MULTIVARIATE_TOLERANCE = 1e-3
# The pairs of the vine that is checked if none is given: two responses, those that they are conditioned on, and the
# pair copula's family, rotation and parameters. The first alone is a vine on two responses.
_TRIAL_VINE_PAIRS = [[0, 1, [], "clayton", 90, [1.5]], [1, 2, [], "gumbel", 0, [1.8]], [0, 2, [1], "frank", 0, [3.0]]]
# The links of the example that stands for a factor copula that is yet to be chosen.
_TRIAL_LINKS = ["gumbel(theta=1.8)", "clayton(theta=1.5, rotation=90)", "gaussian(rho=0.6)"]


class CopulaCase(NamedTuple):
    """A member of a family of copulas, in one dimension in which it is checked.

    Attributes:
        example: The member.
        dim: The number of responses that it joins.
        tolerance: The error that is allowed in its cdf.
    """

    example: Any
    dim: int
    tolerance: float


def copula_cases(copula: Copula) -> Iterator[CopulaCase]:
    """Yield the trial members of a family of copulas, in each of the dimensions in which it is checked."""
    for dim in checked_dimensions(copula):
        tolerance = _BIVARIATE_TOLERANCE if dim == 2 else _MULTIVARIATE_TOLERANCE
        for example in trial_members(copula, dim):
            yield CopulaCase(example, dim, tolerance)


def trial_members(copula: Copula, dim: int) -> list[Any]:
    """Return the members on which a family of copulas is checked for `dim` responses, or none if it cannot join them.

    They are usually a weaker and a stronger one.

    A member is a copula of the family with a value for every parameter.
    """
    try:
        check_dim(copula, dim)
    except MglmError:
        return []

    members = _choose_members(copy(copula), dim)
    # A subclass is normally compared with its parent before it may use the methods that it inherits. The checks make
    # that comparison themselves, and say where the two differ.
    for example in members:
        trust_inherited_methods(example)
    return members


def _choose_members(copula: Copula, dim: int) -> list[Any]:
    """Return a weaker and a stronger member of a family of copulas for `dim` responses.

    A copula whose parameters are all fixed is its own only member. A vine or a factor copula that is yet to be
    chosen gets one example.

    A member is a copula of the family with a value for every parameter.
    """
    fixed_values = values_of(copula, dim)
    if not np.isnan(fixed_values).any():
        return [copula]
    if is_vine(copula):
        n_pairs = 1 if dim == 2 else 3
        return [registry.copula(f"vine(pairs={_TRIAL_VINE_PAIRS[:n_pairs]})")]

    if is_factor(copula):
        return [registry.copula(f"factor(links={_TRIAL_LINKS[:dim]})")]

    names = names_of(copula, dim)
    free_values = [np.full(fixed_values.size, z) for z in TRIAL_FREE_VALUES]
    has_parameters_by_response = names != list(copula.parameters) and not isinstance(unrotated(copula), Correlated)
    if has_parameters_by_response:
        # The responses get different values, so that a mix-up of the responses shows.
        offsets = np.linspace(0.4, -0.4, fixed_values.size)
        free_values = [z + offsets for z in free_values]
    elif len(set(names)) > 1 and copula.start_from_tau(0.2) != copula.start_from_tau(0.5):
        # Several parameters that are all high make a copula too sharp for the checks' quadrature. So the members are
        # chosen by Kendall's τ, if the family's starting values follow it.
        free_values = [free_start_of(copula, tau, dim) for tau in (0.2, 0.5)]
    return [member_at(copula, z, dim) for z in free_values]


def member_at(copula: Copula, free_values: Array, dim: int) -> Copula:
    """Return the member of a family of copulas, for `dim` responses, whose parameters have these values.

    `free_values` has an entry for every parameter, on the scale on which that parameter's range is the whole line.
    A parameter that is already fixed keeps its value.
    """
    fixed_values = values_of(copula, dim)
    ranges = ranges_of(copula, dim)
    new_values = [from_free_inside(interval, z) for interval, z in zip(ranges, free_values, strict=False)]
    return with_values(copula, np.where(np.isnan(fixed_values), new_values, fixed_values), dim)


def checked_dimensions(copula: Copula) -> list[int]:
    """Return the numbers of responses for which a copula is checked: those of 2 and 3 that it joins, or else 4.

    The check fails if the copula needs more than `_MAX_DIMENSION` responses.
    """
    dims = [dim for dim in (2, 3) if _has_trial_members(copula, dim)]
    for dim in range(4, _MAX_DIMENSION + 1):
        if not dims and _has_trial_members(copula, dim):
            dims = [dim]
    mistake = f"{copula} joins no number of responses from 2 to {_MAX_DIMENSION}, so it cannot be checked."
    require(len(dims) > 0, mistake)
    return dims


def _has_trial_members(copula: Copula, dim: int) -> bool:
    """Return whether a family of copulas has members on which it can be checked for `dim` responses.

    With three responses or more, values that are each in range may contradict one another, as correlations do, and
    the copula may refuse them. With two responses, such a refusal is the plugin's mistake, and is raised.
    """
    try:
        return bool(trial_members(copula, dim))
    except MglmError:
        if dim == 2:
            raise
        return False


def box_probabilities(copula: Copula, low: Array, high: Array) -> Array:
    """Return the probability that a copula's cdf gives each box, by inclusion and exclusion over the box's corners.

    The bounds are uniforms, as (boxes, dim).
    """
    signed_cdfs = []
    for takes_low in product((False, True), repeat=low.shape[1]):
        corners = np.where(takes_low, low, high)
        signed_cdfs.append((-1) ** sum(takes_low) * copula.cdf(corners))
    return np.sum(signed_cdfs, axis=0)


def grid_probabilities(copula: Copula, dim: int) -> Array:
    """Return the probability that a copula's cdf gives each cell of the grid with `GRID_EDGES` on each of `dim` axes.

    The result is flat, and the last axis varies fastest.
    """
    cells = np.array(list(product(range(GRID_EDGES.size - 1), repeat=dim)))
    return box_probabilities(copula, GRID_EDGES[cells], GRID_EDGES[cells + 1])
