"""A vine is chosen and fitted tree by tree (Dißmann et al., 2013), by likelihood alone.

The data's own Kendall's τ is never used: where most counts are zero, it measures shared exposure instead.

In a vine that integrates gaps, an edge is fitted to the rows that have every response that it depends on. That is a
composite likelihood, which is consistent because the other sizes are missing at random.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np

from mglm import registry
from mglm.base.bounds import Atoms, Bounds, Box
from mglm.base.copula import Copula
from mglm.base.parameters import free_start_of, from_free_inside, names_of, ranges_of, values_of, with_values
from mglm.copulas.compiled import has_kernel
from mglm.copulas.elliptical import Student
from mglm.copulas.frank import Frank
from mglm.copulas.independence import Independence, is_independence
from mglm.copulas.rotation import unrotated
from mglm.copulas.vines import trees
from mglm.copulas.vines.edges import ConditionalBounds, ConditionalKey, Edge
from mglm.copulas.vines.gaps import gap_logliks, has_gap_integrals
from mglm.copulas.vines.vine import Vine
from mglm.errors import listing
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, for_parallel_fits
from mglm.estimation.dependence.structures.linear import LinearisedScores
from mglm.estimation.dependence.structures.pair_support import MIN_ROWS_FOR_ERROR
from mglm.estimation.dependence.structures.pairs import PairSummary
from mglm.estimation.dependence.structures.parametric import ParametricStructure, cached_pair_scores
from mglm.estimation.dependence.structures.rotations import rotated_versions
from mglm.estimation.dependence.structures.search import CopulaSearch, FamilyScreening, NoLikelihood
from mglm.estimation.dependence.structures.student_profile import screen_student
from mglm.estimation.dependence.structures.vine_chain_rule import VineChainRule
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.system.progress import progress
from mglm.system.threads import map_short_jobs

# The families that each edge tries by default.
DEFAULT_FAMILIES = ("gaussian", "frank", "clayton", "gumbel", "joe", "student")
# Half the 99% point of a chi-square. Among so many families, AIC alone would often find dependence where there is none.
MIN_LOGLIK_GAIN = 3.32
# Counts and zeros say little about Student's df, and its pairs make draws and prices slower. So among the default
# families it must gain 1.92, half the 95% point of a chi-square, and not only the 1 that AIC asks. This is the rest.
STUDENT_HANDICAP_ON_INTERVALS = 0.92
# Two fits whose AIC differs by less than this are one, to the tolerance of their searches.
_AIC_TOLERANCE = 0.02
# Enough for every order of four parameters.
_MAX_PERMUTATIONS = 24
# The Frank fit that ranks the possible edges starts at this Kendall's τ.
_FRANK_STARTING_TAU = 0.2
# The other families start at Frank's τ, but within ± this, since their parameters run to infinity at ±1.
_MAX_STARTING_TAU = 0.95


class _FittedEdge(NamedTuple):
    """An edge of a vine with the pair copula that was chosen for it, and the fit of that copula.

    An edge that `lacks_rows` was not fitted, and is independent.
    """

    edge: Edge
    estimate: CopulaEstimate
    lacks_rows: bool = False


class VineStructure(ParametricStructure):
    """How a vine copula is chosen, fitted and scored. Its parameters are those of its edges, tree by tree."""

    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        """Return the vine that is chosen and fitted tree by tree on the margins' uniforms (Dißmann et al., 2013).

        Its log-likelihood is the sum over its edges, and the integrals over any gaps. A vine whose pair copulas are
        already given is treated as any other copula. `start` is not used.
        """
        estimate = super().estimate(observations) if self.copula.parts else self._estimate_by_trees(observations)
        if not self.structure_of(estimate.copula).has_full_likelihood(observations):
            method = "Each edge is fitted to the rows that have all the sizes it depends on. " if estimate.free else ""
            estimate.notes.append(f"{method}The log-likelihood is the full one, by seeded quasi-Monte Carlo.")
        return estimate

    def has_full_likelihood(self, observations: PseudoObservations) -> bool:
        """Return whether the likelihood is exact, which it is unless some row has a gap that must be integrated out.

        Until the trees are chosen, any gap among three or more responses may be such a one.
        """
        vine = self.copula
        if not vine.integrates_gaps or observations.all_points or observations.dim == 2:
            return True
        if not vine.parts:
            return False
        return not observations.source.reduce(lambda block: int(has_gap_integrals(vine.edges, block.sides)))

    def _estimate_by_trees(self, observations: PseudoObservations) -> CopulaEstimate:
        """Return the fit of a vine whose pair copulas are open. The trees beyond any truncation are independence."""
        selector = _PairCopulaSelector.of(self.copula, observations.all_points, self.structure_of)
        fitted_edges = _fit_trees(self.copula, observations, selector)
        edges = [fitted.edge for fitted in fitted_edges]
        estimates = [fitted.estimate for fitted in fitted_edges]

        # Each edge numbers its parameters from zero, and the vine numbers them through all its edges.
        free = []
        on_boundary = []
        findings = []
        for positions, estimate in zip(_parameter_positions(edges), estimates, strict=True):
            free += [positions.start + i for i in estimate.free]
            on_boundary += [positions.start + i for i in estimate.without_standard_error]
            findings += estimate.findings

        # The edges of a given structure that lie beyond the truncation keep their places.
        n_fitted_trees = trees.count_trees(edges)
        edges += [edge for edge in self.copula.structure if len(edge.given) >= n_fitted_trees]
        vine = Vine(pairs=trees.complete_with_independence(edges, observations.dim))
        vine = vine.with_gap_rule(self.copula.integrates_gaps)
        loglik = sum(estimate.loglik for estimate in estimates)
        if vine.integrates_gaps:
            loglik += float(observations.total(partial(gap_logliks, vine.edges)))

        notes = ["The vine's errors take its trees and pair families as known: they ignore their selection."]
        unfitted = [fitted.edge for fitted in fitted_edges if fitted.lacks_rows]
        if unfitted and self.copula.families is None:
            notes.append(_text_on_edges_without_rows(unfitted, observations.names))
        elif unfitted:
            text = _text_on_edges_without_rows(unfitted, observations.names)
            remedy = "Use truncate or another structure, or give every pair copula with vine(pairs=…)."
            findings.append(Finding(FindingKind.UNDETERMINED, f"{text} {remedy}"))
        return CopulaEstimate(vine, loglik, free, on_boundary, notes, findings)

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        """Return each row's scores of a vine that is fitted tree by tree, as (len(free), rows).

        A parameter's score is that of its own edge's likelihood, with the earlier trees held fixed, as they were when
        the edge was fitted. `box` has the bounds of the uniforms, and `free` the positions of the parameters.
        """
        edges = self.copula.edges
        conditional_uniforms = ConditionalBounds(edges, box)
        scores = [np.zeros((0, box[0].size))]
        for edge, positions in zip(edges, _parameter_positions(edges), strict=True):
            free_in_edge = [index - positions.start for index in free if index in positions]
            if free_in_edge:
                edge_structure = self.structure_of(edge.copula)
                scores.append(cached_pair_scores(edge_structure, conditional_uniforms.pair(edge), free_in_edge))
        return np.concatenate(scores)

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> LinearisedScores:
        """Return a vine's scores on a block, with how they change with its parameters and with the uniforms in `box`.

        The derivatives come from the chain rule if every dependent edge has a compiled kernel. Otherwise they
        are differences. `free` are the positions of the estimated parameters, and `count` says how often
        each row is repeated.
        """
        dependent_pairs = [copula for copula in self.copula.parts if not is_independence(copula)]
        if all(has_kernel(copula) for copula in dependent_pairs):
            return VineChainRule(self.copula.edges, box).linearised(free, count)
        return super().linearised(box, free, count)

    def pair_summaries(self, names: Sequence[str]) -> list[PairSummary]:
        """Return Kendall's τ and the tail dependence of each edge's copula, labelled as "a, b | c" from the `names`."""
        summaries = []
        for edge in self.copula.edges:
            (unlabelled,) = self.structure_of(edge.copula).pair_summaries(["", ""])
            summaries.append(unlabelled._replace(label=edge.label(names, ", ", " | ")))
        return summaries

    def pair_probabilities(self, box: Box, margins: Sequence[Atoms]) -> Array:
        """Return the probability that both uniforms of a pair lie in their intervals of `box`, as (pairs, rows).

        A vine conditions on a discrete response's whole interval, so it needs the atoms of the `margins`.
        """
        return self.copula.pair_masses(box, margins)


def _text_on_edges_without_rows(edges: Sequence[Edge], names: Sequence[str]) -> str:
    """Return the sentences which say that these edges were left independent for lack of rows, and what that affects."""
    return (
        f"The data do not determine the vine's pair copula of {listing(edge.label(names) for edge in edges)}: fewer "
        f"than {MIN_ROWS_FOR_ERROR} rows have all the sizes that it depends on. It is taken as independence. That "
        "affects totals over those sizes, but no margin and no other pair copula."
    )


def _parameter_positions(edges: Sequence[Edge]) -> list[range]:
    """Return, for each edge of a vine, the positions of its pair copula's parameters among those of the whole vine."""
    positions = []
    start = 0
    for edge in edges:
        stop = start + len(names_of(edge.copula, 2))
        positions.append(range(start, stop))
        start = stop
    return positions


