"""Formulas whose terms the data cannot support, and the rare ways of laying a design out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mglm import Margin, MglmError
from mglm.contrasts.treatment import Treatment
from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.design.covariates import Covariate
from mglm.design.products import Piece
from mglm.design.summation import cross_product_sums
from mglm.design.survey import Histogram, NumericSummary, survey_variables
from mglm.formula.terms import parse_formula

N_ROWS = 1200


@pytest.fixture(scope="module")
def book():
    row = np.arange(N_ROWS)
    return pd.DataFrame(
        {
            "y": np.random.default_rng(0).normal(size=N_ROWS),
            "x": row / N_ROWS,
            "four": row % 4,
            "many": row % 600,
            "zone": np.where(row % 3 == 0, "north", "south"),
        }
    )


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("bs(four, 5)", {}, "has only 4 distinct values. Lower its df"),
        ("bs(four, knots=[1.5])", {}, "has only 4 distinct values. Give fewer knots"),
        ("x", {"contrasts": {"x": "sum"}}, r"'x' has a contrast, but is numeric. Write C\(x\)"),
        ("x", {"constraints": np.eye(2)}, "The constraints force every coefficient to zero"),
        ("zone + C(zone)", {"constraints": np.ones((1, 2))}, r"Two terms give the coefficients 'zone\[north\]'"),
        ("fuse(C(many))", {}, r"has 600 levels, and fuse\(\) takes at most 500"),
        ("C(four)", {"fixed": {"four": {"1": 0.5, "1.0": 0.7}}}, "fixed names a level of four twice"),
        ("0 + bs(x, knots=[2])", {}, "has the knot 2, which is not inside the data"),
    ],
)
def test_a_term_that_cannot_be_fitted_is_refused(book, terms, options, message):
    with pytest.raises(MglmError, match=message):
        Margin(f"y ~ {terms}", "gaussian", **options).fit(book)


def test_a_band_that_had_no_rows_in_the_fit_is_refused(book):
    fit = Margin("y ~ cut(x, [0.5, 1])", "gaussian").fit(book)
    with pytest.raises(MglmError, match="Give x fewer bands, so that each has rows in the fit"):
        fit.predict(pd.DataFrame({"x": [1.01]}))


def test_a_number_may_share_its_contrast_with_its_own_bands(book):
    fit = Margin("y ~ x + cut(x, [0.3, 0.7])", "gaussian", contrasts={"x": "sum"}).fit(book)
    band = np.searchsorted([0.3, 0.7], book["x"])
    matrix = np.c_[np.eye(3)[band], book["x"]]
    assert_allclose(fit.predict(book), matrix @ np.linalg.lstsq(matrix, book["y"])[0], atol=1e-9)


def test_knots_that_would_coincide_are_spread_over_the_distinct_values():
    x = np.r_[np.zeros(90), np.arange(1.0, 10.0)]
    (variable,) = parse_formula("y ~ bs(x, 5)").variables
    spline = Covariate.learn(variable, NumericSummary(0.0, 9.0, x.sum(), Histogram.of(x, None)), x.size)
    assert_allclose(spline.knots, [0, 3, 6, 9])
    assert spline.basis(np.zeros(0)).shape == (0, 5)


def test_two_very_large_factors_are_crossed_in_a_sparse_table():
    first = Piece("first", np.array([0, 2999, 0]), 3000, None)
    second = Piece("second", np.array([5, 7, 5]), 3000, None)
    table = cross_product_sums([first], [second], np.array([1.0, 2.0, 4.0]))[0, 0]
    assert (table.nnz, table[0, 5], table[2999, 7]) == (2, 5.0, 2.0)


def test_a_column_of_numbers_in_one_block_and_text_in_another_is_refused():
    formula = parse_formula("y ~ x")

    def summary_of(column):
        block = Block({"x": column}, range(2), str)
        return survey_variables(formula, {None: Treatment()}, block, lambda: None, lambda: None).variables["x"]

    numbers = summary_of(np.array([1.0, 2.0]))
    text = summary_of(Labels(np.array([0, 1]), ("a", "b")))
    for first, second in [(numbers, text), (text, numbers)]:
        with pytest.raises(MglmError, match="numbers in some rows and text in others"):
            first + second
