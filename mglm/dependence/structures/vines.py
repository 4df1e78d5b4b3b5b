"""A vine is chosen and fitted tree by tree (Dißmann et al., 2013), by likelihood alone.

The data's own Kendall's τ is never used: where most counts are zero, it measures shared exposure instead.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np

from mglm import registry
from mglm.base.bounds import Atoms, Bounds, Box
from mglm.base.copula import Copula
from mglm.base.parameters import inside, names_of, ranges_of, start_of, with_values
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.frank import Frank
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import rotate
from mglm.copulas.vines.draws import draw
from mglm.copulas.vines.edges import Conditional, Conditionals, Edge
from mglm.copulas.vines.vine import vine_of
from mglm.data.progress import progress
from mglm.data.threads import shared_out
from mglm.dependence.evidence import CopulaEstimate, Evidence
from mglm.dependence.structures.plain import Pair, Plain, pair_scores
from mglm.dependence.structures.search import Search
from mglm.numerics import Array

_USUAL = ("gaussian", "frank", "clayton", "gumbel", "joe")
# Half the 99% point of a chi-square. Among so many families, AIC alone would often find dependence where there is none.
_LEAST_GAIN = 3.32


class Trees(Plain):
    def estimate(self, evidence: Evidence, start: Array | None = None) -> CopulaEstimate:
        if self.copula.parts:
            return super().estimate(evidence)
        usual = (*_USUAL, "student") if evidence.all_points else _USUAL
        names = usual if self.copula.families is None else self.copula.families
        families = [registry.copula(name) for name in dict.fromkeys(names)]
        edges, estimates = zip(*_select(evidence, partial(_best_family, self.of, families)), strict=True)
        held = [span.start + i for span, found in zip(_spans(edges), estimates, strict=True) for i in found.held]
        notes = ["The vine's errors take its trees and pair families as known: they ignore their selection."]
        findings = [finding for found in estimates for finding in found.findings]
        free = [i for span in _spans(edges) for i in span]
        return CopulaEstimate(vine_of(edges), sum(found.loglik for found in estimates), free, held, notes, findings)

    def scores(self, box: Box, free: Sequence[int]) -> Array:
        """Each edge's own score, with the trees before it held fixed, as they were when it was fitted."""
        edges = self.copula.edges
        known, scores = Conditionals(edges, box), [np.zeros((0, box[0].size))]
        for edge, span in zip(edges, _spans(edges), strict=True):
            if own := [index - span.start for index in free if index in span]:
                scores.append(pair_scores(self.of(edge.copula), known.pair(edge), own))
        return np.concatenate(scores)

    def pairs(self, names: Sequence[str]) -> list[Pair]:
        lines = ((edge, self.of(edge.copula).pairs(["", ""])[0]) for edge in self.copula.edges)
        return [line._replace(label=edge.label(names, ", ", " | ")) for edge, line in lines]

    def pair_masses(self, box: Box, margins: Sequence[Atoms]) -> Array:
        return self.copula.pair_masses(box, margins)

    def draw(self, rng: np.random.Generator, draws: int, size: int, margins: Sequence[Atoms]) -> Array:
        independent = rng.random((len(margins), draws * size))
        return draw(self.copula.edges, independent, np.tile(np.arange(size), draws), margins).uniforms


def _spans(edges: Sequence[Edge]) -> Iterator[range]:
    start = 0
    for edge in edges:
        yield range(start, start := start + len(names_of(edge.copula, 2)))


def _select(evidence: Evidence, best: Callable[..., tuple[Edge, CopulaEstimate]]) -> list[tuple[Edge, CopulaEstimate]]:
    available: list[Conditional] = [(i, frozenset()) for i in range(evidence.dim)]
    nodes = [frozenset([i]) for i in range(evidence.dim)]
    chosen: list[tuple[Edge, CopulaEstimate]] = []
    # Many rows keep the threads busy within each pass; a few do so across pairs.
    threads = evidence.source.threads if evidence.sample is None else 1
    for _ in progress(range(evidence.dim - 1), "trees"):
        options = [(a, b, edge) for a, b in combinations(nodes, 2) if (edge := _joining(a, b, available)) is not None]
        pairs = {edge: evidence.select([available.index(side) for side in edge.inputs]) for _, _, edge in options}
        trials = dict(zip(pairs, shared_out(_strength, list(pairs.values()), threads), strict=True))
        tree = _spanning_tree(sorted(options, key=lambda option: -trials[option[2]].loglik))
        fitted = list(shared_out(lambda job: best(*job), [(e, pairs[e], trials[e]) for e in tree], threads))
        chosen += fitted
        edges = [edge for edge, _ in fitted]
        if len(edges) > 1:
            outputs = [output for edge in edges for output in edge.outputs]
            evidence = evidence.derive(partial(_next_tree, edges, available), [evidence.names[0]] * len(outputs))
            available, nodes = outputs, [edge.members for edge in edges]
    return chosen


