"""Formulas for a family's other parameters, against likelihoods written with SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Interval, Margin, MglmError, MglmWarning, Model
from tests import books

# Each law by its mean's parameter and its dispersion.
LAWS = {
    "gamma": lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi),
    "inverse_gaussian": lambda mu, phi: stats.invgauss(mu * phi, scale=1 / phi),
    "lognormal": lambda mu, phi: stats.lognorm(np.sqrt(phi), scale=mu),
    "gaussian": lambda mu, phi: stats.norm(np.log(mu), np.sqrt(phi)),
    "negative_binomial": lambda mu, phi: stats.nbinom(1 / phi, 1 / (1 + phi * mu)),
}


def book_of(family, rows=3000, seed=0):
    book = books.policies(rows, seed).eval("trade = (use == 'trade') * 1")
    law = LAWS[family](2 * book["risk"], 0.3 * np.exp(0.7 * book["trade"] + (book["age"] - 50) / 80))
    return book.assign(y=law.rvs(random_state=seed))


def zones(book):
    return np.c_[np.ones(len(book)), pd.get_dummies(book["zone"], drop_first=True)].astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("age", [True, False], ids=["on rows", "on cells"])
@books.MISFIT
def test_a_dispersion_formula_maximises_the_likelihood(family, age):
    book = book_of(family)
    fit = Margin("y ~ zone", family, parameters={"dispersion": "~ use" + " + age" * age}).fit(book)
    x, z = zones(book), np.c_[np.ones(len(book)), book[["trade", "age"]]][:, : 2 + age]

    def law(b):
        return LAWS[family](np.exp(x @ b[:4]), np.exp(z @ b[4:]))

    density = "logpmf" if family == "negative_binomial" else "logpdf"
    books.assert_maximum(lambda b: getattr(law(b), density)(book["y"]).sum(), fit.coefficients, fit.loglik)
    assert list(fit.coefficients.index[4:6]) == ["dispersion.Intercept", "dispersion.use[trade]"]
    assert fit.aic == pytest.approx(2 * (6 + age) - 2 * fit.loglik) and not fit.parameters
    assert_allclose(np.diag(fit.covariance), fit.coefficients["std_error"] ** 2)
    assert_allclose(fit.predict(book), law(fit.coefficients["estimate"].to_numpy()).mean(), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", "lognormal", "gaussian"])
@pytest.mark.parametrize("occurrence", [None, "~ use"])
@books.MISFIT
def test_two_rows_for_each_cell_give_the_fit_of_all_rows(family, occurrence, monkeypatch):
    book = book_of(family).assign(repeats=lambda b: 1 + b["age"] % 3)
    if occurrence:
        book["y"] *= book.index % 3 > 0
    if occurrence and family == "gaussian":
        occurrence = None
    margin = Margin("y ~ zone", family, parameters={"dispersion": "~ use + cut(age, [40])"}, occurrence=occurrence)
    used, stand_ins = [], mglm.estimation.margins.fitting.two_rows_per_cell
    monkeypatch.setattr(
        "mglm.estimation.margins.fitting.two_rows_per_cell", lambda *x: used.append(stand_ins(*x)) or used[-1]
    )
    quick = margin.fit(book, frequency="repeats")
    monkeypatch.setattr("mglm.estimation.margins.fitting.two_rows_per_cell", lambda *x: None)
    general = margin.fit(book, frequency="repeats")
    assert used[-1][0].n_rows == 32
    pd.testing.assert_frame_equal(quick.coefficients, general.coefficients, atol=1e-5)
    pd.testing.assert_frame_equal(quick.rating_table(), general.rating_table(), rtol=1e-5)
    assert_allclose([quick.loglik, quick.deviance, quick.n_obs], [general.loglik, general.deviance, general.n_obs])


@pytest.mark.slow
def test_exposure_weights_offsets_and_censoring_act_beside_the_formula():
    book = books.policies(3000).assign(w=lambda b: 1 + b["age"] % 2, shift=lambda b: b["age"] / 100)
    trade = (book["use"] == "trade").to_numpy()

    def law(b):
        phi = np.exp(b[1] + b[2] * trade + book["shift"]) / (book["w"] * book["years"])
        return LAWS["gamma"](np.exp(b[0]) * book["years"], phi)

    book["y"] = np.minimum(law([1, -2, 0.5]).rvs(random_state=0), 3)
    options = {"exposure": "years", "weights": "w", "censored": "y >= 3"}
    fit = Margin("y ~ 1", "gamma", parameters={"dispersion": "~ use + offset(shift)"}, **options).fit(book)
    books.assert_maximum(
        lambda b: np.where(book["y"] >= 3, law(b).logsf(3), law(b).logpdf(book["y"])).sum(),
        fit.coefficients,
        fit.loglik,
    )


@pytest.mark.slow
def test_both_of_a_tweedies_parameters_recover_their_truth():
    book, rng = books.policies(5000), np.random.default_rng(0)
    trade = (book["use"] == "trade").to_numpy()
    power, phi = 1 + special.expit(-0.5 + trade), np.exp(0.3 - 0.4 * trade)
    claims = rng.poisson(2 ** (2 - power) / (phi * (2 - power)))
    book["y"] = rng.gamma(claims * (2 - power) / (power - 1), phi * (power - 1) * 2 ** (power - 1))
    table = Margin("y ~ 1", "tweedie", parameters={"dispersion": "~ use", "power": "~ use"}).fit(book).coefficients
    assert list(table.index[1::2]) == ["power.Intercept", "dispersion.Intercept"]
    assert (abs(table["estimate"] - [np.log(2), -0.5, 1, 0.3, -0.4]) < 3 * table["std_error"]).all()
    assert (table["std_error"] < 0.1).all()


class Shifted(mglm.Family):
    """A Student's t about μ + shift, with more than two degrees of freedom."""

    name, support, mu_range, default_link = "shifted", Interval(-np.inf, np.inf), Interval(-np.inf, np.inf), "identity"
    parameters = {"shift": Interval(-np.inf, np.inf), "df": Interval(2, np.inf)}

    def logpdf(self, y, mu, shift, df):
        return stats.t.logpdf(y - mu - shift, df)

    def cdf(self, y, mu, shift, df):
        return stats.t.cdf(y - mu - shift, df)


