"""Prices under a factor copula, against the Gaussian matrix, quadrature and plain simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Model
from mglm.distributions.integration import tails
from mglm.distributions.integration.races import race_to_a_claim
from mglm.distributions.integration.stretch import Stretch
from mglm.numerics.lattice import LatticePoints, lattice_indices
from tests.factors.given_links import (
    GAUSSIAN,
    MIXED,
    Construction,
    Link,
    assert_same_mean,
    distributions,
    gaussians,
    independent_fit,
    responses,
)
from tests.sizes import perils

pytestmark = pytest.mark.slow
FAMILIES = ("poisson", "gamma", "poisson", "poisson", "poisson")
TOTAL = "y0 + y1 + y2 + y3 + y4"


def price(fit, rows, term, **options):
    return fit.expected(rows, {"t": term}, **options).to_numpy().T


def assert_same_price(first, second):
    assert (abs(first[0] - second[0]) <= np.hypot(first[1], second[1])).all()


@pytest.mark.parametrize(
    ("name", "term", "given"),
    [
        ("one factor", f"max({TOTAL} - 4, 0)", None),
        ("groups", f"min({TOTAL}, 4)", None),
        ("two factors", "y0 * y3", None),
        ("one factor", "y0", ["y1", "y2", "y3", "y4"]),
        ("groups", "y0 * y2", ["y1", "y3"]),
        ("two factors", "y1", ["y0", "y2"]),
    ],
)
def test_gaussian_links_price_as_their_matrix(name, term, given):
    fit, book = independent_fit(FAMILIES)
    rows = book.head(2).assign(y1=[3.5, 0.4], y2=0, y3=[3, 0])
    matrix = mglm.copula("gaussian", rho=GAUSSIAN[name].correlations())
    found = price(fit.with_copula(str(GAUSSIAN[name])), rows, term, given=given, draws=4096)
    assert_same_price(found, price(fit.with_copula(matrix), rows, term, given=given))
    assert (found[1] < 0.2 * found[0]).all()


@pytest.mark.parametrize("name", MIXED)
def test_any_links_price_as_a_simulation(name):
    fit, book = independent_fit(FAMILIES)
    drawn = responses(fit, book, MIXED[name].uniforms(30_000))
    fit = fit.with_copula(str(MIXED[name]))
    row = book.head(1).assign(y0=1, y2=0)
    assert_same_mean(*price(fit, row, f"max({TOTAL} - 5, 0)", draws=8192), (drawn.sum(axis=1) - 5).clip(0))
    assert_same_mean(*price(fit, row, "y1", given=["y0", "y2"], draws=1024), drawn.query("y0 == 1 and y2 == 0")["y1"])


@pytest.mark.parametrize("first_family", ["poisson", "gamma"])
def test_many_perils_in_groups_price_as_a_simulation(first_family):
    fit, book = independent_fit((first_family,) + ("poisson",) * 5, frequency=0.1)
    groups = tuple({j: Link("gumbel", 1.5), j + 1: Link("gaussian", 0.7)} for j in (0, 2, 4))
    factor = Construction([Link("gaussian", 0.5)] * 6, groups)
    payments = (responses(fit, book, factor.uniforms(20_000)).sum(axis=1) - 2).clip(0)
    term = f"max({' + '.join(book)} - 2, 0)"
    assert_same_mean(*price(fit.with_copula(str(factor)), book.head(1), term, draws=2**14), payments)


def test_a_far_layer_on_many_perils_agrees_with_exact_convolution():
    """Under Gumbel links, one year in a million reaches this layer, and only by way of the factor."""
    dim, theta, deductible = 16, 1.5, 85
    fit, book = independent_fit(("poisson",) * dim)
    scores = np.arange(-6, 8, 0.04)
    x = -special.log_ndtr(scores)[:, None]
    transform = 1
    for distribution in distributions(fit, book):
        z = (x**theta + (-np.log1p(-distribution.sf(np.arange(16)))) ** theta) ** (1 / theta)
        transform = transform * np.fft.rfft(np.diff(np.exp(x - z) * (x / z) ** (theta - 1), prepend=0), 256)
    exact = 0.04 * stats.norm.pdf(scores) @ np.fft.irfft(transform) @ (np.arange(256) - deductible).clip(0)

    fit = fit.with_copula(str(Construction([Link("gumbel", theta)] * dim)))
    found, error = price(fit, book.head(1), f"max({' + '.join(book)} - {deductible}, 0)")
    assert exact < 1e-4
    assert abs(found - exact) < error < 0.01 * exact


def test_a_race_to_a_claim_has_the_law_of_independent_times():
    limits = np.array([0.001, 0.05, 0.3, 2.0, 0.0])
    points = LatticePoints(lattice_indices(2**14, only_new=False), seed=0)
    times, weights = race_to_a_claim(limits[:, None, None], points, Stretch(np.inf, 2))
    claims = times[:, 0] < limits[:, None]
    assert claims.any(axis=0).all()
    assert_allclose((claims * weights).mean(axis=1), -np.expm1(-limits), rtol=0.06)
    assert_allclose((claims[2] * claims[3] * weights).mean(), np.expm1(-limits[2:4]).prod(), rtol=0.03)


@pytest.mark.parametrize(("link", "is_finite"), [(Link("gumbel", 2), False), (Link("frank", 3), True)])
def test_the_links_decide_whether_a_product_of_heavy_tails_has_a_mean(link, is_finite):
    fit, book = independent_fit(("lomax",) * 3)
    with mglm.findings.record_warnings():
        found, _ = price(fit.with_copula(str(Construction([link] * 3))), book.head(1), "y0 * y1", draws=256)
    assert np.isfinite(found) == is_finite


@pytest.mark.parametrize("term", ["max({0} - 5, 0)", "min(max({0} - 5, 0), 9)", "min({0}, y1) * y2", "-min(2, -({0}))"])
def test_bounds_on_growth_give_the_tail_that_probes_give(term, monkeypatch):
    fit, book = independent_fit(("lomax",) * 3)
    fit = fit.with_copula(str(Construction([Link("gumbel", 2)] * 3)))
    original = tails.Tails.expression_indices
    seen = []

    def both_ways(self, expression):
        probed = original(self, expression)
        if not self.control_slopes:
            with monkeypatch.context() as patch:
                patch.setattr(tails, "_MAX_RESPONSES_ALWAYS_PROBED", 0)
                seen.append((original(self, expression), probed))
        return probed

    monkeypatch.setattr(tails.Tails, "expression_indices", both_ways)
    with mglm.findings.record_warnings():
        price(fit, book.head(1), term.format("y0 + y1 + y2"), draws=256)
    assert_allclose(*seen[0], rtol=1e-5)


@pytest.fixture(scope="module")
def costs():
    book = perils.book_of_costs(np.random.default_rng(0).random((600, 3)))
    with mglm.findings.record_warnings():
        return Model(perils.cost_margins(3), "independence").fit(book), book


@pytest.mark.parametrize(
    ("term", "given", "argument"),
    [
        ("max(a + b + c - 400, 0)", None, "size_copula"),
        ("a", ["n_b", "b", "c"], "size_copula"),
        ("n_b * n_a", ["b", "c"], "copula"),
    ],
)
def test_costs_price_as_under_the_gaussian_matrix(costs, term, given, argument):
    fit, book = costs
    rows = book.head(1).assign(n_b=2, b=700.0, c=40.0)
    factor = Construction(gaussians(0.8, 0.7, 0.6), (gaussians(0.5, 0.6, start=1),))
    matrix = mglm.copula("gaussian", rho=factor.correlations())
    found = price(fit.with_copula(**{argument: str(factor)}), rows, term, given=given, draws=2048)
    assert_same_price(found, price(fit.with_copula(**{argument: matrix}), rows, term, given=given, draws=2**13))


@pytest.mark.parametrize(
    ("size_copula", "cost", "n_draws"), [("independence", 0.0, 2000), ("gaussian(0.8)", 60.0, 200)]
)
def test_draws_given_costs_have_the_means_of_the_gaussian_matrix(costs, size_copula, cost, n_draws):
    fit, book = costs
    fit = fit.with_copula(size_copula=size_copula)
    row = book.head(1).assign(b=900.0, c=cost)
    factor = Construction(gaussians(0.8, 0.7, 0.6))
    drawn = fit.with_copula(str(factor)).simulate(row.iloc[np.zeros(n_draws, int)], seed=0, given=["b", "c"])
    gaussian = fit.with_copula(mglm.copula("gaussian", rho=factor.correlations()))
    assert (drawn["n_c"] > 0).eq(cost > 0).all()
    for name in ("n_a", "n_b"):
        with mglm.findings.record_warnings():
            assert_same_mean(*price(gaussian, row, name, given=["b", "c"], draws=2**14), drawn[name])


@pytest.mark.parametrize(("term", "given"), [("y0 * y3", None), ("y0", ["y1", "y3"])])
def test_under_a_shock_gaussian_links_price_as_their_matrix(term, given):
    fit, book = independent_fit(FAMILIES)
    row = book.head(1).assign(y1=2.5, y3=1, year=0)
    factor = GAUSSIAN["groups"]
    prices = [
        price(fit.with_copula(copula, across="shock(by='year', copula='gumbel(1.4)')"), row, term, given=given)
        for copula in (str(factor), mglm.copula("gaussian", rho=factor.correlations()))
    ]
    assert_same_price(*prices)
