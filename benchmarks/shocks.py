"""Shocks: what they add to a fit, and how well the intervals of their strengths cover."""

from functools import partial

import numpy as np

import mglm
from benchmarks import shock_books as known
from benchmarks.tools import in_processes, markdown, seconds, timed, times

SAMPLES = 400
CASES = {
    "One count, 1,000 keys of 4 rows": known.one_count,
    "A count and an amount under Clayton's copula, 600 keys of 4": known.with_row_copula,
    "Gaussian links of both signs under Gumbel's copula, 100 keys of 60": known.large_keys,
    "60 years, then a shock by 750 customers": known.year_and_customer,
    "60 years, then `exchangeable` customers": partial(known.year_and_customer, last="exchangeable"),
    "A count and its cost, 150 keys of 40": known.counts_and_sizes,
    "A count and its single claims, 150 keys of 40": partial(known.counts_and_sizes, per_claim=True),
    "Lognormal amounts that are fitted as gamma, 150 keys of 40": partial(
        known.one_amount, n_years=150, n_customers=40, is_lognormal=True
    ),
    "An amount, only 40 keys of 400": known.one_amount,
}


def _covered(name):
    rng, found = np.random.default_rng(2024), []
    for _ in range(SAMPLES):
        model, table, options, truth = CASES[name](rng)
        found.append(model.fit(table, threads=1, **options).dependence[["estimate", "lower", "upper"]].T.to_numpy())
    estimates, lower, upper = np.swapaxes(found, 0, 1)
    shares = np.mean((lower < truth) & (truth < upper), axis=0)
    medians = ", ".join(f"{median:.3f}" for median in np.median(estimates, axis=0))
    return [name, ", ".join(map(str, truth)), medians, ", ".join(f"{share:.1%}" for share in shares)]


def coverage():
    return markdown(["Book", "Truth", "Median estimate", "Covered"], in_processes(_covered, CASES))


def cost():
    """The same count on a million rows, tied by a Gumbel shock and by the Gaussian model of `exchangeable`."""
    rows = []
    for label, n_years, n_customers in (("200,000 keys of 5 rows", 5, 200_000), ("100 keys of 10,000", 10_000, 100)):
        rng = np.random.default_rng(0)
        table = known.panel(n_years, n_customers, rng)
        u = known.shocked(("gumbel", 1.3), rng.random(len(table)), known.factor(table, "customer", rng))
        table["a"] = known.counts(table, u)

        spent = []
        for across in ("exchangeable(by='customer')", "shock(by='customer')"):
            model = mglm.Model([known.count_margin("a")], across=across)
            spent.append(timed(partial(model.fit, table), 3)[0])
        rows.append([label, *map(seconds, spent), times(spent[1] / spent[0])])
    return markdown(["A million rows", "`exchangeable`", "A Gumbel shock", "The shock takes"], rows)
