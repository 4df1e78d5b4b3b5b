"""The covariance between two margins' estimates, from the correlation of their scores pooled over the rows.

The empirical covariance of the scores fails where a level has few rows: a row that is fitted exactly has no residual,
and so seems to share nothing with another response. Here each pair of predictors has one correlation on all rows. Under
a formula for the dependence, it has one in each stratum of the copula's parameter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import add_results
from mglm.design.summation import Summation
from mglm.engine.derivatives import Derivatives
from mglm.engine.predictor import Predictor
from mglm.estimation.dependence.likelihood import MarginsLikelihood
from mglm.estimation.dependence.score_sums import PooledScores
from mglm.estimation.inference.meat import symmetric_block_matrix
from mglm.estimation.inference.wide_designs import WideDesign, is_wide
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.margins.small_tables import variance_factor
from mglm.estimation.result import ModelResult
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.lazy import RowValues, evaluated, has_lazy_columns, is_lazy, lazy_product
from mglm.numerics.matrices import block_diagonal, symmetric_power, whitening

# A correlation from 100 rows has an error of about 0.1.
_ROWS_PER_STRATUM = 100
# It takes two strata to let the correlation vary at all, and each takes one more set of sums.
_MIN_STRATA = 2
_MAX_STRATA = 6


@dataclass(frozen=True, eq=False)
class ScorePooling:
    """The plan for pooling the correlations between different margins' scores over the rows.

    Attributes:
        result: The fitted model.
        pairs: The pairs of predictors whose scores may be correlated, as (pairs, 2). Predictors are numbered through
            all the margins.
        stratum_edges: The values that cut the copula's linear predictor into strata. Without a formula there are none.
    """

    result: ModelResult
    pairs: Array
    stratum_edges: Array

    @classmethod
    def of(cls, result: ModelResult, data: PreparedData) -> "ScorePooling":
        """Return the pairs of a model's predictors whose scores may be correlated, and the strata to pool them in.

        The two predictors of a pair belong to different margins, of which neither is conditional on the other.

        The strata are bands of the linear predictor of the copula's formula. Without a formula, all rows are one
        stratum.
        """
        margin_of = _margin_of_each_predictor(result)

        # A margin's chain is the margin itself, and the counts that it is conditional on. Given its count, a cost's
        # score has a mean of zero. So it is uncorrelated with the count's score.
        is_in_chain = np.zeros((len(result.margins), len(result.margins)), bool)
        for margin in range(len(result.margins)):
            is_in_chain[margin, list(result.roles.conditioning_chain(margin))] = True
        may_be_correlated = ~(is_in_chain | is_in_chain.T)
        pairs = np.argwhere(np.triu(may_be_correlated[np.ix_(margin_of, margin_of)]))

        formula = result.stack.copula_formula
        if formula is None:
            return cls(result, pairs, stratum_edges=np.zeros(0))
        return cls(result, pairs, _stratum_edges(formula.predictor, data, result.n_obs))

    @property
    def summing(self) -> Callable[[Summation, MarginsLikelihood, Sequence[Derivatives]], PooledScores]:
        """Return the function that asks a block's pass for the sums. Unlike this object, it is small to send away."""
        return partial(_pooled_scores, self.pairs, self.stratum_edges)

    def covariance(self, sums: PooledScores, fits: Sequence[GlmFit]) -> Covariance:
        """Return the covariance of all the margins' estimates, in which each GLM's block is that from its own fit.

        With V a margin's covariance, that between two margins is V₁ (Σ x₁ x₂ᵀ r √(w₁ w₂)) V₂. Here x is a row's design,
        and w is the working variance of its score s. The ratio r = Σ s₁ s₂ / Σ √(w₁ w₂) is pooled over the rows of each
        stratum, from scores that have been rescaled to vary as much as V says. For two means, r is the correlation of
        their scores. The sum is sparse between the levels of large factors, since most pairs have no row in common.

        Args:
            sums: Those sums over all rows, by stratum and pair of predictors.
            fits: The fitted GLMs of all the margins.
        """
        rescaling = self._score_rescaling(sums, fits)
        score_products = rescaling @ np.array(sums.products) @ rescaling.T
        overlaps = np.array(sums.overlaps)
        is_pair = np.zeros(rescaling.shape, bool)
        is_pair[tuple(self.pairs.T)] = True
        has_ratio = (is_pair | is_pair.T) & (overlaps > 0)
        ratios = np.divide(score_products, overlaps, out=np.zeros(score_products.shape), where=has_ratio)

        separate = Covariance.independent([fit.covariance for fit in fits])
        return separate.plus_sandwich(self._meat(sums.grams, ratios))

    def _meat(self, grams: dict[tuple[int, int, int], Any] | Array, ratios: Array) -> Any:
        """Return the matrix of the blocks Σ x₁ x₂ᵀ r √(w₁ w₂), from the ratios r by stratum and pair of predictors."""
        maps = self.result.stack.margin_maps
        if isinstance(grams, np.ndarray):
            predictor_of = np.repeat(np.arange(len(maps)), [predictor_maps.size for predictor_maps in maps])
            return (grams * ratios[:, predictor_of[:, None], predictor_of]).sum(axis=0)

        meat_sums: dict[tuple[int, int], Any] = {}
        for (stratum, k, j), design_products in grams.items():
            if ratios[stratum, k, j]:
                stratum_sums = {pieces: ratios[stratum, k, j] * sums for pieces, sums in design_products.items()}
                meat_sums[k, j] = add_results(meat_sums.get((k, j)), stratum_sums)
        return symmetric_block_matrix(maps, meat_sums)

    def _score_rescaling(self, sums: PooledScores, fits: Sequence[GlmFit]) -> Array:
        """Return the matrix that gives each margin's scores the variance that the margin's reported covariance implies.

        It is (predictors, predictors), with a block for each margin. If the reported covariance is c times the inverse
        information, the implied variance of the scores is the information over c. The observed variance is Σ s sᵀ.
        """
        error_inflation = np.sqrt(np.concatenate([_variance_inflation(fit) for fit in fits]))
        implied = block_diagonal(sums.information) / np.outer(error_inflation, error_inflation)
        observed = np.sum(sums.products, axis=0)

        margin_of = _margin_of_each_predictor(self.result)
        maps_by_margin = []
        for margin in range(len(self.result.margins)):
            block = np.ix_(margin_of == margin, margin_of == margin)
            maps_by_margin.append(_transport_map(source=observed[block], target=implied[block]))
        return block_diagonal(maps_by_margin)


