import gzip
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from mglm import DataFile, Margin, MglmError
from tests import books
from tests.variants import MODEL, VARIANTS, as_text, clean

CLEAN = clean()
MEAN = Margin("y ~ 1", "gaussian")


@pytest.fixture(scope="module")
def expected():
    return MODEL.fit(CLEAN)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(cp1252|spaces).csv is not Unicode")
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_gives_the_clean_result(name, stream, expected, tmp_path, request):
    if stream:
        request.getfixturevalue("streamed")
    VARIANTS[name](CLEAN, tmp_path / name)
    fit = MODEL.fit(tmp_path / name)
    books.assert_same_fit(fit, expected, 1e-7)
    assert_allclose(expected.predict(tmp_path / name), expected.predict(CLEAN))


def test_labels_that_look_missing_or_numeric_are_levels(file):
    path = file("g,y\n" + "NA,1\nNone,2\n01,3\n1,4\n" * 2)
    for term in ("g", "C(g)"):
        assert set(Margin(f"y ~ {term}", "poisson").fit(path).rating_table()["level"]) == {"NA", "None", "01", "1"}


def test_na_is_missing_among_numbers(file):
    path = file("x,y\n1,1\nNA,2\n3,5\n4,\n5,8\n")
    with pytest.raises(MglmError, match=r"'y' is missing.*line 5"):
        Margin("y ~ x", "poisson").fit(path)
    assert Margin("y ~ x", "poisson").fit(path, missing="drop").n_obs == 3


def test_a_row_whose_used_cells_are_empty_is_not_an_empty_row(file):
    with pytest.raises(MglmError, match=r"missing.*line 3"):
        MEAN.fit(file("id,y\na,1\nb,\nc,3\n"))


@pytest.mark.slow
@pytest.mark.parametrize("column", ["Value", "Claim_Cost"])
def test_one_stray_word_is_an_error_with_its_line(file, column):
    table = CLEAN.astype({column: object})
    table.loc[550, column] = "unknown"
    with pytest.raises(MglmError, match=rf"'{column}' holds numbers.*'unknown'.*line 556"):
        MODEL.fit(file(as_text(table, title=[["Title"], [], ["x"]], blanks=[])))


@pytest.mark.parametrize(
    ("text", "point", "comma"), [('y,g\n"1,234",a\n"2,000",b\n', 1617, 1.617), ("y;g\n1.234;a\n2.000;b\n", 1.617, 1617)]
)
def test_an_ambiguous_separator_is_refused_until_it_is_settled(file, text, point, comma):
    with pytest.raises(MglmError, match=r"thousands or decimals.*decimal = .*\[data\]"):
        MEAN.fit(file(text))
    means = [MEAN.fit(DataFile(file(text), decimal=mark)).coefficients.iloc[0, 0] for mark in ".,"]
    assert means == pytest.approx([point, comma])


def test_headers_that_differ_only_in_case(file):
    path = file("COST,Cost\n1,10\n3,30\n")
    with pytest.raises(MglmError, match=r"differ only in case.*columns = "):
        Margin("cost ~ 1", "gaussian").fit(path)
    assert Margin("cost ~ 1", "gaussian").fit(DataFile(path, columns={"cost": "Cost"})).coefficients.iloc[
        0, 0
    ] == pytest.approx(20)


