"""The check that a family of the average claim fits the rows with many claims as it fits the others.

Such a family has one distribution at every count, while real averages narrow as the count grows. Under the fit, the
rows' normal scores Φ⁻¹(F(y)) are standard normal at any count. So the scores are compared on both sides of each of the
counts 2, 4, 8, …: their variances by an F test, and their means by a z test.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec
from mglm.estimation.inference.adequacy import SIGNIFICANCE_LEVEL
from mglm.estimation.inference.remedies import remedy_for_narrow_averages, remedy_for_shifted_averages
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# Band k has the counts from 2^k up to the next power of two. The last one has no upper end.
_N_BANDS = 24
# The ratio of standard deviations that matters. An average of two claims, at 0.71 of one claim's, is not yet so narrow.
_MAX_SPREAD_RATIO = 2 / 3
# The mean normal score that matters. At a half, 69% of the rows lie on one side of their fitted median.
_MIN_SHIFT = 0.5
# Rows that have a smaller share of all claims than this matter little to the risk of the book.
_MIN_SHARE_OF_CLAIMS = 0.1
# Each side of a comparison needs so many rows, beyond those that the coefficients could fit exactly.
_MIN_ROWS = 5
# Tail probabilities are kept above this, so that a few outliers cannot decide a test.
_MIN_TAIL_PROBABILITY = 1e-4
# A subsample with so many rows of the GLM stands in for all rows, on which a cdf is slow.
_MIN_SUBSAMPLE_ROWS = 2000


class _ScoreSums(NamedTuple):
    """The sums over some rows, with an entry for each group of them. Those of several blocks add up.

    Attributes:
        n_rows: The number of rows, repeats included.
        n_claims: The sum of their counts.
        scores: The sum of their normal scores.
        squares: The sum of the squares of those scores.
    """

    n_rows: Array
    n_claims: Array
    scores: Array
    squares: Array

    @property
    def mean(self) -> Array:
        """Return each group's mean score."""
        return self.scores / self.n_rows

    def variance(self, degrees_of_freedom: Array) -> Array:
        """Return each group's sum of squares about its mean score, divided by these degrees of freedom."""
        return np.maximum(self.squares - self.scores * self.mean, 0) / degrees_of_freedom


def finding_on_many_claims(glm: Glm, data: PreparedData, edf: float) -> Finding | None:
    """Return a finding if the averages of rows with many claims vary less, or lie elsewhere, than the fit says.

    The gap must be material, both from the fitted distribution and from the rows with fewer claims. It must also be
    significant, with Bonferroni's correction for all the comparisons. `edf` is the effective degrees of freedom of the
    fit. All of them are charged to the rows with many claims, which may have levels of their own.
    """
    spec = glm.spec
    if not spec.describes_average_claim:
        return None

    bands = None if data.subsample is None else _sums_by_band(glm, data.subsample)
    if bands is None or bands.n_rows.sum() < _MIN_SUBSAMPLE_ROWS:
        bands = data.source.reduce(partial(_sums_by_band, glm))

    # Each comparison is of one band and all higher ones, with the lower ones.
    from_band = _ScoreSums(*(np.cumsum(sums[::-1])[::-1] for sums in bands))
    has_rows = (bands.n_rows > 0) & (from_band.n_rows - edf >= _MIN_ROWS)
    has_rows_below = from_band.n_rows[0] - from_band.n_rows >= _MIN_ROWS
    has_claims = from_band.n_claims >= _MIN_SHARE_OF_CLAIMS * from_band.n_claims[0]
    cuts = np.flatnonzero(has_rows & has_rows_below & has_claims)
    if not cuts.size:
        return None
    many = _ScoreSums(*(sums[cuts] for sums in from_band))
    few = _ScoreSums(*(sums[0] - sums[cuts] for sums in from_band))
    level = SIGNIFICANCE_LEVEL / (2 * cuts.size)

    variance_of_many = many.variance(many.n_rows - 1 - edf)
    variance_of_few = few.variance(few.n_rows - 1)
    critical_ratios = special.fdtri(many.n_rows - 1 - edf, few.n_rows - 1, level)
    is_narrow = variance_of_many < _MAX_SPREAD_RATIO**2 * np.minimum(variance_of_few, 1)
    is_narrow &= variance_of_many < critical_ratios * variance_of_few
    if is_narrow.any():
        narrowest = np.argmin(np.where(is_narrow, variance_of_many, np.inf))
        return _finding_of_narrow_averages(spec, 2 ** cuts[narrowest], np.sqrt(variance_of_many[narrowest]))

    gaps = np.abs(many.mean - few.mean)
    critical_gaps = -special.ndtri(level / 2) * np.sqrt(1 / many.n_rows + 1 / few.n_rows)
    is_shifted = (np.minimum(np.abs(many.mean), gaps) > _MIN_SHIFT) & (gaps > critical_gaps)
    if is_shifted.any():
        furthest = np.argmax(np.where(is_shifted, np.abs(many.mean), 0))
        return _finding_of_shifted_averages(spec, 2 ** cuts[furthest], many.mean[furthest])
    return None


