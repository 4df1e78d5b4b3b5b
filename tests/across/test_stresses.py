"""with_copula keeps what it is not asked to change. The responses are normal, so totals have a known covariance."""

import re

import numpy as np
import pandas as pd
import pytest

import mglm
from mglm import Margin, MglmError, Model
from tests.books import predictive_parameters

KEYS, SIZE = 150, 8
MARGINS = [Margin("a ~ 1", "gaussian"), Margin("b ~ 1", "gaussian")]


@pytest.fixture(scope="module")
def book():
    rng, key = np.random.default_rng(1), np.repeat(np.arange(KEYS), SIZE)
    shocks = rng.multivariate_normal([0, 0], [[0.3, 0.2], [0.2, 0.4]], KEYS)[key]
    scores = shocks + rng.multivariate_normal([0, 0], [[0.7, 0.2], [0.2, 0.6]], key.size)
    return pd.DataFrame(scores, columns=["a", "b"]).assign(key=key, year=np.arange(key.size) % SIZE)


@pytest.fixture(scope="module")
def fit(book):
    return Model(MARGINS, across="exchangeable(by='key')").fit(book)


def ties(model):
    return model.dependence.filter(like="across", axis=0)


def assert_covariance(model, book, within, between):
    """Of the totals of one key, in units of the margins' spreads."""
    spreads = np.sqrt([predictive_parameters(margin)["dispersion"] for margin in model.margins.values()])
    totals = model.portfolio(book.head(SIZE), 20_000, seed=1).totals / spreads
    expected = SIZE * np.array([[1, within], [within, 1]]) + SIZE * (SIZE - 1) * np.array(between)
    assert totals.cov().to_numpy() == pytest.approx(expected, abs=0.04 * expected.max())


def test_a_stronger_copula_keeps_the_ties_and_their_errors(fit, book, tmp_path):
    fit.with_copula("gaussian(rho=0.7)").save(tmp_path / "stress.json")
    stressed = mglm.load(tmp_path / "stress.json")
    pd.testing.assert_frame_equal(ties(stressed), ties(fit))
    a, b, both = ties(fit)["estimate"]
    assert_covariance(stressed, book, 0.7, [[a, both], [both, b]])
    assert len(stressed.portfolio(book, 5, seed=1, parameter_risk=True).totals) == 5


def test_independent_responses_keep_their_own_ties(fit, book):
    a, b, _ = ties(fit)["estimate"]
    assert_covariance(fit.with_copula("independence"), book, 0, [[a, 0], [0, b]])
    assert_covariance(fit.with_copula("independence", across=None), book, 0, np.zeros((2, 2)))


def test_the_copula_stays_unless_it_is_named(fit, book):
    untied = fit.with_copula(across=None)
    pd.testing.assert_frame_equal(untied.dependence, fit.dependence.head(1))
    rho = fit.copula.rho
    assert_covariance(untied, book, rho, np.zeros((2, 2)))
    given = fit.with_copula(across="exchangeable(by='key', rho=0.2)")
    assert_covariance(given, book, rho, 0.2 * np.array([[1, rho], [rho, 1]]))
    assert_covariance(given.with_copula("gaussian(rho=-0.9)"), book, -0.9, 0.2 * np.array([[1, -0.9], [-0.9, 1]]))


def test_ar1_stays(book):
    fit = Model(MARGINS, across="ar1(by='key', time='year')").fit(book)
    for copula in ("independence", "gaussian(rho=0.95)"):
        pd.testing.assert_frame_equal(ties(fit.with_copula(copula)), ties(fit))


@pytest.mark.parametrize("rho", [0.9, 0.9999, -0.8])
def test_ties_that_contradict_the_copula_are_refused_with_ties_that_do_not(fit, rho):
    with pytest.raises(MglmError, match="contradict") as refusal:
        fit.with_copula(f"gaussian(rho={rho})")
    remedy = re.search('across="(.*)"', str(refusal.value))[1]
    assert len(ties(fit.with_copula(f"gaussian(rho={rho})", across=remedy))) == 3


def test_another_copula_needs_the_ties_removed(fit):
    with pytest.raises(MglmError, match=r"need the Gaussian copula.*across=None"):
        fit.with_copula("gumbel(theta=2)")
    assert fit.with_copula("gumbel(theta=2)", across=None).copula.theta == 2


def test_a_copula_for_one_response_is_not_ignored(book):
    fit = Model(MARGINS[:1], across="exchangeable(by='key')").fit(book)
    pd.testing.assert_frame_equal(ties(fit.with_copula("independence")), ties(fit))
    for options in ({}, {"across": "exchangeable(by='key', rho=0.1)"}):
        with pytest.raises(MglmError, match="joins at least 2 responses"):
            fit.with_copula("gaussian(rho=0.5)", **options)
