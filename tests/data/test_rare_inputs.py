"""Options, files, folders and types of column that few users have."""

import datetime
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter
from numpy.testing import assert_allclose
from pyarrow import parquet

from mglm import DataFile, Margin, MglmError, MglmWarning
from mglm.data.uses import Use
from mglm.io.names import Headers
from mglm.io.opening import open_data

MEAN = Margin("y ~ 1", "gaussian")


def read(data, use=Use.NUMBER):
    """Return the column x of some data, as it is read for one use."""
    [block] = open_data(data, lambda _: {"x": use}).source.each(lambda block: block)
    return block.columns["x"]


def levels_of_rows(data, use=Use.LABEL):
    column = read(data, use)
    return [column.labels[code] for code in column.codes]


def write_workbook(path, rows):
    with xlsxwriter.Workbook(path) as workbook:
        sheet = workbook.add_worksheet()
        for index, row in enumerate(rows):
            sheet.write_row(index, 0, row)
    return path


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delimiter": ";;"}, "delimiter must be one character"),
        ({"delimiter": '"'}, "delimiter must be one character"),
        ({"dayfirst": "yes"}, "dayfirst must be true or false"),
        ({"header_row": 0}, "header_row"),
        ({"encoding": "no-such-encoding"}, "Unknown encoding"),
        ({"encoding": "hex"}, "Unknown encoding"),
    ],
)
def test_an_unusable_option_is_refused(options, message):
    with pytest.raises(MglmError, match=message):
        DataFile("book.csv", **options)


def test_header_row_chooses_between_two_lines_with_the_same_names(file):
    path = file("x,y\n9,9\nx,y\n1,2\n3,4\n")
    assert_allclose(read(DataFile(path, header_row=3)), [1, 3])
    with pytest.raises(MglmError, match=r"header_row is 9, but .* has no such line"):
        read(DataFile(path, header_row=9))


def test_spare_delimiters_after_the_header_allow_only_empty_fields(file):
    assert_allclose(read(file("x,y,,\n1,2,,\n3,4,,\n")), [1, 3])
    with pytest.raises(MglmError, match="line 3 has 4 fields, but the header has 2"):
        read(file("x,y,,\n1,2,,\n3,4,5,\n"))


def test_utf_16_without_a_byte_order_mark_must_be_named_with_its_order(file):
    path = file("x,y\n1,2\n".encode("utf-16-le"))
    with pytest.raises(MglmError, match="is not valid text in that encoding"):
        read(DataFile(path, encoding="utf-16"))
    assert_allclose(read(DataFile(path, encoding="utf-16-le")), [1])


def test_a_zip_archive_with_a_password_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.zip", "w") as archive:
        archive.writestr("book.csv", "x\n1\n")
        archive.getinfo("book.csv").flag_bits |= 1
    with pytest.raises(MglmError, match="needs a password"):
        read(tmp_path / "book.zip")


def test_a_row_is_named_by_its_number_once_its_file_has_gone(file):
    path = file("x\n1\n2\n")
    [block] = open_data(path, lambda _: {"x": Use.NUMBER}).source.blocks
    path.unlink()
    assert block.describe_row(1) == "data.csv row 2"


