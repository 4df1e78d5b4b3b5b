"""Draws of a vine whose responses are counts or can be zero, with work in proportion to the distinct claims.

A *cell* is one row in one draw. As in `copulas/vines/draws.py`, each response is the quantile of an independent uniform
p, given the intervals of the earlier responses (Panagiotelis, Czado and Joe, 2012). Three things make this quick:

1. A cell has no claim at all if every p is below the probability of no claim given none so far. That is an event of
   independent uniforms, so the sampler of rare claims skips those cells.
2. Cells on rows of one kind that have had the same counts so far are in one *state*, which is worked out once.
3. A count is found by comparing p with the conditional cdf at a few counts, and no pair copula is inverted.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.copula import Copula
from mglm.copulas.independence import Independence
from mglm.copulas.vines.corners import Ascent, Chain
from mglm.copulas.vines.draws import drawing_order
from mglm.copulas.vines.edges import ConditionalKey, Edge
from mglm.copulas.vines.vine import Vine
from mglm.distributions.draws.claiming import RareClaimSampler
from mglm.distributions.draws.claims import Claims
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array
from mglm.numerics.quadrature import solve_increasing

# A count's cdf is kept for every kind of row at the counts below this, which most draws stay within.
_N_CACHED_COUNTS = 11
# A count's tail below this is taken as zero, so that a search for the count ends whatever the rounding.
_MIN_TAIL_OF_COUNT = 1e-13
# Above this, floating-point numbers do not hold every whole number.
_MAX_COUNT = 2.0**52
# A search for an amount keeps the logits of its probabilities within this, which is about 2e-16 from 0 and 1.
_MAX_ABS_LOGIT = 36.0
# That search meets the logit of p to within this.
_LOGIT_TOLERANCE = 1e-7


class _Split(NamedTuple):
    """The states of a vine's draws after one more response, with that response's values.

    Attributes:
        state_of_cell: The new state of each cell.
        parents: The old state that each new state comes from.
        values: The response in each new state.
        ascent: Values of the response's cdf, given ever more of the earlier responses.
        ends: The positions in `ascent` of each new state's F(y−) and F(y), as (2, new states).
    """

    state_of_cell: Array
    parents: Array
    values: Array
    ascent: Ascent
    ends: Array


class _Brackets(NamedTuple):
    """Groups of cells that are in one state, and whose count is known to lie in one range.

    Attributes:
        states: The state of each group.
        counts: The count lies above the first of these and is at most the second, as (2, groups).
        ends: The positions of the cdf at those two counts among the ascents so far, as (2, groups).
    """

    states: Array
    counts: Array
    ends: Array

    def take(self, groups: Array) -> "_Brackets":
        """Return the groups at these positions."""
        return _Brackets(*(values.take(groups, axis=-1) for values in self))

    def pivots(self) -> Array:
        """Return the next count to try in each range: 0, 1, 2, 3, 4, 6, 10, 18, … and then a closed range's middle."""
        low, high = self.counts
        return np.where(np.isinf(high), np.maximum(low + 1, 2 * low - 2), np.floor((low + high) / 2))

    def halves(self, pivots: Array, first_position: int) -> "_Brackets":
        """Return all the ranges up to their pivots, and then all beyond. The pivots' ascents start at this position."""
        positions = first_position + np.arange(pivots.size)
        counts = np.concatenate([self.counts[0], pivots, pivots, self.counts[1]]).reshape(2, -1)
        ends = np.concatenate([self.ends[0], positions, positions, self.ends[1]]).reshape(2, -1)
        return _Brackets(np.tile(self.states, 2), counts, ends)


