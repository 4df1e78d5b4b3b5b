"""Censored losses are completed by their means beyond the limit, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from mglm import Margin, MglmWarning, Model
from tests import books

LIMIT = 1500
AMOUNT = Margin("y ~ use", "gamma", censored="capped")
COUNT = Margin("n ~ use", "poisson")


def capped(table, whole):
    return table.assign(whole=whole, y=np.minimum(whole, LIMIT), capped=whole >= LIMIT)


@pytest.fixture(scope="module")
def losses():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"use": rng.choice(["a", "b"], 3000), "size": rng.integers(3, size=3000)})
    return capped(table, rng.gamma(1.2, np.where(table["use"] == "a", 700, 1300)))


def completed(fit, rows):
    """For a gamma, E[Y | Y > c] is the mean times the ratio of two survival functions."""
    shape = 1 / books.predictive_parameters(fit)["dispersion"]
    means = fit.predict(rows, per_unit=True)
    beyond = means * stats.gamma.sf(LIMIT, shape + 1, scale=means / shape)
    return rows["y"].mask(rows["capped"], beyond / stats.gamma.sf(LIMIT, shape, scale=means / shape))


@pytest.mark.slow
def test_every_table_completes_them(losses):
    fit = AMOUNT.fit(losses)
    actual = completed(fit, losses)
    assert_allclose(fit.actual_vs_expected(losses, "use")["actual"], actual.groupby(losses["use"]).sum(), rtol=1e-6)
    assert_allclose(fit.lift(losses)["actual"], actual.groupby(losses["use"]).sum(), rtol=1e-6)
    score = fit.score(losses).loc["y"]
    assert score["actual"] == pytest.approx(actual.sum()) == pytest.approx(losses["whole"].sum(), rel=0.04)
    in_first = losses["use"] == "a"
    assert score["gini"] == pytest.approx(in_first.mean() - actual[in_first].sum() / actual.sum())
    assert AMOUNT.cross_validate(losses, 2)["actual"].sum() == pytest.approx(actual.sum())


def test_the_rating_table_completes_them_too(losses):
    fit = AMOUNT.fit(losses)
    assert_allclose(fit.rating_table()["observed"], completed(fit, losses).groupby(losses["use"]).sum(), rtol=1e-6)


def test_two_fits_share_one_actual(losses):
    training, held_out = losses[:1500], losses[1500:]
    fits = {"old": Margin("y ~ 1", "gamma", censored="capped").fit(training), "new": AMOUNT.fit(training)}
    actual = np.mean([completed(fit, held_out).sum() for fit in fits.values()])
    comparison = mglm.compare(fits, held_out)
    assert_allclose([*comparison.scores["actual"], comparison.double_lift()["actual"].sum()], actual, rtol=1e-6)
    with pytest.warns(MglmWarning, match="Only one fit takes 'y' as censored"):
        mixed = mglm.compare({"old": Margin("y ~ 1", "gamma").fit(training), "new": fits["new"]}, held_out)
    assert_allclose(mixed.scores["actual"], [held_out["y"].sum(), completed(fits["new"], held_out).sum()], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["given its count", "per claim", "two parts", "tweedie"])
def test_premiums_are_set_against_whole_losses(kind):
    rng = np.random.default_rng(1)
    policies = pd.DataFrame({"id": range(3000), "use": rng.choice(["a", "b"], 3000), "n": rng.poisson(0.7, 3000)})
    claims = pd.DataFrame({"id": policies["id"].repeat(policies["n"]).to_numpy()})
    claims = capped(claims, rng.gamma(1.5, 700, len(claims)))
    totals = capped(policies, np.bincount(claims["id"], claims["whole"], 3000))
    if kind == "per claim":
        model = Model([COUNT, Margin("y ~ use", "gamma", censored="capped", per_claim="n")])
        fit = model.fit(policies, claims=claims, on="id")
        score = fit.score(policies, claims=claims)
        with pytest.warns(MglmWarning) as caught:
            fit.score(totals)
        assert any("total of several claims is censored" in str(warning.message) for warning in caught)
    else:
        model = {
            "given its count": Model([COUNT, Margin("y ~ use", "gamma", censored="capped", exposure="n")]),
            "two parts": Margin("y ~ use", "gamma", censored="capped", occurrence="~ use"),
            "tweedie": Margin("y ~ use", "tweedie(power=1.4)", censored="capped"),
        }[kind]
        score = model.fit(totals).score(totals)
    assert_allclose(score.loc["y", ["actual", "expected"]], claims["whole"].sum(), rtol=0.05)
