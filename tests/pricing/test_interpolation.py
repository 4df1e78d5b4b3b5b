"""Prices that a large book takes from a polynomial, against those of the same rows on their own."""

import numpy as np
import pandas as pd
import pytest

from mglm import Margin, MglmWarning, Model
from mglm.distributions.integration.interpolation import interpolate_prices
from tests import books

COUNT = Margin("n ~ age", "poisson", exposure="years")
CASES = {
    "two parts": ([Margin("part ~ age", "gamma", occurrence="~ 1", exposure="years"), Margin("x ~ age", "gamma")], {}),
    "a count and its cost": (
        [COUNT, Margin("cost ~ age", "gamma", exposure="n", name="part"), Margin("x ~ 1", "gamma")],
        {},
    ),
    "formulas": (
        [
            Margin("pure ~ 1", "tweedie(power=1.5)", exposure="years", name="part"),
            Margin("x ~ 1", "lognormal", parameters={"dispersion": "~ age"}),
        ],
        {"dependence": "~ age"},
    ),
    "truncation": (
        [Margin("y ~ age", "lognormal", name="part"), Margin("x ~ age", "lognormal", truncated="deductible / 100")],
        {},
    ),
}


def renewals(rows=5000):
    """No two are alike. A few have no exposure, a deductible of their own, or far more exposure than any other."""
    rng = np.random.default_rng(3)
    table = books.policies(rows).assign(years=rng.uniform(0.05, 1, rows), age=rng.uniform(18, 79, rows))
    table["deductible"] = rng.choice([250, 1000], rows)
    table.loc[:2, "years"], table.loc[3:5, "deductible"] = [0, 1e-4, 6], [0, 100, 3000]
    return table


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_large_book_has_the_prices_of_its_rows(book, name):
    margins, options = CASES[name]
    fit, rows = Model(margins, "gaussian", **options).fit(book), renewals()
    terms = {"net": "max(part + x - deductible, 0)", "negative": "-min(part + x, 2000)"}
    found = fit.expected(rows, terms)
    some = np.r_[:60, found["net"].argsort()[:10], found["net"].argsort()[-10:]]
    alone = fit.expected(rows.iloc[some], terms)
    for term in terms:
        gaps, errors = (found[term].iloc[some] - alone[term]).abs(), found[f"{term}_error"]
        assert (gaps <= errors.iloc[some]).all() and (errors < 0.01 * found[term].abs()).all()
        assert (gaps > 1e-9 * alone[term].abs()).mean() > 0.5, "most rows are to be interpolated"


def test_a_few_rows_without_a_mean_are_not_smoothed_over(book):
    fit = Model([Margin("heavy ~ age", "burr(power=1)", parameters={"shape": "~ age"})]).fit(book)
    intercept, slope = fit.margins["heavy"].coefficients.loc[["shape.Intercept", "shape.age"], "estimate"]
    shapes = np.append(np.linspace(1.3, 3, 2000), 0.99)
    with pytest.warns(MglmWarning):
        found = fit.expected(pd.DataFrame({"age": (np.log(shapes) - intercept) / slope}), {"t": "max(heavy - 100, 0)"})
    assert np.array_equal(np.isinf(found["t"]), shapes < 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "most"),
    [
        (lambda x: np.exp(np.sin(x[0] / 2) + x[1] * x[2] / 5), 0.15),
        (lambda x: np.exp(2 * x[0]) + np.exp(-2 * x[1]), 1),
        (lambda x: 1 + 0.1 * np.abs(x[0]), 1),
        (lambda x: x[0] + x[1], 1),
    ],
    ids=["smooth", "two regimes", "a kink", "both signs"],
)
def test_errors_cover_every_row_whether_or_not_a_polynomial_serves(function, most):
    rng, asked = np.random.default_rng(0), []
    x = np.array([rng.normal(size=20_000), rng.uniform(-1, 1, 20_000), rng.integers(2, size=20_000)])
    truth = function(x)

    def integrate(rows):
        asked.extend(rows)
        return np.array([truth, 0.002 * np.abs(truth), np.abs(truth)])[:, rows]

    means, errors, _ = interpolate_prices(integrate, np.vstack([x, x[0] - x[1]]), np.zeros(20_000, int))
    assert (np.abs(means - truth) <= errors).all() and (errors < 0.01 * np.abs(truth)).all()
    assert len(set(asked)) == len(asked) <= most * 20_000