def _pooled_scores(
    pairs: Array,
    stratum_edges: Array,
    sums: Summation,
    margins: MarginsLikelihood,
    derivatives_by_glm: Sequence[Derivatives],
) -> PooledScores:
    """Ask for one block's sums for the pooled correlations of the predictors' scores, within each stratum.

    They are Σ s_k s_j and Σ √(w_k w_j) for all predictors k and j, and Σ x_k x_jᵀ √(w_k w_j) for the `pairs`. Here s is
    a row's score, x is its design, and w is the score's variance up to a constant factor. For a GLM's mean, w is the
    row's information. For any other parameter, it is the row's prior weight.

    Args:
        pairs: The pairs of predictors whose scores may be correlated, numbered through all the margins.
        stratum_edges: The values that cut the copula's linear predictor into strata, if the copula has a formula.
        sums: The block's pass.
        margins: The margins on the block.
        derivatives_by_glm: Each GLM's first and second derivatives by its predictors, on the rows that it uses.
    """
    scores = []
    score_sds = []
    information_by_glm = []
    for likelihood, derivatives in zip(margins.glms, derivatives_by_glm, strict=True):
        scores += [margins.weighted_on_all_rows(likelihood, score) for score in derivatives.first]
        score_sds += _score_sds(margins, likelihood, derivatives)
        information_by_glm.append(_summed_information(sums, margins, likelihood, derivatives))

    weights_by_stratum = _weights_by_stratum(margins, stratum_edges)
    return PooledScores(
        products=tuple(sums.gram(scores, weights) for weights in weights_by_stratum),
        overlaps=tuple(sums.gram(score_sds, weights) for weights in weights_by_stratum),
        information=tuple(information_by_glm),
        grams=_design_products(sums, pairs, margins, score_sds, weights_by_stratum),
    )


def _score_sds(margins: MarginsLikelihood, likelihood: RowLikelihood, derivatives: Derivatives) -> list[RowValues]:
    """Return √w on all the block's rows for each of a GLM's predictors: w is μ's information, or else the weight."""
    n_other_predictors = len(derivatives.first) - 1
    mean_information = -derivatives.second[0, 0]
    if is_lazy(mean_information):
        # Such a GLM has a dispersion, and so no weights here.
        return [mean_information.clip(0, np.inf).sqrt()] + [1.0] * n_other_predictors
    ones = np.ones(likelihood.rows.y.size)
    variances = [np.maximum(mean_information, 0) * ones] + [ones] * n_other_predictors
    return [np.sqrt(margins.weighted_on_all_rows(likelihood, variance)) for variance in variances]


