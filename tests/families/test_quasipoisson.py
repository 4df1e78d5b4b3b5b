import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, MglmError, MglmWarning


@pytest.fixture(scope="module")
def book():
    rng, size = np.random.default_rng(0), 3000
    table = pd.DataFrame({"g": rng.choice(list("abcd"), size), "h": rng.choice(list("uvw"), size)})
    table = table.assign(x=rng.normal(size=size), years=rng.uniform(0.2, 1, size), w=rng.uniform(0.5, 2, size))
    table = table.assign(shop=rng.integers(0, 60, size))
    eta = 0.5 * (table["g"] > "b") + 0.4 * np.sin(table["x"]) + rng.normal(0, 0.3, 60)[table["shop"]]
    return table.assign(y=2.5 * rng.poisson(table["years"] * np.exp(eta)))


def oracle(formula, book, **options):
    model = smf.glm(formula, book, family=sm.families.Poisson(), exposure=book["years"], var_weights=book["w"])
    return model.fit(scale="X2", **options)


def margin(formula, **options):
    return Margin(formula, "quasipoisson", exposure="years", **options)


@pytest.mark.parametrize("formula", ["y ~ g + h", "y ~ g + x"])
def test_estimates_and_errors_match_statsmodels(book, formula):
    fit, expected = margin(formula, weights="w", estimator="mle").fit(book), oracle(formula, book)
    assert_allclose(fit.coefficients["estimate"], expected.params, atol=1e-6)
    assert_allclose(fit.coefficients["std_error"], expected.bse, rtol=1e-5)
    assert fit.deviance == pytest.approx(expected.deviance)
    assert np.isnan([fit.loglik, fit.aic, fit.bic]).all()
    assert "nan" not in str(fit).lower()
    assert not fit.warnings


def test_terms_are_tested_and_selected_by_the_scaled_deviance(book):
    full, fewer = oracle("y ~ g + h", book), oracle("y ~ g", book)
    own = margin("y ~ g + h", weights="w")
    ratio = own.term_tests(book).loc["h", "likelihood_ratio"]
    assert ratio == pytest.approx((fewer.deviance - full.deviance) / full.scale, rel=1e-3)
    assert "h" not in str(own.select_terms(book).fit(book).formula)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, True])
@pytest.mark.parametrize("terms", ["g + x", "s(x)", "credibility(shop)", "fuse(g)"])
def test_the_units_of_the_response_change_nothing(book, terms, cluster):
    one, other = (margin(f"y ~ {terms}").fit(book.assign(y=book["y"] * k), cluster=cluster) for k in (1e-4, 1e4))
    assert_allclose(other.predict(book), 1e8 * one.predict(book), rtol=2e-3)
    assert_allclose(other.coefficients["std_error"], one.coefficients["std_error"], rtol=0.01, atol=1e-12)


def test_it_learns_what_a_poisson_learns_from_the_counts(book):
    formula, counts = "y ~ g + s(x) + credibility(shop)", book.assign(y=book["y"] / 2.5)
    expected = Margin(formula, "poisson", exposure="years").fit(counts).predict(book)
    assert_allclose(margin(formula).fit(book).predict(book), 2.5 * expected, rtol=0.03)


def test_clustered_errors_are_the_poissons(book):
    expected = Margin("y ~ g", "poisson", exposure="years").fit(book.assign(y=book["y"] / 2.5), cluster="shop")
    found = margin("y ~ g").fit(book, cluster="shop")
    assert_allclose(found.coefficients["std_error"], expected.coefficients["std_error"], rtol=1e-3)


def test_a_level_without_claims_is_reported(book):
    with pytest.warns(MglmWarning, match="'a' has no claims"):
        fit = margin("y ~ g").fit(book.assign(y=book["y"] * (book["g"] != "a")))
    with pytest.warns(MglmWarning, match="almost zero"):
        assert fit.predict(book)[book["g"] == "a"].max() < 1e-6


def test_an_exact_fit_leaves_nothing_to_test(book):
    with pytest.raises(MglmError, match="fits every row exactly"):
        margin("y ~ g").term_tests(book.assign(y=book["years"] * (1 + (book["g"] == "a"))))


def test_tables_and_a_saved_fit(book, tmp_path):
    margin("y ~ g + x").fit(book).save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")
    assert np.isnan(fit.loglik)
    assert fit.predict(book).sum() == pytest.approx(book["y"].sum(), rel=1e-3)
    for table in (fit.predict_interval(book), fit.lift(book), fit.actual_vs_expected(book, "h")):
        assert np.isfinite(table.select_dtypes("number").drop(columns="loglik", errors="ignore")).all(axis=None)
    assert "meaning" not in fit.rating_table()


def test_the_kit_finds_a_deviance_that_is_not_the_variances():
    class Halved(type(mglm.family("quasipoisson"))):
        def deviance(self, y, mu):
            return super().deviance(y, mu) / 2

    with pytest.raises(AssertionError, match="deviance disagrees with variance"):
        mglm.testing.check_plugin(Halved)
