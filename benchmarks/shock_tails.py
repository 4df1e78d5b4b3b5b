"""The size and the power of `copula_tests` under shocks: python -m benchmarks.shock_tails [BOOKS] [DESIGN …]."""

import sys
import warnings
from functools import partial

import numpy as np

import mglm
from benchmarks import shock_books as books

AMOUNT = mglm.Margin("b ~ x", "gamma", link="log")
LEVEL = 0.05
BY_YEAR = "shock(by='year', copula='gumbel(theta=1.1)')"


def small_keys(rng):
    return books.with_row_copula(rng)[1], "shock(by='customer')"


def large_keys(rng):
    return books.large_keys(rng, n_years=40)[1], "shock(by='year', copula='gaussian')"


def crossed_keys(rng, copula=("gumbel", 1.5), last="shock(by='customer', copula='gaussian')"):
    """Five years of each customer, where the strength of the years' shock is given."""
    table = books.panel(5, 500, rng)
    year, customer = (books.factor(table, key, rng) for key in ("year", "customer"))
    left = [books.shocked(("gaussian", 0.5), u, customer) for u in books.within_row(copula, len(table), rng)]
    first, second = (books.shocked(("gumbel", 1.1), u, year) for u in left)
    return table.assign(a=books.counts(table, first), b=books.amounts(table, second)), [BY_YEAR, last]


with_ties = partial(crossed_keys, last="exchangeable(by='customer')")
# Each design has a book, and the copula that is fitted to it.
DESIGNS = {
    "small": (small_keys, "clayton"),
    "large": (large_keys, "gumbel"),
    "crossed": (crossed_keys, "gumbel"),
    "ties": (partial(with_ties, copula=("gaussian", 0.5)), "gaussian"),
    "small-wrong": (small_keys, "gumbel"),
    "large-wrong": (large_keys, "gaussian"),
    "crossed-wrong": (crossed_keys, "gaussian"),
    "ties-wrong": (with_ties, "gaussian"),
}


def p_value(design, seed):
    book, copula = DESIGNS[design]
    table, across = book(np.random.default_rng(seed))
    fit = mglm.Model([books.count_margin("a"), AMOUNT], copula, across=across).fit(table, standard_errors=False)
    return fit.copula_tests(table).loc["all", "p_value"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mglm.MglmWarning)
    n_books = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    for design in sys.argv[2:] or DESIGNS:
        p_values = np.array([p_value(design, seed) for seed in range(n_books)])
        n_rejected = (p_values < LEVEL).sum()
        print(f"{design}: {n_rejected} of {n_books} rejected, median p {np.median(p_values):.2g}", flush=True)
