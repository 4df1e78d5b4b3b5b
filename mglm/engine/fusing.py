"""Groups of levels, by the adaptive fused lasso of Gertheiss and Tutz (2010) on a likelihood's quadratic model.

Between two merges the lasso's path is a straight line, so it is followed exactly. Levels that have met stay together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mglm.design.penalties import Fusible, Limits
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, Ties


class Scatter(NamedTuple):
    """By level: its rows, their observed information, and the squares of their scores.

    A few tiny amounts have almost no such information, and would seem far from every other level. What the squares
    have beyond it is added: one row's worth to the information, as a `lift`, and the rest to the variance, as `doubt`.
    """

    rows: Array
    information: Array
    squares: Array

    @property
    def lift(self) -> Array:
        most = self.squares / np.maximum(self.rows, 1) + np.maximum(-self.information, 0)
        return np.clip(self.squares - self.information, 0, most)

    @property
    def doubt(self) -> Array:
        lifted = self.information + self.lift
        return np.maximum(self.squares - lifted, 0) / np.maximum(lifted**2, 1e-300)

    def block(self, fusible: Fusible) -> tuple[Array, Array]:
        """The lift, on each level's distance from the mean of all."""
        columns, effects = fusible.effects
        apart = effects - np.average(effects, axis=0, weights=self.rows + 1e-9)
        return columns, apart.T * self.lift @ apart


def merges(fusible: Fusible, estimate: Array, covariance: Covariance, rows: float, doubt: Array | float) -> Limits:
    """The ties of the groups along the path that have the least BIC. `doubt` adds to each level's variance."""
    columns, effects = fusible.effects
    factor = effects @ covariance.factor[columns]
    variances = factor @ factor.T + doubt * np.eye(len(effects))
    steps = list(_path(effects @ estimate[columns], variances, fusible.ordered))
    count = int(np.argmin(np.cumsum([0, *(loss - np.log(rows) for *_, loss in steps)])))
    ties = np.array([effects[first] - effects[second] for first, second, _ in steps[:count]]).reshape(
        count, columns.size
    )
    return Limits(Ties(columns, ties), np.zeros(count), np.ones(count, bool))


def _weights(effects: Array, variances: Array, ordered: bool) -> Array:
    """Each difference's weight in the penalty, with its sign: large where the estimates are close, and well known."""
    gaps, own = effects[:, None] - effects, variances.diagonal()
    if ordered:
        return _over(np.eye(own.size, k=1) + np.eye(own.size, k=-1), gaps)
    # A level's precision stands for its rows. The variance of a difference is near the sum of the two levels' own.
    apart = np.maximum(own[:, None] + own - 2 * variances, 0)
    nearest = np.sort(apart, axis=1)[:, 1]
    sizes = 1 / np.maximum(nearest - nearest.min() / 2, 1e-300)
    return _over(np.sqrt((sizes[:, None] + sizes) / sizes.sum()) * (1 - np.eye(own.size)), gaps)


def _over(weights: Array, gaps: Array) -> Array:
    order = np.sign(np.subtract.outer(*[np.arange(len(gaps))] * 2))
    least = 1e-9 * (np.abs(gaps).max() or 1.0)
    return weights / np.where(np.abs(gaps) > least, gaps, least * np.where(order, order, 1))


def _path(effects: Array, variances: Array, ordered: bool) -> Iterator[tuple[int, int, float]]:
    """Each merge: a level of either group, and what twice the log-likelihood of the refit loses by it."""
    weights, names = _weights(effects, variances, ordered), list(range(effects.size))
    while len(names) > 1:
        # At strength λ the groups' effects are those of the refit, less λ times this.
        drift = variances @ weights.sum(axis=1)
        i, j = np.nonzero(np.triu(weights))
        gaps, closing = (np.sign(weights[i, j]) * (x[i] - x[j]) for x in (effects, drift))
        meets = np.argmin(np.where(closing > 0, gaps / np.where(closing > 0, closing, 1), np.inf))
        a, b = int(i[meets]), int(j[meets])
        along = variances[a] - variances[b]
        gap, variance = effects[a] - effects[b], max(along[a] - along[b], 1e-300)
        yield names[a], names.pop(b), gap**2 / variance
        effects = np.delete(effects - along * (gap / variance), b)
        weights[a] += weights[b]
        weights[:, a] += weights[:, b]
        weights[a, a] = 0
        variances, weights = (
            np.delete(np.delete(x, b, axis=0), b, axis=1)
            for x in (variances - np.outer(along, along / variance), weights)
        )
