"""Draws tied rows by Markov chains, where no exact method serves. Each draw runs a chain of its own."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mglm.base.bounds import Bounds, normal_scale
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.elliptical import EllipticalRows, quantiles_within
from mglm.distributions.draws.given.gibbs import FreeScoreSampler, GibbsSampler
from mglm.distributions.draws.given.states import RandomEffectSampler, exact_score_bounds, panel_with_history
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Panel
from mglm.distributions.ties.processes import Exchangeable, Process
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_interval_probability
from mglm.numerics.special import normal_cdf

# The root of the random effects' covariance may be singular. A singular value below this share of the largest is zero.
_RANK_TOLERANCE = 1e-6


class _InferredCounts:
    """The present values in the chains of one response's counts of claims, on rows where only the cost is given."""

    def __init__(
        self,
        constraints: Constraints,
        response: int,
        rows: Array,
        counts: Array,
        chain_rows: Array,
        low: Array,
        high: Array,
    ) -> None:
        """Start the counts, and write their intervals of normal scores into the chains' bounds.

        Args:
            constraints: What is given on the block.
            response: The index of the count in the copula.
            rows: The rows of the block on which the count is inferred.
            counts: The starting counts, as (rows, draws).
            chain_rows: The indices of the same rows in the chain.
            low: A view of the chains' lower bounds of this response, as (rows of the chain, draws). It is kept at the
                intervals of the present counts.
            high: The same for the upper bounds.
        """
        self._constraints = constraints
        self._response = response
        self._rows = rows
        self._counts = counts
        self._chain_rows = chain_rows
        self._low = low
        self._high = high
        self._cost_logliks = constraints.cost_loglik_at_counts(response, rows, counts)
        # The posterior of a count is about as wide as a Poisson distribution, or narrower.
        self._proposal_sds = np.sqrt(np.maximum(counts.mean(axis=1, keepdims=True), 1))
        low[chain_rows], high[chain_rows] = self._score_bounds(rows, counts)

    def _score_bounds(self, rows: Array, counts: Array) -> tuple[Array, Array]:
        """Return Φ⁻¹(F(n − 1)) and Φ⁻¹(F(n)) for the counts n, which are (rows, draws), on these rows of the block."""
        n_draws = counts.shape[1]
        distribution = self._constraints.quantile_functions[self._response].distribution
        lower, upper = distribution.take(np.repeat(rows, n_draws)).bounds(counts.ravel())
        return normal_scale(lower).reshape(counts.shape), normal_scale(upper).reshape(counts.shape)

    def metropolis_step(self, chain_rows: Array, means: Array, sds: Array, rng: np.random.Generator) -> None:
        """Update the inferred counts among these rows of the chain, by a random-walk Metropolis step in each draw.

        The target is the likelihood of the given cost, times the probability of the count's interval of normal scores.
        That score is normal given all other scores, with these `means` as (rows, draws) and `sds` as a column. The
        score is integrated out here, and the caller then draws it within the new interval.
        """
        chain_rows, in_arguments, in_counts = np.intersect1d(chain_rows, self._chain_rows, return_indices=True)
        if not in_counts.size:
            return
        rows = self._rows[in_counts]
        counts = self._counts[in_counts]
        means = means[in_arguments]
        sds = sds[in_arguments]

        # A symmetric jump of at least one claim. A proposal below the least possible count stays where it is.
        jumps = self._proposal_sds[in_counts] * rng.standard_normal(counts.shape)
        proposals = counts + np.sign(jumps) * np.ceil(np.abs(jumps))
        min_counts = np.maximum(self._constraints.min_values[self._response, rows, None], 0)
        proposals = np.where(proposals < min_counts, counts, proposals)

        def log_probability(low: Array, high: Array) -> Array:
            return log_interval_probability(StandardNormal(), (low - means) / sds, (high - means) / sds)

        new_low, new_high = self._score_bounds(rows, proposals)
        new_cost_logliks = self._constraints.cost_loglik_at_counts(self._response, rows, proposals)
        new_log_target = new_cost_logliks + log_probability(new_low, new_high)
        old_log_target = self._cost_logliks[in_counts] + log_probability(self._low[chain_rows], self._high[chain_rows])
        log_uniforms = -rng.standard_exponential(counts.shape)
        accepted, draws = np.nonzero(log_uniforms < new_log_target - old_log_target)

        self._counts[in_counts[accepted], draws] = proposals[accepted, draws]
        self._cost_logliks[in_counts[accepted], draws] = new_cost_logliks[accepted, draws]
        self._low[chain_rows[accepted], draws] = new_low[accepted, draws]
        self._high[chain_rows[accepted], draws] = new_high[accepted, draws]


