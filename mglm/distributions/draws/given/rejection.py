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

# A function of the indices of some rows, and of innovations as (innovations, rows, points). It returns the logs of
# their weights, as (rows, points).
LogWeights = Callable[[Array, Array], Array]

# A weight that is a probability is at most 1. So many tries with that bound spare most rows a pilot.
_TRIES_WITHOUT_PILOT = 8
# The proposal's degrees of freedom. Its heavy tails keep the weights bounded.
_PROPOSAL_DF = 4
# The points of a pilot for one, two, and more innovations.
_PILOT_POINTS = (64, 256, 512)
# The rows × points that pilots weigh at once, which limits their memory.
_MAX_PILOT_CELLS = 2**16
# A pilot is repeated until its effective sample size is this share of its points.
_MIN_EFFECTIVE_SHARE = 0.2
_MAX_PILOTS = 10
# A pilot in which a few points have all the weight understates the spread, so the scale falls by at most this factor.
_MAX_SHRINKAGE = 3.0
# A point with less than this share of a pilot's weight does not set the bound.
_NEGLIGIBLE_WEIGHT = 1e-6
# The log of the bound is this far above the greatest log weight that has been seen.
_HEADROOM = 0.25
# Where fewer cells than this are left, each gets several proposals in a round.
_FEW_CELLS = 1024
# A row that has a cell left after so many rounds is refused.
_MAX_ROUNDS = 5000
# A normal probability beyond this innovation underflows.
_MAX_INNOVATION = 37.0


@cache
def _pilot_points(dim: int) -> Array:
    """Return quasi-random points of `dim` independent standard Student variables, as (dim, 1, points)."""
    n_points = _PILOT_POINTS[min(dim, len(_PILOT_POINTS)) - 1]
    # Each Sobol' coordinate moves to the middle of its stratum, which keeps it away from 0 and 1.
    uniforms = (np.floor(sobol(n_points, dim) * n_points) + 0.5) / n_points
    return special.stdtrit(_PROPOSAL_DF, uniforms)[:, None]


