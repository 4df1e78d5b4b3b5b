"""What can happen to a policy, split by which responses claim, so that a rare claim gets its share of points."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, partial
from itertools import combinations, product
from typing import Literal

import numpy as np

from mglm.actuarial.portfolio.terms import Outcome, Singles, refuse_undefined
from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.data.block import Block
from mglm.design.products import scatter
from mglm.distributions.counts import Conditional, cell_of_each_claim, stated_counts
from mglm.distributions.integration.coupling import Joint, Range, Role
from mglm.distributions.integration.given import Known, cost_likelihood
from mglm.distributions.integration.integration import Stratum
from mglm.distributions.integration.levels import Response, Stretch, quantiles
from mglm.distributions.ties.experience import Experience
from mglm.estimation.book import Book
from mglm.numerics import Array
from mglm.numerics.lattice import Points

# How much of a conditional margin is drawn: only its mean, its total, one claim that stands for all, or each claim.
Detail = Literal["mean", "total", "one", "each"]


class State(IntEnum):
    """Whether a response claims. Where responses are few, a count of one is told from larger ones."""

    NONE = 0
    SOME = 1
    ONE = 2
    SEVERAL = 3


# By response. One that is left out may be in any state.
Pattern = Mapping[int, State]

# So many of a policy's claims are coordinates of the rule, and the others are independent draws.
_CLAIMS_IN_THE_RULE = 4


def _claim_patterns(responses: Sequence[int], counts: Collection[int]) -> Iterator[Pattern]:
    """They exclude one another, and cover all. Among many responses, only the first few to claim are told apart."""
    if len(responses) <= 2:
        states = (
            (State.NONE, State.ONE, State.SEVERAL) if i in counts else (State.NONE, State.SOME) for i in responses
        )
        yield from (dict(zip(responses, own, strict=True)) for own in product(*states))
        return
    most = 4 if len(responses) <= 4 else 2 if len(responses) <= 8 else 1
    for count in range(min(most, len(responses)) + 1):
        for claiming in combinations(responses, count):
            settled = responses[: responses.index(claiming[-1]) + 1] if count == most else responses
            yield {i: State(i in claiming) for i in settled}


@dataclass(frozen=True, eq=False)
class Outcomes:
    """On one block, whose rows all have the same kinds of `known` responses.

    `joined` are the copula's margins that matter, and `details` the conditional ones, in the order of their counts.
    A margin in `counts` has those, whatever its count's margin says.
    """

    book: Book
    joint: Joint
    copula: Copula
    block: Block
    known: Mapping[int, Known]
    joined: Sequence[int]
    details: Mapping[int, Detail]
    index: float
    counts: Mapping[int, Array] = field(default_factory=dict)
    experience: Experience | None = None

    @cached_property
    def _responses(self) -> dict[int, Response]:
        return {i: Response(self.book.marginals[i], self.block) for i in self.joined}

    @cached_property
    def _conditionals(self) -> dict[int, Conditional]:
        wanted = {*self.details, *(i for i in self.known if i not in self.book.roles.joined)}
        return {i: Conditional(self.book, i, self.book.marginals[i], self.block) for i in wanted}

    @cached_property
    def _stated(self) -> dict[int, Array]:
        stated = (i for i in self.details if i not in self.book.roles.parents)
        return {i: stated_counts(self.book, self.block, i) for i in stated} | dict(self.counts)

    @cached_property
    def _evidence(self) -> dict[int, Callable[[Array, Array], Array]]:
        """By count: how likely its costs that are known are, at each value of it."""
        parents = {i: self.book.roles.parents[i] for i in self.known if self.known[i].tells_of_count}
        return {
            i: cost_likelihood(self._conditionals[i], self._responses[parent], self.known[i])
            for i, parent in parents.items()
            if parent in self.joined
        }

    @property
    def has_steps(self) -> bool:
        return any(self.book.specs[i].family.discrete for i in (*self.joined, *self.details) if i not in self.known)

    def _range(self, margin: int, state: State | None) -> Range:
        if margin in self.known:
            return Range(self.known[margin].role, self.known[margin].side)
        response, bottom, top = self._responses[margin], np.full(self.block.size, -np.inf), np.zeros(self.block.size)
        match state:
            case None:
                return Range(Role.DRAWN, Bounds(bottom, top))
            case State.NONE:
                return Range(Role.WIDE, Bounds(bottom, response.log_none))
            case State.ONE:
                return Range(Role.NARROW, Bounds(response.log_none, response.log_at_most_one))
        return Range(Role.DRAWN, Bounds(response.log_none if state == State.SOME else response.log_at_most_one, top))

    def strata(self, payoff: Callable[[Outcome], Array], seed: int) -> Iterator[Stratum]:
        split = [i for i in self.joined if i not in self.known and self._responses[i].chance is not None]
        counts = [i for i in split if self.book.specs[i].family.discrete]
        for number, pattern in enumerate(_claim_patterns(split, counts)):
            ranges = {i: self._range(i, pattern.get(i)) for i in self.joined}
            possible = [ranges[i].side.lower < ranges[i].side.upper for i in pattern]
            if not (rows := np.flatnonzero(np.all([np.ones(self.block.size, bool), *possible], axis=0))).size:
                continue
            states = {i: pattern.get(self.book.roles.parents.get(i, -1)) for i in self.details}
            details = {i: detail for i, detail in self.details.items() if states[i] != State.NONE}
            roles = [own.role for own in ranges.values()]
            stretched = roles.count(Role.DRAWN) + sum(detail != "mean" for detail in details.values())
            hidden = self.joint.hidden_draws(roles) + sum(
                d == "each" and states[i] != State.ONE for i, d in details.items()
            )
            hidden += bool(self.experience and self.experience.earlier and len(ranges) > 1)
            cells = partial(self._cells, payoff, pattern, ranges, Stretch(self.index, stretched))
            yield Stratum(cells, rows, stretched + hidden, stretched, seed + 2 * number)

    def _cells(
        self,
        payoff: Callable[[Outcome], Array],
        pattern: Pattern,
        ranges: Mapping[int, Range],
        stretch: Stretch,
        rows: Array,
        points: Points,
    ) -> tuple[Array, Array]:
        place, shape = self.book.roles.joined.index, (rows.size, points.size)
        own = {place(i): whole.take(rows) for i, whole in ranges.items()}
        if self.experience is not None and own:
            shares, weights = self.experience.draw(rows, own, points, stretch)
        else:
            atoms = partial(self._around, rows)
            shares, weights = self.joint.draw(self.copula.on_rows(rows), own, atoms, points, stretch)
        values = {i: known.values[rows, None] for i, known in self.known.items()}
        for i, response in self._responses.items():
            if pattern.get(i) == State.SOME:
                values[i] = response.claims(rows, shares[place(i)])
            elif place(i) in shares:
                values[i] = response.values(rows, shares[place(i)] * own[place(i)].levels[1])
            elif i in pattern:
                values[i] = np.full((1, 1), float(pattern[i] == State.ONE))
        values = {i: np.broadcast_to(x, shape).ravel() for i, x in values.items()}
        outcome, singles = Outcome(np.repeat(rows, points.size), values, {}), {}
        for i, likelihood in self._evidence.items():
            weights = weights * likelihood(outcome.rows, values[self.book.roles.parents[i]]).reshape(shape)
        for i in self.details:
            if pattern.get(self.book.roles.parents.get(i, -1)) == State.NONE:
                values[i], singles[i] = np.zeros(outcome.rows.size), Singles(np.zeros(0, np.intp), np.zeros(0))
                continue
            counts = self._stated[i][outcome.rows] if i in self._stated else values[self.book.roles.parents[i]]
            values[i], singles[i], more = self._given_count(i, outcome.rows, counts, points, stretch)
            weights = weights * more
        return self._checked(payoff(outcome._replace(singles=singles)).reshape(shape), weights, rows), weights

    def _checked(self, values: Array, weights: Array, rows: Array) -> Array:
        if np.isfinite(values.sum()):
            return values
        # What overflows beyond any chance has been found to have a finite mean.
        matters = ~np.isfinite(values) & (weights > 1e-30 * weights.max(axis=1, keepdims=True))
        refuse_undefined(self.block, rows[matters.any(axis=1)])
        return np.where(np.isfinite(values), values, 0.0)

    def _around(self, rows: Array, place: int, log_u: Array, cells: Array) -> Bounds:
        atoms, rows = self._responses[self.book.roles.joined[place]].inverter.atoms, rows[cells]
        usual = Bounds(log_u, log_u.copy()) if atoms.usual is None else atoms.usual.take(rows)
        claims = np.flatnonzero(log_u > usual.upper) if atoms.usual is not None else np.arange(log_u.size)
        around = atoms.around(np.minimum(log_u[claims], -1e-13), rows[claims])
        usual.lower[claims], usual.upper[claims] = around.lower, around.upper
        return Bounds.between(usual.lower, usual.upper)

    def _given_count(
        self, margin: int, rows: Array, counts: Array, points: Points, stretch: Stretch
    ) -> tuple[Array, Singles, Array]:
        """The totals of all cells, their single claims, and the points' weights."""
        conditional, detail, cells = self._conditionals[margin], self.details[margin], np.flatnonzero(counts)
        size, rows, counts, point = rows.size, rows[cells], counts[cells], cells % points.size
        levels, weights = (np.zeros(0), np.ones(1)) if detail == "mean" else stretch(points)
        rule = np.log(
            [np.ones(points.size), *(points.folded() for _ in range(_CLAIMS_IN_THE_RULE - 1) if detail == "each")]
        )
        if not cells.size:
            return np.zeros(size), Singles(cells, counts), weights
        law = (conditional.total if detail == "total" else conditional.one)(rows, counts)
        if detail == "mean":
            return scatter(counts * law.mean(), cells, size), Singles(cells, counts), weights
        if detail != "each":
            values = quantiles(law, levels[point, None])[:, 0]
            totals = values * counts if detail == "one" else values
            return scatter(totals, cells, size), Singles(cells, values, counts), weights
        # The largest claim comes first, since it makes the tail. The others are below it.
        below = np.log1p(-levels[point]) / counts
        owner = cell_of_each_claim(counts, self.book.specs[margin].owner)
        number = np.arange(owner.size) - (np.cumsum(counts) - counts).astype(np.intp)[owner]
        logs, later = rule[np.minimum(number, len(rule) - 1), point[owner]], np.flatnonzero(number >= len(rule))
        logs[later] = np.log(points.scattered(margin, point[owner[later]], number[later]))
        values = quantiles(law.take(owner), -np.expm1(below[owner] + logs)[:, None])[:, 0]
        return np.bincount(cells[owner], values, size), Singles(cells[owner], values), weights
