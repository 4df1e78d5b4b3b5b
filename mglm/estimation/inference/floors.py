"""The floor under clustered errors (see `thin_clusters`), in a form that stays small beside a large factor.

The floor is exact on a few combinations of each GLM's parameters: those that are no levels of its large factor, and the
levels' part in the total. Beside those, each level is raised on its own. The *total* is the sum of the linear predictor
over all rows, weighted by their information.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mglm.distributions.model.glm import Glm
from mglm.estimation.inference.thin_clusters import dense_shortfall
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.matrices import MIN_VARIANCE


class _FloorBasis(NamedTuple):
    """The coordinates in which one GLM's floor is taken. Each array has a row for each of the GLM's parameters.

    A level's *noise* is what is left of its error after a regression on the parameters that are no levels. The *total*
    is the sum of the linear predictor over all rows, weighted by their information.

    Attributes:
        combinations: A column for each linear combination of the parameters on which the floor is exact.
        directions: For each combination, the change in the parameters that raises it and none of the others.
        level_shortfall: The fraction of each level's noise on independent rows that the clustered covariance lacks.
        weights_in_total: The weight of each level's noise in the error of the total.
        slopes_on_total: The regression slope of each level's noise on that weighted sum.
    """

    combinations: Array
    directions: Array
    level_shortfall: Array
    weights_in_total: Array
    slopes_on_total: Array


def shortfall_to_floor(
    clustered: Covariance, independent: Covariance, glms: Sequence[Glm], is_floored_by_glm: Sequence[Array]
) -> Covariance:
    """Return the covariance to add to a clustered one, so that some parameters have the errors of independent rows.

    Errors that are larger already are not lowered. The result stays sparse in the levels of a large factor. So the
    floor is exact only for the other parameters and for the levels' part in each GLM's total. The *total* is the sum of
    the linear predictor over all rows, weighted by their information. Beside that total, each level is raised on its
    own.

    Args:
        clustered: The clustered covariance of the parameters of all the `glms`, end to end.
        independent: The covariance of the same parameters on independent rows, which is the floor.
        glms: The fitted GLMs of all the margins.
        is_floored_by_glm: For each GLM, a mask of its parameters that get the floor.
    """
    bases = []
    n_parameters = 0
    for glm, is_floored in zip(glms, is_floored_by_glm, strict=True):
        block = slice(n_parameters, n_parameters + is_floored.size)
        bases.append(_floor_basis(clustered.take(block), independent.take(block), is_floored, _unit_shift(glm)))
        n_parameters = block.stop

    # The exact floor, on a few combinations.
    combinations = linalg.block_diag(*(basis.combinations for basis in bases))
    directions = linalg.block_diag(*(basis.directions for basis in bases))
    shortfall_of_combinations = dense_shortfall(
        clustered=combinations.T @ clustered.times(combinations),
        independent=combinations.T @ independent.times(combinations),
        is_floored_by_glm=[np.ones(basis.combinations.shape[1], bool) for basis in bases],
    )
    exact_part = Covariance(np.zeros(n_parameters), factor=directions, core=shortfall_of_combinations)

    # Each level's noise, less its regression on the total, since the total has been raised already.
    level_shortfall = np.concatenate([basis.level_shortfall for basis in bases])
    if not level_shortfall.any():
        return exact_part
    level_noise = Covariance(independent.diagonal, factor=np.zeros((n_parameters, 0)), links=independent.links)
    weights = linalg.block_diag(*(basis.weights_in_total[:, None] for basis in bases))
    slopes = linalg.block_diag(*(basis.slopes_on_total[:, None] for basis in bases))
    identity = sparse.eye_array(n_parameters, format="csr")
    level_part = level_noise.scaled(level_shortfall).transformed(identity, left=-slopes, right=weights)
    return exact_part.plus(level_part)


def _unit_shift(glm: Glm) -> Array:
    """Return the change in the GLM's parameters that raises the predictor η by 1 on every row.

    It is zero if the design does not span a constant, or has constraints.
    """
    design = glm.design
    shift = np.zeros(glm.vector.size)
    if design.constant_coefficients is not None and design.constraints is None:
        shift[: glm.beta.size] = design.constant_coefficients[design.kept_columns]
    return shift


def _floor_basis(clustered: Covariance, independent: Covariance, is_floored: Array, unit_shift: Array) -> _FloorBasis:
    """Return the few combinations of a GLM's parameters that get an exact floor, and what each single level lacks.

    The combinations are the floored parameters that are no levels of the large factor, and the levels' part in the
    total. The *total* is the sum of the linear predictor over all rows, weighted by their information. A level's
    *noise* is its error less a regression on the parameters that are no levels.

    Args:
        clustered: The clustered covariance of the GLM's parameters.
        independent: Their covariance V on independent rows. Its `diagonal` D is positive for the large factor's levels.
        is_floored: A mask of the parameters that get the floor.
        unit_shift: The change in the parameters that raises the linear predictor by 1 on every row.
    """
    n_parameters = is_floored.size
    is_floored_level = is_floored & (independent.diagonal > 0)
    levels = np.flatnonzero(is_floored_level)
    unit_vectors = _identity_columns(n_parameters, np.flatnonzero(is_floored & ~is_floored_level))
    level_shortfall = np.zeros(n_parameters)
    weights_in_total = np.zeros(n_parameters)
    slopes_on_total = np.zeros(n_parameters)
    if not levels.size:
        return _FloorBasis(unit_vectors, unit_vectors, level_shortfall, weights_in_total, slopes_on_total)

    # `noise` has a row for each level, which takes the parameters' errors to that level's noise.
    non_levels = np.flatnonzero(independent.diagonal == 0)
    slopes = _regression_slopes(independent, responses=levels, regressors=non_levels)
    identity = sparse.eye_array(n_parameters, format="csr")
    noise = identity[levels] - sparse.csr_array(slopes) @ identity[non_levels]
    missing_variances = np.maximum(independent.variances(noise) - clustered.variances(noise), 0)
    level_shortfall[levels] = missing_variances / independent.diagonal[levels]

    # The total is the combination V⁻¹ · unit_shift, and its part in the levels' noise is D⁻¹ · noise · unit_shift.
    noise_shift = noise @ unit_shift
    if noise_shift.any():
        weights_in_total[levels] = noise_shift / independent.diagonal[levels]
        slopes_on_total[levels] = noise_shift / (noise_shift @ weights_in_total[levels])

    # When another parameter is raised, the levels move with it by their regression, so their noise stays as it is.
    directions = unit_vectors.copy()
    directions[levels] = slopes @ unit_vectors[non_levels]
    return _FloorBasis(
        combinations=np.column_stack([unit_vectors, weights_in_total[levels] @ noise]),
        directions=np.column_stack([directions, slopes_on_total]),
        level_shortfall=level_shortfall,
        weights_in_total=weights_in_total,
        slopes_on_total=slopes_on_total,
    )


def _regression_slopes(covariance: Covariance, responses: Array, regressors: Array) -> Array:
    """Return Cov(y, x) Var(x)⁻, the slopes of the regression of some errors y on others x, as (responses, regressors).

    `responses` and `regressors` are positions in the covariance. Var(x) may be singular, so its pseudo-inverse is
    taken, on the scale of correlations so that the units do not matter.
    """
    with_regressors = covariance.times(_identity_columns(covariance.size, regressors))
    regressor_covariance = with_regressors[regressors]
    standard_errors = np.sqrt(np.maximum(regressor_covariance.diagonal(), MIN_VARIANCE))
    correlations = regressor_covariance / standard_errors / standard_errors[:, None]
    inverse_correlations = np.linalg.pinv(correlations, hermitian=True)
    return (with_regressors[responses] / standard_errors) @ inverse_correlations / standard_errors


def _identity_columns(n_rows: int, positions: Array) -> Array:
    """Return the columns at these positions of the identity matrix, without forming the whole matrix."""
    columns = np.zeros((n_rows, positions.size))
    columns[positions, np.arange(positions.size)] = 1
    return columns
