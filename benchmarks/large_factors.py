"""Errors, parameter risk and saved files under credibility on 50,000 levels: `python -m benchmarks.large_factors`."""

import sys
import tempfile
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.tools import markdown, peak_memory, run_all, seconds
from mglm import Margin, Model

ROWS = 300_000
LEVELS = 50_000
DRAWS = 100
TERMS = "credibility(x) + use + age"
COUNT = Margin(f"n ~ {TERMS}", "poisson")
TWO_COUNTS = Model([COUNT, Margin(f"m ~ {TERMS}", "poisson")], "gaussian")
CASES = {
    "A count and its cost": (Model([COUNT, Margin(f"cost ~ {TERMS}", "gamma", exposure="n")]), None),
    "Two counts, Gaussian copula": (TWO_COUNTS, None),
    "The same, clustered by 6,000 brokers": (TWO_COUNTS, "broker"),
}


def _book():
    rng = np.random.default_rng(0)
    level = rng.integers(0, LEVELS, ROWS)
    frequency = 0.5 * rng.lognormal(0, 0.4, LEVELS)[level]
    uniforms = special.ndtr(rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], ROWS))
    book = pd.DataFrame(stats.poisson.ppf(uniforms, frequency[:, None]), columns=["n", "m"])
    book["cost"] = rng.gamma(2 * book["n"], 100 * rng.lognormal(0, 0.3, LEVELS)[level])
    book["use"] = rng.choice(list("abcde"), ROWS)
    return book.assign(x=level, age=rng.uniform(18, 80, ROWS), broker=rng.integers(0, 6_000, ROWS))


def _measure(name):
    """Return the processor time of each step, and the size of the saved model in bytes."""
    model, cluster = CASES[name]
    book = _book()
    clock = [process_time()]
    fit = model.fit(book, cluster=cluster)
    clock.append(process_time())
    fit.total_premium(book)
    clock.append(process_time())
    fit.predict_interval(book)
    clock.append(process_time())
    fit.portfolio(book, DRAWS, seed=1, parameter_risk=True)
    clock.append(process_time())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        fit.save(path)
        return np.diff(clock), path.stat().st_size


def large_factors():
    rows = []
    for name in CASES:
        peak, (times, size) = peak_memory(_measure, name)
        rows.append([name, *map(seconds, times), f"{size / 1e6:.0f} MB", f"{peak:,.0f} MB"])
    steps = ["`fit`", "`total_premium`", "`predict_interval`", f"{DRAWS} draws with `parameter_risk`"]
    return markdown(["Model", *steps, "Saved file", "Peak memory"], rows)


if __name__ == "__main__":
    run_all({"large-factors": large_factors}, "limits.md", sys.argv[1:])
