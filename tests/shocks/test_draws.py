"""Draws under shocks, against closed forms and against a simulation that shares no code with mglm."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mglm import Margin, MglmError, Model
from mglm.distributions.draws.seeds import DrawBatch, shared_tails
from tests import books
from tests.shocks import simulated
from tests.shocks.simulated import Link, Shock, assert_means, assert_same_distribution, draws_by_row, stressed

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mglm.MglmWarning")]

GUMBEL, GAUSSIAN, CLAYTON = Link("gumbel", 1.5), Link("gaussian", 0.5), Link("clayton", 1.5)
YEAR = Shock("year", GUMBEL)
ON_ALL = "shock(by='year', copula='gumbel(theta=1.5)')"
BOOK = pd.DataFrame({"years": [1, 0.2, 0.3, 1.5], "x": [0, 0, 1, -1], "year": [1, 1, 1, 2], "customer": [1, 2, 1, 1]})
SCORES = np.linspace(-7, 7, 281)
WEIGHTS = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])


def tails_given(tails, rho):
    """P(U > 1 − tail | the factor) under a Gaussian link, with the factor's `SCORES` on a new first axis."""
    return special.ndtr(np.add.outer(rho * SCORES, special.ndtri(tails)) / np.sqrt(1 - rho**2))


@pytest.mark.parametrize(
    "model",
    [
        {"shocks": [YEAR, Shock("customer", GAUSSIAN, ("a", "cost_a", "cost_b"))], "copula": CLAYTON},
        {"shocks": [YEAR], "copula": GAUSSIAN, "share": 0.3},
        {"shocks": [Shock("year", GUMBEL, ("cost_a", "b", "cost_b"))], "copula": GAUSSIAN, "size_copula": CLAYTON},
    ],
    ids=["crossed keys", "exchangeable", "size copula"],
)
def test_draws_have_the_joint_distribution_and_the_fitted_means(model):
    found = draws_by_row(stressed(**model), BOOK, 20_000)
    assert_same_distribution(found, simulated.simulate(BOOK, n_draws=8000, **model))
    for name, means in simulated.fit().predict(BOOK).items():
        assert_means(found[name], means)


@pytest.mark.parametrize("copula", [None, GAUSSIAN, CLAYTON])
def test_rare_claims_that_are_skipped_have_the_variance_of_the_closed_form(copula):
    rng = np.random.default_rng(1)
    book = pd.DataFrame({"years": rng.uniform(0, 0.1, 330), "x": rng.normal(size=330), "year": rng.choice(2, 330)})
    book.loc[:4, "years"] = 0
    model = stressed([Shock("year", GAUSSIAN, ("a",))], copula)
    claims = model.portfolio(book, 4000, 1, terms={"any": "a > 0"}).totals["any"].to_numpy()

    p = -np.expm1(-model.predict(book)["a"].to_numpy())
    given = [tails_given(p[book["year"] == year], 0.5) for year in (0, 1)]
    variance = sum(
        WEIGHTS @ ((q * (1 - q)).sum(axis=1) + (q.sum(axis=1) - WEIGHTS @ q.sum(axis=1)) ** 2) for q in given
    )
    assert_means(np.c_[claims, (claims - p.sum()) ** 2], [p.sum(), variance])


def test_factors_are_independent_across_keys_draws_shocks_and_seeds():
    codes = np.arange(-150, 150)
    tails = shared_tails(DrawBatch(7, range(300)), 0, codes)
    assert stats.kstest(tails.ravel(), "uniform").pvalue > 0.01
    others = [shared_tails(DrawBatch(7, range(300)), 1, codes), shared_tails(DrawBatch(8, range(300)), 0, codes)]
    for other in [*others, np.roll(tails, 1, axis=0), np.roll(tails, 1, axis=1), np.roll(tails, (1, -1), axis=(0, 1))]:
        assert stats.chisquare(np.histogram2d(tails.ravel(), other.ravel(), 16)[0].ravel()).pvalue > 0.001
    assert_allclose(shared_tails(DrawBatch(7, range(40, 60)), 0, codes[5:9]), tails[5:9, 40:60], rtol=0)
    # The least tails have digits that 1 − u would have lost.
    least = np.sort(tails.ravel())[:20]
    assert (1 - (1 - least) != least).mean() > 0.8


@pytest.fixture(scope="module")
def normal():
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=500)})
    return Model([Margin("y ~ 1", "gaussian")]).fit(table)


