"""What the tables look like, and that users' text stays text in every export."""

import zipfile

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest

import mglm
from tests import books
from tests.tariff.readers import by_sql, by_workbook
from tests.tariff.test_rates import assert_rates, frequency_and_severity


def counts(terms, data, **options):
    return mglm.Margin(f"claims ~ {terms}", "quasipoisson", exposure="years").fit(data, **options)


@books.MISFIT
def test_frequency_severity_and_their_product(book):
    fit = frequency_and_severity("zone + use", "zone + garage").fit(book)
    tables = fit.tariff().tables
    assert list(tables) == ["zone", "use", "garage"]
    assert list(tables["zone"]) == ["zone", "claims", "cost_per_claim", "cost"]
    assert list(tables["use"]) == ["use", "claims", "cost"]
    for column, margin in (("claims", "claims"), ("cost_per_claim", "cost")):
        own = fit.margins[margin].rating_table().query("factor == 'zone'")["relativity"]
        np.testing.assert_allclose(tables["zone"][column], own)
    np.testing.assert_allclose(tables["zone"].eval("claims * cost_per_claim"), tables["zone"]["cost"])
    assert list(fit.tariff().base.index) == ["claims", "cost"]
    assert "Base rates" in str(fit.tariff())


def test_levels_sort_naturally_unless_they_have_an_order(book):
    declared = book.assign(zone=pd.Categorical(book["zone"], list("DBAC")), power=book["power"] - 7.5)
    tables = counts("brand + zone + C(power)", declared).tariff().tables
    assert tables["brand"]["brand"].tolist() == [f"B{i}" for i in range(1, 15)]
    assert tables["zone"]["zone"].tolist() == list("DBAC")
    assert tables["C(power)"]["power"].tolist() == [str(x - 7.5) for x in range(4, 13)]


def test_bands_have_bounds_and_pools_have_members(book):
    terms = "cut(age, [25, 60]) + lump(brand, 100) + group(zone, east=['B', 'D']) + fuse(power)"
    bands, lumped, grouped, fused = counts(terms, book).tariff().tables.values()
    assert bands[["lower", "upper"]].to_numpy().tolist() == [[-np.inf, 25], [25, 60], [60, np.inf]]
    sizes = book["brand"].value_counts()
    pool = lumped.query("pool == '(other)'")
    assert set(pool["brand"]) == {*sizes.index[sizes < 100], "(other)"} and pool["claims"].nunique() == 1
    assert grouped[["zone", "pool"]].to_numpy().tolist() == [["A", ""], ["B", "east"], ["C", ""], ["D", "east"]]
    assert fused["pool"].tolist() == ["group 1"] * 5 + ["group 2"] * 4


def test_a_curve_has_round_points_and_flat_ends(book):
    curve, line = counts("s(age) + I(garage * 1)", book).tariff().tables.values()
    assert set(range(18, 85)) <= set(curve["age"]) and (curve["age"] * 2 % 1 == 0).all() and len(curve) < 120
    assert curve["claims"][0] == curve["claims"][1] and curve["claims"].iloc[-1] == curve["claims"].iloc[-2]
    assert line.iloc[:, 0].tolist() == [0, 1]


@pytest.mark.slow
def test_a_saved_model_has_the_same_tariff(book, tmp_path):
    fit = counts("s(age) + fuse(power) + credibility(zone:lump(brand, 100)) + log(value)", book)
    fit.save(tmp_path / "fit.json")
    assert mglm.load(tmp_path / "fit.json").tariff().to_sql("t") == fit.tariff().to_sql("t")


LABELS = ["=1+1", "O'Neil", 'say "x"', "'; DROP TABLE policies; --", "<r><t>x</t></r>", "a\\", "007", "2\nlines", "NA"]
LABELS += ["@SUM(A1)", "_x000D_", "http://example.invalid", "{=A1}", "é/ü"]


