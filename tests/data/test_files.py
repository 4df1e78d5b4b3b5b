import gzip

import numpy as np
import pandas as pd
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


@pytest.fixture
def file(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_gives_the_clean_result(name, streamed, expected, tmp_path, monkeypatch):
    if streamed:
        monkeypatch.setattr("mglm.data.files.keeping.MEMORY_BUDGET", 0)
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


def test_cp1252_that_shows_only_late_in_a_file(file):
    path = file(("g,y\n" + "a,1\n" * 100_000 + "é,3\n").encode("cp1252"))
    assert Margin("y ~ g", "poisson").fit(path).coefficients.index[1] == "g[é]"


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
    ],
    ids=range(12),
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