@pytest.mark.parametrize("source", ["frame", "parquet", "dask"])
def test_a_key_has_one_factor_in_all_blocks_and_on_any_number_of_threads(normal, source, tmp_path):
    model = normal.with_copula(across="shock(by='year', copula='gaussian(rho=0.9)')")
    data = book = pd.DataFrame({"year": np.arange(20_000) % 2, "half": np.arange(20_000) // 10_000})
    book["part"] = 2 * book["year"] + book["half"]
    if source == "parquet":
        book.to_parquet(data := tmp_path / "book.parquet", row_group_size=5000)
    elif source == "dask":
        data = dd.from_pandas(book, npartitions=2)
    parts = model.portfolio(data, 20, 1, by="part", threads=1).by_level.to_numpy() / 5000
    assert_allclose(parts[:, ::2], parts[:, 1::2], atol=0.04)
    assert np.std(parts[:, 0] - parts[:, 2]) > 0.7
    assert_allclose(model.portfolio(data, 20, 1, by="part", threads=2).by_level / 5000, parts)


def test_one_draw_shares_the_factor_between_blocks_and_keeps_the_order_of_the_rows(normal):
    model = normal.with_copula(across="shock(by=['region', 'year'], copula='gaussian(rho=0.99)')")
    book = pd.DataFrame({"region": np.arange(70_000) % 40, "year": 2030})
    drawn = model.simulate(book, 1)["y"].groupby(book["region"])
    assert drawn.std().max() < 0.17 and drawn.mean().std() > 0.6


def test_the_repeats_of_a_row_share_its_factor():
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=300), "policies": 1})
    fit = Model([Margin("y ~ 1", "gaussian")]).fit(table, frequency="policies")
    model = fit.with_copula(across="shock(by='year', copula='gaussian(rho=0.5)')")
    total = model.portfolio(pd.DataFrame({"year": [1], "policies": [30]}), 5000, 1).totals["y"]
    variance = books.predictive_parameters(fit.margins["y"])["dispersion"]
    assert total.var() == pytest.approx(variance * (30 + 30 * 29 * 0.25), rel=0.07)


def test_a_vine_conditions_on_the_intervals_that_the_shock_leaves():
    table = simulated.policies(400).assign(c=lambda rows: rows["a"][::-1].to_numpy(), year=1)
    fit = Model([Margin(f"{name} ~ 1", "poisson") for name in "abc"], "independence").fit(table)
    pairs = [[0, 1, [], "clayton", 0, [3.0]], [1, 2, [], "clayton", 0, [3.0]], [0, 2, [1], "frank", 0, [-8.0]]]
    model = fit.with_copula(f"vine(pairs={pairs})", across="shock(by='year', copula='gaussian(rho=0.6)')")
    drawn = draws_by_row(model, table[:1], 20_000)

    # Given the factor, P(a = 0, b = 0, c = 0) = P(b = 0) × C₀₂(P(a = 0 | b = 0), P(c = 0 | b = 0)).
    a, b, c = np.clip(1 - tails_given(-np.expm1(-fit.predict(table[:1]).to_numpy()[0]), 0.6).T, 1e-9, 1)
    clayton, frank = Link("clayton", 3).oracle, Link("frank", -8).oracle
    given_b = np.clip(np.c_[clayton.cdf(np.c_[a, b]) / b, clayton.cdf(np.c_[c, b]) / b], 0, 1)
    assert_means(sum(drawn.values()) == 0, WEIGHTS @ (b * frank.cdf(given_b)))


@pytest.fixture(scope="module")
def many_kinds():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"policy": range(800), "x": rng.normal(size=800), "limit": 0.5})
    table["n"] = rng.poisson(1.2, 800)
    table["settled"] = rng.poisson(0.9 * table["n"])
    table["paid"] = rng.gamma(2.0 * table["settled"], 0.5)
    table["with_nil"] = rng.gamma(2.0 * rng.binomial(table["n"], 0.6), 0.5)
    table["two_part"] = rng.gamma(2, 0.5, 800) * (rng.random(800) < 0.4)
    table["large"] = 0.5 + rng.exponential(size=800)
    claims = pd.DataFrame({"policy": table["policy"].repeat(table["n"])})
    claims["loss"] = rng.lognormal(0, 0.5, len(claims))
    margins = [
        Margin("n ~ x", "poisson"),
        Margin("settled ~ 1", "poisson", exposure="n"),
        Margin("paid ~ 1", "gamma", link="log", exposure="settled"),
        Margin("with_nil ~ 1", "gamma", link="log", exposure="n", occurrence="~ 1"),
        Margin("two_part ~ 1", "gamma", link="log", occurrence="~ 1"),
        Margin("large ~ 1", "gamma", link="log", truncated="limit"),
        Margin("loss ~ 1", "lognormal", per_claim="n"),
    ]
    return Model(margins, "independence").fit(table, claims=claims, on="policy")


