"""A total that is far from its prediction is reported, at the fit and on held-out rows; chance is not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm
from mglm import Margin, Model
from mglm.report.subject import ReportSubject
from mglm.report.validation import HeldOutScores

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")


def policies(seed, rate=0.3, size=1000.0, rows=6000):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": range(rows), "young": rng.choice(["no", "yes"], rows), "x": rng.uniform(0, 3, rows)})
    is_young = table["young"] == "yes"
    table["n"] = rng.poisson(rate * np.where(is_young, 1.7, 0.3))
    return table.assign(cost=rng.gamma(table["n"], size * np.where(is_young, 2, 0.5)))


def of_totals(warnings):
    return [text for text in warnings if "observed total" in text or "actual total" in text]


def assert_ratio_is_stated(fit, table, response):
    ratio = pd.DataFrame(fit.predict(table))[response].sum() / table[response].sum()
    (text,) = of_totals(fit.warnings)
    assert abs(ratio - 1) > 0.1 and f"{ratio:.2f} times" in text


@pytest.mark.parametrize(
    ("margin", "remedied"),
    [
        (Margin("y ~ x", "inverse_gaussian", link="log"), Margin("y ~ x + I(x^2)", "gamma")),
        (Margin("y ~ x", "gamma", link="identity"), Margin("y ~ x + I(x^2)", "gamma")),
        (Margin("y ~ 0 + x", "gamma"), Margin("y ~ x + I(x^2)", "gamma")),
        (Margin("k ~ x", "negative_binomial"), Margin("k ~ x", "poisson")),
        (Margin("y ~ x", "burr"), Margin("y ~ x + I(x^2)", "gamma")),
    ],
)
def test_any_family_and_link(margin, remedied):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 3, 1500)})
    table["y"] = rng.gamma(3, np.exp(0.5 * table["x"] ** 2))
    table["k"] = np.round(table["y"])
    assert_ratio_is_stated(margin.fit(table), table, margin.formula[0])
    assert not of_totals(remedied.fit(table).warnings)


@pytest.mark.parametrize("rows", [3000, 40_000])
def test_a_frequency_that_lacks_a_term_of_the_severity(rows):
    table = policies(0, rows=rows)
    for terms in ("1", "young"):
        pair = Model([Margin(f"n ~ {terms}", "poisson"), Margin("cost ~ young", "gamma", exposure="n")])
        for model in (pair, Margin("cost ~ young", "gamma", occurrence=f"~ {terms}")):
            if terms == "1":
                assert_ratio_is_stated(model.fit(table), table, "cost")
            else:
                assert not of_totals(model.fit(table).warnings)


def test_a_heavy_tail_and_censoring_are_no_alarm():
    rng = np.random.default_rng(0)
    gaps = []
    for _ in range(4):
        table = pd.DataFrame({"y": stats.burr12(2.5, 0.55).rvs(600, random_state=rng)})
        fit = Margin("y ~ 1", "burr").fit(table)
        gaps.append(abs(fit.predict(table).sum() / table["y"].sum() - 1))
        assert not of_totals(fit.warnings)
    assert max(gaps) > 0.15
    table = pd.DataFrame({"y": np.minimum(rng.lognormal(0, 1.5, 2000), 3)})
    assert not of_totals(Margin("y ~ 1", "lognormal", censored="y >= 3").fit(table).warnings)


MODEL = Model([Margin("n ~ young", "poisson"), Margin("cost ~ young", "gamma", exposure="n")])


def held_out_warnings(fit, table):
    """Return what `report(held_out=table)` would warn of. The public call also draws the page, which is slow."""
    return of_totals(
        [
            finding.text
            for finding in HeldOutScores.of(
                ReportSubject(fit._model, isinstance(fit, mglm.FittedModel)), table, None, None
            ).findings
        ]
    )


def test_a_held_out_total_names_the_response_that_moved():
    fit = MODEL.fit(policies(0))
    (text,) = held_out_warnings(fit, policies(1, size=1400))
    assert "'cost'" in text and "too low" in text
    assert len(held_out_warnings(fit, policies(1, rate=0.2))) == 2


def test_the_gap_is_counted_in_errors_of_both_samples():
    training, held_out = policies(0, rows=1000), policies(1, rate=0.6)
    (text,) = held_out_warnings(Margin("n ~ 1", "poisson").fit(training), held_out)
    expected = 6 * training["n"].sum()
    variance = 6 * held_out["n"].sum() + ((held_out["n"] - expected / 6000) ** 2).sum()
    assert f"{(held_out['n'].sum() - expected) / variance**0.5:.1f} standard errors" in text


@pytest.mark.slow
def test_chance_in_a_small_fit_is_no_alarm():
    held_out = policies(99)
    assert not any(held_out_warnings(MODEL.fit(policies(seed, rows=300)), held_out) for seed in range(10))


@pytest.mark.slow
def test_the_comparisons_page_says_so_too(tmp_path):
    fits = {terms: Margin(f"n ~ {terms}", "poisson").fit(policies(0)) for terms in ("1", "young")}
    mglm.compare(fits, policies(1, rate=0.4)).report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8").count("The actual total of") == 2


def test_the_severity_is_checked_on_values_that_no_claim_has():
    table = policies(0, rows=1000).assign(age=lambda rows: np.where(rows["n"] > 0, rows["id"] % 40, rows["id"] % 60))
    assert_ratio_is_stated(Margin("cost ~ young + s(age)", "gamma", occurrence="~ 1").fit(table), table, "cost")


def test_a_joint_fit_that_a_wrong_copula_pulls_away():
    rng = np.random.default_rng(0)
    shared = rng.lognormal(0, 1.3, 1000)
    table = pd.DataFrame({name: shared * rng.lognormal(0, 0.4, 1000) for name in "ab"})
    margins = [Margin(f"{name} ~ 1", "gamma") for name in "ab"]
    assert not of_totals(Model(margins, "clayton").fit(table).warnings)
    fit = Model(margins, "clayton", method="joint").fit(table)
    ratio = fit.predict(table)["a"].sum() / table["a"].sum()
    assert abs(ratio - 1) > 0.1 and f"joint fit, the means add up to {ratio:.2f} times" in of_totals(fit.warnings)[0]
