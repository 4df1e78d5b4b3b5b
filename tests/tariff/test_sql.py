"""On odd rows too, each database gives the rate of `predict`, and NULL where `predict` refuses the row."""

from datetime import date
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mglm
from tests.tariff.databases import POSTGRES, rates_in

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
NAN = float("nan")
INF = float("inf")


@pytest.fixture(params=["duckdb", "postgresql"])
def database(request):
    if request.param == "postgresql" and not POSTGRES:
        pytest.skip("MGLM_POSTGRES is not set: run the tests by way of .ci/postgres")
    return request.param


def fitted(terms, columns, **options):
    """Return a fit to 600 rows, in which each column takes the given values at random."""
    rng = np.random.default_rng(0)
    data = {name: pa.array(values).take(rng.integers(len(values), size=600)) for name, values in columns.items()}
    data["y"] = rng.gamma(2, size=600)
    return mglm.Margin(f"y ~ {terms}", "quasipoisson").fit(pa.table(data), **options)


def predicted(fit, rows):
    """Return each row's prediction, or NaN where it is refused."""
    rates = []
    for row in range(rows.num_rows):
        try:
            rates.append(np.asarray(fit.predict(rows.slice(row, 1)))[0])
        except mglm.MglmError:
            rates.append(np.nan)
    return np.array(rates)


def assert_as_predicted(database, fit, columns, zone="UTC", within=1e-9):
    rows = pa.table(columns)
    expected = predicted(fit, rows)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(rates_in(database, fit.tariff(), rows, zone)["y"], expected, rtol=within)


USUAL = {"x": np.linspace(0.5, 9, 18), "z": [1.0, 2.0, 3.5]}
NUMERIC_TERMS = [
    "x",
    "x:z",
    "s(x)",
    "cut(x, [2, 5])",
    "cut(x, 4)",
    "fuse(z)",
    "C(z)",
    "credibility(z, sd=0.3)",
    "I(x > 4)",
    "I(x > z)",
    "I(z != 2)",
    "I(z not in [1, 2])",
    "I(x > 4 or z < 2)",
    "I(log(x) > 1)",
    "min(x, 5) + max(x, z)",
    "log(x) + sqrt(z)",
    "max(log(x), 0)",
    "min(z / x, 2)",
    "exp(-x)",
    "cut(exp(x), [50])",
    "I(x^-1)",
    "I(x^0.5) + I(z^2)",
    "I(z^x / 1000)",
    "I(x * z) + I(x + z)",
    "cut(x / z, [2])",
    "credibility(cut(x, [3]):z, sd=0.3)",
]


def pairs(values):
    return {"x": [x for x in values for _ in values], "z": [z for _ in values for z in values]}


@pytest.mark.slow
@pytest.mark.parametrize("terms", NUMERIC_TERMS)
def test_missing_infinite_and_undefined_values(terms, database):
    columns = pairs([2.0, 0.0, -1.5, None, NAN, INF, -INF])
    assert_as_predicted(database, fitted(terms, USUAL), columns, within=1e-3 if terms == "s(x)" else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [*NUMERIC_TERMS, "bs(x, 3) * z", "offset(x * 20) + offset(z * 20)"])
def test_a_wild_row_has_its_rate_or_none_and_stops_no_query(terms, database):
    rows = pa.table(pairs([2.0, 99999.0, -99999.0, 1e140, 1.7e308, -1.7e308, 1e-200, 5e-324]))
    tariff = fitted(terms, USUAL).tariff()
    rates = rates_in(database, tariff, rows)["y"].to_numpy()
    rated = np.isfinite(rates)
    assert rated[0]
    np.testing.assert_allclose(rates[rated], tariff.predict(rows.filter(rated)), rtol=1e-8, atol=1e-200)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", ["cut(x, [2, 5])", "cut(log(x), 3)", "C(z)", "C(sqrt(z))", "I(x > 4)", "credibility(z, sd=0.3)"]
)
def test_nan_takes_the_row_of_missing_values_and_an_undefined_value_does_not(terms, database):
    fit = fitted(terms, {"x": [*USUAL["x"], None], "z": [*USUAL["z"], None]}, missing="keep")
    values = [2.0, None, NAN, -1.0, INF]
    assert_as_predicted(database, fit, {"x": values, "z": values})


FLAGS = [
    pa.array([True, False, None]),
    pa.array([1, 0, None, 2], pa.int16()),
    pa.array([1, 0, None, 2], pa.int64()),
    pa.array([1, 0, NAN, 0.5], pa.float32()),
    pa.array([1, 0, NAN, INF], pa.float64()),
    pa.array([Decimal(1), Decimal(0), None], pa.decimal128(5, 2)),
]


