"""Uniforms for rows that are tied across: each draw has one state for each key."""

import numpy as np

from mglm.data.block import Block
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.processes import Process
from mglm.numerics import Array
from mglm.numerics.special import normal_cdf


class TiedUniformSampler:
    """A sampler of the uniforms of rows that share keys, on a block that has all the rows of each of its keys.

    Each key has a *state*: its random effect, or under ar1 the normal scores of the row before its first. The state
    comes from its posterior if the key has a history, and from the prior if not.
    """

    def __init__(self, block: Block, history: History | None = None) -> None:
        """Look the block's keys up in the history, and prepare the posteriors of the keys that are there."""
        self._groups = Groups.of(block)
        self._groups_with_history = np.zeros(0, np.intp)
        # The time from each key's last earlier row to its first row in the block.
        self._first_lags = np.full(self._groups.n_groups, np.inf)
        if history is None or history.posterior is None:
            return

        match = history.match_rows(block.take(self._groups.first_rows))
        self._groups_with_history = match.rows
        self._first_lags[match.rows] = match.lags
        if match.rows.size:
            posterior = history.posterior.take(match.key_indices)
            self._state_quantiles, self._copula_roots = posterior.quantiles_and_copula()

    def uniforms(self, process: Process, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of every row's uniforms, as (responses, draws × rows).

        Rows that share a key, such as a customer, depend on its *state*: its random effect, or under ar1 the normal
        scores of the row before its first. The state is drawn first, from its posterior if the key has a history and
        otherwise from its prior. The normal scores z of the key's rows are drawn given that state. The result is Φ(z).
        """
        dim = process.n_responses
        state_normals = rng.standard_normal((dim, n_draws, self._groups.n_groups))
        states = process.states_from_normals(state_normals)

        with_history = self._groups_with_history
        if with_history.size:
            # A posterior is a Gaussian copula, with a quantile function for each response.
            correlated = np.einsum("ijk,jdk->ikd", self._copula_roots, state_normals[..., with_history])
            by_response = zip(self._state_quantiles, correlated, strict=True)
            states[..., with_history] = [quantile(normals).T for quantile, normals in by_response]

        shape = (dim, n_draws, self._groups.n_rows)
        scores = process.scores_given_states(self._groups, states, self._first_lags, rng.standard_normal(shape))
        return normal_cdf(scores).reshape(dim, -1)
