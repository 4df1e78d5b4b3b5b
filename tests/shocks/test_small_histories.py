"""A history that determines neither a region's factor nor a customer's, against quadrature in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mglm import Margin, MglmError, Model
from tests import books
from tests.shocks import gumbel_reference as gumbel

pytestmark = [books.MISFIT, pytest.mark.slow]

THETAS = {"year": 1.1, "region": 1.2, "customer": 2}
CLAIM_FREE = [0, 0, 0, 0, 0]
TERRIBLE = [3, 0, 4, 2, 1]
COUNTS = np.arange(14)
FACTORS = gumbel.FACTORS[::3]
PRIOR = gumbel.PRIOR[::3] / gumbel.PRIOR[::3].sum()


def shock(key, on="['n', 'c']"):
    return f"shock(by='{key}', copula='gumbel(theta={THETAS[key]})', on={on})"


def renewals(n_customers=1):
    return pd.DataFrame({"year": 99, "region": 1, "customer": np.arange(n_customers)})


def history_of(*records):
    """Each record is one customer's counts, in years that no other customer has."""
    counts = np.concatenate(records)
    customers = np.repeat(np.arange(len(records)), [len(record) for record in records])
    return pd.DataFrame({"n": counts, "year": np.arange(counts.size), "region": 1, "customer": customers})


@pytest.fixture(scope="module")
def plain():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.poisson(0.3, 1000)})
    table["c"] = rng.gamma(1.5 * table["n"], 1000)
    return Model([Margin("n ~ 1", "poisson"), Margin("c ~ 1", "gamma", exposure="n")]).fit(table)


def on_counts(plain, *keys):
    return plain.with_copula(across=[shock(key, on="'n'") for key in keys])


def probabilities_given_factors(rate, has_year):
    """Return P(N = k | the region's factor, the customer's), with any year's factor integrated out."""
    cdfs = stats.poisson.cdf(np.arange(-1, COUNTS.size), rate)[:, None, None, None]
    if has_year:
        cdfs = gumbel.h(cdfs, FACTORS, THETAS["year"])
    cdfs = gumbel.h(gumbel.h(cdfs, FACTORS[:, None, None], THETAS["region"]), FACTORS[:, None], THETAS["customer"])
    return np.diff(cdfs, axis=0) @ (PRIOR if has_year else [1.0])


def predictive_probabilities(rate, has_year, records):
    """Return each customer's P(N = k | all the records), as (customers, counts)."""
    probabilities = probabilities_given_factors(rate, has_year)
    with_customer = np.array([probabilities[record].prod(axis=0) * PRIOR for record in records])
    of_region = with_customer.sum(axis=2)
    others = np.array([np.delete(of_region, i, axis=0).prod(axis=0) * PRIOR for i in range(len(records))])
    predictive = np.einsum("cr,crv,krv->ck", others, with_customer, probabilities)
    return predictive / predictive.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("keys", "records"),
    [
        (["region", "customer"], [TERRIBLE, CLAIM_FREE]),
        (["year", "region", "customer"], [CLAIM_FREE, [1, 2, 0]]),
    ],
)
def test_means_likelihoods_and_draws_are_those_of_quadrature(plain, keys, records):
    predictive = predictive_probabilities(plain.predict(renewals())["n"].item(), "year" in keys, records)
    fit = on_counts(plain, *keys)
    rows = renewals(len(records))
    history = history_of(*records)
    np.testing.assert_allclose(fit.predict(rows, history=history)["n"], predictive @ COUNTS, rtol=0.005)
    logliks = fit.logpdf(rows.assign(n=0, c=0.0), history=history.assign(c=1000.0 * history["n"]))
    np.testing.assert_allclose(logliks, np.log(predictive[:, 0]), atol=0.01)

    totals = fit.portfolio(rows, 100_000, seed=1, history=history).totals["n"]
    assert totals.mean() == pytest.approx((predictive @ COUNTS).sum(), abs=4 * totals.sem())


def test_the_draws_of_a_cost_have_its_predicted_mean_in_a_new_year(plain):
    fit = plain.with_copula(across=[shock(key) for key in THETAS])
    history = history_of([2, 0, 1]).assign(c=[6000.0, 0, 4000])
    totals = fit.portfolio(renewals(), 100_000, seed=1, history=history).totals[["n", "c"]]
    means = fit.predict(renewals(), history=history).iloc[0]
    assert ((totals.mean() - means).abs() < 4 * totals.sem()).all()


def test_dependent_factors_that_no_output_allows_for_are_refused(plain):
    history = history_of(TERRIBLE)
    region = "shock(by='region', copula='gaussian(rho=0.5)', on='n')"
    fit = plain.with_copula(across=[region, "exchangeable(by='customer', rho=0.4)"])
    for output in (fit.predict, fit.simulate):
        with pytest.raises(MglmError, match=r"too few rows of a 'region'.*whole 'region'"):
            output(renewals(), history=history)

    others = history_of(TERRIBLE, *np.random.default_rng(0).poisson(0.3, (100, 5)))
    assert fit.predict(renewals(), history=others)["n"].item() > 1
    assert fit.predict(renewals().assign(customer=7), history=history)["n"].item() > 0.4

    with pytest.raises(MglmError, match="use predict or expected"):
        on_counts(plain, "region", "customer").simulate(renewals().assign(c=500.0), given="c", history=history)


@pytest.mark.parametrize("record", [CLAIM_FREE, [0, 0, 4, 0, 0]])
def test_ties_behind_undetermined_years_have_the_mean_of_the_same_shock(plain, record):
    year = shock("year", on="'n'")
    ties = plain.with_copula(across=[year, "exchangeable(by='customer', rho=0.25)"])
    same = plain.with_copula(across=[year, "shock(by='customer', copula='gaussian(rho=0.5)', on='n')"])
    history = history_of(record)
    np.testing.assert_allclose(*(fit.predict(renewals(), history=history) for fit in (ties, same)), rtol=0.01)


def test_a_series_with_an_extreme_row_needs_the_other_rows_of_its_year(plain):
    fit = plain.with_copula(across=[shock("year", on="'n'"), "ar1(by='customer', time='year', rho=0.6)"])
    rows = renewals().assign(year=5)
    assert fit.predict(rows, history=history_of(CLAIM_FREE))["n"].item() < 0.2
    history = history_of([0, 0, 0, 0, 3])
    with pytest.raises(MglmError, match="rows of the whole book"):
        fit.predict(rows, history=history)
    book = history_of([0, 0, 0, 0, 3], *np.random.default_rng(0).poisson(0.3, (60, 5)))
    assert fit.predict(rows, history=book.assign(year=book["year"] % 5))["n"].item() > 1


def test_the_error_of_a_mean_follows_the_joint_posterior(plain):
    """Only the count's intercept moves its mean, so the error is that of the intercept times the mean's derivative."""
    fit = on_counts(plain, "region", "customer")
    rate = plain.predict_interval(renewals())["n"].iloc[0]
    record = [1, 0, 0, 1, 0]
    above, below = (predictive_probabilities(rate["mean"] * ratio, False, [record]) @ COUNTS for ratio in (1.01, 0.99))
    error = abs(above - below).item() / 0.02 * rate["std_error"] / rate["mean"]
    interval = fit.predict_interval(renewals(), history=history_of(record))["n"]
    assert interval["std_error"].item() == pytest.approx(error, rel=0.15)
