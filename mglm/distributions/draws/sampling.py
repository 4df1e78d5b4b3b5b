"""Turns uniforms into claims. Most policies claim nothing, so only the other draws are inverted or kept.

A *cell* is one row in one draw.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from mglm.base.bounds import Atoms
from mglm.copulas.vines.vine import Vine
from mglm.distributions.copulas import draw_uniforms
from mglm.distributions.draws.claiming import CellUniforms, RareClaimSampler, every_cell
from mglm.distributions.draws.claims import Claims
from mglm.distributions.draws.seeds import DrawBatch
from mglm.distributions.draws.shocks.chain import LinkChain, ShockedQuantiles
from mglm.distributions.draws.shocks.factors import DrawnFactors
from mglm.distributions.draws.sizes import SizeUnits
from mglm.distributions.draws.tied_rows import TiedUniformSampler
from mglm.distributions.draws.vine_claims import VineClaimSampler
from mglm.distributions.margins import Margins
from mglm.distributions.terms import SingleClaims
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.kernels import compiled
from mglm.numerics import Array

# A tail probability is kept this far from 0 and 1, where a quantile may be infinite.
MIN_SF = 2.0**-53


@compiled
def above(u: Array, rows: Array, thresholds: Array) -> tuple[Array, int]:
    """Return the positions i at which `u[i]` exceeds `thresholds[rows[i]]`, and the number of those positions.

    The compiled version leaves unused entries after that number.
    """
    positions = np.flatnonzero(u > thresholds.take(rows))
    return positions, positions.size


class Sampler:
    """A sampler of all responses on one block of rows.

    The responses that the copula joins are drawn by inverting their cdfs at the copula's uniforms. A total over a count
    of claims is then drawn given its count. Where a size copula joins several of them, they are drawn together.
    """

    def __init__(
        self,
        margins: Margins,
        uses: int,
        ties: TiedUniformSampler | None = None,
        chains: Mapping[int, LinkChain] | None = None,
    ) -> None:
        """Prepare the quantile functions of the margins.

        If every response of the copula can be zero, and the copula allows it, also prepare to skip the draws without a
        claim. Rows that the model cannot rate are refused.

        Args:
            margins: Each response's distribution on the block.
            uses: About how many draws of each row will be made in all. It decides which tables are worth building.
            ties: The sampler of the uniforms, if the rows are tied across.
            chains: For rows whose shocks are known, the links of the responses that those move, by margin.
        """
        model = margins.model
        for margin in model.roles.order:
            margins.check_weights(margin)
            # Rows that the fit cannot rate are refused now, and not only in a draw that gives them a claim.
            margins.one_claim_distribution(margin)

        self.margins = margins
        self.copula = model.stack.copula_on(margins.block)
        self._uses = uses
        self._ties = ties
        self._has_plain_uniforms = ties is None and not chains
        self._process = None if ties is None else model.stack.process()

        self.quantile_functions: dict[int, QuantileFunction] = {}
        for margin in model.roles.joined:
            self.quantile_functions[margin] = QuantileFunction(margins.without_history(margin), uses)
        for margin, chain in (chains or {}).items():
            all_rows = np.arange(margins.block.n_rows)
            self.quantile_functions[margin] = ShockedQuantiles(self.quantile_functions[margin], all_rows, chain)
        self.atoms = [function.atoms for function in self.quantile_functions.values()]

        self._no_claim_probabilities: dict[int, Array] = {}
        for margin, function in self.quantile_functions.items():
            if function.claim_probability is not None:
                self._no_claim_probabilities[margin] = 1 - function.claim_probability

        self._skipping_sampler: RareClaimSampler | None = None
        all_can_be_zero = 0 < len(self._no_claim_probabilities) == len(self.quantile_functions)
        if all_can_be_zero and ties is None and RareClaimSampler.supports(self.copula, len(self.atoms)):
            self._skipping_sampler = RareClaimSampler(
                self.copula, np.array(list(self._no_claim_probabilities.values()))
            )

    @cached_property
    def _vine_sampler(self) -> VineClaimSampler | None:
        """The sampler of a vine that draws only the claims, or None if it does not suit this copula or these rows."""
        functions = list(self.quantile_functions.values())
        if not self._has_plain_uniforms or not VineClaimSampler.supports(self.copula, functions):
            return None
        assert isinstance(self.copula, Vine)
        kind_of_row, example_rows = self.margins.kinds_of_rows(self.quantile_functions)
        return VineClaimSampler(self.copula.edges, functions, kind_of_row, example_rows)

    @property
    def cells_per_draw(self) -> float:
        """About how many rows, or single claims, one draw of the block works on. It sets the size of a batch."""
        n_rows: float = self.margins.block.n_rows
        if self._skipping_sampler is not None:
            n_rows = self._skipping_sampler.cells_per_draw
        elif self._vine_sampler is not None:
            # A row that claims holds the intervals of many edges, so it counts three times.
            n_rows = 3 * self._vine_sampler.claiming_rows_per_draw
        n_claims = sum(self.margins.count(margin).mean().sum() for margin in self.margins.model.roles.conditional)
        return max(n_rows, n_claims, 1.0)

    def __call__(self, rng: np.random.Generator, batch: DrawBatch) -> list[Claims]:
        """Return the values of each response in these draws of all rows, in the order of the model's margins.

        The responses that the copula joins are drawn first, and then each total cost given its count of claims. Each
        result is a sparse table of (draw, row, value), in which whatever is not listed is zero. Its draws count from 0.
        """
        claims = self._draw_copula_responses(rng, batch.size) if self.quantile_functions else {}
        return self._with_totals(claims, rng, batch, factors=None)

    def _with_totals(
        self, claims: dict[int, Claims], rng: np.random.Generator, batch: DrawBatch, factors: DrawnFactors | None
    ) -> list[Claims]:
        """Return the values of all responses, by adding the totals over counts to the `claims` that the copula joins.

        `factors` are those of the same draws, if the model has shocks.
        """
        n_draws = batch.size
        counts = {}
        for margin in self.margins.model.roles.conditional:
            count_margin = self.margins.count_margin(margin)
            counts[margin] = self._counts_from_data(margin, n_draws) if count_margin is None else claims[count_margin]
            cells = self._cells_to_draw(margin, counts[margin])
            chain = None if factors is None else factors.chain_given_counts(margin, cells, claims)
            claims[margin] = self._with_known_totals(margin, self._draw_totals(margin, cells, chain, rng), n_draws)

        dependent_sizes = self.margins.model.dependent_sizes
        if dependent_sizes:
            units = SizeUnits.of(self.margins, {margin: counts[margin] for margin in dependent_sizes})
            if units.cell_codes.size:
                chains = {} if factors is None else factors.chains_of_sizes(units.counts, claims)
                one_draw = DrawBatch(batch.root_seed, range(1))
                one_draw_of_units = self._sampler_of_sizes(units.margins, chains)(rng, one_draw)
                for margin, of_units in zip(dependent_sizes, one_draw_of_units, strict=True):
                    claims[margin] = units.replace_sizes(claims[margin], of_units, self._known_totals(margin))
        return [claims[margin] for margin in range(len(claims))]

    def _sampler_of_sizes(self, sizes: Margins, chains: Mapping[int, LinkChain]) -> "Sampler":
        """Return the sampler for one draw of dependent sizes given their counts, which are a model of their own.

        `chains` has the links of those sizes that a shock moves.
        """
        return Sampler(sizes, uses=1, chains=chains)

    def _with_known_totals(self, margin: int, drawn_totals: Claims, n_draws: int) -> Claims:
        """Return a margin's totals in all cells, from those that had to be drawn. Here none is given."""
        return drawn_totals

    def _known_totals(self, margin: int) -> Array:
        """Return a margin's total on each row where it is given, and NaN elsewhere. Here none is given."""
        return np.full(self.margins.block.n_rows, np.nan)

    def _draw_copula_responses(self, rng: np.random.Generator, n_draws: int) -> dict[int, Claims]:
        """Return draws of the responses that the copula joins, by margin. Each is its quantile at a copula uniform."""
        if self._vine_sampler is not None:
            return dict(zip(self.quantile_functions, self._vine_sampler(rng, n_draws), strict=True))

        cells = self._draw_uniforms(rng, n_draws)
        claims = {}
        for margin, u in zip(self.quantile_functions, cells.uniforms, strict=True):
            claims[margin] = self._claims_from_uniforms(margin, cells.draws, cells.rows, u)
        return claims

    def _draw_uniforms(self, rng: np.random.Generator, n_draws: int) -> CellUniforms:
        """Return the copula's uniforms in `n_draws` draws of all rows. Cells that have no claim may be left out."""
        if self._skipping_sampler is not None:
            return self._skipping_sampler(rng, n_draws)
        return self._draw_every_cell(rng, n_draws, self.atoms)

    def _draw_every_cell(self, rng: np.random.Generator, n_draws: int, atoms: Sequence[Atoms]) -> CellUniforms:
        """Return the copula's uniforms in every cell of `n_draws` draws of all rows, whose margins have these atoms."""
        n_rows = self.margins.block.n_rows
        if self._ties is not None and self._process is not None:
            uniforms = self._ties.uniforms(self._process, rng, n_draws)
        else:
            uniforms = draw_uniforms(self.copula, rng, n_draws, n_rows, atoms, only_claims=True)
        draws, rows = every_cell(n_draws, np.arange(n_rows))
        return CellUniforms(draws, rows, uniforms)

    def _claims_from_uniforms(self, margin: int, draws: Array, rows: Array, u: Array) -> Claims:
        """Return one margin's quantiles F⁻¹(u), in the cells that have these draws and rows.

        A cell is one row in one draw. If the response can be zero, a cell with u ≤ P(Y = 0) is dropped. Each other cell
        gets the quantile of Y given a claim, at the tail probability (1 − u) / P(claim).
        """
        quantile_function = self.quantile_functions[margin]
        if quantile_function.claim_probability is None:
            sf = 1 - u
        else:
            positions, n_claims = above(u, rows, self._no_claim_probabilities[margin])
            with_claim = positions[:n_claims]
            draws = draws.take(with_claim)
            rows = rows.take(with_claim)
            sf = (1 - u.take(with_claim)) / quantile_function.claim_probability.take(rows)

        sf = np.clip(sf, MIN_SF, 1 - MIN_SF)
        values = quantile_function.given_a_claim(rows, sf[:, None])[:, 0]
        return Claims(draws, rows, values)

    def _counts_from_data(self, margin: int, n_draws: int) -> Claims:
        """Return the counts of claims behind a total, where they are a column of the data and so equal in all draws."""
        counts = self.margins.count(margin).mean()
        draws, rows = every_cell(n_draws, np.flatnonzero(counts))
        return Claims(draws, rows, counts[rows])

    def _cells_to_draw(self, margin: int, count_cells: Claims) -> Claims:
        """Return those of the `count_cells` in which a margin's total must be drawn: here, all that have a claim."""
        has_claims = count_cells.values > 0
        if has_claims.all():
            return count_cells
        return Claims(count_cells.draws[has_claims], count_cells.rows[has_claims], count_cells.values[has_claims])

    def _draw_totals(self, margin: int, cells: Claims, chain: LinkChain | None, rng: np.random.Generator) -> Claims:
        """Return a margin's total cost in some `cells`, drawn given the count of claims that those have.

        A cell is one row in one draw. A total is drawn at once if the sum of the claims has a known distribution, and
        otherwise claim by claim. `chain` has the margin's links in those cells, if a shock moves it.
        """
        rows = cells.rows
        counts = cells.values
        sizes = self.margins.claim_sizes(margin)
        if sizes.has_total_distribution:
            totals = self._draw_amounts(sizes.total_distribution(rows, counts), chain, rng)
            return Claims(cells.draws, rows, totals, counts)

        cell_of_claim = sizes.cell_of_each_claim(counts)
        chain_of_claims = None if chain is None else chain.take(cell_of_claim)
        amounts = self._draw_amounts(sizes.claim_distribution(rows, counts).take(cell_of_claim), chain_of_claims, rng)
        totals = np.bincount(cell_of_claim, weights=amounts, minlength=rows.size)
        return Claims(cells.draws, rows, totals, counts, SingleClaims(cell_of_claim, amounts))

    def _draw_amounts(
        self, distribution: ExplicitDistribution, chain: LinkChain | None, rng: np.random.Generator
    ) -> Array:
        """Return one draw for each row of a distribution. With a `chain` of links, it is drawn given their factors."""
        n_rows = distribution.n_rows
        if chain is None or not n_rows:
            return distribution.draw(rng)
        # The tables of a continuous distribution are cached, and so serve the other batches of draws too.
        quantile_function = QuantileFunction(distribution, 1 if distribution.has_atoms else self._uses)
        return quantile_function(np.arange(n_rows), chain.plain_tails(rng.random(n_rows))[:, None])[:, 0]

    def single_claims(self, margin: int, totals: Claims, rng: np.random.Generator) -> SingleClaims:
        """Return the single claims behind a margin's simulated totals. A total drawn at once is split at random."""
        if totals.singles is not None:
            return totals.singles
        assert totals.counts is not None
        return self.margins.claim_sizes(margin).split_totals(totals.rows, totals.counts, totals.values, rng)
