"""Turns uniforms into claims. Most policies claim nothing, so only the other draws are inverted or kept."""

from typing import NamedTuple

import numpy as np

from mglm.distributions.copulas import draw_uniforms
from mglm.distributions.draws.claiming import Claiming, Drawn, every_cell
from mglm.distributions.draws.shocks import Shocks
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Singles
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.kernels import compiled
from mglm.numerics import Array

# A uniform of exactly 1 would give an infinite claim.
_LEAST_TAIL = 2.0**-53


class Claims(NamedTuple):
    """The cells that are not known to be zero: the draw and the row of each, and its value.

    A total over a count also has its `counts`, and perhaps its single claims.
    """

    draws: Array
    rows: Array
    values: Array
    counts: Array | None = None
    singles: Singles | None = None


@compiled
def above(u: Array, rows: Array, thresholds: Array) -> tuple[Array, int]:
    """The positions at which u exceeds its row's threshold, at the start of an array; and how many they are."""
    positions = np.flatnonzero(u > thresholds.take(rows))
    return positions, positions.size


class Sampler:
    """Draws every response on one block, about `uses` times in all. Rows that are tied across have their `shocks`."""

    def __init__(self, margins: Margins, uses: int, shocks: Shocks | None = None) -> None:
        model = margins.model
        for margin in model.roles.order:
            margins.check_weights(margin)
            # Rows that the fit cannot rate are refused now, and not only in a draw that gives them a claim.
            margins.of_one_claim(margin)
        self.margins = margins
        self.shocks = shocks
        self.copula = model.stack.copula_on(margins.block)
        self.process = None if shocks is None else model.stack.process()
        self.inverses = {margin: QuantileFunction(margins.plain(margin), uses) for margin in model.roles.joined}
        self.atoms = [inverse.atoms for inverse in self.inverses.values()]
        self.no_claim = {
            margin: 1 - inverse.claim_chance
            for margin, inverse in self.inverses.items()
            if inverse.claim_chance is not None
        }
        can_skip = 0 < len(self.no_claim) == len(self.inverses) and Claiming.suits(self.copula) and shocks is None
        self.claiming = Claiming(self.copula, np.array([*self.no_claim.values()])) if can_skip else None

    @property
    def cells_in_a_draw(self) -> float:
        """About how many rows, or single claims, one draw works on."""
        rows: float = self.margins.block.size
        if self.claiming is not None:
            rows = self.claiming.busy.size + 2 * self.claiming.hazards.sum()
        claims = sum(self.margins.count(margin).mean().sum() for margin in self.margins.model.roles.conditional)
        return max(rows, claims, 1.0)

    def __call__(self, rng: np.random.Generator, draws: int) -> list[Claims]:
        """Return the claims of each response, in so many draws of all rows."""
        claims = self._joined_claims(rng, draws) if self.inverses else {}
        for margin in self.margins.model.roles.conditional:
            count_margin = self.margins.count_margin(margin)
            counts = self._stated_counts(margin, draws) if count_margin is None else claims[count_margin]
            claims[margin] = self._totals(margin, counts, rng, draws)
        return [claims[margin] for margin in range(len(claims))]

    def _joined_claims(self, rng: np.random.Generator, draws: int) -> dict[int, Claims]:
        """Return the claims of the responses that the copula joins."""
        cells = self._uniforms(rng, draws)
        uniforms = zip(self.inverses, cells.uniforms, strict=True)
        return {margin: self._inverted(margin, cells.draws, cells.rows, u) for margin, u in uniforms}

    def _uniforms(self, rng: np.random.Generator, draws: int) -> Drawn:
        if self.claiming is not None:
            return self.claiming(rng, draws)
        size = self.margins.block.size
        if self.shocks is not None and self.process is not None:
            uniforms = self.shocks.uniforms(self.process, rng, draws)
        else:
            uniforms = draw_uniforms(self.copula, rng, draws, size, self.atoms)
        return Drawn(*every_cell(draws, np.arange(size)), uniforms)

    def _inverted(self, margin: int, draws: Array, rows: Array, u: Array) -> Claims:
        """Return the claims that these cells' uniforms give."""
        inverse = self.inverses[margin]
        if inverse.claim_chance is None:
            tails = 1 - u
        else:
            positions, count = above(u, rows, self.no_claim[margin])
            draws, rows, u = (of_cells.take(positions[:count]) for of_cells in (draws, rows, u))
            tails = (1 - u) / inverse.claim_chance.take(rows)
        tails = np.clip(tails, _LEAST_TAIL, 1 - _LEAST_TAIL)
        return Claims(draws, rows, inverse.given_a_claim(rows, tails[:, None])[:, 0])

    def _stated_counts(self, margin: int, draws: int) -> Claims:
        counts = self.margins.count(margin).mean()
        cell_draws, cell_rows = every_cell(draws, np.flatnonzero(counts))
        return Claims(cell_draws, cell_rows, counts[cell_rows])

    def _totals(self, margin: int, of_count: Claims, rng: np.random.Generator, draws: int) -> Claims:
        """Return the claims of a total over a count, in so many draws."""
        return self._given_counts(margin, of_count, rng)

    def _given_counts(self, margin: int, of_count: Claims, rng: np.random.Generator) -> Claims:
        """Return the totals of the cells whose counts are not zero."""
        draws = of_count.draws
        rows = of_count.rows
        counts = of_count.values
        has_claims = counts > 0
        if not has_claims.all():
            draws, rows, counts = (of_cells[has_claims] for of_cells in (draws, rows, counts))
        sizes = self.margins.sizes(margin)
        if sizes.has_total:
            return Claims(draws, rows, sizes.total(rows, counts).draw(rng), counts)
        singles = self._independent_claims(margin, rows, counts, rng)
        return Claims(draws, rows, np.bincount(singles.cells, singles.values, rows.size), counts, singles)

    def _independent_claims(self, margin: int, rows: Array, counts: Array, rng: np.random.Generator) -> Singles:
        sizes = self.margins.sizes(margin)
        cells = sizes.cell_of_each_claim(counts)
        return Singles(cells, sizes.one(rows, counts).take(cells).draw(rng))

    def singles(self, margin: int, claims: Claims, rng: np.random.Generator) -> Singles:
        """Return the single claims of totals that have been drawn."""
        if claims.singles is not None:
            return claims.singles
        assert claims.counts is not None
        return self.margins.sizes(margin).split(claims.rows, claims.counts, claims.values, rng)
