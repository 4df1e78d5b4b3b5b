"""Draws under any copula: each response in turn, by inverting its cdf given the ranges of those before it.

That cdf is a ratio of two likelihoods, which every copula has. A pair or a vine has it through its pair copulas. The
responses that are known come first, and the draws are then exact. A vine may have to draw the responses that stand
between two known ones first. What comes later is then a weight, which rejection removes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box, unobserved
from mglm.base.conditioning import conditional_cdf, conditional_quantile
from mglm.base.copula import Copula
from mglm.copulas.rotation import unrotated
from mglm.copulas.vines.edges import Conditionals
from mglm.copulas.vines.vine import Vine
from mglm.distributions.copulas import is_independence, marginal_likelihood, with_conditions
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.rejection import Rejection
from mglm.numerics import Array
from mglm.numerics.special import log1mexp

# A chance is kept this far from 0 and 1, where a conditional quantile is infinite.
_LEAST_CHANCE = 1e-16


@dataclass(frozen=True, eq=False)
class _WithEarlier:
    """The response at one `place` and all the `earlier` ones, seen as a pair. Its second argument is not read."""

    copula: Copula
    dim: int
    place: int
    earlier: Mapping[int, Bounds]
    loglik_of_earlier: Array

    def on_rows(self, rows: Any) -> "_WithEarlier":
        earlier = {place: side.take(rows) for place, side in self.earlier.items()}
        copula = self.copula.on_rows(rows)
        return replace(self, copula=copula, earlier=earlier, loglik_of_earlier=self.loglik_of_earlier[rows])

    def box_log_likelihood(self, pair: Box) -> Array:
        sides = {**self.earlier, self.place: pair[0]}
        return marginal_likelihood(self.copula, self.dim, sides) - self.loglik_of_earlier

    def log_conditional_quantile(self, log_p: Array, log_given: Array, which: int) -> Array:
        """Return the start of a search."""
        return log_p.copy()


class _Step(NamedTuple):
    """A pair copula that conditions its argument number `which` on the `other`."""

    pair: Any
    other: Bounds
    which: int


def _steps(copula: Copula, dim: int, place: int, earlier: Mapping[int, Bounds]) -> list[_Step]:
    """Return the steps that take a response's uniform to its cdf given the earlier responses."""
    if not earlier:
        return []
    if dim == 2:
        return [_Step(copula, earlier[1 - place], place)]
    size = next(iter(earlier.values())).size
    if not isinstance(copula, Vine):
        pair = _WithEarlier(copula, dim, place, earlier, marginal_likelihood(copula, dim, earlier))
        return [_Step(pair, unobserved(size), 0)]
    conditionals = Conditionals(copula.edges, [earlier.get(i) or unobserved(size) for i in range(dim)])
    steps = []
    for edge in copula.edges:
        if edge.members - earlier.keys() == {place} and not is_independence(edge.copula):
            which = int(edge.second == place)
            steps.append(_Step(edge.copula, conditionals[edge.inputs[1 - which]], which))
    return steps


def _log_cdf(steps: Sequence[_Step], log_u: Array) -> Array:
    for step in steps:
        log_u = conditional_cdf(step.pair, log_u, step.other, step.which)
    return log_u


def _log_quantile(steps: Sequence[_Step], states: Array, log_p: Array) -> Array:
    for step in reversed(steps):
        log_p = conditional_quantile(step.pair.on_rows(states), log_p, step.other.take(states), step.which)
    return log_p


def _drawing_order(copula: Copula, is_exact: Array, is_constrained: Array) -> list[int]:
    """Return the known places, then those with a bound, and then the free ones, as nearly as the copula allows.

    In a vine, the places up to any turn must be the members of one edge, since only those have a known distribution.
    """
    preferred = np.lexsort([~is_constrained, ~is_exact]).tolist()
    vine = unrotated(copula)
    if not isinstance(vine, Vine):
        return preferred
    constrained = np.flatnonzero(is_constrained).tolist()
    needed = with_conditions(vine, constrained) if len(constrained) > 1 else constrained
    preferred.sort(key=lambda place: place not in needed)
    members = {edge.members: None for edge in vine.edges}
    known = [sorted(places) for places in members if is_exact[list(places)].all()]
    order = max(known, key=len, default=preferred[:1])
    while len(order) < len(preferred):
        order.append(next(place for place in preferred if place not in order and frozenset({*order, place}) in members))
    return order


