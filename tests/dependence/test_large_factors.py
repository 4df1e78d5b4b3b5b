"""The covariance beside large factors: the same as the dense one, in far less room."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, Model
from tests.books import saved_content

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")


@cache
def book(levels=120, rows=2400):
    """Two amounts and two counts with a correlation of 0.8. Most customers stay in one zone; a broker has many."""
    rng = np.random.default_rng(0)
    zone = np.arange(rows) % levels
    table = pd.DataFrame({"zone": zone, "make": rng.permutation(zone), "age": rng.normal(size=rows)})
    table["broker"] = rng.integers(0, rows // 12, rows)
    table["customer"] = np.where(rng.random(rows) < 0.97, zone, (zone + 1) % levels) * 10 + rng.integers(0, 10, rows)
    table["year"] = rng.integers(0, 6, rows)
    table["policy"] = np.arange(rows)
    effects = rng.normal(0, 0.5, levels)[zone]
    first = rng.normal(size=rows)
    second = 0.8 * first + 0.6 * rng.normal(size=rows)
    table["a"] = effects + first
    table["b"] = effects + second
    table["n"] = stats.poisson.ppf(special.ndtr(first), 2 * np.exp(effects))
    table["m"] = stats.poisson.ppf(special.ndtr(second), 2 * np.exp(effects))
    table["cost"] = rng.gamma(2 * table["n"], np.exp(effects))
    table["amount"] = np.exp(table["a"])
    return table


def counts(first="credibility(zone)", second="credibility(zone)", **options):
    return Model([Margin(f"n ~ {first} + age", "poisson"), Margin(f"m ~ {second}", "poisson")], **options)


def scaled_gap(covariance, expected):
    errors = np.sqrt(np.diag(expected))
    return np.abs((np.asarray(covariance) - np.asarray(expected)) / np.outer(errors, errors)).max()


def test_two_margins_on_one_factor_are_a_multivariate_regression():
    table = book()
    fit = Model([Margin(f"{y} ~ C(zone) + age", "gaussian") for y in "ab"]).fit(table)
    x = np.column_stack([np.ones(len(table)), np.eye(120)[table["zone"], 1:], table["age"]])
    responses = table[["a", "b"]].to_numpy()
    residuals = responses - x @ np.linalg.lstsq(x, responses)[0]
    of_residuals = residuals.T @ residuals / (len(table) - 121)
    inverse = np.linalg.inv(x.T @ x)
    names = [name for name in fit.covariance.index if ":" in name and not name.endswith("dispersion")]
    assert scaled_gap(fit.covariance.loc[names, names], np.kron(of_residuals, inverse)) < 0.01

    for rows in (table.index[:1], table.index[table["zone"] < 7], table.index):
        weights = x[rows].sum(axis=0)
        error = np.sqrt(of_residuals.sum() * weights @ inverse @ weights)
        assert_allclose(fit.total_premium(table.loc[rows])["std_error"]["total"], error, rtol=0.01)


def test_a_clustered_covariance_is_the_textbook_sandwich():
    table = book()
    fit = Margin("a ~ C(zone) + age", "gaussian").fit(table, cluster="broker")
    x = np.column_stack([np.ones(len(table)), np.eye(120)[table["zone"], 1:], table["age"]])
    residuals = table["a"].to_numpy() - x @ np.linalg.lstsq(x, table["a"])[0]
    scores = pd.DataFrame(x * residuals[:, None]).groupby(table["broker"]).sum().to_numpy()
    influence = scores @ np.linalg.inv(x.T @ x)
    assert scaled_gap(fit.covariance, influence.T @ influence * len(scores) / (len(scores) - 1)) < 1e-6


DENSE_CASES = {
    "one factor": (counts(), None),
    "two factors": (counts(second="credibility(make)"), None),
    "a formula": (counts(second="C(zone)", copula="frank", dependence="~ age"), None),
    "rows": (counts(), True),
    "customers": (counts(), "customer"),
    "brokers": (counts(second="credibility(make)"), "broker"),
    "across": (counts(across="exchangeable(by='customer')"), None),
    "joint": (counts(copula="frank", method="joint"), None),
    "joint, brokers": (counts(copula="frank", method="joint"), "broker"),
}


def factored_covariance(fit):
    """Return the private `Covariance`. No public method draws parameters, and a dense one takes long to save."""
    return fit._result.covariance


def dense_fit(model, cluster, monkeypatch):
    """Return the fit in which no factor is eliminated."""
    monkeypatch.setattr("mglm.design.design.largest_factor", lambda terms: None)
    fit = model.fit(book(), cluster=cluster)
    assert not factored_covariance(fit).diagonal.any()
    return fit


@pytest.mark.slow
@pytest.mark.parametrize("name", DENSE_CASES)
def test_the_factored_covariance_is_the_dense_one(name, monkeypatch, tmp_path):
    model, cluster = DENSE_CASES[name]
    fit = model.fit(book(), cluster=cluster)
    assert len(saved_content(fit, tmp_path)["covariance"]["factor"]) < 20
    loaded = mglm.load(tmp_path / "fit.json")
    rows = book().head(30)
    for view in (lambda f: f.total_premium(rows), lambda f: f.portfolio(rows, 3, 1, parameter_risk=True).totals):
        pd.testing.assert_frame_equal(view(loaded), view(fit), check_exact=True)

    dense = dense_fit(model, cluster, monkeypatch)
    assert scaled_gap(fit.covariance, dense.covariance) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("cluster", "tolerance"), [(None, 0.15), ("broker", 2e-3)])
@pytest.mark.parametrize("factor", ["zone", "make"])
def test_a_copula_on_a_large_factor_has_the_errors_of_the_dense_sandwich(
    factor, cluster, tolerance, monkeypatch, tmp_path
):
    """On independent rows, the factored form leaves out the sample correlation of the two stages' scores."""
    model = counts(copula="frank", dependence=f"~ credibility({factor}, sd=0.5) + age")
    fit = model.fit(book(), cluster=cluster)
    assert len(saved_content(fit, tmp_path)["covariance"]["factor"]) < 20
    dense = dense_fit(model, cluster, monkeypatch)
    assert scaled_gap(fit.covariance, dense.covariance) < tolerance
    assert_allclose(fit.dependence["std_error"], dense.dependence["std_error"], rtol=tolerance / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one factor", "two factors", "brokers"])
def test_drawn_parameters_give_a_total_its_error(name):
    model, cluster = DENSE_CASES[name]
    covariance = factored_covariance(model.fit(book(), cluster=cluster))
    rng = np.random.default_rng(0)
    draws = np.array([covariance.draw(rng) for _ in range(2000)])
    # The sum of all parameters, and that of one zone in both margins.
    combinations = np.array([np.ones(covariance.size), np.isin(np.arange(covariance.size), [5, 127])])
    assert_allclose((draws @ combinations.T).std(axis=0), np.sqrt(covariance.variances(combinations)), rtol=0.06)
    assert scaled_gap(np.cov(draws.T), covariance.matrix()) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("term", ["C(zone)", "credibility(zone)"])
@pytest.mark.parametrize("cluster", ["year", "zone"])
def test_few_clusters_leave_levels_and_totals_the_errors_of_independent_rows(term, cluster):
    model = counts(term, term)
    clustered = model.fit(book(), cluster=cluster)
    plain = model.fit(book())
    ratios = clustered.total_premium(book())["std_error"] / plain.total_premium(book())["std_error"]
    assert ratios.between(0.97, 2).all()
    ratios = clustered.margins["m"].predict_interval(book()) / plain.margins["m"].predict_interval(book())
    assert ratios["std_error"].between(0.9, 2.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "customer", "year"])