@pytest.mark.slow
def test_a_plugins_formulas_act_on_the_scale_of_their_range():
    book = books.policies(3000).eval("trade = (use == 'trade') * 1")

    def law(b):
        return stats.t(2 + np.exp(b[2] + b[3] * book["trade"]), b[0] + b[1] * book["years"])

    book["y"] = law([1, 3, 0, 1]).rvs(random_state=0)
    fit = Margin("y ~ 1", Shifted(), parameters={"shift": "~ 0 + years", "df": "~ trade"}).fit(book)
    books.assert_maximum(lambda b: law(b).logpdf(book["y"]).sum(), fit.coefficients, fit.loglik)
    assert_allclose(fit.predict(book.head()), law(fit.coefficients["estimate"].to_numpy()).mean()[:5], rtol=1e-6)


@pytest.mark.slow
def test_a_plugin_that_cannot_take_an_array_keeps_its_constants():
    class Scalar(mglm.Family):
        name, support, parameters = "scalar", Interval(0, np.inf), {"shape": Interval(0, np.inf)}

        def logpdf(self, y, mu, shape):
            return shape * np.log(y / mu) - y / mu - np.log(y) - math.lgamma(shape)

        def cdf(self, y, mu, shape):
            return special.gammainc(shape, y / mu)

    book = book_of("gamma").query("trade == 0 and age < 30")
    assert Margin("y ~ zone", Scalar()).fit(book).parameters["shape"] == pytest.approx(4.6, rel=0.2)
    with pytest.raises(MglmError, match="cannot take a shape that differs from row to row"):
        Margin("y ~ zone", Scalar(), parameters={"shape": "~ use"})


@pytest.mark.parametrize("family", ["gamma", "lognormal", "negative_binomial"])
@books.MISFIT
def test_the_parameter_table_has_the_errors_of_the_likelihood(family):
    book = book_of(family)
    fit = Margin("y ~ zone", family, estimator="mle").fit(book)
    mu = np.exp(zones(book) @ fit.coefficients["estimate"])
    density = "logpmf" if family == "negative_binomial" else "logpdf"
    books.assert_maximum(lambda b: getattr(LAWS[family](mu, b[0]), density)(book["y"]).sum(), fit.parameter_table)
    row = fit.parameter_table.loc["dispersion"]
    assert row["upper"] - row["lower"] == pytest.approx(3.92 * row["std_error"], rel=0.01)


@books.MISFIT
def test_a_parameter_that_is_not_estimated_has_no_error(table_d):
    table = Margin("y ~ zone", "gamma(dispersion=0.5)").fit(table_d).parameter_table
    assert table["estimate"].tolist() == [0.5] and table.iloc[0, 1:].isna().all()
    assert Margin("y ~ zone", "poisson").fit(table_d).parameter_table.shape == (0, 4)


@pytest.mark.slow
def test_draws_and_residuals_follow_each_rows_own_dispersion():
    book = book_of("gamma", 30_000).assign(n=lambda b: stats.poisson.rvs(2, size=len(b), random_state=1))
    book["cost"] = np.random.default_rng(0).gamma(book["n"] / (0.2 + book["trade"]), 0.2 + book["trade"])
    margins = [
        Margin("y ~ zone + use", "gamma", parameters={"dispersion": "~ use + age"}),
        Margin("n ~ 1", "poisson"),
        Margin("cost ~ 1", "gamma", exposure="n", parameters={"dispersion": "~ use"}),
    ]
    fit = Model(margins, "frank").fit(book)
    drawn = book.assign(**fit.simulate(book, seed=0))
    for name in ("y", "cost"):
        assert_allclose(drawn.groupby("use")[name].std(), book.groupby("use")[name].std(), rtol=0.05)
    assert_allclose(fit.margins["y"].residuals(book, seed=1)["residual"].groupby(book["use"]).std(), 1, atol=0.02)


