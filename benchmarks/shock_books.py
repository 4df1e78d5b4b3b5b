"""Books with known shocks. pyvinecopulib and SciPy draw them, so that no sample depends on the code under test."""

import numpy as np
import pandas as pd
from scipy import special, stats

import mglm
from benchmarks.oracles import bicop

SLOPE, GAMMA_SHAPE = 0.3, 2.0


def panel(n_years, n_customers, rng):
    """Each customer in each year, with a covariate."""
    table = pd.MultiIndex.from_product([range(n_years), range(n_customers)], names=["year", "customer"]).to_frame(False)
    return table.assign(x=rng.normal(size=len(table)))


def factor(table, key, rng):
    """One uniform for each key, on its rows."""
    codes, keys = pd.factorize(table[key])
    return rng.random(len(keys))[codes]


def within_row(copula, n_rows, rng):
    """Two uniforms for each row, joined by a pair copula such as ("clayton", 1.0)."""
    u = rng.random((n_rows, 2))
    return u[:, 0], bicop(*copula).hinv1(u)


def shocked(link, left, v):
    """The uniform that the factor v takes to `left`."""
    return bicop(*link).hinv2(np.c_[left, v])


def mean(table, level=0.6):
    return level * np.exp(SLOPE * table["x"].to_numpy())


def counts(table, u):
    return stats.poisson.ppf(u, mean(table))


def amounts(table, u, n_claims=1):
    return special.gammaincinv(GAMMA_SHAPE * n_claims, u) * mean(table, 100) / GAMMA_SHAPE


def factor_given_count(link, table, n, v):
    """P(V ≤ v | N = n), from the link's cdf at both ends of the count's interval."""
    low, high = stats.poisson.cdf([n - 1, n], mean(table))
    below = np.where(n > 0, bicop(*link).cdf(np.c_[low, v]), 0)
    return np.clip((bicop(*link).cdf(np.c_[high, v]) - below) / (high - low), 1e-10, 1 - 1e-10)


def count_margin(name):
    return mglm.Margin(f"{name} ~ x", "poisson")


def one_count(rng, n_customers=1000):
    table = panel(4, n_customers, rng)
    table["a"] = counts(table, shocked(("gumbel", 1.4), rng.random(len(table)), factor(table, "customer", rng)))
    return mglm.Model([count_margin("a")], across="shock(by='customer')"), table, {}, [1.4]


def with_row_copula(rng, n_years=4, n_customers=600):
    table = panel(n_years, n_customers, rng)
    v = factor(table, "customer", rng)
    first, second = within_row(("clayton", 1.0), len(table), rng)
    table["a"] = counts(table, shocked(("gumbel", 1.4), first, v))
    table["b"] = amounts(table, shocked(("gumbel", 1.2), second, v))
    margins = [count_margin("a"), mglm.Margin("b ~ x", "gamma", link="log")]
    return mglm.Model(margins, "clayton", across="shock(by='customer')"), table, {}, [1.0, 1.4, 1.2]


def large_keys(rng, n_years=100, n_customers=60):
    table = panel(n_years, n_customers, rng)
    v = factor(table, "year", rng)
    first, second = within_row(("gumbel", 1.5), len(table), rng)
    table["a"] = counts(table, shocked(("gaussian", 0.4), first, v))
    table["b"] = amounts(table, shocked(("gaussian", -0.5), second, v))
    margins = [count_margin("a"), mglm.Margin("b ~ x", "gamma", link="log")]
    return mglm.Model(margins, "gumbel", across="shock(by='year', copula='gaussian')"), table, {}, [1.5, 0.4, -0.5]


def year_and_customer(rng, last="shock", n_years=60, n_customers=150):
    """Crossed keys. A customer is in a fifth of the years, so that the last key has small groups."""
    table = panel(n_years, 5 * n_customers, rng).sample(frac=0.2, random_state=rng).reset_index(drop=True)
    left = shocked(("gaussian", 0.5), rng.random(len(table)), factor(table, "customer", rng))
    table["a"] = counts(table, shocked(("gumbel", 1.3), left, factor(table, "year", rng)))
    entry, truth = "shock(by='customer', copula='gaussian')", 0.5
    if last == "exchangeable":
        entry, truth = "exchangeable(by='customer')", 0.25
    return mglm.Model([count_margin("a")], across=["shock(by='year')", entry]), table, {}, [1.3, truth]


def counts_and_sizes(rng, per_claim=False, n_years=150, n_customers=40):
    table = panel(n_years, n_customers, rng).rename_axis("policy").reset_index()
    v = factor(table, "year", rng)
    n = counts(table, shocked(("gumbel", 1.3), rng.random(len(table)), v)).astype(int)
    seen = factor_given_count(("gumbel", 1.3), table, n, v)
    table["n"] = n
    if not per_claim:
        u = shocked(("gumbel", 1.5), rng.random(len(table)), seen)
        table["cost"] = np.where(n > 0, amounts(table, u, np.maximum(n, 1)), 0)
        margins = [count_margin("n"), mglm.Margin("cost ~ x", "gamma", link="log", exposure="n")]
        return mglm.Model(margins, across="shock(by='year')"), table, {}, [1.3, 1.5]

    claims = table.loc[table.index.repeat(n)]
    u = shocked(("gumbel", 1.5), rng.random(len(claims)), seen.repeat(n))
    options = {"claims": claims[["policy"]].assign(cost=amounts(claims, u)), "on": "policy"}
    margins = [count_margin("n"), mglm.Margin("cost ~ x", "gamma", link="log", per_claim="n")]
    return mglm.Model(margins, across="shock(by='year')"), table, options, [1.3, 1.5]


def one_amount(rng, n_years=40, n_customers=400, is_lognormal=False):
    """The margin is a gamma, which is the wrong family if the amounts are lognormal."""
    table = panel(n_years, n_customers, rng)
    u = shocked(("gumbel", 1.3), rng.random(len(table)), factor(table, "year", rng))
    table["b"] = mean(table) * np.exp(1.5 * special.ndtri(u)) if is_lognormal else amounts(table, u)
    return mglm.Model([mglm.Margin("b ~ x", "gamma", link="log")], across="shock(by='year')"), table, {}, [1.3]
