"""A total over a random number of claims."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mglm.distributions.univariate.distribution import Distribution, Explicit, times
from mglm.numerics import Array
from mglm.numerics.series import MOST_TERMS, SumOverCounts

# Counts so large that only the tail of their distribution, and the growth of a claim, tell their terms apart.
_FAR_COUNTS = (1e6, 2e6)
# A sum over counts is refused if more than this chance lies beyond its last possible term.
_CHANCE_BEYOND = 1e-7


class ClaimSizes(Protocol):
    """The size of a claim on each row. Methods take *cells*: a row and a count that is not zero, for each."""

    @property
    def depend_on_count(self) -> bool:
        """Whether a claim's distribution depends on how many the policy has."""

    @property
    def only_claim(self) -> Explicit:
        """The distribution of a policy's only claim."""

    def mean_total(self, rows: Array, counts: Array) -> Array:
        """Return the mean of the sum of each cell's claims."""

    def log_growth(self, few: float, many: float) -> Array:
        """Return the log of the factor by which a claim grows between two counts, or zero if it grows slowly."""

    def refuse(self, rows: Array, fault: str, remedy: str) -> None:
        """Raise an error that names the margin and these rows, if there are any."""


@dataclass(frozen=True, eq=False)
class Stated(Distribution):
    """A count that is a column of the data, and so is certain."""

    counts: Array

    @property
    def size(self) -> int:
        return self.counts.size

    def mean(self) -> Array:
        return self.counts

    def tail_index(self) -> Array:
        return np.full(self.size, np.inf)

    def least_tail_index(self) -> float:
        return np.inf


@dataclass(frozen=True, eq=False)
class Compound(Distribution):
    """The sum of as many claims as the `count` says. That count may be a compound total itself.

    It has a mean and a tail index, but no cdf. Prices and draws take the count first, and then the sum given it.
    Where the family has no distribution for such a sum, prices get one from `ClaimSums`, by the fast Fourier transform.
    """

    count: Distribution
    sizes: ClaimSizes

    @property
    def size(self) -> int:
        return self.count.size

    @cached_property
    def mean_count(self) -> Array:
        return self.count.mean()

    def mean(self) -> Array:
        """Return the pure premium."""
        over_counts = self.sum_over_counts()
        if over_counts is None:
            return times(self.mean_count, self.sizes.only_claim.mean())
        return over_counts.total()

    def sum_over_counts(self) -> SumOverCounts | None:
        """Return the mean as a sum over every count (Garrido, Genest and Schulz, 2016); None if it is a product."""
        count = self._count_that_moves_claims
        if count is None:
            return None

        def check(rows: Array) -> None:
            beyond = count.take(rows).sf(np.full(rows.size, float(MOST_TERMS)))
            fault = f"its mean is a sum over every count of claims, and the count may exceed {MOST_TERMS:,}"
            remedy = "Check the unit of the exposure, or take the count out of the formula."
            self.sizes.refuse(rows[beyond > _CHANCE_BEYOND], fault, remedy)

        return SumOverCounts(
            count.chances_of_counts,
            self.sizes.mean_total,
            first=np.ones(self.size),
            total_chance=_claim_chance(count),
            last=count.support.high,
            check=check,
        )

    @property
    def _count_that_moves_claims(self) -> Explicit | None:
        if not self.sizes.depend_on_count:
            return None
        # A model is refused if a count that has no closed form stands in a formula.
        assert isinstance(self.count, Explicit)
        return self.count

    def tail_index(self) -> Array:
        """A sum of claims has no more moments than a claim has, or than their count has."""
        return np.minimum(self.tail_index_given_count(), self._tail_index_by_growth)

    def tail_index_given_count(self) -> Array:
        """Return the tail index that is left if the count is known."""
        return np.minimum(self.sizes.only_claim.tail_index(), self.count.least_tail_index())

    def least_tail_index(self) -> float:
        by_growth = float(self._tail_index_by_growth.min(initial=np.inf))
        return min(self.sizes.only_claim.least_tail_index(), self.count.least_tail_index(), by_growth)

    @cached_property
    def _tail_index_by_growth(self) -> Array:
        """Claims that grow exponentially with a count whose chances fall so make a total with a Pareto tail."""
        count = self._count_that_moves_claims
        if count is None:
            return np.full(self.size, np.inf)
        log_near, log_far = (count.logpdf(np.full(self.size, far_count)) for far_count in _FAR_COUNTS)
        index = (log_near - log_far) / self.sizes.log_growth(*_FAR_COUNTS)
        return np.where((index > 0) & (_claim_chance(count) > 0), index, np.inf)


def _claim_chance(count: Explicit) -> Array:
    return np.ones(count.size) if count.claim_chance is None else count.claim_chance
