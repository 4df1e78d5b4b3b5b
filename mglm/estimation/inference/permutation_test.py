"""The p-value of a term where the chi-square distribution fails: how often a shuffled term would gain as much.

With heavy costs, or a variance that does not follow exposure as the family says, a deviance over Pearson's dispersion
is far from chi-square. No shuffle is refitted. The term and its shuffles are all measured on the smaller model's
residuals, by a statistic that is close to the fall in deviance, so that what it gets wrong it gets wrong for both.

Throughout, u is a row's quasi-score ∂ℓ/∂η under the smaller model, and b is its information. Both are for a dispersion
of 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.products import sparse_model_matrix
from mglm.design.summation import cross_product_sums, sum_by_keys, weight_totals_by_key
from mglm.design.terms import DesignTerm
from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.estimation.margins.result import GlmFit
from mglm.numerics import Array
from mglm.numerics.information import Information
from mglm.numerics.special import product_or_none, weighted_sum

# With so many shuffles, a p-value of 5% has a standard error of about a third of a percentage point.
N_SHUFFLES = 4000
# So many rows, with the largest scores, are shuffled one by one. The others are small and many, so that two moments
# give each sum of them.
_N_LARGEST = 300
# A numeric term or an interaction is shuffled by drawing from a pool of about so many of its rows.
_POOL_SIZE = 4000
# Shuffles are drawn in batches whose arrays have about this many entries, to bound the memory.
_MAX_ENTRIES_IN_A_BATCH = 500_000
# A shuffle whose gain falls short of the term's by less than this fraction ties with it, but for rounding.
_TIE_TOLERANCE = 1e-9
# The shuffles overrule a p-value if they show, at this significance level, that its odds are off by this factor.
_OVERRULING_LEVEL = 1e-3
_MAX_ODDS_RATIO = 1.1
# An eigenvalue below this fraction of the largest is rounding.
_MIN_RELATIVE_EIGENVALUE = 1e-12
# A level without any claim has a relativity of zero. It is raised to this, at which the deviance is finite.
_MIN_RELATIVITY = 1e-12
# These stand in for zero in a divisor, and in a number that will be squared.
_MIN_DIVISOR = 1e-300
_MIN_BEFORE_SQUARING = 1e-150


@dataclass(frozen=True)
class _LargestRows:
    """The rows with the largest absolute scores, largest first. Adding those of two blocks keeps the largest of both.

    Attributes:
        values: The rows' scores and their information, as (2, rows).
    """

    values: Array

    @classmethod
    def of(cls, values: Array, repeats: Array | None = None) -> "_LargestRows":
        """Return at most `_N_LARGEST` rows with the largest absolute scores. A repeated row is listed so many times.

        `values` has the scores and the information of all the rows, as (2, rows).
        """
        scores, _ = values
        if scores.size > _N_LARGEST:
            largest = np.argpartition(-np.abs(scores), _N_LARGEST)[:_N_LARGEST]
        else:
            largest = np.arange(scores.size)
        largest = largest[np.argsort(-np.abs(scores[largest]), kind="stable")]
        if repeats is not None:
            n_copies = np.minimum(repeats[largest], _N_LARGEST).astype(int)
            largest = np.repeat(largest, n_copies)[:_N_LARGEST]
        return cls(values[:, largest])

    def __add__(self, other: "_LargestRows") -> "_LargestRows":
        return self.of(np.hstack([self.values, other.values]))

    @property
    def scores(self) -> Array:
        """Return the score of each of these rows."""
        return self.values[0]

    @property
    def information(self) -> Array:
        """Return the information of each of these rows."""
        return self.values[1]


class _Moments(NamedTuple):
    """The sums over some rows of the score, of the information, and of the squared score."""

    score: float
    information: float
    squared_scores: float


class _PoolRows(NamedTuple):
    """Evenly spaced rows of one block: their sparse (rows, coefficients) model matrix, and their information."""

    model_matrix: sparse.sparray
    information: Array


class _PermutationSums(NamedTuple):
    """All that the permutation test needs of the rows. Those of several blocks add up.

    u and b are a row's score and information under the smaller model. X is the design with the term, and Z without it.

    Attributes:
        moments: Σ u, Σ b and Σ u².
        largest: The rows with the largest |u|.
        rows_by_key: The number of rows at each key of each piece of X.
        score_by_key: Σ u at each of those keys.
        information_by_key: Σ b at each of those keys.
        full_score: The sums behind Xᵀu.
        full_information: The sums behind Xᵀ diag(b) X.
        smaller_information: The sums behind Zᵀ diag(b) Z.
        smaller_squared_information: The sums behind Zᵀ diag(b²) Z.
        pool: Some rows of X from each block, unless the term is a single factor.
    """

    moments: _Moments
    largest: _LargestRows
    rows_by_key: Any
    score_by_key: Any
    information_by_key: Any
    full_score: Any
    full_information: Any
    smaller_information: Any
    smaller_squared_information: Any
    pool: list[_PoolRows]


def count_shuffles_as_good(term_text: str, full: GlmFit, smaller: Glm, source: Source[Block]) -> int:
    """Return how many of `N_SHUFFLES` random shuffles of a term gain at least as much deviance as the term itself.

    Nothing is refitted. The term's gain is Rao's score statistic at the smaller model, with adjustments that put it on
    the scale of the shuffles' gains. The shuffles have a fixed seed, so the count is the same on every call.

    Args:
        term_text: The term of the mean's formula, as it is written.
        full: The fit with the term.
        smaller: The fitted GLM without it.
        source: The rows of both fits.
    """
    design = full.glm.design
    term = next(each for each in design.terms if each.text == term_text)
    is_single_factor = len(term.members) == len(term.factors) == 1
    pool_fraction = 0 if is_single_factor else min(_POOL_SIZE / full.n_obs, 1)
    sums = source.reduce(partial(_permutation_sums, smaller, design, pool_fraction))

    information = design.maps.information(sums.full_information)
    score = design.maps.to_coefficients(sums.full_score)
    rao_statistic = score @ information.solve(score)
    # Rao's statistic allows for the other terms, and a shuffle's does not: they would take this fraction of it.
    observed_gain = rao_statistic * (1 - _mean_leverage(smaller, sums))

    rng = np.random.default_rng(0)
    if is_single_factor:
        rows_by_level = design.totals_by_combination(term, sums.rows_by_key)
        has_rows = rows_by_level > 0
        level_scores = design.totals_by_combination(term, sums.score_by_key)[None, has_rows]
        level_information = design.totals_by_combination(term, sums.information_by_key)[None, has_rows]
        # A level's deviance grows with a large claim, and Rao's statistic with the square of it.
        (deviance_gain,) = _factor_gains(smaller, level_scores, level_information)
        (quadratic_gain,) = _factor_gains(None, level_scores, level_information)
        observed_gain *= deviance_gain / max(quadratic_gain, _MIN_DIVISOR)

        # A shuffled factor has the term's degrees of freedom, and levels whose sizes are spread like the term's.
        n_levels = full.glm.beta.size - smaller.beta.size + 1
        level_sizes = np.quantile(rows_by_level[has_rows], np.linspace(0, 1, n_levels))
        batches = _shuffled_factor_gains(smaller, sums, level_sizes / level_sizes.sum(), rng)
    else:
        pool, probabilities = _whitened_pool(sums.pool, design, term, information)
        batches = _shuffled_column_gains(sums, pool, probabilities, rng)

    threshold = observed_gain * (1 - _TIE_TOLERANCE)
    return sum(int((gains >= threshold).sum()) for gains in batches)


def shuffles_contradict(n_as_good: int, p_value: float) -> bool:
    """Return whether a permutation test shows that the odds of a p-value are off by more than a tenth.

    `n_as_good` of `N_SHUFFLES` shuffles gained as much as the term. That count is binomial. It must be significantly
    too low even for the lowest probability that is tolerated, or too high even for the highest.
    """

    def with_odds_times(factor: float) -> float:
        return p_value * factor / (1 + p_value * (factor - 1))

    probability_of_so_few = special.bdtr(n_as_good, N_SHUFFLES, with_odds_times(1 / _MAX_ODDS_RATIO))
    probability_of_so_many = special.bdtrc(n_as_good - 1, N_SHUFFLES, with_odds_times(_MAX_ODDS_RATIO))
    return bool(min(probability_of_so_few, probability_of_so_many) < _OVERRULING_LEVEL)


def _permutation_sums(smaller: Glm, full_design: Design, pool_fraction: float, block: Block) -> _PermutationSums:
    """Return one block's sums of the quasi-score u and its information b, for the permutation test of a term.

    Args:
        smaller: The fitted GLM without the term, at which u and b are evaluated.
        full_design: The design with the term.
        pool_fraction: The fraction of the rows whose design is kept, for shuffles to draw from. It may be zero.
        block: The rows.
    """
    rows = smaller.spec.informative_rows(block)
    u, b = QuasiLikelihood.on_rows(smaller, rows).score_and_information()
    u = np.asarray(product_or_none(u, rows.precision))
    b = np.asarray(product_or_none(b, rows.precision))
    repeats = rows.block.repeat_counts_or_ones
    full_pieces = full_design.pieces(rows.block)
    smaller_pieces = smaller.design.pieces(rows.block)

    pool = []
    if pool_fraction > 0 and u.size:
        # A systematic sample, in which a row counts as often as it repeats.
        sampled = np.searchsorted(np.cumsum(repeats), np.arange(0.5, repeats.sum(), 1 / pool_fraction))
        model_matrix = sparse_model_matrix(full_design.pieces(rows.block.take(sampled)), full_design.maps, sampled.size)
        pool.append(_PoolRows(model_matrix, b[sampled]))

    return _PermutationSums(
        moments=_Moments(weighted_sum(u, repeats), weighted_sum(b, repeats), weighted_sum(u * u, repeats)),
        largest=_LargestRows.of(np.array([u, b]), rows.block.repeat_counts),
        rows_by_key=weight_totals_by_key(full_pieces, repeats),
        score_by_key=weight_totals_by_key(full_pieces, u * repeats),
        information_by_key=weight_totals_by_key(full_pieces, b * repeats),
        full_score=sum_by_keys(full_pieces, u * repeats),
        full_information=cross_product_sums(full_pieces, full_pieces, b * repeats),
        smaller_information=cross_product_sums(smaller_pieces, smaller_pieces, b * repeats),
        smaller_squared_information=cross_product_sums(smaller_pieces, smaller_pieces, b * b * repeats),
        pool=pool,
    )


def _mean_leverage(smaller: Glm, sums: _PermutationSums) -> float:
    """Return the mean of the smaller model's hat values h, weighted by the rows' information b.

    With Z for its design, Σ b h is the trace of (Zᵀ diag(b²) Z)(Zᵀ diag(b) Z)⁻¹, so no row's h is worked out.
    """
    information = smaller.design.maps.information(sums.smaller_information)
    squared_information = smaller.design.maps.information(sums.smaller_squared_information)
    return np.divide(squared_information.trace_with(information.inverse()), sums.moments.information)


def _batch_sizes(n_columns: int) -> Array:
    """Return the sizes of the batches in which all `N_SHUFFLES` are drawn, for a term of so many columns or levels."""
    entries_per_shuffle = max(n_columns, _N_LARGEST)
    batch_size = max(_MAX_ENTRIES_IN_A_BATCH // entries_per_shuffle, 1)
    return np.diff([*range(0, N_SHUFFLES, batch_size), N_SHUFFLES])


def _moments_of_small_rows(sums: _PermutationSums) -> _Moments:
    """Return the sums of score, information and squared score over all rows but those shuffled one by one."""
    scores = sums.largest.scores
    if scores.size < _N_LARGEST:
        # The data have no other rows.
        return _Moments(score=0.0, information=0.0, squared_scores=0.0)
    return _Moments(
        score=sums.moments.score - scores.sum(),
        information=sums.moments.information - sums.largest.information.sum(),
        squared_scores=sums.moments.squared_scores - scores @ scores,
    )


def _whitened_pool(
    pool: list[_PoolRows], design: Design, term: DesignTerm, information: Information
) -> tuple[Array, Array]:
    """Return a pool of rows of a term's columns for shuffles to draw from, and the probability of drawing each row.

    What the other terms explain is taken out of the columns. A row's probability is proportional to its information.
    Under those probabilities, the columns that are returned have a mean of zero and the identity for their covariance.

    Args:
        pool: Rows of the model matrix X with their information, from each block.
        design: The design of X.
        term: The tested term in that design.
        information: The information matrix XᵀWX of all rows.
    """
    # The term's columns of X (XᵀWX)⁻¹ span its residuals on the other columns (Frisch–Waugh–Lovell).
    term_columns = np.arange(term.column_slice.start, term.column_slice.stop)
    positions = np.flatnonzero(np.isin(design.kept_columns, term_columns))
    unit_vectors = sparse.eye_array(information.size, format="csc")[:, positions].toarray()
    values = sparse.vstack([rows.model_matrix for rows in pool]) @ information.inverse().times(unit_vectors)

    probabilities = np.concatenate([rows.information for rows in pool])
    probabilities /= probabilities.sum()
    values -= probabilities @ values
    values /= np.maximum(np.sqrt(probabilities @ values**2), _MIN_DIVISOR)

    eigenvalues, eigenvectors = np.linalg.eigh(values.T @ (values * probabilities[:, None]))
    is_positive = eigenvalues > _MIN_RELATIVE_EIGENVALUE * eigenvalues[-1]
    whitening = eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])
    return values @ whitening, probabilities


def _shuffled_column_gains(
    sums: _PermutationSums, pool: Array, probabilities: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield, in batches, the score statistics ‖Σ u x‖² / Σ b of shuffles of a numeric term or an interaction.

    u and b are a row's score and information, and x is its shuffled value of the term's columns. Each of the rows with
    the largest scores draws its x from the pool. The sum over all other rows is normal, with the variance Σ u².

    Args:
        sums: The largest rows, and the moments of all rows.
        pool: Values of x as (rows, columns), which have a mean of zero and the identity for their covariance.
        probabilities: The probability of drawing each row of the pool.
        rng: The source of the shuffles.
    """
    large_scores = sums.largest.scores
    small_rows_sd = np.sqrt(max(_moments_of_small_rows(sums).squared_scores, 0))
    pool_size, n_columns = pool.shape
    for n_shuffles in _batch_sizes(n_columns):
        drawn_rows = rng.choice(pool_size, n_shuffles * large_scores.size, p=probabilities)
        # For each shuffle, this matrix has each large score in the column of the pool's row that it drew.
        row_starts = large_scores.size * np.arange(n_shuffles + 1)
        scores_on_pool = sparse.csr_array(
            (np.tile(large_scores, n_shuffles), drawn_rows, row_starts), shape=(n_shuffles, pool_size)
        )
        term_scores = scores_on_pool @ pool + rng.normal(0, small_rows_sd, (n_shuffles, n_columns))
        yield (term_scores**2).sum(axis=1) / sums.moments.information


