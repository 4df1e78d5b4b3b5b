"""One response's likelihood given a factor, at each node of the factor: the inner loop of the integral over it.

Given the factor v, an interval of uniforms has the probability h(F(y) | v) − h(F(y−) | v), where h is the link's
conditional cdf. A point has the link's density. Both are taken relative to independence, as for any copula.

A *unit* is whatever has one factor: a row, or all the rows of a key. A *cell* is one row at one node of its unit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula
from mglm.base.parameters import derivatives_on_free_scale, perturb_parameters, ranges_of, values_of
from mglm.copulas.compiled import LOGLIK, SCORE, SECOND_DERIVATIVE, box_terms, log_likelihood
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes
from mglm.numerics.keys import totals_by_key

# Cells that are worked out together, which bounds the memory.
_CELLS_PER_BATCH = 2**16
# The step of central differences, on the scale where a parameter's range is the whole line.
_DIFFERENCE_STEP = 1e-3


class LinkDerivatives(NamedTuple):
    """A link's log-likelihood at each node or cell, with its derivatives by some of its parameters.

    The derivatives are on the scale where each parameter's range is the whole line.

    Attributes:
        loglik: The log-likelihood, as (nodes,).
        scores: Its first derivatives, as (parameters, nodes).
        hessians: Its second derivatives, as (parameters, parameters, nodes).
    """

    loglik: Array
    scores: Array
    hessians: Array


@dataclass(frozen=True, eq=False)
class TiedResponse:
    """The observed values of one response, on rows that each belong to a unit with a factor.

    Attributes:
        side: log F(y−) and log F(y) on each row.
        unit_of_row: The unit of each row. Where every row has a factor of its own, it is 0, 1, 2, ….
        repeats: How often each row counts within its unit, or None for once.
    """

    side: Bounds
    unit_of_row: Array
    repeats: Array | None = None

    def logliks(self, link: Copula, nodes: FactorNodes) -> Array:
        """Return, at each node, the log-likelihood of its unit's rows given that value of the factor."""

        def cell_logliks(rows: Array, log_factor: Array) -> Array:
            return log_likelihood(link, self._pair_on_cells(rows, log_factor))[None]

        return sum_over_cells(cell_logliks, 1, nodes, self.unit_of_row, self.side.is_observed, self.repeats)[0]

    def derivatives(self, link: Copula, free: Sequence[int], nodes: FactorNodes) -> LinkDerivatives:
        """Return `logliks` with its first two derivatives by the link's parameters at the positions `free`."""
        return derivative_sums(link, free, self._pair_on_cells, self, nodes)

    def _pair_on_cells(self, rows: Array, log_factor: Array) -> Box:
        """Return the two arguments of the link on some cells, which have these rows and these logs of the factor."""
        return [self.side.take(rows), Bounds(log_factor)]


