"""Draws under a factor copula where some responses are given: the factors from their posterior, and then the rest.

Given the factors, the responses are independent. A *cell* is one row in one draw, and an *innovation*
is the standard normal number from which one factor or one count is drawn.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, group_by_pattern
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.rejection import RejectionSampler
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
    """Yield samplers that together cover these rows of the block. Each one's rows infer the same counts."""
    max_rows = _MAX_ROWS_WITH_SECOND_FACTORS if links.second else _MAX_ROWS
    keeps_posterior = constraints.margins.block.n_rows * len(links.second) <= _MAX_KEPT_SECOND_POSTERIORS
    flags = np.vstack([constraints.is_inferred, constraints.given_costs_are_joined])
    for _, subset in group_by_pattern(flags[:, rows]):
        for start in range(0, subset.size, max_rows):
            yield FactorRowsGiven(constraints, rows[subset[start : start + max_rows]], links, keeps_posterior)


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
        self._n_factors = 1 + len(links.second)
        self._inferred: list[int] = np.flatnonzero(constraints.is_inferred[:, rows[0]]).tolist()

        self._evidence: dict[int, Evidence] = {}
        sides = constraints.sides(rows)
        for response in np.flatnonzero(constraints.is_constrained[:, rows].any(axis=1)).tolist():
            self._evidence[response] = KnownRange(sides[response])
        for response in self._inferred:
            self._evidence[response] = self._bins_of_count(response, sides[response])

        # Costs that a size copula joins tie their counts together, even given the factors. That is left to rejection.
        self._rejection_sampler = None
        if constraints.given_costs_are_joined[rows[0]]:
            self._rejection_sampler = RejectionSampler(
                self._log_weights,
                n_rows=rows.size,
                n_innovations=self._n_factors + len(self._inferred),
                weights_are_probabilities=False,
                refuse=self._refuse,
            )

    def _bins_of_count(self, response: int, side: Bounds) -> WeightedBins:
        """Return what the given costs say of their count, which also lies above the lower bound of `side`."""

        def likelihood(indices: Array, counts: Array) -> Array:
            return np.exp(self._constraints.cost_loglik_at_counts(response, self.rows[indices], counts[:, None]))[:, 0]

        quantiles = self._constraints.quantile_functions[response]
        return WeightedBins.of_count(quantiles, self.rows, likelihood).above(side.lower)

    @cached_property
    def _posterior(self) -> FactorsGiven:
        """The posterior of the factors. Rows on which what is given has no likelihood are refused."""
        posterior = FactorsGiven.of(self._links, self._evidence, self.rows.size)
        logliks = posterior.logliks + sum(known.log_masses for known in self._evidence.values())
        self._refuse(np.flatnonzero(~np.isfinite(logliks)))
        return posterior

    def _refuse(self, subset: Array) -> None:
        """Raise an error for the rows at these indices among the sampler's rows, if there are any."""
        self._constraints.refuse(self.rows[subset])

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u that agree with what is given, as (responses, rows, draws).

        It is 1 where there is no claim, and for a response that is known.
        """
        if self._rejection_sampler is None:
            innovations = rng.standard_normal((self._n_factors + len(self._inferred), self.rows.size, n_draws))
        else:
            innovations = self._rejection_sampler.draw(rng, n_draws)
        log_factors, sf = self._factors_and_inferred_counts(np.arange(self.rows.size), innovations)
        if not self._keeps_posterior:
            del self._posterior

        index_of_cell = np.repeat(np.arange(self.rows.size), n_draws)
        for response, is_exact in enumerate(self._constraints.is_exact[:, self.rows]):
            cells = np.flatnonzero(~is_exact[index_of_cell])
            if cells.size and response not in self._inferred:
                log_uniforms = -rng.standard_exponential(cells.size)
                sf[response, cells] = self._invert(response, index_of_cell[cells], log_factors[:, cells], log_uniforms)
        return sf.reshape(-1, self.rows.size, n_draws)

    def _factors_and_inferred_counts(self, subset: Array, innovations: Array) -> tuple[Array, Array]:
        """Return the logs of the factors as (factors, cells), and then 1 − u as (responses, cells).

        Only the counts that are inferred from their costs are drawn, and any other response has 1. The `innovations`
        are standard normal numbers for the factors and then for those counts, as (innovations, `subset`, points).
        """
        index_of_cell = np.repeat(subset, innovations.shape[2])
        z = innovations.reshape(len(innovations), -1)
        log_factors = self._posterior.draw(index_of_cell, z[: self._n_factors]).log_factors
        sf = np.ones((len(self._constraints.copula_margins), index_of_cell.size))
        for response, of_count in zip(self._inferred, z[self._n_factors :], strict=True):
            sf[response] = self._invert(response, index_of_cell, log_factors, special.log_ndtr(of_count))
        return log_factors, sf

    def _log_weights(self, subset: Array, innovations: Array) -> Array:
        """Return the size copula's log-likelihood of the given costs at trial innovations, as (`subset`, points)."""
        _, sf = self._factors_and_inferred_counts(subset, innovations)
        return self._constraints.size_copula_loglik_at_sf(self.rows[subset], sf.reshape(len(sf), subset.size, -1))

    def _invert(self, response: int, indices: Array, log_factors: Array, log_uniforms: Array) -> Array:
        """Return a response's 1 − u in some cells, given their factors, by inversion at independent uniforms.

        `indices` has each cell's row among the sampler's. A cell without a claim is not inverted, and gets 1.
        """
        log_p = self._conditional_cdf_at(response, indices, log_factors, log_uniforms)
        claims = self._cells_with_a_claim(response, indices, log_factors, log_p)
        log_u = log_quantile_given_factors(ties_of(self._links, response), log_p[claims], log_factors, claims)
        sf = np.ones(indices.size)
        sf[claims] = -np.expm1(log_u)
        return sf

    def _conditional_cdf_at(self, response: int, indices: Array, log_factors: Array, log_uniforms: Array) -> Array:
        """Return the draws of log P(U ≤ u | the factors) that these uniforms give, within what is known of U."""
        ties = ties_of(self._links, response)
        known = self._evidence.get(response)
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
