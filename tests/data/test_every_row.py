"""No row is lost or counted twice."""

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
import xlsxwriter
from numpy.testing import assert_allclose

from mglm import Margin, MglmError, MglmWarning, Model
from tests import books

pytestmark = books.MISFIT
RNG = np.random.default_rng(0)
BOOK = pd.DataFrame(
    {"area": np.repeat(list("ABC"), 20), "years": RNG.random(60).round(2) + 0.1, "y": RNG.gamma(4, 900, 60).round(2)}
)
MEAN = Margin("y ~ 1", "gamma")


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


def test_a_spent_stream_and_an_empty_book():
    stream = pa.Table.from_pandas(BOOK).to_reader()
    fit = Model([MEAN]).fit(stream)
    for call in (fit.predict, fit.total_premium):
        with pytest.raises(MglmError, match="read only once"):
            call(stream)
    assert fit.predict(pa.Table.from_pandas(BOOK[:0])).empty
    for empty in (BOOK[:0], dd.from_pandas(BOOK, npartitions=3).query("y < 0")):
        for call in (MEAN.fit, fit.total_premium, lambda rows: fit.portfolio(rows, seed=1)):
            with pytest.raises(MglmError, match="no rows"):
                call(empty)


def test_a_dask_frame_that_changes_between_passes():
    sizes = iter(range(60, 0, -1))
    with pytest.raises(MglmError, match=r"rows in one pass.*persist"):
        MEAN.fit(dd.from_map(lambda _: BOOK[: next(sizes)], [0], meta=BOOK[:0]))


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_portfolio_reads_each_partition_once(shuffled):
    reads = []
    # Dask reuses a live frame that has the same hash. Without a label, that could be the other case's, with its list.
    frame = dd.from_map(lambda i: reads.append(i) or BOOK[i::12], range(12), meta=BOOK[:0], label=f"read{shuffled}")
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        Model([Margin("y ~ area", "gamma")]).fit(BOOK).portfolio(
            frame.shuffle("area") if shuffled else frame, 5, seed=1
        )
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


@pytest.mark.slow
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


def costs_by_formula(path, saved):
    """Return a workbook in which each cost is twice what was paid. `saved` says whether the writer worked that out."""
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["paid", "y"])
        for row, paid in enumerate([0, 4, 0, 8], 1):
            sheet.write(row, 0, paid)
            sheet.write_formula(row, 1, f"=2*A{row + 1}", value=2 * paid if saved else 0)
    return path


def test_the_zeros_that_a_writer_saves_for_formulas_are_no_values(tmp_path):
    costs, paid = Margin("y ~ 1", "gaussian"), Margin("paid ~ 1", "gaussian")
    with pytest.raises(MglmError, match=r"formula without a saved value.*save it.*4 rows"):
        costs.fit(costs_by_formula(tmp_path / "a.xlsx", saved=False))
    assert paid.fit(tmp_path / "a.xlsx").coefficients.iloc[0, 0] == pytest.approx(3)
    with pytest.warns(MglmWarning, match="value 0 for 2 formulas"):
        assert costs.fit(costs_by_formula(tmp_path / "b.xlsx", saved=True)).coefficients.iloc[0, 0] == pytest.approx(6)


@pytest.mark.filterwarnings("error::DeprecationWarning")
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
