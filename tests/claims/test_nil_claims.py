"""Claims that are closed without payment, in a cost given its count and in single claims. The judge is SciPy."""

import pickle
import re
import warnings
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.families.gamma import Gamma
from mglm.families.nil_claims import WithNilClaims

NAMES = ["occurrence.Intercept", "occurrence.use[trade]", "Intercept", "zone[south]"]
# Those coefficients, and the log of the dispersion.
TRUTH = np.array([1.0, -0.9, 6.0, 0.4, np.log(0.6)])
COUNT = Margin("n ~ zone", "poisson", exposure="years")
FORMS = ["total", "single claims"]


def chance_and_mean(theta, rows):
    chance = special.expit(theta[0] + theta[1] * (rows["use"] == "trade").to_numpy())
    return chance, np.exp(theta[2] + theta[3] * (rows["zone"] == "south").to_numpy())


def simulated(size, frequency, seed=0):
    """Return policies and their gamma claims. The five policies of a customer share their propensity to claim."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"id": np.arange(size), "years": rng.uniform(0.5, 1, size), "age": rng.uniform(20, 70, size)})
    book = book.assign(zone=rng.choice(["north", "south"], size), use=rng.choice(["private", "trade"], size))
    book = book.assign(customer=book["id"] // 5, weight=rng.choice([0.5, 2.0], size))
    score = np.sqrt(0.4) * rng.normal(size=size)[book["customer"]] + np.sqrt(0.6) * rng.normal(size=size)
    book["n"] = stats.poisson.ppf(special.ndtr(score), frequency * book["years"]).astype(int)
    book["other"] = np.exp(0.6 * score + 0.8 * rng.normal(size=size))
    owners = book.loc[book.index.repeat(book["n"])]
    chance, mean = chance_and_mean(TRUTH, owners)
    claims = pd.DataFrame(
        {"id": owners["id"].to_numpy(), "cost": (rng.random(len(owners)) < chance) * rng.gamma(1 / 0.6, 0.6 * mean)}
    )
    return book.assign(cost=np.bincount(claims["id"], claims["cost"], size)), claims


BOOK, CLAIMS = simulated(2000, 1.5)
EXPOSED = BOOK[BOOK["n"] > 0]
ROWS = BOOK.drop_duplicates(["zone", "use"]).reset_index(drop=True)


def cost(form="total", formula="cost ~ zone", family="gamma", occurrence="~ use", **more):
    count = {"exposure": "n"} if form == "total" else {"per_claim": "n"}
    return Margin(formula, family, occurrence=occurrence, **count, **more)


def table_of(form):
    return {} if form == "total" else {"claims": CLAIMS}


def fit_of(margin, book=BOOK, **options):
    has_table = "claims" in options
    return Model([COUNT, margin]).fit(book, **options, on="id" if has_table else None)


@cache
def fitted(form):
    return fit_of(cost(form), **table_of(form))


def estimates(fit):
    margin = fit.margins["cost"]
    return np.append(margin.coefficients["estimate"], np.log(margin.parameters["dispersion"]))


def mixture(method, y, counts, chance, mean, dispersion, family="gamma"):
    """Return Σ P(k paid) × a method of the sum of k claims, over k > 0."""
    k = np.arange(1, np.max(counts) + 1)[:, None]
    if family == "gamma":
        sums = stats.gamma(k / dispersion, scale=mean * dispersion)
    else:
        sums = stats.invgauss(mean * dispersion / k, scale=k**2 / dispersion)
    return (stats.binom.pmf(k, counts, chance) * getattr(sums, method)(y)).sum(axis=0)


def logliks(theta, rows, family="gamma", weights=1.0, censored=False):
    y, counts = rows["cost"].to_numpy(), rows["n"].to_numpy()
    chance, mean = chance_and_mean(theta, rows)
    arguments = (np.where(y > 0, y, 1.0), counts, chance, mean, np.exp(theta[4]) / weights, family)
    positive = mixture("pdf", *arguments)
    if np.any(censored):
        positive = np.where(censored, mixture("sf", *arguments), positive)
    return np.log(np.where(y > 0, positive, (1 - chance) ** counts))


def assert_is_the_maximum(fit, row_logliks):
    margin, theta = fit.margins["cost"], estimates(fit)
    covariance = np.linalg.inv(-approx_hess(theta, lambda x: row_logliks(x).sum()))
    errors = np.sqrt(np.diag(covariance))
    step = covariance @ approx_fprime(theta, row_logliks, centered=True).sum(axis=0)
    assert margin.loglik == pytest.approx(row_logliks(theta).sum(), abs=1e-6)
    assert np.abs(step / errors).max() < 0.005
    return errors


def stop_loss(theta, rows, count_chances, deductible):
    """Return each row's E(cost − deductible)⁺, where `count_chances` are those of 0, 1, 2 … claims."""
    chance, mean = chance_and_mean(theta, rows)
    dispersion = np.exp(theta[4])
    k = np.arange(1, len(count_chances))[:, None]
    paid = sum(of_count * stats.binom.pmf(k, n, chance) for n, of_count in enumerate(count_chances))
    above, size_biased = (stats.gamma.sf(deductible, k / dispersion + i, scale=mean * dispersion) for i in (0, 1))
    return (paid * (k * mean * size_biased - deductible * above)).sum(axis=0)


