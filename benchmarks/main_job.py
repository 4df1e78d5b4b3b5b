"""Two gamma margins on two factors of 20 levels, a million rows, under each of four copulas."""

import statistics
import tracemalloc
from collections import defaultdict
from functools import cache, partial
from time import perf_counter
from unittest import mock

import numpy as np
from scipy import special

from benchmarks import peers
from benchmarks.tools import STRONG, gamma_book, gamma_model, markdown, pair_uniforms, require, seconds, timed, times
from mglm.data.source import MemorySource

ROWS = 1_000_000


@cache
def book_of(copula, rows=ROWS):
    return gamma_book(pair_uniforms(copula, STRONG[copula], rows, np.random.default_rng(1)))


def working_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _gap(label, fits, expected):
    gap = max(np.abs(peers.estimates(fit) - expected).max() for fit in fits)
    require(gap < 1e-3, f"{label}: the estimates differ by {gap}")
    return gap


def main():
    rows, ratios = [], []
    for copula in STRONG:
        book, model = book_of(copula), gamma_model(copula)
        ours, fit = timed(partial(model.fit, book), 25)
        quick, without = timed(partial(model.fit, book, standard_errors=False), 25)
        peer, expected = timed(partial(peers.main_job, book, copula), 3)
        expert, grouped = timed(partial(peers.main_job, book, copula, grouped=True), 3)
        gap = max(_gap(copula, [fit, without], found) for found in (expected, grouped))
        ratios.append((peer / ours, expert / ours, peer / quick))
        memory = working_memory(partial(model.fit, book)) / book.memory_usage().sum()
        rows.append([copula, seconds(ours), seconds(peer), *map(times, ratios[-1]), f"{gap:.0e}", f"{memory:.2f}"])
    means = [f"**{times(statistics.geometric_mean(column))}**" for column in zip(*ratios, strict=True)]
    headers = [
        "Copula",
        "mglm",
        "Peer",
        "Faster by",
        "Against glum on grouped rows",
        "With `standard_errors=False`",
        "Largest difference",
        "Memory / input",
    ]
    return markdown(headers, [*rows, ["Geometric mean", "", "", *means, "", ""]])


def book_with_claims(copula):
    """The main job's factors. Each cost is a total over a count of claims, and falls with age."""
    rng = np.random.default_rng(1)
    uniforms = pair_uniforms(copula, STRONG[copula], ROWS, rng)
    book = gamma_book(uniforms)[["a", "b"]].assign(claims=1 + rng.poisson(0.5, ROWS), age=rng.integers(18, 90, ROWS))
    for j, u in enumerate(uniforms.T, 1):
        effects = sum(0.4 * np.sin(j + k + 1.7 * book[name].cat.codes.astype(float)) for k, name in enumerate("ab"))
        shape = 1 + j
        book[f"y{j}"] = (
            np.exp(5 + effects - 0.005 * book["age"]) * special.gammaincinv(shape * book["claims"], u) / shape
        )
    return book


def real_book():
    rows, ratios = [], []
    for copula in STRONG:
        book, model = book_with_claims(copula), gamma_model(copula, formula="a + b + age", exposure="claims")
        ours, fit = timed(partial(model.fit, book), 15)
        peer, expected = timed(partial(peers.real_book, book, copula), 3)
        gap = _gap(copula, [fit], expected)
        ratios.append(peer / ours)
        memory = working_memory(partial(model.fit, book)) / book.memory_usage().sum()
        rows.append([copula, seconds(ours), seconds(peer), times(peer / ours), f"{gap:.0e}", f"{memory:.2f}"])
    mean = ["Geometric mean", "", "", f"**{times(statistics.geometric_mean(ratios))}**", "", ""]
    return markdown(["Copula", "mglm", "Peer", "Faster by", "Largest difference", "Memory / input"], [*rows, mean])


def variations():
    book, model, rows = book_of("gumbel"), gamma_model("gumbel"), []
    cases = {
        "Categorical columns, two threads": (book, 2),
        "One thread": (book, 1),
        "Text columns": (book.astype({"a": "str", "b": "str"}), 2),
        "Columns of Python objects": (book.astype({"a": object, "b": object}), 2),
        "10,000 rows": (book.head(10_000), 2),
    }
    for label, (data, threads) in cases.items():
        (ours, fit), (quick, without) = (
            timed(partial(model.fit, data, standard_errors=errors, threads=threads), 25) for errors in (True, False)
        )
        peer, expected = timed(
            lambda data=data: peers.main_job(data.astype(dict.fromkeys("ab", "category")), "gumbel"), 3
        )
        _gap(label, [fit, without], expected)
        rows.append([label, seconds(ours), seconds(peer), times(peer / ours), times(peer / quick)])
    return markdown(["Gumbel copula", "mglm", "Peer", "Faster by", "With `standard_errors=False`"], rows)


# The function that runs each pass, and what the pass is for.
_PASSES = {
    "open": "Read and check the columns",
    "fit_glms": "Find the levels",
    "cell_tables": "Sum the cells",
    "maximise": "Uniforms, the copula's last step, and the sums for two-stage errors",
}


def passes():
    """Times each pass from the inside, on one thread, against one read of all four columns."""
    import inspect

    book, model, spent, each = book_of("gumbel"), gamma_model("gumbel"), defaultdict(list), MemorySource.each
    columns = [book["y1"].to_numpy(), book["y2"].to_numpy(), book["a"].array.codes, book["b"].array.codes]
    read, _ = timed(lambda: [column.max() for column in columns], 31)

    def watched(source, function):
        frame, start = inspect.currentframe(), perf_counter()
        while frame is not None and frame.f_code.co_name not in _PASSES:
            frame = frame.f_back
        results = list(each(source, function))
        if frame is not None and len(source.blocks) > 1:
            spent[frame.f_code.co_name][-1] += perf_counter() - start
        return iter(results)

    with mock.patch.object(MemorySource, "each", watched):
        for _ in range(9):
            for name in _PASSES:
                spent[name].append(0.0)
            model.fit(book, threads=1)
    costs = {label: statistics.median(spent[name]) for name, label in _PASSES.items()}
    whole, _ = timed(partial(model.fit, book, threads=1), 9)
    costs["All else: samples, tables, small matrices"] = max(whole - sum(costs.values()), 0)
    require(all(any(spent[name]) for name in _PASSES), "A pass was not found. Has its function been renamed?")
    rows = [[label, seconds(cost), f"{cost / read:.0f}"] for label, cost in costs.items()]
    return markdown(["Pass", "Time", f"In reads of the columns ({seconds(read)})"], rows)
