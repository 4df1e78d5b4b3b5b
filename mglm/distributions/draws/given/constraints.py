"""What the responses that are given say of each row's uniforms."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds
from mglm.distributions.conditioning import alike_in_what_is_known, cost_likelihood
from mglm.distributions.margins import Margins
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array

# A tail of exactly 0 or 1 would give an infinite value.
_LEAST_TAIL = 2.0**-53


class _Cost(NamedTuple):
    """A cost that is given on some `rows` without its count, which has this `place` in the copula."""

    place: int
    rows: Array
    likelihood: Callable[[Array, Array], Array]


class Constraints:
    """What is given on a block. A *place* is the number of a response among those that the copula joins.

    Attributes:
        values: By margin, the values that come back as they are, and NaN on the other rows.
        floors: By place and row, the least value that may be drawn.
        lower: By place and row, the log of the least uniform that agrees with what is given.
        upper: The log of the greatest such uniform. For a continuous value, it equals `lower`.
        is_exact: By place and row, whether the value is known, so that none is drawn.
        is_inferred: By place and row, whether a count is drawn with the likelihood of a cost that is given.
    """

    def __init__(self, margins: Margins, given: Sequence[int], inverses: Mapping[int, QuantileFunction]) -> None:
        self.margins = margins
        self.joined = margins.model.roles.joined
        self.inverses = [inverses[margin] for margin in self.joined]
        shape = (len(self.joined), margins.block.size)
        self.values = np.full((len(margins.model.names), margins.block.size), np.nan)
        self.floors = np.full(shape, -np.inf)
        self.lower = np.full(shape, -np.inf)
        self.upper = np.zeros(shape)
        self._read(given)

        self._costs: list[_Cost] = []
        for margin in given:
            count_margin = margins.count_margin(margin)
            if count_margin in self.joined:
                self._add_cost(margin, self.joined.index(count_margin))
        self.is_exact = ~np.isnan(self.values[list(self.joined)])
        self.is_inferred = np.zeros(shape, bool)
        for cost in self._costs:
            self.is_inferred[cost.place, cost.rows] = ~self.is_exact[cost.place, cost.rows]

    def _read(self, given: Sequence[int]) -> None:
        for rows, of_rows in alike_in_what_is_known(self.margins, given):
            for margin, known in of_rows.items():
                if known.is_exact:
                    self.values[margin, rows] = known.values
                if known.side is not None:
                    place = self.joined.index(margin)
                    self.floors[place, rows] = known.values
                    self.lower[place, rows] = known.side.lower
                    self.upper[place, rows] = known.side.upper

    def _add_cost(self, margin: int, place: int) -> None:
        """Note what a cost says of its count, on the rows where that count is not known."""
        count = self.inverses[place].distribution
        costs = self.values[margin]
        counts = self.values[self.joined[place]]
        is_open = ~np.isnan(costs) & np.isnan(counts)
        if count.claim_chance is not None and is_open.any():
            log_no_claim = np.minimum(count.logpdf(np.zeros(costs.size)), 0.0)
            has_claims = is_open & (costs != 0) & (self.floors[place] < 1)
            self.floors[place, has_claims] = 1
            self.lower[place, has_claims] = log_no_claim[has_claims]
            if not self.margins.sizes(margin).only_claim.support.contains(0):
                rows = np.flatnonzero(is_open & (costs == 0) & (self.floors[place] < 1))
                side = Bounds.between(np.full(rows.size, -np.inf), log_no_claim[rows])
                counts[rows] = 0
                self.lower[place, rows] = side.lower
                self.upper[place, rows] = side.upper
        rows = np.flatnonzero(is_open & np.isnan(counts))
        if rows.size:
            inverse = QuantileFunction(count.take(rows), np.inf)
            likelihood = cost_likelihood(self.margins.take(rows), margin, inverse, costs[rows])
            self._costs.append(_Cost(place, rows, likelihood))

    @property
    def is_constrained(self) -> Array:
        """By place and row, whether anything is known of the uniform."""
        return (self.lower > -np.inf) | (self.upper < 0) | self.is_inferred

    def sides(self, rows: Array) -> list[Bounds]:
        """Return the range of each place's uniform on these rows."""
        sides = []
        for lower, upper in zip(self.lower[:, rows], self.upper[:, rows], strict=True):
            sides.append(Bounds(upper) if np.array_equal(lower, upper) else Bounds(lower, upper))
        return sides

    def values_at(self, place: int, rows: Array, tails: Array) -> Array:
        """Return the values of one response that have these tails, as (rows, points)."""
        values = self.inverses[place](rows, np.clip(tails, _LEAST_TAIL, 1 - _LEAST_TAIL))
        # Rounding could put a value just below its bound.
        return np.maximum(values, self.floors[place, rows, None])

    def loglik_of_counts(self, place: int, rows: Array, counts: Array) -> Array:
        """Return the log-likelihood of the costs that tell of one count. `counts` and the result are (rows, points)."""
        logliks = np.zeros(counts.shape)
        for cost in self._costs:
            lines = np.flatnonzero(np.isin(rows, cost.rows) & (cost.place == place))
            if lines.size:
                cells = np.repeat(np.searchsorted(cost.rows, rows[lines]), counts.shape[1])
                logliks[lines] += np.log(cost.likelihood(cells, counts[lines].ravel())).reshape(lines.size, -1)
        return logliks

    def loglik_of_tails(self, rows: Array, tails: Array) -> Array:
        """Return the log-likelihood of all costs that tell of counts, from tails as (places, rows, points)."""
        logliks = np.zeros(tails.shape[1:])
        for place, is_inferred in enumerate(self.is_inferred[:, rows]):
            lines = np.flatnonzero(is_inferred)
            if lines.size:
                counts = self.values_at(place, rows[lines], tails[place, lines])
                logliks[lines] += self.loglik_of_counts(place, rows[lines], counts)
        return logliks

    def refuse(self, rows: Array) -> None:
        """Raise an error that names these rows, for which no draw can be found."""
        block = self.margins.block
        fault = "The model gives almost no chance to the responses that are given"
        block.refuse(np.isin(np.arange(block.size), rows), fault, "Check them, or give fewer.")