class RejectionSampler:
    """A sampler of vectors x whose density is in proportion to φ(x)·w(x), where each row has its own weight w.

    φ is the standard normal density, and the entries of x are the *innovations*. A *cell* is one draw of one row, and
    has the number row × `n_draws` + draw.
    """

    def __init__(
        self,
        log_weights: LogWeights,
        n_rows: int,
        n_innovations: int,
        weights_are_probabilities: bool,
        refuse: Callable[[Array], None],
    ) -> None:
        """Prepare the sampler. A row's proposal is fitted only when the row first needs it.

        Args:
            log_weights: log w, as a function of some rows and of their innovations.
            n_rows: The number of rows.
            n_innovations: The length of x.
            weights_are_probabilities: Whether no weight exceeds 1.
            refuse: A function that raises an error for rows on which all weights vanish.
        """
        self._log_weights = log_weights
        self._n_rows = n_rows
        self._n_innovations = n_innovations
        self._weights_are_probabilities = weights_are_probabilities
        self._refuse = refuse

        # Each row's Student proposal. The first pilot is wide, so that it finds innovations far out. With many of them,
        # it could not afford that.
        first_scale = 1 + 1 / max(n_innovations, 1)
        self._locations = np.zeros((n_innovations, n_rows, 1))
        self._scales = np.full((n_innovations, n_rows, 1), first_scale)
        # The log of each row's bound on target / proposal. It is NaN until the row has had a pilot.
        self._log_bounds = np.full(n_rows, np.nan)

    def draw(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return independent draws from each row's weighted normal density, as (innovations, rows, draws).

        The method is rejection sampling. Where the bound on the weights comes from a pilot, the draws are exact only as
        far as that bound holds.
        """
        n_cells = self._n_rows * n_draws
        innovations = np.empty((self._n_innovations, n_cells))
        if self._n_innovations:
            pending = np.arange(n_cells)
            if self._weights_are_probabilities:
                pending = self._fill_from_normal_proposals(innovations, pending, rng, n_draws)
            self._fill_from_student_proposals(innovations, pending, rng, n_draws)
        return innovations.reshape(self._n_innovations, self._n_rows, n_draws)

    def _fill_from_normal_proposals(
        self, innovations: Array, cells: Array, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Make a few rounds of simple rejection: propose standard normals, and accept with the weight as probability.

        Accepted draws are written into `innovations`, which is (innovations, cells). A cell's number is row × `n_draws`
        + draw. Rows that already have a fitted proposal are left alone. Return the `cells` that are still to be filled.
        """
        has_pilot = ~np.isnan(self._log_bounds[cells // n_draws])
        pending = cells[~has_pilot]
        for _ in range(_TRIES_WITHOUT_PILOT):
            if not pending.size:
                break
            proposals = rng.standard_normal((self._n_innovations, pending.size, 1))
            log_weights = self._log_weights(pending // n_draws, proposals)[:, 0]
            log_uniforms = -rng.standard_exponential(pending.size)
            is_accepted = log_uniforms < log_weights
            innovations[:, pending[is_accepted]] = proposals[:, is_accepted, 0]
            pending = pending[~is_accepted]
        return np.append(cells[has_pilot], pending)

    def _fill_from_student_proposals(
        self, innovations: Array, pending: Array, rng: np.random.Generator, n_draws: int
    ) -> None:
        """Fill the `pending` cells by empirical supremum rejection sampling (Caffo, Booth and Davison, 2002).

        Each row proposes from a Student distribution that a pilot has fitted. The bound on target / proposal is raised
        whenever a proposal exceeds it. Accepted draws are written into `innovations`, which is (innovations, cells). A
        cell's number is row × `n_draws` + draw. A row that still has an empty cell after `_MAX_ROUNDS` rounds is
        refused.
        """
        pending_rows = np.unique(pending // n_draws)
        rows_without_pilot = pending_rows[np.isnan(self._log_bounds[pending_rows])]
        batch_size = _MAX_PILOT_CELLS // _pilot_points(self._n_innovations).shape[2]
        for start in range(0, rows_without_pilot.size, batch_size):
            self._fit_proposals(rows_without_pilot[start : start + batch_size])

        for _ in range(_MAX_ROUNDS):
            if not pending.size:
                return
            rows = pending // n_draws
            n_proposals = max(int(np.sqrt(_FEW_CELLS / pending.size)), 1)
            standard_points = rng.standard_t(_PROPOSAL_DF, (self._n_innovations, rows.size, n_proposals))
            proposals = self._shift_and_scale(rows, standard_points)
            log_ratios = self._log_target(rows, proposals) - self._log_proposal(rows, proposals)

            max_log_ratios = log_ratios.max(axis=1)
            exceeds_bound = max_log_ratios > self._log_bounds[rows]
            np.maximum.at(self._log_bounds, rows[exceeds_bound], max_log_ratios[exceeds_bound] + _HEADROOM)

            log_uniforms = -rng.standard_exponential(log_ratios.shape)
            is_accepted = log_uniforms < log_ratios - self._log_bounds[rows, None]
            filled = np.flatnonzero(is_accepted.any(axis=1))
            first_accepted = is_accepted[filled].argmax(axis=1)
            innovations[:, pending[filled]] = proposals[:, filled, first_accepted]
            pending = np.delete(pending, filled)
        self._refuse(pending // n_draws)

    def _fit_proposals(self, rows: Array) -> None:
        """Fit these rows' Student proposals by adaptive importance sampling, and find the bounds on target / proposal.

        Each pilot gives a proposal the weighted mean and SD of its quasi-random points. It is repeated for the rows
        whose effective sample size is below 20% of the points, up to 10 pilots in all. The bound is the greatest ratio
        at the points that have weight, with some headroom, so a later proposal may exceed it. A row whose target is
        zero at every point is refused.
        """
        standard_points = _pilot_points(self._n_innovations)
        n_points = standard_points.shape[2]
        for _ in range(_MAX_PILOTS):
            innovations = self._shift_and_scale(rows, standard_points)
            log_target = self._log_target(rows, innovations)
            is_impossible = log_target.max(axis=1) == -np.inf
            if is_impossible.any():
                self._refuse(rows[is_impossible])

            weights = special.softmax(log_target - self._log_proposal(rows, innovations), axis=1)
            means = (weights * innovations).sum(axis=2, keepdims=True)
            sds = np.sqrt((weights * (innovations - means) ** 2).sum(axis=2, keepdims=True))
            effective_sizes = 1 / (weights**2).sum(axis=1)
            # The SD of a small effective sample is too low, and uncertain.
            sds *= 1 + 2 / effective_sizes[:, None]
            self._locations[:, rows] = means
            self._scales[:, rows] = np.maximum(sds, self._scales[:, rows] / _MAX_SHRINKAGE)

            # The bound is for the proposal as it has just become.
            log_ratios = log_target - self._log_proposal(rows, innovations)
            log_ratios = np.where(weights > _NEGLIGIBLE_WEIGHT, log_ratios, -np.inf)
            self._log_bounds[rows] = log_ratios.max(axis=1) + _HEADROOM

            rows = rows[effective_sizes < _MIN_EFFECTIVE_SHARE * n_points]
            if not rows.size:
                return

    def _shift_and_scale(self, rows: Array, standard_points: Array) -> Array:
        """Return points of these rows' proposals, as (innovations, rows, points), from standard Student points."""
        innovations = self._locations[:, rows] + self._scales[:, rows] * standard_points
        return np.clip(innovations, -_MAX_INNOVATION, _MAX_INNOVATION)

    def _log_target(self, rows: Array, innovations: Array) -> Array:
        """Return the log of the weight times the standard normal density, as (rows, points), up to a constant."""
        log_densities = self._log_weights(rows, innovations) - 0.5 * (innovations**2).sum(axis=0)
        # Where a copula has no value, it has no mass to speak of either.
        return np.where(np.isfinite(log_densities), log_densities, -np.inf)

    def _log_proposal(self, rows: Array, innovations: Array) -> Array:
        """Return the log-density of these rows' Student proposals, as (rows, points), up to a constant of each row."""
        t = (innovations - self._locations[:, rows]) / self._scales[:, rows]
        return -(_PROPOSAL_DF + 1) / 2 * np.log1p(t**2 / _PROPOSAL_DF).sum(axis=0)