@pytest.mark.slow
@pytest.mark.parametrize("held", [[False, True], [0, 1]], ids=str)
@pytest.mark.parametrize("terms", ["f", "C(f)", "I(f * x)", "I(f or x > 3)", "I(not f)", "I(f == True)", "I(f > 0)"])
def test_a_flag_of_any_type(terms, held, database):
    fit = fitted(terms, {"f": held, "x": USUAL["x"]})
    for flags in FLAGS:
        assert_as_predicted(database, fit, {"f": flags, "x": [4] * len(flags)})


@pytest.mark.slow
@pytest.mark.parametrize("held", [np.float32, np.float64])
@pytest.mark.parametrize(
    "terms",
    [
        "cut(x, [-0.3, 0.1, 0.3333333333333333, 0.7])",
        "cut(x, 7)",
        "fuse(x)",
        "C(x)",
        "I(x > 0.1) + I(x <= -0.3) + I(x in [0.7, -0.1]) + I(x == 0.3)",
    ],
)
def test_a_value_has_one_rate_in_32_and_in_64_bits(terms, held, database):
    tenths = np.arange(-5, 10) / 10
    fit = fitted(terms, {"x": tenths.astype(held)})
    wide = fit.predict({"x": tenths})
    np.testing.assert_allclose(wide, fitted(terms, {"x": tenths}).predict({"x": tenths}), rtol=1e-9)
    np.testing.assert_array_equal(fit.predict({"x": tenths.astype(np.float32)}), wide)
    values = np.append(np.arange(-10, 20) / 20, 1 / 3)
    for stored in (np.float32, np.float64):
        assert_as_predicted(database, fit, {"x": values.astype(stored)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        "I(k == 20000000000000001)",
        "I(k > 20000000000000000)",
        "I(k in [20000000000000001, 5])",
        "I(-k < -2) + I(k >= -20000000000000001)",
        "cut(k, [2e16])",
        "credibility(k, sd=0.3)",
    ],
)
def test_long_whole_numbers_keep_their_digits(terms, database):
    keys = [2 * 10**16 + step for step in range(3)] + [-2 * 10**16 - step for step in range(3)] + [7]
    assert_as_predicted(database, fitted(terms, {"k": keys}), {"k": [*keys, 2 * 10**16 + 3, None]})


STARTS = pd.date_range("2022-10-01", periods=10, freq="MS")
DATED_TERMS = [
    "C(month(start))",
    "year(start)",
    "I(start >= '2023-01-01') + I(start < '2023-03-01T00:00:00+03:00')",
    "cut(end - start, [300, 365]) + I(min(end, '2023-08-15') - start) + I(start + 31 < '2023-04-01')",
    "C(start)",
]


@pytest.mark.slow
@pytest.mark.parametrize("terms", DATED_TERMS)
@pytest.mark.parametrize("zone", ["Europe/Paris", "CET", "-03:30", None])
def test_dates_do_not_depend_on_the_time_zone_of_the_connection(zone, terms, database, tmp_path):
    columns = {"start": STARTS.tz_localize(zone), "end": (STARTS[::-1] + pd.DateOffset(months=9)).tz_localize(zone)}
    fitted(terms, columns).save(tmp_path / "fit.json")
    assert_as_predicted(database, mglm.load(tmp_path / "fit.json"), columns, zone="America/Los_Angeles")


def test_a_column_of_dates_and_an_open_end(database):
    fit = fitted("I(min(end, '2023-03-01') - '2020-01-01') + I(year(end) > 2022)", {"end": STARTS})
    assert_as_predicted(database, fit, {"end": [date(2023, 1, 5), date(9999, 12, 31), None]}, zone="Asia/Tokyo")


@pytest.mark.slow
def test_a_timestamp_has_no_rate_if_its_zone_is_unknown(database):
    zoned = pa.table({"start": STARTS.tz_localize("Europe/Paris")})
    assert rates_in(database, fitted("month(start)", {"start": STARTS}).tariff(), zoned)["y"].isna().all()
    fit = fitted("month(start)", {"start": [start.isoformat() for start in STARTS.tz_localize("Europe/Paris")]})
    with pytest.warns(mglm.MglmWarning, match="'start' with offsets.*without a zone"):
        assert rates_in(database, fit.tariff(), zoned)["y"].isna().all()
    assert_as_predicted(database, fit, {"start": STARTS})


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["C(g)", "credibility(g, sd=0.3)"])
@pytest.mark.parametrize(
    ("levels", "others"),
    [
        (
            ["North", "Zürich", "B-2", "Юг"],
            [" North ", "NORTH", "Zurich", "Zu\u0308rich", "b2", "юг", "East", "", None],
        ),
        ([1, 2, 70000], pa.array([1, 3, None], pa.int16())),
        ([1, 2, 70000], ["1", "2.0", " 2", "", "3", "many", None]),
        ([0.3, 1.0, 2.5], [0.1 + 0.2, 1.0, 0.31, NAN, INF, 1e308]),
        ([0.3, 1.0, 2.5], pa.array([Decimal("2.5"), Decimal(1), Decimal(4)], pa.decimal128(6, 3))),
        (["01", "02", "10"], [1, 10, 11, None]),
        (["01", "02", "10"], ["01", "1", "10", "11"]),
        (["01", "02", "10"], pa.array(["01", "1", "10", "11"]).dictionary_encode()),
        (["1", "2", "3+"], [1.0, 2.0, 3.0, NAN]),
        (["no", "yes"], [True, False, None]),
        (["no", "yes"], ["yes", "No", "maybe", "T"]),
    ],
    ids=range(11),
)
def test_other_spellings_of_a_level(levels, others, terms, database):
    assert_as_predicted(database, fitted(terms, {"g": levels}), {"g": others})


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", ["credibility(g, sd=1)", "credibility(k, sd=1)", "credibility(g:cut(x, 3), sd=1)", "C(k) + x", "h * C(m)"]
)
def test_large_tables(terms, database):
    columns = {"g": [f"P{i}" for i in range(600)], "k": range(0, 1800, 3), "h": list("abcdefghij"), "m": range(8)}
    fit = fitted(terms, columns | {"x": USUAL["x"]})
    rows = {"g": [f"P{i}" for i in range(0, 600, 25)], "k": range(0, 1800, 75), "h": list("abcdefgh") * 3}
    rows |= {"m": [1, 7, 3] * 8, "x": [1, 5, 8, NAN] * 6}
    assert_as_predicted(database, fit, {name: [*values, None] for name, values in rows.items()})


