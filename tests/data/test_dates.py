import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mglm import DataFile, Margin, MglmError, MglmWarning
from mglm.formula.expressions import columns_in, evaluate
from mglm.formula.syntax import parse
from mglm.formula.values import as_numbers
from mglm.io.opening import open_data
from tests import books

pytestmark = books.MISFIT
RNG = np.random.default_rng(0)
START = pd.Series(pd.Timestamp("1995-01-01") + pd.to_timedelta(RNG.integers(0, 11_000, 300), "D"))
MOMENT = START + pd.to_timedelta(RNG.integers(0, 86_400, 300), "s")
MEAN = Margin("y ~ 1", "gamma")


def value(text, data):
    node = parse(text, "expression")
    source = open_data(data, lambda _: columns_in(node)).source
    return np.concatenate(list(source.each(lambda block: as_numbers(evaluate(node, block), text, block))))


def days(difference):
    return difference / pd.Timedelta(days=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%m-%d-%y"),
        *("%d%b%Y", "%d%b%y", "%d-%b-%y", "%d %B %Y", "%B %d, %Y", "%b %d %Y", "%A, %B %d, %Y", "%Y-%b-%d"),
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S"),
        *("%d-%b-%y %I.%M.%S.000000 %p", "%Y-%m-%d-%H.%M.%S.000000"),
    ],
)
def test_each_spelling_gives_what_pandas_holds(form, file):
    dates = MOMENT if "%M" in form else START
    for data in ({"d": dates.dt.strftime(form)}, file(dates.rename("d").to_csv(index=False, date_format=form))):
        assert_allclose(value("d - '2000-01-01'", data), days(dates - pd.Timestamp("2000-01-01")), rtol=1e-12)
        assert_array_equal(value("100 * year(d) + month(d)", data), 100 * dates.dt.year + dates.dt.month)
        assert_array_equal(value("d >= '1 July 2010'", data), dates >= "2010-07-01")


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.astype("M8[s]"),
        lambda d: d.dt.date,
        lambda d: d.astype(object),
        lambda d: d.astype("category"),
        lambda d: d.astype(pd.ArrowDtype(pa.date32())),
        lambda d: d.dt.strftime("%Y%m%d").astype(float),
        lambda d: d.dt.strftime("%Y%m%d"),
    ],
)
def test_each_type_of_date_with_a_missing_one(convert):
    dates = START.mask(START.index == 7)
    data = {"d": convert(dates)}
    assert_array_equal(value("year(d)", data), dates.dt.year)
    assert_array_equal(value("'2030-01-01' - d", data), days(pd.Timestamp("2030-01-01") - dates))
    assert np.nansum(value("d != 'open'", data)) == 299
    assert_array_equal(value("d < '2010-01-01'", data), (dates < "2010").where(dates.notna()).astype(float))


@pytest.mark.parametrize("as_text", [False, True])
def test_time_zones(as_text):
    instants = MOMENT.dt.tz_localize("UTC")
    a, b = instants.dt.tz_convert("Pacific/Auckland"), instants[::-1].reset_index(drop=True).dt.tz_convert("US/Eastern")
    data = {"a": a.astype(str), "b": b.astype(str)} if as_text else {"a": a, "b": b}
    assert_allclose(value("a - b", data), days(a - b), rtol=1e-12)
    assert_array_equal(value("month(a)", data), a.dt.month)
    noon = str(a[0].tz_localize(None))
    assert_array_equal(value(f"a <= '{noon}'", data), a <= noon)
    assert_array_equal(value(f"a == '{instants[0].isoformat()}'", data), a == instants[0])


def test_an_exposure_within_one_year():
    data = pd.DataFrame({"start": START, "end": (START + pd.Timedelta(days=4000)).dt.strftime("%d/%m/%Y")})
    end = (START + pd.Timedelta(days=4000)).clip(upper=pd.Timestamp("2011-01-01"))
    expected = days(end - START.clip(lower=pd.Timestamp("2010-01-01"))).clip(lower=0) / 365
    assert_allclose(value("max(min(end, '2011-01-01') - max(start, '2010-01-01'), 0) / 365", data), expected)
    assert value("start + 4000 == end and end - 1 > start", data).all()
    assert value(f"end in ['{START[0] + pd.Timedelta(days=4000):%Y-%m-%d}']", data)[0] == 1


