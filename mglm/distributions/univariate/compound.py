"""A total over a random number of claims."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mglm.distributions.univariate.distribution import Distribution, ExplicitDistribution, product_keeping_zeros
from mglm.numerics import Array
from mglm.numerics.series import MAX_SERIES_TERMS, SumOverCounts

# Two counts so large that only the exponential rates matter between them: that at which the count's probabilities
# fall, and that at which a claim grows with the count.
_FAR_COUNT = 1e6
_FARTHER_COUNT = 2e6
# A sum over counts is refused if more than this probability lies beyond its last possible term.
_MAX_PROBABILITY_BEYOND = 1e-7


class ClaimSizes(Protocol):
    """The distribution of the size of a claim on each row, which may depend on the row's number of claims."""

    @property
    def depend_on_count(self) -> bool:
        """Return whether a claim's distribution depends on how many claims the policy has."""

    @property
    def only_claim(self) -> ExplicitDistribution:
        """Return each row's distribution of a claim, given that the policy has exactly one."""

    def mean_total(self, rows: Array, counts: Array) -> Array:
        """Return E[total | count] for each pair of a row's position and a count. No count is zero."""

    def log_growth(self, few: float, many: float) -> Array:
        """Return the log of the factor by which each row's claim grows as the count goes from `few` to `many`.

        It is zero if a claim cannot grow exponentially with the count.
        """

    def refuse(self, rows: Array, fault: str, remedy: str) -> None:
        """Raise an error that names the margin and these rows, if there are any."""


@dataclass(frozen=True, eq=False)
class KnownCount(Distribution):
    """A degenerate distribution: a count of claims that is a column of the data, and so is certain.

    `counts` has each row's count.
    """

    counts: Array

    @property
    def n_rows(self) -> int:
        return self.counts.size

    def mean(self) -> Array:
        """Return each row's count, which is its own mean because it is certain."""
        return self.counts

    def tail_index(self) -> Array:
        """Return an infinite tail index for each row, since a known count has all its moments."""
        return np.full(self.n_rows, np.inf)

    def min_tail_index(self) -> float:
        """Return an infinite tail index, since a known count has all its moments."""
        return np.inf


@dataclass(frozen=True, eq=False)
class Compound(Distribution):
    """The distribution of a total S = X₁ + … + X_N, over a random number N of claims.

    It has a mean and a tail index, but no cdf. Prices and draws take the count first, and then the sum given it.
    Where the family has no distribution for such a sum, prices get one from `ClaimSums`, by the fast Fourier transform.

    Attributes:
        count: The distribution of N, which may be a compound total itself.
        claim_sizes: The distribution of a claim X, given N.
    """

    count: Distribution
    claim_sizes: ClaimSizes

    @property
    def n_rows(self) -> int:
        return self.count.n_rows

    @cached_property
    def mean_count(self) -> Array:
        """Return each row's expected number of claims, E[N]."""
        return self.count.mean()

    def mean(self) -> Array:
        """Return each row's pure premium, the mean of the total.

        It is E[N] · E[X] if a claim X does not depend on the count N, and otherwise a sum over every count.
        """
        series = self.sum_over_counts()
        if series is None:
            return product_keeping_zeros(self.mean_count, self.claim_sizes.only_claim.mean())
        return series.total()

    def sum_over_counts(self) -> SumOverCounts | None:
        """Return the mean total as the series Σₙ P(N = n) · E[total | N = n] (Garrido, Genest and Schulz, 2016).

        Return None if claims do not depend on the count N, so that the mean is a product.
        """
        count = self._count_if_claims_depend_on_it
        if count is None:
            return None

        def refuse_endless_sums(rows: Array) -> None:
            """Refuse those of these rows whose count may well exceed the most terms that a series can have."""
            probability_beyond = count.take(rows).sf(np.full(rows.size, float(MAX_SERIES_TERMS)))
            fault = f"its mean is a sum over every count of claims, and the count may exceed {MAX_SERIES_TERMS:,}"
            remedy = "Check the unit of the exposure, or take the count out of the formula."
            self.claim_sizes.refuse(rows[probability_beyond > _MAX_PROBABILITY_BEYOND], fault, remedy)

        return SumOverCounts(
            count.count_probabilities,
            self.claim_sizes.mean_total,
            first=np.ones(self.n_rows),
            total_probability=_probability_of_a_claim(count),
            last=count.support.high,
            check=refuse_endless_sums,
        )

    @property
    def _count_if_claims_depend_on_it(self) -> ExplicitDistribution | None:
        """Return the distribution of the count if the size of a claim depends on the count, and otherwise None."""
        if not self.claim_sizes.depend_on_count:
            return None
        # A model is refused if a count that has no closed form stands in a formula.
        assert isinstance(self.count, ExplicitDistribution)
        return self.count

    def tail_index(self) -> Array:
        """Return the tail index α of each row's total, where P(total > y) falls as y^−α.

        A total has no more moments than a claim has, or than the count has. It may have fewer, if claims grow with
        the count.
        """
        return np.minimum(self.tail_index_given_count(), self._tail_index_by_growth)

    def tail_index_given_count(self) -> Array:
        """Return each row's tail index of the total, leaving out any growth of a claim with the count.

        It is the smaller of a claim's tail index and the count's. The count's is finite only if it has a heavy tail.
        """
        return np.minimum(self.claim_sizes.only_claim.tail_index(), self.count.min_tail_index())

    def min_tail_index(self) -> float:
        """Return the smallest tail index of any row's total: from a claim, the count, or claims that grow with it."""
        by_growth = float(self._tail_index_by_growth.min(initial=np.inf))
        return min(self.claim_sizes.only_claim.min_tail_index(), self.count.min_tail_index(), by_growth)

    @cached_property
    def _tail_index_by_growth(self) -> Array:
        """Return the tail index that each row's total gets from claims that grow with the count; ∞ if they do not.

        If P(N = n) falls as exp(−a·n), and a claim grows as exp(b·n), then the total has a Pareto tail with the index
        a / b. Both rates are measured between two very large counts.
        """
        count = self._count_if_claims_depend_on_it
        if count is None:
            return np.full(self.n_rows, np.inf)

        log_far_probability = count.logpdf(np.full(self.n_rows, _FAR_COUNT))
        log_farther_probability = count.logpdf(np.full(self.n_rows, _FARTHER_COUNT))
        log_fall = log_far_probability - log_farther_probability
        tail_index = log_fall / self.claim_sizes.log_growth(_FAR_COUNT, _FARTHER_COUNT)

        has_pareto_tail = (tail_index > 0) & (_probability_of_a_claim(count) > 0)
        return np.where(has_pareto_tail, tail_index, np.inf)


def _probability_of_a_claim(count: ExplicitDistribution) -> Array:
    """Return each row's P(N > 0), which is 1 for a count N that cannot be zero."""
    return np.ones(count.n_rows) if count.claim_probability is None else count.claim_probability
