"""The covariance between two margins' estimates, from the correlation of their scores pooled over the rows.

The empirical covariance of the scores fails where a level has few rows: a row that is fitted exactly has no residual,
and so seems to share nothing with another response. Here each pair of predictors has one correlation on all rows. Under
a formula for the dependence, it has one in each stratum of the copula's parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import add
from mglm.design.products import cross
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.derivatives import Derivatives
from mglm.engine.predictor import Predictor
from mglm.estimation.dependence.likelihood import ModelLikelihood
from mglm.estimation.dependence.score_sums import PooledScores
from mglm.estimation.inference.meat import assembled
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.margins.small_tables import variance_factor
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.matrices import symmetric_power, whitening
from mglm.numerics.special import product, weighted_sum

# A correlation from 100 rows has an error of about 0.1. Each stratum takes one more set of sums.
_ROWS_IN_A_STRATUM, _MOST_STRATA = 100, 6


@dataclass(frozen=True, eq=False)
class Pooling:
    """`pairs` are the predictors whose scores may be correlated. `edges` cut the copula's predictor into strata."""

    result: ModelResult
    pairs: Sequence[tuple[int, int]]
    edges: Array

    @classmethod
    def of(cls, result: ModelResult, data: PreparedData) -> "Pooling":
        margin_of = _margin_of_each_predictor(result)

        def may_be_correlated(first: int, second: int) -> bool:
            # Given its count, a cost's score has a mean of zero. So it is uncorrelated with the count's score.
            return first not in result.roles.chain(second) and second not in result.roles.chain(first)

        every_pair = combinations(range(margin_of.size), 2)
        pairs = [(k, j) for k, j in every_pair if may_be_correlated(margin_of[k], margin_of[j])]
        formula = result.stack.formula
        edges = np.zeros(0) if formula is None else _edges_of_strata(formula.predictor, data, result.n_obs)
        return cls(result, pairs, edges)

    def covariance(self, sums: PooledScores, fits: Sequence[GlmFit]) -> Covariance:
        """Return the covariance of the margins' estimates, in which each margin's block is its own covariance.

        With V a margin's own covariance, that of two margins is V₁ (Σ x₁ x₂ᵀ r √(w₁ w₂)) V₂. The ratio
        r = Σ s₁ s₂ / Σ √(w₁ w₂) is pooled over the rows, from scores s that have been rescaled to vary as much as V
        says. For two means, it is the correlation of their scores. The sum is sparse between the levels of large
        factors, since most pairs of levels have no row in common.
        """
        stack = self.result.stack
        rescaling = self._rescaling(sums, fits)
        products = rescaling @ sums.products @ rescaling.T
        meat_sums: dict[tuple[int, int], Any] = {}
        for (stratum, k, j), gram in sums.grams.items():
            overlap = sums.overlaps[stratum, k, j]
            if overlap > 0:
                ratio = products[stratum, k, j] / overlap
                meat_sums[k, j] = add(meat_sums.get((k, j)), {pair: ratio * part for pair, part in gram.items()})
        return Covariance.independent([fit.covariance for fit in fits]).plus_sandwich(assembled(stack.maps, meat_sums))

    def _rescaling(self, sums: PooledScores, fits: Sequence[GlmFit]) -> Array:
        """Return the matrix that gives each margin's scores the variance that its own covariance implies."""
        error_scales = np.sqrt(np.concatenate([_variance_scales(fit) for fit in fits]))
        implied = sums.information / np.outer(error_scales, error_scales)
        observed = sums.products.sum(axis=0)
        margin_of = _margin_of_each_predictor(self.result)
        blocks = [np.ix_(margin_of == margin, margin_of == margin) for margin in range(len(self.result.margins))]
        return linalg.block_diag(*(_transport(observed[block], implied[block]) for block in blocks))


