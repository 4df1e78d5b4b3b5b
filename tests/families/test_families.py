from functools import partial

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mglm

P = np.array([1e-12, 1e-5, 0.2, 0.7, 1 - 1e-5, 1 - 1e-11])
LAWS = [
    ("gaussian", 3.0, {"dispersion": 4.0}, stats.norm(3, 2)),
    ("lognormal", 3.0, {"dispersion": 4.0}, stats.lognorm(2, scale=np.exp(3))),
    ("gamma", 1000.0, {"dispersion": 0.25}, stats.gamma(4, scale=250)),
    ("gamma", 5.0, {"dispersion": 1e-5}, stats.gamma(1e5, scale=5e-5)),
    ("inverse_gaussian", 200.0, {"dispersion": 0.01}, stats.invgauss(2, scale=100)),
    ("inverse_gaussian", 2.0, {"dispersion": 1e-3}, stats.invgauss(2e-3, scale=1000)),
    ("poisson", 0.03, {}, stats.poisson(0.03)),
    ("poisson", 4000.0, {}, stats.poisson(4000)),
    ("negative_binomial", 3.0, {"dispersion": 0.5}, stats.nbinom(2, 0.4)),
    ("negative_binomial", 3.0, {"dispersion": 0.0}, stats.poisson(3)),
    ("negative_binomial", 3.0, {"dispersion": 1e-13}, stats.poisson(3)),
    ("negative_binomial", 1e6, {"dispersion": 0.5}, stats.nbinom(2, 2 / (2 + 1e6))),
    ("binomial", 0.3, {"trials": 40.0}, stats.binom(40, 0.3)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "mu", "parameters", "law"), LAWS)
def test_families_match_scipy_in_both_tails(name, mu, parameters, law):
    family, y, mu = mglm.family(name), law.ppf(P), np.full(P.size, mu)
    assert_allclose(
        family.logpdf(y, mu, **parameters), law.logpmf(y) if family.discrete else law.logpdf(y), rtol=1e-8, atol=1e-8
    )
    assert_allclose(family.cdf(y, mu, **parameters), law.cdf(y), rtol=1e-7)
    assert_allclose(family.sf(y, mu, **parameters), law.sf(y), rtol=1e-6)
    assert_allclose(family.quantile(P, mu, **parameters), y, rtol=1e-5)
    assert_allclose(family.mean(mu, **parameters), law.mean())


def test_tweedie_at_a_huge_mean():
    found = mglm.family("tweedie").logpdf(np.array([0, 1e6]), np.full(2, 1e6), power=1.5, dispersion=1.0)
    assert_allclose(found, [-2000, -11.280665], atol=1e-6)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.9])
@pytest.mark.parametrize(("mu", "dispersion"), [(0.01, 5.0), (10.0, 2.0), (50.0, 0.3)])
def test_tweedie_matches_its_series_summed_in_full(power, mu, dispersion):
    family, rate = mglm.family("tweedie"), mu ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mu ** (power - 1)
    y, j = mu * np.array([0.02, 0.6, 1, 3, 12]), np.arange(1, 4000)[:, None]
    weights, claims = stats.poisson.pmf(j, rate), stats.gamma(j * shape, scale=scale)
    arguments = {"mu": np.full(y.size, mu), "power": power, "dispersion": dispersion}
    assert_allclose(
        np.exp(family.logpdf(y, **arguments)), (weights * claims.pdf(y)).sum(axis=0), rtol=1e-8, atol=1e-250
    )
    assert_allclose(family.sf(y, **arguments), (weights * claims.sf(y)).sum(axis=0), rtol=1e-8, atol=1e-250)
    assert_allclose(family.cdf(y, **arguments), np.exp(-rate) + (weights * claims.cdf(y)).sum(axis=0), rtol=1e-8)


def test_cloglog_has_the_right_sign_and_digits():
    assert_allclose(
        mglm.link("cloglog").inverse(np.array([-40.0, 0])), [float(-mpmath.expm1(-mpmath.exp(x))) for x in (-40, 0)]
    )


@pytest.mark.parametrize(
    ("spec", "eta", "mu"),
    [("power(2)", 3, 9), ("power(3)", -2, -8), ("half_power(-2)", 2, 0.25), ("power(2, negative=True)", 3, -9)],
)
def test_the_exponent_of_a_power_link_is_that_of_the_mean(spec, eta, mu):
    link = mglm.link(spec)
    assert link.inverse(np.array([float(eta)])) == pytest.approx(mu)
    assert link.link(np.array([float(mu)])) == pytest.approx(eta)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("treatment(reference='b')", [[1, 0], [0, 0], [0, 1]]),
        ("sum", [[1, 0], [0, 1], [-1, -1]]),
        ("helmert", [[-1, -1], [1, -1], [0, 2]]),
        ("successive", np.array([[-2, -1], [1, -1], [1, 2]]) / 3),
        ("polynomial", np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6])),
    ],
)
def test_contrasts_are_those_of_r(name, expected):
    assert_allclose(mglm.contrast(name).matrix(["a", "b", "c"]), expected, atol=1e-15)


@pytest.mark.parametrize("dispersion", [1e-9, 0.003, 0.3, 40])
def test_the_negative_binomials_derivatives_match_mpmath(dispersion):
    def exact(y, mu, phi):
        return (
            mpmath.loggamma(y + 1 / phi)
            - mpmath.loggamma(1 / phi)
            + y * mpmath.log(phi * mu)
            - (y + 1 / phi) * mpmath.log1p(phi * mu)
        )

    y, mu = np.array([[0, 1, 7, 32, 33, 500, 1e5], [0.1, 3, 3, 30, 30, 300, 9e4]])
    found = mglm.family("negative_binomial").logpdf_derivatives("dispersion", y, mu, dispersion=dispersion)
    with mpmath.workdps(80):
        rows = [partial(exact, *map(mpmath.mpf, row)) for row in zip(y, mu, strict=True)]
        expected = [[float(mpmath.diff(row, mpmath.mpf(dispersion), order)) for row in rows] for order in (1, 2)]
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["mu", "power", "dispersion"])
def test_the_tweedies_derivatives_match_mpmath(by):
    def exact(y, mu, power, dispersion):
        rate, scale = mu ** (2 - power) / (dispersion * (2 - power)), dispersion * (power - 1) * mu ** (power - 1)
        alpha = (2 - power) / (power - 1)
        terms = (
            rate**j * (y / scale) ** (j * alpha) / mpmath.factorial(j) / mpmath.gamma(j * alpha) for j in range(1, 150)
        )
        return mpmath.log(sum(terms) / y) - y / scale - rate if y else -rate

    rows = np.array([[0, 3, 1.5, 2], [0.01, 3, 1.2, 2], [900, 40, 1.6, 30], [11, 10, 1.85, 0.2], [2, 2, 1.4, 0.05]])
    y, mu, power, dispersion = rows.T
    found = mglm.family("tweedie").logpdf_derivatives(by, y, mu, power=power, dispersion=dispersion)
    axis = np.array([name == by for name in ("y", "mu", "power", "dispersion")], int)
    with mpmath.workdps(30):
        expected = [
            [float(mpmath.diff(exact, list(map(mpmath.mpf, row)), (k * axis).tolist())) for row in rows] for k in (1, 2)
        ]
    assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
