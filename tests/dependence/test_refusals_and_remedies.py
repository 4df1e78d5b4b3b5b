"""What the second stage refuses, and the remedies that its messages name."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mglm import Margin, MglmError, MglmWarning, Model
from tests import books

TWO_NORMALS = [Margin("a ~ 1", "gaussian"), Margin("b ~ 1", "gaussian")]


def normal_pair(rho, rows):
    scores = stats.norm.ppf(books.gaussian(np.array([[1, rho], [rho, 1]]), rows))
    return pd.DataFrame(scores, columns=["a", "b"])


def with_b_often_missing_where_a_is_low(book):
    is_observed = np.random.default_rng(0).random(len(book)) < np.where(book["a"] > 0, 0.7, 0.3)
    return book.assign(b=book["b"].where(is_observed))


def test_responses_that_determine_one_another_are_named():
    book = normal_pair(0.3, 200)
    book["c"] = book["a"] + 1
    with pytest.raises(MglmError, match=r"'a'.*'c' determine one another") as refusal:
        Model([*TWO_NORMALS, Margin("c ~ 1", "gaussian")], "gaussian").fit(book)
    assert "'b'" not in str(refusal.value)


def test_if_every_candidate_fails_each_reason_is_given():
    book = normal_pair(0.3, 200)
    book["b"] = book["a"] + 1
    with pytest.raises(MglmError, match=r"No copula could be fitted. gaussian: The responses .* student: The resp"):
        Model(TWO_NORMALS, ["gaussian", "student"]).fit(book)


def test_a_margin_that_fits_exactly_leaves_nothing_to_join():
    book = normal_pair(0.3, 64).assign(zone=["north", "south"] * 32, b=[1.0, 3.0] * 32)
    with pytest.raises(MglmError, match=r"Margin 'b': .* its formula fits it exactly"):
        Model([Margin("a ~ 1", "gaussian"), Margin("b ~ zone", "gaussian")], "gaussian").fit(book)


def test_a_formula_must_write_its_count_as_the_margin_does():
    margins = [Margin("min(n, 4) ~ 1", "poisson"), Margin("cost ~ log(n)", "gamma", exposure="min(n, 4)")]
    with pytest.raises(MglmError, match=r"not known from its count.*min\(n, 4\)"):
        Model(margins)


def test_a_count_in_a_formula_needs_a_distribution():
    margins = [Margin("n ~ 1", "quasipoisson"), Margin("cost ~ log(n)", "gamma", exposure="n")]
    with pytest.raises(MglmError, match=r"has its count 'n' in a formula.*has no likelihood"):
        Model(margins)


def test_mild_selection_is_refused_between_dependent_responses():
    book = with_b_often_missing_where_a_is_low(normal_pair(0.6, 1500))
    with pytest.raises(MglmError, match=r"'b' is observed depends on 'a'.*where='a > 0'.*use method='joint'\.$"):
        Model(TWO_NORMALS, "gaussian").fit(book, missing="keep")


def test_mild_selection_is_only_a_doubt_between_independent_responses():
    book = with_b_often_missing_where_a_is_low(normal_pair(0.0, 1500))
    with pytest.warns(MglmWarning, match="The margin of 'b' describes the rows that have it"):
        Model(TWO_NORMALS, "gaussian").fit(book, missing="keep")


def test_selection_under_ties_across_rows_names_clusters_as_the_way_to_a_joint_fit():
    book = with_b_often_missing_where_a_is_low(normal_pair(0.6, 1500)).assign(customer=np.arange(1500) // 3)
    with pytest.raises(MglmError, match="method='joint' and cluster in place of across"):
        Model(TWO_NORMALS, "gaussian", across="exchangeable(by='customer')").fit(book, missing="keep")


def test_a_joint_fit_under_selection_does_not_trust_the_choice_of_copula():
    book = with_b_often_missing_where_a_is_low(normal_pair(0.6, 1000))
    with pytest.warns(MglmWarning, match="misleads the two-stage fits that chose the copula"):
        Model(TWO_NORMALS, ["frank", "clayton(rotation=180)"], method="joint").fit(book, missing="keep")


def test_a_count_within_another_is_told_to_be_binomial():
    rng = np.random.default_rng(0)
    claims = rng.poisson(0.7, 1000)
    book = pd.DataFrame({"n": claims, "paid": rng.binomial(claims, 0.6)})
    with pytest.warns(MglmWarning, match="Give the margin of 'paid' exposure='n' and the binomial family"):
        Model([Margin("n ~ 1", "poisson"), Margin("paid ~ 1", "poisson")], "independence").fit(book)


def test_a_formula_for_the_dependence_takes_no_ties_after_the_fit():
    book = normal_pair(0.5, 200).assign(zone=["north", "south"] * 100)
    fit = Model(TWO_NORMALS, "gaussian", dependence="~ zone").fit(book)
    with pytest.raises(MglmError, match="across does not go with a formula for the dependence"):
        fit.with_copula(across="exchangeable(by='customer', rho=0.1)")
