"""A cost whose mean moves with its count (Garrido, Genest and Schulz, 2016)."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mglm import Margin, MglmError, MglmWarning, Model

COUNT = Margin("n ~ zone", "poisson", exposure="years")


@pytest.fixture
def policies(tables):
    table = tables[0]
    return table.assign(cost=np.random.default_rng(1).gamma(2 * table["n"], 300 * np.exp(0.25 * table["n"])))


def by_summing(fit, rows):
    """Σ P(N = k) × the mean cost given k."""
    means, cost = fit.predict(rows)["n"].to_numpy(), fit.margins["cost"]
    with warnings.catch_warnings(action="ignore", category=MglmWarning):
        return sum(stats.poisson.pmf(k, means) * cost.predict(rows.assign(n=k)).to_numpy() for k in range(1, 40))


def test_the_premium_has_the_papers_closed_form(policies):
    fit = Model([COUNT, Margin("cost ~ n", "gamma", exposure="n")]).fit(policies)
    (intercept, theta), rows = (
        fit.margins["cost"].coefficients["estimate"],
        policies.head(20).drop(columns=["n", "cost"]),
    )
    nu = fit.predict(rows)["n"]
    premium = nu * np.exp(intercept + theta + nu * np.expm1(theta))
    assert theta == pytest.approx(0.25, abs=0.06)
    assert_allclose(fit.predict(rows)["cost"], premium, rtol=1e-8)
    assert_allclose(fit.expected(rows, {"all": "cost"})["all"], premium, rtol=1e-8)
    assert_allclose(fit.expected(rows, {"all": "min(cost, 1e9)"})["all"], premium, rtol=0.01)
    risk = fit.portfolio(rows, 40_000, seed=1).risk([0.5]).set_index("response").loc["cost"]
    assert risk["mean"] == pytest.approx(premium.sum(), abs=4 * risk["mean_error"])
    assert risk["mean_error"] < 0.004 * premium.sum()


def test_its_error_follows_the_delta_method(policies):
    count = Margin("n ~ 1", "poisson", exposure="years")
    fit = Model([count, Margin("cost ~ n", "gamma", exposure="n")]).fit(policies)
    names, nu = ["n:Intercept", "cost:Intercept", "cost:n"], fit.predict(policies)["n"]
    theta, premiums = fit.margins["cost"].coefficients.loc["n", "estimate"], fit.predict(policies)["cost"]
    gradient = [premiums @ (1 + nu * np.expm1(theta)), premiums.sum(), premiums @ (1 + nu * np.exp(theta))]
    error = np.sqrt(gradient @ fit.covariance.loc[names, names].to_numpy() @ gradient)
    assert fit.total_premium(policies).loc["cost", "std_error"] == pytest.approx(error, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["log(n) + use", "cut(n, [1, 2])", "I(n > 1) * use", "C(min(n, 3))", "offset(0.2 * n)"]
)
def test_any_function_of_the_count_will_do(policies, formula):
    fit = Model([COUNT, Margin(f"cost ~ {formula}", "gamma", exposure="n")]).fit(policies)
    premiums = by_summing(fit, policies.head(20))
    assert_allclose(fit.predict(policies.head(20))["cost"], premiums, rtol=1e-8)
    assert_allclose(fit.expected(policies.head(20), {"all": "min(cost, 1e9)"})["all"], premiums, rtol=0.01)


def test_single_claims_can_depend_on_their_count(tables):
    policies, claims = tables
    claims["cost"] = claims["amount"] * claims.groupby("id")["id"].transform("size") ** -0.5
    fit = Model([COUNT, Margin("cost ~ log(n) + zone + use", "lognormal", per_claim="n")]).fit(
        policies, claims=claims, on="id"
    )
    assert fit.margins["cost"].coefficients.loc["log(n)", "estimate"] == pytest.approx(-0.5, abs=0.15)
    assert_allclose(fit.predict(policies.head(20))["cost"], by_summing(fit, policies.head(20)), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("growth", [0.7, 0.95, 0.99, 1.2])
def test_claims_that_grow_as_fast_as_a_geometric_count_falls(policies, growth):
    count = Margin("n ~ 1", "negative_binomial(dispersion=1)", exposure="years")
    with warnings.catch_warnings(action="ignore"):
        fit = Model([count, Margin("cost ~ n", "gamma", exposure="n")]).fit(policies)
    (intercept, theta), rate = (
        fit.margins["cost"].coefficients["estimate"],
        fit.predict(policies.assign(years=1))["n"][0],
    )
    # P(N = k) = (1 − r) rᵏ, and each further claim multiplies a term of the premium by about `growth`.
    r = min(growth * np.exp(-theta), 0.99)
    rows = policies.head(1).assign(years=r / (1 - r) / rate)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean, excess = fit.predict(rows)["cost"][0], fit.expected(rows, {"excess": "max(cost - 1, 0)"})["excess"][0]
        risk = fit.portfolio(rows, 100, seed=1).risk([0.5]).set_index("response")
    truth = (1 - r) * np.exp(intercept) * growth / (1 - growth) ** 2 if growth < 1 else np.inf
    assert mean == pytest.approx(truth, rel=1e-4) and excess == pytest.approx(truth - r, rel=1e-3)
    assert np.isinf(risk.loc["cost", "mean"]) == (growth > 1)
    assert any("the mean is infinite" in str(own.message) for own in caught) == (growth > 1)


def test_no_other_response_may_be_a_covariate(policies):
    with pytest.raises(MglmError, match="only its own count"):
        Model([COUNT, Margin("m ~ 1", "poisson"), Margin("cost ~ m", "gamma", exposure="n")]).fit(policies)
