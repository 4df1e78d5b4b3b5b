"""The strength of each penalty, by the restricted likelihood of one pass's quadratic model (Wood, 2011).

A penalty is a normal prior on root · β. Far from the best, each variance is moved as if it were alone; near it, all
move by the average information (Gilmour, Thompson and Cullis, 1995). Where that loses likelihood, the surer and slower
step of Wood and Fasiolo (2017) is taken.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from mglm.engine.newton import Point
from mglm.engine.penalty import Penalty
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information

# Degrees of freedom that leave nothing of a penalty's part.
NOTHING = 1e-3
# A strength stays within this factor of its par, and moves by at most the second at once.
_RANGE, _LONGEST = 1e9, 30.0
_MOST_UPDATES = 40
# An update leaves about this share of the distance to the best strengths.
_LEFT = 0.25
_FEW_AXES, _FEW_LEVELS = 100, 300
_ON_ITS_WAY = 0.5


@dataclass(frozen=True, eq=False)
class PenaltyPosterior:
    """Of each ridge's root · β, in units in which its prior is standard normal.

    `covariance` is that of the coefficients, before the dispersion.
    """

    penalty: Penalty
    covariance: Covariance

    def among(self, ridges: Array) -> "PenaltyPosterior":
        return self if ridges.all() else PenaltyPosterior(self.penalty.among(ridges), self.covariance)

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
        variances, factor = self.covariance.variances(), self.covariance.factor
        own = (variances[r.columns] if r.root is None else (r.of(factor) ** 2).sum(axis=1) for r in self.penalty.ridges)
        return [1 - strength * variance for strength, variance in zip(self.penalty.strengths, own, strict=True)]

    def apart(self, estimates: Array) -> Iterator[tuple[Array, Array]]:
        """Each one's credibilities and squared estimates: by level, or along the axes of its covariance."""
        for ridge, strength, shares in zip(
            self.penalty.ridges, self.penalty.strengths, self.credibilities, strict=True
        ):
            own = np.sqrt(strength) * ridge.of(estimates)
            if ridge.root is not None or ridge.rank <= _FEW_AXES:
                factor = ridge.of(self.covariance.factor)
                apart = np.diag(self.covariance.diagonal[ridge.columns[: ridge.rank]])
                variances, axes = np.linalg.eigh(strength * (apart + factor @ factor.T))
                shares, own = 1 - variances, own @ axes
            yield shares, own**2

    def average_information(self, vector: Array) -> Array:
        """Twice that on the logs of the prior variances, given these estimates in units of the dispersion's root."""
        strengths, pulls = self.penalty.strengths, np.zeros((len(self.penalty.ridges), vector.size))
        for pull, ridge, strength in zip(pulls, self.penalty.ridges, strengths, strict=True):
            pull[ridge.columns] = strength * ridge.gradient(vector)
        return np.diag(pulls @ vector) - pulls @ self.covariance.times(pulls.T)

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
class RemlState:
    """A penalty on the quadratic model at a `plain` point. Limits have no part in it. `total` may be `known`."""

    penalty: Penalty
    plain: Point
    known: Information | None = None

    @classmethod
    def start(cls, penalty: Penalty, plain: Point) -> "RemlState":
        own = cls(penalty, plain)
        return own.at(np.where(np.isnan(penalty.strengths), own.pars, penalty.strengths))

    def at(self, strengths: Array) -> "RemlState":
        strengths = np.clip(strengths, self.pars / _RANGE, self.pars * _RANGE)
        return RemlState(replace(self.penalty, strengths=strengths), self.plain)

    def holding(self, scale: float, tolerance: float) -> "RemlState":
        """With the given spreads met, to this relative tolerance, at this dispersion."""
        held = self.at(self.penalty.holding(scale).strengths)
        gaps = np.abs(held.penalty.strengths / self.penalty.strengths - 1)[self.penalty.given]
        return held if gaps.max(initial=0) > tolerance else self

    @cached_property
    def pars(self) -> Array:
        diagonal = self.plain.information.diagonal()
        return np.array([ridge.par(diagonal) for ridge in self.penalty.ridges])

    @cached_property
    def total(self) -> Information:
        return self.known or self.penalty.added_to(self.plain.information)

    @cached_property
    def posterior(self) -> PenaltyPosterior:
        return PenaltyPosterior(self.penalty, self.total.inverse())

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

    @property
    def gain(self) -> float:
        """Of the plain likelihood, from the point to the model's maximum."""
        return self._top[1] + self.penalty.value(self._top[0])

    def improved(self, scale_of: "Callable[[RemlState], float]", tolerance: float) -> "RemlState":
        """Until the strengths are within `tolerance` standard errors of the best. If they are, it is itself."""
        estimated = ~self.penalty.given
        tuning, last, boost = self, np.zeros(estimated.sum()), 1.0
        for _ in range(_MOST_UPDATES if estimated.any() and self.total.is_definite else 0):
            floor = tuning.criterion(scale := scale_of(tuning))
            distance, changes = tuning._changes(scale)
            distance /= tuning._least_edf_of_a_spread
            if distance < tolerance:
                break
            # Where two terms compete for one effect, updates creep along a ridge, and longer ones are tried.
            move = np.log(changes[0])
            boost = 2 * boost if move @ last > 0.7 * (last @ last) > 0 and np.abs(move).max() < 1 else 1.0
            changes, last = [changes[0] ** boost, *changes] if boost > 1 else changes, move
            trials = (tuning._loosened(estimated, change) for change in changes)
            better = next((t for t in trials if t.total.is_definite and t.criterion(scale) > floor), None)
            if better is None:
                break
            tuning = better
            if _LEFT * distance < tolerance:
                break
        return tuning

    @property
    def _least_edf_of_a_spread(self) -> float:
        """The fewest effective degrees of freedom of an estimated spread that has not vanished, or 1 if that is less.

        The standard error of a spread's log grows as 1 / edf. So a spread near zero must come that much nearer to its
        best, in standard errors, to be right to the same relative error.
        """
        edf = self.posterior.freedom[self.penalty.is_estimated_spread]
        return float(edf[edf >= NOTHING].min(initial=1.0))

    def _loosened(self, ridges: Array, factors: Array) -> "RemlState":
        strengths = self.penalty.strengths.copy()
        strengths[ridges] /= factors
        return self.at(strengths)

    def _changes(self, scale: float) -> tuple[float, list[Array]]:
        """The distance to the best strengths, and factors on the estimated prior variances, to be tried in turn."""
        estimates, posterior = self._top[0] / np.sqrt(scale), self.posterior.among(estimated := ~self.penalty.given)
        strengths, pars = posterior.penalty.strengths, self.pars[estimated]
        freedom, parts = np.maximum(posterior.freedom, 1e-300), list(posterior.apart(estimates))
        squares = np.array([own.sum() for _, own in parts])
        bounds = zip(strengths / pars / _RANGE, strengths / pars * _RANGE, strict=True)
        alone, gains = np.transpose([_best_factor(*part, *ends) for part, ends in zip(parts, bounds, strict=True)])
        free, gaps = (
            (freedom >= NOTHING) & (np.abs(np.log(strengths / pars)) < np.log(_RANGE / 2)),
            squares - freedom,
        )
        alone = np.where((freedom < NOTHING) & (alone < 1), 1.0, alone)
        sure = np.where(free, np.clip(squares / freedom, 1 / _LONGEST, _LONGEST), 1.0)
        if np.abs(np.log(alone)).max() > np.log(2):
            # A variance on its way to zero has little likelihood to gain, but must arrive.
            return max(float(np.sqrt(gains.sum())), _ON_ITS_WAY * (alone.min() < 0.5)), [alone, np.sqrt(alone), sure]
        step, information = np.zeros(gaps.size), posterior.average_information(estimates)[np.ix_(free, free)]
        step[free] = Information(information).uphill(gaps[free])
        together = np.exp(np.clip(step, -np.log(_LONGEST), np.log(_LONGEST)))
        return float(np.sqrt(abs(gaps @ step) / 2)), [together, np.sqrt(alone), sure]


def _best_factor(shares: Array, squares: Array, least: float, most: float) -> tuple[float, float]:
    """On one prior variance with the others held, and its gain in twice the log-likelihood.

    Its directions are taken as independent. Each has a credibility, and the square of its estimate.
    """
    shares = np.clip(shares, 1e-12, 1 - 1e-12)

    @cache
    def loss(factor: float) -> float:
        variances = 1 + (factor - 1) * shares
        return float(np.sum(np.log(variances) + squares * (1 - factor) / variances))

    # There is no need to go on to where nothing is left.
    best, least, most = 1.0, min(max(least, NOTHING / 10 * (1 - shares.max()) / shares.sum()), 1), max(most, 1)
    for reach in (4.0, 2.0, 1.4, 1.15):
        while (better := min(np.clip([best, best / reach, best * reach], least, most), key=loss)) != best:
            best = better
    return best, -loss(best)
