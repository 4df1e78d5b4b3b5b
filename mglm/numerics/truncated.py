"""The standard normal law on intervals. An open end is a large number, and a point is a very short interval."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_interval
from mglm.numerics.special import normal_cdf, normal_score

# On a shorter interval the density is as good as flat, and the difference of two cdfs would lose digits.
_NARROW = 1e-3
_CELLS = 2**16


def log_density(x: Array) -> Array:
    return -0.5 * x * x - 0.5 * np.log(2 * np.pi)


def _log_mass(low: Array, high: Array) -> Array:
    flat = np.log(high - low) + log_density((low + high) / 2)
    return np.where(high - low < _NARROW, flat, log_interval(StandardNormal(), low, high))


@compiled
def truncated_terms(low: Array, high: Array) -> Array:
    log_mass, narrow = _log_mass(low, high), high - low < _NARROW
    by_low, by_high = -np.exp(log_density(low) - log_mass), np.exp(log_density(high) - log_mass)
    mean, quarter = -(by_low + by_high), -(low + high) / 4
    slopes = np.where(narrow, quarter, [by_low, by_high])
    return np.array([log_mass, *slopes, *np.where(narrow, 0.5, [by_low * (low - mean), by_high * (high - mean)])])


class TruncatedNormal(NamedTuple):
    """The log of the mass, its derivatives by both ends, and those of the mean. A narrow interval moves as a whole."""

    log_mass: Array
    by_low: Array
    by_high: Array
    mean_by_low: Array
    mean_by_high: Array

    @classmethod
    def of(cls, low: Array, high: Array) -> "TruncatedNormal":
        return cls(*truncated_terms(low.ravel(), high.ravel()).reshape(5, *low.shape))

    @property
    def mean(self) -> Array:
        return -(self.by_low + self.by_high)

    @property
    def information(self) -> Array:
        """What the interval says of a shift, where a point says 1. It is one less the variance."""
        return self.mean_by_low + self.mean_by_high


@compiled
def log_masses_by_group(low: Array, high: Array, slopes: Array, weights: Array, group: Array, nodes: Array) -> Array:
    """For nodes of (groups, nodes): the sums of weight × log mass, as each interval moves down by slope × node."""
    sums, rows, step = np.zeros(nodes.shape), np.flatnonzero(weights), _CELLS // nodes.shape[1]
    for own in np.split(rows, np.arange(step, rows.size, step)):
        shifts = slopes[own, None] * nodes[group[own]]
        logs = _log_mass((low[own, None] - shifts).ravel(), (high[own, None] - shifts).ravel())
        np.add.at(sums, group[own], weights[own, None] * logs.reshape(shifts.shape))
    return sums


@compiled
def mixture_tails(centres: Array, weights: Array, x: Array, signs: Array) -> Array:
    """Each row has a mixture of unit normals. At its x: the mass below, or above if the sign is −1; and the density."""
    found = np.zeros((2, *x.shape))
    for centre, weight in zip(centres.T[..., None], weights.T[..., None], strict=True):
        found += weight * np.array([special.ndtr(signs * (x - centre)), np.exp(log_density(x - centre))])
    return found.reshape(2, -1)


def truncated_quantile(low: Array, high: Array, scores: Array) -> Array:
    """(intervals, scores): the points that have these normal scores within each interval."""
    sign = np.where(low > -high, -1.0, 1.0)
    near, far = special.log_ndtr(np.maximum(sign * low, sign * high)), np.minimum(sign * low, sign * high)
    # The share of the mass below the near end that lies outside the interval.
    outside = np.exp(special.log_ndtr(far) - near)[:, None]
    logs = np.log(outside + (1 - outside) * normal_cdf(sign[:, None] * scores))
    return np.clip(sign[:, None] * normal_score(near[:, None] + logs), low[:, None], high[:, None])
