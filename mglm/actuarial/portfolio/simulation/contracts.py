"""The terms of contracts on simulated claims. Only the cells with a claim are worked out one by one.

A *term* is a function of a policy's responses, such as its cost above a deductible. A *cell* is one row in one draw.
"""

from collections.abc import Sequence

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.design.products import scatter_rows
from mglm.distributions.draws.claims import Claims
from mglm.distributions.draws.sampling import Sampler
from mglm.distributions.terms import Outcome, SingleClaims, Term, refuse_undefined
from mglm.errors import prefix_errors
from mglm.numerics import Array
from mglm.numerics.keys import totals_by_key


class Contracts:
    """The terms of contracts on one block of rows, ready to be added up over simulated claims."""

    def __init__(self, terms: Sequence[Term], block: Block, levels: Labels | None, rng: np.random.Generator) -> None:
        """Work out each term's value on each row in a draw without claims.

        Args:
            terms: Functions of a policy's responses, such as its cost above a deductible.
            block: The policies.
            levels: Each row's level of the column that splits the totals, or None for no split.
            rng: The generator that splits a simulated total into single claims, for terms that need those.
        """
        self._terms = terms
        self._n_rows = block.n_rows
        self._rng = rng
        if levels is None:
            self._level_codes = np.zeros(block.n_rows, np.intp)
            self._n_levels = 1
        else:
            self._level_codes = levels.codes.astype(np.intp)
            self._n_levels = len(levels.labels)

        self._claim_free_values: list[Array] = []
        for term in terms:
            with prefix_errors(term.owner):
                # Every term gets the same columns, and checks those that it uses.
                self._columns = term.checked_columns(block)
                zeros = dict.fromkeys(term.expression.margins, np.zeros(block.n_rows))
                no_claims = Outcome.of_one_claim_each(term.expression, np.arange(block.n_rows), zeros)
                self._claim_free_values.append(term.expression.evaluate(self._columns, no_claims))

    def totals(self, sampler: Sampler, claims: Sequence[Claims], n_draws: int) -> Array:
        """Return each term's sum over the block's rows, as (terms, draws, levels).

        A term is a function of a policy's responses, such as its cost above a deductible. The levels are those of the
        column that splits the totals. `claims` are the values of each response that the `sampler` has drawn. All terms
        see the same single claims.
        """
        single_claims = self._single_claims(sampler, claims)
        totals = np.empty((len(self._terms), n_draws, self._n_levels))

        # Terms of the same responses share the cells in which those responses claim.
        outcomes: dict[tuple[int, ...], tuple[Array, Outcome]] = {}
        for index, term in enumerate(self._terms):
            margins = tuple(term.expression.margins)
            if margins not in outcomes:
                outcomes[margins] = self._merge_cells({margin: claims[margin] for margin in margins}, single_claims)
            draw_of_cell, outcome = outcomes[margins]
            with prefix_errors(term.owner):
                totals[index] = self._term_total(term, self._claim_free_values[index], draw_of_cell, outcome, n_draws)
        return totals

    def _single_claims(self, sampler: Sampler, claims: Sequence[Claims]) -> dict[int, SingleClaims]:
        """Return the single claims behind the simulated totals of each margin that some term has inside a sum()."""
        # An error is reported under the name of a term that needs the margin's claims.
        term_names: dict[int, str] = {}
        for term in self._terms:
            for claim_sum in term.expression.sums.values():
                term_names |= dict.fromkeys(claim_sum.parts, term.owner)

        single_claims = {}
        for margin in sorted(term_names):
            with prefix_errors(term_names[margin]):
                single_claims[margin] = sampler.single_claims(margin, claims[margin], self._rng)
        return single_claims

    def _merge_cells(self, claims: dict[int, Claims], single_claims: dict[int, SingleClaims]) -> tuple[Array, Outcome]:
        """Line up the sparse draws of several margins, on the cells in which any of them claims.

        A cell is one row in one draw. Both arguments are by margin. Return the draw of each cell, and the cells' rows,
        values and single claims. A margin has the value zero in a cell where only other margins claim.
        """
        cell_codes = [margin_claims.draws * self._n_rows + margin_claims.rows for margin_claims in claims.values()]
        if len(cell_codes) == 1:
            cells = cell_codes[0]
            positions = np.arange(cells.size)
        else:
            # The empty array serves a term that uses no response.
            cells, positions = np.unique(np.concatenate([np.zeros(0, np.intp), *cell_codes]), return_inverse=True)
        positions_by_margin = np.split(positions, np.cumsum([codes.size for codes in cell_codes]))

        values = {}
        merged_singles = {}
        for margin, margin_positions in zip(claims, positions_by_margin, strict=False):
            values[margin] = scatter_rows(claims[margin].values, margin_positions, cells.size)
            if margin in single_claims:
                singles = single_claims[margin]
                merged_singles[margin] = singles._replace(cells=margin_positions[singles.cells])

        draws, rows = np.divmod(cells, self._n_rows)
        return draws, Outcome(rows, values, merged_singles)

    def _term_total(
        self, term: Term, claim_free_values: Array, draw_of_cell: Array, outcome: Outcome, n_draws: int
    ) -> Array:
        """Return one term's sum over the block's rows, as (draws, levels).

        It is the sum that a draw without claims would have, plus the change in each cell that has a claim. A cell is
        one row in one draw. The term is refused if it is not finite in a cell that occurs.

        Args:
            term: A function of a policy's responses.
            claim_free_values: The term's value on each row without a claim.
            draw_of_cell: The draw of each cell with a claim.
            outcome: The rows and the responses of those cells.
            n_draws: The number of draws.
        """
        rows = outcome.rows
        values = term.expression.evaluate(self._columns, outcome)

        if not (np.isfinite(values).all() and np.isfinite(claim_free_values).all()):
            # A term may be undefined without a claim, as long as its row has a claim in every draw.
            has_claim_free_draw = np.bincount(rows, minlength=self._n_rows) < n_draws
            undefined_without_claim = np.flatnonzero(~np.isfinite(claim_free_values) & has_claim_free_draw)
            undefined_with_claim = rows[~np.isfinite(values)]
            refuse_undefined(self._columns, np.append(undefined_with_claim, undefined_without_claim))
            claim_free_values = np.where(np.isfinite(claim_free_values), claim_free_values, 0.0)

        draw_and_level = draw_of_cell * self._n_levels + self._level_codes[rows]
        changes = totals_by_key(draw_and_level, n_draws * self._n_levels, values - claim_free_values[rows])
        claim_free_totals = np.bincount(self._level_codes, weights=claim_free_values, minlength=self._n_levels)
        return changes.reshape(n_draws, self._n_levels) + claim_free_totals
