"""Each observed row's deviance and log-likelihood under a fitted margin."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.design.products import scatter
from mglm.distributions.likelihood import history_logliks
from mglm.distributions.margins import Margins
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import Distribution
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.numerics import Array
from mglm.numerics.special import product


def fit_measures(marginal: Marginal, block: Block, shape: Mapping[str, float] | None = None) -> Array:
    """Return (2, rows). `shape` replaces the parameters of the variance function in the deviance."""
    return np.array([_deviances(marginal, block, shape, None), marginal.loglik(block)])


def measures_given_history(
    marginal: Marginal, margin: int, shape: Mapping[str, float] | None, margins: Margins
) -> Array:
    """Return `fit_measures` as (rows, 2), where the margin has this number among `margins` that may have a history."""
    block = margins.block
    logliks = marginal.loglik(block) + history_logliks(margin, margins) * block.repeats
    return np.column_stack([_deviances(marginal, block, shape, margins[margin]), logliks])


def _deviances(
    marginal: Marginal, block: Block, shape: Mapping[str, float] | None, distribution: Distribution | None
) -> Array:
    """They are NaN where a GLM has none. Given a history, they are measured from the means given it."""
    deviances = np.zeros(block.size)
    for glm in marginal.glms:
        rows = glm.spec.rows(block)
        if not glm.spec.has_deviance:
            deviances += scatter(np.full(rows.y.size, np.nan), rows.index, block.size)
            continue
        quasi = QuasiLikelihood.on_rows(glm, rows)
        if shape and glm is marginal.main:
            quasi = replace(quasi, shape=shape)
        if isinstance(distribution, GivenHistory):
            of_rows = distribution if rows.index is None else distribution.take(rows.index)
            mu = _mu_given_history(glm, of_rows, rows.exposure)
            quasi = replace(quasi, mu=mu, eta=partial(glm.spec.link.link, mu))
        deviances += scatter(product(quasi.deviances(), rows.mass), rows.index, block.size)
    return deviances


def _mu_given_history(glm: Glm, distribution: GivenHistory, exposure: Array | None) -> Array:
    """Return the mean, given the history, of what the GLM's μ is the mean of."""
    family = traits(glm.spec.family)
    if glm.spec.role == "occurrence":
        return np.asarray(distribution.claim_chance)
    if glm.spec.role == "amount" or not family.mu_is_mean:
        return distribution.mean_given_a_claim(family.statistic)
    return distribution.mean() if exposure is None else distribution.mean() / exposure
