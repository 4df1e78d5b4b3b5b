"""Shocks that are given to a fitted model, and fitted shocks that stay when the rest of the dependence changes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mglm
from benchmarks import shock_books as known
from mglm import MglmError, Model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mglm.MglmWarning")]

FITTED = "shock(by='year', copula='gumbel')"
TIES = "exchangeable(by='customer')"
GIVEN = "shock(by='region', copula='joe(theta=1.2)', on='n')"


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    table = known.panel(30, 40, rng).assign(region=1)
    of_year, of_customer = known.factor(table, "year", rng), rng.normal(size=(2, 40))[:, table["customer"]]
    for name, effects in zip("nm", of_customer, strict=True):
        left = special.ndtr(0.5 * effects + np.sqrt(0.75) * rng.normal(size=len(table)))
        table[name] = known.counts(table, known.shocked(("gumbel", 1.3), left, of_year))
    return table


@pytest.fixture(scope="module")
def fit(book):
    return Model([known.count_margin("n"), known.count_margin("m")], across=[FITTED, TIES]).fit(book)


def assert_kept(model, fit, pattern):
    kept = fit.dependence.filter(regex=pattern, axis=0)
    assert len(kept) and kept["std_error"].notna().all()
    pd.testing.assert_frame_equal(model.dependence.loc[kept.index], kept)


def test_a_given_shock_goes_in_front_of_the_fitted_entries_and_is_saved(fit, book, tmp_path):
    model = fit.with_copula(across=[GIVEN, FITTED, TIES])
    assert_kept(model, fit, ".")
    assert model.dependence.loc["across.region.theta[n]", "estimate"] == 1.2
    assert np.isnan(model.dependence.loc["across.region.theta[n]", "std_error"]) and np.isnan(model.loglik)

    model.save(tmp_path / "model.json")
    loaded = mglm.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.dependence, model.dependence)
    totals = [one.portfolio(book[:50], 10, 1, parameter_risk=True).totals for one in (model, loaded)]
    assert_allclose(*totals)


def test_what_the_call_does_not_name_stays_as_fitted(fit):
    assert fit.with_copula(across=[FITTED, TIES]).loglik == fit.loglik
    assert_kept(fit.with_copula("gaussian(rho=0.05)"), fit, "across")
    assert_kept(fit.with_copula("gumbel(theta=2)", across=FITTED).with_copula("frank(theta=1)"), fit, "year")
    assert_kept(fit.with_copula(across=TIES), fit, r"^rho|across\.rho")
    assert list(fit.with_copula(across=None).dependence.index) == ["rho[n,m]"]
    assert np.isnan(fit.with_copula("independence", across=FITTED).loglik)

    on_one = fit.with_copula(across="shock(by='year', copula=['gumbel', 'frank(theta=1)'], on=['m', 'n'])")
    assert_kept(on_one, fit, r"^rho|theta\[m\]")
    assert on_one.dependence.loc["across.year.theta[n]", "estimate"] == 1


@pytest.mark.parametrize(
    ("across", "message"),
    [
        ("shock(by='region')", r"Give its strength, as in \"shock\(by='region', copula='gumbel\(tau=0.1\)'\)"),
        ("shock(by='year', copula='joe')", r"To keep the fitted shock, write \"shock\(by='year', copula='gumbel'\)"),
        ("shock(by='year', copula='gumbel(theta=2)', on='k')", "'k'"),
        ([TIES, GIVEN], "must come last"),
        ([GIVEN, "exchangeable(by='region')"], "needs rho"),
    ],
)
def test_what_the_fit_cannot_supply_is_refused_with_the_remedy(fit, across, message):
    with pytest.raises(MglmError, match=message):
        fit.with_copula(across=across)


def test_a_doubt_about_a_shock_goes_with_that_shock(book):
    fit = Model([known.count_margin("n")], across=FITTED).fit(book[book["year"] < book["year"].min() + 4])
    doubts = [finding for finding in fit._result.findings if "cannot tell its strength" in finding.text]
    assert doubts
    assert set(doubts) <= set(fit.with_copula("gaussian", across=[GIVEN, FITTED])._result.findings)
    assert not set(doubts) & set(fit.with_copula(across="shock(by='year', copula='gumbel(tau=0.1)')")._result.findings)


def test_a_stress_behind_small_keys_is_weaker_and_says_so(fit):
    next_year = known.panel(1, 300, np.random.default_rng(0))
    by_year, by_customer = (f"shock(by='{key}', copula='gumbel(tau=0.2)')" for key in ("year", "customer"))
    with pytest.warns(mglm.MglmWarning, match="largest groups first: 'year' before 'customer'"):
        behind = fit.with_copula(across=[by_customer, by_year]).portfolio(next_year, 2000, seed=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*largest groups first")
        in_front = fit.with_copula(across=[by_year, by_customer]).portfolio(next_year, 2000, seed=1)
    assert behind.totals["n"].std() < in_front.totals["n"].std()


@pytest.mark.parametrize(
    ("absent", "new_year", "message"),
    [
        ("year", 30, "no column 'year'"),
        ("m", 30, "A history needs each of the responses 'n', 'm'"),
        ([], 29, "give them the new year too"),
    ],
)
def test_a_history_that_cannot_serve_is_refused_for_its_own_fault(fit, book, absent, new_year, message):
    renewals = book[book["year"] == 29].assign(year=new_year)
    with pytest.raises(MglmError, match=message):
        fit.predict(renewals, history=book.drop(columns=absent))
