"""Draws of a factor from its posterior, by rejection. It needs no table, so it suits a few draws of each unit."""

import numpy as np

from mglm.numerics import Array
from mglm.numerics.factor_density import MIN_LOG_PROBABILITY, posterior_log_density
from mglm.numerics.factor_integral import FactorPosterior

# Between two nodes, a cubic rises above its chord by at most this share of its larger second difference.
_BULGE = 1 / 8
# Most proposals are accepted. One that is left after so many rounds, as at a jump in the density, is kept.
_MAX_ROUNDS = 50


def draw_scores(posterior: FactorPosterior, units: Array, rng: np.random.Generator) -> Array:
    """Return one independent draw of the factor's normal score for each of these `units`, which may repeat.

    The density is that of `posterior_log_density`. The proposal is constant from each node to the next, and above it.
    """
    nodes = posterior.nodes
    last_nodes = nodes.starts + nodes.counts - 1
    log_bounds = _log_bounds(posterior, last_nodes)
    edges = np.append(0.0, np.cumsum(np.exp(log_bounds)))

    scores = np.empty(units.size)
    pending = np.arange(units.size)
    for _ in range(_MAX_ROUNDS):
        of_draws = units[pending]
        first = nodes.starts[of_draws]
        last = last_nodes[of_draws]
        points = edges[first] + rng.random(pending.size) * (edges[last] - edges[first])
        left_nodes = np.clip(np.searchsorted(edges, points, side="right") - 1, first, last)
        steps = posterior.steps[of_draws]
        scores[pending] = nodes.scores[left_nodes] + steps * rng.random(pending.size)

        log_ratios = (
            posterior_log_density(posterior, of_draws, scores[pending]) + np.log(steps) - log_bounds[left_nodes]
        )
        pending = pending[rng.standard_exponential(pending.size) < -log_ratios]
        if not pending.size:
            break
    return scores


def _log_bounds(posterior: FactorPosterior, last_nodes: Array) -> Array:
    """Return a bound on the interpolated log probability from each node to the next. It is −∞ at a unit's last node."""
    values = np.maximum(posterior.log_probabilities, MIN_LOG_PROBABILITY)
    next_values = np.roll(values, -1)
    curvatures = np.maximum(2 * values - np.roll(values, 1) - next_values, 0.0)
    curvatures[posterior.nodes.starts] = 0.0
    curvatures[last_nodes] = 0.0

    log_bounds = np.maximum(values, next_values) + _BULGE * np.maximum(curvatures, np.roll(curvatures, -1))
    log_bounds[last_nodes] = -np.inf
    return log_bounds
