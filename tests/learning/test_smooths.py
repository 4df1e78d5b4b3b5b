from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import BSpline

from mglm import Margin
from mglm.data.block import Block
from mglm.design import smooths
from mglm.design.design import Design
from mglm.design.products import sparse_model_matrix
from mglm.design.survey import Histogram, NumericSummary
from mglm.formula.terms import parse_formula
from tests.books import MISFIT, saved_content

pytestmark = MISFIT


def saved_knots(fit, folder):
    """Return the knots of a margin's only smooth."""
    (smooth,) = saved_content(fit, folder)["margins"][0][0]["mean"]["covariates"].values()
    return smooth["knots"]


def freedom(fit, others=1):
    return (fit.aic + 2 * fit.loglik) / 2 - others


def test_the_smoothness_maximises_the_restricted_likelihood(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=400)
    book = pd.DataFrame({"x": x, "y": np.sin(2 * np.log(x)) + rng.normal(0, 0.5, 400)})
    fit = Margin("y ~ s(x)", "gaussian").fit(book)
    knots = np.pad(saved_knots(fit, tmp_path), 3, mode="edge")
    basis, y = BSpline.design_matrix(x, knots, 3).toarray(), book["y"].to_numpy()
    sites = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")
    root = np.diff(np.diff(np.eye(20), axis=0) / np.diff(sites)[:, None], axis=0) * (sites[2:] - sites[:-2])[:, None]

    def solved(log):
        total = basis.T @ basis + np.exp(log) * root.T @ root
        beta = np.linalg.solve(total, basis.T @ y)
        squares = np.sum((y - basis @ beta) ** 2) + np.exp(log) * np.sum((root @ beta) ** 2)
        return 398 * np.log(squares) + np.linalg.slogdet(total)[1] - 18 * log, total, beta, squares / 398

    _, total, beta, dispersion = solved(optimize.minimize_scalar(lambda log: solved(log)[0], bounds=(-9, 9)).x)
    found, errors = fit.predict_interval(book), np.sqrt(dispersion * np.diag(basis @ np.linalg.solve(total, basis.T)))
    assert (np.abs(found["mean"] - basis @ beta) < 0.05 * errors).all()
    assert_allclose(found["std_error"], errors, rtol=0.02)
    assert freedom(fit) == pytest.approx(np.trace(np.linalg.solve(total, basis.T @ basis)), abs=0.15)


def test_a_straight_line_stays_straight_on_a_skewed_covariate():
    rng = np.random.default_rng(1)
    x = np.repeat(rng.lognormal(size=300), 2)
    book = pd.DataFrame({"x": x, "y": 1 + 0.3 * x + np.tile([-1, 1], 300)})
    fit = Margin("y ~ s(x)", "gaussian").fit(book)
    assert freedom(fit) == pytest.approx(2, abs=0.01)
    assert_allclose(fit.predict(book), 1 + 0.3 * x, atol=1e-5)


@pytest.mark.slow
def test_a_band_covers_a_known_curve_about_as_often_as_it_says():
    grid, covered = pd.DataFrame({"age": np.arange(18, 80)}), []

    def rate(age):
        return 0.2 * np.exp(np.exp((18 - age) / 6) + 0.25 * np.sin(age / 7))

    for seed in range(40):
        rng = np.random.default_rng(seed)
        age = rng.integers(18, 80, 8000)
        fit = Margin("y ~ s(age)", "poisson").fit(pd.DataFrame({"age": age, "y": rng.poisson(rate(age))}))
        band = fit.predict_interval(grid)
        covered.append(rate(grid["age"]).between(band["lower"], band["upper"]))
    assert 0.93 < np.mean(covered) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["cost ~ s(age) + s(bonus) + make", "cost ~ s(age, by=fuel) + s(bonus):years"])
