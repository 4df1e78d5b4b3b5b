"""The check of the joint tails that every fit of a copula makes, and its warning.

A quick screen looks at all pairs. Only the few that stand out are tested on all rows, and only if that test fails are
other copulas fitted. So a copula that is right costs little more than the screen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.parameters import ranges_of
from mglm.copulas.vines.vine import MAX_VINE_RESPONSES
from mglm.data.reductions import PreparedData
from mglm.distributions.copulas import is_elliptical, is_vine, marginal_logliks
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError, counted, listing
from mglm.estimation.criteria import akaike_criterion
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structure import fit_copula
from mglm.estimation.dependence.unused import acts_as_independence
from mglm.estimation.joint_tails.alternatives import Alternative, fitted_alternatives, uniforms_of
from mglm.estimation.joint_tails.events import TAILS, is_observed_on
from mglm.estimation.joint_tails.pairs import ResponsePair, edge_of, is_conditional
from mglm.estimation.joint_tails.screening import ScreenedRows, TailGaps, TailScreen, rows_to_screen
from mglm.estimation.joint_tails.statistics import LineTest
from mglm.estimation.joint_tails.testing import CopulaTrial, stack_of_joined
from mglm.estimation.joint_tails.wording import name_with_rotation, rounded_rows, words_for_pair, words_for_share
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.system.progress import progress_stage

# The tails that are checked, from the thinnest on, each with the ratio of observed to expected rows that matters. These
# ratios are about what a Gaussian copula misses of Student's with 8 degrees of freedom, at a correlation of a half.
_MATERIAL_RATIOS = {0.01: 1.5, 0.05: 1.25}
# A gap of fewer rows is too little to act on, whatever the ratio.
_MIN_GAP_IN_ROWS = 5
# A tail is checked if each response has so many rows in it. The widest always is.
_MIN_ROWS_IN_TAIL = 50
# The chance of a warning where the model is right, shared among all the tails and pairs.
_SIGNIFICANCE = 0.002
# The screen is cautious and sees only a sample. So it has a laxer level, and lets pass this share of a material gap.
_SCREEN_SIGNIFICANCE = 0.02
_SCREEN_SHARE_OF_GAP = 0.6
# No more pairs than this are screened. They are evenly spread over all pairs.
_MAX_PAIRS = 1000
# And no more than this are tested on all rows.
_MAX_TESTED_PAIRS = 4
# Copulas of more responses take long to fit, above all on counts and zeros.
_MAX_DIM_OF_ALTERNATIVES = 3
_MAX_DIM_OF_ALTERNATIVES_ON_POINTS = 12
# Of still more continuous responses, so many are enough to fit a family that has one parameter for all pairs.
_N_RESPONSES_FOR_ONE_PARAMETER = 6
# Another copula must leave at most this share of the gap, on a log scale, or else a gap that does not matter.
_MAX_SHARE_OF_GAP_LEFT = 0.6


class _MissedTail(NamedTuple):
    """A joint tail that the copula misses.

    Attributes:
        pair: The two responses.
        share: The nominal probability of each one's tail.
        is_upper: Whether it is the upper tail.
        observed: The number of all the rows that have both responses in it.
        expected: The number that the copula expects.
        ratio: The first over the second, apart from what the margins explain.
    """

    pair: ResponsePair
    share: float
    is_upper: bool
    observed: float
    expected: float
    ratio: float


class _BetterCopula(NamedTuple):
    """A copula that does better in a tail that the fitted one misses.

    Attributes:
        name: The copula, as a user would ask for it.
        expected: The number of all rows that it expects in that tail.
        worst_miss: The largest deviance of a tail that it still misses, in any pair that it joins; or 0 if none.
        aic: Its AIC on the sample.
    """

    name: str
    expected: float
    worst_miss: float
    aic: float

    def verdict(self) -> str:
        """Return the words that recommend the copula. They follow its name, and have no full stop."""
        reservation = ", though it does not fit every tail either" if self.worst_miss else ""
        return f"fits better, and expects about {rounded_rows(self.expected)}{reservation}"


def findings_on_joint_tails(
    result: ModelResult, data: PreparedData, cluster_keys: Sequence[Variable], argument: str = "copula"
) -> list[Finding]:
    """Return a finding if the fitted copula misses a joint tail, by more than chance and by enough to matter.

    Independence is no copula to check. Nor is one whose rows are known to be distorted, which has a finding already.

    Args:
        result: The fitted model.
        data: The rows of the fit.
        cluster_keys: The columns whose rows may be dependent, or none.
        argument: The argument of `Model` that names this copula, for the remedy.
    """
    is_distorted = findings_of_kind(result.findings, FindingKind.NOT_AT_RANDOM, FindingKind.PATTERN_OF_ZEROS)
    is_independent = not result.estimate.free and acts_as_independence(result.stack.copula)
    if result.stack.dim < 2 or is_independent or is_distorted:
        return []

    stack = stack_of_joined(result)
    try:
        check = _TailCheck(result, stack, rows_to_screen(stack, data))
        missed = check.missed_tail(data, cluster_keys)
        if missed is None:
            return []
        text = f"{check.description(missed, argument)} {check.remedy(missed, argument)}"
    except MglmError:
        # A plugin may fit without being able to draw, or a margin have no quantiles. The fit stands all the same.
        return []
    return [Finding(FindingKind.COPULA_MISFIT, text)]


@dataclass(frozen=True, eq=False)
class _TailCheck:
    """The check of one fit: its `result`, its `stack` with only the joined margins, and some of its `rows`."""

    result: ModelResult
    stack: Stack
    rows: ScreenedRows

    def _pairs(self) -> Array:
        """Return the pairs to screen, as (2, pairs). Of a vine, they are those of the first tree."""
        positions = np.arange(self.stack.dim)
        pairs = np.array(np.nonzero(positions[:, None] < positions))
        if is_vine(self.stack.copula):
            pairs = pairs[:, [not is_conditional(self.stack.copula, ResponsePair(*pair)) for pair in pairs.T]]
        return pairs[:, :: 1 + (pairs.shape[1] - 1) // _MAX_PAIRS]

    def _shares(self, pairs: Array) -> list[float]:
        """Return the shares to check: the widest, and any for which one of these pairs is observed on enough rows."""
        block = self.rows.block
        n_rows = float(self.result.n_obs)
        if any(marginal.observed_rows(block).index is not None for marginal in self.stack.marginals):
            is_observed = np.array([is_observed_on(marginal, block) for marginal in self.stack.marginals])
            weights = block.repeat_counts_or_ones
            n_rows *= ((is_observed * weights) @ is_observed.T)[tuple(pairs)].max() / weights.sum()
        *thin_shares, widest_share = _MATERIAL_RATIOS
        return [share for share in thin_shares if share * n_rows >= _MIN_ROWS_IN_TAIL] + [widest_share]

    def missed_tail(self, data: PreparedData, cluster_keys: Sequence[Variable]) -> _MissedTail | None:
        """Return the thinnest tail that the copula misses, in the first of the few most doubtful pairs; or None."""
        pairs = self._pairs()
        shares = self._shares(pairs)
        gaps = TailScreen(self.stack, self.rows, pairs, shares).gaps(self.stack.copula_on(self.rows.block))
        positions = _doubtful_pairs(gaps, shares, _SCREEN_SHARE_OF_GAP, _SCREEN_SIGNIFICANCE)
        if not positions.size:
            return None

        # A margin that misfits makes all of its pairs doubtful, so they come last. The order is otherwise kept.
        doubtful = [ResponsePair(*pair) for pair in pairs[:, positions].T.tolist()]
        doubtful.sort(key=lambda pair: len(self._misfit_margins(pair)))
        with progress_stage("checking the copula"):
            trial = CopulaTrial.of(self.result, data.source, cluster_keys, are_rows_of_fit=True)
            for pair in doubtful[:_MAX_TESTED_PAIRS]:
                missed = self._missed_tail_of_pair(trial, pair, shares, _SIGNIFICANCE / gaps.ratios.size)
                if missed is not None:
                    return missed
        return None

    def _missed_tail_of_pair(
        self, trial: CopulaTrial, pair: ResponsePair, shares: Sequence[float], significance: float
    ) -> _MissedTail | None:
        """Return the thinnest tail of one pair that the test on all rows finds to be missed, or None."""
        for share in shares:
            (line,) = trial.test([pair], share, trial.expected_rows([pair], share), np.random.default_rng(0))
            if self._is_hidden_by_margins(pair, line, share):
                return None
            is_missed = _is_material(line, share) & (line.p_values < significance)
            ratios = line.observed / line.expected_given_margins
            if is_missed.any():
                # Too many joint extremes matter more than too few, and the upper tail more than the lower.
                tail = max(np.flatnonzero(is_missed), key=lambda tail: (ratios[tail] > 1, tail))
                return _MissedTail(pair, share, TAILS[tail], line.observed[tail], line.expected[tail], ratios[tail])
        return None

    def _misfit_margins(self, pair: ResponsePair) -> list[str]:
        """Return the names of those of a pair's margins that have been found to misfit."""
        margins = [self.result.margins[self.result.stack.joined[position]] for position in pair]
        return [margin.name for margin in margins if findings_of_kind(margin.findings, FindingKind.MISFIT)]

    def _is_hidden_by_margins(self, pair: ResponsePair, line: LineTest, share: float) -> bool:
        """Return whether a margin that has a warning of its own is so far off in a tail that no copula can be judged.

        Such a margin distorts the copula's estimate, so that even the right family misses the joint tail.
        """
        log_margin_factors = np.log(line.expected_given_margins / line.expected)
        is_far_off = (np.abs(log_margin_factors) > np.log(_MATERIAL_RATIOS[share])).any()
        return bool(is_far_off and self._misfit_margins(pair))

    def description(self, missed: _MissedTail, argument: str) -> str:
        """Return the sentences that say what was seen, and which results it affects."""
        first, second = (self.stack.marginals[position].name for position in missed.pair)
        end = "top" if missed.is_upper else "bottom"
        has_zeros = any(self.stack.marginals[position].can_be_zero for position in missed.pair)
        zeros = "zero or " if has_zeros and not missed.is_upper else ""
        chance = "low" if missed.observed > missed.expected else "high"
        text = (
            f"The {name_with_rotation(self.stack.copula)} {argument.replace('_', ' ')} misses the joint tail: "
            f"{words_for_pair(first)} {second!r} are {zeros}in the {end} {words_for_share(missed.share)} "
            f"on {counted(round(missed.observed), 'row')}, where it expects {rounded_rows(missed.expected)}. "
            f"So it puts the chance of that too {chance}, which affects simulations, capital, and prices that rest on "
            "both responses. "
        )
        if self.result.is_joint:
            text += "Under method='joint', it can bias the margins too."
        else:
            text += "Each margin's coefficients and means are not affected."

        misfits = self._misfit_margins(missed.pair)
        if misfits:
            text += f" The misfit of {listing(misfits)} may be a part of the cause, so mend that first."
        return text

    def remedy(self, missed: _MissedTail, argument: str) -> str:
        """Return the sentences that name a copula which does better, or that say what else may help."""
        advice = self._advice_for_all(missed, argument) or self._advice_for_pair(missed, argument)
        if advice is None:
            return (
                "None of the usual copulas does clearly better. Look for a term that both margins lack, or for "
                "dependence that differs between rows; plot_dependence shows the tails. To see what is at stake, try "
                "other copulas with with_copula."
            )
        if self.result.estimate.across is not None:
            advice += " But across takes only the Gaussian copula: give cluster in its place, if you need no history."
        return advice

    def _advice_for_all(self, missed: _MissedTail, argument: str) -> str | None:
        """Return the sentence that names a better copula of all the responses, or None if none is found."""
        stack = self.stack
        are_points = all(marginal.main_glm.spec.is_continuous for marginal in stack.marginals)
        if is_vine(stack.copula) or (stack.dim > _MAX_DIM_OF_ALTERNATIVES and not are_points):
            return None

        everyone = list(range(stack.dim))
        if stack.dim <= _MAX_DIM_OF_ALTERNATIVES_ON_POINTS:
            alternatives = self._alternatives_with_lower_aic(everyone)
            better = self._better_copulas(missed, alternatives, everyone, self._pairs())
        else:
            # An AIC of a few responses says little of the others, so the copula must miss no tail of any pair.
            few = np.linspace(0, stack.dim - 1, _N_RESPONSES_FOR_ONE_PARAMETER).astype(int).tolist()
            alternatives = [each for each in self._alternatives_with_lower_aic(few) if not is_elliptical(each.copula)]
            better = self._better_copulas(missed, alternatives, everyone, self._pairs())
            better = [copula for copula in better if not copula.worst_miss]

        for copula in better:
            if copula.name != name_with_rotation(stack.copula):
                return f"{argument}={copula.name!r} {copula.verdict()}."
            if self._has_given_parameters():
                return f"With no parameter given, so that all are estimated, the same family {copula.verdict()}."
        return None

    def _has_given_parameters(self) -> bool:
        """Return whether the user gave some of the copula's parameters, which were then not estimated."""
        return len(self.result.estimate.free) < len(ranges_of(self.stack.copula, self.stack.dim))

    def _advice_for_pair(self, missed: _MissedTail, argument: str) -> str | None:
        """Return the sentences that name a better family for the missed pair alone, or None if none is found."""
        stack = self.stack
        if stack.dim == 2 and not is_vine(stack.copula):
            return None
        alternatives = self._alternatives_with_lower_aic(missed.pair)
        better = self._better_copulas(missed, alternatives, missed.pair, np.array(missed.pair)[:, None])

        edge = edge_of(stack.copula, missed.pair)
        if edge is not None:
            others = [copula for copula in better if copula.name != name_with_rotation(edge.copula)]
            if not others:
                return None
            return f"For this pair, {others[0].name!r} {others[0].verdict()}. Add it to the vine's families."
        if not better:
            return None

        subject = repr(better[0].name)
        if better[0].name == name_with_rotation(stack.copula):
            subject = "a strength of dependence of its own"
        text = f"For this pair, {subject} {better[0].verdict()}."
        if stack.dim <= MAX_VINE_RESPONSES:
            return f"{text} Try {argument}='vine', which gives each pair a family and a strength of its own."
        return (
            f"{text} That may not hold for the other pairs, and the responses are too many for a vine. Compare other "
            "copulas by their AIC and copula_tests, or fit a vine to the responses that matter most."
        )

    def _alternatives_with_lower_aic(self, members: Sequence[int]) -> list[Alternative]:
        """Return the usual families' fits to some responses on the sample, if their AIC is below the fitted one's."""
        block = self.rows.block
        block = replace(block, repeat_counts=block.repeat_counts_or_ones * self.rows.fraction, memo={})
        observations = uniforms_of([self.stack.marginals[member] for member in members], block)
        fitted_aic = akaike_criterion(self._fitted_loglik(members, observations), self._n_parameters(members))
        return [alternative for alternative in fitted_alternatives(observations) if alternative.aic < fitted_aic]

    def _better_copulas(
        self, missed: _MissedTail, alternatives: Sequence[Alternative], members: Sequence[int], pairs: Array
    ) -> list[_BetterCopula]:
        """Return the better alternatives: those that miss no tail by their AIC, and then the others by their miss.

        The alternatives join the responses at the positions `members`, in rising order, and are judged on these
        `pairs` of the model. One does better if it closes much of the gap in the missed tail, and if it misses no tail
        of any pair as clearly as the fitted copula misses its worst.
        """
        stack = self.stack
        shares = self._shares(self._pairs())
        tail = len(TAILS) * shares.index(missed.share) + missed.is_upper
        missed_column = pairs.T.tolist().index(list(missed.pair))
        fitted_copula = stack.copula_on(self.rows.block)
        screen = TailScreen(stack, self.rows, pairs, shares)
        fitted_expected = screen.expected(fitted_copula)[tail, missed_column]
        fitted_deviance = _material_deviances(screen.gaps(fitted_copula), shares, _SCREEN_SHARE_OF_GAP).max()
        if len(members) < stack.dim:
            marginals = tuple(stack.marginals[member] for member in members)
            part = replace(stack, marginals=marginals, joined=tuple(range(len(members))))
            screen = TailScreen(part, self.rows, np.searchsorted(members, pairs), shares)

        # A tail without any row counts as having half of one, so that its gap can be closed.
        ratio = max(missed.ratio, 0.5 / missed.expected)
        max_log_gap = max(_MAX_SHARE_OF_GAP_LEFT * abs(np.log(ratio)), np.log(_MATERIAL_RATIOS[missed.share]))
        better = []
        for alternative in alternatives:
            change = screen.expected(alternative.copula)[tail, missed_column] / fitted_expected
            gaps = screen.gaps(alternative.copula).as_warned_of()
            worst_miss = 0.0
            if _doubtful_pairs(gaps, shares, share_of_gap=1.0, significance=_SIGNIFICANCE).size:
                worst_miss = _material_deviances(gaps, shares, share_of_gap=1.0).max()
            if abs(np.log(ratio / change)) < max_log_gap and worst_miss < fitted_deviance:
                better.append(_BetterCopula(alternative.name, change * missed.expected, worst_miss, alternative.aic))
        return sorted(better, key=lambda copula: (copula.worst_miss, copula.aic))

    def _n_parameters(self, members: Sequence[int]) -> int:
        """Return the number of the fitted copula's estimated parameters. Of some responses, at most one is counted."""
        n_parameters = len(self.stack.free_indices)
        return n_parameters if len(members) == self.stack.dim else min(n_parameters, 1)

    def _fitted_loglik(self, members: Sequence[int], observations: PseudoObservations) -> float:
        """Return the fitted copula's log-likelihood on the uniforms of these responses.

        Under a formula it is that of the median row's copula, since the alternatives have no formula either.
        """
        copula = self.stack.copula
        if len(members) == self.stack.dim and is_elliptical(copula):
            # This has the same quasi-random points as the elliptical alternatives.
            return fit_copula(copula, observations).loglik
        return observations.total(
            lambda box: marginal_logliks(copula, self.stack.dim, dict(zip(members, box, strict=True)))
        )


