"""Every source, and every number of threads, gives the result of the frame in memory."""

import _thread
import os
import signal
import threading
import time
from decimal import Decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pyarrow import parquet

import mglm
from mglm import Margin, MglmError, Model
from mglm.system.threads import map_long_jobs, map_short_jobs
from tests import books

SMALL = books.counts(books.pair("frank", 3, rows=500), frequency=3).assign(
    young=lambda b: b["age"] < 30, half=lambda b: b["age"] % 2 / 10
)
MARGIN = Margin("y0 ~ zone + young + age + C(half)", "poisson", exposure="years", estimator="mle")


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda t: pl.from_pandas(t).with_columns(pl.col("zone").cast(pl.Categorical)),
        lambda t: pl.from_pandas(t).with_columns(pl.col("zone").cast(pl.Enum(list("ABCD")))),
        lambda t: duckdb.from_df(t),
        pa.Table.from_pandas,
        lambda t: pa.concat_tables([pa.Table.from_pandas(part) for part in (t[:9], t[9:])]),
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(object),
        lambda t: t.astype({"age": "u1", "y0": "u8", "half": "f4", "years": "f4", "zone": "category"}),
        lambda t: t.assign(age=t["age"].map(Decimal)).set_index("use"),
        lambda t: t.to_dict("list"),
    ],
)
def test_every_kind_of_frame(convert):
    pd.testing.assert_frame_equal(MARGIN.fit(convert(SMALL)).coefficients, MARGIN.fit(SMALL).coefficients, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["zone", "young", "age", "y0"])
@pytest.mark.parametrize("convert", [lambda t: t, lambda t: t.astype(object), pl.from_pandas, pa.Table.from_pandas])
def test_missing_values_of_every_type(column, convert):
    table = SMALL.convert_dtypes()
    table.loc[4, column] = pd.NA
    assert MARGIN.fit(convert(table), missing="drop").loglik == pytest.approx(MARGIN.fit(SMALL.drop(index=4)).loglik)


@pytest.mark.parametrize(
    "data",
    [3, None, [1, 2], pd.Series([1]), pl.LazyFrame({"y": ["a"]}).cast(pl.Int64), pd.DataFrame({"y": [[1], [2]]})],
)
def test_what_is_not_data_is_refused(data):
    with pytest.raises(MglmError):
        Margin("y ~ 1", "poisson").fit(data)


TERMS = "zone + lump(postcode, 900) + cut(age, [30, 50]) + bs(value, 4)"
MODELS = {
    "costs": Model([Margin("y0 ~ zone + use", "gamma"), Margin(f"y1 ~ {TERMS}", "gamma")], "gumbel"),
    "counts": Model(
        [
            Margin("n0 ~ zone + use", "negative_binomial(dispersion=0.1)", exposure="years"),
            Margin("n1 ~ zone", "poisson", exposure="years"),
        ]
    ),
}


