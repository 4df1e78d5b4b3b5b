"""Fitted margins against observed rows, whether those of the fit or held out."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.products import scatter
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.errors import MglmError
from mglm.estimation.margins.quasi import Quasi
from mglm.estimation.margins.result import MarginResult
from mglm.numerics import Array
from mglm.numerics.special import log_add, product


def with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    if not len(table):
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    table.insert(table.columns.get_loc("expected") + 1, "ratio", table["actual"] / table["expected"])
    return table


def fit_measures(margin: MarginResult, block: Block, shape: Mapping[str, float] | None = None) -> Array:
    """Each row's deviance and log-likelihood. `shape` replaces the variance function's parameters in the deviance."""
    measures = np.zeros((2, block.size))
    for glm in margin.marginal.glms:
        rows = glm.spec.rows(block)
        deviance: Any = np.full(rows.y.size, np.nan)
        if glm.spec.has_deviance:
            quasi = Quasi.on_rows(glm, rows)
            if shape and glm.spec.role != "occurrence":
                quasi = replace(quasi, shape=shape)
            deviance = product(quasi.deviances(), rows.mass)
        loglik = product(
            glm.distribution(rows).loglik(rows.y, rows.censored), likelihood_weights(glm.spec.family, rows)
        )
        measures += [scatter(values, rows.index, block.size) for values in (deviance, loglik)]
    return measures


def by_policy(claims: Block, columns: Iterable[Array], policies: int) -> Array:
    """Each column's sum over the claims of each policy of their block."""
    assert claims.policy is not None
    return np.array([np.bincount(claims.policy, x, policies) for x in columns])


def measures_of_claims(
    margin: MarginResult, singles: Iterable[Block], policies: int, shape: Mapping[str, float] | None = None
) -> Array:
    """Each policy's deviance and log-likelihood, from its single claims."""
    sums = np.zeros((2, policies))
    for claims in singles:
        checked_side(margin, claims)
        sums += by_policy(claims, fit_measures(margin, claims, shape), policies)
    return sums


def checked_side(margin: MarginResult, block: Block) -> Bounds:
    for glm in margin.marginal.glms:
        glm.new_rows(glm.spec.rows(block).block)
    return margin.marginal.side(block)


def quantile_residuals(margin: MarginResult, source: Source[Block], rng: np.random.Generator) -> tuple[Array, Array]:
    """Dunn and Smyth (1996): the normal score of a uniform draw from each row's interval. Also the rows' places."""

    def parts(block: Block) -> tuple[Array, Array]:
        side, first = checked_side(margin, block), margin.marginal.glms[0].spec.rows(block)
        mean = scatter(margin.predictive.mean(first.block), first.index, block.size, np.nan)
        return np.asarray(block.places), np.array([side.lower, np.where(side.is_point, -np.inf, side.log_width), mean])

    places, columns = zip(*source.each(parts), strict=True)
    lower, log_width, mean = np.hstack(columns)
    residual = special.ndtri_exp(np.minimum(log_add(lower, log_width + np.log1p(-rng.random(lower.size))), -1e-17))
    return np.concatenate(places), np.stack([mean, np.where(np.isnan(mean), np.nan, residual)], axis=1)
