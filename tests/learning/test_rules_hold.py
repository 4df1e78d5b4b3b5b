"""`monotone` and `fixed` bind the mean, whatever the margin's other formulas do."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm
from mglm import Margin, MglmError
from tests.books import MISFIT

pytestmark = MISFIT
FALLS = {"monotone": {"age": "decreasing"}}
AGES = pd.DataFrame({"age": np.arange(20, 70, 5)})


@pytest.fixture(scope="module")
def losses():
    rng = np.random.default_rng(8)
    age = rng.integers(18, 70, 1500)
    return pd.DataFrame({"age": age, "y": rng.lognormal(5, age / 40)})


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ age", "lognormal", {"parameters": {"dispersion": "~ cut(age, 3)"}, **FALLS}),
        ("y ~ age", "lognormal", {"parameters": {"dispersion": "~ offset(log(age))"}, **FALLS}),
        ("y ~ age", "gamma", {"parameters": {"dispersion": "~ age"}, "truncated": "100", **FALLS}),
        ("y ~ age", "gamma", {"occurrence": "~ offset(log(age))", **FALLS}),
        ("y ~ 1", "lognormal", {"occurrence": "~ age", "parameters": {"dispersion": "~ age"}, **FALLS}),
        ("y ~ age", "negative_binomial", {"occurrence": "~ 1", "parameters": {"dispersion": "~ age"}, **FALLS}),
        ("y ~ age", "zero_inflated_poisson", {"parameters": {"inflation": "~ age"}, **FALLS}),
        ("y ~ use", "lognormal", {"parameters": {"dispersion": "~ use"}, "fixed": {"use": {"trade": 1.2}}}),
    ],
)
def test_a_formula_that_could_undo_a_rule_is_refused(losses, formula, family, options):
    with pytest.raises(MglmError, match=r"could undo what (monotone|fixed) asks"):
        Margin(formula, family, **options).fit(losses)


def test_the_remedy_of_binding_the_parameter_too_keeps_the_mean_in_order(losses):
    options = {"parameters": {"dispersion": "~ age"}}
    with pytest.raises(MglmError, match=r"add 'dispersion\.age': 'decreasing' to monotone"):
        Margin("y ~ age", "lognormal", monotone={"age": "decreasing", "dispersion.age": "increasing"}, **options).fit(
            losses
        )
    margin = Margin("y ~ age", "lognormal", monotone={"age": "decreasing", "dispersion.age": "decreasing"}, **options)
    assert (np.diff(margin.fit(losses).predict(AGES)) <= 1e-9).all()


def test_a_parameter_that_leaves_the_mean_alone_stays_free(losses):
    margin = Margin("y ~ age", "gamma", parameters={"dispersion": "~ age"}, monotone={"age": "increasing"})
    fit = margin.fit(losses)
    assert (np.diff(fit.predict(AGES)) >= 0).all()
    assert fit.coefficients["estimate"]["dispersion.age"] > 0


def test_a_fixed_relativity_comes_before_truncation(losses):
    table = losses.assign(use=np.resize(["private", "trade"], len(losses))).query("y > 20")
    options = {"truncated": "20", "parameters": {"dispersion": "~ use"}, "fixed": {"use": {"trade": 1.2}}}
    fit = Margin("y ~ use", "gamma", **options).fit(table.assign(y=20 + np.log(table.y) ** 2))
    assert fit.coefficients["estimate"].iloc[1] == pytest.approx(np.log(1.2))


def test_a_prefix_binds_one_part_only(losses):
    table = losses.assign(y=losses.y * (np.random.default_rng(1).random(len(losses)) < losses.age / 80))
    fit = Margin("y ~ age", "gamma", occurrence="~ age", monotone={"amount.age": "decreasing"}).fit(table)
    assert fit.coefficients["estimate"]["occurrence.age"] > 0


class ExponentialByRate(mglm.Family):
    name = "exponential_by_rate"
    support = mglm.Interval(0, np.inf)

    def logpdf(self, y, mu):
        return stats.expon.logpdf(y, scale=1 / mu)

    def cdf(self, y, mu):
        return stats.expon.cdf(y, scale=1 / mu)


def test_the_direction_is_that_of_the_mean_where_mu_is_a_rate(losses):
    table = losses.assign(y=np.random.default_rng(1).exponential(np.exp(losses.age / 30)))
    means = Margin("y ~ age", ExponentialByRate(), monotone={"age": "increasing"}).fit(table).predict(AGES)
    assert np.diff(np.log(means)) == pytest.approx(5 / 30, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negative_binomial", "tweedie"])
@pytest.mark.parametrize("rule", [{"fixed": {"use": {"trade": 1.25}}}, {"monotone": {"age": "increasing"}}])
def test_the_likelihood_is_that_of_the_coefficients_that_meet_the_rule(family, rule):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"use": rng.choice(["own", "trade", "farm"], 300), "age": rng.integers(18, 70, 300)})
        table["y"] = rng.poisson(rng.gamma(1, np.exp(0.5 * np.sin(table["age"] / 8))))
        if family == "tweedie":
            table["y"] = rng.gamma(2 * table["y"])
        fit = Margin("y ~ use + s(age)", family, **rule).fit(table)
        assert fit.logpdf(table).sum() == pytest.approx(fit.loglik, rel=1e-9)