class _MarginByKind:
    """One response's distribution on each kind of row. The `example_rows` have one row of each kind."""

    def __init__(self, quantile_function: QuantileFunction, example_rows: Array) -> None:
        self._quantile_function = quantile_function
        self._example_rows = example_rows
        self._distribution = quantile_function.distribution

        claim_probability = quantile_function.claim_probability
        self._claim_probability = np.ones(example_rows.size)
        if claim_probability is not None:
            self._claim_probability = claim_probability[example_rows]
        self.no_claim_probability = 1 - self._claim_probability
        # The cdf at the counts 0, 1, 2, …, as (counts, kinds). NaN marks what has not been needed yet.
        n_counts = _N_CACHED_COUNTS if self._distribution.is_discrete else 1
        self._cached_cdf = np.full((n_counts, example_rows.size), np.nan)
        self._cached_cdf[0] = self.no_claim_probability

    def split(self, chain: Chain, kind_of_state: Array, state_of_cell: Array, p: Array) -> _Split:
        """Return the response in each cell, as its quantile at p given the cell's state, and the states that result."""
        if self._distribution.is_discrete:
            return self._split_by_counts(chain, kind_of_state, state_of_cell, p)
        return self._split_by_amounts(chain, kind_of_state, state_of_cell, p)

    def _cdf_of_counts(self, kinds: Array, counts: Array) -> Array:
        """Return P(Y ≤ count), for pairs of a kind of row and a count."""
        n_cached, n_kinds = self._cached_cdf.shape
        is_cached = counts < n_cached
        places = np.where(is_cached, counts, 0).astype(np.intp) * n_kinds + kinds
        cached_cdf = self._cached_cdf.ravel()

        new_places = np.unique(places[np.isnan(cached_cdf.take(places))])
        if new_places.size:
            new_counts, new_kinds = np.divmod(new_places, n_kinds)
            cached_cdf[new_places] = self._direct_cdf(new_kinds, new_counts.astype(float))

        cdf = cached_cdf.take(places)
        if not is_cached.all():
            cdf[~is_cached] = self._direct_cdf(kinds[~is_cached], counts[~is_cached])
        return cdf

    def _direct_cdf(self, kinds: Array, counts: Array) -> Array:
        """Return P(Y ≤ count) from the distribution itself, for pairs of a kind of row and a count."""
        tails = self._distribution.take(self._example_rows[kinds]).sf(counts)
        return np.where((tails > _MIN_TAIL_OF_COUNT) & (counts < _MAX_COUNT), 1 - tails, 1.0)

    def _split_by_counts(self, chain: Chain, kind_of_state: Array, state_of_cell: Array, p: Array) -> _Split:
        """Return the split of the states by a count, which is the least whose conditional cdf reaches a cell's p.

        The cells of a state search together. Each try of a count parts a group in two, until its range has one count.
        """
        n_states = kind_of_state.size
        ascents = [chain.ascent_of_zero()]
        n_ascents = 1
        all_counts = np.repeat([[-1.0], [np.inf]], n_states, axis=1)
        groups = _Brackets(np.arange(n_states), all_counts, np.zeros((2, n_states), np.intp))

        finished: list[_Brackets] = []
        n_finished = 0
        new_state_of_cell = np.empty(p.size, np.intp)
        cells = np.arange(p.size)
        group_of_cell = state_of_cell
        while cells.size:
            pivots = groups.pivots()
            ascent = chain.ascend(self._cdf_of_counts(kind_of_state.take(groups.states), pivots), groups.states)
            halves = groups.halves(pivots, first_position=n_ascents)
            ascents.append(ascent)
            n_ascents += pivots.size

            is_beyond_pivot = p > ascent.levels[-1].take(group_of_cell)
            half_of_cell = group_of_cell + pivots.size * is_beyond_pivot
            has_cells = np.zeros(halves.states.size, bool)
            has_cells[half_of_cell] = True
            has_one_count = halves.counts[1] - halves.counts[0] == 1
            finished_halves = np.flatnonzero(has_cells & has_one_count)
            open_halves = np.flatnonzero(has_cells & ~has_one_count)

            # A finished half is numbered as a new state, and an open one as a group of the next round.
            numbers = np.empty(halves.states.size, np.intp)
            numbers[finished_halves] = n_finished + np.arange(finished_halves.size)
            numbers[open_halves] = np.arange(open_halves.size)
            number_of_cell = numbers.take(half_of_cell)
            new_state_of_cell[cells] = number_of_cell
            finished.append(halves.take(finished_halves))
            n_finished += finished_halves.size

            searching = np.flatnonzero(~has_one_count.take(half_of_cell))
            groups = halves.take(open_halves)
            group_of_cell = number_of_cell.take(searching)
            cells = cells.take(searching)
            p = p.take(searching)

        parents, counts, ends = (np.concatenate(values, axis=-1) for values in zip(*finished, strict=True))
        return _Split(new_state_of_cell, parents, counts[1], Ascent.concatenate(ascents), ends)

    def _split_by_amounts(self, chain: Chain, kind_of_state: Array, state_of_cell: Array, p: Array) -> _Split:
        """Return the split of the states by an amount. Cells without a claim stay together, and each other is alone."""
        n_states = kind_of_state.size
        at_zero = chain.ascend(self.no_claim_probability.take(kind_of_state), np.arange(n_states))
        has_claim = p > at_zero.levels[-1].take(state_of_cell)
        claim_cells = np.flatnonzero(has_claim)
        claim_states = state_of_cell.take(claim_cells)
        claim_kinds = kind_of_state.take(claim_states)

        def ascend_from_tails(tails: Array, claims: Array) -> Ascent:
            """Return the ascents of some claims, from their tail probabilities given a claim."""
            return chain.ascend(1 - tails * self._claim_probability.take(claim_kinds[claims]), claim_states[claims])

        tails = _tails_of_claims(ascend_from_tails, p.take(claim_cells), at_zero.levels[-1].take(claim_states))
        at_claims = ascend_from_tails(tails, np.arange(claim_cells.size))
        amounts = self._quantile_function.given_a_claim(self._example_rows[claim_kinds], tails[:, None])[:, 0]

        goes_on = np.bincount(state_of_cell[~has_claim], minlength=n_states) > 0
        zero_states = np.flatnonzero(goes_on)
        new_state_of_cell = (np.cumsum(goes_on) - 1).take(state_of_cell)
        new_state_of_cell[claim_cells] = zero_states.size + np.arange(claim_cells.size)

        # No claim is the interval from a cdf of zero, and an amount is a point.
        ascent = Ascent.concatenate([chain.ascent_of_zero(), at_zero, at_claims])
        points = 1 + n_states + np.arange(claim_cells.size)
        ends = np.hstack([[np.zeros_like(zero_states), 1 + zero_states], [points, points]])
        values = np.append(np.zeros(zero_states.size), amounts)
        return _Split(new_state_of_cell, np.append(zero_states, claim_states), values, ascent, ends)


