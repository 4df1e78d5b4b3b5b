"""Chooses a vine tree by tree (Dißmann et al., 2013), by likelihood alone.

Kendall's τ is never used: where most counts are zero, it measures shared exposure rather than dependence.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.base.rotation import rotate
from mglm.base.sides import Side, Sides
from mglm.copulas.elliptical import Student
from mglm.copulas.frank import Frank
from mglm.copulas.independence import Independence
from mglm.copulas.vine_edges import FAMILIES, SYMMETRIC, Conditional, Edge
from mglm.data.progress import progress
from mglm.data.threads import in_order

# Half the 99% point of a chi-square. Among so many families, AIC alone would often find dependence where there is none.
_LEAST_GAIN = 3.32


def select(evidence: Evidence, families: Sequence[str]) -> list[tuple[Edge, CopulaEstimate]]:
    available: list[Conditional] = [(i, frozenset()) for i in range(evidence.dim)]
    nodes = [frozenset([i]) for i in range(evidence.dim)]
    chosen: list[tuple[Edge, CopulaEstimate]] = []
    # Large data keep the threads busy within each pass; small data do so across pairs.
    threads = evidence.source.threads if evidence.sample is None else 1
    for _ in progress(range(evidence.dim - 1), "Choosing trees"):
        if threads > 1:
            evidence = replace(evidence, source=replace(evidence.source, threads=1))  # type: ignore[type-var]
        options = [(a, b, edge) for a, b in combinations(nodes, 2) if (edge := _joining(a, b, available)) is not None]
        pairs = {edge: evidence.select([available.index(side) for side in edge.inputs]) for _, _, edge in options}
        # Frank's copula takes either sign, and is quick on boxes: its likelihood is each pair's strength.
        trials = dict(zip(pairs, in_order(Frank()._estimate, list(pairs.values()), threads), strict=True))
        tree = _spanning_tree(sorted(options, key=lambda option: -trials[option[2]].loglik))
        fitted = list(in_order(partial(_best_family, families), [(e, pairs[e], trials[e]) for e in tree], threads))
        chosen += fitted
        edges = [edge for edge, _ in fitted]
        if len(edges) > 1:
            outputs = [output for edge in edges for output in edge.outputs]
            evidence = evidence.derive(partial(_next_tree, edges, available), [evidence.names[0]] * len(outputs))
            available, nodes = outputs, [edge.members for edge in edges]
    return chosen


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


def _next_tree(edges: list[Edge], available: list[Conditional], sides: Sides) -> list[Side]:
    pairs = [[sides[available.index(side)] for side in edge.inputs] for edge in edges]
    return [edge.conditional(pair, which) for edge, pair in zip(edges, pairs, strict=True) for which in (0, 1)]


def _best_family(families: Sequence[str], job: tuple[Edge, Evidence, CopulaEstimate]) -> tuple[Edge, CopulaEstimate]:
    edge, evidence, frank = job
    rotations = (0, 180) if frank.copula.theta >= 0 else (90, 270)
    estimates = {"independence": CopulaEstimate(Independence(), 0.0)}
    for name in (name for name in FAMILIES if name in families and name != "independence"):
        if name == "student" and "gaussian" in estimates and not _has_heavy_tails(evidence, estimates):
            continue
        for rotation in (0,) if name in SYMMETRIC else rotations:
            found = frank if name == "frank" else rotate(FAMILIES[name](), rotation)._estimate(evidence)
            estimates[name + str(rotation or "")] = found
    best = min((_within_bounds(edge, found, evidence) for found in estimates.values()), key=lambda found: found.aic)
    best = best if best.loglik > _LEAST_GAIN else estimates["independence"]
    return replace(edge, copula=best.copula), best


def _has_heavy_tails(evidence: Evidence, estimates: dict[str, CopulaEstimate]) -> bool:
    """Student's copula is slow to fit, so it is tried only where a step towards it from the Gaussian gains."""
    gaussian = estimates["gaussian"]
    return bool(evidence.totals([Student(gaussian.copula.rho, 100.0)._loglik])[0] > gaussian.loglik)


def _within_bounds(edge: Edge, estimate: CopulaEstimate, evidence: Evidence) -> CopulaEstimate:
    copula = replace(edge, copula=estimate.copula).within_bounds().copula
    if copula is estimate.copula:
        return estimate
    return CopulaEstimate(copula, float(evidence.totals([copula._loglik])[0]), estimate.free, estimate.free[-1:])