def _fit_trees(vine: Vine, observations: PseudoObservations, selector: "_PairCopulaSelector") -> list[_FittedEdge]:
    """Return the fitted edges of all the trees of a vine up to its truncation, in order.

    The first tree is fitted to the margins' uniforms. Each later tree is fitted to the conditional uniforms that the
    tree before it gives. `vine` may prescribe some trees, and `selector` chooses and fits each edge's copula.
    """
    dim = observations.dim
    n_trees = dim - 1 if vine.truncate is None else min(vine.truncate, dim - 1)
    observations, n_threads = for_parallel_fits(observations)
    # Says what each uniform in `observations` is: a response, and the responses that it is conditioned on.
    uniform_names: list[ConditionalKey] = [ConditionalKey(i) for i in range(dim)]

    fitted_edges: list[_FittedEdge] = []
    previous_tree: list[Edge] = []
    for level in progress(range(n_trees), "trees"):
        if level > 0:
            to_conditional_uniforms = partial(_conditional_uniforms, previous_tree, uniform_names)
            uniform_names = [output for edge in previous_tree for output in edge.outputs]
            # A conditional uniform needs no label of its own.
            labels = [observations.names[0]] * len(uniform_names)
            observations = observations.transform(to_conditional_uniforms, labels)

        given_tree = trees.tree_of(vine.structure, level)
        possible_edges = given_tree if given_tree else trees.candidate_edges(previous_tree, dim)
        possible_edges = [replace(edge, integrates_gaps=vine.integrates_gaps) for edge in possible_edges]
        uniforms_by_edge = {
            edge: observations.select([uniform_names.index(name) for name in edge.inputs]) for edge in possible_edges
        }
        fitted_tree = _fit_tree(uniforms_by_edge, bool(given_tree), selector, n_threads)
        fitted_edges += fitted_tree
        previous_tree = [fitted.edge for fitted in fitted_tree]
    return fitted_edges


