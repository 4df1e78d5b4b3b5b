"""The terms of contracts on simulated claims. Only the cells with a claim are worked out one by one."""

from collections.abc import Sequence

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.design.products import scatter
from mglm.distributions.draws.sampling import Claims, Sampler
from mglm.distributions.terms import Outcome, Singles, Term, refuse_undefined
from mglm.errors import concerning
from mglm.numerics import Array
from mglm.numerics.keys import totals_by_key


class Contracts:
    """On one block, which `levels` may split."""

    def __init__(self, terms: Sequence[Term], block: Block, levels: Labels | None, rng: np.random.Generator) -> None:
        self.terms, self.size, self.rng = terms, block.size, rng
        self.codes = np.zeros(block.size, np.intp) if levels is None else levels.codes.astype(np.intp)
        self.width = 1 if levels is None else len(levels.labels)
        # Each term's value on the rows, in a draw without claims.
        self.quiet: list[Array] = []
        for term in terms:
            with concerning(term.owner):
                self.columns, nothing = (
                    term.columns_of(block),
                    dict.fromkeys(term.expression.margins, np.zeros(block.size)),
                )
                self.quiet.append(
                    term.expression.on(self.columns, Outcome.of_one_claim_each(np.arange(block.size), nothing))
                )

    def totals(self, sampler: Sampler, drawn: Sequence[Claims], draws: int) -> Array:
        """(terms, draws, levels). All terms see the same single claims."""
        owners = {margin: term.owner for term in self.terms for margin, _ in term.expression.sums.values()}
        singles = {}
        for margin in sorted(owners):
            with concerning(owners[margin]):
                singles[margin] = sampler.singles(margin, drawn[margin], self.rng)
        totals, outcomes = np.empty((len(self.terms), draws, self.width)), {}
        for own, term, quiet in zip(totals, self.terms, self.quiet, strict=True):
            if (margins := tuple(term.expression.margins)) not in outcomes:
                outcomes[margins] = self._outcome({i: drawn[i] for i in margins}, singles)
            with concerning(term.owner):
                own[:] = self._total(term, quiet, *outcomes[margins], draws)
        return totals

    def _outcome(self, claims: dict[int, Claims], singles: dict[int, Singles]) -> tuple[Array, Outcome]:
        """The cells in which any of these margins claims, and the draw of each."""
        keys = [own.draws * self.size + own.rows for own in claims.values()]
        if len(keys) == 1:
            cells, index = keys[0], np.arange(keys[0].size)
        else:
            cells, index = np.unique(np.concatenate([np.zeros(0, np.intp), *keys]), return_inverse=True)
        places = dict(zip(claims, np.split(index, np.cumsum([key.size for key in keys])), strict=False))
        values = {i: scatter(own.values, places[i], cells.size) for i, own in claims.items()}
        moved = {i: own._replace(cells=places[i][own.cells]) for i, own in singles.items() if i in claims}
        draws, rows = np.divmod(cells, self.size)
        return draws, Outcome(rows, values, moved)

    def _total(self, term: Term, quiet: Array, draw: Array, outcome: Outcome, draws: int) -> Array:
        values, rows = term.expression.on(self.columns, outcome), outcome.rows
        if not (np.isfinite(values).all() and np.isfinite(quiet).all()):
            reached = ~np.isfinite(quiet) & (np.bincount(rows, minlength=self.size) < draws)
            refuse_undefined(self.columns, np.append(rows[~np.isfinite(values)], np.flatnonzero(reached)))
            quiet = np.where(np.isfinite(quiet), quiet, 0.0)
        changes = totals_by_key(draw * self.width + self.codes[rows], draws * self.width, values - quiet[rows])
        return changes.reshape(draws, self.width) + np.bincount(self.codes, quiet, self.width)
