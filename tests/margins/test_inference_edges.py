"""Refusals and rare branches of the tests of terms, the checks of a fit and clustered errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mglm import Margin, MglmError, MglmWarning
from mglm.estimation.inference.two_way_table import interaction_test


def claims(n_rows=200):
    rng = np.random.default_rng(0)
    row = np.arange(n_rows)
    return pd.DataFrame(
        {
            "zone": rng.choice(list("ABC"), n_rows),
            "x": rng.normal(size=n_rows),
            "cost": rng.gamma(2.0, 50.0, n_rows),
            "customer": row % 40,
            "broker": row // 5,
        }
    )


def test_terms_cannot_be_tested_under_constraints():
    margin = Margin("cost ~ zone", "gamma", constraints=[[0, 1, 1, 1]])
    with pytest.raises(MglmError, match="terms cannot be dropped under constraints"):
        margin.term_tests(claims())


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_an_exact_fit_has_no_interactions_to_search():
    data = pd.DataFrame({"zone": ["A", "B", "A"], "use": ["p", "p", "q"], "y": [1.0, 2.0, 4.0]})
    with pytest.raises(MglmError, match="leaves nothing to search"):
        Margin("y ~ zone + use", "gaussian").interaction_tests(data)


@pytest.mark.parametrize("information", [[[0, 0], [0, 0]], [[2, 3], [4, 0]]])
def test_a_table_that_its_main_effects_saturate_has_no_interaction(information):
    information = np.array(information, float)
    test = interaction_test(information / 2, information, information)
    assert (test.df, test.spread, test.likelihood_ratio) == (0, 0, 0)
    assert not test.effects.any()


def test_the_permutation_test_does_not_depend_on_how_the_rows_are_split(tmp_path):
    data = claims(400)
    data["cost"] **= 3
    data[:200].to_parquet(tmp_path / "first.parquet")
    data[200:].to_parquet(tmp_path / "second.parquet")
    margin = Margin("cost ~ zone", "gamma")
    assert_allclose(margin.term_tests(tmp_path), margin.term_tests(data), rtol=1e-5)


def test_a_factor_is_tested_on_too_few_rows_to_have_any_small_ones():
    data = claims(150)
    data["cost"] *= np.where(data["zone"] == "A", 3, 1)
    assert Margin("cost ~ zone", "gamma").term_tests(data).loc["zone", "p_value"] < 1e-3


def test_clusters_cannot_test_a_level_that_lies_in_one_of_them():
    data = claims()
    data.loc[data["customer"] == 0, "zone"] = "D"
    with pytest.warns(MglmWarning) as caught:
        tests = Margin("cost ~ zone + x", "gamma").term_tests(data, cluster="customer")
    assert any("The clusters cannot test" in str(warning.message) for warning in caught)
    assert tests["p_value"].isna().tolist() == [True, False]


def test_a_constrained_level_in_one_cluster_gets_at_least_the_error_of_independent_rows():
    data = claims()
    data.loc[data["customer"] == 0, "zone"] = "D"
    margin = Margin("cost ~ zone", "gamma", constraints=[[0, 1, 1, 1, 1]])
    with pytest.warns(MglmWarning, match="rest on fewer than 5 clusters"):
        clustered = margin.fit(data, cluster="customer").coefficients["std_error"]
    assert (clustered >= 0.999 * margin.fit(data).coefficients["std_error"]).all()


def test_a_summary_counts_the_amounts_of_a_two_part_margin_in_both_ways():
    data = claims()
    data.loc[data.index % 3 == 0, "cost"] = 0
    fit = Margin("cost ~ x", "gamma", occurrence="~ 1").fit(data, cluster=["customer", "broker"])
    assert "The amounts lie in 40 clusters by customer and 40 clusters by broker." in " ".join(str(fit).split())