def poisson_chances(fit, rows):
    return stats.poisson.pmf(np.arange(25)[:, None], fit.predict(rows)["n"].to_numpy())


# The family.


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 7, 49, 300, 20_000])
@pytest.mark.parametrize(("chance", "dispersion"), [(0.6, 0.7), (0.999, 0.3), (0.002, 2.0), (0.5, 0.002)])
def test_the_total_is_a_binomial_mixture_at_any_count(count, chance, dispersion):
    family = WithNilClaims(mglm.family("gamma"))
    paid = max(count * chance, 1)
    y = 100 * paid * np.exp(np.array([-5, -1, 0, 0.3, 6]) * np.sqrt((1 + dispersion - chance) / (paid + 30)))
    given = {"dispersion": dispersion, "occurrence": chance, "trials": float(count)}
    mu, arguments = np.full(y.size, 100.0), (y, count, chance, 100.0, dispersion)
    assert_allclose(np.exp(family.logpdf(y, mu, **given)), mixture("pdf", *arguments), rtol=1e-8)
    assert_allclose(family.sf(y, mu, **given), mixture("sf", *arguments), rtol=1e-8)
    assert_allclose(family.cdf(y, mu, **given), (1 - chance) ** count + mixture("cdf", *arguments), rtol=1e-8)


# Estimates.


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "inverse gaussian", "weights", "censored", "many claims"])
def test_the_fit_is_the_maximum_of_the_exact_likelihood(case):
    rows, more, reference = BOOK.head(1200), {}, {}
    if case == "many claims":
        rows = simulated(500, 25, seed=3)[0].query("n > 10")
        assert rows["cost"].all()
    if case == "inverse gaussian":
        more = reference = {"family": "inverse_gaussian"}
    claiming = rows[rows["n"] > 0]
    if case == "weights":
        more, reference = {"weights": "weight"}, {"weights": claiming["weight"].to_numpy()}
    if case == "censored":
        rows, claiming = (table.assign(cost=table["cost"].clip(upper=1000)) for table in (rows, claiming))
        more, reference = {"censored": "cost >= 1000"}, {"censored": claiming["cost"] >= 1000}
    with warnings.catch_warnings(action="ignore", category=MglmWarning):
        fit = fit_of(cost(**more), rows)
    errors = assert_is_the_maximum(fit, lambda theta: logliks(theta, claiming, **reference))
    assert_allclose(fit.margins["cost"].coefficients["std_error"], errors[:4], rtol=0.01)
    if case in ("plain", "censored", "many claims"):
        assert np.abs((estimates(fit) - TRUTH) / errors).max() < 3


