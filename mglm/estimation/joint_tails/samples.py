"""Weighted samples of rows that keep the rare kinds of row, on which a copula's tails rest."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from mglm.data.block import Block, join_blocks
from mglm.data.source import Source
from mglm.distributions.model.marginal import Marginal
from mglm.estimation.joint_tails.events import is_observed_on
from mglm.numerics import Array

# Rows are of three strata: something holds for none of their responses, for one, or for at least two.
N_STRATA = 3
AT_LEAST_TWO = 2
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# Takes a block to the stratum of each row.
Strata: TypeAlias = Callable[[Block], Array]


def strata_by_observed(marginals: Sequence[Marginal], block: Block) -> Array:
    """Return how many of the responses are observed on each row, up to two."""
    return np.minimum(sum(is_observed_on(marginal, block) for marginal in marginals), AT_LEAST_TWO)


def strata_by_claims(marginals: Sequence[Marginal], block: Block) -> Array:
    """Return how many of the responses are observed and are not zero on each row, up to two."""
    n_claims = np.zeros(block.n_rows, np.intp)
    for marginal in marginals:
        rows = marginal.observed_rows(block)
        n_claims[slice(None) if rows.index is None else rows.index] += rows.y != 0
    return np.minimum(n_claims, AT_LEAST_TWO)


def sizes_of_strata(strata: Strata, block: Block) -> Array:
    """Return the number of a block's rows in each stratum, with their repeats."""
    return np.bincount(strata(block), block.repeat_counts, minlength=N_STRATA).astype(float)


def stratified_sample(source: Source[Block], strata: Strata, fractions: Array) -> Block:
    """Return about these `fractions` of each stratum's rows, from one pass. The sample is always the same.

    A row's `repeat_counts` is the number of rows that it stands for, so that sums over the sample are unbiased (Horvitz
    and Thompson, 1952). A row that is repeated often is more likely to be kept.
    """
    return join_blocks(source.reduce(partial(_sample_of_block, strata, fractions)))


def _sample_of_block(strata: Strata, fractions: Array, block: Block) -> list[Block]:
    """Return one block's part of a stratified sample. It is in a list, since a pass joins lists."""
    repeats = block.repeat_counts_or_ones
    chances = np.minimum(fractions[strata(block)] * repeats, 1)
    rows = np.flatnonzero(np.random.default_rng(block.n_rows).random(block.n_rows) < chances)
    sample = block.take(rows)
    sample.repeat_counts = repeats[rows] / chances[rows]
    return [sample]


def evenly_by_weight(weights: Array, n_chosen: int) -> Array:
    """Return so many positions, each of which stands for an equal part of the total weight. Some may be repeated.

    One is taken from each equal stretch of the weights. Its place there moves on by the golden ratio from one stretch
    to the next, so that rows in a periodic order are represented too.
    """
    cumulative_weights = np.cumsum(weights)
    stretches = np.arange(n_chosen)
    places = (stretches + (stretches + 1) * _GOLDEN_RATIO % 1) / n_chosen
    return np.searchsorted(cumulative_weights, places * cumulative_weights[-1])
