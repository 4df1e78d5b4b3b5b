"""Credibility's spreads and dispersion are REML's, on tables of any size."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from benchmarks.small_tables import anova
from mglm import Margin

# Travel times of ultrasonic waves in six rails, from Devore (2000). Pinheiro and Bates (2000, section 1.1) give REML's.
RAILS = np.array([[55, 53, 54], [26, 37, 32], [78, 91, 85], [92, 100, 96], [49, 51, 50], [80, 85, 83]])


def long(table):
    levels, rows = table.shape
    return pd.DataFrame({"y": table.ravel(), "level": np.repeat(np.arange(levels), rows), "never": False})


def estimates(fit):
    return fit.parameter_table.loc[["sd[level]", "dispersion"], "estimate"].to_numpy()


def test_the_rails():
    fit = Margin("y ~ credibility(level)", "gaussian").fit(long(RAILS))
    spread, dispersion = estimates(fit)
    assert_allclose([spread, dispersion**0.5], [24.805, 4.0208], rtol=1e-3)
    assert_allclose(fit.coefficients.loc["Intercept", ["estimate", "std_error"]], [66.5, 10.171], rtol=1e-3)
    assert fit.parameters["dispersion"] == dispersion


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"censored": "never"}], ids=["scoring", "density"])
@pytest.mark.parametrize(("levels", "rows"), [(2, 6), (3, 4), (6, 2), (100, 2)])
@pytest.mark.parametrize("spread", [0, 0.5, 5, 300])
def test_a_balanced_table_gets_the_analysis_of_variance(levels, rows, spread, options):
    rng = np.random.default_rng(levels)
    table = 50 + spread * rng.normal(size=(levels, 1)) + rng.normal(size=(levels, rows))
    fit = Margin("y ~ credibility(level)", "gaussian", **options).fit(long(table))
    assert_allclose(estimates(fit), anova(table), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"censored": "never"}], ids=["scoring", "density"])
@pytest.mark.parametrize(("levels", "rows"), [(2, 6), (3, 4), (6, 2), (20, 10)])
@pytest.mark.parametrize("f_ratio", [1.003, 1.02])
def test_a_spread_near_zero_is_right_too(levels, rows, f_ratio, options):
    rng = np.random.default_rng(levels)
    within = rng.normal(size=(levels, rows))
    within -= within.mean(axis=1, keepdims=True)
    between = rng.normal(size=(levels, 1))
    between *= np.sqrt(f_ratio * within.var(axis=1, ddof=1).mean() / rows) / between.std(ddof=1)
    table = 50 + between + within
    fit = Margin("y ~ credibility(level)", "gaussian", **options).fit(long(table))
    assert_allclose(estimates(fit), anova(table), rtol=0.02)


def test_a_lognormal_is_reml_on_the_logs_and_its_mean_takes_that_variance():
    table = long(np.exp(RAILS / 20))
    fit = Margin("y ~ credibility(level)", "lognormal").fit(table)
    on_logs = Margin("log(y) ~ credibility(level)", "gaussian").fit(table)
    assert_allclose(estimates(fit), anova(RAILS / 20), rtol=0.005)
    assert_allclose(fit.predict(table), np.exp(on_logs.predict(table) + anova(RAILS / 20)[1] / 2), rtol=1e-3)


def test_nested_levels():
    rng = np.random.default_rng(1)
    table = 2 * rng.normal(size=(4, 1, 1)) + 2 * rng.normal(size=(4, 3, 1)) + rng.normal(size=(4, 3, 2))
    rows = pd.DataFrame({"y": table.ravel(), "batch": np.arange(24) // 6, "cask": np.arange(24) // 2})
    within = table.var(axis=2, ddof=1).mean()
    casks = table.mean(axis=2).var(axis=1, ddof=1).mean()
    batches = table.mean(axis=(1, 2)).var(ddof=1)
    fit = Margin("y ~ credibility(batch/cask)", "gaussian").fit(rows)
    expected = [within, (batches - casks / 3) ** 0.5, (casks - within / 2) ** 0.5]
    assert_allclose(fit.parameter_table["estimate"], expected, rtol=0.005)


@pytest.mark.parametrize("options", [{}, {"parameters": {"dispersion": "~ 1"}}], ids=["scoring", "density"])
def test_an_unbalanced_table_with_a_covariate(options):
    rng = np.random.default_rng(2)
    level = np.repeat(np.arange(8), [1, 2, 2, 3, 3, 4, 5, 6])
    rows = pd.DataFrame({"level": level, "x": rng.normal(size=level.size)})
    rows["y"] = rows["x"] + 3 * rng.normal(size=8)[level] + rng.normal(size=level.size)
    fit = Margin("y ~ x + credibility(level)", "gaussian", **options).fit(rows)
    mixed = smf.mixedlm("y ~ x", rows, groups=level).fit(reml=True)
    dispersion = fit.parameters.get("dispersion") or np.exp(fit.coefficients.loc["dispersion.Intercept", "estimate"])
    assert_allclose(dispersion, mixed.scale, rtol=0.005)
    assert_allclose(fit.parameter_table.loc["sd[level]", "estimate"], mixed.cov_re.iloc[0, 0] ** 0.5, rtol=0.005)
    assert_allclose(fit.predict(rows), mixed.fittedvalues, atol=0.01)


def test_classes_of_many_claims_in_few_rows_are_fully_credible():
    rng, level = np.random.default_rng(3), np.repeat(np.arange(7), 2)
    claims = rng.integers(500, 1500, level.size)
    cells = pd.DataFrame({"level": level, "claims": claims, "cost": rng.gamma(claims, 100 * 1.5**level)})
    fit = Margin("cost ~ credibility(level)", "gamma", exposure="claims").fit(cells)
    assert_allclose(fit.predict(cells).groupby(level).sum(), cells.groupby("level")["cost"].sum(), rtol=0.01)


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_a_cautious_first_step_on_a_steep_curve_ends_at_the_same_fit_no_later(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.exponential(size=20_000)
    book = pd.DataFrame({"x": x, "claims": rng.poisson(np.exp(0.6 * x))})
    margin = Margin("claims ~ s(x)", "poisson")
    fit = margin.fit(book)
    monkeypatch.setattr("mglm.engine.learning._MAX_LOG_MOVE", 1e99)
    bold = margin.fit(book)

    assert fit.steps <= bold.steps
    gaps = (fit.coefficients["estimate"] - bold.coefficients["estimate"]) / fit.coefficients["std_error"]
    assert gaps.abs().max() < 0.05
