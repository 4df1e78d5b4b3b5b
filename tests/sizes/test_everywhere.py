"""The size copula from files, on Dask, in TOML, in saved models, in the command, and in the checks of a fit."""

import subprocess
import sys
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import MglmWarning, Model
from tests.sizes import perils

pytestmark = pytest.mark.slow

BOOK = perils.book_of_costs(perils.gaussian(0.5, 3, 2000))
POLICIES, CLAIMS = perils.book_of_claims(partial(perils.gaussian, 0.5, 2), 700)
COVER = {"x": "max(a + b - 300, 0)"}
TREATY = {"x": "sum(max(loss + expenses - 200, 0))"}


@cache
def fit_of_costs(size_copula="gaussian", dim=2):
    return Model(perils.cost_margins(dim, "use"), size_copula=size_copula).fit(BOOK)


@cache
def fit_of_parts():
    return Model(perils.part_margins(), size_copula="gaussian").fit(POLICIES, claims=CLAIMS, on="policy")


@pytest.mark.parametrize("kind", ["files", "dask"])
def test_rows_beyond_memory_give_the_same_fit(kind, tmp_path):
    def outside(table, name):
        if kind == "dask":
            return pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=4)
        (tmp_path / name).mkdir()
        for number, rows in enumerate(np.array_split(np.arange(len(table)), 4)):
            table.iloc[rows].to_parquet(tmp_path / name / f"part{number}.parquet")
        return tmp_path / name

    book = outside(BOOK, "book")
    fit = Model(perils.cost_margins(2, "use"), size_copula="gaussian").fit(book)
    assert_allclose(fit.dependence, fit_of_costs().dependence, rtol=1e-3, atol=1e-5)
    assert fit.portfolio(book, 20, seed=1, terms=COVER).totals["x"].mean() > 0
    with pytest.warns(MglmWarning, match="taken as independent"):
        Model(perils.cost_margins(2, "use")).fit(book)

    tables = {"data": outside(POLICIES, "policies"), "claims": outside(CLAIMS, "claims")}
    parts = Model(perils.part_margins(), size_copula="gaussian").fit(**tables, on="policy")
    assert_allclose(parts.dependence, fit_of_parts().dependence, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize(
    ("size_copula", "dim"),
    [("plackett", 2), ("student", 2), ("gumbel(rotation=180)", 3), ("vine", 3), ("auto", 2), ("independence", 2)],
)
def test_any_copula_joins_sizes_and_is_saved_whole(size_copula, dim, tmp_path):
    fit = fit_of_costs(size_copula, dim)
    fit.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit) and loaded.warnings == fit.warnings
    for table in ("dependence", "pairs", "candidates", "covariance"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(fit, table))
    pd.testing.assert_frame_equal(loaded.simulate(BOOK, seed=1), fit.simulate(BOOK, seed=1))

    rows = BOOK.head(4)
    prices = loaded.expected(rows, COVER).sum()
    draws = fit.portfolio(rows, 10_000, seed=1, terms=COVER).totals["x"]
    assert abs(draws.mean() - prices["x"]) < 4 * draws.sem() + prices["x_error"]


def test_a_stressed_size_copula_is_saved(tmp_path):
    stressed = fit_of_parts().with_copula(size_copula="student(df=3)")
    stressed.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.dependence, stressed.dependence)
    pd.testing.assert_frame_equal(
        loaded.expected(POLICIES.head(1), TREATY), stressed.expected(POLICIES.head(1), TREATY)
    )


