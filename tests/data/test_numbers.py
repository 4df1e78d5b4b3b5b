"""Numbers, codes and truth values as people write them."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mglm import DataFile, Margin, MglmError, MglmWarning
from mglm.data.columns import Labels, as_labels
from mglm.data.uses import Use
from mglm.io.opening import open_data
from tests import books

pytestmark = books.MISFIT
MEAN = Margin("y ~ 1", "gaussian")
Y = np.random.default_rng(0).gamma(20, 50, 60).round(2)


def read(data):
    return np.concatenate(list(open_data(data, lambda _: {"x": Use.NUMBER}).source.each(lambda b: b.columns["x"])))


def names(formula, data, **options):
    return list(Margin(formula, "gamma").fit(data, **options).coefficients.index[1:])


@pytest.fixture(params=["frame", "csv", "xlsx", "parquet", "dask"])
def source(request, tmp_path):
    def write(**columns):
        frame, path = pd.DataFrame(columns), tmp_path / f"data.{request.param}"
        if request.param in ("frame", "dask"):
            return frame if request.param == "frame" else dd.from_pandas(frame, npartitions=3)
        getattr(frame, f"to_{request.param.replace('xlsx', 'excel')}")(path, index=False)
        return path

    write.typed = request.param not in ("csv", "xlsx")
    return write


POINT = {
    "£37,000": 37000,
    "-£1,200.50": -1200.5,
    "£-3": -3,
    "($1,200.50)": -1200.5,
    "$ (7)": -7,
    "US$ 5": 5,
    "12.3%": 0.123,
    "-5 %": -0.05,
    "(5%)": -0.05,
    "(500)": -500,
    "1,200.50-": -1200.5,
    "−2": -2,
    "+3": 3,
    "-": 0,
    " £-  ": 0,
    "–": 0,
    ".": np.nan,
    "NA": np.nan,
    "\\N": np.nan,
    "1'234.5": 1234.5,
    "1,23,456": 123456,
    "1e3": 1000,
    ".5": 0.5,
    "5.": 5,
    "007": 7,
    "-inf": -np.inf,
    "CHF 1’000": 1000,
    "\u00a09\u00a0": 9,
}
COMMA = {"37.000,5 €": 37000.5, "1\u202f234,5": 1234.5, "12,3 %": 0.123, "(0,5)": -0.5, "1.234": 1234, "5 kr": 5}


@pytest.mark.parametrize("spellings", [POINT, COMMA])
@pytest.mark.parametrize("others", [0, 500], ids=["by Python", "by Arrow"])
def test_each_spelling_has_its_value(spellings, others):
    more = {form.format(i): i for i in range(10, 10 + others) for form in ("{}", "{} €")}
    assert_array_equal(read({"x": [*spellings, *more]}), [*spellings.values(), *more.values()])


@pytest.mark.slow
@pytest.mark.parametrize("word", ["1,2,3", "12-", "5 apples", "£5%", "--5", "1.2.3", "(5", "1 2", "0x1F", "£"])
def test_what_is_not_a_number_is_named(word, source):
    with pytest.raises(MglmError, match=r"'y' holds numbers, but also other text.*in (at least )?1 row"):
        MEAN.fit(source(y=[*map(str, Y), word]))


@pytest.mark.slow
def test_dressed_amounts_are_numeric(source):
    x = np.arange(-10, 50) * 1000
    fit = Margin("y ~ x", "gamma").fit(source(x=[f"(£{-k:,})" if k < 0 else f"£{k:,}" if k else "-" for k in x], y=Y))
    assert_allclose(fit.coefficients, Margin("y ~ x", "gamma").fit({"x": x, "y": Y}).coefficients)


@pytest.mark.slow
def test_a_few_percentages_stay_a_factor_and_say_so(source):
    data = source(ncd=["5%", "30%", "60%"] * 20, y=Y)
    with pytest.warns(MglmWarning, match=r"'ncd'.*a factor.*C\(ncd\).*I\(ncd\)"):
        fit = Margin("y ~ ncd", "gamma").fit(data)
    assert list(fit.coefficients.index[1:]) == names("y ~ C(ncd)", data) == ["ncd[5%]", "ncd[60%]"]
    assert "C(ncd)" in fit.warnings[0]
    assert_allclose(fit.predict({"ncd": [0.05, 0.3]}), [Y[::3].mean(), Y[1::3].mean()])
    number = Margin("y ~ I(ncd)", "gamma")
    assert_allclose(number.fit(data).coefficients, number.fit({"ncd": [0.05, 0.3, 0.6] * 20, "y": Y}).coefficients)
    for where, rows in {"ncd > 0.1": 40, "ncd >= '30%'": 40, "ncd == 0.3": 20, "ncd in ['5%', 0.6]": 40}.items():
        assert Margin("y ~ C(ncd)", "gamma").fit(data, where=where).n_obs == rows


def test_mostly_numbers_never_become_a_factor_in_silence(source):
    with pytest.warns(MglmWarning, match=r"'doors' is text that spells numbers.*once cells such as '5\+'"):
        assert len(names("y ~ doors", source(doors=["2", "3", "4", "5+"] * 15, y=Y))) == 3


def test_postcodes_that_were_stored_as_text_stay_a_factor():
    data = {"postcode": [str(75001 + i % 30) for i in range(60)], "y": Y}
    with pytest.warns(MglmWarning, match="a factor"):
        assert len(names("y ~ postcode", data)) == 29
    assert names("y ~ I(postcode)", data) == ["I(postcode)"]
    assert len(names("y ~ postcode", pd.DataFrame(data).astype({"postcode": "category"}))) == 29


@pytest.mark.slow
def test_a_leading_zero_anywhere_makes_codes(source):
    data = source(zone=["20"] * 28 + ["10"] * 30 + ["01"] * 2, y=Y)
    assert names("y ~ zone", data) == ["zone[10]", "zone[20]"]
    assert [MEAN.fit(data, where=where).n_obs for where in ("zone == '01'", "zone == 1", "zone < 20")] == [2, 2, 32]


def test_a_code_in_the_last_chunk_of_a_stream(file, streamed):
    path = file("zone,y,note\n" + f"10,1,{'x' * 100}\n20,3,\n" * 40_000 + "01,2,\n")
    assert list(Margin("y ~ zone", "poisson").fit(path).rating_table()["level"]) == ["01", "10", "20"]


def test_a_decimal_mark_that_shows_only_in_the_last_chunk(file, streamed):
    path = file("y\tnote\n" + f"1.000\t{'x' * 100}\n3.000\t\n" * 40_000 + "2.000,00\t\n")
    assert MEAN.fit(path).coefficients.iloc[0, 0] == pytest.approx(2000)


def test_codes_with_one_value_stay_apart(file):
    with pytest.warns(MglmWarning, match="'1.1', '1.10'"):
        fit = Margin("y ~ C(g)", "poisson").fit(file("g,y\n1.1,1\n1.10,3\n1.2,7\n"))
    assert_allclose(fit.predict(file("g\n1.10\n")), [3])
    assert Margin("y ~ C(g)", "poisson").fit(file("g,y\n1,1\n1.0,3\n2,7\n")).coefficients.shape[0] == 2
    assert MEAN.fit(file("g,y\n01,1\n1,3\n1,4\n"), where="g == 1").n_obs == 2


@pytest.mark.slow
@pytest.mark.parametrize(("no", "yes"), [("No", "Yes"), ("n", "Y"), ("f", "t"), ("FALSE", "true")])
def test_yes_and_no(no, yes, source):
    data = source(b=[yes, no, no] * 20, y=Y)
    assert Margin("b ~ 1", "binomial").fit(data).predict({"y": [1]}).item() == pytest.approx(1 / 3)
    assert [MEAN.fit(data, where=where).n_obs for where in ("b", "not b", "b == True", "b != 1")] == [20, 40, 20, 40]
    fit = Margin("y ~ b", "gamma").fit(data)
    assert_allclose(fit.predict({"b": [True]}), Y[::3].mean())


def test_a_letter_among_amounts_is_not_a_truth_value():
    with pytest.raises(MglmError, match="other text: 'N'"):
        MEAN.fit({"y": ["1.5", "2.5", "N"]})


def test_objects_that_are_numbers_stay_exact():
    assert_array_equal(read({"x": np.array([Decimal("1.234"), 0, 2.5, None], object)}), [1.234, 0, 2.5, np.nan])
    assert_array_equal(read({"x": np.array([1.234, "1,5", "-"], object)}), [1.234, 1.5, 0])


@pytest.mark.slow
def test_where_may_leave_the_words_out(source):
    assert MEAN.fit(source(y=[*map(str, Y), "pending"]), where="y != 'pending'").n_obs == 60


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("y;z\n1.200;0,5\n3.400;1\n", 2300),
        ('y,z\n"1,200",0.5\n"3,400",1\n', 2300),
        ('y,z\n"£1,200",1\n"£3,400",1\n', 2300),
        ("y,z\n1.234,1\n3.456,1\n", 2.345),
    ],
)
def test_what_settles_a_decimal_mark(file, text, mean):
    assert MEAN.fit(file(text), where="z > 0").coefficients.iloc[0, 0] == pytest.approx(mean)


@pytest.mark.parametrize(
    "text", ["y;z\n1.200;0,5\n3.400;1\n", "y;z\n1.200;07.2023\n3.400;1\n", "y\n1.200 €\n3.400 €\n"]
)
def test_a_column_that_is_not_in_use_settles_nothing(file, text):
    with pytest.raises(MglmError, match=r"'y'.*thousands or decimals.*decimal = "):
        MEAN.fit(file(text))
    assert MEAN.fit(DataFile(file(text), decimal=",")).coefficients.iloc[0, 0] == pytest.approx(2300)


def test_a_padded_point_warns_until_it_is_settled(file):
    path = file("y\n" + "950\n" * 600 + "37.000\n")
    with pytest.warns(MglmWarning, match=r"'y'.*'37.000'.*decimal = "):
        MEAN.fit(path)
    assert not [text for text in MEAN.fit(DataFile(path, decimal=".")).warnings if "37.000" in text]


@pytest.mark.parametrize("cells", [["£5", "$6", "7"], ["30%", "30", "5%"]])
def test_mixed_units_warn(cells):
    with pytest.warns(MglmWarning, match="'y' mixes units"):
        MEAN.fit({"y": cells})


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["x ~ 1", "y ~ x", "y ~ x + C(x > 0)"])
def test_a_number_with_the_other_mark_is_never_missing(file, formula):
    path = file("x;y\n" + "".join(f"{i}.5;{1 + i % 3}\n" for i in range(40)) + "0,25;1\n")
    for data in (path, DataFile(path, decimal=",")):
        with pytest.raises(MglmError, match=r"'x' holds numbers, but also other text.*decimal mark was taken"):
            Margin(formula, "gamma").fit(data, missing="drop")


def test_money_has_no_third_decimal_whatever_the_other_columns_have(file):
    with pytest.raises(MglmError, match="thousands or decimals"):
        MEAN.fit(file("y;z\n12.400 €;0.5\n3.400 €;1\n"), where="z > 0")
    assert MEAN.fit(file("y;z\n£1,200;0,5\n£3,400;1\n"), where="z > 0").coefficients.iloc[0, 0] == pytest.approx(2300)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [["Yes", "No"], ["Y", "N"], ["yes", "no"], ["TRUE", "FALSE"], [True, False]])
def test_a_quoted_yes_equals_every_spelling(cells, source):
    data = source(b=[*cells, cells[1]] * 20, y=Y)
    assert [MEAN.fit(data, where=where).n_obs for where in ("b == 'Yes'", "b != 'Y'")] == [20, 40]


def test_letters_that_only_look_like_truth_values():
    fit = Margin("y ~ I(g == 'N')", "gamma").fit({"g": ["N", "NO", "F", "E"] * 15, "y": Y})
    assert_allclose([fit.predict({"g": [g]}).item() for g in ("NO", "F")], np.delete(Y, np.s_[::4]).mean())


@pytest.mark.parametrize(("cells", "term"), [("1 2 NA", "C(g)"), ("Yes No NULL", "g"), ("a b #N/A", "g")])
def test_a_level_that_marks_a_missing_value_warns(file, cells, term):
    with pytest.warns(MglmWarning, match=f"'g' has '{cells.split()[-1]}' in 2 rows"):
        Margin(f"y ~ {term}", "poisson").fit(file("g,y\n" + "".join(f"{cell},1\n" for cell in cells.split() * 2)))


@pytest.mark.slow
@pytest.mark.parametrize("late", ["12", "NA", "12.5", "0012", "£12", "1.000", "1e3", "1234567890123456", "word"])
@pytest.mark.parametrize("use", [Use.NUMBER, Use.BARE])
@pytest.mark.parametrize("first", [range(900), [0] * 900, np.arange(900) / 8], ids=["wholes", "zeros", "fractions"])
def test_what_arrow_parses_itself_is_what_the_rule_reads(file, first, use, late):
    def column(text):
        opened = open_data(file(text), lambda _: {"x": use})
        found = opened.source.blocks[0].columns["x"]
        if isinstance(found, Labels) and found.parsed is not None:
            found = found.values
        found = as_labels(found)
        return [*found.recode(found.labels, "")], found.kind, opened.converter.warnings

    # A blank row sends the whole file to the careful reader.
    rows = "".join(f"{cell},a\n" for cell in (*first, late))
    assert column(f"x,y\n{rows}") == column(f"x,y\n,\n{rows}")


def test_a_partition_without_values_decides_nothing():
    amounts = pd.Series([*map(Decimal, range(40)), *[None] * 20], dtype=object)
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(pd.DataFrame({"x": amounts, "y": Y}), npartitions=3)
        assert names("y ~ x", frame, missing="drop") == ["x"]


@pytest.mark.slow
def test_quoted_digits_beside_dressed_amounts_are_a_number(source):
    assert MEAN.fit(source(x=["£900", "£12,000", "£31,000"] * 20, y=Y), where="x >= '10000'").n_obs == 40
