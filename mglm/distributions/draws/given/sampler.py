"""Draws all responses of a block, where some of them are given."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from mglm.base.bounds import Atoms, group_by_pattern
from mglm.base.copula import Copula
from mglm.distributions.conditioning import refuse_sum_of_given_total
from mglm.distributions.copulas import draw_uniforms, elliptical_form, factor_links
from mglm.distributions.draws.claiming import every_cell
from mglm.distributions.draws.claims import Claims, concatenate_claims
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.elliptical import EllipticalRows
from mglm.distributions.draws.given.factors import samplers_under_factors
from mglm.distributions.draws.given.inversion import InvertedRows
from mglm.distributions.draws.given.ties import samplers_of_tied_rows
from mglm.distributions.draws.sampling import Sampler
from mglm.distributions.draws.shocks.chain import LinkChain
from mglm.distributions.integration.coupling import correlations_of
from mglm.distributions.margins import Margins
from mglm.distributions.terms import SingleClaims
from mglm.distributions.ties.history import History
from mglm.numerics import Array


class _RowSampler(Protocol):
    """A sampler of the copula's uniforms on some rows of a block, by one method.

    Attributes:
        rows: The rows of the block.
        n_working_rows: The number of rows that one draw works on, any history included.
    """

    rows: Array
    n_working_rows: int

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u that agree with what is given, as (responses, rows, draws)."""


