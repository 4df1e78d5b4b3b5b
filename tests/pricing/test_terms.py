"""What a term may say, where its rows come from, and its totals in a portfolio."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, MglmError, Model

NET = {"net": "max(cost + part - deductible, 0)"}


MODEL = Model(
    [
        Margin("n ~ zone", "poisson", exposure="years"),
        Margin("cost ~ zone + use", "gamma", exposure="n"),
        Margin("part ~ 1", "gamma", occurrence="~ 1", exposure="years"),
    ],
    "clayton",
)


@pytest.fixture
def fit(book):
    return MODEL.fit(book)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"t": "cots + 1"}, "'cots' is none of the responses"),
        ({"t": "1 + 2"}, "names no response or column"),
        ({"t": "cost / n"}, "undefined for some outcomes.*max\\(claims, 1\\)"),
        ({"t": "log(part)"}, "undefined for some outcomes"),
        ({"t": "sum(part)"}, "sum\\(\\) adds over single claims.*Use 'cost'"),
        ({"t": "sum(sum(cost))"}, "no other sum"),
        ({"t": "max(cost - gappy, 0)"}, "'gappy' is missing"),
        ({"t": "cost * zone"}, "zone"),
        ({"t": "max(cost, "}, "Term 't'"),
        ({"t": "__import__('os')"}, "Term 't'"),
        ({"t": "sum(min(cost, 1,000,000))"}, "Write each number without"),
        ({"t": "ifelse(cost > 5, 1, 0)"}, "use min and max"),
        ({"t": "cost == 'large'"}, "Term 't': the response 'cost' is never 'large'"),
        ({"t": 3}, "Term 't'"),
        ("cost", "terms must map names to expressions"),
    ],
)
def test_a_bad_term_is_refused(fit, book, terms, message):
    rows = book.head(30).assign(gappy=[np.nan, *range(29)])
    for call in (lambda: fit.expected(rows, terms), lambda: fit.portfolio(rows, 10, 1, terms=terms)):
        with pytest.raises(MglmError, match=message):
            call()


def test_names_may_not_clash(fit, book):
    with pytest.raises(MglmError, match="another column named 't_error'"):
        fit.expected(book, {"t": "cost", "t_error": "n"})
    with pytest.raises(MglmError, match="another column named 'cost'"):
        fit.portfolio(book, 10, seed=1, terms={"cost": "n"})
    with pytest.raises(MglmError, match="'cots'"):
        fit.predict(book, given=["cots"])


def test_a_family_without_a_distribution_prices_only_what_is_linear(book):
    fit = Model([Margin("pure ~ zone", "quasipoisson", exposure="years")]).fit(book)
    assert_allclose(fit.expected(book, {"t": "0.8 * pure"})["t"], 0.8 * fit.predict(book)["pure"])
    with pytest.raises(MglmError, match="needs a distribution"):
        fit.expected(book, {"t": "min(pure, 100)"})


@pytest.mark.slow
def test_a_price_is_the_same_from_every_source(fit, book, tmp_path):
    rows = book.head(60).drop(columns=["n", "cost", "part"]).set_index(np.arange(60)[::-1] * 2)
    prices = fit.expected(rows, NET)
    assert prices.index.equals(rows.index) and list(prices) == ["net", "net_error"]
    assert_allclose(fit.expected(rows.iloc[[7]], NET), prices.iloc[[7]], rtol=1e-6)
    rows.to_csv(tmp_path / "rows.csv")
    fit.save(tmp_path / "fit.json")
    assert_allclose(mglm.load(tmp_path / "fit.json").expected(tmp_path / "rows.csv", NET), prices, rtol=1e-6)
    assert_allclose(fit.expected(dd.from_pandas(rows, npartitions=3, sort=False), NET).compute(), prices, rtol=1e-6)
    assert fit.expected(rows.head(0), NET).shape == (0, 2)


@pytest.mark.slow
def test_a_seed_moves_the_points_and_more_draws_lower_the_error(fit, book):
    rows = book.head(5)
    usual, moved, fine = (fit.expected(rows, NET, **own) for own in ({}, {"seed": 1}, {"draws": 2**17}))
    assert (moved["net"] != usual["net"]).all() and (fine["net_error"] < usual["net_error"] / 5).all()
    for own in (usual, moved):
        assert (np.abs(own["net"] - fine["net"]) < own["net_error"]).all()
        assert (own["net_error"] < 0.01 * fine["net"]).all()


def test_a_policy_without_exposure_pays_only_what_is_certain(fit, book):
    prices = fit.expected(book.head(2).assign(years=0), NET | {"fee": "max(cost, 20)"})
    assert_allclose(prices[["net", "fee"]], [[0, 20]] * 2)


def test_a_response_that_is_missing_is_not_given(fit, book):
    rows = book.head(4).assign(n=[np.nan, 2, np.nan, 0])
    with pytest.raises(MglmError, match="'n' is missing"):
        fit.predict(rows, given=["n"])
    fit = MODEL.fit(book, missing="keep")
    found, plain = fit.predict(rows, given=["n"]), fit.predict(rows)
    assert_allclose(found.iloc[[0, 2]], plain.iloc[[0, 2]])
    assert found["part"][3] < plain["part"][3] and found["part"][1] > plain["part"][1]
    assert_allclose(found["cost"][[1, 3]], fit.margins["cost"].predict(rows.iloc[[1, 3]]))


def test_what_is_given_must_be_possible(fit, book):
    for count, cost in ((0, 5.0), (3, 0.0)):
        with pytest.raises(MglmError, match="cannot go with its count 'n'"):
            fit.predict(book.head(1).assign(n=count, cost=cost), given=["n", "cost"])
    with pytest.raises(MglmError, match="Leave 'cost' out of given"):
        fit.expected(book, {"t": "sum(min(cost, 100))"}, given=["n", "cost"])
    with pytest.warns(mglm.MglmWarning, match="In 1 row, a response that is given has a chance below 1e-10"):
        fit.predict(book.head(2).assign(n=[2, 40]), given=["n"])


@pytest.mark.slow
def test_gross_ceded_and_net_each_get_their_risk(fit, book):
    ceded = "sum(max(cost - 1000, 0))"
    terms = {"gross": "cost + part", "ceded": ceded, "net": f"cost + part - {ceded}"}
    portfolio = fit.portfolio(book.head(300), 2000, seed=1, by="zone", terms=terms)
    totals, by_level = portfolio.totals, portfolio.by_level
    assert_allclose(totals["gross"], totals["cost"] + totals["part"])
    assert_allclose(totals["net"], totals["gross"] - totals["ceded"])
    assert list(by_level["net"]) == list("ABCD")
    assert_allclose(by_level.T.groupby(level=0).sum().T[totals.columns], totals)
    risk = portfolio.risk([0.99]).set_index("response")
    assert risk.loc["total", "var"] == pytest.approx(risk.loc["gross", "var"])
    for name in terms:
        worst = totals[name].nlargest(20).index
        assert risk.loc[name, "tvar"] == pytest.approx(totals[name][worst].mean())
        shares = portfolio.allocation(0.99, total=[name]).query("by == 'zone'")
        assert_allclose(shares["tvar"], by_level[name].loc[worst].mean())


@pytest.mark.slow
def test_terms_are_drawn_alike_on_any_number_of_threads(fit, book):
    terms = {"each": "sum(min(cost, 500))"} | NET
    one, two = (fit.portfolio(book, 300, seed=1, threads=threads, terms=terms).totals for threads in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    with pytest.raises(MglmError, match="by='a column'"):
        _ = fit.portfolio(book, 3, seed=1).by_level


@pytest.mark.slow
@pytest.mark.parametrize(
    "term", ["cost * (use == '{}')", "sum(max(cost - 100 * (not '{}' != use), 0))", "cost * (use in ['trade', '{}'])"]
)
@pytest.mark.parametrize("factor", ["use", "credibility(use)", "group(use, work=['trade', 'commute'])"])
def test_a_misspelt_level_is_warned_of(book, term, factor):
    book["use"] = np.resize(["private", "trade", "commute"], len(book))
    with warnings.catch_warnings(action="ignore"):
        fit = Model([Margin("n ~ 1", "poisson"), Margin(f"cost ~ {factor}", "gamma", exposure="n")]).fit(book)
    for call in (fit.expected, lambda rows, terms: fit.portfolio(rows, 10, seed=1, terms=terms)):
        call(book.head(1), {"t": term.format("commute")})
        with pytest.warns(mglm.MglmWarning, match="Term 't': 'use' is compared with 'Commute'.*mean 'commute'"):
            call(book.head(1), {"t": term.format("Commute")})