def pooled_scores(
    pairs: Sequence[tuple[int, int]], edges: Array, margins: ModelLikelihood, equations: Sequence[Derivatives]
) -> PooledScores:
    """Return one block's products of scores, and of the roots of their variances w, for each stratum.

    The products of roots are also taken through the designs of each of the `pairs`. `equations` has each GLM's scores
    and curvatures on its own rows.
    """
    block = margins.block
    scores, roots, information = [], [], []
    for glm, rows in zip(margins.glms, equations, strict=True):
        ones = np.ones(glm.rows.y.size)
        variances = [np.maximum(-rows.second[0, 0], 0) * ones, *[ones] * (len(rows.first) - 1)]
        scores += [margins.weighted(glm, score) for score in rows.first]
        roots += [np.sqrt(margins.weighted(glm, variance)) for variance in variances]
        information.append(_summed_information(rows, ones, likelihood_weights(glm.glm.spec.family, glm.rows)))
    formula = margins.stack.formula
    if formula is None:
        weights_by_stratum = [block.count]
    else:
        strata = np.searchsorted(edges, formula.predictor.eta(block))
        weights_by_stratum = [(strata == stratum) * block.repeats for stratum in range(edges.size + 1)]
    grams = {
        (stratum, k, j): cross(margins.pieces[k], margins.pieces[j], np.asarray(product(roots[k] * roots[j], weights)))
        for stratum, weights in enumerate(weights_by_stratum)
        for k, j in pairs
    }
    return PooledScores(
        _summed_products(np.array(scores), weights_by_stratum),
        _summed_products(np.array(roots), weights_by_stratum),
        linalg.block_diag(*information),
        grams,
    )


def _summed_products(values: Array, weights_by_stratum: Sequence[Array | None]) -> Array:
    """Return each stratum's weighted sums of products, from values that are (predictors, rows)."""
    return np.array([(values if weights is None else values * weights) @ values.T for weights in weights_by_stratum])


def _summed_information(rows: Derivatives, ones: Array, weights: Array | None) -> Array:
    """Return a GLM's information by its predictors, added over the rows."""
    information = np.zeros((len(rows.first), len(rows.first)))
    for (k, j), curvature in rows.second.items():
        information[k, j] = information[j, k] = -weighted_sum(curvature * ones, weights)
    return information


def _margin_of_each_predictor(result: ModelResult) -> Array:
    counts = [sum(len(glm.predictors) for glm in marginal.glms) for marginal in result.stack.marginals]
    return np.repeat(np.arange(len(counts)), counts)


def _edges_of_strata(predictor: Predictor, data: PreparedData, rows: int) -> Array:
    """Return the inner edges of bands of equal width, over the range of the copula's predictor."""
    ends = data.source.reduce(partial(_range_on_block, predictor))
    strata = int(np.clip(rows // _ROWS_IN_A_STRATUM, 2, _MOST_STRATA))
    return np.linspace(min(ends), max(ends), strata + 1)[1:-1]


def _range_on_block(predictor: Predictor, block: Block) -> list[float]:
    eta = predictor.eta(block)
    return [float(eta.min()), float(eta.max())] if eta.size else []


def _variance_scales(fit: GlmFit) -> Array:
    """Return, for each predictor, how many times its reported variance is the inverse of its information."""
    scales = np.full(len(fit.glm.predictors), variance_factor(fit))
    if fit.glm.spec.is_scaled:
        scales[0] = fit.pearson / fit.glm.parameters.get("dispersion", 1.0)
    return scales


def _transport(source: Array, target: Array) -> Array:
    """Return the matrix T nearest to the identity for which T · source · Tᵀ = target.

    It is R (R⁻¹ · source · R⁻ᵀ)^(−1/2) R⁻¹, where R Rᵀ = target. A direction without variance goes to zero.
    """
    root, inverse_root = whitening(target)
    return root @ symmetric_power(inverse_root @ source @ inverse_root.T, -0.5) @ inverse_root
