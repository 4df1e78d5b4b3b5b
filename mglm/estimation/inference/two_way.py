"""A credibility term on the cells of a two-way table, judged from each cell's sums alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# The prior variances that are tried, in units of a usual cell's own variance; and then around the best of them.
_VARIANCES = 10.0 ** np.arange(-4, 4.1, 0.5)
_AROUND = 10.0 ** np.linspace(-0.5, 0.5, 13)
_MOST_AT_ONCE = 1_000_000


class InteractionTest(NamedTuple):
    """`ratio` is twice the gain in restricted log-likelihood. `effects` are the cells', beyond their margins'."""

    df: int
    spread: float
    ratio: float
    effects: Array


def judge_table(score: Array, information: Array, squares: Array) -> InteractionTest:
    """From each cell's sums of the rows' scores, their information and their squared scores.

    A cell whose rows vary more than the family says is given that variance, so that one large claim is no pattern.
    """
    rows, columns = (information > 0).any(axis=1), (information > 0).any(axis=0)
    used, effects = np.ix_(rows, columns), np.zeros(score.shape)
    trust = np.where(information > 0, information / np.maximum(np.maximum(information, squares), 1e-300), 0.0)
    u, b, tall = (score * trust)[used], (information * trust)[used], rows.sum() >= columns.sum()
    table = _Table(u, b) if tall else _Table(u.T, b.T)
    if not b.size or not (df := int(np.count_nonzero(b) - len(table.score) - table.rank)):
        return InteractionTest(0, 0.0, 0.0, effects)
    variances = np.append(0.0, _VARIANCES / b[b > 0].mean())
    criteria = table.criteria(variances)
    variances = variances[1 + np.argmax(criteria[1:])] * _AROUND
    ratios = table.criteria(variances) - criteria[0]
    variance, ratio = variances[np.argmax(ratios)], float(ratios.max())
    if ratio <= 0:
        return InteractionTest(df, 0.0, 0.0, effects)
    effects[used] = table.effects(variance) if tall else table.effects(variance).T
    return InteractionTest(df, float(np.sqrt(variance)), ratio, effects)


@dataclass(frozen=True, eq=False)
class _Table:
    """Each row and each column has a free effect. The rows, which are more, are eliminated."""

    score: Array
    information: Array

    def _margins(self, variances: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Without the cells' effects: their scores and weights, the rows' weights, and the columns' equations."""
        kept = 1 / (1 + variances[:, None, None] * self.information)
        u, w = self.score * kept, self.information * kept
        totals = w.sum(axis=2)
        shares = w / totals[:, :, None]
        matrices = w.sum(axis=1)[:, None] * np.eye(w.shape[2]) - w.mT @ shares
        return u, w, totals, matrices, u.sum(axis=1) - np.einsum("vi,vij->vj", u.sum(axis=2), shares)

    @cached_property
    def _directions(self) -> Array:
        """The contrasts of columns that the rows do not span."""
        scale = np.sqrt(self.information.sum(axis=0))
        values, vectors = np.linalg.eigh(self._margins(np.zeros(1))[3][0] / scale / scale[:, None])
        return vectors[:, values > 1e-9] / scale[:, None]

    @property
    def rank(self) -> int:
        return self._directions.shape[1]

    def _columns(self, matrices: Array, right: Array) -> tuple[Array, Array]:
        """The columns' effects, and the log-determinant of their information."""
        own = self._directions.T @ matrices @ self._directions
        effects = np.linalg.solve(own, (right @ self._directions)[:, :, None])[:, :, 0]
        return effects @ self._directions.T, np.linalg.slogdet(own)[1]

    def criteria(self, variances: Array) -> Array:
        parts = np.array_split(variances, min(1 + variances.size * self.score.size // _MOST_AT_ONCE, variances.size))
        return np.concatenate([self._criteria(part) for part in parts])

    def _criteria(self, variances: Array) -> Array:
        u, _, totals, matrices, right = self._margins(variances)
        (columns, determinants), each = self._columns(matrices, right), variances[:, None, None]
        of_cells = np.sum(each * u * self.score - np.log1p(each * self.information), axis=(1, 2))
        of_rows = np.sum(u.sum(axis=2) ** 2 / totals - np.log(totals), axis=1)
        return of_cells + of_rows + np.sum(right * columns, axis=1) - determinants

    def effects(self, variance: float) -> Array:
        (u,), (w,), (totals,), matrices, right = self._margins(np.array([variance]))
        (columns,), _ = self._columns(matrices, right)
        rows = (u.sum(axis=1) - w @ columns) / totals
        return variance * (u - w * (rows[:, None] + columns))
