"""One response's likelihood given a factor, at each node of the factor: the inner loop of the integral over it.

Given the factor v, an interval of uniforms has the probability h(F(y) | v) − h(F(y−) | v), where h is the link's
conditional cdf. A point has the link's density. Both are taken relative to independence, as for any copula.

A *unit* is whatever has one factor: a row, or all the rows of a key. A *cell* is one row at one node of its unit.

A built-in link has a compiled kernel, which stores nothing for a cell. Any other is worked out on batches of cells.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box, Scale
from mglm.base.copula import Copula
from mglm.base.parameters import derivatives_on_free_scale, names_of, perturb_parameters, ranges_of, values_of
from mglm.copulas.compiled import (
    LOGLIK,
    SCORE,
    SECOND_DERIVATIVE,
    box_terms,
    inner_copula_and_flips,
    link_kernel_of,
    log_likelihood,
    points_for_kernel,
    side_for_kernel,
)
from mglm.copulas.elliptical import Student
from mglm.copulas.rotation import Rotated, unrotated
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes
from mglm.numerics.keys import totals_by_key

# Cells that are worked out together, which bounds the memory.
_CELLS_PER_BATCH = 2**16
# Responses that go to the kernel together. Under Student's links, each has its own copy of the nodes.
_RESPONSES_PER_CALL = 32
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


class _CompiledResponse(NamedTuple):
    """A kernel's own object for a `response` and its link, and the function from nodes to the `factors` it takes."""

    response: Any
    factors: Callable[[FactorNodes], Array]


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
        return LinkedResponses([(self, link)]).logliks(nodes)

    def _logliks_on_cells(self, link: Copula, nodes: FactorNodes) -> Array:
        """Return `logliks` under a link that has no kernel."""

        def cell_logliks(rows: Array, log_factor: Array) -> Array:
            return log_likelihood(link, self._pair_on_cells(rows, log_factor))[None]

        return sum_over_cells(cell_logliks, 1, nodes, self.unit_of_row, self.side.is_observed, self.repeats)[0]

    def derivatives(self, link: Copula, free: Sequence[int], nodes: FactorNodes) -> LinkDerivatives:
        """Return `logliks` with its first two derivatives by the link's parameters at the positions `free`.

        Those by the first parameter of a built-in link are exact. Student's degrees of freedom take differences.
        """
        compiled = self._compiled(link, with_derivatives=True)
        if compiled is None:
            return derivative_sums(link, free, self._pair_on_cells, self, nodes)

        if tuple(free) == (0,):
            sums = compiled.response.derivatives(nodes.starts, nodes.counts, compiled.factors(nodes))
            return LinkDerivatives(sums[LOGLIK], sums[SCORE][None], sums[SECOND_DERIVATIVE][None, None])
        if tuple(free) == (0, 1):
            return self._derivatives_by_two_parameters(link, nodes)
        return _derivatives_by_differences(link, free, lambda moved_link: self.logliks(moved_link, nodes))

    def _derivatives_by_two_parameters(self, link: Copula, nodes: FactorNodes) -> LinkDerivatives:
        """Return `derivatives` by both parameters. Those by the second are central differences of the first's."""
        centre = self.derivatives(link, [0], nodes)
        above = self.derivatives(perturb_parameters(link, 2, [1], [_DIFFERENCE_STEP]), [0], nodes)
        below = self.derivatives(perturb_parameters(link, 2, [1], [-_DIFFERENCE_STEP]), [0], nodes)

        second_score = (above.loglik - below.loglik) / (2 * _DIFFERENCE_STEP)
        second_curvature = (above.loglik - 2 * centre.loglik + below.loglik) / _DIFFERENCE_STEP**2
        mixed = (above.scores[0] - below.scores[0]) / (2 * _DIFFERENCE_STEP)
        hessians = np.array([[centre.hessians[0, 0], mixed], [mixed, second_curvature]])
        return LinkDerivatives(centre.loglik, np.array([centre.scores[0], second_score]), hessians)

    def _compiled(self, link: Copula, *, with_derivatives: bool) -> _CompiledResponse | None:
        """Return the response as its link's kernel takes it, or None if the link has no kernel.

        Any derivatives are by the first parameter, on the scale where its range is the whole line.
        """
        inner, (flips_response, flips_factor) = inner_copula_and_flips(link)
        kernel = link_kernel_of(inner)
        if kernel is None:
            return None

        theta_by_free_value = (0.0, 0.0)
        if with_derivatives:
            theta_by_free_value = derivatives_on_free_scale(ranges_of(inner, 2)[0], kernel.theta, 1.0, 0.0)
        side = self.side.flipped() if flips_response else self.side
        response = kernel.compiled.response(
            (kernel.theta, *theta_by_free_value),
            side_for_kernel(inner, kernel.scale, side),
            self.side.log_width,
            self.unit_of_row,
            self.repeats,
        )
        return _CompiledResponse(response, partial(_factor_for_kernel, inner, kernel.scale, is_flipped=flips_factor))

    def _pair_on_cells(self, rows: Array, log_factor: Array) -> Box:
        """Return the two arguments of the link on some cells, which have these rows and these logs of the factor."""
        return [self.side.take(rows), Bounds(log_factor)]


