"""Every kind of margin and of dependence, through every output. The outputs must agree with one another.

By default each margin meets two kinds of dependence, in turn. With MGLM_EVERY_CELL=1 it meets them all.
"""

import os
import warnings
from functools import cache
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
    return book.iloc[:900], claims[claims["policy"] < 900]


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
    "gb2": [Margin("y1 ~ use", "burr")],
    "nil claims in a cost": [COUNT, Margin("paid_cost ~ use", "gamma", exposure="n0", occurrence="~ use")],
    "nil claims, per claim": [COUNT, Margin("paid_loss ~ use", "lognormal", per_claim="n0", occurrence="~ use")],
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


@cache
def fitted(margin, dependence):
    margins = MARGINS[margin]
    is_joined = any(each.written().get("per_claim") is None for each in map(_specification, margins))
    others = [GIVEN, THIRD] if dependence == "vine" or not is_joined else [GIVEN]
    others += [Margin("n2 ~ 1", "poisson")] if dependence == "vine" and not is_joined else []
    per_claim = _specification(margins[-1]).per_claim is not None
    claims = {"claims": CLAIMS} if per_claim else {}
    fit = Model([*others, *margins], **DEPENDENCES[dependence]).fit(BOOK, **claims, on="policy" if per_claim else None)
    name = list(fit.margins)[-1]
    conditions = [{}, {"given": ["tied_amount"]}]
    if dependence in ACROSS_ROWS:
        conditions += [{"history": EARLIER}, {"history": EARLIER, "given": ["tied_amount"]}]
    return Cell(fit, name, round(float(fit.predict(BOOK)[name].mean()), 2), claims, conditions)


def _specification(margin):
    return margin._specification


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
    assert_array_less(np.abs(joint_claims["observed"] - joint_claims["copula"]), 5 * np.sqrt(joint_claims["copula"]) + 5)


def check_exports(cell, folder):
    """A saved model predicts alike. So does a tariff, unless the mean is no product."""
    fit, rows = cell.fit, LATER.head(4)
    fit.save(folder / "fit.json")
    loaded = mglm.load(folder / "fit.json")
    assert_allclose(loaded.predict(rows, **cell.conditions[-1]), fit.predict(rows, **cell.conditions[-1]))
    assert_allclose(loaded.predict_interval(rows), fit.predict_interval(rows), rtol=1e-6)
    try:
        rates = fit.tariff().predict(rows)
    except MglmError as error:
        assert "is no product of tables" in str(error)
    else:
        assert_allclose(rates[cell.name], fit.predict(rows)[cell.name], rtol=1e-3)


@pytest.mark.parametrize(("margin", "dependence"), cells())
def test_the_outputs_agree(margin, dependence, tmp_path):
    cell = fitted(margin, dependence)
    check_prices_and_draws(cell)
    check_intervals(cell)
    check_scores(cell)
    check_diagnostics(cell)
    check_exports(cell, tmp_path)
