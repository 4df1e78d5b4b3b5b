"""Every kind of margin and of dependence, through every output. The outputs must agree with one another.

By default each margin meets two kinds of dependence, in turn. With MGLM_EVERY_CELL=1 it meets them all.
"""

import os
import warnings
from itertools import cycle, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

import mglm
from mglm import Margin, MglmError, Model
from tests.recorded import outputs

DRAWS = 4000
LIMITS = " ".join(Path(__file__).parents[1].joinpath("docs", "limits.md").read_text(encoding="utf-8").split())


def tables():
    """Return the policies and their claims, some of which are closed without payment."""
    book, claims = outputs.tables()
    rng = np.random.default_rng(12)
    claims = claims.assign(paid_loss=claims["loss"] * (rng.random(len(claims)) < 0.7))
    totals = claims.groupby("policy").sum().reindex(book["policy"], fill_value=0.0)
    return book.join(totals, on="policy").iloc[:900], claims[claims["policy"] < 900]


BOOK, CLAIMS = tables()
EARLIER = BOOK[BOOK["year"] < 2]
LATER = BOOK[BOOK["year"] == 2]
COUNT = outputs.COUNT
# Each list ends with the margin that is tested.
MARGINS = {
    name: [margin for margin in case.margins if margin is not outputs.AMOUNT]
    for name, case in outputs.CASES.items()
    if case.across is None and name not in ("vine", "count that is given with its cost")
} | {
    "poisson": [COUNT],
    "smooth and credibility": [Margin("y1 ~ s(age) + credibility(zone)", "gamma")],
    "burr": [Margin("y1 ~ use", "burr")],
    "nil claims in a cost": [COUNT, Margin("paid_cost ~ use", "gamma", exposure="n0", occurrence="~ use")],
    "nil claims, per claim": [COUNT, Margin("paid_loss ~ use", "lognormal", per_claim="n0", occurrence="~ use")],
    "lognormal average claim": [COUNT, Margin("cost ~ use", "lognormal", exposure="n0")],
    "gb2 average claim, censored": [
        COUNT,
        Margin("cost ~ use", "gb2(shape1=2)", exposure="n0", censored="cost > 1500"),
    ],
    "spliced average claim": [COUNT, Margin("cost ~ use", "spliced(threshold=200)", exposure="n0")],
    "plugin's average claim": [COUNT, Margin("cost ~ use", "weibull", exposure="n0")],
    "average claim, count as weights": [COUNT, Margin("cost ~ use", "lognormal", exposure="n0", weights="n0")],
    "nil claims, lognormal average": [COUNT, Margin("paid_cost ~ use", "lognormal", exposure="n0", occurrence="~ 1")],
    "nil claims, burr average, censored": [
        COUNT,
        Margin("paid_cost ~ use", "burr", exposure="n0", occurrence="~ use", censored="paid_cost > 1500"),
    ],
    "nil claims, spliced average": [
        COUNT,
        Margin("paid_cost ~ use", "spliced(threshold=200)", exposure="n0", occurrence="~ 1"),
    ],
    "average claim, stated count": [Margin("cost ~ use", "lognormal", exposure="n0")],
}
NO_PRODUCTS = {
    "gaussian",
    "lognormal, weights",
    "truncated",
    "binomial",
    "two parts",
    "hurdle",
    "cost given a hurdle",
    "count as a covariate",
    "chain of counts",
    "per claim, truncated",
    "nil claims in a cost",
    "nil claims, per claim",
    "nil claims, burr average, censored",
    "nil claims, spliced average",
    "spliced average claim",
    "average claim, count as weights",
}
# The response that is given, and a third one for a vine.
GIVEN = Margin("tied_amount ~ 1", "gamma")
THIRD = Margin("tied ~ zone", "poisson")
WITHIN_ROWS = {
    "independence": {"copula": "independence"},
    "gaussian": {},
    "student": {"copula": "student(df=5)"},
    "rotated": {"copula": "clayton(rotation=180)"},
    "plugin": {"copula": "plackett"},
    "vine": {"copula": "vine(families=['gaussian', 'frank'])"},
    "formula": {"copula": "frank", "dependence": "~ credibility(zone) + age"},
    "joint fit": {"copula": "frank", "method": "joint"},
}
ACROSS_ROWS = {
    "exchangeable": {"across": "exchangeable(by='customer')"},
    "ar1": {"across": "ar1(by='customer', time='year')"},
}
DEPENDENCES = WITHIN_ROWS | ACROSS_ROWS


def cells():
    if os.environ.get("MGLM_EVERY_CELL"):
        return list(product(MARGINS, DEPENDENCES))
    return [*zip(MARGINS, cycle(WITHIN_ROWS)), *zip(MARGINS, cycle(ACROSS_ROWS))]


class Cell(NamedTuple):
    """A fit, the name of the margin that is tested, a usual amount of it, and the arguments that its methods need."""

    fit: mglm.FittedModel
    name: str
    usual: float
    claims: dict
    conditions: list

    @property
    def layers(self):
        return {"low": f"min(`{self.name}`, {self.usual})", "high": f"max(`{self.name}` - {self.usual}, 0)"}


