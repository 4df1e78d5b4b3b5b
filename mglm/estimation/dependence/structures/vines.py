"""A vine is chosen and fitted tree by tree (Dißmann et al., 2013), by likelihood alone.

The data's own Kendall's τ is never used: where most counts are zero, it measures shared exposure instead.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice, permutations
from typing import TypeAlias

import numpy as np

from mglm import registry
from mglm.base.bounds import Atoms, Bounds, Box
from mglm.base.copula import Copula
from mglm.base.parameters import inside, names_of, ranges_of, start_of, values_of, with_values
from mglm.copulas.compiled import has_kernel
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.frank import Frank
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import Rotated, rotate, unrotated
from mglm.copulas.vines import trees
from mglm.copulas.vines.edges import Conditional, Conditionals, Edge
from mglm.copulas.vines.vine import Vine
from mglm.distributions.copulas import is_independence
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, side_by_side
from mglm.estimation.dependence.structures.linear import Linearised, VineChain
from mglm.estimation.dependence.structures.pairs import Pair
from mglm.estimation.dependence.structures.parametric import ParametricStructure, pair_scores
from mglm.estimation.dependence.structures.search import NoLikelihood, Search
from mglm.numerics import Array
from mglm.system.progress import progress
from mglm.system.threads import shared_out

_USUAL = ("gaussian", "frank", "clayton", "gumbel", "joe")
# Half the 99% point of a chi-square. Among so many families, AIC alone would often find dependence where there is none.
_LEAST_GAIN = 3.32
# Two fits whose AIC differs by less than this are one, to the tolerance of their searches.
_SAME_AIC = 0.02
# Enough for every order of four parameters.
_MOST_ORDERS = 24

FittedEdge: TypeAlias = tuple[Edge, CopulaEstimate]


class VineStructure(ParametricStructure):
    def estimate(self, observations: PseudoObservations, start: Array | None = None) -> CopulaEstimate:
        if self.copula.parts:
            return super().estimate(observations)
        usual = (*_USUAL, "student") if observations.all_points else _USUAL
        given = map(registry.copula, usual) if self.copula.families is None else self.copula.families
        families = list({(type(family), str(family)): family for family in given}.values())
        # The usual families are exchangeable, and the edges of a given structure keep the order of their responses.
        may_swap = self.copula.families is not None and not self.copula.structure
        asymmetric = [family for family in families if may_swap and _depends_on_order(unrotated(family))]
        chosen = _select(self.copula, observations, partial(_best_in_either_order, self.of, families, asymmetric))
        edges, estimates = [edge for edge, _ in chosen], [found for _, found in chosen]
        starts = [span.start for span in _spans(edges)]
        free = [start + i for start, found in zip(starts, estimates, strict=True) for i in found.free]
        held = [start + i for start, found in zip(starts, estimates, strict=True) for i in found.held]
        notes = ["The vine's errors take its trees and pair families as known: they ignore their selection."]
        findings = [finding for found in estimates for finding in found.findings]
        edges += [edge for edge in self.copula.structure if len(edge.given) >= trees.depth(edges)]
        fitted = Vine(pairs=trees.completed(edges, observations.dim))
        return CopulaEstimate(fitted, sum(found.loglik for found in estimates), free, held, notes, findings)

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        """Each edge's own score, with the trees before it held fixed, as they were when it was fitted."""
        edges = self.copula.edges
        known, scores = Conditionals(edges, box), [np.zeros((0, box[0].size))]
        for edge, span in zip(edges, _spans(edges), strict=True):
            if own := [index - span.start for index in free if index in span]:
                scores.append(pair_scores(self.of(edge.copula), known.pair(edge), own))
        return np.concatenate(scores)

    def linearised(self, box: Box, free: Sequence[int], count: Array | None) -> Linearised:
        pairs = (copula for copula in self.copula.parts if not is_independence(copula))
        if all(len(copula.parameters) == 1 and has_kernel(copula) for copula in pairs):
            return VineChain(self.copula.edges, box).linearised(free, count)
        return super().linearised(box, free, count)

    def pairs(self, names: Sequence[str]) -> list[Pair]:
        lines = ((edge, self.of(edge.copula).pairs(["", ""])[0]) for edge in self.copula.edges)
        return [line._replace(label=edge.label(names, ", ", " | ")) for edge, line in lines]

    def pair_masses(self, box: Box, margins: Sequence[Atoms]) -> Array:
        return self.copula.pair_masses(box, margins)


def _spans(edges: Sequence[Edge]) -> Iterator[range]:
    start = 0
    for edge in edges:
        yield range(start, start := start + len(names_of(edge.copula, 2)))


def _select(vine: Vine, observations: PseudoObservations, best: Callable[..., FittedEdge]) -> list[FittedEdge]:
    """The edges of each tree up to the truncation."""
    dim, chosen = observations.dim, []
    available: list[Conditional] = [(i, frozenset()) for i in range(dim)]
    edges: list[Edge] = []
    observations, threads = side_by_side(observations)
    for level in progress(range(dim - 1 if vine.truncate is None else min(vine.truncate, dim - 1)), "trees"):
        if level:
            outputs = [output for edge in edges for output in edge.outputs]
            observations = observations.derive(
                partial(_next_tree, edges, available), [observations.names[0]] * len(outputs)
            )
            available = outputs
        given = trees.tree_of(vine.structure, level)
        options = given or trees.candidates(edges, dim)
        pairs = {edge: observations.select([available.index(side) for side in edge.inputs]) for edge in options}
        trials = dict(zip(pairs, shared_out(_strength, list(pairs.values()), threads), strict=True))
        tree = given or trees.spanning_tree(sorted(options, key=lambda edge: -trials[edge].loglik))
        fitted = list(shared_out(lambda job: best(*job), [(e, pairs[e], trials[e]) for e in tree], threads))
        chosen += fitted
        edges = [edge for edge, _ in fitted]
    return chosen


