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


def unsupported_columns(glm: Glm, clusters: float, thin_terms: Collection[str]) -> Array:
    """Return whether each parameter needs the floor: all if they outnumber the clusters, or those of the thin terms.

    The terms within a thin one go with it, since the base may be the thin level. Within `area:size` are `area`, `size`
    and the intercept.
    """
    # The clusters' scores add up to zero, so they span one direction fewer than their number.
    if clusters - 1 < glm.vector.size:
        return np.ones(glm.vector.size, bool)
    unsupported = np.zeros(glm.vector.size, bool)
    start = 0
    for predictor in glm.regressions:
        design = predictor.design
        thin = [set(term.members) for term in design.terms if term.text in thin_terms]
        if thin and design.constraints is not None:
            unsupported[start : start + predictor.coefficients.size] = True
        else:
            for term in design.terms:
                if any(members.issuperset(term.members) for members in thin):
                    unsupported[start + design.places(term)] = True
        start += predictor.coefficients.size
    return unsupported


def missing_covariance(clustered: Array, independent: Array, columns_by_glm: Sequence[Array]) -> Array:
    """Return what to add to the clustered covariance, to bring each GLM's chosen columns up to their floor.

    Within one GLM, every combination of those columns then has at least its variance on independent rows. What is
    added to two margins is correlated as their estimates on independent rows are. Both matrices are over the margins'
    vector, and each GLM has a mask of its own columns.
    """
    shares = []
    start = 0
    for columns in columns_by_glm:
        places = start + np.flatnonzero(columns)
        block = np.ix_(places, places)
        share = np.zeros((columns.size, columns.size))
        if places.size:
            share[np.ix_(columns, columns)] = _missing_share(clustered[block], independent[block])
        shares.append(share)
        start += columns.size
    missing = linalg.block_diag(*shares)
    return missing @ independent @ missing.T


def _missing_share(clustered: Array, floor: Array) -> Array:
    """Return the matrix S for which S · floor · Sᵀ is the part of the floor that the clustered covariance lacks."""
    root, inverse_root = whitening(floor)
    lacking = np.eye(len(floor)) - inverse_root @ clustered @ inverse_root.T
    return root @ symmetric_power(lacking, 0.5) @ inverse_root
