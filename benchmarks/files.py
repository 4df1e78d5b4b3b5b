"""Fits from files: a CSV file against PyArrow's read, and Parquet beyond memory."""

import pickle
import tempfile
from csv import QUOTE_NONNUMERIC
from functools import partial
from pathlib import Path
from time import perf_counter
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

import mglm
from benchmarks.main_job import book_of
from benchmarks.tools import STRONG, gamma_book, gamma_model, markdown, peak_memory, require, seconds, timed
from mglm.data.source import StreamSource, apply_steps


def _csv_row(name, book, fit, **writing):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "book.csv")
        book.to_csv(path, index=False, **writing)
        read, _ = timed(partial(csv.read_csv, path), 15)
        in_memory, expected = timed(partial(fit, book), 15)
        from_file, found = timed(partial(fit, path), 15)
    require(abs(found.loglik - expected.loglik) < 1e-2, "the file gives another fit")
    return [name, *map(seconds, (read, in_memory, from_file)), f"**{(from_file - in_memory) / read:.2f}**"]


def csv_file():
    book, fit = book_of("gumbel"), partial(gamma_model("gumbel").fit, standard_errors=False)
    rng, size = np.random.default_rng(0), len(book)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, size), "D")
    years, value = rng.integers(1, 366, size) / 365, rng.integers(1000, 900_000, size)
    policies = book.assign(start=start, years=years, value=value, claims=rng.poisson(0.3 * years))
    counts = mglm.Margin("claims ~ a + value", "poisson", exposure="years")
    rows = [
        _csv_row("The main job", book, fit),
        _csv_row("The same, with quotes", book, fit, quoting=QUOTE_NONNUMERIC),
        _csv_row(
            "Counts, chosen by day-first dates",
            policies,
            partial(counts.fit, where="start >= '2021-01-01'"),
            date_format="%d/%m/%Y",
        ),
    ]
    return markdown(["CSV file", "PyArrow's read", "Fit in memory", "Fit from the file", "Extra cost, in reads"], rows)


def _fit_folder(folder, errors):
    start = perf_counter()
    fit = gamma_model("gumbel").fit(folder, standard_errors=errors)
    return perf_counter() - start, fit.copula.theta


def _traffic(folder):
    """The passes of a default fit, and the bytes that one part returns over all of them, samples aside."""
    sizes, reduce = [], StreamSource.reduce

    def watched(source, function):
        result = apply_steps((*source.steps, function), next(iter(source.parts[0]())))
        sizes.append(0 if isinstance(result, list) else len(pickle.dumps(result)))
        return reduce(source, function)

    with mock.patch.object(StreamSource, "reduce", watched):
        gamma_model("gumbel").fit(folder)
    return len(sizes), sum(sizes)


def out_of_core():
    rows, copula = [], mglm.copula(f"gumbel(theta={STRONG['gumbel']})")
    with tempfile.TemporaryDirectory() as folder:
        for part in range(1, 41):
            book = gamma_book(copula.sample(1_000_000, 2, seed=part), seed=100 + part)
            parquet.write_table(pa.Table.from_pandas(book), Path(folder, f"{part:02}.parquet"))
            if part == 4:
                passes, returned = _traffic(folder)
            if part in (4, 12, 40):
                (_, (quick, _)), (peak, (spent, theta)) = (
                    peak_memory(_fit_folder, folder, errors) for errors in (False, True)
                )
                require(abs(theta - STRONG["gumbel"]) < 0.01, f"θ is {theta}")
                rows.append(
                    [
                        f"{part} million",
                        seconds(quick),
                        seconds(spent),
                        f"{spent * 1000 / part:.0f} ns",
                        f"{peak:,.0f} MB",
                    ]
                )
    core_hours = 2 * spent / 40e6 * 1e10 / 3600
    return markdown(["Rows of Parquet", "Without errors", "With errors", "For each row", "Peak memory"], rows) + (
        f"\n\n**An estimate for 1e10 rows, not a measurement.** The default fit makes {passes} passes, and a "
        "partition returns "
        f"{returned / 1000:,.0f} kB of sums over all of them, whatever its size. At the rate above, 1e10 rows take "
        f"{core_hours:.1f} core-hours, or {core_hours * 3600 / 100:,.0f} seconds on 100 such cores. In "
        "2,000 partitions, "
        f"{returned * 2000 / 1e6:,.0f} MB of sums cross the network. Scheduling adds about "
        f"{passes * 2000 * 3 / 1000:,.0f} seconds, at "
        "three tasks a partition in each pass and an assumed millisecond a task; slower storage than a local "
        "disk adds more."
    )