@pytest.mark.slow
def test_labels_and_names_stay_text(book, tmp_path):
    odd = book.assign(brand=book["brand"].map({f"B{i + 1}": label for i, label in enumerate(LABELS)}))
    long = "a name [that] Excel: would not take, "
    names = {"brand": '=it\'s "x"', "zone": long + "1", "use": long + "2", "age": "lower", "garage": "history"}
    odd = odd.rename(columns=names)
    terms = " + ".join(f"`{name}`" for name in names.values()).replace("`lower`", "cut(lower, [40])")
    fit = mglm.Margin(f"claims ~ {terms}", "quasipoisson", name="=x' \"y").fit(odd)
    assert_rates(fit, odd.head(400), tmp_path)
    workbook = openpyxl.load_workbook(tmp_path / "rates.xlsx")
    cells = [cell for sheet in workbook for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n", "b"} and not any(cell.hyperlink for cell in cells)
    assert set(LABELS) <= {cell.value for cell in workbook.worksheets[2]["A"]}
    with zipfile.ZipFile(tmp_path / "rates.xlsx") as parts:
        assert not any(b"<f>" in parts.read(name) for name in parts.namelist())


@pytest.mark.parametrize(
    ("name", "created"), [('my "t"; --', '"my ""t""; --"'), ("main.t", "t"), (["a.b"], '"a.b"')], ids=str
)
def test_the_name_of_the_table_is_quoted(name, created, book):
    connection, sql = duckdb.connect(), counts("zone", book).tariff().to_sql(name)
    connection.execute(f"CREATE TABLE {created} AS SELECT 'A' AS zone")
    assert len(connection.extract_statements(sql)) == 1 and connection.execute(sql).fetchone()[1] > 0


EXPRESSIONS = [
    "I(age > 40 and not garage or power <= 5)",
    "I(zone in ['A', 'C']) + I(power not in [4, 5]) + I(use != 'trade')",
    "I((20 < age <= 30) * power / 7) + sqrt(abs(-age)) + exp(-power^2 / 50)",
    "min(age, 70, power * 9) + C(max(power, 10)) + I(power / 2 - -1)",
    "C(year(start)) + month(start) + I(start >= '2021-03-01') + I((end - start) / 365)",
    "I(max(start, '2021-01-01') + 30 - end)",
    "C(half) + cut(small, [0.1, 0.3]) + I(small == 0.2)",
    "said + I((said == 'yes') * age) + I((garage == True) * power)",
    "C(day)",
]


@pytest.mark.slow
@pytest.mark.parametrize("terms", EXPRESSIONS)
def test_expressions_in_sql(terms, book):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(book.index * 7 % 900, "D")
    more = book.assign(start=start, end=start + pd.to_timedelta(book.index % 300, "D"), half=book.index % 4 / 2)
    more = more.assign(small=(book.index % 5 / 10).astype("f4"), said=np.where(book.index % 3, "yes", "no"))
    more["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(book.index % 3, "D")
    fit = counts(terms, more)
    np.testing.assert_allclose(by_sql(fit.tariff(), more)["claims"], fit.predict(more, per_unit=True), rtol=1e-9)


def test_what_sql_cannot_say_is_refused(book):
    with pytest.raises(mglm.MglmError, match=r"order that text.*as a column"):
        counts("I(zone > 'B')", book).tariff().to_sql("t")
    for name in ("", "a..b", 3):
        with pytest.raises(mglm.MglmError, match="name of a table"):
            counts("zone", book).tariff().to_sql(name)


def test_an_undefined_value_gives_no_rate_and_no_error(book):
    rates = by_sql(
        counts("log(value) + I(1 / age)", book).tariff(), pd.DataFrame({"value": [0, 9, 9], "age": [5, 0, 5]})
    )
    assert rates["claims"].isna().tolist() == [True, True, False]


@pytest.mark.slow
def test_thousands_of_levels(book, tmp_path):
    many = book.assign(postcode=[f"P{i % 1500}" for i in book.index])
    fit = counts("credibility(postcode, sd=0.3) + cut(value, 60)", many)
    new = many.assign(postcode=many["postcode"].mask(many.index % 50 == 0, "new"))
    np.testing.assert_allclose(by_sql(fit.tariff(), new)["claims"], fit.predict(new, per_unit=True), rtol=1e-11)


def test_the_workbook_is_written_whole_or_not_at_all(book, quotes, tmp_path):
    tariff = counts("zone", book).tariff()
    for path, message in (
        (tmp_path / "rates.csv", "End its name in .xlsx"),
        (tmp_path / "no/rates.xlsx", "Cannot write"),
    ):
        with pytest.raises(mglm.MglmError, match=message):
            tariff.to_excel(path)
    assert not list(tmp_path.iterdir())
    tariff.to_excel(tmp_path / "rates.xlsx")
    assert by_workbook(tmp_path / "rates.xlsx", quotes.assign(zone="E"))["claims"].isna().all()


def test_printed_edges_keep_their_digits(book):
    assert "12345.678" in str(counts("cut(value, [12345.678])", book).tariff()).partition("upper")[2].split()
