"""Hundreds of constraints, which are solved by block pivoting: against isotonic regression and the dense methods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import mglm
from mglm import Margin
from mglm.design import penalties
from mglm.design.penalties import LinearLimits
from mglm.engine import constraints
from mglm.numerics.covariance import Covariance, LinearCombinations
from mglm.numerics.equal_groups import rank_of_equations
from tests.books import MISFIT

pytestmark = MISFIT
RISING = {"f": "increasing"}


def ordered_book(n_levels, rise):
    rng = np.random.default_rng(n_levels)
    level = np.tile(np.arange(n_levels), 20)
    book = pd.DataFrame({"f": pd.Categorical(level, ordered=True), "use": rng.choice(list("uv"), level.size)})
    book["z"] = rng.normal(size=level.size)
    book["years"] = rng.uniform(0.2, 1, level.size)
    mean = np.exp(1 + rise * level / n_levels + 0.1 * book["z"])
    return book.assign(claims=rng.poisson(book["years"] * mean), cost=rng.gamma(2, mean / 2))


@pytest.fixture
def only_pivoting(monkeypatch):
    monkeypatch.delattr(constraints, "_by_least_distance")


@pytest.mark.parametrize("rise", [3, 0, -1])
def test_800_levels_are_isotonic_regression_with_the_errors_of_its_pools(rise, only_pivoting):
    book = ordered_book(800, rise)
    fit = Margin("claims ~ f", "poisson", exposure="years", monotone=RISING, estimator="mle").fit(book)

    totals = book.groupby("f", observed=True)[["claims", "years"]].sum()
    best = optimize.isotonic_regression(totals["claims"] / totals["years"], weights=totals["years"])
    assert_allclose(fit.predict(book[:800].assign(years=1.0)), best.x, rtol=1e-7)

    # The log of a pool's rate has the variance 1 / claims, and pools are independent.
    pool = np.repeat(np.arange(best.weights.size), np.diff(best.blocks))
    variances = 1 / np.bincount(pool, totals["claims"])
    against_base = np.where(pool > 0, variances[pool] + variances[0], 0)
    assert_allclose(fit.coefficients["std_error"] ** 2, [variances[0], *against_base[1:]], rtol=1e-6)
    assert (fit.aic + 2 * fit.loglik) / 2 == pytest.approx(best.weights.size)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("cost ~ f + use + z", {"monotone": RISING | {"z": "decreasing"}, "fixed": {"use": {"v": 1.1}}}),
        ("cost ~ 0 + f", {"monotone": {"f": "decreasing"}}),
        ("cost ~ f * use", {"monotone": RISING}),
        ("cost ~ f + z", {"monotone": RISING, "contrasts": "sum"}),
        ("cost ~ f + z", {"monotone": RISING, "fixed": {"f": {40: 1.3, 42: 1.3, 90: 2}}}),
    ],
)
def test_pivoting_agrees_with_least_distance_programming(formula, options, monkeypatch):
    book = ordered_book(105, 1)
    margin = Margin(formula, "gamma", **options)
    fit = margin.fit(book)
    monkeypatch.setattr(penalties, "_MAX_DENSE_LIMITS", np.inf)
    dense = margin.fit(book)

    assert_allclose(fit.coefficients["estimate"], dense.coefficients["estimate"], atol=1e-9)
    assert_allclose(fit.covariance, dense.covariance, atol=1e-10)
    assert fit.aic == pytest.approx(dense.aic, abs=1e-6)


@pytest.mark.parametrize(("family", "parameters"), [("gamma", {"dispersion": "~ use"}), ("weibull", None)])
def test_a_fit_on_the_density_is_the_same_with_the_factor_eliminated(family, parameters, monkeypatch):
    book = ordered_book(105, 1)
    margin = Margin("cost ~ f + z", family, monotone=RISING, parameters=parameters)
    fit = margin.fit(book)
    monkeypatch.setattr("mglm.design.design.Design.largest_factor_is_monotone", False)
    dense = margin.fit(book)

    assert_allclose(fit.coefficients["estimate"], dense.coefficients["estimate"], atol=1e-8)
    assert_allclose(fit.covariance, dense.covariance, atol=1e-9)


def test_levels_without_claims_are_tied_exactly():
    book = ordered_book(120, 1)
    book["claims"] *= book["f"] > 3
    with pytest.warns(mglm.MglmWarning):
        fit = Margin("claims ~ f", "poisson", exposure="years", monotone=RISING).fit(book)
    assert (np.diff(fit.coefficients["estimate"][1:]) >= 0).all()
    assert fit.coefficients["estimate"].iloc[1:4].tolist() == [0, 0, 0]


def test_many_limits_that_contradict_each_other_are_refused():
    margin = Margin("cost ~ f", "gamma", monotone=RISING, fixed={"f": {40: 1.3, 90: 1.1}})
    with pytest.raises(mglm.MglmError, match="not in the order"):
        margin.fit(ordered_book(105, 1))


def test_a_dispersion_that_the_limits_keep_high_takes_few_steps():
    fit = Margin("cost ~ f + s(z)", "gamma", monotone=RISING).fit(ordered_book(30, -2))
    assert fit.steps < 15


@pytest.mark.parametrize("share_guessed", [0, 0.5, 1])
def test_the_nearest_point_is_bounded_least_squares_from_any_guess(share_guessed, only_pivoting):
    rng = np.random.default_rng(0)
    size = 130
    covariance = Covariance(np.append(rng.uniform(0.1, 10, 120), np.zeros(10)), rng.normal(size=(size, 12)))
    steps = np.eye(size) - np.eye(size, k=-1) * (np.arange(size) < 120)[:, None]
    vector = rng.normal(size=size) + np.arange(size) / 20

    limits = LinearLimits.of(steps, 0.0, exact=False)
    change, _ = constraints.shortest_feasible_change(limits, vector, covariance, rng.random(size) < share_guessed)

    whitening = np.linalg.inv(np.linalg.cholesky(covariance.matrix()))
    best = optimize.lsq_linear(whitening @ np.linalg.inv(steps), whitening @ vector, (0, np.inf), method="bvls")
    assert_allclose(steps @ (vector + change), best.x, atol=1e-8)


def test_a_heavy_level_pools_its_neighbours_one_by_one(only_pivoting):
    values = np.append(np.linspace(0, 4, 299), 0)
    weights = np.append(np.ones(299), 150)
    limits = LinearLimits.of(np.diff(np.eye(300), axis=0), 0.0, exact=False)
    change, _ = constraints.shortest_feasible_change(limits, values, Covariance(1 / weights, np.zeros((300, 0))))
    assert_allclose(values + change, optimize.isotonic_regression(values, weights=weights).x, atol=1e-10)


def test_sparse_equations_give_the_conditional_covariance_and_the_rank():
    rng = np.random.default_rng(1)
    covariance = Covariance(np.append(rng.uniform(0.1, 10, 9), np.zeros(3)), rng.normal(size=(12, 4)))
    unit = np.eye(12)
    cycle = [unit[0] - unit[1], unit[1] - unit[2], 2 * (unit[0] - unit[2])]
    simple = [*cycle, unit[3], unit[4] - unit[3], unit[5] - unit[6], unit[9] - unit[10]]
    for rows in (np.array(simple), np.array([*simple, unit[6] + unit[7] - unit[11]])):
        matrix = covariance.matrix()
        expected = matrix - matrix @ rows.T @ np.linalg.pinv(rows @ matrix @ rows.T, 1e-10) @ rows @ matrix
        conditional = covariance.conditional_on(LinearCombinations(np.arange(12), sparse.csr_array(rows)))
        assert_allclose(conditional.matrix(), expected, atol=1e-10)
        assert rank_of_equations(sparse.csr_array(rows)) == np.linalg.matrix_rank(rows)
