"""The floor under clustered errors (see `thin_clusters`), in a form that stays small beside a large factor.

The floor is exact on a few combinations of each GLM's parameters: those that are no levels of its large factor, and the
levels' part in the book's total. Beside those, each level is raised on its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mglm.distributions.model.glm import Glm
from mglm.estimation.inference.thin_clusters import missing_covariance
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance


class _Basis(NamedTuple):
    """How one GLM's floor is taken. Each matrix has a row for each of the GLM's parameters."""

    # A column for each combination on which the floor is exact, and for the direction that raises it alone.
    combinations: Array
    directions: Array
    # The share of each level's variance on independent rows that the clustered covariance lacks.
    lacking: Array
    # The levels' weights in the total, and how each level's noise moves with that weighted sum.
    weights: Array
    slopes_on_total: Array


def missing_to_floor(
    clustered: Covariance, independent: Covariance, glms: Sequence[Glm], columns_by_glm: Sequence[Array]
) -> Covariance:
    """Return what to add to the clustered covariance, to bring each GLM's chosen columns up to their floor.

    Both covariances are over the margins' vector, and each GLM has a mask of its columns.
    """
    bases = []
    start = 0
    for glm, columns in zip(glms, columns_by_glm, strict=True):
        span = slice(start, start + columns.size)
        bases.append(_basis(clustered.take(span), independent.take(span), columns, _unit_shift(glm)))
        start = span.stop

    combinations = linalg.block_diag(*(basis.combinations for basis in bases))
    directions = linalg.block_diag(*(basis.directions for basis in bases))
    of_combinations = missing_covariance(
        combinations.T @ clustered.times(combinations),
        combinations.T @ independent.times(combinations),
        [np.ones(basis.combinations.shape[1], bool) for basis in bases],
    )
    missing = Covariance(np.zeros(start), directions, core=of_combinations)

    lacking = np.concatenate([basis.lacking for basis in bases])
    if not lacking.any():
        return missing
    of_levels = Covariance(independent.diagonal, np.zeros((start, 0)), independent.links).scaled(lacking)
    weights = linalg.block_diag(*(basis.weights[:, None] for basis in bases))
    slopes = linalg.block_diag(*(basis.slopes_on_total[:, None] for basis in bases))
    beside_the_total = of_levels.mapped(sparse.eye_array(start, format="csr"), -slopes, weights)
    return missing.plus(beside_the_total)


def _unit_shift(glm: Glm) -> Array:
    """Return the change in the GLM's vector that raises η by 1 on every row, or zeros if there is none."""
    design = glm.design
    shift = np.zeros(glm.vector.size)
    if design.constant is not None and design.constraints is None:
        shift[: glm.beta.size] = design.constant[design.kept]
    return shift


def _basis(clustered: Covariance, independent: Covariance, columns: Array, shift: Array) -> _Basis:
    is_level = columns & (independent.diagonal > 0)
    levels = np.flatnonzero(is_level)
    others = np.flatnonzero(columns & ~is_level)
    chosen = np.zeros((columns.size, others.size))
    chosen[others, np.arange(others.size)] = 1
    lacking = np.zeros(columns.size)
    weights = np.zeros(columns.size)
    slopes_on_total = np.zeros(columns.size)
    if not levels.size:
        return _Basis(chosen, chosen, lacking, weights, slopes_on_total)

    # A level's noise is what is left of its error after a regression on the parameters that are no levels.
    outer = np.flatnonzero(independent.diagonal == 0)
    with_outer = np.zeros((columns.size, outer.size))
    with_outer[outer, np.arange(outer.size)] = 1
    covariances = independent.times(with_outer)
    errors = np.sqrt(np.maximum(covariances[outer].diagonal(), 1e-300))
    precision = np.linalg.pinv(covariances[outer] / errors / errors[:, None], hermitian=True)
    slopes = (covariances[levels] / errors) @ precision / errors
    identity = sparse.eye_array(columns.size, format="csr")
    noise = identity[levels] - sparse.csr_array(slopes) @ identity[outer]

    shortfall = np.maximum(independent.variances(noise) - clustered.variances(noise), 0)
    lacking[levels] = shortfall / independent.diagonal[levels]

    # The total is the combination V⁻¹ · shift, and its part in the levels' noise is D⁻¹ · noise · shift.
    moves = noise @ shift
    if moves.any():
        weights[levels] = moves / independent.diagonal[levels]
        slopes_on_total[levels] = moves / (moves @ weights[levels])

    directions = chosen.copy()
    directions[levels] = slopes @ chosen[outer]
    combinations = np.column_stack([chosen, weights[levels] @ noise])
    return _Basis(combinations, np.column_stack([directions, slopes_on_total]), lacking, weights, slopes_on_total)