@pytest.fixture(scope="module")
def large():
    """Sorted by a factor, so that its last level appears only at the end."""
    u, rng = books.pair("gumbel", 2, rows=220_000), np.random.default_rng(0)
    book = books.costs(u).assign(postcode=rng.geometric(0.2, len(u)), value=rng.lognormal(size=len(u)))
    book[["n0", "n1"]] = books.counts(u, frequency=0.3)[["y0", "y1"]]
    book = book.sort_values("zone", ignore_index=True)
    return book, {name: model.fit(book) for name, model in MODELS.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_results_do_not_depend_on_the_threads(large, name):
    for threads in (1, 3):
        fit = MODELS[name].fit(large[0], threads=threads)
        pd.testing.assert_frame_equal(books.estimates(fit), books.estimates(large[1][name]), check_exact=True)


@pytest.fixture
def streaming(monkeypatch):
    monkeypatch.setattr("mglm.io.files.keeping.MEMORY_BUDGET", 2**20)


def write_folder(book, folder):
    for i, rows in enumerate([slice(0, 30_000), slice(0, 0), slice(30_000, 200_000), slice(200_000, None)]):
        part = book[rows].astype({"zone": "category", "use": "str"})
        parquet.write_table(
            pa.Table.from_pandas(part, preserve_index=False), folder / f"part-{i}.parquet", row_group_size=80_000
        )
    (folder / "_SUCCESS").touch()
    return folder


def write_csv(book, folder):
    book.to_csv(folder / "book.csv", index=False)
    return folder / "book.csv"


def write_partitioned(book, folder):
    book.to_parquet(folder, partition_cols=["zone"])
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("write", [write_folder, write_csv, write_partitioned])
def test_streamed_files(large, streaming, tmp_path, write):
    book, fits = large
    path = write(book, tmp_path)
    for name, model in MODELS.items():
        books.assert_same_fit(model.fit(path), fits[name])
    assert_allclose(fits["costs"].predict(path), fits["costs"].predict(book))


@pytest.mark.slow
def test_a_bad_file_in_a_folder_is_named(large, streaming, tmp_path):
    folder, model = write_folder(large[0], tmp_path), MODELS["counts"]
    for table, message in (
        (SMALL, "no column 'n0'"),
        (large[0][:9].assign(zone=1), "holds numbers in 'zone'"),
        (large[0][:9].assign(n0=-1), "row 1"),
    ):
        table.to_parquet(folder / "z.parquet")
        with pytest.raises(MglmError, match=rf"z\.parquet.*{message}"):
            model.fit(folder)
    whole = (folder / "part-2.parquet").read_bytes()
    for broken in (whole[:5000], whole[:4] + bytes(len(whole) // 2) + whole[4 + len(whole) // 2 :]):
        (folder / "z.parquet").write_bytes(broken)
        with pytest.raises(MglmError, match=r"z\.parquet is corrupt"):
            model.fit(folder)


@pytest.fixture(scope="module")
def cluster():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
        Client(local) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_cluster(large, cluster, name):
    book, fits = large
    frame = dd.from_pandas(book, npartitions=5)
    books.assert_same_fit(MODELS[name].fit(frame), fits[name])
    assert_allclose(fits[name].predict(frame).compute(), fits[name].predict(book))
    with pytest.raises(MglmError, match="negative"):
        MODELS["counts"].fit(frame.assign(years=-1))


@pytest.mark.slow
def test_plugins_work_on_workers_and_a_lost_worker_changes_nothing(cluster, tmp_path):
    marker, client_process = tmp_path / "lost", os.getpid()

    class Fatal(mglm.Link):
        name = "fatal"

        def link(self, mu):
            return np.log(mu)

        def inverse(self, eta):
            if os.getpid() != client_process and not marker.exists():
                marker.touch()
                os._exit(1)
            return np.exp(eta)

        inverse_derivative = inverse

    margin = Margin("y0 ~ zone + age", "poisson", link=Fatal(), exposure="years")
    found = margin.fit(dd.from_pandas(SMALL, npartitions=4))
    assert marker.exists()
    assert_allclose(found.coefficients, margin.fit(SMALL).coefficients, rtol=1e-8)


@pytest.fixture
def interruptible():
    """A shell starts a background job with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("run", [map_long_jobs, map_short_jobs])
def test_ctrl_c_stops_the_jobs_that_have_not_started(run):
    done, once = [], threading.Lock()

    def job(i):
        if i >= 3 and once.acquire(blocking=False):
            _thread.interrupt_main()
        time.sleep(0.01)
        done.append(i)

    with pytest.raises(KeyboardInterrupt):
        list(run(job, range(1000), 2))
    time.sleep(0.1)
    assert len(done) < 20


@pytest.mark.slow
def test_a_lazy_polars_frame_is_run_for_the_columns_in_use():
    failing = pl.col("zone").cast(pl.String).cast(pl.Int8).alias("^.*$ unused")
    query = pl.from_pandas(SMALL).lazy().with_columns(failing)
    fit = MARGIN.fit(query)
    assert fit.loglik == pytest.approx(MARGIN.fit(SMALL).loglik)
    assert fit.predict(query).tolist() == fit.predict(SMALL).tolist()
