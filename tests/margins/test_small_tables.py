"""Few rows for each coefficient: the dispersion of a new row, and errors that allow for the degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from benchmarks.small_tables import DISPERSION, square
from mglm import Margin, MglmWarning, Model
from tests.books import predictive_parameters

FORMULA = "motor ~ C(origin) + C(lag)"
ROWS, COEFFICIENTS = 55, 19
FACTOR = ROWS / (ROWS - COEFFICIENTS)


def triangle(family="gamma", seed=0):
    cells = square(family, 0.5, np.random.default_rng(seed)).assign(never=False)
    return cells.query("origin + lag < 10"), cells.query("origin + lag >= 10")


def test_a_lognormal_predicts_with_the_unbiased_variance_and_reports_the_maximum_likelihood():
    known, future = triangle("lognormal")
    fit = Margin(FORMULA, "lognormal").fit(known)
    ols = smf.ols(FORMULA.replace("motor", "np.log(motor)"), known).fit()
    law = stats.lognorm(ols.scale**0.5, scale=np.exp(ols.predict(future)))
    assert_allclose(fit.parameters["dispersion"], ols.ssr / ROWS)
    assert_allclose(fit.logpdf(known).sum(), ols.llf - np.log(known["motor"]).sum())
    assert_allclose(fit.predict(future), law.mean())
    with pytest.warns(MglmWarning, match="only one claim"):
        assert_allclose(fit.tariff().predict(future), law.mean())
    assert_allclose(fit.quantile(future, 0.99), law.ppf(0.99))
    assert_allclose(fit.cdf(future), law.cdf(future["motor"]))
    assert_allclose(fit.rating_table().query("factor.str.contains('lag')")["fitted"].sum(), fit.predict(known).sum())
    assert "use 1.528 times this dispersion" in str(fit)


def test_prices_and_draws_take_the_same_dispersion():
    known, future = triangle()
    fit, row = Model([Margin(FORMULA, "gamma")]).fit(known), future.head(1)
    mean = fit.predict(row).to_numpy().item()
    shape = 1 / (fit.margins["motor"].parameters["dispersion"] * FACTOR)
    law = stats.gamma(shape, scale=mean / shape)
    price = fit.expected(row, {"excess": f"max(motor - {1.5 * mean}, 0)"})["excess"].item()
    assert_allclose(price, law.expect(lambda y: y - 1.5 * mean, lb=1.5 * mean), rtol=0.01)
    assert_allclose(fit.portfolio(row, 40_000, seed=1).totals["motor"].std(), law.std(), rtol=0.02)


@pytest.mark.parametrize("options", [{"censored": "never"}, {"parameters": {"dispersion": "~ 1"}}])
def test_a_fit_by_density_has_the_errors_and_quantiles_of_least_squares(options):
    known, future = triangle()
    fit, ols = Margin(FORMULA, "gaussian", **options).fit(known), smf.ols(FORMULA, known).fit()
    assert_allclose(fit.coefficients["std_error"].iloc[:COEFFICIENTS], ols.bse, rtol=1e-3)
    assert_allclose(fit.quantile(future, 0.9), stats.norm.ppf(0.9, ols.predict(future), ols.scale**0.5), atol=0.5)


def test_a_large_table_keeps_the_maximum_likelihood_mean():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"zone": rng.choice(list("abc"), 1000), "y": rng.lognormal(5, 1.5, 1000)})
    ols = smf.ols("np.log(y) ~ zone", table).fit()
    means = Margin("y ~ zone", "lognormal").fit(table).predict(table)
    assert_allclose(means, np.exp(ols.fittedvalues + ols.ssr / len(table) / 2))


def test_a_fixed_dispersion_is_left_alone():
    known, future = triangle()
    fit = Margin(FORMULA, "gamma(dispersion=0.1)").fit(known)
    assert_allclose(fit.quantile(future, 0.9), stats.gamma.ppf(0.9, 10, scale=fit.predict(future) / 10))


def test_a_negative_binomials_new_rows_have_the_true_dispersion_on_average():
    rng, estimates = np.random.default_rng(0), []
    level = np.repeat(np.arange(300), 3)
    for mean in (8, 200):
        fit = Margin("y ~ C(level)", "negative_binomial").fit(
            pd.DataFrame({"level": level, "y": rng.negative_binomial(2, 2 / (2 + mean), level.size)})
        )
        estimates.append([fit.parameters["dispersion"], predictive_parameters(fit)["dispersion"]])
    reported, predictive = np.transpose(estimates)
    assert (reported < 0.38).all()
    assert_allclose(predictive, 0.5, rtol=0.1)


@pytest.mark.slow
def test_the_interval_of_a_dispersion_holds_the_truth():
    tables = [Margin(FORMULA, "gamma").fit(triangle(seed=seed)[0]).parameter_table for seed in range(60)]
    assert np.mean([table["lower"].item() < DISPERSION < table["upper"].item() for table in tables]) > 0.85


def test_the_interval_of_a_normal_variance_is_the_chi_square_one():
    known, _ = triangle()
    table, ols = Margin(FORMULA, "gaussian").fit(known).parameter_table, smf.ols(FORMULA, known).fit()
    lower, upper = ols.ssr / stats.chi2.ppf([0.975, 0.025], ols.df_resid)
    reported = ols.ssr / ROWS
    assert_allclose(table.loc["dispersion", ["lower", "upper"]], [min(lower, reported), upper], rtol=1e-6)


def test_shapes_that_no_factor_corrects_are_warned_of():
    rng, level = np.random.default_rng(0), np.repeat(np.arange(40), 4)
    table = pd.DataFrame({"level": level, "y": stats.burr12(3, 1).rvs(level.size, random_state=rng)})
    with pytest.warns(MglmWarning, match="40 degrees of freedom on 160 rows"):
        Margin("y ~ C(level)", "burr(shape=1)").fit(table)
    assert not Margin("y ~ 1", "burr(shape=1)").fit(table).warnings


@pytest.mark.parametrize("options", [{}, {"parameters": {"dispersion": "~ lag"}}])
def test_the_factor_is_saved(tmp_path, options):
    known, future = triangle("lognormal")
    fit = Margin(FORMULA, "lognormal", **options).fit(known)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_series_equal(mglm.load(tmp_path / "fit.json").predict(future), fit.predict(future))