def test_single_claims_are_a_logistic_regression_and_a_gamma():
    claims = CLAIMS.merge(BOOK[["id", "zone", "use"]])
    shares = (claims["cost"] > 0).groupby(claims["use"]).mean()
    means = claims[claims["cost"] > 0].groupby("zone")["cost"].mean()
    expected = np.diff([special.logit(shares), np.log(means)], prepend=0).ravel()
    assert_allclose(estimates(fitted("single claims"))[:4], expected, atol=1e-3)
    alone = cost("single claims").fit(BOOK, claims=CLAIMS, on="id")
    assert_allclose(alone.predict(ROWS), ROWS["n"] * np.prod(chance_and_mean(expected, ROWS), axis=0), rtol=1e-3)


@pytest.mark.slow
def test_with_one_claim_each_both_forms_are_the_plain_two_part_margin():
    book = BOOK[BOOK["n"] <= 1]
    plain = Margin("cost ~ zone", "gamma", occurrence="~ use").fit(book, where="n == 1")
    for form in FORMS:
        margin = fit_of(cost(form), book).margins["cost"]
        assert margin.loglik == pytest.approx(plain.loglik, abs=1e-3)
        assert_allclose(margin.coefficients["estimate"], plain.coefficients["estimate"], atol=1e-3)
        assert_allclose(margin.covariance, plain.covariance, rtol=0.15, atol=1e-9)
        columns = ["factor", "level", "part", "meaning"]
        assert margin.rating_table()[columns].equals(plain.rating_table()[columns])
        figures = ["relativity", "exposure", "observed", "fitted"]
        assert_allclose(margin.rating_table()[figures][:2], plain.rating_table()[figures][:2], rtol=1e-3)
        assert margin.coefficients.index.tolist() == margin.covariance.index.tolist() == NAMES
        assert type(margin.family) is type(mglm.family("gamma")) and list(margin.parameters) == ["dispersion"]
        assert "Occurrence ~ use: binomial, logit link" in str(margin)
        assert f"{(book['cost'] > 0).sum()} amounts: gamma, log link, dispersion" in str(margin)


def test_alone_an_exposure_is_a_time():
    alone = cost().fit(BOOK)
    theta = alone.coefficients["estimate"].to_numpy()
    chance = -np.expm1(-ROWS["n"] * np.exp(theta[0] + theta[1] * (ROWS["use"] == "trade")))
    assert_allclose(alone.predict(ROWS), chance * chance_and_mean(theta, ROWS)[1], atol=1e-9)


@pytest.mark.slow
def test_totals_that_cannot_tell_nil_from_small_claims_keep_their_premiums_and_say_so():
    rng = np.random.default_rng(4)
    book = pd.DataFrame({"n": rng.poisson(2000, 150), "years": 1.0, "zone": "north"})
    # These totals are symmetric, which no gamma's are.
    book["cost"] = 100 * book["n"] + 50 * np.sqrt(book["n"]) * stats.norm.ppf((np.arange(150) + 0.5) / 150)
    book["cost"] -= 0.002 * (book["cost"] - 100 * book["n"]) ** 2 / 20
    with pytest.warns(MglmWarning, match="do not tell a nil claim from a small one"):
        fit = fit_of(cost(formula="cost ~ 1", occurrence="~ 1"), book)
    rate = fit.margins["cost"].predict_interval(book.head(1), per_unit=True).iloc[0]
    assert rate["mean"] == pytest.approx(book["cost"].sum() / book["n"].sum(), rel=1e-4)
    assert rate["std_error"] == pytest.approx(50 / np.sqrt(book["n"].sum()), rel=0.1)
    mended = fit_of(cost(formula="cost ~ 1", occurrence="~ 1", family="gamma(dispersion=0.1)"), book)
    assert not mended.warnings


