"""Draws given other responses: against closed forms, and against plain draws that happen to match."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mglm
from mglm import Interval, Margin, MglmError, MglmWarning, Model
from tests import books

pytestmark = books.MISFIT

VINE = [[0, 1, [], "gumbel", 0, [1.8]], [1, 2, [], "clayton", 0, [2.0]], [0, 2, [1], "frank", 0, [-3.0]]]
MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
GAUSSIAN = f"gaussian(rho={MATRIX.tolist()})"
MARGINS = {
    "n": Margin("n ~ 1", "poisson", exposure="years"),
    "m": Margin("m ~ 1", "poisson", exposure="years"),
    "part": Margin("part ~ 1", "gamma", occurrence="~ 1"),
    "cost": Margin("cost ~ 1", "gamma", exposure="n"),
    "x": Margin("x ~ 1", "gaussian"),
    "y": Margin("y ~ 1", "gaussian"),
    "z": Margin("z ~ 1", "gaussian"),
    "capped": Margin("capped ~ 1", "gaussian", censored="at_limit"),
    "heavy": Margin("heavy ~ 1", "lomax"),
}
ROW = pd.DataFrame({"years": [1.0]})


class Lopsided(mglm.Copula):
    """Has only a density and a cdf: C = uvw + θ·u(1 − u)·v(1 − v)²·w, which changes if two arguments are swapped."""

    name = "lopsided"
    parameters = {"theta": Interval(0, 1)}

    def logpdf(self, u):
        return np.log1p(self.theta * (1 - 2 * u[:, 0]) * (1 - u[:, 1]) * (1 - 3 * u[:, 1]))

    def cdf(self, u):
        return u.prod(axis=1) * (1 + self.theta * (1 - u[:, 0]) * (1 - u[:, 1]) ** 2)

    def sample(self, n, dim, seed=None):
        rng = np.random.default_rng(seed)
        u = rng.random((3 * n + 100, dim))
        return u[2 * rng.random(len(u)) < np.exp(self.logpdf(u))][:n]


@cache
def table():
    rng = np.random.default_rng(1)
    size = 1500
    rows = pd.DataFrame(rng.normal(size=(size, 3)), columns=["x", "y", "z"])
    rows = rows.assign(years=1.0, n=rng.poisson(0.8, size), m=rng.poisson(0.6, size), zone=rng.choice(["a", "b"], size))
    rows["cost"] = rng.gamma(3 * rows["n"], 100)
    rows["part"] = rng.gamma(2, 50, size) * (rng.random(size) < 0.5)
    rows["heavy"] = stats.lomax.rvs(0.8, size=size, random_state=rng)
    return rows.assign(capped=rows["x"].clip(upper=2), at_limit=1 * (rows["x"] > 2))


@cache
def independent(*names):
    rows = table().astype({"n": float})
    rows.loc[0, list(names)] = np.nan
    return Model([MARGINS[name] for name in names], "independence").fit(rows, missing="keep")


def draws_given(fit, draws=10_000, row=ROW, **values):
    given = [name for name in values if name in fit.margins]
    return fit.portfolio(row.assign(**values), draws, seed=2, given=given).totals


def normal_of(fit, name):
    margin = fit.margins[name]
    return stats.norm(margin.predict(ROW).item(), books.predictive_parameters(margin)["dispersion"] ** 0.5)


def scores(fit, name, values):
    normal = normal_of(fit, name)
    return (values - normal.mean()) / normal.std()


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 1e-3


def assert_alike(values, reference):
    assert len(reference) > 1000
    assert stats.ks_2samp(values, reference, method="asymp").pvalue > 1e-3


def test_gaussian_margins_have_the_conditional_normal_distribution_far_into_its_tail():
    fit = independent("x", "y", "z").with_copula(GAUSSIAN)
    drawn = draws_given(fit, 400_000, y=5.5)
    assert (drawn["y"] == 5.5).all()
    others = np.column_stack([scores(fit, name, drawn[name]) for name in "xz"])
    slopes = MATRIX[1, [0, 2]]
    means = slopes * scores(fit, "y", 5.5)
    assert_allclose(others.mean(axis=0), means, atol=0.006)
    assert_allclose(np.cov(others.T), MATRIX[::2, ::2] - np.outer(slopes, slopes), atol=0.008)
    beyond = np.count_nonzero(others[:, 0] > means[0] + 0.8 * stats.norm.isf(2.5e-4))
    assert 70 < beyond < 130


def test_a_far_value_under_tail_dependence():
    fit = independent("x", "y", "z").with_copula("clayton(theta=2, rotation=180)")
    drawn = draws_given(fit, 4000, y=5.5)
    v = normal_of(fit, "y").sf(5.5)
    for name in "xz":
        assert_follows(normal_of(fit, name).sf(drawn[name]), lambda u: v**-3 * (u**-2 + v**-2 - 1) ** -1.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["portfolio", "simulate"])
def test_the_response_between_two_of_a_vine_is_drawn_where_both_put_it(method):
    """The two values contradict each other, so the one between them is far from where either alone would put it."""
    pairs = [[0, 1, [], "gaussian", 0, [0.8]], [1, 2, [], "gaussian", 0, [0.8]], [0, 2, [1], "independence", 0, []]]
    fit = independent("x", "y", "z").with_copula(f"vine(pairs={pairs})")
    if method == "portfolio":
        drawn = draws_given(fit, x=-2.0, z=4.0)
    else:
        drawn = fit.simulate(pd.DataFrame({"x": [-2.0] * 3000, "z": 4.0}), seed=1, given=["x", "z"])
    mean = 0.8 / 1.64 * (scores(fit, "x", -2.0) + scores(fit, "z", 4.0))
    assert_follows(scores(fit, "y", drawn["y"]), stats.norm(mean, (0.36 / 1.64) ** 0.5).cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        "independence",
        GAUSSIAN,
        "student(rho=0.5, df=3)",
        "gumbel(theta=1.8)",
        "amh(theta=0.9)",
        Lopsided(theta=0.99),
        f"vine(pairs={VINE})",
        f"vine(pairs={VINE}, rotation=180)",
    ],
    ids=lambda copula: str(copula)[:8] + str(copula)[-4:],
)
def test_counts_and_zeros_against_the_draws_that_match(copula, register):
    register(copulas=[Lopsided])
    fit = independent("n", "m", "part", "cost").with_copula(copula)
    plain = fit.portfolio(ROW, 80_000, seed=1).totals
    for values in ({"m": 1}, {"n": 1, "m": 0}, {"n": 1, "part": 0.0}, {"cost": 0.0}):
        drawn = draws_given(fit, 5000, **values)
        matching = plain[(plain[list(values)] == list(values.values())).all(axis=1)]
        for name in plain:
            assert_alike(drawn[name], matching[name])
        assert_alike(drawn["part"] * drawn["m"], matching["part"] * matching["m"])


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["joe(theta=2, rotation=90)", "tawn(theta=3, psi1=0.3, psi2=1)"])
@pytest.mark.parametrize(("given", "other"), [("n", "m"), ("m", "n")])
def test_a_pair_that_is_not_exchangeable(copula, given, other):
    fit = independent("n", "m").with_copula(copula)
    plain = fit.portfolio(ROW, 100_000, seed=1).totals
    assert_alike(draws_given(fit, **{given: 2})[other], plain.loc[plain[given] == 2, other])


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian", "gumbel"])
def test_each_row_has_the_dependence_of_its_formula(copula):
    rows = table().assign(y=lambda t: np.where(t["zone"] == "a", 0.9 * t["x"] + 0.44 * t["y"], 0.2 * t["x"] + t["y"]))
    fit = Model([MARGINS["x"], MARGINS["y"]], copula, dependence="~ zone").fit(rows)
    new = pd.DataFrame({"zone": ["a", "b"], "x": 2.0})
    means = fit.portfolio(new, 20_000, seed=1, by="zone", given="x").by_level["y"].mean()
    assert_allclose(means, fit.predict(new, given="x")["y"], atol=0.03)
    assert means["a"] > means["b"] + 1


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian(rho=0.6)", "gumbel(theta=2)"])
def test_a_censored_value_is_drawn_above_its_bound_and_a_missing_one_is_not_given(copula):
    fit = independent("n", "capped", "y").with_copula(copula)
    plain = fit.portfolio(ROW, 100_000, seed=1).totals
    new = pd.DataFrame({"capped": [1.0, 1.0, np.nan, 1.0], "at_limit": [1, 1, 0, 0], "n": [np.nan, 1, np.nan, 0]})
    new = new.assign(years=1.0, row=list("abcd"))
    drawn = fit.portfolio(new, 5000, seed=2, by="row", given=["capped", "n"]).by_level
    above = plain[plain["capped"] > 1]
    for row, reference in {"a": above, "b": above[above["n"] == 1], "c": plain}.items():
        for name in plain:
            assert_alike(drawn[name, row], reference[name])
    assert drawn["capped", "a"].min() > 1 and (drawn["capped", "d"] == 1).all()


def test_reported_counts_get_their_costs_and_reported_costs_stay():
    fit = independent("n", "cost")
    dispersion = books.predictive_parameters(fit.margins["cost"])["dispersion"]
    claim = fit.predict(ROW.assign(n=1), given="n")["cost"].item()
    new = pd.DataFrame({"years": 1.0, "n": [2, 0, 3, 1], "cost": [np.nan, np.nan, np.nan, 77.0]})
    totals = fit.portfolio(new, 5000, seed=1, given=["n", "cost"]).totals
    assert (totals["n"] == 6).all()
    assert_follows(totals["cost"] - 77, stats.gamma(5 / dispersion, scale=claim * dispersion).cdf)

    terms = {"excess": "sum(max(cost - 400, 0))"}
    excess = fit.portfolio(new, 20_000, seed=1, given="n", terms=terms).totals["excess"]
    assert_allclose(excess.mean(), fit.expected(new, terms, given="n")["excess"].sum(), rtol=0.03)
    with pytest.raises(MglmError, match=r"excess.*sum\(\) needs the single claims of 'cost'"):
        fit.portfolio(new, 10, seed=1, given=["n", "cost"], terms=terms)
    with pytest.raises(MglmError, match="cannot go with its count"):
        fit.simulate(new.assign(cost=5.0), seed=1, given=["n", "cost"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*numerical error")
@pytest.mark.parametrize("copula", ["gaussian(rho=0.6)", "frank(theta=4)"])
@pytest.mark.parametrize(("years", "cost"), [(1.0, 700.0), (1.0, 6000.0), (500.0, 150_000.0)])
def test_a_count_is_inferred_from_its_cost(copula, years, cost):
    fit = independent("n", "y", "cost").with_copula(copula)
    row = pd.DataFrame({"years": [years], "cost": cost})
    dispersion = books.predictive_parameters(fit.margins["cost"])["dispersion"]
    means = fit.predict(row).iloc[0]
    counts = np.arange(1, 1000)
    of_cost = stats.gamma.logpdf(cost, counts / dispersion, scale=means["cost"] / means["n"] * dispersion)
    chances = special.softmax(stats.poisson.logpmf(counts, means["n"]) + of_cost)
    drawn = fit.portfolio(row, 3000, seed=1, given="cost").totals
    assert_alike(drawn["n"], np.random.default_rng(1).choice(counts, 100_000, p=chances))
    assert_allclose(drawn["y"].mean(), fit.predict(row, given="cost")["y"], atol=0.07)


@pytest.mark.slow
def test_any_source_any_threads_and_repeats(tmp_path, monkeypatch):
    rows = table().head(600).assign(policies=2)
    fit = Model([MARGINS[name] for name in ("n", "m", "y", "cost")]).fit(rows, frequency="policies")
    fit = fit.with_copula("gaussian(rho=0.5)")
    in_one_block = fit.portfolio(rows, 3, seed=1).totals
    monkeypatch.setattr("mglm.actuarial.portfolio.simulation.running._ROWS", 200)
    assert not fit.portfolio(rows, 3, seed=1).totals.equals(in_one_block), "the rows are still one block"
    given = ["m", "cost"]
    totals = fit.portfolio(rows, 30, seed=1, given=given, threads=1).totals
    assert_array_equal(totals, fit.portfolio(rows, 30, seed=1, given=given, threads=3).totals)
    assert_allclose(totals[given], np.tile(2 * rows[given].sum(), (30, 1)))
    assert_allclose(totals.mean(), 2 * fit.predict(rows, given=given).sum(), atol=25)
    rows.to_parquet(tmp_path / "book.parquet")
    for data in (tmp_path / "book.parquet", dd.from_pandas(rows, npartitions=2)):
        assert_array_equal(fit.simulate(data, seed=1, given=given)[given], rows[given])
        assert_allclose(fit.portfolio(data, 30, seed=1, given=given).totals.mean(), totals.mean(), atol=35)


@pytest.mark.slow
def test_parameter_risk_moves_only_what_is_drawn():
    rows = table()
    fit = Model([MARGINS["n"], MARGINS["cost"]]).fit(rows)
    plain, risky = (fit.portfolio(rows, 300, seed=1, given="n", parameter_risk=risk).totals for risk in (False, True))
    assert (risky["n"] == rows["n"].sum()).all()
    assert 1.5 < risky["cost"].var() / plain["cost"].var() < 2.7


def test_a_response_that_is_given_has_no_tail():
    fit = independent("heavy", "y").with_copula("frank(theta=3)")
    new = pd.DataFrame({"heavy": [3.0, np.nan]})
    risk = fit.portfolio(new.head(1), 200, seed=1, given="heavy", terms={"twice": "2 * heavy"}).risk(0.9)
    assert_allclose(risk.set_index("response").loc[["heavy", "twice"], "tvar"], [3, 6])
    with pytest.warns(MglmWarning, match="'heavy'"):
        risk = fit.portfolio(new, 200, seed=1, given="heavy").risk(0.9)
    assert risk["mean"].iloc[0] == np.inf


def test_single_claims_are_drawn_for_the_counts_that_are_given():
    rows = table().assign(policy=lambda t: t.index)
    claims = pd.DataFrame({"policy": np.repeat(rows["policy"], rows["n"])})
    claims["size"] = rows["heavy"].to_numpy()[: len(claims)]
    sizes = Margin("size ~ 1", "lomax", per_claim="n")
    fit = Model([MARGINS["n"], sizes]).fit(rows, claims=claims, on="policy")
    terms = {"capped": "sum(min(size, 5))"}
    new = ROW.assign(n=3)
    capped = fit.portfolio(new, 10_000, seed=1, given="n", terms=terms).totals["capped"]
    assert capped.max() == 15
    assert_allclose(capped.mean(), fit.expected(new, terms, given="n")["capped"], rtol=0.02)
    assert (fit.portfolio(ROW.assign(n=0), 200, seed=1, given="n").risk(0.9)["tvar"] == 0).all()


def test_a_value_beyond_the_edge_is_warned_of():
    fit = independent("x", "y", "z").with_copula(GAUSSIAN)
    new = pd.DataFrame({"x": [0.0, 40.0]})
    with pytest.warns(MglmWarning, match="In 1 row, a response that is given has a chance below"):
        assert_array_equal(fit.simulate(new, seed=1, given="x")["x"], new["x"])
    with pytest.warns(MglmWarning, match="In 1 row, a response that is given has a chance below"):
        fit.portfolio(new, 10, seed=1, given="x")
