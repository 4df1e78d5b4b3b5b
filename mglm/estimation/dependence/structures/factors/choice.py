"""Chooses the family of each link by AIC, with all the other links held as they are.

Putting another link in one place multiplies a row's likelihood by the posterior mean of new link / present link. That
ratio is smooth, so a short Gauss rule of the posterior gives it, and no integral is worked out again. All candidates of
all places take their Newton steps in the same passes, and each drops out once it cannot win its place.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm import registry
from mglm.base.copula import Copula
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.factors.factor import LinkPlace
from mglm.copulas.factors.link_sums import LinkDerivatives, TiedResponse
from mglm.copulas.independence import is_independence
from mglm.data.source import add_up
from mglm.errors import MglmError
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structures.factors.cells import (
    OpenLink,
    OpenLinks,
    PosteriorCells,
    WeightedNodes,
    rows_of_box,
)
from mglm.estimation.dependence.structures.factors.links import LinkFamily, TrialLink, TrialLinks, opened
from mglm.estimation.dependence.structures.factors.search import ascent_information
from mglm.estimation.dependence.structures.parametric import ParametricStructure
from mglm.estimation.dependence.structures.rotations import rotated_versions
from mglm.estimation.dependence.structures.vines import (
    DEFAULT_FAMILIES,
    MIN_LOGLIK_GAIN,
    STUDENT_HANDICAP_ON_INTERVALS,
)
from mglm.numerics import Array

# The nodes of the Gauss rule. Among many responses no one link shapes the posterior, so fewer serve. With second
# factors, the cells are the square of the nodes.
_N_NODES = 7
_N_NODES_IF_MANY = 4
_MANY_RESPONSES = 20
_N_NODES_IF_NESTED = 4
# A link with a smaller τ may have either sign under another family.
_WEAK_TAU = 0.03
# A candidate is done when its next step promises less than this. Parabolas then rank the candidates well.
_GAIN_OF_LAST_STEP = 0.5
_MAX_STEP_AT_END = 0.3
_MAX_PASSES = 10
# A candidate may still gain this many times what its parabola promises, plus a margin.
_ALLOWANCE_FOR_PARABOLA = 2.0
_MARGIN = 0.5
# Student's copula is slow with two parameters. So it first runs with these degrees of freedom, which show whether tails
# heavier than the Gaussian's fit better. It must then gain this much on the Gaussian to have them estimated.
_PROBING_DF = 16
_MIN_GAIN_OF_PROBE = 0.5
# Another family must gain this much to take a place, so that two equal families do not take turns for ever.
_MIN_GAIN_TO_REPLACE = 0.02
# The ratio of two links' likelihoods on a cell is kept within exp(±this), where its sums and squares are finite.
_MAX_LOG_RATIO = 200.0


@dataclass(frozen=True)
class Candidates:
    """The families that a link is chosen from.

    Attributes:
        by_sign: The families and rotations that are worth trying for positive dependence (True), and for negative.
        has_independence: Whether a link may be independence, which it is unless a family passes a test against that.
        student_handicap: What is taken off the log-likelihood of Student's copula when families are compared.
        gaussian: The Gaussian family, from which every search starts. It need not be a candidate.
        student_probe: Student's family with `_PROBING_DF`.
    """

    by_sign: Mapping[bool, Sequence[LinkFamily]]
    has_independence: bool
    student_handicap: float
    gaussian: LinkFamily
    student_probe: LinkFamily

    @classmethod
    def of(
        cls,
        families: Sequence[Copula] | None,
        is_continuous: bool,
        structure_of: Callable[[Copula], ParametricStructure],
    ) -> "Candidates":
        """Return the rotations of the user's `families`, or else a vine's default families with independence."""
        student_handicap = 0.0
        if families is None:
            families = [registry.copula(name) for name in (*DEFAULT_FAMILIES, "independence")]
            student_handicap = 0.0 if is_continuous else STUDENT_HANDICAP_ON_INTERVALS

        # A family that serves both signs, or is named twice, is one object.
        known: dict[tuple[type, str], LinkFamily] = {}

        def family_of(copula: Copula) -> LinkFamily:
            return known.setdefault((type(copula), str(copula)), LinkFamily.of(copula, structure_of))

        dependent = [family for family in families if not is_independence(family)]
        by_sign = {}
        for is_positive in (True, False):
            versions = (version for family in dependent for version in rotated_versions(family, is_positive))
            by_sign[is_positive] = list(dict.fromkeys(map(family_of, versions)))
        has_independence = len(dependent) < len(families)
        return cls(
            by_sign, has_independence, student_handicap, family_of(Gaussian()), family_of(Student(df=_PROBING_DF))
        )

    @property
    def families(self) -> list[LinkFamily]:
        """All the families, of either sign."""
        return list(dict.fromkeys([*self.by_sign[True], *self.by_sign[False]]))

    def starts(self, tau: float) -> list[TrialLink]:
        """Return a first link of each family that is worth trying where the present link has this Kendall's τ."""
        signs = [tau >= 0, tau < 0] if abs(tau) < _WEAK_TAU else [tau >= 0]
        starts: dict[LinkFamily, TrialLink] = {}
        for is_positive in signs:
            for family in self.by_sign[is_positive]:
                if family not in starts:
                    starts[family] = family.near_tau(abs(tau) if is_positive else -abs(tau))
        return list(starts.values())

    def cost(self, family: LinkFamily) -> float:
        """Return what is taken off a family's log-likelihood in a comparison: 1 for each parameter, as by AIC."""
        handicap = self.student_handicap if type(family.copula) is Student else 0.0
        return len(family.free) + handicap

    def merit(self, links: TrialLinks, loglik: float) -> float:
        """Return the log-likelihood of a whole set of links, less their costs and those of the tests they passed."""
        cost_of_test = MIN_LOGLIK_GAIN - 1 if self.has_independence else 0.0
        return loglik - sum(self.cost(link.family) + cost_of_test for link in links.values())


