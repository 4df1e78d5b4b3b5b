"""No row is lost or counted twice."""

import json
import os
import re
import zipfile

import dask
import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

from mglm import Margin, MglmError, MglmWarning, Model
from mglm.data.opening import open_data
from mglm.data.uses import Use
from tests import books

pytestmark = books.MISFIT
RNG = np.random.default_rng(0)
BOOK = pd.DataFrame(
    {"area": np.repeat(list("ABC"), 20), "years": RNG.random(60).round(2) + 0.1, "y": RNG.gamma(4, 900, 60).round(2)}
)
MEAN = Margin("y ~ 1", "gamma")


def total(rows, label="Total"):
    return pd.DataFrame([{"area": label, **rows[["years", "y"]].sum().round(2)}])


def with_subtotals(book):
    parts = [part for area, rows in book.groupby("area") for part in (rows, total(rows, f"{area} Total"))]
    return pd.concat([*parts, total(book, "Grand Total")])


@pytest.mark.parametrize("kind", ["frame", "csv", "excel", "parquet"])
@pytest.mark.parametrize(
    "table",
    [
        pd.concat([BOOK, total(BOOK)]),
        pd.concat([total(BOOK, "All areas"), BOOK]),
        pd.concat([BOOK, total(BOOK, None)]),
        with_subtotals(BOOK),
        with_subtotals(BOOK)[:-1],
        with_subtotals(BOOK)[::-1],
        with_subtotals(BOOK).iloc[np.roll(np.arange(64), 1)],
        pd.concat([BOOK, total(BOOK), pd.DataFrame([{"area": "Average", **BOOK[["years", "y"]].mean()}])]),
    ],
    ids=["last", "first", "unlabelled", "subtotals and total", "subtotals", "pivot", "total first", "average"],
)
def test_totals_are_refused_until_they_are_left_out(table, kind, tmp_path):
    data = table
    if kind != "frame":
        getattr(table, f"to_{kind}")(data := tmp_path / f"book.{kind.replace('excel', 'xlsx')}", index=False)
    for where in (None, "area != 'A'" if table["area"].notna().all() else None):
        with pytest.raises(MglmError, match="totals"):
            MEAN.fit(data, where=where)
    assert MEAN.fit(data, where="area in ['A', 'B', 'C']").loglik == pytest.approx(MEAN.fit(BOOK).loglik)


def test_totals_at_the_end_of_many_blocks(file, streamed):
    book = pd.concat([BOOK] * 5000)
    with pytest.raises(MglmError, match=r"row of totals.*line 300002"):
        MEAN.fit(file(pd.concat([book, total(book)]).to_csv(index=False)))


def test_totals_in_new_data():
    fit, new = Model([Margin("y ~ 1", "gamma", exposure="years")]).fit(BOOK), pd.concat([BOOK, total(BOOK)])
    for call in (fit.total_premium, fit.portfolio):
        with pytest.raises(MglmError, match=r"row of totals.*its 'years'"):
            call(new)
    with pytest.warns(MglmWarning, match="row of totals"):
        assert len(fit.predict(new)) == 61


def test_a_short_table_needs_the_label_too(file):
    assert MEAN.fit(file("area,y\nA,10\nB,20\nC,30\nD,60\n")).n_obs == 4
    assert MEAN.fit(file("cover,y\nTotal,10\nPartial,20\nTotal,30\n")).n_obs == 3
    with pytest.raises(MglmError, match=r"row of totals.*line 5"):
        MEAN.fit(file("area,y\nA,10\nB,20\nC,30\nTotal,60\n"))
    with pytest.warns(MglmWarning, match=r"line 5.*labelled as a total"):
        MEAN.fit(file("area,y\nA,10\nB,20\nC,30\nTotal,20\n"))


def test_labelled_totals_in_any_order():
    margin = Margin("y ~ area", "gamma")
    for table in (with_subtotals(BOOK).sample(frac=1, random_state=0), pd.concat([BOOK[:4], total(BOOK[:4])])):
        with pytest.raises(MglmError, match="row of totals"):
            margin.fit(table)
    assert margin.fit(BOOK.replace({"area": {"A": "Total"}})).n_obs == 60


