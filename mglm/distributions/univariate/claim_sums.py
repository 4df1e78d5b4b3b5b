"""The distribution of a compound total given its count, for any count, at a cost that does not grow with it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.bounds import patterns
from mglm.base.generic import least_count
from mglm.distributions.univariate.convolution import QuantileTable, sum_of_claims
from mglm.distributions.univariate.discretised import Slices
from mglm.numerics import Array

# Every count up to this has a table of its own, at a fineness of zero. Each step of fineness doubles it.
_EVERY_COUNT_TO = 4
# So has every count up to this, if the sum is an atom with at least this chance. Interpolation would move an atom.
_WITH_ATOMS_TO = 64
_ATOMS_MATTER = 1e-4
# From this variance on, the Cornish–Fisher expansion puts a binomial's quantile within a hundredth of a count.
_NEARLY_NORMAL = 1000


@dataclass(frozen=True, eq=False)
class ClaimSums:
    """Sums of claims that all have one distribution, which is that of the `slices`.

    A claim that is exactly zero, as one below a deductible is, adds nothing. The others are said to *pay*. Where few
    pay, a sum is best taken from their number and from `of_paying`, which keeps its atom at zero exact.
    """

    slices: Slices
    fineness: int
    _tables: dict[int, QuantileTable] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def paying_chance(self) -> float:
        is_zero = self.slices.magnitude == 0
        return min(float(self.slices.chance[~is_zero].sum()), 1.0) if is_zero.any() else 1.0

    @cached_property
    def of_paying(self) -> "ClaimSums":
        """The sums of claims that pay."""
        if self.paying_chance == 1:
            return self
        paying = self.slices.take(self.slices.magnitude > 0)
        return ClaimSums(replace(paying, chance=paying.chance / self.paying_chance), self.fineness)

    @cached_property
    def chance_of_atom(self) -> float:
        return float(self.slices.chance[self.slices.is_atom].sum())

    @cached_property
    def _last_exact_count(self) -> int:
        """The count up to which no table is interpolated."""
        with_atoms = np.log(_ATOMS_MATTER) / np.log(min(self.chance_of_atom, 1 - 1e-9))
        return int(np.clip(with_atoms, _EVERY_COUNT_TO * 2**self.fineness, _WITH_ATOMS_TO * 2**self.fineness))

    def quantiles(self, counts: Array, tails: Array) -> Array:
        """Return the sums of so many claims, at these tails of their distributions. No count is zero."""
        if self.slices.low.min() == self.slices.high.max():
            return np.asarray(counts * self.slices.mean[0])
        logits = np.log1p(-tails) - np.log(tails)
        lower, upper = rungs_around(counts, 2**self.fineness)
        rungs = np.where(counts <= self._last_exact_count, counts, [lower, upper])
        sums = np.empty(counts.size)
        for (fewer, more), cells in patterns(rungs):
            if fewer == more:
                sums[cells] = self._table(int(fewer))(logits[cells])
            else:
                _, next_rung = rungs_around(more + 1, 2**self.fineness)
                sums[cells] = self._interpolated([fewer, more, float(next_rung)], counts[cells], logits[cells])
        return self.rounded(sums)

    def rounded(self, sums: Array) -> Array:
        """Return the nearest sums that can occur, if claims are whole numbers; or else the sums as they are."""
        span = self.slices.span
        return sums if span is None else span * np.round(sums / span)

    def _table(self, count: int) -> QuantileTable:
        if count not in self._tables:
            self._tables[count] = sum_of_claims(self.slices, count, self.fineness)
        return self._tables[count]

    def _interpolated(self, rungs: list[float], counts: Array, logits: Array) -> Array:
        """Return quantiles by the parabola in √n through three tables.

        That is exact for the first terms of the Cornish–Fisher expansion: n·mean + √n·z·deviation + one for skewness.
        """
        first, second, third = (self._table(int(rung))(logits) for rung in rungs)
        roots = np.sqrt(rungs)
        slope = (second - first) / (roots[1] - roots[0])
        curvature = ((third - second) / (roots[2] - roots[1]) - slope) / (roots[2] - roots[0])
        sums = first + (np.sqrt(counts) - roots[0]) * (slope + curvature * (np.sqrt(counts) - roots[1]))
        if self.slices.low.min() < 0 < self.slices.high.max():
            return np.asarray(sums)
        # A sum of claims of one sign only grows with the count. Beside a gap in its values, the parabola may not.
        return np.asarray(np.clip(sums, np.minimum(first, second), np.maximum(first, second)))


def rungs_around(counts: Array, per_doubling: int) -> tuple[Array, Array]:
    """Return the whole numbers below and above each count on a geometric ladder. A count on a rung gets it twice."""
    number = np.floor(per_doubling * np.log2(counts))
    lower = np.round(2 ** (number / per_doubling))
    upper = np.round(2 ** ((number + 1) / per_doubling))
    lower = np.where(upper == counts, counts, lower)
    return lower, np.where(lower == counts, counts, upper)


def paying_counts(counts: Array, chances: Array, tails: Array) -> Array:
    """Return how many of the claims pay, if each does with its chance: the binomial's quantiles at these tails."""
    means = counts * chances
    variances = means * (1 - chances)
    paying = means.copy()

    large = np.flatnonzero(variances >= _NEARLY_NORMAL)
    paying[large] = np.clip(_cornish_fisher(counts[large], chances[large], tails[large]), 0, counts[large])

    small = np.flatnonzero((variances > 0) & (variances < _NEARLY_NORMAL))

    def is_reached(candidates: Array, elements: Array) -> Array:
        cells = small[elements]
        beyond = special.betainc(candidates + 1, counts[cells] - candidates, chances[cells])
        return np.asarray((candidates >= counts[cells]) | (beyond <= tails[cells]))

    # The search starts just below that expansion's quantile, or else below every count that has a chance.
    least = np.maximum(np.floor(means[small] - 9 * np.sqrt(variances[small]) - 20), 0)
    too_few = np.clip(_cornish_fisher(counts[small], chances[small], tails[small]) - 1, least, counts[small])
    starts = np.where(is_reached(too_few, np.arange(small.size)), least, too_few + 1)
    paying[small] = least_count(is_reached, starts, np.inf)
    return paying


def _cornish_fisher(counts: Array, chances: Array, tails: Array) -> Array:
    z = -special.ndtri(tails)
    deviation = np.sqrt(counts * chances * (1 - chances))
    skewness = (1 - 2 * chances) / deviation
    excess_kurtosis = (1 - 6 * chances * (1 - chances)) / deviation**2
    score = z + skewness * (z**2 - 1) / 6
    score += excess_kurtosis * (z**3 - 3 * z) / 24 - skewness**2 * (2 * z**3 - 5 * z) / 36
    return np.asarray(np.round(counts * chances + deviation * score))