class _UnconstrainedRows:
    """A sampler of the `rows` of which nothing is given. The `copula` is on those rows, and the `atoms` on all."""

    def __init__(self, rows: Array, copula: Copula, atoms: Sequence[Atoms]) -> None:
        self.rows = rows
        self.n_working_rows = rows.size
        self._copula = copula
        self._atoms = [margin_atoms.take(rows) for margin_atoms in atoms]

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u straight from the copula, as (responses, rows, draws)."""
        uniforms = draw_uniforms(self._copula, rng, n_draws, self.rows.size, self._atoms, only_claims=True)
        return 1 - uniforms.reshape(-1, n_draws, self.rows.size).swapaxes(1, 2)


class GivenCopulaSampler:
    """A sampler of the responses that the copula joins, conditional on what is given."""

    def __init__(self, constraints: Constraints, copula: Copula, history: History | None) -> None:
        """Choose a method of drawing for each row. The `copula` is on the rows, and `history` has earlier rows."""
        self._constraints = constraints
        self.copula = copula
        self._row_samplers: list[_RowSampler] = []
        if constraints.margins.model.stack.across is None:
            self._row_samplers += self._samplers_of_independent_rows()
        else:
            self._row_samplers += samplers_of_tied_rows(constraints, history)

    def _samplers_of_independent_rows(self) -> Iterator[_RowSampler]:
        """Yield samplers that together cover every row with something to draw, for rows that are not tied across.

        A row of which nothing is given comes straight from the copula. The others are truncated normal or Student
        vectors if the copula is elliptical, are independent given the factors of a factor copula, and otherwise come
        from inverting conditional cdfs.
        """
        constraints = self._constraints
        coupling = constraints.margins.model.coupling
        has_unknown = ~constraints.is_exact.all(axis=0)
        has_constraint = constraints.is_constrained.any(axis=0)

        free_rows = np.flatnonzero(has_unknown & ~has_constraint)
        if free_rows.size:
            atoms = [function.atoms for function in constraints.quantile_functions]
            yield _UnconstrainedRows(free_rows, self.copula.on_rows(free_rows), atoms)

        rows = np.flatnonzero(has_unknown & has_constraint)
        if not rows.size:
            return
        copula = elliptical_form(self.copula.on_rows(rows), coupling.dim)
        if not coupling.is_independent and copula is not None:
            yield EllipticalRows(
                constraints, rows, copula.standard_distribution(), correlations_of(copula, coupling.dim)
            )
            return

        links = factor_links(self.copula)
        if links is not None:
            yield from samplers_under_factors(constraints, rows, links)
            return

        # The order of the inversion depends on what is known, so each pattern of that has its own sampler.
        flags = np.vstack([constraints.is_constrained, constraints.is_exact, constraints.is_inferred])
        for _, subset in group_by_pattern(flags[:, rows]):
            yield InvertedRows(constraints, rows[subset], self.copula.on_rows(rows[subset]))

    @property
    def n_working_rows(self) -> int:
        """The number of rows that one draw works on, any history included."""
        return sum(sampler.n_working_rows for sampler in self._row_samplers)

    def __call__(self, rng: np.random.Generator, n_draws: int) -> dict[int, Claims]:
        """Return the responses that the copula joins, by margin: as they are where given, and drawn elsewhere."""
        constraints = self._constraints
        pieces = {margin: [known_claims(constraints, margin, n_draws)] for margin in constraints.copula_margins}

        for sampler in self._row_samplers:
            for response, sf in enumerate(sampler.draw_sf(rng, n_draws)):
                unknown = np.flatnonzero(~constraints.is_exact[response, sampler.rows])
                if not unknown.size:
                    continue
                rows = sampler.rows[unknown]
                values = constraints.values_at(response, rows, sf[unknown])
                claim_rows, claim_draws = np.nonzero(values)
                claims = Claims(claim_draws, rows[claim_rows], values[claim_rows, claim_draws])
                pieces[constraints.copula_margins[response]].append(claims)
        return {margin: concatenate_claims(margin_pieces) for margin, margin_pieces in pieces.items()}


class GivenSampler(Sampler):
    """A sampler of all responses on one block, conditional on some of them. A given response comes back as it is."""

    def __init__(
        self,
        margins: Margins,
        uses: int,
        given: Sequence[int],
        history: History | None,
        chains: Mapping[int, LinkChain] | None = None,
    ) -> None:
        """Read what is given.

        Args:
            margins: Each response's distribution on the block.
            uses: About how many draws of each row will be made in all.
            given: The margins whose values are read from the block.
            history: The earlier rows of the block's keys, if any.
            chains: For rows whose shocks are known, the links of the responses that those move, by margin.
        """
        super().__init__(margins, uses, chains=chains)
        self._given = tuple(given)
        self._history = history
        self._constraints = Constraints(margins, given, self.quantile_functions)
        self._constraints.keep_what_shocks_leave(chains or {})

    @cached_property
    def _copula_sampler(self) -> GivenCopulaSampler:
        """The sampler of the responses that the copula joins."""
        return GivenCopulaSampler(self._constraints, self.copula, self._history)

    @property
    def cells_per_draw(self) -> float:
        """About how many values, or single claims, one draw of the block works on. It sets the size of a batch."""
        return self._cells_with(self._copula_sampler.n_working_rows)

    def _cells_with(self, n_drawn_rows: float) -> float:
        """Return `cells_per_draw` for a draw of the copula that works on so many rows."""
        known_values = self._constraints.known_values
        n_copied_values = np.count_nonzero(np.nan_to_num(known_values))

        n_claims = 0.0
        for margin in self.margins.model.roles.conditional:
            counts = self.margins.count(margin).mean()
            count_margin = self.margins.count_margin(margin)
            if count_margin is not None:
                given_counts = known_values[count_margin]
                counts = np.where(np.isnan(given_counts), counts, given_counts)
            n_claims += counts.sum()
        return max(float(n_drawn_rows + n_copied_values), n_claims, 1.0)

    def _draw_copula_responses(self, rng: np.random.Generator, n_draws: int) -> dict[int, Claims]:
        return self._copula_sampler(rng, n_draws)

    def _cells_to_draw(self, margin: int, count_cells: Claims) -> Claims:
        """Return those of the `count_cells` that have a claim, on the rows where a margin's total is not given."""
        cells = np.flatnonzero(np.isnan(self._constraints.known_values[margin])[count_cells.rows])
        unknown_cells = Claims(count_cells.draws[cells], count_cells.rows[cells], count_cells.values[cells])
        return super()._cells_to_draw(margin, unknown_cells)

    def _with_known_totals(self, margin: int, drawn_totals: Claims, n_draws: int) -> Claims:
        """Return a margin's total costs: as they are where given, and elsewhere as they were drawn."""
        if np.isnan(self._constraints.known_values[margin]).all():
            return drawn_totals
        return concatenate_claims([known_claims(self._constraints, margin, n_draws), drawn_totals])

    def _sampler_of_sizes(self, sizes: Margins, chains: Mapping[int, LinkChain]) -> Sampler:
        """Return the sampler for one draw of dependent sizes, given their counts and those of them that are given."""
        dependent_sizes = self.margins.model.dependent_sizes
        given_positions = [position for position, margin in enumerate(dependent_sizes) if margin in self._given]
        if not given_positions:
            return super()._sampler_of_sizes(sizes, chains)
        return GivenSampler(sizes, 1, given_positions, history=None, chains=chains)

    def _known_totals(self, margin: int) -> Array:
        return self._constraints.known_values[margin]

    def single_claims(self, margin: int, totals: Claims, rng: np.random.Generator) -> SingleClaims:
        """Return the single claims behind a margin's simulated totals. Refuse a total that is given on any row."""
        if not np.isnan(self._constraints.known_values[margin]).all():
            refuse_sum_of_given_total(self.margins, margin)
        return super().single_claims(margin, totals, rng)


def known_claims(constraints: Constraints, margin: int, n_draws: int) -> Claims:
    """Return a margin's values that are known and are not zero, once in each draw."""
    values = constraints.known_values[margin]
    claim_rows = np.flatnonzero((values != 0) & ~np.isnan(values))
    draws, rows = every_cell(n_draws, claim_rows)
    return Claims(draws, rows, values[rows])
