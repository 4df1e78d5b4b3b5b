"""Rows that are drawn from the fitted model, from which the test learns how its statistics vary if the model is right.

The observed rows cannot tell that where joint extremes are few: with none of them, they show no variance at all.
"""

from dataclasses import replace

import numpy as np

from mglm.base.bounds import UNIFORM_EDGE
from mglm.data.block import Block, join_blocks
from mglm.data.reductions import distinct_rows
from mglm.data.source import MemorySource
from mglm.distributions.copulas import draw_uniforms
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.stack import Stack
from mglm.estimation.joint_tails.events import TAILS, ObservedResponse, atoms_of
from mglm.estimation.joint_tails.samples import AT_LEAST_TWO, N_STRATA
from mglm.estimation.joint_tails.shocked_margins import quantile_function_of
from mglm.numerics import Array

# The draws aim at so many joint extremes of a pair, which give their variance to about 3%.
_N_JOINT_EXTREMES = 1000
# The least number of draws, and the most uniforms of all responses. These are 32 MB.
_MIN_DRAWS = 2**14
_MAX_UNIFORMS = 2**22
# So many draws of each kind are kept for each response beyond the first, up to a limit.
_N_KEPT_OF_A_KIND = 1500
_MAX_KEPT_OF_A_KIND = 12_000
# Many draws of a count on one row make a ladder of its probabilities worth building.
_N_QUANTILES_PER_ROW = 8


def simulated_rows(
    stack: Stack, sample: Block, share: float, joint_probability: float, rng: np.random.Generator
) -> Block:
    """Return rows with the covariates of a sample and with responses from the model, weighted to stand for all rows.

    Uniforms are quick to draw, and responses are not. So many uniforms are drawn, and sorted into kinds by how many
    responses lie in each tail. Only some of each kind are kept, and get responses. A response that is not observed on a
    row of the sample stays so.

    Args:
        stack: The model, which has no margins but those that the copula joins.
        sample: Observed rows. Their `repeat_counts` say how many rows each stands for.
        share: The nominal probability of each tail.
        joint_probability: About how likely it is that both responses of a pair lie in a tail.
        rng: The source of the draws.
    """
    n_wanted = _N_JOINT_EXTREMES / max(joint_probability, 1 / _MAX_UNIFORMS)
    n_draws = min(max(n_wanted, _MIN_DRAWS), _MAX_UNIFORMS / stack.dim)
    n_draws_per_row = int(np.ceil(n_draws / sample.n_rows))
    atoms = [atoms_of(marginal, sample) for marginal in stack.marginals]
    uniforms = draw_uniforms(stack.copula_on(sample), rng, n_draws_per_row, sample.n_rows, atoms)

    kinds = _kinds_of_draws(stack, sample, share, uniforms)
    n_kept = min(_N_KEPT_OF_A_KIND * (stack.dim - 1), _MAX_KEPT_OF_A_KIND)
    chance_by_kind = np.minimum(n_kept / np.maximum(np.bincount(kinds), 1), 1)
    kept = np.flatnonzero(rng.random(kinds.size) < chance_by_kind[kinds])

    rows = sample.take(kept % sample.n_rows)
    columns = dict(rows.columns)
    for marginal, u in zip(stack.marginals, uniforms, strict=True):
        columns |= _drawn_columns(marginal, rows, u[kept], sample, rng)
    weights = rows.repeat_counts_or_ones / (n_draws_per_row * chance_by_kind[kinds[kept]])
    simulated = replace(rows, columns=columns, repeat_counts=weights, memo={}, unit_column=None)
    if all(marginal.main_glm.spec.family.discrete for marginal in stack.marginals):
        # Many draws of counts are alike, and are then worked out once.
        simulated = join_blocks(list(distinct_rows(MemorySource([simulated])).fetch_blocks()))
    return simulated


def _kinds_of_draws(stack: Stack, sample: Block, share: float, uniforms: Array) -> Array:
    """Return a number for each draw, from how many of its responses are observed, in each tail, and above the lower.

    Each of those four counts stops at two. `uniforms` is (responses, draws × rows of the sample), draw after draw.
    """
    counts = np.zeros((4, uniforms.shape[1] // sample.n_rows, sample.n_rows), np.int16)
    n_observed, n_low, n_not_low, n_high = counts
    for marginal, u in zip(stack.marginals, uniforms, strict=True):
        response = ObservedResponse(marginal, sample)
        lower_tail, upper_tail = (response.tail(share, is_upper) for is_upper in TAILS)
        u_by_row = u.reshape(-1, sample.n_rows)
        is_low = u_by_row <= lower_tail.probability
        n_observed += response.is_observed
        n_low += response.is_observed & is_low
        n_not_low += response.is_observed & ~is_low
        n_high += response.is_observed & (u_by_row > 1 - upper_tail.probability)

    kinds = np.zeros(uniforms.shape[1], np.int16)
    for count in counts:
        kinds = N_STRATA * kinds + np.minimum(count.ravel(), AT_LEAST_TWO)
    return kinds


def _drawn_columns(
    marginal: Marginal, block: Block, u: Array, sample: Block, rng: np.random.Generator
) -> dict[str, Array]:
    """Return the column of a response at the uniforms u, and its flag of censoring if it has one, by their keys.

    Rows on which the response is not observed keep their values. Limits are drawn from those of the observed `sample`.
    """
    spec = marginal.main_glm.spec
    rows = marginal.observed_rows(block)
    positions = slice(None) if rows.index is None else rows.index
    tails = np.clip(1 - u[positions], UNIFORM_EDGE, 1 - UNIFORM_EDGE)
    quantile_function = quantile_function_of(marginal, rows.block, _N_QUANTILES_PER_ROW)
    y = quantile_function(np.arange(tails.size), tails[:, None])[:, 0]

    columns = {}
    if spec.censored is not None:
        limits = _drawn_limits(marginal, sample, y.size, rng)
        columns[spec.censored.key] = np.zeros(block.n_rows)
        columns[spec.censored.key][positions] = y >= limits
        y = np.minimum(y, limits)
    columns[spec.response.key] = np.array(block.columns[spec.response.key], float)
    columns[spec.response.key][positions] = y
    return columns


def _drawn_limits(marginal: Marginal, sample: Block, n_limits: int, rng: np.random.Generator) -> Array:
    """Return so many limits at which a response is censored, from their Kaplan–Meier distribution in the `sample`.

    A row shows its limit only if it reached it. What is left of the distribution has no limit, which is given as ∞.
    """
    rows = marginal.main_glm.spec.informative_rows(sample)
    assert rows.censored is not None
    order = np.lexsort([rows.censored, rows.y])
    weights = rows.block.repeat_counts_or_ones[order]
    weights_at_risk = np.cumsum(weights[::-1])[::-1]
    cdf = 1 - np.cumprod(1 - rows.censored[order] * weights / weights_at_risk)
    limits = np.append(rows.y[order], np.inf)
    return limits[np.searchsorted(cdf, rng.random(n_limits), side="right")]
