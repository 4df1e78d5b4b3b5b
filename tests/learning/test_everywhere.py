"""Terms that learn, with every family and in all that is made from a fit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, Model, kernels
from mglm.data import reductions
from mglm.estimation.inference.shared_pass import SharedPass
from tests import books
from tests.books import DeclinedShortcut

pytestmark = books.MISFIT
TERMS = "s(age) + credibility(area) + fuse(make) + C(bonus) + fuel"
RULES = {"monotone": {"bonus": "increasing"}, "fixed": {"fuel": {"petrol": 1.01}}}


def margin(response="cost", family="gamma", **options):
    return Margin(f"{response} ~ {TERMS}", family, **RULES, **options)


def assert_learnt(fit, book, power=1.0):
    table = fit.rating_table().set_index("level")
    assert table.loc["petrol", "relativity"] == pytest.approx(1.01, rel=1e-12)
    assert table.loc[list("01234567"), "relativity"].is_monotonic_increasing
    assert list(table.loc[list("uvwxyz"), "group"]) == [1, 2, 1, 3, 2, 3]
    assert fit.parameter_table.loc["sd[area]", "estimate"] == pytest.approx(0.3 * power, rel=0.35)
    assert np.corrcoef(np.log(fit.predict(book.assign(years=1.0))), np.log(book["risk"]))[0, 1] > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("claims", "poisson", {"exposure": "years"}),
        ("claims", "negative_binomial", {"exposure": "years"}),
        ("claims > 0", "binomial", {"link": "cloglog"}),
        ("cost", "gamma", {"weights": "years"}),
        ("cost", "gaussian", {"link": "log"}),
        ("cost", "inverse_gaussian", {"link": "log"}),
        ("cost", "lognormal", {}),
        ("min(cost, 500)", "gamma", {"censored": "cost > 500"}),
        ("cost", "weibull", {}),
        ("cost", "gamma", {"parameters": {"dispersion": "~ s(years) + credibility(fuel)"}}),
    ],
)
def test_every_family_learns_the_same_tariff(motor, response, family, options):
    assert_learnt(margin(response, family, **options).fit(motor), motor)


@pytest.mark.slow
def test_a_tweedie_learns_it_with_its_power(motor):
    assert_learnt(margin("paid", "tweedie", exposure="years").fit(motor), motor, 1.5)


def test_occurrence_and_parameters_take_terms_and_rules(motor):
    rng = np.random.default_rng(0)
    shape = 4 * np.exp(-0.2 * motor["bonus"])
    book = motor.assign(y=rng.gamma(shape, 100 / shape) * (motor["claims"] > 0))
    fit = Margin(
        "y ~ fuel",
        "gamma",
        exposure="years",
        occurrence=f"~ {TERMS}",
        parameters={"dispersion": "~ fuse(cut(bonus, 8)) + s(age) + fuel"},
        monotone={"bonus": "increasing", "dispersion.bonus": "increasing"},
        fixed={"occurrence.fuel": {"petrol": 1.01}, "dispersion.fuel": {"petrol": 1.2}},
    ).fit(book)
    beta = fit.coefficients["estimate"]
    assert_allclose(np.exp(beta[["occurrence.fuel[petrol]", "dispersion.fuel[petrol]"]]), [1.01, 1.2])
    assert beta.filter(like="occurrence.bonus").is_monotonic_increasing
    assert beta.filter(like="dispersion.bonus").is_monotonic_increasing and 1 < beta["dispersion.bonus[(6, inf)]"] < 1.7
    assert fit.parameter_table.loc["occurrence.sd[area]", "estimate"] == pytest.approx(0.3, rel=0.35)


@pytest.mark.slow
def test_thousands_of_levels_fit_by_the_density_too():
    rng, rows = np.random.default_rng(1), 30_000
    code = rng.integers(6000, size=rows)
    y = rng.gamma(3, np.exp(rng.normal(0, 0.3, 6000))[code])
    fit = Margin("min(y, 8) ~ credibility(g)", "gamma", censored="y > 8").fit(pd.DataFrame({"y": y, "g": code}))
    assert fit.parameter_table.loc["sd[g]", "estimate"] == pytest.approx(0.3, rel=0.12)


@pytest.fixture(scope="module")
def model():
    crossed = Margin("other ~ s(age, by=fuel) + credibility(area:cut(bonus, 3)) + group(make, low=['x', 'z'])", "gamma")
    return Model([margin(), crossed], "gaussian")


@pytest.fixture(scope="module")
def fitted(model, motor):
    return model.fit(motor)


@pytest.mark.slow
def test_two_stage_errors_are_the_margins_own_where_the_family_holds(fitted):
    errors = pd.Series(np.sqrt(np.diag(fitted.covariance)), fitted.covariance.index)
    for name, own in fitted.margins.items():
        expected = own.coefficients["std_error"]
        found = errors[[f"{name}:{coefficient}" for coefficient in expected.index]].to_numpy()
        assert_allclose(found, expected, rtol=0.4, atol=1e-9)
        assert np.median(found[expected > 0] / expected[expected > 0]) == pytest.approx(1, abs=0.03)
    rho = fitted.dependence.iloc[0]
    assert rho["std_error"] == pytest.approx((1 - rho["estimate"] ** 2) / np.sqrt(6000), rel=0.15)


@pytest.mark.slow
def test_the_shared_pass_takes_the_penalty_too(motor, monkeypatch):
    monkeypatch.setattr(reductions, "_MIN_SAMPLE_ROWS", len(motor) // 4)
    monkeypatch.setattr(reductions, "_SAMPLE_ROWS_PER_ROOT", 1)
    model = Model([Margin(f"{y} ~ credibility(area) + fuse(make)", "gamma") for y in ("cost", "other")], "frank")
    shared = model.fit(motor).covariance
    shortcut = DeclinedShortcut(SharedPass.of)
    monkeypatch.setattr(SharedPass, "of", shortcut)
    general = model.fit(motor).covariance
    assert shortcut.would_have_applied == (kernels.path() != "numpy")
    errors = np.sqrt(np.diag(general)) + 1e-9
    assert_allclose(shared / np.outer(errors, errors), general / np.outer(errors, errors), atol=0.01)


@pytest.mark.slow
def test_a_joint_fit_keeps_the_penalties_and_the_rules(motor):
    fit = Model([margin(), margin("other")], "gaussian", method="joint").fit(motor)
    for own in fit.margins.values():
        assert_learnt(own, motor)
    assert fit.loglik == pytest.approx(Model([margin(), margin("other")], "gaussian").fit(motor).loglik, abs=15)


@pytest.mark.slow
def test_parameter_risk_has_the_variance_of_the_total_premium(fitted, motor):
    book = motor.head(30).assign(area="a03")
    book = book.loc[book.index.repeat(100)]
    plain, risky = (fitted.portfolio(book, 400, seed=1, parameter_risk=risk).totals["cost"] for risk in (False, True))
    error = fitted.total_premium(book).loc["cost", "std_error"]
    assert np.sqrt(risky.var() - plain.var()) == pytest.approx(error, rel=0.15)


@pytest.mark.slow
def test_a_saved_model_is_whole(fitted, motor, tmp_path):
    fitted.save(tmp_path / "fit.json")
    loaded = mglm.load(tmp_path / "fit.json")
    new = motor.head(300).assign(
        age=lambda table: table["age"] + 0.5, area=lambda table: table["area"].replace("a01", "b")
    )
    assert str(loaded) == str(fitted) and "edf" in str(loaded) and loaded.aic == fitted.aic
    pd.testing.assert_frame_equal(loaded.predict_interval(new), fitted.predict_interval(new))
    for name, own in fitted.margins.items():
        pd.testing.assert_frame_equal(loaded.margins[name].rating_table(), own.rating_table())
        pd.testing.assert_frame_equal(loaded.margins[name].parameter_table, own.parameter_table)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["csv", "parquet", "dask", "repeats"])
def test_every_source_gives_the_same_fit(model, fitted, motor, tmp_path, monkeypatch, source):
    if source == "repeats":
        twice = pd.concat([motor, motor.head(1000)])
        found, expected = model.fit(motor.assign(n=1 + (motor.index < 1000)), frequency="n"), model.fit(twice)
    elif source == "dask":
        found, expected = model.fit(dd.from_pandas(motor.sort_values("area"), npartitions=2)), fitted
    else:
        getattr(motor, f"to_{source}")(path := tmp_path / f"book.{source}", index=False)
        monkeypatch.setattr("mglm.io.files.keeping.fits_in_memory", lambda *_: False)
        found, expected = model.fit(path), fitted
    assert_allclose(found.predict(motor), expected.predict(motor), rtol=2e-3)
    assert found.aic == pytest.approx(expected.aic, abs=0.3)


@pytest.mark.slow
def test_a_configuration_takes_the_rules(motor, tmp_path):
    (tmp_path / "model.toml").write_text(
        f'[[margins]]\nformula = "cost ~ {TERMS}"\nfamily = "gamma"\nmonotone = {{ bonus = "increasing" }}\n'
        "fixed = { fuel = { petrol = 1.01 }, bonus = { 7 = 2 } }\n"
    )
    fit = Model.from_config(tmp_path / "model.toml").fit(motor).margins["cost"]
    assert_learnt(fit, motor)
    assert fit.coefficients.loc["bonus[7]", "estimate"] == np.log(2)


@pytest.mark.slow
def test_term_tests_tell_the_terms_that_act_from_noise(motor):
    rng = np.random.default_rng(0)
    book = motor.assign(
        x=rng.random(6000), g=rng.integers(50, size=6000), h=rng.integers(6, size=6000), z=rng.random(6000)
    )
    whole = Margin(f"cost ~ {TERMS} + s(x) + credibility(g) + fuse(h) + z", "gamma", **RULES)
    tests = whole.term_tests(book)
    assert (tests.loc[["s(age)", "credibility(area)", "fuse(make)", "C(bonus)"], "p_value"] < 1e-20).all()
    assert (tests.loc[["s(x)", "credibility(g)", "fuse(h)", "z"], "p_value"] > 0.02).all() and "fuel" not in tests.index
    assert tests.loc["fuse(make)", "df"] == 2 and 30 < tests.loc["credibility(area)", "df"] < 39
    wald = whole.fit(book).coefficients.loc["z", "z"] ** 2
    assert tests.loc["z", "likelihood_ratio"] == pytest.approx(wald, abs=0.1)


def test_select_terms_drops_a_rule_with_its_term(motor):
    # Every row comes with both values of x, which so explains nothing.
    book = pd.concat([motor.assign(x=x) for x in (1, 2)], ignore_index=True)
    whole = Margin("cost ~ s(age) + x + fuel", "gamma", monotone={"x": "decreasing"}, fixed=RULES["fixed"])
    chosen = whole.select_terms(book.assign(cost=book["cost"] * 0.999 ** book["x"]))
    assert chosen.formula == "cost ~ s(age) + fuel" and "monotone" not in repr(chosen) and "1.01" in repr(chosen)


def test_the_formula_for_dependence_takes_bands(motor):
    margins = [Margin(f"{y} ~ make", "gamma") for y in ("cost", "other")]
    assert len(Model(margins, "frank", dependence="~ cut(age, 3)").fit(motor).dependence) == 3
