import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

import mglm

pytestmark = pytest.mark.filterwarnings("ignore:.* family understates:mglm.MglmWarning")
COUNT = mglm.Margin("claims ~ zone + cut(age, [25, 60])", "poisson", exposure="years")
COST = mglm.Margin("cost ~ use", "gamma", exposure="claims")


def gini_by_pairs(rate, exposure, actual):
    """How much likelier a claim is than not to have a higher rate than a unit of exposure: twice an AUC, less one."""
    labels, rate = np.repeat([0, 1], len(rate)), np.tile(np.round(np.log(rate), 9), 2)
    return 2 * metrics.roc_auc_score(labels, rate, sample_weight=np.append(exposure, actual)) - 1


def single_claims(policies):
    """Each policy's cost, split unevenly among its claims."""
    claims = policies.rename_axis("key").reset_index().loc[lambda table: table.index.repeat(table["claims"])]
    shares = pd.Series(np.random.default_rng(0).gamma(2, size=len(claims)), claims.index)
    return claims[["key"]].assign(amount=claims["cost"] * shares / shares.groupby(level=0).transform("sum"))


@pytest.mark.parametrize("terms", ["zone + use", "zone + s(age) + log(value)", "1"])
def test_a_count_against_scikit_learn_and_scipy(terms, book, held_out):
    fit = mglm.Margin(f"claims ~ {terms}", "poisson", exposure="years").fit(book)
    y, mean, years = held_out["claims"], fit.predict(held_out), held_out["years"]
    deviance, loglik = len(y) * metrics.mean_poisson_deviance(y, mean), stats.poisson.logpmf(y, mean).sum()
    score = fit.score(held_out)
    assert list(score) == ["actual", "expected", "deviance", "loglik", "gini"] and list(score.index) == ["claims"]
    expected = [y.sum(), mean.sum(), deviance, loglik, gini_by_pairs(mean / years, years, y)]
    np.testing.assert_allclose(score.iloc[0], expected, rtol=1e-10, atol=1e-8)


def test_a_gini_worked_by_hand():
    """The curve passes (1/4, 1/8) and (1/2, 3/8), so its area is 27/64."""
    data = pd.DataFrame({"zone": list("ABCC"), "claims": [1, 2, 1, 4], "years": 1})
    assert mglm.Margin("claims ~ zone", "quasipoisson").fit(data).score(data)["gini"].item() == pytest.approx(5 / 32)


def test_on_its_own_rows_it_has_the_fits_figures(book):
    for margin in (COUNT, COST, mglm.Margin("cost ~ zone", "tweedie(power=1.4)", exposure="years", weights="power")):
        fit = margin.fit(book)
        assert fit.score(book).iloc[0][["deviance", "loglik"]].tolist() == pytest.approx([fit.deviance, fit.loglik])


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["cost ~ use", "cost ~ use + claims"])
def test_in_a_model_a_cost_is_a_pure_premium(cost, book, held_out):
    fit = mglm.Model([COUNT, mglm.Margin(cost, "gamma", exposure="claims")]).fit(book)
    policies = held_out.assign(cost=held_out["cost"].where(held_out["claims"] > 0))
    premium, score, years = fit.predict(policies)["cost"], fit.score(policies).loc["cost"], policies["years"]
    expected = [held_out["cost"].sum(), premium.sum(), gini_by_pairs(premium / years, years, held_out["cost"])]
    np.testing.assert_allclose(score[["actual", "expected", "gini"]], expected, rtol=1e-6)
    claimed = policies.query("claims > 0")
    average, mean = claimed["cost"] / claimed["claims"], fit.margins["cost"].predict(claimed) / claimed["claims"]
    deviance = metrics.mean_gamma_deviance(average, mean, sample_weight=claimed["claims"]) * claimed["claims"].sum()
    assert score["deviance"] == pytest.approx(deviance)

    by_zone = fit.actual_vs_expected(policies, "zone").loc["cost"]
    sums = held_out.assign(premium=premium).groupby("zone")[["years", "cost", "premium"]].sum()
    np.testing.assert_allclose(by_zone[["exposure", "actual", "expected"]], sums)
    lift = fit.lift(policies, bins=5)
    np.testing.assert_allclose(lift.loc["cost"][score.index[:4]].sum(), score[:4])
    assert lift.loc["cost"].eval("expected / exposure").is_monotonic_increasing
    pd.testing.assert_frame_equal(lift.loc["claims"], fit.margins["claims"].lift(policies, bins=5))
    for figure in (
        fit.plot_lift(policies),
        *(fit.plot_actual_vs_expected(policies, by) for by in ("age", ["zone", "use"])),
    ):
        assert {"claims", "cost"} <= {axes.get_title() for axes in figure.axes}


