"""`with_copula` changes only what it is given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special

import mglm
from mglm import Margin, MglmError, Model

# Several of these fits have the wrong copula on purpose.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mglm.MglmWarning")]


def fitted(truth, copula, names="ab", **options):
    table = pd.DataFrame(np.exp(special.ndtri(mglm.copula(truth).sample(800, len(names), seed=1))), columns=list(names))
    table = table.assign(x=np.arange(800) % 3, key=np.arange(800) // 4)
    return Model([Margin(f"{name} ~ 1", "lognormal") for name in names], copula, **options).fit(table), table


def saved_and_loaded(fit, folder):
    fit.save(folder / "fit.json")
    return mglm.load(folder / "fit.json")


@pytest.mark.parametrize(
    ("truth", "names", "method", "request_", "given"),
    [
        ("gaussian(rho=0.5)", "abc", "ifm", "student(df=4)", {"df": 4}),
        ("student(rho=0.5, df=4)", "abc", "ifm", "student(df=2)", {"df": 2}),
        ("student(rho=0.5, df=4)", "ab", "joint", "student(rho=0.8)", {"rho[a,b]": 0.8}),
        ("student(rho=0.5, df=4)", "ab", "ifm", "student(tau=1)", {"rho[a,b]": 1}),
        ("student(rho=0.5, df=4)", "abc", "ifm", "gaussian", {}),
        ("bb1(theta=0.5, delta=1.5)", "ab", "ifm", "bb1(theta=1)", {"theta": 1}),
        ("gumbel(theta=2)", "abc", "ifm", "gumbel(rotation=180)", {}),
    ],
)
def test_the_other_parameters_stay_with_their_errors(truth, names, method, request_, given, tmp_path):
    fit, table = fitted(truth, truth.partition("(")[0], names, method=method)
    for stressed in (fit.with_copula(request_), saved_and_loaded(fit.with_copula(request_), tmp_path)):
        dependence = stressed.dependence
        kept = dependence.index.drop(list(given))
        assert_frame_equal(dependence.loc[kept], fit.dependence.loc[kept])
        assert dependence.loc[kept].notna().all().all() and len(kept)
        assert dependence.loc[list(given), "estimate"].to_dict() == given
        assert dependence.loc[list(given), "std_error"].isna().all()
        covariance = stressed.covariance
        assert_allclose(covariance, fit.covariance.loc[covariance.index, covariance.index], atol=1e-12)
        assert np.isnan(stressed.loglik) and "taken from the fit" in str(stressed)
        assert stressed.portfolio(table[:5], 10, seed=1, parameter_risk=True).totals.notna().all().all()


def test_naming_the_fitted_copula_changes_nothing():
    for copula in ("gaussian", "student(df=5)", "gumbel(rotation=180)", "vine(families=['frank'])"):
        fit, _ = fitted("gaussian(rho=0.5)", copula, "abc")
        same = fit.with_copula(copula if "rotation" in copula else fit.copula.name)
        assert str(same) == str(fit)


def test_stresses_can_follow_one_another():
    fit, _ = fitted("gaussian(rho=0.5)", "gaussian")
    assert_frame_equal(fit.with_copula("student(df=4)").with_copula("gaussian").dependence, fit.dependence)
    assert fit.with_copula("student(df=4)").with_copula("student(rho=0.9)").copula.df == 4


@pytest.mark.parametrize("copula", ["gaussian", "student"])
def test_a_formula_stays_unless_its_parameter_is_given(copula, tmp_path):
    fit, table = fitted("student(rho=0.5, df=4)", copula, dependence="~ C(x)")
    stressed = saved_and_loaded(fit.with_copula("student(df=2)"), tmp_path)
    assert_frame_equal(stressed.dependence, fit.dependence.iloc[:3])
    assert stressed.copula.df == 2
    assert stressed.portfolio(table[:5], 10, seed=1, parameter_risk=True).totals.notna().all().all()

    intercept, *effects = fit.dependence["estimate"].iloc[:3]
    for level, effect in enumerate([0, *effects]):
        rows = table[table["x"] == level]
        constant = fit.with_copula(mglm.copula("student", rho=np.tanh(intercept + effect), df=2))
        assert_allclose(stressed.logpdf(rows), constant.logpdf(rows))
    with pytest.raises(MglmError, match="does not go with a formula"):
        stressed.with_copula("gaussian", across="exchangeable(by='key', rho=0.1)")

    if copula == "student":
        constant = saved_and_loaded(fit.with_copula("student(rho=0.2)"), tmp_path)
        assert constant.dependence.index.tolist() == ["rho[a,b]", "df"]
        assert_allclose(constant.dependence.loc["df"], fit.dependence.loc["df"])


def test_correlations_stay_when_the_ties_go():
    fit, _ = fitted("gaussian(rho=0.5)", "gaussian", across="exchangeable(by='key')")
    stressed = fit.with_copula("student(df=4)", across=None)
    assert_array_equal(stressed.dependence.iloc[0], fit.dependence.iloc[0])
    for copula in ("student(df=4)", "comonotone", "gaussian(rho=1)"):
        with pytest.raises(MglmError, match="across=None"):
            fit.with_copula(copula)


def test_a_doubt_about_a_parameter_stays_with_it():
    # Scores on a circle are never extreme together, which sends the degrees of freedom to their bound.
    angles = np.arange(800)
    table = pd.DataFrame({"a": np.exp(np.cos(angles)), "b": np.exp(np.sin(angles))})
    fit = Model([Margin(f"{name} ~ 1", "lognormal") for name in "ab"], "student").fit(table)
    assert any("boundary" in warning for warning in fit.with_copula("student(rho=0.2)").warnings)
    assert not any("boundary" in warning for warning in fit.with_copula("student(df=4)").warnings)


@pytest.mark.parametrize(
    ("copula", "request_", "message"),
    [
        ("gaussian", "student(rho=0.5)", "leaves 'df' of student open.*Add df=…. To estimate"),
        ("gumbel", "clayton", "leaves 'theta' of clayton open.*tau="),
        ("gumbel", "student(df=4)", "leaves 'rho' of student open.*tau="),
        ("gumbel", "bb1(delta=2)", "leaves 'theta' of bb1 open"),
        ("gumbel", "gumbel(rotation=90)", "no value with that meaning"),
        ("gumbel(rotation=180)", "gumbel", "give rotation=180 too"),
        ("gumbel", "vine", "leaves its pair copulas open"),
        ("vine(families=['frank'])", "vine(truncate=0)", "leaves its pair copulas open"),
    ],
)
def test_a_parameter_that_the_fit_cannot_supply_is_refused(copula, request_, message):
    fit, _ = fitted("gaussian(rho=0.5)", copula)
    with pytest.raises(MglmError, match=message):
        fit.with_copula(request_)
