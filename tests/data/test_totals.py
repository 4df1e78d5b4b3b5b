"""A row of totals is refused, and a real row is not."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mglm import Margin, MglmError, MglmWarning, Model
from tests import books

pytestmark = books.MISFIT
RNG = np.random.default_rng(0)
BOOK = pd.DataFrame(
    {"area": np.repeat(list("ABC"), 20), "years": RNG.random(60).round(2) + 0.1, "y": RNG.gamma(4, 900, 60).round(2)}
)
MEAN = Margin("y ~ 1", "gamma")


def total(rows, label="Total"):
    return pd.DataFrame([{"area": label, **rows[["years", "y"]].sum().round(2)}])


def with_subtotals(book):
    parts = [part for area, rows in book.groupby("area") for part in (rows, total(rows, f"{area} Total"))]
    return pd.concat([*parts, total(book, "Grand Total")])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frame", "arrow", "csv", "excel", "parquet", "feather"])
@pytest.mark.parametrize(
    "table",
    [
        pd.concat([BOOK, total(BOOK)]),
        pd.concat([total(BOOK, "All areas"), BOOK]),
        pd.concat([BOOK, total(BOOK, None)]),
        with_subtotals(BOOK),
        with_subtotals(BOOK)[:-1],
        with_subtotals(BOOK)[::-1],
        with_subtotals(BOOK).iloc[np.roll(np.arange(64), 1)],
        pd.concat([BOOK, total(BOOK), pd.DataFrame([{"area": "Average", **BOOK[["years", "y"]].mean()}])]),
    ],
    ids=["last", "first", "unlabelled", "subtotals and total", "subtotals", "pivot", "total first", "average"],
)
def test_totals_are_refused_until_they_are_left_out(table, kind, tmp_path):
    data = pa.Table.from_pandas(table) if kind == "arrow" else table
    if kind not in ("frame", "arrow"):
        data = tmp_path / f"book.{kind.replace('excel', 'xlsx')}"
        getattr(table.reset_index(drop=True), f"to_{kind}")(data)
    for where in (None, "area != 'A'" if table["area"].notna().all() else None):
        with pytest.raises(MglmError, match="totals"):
            MEAN.fit(data, where=where)
    assert MEAN.fit(data, where="area in ['A', 'B', 'C']").loglik == pytest.approx(MEAN.fit(BOOK).loglik)


@pytest.mark.slow
def test_totals_at_the_end_of_many_blocks(file, streamed):
    book = pd.concat([BOOK] * 5000)
    with pytest.raises(MglmError, match=r"row of totals.*line 300002"):
        MEAN.fit(file(pd.concat([book, total(book)]).to_csv(index=False)))


def test_totals_in_new_data():
    fit, new = Model([Margin("y ~ 1", "gamma", exposure="years")]).fit(BOOK), pd.concat([BOOK, total(BOOK)])
    for call in (fit.total_premium, lambda rows: fit.portfolio(rows, seed=1)):
        with pytest.raises(MglmError, match=r"row of totals.*its 'years'"):
            call(new)
    with pytest.warns(MglmWarning, match="row of totals"):
        assert len(fit.predict(new)) == 61


def test_a_total_needs_both_a_mark_and_the_arithmetic(file):
    assert MEAN.fit(file("area,y\nA,10\nB,20\nC,30\nD,60\n")).n_obs == 4
    assert MEAN.fit(file("cover,y\nTotal,10\nPartial,20\nTotal,30\n")).n_obs == 3
    with pytest.raises(MglmError, match=r"row of totals.*line 5"):
        MEAN.fit(file("area,y\nA,10\nB,20\nC,30\nTotal,60\n"))
    with pytest.warns(MglmWarning, match=r"line 5.*labelled as a total"):
        MEAN.fit(file("area,y\nA,10\nB,20\nC,30\nTotal,75\n"))
    assert MEAN.fit(pd.concat([BOOK, BOOK[:1].assign(area="Total", y=99.0)])).n_obs == 61


def test_labelled_totals_in_any_order():
    margin = Margin("y ~ area", "gamma")
    for table in (with_subtotals(BOOK).sample(frac=1, random_state=0), pd.concat([BOOK[:4], total(BOOK[:4])])):
        with pytest.raises(MglmError, match="row of totals"):
            margin.fit(table)
    assert margin.fit(BOOK.replace({"area": {"A": "Total"}})).n_obs == 60


def test_a_covariate_whose_signs_cancel_is_no_total():
    assert Margin("y ~ bonus", "gamma").fit(BOOK.assign(bonus=[*[-50, 50] * 29, 40, 40])).n_obs == 60


def test_a_fleet_with_the_exposure_of_all_the_rest_is_no_total():
    book = pd.DataFrame({"years": [*[1] * 50, 50], "y": [*[0, 3] * 25, 2]})
    assert Margin("y ~ 1", "poisson", exposure="years").fit(book).n_obs == 51


@pytest.mark.slow
def test_small_books_of_counts_are_not_taken_for_totals():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        counts = rng.negative_binomial(0.7, rng.uniform(0.1, 0.8), rng.integers(20, 200))
        assert Margin("y ~ 1", "gaussian").fit({"y": counts}).n_obs == counts.size


def test_a_level_called_total_does_not_have_the_lines_counted(file, monkeypatch):
    monkeypatch.setattr("mglm.io.files.layout.LineLocator.__call__", lambda *_: pytest.fail("the file was read again"))
    assert Margin("y ~ area", "gamma").fit(file(BOOK.replace({"area": {"A": "Total"}}).to_csv())).n_obs == 60


@pytest.mark.parametrize("position", [0, 30, 60])
def test_a_row_without_a_mark_is_a_policy_whatever_it_adds_up_to(position):
    table = pd.concat([BOOK[:position], total(BOOK, "D"), BOOK[position:]])
    assert Margin("y ~ 1", "gamma", exposure="years").fit(table).n_obs == 61


def test_executions_by_state_are_fitted_as_in_statsmodels():
    """Texas has as many as all the other states together."""
    states = sm.datasets.cpunish.load_pandas().data
    expected = sm.GLM(states["EXECUTIONS"], sm.add_constant(states["SOUTH"]), sm.families.Poisson()).fit()
    fit = Margin("EXECUTIONS ~ SOUTH", "poisson", estimator="mle").fit(states)
    assert_allclose(fit.coefficients["estimate"], expected.params, rtol=1e-6)


def test_the_empty_keys_of_a_rollup_mark_its_subtotals():
    cells = BOOK.assign(use=[f"u{i % 20}" for i in range(60)])
    subtotals = cells.groupby("area", as_index=False)["y"].sum()
    rollup = pd.concat([cells, subtotals, cells[["y"]].sum().to_frame().T]).sample(frac=1, random_state=1)
    margin = Margin("y ~ use", "gamma")
    with pytest.raises(MglmError, match="row of totals"):
        margin.fit(rollup, missing="keep")
    assert margin.fit(rollup, missing="drop").n_obs == 60


@pytest.mark.slow
def test_missing_levels_among_small_counts_are_not_taken_for_totals():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rows = rng.integers(15, 120)
        table = pd.DataFrame({"g": rng.choice(["a", "b", None], rows), "y": rng.negative_binomial(1, 0.4, rows)})
        assert Margin("y ~ g", "gaussian").fit(table, missing="keep").n_obs == rows


@pytest.mark.slow
def test_a_rounded_covariate_around_zero_is_not_taken_for_subtotals():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"x": rng.normal(size=4000).round(1), "y": rng.poisson(1, 4000)})
        assert Margin("y ~ x", "poisson").fit(table).n_obs == 4000


@pytest.mark.parametrize("name", ["Total Care Ltd", "All Seasons", "Golden Dim Sum"])
def test_a_customers_name_and_a_small_count_are_no_total(name):
    table = pd.DataFrame({"name": [f"Firm {i}" for i in range(1000)], "y": [0, 0, 0, 0, 1] * 200})
    table.loc[999] = [name, 3]
    assert Margin("y ~ 1", "poisson").fit(table).n_obs == 1000


def with_three_keys(areas, uses):
    cells = pd.MultiIndex.from_product([list("ABCDEF")[:areas], list("uvwx")[:uses], list("mf")]).to_frame(index=False)
    cells.columns = ["area", "use", "sex"]
    return cells.assign(y=np.random.default_rng(areas).gamma(4, 900, len(cells)))


@pytest.mark.parametrize(
    ("shape", "terms"), [((2, 2), "area + use"), ((6, 2), "area + use"), ((3, 4), "area"), ((2, 3), "1")]
)
def test_the_margins_of_a_pivot_table_are_totals(shape, terms):
    pivot = with_three_keys(*shape).pivot_table("y", "area", "use", aggfunc="sum", margins=True)
    with pytest.raises(MglmError, match="row of totals"):
        Margin(f"y ~ {terms}", "gamma").fit(pivot.stack().rename("y").reset_index())


@pytest.mark.parametrize(
    ("grouping", "terms", "options"),
    [
        ("CUBE(area, use, sex)", "area + use + sex", {"missing": "keep"}),
        ("ROLLUP(area, use, sex)", "area + use", {"missing": "drop"}),
        ("ROLLUP(area, use, sex)", "area", {"where": "area in ['A', 'B', 'C', 'D', 'E', 'F']"}),
    ],
)
def test_subtotals_are_refused_also_when_the_grand_total_is_left_out(grouping, terms, options):
    query = f"SELECT area, use, sex, SUM(y) AS y FROM cells GROUP BY {grouping} ORDER BY area, use, sex"
    table = duckdb.from_df(with_three_keys(6, 4)).query("cells", query).df()
    with pytest.raises(MglmError, match="subtotals"):
        Margin(f"y ~ {terms}", "gamma").fit(table, **options)
    assert Margin("y ~ area + use + sex", "gamma").fit(table, missing="drop").n_obs == 48


@pytest.mark.parametrize("sizes", [(20, 20, 20), (15, 15, 30)])
def test_groups_of_round_sizes_are_fitted_once_their_subtotals_are_left_out(sizes):
    table = with_subtotals(BOOK.assign(area=np.repeat(list("ABC"), sizes), years=1.0))[:-1]
    assert Margin("y ~ 1", "gamma", exposure="years").fit(table, where="area in ['A', 'B', 'C']").n_obs == 60
