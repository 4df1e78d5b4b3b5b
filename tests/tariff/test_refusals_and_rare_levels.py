"""What a tariff and its exports refuse, and the look-ups that only unusual levels need."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

import mglm
from mglm.actuarial.tariff.cells import cell_values, look_up_warnings
from tests.tariff.databases import rates_in

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
DAYS = [date(2023, 1, 10), date(2023, 3, 5), date(2023, 7, 20)]


def fit_to(terms, **columns):
    """Return a fit to two copies of the rows in `columns`, with positive responses."""
    rows = pd.concat([pd.DataFrame(columns)] * 2, ignore_index=True)
    rows["y"] = np.random.default_rng(0).gamma(4, size=len(rows))
    return mglm.Margin(f"y ~ {terms}", "quasipoisson").fit(rows)


def assert_sql_predicts(fit, **columns):
    rows = pd.DataFrame(columns)
    np.testing.assert_allclose(rates_in("duckdb", fit.tariff(), rows)["y"], fit.predict(rows), rtol=1e-9)


def test_a_base_level_must_be_one_that_every_margin_saw():
    rows = pd.DataFrame({"zone": list("aabbcc") * 5, "claims": [1, 2, 1, 0, 0, 0] * 5})
    rows["cost"] = rows["claims"] * np.random.default_rng(0).gamma(4, size=30)
    margins = [mglm.Margin("claims ~ zone", "poisson"), mglm.Margin("cost ~ zone", "gamma", exposure="claims")]
    with pytest.raises(mglm.MglmError, match="base has 'c' for 'zone', which the fit of 'cost' did not see"):
        mglm.Model(margins).fit(rows).tariff({"zone": "c"})


def test_a_table_with_too_many_rows_is_refused(monkeypatch):
    monkeypatch.setattr("mglm.actuarial.tariff.building._MAX_TABLE_ROWS", 2)
    with pytest.raises(mglm.MglmError, match="The table of zone would have 3 rows"):
        fit_to("zone", zone=list("abc")).tariff()


def test_a_table_that_is_too_long_for_a_sheet_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr("mglm.actuarial.tariff.workbook._MAX_ROWS", 2)
    with pytest.raises(mglm.MglmError, match="The table 'zone' has 3 rows, too many for a sheet"):
        fit_to("zone", zone=list("abc")).tariff().to_excel(tmp_path / "tariff.xlsx")


def test_a_label_that_is_too_long_for_a_cell_is_refused(tmp_path):
    tariff = fit_to("zone", zone=["a", "b" * 32_768]).tariff()
    with pytest.raises(mglm.MglmError, match="too long for a cell"):
        tariff.to_excel(tmp_path / "tariff.xlsx")


def test_only_real_dates_become_dates_in_a_workbook():
    cells = cell_values(["2023-02-28", "2023-02-30", "1900-01-01"])
    assert list(cells.values()) == [datetime(2023, 2, 28), "2023-02-30", "1900-01-01"]


def test_a_tilde_in_a_label_is_warned_of():
    (warning,) = look_up_warnings("size", ["~10", "large"])
    assert "wildcards" in warning and "~10" in warning and "large" not in warning


def test_sql_refuses_the_nul_character():
    with pytest.raises(mglm.MglmError, match="SQL cannot hold the NUL character"):
        fit_to("zone", zone=list("ab")).tariff().to_sql("poli\0cies")


def test_sql_refuses_the_year_of_an_expression():
    tariff = fit_to("month(start + 31)", start=DAYS).tariff()
    with pytest.raises(mglm.MglmError, match=r"month\(\) is not of a column of dates"):
        tariff.to_sql("policies")


def test_sql_refuses_to_compare_a_date_with_a_month():
    tariff = fit_to("I(start > '2023-02')", start=DAYS).tariff()
    with pytest.raises(mglm.MglmError, match="compares a date with something that is not a whole date"):
        tariff.to_sql("policies")


def test_sql_adds_a_date_to_a_number_of_days():
    assert_sql_predicts(fit_to("I(31 + start < '2023-04-01')", start=DAYS), start=DAYS)


def test_sql_compares_an_expression_with_quoted_digits_as_a_number():
    assert_sql_predicts(fit_to("I(2 * x > '9')", x=[1.0, 4.0, 5.0, 30.0]), x=[4.0, 5.0, 50.0])


def test_sql_takes_f_and_t_together_as_truth_values():
    fit = fit_to("garage", garage=["F", "T"])
    rates = rates_in("duckdb", fit.tariff(), pd.DataFrame({"garage": [False, True]}))
    np.testing.assert_allclose(rates["y"], fit.predict(pd.DataFrame({"garage": ["F", "T"]})))


def test_sql_keeps_spaces_that_tell_levels_apart():
    assert_sql_predicts(fit_to("zone", zone=["a", "a ", "b"]), zone=["a ", "a", "b"])


def test_sql_looks_up_a_slope_for_each_of_hundreds_of_levels():
    zones = [f"zone {i}" for i in range(260)]
    fit = fit_to("zone:x", zone=zones * 2, x=[1.0] * 260 + [2.0] * 260)
    query = fit.tariff().to_sql("policies")
    # A level is in its group's test and in its own branch. The log of the rate is written three times.
    assert all(query.count(f"'{zone}'") == 2 * 3 for zone in zones)


def test_sql_adds_up_logs_where_relativities_could_overflow(monkeypatch):
    monkeypatch.setattr("mglm.actuarial.tariff.sql._MAX_LOG", 2.5)
    fit = fit_to("zone", zone=list("abc"))
    assert "EXP(" in fit.tariff().to_sql("policies")
    assert_sql_predicts(fit, zone=list("cab"))