class _Expansion(NamedTuple):
    """A candidate's `gain` in log-likelihood over the present link, with its derivatives. Those of blocks add up."""

    gain: float
    score: Array
    hessian: Array


@dataclass(eq=False)
class _Contender:
    """One family's search for its best link in one place.

    Attributes:
        trial: The link to try in the next pass. At the end it is the best link.
        best: The best link so far.
        gain: What `best` gains over the present link.
        promise: What the step from `best` promises to add.
        is_near: Whether that step is so short that the promise can be trusted.
        is_running: Whether the search goes on.
    """

    trial: TrialLink
    best: TrialLink | None = None
    gain: float = -np.inf
    promise: float = 0.0
    is_near: bool = False
    is_running: bool = True

    @property
    def peak(self) -> float:
        """The gain that the family is expected to reach."""
        return self.gain + self.promise

    def advance(self, expansion: _Expansion) -> None:
        """Take a Newton step from the trial, or go half way back if the trial was no better than the best so far."""
        gain, score, hessian = expansion
        family = self.trial.family
        if not (gain >= self.gain and np.isfinite(gain + score.sum() + hessian.sum())):
            if self.best is None:
                self.is_running = False
            else:
                self.trial = family.at((self.trial.z + self.best.z) / 2)
                self.promise /= 2
            return

        z = self.trial.z
        self.best = self.trial
        self.gain = gain
        if not family.free:
            self.is_running = False
            return
        is_pinned = ((z <= family.low) & (score <= 0)) | ((z >= family.high) & (score >= 0))
        step = np.linalg.solve(ascent_information(score, hessian, is_pinned), score * ~is_pinned)
        self.trial = family.at(z + step)
        self.promise = float(score @ (self.trial.z - z)) / 2
        self.is_near = np.abs(step).max() <= _MAX_STEP_AT_END
        self.is_running = self.promise > (_GAIN_OF_LAST_STEP if self.is_near else _MIN_GAIN_TO_REPLACE)


class _BatchOnRule(NamedTuple):
    """The positions of some `rows` of a block, and the Gauss rule of their factors as `cells`."""

    rows: Array
    cells: PosteriorCells


class _BlockOnRule(NamedTuple):
    """A `block`, with the Gauss rule of the factors on each of its `batches`."""

    block: UniformBlock
    batches: list[_BatchOnRule]


def _with_gauss_rules(links: OpenLinks, block: UniformBlock) -> _BlockOnRule:
    """Return a block with the Gauss rule of each row's factors under the present links."""
    n_nodes = _N_NODES_IF_NESTED if links.second_factors else _N_NODES
    if len(block.sides) >= _MANY_RESPONSES:
        n_nodes = min(n_nodes, _N_NODES_IF_MANY)
    batches = []
    for batch in links.batches(block.sides):
        rows = rows_of_box(block.sides, batch)
        batches.append(_BatchOnRule(batch, PosteriorCells.of(rows, links, rows.posterior(links.copulas), n_nodes)))
    return _BlockOnRule(block, batches)


# The links to try in each place. None is independence.
_Trials = Mapping[LinkPlace, Sequence[OpenLink | None]]


def _block_expansions(
    links: OpenLinks, trials: _Trials, on_rule: _BlockOnRule
) -> dict[tuple[LinkPlace, int], _Expansion] | None:
    """Return one block's expansion of each trial, by its place and its number there."""
    return add_up(_batch_expansions(links, trials, on_rule.block, batch) for batch in on_rule.batches)