def test_a_covariate_whose_signs_cancel_is_no_total():
    assert Margin("y ~ bonus", "gamma").fit(BOOK.assign(bonus=[*[-50, 50] * 29, 40, 40])).n_obs == 60


def test_a_fleet_with_the_exposure_of_all_the_rest_is_no_total():
    book = pd.DataFrame({"years": [*[1] * 50, 50], "y": [*[0, 3] * 25, 2]})
    assert Margin("y ~ 1", "poisson", exposure="years").fit(book).n_obs == 51


def test_small_books_of_counts_are_not_taken_for_totals():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        counts = rng.negative_binomial(0.7, rng.uniform(0.1, 0.8), rng.integers(20, 200))
        assert Margin("y ~ 1", "gaussian").fit({"y": counts}).n_obs == counts.size


@pytest.mark.parametrize("closing", ['"wheel', 'wheel 15"', "wheel"])
@pytest.mark.parametrize("row", ["A,{},{}", "A,{1},{0}"])
def test_stray_quotes_are_refused(closing, row, file):
    notes = ['"wheel' if i == 10 else closing if i == 70 else "wheel" for i in range(90)]
    lines = [row.format("note", "y"), *(row.format(note, 1 + i % 7) for i, note in enumerate(notes))]
    with pytest.raises(MglmError, match=r"line 12: .*quote"):
        MEAN.fit(file("\n".join(lines) + "\n"))


@pytest.mark.parametrize("note", ['"1 High St,\nLeeds"', '"a, b,\r\nc"', '"say ""hi""\n\nbye"', '15" wheel', '"a" b'])
def test_quotes_that_lose_no_row_are_read(note, file):
    assert MEAN.fit(file("g,note,y\n" + f"A,{note},1\nB,x,3\n" * 20)).n_obs == 40


def test_a_missing_value_in_a_table_of_one_column(file):
    with pytest.raises(MglmError, match=r"'y' is missing.*line 3"):
        MEAN.fit(file(pd.DataFrame({"y": [1.5, None, 3]}).to_csv(index=False)))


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


