"""The two solvers of Asimit, Badescu and Zhou for power links: NSC and ALM."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.family import Family
from mglm.base.interval import POSITIVE, REAL, Interval
from mglm.base.link import Link
from mglm.design.products import linear_predictor
from mglm.design.summation import cross_product_sums, sum_by_keys
from mglm.distributions.traits import traits
from mglm.engine.newton import Point
from mglm.errors import MglmError
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.numerics import Array


class _PowerModel(NamedTuple):
    """A GLM with the variance μ^`variance_power`, whose mean is η^`link_exponent` for η in `eta_range`."""

    variance_power: float | None
    link_exponent: float | None
    eta_range: Interval


# The models for which each solver's guarantee holds, and the same in the user's words.
_SUPPORTED_MODELS = {
    "nsc": [
        _PowerModel(1, 1, POSITIVE),
        _PowerModel(1, 2, POSITIVE),
        _PowerModel(2, -1, POSITIVE),
        _PowerModel(2, -2, POSITIVE),
    ],
    "alm": [_PowerModel(3, -2, REAL)],
}
_SUPPORTED_IN_WORDS = {
    "nsc": "poisson with half_power(1) or half_power(2), or gamma with half_power(-1) or half_power(-2)",
    "alm": "inverse_gaussian with power(-2)",
}
# A link's inverse is compared with a power at these values of η, to this relative error.
_TRIAL_ETAS = np.array([1e-3, 0.4, 3.0, 1e3])
_POWER_TOLERANCE = 1e-10

# Both solvers take many short steps.
_MAX_STEPS = 2_000
# λ*, below which Newton's full step is safe; it must be less than (3 − √5)/2.
_FULL_STEP_DECREMENT = 0.25
# NSC works on the observed information, but its result is judged on Fisher's. So it comes this many times as near.
_NSC_TOLERANCE_MARGIN = 10
# So many steps in a row that had to be halved show that NSC is pressing against the edge of η's range.
_MAX_HALVED_STEPS = 5
# ALM's first step size, and the most times that one step is halved.
_FIRST_STEP_SIZE = 0.25
_MAX_HALVINGS = 60


def check_solver(estimator: str, family: Family, link: Link) -> None:
    """Refuse the estimator `nsc` or `alm` for a family and a link on which it is not sure to converge."""
    if estimator not in _SUPPORTED_MODELS:
        return
    model = _PowerModel(traits(family).power, _link_exponent(link), link.eta_range)
    if model not in _SUPPORTED_MODELS[estimator]:
        supported = _SUPPORTED_IN_WORDS[estimator]
        raise MglmError(f"estimator={estimator!r} is for {supported}, not {family} with {link}. Use 'auto'.")


def _link_exponent(link: Link) -> float | None:
    """Return the link's attribute `gamma` if its mean is indeed η to that power, and otherwise None."""
    gamma = getattr(link, "gamma", None)
    if gamma is None:
        return None
    is_that_power = np.allclose(link.inverse(_TRIAL_ETAS), _TRIAL_ETAS**gamma, rtol=_POWER_TOLERANCE, atol=0)
    return gamma if is_that_power else None


def nsc(scorer: Scorer, start: Point, tolerance: float) -> Point:
    """Return the maximum likelihood by Newton's method for self-concordant functions, from `start`.

    This is Algorithm 1 of Asimit, Badescu and Zhou, for a Poisson or a gamma GLM whose mean is η^γ. While the Newton
    decrement λ of the self-concordant objective is large, a step is damped by 1/(1 + λ), which is sure to gain. After
    that, steps are full. `tolerance` is in standard errors. The result has the information of `scorer`.

    It stops early, with no error, if the steps run out, gain nothing, or keep pressing against the edge of η's range.
    """
    newton = replace(scorer, uses_observed_information=True)

    # The paper's objective is the negative log-likelihood over |γ|. Weights below 1 change its constant.
    least_weight = min(1.0, *scorer.source.reduce(lambda cells: [cells.weights.min(initial=1.0)]))
    decrement_unit = np.sqrt(abs(scorer.link.gamma) * least_weight)  # type: ignore[attr-defined]

    point = newton.at(start.vector) or start
    n_halved_steps = 0
    while point.distance > tolerance / _NSC_TOLERANCE_MARGIN and point.steps < _MAX_STEPS:
        decrement = point.decrement / decrement_unit
        damping = 1 / (1 + decrement) if decrement >= _FULL_STEP_DECREMENT else 1.0

        # A Poisson row with y = 0 has no barrier, so the step is also halved to keep η positive.
        next_point, fraction_taken = newton.solver.advance(point, damping)
        if next_point is None:
            break
        point = next_point
        n_halved_steps = n_halved_steps + 1 if fraction_taken < damping else 0
        if n_halved_steps >= _MAX_HALVED_STEPS:
            break
    return scorer.at(point.vector, point.steps) or point


