"""The refusals and the rare branches of diagnostics and results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from mglm.diagnostics.validation.scores import gini
from tests import books

RESPONSES = ["y0", "y1", "y2"]


@pytest.fixture(scope="module")
def counts():
    return books.counts(books.clayton(1.0, 3, 400), frequency=2.0)


def independent_fit(table, responses):
    margins = [mglm.Margin(f"{name} ~ use", "poisson", exposure="years") for name in responses]
    return mglm.Model(margins, "independence").fit(table)


@pytest.fixture(scope="module")
def fit(counts):
    return independent_fit(counts, RESPONSES)


@pytest.fixture(scope="module")
def comparison(fit, counts):
    held_out = books.counts(books.clayton(1.0, 3, 400, seed=1), seed=1, frequency=2.0)
    return mglm.compare({"old": fit.margins["y0"], "new": fit}, held_out)


def test_the_gini_pools_tied_rates_in_any_order():
    # The two rates have half the exposure each, and the lower has a quarter of the claims.
    rate = np.array([2.0, -0.0, 2.0, 0.0])
    assert gini(rate, np.ones(4), actual=np.array([3.0, 1.0, 0.0, 0.0])) == 0.25


def test_a_margin_without_terms_has_no_relativities_to_plot(counts):
    margin = mglm.Margin("y0 ~ 1", "poisson", exposure="years").fit(counts)
    with pytest.raises(mglm.MglmError, match="'y0' has no term to plot"):
        margin.plot_relativities()


def test_a_lift_needs_rows_with_information(fit, counts):
    with pytest.raises(mglm.MglmError, match="Lift needs observed rows"):
        fit.margins["y0"].lift(counts.assign(years=0.0, y0=0))


def test_joint_claims_need_two_responses(counts):
    with pytest.raises(mglm.MglmError, match="two responses that the copula joins, and the model has 1"):
        independent_fit(counts, ["y0"]).joint_claims(counts)


def test_joint_tails_need_rows(fit, counts):
    with pytest.raises(mglm.MglmError, match="no observed rows"):
        fit.plot_dependence(counts, where="years > 5")


def test_joint_claims_leave_out_rows_without_exposure(fit, counts):
    tied = fit.with_copula("clayton(theta=1)")
    unexposed = counts.head(30).assign(years=0.0, y0=0, y1=0, y2=0)
    with_unexposed = tied.joint_claims(pd.concat([unexposed, counts], ignore_index=True))
    pd.testing.assert_frame_equal(with_unexposed, tied.joint_claims(counts))


def test_the_rosenblatt_transform_of_a_policy_without_claims(fit, counts):
    policy = counts.head(1).assign(y0=0, y1=0, y2=0)
    no_claim = stats.poisson.cdf(0, fit.predict(policy).to_numpy()[0])
    # Clayton's copula at θ = 1, of the first one, two and three responses.
    joint = 1 / (np.cumsum(1 / no_claim) - [0, 1, 2])
    conditional = joint / [1, *joint[:-1]]

    uniforms = fit.with_copula("clayton(theta=1)").rosenblatt(policy, np.random.default_rng(0))
    assert_allclose(uniforms.to_numpy()[0], conditional * np.random.default_rng(0).random(3), rtol=1e-6)


def test_a_comparison_refuses_a_premium_that_one_fit_lacks(comparison):
    with pytest.raises(mglm.MglmError, match="The fit 'old' does not have 'y1'"):
        comparison.double_lift("y1")


def test_a_dislocation_refuses_edges_that_are_not_numbers(comparison):
    with pytest.raises(mglm.MglmError, match="edges must be increasing changes"):
        comparison.dislocation("y0", edges=["10%"])


def test_a_portfolio_needs_the_edges_of_its_bands(fit, counts):
    with pytest.raises(mglm.MglmError, match=r"edges of its bands here, as in cut\(age, "):
        fit.portfolio(counts, by="cut(age, 4)")


def test_an_infinite_mean_is_warned_of_in_a_score_and_is_not_allocated():
    rng = np.random.default_rng(0)
    losses = pd.DataFrame({"loss": stats.lomax.rvs(0.6, size=300, random_state=rng)})
    heavy = mglm.Model([mglm.Margin("loss ~ 1", "lomax")], "independence").fit(losses)
    portfolio = heavy.portfolio(losses.head(3), draws=2000, seed=0)

    with pytest.warns(mglm.MglmWarning, match="'loss': the fitted tail is so heavy"):
        assert heavy.score(losses).loc["loss", "expected"] == np.inf
    with pytest.warns(mglm.MglmWarning), pytest.raises(mglm.MglmError, match="TVaR is infinite"):
        portfolio.allocation()


def test_each_result_has_a_summary_for_notebooks(fit, counts, comparison):
    results_by_heading = {
        "y0 ~ use": fit.margins["y0"],
        "Base rates": fit.tariff(),
        "Scores": comparison,
        "10 draws of the book&#x27;s totals": fit.portfolio(counts, draws=10, seed=0),
    }
    for heading, result in results_by_heading.items():
        page = result._repr_html_()
        assert f"<h4>{heading}</h4>" in page
        assert "<table><tr><th" in page


def test_a_fitted_margin_has_its_link(fit):
    assert fit.margins["y0"].link.name == "log"


def test_a_read_only_mapping_copies_and_merges_into_plain_dicts(fit):
    margins = fit.margins
    copy = margins.copy()
    del copy["y0"]
    assert list(copy) == ["y1", "y2"]
    assert list(margins) == RESPONSES
    assert {"y0": None, "extra": 1} | margins == {"extra": 1, **margins}
