"""Timing, memory, data and page-keeping that the benchmarks and the studies share."""

import multiprocessing
import os
import re
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import mglm
from benchmarks.oracles import bicop

DOCS = Path(__file__).resolve().parent.parent / "docs"
# Spearman's ρ = 0.8, as in the slides of Brouste, Dutang, Hovsepyan and Rohmer (2024).
STRONG = {"gaussian": 0.814, "clayton": 3.188, "frank": 7.902, "gumbel": 2.582}


class NoData(Exception):
    """A real data set is needed, and MGLM_DATA does not have it."""


def real(name):
    path = Path(os.environ.get("MGLM_DATA", "."), f"{name}.csv.gz")
    if not path.exists():
        raise NoData(f"set MGLM_DATA to a folder that holds {path.name}")
    return pd.read_csv(path, low_memory=False)


def timed(function, repeats=5):
    """The median time of several runs, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def timed_in_turns(functions, repeats):
    """`timed` for several functions, which take turns so that a change in the machine's speed affects all alike.

    Each timed run follows an untimed one of the same function.
    """
    times = [[] for _ in functions]
    results = [None] * len(functions)
    for _ in range(repeats):
        for i, function in enumerate(functions):
            function()
            time, results[i] = timed(function, 1)
            times[i].append(time)
    return [(statistics.median(each), result) for each, result in zip(times, results, strict=True)]


def own_peak():
    """The peak resident megabytes of this process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _measured(function, arguments):
    warnings.simplefilter("ignore", mglm.MglmWarning)
    result = function(*arguments)
    return own_peak(), result


def peak_memory(function, *arguments):
    """The peak resident megabytes of a fresh process that calls the function, imports included; and its result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def in_processes(function, cases):
    """For studies that count, and so need no quiet machine."""
    quiet = partial(warnings.simplefilter, "ignore", mglm.MglmWarning)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=quiet) as pool:
        return list(pool.map(function, cases))


def require(holds, message):
    """A ratio means nothing unless both sides computed the same thing."""
    if not holds:
        raise AssertionError(message)


def cost_of_check(module, name, fits):
    """The table of what a check adds to each of the labelled `fits`. The check is the function `name` of a module.

    It is timed from the inside, since the difference of two whole fits would be lost in their noise.
    """
    check = getattr(module, name)
    spent = []

    def timed_check(*arguments):
        start = time.perf_counter()
        found = check(*arguments)
        spent[-1] += time.perf_counter() - start
        return found

    rows = []
    for label, fit in fits.items():
        spent.clear()
        whole = []
        with mock.patch.object(module, name, timed_check):
            for _ in range(15):
                spent.append(0.0)
                start = time.perf_counter()
                fit()
                whole.append(time.perf_counter() - start)
        own, rest = statistics.median(spent), statistics.median(np.subtract(whole, spent))
        rows.append([label, seconds(rest), seconds(own), f"**{own / rest:.1%}**"])
    return markdown(["Fit", "Without the check", "The check", "Adds"], rows)


def seconds(value):
    return f"{value * 1000:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def times(ratio):
    return f"{ratio:.1f}×" if ratio < 10 else f"{ratio:,.0f}×"


def pair_uniforms(name, theta, rows, rng):
    """Drawn by pyvinecopulib, so that no sample depends on the code that is being measured."""
    u = rng.random((rows, 2))
    u[:, 1] = bicop(name, theta).hinv1(u)
    return u


def gamma_book(uniforms, levels=(20, 20), seed=0):
    """Gamma responses y1, y2, … on factors a, b, …, with effects that do not depend on the seed."""
    rng, rows = np.random.default_rng(seed), len(uniforms)
    codes = {name: rng.integers(count, size=rows) for name, count in zip("abcdefghijkl", levels, strict=False)}
    book = {
        name: pd.Categorical.from_codes(code, [f"{name}{i:04}" for i in range(count)])
        for (name, code), count in zip(codes.items(), levels, strict=True)
    }
    for j, u in enumerate(uniforms.T, 1):
        eta = 5 + sum(0.4 * np.sin(j + k + 1.7 * code) for k, code in enumerate(codes.values()))
        book[f"y{j}"] = np.exp(eta) * special.gammaincinv(1 + j, u) / (1 + j)
    return pd.DataFrame(book)


def gamma_model(copula, responses=2, formula="a + b", **options):
    return mglm.Model([mglm.Margin(f"y{j + 1} ~ {formula}", "gamma", **options) for j in range(responses)], copula)


def markdown(headers, rows):
    lines = [headers, ["---", *["--:"] * (len(headers) - 1)], *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Replaces what stands between the markers for this name: on this page, or else on the page that has them."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    pages = [DOCS / page, *sorted(DOCS.glob("*.md"))]
    path = next((path for path in pages if start in path.read_text(encoding="utf-8")), pages[0])
    before, _, rest = path.read_text(encoding="utf-8").partition(start)
    require(end in rest, f"{page} has no markers for {name}")
    path.write_text(f"{before}{start}\n\n{text}\n\n{rest[rest.index(end) :]}", encoding="utf-8")


def run_all(jobs, page, arguments):
    """Runs the named jobs, or all of them, and prints each one's table. With --publish, also updates the page."""
    names = [name for name in arguments if name != "--publish"] or list(jobs)
    if unknown := set(names) - set(jobs):
        raise SystemExit(
            f"Unknown: {', '.join(sorted(unknown))}. Choose from: {', '.join(jobs)}; add --publish to "
            "update the manual."
        )
    warnings.simplefilter("ignore", mglm.MglmWarning)
    for name in names:
        print(f"\n## {name}\n", flush=True)
        try:
            text = jobs[name]()
        except NoData as reason:
            print(f"Skipped: {reason}.")
            continue
        print(text, flush=True)
        if "--publish" in arguments:
            publish(page, name, text)