def test_a_level_without_claims_spoils_no_other_error(cluster):
    table = book().assign(n=lambda rows: rows["n"] * (rows["zone"] != 7))
    model = counts("C(zone)", "C(zone)")
    fit = model.fit(table, cluster=cluster)
    errors = fit.margins["n"].coefficients["std_error"]
    assert (errors > 20).sum() == 1 and errors.max() == errors.iloc[7]
    others = table.query("zone != 7")
    expected = model.fit(others, cluster=cluster).total_premium(others)["std_error"]
    assert_allclose(fit.total_premium(others)["std_error"], expected, rtol=0.03)


def test_clusters_that_join_too_many_levels_are_refused(monkeypatch):
    monkeypatch.setattr("mglm.estimation.inference.meat.MAX_ENTRIES", 1000)
    monkeypatch.setattr("mglm.estimation.inference.meat.MAX_DENSE_COEFFICIENTS", 100)
    with pytest.raises(MglmError, match="cut across the levels"):
        counts().fit(book(), cluster="broker")
    assert any("not clustered" in text for text in counts(across="exchangeable(by='customer')").fit(book()).warnings)


SHRUNK = Margin("n ~ credibility(zone)", "poisson")
SAVED = {
    "a margin": (Margin("n ~ C(zone)", "poisson"), {}),
    "a family without a variance function": (Margin("amount ~ C(zone)", "burr(shape=2)"), {}),
    "a count and its cost": (Model([SHRUNK, Margin("cost ~ C(zone)", "gamma", exposure="n")]), {}),
    "a copula": (counts("C(zone)"), {}),
    "a copula with levels": (counts(copula="frank", dependence="~ credibility(zone)"), {}),
    "two parts": (Margin("cost ~ credibility(zone)", "gamma", occurrence="~ credibility(zone)"), {"cluster": True}),
    "single claims": (Model([SHRUNK, Margin("loss ~ credibility(zone)", "gamma", per_claim="n")]), {"on": "policy"}),
    "joint": (Model([Margin(f"{y} ~ C(zone)", "gaussian") for y in "ab"], method="joint"), {}),
    "no joint errors": (counts(), {"standard_errors": False}),
    "customers": (counts("C(zone)"), {"cluster": "customer"}),
    "brokers": (counts(), {"cluster": "broker"}),
    "years": (counts(), {"cluster": "year"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_model_grows_with_its_levels_and_not_their_square(name, tmp_path):
    model, options = SAVED[name]
    sizes = []
    for levels in (110, 330):
        table = book(levels, 12 * levels)
        if "on" in options:
            claims = table.loc[table.index.repeat(table["n"]), ["policy", "amount"]].rename(columns={"amount": "loss"})
            options = options | {"claims": claims}
        model.fit(table, **options).save(tmp_path / "fit.json")
        sizes.append((tmp_path / "fit.json").stat().st_size)
    assert sizes[1] < 3.3 * sizes[0]