def _shuffled_factor_gains(
    smaller: Glm, sums: _PermutationSums, level_probabilities: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield, in batches, the falls in deviance from adding a random factor to the `smaller` GLM.

    Each of the rows with the largest scores is put in a level at random, by the `level_probabilities`. Each level also
    gets its part of all the other rows, whose summed score is drawn from two moments: as a shifted gamma if the GLM has
    relativities on a positive mean, and otherwise as a normal.
    """
    small_rows = _moments_of_small_rows(sums)
    small_mean = small_rows.score * level_probabilities
    small_information = small_rows.information * level_probabilities
    small_variance = small_rows.squared_scores * level_probabilities

    n_levels = level_probabilities.size
    for n_shuffles in _batch_sizes(n_levels):
        level_of_row = rng.choice(n_levels, (n_shuffles, sums.largest.scores.size), p=level_probabilities)
        scores = _sums_by_level(sums.largest.scores, level_of_row, n_levels)
        information = _sums_by_level(sums.largest.information, level_of_row, n_levels)

        information += small_information
        if not small_variance.min() > 0:
            scores += small_mean
        elif _has_relativities(smaller):
            # Amounts cannot be negative, so a level's score is skewed, and at least minus its information.
            gamma_mean = np.maximum(small_mean + small_information, _MIN_BEFORE_SQUARING)
            gamma_shape = gamma_mean**2 / small_variance
            gamma_scale = small_variance / gamma_mean
            scores += rng.gamma(gamma_shape, gamma_scale, scores.shape) - small_information
        else:
            scores += rng.normal(small_mean, np.sqrt(small_variance), scores.shape)
        yield _factor_gains(smaller, scores, information)


def _sums_by_level(values: Array, level_of_row: Array, n_levels: int) -> Array:
    """Return the rows' values added up by level, as (shuffles, levels), for `level_of_row` as (shuffles, rows)."""
    n_shuffles = len(level_of_row)
    # Each shuffle has a separate range of bins.
    bins = level_of_row + n_levels * np.arange(n_shuffles)[:, None]
    sums = np.bincount(bins.ravel(), weights=np.tile(values, n_shuffles), minlength=n_shuffles * n_levels)
    return sums.reshape(n_shuffles, n_levels)


def _has_relativities(glm: Glm) -> bool:
    """Return whether the GLM's terms act as ratios on a mean that is positive."""
    return glm.spec.link.multiplicative and glm.spec.family.mu_range == POSITIVE


def _factor_gains(glm: Glm | None, scores: Array, information: Array) -> Array:
    """Return the fall in deviance from giving each level of a factor a separate effect, beyond one effect for all.

    Args:
        glm: The GLM without the factor, or None for the quadratic approximation to any deviance.
        scores: Each level's summed score, as (factors, levels). The result has one gain for each such factor.
        information: Each level's summed information, in the same shape.
    """
    separate_gains = _group_gains(glm, scores, information).sum(axis=1)
    common_gain = _group_gains(glm, scores.sum(axis=1), information.sum(axis=1))
    return separate_gains - common_gain


def _group_gains(glm: Glm | None, u: Array, b: Array) -> Array:
    """Return the fall in deviance from fitting one effect to each group of rows, with the score u and information b.

    To second order the fall is u²/b, which is used unless there is a `glm` with relativities on a positive mean. There
    the group's relativity is r = 1 + u/b, and the fall is b V(1) d(r, 1), for the family's variance function V and unit
    deviance d.
    """
    scoring_step = np.divide(u, b, out=np.zeros(u.shape), where=b > 0)
    if glm is None or not _has_relativities(glm):
        return u * scoring_step

    family = glm.spec.family
    assert isinstance(family, ExponentialFamily)
    shape_parameters = traits(family).variance_arguments(glm.parameters)
    relativities = np.maximum(1 + scoring_step.ravel(), _MIN_RELATIVITY)
    ones = np.ones(u.size)
    unit_gains = family.variance(ones, **shape_parameters) * family.deviance(relativities, ones, **shape_parameters)
    return b * unit_gains.reshape(u.shape)
