"""The check of fit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mglm
from benchmarks.alarms import CASES, false_alarms
from mglm import Margin, MglmWarning, Model


def heavy(rows=8000):
    """Overdispersed counts of lognormal claims, and one such claim on its own."""
    rng = np.random.default_rng(0)
    n, years = rng.negative_binomial(0.8, 0.5, rows), rng.uniform(0.5, 1, rows)
    cost = np.bincount(np.repeat(np.arange(rows), n), rng.lognormal(6, 1.5, n.sum()), rows)
    return pd.DataFrame(
        {"n": n, "cost": cost, "one": rng.lognormal(6, 1.5, rows), "years": years, "g": np.arange(rows) % 3}
    )


BOOK = heavy()


def said_by(margin, book=BOOK, **options):
    with pytest.warns(MglmWarning, match="understates") as caught:
        fit = margin.fit(book, **options)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    return fit.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("n", "poisson", {}),
        ("n", "poisson", {"estimator": "cfe"}),
        ("n", "negative_binomial(dispersion=0.1)", {}),
        ("one", "gamma", {}),
        ("one", "gamma", {"censored": "one > 1e5"}),
        ("one", "weibull", {}),
        ("one", "gaussian", {}),
        ("cost", "gamma", {"exposure": "n"}),
        ("cost", "gamma", {"occurrence": "~ 1"}),
        ("cost", "tweedie", {"exposure": "years"}),
    ],
    ids=str,
)
def test_each_kind_of_margin_warns_and_one_of_its_remedies_works(response, family, options):
    text = said_by(Margin(f"{response} ~ C(g)", family, **options))
    assert f"Margin {response!r}" in text
    more = {"occurrence": "~ 1"} if "with occurrence=" in text else {}
    tried = [Margin(f"{response} ~ C(g)", name, **options, **more) for name in re.findall(r"family='(\w+)'", text)]
    if f"min({response}, …)" in text:
        cap = BOOK.loc[BOOK[response] > 0, response].quantile(0.9)
        tried.append(Margin(f"min({response}, {cap}) ~ C(g)", family, **options))
    with warnings.catch_warnings(action="ignore"):
        assert () in [margin.fit(BOOK).warnings for margin in tried]


def test_the_summary_and_the_warning_have_both_dispersions():
    oracle = smf.glm("one ~ C(g)", BOOK, family=sm.families.Gamma(sm.families.links.Log())).fit()
    with pytest.warns(MglmWarning) as caught:
        fit = Margin("one ~ C(g)", "gamma").fit(BOOK)
    own = fit.parameters["dispersion"]
    assert f"dispersion {own:.4g}, Pearson's dispersion {oracle.scale:.4g}" in str(fit)
    assert f"is {oracle.scale / own:.1f} times its own" in str(caught[0].message)


@pytest.mark.parametrize("rows", [3000, 300_000])
def test_a_heavy_tail_is_found_where_the_variance_is_right(rows):
    y = np.random.default_rng(0).standard_t(4, rows)
    assert "upper tail" in said_by(Margin("y ~ 1", "gaussian"), {"y": y})


def test_a_gap_too_small_to_matter_is_not_reported_however_significant():
    y = np.random.default_rng(0).negative_binomial(20, 20 / 21, 400_000)
    assert y.var() / y.mean() > 1.04
    assert Margin("y ~ 1", "poisson").fit({"y": y}).warnings == ()


def test_one_claim_on_a_days_exposure_is_no_misfit():
    years = np.r_[np.full(200, 1 / 365), np.ones(2000)]
    y = np.r_[1, np.zeros(199), np.random.default_rng(0).poisson(0.1, 2000)]
    fit = Margin("y ~ 1", "poisson", exposure="years").fit({"y": y, "years": years})
    assert float(re.search(r"Pearson's dispersion ([\d.]+)", str(fit))[1]) > 2 and fit.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_right_family_seldom_warns(case):
    alarms, fits = np.add(false_alarms(case, 30, 30), false_alarms(case, 1000, 20))
    # On 30 rows, an inverse Gaussian's means are sometimes over twice the observed total, and the fit must say so.
    assert alarms <= (2 if case == "Inverse Gaussian" else 1) and fits >= 20


def test_the_verdict_is_the_same_for_repeats_files_and_any_order(tmp_path):
    book, margin = heavy(100_000)[["n", "g"]], Margin("n ~ C(g)", "poisson")
    book.to_parquet(tmp_path / "book.parquet", row_group_size=7000)
    expected = said_by(margin, book)
    assert said_by(margin, book.sort_values("n")) == said_by(margin, tmp_path / "book.parquet") == expected
    assert said_by(margin, book.value_counts().reset_index(), frequency="count") == expected


def test_a_fit_to_the_claims_alone_says_that_the_zeros_are_missing():
    book = {"n": np.random.default_rng(0).poisson(0.5, 2000)}
    with pytest.warns(MglmWarning, match="No response is zero"):
        Margin("n ~ 1", "poisson").fit(book, where="n > 0")


def test_risk_repeats_the_misfit_also_from_a_saved_model(tmp_path):
    with pytest.warns(MglmWarning, match="'cost'.*understates"):
        fit = Model([Margin("n ~ 1", "negative_binomial"), Margin("cost ~ 1", "gamma", exposure="n")]).fit(BOOK)
    fit.save(tmp_path / "fit.json")
    loaded, said = mglm.load(tmp_path / "fit.json"), re.escape(fit.warnings[0])
    assert loaded.warnings == fit.warnings == fit.margins["cost"].warnings and fit.margins["n"].warnings == ()
    with pytest.warns(MglmWarning, match=said):
        portfolio = loaded.portfolio(BOOK.head(50), 200, seed=1)
    for made in (
        lambda: portfolio.risk([0.9]),
        lambda: portfolio.allocation(0.9),
        lambda: loaded.simulate(BOOK, seed=1),
    ):
        with pytest.warns(MglmWarning, match=said):
            made()


def test_real_books(real):
    rand = real("RandHIE").query("outpdol > 0")
    assert "lognormal" in said_by(Margin("outpdol ~ C(coins) + C(child)", "gamma"), rand)
    assert Margin("outpdol ~ C(coins) + C(child)", "lognormal").fit(rand).warnings == ()
    assert "negative_binomial" in said_by(
        Margin("FreqBC ~ log(CoverageBC)", "poisson"), real("LGPIF").query("CoverageBC > 0")
    )
    costs = real("freMTPL2sev").groupby("IDpol")["ClaimAmount"].agg(cost="sum", n="size")
    assert "variance" in said_by(Margin("cost ~ 1", "gamma", exposure="n"), costs)


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize("family", ["tweedie", "tweedie(power=1.5)"])
def test_so_does_a_tweedie_whose_zeros_are_blank(family, missing):
    with pytest.warns(MglmWarning, match="No response is zero"):
        fit = Margin("cost ~ 1", family).fit(BOOK.assign(cost=BOOK["cost"].replace(0, np.nan)), missing=missing)
    assert len(fit.warnings) == 1


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ C(g)"])
@pytest.mark.parametrize(("power", "verdict"), [(1, "too high"), (-1, "too low")])
def test_a_lognormal_whose_means_miss_the_total(formula, power, verdict):
    book = BOOK.assign(y=np.random.default_rng(0).gamma(2 if power > 0 else 2.2, 1, len(BOOK)) ** power)
    with pytest.warns(MglmWarning) as caught:
        fit = Margin(formula, "lognormal").fit(book)
    text = str(caught[-1].message)
    assert f"{fit.predict(book).sum() / book['y'].sum():.2f} times the observed total" in text and verdict in text


def test_a_vast_exposure_without_a_claim_is_named_and_can_be_found():
    book = BOOK.assign(y=np.minimum(BOOK["n"], 1) * np.random.default_rng(0).gamma(2, 1, len(BOOK)))
    margin = Margin("y ~ 1", "gamma", occurrence="~ C(g)", exposure="years")
    assert margin.fit(book).warnings == ()
    book.loc[7, ["y", "years"]] = 0, 9999
    with pytest.warns(MglmWarning, match="rules out the outcome of 1 row"):
        assert margin.fit(book).residuals(book, seed=1)["residual"].abs().idxmax() == 7


def test_the_remedy_quotes_an_odd_name_and_does_not_cap_twice():
    book = BOOK.rename(columns={"one": "one claim"})
    assert "min(`one claim`, …)" in said_by(Margin("`one claim` ~ 1", "gamma"), book)
    assert "lower the cap" in said_by(Margin("min(`one claim`, 1e6) ~ 1", "gamma"), book)