def test_every_kind_of_margin_stays_as_fitted_under_two_shocks(many_kinds):
    model = many_kinds.with_copula(across=[ON_ALL, "shock(by='customer', copula='frank(theta=3)')"])
    book = BOOK[:2].assign(limit=0.5)
    terms = {"nil": "with_nil > 0", "big": "sum(loss > 1.5)", "small": "sum(paid < 0.5)", "high": "paid > 3"}
    found = draws_by_row(model, book, 8000, terms=terms)
    for name, means in many_kinds.predict(book).items():
        assert_means(found[name], means)
    expected = many_kinds.expected(book, terms)
    for name in terms:
        assert_means(found[name], expected[name])
    assert np.corrcoef(found["loss"].T)[0, 1] > 0.3


def test_the_single_claims_of_a_count_in_the_data_share_the_factor():
    claims = pd.DataFrame({"policy": range(400), "loss": np.random.default_rng(0).lognormal(0, 0.5, 400)})
    fit = Model([Margin("loss ~ 1", "lognormal", per_claim="n")]).fit(claims.assign(n=1))
    model = fit.with_copula(across="shock(by='year', copula='gaussian(rho=0.6)')")
    book = pd.DataFrame({"n": [2, 3], "year": 1})
    logs = model.portfolio(book, 10_000, 1, terms={"logs": "sum(log(loss))"}).totals["logs"]
    variance = books.predictive_parameters(fit.margins["loss"])["dispersion"]
    assert logs.var() == pytest.approx(variance * (5 + 5 * 4 * 0.36), rel=0.05)


def test_a_formula_for_the_copula_joins_what_the_shock_leaves():
    rng = np.random.default_rng(0)
    rho = np.repeat([0.0, 0.8], 300)
    y = rng.normal(size=600)
    table = pd.DataFrame({"g": rho > 0, "y": y, "z": rho * y + np.sqrt(1 - rho**2) * rng.normal(size=600)})
    margins = [Margin("y ~ 1", "gaussian"), Margin("z ~ 1", "gaussian")]
    fit = Model(margins, "gaussian", dependence="~ g").fit(table, missing="keep")
    book = pd.DataFrame({"g": [False, True], "year": [1, 2]})

    def correlations(model):
        drawn = draws_by_row(model, book, 20_000)
        return np.array([np.corrcoef(drawn["y"][:, row], drawn["z"][:, row])[0, 1] for row in (0, 1)])

    model = fit.with_copula(across="shock(by='year', copula='gaussian(rho=0.6)')")
    expected = 0.36 + 0.64 * correlations(fit)
    assert_allclose(correlations(model), expected, atol=0.02)

    # Both responses of a row tell of the factor, and so of a further row of its year.
    table = pd.concat([book.assign(y=2.0, z=2.0), book.assign(y=np.nan, z=np.nan)], ignore_index=True)
    drawn = draws_by_row(model, table, 5000, given=["y", "z"])
    assert_allclose(drawn["y"][:, 2:].mean(axis=0), 0.36 * 4 / (1 + expected), atol=0.12)


def test_a_shock_with_tail_dependence_gives_a_product_of_heavy_tails_an_infinite_mean():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: stats.lomax.rvs(1.6, size=3000, random_state=rng) for name in "yz"})
    fit = Model([Margin(f"{name} ~ 1", "lomax") for name in "yz"], "independence").fit(table)

    def tail_index(model):
        return model.portfolio(pd.DataFrame({"year": [1]}), 10, 1, terms={"both": "y * z"})._totals.tail_index[-1]

    assert tail_index(fit) > 1.4
    assert tail_index(fit.with_copula(across=ON_ALL)) < 0.9
    assert 1.1 < tail_index(fit.with_copula(across="shock(by='year', copula='gaussian(rho=0.4)')")) < tail_index(fit)


def test_rows_without_the_key_get_the_remedy():
    model = stressed([YEAR])
    for call in (model.simulate, model.portfolio):
        with pytest.raises(MglmError, match=r"no column 'year'.*add it with the new year"):
            call(BOOK.drop(columns="year"))
    assert model.simulate(BOOK[:0]).shape == (0, 4)
    assert_allclose(model.predict(BOOK.drop(columns="year")), simulated.fit().predict(BOOK))