@pytest.mark.slow
def test_terms_are_tested_and_selected_in_every_formula():
    book = book_of("gamma")
    margin = Margin("y ~ zone + use", "gamma", parameters={"dispersion": "~ use + zone"})
    without = Margin("y ~ zone + use", "gamma", parameters={"dispersion": "~ zone"})
    row = margin.term_tests(book).loc["dispersion.use"]
    assert row["likelihood_ratio"] == pytest.approx(2 * (margin.fit(book).loglik - without.fit(book).loglik))
    assert "parameters={'dispersion': '~ use'}" in repr(margin.select_terms(book))


def test_a_lognormals_relativities_are_no_longer_ratios_of_means():
    fit = Margin("y ~ use", "lognormal", parameters={"dispersion": "~ use"}).fit(book_of("lognormal"))
    assert set(fit.rating_table()["meaning"]) == {"ratio of geometric means"}


def with_level(family, y):
    book = pd.concat([book_of(family, 400), pd.DataFrame({"zone": "E", "y": y})])
    return Margin("y ~ zone", family, parameters={"dispersion": "~ zone"}).fit(book)


def test_a_level_at_the_poisson_limit_is_named():
    with pytest.warns(MglmWarning, match=r"do not determine 'dispersion.zone\[E\]':"):
        fit = with_level("negative_binomial", [2, 2, 3, 2, 3, 2])
    assert fit.coefficients["std_error"].iloc[:5].between(0.03, 0.3).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "lognormal", "gaussian", "inverse_gaussian"])
@pytest.mark.parametrize("y", [[3.0], [0.7], [41.3] * 3])
def test_a_level_that_is_fitted_exactly_leaves_no_maximum(family, y):
    with pytest.raises(MglmError, match=r"do not determine 'dispersion.zone\[E\]':.*lump"):
        with_level(family, y)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gamma", {"parameters": {"dispresion": "~ use"}}, "Did you mean 'dispersion'"),
        ("poisson", {"parameters": {"dispersion": "~ use"}}, "It has none"),
        ("gamma", {"parameters": "~ use"}, "must map"),
        ("gamma", {"parameters": {"dispersion": 0.5}}, r"gamma\(dispersion=…\)"),
        ("gamma(dispersion=1)", {"parameters": {"dispersion": "~ use"}}, "is fixed"),
        ("gamma", {"parameters": {"dispersion": "~ log(y)"}}, "uses the response"),
        ("gamma", {"parameters": {"dispersion": "y ~ use"}}, "with no response"),
        ("gamma", {"parameters": {"dispersion": "~ use + trade"}}, "formula for dispersion.*aliased"),
        ("gamma", {"parameters": {"dispersion": "~ use"}, "estimator": "cfe"}, "Use 'auto' or 'mle'"),
        ("gamma", {"name": " "}, "not blank"),
    ],
)
def test_refusals(family, options, message):
    with pytest.raises(MglmError, match=message):
        Margin("y ~ zone", family, **options).fit(book_of("gamma", 100))


def test_a_name_stands_for_the_response_in_results_and_in_exposure():
    book = books.counts(books.pair("frank", 2, rows=2000), frequency=2)
    book["cost"] = np.random.default_rng(0).gamma(np.minimum(book["y0"], 30), 100)
    count = Margin("min(y0, 30) ~ zone + use", "poisson", exposure="years", name="claim count")
    fit = Model([count, Margin("cost ~ 1", "gamma", exposure="claim count", name="paid")]).fit(book)
    found = fit.predict(book.drop(columns=["y0", "cost"]))
    assert list(found) == list(fit.margins) == ["claim count", "paid"] and count.formula == "min(y0, 30) ~ zone + use"
    assert_allclose(found["paid"].sum(), book["cost"].sum(), rtol=1e-3)
    with pytest.raises(MglmError, match="2 margins have the name 'y1'"):
        Model([Margin("y0 ~ 1", "poisson", name="y1"), Margin("y1 ~ 1", "poisson")])


def test_a_level_without_claims_has_no_dispersion():
    book = books.counts(books.pair("frank", 2, rows=2000), frequency=2).eval("y0 = y0 * (zone != 'C')")
    with pytest.raises(MglmError, match=r"no claim in zone 'C'.*take zone out"):
        Margin("y0 ~ zone", "negative_binomial", parameters={"dispersion": "~ zone"}).fit(book)


def test_a_name_cannot_hide_a_column_or_the_total():
    book = books.counts(books.pair("frank", 2, rows=200), frequency=2).eval("cost = 100 * y0")
    model = Model([Margin("y0 ~ 1", "poisson", name="years"), Margin("cost ~ 1", "gamma", exposure="years")])
    with pytest.raises(MglmError, match="'years' is both a column and a margin's name"):
        model.fit(book)
    with pytest.raises(MglmError, match="Choose another name"):
        Margin("y0 ~ 1", "poisson", name="total")
