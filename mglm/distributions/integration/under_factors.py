"""The uniforms of a factor copula at lattice points, each within its range, with exact importance weights.

The factors are drawn first, from close to their posterior given the ranges. The responses are then independent, and
each is a conditional quantile of its links. So the cost is linear in the responses. A large loss comes from an extreme
factor or from one extreme response, and both are stretched into their tails. A *cell* is one row at one point.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.bounds import MIN_UNIFORM
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.distributions.factors.evidence import Evidence, KnownRange, WeightedBins
from mglm.distributions.factors.posterior import (
    FactorDraws,
    FactorsGiven,
    log_uniforms_at_scores,
    logliks_given_factors,
)
from mglm.distributions.factors.ties import log_cdf_given_factors, log_quantile_given_factors, ties_of
from mglm.distributions.integration.races import RaceTimes, n_stretched_in_race, race, race_to_a_claim
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.ranges import RangeRole, UniformRange
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints
from mglm.numerics.special import log1mexp

# So many intervals leave a posterior that the stretched prior covers, and that is not worth its own integral.
_MAX_INTERVALS_UNDER_PRIOR = 4
# However many coordinates an integral has, these few are stretched as if there were so many. Only the common factor
# takes the strong stretch, and only in a rule that has yet to find the payments. Anywhere else it mostly adds noise.
_COORDINATES_OF_STRONG_STRETCH = 3
_COORDINATES_OF_MILD_STRETCH = 8
# A relative tail probability is later multiplied by another probability, and so needs room before it underflows.
_MIN_RELATIVE_SF = 1e-290
_MAX_RELATIVE_SF = 1 - 1e-16


def n_stretched_under_factors(links: FactorLinks, n_drawn: int, n_claiming: int = 0) -> int:
    """Return how many stretched coordinates `UnderFactors` notes on the lattice points.

    `n_claiming` responses are drawn given that one of them claims, and `n_drawn` others are drawn in their ranges.
    """
    n_of_responses = n_stretched_in_race(n_drawn) + min(n_claiming, 1)
    if n_drawn + n_claiming < 2:
        return n_of_responses
    return n_of_responses + 1 + n_stretched_in_race(len(links.second))


def n_further_coordinates(links: FactorLinks) -> int:
    """Return the most coordinates that draws in ranges take beyond one for each response.

    They are those of the factors, and three for each of two races: the second factors' and the responses'.
    """
    return 1 + len(links.second) + 2 * 3


@dataclass(frozen=True, eq=False)
class UnderFactors:
    """Some responses of a factor copula on some rows, ready to be drawn. All mappings are by position in the copula.

    Attributes:
        links: The links that join these responses.
        ranges: Where each response's uniform lies.
        log_no_claim: log P(Y = 0) of some responses that have the whole range. At least one of them is made to claim.
        tilts: For some responses that are drawn, a likelihood by which the caller will multiply the weights. The draws
            follow it, and their weights undo that.
    """

    links: FactorLinks
    ranges: Mapping[int, UniformRange]
    log_no_claim: Mapping[int, Array] = field(default_factory=dict)
    tilts: Mapping[int, WeightedBins] = field(default_factory=dict)

    @property
    def _n_rows(self) -> int:
        return next(iter(self.ranges.values())).n_rows

    @cached_property
    def _fixed(self) -> dict[int, Evidence]:
        """The ranges of the responses that have only one value in them, and so are not drawn."""
        return {i: KnownRange(of.side) for i, of in self.ranges.items() if of.role != RangeRole.DRAWN}

    @cached_property
    def _drawn(self) -> list[int]:
        """The positions of the responses that are simply drawn within their ranges."""
        others = {*self._fixed, *self.log_no_claim, *self.tilts}
        return [position for position in self.ranges if position not in others]

    def _entries(self, position: int, rows: Array) -> Array:
        """Return each cell's entry in a response's range: its row, or under shocks, which move the range, the cell."""
        return rows if self.ranges[position].n_points == 1 else np.arange(rows.size)

    def draw(self, points: LatticePoints, stretch: Stretch) -> tuple[dict[int, Array], Array]:
        """Return 1 − u of each drawn response as a share of the greatest in its range, and the importance weights.

        All are (rows, points). The mean weight is the likelihood of the ranges: a probability, or a density at points.
        """
        shape = (self._n_rows, points.n_points)
        rows = np.repeat(np.arange(self._n_rows), points.n_points)
        if len(self._drawn) + len(self.log_no_claim) > 1:
            stretch = replace(stretch, n_coordinates=_COORDINATES_OF_MILD_STRETCH)
            log_factors, log_weights = self._draw_factors(rows, points, stretch)
            drawn = race(len(self._drawn), points, stretch)
        else:
            # A size that has no other beside it takes just the first coordinate, and a focused rule must find the same
            # here. So the factors come after it, and no rule focuses them.
            drawn = race(len(self._drawn), points, stretch)
            unfocused = replace(points, centres=(), logits=[])
            log_factors, log_weights = self._draw_factors(rows, unfocused, stretch)
            points.n_coordinates_used = unfocused.n_coordinates_used
        for position, known in self._fixed.items():
            ties = ties_of(self.links, position)
            log_weights += logliks_given_factors(ties, known, self._entries(position, rows), log_factors)

        log_u: dict[int, Array] = {}
        log_weights += self._draw_in_ranges(log_u, rows, log_factors, drawn)
        log_weights += self._draw_claims(log_u, rows, log_factors, points, stretch)
        log_weights += self._draw_tilted(log_u, rows, log_factors, points)

        relative_sf = {}
        for position in list(log_u):
            sf = -np.expm1(log_u.pop(position)).reshape(shape)
            relative_sf[position] = np.fmin(sf / self.ranges[position].max_sf, _MAX_RELATIVE_SF).clip(_MIN_RELATIVE_SF)
        # Where a link's likelihood is not finite, the probability is negligible.
        return relative_sf, np.nan_to_num(np.exp(log_weights), posinf=0.0).reshape(shape)

    def _draw_factors(self, rows: Array, points: LatticePoints, stretch: Stretch) -> FactorDraws:
        """Return the factors of each cell, with their weights. `rows` has the row of each cell."""
        mild = replace(stretch, n_coordinates=_COORDINATES_OF_MILD_STRETCH)
        strong = replace(stretch, n_coordinates=_COORDINATES_OF_STRONG_STRETCH)
        common = race(1, points, mild if points.centres else strong)
        second = race(len(self.links.second), points, mild)
        z = np.tile(special.ndtri_exp(-np.vstack([common.times, second.times]).clip(MIN_UNIFORM)), self._n_rows)
        log_weights = np.tile(np.log(common.weights * second.weights), self._n_rows)

        evidence = self._evidence_worth_a_posterior()
        if not evidence:
            return FactorDraws(log_uniforms_at_scores(z), log_weights)
        draws = FactorsGiven.of(self.links, evidence, self._n_rows).draw(rows, z)
        return FactorDraws(draws.log_factors, log_weights + draws.log_weights)

    def _evidence_worth_a_posterior(self) -> dict[int, Evidence]:
        """Return all that the ranges say of the factors, or nothing if they are only a few intervals.

        Ranges that shocks move are left out, since a row has only one posterior. The weights allow for them anyway.
        """
        sides = {position: self.ranges[position].side for position in self._drawn}
        bounded = {position: KnownRange(side) for position, side in sides.items() if side.is_observed.any()}
        of_all: dict[int, Evidence] = {**self._fixed, **bounded, **self.tilts}
        evidence = {position: known for position, known in of_all.items() if self.ranges[position].n_points == 1}
        has_point = any(uniform_range.side.is_point.any() for uniform_range in self.ranges.values())
        if has_point or self.tilts or len(evidence) > _MAX_INTERVALS_UNDER_PRIOR:
            return evidence
        return {}

    def _draw_in_ranges(self, log_u: dict[int, Array], rows: Array, log_factors: Array, drawn: RaceTimes) -> Array:
        """Add the responses that are simply drawn in their ranges to `log_u`, and return each cell's log weight."""
        log_weights = np.tile(np.log(drawn.weights), self._n_rows)
        for position, time in zip(self._drawn, drawn.times, strict=True):
            ties = ties_of(self.links, position)
            side = self.ranges[position].side
            log_p = np.tile(-time, self._n_rows)
            if side.is_observed.any():
                log_lower = side.lower[self._entries(position, rows)]
                log_sf_of_range = log1mexp(log_cdf_given_factors(ties, log_lower, log_factors))
                log_p = log1mexp(log_sf_of_range + log1mexp(log_p))
                log_weights += log_sf_of_range
            log_u[position] = log_quantile_given_factors(ties, log_p, log_factors, np.arange(rows.size))
        return log_weights

    def _draw_claims(
        self, log_u: dict[int, Array], rows: Array, log_factors: Array, points: LatticePoints, stretch: Stretch
    ) -> Array:
        """Add the responses of which at least one claims to `log_u`, and return each cell's log weight.

        Only a claim is inverted. Any other response gets a uniform of 0.
        """
        if not self.log_no_claim:
            return np.zeros(rows.size)
        ties = {position: ties_of(self.links, position) for position in self.log_no_claim}
        limits = -np.array([log_cdf_given_factors(ties[i], self.log_no_claim[i][rows], log_factors) for i in ties])
        times, weights = race_to_a_claim(limits.reshape(len(ties), self._n_rows, -1), points, stretch)

        for position, time, limit in zip(ties, times.reshape(limits.shape), limits, strict=True):
            claims = np.flatnonzero(time < limit)
            log_u[position] = np.full(rows.size, -np.inf)
            log_u[position][claims] = log_quantile_given_factors(ties[position], -time[claims], log_factors, claims)
        return np.log(weights).ravel()

    def _draw_tilted(self, log_u: dict[int, Array], rows: Array, log_factors: Array, points: LatticePoints) -> Array:
        """Add the responses that have a tilt to `log_u`, and return each cell's log weight."""
        log_weights = np.zeros(rows.size)
        for position, tilt in self.tilts.items():
            ties = ties_of(self.links, position)
            bins = tilt.take(rows)
            for tie in ties:
                bins = bins.given_factor(tie.link, log_factors[tie.factor])
            draws = bins.draw(np.tile(points.next_folded_coordinate(), self._n_rows))
            log_u[position] = log_quantile_given_factors(ties, draws.log_u, log_factors, np.arange(rows.size))
            log_weights += bins.log_masses - np.log(draws.weights)
        return log_weights
