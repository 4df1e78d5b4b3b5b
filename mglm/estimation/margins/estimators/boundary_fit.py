"""A fit on the density that may end at a limit of its family: the boundary search, the finish, and the errors there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import SampleSize
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty
from mglm.estimation.margins.estimators.boundary_search import BoundarySearch
from mglm.estimation.margins.estimators.density import density_solver, maximise_density
from mglm.estimation.margins.estimators.divergent_parameters import limit_finding
from mglm.findings import Finding
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# The observed information and the squared scores agree where a family fits. A misfit seldom makes the first so many
# times the second, but a corner in the density does.
_CORNER_INFORMATION_RATIO = 3.0
# A corner with less than this probability on one side is an edge of the distribution.
_EDGE_PROBABILITY = 1e-3


class BoundaryFit(NamedTuple):
    """A maximum likelihood fit in which some of the family's constants may be held at a limit.

    Attributes:
        glm: The GLM with its estimates.
        point: The solver's last point.
        covariance: The covariance of the parameters that are not held.
        findings: Say which limit was reached, if any was.
    """

    glm: Glm
    point: Point
    covariance: Covariance
    findings: list[Finding]


def fit_to_limits(
    start: Glm, data: PreparedData, sample_size: SampleSize, tolerance: float, log_mu_shift: Array | None
) -> BoundaryFit | None:
    """Return the maximum likelihood fit of a GLM, even if that lies at a limit of its family.

    A boundary search comes near the maximum, and holds any constant that diverges. A constant is a parameter of the
    family that has no formula. Newton's method then finishes. A family with a variance function needs no such search,
    since it starts near enough already.

    If the density at the limit has a corner, as a Laplace density has, the covariance comes from the products of the
    scores. A finding says which limit the search reached.

    Args:
        start: The GLM with a start for all its parameters.
        data: The rows.
        sample_size: Their number and weight.
        tolerance: How near to the maximum the fit must come, in standard errors.
        log_mu_shift: The coefficients that add 1 to log μ on every row, if some do.

    Returns:
        The fit, or None if the start has no finite derivatives.
    """
    search = BoundarySearch(start, data, sample_size, log_mu_shift)
    needs_search = not traits(start.spec.named_family).has_variance
    near_maximum = search.run() if needs_search else start
    if near_maximum is None:
        return None

    # Smoothing parameters are learnt from the curvature. A corner has none, so those from the way there must do.
    has_corner = bool(search.divergent) and _has_corner(near_maximum, data, sample_size)
    fixed_penalty = search.penalty if has_corner else None
    maximum = maximise_density(near_maximum, data, sample_size, tolerance, search.n_steps, fixed_penalty)
    if maximum is None:
        return None
    glm, point = maximum
    glm = replace(glm, has_corner=has_corner)

    information = point.information
    if has_corner:
        # A GLM that is marked as having a corner takes its information from the products of its scores.
        by_scores = _point_at_estimates(glm, data, sample_size, glm.penalty)
        if by_scores is not None:
            information = by_scores.information
        # At an edge, where μ is the least response, the scores of the few rows on it would swamp a sandwich.
        if _corner_is_an_edge(glm):
            glm = replace(glm, has_corner=False)

    findings = [limit_finding(glm, search.divergent, has_corner)] if needs_search and glm.parameters_on_bound else []
    return BoundaryFit(glm, point, information.inverse(), findings)


def _point_at_estimates(
    glm: Glm, data: PreparedData, sample_size: SampleSize, penalty: Penalty | None = None
) -> Point | None:
    """Return the likelihood and its derivatives at the GLM's own parameters, or None if they are not finite."""
    solver = density_solver(glm, data, sample_size)
    if penalty is not None:
        solver = penalty.penalised_solver(solver)
    return solver.at(glm.vector)


def _corner_is_an_edge(glm: Glm) -> bool:
    """Return whether nearly all the probability lies on one side of μ, which is where the density has its corner.

    It is tried at μ = 1, and nearly all means 99.9%. The answer is False if a parameter besides μ has a formula.
    """
    if glm.formulas:
        return False
    probability_below_mu = glm.spec.family.cdf(np.ones(1), np.ones(1), **glm.parameters)[0]
    return not _EDGE_PROBABILITY < probability_below_mu < 1 - _EDGE_PROBABILITY


def _has_corner(glm: Glm, data: PreparedData, sample_size: SampleSize) -> bool:
    """Return whether the fitted density is so sharp that it has a corner, as a Laplace density has at its median.

    The few rows at a corner supply all the curvature, and without bound. So the observed information on μ's
    coefficients is then far above the sum of their squared scores. A corner is declared if the trace of the first is
    over 3 times that of the second. A family with atoms never has one.
    """
    if traits(glm.spec.family).has_atoms:
        return False

    by_curvature = _point_at_estimates(replace(glm, has_corner=False), data, sample_size)
    by_scores = _point_at_estimates(replace(glm, has_corner=True), data, sample_size)
    if by_curvature is None or by_scores is None:
        return False

    observed_information = by_curvature.information.diagonal()[: glm.beta.size].sum()
    squared_scores = by_scores.information.diagonal()[: glm.beta.size].sum()
    return bool(observed_information > _CORNER_INFORMATION_RATIO * squared_scores)
