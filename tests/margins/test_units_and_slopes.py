"""A large offset and a steep slope are ordinary data, and not the way to infinity."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from mglm import Margin, MglmError, Model
from tests import books

BY_TIME = {
    "two parts": Margin("cost ~ use", "gamma", occurrence="~ zone + age", exposure="years"),
    "two parts that learn": Margin("cost ~ 1", "gamma", occurrence="~ credibility(zone) + s(age)", exposure="years"),
    "hurdle": Margin("claims ~ use", "poisson", occurrence="~ zone", exposure="years"),
    **{
        link: Margin("claims > 0 ~ zone + offset(log(years))", "binomial", link=link)
        for link in ("cloglog", "logit", "probit")
    },
    "no intercept": Margin("claims > 0 ~ 0 + zone + offset(log(years))", "binomial", link="cloglog"),
}


@pytest.mark.slow
@books.MISFIT
@pytest.mark.parametrize("unit", [1e-6, 365, 1e9])
@pytest.mark.parametrize("name", BY_TIME)
def test_the_unit_of_exposure_changes_no_prediction(name, unit):
    book = books.motor(2000, 0)
    book.loc[book["zone"] == "D", "years"] /= 5
    other = book.assign(years=book["years"] * unit)
    usual, rescaled = BY_TIME[name].fit(book), BY_TIME[name].fit(other)
    assert_allclose(rescaled.predict(other), usual.predict(book), rtol=2e-3)
    assert (rescaled.steps, rescaled.warnings) == (usual.steps, usual.warnings)


def skewed(rows=3000):
    rng = np.random.default_rng(0)
    return rng, rng.exponential(10, rows)


@pytest.mark.slow
def test_a_steep_slope_of_the_inflation():
    rng, x = skewed()
    y = rng.poisson(3, x.size) * (rng.random(x.size) > special.expit(2 - x))
    fit = Margin("y ~ 1", "zero_inflated_poisson", parameters={"inflation": "~ x"}).fit(pd.DataFrame({"x": x, "y": y}))
    slope = fit.coefficients.loc["inflation.x"]
    assert slope["lower"] < -1 < slope["upper"] < -0.7 and not fit.warnings


def test_a_steep_slope_of_the_dispersion():
    rng, x = skewed()
    table = pd.DataFrame({"x": x, "y": rng.normal(0, np.exp(0.2 * x))})
    fit = Margin("y ~ 1", "gaussian", parameters={"dispersion": "~ x"}).fit(table)
    assert fit.coefficients.loc["dispersion.x", "estimate"] == pytest.approx(0.4, abs=0.01) and not fit.warnings


def test_a_steep_slope_of_the_dependence():
    rng, x = skewed()
    theta = np.exp(2 - 0.4 * x)
    u, p = rng.random((2, x.size))
    v = np.exp(-np.log1p(np.expm1(-theta / (1 + theta) * np.log(p)) * u**-theta) / theta)
    table = pd.DataFrame({"x": x, "a": special.ndtri(u), "b": special.ndtri(v)})
    fit = Model([Margin(f"{y} ~ 1", "gaussian") for y in "ab"], "clayton", dependence="~ x").fit(table)
    assert fit.dependence.loc["theta.x", "estimate"] == pytest.approx(-0.4, abs=0.08) and not fit.warnings


@pytest.mark.slow
def test_a_slope_without_a_maximum_is_still_found():
    rng, x = skewed()
    separated = pd.DataFrame({"x": x, "y": rng.poisson(4, x.size) * (x > 5)})
    with pytest.raises(MglmError, match="no finite estimate"):
        Margin("y ~ 1", "zero_inflated_poisson", parameters={"inflation": "~ x"}).fit(separated)
    one_row = pd.DataFrame({"x": np.arange(200) // 199, "y": rng.gamma(2, 1, 200)})
    with pytest.raises(MglmError, match="no finite estimate"):
        Margin("y ~ x", "gamma", parameters={"dispersion": "~ x"}).fit(one_row)
