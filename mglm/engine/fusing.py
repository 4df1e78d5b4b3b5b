"""Groups of levels, by the adaptive fused lasso of Gertheiss and Tutz (2010) on a likelihood's quadratic model.

Between two merges the lasso's path is a straight line, so it is followed exactly. Levels that have met stay together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mglm.design.penalties import FusibleFactor, LinearLimits
from mglm.numerics import MIN_DIVISOR, Array
from mglm.numerics.covariance import Covariance, LinearCombinations
from mglm.numerics.information import AddedBlock

# Is added to each level's rows, so that a mean over levels exists even if none has a row.
_MIN_ROWS = 1e-9
# A smaller difference of two effects, relative to the largest, counts as this one. That keeps its weight finite.
_MIN_RELATIVE_DIFFERENCE = 1e-9


class LevelInformation(NamedTuple):
    """Two measures of what each level of a factor says about its effect. They agree on average.

    A few tiny amounts have almost no observed information, and their level would seem far from every other. So what
    the squared scores have beyond the information is added: one row's worth to the information, and the rest to the
    variance of the effect.

    Attributes:
        n_rows: The rows of each level.
        information: The sum of their observed information on the linear predictor.
        squared_scores: The sum of the squares of their scores.
    """

    n_rows: Array
    information: Array
    squared_scores: Array

    @property
    def extra_information(self) -> Array:
        """Return what to add to each level's observed information, where its squared scores exceed that information.

        It is that excess, up to a cap. The cap is the mean squared score of one row, plus what it takes to raise a
        negative information to zero.
        """
        of_one_row = self.squared_scores / np.maximum(self.n_rows, 1)
        deficit = np.maximum(-self.information, 0)
        return np.clip(self.squared_scores - self.information, 0, of_one_row + deficit)

    @property
    def extra_variance(self) -> Array:
        """Return by how much the sandwich variance S/I² of each level's effect exceeds the model's variance 1/I.

        S is the sum of squared scores, and I is the observed information with its extra part. The result is at least 0.
        """
        information = self.information + self.extra_information
        return np.maximum(self.squared_scores - information, 0) / np.maximum(information**2, MIN_DIVISOR)

    def extra_information_block(self, fusible: FusibleFactor) -> AddedBlock:
        """Return the columns of the factor's coefficients, and the matrix to add to the information on those columns.

        Each level's extra information is on the distance of its effect from the mean effect of all rows. So the matrix
        is Cᵀ diag(extra) C, where C takes the coefficients to those distances.
        """
        columns, to_effects = fusible.effects
        to_distances = to_effects - np.average(to_effects, axis=0, weights=self.n_rows + _MIN_ROWS)
        return AddedBlock(columns, (to_distances.T * self.extra_information) @ to_distances)


class _LevelMerge(NamedTuple):
    """A merge of two groups: one level of each, and what twice the log-likelihood of the refit loses by the merge."""

    first_level: int
    second_level: int
    deviance_increase: float


def best_merges(
    fusible: FusibleFactor, estimate: Array, covariance: Covariance, n_rows: float, extra_variance: Array | float
) -> LinearLimits:
    """Return the constraints that merge a factor's levels into the groups with the least BIC on the fused lasso's path.

    Each merge saves one parameter, and so changes BIC by its increase in deviance less log(`n_rows`). Each constraint
    says that the effects of two levels are equal.

    Args:
        fusible: The factor, with the matrix that takes its coefficients to its levels' effects.
        estimate: All the coefficients, with no level of this factor merged.
        covariance: Their covariance.
        n_rows: The size of the sample.
        extra_variance: What to add to the variance of each level's effect.
    """
    columns, to_effects = fusible.effects
    effects = to_effects @ estimate[columns]
    covariance_root = to_effects @ covariance.factor[columns]
    effect_covariance = covariance_root @ covariance_root.T + extra_variance * np.eye(len(to_effects))
    path = list(_lasso_path(effects, effect_covariance, is_ordered=fusible.ordered))

    bic_changes = [merge.deviance_increase - np.log(n_rows) for merge in path]
    n_merges = int(np.argmin(np.cumsum([0, *bic_changes])))

    differences = [to_effects[merge.first_level] - to_effects[merge.second_level] for merge in path[:n_merges]]
    ties = LinearCombinations(columns, np.array(differences).reshape(n_merges, columns.size))
    return LinearLimits(ties, targets=np.zeros(n_merges), is_equality=np.ones(n_merges, bool))


def _lasso_path(effects: Array, covariance: Array, is_ordered: bool) -> Iterator[_LevelMerge]:
    """Yield the merges of a factor's levels in the order in which a growing fused lasso penalty makes them.

    The likelihood is taken as normal, with the levels' estimated `effects` and their `covariance` V. Under the penalty
    λ Σ |wᵢⱼ| |bᵢ − bⱼ|, the effects are the unpenalised ones less λ V g, where gᵢ = Σⱼ wᵢⱼ with signed weights. So the
    next pair to meet is known exactly. The unpenalised effects are then refitted with that pair equal, by conditioning
    the normal distribution. If the factor `is_ordered`, only neighbours may merge.
    """
    weights = _adaptive_weights(effects, covariance, is_ordered)
    level_of_group = list(range(effects.size))

    while len(level_of_group) > 1:
        kept, absorbed = _next_pair_to_meet(effects, covariance, weights)

        difference = effects[kept] - effects[absorbed]
        covariance_with_difference = covariance[kept] - covariance[absorbed]
        variance = max(covariance_with_difference[kept] - covariance_with_difference[absorbed], MIN_DIVISOR)
        yield _LevelMerge(level_of_group[kept], level_of_group[absorbed], difference**2 / variance)

        # Condition on a difference of zero.
        effects = effects - covariance_with_difference * (difference / variance)
        covariance = covariance - np.outer(covariance_with_difference, covariance_with_difference / variance)

        # The merged group has the penalties of both its parts.
        weights[kept] += weights[absorbed]
        weights[:, kept] += weights[:, absorbed]
        weights[kept, kept] = 0

        del level_of_group[absorbed]
        effects = np.delete(effects, absorbed)
        covariance = _without_row_and_column(covariance, absorbed)
        weights = _without_row_and_column(weights, absorbed)


def _next_pair_to_meet(effects: Array, covariance: Array, weights: Array) -> tuple[int, int]:
    """Return the indices i < j of the two groups whose effects become equal first as the fused lasso's λ grows.

    At λ the groups' effects are the unpenalised `effects`, less λ times `covariance` · (the row sums of `weights`).
    `weights[i, j]` is the penalty's weight on a pair, with the sign of effect i less effect j. It is 0 for a pair that
    may not merge.
    """
    shrinkage_rates = covariance @ weights.sum(axis=1)
    first, second = np.nonzero(np.triu(weights))
    signs = np.sign(weights[first, second])
    gaps = signs * (effects[first] - effects[second])
    closing_rates = signs * (shrinkage_rates[first] - shrinkage_rates[second])

    is_closing = closing_rates > 0
    meeting_points = np.where(is_closing, gaps / np.where(is_closing, closing_rates, 1), np.inf)
    earliest = np.argmin(meeting_points)
    return int(first[earliest]), int(second[earliest])


def _without_row_and_column(matrix: Array, index: int) -> Array:
    """Return a square matrix without one row and the same column."""
    return np.delete(np.delete(matrix, index, axis=0), index, axis=1)


def _adaptive_weights(effects: Array, covariance: Array, is_ordered: bool) -> Array:
    """Return the matrix of the adaptive fused lasso's weights on pairs of levels, from their estimated `effects` b.

    For ordered levels, entry (i, j) is 1 / (bᵢ − bⱼ) on neighbours, and 0 on other pairs. Otherwise it is
    √((nᵢ + nⱼ)/n) / (bᵢ − bⱼ), as in Gertheiss and Tutz (2010). A level's number of rows nᵢ is replaced by its rough
    precision, which comes from the `covariance` of the effects. The diagonal is 0.

    The penalty's weight is the absolute value of an entry. The sign is kept so that the sum of row i is the penalty's
    derivative by effect i, at b. A difference of zero counts as a tiny one.
    """
    n_levels = effects.size
    differences = _nonzero_differences(effects)
    if is_ordered:
        neighbours = np.eye(n_levels, k=1) + np.eye(n_levels, k=-1)
        return neighbours / differences

    precisions = _rough_precisions(covariance)
    pair_weights = np.sqrt((precisions[:, None] + precisions) / precisions.sum())
    return pair_weights * (1 - np.eye(n_levels)) / differences


def _rough_precisions(covariance: Array) -> Array:
    """Return about 1 / variance for each level of a factor, from the `covariance` of its effects, whatever their base.

    The variance of an effect depends on the base level, but that of a difference of two effects does not. It is near
    vᵢ + vⱼ, where v is the variance that a level's own rows leave. One difference cannot tell its two parts apart, so
    the two best known levels are given equal variances. That understates the precision of a level that has most rows.
    """
    variances = covariance.diagonal()
    difference_variances = np.maximum(variances[:, None] + variances - 2 * covariance, 0)

    # A row's least entry is the zero on the diagonal. The next is the difference from the best known other level.
    with_best_partner = np.sort(difference_variances, axis=1)[:, 1]
    best_level_variance = with_best_partner.min() / 2
    level_variances = with_best_partner - best_level_variance
    return 1 / np.maximum(level_variances, MIN_DIVISOR)


def _nonzero_differences(effects: Array) -> Array:
    """Return the matrix of effect i less effect j, with a tiny number in place of a zero so that it can be a divisor.

    Of two equal effects, the later level counts as the greater.
    """
    differences = effects[:, None] - effects
    largest = np.abs(differences).max()
    if largest == 0:
        largest = 1.0
    smallest = _MIN_RELATIVE_DIFFERENCE * largest

    levels = np.arange(effects.size)
    signs_of_ties = np.where(levels[:, None] < levels, -1, 1)
    return np.where(np.abs(differences) > smallest, differences, smallest * signs_of_ties)