@pytest.mark.slow
def test_if_every_claim_is_paid_the_premiums_are_those_without_occurrence():
    book = BOOK.assign(cost=np.random.default_rng(2).gamma(2 * BOOK["n"], 200))
    with pytest.warns(MglmWarning, match="If every claim is paid, leave occurrence out"):
        fit = fit_of(cost(occurrence="~ 1"), book)
    assert_allclose(fit.predict(ROWS), fit_of(cost(occurrence=None), book).predict(ROWS), rtol=2e-3)


def test_a_level_without_a_paid_claim_gets_no_silent_price():
    book = BOOK.assign(zone=BOOK["zone"].mask(BOOK.index.isin(EXPOSED.query("cost == 0").index[:8]), "isle"))
    with pytest.warns(MglmWarning, match="level 'isle' has no claims"):
        fit = Model([Margin("n ~ 1", "poisson"), cost(occurrence="~ 1")]).fit(book)
    assert fit.margins["cost"].rating_table().set_index("level")["relativity"].isna().tolist() == [True, False, False]
    with pytest.warns(MglmWarning, match="almost zero"):
        fit.predict(book)


@pytest.mark.slow
def test_a_level_of_the_occurrence_without_a_paid_claim_is_named_at_each_prediction():
    with pytest.warns(MglmWarning, match="no finite estimate"):
        fit = fit_of(cost(), BOOK.assign(cost=BOOK["cost"] * (BOOK["use"] == "private")))
    with pytest.warns(MglmWarning, match=r"occurrence.use\[trade\]"):
        fit.predict(ROWS)


