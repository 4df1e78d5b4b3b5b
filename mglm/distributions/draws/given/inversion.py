"""Draws under any copula: each response in turn, by inverting its cdf given the ranges of those before it.

That cdf is a ratio of two likelihoods, which every copula has. A pair or a vine has it through its pair copulas. The
responses that are known come first, and the draws are then exact. A vine may have to draw the responses that stand
between two known ones first. What comes later is then a weight, which rejection removes.

An *innovation* is the standard normal number from which one response is drawn. A *cell* is one row in one draw.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box, unobserved
from mglm.base.conditioning import conditional_cdf, conditional_quantile
from mglm.base.copula import Copula
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import unrotated
from mglm.copulas.vines.edges import ConditionalBounds
from mglm.copulas.vines.vine import Vine
from mglm.distributions.copulas import conditioning_atoms, marginal_logliks, with_conditioning_positions
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.rejection import RejectionSampler
from mglm.numerics import Array
from mglm.numerics.special import log1mexp

# A probability is kept this far from 0 and 1, where a conditional quantile is infinite.
_MIN_PROBABILITY = 1e-16


@dataclass(frozen=True, eq=False)
class _ResponseGivenEarlier:
    """One response of any copula given the earlier responses, made to look like a pair copula.

    The code that inverts a pair's conditional cdf then serves it too. The pair's second argument is never read.

    Attributes:
        copula: The copula of all responses.
        dim: The number of its responses.
        response: The response that is the pair's first argument.
        earlier: The bounds of the log uniforms of the earlier responses, by response.
        earlier_loglik: The copula's log-likelihood of those earlier responses alone, on each row.
    """

    copula: Copula
    dim: int
    response: int
    earlier: Mapping[int, Bounds]
    earlier_loglik: Array

    def on_rows(self, rows: Any) -> "_ResponseGivenEarlier":
        """Return the conditional distribution on the chosen rows."""
        earlier = {response: side.take(rows) for response, side in self.earlier.items()}
        copula = self.copula.on_rows(rows)
        return replace(self, copula=copula, earlier=earlier, earlier_loglik=self.earlier_loglik[rows])

    def box_log_likelihood(self, pair: Box) -> Array:
        """Return the log-likelihood of the pair's first side given the earlier responses: joint less marginal."""
        sides = {**self.earlier, self.response: pair[0]}
        return marginal_logliks(self.copula, self.dim, sides) - self.earlier_loglik

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return the quantile under independence, log u = log p. It is only the start of a numerical search."""
        return log_p.copy()


class _Conditioning(NamedTuple):
    """One h-function: a pair copula's cdf of one argument, given the bounds of the other.

    Attributes:
        pair: The pair copula, or something that looks like one.
        given: The bounds of the argument that is conditioned on.
        which: The argument whose cdf it is, 0 or 1.
    """

    pair: Any
    given: Bounds
    which: int


def _conditionings(copula: Copula, dim: int, response: int, earlier: Mapping[int, Bounds]) -> list[_Conditioning]:
    """Return the h-functions that, one after another, take a response's uniform to its cdf given earlier responses.

    `earlier` has the bounds of those responses' log uniforms, by their index among the copula's `dim` responses. A pair
    copula needs one h-function, and a vine needs one for each edge that joins the response to earlier ones. Any other
    copula takes a ratio of likelihoods as its only step.
    """
    if not earlier:
        return []
    if dim == 2:
        return [_Conditioning(copula, given=earlier[1 - response], which=response)]

    n_rows = next(iter(earlier.values())).size
    if not isinstance(copula, Vine):
        earlier_loglik = marginal_logliks(copula, dim, earlier)
        pair = _ResponseGivenEarlier(copula, dim, response, earlier, earlier_loglik)
        return [_Conditioning(pair, given=unobserved(n_rows), which=0)]

    sides = [earlier[i] if i in earlier else unobserved(n_rows) for i in range(dim)]
    conditionals = ConditionalBounds(copula.edges, sides)
    steps = []
    for edge in copula.edges:
        joins_response_to_earlier = edge.members - earlier.keys() == {response}
        if joins_response_to_earlier and not is_independence(edge.copula):
            which = 1 if edge.second == response else 0
            steps.append(_Conditioning(edge.copula, given=conditionals[edge.inputs[1 - which]], which=which))
    return steps


def _log_conditional_cdf(steps: Sequence[_Conditioning], log_u: Array) -> Array:
    """Return log P(U ≤ u | the earlier responses), by applying a copula's h-functions in order."""
    for step in steps:
        log_u = conditional_cdf(step.pair, log_u, step.given, step.which)
    return log_u


