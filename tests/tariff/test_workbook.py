"""A spreadsheet's look-ups find the workbook's levels."""

from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mglm


def sheets_of(levels, folder):
    data = pd.DataFrame({"g": pd.Series(levels).repeat(20), "y": np.tile([1.0, 3.0], 10 * len(levels))})
    mglm.Margin("y ~ C(g)", "quasipoisson").fit(data).tariff().to_excel(folder / "rates.xlsx")
    return openpyxl.load_workbook(folder / "rates.xlsx")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "cells"),
    [
        ([-1.5, 2, 123456789012345], [-1.5, 2, 123456789012345]),
        (np.array([0.1, 0.2], np.float32), [0.1, 0.2]),
        (["1", "2", "3+"], [1, 2, "3+"]),
        (["01", "10"], ["01", "10"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        ([5, 10**16, 10**16 + 1], ["5", "10000000000000000", "10000000000000001"]),
        ([False, True], [False, True]),
        (
            pd.to_datetime(["2020-01-01 00:00", "2020-01-02 12:30"]),
            [datetime(2020, 1, 1), datetime(2020, 1, 2, 12, 30)],
        ),
    ],
    ids=range(8),
)
def test_a_level_is_a_cell_of_its_type_unless_it_is_a_code(levels, cells, tmp_path):
    sheets = sheets_of(levels, tmp_path)
    keys = [cell.value for cell in sheets["g"]["A"][1:]]
    assert [(type(key), key) for key in keys] == [(type(cell), cell) for cell in cells]
    assert sheets["Terms"]["F2"].value == cells[0]


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        (["a", "A", "b"], "differ only in case: 'A', 'a'"),
        (["?", "A"], "wildcards"),
        (["(other)", "A"], "names of special rows"),
    ],
)
def test_levels_that_a_look_up_would_confuse_are_warned_of(levels, words, tmp_path):
    with pytest.warns(mglm.MglmWarning, match=words):
        sheets = sheets_of(levels, tmp_path)
    assert any(words in cell.value for cell in sheets["Notes"]["B"])


def test_a_wildcard_that_can_only_find_itself_is_no_fault(tmp_path):
    sheets = sheets_of(["?", "city", "town"], tmp_path)
    assert "warning" not in [cell.value for cell in sheets["Notes"]["A"]]
