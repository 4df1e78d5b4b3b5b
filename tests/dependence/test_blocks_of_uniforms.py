"""Blocks of uniforms are split and joined without losing a row or its repeats."""

import numpy as np
from numpy.testing import assert_array_equal

from mglm.base.bounds import Bounds
from mglm.data.source import MemorySource
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock, for_parallel_fits


def test_a_block_that_is_split_for_a_wide_table_is_joined_again_for_parallel_fits():
    log_u = np.log(np.linspace(0.1, 0.9, 600))
    count = np.arange(1.0, 601.0)
    block = UniformBlock((Bounds(log_u), Bounds(log_u - 1, log_u)), count)
    parts = list(block.split(2**20))
    assert [part.count.size for part in parts] == [256, 256, 88]

    observations = PseudoObservations(MemorySource(parts, 3), ("a", "b"), count.sum(), 600, all_points=False)
    joined, n_threads = for_parallel_fits(observations)
    (whole,) = joined.source.blocks
    points, intervals = whole.sides
    assert n_threads == 3
    assert points.all_points
    assert_array_equal([points.upper, intervals.lower, intervals.upper], [log_u, log_u - 1, log_u])
    assert_array_equal(whole.count, count)