def _finding_of_narrow_averages(spec: GlmSpec, least_count: int, spread: float) -> Finding:
    """Return the finding that the scores of rows with at least so many claims have only this standard deviation."""
    text = (
        f"In rows with {least_count:,} claims or more, the average claim has only {spread:.0%} of the spread that the "
        f"{spec.family.name} family gives it. So the risk of rows with many claims is overstated, in simulations and "
        f"in the prices of layers, and premiums may be off too. {remedy_for_narrow_averages(spec)}"
    )
    return Finding(FindingKind.MISFIT, text)


def _finding_of_shifted_averages(spec: GlmSpec, least_count: int, mean_score: float) -> Finding:
    """Return the finding that the scores of rows with at least so many claims have this mean, which is far from 0."""
    side, effect = ("above", "understated") if mean_score > 0 else ("below", "overstated")
    text = (
        f"In rows with {least_count:,} claims or more, the average claim lies {abs(mean_score):.1f} standard "
        f"deviations {side} where the {spec.family.name} family puts it. So the premium and the risk of rows with "
        f"many claims are {effect}. {remedy_for_shifted_averages(spec)}"
    )
    return Finding(FindingKind.MISFIT, text)


def _sums_by_band(glm: Glm, block: Block) -> _ScoreSums:
    """Return one block's sums of normal scores, for each band of counts.

    With nil claims, only the positive totals are scored, by their distribution given that they are positive. A censored
    total with the score c has the moments of a normal beyond c: λ and 1 + cλ, where λ is the inverse Mills ratio.
    """
    rows = glm.spec.informative_rows(block)
    assert rows.exposure is not None
    distribution = glm.distribution(rows)
    repeats = rows.block.repeat_counts_or_ones

    tail_probabilities = distribution.sf(rows.y)
    if glm.spec.has_nil_claims:
        tail_probabilities = tail_probabilities / distribution.sf(np.zeros(rows.y.size))
        repeats = repeats * (rows.y > 0)
    scores = -special.ndtri(np.clip(tail_probabilities, _MIN_TAIL_PROBABILITY, 1 - _MIN_TAIL_PROBABILITY))

    squares = scores**2
    if rows.censored is not None:
        inverse_mills_ratios = np.sqrt(2 / np.pi) / special.erfcx(scores / np.sqrt(2))
        squares = np.where(rows.censored, 1 + scores * inverse_mills_ratios, squares)
        scores = np.where(rows.censored, inverse_mills_ratios, scores)

    band_of_row = np.clip(np.log2(rows.exposure), 0, _N_BANDS - 1).astype(int)
    summands = (1.0, rows.exposure, scores, squares)
    return _ScoreSums(*(np.bincount(band_of_row, repeats * summand, _N_BANDS) for summand in summands))