def sum_over_cells(
    function: Callable[[Array, Array], Array],
    n_terms: int,
    nodes: FactorNodes,
    unit_of_row: Array,
    is_used: Array,
    repeats: Array | None,
) -> Array:
    """Return, at each node, the sums of a function over the rows of the node's unit, as (terms, nodes).

    Args:
        function: Takes the row and the log of the factor of some cells, and returns (terms, cells).
        n_terms: The number of terms that it returns.
        nodes: The values of each unit's factor.
        unit_of_row: The unit of each row.
        is_used: Whether each row is in the sums.
        repeats: How often each row counts, or None for once.
    """
    sums = np.zeros((n_terms, nodes.size))
    n_nodes_by_row = nodes.counts[unit_of_row] * is_used
    all_rows = np.flatnonzero(n_nodes_by_row)
    if not all_rows.size:
        return sums

    n_batches = min(1 + n_nodes_by_row.sum() // _CELLS_PER_BATCH, all_rows.size)
    for rows in np.array_split(all_rows, n_batches):
        cells = nodes.cells(unit_of_row[rows])
        row_of_cell = rows[cells.rows]
        terms = function(row_of_cell, nodes.log_uniforms[cells.nodes])
        if repeats is not None:
            terms = terms * repeats[row_of_cell]

        first_node = cells.nodes.min()
        n_nodes = cells.nodes.max() + 1 - first_node
        for total, term in zip(sums, terms, strict=True):
            total[first_node : first_node + n_nodes] += totals_by_key(cells.nodes - first_node, n_nodes, term)
    return sums


def derivative_sums(
    link: Copula,
    free: Sequence[int],
    pair_on_cells: Callable[[Array, Array], Box],
    response: TiedResponse,
    nodes: FactorNodes,
) -> LinkDerivatives:
    """Return a link's log-likelihood at each node, with two derivatives by its parameters at the positions `free`.

    The sums are over the rows on which the `response` is observed. `pair_on_cells` takes the row and the log of the
    factor of some cells, and returns the link's two arguments there.
    """
    n_free = len(free)

    def stacked_derivatives(rows: Array, log_factor: Array) -> Array:
        loglik, scores, hessians = link_derivatives(link, free, pair_on_cells(rows, log_factor))
        return np.vstack([loglik, scores, hessians.reshape(n_free**2, loglik.size)])

    n_terms = 1 + n_free + n_free**2
    sums = sum_over_cells(
        stacked_derivatives, n_terms, nodes, response.unit_of_row, response.side.is_observed, response.repeats
    )
    return LinkDerivatives(sums[0], sums[1 : 1 + n_free], sums[1 + n_free :].reshape(n_free, n_free, nodes.size))


def link_derivatives(link: Copula, free: Sequence[int], cells: Box) -> LinkDerivatives:
    """Return a link's log-likelihood on each cell, with two derivatives by its parameters at the positions `free`.

    `cells` has the bounds of the response, and then the factor as a point. The derivatives are exact for the first
    parameter of a built-in link, and are otherwise central differences. A derivative that is not finite becomes zero,
    since it belongs to a cell without likelihood.
    """
    terms = box_terms(link, cells) if tuple(free) == (0,) else None
    if terms is None:
        loglik, scores, hessians = _derivatives_by_differences(link, free, cells)
    else:
        theta = values_of(link, 2)[0]
        score, hessian = derivatives_on_free_scale(ranges_of(link, 2)[0], theta, terms[SCORE], terms[SECOND_DERIVATIVE])
        loglik = terms[LOGLIK]
        scores = score[None]
        hessians = hessian[None, None]
    return LinkDerivatives(loglik, _finite(scores), _finite(hessians))


def _derivatives_by_differences(link: Copula, free: Sequence[int], cells: Box) -> LinkDerivatives:
    """Return a link's log-likelihood on each cell, with central differences by the parameters at positions `free`."""
    steps = _DIFFERENCE_STEP * np.eye(len(free))

    def loglik_after(move: Array) -> Array:
        return log_likelihood(perturb_parameters(link, 2, free, move), cells)

    loglik = log_likelihood(link, cells)
    scores = np.empty((len(free), loglik.size))
    hessians = np.empty((len(free), len(free), loglik.size))
    for i, step in enumerate(steps):
        above = loglik_after(step)
        below = loglik_after(-step)
        scores[i] = (above - below) / (2 * _DIFFERENCE_STEP)
        hessians[i, i] = (above - 2 * loglik + below) / _DIFFERENCE_STEP**2
        for j in range(i):
            # The second difference along a diagonal has both parameters' own curvatures, and twice the mixed one.
            diagonal = step + steps[j]
            along_diagonal = (loglik_after(diagonal) - 2 * loglik + loglik_after(-diagonal)) / _DIFFERENCE_STEP**2
            hessians[i, j] = (along_diagonal - hessians[i, i] - hessians[j, j]) / 2
            hessians[j, i] = hessians[i, j]
    return LinkDerivatives(loglik, scores, hessians)


def _finite(values: Array) -> Array:
    """Return the values, with zero for any that is not finite."""
    return np.where(np.isfinite(values), values, 0.0)