class LinkedResponses:
    """Some responses of the same units, each with its link. They are prepared once, for use at many sets of nodes."""

    def __init__(self, responses: Iterable[tuple[TiedResponse, Copula]]) -> None:
        """Sort the pairs of a response and its link into those that have a kernel, and the others."""
        self._compiled: list[_CompiledResponse] = []
        self._others: list[tuple[TiedResponse, Copula]] = []
        for response, link in responses:
            compiled = response._compiled(link, with_derivatives=False)
            if compiled is None:
                self._others.append((response, link))
            else:
                self._compiled.append(compiled)

    def logliks(self, nodes: FactorNodes) -> Array:
        """Return, at each node, the log-likelihood of all the responses, which are independent given the factor."""
        logliks = np.zeros(nodes.size)
        for start in range(0, len(self._compiled), _RESPONSES_PER_CALL):
            some = self._compiled[start : start + _RESPONSES_PER_CALL]
            responses = [compiled.response for compiled in some]
            factors = [compiled.factors(nodes) for compiled in some]
            logliks += native().link_logliks(responses, nodes.starts, nodes.counts, factors)
        for response, link in self._others:
            logliks += response._logliks_on_cells(link, nodes)
        return logliks


def _factor_for_kernel(link: Copula, scale: Scale, nodes: FactorNodes, *, is_flipped: bool) -> Array:
    """Return the factor V at each node, or 1 − V if `is_flipped`, as the kernel of an unrotated link takes it."""
    sign = -1 if is_flipped else 1

    def on_scale(scores: Array) -> Array:
        return points_for_kernel(link, scale, special.log_ndtr(sign * scores))

    if type(link) is Student:
        # Each response has its own degrees of freedom, so there is nothing to share.
        return nodes.evaluate(on_scale)
    return nodes.remember((scale, is_flipped), on_scale)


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

    `cells` has the bounds of the response, and then the factor as a point. The derivatives by a single parameter are
    exact if a kernel or the link's own hook has them. All others are central differences. A derivative that is not
    finite becomes zero, since it belongs to a cell without likelihood.
    """
    derivatives = _exact_derivatives(link, free[0], cells) if len(free) == 1 else None
    if derivatives is None:
        derivatives = _derivatives_by_differences(link, free, lambda moved_link: log_likelihood(moved_link, cells))
    return LinkDerivatives(derivatives.loglik, finite_or_zero(derivatives.scores), finite_or_zero(derivatives.hessians))


def _exact_derivatives(link: Copula, position: int, cells: Box) -> LinkDerivatives | None:
    """Return `link_derivatives` by the parameter at one position, from a kernel or the link's hook. Otherwise None."""
    terms: Any = box_terms(link, cells) if position == 0 else None
    if terms is None:
        name = names_of(link, 2)[position]
        if type(link) is Rotated:
            terms = unrotated(link).box_log_likelihood_derivatives(link.inner_box(cells), name)
        else:
            terms = link.box_log_likelihood_derivatives(cells, name)
    if terms is None:
        return None

    interval = ranges_of(link, 2)[position]
    value = values_of(link, 2)[position]
    score, hessian = derivatives_on_free_scale(interval, value, terms[SCORE], terms[SECOND_DERIVATIVE])
    return LinkDerivatives(terms[LOGLIK], score[None], hessian[None, None])


def _derivatives_by_differences(
    link: Copula, free: Sequence[int], loglik_under: Callable[[Copula], Array]
) -> LinkDerivatives:
    """Return `loglik_under(link)`, with central differences by the link's parameters at the positions `free`."""
    steps = _DIFFERENCE_STEP * np.eye(len(free))

    def loglik_after(move: Array) -> Array:
        return loglik_under(perturb_parameters(link, 2, free, move))

    loglik = loglik_under(link)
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


def finite_or_zero(values: Array) -> Array:
    """Return the values, with zero for any that is not finite."""
    return np.where(np.isfinite(values), values, 0.0)
