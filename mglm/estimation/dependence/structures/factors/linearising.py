"""A factor copula's scores on a block, with how they change when a margin moves.

A move of one response's bounds changes its log-likelihood on each cell by some small t. That tilts the posterior of the
factors, so every link's score changes by its posterior covariance with t. The scores of the response's own links also
change directly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.copulas.factors.link_sums import LinkDerivatives, TiedResponse, finite_or_zero
from mglm.estimation.dependence.structures.factors.cells import (
    OpenLinks,
    PosteriorCells,
    ScoresOnCells,
    rows_of_box,
)
from mglm.estimation.dependence.structures.linear import LinearisedScores, MovedMargin
from mglm.numerics import Array

# Among so many responses, a move of one is smooth across the posterior, and a Gauss rule of so many nodes serves.
_MANY_RESPONSES = 20
_N_NODES_FOR_CHANGES = 5
# A link with a greater Kendall's τ has a sharp edge, which neither that rule nor a coarse integral would resolve.
_MAX_SMOOTH_TAU = 0.7
# Moves are multiplied out together until they have so many columns. With fewer, reading the scores takes the time.
_COLUMNS_PER_PRODUCT = 128


class _ChangeOfScores(NamedTuple):
    """The change in a batch's scores when one response moves, in two parts.

    Attributes:
        tilt: The change in the log-likelihood given the common factor, times each outer node's probability. Its product
            with the centred scores, summed over a row's nodes, is one part.
        positions: The parameters that have a further part: those of the response, and of its group.
        further: That part, as (those parameters, rows).
    """

    tilt: Array
    positions: list[int]
    further: Array


@dataclass(frozen=True, eq=False)
class _LinearisedBatch:
    """A batch of a block's rows, with its scores on the cells of their factors.

    Attributes:
        rows: The positions of the rows in the block.
        box: The bounds of each response on the whole block.
        links: The links.
        cells: The posterior of the rows' factors.
        scores: The scores on those cells.
    """

    rows: Array
    box: Box
    links: OpenLinks
    cells: PosteriorCells
    scores: ScoresOnCells

    def _derivatives(self, response: int, side: Bounds) -> LinkDerivatives:
        """Return a response's log-likelihood and scores on the cells, if it has these bounds on the whole block."""
        second_factor = self.links.second_factor_of[response]
        first, second = self.links.of_response(response, second_factor)
        tied_response = TiedResponse(side.take(self.rows), np.arange(self.rows.size))
        return self.cells.derivatives(tied_response, first, second, second_factor)

    def changes(self, moved_boxes: Sequence[Box]) -> Iterator[tuple[int, _ChangeOfScores]]:
        """Yield the number of each box with the change that it makes, once for each linked response that has moved."""
        for response in self.links.second_factor_of:
            numbers = [k for k, moved_box in enumerate(moved_boxes) if moved_box[response] is not self.box[response]]
            if numbers:
                before = self._derivatives(response, self.box[response])
                for k in numbers:
                    yield k, self._change(response, before, self._derivatives(response, moved_boxes[k][response]))

    def _change(self, response: int, before: LinkDerivatives, after: LinkDerivatives) -> _ChangeOfScores:
        """Return the change in the scores, from one response's derivatives on the cells before and after its move."""
        second_factor = self.links.second_factor_of[response]
        by_row = self.cells.by_row(second_factor)
        loglik_change = finite_or_zero(after.loglik - before.loglik)
        direct = by_row.mean(after.scores - before.scores)
        own_positions = self.links.positions[response]
        if second_factor is None:
            return _ChangeOfScores(loglik_change * by_row.probabilities, own_positions, direct)

        group = self.scores.groups[second_factor]
        further = by_row.mean(group.centred * loglik_change)
        further[[group.positions.index(position) for position in own_positions]] += direct
        tilt = self.cells.inner[second_factor].mean(loglik_change) * self.cells.outer.probabilities
        return _ChangeOfScores(tilt, group.positions, further)

    def score_change(self, moved_box: Box) -> Array:
        """Return the change in each row's scores, as (parameters, rows of the batch)."""
        total = np.zeros(self.scores.by_row.shape)
        for _, change in self.changes([moved_box]):
            total += self.cells.outer.nodes.sum_by_unit(self.scores.centred * change.tilt)
            total[change.positions] += change.further
        return total

    def summed_changes(self, moves: Sequence[MovedMargin]) -> Array:
        """Return Σ change · columnsᵀ over the batch's rows for each move, side by side, from one matrix product."""
        nodes = self.cells.outer.nodes
        edges = np.cumsum([0, *(move.columns.shape[1] for move in moves)])
        tilted_columns = np.zeros((edges[-1], nodes.size))
        sums = np.zeros((self.links.n_free, edges[-1]))
        for k, change in self.changes([move.box for move in moves]):
            columns = moves[k].columns[self.rows]
            tilted_columns[edges[k] : edges[k + 1]] += np.repeat(columns.T, nodes.counts, axis=1) * change.tilt
            sums[change.positions, edges[k] : edges[k + 1]] += change.further @ columns
        return sums + self.scores.centred @ tilted_columns.T


