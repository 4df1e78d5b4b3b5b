"""Parameter risk widens a total, and leaves its mean and the body of a heavy distribution where the fit has them."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
DRAWS = 150


@pytest.fixture(scope="module")
def thin():
    """Each zone has two claims in twenty policies."""
    table = pd.DataFrame({"zone": np.repeat([f"z{i}" for i in range(50)], 20), "n": np.tile([1, 1] + [0] * 18, 50)})
    return table.assign(cost=table["n"] * np.random.default_rng(1).gamma(2, 500, len(table)))


THIN = {
    "a count": [Margin("n ~ zone", "poisson")],
    "a chance": [Margin("n ~ zone", "binomial")],
    "a count and its cost": [Margin("n ~ zone", "poisson"), Margin("cost ~ zone", "gamma", exposure="n")],
    "two parts": [Margin("cost ~ zone", "gamma", occurrence="~ zone")],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", THIN)
def test_thin_levels_keep_the_observed_total(thin, name):
    totals = Model(THIN[name]).fit(thin).portfolio(thin, DRAWS, seed=1, parameter_risk=True).totals.iloc[:, -1]
    assert totals.mean() == pytest.approx(thin[totals.name].sum(), rel=0.05)


@pytest.mark.slow
def test_a_cost_that_depends_on_its_count_is_centred_at_usual_counts():
    rng = np.random.default_rng(1)
    fleets = pd.DataFrame({"n": rng.poisson(50, 40)})
    fleets["cost"] = rng.gamma(0.1 * fleets["n"], 1e4)
    fit = Model([Margin("n ~ 1", "poisson"), Margin("cost ~ log(n)", "gamma", exposure="n")]).fit(fleets)
    totals = fit.portfolio(fleets, DRAWS, seed=1, parameter_risk=True).totals
    assert totals["cost"].mean() == pytest.approx(fleets["cost"].sum(), rel=0.04)


def test_a_low_layer_stays_where_the_mean_barely_exists():
    rng = np.random.default_rng(1)
    truth = stats.burr12(2, 0.52, scale=1000)
    losses = pd.DataFrame({"age": rng.integers(18, 80, 2000), "y": truth.rvs(2000, random_state=rng)})
    fit = Model([Margin("y ~ s(age)", "burr")]).fit(losses)
    with pytest.warns(MglmWarning, match="the drawn parameters give an infinite mean"):
        book = fit.portfolio(losses.head(200), 64, seed=1, terms={"low": "min(y, 1000)"}, parameter_risk=True)
    limited_mean = truth.sf(np.arange(0.5, 1000)).sum()
    assert book.totals["low"].mean() == pytest.approx(200 * limited_mean, rel=0.02)


def test_coefficients_that_leave_the_link_are_blamed(thin):
    fit = Model([Margin("n ~ zone", "poisson", link="identity")]).fit(thin)
    with pytest.raises(MglmError, match=r"parameter_risk drew coefficients.*log link"):
        fit.portfolio(thin, 10, seed=1, parameter_risk=True)


class ScalarLognormal(mglm.Family):
    """Its sigma must be one number."""

    name = "scalar_lognormal"
    support = mglm.Interval(0, np.inf)
    parameters = {"sigma": mglm.Interval(0, np.inf)}

    def logpdf(self, y, mu, sigma):
        return -((np.log(y / mu) / sigma) ** 2) / 2 - np.log(y) - math.log(sigma * math.sqrt(2 * math.pi))

    def cdf(self, y, mu, sigma):
        return special.ndtr(np.log(y / mu) / sigma)

    def quantile(self, p, mu, sigma):
        return mu * np.exp(sigma * special.ndtri(p))

    def mean(self, mu, sigma):
        return mu * math.exp(sigma**2 / 2)


@pytest.mark.slow
def test_a_plugin_with_scalar_parameters_keeps_to_the_ridge():
    losses = pd.DataFrame({"y": np.random.default_rng(1).lognormal(0, 1, 4000)}).query("y > 3")
    fit = Model([Margin("y ~ 1", ScalarLognormal(), truncated="3")]).fit(losses)
    totals = fit.portfolio(losses, 32, seed=1, parameter_risk=True).totals["y"]
    assert totals.mean() == pytest.approx(losses["y"].sum(), rel=0.03) and totals.std() < 0.08 * totals.mean()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_premium_that_rests_on_a_wild_extrapolation_is_refused_unless_it_is_a_small_part(family):
    rng = np.random.default_rng(0)
    x = np.tile([-0.05, 0.05], 50)
    costs = pd.DataFrame({"x": x, "y": rng.gamma(2, 50, 50).repeat(2)})
    fit = Model([Margin("y ~ x", family)]).fit(costs)
    far = pd.DataFrame({"x": [5.0]})
    assert fit.predict_interval(far)["y"].eval("std_error / mean").item() > 5
    with pytest.raises(MglmError, match="parameter_risk cannot draw 'y'"):
        fit.portfolio(pd.concat([costs.head(3), far]), 100, seed=1, parameter_risk=True)
    totals = fit.portfolio(pd.concat([costs, far]), 100, seed=1, parameter_risk=True).totals
    assert totals["y"].mean() == pytest.approx(fit.predict(costs)["y"].sum(), rel=0.05)
