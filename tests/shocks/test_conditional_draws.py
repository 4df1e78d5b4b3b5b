"""Draws under shocks given a history or some responses, against rejection from a plain simulation and closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy import stats

from mglm import Margin, MglmError, Model
from mglm.numerics.factor_draws import draw_scores
from mglm.numerics.factor_integral import integrate_over_factor
from tests import books
from tests.shocks import simulated
from tests.shocks.simulated import Link, Shock, assert_means, assert_same_distribution, draws_by_row, stressed

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mglm.MglmWarning")]

GUMBEL, GAUSSIAN, CLAYTON = Link("gumbel", 1.5), Link("gaussian", 0.5), Link("clayton", 1.5)
YEAR, CUSTOMER = Shock("year", GUMBEL), Shock("customer", GAUSSIAN)
BOOK = pd.DataFrame({"years": [1, 0.5, 0.7], "x": [0, 0, 1], "year": 1, "customer": [1, 2, 1]})
MODELS = {
    "alone": {"shocks": [YEAR]},
    "copulas": {"shocks": [YEAR], "copula": CLAYTON, "size_copula": GUMBEL},
    "nested": {"shocks": [CUSTOMER, YEAR]},
    "exchangeable": {"shocks": [YEAR], "copula": GAUSSIAN, "share": 0.3},
}


@cache
def plain_draws(model):
    return simulated.simulate(BOOK, n_draws=30_000, **MODELS[model])


@pytest.mark.parametrize(
    ("model", "given"),
    [
        ("alone", {"a": [2, nan, 1]}),
        ("alone", {"cost_a": [2.5, 0, nan]}),
        ("alone", {"a": [nan, nan, nan]}),
        ("copulas", {"a": [1, 0, nan], "b": [1, nan, nan]}),
        ("copulas", {"a": [1, nan, nan], "cost_a": [1.2, nan, nan]}),
        ("copulas", {"cost_a": [1.5, nan, nan], "cost_b": [1.5, nan, nan]}),
        ("nested", {"a": [1, 0, 1]}),
        ("exchangeable", {"a": [2, 0, nan]}),
    ],
)
def test_draws_are_those_of_a_plain_simulation_that_agree_with_what_is_given(model, given):
    found = draws_by_row(stressed(**MODELS[model]), BOOK.assign(**given), 2500, given=list(given))
    expected = simulated.where_given(plain_draws(model), given)
    assert len(expected["a"]) > 150
    assert_same_distribution(found, expected)


@cache
def normal_fit():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["y", "z"])
    return Model([Margin("y ~ 1", "gaussian"), Margin("z ~ 1", "gaussian")], "independence").fit(table, missing="keep")


def scores(values, name):
    margin = normal_fit().margins[name]
    sd = np.sqrt(books.predictive_parameters(margin)["dispersion"])
    return (np.asarray(values) - margin.coefficients["estimate"].iloc[0]) / sd


def assert_conditional_normal(drawn, covariance, known):
    """That `drawn` scores, as (draws, unknown), are normal given the `known` ones, which come first in `covariance`."""
    n = len(known)
    slopes = np.linalg.solve(covariance[:n, :n], covariance[:n, n:]).T
    centred = drawn - slopes @ known
    i, j = np.triu_indices(drawn.shape[1])
    assert_means(centred, 0)
    assert_means(centred[:, i] * centred[:, j], (covariance[n:, n:] - slopes @ covariance[:n, n:])[i, j])


def same(table, key):
    return np.equal.outer(table[key].to_numpy(), table[key].to_numpy())


@pytest.mark.parametrize("given", [None, ["y"]])
@pytest.mark.parametrize("entry", ["shock(by='key', copula='gaussian(rho=0.6)')", "exchangeable(by='key', rho=0.36)"])
def test_a_key_in_the_history_takes_its_posterior_and_a_new_one_the_prior(entry, given):
    # The shock by year is on z alone, so that all posteriors are exact.
    model = normal_fit().with_copula(across=["shock(by='year', copula='gaussian(rho=0.5)', on='z')", entry])
    history = pd.DataFrame({"key": [1, 1, 2], "year": 1, "y": [2.0, 1.0, -1.0], "z": nan})
    book = pd.DataFrame({"key": [1, 1, 2, 3, 3], "year": 2, "y": [-1.0, nan, nan, nan, nan]})
    drawn = scores(draws_by_row(model, book, 3000, history=history, given=given)["y"], "y")

    rows = pd.concat([history, book])
    n_given = int(given is not None)
    covariance = 0.36 * same(rows, "key") + 0.64 * np.eye(8)
    assert_conditional_normal(drawn[:, n_given:], covariance, scores(rows["y"][: 3 + n_given], "y"))


def test_given_rows_in_many_blocks_inform_crossed_keys(tmp_path):
    entries = ["shock(by='year', copula='gaussian(rho=0.6)')", "shock(by='customer', copula='gaussian(rho=0.5)')"]
    model = normal_fit().with_copula(across=entries)
    rng = np.random.default_rng(1)
    book = pd.DataFrame({"year": np.repeat([1, 2], 1000), "customer": np.tile(np.arange(1000), 2)})
    book["y"] = np.where(book["year"] == 1, 1.0, -0.5) + 0.4 * rng.normal(size=1000)[book["customer"]]
    book["y"] += 0.7 * rng.normal(size=2000)
    book.to_parquet(path := tmp_path / "book.parquet", row_group_size=300)
    drawn = model.simulate(path, 1, given=["y"])
    assert_allclose(drawn["y"], book["y"])

    shared = 0.36 * same(book, "year") + 0.16 * same(book, "customer")
    means = shared @ np.linalg.solve(shared + 0.48 * np.eye(2000), scores(book["y"], "y"))
    residuals = scores(drawn["z"], "z") - means
    assert_means(residuals.reshape(2, 1000).T, 0)
    assert abs(np.corrcoef(residuals, book["y"])[0, 1]) < 0.07


def test_the_mean_of_draws_from_a_skewed_posterior_is_the_price_given_the_history():
    model = stressed([Shock("customer", Link("gumbel", 2.0), ("a",))])
    history = BOOK.assign(a=[5, 0, 0], b=0, cost_a=[5.0, 0, 0], cost_b=0.0)
    book = BOOK.assign(customer=[1, 2, 3])
    drawn = draws_by_row(model, book, 40_000, history=history)["a"]

    v = stats.norm.cdf(np.linspace(-6, 6, 601))
    link = Link("gumbel", 2.0).oracle

    def cdf(k, mean):
        return link.hfunc2(np.c_[np.full(v.size, stats.poisson.cdf(k, mean)), v]) * (k >= 0)

    rates = simulated.fit().predict(BOOK)["a"].to_numpy()
    likelihoods = [cdf(k, rate) - cdf(k - 1, rate) for k, rate in zip(history["a"], rates, strict=True)]
    posteriors = np.array([likelihoods[0] * likelihoods[2], likelihoods[1], v**0]) * stats.norm.pdf(stats.norm.ppf(v))
    means = np.array([sum(1 - cdf(k, rate) for k in range(12)) for rate in rates])
    assert_means(drawn, (posteriors * means).sum(axis=1) / posteriors.sum(axis=1))


def test_rejection_draws_from_between_the_nodes():
    exact = stats.skewnorm(4, loc=1, scale=0.3)
    posterior = integrate_over_factor(lambda nodes: exact.logpdf(nodes.scores) + nodes.scores**2 / 2, n_units=2)
    drawn = draw_scores(posterior, np.tile([0, 1], 20_000), np.random.default_rng(0))
    assert stats.kstest(drawn, exact.cdf).pvalue > 0.01


@pytest.mark.parametrize("known", ["history", "given"])
def test_what_is_known_of_a_key_moves_with_the_drawn_parameters(known):
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=25)})
    fit = Model([Margin("y ~ 1", "gaussian")]).fit(table, missing="keep")
    model = fit.with_copula(across="shock(by='key', copula='gaussian(rho=0.7)')")
    earlier = pd.DataFrame({"key": 1, "y": np.linspace(-1, 1, 400)})
    book = pd.DataFrame({"key": [1] * 400, "y": nan})
    if known == "history":
        totals = model.portfolio(book[["key"]], 60, 1, history=earlier, parameter_risk=True).totals
    else:
        totals = model.portfolio(pd.concat([earlier, book]), 60, 1, given=["y"], parameter_risk=True).totals

    # So many rows fix the key's mean, whatever the intercept is. Its error of 0.17 would otherwise show.
    variance = books.predictive_parameters(fit.margins["y"])["dispersion"]
    assert (totals["y"] / 400).std() == pytest.approx(np.sqrt(2 * 0.51 * variance / 400), rel=0.3)
    assert abs(totals["y"].mean() / 400) < 0.02


def test_a_censored_value_is_drawn_above_its_limit_and_informs_the_factor():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.lognormal(size=300), "open": np.arange(300) < 5})
    fit = Model([Margin("y ~ 1", "lognormal", censored="open")]).fit(table, missing="keep")
    model = fit.with_copula(across="shock(by='year', copula='gaussian(rho=0.8)')")
    drawn = draws_by_row(model, pd.DataFrame({"y": [4, nan], "open": [True, False], "year": 1}), 4000, given=["y"])

    sd = np.sqrt(books.predictive_parameters(fit.margins["y"])["dispersion"])
    centre = fit.margins["y"].coefficients["estimate"].iloc[0]
    mean_above = stats.truncnorm.mean((np.log(4) - centre) / sd, np.inf)
    assert drawn["y"][:, 0].min() >= 4
    assert_means((np.log(drawn["y"]) - centre) / sd, [mean_above, 0.64 * mean_above])


def test_what_has_no_likelihood_under_a_shock_is_refused():
    claims = pd.DataFrame({"n": 1, "loss": np.random.default_rng(0).lognormal(size=100)})
    fit = Model([Margin("loss ~ 1", "lognormal", per_claim="n")]).fit(claims, missing="keep")
    model = fit.with_copula(across="shock(by='year', copula='gaussian(rho=0.8)')")
    with pytest.raises(MglmError, match=r"total over several claims is given.*Give its count alone"):
        model.simulate(pd.DataFrame({"n": [2], "loss": 3.0, "year": 1}), given=["loss"])
    # The total of one claim is that claim.
    drawn = draws_by_row(model, pd.DataFrame({"n": 1, "loss": [20, nan], "year": 1}), 2000, given=["loss"])["loss"]
    assert np.log(drawn[:, 1]).mean() == pytest.approx(0.64 * np.log(20), abs=0.1)

    with pytest.raises(MglmError, match=r"cannot be inferred under both.*Give the count too"):
        stressed(**MODELS["exchangeable"]).simulate(BOOK.assign(cost_a=[1.0, 0, 2.0]), given=["cost_a"])


@pytest.mark.parametrize("across", [None, "shock(by='year', copula='independence')"])
def test_a_large_count_is_inferred_from_a_cost_far_below_its_mean(across):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.negative_binomial(2, 0.005, 300), "year": 1})
    table["cost"] = rng.gamma(2.0 * table["n"], 1.0)
    margins = [Margin("n ~ 1", "negative_binomial"), Margin("cost ~ 1", "gamma", link="log", exposure="n")]
    model = Model(margins).fit(table).with_copula(across=across)
    counts = model.portfolio(table[:1].assign(cost=100.0), 500, 1, given=["cost"]).totals["n"]
    assert counts.mean() == pytest.approx(51, abs=1.5) and counts.std() == pytest.approx(5, abs=1)
