"""The advice in the warning of a missed joint tail: a copula that does better, or what else may help."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import ranges_of
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import name_with_rotation
from mglm.copulas.vines.vine import MAX_VINE_RESPONSES
from mglm.distributions.copulas import is_elliptical, is_factor, is_vine, marginal_logliks, plugins_of
from mglm.distributions.model.stack import Stack
from mglm.estimation.criteria import akaike_criterion
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structure import fit_copula
from mglm.estimation.joint_tails.alternatives import Alternative, fitted_alternatives, fitted_factor_copula, uniforms_of
from mglm.estimation.joint_tails.events import TAILS
from mglm.estimation.joint_tails.materiality import (
    MATERIAL_RATIOS,
    SCREEN_SHARE_OF_GAP,
    SIGNIFICANCE,
    MissedTail,
    doubtful_pairs,
    material_deviances,
)
from mglm.estimation.joint_tails.pairs import edge_of
from mglm.estimation.joint_tails.screening import ScreenedRows, TailScreen
from mglm.estimation.result import ModelResult
from mglm.numerics import Array

# Copulas of more responses take long to fit, above all on counts and zeros.
_MAX_DIM_OF_ALTERNATIVES = 3
_MAX_DIM_OF_ALTERNATIVES_ON_POINTS = 12
# Of still more continuous responses, so many are enough to fit a family that has one parameter for all pairs.
_N_RESPONSES_FOR_ONE_PARAMETER = 6
# A factor copula is tried on the missed pair and so many other responses, which are enough to tell where the factor is.
_N_OTHERS_FOR_A_FACTOR = 4
# Another copula must leave at most this share of the gap, on a log scale, or else a gap that does not matter.
_MAX_SHARE_OF_GAP_LEFT = 0.6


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


@dataclass(frozen=True, eq=False)
class Remedy:
    """The search for a copula to recommend in place of a fitted one.

    Attributes:
        result: The fitted model.
        stack: The same, with only the margins that the copula joins.
        rows: The sample of rows on which other copulas are fitted and judged.
        pairs: The pairs that the check screens, as (2, pairs).
        shares: The shares of the tails that it checks.
    """

    result: ModelResult
    stack: Stack
    rows: ScreenedRows
    pairs: Array
    shares: Sequence[float]

    def text(self, missed: MissedTail, argument: str) -> str:
        """Return the sentences that name a copula which does better, or that say what else may help."""
        advice = (
            self._advice_for_all(missed, argument)
            or self._advice_on_links(missed, argument)
            or self._advice_for_pair(missed, argument)
        )
        if advice is None:
            return (
                "None of the usual copulas does clearly better. Look for a term that both margins lack, or for "
                "dependence that differs between rows; plot_dependence shows the tails. To see what is at stake, try "
                "other copulas with with_copula."
            )
        if self.result.estimate.across is not None:
            advice += " But across takes only the Gaussian copula: give cluster in its place, if you need no history."
        return advice

    def _advice_for_all(self, missed: MissedTail, argument: str) -> str | None:
        """Return the sentence that names a better copula of all the responses, or None if none is found."""
        stack = self.stack
        are_points = all(marginal.main_glm.spec.is_continuous for marginal in stack.marginals)
        if is_vine(stack.copula) or (stack.dim > _MAX_DIM_OF_ALTERNATIVES and not are_points):
            return None
        if is_factor(stack.copula) and stack.dim > _MAX_DIM_OF_ALTERNATIVES_ON_POINTS:
            # So many links are not beaten by one parameter for all pairs.
            return None

        everyone = list(range(stack.dim))
        if stack.dim <= _MAX_DIM_OF_ALTERNATIVES_ON_POINTS:
            alternatives = self._alternatives_with_lower_aic(everyone)
            better = self._better_copulas(missed, alternatives, everyone, self.pairs)
        else:
            # An AIC of a few responses says little of the others, so the copula must miss no tail of any pair.
            few = np.linspace(0, stack.dim - 1, _N_RESPONSES_FOR_ONE_PARAMETER).astype(int).tolist()
            alternatives = [each for each in self._alternatives_with_lower_aic(few) if not is_elliptical(each.copula)]
            better = self._better_copulas(missed, alternatives, everyone, self.pairs)
            better = [copula for copula in better if not copula.worst_miss]

        for copula in better:
            if copula.name != name_with_rotation(stack.copula):
                return f"{argument}={copula.name!r} {copula.verdict()}."
            if self._has_given_parameters():
                return f"With no parameter given, so that all are estimated, the same family {copula.verdict()}."
        return None

    def _advice_on_links(self, missed: MissedTail, argument: str) -> str | None:
        """Return the sentence that recommends a factor copula with the usual links, or None if that does no better.

        It is tried in place of a factor copula whose links have one family, and where a vine is not possible.
        """
        stack = self.stack
        families = _families_of_links(stack.copula)
        is_worth_trying = len(families) == 1 if is_factor(stack.copula) else stack.dim > MAX_VINE_RESPONSES
        if not is_worth_trying:
            return None

        others = np.setdiff1d(np.arange(stack.dim), missed.pair)
        stride = max(others.size // _N_OTHERS_FOR_A_FACTOR, 1)
        members = sorted([*missed.pair, *others[::stride][:_N_OTHERS_FOR_A_FACTOR].tolist()])
        alternatives = self._alternatives_with_lower_aic(members, fitted_factor_copula)
        alternatives = [each for each in alternatives if _families_of_links(each.copula) - families]
        better = self._better_copulas(missed, alternatives, members, np.array(list(combinations(members, 2))).T)
        if not better:
            return None
        scope = f" It was tried on {len(members)} of the responses." if len(members) < stack.dim else ""
        return f"{argument}='factor', which chooses a family for each link, {better[0].verdict()}.{scope}"

    def _has_given_parameters(self) -> bool:
        """Return whether the user gave some of the copula's parameters, which were then not estimated."""
        return len(self.result.estimate.free) < len(ranges_of(self.stack.copula, self.stack.dim))

    def _advice_for_pair(self, missed: MissedTail, argument: str) -> str | None:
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
        if is_factor(stack.copula):
            text += (
                " The two may share more than the factor: put them in one of its groups, with any responses that are "
                "like them, or try factors=2."
            )
        if stack.dim <= MAX_VINE_RESPONSES:
            verb = "Or try" if is_factor(stack.copula) else "Try"
            return f"{text} {verb} {argument}='vine', which gives each pair a family and a strength of its own."
        if is_factor(stack.copula):
            return text
        return (
            f"{text} That may not hold for the other pairs, and the responses are too many for a vine. Compare other "
            "copulas by their AIC and copula_tests, or fit a vine to the responses that matter most."
        )

    def _alternatives_with_lower_aic(
        self, members: Sequence[int], fit: Callable[[PseudoObservations], list[Alternative]] = fitted_alternatives
    ) -> list[Alternative]:
        """Return what `fit` gives for some responses on the sample, where their AIC is below the fitted one's."""
        block = self.rows.block
        block = replace(block, repeat_counts=block.repeat_counts_or_ones * self.rows.fraction, memo={})
        observations = uniforms_of([self.stack.marginals[member] for member in members], block)
        fitted_aic = akaike_criterion(self._fitted_loglik(members, observations), self._n_parameters(members))
        return [alternative for alternative in fit(observations) if alternative.aic < fitted_aic]

    def _better_copulas(
        self, missed: MissedTail, alternatives: Sequence[Alternative], members: Sequence[int], pairs: Array
    ) -> list[_BetterCopula]:
        """Return the better alternatives: those that miss no tail by their AIC, and then the others by their miss.

        The alternatives join the responses at the positions `members`, in rising order, and are judged on these
        `pairs` of the model. One does better if it closes much of the gap in the missed tail, and if it misses no tail
        of any pair as clearly as the fitted copula misses its worst.
        """
        stack = self.stack
        shares = self.shares
        tail = len(TAILS) * shares.index(missed.share) + missed.is_upper
        missed_column = pairs.T.tolist().index(list(missed.pair))
        fitted_copula = stack.copula_on(self.rows.block)
        screen = TailScreen(stack, self.rows, pairs, shares)
        fitted_expected = screen.expected(fitted_copula)[tail, missed_column]
        fitted_deviance = material_deviances(screen.gaps(fitted_copula), shares, SCREEN_SHARE_OF_GAP).max()
        if len(members) < stack.dim:
            marginals = tuple(stack.marginals[member] for member in members)
            part = replace(stack, marginals=marginals, joined=tuple(range(len(members))))
            screen = TailScreen(part, self.rows, np.searchsorted(members, pairs), shares)

        # A tail without any row counts as having half of one, so that its gap can be closed.
        ratio = max(missed.ratio, 0.5 / missed.expected)
        max_log_gap = max(_MAX_SHARE_OF_GAP_LEFT * abs(np.log(ratio)), np.log(MATERIAL_RATIOS[missed.share]))
        better = []
        for alternative in alternatives:
            change = screen.expected(alternative.copula)[tail, missed_column] / fitted_expected
            gaps = screen.gaps(alternative.copula).as_warned_of()
            worst_miss = 0.0
            if doubtful_pairs(gaps, shares, share_of_gap=1.0, significance=SIGNIFICANCE).size:
                worst_miss = material_deviances(gaps, shares, share_of_gap=1.0).max()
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


def _families_of_links(copula: Copula) -> set[str]:
    """Return the names of the families of a factor copula's links, but for independence. Any other copula has none."""
    links = plugins_of(copula)[1:] if is_factor(copula) else []
    return {link.name for link in links if not is_independence(link)}


def rounded_rows(n_rows: float) -> str:
    """Return an expected number of rows as text: a whole number, or two digits if it is below 10."""
    return f"{n_rows:,.0f}" if n_rows >= 10 else f"{n_rows:.2g}"
