"""Under shocks, a copula is tested on what the factors leave. The books are drawn without the library."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mglm import Margin, MglmWarning, Model
from tests.shocks import gumbel_reference as gumbel

pytestmark = pytest.mark.slow

AMOUNTS = [Margin("a ~ 1", "lognormal"), Margin("b ~ 1", "lognormal")]
BY_CUSTOMER = "shock(by='customer', copula='gumbel(theta=1.6)')"


def gaussian_pair(rho, n_rows, rng):
    return special.ndtr(rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], n_rows).T)


@pytest.fixture(scope="module")
def small_keys():
    """Three rows of each customer. A Gaussian copula joins what a Gumbel shock leaves."""
    rng = np.random.default_rng(0)
    customers = np.arange(1500) // 3
    u = gumbel.inverse_h(gaussian_pair(0.5, customers.size, rng), rng.random(500)[customers], 1.6)
    a, b = np.exp(special.ndtri(u))
    return pd.DataFrame({"customer": customers, "a": a, "b": b})


@pytest.mark.filterwarnings("error::mglm.MglmWarning")
def test_the_right_copula_passes_though_the_shock_makes_joint_extremes(small_keys):
    fit = Model(AMOUNTS, "gaussian", across=BY_CUSTOMER).fit(small_keys, standard_errors=False)
    tests = fit.copula_tests(small_keys, share=0.05)
    assert tests.loc["all", "p_value"] > 0.05
    edge = special.ndtri(0.05)
    chance = stats.multivariate_normal.cdf([edge, edge], cov=[[1, 0.5], [0.5, 1]])
    assert tests.loc["a, b", "upper_expected"] == pytest.approx(1500 * chance, rel=0.15)
    pd.testing.assert_frame_equal(fit.copula_tests(dd.from_pandas(small_keys, npartitions=2), share=0.05), tests)


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_a_wrong_copula_fails_with_only_five_years():
    rng = np.random.default_rng(1)
    years = np.arange(6000) % 5
    first = rng.random(years.size)
    left = np.array([first, gumbel.inverse_h(rng.random(years.size), first, 2)])
    a, b = np.exp(special.ndtri(gumbel.inverse_h(left, rng.random(5)[years], 1.1)))
    table = pd.DataFrame({"year": years, "a": a, "b": b})
    model = Model(AMOUNTS, "clayton", across="shock(by='year', copula='gumbel(theta=1.1)')")
    with pytest.warns(MglmWarning, match="misses the joint tail"):
        fit = model.fit(table, standard_errors=False)
    assert fit.copula_tests(table).loc["all", "p_value"] < 1e-6


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_counts_and_their_costs_are_both_tested_beside_ties():
    rng = np.random.default_rng(2)
    peril = gumbel.Peril(0.8, 2, 100)
    table = pd.DataFrame({"year": np.arange(1500) % 5, "policy": np.arange(1500) // 5})
    factors = [rng.random(5)[table["year"]]]
    of_policy = rng.normal(size=(2, 300))[:, table["policy"]]
    left = special.ndtr(0.5 * of_policy + np.sqrt(0.75) * special.ndtri(gaussian_pair(0.4, 1500, rng)))
    for name, of_count, of_cost in zip("nm", left, gaussian_pair(0.5, 1500, rng), strict=True):
        counts = peril.counts_at(gumbel.plain(of_count, factors, [1.1]))
        seen = peril.given_count(counts, factors, [1.1])[2]
        table[name] = counts
        table[f"{name}_cost"] = peril.cost(counts).ppf(gumbel.plain(of_cost, seen, [1.1])) * (counts > 0)

    margins = [Margin(f"{name} ~ 1", "poisson") for name in "nm"]
    margins += [Margin(f"{name}_cost ~ 1", "gamma", exposure=name) for name in "nm"]
    across = ["shock(by='year', copula='gumbel(theta=1.1)')", "exchangeable(by='policy')"]
    fit = Model(margins, "gaussian", size_copula="gaussian", across=across).fit(table, standard_errors=False)
    tests = fit.copula_tests(table)
    assert list(tests.index) == ["n, m", "n_cost, m_cost", "all"]
    assert (tests["p_value"] > 0.01).all()
    assert fit.with_copula(size_copula="gaussian(rho=-0.3)").copula_tests(table)["p_value"].iloc[1] < 1e-4


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_the_parts_of_a_claim_are_tested_given_the_factor_that_they_see():
    rng = np.random.default_rng(3)
    peril = gumbel.Peril(1.0, 1, 1)
    policies = pd.DataFrame({"policy": np.arange(900), "customer": np.arange(900) // 3})
    factors = [rng.random(300)[policies["customer"]]]
    counts = peril.counts_at(gumbel.plain(rng.random(900), factors, [1.6]))
    seen = peril.given_count(counts, factors, [1.6])[2][0].repeat(counts)
    a, b = np.exp(special.ndtri(gumbel.inverse_h(gaussian_pair(0.5, seen.size, rng), seen, 1.6)))
    claims = pd.DataFrame({"policy": policies["policy"].to_numpy().repeat(counts), "a": a, "b": b})

    margins = [Margin("n ~ 1", "poisson"), *(Margin(f"{name} ~ 1", "lognormal", per_claim="n") for name in "ab")]
    policies["n"] = counts
    fit = Model(margins, size_copula="gaussian(rho=0.5)").fit(policies, claims=claims, on="policy")
    assert fit.copula_tests(policies, claims=claims).loc["all", "p_value"] < 1e-3
    assert fit.with_copula(across=BY_CUSTOMER).copula_tests(policies, claims=claims).loc["all", "p_value"] > 0.01