def commit(table, version, *actions):
    (table / "_delta_log").mkdir(exist_ok=True)
    (table / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_a_delta_table_gives_its_current_rows(tmp_path):
    for name, rows in {"z=a b/old": 10, "z=a b/new": 20, "z=c/kept": 40, "z=c/uncommitted": 80}.items():
        part(tmp_path / f"{name}.parquet", rows)
    old, new, kept = ({"path": f"{name}.parquet"} for name in ("z=a%20b/old", "z=a%20b/new", "z=c/kept"))
    commit(tmp_path, 0, {"metaData": {"configuration": {}}}, {"add": old}, {"add": kept})
    commit(tmp_path, 1, {"add": new}, {"remove": old})
    assert [MEAN.fit(folder).n_obs for folder in (tmp_path, tmp_path / "z=a b")] == [60, 20]
    (tmp_path / f"_delta_log/{0:020}.json").unlink()
    with pytest.raises(MglmError, match=r"Delta table.*lacks version 0"):
        MEAN.fit(tmp_path)
    parquet.write_table(pa.table({"add": [old, kept, None]}), tmp_path / f"_delta_log/{0:020}.checkpoint.parquet")
    assert MEAN.fit(tmp_path).n_obs == 60
    commit(tmp_path, 2, {"add": kept | {"deletionVector": {"cardinality": 3}}}, {"remove": kept})
    with pytest.raises(MglmError, match=r"Delta table.*deleted rows"):
        MEAN.fit(tmp_path)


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
    assert source.reduce(lambda block: block.size) == 10
    part(path, 12)
    with pytest.raises(MglmError, match=r"book\.parquet changed"):
        source.reduce(lambda block: block.size)


def test_a_spent_stream_and_an_empty_book():
    stream = pa.Table.from_pandas(BOOK).to_reader()
    fit = Model([MEAN]).fit(stream)
    for call in (fit.predict, fit.total_premium):
        with pytest.raises(MglmError, match="read only once"):
            call(stream)
    assert fit.predict(pa.Table.from_pandas(BOOK[:0])).empty
    for empty in (BOOK[:0], dd.from_pandas(BOOK, npartitions=3).query("y < 0")):
        for call in (MEAN.fit, fit.total_premium, fit.portfolio):
            with pytest.raises(MglmError, match="no rows"):
                call(empty)


def test_a_dask_frame_that_changes_between_passes():
    sizes = iter(range(60, 0, -1))
    with pytest.raises(MglmError, match=r"rows in one pass.*persist"):
        MEAN.fit(dd.from_map(lambda _: BOOK[: next(sizes)], [0], meta=BOOK[:0]))


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_portfolio_reads_each_partition_once(shuffled):
    reads = []
    # Dask reuses a live frame that has the same hash. Without a label, that could be the other case's, with its list.
    frame = dd.from_map(lambda i: reads.append(i) or BOOK[i::12], range(12), meta=BOOK[:0], label=f"read{shuffled}")
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        Model([Margin("y ~ area", "gamma")]).fit(BOOK).portfolio(frame.shuffle("area") if shuffled else frame, 5)
    assert sorted(reads) == list(range(12))


@pytest.fixture
def workbook(tmp_path):
    def write(cell, column="C"):
        book = openpyxl.Workbook()
        for row in [["Costs"], ["area", "note", "y"], *([area, "#REF!", y] for area, _, y in BOOK.to_numpy())]:
            book.active.append(row)
        book.active[f"{column}9"] = cell
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.mark.parametrize("column", "AC")
@pytest.mark.parametrize(
    ("cell", "name"), [("#DIV/0!", "#DIV/0!"), ("#N/A", "#N/A"), ("=1+1", "without a saved value")]
)
def test_error_cells_are_named(workbook, cell, name, column):
    margin, path = Margin("y ~ area", "gamma"), workbook(cell, column)
    with pytest.raises(MglmError, match=rf"error cells.*{re.escape(name)}.*row 9"):
        margin.fit(path)
    with pytest.warns(MglmWarning, match=re.escape(name)):
        assert_allclose(margin.fit(path, missing="drop").coefficients, margin.fit(BOOK.drop(index=6)).coefficients)


def test_an_empty_cell_is_no_error_and_an_exported_error_is_one(workbook, file):
    with pytest.raises(MglmError, match="'y' is missing"):
        MEAN.fit(workbook(None))
    with pytest.raises(MglmError, match=r"error cells.*#VALUE!.*line 3"):
        MEAN.fit(file("y\n1.5\n#VALUE!\n"))


def test_a_zip_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "books.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, "y\n1\n2\n")
    with pytest.raises(MglmError, match=r"'a\.csv', 'b\.csv'"):
        MEAN.fit(os.fspath(path))


def test_a_level_called_total_does_not_have_the_lines_counted(file, monkeypatch):
    monkeypatch.setattr("mglm.data.files.layout.Lines.__call__", lambda *_: pytest.fail("the file was read again"))
    assert Margin("y ~ area", "gamma").fit(file(BOOK.replace({"area": {"A": "Total"}}).to_csv())).n_obs == 60


@pytest.mark.parametrize("group", [10, 150, 1500])
def test_subtotals_without_labels_are_found_in_a_long_table(group):
    amounts = np.random.default_rng(group).gamma(4, 900, (30_000 // group, group)).round(2)
    with pytest.raises(MglmError, match="subtotals"):
        MEAN.fit(pd.DataFrame({"y": np.c_[amounts, amounts.sum(axis=1)].ravel()}))


def test_a_rounded_covariate_around_zero_is_not_taken_for_subtotals():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"x": rng.normal(size=4000).round(1), "y": rng.poisson(1, 4000)})
        assert Margin("y ~ x", "poisson").fit(table).n_obs == 4000