def alm(scorer: Scorer, start: Point, tolerance: float) -> Point:
    """Return the maximum likelihood of an inverse Gaussian GLM with μ = η⁻², by the alternating linearisation method.

    This is Algorithm 2 of Asimit, Badescu and Zhou. It minimises f(β) = Σ m(yη⁴/2 − η²), where m is a row's weight,
    from `start` and to `tolerance` standard errors. The paper writes f(β) as G(β, β). Because G(z, t) is symmetric,
    both its half-steps are the same quadratic problem, whose solution is the move −(A + A₀/s)⁻¹∇f with
    A = Xᵀ diag(myη²) X. The proximal term is measured by A₀, which is A at the start. That is the paper's algorithm on
    whitened covariates. The step size s is halved until f falls enough, and doubled after each step.

    It stops early, with no error, if the steps run out or no step size lowers f enough.
    """
    maps = scorer.maps
    point = start
    step_size = _FIRST_STEP_SIZE
    first_curvature = None

    while point.distance > tolerance and point.steps < _MAX_STEPS:
        gradient_sums, curvature_sums = scorer.source.reduce(partial(_alm_sums, scorer, beta=point.vector))
        gradient = maps.to_coefficients(gradient_sums)
        curvature = maps.cross_product(maps, curvature_sums)
        if first_curvature is None:
            first_curvature = curvature

        next_point = None
        for _ in range(_MAX_HALVINGS):
            move = -np.linalg.solve(curvature + first_curvature / step_size, gradient)
            change = scorer.source.reduce(partial(_alm_objective_change, scorer, beta=point.vector, move=move))
            # Armijo's condition: f must fall by at least half of what its gradient promises.
            if change <= gradient @ move / 2:
                next_point = scorer.at(point.vector + move, point.steps + 1)
            if next_point is not None:
                break
            step_size /= 2

        if next_point is None:
            break
        point = next_point
        step_size *= 2
    return point


def _alm_sums(scorer: Scorer, cells: Cells, beta: Array) -> tuple[Any, Any]:
    """Return one block's sums behind the gradient of f(β) = Σ m(yη⁴/2 − η²), and behind the matrix Xᵀ diag(myη²) X.

    Here η = Xβ, and m is the weight of each cell or row. The gradient is Xᵀ 2η(myη² − m).
    """
    eta = cells.eta(scorer.maps.eta_tables(beta))
    weights = cells.weights * cells.mean * eta**2
    gradient_sums = sum_by_keys(cells.pieces, 2 * eta * (weights - cells.weights))
    return gradient_sums, cross_product_sums(cells.pieces, cells.pieces, weights)


def _alm_objective_change(scorer: Scorer, cells: Cells, beta: Array, move: Array) -> float:
    """Return one block's f(β + move) − f(β) for f(β) = Σ m(yη⁴/2 − η²), in a form that does not cancel.

    With η before the move and η′ after it, that is Σ m(η′ − η)(η′ + η)(y(η′² + η²)/2 − 1).
    """
    old_eta = cells.eta(scorer.maps.eta_tables(beta))
    eta_change = linear_predictor(cells.pieces, scorer.maps.eta_tables(move), old_eta.size)
    new_eta = old_eta + eta_change
    weighted_change_of_square = cells.weights * eta_change * (new_eta + old_eta)
    return float((weighted_change_of_square * (cells.mean * (new_eta**2 + old_eta**2) / 2 - 1)).sum())
