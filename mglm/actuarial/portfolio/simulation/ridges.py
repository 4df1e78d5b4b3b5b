"""Keeps drawn parameters on the ridge of their likelihood.

Under GB2, zero inflation or truncation, very different parameters give nearly the same law. They lie along a curve,
which a normal draw leaves by its tangent, so that the mean may be out by any factor. The law itself is well known, and
does move linearly. So each draw is taken to the parameters whose law is nearest to that which the delta method gives,
as a fit to fresh data would be.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, special
from scipy.sparse.linalg import lsqr

from mglm.data.block import Block
from mglm.design.products import model_rows
from mglm.distributions.claim_sizes import is_known_by_moments, moments_of_one_claim
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import Rows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.truncated import Truncated
from mglm.engine.predictor import split
from mglm.numerics import Array
from mglm.numerics.special import normal_score

# Laws are compared on a few rows, by the normal scores of their cdf at the amounts that have these scores in the fit.
_ROWS, _SCORES = 5, np.arange(-2.4, 4.1, 0.8)
# A draw is near enough when its miss is this share of its move, or when a step gains less than this share of it.
_NEAR, _STALLED, _MOST_STEPS = 0.03, 2e-3, 60
# The step of a difference, and the longest of the search, in a predictor.
_STEP, _LONGEST = 1e-5, 1.0
_DAMPINGS = 10.0 ** np.array([-10.0, -7, -5, -3, -1])
# Its relative error is about ten times that of the mean.
_WEIGHT_OF_SECOND_MOMENT = 0.1


def may_have_a_ridge(glm: Glm) -> bool:
    """Where μ is the mean, it is orthogonal to the other parameters."""
    own = traits(glm.spec.family)
    entangled = glm.spec.is_truncated or not own.has_variance
    return bool(glm.others) and entangled


@dataclass(frozen=True, eq=False)
class LikelihoodRidge:
    """Of one GLM on rows that have exposure. A *shift* is (draws, predictors, the few rows that are compared)."""

    glm: Glm
    block: Block
    figures_per_row: ClassVar[int] = _SCORES.size

    @staticmethod
    def of(glm: Glm, block: Block) -> "LikelihoodRidge":
        """Return the ridge along which this GLM's data fix what they know best."""
        return (_RidgeOfMoments if is_known_by_moments(glm) else LikelihoodRidge)(glm, block)

    @cached_property
    def _few(self) -> Block:
        """From one extreme of μ to the other, and the extremes of whatever else differs between rows."""
        law = self.glm.distribution(self.glm.new_rows(self.block))
        others = [*law.whole.parameters.values(), law.log_kept if isinstance(law, Truncated) else 0.0]
        ends = [end for x in others if np.ndim(x) for end in (np.argmin(x), np.argmax(x))]
        spaced = np.argsort(law.whole.mu)[np.linspace(0, law.size - 1, _ROWS).round().astype(np.intp)]
        return self.block.take(np.unique([*spaced, *ends]))

    @cached_property
    def _rows(self) -> Rows:
        return self.glm.new_rows(self._few)

    @cached_property
    def _etas(self) -> Array:
        """(predictors, the few rows), as fitted."""
        others = (own.eta(self._rows.block) for own in self.glm.others.values())
        return np.array(np.broadcast_arrays(self.glm.eta(self._rows), *others))

    @cached_property
    def _matrices(self) -> list[Array]:
        return [model_rows(own.pieces(self._few), own.maps, self._few.size).toarray() for own in self.glm.predictors]

    @cached_property
    def _directions(self) -> Array:
        """(directions, the GLM's vector): each raises a predictor on all rows, or stretches its effects."""
        found = []
        for predictor, few in zip(self.glm.predictors, self._matrices, strict=True):
            matrix = model_rows(predictor.pieces(self.block), predictor.maps, self.block.size)
            rise = lsqr(matrix, np.ones(self.block.size), atol=1e-10, btol=1e-10, iter_lim=200)[0]
            effects = few @ predictor.coefficients
            stretch = predictor.coefficients - effects.mean() * rise
            found.append([rise, stretch / np.ptp(effects)] if np.ptp(effects) > 1e-3 else [rise])
        return linalg.block_diag(*found)

    def _shifts(self, changes: Array) -> Array:
        parts = split(np.arange(changes.shape[1]), self.glm.maps)
        return np.stack([changes[:, own] @ x.T for own, x in zip(parts, self._matrices, strict=True)], axis=1)

    @cached_property
    def _amounts(self) -> Array:
        """By row, and then by score."""
        law = self._laws(np.zeros((1, len(self._matrices), self._few.size)))
        return law.quantile(np.tile(special.ndtr(_SCORES), self._few.size))

    def _laws(self, shifts: Array) -> GlmDistribution:
        """For each shift, each row, and each of its amounts."""
        glm, rows, fitted = self.glm, self._rows, self._etas
        etas = np.repeat(np.moveaxis(shifts + fitted, 1, 0), self.figures_per_row, axis=2).reshape(len(fitted), -1)
        mu, *others = (own.link.inverse(eta) for own, eta in zip(glm.predictors, etas, strict=True))
        index = np.tile(np.repeat(np.arange(self._few.size), self.figures_per_row), len(shifts))
        given = {
            name: x[index] for name in ("exposure", "weights", "threshold") if (x := getattr(rows, name)) is not None
        }
        parameters: dict[str, Any] = {**glm.parameters, **dict(zip(glm.others, others, strict=True))}
        if len(shifts) == 1:
            parameters |= {name: float(parameters[name][0]) for name in glm.constants}
        return glm.distribution_at(replace(rows, **given), mu, parameters, lambda: etas[0])

    @cached_property
    def _takes_rows(self) -> bool:
        """Whether the family takes its parameters as arrays. If not, it gets one shift at a time."""
        return all(map(traits(self.glm.spec.family).takes_rows, self.glm.constants))

    def _scores(self, shifts: Array) -> Array:
        """With one last axis in place of the last two."""
        flat = shifts.reshape(-1, *shifts.shape[-2:])
        batches = [flat] if self._takes_rows else np.split(flat, len(flat))
        log_cdfs = [self._laws(batch).log_cdf(np.tile(self._amounts, len(batch))) for batch in batches]
        scores = normal_score(np.concatenate(log_cdfs))
        return np.clip(scores, -8, 8).reshape(*shifts.shape[:-2], -1)

    def _weights(self, scores: Array) -> Array:
        """The tails are less well known, and count for less."""
        return np.exp(-(scores**2) / 8)

    def _starts(self, back: Array) -> Array:
        """Return where each draw's search may start: at the draw itself, or `back` at the fit."""
        return np.array([0 * back, back])

    def followed(self, changes: Array) -> Array:
        """From normal draws of a change in the GLM's vector, which are (draws, its size)."""
        shifts, moves = self._shifts(changes), self._shifts(self._directions)
        nudges = _STEP * np.eye(shifts.shape[1])[:, :, None] * np.ones(self._few.size)
        fitted, slopes = self._scores(0 * shifts[0]), (self._scores(nudges) - self._scores(-nudges)) / (2 * _STEP)
        linear = (np.repeat(shifts, self.figures_per_row, axis=2) * slopes).sum(axis=1)
        weights = self._weights(fitted)

        def misses(steps: Array, draws: Array) -> Array:
            """`steps` are (trials, draws, directions)."""
            found = self._scores(shifts[draws] + np.tensordot(steps, moves, 1))
            return weights * (found - fitted - linear[draws])

        back = -shifts.reshape(len(shifts), -1) @ np.linalg.pinv(moves.reshape(len(moves), -1))
        enough = _NEAR * np.linalg.norm(weights * linear, axis=1)
        return changes + _least_squares(misses, self._starts(back), enough) @ self._directions


