"""Treaties on a book's totals."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model

ROWS = 60
LAYER = {"layer": "sum(min(max(cost - 150, 0), 200))", "premium": "premium"}


@cache
def policies():
    rng = np.random.default_rng(1)
    claims = rng.poisson(0.5, 2000)
    cost = rng.gamma(2 * claims, 50)
    return pd.DataFrame({"zone": rng.choice(["a", "b"], 2000), "premium": 70.0, "claims": claims, "cost": cost})


@cache
def fit():
    margins = [Margin("claims ~ 1", "poisson"), Margin("cost ~ 1", "gamma", exposure="claims")]
    return Model(margins, "independence").fit(policies())


def simulated(treaties, draws=1000, **options):
    return fit().portfolio(policies().head(ROWS), draws, seed=1, treaties=treaties, **options)


def test_treaties_are_numpy_on_the_totals_and_change_no_draw():
    treaties = {
        "recovery": "min(layer, 2 * 200)",
        "reinstatement": "60 * min(layer, 200) / 200",
        "after deductible": "min(max(layer - 100, 0), 400)",
        "net": "total - recovery + reinstatement",
        "ratio": "net / premium",
        "is_loss": "cost - `after deductible` > 3000 and claims > 25",
    }
    portfolio = simulated(treaties, terms=LAYER)
    totals = portfolio.totals
    assert list(totals) == ["claims", "cost", *LAYER, *treaties]
    pd.testing.assert_frame_equal(totals.iloc[:, :4], simulated(None, terms=LAYER).totals)

    net = totals["cost"] - totals["layer"].clip(upper=400) + 0.3 * totals["layer"].clip(upper=200)
    after_deductible = (totals["layer"] - 100).clip(0, 400)
    assert_allclose(totals["net"], net)
    assert_allclose(totals["ratio"], net / (70 * ROWS))
    assert_allclose(totals["after deductible"], after_deductible)
    assert_array_equal(totals["is_loss"], (totals["cost"] - after_deductible > 3000) & (totals["claims"] > 25))

    risk = portfolio.risk(0.9).set_index("response")
    assert list(risk.index) == [*totals, "total"]
    assert_allclose(risk.loc["net", ["mean", "var", "tvar"]], [net.mean(), np.sort(net)[899], net.nlargest(100).mean()])
    assert_allclose(risk.loc["total"], risk.loc["cost"])
    assert_allclose(portfolio.risk(0.9, total=["net"]).iloc[-1, 1:].astype(float), risk.loc["net"])
    assert "reinstatement" in repr(portfolio)


def test_a_stop_loss_has_the_price_of_the_compound_poisson_gamma():
    one_claim = policies().head(1).assign(claims=1)
    median, upper = (fit().margins["cost"].quantile(one_claim, p).iloc[0] for p in (0.5, 0.9))
    shapes = np.linspace(1.5, 2.5, 100_001)
    shape = shapes[np.argmin(np.abs(stats.gamma.ppf(0.9, shapes) / stats.gamma.ppf(0.5, shapes) - upper / median))]
    scale = median / stats.gamma.ppf(0.5, shape)

    counts = np.arange(1, 120)
    chances = stats.poisson.pmf(counts, ROWS * policies()["claims"].mean())
    tail = stats.gamma.sf(3500, counts * shape, scale=scale)
    mean_in_tail = counts * shape * scale * stats.gamma.sf(3500, counts * shape + 1, scale=scale)
    risk = simulated({"price": "max(cost - 3500, 0)", "chance": "cost > 3500"}, 20_000).risk().set_index("response")
    for name, exact in (("price", chances @ (mean_in_tail - 3500 * tail)), ("chance", chances @ tail)):
        assert abs(risk.loc[name, "mean"] - exact) < 4 * risk.loc[name, "mean_error"] < 0.1 * exact


def test_a_treaty_is_on_the_whole_book_and_is_not_split_by_level():
    portfolio = simulated({"top": "max(cost - 3500, 0)", "kept": "cost - top"}, by="zone", terms=LAYER)
    assert list(portfolio.by_level.columns.unique("response")) == ["claims", "cost", *LAYER]
    pd.testing.assert_frame_equal(portfolio.allocation(0.9), simulated(None, by="zone").allocation(0.9))

    with pytest.warns(MglmWarning, match="Treaty 'top' is on the whole book"):
        allocation = portfolio.allocation(0.9, total=["top", "kept"])
    worst = portfolio.totals.nlargest(100, "cost")
    assert list(allocation["part"]) == ["top", "kept"]
    assert_allclose(allocation["tvar"], worst[["top", "kept"]].mean())


def test_a_response_may_be_written_as_its_formula_has_it():
    model = Model([Margin("claims / 1 ~ 1", "poisson", name="number")]).fit(policies())
    totals = model.portfolio(policies().head(9), 50, 1, treaties={"a": "2 * (claims / 1)", "b": "total"}).totals
    assert_allclose(totals[["a", "b"]], np.outer(totals["number"], [2, 1]))


@pytest.mark.parametrize(
    ("treaties", "message"),
    [
        ("max(cost - 1, 0)", "must map names to expressions"),
        ({"": "cost"}, "must map names to expressions"),
        ({"a": 5}, "Treaty 'a': The expression must be text"),
        ({"cost": "cost"}, "another column named 'cost'"),
        ({"layer": "cost"}, "another column named 'layer'"),
        ({"total": "cost"}, "another column named 'total'"),
        ({"a": "costs - 1"}, "Did you mean 'cost'"),
        ({"a": "cost * (zone == 'a')"}, "column of the data, make it a term"),
        ({"a": "sum(max(cost - 9, 0))"}, r"terms=\{'layer': 'sum\(max\(cost - 9, 0\)\)'\}"),
        ({"a": "b + 1", "b": "cost"}, "only those before it"),
        ({"a": "a + 1"}, "only those before it"),
        ({"a": "1 + 2"}, "names none of the book's totals"),
        ({"a": "min(cost, 1,000)"}, "a comma separates arguments"),
        ({"a": "cost + 'x'"}, "Treaty 'a': "),
        ({"a": "__import__('os')"}, "Unknown function"),
        ({"a": "log(cost - 3000)"}, r"Treaty 'a': it is infinite or undefined in \d+ draws of 100"),
    ],
)
def test_bad_treaties_are_refused(treaties, message):
    with pytest.raises(MglmError, match=message):
        simulated(treaties, 100, terms=LAYER)


@pytest.mark.slow
@pytest.mark.parametrize("tail_index", [0.8, 1.5])
def test_a_treaty_has_the_moments_that_its_tail_allows(tail_index, tmp_path):
    rng = np.random.default_rng(2)
    book = pd.DataFrame({"loss": stats.lomax.rvs(tail_index, scale=100, size=1500, random_state=rng), "copies": 1})
    heavy = {"stop_loss": "max(loss - 1e4, 0)", "share": "0.3 * loss", "triggered": "(1e3 < kept < 1e9) * ceded"}
    bounded = {
        "capped": "min(stop_loss, 5e4)",
        "net": "loss - stop_loss",
        "net_of_term": "loss - ceded",
        "net_of_both": "loss - share - max(0.7 * loss - 1e4, 0)",
        "inverse": "1 / loss",
    }
    terms = {"ceded": "max(loss - 500, 0)", "kept": "min(loss, 500)"}
    book.head(20).to_parquet(tmp_path / "book.parquet")
    with mglm.findings.record_warnings():
        model = Model([Margin("loss ~ 1", "lomax")]).fit(book, frequency="copies")
        portfolio = model.portfolio(tmp_path / "book.parquet", 400, 1, terms=terms, treaties=heavy | bounded)

    with pytest.warns(MglmWarning) as caught:
        risk = portfolio.risk(0.9, total=["net"]).set_index("response")
    subjects = {str(warning.message).split("'")[1] for warning in caught if str(warning.message).startswith("Treaty")}
    assert subjects == set(heavy)
    assert np.isfinite(risk.loc[[*bounded, "total"]]).all(axis=None)
    assert risk.loc[list(heavy), "mean_error"].isna().all()
    assert (np.isinf(risk.loc[list(heavy), "tvar"]) == (tail_index < 1)).all()