def _expansions_on_new_rules(
    links: OpenLinks, trials: _Trials, block: UniformBlock
) -> dict[tuple[LinkPlace, int], _Expansion] | None:
    """Return one block's expansion of each trial, after working out the Gauss rules of its rows."""
    return _block_expansions(links, trials, _with_gauss_rules(links, block))


def _batch_expansions(
    links: OpenLinks, trials: _Trials, block: UniformBlock, batch: _BatchOnRule
) -> dict[tuple[LinkPlace, int], _Expansion]:
    """Return one batch's expansion of each trial, by its place and its number there."""
    rows, cells = batch
    repeats = np.ones(rows.size) if block.count is None else block.count[rows]
    expansions = {}
    for place, links_to_try in trials.items():
        second_factor = place.second_factor
        if second_factor is None:
            second_factor = links.second_factor_of.get(place.response)
        response = TiedResponse(block.sides[place.response].take(rows), np.arange(rows.size))
        first, second = (link and OpenLink(link.copula) for link in links.of_response(place.response, second_factor))
        present_logliks = cells.derivatives(response, first, second, second_factor).loglik
        by_row = cells.by_row(second_factor)

        for number, trial in enumerate(links_to_try):
            if place.second_factor is None:
                derivatives = cells.derivatives(response, trial, second, second_factor)
            else:
                derivatives = cells.derivatives(response, first, trial, second_factor)
            expansions[place, number] = _expansion(derivatives, present_logliks, by_row, repeats)
    return expansions


