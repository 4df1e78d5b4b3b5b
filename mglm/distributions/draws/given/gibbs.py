"""Draws the normal scores of tied rows within their ranges, by a Gibbs sampler that each draw runs for itself.

Scores that are moved one at a time take long to travel when they are strongly tied. So the sampler also moves stretches
of rows together, at every scale (Goodman and Sokal, 1989). The scores make one vector, row after row. Under
`exchangeable`, each key's state follows them, as independent standard normals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.processes import Autoregressive, Exchangeable, Process
from mglm.numerics import Array
from mglm.numerics.truncated import truncated_quantile

# Under an ar1 whose correlations are all moderate, no trace of the start could be measured after half as many sweeps as
# the first number. The second serves all else, and was checked with ties of up to 0.999.
_FEW_SWEEPS = 8
_MANY_SWEEPS = 20
_MODERATE = 0.8
# Rows that correlate by less than this need no moves together.
_WEAK = 0.4
# Responses move together along a principal component of their correlations if its variance is above this.
_STRONG_COMPONENT = 1.6
# A score that would move by less than this share of a step stays where it is.
_NEGLIGIBLE = 1e-6


def _whitening(process: Process, groups: Groups) -> sparse.csc_array:
    """Return the matrix that takes the vector to independent standard normals."""
    dim = len(process.within)
    if isinstance(process, Autoregressive):
        carried = process.carried(groups.lags)
        scales = 1 / np.sqrt(1 - carried**2)
        over_rows = sparse.diags_array([scales, -(scales * carried)[1:]], offsets=[0, -1], shape=(groups.size,) * 2)
        return sparse.csc_array(sparse.kron(over_rows, np.linalg.inv(np.linalg.cholesky(process.within))))
    within_row = np.linalg.inv(np.linalg.cholesky(process.within - process.shared))
    of_rows = sparse.kron(sparse.eye_array(groups.size), within_row)
    of_states = sparse.kron(_members(groups), -within_row @ process.states(np.eye(dim)))
    return sparse.block_array([[of_rows, of_states], [None, sparse.eye_array(dim * groups.firsts.size)]], format="csc")


def _members(groups: Groups) -> sparse.csc_array:
    """Return (rows, keys), with a 1 where a row has the key."""
    return sparse.csc_array((np.ones(groups.size), (np.arange(groups.size), groups.index)))


def _tents(process: Autoregressive, groups: Groups, width: int) -> Iterator[sparse.csc_array]:
    """Yield two sets of stretches as (rows, stretches), each with its peak at every other multiple of the width.

    A row follows its peak as its mean does, if the rows a width away from the peak stay where they are.
    """
    rows = np.arange(groups.size)
    for offset in (0, width):
        from_peak = (groups.positions - offset + width) % (2 * width) - width
        peaks = rows - from_peak
        ends = peaks + width * np.where(from_peak < 0, -1, 1)
        has_peak, has_end = (
            (groups.firsts[groups.index] <= row) & (row <= groups.lasts[groups.index]) for row in (peaks, ends)
        )
        to_peak, to_end = (
            process.carried(np.abs(groups.times - groups.times.take(row, mode="clip"))) for row in (peaks, ends)
        )
        to_end = np.where(has_end, to_end, 0.0)
        heights = to_peak * (1 - to_end**2) / (1 - (to_peak * to_end) ** 2)
        inside = np.flatnonzero(has_peak & (from_peak > -width))
        yield sparse.csc_array((heights[inside], (inside, peaks[inside])), shape=(groups.size,) * 2)


def _directions(process: Process, groups: Groups) -> Iterator[tuple[sparse.csc_array, int | None]]:
    """Yield sets of directions as (entries, directions), and the place of a set that moves single scores.

    The moves along the directions of one set are independent, given all else.
    """
    dim = len(process.within)
    noise = process.within - process.shared if isinstance(process, Exchangeable) else process.within
    spreads = np.sqrt(np.diag(noise))
    variances, components = np.linalg.eigh(noise / np.outer(spreads, spreads))
    within_row = [*np.eye(dim), *(spreads * components.T[variances > _STRONG_COMPONENT])]

    def for_each_response(over_rows: sparse.csc_array, single: bool) -> Iterator[tuple[sparse.csc_array, int | None]]:
        for number, direction in enumerate(within_row):
            yield sparse.kron(over_rows, direction[:, None], format="csc"), number if single and number < dim else None

    if isinstance(process, Autoregressive):
        width = 1
        while width == 1 or _strongest_tie(process, groups, width // 2) > _WEAK:
            for tents in _tents(process, groups, width):
                yield from for_each_response(tents, single=width == 1)
            width *= 2
        return
    keys = sparse.eye_array(groups.firsts.size)
    yield from for_each_response(sparse.vstack([sparse.eye_array(groups.size), 0 * _members(groups).T]), single=True)
    for unit, loadings in zip(np.eye(dim), process.states(np.eye(dim)).T, strict=True):
        # A state moves alone, and then together with its rows.
        for share in (0, 1):
            of_rows = sparse.kron(_members(groups), share * loadings[:, None])
            yield sparse.vstack([of_rows, sparse.kron(keys, unit[:, None])], format="csc"), None


def _strongest_tie(process: Autoregressive, groups: Groups, apart: int) -> float:
    """Return the greatest correlation of two rows of a key that are so many positions apart."""
    later = np.flatnonzero(groups.positions >= apart)
    return float(process.carried(groups.times[later] - groups.times[later - apart]).max(initial=0))


@dataclass(frozen=True, eq=False)
class _Move:
    """Steps along a set of directions. Direction k has the `entries` and `heights` from `starts[k]` on."""

    place: int | None
    entries: Array
    heights: Array
    starts: Array
    regression: sparse.csr_array
    spreads: Array

    @classmethod
    def of(cls, directions: sparse.csc_array, place: int | None, whitening: sparse.csc_array) -> "_Move":
        directions = directions[:, np.flatnonzero(np.diff(directions.indptr))]
        white = whitening @ directions
        precisions = (white * white).sum(axis=0)
        regression = sparse.csr_array(sparse.diags_array(-1 / precisions) @ white.T @ whitening)
        heights = directions.data[:, None]
        return cls(place, directions.indices, heights, directions.indptr[:-1], regression, precisions[:, None] ** -0.5)

    def make(self, vectors: Array, means: Array, low: Array, high: Array, rng: np.random.Generator) -> None:
        """Draw each step from its normal distribution with these means, cut where a score would leave its range."""
        current = vectors[self.entries]
        to_low, to_high = ((end[self.entries] - current) / self.heights for end in (low, high))
        least = np.minimum(to_low, to_high)
        greatest = np.maximum(to_low, to_high)
        if self.starts.size < self.entries.size:
            least = np.maximum.reduceat(least, self.starts)
            greatest = np.maximum(np.minimum.reduceat(greatest, self.starts), least)
        least, greatest = (((end - means) / self.spreads).ravel() for end in (least, greatest))
        standardised = truncated_quantile(least, greatest, rng.standard_normal((least.size, 1)))
        steps = means + self.spreads * standardised.reshape(means.shape)
        lengths = np.diff(self.starts, append=self.entries.size)
        vectors[self.entries] = current + self.heights * np.repeat(steps, lengths, axis=0)


# Is called before single scores are drawn: with their place, their rows, and their means and spreads given all else.
BeforeSingleScores = Callable[[int, Array, Array, Array], None]


class Gibbs:
    """For rows in these `groups`. A score for which `is_point`, by row and place, never moves."""

    def __init__(self, process: Process, groups: Groups, is_point: Array) -> None:
        self._dim = len(process.within)
        self._mixes_quickly = False
        if isinstance(process, Autoregressive):
            within_row = np.abs(process.within - np.eye(self._dim)).max()
            self._mixes_quickly = max(within_row, _strongest_tie(process, groups, 1)) <= _MODERATE
        whitening = _whitening(process, groups)
        may_move = np.ones(whitening.shape[1])
        may_move[: is_point.size] = ~is_point.ravel()
        self._moves = []
        for directions, place in _directions(process, groups):
            directions.data *= may_move[directions.indices] * (np.abs(directions.data) > _NEGLIGIBLE)
            directions.eliminate_zeros()
            if directions.nnz:
                self._moves.append(_Move.of(directions, place, whitening))

    def run(
        self, vectors: Array, low: Array, high: Array, rng: np.random.Generator, hook: BeforeSingleScores | None
    ) -> None:
        """Move the vectors, which are (entries, draws), to their distribution. The `hook` may change the ranges."""
        for _ in range(_FEW_SWEEPS if self._mixes_quickly and hook is None else _MANY_SWEEPS):
            for move in self._moves:
                means = move.regression @ vectors
                if hook is not None and move.place is not None:
                    hook(move.place, move.entries // self._dim, vectors[move.entries] + means, move.spreads)
                move.make(vectors, means, low, high, rng)


class Completion:
    """Draws the other scores exactly, given those for which `is_fixed`, by row and place.

    The least-squares solution for a random right-hand side has the conditional normal distribution (Rue, 2001).
    """

    def __init__(self, process: Process, groups: Groups, is_fixed: Array) -> None:
        whitening = _whitening(process, groups)
        self._is_fixed = is_fixed
        fixed = np.flatnonzero(is_fixed)
        self._of_fixed = whitening[:, fixed].tocsr()
        self._of_free = whitening[:, np.delete(np.arange(whitening.shape[1]), fixed)]
        # In the order of the rows, with the states last, the factors are as sparse as the matrix.
        self._factors = splu(sparse.csc_array(self._of_free.T @ self._of_free), "NATURAL", diag_pivot_thresh=0)

    def fill(self, scores: Array, rng: np.random.Generator) -> None:
        """Draw the scores that are not fixed, in an array of (rows, places, draws)."""
        normals = rng.standard_normal((self._of_free.shape[0], scores.shape[2]))
        free = self._factors.solve(self._of_free.T @ (normals - self._of_fixed @ scores[self._is_fixed]))
        scores[~self._is_fixed] = free[: np.count_nonzero(~self._is_fixed)]
