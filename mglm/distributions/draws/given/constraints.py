"""What the responses that are given say of each row's uniforms.

In this package, a `margin` is the index of a response among all those of the model. A `response` is its index among
those that the copula joins, which leave out the totals over a count. `sf` is a tail probability, 1 − u.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.conditioning import cost_likelihood, group_by_known_responses
from mglm.distributions.draws.sampling import MIN_SF
from mglm.distributions.draws.shocks.chain import LinkChain
from mglm.distributions.likelihood import size_copula_logliks
from mglm.distributions.margins import Margins
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array


class _GivenCost(NamedTuple):
    """A total cost that is given on some rows without its count of claims.

    Attributes:
        count_response: The index of the count among the copula's responses.
        rows: The rows of the block, sorted.
        likelihood: The likelihood of the cost, as a function of indices into `rows` and of counts.
    """

    count_response: int
    rows: Array
    likelihood: Callable[[Array, Array], Array]


class Constraints:
    """What is given on a block of rows, as bounds on the copula's uniforms. Most arrays are (responses, rows).

    Attributes:
        margins: Each response's distribution on the block.
        copula_margins: The margin of each of the copula's responses.
        quantile_functions: The quantile function of each of the copula's responses.
        known_values: The values that come back as they are, as (all margins, rows). The other entries are NaN.
        min_values: The least value that may be drawn, such as the limit of a censored response.
        lower: The log of the least uniform that agrees with what is given.
        upper: The log of the greatest such uniform. For a continuous value, it equals `lower`.
        is_exact: Whether the value is known, so that none is drawn.
        is_inferred: Whether a count is drawn with the likelihood of a cost that is given.
        given_costs_are_joined: Whether the size copula joins two given costs of a row, and some count is inferred.
    """

    def __init__(
        self, margins: Margins, given: Sequence[int], quantile_functions: Mapping[int, QuantileFunction]
    ) -> None:
        """Read the values of the `given` margins from the block. `quantile_functions` are by margin."""
        self.margins = margins
        self.copula_margins = margins.model.roles.joined
        self.quantile_functions = [quantile_functions[margin] for margin in self.copula_margins]

        shape = (len(self.copula_margins), margins.block.n_rows)
        self.known_values = np.full((len(margins.model.names), margins.block.n_rows), np.nan)
        self.min_values = np.full(shape, -np.inf)
        self.lower = np.full(shape, -np.inf)
        self.upper = np.zeros(shape)
        self._read_given_responses(given)

        self._costs: list[_GivenCost] = []
        for margin in given:
            count_margin = margins.count_margin(margin)
            if count_margin in self.copula_margins:
                self._add_given_cost(margin, self.copula_margins.index(count_margin))

        self.is_exact = ~np.isnan(self.known_values[list(self.copula_margins)])
        self.is_inferred = np.zeros(shape, bool)
        for cost in self._costs:
            self.is_inferred[cost.count_response, cost.rows] = ~self.is_exact[cost.count_response, cost.rows]

        self.given_costs_are_joined = self._joins_costs_without_counts()
        if margins.model.stack.across is not None:
            fault = "Two costs that the size copula joins are given, and their counts cannot be drawn under across"
            margins.block.refuse(self.given_costs_are_joined, fault, "Give their counts too.")

    def _joins_costs_without_counts(self) -> Array:
        """Return a mask of the rows on which the size copula joins two given costs, of which some count is inferred.

        The likelihood of those costs is then no product over their counts.
        """
        model = self.margins.model
        n_given = np.zeros(self.margins.block.n_rows)
        infers_count = np.zeros(self.margins.block.n_rows, bool)
        for margin in set(model.dependent_sizes) & set(model.roles.costs):
            count_margin = model.roles.parents[margin]
            is_given = ~np.isnan(self.known_values[margin]) & (self.known_values[count_margin] != 0)
            n_given += is_given
            infers_count |= is_given & np.isnan(self.known_values[count_margin])
        return infers_count & (n_given > 1)

    def _read_given_responses(self, given: Sequence[int]) -> None:
        """Record the values of the `given` margins, and the bounds log F(y−) and log F(y) of those in the copula."""
        for rows, observed_by_margin in group_by_known_responses(self.margins, given):
            for margin, observed in observed_by_margin.items():
                if observed.is_exact:
                    self.known_values[margin, rows] = observed.values
                if observed.side is not None:
                    response = self.copula_margins.index(margin)
                    self.min_values[response, rows] = observed.values
                    self.lower[response, rows] = observed.side.lower
                    self.upper[response, rows] = observed.side.upper

    def _add_given_cost(self, cost_margin: int, count_response: int) -> None:
        """Record what a given total cost says of its count of claims, on the rows where that count is not known.

        A cost that is not zero means at least one claim. A cost of zero means no claim, unless a claim can be nil.
        Wherever the count is still unknown, the cost's likelihood is kept, to weight the draws of the count.
        """
        count_distribution = self.quantile_functions[count_response].distribution
        costs = self.known_values[cost_margin]
        # A view, so that writing to it records a count as known.
        counts = self.known_values[self.copula_margins[count_response]]
        has_only_cost = ~np.isnan(costs) & np.isnan(counts)

        if count_distribution.claim_probability is not None and has_only_cost.any():
            log_no_claim = np.minimum(count_distribution.logpdf(np.zeros(costs.size)), 0.0)
            may_be_zero = has_only_cost & (self.min_values[count_response] < 1)
            has_claims = may_be_zero & (costs != 0)
            self.min_values[count_response, has_claims] = 1
            self.lower[count_response, has_claims] = log_no_claim[has_claims]

            claim_can_be_nil = self.margins.claim_sizes(cost_margin).only_claim.support.contains(0)
            if not claim_can_be_nil:
                claim_free = np.flatnonzero(may_be_zero & (costs == 0))
                bounds = Bounds.between(np.full(claim_free.size, -np.inf), log_no_claim[claim_free])
                counts[claim_free] = 0
                self.lower[count_response, claim_free] = bounds.lower
                self.upper[count_response, claim_free] = bounds.upper

        rows = np.flatnonzero(has_only_cost & np.isnan(counts))
        if rows.size:
            count_quantiles = QuantileFunction(count_distribution.take(rows), np.inf)
            likelihood = cost_likelihood(self.margins.take(rows), cost_margin, count_quantiles, costs[rows])
            self._costs.append(_GivenCost(count_response, rows, likelihood))

    def take(self, rows: Array, quantile_functions: Sequence[QuantileFunction]) -> "Constraints":
        """Return the constraints on these rows, which may repeat, and whose responses have these quantile functions.

        The given costs are left behind, so the caller must settle every count that is inferred.
        """
        taken = copy(self)
        taken.margins = self.margins.take(rows)
        taken.quantile_functions = list(quantile_functions)
        taken.known_values = self.known_values[:, rows]
        taken.min_values = self.min_values[:, rows]
        taken.lower = self.lower[:, rows]
        taken.upper = self.upper[:, rows]
        taken.is_exact = self.is_exact[:, rows]
        taken.is_inferred = np.zeros(taken.is_exact.shape, bool)
        taken.given_costs_are_joined = np.zeros(rows.size, bool)
        taken._costs = []
        return taken

    def settle_counts(self, margin: int, rows: Array, counts: Array) -> None:
        """Record that a count in the copula is known to have these values on these rows."""
        response = self.copula_margins.index(margin)
        side = Bounds.between(*self.quantile_functions[response].distribution.take(rows).bounds(counts))
        self.known_values[margin, rows] = counts
        self.lower[response, rows] = side.lower
        self.upper[response, rows] = side.upper
        self.is_exact[response, rows] = True

    def keep_what_shocks_leave(self, chains: Mapping[int, LinkChain]) -> None:
        """Replace the bounds of some responses by what their links leave of them. `chains` are by margin."""
        for margin, chain in chains.items():
            response = self.copula_margins.index(margin)
            side = chain.side_left(Bounds(self.lower[response], self.upper[response]))
            self.lower[response] = side.lower
            self.upper[response] = side.upper

    @property
    def is_constrained(self) -> Array:
        """Whether anything is known of each uniform, as (responses, rows)."""
        return (self.lower > -np.inf) | (self.upper < 0) | self.is_inferred

    def sides(self, rows: Array) -> list[Bounds]:
        """Return the bounds of each response's log u on these rows. Bounds that are equal on all rows become points."""
        sides = []
        for lower, upper in zip(self.lower[:, rows], self.upper[:, rows], strict=True):
            are_points = np.array_equal(lower, upper)
            sides.append(Bounds(upper) if are_points else Bounds(lower, upper))
        return sides

    def values_at(self, response: int, rows: Array, sf: Array) -> Array:
        """Return one response's quantiles at the tail probabilities `sf` = 1 − u. Both are (rows, points).

        No value is below the least that agrees with what is given, such as the limit of a censored response.
        """
        values = self.quantile_functions[response](rows, np.clip(sf, MIN_SF, 1 - MIN_SF))
        # Rounding could put a value just below its bound.
        return np.maximum(values, self.min_values[response, rows, None])

    def cost_loglik_at_counts(self, response: int, rows: Array, counts: Array) -> Array:
        """Return the log-likelihood of the given total costs, at trial values of their count of claims.

        `response` is the count's index in the copula. `counts` and the result are (rows, points). The result is zero on
        a row without such a cost, and is right up to a constant for each other row.
        """
        n_points = counts.shape[1]
        logliks = np.zeros(counts.shape)
        for cost in self._costs:
            if cost.count_response != response:
                continue
            with_cost = np.flatnonzero(np.isin(rows, cost.rows))
            if with_cost.size:
                cost_indices = np.repeat(np.searchsorted(cost.rows, rows[with_cost]), n_points)
                likelihoods = cost.likelihood(cost_indices, counts[with_cost].ravel())
                logliks[with_cost] += np.log(likelihoods).reshape(with_cost.size, -1)
        return logliks

    def cost_loglik_at_sf(self, rows: Array, sf: Array) -> Array:
        """Return the log-likelihood of all total costs that are given without their counts, as (rows, points).

        The counts are the quantiles at the tail probabilities `sf` = 1 − u, which are (responses, rows, points).
        """
        logliks = np.zeros(sf.shape[1:])
        for response, is_inferred in enumerate(self.is_inferred[:, rows]):
            inferred = np.flatnonzero(is_inferred)
            if inferred.size:
                counts = self.values_at(response, rows[inferred], sf[response, inferred])
                logliks[inferred] += self.cost_loglik_at_counts(response, rows[inferred], counts)
        if self.given_costs_are_joined[rows].any():
            logliks += self.size_copula_loglik_at_sf(rows, sf)
        return logliks

    def size_copula_loglik_at_sf(self, rows: Array, sf: Array) -> Array:
        """Return what the size copula adds to the log-likelihood of the costs that are given, as (rows, points).

        The counts that are not known are the quantiles at the tail probabilities `sf`, as (responses, rows, points).
        """
        model = self.margins.model
        row_of_cell = np.repeat(rows, sf.shape[2])
        counts = {}
        costs = {}
        for margin in model.dependent_sizes:
            count_margin = model.roles.parents[margin]
            counts[margin] = self.known_values[count_margin, row_of_cell]
            if count_margin in self.copula_margins:
                response = self.copula_margins.index(count_margin)
                drawn_counts = self.values_at(response, rows, sf[response]).ravel()
                counts[margin] = np.where(np.isnan(counts[margin]), drawn_counts, counts[margin])

            # A cost that contradicts its count has no likelihood anyway, and is left out like one that is not given.
            given_costs = self.known_values[margin, row_of_cell]
            support = self.margins.claim_sizes(margin).only_claim.support
            is_possible = (counts[margin] > 0) & support.contains(given_costs)
            counts[margin] = np.where(is_possible, counts[margin], 0.0)
            costs[model.specs[margin].response.key] = np.where(is_possible, given_costs, np.nan)

        kind_of_cell, examples = kinds_of_equal_rows([row_of_cell, *counts.values()], row_of_cell.size)
        example_counts = {margin: of_cells[examples] for margin, of_cells in counts.items()}
        sizes = self.margins.of_sizes(model.dependent_sizes, row_of_cell[examples], example_counts)
        for key, of_cells in costs.items():
            sizes.block.set_column(key, of_cells[examples])
        return size_copula_logliks(sizes.model.stack, sizes.block)[kind_of_cell].reshape(sf.shape[1:])

    def refuse(self, rows: Array) -> None:
        """Raise an error that names these rows, for which no draw can be found."""
        block = self.margins.block
        fault = "The model gives almost no chance to the responses that are given"
        block.refuse(np.isin(np.arange(block.n_rows), rows), fault, "Check them, or give fewer.")
