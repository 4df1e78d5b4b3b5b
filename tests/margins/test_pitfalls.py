"""Faults that users have met in GLM software, each with its right outcome."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning
from tests import books

POISSON = Margin("y ~ zone", "poisson")
EXPOSED = Margin("y ~ zone", "poisson", exposure="e")


def estimates(fit):
    return fit.coefficients["estimate"].to_numpy()


def test_an_unseen_level_is_an_error(table_d):
    with pytest.raises(MglmError, match=r"'y'.*'zone'.*'W', in 2 rows.*lump"):
        POISSON.fit(table_d).predict(pd.DataFrame({"zone": list("NWW")}))


def test_levels_match_by_label(table_d):
    fit = POISSON.fit(table_d.astype({"zone": pd.CategoricalDtype(["S", "W", "N"])}))
    assert list(fit.coefficients.index) == ["Intercept", "zone[N]"]
    assert_allclose(fit.predict(table_d), [2, 2, 6, 6])
    assert fit.predict(pd.DataFrame({"zone": ["S"]}, index=["x"])).to_dict() == pytest.approx({"x": 6})
    with pytest.raises(MglmError, match="'W'"):
        fit.predict(pd.DataFrame({"zone": ["W"]}))


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [[2, 2, 10, 10], [2.0, 2.0, 10.0, 10.0], ["2", "2", "10", "10"]])
@pytest.mark.parametrize("new", [[10, 2], [10.0, 2.0], ["10", "2"], ["10.0", 2], np.array([10, 2], "u1")])
def test_a_number_and_its_text_are_one_level(table_d, fitted, new):
    fit = Margin("y ~ C(zone)", "poisson").fit(table_d.assign(zone=fitted))
    assert_allclose(fit.predict(pd.DataFrame({"zone": new})), [6, 2])
    assert fit.coefficients.index[1] == ("zone[2]" if isinstance(fitted[0], str) else "zone[10]")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("zone + region", "'zone', 'region' are aliased"),
        ("zone * region", "aliased"),
        ("zone + x", "'zone', 'x'"),
        ("one", "'one' is aliased"),
    ],
)
def test_aliased_terms_are_named(table_d, right, message):
    with pytest.raises(MglmError, match=message):
        Margin(f"y ~ {right}", "poisson").fit(table_d.assign(region=list("aabb"), x=[1.5, 1.5, 7, 7], one=0.1))


@pytest.mark.slow
@pytest.mark.parametrize("contrasts", ["treatment", "sum"])
@pytest.mark.parametrize("gap", ["A private", "C trade"])
@pytest.mark.parametrize("estimator", ["auto", "os-cfe"])
def test_a_combination_that_never_occurs(contrasts, gap, estimator):
    book = books.costs(np.random.default_rng(0).random((400, 1)))
    absent = book["zone"] + " " + book["use"] == gap
    with pytest.warns(MglmWarning, match=f"No row has.*{gap.replace(' ', ':')}"):
        fit = Margin("y0 ~ zone * use", "gamma", contrasts=contrasts, estimator=estimator).fit(book[~absent])
    assert len(fit.coefficients) == 7
    assert_allclose(fit.predict(book[~absent]), book[~absent].groupby(["zone", "use"])["y0"].transform("mean"))
    with pytest.raises(MglmError, match=f"combination.*{gap.replace(' ', ':')}"):
        fit.predict(book)


def test_missing_values_are_an_error_or_one_mask_for_all_margins():
    book = books.costs(books.pair("frank", 3, rows=300))
    book.loc[[3, 8], "age"] = np.nan
    model = mglm.Model([Margin("y0 ~ zone", "gamma"), Margin("y1 ~ age", "gamma")])
    with pytest.raises(MglmError, match=r"'y1': 'age' is missing, in 2 rows \(index 3, index 8\).*missing='drop'"):
        model.fit(book)
    fit = model.fit(book, missing="drop")
    assert fit.margins["y0"].n_obs == 298
    assert "2 rows dropped" in str(fit)
    books.assert_same_fit(fit, model.fit(book.dropna()), 1e-9)


def test_missing_can_be_a_level_or_not_observed(table_d):
    table = pd.concat([table_d, pd.DataFrame({"zone": [None, "N"], "y": [5, np.nan]})])
    fit = POISSON.fit(table, missing="keep")
    assert (fit.n_obs, fit.coefficients.index[-1]) == (5, "zone[(missing)]")
    assert_allclose(fit.predict(table), [2, 2, 6, 6, 5, 2])


def test_where_counts_the_rows_that_it_cannot_judge(table_d):
    assert "1 row left out because where is unknown" in str(
        POISSON.fit(table_d.assign(x=[1, np.nan, 1, 1]), where="x > 0")
    )


def test_a_spline_keeps_its_knots_and_is_flat_beyond_them():
    book = books.costs(np.random.default_rng(0).random((600, 1))).query("20 <= age <= 60")
    fit = Margin("y0 ~ bs(age, 5)", "gamma").fit(book)
    at = fit.predict(pd.DataFrame({"age": [75, 60, 5, 20]})).to_numpy()
    assert_allclose(at[[0, 2]], at[[1, 3]])
    assert at[1] == pytest.approx(fit.predict(book)[book["age"] == 60].iloc[0])


def test_bands_are_closed_on_the_right_and_pools_take_unseen_levels():
    table = pd.DataFrame({"x": np.array([0.1, 0.1, 0.2, 9], "f4"), "g": list("aabc"), "y": [1, 3, 4, 8]})
    assert_allclose(
        Margin("y ~ cut(x, [0.1])", "poisson").fit(table).predict(pd.DataFrame({"x": [-5, 0.1, 0.11]})), [2, 2, 6]
    )
    assert_allclose(
        Margin("y ~ lump(g, 2)", "poisson").fit(table).predict(pd.DataFrame({"g": ["a", "b", "new"]})), [2, 6, 6]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "slope"),
    [
        ([1e6, 1e6, 2e6, 2e6], 1e-6),
        (np.array([202401, 202401, 202402, 202402], "f4"), 1),
        ([1e-9, 1e-9, 2e-9, 2e-9], 1e9),
    ],
)
def test_badly_scaled_covariates(table_d, x, slope):
    assert estimates(Margin("y ~ x", "poisson", estimator="mle").fit(table_d.assign(x=x)))[1] == pytest.approx(
        np.log(3) * slope
    )
    both = pd.concat([table_d.assign(x=x, g="a"), table_d.assign(x=x, g="b", y=[1, 3, 10, 14])])
    assert_allclose(
        estimates(Margin("y ~ g * x", "poisson", estimator="mle").fit(both))[2:], np.log([3, 2]) * slope, rtol=1e-6
    )


def test_degenerate_tables(table_d):
    with pytest.raises(MglmError, match="no rows"):
        POISSON.fit(table_d.head(0))
    with pytest.raises(MglmError, match=r"infinite.*index 2"):
        POISSON.fit(table_d.assign(y=[1, 2, np.inf, 3]))
    with pytest.raises(MglmError, match="2 columns named 'y'"):
        POISSON.fit(pd.concat([table_d, table_d["y"]], axis=1))
    with pytest.raises(MglmError, match="no claims at all"):
        POISSON.fit(table_d.assign(y=0))
    assert_allclose(POISSON.fit(table_d.assign(zone="N")).predict(table_d.head(1)), 4)
    assert POISSON.fit(table_d).predict(table_d.head(0)).empty


def test_exposure_is_in_every_use_of_the_mean(table_d):
    table = table_d.assign(e=[0.5, 0.5, 2, 2])
    fit, means = EXPOSED.fit(table), [2, 2, 6, 6]
    assert_allclose(estimates(fit), [1.3863, -0.2877], atol=1e-4)
    assert_allclose(fit.predict(table), means)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(table["y"], means).sum())
    u = special.ndtr(fit.residuals(table, seed=1)["residual"])
    assert ((stats.poisson.cdf(table["y"] - 1, means) < u) & (u < stats.poisson.cdf(table["y"], means))).all()
    assert mglm.Model([EXPOSED]).fit(table).portfolio(table, 20_000, 1).totals["y"].mean() == pytest.approx(
        16, abs=0.12
    )
    with pytest.raises(MglmError, match="no column 'e'"):
        fit.predict(table_d)


def test_zero_exposure(table_d):
    table = pd.concat([table_d.assign(e=1.0), pd.DataFrame({"zone": ["W"], "y": [0], "e": [0.0]})], ignore_index=True)
    fit = EXPOSED.fit(table)
    assert "1 row with zero exposure" in str(fit)
    assert_allclose(fit.predict(table), [2, 2, 6, 6, 0])
    with pytest.raises(MglmError, match=r"claim without exposure.*index 4"):
        EXPOSED.fit(table.assign(y=1))
    with pytest.raises(MglmError, match="negative"):
        EXPOSED.fit(table.assign(e=-1))


def test_claims_without_exposure_in_real_data(real):
    with pytest.raises(MglmError, match="in 4 rows"):
        Margin("ClaimNb ~ Area", "poisson", exposure="Exposure").fit(real("swmotorcycle"))


def test_the_scale_of_weights_does_not_matter(table_d):
    plain, light = (Margin("y ~ zone", "gamma", weights=w).fit(table_d) for w in (None, "0.1"))
    assert_allclose(light.coefficients, plain.coefficients)
    assert light.loglik == pytest.approx(plain.loglik)


def test_a_weight_divides_the_dispersion_in_every_use():
    table, law = pd.DataFrame({"y": [700.0, 1300.0], "w": 4}), stats.gamma(16, scale=62.5)
    fit = mglm.Model([Margin("y ~ 1", "gamma(dispersion=0.25)", weights="w")]).fit(table)
    assert fit.loglik == pytest.approx(law.logpdf(table["y"]).sum())
    assert_allclose(special.ndtr(fit.margins["y"].residuals(table, seed=1)["residual"]), law.cdf(table["y"]))
    assert stats.kstest(fit.simulate(table.loc[[0] * 5000], seed=1)["y"], law.cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "tweedie(power=1.5)"])
@pytest.mark.parametrize("estimator", ["auto", "mle"])
@pytest.mark.parametrize("contrasts", ["treatment", "treatment(reference='A')", "treatment(reference='D')", "sum"])
def test_a_level_without_claims_leaves_the_others_right(family, estimator, contrasts):
    book = books.counts(np.random.default_rng(0).random((3000, 1)), frequency=1)
    book.loc[book["zone"] == "D", "y0"] = 0
    if family.startswith("tweedie"):
        book["y0"] = np.random.default_rng(1).gamma(book["y0"])
    margin = Margin("y0 ~ zone + use", family, exposure="years", estimator=estimator, contrasts={"zone": contrasts})
    with pytest.warns(MglmWarning, match=r"zone level 'D' has no claims.*no finite estimate.*lump"):
        fit = margin.fit(book)
    rest = book.query("zone != 'D'")
    expected = Margin("y0 ~ zone + use", family, exposure="years", estimator="mle").fit(rest)
    assert_allclose(fit.predict(rest), expected.predict(rest), rtol=2e-3)
    with pytest.warns(MglmWarning, match="almost zero"):
        assert fit.predict(book.query("zone == 'D'")).max() < 1e-4


@pytest.mark.parametrize("estimator", ["auto", "cfe", "os-cfe", "mle"])
@pytest.mark.parametrize("y", [[1, 3, 0, 0], [0, 0, 1, 3]])
def test_table_d_without_claims(table_d, estimator, y):
    with pytest.warns(MglmWarning, match="no claims"):
        fit = Margin("y ~ zone", "poisson", estimator=estimator).fit(table_d.assign(y=y))
    with pytest.warns(MglmWarning, match="almost zero"):
        assert_allclose(fit.predict(table_d), 2 * (np.array(y) > 0), atol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_warns(link):
    table = pd.DataFrame(
        {"x": np.arange(8.0), "g": list("aaaabbbb"), "y": [0, 1, 0, 1, 1, 1, 1, 1], "split": [0, 0, 0, 0, 1, 1, 1, 1]}
    )
    with pytest.warns(MglmWarning, match="'b' has only successes"):
        assert_allclose(
            Margin("y ~ g", "binomial", link=link).fit(table).predict(table), [0.5] * 4 + [1] * 4, atol=3e-3
        )
    with pytest.warns(MglmWarning, match="separated.*'x'"):
        Margin("split ~ x", "binomial", link=link).fit(table)


@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial", "tweedie(power=1.5)"])
def test_two_rows_raise_no_alarm(family):
    assert estimates(Margin("y ~ zone", family).fit(pd.DataFrame({"zone": ["N", "S"], "y": [4, 12]})))[
        1
    ] == pytest.approx(np.log(3))


def test_the_poisson_limit():
    table = pd.DataFrame({"y": [1, 2] * 50})
    fit = Margin("y ~ 1", "negative_binomial").fit(table)
    assert fit.parameters["dispersion"] == 0
    assert "Poisson limit" in str(fit)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(table["y"], 1.5).sum())


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("gamma", [0, 100, 300], "index 0.*tweedie"),
        ("tweedie", [5, -1, 0], "index 1.*gaussian"),
        ("poisson", [1, 0.5, 2], "index 1.*tweedie"),
        ("binomial", [0, 1, 2], "index 2.*trials"),
    ],
)
def test_a_response_outside_the_support(family, y, message):
    with pytest.raises(MglmError, match=message):
        Margin("y ~ 1", family).fit(pd.DataFrame({"y": y}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gama"}, "Did you mean 'gamma'.*'tweedie'"),
        ({"family": "tweedie(power=2.5)"}, r"in \(1, 2\)"),
        ({"family": "gamma(shape=2)"}, "no parameter 'shape'"),
        ({"link": "power"}, r"power\(gamma, negative\)"),
        ({"estimator": "oscfe"}, "Did you mean 'os-cfe'"),
        ({"contrasts": {"zon": "sum"}}, "Did you mean 'zone'"),
        ({"family": "poisson", "censored": "c"}, "continuous"),
        ({"family": "tweedie", "occurrence": "~ 1"}, "positive amounts"),
        ({"exposure": 3}, "must be text"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(MglmError, match=message):
        Margin("y ~ zone", **{"family": "gamma", **options})


def test_the_frame_is_untouched_and_results_cannot_be_changed(table_d):
    before, fit = table_d.copy(), POISSON.fit(table_d, where="y > 0", missing="drop")
    pd.testing.assert_frame_equal(table_d, before)
    table = fit.coefficients
    table.iloc[0, 0] = 99
    assert fit.coefficients.iloc[0, 0] == pytest.approx(np.log(2))
    with pytest.raises(AttributeError):
        fit.loglik = 0


@pytest.mark.parametrize("slip", ["Côte", "côte."])
def test_a_rare_spelling_of_a_common_level_warns(slip):
    with pytest.warns(MglmWarning, match="fitted apart"):
        POISSON.fit(pd.DataFrame({"zone": ["côte"] * 30 + [slip], "y": 1}))
