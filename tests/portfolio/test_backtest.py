"""Back-tests of a fit's totals."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

from mglm import Margin, MglmError, MglmWarning, Model
from mglm.actuarial.portfolio import backtest
from mglm.findings import record_warnings

COUNT = Margin("claims ~ zone", "poisson", exposure="years")
COST = Margin("cost ~ 1", "gamma", exposure="claims")
OTHER = Margin("other ~ log(value)", "poisson")
TIES = "exchangeable(by='group')"


@cache
def policies(rho=0.0, rows=3000):
    """Return policies in groups of ten, whose counts of claims share a normal score."""
    rng = np.random.default_rng(3)
    book = pd.DataFrame({"policy": np.arange(rows), "group": np.arange(rows) // 10, "year": 2008 + np.arange(rows) % 5})
    book["zone"] = rng.choice(["b", "a"], rows)
    book["years"] = rng.choice([0, 0.5, 1], rows, p=[0.05, 0.45, 0.5])
    book["value"] = rng.uniform(1, 3, rows)
    scores = np.sqrt(rho) * rng.normal(size=rows // 10).repeat(10) + np.sqrt(1 - rho) * rng.normal(size=rows)
    rates = book["years"] * np.where(book["zone"] == "a", 0.6, 1.2)
    book["claims"] = stats.poisson.ppf(special.ndtr(scores), rates)
    book["cost"] = rng.gamma(2 * book["claims"], 50)
    book["other"] = rng.poisson(0.2 * book["value"]).astype(float)
    return book


@cache
def fitted():
    return Model([COUNT, COST], "independence").fit(policies())


def assert_uniform(percentiles):
    assert stats.kstest(percentiles, "uniform").pvalue > 0.01


def poisson_mid_percentiles(table):
    return stats.poisson.cdf(table["actual"], table["mean"]) - stats.poisson.pmf(table["actual"], table["mean"]) / 2


def test_the_actual_total_is_placed_among_the_draws_of_portfolio():
    book = policies().head(300)
    table = fitted().backtest(book, "year", 500, seed=1)
    assert list(table) == ["actual", "mean", "percentile"] and table.index.name == "year"
    assert list(table.index) == list(fitted().actual_vs_expected(book, "year").loc["cost"].index)
    assert_allclose(table["actual"], book.groupby("year")["cost"].sum())
    assert_allclose(table["mean"], fitted().predict(book)["cost"].groupby(book["year"]).sum())
    draws = fitted().portfolio(book, 500, seed=1, by="year").by_level["cost"]
    assert_allclose(table["percentile"], (draws < table["actual"]).mean())
    one_year = fitted().backtest(book, "year", 10, seed=1, where="year == 2010")
    assert_frame_equal(one_year[["actual", "mean"]], table.loc[["2010"], ["actual", "mean"]])


def test_a_count_has_the_mid_percentile_of_its_poisson_total():
    table = fitted().backtest(policies(), ["zone", "group"], 4000, seed=1, total=["claims"], where="group < 12")
    chosen = policies().query("group < 12")
    assert table.index.names == ["zone", "group"]
    assert [(zone, int(group)) for zone, group in table.index] == list(chosen.groupby(["zone", "group"]).groups)
    assert_allclose(table["actual"], chosen.groupby(["zone", "group"])["claims"].sum())
    assert_allclose(table["percentile"], poisson_mid_percentiles(table), atol=0.03)


@pytest.mark.slow
def test_percentiles_are_uniform_under_the_true_ties_and_not_without_them():
    book = policies(rho=0.3)
    fit = Model([COUNT, COST], across=TIES).fit(book)
    assert_uniform(fit.backtest(book, "group", 400, seed=1)["percentile"])
    without_ties = fit.with_copula(across=None).backtest(book, "group", 400, seed=1)["percentile"]
    assert (np.abs(without_ties - 0.5) > 0.45).mean() > 0.2

    earlier = book[book["year"] < 2011]
    table = fit.backtest(book, "group", 400, seed=1, where="year >= 2011", history=earlier, total="claims")
    later = book[book["year"] >= 2011]
    assert_allclose(table["mean"], fit.predict(later, history=earlier)["claims"].groupby(later["group"]).sum())
    assert abs(table["percentile"].mean() - 0.5) < 0.04 and (np.abs(table["percentile"] - 0.5) > 0.45).mean() < 0.12
    with pytest.raises(MglmError, match="cannot be priced from its own claims"):
        fit.backtest(book, "year", 10, history=book)


@pytest.mark.slow
def test_only_the_observed_cells_are_simulated():
    book = policies().copy()
    rng = np.random.default_rng(4)
    book.loc[rng.random(len(book)) < 0.3, ["claims", "cost"]] = np.nan
    book.loc[(rng.random(len(book)) < 0.3) | (book["group"] == 3), ["other", "value"]] = np.nan
    book.loc[book["group"] == 3, ["claims", "cost"]] = np.nan
    fit = Model([COUNT, OTHER, COST], "independence").fit(book, missing="keep")

    table = fit.backtest(book, "group", 2000, seed=1, total=["claims", "other"], where="group < 30")
    means = fit.predict(book.fillna({"value": 1})).where(book.notna())
    assert_allclose(table["actual"], book.groupby("group")[["claims", "other"]].sum().sum(axis=1)[:30])
    assert_allclose(table["mean"], means.groupby(book["group"])[["claims", "other"]].sum().sum(axis=1)[:30])
    assert np.isnan(table.loc["3", "percentile"])
    assert_allclose(table["percentile"].drop("3"), poisson_mid_percentiles(table.drop("3")), atol=0.04)

    costs = fit.backtest(book, "group", 300, seed=1)
    assert_allclose(costs["mean"], means["cost"].groupby(book["group"]).sum())
    assert_uniform(costs["percentile"].dropna())


def test_a_response_needs_no_fitted_level_or_exposure_where_it_was_not_observed():
    book = policies().head(600).copy()
    book["cover"] = np.where(book["year"] == 2008, np.nan, 1.0)
    book["other"] *= book["cover"]
    margins = [
        Margin("claims ~ C(year)", "poisson", exposure="years"),
        Margin("other ~ C(year) * zone", "poisson", exposure="cover"),
    ]
    table = Model(margins, "independence").fit(book, missing="keep").backtest(book, ["year", "zone"], 2000, seed=1)
    assert_allclose(table["actual"], book.groupby(["year", "zone"])[["claims", "other"]].sum().sum(axis=1))
    assert_allclose(table["percentile"], poisson_mid_percentiles(table), atol=0.04)


def test_a_claim_without_an_amount_counts_with_its_mean():
    book = policies().head(600).copy()
    book.loc[(book["claims"] == 0) | (book["policy"] % 4 == 0), "cost"] = np.nan
    with record_warnings():
        fit = Model([COUNT, COST], "independence").fit(book, missing="keep")
    with pytest.warns(MglmWarning, match="of its actual total is not in the data"):
        table = fit.backtest(book, "year", 100, seed=1)
    means = fit.predict(book)
    completed = book["cost"].fillna(book["claims"] * means["cost"].sum() / means["claims"].sum())
    assert_allclose(table["actual"], completed.groupby(book["year"]).sum())
    assert_allclose(table["mean"], means["cost"].groupby(book["year"]).sum())


def test_a_censored_loss_counts_with_its_mean_beyond_the_limit():
    loss = np.random.default_rng(5).exponential(100, 500)
    book = policies().head(500).assign(loss=np.minimum(loss, 200))
    fit = Model([Margin("loss ~ 1", "gamma(dispersion=1)", censored="loss >= 200")]).fit(book)
    with pytest.warns(MglmWarning, match="what is censored"):
        table = fit.backtest(book, "year", 100, seed=1)
    completed = book["loss"] + (loss >= 200) * fit.predict(book)["loss"]
    assert_allclose(table["actual"], completed.groupby(book["year"]).sum())


def test_rows_that_the_fit_drops_are_left_out_on_both_sides():
    book = policies().head(400).assign(zone=lambda rows: rows["zone"].where(rows["policy"] % 7 > 0), years=1.0)
    with record_warnings():
        fit = Model([COUNT]).fit(book, missing="drop")
    with pytest.warns(MglmWarning, match="leaves out 58 rows"):
        table = fit.backtest(book, "year", 200, seed=1)
    assert_frame_equal(table, fit.backtest(book.dropna(), "year", 200, seed=1))


def test_a_row_counts_as_often_as_its_frequency_and_not_by_its_weight():
    cells = policies().head(200).value_counts(["year", "zone", "years", "claims"]).rename("copies").reset_index()
    cells["weight"] = np.where(cells.index % 6 == 0, 0, 3)
    with record_warnings():
        fit = Model([Margin("claims ~ zone", "poisson", exposure="years", weights="weight")]).fit(
            cells, frequency="copies"
        )
    table = fit.backtest(cells, "year", 3000, seed=1)
    counted = cells["copies"] * (cells["weight"] > 0)
    assert_allclose(table["actual"], (cells["claims"] * counted).groupby(cells["year"]).sum())
    assert_allclose(table["percentile"], poisson_mid_percentiles(table), atol=0.03)


def test_an_average_cost_has_no_total_but_its_count_has():
    book = policies().head(600).assign(average=lambda rows: rows["cost"] / rows["claims"], weight=policies()["claims"])
    with record_warnings():
        fit = Model([COUNT, Margin("average ~ 1", "gamma", weights="weight")], "independence").fit(book, missing="keep")
        table = fit.backtest(book, "year", 2000, seed=1, total=["claims"])
    assert_allclose(table["percentile"], poisson_mid_percentiles(table), atol=0.04)
    with pytest.raises(MglmError, match="no total to back-test"):
        fit.backtest(book, "year", 10)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[COUNT], []])
def test_single_claims_are_added_up_from_their_table(counts):
    book = policies().drop(columns="cost")
    claims = book.loc[book.index.repeat(book["claims"]), ["policy", "group"]]
    claims["amount"] = np.random.default_rng(6).lognormal(4, 0.8, len(claims))
    table_of_claims = claims[["policy", "amount"]]
    model = Model([*counts, Margin("amount ~ 1", "lognormal", per_claim="claims")], "independence")
    fit = model.fit(book, claims=table_of_claims, on="policy")
    table = fit.backtest(book, "group", 300, seed=1, claims=table_of_claims)
    assert_allclose(table["actual"], claims.groupby("group")["amount"].sum().reindex(range(300), fill_value=0))
    assert_uniform(table["percentile"].dropna())
    with pytest.raises(MglmError, match="give that too, as claims"):
        fit.backtest(book, "group", 10)


@pytest.mark.slow
def test_files_dask_and_threads_give_the_same_table(tmp_path):
    dask_frames = pytest.importorskip("dask.dataframe")
    book = policies(rho=0.3).head(500)
    fit = Model([COUNT, COST], across=TIES).fit(book)
    book.to_csv(tmp_path / "book.csv", index=False)
    book.to_parquet(tmp_path / "book.parquet")
    table = fit.backtest(book, "year", 200, seed=1, threads=1)
    for data in (book, tmp_path / "book.csv", tmp_path / "book.parquet", dask_frames.from_pandas(book, npartitions=3)):
        assert_frame_equal(fit.backtest(data, "year", 200, seed=1, threads=2), table)


def test_many_levels_are_drawn_in_several_runs(monkeypatch):
    monkeypatch.setattr(backtest, "_MAX_TOTALS_PER_RUN", 200_000)
    book = policies().head(100)
    table = fitted().backtest(book, "policy", 3500, seed=1, total=["claims"])
    has_exposure = book["years"].to_numpy() > 0
    assert_allclose(table["percentile"], np.where(has_exposure, poisson_mid_percentiles(table), np.nan), atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "yaer"}, "Did you mean 'year'"),
        ({"by": None}, "by must name a column"),
        ({"by": "cut(value, 3)"}, "needs the edges"),
        ({"draws": 0}, "at least 1"),
        ({"total": ["costs"]}, "Did you mean 'cost'"),
        ({"where": "year > 2030"}, "nothing to back-test"),
        ({"where": "years == 0"}, "nothing to back-test"),
        ({"data": policies().drop(columns="cost")}, "no column 'cost'"),
        ({"data": policies().assign(cost=-1.0)}, "'cost'"),
        ({"history": policies()}, "whose rows are tied"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(MglmError, match=message):
        fitted().backtest(**{"data": policies(), "by": "year", "draws": 10} | options)


@pytest.mark.slow
def test_the_report_back_tests_a_column_or_a_key_of_few_years(tmp_path):
    book = policies().head(400).copy()
    book.loc[0, "year"] = 1999
    fit = Model([Margin("other ~ 1", "poisson")]).fit(book)

    def section(fit, *rows, **options):
        fit.report(tmp_path / "report.html", *rows, **options)
        found = re.search(r'<h2 id="backtest">.*?</section>', (tmp_path / "report.html").read_text("utf-8"), re.DOTALL)
        return found and re.sub(r'src="[^"]*"', "src", found[0])

    page = section(fit.with_copula(across="exchangeable(by='year', rho=0.01)"), book)
    assert "2012" in page and "1999" not in page and "leaves out 1 level" in page and "<img" in page
    for key in ("group", "zone"):
        assert section(fit.with_copula(across=f"exchangeable(by='{key}', rho=0.01)"), book) is None

    with record_warnings():
        shocked = Model([Margin("other ~ 1", "poisson")], across="shock(by='year', copula='gumbel(theta=1.1)')")
        page = section(shocked.fit(book), book)
    assert '<th scope="col">year</th>' in page and "share a shock" in (tmp_path / "report.html").read_text("utf-8")

    held_out = policies().tail(400)
    page = section(fit, None, held_out, backtest_by=["zone", "group"])
    percentile = fit.backtest(held_out, ["zone", "group"], 2000, seed=0)["percentile"].iloc[0]
    assert "The held-out rows: other" in page and f"{percentile:.1%}" in page and "a, 260" in page
    for rows, message in (([], "needs rows"), ([book], "Did you mean 'year'")):
        with pytest.raises(MglmError, match=message):
            section(fit, *rows, backtest_by="yaer")
