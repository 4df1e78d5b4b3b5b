"""Prices and draws of costs that a size copula joins, against simulations and quadrature that do not use mglm."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mglm import Margin, MglmError, Model
from tests import books
from tests.sizes import perils
from tests.sizes.perils import assert_is_mean_of

pytestmark = pytest.mark.slow

ROW = pd.DataFrame({"row": [1]})
N = 400_000


@cache
def fitted(dim):
    book = perils.book_of_costs(perils.gaussian(0.6, dim, 6000))
    return Model(perils.cost_margins(dim), "independence", size_copula="gaussian").fit(book)


def check(fit, rows, terms, values, **given):
    """The prices of one row, and the means of its draws, are those of the independent `values`."""
    prices = fit.expected(rows, terms, **given).iloc[0]
    draws = fit.portfolio(rows, 40_000, seed=1, terms=terms, **given).totals
    for name, of_term in zip(terms, values, strict=True):
        assert prices[f"{name}_error"] <= 0.011 * prices[name]
        assert_is_mean_of(prices[name], of_term, prices[f"{name}_error"])
        assert abs(draws[name].mean() - prices[name]) < 4 * draws[name].sem() + prices[f"{name}_error"]


@pytest.mark.parametrize(
    ("dim", "copula", "uniforms"),
    [
        (2, "gaussian(rho=0.8)", partial(perils.gaussian, 0.8)),
        (2, "gumbel(theta=3)", lambda dim, rows: books.pair("gumbel", 3, rows=rows)),
        (2, "comonotone", lambda dim, rows: np.random.default_rng(1).random((rows, 1)).repeat(dim, axis=1)),
        (3, "gaussian(rho=-0.4)", partial(perils.gaussian, -0.4)),
        (3, "clayton(theta=3, rotation=180)", partial(perils.survival_clayton, 3)),
    ],
)
def test_a_layer_on_several_costs(dim, copula, uniforms):
    fit = fitted(dim).with_copula(size_copula=copula)
    drawn = perils.draw_costs(fit, uniforms(dim, N))
    total = drawn[list(perils.PERILS[:dim])].sum(axis=1)
    terms = {"layer": f"max({' + '.join(perils.PERILS[:dim])} - 400, 0)", "both": "a > 150 and b > 150"}
    check(fit, ROW, terms, [np.maximum(total - 400, 0), (drawn["a"] > 150) & (drawn["b"] > 150)])


def test_no_margin_and_no_mean_changes():
    dependent = fitted(2)
    independent = dependent.with_copula(size_copula="independence")
    terms = {"one": "min(a, 200)", "apart": "min(a, 200) + max(b - 50, 0)", "claims": "sum(min(a, 80))"}
    pd.testing.assert_frame_equal(dependent.predict(ROW), independent.predict(ROW))
    pd.testing.assert_frame_equal(dependent.expected(ROW, terms), independent.expected(ROW, terms))

    many = pd.DataFrame({"row": range(30_000)})
    drawn = dependent.with_copula(size_copula="gumbel(theta=4)").simulate(many, seed=1)
    for peril in "ab":
        assert ((drawn[peril] > 0) == (drawn[f"n_{peril}"] > 0)).all()
        claiming = drawn[drawn[peril] > 0]
        u = perils.cost_distribution(dependent, peril, claiming[f"n_{peril}"]).cdf(claiming[peril])
        assert stats.kstest(u, "uniform").pvalue > 0.001


def test_sums_over_the_claims_of_dependent_costs():
    fit = fitted(2).with_copula(size_copula="gaussian(rho=0.8)")
    drawn = perils.draw_costs(fit, perils.gaussian(0.8, 2, N))
    rng = np.random.default_rng(2)
    capped = 0
    for peril in "ab":
        policy = np.repeat(np.arange(N), drawn[f"n_{peril}"])
        shares = rng.gamma(1 / perils.dispersion(fit, peril), size=policy.size)
        claims = shares / np.bincount(policy, shares)[policy] * drawn[peril].to_numpy()[policy]
        capped = capped + np.bincount(policy, np.minimum(claims, 150), N)
    check(fit, ROW, {"x": "max(sum(min(a, 150)) + sum(min(b, 150)) - 250, 0)"}, [np.maximum(capped - 250, 0)])


def second_uniform_given(u, rho, rows):
    noise = np.random.default_rng(3).normal(size=rows)
    return special.ndtr(rho * special.ndtri(u) + np.sqrt(1 - rho**2) * noise)


@pytest.mark.parametrize("copula", ["gaussian(rho=0.7)", "vine(pairs=[[0, 1, [], 'gaussian', 0, [0.7]]])"])
@pytest.mark.parametrize("count", [2, None])
def test_one_cost_tells_of_the_other(copula, count):
    fit = fitted(2).with_copula(size_copula=copula)
    counts = np.full(N, count)
    if count is None:
        # Bayes' rule gives the count, since only its cost is known.
        n = np.arange(1, 30)
        prior = stats.poisson.pmf(n, np.exp(perils.intercept(fit, "n_a")))
        posterior = prior * perils.cost_distribution(fit, "a", n).pdf(500)
        counts = np.random.default_rng(4).choice(n, N, p=posterior / posterior.sum())
    u = perils.cost_distribution(fit, "a", counts).cdf(500)
    other = perils.draw_costs(fit, np.c_[u, second_uniform_given(u, 0.7, N)])["b"]

    row = pd.DataFrame({"n_a": [count or 0], "a": [500.0]})
    given = ["a", "n_a"] if count else ["a"]
    check(fit, row, {"mean": "b", "layer": "max(b - 200, 0)"}, [other, np.maximum(other - 200, 0)], given=given)
    assert fit.predict(row, given=given)["b"].iloc[0] > 1.3 * fit.predict(row)["b"].iloc[0]


def test_a_peril_without_a_claim_tells_nothing():
    book = perils.book_of_costs(perils.gaussian(0.6, 2, 2000))
    fit = Model(perils.cost_margins(), "independence", size_copula="gaussian").fit(book, missing="keep")
    rows = pd.DataFrame({"n_a": [0, 1, 1], "a": [0, np.nan, 20.0]})
    means = fit.predict(rows, given=["n_a", "a"])["b"] / fit.predict(rows)["b"]
    assert_allclose(means[:2], 1, rtol=0.01)
    assert means[2] < 0.7


@pytest.mark.parametrize("copula", ["gaussian(rho=0.8)", "frank(theta=8)"])
def test_two_costs_tell_of_their_counts_together(copula):
    fit = fitted(2).with_copula(size_copula=copula)
    n_a, n_b = (grid.ravel() for grid in np.meshgrid(np.arange(1, 16), np.arange(1, 16)))
    a, b = perils.cost_distribution(fit, "a", n_a), perils.cost_distribution(fit, "b", n_b)
    u = np.clip(np.c_[a.cdf(600), b.cdf(30)], 1e-10, 1 - 1e-10)
    name, parameter = ("gaussian", 0.8) if "gaussian" in copula else ("frank", 8)
    weights = a.pdf(600) * b.pdf(30) * books.bicop(name, parameter).pdf(u)
    for counts, name in ((n_a, "n_a"), (n_b, "n_b")):
        weights = weights * stats.poisson.pmf(counts, np.exp(perils.intercept(fit, name)))
    expected = [np.average(counts, weights=weights) for counts in (n_a, n_b)]

    row = pd.DataFrame({"a": [600.0], "b": [30.0]})
    assert_allclose(fit.predict(row, given=["a", "b"])[["n_a", "n_b"]].iloc[0], expected, rtol=0.01)
    draws = fit.portfolio(row, 10_000, seed=1, given=["a", "b"]).totals
    assert_allclose(draws[["n_a", "n_b"]].mean(), expected, rtol=0.02)
    independent = fit.with_copula(size_copula="independence").predict(row, given=["a", "b"])
    assert independent["n_a"].iloc[0] < 0.85 * expected[0]


def test_two_costs_without_counts_are_not_drawn_under_ties():
    fit = fitted(2).with_copula("gaussian(rho=0)", across="exchangeable(by='customer', rho=0.2)")
    rows = pd.DataFrame({"customer": 1, "a": [600.0, 0], "b": [30.0, 5], "n_a": [2, 0], "n_b": 1})
    with pytest.raises(MglmError, match=r"cannot be drawn under across.*Give their counts too"):
        fit.simulate(rows, given=["a", "b"])
    pd.testing.assert_frame_equal(
        fit.simulate(rows, given=["a", "b", "n_a", "n_b"]), rows[["n_a", "n_b", "a", "b"]], check_dtype=False
    )


def test_a_vine_of_sizes_prices_as_it_draws():
    edges = "[0, 1, [], 'gumbel', 0, [2.5]], [1, 2, [], 'clayton', 0, [3]], [0, 2, [1], 'frank', 0, [-3]]"
    fit = fitted(3).with_copula(size_copula=f"vine(pairs=[{edges}])")
    terms = {"ends": "max(a + c - 300, 0)", "all": "max(a + b + c - 400, 0)"}
    row = pd.DataFrame({"n_b": [1], "b": [300.0], "n_a": 1, "a": 40.0})
    for given in (None, ["n_b", "b"], ["n_a", "a"]):
        prices = fit.expected(row, terms, given=given).iloc[0]
        draws = fit.portfolio(row, 60_000, seed=1, terms=terms, given=given).totals
        for name in terms:
            assert abs(draws[name].mean() - prices[name]) < 4 * draws[name].sem() + prices[f"{name}_error"]


def test_tail_dependence_takes_the_mean_of_a_product_away():
    rng = np.random.default_rng(5)
    book = pd.DataFrame({f"n_{peril}": rng.poisson(0.5, 4000) for peril in "ab"})
    for peril in "ab":
        book[peril] = book[f"n_{peril}"] * stats.lomax.rvs(1.6, scale=100, size=4000, random_state=rng)
    fit = Model(perils.cost_margins(family="burr(power=1, shape=1.6)"), "independence").fit(book)
    independent = fit.expected(ROW, {"x": "a * b"})["x"].iloc[0]
    assert independent == pytest.approx(fit.predict(ROW)[["a", "b"]].iloc[0].prod(), rel=0.02)
    with pytest.warns(match="infinite"):
        assert fit.with_copula(size_copula="gumbel(theta=2)").expected(ROW, {"x": "a * b"})["x"].iloc[0] == np.inf


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("use + log(COUNT)", {}),
        ("use", {"occurrence": "~ 1"}),
        ("use", {"family": "lognormal"}),
        ("use", {"family": "inverse_gaussian"}),
    ],
)
def test_other_kinds_of_cost_price_as_they_draw(terms, options):
    book = perils.book_of_costs(perils.gaussian(0.7, 2, 3000))
    if "occurrence" in options:
        book.loc[(book["n_a"] == 1) & (book["a"] < 30), "a"] = 0
        book.loc[(book["n_b"] == 1) & (book["b"] < 30), "b"] = 0
    options = {"family": "gamma"} | options
    costs = [Margin(f"{y} ~ {terms.replace('COUNT', f'n_{y}')}", exposure=f"n_{y}", **options) for y in "ab"]
    fit = Model([*perils.cost_margins()[:2], *costs], "frank(theta=3)", size_copula="gumbel").fit(book)
    assert fit.logpdf(book).sum() == pytest.approx(fit.loglik)

    rows = book.head(8)
    layer = {"x": "max(a + b - 300, 0)"}
    for given in (None, ["n_a", "a"], ["a"]):
        prices = fit.expected(rows, layer, given=given).sum()
        draws = fit.portfolio(rows, 5000, seed=1, terms=layer, given=given).totals["x"]
        assert abs(draws.mean() - prices["x"]) < 4 * draws.sem() + prices["x_error"]
