"""Numerical tools on the inputs that ordinary fits do not bring."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mglm.numerics.jets import taylor_term
from mglm.numerics.lattice import LatticePoints
from mglm.numerics.peaked_sums import PeakedSums
from mglm.numerics.tables import tabulate

T = np.array([0.3, 0.8, 2.5])


@pytest.mark.parametrize(
    ("function", "second_derivative", "tolerance"),
    [
        (lambda t: t**t, T**T * ((1 + np.log(T)) ** 2 + 1 / T), 1e-13),
        (lambda t: np.maximum(t**2, t**3), np.where(T < 1, 2, 6 * T), 1e-13),
        (lambda t: np.minimum(t**2, t**3), np.where(T < 1, 6 * T, 2), 1e-13),
        (lambda t: np.exp(-np.asarray(t)), np.exp(-T), 1e-8),
    ],
    ids=["varying exponent", "maximum", "minimum", "made an array"],
)
def test_second_taylor_terms(function, second_derivative, tolerance):
    term, step = taylor_term(function, T, 2)
    assert_allclose(2 * term / step**2, second_derivative, rtol=tolerance)


def test_lattice_points_stay_uniform_and_independent_beyond_their_generating_vector():
    points = LatticePoints(np.arange(2048), seed=1)
    coordinates = [points.next_coordinate() for _ in range(18)]
    assert stats.kstest(coordinates[-1], "uniform").pvalue > 0.001
    assert abs(np.corrcoef(coordinates[-2:])[0, 1]) < 0.1


def test_a_peak_with_a_kink_is_summed_term_by_term():
    def log_terms(_, k):
        return -np.abs(k - 5000) / 10

    sums = PeakedSums.with_strides(np.array([10_000.0]), log_terms)
    assert (np.diff(sums.k) == 1).all()
    assert_allclose(sums.log_totals, special.logsumexp(log_terms(None, np.arange(1, 10_001))), rtol=1e-13)


@pytest.mark.parametrize(("low", "high"), [(1, 1), (2, 1), (0, np.inf), (np.nan, 1)])
def test_an_empty_or_infinite_range_gets_no_table(low, high):
    assert tabulate(np.sin, low, high) is None
