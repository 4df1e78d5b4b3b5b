"""Draws only the policies that may claim, and skips the others.

A *cell* is one row in one draw. A cell is picked with the sum of its responses' probabilities of a claim. One response,
the *leader*, is made to claim, and the others are drawn given it. The cell counts only if no response before the leader
claims too. Every way to claim then has exactly its true probability (Karp and Luby, 1983).
This file picks the cells and draws a Gaussian copula in them. `leaders.py` draws pairs and frailty copulas.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.copula import Copula, row_parameters, sample_uniforms
from mglm.copulas.comonotone import Comonotone
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.factors.factor import Factor
from mglm.copulas.independence import Independence
from mglm.distributions.copulas import elliptical_form, factor_links
from mglm.distributions.draws.leaders import (
    choose_leaders,
    frailty_given_a_claim,
    has_frailty_shortcut,
    has_pair_shortcut,
    pair_given_a_claim,
)
from mglm.distributions.factors.claims import uniforms_given_a_claim, uniforms_of_claims
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.singular import triangular_root

# A row whose probabilities of a claim add up to more than this is quicker to draw in full.
_MAX_PICK_PROBABILITY = 0.6
# A Poisson process with the mean m has more than m + 9√m + 30 events with a probability below 1e-18.
_SPARE_SDS = 9
_SPARE_EVENTS = 30


class CellUniforms(NamedTuple):
    """The copula's uniforms in some cells, where a cell is one row in one draw. No other cell has a claim.

    Attributes:
        draws: The number of each cell's draw.
        rows: The index of each cell's row.
        uniforms: The uniforms, as (responses, cells).
    """

    draws: Array
    rows: Array
    uniforms: Array


def every_cell(n_draws: int, rows: Array) -> tuple[Array, Array]:
    """Return the draw and the row of every combination of a draw with one of these rows, one draw after another."""
    return np.repeat(np.arange(n_draws), rows.size), np.tile(rows, n_draws)


@compiled
def cells_hit(gap_uniforms: Array, edges: Array, n_draws: int) -> tuple[Array, int]:
    """Return the cells that a Poisson process of rate 1 hits at least once. A cell is one row in one draw.

    The cells lie end to end on a line, so a cell of length h is hit with the probability 1 − exp(−h), independently of
    the others. The work is in proportion to the hits, and not to the cells. A simulation picks in this way the few
    cells that may have a claim.

    Args:
        gap_uniforms: Independent uniforms, which become the exponential gaps between the events. The caller gives so
            many that the events pass the end of the line, except with a negligible probability.
        edges: Row r spans the line from `edges[r]` to `edges[r + 1]`, and the line starts at 0. A row's draws share its
            stretch equally.
        n_draws: The number of draws of each row.

    Returns:
        An array whose two rows have the draw and the row of each cell, and the number of cells. The compiled version
        leaves unused columns after that number.
    """
    event_times = np.cumsum(-np.log(1 - gap_uniforms))
    event_times = event_times[event_times < edges[-1]]

    rows = np.searchsorted(edges, event_times, side="right") - 1
    draws_per_unit_time = n_draws / np.diff(edges)[rows]
    draws = np.minimum((event_times - edges[rows]) * draws_per_unit_time, n_draws - 1).astype(np.intp)

    is_first_hit = np.diff(rows * n_draws + draws, prepend=-1) > 0
    return np.array([draws[is_first_hit], rows[is_first_hit]]), int(is_first_hit.sum())


@compiled
def given_a_claim(claim_probabilities: Array, rows: Array, independent_uniforms: Array, loadings: Array) -> Array:
    """Return a Gaussian copula's uniforms in cells that were picked to claim, by Karp and Luby's (1983) method.

    A response claims if its uniform exceeds 1 less its probability of a claim. In each cell a *leader* is chosen in
    proportion to those probabilities, and is made to claim. The other responses are drawn given the leader. If a
    response before the leader claims too, the cell's uniforms are set to zero, so that no outcome is counted twice.

    A cell is one row in one draw. The caller picks it with the sum of its responses' probabilities of a claim. Every
    way to claim then has its true probability. The cells that are not set to zero follow the copula given at least one
    claim.

    Args:
        claim_probabilities: The probability of a claim, as (responses, rows).
        rows: The row of each cell.
        independent_uniforms: Random numbers in the shape of the result, (responses, cells). The first of a cell chooses
            the leader and the leader's uniform.
        loadings: For each leader, the matrix that gives all normal scores from the leader's and from independent ones.
    """
    dim = len(claim_probabilities)
    probabilities = claim_probabilities[:, rows]

    leader, leader_sf = choose_leaders(probabilities, independent_uniforms[0])

    # The floor is as small as a random number can resolve, and keeps the normal scores finite.
    leader_score = -special.ndtri(leader_sf)
    other_normals = special.ndtri(np.maximum(independent_uniforms[1:], 2.0**-54))
    normals = np.vstack([leader_score, other_normals])
    u = special.ndtr([np.einsum("ik,ki->i", loadings[leader, j], normals) for j in range(dim)])

    may_claim = np.arange(dim)[:, None] >= leader
    has_no_claim = u <= 1 - probabilities
    is_counted = (may_claim | has_no_claim).all(axis=0)
    return np.where(is_counted, u, 0.0)


def _loadings_by_leader(correlations: Array) -> Array:
    """Return, for each response as the leader, a matrix L with LLᵀ = `correlations`, as (leaders, responses, normals).

    L is the triangular root with the leader first. So in L·e, the leader's normal score is the first normal in e.
    """
    dim = len(correlations)
    loadings = []
    for leader in range(dim):
        leader_first = np.roll(np.arange(dim), -leader)
        root = triangular_root(correlations[np.ix_(leader_first, leader_first)])
        loadings.append(root[np.argsort(leader_first)])
    return np.array(loadings)


def _has_normal_scores_or_factors(copula: Copula) -> bool:
    """Return whether the copula is the built-in Gaussian, comonotone, factor or independence, alike on all rows."""
    return type(copula) in (Gaussian, Comonotone, Factor, Independence) and not row_parameters(copula)


class RareClaimSampler:
    """A sampler of a copula that skips the cells without a claim.

    A cell is one row in one draw. It is *picked* with the sum of its responses' probabilities of a claim.

    Attributes:
        copula: The copula of the responses.
        claim_probabilities: The probability of a claim, as (responses, rows).
        frequent_rows: The rows that claim so often that all their cells are drawn.
        hazards: For each other row, −log(1 − the probability that a cell is picked). It is 0 for a frequent row.
    """

    def __init__(self, copula: Copula, no_claim_probabilities: Array) -> None:
        """Prepare the draws of rows whose responses have these probabilities of no claim, as (responses, rows)."""
        self.copula = copula
        self.claim_probabilities = np.clip(1 - no_claim_probabilities, 0, 1)

        pick_probabilities = self.claim_probabilities.sum(axis=0)
        is_frequent = pick_probabilities > _MAX_PICK_PROBABILITY
        self.frequent_rows = np.flatnonzero(is_frequent)
        self.hazards = -np.log1p(-np.where(is_frequent, 0.0, pick_probabilities))

    @cached_property
    def loadings(self) -> Array:
        """For each response, a root of a Gaussian copula's correlations in which that response comes first."""
        dim = len(self.claim_probabilities)
        gaussian = elliptical_form(self.copula, dim)
        return _loadings_by_leader(np.eye(dim) if gaussian is None else gaussian.matrix(dim))

    @property
    def cells_per_draw(self) -> float:
        """About how many cells one draw holds in memory. A picked cell has more arrays, so it counts several times."""
        weight = 2 if _has_normal_scores_or_factors(self.copula) else 4
        return float(self.frequent_rows.size + weight * self.hazards.sum())

    @staticmethod
    def supports(copula: Copula, dim: int) -> bool:
        """Return whether the other responses of a copula of `dim` responses can be drawn quickly given a leader."""
        return _has_normal_scores_or_factors(copula) or has_pair_shortcut(copula, dim) or has_frailty_shortcut(copula)

    def _uniforms_given_a_claim(self, rng: np.random.Generator, rows: Array) -> Array:
        """Return the uniforms of the picked cells on these rows, as (responses, cells), by the copula's method."""
        dim = len(self.claim_probabilities)
        links = factor_links(self.copula)
        if links is not None:
            return uniforms_given_a_claim(links, self.claim_probabilities, rows, rng)
        if dim == 1 or _has_normal_scores_or_factors(self.copula):
            return given_a_claim(self.claim_probabilities, rows, rng.random((dim, rows.size)), self.loadings)
        if dim == 2:
            return pair_given_a_claim(self.copula, self.claim_probabilities, rows, rng.random((dim, rows.size)))
        return frailty_given_a_claim(self.copula, self.claim_probabilities, rows, rng)

    def _frequent_cells(self, rng: np.random.Generator, n_draws: int) -> CellUniforms:
        """Return the uniforms of all the cells of the rows that often claim, in `n_draws` draws."""
        dim = len(self.claim_probabilities)
        draws, rows = every_cell(n_draws, self.frequent_rows)
        links = factor_links(self.copula)
        if links is not None:
            return CellUniforms(draws, rows, uniforms_of_claims(links, self.claim_probabilities, rows, rng))
        if dim == 1:
            return CellUniforms(draws, rows, rng.random((1, rows.size)))
        return CellUniforms(draws, rows, sample_uniforms(self.copula.on_rows(rows), rng, rows.size, dim))

    def __call__(self, rng: np.random.Generator, n_draws: int) -> CellUniforms:
        """Return the uniforms of the cells that may have a claim, among `n_draws` draws of every row.

        A cell is one row in one draw, and a cell that is left out has no claim. On the rows that seldom claim, a
        Poisson process picks the cells. Each is drawn given a claim, or is set to zero so that no outcome counts twice.
        The rows that often claim are drawn in full from the copula.
        """
        edges = np.append(0.0, np.cumsum(self.hazards * n_draws))
        expected_events = edges[-1]
        max_events = int(expected_events + _SPARE_SDS * expected_events**0.5) + _SPARE_EVENTS
        cells, n_picked = cells_hit(rng.random(max_events), edges, n_draws)
        draws, rows = cells[:, :n_picked]

        picked = CellUniforms(draws, rows, self._uniforms_given_a_claim(rng, rows))
        if not n_draws * self.frequent_rows.size:
            return picked
        frequent = self._frequent_cells(rng, n_draws)
        return CellUniforms(*(np.hstack(arrays) for arrays in zip(picked, frequent, strict=True)))
