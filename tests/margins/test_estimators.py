import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mglm
from tests import books


@pytest.fixture
def book():
    return books.costs(np.random.default_rng(0).random((300, 1)))


def cells_of(book):
    cells = book.groupby(["zone", "use"])["y0"].agg(["mean", "size"]).reset_index()
    return cells["mean"].to_numpy(), cells["size"].to_numpy(), cells


def test_closed_form_and_one_step_are_the_papers_formulas(book):
    mean, size, cells = cells_of(book)
    q = np.c_[np.ones(8), pd.get_dummies(cells[["zone", "use"]], drop_first=True)].astype(float)
    solver = np.linalg.pinv(q)
    closed = solver @ np.log(mean)
    step = np.linalg.solve(q.T * size @ q, q.T @ (size * (mean / np.exp(q @ closed) - 1)))
    cfe, one_step = (mglm.Margin("y0 ~ zone + use", "gamma", estimator=name).fit(book) for name in ("cfe", "os-cfe"))
    assert_allclose(cfe.coefficients["estimate"], closed)
    assert_allclose(one_step.coefficients["estimate"], closed + step)
    assert (cfe.steps, one_step.steps) == (0, 1)
    pearson = ((book["y0"] / cfe.predict(book) - 1) ** 2).sum() / (300 - 5)
    assert_allclose(cfe.covariance, pearson * solver / size @ solver.T)


@pytest.mark.parametrize("estimator", ["cfe", "os-cfe", "auto"])
def test_no_coefficient_is_further_from_the_mle_than_the_distance(book, estimator):
    fit, mle = (mglm.Margin("y0 ~ zone + use", "gamma", estimator=name).fit(book) for name in (estimator, "mle"))
    gap = fit.coefficients["estimate"] - mle.coefficients["estimate"]
    assert np.sqrt(gap @ np.linalg.solve(mle.covariance, gap)) == pytest.approx(fit.distance_to_mle, rel=0.15)
    assert mle.distance_to_mle <= 1e-6
    if estimator == "auto":
        assert fit.distance_to_mle <= 0.01


def test_the_closed_form_of_a_saturated_model_is_the_mle(book):
    assert mglm.Margin("y0 ~ zone * use", "gamma", estimator="cfe").fit(book).distance_to_mle < 1e-9


@pytest.mark.slow
def test_one_step_warns_on_a_sparse_table_where_auto_converges():
    book = books.counts(np.random.default_rng(0).random((4000, 1)), frequency=0.3)
    formula = "y0 ~ zone + use + C(age)"
    with pytest.warns(mglm.MglmWarning, match="One step ends .* standard errors"):
        mglm.Margin(formula, "poisson", exposure="years", estimator="os-cfe").fit(book)
    fit = mglm.Margin(formula, "poisson", exposure="years").fit(book)
    assert fit.loglik == pytest.approx(
        smf.glm(formula, book, family=sm.families.Poisson(), exposure=book["years"]).fit().llf, abs=1e-3
    )


@pytest.mark.parametrize("estimator", ["cfe", "os-cfe"])
def test_closed_forms_refuse_numeric_covariates(book, estimator):
    with pytest.raises(mglm.MglmError, match=r"'age' is numeric.*cut\(\).*auto"):
        mglm.Margin("y0 ~ age", "gamma", estimator=estimator).fit(book)


@pytest.mark.parametrize(
    "constraints", [[[0, 1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1]], [[1, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 2, 1]]]
)
def test_constraints_give_the_papers_closed_form(book, constraints):
    mean, _, cells = cells_of(book)
    q, r = np.c_[np.ones(8), pd.get_dummies(cells[["zone", "use"]])].astype(float), np.array(constraints)
    cfe, mle = (
        mglm.Margin("y0 ~ zone + use", "gamma", constraints=r, estimator=name).fit(book) for name in ("cfe", "mle")
    )
    assert_allclose(cfe.coefficients["estimate"], np.linalg.solve(q.T @ q + r.T @ r, q.T @ np.log(mean)), atol=1e-10)
    assert_allclose(r @ mle.coefficients["estimate"], 0, atol=1e-10)
    assert mle.loglik == pytest.approx(mglm.Margin("y0 ~ zone + use", "gamma", estimator="mle").fit(book).loglik)


