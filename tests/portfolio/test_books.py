"""What a book's rows stand for: repeats, weights of zero, and responses that do not add up."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.cli import main


def run(*arguments):
    with mock.patch("sys.argv", ["mglm", *arguments]), mock.patch("signal.signal"), pytest.raises(SystemExit) as stop:
        main()
    assert not stop.value.code


CELLS = pd.DataFrame({"use": list("aaabbb"), "n": [0, 1, 2] * 2, "policies": [6000, 3000, 750, 800, 160, 0]})
CLAIMS = (CELLS["n"] * CELLS["policies"]).sum()


@pytest.fixture(scope="module")
def on_cells():
    return Model([Margin("n ~ use", "poisson")]).fit(CELLS, frequency="policies")


def test_the_premium_is_that_of_the_repeated_rows(on_cells):
    repeated = CELLS.loc[CELLS.index.repeat(CELLS["policies"]), ["use"]]
    pd.testing.assert_frame_equal(on_cells.total_premium(CELLS), on_cells.total_premium(repeated))
    assert on_cells.total_premium(CELLS).loc["n", "mean"] == pytest.approx(CLAIMS)


def test_a_book_without_the_column_has_one_policy_to_a_row(on_cells):
    assert on_cells.total_premium(CELLS[["use"]]).loc["n", "mean"] == pytest.approx(on_cells.predict(CELLS)["n"].sum())


@pytest.mark.slow
def test_repeats_are_independent_policies(on_cells):
    book = on_cells.portfolio(CELLS, 600, seed=1, by="use", terms={"any": "n > 0"})
    assert stats.kstest(book.totals["n"], stats.poisson(CLAIMS).cdf).pvalue > 0.001
    chances = -np.expm1(-on_cells.predict(CELLS)["n"])
    assert book.totals["any"].mean() == pytest.approx(chances @ CELLS["policies"], rel=0.003)
    assert book.by_level["n"]["b"].mean() == pytest.approx(160, rel=0.02)


def test_repeats_share_the_shock_of_their_key(on_cells):
    tied = on_cells.with_copula(across="exchangeable(by='use', rho=0.1)")
    repeated = CELLS.loc[CELLS.index.repeat(CELLS["policies"]), ["use"]]
    spreads = [tied.portfolio(book, 300, seed=1).totals["n"].std() for book in (CELLS, repeated)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.2)


def test_the_command_counts_repeats_under_any_spelling_of_the_header(on_cells, tmp_path):
    on_cells.save(tmp_path / "fit.json")
    CELLS.rename(columns={"policies": "Policies"}).to_csv(tmp_path / "book.csv", index=False)
    model, book, output = (str(tmp_path / name) for name in ("fit.json", "book.csv", "totals.csv"))
    run("simulate", model, book, "--draws", "50", "--seed", "1", "--output", output)
    assert pd.read_csv(output)["n"].mean() == pytest.approx(CLAIMS, rel=0.01)


def test_a_missing_frequency_is_refused(on_cells):
    with pytest.raises(MglmError, match="frequency 'policies' is missing"):
        on_cells.total_premium(CELLS.assign(policies=[1, 2, 3, 4, 5, np.nan]))


@pytest.fixture(scope="module")
def weighted():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"n": rng.poisson(1, 400), "w": np.arange(400) % 2, "size": rng.lognormal(size=400)})
    return table.assign(cost=rng.gamma(2 * table["n"], 500), years=1.0)


COUNT = Margin("n ~ 1", "poisson", exposure="years")
WEIGHTED = {
    "tweedie": [Margin("cost ~ 1", "tweedie(power=1.5)", exposure="years", weights="w")],
    "gamma": [COUNT, Margin("cost ~ 1", "gamma", exposure="n", weights="w")],
    "inverse_gaussian": [COUNT, Margin("cost ~ 1", "inverse_gaussian", exposure="n", weights="w")],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("name", WEIGHTED)
def test_a_weight_of_zero_has_a_mean_but_no_distribution(weighted, name):
    fit, rows = Model(WEIGHTED[name]).fit(weighted), weighted.head(4)
    calls = [
        lambda book: fit.simulate(book, seed=1),
        lambda book: fit.portfolio(book, 5, seed=1).totals,
        lambda book: fit.portfolio(book, 5, seed=1, parameter_risk=True).totals,
        lambda book: fit.expected(book, {"capped": "min(cost, 500)"}, draws=64),
    ]
    for call in calls:
        with pytest.raises(MglmError, match=r"^(Term 'capped': )?Margin 'cost': a weight of zero.*in 2 rows"):
            call(rows)
        assert np.isfinite(call(rows.assign(w=1))).all(axis=None)
        assert np.isfinite(call(rows.assign(years=rows["w"]))).all(axis=None)
    assert fit.expected(rows, {"all": "cost"})["all"].tolist() == pytest.approx(fit.predict(rows)["cost"].tolist())


def test_a_lognormal_without_weight_has_no_mean_either(weighted):
    fit = Model([Margin("size ~ 1", "lognormal", weights="w")]).fit(weighted)
    margin = fit.margins["size"]
    calls = [fit.predict, fit.predict_interval, fit.total_premium, margin.predict]
    for call in [*calls, lambda book: margin.quantile(book, 0.5), lambda book: fit.expected(book, {"all": "size"})]:
        with pytest.raises(MglmError, match="a weight of zero"):
            call(weighted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_average_costs_have_no_default_total(tmp_path, capsys):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"n": rng.poisson(0.4, 1500)})
    table["average"] = np.where(table["n"] > 0, rng.gamma(2, 500, 1500), np.nan)
    margins = [Margin("n ~ 1", "poisson"), Margin("average ~ 1", "gamma")]
    Model(margins, "frank", method="joint").fit(table, missing="keep").save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")
    for model in (fit.with_copula("independence"), fit):
        book = model.portfolio(table, 50, seed=1, terms={"cost": "n * average"})
        for call in (book.risk, book.allocation, lambda model=model: model.total_premium(table)):
            with pytest.raises(MglmError, match=r"no default total\. 'average'"):
                call()
    total = book.risk(0.5, total=["cost"])["mean"].iloc[-1]
    assert total == pytest.approx((table["n"] * table["average"]).sum(), rel=0.1)
    with pytest.warns(MglmWarning, match="its sum is not the book's cost"):
        fit.total_premium(table, total=["average"])
    table.to_csv(tmp_path / "book.csv")
    run("simulate", str(tmp_path / "fit.json"), str(tmp_path / "book.csv"), "--draws", "50", "--seed", "1")
    rows = [line.split()[0] for line in capsys.readouterr().err.splitlines() if line.strip()]
    assert "n" in rows and "total" not in rows
