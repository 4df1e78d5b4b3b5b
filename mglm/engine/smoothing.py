"""The strength of each penalty, by the restricted likelihood of one pass's quadratic model (Wood, 2011).

A penalty is a normal prior on root · β. Its variance is updated by Fisher scoring, and where that loses likelihood, by
the surer and slower step of Wood and Fasiolo (2017).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty
from mglm.numerics import Array
from mglm.numerics.information import Covariance, Information

# Degrees of freedom that leave nothing of a penalty's part.
NOTHING = 1e-3
# A strength stays within this factor of its par, and moves by at most the second at once.
_RANGE, _LONGEST = 1e9, 30.0
_MOST_UPDATES = 40
# An update leaves about this share of the distance to the best strengths.
_LEFT = 0.25
_FEW_LEVELS = 300
_ON_ITS_WAY = 0.5


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of each ridge's root · β, in units in which its prior is standard normal.

    `covariance` is that of the coefficients, before the dispersion.
    """

    penalty: Penalty
    covariance: Covariance

    @cached_property
    def _parts(self) -> list[tuple[Array, Array]]:
        """Each one's covariance, as a diagonal and a factor."""
        diagonal, factor = self.covariance.diagonal, self.covariance.factor
        return [
            (strength * diagonal[ridge.columns[: ridge.rank]], np.sqrt(strength) * ridge.of(factor))
            for ridge, strength in zip(self.penalty.ridges, self.penalty.strengths, strict=True)
        ]

    @cached_property
    def credibilities(self) -> list[Array]:
        """The share of each prior variance that the data remove."""
        return [1 - diagonal - np.einsum("ij,ij->i", factor, factor) for diagonal, factor in self._parts]

    @cached_property
    def freedom(self) -> Array:
        """Each one's effective degrees of freedom."""
        return np.array([shares.sum() for shares in self.credibilities])

    @cached_property
    def information(self) -> Array:
        """Twice Fisher's, on the logs of the prior variances."""
        parts, matrix = self._parts, np.zeros((len(self._parts),) * 2)
        small = [j for j, (_, factor) in enumerate(parts) if len(factor) <= max(factor.shape[1], _FEW_LEVELS)]
        if small:
            factor = np.vstack([parts[j][1] for j in small])
            starts = np.cumsum([0, *(len(parts[j][1]) for j in small[:-1])])
            squares = factor @ factor.T
            squares[np.diag_indices(len(factor))] += np.concatenate([parts[j][0] for j in small]) - 1
            squares *= squares
            matrix[np.ix_(small, small)] = np.add.reduceat(np.add.reduceat(squares, starts, axis=1), starts)
        # An eliminated factor has too many levels for the matrix of their covariances.
        for j, (diagonal, factor) in ((j, part) for j, part in enumerate(parts) if j not in small):
            gram, kept = factor.T @ factor, 1 - diagonal
            matrix[j] = matrix[:, j] = [
                np.sum(gram**2) if k == j else np.sum(other @ gram * other) for k, (_, other) in enumerate(parts)
            ]
            matrix[j, j] += kept @ (2 * self.credibilities[j] - kept)
        return matrix

    def log_determinant(self) -> float:
        """Over the directions that no limit has settled."""
        total, rank = 0.0, self.covariance.factor.shape[1]
        inner, small = np.eye(rank), [factor for diagonal, factor in self._parts if not diagonal.any()]
        for diagonal, factor in (part for part in self._parts if part[0].any()):
            total, inner = total + np.log(diagonal).sum(), inner + factor.T @ (factor / diagonal[:, None])
        factor = np.vstack([np.zeros((0, rank)), *small])
        values = np.linalg.eigvalsh(factor @ np.linalg.solve(inner, factor.T))
        return float(total + np.linalg.slogdet(inner)[1] + np.log(values[values > 1e-12]).sum())


