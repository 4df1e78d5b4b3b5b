"""Fits that end at a limit of their family."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

import mglm
from mglm import Margin, MglmError

ZIP, ZINB = "zero_inflated_poisson", "zero_inflated_negative_binomial"
NOISE = {
    "lognormal": lambda rng, n: rng.lognormal(0, 1.2, n),
    "gamma": lambda rng, n: rng.gamma(2, size=n),
    "weibull": lambda rng, n: rng.weibull(0.8, n),
    "pareto": lambda rng, n: 1 + rng.pareto(2.5, n),
    "laplace": lambda rng, n: np.exp(rng.laplace(0, 0.3, n) * (rng.random(n) > 0.05)),
    "uniform": lambda rng, n: rng.uniform(0, 1, n),
}


def amounts(law, size=400, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    return pd.DataFrame({"y": 1000 * np.exp(0.3 * x) * NOISE[law](rng, size), "x": x})


def fitted(table, family, formula="y ~ x", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mglm.MglmWarning)
        return Margin(formula, family, **options).fit(table)


def limits(fit):
    return [text for text in fit.warnings if "understates" not in text and "observed total" not in text]


def remedy(text):
    return re.search(r"use family='(.*?)'", text)[1]


@pytest.mark.slow
@pytest.mark.parametrize(("law", "unit"), list(zip(NOISE, [1e9, 1e-9] * 3, strict=True)))
def test_gb2_is_as_likely_as_the_families_within_it_in_any_units(law, unit):
    table = amounts(law)
    fit = fitted(table, "gb2")
    assert fit.loglik > max(fitted(table, name).loglik for name in ("burr", "lognormal", "gamma")) - 0.01
    assert len(limits(fit)) <= 1
    assert np.isfinite(fit.coefficients["std_error"]).all()
    other = fitted(table.assign(y=table["y"] * unit), "gb2")
    assert other.loglik + len(table) * np.log(unit) == pytest.approx(fit.loglik, abs=0.01)
    assert_allclose(other.predict(table) / unit, fit.predict(table), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "family", "said"),
    [
        ("gamma", "gb2", "shape2 goes towards infinity"),
        ("lognormal", "gb2", "shape2 goes towards infinity"),
        ("laplace", "gb2", "power goes towards infinity, shape1 goes towards 0 and shape2 goes towards 0"),
        ("pareto", "gb2", "power goes towards infinity"),
        ("pareto", "burr", "power goes towards infinity and shape goes towards 0"),
        ("uniform", "burr", "shape goes towards infinity"),
        ("uniform", "spliced(threshold=900)", "tail_shape ends at 0"),
        ("gamma", "spliced(threshold=300)", "sigma goes towards infinity"),
    ],
)
def test_a_limit_has_one_warning_whose_remedy_works(law, family, said):
    table = amounts(law)
    (text,) = limits(fit := fitted(table, family))
    assert said in text
    assert not limits(again := fitted(table, remedy(text)))
    assert again.predict(table).sum() == pytest.approx(fit.predict(table).sum(), rel=0.05)


def test_burr_at_its_limit_is_the_weibull():
    y = amounts("uniform")["y"]
    shape, _, scale = stats.weibull_min.fit(y, floc=0)
    law, fit = stats.weibull_min(shape, scale=scale), fitted(y.to_frame(), "burr", "y ~ 1")
    assert fit.loglik == pytest.approx(law.logpdf(y).sum(), abs=0.005)
    assert fit.predict(y.to_frame()).iloc[0] == pytest.approx(law.mean(), rel=1e-4)


def test_errors_at_a_corner_are_those_of_the_laplace():
    for cluster in (None, True):
        with pytest.warns(mglm.MglmWarning, match="has a corner"):
            fit = Margin("y ~ x", "gb2").fit(amounts("laplace"), cluster=cluster)
        assert fit.coefficients.loc["x", "std_error"] == pytest.approx(0.3 / np.sqrt(400), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["laplace", "pareto"])
def test_a_sharp_margin_leaves_the_copulas_error_intact(law):
    table = amounts(law).assign(other=amounts("gamma", seed=2)["y"])
    with pytest.warns(mglm.MglmWarning, match="has a corner"):
        fit = mglm.Model([Margin("y ~ x", "gb2"), Margin("other ~ 1", "gamma")], "gaussian").fit(table)
    assert fit.dependence["std_error"].iloc[0] == pytest.approx(1 / np.sqrt(400), rel=0.3)


def test_a_smooth_is_fitted_at_a_corner():
    table = amounts("laplace")
    assert len(limits(fit := fitted(table, "gb2", "y ~ s(x)"))) == 1
    assert fit.loglik > fitted(table, "gb2").loglik - 0.1


@pytest.mark.parametrize(("family", "value"), [("gb2", 5.0), (ZINB, 0)])
def test_a_constant_response_is_refused(family, value):
    with pytest.raises(MglmError, match="The response is constant"):
        fitted(amounts("gamma").assign(y=value), family)


@pytest.mark.slow
def test_a_fit_at_a_limit_is_saved_and_can_learn(tmp_path):
    table = amounts("gamma")
    fit = fitted(table, "gb2", "y ~ s(x)")
    fit.save(tmp_path / "fit.json")
    assert "reaches a limit" in fit.warnings[0]
    assert mglm.load(tmp_path / "fit.json").warnings == fit.warnings
    assert_allclose(mglm.load(tmp_path / "fit.json").predict(table), fitted(table, "gb2").predict(table), rtol=0.15)


@pytest.mark.slow
def test_real_amounts_with_ties_reach_the_double_pareto(real):
    """On log amounts that is an asymmetric Laplace, whose maximum has a closed form."""
    table = real("freMTPL2sev").head(5000)
    fit, logs = fitted(table, "gb2", "ClaimAmount ~ 1"), np.log(table["ClaimAmount"].to_numpy())
    roots = min(sum(np.maximum(s * (logs - mode), 0).mean() ** 0.5 for s in (1, -1)) for mode in np.unique(logs))
    assert fit.loglik == pytest.approx(-logs.sum() - logs.size * (1 + 2 * np.log(roots)), abs=0.01)
    (text,) = limits(fit)
    assert "power goes towards infinity" in text


def counts(dispersion, inflation, size=1500, seed=3):
    rng = np.random.default_rng(seed)
    x, years = rng.normal(size=size), rng.uniform(0.3, 1, size)
    mu = years * np.exp(0.7 + 0.4 * x) * (rng.gamma(1 / dispersion, dispersion, size) if dispersion else 1)
    return pd.DataFrame({"y": rng.poisson(mu) * (rng.random(size) >= inflation), "x": x, "years": years})


def test_an_inflated_negative_binomial_matches_statsmodels():
    table = counts(0.4, 0.3)
    fit, design = fitted(table, ZINB, exposure="years"), np.c_[np.ones(len(table)), table["x"]]
    expected = ZeroInflatedNegativeBinomialP(table["y"], design, exposure=table["years"]).fit(disp=0, maxiter=200)
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-4)
    assert_allclose(fit.predict(table), expected.predict(), rtol=1e-3)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("family", "plain", "said"),
    [(ZIP, "poisson", "inflation ends at 0."), (ZINB, "poisson", "inflation ends at 0 and dispersion ends at 0.")],
)
def test_counts_without_inflation_give_the_plain_fit(family, plain, said):
    table = pd.DataFrame({"y": np.random.default_rng(0).binomial(6, 0.2, 500)})
    fit = fitted(table, family, "y ~ 1")
    (text,) = fit.warnings
    assert said in text
    assert text.endswith(f"which is {plain!r}.")
    assert fit.loglik == pytest.approx(fitted(table, plain, "y ~ 1").loglik, abs=1e-6)
    assert not fitted(table, remedy(text), "y ~ 1").warnings


def test_real_counts_never_fall_below_the_plain_count(real):
    people = real("RandHIE")
    for family, plain in ((ZIP, "poisson"), (ZINB, "negative_binomial")):
        logliks = [fitted(people, name, "mdvis ~ female + child").loglik for name in (family, plain)]
        assert logliks[0] > logliks[1] - 1e-4


def test_truncation_at_zero_leaves_no_inflation_to_estimate():
    table = counts(0, 0.3).query("y > 0")
    with pytest.raises(MglmError, match="No response bears on the inflation") as error:
        fitted(table, ZIP, truncated="0")
    again = fitted(table, re.search(r"family='(.*?)'", str(error.value))[1], truncated="0")
    assert again.loglik == pytest.approx(fitted(table, "poisson", truncated="0").loglik, abs=1e-4)
