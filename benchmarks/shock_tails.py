"""The size and the power of `copula_tests` under shocks."""

from functools import partial

import numpy as np

import mglm
from benchmarks import shock_books as books
from benchmarks.tools import in_processes, markdown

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
# Each design has a book and a copula that is right for it, and then a book and a copula that is wrong for it.
DESIGNS = {
    "Small keys": ((small_keys, "clayton"), (small_keys, "gumbel")),
    "40 large keys": ((large_keys, "gumbel"), (large_keys, "gaussian")),
    "Five years, then a shock by customer": ((crossed_keys, "gumbel"), (crossed_keys, "gaussian")),
    "Five years, then `exchangeable` customers": (
        (partial(with_ties, copula=("gaussian", 0.5)), "gaussian"),
        (with_ties, "gaussian"),
    ),
}


def _p_value(book, copula, seed):
    table, across = book(np.random.default_rng(seed))
    fit = mglm.Model([books.count_margin("a"), AMOUNT], copula, across=across).fit(table, standard_errors=False)
    return fit.copula_tests(table).loc["all", "p_value"]


def _rejected(book, copula, n_books):
    p_values = np.array(in_processes(partial(_p_value, book, copula), range(n_books)))
    return f"{np.sum(p_values < LEVEL)} of {n_books}"


def size_and_power():
    rows = [[name, _rejected(*right, 100), _rejected(*wrong, 20)] for name, (right, wrong) in DESIGNS.items()]
    return markdown(["Shocks", "The right copula is rejected", "A wrong copula is rejected"], rows)
