"""A model of two counts and their costs, and a simulation of it under shocks that shares no code with mglm."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import mglm
from benchmarks.oracles import bicop
from mglm import Margin, Model
from tests.books import predictive_parameters

COUNT_OF = {"cost_a": "a", "cost_b": "b"}
NAMES = ["a", "b", *COUNT_OF]
# A test compares up to some hundred means.
MAX_Z = 4.5


class Link(NamedTuple):
    family: str
    value: float

    def __str__(self):
        return f"{self.family}({'rho' if self.family == 'gaussian' else 'theta'}={self.value})"

    @property
    def oracle(self):
        return bicop(self.family, self.value)


class Shock(NamedTuple):
    by: str
    link: Link
    on: tuple = tuple(NAMES)

    def __str__(self):
        return f"shock(by='{self.by}', copula='{self.link}', on={list(self.on)})"


def policies(n_rows=1500):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"years": rng.uniform(0.5, 1.5, n_rows), "x": rng.normal(size=n_rows)})
    for cost, count in COUNT_OF.items():
        table[count] = rng.poisson(0.8 * table["years"] * np.exp(0.3 * table["x"]))
        table[cost] = rng.gamma(2.0 * table[count], 0.5)
    return table


@cache
def fit():
    counts = [Margin(f"{count} ~ x", "poisson", exposure="years") for count in COUNT_OF.values()]
    costs = [Margin(f"{cost} ~ 1", "gamma", link="log", exposure=count) for cost, count in COUNT_OF.items()]
    return Model([*counts, *costs], "independence").fit(policies(), missing="keep")


def stressed(shocks, copula=None, size_copula=None, share=None):
    ties = [] if share is None else [f"exchangeable(by='customer', rho={share})"]
    return fit().with_copula(
        str(copula or "independence"),
        size_copula=str(size_copula or "independence"),
        across=[*map(str, shocks), *ties],
    )


def _pair(copula, size, rng):
    u = rng.random((size, 2))
    if copula is not None:
        u[:, 1] = copula.oracle.hinv1(u)
    return u.T


def _h(link, u, v):
    return np.where(u > 0, link.oracle.hfunc2(np.c_[u, v]), 0.0)


def _plain_uniform(left, steps):
    for link, v in reversed(steps):
        left = link.oracle.hinv2(np.c_[left, v])
    return left


def simulate(book, shocks, n_draws, copula=None, size_copula=None, share=None, seed=0):
    """Each response as (draws, rows). `share` ties the rows of a customer, beside a Gaussian `copula`."""
    rng = np.random.default_rng(seed)
    shape = (n_draws, len(book))

    def by_key(column, values):
        codes = pd.factorize(book[column])[0]
        return values((n_draws, codes.max() + 1))[:, codes].ravel()

    factors = [by_key(shock.by, rng.random) for shock in shocks]
    left = _pair(copula, np.prod(shape), rng)
    if share is not None:
        effects = [by_key("customer", rng.standard_normal) for _ in range(2)]
        effects[1] = copula.value * effects[0] + np.sqrt(1 - copula.value**2) * effects[1]
        left = special.ndtr(np.sqrt(share) * np.array(effects) + np.sqrt(1 - share) * special.ndtri(left))
    sizes_left = _pair(size_copula, np.prod(shape), rng)

    drawn = {}
    for (cost, count), count_left, size_left in zip(COUNT_OF.items(), left, sizes_left, strict=True):
        mean = np.tile(fit().margins[count].predict(book), n_draws)
        steps = [(shock.link, v) for shock, v in zip(shocks, factors, strict=True) if count in shock.on]
        cdf = stats.poisson.cdf(np.arange(-1, 25), mean[: len(book), None])
        rows = np.tile(np.arange(len(book)), n_draws)
        n = (_plain_uniform(count_left, steps)[:, None] > cdf[rows, 1:-1]).sum(axis=1)

        claims = np.flatnonzero(n)
        low, high = cdf[rows, n][claims], cdf[rows, n + 1][claims]
        steps = []
        for shock, factor in zip(shocks, factors, strict=True):
            seen = v = factor[claims]
            if count in shock.on:
                joint = shock.link.oracle.cdf
                seen = np.clip((joint(np.c_[high, v]) - joint(np.c_[low, v])) / np.maximum(high - low, 1e-300), 0, 1)
                low, high = _h(shock.link, low, v), _h(shock.link, high, v)
            if cost in shock.on:
                steps.append((shock.link, seen))

        margin = fit().margins[cost]
        dispersion = predictive_parameters(margin)["dispersion"]
        scale = np.exp(margin.coefficients["estimate"].iloc[0]) * dispersion
        total = np.zeros(n.size)
        total[claims] = scale * special.gammaincinv(n[claims] / dispersion, _plain_uniform(size_left[claims], steps))
        drawn |= {count: n.reshape(shape), cost: total.reshape(shape)}
    return drawn


def draws_by_row(model: mglm.FittedModel, book, n_draws, seed=1, **options):
    """Each of a model's responses as (draws, rows)."""
    portfolio = model.portfolio(book.assign(row=np.arange(len(book))), n_draws, seed, by="row", **options)
    by_row = portfolio.by_level
    return {name: by_row[name].to_numpy() for name in portfolio.totals.columns}


def assert_means(drawn, means):
    """That draws, which are (draws, rows), have these means on the rows."""
    errors = drawn.std(axis=0) / np.sqrt(len(drawn))
    assert (np.abs(drawn.mean(axis=0) - np.asarray(means)) <= MAX_Z * errors + 1e-9).all()


def assert_same_distribution(found, expected):
    """That two sets of draws agree on the means of log(1 + y), and on all the covariances within and across rows."""
    first, second = (np.log1p(np.hstack([drawn[name] for name in expected])) for drawn in (found, expected))
    centre = second.mean(axis=0)
    i, j = np.triu_indices(centre.size)
    first, second = (np.hstack([x, (x - centre)[:, i] * (x - centre)[:, j]]) for x in (first, second))
    variances = first.var(axis=0) / len(first) + second.var(axis=0) / len(second)
    z = (first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variances + 1e-12)
    assert np.abs(z).max() < MAX_Z


def where_given(drawn, given):
    """The draws that have the `given` values, which are lists with NaN. A cost need only be within 12%."""
    drawn = {name: values.copy() for name, values in drawn.items()}
    agrees = True
    for name, values in given.items():
        rows = np.flatnonzero(~np.isnan(values))
        values = np.array(values)[rows]
        agrees &= (np.abs(drawn[name][:, rows] - values) <= 0.12 * values * (name in COUNT_OF)).all(axis=1)
        drawn[name][:, rows] = values
    return {name: values[agrees] for name, values in drawn.items()}