class _RidgeOfMoments(LikelihoodRidge):
    """Totals of many claims fix the mean and the variance of a claim, and say little of the chance that it is paid.

    So the figures that move linearly are the logs of a claim's first two moments.
    """

    figures_per_row = 2

    def _scores(self, shifts: Array) -> Array:
        moments = moments_of_one_claim(self._laws(shifts.reshape(-1, *shifts.shape[-2:])))[::2]
        return np.log(moments).reshape(*shifts.shape[:-2], -1)

    def _weights(self, scores: Array) -> Array:
        return np.resize([1.0, _WEIGHT_OF_SECOND_MOMENT], scores.size)

    def _starts(self, back: Array) -> Array:
        """Two moments leave the chance free, so a search from the fit would lose its uncertainty."""
        return np.array([0 * back])


def _best(misses: Array, trials: Array) -> tuple[Array, Array]:
    """For each draw, the trial with the least miss, and that miss."""
    chosen = np.nan_to_num(np.linalg.norm(misses, axis=2), nan=np.inf).argmin(axis=0), np.arange(trials.shape[1])
    return trials[chosen], misses[chosen]


def _least_squares(misses: Callable[[Array, Array], Array], starts: Array, enough: Array) -> Array:
    """Levenberg and Marquardt's method, for all draws at once."""
    todo, unit = np.arange(enough.size), np.eye(starts.shape[2])
    x, left = _best(misses(starts, todo), starts)
    for _ in range(_MOST_STEPS):
        sizes = np.linalg.norm(left, axis=1)
        if not (todo := todo[sizes[todo] > enough[todo]]).size:
            break
        slopes = np.nan_to_num(misses(x[todo] + _STEP * unit[:, None], todo) - left[todo]).swapaxes(0, 1) / _STEP
        gram = slopes @ slopes.swapaxes(1, 2)
        ridges = _DAMPINGS[:, None] * (np.trace(gram, axis1=1, axis2=2) + 1e-12)
        steps = -np.linalg.solve(gram + ridges[..., None, None] * unit, (slopes @ left[todo, :, None])[None])[..., 0]
        trials = x[todo] + steps / np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _LONGEST, 1)
        best, found = _best(misses(trials, todo), trials)
        gains = np.linalg.norm(found, axis=1) < (1 - _STALLED) * sizes[todo]
        todo = todo[gains]
        x[todo], left[todo] = best[gains], found[gains]
    return x
