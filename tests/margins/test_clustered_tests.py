"""Tests of terms under clusters, against Wald tests of statsmodels and against terms that are known to be useless."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from mglm import Margin, MglmWarning


def fleets(seed, size=100, rows=1000):
    """Only `x` has an effect. `zone` and `age` are the fleet's, and a fleet's rows share a risk."""
    rng = np.random.default_rng(seed)
    fleet = rng.integers(size, size=rows)
    x = rng.normal(size=rows)
    risk = 0.3 * x + 0.6 * rng.normal(size=size)[fleet]
    columns = {"fleet": fleet, "zone": np.array(list("abcd"))[fleet % 4], "age": rng.uniform(size=size)[fleet], "x": x}
    return pd.DataFrame(columns).assign(n=rng.poisson(np.exp(risk)), y=risk + 0.5 * rng.normal(size=rows))


def test_one_coefficient_of_a_linear_model_gets_the_wald_test():
    rows = fleets(0)
    tests = Margin("y ~ x + age", "gaussian").term_tests(rows, cluster="fleet")
    peer = smf.ols("y ~ x + age", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows.fleet, "use_correction": False}
    )
    wald = peer.tvalues[["x", "age"]] ** 2 * 97 / 100
    assert_allclose(tests["likelihood_ratio"], wald, rtol=1e-4)
    assert_allclose(tests["p_value"], stats.f.sf(wald, 1, 97), rtol=0.01)
    assert_allclose(tests["aic_change"], wald - 2, rtol=1e-4)


def test_a_factor_is_close_to_the_wald_test_in_two_ways():
    rows = fleets(1, size=400, rows=4000).assign(month=lambda table: table.index % 200)
    tests = Margin("n ~ x + zone", "poisson").term_tests(rows, cluster=["fleet", "month"])
    peer = smf.glm("n ~ x + zone", rows, family=sm.families.Poisson())
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": rows[["fleet", "month"]].to_numpy()})
    wald = peer.wald_test_terms(scalar=True).table.loc["zone", "statistic"]
    assert tests.loc["zone", "likelihood_ratio"] == pytest.approx(wald, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "family"), [("n ~ x + zone", "poisson"), ("y ~ x + s(age)", "gaussian")])
def test_a_useless_term_is_rarely_significant_and_a_real_one_is(formula, family):
    margin = Margin(formula, family)
    p_values = np.array([margin.term_tests(fleets(seed), cluster="fleet")["p_value"] for seed in range(30)])
    assert (p_values[:, 0] < 0.001).all()
    assert (p_values[:, 1] < 0.05).sum() <= 4


@pytest.mark.slow
def test_both_parts_and_another_parameter_are_tested():
    rows = fleets(2, rows=3000)
    rows["cost"] = np.exp(rows.y) * (rows.n > 0)
    margin = Margin("cost ~ zone", "lognormal", occurrence="~ x + zone", parameters={"dispersion": "~ age"})
    clustered = margin.term_tests(rows, cluster="fleet")
    ordinary = margin.term_tests(rows)
    assert list(clustered.index) == list(ordinary.index)
    effects = ordinary["likelihood_ratio"] / clustered["likelihood_ratio"]
    assert effects["occurrence.x"] == pytest.approx(1, abs=0.4)
    assert effects[["occurrence.zone", "zone"]].min() > 3


@pytest.mark.parametrize("term", ["C(fleet)", "credibility(fleet)"])
def test_an_effect_of_the_clusters_themselves_cannot_be_tested(term):
    with pytest.warns(MglmWarning) as caught:
        tests = Margin(f"y ~ x + {term}", "gaussian").term_tests(fleets(3, size=40), cluster="fleet")
    assert any(f"cannot test '{term}'" in str(warning.message) for warning in caught)
    assert tests.loc[term].drop("df").isna().all()
    assert tests.loc["x", "p_value"] < 0.001


def test_a_smooth_that_is_nearly_straight_keeps_its_power_where_clusters_do_not_matter():
    rng = np.random.default_rng(4)
    rows = fleets(4)
    rows["y"] = 0.14 * rows.age + 0.5 * rng.normal(size=len(rows))
    straight = smf.ols("y ~ age", rows).fit(cov_type="cluster", cov_kwds={"groups": rows.fleet}).pvalues["age"]
    assert 1e-5 < straight < 0.01
    assert Margin("y ~ s(age)", "gaussian").term_tests(rows, cluster="fleet")["p_value"].iloc[0] < 0.05