class InvertedRows:
    """Some `rows`, of which the same kinds of things are given. The `copula` is that of those rows."""

    def __init__(self, constraints: Constraints, rows: Array, copula: Copula) -> None:
        self.rows = rows
        self.size = rows.size
        self._constraints = constraints
        self._copula = copula
        self._sides = constraints.sides(rows)
        self._atoms = [inverse.atoms for inverse in constraints.inverses]
        self._is_independent = constraints.margins.model.coupling.is_independent
        is_constrained = constraints.is_constrained[:, rows[0]]
        # A value that says nothing, such as that of a row without exposure, is drawn like any other and then unused.
        self._is_exact = constraints.is_exact[:, rows[0]] & is_constrained
        self._order = _drawing_order(copula, self._is_exact, is_constrained)
        self._drawn = [place for place in self._order if not self._is_exact[place]]

        self._infers_counts = bool(constraints.is_inferred[:, rows[0]].any())
        self._rejection = self._rejection_for(is_constrained)

    def _rejection_for(self, is_constrained: Array) -> Rejection:
        """Return what draws those innovations that a later constraint puts a weight on. Often there are none."""
        # How many responses have been drawn, up to each turn in the order.
        drawn_so_far = np.cumsum(~self._is_exact[self._order])
        first_drawn = np.searchsorted(drawn_so_far, 1)
        last_constrained = np.flatnonzero(is_constrained[self._order]).max(initial=0)
        has_weights = self._infers_counts or (last_constrained > first_drawn and not self._is_independent)
        weighted = int(drawn_so_far[last_constrained]) if has_weights else 0
        # The weights are chances, unless a density is among them.
        has_density = any(self._sides[place].is_point.any() for place in self._order[first_drawn:])
        are_chances = not (has_density or self._infers_counts)
        return Rejection(self._log_weights, self.size, weighted, are_chances, self._refuse)

    def tails(self, rng: np.random.Generator, draws: int) -> Array:
        """Return draws of 1 − u, as (places, rows, draws). Those of known responses mean nothing."""
        weighted = self._rejection.draw(rng, draws)
        others = rng.standard_normal((len(self._drawn) - len(weighted), self.size, draws))
        tails, _ = self._run(np.arange(self.size), np.concatenate([weighted, others]), weighs=False)
        is_undefined = np.isnan(tails).any(axis=(0, 2))
        if is_undefined.any():
            self._refuse(np.flatnonzero(is_undefined))
        return tails

    def _refuse(self, lines: Array) -> None:
        self._constraints.refuse(self.rows[lines])

    def _log_weights(self, lines: Array, innovations: Array) -> Array:
        tails, log_weights = self._run(lines, innovations, weighs=True)
        if self._infers_counts:
            log_weights += self._constraints.loglik_of_tails(self.rows[lines], tails)
        return log_weights

    def _run(self, lines: Array, innovations: Array, weighs: bool) -> tuple[Array, Array]:
        """Return the tails, as far as the innovations reach; and if it `weighs`, the log weights.

        Cells of one row that have had no claim so far are in one *state*, and share their conditional distribution.
        """
        dim = len(self._order)
        shape = innovations.shape[1:]
        tails = np.ones((dim, innovations[0].size))
        log_weights = np.zeros(innovations[0].size)
        states = np.repeat(np.arange(lines.size), shape[1])
        earlier: dict[int, Bounds] = {}
        turn = 0
        for place in self._order:
            copula = self._copula.on_rows(lines)
            side = self._sides[place].take(lines)
            is_weight = weighs and turn > 0 and not self._is_independent
            if self._is_exact[place]:
                if is_weight:
                    loglik = marginal_likelihood(copula, dim, {**earlier, place: side}) + side.log_width
                    log_weights += (loglik - marginal_likelihood(copula, dim, earlier))[states]
                earlier[place] = side
                continue
            if turn == len(innovations):
                break
            steps = [] if self._is_independent else _steps(copula, dim, place, earlier)
            log_chances = log1mexp(_log_cdf(steps, side.lower))[states]
            if is_weight:
                log_weights += log_chances
            log_p = log1mexp(log_chances + special.log_ndtr(-innovations[turn].ravel()))
            claims, log_u = self._claims(place, steps, lines, states, log_p)
            tails[place, claims] = -np.expm1(log_u)
            turn += 1
            if place != self._order[-1] and not self._is_independent:
                parents, earlier, states = self._next_states(place, earlier, lines, states, claims, log_u)
                lines = lines[parents]
        return tails.reshape(dim, *shape), log_weights.reshape(shape)

    def _claims(
        self, place: int, steps: Sequence[_Step], lines: Array, states: Array, log_p: Array
    ) -> tuple[Array, Array]:
        """Return the cells whose chances give a claim, and their log uniforms. Only those need a search."""
        log_p = np.clip(log_p, np.log(_LEAST_CHANCE), -_LEAST_CHANCE)
        no_claim = self._atoms[place].usual
        claims = np.arange(states.size)
        if no_claim is not None:
            claims = np.flatnonzero(~(log_p <= _log_cdf(steps, no_claim.upper[self.rows[lines]])[states]))
        if not claims.size:
            return claims, np.zeros(0)
        return claims, _log_quantile(steps, states[claims], log_p[claims])

    def _next_states(
        self, place: int, earlier: Mapping[int, Bounds], lines: Array, states: Array, claims: Array, log_u: Array
    ) -> tuple[Array, dict[int, Bounds], Array]:
        """Return each new state's parent, the sides by new state, and each cell's new state. A claim starts a state."""
        atoms = self._atoms[place]
        lasts = np.bincount(np.delete(states, claims), minlength=lines.size) > 0
        parents = np.append(np.flatnonzero(lasts), states[claims])
        side = Bounds(log_u)
        if claims.size:
            side = atoms.around(np.fmin(log_u, -_LEAST_CHANCE), self.rows[lines[states[claims]]])
        if atoms.usual is not None:
            no_claim = atoms.usual.take(self.rows[lines[lasts]])
            side = Bounds(np.append(no_claim.lower, side.lower), np.append(no_claim.upper, side.upper))
        states = (np.cumsum(lasts) - 1)[states]
        states[claims] = np.arange(parents.size - claims.size, parents.size)
        sides = {other: of_other.take(parents) for other, of_other in earlier.items()}
        return parents, {**sides, place: side}, states
