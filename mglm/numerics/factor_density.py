"""A factor's posterior between and beyond its nodes: its density, finer nodes, its quantiles, and small changes to it.

The nodes of a posterior resolve the likelihood of the earlier rows. A later row may turn on a sharper feature of the
factor, or on its far tail. The log density is smooth and nearly a parabola, so it is interpolated.
"""

import numpy as np

from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, units_and_positions
from mglm.numerics.special import normal_score
from mglm.numerics.truncated import normal_logpdf

# The prior has nodes on the whole numbers up to this far from zero.
_PRIOR_REACH = 6
# A node's log probability counts as at least this, so that a cliff does not make the interpolation overshoot.
MIN_LOG_PROBABILITY = -60.0
# Finer nodes reach so many of the old steps beyond the old nodes.
_STEPS_BEYOND = 3
# Quantiles are tabulated at these normal scores, from nodes that are so many times as dense as the posterior's own.
_QUANTILE_KNOTS = np.linspace(-7, 7, 57)
_REFINEMENT_FOR_QUANTILES = 8
# A tail probability counts as at least this, so that its normal score is within ±21.
_MIN_TAIL = 1e-100
# Units that are shifted apart by this have normal scores that do not overlap.
_GAP_BETWEEN_UNITS = 100.0


def factor_prior() -> FactorPosterior:
    """Return the distribution of one factor of which nothing is known. Its normal score is standard."""
    scores = np.arange(-_PRIOR_REACH, _PRIOR_REACH + 1, dtype=float)
    return _normalised(FactorNodes(np.array([scores.size]), scores), np.ones(1), normal_logpdf(scores))


def _normalised(nodes: FactorNodes, steps: Array, log_weights: Array) -> FactorPosterior:
    """Return the distribution whose probabilities on these nodes are proportional to exp(`log_weights`)."""
    log_totals = np.log(nodes.sum_by_unit(np.exp(log_weights)))
    return FactorPosterior(nodes, steps, log_weights - log_totals[nodes.units], logliks=np.zeros(nodes.n_units))


def lagrange_weights(positions: Array, n_points: int) -> list[Array]:
    """Return the weights of the values at 0, 1, …, `n_points` − 1 in the polynomial through them, at `positions`."""
    weights = []
    for point in range(n_points):
        weight = np.ones(positions.shape)
        for other in range(n_points):
            if other != point:
                weight *= (positions - other) / (point - other)
        weights.append(weight)
    return weights


def posterior_log_density(posterior: FactorPosterior, units: Array, scores: Array) -> Array:
    """Return the log of the posterior density of the factor's normal score, for pairs of a unit and a score.

    Between nodes it is the cubic through the four nearest. Beyond the nodes it goes on as a parabola that opens down.
    """
    nodes = posterior.nodes
    values = np.maximum(posterior.log_probabilities, MIN_LOG_PROBABILITY)
    starts = nodes.starts[units]
    last = nodes.counts[units] - 1
    positions = (scores - nodes.scores[starts]) / posterior.steps[units]
    inside = np.clip(positions, 0, last)

    first = np.clip(inside.astype(np.intp) - 1, 0, np.maximum(last - 3, 0))
    log_probabilities = np.zeros(scores.size)
    for offset, weight in enumerate(lagrange_weights(inside - first, 4)):
        log_probabilities += weight * values[starts + np.minimum(first + offset, last)]

    beyond = np.flatnonzero(positions != inside)
    distances = np.abs(positions - inside)[beyond]
    ends = starts[beyond] + inside[beyond].astype(np.intp)
    inwards = np.where(positions[beyond] < 0, 1, -1) * (last[beyond] > 1)
    slopes = np.minimum(values[ends] - values[ends + inwards], 0)
    curvatures = np.minimum(values[ends] - 2 * values[ends + inwards] + values[ends + 2 * inwards], 0)
    log_probabilities[beyond] += distances * (slopes + curvatures * (distances + 1) / 2)
    return log_probabilities - np.log(posterior.steps)[units]


def on_finer_nodes(posterior: FactorPosterior, steps: Array) -> FactorPosterior:
    """Return the same distributions on nodes that reach further out, and that are these `steps` apart in each unit.

    Each new step must divide the unit's old step.
    """
    old_nodes = posterior.nodes
    n_old_steps = old_nodes.counts - 1 + 2 * _STEPS_BEYOND
    counts = 1 + np.round(n_old_steps * posterior.steps / steps).astype(np.intp)
    lowest = old_nodes.scores[old_nodes.starts] - _STEPS_BEYOND * posterior.steps

    units, positions = units_and_positions(counts)
    scores = lowest[units] + positions * steps[units]
    return _normalised(FactorNodes(counts, scores), steps, posterior_log_density(posterior, units, scores))


def quantile_curves(posterior: FactorPosterior) -> IncreasingCurves:
    """Return each unit's curve from a standard normal number x to the quantile at Φ(x) of its factor's normal score.

    The cdf is known halfway between each two of some fine nodes. Those midpoints are interpolated linearly against the
    normal scores of the cdf.
    """
    fine = on_finer_nodes(posterior, posterior.steps / _REFINEMENT_FOR_QUANTILES)
    nodes = fine.nodes
    positions = np.arange(nodes.size) - nodes.starts[nodes.units]
    probabilities = np.zeros((nodes.n_units, nodes.counts.max() + 1))
    probabilities[nodes.units, positions] = fine.probabilities
    cdf = np.cumsum(probabilities, axis=1)[nodes.units, positions]
    sf = np.cumsum(probabilities[:, ::-1], axis=1)[:, ::-1][nodes.units, positions + 1]
    cdf_scores = np.sign(sf - cdf) * normal_score(np.log(np.clip(np.minimum(cdf, sf), _MIN_TAIL, 0.5)))
    cdf_scores[nodes.starts] = normal_score(np.log(_MIN_TAIL))

    # One interpolation serves all units, when each is shifted to a stretch of the line that no other reaches.
    shifts = _GAP_BETWEEN_UNITS * np.arange(nodes.n_units)
    midpoints = nodes.scores + fine.steps[nodes.units] / 2
    quantiles = np.interp(_QUANTILE_KNOTS + shifts[:, None], cdf_scores + shifts[nodes.units], midpoints)
    return IncreasingCurves.through(_QUANTILE_KNOTS, quantiles)


def standardised_scores(posterior: FactorPosterior) -> Array:
    """Return how many posterior standard deviations each node lies above its unit's posterior mean."""
    return posterior.centred(posterior.nodes.scores) / np.sqrt(posterior.score_variances)[posterior.nodes.units]


def tilted(posterior: FactorPosterior, log_factors: Array) -> FactorPosterior:
    """Return the distributions with each node's probability multiplied by exp(`log_factors`), and then scaled to 1."""
    return _normalised(posterior.nodes, posterior.steps, posterior.log_probabilities + log_factors)
