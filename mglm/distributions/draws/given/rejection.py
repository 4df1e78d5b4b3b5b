"""Turns weighted draws into independent ones, by rejection.

An *innovation* is a standard normal number from which one response is drawn. What is given of later responses puts a
weight on the innovations. Each row proposes them from a Student distribution that a pilot has fitted. The bound on the
weights comes from the same pilot, and is raised when a weight exceeds it (Caffo, Booth and Davison, 2002).
Draws that were accepted before that are kept, so the method is exact only as far as the pilot has found the bound.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from mglm.numerics import Array
from mglm.numerics.quadrature import sobol

# From some rows, and innovations as (innovations, rows, points), to the logs of their weights.
LogWeights = Callable[[Array, Array], Array]

# A weight that is a chance is at most 1. So many tries with that bound spare most rows a pilot.
_PLAIN_TRIES = 8
# The proposal's degrees of freedom. Its heavy tails keep the weights bounded.
_DF = 4
# The points of a pilot for one, two, and more innovations; and the cells that are weighed at once.
_PILOT_POINTS = (64, 256, 512)
_CELLS = 2**16
# A pilot is repeated until its effective sample size is this share of its points.
_SETTLED = 0.2
_MOST_PILOTS = 10
# A pilot in which a few points have all the weight understates the spread, so the scale falls by at most this factor.
_MOST_SHRINKAGE = 3.0
# A point with less than this share of a pilot's weight does not set the bound.
_NEGLIGIBLE = 1e-6
# The bound is this far above the greatest log weight that has been seen.
_HEADROOM = 0.25
# Where fewer cells than this are left, each gets several proposals in a round.
_FEW_CELLS = 1024
_MOST_ROUNDS = 5000
# A normal chance beyond this innovation underflows.
_FARTHEST = 37.0


@cache
def _pilot_points(dim: int) -> Array:
    """Return quasi-random points of the standard proposal, as (innovations, 1, points)."""
    count = _PILOT_POINTS[min(dim, len(_PILOT_POINTS)) - 1]
    return special.stdtrit(_DF, (np.floor(sobol(count, dim) * count) + 0.5) / count)[:, None]


class Rejection:
    """Draws `dim` innovations for each of `size` rows, with the normal density times the weights.

    `are_chances` says that no weight exceeds 1. `refuse` raises an error for rows on which all weights vanish.
    """

    def __init__(
        self, log_weights: LogWeights, size: int, dim: int, are_chances: bool, refuse: Callable[[Array], None]
    ) -> None:
        self._log_weights = log_weights
        self._are_chances = are_chances
        self._refuse = refuse
        self._centres = np.zeros((dim, size, 1))
        # The first pilot is wide, so that it finds innovations far out. With many of them, it could not afford that.
        self._scales = np.full((dim, size, 1), 1 + 1 / max(dim, 1))
        self._log_bounds = np.full(size, np.nan)

    def draw(self, rng: np.random.Generator, draws: int) -> Array:
        """Return independent innovations, as (innovations, rows, draws)."""
        dim, size, _ = self._centres.shape
        innovations = np.empty((dim, size * draws))
        if dim:
            pending = np.arange(size * draws)
            if self._are_chances:
                pending = self._try_without_pilot(innovations, pending, rng, draws)
            self._try_with_pilot(innovations, pending, rng, draws)
        return innovations.reshape(dim, size, draws)

    def _try_without_pilot(self, innovations: Array, cells: Array, rng: np.random.Generator, draws: int) -> Array:
        """Fill in the cells that a few plain tries settle, and return the others."""
        has_pilot = ~np.isnan(self._log_bounds[cells // draws])
        pending = cells[~has_pilot]
        for _ in range(_PLAIN_TRIES):
            if not pending.size:
                break
            proposals = rng.standard_normal((len(innovations), pending.size, 1))
            log_weights = self._log_weights(pending // draws, proposals)[:, 0]
            is_accepted = -rng.standard_exponential(pending.size) < log_weights
            innovations[:, pending[is_accepted]] = proposals[:, is_accepted, 0]
            pending = pending[~is_accepted]
        return np.append(cells[has_pilot], pending)

    def _try_with_pilot(self, innovations: Array, pending: Array, rng: np.random.Generator, draws: int) -> None:
        """Fill in these cells."""
        rows = np.unique(pending // draws)
        rows = rows[np.isnan(self._log_bounds[rows])]
        batch = _CELLS // _pilot_points(len(innovations)).shape[2]
        for start in range(0, rows.size, batch):
            self._run_pilots(rows[start : start + batch])

        for _ in range(_MOST_ROUNDS):
            if not pending.size:
                return
            rows = pending // draws
            points = max(int(np.sqrt(_FEW_CELLS / pending.size)), 1)
            proposals = self._placed(rows, rng.standard_t(_DF, (len(innovations), rows.size, points)))
            log_ratios = self._log_target(rows, proposals) - self._log_proposal(rows, proposals)
            greatest = log_ratios.max(axis=1)
            exceeds = greatest > self._log_bounds[rows]
            np.maximum.at(self._log_bounds, rows[exceeds], greatest[exceeds] + _HEADROOM)

            is_accepted = -rng.standard_exponential(log_ratios.shape) < log_ratios - self._log_bounds[rows, None]
            settled = np.flatnonzero(is_accepted.any(axis=1))
            innovations[:, pending[settled]] = proposals[:, settled, is_accepted[settled].argmax(axis=1)]
            pending = np.delete(pending, settled)
        self._refuse(pending // draws)

    def _run_pilots(self, rows: Array) -> None:
        """Give these rows' proposals the means and spreads of their weighted innovations, and find their bounds."""
        points = _pilot_points(len(self._centres))
        for _ in range(_MOST_PILOTS):
            innovations = self._placed(rows, points)
            log_target = self._log_target(rows, innovations)
            is_impossible = log_target.max(axis=1) == -np.inf
            if is_impossible.any():
                self._refuse(rows[is_impossible])
            shares = special.softmax(log_target - self._log_proposal(rows, innovations), axis=1)
            means = (shares * innovations).sum(axis=2, keepdims=True)
            spreads = np.sqrt((shares * (innovations - means) ** 2).sum(axis=2, keepdims=True))
            effective_sizes = 1 / (shares**2).sum(axis=1)
            # The spread of a small effective sample is too low, and uncertain.
            spreads *= 1 + 2 / effective_sizes[:, None]
            self._centres[:, rows] = means
            self._scales[:, rows] = np.maximum(spreads, self._scales[:, rows] / _MOST_SHRINKAGE)

            log_ratios = np.where(shares > _NEGLIGIBLE, log_target - self._log_proposal(rows, innovations), -np.inf)
            self._log_bounds[rows] = log_ratios.max(axis=1) + _HEADROOM
            rows = rows[effective_sizes < _SETTLED * points.shape[2]]
            if not rows.size:
                return

    def _placed(self, rows: Array, points: Array) -> Array:
        """Return the innovations that points of the standard proposal stand for."""
        return np.clip(self._centres[:, rows] + self._scales[:, rows] * points, -_FARTHEST, _FARTHEST)

    def _log_target(self, rows: Array, innovations: Array) -> Array:
        log_densities = self._log_weights(rows, innovations) - 0.5 * (innovations**2).sum(axis=0)
        # Where a copula has no value, it has no mass to speak of either.
        return np.where(np.isfinite(log_densities), log_densities, -np.inf)

    def _log_proposal(self, rows: Array, innovations: Array) -> Array:
        """Return the log of the proposal's density, but for a constant of each row."""
        points = (innovations - self._centres[:, rows]) / self._scales[:, rows]
        return -(_DF + 1) / 2 * np.log1p(points**2 / _DF).sum(axis=0)
