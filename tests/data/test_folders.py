"""Folders and Delta tables give each of their current rows once."""

import json
import sys
from datetime import datetime

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

from mglm import Margin, MglmError, MglmWarning
from mglm.data.uses import Use
from mglm.io.opening import open_data
from tests import books

pytestmark = books.MISFIT
MEAN = Margin("y ~ 1", "gamma")


def part(path, rows=10):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"y": 1.0 + np.arange(rows) % 7}).to_parquet(path)


def test_every_part_of_a_folder_is_read_once(tmp_path):
    names = ["a.parquet", "b.parquet.gzip", "c.parquet.gz", "part-0.c000", "000000_0", "_k=1/d.bin", "../far/e.parquet"]
    for name in (*names, "_temporary/f.parquet", ".hidden.parquet"):
        part(tmp_path / "book" / name)
    (tmp_path / "book/README.md").write_text("notes")
    (tmp_path / "book/linked").symlink_to(tmp_path / "far")
    assert MEAN.fit(tmp_path / "book").n_obs == 70
    for target, message in (("far", "count twice"), ("book", "count twice"), ("gone", "link to nothing")):
        (link := tmp_path / "book/again").symlink_to(tmp_path / target)
        with pytest.raises(MglmError, match=message):
            MEAN.fit(tmp_path / "book")
        link.unlink()
    (tmp_path / "book/part-1.c000").write_text("cut off")
    with pytest.raises(MglmError, match=r"part-1\.c000 is corrupt"):
        MEAN.fit(tmp_path / "book")


@pytest.mark.slow
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("keys", "levels"),
    [
        (["NA", "EU", "__HIVE_DEFAULT_PARTITION__"], ["EU", "NA", "(missing)"]),
        (["01", "2A", "75"], ["01", "2A", "75"]),
        (["01", "10", "75"], ["01", "10", "75"]),
        (["2", "10", "75"], []),
    ],
)
def test_the_values_of_partitions_are_judged_together(keys, levels, stream, tmp_path, request):
    if stream:
        request.getfixturevalue("streamed")
    for key in keys:
        part(tmp_path / f"z={key}/0.parquet")
    fit = Margin("y ~ z", "gamma").fit(tmp_path, missing="keep")
    assert (fit.n_obs, len(fit.predict(tmp_path)), list(fit.rating_table()["level"])) == (30, 30, levels)


@pytest.mark.slow
def test_numbered_parts_and_folders_are_read_in_the_order_of_their_numbers(tmp_path):
    for month, number in np.ndindex(11, 11):
        (tmp_path / f"month={month}").mkdir(exist_ok=True)
        parquet.write_table(pa.table({"x": [11 * month + number]}), tmp_path / f"month={month}/part.{number}.parquet")
    line = Margin("y ~ x", "gaussian").fit({"x": [0, 0, 121, 121], "y": [-1, 1, 120, 122]})
    assert_allclose(line.predict(tmp_path), np.arange(121), atol=1e-9)


def test_only_the_files_that_databricks_committed_are_read(tmp_path):
    files = {"replaced": (1, 10), "current": (2, 20), "retried": (2, 40), "failed": (3, 80)}
    names = {name: f"part-0-tid-{job}-{name}.parquet" for name, (job, _) in files.items()}
    for name, (job, rows) in files.items():
        part(tmp_path / "year=1" / names[name], rows)
        (tmp_path / f"year=1/_started_{job}").touch()
    part(tmp_path / "year=1/part-0-tid-4-cleaned.parquet", 160)
    for job, added, removed in ((1, [names["replaced"]], []), (2, [names["current"]], [names["replaced"]])):
        (tmp_path / f"year=1/_committed_{job}").write_text(json.dumps({"added": added, "removed": removed}))
    assert MEAN.fit(tmp_path).n_obs == 180
    (tmp_path / "year=1/_committed_3").write_text('{"added": [')
    with pytest.raises(MglmError, match="_committed_3 is no record"):
        MEAN.fit(tmp_path)