def _expansion(trial: LinkDerivatives, present_logliks: Array, by_row: WeightedNodes, repeats: Array) -> _Expansion:
    """Return Σ log E[trial's likelihood / present likelihood] over the rows, with its derivatives by Louis's identity.

    Every row has the same number of cells, so sums over them are products with a vector of ones.
    """
    log_ratios = np.fmin(np.fmax(trial.loglik - present_logliks, -_MAX_LOG_RATIO), _MAX_LOG_RATIO)
    ones = np.ones(log_ratios.size // repeats.size)
    weights = (by_row.probabilities * np.exp(log_ratios)).reshape(repeats.size, ones.size)
    ratios = weights @ ones
    weights = (weights * (repeats / ratios)[:, None]).ravel()

    weighted_scores = trial.scores * weights
    row_scores = weighted_scores.reshape(-1, repeats.size, ones.size) @ ones
    per_repeat = np.divide(row_scores, repeats, out=np.zeros(row_scores.shape), where=repeats > 0)
    hessian = trial.hessians @ weights + weighted_scores @ trial.scores.T - per_repeat @ row_scores.T
    return _Expansion(float(np.log(ratios) @ repeats), row_scores.sum(axis=1), hessian)


class ChosenLinks(NamedTuple):
    """The outcome of one round of choice.

    Attributes:
        links: The best link in each place.
        gain: What the changes of family are expected to add to the links' merit, each taken alone.
        by_place: Every family's best link in each place, with its gain over the present link.
    """

    links: dict[LinkPlace, TrialLink]
    gain: float
    by_place: dict[LinkPlace, dict[LinkFamily, tuple[TrialLink, float]]]


class LinkChoice:
    """One round of choice: a race among the candidates of each place, beside the present links in all other places."""

    def __init__(
        self, candidates: Candidates, links: TrialLinks, places: Sequence[LinkPlace], earlier: ChosenLinks | None = None
    ) -> None:
        """Set up the contenders for these `places`. They start where they ended in an `earlier` round, if they can."""
        self._candidates = candidates
        self._links = links
        factors_in_use = {place.second_factor for place in links}
        self._contenders = {
            place: self._first_contenders(place, {} if earlier is None else earlier.by_place.get(place, {}))
            for place in places
            if place.second_factor in factors_in_use
        }
        self._gains_of_independence: dict[LinkPlace, float] = {}

    def _first_contenders(
        self, place: LinkPlace, earlier: Mapping[LinkFamily, tuple[TrialLink, float]]
    ) -> dict[LinkFamily, _Contender]:
        """Return a contender of each family for one place. Beside the Gaussian, Student's family is first probed."""
        present = self._links.get(place)
        tau = 0.0 if present is None else present.tau
        starts = {link.family: link for link in self._candidates.starts(tau)}
        student = self._open_student(list(starts))
        if student is not None and (present is None or present.family is not student):
            del starts[student]
            starts[self._candidates.student_probe] = self._candidates.student_probe.near_tau(tau)

        starts |= {family: link for family, (link, _) in earlier.items() if family in starts}
        if present is not None and present.family in self._candidates.families:
            starts[present.family] = present.held(False)
        return {family: _Contender(link) for family, link in starts.items()}

    def _open_student(self, families: Sequence[LinkFamily]) -> LinkFamily | None:
        """Return Student's family with both parameters open, if it is among these families and can be probed."""
        if self._candidates.gaussian not in families or self._candidates.student_probe in self._candidates.families:
            return None
        return next((family for family in families if type(family.copula) is Student and len(family.free) == 2), None)

    def run(self, observations: PseudoObservations) -> ChosenLinks:
        """Return the best link of each place, from a few passes over the rows."""
        links = opened(self._links)
        # The rules of a few rows are kept between passes. Those of many would take too much memory.
        kept_rules = observations.source.map(partial(_with_gauss_rules, links)) if observations.sample is None else None

        for n_passes in range(_MAX_PASSES):
            running = {place: self._running(place) for place in self._contenders}
            trials: dict[LinkPlace, list[OpenLink | None]] = {
                place: [contender.trial.opened for contender in contenders] + [None] * (n_passes == 0)
                for place, contenders in running.items()
                if contenders or n_passes == 0
            }
            if not trials:
                break
            if kept_rules is None:
                expansions = observations.source.reduce(partial(_expansions_on_new_rules, links, trials))
            else:
                expansions = kept_rules.reduce(partial(_block_expansions, links, trials))
            if expansions is None:
                break

            for place in trials:
                if n_passes == 0:
                    self._gains_of_independence[place] = expansions[place, len(running[place])].gain
                for number, contender in enumerate(running[place]):
                    contender.advance(expansions[place, number])
                self._drop_hopeless(place)
                self._follow_up_probe(place)
        return self._outcome()

    def _running(self, place: LinkPlace) -> list[_Contender]:
        """Return the contenders of a place whose search goes on. One whose family refuses its trial values stops."""
        running = []
        for contender in self._contenders[place].values():
            try:
                if contender.is_running and contender.trial.copula:
                    running.append(contender)
            except MglmError:
                contender.is_running = False
                contender.trial = contender.best or contender.trial
        return running

    def _drop_hopeless(self, place: LinkPlace) -> None:
        """Stop the search of each contender that is near its peak, and cannot reach what another already has."""
        contenders = self._contenders[place]
        cost = self._candidates.cost
        probe = self._candidates.student_probe
        best = max((each.gain - cost(family) for family, each in contenders.items()), default=-np.inf)
        for family, contender in contenders.items():
            reach = contender.gain + _ALLOWANCE_FOR_PARABOLA * contender.promise + _MARGIN
            is_compared_with_probe = probe in contenders and family in (probe, self._candidates.gaussian)
            if contender.is_near and reach - cost(family) < best and not is_compared_with_probe:
                contender.is_running = False

    def _follow_up_probe(self, place: LinkPlace) -> None:
        """Enter Student's family with both parameters, once its probe has ended better than the Gaussian."""
        contenders = self._contenders[place]
        student = self._open_student(self._candidates.families)
        probe = contenders.get(self._candidates.student_probe)
        if student is None or probe is None or student in contenders:
            return
        gaussian = contenders[self._candidates.gaussian]
        if not probe.is_running and not gaussian.is_running and probe.peak > gaussian.peak + _MIN_GAIN_OF_PROBE:
            contenders[student] = _Contender(student.at(np.array([probe.trial.z[0], np.log(_PROBING_DF / 2)])))

    def _outcome(self) -> ChosenLinks:
        """Return the link with the lowest AIC in each place, or independence if that link fails the test against it."""
        candidates = self._candidates
        families = candidates.families
        links = dict(self._links)
        total_gain = 0.0
        by_place = {}
        for place, contenders in self._contenders.items():
            finished = {family: each for family, each in contenders.items() if each.best is not None}
            by_place[place] = {family: (each.trial, each.peak) for family, each in finished.items()}
            merits = {
                family: each.peak - candidates.cost(family) for family, each in finished.items() if family in families
            }
            present = links.pop(place, None)
            if not merits:
                continue

            present_family = None if present is None else present.family
            winner = max(merits, key=lambda family: merits[family] + _MIN_GAIN_TO_REPLACE * (family is present_family))
            gain_on_independence = finished[winner].peak - self._gains_of_independence[place]
            if candidates.has_independence and gain_on_independence <= MIN_LOGLIK_GAIN:
                total_gain += 0.0 if present is None else MIN_LOGLIK_GAIN - gain_on_independence
            elif present is not None and winner is present_family:
                links[place] = present
            else:
                links[place] = finished[winner].trial
                if present is None:
                    total_gain += gain_on_independence - MIN_LOGLIK_GAIN
                else:
                    total_gain += merits[winner] - merits.get(present.family, -candidates.cost(present.family))
        return ChosenLinks(links, total_gain, by_place)
