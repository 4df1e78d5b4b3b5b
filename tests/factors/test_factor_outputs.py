"""Draws, checks and tables under a factor copula."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.diagnostics.pairs import joint_tails
from mglm.numerics.factor_integral import integrate_over_factor
from mglm.numerics.posterior_quantiles import PosteriorQuantiles
from tests import books
from tests.copulas.plugins import Plackett
from tests.factors.given_links import (
    GAUSSIAN,
    MIXED,
    Construction,
    Link,
    assert_same_mean,
    distributions,
    independent_fit,
    responses,
)

pytestmark = pytest.mark.slow
FAMILIES = ("poisson", "gamma", "poisson", "poisson", "poisson")
COUNTS = ("poisson",) * 5


def copies(row, n):
    return row.iloc[np.zeros(n, int)].reset_index(drop=True)


def assert_same_law(found, expected):
    """Compare the means of the responses, and of the products of pairs."""
    for first, second in [(None, name) for name in found] + list(combinations(found, 2)):
        mine, theirs = (table.get(first, 1) * table[second] for table in (found, expected))
        assert abs(mine.mean() - theirs.mean()) <= 4 * np.sqrt(mine.var() / len(mine) + theirs.var() / len(theirs))


@pytest.mark.parametrize(("families", "frequency"), [(FAMILIES, 0.4), (COUNTS, 0.4), (COUNTS, 0.08)])
def test_draws_have_the_joint_law_and_the_fitted_margins(families, frequency):
    fit, book = independent_fit(families, frequency)
    drawn = fit.with_copula(str(MIXED["groups"])).simulate(copies(book, 20_000), seed=0)
    assert_same_law(drawn, responses(fit, book, MIXED["groups"].uniforms(20_000)))
    for name, distribution in zip(book, distributions(fit, book), strict=True):
        assert_same_mean(distribution.sf(0.5), 0, drawn[name] > 0.5)


@pytest.mark.parametrize("name", MIXED)
def test_draws_given_responses_are_those_that_a_simulation_selects(name):
    fit, book = independent_fit(FAMILIES)
    selected = responses(fit, book, MIXED[name].uniforms(30_000)).query("y0 == 1 and y2 == 0")
    rows = copies(book.assign(y0=1, y2=0), 1500)
    assert_same_law(fit.with_copula(str(MIXED[name])).simulate(rows, seed=0, given=["y0", "y2"]), selected)


def test_a_posterior_has_its_quantiles():
    shapes = np.array([1.5, 30.0])
    posterior = integrate_over_factor(
        lambda nodes: shapes[nodes.units] * nodes.scores - np.exp(nodes.scores) + nodes.scores**2 / 2, 2
    )
    units, z = np.repeat([0, 1], 13), np.tile(np.linspace(-3, 3, 13), 2)
    found = PosteriorQuantiles.of(posterior).at(units, z).scores
    assert_allclose(special.ndtri(special.gammainc(shapes[units], np.exp(found))), z, atol=3e-3)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_links_give_the_checks_of_their_matrix(name):
    fit, book = independent_fit(("gamma",) * 5)
    correlations = GAUSSIAN[name].correlations()
    rows = responses(fit, book, GAUSSIAN[name].uniforms(30))
    factor = fit.with_copula(str(GAUSSIAN[name]))
    matrix = fit.with_copula(mglm.copula("gaussian", rho=correlations))

    assert_allclose(factor.rosenblatt(rows, seed=0), matrix.rosenblatt(rows, seed=0), atol=1e-4)
    assert_allclose(factor.logpdf(rows), matrix.logpdf(rows), atol=1e-4)
    assert_allclose(factor.joint_claims(rows)["copula"], matrix.joint_claims(rows)["copula"], rtol=2e-3)
    assert_allclose(factor.copula.kendall_tau(), 2 / np.pi * np.arcsin(correlations), atol=1e-3)
    assert_allclose(factor.copula.tail_dependence(), [np.eye(5)] * 2)


def test_rosenblatt_of_counts_and_gaps_agrees_with_ratios_of_likelihoods(monkeypatch):
    rows = responses(*independent_fit(FAMILIES), MIXED["groups"].uniforms(16))
    rows.loc[::3, "y1"] = np.nan
    margins = [Margin(f"{name} ~ 1", family) for name, family in zip(rows, FAMILIES, strict=True)]
    with mglm.findings.record_warnings():
        fit = Model(margins, "independence").fit(rows, missing="keep").with_copula(str(MIXED["groups"]))
    found = fit.rosenblatt(rows, seed=0)
    monkeypatch.setattr("mglm.diagnostics.rowwise.factor_links", lambda copula: None)
    assert_allclose(found, fit.rosenblatt(rows, seed=0), atol=2e-4)


def test_clayton_links_have_the_tail_dependence_of_their_limit():
    """Given V = s·x, a Clayton link puts U below s with a probability that tends to (1 + x^θ)^(−1 − 1/θ)."""
    x = np.arange(0.0005, 40, 0.001)
    limit = 0.001 * ((1 + x**2) ** -1.5 * (1 + x**3) ** (-4 / 3)).sum()
    lower, upper = mglm.copula(str(Construction([Link("clayton", 2), Link("clayton", 3)]))).tail_dependence()
    assert_allclose([lower[0, 1], upper[0, 1]], [limit, 0], atol=2e-3)


def test_pyvinecopulib_is_refused_with_the_reason():
    with pytest.raises(MglmError, match="factor that is not observed"):
        mglm.copula(str(MIXED["one factor"])).to_pyvinecopulib()


@pytest.fixture(scope="module")
def fitted():
    book = books.counts(Construction([Link("gaussian", 0.7)] * 5).uniforms(600), frequency=1)
    return books.count_model("factor(families=['gaussian'])", dim=5).fit(book), book


def test_with_copula_keeps_the_fitted_links_or_names_a_remedy(fitted):
    fit, _ = fitted
    pd.testing.assert_frame_equal(fit.with_copula("factor").dependence, fit.dependence)
    with pytest.raises(MglmError, match="write 'factor' alone"):
        fit.with_copula("factor(factors=2)")
    with pytest.raises(MglmError, match=r"factor\(links="):
        fit.with_copula("independence").with_copula("factor")


def test_a_fitted_factor_copula_has_every_output(fitted):
    fit, book = fitted
    assert fit.copula_tests(book).loc["all", "p_value"] > 0.01
    plain = fit.portfolio(book.head(200), draws=400, seed=0)
    risky = fit.portfolio(book.head(200), draws=40, seed=0, parameter_risk=True)
    for portfolio in (plain, risky):
        assert_same_mean(fit.predict(book.head(200))["y0"].sum(), 0, portfolio.totals["y0"])
    assert "y4, factor" in str(fit)
    tails = joint_tails(fit._result, book.head(100), where=None)
    matrix = np.outer(*[[link.rho for link in fit.copula.links]] * 2)
    np.fill_diagonal(matrix, 1)
    under_matrix = joint_tails(fit.with_copula(mglm.copula("gaussian", rho=matrix))._result, book.head(100), where=None)
    assert_allclose(tails["copula"], under_matrix["copula"], rtol=2e-3, atol=1e-6)


def test_the_check_names_links_that_miss_the_tail_and_offers_others():
    book = books.counts(Construction([Link("joe", 3)] * 5).uniforms(1500), frequency=3)
    with pytest.warns(MglmWarning, match="misses the joint tail.*copula='factor', which chooses a family"):
        books.count_model("factor(families=['frank'])", dim=5).fit(book)


def test_a_plugin_link_is_priced_drawn_and_saved(register, tmp_path):
    register(copulas=[Plackett])
    book = independent_fit(("poisson",) * 3)[1]
    fit = Model([Margin(f"{name} ~ 1", "poisson") for name in book], "independence").fit(book)
    fit = fit.with_copula("factor(links=['odds(8)', 'odds(12)', 'gumbel(2)'])")
    drawn = fit.simulate(copies(book, 10_000), seed=0)
    assert_same_mean(*fit.expected(book.head(1), {"t": "y0 * y1"}).iloc[0], drawn["y0"] * drawn["y1"])
    assert_same_mean(book["y0"].mean(), 0, drawn["y0"])
    assert stats.pearsonr(drawn["y0"], drawn["y1"]).statistic > 0.15
    assert "odds" in str(books.saved_content(fit, tmp_path)["plugins"])


@pytest.mark.parametrize("given", [None, ["y0"]])
def test_under_a_shock_gaussian_links_draw_as_their_matrix(given):
    fit, book = independent_fit(FAMILIES)
    rows = copies(book.assign(y0=1), 4000 if given is None else 400).assign(year=lambda table: table.index)
    factor = GAUSSIAN["one factor"]
    drawn = [
        fit.with_copula(copula, across="shock(by='year', copula='gumbel(1.4)')").simulate(rows, seed=0, given=given)
        for copula in (str(factor), mglm.copula("gaussian", rho=factor.correlations()))
    ]
    assert_same_law(*drawn)
