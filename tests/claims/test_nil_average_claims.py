"""Totals with nil claims whose family describes the average paid claim. The judges are SciPy and plain simulation."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.families.nil_claims import WithNilClaims
from tests.claims.test_average_claims import BarePareto

COUNT = Margin("n ~ 1", "poisson", exposure="years")
ROWS = pd.DataFrame({"use": ["A", "B"], "years": [1.0, 0.5]})
COUNTS = np.arange(1, 25)[:, None]


def make_book(n_rows=2000, frequency=2.0, seed=3):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"use": rng.choice(["A", "B"], n_rows), "years": rng.uniform(0.3, 1, n_rows)})
    book["n"] = rng.poisson(frequency * book["years"])
    book["paid"] = rng.binomial(book["n"], 0.7)
    book["cost"] = book["paid"] * rng.lognormal(6 + 0.4 * (book["use"] == "B"), 0.8)
    book["w"] = rng.uniform(0.5, 2, n_rows)
    return book


BOOK = make_book()


def fit_of(family="lognormal", formula="cost ~ use", book=BOOK, occurrence="~ 1", **options):
    return Model([COUNT, Margin(formula, family, exposure="n", occurrence=occurrence, **options)]).fit(book)


@cache
def fitted():
    return fit_of()


def estimates(fit):
    margin = fit.margins["cost"]
    return np.append(margin.coefficients["estimate"], np.log(list(margin.parameters.values())))


def lognormal(theta, rows, weights=1.0):
    return stats.lognorm(np.sqrt(np.exp(theta[-1]) / weights), scale=scale_of(theta, rows))


def scale_of(theta, rows):
    return np.exp(theta[1] + theta[2] * (rows["use"] == "B").to_numpy())


def mixture(claim, method, y, counts, chance):
    """Return Σ P(k paid) × a method of k times the claim, over k > 0."""
    k = np.arange(1, np.max(counts) + 1)[:, None]
    values = getattr(claim, method)(np.asarray(y) / k)
    if method == "pdf":
        values = values / k
    return (stats.binom.pmf(k, counts, chance) * values).sum(axis=0)


def simulated_totals(fit, row, size=400_000):
    """Return plain draws of the count and the cost of one of the `ROWS`, under a fit of the lognormal."""
    rng = np.random.default_rng(8)
    theta = estimates(fit)
    counts = rng.poisson(fit.predict(ROWS)["n"].iloc[row], size)
    averages = lognormal(theta, ROWS.iloc[[row]]).rvs(size, random_state=rng)
    return counts, rng.binomial(counts, special.expit(theta[0])) * averages


CASES = {
    "lognormal": ({}, lognormal),
    "censored": ({"censored": "w > 1.8 and cost > 0"}, lognormal),
    "weights": ({"weights": "w"}, lambda theta, rows: lognormal(theta, rows, rows["w"].to_numpy())),
    "count as weights": ({"weights": "n"}, lambda theta, rows: lognormal(theta, rows, rows["n"].to_numpy())),
    "many claims": ({"book": pd.concat([BOOK.head(500), make_book(100, 80.0)], ignore_index=True)}, lognormal),
    "offset": (
        {"formula": "cost ~ use + offset(log(1000 * w))"},
        lambda theta, rows: stats.lognorm(np.exp(theta[3] / 2), scale=scale_of(theta, rows) * 1000 * rows["w"].values),
    ),
    "count as a covariate": (
        {"formula": "cost ~ use + log(n)"},
        lambda theta, rows: stats.lognorm(
            np.exp(theta[4] / 2), scale=scale_of(theta, rows) * rows["n"].to_numpy() ** theta[3]
        ),
    ),
    "burr": (
        {"family": "burr"},
        lambda theta, rows: stats.burr12(*np.exp(theta[3:]), scale=scale_of(theta, rows)),
    ),
    "weibull": (
        {"family": "weibull"},
        lambda theta, rows: stats.weibull_min(np.exp(theta[3]), scale=scale_of(theta, rows)),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_the_maximum_of_the_exact_likelihood(case):
    options, claim_of = CASES[case]
    fit = fit_of(**options)
    rows = options.get("book", BOOK).query("n > 0")
    is_censored = (rows["w"] > 1.8) & (case == "censored")

    def logliks(theta):
        chance = special.expit(theta[0])
        arguments = (rows["cost"].where(rows["cost"] > 0, 1), rows["n"].to_numpy(), chance)
        positive = mixture(claim_of(theta, rows), "pdf", *arguments)
        if is_censored.any():
            positive = np.where(is_censored, mixture(claim_of(theta, rows), "sf", *arguments), positive)
        return np.log(np.where(rows["cost"] > 0, positive, (1 - chance) ** rows["n"]))

    margin = fit.margins["cost"]
    theta = estimates(fit)
    covariance = np.linalg.inv(-approx_hess(theta, lambda x: logliks(x).sum()))
    errors = np.sqrt(np.diag(covariance))
    step = covariance @ approx_fprime(theta, logliks, centered=True).sum(axis=0)
    assert margin.loglik == pytest.approx(logliks(theta).sum(), abs=1e-6)
    assert np.abs(step / errors).max() < 0.01
    assert_allclose(margin.coefficients["std_error"], errors[: len(margin.coefficients)], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gb2(shape1=2)", "spliced(threshold=900)"])
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_with_one_claim_each_the_fit_is_that_of_two_parts(family):
    book = BOOK[BOOK["n"] <= 1]
    total = fit_of(family, book=book).margins["cost"]
    two_parts = Margin("cost ~ use", family, occurrence="~ 1").fit(book[book["n"] == 1])
    assert total.loglik == pytest.approx(two_parts.loglik, abs=1e-4)
    assert_allclose(total.coefficients["std_error"], two_parts.coefficients["std_error"], rtol=0.01)


@pytest.mark.parametrize("count", [1, 6, 3000])
def test_a_spliced_total_is_a_binomial_mixture_at_any_count(count):
    paid = mglm.family("spliced(threshold=500)")
    shapes = {"sigma": 0.8, "tail_probability": 0.3, "tail_scale": 2000.0, "tail_shape": 0.4}
    y = 0.7 * count * np.array([1.0, 300, 497, 500.1, 505, 1e5])
    k = np.arange(1, count + 1)[:, None]
    exact = stats.binom.pmf(k, count, 0.7) * np.exp(paid.logpdf(y / k, 400.0, **shapes)) / k
    logpdf = WithNilClaims(paid).logpdf(y, np.full(6, 400.0), occurrence=0.7, trials=float(count), **shapes)
    assert_allclose(np.exp(logpdf), exact.sum(axis=0), rtol=1e-9)


@pytest.mark.slow
def test_the_distribution_given_the_count_is_the_mixture(tmp_path):
    fitted().save(tmp_path / "fit.json")
    rows = BOOK.query("n > 0 and cost > 0").head(200)
    theta = estimates(fitted())
    chance = special.expit(theta[0])
    counts = rows["n"].to_numpy()
    for fit in (fitted(), mglm.load(tmp_path / "fit.json")):
        margin = fit.margins["cost"]
        claim = lognormal(theta, rows)
        # Predictions raise the dispersion a little, for the degrees of freedom.
        assert_allclose(margin.cdf(rows), 1 - mixture(claim, "sf", rows["cost"], counts, chance), atol=1e-3)
        assert_allclose(mixture(claim, "sf", margin.quantile(rows, 0.9), counts, chance), 0.1, rtol=0.01)
        assert list(margin.quantile(rows, 0.2) == 0) == list(counts == 1)
        premiums = fit.predict(ROWS)["n"] * chance * lognormal(theta, ROWS).mean()
        assert_allclose(fit.predict(ROWS)["cost"], premiums, rtol=1e-3)
        assert_allclose(fit.tariff().predict(ROWS)["cost"], fit.predict(ROWS)["cost"])
    assert fitted().warnings == ()
    assert "describes the average paid claim" in str(fitted())


@pytest.mark.slow
def test_prices_and_draws_match_a_plain_simulation():
    fit = fitted()
    counts, totals = simulated_totals(fit, 0)
    terms = {"layer": "min(max(cost - 1500, 0), 5000)", "nothing": "cost == 0"}
    layers = np.clip(totals - 1500, 0, 5000)
    prices = fit.expected(ROWS.head(1), terms).iloc[0]
    assert_allclose(prices[["layer", "nothing"]], [layers.mean(), (totals == 0).mean()], rtol=0.02)
    given_count = fit.expected(ROWS.head(1).assign(n=3), terms, given=["n"])["layer"]
    assert_allclose(given_count, layers[counts == 3].mean(), rtol=0.03)
    assert_allclose(fit.predict(ROWS.head(1).assign(cost=0.0), given=["cost"])["n"], counts[totals == 0].mean(), 0.01)
    near = np.abs(totals - 2000) < 100
    assert_allclose(fit.predict(ROWS.head(1).assign(cost=2000.0), given=["cost"])["n"], counts[near].mean(), 0.02)
    draws = fit.simulate(ROWS.iloc[np.zeros(20_000, int)], seed=1)
    assert stats.ks_2samp(draws["cost"], totals).pvalue > 0.01
    with pytest.raises(MglmError, match=r"average claim\. Write per_claim='n'"):
        fit.expected(ROWS, {"each": "sum(min(cost, 100))"})


@pytest.mark.slow
def test_parameter_risk_keeps_the_premium_where_totals_hardly_tell_the_chance_from_the_size():
    book = make_book(300, 60.0, seed=2)
    fit = fit_of(book=book)
    assert fit.margins["cost"].coefficients["std_error"].iloc[0] > 0.5
    totals = fit.portfolio(book, draws=400, seed=1, parameter_risk=True).totals["cost"]
    assert totals.mean() == pytest.approx(fit.predict(book)["cost"].sum(), rel=0.015)
    # The book is that of the fit, so its mean is about as uncertain as its outcome.
    assert totals.std() == pytest.approx(np.sqrt(2) * fit.portfolio(book, 400, seed=1).totals["cost"].std(), rel=0.15)


@pytest.mark.slow
def test_the_rating_table_has_the_paid_claims_and_the_totals():
    fit = fit_of(occurrence="~ use")
    table = fit.margins["cost"].rating_table()
    by_use = BOOK.assign(fitted=fit.margins["cost"].predict(BOOK)).groupby("use").sum()
    assert_allclose(table["observed"].iloc[:2], by_use["paid"], rtol=0.04)
    assert_allclose(table["observed"].iloc[2:], by_use["cost"])
    assert_allclose(table["fitted"].iloc[2:], by_use["fitted"], rtol=1e-3)
    assert_allclose(table["relativity"].iloc[3], np.exp(fit.margins["cost"].coefficients["estimate"].iloc[3]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_weights_may_call_the_count_by_its_margins_name():
    count = Margin("min(n, 30) ~ 1", "poisson", exposure="years", name="claims")
    cost = Margin("cost ~ use", "lognormal", exposure="claims", weights="claims", occurrence="~ 1")
    fit = Model([count, cost]).fit(BOOK)
    theta = estimates(fit)
    means = COUNTS * special.expit(theta[0]) * lognormal(theta, ROWS, COUNTS).mean()
    premiums = (stats.poisson.pmf(COUNTS, fit.predict(ROWS)["claims"].to_numpy()) * means).sum(axis=0)
    assert_allclose(fit.predict(ROWS)["cost"], premiums, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lognormal", "burr"])
@pytest.mark.parametrize("level", ["A", "B"])
def test_a_level_without_a_paid_claim_is_named(family, level):
    book = BOOK.assign(cost=BOOK["cost"].where(BOOK["use"] != level, 0))
    with pytest.warns(MglmWarning) as caught:
        fit = fit_of(family, book=book, occurrence="~ 1")
    assert any(f"level '{level}' has no claims" in str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="ignore", category=MglmWarning):
        assert fit.predict(ROWS.assign(use=level))["cost"].max() < 1e-3
    with pytest.raises(MglmError, match="no claims at all"):
        fit_of(family, book=BOOK.assign(cost=0.0))


@pytest.mark.slow
def test_a_plugins_least_amount_rules_out_some_numbers_of_paid_claims():
    rng = np.random.default_rng(2)
    book = BOOK.assign(cost=BOOK["paid"] * 100 * (1 + rng.pareto(4, len(BOOK))))
    fit = fit_of(BarePareto(), "cost ~ 1", book)
    logit, log_index = fit.margins["cost"].coefficients["estimate"]
    rows = book.query("n > 0 and cost > 0")
    densities = mixture(
        stats.pareto(np.exp(log_index), scale=100), "pdf", rows["cost"], rows["n"], special.expit(logit)
    )
    assert_allclose(fit.margins["cost"].logpdf(rows), np.log(densities))
    assert_allclose([special.expit(logit), np.exp(log_index)], [0.7, 4], rtol=0.08)
    with pytest.raises(MglmError, match=r"average paid claim in \[100, inf\)"):
        fit_of(BarePareto(), "cost ~ 1", book.assign(cost=book["cost"] / 2))


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [3, 3000], ids=["search", "table"])
@pytest.mark.parametrize("family", ["gamma", "lognormal", "burr"])
def test_quantiles_of_many_totals_keep_the_far_tail(family, n_rows):
    tails = np.array([0.69, 0.3, 1e-4, 1e-13, 1e-30, 1e-100])
    counts = np.resize([1.0, 2.0, 60.0], n_rows)
    scales = np.linspace(50, 900, n_rows)
    shapes = {"power": 2.0, "shape": 1.5} if family == "burr" else {"dispersion": 0.8}
    mu = np.log(scales) if family == "lognormal" else scales
    totals = Parametric(WithNilClaims(mglm.family(family)), mu, {**shapes, "occurrence": 0.7, "trials": counts}, counts)
    with np.errstate(all="ignore"):
        quantiles = QuantileFunction(totals, n_quantiles_per_row=np.inf)(np.arange(n_rows), tails[None])
    for row in range(n_rows - 3, n_rows):
        k = np.arange(1, counts[row] + 1)[:, None]
        sums = {
            "gamma": stats.gamma(k / 0.8, scale=0.8 * scales[row]),
            "lognormal": stats.lognorm(np.sqrt(0.8), scale=k * scales[row]),
            "burr": stats.burr12(2.0, 1.5, scale=k * scales[row]),
        }[family]
        found = (stats.binom.pmf(k, counts[row], 0.7) * sums.sf(quantiles[row])).sum(axis=0)
        assert_allclose(found, tails, rtol=0.005)


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        ("gamma", {"dispersion": 1e-3}),
        ("gamma", {"dispersion": 8.0}),
        ("spliced(threshold=500)", {"sigma": 0.8, "tail_probability": 0.3, "tail_scale": 9e3, "tail_shape": 0.4}),
    ],
    ids=["ripples", "skewed", "corners"],
)
def test_the_quantile_inverts_a_cdf_that_is_hard_for_newtons_method(family, shapes):
    totals = WithNilClaims(mglm.family(family))
    parameters = {**shapes, "occurrence": 0.5, "trials": 4.0}
    p = np.linspace(0.063, 0.999, 200)
    mu = np.full(p.size, 400.0)
    assert_allclose(totals.cdf(totals.quantile(p, mu, **parameters), mu, **parameters), p, rtol=1e-8)
    assert list(totals.quantile(np.array([0, 0.06, 1]), mu[:3], **parameters)) == [0, 0, np.inf]
