"""The check of the joint tails that every fit of a copula makes, and its warning.

A quick screen looks at all pairs. Only the few that stand out are tested on all rows, and only if that test fails are
other copulas fitted. So a copula that is right costs little more than the screen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mglm.copulas.rotation import name_with_rotation
from mglm.data.reductions import PreparedData
from mglm.distributions.copulas import is_vine
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.stack import Stack
from mglm.errors import MglmError, counted, listing
from mglm.estimation.dependence.unused import acts_as_independence
from mglm.estimation.joint_tails.events import TAILS, is_observed_on
from mglm.estimation.joint_tails.materiality import (
    MATERIAL_RATIOS,
    SCREEN_SHARE_OF_GAP,
    SCREEN_SIGNIFICANCE,
    SIGNIFICANCE,
    MissedTail,
    doubtful_pairs,
    is_material,
)
from mglm.estimation.joint_tails.pairs import ResponsePair, has_costly_scores, is_conditional
from mglm.estimation.joint_tails.remedies import Remedy, rounded_rows
from mglm.estimation.joint_tails.screening import ScreenedRows, TailScreen, rows_for_second_look, rows_to_screen
from mglm.estimation.joint_tails.statistics import LineTest
from mglm.estimation.joint_tails.testing import CopulaTrial, stack_of_joined
from mglm.estimation.observed import lacks_claims
from mglm.estimation.result import ModelResult
from mglm.findings import Finding, FindingKind, findings_of_kind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.system.progress import progress_stage

# A tail is checked if each response has so many rows in it. The widest always is.
_MIN_ROWS_IN_TAIL = 50
# No more pairs than this are screened. They are evenly spread over all pairs.
_MAX_PAIRS = 1000
# And no more than this are tested on all rows.
_MAX_TESTED_PAIRS = 4


def findings_on_joint_tails(
    result: ModelResult,
    data: PreparedData,
    cluster_keys: Sequence[Variable],
    argument: str = "copula",
    marginals: tuple[Marginal, ...] = (),
) -> list[Finding]:
    """Return a finding if the fitted copula misses a joint tail, by more than chance and by enough to matter.

    Independence is no copula to check. Nor is one whose rows are known to be distorted, which has a finding already.

    Args:
        result: The fitted model.
        data: The rows of the fit.
        cluster_keys: The columns whose rows may be dependent, or none.
        argument: The argument of `Model` that names this copula, for the remedy.
        marginals: Under shocks, the margins that the copula joins, given the factors in the rows.
    """
    is_distorted = findings_of_kind(result.findings, FindingKind.NOT_AT_RANDOM, FindingKind.PATTERN_OF_ZEROS)
    is_independent = not result.estimate.free and acts_as_independence(result.stack.copula)
    if result.stack.dim < 2 or is_independent or is_distorted:
        return []

    stack = stack_of_joined(result, marginals)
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
        pairs = np.array(np.triu_indices(self.stack.dim, 1))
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
        *thin_shares, widest_share = MATERIAL_RATIOS
        return [share for share in thin_shares if share * n_rows >= _MIN_ROWS_IN_TAIL] + [widest_share]

    def _doubtful_positions(self, rows: ScreenedRows, pairs: Array, shares: Sequence[float]) -> Array:
        """Return the positions among the `pairs` of those that the screen doubts on these rows, the worst first."""
        gaps = TailScreen(self.stack, rows, pairs, shares).gaps(self.stack.copula_on(rows.block))
        return doubtful_pairs(gaps, shares, SCREEN_SHARE_OF_GAP, SCREEN_SIGNIFICANCE)

    def missed_tail(self, data: PreparedData, cluster_keys: Sequence[Variable]) -> MissedTail | None:
        """Return the thinnest tail that the copula misses, in the first of the few most doubtful pairs; or None."""
        pairs = self._pairs()
        shares = self._shares(pairs)
        positions = self._doubtful_positions(self.rows, pairs, shares)
        # A right copula is in doubt now and then by chance. More rows clear it at far less cost than the test.
        more_rows = rows_for_second_look(self.stack, data, self.rows) if positions.size else None
        if more_rows is not None:
            positions = positions[self._doubtful_positions(more_rows, pairs[:, positions], shares)]
        if not positions.size:
            return None

        # A margin that misfits makes all of its pairs doubtful, so they come last. The order is otherwise kept.
        doubtful = [ResponsePair(*pair) for pair in pairs[:, positions].T.tolist()]
        doubtful.sort(key=lambda pair: len(self._misfit_margins(pair)))
        n_tests = len(TAILS) * len(shares) * pairs.shape[1]
        with progress_stage("checking the copula"):
            trial = CopulaTrial.of(
                self.result, data.source, cluster_keys, are_rows_of_fit=True, marginals=self.stack.marginals
            )
            for pair in doubtful[:_MAX_TESTED_PAIRS]:
                missed = self._missed_tail_of_pair(trial, pair, shares, SIGNIFICANCE / n_tests)
                if missed is not None:
                    return missed
        return None

    def _missed_tail_of_pair(
        self, trial: CopulaTrial, pair: ResponsePair, shares: Sequence[float], significance: float
    ) -> MissedTail | None:
        """Return the thinnest tail of one pair that the test on all rows finds to be missed, or None."""
        tested = [pair]
        if has_costly_scores(self.stack.copula) and not trial.is_joint:
            trial = trial.of_members(pair)
            tested = [ResponsePair(0, 1)]

        for share in shares:
            (line,) = trial.test(tested, share, trial.expected_rows(tested, share), np.random.default_rng(0))
            if self._is_hidden_by_margins(pair, line, share):
                return None
            is_missed = is_material(line, share) & (line.p_values < significance)
            ratios = line.observed / line.expected_given_margins
            if is_missed.any():
                # Too many joint extremes matter more than too few, and the upper tail more than the lower.
                tail = max(np.flatnonzero(is_missed), key=lambda tail: (ratios[tail] > 1, tail))
                return MissedTail(pair, share, TAILS[tail], line.observed[tail], line.expected[tail], ratios[tail])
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
        is_far_off = (np.abs(log_margin_factors) > np.log(MATERIAL_RATIOS[share])).any()
        return bool(is_far_off and self._misfit_margins(pair))

    def description(self, missed: MissedTail, argument: str) -> str:
        """Return the sentences that say what was seen, and which results it affects."""
        first, second = (self.stack.marginals[position].name for position in missed.pair)
        end = "top" if missed.is_upper else "bottom"
        has_zeros = any(self.stack.marginals[position].can_be_zero for position in missed.pair)
        zeros = "zero or " if has_zeros and not missed.is_upper else ""
        chance = "low" if missed.observed > missed.expected else "high"
        text = (
            f"The {name_with_rotation(self.stack.copula)} {argument.replace('_', ' ')} misses the joint tail: "
            f"both {first!r} and {second!r} are {zeros}in the {end} {missed.share:.0%} of their distributions "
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
        needs_claims = lacks_claims(self.result.margins[self.result.stack.joined[0]], claims=None)
        tables = "data, claims=claims" if needs_claims else "data"
        return f"{text} copula_tests({tables}, share={missed.share}) tests this tail for every pair."

    def remedy(self, missed: MissedTail, argument: str) -> str:
        """Return the sentences that name a copula which does better, or that say what else may help."""
        pairs = self._pairs()
        return Remedy(self.result, self.stack, self.rows, pairs, self._shares(pairs)).text(missed, argument)
