"""Which gaps between the observed and the expected rows of a joint tail are clear, and large enough to matter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.estimation.joint_tails.events import TAILS
from mglm.estimation.joint_tails.pairs import ResponsePair
from mglm.estimation.joint_tails.screening import TailGaps
from mglm.estimation.joint_tails.statistics import LineTest
from mglm.numerics import Array

# The tails that are checked, from the thinnest on, each with the ratio of observed to expected rows that matters. These
# ratios are about what a Gaussian copula misses of Student's with 8 degrees of freedom, at a correlation of a half.
MATERIAL_RATIOS = {0.01: 1.5, 0.05: 1.25}
# A gap of fewer rows is too little to act on, whatever the ratio.
_MIN_GAP_IN_ROWS = 5
# The chance of a warning where the model is right, shared among all the tails and pairs.
SIGNIFICANCE = 0.002
# The screen is cautious and sees only a sample. So it has a laxer level, and lets pass this share of a material gap.
SCREEN_SIGNIFICANCE = 0.02
SCREEN_SHARE_OF_GAP = 0.6


class MissedTail(NamedTuple):
    """A joint tail that the copula misses.

    Attributes:
        pair: The two responses.
        share: The nominal probability of each one's tail.
        is_upper: Whether it is the upper tail.
        observed: The number of all the rows that have both responses in it.
        expected: The number that the copula expects.
        ratio: The first over the second, apart from what the margins explain.
    """

    pair: ResponsePair
    share: float
    is_upper: bool
    observed: float
    expected: float
    ratio: float


def material_deviances(gaps: TailGaps, shares: Sequence[float], share_of_gap: float) -> Array:
    """Return each pair's largest deviance, among the gaps that are at least this share of a material one in logs."""
    log_material = np.log([MATERIAL_RATIOS[share] for share in shares]).repeat(len(TAILS))
    is_large = np.abs(np.log(gaps.ratios)) > share_of_gap * log_material[:, None]
    return np.where(is_large, gaps.deviances, 0).max(axis=0)


def doubtful_pairs(gaps: TailGaps, shares: Sequence[float], share_of_gap: float, significance: float) -> Array:
    """Return the positions of the pairs that have a clear gap, from the clearest on.

    The `significance` is shared among all the tails and pairs. `share_of_gap` is as for `material_deviances`.
    """
    deviances = material_deviances(gaps, shares, share_of_gap)
    clear = np.flatnonzero(special.chdtrc(1, deviances) * gaps.ratios.size < significance)
    return clear[np.argsort(-deviances[clear])]


def is_material(line: LineTest, share: float) -> Array:
    """Return whether the gap in each tail matters: as the rows are counted, and apart from what the margins explain."""
    expected = np.array([line.expected, line.expected_given_margins])
    ratio = MATERIAL_RATIOS[share]
    are_too_many = line.observed > np.maximum(ratio * expected, expected + _MIN_GAP_IN_ROWS).max(axis=0)
    are_too_few = line.observed < np.minimum(expected / ratio, expected - _MIN_GAP_IN_ROWS).min(axis=0)
    return are_too_many | are_too_few
