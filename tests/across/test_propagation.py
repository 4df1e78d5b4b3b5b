"""Expectation propagation reaches the same fixed point with half steps as with whole ones."""

import numpy as np
from numpy.testing import assert_allclose

from mglm.distributions.ties import propagation
from mglm.distributions.ties.panel import Groups
from mglm.distributions.ties.processes import Exchangeable


def test_damping_does_not_move_the_fixed_point(monkeypatch):
    groups = Groups(np.zeros(4, int), np.zeros(4), np.ones(4))
    process = Exchangeable(np.ones((1, 1)), np.full((1, 1), 0.6))
    low = np.array([[-3.0, 0.5, 1.0, -1.0]])

    def state_mean():
        return propagation.expectation_propagation(process, groups, low, low + 2, 1e-8).smoothing.state_mean

    undamped = state_mean()
    monkeypatch.setattr(propagation, "_UNDAMPED_SWEEPS", 0)
    assert_allclose(state_mean(), undamped, atol=1e-6)
