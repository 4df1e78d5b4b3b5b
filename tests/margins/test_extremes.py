"""Rows and levels at the very end of a range, which must be neither clipped nor allowed to spoil the others."""

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.distributions.univariate.parametric import Parametric
from tests import books


class PlainLogit(mglm.Link):
    name = "plain_logit"
    mu_range = mglm.Interval(0, 1)

    def link(self, mu):
        return special.logit(mu)

    def inverse(self, eta):
        return special.expit(eta)

    def inverse_derivative(self, eta):
        return special.expit(eta) * special.expit(-eta)


# Each link's log P(failure), and how far out a failure is put.
FAILURES = {
    "logit": (lambda eta: -mpmath.log1p(mpmath.exp(eta)), 80),
    "probit": (lambda eta: mpmath.log(mpmath.ncdf(-eta)), 12),
    "cloglog": (lambda eta: -mpmath.exp(eta), 5),
}


@pytest.mark.slow
@books.MISFIT
@pytest.mark.parametrize(("link", "name"), [*((name, name) for name in FAILURES), (PlainLogit(), "logit")], ids=str)
def test_a_badly_predicted_row_keeps_its_likelihood(link, name):
    failure, far = FAILURES[name]
    x, k, n = [0, 1, far], [2000, 6000, 0], [10_000, 10_000, 1]
    fit = Margin("k ~ x", "binomial", link=link, exposure="n", estimator="mle").fit({"x": x, "k": k, "n": n})

    def loglik(a, b):
        logs = [failure(a + b * value) for value in x]
        rows = zip(k, n, logs, strict=True)
        return sum(mpmath.log(mpmath.binomial(m, j) * (-mpmath.expm1(f)) ** j) + (m - j) * f for j, m, f in rows)

    found = fit.coefficients["estimate"].tolist()
    with mpmath.workdps(40):
        assert failure(found[0] + found[1] * far) < np.log(1e-17)
        best = mpmath.findroot(lambda *p: [mpmath.diff(loglik, p, n) for n in ((1, 0), (0, 1))], found)
        assert_allclose([*found, fit.loglik], [*map(float, best), float(loglik(*best))], rtol=1e-6)


def test_a_large_claim_free_fleet_lowers_the_premium():
    book = pd.DataFrame({"y": np.r_[np.zeros(800), np.linspace(50, 150, 200), 0], "e": np.r_[np.ones(1000), 3000]})
    with pytest.warns(MglmWarning, match="rules out the outcome of 1 row"):
        fit = Margin("y ~ 1", "gamma", occurrence="~ 1", exposure="e", estimator="mle").fit(book)
    # The yearly chance of a claim is 1 − exp(−λ), and 200 claiming years stand against 3,800 quiet ones.
    assert fit.predict(book.head(1)).iloc[0] == pytest.approx(100 * 200 / 4000, rel=1e-5)