FIRSTS = "start,end,y\n" + "".join(f"01/{month:02}/2023,28/{month:02}/2024,{month}\n" for month in range(1, 13))


@pytest.mark.parametrize("where", ["start >= '2023-07-01'", "start == '2023-07-01'", "month(start) > 6"])
def test_day_and_month_that_cannot_be_told_apart(file, where):
    with pytest.raises(MglmError, match=r"'start'.*cannot be told apart.*dayfirst = true"):
        MEAN.fit(file(FIRSTS), where=where)
    with pytest.raises(MglmError, match=r"'start'.*cannot be told apart.*to_datetime"):
        MEAN.fit(pd.read_csv(file(FIRSTS)), where=where)


def test_what_settles_day_and_month(file):
    path, where = file(FIRSTS), "start >= '2023-01-03'"
    assert [MEAN.fit(DataFile(path, dayfirst=first), where=where).n_obs for first in (True, False)] == [11, 10]
    assert MEAN.fit(path, where=f"{where} and end > start").n_obs == 11
    assert MEAN.fit(path, where="start != '01/07/2023'").n_obs == 11
    fit = Margin("y ~ month(start)", "gamma").fit(DataFile(path, dayfirst=True))
    assert_allclose(fit.predict(path), fit.predict({"start": pd.date_range("2023-01-01", periods=12, freq="MS")}))


@pytest.mark.parametrize(
    ("expression", "cells", "message"),
    [
        ("d > '01/07/2023'", ["2023-01-01"] * 3, "either of two days"),
        ("d > 'summer'", ["2023-01-01"] * 3, "'summer' is not a date"),
        ("d > 2023-07-01", ["2023-01-01"] * 3, "Put a date in quotes"),
        ("d > '2023-07-01'", ["1 juil. 2023"] * 3, "'d' must hold dates.*juil"),
        ("d > '2023-07-01'", [45108, 45109], "'d' must hold dates.*45108"),
        ("d > '2023-07-01'", ["13/01/2023", "14/01/2023", "01/15/2023"], "01/15/2023.*day was taken to come first"),
        ("year(d)", ["2023-01-01", "2023-01-02", "2023-02-30"], "2023-02-30"),
        ("log(d)", ["2023-01-01"] * 3, r"holds dates.*year\(d\)"),
    ],
)
def test_refusals(expression, cells, message):
    with pytest.raises(MglmError, match=message):
        value(expression, {"d": cells})


def test_text_that_only_sorts_like_dates_still_compares():
    assert_array_equal(value("d >= '2012-13'", {"d": ["2010-11", "2011-12", "2012-13", "2013-14"]}), [0, 0, 1, 1])
    assert_array_equal(value("d >= '2023-07'", {"d": ["06/2023", "07/2023", "01/2024"]}), [0, 1, 1])


def test_a_year_whose_century_is_in_doubt_warns():
    with pytest.warns(MglmWarning, match="'13/01/45'.*1950 to 2049"):
        MEAN.fit({"born": ["13/01/45", "14/01/80"], "y": [1, 2]}, where="year(born) > 1900")


def test_a_bare_date_stays_a_factor_where_it_was_one(file):
    frame = pd.DataFrame({"d": np.tile(START[:30], 2), "y": RNG.gamma(5, size=60)})
    path = file(frame.to_csv(index=False, date_format="%d/%m/%Y"))
    with pytest.warns(MglmWarning, match=r"'d' holds dates.*year\(d\)"):
        fit = Margin("y ~ d", "gamma").fit(path)
    with pytest.raises(MglmError, match=r"'d' holds dates. Write C\(d\)"):
        Margin("y ~ d", "gamma").fit(frame)
    expected = frame.groupby("d")["y"].transform("mean")
    assert_allclose(fit.predict(frame), expected)
    assert_allclose(fit.predict(file(frame.to_csv(index=False, date_format="%m/%d/%Y"))), expected)
    assert_allclose(Margin("y ~ C(d)", "gamma").fit(frame).predict(path), expected)


