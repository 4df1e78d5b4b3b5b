"""A formula for the copula's parameter, against pyvinecopulib's likelihoods and simulations with a known truth."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from benchmarks.dependence import PlainClayton
from benchmarks.oracles import bicop
from mglm import Margin, MglmError, MglmWarning, Model
from tests import books

# Ours, pyvinecopulib's, its other parameters, its rotation, and the inverse of the link.
COPULAS = [
    ("clayton", "clayton", (), 0, np.exp),
    (PlainClayton(), "clayton", (), 0, np.exp),
    ("gumbel(rotation=180)", "gumbel", (), 180, lambda eta: 1 + np.exp(eta)),
    ("joe(rotation=90)", "joe", (), 90, lambda eta: 1 + np.exp(eta)),
    ("frank", "frank", (), 0, lambda eta: eta),
    ("gaussian", "gaussian", (), 0, np.tanh),
    ("student(df=5)", "student", (5,), 0, np.tanh),
    ("bb1(delta=1.2)", "bb1", (1.2,), 0, lambda eta: 7 * special.expit(eta)),
]


def uniforms(name, others, rotation, inverse, rows, seed=0):
    trade = (books.policies(rows, seed)["use"] == "trade").to_numpy()
    low, high = (
        books.pair(name, inverse(eta), *others, rows=rows, seed=seed, rotation=rotation) for eta in (-0.4, 0.6)
    )
    return np.where(trade[:, None], high, low), trade


def model(copula, family="gamma", dependence="~ use", **options):
    exposure = "years" if family == "poisson" else None
    margins = [Margin(f"y{j} ~ zone + use", family, exposure=exposure) for j in (0, 1)]
    return Model(margins, copula, dependence=dependence, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("copula", "name", "others", "rotation", "inverse"), COPULAS, ids=lambda x: str(x)[:12])
@pytest.mark.parametrize("counts", [False, True])
def test_each_level_gets_the_copula_that_is_best_for_it(copula, name, others, rotation, inverse, counts):
    u, trade = uniforms(name, others, rotation, inverse, 4000)
    book = books.counts(u, frequency=2) if counts else books.costs(u)
    fit = model(copula, "poisson" if counts else "gamma").fit(book)
    means = fit.predict(book)
    if counts:
        box = np.hstack([stats.poisson.cdf(book[["y0", "y1"]] - k, means) for k in (0, 1)])
    else:
        shapes = np.array([1 / margin.parameters["dispersion"] for margin in fit.margins.values()])
        box = special.gammainc(shapes, (book[["y0", "y1"]] / means).to_numpy() * shapes)

    def loglik(b):
        pairs = [bicop(name, inverse(eta), *others, rotation=rotation) for eta in (b[0], b[0] + b[1])]
        for pair in pairs:
            pair.var_types = ["d" if counts else "c"] * 2
        return pairs[0].loglik(box[~trade]) + pairs[1].loglik(box[trade])

    b, errors = fit.dependence["estimate"].to_numpy(), fit.dependence["std_error"].to_numpy()
    assert fit.copula_loglik == pytest.approx(loglik(b), abs=0.02)
    for move in 0.1 * np.diag(errors):
        assert abs(loglik(b + move) - loglik(b - move)) < 0.003
    assert (np.abs(b - [-0.4, 1]) < 3.5 * errors).all()
    assert (errors < 0.27).all()
    assert [label.split(".")[1] for label in fit.dependence.index] == ["Intercept", "use[trade]"]
    assert fit.aic == pytest.approx(sum(m.aic for m in fit.margins.values()) + 4 - 2 * fit.copula_loglik)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["gaussian", "gumbel", "frank"])
@pytest.mark.parametrize("method", ["ifm", "joint"])
def test_an_intercept_alone_is_the_plain_copula(copula, method):
    book = books.costs(books.pair("gumbel", 1.5, rows=3000))
    plain, fit = (model(copula, dependence=text, method=method).fit(book) for text in (None, "~ 1"))
    x, error = plain.dependence.iloc[0, :2]
    eta, slope = {"gaussian": (np.arctanh(x % 1), 1 - x * x), "gumbel": (np.log(abs(x - 1)), x - 1), "frank": (x, 1)}[
        copula
    ]
    assert_allclose(fit.dependence.iloc[0, :2], [eta, error / slope], rtol=2e-3)
    assert_allclose(fit.pairs["tau"], plain.pairs["tau"], atol=1e-4)
    assert fit.covariance.shape == plain.covariance.shape


@pytest.mark.slow
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_two_stage_errors_are_the_spread_of_the_estimates():
    tables = []
    for seed in range(150):
        u, _ = uniforms("gaussian", (), 0, lambda eta: np.tanh(eta + 0.8), 600, seed)
        tables.append(model("gaussian").fit(books.costs(u, seed)).dependence.to_numpy())
    estimates, errors = np.array(tables)[:, :, :2].transpose(2, 0, 1)
    assert_allclose(errors.mean(axis=0) / estimates.std(axis=0), 1, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_draws_follow_each_rows_own_copula_after_saving(dim, tmp_path):
    trade = (books.policies(6000)["use"] == "trade").to_numpy()
    book = books.costs(np.where(trade[:, None], books.clayton(3, dim, 6000), books.clayton(0.4, dim, 6000)))
    margins = [Margin(f"y{j} ~ risk", "gamma", link="identity") for j in range(dim)]
    fit = Model(margins, ["independence", "gumbel", "clayton"], dependence="~ use + log(age)").fit(book)
    fit.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit) and fit.candidates["n_parameters"].tolist() == [3, 3, 0]
    ratios = loaded.simulate(book, seed=0).div(book["risk"], axis=0)
    taus = [stats.kendalltau(ratios["y0"][rows], ratios["y1"][rows])[0] for rows in (~trade, trade)]
    assert_allclose(taus, [0.4 / 2.4, 3 / 5], atol=0.04)
    for risk in (False, True):
        totals = [loaded.portfolio(book[rows].head(30), 500, 0, parameter_risk=risk).totals for rows in (~trade, trade)]
        assert totals[0]["y0"].corr(totals[0]["y1"]) < 0.35 and totals[1]["y0"].corr(totals[1]["y1"]) > 0.5
    row = loaded.joint_claims(book).iloc[0]
    assert row["copula"] == pytest.approx(row["observed"], rel=0.2)
    assert len(loaded.predict(book[["risk"]])) == len(loaded.with_copula("gumbel(2)").simulate(book[["risk"]], seed=1))
    with pytest.raises(MglmError, match="use"):
        loaded.simulate(book.assign(use="fleet"), seed=1)


@pytest.mark.slow
def test_auto_tries_every_copula_that_takes_a_formula():
    u, _ = uniforms("frank", (), 0, lambda eta: 8 * eta, 3000)
    fit = model("auto").fit(books.costs(u))
    assert fit.copula.name == "frank" and "student" in set(fit.candidates["copula"])


def test_a_level_whose_dependence_is_beyond_the_copula_is_named():
    u, _ = uniforms("frank", (), 0, lambda eta: -8 * (eta - 0.2), 3000)
    with pytest.warns(MglmWarning, match=r"do not determine 'theta.use\[trade\]'"):
        table = model("gumbel").fit(books.costs(u)).dependence
    assert table.iloc[0].notna().all() and table.iloc[1].isna().all()


class Scalar(PlainClayton):
    def generator(self, t, theta):
        return super().generator(t, math.fabs(theta))


@pytest.mark.parametrize(
    ("copula", "text", "message"),
    [
        ("student(rho=0.5)", "~ use", "cannot take a df that differs"),
        (["frank", "gumbel(2)"], "~ use", "has 0 to estimate"),
        ("independence", "~ use", "has 0 to estimate"),
        ("vine", "~ use", "a copula for each pair"),
        (Scalar(), "~ use", "cannot take a theta that differs"),
        ("frank", "~ log(y1)", "uses the response 'y1'"),
        ("frank", "y0 ~ use", "with no response"),
        (["frank", "joe"], "~ zone * use + risk", "^The formula for dependence: .* aliased"),
    ],
)
def test_refusals(copula, text, message):
    with pytest.raises(MglmError, match=message):
        model(copula, dependence=text).fit(books.costs(books.pair("frank", 2, rows=300)))


def test_one_response_has_no_dependence():
    with pytest.raises(MglmError, match="needs two responses"):
        Model([Margin("y ~ 1", "gamma")], dependence="~ use").fit(pd.DataFrame())


def _two_costs(copula, dependence):
    return Model([Margin("y0 ~ risk", "gamma"), Margin("y1 ~ risk", "gamma")], copula, dependence=dependence)


@books.MISFIT
def test_a_level_on_the_boundary_leaves_the_summary_to_the_others():
    u = np.vstack([books.pair("gumbel", 2, rows=3200), books.pair("frank", -2, rows=800)])
    with pytest.warns(mglm.MglmWarning, match="absent or negative"):
        fit = _two_costs("gumbel", "~ late").fit(books.costs(u).assign(late=np.arange(4000) >= 3200))
    assert fit.pairs["tau"].iloc[0] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("copula", ["frank", "clayton"])
def test_a_level_that_says_nothing_of_dependence_is_refused(copula):
    book = books.counts(books.pair("frank", 3, rows=2000), frequency=2)
    model = Model([Margin(f"y{j} ~ zone", "poisson") for j in (0, 1)], copula, dependence="~ zone")
    with pytest.raises(mglm.MglmError, match="no row of zone 'C' says anything"):
        model.fit(book.eval("y1 = y1 * (zone != 'C')"))
    model = Model([Margin(f"y{j} ~ use", "poisson") for j in (0, 1)], copula, dependence="~ zone")
    with pytest.raises(mglm.MglmError, match="no row of zone 'C' says anything"):
        model.fit(book.assign(y1=book["y1"].where(book["zone"] != "C")), missing="keep")


@books.MISFIT
@pytest.mark.parametrize("formula", ["~ rare", "~ I(1 * rare)"])
def test_a_thin_level_warns_of_its_error(formula):
    book = books.costs(books.pair("gaussian", 0.5, rows=1000)).assign(rare=np.arange(1000) < 8)
    with pytest.warns(mglm.MglmWarning, match="rest on fewer than 20 rows"):
        _two_costs("gaussian", formula).fit(book)


@pytest.mark.slow
@books.MISFIT
@pytest.mark.parametrize("copula", ["gumbel", "joe", "clayton", "frank"])
def test_a_slope_that_runs_away_leaves_the_margins_alone(copula):
    u = np.vstack([books.pair("gumbel", theta, rows=1500) for theta in (1.3, 3)])
    book = books.costs(u).assign(x=np.arange(3000) // 1500)
    fit, far = _two_costs(copula, "~ x").fit(book), book.assign(x=1e6)
    with pytest.warns(mglm.MglmWarning, match="x"):
        draws = fit.simulate(far, seed=0)
    assert_allclose(draws.mean(), fit.predict(book).mean(), rtol=0.05)
