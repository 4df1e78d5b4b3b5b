"""The mean of a term of many responses that can be zero, from one set of weighted points that similar rows share.

Strata for the patterns of claims would be dozens, and each would draw the copula again on every row. But a copula that
is alike on all rows needs to be drawn only once. A row then only turns the uniforms into its own responses. The mean is
the term's value without any claim, plus the weighted mean of what the claims add.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mglm.base.bounds import group_by_pattern
from mglm.copulas.vines.vine import Vine
from mglm.distributions.draws.vine_claims import VineClaimSampler
from mglm.distributions.integration.integral import FRACTION_OF_CANCELLED
from mglm.distributions.integration.leading_claims import ClaimingPoints, LeaderMixture
from mglm.distributions.integration.price import TOLERANCE, Price
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Expression, Outcome
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.frame.preparing import carried_block
from mglm.numerics import Array
from mglm.numerics.lattice import (
    MAX_LATTICE_POINTS,
    N_COSETS,
    LatticePoints,
    lattice_error_bound,
    lattice_indices,
    regroup_after_doubling,
    sum_by_coset,
)

# Fewer responses have few strata, within which the integrand is smoother than it is here.
MIN_RESPONSES = 5
# Rows share their points if the logs of their expected numbers of claiming responses lie in one band of this width.
_BAND_WIDTH = 1.0
# The sampler is adapted to so many of the rows, at so many points.
_N_PILOT_ROWS = 8
_N_PILOT_POINTS = 2**11
# The points that a row starts with.
_FIRST_POINTS = 2**13
# A row is left to other methods if even the largest lattice is likely to leave it with this relative error.
_MAX_FINAL_ERROR = 2 * TOLERANCE
# The points, and the cells (one row at one point), that are worked on together. They stay in the processor's cache.
_POINTS_PER_BATCH = 2**14
_CELLS_PER_BATCH = 2**17
# A vine's sampler treats an interval beyond this depth, −log(1 − u), as a point. So few points may need to go there.
_MAX_DEPTH_IN_VINE = 16
_MAX_MASS_TOO_DEEP = 0.01
# A tail probability given a claim stays below 1, so that it has a quantile.
_MAX_SF = 1 - 1e-15


@dataclass(frozen=True, eq=False)
class ManyResponses:
    """The integral of an expression over many responses that a Gaussian copula joins, and over their total costs.

    Attributes:
        margins: The distributions of the responses on the rows.
        expression: The expression, which reads no single claims.
        joined: The margins in the copula that it depends on. Each can be zero, and none can be negative.
        totals: The margins that are drawn as a total, given a count among `joined`.
        correlations: The copula's matrix for `joined`.
        seed: The seed of the lattice's random shift.
    """

    margins: Margins
    expression: Expression
    joined: Sequence[int]
    totals: Sequence[int]
    correlations: Array
    seed: int

    # How often the sampler is adapted, and the 1 − u that a leader may have even if that gives no claim.
    n_pilot_runs: ClassVar[int] = 3
    min_leading_tail: ClassVar[float] = 0.0

    @cached_property
    def _quantile_functions(self) -> list[QuantileFunction]:
        """The quantile function of each margin in the copula. Rows of zero weight, which have none, are refused."""
        for margin in (*self.joined, *self.totals):
            self.margins.check_weights(margin)
        return [
            QuantileFunction(self.margins.without_history(margin), np.inf, count_tables=True, reaches_far=True)
            for margin in self.joined
        ]

    @cached_property
    def _claim_probabilities(self) -> Array:
        """The probability of a claim, as (responses in the copula, rows)."""
        return np.array([function.claim_probability for function in self._quantile_functions])

    @cached_property
    def _costs(self) -> list[list[int]]:
        """For each response in the copula, the totals that have it as their count."""
        return [[i for i in self.totals if self.margins.count_margin(i) == margin] for margin in self.joined]

    @cached_property
    def _values_without_claims(self) -> Array:
        """The expression on each row, where every response is zero."""
        rows = np.arange(self.margins.block.n_rows)
        responses = dict.fromkeys([*self.joined, *self.totals], np.zeros(rows.size))
        return self.expression.evaluate(carried_block(self.margins.block), Outcome(rows, responses, {}))

    def price(self, offset: Array, tolerance: float) -> Price:
        """Return each row's mean plus `offset`, with points added until its relative error is within the `tolerance`.

        A row that this method does not suit keeps a larger error, and if its points say nothing, both its
        mean and its error are infinite.
        """
        prices = np.full((3, offset.size), np.inf)
        n_claiming = self._claim_probabilities.sum(axis=0)
        # Rows that are worked on together claim at nearly the same points if they are in this order.
        rows = np.argsort(n_claiming, kind="stable")
        rows = rows[n_claiming[rows] > 0]
        bands = np.floor(np.log(n_claiming[rows]) / _BAND_WIDTH)
        for _, members in group_by_pattern(bands[None]):
            band_rows = rows[members]
            mixture = self._adapted_mixture(band_rows)
            if self._reaches_all_payments(mixture):
                prices[:, band_rows] = self._integrate(mixture, band_rows, offset[band_rows], tolerance)
        return Price(*prices)

    def _adapted_mixture(self, rows: Array) -> LeaderMixture:
        """Return a sampler for these rows, whose leaders and depths follow the payments that pilot runs have found."""
        largest_tails = np.maximum(self._claim_probabilities[:, rows].max(axis=1), self.min_leading_tail)
        mixture = LeaderMixture.covering(self.correlations, largest_tails, self._costs)
        pilot_rows = rows[np.unique(np.linspace(0, rows.size - 1, _N_PILOT_ROWS).astype(np.intp))]
        for run in range(self.n_pilot_runs):
            points = mixture.at(LatticePoints(lattice_indices(_N_PILOT_POINTS, only_new=False), self.seed + 1 + run))
            payments = np.abs(self._payments(pilot_rows, self._responses(pilot_rows, points))) * points.weights
            # Each pilot row counts equally, unless it has no payment or an infinite one.
            relative_payments = np.nan_to_num(payments / payments.sum(axis=1, keepdims=True))
            mixture = mixture.adapted(points, relative_payments.sum(axis=0))
        return mixture

    def _integrate(self, mixture: LeaderMixture, rows: Array, offset: Array, tolerance: float) -> Price:
        """Return the means of these rows plus `offset`, by doubling the lattice points until no row needs more."""
        offset = offset + self._values_without_claims[rows]
        coset_sums = np.zeros((rows.size, N_COSETS))
        absolute_sums = np.zeros(rows.size)
        largest_values = np.zeros(rows.size)
        n_points_of_row = np.zeros(rows.size)

        unfinished = np.arange(rows.size)
        n_points = _FIRST_POINTS
        while unfinished.size:
            only_new = n_points > _FIRST_POINTS
            coset_sums[unfinished] = regroup_after_doubling(coset_sums[unfinished])
            n_points_of_row[unfinished] = n_points
            indices = lattice_indices(n_points, only_new)
            for start in range(0, indices.size, _POINTS_PER_BATCH):
                points = mixture.at(LatticePoints(indices[start : start + _POINTS_PER_BATCH], self.seed))
                n_batches = -(-unfinished.size * points.weights.size // _CELLS_PER_BATCH)
                for batch in np.array_split(unfinished, n_batches):
                    values = self._payments(rows[batch], self._responses(rows[batch], points)) * points.weights
                    coset_sums[batch] += sum_by_coset(values, only_new)
                    values = np.abs(values)
                    absolute_sums[batch] += values.sum(axis=1)
                    largest_values[batch] = np.maximum(largest_values[batch], values.max(axis=1))

            # All cosets may agree on a jump and still miss it by one point, so the error is at least one point's value.
            means = coset_sums.sum(axis=1) / n_points_of_row
            errors = np.maximum(lattice_error_bound(coset_sums), largest_values) / n_points_of_row
            errors = np.where((absolute_sums > 0) & np.isfinite(means), errors, np.inf)
            cancelled = absolute_sums / n_points_of_row - np.abs(means)
            magnitudes = np.maximum(np.abs(means + offset), FRACTION_OF_CANCELLED * cancelled)

            relative_errors = (errors / magnitudes)[unfinished]
            # An error falls at least as the root of the points. A row that is still far from that reach is given up.
            is_in_reach = relative_errors * np.sqrt(n_points / MAX_LATTICE_POINTS) < _MAX_FINAL_ERROR
            unfinished = unfinished[(relative_errors > tolerance) & is_in_reach & (n_points < MAX_LATTICE_POINTS)]
            n_points *= 2
        return Price(means + offset, errors, magnitudes)

    def _responses(self, rows: Array, points: ClaimingPoints) -> dict[int, Array]:
        """Return the responses of these rows at the points, by margin, each as (rows, points)."""
        responses = self._joined_responses(rows, points.sf)
        for margin, costs in zip(self.joined, self._costs, strict=True):
            for cost in costs:
                responses[cost] = self._total_costs(cost, rows, responses[margin], points.cost_sf[cost])
        return responses

    def _joined_responses(self, rows: Array, sf: Array) -> dict[int, Array]:
        """Return the responses in the copula at (responses, points) values of 1 − u, by margin, as (rows, points)."""
        responses = {}
        for position, margin in enumerate(self.joined):
            responses[margin] = np.zeros((rows.size, sf.shape[1]))
            claim_probabilities = self._claim_probabilities[position, rows, None]
            claiming = np.flatnonzero(sf[position] < claim_probabilities.max())
            if claiming.size:
                tails = sf[position].take(claiming) / claim_probabilities
                values = self._quantile_functions[position].given_a_claim(rows, np.minimum(tails, _MAX_SF))
                for line, line_values in zip(responses[margin], np.where(tails < 1, values, 0.0), strict=True):
                    line[claiming] = line_values
        return responses

    def _reaches_all_payments(self, mixture: LeaderMixture) -> bool:
        """Return whether the points of an adapted sampler go as far into the tail as the payments do."""
        return not mixture.is_cut_short

    def _total_costs(self, margin: int, rows: Array, counts: Array, sf: Array) -> Array:
        """Return a margin's totals for these (rows, points) counts, at each point's tail probability `sf`."""
        totals = np.zeros(counts.shape)
        lines, columns = np.nonzero(counts)
        if lines.size:
            distribution = self.margins.claim_sizes(margin).total_distribution(rows[lines], counts[lines, columns])
            quantile_function = QuantileFunction(distribution, n_quantiles_per_row=np.inf)
            totals[lines, columns] = quantile_function(np.arange(lines.size), sf[columns, None])[:, 0]
        return totals

    def _payments(self, rows: Array, responses: dict[int, Array]) -> Array:
        """Return the expression at these responses, less its value without any claim, as (rows, points)."""
        n_points = responses[self.joined[0]].shape[1]
        outcome = Outcome(np.repeat(rows, n_points), {i: values.ravel() for i, values in responses.items()}, {})
        values = self.expression.evaluate(carried_block(self.margins.block), outcome)
        return values.reshape(rows.size, n_points) - self._values_without_claims[rows, None]


class ManyResponsesInVine(ManyResponses):
    """The same integral under a vine, all of whose responses are in `joined`. Its `correlations` are the identity.

    The shared points are the independent uniforms from which the vine is drawn. No response claims unless one of those
    exceeds its probability of no claim given none before, so these probabilities take the place of the margins' own.
    """

    # After a first claim, a smaller uniform gives the next. So leaders start less far out, and take longer to place.
    n_pilot_runs = 4
    min_leading_tail = 0.05

    @cached_property
    def _sampler(self) -> VineClaimSampler:
        """The sampler that turns independent uniforms into the responses."""
        vine = self.margins.model.stack.copula_on(self.margins.block)
        assert isinstance(vine, Vine)
        rows = np.arange(self.margins.block.n_rows)
        return VineClaimSampler(vine.edges, self._quantile_functions, kind_of_row=rows, example_rows=rows)

    @cached_property
    def _claim_probabilities(self) -> Array:
        """The probability that a response claims, given that no earlier one does, as (responses, rows)."""
        return self._sampler.first_claim_probabilities

    def _joined_responses(self, rows: Array, sf: Array) -> dict[int, Array]:
        """Return the vine's responses from (responses, points) independent tails, by margin, as (rows, points)."""
        independent = 1 - sf[self._sampler.order]
        responses = {margin: np.empty((rows.size, sf.shape[1])) for margin in self.joined}
        # Rows share no states, and one row at a time keeps the memory small.
        for line, row in enumerate(rows):
            for position, values in self._sampler.quantiles(independent, np.full(sf.shape[1], row)):
                responses[self.joined[position]][line] = values
        return responses

    def _reaches_all_payments(self, mixture: LeaderMixture) -> bool:
        """Return whether nearly all the payments lie where the vine's sampler keeps its digits."""
        return mixture.mass_beyond(_MAX_DEPTH_IN_VINE) < _MAX_MASS_TOO_DEEP