def _strength(observations: PseudoObservations) -> CopulaEstimate:
    """Frank's copula takes either sign, and is quick on boxes: its likelihood is each pair's strength."""
    return Search(Frank(), 2).estimate(observations, start_of(Frank(), 0.2, 2))


def _next_tree(edges: list[Edge], available: list[Conditional], sides: Box) -> list[Bounds]:
    pairs = [[sides[available.index(side)] for side in edge.inputs] for edge in edges]
    return [edge.conditional(pair, which) for edge, pair in zip(edges, pairs, strict=True) for which in (0, 1)]


def _best_in_either_order(
    of: Callable[[Copula], ParametricStructure],
    families: Sequence[Copula],
    asymmetric: Sequence[Copula],
    edge: Edge,
    observations: PseudoObservations,
    frank: CopulaEstimate,
) -> FittedEdge:
    """The `asymmetric` families are also tried with the edge's responses swapped, since their order is chance."""
    best = _best_family(of, families, edge, observations, frank)
    if not asymmetric:
        return best
    swapped_edge = replace(edge, first=edge.second, second=edge.first)
    swapped = _best_family(of, asymmetric, swapped_edge, observations.select([1, 0]), frank)
    return swapped if swapped[1].aic < best[1].aic - _SAME_AIC else best


def _depends_on_order(family: Copula) -> bool:
    """Return whether swapping the two responses gives a copula that no swap of the free parameters gives."""
    values = values_of(family, 2)
    ranges = ranges_of(family, 2)
    free = np.flatnonzero(np.isnan(values))

    def density(levels: Sequence[float], u: Array) -> Array:
        values[free] = [inside(ranges[i], level) for i, level in zip(free, levels, strict=True)]
        return with_values(family, values, 2).logpdf(u)

    levels = np.linspace(0.9, -0.4, free.size).tolist()
    u = np.array([[0.1, 0.2], [0.3, 0.95], [0.8, 0.6]])
    swapped = density(levels, u[:, ::-1])
    return not any(np.allclose(density(order, u), swapped) for order in islice(permutations(levels), _MOST_ORDERS))


def _is_free_frank(family: Copula) -> bool:
    return type(family) is Frank and str(family) == Frank.name


def _best_family(
    of: Callable[[Copula], ParametricStructure],
    families: Sequence[Copula],
    edge: Edge,
    observations: PseudoObservations,
    frank: CopulaEstimate,
) -> FittedEdge:
    """Frank's fit supplies a τ, which says which rotations are tried and where their searches start."""
    tau, none = float(np.clip(frank.copula.kendall_tau(), -0.95, 0.95)), CopulaEstimate(Independence(), 0.0)
    others = [family for family in families if not (_is_free_frank(family) or is_independence(family))]
    estimates = [none, *(frank for family in families if _is_free_frank(family))]
    options = [option for family in others for option in _turns(family, tau >= 0)]
    hopes = [Search(copula, 2).hope(observations, start_of(copula, tau, 2)) for copula in options]
    order = sorted(zip(options, hopes, strict=True), key=lambda job: (type(job[0]) is Student, -job[1][0]))
    for copula, (hope, start) in order:
        if hope >= max(found.loglik for found in estimates) and _is_worth_its_time(copula, observations, estimates):
            # A family whose support leaves out some rows of this edge just loses it.
            with suppress(NoLikelihood):
                estimates.append(of(copula).estimate(observations, start))
    best = min((found for found in estimates if np.isfinite(found.loglik)), key=lambda found: found.aic)
    best = best if best.loglik > _LEAST_GAIN else none
    return replace(edge, copula=best.copula), best


def _turns(family: Copula, positive: bool) -> list[Copula]:
    """A family that is named with a rotation is tried with that one alone."""
    return [family] if isinstance(family, Rotated) else [rotate(family, r) for r in _rotations(type(family), positive)]


@cache
def _rotations(family: type[Copula], positive: bool) -> list[int]:
    """Those that reach dependence of this sign, and differ: a density that is symmetric needs no half turn."""
    u, ranges = np.array([[0.1, 0.2], [0.3, 0.95]]), ranges_of(family(), 2)
    members = [with_values(family(), np.array([inside(own, z) for own in ranges]), 2) for z in (-1.5, 1.5)]
    signs = {bool(np.all(member.cdf(np.array([[0.5, 0.5]])) > 0.25)) for member in members}
    symmetric = all(np.allclose(member.logpdf(u), member.logpdf(1 - u)) for member in members)
    straight, across = ([0], [90]) if symmetric else ([0, 180], [90, 270])
    return straight * (positive in signs) + across * ((not positive) in signs and not (symmetric and len(signs) == 2))


def _is_worth_its_time(copula: Copula, observations: PseudoObservations, estimates: list[CopulaEstimate]) -> bool:
    """Student's copula is slow to fit, so it is tried only where a step towards it from the Gaussian gains."""
    gaussians = [found for found in estimates if type(found.copula) is Gaussian and type(copula) is Student]
    return all(observations.totals([Student(g.copula.rho, 100.0).box_log_likelihood])[0] > g.loglik for g in gaussians)
