"""The responses that are given on a block, and their likelihood as a function of the shocks' factors."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mglm.base.bounds import Bounds, rows_with_two_responses
from mglm.copulas.factors.link_sums import sum_over_cells
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.shocks.chain import sides_in_cells
from mglm.distributions.draws.shocks.factors import BlockShocks
from mglm.distributions.draws.shocks.scenarios import Scenarios
from mglm.distributions.shocks.conditional import Links, RowCopula, RowsByKey, ShockedRows, row_copulas
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes, consecutive_runs

# The scenarios whose likelihoods are worked out together, which bounds the memory.
_SCENARIOS_PER_BATCH = 2**16


@dataclass(frozen=True, eq=False)
class GivenRows:
    """Rows on which something is given, and perhaps some of their factors.

    A row has one *scenario*, or several if a cost is given without its count. The scenarios lie one row after another.
    A shock is applied to them as soon as its factor and those of all earlier shocks are known.

    Attributes:
        n_scenarios: The number of each row's scenarios.
        log_weights: Each scenario's log-likelihood so far, up to a constant for each row.
        responses: Each scenario's bounds, as the shocks so far leave them.
        copulas: The copulas within a row that join two or more given responses, on the scenarios.
        links: The links of the shocks that are still to be applied, by each shock's number, in order.
        log_factors: For those of them that are known, the log of each scenario's factor.
    """

    n_scenarios: Array
    log_weights: Array
    responses: ShockedRows
    copulas: Sequence[RowCopula]
    links: Mapping[int, Links]
    log_factors: Mapping[int, Array]

    @classmethod
    def of(cls, constraints: Constraints, shocks: BlockShocks, scenarios: Scenarios) -> "GivenRows":
        """Return the rows that have these `scenarios`. A shock that moves no given response is left out."""
        margins = shocks.margins
        stack = margins.model.stack
        sides = _sides_in_scenarios(constraints, scenarios)
        observed = {margin for margin, side in sides.items() if side.is_observed.any()}

        copulas = []
        stack_on_rows = replace(stack, copula=stack.copula_on(margins.block))
        for copula in row_copulas(stack_on_rows, is_rough=stack.copula_formula is None):
            if rows_with_two_responses([sides[margin] for margin in copula.margins]).size:
                copulas.append(copula.on_rows(scenarios.rows))
        needed = observed.union(*(copula.margins for copula in copulas))
        responses = ShockedRows({margin: sides[margin] for margin in sorted(needed)}, margins.model.roles)

        links = {}
        for number, all_links in enumerate(shocks.links):
            if observed & all_links.keys():
                links[number] = {margin: link for margin, link in all_links.items() if margin in observed}
        _, n_scenarios = np.unique(scenarios.rows, return_counts=True)
        return cls(n_scenarios, scenarios.log_weights, responses, copulas, links, log_factors={})

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.n_scenarios.size

    @cached_property
    def starts(self) -> Array:
        """The position of each row's first scenario."""
        return np.cumsum(self.n_scenarios) - self.n_scenarios

    @property
    def _has_one_scenario_each(self) -> bool:
        """Whether no row has several scenarios."""
        return self.log_weights.size == self.n_rows

    @property
    def n_values(self) -> Array:
        """The most values that any scenario of each row has observed."""
        n_observed = np.sum([side.is_observed for side in self.responses.sides.values()], axis=0)
        return np.maximum.reduceat(n_observed, self.starts)

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the likelihood has the noise of quasi-Monte Carlo, as that of three counts under a Gaussian has."""
        return self.responses.is_noisy_under(self.copulas)

    def scenarios_of(self, rows: Array) -> Array:
        """Return the positions of all the scenarios of these rows, one row after another."""
        return rows if self._has_one_scenario_each else consecutive_runs(self.starts[rows], self.n_scenarios[rows])

    def take(self, rows: Array) -> "GivenRows":
        """Return the rows at these positions, which may repeat."""
        scenarios = self.scenarios_of(rows)
        return replace(
            self,
            n_scenarios=self.n_scenarios[rows],
            log_weights=self.log_weights[scenarios],
            responses=self.responses.take(scenarios),
            copulas=[copula.on_rows(scenarios) for copula in self.copulas],
            log_factors={number: log_factor[scenarios] for number, log_factor in self.log_factors.items()},
        )

    def under_only(self, numbers: Collection[int]) -> "GivenRows":
        """Return the rows as if there were only the shocks with these numbers. No factor may be known yet."""
        return replace(self, links={number: links for number, links in self.links.items() if number in numbers})

    def given_factor(self, number: int, log_factor: Array) -> "GivenRows":
        """Return the rows once it is known that one shock's factor has this log on each of them."""
        log_factors = {**self.log_factors, number: np.repeat(log_factor, self.n_scenarios)}
        remaining_links = dict(self.links)
        log_weights = self.log_weights
        responses = self.responses
        for next_number, links in self.links.items():
            if next_number not in log_factors:
                break
            next_factor = log_factors.pop(next_number)
            del remaining_links[next_number]
            log_weights = log_weights + responses.logliks(links, next_factor)
            if remaining_links or self.copulas:
                responses = responses.given_factor(links, next_factor)
        return replace(
            self, log_weights=log_weights, responses=responses, links=remaining_links, log_factors=log_factors
        )

    def _scenario_logliks(self) -> Array:
        """Return each scenario's log-likelihood, which is never NaN. All factors must be known."""
        assert not self.links
        logliks = self.log_weights + self.responses.copula_logliks(self.copulas)
        return np.where(np.isnan(logliks), -np.inf, logliks)

    def logliks_at_nodes(self, number: int, unit_of_row: Array, nodes: FactorNodes) -> Array:
        """Return, at each node of one shock's factor, the log-likelihood of the rows of the node's unit.

        All other factors must be known.
        """
        if self._has_one_scenario_each and len(self.links) == 1 and not self.copulas:
            constants = np.bincount(unit_of_row, weights=self.log_weights, minlength=nodes.n_units)
            return constants[nodes.units] + RowsByKey(self.responses, unit_of_row).logliks(self.links[number], nodes)

        def cell_logliks(rows: Array, log_factor: Array) -> Array:
            logliks = np.empty((1, rows.size))
            for batch in batches_of_size(self.n_scenarios[rows], _SCENARIOS_PER_BATCH):
                cells = self.take(rows[batch]).given_factor(number, log_factor[batch])
                logliks[0, batch] = np.logaddexp.reduceat(cells._scenario_logliks(), cells.starts)
            return logliks

        return sum_over_cells(cell_logliks, 1, nodes, unit_of_row, np.ones(self.n_rows, bool), None)[0]

    def draw_scenarios(self, rng: np.random.Generator) -> Array:
        """Return the position of one random scenario of each row. All factors must be known.

        The scenario whose log-likelihood is greatest after adding Gumbel noise has the right distribution.
        """
        noisy_logliks = self._scenario_logliks() + rng.gumbel(size=self.log_weights.size)
        greatest = np.repeat(np.maximum.reduceat(noisy_logliks, self.starts), self.n_scenarios)
        winners = np.flatnonzero(noisy_logliks == greatest)
        return winners[np.searchsorted(winners, self.starts)]


