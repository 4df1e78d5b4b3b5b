"""Draws the normal scores of tied rows within their ranges, by a Gibbs sampler that each draw runs for itself.

Scores that are moved one at a time take long to travel when they are strongly tied. So the sampler also moves stretches
of rows together, at every scale (Goodman and Sokal, 1989). The scores make one vector, row after row. Under
`exchangeable`, each key's random effect follows them, as independent standard normals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.processes import Autoregressive, Exchangeable, Process
from mglm.numerics import Array
from mglm.numerics.truncated import truncated_normal_quantiles

# Under an ar1 whose correlations are all moderate, no trace of the start could be measured after half as many sweeps.
_FEW_SWEEPS = 8
_MAX_MODERATE_CORRELATION = 0.8
# This number serves all else, and was checked with correlations of up to 0.999.
_MANY_SWEEPS = 20
# Rows that correlate by less than this need no moves together.
_WEAK_CORRELATION = 0.4
# Responses move together along a principal component of their correlations if its variance is above this.
_MIN_COMPONENT_VARIANCE = 1.6
# A score that would move by less than this share of a step stays where it is.
_NEGLIGIBLE_LOADING = 1e-6


class _Directions(NamedTuple):
    """A set of directions in which the Gibbs sampler moves. The moves along them are independent, given all else.

    Attributes:
        matrix: The directions, as (entries of the vector, directions).
        single_response: If each direction is one score of one response, that response. Otherwise None.
    """

    matrix: sparse.csc_array
    single_response: int | None


def _whitening_matrix(process: Process, groups: Groups) -> sparse.csc_array:
    """Return the sparse matrix W that makes the vector of all normal scores white. So WᵀW is its precision matrix.

    The vector has the scores row after row. In an AR(1) series, W takes a row to its standardised innovation, (z −
    φ·previous z) / √(1 − φ²). For exchangeable rows the vector ends with each key's whitened random effect, and W takes
    a row to its standardised difference from that effect. In both cases, W also removes the correlations between the
    responses of a row.
    """
    if isinstance(process, Autoregressive):
        phi = process.persistence(groups.lags)
        on_row = 1 / np.sqrt(1 - phi**2)
        on_previous_row = -(on_row * phi)[1:]
        over_rows = sparse.diags_array([on_row, on_previous_row], offsets=[0, -1], shape=(groups.n_rows, groups.n_rows))
        within_row = np.linalg.inv(np.linalg.cholesky(process.within_row))
        return sparse.csc_array(sparse.kron(over_rows, within_row))

    dim = process.n_responses
    within_row = np.linalg.inv(np.linalg.cholesky(process.noise_covariance))
    effect_root = process.states_from_normals(np.eye(dim))
    rows_on_rows = sparse.kron(sparse.eye_array(groups.n_rows), within_row)
    rows_on_effects = sparse.kron(_key_indicators(groups), -within_row @ effect_root)
    effects_on_effects = sparse.eye_array(dim * groups.n_groups)
    return sparse.block_array([[rows_on_rows, rows_on_effects], [None, effects_on_effects]], format="csc")


def _key_indicators(groups: Groups) -> sparse.csc_array:
    """Return the matrix (rows, keys) that has a 1 where a row has the key."""
    return sparse.csc_array((np.ones(groups.n_rows), (np.arange(groups.n_rows), groups.group_of_row)))


def _tents(process: Autoregressive, groups: Groups, half_width: int) -> Iterator[sparse.csc_array]:
    """Yield two sets of tent-shaped moves of an AR(1) series, each as a matrix (rows, the row at a tent's peak).

    A tent is 1 at its peak, and falls to 0 at its two feet, `half_width` rows away. In each set, the peaks are at every
    other multiple of the half-width, so that the tents do not overlap. In between, a row follows its conditional mean
    given the peak and the foot. That is a(1 − b²) / (1 − a²b²), where a and b are its correlations with those two.
    """
    rows = np.arange(groups.n_rows)
    first_of_group = groups.first_rows[groups.group_of_row]
    last_of_group = groups.last_rows[groups.group_of_row]

    def is_in_group(other_rows: Array) -> Array:
        return (first_of_group <= other_rows) & (other_rows <= last_of_group)

    def correlation_with(other_rows: Array) -> Array:
        return process.persistence(np.abs(groups.times - groups.times.take(other_rows, mode="clip")))

    for first_peak in (0, half_width):
        offset_from_peak = (groups.positions - first_peak + half_width) % (2 * half_width) - half_width
        peaks = rows - offset_from_peak
        feet = peaks + half_width * np.where(offset_from_peak < 0, -1, 1)

        a = correlation_with(peaks)
        # A foot that lies beyond the end of the series holds nothing back.
        b = np.where(is_in_group(feet), correlation_with(feet), 0.0)
        heights = a * (1 - b**2) / (1 - (a * b) ** 2)

        inside = np.flatnonzero(is_in_group(peaks) & (offset_from_peak > -half_width))
        yield sparse.csc_array((heights[inside], (inside, peaks[inside])), shape=(groups.n_rows, groups.n_rows))


def _combine_with_responses(
    row_moves: sparse.csc_array, covariance: Array, moves_single_rows: bool
) -> Iterator[_Directions]:
    """Yield sets of directions for the Gibbs sampler, each a Kronecker product of moves of rows and a move in a row.

    Within a row, each response moves alone. Strongly correlated responses then move together, along the leading
    principal components of their correlations.

    Args:
        row_moves: How the rows move together, as (rows, moves).
        covariance: The covariance of a row's normal scores given all other rows, up to a factor.
        moves_single_rows: Whether each of the `row_moves` is one row alone.
    """
    for response, unit_vector in enumerate(np.eye(len(covariance))):
        matrix = sparse.kron(row_moves, unit_vector[:, None], format="csc")
        yield _Directions(matrix, single_response=response if moves_single_rows else None)

    sds = np.sqrt(np.diag(covariance))
    variances, components = np.linalg.eigh(covariance / np.outer(sds, sds))
    for component in sds * components.T[variances > _MIN_COMPONENT_VARIANCE]:
        yield _Directions(sparse.kron(row_moves, component[:, None], format="csc"), single_response=None)


def _series_directions(process: Autoregressive, groups: Groups) -> Iterator[_Directions]:
    """Yield the Gibbs sampler's directions for AR(1) series, as in multigrid Monte Carlo (Goodman and Sokal, 1989).

    Single rows move first. Then tent-shaped stretches move, twice as wide each time, while rows so far apart are still
    strongly correlated.
    """
    half_width = 1
    while True:
        for tents in _tents(process, groups, half_width):
            yield from _combine_with_responses(tents, process.within_row, moves_single_rows=half_width == 1)
        if not _max_correlation(process, groups, half_width) > _WEAK_CORRELATION:
            return
        half_width *= 2


def _exchangeable_directions(process: Exchangeable, groups: Groups) -> Iterator[_Directions]:
    """Yield the Gibbs sampler's directions for exchangeable rows, whose vector ends with the keys' whitened effects.

    Single rows move first. Then each coordinate of a key's random effect moves alone, and again together with the key's
    rows. The two moves are those of the centred and the non-centred parameterisation.
    """
    dim = process.n_responses
    indicators = _key_indicators(groups)
    effects_stay = 0 * indicators.T
    single_rows = sparse.vstack([sparse.eye_array(groups.n_rows), effects_stay])
    yield from _combine_with_responses(single_rows, process.noise_covariance, moves_single_rows=True)

    effect_root = process.states_from_normals(np.eye(dim))
    for unit_vector, loadings in zip(np.eye(dim), effect_root.T, strict=True):
        effect_moves = sparse.kron(sparse.eye_array(groups.n_groups), unit_vector[:, None])
        for row_loadings in (np.zeros(dim), loadings):
            row_moves = sparse.kron(indicators, row_loadings[:, None])
            yield _Directions(sparse.vstack([row_moves, effect_moves], format="csc"), single_response=None)


def _max_correlation(process: Autoregressive, groups: Groups, distance: int) -> float:
    """Return the greatest AR(1) correlation of two rows of a key that are `distance` rows apart, or 0 if none are."""
    later_rows = np.flatnonzero(groups.positions >= distance)
    lags = groups.times[later_rows] - groups.times[later_rows - distance]
    return float(process.persistence(lags).max(initial=0))


@dataclass(frozen=True, eq=False)
class _GibbsMove:
    """A Gibbs update of a truncated normal vector x along several directions d at once: x becomes x + Σ step·d.

    The directions are held as a sparse matrix by columns, and no two of them share an entry of x.

    Attributes:
        single_response: If each direction is one score of one response, that response. Otherwise None.
        entries: The entries of x that move, one direction after another.
        loadings: The value of its direction at each of those entries, as a column.
        starts: The index in `entries` at which each direction starts.
        step_regression: The matrix that gives the conditional mean of each step from x, before truncation.
        step_sds: The conditional standard deviation of each step, as a column.
    """

    single_response: int | None
    entries: Array
    loadings: Array
    starts: Array
    step_regression: sparse.csr_array
    step_sds: Array

    @classmethod
    def along(cls, directions: _Directions, whitening: sparse.csc_array) -> "_GibbsMove":
        """Return the Gibbs update along these directions, for a normal vector x with the precision matrix Q = WᵀW.

        W is the `whitening`. The step along a direction d has the precision dᵀQd and the mean −dᵀQx / dᵀQd.
        """
        nonempty_columns = np.flatnonzero(np.diff(directions.matrix.indptr))
        matrix = directions.matrix[:, nonempty_columns]
        whitened = whitening @ matrix
        precisions = (whitened * whitened).sum(axis=0)
        step_regression = sparse.diags_array(-1 / precisions) @ whitened.T @ whitening
        return cls(
            single_response=directions.single_response,
            entries=matrix.indices,
            loadings=matrix.data[:, None],
            starts=matrix.indptr[:-1],
            step_regression=sparse.csr_array(step_regression),
            step_sds=precisions[:, None] ** -0.5,
        )

    def apply(self, vectors: Array, step_means: Array, low: Array, high: Array, rng: np.random.Generator) -> None:
        """Move the vectors in place along each direction, by a normal step that is truncated to keep them in range.

        `vectors` and their bounds `low` and `high` are (entries, draws). `step_means` are the conditional means of the
        steps before truncation, as (directions, draws).
        """
        # The steps that each entry allows. A negative loading swaps its two ends.
        current = vectors[self.entries]
        step_to_low = (low[self.entries] - current) / self.loadings
        step_to_high = (high[self.entries] - current) / self.loadings
        min_steps = np.minimum(step_to_low, step_to_high)
        max_steps = np.maximum(step_to_low, step_to_high)

        # A direction with several entries allows only the steps that all of them allow.
        if self.starts.size < self.entries.size:
            min_steps = np.maximum.reduceat(min_steps, self.starts)
            max_steps = np.maximum(np.minimum.reduceat(max_steps, self.starts), min_steps)

        standard_min = ((min_steps - step_means) / self.step_sds).ravel()
        standard_max = ((max_steps - step_means) / self.step_sds).ravel()
        standard_steps = truncated_normal_quantiles(
            standard_min, standard_max, rng.standard_normal((standard_min.size, 1))
        )
        steps = step_means + self.step_sds * standard_steps.reshape(step_means.shape)

        entries_per_direction = np.diff(self.starts, append=self.entries.size)
        vectors[self.entries] = current + self.loadings * np.repeat(steps, entries_per_direction, axis=0)


# Is called before single scores are drawn: with their response, their rows, and their means and SDs given all else.
BeforeSingleScores = Callable[[int, Array, Array, Array], None]


class GibbsSampler:
    """A Gibbs sampler of the normal scores of tied rows, each truncated to its range."""

    def __init__(self, process: Process, groups: Groups, is_point: Array) -> None:
        """Prepare the moves of one sweep.

        Args:
            process: The prior of the normal scores of a key's rows.
            groups: The key and the time of each row.
            is_point: Whether each score is known exactly, and so never moves, as (rows, responses).
        """
        self._dim = process.n_responses
        if isinstance(process, Autoregressive):
            max_within_row = np.abs(process.within_row - np.eye(self._dim)).max()
            max_between_rows = _max_correlation(process, groups, distance=1)
            self._mixes_quickly = max(max_within_row, max_between_rows) <= _MAX_MODERATE_CORRELATION
            direction_sets = _series_directions(process, groups)
        else:
            self._mixes_quickly = False
            direction_sets = _exchangeable_directions(process, groups)

        whitening = _whitening_matrix(process, groups)
        may_move = np.ones(whitening.shape[1], bool)
        may_move[: is_point.size] = ~is_point.ravel()

        self._moves: list[_GibbsMove] = []
        for directions in direction_sets:
            matrix = directions.matrix
            is_kept = may_move[matrix.indices] & (np.abs(matrix.data) > _NEGLIGIBLE_LOADING)
            matrix.data[~is_kept] = 0
            matrix.eliminate_zeros()
            if matrix.nnz:
                self._moves.append(_GibbsMove.along(directions, whitening))

    def run(
        self,
        vectors: Array,
        low: Array,
        high: Array,
        rng: np.random.Generator,
        before_single_scores: BeforeSingleScores | None,
    ) -> None:
        """Run the Gibbs sweeps in place, so that the vectors approach their truncated normal distribution.

        `vectors` and their bounds `low` and `high` are (entries, draws), and each draw is a chain of its own.
        `before_single_scores` is called before each move of single scores, and may change their bounds.

        The number of sweeps is fixed, and convergence is not tested. It is 8 for an AR(1) series with moderate
        correlations and fixed bounds, and otherwise 20.
        """
        is_easy = self._mixes_quickly and before_single_scores is None
        n_sweeps = _FEW_SWEEPS if is_easy else _MANY_SWEEPS
        for _ in range(n_sweeps):
            for move in self._moves:
                step_means = move.step_regression @ vectors
                if before_single_scores is not None and move.single_response is not None:
                    rows = move.entries // self._dim
                    conditional_means = vectors[move.entries] + step_means
                    before_single_scores(move.single_response, rows, conditional_means, move.step_sds)
                move.apply(vectors, step_means, low, high, rng)


class FreeScoreSampler:
    """An exact sampler of the normal scores of tied rows that have no bounds, given the scores that are fixed."""

    def __init__(self, process: Process, groups: Groups, is_fixed: Array) -> None:
        """Factorise the precision matrix of the free scores. `is_fixed` marks the others, as (rows, responses)."""
        self._is_fixed = is_fixed
        whitening = _whitening_matrix(process, groups)
        fixed = np.flatnonzero(is_fixed)
        free = np.delete(np.arange(whitening.shape[1]), fixed)
        self._fixed_whitening = whitening[:, fixed].tocsr()
        self._free_whitening = whitening[:, free]

        # In the order of the rows, with the random effects last, the factors are as sparse as the matrix.
        precision = sparse.csc_array(self._free_whitening.T @ self._free_whitening)
        self._precision_factors = splu(precision, permc_spec="NATURAL", diag_pivot_thresh=0)

    def fill(self, scores: Array, rng: np.random.Generator) -> None:
        """Overwrite the free entries of `scores`, which is (rows, responses, draws), with draws given the fixed ones.

        The whitening matrix W makes all scores independent standard normals, e = W·x. For a random e, the least-squares
        solution for the free scores has their conditional normal distribution (Rue, 2001).
        """
        normals = rng.standard_normal((self._free_whitening.shape[0], scores.shape[2]))
        right_side = self._free_whitening.T @ (normals - self._fixed_whitening @ scores[self._is_fixed])
        solution = self._precision_factors.solve(right_side)
        # For exchangeable rows, the solution ends with the random effects, which are not needed.
        scores[~self._is_fixed] = solution[: np.count_nonzero(~self._is_fixed)]