def _fit_tree(
    uniforms_by_edge: dict[Edge, PseudoObservations], is_given: bool, selector: "_PairCopulaSelector", n_threads: int
) -> list[_FittedEdge]:
    """Return the edges of one tree of a vine, each with its chosen and fitted pair copula.

    The tree is the maximum spanning tree, where an edge's weight is the log-likelihood of Frank's copula on it.

    Args:
        uniforms_by_edge: Every edge that the tree may have, with the two uniforms that the edge would join.
        is_given: Whether the user gave this tree, in which case it has all those edges.
        selector: Chooses and fits the copula of one edge.
        n_threads: How many edges may be fitted at once.
    """
    edges = list(uniforms_by_edge)
    with_rows = [edge for edge in edges if not _lacks_rows(edge, uniforms_by_edge[edge])]
    fits = map_short_jobs(_fit_frank, [uniforms_by_edge[edge] for edge in with_rows], n_threads)
    frank_fits = dict(zip(with_rows, fits, strict=True))
    if not is_given:
        strongest_first = sorted(with_rows, key=lambda edge: -frank_fits[edge].loglik)
        edges = trees.spanning_tree(strongest_first + [edge for edge in edges if edge not in frank_fits])

    def fit_edge(edge: Edge) -> _FittedEdge:
        if edge not in frank_fits:
            return _FittedEdge(edge, CopulaEstimate.of_independence(), lacks_rows=True)
        return selector.fit_edge(edge, uniforms_by_edge[edge], frank_fits[edge])

    return list(map_short_jobs(fit_edge, edges, n_threads))