def _design_products(
    sums: Summation,
    pairs: Array,
    margins: MarginsLikelihood,
    score_sds: Sequence[RowValues],
    weights_by_stratum: Sequence[RowValues],
) -> dict[tuple[int, int, int], Any] | Array:
    """Ask for the sums behind Σ x_k x_jᵀ √(w_k w_j), by stratum and pair. A wide design gives a matrix by stratum."""
    maps = margins.stack.margin_maps
    n_rows = margins.block.n_rows
    if is_wide(maps):
        design = WideDesign.of(margins.pieces, maps, n_rows)
        weight_arrays = (np.broadcast_to(weights, n_rows) for weights in evaluated(weights_by_stratum, n_rows))
        return np.array([design.products(score_sds, weights) for weights in weight_arrays])

    design_products = {}
    for stratum, weights in enumerate(weights_by_stratum):
        for k, j in pairs.tolist():
            sd_products = lazy_product(score_sds[k], score_sds[j], weights)
            design_products[stratum, k, j] = sums.cross_products(margins.pieces[k], margins.pieces[j], sd_products)
    return design_products


def _weights_by_stratum(margins: MarginsLikelihood, stratum_edges: Array) -> list[RowValues]:
    """Return, for each stratum of the copula's predictor, how often each row of the block counts in it.

    A copula without a formula has one stratum, with all the rows.
    """
    block = margins.block
    formula = margins.stack.copula_formula
    if formula is None:
        return [lazy_product(block.repeat_counts)]
    bands = list(pairwise([-np.inf, *stratum_edges, np.inf]))
    if has_lazy_columns():
        lazy_eta = formula.predictor.lazy_eta(block)
        return [lazy_product(lazy_eta.is_between(low, high), block.repeat_counts) for low, high in bands]
    eta = formula.predictor.eta(block)
    return [((low < eta) & (eta <= high)) * block.repeat_counts_or_ones for low, high in bands]


def _summed_information(
    sums: Summation, margins: MarginsLikelihood, likelihood: RowLikelihood, derivatives: Derivatives
) -> Array:
    """Ask for minus a GLM's second derivatives by its predictors, added over the rows, as (predictors, predictors)."""
    n_predictors = len(derivatives.first)
    columns: list[RowValues] = []
    for k, j in product(range(n_predictors), repeat=2):
        second = derivatives.second.get((min(k, j), max(k, j)))
        if second is None:
            columns.append(0.0)
            continue
        if not is_lazy(second):
            # A derivative may be given as one number for all rows.
            second = np.broadcast_to(second, likelihood.rows.y.size)
        columns.append(-lazy_product(margins.weighted_on_all_rows(likelihood, second), margins.block.repeat_counts))
    return sums.totals(columns).reshape(n_predictors, n_predictors)


def _margin_of_each_predictor(result: ModelResult) -> Array:
    """Return the index of the margin that each predictor belongs to, for the predictors of all margins in order."""
    n_predictors = [sum(len(glm.predictors) for glm in marginal.glms) for marginal in result.stack.marginals]
    return np.repeat(np.arange(len(n_predictors)), n_predictors)


def _stratum_edges(predictor: Predictor, data: PreparedData, n_rows: int) -> Array:
    """Return the inner edges of bands of equal width, over the range that the copula's predictor takes on the data.

    The correlation of the margins' scores is pooled within each band. There is one for every 100 of the `n_rows`, but
    there are at least two and at most six.
    """
    extremes = data.source.reduce(partial(_range_on_block, predictor))
    n_strata = int(np.clip(n_rows // _ROWS_PER_STRATUM, _MIN_STRATA, _MAX_STRATA))
    return np.linspace(min(extremes), max(extremes), n_strata + 1)[1:-1]


def _range_on_block(predictor: Predictor, block: Block) -> list[float]:
    """Return the least and the greatest value of a linear predictor on a block, or nothing if the block is empty."""
    eta = predictor.eta(block)
    return [float(eta.min()), float(eta.max())] if eta.size else []


def _variance_inflation(fit: GlmFit) -> Array:
    """Return, for each predictor of a GLM, how many times its reported variance is the inverse of its information.

    This is the allowance for degrees of freedom. For a mean whose errors are scaled by Pearson's dispersion, it is that
    dispersion over the one in the likelihood.
    """
    inflation = np.full(len(fit.glm.predictors), variance_factor(fit))
    if fit.glm.spec.is_scaled:
        inflation[0] = fit.pearson / fit.glm.parameters.get("dispersion", 1.0)
    return inflation


def _transport_map(source: Array, target: Array) -> Array:
    """Return a matrix T that turns one covariance into another: T · source · Tᵀ = target.

    It is R (R⁻¹ · source · R⁻ᵀ)^(−1/2) R⁻¹, where R Rᵀ = target. Of all such matrices, it changes a vector least on
    average, when lengths are measured in the units that R⁻¹ gives. A direction without variance goes to zero.
    """
    root, inverse_root = whitening(target)
    whitened_source = inverse_root @ source @ inverse_root.T
    return root @ symmetric_power(whitened_source, -0.5) @ inverse_root
