"""The check of the joint tails that every fit of a copula makes, and its warning.

A quick screen looks at all pairs. Only if one stands out is it tested on all rows, and only if that test fails are
other copulas fitted. So a copula that is right costs little more than the screen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.data.reductions import PreparedData
from mglm.distributions.copulas import is_elliptical, is_vine, marginal_logliks
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError, counted, listing
from mglm.estimation.criteria import akaike_criterion
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structure import fit_copula
from mglm.estimation.dependence.unused import acts_as_independence
from mglm.estimation.joint_tails.alternatives import fitted_alternatives, uniforms_of
from mglm.estimation.joint_tails.events import TAILS
from mglm.estimation.joint_tails.pairs import ResponsePair, is_conditional
from mglm.estimation.joint_tails.screening import ScreenedRows, TailGaps, TailScreen, rows_to_screen
from mglm.estimation.joint_tails.statistics import LineTest
from mglm.estimation.joint_tails.testing import CopulaTrial, stack_of_joined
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
# Copulas of more responses take long to fit, above all on counts and zeros. Only the pair's copula is then sought.
_MAX_DIM_OF_ALTERNATIVES = 3
_MAX_DIM_OF_ALTERNATIVES_ON_POINTS = 12
# Another copula does better if it has a lower AIC, and leaves at most this share of the gap, on a log scale.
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
        misses_a_tail: Whether it still seems to miss that tail of the pair, or another.
    """

    name: str
    expected: float
    misses_a_tail: bool

    def __str__(self) -> str:
        """Return the words that recommend the copula, without a full stop."""
        reservation = ", though it does not fit every tail either" if self.misses_a_tail else ""
        return f"{self.name!r} fits better, and expects about {_rounded(self.expected)}{reservation}"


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

    def missed_tail(self, data: PreparedData, cluster_keys: Sequence[Variable]) -> _MissedTail | None:
        """Return the thinnest tail that the copula misses, in the pair that the screen doubts most; or None."""
        *thin_shares, widest_share = _MATERIAL_RATIOS
        shares = [share for share in thin_shares if share * self.result.n_obs >= _MIN_ROWS_IN_TAIL] + [widest_share]
        pairs = self._pairs()
        gaps = TailScreen(self.stack, self.rows, pairs, shares).gaps(self.stack.copula_on(self.rows.block))

        worst = _doubtful_pair(gaps, shares, _SCREEN_SHARE_OF_GAP)
        if worst is None:
            return None

        n_checks = gaps.ratios.size
        pair = ResponsePair(*pairs[:, worst].tolist())
        with progress_stage("checking the copula"):
            trial = CopulaTrial.of(self.result, data.source, cluster_keys, are_rows_of_fit=True)
            for share in shares:
                (line,) = trial.test([pair], share, trial.expected_rows([pair], share), np.random.default_rng(0))
                if self._is_hidden_by_margins(pair, line, share):
                    return None
                is_missed = _is_material(line, share) & (line.p_values * n_checks < _SIGNIFICANCE)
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
            f"The {self.stack.copula.name} {argument.replace('_', ' ')} misses the joint tail: both "
            f"{first!r} and {second!r} are {zeros}in the {end} {missed.share:.0%} of their distributions "
            f"on {counted(round(missed.observed), 'row')}, where it expects {_rounded(missed.expected)}. "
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
        stack = self.stack
        are_points = all(marginal.main_glm.spec.is_continuous for marginal in stack.marginals)
        max_dim = _MAX_DIM_OF_ALTERNATIVES_ON_POINTS if are_points else _MAX_DIM_OF_ALTERNATIVES
        ties = ""
        if self.result.estimate.across is not None:
            ties = " But across takes only the Gaussian copula: give cluster in its place, if you need no history."

        better = None
        if stack.dim <= max_dim and not is_vine(stack.copula):
            better = self._better_copula(missed, range(stack.dim))
        if better is not None:
            return f"{argument}={better}.{ties}"

        if stack.dim > 2:
            better = self._better_copula(missed, missed.pair)
        if better is not None:
            advice = f"Try {argument}='vine', which gives each pair a family of its own."
            if is_vine(stack.copula):
                advice = "Add it to the vine's families."
            return f"For this pair, {better}. {advice}{ties}"
        return (
            "None of the usual copulas does clearly better. Look for a term that both margins lack, or for dependence "
            "that differs between rows; plot_dependence shows the tails. To see what is at stake, try other copulas "
            "with with_copula."
        )

    def _better_copula(self, missed: _MissedTail, members: Sequence[int]) -> _BetterCopula | None:
        """Return the copula of some responses that has the lowest AIC on the sample, of those that do better; or None.

        `members` are the positions of all the responses, or of the missed pair alone. A copula does better if its AIC
        is below that of the fitted one, and if it closes much of the gap in the missed tail. One that misses no
        other tail of the pair is preferred.
        """
        stack = self.stack
        block = self.rows.block
        block = replace(block, repeat_counts=block.repeat_counts_or_ones * self.rows.fraction, memo={})
        marginals = tuple(stack.marginals[member] for member in members)
        observations = uniforms_of(marginals, block)
        fitted_aic = akaike_criterion(self._fitted_loglik(members, observations), self._n_parameters(members))

        shares = list(_MATERIAL_RATIOS)
        tail = len(TAILS) * shares.index(missed.share) + missed.is_upper
        whole_screen = TailScreen(stack, self.rows, np.array(missed.pair)[:, None], shares)
        fitted_expected = whole_screen.expected(stack.copula_on(block))[tail, 0]
        part = replace(stack, marginals=marginals, joined=tuple(range(len(marginals))))
        pair_in_part = [[list(members).index(position)] for position in missed.pair]
        screen = TailScreen(part, self.rows, np.array(pair_in_part), shares)

        # A tail without any row counts as having half of one, so that its gap can be closed.
        ratio = max(missed.ratio, 0.5 / missed.expected)
        better = []
        for alternative in fitted_alternatives(observations):
            change = screen.expected(alternative.copula)[tail, 0] / fitted_expected
            is_closer = abs(np.log(ratio / change)) < _MAX_SHARE_OF_GAP_LEFT * abs(np.log(ratio))
            if is_closer and alternative.aic < fitted_aic:
                misses_a_tail = _doubtful_pair(screen.gaps(alternative.copula), shares, share_of_gap=1.0) is not None
                better.append(_BetterCopula(alternative.name, change * missed.expected, misses_a_tail))
        return min(better, key=lambda copula: copula.misses_a_tail, default=None)

    def _n_parameters(self, members: Sequence[int]) -> int:
        """Return the number of the fitted copula's estimated parameters. Of a single pair, at most one is counted."""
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


