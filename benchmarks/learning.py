"""Tariffs that learn, against mgcv, superglm and LightGBM; and how often their bands, groups and tests are right."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy

from benchmarks.tools import NoData, in_processes, markdown, peak_memory, real, seconds, timed, times
from mglm import Margin

PEERS = Path(__file__).parent / "learning_peers"
FACTORS = ["Area", "VehPower", "VehBrand", "VehGas", "Region"]
COVARIATES = ["DrivAge", "VehAge", "BonusMalus", "LogDensity"]


def _french():
    book = real("freMTPL2freq")
    book = book.assign(years=book["Exposure"].clip(upper=1), claims=book["ClaimNb"].clip(upper=4))
    book = book.assign(LogDensity=np.log(book["Density"]), held=book["IDpol"] % 5 == 0)
    return book[[*FACTORS, *COVARIATES, "years", "claims", "held"]].astype(dict.fromkeys(FACTORS, "category"))


def _halves(book):
    return book[~book["held"]].reset_index(drop=True), book[book["held"]]


def _deviance(held, means):
    """The mean Poisson deviance, times 100."""
    claims, means = held["claims"].to_numpy(), np.asarray(means)
    return 200 * np.mean(xlogy(claims, claims / means) - claims + means)


def _margin(factors, covariates, term="s({})", last="credibility({})"):
    terms = [*factors[:-1], last.format(factors[-1]), *map(term.format, covariates)]
    return Margin(f"claims ~ {' + '.join(terms)}", "poisson", exposure="years")


def _peer(book, command, script, *settings):
    """Each script reads the book, times its own fit, and writes the time and then the held-out means."""
    with tempfile.TemporaryDirectory() as folder:
        book.astype({"held": int}).to_csv(given := Path(folder, "book.csv"), index=False)
        done = subprocess.run(
            [command, PEERS / script, given, found := Path(folder, "found"), *settings], capture_output=True
        )
        if done.returncode:
            raise NoData(f"{script} failed: {done.stderr.decode().strip().splitlines()[-1]}")
        time, *means = np.loadtxt(found)
    return time, means


def learning():
    if not shutil.which("Rscript"):
        raise NoData("put Rscript, with mgcv, on the PATH")
    book, python = _french(), os.environ.get("MGLM_PEERS_PYTHON", sys.executable)
    (fitted, held), smooth = _halves(book), _margin(FACTORS, COVARIATES)
    fits = {
        "mglm, four smooths and credibility": partial(smooth.fit, fitted),
        "mglm, `select_interactions` and its fit": lambda: smooth.select_interactions(fitted).fit(fitted),
    }
    ours = {name: (time, fit.predict(held)) for name, run in fits.items() for time, fit in [timed(run)]}
    ((quick, _), (searched, _)), rows = ours.values(), []
    for name, (time, means) in ours.items():
        rows.append([name, f"{_deviance(held, means):.3f}", seconds(time), ""])
    for name, against, *command in (
        ("mgcv, `bam(discrete = TRUE)`", quick, "Rscript", "bam.R"),
        ("superglm, discrete", quick, python, "by_superglm.py"),
        ("LightGBM, defaults", searched, python, "by_lightgbm.py", "0.1"),
        ("LightGBM, learning rate 0.2", searched, python, "by_lightgbm.py", "0.2"),
    ):
        time, means = _peer(book, *command)
        rows.append([name, f"{_deviance(held, means):.3f}", seconds(time), times(time / against)])
    return markdown(["Model", "Held-out deviance", "Time", "mglm is faster by"], rows)


def _other_books():
    book = real("beMTPL97").rename(columns={"nclaims": "claims", "expo": "years"})
    factors, covariates = ["coverage", "sex", "fuel", "use", "fleet", "postcode"], ["ageph", "bm", "power", "agec"]
    yield "beMTPL97", book, factors, covariates
    book = real("pg15training").iloc[21:].assign(claims=lambda t: t["Numtppd"], years=lambda t: t["Exppdays"] / 365)
    factors = ["Gender", "Type", "Category", "Occupation", "C(Group1)", "Group2"]
    yield "pg15training", book, factors, ["Age", "Bonus", "Poldur", "Value", "Density"]
    book = real("dataCar").rename(columns={"numclaims": "claims", "exposure": "years"})
    yield "dataCar", book, ["gender", "area", "veh_body"], ["veh_value", "veh_age", "agecat"]


def books():
    rows = []
    for name, book, factors, covariates in _other_books():
        fitted, held = _halves(book.assign(held=np.arange(len(book)) % 5 == 0))
        smooth = _margin(factors, covariates)
        # A plain factor cannot price a thin level without claims, or one that it has not seen.
        banded = _margin(factors, covariates, "cut({}, 10)", "lump({}, 500)")
        searched = smooth.select_interactions(fitted)
        figures = [f"{_deviance(held, margin.fit(fitted).predict(held)):.3f}" for margin in (banded, smooth, searched)]
        rows.append([name, *figures, searched.formula.count("credibility") - 1])
    return markdown(["Book", "Ten bands", "Smooths and credibility", "With selected pairs", "Pairs"], rows)


def _postcodes(rows, levels):
    rng = np.random.default_rng(1)
    code, use = rng.integers(levels, size=rows, dtype=np.int32), rng.integers(4, size=rows, dtype=np.int8)
    age, years = rng.integers(18, 90, rows, dtype=np.int8), rng.uniform(0.2, 1, rows)
    rates = np.exp(rng.normal(-2, 0.25, levels))[code] * np.exp(((np.arange(90) - 55) / 40) ** 2)[age]
    names = [f"p{i:06}" for i in range(levels)]
    columns = {"postcode": pd.Categorical.from_codes(code, names), "use": pd.Categorical.from_codes(use, list("abcd"))}
    book = pd.DataFrame(columns | {"age": age, "years": years, "claims": rng.poisson(years * rates)})
    margin = Margin("claims ~ use + s(age) + credibility(postcode)", "poisson", exposure="years")
    time, fit = timed(partial(margin.fit, book), 3)
    return time, fit.parameter_table.loc["sd[postcode]", "estimate"]


def levels():
    rows = []
    for size, count in ((1_000_000, 20_000), (10_000_000, 20_000), (1_000_000, 200_000)):
        peak, (time, spread) = peak_memory(_postcodes, size, count)
        rows.append([f"{size:,}", f"{count:,}", seconds(time), f"{peak:,.0f} MB", f"{spread:.3f}"])
    return markdown(["Rows", "Levels", "Time", "Peak memory", "Spread (truly 0.25)"], rows)


_LAWS = {
    "Poisson counts": ("poisson", lambda rng, mean: rng.poisson(0.1 * mean), 0.1),
    "Gamma costs": ("gamma", lambda rng, mean: rng.gamma(1, mean), 1),
    "Lognormal costs (σ = 1.5), fitted as gamma": (
        "gamma",
        lambda rng, mean: mean * rng.lognormal(-1.125, 1.5, mean.size),
        1,
    ),
}
_ROWS, _BOOKS = 20_000, 200


def _curve(age):
    return np.exp(np.exp((18 - age) / 6) + 0.25 * np.sin(age / 7))


def _trial(case):
    law, seed = case
    (family, draw, unit), rng = _LAWS[law], np.random.default_rng(seed)
    sizes = {"age": 62, "zone": 9, "make": 12, "post": 100}
    book = pd.DataFrame({name: rng.integers(size, size=_ROWS) for name, size in sizes.items()})
    book = book.assign(age=book["age"] + 18, value=rng.random(_ROWS), make=book["make"].astype("category"))
    book["y"] = draw(rng, _curve(book["age"].to_numpy()))
    ages = np.arange(18, 80)
    band = Margin("y ~ s(age)", family).fit(book).predict_interval(pd.DataFrame({"age": ages}))
    covered = np.mean((band["lower"] < unit * _curve(ages)) & (unit * _curve(ages) < band["upper"]))
    margin = Margin("y ~ s(age) + s(value) + credibility(post) + fuse(zone) + make", family)
    rejected = margin.term_tests(book).loc[["s(value)", "credibility(post)", "fuse(zone)", "make"], "p_value"] < 0.05
    paired = margin.select_interactions(book).formula != margin.formula
    groups = np.repeat([0, 1, 2], 3)
    book["y"] = draw(rng, np.array([1, 2, 1.4])[groups][book["zone"]])
    found = Margin("y ~ fuse(zone)", family).fit(book).rating_table()["group"]
    return covered, list(found) == list(groups + 1), paired, *rejected


def honesty():
    shares = [np.mean(in_processes(_trial, [(law, seed) for seed in range(_BOOKS)]), axis=0) for law in _LAWS]
    names = [
        "Points of a known curve inside its 95% band",
        "`fuse` finds exactly three true groups of nine values",
        "A pair is selected from noise",
        *(
            f"`term_tests` at 5% rejects noise in {term}"
            for term in ("`s`", "`credibility`", "`fuse`", "a factor beside them")
        ),
    ]
    return markdown(["", *_LAWS], [[name, *(f"{own[i]:.1%}" for own in shares)] for i, name in enumerate(names)])