def _are_smooth(links: OpenLinks) -> bool:
    """Return whether no link is so strong that a response's likelihood has a sharp edge along its factor."""
    return all(abs(link.copula.kendall_tau()) <= _MAX_SMOOTH_TAU for link in links.by_place.values())


def factor_scores(links: OpenLinks, box: Box) -> Array:
    """Return each row's scores by the links' free parameters, as (parameters, rows)."""
    scores = np.zeros((links.n_free, box[0].size))
    are_smooth = _are_smooth(links)
    for batch in links.batches(box):
        rows = rows_of_box(box, batch, is_coarse=are_smooth)
        cells = PosteriorCells.of(rows, links, rows.posterior(links.copulas))
        scores[:, batch] = ScoresOnCells.of(rows, links, cells, np.ones(batch.size)).by_row
    return scores


def linearise_factor(links: OpenLinks, box: Box, count: Array | None) -> LinearisedScores:
    """Return the rows' scores, the Hessian of their sum, and how the scores change with the uniforms in `box`."""
    scores = np.zeros((links.n_free, box[0].size))
    hessian = np.zeros((links.n_free, links.n_free))
    are_smooth = _are_smooth(links)
    batches = []
    for batch in links.batches(box):
        rows = rows_of_box(box, batch, is_coarse=are_smooth)
        repeats = np.ones(batch.size) if count is None else count[batch]
        posterior = rows.posterior(links.copulas)
        cells = PosteriorCells.of(rows, links, posterior)
        on_cells = ScoresOnCells.of(rows, links, cells, repeats)
        scores[:, batch] = on_cells.by_row
        hessian += on_cells.hessian(cells, repeats)

        if are_smooth and len(box) >= _MANY_RESPONSES:
            cells = PosteriorCells.of(rows, links, posterior, _N_NODES_FOR_CHANGES)
            on_cells = ScoresOnCells.of(rows, links, cells, repeats)
        batches.append(_LinearisedBatch(batch, box, links, cells, on_cells))

    def score_change(moved_box: Box) -> Array:
        change = np.zeros(scores.shape)
        for batch in batches:
            change[:, batch.rows] = batch.score_change(moved_box)
        return change

    def summed_changes(moves: Iterator[MovedMargin]) -> Array:
        blocks = []
        for some_moves in _in_sets(moves):
            sums = np.zeros((links.n_free, sum(move.columns.shape[1] for move in some_moves)))
            blocks.append(sum((batch.summed_changes(some_moves) for batch in batches), sums))
        return np.hstack(blocks)

    return LinearisedScores(scores, hessian, score_change, summed_changes=summed_changes)


def _in_sets(moves: Iterator[MovedMargin]) -> Iterator[list[MovedMargin]]:
    """Yield the moves in order, in sets that have enough columns for one product."""
    some_moves = []
    n_columns = 0
    for move in moves:
        some_moves.append(move)
        n_columns += move.columns.shape[1]
        if n_columns >= _COLUMNS_PER_PRODUCT:
            yield some_moves
            some_moves = []
            n_columns = 0
    if some_moves:
        yield some_moves
