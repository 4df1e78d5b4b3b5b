"""How many rows bear on the correlation of each pair of responses. Pairs are in the order of the correlations."""

from typing import NamedTuple

import numpy as np

from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

# On fewer rows, a pair's likelihood often has two peaks, or its peak is near ±1 by chance.
MIN_ROWS_FOR_ESTIMATE = 5
# A sandwich of fewer rows gives intervals that miss the truth twice as often as they should.
MIN_ROWS_FOR_ERROR = 20
# A pair is seldom observed together only if it has less than this share of the rows. Otherwise the table is just small.
_MAX_SHARE_OF_SELDOM_PAIR = 0.5


class PairSupport(NamedTuple):
    """What the rows lack for each pair of responses. No pair is marked twice.

    Attributes:
        has_too_few_rows: Whether the two are observed together too seldom for an estimate, or never.
        has_no_joint_claim: Whether no row has both above their lowest values. The pair's likelihood then has no peak.
        has_few_rows: Whether the two are observed together often enough for an estimate, but not for its error.
    """

    has_too_few_rows: Array
    has_no_joint_claim: Array
    has_few_rows: Array

    @classmethod
    def of(cls, observations: PseudoObservations) -> "PairSupport":
        """Return what the rows lack for each pair, from one pass. The subsample serves if it lacks nothing."""
        if observations.sample is not None:
            in_sample = cls.of(observations.sample)
            if in_sample.is_ample:
                return in_sample

        n_together, n_joint_claims = observations.source.reduce(_count_joint_rows)
        is_seldom = n_together < _MAX_SHARE_OF_SELDOM_PAIR * observations.n_obs
        has_too_few_rows = is_seldom & (n_together < MIN_ROWS_FOR_ESTIMATE)
        has_no_joint_claim = ~has_too_few_rows & (n_joint_claims == 0)
        has_few_rows = is_seldom & (n_together < MIN_ROWS_FOR_ERROR) & ~has_too_few_rows & ~has_no_joint_claim
        return cls(has_too_few_rows, has_no_joint_claim, has_few_rows)

    @property
    def has_peak(self) -> Array:
        """Return whether each pair has the rows that it takes to maximise its own likelihood."""
        return ~self.has_too_few_rows & ~self.has_no_joint_claim

    @property
    def is_ample(self) -> bool:
        """Return whether every pair has the rows for an estimate and its error."""
        return bool(self.has_peak.all() and not self.has_few_rows.any())


def _count_joint_rows(block: UniformBlock) -> Array:
    """Return how many of a block's rows have both responses of each pair, and how many have a claim on both.

    The result is (2, pairs). A *claim* is any value with F(y−) > 0, so every value of a continuous response is one.
    """
    is_observed = np.array([side.is_observed for side in block.sides], dtype=float)
    is_claim = np.array([side.lower > -np.inf for side in block.sides], dtype=float)
    above_diagonal = np.triu_indices(len(block.sides), 1)
    counts = [product_or_none(flags, block.count) @ flags.T for flags in (is_observed, is_claim)]
    return np.array([count[above_diagonal] for count in counts])
