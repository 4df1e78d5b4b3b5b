"""The fit of a factor copula: Gaussian links first, then rounds that choose each link's family and refit them all."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mglm.copulas.factors.factor import LinkPlace
from mglm.data.source import MemorySource
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structures.factors.choice import Candidates, ChosenLinks, LinkChoice
from mglm.estimation.dependence.structures.factors.links import TrialLink, TrialLinks
from mglm.estimation.dependence.structures.factors.search import FactorLinksSearch, LinksFit
from mglm.estimation.dependence.structures.factors.starts import gaussian_loadings
from mglm.numerics import Array

_MAX_ROUNDS = 6
# The rounds end when their changes of family promise less than this, and this for each link: those are near ties.
_GAIN_OF_LAST_ROUND = 0.5
_GAIN_OF_LAST_ROUND_PER_LINK = 0.1
# Two responses show only how much a factor ties them together. One of their links is held at this loading or above,
# which leaves the other link room for any usual dependence.
_LOADING_OF_HELD_LINK = 0.9
# Gaussian links fit equally well under any rotation of two factors, but other links do not. So many rotations are
# tried, on about so many rows.
_N_ROTATIONS = 4
_ROWS_FOR_ROTATIONS = 500
# The fewest and the most rows of one job for a thread. In short jobs, the threads only wait for each other's Python.
_MIN_ROWS_PER_JOB = 1000
_MAX_ROWS_PER_JOB = 8192


def places_of(second_factors: Sequence[int | None]) -> list[LinkPlace]:
    """Return the places of the links to estimate. A second factor of one response ties nothing, and has no link."""
    n_members = Counter(second_factors)
    first_places = [LinkPlace(response) for response in range(len(second_factors))]
    second_places = [
        LinkPlace(response, number) for response, number in enumerate(second_factors) if number is not None
    ]
    return first_places + [place for place in second_places if n_members[place.second_factor] > 1]


def _by_factor(links: Iterable[LinkPlace]) -> dict[int | None, list[LinkPlace]]:
    """Return the places of these links, by factor."""
    places: dict[int | None, list[LinkPlace]] = {}
    for place in links:
        places.setdefault(place.second_factor, []).append(place)
    return places


def _in_jobs(observations: PseudoObservations) -> PseudoObservations:
    """Return the same rows unweighted, with blocks in memory cut short, so that the threads share even a few rows."""
    source = observations.source
    if isinstance(source, MemorySource):
        jobs = [block.take(rows) for block in source.blocks for rows in _rows_of_jobs(block.sides[0].size)]
        source = MemorySource(jobs, source.threads)
    return replace(observations, source=source, weight=1.0)


def _rows_of_jobs(n_rows: int) -> list[slice]:
    """Return the rows of equal jobs. Their number is even, so that two threads finish together, unless it is 1.

    It does not depend on the number of threads, and so neither does the rounding of the sums.
    """
    if n_rows < 2 * _MIN_ROWS_PER_JOB:
        return [slice(0, n_rows)]
    n_jobs = 2 * math.ceil(n_rows / (2 * _MAX_ROWS_PER_JOB))
    return [slice(n_rows * k // n_jobs, n_rows * (k + 1) // n_jobs) for k in range(n_jobs)]


@dataclass(frozen=True)
class FactorFitter:
    """Chooses and fits the links of a factor copula.

    Attributes:
        candidates: The families that each link is chosen from.
        second_factors: The number of each response's second factor, or None.
    """

    candidates: Candidates
    second_factors: Sequence[int | None]

    @property
    def _places(self) -> list[LinkPlace]:
        """The places of the links to estimate."""
        return places_of(self.second_factors)

    @property
    def _has_two_full_factors(self) -> bool:
        """Whether all responses share one second factor, so that a rotation turns the two factors into two others."""
        return set(self.second_factors) == {0}

    def fit(self, observations: PseudoObservations) -> LinksFit:
        """Return the chosen links at the maximum of their likelihood. The search starts on the subsample, if any."""
        if not self.candidates.families:
            return LinksFit({}, 0.0, np.zeros((0, 0)))
        all_rows = _in_jobs(observations)
        few_rows = all_rows if observations.sample is None else _in_jobs(observations.sample)
        links: TrialLinks = self._gaussian_links(gaussian_loadings(all_rows, self.second_factors))

        has_choice = self.candidates.has_independence or self.candidates.families != [self.candidates.gaussian]
        if has_choice or few_rows is not all_rows:
            links = FactorLinksSearch(self._identified(links), few_rows).rough_fit().links
        if has_choice:
            links = self._best_rotation(links, few_rows) if self._has_two_full_factors else links
            if few_rows is not all_rows:
                # A weak link may need all rows to show, so the subsample only chooses among the other families.
                without_test = replace(self, candidates=replace(self.candidates, has_independence=False))
                links = without_test._chosen_links(links, few_rows)
            links = self._chosen_links(links, all_rows)
        return FactorLinksSearch(self._identified(links), all_rows).fit()

    def _gaussian_links(self, loadings: Array) -> dict[LinkPlace, TrialLink]:
        """Return the Gaussian links with these (2, responses) loadings, each factor turned so that most are positive.

        A factor V and its reflection 1 − V give the same model, with every link turned by a quarter. A second link's
        correlation is a partial one, given the common factor.
        """
        first, second = loadings
        partial_correlations = second / np.sqrt(1 - first**2)
        all_negative = all(getattr(family.copula, "rotation", 0) in (90, 270) for family in self.candidates.families)
        links = {}
        for number, places in _by_factor(self._places).items():
            correlations = (first if number is None else partial_correlations)[[place.response for place in places]]
            if number is not None and len(places) == 2:
                stronger = max(_LOADING_OF_HELD_LINK, np.sqrt(abs(correlations.prod())))
                correlations = np.array([stronger, correlations.prod() / stronger])
            # The sum of the correlations settles a tie between the signs.
            is_negative = np.sign(correlations).sum() + correlations.mean() < 0
            if is_negative != all_negative:
                correlations = -correlations
            for place, rho in zip(places, correlations, strict=True):
                links[place] = self._gaussian_link(rho)
        return links

    def _gaussian_link(self, rho: float) -> TrialLink:
        """Return the Gaussian link with this correlation, whose free scale is 2 atanh ρ."""
        return self.candidates.gaussian.at(np.array([2 * np.arctanh(rho)]))

    def _loadings(self, links: TrialLinks) -> Array:
        """Return the (2, responses) loadings of Gaussian links to two factors. A missing link has a loading of zero."""
        correlations = np.zeros((2, len(self.second_factors)))
        for place, link in links.items():
            correlations[int(place.second_factor is not None), place.response] = link.copula.rho
        first, partial_correlations = correlations
        return np.array([first, partial_correlations * np.sqrt(1 - first**2)])

    def _identified(self, links: TrialLinks) -> dict[LinkPlace, TrialLink]:
        """Return the links with just those held or left out that no data could determine.

        A factor with one link ties nothing together. A factor with two shows only their joint strength, so the stronger
        is held. And Gaussian links to two factors are the same model under any rotation of the factors.
        """
        identified: dict[LinkPlace, TrialLink] = {}
        for places in _by_factor(links).values():
            if len(places) > 1:
                identified |= {place: links[place].held(False) for place in places}
            if len(places) == 2 and all(identified[place].free for place in places):
                stronger = max(places, key=lambda place: abs(links[place].tau))
                identified[stronger] = links[stronger].held()

        is_gaussian = all(link.family is self.candidates.gaussian for link in identified.values())
        if self._has_two_full_factors and is_gaussian and len(identified) == len(self._places):
            return self._with_rotation_fixed(identified)
        return identified

    def _with_rotation_fixed(self, links: TrialLinks) -> dict[LinkPlace, TrialLink]:
        """Return the same Gaussian model, turned so that one response's second loading is zero, and held there.

        That response has the largest loading on the principal axis, so the first factor stays near that axis.
        """
        loadings = self._loadings(links)
        principal_axis = np.linalg.eigh(loadings @ loadings.T)[1][:, -1]
        anchor = int(np.argmax(np.abs(principal_axis @ loadings)))
        turned = self._gaussian_links(_rotated(loadings, np.arctan2(loadings[1, anchor], loadings[0, anchor])))
        turned[LinkPlace(anchor, 0)] = self._gaussian_link(0.0).held()
        return turned

    def _best_rotation(self, links: TrialLinks, observations: PseudoObservations) -> TrialLinks:
        """Return the best links that one round of choice reaches from a few rotations of two Gaussian factors."""
        if self.candidates.families == [self.candidates.gaussian]:
            return links
        n_rows = observations.source.reduce(lambda block: block.sides[0].size)
        every_few = slice(None, None, max(n_rows // _ROWS_FOR_ROTATIONS, 1))
        thinned_source = observations.source.map(partial(UniformBlock.take, rows=every_few))
        thinned = replace(observations, source=thinned_source, sample=None)
        without_test = replace(self.candidates, has_independence=False)

        loadings = self._loadings(links)
        angles = np.pi * np.arange(_N_ROTATIONS) / _N_ROTATIONS
        rotations = [self._gaussian_links(_rotated(loadings, angle)) for angle in angles]
        choices = [LinkChoice(without_test, start, self._places).run(thinned) for start in rotations]
        fits = [FactorLinksSearch(self._identified(choice.links), thinned).rough_fit() for choice in choices]
        return max(fits, key=lambda fit: without_test.merit(fit.links, fit.loglik)).links

    def _chosen_links(self, links: TrialLinks, observations: PseudoObservations) -> TrialLinks:
        """Return the links after rounds of choosing each one's family and refitting them all, while that gains."""
        negligible_gain = _GAIN_OF_LAST_ROUND + _GAIN_OF_LAST_ROUND_PER_LINK * len(self._places)
        best_merit = -np.inf
        choice: ChosenLinks | None = None
        for _ in range(_MAX_ROUNDS):
            choice = LinkChoice(self.candidates, links, self._places, choice).run(observations)
            are_candidates = all(link.family in self.candidates.families for link in links.values())
            if choice.gain < negligible_gain and are_candidates:
                return choice.links

            fit = FactorLinksSearch(self._identified(choice.links), observations).rough_fit()
            merit = self.candidates.merit(fit.links, fit.loglik)
            # Changes that each gain alone may lose together.
            if merit <= best_merit:
                break
            links = fit.links
            best_merit = merit
        return links


def _rotated(loadings: Array, angle: float) -> Array:
    """Return (2, responses) loadings on two factors whose axes are turned by this angle."""
    cosine = np.cos(angle)
    sine = np.sin(angle)
    return np.array([[cosine, sine], [-sine, cosine]]) @ loadings