def _strength(evidence: Evidence) -> CopulaEstimate:
    """Frank's copula takes either sign, and is quick on boxes: its likelihood is each pair's strength."""
    return Search(Frank(), 2, evidence.is_large).estimate(evidence, start_of(Frank(), 0.2, 2))


def _joining(a: frozenset[int], b: frozenset[int], available: list[Conditional]) -> Edge | None:
    """The edge between two nodes, if they meet the proximity condition."""
    if len(a - b) != 1:
        return None
    edge = Edge(*sorted(a ^ b), a & b, Independence())  # type: ignore[call-arg,arg-type]
    return edge if all(side in available for side in edge.inputs) else None


def _spanning_tree(options: list[tuple[frozenset[int], frozenset[int], Edge]]) -> list[Edge]:
    """Kruskal's algorithm, on options that are already in order of strength."""
    component: dict[frozenset[int], frozenset[int]] = {}
    tree = []
    for a, b, edge in options:
        first, second = component.setdefault(a, a), component.setdefault(b, b)
        if first != second:
            component = {node: first if label == second else label for node, label in component.items()}
            tree.append(edge)
    return tree


def _next_tree(edges: list[Edge], available: list[Conditional], sides: Box) -> list[Bounds]:
    pairs = [[sides[available.index(side)] for side in edge.inputs] for edge in edges]
    return [edge.conditional(pair, which) for edge, pair in zip(edges, pairs, strict=True) for which in (0, 1)]


def _best_family(
    of: Callable[[Copula], Plain], families: Sequence[Copula], edge: Edge, evidence: Evidence, frank: CopulaEstimate
) -> tuple[Edge, CopulaEstimate]:
    """Frank's fit supplies a τ, which says which rotations are tried and where their searches start."""
    tau, none = float(np.clip(frank.copula.kendall_tau(), -0.95, 0.95)), CopulaEstimate(Independence(), 0.0)
    estimates = [none, *(frank for family in families if type(family) is Frank)]
    others = [family for family in families if type(family) not in (Frank, Independence)]
    options = [rotate(family, rotation) for family in others for rotation in _rotations(type(family), tau >= 0)]
    hopes = [Search(copula, 2, evidence.is_large).hope(evidence, start_of(copula, tau, 2)) for copula in options]
    order = sorted(zip(options, hopes, strict=True), key=lambda job: (type(job[0]) is Student, -job[1][0]))
    for copula, (hope, start) in order:
        if hope >= max(found.loglik for found in estimates) and _is_worth_its_time(copula, evidence, estimates):
            estimates.append(of(copula).estimate(evidence, start))
    best = min(estimates, key=lambda found: found.aic)
    best = best if best.loglik > _LEAST_GAIN else none
    return replace(edge, copula=best.copula), best


@cache
def _rotations(family: type[Copula], positive: bool) -> list[int]:
    """Those that reach dependence of this sign, and differ: a density that is symmetric needs no half turn."""
    u, ranges = np.array([[0.1, 0.2], [0.3, 0.95]]), ranges_of(family(), 2)
    members = [with_values(family(), np.array([inside(own, z) for own in ranges]), 2) for z in (-1.5, 1.5)]
    signs = {bool(member.cdf(np.array([[0.5, 0.5]]))[0] > 0.25) for member in members}
    symmetric = all(np.allclose(member.logpdf(u), member.logpdf(1 - u)) for member in members)
    straight, across = ([0], [90]) if symmetric else ([0, 180], [90, 270])
    return straight * (positive in signs) + across * ((not positive) in signs and not (symmetric and len(signs) == 2))


def _is_worth_its_time(copula: Copula, evidence: Evidence, estimates: list[CopulaEstimate]) -> bool:
    """Student's copula is slow to fit, so it is tried only where a step towards it from the Gaussian gains."""
    gaussians = [found for found in estimates if type(found.copula) is Gaussian and type(copula) is Student]
    return all(evidence.totals([Student(g.copula.rho, 100.0).log_likelihood])[0] > g.loglik for g in gaussians)
