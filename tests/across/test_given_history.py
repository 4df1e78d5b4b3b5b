"""Intervals, likelihoods, scores and single draws given a history."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, Model

YEARS = 4
TIES = {"exchangeable": "exchangeable(by='key')", "ar1": "ar1(by='key', time='year')"}


def panel(keys=500):
    """Two normal scores on each row, which have 0.4 of their variance in common within a key."""
    rng = np.random.default_rng(3)
    root = np.linalg.cholesky([[1, 0.5], [0.5, 1]])
    shared = rng.normal(size=(keys, 2)).repeat(YEARS, axis=0)
    z = (np.sqrt(0.4) * shared + np.sqrt(0.6) * rng.normal(size=(keys * YEARS, 2))) @ root.T
    u = special.ndtr(z)
    table = pd.DataFrame({"key": np.arange(keys).repeat(YEARS), "year": np.tile(np.arange(YEARS), keys)})
    table["x"] = rng.normal(size=len(table))
    table["years"] = rng.uniform(0.5, 1, len(table))
    rate = 0.5 * table["years"] * np.exp(0.3 * table["x"])
    table["a"], table["b"] = 10 + table["x"] + 2 * z[:, 0], 5 + z[:, 1]
    table["n"], table["m"] = stats.poisson.ppf(u[:, 0], rate), stats.poisson.ppf(u[:, 1], 0.8)
    table["cost"] = rng.gamma(2 * table["n"], 50)
    table["part"] = np.where(u[:, 1] > 0.6, stats.gamma.ppf(np.maximum(u[:, 1] - 0.6, 0) / 0.4, 2, scale=50), 0)
    table["log"] = np.exp(z[:, 0] / 2)
    return table


BOOK = panel()
EARLIER = BOOK[BOOK["year"] < YEARS - 1]
LATER = BOOK[BOOK["year"] == YEARS - 1]
COUNT = Margin("n ~ x", "poisson", exposure="years")


def shares(fit):
    return fit.dependence["estimate"].filter(like="across").to_numpy()


@pytest.mark.slow
def test_a_normal_response_has_the_interval_of_buhlmanns_premium():
    fit = Model([Margin("a ~ x", "gaussian")], across=TIES["exchangeable"]).fit(BOOK)
    intercept, slope = fit.margins["a"].coefficients["estimate"]
    (rho,) = shares(fit)
    past = EARLIER.groupby("key")[["a", "x"]].mean()
    credibility = 3 * rho / (1 + 2 * rho)
    surprise = (past["a"] - intercept - slope * past["x"]).to_numpy()
    gradient = [
        np.full(len(LATER), 1 - credibility),
        LATER["x"].to_numpy() - credibility * past["x"].to_numpy(),
        3 / (1 + 2 * rho) ** 2 * surprise,
    ]
    names = ["a:Intercept", "a:x", "across.rho"]
    variances = np.einsum("ir,ij,jr->r", gradient, fit.covariance.loc[names, names], gradient)

    table = fit.predict_interval(LATER, history=EARLIER)["a"]
    assert_allclose(table["mean"], intercept + slope * LATER["x"] + credibility * surprise, rtol=1e-4)
    assert_allclose(table["std_error"], np.sqrt(variances), rtol=0.01)
    total = np.sum(gradient, axis=1)
    expected = np.sqrt(total @ fit.covariance.loc[names, names].to_numpy() @ total)
    assert fit.total_premium(LATER, history=EARLIER).loc["a", "std_error"] == pytest.approx(expected, rel=0.01)


def working_covariance(fit):
    """Return the private covariance of the vector that `with_parameters_moved` changes, on that vector's scales."""
    return fit._result.covariance


def with_parameters_moved(fit, change):
    """Return the fit with this change in its vector of parameters."""
    result = fit._result
    moved = replace(result)
    vars(moved)["predictive"] = result.predictive.at(result.predictive.vector + change)
    return mglm.FittedModel(moved)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TIES)
def test_errors_of_counts_and_costs_agree_with_differences_of_the_whole_prediction(kind):
    margins = [
        COUNT,
        Margin("cost ~ log(n)", "gamma", exposure="n"),
        Margin("part ~ 1", "gamma", occurrence="~ 1"),
    ]
    fit = Model(margins, across=TIES[kind]).fit(BOOK)
    # The last key has no history.
    rows, earlier = LATER.head(13), EARLIER[EARLIER["key"] < 12]
    covariance = working_covariance(fit)

    def means(change):
        return with_parameters_moved(fit, change).predict(rows, history=earlier).to_numpy()

    gradients = np.stack([(means(step) - means(-step)) / 0.06 for step in 0.03 * np.eye(covariance.size)], axis=-1)
    table = fit.predict_interval(rows, history=earlier)
    for name, gradient in zip(fit.margins, gradients.swapaxes(0, 1), strict=True):
        assert_allclose(table[name, "std_error"], np.sqrt(covariance.variances(gradient)), rtol=0.04)
        assert_allclose(table[name, "mean"], fit.predict(rows, history=earlier)[name])
    assert_allclose(table.iloc[-1], fit.predict_interval(rows).iloc[-1])


