"""Quasi-Newton steps from one information, for a likelihood whose score costs far less than its information does."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mglm.engine.newton import Point
from mglm.numerics import Array
from mglm.numerics.information import Information

# From the parameters to the log-likelihood, but for a constant, and its score. It is not finite outside its domain.
LoglikAndScore: TypeAlias = Callable[[Array], tuple[float, Array]]

# The search only brings Newton's method near the maximum, so it may stop before it has converged.
_MAX_PASSES = 12
# A step that gains nothing is tried again, shorter by this factor.
_BACKTRACKING_FACTOR = 3


class _SecantPair(NamedTuple):
    """What one step showed of the curvature: the `move` of the parameters, and the score before it less that after."""

    move: Array
    score_decrease: Array


def quasi_newton_search(loglik_and_score: LoglikAndScore, start: Point, tolerance: float) -> Array:
    """Return parameters that are nearer to the maximum likelihood, by limited-memory BFGS (Nocedal, 1980).

    The information is never worked out again. The information at `start` is corrected by the steps taken from there.

    Args:
        loglik_and_score: Makes one pass over the rows.
        start: The first point, with its score and its information.
        tolerance: The search stops within this many standard errors of the maximum.

    Returns:
        The best vector of parameters. It is the very array `start.vector` if no step was taken.
    """
    vector = start.vector
    loglik = start.value
    score = start.score
    step = start.step
    step_fraction = 1.0
    history: list[_SecantPair] = []

    for _ in range(_MAX_PASSES):
        if score @ step <= tolerance**2 * start.dispersion:
            break

        move = step_fraction * step
        new_loglik, new_score = loglik_and_score(vector + move)
        is_better = new_loglik > loglik and np.isfinite(new_score).all()
        if not is_better:
            step_fraction /= _BACKTRACKING_FACTOR
            continue

        # Only a step along which the likelihood is concave keeps the corrected information positive definite.
        score_decrease = score - new_score
        if score_decrease @ step > 0:
            history.append(_SecantPair(move, score_decrease))

        vector = vector + move
        loglik = new_loglik
        score = new_score
        step = _bfgs_step(start.information, history, score)
        step_fraction = 1.0
    return vector


def _bfgs_step(information: Information, history: Sequence[_SecantPair], score: Array) -> Array:
    """Return H · score, where H is the inverse of `information` after one BFGS update for each pair in `history`.

    With the latest move s and decrease of the score y, the update of the earlier H₀ is
    H = (I − syᵀ/sᵀy) H₀ (I − ysᵀ/sᵀy) + ssᵀ/sᵀy. It is applied by recursion, so that no matrix is built.
    """
    if not history:
        return information.solve(score)

    move, score_decrease = history[-1]
    curvature = move @ score_decrease
    along_move = move @ score / curvature
    earlier_step = _bfgs_step(information, history[:-1], score - along_move * score_decrease)
    return earlier_step + move * (along_move - score_decrease @ earlier_step / curvature)
