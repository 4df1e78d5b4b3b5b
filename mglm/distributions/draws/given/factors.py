"""Draws under a factor copula where some responses are given: the factors from their posterior, and then the rest.

Given the factors, the responses are independent. A *cell* is one row in one draw.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mglm.base.bounds import Bounds
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.factors.evidence import Evidence, KnownRange, WeightedBins
from mglm.distributions.factors.posterior import FactorsGiven
from mglm.distributions.factors.ties import log_cdf_given_factors, log_quantile_given_factors, ties_of
from mglm.numerics import Array
from mglm.numerics.special import log1mexp

# A sampler has so many rows at most, which bounds the memory of its integrals. Second factors need far more.
_MAX_ROWS = 4096
_MAX_ROWS_WITH_SECOND_FACTORS = 256
# So many posteriors of a second factor take about 200 MB. Any further ones are worked out anew for each batch of draws.
_MAX_KEPT_SECOND_POSTERIORS = 4096
# The bins of a count are worked out on so many cells at a time.
_CELLS_PER_BATCH_OF_BINS = 2**14


def samplers_under_factors(constraints: Constraints, rows: Array, links: FactorLinks) -> Iterator["FactorRowsGiven"]:
    """Yield samplers that together cover these rows of the block. On all of them, the same responses are inferred."""
    max_rows = _MAX_ROWS_WITH_SECOND_FACTORS if links.second else _MAX_ROWS
    keeps_posterior = constraints.margins.block.n_rows * len(links.second) <= _MAX_KEPT_SECOND_POSTERIORS
    for start in range(0, rows.size, max_rows):
        yield FactorRowsGiven(constraints, rows[start : start + max_rows], links, keeps_posterior)


class FactorRowsGiven:
    """A sampler of independent rows under a factor copula, given some responses."""

    def __init__(self, constraints: Constraints, rows: Array, links: FactorLinks, keeps_posterior: bool) -> None:
        """Read what is known of each response.

        Args:
            constraints: What is given on the block.
            rows: The rows of the block to draw. On all of them, the same counts are inferred from their costs.
            links: The links of the copula.
            keeps_posterior: Whether to keep the factors' posterior from one batch of draws to the next.
        """
        self.rows = rows
        self.n_working_rows = rows.size
        self._constraints = constraints
        self._links = links
        self._keeps_posterior = keeps_posterior

        self._evidence: dict[int, Evidence] = {}
        sides = constraints.sides(rows)
        for response in np.flatnonzero(constraints.is_constrained[:, rows].any(axis=1)).tolist():
            self._evidence[response] = KnownRange(sides[response])
            if constraints.is_inferred[response, rows[0]]:
                self._evidence[response] = self._bins_of_count(response, sides[response])

    def _bins_of_count(self, response: int, side: Bounds) -> WeightedBins:
        """Return what the given costs say of their count, which also lies above the lower bound of `side`."""

        def likelihood(indices: Array, counts: Array) -> Array:
            return np.exp(self._constraints.cost_loglik_at_counts(response, self.rows[indices], counts[:, None]))[:, 0]

        quantiles = self._constraints.quantile_functions[response]
        return WeightedBins.of_count(quantiles, self.rows, likelihood).above(side.lower)

    def _new_posterior(self) -> FactorsGiven:
        """Return the posterior of the factors. Refuse the rows on which what is given has no likelihood."""
        posterior = FactorsGiven.of(self._links, self._evidence, self.rows.size)
        logliks = posterior.logliks + sum(known.log_masses for known in self._evidence.values())
        self._constraints.refuse(self.rows[~np.isfinite(logliks)])
        return posterior

    @cached_property
    def _kept_posterior(self) -> FactorsGiven:
        return self._new_posterior()

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u that agree with what is given, as (responses, rows, draws).

        It is 1 where there is no claim, and for a response that is known.
        """
        posterior = self._kept_posterior if self._keeps_posterior else self._new_posterior()
        index_of_cell = np.repeat(np.arange(self.rows.size), n_draws)
        z = rng.standard_normal((1 + len(self._links.second), index_of_cell.size))
        log_factors = posterior.draw(index_of_cell, z).log_factors

        sf = np.ones((len(self._constraints.copula_margins), index_of_cell.size))
        for response, is_exact in enumerate(self._constraints.is_exact[:, self.rows]):
            cells = np.flatnonzero(~is_exact[index_of_cell])
            if not cells.size:
                continue
            indices = index_of_cell[cells]
            log_factors_of_cells = log_factors[:, cells]
            log_p = self._draw_conditional_cdf(response, indices, log_factors_of_cells, rng)
            claims = self._cells_with_a_claim(response, indices, log_factors_of_cells, log_p)
            ties = ties_of(self._links, response)
            log_u = log_quantile_given_factors(ties, log_p[claims], log_factors_of_cells, claims)
            sf[response, cells[claims]] = -np.expm1(log_u)
        return sf.reshape(-1, self.rows.size, n_draws)

    def _draw_conditional_cdf(
        self, response: int, indices: Array, log_factors: Array, rng: np.random.Generator
    ) -> Array:
        """Return draws of log P(U ≤ u | the factors), in cells whose rows have these `indices` among the sampler's."""
        ties = ties_of(self._links, response)
        known = self._evidence.get(response)
        log_uniforms = -rng.standard_exponential(indices.size)
        if known is None:
            return log_uniforms
        if isinstance(known, KnownRange):
            log_sf_at_bound = log1mexp(log_cdf_given_factors(ties, known.side.lower[indices], log_factors))
            return log1mexp(log_sf_at_bound + log_uniforms)

        log_p = np.empty(indices.size)
        for start in range(0, indices.size, _CELLS_PER_BATCH_OF_BINS):
            batch = slice(start, start + _CELLS_PER_BATCH_OF_BINS)
            bins = known.take(indices[batch])
            for tie in ties:
                bins = bins.given_factor(tie.link, log_factors[tie.factor, batch])
            log_p[batch] = bins.draw(np.exp(log_uniforms[batch])).log_u
        return log_p

    def _cells_with_a_claim(self, response: int, indices: Array, log_factors: Array, log_p: Array) -> Array:
        """Return the positions of the cells whose conditional cdf `log_p` is above that of no claim."""
        no_claim = self._constraints.quantile_functions[response].atoms.no_claim
        if no_claim is None:
            return np.arange(indices.size)
        ties = ties_of(self._links, response)
        return np.flatnonzero(log_p > log_cdf_given_factors(ties, no_claim.upper[self.rows[indices]], log_factors))
