"""Weighted points of a Gaussian copula at which some response claims, for the integral of a term of many responses.

At each point one response, the *leader*, is put far in its upper tail, and the others are drawn given it. The points
follow a mixture over the leaders, and a weight is the copula's density over that of the whole mixture (Veach and
Guibas, 1995). So no weight depends on the number of responses, and no outcome needs a stratum of its own.

A response's *depth* is −log(1 − u), which is a standard exponential under the copula.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints
from mglm.numerics.special import normal_cdf, normal_score

# A leader's depth has a histogram with so many bins of this width, from the least depth at which any row has a claim.
_N_BINS = 96
_BIN_WIDTH = 0.3
# Before anything is known of the term, the histogram falls at this rate. The copula's own rate is 1.
_FIRST_DECAY_RATE = 0.4
# An adapted histogram keeps this share of the first, so that no claim is left without points.
_DEFENSIVE_SHARE = 0.08
# The weights that smooth an adapted histogram over neighbouring bins.
_SMOOTHING_WEIGHTS = np.array([1, 2, 1]) / 4
# A shift is a mean over neighbouring bins with these weights, and over a zero that has this share of all payments.
_SHIFT_WINDOW = np.bartlett(11)
_SHIFT_PRIOR_SHARE = 1e-3
# If the masses follow the payments, and so many of the last bins have less than this, what lies beyond is negligible.
_N_DEEPEST_BINS = 16
_MAX_DEEPEST_MASS = 2e-4
# Independent responses have no principal components. So small a covariance makes their sum the first.
_TIE_BREAK = 1e-9
# Tail probabilities stay this far from 0 and 1, so that their logs and quantiles are finite.
_MIN_SF = 1e-300
_MAX_SF = 1 - 1e-15


class ClaimingPoints(NamedTuple):
    """Points of a copula, at each of which some response may claim.

    Attributes:
        sf: 1 − u for each response, as (responses, points).
        cost_sf: For a count with costs, the tail probability of each of those costs given the count, by its margin.
        components: For each response, the first principal component of the others given it, as (responses, points).
        shares: Each leader's share in the mixture's density, as (responses, points).
        weights: The importance weights, whose mean is the probability that some response may claim.
    """

    sf: Array
    cost_sf: dict[int, Array]
    components: Array
    shares: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class LeaderMixture:
    """An importance sampler of a Gaussian copula, which is a mixture over the leader and over bins of its depth.

    Attributes:
        correlations: The copula's matrix.
        least_depths: For each response, the depth at which its bins start. It is infinite if it cannot claim.
        masses: The probability of each leader and bin, as (responses, bins).
        shifts: For each leader and bin, the mean of the first principal component of the other responses. A payment
            often needs those to be large too.
        costs: For each response, the margins of the total costs that are drawn given it as their count.
    """

    correlations: Array
    least_depths: Array
    masses: Array
    shifts: Array
    costs: Sequence[Sequence[int]]

    @classmethod
    def covering(cls, correlations: Array, largest_tails: Array, costs: Sequence[Sequence[int]]) -> "LeaderMixture":
        """Return a first mixture, whose points have 1 − u below its entry in `largest_tails` for some response."""
        masses = np.outer(largest_tails > 0, _first_histogram())
        return cls(correlations, -np.log(largest_tails), masses / masses.sum(), np.zeros(masses.shape), costs)

    def adapted(self, points: ClaimingPoints, payments: Array) -> "LeaderMixture":
        """Return the mixture that follows the weighted `payments` at its points, by one step of the EM algorithm."""
        importance = points.shares * payments
        masses = np.zeros(self.masses.shape)
        shifts = np.zeros(self.masses.shape)
        for response, bins in enumerate(self._bins(points.sf)):
            histogram = np.bincount(bins + 1, importance[response], _N_BINS + 2)[1:-1]
            masses[response] = np.convolve(np.pad(histogram, 1, "edge"), _SMOOTHING_WEIGHTS, "valid")

            # A shift is the mean component of the payments in the nearby bins. It shrinks to zero where they are few.
            moments = np.bincount(bins + 1, importance[response] * points.components[response], _N_BINS + 2)[1:-1]
            nearby_mass = np.convolve(histogram, _SHIFT_WINDOW, "same") + _SHIFT_PRIOR_SHARE * importance.sum()
            shifts[response] = np.nan_to_num(np.convolve(moments, _SHIFT_WINDOW, "same") / nearby_mass)
        if not masses.sum() > 0:
            return self
        first_masses = np.outer(np.isfinite(self.least_depths), _first_histogram())
        masses = (1 - _DEFENSIVE_SHARE) * masses / masses.sum() + _DEFENSIVE_SHARE * first_masses / first_masses.sum()
        return replace(self, masses=masses, shifts=shifts)

    @property
    def is_cut_short(self) -> bool:
        """Whether the deepest bins have so much mass that a part of the mean may lie beyond them."""
        return bool(self.masses[:, -_N_DEEPEST_BINS:].sum() > _MAX_DEEPEST_MASS)

    def mass_beyond(self, depth: float) -> float:
        """Return the share of the points whose leader is in a bin that starts beyond this depth."""
        starts = self.least_depths[:, None] + _BIN_WIDTH * np.arange(_N_BINS)
        return float(self.masses[starts > depth].sum())

    @cached_property
    def _loadings(self) -> Array:
        """For each leader, a root of the correlations, as (leaders, responses, normals).

        The first normal is the leader's score. The rest are the principal components of the other scores given that,
        from the largest down, since a lattice integrates its early coordinates best.
        """
        loadings = []
        for leader, slopes in enumerate(self.correlations):
            others = np.arange(slopes.size) != leader
            covariances = self.correlations - np.outer(slopes, slopes) + _TIE_BREAK * np.outer(others, others)
            variances, axes = np.linalg.eigh(covariances)
            components = axes * np.sqrt(np.maximum(variances, 0)) * np.where(axes.sum(axis=0) < 0, -1, 1)
            loadings.append(np.column_stack([slopes, components[:, :0:-1]]))
        return np.array(loadings)

    @cached_property
    def _to_components(self) -> Array:
        """The (leaders, responses) matrix that takes the normal scores to each leader's first principal component."""
        return np.linalg.inv(self._loadings)[:, 1]

    def _bins(self, sf: Array) -> Array:
        """Return the bins of (responses, points) tails. A depth outside them gets the number just before or after."""
        steps = (-np.log(sf) - self.least_depths[:, None]) / _BIN_WIDTH
        return np.floor(np.clip(steps, -1, _N_BINS)).astype(np.intp)

    def at(self, lattice: LatticePoints) -> ClaimingPoints:
        """Return the mixture's points and weights at some points of a lattice.

        The first coordinate gives the leader and its depth. A leader's costs are drawn large too: their tail
        probabilities are the squares of uniforms.
        """
        cumulative = np.append(0.0, np.cumsum(self.masses))
        position = lattice.next_folded_coordinate() * cumulative[-1]
        places = np.minimum(np.searchsorted(cumulative, position, side="right") - 1, self.masses.size - 1)
        leaders, bins = np.divmod(places, _N_BINS)
        fractions = (position - cumulative[places]) / self.masses.take(places)
        depths = self.least_depths[leaders] + _BIN_WIDTH * (bins + fractions)
        leading_cost_uniforms = [lattice.next_folded_coordinate() for _ in range(max(map(len, self.costs)))]

        # These are the normal scores of 1 − u, which have the same correlations as those of u.
        log_uniforms = np.log([lattice.next_folded_coordinate() for _ in self.correlations[1:]])
        normals = np.array([normal_score(logs) for logs in (np.minimum(-depths, np.log(_MAX_SF)), *log_uniforms)])
        normals[1] += self.shifts.take(places)
        scores = np.empty(normals.shape)
        for leader, loadings in enumerate(self._loadings):
            led = np.flatnonzero(leaders == leader)
            scores[:, led] = loadings @ normals.take(led, axis=1)
        sf = np.clip([normal_cdf(of_response) for of_response in scores], _MIN_SF, _MAX_SF)

        # The density of each leader's part of the mixture, over the copula's density.
        bins_of_all = self._bins(sf)
        bins_of_all[leaders, np.arange(leaders.size)] = bins
        padded_places = bins_of_all + 1 + (_N_BINS + 2) * np.arange(len(sf))[:, None]
        masses, shifts = (np.pad(table, ((0, 0), (1, 1))).take(padded_places) for table in (self.masses, self.shifts))
        components = self._to_components @ scores
        density_ratios = masses * np.exp(shifts * (components - shifts / 2)) / (_BIN_WIDTH * sf)

        cost_sf = {}
        for response, costs in enumerate(self.costs):
            for cost, uniforms in zip(costs, leading_cost_uniforms, strict=False):
                cost_sf[cost] = np.where(leaders == response, uniforms**2, lattice.next_folded_coordinate())
                density_ratios[response] /= 2 * np.sqrt(cost_sf[cost])
        weights = 1 / density_ratios.sum(axis=0)
        return ClaimingPoints(sf, cost_sf, components, density_ratios * weights, weights)


def _first_histogram() -> Array:
    """Return the relative masses of a leader's bins before anything is known of the term."""
    return np.exp(-_FIRST_DECAY_RATE * _BIN_WIDTH * np.arange(_N_BINS))
