"""Terms of many responses: points that the rows share, and polynomials within each rating cell."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mglm
from mglm.distributions.integration import alike_rows
from mglm.distributions.integration.many_responses import ManyResponses
from mglm.distributions.integration.price_curves import prices_along_curves

NAMES = list("abcde")
TOTAL = " + ".join(NAMES)
LOADING = 0.6


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"zone": rng.choice(["x", "y"], 1500), "years": rng.uniform(0.3, 2, 1500)})
    scores = LOADING * rng.normal(size=(1500, 1)) + np.sqrt(1 - LOADING**2) * rng.normal(size=(1500, 5))
    means = np.outer(book["years"] * np.where(book["zone"] == "x", 1, 2), [0.05, 0.1, 0.2, 0.1, 0.3])
    book[NAMES] = stats.poisson.ppf(special.ndtr(scores), means)
    book["cost"] = rng.gamma(2 * book["a"], 1.5)
    book["amount"] = (book["b"] > 0) * rng.gamma(2, 1.5, 1500)
    return book


def count_margins(names):
    return [mglm.Margin(f"{name} ~ zone", "poisson", exposure="years") for name in names]


@pytest.fixture(scope="module")
def fit(book):
    matrix = np.where(np.eye(5), 1, LOADING**2).tolist()
    return mglm.Model(count_margins(NAMES), f"gaussian({matrix})").fit(book)


def probabilities_of_totals(means):
    """P(total = 0, 1, 2) on each row. Given one normal factor, the counts are independent."""
    factors, weights = np.polynomial.hermite_e.hermegauss(60)
    scores = special.ndtri(stats.poisson.cdf(np.arange(3)[:, None, None], means.T))
    cdf = special.ndtr((scores[..., None] - LOADING * factors) / np.sqrt(1 - LOADING**2))
    total = np.zeros((3, len(means), 60))
    total[0] = 1
    for pmf in np.diff(cdf, axis=0, prepend=0).swapaxes(0, 1):
        total = np.array([sum(total[i] * pmf[k - i] for i in range(k + 1)) for k in range(3)])
    return total @ weights / weights.sum()


def test_every_price_of_a_book_is_within_its_error_of_the_truth(book, fit, monkeypatch):
    n_integrated = []
    price = ManyResponses.price

    def counted(self, offset, tolerance):
        n_integrated.append(offset.size)
        return price(self, offset, tolerance)

    monkeypatch.setattr(ManyResponses, "price", counted)
    prices = fit.expected(book, {"net": f"max({TOTAL} - 2, 0)", "free": f"{TOTAL} == 0"})
    assert 0 < sum(n_integrated) < 200

    means = fit.predict(book).to_numpy()
    none, one, _ = probabilities_of_totals(means)
    for name, truth in {"net": means.sum(axis=1) - 2 + 2 * none + one, "free": none}.items():
        assert (np.abs(prices[name] - truth) <= prices[f"{name}_error"]).all()
        assert (prices[f"{name}_error"] <= 0.01 * prices[name]).all()


def test_shared_points_agree_with_strata_on_costs_and_amounts(book, monkeypatch):
    margins = [
        *count_margins("acde"),
        mglm.Margin("amount ~ 1", "gamma", occurrence="~ zone", exposure="years"),
        mglm.Margin("cost ~ 1", "gamma", exposure="a"),
    ]
    fit = mglm.Model(margins, "gaussian").fit(book)
    rows = pd.DataFrame({"zone": ["x", "y", "y"], "years": [0.5, 2, 0], "deductible": [2, 4, 1]})
    term = {"net": "min(max(cost + amount + c + d + e - deductible, 0), 10) + 0.1"}
    shared = fit.expected(rows, term)
    monkeypatch.setattr(alike_rows, "MIN_RESPONSES", 99)
    by_strata = fit.expected(rows, term)
    assert (shared["net"] != by_strata["net"])[:2].all()
    assert (np.abs(shared["net"] - by_strata["net"]) <= np.hypot(shared["net_error"], by_strata["net_error"])).all()


def test_a_price_under_a_vine_is_the_sum_over_its_likelihood(book):
    fit = mglm.Model(count_margins(NAMES), "vine(families=['gumbel', 'frank'], truncate=2)").fit(book.head(500))
    row = book.head(1)
    price = fit.expected(row, {"net": f"max({TOTAL} - 2, 0)"}).iloc[0]

    # The term is the total less 2, except where the total is 0 or 1.
    outcomes = np.vstack([np.zeros(5), np.eye(5)])
    probabilities = np.exp(
        fit.logpdf(pd.concat([row] * 6, ignore_index=True).assign(**dict(zip(NAMES, outcomes.T, strict=True))))
    )
    truth = fit.predict(row).to_numpy().sum() - 2 + np.ravel(probabilities) @ (2 - outcomes.sum(axis=1))
    assert abs(price["net"] - truth) <= price["net_error"] <= 0.01 * price["net"]


def test_a_term_that_is_undefined_at_some_claims_is_still_refused(book, fit):
    with pytest.raises(mglm.MglmError, match="net"):
        fit.expected(book.head(1), {"net": f"log(3 - ({TOTAL}))"})


@pytest.mark.parametrize(
    "log_price", [np.sin, lambda x: np.hypot(x, 0.3), lambda x: np.tanh(4 * x)], ids=["wave", "bend", "step"]
)
def test_a_curve_prices_a_row_only_within_its_error(log_price):
    x = np.random.default_rng(0).uniform(-2, 2, (1, 600))
    truth = np.exp(log_price(x[0]))

    def integrate(rows):
        return np.array([truth[rows], 0.005 * truth[rows], truth[rows]])

    prices, rest = prices_along_curves(integrate, x, np.zeros(600, int))
    means, errors, _ = np.delete(prices, rest, axis=1)
    assert rest.size < 100
    assert (np.abs(means - np.delete(truth, rest)) <= errors).all()
