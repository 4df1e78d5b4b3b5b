"""Each row's part in the test of a pair's joint tails, and the scores by which the test allows for estimates.

Let A and B say whether the two responses lie in a tail, with probabilities a and b, and let p be the probability of
both. A row's *residual* is

    h = (AB − p) − (∂p/∂a)(A − a) − (∂p/∂b)(B − b).

The last two terms take out what each margin alone explains, as ranks would. So to first order the mean of h does not
move with the margins' parameters, nor with a margin that misses its own tail.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula, row_parameters
from mglm.copulas.compiled import log_likelihood
from mglm.data.block import Block
from mglm.design.products import scatter_rows
from mglm.distributions.model.stack import Stack
from mglm.estimation.dependence.likelihood import MarginsLikelihood
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.joint_tails.events import TAILS, ObservedResponse, TailEvents
from mglm.estimation.joint_tails.pairs import PairGroup, PairInTail, ResponsePair, edge_of
from mglm.estimation.joint_tails.shocked_margins import ShockedMarginal
from mglm.numerics import Array

# The step of a central difference in a margin's predictor. It is long, since some likelihoods have few digits.
_PREDICTOR_STEP = 1e-3
_N_STEPS = 5.0
# For ∂p/∂a, the probability a moves by this share of its distance from 0 or 1.
_RELATIVE_STEP = 1e-2


class PairTerms(NamedTuple):
    """What each row adds to the test of one pair. Each array is (tails, rows), or the sums of that over rows.

    Attributes:
        observed: Whether both responses lie in the tail. If that is not known, it is the probability given the row.
        expected: The probability of that under the model.
        residuals: The difference of the two, less what each margin alone explains.
    """

    observed: Array
    expected: Array
    residuals: Array


class GroupScores(NamedTuple):
    """Two sets of scores by the parameters that a group of pairs depends on. Each is (parameters, rows).

    Attributes:
        of_fit: The terms of the equations that the fit solved. In two stages, a margin's are those of its own fit.
        of_likelihood: The derivatives of the joint log-likelihood.
    """

    of_fit: Array
    of_likelihood: Array


class RowsUnderTest:
    """The responses that a copula joins, on a block of rows. What several pairs need is worked out once.

    Attributes:
        stack: The model, which has no margins but those that the copula joins.
        block: The rows.
        share: The nominal probability of each tail.
        is_joint: Whether all the parameters were estimated together.
    """

    def __init__(self, stack: Stack, block: Block, share: float, is_joint: bool) -> None:
        """Keep the model and the rows. Nothing is worked out for a response until a pair needs it."""
        self.stack = stack
        self.block = block
        self.share = share
        self.is_joint = is_joint
        self._responses: dict[int, ObservedResponse] = {}

    def response(self, position: int) -> ObservedResponse:
        """Return the response at this position of the copula."""
        if position not in self._responses:
            self._responses[position] = ObservedResponse(self.stack.marginals[position], self.block)
        return self._responses[position]

    def terms(self, group: PairGroup) -> Iterator[PairTerms]:
        """Yield the terms of each pair of a group."""
        copula = group.copula_on(self.block)
        box = [self.response(member).side for member in group.members]
        for pair in group.pairs:
            is_counted = self._is_counted(group, pair)
            by_tail = []
            for is_upper in TAILS:
                tails = [self.response(group.members[position]).tail(self.share, is_upper) for position in pair]
                by_tail.append(_terms_of_tail(copula, box, pair, tails, is_upper, is_counted))
            yield PairTerms(*np.stack(by_tail, axis=1))

    def _is_counted(self, group: PairGroup, pair: ResponsePair) -> Array:
        """Return whether each row counts for a pair, which it does if both responses are observed.

        A joint fit lets one response decide whether another is missing, so the complete rows are not typical. There,
        a row counts if any response is observed. In a vine of sizes, it needs the sizes between the two as well.
        """
        if self.is_joint:
            return np.logical_or.reduce([self.response(member).is_observed for member in group.members])
        edge = edge_of(group.stack.copula, pair)
        needed = edge.members if edge is not None and edge.integrates_gaps else pair
        return np.logical_and.reduce([self.response(group.members[position]).is_observed for position in needed])

    @property
    def _uses_full_scores(self) -> bool:
        """Whether the scores of the joint likelihood stand for the equations of the fit.

        A joint fit solved them. A fit under shocks did not, but its own equations have no mean of zero given the
        factors. With the likelihood's scores, a C(α) test holds for any consistent estimates.
        """
        return self.is_joint or any(isinstance(marginal, ShockedMarginal) for marginal in self.stack.marginals)

    def scores_of_fit(self, group: PairGroup) -> Array:
        """Return the terms of the equations that the fit solved for a group's parameters, as (parameters, rows)."""
        return self._scores(group, self._copula_scores(group), through_copula=self._uses_full_scores)

    def scores(self, group: PairGroup) -> GroupScores:
        """Return the scores of the fit and those of the joint likelihood, by a group's parameters."""
        copula_scores = self._copula_scores(group)
        of_likelihood = self._scores(group, copula_scores, through_copula=True)
        if self._uses_full_scores:
            return GroupScores(of_likelihood, of_likelihood)
        return GroupScores(self._scores(group, copula_scores, through_copula=False), of_likelihood)

    def _copula_scores(self, group: PairGroup) -> Array:
        """Return the scores by a group's estimated parameters of the copula, as (parameters, rows).

        A formula is stood for by two parameters, which shift its linear predictor and stretch it.
        """
        box = [self.response(member).side for member in group.members]
        scores = structure_of(group.copula_on(self.block)).scores(box, group.free_indices)
        formula = self.stack.copula_formula
        if formula is None:
            return scores
        return np.vstack([scores, scores * formula.predictor.eta(self.block)])

    def _scores(self, group: PairGroup, copula_scores: Array, through_copula: bool) -> Array:
        """Return the `copula_scores`, and below them the scores by the margins of a group's members.

        With `through_copula`, a margin's score has the derivative of the copula's log-likelihood too.
        """
        copula = group.copula_on(self.block)
        box = [self.response(member).side for member in group.members]
        scores = [copula_scores]
        for position, member in enumerate(group.members):
            directions = self._directions(group, member)
            for predictor in range(*self._margins.predictor_offsets[member : member + 2]):
                score = self._margin_scores[predictor]
                if through_copula:
                    score = score + self._derivative_of_copula(copula, box, position, member, predictor)
                scores.append(directions * score)
        return np.nan_to_num(np.vstack(scores), posinf=0.0, neginf=0.0)

    def _directions(self, group: PairGroup, member: int) -> Array:
        """Return the few patterns over the rows, as (patterns, rows), that stand for all of a margin's coefficients.

        An error in a row's predictor moves the copula's estimate by an amount that depends only on the row's copula
        and on how likely its claims are. So the patterns are a constant, the probability of a claim on this response
        and on the others, and the copula's predictor. A factor of very many levels then costs nothing.
        """
        directions = [np.ones(self.block.n_rows)]
        by_member = {other: self.response(other).claim_probability for other in group.members}
        own_probability = by_member.pop(member)
        other_probabilities = [probability for probability in by_member.values() if probability is not None]
        if own_probability is not None:
            directions.append(own_probability)
        if other_probabilities:
            directions.append(np.mean(other_probabilities, axis=0))
        if self.stack.copula_formula is not None:
            directions.append(self.stack.copula_formula.predictor.eta(self.block))
        return np.array(directions)

    @cached_property
    def _margins(self) -> MarginsLikelihood:
        """Return the margins on the block, ready to be differentiated by their predictors."""
        return MarginsLikelihood(self.stack, self.block, _PREDICTOR_STEP)

    @cached_property
    def _margin_scores(self) -> list[Array]:
        """Return each row's score of its margin's own likelihood, for each predictor of each margin.

        Under shocks, that is its likelihood given the factors.
        """
        scores = [
            scatter_rows(score, glm.rows.index, self.block.n_rows)
            for glm in self._margins.glms
            for score in glm.estimating_equations().first
        ]
        for member, marginal in enumerate(self.stack.marginals):
            if isinstance(marginal, ShockedMarginal):
                for predictor in range(*self._margins.predictor_offsets[member : member + 2]):
                    scores[predictor] = scores[predictor] + self._derivative_of_links(marginal, member, predictor)
        return scores

    def _derivative_of_links(self, marginal: ShockedMarginal, member: int, predictor: int) -> Array:
        """Return the derivative of each row's log-likelihood under a margin's links, by one of its predictors."""
        logliks = []
        for n_steps in (_N_STEPS, -_N_STEPS):
            move = self._margins.zero_move.copy()
            move[predictor] = n_steps
            logliks.append(marginal.link_logliks(self.block, self._margins.distributions_of(member, move)))
        return (logliks[0] - logliks[1]) / (2 * _N_STEPS * self._margins.steps[predictor])

    def _derivative_of_copula(self, copula: Copula, box: Box, position: int, member: int, predictor: int) -> Array:
        """Return the derivative of each row's copula log-likelihood by one `predictor`, as a central difference.

        The predictor belongs to the model's margin number `member`, which has this `position` in the `box`.
        """
        logliks = []
        for n_steps in (_N_STEPS, -_N_STEPS):
            move = self._margins.zero_move.copy()
            move[predictor] = n_steps
            moved_box = list(box)
            moved_box[position] = self._margins.box(move)[member]
            logliks.append(log_likelihood(copula, moved_box))
        return (logliks[0] - logliks[1]) / (2 * _N_STEPS * self._margins.steps[predictor])


