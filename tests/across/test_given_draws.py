"""Draws of tied rows, where responses are given on some of them."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from mglm import Margin, Model
from tests import books
from tests.across.panels import correlation, covariance

pytestmark = books.MISFIT

NAN = np.nan
KINDS = ["exchangeable", "ar1"]
MARGINS = {
    "a": Margin("a ~ 1", "poisson", exposure="years"),
    "b": Margin("b ~ 1", "poisson"),
    "x": Margin("x ~ 1", "gaussian"),
    "y": Margin("y ~ 1", "gaussian"),
    "cost": Margin("cost ~ 1", "gamma", exposure="a"),
}


@cache
def independent(*names):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(500, 2)), columns=["x", "y"])
    table = table.assign(a=1.0 * rng.poisson(0.7, 500), b=1.0 * rng.poisson(0.5, 500), years=1.0)
    table["cost"] = rng.gamma(4 * table["a"], 25)
    table.loc[0, list(names)] = NAN
    return Model([MARGINS[name] for name in names], "independence").fit(table, missing="keep")


def tied(names, kind, rho, within=0.7):
    time = ", time='year'" * (kind == "ar1")
    return independent(*names).with_copula(f"gaussian(rho={within})", across=f"{kind}(by='key'{time}, rho={rho})")


def key_of(size, **columns):
    return pd.DataFrame({"key": 1, "year": np.arange(size), "years": 1.0, **columns})


def by_year(fit, rows, draws, **options):
    return fit.portfolio(rows, draws, seed=1, by="year", **options).by_level


def moments(fit, name):
    margin = fit.margins[name]
    return margin.predict(key_of(1)).item(), books.predictive_parameters(margin)["dispersion"] ** 0.5


def assert_alike(values, reference):
    assert len(reference) > 1000
    assert stats.ks_2samp(values, reference, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_gaussian_margins_with_a_history_have_the_conditional_normal_distribution(kind):
    fit = tied(["x", "y"], kind, 0.6)
    rows = key_of(5, x=[1.0, NAN, 2.5, NAN, -0.5], y=[0.5, 1.5, NAN, NAN, NAN]).assign(year=[1, 2, 4, 5, 7])
    drawn = by_year(fit, rows.tail(3), 40_000, given="x", history=rows.head(2))

    means, spreads = np.transpose([moments(fit, name) for name in "xy"])
    within = correlation(0.7)
    matrix = covariance(rows["year"].to_numpy(), within, 0.6 if kind == "ar1" else 0.6 * within)
    scores = ((rows[["x", "y"]] - means) / spreads).to_numpy().ravel()
    known = np.flatnonzero(~np.isnan(scores))
    wanted = [6, 5, 7, 9]
    slopes = np.linalg.solve(matrix[np.ix_(known, known)], matrix[np.ix_(known, wanted)]).T
    places = [0, 1, 1, 1]
    values = (drawn[[("x", "5"), ("y", "4"), ("y", "5"), ("y", "7")]] - means[places]) / spreads[places]
    assert_allclose(values.mean(), slopes @ scores[known], atol=0.015)
    assert_allclose(values.cov(), matrix[np.ix_(wanted, wanted)] - slopes @ matrix[np.ix_(known, wanted)], atol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rho", [0.5, 0.95])
def test_counts_against_the_draws_that_match(kind, rho):
    fit = tied(["a", "b", "y"], kind, rho)
    rows = key_of(3, a=[1, 0, NAN], b=[1, NAN, NAN])
    plain = by_year(fit, rows, 200_000)
    matching = plain[(plain["a", "0"] == 1) & (plain["a", "1"] == 0) & (plain["b", "0"] == 1)]
    drawn = by_year(fit, rows, 6000, given=["a", "b"])
    for column in plain:
        assert_alike(drawn[column], matching[column])
    assert_alike(drawn["y"].sum(axis=1), matching["y"].sum(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_counts_that_only_their_costs_tell_of(kind):
    """Plain draws are kept in proportion to the likelihood of the costs."""
    fit = tied(["a", "y", "cost"], kind, 0.7)
    rows = key_of(3, cost=[350.0, 150.0, NAN])
    plain = by_year(fit, rows, 200_000)
    dispersion = books.predictive_parameters(fit.margins["cost"])["dispersion"]
    means = fit.predict(rows).iloc[0]
    scale = means["cost"] / means["a"] * dispersion
    densities = stats.gamma.pdf([350, 150], plain["a"].iloc[:, :2] / dispersion, scale=scale)
    weights = np.nan_to_num(densities).prod(axis=1)
    matching = plain[np.random.default_rng(0).random(len(plain)) * weights.max() < weights]
    drawn = by_year(fit, rows, 4000, given="cost")
    for column in [("a", "0"), ("a", "1"), ("a", "2"), ("y", "0"), ("y", "2"), ("cost", "2")]:
        assert_alike(drawn[column], matching[column])


@pytest.mark.slow
def test_the_reported_rows_of_a_large_key_tell_of_the_others():
    rho = 0.1
    fit = tied(["a", "y"], "exchangeable", rho)
    rows = key_of(3000, a=[1.0] * 30 + [0.0] * 1970 + [NAN] * 1000).assign(years=0.005)
    rows["is_open"] = 1.0 * rows["a"].isna()
    totals = fit.portfolio(rows, 1000, seed=1, given="a", terms={"open": "is_open * y"}).totals

    states = np.linspace(-6, 6, 2001)
    edges = special.ndtri(stats.poisson.cdf([[0], [1]], fit.predict(rows.head(1))["a"].item()))
    none, at_most_one = special.ndtr((edges - rho**0.5 * states) / (1 - rho) ** 0.5)
    chances = special.softmax(1970 * np.log(none) + 30 * np.log(at_most_one - none) - states**2 / 2)
    mean = chances @ states
    variance = rho * (0.49 * chances @ (states - mean) ** 2 + 0.51) + (1 - rho) / 1000
    centre, spread = moments(fit, "y")
    averages = (totals["open"] / 1000 - centre) / spread
    assert stats.kstest(averages, stats.norm(0.7 * rho**0.5 * mean, variance**0.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_long_series_with_strong_ties_against_a_filter_on_a_grid():
    rho = 0.98
    fit = tied(["a", "y"], "ar1", rho, within=0.95)
    rows = key_of(60, a=1.0 * (np.arange(60) == 20)).assign(years=0.05)
    drawn = by_year(fit, rows, 1500, given="a")["y", "59"]

    grid = np.linspace(-5, 5, 801)
    counts = stats.poisson.ppf(special.ndtr(grid), fit.predict(rows.head(1))["a"].item())
    moves = stats.norm.pdf(grid, rho * grid[:, None], (1 - rho**2) ** 0.5)
    chances = stats.norm.pdf(grid)
    for count in rows["a"]:
        chances = chances @ moves * (counts == count)
        chances /= chances.sum()
    centre, spread = moments(fit, "y")

    def cdf(scores):
        return stats.norm.cdf(scores[:, None], 0.95 * grid, (1 - 0.95**2) ** 0.5) @ chances

    assert stats.kstest((drawn - centre) / spread, cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rho", [0.3, 0.85])
@pytest.mark.parametrize("given", ["a", "cost"])
def test_keys_of_one_row_agree_with_predict(kind, rho, given):
    fit = tied(["a", "b", "cost"], kind, rho)
    history = pd.DataFrame(
        {"key": [1, 1, 2, 2], "year": [0, 1] * 2, "years": 1.0, "a": [0, 0, 2, 1], "b": [0, 0, 1, 2]}
    )
    new = pd.DataFrame({"key": [2, 3, 1], "year": 2, "years": 1.0, "a": [2, 1, 0], "cost": [260.0, 90.0, 0.0]})
    new = new.sort_values("key")
    drawn = fit.portfolio(new, 5000, seed=1, by="key", given=given, history=history).by_level
    expected = fit.predict(new, given=given, history=history).to_numpy().T.ravel()
    assert (np.abs(drawn.mean() - expected) <= 4 * drawn.sem() + 0.01 * expected).all()
    assert (drawn.sem() < 0.01 * (expected + 1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_history_says_the_same_as_rows_that_are_given(kind, tmp_path):
    fit = tied(["a", "b"], kind, 0.6)
    rows = key_of(5, a=[2, 0, 1, 1, NAN], b=[1, 1, NAN, NAN, NAN])
    rows.head(3).to_parquet(tmp_path / "history.parquet")
    whole = by_year(fit, rows, 4000, given=["a", "b"])
    new = dd.from_pandas(rows.tail(2), npartitions=2)
    later = by_year(fit, new, 5000, given="a", history=tmp_path / "history.parquet")
    for column in later:
        assert_alike(later[column], whole[column])
    risky = by_year(fit, rows.tail(2), 60, given="a", history=rows.head(3), parameter_risk=True)
    assert (risky["a", "3"] == 1).all()
    assert abs(risky["b", "3"].mean() - later["b", "3"].mean()) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_scattered_keys_come_back_in_order_on_any_threads(kind, monkeypatch):
    fit = tied(["a", "y", "cost"], kind, 0.5)
    rows = key_of(400).assign(key=np.random.default_rng(0).integers(150, size=400))
    in_one_block = fit.portfolio(rows, 3, seed=2).totals
    monkeypatch.setattr("mglm.actuarial.portfolio.simulation.running._ROWS", 100)
    assert not fit.portfolio(rows, 3, seed=2).totals.equals(in_one_block), "the rows are still one block"
    rows = rows.join(fit.simulate(rows, seed=1))
    for given in (["a"], ["y", "cost"], ["a", "y"]):
        assert_array_equal(fit.simulate(rows, seed=2, given=given)[given], rows[given])
        alone, together = (fit.portfolio(rows, 3, seed=2, given=given, threads=threads).totals for threads in (1, 3))
        assert_array_equal(alone, together)
