"""For censored data, or a family with no variance function: Newton's method on all parameters at once."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.margins.channels import Summit, Sums, ascend, channel_sums, row_derivatives
from mglm.margins.distribution import likelihood_weights
from mglm.margins.glm import Glm, Nearby
from mglm.margins.parameters import Data, fit_parameters, loglik


def fit_by_density(starts: Iterable[Glm], data: Data, n_obs: float, tolerance: float) -> tuple[Glm, Summit] | None:
    """From the first start that has a likelihood. None if none has."""

    def value(glm: Glm) -> float:
        return float(data.source.reduce(partial(_checked_loglik, glm)))

    if (start := next((glm for glm in starts if np.isfinite(value(glm))), None)) is None:
        return None
    glm = replace(fit_parameters(start, data, n_obs)[0], held=())
    glm = glm if np.isfinite(glm.vector).all() else start
    summit = ascend(
        lambda vector: data.source.reduce(partial(_density_sums, glm.at(vector))),
        lambda vector: value(glm.at(vector)),
        glm.channel_maps,
        glm.vector,
        # The joint distance includes the other parameters, whose likelihood may be far from quadratic.
        min(tolerance, 1e-3),
    )
    return None if summit is None else (glm.at(summit.vector), summit)


def _checked_loglik(glm: Glm, block: Block) -> float:
    rows = glm.spec.rows(block)
    valid = glm.spec.link.eta_range.contains(glm.eta(rows)) & glm.spec.family.mu_range.contains(glm.mu(rows))
    return float(loglik(glm, block)[0]) if valid.all() else -np.inf


def _density_sums(glm: Glm, block: Block) -> Sums:
    rows = glm.spec.rows(block)
    nearby = Nearby(glm, rows, 1e-4)
    weights = likelihood_weights(glm.spec.family, rows)
    return channel_sums(nearby.pieces, *row_derivatives(nearby.loglik, nearby.steps), weights)
