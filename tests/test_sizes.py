"""An absurd size is refused at once, with its number. Memory is capped, so that a failure harms nothing else."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mglm
from mglm import Margin, MglmError, Model
from mglm.numerics import series
from tests import books

resource = pytest.importorskip("resource")
pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory"),
    pytest.mark.filterwarnings("ignore::mglm.MglmWarning"),
]

BOOK = books.motor(400, 0).assign(policy=np.arange(400), fleet=np.arange(400) // 5, repeats=1)
CLAIMS = BOOK.loc[BOOK.index.repeat(BOOK["claims"]), ["policy"]]
CLAIMS["amount"] = np.random.default_rng(0).lognormal(6, 1, len(CLAIMS))
COUNT = Margin("claims ~ 1", "poisson", exposure="years")
IN_SECONDS = BOOK.head(1).assign(years=1e12)


@pytest.fixture(autouse=True)
def capped_memory():
    """Allows 2 GB more than the process has, which leaves room for the stacks of threads."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2 * 10**9, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


def with_claims(formula="amount ~ 1"):
    return Model([COUNT, Margin(formula, "lognormal", per_claim="claims")]).fit(BOOK, claims=CLAIMS, on="policy")


@pytest.fixture(scope="module")
def zones():
    rng = np.random.default_rng(0)
    rates = np.tile(rng.gamma(4, 0.25, 20_000), 2)
    return pd.DataFrame({"zone": np.arange(40_000) % 20_000, "n": rng.poisson(rates), "m": rng.poisson(rates)})


@pytest.mark.slow
def test_a_covariance(zones):
    fit = Model([Margin("n ~ credibility(zone)", "poisson")], "independence").fit(zones)
    for owner in (fit, fit.margins["n"]):
        with pytest.raises(MglmError, match=r"20,001 parameters would take 3\.2 GB"):
            _ = owner.covariance
    assert fit.margins["n"].coefficients["std_error"].gt(0).all()


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "year"])
def test_totals_and_parameter_risk_need_no_dense_covariance(zones, cluster):
    table = zones.assign(year=np.random.default_rng(1).integers(0, 40, len(zones)))
    margins = [Margin(f"{count} ~ credibility(zone)", "poisson") for count in "nm"]
    fit = Model(margins, "frank").fit(table, cluster=cluster)
    assert fit.dependence["std_error"].gt(0).all()
    # A Poisson total's error is the root of its count.
    errors = fit.total_premium(table)["std_error"]
    assert errors["n"] == pytest.approx(np.sqrt(table["n"].sum()), rel=0.15)
    assert fit.predict_interval(table.head(1))["m", "std_error"].item() == pytest.approx(
        fit.total_premium(table.head(1))["std_error"]["m"]
    )
    totals = fit.portfolio(table.head(2000), 30, seed=1, parameter_risk=True).totals
    assert totals["n"].mean() == pytest.approx(fit.predict(table.head(2000))["n"].sum(), rel=0.03)


def test_a_formula_for_the_dependence(zones):
    model = Model([Margin("n ~ 1", "poisson"), Margin("m ~ 1", "poisson")], "frank", dependence="~ C(zone)")
    with pytest.raises(MglmError, match="needs 20,000 coefficients"):
        model.fit(zones)


def test_single_claims():
    fit = with_claims()
    with pytest.raises(MglmError, match=r"\d(,\d{3}){3,} single claims.*unit of the exposure"):
        fit.simulate(IN_SECONDS, seed=1)
    with pytest.raises(MglmError, match="single claims"):
        fit.portfolio(IN_SECONDS, seed=1)
    with pytest.raises(MglmError, match=r"more than 100,000.*only one sum"):
        fit.expected(IN_SECONDS, {"capped": "min(amount - sum(min(amount, 500)), 1e6)"})
    assert fit.expected(IN_SECONDS, {"capped": "min(amount, 1e6)"})["capped"].item() == pytest.approx(1e6)
    assert fit.expected(IN_SECONDS, {"net": "sum(min(amount, 500))"})["net"].iloc[0] > 1e13


def test_the_single_claims_of_a_total():
    fit = Model([COUNT, Margin("cost ~ 1", "gamma", exposure="claims")]).fit(BOOK)
    assert fit.simulate(IN_SECONDS, seed=1)["cost"].iloc[0] > 1e13
    with pytest.raises(MglmError, match="single claims"):
        fit.portfolio(IN_SECONDS, seed=1, terms={"net": "sum(min(cost, 500))"})


def test_a_sum_over_every_count():
    with pytest.raises(MglmError, match="may exceed 10,000,000"):
        with_claims("amount ~ log(claims)").predict(IN_SECONDS)


def test_the_mean_of_a_count_plugin():
    pytest.importorskip("mglm_zip")
    fit = Margin("claims ~ 1", "zip", exposure="years").fit(BOOK)
    with pytest.raises(MglmError, match="200,000 terms"):
        fit.predict(IN_SECONDS)


@pytest.mark.parametrize(
    ("folds", "message"), [(10**6, "limit is 1,000"), (1e6, "whole number"), (401, "400 rows, too few for 401")]
)
def test_folds(folds, message):
    with pytest.raises(MglmError, match=message):
        COUNT.cross_validate(BOOK, folds)


def test_draws_and_repeats():
    fit = Model([COUNT], across="exchangeable(by='fleet', rho=0.1)").fit(BOOK, frequency="repeats")
    with pytest.raises(MglmError, match="at most 100,000,000"):
        fit.portfolio(BOOK, 4 * 10**8, seed=1)
    for repeats, message in [(1e8, "100,000,000 policies that are tied"), (1e14, "at most 1,000,000,000")]:
        with pytest.raises(MglmError, match=message):
            fit.portfolio(BOOK.head(1).assign(repeats=repeats), seed=1)
    with pytest.raises(MglmError, match="too large to be counted"):
        COUNT.fit(BOOK.assign(repeats=1e30), frequency="repeats")


def test_bands():
    fit = Margin("claims ~ zone", "poisson").fit(BOOK)
    assert len(fit.lift(BOOK, bins=10**400)) == 4
    with pytest.raises(MglmError, match="100,000 values"):
        mglm.compare({"old": fit, "new": fit}, BOOK).dislocation(edges=np.linspace(0, 1, 100_000))


@pytest.mark.parametrize(
    ("name", "n", "dim", "message"),
    [
        ("gumbel(theta=2)", 10**12, 2, "limit of 500,000,000"),
        ("independence", 2, 10**12, "limit of 500,000,000"),
        ("gaussian(rho=0.2)", 2, 100_000, "at most 5,000 dimensions"),
        ("amh(theta=0.5)", 2, 100_000, "at most 100 dimensions"),
    ],
)
def test_a_copulas_draws(name, n, dim, message):
    if name.startswith("amh"):
        pytest.importorskip("mglm_amh")
    with pytest.raises(MglmError, match=message):
        mglm.copula(name).sample(n, dim)


def test_a_copulas_density():
    with pytest.raises(MglmError, match="not 50,000"):
        mglm.copula("joe(theta=2)").logpdf(np.full((2, 50_000), 0.5))


def test_a_sum_over_counts_is_not_cut_off_in_silence():
    def geometric_mean(ratio):
        def chances(rows, counts):
            return (1 - ratio) * ratio**counts

        return series.SumOverCounts(
            chances, lambda rows, counts: counts, np.zeros(2), np.ones(2), max_terms=100
        ).total()

    assert geometric_mean(0.5) == pytest.approx(1)
    with pytest.raises(MglmError, match="A sum over counts needs more than"):
        geometric_mean(0.99)