def test_more_constraints_than_needed_restrict_the_model(book):
    tied = mglm.Margin("y0 ~ zone", "gamma", constraints=[[0, 1, 0, 0, 0], [0, 0, 1, -1, 0]], estimator="mle").fit(book)
    merged = mglm.Margin("y0 ~ zone", "gamma", estimator="mle").fit(book.replace({"zone": {"C": "B"}}))
    assert (tied.loglik, tied.aic) == pytest.approx((merged.loglik, merged.aic))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [([[0, 1, 1, 1, 1, 0, 0]], "not identifiable.*1 more"), ([[1, 0]], r"needs one for each.*zone\[A\]")],
)
def test_bad_constraints_are_refused(book, constraints, message):
    with pytest.raises(mglm.MglmError, match=message):
        mglm.Margin("y0 ~ zone + use", "gamma", constraints=constraints).fit(book)


def test_the_largest_level_can_be_the_base(table_d):
    margin = mglm.Margin("y ~ zone", "poisson", exposure="e", contrasts={"zone": "treatment(reference='largest')"})
    assert list(margin.fit(table_d.assign(e=[1, 1, 1, 2])).coefficients.index) == ["Intercept", "zone[N]"]


# Table 1 of Asimit, Badescu and Zhou. Even powers follow their section 3.1: the likelihood has a pole at η = 0.
VERDICTS = {
    "gaussian": {"identity": "", "log": "C2", "power(3)": "C2", "inverse": "C1 C2"},
    "binomial": {"logit": "", "probit": "", "cloglog": "", "log": "C1", "identity": "C1", "half_power(2)": "C1"},
    "poisson": {
        "log": "",
        "half_power(1)": "",
        "sqrt": "",
        "half_power(0.5)": "C2",
        "identity": "C1",
        "power(2)": "C2",
        "inverse": "C1 C2",
    },
    "gamma": {
        "log": "",
        "inverse": "C1",
        "identity": "C1 C2",
        "half_power(-1)": "",
        "half_power(-2)": "",
        "half_power(-0.5)": "C2",
        "power(-2)": "C2",
    },
    "inverse_gaussian": {
        "inverse_squared": "C1",
        "log": "C2",
        "half_power(-1)": "",
        "half_power(-0.5)": "",
        "half_power(-2)": "C2",
    },
    "tweedie(power=1.5)": {
        "log": "",
        "half_power(-2)": "",
        "half_power(2)": "",
        "half_power(1.9)": "C2",
        "half_power(-1.9)": "C2",
    },
    "negative_binomial": {"log": "", "identity": "C1 C2"},
    "lognormal": {"identity": ""},
}


@pytest.mark.parametrize(
    ("family", "link", "violations"), [(f, link, v) for f, links in VERDICTS.items() for link, v in links.items()]
)
def test_properness(family, link, violations):
    verdict = mglm.properness(family, link)
    assert verdict.violations == tuple(violations.split())
    assert verdict.proper == (not violations)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("family", "gamma", "estimator"),
    [
        ("poisson", 2, "nsc"),
        ("poisson", 1, "nsc"),
        ("gamma", -2, "nsc"),
        ("gamma", -1, "nsc"),
        ("inverse_gaussian", -2, "alm"),
    ],
)
def test_nsc_and_alm_end_with_a_vanishing_score(family, gamma, estimator, seed):
    rng, (rows, d) = np.random.default_rng(seed), [(100, 5), (100, 20), (500, 25)][seed % 3]
    x = np.c_[np.ones(rows), rng.normal(3, 1, (rows, d))]
    mean = (x @ (np.arange(d + 1) / d)) ** gamma
    y = {"poisson": rng.poisson(mean), "gamma": rng.gamma(1, mean), "inverse_gaussian": rng.wald(mean, 1)}[family]
    table = pd.DataFrame(x[:, 1:]).add_prefix("x")
    link = f"{'half_' * (estimator == 'nsc')}power({gamma})"
    fit = mglm.Margin(f"y ~ {' + '.join(table.columns)}", family, link=link, estimator=estimator).fit(table.assign(y=y))
    eta = x @ fit.coefficients["estimate"].to_numpy()
    terms = (
        x
        * ((y - eta**gamma) * eta ** (gamma - 1 - gamma * {"poisson": 1, "gamma": 2, "inverse_gaussian": 3}[family]))[
            :, None
        ]
    )
    assert np.abs(terms.sum(axis=0) / np.linalg.norm(terms, axis=0)).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["nsc", "mle"])
