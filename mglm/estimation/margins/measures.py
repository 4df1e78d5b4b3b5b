"""Each observed row's deviance and log-likelihood under a fitted margin."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.design.products import scatter_rows
from mglm.distributions.likelihood import history_logliks
from mglm.distributions.margins import Margins
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import Distribution
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.distributions.univariate.parametric import Parametric
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.numerics import Array
from mglm.numerics.special import product_or_none


def deviance_and_loglik(
    marginal: Marginal,
    block: Block,
    variance_parameters: Mapping[str, float] | None = None,
    relativities: Array | None = None,
) -> Array:
    """Return each row's deviance and log-likelihood under a fitted margin, as (2, rows), repeats included.

    `variance_parameters` replace the fitted parameters of the variance function, in the deviance alone. That puts the
    deviances of several fits on one scale. `relativities` multiply each row's mean claim, also in the deviance alone.
    """
    deviances = _deviances(marginal, block, variance_parameters, None, relativities)
    return np.array([deviances, marginal.loglik(block)])


def deviance_and_loglik_given_history(
    marginal: Marginal, position: int, variance_parameters: Mapping[str, float] | None, margins: Margins
) -> Array:
    """Return each row's deviance and log-likelihood given the earlier rows of its key, as (rows, 2).

    A key is a unit such as a customer, whose rows depend on each other over time. Its earlier rows are a row's history.
    Both columns include repeats.

    Args:
        marginal: The fitted margin.
        position: Its position among the model's margins.
        variance_parameters: Values that replace the fitted parameters of the variance function, in the deviance alone.
        margins: The distributions of all margins on a block of rows, which may have a history.
    """
    block = margins.block
    logliks = marginal.loglik(block) + history_logliks(position, margins) * block.repeat_counts_or_ones
    deviances = _deviances(marginal, block, variance_parameters, margins[position])
    return np.column_stack([deviances, logliks])


def _deviances(
    marginal: Marginal,
    block: Block,
    variance_parameters: Mapping[str, float] | None,
    distribution: Distribution | None,
    relativities: Array | None = None,
) -> Array:
    """Return each row's weighted deviance, added up over the GLMs of a margin. It is NaN where a GLM has no deviance.

    `variance_parameters` replace those of the main GLM's variance function. If the response's `distribution` is
    conditional on earlier rows of the same unit, such as a customer, the deviances are measured from the conditional
    means. `relativities` multiply the main GLM's mean on each row.
    """
    deviances = np.zeros(block.n_rows)
    for glm in marginal.glms:
        rows = glm.spec.informative_rows(block)
        if not glm.spec.has_deviance:
            deviances += scatter_rows(np.full(rows.y.size, np.nan), rows.index, block.n_rows)
            continue

        quasi_likelihood = QuasiLikelihood.on_rows(glm, rows)
        if variance_parameters and glm is marginal.main_glm:
            quasi_likelihood = replace(quasi_likelihood, variance_parameters=variance_parameters)
        if isinstance(distribution, GivenHistory):
            on_glm_rows = distribution if rows.index is None else distribution.take(rows.index)
            mu = _mu_given_history(glm, on_glm_rows, rows.exposure)
            quasi_likelihood = replace(quasi_likelihood, mu=mu, eta=partial(glm.spec.link.link, mu))
        elif relativities is not None and glm is marginal.main_glm:
            mu = _mu_times(glm, quasi_likelihood.mu, relativities if rows.index is None else relativities[rows.index])
            quasi_likelihood = replace(quasi_likelihood, mu=mu, eta=partial(glm.spec.link.link, mu))

        deviances += scatter_rows(
            product_or_none(quasi_likelihood.deviances(), rows.fitting_weights), rows.index, block.n_rows
        )
    return deviances


def _mu_times(glm: Glm, mu: Array, relativities: Array) -> Array:
    """Return a GLM's μ after its response is multiplied by the `relativities`. For a lognormal, that adds their log."""
    family_traits = traits(glm.spec.family)
    if family_traits.transform is None:
        return mu * relativities
    return family_traits.to_mu_scale(family_traits.to_response_scale(mu) * relativities)


def _mu_given_history(glm: Glm, distribution: GivenHistory, exposure: Array | None) -> Array:
    """Return the value that takes the place of a GLM's μ on each row, when the response has this distribution.

    The distribution is conditional on earlier rows of the same unit, and the deviance is measured from this value. For
    the GLM of whether a claim occurs, it is P(Y > 0). For an amount it is the mean given a claim, of y or of the
    transform that the family models, such as log y. Otherwise it is the mean for one unit of exposure.
    """
    family_traits = traits(glm.spec.family)
    if glm.spec.role == "occurrence":
        return np.asarray(distribution.claim_probability)
    if glm.spec.describes_average_claim and not family_traits.mu_is_mean:
        assert isinstance(distribution.a_priori, Parametric)
        average_claim = replace(distribution, a_priori=replace(distribution.a_priori, exposure=None))
        return average_claim.mean_given_a_claim(family_traits.to_mu_scale)
    if glm.spec.role == "amount" or not family_traits.mu_is_mean:
        return distribution.mean_given_a_claim(family_traits.to_mu_scale)
    mean = distribution.mean()
    return mean if exposure is None else mean / exposure