def _lacks_rows(edge: Edge, observations: PseudoObservations) -> bool:
    """Return whether gaps leave an edge's two uniforms too few rows to choose a family, and to give it an error."""
    if not edge.integrates_gaps or observations.all_points:
        return False
    n_together = observations.total(lambda pair: (pair[0].is_observed & pair[1].is_observed).astype(float))
    return n_together < min(MIN_ROWS_FOR_ERROR, observations.n_obs)


def _fit_frank(observations: PseudoObservations) -> CopulaEstimate:
    """Return the fit of Frank's copula to two uniforms, as a measure of how dependent they are.

    Frank's copula serves for this because it takes either sign, and is quick on the intervals of discrete responses.
    """
    return CopulaSearch(Frank(), dim=2).estimate(observations, free_start_of(Frank(), _FRANK_STARTING_TAU, 2))


def _conditional_uniforms(tree: list[Edge], uniform_names: list[ConditionalKey], box: Box) -> list[Bounds]:
    """Return the uniforms for a vine's next tree: for each edge of `tree`, each of its two inputs given the other.

    These are the edges' h-functions. `box` has the bounds of the uniforms that `tree` was fitted to, and
    `uniform_names` says which response each of those is, and what it is conditioned on.
    """
    outputs = []
    for edge in tree:
        inputs = [box[uniform_names.index(name)] for name in edge.inputs]
        outputs += [edge.conditional(inputs, 0), edge.conditional(inputs, 1)]
    return outputs


@dataclass(frozen=True)
class _PairCopulaSelector:
    """Chooses and fits the pair copula of each edge of a vine.

    Attributes:
        families: The families to try.
        order_dependent_families: Those that are also tried with the edge's two responses swapped.
        student_handicap: What is taken off the log-likelihood of Student's copula when families are compared.
        structure_of: Returns the object that fits any copula.
    """

    families: Sequence[Copula]
    order_dependent_families: Sequence[Copula]
    student_handicap: float
    structure_of: Callable[[Copula], ParametricStructure]

    @classmethod
    def of(
        cls, vine: Vine, is_continuous: bool, structure_of: Callable[[Copula], ParametricStructure]
    ) -> "_PairCopulaSelector":
        """Return the selector among the pair families that the vine names, or else among the default ones.

        Among the defaults, Student's copula has a handicap unless every response `is_continuous`. `structure_of` fits
        any copula.
        """
        student_handicap = 0.0
        if vine.families is None:
            families = [registry.copula(name) for name in DEFAULT_FAMILIES]
            if not is_continuous:
                student_handicap = STUDENT_HANDICAP_ON_INTERVALS
        else:
            families = list(vine.families)
        # A family that is named twice is tried once.
        families = list({(type(family), str(family)): family for family in families}.values())

        # The default families are exchangeable, and the edges of a given structure keep the order of their responses.
        order_dependent_families = []
        if vine.families is not None and not vine.structure:
            order_dependent_families = [family for family in families if _depends_on_order(unrotated(family))]
        return cls(families, order_dependent_families, student_handicap, structure_of)

    def fit_edge(self, edge: Edge, observations: PseudoObservations, frank_fit: CopulaEstimate) -> _FittedEdge:
        """Return a vine's edge with the pair copula that has the lowest AIC on the edge's two uniforms.

        The order of the edge's two responses is arbitrary. So the families that are not exchangeable are also tried
        with the responses swapped, and win only if they are clearly better. `frank_fit` is the fit of Frank's copula to
        the same uniforms, which guides the searches.
        """
        best = self._best_family(self.families, edge, observations, frank_fit)
        if not self.order_dependent_families:
            return best

        swapped_edge = replace(edge, first=edge.second, second=edge.first)
        swapped_observations = observations.select([1, 0])
        best_swapped = self._best_family(self.order_dependent_families, swapped_edge, swapped_observations, frank_fit)
        if best_swapped.estimate.aic < best.estimate.aic - _AIC_TOLERANCE:
            return best_swapped
        return best

    def _best_family(
        self, families: Sequence[Copula], edge: Edge, observations: PseudoObservations, frank_fit: CopulaEstimate
    ) -> _FittedEdge:
        """Return a vine's edge with the copula that has the lowest AIC, among these families and their rotations.

        The edge is independence unless the winner passes a likelihood ratio test against it at about the 1% level.
        `frank_fit` is the fit of Frank's copula to the edge's `observations`. Its τ says which rotations are tried, and
        where their searches start. Each candidate is first screened for a bound on its log-likelihood, and is fitted
        only if that bound reaches the best log-likelihood so far.
        """
        tau = float(np.clip(frank_fit.copula.kendall_tau(), -_MAX_STARTING_TAU, _MAX_STARTING_TAU))
        independence = CopulaEstimate(Independence(), loglik=0.0)
        estimates = [independence]
        candidates = []
        for family in families:
            if _is_unrestricted_frank(family):
                estimates.append(frank_fit)
            elif not is_independence(family):
                candidates += rotated_versions(family, is_positive=tau >= 0)

        screenings = [_screening(copula, observations, tau) for copula in candidates]
        # The most promising come first. Student's copula comes last, since it is the slowest to fit.
        order = sorted(
            range(len(candidates)), key=lambda k: (type(candidates[k]) is Student, -screenings[k].loglik_bound)
        )
        for k in order:
            bound = screenings[k].loglik_bound - self._handicap(candidates[k])
            if bound >= max(estimate.loglik for estimate in estimates):
                # A family whose support leaves out some rows of this edge just loses it.
                with suppress(NoLikelihood):
                    structure = self.structure_of(candidates[k])
                    estimates.append(structure.estimate_as_edge(observations, screenings[k].start))

        finite_estimates = [estimate for estimate in estimates if np.isfinite(estimate.loglik)]
        best = min(finite_estimates, key=lambda estimate: estimate.aic + 2 * self._handicap(estimate.copula))
        if best.loglik <= MIN_LOGLIK_GAIN:
            best = independence
        return _FittedEdge(replace(edge, copula=best.copula), best)

    def _handicap(self, copula: Copula) -> float:
        """Return what is taken off a candidate's log-likelihood when it is compared with the others."""
        return self.student_handicap if type(copula) is Student else 0.0


