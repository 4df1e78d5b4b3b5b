"""Where a variance function does not give the score: Newton's method on all the predictors at once."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import Data
from mglm.engine.likelihood import Sums, solver_of
from mglm.engine.newton import Point
from mglm.margins.distribution import likelihood_weights
from mglm.margins.estimators.constants import fit_constants
from mglm.margins.glm import Glm
from mglm.margins.likelihood import RowLikelihood, total_loglik
from mglm.margins.rows import Size


def fit_by_density(starts: Iterable[Glm], data: Data, size: Size, tolerance: float) -> tuple[Glm, Point] | None:
    """From the first start that has a likelihood. None if none has."""

    def value(glm: Glm) -> float:
        return data.source.reduce(partial(total_loglik, glm))

    if (start := next((glm for glm in starts if np.isfinite(value(glm))), None)) is None:
        return None
    glm = replace(fit_constants(start, data, size).glm, held=())
    glm = glm if np.isfinite(glm.vector).all() else start
    solver = solver_of(
        glm.maps,
        lambda vector: data.source.reduce(partial(_sums, glm.at(vector))),
        lambda vector: value(glm.at(vector)),
        size.unit(glm.spec.family),
    )
    if (point := solver.at(glm.vector)) is None:
        return None
    # The joint distance includes the other parameters, whose likelihood may be far from quadratic.
    point = solver.run(point, min(tolerance, 1e-3), least=1)
    return glm.at(point.vector), point


def _sums(glm: Glm, block: Block) -> Sums:
    likelihood = RowLikelihood(glm, glm.spec.rows(block))
    return Sums.of(likelihood.pieces, likelihood.derivatives(), likelihood_weights(glm.spec.family, likelihood.rows))
