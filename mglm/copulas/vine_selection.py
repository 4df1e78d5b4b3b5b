"""Chooses a vine tree by tree (Dißmann et al., 2013), by likelihood alone.

The data's own Kendall's τ is never used: where most counts are zero, it measures shared exposure instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula
from mglm.base.evidence import CopulaEstimate, Evidence
from mglm.base.rotation import rotate
from mglm.copulas.elliptical import Student
from mglm.copulas.frank import Frank
from mglm.copulas.independence import Independence
from mglm.copulas.vine_edges import FAMILIES, SYMMETRIC, Conditional, Edge
from mglm.data.progress import progress
from mglm.data.threads import shared_out

# Half the 99% point of a chi-square. Among so many families, AIC alone would often find dependence where there is none.
_LEAST_GAIN = 3.32


def select(evidence: Evidence, families: Sequence[str]) -> list[tuple[Edge, CopulaEstimate]]:
    available: list[Conditional] = [(i, frozenset()) for i in range(evidence.dim)]
    nodes = [frozenset([i]) for i in range(evidence.dim)]
    chosen: list[tuple[Edge, CopulaEstimate]] = []
    # Many rows keep the threads busy within each pass; a few do so across pairs.
    threads = evidence.source.threads if evidence.sample is None else 1
    for _ in progress(range(evidence.dim - 1), "trees"):
        options = [(a, b, edge) for a, b in combinations(nodes, 2) if (edge := _joining(a, b, available)) is not None]
        pairs = {edge: evidence.select([available.index(side) for side in edge.inputs]) for _, _, edge in options}
        # Frank's copula takes either sign, and is quick on boxes: its likelihood is each pair's strength.
        trials = dict(zip(pairs, shared_out(Frank()._estimate, list(pairs.values()), threads), strict=True))
        tree = _spanning_tree(sorted(options, key=lambda option: -trials[option[2]].loglik))
        fitted = list(
            shared_out(lambda job: _best_family(families, *job), [(e, pairs[e], trials[e]) for e in tree], threads)
        )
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


def _next_tree(edges: list[Edge], available: list[Conditional], sides: Box) -> list[Bounds]:
    pairs = [[sides[available.index(side)] for side in edge.inputs] for edge in edges]
    return [edge.conditional(pair, which) for edge, pair in zip(edges, pairs, strict=True) for which in (0, 1)]


def _best_family(
    families: Sequence[str], edge: Edge, evidence: Evidence, frank: CopulaEstimate
) -> tuple[Edge, CopulaEstimate]:
    tau = frank.copula.kendall_tau()
    estimates = {"independence": CopulaEstimate(Independence(), 0.0)} | (
        {"frank": frank} if "frank" in families else {}
    )
    options = {
        name + str(rotation or ""): rotate(_starting_at(FAMILIES[name](), tau), rotation)
        for name in FAMILIES
        if name in families and name not in estimates
        for rotation in ((0,) if name in SYMMETRIC else (0, 180) if tau >= 0 else (90, 270))
    }
    hopes = {name: _hope(copula, evidence) for name, copula in options.items()}
    for name in sorted(options, key=lambda name: (name == "student", -hopes[name])):
        hopeless = hopes[name] < max(found.loglik for found in estimates.values())
        if not hopeless and (name != "student" or "gaussian" not in estimates or _has_heavy_tails(evidence, estimates)):
            estimates[name] = options[name]._estimate(evidence)
    best = min(estimates.values(), key=lambda found: found.aic)
    best = best if best.loglik > _LEAST_GAIN else estimates["independence"]
    return replace(edge, copula=best.copula), best


# The parameter that has about this τ. Frank's fit supplies the τ, and it only says where a search starts.
_BY_TAU: dict[str, Callable[[float], float]] = {
    "gaussian": lambda tau: np.sin(tau * np.pi / 2),
    "clayton": lambda tau: 2 / (1 - abs(tau)) - 2 + 0.01,
    "gumbel": lambda tau: 1 / (1 - abs(tau)) + 0.005,
    "joe": lambda tau: 1.75 / (1 - abs(tau)) - 0.74,
}


def _starting_at(copula: Copula, tau: float) -> Copula:
    if copula.name in _BY_TAU:
        copula._guess = (_BY_TAU[copula.name](float(np.clip(tau, -0.95, 0.95))),)
    return copula


def _hope(copula: Copula, evidence: Evidence) -> float:
    """A generous bound on a family's likelihood: twice the gain that a parabola near its peak promises.

    It also moves the start there.
    """
    inner = getattr(copula, "inner", copula)
    if inner.name not in _BY_TAU:
        return np.inf
    start, h = copula._at(np.array(inner._guess), 2), 0.01
    for _ in range(2):
        behind, here, ahead = evidence.totals([start._moved(2, [0], [step]).log_likelihood for step in (-h, 0, h)])
        first, second = (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2
        step = float(np.clip(-first / second, -1, 1) if second < 0 else np.sign(first))
        start = start._moved(2, [0], [np.nan_to_num(step)])
        inner._guess = tuple(start._values(2))
        if abs(step) < 0.5:
            return float(here + first * step + 1)
    return np.inf


def _has_heavy_tails(evidence: Evidence, estimates: dict[str, CopulaEstimate]) -> bool:
    """Student's copula is slow to fit, so it is tried only where a step towards it from the Gaussian gains."""
    gaussian = estimates["gaussian"]
    return bool(evidence.totals([Student(gaussian.copula.rho, 100.0).log_likelihood])[0] > gaussian.loglik)
