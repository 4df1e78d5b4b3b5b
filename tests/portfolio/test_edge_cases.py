"""Refusals of intervals and simulations, and the seldom used paths of draws in which responses are given."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mglm import Margin, MglmError, Model
from mglm.distributions.draws.given.rejection import RejectionSampler
from tests import books

pytestmark = books.MISFIT

MARGINS = {
    "n": Margin("n ~ 1", "poisson", exposure="years"),
    "x": Margin("x ~ 1", "gaussian", censored="x_at_limit"),
    "y": Margin("y ~ 1", "gaussian", censored="y_at_limit"),
}
ROW = pd.DataFrame({"years": [1.0]})


@cache
def independent(*names):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "y"])
    table = table.assign(n=rng.poisson(0.8, 200), years=1.0, x_at_limit=0, y_at_limit=0)
    table.loc[0, "x"] = np.nan
    return Model([MARGINS[name] for name in names], "independence").fit(table, missing="keep")


@pytest.mark.parametrize("level", [95, "0.95", True])
def test_a_confidence_level_must_be_a_probability(level):
    with pytest.raises(MglmError, match="level must be between 0 and 1"):
        independent("n", "x").predict_interval(ROW, level=level)


def test_a_risk_level_must_be_a_number():
    portfolio = independent("n", "x").portfolio(ROW, 10, seed=0)
    with pytest.raises(MglmError, match=r"Levels must be between 0 and 1.*'high'"):
        portfolio.risk("high")


def test_too_many_levels_for_the_draws_are_refused(monkeypatch):
    monkeypatch.setattr("mglm.actuarial.portfolio.simulation.running._MAX_LEVEL_TOTALS", 100)
    rows = pd.DataFrame({"years": 1.0, "zone": list("abcdef")})
    with pytest.raises(MglmError, match="by has 6 levels, too many"):
        independent("n", "x").portfolio(rows, 10, seed=0, by="zone")


def test_a_count_that_claims_in_no_draw_is_zero_throughout():
    fit = independent("n", "x").with_copula("frank(theta=2)")
    totals = fit.portfolio(ROW.assign(years=1e-9, x=0.5, x_at_limit=0), 20, seed=0, given=["x"]).totals
    assert (totals["n"] == 0).all()
    assert (totals["x"] == 0.5).all()


def test_two_censored_responses_are_drawn_as_the_plain_draws_beyond_both_limits():
    fit = independent("x", "y").with_copula("clayton(theta=3, rotation=180)")
    row = ROW.assign(x=-0.5, y=0.5, x_at_limit=1, y_at_limit=1)
    drawn = fit.portfolio(row, 2000, seed=0, given=["x", "y"]).totals
    reference = fit.portfolio(ROW, 8000, seed=1).totals.query("x > -0.5 and y > 0.5")
    for name in "xy":
        assert stats.ks_2samp(drawn[name], reference[name], method="asymp").pvalue > 1e-3


def test_a_key_with_nothing_observed_keeps_the_prior_of_its_random_effect():
    fit = independent("n", "x").with_copula("gaussian(rho=0)", across="exchangeable(by='key', rho=0.6)")
    rows = pd.DataFrame({"key": 1, "year": [0, 1], "years": 1.0, "x": np.nan, "x_at_limit": 0})
    drawn = fit.portfolio(rows, 4000, seed=0, by="year", given=["x"]).by_level["x"]
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(0.6, abs=0.04)


def refuse(rows):
    raise MglmError(f"No draw for the rows {rows.tolist()}")


def test_rejection_with_weights_of_one_keeps_the_first_proposals():
    sampler = RejectionSampler(lambda rows, x: np.zeros(x.shape[1:]), 2, 1, True, refuse)
    assert_allclose(sampler.draw(np.random.default_rng(0), 3).ravel(), np.random.default_rng(0).standard_normal(6))


def test_rejection_refuses_the_rows_on_which_all_weights_vanish():
    def log_weights(rows, x):
        return np.where(rows[:, None] == 1, -np.inf, np.zeros(x.shape[1:]))

    with pytest.raises(MglmError, match=r"rows \[1\]"):
        RejectionSampler(log_weights, 3, 1, True, refuse).draw(np.random.default_rng(0), 4)