def _log_conditional_quantile(steps: Sequence[_Conditioning], rows: Array, log_p: Array) -> Array:
    """Return the log u with P(U ≤ u | the earlier responses) = p, by inverting a copula's h-functions in reverse order.

    `rows` says which row of the h-functions each p belongs to.
    """
    for step in reversed(steps):
        log_p = conditional_quantile(step.pair.on_rows(rows), log_p, step.given.take(rows), step.which)
    return log_p


def _drawing_order(copula: Copula, is_exact: Array, is_constrained: Array) -> list[int]:
    """Return the order of the responses: the known, those with a bound, and the free, as nearly as the copula allows.

    In a vine, the responses up to any step must be the members of one edge, since only those have a known distribution.
    `is_exact` marks the responses whose values are known, and `is_constrained` those of which anything is known.
    """
    preferred = np.lexsort([~is_constrained, ~is_exact]).tolist()
    vine = unrotated(copula)
    if not isinstance(vine, Vine):
        return preferred

    # The free responses that stand between constrained ones in the vine come before the other free responses.
    constrained = np.flatnonzero(is_constrained).tolist()
    needed = with_conditioning_positions(vine, constrained) if len(constrained) > 1 else constrained
    preferred.sort(key=lambda response: response not in needed)

    # Start from the largest edge whose members are all known. The dictionary serves as an ordered set.
    edge_members = dict.fromkeys(edge.members for edge in vine.edges)
    known_edges = [sorted(members) for members in edge_members if is_exact[list(members)].all()]
    order = max(known_edges, key=len, default=preferred[:1])

    while len(order) < len(preferred):
        remaining = [response for response in preferred if response not in order]
        allowed = [response for response in remaining if frozenset({*order, response}) in edge_members]
        order.append(allowed[0])
    return order


class _Paths(NamedTuple):
    """The distinct outcomes of the responses so far, among the cells that are being drawn.

    The cells of one row that have had no claim so far are on one *path*. They share the conditional distribution of the
    next response, which is then worked out only once. A claim starts a new path.

    Attributes:
        rows: The row of each path, as an index into the sampler's rows.
        earlier: For each response so far, the bounds of its log uniform on each path.
        path_of_cell: The path that each cell is on.
    """

    rows: Array
    earlier: dict[int, Bounds]
    path_of_cell: Array


