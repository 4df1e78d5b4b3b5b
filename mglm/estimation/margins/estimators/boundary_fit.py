"""A fit on the density that may end at a limit of its family: the walk, the finish, and the errors there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import Size
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty
from mglm.estimation.margins.estimators.boundary_search import BoundarySearch
from mglm.estimation.margins.estimators.density import fit_by_density, row_solver
from mglm.estimation.margins.estimators.divergent_parameters import at_limits
from mglm.findings import Finding
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# Curvature and the scores' scatter agree where a family fits. A misfit seldom makes the first so many times the other.
_CORNER = 3.0
# A corner with less than this share of the law on one side is an edge.
_EDGE = 1e-3


class BoundaryFit(NamedTuple):
    glm: Glm
    point: Point
    covariance: Covariance
    findings: list[Finding]


def fit_to_limits(
    start: Glm, data: PreparedData, size: Size, tolerance: float, ones: Array | None
) -> BoundaryFit | None:
    """None if the start has no finite derivatives. A family with a variance function starts near enough already."""
    walk, walks = BoundarySearch(start, data, size, ones), not traits(start.spec.named_family).has_variance
    if (near := walk.run() if walks else start) is None:
        return None
    has_corner = bool(walk.drifts) and _has_corner(near, data, size)
    # A penalty's strength is learnt from the curvature, so at a corner the one from the way there must do.
    if (found := fit_by_density(near, data, size, tolerance, walk.steps, walk.penalty if has_corner else None)) is None:
        return None
    glm, point = replace(found[0], has_corner=has_corner), found[1]
    informed = (_point(glm, data, size, glm.penalty) if has_corner else None) or point
    # At an edge, where μ is the least response, the scores of the few rows on it would swamp a sandwich.
    glm = replace(glm, has_corner=has_corner and not _has_edge(glm))
    findings = [at_limits(glm, walk.drifts, has_corner)] if walks and glm.held else []
    return BoundaryFit(glm, point, informed.information.inverse(), findings)


def _point(glm: Glm, data: PreparedData, size: Size, penalty: Penalty | None = None) -> Point | None:
    solver = row_solver(glm, data, size)
    return (solver if penalty is None else penalty.on(solver)).at(glm.vector)


def _has_edge(glm: Glm) -> bool:
    if glm.formulas:
        return False
    below = glm.spec.family.cdf(np.ones(1), np.ones(1), **glm.parameters)[0]
    return not _EDGE < below < 1 - _EDGE


def _has_corner(glm: Glm, data: PreparedData, size: Size) -> bool:
    """The few rows at a corner supply all the curvature, and without bound."""
    if traits(glm.spec.family).has_atoms:
        return False
    points = [_point(replace(glm, has_corner=by_scores), data, size) for by_scores in (False, True)]
    sizes = [point.information.diagonal()[: glm.beta.size].sum() for point in points if point is not None]
    return len(sizes) == 2 and bool(sizes[0] > _CORNER * sizes[1])
