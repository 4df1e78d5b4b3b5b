"""What the base classes of plugins refuse."""

import numpy as np
import pytest

import mglm
from mglm import Interval, MglmError


def test_an_interval_without_width():
    with pytest.raises(MglmError, match="An interval needs low < high, not 1 and 1"):
        Interval(1, 1)


def test_a_dense_contrast_of_too_many_levels():
    class Dense(mglm.Contrast):
        name = "dense"

        def matrix(self, levels):
            return np.eye(len(levels))[:, 1:]

    with pytest.raises(MglmError, match="takes at most 5,000 levels, not 5,001"):
        Dense().sparse_matrix([str(level) for level in range(5001)])


def test_a_count_without_a_least_value_needs_its_own_cdf():
    class TwoSided(mglm.Family):
        name = "two_sided"
        support = Interval(-np.inf, np.inf)
        discrete = True

        def logpdf(self, y, mu):
            return np.log(np.tanh(0.5 / mu)) - np.abs(y) / mu

    with pytest.raises(MglmError, match="takes too many terms as a sum"):
        TwoSided().cdf(np.array([1.0]), np.array([2.0]))
