"""Rows at the nodes of their keys' factors, for the differences that the standard errors take."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import partial
from typing import TypeVar, cast

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.factors.conditioning import side_given_factor
from mglm.copulas.factors.link_sums import link_derivatives
from mglm.distributions.shocks.conditional import Links, RowCopula, ShockedRows
from mglm.numerics import Array

T = TypeVar("T")


class RowsAtNodes:
    """Each row at each node of its key's factor, under one shock's links. A *cell* is one row at one node.

    What is worked out for a response is kept. So after a move of one response or link, only that is worked out again.
    """

    def __init__(self, rows: ShockedRows, links: Links, scores: Array) -> None:
        """Set up the cells. `scores` has the normal score of each row's factor at each node, as (rows, nodes)."""
        self._rows = rows
        self._links = links
        self._scores = scores
        self._kept: dict[tuple[str, int], object] = {}
        self._kept_by_copula: dict[RowCopula, Array] = {}
        self._row_of_cell = np.repeat(np.arange(len(scores)), scores.shape[1])
        self._log_factor = special.log_ndtr(scores.ravel())

    def moved(self, rows: ShockedRows, links: Links) -> "RowsAtNodes":
        """Return the same nodes with other uniforms or links. What did not move is shared with these cells."""
        changed = {margin for margin, side in rows.sides.items() if side is not self._rows.sides[margin]}
        changed |= {margin for margin, link in links.items() if link is not self._links[margin]}
        affected = {margin for margin in rows.sides if not changed.isdisjoint(rows.roles.conditioning_chain(margin))}
        if not affected:
            return self

        moved = copy(self)
        moved._rows = rows
        moved._links = links
        moved._kept = {(name, margin): value for (name, margin), value in self._kept.items() if margin not in affected}
        moved._kept_by_copula = {
            copula: logliks for copula, logliks in self._kept_by_copula.items() if affected.isdisjoint(copula.margins)
        }
        return moved

    def _remember(self, name: str, margin: int, compute: Callable[[], T]) -> T:
        """Return a quantity of one response, which is computed only the first time."""
        if (name, margin) not in self._kept:
            self._kept[name, margin] = compute()
        return cast(T, self._kept[name, margin])

    def _pair(self, margin: int) -> Box:
        """Return the two arguments of a response's link on every cell: its bounds, and the factor that it sees."""

        def compute() -> Box:
            cells = self._rows.take(self._row_of_cell, [*self._rows.tied_counts(self._links, margin), margin])
            return [cells.sides[margin], Bounds(cells.factor_seen_by(self._links, margin, self._log_factor))]

        return self._remember("pair", margin, compute)

    def _has_likelihood(self, margin: int) -> bool:
        """Return whether these rows have a response's likelihood. Claims have their count only to condition on."""
        is_own = self._rows.is_claim is None or margin in self._rows.roles.per_claim
        return margin in self._rows.sides and is_own

    def logliks(self, margins: Iterable[int]) -> Array:
        """Return the log-likelihood of these responses under their links, as (rows, nodes)."""
        logliks = np.zeros(self._scores.size)
        for margin in filter(self._has_likelihood, margins):
            logliks += self._remember(
                "loglik", margin, partial(log_likelihood, self._links[margin], self._pair(margin))
            )
        return logliks.reshape(self._scores.shape)

    def copula_logliks(self, copula: RowCopula) -> Array:
        """Return a copula's log-likelihood on what the factor leaves, as (rows, nodes)."""
        if copula not in self._kept_by_copula:
            self._kept_by_copula[copula] = (
                self.conditional_uniforms().copula_logliks([copula]).reshape(self._scores.shape)
            )
        return self._kept_by_copula[copula]

    def link_scores(self, margin: int, free: Sequence[int]) -> Array:
        """Return the scores of one link's parameters at the positions `free`, as (parameters, rows, nodes)."""
        shape = (len(free), *self._scores.shape)
        if not free or not self._has_likelihood(margin):
            return np.zeros(shape)
        compute = partial(link_derivatives, self._links[margin], free, self._pair(margin))
        return self._remember("derivatives", margin, compute).scores.reshape(shape)

    def conditional_uniforms(self) -> ShockedRows:
        """Return what the factor leaves of the responses' bounds, with a row for each cell."""

        def left_of(margin: int) -> Bounds:
            if margin not in self._links:
                return self._rows.sides[margin].take(self._row_of_cell)
            side, factor = self._pair(margin)
            return side_given_factor(self._links[margin], side, factor.upper)

        sides = {margin: self._remember("left", margin, partial(left_of, margin)) for margin in self._rows.sides}
        is_claim = None if self._rows.is_claim is None else self._rows.is_claim[self._row_of_cell]
        return ShockedRows(sides, self._rows.roles, is_claim)
