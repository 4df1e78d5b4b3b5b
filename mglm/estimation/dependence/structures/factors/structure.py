"""How a factor copula is fitted, scored and summarised, as the rest of a fit asks for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.base.bounds import MAX_UNIFORM, MIN_UNIFORM, Atoms, Box
from mglm.base.parameters import names_of
from mglm.copulas.factors.factor import Factor, LinkPlace
from mglm.copulas.factors.pair_tails import joint_tails_of_all_pairs
from mglm.copulas.independence import Independence, is_independence
from mglm.errors import MglmError, listing
from mglm.estimation.dependence.estimate import CopulaEstimate, convergence_findings
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structures.factors.cells import OpenLink, OpenLinks
from mglm.estimation.dependence.structures.factors.choice import Candidates
from mglm.estimation.dependence.structures.factors.fitting import FactorFitter
from mglm.estimation.dependence.structures.factors.linearising import factor_scores, linearise_factor
from mglm.estimation.dependence.structures.factors.links import TrialLinks
from mglm.estimation.dependence.structures.factors.search import LinksFit
from mglm.estimation.dependence.structures.linear import LinearisedScores
from mglm.estimation.dependence.structures.pairs import PairSummary
from mglm.estimation.dependence.structures.parametric import ParametricStructure
from mglm.estimation.dependence.structures.search import FLAT_BEYOND
from mglm.numerics import Array

# Two responses show how much they depend on each other, but not how that splits into two links.
MIN_FACTOR_RESPONSES = 3


class FactorStructure(ParametricStructure):
    """How a factor copula is chosen, fitted and scored. Its parameters are those of its links."""

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        """Return the factor copula whose links are chosen by AIC and fitted together by maximum likelihood.

        A copula whose links are already given is treated as any other. `start` is not used.
        """
        if self.copula.links:
            return super().estimate(observations)
        if observations.dim < MIN_FACTOR_RESPONSES:
            raise MglmError(
                f"A factor copula needs at least {MIN_FACTOR_RESPONSES} responses to be fitted, not "
                f"{observations.dim}: two responses cannot tell their two links apart. Join them by one pair copula, "
                "such as 'gaussian' or 'gumbel', or use 'auto'."
            )
        candidates = Candidates.of(self.copula.families, observations.all_points, self.structure_of)
        with np.errstate(all="ignore"):
            fit = FactorFitter(candidates, self.copula.second_factors(observations.dim)).fit(observations)

        estimate = _estimate_of(self._with_links(fit.links, observations.dim), fit)
        notes = _notes_on_undetermined_links(estimate.copula, fit.links, observations.names)
        if len(candidates.families) + candidates.has_independence > 1:
            notes.append("The factor copula's errors take its links' families as known: they ignore their selection.")
        return replace(estimate, notes=notes)

    def _with_links(self, links: TrialLinks, dim: int) -> Factor:
        """Return the factor copula that has these links, and independence in every other place."""
        copulas = {place: link.copula for place, link in links.items()}
        first_links = [copulas.get(LinkPlace(response), Independence()) for response in range(dim)]
        second_links = [
            Independence() if number is None else copulas.get(LinkPlace(response, number), Independence())
            for response, number in enumerate(self.copula.second_factors(dim))
        ]
        has_second_links = self.copula.n_second_factors > 0
        return Factor(
            self.copula.factors, None, self.copula.groups, first_links, second_links if has_second_links else None
        )

    def _open_links(self, free: Sequence[int]) -> OpenLinks:
        """Return the links that are not independence, with the parameters at the positions `free` open."""
        is_free = set(free)
        links = {}
        start = 0
        for place, link in zip(self.copula.places, self.copula.parts, strict=True):
            n_parameters = len(names_of(link, 2))
            if not is_independence(link):
                links[place] = OpenLink(link, tuple(i for i in range(n_parameters) if start + i in is_free))
            start += n_parameters
        return OpenLinks(links)

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        """Return each row's scores, as (len(free), rows): the posterior means of the links' scores."""
        with np.errstate(all="ignore"):
            return factor_scores(self._open_links(free), box)

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> LinearisedScores:
        """Return the scores on a block, with how they change with the links' parameters and with the uniforms."""
        with np.errstate(all="ignore"):
            return linearise_factor(self._open_links(free), box, count)

    def pair_probabilities(self, box: Box, margins: Sequence[Atoms]) -> Array:
        """Return the probability that both uniforms of a pair lie in their intervals of `box`, as (pairs, rows).

        If the intervals are all upper tails or all lower tails, each response is worked out once for all its pairs.
        """
        are_upper = not any(side.upper.any() for side in box)
        if not are_upper and not all(np.isneginf(side.lower).all() for side in box):
            return super().pair_probabilities(box, margins)
        widths = np.clip([np.exp(side.log_width) for side in box], MIN_UNIFORM, MAX_UNIFORM)
        return joint_tails_of_all_pairs(self.copula.dependent_links, widths, are_upper)

    def pair_summaries(self, names: Sequence[str]) -> list[PairSummary]:
        """Return Kendall's τ and the tail dependence of each link, labelled as "a, factor" from the `names`."""
        summaries = []
        for place, link in zip(self.copula.places, self.copula.parts, strict=True):
            (unlabelled,) = self.structure_of(link).pair_summaries(["", ""])
            summaries.append(unlabelled._replace(label=self.copula.link_label(place, names, ", ", " | ")))
        return summaries


def _estimate_of(copula: Factor, fit: LinksFit) -> CopulaEstimate:
    """Return the estimate of a fitted factor copula, which marks its free parameters and those on bounds."""
    free = []
    is_on_bound = []
    start = 0
    for place, part in zip(copula.places, copula.parts, strict=True):
        link = fit.links.get(place)
        if link is not None and link.free:
            free += [start + index for index in link.free]
            low = np.maximum(link.family.low, -FLAT_BEYOND)
            high = np.minimum(link.family.high, FLAT_BEYOND)
            is_on_bound += ((link.z <= low) | (link.z >= high)).tolist()
        start += len(names_of(part, 2))

    on_bound = [position for position, is_on in zip(free, is_on_bound, strict=True) if is_on]
    findings = convergence_findings(copula, fit.has_converged)
    return CopulaEstimate(copula, fit.loglik, free, on_bound, findings=findings, information=fit.information)


def _notes_on_undetermined_links(copula: Factor, links: TrialLinks, names: Sequence[str]) -> list[str]:
    """Return a note for each link that was fixed because no data could determine it, with the cause."""
    notes = []
    for place, link in links.items():
        if not link.is_held:
            continue
        label = copula.link_label(place, names)
        tied = [names[other.response] for other in links if other.second_factor == place.second_factor]
        if len(tied) == 2:
            cause = f"Only {listing(tied)} have links to that factor, and two responses show only their joint strength."
        else:
            cause = "Two factors with Gaussian links give the same model under any rotation, and this chooses one."
        notes.append(f"The link {label} is fixed, and has no error. {cause}")

    alone = [names[int(group[0])] for group in copula.groups if len(group) == 1]
    if alone:
        notes.append(f"A group of one ties nothing together, so the second link of {listing(alone)} is independence.")
    return notes
