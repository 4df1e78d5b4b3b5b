"""Draws all responses of a block under shocks, where some of them are given. A *cell* is one row in one draw."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mglm.distributions.conditioning import refuse_given_totals_of_shocked_claims
from mglm.distributions.draws.claiming import every_cell
from mglm.distributions.draws.claims import Claims, concatenate_claims
from mglm.distributions.draws.given.sampler import GivenCopulaSampler, GivenSampler, known_claims
from mglm.distributions.draws.seeds import DrawBatch
from mglm.distributions.draws.shocks.chain import ShockedQuantiles
from mglm.distributions.draws.shocks.evidence import GivenRows
from mglm.distributions.draws.shocks.factors import BlockShocks, DrawnFactors
from mglm.distributions.draws.shocks.posteriors import FactorsGivenRows
from mglm.distributions.draws.shocks.sampler import ShockedSampler
from mglm.distributions.draws.shocks.scenarios import Scenarios
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.specification import KEY
from mglm.numerics import Array


class ShockedGivenSampler(GivenSampler):
    """A sampler of all responses under shocks, given some of them. The block has all the rows of each of its keys.

    The factors come from their posterior. Any count behind a given cost is drawn next. Each cell is then a row of a
    model without shocks, whose given uniforms are what the factors leave.
    """

    def __init__(self, shocks: BlockShocks, uses: int, given: Sequence[int], history: History | None) -> None:
        """Read what is given on the block that has these `shocks`. The other arguments are those of `GivenSampler`."""
        super().__init__(shocks.margins, uses, given, history)
        self._shocks = shocks
        refuse_given_totals_of_shocked_claims(self.margins, dict(enumerate(self._constraints.known_values)))
        self._refuse_inferred_counts_of_tied_rows()

        constraints = self._constraints
        is_informed = constraints.is_constrained.any(axis=0) | ~np.isnan(constraints.known_values).all(axis=0)
        self._informed_rows = np.flatnonzero(is_informed)
        self._scenarios = Scenarios.of(constraints, self._informed_rows)

    def _refuse_inferred_counts_of_tied_rows(self) -> None:
        """Refuse a cost that is given without its count, if exchangeable or ar1 ties that count to other known rows."""
        constraints = self._constraints
        block = self.margins.block
        if self.margins.model.stack.across is None or not constraints.is_inferred.any():
            return
        groups = Groups.of(block)
        is_known = np.asarray(constraints.is_constrained.any(axis=0))
        has_known_ties = groups.sum_by_group(is_known)[groups.group_of_row] > 1
        if self._history is not None:
            has_known_ties[self._history.match_rows(block).rows] = True
        fault = "A cost is given without its count, which cannot be inferred under both a shock and exchangeable or ar1"
        block.refuse(constraints.is_inferred.any(axis=0) & has_known_ties, fault, "Give the count too.")

    @cached_property
    def _given_rows(self) -> GivenRows:
        """The rows on which something is given."""
        return GivenRows.of(self._constraints, self._shocks, self._scenarios)

    @cached_property
    def _factor_sampler(self) -> FactorsGivenRows:
        """The sampler of the factors. If there are many draws, the jobs of a block share it and its first posterior."""

        def make_sampler() -> FactorsGivenRows:
            return FactorsGivenRows(self._shocks, self._given_rows, self._informed_rows, self._constraints.refuse)

        if self._uses == 1:
            return make_sampler()
        stack = self.margins.model.stack
        return self.margins.block.remember((stack.marginals, stack.shocks, self._given, self._history), make_sampler)

    @cached_property
    def _plain_sampler(self) -> ShockedSampler | None:
        """The sampler without any condition, if what is given acts on the other responses only through the factors."""
        constraints = self._constraints
        model = self.margins.model
        has_only_a_bound = constraints.is_constrained & ~constraints.is_exact & ~constraints.is_inferred
        if model.stack.across is not None or not model.coupling.is_independent or has_only_a_bound.any():
            return None
        return ShockedSampler(self._shocks, self._uses, ties=None)

    @property
    def cells_per_draw(self) -> float:
        """About how many values, scenarios or single claims one draw works on. It sets the size of a batch."""
        n_rows: float = self.margins.block.n_rows * max(len(self.quantile_functions), 1)
        if self._plain_sampler is not None:
            n_rows = self._plain_sampler.cells_per_draw
        elif self._history is not None and self._history.panel is not None:
            n_rows += self._earlier_rows.size
        n_scenarios = self._scenarios.rows.size if self._scenarios.counts else 0
        return max(self._cells_with(n_rows), n_scenarios, self._factor_sampler.cells_per_draw)

    def __call__(self, rng: np.random.Generator, batch: DrawBatch) -> list[Claims]:
        """Return the values of each response in these draws of all rows, in the order of the model's margins."""
        factors = self._factor_sampler.draw(rng, batch)
        counts = self._draw_inferred_counts(rng, factors)
        if not self.quantile_functions:
            claims = {}
        elif self._plain_sampler is None:
            claims = self._draw_cell_by_cell(rng, factors, counts)
        else:
            drawn = self._plain_sampler.draw_given_factors(rng, factors)
            claims = {margin: self._with_known_values(margin, drawn[margin], counts, batch.size) for margin in drawn}
        return self._with_totals(claims, rng, batch, factors)

    def _draw_inferred_counts(self, rng: np.random.Generator, factors: DrawnFactors) -> dict[int, Claims]:
        """Return the counts behind the costs that are given without them, by margin. Zeros are listed too."""
        if not self._scenarios.counts:
            return {}
        is_inferred = self._constraints.is_inferred[:, self._informed_rows].any(axis=0)
        draws, positions = every_cell(factors.n_draws, np.flatnonzero(is_inferred))
        rows = self._informed_rows[positions]

        cells = self._given_rows.take(positions)
        for number in self._given_rows.links:
            cells = cells.given_factor(number, factors.in_cells(number, draws, rows))
        chosen = self._given_rows.scenarios_of(positions)[cells.draw_scenarios(rng)]

        counts = {}
        for margin, values in self._scenarios.take(chosen).counts.items():
            has_value = ~np.isnan(values)
            counts[margin] = Claims(draws[has_value], rows[has_value], values[has_value])
        return counts

    def _with_known_values(self, margin: int, drawn: Claims, counts: Mapping[int, Claims], n_draws: int) -> Claims:
        """Return a response's `drawn` values, except on rows where it is given or is among the inferred `counts`."""
        constraints = self._constraints
        response = constraints.copula_margins.index(margin)
        is_drawn = ~(constraints.is_exact[response] | constraints.is_inferred[response])[drawn.rows]
        pieces = [Claims(drawn.draws[is_drawn], drawn.rows[is_drawn], drawn.values[is_drawn])]
        pieces.append(known_claims(constraints, margin, n_draws))
        if margin in counts:
            pieces.append(counts[margin])
        return concatenate_claims(pieces)

    def _draw_cell_by_cell(
        self, rng: np.random.Generator, factors: DrawnFactors, counts: Mapping[int, Claims]
    ) -> dict[int, Claims]:
        """Return the responses that the copula joins, by margin, from one draw of a block with a row for each cell."""
        n_rows = self.margins.block.n_rows
        draws, rows = every_cell(factors.n_draws, np.arange(n_rows))
        chains = {margin: factors.chain(margin, draws, rows) for margin in self.quantile_functions}
        quantile_functions = [ShockedQuantiles(self.quantile_functions[m], rows, chain) for m, chain in chains.items()]

        constraints = self._constraints.take(rows, quantile_functions)
        for margin, drawn in counts.items():
            constraints.settle_counts(margin, drawn.draws * n_rows + drawn.rows, drawn.values)
        constraints.keep_what_shocks_leave(chains)

        history = None
        if self.margins.model.stack.across is not None:
            groups = Groups.of(self.margins.block)
            constraints.margins.block.set_column(KEY, draws * groups.n_groups + groups.group_of_row[rows])
            history = self._history_in_each_draw(factors.n_draws)

        claims = GivenCopulaSampler(constraints, self.copula.on_rows(rows), history)(rng, 1)
        return {margin: Claims(draws[cells.rows], rows[cells.rows], cells.values) for margin, cells in claims.items()}

    @cached_property
    def _tied_keys(self) -> Array:
        """The codes of the block's keys under exchangeable or ar1, in rising order."""
        groups = Groups.of(self.margins.block)
        return groups.keys[groups.first_rows]

    @cached_property
    def _earlier_rows(self) -> Array:
        """The positions of those of the history's rows whose keys under exchangeable or ar1 are in the block."""
        assert self._history is not None and self._history.panel is not None
        return np.flatnonzero(np.isin(self._history.panel.groups.keys, self._tied_keys))

    def _history_in_each_draw(self, n_draws: int) -> History | None:
        """Return the history of the block's tied rows once for each draw, with keys that are draw × keys + position."""
        history = self._history
        if history is None or history.posterior is None or history.panel is None or not self._earlier_rows.size:
            return None

        def keys_in_draws(draws: Array, codes: Array) -> Array:
            return draws * self._tied_keys.size + np.searchsorted(self._tied_keys, codes)

        draws, positions = every_cell(n_draws, np.flatnonzero(np.isin(history.posterior.keys, self._tied_keys)))
        posterior = history.posterior.take(positions)
        posterior = replace(posterior, keys=keys_in_draws(draws, posterior.keys))

        draws, positions = every_cell(n_draws, self._earlier_rows)
        panel = history.panel.take(positions)
        panel = replace(panel, groups=replace(panel.groups, keys=keys_in_draws(draws, panel.groups.keys)))
        return replace(history, posterior=posterior, panel=panel)
