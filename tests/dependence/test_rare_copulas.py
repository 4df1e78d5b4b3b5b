"""Copulas in combinations that few books meet: each is checked against the same model in another form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from mglm import Margin, Model
from mglm.base.parameters import with_row_values
from mglm.copulas.elliptical import Student

ROWS = 1500
MARGINS = [Margin("x ~ 1", "gaussian"), Margin("y ~ 1", "gaussian")]


def normal_book(copula):
    book = pd.DataFrame(stats.norm.ppf(mglm.copula(copula).sample(ROWS, 2, seed=1)), columns=["x", "y"])
    return book.assign(zone=np.tile(["north", "south"], ROWS // 2))


def test_a_joint_fit_of_a_rotated_copula_is_that_of_the_negated_responses():
    book = normal_book("clayton(theta=2, rotation=180)")
    rotated = Model(MARGINS, "clayton(rotation=180)", method="joint").fit(book)
    plain = Model(MARGINS, "clayton", method="joint").fit(-book[["x", "y"]])
    assert rotated.loglik == pytest.approx(plain.loglik, abs=1e-3)
    assert rotated.copula.theta == pytest.approx(plain.copula.theta, rel=1e-3)


@pytest.mark.slow
def test_a_formula_for_a_rotated_copula_with_a_second_parameter():
    book = normal_book("bb1(theta=1, delta=1.5, rotation=180)")
    rotated = Model(MARGINS, "bb1(rotation=180)", dependence="~ zone").fit(book)
    plain = Model(MARGINS, "bb1", dependence="~ zone").fit(book.assign(x=-book["x"], y=-book["y"]))
    assert_allclose(rotated.dependence["estimate"], plain.dependence["estimate"], atol=5e-3)
    delta = rotated.dependence.loc["delta"]
    assert abs(delta["estimate"] - 1.5) < 3 * delta["std_error"] < 0.3


def test_students_draws_with_tiny_degrees_of_freedom_for_each_row():
    by_row = with_row_values(Student(0.5, 4), 1, np.full(1000, 0.02), 2)
    assert_allclose(by_row.sample(1000, 2, 0), Student(0.5, 0.02).sample(1000, 2, 0))


@pytest.mark.slow
def test_many_rows_with_a_given_response_are_priced_as_by_normal_regression():
    """There are enough rows for most prices to be interpolated between the others."""
    book = normal_book("gaussian(rho=0.6)")
    fit = Model(MARGINS, "gaussian").fit(book)
    prices = fit.expected(book, {"high": "max(y + 3, 0)"}, given=["x"])
    slope, intercept = np.polyfit(book["x"], book["y"], 1)
    mean = 3 + intercept + slope * book["x"]
    sd = np.std(book["y"] + 3 - mean)
    assert_allclose(prices["high"], mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd), rtol=0.01)
