"""Gaussian and Student matrices of many responses: their memory, and each correlation's own error."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, Model
from mglm.estimation.dependence import ifm
from mglm.estimation.inference import covariances, large_matrices
from tests import books


def uniforms(rows, dim, df=None):
    u = books.gaussian(0.3 + 0.7 * np.eye(dim), rows)
    if df is None:
        return u
    radii = np.sqrt(np.random.default_rng(1).chisquare(df, (rows, 1)) / df)
    return stats.t.cdf(special.ndtri(u) / radii, df)


def normal_table(rows, dim, df=None):
    return pd.DataFrame(special.ndtri(uniforms(rows, dim, df))).add_prefix("y")


def normal_model(table, copula="gaussian"):
    return Model([Margin(f"{name} ~ 1", "gaussian") for name in table], copula)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was repaired")
@pytest.mark.parametrize(
    ("copula", "dim", "is_missing"), [("gaussian", 70, False), ("student", 70, False), ("gaussian", 45, True)]
)
def test_a_fit_holds_no_matrix_of_pairs_by_pairs(copula, dim, is_missing, monkeypatch):
    table = normal_table(200, dim, df=5 if copula == "student" else None)
    if is_missing:
        table.iloc[0, 0] = np.nan
    model = normal_model(table, copula)
    normal_model(table.iloc[:, :3], copula).fit(table, missing="keep", standard_errors=False)

    # Memory is traced from the end of the margins' fits.
    monkeypatch.setattr(ifm, "check_responses", lambda *_: tracemalloc.start())
    fit = model.fit(table, missing="keep", standard_errors=False, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < peak < 8 * (dim * (dim - 1) / 2) ** 2
    assert fit.dependence["estimate"].filter(like="rho").mean() == pytest.approx(0.3, abs=0.06)


@pytest.mark.slow
def test_many_correlations_each_have_an_error(tmp_path):
    table = normal_table(400, 55)
    normal_model(table).fit(table).save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")

    # On normal margins the estimate is Pearson's correlation, whose error is (1 − ρ²)/√n.
    found = fit.dependence
    assert_allclose(found["estimate"], np.corrcoef(table.T)[np.triu_indices(55, 1)], atol=1e-5)
    assert (found["std_error"] / (1 - found["estimate"] ** 2)).mean() == pytest.approx(1 / 20, rel=0.03)
    assert "each correlation has its own two-stage error" in str(fit)

    covariance = fit.covariance
    assert covariance.loc["rho[y0,y1]", "rho[y0,y1]"] == pytest.approx(found.loc["rho[y0,y1]", "std_error"] ** 2)
    assert np.isnan(covariance.loc["rho[y0,y1]", "rho[y0,y2]"])
    assert covariance.loc["y0:Intercept", "y1:Intercept"] == pytest.approx(table.cov().iloc[0, 1] / 400, rel=0.02)
    assert fit.portfolio(table.head(2), 5, seed=1, parameter_risk=True).totals.notna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "copula"),
    [
        ("costs", "gaussian"),
        ("costs", "student(df=5)"),
        ("counts", "gaussian"),
        ("counts", "student(df=5)"),
        ("two parts", "gaussian"),
    ],
)
def test_separate_errors_are_those_of_the_whole_sandwich(kind, copula, monkeypatch):
    u = uniforms(4000, 4, df=None if copula == "gaussian" else 5)
    book = books.counts(u, frequency=1) if kind == "counts" else books.costs(u)
    model = books.count_model(copula, 4) if kind == "counts" else books.cost_model(copula, 4)
    if kind == "two parts":
        book = book.assign(**{f"y{j}": np.maximum(book[f"y{j}"] - 60, 0) for j in range(4)})
        book.loc[::7, "y1"] = np.nan
        model = books.cost_model(copula, 4, occurrence="~ use")
    book["rows"] = 1 + np.arange(4000) % 2

    whole = model.fit(book, missing="keep", frequency="rows")
    monkeypatch.setattr(large_matrices, "MAX_RESPONSES_WITH_COVARIANCE", 3)
    separate = model.fit(book, missing="keep", frequency="rows")
    assert "its own two-stage error" in str(separate)
    assert_allclose(separate.dependence["std_error"], whole.dependence["std_error"], rtol=0.04)
    assert_allclose(separate.total_premium(book), whole.total_premium(book), rtol=1e-6)


@pytest.mark.slow
def test_a_size_copula_keeps_its_error_beside_separate_errors(monkeypatch, tmp_path):
    book = books.counts(uniforms(3000, 3), frequency=2)
    size_uniforms = books.pair("gaussian", 0.5, rows=3000)
    margins = [Margin(f"y{j} ~ zone + use", "poisson", exposure="years") for j in range(3)]
    for j in range(2):
        book[f"c{j}"] = np.nan_to_num(stats.gamma.ppf(size_uniforms[:, j], 2 * book[f"y{j}"]))
        margins.insert(0, Margin(f"c{j} ~ 1", "gamma", exposure=f"y{j}"))
    model = Model(margins, size_copula="gaussian")

    whole = model.fit(book)
    monkeypatch.setattr(large_matrices, "MAX_RESPONSES_WITH_COVARIANCE", 2)
    model.fit(book).save(tmp_path / "fit.json")
    separate = mglm.load(tmp_path / "fit.json")
    assert_allclose(separate.dependence["std_error"], whole.dependence["std_error"], rtol=0.03)
    assert np.isnan(separate.covariance.loc["size.rho", "rho[y0,y1]"])
    assert np.isfinite(separate.covariance.loc["size.rho", "c0:Intercept"])


def test_students_df_has_no_error_beside_separate_errors(monkeypatch):
    monkeypatch.setattr(large_matrices, "MAX_RESPONSES_WITH_COVARIANCE", 2)
    table = normal_table(500, 3, df=4)
    fit = normal_model(table, "student").fit(table)
    assert fit.dependence["std_error"].isna().tolist() == [False, False, False, True]
    assert "take df as known" in " ".join(str(fit).split())


def test_the_margins_keep_their_clustered_errors_beside_too_large_a_matrix(monkeypatch):
    table = normal_table(300, 4)
    whole = normal_model(table).fit(table, cluster=True)
    monkeypatch.setattr(large_matrices, "MAX_RESPONSES_WITH_COVARIANCE", 3)
    monkeypatch.setattr(covariances, "_MAX_DENSE_PARAMETERS", 10)
    fit = normal_model(table).fit(table, cluster=True)
    assert_allclose(fit.margins["y0"].coefficients, whole.margins["y0"].coefficients, rtol=1e-6)
    assert fit.dependence["std_error"].isna().all()
    assert "the copula has none" in str(fit)


def test_more_responses_than_rows_are_refused_for_that_reason():
    table = normal_table(6, 8)
    with pytest.raises(MglmError, match=r"more rows than responses.*6 rows for 8 responses"):
        normal_model(table).fit(table)