def fitted(margin, dependence):
    margins = MARGINS[margin]
    is_joined = margin != "per claim, stated count"
    others = [GIVEN, THIRD] if dependence == "vine" or not is_joined else [GIVEN]
    others += [Margin("n2 ~ 1", "poisson")] if dependence == "vine" and not is_joined else []
    per_claim = "per claim" in margin
    claims = {"claims": CLAIMS} if per_claim else {}
    fit = Model([*others, *margins], **DEPENDENCES[dependence]).fit(BOOK, **claims, on="policy" if per_claim else None)
    name = list(fit.margins)[-1]
    conditions = [{}, {"given": ["tied_amount"]}]
    if dependence in ACROSS_ROWS:
        conditions += [{"history": EARLIER}, {"history": EARLIER, "given": ["tied_amount"]}]
    return Cell(fit, name, round(float(fit.predict(BOOK)[name].mean()), 2), claims, conditions)


@pytest.fixture(autouse=True)
def _without_warnings_of_misfit():
    with warnings.catch_warnings(action="ignore", category=mglm.MglmWarning):
        yield


def assert_draws_have_means(draws, means):
    errors = np.std(draws, axis=0) / np.sqrt(len(draws))
    assert_array_less(np.abs(np.mean(draws, axis=0) - means), 4.5 * errors + 0.015 * np.abs(means) + 1e-9)


def check_prices_and_draws(cell):
    """Layers add up to the mean, and simulated totals agree with both, whatever is given."""
    fit, rows = cell.fit, LATER.head(4)
    for condition in cell.conditions:
        means = fit.predict(rows, **condition)
        prices = fit.expected(rows, cell.layers, **condition)
        assert_allclose(prices["low"] + prices["high"], means[cell.name], rtol=0.02, atol=1e-9)
        totals = fit.portfolio(rows, DRAWS, seed=1, terms=cell.layers, **condition).totals
        assert_draws_have_means(totals.to_numpy(), [*means.sum(), prices["low"].sum(), prices["high"].sum()])
        drawn = fit.simulate(LATER, seed=1, **condition)
        for name in condition.get("given", ()):
            assert_allclose(drawn[name], LATER[name])
        if "given" not in condition:
            expected = fit.predict(LATER, **condition)[cell.name]
            assert_draws_have_means((drawn[cell.name] - expected + cell.usual).to_numpy(), cell.usual)
    uncertain = fit.portfolio(LATER.head(40), 64, seed=1, parameter_risk=True, **cell.conditions[-1]).totals
    assert_draws_have_means(uncertain[cell.name], fit.predict(LATER.head(40), **cell.conditions[-1])[cell.name].sum())


