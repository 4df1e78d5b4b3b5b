"""Errors that are clustered in two ways, against statsmodels and against simulated panels."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_cluster
from typer.testing import CliRunner

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.cli import app
from tests import books

pytestmark = books.MISFIT
BOTH = ["customer", "month"]
COUNT = Margin("n ~ x", "poisson", estimator="mle")
COST = Margin("cost ~ x", "gamma", estimator="mle")


def panel(seed=0, customers=60, months=40, rows=2000):
    """The covariate and the responses all have an effect of the customer, and one of the month."""
    rng = np.random.default_rng(seed)
    customer = rng.integers(customers, size=rows)
    month = rng.integers(months, size=rows)

    def effects():
        return rng.normal(size=customers)[customer] + rng.normal(size=months)[month]

    x = effects() + rng.normal(size=rows)
    noise = effects()
    mean = np.exp(0.1 * x + 0.2 * noise)
    columns = {"customer": customer, "month": month, "x": x, "y": x + noise + rng.normal(size=rows)}
    return pd.DataFrame(columns).assign(n=rng.poisson(mean), cost=rng.gamma(3, mean))


def two_way(fit, rows):
    """Return statsmodels' sandwiches, combined with the factor G/(G − 1) alone."""
    total = 0
    for sign, key in ((1, rows.customer), (1, rows.month), (-1, rows.customer * 1000 + rows.month)):
        count = key.nunique()
        total += sign * count / (count - 1) * cov_cluster(fit, key.to_numpy(), use_correction=False)
    return total


def test_a_margin_matches_the_two_way_covariance_of_statsmodels():
    rows = panel()
    peer = smf.glm("n ~ x", rows, family=sm.families.Poisson())
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": rows[BOTH].to_numpy()}, tol=1e-12)
    fit = COUNT.fit(rows, cluster=BOTH)
    assert_allclose(fit.covariance * 1999 / 1998, peer.cov_params(), rtol=1e-5)
    assert "60 clusters by customer and 40 clusters by month" in " ".join(str(fit).split())


@pytest.mark.slow
def test_intervals_hold_the_truth_where_one_way_errors_are_too_low():
    fits = [Margin("y ~ x", "gaussian").fit(panel(seed, rows=800), cluster=BOTH) for seed in range(80)]
    slopes = pd.DataFrame([fit.coefficients.loc["x"] for fit in fits])
    spread = slopes["estimate"].std()
    assert np.sqrt((slopes["std_error"] ** 2).mean()) == pytest.approx(spread, rel=0.2)
    assert ((slopes["estimate"] - 1).abs() < 1.96 * slopes["std_error"]).mean() > 0.87
    one_way = [Margin("y ~ x", "gaussian").fit(panel(seed, rows=800), cluster="customer") for seed in range(10)]
    assert np.mean([fit.coefficients.loc["x", "std_error"] for fit in one_way]) < 0.85 * slopes["std_error"][:10].mean()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_both_stages_combine_the_three_one_way_covariances(method):
    rows = panel().eval("cell = customer * 1000 + month")
    model = Model([COUNT, COST], "frank", method=method)
    by_customer, by_month, by_cell = (model.fit(rows, cluster=key).covariance for key in (*BOTH, "cell"))
    assert_allclose(model.fit(rows, cluster=BOTH).covariance, by_customer + by_month - by_cell, rtol=1e-6, atol=1e-10)


def test_a_column_that_is_nested_in_the_other_adds_nothing():
    rows = panel().eval("contract = customer * 2 + (month > 20)")
    expected = COUNT.fit(rows, cluster="customer").covariance
    assert_allclose(COUNT.fit(rows, cluster=("contract", "customer")).covariance, expected, rtol=1e-8)
    assert_allclose(COUNT.fit(rows, cluster=["customer"]).covariance, expected)


def test_a_negative_variance_is_repaired_whatever_the_units():
    customer, month = np.indices((30, 30)).reshape(2, -1)
    x = np.random.default_rng(1).normal(size=900)
    # On a chessboard, the residuals cancel within every customer and within every month.
    rows = pd.DataFrame({"customer": customer, "month": month, "x": x, "y": x + (-1.0) ** (customer + month)})
    assert two_way(smf.ols("y ~ x", rows).fit(), rows)[0, 0] < 0
    margin = Margin("y ~ x", "gaussian")
    fit = margin.fit(rows, cluster=BOTH)
    assert np.linalg.eigvalsh(fit.covariance).min() > 0
    assert fit.coefficients["std_error"].iloc[0] == pytest.approx(1 / 30, rel=0.05)
    assert "negative variance" in " ".join(str(fit).split())
    in_thousands = margin.fit(rows.assign(x=1000 * x), cluster=BOTH)
    assert_allclose(in_thousands.coefficients["std_error"] * [1, 1000], fit.coefficients["std_error"], rtol=1e-5)


