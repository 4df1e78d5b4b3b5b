"""The prices of the rows in one rating cell from those of a few of them, by a polynomial in the numeric covariates.

With many responses, the rows' parameters differ in too many directions for one polynomial over the whole book. But rows
that share all their levels differ in only a few, and often in the exposure alone. Their log price is fitted at
approximate Fekete points (Sommariva and Vianello, 2009), which are the rows that fix a polynomial best.
"""

from collections.abc import Callable
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mglm.base.bounds import group_by_pattern
from mglm.distributions.integration.interpolation import (
    MIN_MEAN_TO_MAGNITUDE,
    hermite_basis,
    orthonormalise,
    split_in_two,
    whiten,
)
from mglm.distributions.integration.price import TOLERANCE
from mglm.numerics import Array

# The rows that are integrated get this fraction of the tolerance, which leaves room for the polynomial's error.
TOLERANCE_SHARE_OF_NODES = 0.8
# The degree of the polynomial. Its error is judged by those of one degree less and one more.
_DEGREE = 5
# The error is stated as so many times the changes between those three polynomials.
_MISFIT_SAFETY_FACTOR = 1.5
# A cell must have so many rows for each one that is integrated, or the polynomial would save little.
_MIN_ROWS_PER_NODE = 2
# A polynomial in more directions than this has too many coefficients.
_MAX_DIRECTIONS = 3
# Larger cells are split, which bounds the memory of their bases.
_MAX_ROWS_PER_CELL = 8192


class _Curve(NamedTuple):
    """The design of a polynomial of the log price on some rows.

    Attributes:
        rows: The numbers of the rows.
        coordinates: Their whitened coordinates, as (directions, rows).
        nodes: The positions in `rows` of the rows that are integrated.
    """

    rows: Array
    coordinates: Array
    nodes: Array

    @classmethod
    def design(cls, rows: Array, x: Array) -> "_Curve | None":
        """Return the design for these rows, or None if they are too few. x is (coordinates, all rows)."""
        if rows.size < _MIN_ROWS_PER_NODE * (_DEGREE + 2):
            return None
        coordinates = whiten(x[:, rows])
        n_directions = len(coordinates)
        n_nodes = comb(n_directions + _DEGREE + 1, n_directions)
        if n_directions > _MAX_DIRECTIONS or rows.size < _MIN_ROWS_PER_NODE * n_nodes:
            return None
        basis = orthonormalise(hermite_basis(coordinates, _DEGREE + 1))
        _, pivots = linalg.qr(basis, mode="r", pivoting=True)
        return cls(rows, coordinates, pivots[: len(basis)])

    def _smoother(self, degree: int) -> Array:
        """Return the (rows, nodes) matrix that takes values at the nodes to their least-squares polynomial."""
        basis = orthonormalise(hermite_basis(self.coordinates, degree)).T
        return basis @ np.linalg.pinv(basis[self.nodes])

    def predict(self, node_prices: Array) -> Array:
        """Return the means, errors and magnitudes of all the rows from those of the nodes, both as (3, rows).

        The error is infinite if the nodes' means are not finite, or vanish, cancel or differ in sign.
        """
        means, errors, magnitudes = node_prices
        sign = np.sign(means[0])
        if not (np.isfinite(node_prices).all() and (means * sign > MIN_MEAN_TO_MAGNITUDE * magnitudes).all()):
            return np.full((3, self.rows.size), np.inf)

        smoothers = [self._smoother(degree) for degree in (_DEGREE - 1, _DEGREE, _DEGREE + 1)]
        lower, fitted, higher = (smoother @ np.log(np.abs(means)) for smoother in smoothers)
        # Each change passes through zero somewhere, so it counts as at least its root mean square.
        changes = np.abs([fitted - lower, higher - fitted])
        typical_changes = np.sqrt((changes[:, self.nodes] ** 2).mean(axis=1, keepdims=True))
        misfit = _MISFIT_SAFETY_FACTOR * np.maximum(changes, typical_changes).sum(axis=0)

        # The nodes share their points. A common error passes to every row, and independent ones add in squares.
        node_errors = errors / np.abs(means)
        integration_error = np.maximum(node_errors.max(), np.linalg.norm(smoothers[1] * node_errors, axis=1))
        absolute_means = np.exp(fitted)
        return np.array([sign * absolute_means, np.hypot(integration_error, misfit) * absolute_means, absolute_means])


def prices_along_curves(integrate: Callable[[Array], Array], x: Array, cells: Array) -> tuple[Array, Array]:
    """Return the means, errors and magnitudes as (3, rows), and the numbers of the rows that are left without a price.

    Rows that a cell's polynomial does not price within the tolerance are split in two, and each half is tried again.
    The entries of a row without a price mean nothing.

    Args:
        integrate: Takes the numbers of some rows, and returns their prices as (3, those rows). Their errors should be
            within `TOLERANCE_SHARE_OF_NODES` of the tolerance.
        x: The coordinates that a price is smooth in, as (coordinates, rows).
        cells: An integer for each row. Rows of one cell have the same levels, and differ only in x.
    """
    prices = np.empty((3, cells.size))
    is_unpriced = np.ones(cells.size, bool)
    candidates = np.flatnonzero(np.isfinite(x).all(axis=0))
    groups = []
    for _, members in group_by_pattern(cells[None, candidates]):
        groups += np.array_split(candidates[members], 1 + members.size // _MAX_ROWS_PER_CELL)

    while True:
        designs = [_Curve.design(rows, x) for rows in groups]
        curves = [curve for curve in designs if curve is not None]
        if not curves:
            return prices, np.flatnonzero(is_unpriced)
        node_rows = np.sort(np.concatenate([curve.rows[curve.nodes] for curve in curves]))
        prices[:, node_rows] = integrate(node_rows)
        is_unpriced[node_rows] = False

        groups = []
        for curve in curves:
            predicted = curve.predict(prices[:, curve.rows[curve.nodes]])
            _, errors, magnitudes = predicted
            is_priced = is_unpriced[curve.rows] & (errors < TOLERANCE * magnitudes)
            prices[:, curve.rows[is_priced]] = predicted[:, is_priced]
            is_unpriced[curve.rows[is_priced]] = False

            remaining_rows = curve.rows[is_unpriced[curve.rows]]
            if remaining_rows.size:
                groups += split_in_two(remaining_rows, x)