@pytest.mark.parametrize("gamma", [1, 2])
def test_a_maximum_on_the_boundary_is_found_and_reported(estimator, gamma):
    table = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2, 3, 3], "y": [0, 0, 0, 0, 1, 2, 9, 12]})
    with pytest.warns(mglm.MglmWarning, match="on the boundary"):
        fit = mglm.Margin("y ~ x", "poisson", link=f"half_power({gamma})", estimator=estimator).fit(table)
    # With the intercept at zero, the slope has a closed form.
    assert_allclose(fit.coefficients["estimate"], [0, (24 / (table["x"] ** gamma).sum()) ** (1 / gamma)], atol=1e-3)


def test_solvers_refuse_other_pairs():
    with pytest.raises(mglm.MglmError, match=r"is for inverse_gaussian with power\(-2\)"):
        mglm.Margin("y ~ x", "gamma", estimator="alm")


def test_a_fit_that_does_not_converge_warns_and_suggests_a_proper_link(book, monkeypatch):
    monkeypatch.setattr("mglm.engine.newton.Solver.advance", lambda solver, point: (None, 0.0))
    with pytest.warns(mglm.MglmWarning, match="did not converge.*not a proper GLM.*link='log'"):
        mglm.Margin("y0 ~ zone + use + age", "gamma", link="identity", estimator="mle").fit(book)


@books.MISFIT
def test_published_swedish_frequencies(real):
    formula = "Claims ~ C(Kilometres) + C(Zone) + C(Bonus) + C(Make)"
    fit = mglm.Margin(formula, "poisson", exposure="Insured").fit(real("swautoins"))
    assert (fit.deviance, fit.n_obs - len(fit.coefficients)) == (pytest.approx(2966.1, abs=0.05), 2157)
    assert fit.coefficients.loc["Intercept", "estimate"] == pytest.approx(-1.81284, abs=2e-4)


@books.MISFIT
def test_published_swedish_severities(real):
    book = real("swautoins").query("Claims > 0")
    fit = mglm.Margin(
        "Payment ~ C(Zone) + C(Make) + offset(log(Claims))", "gamma", weights="1 / sqrt(Claims)", estimator="mle"
    ).fit(book)
    pearson = ((book["Payment"] / fit.predict(book) - 1) ** 2 / np.sqrt(book["Claims"])).sum() / (len(book) - 15)
    assert (fit.deviance, pearson) == (pytest.approx(596.79, abs=0.005), pytest.approx(0.4830309, abs=2e-5))


def test_published_australian_frequencies(real):
    bases = {"DrivAge": "treatment(reference='youngest people')", "VehAge": "treatment(reference='youngest cars')"}
    margin = mglm.Margin("ClaimNb ~ DrivAge + VehAge", "poisson", exposure="Exposure", contrasts=bases)
    fit = margin.fit(real("ausprivauto0405"), where="Exposure > 0.70")
    assert (fit.deviance, fit.n_obs - len(fit.coefficients)) == (pytest.approx(9396.8, abs=0.05), 17511)
    found = fit.coefficients.loc[["Intercept", "DrivAge[old people]", "VehAge[oldest cars]"], "estimate"]
    assert_allclose(found, [-1.657, -0.3317, -0.2817], atol=5e-4)