@dataclass(frozen=True, eq=False)
class Tuning:
    """A penalty on the quadratic model at a `plain` point. Limits have no part in it. `total` may be `known`."""

    penalty: Penalty
    plain: Point
    known: Information | None = None

    @classmethod
    def start(cls, penalty: Penalty, plain: Point) -> "Tuning":
        own = cls(penalty, plain)
        return own.at(np.where(np.isnan(penalty.strengths), own.pars, penalty.strengths))

    def at(self, strengths: Array) -> "Tuning":
        strengths = np.clip(strengths, self.pars / _RANGE, self.pars * _RANGE)
        return Tuning(replace(self.penalty, strengths=strengths), self.plain)

    @cached_property
    def pars(self) -> Array:
        diagonal = self.plain.information.diagonal()
        return np.array([ridge.par(diagonal) for ridge in self.penalty.ridges])

    @cached_property
    def total(self) -> Information:
        return self.known or self.penalty.added_to(self.plain.information)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.penalty, self.total.inverse())

    @cached_property
    def _top(self) -> tuple[Array, float]:
        """The model's maximum, and the penalised likelihood there less the plain one at the point."""
        vector = self.plain.vector
        score = self.plain.score - self.penalty.pull(vector)
        step = self.total.solve(score)
        return vector + step, score @ step / 2 - self.penalty.value(vector)

    @property
    def _ranks(self) -> Array:
        return np.array([ridge.rank for ridge in self.penalty.ridges])

    @property
    def freedom(self) -> float:
        """Of the whole fit."""
        return self.total.size - float(np.sum(self._ranks - self.posterior.freedom))

    def criterion(self, scale: float) -> float:
        """Twice the restricted log-likelihood, but for a constant."""
        return 2 * self._top[1] / scale + self._ranks @ np.log(self.penalty.strengths) - self.total.log_determinant

    def improved(self, scale: float, tolerance: float) -> "Tuning":
        """Until the strengths are within `tolerance` standard errors of the best. If they are, it is itself."""
        tuning = self
        for _ in range(_MOST_UPDATES if self.penalty.ridges and self.total.is_definite else 0):
            floor = tuning.criterion(scale)
            distance, changes = tuning._changes(scale)
            if distance < tolerance:
                break
            trials = (tuning.at(tuning.penalty.strengths / change) for change in changes)
            better = next((t for t in trials if t.total.is_definite and t.criterion(scale) > floor), None)
            if better is None:
                break
            tuning = better
            if _LEFT * distance < tolerance:
                break
        return tuning

    def _changes(self, scale: float) -> tuple[float, list[Array]]:
        """The distance to the best strengths, and factors on the prior variances, to be tried in turn."""
        strengths, freedom = self.penalty.strengths, np.maximum(self.posterior.freedom, 1e-300)
        squares = strengths * [np.sum(ridge.of(self._top[0]) ** 2) for ridge in self.penalty.ridges] / scale
        gaps = squares - freedom
        spent = (freedom < NOTHING) & (gaps < 1e-9) | (strengths >= self.pars * _RANGE) & (gaps < 0)
        free = ~spent & ~((strengths <= self.pars / _RANGE) & (gaps > 0))
        information, step = self.posterior.information, np.zeros(gaps.size)
        # A variance that a step would take below zero goes as far as it may, and the others allow for that.
        moving = free.copy()
        while moving.any():
            rest = gaps[moving] - information[np.ix_(moving, ~moving)] @ step[~moving]
            step[moving] = Information(information[np.ix_(moving, moving)]).uphill(rest)
            if not (below := moving & (step < 1 / _LONGEST - 1)).any():
                break
            step[below], moving = 1 / _LONGEST - 1, moving & ~below
        distance = np.sqrt(abs(gaps @ step) / 2)
        # A variance on its way to zero has little likelihood to gain, but must arrive.
        distance = distance if (free == moving).all() else max(distance, _ON_ITS_WAY)
        scoring, sure = np.minimum(1 + step, _LONGEST), np.clip(squares / freedom, 1 / _LONGEST, _LONGEST)
        return float(distance), [scoring, np.sqrt(scoring), np.where(free, sure, 1.0)]
