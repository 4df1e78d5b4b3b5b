"""How the results of blocks add up: errors about rows, columns of dates, and distinct rows."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mglm.data.block import Block, RowsError, describe_row_by_number
from mglm.data.columns import concatenate_column
from mglm.data.dates import make_dates, year_of
from mglm.data.reductions import distinct_rows, kinds_of_equal_rows
from mglm.data.source import MemorySource


def blocks_of(*columns):
    starts = np.cumsum([0, *map(len, columns)]).tolist()
    return [
        Block({"x": np.array(column, float)}, range(start, start + len(column)), describe_row_by_number)
        for start, column in zip(starts, columns, strict=False)
    ]


def refuse_odd_values(block):
    x = block.columns["x"]
    block.refuse(x < 0, "x is negative", "Correct it.", x)
    block.refuse(x > 100, "x is huge", "Correct it.", x)


def test_an_error_counts_the_rows_of_all_blocks_that_have_the_first_fault():
    with pytest.raises(RowsError) as raised:
        MemorySource(blocks_of([1, -1], [200, 2], [-1, -3])).reduce(refuse_odd_values)
    message = "x is negative: '-1', '-3', in 3 rows (row 2, row 5, row 6). Correct it."
    assert str(raised.value) == message


def test_a_part_of_a_column_without_any_date_joins_as_missing_dates():
    dates = make_dates(np.array(["2023-07-01"], "M8[us]"))
    assert_array_equal(year_of(concatenate_column([dates, np.full(2, np.nan)])), [2023, np.nan, np.nan])


def test_rows_with_equal_dates_are_of_one_kind():
    dates = make_dates(np.array(["2023-07-01", "NaT", "2023-07-01", "2024-01-01", "NaT"], "M8[us]"))
    kind_of_row, first_rows = kinds_of_equal_rows([dates], 5)
    assert (kind_of_row.tolist(), first_rows.tolist()) == ([0, 1, 0, 2, 1], [0, 1, 3])


def test_distinct_rows_are_merged_during_a_pass_and_given_up_when_too_many(monkeypatch):
    monkeypatch.setattr("mglm.data.reductions._MAX_DISTINCT_ROWS", 4)
    (block,) = distinct_rows(MemorySource(blocks_of([1, 2, 2], [2, 3], [1, 3]))).fetch_blocks()
    assert (block.columns["x"].tolist(), block.repeat_counts.tolist()) == ([1, 2, 3], [2, 3, 2])

    varied = MemorySource(blocks_of([1, 2, 3], [4, 5], [6, 7]))
    assert distinct_rows(varied) is varied