@books.MISFIT
def test_a_censored_row_far_in_the_tail_still_counts():
    y = np.r_[np.random.default_rng(0).normal(size=20_000), 45]
    fit = Margin("y ~ 1", "gaussian(dispersion=1)", censored="y > 40").fit({"y": y})
    best = optimize.minimize_scalar(lambda m: -stats.norm.logpdf(y[:-1], m).sum() - stats.norm.logsf(45, m))
    assert (fit.coefficients["estimate"].iloc[0], fit.loglik) == pytest.approx((best.x, -best.fun), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("contrasts", ["treatment", "treatment(reference='a')", "sum"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial(dispersion=0.2)", "tweedie(power=1.5)"])
def test_a_base_without_claims_spoils_no_other_relativity(family, contrasts):
    book = pd.DataFrame({"g": list("aaabbbbccc"), "y": [0, 0, 0, 1, 3, 2, 2, 4, 8, 6]})
    with pytest.warns(MglmWarning, match="'a' has no claims.*against g 'b'"):
        fit = Margin("y ~ g", family, contrasts=contrasts, estimator="mle").fit(book)
    table = fit.rating_table().set_index("level")
    assert table["relativity"].tolist() == pytest.approx([np.nan, 1, 3], abs=1e-4, nan_ok=True)
    assert 1 < table.loc["c", "lower"] < 3 < table.loc["c", "upper"] < 10


def test_a_coefficient_without_an_estimate_is_not_printed_as_one():
    with pytest.warns(MglmWarning, match="no claims"):
        fit = Margin("y ~ g", "poisson").fit({"g": list("aabbcc"), "y": [1, 3, 0, 0, 4, 8]})
    line = next(line for line in str(fit).splitlines() if "g[b]" in line)
    assert not any(map(str.isdigit, line))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options", "oracle"),
    [
        ("tweedie(power=1.3)", {}, sm.families.Tweedie(var_power=1.3)),
        ("tweedie(power=1.8)", {}, sm.families.Tweedie(var_power=1.8)),
        ("negative_binomial(dispersion=0.7)", {}, sm.families.NegativeBinomial(alpha=0.7)),
        ("negative_binomial(dispersion=0.7)", {"exposure": "e"}, sm.families.NegativeBinomial(alpha=0.7)),
        ("poisson", {}, sm.families.Poisson()),
    ],
)
@books.MISFIT
def test_with_a_coefficient_for_each_cell_the_closed_form_with_an_offset_is_the_mle(family, options, oracle):
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"e": rng.lognormal(0, 1, 900), "g": np.arange(900) % 3})
    book["y"] = rng.poisson(book["e"] * (1 + book["g"]) * rng.gamma(2, 0.5, 900))
    formula = "y ~ 0 + C(g)" + ("" if options else " + offset(log(e))")
    found = Margin(formula, family, estimator="cfe", **options).fit(book).coefficients
    expected = sm.GLM(book["y"], np.eye(3)[book["g"]], oracle, offset=np.log(book["e"])).fit(tol=1e-12)
    assert_allclose(found[["estimate", "std_error"]], np.c_[expected.params, expected.bse], rtol=1e-4, atol=1e-6)


class Twice(mglm.Family):
    """Its shift cannot be told from the intercept."""

    name, support = "twice", mglm.Interval(-np.inf, np.inf)
    mu_range, default_link = support, "identity"
    parameters = {"scale": mglm.Interval(0, np.inf), "shift": support}

    def logpdf(self, y, mu, scale, shift):
        return stats.norm.logpdf(y, mu + shift, scale)

    def cdf(self, y, mu, scale, shift):
        return stats.norm.cdf(y, mu + shift, scale)


@pytest.mark.slow
def test_a_flat_likelihood_is_a_finding_and_never_a_variance():
    book = pd.DataFrame({"y": np.random.default_rng(0).normal(size=500)})
    with pytest.warns(MglmWarning, match="not positive definite|do not determine"):
        fit = Model([Margin("y ~ 1", Twice())]).fit(book)
    assert not fit.margins["y"].coefficients["std_error"].iloc[0] < 10
    with pytest.raises(MglmError, match="parameter_risk"):
        fit.portfolio(book, 5, seed=1, parameter_risk=True)


@pytest.mark.parametrize("mean", [1e-3, 0.7, 12, 90])
@np.errstate(all="ignore")
def test_both_bounds_of_a_count_keep_their_digits(mean):
    y = np.array([1.0, 2, 3, 7, 12, 30, 60, 101])
    with mpmath.workdps(500):
        cdf = np.cumsum([mpmath.exp(-mpmath.mpf(mean)) * mpmath.mpf(mean) ** k / mpmath.fac(k) for k in range(102)])
        expected = [[float(mpmath.log(cdf[int(k)])) for k in counts] for counts in (y - 1, y)]
    assert_allclose(Parametric(mglm.family("poisson"), np.full(y.size, float(mean)), {}).bounds(y), expected, 1e-10)
