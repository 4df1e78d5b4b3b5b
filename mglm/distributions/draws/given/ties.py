"""Draws rows that are tied across, given what is known of all rows of their key, and of its history."""

from collections.abc import Iterator

import numpy as np

from mglm.data.block import Block
from mglm.distributions.draws.given.chains import RowsByGibbs
from mglm.distributions.draws.given.constraints import Constraints
from mglm.distributions.draws.given.elliptical import EllipticalRows, TruncatedVectorSampler
from mglm.distributions.draws.given.states import RandomEffectSampler, exact_score_bounds, panel_with_history
from mglm.distributions.ties.experience import Experience
from mglm.distributions.ties.history import History
from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.processes import Exchangeable
from mglm.numerics import Array
from mglm.numerics.elliptic import StandardNormal
from mglm.numerics.special import normal_cdf

# Where rows share more of their variance than this, a random effect's posterior has edges too sharp for its nodes.
_MAX_SHARED_VARIANCE = 0.9
# Rows with a history that are worked out together. Each has curves of its own, which take memory.
_ROWS_PER_BATCH = 8192


class RowsGivenRandomEffects:
    """A sampler of exchangeable rows, given some of their responses and their keys' history.

    Each key's random effect is drawn from its posterior. The key's rows are independent given that effect.
    """

    def __init__(self, constraints: Constraints, rows: Array, process: Exchangeable, history: History | None) -> None:
        """Prepare the draws of these `rows` of the block. Rows that are fully known serve only the posterior."""
        panel, new_rows = panel_with_history(constraints, rows, process, history)
        self._effect_sampler = RandomEffectSampler(process, panel)

        has_unknown = ~constraints.is_exact[:, rows].all(axis=0)
        self.rows = rows[has_unknown]
        self.n_working_rows = self.rows.size
        rows_in_panel = new_rows[has_unknown]
        self._group_of_row = panel.groups.group_of_row[rows_in_panel]

        def refuse(subset: Array) -> None:
            constraints.refuse(self.rows[subset])

        low, high = exact_score_bounds(panel.take(rows_in_panel))
        self._score_sampler = TruncatedVectorSampler(
            StandardNormal(), process.noise_covariance[None], low, high, refuse
        )

    def draw_sf(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of 1 − u as (responses, rows, draws), from truncated normal scores around a drawn effect."""
        effects = self._effect_sampler.draw(rng, n_draws)[:, self._group_of_row]
        scores = self._score_sampler.draw(rng, n_draws, means=effects)
        return normal_cdf(-scores)


def samplers_of_tied_rows(
    constraints: Constraints, history: History | None
) -> Iterator[EllipticalRows | RowsGivenRandomEffects | RowsByGibbs]:
    """Yield samplers that together cover every key with something to draw, each by the quickest method that suits it.

    The rows of one key, such as a customer, are dependent. A key with only one row in the block needs only a Gaussian
    copula, whose margins its history may have moved. Exchangeable rows are drawn given their random effect, unless it
    has over 90% of a score's variance, or a count must be inferred from its cost. All other rows need a Gibbs sampler.
    """
    block = constraints.margins.block
    process = constraints.margins.model.stack.process()
    groups = Groups.of(block)
    is_pending = _any_in_group(groups, ~constraints.is_exact)
    is_untied = groups.sizes[groups.group_of_row] == 1

    if history is not None:
        is_untied[history.match_rows(block).rows] = False
        batches = block.remember(("lone rows", history), lambda: list(_lone_rows_with_history(block, history)))
        for rows, experience in batches:
            if is_pending[rows].any():
                yield EllipticalRows(constraints, rows, StandardNormal(), experience.correlations, experience)
            is_pending[rows] = False

    rows = np.flatnonzero(is_pending & is_untied)
    if rows.size:
        yield EllipticalRows(constraints, rows, StandardNormal(), process.within_row[None])
    is_pending[rows] = False

    if isinstance(process, Exchangeable) and np.diag(process.shared).max() <= _MAX_SHARED_VARIANCE:
        # The posterior of a random effect takes intervals, but not the likelihood of a cost.
        rows = np.flatnonzero(is_pending & ~_any_in_group(groups, constraints.is_inferred))
        if rows.size:
            yield RowsGivenRandomEffects(constraints, rows, process, history)
        is_pending[rows] = False

    if is_pending.any():
        yield RowsByGibbs(constraints, np.flatnonzero(is_pending), process, history)


def _any_in_group(groups: Groups, flags: Array) -> Array:
    """Return, for each row, whether any flag is set on any row of its key. `flags` is (responses, rows)."""
    n_flags_by_group = groups.sum_by_group(flags.sum(axis=0))
    return (n_flags_by_group > 0)[groups.group_of_row]


def _lone_rows_with_history(block: Block, history: History) -> Iterator[tuple[Array, Experience]]:
    """Yield batches of rows that are their keys' only rows in the block, with their distribution given the history.

    That distribution is approximated by new margins and a Gaussian copula. A row is left out if it has no history. It
    is also left out if its history is short and that copula is too rough, so that another sampler takes it.
    """
    groups = Groups.of(block)
    match = history.match_rows(block)
    lone = np.flatnonzero(groups.sizes[groups.group_of_row[match.rows]] == 1)

    for start in range(0, lone.size, _ROWS_PER_BATCH):
        assert history.posterior is not None and history.process is not None
        batch = lone[start : start + _ROWS_PER_BATCH]
        posterior = history.posterior.take(match.key_indices[batch])
        for subset, experience in Experience.of(history.process, posterior, match.lags[batch], jointly=True):
            if experience.earlier_scores is None:
                yield match.rows[batch[subset]], experience