def check_given_the_margin_itself(cell):
    """The margin and its counts are given, and the draws of the others have the means that are predicted."""
    fit, rows = cell.fit, LATER.head(6)
    condition = cell.conditions[-1] | {"given": [name for name in fit.margins if name not in ("tied_amount", "tied")]}
    totals = fit.portfolio(rows, DRAWS // 4, seed=2, **condition).totals
    assert_draws_have_means(totals.to_numpy(), fit.predict(rows, **condition).sum())


def check_intervals(cell):
    fit, row = cell.fit, LATER.head(1)
    for condition in (condition for condition in cell.conditions if "given" not in condition):
        interval = fit.predict_interval(row, **condition)[cell.name].iloc[0]
        assert_allclose(interval["mean"], fit.predict(row, **condition)[cell.name])
        assert interval["lower"] <= interval["mean"] <= interval["upper"]
        total = fit.total_premium(row, **condition).loc[cell.name]
        assert_allclose(total[["mean", "std_error"]], interval[["mean", "std_error"]], rtol=1e-6)

    rates = fit.predict(row, per_unit=True)[cell.name]
    assert_allclose(fit.predict_interval(row, per_unit=True)[cell.name, "mean"], rates)
    prices = fit.expected(row, cell.layers, per_unit=True)
    assert_allclose(prices["low"] + prices["high"], rates, rtol=0.02)


def check_scores(cell):
    fit, claims = cell.fit, cell.claims
    later = f"year == {LATER['year'].iloc[0]}"
    for condition in (condition for condition in cell.conditions if "given" not in condition):
        score = fit.score(BOOK, where=later, **claims, **condition)
        lift = fit.lift(BOOK, where=later, **claims, **condition).loc[cell.name]
        by_use = fit.actual_vs_expected(BOOK, "use", where=later, **claims, **condition).loc[cell.name]
        for table in (lift, by_use):
            assert_allclose(table[["actual", "expected"]].sum(), score.loc[cell.name, ["actual", "expected"]])
        assert np.isfinite(fit.logpdf(BOOK, where=later, **claims, **condition)).all()
        if "weights" not in repr(fit.margins[cell.name]):
            assert_allclose(score.loc[cell.name, "expected"], fit.predict(LATER, **condition)[cell.name].sum())
            backtest = fit.backtest(BOOK, "use", 20, 1, total=[cell.name], where=later, **claims, **condition)
            assert_allclose(backtest[["actual", "mean"]], by_use[["actual", "expected"]])
    if len(cell.conditions) == 2:
        assert fit.logpdf(BOOK, **claims).sum() == pytest.approx(fit.loglik, abs=0.05)


def check_diagnostics(cell):
    fit, margin = cell.fit, cell.fit.margins[cell.name]
    residuals = margin.residuals(BOOK, seed=1, **cell.claims)["residual"].dropna()
    assert abs(residuals.mean()) < 0.2 and 0.8 < residuals.std() < 1.25
    assert margin.cdf(BOOK, **cell.claims).dropna().between(0, 1).all()
    claiming = BOOK[(BOOK["n0"] > 0) & (BOOK["paid"] > 0)].head(5)
    assert (margin.quantile(claiming, 0.5) <= margin.quantile(claiming, 0.999)).all()
    assert fit.rosenblatt(BOOK, seed=1).stack().dropna().between(0, 1).all()
    joint_claims = fit.joint_claims(BOOK)
    assert_array_less(
        np.abs(joint_claims["observed"] - joint_claims["copula"]), 5 * np.sqrt(joint_claims["copula"]) + 5
    )


def check_exports(cell, margin, folder):
    """A saved model predicts alike. So does a tariff, unless the mean is no product."""
    fit, rows = cell.fit, LATER.head(4)
    fit.save(folder / "fit.json")
    loaded = mglm.load(folder / "fit.json")
    assert_allclose(loaded.predict(rows, **cell.conditions[-1]), fit.predict(rows, **cell.conditions[-1]))
    assert_allclose(loaded.predict_interval(rows), fit.predict_interval(rows), rtol=1e-6)
    if margin in NO_PRODUCTS:
        with pytest.raises(MglmError, match="is no product of tables"):
            fit.tariff()
    else:
        assert_allclose(fit.tariff().predict(rows)[cell.name], fit.predict(rows)[cell.name], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("margin", "dependence"), cells())
def test_the_outputs_agree(margin, dependence, tmp_path):
    cell = fitted(margin, dependence)
    check_prices_and_draws(cell)
    check_given_the_margin_itself(cell)
    check_intervals(cell)
    check_scores(cell)
    check_diagnostics(cell)
    check_exports(cell, margin, tmp_path)


QUASI = [Margin("n0 ~ zone", "quasipoisson", exposure="years"), Margin("cost ~ 1", "gamma", exposure="n0")]
CAPPED = [COUNT, Margin("min(cost, 300) ~ 1", "gamma", exposure="n0", censored="cost > 300", name="capped")]
# The margins, the call, a part of its message, and the start of the reason that the manual gives.
REFUSALS = [
    *(
        (QUASI, call, "only a mean and a variance", "It has only a mean and a variance")
        for call in (
            lambda fit: fit.simulate(LATER, seed=1),
            lambda fit: fit.portfolio(LATER, seed=1),
            lambda fit: fit.logpdf(LATER),
            lambda fit: fit.rosenblatt(LATER, seed=1),
            lambda fit: fit.margins["n0"].quantile(LATER, 0.5),
            lambda fit: fit.expected(LATER, {"net": "max(cost - 100, 0)"}),
        )
    ),
    ([COUNT], lambda fit: fit.predict(LATER, history=EARLIER), "whose rows are tied", "Its rows are independent"),
    (
        [COUNT],
        lambda fit: fit.predict(LATER, given=["n0"], per_unit=True),
        "own exposure",
        "A response is observed over",
    ),
    (
        CAPPED,
        lambda fit: fit.predict(BOOK, given=["n0", "capped"]),
        "cannot be given",
        "A bound on a total does not say",
    ),
    (
        MARGINS["cost given its count"],
        lambda fit: fit.expected(LATER, {"each": "sum(min(cost, 100))"}, given=["cost"]),
        "only the total",
        "A total does not say how it splits",
    ),
    (
        MARGINS["cost given a hurdle"],
        lambda fit: fit.expected(LATER, {"each": "sum(min(cost, 100))"}),
        "adds over single claims",
        "The model has no single claims",
    ),
    (
        MARGINS["lognormal average claim"],
        lambda fit: fit.expected(LATER, {"each": "sum(min(cost, 100))"}),
        "average claim. Write per_claim='n0'",
        "The model has no single claims",
    ),
    (
        MARGINS["per claim"],
        lambda fit: fit.predict(LATER, given=["loss"]),
        "has no density",
        "A sum of such claims has no",
    ),
    (
        MARGINS["per claim, stated count"],
        lambda fit: fit.rosenblatt(LATER, seed=1),
        "is per_claim",
        "A sum of such claims has no",
    ),
    (MARGINS["two parts"], lambda fit: fit.tariff(), "is no product of tables", "Relativities multiply"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("margins", "call", "message", "reason"), REFUSALS)
def test_what_has_no_answer_is_refused_for_a_reason_that_the_manual_gives(margins, call, message, reason):
    fit = Model(margins, "independence").fit(BOOK)
    with pytest.raises(MglmError, match=message):
        call(fit)
    assert reason in LIMITS