def test_single_claims_add_up_to_their_policies(book, held_out):
    amount = mglm.Margin("amount ~ use", "gamma", per_claim="claims")
    fit = mglm.Model([COUNT, amount]).fit(
        book.assign(key=book.index), claims=single_claims(book), on="key", missing="keep"
    )
    policies, claims = held_out.assign(key=held_out.index), single_claims(held_out)
    premium, score = fit.predict(policies)["amount"], fit.score(policies, claims=claims)
    expected = [
        claims["amount"].sum(),
        premium.sum(),
        gini_by_pairs(premium / policies["years"], policies["years"], policies["cost"]),
    ]
    np.testing.assert_allclose(score.loc["amount", ["actual", "expected", "gini"]], expected, rtol=1e-6)
    assert score["loglik"].sum() == pytest.approx(fit.logpdf(policies, claims=claims).sum())
    by_use = fit.actual_vs_expected(policies, "use", claims=claims).loc["amount"]
    np.testing.assert_allclose(by_use["actual"], policies.groupby("use")["cost"].sum())
    with pytest.warns(mglm.MglmWarning, match="exactly one claim"):
        totals = fit.score(policies.assign(amount=policies["cost"]))
    np.testing.assert_allclose(totals.loc["amount", ["actual", "expected", "gini"]], expected, rtol=1e-6)
    with pytest.warns(mglm.MglmWarning) as caught:
        fit.score(policies, claims=claims.iloc[len(claims) // 4 :])
    assert any("25.0% of those counted" in str(own.message) for own in caught)


def test_repeats_sources_and_dropped_rows(book, held_out, tmp_path):
    fit, times = mglm.Model([COUNT, COST]).fit(book.assign(n=1), frequency="n", missing="drop"), held_out.index % 3
    expected = fit.score(held_out.loc[held_out.index.repeat(times)].assign(n=1))
    held_out.assign(n=times).to_parquet(tmp_path / "rows.parquet", row_group_size=700)
    for data in (tmp_path / "rows.parquet", dd.from_pandas(held_out.assign(n=times), 3)):
        pd.testing.assert_frame_equal(fit.score(data), expected)
    with pytest.warns(mglm.MglmWarning, match="leave 30 rows out"):
        fit.score(held_out.assign(n=1, age=held_out["age"].mask(held_out.index < 30)))
    with pytest.raises(mglm.MglmError, match="no observed rows"):
        fit.score(held_out.assign(n=1), where="age < 0")


def test_what_has_no_value_is_nan(book):
    score = mglm.Margin("claims ~ zone", "quasipoisson").fit(book).score(book, where="claims == 0").iloc[0]
    assert score.isna().tolist() == [False, False, False, True, True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_belgian_claims(real):
    policies = real("beMTPL97")
    margin = mglm.Margin("amount ~ coverage + fuel + bs(ageph, 4) + bm", "tweedie(power=1.6)", exposure="expo")
    fit, new = margin.fit(policies, where="id < 100000"), policies.query("id >= 100000")
    rate, score = fit.predict(new, per_unit=True), fit.score(new).iloc[0]
    deviance = metrics.mean_tweedie_deviance(new["amount"] / new["expo"], rate, sample_weight=new["expo"], power=1.6)
    assert score["deviance"] == pytest.approx(deviance * new["expo"].sum())
    assert score["gini"] == pytest.approx(gini_by_pairs(rate, new["expo"], new["amount"]), abs=1e-6)


def test_rates_of_either_sign(book):
    data = book.assign(gain=book["age"] - 45 + 10 * book["claims"] - book["power"])
    fit = mglm.Margin("gain ~ age + zone", "gaussian").fit(data)
    sums = data.assign(one=1).groupby(fit.predict(data).round(9))[["one", "gain"]].sum().cumsum()
    shares = np.vstack([[0, 0], sums / sums.iloc[-1]])
    assert sums.index[0] < 0 and fit.score(data)["gini"].item() == pytest.approx(1 - 2 * np.trapezoid(*shares.T[::-1]))


def test_a_column_with_one_value(book):
    fit = mglm.Model([COUNT, COST]).fit(book)
    for by in ("power", ["power", "use"]):
        table = fit.actual_vs_expected(book, by, where="power == 5")
        assert table.loc["cost", "actual"].sum() == pytest.approx(book.query("power == 5")["cost"].sum())


def test_an_exposure_that_is_only_an_offset(book, held_out):
    fit = mglm.Margin("claims ~ offset(log(years))", "poisson").fit(book)
    with pytest.warns(mglm.MglmWarning, match="exposure='years' in place of the offset"):
        fit.score(held_out)
    with pytest.warns(mglm.MglmWarning) as caught:
        mglm.compare({"offset": fit, "rated": COUNT.fit(book)}, held_out)
    assert any("different exposures" in str(own.message) for own in caught)
