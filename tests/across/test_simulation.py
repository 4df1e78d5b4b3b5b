"""Draws of tied rows, against the covariance matrix of their scores."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from tests import books
from tests.across.panels import EXCHANGEABLE, conditional_normal, correlation, model, next_year, panel, tied

pytestmark = books.MISFIT

WITHIN, SHARED, NORMAL = correlation(0.45), np.array([[0.4, 0.2], [0.2, 0.25]]), ["gaussian", "gaussian"]
BOTH = pytest.mark.parametrize("truth", [SHARED, 0.6], ids=["exchangeable", "ar1"])


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("with_history", [False, True])
def test_the_totals_of_gaussian_margins_have_their_closed_form(truth, with_history):
    table = panel(0, [2, 3, 6, 14] * 3, NORMAL, WITHIN, truth)
    fit, is_later = tied(NORMAL, table, WITHIN, truth), table["year"] > 2002
    book, history = table[is_later], table[~is_later & with_history & (table["key"] > 0)]
    mean, matrix = np.zeros(2), np.zeros((2, 2))
    for _, rows in book.groupby("key"):
        means, own = conditional_normal(fit, history, rows, WITHIN, truth)
        mean, matrix = (
            mean + means.reshape(-1, 2).sum(axis=0),
            matrix + own.reshape(len(rows), 2, -1, 2).sum(axis=(0, 2)),
        )
    totals = fit.portfolio(book, 60_000, seed=1, history=history if with_history else None).totals
    assert (np.abs(totals.mean() - mean) < 4 * np.sqrt(np.diag(matrix) / 60_000)).all()
    assert_allclose(totals.cov(), matrix, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("parameter_risk", [False, True])
def test_a_group_that_spans_many_blocks_has_one_shock(parameter_risk):
    fit = model(["gaussian"], None).fit(panel(1, [1] * 20_000, ["gaussian"], 1.0, 0.0))
    fit = fit.with_copula("gaussian", across="exchangeable(by='key', rho=0.2)")
    book = pd.DataFrame({"key": np.arange(140_000) % 2, "x": 0.0})
    totals = fit.portfolio(book, 200, seed=1, by="key", parameter_risk=parameter_risk).by_level["a"] / 70_000
    assert_allclose(totals.std(), 2 * 0.2**0.5, rtol=0.15)
    assert abs(totals.corr().iloc[0, 1]) < 0.25


@pytest.mark.slow
@BOTH
def test_one_draw_is_refitted_and_keeps_the_order_of_the_rows(truth):
    kinds = ["poisson", "amount"]
    table = panel(2, [1, 3, 6] * 700, kinds, WITHIN, truth)
    fit = tied(kinds, table, WITHIN, truth)
    drawn = fit.simulate(table, seed=1)
    pd.testing.assert_frame_equal(drawn, fit.simulate(table, seed=1, threads=1))
    across = EXCHANGEABLE if np.ndim(truth) else "ar1(by='key', time='year')"
    again = model(kinds, across).fit(table.assign(**drawn))
    assert (
        np.abs(again.dependence["estimate"].to_numpy() - fit.dependence["estimate"])
        < 3.5 * again.dependence["std_error"].to_numpy()
    ).all()
    assert again.margins["a"].coefficients.loc["x", "estimate"] == pytest.approx(0.3, abs=0.06)


@pytest.mark.slow
@BOTH
def test_draws_given_a_history_have_its_means(truth):
    kinds = ["rare", "amount"]
    table = panel(3, [1, 3, 8] * 60, kinds, WITHIN, truth)
    fit, new = tied(kinds, table, WITHIN, truth), next_year(table).head(6)
    drawn, means = (
        fit.portfolio(new, 200_000, seed=1, by="key", history=table).by_level,
        fit.predict(new, history=table),
    )
    for name in "ab":
        assert (np.abs(drawn[name].mean().to_numpy() - means[name]) < 4 * drawn[name].sem().to_numpy()).all()
        assert (drawn[name].sem().to_numpy() < 0.025 * means[name]).all()


@pytest.mark.slow
def test_a_common_shock_on_rare_claims_has_vasiceks_quantile():
    table = pd.DataFrame({"key": 1, "a": np.arange(20_000) % 50 == 0})
    fit = mglm.Model([mglm.Margin("a ~ 1", "binomial")]).fit(table)
    risk = (
        fit.with_copula("gaussian", across="exchangeable(by='key', rho=0.1)")
        .portfolio(table, 3000, seed=1)
        .risk([0.95])
    )
    exact = 20_000 * stats.norm.cdf((stats.norm.ppf(0.02) + 0.1**0.5 * stats.norm.ppf(0.95)) / 0.9**0.5)
    assert abs(risk["var"].iloc[0] - exact) < 3 * risk["var_error"].iloc[0] < 0.15 * exact


def test_a_portfolio_by_year_has_only_the_years_of_its_book():
    table = panel(4, [2] * 50, ["poisson"], 1.0, 0.5)
    book = next_year(table).assign(year=[2025, 2028] * 25)
    portfolio = tied(["poisson"], table, 1.0, 0.5).portfolio(book, 5, seed=1, by="year")
    assert list(portfolio.by_level["a"]) == ["2025", "2028"]