def test_a_new_combination_needs_all_its_parts(database):
    fit = fitted("credibility(g:h, sd=0.3)", {"g": ["a", "b"], "h": ["c", "d"]})
    assert_as_predicted(database, fit, {"g": ["new"] * 4 + ["a"], "h": ["c", "new", None, "C", "d"]})


def test_lump_says_that_it_pools_a_level_called_other():
    with pytest.warns(mglm.MglmWarning, match=r"g has the level '\(other\)'.*rename"):
        fitted("lump(g, 50)", {"g": ["(other)", "a", "b"]})


@pytest.mark.slow
@pytest.mark.parametrize("label", ["(other)", "(missing)", "(rest)", "(unseen)"])
@pytest.mark.parametrize("terms", ["g", "g * h", "lump(g, 50)"])
def test_a_level_with_the_name_of_a_special_row_is_an_ordinary_level(terms, label, database):
    fit = fitted(terms, {"g": [label, "a", "b"], "h": ["c", "d"]})
    assert_as_predicted(database, fit, {"g": [label, "a", "new", None], "h": ["c"] * 4})


@pytest.mark.parametrize(
    ("terms", "label"),
    [
        ("credibility(g)", "(other)"),
        ("credibility(g:h)", "(other)"),
        ("credibility(g:h)", "(rest)"),
        ("credibility(g)", "(unseen)"),
    ],
)
def test_a_level_that_would_share_the_row_of_new_levels_is_refused(terms, label):
    with pytest.raises(mglm.MglmError, match=rf"'g' has the level '\{label[:-1]}\)'.*Rename"):
        fitted(terms, {"g": [label, "a", "b"], "h": ["c", "d"]}).tariff()


def test_a_condition_is_not_compared_with_text():
    query = fitted("I(x > 4)", USUAL).tariff().to_sql("policies")
    assert "'True'" not in query
    assert duckdb.sql(f"WITH policies AS (SELECT 5 AS x) {query}").fetchall()[0][1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("symbol", [">=", "=="])
def test_two_columns_of_codes_are_compared_as_numbers(database, symbol):
    fit = fitted(f"I(age {symbol} least)", {"age": ["0009", "0018", "0100"], "least": ["018", "009"]})
    assert_as_predicted(database, fit, {"age": ["0009", "0018", "0100", None], "least": ["018"] * 4})
    assert_as_predicted(database, fit, {"age": [9, 18, 100], "least": ["018"] * 3})


def test_a_band_of_a_constant(database):
    assert_as_predicted(database, fitted("x + cut(2, [1, 4])", USUAL), {"x": [1.0, 4.0]})


@pytest.mark.slow
@pytest.mark.parametrize("test", ["garage == 'Yes'", "garage != 'N'", "garage in ['no', 'Unknown']"])
def test_a_word_among_truth_values(database, test):
    fit = fitted(f"I({test})", {"garage": ["Yes", "No", "Y", "N", "Unknown"]})
    assert_as_predicted(database, fit, {"garage": ["YES", "n", "true", "Unknown", "?", None]})


def test_a_level_with_a_no_break_space_is_no_new_level(database):
    tariff = fitted("lump(body, 50)", {"body": ["van", "sedan"] * 20 + ["bus", "cab"]}).tariff()
    sedan, padded = rates_in(database, tariff, pa.table({"body": ["sedan", "sedan\xa0"]}))["y"]
    assert sedan > 0
    # DuckDB's TRIM removes a no-break space. PostgreSQL's leaves it, so the label is only much like a level.
    np.testing.assert_equal(padded, sedan if database == "duckdb" else NAN)