class InvertedRows:
    """A sampler of independent rows under any copula, by the inverse Rosenblatt transform, given some responses."""

    def __init__(self, constraints: Constraints, rows: Array, copula: Copula) -> None:
        """Choose the order in which the responses are drawn.

        Args:
            constraints: What is given on the block.
            rows: The rows of the block to draw. On all of them, the same responses are known, bounded or free.
            copula: The copula on those rows.
        """
        self.rows = rows
        self.n_working_rows = rows.size
        self._constraints = constraints
        self._copula = copula
        self._sides = constraints.sides(rows)
        self._atoms = conditioning_atoms(copula, [function.atoms for function in constraints.quantile_functions])
        self._is_independent = constraints.margins.model.coupling.is_independent

        is_constrained = constraints.is_constrained[:, rows[0]]
        # A value that says nothing, such as that of a row without exposure, is drawn like any other and then unused.
        self._is_exact = constraints.is_exact[:, rows[0]] & is_constrained
        self._order = _drawing_order(copula, self._is_exact, is_constrained)
        self._n_innovations = int(np.count_nonzero(~self._is_exact))

        self._infers_counts = bool(constraints.is_inferred[:, rows[0]].any())
        self._rejection_sampler = self._make_rejection_sampler(is_constrained)

    def _make_rejection_sampler(self, is_constrained: Array) -> RejectionSampler:
        """Return the sampler of those innovations that carry an importance weight. Often there are none.

        An innovation is the standard normal number from which one response is drawn. There is a weight if a constrained
        response depends on a response that is drawn before it, or if a given cost tells of a count. It falls on all
        innovations up to the last response that `is_constrained`.
        """
        # How many responses have been drawn, up to each step in the order.
        n_drawn_by_step = np.cumsum(~self._is_exact[self._order])
        first_drawn_step = np.searchsorted(n_drawn_by_step, 1)
        last_constrained_step = np.flatnonzero(is_constrained[self._order]).max(initial=0)
        has_late_constraint = last_constrained_step > first_drawn_step and not self._is_independent
        has_weights = self._infers_counts or has_late_constraint
        n_weighted = int(n_drawn_by_step[last_constrained_step]) if has_weights else 0

        # The weights are probabilities, unless a density is among them.
        has_density = any(self._sides[response].is_point.any() for response in self._order[first_drawn_step:])
        return RejectionSampler(
            self._log_weights,
            n_rows=self.rows.size,
            n_innovations=n_weighted,
            weights_are_probabilities=not (has_density or self._infers_counts),
            refuse=self._refuse,
        )

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u that agree with what is given, as (responses, rows, draws).

        Each unknown response is drawn from one number, its *innovation*. The innovations that carry an importance
        weight are drawn by rejection, and the others are standard normal. The entries of a response that is known are
        placeholders. A row with a draw that is NaN is refused.
        """
        weighted = self._rejection_sampler.draw(rng, n_draws)
        unweighted = rng.standard_normal((self._n_innovations - len(weighted), self.rows.size, n_draws))
        innovations = np.concatenate([weighted, unweighted])
        sf, _ = self._transform(np.arange(self.rows.size), innovations, with_weights=False)

        is_undefined = np.isnan(sf).any(axis=(0, 2))
        if is_undefined.any():
            self._refuse(np.flatnonzero(is_undefined))
        return sf

    def _refuse(self, subset: Array) -> None:
        """Raise an error for the rows at these indices among the sampler's rows, for which no draw can be found."""
        self._constraints.refuse(self.rows[subset])

    def _log_weights(self, subset: Array, innovations: Array) -> Array:
        """Return the log-likelihood of what is given, at trial innovations of a subset of the rows, as (rows, points).

        It has the constraints that come after a drawn response, and any total costs that are given without their
        counts.
        """
        sf, log_weights = self._transform(subset, innovations, with_weights=True)
        if self._infers_counts:
            log_weights += self._constraints.cost_loglik_at_sf(self.rows[subset], sf)
        return log_weights

    def _transform(self, subset: Array, innovations: Array, with_weights: bool) -> tuple[Array, Array]:
        """Turn standard normal innovations into the copula's uniforms, by the inverse Rosenblatt transform.

        A known response is only conditioned on. Each other takes one innovation, and is drawn from its distribution
        given the earlier responses, above its lower bound. The steps stop when the innovations run out. Cells of a row
        whose outcomes so far are equal are on one *path*, and share that distribution.

        Args:
            subset: The indices of some of the sampler's rows.
            innovations: Standard normal numbers, as (innovations, subset, points).
            with_weights: Whether to work out the importance weights.

        Returns:
            1 − u as (responses, subset, points), which is 1 where there is no claim or no draw. Then the log weights,
            as (subset, points): the conditional log-likelihood of every constraint that comes after a drawn response.
        """
        dim = len(self._order)
        _, n_rows, n_points = innovations.shape
        sf = np.ones((dim, n_rows * n_points))
        log_weights = np.zeros(n_rows * n_points)
        paths = _Paths(rows=subset, earlier={}, path_of_cell=np.repeat(np.arange(n_rows), n_points))
        n_drawn = 0

        for response in self._order:
            copula = self._copula.on_rows(paths.rows)
            side = self._sides[response].take(paths.rows)
            is_weighted = with_weights and n_drawn > 0 and not self._is_independent

            if self._is_exact[response]:
                if is_weighted:
                    joint_loglik = marginal_logliks(copula, dim, {**paths.earlier, response: side}) + side.log_width
                    conditional_loglik = joint_loglik - marginal_logliks(copula, dim, paths.earlier)
                    log_weights += conditional_loglik[paths.path_of_cell]
                paths.earlier[response] = side
                continue
            if n_drawn == len(innovations):
                break

            steps = [] if self._is_independent else _conditionings(copula, dim, response, paths.earlier)
            log_sf_at_bound = log1mexp(_log_conditional_cdf(steps, side.lower))[paths.path_of_cell]
            if is_weighted:
                log_weights += log_sf_at_bound

            # The conditional cdf p is uniform above its value at the bound: 1 − p = P(above the bound)·Φ(−innovation).
            log_p = log1mexp(log_sf_at_bound + special.log_ndtr(-innovations[n_drawn].ravel()))
            claim_cells, log_u = self._invert_claims(response, steps, paths, log_p)
            sf[response, claim_cells] = -np.expm1(log_u)
            n_drawn += 1

            if response != self._order[-1] and not self._is_independent:
                paths = self._extend_paths(response, paths, claim_cells, log_u)
        return sf.reshape(dim, n_rows, n_points), log_weights.reshape(n_rows, n_points)

    def _invert_claims(
        self, response: int, steps: Sequence[_Conditioning], paths: _Paths, log_p: Array
    ) -> tuple[Array, Array]:
        """Return the cells in which a response has a claim, and the log of its uniform in each of those cells.

        A cell is one row in one draw. The cells of a row whose earlier responses are equal share a *path*. `log_p` is
        the log of each cell's conditional cdf, which the h-functions in `steps` give on each of the `paths`. A cell has
        no claim if p is at most the conditional probability of a zero. Only the others need an inversion.
        """
        log_p = np.clip(log_p, np.log(_MIN_PROBABILITY), -_MIN_PROBABILITY)
        zero_bounds = self._atoms[response].no_claim
        if zero_bounds is None:
            claim_cells = np.arange(log_p.size)
        else:
            log_zero_probability = _log_conditional_cdf(steps, zero_bounds.upper[self.rows[paths.rows]])
            # A NaN counts as a claim, so that it is noticed.
            is_zero = log_p <= log_zero_probability[paths.path_of_cell]
            claim_cells = np.flatnonzero(~is_zero)

        if not claim_cells.size:
            return claim_cells, np.zeros(0)
        return claim_cells, _log_conditional_quantile(steps, paths.path_of_cell[claim_cells], log_p[claim_cells])

    def _extend_paths(self, response: int, paths: _Paths, claim_cells: Array, log_u: Array) -> _Paths:
        """Return the paths after one more response has been drawn. A path is a distinct outcome of a row so far.

        A cell is one row in one draw. The cells without a claim stay together on their old paths, which come first.
        Each of the `claim_cells` starts a path of its own. Its bounds are log F(y−) and log F(y) for the value y that
        its uniform, exp(`log_u`), gives.
        """
        atoms = self._atoms[response]
        parents_of_claims = paths.path_of_cell[claim_cells]
        n_cells_without_claim = np.bincount(np.delete(paths.path_of_cell, claim_cells), minlength=paths.rows.size)
        continues = n_cells_without_claim > 0
        parents = np.append(np.flatnonzero(continues), parents_of_claims)

        side = Bounds(log_u)
        if claim_cells.size:
            side = atoms.interval_around(np.fmin(log_u, -_MIN_PROBABILITY), self.rows[paths.rows[parents_of_claims]])
        if atoms.no_claim is not None:
            zero_bounds = atoms.no_claim.take(self.rows[paths.rows[continues]])
            side = Bounds(np.append(zero_bounds.lower, side.lower), np.append(zero_bounds.upper, side.upper))
        earlier = {other: bounds.take(parents) for other, bounds in paths.earlier.items()}
        earlier[response] = side

        new_numbers = np.cumsum(continues) - 1
        path_of_cell = new_numbers[paths.path_of_cell]
        path_of_cell[claim_cells] = np.arange(parents.size - claim_cells.size, parents.size)
        return _Paths(paths.rows[parents], earlier, path_of_cell)