def test_few_values_as_a_key_give_what_the_basis_does(motor, monkeypatch, formula):
    keyed = Margin(formula, "gamma", estimator="mle").fit(motor)
    monkeypatch.setattr(smooths, "_MAX_GRID_VALUES", 0)
    general = Margin(formula, "gamma", estimator="mle").fit(motor)
    between = motor.assign(age=motor["age"] + 0.3)
    found, expected = keyed.predict_interval(between), general.predict_interval(between)
    assert not found.equals(expected), "both fits took the same path"
    # Each fit stops its search for the smoothness on its own.
    assert ((found["mean"] - expected["mean"]).abs() < 0.02 * expected["std_error"]).all()
    assert_allclose(found["std_error"], expected["std_error"], rtol=0.01)
    assert keyed.rating_table()["fitted"].sum() / keyed.predict(motor).sum() == pytest.approx(1)


def test_both_forms_of_a_smooth_are_its_basis_to_rounding():
    x = np.random.default_rng(0).lognormal(size=300).round(1)
    block, variable = Block({"s(x)": x}, range(300), str), parse_formula("y ~ s(x)").variables[0]
    keyed = smooths.Smooth.learn(variable, NumericSummary(x.min(), x.max(), x.sum(), Histogram.of(x, None)), 300)
    splines = BSpline.design_matrix(np.append(x, np.median(x)), np.pad(keyed.knots, 3, mode="edge"), 3).toarray()
    basis = splines[:-1] - splines[-1]
    for smooth in (keyed, replace(keyed, grid=None)):
        design = Design("", parse_formula("y ~ s(x)"), {"s(x)": smooth})
        assert_allclose(
            sparse_model_matrix(design.pieces(block), design.maps, 300).toarray()[:, 1:], basis[:, 1:], atol=1e-11
        )


@pytest.mark.parametrize("terms", ["s(x, by=f)", "f + s(x):f", "f * s(x)"])
def test_each_level_has_a_curve_and_a_smoothness_of_its_own(terms):
    rng = np.random.default_rng(2)
    book = pd.DataFrame({"x": rng.random(4000), "f": rng.choice(["flat", "wavy"], 4000)})
    truth = np.where(book["f"] == "flat", book["x"], 1 + np.sin(9 * book["x"]))
    fit = Margin(f"y ~ {terms}", "gaussian").fit(book.assign(y=truth + rng.normal(0, 0.3, 4000)))
    errors = fit.predict_interval(book).assign(gap=lambda table: (table["mean"] - truth) ** 2).groupby(book["f"]).mean()
    assert (errors["gap"] < 0.04**2).all() and errors.loc["flat", "std_error"] < 0.6 * errors.loc["wavy", "std_error"]


def test_heavy_costs_do_not_buy_wiggles():
    spent = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        book = pd.DataFrame({"age": rng.integers(18, 80, 4000), "y": rng.lognormal(7, 1.7, 4000)})
        spent.append(freedom(Margin("y ~ s(age)", "gamma").fit(book), others=2))
    assert np.median(spent) < 1.5 and np.mean(spent) < 3


def test_tied_values_leave_the_other_knots_to_the_rest(tmp_path):
    rng = np.random.default_rng(3)
    x = np.where(rng.random(20_000) < 0.7, 50, rng.integers(51, 150, 20_000))
    fit = Margin("y ~ s(x, k=12)", "poisson").fit(pd.DataFrame({"x": x, "y": rng.poisson(x / 100)}))
    assert_allclose(saved_knots(fit, tmp_path), np.linspace(50, 149, 10), atol=3)


@pytest.mark.parametrize("values", [2, 3])
def test_two_or_three_values_are_enough(values):
    book = pd.DataFrame({"x": np.repeat(range(values), 400), "y": np.tile([0, 1], 200 * values)})
    book["y"] += 5 * (book["x"] == 1)
    means = Margin("y ~ s(x)", "gaussian").fit(book).predict(book)
    assert_allclose(means, book.groupby("x")["y"].transform("mean"), atol=0.01)


def test_beside_curves_by_level_a_relativity_is_that_at_the_median(motor):
    fit = Margin("cost ~ s(age, by=fuel)", "gamma").fit(motor)
    table = fit.rating_table()
    means = fit.predict(pd.DataFrame({"fuel": table["level"], "age": motor["age"].median()})).to_numpy()
    assert_allclose(table["relativity"], means / means[0], rtol=1e-10)