def test_only_the_files_that_a_streaming_job_committed_are_read(tmp_path):
    part(tmp_path / "part-0-a.parquet", 10)
    part(tmp_path / "part-0-b.parquet", 20)
    (tmp_path / "_spark_metadata").mkdir()
    (tmp_path / "_spark_metadata/0").write_text('v1\n{"path":"s3://lake/book/part-0-b.parquet","action":"add"}')
    assert MEAN.fit(tmp_path).n_obs == 20


def write_delta(path, zones, y, **options):
    deltalake.write_deltalake(path, pa.table({"zone": zones, "y": y} | options.pop("more", {})), **options)


@pytest.mark.slow
@pytest.mark.parametrize("stream", [False, True])
def test_a_delta_table_gives_its_current_rows_with_their_declared_types(stream, tmp_path, request):
    if stream:
        request.getfixturevalue("streamed")
    write_delta(tmp_path, ["1", "1", "a b", "3"], [1.0, 3, 50, 70], partition_by=["zone"])
    deltalake.DeltaTable(tmp_path).delete("y = 50")
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    write_delta(tmp_path, ["2", "2", "3"], [4.0, 8, 30], more={"age": [1, 2, 3]}, mode="append", schema_mode="merge")
    part(tmp_path / "zone=1/uncommitted.parquet")
    with pytest.warns(MglmWarning, match="taken as a factor"):
        fit = Margin("y ~ zone", "gamma").fit(tmp_path)
    assert_allclose(fit.predict({"zone": ["1", "2", "3"]}), [2, 6, 50])
    assert MEAN.fit(tmp_path / "zone=2").n_obs == 2
    assert MEAN.fit(tmp_path, where="age > 0").n_obs == 3


def test_a_delta_table_with_a_feature_that_cannot_be_read_names_a_way_that_can(tmp_path):
    write_delta(tmp_path, ["a", "b"], [1.0, 3], configuration={"delta.enableDeletionVectors": "true"})
    with pytest.raises(MglmError, match=r"Delta table.*scan\(\).*deletionVectors"):
        MEAN.fit(tmp_path)
    assert MEAN.fit(deltalake.DeltaTable(tmp_path).scan()).n_obs == 2


@pytest.mark.slow
def test_delta_tables_that_cannot_be_read(tmp_path, monkeypatch):
    write_delta(table := tmp_path / "table", ["a", "b"], [1.0, 3])
    with pytest.raises(MglmError, match="Delta table inside the folder"):
        MEAN.fit(tmp_path)
    next(table.glob("*.parquet")).unlink()
    with pytest.raises(MglmError, match=r"\.parquet is corrupt or cannot be read"):
        MEAN.fit(table)
    next(table.glob("_delta_log/*.json")).write_text("{")
    with pytest.raises(MglmError, match="log of the Delta table"):
        MEAN.fit(table)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(MglmError, match="pip install deltalake"):
        MEAN.fit(table)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["file", "streamed", "delta"])
def test_far_dates_in_int96(kind, tmp_path, request):
    if kind == "streamed":
        request.getfixturevalue("streamed")
    ends = [datetime(1, 1, 1), datetime(2024, 2, 29), datetime(9999, 12, 31)]
    table = pa.table({"end": pa.array(ends, pa.timestamp("us", "UTC")), "y": [1.0, 2, 6]})
    path = tmp_path / "book.parquet"
    if kind == "delta":
        deltalake.write_deltalake(tmp_path, table)
        path = next(tmp_path.glob("*.parquet"))
    parquet.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    fit = Margin("y ~ 1", "gaussian").fit(tmp_path, where="year(end) in [1, 9999]")
    assert fit.coefficients.iloc[0, 0] == pytest.approx(3.5)


def test_an_iceberg_table_is_refused(tmp_path):
    part(tmp_path / "data/0.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/v1.metadata.json").write_text("{}")
    for folder in (tmp_path, tmp_path / "data"):
        with pytest.raises(MglmError, match="Iceberg"):
            MEAN.fit(folder)


def test_a_file_that_changes_between_passes(tmp_path, streamed):
    part(path := tmp_path / "book.parquet")
    source = open_data(path, lambda _: {"y": Use.NUMBER}).source
    assert source.reduce(lambda block: block.n_rows) == 10
    part(path, 12)
    with pytest.raises(MglmError, match=r"book\.parquet changed"):
        source.reduce(lambda block: block.n_rows)
