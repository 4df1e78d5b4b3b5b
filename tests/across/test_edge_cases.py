"""Correlations across rows that the data cannot settle, and histories whose rows cannot be matched by label."""

import numpy as np
import pandas as pd
import pytest

from mglm import MglmError, MglmWarning
from tests import books
from tests.across.panels import AR1, EXCHANGEABLE, correlation, model, panel

pytestmark = books.MISFIT


@pytest.fixture(scope="module")
def table():
    return panel(0, [3] * 60, ["gaussian"], 1.0, [[0.4]]).sort_values(["key", "year"], ignore_index=True)


@pytest.fixture(scope="module")
def fit(table):
    return model(["gaussian"], EXCHANGEABLE).fit(table)


def test_rows_that_are_copies_end_at_the_upper_bound(table):
    first_rows = table.drop_duplicates("key")
    with pytest.warns(MglmWarning, match="ended at its upper bound"):
        model(["gaussian"], EXCHANGEABLE).fit(pd.concat([first_rows, first_rows], ignore_index=True))


def test_a_unit_of_time_far_below_the_gaps_is_refused(table):
    with pytest.raises(MglmError, match="cannot be told from 0 or 1"):
        model(["gaussian"], AR1).fit(table.assign(year=table["year"] * 1e13))


def test_a_response_seen_once_for_each_key_has_no_correlation():
    kinds = ["gaussian", "gaussian"]
    table = panel(1, [3] * 60, kinds, correlation(0.3), np.diag([0.4, 0.3]))
    table.loc[table.duplicated("key"), "b"] = np.nan
    with pytest.warns(MglmWarning, match=r"No two rows of a key have the responses that .*rho\[b\]"):
        model(kinds, EXCHANGEABLE).fit(table, missing="keep")


def test_a_frame_with_repeated_labels_is_not_its_own_history(fit, table):
    rows = table.set_index("year", drop=False)
    with pytest.raises(MglmError, match="a row cannot be priced from its own claims"):
        fit.predict(rows, history=rows)


def test_a_history_without_the_response_names_the_column(fit, table):
    history = table.drop(columns="a").set_axis(table.index + len(table))
    with pytest.raises(MglmError, match="no column 'a'"):
        fit.predict(table, history=history)


def test_given_must_be_names(fit, table):
    with pytest.raises(MglmError, match="given must be a list of responses"):
        fit.predict(table, given=3)