def _terms_of_tail(
    copula: Copula, box: Box, pair: ResponsePair, tails: Sequence[TailEvents], is_upper: bool, is_counted: Array
) -> Array:
    """Return each row's observed value, expected value and residual for one pair and one tail, as (3, rows).

    `box` has the observed bounds of all the copula's responses, and `tails` has the pair's two tails. A row for which
    `is_counted` is false gets zeros.
    """
    in_tail = PairInTail(copula, box, pair, [tail.bounds for tail in tails], is_upper)
    probabilities = in_tail.probabilities
    # Continuous responses have the same tails on every row, and one row then serves for all.
    are_rows_alike = not row_parameters(copula) and not any(np.ptp(probability) for probability in probabilities)
    rows = slice(1) if are_rows_alike else slice(None)

    tail_by_position = dict(zip(pair, tails, strict=True))
    observed = _chance_of_being_inside(copula, box, tail_by_position, is_counted)
    expected = in_tail.joint_probability(probabilities, rows)
    residuals = observed - expected

    derivatives = _derivatives_by_margins(in_tail, expected, rows)
    for k, (position, tail) in enumerate(tail_by_position.items()):
        is_inside = _chance_of_being_inside(copula, box, {position: tail}, is_counted)
        residuals = residuals - derivatives[k] * (is_inside - probabilities[k])
    return np.where(is_counted, np.broadcast_arrays(observed, expected, residuals), 0.0)


