"""Monotone and fixed effects, fused and grouped levels, bands of equal exposure, and given knots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import mglm
from mglm import Margin
from tests.books import MISFIT

pytestmark = MISFIT


def poisson(formula, book, offset=0.0):
    return smf.glm(formula, book, family=sm.families.Poisson(), offset=np.log(book["years"]) + offset).fit()


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("claims", "poisson", {"exposure": "years"}),
        ("cost", "gamma", {"weights": "years", "link": "inverse"}),
        ("cost", "gaussian", {"weights": "years", "contrasts": "sum"}),
    ],
)
def test_a_monotone_banded_factor_is_weighted_isotonic_regression(motor, response, family, options, direction):
    edges = list(range(21, 79, 3))
    margin = Margin(f"{response} ~ cut(age, {edges})", family, monotone={"age": direction}, estimator="mle", **options)
    fit, band = margin.fit(motor), np.searchsorted(edges, motor["age"])
    weights = np.bincount(band, motor["years"])
    means = np.bincount(band, motor[response] * (1 if family == "poisson" else motor["years"])) / weights
    best = optimize.isotonic_regression(means, weights=weights, increasing=direction == "increasing").x
    assert_allclose(fit.predict(motor.assign(years=1.0)), best[band], rtol=1e-7)
    assert (fit.aic + 2 * fit.loglik) / 2 == pytest.approx(np.unique(best).size + (family != "poisson"))
    if family == "poisson":
        assert fit.rating_table()["relativity"].nunique() == np.unique(best).size


def test_beside_other_terms_it_is_the_bounded_maximum_with_the_errors_of_its_groups(motor):
    fit = Margin("claims ~ make + age + C(bonus)", "poisson", exposure="years", monotone={"bonus": "increasing"}).fit(
        motor
    )
    x = np.c_[pd.get_dummies(motor["make"]), motor["age"] / 50, motor[["bonus"]].to_numpy() > np.arange(7)].astype(
        float
    )

    def loss(beta):
        mu = motor["years"].to_numpy() * np.exp(x @ beta)
        return mu.sum() - motor["claims"] @ x @ beta, (mu - motor["claims"]) @ x

    best = optimize.minimize(loss, np.zeros(14), jac=True, bounds=[(None, None)] * 7 + [(0, None)] * 7, tol=1e-14).x
    assert_allclose(fit.predict(motor), motor["years"] * np.exp(x @ best), rtol=1e-4)
    groups = np.cumsum([0, *(best[7:] > 0)])
    merged = poisson("claims ~ make + age + C(step)", motor.assign(step=groups[motor["bonus"]]))
    assert groups[-1] < 7
    assert fit.coefficients.loc["bonus[7]", "std_error"] == pytest.approx(
        merged.bse[f"C(step)[T.{groups[-1]}]"], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", ["s(age)", "bs(age, 6)", "fuse(age)", "cut(age, 10)", "age", "s(log(age))", "s(age) * fuel"]
)
def test_every_kind_of_term_can_be_kept_in_order(motor, terms):
    fit = Margin(f"claims ~ {terms}", "poisson", exposure="years", monotone={"age": "decreasing"}).fit(motor)
    for fuel in ("diesel", "petrol", "electric"):
        rates = fit.predict(pd.DataFrame({"age": np.linspace(18, 79, 300), "fuel": fuel, "years": 1.0})).to_numpy()
        assert (np.diff(rates) <= 1e-9).all()
        assert rates[0] > (1.25 if terms == "age" else 1.3) * rates[-1]


def test_an_order_comes_from_an_ordered_categorical_in_any_source(motor, tmp_path):
    book = motor.assign(make=pd.Categorical(motor["make"], list("xzuwvy"), ordered=True))
    book.to_parquet(tmp_path / "book.parquet")
    margin = Margin("cost ~ make", "gamma", monotone={"make": "increasing"})
    for data in (book, tmp_path / "book.parquet"):
        assert margin.fit(data).rating_table()["relativity"].is_monotonic_increasing


def test_a_band_without_claims_is_held_by_its_neighbour(motor):
    book = motor.assign(claims=motor["claims"].where(motor["bonus"] != 5, 0))
    table = Margin("claims ~ C(bonus)", "poisson", monotone={"bonus": "increasing"}).fit(book).rating_table()
    assert table["relativity"][5] == table["relativity"][4] > 0.5


@pytest.mark.parametrize("contrasts", ["treatment", "treatment(reference='largest')"])
def test_fixed_relativities_are_an_offset(motor, contrasts):
    fixed = {"make": {"v": 1.5, "x": 0.7}, "bonus": {7: 2}}
    fit = Margin("claims ~ make + C(bonus) + age", "poisson", exposure="years", fixed=fixed, contrasts=contrasts).fit(
        motor
    )
    table = fit.rating_table().set_index("level")
    assert table.loc[["v", "x", "7"], ["relativity", "lower"]].to_numpy() == pytest.approx(
        np.c_[[1.5, 0.7, 2]] * [1, 1]
    )
    make, bonus = table.query("relativity == 1").index
    book = motor.replace({"make": dict.fromkeys("vx", make), "bonus": {7: int(bonus)}})
    offset = np.log(motor["make"].map(fixed["make"]).fillna(1) * np.where(motor["bonus"] == 7, 2, 1))
    theirs = poisson("claims ~ make + C(bonus) + age", book, offset)
    assert_allclose(fit.predict(motor), theirs.fittedvalues, rtol=1e-4)
    assert fit.aic == pytest.approx(theirs.aic, abs=1e-3)
    assert fit.coefficients.loc["age", "std_error"] == pytest.approx(theirs.bse["age"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["bonus", "s(bonus)", "bs(bonus, 4)", "fuse(bonus)", "C(bonus)"])
def test_a_rule_against_the_data_leaves_the_fit_without_the_term(motor, term):
    book = motor.assign(claims=np.random.default_rng(0).poisson(np.exp(0.3 * motor["bonus"]) * motor["years"]))
    fit = Margin(f"claims ~ {term} + make", "poisson", exposure="years", monotone={"bonus": "decreasing"}).fit(book)
    theirs = poisson("claims ~ make", book)
    assert_allclose(fit.predict(book), theirs.fittedvalues, rtol=1e-5)
    assert fit.aic == pytest.approx(theirs.aic, abs=1e-3)
    assert fit.coefficients.loc["make[v]", "std_error"] == pytest.approx(theirs.bse["make[T.v]"], rel=1e-4)


def test_levels_too_thin_for_a_dispersion_of_their_own_have_errors_once_fused():
    rng = np.random.default_rng(4)
    x = np.r_[rng.integers(10, size=1500), 10:40]
    book = pd.DataFrame({"x": x, "y": rng.gamma(2, np.where(x < 5, 1, 2))})
    fit = Margin("y ~ fuse(x)", "gamma", parameters={"dispersion": "~ fuse(x)"}).fit(book)
    plain = Margin("y ~ C(x > 4)", "gamma", parameters={"dispersion": "~ 1"}).fit(book)
    assert_allclose(fit.predict_interval(book), plain.predict_interval(book), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_single_tiny_amount_is_no_group_under_an_observed_information(seed):
    rng = np.random.default_rng(seed)
    x = np.r_[rng.integers(10, size=1500), 10:40]
    book = pd.DataFrame({"x": x, "y": rng.exponential(np.where(x < 5, 1, 2))})
    assert list(Margin("y ~ fuse(x)", "weibull").fit(book).rating_table()["group"]) == [1] * 5 + [2] * 35


def test_a_level_fixed_at_one_pays_what_the_base_does(motor):
    fit = Margin("cost ~ make", "gamma", fixed={"make": {"v": 1, "w": 1.1}}).fit(motor)
    u, v, w = fit.predict(pd.DataFrame({"make": list("uvw")}))
    assert_allclose([v / u, w / u], [1, 1.1], rtol=1e-12)


@pytest.mark.parametrize(
    "fixed", [{"diesel": 1.1}, {"diesel": 1.1, "electric": 1}, {"diesel": 2.2, "electric": 2, "petrol": 3}]
)
def test_the_first_level_can_be_fixed_too(motor, fixed):
    fit = Margin("cost ~ fuel + make", "gamma", fixed={"fuel": fixed}).fit(motor)
    diesel, electric = fit.predict(pd.DataFrame({"fuel": ["diesel", "electric"], "make": "u"}))
    assert diesel / electric == pytest.approx(1.1, rel=1e-12)


@pytest.mark.filterwarnings("ignore:.* means add up to:mglm.MglmWarning")
def test_a_fixed_effect_is_what_the_rating_table_shows_under_any_link(motor):
    for family, link in (("gaussian", "identity"), ("lognormal", None)):
        fit = Margin("cost ~ make + age", family, link=link, fixed={"make": {"w": 3}}).fit(motor)
        assert fit.rating_table().set_index("level").loc["w", "relativity"] == pytest.approx(3)


def test_a_level_of_an_eliminated_factor_can_be_fixed(motor):
    book = motor.assign(cell=motor["area"] + motor["fuel"])
    fit = Margin("cost ~ cell + age", "gamma", fixed={"cell": {"a01diesel": 2}}, estimator="mle").fit(book)
    offset = book.assign(extra=np.log(2) * (book["cell"] == "a01diesel")).replace({"cell": {"a01diesel": "a00diesel"}})
    same = Margin("cost ~ cell + age + offset(extra)", "gamma", estimator="mle").fit(offset)
    assert_allclose(fit.predict_interval(book), same.predict_interval(offset), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_fuse_recovers_simulated_groups_and_refits_on_them(seed):
    rng, rows = np.random.default_rng(seed), 40_000
    steps, kinds = np.repeat([0, 0.4, 0.1], [4, 5, 3]), np.array([0, 0.4, -0.4, 0, 0.4, -0.4, 0, 0, 0.4])
    power, make = rng.integers(12, size=rows), rng.integers(9, size=rows)
    book = pd.DataFrame({"power": power, "make": np.array(list("abcdefghi"))[make], "years": 1.0})
    book["y"] = rng.poisson(0.3 * np.exp(steps[power] + kinds[make]))
    fit = Margin("y ~ fuse(power) + fuse(make)", "poisson").fit(book)
    assert list(fit.rating_table()["group"]) == [*(pd.factorize(steps)[0] + 1), *(pd.factorize(kinds)[0] + 1)]
    theirs = poisson("y ~ C(a) + C(b)", book.assign(a=steps[power], b=kinds[make]))
    assert_allclose(fit.predict(book), theirs.fittedvalues, rtol=1e-5)
    assert fit.aic == pytest.approx(theirs.aic, abs=1e-3)


def test_fuse_joins_only_neighbours_of_a_number_and_takes_new_values():
    book = pd.DataFrame({"x": np.repeat([1, 2, 3, 4, 5], 400), "y": np.tile([0, 1], 1000)})
    book["y"] += 3 * (book["x"] == 3) + (book["x"] > 3)
    fit = Margin("y ~ fuse(x)", "gaussian").fit(book)
    assert list(fit.rating_table()["group"]) == [1, 1, 2, 3, 3]
    assert_allclose(fit.predict(pd.DataFrame({"x": [0, 2.4, 2.6, 6]})), [0.5, 0.5, 3.5, 1.5])


def test_fuse_gives_a_level_without_claims_a_group(motor):
    thin = pd.DataFrame({"make": "rare", "claims": [0, 0], "years": 0.5})
    table = Margin("claims ~ fuse(make)", "poisson", exposure="years").fit(pd.concat([motor, thin])).rating_table()
    assert table["group"].nunique() == 3 and table["upper"].max() < 5


def test_a_group_is_its_recoded_column(motor):
    formula = "claims ~ group(make, `low risk`=['x', 'z'], v=['v', 'y']) + group(bonus, good=[0, 1, 2])"
    fit = Margin(formula, "poisson", exposure="years").fit(motor)
    book = motor.replace({"make": {"z": "x", "y": "v"}, "bonus": {1: 0, 2: 0}})
    assert_allclose(fit.predict(motor), poisson("claims ~ make + C(bonus)", book).fittedvalues, rtol=1e-4)
    assert list(fit.rating_table()["level"]) == ["u", "v", "w", "low risk", "good", *"34567"]
    with pytest.warns(mglm.MglmWarning, match="list 'Z', which no row has"):
        Margin("cost ~ group(make, low=['x', 'Z'])", "gamma").fit(motor)


def test_bands_have_equal_exposure_and_a_tie_leaves_the_rest_to_share():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=20_000)
    book = pd.DataFrame({"x": x, "tied": np.maximum(x, 1), "years": 1 / (1 + x), "y": rng.poisson(0.5, 20_000)})
    exposure = Margin("y ~ cut(x, 10)", "poisson", exposure="years").fit(book).rating_table()["exposure"]
    assert_allclose(exposure, book["years"].sum() / 10, rtol=0.021)
    exposure = Margin("y ~ cut(tied, 5)", "poisson", exposure="years").fit(book).rating_table()["exposure"]
    assert_allclose(exposure[1:], book.query("x > 1")["years"].sum() / 4, rtol=0.021)


@pytest.mark.parametrize("term", ["cut(age, 4)", "fuse(age)", "credibility(cut(age, 4):fuel)"])
def test_a_missing_number_can_be_a_band(motor, term):
    book = motor.assign(age=motor["age"].where(motor["make"] != "v"))
    fit = Margin(f"cost ~ {term}", "gamma").fit(book, missing="keep")
    assert fit.predict(book)[book["age"].isna()].mean() == pytest.approx(
        book.query("make == 'v'")["cost"].mean(), rel=0.03
    )


def test_given_knots_are_those_of_a_b_spline(motor):
    fit = Margin("claims ~ bs(age, knots=[25, 60])", "poisson", exposure="years").fit(motor)
    assert_allclose(fit.coefficients["estimate"], poisson("claims ~ bs(age, knots=[25, 60])", motor).params, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(one)", {}, "one is 1 on every row. Remove the term"),
        ("s(make)", {}, "must hold numbers"),
        ("s(age) + age", {}, "aliased"),
        ("s(age):s(bonus)", {}, "would be a surface"),
        ("s(age, 5)", {}, r"Write s\(x\), s\(x, k=20\)"),
        ("factor(bonus)", {}, r"Write C\(x\)"),
        ("(age|area)", {}, "no random slopes"),
        ("credibility(area):age", {}, "a term of its own"),
        ("credibility(s(age))", {}, "must hold factors"),
        ("fuse(make) * fuel", {}, "a term of its own"),
        ("cut(age, 1)", {}, "number of bands from 2"),
        ("bs(age, knots=[10, 30])", {}, "knot 10, which is not inside"),
        ("group(make, a=['u', 'v'], b=['v', 'w'])", {}, "overlap: each lists 'v'"),
        ("group(make, w=['u', 'v'])", {}, "name of a level that it does not list"),
        ("group(make, ['u'])", {}, "named list"),
        ("make", {"monotone": {"make": "increasing"}}, "needs an order.*ordered=True"),
        ("kind", {"monotone": {"kind": "increasing"}}, "needs an order"),
        ("s(age)", {"monotone": {"age": "up"}}, "'increasing', 'decreasing'"),
        ("s(age)", {"monotone": {"agee": "increasing"}}, "Did you mean 'age'"),
        ("s(-age)", {"monotone": {"age": "increasing"}}, "the term is of '-age'"),
        ("s(age) + credibility(cut(age, 4):make)", {"monotone": {"age": "increasing"}}, "cannot keep 'age' in order"),
        ("make", {"monotone": ["make"]}, "must be a mapping"),
        ("fuel", {"fixed": {"fuel": {"deisel": 1.1}}}, "does not occur.*Did you mean 'diesel'"),
        ("fuel", {"fixed": {"fuel": {"diesel": 0}}}, "must be positive"),
        ("fuel * make", {"fixed": {"fuel": {"petrol": 1.1}}}, "'fuel:make' would change them"),
        ("s(age, by=fuel)", {"fixed": {"fuel": {"petrol": 1.1}}}, "out of its interactions"),
        ("s(age) + offset(age / 20)", {"monotone": {"age": "increasing"}}, "An offset reads 'age'"),
        ("s(age, by=bonus)", {"monotone": {"age": "increasing"}}, r"Write C\(bonus\)"),
        ("group(bonus, ends=[0, 7])", {"monotone": {"bonus": "increasing"}}, "levels that are neighbours"),
        ("s(age, by=C(age > 78))", {}, "too few distinct values within some level"),
        ("C(bonus)", {"fixed": {"bonus": {2: 1.2, "2": 1.3}}}, "a level of 'bonus' twice"),
        ("fuel", {"fixed": {"fuel": 1.1}}, "map each level"),
        ("age", {"fixed": {"age": {30: 1.1}}}, "is numeric"),
        ("fuse(make)", {"fixed": {"make": {"v": 1.1}}}, "one plain term"),
        ("fuel", {"fixed": {"fuel": {"petrol": 2}}, "contrasts": "treatment(reference='petrol')"}, "another base"),
        ("C(bonus)", {"fixed": {"bonus": {2: 2, 4: 1.5}}, "monotone": {"bonus": "increasing"}}, "not in the order"),
        ("fuel", {"fixed": {"fuel": {"petrol": 2}}, "occurrence": "~ fuel"}, "'occurrence.fuel' or 'amount.fuel'"),
        ("credibility(area)", {"estimator": "cfe"}, "Use 'auto' or 'mle'"),
        ("fuse(make)", {"constraints": [[0, 1]]}, "constraints do not go"),
    ],
)
def test_bad_input_gets_its_cause_and_a_remedy(motor, terms, options, message):
    with pytest.raises(mglm.MglmError, match=message):
        Margin(f"cost ~ {terms}", "gamma", **options).fit(motor.assign(one=1, kind=motor["make"].astype("category")))