def _material_deviances(gaps: TailGaps, shares: Sequence[float], share_of_gap: float) -> Array:
    """Return each pair's largest deviance, among the gaps that are at least this share of a material one in logs."""
    log_material = np.log([_MATERIAL_RATIOS[share] for share in shares]).repeat(len(TAILS))
    is_large = np.abs(np.log(gaps.ratios)) > share_of_gap * log_material[:, None]
    return np.where(is_large, gaps.deviances, 0).max(axis=0)


def _doubtful_pairs(gaps: TailGaps, shares: Sequence[float], share_of_gap: float, significance: float) -> Array:
    """Return the positions of the pairs that have a clear gap, from the clearest on.

    The `significance` is shared among all the tails and pairs. `share_of_gap` is as for `_material_deviances`.
    """
    deviances = _material_deviances(gaps, shares, share_of_gap)
    clear = np.flatnonzero(special.chdtrc(1, deviances) * gaps.ratios.size < significance)
    return clear[np.argsort(-deviances[clear])]


def _is_material(line: LineTest, share: float) -> Array:
    """Return whether the gap in each tail matters: as the rows are counted, and apart from what the margins explain."""
    expected = np.array([line.expected, line.expected_given_margins])
    ratio = _MATERIAL_RATIOS[share]
    are_too_many = line.observed > np.maximum(ratio * expected, expected + _MIN_GAP_IN_ROWS).max(axis=0)
    are_too_few = line.observed < np.minimum(expected / ratio, expected - _MIN_GAP_IN_ROWS).min(axis=0)
    return are_too_many | are_too_few