def _derivatives_by_margins(in_tail: PairInTail, expected: Array, rows: slice) -> Array:
    """Return ∂p/∂a and ∂p/∂b on some `rows`, where the joint probability p is `expected`, as (2, rows).

    Each is the mean of the differences along two sides of a small rectangle. That holds at a kink too: a comonotone
    copula has p = min(a, b), and one side alone would take the margins' part out twice where a = b.
    """
    a, b = in_tail.probabilities
    step_of_a = _RELATIVE_STEP * np.minimum(a, 1 - a)
    step_of_b = _RELATIVE_STEP * np.minimum(b, 1 - b)
    with_thinner_a = in_tail.joint_probability([a - step_of_a, b], rows)
    with_thinner_b = in_tail.joint_probability([a, b - step_of_b], rows)
    with_both_thinner = in_tail.joint_probability([a - step_of_a, b - step_of_b], rows)
    by_a = (expected - with_thinner_a + with_thinner_b - with_both_thinner) / (2 * step_of_a[rows])
    by_b = (expected - with_thinner_b + with_thinner_a - with_both_thinner) / (2 * step_of_b[rows])
    return np.clip(np.nan_to_num([by_a, by_b]), 0, 1)


def _chance_of_being_inside(copula: Copula, box: Box, tails: dict[int, TailEvents], is_counted: Array) -> Array:
    """Return the probability that some responses all lie in their `tails`, by position, given the observed `box`.

    It is 0 or 1, unless a censored or missing value may lie on either side of an edge. It is then the copula's
    probability of the part of the box that is in the tails, over that of the whole box. That has the right mean under
    the model. It is worked out only where `is_counted` is true.
    """
    chance = np.prod([tail.surely_inside for tail in tails.values()], axis=0)
    is_possible = np.prod([tail.possibly_inside for tail in tails.values()], axis=0)
    rows = np.flatnonzero((is_possible > chance) & is_counted)
    if not rows.size:
        return chance

    whole_box = [side.take(rows) for side in box]
    inner_box = list(whole_box)
    log_width_ratio = np.zeros(rows.size)
    for position, tail in tails.items():
        side = whole_box[position]
        straddles = tail.surely_inside[rows] == 0
        lower = np.where(straddles, np.maximum(side.lower, tail.bounds.lower[rows]), side.lower)
        upper = np.where(straddles, np.minimum(side.upper, tail.bounds.upper[rows]), side.upper)
        inner_box[position] = Bounds(lower, upper)
        log_width_ratio += inner_box[position].log_width - side.log_width

    copula = copula.on_rows(rows)
    log_chance = log_likelihood(copula, inner_box) - log_likelihood(copula, whole_box) + log_width_ratio
    chance[rows] = np.clip(np.nan_to_num(np.exp(log_chance)), 0, 1)
    return chance