def test_too_many_parameters_for_the_repair_get_the_sum_of_the_one_way_covariances(monkeypatch):
    monkeypatch.setattr("mglm.estimation.inference.two_way_clusters.MAX_PARAMETERS", 1)
    rows = panel()
    with pytest.warns(MglmWarning, match="up to 1.4 times too high"):
        fit = COUNT.fit(rows, cluster=BOTH)
    assert_allclose(fit.covariance, sum(COUNT.fit(rows, cluster=key).covariance for key in BOTH))


def test_single_claims_take_one_key_from_their_policy_and_one_from_their_table():
    claims = panel()
    policies = claims.groupby("customer").size().rename("count").reset_index()
    margin = Margin("y ~ x", "gaussian", per_claim="count")
    fit = margin.fit(policies, claims=claims, on="customer", cluster=BOTH)
    assert_allclose(fit.covariance, two_way(smf.ols("y ~ x", claims).fit(), claims), rtol=1e-5)


@pytest.mark.slow
def test_the_keys_of_across_must_stay_whole_in_one_way(monkeypatch):
    rows = panel().assign(region=lambda table: table.index % 35)
    model = Model([Margin("y ~ x", "gaussian")], across="exchangeable(by='customer')")
    fit = model.fit(rows, cluster=["month", "customer"])
    errors = np.sqrt(two_way(smf.ols("y ~ x", rows).fit(), rows).diagonal())
    assert_allclose(fit.margins["y"].coefficients["std_error"], errors, rtol=1e-4)
    monkeypatch.setattr("mglm.estimation.inference.clusters.MAX_ENTRIES", 100)
    assert_allclose(model.fit(rows, cluster=BOTH).covariance, fit.covariance, rtol=1e-6)
    with pytest.raises(MglmError, match="changes within a key of across"):
        model.fit(rows, cluster=["month", "region"])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["repeats", "streamed file", "dask"])
def test_every_source_gives_the_same_errors(source, tmp_path, monkeypatch):
    rows = panel().assign(customer=lambda table: "c" + table.customer.astype(str))
    expected = COUNT.fit(pd.concat([rows, rows]), cluster=BOTH).covariance
    rows["times"] = 2
    if source == "streamed file":
        monkeypatch.setattr("mglm.io.files.keeping.MEMORY_BUDGET", 1000)
        rows.to_parquet(tmp_path / "rows.parquet", row_group_size=300)
    data = {"repeats": rows, "streamed file": tmp_path / "rows.parquet", "dask": dd.from_pandas(rows, 3)}[source]
    assert_allclose(COUNT.fit(data, cluster=BOTH, frequency="times").covariance, expected, rtol=1e-6)


def test_a_configuration_and_a_saved_model_keep_both_columns(tmp_path):
    rows = panel()
    rows.rename(columns=str.upper).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\npath = "rows.csv"\ncluster = ["customer", "month"]\n'
        '[[margins]]\nformula = "n ~ x"\nfamily = "poisson"\nestimator = "mle"\n'
    )
    with warnings.catch_warnings():
        warnings.simplefilter("default", MglmWarning)
        result = CliRunner().invoke(app, ["fit", str(tmp_path / "model.toml"), "--output", str(tmp_path / "fit.json")])
    assert result.exit_code == 0, result.output
    COUNT.fit(rows, cluster=BOTH).save(tmp_path / "margin.json")
    expected = two_way(smf.glm("n ~ x", rows, family=sm.families.Poisson()).fit(tol=1e-12), rows)
    for margin in (mglm.load(tmp_path / "fit.json").margins["n"], mglm.load(tmp_path / "margin.json")):
        assert_allclose(margin.covariance, expected, rtol=1e-5)
        assert "clustered in two ways" in str(margin)
    with pytest.raises(MglmError, match="twice"):
        COUNT.fit(tmp_path / "rows.csv", cluster=["month", "Month"])


def test_the_column_with_few_clusters_is_named():
    with pytest.warns(MglmWarning, match="only 8 clusters by month"):
        COUNT.fit(panel(months=8), cluster=BOTH)
