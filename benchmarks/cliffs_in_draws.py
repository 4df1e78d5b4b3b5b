"""Draws under a vine and under Gumbel's copula, and a deductible across eight benefits, against release 558b180.

Each side fits its own model in a process of its own. Only the draws or the prices are timed.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mglm
from benchmarks import dependence
from benchmarks.releases import built_release, in_fresh_process
from benchmarks.tools import markdown, own_peak, real, require, seconds, timed, times
from mglm.kernels import native

# Two simulated means agree if they differ by less than so many standard errors.
_MAX_STANDARD_ERRORS = 4.5


def _means_and_bounds(portfolio):
    """The mean of each response's total, and the standard deviation of the sum of all, which shows the dependence."""
    totals = portfolio.totals
    spread = totals.sum(axis=1).std()
    errors = np.array([*totals.sem(), spread / np.sqrt(2 * len(totals))])
    return [*totals.mean(), spread], [*(_MAX_STANDARD_ERRORS * errors)]


def _prices_and_bounds(prices):
    return prices["net"].tolist(), prices["net_error"].tolist()


def _counts_under_a_vine():
    book = dependence.health()
    margins = [
        mglm.Margin(f"{name} ~ {dependence.PERSON}", "negative_binomial", exposure="policy_years")
        for name in book.filter(regex="^num_")
    ]
    return partial(mglm.Model(margins, "vine").fit(book).portfolio, book, 100, seed=1), _means_and_bounds


def _motor_under_gumbel():
    book, fit = dependence.motor("gumbel")
    return partial(fit.portfolio, book, 1000, seed=1), _means_and_bounds


def _deductible_across_benefits():
    # Few people are over 65, and they have no claim of some benefits.
    book = real("euhealthinsurance").query("group == 'train' and age_at_inception <= 65")
    amounts = list(book.filter(regex="^amt_"))
    band = pd.cut(book["age_at_inception"], [-1, 18, 35, 50, 65])
    book = book[[*amounts, "relation", "gender", "policy_years"]].assign(band=band)
    margins = [
        mglm.Margin(
            f"{name} ~ {dependence.PERSON}", "gamma", occurrence=f"~ {dependence.PERSON}", exposure="policy_years"
        )
        for name in amounts
    ]
    term = {"net": f"max({' + '.join(amounts)} - 200, 0)"}
    return partial(mglm.Model(margins, "gaussian").fit(book).expected, book, term), _prices_and_bounds


WORK = {
    "Eight health counts under a vine, 100 draws": _counts_under_a_vine,
    "`pg15training` under Gumbel's copula, 1,000 draws": _motor_under_gumbel,
    "A deductible across eight health benefits": _deductible_across_benefits,
}


def measure(folder, name):
    """The median of three runs, or one that takes over twenty seconds; and the peak memory during the first."""
    require(mglm.__file__.startswith(folder), f"{mglm.__file__} is not the release")
    require(native() is not None, "the kernels were not built")
    warnings.simplefilter("ignore")
    work, figures = WORK[name]()
    # This makes Linux forget the peak of reading the data and of the fit.
    Path("/proc/self/clear_refs").write_text("5")
    first, result = timed(work, 1)
    peak = own_peak()
    print(json.dumps([timed(work, 3)[0] if first < 20 else first, peak, *figures(result)]))


def _run(name, folder=""):
    time, peak, *figures = in_fresh_process(measure, folder, name)
    return time, peak, *map(np.array, figures)


def against_release():
    real("euhealthinsurance")
    real("pg15training")
    rows = []
    for name in WORK:
        time, peak, values, bounds = _run(name)
        release_time, release_peak, release_values, release_bounds = _run(name, built_release())
        gap = (np.abs(values - release_values) / np.hypot(bounds, release_bounds)).max()
        require(gap < 1, f"{name}: the results differ by {gap} times their error bounds")
        ratio = f"**{times(release_time / time)}**"
        rows.append([name, seconds(time), seconds(release_time), ratio, f"{peak:,.0f} MB", f"{release_peak:,.0f} MB"])
    return markdown(["Work", "mglm", "Release 558b180", "Faster by", "Peak memory", "The release's"], rows)