@pytest.mark.slow
def test_clustered_errors_are_the_sandwich():
    fit = fit_of(cost(), cluster="customer")
    theta = estimates(fit)
    bread = np.linalg.inv(approx_hess(theta, lambda x: logliks(x, EXPOSED).sum()))
    scores = pd.DataFrame(approx_fprime(theta, lambda x: logliks(x, EXPOSED), centered=True))
    sums = scores.groupby(EXPOSED["customer"].to_numpy()).sum().to_numpy()
    errors = np.sqrt(np.diag(bread @ sums.T @ sums @ bread))
    assert_allclose(fit.margins["cost"].coefficients["std_error"], errors[:4], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_joint_fit_moves_no_cost(form):
    margins = [COUNT, cost(form), Margin("other ~ 1", "lognormal")]
    fit = Model(margins, "frank", method="joint").fit(BOOK, **table_of(form), on="id" if table_of(form) else None)
    assert_allclose(fit.margins["cost"].coefficients, fitted(form).margins["cost"].coefficients, rtol=0.01, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_rules_and_learning_act_on_either_formula(form):
    margin = cost(
        form,
        "cost ~ zone + s(age)",
        occurrence="~ use + cut(age, [30, 45, 60]) + credibility(zone)",
        fixed={"use": {"trade": 0.5}},
        monotone={"occurrence.age": "increasing"},
        parameters={"dispersion": "~ use"},
    )
    fit = fit_of(margin, **table_of(form)).margins["cost"]
    table = fit.rating_table().set_index(["part", "factor"]).sort_index()["relativity"]
    assert_allclose(table["occurrence", "use"], [1, 0.5])
    assert (np.diff(table["occurrence", "age"]) > -1e-9).all()
    assert fit.parameter_table.loc["occurrence.sd[zone]", "estimate"] < 0.2
    assert fit.coefficients.loc["zone[south]", "estimate"] == pytest.approx(0.4, abs=0.12)
    assert len(fit.plot_relativities().axes) >= 5 and "occurrence.credibility(zone)" in str(fit)
    with pytest.raises(MglmError, match="could undo"):
        fit_of(cost(form, "cost ~ age", occurrence="~ offset(log(age))", monotone={"age": "increasing"}))


def test_terms_of_single_claims_are_tested_and_selected():
    margin = cost("single claims", "cost ~ zone + use", occurrence="~ use + zone")
    p_values = margin.term_tests(BOOK, claims=CLAIMS, on="id")["p_value"]
    assert p_values[["occurrence.use", "zone"]].max() < 1e-6 < 0.01 < p_values[["occurrence.zone", "use"]].min()
    selected = margin.select_terms(BOOK, claims=CLAIMS, on="id").fit(BOOK, claims=CLAIMS, on="id")
    assert set(NAMES) <= set(selected.coefficients.index) < set(margin.fit(BOOK, claims=CLAIMS, on="id").covariance)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_cross_validation_prefers_the_true_occurrence(form):
    options = {"folds": 2, **table_of(form), "on": "id" if table_of(form) else None}
    right, wrong = (
        Model([COUNT, cost(form, occurrence=text)]).cross_validate(BOOK, **options) for text in ("~ use", "~ 1")
    )
    assert right["loglik"].sum() > wrong["loglik"].sum() + 15


# Outputs.


@pytest.mark.parametrize("form", FORMS)
def test_premiums_and_their_intervals(form):
    fit = fitted(form)
    names = ["n:Intercept", "n:zone[south]", *(f"cost:{name}" for name in NAMES)]
    vector = np.append(fit.margins["n"].coefficients["estimate"], estimates(fit)[:4])

    def premiums(x):
        frequency = ROWS["years"] * np.exp(x[0] + x[1] * (ROWS["zone"] == "south"))
        return frequency.to_numpy() * np.prod(chance_and_mean(x[2:], ROWS), axis=0)

    assert_allclose(fit.predict(ROWS.drop(columns=["n", "cost"]))["cost"], premiums(vector))
    slopes = approx_fprime(vector, premiums, centered=True)
    covariance = slopes @ fit.covariance.loc[names, names].to_numpy() @ slopes.T
    assert_allclose(fit.predict_interval(ROWS)["cost", "std_error"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert fit.total_premium(ROWS).loc["cost", "std_error"] == pytest.approx(np.sqrt(covariance.sum()), rel=1e-4)
    of_one_claim = np.prod(chance_and_mean(vector[2:], ROWS), axis=0)
    assert_allclose(fit.margins["cost"].predict(ROWS.assign(n=[0, 1, 2, 9])), of_one_claim * [0, 1, 2, 9])
    assert_allclose(fit.margins["cost"].predict(ROWS.drop(columns="n"), per_unit=True), of_one_claim)


TERMS = {
    "stop": "max(cost - 600, 0)",
    "any": "cost > 0",
    "paid": "sum(cost > 0)",
    "nil": "sum(cost == 0)",
    "layer": "sum(max(cost - 600, 0))",
}


def true_terms(fit, rows):
    theta, frequency = estimates(fit), fit.predict(rows)["n"].to_numpy()
    chance, _ = chance_and_mean(theta, rows)
    prices = [stop_loss(theta, rows, poisson_chances(fit, rows), 600), -np.expm1(-frequency * chance)]
    prices += [frequency * chance, frequency * (1 - chance), frequency * stop_loss(theta, rows, [0, 1], 600)]
    return pd.DataFrame(dict(zip(TERMS, prices, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_prices(form):
    fit = fitted(form)
    prices, truth = fit.expected(ROWS, TERMS), true_terms(fit, ROWS)
    assert_allclose(prices[list(TERMS)], truth, rtol=0.01)
    counts = np.array([0, 1, 4, 20])
    given = fit.expected(ROWS.assign(n=counts), {"stop": TERMS["stop"]}, given=["n"])
    assert_allclose(given["stop"], stop_loss(estimates(fit), ROWS, np.arange(21)[:, None] == counts, 600), rtol=0.01)


def test_a_stop_loss_on_thousands_of_claims():
    fit, row = fitted("total"), ROWS.head(1).assign(years=2000.0)
    theta = estimates(fit)
    (chance,), (mean,) = chance_and_mean(theta, row)
    frequency, premium = fit.predict(row).iloc[0]
    k = np.arange(1, 2 * int(frequency))
    shape, scale = k / np.exp(theta[4]), mean * np.exp(theta[4])
    excess = k * mean * stats.gamma.sf(premium, shape + 1, scale=scale) - premium * stats.gamma.sf(
        premium, shape, scale=scale
    )
    price = fit.expected(row, {"stop": f"max(cost - {premium}, 0)"})["stop"].iloc[0]
    assert price == pytest.approx(stats.poisson.pmf(k, frequency * chance) @ excess, rel=0.01)


@pytest.mark.parametrize("form", FORMS)
def test_draws(form):
    fit = fitted(form)
    totals = fit.portfolio(ROWS, 20_000, seed=1, terms=TERMS | {"again": "sum(cost)"}).totals
    errors = (totals[list(TERMS)].mean() - true_terms(fit, ROWS).sum()) / totals[list(TERMS)].sem()
    assert errors.abs().max() < 4
    assert (totals[list(TERMS)].sem() < 0.015 * totals[list(TERMS)].mean()).all()
    assert_allclose(totals["again"], totals["cost"])
    drawn = fit.simulate(BOOK, seed=1)
    assert (drawn["cost"][drawn["n"] == 0] == 0).all()
    all_nil = (1 - chance_and_mean(estimates(fit), BOOK)[0]) ** drawn["n"]
    assert abs(((drawn["cost"] == 0) - all_nil).sum()) < 4 * np.sqrt((all_nil * (1 - all_nil)).sum())


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [1.5, 25])
def test_parameter_risk_adds_the_variance_of_the_premium(frequency):
    book = simulated(400, frequency, seed=3)[0]
    fit, rows = fit_of(cost(), book), ROWS.assign(years=1e5)
    premium = fit.total_premium(rows).loc["cost"]
    totals = fit.portfolio(rows, 400, seed=1, parameter_risk=True).totals["cost"]
    assert totals.std() == pytest.approx(premium["std_error"], rel=0.15)
    assert abs(totals.mean() - premium["mean"]) < 4 * totals.sem()


def test_a_cost_tells_of_its_count():
    fit, rows = fitted("total"), ROWS.assign(cost=[0, 0, 300, 2500])
    counts = np.arange(25)
    likelihoods = np.exp([logliks(estimates(fit), rows.assign(n=n)) for n in counts[1:]])
    posterior = poisson_chances(fit, rows) * np.vstack([rows["cost"] == 0, likelihoods])
    means = counts @ posterior / posterior.sum(axis=0)
    assert_allclose(fit.predict(rows, given=["cost"])["n"], means, rtol=0.01)
    drawn = fit.portfolio(rows, 4000, seed=1, given=["cost"]).totals["n"]
    assert abs(drawn.mean() - means.sum()) < 4 * drawn.sem()
    assert drawn.sem() < 0.007 * means.sum()


@pytest.mark.parametrize("form", FORMS)
def test_a_cost_of_zero_can_be_given_with_claims(form):
    rows = ROWS.assign(n=[0, 1, 2, 3], cost=[0, 0, 0, 50.0])
    assert_allclose(fitted(form).predict(rows, given=["n", "cost"]), rows[["n", "cost"]])
    assert_allclose(fitted(form).simulate(rows, seed=1, given=["n", "cost"]), rows[["n", "cost"]])
    with pytest.raises(MglmError, match="cannot go with its count"):
        fitted(form).predict(rows.assign(cost=5.0), given=["n", "cost"])


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_history_moves_the_cost_by_its_count(form):
    model = Model([COUNT, cost(form)], across="exchangeable(by='customer')")
    fit = model.fit(BOOK, **table_of(form), on="id" if table_of(form) else None)
    means = fit.predict(ROWS, history=BOOK.head(50))
    assert np.abs(means["n"] / fit.predict(ROWS)["n"] - 1).min() > 0.01
    assert_allclose(means["cost"], means["n"] * np.prod(chance_and_mean(estimates(fit), ROWS), axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_count_may_stand_in_either_formula(form):
    count = Margin("n ~ zone", "poisson", exposure="years", name="claims")
    where = {"exposure": "claims"} if form == "total" else {"per_claim": "claims"}
    for formula, occurrence in (("cost ~ 1", "~ log(claims)"), ("cost ~ log(claims)", "~ 1")):
        model = Model([count, Margin(formula, "gamma", occurrence=occurrence, **where)])
        fit = model.fit(BOOK, **table_of(form), on="id" if table_of(form) else None)
        beta = fit.margins["cost"].coefficients["estimate"]
        n = np.arange(1, 30)[:, None]
        chance = special.expit(beta["occurrence.Intercept"] + beta.get("occurrence.log(n)", 0) * np.log(n))
        means = n * chance * np.exp(beta["Intercept"] + beta.get("log(n)", 0) * np.log(n))
        predicted = fit.predict(ROWS.drop(columns="n"))
        assert len(beta) == 3
        assert_allclose(predicted["cost"], (stats.poisson.pmf(n, predicted["claims"]) * means).sum(axis=0))
        assert_allclose(fit.expected(ROWS, {"all": "min(cost, 1e7)"})["all"], predicted["cost"], rtol=0.01)


def test_a_total_is_judged_by_its_mixture():
    fit = fitted("total")
    margin, theta = fit.margins["cost"], estimates(fit)
    chance, mean = chance_and_mean(theta, EXPOSED)
    counts = EXPOSED["n"].to_numpy()

    def cdf(y):
        return (1 - chance) ** counts + mixture("cdf", np.asarray(y), counts, chance, mean, np.exp(theta[4]))

    assert_allclose(margin.logpdf(EXPOSED), logliks(theta, EXPOSED))
    assert_allclose(margin.cdf(EXPOSED), cdf(EXPOSED["cost"]))
    quantiles = margin.quantile(EXPOSED, 0.4)
    assert_allclose(cdf(quantiles), np.maximum(0.4, (1 - chance) ** counts), rtol=1e-6)
    assert (quantiles == 0).any() and margin.quantile(ROWS.assign(n=0), 0.99).eq(0).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_scores_and_residuals(form, tmp_path):
    fit, table = fitted(form), table_of(form)
    margin = fit.margins["cost"]
    assert stats.kstest(margin.residuals(BOOK, seed=1, **table)["residual"].dropna(), "norm").pvalue > 0.01
    assert fit.logpdf(BOOK, **table).sum() == pytest.approx(fit.loglik)
    expected = [BOOK["cost"].sum(), fit.predict(BOOK)["cost"].sum(), margin.loglik]
    columns = ["actual", "expected", "loglik"]
    assert_allclose(fit.score(BOOK, **table).loc["cost", columns], expected)
    assert_allclose(fit.lift(BOOK, **table).loc["cost"][columns].sum(), expected)
    fit.report(tmp_path / "report.html", BOOK.head(300), **{name: x[x["id"] < 300] for name, x in table.items()})
    assert "odds ratio" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("form", FORMS)
def test_a_tariff_needs_one_chance_for_all(form):
    with pytest.raises(MglmError, match=r"chance that a claim is paid cannot pass 1.*occurrence='~ 1'"):
        fitted(form).tariff()
    fit = fit_of(cost(form, occurrence="~ 1"), **table_of(form))
    assert_allclose(fit.tariff().predict(ROWS)["cost"], fit.predict(ROWS)["cost"])
    assert_allclose(fit.margins["cost"].tariff().predict(ROWS), fit.margins["cost"].predict(ROWS))


def test_a_plain_two_part_margin_with_one_chance_has_a_tariff():
    fit = Margin("cost ~ zone", "gamma", occurrence="~ 1").fit(BOOK)
    assert_allclose(fit.tariff().predict(ROWS), fit.predict(ROWS))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_meaning_is_saved_and_pickled(form, tmp_path):
    for fit in (fitted(form), fitted(form).margins["cost"]):
        fit.save(tmp_path / "fit.json")
        for again in (mglm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):  # noqa: S301
            assert_allclose(again.predict_interval(ROWS), fit.predict_interval(ROWS))
            assert str(again) == str(fit)
    assert_allclose(again.rating_table()["observed"], fit.rating_table()["observed"])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["toml", "dask"])
def test_other_sources(source, tmp_path):
    if source == "dask":
        fit = fit_of(cost(), dd.from_pandas(BOOK, npartitions=2))
    else:
        # Only the file shows that N is the count n.
        BOOK.to_csv(tmp_path / "book.csv", index=False)
        (tmp_path / "model.toml").write_text(
            '[data]\npath = "book.csv"\n[[margins]]\nformula = "n ~ zone"\nfamily = "poisson"\nexposure = "years"\n'
            '[[margins]]\nformula = "cost ~ zone"\nfamily = "gamma"\nexposure = "N"\noccurrence = "~ use"\n'
        )
        fit = Model.from_config(tmp_path / "model.toml").fit()
    assert_allclose(estimates(fit), estimates(fitted("total")), atol=1e-5)


# Refusals. Each remedy is followed.

ONE_EACH = BOOK[BOOK["n"] <= 1]


class GammaOfARate(Gamma):
    name = "gamma_of_a_rate"
    exposure_law = "rate"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message", "remedies"),
    [
        ({"occurrence": None}, "without payment, add occurrence", [{}]),
        ({"form": "single", "occurrence": None}, "without payment, add occurrence", [{"form": "single"}]),
        ({"family": "lognormal", "occurrence": None}, "without payment, add occurrence", [{"family": "lognormal"}]),
        (
            {"family": GammaOfARate()},
            "no distribution for such a sum. Use a family such as gamma, lognormal or gb2, or write per_claim='n'",
            [{}, {"family": "lognormal"}, {"form": "single", "family": GammaOfARate()}],
        ),
        (
            {"family": "tweedie"},
            "Use gamma or inverse_gaussian, or leave occurrence out",
            [{"family": "tweedie", "occurrence": None}],
        ),
        (
            {"formula": "cost > 0 ~ 1", "family": "poisson"},
            "Leave occurrence out",
            [{"formula": "cost > 0 ~ 1", "family": "poisson", "occurrence": None}],
        ),
        ({"estimator": "os-cfe"}, "cannot fit a total with nil claims. Use 'auto' or 'mle'", [{"estimator": "mle"}]),
        ({"truncated": "1"}, "Leave truncated out", [{}]),
        (
            {"form": "single", "truncated": "1", "occurrence": None},
            "occurrence='~ …' in place of truncated",
            [{"form": "single"}],
        ),
        ({"occurrence": "~ cost"}, "response", [{}]),
    ],
)
def test_a_refusal_names_remedies_that_work(arguments, message, remedies):
    with pytest.raises(MglmError, match=re.escape(message)):
        fit_of(cost(**arguments), ONE_EACH)
    for remedy in remedies:
        with warnings.catch_warnings(action="ignore", category=MglmWarning):
            assert np.isfinite(fit_of(cost(**remedy), ONE_EACH).loglik)


def test_bad_totals_and_counts_are_refused():
    with pytest.raises(MglmError, match="the response is negative"):
        fit_of(cost(), BOOK.assign(cost=-BOOK["cost"]))
    with pytest.raises(MglmError, match="a claim without exposure"):
        fit_of(cost(), BOOK.assign(cost=BOOK["cost"] + 1))
    with pytest.raises(MglmError, match="no claims at all"):
        fit_of(cost(), BOOK.assign(cost=0.0))
    with pytest.raises(MglmError, match="the count must be whole"):
        fitted("total").margins["cost"].predict(ROWS.assign(n=1.5))


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_cost_beside_its_count_is_told_to_keep_occurrence(family):
    with warnings.catch_warnings(action="ignore", category=MglmWarning):
        beside = fit_of(Margin("cost ~ zone", family, occurrence="~ use"))
        assert re.search("exposure='n'.*Keep occurrence", " ".join(beside.warnings))
        assert "positive only where" not in " ".join(fit_of(cost(family=family)).warnings)
