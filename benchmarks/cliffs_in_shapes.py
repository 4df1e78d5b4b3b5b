"""A monotone factor with many levels, and a curve for each of many levels, against the release."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mglm
from benchmarks.releases import RELEASE, built_release, in_fresh_process
from benchmarks.tools import markdown, own_peak, require, seconds, timed, times

N_ROWS = 100_000
# For each case: the formula, the family, the levels of f, and how far the true effect of f rises from first to last.
MONOTONE = {
    "Monotone, 200 levels, Poisson": ("y ~ f + zone + z", "poisson", 200, 1.0),
    "Monotone, 800 levels, Poisson": ("y ~ f + zone + z", "poisson", 800, 1.0),
    "Monotone, 1,600 levels, Poisson": ("y ~ f + zone + z", "poisson", 1600, 1.0),
    "Monotone, 800 levels, Poisson, truth reversed": ("y ~ f + zone + z", "poisson", 800, -1.0),
    "Monotone, 800 levels, gamma, flat truth, beside `s(x)`": ("y ~ f + zone + s(x)", "gamma", 800, 0.0),
}
CURVES = {
    "`s(x, by=f)`, 200 levels, Poisson": ("y ~ s(x, by=f) + zone", "poisson", 200, 0.0),
    "`s(x, by=f)`, 200 levels, gamma": ("y ~ s(x, by=f) + zone", "gamma", 200, 0.0),
}
# The mean gap between the two sides' estimates may be this many standard errors. Each side stops its search for the
# smoothing parameters within about a tenth of their own standard errors, so curves agree less closely.
_MAX_MONOTONE_GAP = 0.01
_MAX_CURVE_GAP = 0.05


def _book(family, n_levels, rise, has_curves):
    rng = np.random.default_rng(1)
    level = rng.integers(n_levels, size=N_ROWS)
    book = pd.DataFrame({"f": pd.Categorical(level, ordered=True), "zone": rng.choice(list("abcdefgh"), N_ROWS)})
    book["x"] = rng.uniform(size=N_ROWS)
    book["z"] = rng.normal(size=N_ROWS)
    eta = -0.5 + rise * (level / n_levels - 0.5) + 0.2 * (book["zone"] == "b")
    eta += 0.5 * np.sin(6 * book["x"] + level) if has_curves else 0.1 * book["z"]
    book["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.gamma(2, np.exp(eta) / 2)
    return book


def measure(release_folder, name):
    """Prints the time of one case's default fit, the peak memory of this process, and the estimates."""
    require(Path(mglm.__file__).is_relative_to(release_folder or "/"), f"{mglm.__file__} is not the release")
    warnings.simplefilter("ignore")
    formula, family, n_levels, rise = (MONOTONE | CURVES)[name]
    book = _book(family, n_levels, rise, has_curves=name in CURVES)
    margin = mglm.Margin(formula, family, monotone=None if name in CURVES else {"f": "increasing"})

    # The first fit of a process imports modules. The release's fits are long enough to be timed once.
    mglm.Margin("y ~ z", family, monotone={"z": "increasing"}).fit(book[:1000])
    time, fit = timed(partial(margin.fit, book), 1 if release_folder else 3)
    peak = own_peak()
    print(json.dumps([time, peak, fit.coefficients["estimate"].tolist(), fit.coefficients["std_error"].tolist()]))


def against_release():
    release_folder = built_release()
    rows = []
    for name in MONOTONE | CURVES:
        time, peak, estimates, errors = in_fresh_process(measure, "", name)
        release_time, release_peak, release_estimates, _ = in_fresh_process(measure, release_folder, name)

        gap = np.abs(np.subtract(estimates, release_estimates)).mean() / np.mean(errors)
        max_gap = _MAX_CURVE_GAP if name in CURVES else _MAX_MONOTONE_GAP
        require(gap < max_gap, f"{name}: the estimates differ by {gap} standard errors on average")
        speed = [seconds(time), seconds(release_time), f"**{times(release_time / time)}**"]
        rows.append([name, *speed, f"{peak:,.0f} MB", f"{release_peak:,.0f} MB"])
    headers = [f"{N_ROWS:,} rows", "Time", f"Release {RELEASE}", "Faster by", "Peak memory", "The release's"]
    return markdown(headers, rows)
