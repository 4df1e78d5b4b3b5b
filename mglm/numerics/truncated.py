"""The standard normal distribution on intervals. An open end is a large number, and a point is a tiny interval."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.rectangles import log_interval_probability
from mglm.numerics.special import normal_cdf, normal_score

# On a shorter interval the density is as good as flat, and the difference of two cdfs would lose digits.
_NARROW_WIDTH = 1e-3
# About so many pairs of a row and a node are worked out together, which bounds the memory.
_CELLS_AT_ONCE = 2**16


def normal_logpdf(x: Array) -> Array:
    """Return log φ(x), the log-density of the standard normal distribution."""
    return -0.5 * x * x - 0.5 * np.log(2 * np.pi)


def _log_interval_probability(low: Array, high: Array) -> Array:
    """Return log P(low < Z ≤ high) for a standard normal Z. A narrow interval takes its width times the density."""
    by_midpoint_rule = np.log(high - low) + normal_logpdf((low + high) / 2)
    return np.where(high - low < _NARROW_WIDTH, by_midpoint_rule, log_interval_probability(StandardNormal(), low, high))


@compiled
def truncated_terms(low: Array, high: Array) -> Array:
    """Return five figures of a standard normal Z on each interval, as (5, intervals): the fields of `TruncatedNormal`.

    With P = P(low < Z ≤ high) and the truncated mean m = (φ(low) − φ(high)) / P, they are:

        log P,
        ∂log P/∂low = −φ(low) / P,             ∂log P/∂high = φ(high) / P,
        ∂m/∂low = ∂log P/∂low · (low − m),     ∂m/∂high = ∂log P/∂high · (high − m).

    A narrow interval stands for a point, which moves as a whole. So each end gets half of the derivative by the
    midpoint: half of −midpoint for log P, and half of 1 for m.
    """
    log_probability = _log_interval_probability(low, high)
    by_low = -np.exp(normal_logpdf(low) - log_probability)
    by_high = np.exp(normal_logpdf(high) - log_probability)
    mean = -(by_low + by_high)

    is_narrow = high - low < _NARROW_WIDTH
    log_probability_gradient = np.where(is_narrow, -(low + high) / 4, [by_low, by_high])
    mean_gradient = np.where(is_narrow, 0.5, [by_low * (low - mean), by_high * (high - mean)])
    return np.array([log_probability, *log_probability_gradient, *mean_gradient])


class TruncatedNormal(NamedTuple):
    """A standard normal Z, given that it lies between low and high. Every field has an entry for each such interval.

    A narrow interval stands for a point, which moves as a whole. Each of its ends has half of a derivative.

    Attributes:
        log_probability: log P(low < Z ≤ high).
        log_probability_by_low: The derivative of that log-probability by the lower end.
        log_probability_by_high: The derivative of that log-probability by the upper end.
        mean_by_low: The derivative of the truncated mean by the lower end.
        mean_by_high: The derivative of the truncated mean by the upper end.
    """

    log_probability: Array
    log_probability_by_low: Array
    log_probability_by_high: Array
    mean_by_low: Array
    mean_by_high: Array

    @classmethod
    def on_intervals(cls, low: Array, high: Array) -> "TruncatedNormal":
        """Return the standard normal truncated to each interval. The bounds are finite, and have any one shape."""
        return cls(*truncated_terms(low.ravel(), high.ravel()).reshape(5, *low.shape))

    @property
    def mean(self) -> Array:
        """E[Z | low < Z ≤ high] = (φ(low) − φ(high)) / P, which is minus the derivative of log P as both ends move."""
        return -(self.log_probability_by_low + self.log_probability_by_high)

    @property
    def information(self) -> Array:
        """The observed information on the location of Z from knowing only its interval: 1 − Var(Z | low < Z ≤ high).

        It is 1 for a point and 0 for the whole line. It is also the derivative of the truncated mean as both ends move.
        """
        return self.mean_by_low + self.mean_by_high


@compiled
def log_masses_by_group(low: Array, high: Array, slopes: Array, weights: Array, group: Array, nodes: Array) -> Array:
    """Return each group's log-likelihood at several values x of its shared effect, as (groups, nodes).

    A row's latent variable is slope · x + Z, for a standard normal Z, and is known to lie in an interval. So the result
    is Σ weight · log P(low − slope · x < Z ≤ high − slope · x), over the rows of the group.

    Args:
        low, high, slopes, weights: Each row's interval, slope and weight. A row of weight zero is skipped.
        group: Each row's group.
        nodes: The values x at which each group is wanted, as (groups, nodes).
    """
    sums = np.zeros(nodes.shape)
    weighted_rows = np.flatnonzero(weights)
    rows_at_once = _CELLS_AT_ONCE // nodes.shape[1]
    for rows in np.split(weighted_rows, np.arange(rows_at_once, weighted_rows.size, rows_at_once)):
        shifts = slopes[rows, None] * nodes[group[rows]]
        shifted_low = low[rows, None] - shifts
        shifted_high = high[rows, None] - shifts
        log_probabilities = _log_interval_probability(shifted_low.ravel(), shifted_high.ravel()).reshape(shifts.shape)
        np.add.at(sums, group[rows], weights[rows, None] * log_probabilities)
    return sums


@compiled
def mixture_tails(centres: Array, weights: Array, x: Array, signs: Array) -> Array:
    """Return a tail probability and the density of each row's mixture of normals with unit variance, at some points.

    Args:
        centres, weights: The means and the probabilities of the components, as (rows, components).
        x: The points, as (rows, points).
        signs: For each column of x, 1 for the probability below the point and −1 for the probability above it.

    Returns:
        The tail probabilities and the densities, each flattened, as (2, rows · points).
    """
    tails_and_densities = np.zeros((2, *x.shape))
    for component in range(centres.shape[1]):
        z = x - centres[:, component, None]
        tail_and_density = np.array([special.ndtr(signs * z), np.exp(normal_logpdf(z))])
        tails_and_densities += weights[:, component, None] * tail_and_density
    return tails_and_densities.reshape(2, -1)


def truncated_normal_quantiles(low: Array, high: Array, scores: Array) -> Array:
    """Return quantiles of the standard normal truncated to each interval, as (intervals, scores).

    At the probability u = Φ(score), the quantile is Φ⁻¹(Φ(low) + u · (Φ(high) − Φ(low))). It is worked out in logs and
    in the lower tail, so that it holds for an interval that is far out. Standard normal scores give truncated draws.

    Args:
        low, high: The bounds of the intervals, as vectors.
        scores: Normal scores, as a vector that all the intervals share or as (intervals, scores).
    """
    # An interval that lies mostly above zero is mirrored, with its scores, and its quantiles are mirrored back.
    sign = np.where(low > -high, -1.0, 1.0)
    log_upper_cdf = special.log_ndtr(np.maximum(sign * low, sign * high))
    log_lower_cdf = special.log_ndtr(np.minimum(sign * low, sign * high))

    # Φ(quantile) / Φ(upper) = r + (1 − r) · u, where r = Φ(lower) / Φ(upper).
    r = np.exp(log_lower_cdf - log_upper_cdf)[:, None]
    log_cdf_ratios = np.log(r + (1 - r) * normal_cdf(sign[:, None] * scores))
    quantiles = sign[:, None] * normal_score(log_upper_cdf[:, None] + log_cdf_ratios)
    return np.clip(quantiles, low[:, None], high[:, None])
