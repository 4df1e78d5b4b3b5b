"""What is known of one response's uniform, in the form in which it tells of a factor.

Most responses lie in one interval, or at a point. But a cost that is given without its count leaves that count open,
and gives each of its values a weight.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.copulas.compiled import log_likelihood, quick_conditional_cdf
from mglm.copulas.factors.conditioning import side_given_factor
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.special import log1mexp

# The tail probabilities of a count at which a cost's likelihood is tried, to find the counts that can explain it.
_TRIAL_TAILS = 1 / (1 + np.exp(np.linspace(-30, 30, 121)))
# A count explains a cost if its likelihood is at least this share of that of the likeliest count.
_MIN_LIKELIHOOD = 1e-15
# More counts than this are put into so many bins. A bin is then about a seventh of the likelihood's standard deviation.
_MAX_BINS = 128


class KnownRange(NamedTuple):
    """A uniform that lies within the bounds `side` on each row."""

    side: Bounds

    def take(self, rows: Array) -> "KnownRange":
        return KnownRange(self.side.take(rows))

    @property
    def columns(self) -> list[Array]:
        """The numbers that make up each row's evidence."""
        return [self.side.lower, self.side.upper]

    @property
    def log_masses(self) -> Array:
        """The log of each row's probability under a uniform distribution, which is 0 for a point."""
        return self.side.log_width

    def logliks(self, link: Copula, log_factor: Array) -> Array:
        """Return each row's log-likelihood given its factor, relative to that under a uniform distribution."""
        return log_likelihood(link, [self.side, Bounds(log_factor)])

    def given_factor(self, link: Copula, log_factor: Array) -> "KnownRange":
        """Return what is known of h(U | V), for these values of the factor V."""
        return KnownRange(side_given_factor(link, self.side, log_factor))


class BinDraws(NamedTuple):
    """Draws of a uniform from weighted bins: its log `log_u`, and the `weights` of the bins that were drawn."""

    log_u: Array
    weights: Array


class WeightedBins(NamedTuple):
    """A uniform whose likelihood is constant within each of some adjacent intervals, and is zero outside them.

    Attributes:
        log_edges: The logs of the intervals' ends, as (rows, bins + 1).
        weights: The likelihood in each interval, as (rows, bins).
    """

    log_edges: Array
    weights: Array

    @classmethod
    def of_count(
        cls, quantiles: QuantileFunction, rows: Array, likelihood: Callable[[Array, Array], Array]
    ) -> "WeightedBins":
        """Return the bins of the values of a count that can explain what is given, such as a cost.

        Args:
            quantiles: The count's quantile function.
            rows: The rows of that function which the bins are for.
            likelihood: Takes indices into `rows`, and counts. Returns the likelihood, over that of the likeliest count.
        """
        indices = np.arange(rows.size)

        def likelihood_at(counts: Array) -> Array:
            return likelihood(np.repeat(indices, counts.shape[1]), counts.ravel()).reshape(counts.shape)

        # The range ends at the trial counts next to those that explain the cost.
        trial_counts = quantiles(rows, _TRIAL_TAILS[None])
        explains = likelihood_at(trial_counts) >= _MIN_LIKELIHOOD
        lowest = trial_counts[indices, np.maximum(explains.argmax(axis=1) - 1, 0)]
        highest = trial_counts[indices, -1 - np.maximum(explains[:, ::-1].argmax(axis=1) - 1, 0)]

        n_counts = highest - lowest + 1
        n_bins = int(min(n_counts.max(), _MAX_BINS))
        counts_per_bin = np.ceil(n_counts / n_bins)[:, None]
        first_counts = lowest[:, None] + counts_per_bin * np.arange(n_bins + 1)
        middle_counts = np.minimum(first_counts[:, :-1] + counts_per_bin // 2, highest[:, None])
        weights = likelihood_at(middle_counts) * (first_counts[:, :-1] <= highest[:, None])

        edge_counts = np.minimum(first_counts, highest[:, None] + 1)
        log_edges, _ = quantiles.distribution.take(np.repeat(rows, n_bins + 1)).bounds(edge_counts.ravel())
        # A count beyond the greatest that is possible has nothing above it.
        log_edges = np.where(np.isnan(log_edges), 0.0, log_edges).reshape(edge_counts.shape)
        return cls(np.maximum.accumulate(log_edges, axis=1), weights)

    def take(self, rows: Array) -> "WeightedBins":
        return WeightedBins(self.log_edges[rows], self.weights[rows])

    @property
    def columns(self) -> list[Array]:
        """The numbers that make up each row's evidence."""
        return [*self.log_edges.T, *self.weights.T]

    def above(self, log_lower: Array) -> "WeightedBins":
        """Return the same likelihood, but for a uniform that also lies above a bound on each row."""
        return self._replace(log_edges=np.maximum(self.log_edges, log_lower[:, None]))

    @property
    def _masses(self) -> Array:
        """Each bin's width times its weight, as (rows, bins)."""
        lower = self.log_edges[:, :-1]
        upper = self.log_edges[:, 1:]
        return np.where(lower < upper, -np.expm1(lower - upper) * np.exp(upper) * self.weights, 0.0)

    @property
    def log_masses(self) -> Array:
        """The log of each row's mean likelihood under a uniform distribution."""
        return np.log(self._masses.sum(axis=1))

    def logliks(self, link: Copula, log_factor: Array) -> Array:
        """Return each row's log-likelihood given its factor, relative to that under a uniform distribution."""
        return self.given_factor(link, log_factor).log_masses - self.log_masses

    def given_factor(self, link: Copula, log_factor: Array) -> "WeightedBins":
        """Return what is known of h(U | V), for these values of the factor V."""
        factor = Bounds(np.repeat(log_factor, self.log_edges.shape[1]))
        log_edges = quick_conditional_cdf(link, self.log_edges.ravel(), factor, which=0)
        return self._replace(log_edges=log_edges.reshape(self.log_edges.shape))

    def draw(self, uniforms: Array) -> BinDraws:
        """Return a draw on each row, with a density in proportion to the likelihood, by inversion at the `uniforms`."""
        masses = self._masses
        cumulative = np.cumsum(masses, axis=1)
        targets = uniforms * cumulative[:, -1]
        bins = (cumulative[:, :-1] < targets[:, None]).sum(axis=1)

        rows = np.arange(bins.size)
        share_above = np.clip(np.nan_to_num((cumulative[rows, bins] - targets) / masses[rows, bins]), 0, 1)
        upper = self.log_edges[rows, bins + 1]
        log_relative_width = log1mexp(np.fmin(self.log_edges[rows, bins] - upper, 0.0))
        return BinDraws(upper + np.log1p(-share_above * np.exp(log_relative_width)), self.weights[rows, bins])


Evidence: TypeAlias = KnownRange | WeightedBins
