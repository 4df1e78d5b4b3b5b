"""Draws all responses of a block under shocks. A *cell* is one row in one draw."""

from functools import cached_property

import numpy as np

from mglm.base.bounds import Atoms
from mglm.base.copula import row_parameters
from mglm.distributions.copulas import draw_uniforms, is_vine
from mglm.distributions.draws.claiming import CellUniforms, RareClaimSampler, every_cell
from mglm.distributions.draws.claims import Claims
from mglm.distributions.draws.sampling import Sampler, above
from mglm.distributions.draws.seeds import DrawBatch
from mglm.distributions.draws.shocks.bundles import NO_ROW, RowBundles
from mglm.distributions.draws.shocks.chain import ShockedQuantiles, log_no_claim
from mglm.distributions.draws.shocks.factors import BlockShocks, DrawnFactors
from mglm.distributions.draws.tied_rows import TiedUniformSampler
from mglm.numerics import Array

# Sorting the rows into bundles repays its cost from so many draws.
_MIN_DRAWS_FOR_BUNDLES = 4
# With fewer cells than this to a bundle and a response, it is quicker to draw all cells than to skip some.
_MIN_CELLS_TO_SKIP = 3


class ShockedSampler(Sampler):
    """A sampler of all responses on one block, under shocks. A key may have further rows in other blocks.

    The copula draws what the shocks leave of the uniforms. Only a cell in which that exceeds P(Y = 0 | the factors) has
    a claim, so only there are the links inverted.
    """

    def __init__(self, shocks: BlockShocks, uses: int, ties: TiedUniformSampler | None) -> None:
        """Prepare about `uses` draws of the block that has these `shocks`. `ties` draws rows that are tied across."""
        super().__init__(shocks.margins, uses, ties)
        self._shocks = shocks
        self._has_plain_uniforms = False

    @cached_property
    def _bundles(self) -> RowBundles:
        """The rows in bundles that share their factors, and so can share a bound on their probability of a claim."""
        n_rows = self.margins.block.n_rows
        if self._uses < _MIN_DRAWS_FOR_BUNDLES or self._shocks.score_moves or not self._no_claim_probabilities:
            return RowBundles.of_single_rows(n_rows)
        keys = [shock_keys.key_of_row for shock_keys in self._shocks.keys]
        return RowBundles.of(keys, risks=-np.sum(list(self._no_claim_probabilities.values()), axis=0))

    @cached_property
    def _least_log_no_claim(self) -> dict[int, Array]:
        """For each response that the copula joins, the least log P(Y = 0) of each bundle, before the shocks."""
        functions = self.quantile_functions.items()
        return {margin: self._bundles.least(log_no_claim(function)) for margin, function in functions}

    @property
    def _skips_cells(self) -> bool:
        """Whether the cells without a claim are skipped, and not drawn."""
        n_cells = self._bundles.size * len(self.quantile_functions)
        # The rows of a bundle must share their copula.
        can_skip = self._skipping_sampler is not None and not row_parameters(self.copula)
        return can_skip and n_cells >= _MIN_CELLS_TO_SKIP

    @property
    def cells_per_draw(self) -> float:
        """About how many rows, bundles or single claims one draw of the block works on. It sets a batch's size."""
        n_units = self._bundles.n_bundles if self._skips_cells else self.margins.block.n_rows
        return max(super().cells_per_draw, n_units)

    def __call__(self, rng: np.random.Generator, batch: DrawBatch) -> list[Claims]:
        """Return the values of each response in these draws of all rows, in the order of the model's margins."""
        factors = self._shocks.draw(batch)
        return self._with_totals(self.draw_given_factors(rng, factors), rng, batch, factors)

    def draw_given_factors(self, rng: np.random.Generator, factors: DrawnFactors) -> dict[int, Claims]:
        """Return the responses that the copula joins, by margin, in the draws that have these factors."""
        if not self.quantile_functions:
            return {}
        thresholds = {margin: self._no_claim_bounds(margin, factors) for margin in self.quantile_functions}
        cells = self._draw_what_shocks_leave(rng, factors, np.array(list(thresholds.values())))
        bundle_and_draw = self._bundles.bundle_of_row.take(cells.rows) * factors.n_draws + cells.draws

        claims = {}
        for margin, uniforms_left in zip(self.quantile_functions, cells.uniforms, strict=True):
            positions, n_candidates = above(uniforms_left, bundle_and_draw, thresholds[margin])
            candidates = positions[:n_candidates]
            draws = cells.draws.take(candidates)
            rows = cells.rows.take(candidates)
            log_u = factors.chain(margin, draws, rows).log_quantile(np.log(uniforms_left.take(candidates)))
            claims[margin] = self._claims_from_uniforms(margin, draws, rows, np.exp(log_u))
        return claims

    def _no_claim_bounds(self, margin: int, factors: DrawnFactors) -> Array:
        """Return the least P(Y = 0 | the factors) of each bundle in each draw, one bundle after another.

        It is −∞ for a response that cannot be exactly zero, so that every uniform exceeds it.
        """
        n_bundles = self._bundles.n_bundles
        n_draws = factors.n_draws
        if margin not in self._no_claim_probabilities:
            return np.full(n_bundles * n_draws, -np.inf)
        first_rows = np.repeat(self._bundles.rows[:, 0], n_draws)
        chain = factors.chain(margin, np.tile(np.arange(n_draws), n_bundles), first_rows)
        return np.exp(chain.log_cdf(np.repeat(self._least_log_no_claim[margin], n_draws)))

    def _draw_what_shocks_leave(self, rng: np.random.Generator, factors: DrawnFactors, bounds: Array) -> CellUniforms:
        """Return the copula's uniforms in the draws that have these factors. Cells without a claim may be left out.

        `bounds` has the least probability of no claim, as (responses, bundles × draws).
        """
        n_draws = factors.n_draws
        if self._skips_cells:
            # The places of a bundle in one draw are like so many draws of one row.
            places, bundle_and_draw, uniforms = RareClaimSampler(self.copula, bounds)(rng, self._bundles.size)
            bundles, draws = np.divmod(bundle_and_draw, n_draws)
            rows = self._bundles.rows[bundles, places]
            filled = np.flatnonzero(rows != NO_ROW)
            return CellUniforms(draws.take(filled), rows.take(filled), uniforms.take(filled, axis=1))

        if not is_vine(self.copula):
            # The plain atoms do not hold for what the shocks leave.
            return self._draw_every_cell(rng, n_draws, [Atoms()] * len(self.quantile_functions))

        # A vine conditions on the interval of each count as the shocks leave it, which differs from draw to draw.
        draws, rows = every_cell(n_draws, np.arange(self.margins.block.n_rows))
        functions = self.quantile_functions.items()
        atoms = [ShockedQuantiles(plain, rows, factors.chain(margin, draws, rows)).atoms for margin, plain in functions]
        return CellUniforms(draws, rows, draw_uniforms(self.copula.on_rows(rows), rng, 1, rows.size, atoms))