@pytest.mark.slow
def test_the_mean_of_a_large_count_and_its_error_go_on_smoothly_where_the_sum_gives_way_to_an_integral():
    fit = Model([COUNT], across=TIES["exchangeable"]).fit(BOOK)
    exposures = np.linspace(560, 640, 9)
    rows = LATER.iloc[[0] * exposures.size].assign(years=exposures, x=0.0).drop(columns="n")
    plain = fit.predict(rows)["n"]
    assert plain.min() < 300 < plain.max()
    table = fit.predict_interval(rows, history=EARLIER)["n"]
    for column, share in (("mean", 3e-4), ("std_error", 0.015)):
        assert np.abs(np.diff(table[column], 2)).max() < share * table[column].min()


def test_the_logpdf_of_normal_responses_is_that_of_their_conditional_normal():
    fit = Model([Margin("a ~ x", "gaussian"), Margin("b ~ 1", "gaussian")], across=TIES["exchangeable"]).fit(BOOK)
    first, second, between = shares(fit)
    shared = np.array([[first, between], [between, second]])
    within = np.array([[1, fit.copula.rho], [fit.copula.rho, 1]])
    spreads = np.sqrt([margin.parameters["dispersion"] for margin in fit.margins.values()])
    scores = ((BOOK[["a", "b"]] - fit.predict(BOOK)) / spreads).to_numpy().reshape(-1, 2 * YEARS)
    matrix = np.kron(np.eye(YEARS), within - shared) + np.kron(np.ones((YEARS, YEARS)), shared)
    whole = stats.multivariate_normal(cov=matrix).logpdf(scores)
    of_earlier = stats.multivariate_normal(cov=matrix[:-2, :-2]).logpdf(scores[:, :-2])
    assert_allclose(fit.logpdf(LATER, history=EARLIER), whole - of_earlier - np.log(spreads).sum(), atol=0.01)


def test_the_logpdf_and_the_score_of_a_count_agree_with_quadrature():
    fit = Model([COUNT], across=TIES["exchangeable"]).fit(BOOK)
    (rho,) = shares(fit)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    counts, rates = BOOK["n"].to_numpy()[:, None], fit.predict(BOOK).to_numpy()
    low, high = (special.ndtri(stats.poisson.cdf(counts - k, rates)) for k in (1, 0))
    ends = [special.ndtr((end - np.sqrt(rho) * nodes) / np.sqrt(1 - rho)) for end in (low, high)]
    chances = (ends[1] - ends[0]).reshape(-1, YEARS, nodes.size)
    logpdf = np.log((chances.prod(axis=1) @ weights) / (chances[:, :-1].prod(axis=1) @ weights))
    assert_allclose(fit.logpdf(LATER, history=EARLIER), logpdf, atol=2e-3)

    means = fit.predict(LATER, history=EARLIER)["n"]
    deviance = 2 * (special.xlogy(LATER["n"], LATER["n"] / means) - LATER["n"] + means).sum()
    score = fit.score(LATER, history=EARLIER).loc["n"]
    assert_allclose(score[["expected", "deviance", "loglik"]], [means.sum(), deviance, logpdf.sum()], rtol=1e-4)
    assert score["gini"] > fit.score(LATER).loc["n", "gini"] + 0.1


@pytest.mark.slow
def test_the_chances_of_two_counts_are_those_that_expected_gives():
    fit = Model([COUNT, Margin("m ~ 1", "poisson")], across=TIES["ar1"]).fit(BOOK)
    rows = LATER.head(8)
    stated = rows.assign(n_was=rows["n"], m_was=rows["m"]).drop(columns=["n", "m"])
    chances = fit.expected(stated, {"p": "n == n_was and m == m_was"}, history=EARLIER)["p"]
    assert_allclose(np.exp(fit.logpdf(rows, history=EARLIER)), chances, rtol=0.03)


@pytest.mark.slow
def test_lift_and_actual_against_expected_add_up_the_means_given_the_history():
    margins = [COUNT, Margin("cost ~ 1", "gamma", exposure="n"), Margin("part ~ 1", "gamma", occurrence="~ 1")]
    fit = Model(margins, across=TIES["exchangeable"]).fit(BOOK)
    means = fit.predict(LATER, history=EARLIER)
    score = fit.score(LATER, history=EARLIER)
    lift = fit.lift(LATER, history=EARLIER).groupby("response", sort=False).sum()
    assert_allclose(lift[["expected", "deviance", "loglik"]], score[["expected", "deviance", "loglik"]])
    table = fit.actual_vs_expected(LATER, "x > 0", history=EARLIER)
    assert_allclose(table["expected"].unstack(0)[means.columns], means.groupby(LATER["x"] > 0).sum())
    # A cost is scored given its count, of which a history says nothing more.
    plain = fit.score(LATER)
    assert score.loc["cost", "loglik"] == plain.loc["cost", "loglik"]
    assert (score["deviance"] < plain["deviance"])[["n", "part"]].all()