def batches_of_size(sizes: Array, total: int) -> Iterator[slice]:
    """Yield consecutive slices that cover some items, in each of which the items' `sizes` add up to about `total`."""
    batch_of_item = (np.cumsum(sizes) - sizes) // total
    starts = np.flatnonzero(np.diff(batch_of_item, prepend=-1))
    for start, stop in pairwise([*starts.tolist(), sizes.size]):
        yield slice(start, stop)


def _sides_in_scenarios(constraints: Constraints, scenarios: Scenarios) -> dict[int, Bounds]:
    """Return the bounds log F(y−) and log F(y) of every response in each scenario, by margin."""
    margins = constraints.margins
    values = dict(enumerate(constraints.known_values[:, scenarios.rows]))
    for margin, counts in scenarios.counts.items():
        values[margin] = np.where(np.isnan(counts), values[margin], counts)
    sides = sides_in_cells(margins, scenarios.rows, values)

    # A censored response has bounds and no value.
    for margin, bounds in zip(constraints.copula_margins, constraints.sides(scenarios.rows), strict=True):
        has_value = ~np.isnan(values[margin])
        lower = np.where(has_value, sides[margin].lower, bounds.lower)
        upper = np.where(has_value, sides[margin].upper, bounds.upper)
        sides[margin] = Bounds(lower, upper)
    return sides
