"""What every distribution of one response can do. Each holds one distribution for every row of a block."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from mglm.base.interval import Interval
from mglm.numerics import Array
from mglm.numerics.special import log1mexp

# Above this count, the log of a probability has too few digits to be taken from a cdf.
_LARGE_COUNT = 100
# A uniform draw of exactly zero would give the end of the support.
_LEAST_UNIFORM = 1e-17


class Distribution(ABC):
    """One distribution for each row."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @abstractmethod
    def mean(self) -> Array:
        """Return each row's mean, which may be infinite."""

    @abstractmethod
    def tail_index(self) -> Array:
        """Return each row's α, where the tail falls as y^−α. Moments of that order and above are infinite."""

    @abstractmethod
    def least_tail_index(self) -> float:
        """Return the least α of any row, at far less cost than `tail_index`."""


class Explicit(Distribution):
    """A distribution whose density, cdf and quantiles can be worked out value by value. A copula can join these."""

    @property
    @abstractmethod
    def support(self) -> Interval:
        """The values that the response can take."""

    @property
    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether the response is a whole number."""

    @property
    @abstractmethod
    def has_atoms(self) -> bool:
        """Whether some value has a probability of its own: every count, or an amount of zero."""

    @property
    @abstractmethod
    def claim_chance(self) -> Array | None:
        """P(Y > 0) where the response can be exactly zero, and otherwise None."""

    @abstractmethod
    def take(self, rows: Any) -> Self:
        """Return the distributions of these rows."""

    @abstractmethod
    def logpdf(self, y: Array) -> Array:
        """Return the log of the density, or at an atom the log of its probability."""

    @abstractmethod
    def log_sf(self, y: Array) -> Array:
        """Return log P(Y > y)."""

    @abstractmethod
    def quantile(self, p: Array) -> Array:
        """Return the least y whose cdf reaches p."""

    def sf(self, y: Array) -> Array:
        """Return P(Y > y)."""
        return np.exp(self.log_sf(y))

    def log_cdf(self, y: Array) -> Array:
        """Return log P(Y ≤ y)."""
        return log1mexp(self.log_sf(y))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one independent draw for each row."""
        return self.quantile(np.maximum(rng.random(self.size), _LEAST_UNIFORM))

    def chances_of_counts(self, rows: Array, counts: Array) -> Array:
        """Return P(Y = count). Each of the `rows` has a line of consecutive `counts`."""
        cells = self.take(np.repeat(rows, counts.shape[1]))
        return np.exp(cells.logpdf(counts.ravel())).reshape(counts.shape)

    def loglik(self, y: Array, censored: Array | None) -> Array:
        """Return `logpdf`, or `log_sf` where y is only a lower bound."""
        logliks = self.logpdf(y)
        if censored is None or not censored.any():
            return logliks
        rows = np.flatnonzero(censored)
        # A lower bound of zero says nothing, even where zero has a mass.
        is_informative = y[rows] > self.support.low
        logliks[rows] = np.where(is_informative, self.take(rows).log_sf(y[rows]), 0.0)
        return logliks

    def bounds(self, y: Array) -> tuple[Array, Array]:
        """Return log F(y−) and log F(y), the interval of uniforms that give y."""
        if not self.has_atoms:
            upper = self.log_cdf(y)
            return upper, upper
        lower = np.full(y.size, -np.inf)
        upper = np.empty(y.size)
        is_least = y == self.support.low
        least = np.flatnonzero(is_least)
        upper[least] = np.minimum(self.take(least).logpdf(y[least]), 0)
        others = np.flatnonzero(~is_least)
        if others.size:
            of_others = self.take(others)
            upper[others] = of_others.log_cdf(y[others])
            lower[others] = of_others._log_cdf_below(y[others], upper[others]) if self.is_discrete else upper[others]
        return lower, upper

    def _log_cdf_below(self, y: Array, log_cdf: Array) -> Array:
        """Return log F(y − 1), as F(y) less the count's own probability, which costs far less than another cdf.

        Where that probability is most of F(y), the difference cancels, and the cdf is used after all.
        """
        share = np.exp(self.logpdf(y) - log_cdf)
        lower = log_cdf + np.log1p(-np.minimum(share, 0.5))
        rows = np.flatnonzero(~(share < 0.5) | (y > _LARGE_COUNT))
        if rows.size:
            lower[rows] = np.minimum(self.take(rows).log_cdf(y[rows] - 1), log_cdf[rows])
        return lower


def times(factor: Array, mean: Array) -> Array:
    """Return the product, in which no claims cost nothing, even if the mean of one is infinite."""
    return np.where(factor == 0, 0.0, factor * mean)


def lacks_moment(tail_index: Any, order: int) -> Any:
    """Return whether the moment of this order is infinite. The index is found numerically, hence the margin."""
    return tail_index < order + 1e-6
