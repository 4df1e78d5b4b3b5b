"""A credibility term on the cells of a two-way table, judged from each cell's sums alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# The prior variances that are tried, in units of a usual cell's own variance; and then around the best of them.
_VARIANCES = 10.0 ** np.arange(-4, 4.1, 0.5)
_AROUND = 10.0 ** np.linspace(-0.5, 0.5, 13)


class Verdict(NamedTuple):
    """`ratio` is twice the gain in restricted log-likelihood. `effects` are the cells', beyond their margins'."""

    df: int
    spread: float
    ratio: float
    effects: Array


def judge_table(score: Array, information: Array, squares: Array) -> Verdict:
    """From each cell's sums of the rows' scores, their information and their squared scores.

    A cell whose rows vary more than the family says is given that variance, so that one large claim is no pattern.
    """
    rows, columns = (information > 0).any(axis=1), (information > 0).any(axis=0)
    used, effects = np.ix_(rows, columns), np.zeros(score.shape)
    trust = np.where(information > 0, information / np.maximum(np.maximum(information, squares), 1e-300), 0.0)
    u, b, tall = (score * trust)[used], (information * trust)[used], rows.sum() >= columns.sum()
    table = _Table(u, b) if tall else _Table(u.T, b.T)
    if not b.size or not (df := int(np.count_nonzero(b) - len(table.score) - table.rank)):
        return Verdict(0, 0.0, 0.0, effects)
    variance = max(_VARIANCES / b[b > 0].mean(), key=table.criterion)
    variance = max(variance * _AROUND, key=table.criterion)
    if (ratio := table.criterion(variance) - table.criterion(0.0)) <= 0:
        return Verdict(df, 0.0, 0.0, effects)
    effects[used] = table.effects(variance) if tall else table.effects(variance).T
    return Verdict(df, float(np.sqrt(variance)), ratio, effects)


@dataclass(frozen=True, eq=False)
class _Table:
    """Each row and each column has a free effect. The rows, which are more, are eliminated."""

    score: Array
    information: Array

    def _margins(self, variance: float) -> tuple[Array, Array, Array, Array, Array]:
        """Without the cells' effects: their scores and weights, the rows' weights, and the columns' equations."""
        kept = 1 / (1 + variance * self.information)
        u, w = self.score * kept, self.information * kept
        totals = w.sum(axis=1)
        shares = w / totals[:, None]
        return u, w, totals, np.diag(w.sum(axis=0)) - w.T @ shares, u.sum(axis=0) - u.sum(axis=1) @ shares

    @cached_property
    def _directions(self) -> Array:
        """The contrasts of columns that the rows do not span."""
        _, w, _, matrix, _ = self._margins(0.0)
        scale = np.sqrt(w.sum(axis=0))
        values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        return vectors[:, values > 1e-9] / scale[:, None]

    @property
    def rank(self) -> int:
        return self._directions.shape[1]

    def _columns(self, matrix: Array, right: Array) -> tuple[Array, float]:
        """The columns' effects, and the log-determinant of their information."""
        own = self._directions.T @ matrix @ self._directions
        return self._directions @ np.linalg.solve(own, right @ self._directions), np.linalg.slogdet(own)[1]

    def criterion(self, variance: float) -> float:
        u, _, totals, matrix, right = self._margins(variance)
        columns, determinant = self._columns(matrix, right)
        of_cells = variance * np.sum(u * self.score) - np.log1p(variance * self.information).sum()
        return float(of_cells + np.sum(u.sum(axis=1) ** 2 / totals - np.log(totals)) + right @ columns - determinant)

    def effects(self, variance: float) -> Array:
        u, w, totals, matrix, right = self._margins(variance)
        columns = self._columns(matrix, right)[0]
        rows = (u.sum(axis=1) - w @ columns) / totals
        return variance * (u - w * (rows[:, None] + columns))
