"""What both samplers of tied rows need: a key's rows together with its history, and draws of its random effect."""

import numpy as np

from mglm.base.bounds import normal_scale
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.processes import Exchangeable, Process
from mglm.numerics import Array

# Under ar1, an earlier row that correlates with the first new one by less than this is left out.
_MIN_PERSISTENCE = 1e-3
# The covariance of the random effects may be singular. An eigenvalue below this share of the largest counts as zero.
_RANK_TOLERANCE = 1e-10


def panel_with_history(
    constraints: Constraints, rows: Array, process: Process, history: History | None
) -> tuple[Panel, Array]:
    """Return one panel of some rows of a block and of their keys' earlier rows, and the indices of the former in it.

    A panel has each row's key, such as a customer, its time, and the bounds of its log uniforms. The `constraints` give
    the bounds of the block's `rows`. An earlier row is left out if its AR(1) correlation with its key's first new row
    is below 0.001 under the `process`. The panel is sorted by key, with the earlier rows first.
    """
    groups = Groups.of(constraints.margins.block).take(rows)
    new_panel = Panel(groups, constraints.sides(rows))
    if history is None or history.panel is None:
        return new_panel, np.arange(rows.size)

    # Both are sorted by key, so only one stretch of the history need be searched.
    earlier = history.panel.groups
    keys = groups.keys[groups.first_rows]
    start = np.searchsorted(earlier.keys, keys[0])
    stop = np.searchsorted(earlier.keys, keys[-1], side="right")
    matching_rows = start + np.flatnonzero(np.isin(earlier.keys[start:stop], keys))

    first_new_times = groups.times[groups.first_rows]
    group_of_match = np.searchsorted(keys, earlier.keys[matching_rows])
    lags = first_new_times[group_of_match] - earlier.times[matching_rows]
    recent_rows = matching_rows[process.persistence(lags) >= _MIN_PERSISTENCE]

    panel = Panel.concatenate([history.panel.take(recent_rows), new_panel])
    order = np.argsort(panel.groups.keys, kind="stable")
    is_new = order >= recent_rows.size
    return panel.take(order), np.flatnonzero(is_new)


def exact_score_bounds(panel: Panel) -> tuple[Array, Array]:
    """Return the lower and the upper ends of the normal scores, each as (responses, rows).

    An open end is infinite, and the two ends of a continuous value are equal.
    """
    low = np.array([normal_scale(side.lower) for side in panel.sides])
    high = np.array([normal_scale(side.upper) for side in panel.sides])
    return low, high


class RandomEffectSampler:
    """A sampler of each key's random effect from its posterior, given a panel of exchangeable rows."""

    def __init__(self, process: Exchangeable, panel: Panel) -> None:
        """Work out the posterior of the effects of the responses that some row of the panel has observed."""
        self._process = process
        self._n_keys = panel.groups.n_groups
        self._observed = np.flatnonzero([side.is_observed.any() for side in panel.sides])
        if not self._observed.size:
            return

        observed_panel = Panel(panel.groups, [panel.sides[response] for response in self._observed.tolist()])
        posterior = StatePosterior.of(process.marginal(self._observed), observed_panel)
        self._quantiles, self._copula_roots = posterior.quantiles_and_copula()

        # The prior regression of the effects of all responses on the effects of the observed ones.
        covariances = process.shared[:, self._observed]
        inverse = np.linalg.pinv(covariances[self._observed], _RANK_TOLERANCE, hermitian=True)
        self._regression = covariances @ inverse

    def draw(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return posterior draws of the keys' random effects, as (responses, keys, draws).

        The effects of the observed responses come from their marginal quantiles and a Gaussian copula. The other
        effects are normal given those, by Matheron's rule: a prior draw, plus its regression on how far the observed
        effects differ from that prior draw.
        """
        prior_normals = rng.standard_normal((self._process.n_responses, self._n_keys, n_draws))
        prior_effects = self._process.states_from_normals(prior_normals)
        if not self._observed.size:
            return prior_effects

        normals = rng.standard_normal((self._observed.size, self._n_keys, n_draws))
        normals = np.einsum("ijk,jkd->ikd", self._copula_roots, normals)
        observed_effects = np.array([quantile(x) for quantile, x in zip(self._quantiles, normals, strict=True)])
        differences = observed_effects - prior_effects[self._observed]
        return prior_effects + np.einsum("ij,jkd->ikd", self._regression, differences)
