"""What every distribution of one response can do. Each object holds one distribution for every row of a block."""

from abc import ABC, abstractmethod
from typing import Any, Self, TypeAlias

import numpy as np

from mglm.base.interval import Interval
from mglm.numerics import Array
from mglm.numerics.special import log1mexp

# Above this count, the log of a probability has too few digits for that probability to be subtracted from a cdf.
_LARGE_COUNT = 100
# F(y) − P(Y = y) loses digits by cancellation if P(Y = y) is this fraction of F(y), or more.
_MAX_FRACTION_OF_CDF = 0.5
# A uniform draw of exactly zero would give the end of the support.
_MIN_UNIFORM = 1e-17
# A tail index is found numerically. One that is no more than this above a moment's order counts as equal to it.
_TAIL_INDEX_TOLERANCE = 1e-6

# Some rows of a block, as anything that can index an array: their positions, a mask or a slice.
RowSelection: TypeAlias = Any


class Distribution(ABC):
    """The distributions of one response on a block of rows, one for each row. The mean and the tail are known."""

    @property
    @abstractmethod
    def n_rows(self) -> int:
        """Return the number of rows."""

    @abstractmethod
    def mean(self) -> Array:
        """Return each row's mean, which may be infinite."""

    @abstractmethod
    def tail_index(self) -> Array:
        """Return each row's tail index α, where P(Y > y) falls as y^−α.

        Moments of order α and above are infinite. A tail that is lighter than any power has α = ∞.
        """

    @abstractmethod
    def min_tail_index(self) -> float:
        """Return the smallest tail index of any row, at far less cost than `tail_index`."""


class ExplicitDistribution(Distribution):
    """A distribution whose density, cdf and quantiles can be worked out value by value. A copula can join these.

    Methods take one value of y, or one probability, for each row.
    """

    @property
    @abstractmethod
    def support(self) -> Interval:
        """Return the interval of the values that the response can take."""

    @property
    @abstractmethod
    def is_discrete(self) -> bool:
        """Return whether the response is a whole number."""

    @property
    @abstractmethod
    def has_atoms(self) -> bool:
        """Return whether some single value has a positive probability: every count, or an amount of zero."""

    @property
    @abstractmethod
    def claim_probability(self) -> Array | None:
        """Return each row's probability of a claim, P(Y > 0); or None if the response cannot be exactly zero."""

    @abstractmethod
    def take(self, rows: RowSelection) -> Self:
        """Return the distributions of the selected rows. A row may be selected several times."""

    @abstractmethod
    def logpdf(self, y: Array) -> Array:
        """Return the log of the density at y, or log P(Y = y) where y is an atom."""

    @abstractmethod
    def log_sf(self, y: Array) -> Array:
        """Return log P(Y > y)."""

    @abstractmethod
    def quantile(self, p: Array) -> Array:
        """Return the smallest y with P(Y ≤ y) ≥ p."""

    def sf(self, y: Array) -> Array:
        """Return P(Y > y)."""
        return np.exp(self.log_sf(y))

    def log_cdf(self, y: Array) -> Array:
        """Return log P(Y ≤ y)."""
        return log1mexp(self.log_sf(y))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one independent draw for each row, by inversion of the cdf."""
        u = np.maximum(rng.random(self.n_rows), _MIN_UNIFORM)
        return self.quantile(u)

    def count_probabilities(self, rows: Array, counts: Array) -> Array:
        """Return P(Y = count) for several counts on each of some rows.

        Args:
            rows: The positions of the rows.
            counts: Consecutive counts for each of those rows, as (rows, counts). The result has the same shape.
        """
        cell_distributions = self.take(np.repeat(rows, counts.shape[1]))
        return np.exp(cell_distributions.logpdf(counts.ravel())).reshape(counts.shape)

    def loglik(self, y: Array, censored: Array | None) -> Array:
        """Return each row's log-likelihood: log f(y), or log P(Y > y) if the row is right-censored at y.

        `censored` is a mask of the rows on which y is only a lower bound. None stands for no such rows.
        """
        logliks = self.logpdf(y)
        if censored is None or not censored.any():
            return logliks

        censored_rows = np.flatnonzero(censored)
        limits = y[censored_rows]
        # A lower bound of zero says nothing, even where zero is an atom.
        is_informative = limits > self.support.low
        logliks[censored_rows] = np.where(is_informative, self.take(censored_rows).log_sf(limits), 0.0)
        return logliks

    def bounds(self, y: Array) -> tuple[Array, Array]:
        """Return log F(y−) and log F(y) for each row: the ends of the interval of uniforms whose quantile is y.

        The two ends are equal unless y is an atom.
        """
        if not self.has_atoms:
            upper = self.log_cdf(y)
            return upper, upper

        lower = np.full(y.size, -np.inf)
        upper = np.empty(y.size)

        # At the lowest value of the support, F(y−) = 0 and F(y) = P(Y = y).
        is_lowest = y == self.support.low
        lowest_rows = np.flatnonzero(is_lowest)
        upper[lowest_rows] = np.minimum(self.take(lowest_rows).logpdf(y[lowest_rows]), 0)

        higher_rows = np.flatnonzero(~is_lowest)
        if higher_rows.size:
            distribution = self.take(higher_rows)
            upper[higher_rows] = distribution.log_cdf(y[higher_rows])
            if self.is_discrete:
                lower[higher_rows] = distribution._log_cdf_of_previous_count(y[higher_rows], upper[higher_rows])
            else:
                lower[higher_rows] = upper[higher_rows]
        return lower, upper

    def _log_cdf_of_previous_count(self, y: Array, log_cdf: Array) -> Array:
        """Return log F(y − 1) for counts y, given `log_cdf`, which is log F(y).

        It uses F(y − 1) = F(y) − P(Y = y), which costs far less than another cdf. Where P(Y = y) is most of F(y), or
        the count is large, the difference is inaccurate, and the cdf is used after all.
        """
        fraction_of_cdf = np.exp(self.logpdf(y) - log_cdf)
        log_previous_cdf = log_cdf + np.log1p(-np.minimum(fraction_of_cdf, _MAX_FRACTION_OF_CDF))

        # The negation also catches a fraction that is NaN.
        inaccurate = np.flatnonzero(~(fraction_of_cdf < _MAX_FRACTION_OF_CDF) | (y > _LARGE_COUNT))
        if inaccurate.size:
            from_cdf = self.take(inaccurate).log_cdf(y[inaccurate] - 1)
            log_previous_cdf[inaccurate] = np.minimum(from_cdf, log_cdf[inaccurate])
        return log_previous_cdf


def product_keeping_zeros(factor: Array, mean: Array) -> Array:
    """Return factor × mean, with 0 × ∞ = 0: no claims cost nothing, even if the mean of one claim is infinite."""
    return np.where(factor == 0, 0.0, factor * mean)


def lacks_moment(tail_index: Any, order: int) -> Any:
    """Return whether E[Y^order] is infinite, which it is if the tail index α is at most the order.

    `tail_index` is one number or an array of them.
    """
    return tail_index < order + _TAIL_INDEX_TOLERANCE