def test_a_lognormals_deviance_is_from_the_mean_of_its_log_given_the_history():
    fit = Model([Margin("log ~ 1", "lognormal")], across=TIES["exchangeable"]).fit(BOOK)
    (rho,) = shares(fit)
    (intercept,) = fit.margins["log"].coefficients["estimate"]
    past = np.log(EARLIER["log"]).groupby(EARLIER["key"]).mean().to_numpy()
    residuals = np.log(LATER["log"]) - intercept - 3 * rho / (1 + 2 * rho) * (past - intercept)
    assert fit.score(LATER, history=EARLIER).loc["log", "deviance"] == pytest.approx(residuals @ residuals, rel=1e-3)


@pytest.mark.slow
def test_a_censored_value_is_completed_given_the_history():
    fit = Model([Margin("min(a, 12) ~ x", "gaussian", censored="a > 12", name="a")], across=TIES["ar1"]).fit(BOOK)
    terms = {"above": "a * (a > 12)", "chance": "a > 12"}
    censored = LATER[LATER["a"] > 12].head(10)
    prices = fit.expected(censored.drop(columns="a"), terms, history=EARLIER)
    actual = fit.score(censored, history=EARLIER).loc["a", "actual"]
    assert actual == pytest.approx((prices["above"] / prices["chance"]).sum(), rel=3e-3)


def test_where_may_choose_the_later_rows_from_a_table_that_has_the_history_too():
    fit = Model([COUNT], across=TIES["exchangeable"]).fit(BOOK)
    chosen = fit.score(BOOK, where=f"year == {YEARS - 1}", history=EARLIER)
    assert_allclose(chosen, fit.score(LATER, history=EARLIER))
    with pytest.raises(MglmError, match="cannot be priced from its own claims"):
        fit.score(BOOK, where="year > 1", history=EARLIER)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TIES)
def test_single_draws_follow_the_means_given_the_history(kind):
    fit = Model([Margin("a ~ x", "gaussian")], across=TIES[kind]).fit(BOOK)
    rows = LATER.sample(frac=1, random_state=0)
    means = fit.predict(rows, history=EARLIER)["a"]
    draws = np.mean([fit.simulate(rows, seed, history=EARLIER)["a"] for seed in range(10)], axis=0)
    moves = means - fit.predict(rows)["a"]
    assert np.polyfit(moves, draws - means + moves, 1)[0] == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_one_unit_of_exposure_has_its_intervals_and_prices():
    fit = Model([COUNT, Margin("cost ~ 1", "gamma", exposure="n")], across=TIES["exchangeable"]).fit(BOOK)
    without, one_year = LATER.head(5).drop(columns="years"), LATER.head(5).assign(years=1.0)
    terms = {"net": "max(cost - 80 * years, 0)"}
    for history in (None, EARLIER):
        assert_allclose(
            fit.predict_interval(without, history=history, per_unit=True),
            fit.predict_interval(one_year, history=history),
        )
        assert_allclose(
            fit.expected(without, terms, history=history, per_unit=True), fit.expected(one_year, terms, history=history)
        )
    margin = fit.margins["n"]
    assert_allclose(margin.predict_interval(without, per_unit=True), margin.predict_interval(one_year))


def test_rows_that_stand_in_their_own_history_file_are_refused(tmp_path):
    fit = Model([COUNT], across=TIES["exchangeable"]).fit(BOOK)
    BOOK.to_csv(tmp_path / "all.csv", index=False)
    EARLIER.to_csv(tmp_path / "earlier.csv", index=False)
    with pytest.raises(MglmError, match="Each of the 500 rows is also in the history"):
        fit.score(LATER, history=tmp_path / "all.csv")
    assert_allclose(fit.logpdf(LATER, history=tmp_path / "earlier.csv"), fit.logpdf(LATER, history=EARLIER))


@pytest.mark.slow
def test_parameter_risk_given_a_history_adds_the_error_of_the_total():
    fit = Model([Margin("a ~ x", "gaussian")], across=TIES["exchangeable"]).fit(EARLIER[EARLIER["key"] < 60])
    plain, risky = (
        fit.portfolio(LATER, 2000, seed=1, history=EARLIER, parameter_risk=risk).totals["a"] for risk in (False, True)
    )
    error = fit.total_premium(LATER, history=EARLIER).loc["a", "std_error"]
    assert np.sqrt(risky.var() - plain.var()) == pytest.approx(error, rel=0.2)
    assert error < 0.6 * fit.total_premium(LATER).loc["a", "std_error"]