def test_two_sheets_with_the_columns(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        for year in (1, 2):
            pd.DataFrame({"y": [year, year + 1]}).to_excel(writer, sheet_name=f"Year {year}")
    with pytest.raises(MglmError, match="sheet = "):
        MEAN.fit(path)
    assert MEAN.fit(DataFile(path, sheet="Year 2")).coefficients.iloc[0, 0] == pytest.approx(2.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("late", "value"), [("2.5", 2.5), ("1e3", 1000), ('"1,234.5"', 1234.5), ("€7", 7), ("(3)", -3), (str(10**17), 1e17)]
)
@pytest.mark.parametrize("early", ["1", "1.25"])
def test_a_late_cell_that_is_unlike_the_first_ones(file, early, late, value):
    fit = MEAN.fit(file("g,y\n" + f"a,{early}\n" * 999 + f"a,{late}\n"))
    assert fit.coefficients.iloc[0, 0] == pytest.approx((999 * float(early) + value) / 1000)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "is empty"),
        ("y,g\n", "a.csv", "no rows"),
        ("x,g\n1,a\n", "a.csv", "no column 'y'"),
        ("y,y\n1,2\n", "a.csv", "2 columns named"),
        ("y,g\n1,a\n2,b,c\n3,d\n", "a.csv", "line 3 has 3 fields"),
        ("y,g\n1,a\n2\n3,d\n", "a.csv", "line 3 has 1 fields"),
        ('y,g\n1,a\n2,"b\n3,d\n4,e\n', "a.csv", "line 3: the quotes"),
        ("y,g\n1,a\ninf,b\n", "a.csv", "infinite.*line 3"),
        (bytes(range(256)) * 9, "a.csv", "a.csv"),
        (gzip.compress(b"y\n" + b"1\n2\n" * 999)[:-12], "a.csv.gz", "a.csv.gz"),
        (b"PAR1 not really", "a.parquet", "a.parquet is corrupt"),
        (b"PK\x03\x04 not really", "a.xlsx", "a.xlsx cannot be read"),
        (lzma.compress(b"y\n" + b"1\n2\n" * 999)[:-30], "a.csv.xz", "a.csv.xz"),
        (b"y\n1\n\x81\n", "a.csv", "not valid text.*encoding = "),
        (b"<stata_dta><header>", "a.dta", "a Stata file"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), "a.sas7bdat", "a SAS data set"),
        (b"r\x02\x01\x00" + bytes(99), "a.dta", "a Stata file.*read_stata"),
        (gzip.compress(b"X\n" + bytes(99)), "a.rds", "an R data file"),
        ('[{"x": 1}]', "a.json", "a JSON file"),
    ],
    ids=range(19),
)
def test_broken_files_are_refused(file, content, name, message):
    with pytest.raises(MglmError, match=message):
        MEAN.fit(file(content, name))


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(MglmError, match=r"Cannot read .*absent\.csv"):
        MEAN.fit(tmp_path / "absent.csv")


def test_numbers_in_a_factor_sort_and_match_as_numbers(file):
    fit = Margin("y ~ C(k)", "poisson").fit(file("k;y\n10;1\n9,0;2\n2,5;3\n"))
    assert list(fit.rating_table()["level"]) == ["2.5", "9", "10"]
    assert_allclose(fit.predict(pd.DataFrame({"k": np.array([9, 10])})), [2, 1])


def test_a_column_that_is_not_in_use_is_neither_decoded_nor_measured(file):
    rows = "g,y,note\nZürich,1,a\nZürich,3,b\n".encode() + b"Bern,6,caf\xe9 \x81" + b"x" * 140_000
    for ending in (b"\n", b"\n,,\n", b"\n \n"):
        fit = Margin("y ~ g", "poisson").fit(file(rows + ending))
        assert_allclose(fit.predict({"g": ["Zürich", "Bern"]}), [2, 6])


def test_the_decimal_option_leaves_a_workbooks_own_numbers_alone(tmp_path):
    pd.DataFrame({"y": [1.234, 0.5, "1,5"]}).to_excel(path := tmp_path / "book.xlsx", index=False)
    assert MEAN.fit(DataFile(path, decimal=",")).coefficients.iloc[0, 0] == pytest.approx(3.234 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "suffix"),
    [
        (pd.Categorical([1, 5, 10] * 10), "parquet"),
        (pd.cut(np.arange(30), 3), "feather"),
        (pd.cut(np.arange(30), 3).astype("interval"), "parquet"),
        (pd.period_range("2023-01", periods=3, freq="Q").repeat(10), "parquet"),
        (pd.Categorical(pd.period_range("2023-01", periods=3, freq="M").repeat(10)), "feather"),
    ],
)
def test_a_factor_in_a_frame_is_one_in_the_file_that_pandas_writes(column, suffix, tmp_path):
    frame, margin = pd.DataFrame({"g": column, "y": np.arange(30) % 4}), Margin("y ~ g", "poisson")
    try:
        getattr(frame, f"to_{suffix}")(path := tmp_path / f"book.{suffix}")
    except pa.ArrowInvalid:
        pytest.skip("this PyArrow cannot write such a column")
    pd.testing.assert_frame_equal(margin.fit(path).coefficients, margin.fit(frame).coefficients)
