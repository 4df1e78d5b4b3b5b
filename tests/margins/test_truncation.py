"""Truncated responses and hurdle counts, against SciPy."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model
from mglm.distributions.univariate import truncated
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.truncated import Truncated
from tests import books
from tests.margins.test_parameters import LAWS, zones


def above(family, mu, parameters, threshold, size=1):
    law = Parametric(mglm.family(family), np.full(size, float(mu)), parameters)
    return Truncated.above(law, np.full(size, float(threshold)))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "lognormal", "gaussian", "inverse_gaussian"])
@pytest.mark.parametrize("phi", [1e-3, 0.5, 20])
@pytest.mark.parametrize("kept", [1 - 1e-9, 0.5, 0.011, 0.009, 1e-20])
@np.errstate(all="ignore")
def test_a_continuous_tail_has_the_right_mean_and_quantiles(family, phi, kept):
    true, p = LAWS[family](3, phi), np.array([1e-4, 0.3, 0.99, 1 - 1e-9])
    t = true.isf(kept)
    law = above(family, np.log(3) if family in ("lognormal", "gaussian") else 3, {"dispersion": phi}, t, p.size)
    y = law.quantile(p)
    assert_allclose(true.sf(y) / true.sf(t), 1 - p, rtol=1e-5)
    edges = t + (y[2] - t) * np.append(0, 2.0 ** np.arange(-40, 70))
    pieces = [integrate.fixed_quad(lambda x: (x - t) * true.pdf(x), a, b, n=40)[0] for a, b in pairwise(edges)]
    assert law.mean()[0] - t == pytest.approx(sum(pieces) / true.sf(t), rel=1e-6)


@pytest.mark.parametrize(
    ("family", "parameters", "true"),
    [
        ("poisson", {}, stats.poisson),
        ("negative_binomial", {"dispersion": 2.0}, lambda mu: LAWS["negative_binomial"](mu, 2)),
    ],
)
@pytest.mark.parametrize("mu", [1e-9, 0.05, 7])
@pytest.mark.parametrize("t", [-1, 0, 2.5, 30])
def test_a_counts_tail_has_the_right_mean_and_quantiles(family, parameters, true, mu, t):
    k, p = np.arange(np.floor(t) + 1, 2000), np.array([1e-6, 0.3, 0.99, 1 - 1e-7])
    chances = special.softmax(true(mu).logpmf(k))
    with np.errstate(all="ignore"):
        law = above(family, mu, parameters, t, p.size)
        assert_allclose(law.mean(), chances @ k, rtol=1e-6)
        assert_allclose(np.exp(law.logpdf(k[:4])), chances[:4], rtol=1e-6)
        assert_allclose(law.quantile(p), k[np.searchsorted(chances.cumsum(), p)])


@pytest.mark.slow
@pytest.mark.parametrize("t", [0, 0.4, 9])
def test_a_tweedies_tail_against_compound_draws(t):
    rng = np.random.default_rng(0)
    y = rng.gamma(rng.poisson(np.sqrt(2), 1_000_000), np.sqrt(2))
    with np.errstate(all="ignore"):
        law = above("tweedie", 2, {"power": 1.5, "dispersion": 2.0}, t)
        found = [law.mean()[0], law.quantile(np.array([0.5]))[0]]
    assert_allclose(found, [y[y > t].mean(), np.median(y[y > t])], rtol=0.005)


def losses(family, rows=6000):
    book = books.policies(rows).assign(deductible=lambda b: (b["age"] % 3) * 1.0)
    book["y"] = LAWS[family](2 * book["risk"], 0.5).rvs(random_state=0)
    return book.query("y > deductible").reset_index(drop=True)


@pytest.mark.slow
@pytest.mark.parametrize("family", LAWS)
def test_a_truncated_fit_maximises_the_likelihood(family):
    book, counts = losses(family), family == "negative_binomial"
    limit = np.inf if counts else 6
    book["y"] = np.minimum(book["y"], limit)
    fit = Margin("y ~ zone", family, truncated="deductible", censored=None if counts else "y >= 6").fit(book)
    x = zones(book)

    def loglik(b):
        law = LAWS[family](np.exp(x @ b[:4]), b[4])
        own = law.logpmf(book["y"]) if counts else np.where(book["y"] >= 6, law.logsf(6), law.logpdf(book["y"]))
        return (own - law.logsf(book["deductible"])).sum()

    books.assert_maximum(loglik, books.all_estimates(fit), fit.loglik)
    b = books.all_estimates(fit)["estimate"].to_numpy()
    assert_allclose(fit.predict(book.assign(deductible=-99)), LAWS[family](np.exp(x @ b[:4]), b[4]).mean(), rtol=1e-7)
    assert stats.kstest(fit.residuals(book, seed=0)["residual"], "norm").pvalue > 1e-3
    assert set(fit.rating_table()["meaning"].str.endswith("before truncation")) == {True}


def hurdle_book(rows=8000):
    u = books.pair("frank", 4, rows=rows)
    book = books.costs(u)
    none, law = np.exp(-0.9 * book["years"]), LAWS["negative_binomial"](2 * book["risk"] * book["years"], 0.4)
    level = law.pmf(0) + law.sf(0) * (u[:, 0] - none) / (1 - none)
    return book.assign(n=np.where(u[:, 0] > none, law.ppf(level), 0))


HURDLE = Margin("n ~ zone", "negative_binomial", exposure="years", occurrence="~ 1")


@pytest.mark.slow
def test_a_hurdle_is_an_occurrence_and_a_count_without_zeros():
    book = hurdle_book()
    fit, x, years = HURDLE.fit(book), zones(book), book["years"]

    def parts(b):
        return -np.expm1(-np.exp(b[0]) * years), LAWS["negative_binomial"](np.exp(x @ b[1:5]) * years, b[5])

    def loglik(b):
        p, law = parts(b)
        return np.where(book["n"] == 0, np.log1p(-p), np.log(p) + law.logpmf(book["n"]) - law.logsf(0)).sum()

    table = books.all_estimates(fit)
    assert fit.loglik == pytest.approx(loglik(table["estimate"].to_numpy()))
    books.assert_maximum(lambda b: loglik(np.append(table["estimate"].iloc[0], b)), table.iloc[1:])
    p, law = parts(table["estimate"].to_numpy())
    assert_allclose(fit.predict(book), p * law.mean() / law.sf(0), rtol=1e-9)
    assert fit.predict(book.assign(years=0)).eq(0).all()


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["frank", "vine"])
def test_a_hurdle_in_a_copula_is_recovered_and_drawn(copula):
    book = hurdle_book()
    fit = Model([HURDLE, Margin("y1 ~ zone + use", "gamma")], copula).fit(book)
    assert fit.pairs["tau"].iloc[0] == pytest.approx(mglm.copula("frank(4)").kendall_tau(), abs=0.02)
    drawn = fit.simulate(pd.concat([book] * 10), seed=0)
    shares = [np.bincount(np.minimum(table["n"], 4).astype(int)) / len(table) for table in (drawn, book)]
    assert_allclose(*shares, atol=0.012)
    assert drawn["n"].corr(drawn["y1"]) == pytest.approx(book["n"].corr(book["y1"]), abs=0.03)
    totals = fit.portfolio(book.head(500), 400, seed=0).totals["n"]
    assert totals.mean() == pytest.approx(fit.predict(book.head(500))["n"].sum(), rel=0.01)
    row = fit.joint_claims(book).iloc[0]
    assert row["copula"] == pytest.approx(row["observed"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_a_copula_joins_the_truncated_laws(method):
    u, book = books.pair("gumbel", 1.6, rows=5000), books.policies(5000).assign(d=lambda b: b["age"] / 40)
    count, cost = stats.poisson(book["years"]), LAWS["gamma"](2 * book["risk"], 0.5)
    book["n"], book["y"] = count.isf(count.sf(0) * (1 - u[:, 0])), cost.isf(cost.sf(book["d"]) * (1 - u[:, 1]))
    margins = [
        Margin("n ~ 1", "poisson", exposure="years", truncated="0"),
        Margin("y ~ zone + use", "gamma", truncated="d"),
    ]
    fit = Model(margins, "gumbel", method=method).fit(book)
    row = fit.dependence.iloc[0]
    assert abs(row["estimate"] - 1.6) < 3 * row["std_error"] < 0.12
    drawn = fit.simulate(book, seed=0)
    assert drawn["n"].min() == 1 and (drawn["y"] > book["d"]).all()
    totals = fit.portfolio(book.head(400), 500, seed=0).totals
    assert_allclose(totals[["n", "y"]].mean(), fit.predict(book.head(400)).sum(), rtol=0.005)
    assert fit.simulate(book.assign(d=0), seed=0)["y"].mean() == pytest.approx(cost.mean().mean(), rel=0.05)


def test_counts_that_vary_like_a_poissons_end_on_that_limit():
    book = pd.DataFrame({"n": np.repeat([1, 2, 3], [500, 300, 50])})
    fits = [Margin("n ~ 1", family, truncated="0").fit(book) for family in ("negative_binomial", "poisson")]
    assert fits[0].parameters["dispersion"] == 0 and fits[0].loglik == pytest.approx(fits[1].loglik)


def test_a_level_with_single_claims_only_is_named():
    book = pd.DataFrame({"g": list("aaaabbb"), "n": [1, 2, 3, 1, 1, 1, 1]})
    with pytest.warns(MglmWarning, match=r"do not determine 'g\[b\]'.*truncation point"):
        assert_allclose(Margin("n ~ g", "poisson", truncated="0").fit(book).predict(book)[[0, 6]], [1.75, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gamma", {"truncated": "3"}, "does not exceed its truncation point '3': '1', '3', in 2 rows"),
        ("gamma", {"truncated": "0", "occurrence": "~ 1"}, "Leave truncated out"),
        ("poisson", {"truncated": "0", "estimator": "os-cfe"}, "cannot fit a truncated response"),
        ("binomial", {"truncated": "0"}, "single trial"),
        ("tweedie", {"occurrence": "~ 1"}, "can itself give zero"),
    ],
)
def test_refusals(table_d, family, options, message):
    with pytest.raises(MglmError, match=message):
        Margin("y ~ zone", family, **options).fit(table_d)


def test_a_cost_given_its_count_takes_no_truncation():
    with pytest.raises(MglmError, match="Leave truncated out"):
        Model([Margin("n ~ 1", "poisson"), Margin("cost ~ 1", "gamma", exposure="n", truncated="100")])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "tweedie(power=1.6)"])
def test_rows_with_one_law_get_what_each_would_alone(family, monkeypatch):
    book = books.costs(books.pair("frank", 2, rows=3000)).eval("deductible = 10 * (age % 3)").query("y0 > deductible")
    margin = Margin("y0 ~ zone", family, truncated="deductible", parameters={"dispersion": "~ use"})
    assert truncated.group_repeated_rows([book["deductible"].to_numpy(), book["risk"].to_numpy()])[0].size == 24
    with warnings.catch_warnings(action="ignore"):
        shared = margin.fit(book)
        means = shared.predict(book)
        shortcut = books.DeclinedShortcut(truncated.group_repeated_rows)
        monkeypatch.setattr(truncated, "group_repeated_rows", shortcut)
        assert_allclose(shared.predict(book), means, rtol=1e-10)
        assert_allclose(margin.fit(book).loglik, shared.loglik, rtol=1e-10)
    assert shortcut.would_have_applied


def test_rows_that_only_add_up_alike_are_not_taken_for_one():
    assert truncated.group_repeated_rows([np.full(1000, 1e20), np.arange(1000.0) % 2]) is None


@pytest.mark.slow
def test_a_hurdles_base_with_single_claims_alone_gives_way():
    book = books.counts(books.pair("frank", 2, rows=4000), frequency=2)
    book["y0"] = book["y0"].clip(upper=np.where(book["zone"] == "A", 1, np.inf))
    margin = Margin("y0 ~ zone", "poisson", occurrence="~ 1", exposure="years")
    with pytest.warns(MglmWarning, match=r"do not determine 'zone\[A\]'.*against zone 'D'"):
        table = margin.fit(book).rating_table().set_index("level")["relativity"]
    without = Margin("y0 ~ zone", "poisson", truncated="0", exposure="years").fit(book, where="y0 > 0 and zone != 'A'")
    expected = without.rating_table().set_index("level")["relativity"]
    assert_allclose(table[["B", "C", "D"]], expected / expected["D"], rtol=2e-3)


@books.MISFIT
def test_a_fit_with_nearly_all_its_mass_below_the_threshold_says_so():
    y = stats.lognorm(2).isf(1e-3 * np.random.default_rng(0).random(20_000))
    with pytest.warns(MglmWarning, match="of all losses exceed their threshold"):
        Margin("y ~ 1", "lognormal(dispersion=4)", truncated=str(stats.lognorm(2).isf(1e-3))).fit(
            pd.DataFrame({"y": y})
        )


@pytest.mark.parametrize(
    ("truncated", "message"),
    [
        ("flag", "is true or false"),
        ("age > 30", "is true or false"),
        ("y0 / 2", "uses the response"),
        (500, "Put it in quotes"),
        ("gappy", "0 means that nothing went unreported"),
    ],
)
def test_a_threshold_must_be_a_known_amount(truncated, message):
    book = books.costs(books.pair("frank", 2, rows=100)).eval("flag = age > 30")
    with pytest.raises(MglmError, match=message):
        Margin("y0 ~ 1", "gamma", truncated=truncated).fit(book.assign(gappy=np.where(book["flag"], 0, np.nan)))


def test_a_count_from_the_ground_up_has_the_threshold_minus_one():
    book = books.counts(books.pair("frank", 2, rows=2000), frequency=2).query("y0 > 0").assign(least=0)
    fit = Margin("y0 ~ 1", "poisson", exposure="years", truncated="least").fit(book)
    assert_allclose(fit.predict(book.assign(least=-1)), book["years"] * np.exp(fit.coefficients["estimate"].iloc[0]))
