"""Rare cases in turning the user's columns into the model's variables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mglm import Margin, MglmError, MglmWarning
from mglm.frame.column_types import ColumnTypes

ROWS = pd.DataFrame({"y": [1.0, 2.0, 4.0, 3.0, 7.0, 5.0], "x": [1.0, 2.0, 1.0, 2.0, 1.0, 2.0]})
AMOUNT = Margin("amount ~ 1", "gaussian", per_claim="n")


def test_a_row_without_a_frequency_is_dropped():
    rows = ROWS.assign(repeats=[2, 1, np.nan, 1, 1, 1])
    fit = Margin("y ~ 1", "gaussian").fit(rows, frequency="repeats", missing="drop")
    assert fit.n_obs == 6
    assert_allclose(fit.coefficients["estimate"], (2 * 1 + 2 + 3 + 7 + 5) / 6)


def test_a_factor_may_be_undefined_where_there_is_no_exposure():
    rows = pd.DataFrame({"n": [1, 3, 4, 8, 0], "size": [1, 1, 2, 2, 0], "years": [1, 1, 1, 1, 0]})
    fit = Margin("n ~ C(1 / size)", "poisson", exposure="years").fit(rows)
    assert_allclose(fit.predict(rows[:4]), [2, 2, 6, 6], rtol=1e-6)


def test_keys_of_32_bits_give_the_same_clusters():
    rows = pd.concat([ROWS] * 20, ignore_index=True)
    rows["customer"] = np.arange(120) // 2
    margin = Margin("y ~ 1", "gaussian")
    expected = margin.fit(rows, cluster="customer").coefficients["std_error"]
    narrow = rows.astype({"customer": np.float32})
    assert_allclose(margin.fit(narrow, cluster="customer").coefficients["std_error"], expected)


def test_new_data_warns_of_dates_that_are_subtracted_as_numbers():
    fit = Margin("y ~ I(end - start)", "gaussian").fit(ROWS.assign(start=0, end=ROWS["x"]))
    with pytest.warns(MglmWarning, match="look like dates such as 20230701"):
        fit.predict(pd.DataFrame({"start": [20230701], "end": [20230702]}))


def test_blocks_in_two_time_zones_have_no_single_zone():
    paris = ColumnTypes([], {"start": "Europe/Paris", "end": "UTC"})
    london = ColumnTypes([], {"start": "Europe/London", "end": "UTC"})
    assert (paris + london).zones == {"start": "", "end": "UTC"}


def test_on_must_name_columns():
    with pytest.raises(MglmError, match="on must be a column's name, or a list of names, not 3"):
        AMOUNT.fit(ROWS, claims=ROWS, on=3)


def test_without_a_table_of_claims_some_policy_must_have_exactly_one():
    with pytest.raises(MglmError, match="no policy has exactly one claim"):
        AMOUNT.fit(pd.DataFrame({"n": [0, 2, 3], "amount": [0.0, 5.0, 9.0]}))


def test_two_spellings_of_a_column_in_a_file_of_claims_are_one_column(tmp_path):
    policies = pd.DataFrame({"id": range(6), "n": 1})
    claims = pd.DataFrame({"id": range(6), "amount": ROWS["y"], "Share": ROWS["x"]})
    claims.to_csv(tmp_path / "claims.csv", index=False)
    margin = Margin("amount ~ 1", "gaussian", per_claim="n", weights="Share * share")
    fit = margin.fit(policies, claims=tmp_path / "claims.csv", on="id")
    assert_allclose(fit.coefficients["estimate"], np.average(ROWS["y"], weights=ROWS["x"] ** 2))
