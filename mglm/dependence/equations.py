"""The equations that a copula's estimate solves."""

from collections.abc import Sequence

from mglm.base.bounds import Box
from mglm.base.copula import Copula
from mglm.dependence.structure import structure_of
from mglm.numerics import Array


def copula_scores(copula: Copula, box: Box, free: Sequence[int]) -> Array:
    """(parameters, rows), on the scale where each parameter's range is the whole line."""
    return structure_of(copula).scores(box, free)


def scores_and_slopes(copula: Copula, box: Box, free: Sequence[int], count: Array | None) -> tuple[Array, Array]:
    """`copula_scores`, and the derivatives of their sums by the same parameters."""
    return structure_of(copula).scores_and_slopes(box, free, count)


def row_derivatives(copula: Copula, box: Box, index: int) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, and its first two derivatives by one parameter on that same scale."""
    return structure_of(copula).row_derivatives(box, index)