def test_quoted_text_that_is_written_as_the_column_is(file):
    assert MEAN.fit(file(FIRSTS), where="start in ['01/02/2023', '01/03/2023', '01/03/1999']").n_obs == 2
    assert_array_equal(value("d == '1/2/2023'", {"d": ["01/02/2023", "02/01/2023", "13/01/2023"]}), [1, 0, 0])
    with pytest.raises(MglmError, match="either of two days"):
        value("d != '01/02/2023'", {"d": ["2023-02-01"]})


DAYS = ["2022-12-31", "2023-01-01", "2023-02-01"]
MONTHS = ["2022-12", "2023-01", "2023-02"]


@pytest.mark.parametrize(
    ("cells", "test", "expected"),
    [
        (DAYS, "> '2023'", [0, 1, 1]),
        (DAYS, "<= '2023'", [1, 0, 0]),
        (DAYS, ">= '2023-01'", [0, 1, 1]),
        (DAYS, "< '2023-01'", [1, 0, 0]),
        (DAYS, "<= '2023-01'", [1, 0, 0]),
        (MONTHS, "> '2023'", [0, 1, 1]),
        (MONTHS, "<= '2023'", [1, 0, 0]),
        (MONTHS, ">= '2023-01'", [0, 1, 1]),
        (MONTHS, "< '2023-01'", [1, 0, 0]),
        (MONTHS, "<= '2023-01'", [1, 1, 0]),
    ],
)
def test_a_year_or_a_month_compares_as_its_text_does(cells, test, expected):
    assert_array_equal(value(f"d {test}", pd.DataFrame({"d": cells})), expected)


def test_dates_as_digits_are_not_subtracted_in_silence(file):
    margin = Margin("y ~ 1", "poisson", exposure="(end - start) / 365")
    fit = margin.fit({"start": [pd.Timestamp("2021-01-01")] * 2, "end": [pd.Timestamp("2022-01-01")] * 2, "y": [1, 3]})
    digits = file("start,end,y\n20210701,20220701,1\n20210801,20220801,3\n")
    assert_allclose(fit.predict(digits), 2)
    with pytest.raises(MglmError, match="'end' held dates at the fit"):
        fit.predict({"start": [20210701], "end": [45108]})
    with pytest.raises(MglmError, match=r"'end', 'start' look like dates.*\(end - '2000-01-01'\)"):
        margin.fit(digits)
    as_numbers = Margin("y ~ 1", "poisson", exposure="I(end) - I(start)").fit(digits)
    assert_allclose(as_numbers.coefficients["estimate"], np.log(4 / 20_000))
    mended = Margin("y ~ 1", "poisson", exposure="((end - '2000-01-01') - (start - '2000-01-01')) / 365")
    assert_allclose(mended.fit(digits).coefficients, fit.coefficients)


def test_levels_that_are_dates_match_in_any_spelling(file):
    quarters = pd.Series(pd.date_range("2023-01-01", periods=4, freq="QS"))
    fit = Margin("y ~ lump(d, 2)", "poisson").fit({"d": [*quarters, *quarters[:3]], "y": [1, 2, 3, 4, 1, 2, 3]})
    text = file(quarters.rename("d").to_csv(index=False, date_format="%d/%m/%Y"))
    for new in (DataFile(text, dayfirst=True), {"d": quarters.dt.tz_localize("Asia/Tokyo")}):
        assert_allclose(fit.predict(new), [1, 2, 3, 4])
    with pytest.raises(MglmError, match="much like it"):
        fit.predict(text)


def test_periods_on_dask():
    frame = dd.from_pandas(pd.DataFrame({"d": START.dt.to_period("D")}), npartitions=2)
    assert_array_equal(value("year(d)", frame), START.dt.year)
