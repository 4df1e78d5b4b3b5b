"""Means given a history: against closed forms, and against Geweke's sampler on the whole covariance matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mglm import Margin, MglmWarning, Model
from tests import books
from tests.across.panels import (
    EXCHANGEABLE,
    conditional_normal,
    correlation,
    covariance,
    ends,
    given_boxes,
    next_year,
    panel,
    tied,
)

pytestmark = books.MISFIT

WITHIN, SHARED = correlation(0.45), np.array([[0.4, 0.2], [0.2, 0.25]])
BOTH = pytest.mark.parametrize("truth", [SHARED, 0.6], ids=["exchangeable", "ar1"])


def sampled(fit, table, row, truth, within=WITHIN):
    """The means of a row's scores at the sampler's points, the points' weights, and the scores' covariance."""
    earlier = table[table["key"] == row["key"]].sort_values("year")
    return given_boxes(covariance(np.append(earlier["year"], row["year"]), within, truth), *ends(fit, earlier))[1:]


def mean_count(mean, scores, weights, variance):
    steps = stats.norm.isf(stats.poisson.sf(np.arange(25), mean))
    return (special.ndtr((scores - steps[:, None]) / np.sqrt(variance)) @ weights).sum()


@pytest.mark.slow
@BOTH
def test_gaussian_margins_have_their_closed_form(truth):
    kinds = ["gaussian", "gaussian"]
    table = panel(0, [1, 2, 5, 30] * 5, kinds, WITHIN, truth)
    fit, new = tied(kinds, table, WITHIN, truth), next_year(table)
    exact = [conditional_normal(fit, table, new.iloc[[i]], WITHIN, truth) for i in range(len(new))]
    means = np.array([mean for mean, _ in exact])
    assert_allclose(fit.predict(new, history=table), means, atol=2e-4)
    found = fit.expected(new, {"product": "a * b"}, history=table)
    products = means.prod(axis=1) + [matrix[0, 1] for _, matrix in exact]
    assert (np.abs(found["product"] - products) < found["product_error"]).all()
    assert (found["product_error"] < 0.07).all()
    given = means[:, 1] + [matrix[0, 1] / matrix[0, 0] for _, matrix in exact] * (2.5 - means[:, 0])
    assert_allclose(fit.predict(new.assign(a=2.5), given=["a"], history=table)["b"], given, atol=0.02)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("kinds", [["poisson", "rare"], ["rare", "amount"], ["rare", "gamma"]])
def test_a_counts_mean_is_the_samplers(truth, kinds):
    table = panel(1, [1, 3, 8] * 60, kinds, WITHIN, truth)
    fit, new = tied(kinds, table, WITHIN, truth), next_year(table).head(12)
    plain, exact = fit.predict(new)["a"], []
    for i, row in new.iterrows():
        scores, weights, matrix = sampled(fit, table, row, truth)
        exact.append(mean_count(plain[i], scores[0], weights, matrix[0, 0]))
    assert_allclose(fit.predict(new, history=table)["a"], exact, rtol=5e-3)


@pytest.mark.slow
@BOTH
def test_an_amounts_mean_and_its_excess_are_the_samplers(truth):
    kinds = ["rare", "amount"]
    table = panel(2, [1, 3, 8] * 60, kinds, WITHIN, truth)
    fit, new = tied(kinds, table, WITHIN, truth), next_year(table).head(6)
    found = fit.expected(new, {"b": "b", "excess": "max(b - 100, 0)"}, history=table)
    amounts = np.arange(1.0, 2000, 2)
    for i, row in new.iterrows():
        scores, weights, matrix = sampled(fit, table, row, truth)
        steps = special.ndtri(fit.margins["b"].cdf(new.loc[[i] * amounts.size].assign(b=amounts)).to_numpy())
        tails = special.ndtr((scores[1, :2048] - steps[:, None]) / np.sqrt(matrix[1, 1])) @ weights[:2048]
        exact = 2 * np.array([tails.sum(), tails[amounts > 100].sum()]) / weights[:2048].sum()
        assert_allclose(found.loc[i, ["b", "excess"]], exact, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [0.1 * WITHIN, 0.7 * WITHIN, 0.8])
def test_a_joint_chance_is_the_samplers(truth):
    kinds = ["poisson", "rare"]
    table = panel(3, [1, 2, 4] * 100, kinds, WITHIN, truth)
    fit, new = tied(kinds, table, WITHIN, truth), next_year(table).head(6)
    found, steps = (
        fit.expected(new, {"both": "(a > 0) * (b > 0)"}, history=table),
        special.ndtri(np.exp(-fit.predict(new))),
    )
    for i, row in new.iterrows():
        scores, weights, matrix = sampled(fit, table, row, truth)
        gaps, spread = scores - steps.loc[i].to_numpy()[:, None], np.sqrt(np.diag(matrix))
        rho, (h, k) = matrix[0, 1] / spread.prod(), gaps / spread[:, None]
        # Plackett's integral of the bivariate density over the correlation.
        r = rho * (np.arange(20)[:, None] + 0.5) / 20
        densities = np.exp((2 * r * h * k - h * h - k * k) / (2 - 2 * r * r)) / (2 * np.pi * np.sqrt(1 - r * r))
        exact = (special.ndtr(h) * special.ndtr(k) + rho * densities.mean(axis=0)) @ weights
        assert abs(found.loc[i, "both"] - exact) < found.loc[i, "both_error"] < 0.015 * exact


@pytest.mark.slow
def test_a_large_groups_mean_is_one_quadrature():
    table = panel(4, [3000, 400, 50], ["rare"], 1.0, [[0.1]])
    fit, new = tied(["rare"], table, 1.0, [[0.1]]), next_year(table)
    found, plain, shared = fit.predict(new, history=table)["a"], fit.predict(new)["a"], np.linspace(-1.8, 1.8, 901)
    for key, rows in table.groupby("key"):
        low, high = special.ndtr((ends(fit, rows)[..., None] - shared) / np.sqrt(0.9))
        weights = special.softmax(np.log(high - low).sum(axis=0) - shared**2 / 0.2)
        assert found[key] == pytest.approx(mean_count(plain[key], shared, weights, 0.9), rel=2e-4)


@BOTH
def test_claims_on_one_line_inform_the_other_and_a_new_customer_gets_the_tariff(truth):
    kinds = ["poisson", "poisson"]
    fit = tied(kinds, panel(5, [3] * 100, kinds, WITHIN, truth), WITHIN, truth)
    history = pd.DataFrame({"key": [1, 2], "year": 2020, "x": 0.0, "a": [0, 4], "b": 0})
    new = pd.DataFrame({"key": [2, 99, 1], "year": 2021, "x": 0.0}, index=list("xyz"))
    found, plain = fit.predict(new, history=history), fit.predict(new)
    assert found.loc["x", "b"] > 1.05 * found.loc["z", "b"] and list(found.index) == list("xyz")
    assert_allclose(found.loc["y"], plain.loc["y"], rtol=1e-12)
    assert_allclose(fit.predict(new, history=history.iloc[:0]), plain, rtol=1e-12)


def test_a_line_that_was_not_insured_says_nothing():
    table = panel(6, [3] * 100, ["poisson", "poisson"], WITHIN, SHARED).assign(cover=1.0)
    margins, across = (
        [Margin("a ~ x", "poisson"), Margin("b ~ x", "poisson", exposure="cover")],
        "exchangeable(by='key', rho=0.3)",
    )
    two, one = Model(margins, across=across).fit(table), Model(margins[:1], across=across).fit(table)
    new, history = next_year(table).assign(cover=1.0), table.assign(cover=0.0, b=0)
    assert_allclose(two.predict(new, history=history)["a"], one.predict(new, history=history)["a"], rtol=1e-3)


def test_an_old_claim_fades_under_ar1():
    fit = tied(["poisson"], panel(7, [3] * 100, ["poisson"], 1.0, 0.6), 1.0, 0.6)
    history = pd.DataFrame({"key": [1], "year": 2020, "x": 0.0, "a": 5})
    new = pd.DataFrame({"key": 1, "year": [2021, 2023, 2100], "x": 0.0})
    ratios = (fit.predict(new, history=history) / fit.predict(new))["a"]
    assert ratios[0] > 2 > ratios[1] > 1.2 and ratios[2] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("per_claim", [False, True])
def test_a_cost_follows_its_counts_history(per_claim):
    rng, table = np.random.default_rng(0), panel(8, [3] * 300, ["poisson"], 1.0, [[0.4]]).reset_index(names="id")
    claims = table.loc[table.index.repeat(table["a"].astype(int)), ["id"]].assign(
        cost=lambda t: rng.gamma(2, 50, len(t))
    )
    totals = table.assign(cost=claims.groupby("id")["cost"].sum()).fillna(0)
    cost = Margin("cost ~ x", "gamma", link="log", **{"per_claim" if per_claim else "exposure": "a"})
    model = Model([Margin("a ~ x", "poisson"), cost], across=EXCHANGEABLE)
    fit, new = model.fit(table, claims=claims, on="id") if per_claim else model.fit(totals), next_year(table).head(8)
    ratios = fit.predict(new, history=table) / fit.predict(new)
    assert_allclose(ratios["cost"], ratios["a"], rtol=1e-9)
    net = [fit.expected(new, {"net": "sum(max(cost - 80, 0))"}, history=own)["net"] for own in (table, None)]
    assert_allclose(net[0] / net[1], ratios["a"], rtol=0.01)
    assert ratios["a"].std() > 0.2


def test_keys_that_are_spelled_otherwise_are_warned_of():
    table = panel(9, [2] * 150, ["poisson"], 1.0, [[0.3]])
    with pytest.warns(MglmWarning, match="None of the 150 rows"):
        tied(["poisson"], table, 1.0, [[0.3]]).predict(
            next_year(table).assign(key=lambda t: "P" + t["key"].astype(str)), history=table
        )


def test_a_value_beyond_the_copulas_edge_is_warned_of():
    table = panel(9, [2] * 150, ["poisson"], 1.0, [[0.3]])
    with pytest.warns(MglmWarning, match="in 1 row, 'a' has a chance below 1e-10"):
        tied(["poisson"], table, 1.0, [[0.3]]).predict(next_year(table), history=table.head(1).assign(a=50))


@pytest.mark.slow
def test_a_total_that_history_tilts_is_warned_of(real):
    table = real("freMTPL2freq").iloc[::4]
    with pytest.warns(MglmWarning) as caught:
        fit = Model([Margin("ClaimNb ~ Area", "poisson", exposure="Exposure")], across="exchangeable(by='Region')").fit(
            table
        )
        ratio = (fit.predict(table.drop(columns="ClaimNb"), history=table).sum() / fit.predict(table).sum()).item()
    assert ratio > 1.02 and any(f"total about {ratio:.2f} times" in str(own.message) for own in caught)


@pytest.mark.filterwarnings("ignore:history. in 1 row:mglm.MglmWarning")
def test_history_halves_the_next_years_deviance_on_the_property_fund(real):
    table = real("LGPIF")
    earlier, last = table.query("Year < 2010"), table.query("Year == 2010")
    formula = "FreqBC ~ TypeCity + TypeCounty + TypeMisc + TypeSchool + TypeTown + log(CoverageBC) + lnDeductBC"
    model = Model([Margin(formula, "negative_binomial")], across="exchangeable(by='PolicyNum')")
    with pytest.warns(MglmWarning, match="add up to 0.89 times the observed total"):
        fit = model.fit(earlier.query("CoverageBC > 0"))
    y = last.query("CoverageBC > 0")
    means = fit.predict(y, history=earlier.query("CoverageBC > 0"))["FreqBC"]
    assert 2 * special.kl_div(y["FreqBC"], means).mean() < 1.40