def _screening(copula: Copula, observations: PseudoObservations, tau: float) -> FamilyScreening:
    """Return a bound on a candidate's log-likelihood on an edge, and a start for its search, from Kendall's `tau`."""
    if type(copula) is Student and str(copula) == Student.name:
        return screen_student(observations, tau)
    return CopulaSearch(copula, 2).screen(observations, free_start_of(copula, tau, 2))


def _depends_on_order(family: Copula) -> bool:
    """Return whether swapping a pair family's two responses gives a copula that the family cannot otherwise give.

    The test is numerical. The parameters without a value are given distinct ones, and the density c(u₂, u₁) is worked
    out at a few points. The order does not matter if that equals c(u₁, u₂) for some permutation of those values. The
    first permutation changes nothing, and so recognises an exchangeable family.
    """
    values = values_of(family, 2)
    ranges = ranges_of(family, 2)
    free = np.flatnonzero(np.isnan(values))

    def log_density(z: Sequence[float], u: Array) -> Array:
        values[free] = [from_free_inside(ranges[i], z_i) for i, z_i in zip(free, z, strict=True)]
        return with_values(family, values, 2).logpdf(u)

    # Any distinct and moderate values will do. They are on the scale where each range is the whole line.
    test_z = np.linspace(0.9, -0.4, free.size).tolist()
    u = np.array([[0.1, 0.2], [0.3, 0.95], [0.8, 0.6]])
    swapped_log_density = log_density(test_z, u[:, ::-1])
    for permuted_z in islice(permutations(test_z), _MAX_PERMUTATIONS):
        if np.allclose(log_density(permuted_z, u), swapped_log_density):
            return False
    return True


def _is_unrestricted_frank(family: Copula) -> bool:
    """Return whether this is the built-in Frank copula with no given parameter, which every edge has already fitted."""
    return type(family) is Frank and str(family) == Frank.name
