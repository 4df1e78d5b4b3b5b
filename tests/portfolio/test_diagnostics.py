import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from mglm import Margin
from tests import books

BOOK = books.counts(books.pair("gumbel", 1.5, rows=8000), frequency=0.6)


def fit_of(right, **options):
    return Margin(f"y0 ~ {right}", "poisson", exposure="years", estimator="mle", **options).fit(BOOK)


@pytest.mark.slow
@pytest.mark.parametrize("contrasts", ["treatment", "sum", "helmert", "successive", "polynomial"])
def test_the_rating_table_is_the_same_under_every_contrast(contrasts):
    table = fit_of("zone * use", contrasts=contrasts).rating_table().set_index(["factor", "level"])
    expected = smf.glm("y0 ~ zone * use", BOOK, family=sm.families.Poisson(), exposure=BOOK["years"]).fit()
    bounds = np.exp(pd.concat([expected.params, expected.conf_int()], axis=1))
    assert len(table) == 4 + 2 + 8
    assert_allclose(table.loc["zone", "C"].iloc[:3], bounds.loc["zone[T.C]"], rtol=1e-5)
    assert_allclose(table.loc["zone:use", "D:trade"].iloc[:3], bounds.loc["zone[T.D]:use[T.trade]"], rtol=1e-5)
    assert_allclose(table.loc[[("zone", "A"), ("zone:use", "D:private")]].iloc[:, :3], 1)


@pytest.mark.parametrize("right", ["zone + use", "zone + cut(age, [30, 50]) + log(age)"])
def test_poisson_observed_and_fitted_agree_on_every_level(right):
    table = fit_of(right).rating_table()
    assert_allclose(table["fitted"], table["observed"], rtol=1e-6)
    assert_allclose(
        table.query("factor == 'zone'")[["exposure", "observed"]], BOOK.groupby("zone")[["years", "y0"]].sum()
    )


@books.MISFIT
def test_a_link_that_is_not_multiplicative_says_what_the_column_means():
    table = fit_of("zone", link="identity").rating_table()
    rates = table["observed"] / table["exposure"]
    assert set(table["meaning"]) == {"difference of means"}
    assert_allclose(table["relativity"], rates - rates[0], atol=1e-7)
    two_parts = Margin("y0 ~ zone", "gamma", occurrence="~ use").fit(BOOK).rating_table()
    assert two_parts.groupby("part")["meaning"].first().to_dict() == {
        "amount": "ratio of means",
        "occurrence": "odds ratio",
    }


def test_actual_against_expected_by_a_column_outside_the_model():
    fit = fit_of("zone")
    table = fit.actual_vs_expected(BOOK, "use", where="age > 30")
    expected = BOOK.assign(mean=fit.predict(BOOK)).query("age > 30").groupby("use")[["years", "y0", "mean"]].sum()
    assert_allclose(table[["exposure", "actual", "expected"]], expected)
    assert list(fit.actual_vs_expected(BOOK, "cut(age, [40])").index) == ["(-inf, 40]", "(40, inf)"]


def test_lift_and_deviance_on_held_out_rows():
    fit, new = fit_of("zone + use + age"), books.counts(books.pair("gumbel", 1.5, rows=8000, seed=1), 1, frequency=0.6)
    table, means = fit.lift(new, bins=5), fit.predict(new)
    assert table["deviance"].sum() == pytest.approx(sm.families.Poisson().deviance(new["y0"], means))
    assert table["loglik"].sum() == pytest.approx(stats.poisson.logpmf(new["y0"], means).sum())
    assert_allclose(table["exposure"], new["years"].sum() / 5, rtol=0.03)
    assert len(fit_of("use").lift(new)) == 2
    assert table["lift"].iloc[-1] > 1.2 > 0.8 > table["lift"].iloc[0]


@books.MISFIT
def test_residuals_are_normal_only_under_the_right_family():
    book = books.costs(np.random.default_rng(0).random((3000, 1)))
    right, wrong = (
        Margin("y0 ~ zone + use", family).fit(book).residuals(book, seed=1)["residual"]
        for family in ("gamma", "gaussian")
    )
    assert stats.kstest(right, "norm").pvalue > 0.01 > stats.kstest(wrong, "norm").pvalue


@pytest.mark.slow
def test_joint_claims_beyond_a_vines_first_tree():
    book = books.costs(books.gaussian(np.full((3, 3), 0.6) + 0.4 * np.eye(3), 6000))
    vine, gaussian = (
        books.cost_model(c, 3).fit(book).joint_claims(book) for c in ("vine(families=['gaussian'])", "gaussian")
    )
    assert_allclose(vine["copula"], gaussian["copula"], rtol=0.02)
    assert_allclose(gaussian["observed"], gaussian["copula"], rtol=0.2)
    assert_allclose(gaussian["independence"], 60)


@pytest.mark.slow
def test_term_tests_and_selection():
    margin = Margin("y0 ~ zone * use + age", "poisson", exposure="years")
    table = margin.term_tests(BOOK)
    assert list(table.index) == ["age", "zone:use"]
    full, fewer = (
        smf.glm(f"y0 ~ {r}", BOOK, family=sm.families.Poisson(), exposure=BOOK["years"]).fit()
        for r in ("zone * use + age", "zone + use + age")
    )
    ratio = 2 * (full.llf - fewer.llf)
    assert_allclose(table.loc["zone:use"], [3, ratio, stats.chi2.sf(ratio, 3), fewer.aic - full.aic], atol=1e-3)
    assert margin.select_terms(BOOK).fit(BOOK).formula == "y0 ~ zone + use"


@pytest.mark.slow
def test_every_figure_draws_and_shows_labels_as_typed():
    book = BOOK.replace({"zone": {"A": r"$\x$", "B": "<b>[red]"}})
    fit = books.count_model("gumbel").fit(book)
    margin = fit.margins["y0"]
    figures = [
        margin.plot_relativities(),
        margin.plot_actual_vs_expected(book, "zone"),
        margin.plot_residuals(book, seed=1),
        margin.plot_lift(book),
    ]
    for figure in (*figures, fit.plot_joint_claims(book)):
        figure.savefig(io.BytesIO(), format="png")
    assert figures[0].axes[0].get_xticklabels()[0].get_text() == r"\$\x\$"
    assert_allclose(figures[0].axes[0].lines[-1].get_ydata(), margin.rating_table()["relativity"][:4])
    assert "<b>[red]" in str(fit) and "&lt;b&gt;[red]" in fit._repr_html_()


def test_a_summary_shows_tau_and_escapes_control_characters():
    fit = books.count_model("gumbel").fit(BOOK.replace({"zone": {"D": "D\x1b[2J"}}))
    assert f"{1 - 1 / fit.copula.theta:.3f}" in str(fit)
    assert "\x1b" not in str(fit) and r"D\x1b[2J" in str(fit)