def _doubtful_pair(gaps: TailGaps, shares: Sequence[float], share_of_gap: float) -> int | None:
    """Return the position of the pair with the clearest gap in the tails of these `shares`, or None if none is clear.

    A gap counts only if, on a log scale, it is at least this share of a material one.
    """
    log_material = np.log([_MATERIAL_RATIOS[share] for share in shares]).repeat(len(TAILS))
    is_large = np.abs(np.log(gaps.ratios)) > share_of_gap * log_material[:, None]
    deviance_by_pair = np.where(is_large, gaps.deviances, 0).max(axis=0)
    worst = int(deviance_by_pair.argmax())
    is_clear = special.chdtrc(1, deviance_by_pair[worst]) * gaps.ratios.size < _SCREEN_SIGNIFICANCE
    return worst if is_clear else None


def _is_material(line: LineTest, share: float) -> Array:
    """Return whether the gap in each tail matters: as the rows are counted, and apart from what the margins explain."""
    expected = np.array([line.expected, line.expected_given_margins])
    ratio = _MATERIAL_RATIOS[share]
    are_too_many = line.observed > np.maximum(ratio * expected, expected + _MIN_GAP_IN_ROWS).max(axis=0)
    are_too_few = line.observed < np.minimum(expected / ratio, expected - _MIN_GAP_IN_ROWS).min(axis=0)
    return are_too_many | are_too_few


def _rounded(n_rows: float) -> str:
    """Return an expected number of rows as text: a whole number, or two digits if it is below 10."""
    return f"{n_rows:,.0f}" if n_rows >= 10 else f"{n_rows:.2g}"