def test_a_folder_must_have_parquet_files_and_no_other_data(tmp_path):
    with pytest.raises(MglmError, match="has no Parquet files"):
        read(tmp_path)
    parquet.write_table(pa.table({"x": [1.0]}), tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("x\n2\n")
    with pytest.raises(MglmError, match=r"also has 'b\.csv'"):
        read(tmp_path)


def test_a_file_without_bytes_in_a_folder_is_skipped_with_a_warning(tmp_path):
    parquet.write_table(pa.table({"x": [1.0, 2.0]}), tmp_path / "a.parquet")
    (tmp_path / "b.parquet").touch()
    with pytest.warns(MglmWarning, match=r"'b\.parquet' has no bytes"):
        assert_allclose(read(tmp_path), [1, 2])


def test_a_workbook_without_any_row_is_refused(tmp_path):
    with pytest.raises(MglmError, match="has no sheet with a header row"):
        read(write_workbook(tmp_path / "book.xlsx", []))


@pytest.mark.parametrize(("limit", "message"), [("_MAX_CELLS", "spans more than"), ("_MAX_UNPACKED_BYTES", "unpacks")])
def test_a_workbook_that_is_too_large_is_refused(limit, message, tmp_path, monkeypatch):
    monkeypatch.setattr(f"mglm.io.files.workbook.{limit}", 2)
    with pytest.raises(MglmError, match=message):
        read(write_workbook(tmp_path / "book.xlsx", [["x"], [1], [2]]))


def test_a_workbooks_column_is_copied_to_the_output_as_text(tmp_path):
    path = write_workbook(tmp_path / "book.xlsx", [["x"], ["007"], [12], [0.5]])
    [block] = open_data(path, lambda _: {"x": Use.WRITTEN}).source.blocks
    copy = block.output_copies["x"]
    assert [copy.labels[code] for code in copy.codes] == ["007", "12", "0.5"]


def test_a_mapping_of_columns_with_different_lengths_is_refused():
    with pytest.raises(MglmError, match="The mapping is not a table"):
        MEAN.fit({"y": [1.0, 2.0], "x": [1.0]})


def test_an_arrow_stream_that_has_been_read_is_refused():
    stream = pa.table({"x": [1.0, 2.0]}).to_reader()
    assert_allclose(read(stream), [1, 2])
    with pytest.raises(MglmError, match="The stream has no rows"):
        read(stream)


def test_a_sparse_column_is_read_as_its_values():
    assert_allclose(read(pd.DataFrame({"x": pd.arrays.SparseArray([0, 0, 3])})), [0, 0, 3])


def test_an_arrow_column_without_a_type_is_missing():
    assert np.isnan(read(pa.table({"x": pa.nulls(2)}))).tolist() == [True, True]


def test_times_of_day_are_levels():
    table = pa.table({"x": [datetime.time(9, 30), datetime.time(17)]})
    assert levels_of_rows(table) == ["09:30:00", "17:00:00"]


@pytest.mark.parametrize("data", [pd.DataFrame({"x": [1j, 2j]}), pa.table({"x": [[1], [2]]})])
def test_a_column_of_complex_numbers_or_lists_is_refused(data):
    with pytest.raises(MglmError, match=r"The column 'x' holds .*, which a model cannot use"):
        read(data)


def test_a_short_batch_does_not_keep_the_labels_of_its_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr("mglm.io.files.columnar.BLOCK_ROWS", 500)
    keys = [f"policy {number}" for number in range(2500)]
    parquet.write_table(pa.table({"x": keys}), tmp_path / "book.parquet")
    blocks = open_data(tmp_path / "book.parquet", lambda _: {"x": Use.LABEL}).source.blocks
    columns = [block.columns["x"] for block in blocks]
    assert [column.labels[code] for column in columns for code in column.codes] == keys


def test_malformed_pandas_metadata_is_ignored():
    table = pa.table({"x": [1, 2]}).replace_schema_metadata({"pandas": json.dumps({"columns": [{}]})})
    assert_allclose(read(table), [1, 2])


def test_a_categorical_of_numbers_is_a_factor_as_a_bare_term_even_if_it_is_also_used_as_a_number():
    column = read(pd.DataFrame({"x": pd.Categorical(["1", "2", "1"])}), Use.BARE | Use.NUMBER)
    assert column.labels == ("1", "2")
    assert_allclose(column.values, [1, 2, 1])


def test_a_long_note_that_starts_with_a_date_is_a_label(file):
    note = "2023-07-01 " + "x" * 80
    assert levels_of_rows(file(f"x\n{note}\n")) == [note]


def test_headers_are_a_collection_of_the_exact_names():
    headers = Headers([" Age ", "Cost"], {"y": "Cost"}, True)
    assert list(headers) == ["Age", "Cost", "y"]
    assert len(headers) == 3


def test_a_dask_source_is_pickled_without_its_partitions():
    dask_frames = pytest.importorskip("dask.dataframe")
    frame = dask_frames.from_pandas(pd.DataFrame({"x": [1.0, 2.0]}), npartitions=2)
    source = open_data(frame, lambda _: {"x": Use.NUMBER}).source
    assert len(source.partitions) == 2
    assert not pickle.loads(pickle.dumps(source)).partitions  # noqa: S301


def test_labelled_subtotals_are_added_up_over_the_files_of_a_folder(tmp_path):
    for name, amounts in {"a": [10.0, 21.0, 35.0], "b": [7.0, 12.0, 50.0]}.items():
        table = pa.table({"g": ["n", "s", "n", "Total"], "y": [*amounts, sum(amounts)]})
        parquet.write_table(table, tmp_path / f"{name}.parquet")
    with pytest.raises(MglmError, match=r"There is a row of totals \(a\.parquet row 4\)"):
        Margin("y ~ g", "gaussian").fit(tmp_path)
