"""A copula's scores on a block, with how they change: all that a sandwich covariance asks of a copula."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box, all_points
from mglm.numerics import Array

# Asks `box_terms` for all its terms, which include the derivatives by the bounds of both uniforms.
ALL_BOX_TERMS = 11
# Nothing has a closed derivative by Student's degrees of freedom. This is the step of a difference in log df.
LOG_DF_STEP = 1e-2
# The probability of a box is a signed sum of the cdf at its corners. With more sides than this, they are many.
_MAX_SIDES_WITHOUT_NOISE = 4


class MovedMargin(NamedTuple):
    """A small move of one predictor of a margin.

    Attributes:
        box: The bounds of the uniforms after the move.
        columns: What each row's change in the scores is multiplied by, as (rows, columns).
    """

    box: Box
    columns: Array


class LinearisedScores(NamedTuple):
    """A copula's estimating equations on one block, to first order in its parameters and in the margins' uniforms.

    Attributes:
        scores: Each row's scores, as (equations, rows).
        jacobian: The Jacobian of the summed scores by the copula's parameters, as (equations, parameters).
        score_change: Takes a box in which one side has moved a little, and returns the change in `scores`.
        is_noisy: Whether that change has much rounding error, because the likelihood is a sum over many corners.
        summed_changes: Takes many moves, and returns `score_change` times the `columns` of each, side by side. It is
            None unless the copula can do that faster than move by move.
    """

    scores: Array
    jacobian: Array
    score_change: Callable[[Box], Array]
    is_noisy: bool = False
    summed_changes: Callable[[Iterator[MovedMargin]], Array] | None = None


def has_cancelling_corners(box: Box) -> bool:
    """Return whether a likelihood on these intervals is a signed sum over so many corners that it loses digits."""
    return len(box) > _MAX_SIDES_WITHOUT_NOISE and not all_points(box)


def shifts_of_bounds(box: Box, moved_box: Box) -> dict[int, Array]:
    """Return how far the bounds of the uniforms have moved between two boxes, by the position of each side that moved.

    Each shift is (2, rows), for log F(y−) and log F(y). A side that is the same object in both boxes has not moved.
    """
    shift_by_side = {}
    for position, (side, moved_side) in enumerate(zip(box, moved_box, strict=True)):
        if moved_side is not side:
            shift_by_side[position] = shift_of_side(side, moved_side)
    return shift_by_side


def shift_of_side(side: Bounds, moved_side: Bounds) -> Array:
    """Return the change in log F(y−) and log F(y), as (2, rows). A bound of log 0 = −∞ counts as not moving."""
    shift = np.array([moved_side.lower - side.lower, moved_side.upper - side.upper])
    return np.where(np.isfinite(shift), shift, 0.0)


def first_order_change(gradient: Array, first_shift: Array | None, second_shift: Array | None) -> Array:
    """Return gradient · shift on each row: the change in a function of a pair's uniforms when their bounds move.

    Args:
        gradient: The function's derivatives by the first side's lower and upper bound and then the second's: (4, rows).
        first_shift: How far the first side's two bounds have moved, as (2, rows). None if they have not.
        second_shift: The same for the second side.
    """
    change: Array | int = 0
    for side_gradient, shift in zip(gradient.reshape(2, 2, -1), (first_shift, second_shift), strict=True):
        if shift is not None:
            change = change + np.einsum("ij,ij->j", side_gradient, shift)
    return np.asarray(change)
