"""Drawn parameters where very different values give nearly one law, against the delta method and against refits."""

import numpy as np
import pandas as pd
import pytest

from mglm import Margin, Model

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
ROWS, DRAWS = 3000, 128


def amounts(rng, rows=ROWS):
    table = pd.DataFrame({"zone": rng.choice(list("ABCDEFGH"), rows), "years": 1.0})
    scale = np.where(table["zone"] < "C", 1.3, 1.0)
    table["y"] = 100 * scale * (rng.gamma(6, size=rows) / rng.gamma(20, 1 / 20, rows)) ** 1.5
    table["n"] = rng.negative_binomial(2, 2 / (2 + 0.2 * scale))
    return table


CASES = {
    "gb2": Margin("y ~ zone", "gb2"),
    "no intercept": Margin("y ~ 0 + zone", "gb2"),
    "credibility": Margin("y ~ credibility(zone)", "gb2"),
    "a hurdle": Margin("n ~ 1", "negative_binomial", occurrence="~ zone", exposure="years"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_mean_stays_and_the_variance_doubles(name):
    book = amounts(np.random.default_rng(1))
    fit = Model([CASES[name]]).fit(book)
    book.loc[:5, "years"] = 0
    premium = fit.total_premium(book).iloc[0]
    totals = fit.portfolio(book, DRAWS, seed=1, parameter_risk=True).totals.iloc[:, 0]
    spread = np.hypot(premium["std_error"], fit.portfolio(book, 500, seed=1).totals.iloc[:, 0].std())
    assert totals.mean() == pytest.approx(premium["mean"], abs=0.35 * spread)
    assert totals.std() == pytest.approx(spread, rel=0.25)
    assert spread < 0.09 * premium["mean"]


@pytest.mark.slow
def test_a_layer_varies_as_it_does_between_fits():
    model, layer = Model([Margin("y ~ 1", "gb2")]), {"top": "min(max(y - 4000, 0), 4000)"}
    books = [amounts(np.random.default_rng(seed)) for seed in range(40)]
    fits = [model.fit(book) for book in books]
    prices = np.array([fit.expected(books[0].head(1), layer)["top"].iloc[0] for fit in fits])
    # In so large a book, the claims themselves add a tenth to the variance.
    large = pd.concat([books[0]] * 10)
    drawn = fits[0].portfolio(large, DRAWS, seed=1, parameter_risk=True, terms=layer).totals["top"] / len(large)
    assert drawn.mean() == pytest.approx(prices[0], abs=0.35 * prices.std())
    assert drawn.std() == pytest.approx(prices.std(), rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lognormal", "weibull", "burr"])
def test_truncated_draws_do_not_depend_on_the_threads(family):
    book = amounts(np.random.default_rng(2), 1500).query("y > 900")
    fit = Model([Margin("y ~ 1", family, truncated="900")]).fit(book)
    one, two = (fit.portfolio(book, 40, seed=1, parameter_risk=True, threads=n).totals for n in (1, 2))
    premium = fit.total_premium(book).iloc[0]
    assert one.equals(two) and one["y"].mean() == pytest.approx(premium["mean"], abs=premium["std_error"])
    assert premium["std_error"] < 0.025 * premium["mean"]