def test_draws_do_not_depend_on_the_threads():
    book = pd.concat([BOOK] * 40, ignore_index=True)
    one, two = (fit_of_costs().portfolio(book, 8, seed=1, threads=threads).totals for threads in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_a_large_book_is_priced_as_its_rows_are():
    book = BOOK.assign(x=np.linspace(0, 1, len(BOOK)))
    fit = Model(perils.cost_margins(2, "x + use"), size_copula="gaussian").fit(book)
    prices = fit.expected(book, COVER).iloc[::400]
    assert_allclose(prices["x"], fit.expected(book.iloc[::400], COVER, draws=2**15)["x"], rtol=0.01)


def test_a_history_moves_the_counts_and_leaves_the_sizes_joined():
    tied = Model(perils.cost_margins(), size_copula="gaussian", across="exchangeable(by='customer', rho=0.3)").fit(BOOK)
    history, rows = BOOK.head(30), BOOK.iloc[30:36].assign(customer=range(6))
    prices = tied.expected(rows, COVER, history=history).sum()
    draws = tied.portfolio(rows, 10_000, seed=1, terms=COVER, history=history, parameter_risk=False).totals["x"]
    assert abs(draws.mean() - prices["x"]) < 4 * draws.sem() + prices["x_error"]
    assert (
        prices["x"]
        > 1.05 * tied.with_copula(size_copula="independence").expected(rows, COVER, history=history)["x"].sum()
    )
    assert (tied.predict_interval(rows, history=history)["a", "std_error"] > 0).all()
    assert tied.portfolio(rows, 5, seed=1, history=history, parameter_risk=True).totals.shape == (5, 4)


@pytest.mark.filterwarnings("ignore:The sizes of claims are taken as independent")
def test_held_out_rows_prefer_the_size_copula():
    later = perils.book_of_costs(perils.gaussian(0.5, 2, 2000, seed=1), seed=1)
    comparison = mglm.compare({"old": fit_of_costs("independence"), "new": fit_of_costs()}, later)
    assert comparison.vuong["statistic"]["total"] > 3

    independent = fit_of_parts().with_copula(size_copula="independence")
    policies, claims = perils.book_of_claims(partial(perils.gaussian, 0.5, 2, seed=1), 600, seed=1)
    comparison = mglm.compare({"old": independent, "new": fit_of_parts()}, policies, claims=claims)
    assert comparison.vuong["statistic"]["total"] > 3


def test_the_checks_cover_the_costs():
    fit = fit_of_costs()
    tests = fit.copula_tests(BOOK)
    assert list(tests.index) == ["n_a, n_b", "a, b", "all"] and tests["p_value"].min() > 0.01
    assert_allclose(tests.iloc[2, :4], tests.iloc[:2, :4].sum())

    both = BOOK[(BOOK["n_a"] > 0) & (BOOK["n_b"] > 0)]
    in_top = [fit.margins[peril].cdf(both) > 1 - tests.attrs["size_share"] for peril in "ab"]
    assert tests.loc["a, b", "upper_observed"] == pytest.approx((in_top[0] & in_top[1]).sum(), abs=1)
    wrong = fit.with_copula(size_copula="clayton(theta=6)").copula_tests(BOOK)["p_value"]
    assert wrong["a, b"] < 0.001 and wrong["all"] < 0.001 and wrong["n_a, n_b"] == tests["p_value"].iloc[0]

    assert fit.joint_claims(BOOK)["rows"].tolist() == [len(BOOK), len(both)]
    assert [axes.get_title() for axes in fit.plot_dependence(BOOK).axes[:2]] == ["n_a and n_b", "a and b"]


def test_the_checks_cover_the_parts_of_a_claim():
    fit = fit_of_parts()
    direct = Model([mglm.Margin(f"{part} ~ 1", "lognormal") for part in ("loss", "expenses")]).fit(CLAIMS)
    for check in ("copula_tests", "joint_claims", "rosenblatt"):
        ours, of_table = getattr(fit, check)(POLICIES, claims=CLAIMS), getattr(direct, check)(CLAIMS)
        pd.testing.assert_frame_equal(ours, of_table, rtol=1e-3)
    assert fit.plot_dependence(POLICIES, claims=CLAIMS).axes[0].get_title() == "loss and expenses"
    with pytest.raises(mglm.MglmError, match="give that too, as claims"):
        fit.copula_tests(POLICIES)
    with pytest.raises(mglm.MglmError, match="parts of one claim"):
        fit_of_costs().rosenblatt(BOOK, claims=CLAIMS)


def test_a_size_copula_that_misses_the_tail_warns_until_it_is_replaced():
    book = perils.book_of_costs(perils.survival_clayton(2, 2, 8000), frequencies=(2, 2))
    with pytest.warns(MglmWarning, match=r"gaussian size copula misses the joint tail.*size_copula='"):
        fit = Model(perils.cost_margins(), size_copula="gaussian").fit(book)
    assert fit.with_copula("independence").warnings == fit.warnings
    assert not fit.with_copula(size_copula="clayton(theta=2, rotation=180)").warnings


def test_cross_validation_does_not_call_joined_sizes_independent():
    scores = Model(perils.cost_margins(), size_copula="gaussian").cross_validate(BOOK, 2)
    assert np.isfinite(scores["loglik"]).all()


CONFIG = """
size_copula = ["clayton", "gaussian"]

[data]
path = "policies.csv"
claims = "claims.csv"
on = "policy"
"""


def test_the_command_fits_prices_and_reports_the_parts_of_a_claim(tmp_path):
    margins = [("n", 'family = "poisson"')]
    margins += [(part, 'family = "lognormal"\nper_claim = "n"') for part in ("loss", "expenses")]
    sections = [f'[[margins]]\nformula = "{name} ~ 1"\n{settings}\n' for name, settings in margins]
    (tmp_path / "model.toml").write_text("\n".join([CONFIG, *sections]))
    POLICIES.to_csv(tmp_path / "policies.csv", index=False)
    CLAIMS.to_csv(tmp_path / "claims.csv", index=False)

    def run(*arguments):
        command = [sys.executable, "-m", "mglm", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True).stdout

    assert "Size copula: gaussian" in run("fit", "model.toml", "--output", "fit.json", "--report", "fit.html")
    run("predict", "fit.json", "policies.csv", "--term", f"x={TREATY['x']}", "--output", "prices.csv")
    assert_allclose(
        pd.read_csv(tmp_path / "prices.csv")["x"], fit_of_parts().expected(POLICIES, TREATY)["x"], rtol=1e-4
    )

    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "Claim sizes: gaussian" in page and "loss, expenses" in page and "size_copula = " in page
