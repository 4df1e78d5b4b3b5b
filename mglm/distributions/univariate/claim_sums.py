"""The distribution of a compound total given its count, for any count, at a cost that does not grow with the count."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.bounds import group_by_pattern
from mglm.base.generic import least_count
from mglm.distributions.univariate.convolution import QuantileTable, sum_of_claims
from mglm.distributions.univariate.discretised import Slices
from mglm.numerics import Array

# Every count up to this has a table of its own, at a fineness of zero. Each step of fineness doubles it.
_ALWAYS_EXACT_COUNT = 4
# So has every count up to this, if the sum is an atom with at least this probability. Interpolation would move an atom.
_MAX_EXACT_COUNT = 64
_MIN_ATOM_PROBABILITY = 1e-4
# A probability is kept below this, so that its log is not zero and can be a divisor.
_NEARLY_ONE = 1 - 1e-9
# From this variance on, the Cornish–Fisher expansion puts a binomial's quantile within a hundredth of a count.
_NEARLY_NORMAL_VARIANCE = 1000
# A binomial has no probability that matters so many standard deviations, and then so many counts, below its mean.
_LOWER_TAIL_DEVIATIONS = 9
_LOWER_TAIL_COUNTS = 20


@dataclass(frozen=True, eq=False)
class ClaimSums:
    """The distributions of the sum of n independent claims, for every n, where all claims have one distribution.

    A claim that is exactly zero, as one below a deductible is, adds nothing. The others are said to *pay*. Where few
    pay, a sum is best taken from their number and from `of_paying_claims`, which keeps its atom at zero exact.

    Attributes:
        slices: The discretised distribution of one claim.
        fineness: The accuracy, from zero up. Each step doubles the number of tables, and the points of each.
        _tables: The quantile table of each count that has been needed so far.
    """

    slices: Slices
    fineness: int
    _tables: dict[int, QuantileTable] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def paying_probability(self) -> float:
        """Return the probability that a claim is not zero. It is exactly 1 if no claim can be zero."""
        is_zero = self.slices.magnitude == 0
        if not is_zero.any():
            return 1.0
        return min(float(self.slices.probability[~is_zero].sum()), 1.0)

    @cached_property
    def of_paying_claims(self) -> "ClaimSums":
        """Return the distributions of sums of claims, given that none of those claims is zero."""
        if self.paying_probability == 1:
            return self
        paying_slices = self.slices.take(self.slices.magnitude > 0)
        conditional_probability = paying_slices.probability / self.paying_probability
        return ClaimSums(replace(paying_slices, probability=conditional_probability), self.fineness)

    @cached_property
    def atom_probability(self) -> float:
        """Return the probability that one claim falls on an atom of its distribution, such as zero or a limit."""
        return float(self.slices.probability[self.slices.is_atom].sum())

    @cached_property
    def _last_exact_count(self) -> int:
        """Return the count up to which every count has its own quantile table, so that none is interpolated.

        If one claim is an atom with probability p, then a sum of n claims is an atom with probability pⁿ. Interpolation
        would move the atom, so within set limits it starts only at the n where pⁿ becomes negligible.
        """
        last_count_with_atoms = np.log(_MIN_ATOM_PROBABILITY) / np.log(min(self.atom_probability, _NEARLY_ONE))
        refinement = 2**self.fineness
        return int(np.clip(last_count_with_atoms, _ALWAYS_EXACT_COUNT * refinement, _MAX_EXACT_COUNT * refinement))

    def quantiles(self, counts: Array, tails: Array) -> Array:
        """Return, for each count n and tail probability, the s with P(X₁ + … + Xₙ > s) = tail. No count is zero.

        A small count has its own table of quantiles. A larger one is interpolated between the tables of the counts on
        a geometric ladder.
        """
        claim_is_constant = self.slices.low.min() == self.slices.high.max()
        if claim_is_constant:
            return np.asarray(counts * self.slices.mean[0])

        logits = np.log1p(-tails) - np.log(tails)
        rungs_per_doubling = 2**self.fineness
        lower_rungs, upper_rungs = rungs_around(counts, rungs_per_doubling)
        rung_pairs = np.where(counts <= self._last_exact_count, counts, [lower_rungs, upper_rungs])

        # All the elements between one pair of rungs are worked out together.
        sums = np.empty(counts.size)
        for (lower_rung, upper_rung), elements in group_by_pattern(rung_pairs):
            if lower_rung == upper_rung:
                sums[elements] = self._table(int(lower_rung))(logits[elements])
            else:
                _, next_rung = rungs_around(upper_rung + 1, rungs_per_doubling)
                rungs = [lower_rung, upper_rung, float(next_rung)]
                sums[elements] = self._interpolated_quantiles(rungs, counts[elements], logits[elements])
        return self.round_to_lattice(sums)

    def round_to_lattice(self, sums: Array) -> Array:
        """Return the sums rounded to multiples of the claims' common divisor, if every claim is a whole number.

        Only such multiples can occur. Other sums are returned as they are.
        """
        span = self.slices.span
        return sums if span is None else span * np.round(sums / span)

    def _table(self, count: int) -> QuantileTable:
        """Return the table of quantiles of the sum of so many claims. It is built when first needed, and kept."""
        if count not in self._tables:
            self._tables[count] = sum_of_claims(self.slices, count, self.fineness)
        return self._tables[count]

    def _interpolated_quantiles(self, rungs: list[float], counts: Array, logits: Array) -> Array:
        """Return quantiles of sums of n claims, by the parabola in √n through the quantiles at three other counts.

        That is exact for the first terms of the Cornish–Fisher expansion: n·mean + √n·z·deviation + one for skewness.

        If all claims have one sign, the result is kept between the quantiles at the first two counts.

        Args:
            rungs: Three rising counts that have tables.
            counts: Each element's n, which is between the first two rungs.
            logits: Each element's level, as the logit of the cdf.
        """
        first, second, third = (self._table(int(rung))(logits) for rung in rungs)
        first_root, second_root, third_root = np.sqrt(rungs)

        # Newton's divided differences.
        slope = (second - first) / (second_root - first_root)
        next_slope = (third - second) / (third_root - second_root)
        curvature = (next_slope - slope) / (third_root - first_root)
        root_counts = np.sqrt(counts)
        sums = first + (root_counts - first_root) * (slope + curvature * (root_counts - second_root))

        claims_have_both_signs = self.slices.low.min() < 0 < self.slices.high.max()
        if claims_have_both_signs:
            return np.asarray(sums)
        # A sum of claims of one sign is monotone in the count. Beside a gap in its values, the parabola may not be.
        return np.asarray(np.clip(sums, np.minimum(first, second), np.maximum(first, second)))


def rungs_around(counts: Array, per_doubling: int) -> tuple[Array, Array]:
    """Return the rungs just below and just above each count, on a geometric ladder of whole numbers.

    Rung number j is 2^(j / per_doubling), rounded. A count that is on a rung is returned as both.
    """
    rung_number = np.floor(per_doubling * np.log2(counts))
    lower = np.round(2 ** (rung_number / per_doubling))
    upper = np.round(2 ** ((rung_number + 1) / per_doubling))

    lower = np.where(upper == counts, counts, lower)
    upper = np.where(lower == counts, counts, upper)
    return lower, upper


def paying_count_quantiles(counts: Array, probabilities: Array, tails: Array) -> Array:
    """Return how many of n claims pay, as a binomial quantile: the smallest k with P(K > k) ≤ tail.

    K is binomial, with n from `counts` and each claim's probability of paying from `probabilities`. The quantile is
    exact unless the variance is so large that the Cornish–Fisher expansion serves.
    """
    means = counts * probabilities
    variances = means * (1 - probabilities)
    # Where the variance is zero, K is its mean.
    quantiles = means.copy()

    large = np.flatnonzero(variances >= _NEARLY_NORMAL_VARIANCE)
    approximations = _cornish_fisher_quantiles(counts[large], probabilities[large], tails[large])
    quantiles[large] = np.clip(approximations, 0, counts[large])

    small = np.flatnonzero((variances > 0) & (variances < _NEARLY_NORMAL_VARIANCE))
    quantiles[small] = _exact_binomial_quantiles(counts[small], probabilities[small], tails[small])
    return quantiles


def _exact_binomial_quantiles(trials: Array, probabilities: Array, tails: Array) -> Array:
    """Return the smallest k with P(K > k) ≤ tail, for a binomial K with a positive variance, by a search upwards."""

    def is_reached(candidates: Array, elements: Array) -> Array:
        """Return whether P(K > k) ≤ tail for each candidate k. That probability is an incomplete beta function."""
        sf = special.betainc(candidates + 1, trials[elements] - candidates, probabilities[elements])
        return np.asarray((candidates >= trials[elements]) | (sf <= tails[elements]))

    means = trials * probabilities
    standard_deviations = np.sqrt(means * (1 - probabilities))
    lowest_counts = np.maximum(np.floor(means - _LOWER_TAIL_DEVIATIONS * standard_deviations - _LOWER_TAIL_COUNTS), 0)

    # The search starts at the approximate quantile, unless the count below that is already enough.
    below_approximation = np.clip(_cornish_fisher_quantiles(trials, probabilities, tails) - 1, lowest_counts, trials)
    overshoots = is_reached(below_approximation, np.arange(trials.size))
    starts = np.where(overshoots, lowest_counts, below_approximation + 1)
    return least_count(is_reached, starts, np.inf)


def _cornish_fisher_quantiles(trials: Array, probabilities: Array, tails: Array) -> Array:
    """Return a binomial's approximate quantiles at these upper tail probabilities, rounded to whole numbers.

    The Cornish–Fisher expansion corrects the normal quantile z for the skewness γ and the excess kurtosis κ:
    w = z + γ(z² − 1)/6 + κ(z³ − 3z)/24 − γ²(2z³ − 5z)/36. The quantile is the mean plus w standard deviations.
    """
    standard_deviation = np.sqrt(trials * probabilities * (1 - probabilities))
    skewness = (1 - 2 * probabilities) / standard_deviation
    excess_kurtosis = (1 - 6 * probabilities * (1 - probabilities)) / standard_deviation**2

    z = -special.ndtri(tails)
    w = z + skewness * (z**2 - 1) / 6
    w += excess_kurtosis * (z**3 - 3 * z) / 24 - skewness**2 * (2 * z**3 - 5 * z) / 36
    return np.asarray(np.round(trials * probabilities + standard_deviation * w))
