"""A floor under the clustered errors that rest on too few clusters to be estimated.

A level's scores add up to zero. So the sandwich gives almost no error to a level that lies in one or two clusters, and
none at all to some combinations of parameters that outnumber the clusters. Those take at least the error that they
would have on independent rows, as Angrist and Pischke (2009, chapter 8) advise.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import linalg

from mglm.distributions.model.glm import Glm
from mglm.numerics import Array
from mglm.numerics.matrices import symmetric_power, whitening


def needs_floor(glm: Glm, n_clusters: float, thin_terms: Collection[str]) -> Array:
    """Return a mask of the GLM's parameters whose clustered error must be at least their error on independent rows.

    Those are all of them if they are at least as many as the clusters. Otherwise they are the coefficients of the
    `thin_terms`, which have a level or a slope on very few clusters. The terms within a thin one go with it, since the
    base may be the thin level. Within `area:size` are `area`, `size` and the intercept.
    """
    n_parameters = glm.vector.size
    # The clusters' scores add up to zero, so they span one direction fewer than their number.
    if n_clusters - 1 < n_parameters:
        return np.ones(n_parameters, bool)

    is_floored = np.zeros(n_parameters, bool)
    start = 0
    for predictor in glm.formula_predictors:
        design = predictor.design
        members_of_thin_terms = [set(term.members) for term in design.terms if term.text in thin_terms]
        if members_of_thin_terms and design.constraints is not None:
            # Under constraints, a working coefficient does not belong to one term.
            is_floored[start : start + predictor.coefficients.size] = True
        else:
            for term in design.terms:
                if any(members.issuperset(term.members) for members in members_of_thin_terms):
                    is_floored[start + design.coefficient_positions(term)] = True
        start += predictor.coefficients.size
    return is_floored


def dense_shortfall(clustered: Array, independent: Array, is_floored_by_glm: Sequence[Array]) -> Array:
    """Return the matrix to add to a clustered covariance, so that it is no smaller than that of independent rows.

    Within one GLM, every combination of the chosen parameters then has at least its variance on independent rows. What
    is added to two GLMs is correlated as their estimates on independent rows are.

    Args:
        clustered: The clustered covariance of the parameters of all the GLMs, end to end, as a dense matrix.
        independent: The covariance of the same parameters on independent rows.
        is_floored_by_glm: For each GLM, a mask of its parameters that get the floor.
    """
    maps_by_glm = []
    start = 0
    for is_floored in is_floored_by_glm:
        glm_map = np.zeros((is_floored.size, is_floored.size))
        positions = start + np.flatnonzero(is_floored)
        if positions.size:
            block = np.ix_(positions, positions)
            glm_map[np.ix_(is_floored, is_floored)] = _shortfall_map(clustered[block], independent[block])
        maps_by_glm.append(glm_map)
        start += is_floored.size

    shortfall_map = linalg.block_diag(*maps_by_glm)
    return shortfall_map @ independent @ shortfall_map.T


def _shortfall_map(clustered: Array, floor: Array) -> Array:
    """Return the matrix S for which S · floor · Sᵀ is the part of one covariance, the floor, that `clustered` lacks.

    With R Rᵀ = floor, S = R (I − R⁻¹ · clustered · R⁻ᵀ)^½ R⁻¹. The root is taken over the positive eigenvalues only,
    which are the directions in which the clustered variance is below the floor.
    """
    root, inverse_root = whitening(floor)
    whitened_shortfall = np.eye(len(floor)) - inverse_root @ clustered @ inverse_root.T
    return root @ symmetric_power(whitened_shortfall, 0.5) @ inverse_root
