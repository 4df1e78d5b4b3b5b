"""Every family and link, with exposure and weights, against statsmodels and SciPy."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mglm
from tests import books

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

L, F = sm.families.links, sm.families
POSITIVE = {
    "log": L.Log(),
    "identity": L.Identity(),
    "inverse": L.InversePower(),
    "inverse_squared": L.InverseSquared(),
    "sqrt": L.Sqrt(),
    "power(3)": L.Power(1 / 3),
    "half_power(-2)": L.Power(-0.5),
}
UNIT = {"logit": L.Logit(), "probit": L.Probit(), "cloglog": L.CLogLog(), "log": L.Log(), "identity": L.Identity()}
FAMILIES = {
    "gaussian": (F.Gaussian, lambda mu, phi: stats.norm(mu, np.sqrt(phi))),
    "lognormal": (F.Gaussian, lambda mu, phi: stats.lognorm(np.sqrt(phi), scale=np.exp(mu))),
    "gamma": (F.Gamma, lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi)),
    "inverse_gaussian": (F.InverseGaussian, lambda mu, phi: stats.invgauss(mu * phi, scale=1 / phi)),
    "poisson": (F.Poisson, lambda mu, phi: stats.poisson(mu)),
    "negative_binomial(dispersion=0.4)": (
        partial(F.NegativeBinomial, alpha=0.4),
        lambda mu, phi: stats.nbinom(2.5, 2.5 / (2.5 + mu)),
    ),
    "tweedie(power=1.4)": (partial(F.Tweedie, var_power=1.4), None),
    "binomial": (F.Binomial, lambda mu, phi: stats.bernoulli(mu)),
}
PAIRS = [(family, link) for family in FAMILIES for link in (UNIT if family == "binomial" else POSITIVE)]


def book_for(family):
    rng, book = np.random.default_rng(1), books.policies(1500)
    mean, law = book["risk"].to_numpy() * (0.2 if family == "binomial" else 3), FAMILIES[family][1]
    y = rng.gamma(1.5 * rng.poisson(mean / 1.5)) if law is None else law(mean, 0.1).rvs(random_state=rng)
    return book.assign(y=y, t=np.log(y) if family == "lognormal" else y, w=rng.integers(1, 4, len(book)))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "link"), PAIRS)
@pytest.mark.parametrize(("right", "weights"), [("zone + use", None), ("zone + age", "w")])
def test_every_family_and_link(family, link, right, weights):
    book, (oracle, law) = book_for(family), FAMILIES[family]
    w = np.ones(len(book)) if weights is None else book["w"].to_numpy()
    fit = mglm.Margin(f"y ~ {right}", family, link=link, weights=weights, estimator="mle").fit(book)
    expected = smf.glm(
        f"t ~ {right}", book, family=oracle((UNIT | POSITIVE)[link], check_link=False), var_weights=w
    ).fit(tol=1e-13)
    names = [name.replace("[T.", "[") for name in expected.params.index]
    assert_allclose(
        (fit.coefficients.loc[names, "estimate"] - expected.params.to_numpy()) / expected.bse.to_numpy(), 0, atol=1e-4
    )
    assert_allclose(fit.coefficients.loc[names, "std_error"], expected.bse, rtol=1e-5)
    assert fit.deviance == pytest.approx(expected.deviance)
    mu = expected.fittedvalues.to_numpy()
    if fit.family.discrete:
        assert fit.loglik == pytest.approx(w @ law(mu, None).logpmf(book["y"]))
        return

    def loss(log_phi):
        if law is None:
            return -expected.family.loglike(book["y"].to_numpy(), mu, w, scale=np.exp(log_phi))
        return -law(mu, np.exp(log_phi) / w).logpdf(book["y"]).sum()

    best = optimize.minimize_scalar(loss, bounds=(-4, 2), options={"xatol": 1e-8})
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    assert fit.parameters["dispersion"] == pytest.approx(np.exp(best.x), rel=1e-5)


@pytest.mark.slow
def test_negative_binomial_with_exposure():
    book = books.policies(60_000)
    book["y"] = np.random.default_rng(0).negative_binomial(2, 2 / (2 + book["risk"] * book["years"]))
    fit = mglm.Margin("y ~ zone + age", "negative_binomial", exposure="years", estimator="mle").fit(book)
    expected = smf.negativebinomial("y ~ zone + age", book, exposure=book["years"]).fit(method="newton", disp=0)
    assert_allclose([*fit.coefficients["estimate"], fit.parameters["dispersion"]], expected.params, atol=3e-5)
    assert (fit.loglik, fit.aic) == pytest.approx((expected.llf, expected.aic), abs=1e-3)


def test_binomial_trials():
    book = books.policies(500).assign(n=lambda b: b["age"] // 5)
    book["y"] = np.random.default_rng(0).binomial(book["n"], book["risk"] / 4)
    fit = mglm.Margin("y ~ zone", "binomial", exposure="n", estimator="mle").fit(book)
    expected = smf.glm("y + I(n - y) ~ zone", book, family=F.Binomial()).fit()
    assert_allclose(fit.coefficients[["estimate", "std_error"]], np.c_[expected.params, expected.bse], rtol=1e-5)
    assert (fit.loglik, fit.deviance) == pytest.approx((expected.llf, expected.deviance))
    assert_allclose(fit.predict(book), expected.fittedvalues * book["n"])


@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian", "tweedie(power=1.4)"])
def test_a_total_over_exposure_is_an_average_with_that_weight(family):
    book = book_for(family).assign(total=lambda b: b["y"] * b["w"])
    total, average = (
        mglm.Margin("total ~ zone", family, exposure="w").fit(book),
        mglm.Margin("y ~ zone", family, weights="w").fit(book),
    )
    assert_allclose(total.coefficients, average.coefficients, rtol=1e-6)
    assert total.loglik == pytest.approx(average.loglik - np.log(book["w"])[book["y"] != 0].sum())
    assert_allclose(total.predict(book), average.predict(book) * book["w"])


def test_splines_match_patsy():
    book = book_for("gamma")
    fit = mglm.Margin("y ~ use + bs(age, 6)", "gamma", estimator="mle").fit(book)
    expected = smf.glm("y ~ use + bs(age, 6)", book, family=F.Gamma(L.Log())).fit(tol=1e-13)
    assert_allclose(fit.coefficients[["estimate", "std_error"]], np.c_[expected.params, expected.bse], atol=1e-6)


@pytest.mark.slow
def test_thousands_of_levels_and_many_factors():
    rng = np.random.default_rng(0)
    book = books.policies(6000).assign(
        postcode=rng.integers(450, size=6000), p=rng.integers(25, size=6000), q=rng.integers(25, size=6000)
    )
    book["y"] = rng.poisson(4 * book["risk"])
    formula = "y ~ C(postcode) + zone * use + C(p) + C(q) + age"
    fit, expected = (
        mglm.Margin(formula, "poisson", estimator="mle").fit(book),
        smf.glm(formula, book, family=F.Poisson()).fit(),
    )
    assert_allclose(fit.predict(book), expected.fittedvalues, rtol=1e-6)
    assert_allclose(np.sort(fit.coefficients["std_error"]), np.sort(expected.bse), rtol=1e-5)
    assert_allclose(np.sqrt(np.diag(fit.covariance)), fit.coefficients["std_error"])


def test_two_parts_are_two_glms():
    book = book_for("gamma")
    book["y"] *= np.random.default_rng(2).poisson(book["years"] * book["risk"]) > 0
    fit = mglm.Margin("y ~ zone", "gamma", occurrence="~ use", exposure="years", estimator="mle").fit(book)
    claim = smf.glm("I(1 * (y > 0)) ~ use", book, family=F.Binomial(L.CLogLog()), offset=np.log(book["years"])).fit()
    amount = smf.glm("y ~ zone", book.query("y > 0"), family=F.Gamma(L.Log())).fit()
    assert list(fit.coefficients.index[:3]) == ["occurrence.Intercept", "occurrence.use[trade]", "Intercept"]
    assert_allclose(fit.coefficients["estimate"], [*claim.params, *amount.params], atol=1e-6)
    assert_allclose(fit.predict(book), claim.fittedvalues * amount.predict(book), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "oracle"),
    [
        ("gamma", stats.gamma),
        ("lognormal", stats.lognorm),
        ("inverse_gaussian", stats.invgauss),
        ("gaussian", stats.norm),
    ],
)
def test_censoring_matches_scipy(family, oracle):
    book = book_for(family)
    limit = book["y"].quantile(0.8)
    book["y"] = book["y"].clip(upper=limit)
    fit = mglm.Margin("y ~ 1", family, censored=f"y >= {limit}", estimator="mle").fit(book)
    capped = book["y"] >= limit
    law = oracle(
        *oracle.fit(
            stats.CensoredData.right_censored(book["y"], capped), **({} if family == "gaussian" else {"floc": 0})
        )
    )
    assert fit.loglik == pytest.approx(np.where(capped, law.logsf(book["y"]), law.logpdf(book["y"])).sum(), abs=1e-3)
    assert fit.predict(book.head(1)).iloc[0] == pytest.approx(law.mean(), rel=1e-3)
