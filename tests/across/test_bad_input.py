"""Each refusal names the cause and a remedy."""

import numpy as np
import pytest

from mglm import Margin, MglmError, Model
from tests import books
from tests.across.panels import AR1, EXCHANGEABLE, correlation, model, next_year, panel

pytestmark = books.MISFIT

KINDS = ["poisson", "poisson"]


@pytest.fixture(scope="module")
def table():
    return panel(0, [3] * 100, KINDS, correlation(0.4), 0.5)


@pytest.mark.parametrize(
    ("across", "message"),
    [
        (True, "must be text"),
        ("exchangable(by='key')", "exchangeable"),
        ("exchangeable", "needs by"),
        ("exchangeable('key')", "by name"),
        ("ar1(by='key')", "needs by and time"),
        ("exchangeable(by='key', time='year')", "argument of exchangeable"),
        ("exchangeable(by=3)", "names of columns"),
        ("exchangeable(by='key', rho=1)", "less than 1"),
        ("exchangeable(by='key', rho=-0.1)", "at least 0"),
        ("exchangeable(by='key', rho='high')", "must be a number"),
        ("ar1(by='key', time='year', rho=[0.1, 0.2])", "must be a number"),
        ("exchangeable(by='key', rho=[0.1, 0.2, 0.3])", "a list of 2"),
        ("exchangeable(by='key', rho=[[0.1, 0.5], [0.5, 0.1]])", "contradict"),
        ("exchangeable(by='kye')", "Did you mean 'key'"),
    ],
)
def test_a_bad_specification(table, across, message):
    with pytest.raises(MglmError, match=message):
        model(KINDS, across).fit(table)


@pytest.mark.parametrize(
    ("across", "change", "message"),
    [
        (EXCHANGEABLE, lambda t: {"key": t["key"].where(t.index != 7)}, "'key' is missing.*missing='drop'"),
        (AR1, lambda t: {"year": t["year"].where(t.index != 7)}, "'year' is missing"),
        (AR1, lambda t: {"year": t["year"] // 2}, "'year' repeats within one 'key'.*Merge"),
        (AR1, lambda t: {"year": "Y" + t["year"].astype(str)}, "'year'.*number"),
        (EXCHANGEABLE, lambda t: {"key": np.arange(len(t))}, "no value of 'key' repeats.*several rows share"),
        (AR1, lambda t: {"key": np.arange(len(t))}, "no value of 'key' repeats"),
        (EXCHANGEABLE, lambda t: {"key": 1}, "the same 'key'.*finer"),
    ],
)
def test_bad_rows(table, across, change, message):
    with pytest.raises(MglmError, match=message):
        model(KINDS, across).fit(table.assign(**change(table)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"copula": "frank"}, "needs the Gaussian copula, not 'frank'.*Use 'gaussian'"),
        ({"copula": "student"}, "needs the Gaussian"),
        ({"copula": "auto"}, "needs the Gaussian"),
        ({"method": "joint"}, "method='ifm'"),
        ({"dependence": "~ x"}, "Leave out either"),
    ],
)
def test_what_cannot_go_with_it(settings, message):
    with pytest.raises(MglmError, match=message):
        Model([Margin("a ~ x", "poisson"), Margin("b ~ x", "poisson")], across=EXCHANGEABLE, **settings)


@pytest.mark.slow
def test_bad_calls(table, tmp_path):
    fit, series, new = model(KINDS, EXCHANGEABLE).fit(table), model(KINDS, AR1).fit(table), next_year(table)
    table.to_csv(path := tmp_path / "panel.csv")
    for call, message in [
        (lambda: model(KINDS, EXCHANGEABLE).fit(table, cluster=True), "Leave cluster out"),
        (lambda: model(KINDS, EXCHANGEABLE).fit(table, cluster="year"), "cluster"),
        (lambda: fit.with_copula("frank(theta=2)", across="exchangeable(by='key', rho=0.1)"), "needs the Gaussian"),
        (lambda: fit.with_copula("gaussian(rho=0.2)", across=AR1), "needs rho"),
        (lambda: fit.with_copula(across=None).predict(new, history=table), "Fit with across"),
        (lambda: fit.predict(table, history=table), "its own claims"),
        (lambda: fit.predict(table.tail(9), history=table), "its own claims"),
        (lambda: fit.predict(table.tail(30).reset_index(drop=True), history=table), "its own claims"),
        (lambda: fit.portfolio(path, 5, seed=1, history=str(path)), "its own claims"),
        (lambda: series.predict(table[["key", "year", "x"]], history=table), "at this 'year' or later"),
        (lambda: series.portfolio(new.assign(year=2002), 5, seed=1, history=table), "at this 'year' or later"),
        (lambda: fit.predict(new, history=table.drop(columns="b")), "history.*'b'"),
        (lambda: fit.predict(new, history=table.assign(a=-1)), "history.*'a'"),
        (lambda: fit.predict(new.drop(columns="key"), history=table), "'key'"),
        (lambda: fit.simulate(new.drop(columns="key"), seed=1), "'key'"),
    ]:
        with pytest.raises(MglmError, match=message):
            call()
