"""The distributions of one response in their less usual cases, against closed forms."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mglm
from mglm.distributions.univariate.compound import KnownCount
from mglm.distributions.univariate.given_history import GivenHistory
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.quantile_tables import quantiles_by_table
from mglm.distributions.univariate.truncated import Truncated
from mglm.numerics.curves import IncreasingCurves


def test_a_history_moves_the_tail_of_a_normal_response_as_its_curve_says():
    # A score of 2z − 1 given the history makes a standard normal into one with a mean and a deviation of ½.
    standard_normal = Parametric(mglm.family("gaussian"), np.zeros(3), {"dispersion": 1.0})
    curves = IncreasingCurves.straight_lines(np.full((3, 1), -1.0), np.full((3, 1), 2.0))
    y = np.array([-1.0, 0.7, 6.0])
    assert_allclose(GivenHistory(standard_normal, curves).log_sf(y), stats.norm(0.5, 0.5).logsf(y), rtol=1e-9)


def test_a_hurdle_can_take_its_probability_without_a_link():
    occurrence = Parametric(mglm.family("binomial"), np.full(2, 0.3), {})
    amount = Parametric(mglm.family("gamma"), np.full(2, 100.0), {"dispersion": 1.0})
    densities = np.exp(Hurdle(occurrence, amount).logpdf(np.array([0.0, 50.0])))
    assert_allclose(densities, [0.7, 0.3 * stats.expon(scale=100).pdf(50)])


def test_truncation_below_zero_keeps_the_zeros():
    count = Parametric(mglm.family("poisson"), np.full(2, 0.4), {})
    assert_allclose(Truncated(count, np.array([-1.0, 0.0])).claim_probability, [1 - np.exp(-0.4), 1])


def test_truncation_keeps_the_tail_index():
    amount = Parametric(mglm.family("burr"), np.full(2, 100.0), mglm.family("burr").start())
    with np.errstate(all="ignore"):
        tail_index = amount.tail_index()
        assert np.isfinite(tail_index).all()
        assert_array_equal(Truncated(amount, np.array([10.0, 500.0])).tail_index(), tail_index)


def test_rows_without_exposure_and_known_counts_have_all_their_moments():
    unexposed = Parametric(mglm.family("burr"), np.zeros(2), mglm.family("burr").start())
    assert unexposed.min_tail_index() == np.inf
    assert_array_equal(KnownCount(np.array([0.0, 3.0])).tail_index(), [np.inf, np.inf])


def test_rows_that_differ_in_two_parameters_get_their_own_quantiles():
    family = mglm.family("burr")
    parameters = {name: value * np.array([1.0, 1.3]) for name, value in family.start().items()}
    amount = Parametric(family, np.array([100.0, 200.0]), parameters)
    quantiles = quantiles_by_table(amount, np.array([[0.01]]))
    assert_allclose(amount.sf(quantiles[:, 0]), 0.01)


def test_an_amount_that_is_censored_at_zero_is_completed_by_its_mean():
    losses = pd.DataFrame({"cost": [40.0, 120.0, 340.0, 80.0, 0.0, 0.0], "open": [0, 0, 0, 0, 0, 1]})
    fit = mglm.Margin("cost ~ 1", family="tweedie(power=1.5)", censored="open").fit(losses)
    assert_allclose(fit.predict(losses), 116, rtol=1e-3)
    assert_allclose(fit.score(losses)["actual"], 580 + 116, rtol=1e-3)