def _tails_of_claims(ascend: Callable[[Array, Array], Ascent], p: Array, no_claim: Array) -> Array:
    """Return each amount's tail probability given a claim, at which its conditional cdf equals p.

    The search is between the logits of two tails given a claim, the plain and the conditional. They are nearly in line.

    Args:
        ascend: Takes the tails of some claims and the numbers of those claims, and returns their ascents.
        p: The conditional cdf that each claim must have.
        no_claim: The conditional probability of no claim, which is below p.
    """

    def conditional_logit(cdf: Array, claims: Array) -> Array:
        tails = np.clip((1 - cdf) / (1 - no_claim[claims]), 0, 1)
        return np.clip(special.logit(tails), -_MAX_ABS_LOGIT, _MAX_ABS_LOGIT)

    def excess_over_target(logits: Array, claims: Array) -> Array:
        return conditional_logit(ascend(special.expit(logits), claims).levels[-1], claims) - targets[claims]

    targets = conditional_logit(p, np.arange(p.size))
    return special.expit(solve_increasing(excess_over_target, targets, _MAX_ABS_LOGIT, _LOGIT_TOLERANCE))


class VineClaimSampler:
    """A sampler of a vine's responses on a block of rows, which lists only the values that are not zero."""

    def __init__(
        self,
        edges: Sequence[Edge],
        quantile_functions: Sequence[QuantileFunction],
        kind_of_row: Array,
        example_rows: Array,
    ) -> None:
        """Prepare the draws, with each row's probabilities of no claim given none so far.

        Args:
            edges: The vine's edges, tree by tree.
            quantile_functions: Each response's quantile function on all the rows.
            kind_of_row: An integer for each row. Rows of one kind have the same distribution.
            example_rows: One row of each kind.
        """
        self._turns = drawing_order(edges)
        self._margins = [_MarginByKind(function, example_rows) for function in quantile_functions]
        self._kind_of_row = kind_of_row
        self._no_claim = self._no_claim_given_none_so_far(example_rows.size).take(kind_of_row, axis=1)
        self._rare_claims = RareClaimSampler(Independence(), self._no_claim)

    @staticmethod
    def supports(copula: Copula, quantile_functions: Sequence[QuantileFunction]) -> bool:
        """Return whether the copula is the built-in vine, and each response is a count or an amount that can be zero.

        A vine of the sizes of claims, which integrates out those that are not observed, takes the general path.
        """
        if type(copula) is not Vine or copula.integrates_gaps:
            return False
        for function in quantile_functions:
            has_atoms = function.distribution.is_discrete or function.claim_probability is not None
            if not has_atoms or function.distribution.support.low < 0:
                return False
        return True

    @property
    def claiming_rows_per_draw(self) -> float:
        """The mean number of rows that have any claim in one draw."""
        return float((1 - self._no_claim.prod(axis=0)).sum())

    @property
    def order(self) -> list[int]:
        """The numbers of the responses, in the order in which they are drawn."""
        return [turn.response for turn in self._turns]

    @property
    def first_claim_probabilities(self) -> Array:
        """Each response's probability of a claim if none that is drawn earlier has one, as (responses, rows)."""
        return self._rare_claims.claim_probabilities[np.argsort(self.order)]

    def _needed_after(self, position: int) -> set[ConditionalKey]:
        """Return the conditional distributions that the responses after this position in the order are tied to."""
        return {key for turn in self._turns[position + 1 :] for edge in turn.chain for key in edge.inputs}

    def _no_claim_given_none_so_far(self, n_kinds: int) -> Array:
        """Return each response's probability of no claim if no earlier one has a claim, as (turns, kinds)."""
        kinds = np.arange(n_kinds)
        ends = np.array([np.zeros_like(kinds), 1 + kinds])
        known: dict[ConditionalKey, Array] = {}
        probabilities = []
        for position, turn in enumerate(self._turns):
            chain = Chain(turn, known)
            at_zero = chain.ascend(self._margins[turn.response].no_claim_probability, kinds)
            probabilities.append(at_zero.levels[-1])
            ascent = Ascent.concatenate([chain.ascent_of_zero(), at_zero])
            known = chain.intervals_after(ascent, ends, kinds, self._needed_after(position))
        return np.array(probabilities)

    def __call__(self, rng: np.random.Generator, n_draws: int) -> list[Claims]:
        """Return the claims of each response in `n_draws` draws of all rows, in the order of the copula."""
        draws, rows, independent = self._rare_claims(rng, n_draws)
        claiming = np.flatnonzero((independent > self._no_claim.take(rows, axis=1)).any(axis=0))
        draws = draws.take(claiming)
        rows = rows.take(claiming)
        independent = independent.take(claiming, axis=1)

        claims = {}
        for response, values in self.quantiles(independent, rows):
            cells = np.flatnonzero(values > 0)
            claims[response] = Claims(draws.take(cells), rows.take(cells), values.take(cells))
        return [claims[response] for response in range(len(claims))]

    def quantiles(self, independent: Array, rows: Array) -> Iterator[tuple[int, Array]]:
        """Yield each response's number and its values in some cells, by the inverse Rosenblatt transform.

        `independent` has uniforms as (responses, cells), in the order of drawing. `rows` has each cell's row.
        """
        if not rows.size:
            yield from ((turn.response, np.zeros(0)) for turn in self._turns)
            return

        # At first, all cells of a kind are in one state.
        kind_of_cell = self._kind_of_row.take(rows)
        is_drawn = np.bincount(kind_of_cell) > 0
        kind_of_state = np.flatnonzero(is_drawn)
        state_of_cell = (np.cumsum(is_drawn) - 1).take(kind_of_cell)
        known: dict[ConditionalKey, Array] = {}

        for position, turn in enumerate(self._turns):
            chain = Chain(turn, known)
            split = self._margins[turn.response].split(chain, kind_of_state, state_of_cell, independent[position])
            yield turn.response, split.values.take(split.state_of_cell)
            known = chain.intervals_after(split.ascent, split.ends, split.parents, self._needed_after(position))
            kind_of_state = kind_of_state.take(split.parents)
            state_of_cell = split.state_of_cell
