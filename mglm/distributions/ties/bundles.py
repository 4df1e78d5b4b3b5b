"""What taking a key's intervals one by one leaves out, found by quasi-Monte Carlo on bundles of its rows.

The scores are drawn one after another within their intervals (Genz, 1992), given the readings of those still to come.
The weights then hardly vary, and few points are enough.
"""

import numpy as np
from scipy import special

from mglm.base.bounds import patterns
from mglm.distributions.ties.panel import OPEN, Groups
from mglm.distributions.ties.processes import Autoregressive, Process
from mglm.distributions.ties.propagation import Propagated
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.quadrature import sobol

# The most scores in a bundle, and the entries of the matrices that are held at once.
MOST_SCORES, _ENTRIES = 48, 2**18
# A reading with less variance is as good as a point, and one with more says nothing.
_EXACT, _IDLE = 1e-4, 1e8


@compiled
def log_mean_weights(roots: Array, scores: Array, moves: Array, points: Array, shifts: Array) -> Array:
    """(bundles, moves), but for a constant. `scores` is (bundles, scores, 6), and `points` is (points, scores).

    A score's six numbers are its mean, that mean's slope by the state's move, its ends, its reading and that reading's
    variance. `roots` are Cholesky's, of the scores' covariances given the state and all readings.
    """
    draws = np.zeros((*scores.shape[:2], moves.shape[1], len(points)))
    logs = np.zeros(draws[:, 0].shape)
    for i, (mean, slope, low, high, reading, variance) in enumerate(np.moveaxis(scores, 0, -1)[..., None, None]):
        centre = mean + slope * moves[..., None] + np.einsum("bk,bkmp->bmp", roots[:, i, :i], draws[:, :i])
        spread = roots[:, i, i, None, None]
        widening = 1 / (1 - spread**2 / variance)
        cavity, scale = reading + widening * (centre - reading), spread * np.sqrt(widening)
        a, b = (low - cavity) / scale, (high - cavity) / scale
        sign = np.where(low > -high, -1.0, 1.0)
        below, above = special.ndtr(np.minimum(sign * a, sign * b)), special.ndtr(np.maximum(sign * a, sign * b))
        logs += np.log(np.maximum(above - below, 1e-300)) + (reading - cavity) ** 2 / (2 * (scale**2 + variance))
        levels = below + (above - below) * ((points[:, i] + (i + 1) ** 0.5 * shifts[:, None, None]) % 1)
        draws[:, i] = (cavity + sign * scale * special.ndtri(np.clip(levels, 1e-300, 1 - 1e-16)) - centre) / spread
    return special.logsumexp(logs, axis=2)


def left_out(process: Process, groups: Groups, found: Propagated, moves: Array, points: int, keys: Array) -> Array:
    """A log-likelihood of these `keys`, at each state's `moves` from its mean: (responses, all keys, moves)."""
    dim, sums = len(moves), np.zeros(moves.shape)
    rows = np.repeat(np.arange(groups.size), groups.count.astype(np.intp) * np.isin(groups.index, keys))
    index, length = groups.index[rows], max(MOST_SCORES // dim, 1)
    later = np.cumsum(np.bincount(index))[index] - 1 - np.arange(rows.size)
    ends = np.flatnonzero(later == 0 if isinstance(process, Autoregressive) else later % length == 0)
    lengths = np.minimum(groups.sizes[index[ends]] - later[ends], length).astype(np.intp)
    for (count,), alike in patterns(lengths[None]):
        for own in np.array_split(ends[alike], 1 + alike.size * (count * dim) ** 2 // _ENTRIES):
            bundles = rows[own[:, None] - np.arange(count)]
            logs = _of_bundles(process, groups, found, bundles, moves[:, index[own]], points, 0.618 * later[own])
            np.add.at(sums.swapaxes(0, 1), index[own], logs.swapaxes(0, 1))
    return sums


def _of_bundles(
    process: Process, groups: Groups, found: Propagated, rows: Array, moves: Array, points: int, shifts: Array
) -> Array:
    """`rows` is (bundles, rows), with the latest first."""
    dim, keys, every = len(moves), groups.index[rows[:, 0]], np.arange(len(rows))[:, None]
    means = found.readings - found.variances * found.smoothed.pulls
    columns = (means, np.zeros(means.shape), found.low, found.high, found.readings, found.variances)
    scores = np.stack([np.moveaxis(own[:, rows], 0, 2).reshape(len(rows), -1) for own in columns], axis=2)
    # What the key's other bundles say of its state is nearly all that is known of it.
    is_whole = (groups.sizes[keys] == rows.shape[1])[:, None, None]
    prior = process.covariance(groups.times[rows], np.moveaxis(found.smoothed.covariance[..., keys], 2, 0), is_whole)
    noisy = prior[:, dim:, dim:] + scores[..., 5, None] * np.eye(scores.shape[1])
    joint = prior - prior[:, :, dim:] @ np.linalg.solve(noisy, prior[:, dim:])
    # The narrowest intervals are drawn first.
    order, logs = np.argsort(scores[..., 5], axis=1, kind="stable"), np.empty(moves.shape)
    scores, states = scores[every, order], joint[every, dim + order, :dim]
    covariance = joint[every[..., None], dim + order[..., None], dim + order[:, None]]
    for j, own in enumerate(moves):
        scores[..., 1] = states[..., j] / np.maximum(joint[:, j, j, None], 1e-12)
        logs[j] = _jointly(scores, covariance - scores[..., 1, None] * states[:, None, :, j], own, points, shifts)
    return logs


def _jointly(scores: Array, covariance: Array, moves: Array, points: int, shifts: Array) -> Array:
    """The log-likelihood of the scores together, less that of each on its own."""
    size, variances = scores.shape[1], np.einsum("bii->bi", covariance)
    drawn = (variances > _EXACT) & (scores[..., 5] < _IDLE)
    scores = np.where(drawn[..., None], scores, [0, 0, -OPEN, OPEN, 0, 1e30])
    covariance = np.where(drawn[..., None] & drawn[:, None], covariance, np.eye(size))
    apart, levels = np.sqrt(covariance * np.eye(size)), np.ascontiguousarray(sobol(points, size).T)
    together = log_mean_weights(np.linalg.cholesky(covariance), scores, moves, levels, shifts)
    return together - log_mean_weights(apart, scores, moves, levels[:1], shifts)
