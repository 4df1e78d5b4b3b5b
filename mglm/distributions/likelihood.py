"""What the dependence adds to the log-likelihood of rows whose responses have been observed."""

import numpy as np

from mglm.base.bounds import Bounds, Box, patterns
from mglm.distributions.copulas import precise_likelihood
from mglm.distributions.integration.coupling import normal_log_likelihood
from mglm.distributions.margins import Margins
from mglm.distributions.ranges import UNOBSERVED, Range, Role, roles_of
from mglm.distributions.ties.experience import Experience
from mglm.distributions.univariate.given_history import log_likelihood_ratios, moved_log_uniforms
from mglm.numerics import Array

# Rows whose boxes are integrated together, each at some hundred points.
_ROWS = 2048


def history_logliks(margin: int, margins: Margins) -> Array:
    """Return what the rows' history adds to one response's own log-likelihood, for one policy of each row."""
    if margins.experience is None or not margins.is_joined(margin):
        return np.zeros(margins.block.size)
    side = margins.model.marginals[margin].checked_side(margins.block)
    curves = margins.experience.curves[margins.model.roles.joined.index(margin)]
    return log_likelihood_ratios(curves, side.lower, side.upper)


def dependence_logliks(fitted_rows: int, margins: Margins) -> Array:
    """Return what the copula and the history add to the plain margins' log-likelihoods, for one policy of each row.

    A box that needs quasi-random points gets at least as many as it did in a fit of `fitted_rows`.
    """
    stack = margins.model.stack
    block = margins.block
    if not block.size or (margins.experience is None and margins.model.coupling.is_independent):
        return np.zeros(block.size)
    box = [marginal.checked_side(block) for marginal in stack.of_joined]
    if margins.experience is None:
        return precise_likelihood(stack.copula_on(block), box, fitted_rows)
    return _given_history(margins.experience, box)


def _given_history(experience: Experience, box: Box) -> Array:
    """Each margin's uniforms are moved by the history, and a Gaussian copula with a matrix for each row joins them."""
    logliks = np.zeros(box[0].size)
    moved = []
    for curves, side in zip(experience.curves, box, strict=True):
        logliks += log_likelihood_ratios(curves, side.lower, side.upper)
        moved.append(Bounds.between(moved_log_uniforms(curves, side.lower), moved_log_uniforms(curves, side.upper)))
    roles = np.array([np.where(side.is_observed, roles_of(side), UNOBSERVED) for side in moved])
    for pattern, alike in patterns(roles):
        observed = np.flatnonzero(pattern != UNOBSERVED).tolist()
        if len(observed) < 2:
            continue
        for rows in np.array_split(alike, 1 + alike.size // _ROWS):
            ranges = {place: Range(Role(pattern[place]), moved[place].take(rows)) for place in observed}
            logliks[rows] += normal_log_likelihood(experience.correlations[rows], ranges)
    return logliks
