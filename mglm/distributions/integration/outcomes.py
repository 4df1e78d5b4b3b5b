"""What can happen to a policy, split by which responses claim, so that a rare claim gets its share of points."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from itertools import combinations, product

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.distributions.conditioning import GivenResponse, cost_likelihood
from mglm.distributions.integration.aggregates import USUAL_FINENESS, Aggregate
from mglm.distributions.integration.claims import Detail, claims_at_points
from mglm.distributions.integration.rules import Stratum
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.integration.with_history import draw_given_history
from mglm.distributions.margins import Margins
from mglm.distributions.ranges import Range, Role
from mglm.distributions.terms import Outcome, Singles, refuse_undefined
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# A value that is not finite is left out where its weight is below this share of the row's greatest.
_WEIGHTLESS = 1e-30


class State(IntEnum):
    """Whether a response claims. Where responses are few, a count of one is told from larger ones."""

    NONE = 0
    SOME = 1
    ONE = 2
    SEVERAL = 3


# By response. One that is left out may be in any state.
Pattern = Mapping[int, State]


def _claim_patterns(responses: Sequence[int], counts: Collection[int]) -> Iterator[Pattern]:
    """Yield patterns that exclude one another and cover all. Among many responses, only the first few claims differ."""
    if len(responses) <= 2:
        states = (
            (State.NONE, State.ONE, State.SEVERAL) if i in counts else (State.NONE, State.SOME) for i in responses
        )
        yield from (dict(zip(responses, chosen, strict=True)) for chosen in product(*states))
        return
    most = 4 if len(responses) <= 4 else 2 if len(responses) <= 8 else 1
    for count in range(min(most, len(responses)) + 1):
        for claiming in combinations(responses, count):
            settled = responses[: responses.index(claiming[-1]) + 1] if count == most else responses
            yield {i: State(i in claiming) for i in settled}


@dataclass(frozen=True, eq=False)
class Outcomes:
    """On rows that all have the same kinds of `known` responses.

    `joined` are the copula's margins that matter. `details` are the totals over counts, with each count before its own.
    `tail_index` is that of the integrand. The `aggregates` are for the margins that have that detail, on grids of this
    `fineness`.
    """

    margins: Margins
    known: Mapping[int, GivenResponse]
    joined: Sequence[int]
    details: Mapping[int, Detail]
    tail_index: float
    aggregates: Mapping[int, Aggregate]
    fineness: int = USUAL_FINENESS

    @cached_property
    def _copula(self) -> Copula:
        return self.margins.model.stack.copula_on(self.margins.block)

    @cached_property
    def _inverses(self) -> dict[int, QuantileFunction]:
        for margin in {*self.joined, *self.details, *self.known}:
            self.margins.check_weights(margin)
        return {
            margin: QuantileFunction(self.margins.plain(margin), np.inf, count_tables=True) for margin in self.joined
        }

    @cached_property
    def _cost_likelihoods(self) -> list[tuple[int, Callable[[Array, Array], Array]]]:
        """For each cost that is given without its count: that count's margin, and the cost's likelihood."""
        likelihoods = []
        for margin, known in self.known.items():
            count_margin = self.margins.count_margin(margin)
            if known.tells_of_count and count_margin is not None and count_margin in self.joined:
                count = self._inverses[count_margin]
                likelihoods.append((count_margin, cost_likelihood(self.margins, margin, count, known.values)))
        return likelihoods

    @property
    def has_steps(self) -> bool:
        """Whether a count is drawn, so that the integrand jumps."""
        specs = self.margins.model.specs
        drawn = (specs[i] for i in (*self.joined, *self.details) if i not in self.known)
        is_thinned = any(aggregate.is_thinned for aggregate in self.aggregates.values())
        return is_thinned or any(spec.family.discrete or spec.has_nil_claims for spec in drawn)

    def strata(self, payoff: Callable[[Outcome], Array], seed: int) -> Iterator[Stratum]:
        """Yield a stratum for each pattern of claims that some row can have."""
        may_not_claim = [
            i for i, inverse in self._inverses.items() if i not in self.known and inverse.claim_chance is not None
        ]
        counts = [i for i in may_not_claim if self.margins.plain(i).is_discrete]
        for number, pattern in enumerate(_claim_patterns(may_not_claim, counts)):
            ranges = {i: self._range(i, pattern.get(i)) for i in self.joined}
            is_possible = np.ones(self.margins.block.size, bool)
            for i in pattern:
                is_possible &= ranges[i].side.lower < ranges[i].side.upper
            if is_possible.any():
                stretched, hidden = self._dimensions(pattern, ranges)
                cells = partial(self._cells, payoff, pattern, ranges, Stretch(self.tail_index, stretched))
                yield Stratum(cells, np.flatnonzero(is_possible), stretched + hidden, stretched, seed + 2 * number)

    def _state_of_count(self, pattern: Pattern, margin: int) -> State | None:
        count_margin = self.margins.count_margin(margin)
        return None if count_margin is None else pattern.get(count_margin)

    def _dimensions(self, pattern: Pattern, ranges: Mapping[int, Range]) -> tuple[int, int]:
        """Return the number of coordinates that move a stratum's values, and of the others that it needs."""
        roles = [range_.role for range_ in ranges.values()]
        stretched = roles.count(Role.DRAWN)
        hidden = self.margins.model.coupling.hidden_draws(roles)
        for margin, detail in self.details.items():
            state = self._state_of_count(pattern, margin)
            stretched += state != State.NONE and detail != "mean"
            stretched += state != State.NONE and detail == "aggregate" and self.aggregates[margin].is_thinned
            hidden += state not in (State.NONE, State.ONE) and detail == "each"
            hidden += state != State.NONE and detail == "total" and self.margins.sizes(margin).total_has_nil_claims
        experience = self.margins.experience
        hidden += bool(experience and experience.earlier and len(ranges) > 1)
        return stretched, hidden

    def _range(self, margin: int, state: State | None) -> Range:
        """Return the uniforms that put a response in this state."""
        if margin in self.known:
            return self.known[margin].range
        bottom = np.full(self.margins.block.size, -np.inf)
        top = np.zeros(self.margins.block.size)
        if state is None:
            return Range(Role.DRAWN, Bounds(bottom, top))
        log_no_claim, log_at_most_one = self._edges[margin]
        match state:
            case State.NONE:
                return Range(Role.WIDE, Bounds(bottom, log_no_claim))
            case State.ONE:
                return Range(Role.NARROW, Bounds(log_no_claim, log_at_most_one))
            case State.SEVERAL:
                return Range(Role.DRAWN, Bounds(log_at_most_one, top))
        return Range(Role.DRAWN, Bounds(log_no_claim, top))

    @cached_property
    def _edges(self) -> dict[int, tuple[Array, Array]]:
        """For each response that may not claim: log P(Y = 0), and for a count log P(Y ≤ 1)."""
        edges = {}
        for margin, inverse in self._inverses.items():
            chance = inverse.claim_chance
            if chance is None or margin in self.known:
                continue
            several = chance
            if inverse.distribution.is_discrete:
                several = np.minimum(np.nan_to_num(inverse.distribution.sf(np.ones(chance.size))), chance)
            edges[margin] = np.log1p(-chance), np.log1p(-several)
        return edges

    def _cells(
        self,
        payoff: Callable[[Outcome], Array],
        pattern: Pattern,
        ranges: Mapping[int, Range],
        stretch: Stretch,
        rows: Array,
        points: LatticePoints,
    ) -> tuple[Array, Array]:
        """Return the payoffs and the weights of some rows at some points, as (rows, points)."""
        shape = (rows.size, points.size)
        values, weights = self._joined_values(pattern, ranges, stretch, rows, points)
        values = {margin: np.broadcast_to(of_margin, shape).ravel() for margin, of_margin in values.items()}
        cell_rows = np.repeat(rows, points.size)
        for of_count, likelihood in self._cost_likelihoods:
            weights = weights * likelihood(cell_rows, values[of_count]).reshape(shape)

        singles = {}
        summed = {}
        for margin, detail in self.details.items():
            if self._state_of_count(pattern, margin) == State.NONE:
                values[margin] = np.zeros(cell_rows.size)
                singles[margin] = Singles(np.zeros(0, np.intp), np.zeros(0))
                continue
            count_margin = self.margins.count_margin(margin)
            counts = self.margins.count(margin).mean()[cell_rows] if count_margin is None else values[count_margin]
            if detail == "aggregate":
                aggregate = self.aggregates[margin]
                summed[margin], of_points = aggregate.at_points(cell_rows, counts, points, stretch, self.fineness)
                if aggregate.is_total:
                    values[margin] = summed[margin]
                weights = weights * of_points
                continue
            claims = claims_at_points(self.margins.sizes(margin), detail, cell_rows, counts, points, stretch)
            values[margin] = claims.totals
            singles[margin] = claims.singles
            weights = weights * claims.weights
        payoffs = payoff(Outcome(cell_rows, values, singles, summed)).reshape(shape)
        return self._checked(payoffs, weights, rows), weights

    def _joined_values(
        self, pattern: Pattern, ranges: Mapping[int, Range], stretch: Stretch, rows: Array, points: LatticePoints
    ) -> tuple[dict[int, Array], Array]:
        """Return the responses that are known or that the copula joins, and the weights. All broadcast together."""
        model = self.margins.model
        places = {margin: model.roles.joined.index(margin) for margin in ranges}
        by_place = {places[margin]: range_.take(rows) for margin, range_ in ranges.items()}
        if self.margins.experience is not None and by_place:
            shares, weights = draw_given_history(self.margins.experience, rows, by_place, points, stretch)
        else:
            atoms = partial(self._interval_around, rows)
            shares, weights = model.coupling.draw(self._copula.on_rows(rows), by_place, atoms, points, stretch)

        values = {margin: known.values[rows, None] for margin, known in self.known.items()}
        for margin, inverse in self._inverses.items():
            place = places[margin]
            if pattern.get(margin) == State.SOME:
                values[margin] = inverse.given_a_claim(rows, shares[place])
            elif place in shares:
                values[margin] = inverse(rows, shares[place] * by_place[place].tails[1])
            elif margin in pattern:
                values[margin] = np.full((1, 1), float(pattern[margin] == State.ONE))
        return values, weights

    def _checked(self, payoffs: Array, weights: Array, rows: Array) -> Array:
        if np.isfinite(payoffs.sum()):
            return payoffs
        # The mean has been found to be finite, so a value that overflows beyond any chance does not count.
        matters = ~np.isfinite(payoffs) & (weights > _WEIGHTLESS * weights.max(axis=1, keepdims=True))
        refuse_undefined(self.margins.block, rows[matters.any(axis=1)])
        return np.where(np.isfinite(payoffs), payoffs, 0.0)

    def _interval_around(self, rows: Array, place: int, log_u: Array, lines: Array) -> Bounds:
        return self._inverses[self.margins.model.roles.joined[place]].interval_of(log_u, rows[lines])
