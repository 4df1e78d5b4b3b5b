"""A row's responses share the factors, in prices, in likelihoods and in the checks of a copula."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mglm import Margin, MglmError, MglmWarning, Model
from tests import books
from tests.shocks import gumbel_reference as gumbel

pytestmark = [pytest.mark.slow, books.MISFIT]

COUNTS = [Margin("n ~ 1", "poisson"), Margin("m ~ 1", "poisson")]
COSTS = [Margin("c ~ 1", "gamma", exposure="n"), Margin("c2 ~ 1", "gamma", exposure="m")]
ROW = pd.DataFrame({"n": [1], "m": [2], "c": [900.0], "c2": [6000.0], "a": [250.0], "b": [60.0]})
GUMBEL = "shock(by='year', copula='gumbel(theta=1.4)')"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.poisson(0.4, 600), "m": rng.poisson(0.6, 600), "x": rng.normal(size=600)})
    table = table.assign(c=rng.gamma(1.5 * table["n"], 700), c2=rng.gamma(2 * table["m"], 500))
    return table.assign(a=rng.gamma(2, 50, 600), b=rng.lognormal(3, 1, 600), year=np.arange(600))


def perils_of(fit):
    means = fit.predict(ROW).iloc[0]
    n_perils = len(means) // 2
    shapes = [1 / each.main_glm.parameters["dispersion"] for each in fit._result.predictive.marginals[n_perils:]]
    counts = means.iloc[:n_perils]
    return [
        gumbel.Peril(*peril) for peril in zip(counts, shapes, means.iloc[n_perils:].to_numpy() / counts, strict=True)
    ]


@pytest.fixture(scope="module")
def two_perils(table):
    fit = Model([*COUNTS, *COSTS], "independence").fit(table)
    return fit.with_copula("gaussian(rho=0.4)", size_copula="gaussian(rho=0.5)", across=GUMBEL)


def assert_prices(prices, values_by_term, weights):
    for name, values in values_by_term.items():
        mean, error = gumbel.weighted_mean(values, weights)
        assert prices[name].item() == pytest.approx(mean, abs=3.5 * error + prices[f"{name}_error"].item())


def test_terms_of_several_responses_agree_with_draws(two_perils):
    draws, weights, _ = gumbel.draw_two_perils(*perils_of(two_perils), [1.4], 0.4, 0.5, 60_000)
    prices = two_perils.expected(ROW, {"both": "n * m", "layer": "max(c + c2 - 4000, 0)"}, draws=20_000)
    layers = np.maximum(draws["c"] + draws["c2"] - 4000, 0)
    assert_prices(prices, {"both": draws["n"] * draws["m"], "layer": layers}, weights)


@pytest.mark.parametrize("given", [["m"], ["m", "c2"]])
def test_means_given_another_peril_agree_with_weighted_draws(two_perils, given):
    draws, weights, _ = gumbel.draw_two_perils(*perils_of(two_perils), [1.4], 0.4, 0.5, 60_000, *ROW.loc[0, given])
    prices = two_perils.expected(ROW, {"count": "n", "cost": "c"}, given=given, draws=20_000)
    assert_prices(prices, {"count": draws["n"], "cost": draws["c"]}, weights)


def test_one_response_is_as_fitted_and_needs_no_key(two_perils):
    plain = two_perils.with_copula(across=None)
    terms = {"layer": "max(c - 1000, 0)", "claims": "sum(min(c2, 500))"}
    pd.testing.assert_frame_equal(two_perils.expected(ROW, terms), plain.expected(ROW, terms))
    np.testing.assert_array_equal(two_perils.predict(ROW, given=["n"])["c"], plain.predict(ROW, given=["n"])["c"])


def test_the_claims_of_a_policy_share_the_factor(table):
    claims = table.loc[table.index.repeat(table["n"]), ["year"]]
    claims["c"] = np.random.default_rng(1).gamma(1.5, 700, len(claims))
    margins = [COUNTS[0], Margin("c ~ 1", "gamma", per_claim="n")]
    plain = Model(margins).fit(table.drop(columns="c"), claims=claims, on="year")
    fit = plain.with_copula(across=GUMBEL)
    (peril,) = perils_of(fit)

    rng = np.random.default_rng(2)
    factors = rng.random(100_000)
    counts = peril.counts_at(gumbel.plain(rng.random(factors.size), [factors], [1.4]))
    seen = peril.given_count(counts, [factors], [1.4])[2][0].repeat(counts)
    amounts = peril.cost(1).ppf(gumbel.inverse_h(rng.random(seen.size), seen, 1.4))
    totals = np.bincount(np.arange(factors.size).repeat(counts), amounts, factors.size)
    terms = {"layer": "max(c - 5000, 0)"}
    assert_prices(fit.expected(ROW, terms), {"layer": np.maximum(totals - 5000, 0)}, np.ones(totals.size))
    assert fit.expected(ROW, terms)["layer"].item() > 1.5 * plain.expected(ROW, terms)["layer"].item()

    policies = pd.DataFrame({"year": [1, 2], "n": [2, 0]})
    two_claims = pd.DataFrame({"year": 1, "c": [3000.0, 4000.0]})
    lower, upper, (seen,) = peril.given_count(2, [gumbel.FACTORS], [1.4])
    densities = [gumbel.density(peril.cost(1).cdf(amount), seen, 1.4) for amount in two_claims["c"]]
    gain = np.log(np.average(np.prod(densities, axis=0), weights=gumbel.PRIOR * (upper - lower)))
    gains = fit.logpdf(policies, claims=two_claims) - plain.logpdf(policies, claims=two_claims)
    np.testing.assert_allclose(gains, [gain, 0], atol=5e-3)
    with pytest.raises(MglmError, match="Give its count alone"):
        model = Model([*margins, COUNTS[1]], "independence").fit(table.drop(columns="c"), claims=claims, on="year")
        model.with_copula(across=GUMBEL).predict(ROW.assign(n=2), given=["n", "c"])


@pytest.fixture(scope="module")
def gaussian_twins(table):
    """Two Gaussian shocks in front of a Gaussian copula, and the one Gaussian copula that they make."""
    plain = Model([*COUNTS, Margin("a ~ 1", "gamma"), Margin("b ~ 1", "lognormal")], "independence").fit(table)
    across = [
        "shock(by='year', copula='gaussian(rho=0.5)')",
        "shock(by='x', copula='gaussian(rho=0.6)', on=['n', 'a'])",
    ]
    second = np.array([0.6, 0, 0.6, 0])
    own = np.sqrt(1 - second**2)
    matrix = 0.25 + 0.75 * (np.outer(second, second) + np.outer(own, own) * (0.3 + 0.7 * np.eye(4)))
    np.fill_diagonal(matrix, 1)
    return plain.with_copula("gaussian(rho=0.3)", across=across), plain.with_copula(f"gaussian(rho={matrix.tolist()})")


@pytest.mark.parametrize("given", [None, ["a", "b"], ["m", "a"]])
def test_gaussian_links_and_a_gaussian_copula_make_one_matrix(gaussian_twins, given):
    terms = {"count": "n", "product": "n * min(b, 100)"}
    shocked, same = (fit.expected(ROW, terms, given=given) for fit in gaussian_twins)
    np.testing.assert_allclose(shocked[list(terms)], same[list(terms)], rtol=0.01)


def test_likelihoods_and_checks_are_those_of_the_one_matrix(gaussian_twins, table):
    shocked, same = gaussian_twins
    rows = table.iloc[:3]
    np.testing.assert_allclose(shocked.logpdf(rows), same.logpdf(rows), atol=2e-3)
    np.testing.assert_allclose(shocked.rosenblatt(rows, seed=1), same.rosenblatt(rows, seed=1), atol=2e-3)
    np.testing.assert_allclose(shocked.joint_claims(table)["copula"], same.joint_claims(table)["copula"], rtol=0.01)


def test_rosenblatt_makes_shocked_costs_independent(two_perils):
    draws, _, _ = gumbel.draw_two_perils(*perils_of(two_perils), [1.4], 0.4, 0.5, 1500)
    rows = pd.DataFrame(draws)
    uniforms = two_perils.rosenblatt(rows, seed=1)
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for _, column in uniforms.items())
    assert np.abs(uniforms.corr() - np.eye(4)).max(axis=None) < 0.09
    with pytest.warns(MglmWarning, match="The size copula is left out"):
        assert len(two_perils.joint_claims(rows)) == 1


def test_a_term_given_a_history_has_the_mean_that_predict_gives(two_perils):
    history = pd.DataFrame({"year": 1, "n": [2, 0], "m": [1, 3], "c": [5000.0, 0], "c2": [900.0, 7000]})
    row = pd.DataFrame({"year": [1]})
    prices = two_perils.expected(row, {"cost": "max(c, 0)", "count": "max(m, 0)"}, history=history)
    means = two_perils.predict(row, history=history)
    np.testing.assert_allclose(prices[["cost", "count"]], means[["c", "m"]], rtol=0.01)


@pytest.mark.parametrize("copula", ["clayton(theta=2)", "comonotone", "student(rho=0.5, df=4)", "independence"])
def test_any_copula_leaves_the_margins_as_fitted(table, copula):
    fit = Model([COUNTS[0], Margin("a ~ 1", "gamma")], "independence").fit(table).with_copula(copula, across=GUMBEL)
    price = fit.expected(ROW, {"sum": "max(100 * n + a, 0)"})["sum"].item()
    assert price == pytest.approx(fit.predict(ROW).to_numpy()[0] @ [100, 1], rel=0.01)


def test_a_copula_with_a_formula_is_taken_row_by_row(table):
    rng = np.random.default_rng(3)
    groups = np.arange(600) % 2
    scores = rng.normal(size=(2, 600))
    table = table.assign(g=groups, a=scores[0], b=(groups - 0.5) * scores[0] + scores[1])
    margins = [Margin("a ~ 1", "gaussian"), Margin("b ~ 1", "gaussian")]
    fit = Model(margins, "gaussian", dependence="~ g").fit(table).with_copula(across=GUMBEL)
    row = pd.DataFrame({"g": [1], "a": [1.0], "b": [1.5], "year": [1]})
    history = row.assign(a=2.0, b=-1.0)
    fixed = fit.with_copula(f"gaussian(rho={np.tanh(fit.dependence.iloc[:, 0].sum())})")
    np.testing.assert_allclose(fit.logpdf(row, history=history), fixed.logpdf(row, history=history), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(row, given=["a"]), fixed.predict(row, given=["a"]), rtol=1e-6)