class RowsByGibbs:
    """A sampler of rows with any ties, given some of their responses and their keys' history.

    A Gibbs sampler draws the normal scores that have a range. Its chain has only the rows and the responses of which
    something is known. The other scores are then normal given those, and are drawn exactly.
    """

    def __init__(self, constraints: Constraints, rows: Array, process: Process, history: History | None) -> None:
        """Join these `rows` of the block to their history, and find the rows and responses that the chain must have.

        The Gibbs chain draws normal scores, Φ⁻¹(u). It needs only those that have a bound, or whose count of claims
        must be inferred from a given cost. `constraints` holds what is given, and `process` is the prior of the scores
        of the rows that share a key.
        """
        self.rows = rows
        self._constraints = constraints
        self._process = process

        # Each repeat of an earlier row has normal scores of its own, so the repeats are written out.
        panel, new_rows = panel_with_history(constraints, rows, process, history)
        repeats = panel.groups.repeats.astype(np.intp)
        panel = panel.take(np.repeat(np.arange(repeats.size), repeats))
        groups = replace(panel.groups, repeats=np.ones(panel.groups.n_rows))
        self.n_working_rows = groups.n_rows
        self._rows_in_panel = np.cumsum(repeats)[new_rows] - 1

        # From here on, arrays are (rows, responses).
        low, high = (ends.T for ends in exact_score_bounds(panel))
        is_constrained = np.isfinite(low) | np.isfinite(high)
        is_constrained[self._rows_in_panel] |= constraints.is_inferred[:, rows].T
        self._needs_chain = bool((is_constrained & (low < high)).any())
        self._free_score_sampler = None if is_constrained.all() else FreeScoreSampler(process, groups, is_constrained)

        self._chain_rows = np.flatnonzero(is_constrained.any(axis=1))
        self._chain_responses = np.flatnonzero(is_constrained.any(axis=0))
        self._chain_groups = groups.take(self._chain_rows)
        in_chain = np.ix_(self._chain_rows, self._chain_responses)
        self._low = low[in_chain]
        self._high = high[in_chain]

    @cached_property
    def _gibbs_sampler(self) -> GibbsSampler:
        """The Gibbs sampler of the rows and the responses of which something is known."""
        process = self._process.marginal(self._chain_responses)
        return GibbsSampler(process, self._chain_groups, is_point=self._low == self._high)

    @cached_property
    def _starting_count_sampler(self) -> EllipticalRows | None:
        """A sampler of the rows that have a count to infer, as if they had no ties. Its draws start the chains."""
        has_inferred_count = self._constraints.is_inferred[:, self.rows].any(axis=0)
        rows = self.rows[has_inferred_count]
        if not rows.size:
            return None
        return EllipticalRows(self._constraints, rows, StandardNormal(), self._process.within_row[None])

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u that agree with what is given, as (responses, rows, draws).

        The normal scores with a range come from Gibbs chains. The free scores are then drawn exactly, given those.
        """
        scores = np.zeros((self.n_working_rows, self._process.n_responses, n_draws))
        # No chain is needed if every constrained score is a known point.
        constrained_scores = self._run_chains(rng, n_draws) if self._needs_chain else self._low[..., None]
        scores[np.ix_(self._chain_rows, self._chain_responses)] = constrained_scores
        if self._free_score_sampler is not None:
            self._free_score_sampler.fill(scores, rng)
        return normal_cdf(-np.moveaxis(scores[self._rows_in_panel], 1, 0))

    def _run_chains(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Run one Gibbs chain for each draw, and return its last normal scores as (rows, responses, draws).

        The chains run a fixed number of sweeps, with each score truncated to its bounds. A count that is known only
        through its cost takes a Metropolis step before each update of its score.
        """
        n_rows, dim = self._low.shape
        # For exchangeable rows, the keys' random effects follow the rows in the chain. They have no bounds.
        n_effects = self._chain_groups.n_groups if isinstance(self._process, Exchangeable) else 0
        low = np.full((n_rows + n_effects, dim, n_draws), -np.inf)
        high = np.full(low.shape, np.inf)
        low[:n_rows] = self._low[..., None]
        high[:n_rows] = self._high[..., None]

        inferred_counts = self._start_counts(low, high, rng)
        vectors = self._starting_vectors(low[:n_rows], high[:n_rows], rng)

        def update_counts(response: int, rows: Array, means: Array, sds: Array) -> None:
            if response in inferred_counts:
                inferred_counts[response].metropolis_step(rows, means, sds, rng)

        # The reshaped arrays are views. So the sampler moves `vectors`, and sees the bounds that the counts change.
        self._gibbs_sampler.run(
            vectors.reshape(-1, n_draws),
            low.reshape(-1, n_draws),
            high.reshape(-1, n_draws),
            rng,
            before_single_scores=update_counts if inferred_counts else None,
        )
        return vectors[:n_rows]

    def _start_counts(self, low: Array, high: Array, rng: np.random.Generator) -> dict[int, _InferredCounts]:
        """Draw the first values of the counts that are known only through their costs, as if the rows had no ties.

        The counts' intervals of normal scores are written into the chains' bounds `low` and `high`, which are (rows,
        responses, draws). Return the counts by the index of their response in the chain.
        """
        sampler = self._starting_count_sampler
        if sampler is None:
            return {}
        sf = sampler.draw_sf(rng, n_draws=low.shape[2])

        inferred_counts = {}
        for index, response in enumerate(self._chain_responses.tolist()):
            inferred = np.flatnonzero(self._constraints.is_inferred[response, sampler.rows])
            if not inferred.size:
                continue
            rows = sampler.rows[inferred]
            counts = self._constraints.values_at(response, rows, sf[response, inferred])
            rows_in_panel = self._rows_in_panel[np.searchsorted(self.rows, rows)]
            rows_in_chain = np.searchsorted(self._chain_rows, rows_in_panel)
            inferred_counts[index] = _InferredCounts(
                self._constraints, response, rows, counts, rows_in_chain, low[:, index], high[:, index]
            )
        return inferred_counts

    def _starting_vectors(self, low: Array, high: Array, rng: np.random.Generator) -> Array:
        """Return the first normal scores of the Gibbs chains, within bounds that are (rows, responses, draws).

        In an AR(1) series, they are independent truncated normals. The random effect of a large exchangeable group
        moves slowly, so it starts from its posterior, and the scores start as truncated normals around it. The whitened
        effects then follow the rows in the result.
        """
        process = self._process.marginal(self._chain_responses)
        innovations = rng.standard_normal(low.shape)
        if not isinstance(process, Exchangeable):
            return quantiles_within(StandardNormal(), low, high, innovations)

        # The bounds of inferred counts differ between draws. Those of the first draw are good enough for a start.
        log_u_low = StandardNormal().log_cdf(low[..., 0].T)
        log_u_high = StandardNormal().log_cdf(high[..., 0].T)
        sides = [Bounds(lower, upper) for lower, upper in zip(log_u_low, log_u_high, strict=True)]
        effect_sampler = RandomEffectSampler(process, Panel(self._chain_groups, sides))
        effects = np.moveaxis(effect_sampler.draw(rng, n_draws=low.shape[2]), 0, 1)

        means = effects[self._chain_groups.group_of_row]
        sds = np.sqrt(np.diag(process.noise_covariance))[:, None]
        noise = quantiles_within(StandardNormal(), (low - means) / sds, (high - means) / sds, innovations)

        effect_root = process.states_from_normals(np.eye(process.n_responses))
        whitened_effects = np.einsum("ij,kjd->kid", np.linalg.pinv(effect_root, _RANK_TOLERANCE), effects)
        return np.concatenate([means + sds * noise, whitened_effects])
