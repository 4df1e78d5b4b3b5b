"""The two solvers of Asimit, Badescu and Zhou for power links."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mglm.base.family import Family
from mglm.base.interval import POSITIVE, REAL
from mglm.base.link import Link
from mglm.design.products import combine, cross, project
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.errors import MglmError
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.numerics import Array

# (variance power, the link's exponent, its domain) for which each solver's guarantee holds.
_PAIRS = {
    "nsc": [(1, 1, POSITIVE), (1, 2, POSITIVE), (2, -1, POSITIVE), (2, -2, POSITIVE)],
    "alm": [(3, -2, REAL)],
}
_NEEDS = {
    "nsc": "poisson with half_power(1) or half_power(2), or gamma with half_power(-1) or half_power(-2)",
    "alm": "inverse_gaussian with power(-2)",
}
# λ*, below which Newton's full step is safe; it must be less than (3 − √5)/2.
_FULL_STEP = 0.25
_MOST_STEPS = 2_000


def check_solver(estimator: str, family: Family, link: Link) -> None:
    if estimator in _PAIRS and (traits(family).power, _exponent(link), link.eta_range) not in _PAIRS[estimator]:
        raise MglmError(f"estimator={estimator!r} is for {_NEEDS[estimator]}, not {family} with {link}. Use 'auto'.")


def _exponent(link: Link) -> float | None:
    """Return the link's `gamma`, if its mean is indeed η to that power."""
    gamma = getattr(link, "gamma", None)
    eta = np.array([1e-3, 0.4, 3.0, 1e3])
    return gamma if gamma is not None and np.allclose(link.inverse(eta), eta**gamma, rtol=1e-10, atol=0) else None


def nsc(scorer: Scorer, start: Point, tolerance: float) -> Point:
    """Algorithm 1: Newton's method on a self-concordant objective, with steps damped by 1/(1 + λ)."""
    newton = replace(scorer, observed=True)
    # The paper's objective is the negative log-likelihood over |γ|. Weights below 1 change its constant.
    lightest = min(1.0, *scorer.source.reduce(lambda cells: [cells.mass.min(initial=1.0)]))
    constant = np.sqrt(abs(scorer.link.gamma) * lightest)  # type: ignore[attr-defined]
    point = newton.at(start.vector) or start
    cramped = 0
    while point.distance > tolerance / 10 and point.steps < _MOST_STEPS and cramped < 5:
        decrement = point.decrement / constant
        wanted = 1 / (1 + decrement) if decrement >= _FULL_STEP else 1.0
        # A Poisson row with y = 0 has no barrier, so the step is also halved to keep η positive.
        new, size = newton.solver.advance(point, wanted)
        if new is None:
            break
        point, cramped = new, cramped + 1 if size < wanted else 0
    return scorer.at(point.vector, point.steps) or point


def alm(scorer: Scorer, start: Point, tolerance: float) -> Point:
    """Algorithm 2: alternating linearisation of f(β) = Σ m(yη⁴/2 − η²), with backtracking on the proximal weight.

    Because G(z, t) is symmetric, both half-steps are the same quadratic problem. The proximal term is measured in
    the norm of that problem's own matrix at the start, which is the paper's algorithm on whitened covariates.
    """
    maps, point, reach = scorer.maps, start, 0.25
    metric = None
    while point.distance > tolerance and point.steps < _MOST_STEPS:
        gradient, gram = scorer.source.reduce(partial(_linearised, scorer, beta=point.vector))
        gradient, curvature = maps.vector(gradient), maps.matrix(maps, gram)
        metric = curvature if metric is None else metric
        for _ in range(60):
            move = -np.linalg.solve(curvature + metric / reach, gradient)
            change = scorer.source.reduce(partial(_change, scorer, beta=point.vector, move=move))
            if change <= gradient @ move / 2 and (new := scorer.at(point.vector + move, point.steps + 1)) is not None:
                break
            reach /= 2
        else:
            break
        point, reach = new, reach * 2
    return point


def _linearised(scorer: Scorer, cells: Cells, beta: Array) -> tuple[Any, Any]:
    eta = cells.eta(scorer.maps.tables(beta))
    weights = cells.mass * cells.mean * eta**2
    return project(cells.pieces, 2 * eta * (weights - cells.mass)), cross(cells.pieces, cells.pieces, weights)


def _change(scorer: Scorer, cells: Cells, beta: Array, move: Array) -> float:
    """f(β + move) − f(β), in a form that does not cancel."""
    old = cells.eta(scorer.maps.tables(beta))
    gap = combine(cells.pieces, scorer.maps.tables(move), old.size)
    new = old + gap
    return float((cells.mass * gap * (new + old) * (cells.mean * (new**2 + old**2) / 2 - 1)).sum())
