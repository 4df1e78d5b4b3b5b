import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from mglm import Margin
from mglm.estimation.inference.two_way_table import interaction_test
from tests.books import MISFIT

TERMS = "zone + use + make + s(age) + value"


def policies(seed, rows=12_000):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "zone": rng.choice(list("ABCDEF"), rows),
            "use": rng.choice(["private", "trade"], rows),
            "make": rng.choice(list("stuvwxyz"), rows),
            "age": rng.integers(18, 80, rows),
            "value": rng.random(rows),
        }
    )
    # The formula takes the value as a line, which it is not. That is no interaction.
    book["risk"] = np.exp(0.3 * (book["zone"] == "B") + ((book["age"] - 50) / 40) ** 2 + np.sin(6 * book["value"]) / 2)
    return book.assign(pair=np.where((book["age"] < 30) & (book["use"] == "trade"), 2.2, 1)), rng


@pytest.mark.parametrize("shape", [(7, 4), (3, 6)])
def test_a_table_s_ratio_is_that_of_the_restricted_likelihood(shape):
    rng = np.random.default_rng(0)
    b = rng.uniform(5, 50, shape) * (rng.random(shape) > 0.15)
    u = b * rng.normal(0.2, 0.4, shape)
    row, column = np.nonzero(b)
    contrasts = linalg.null_space(np.c_[np.eye(shape[0])[row], np.eye(shape[1])[column]].T)
    z = contrasts.T @ (u[b > 0] / b[b > 0])

    def loss(sd):
        covariance = contrasts.T @ np.diag(1 / b[b > 0] + sd**2) @ contrasts
        return z @ np.linalg.solve(covariance, z) + np.linalg.slogdet(covariance)[1]

    best, found = optimize.minimize_scalar(loss, bounds=(0, 3)), interaction_test(u, b, b)
    assert found.df == contrasts.shape[1]
    assert_allclose([found.likelihood_ratio, found.spread], [loss(0) - best.fun, best.x], rtol=0.05)


@pytest.mark.slow
def test_the_pair_that_acts_is_first_and_alone_is_selected():
    book, rng = policies(0)
    book["y"] = rng.poisson(0.3 * book["risk"] * book["pair"])
    margin = Margin(f"y ~ {TERMS}", "poisson")
    tests, chosen = margin.interaction_tests(book), margin.select_interactions(book)
    assert len(tests) == 10 and tests.index[0] == "use:age" and tests["likelihood_ratio"].is_monotonic_decreasing
    assert tests["term"].iloc[0] == f"credibility(use:cut(age, 16), sd={tests['sd'].iloc[0]:.3g})"
    assert chosen.formula == f"y ~ {TERMS} + {tests['term'].iloc[0]}"
    assert chosen.fit(book).aic < margin.fit(book).aic - 50
    assert "use:age" not in chosen.interaction_tests(book).index
    assert margin.select_interactions(book, most=0).formula == margin.formula
    ruled = Margin(f"y ~ {TERMS}", "poisson", monotone={"age": "decreasing"})
    assert "credibility" not in ruled.select_interactions(book).formula


def test_a_twin_of_a_selected_pair_is_not_selected_too():
    book, rng = policies(1)
    book["y"] = rng.poisson(0.3 * book["risk"] * book["pair"])
    book["licence"] = book["age"] - rng.integers(17, 20, len(book))
    margin = Margin("y ~ use + s(age) + s(value) + licence", "poisson")
    assert (margin.interaction_tests(book)["p_value"].iloc[:2] < 1e-6).all()
    assert margin.select_interactions(book).formula.count("credibility") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("poisson", lambda risk, rng: rng.poisson(0.03 * risk)),
        ("poisson", lambda risk, rng: rng.poisson(risk * rng.gamma(0.3, 3, risk.size))),
        ("gamma", lambda risk, rng: risk * rng.lognormal(0, 1.8, risk.size)),
    ],
    ids=["rare", "overdispersed", "heavy"],
)
def test_pure_noise_is_not_selected(family, draw):
    margin = Margin(f"y ~ {TERMS}", family)
    for book, rng in (policies(seed, 6000) for seed in range(5)):
        assert margin.select_interactions(book.assign(y=draw(book["risk"], rng))).formula == margin.formula


@MISFIT
def test_pairs_are_found_in_occurrence_and_in_a_parameter_s_formula():
    book, rng = policies(2, 8000)
    shape = np.where((book["zone"] < "D") == (book["use"] == "trade"), 1.0, 4.0)
    book["y"] = rng.gamma(shape, 100 / shape) * (rng.random(8000) < 0.35 * book["pair"])
    margin = Margin("y ~ zone + use", "gamma", occurrence="~ use + age", parameters={"dispersion": "~ zone + use"})
    assert set(margin.interaction_tests(book).index[:2]) == {"occurrence.use:age", "dispersion.zone:use"}
    spreads = margin.select_interactions(book).fit(book).parameter_table.index
    assert list(spreads) == ["occurrence.sd[use:age]", "dispersion.sd[zone:use]"]


@MISFIT
def test_a_pair_s_bands_do_not_take_over_from_a_column_s_curve():
    """A sawtooth is beyond a smooth, but a steep curve and steps that cancel it can draw one."""
    book, rng = policies(3, 40_000)
    steps = np.searchsorted(np.quantile(book["value"], np.arange(1, 16) / 16), book["value"])
    young = (book["age"] < 30) * np.where(steps % 2, 0.5, -0.5)
    book["y"] = rng.poisson(np.exp(young + 16 * book["value"] - steps - 0.5))
    chosen = Margin("y ~ s(age) + value", "poisson").select_interactions(book)
    assert "sd=" in chosen.formula
    free = Margin(re.sub(", sd=[0-9.]+", "", chosen.formula), "poisson")
    held, cancelled = (margin.fit(book).coefficients.loc["value", "estimate"] for margin in (chosen, free))
    assert cancelled > 14 and held < cancelled / 2
