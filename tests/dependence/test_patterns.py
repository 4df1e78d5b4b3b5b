"""Zeros and gaps that come from how the data were collected, and copulas that have nothing to join."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mglm
from mglm import Margin, MglmError, MglmWarning, Model

COUNT = Margin("n ~ 1", "poisson")
AVERAGE = Margin("average ~ 1", "gamma")
TWO_PART_COST = Margin("cost ~ 1", "gamma", occurrence="~ 1")
COST_GIVEN_COUNT = Margin("cost ~ 1", "gamma", exposure="n")


def uniforms(rho, rows, dim=2):
    correlations = np.full((dim, dim), rho) + (1 - rho) * np.eye(dim)
    return special.ndtr(np.random.default_rng(7).multivariate_normal(np.zeros(dim), correlations, rows))


def counts_and_costs(rows=3000, rate=0.4):
    rng = np.random.default_rng(3)
    n = rng.poisson(rate, rows)
    return pd.DataFrame({"n": n, "cost": rng.gamma(2 * n, 100)})


def counts_and_averages(rho, rows=3000, rate=0.4):
    u = uniforms(rho, rows)
    return pd.DataFrame({"n": stats.poisson.ppf(u[:, 0], rate), "average": stats.gamma.ppf(u[:, 1], 3)})


@pytest.mark.parametrize(
    "is_missing",
    [
        lambda book: book.n == 0,
        lambda book: book.n > 1,
        lambda book: np.random.default_rng(1).random(len(book)) < np.where(book.n == 0, 0.5, 0.1),
    ],
    ids=["without a claim", "with several claims", "more often without a claim"],
)
def test_two_stages_are_refused_where_another_response_decides_what_is_missing(is_missing):
    book = counts_and_averages(0.5, rate=0.7)
    book.loc[is_missing(book), "average"] = np.nan
    with pytest.raises(MglmError, match="method='joint'"):
        Model([COUNT, AVERAGE]).fit(book, missing="keep")


def test_a_few_zeros_are_enough_to_show_that_the_average_needs_a_claim():
    book = counts_and_averages(0.5, rate=4)
    book.loc[book.n == 0, "average"] = np.nan
    with pytest.raises(MglmError, match="not missing at random"):
        Model([COUNT, AVERAGE], "gumbel").fit(book, missing="keep")


def test_the_refusal_says_what_else_a_joint_fit_needs():
    book = counts_and_averages(0.5).assign(other=np.random.default_rng(1).poisson(1, 3000))
    book.loc[book.n == 0, "average"] = np.nan
    with pytest.raises(MglmError, match="method='joint' and an Archimedean copula"):
        Model([COUNT, AVERAGE, Margin("other ~ 1", "poisson")]).fit(book, missing="keep")


def test_a_response_that_is_missing_by_chance_is_fitted_without_bias():
    book = counts_and_averages(0.5)
    book.loc[::2, "average"] = np.nan
    (rho,) = Model([COUNT, AVERAGE]).fit(book, missing="keep").dependence.itertuples()
    assert abs(rho.estimate - 0.5) < 3 * rho.std_error
    assert rho.std_error < 0.03


@pytest.mark.parametrize("copula", ["independence", "gaussian(rho=0)"])
def test_under_independence_an_average_is_fitted_and_its_total_is_doubted(copula):
    book = counts_and_averages(0)
    book.loc[book.n == 0, "average"] = np.nan
    with pytest.warns(MglmWarning, match="'average' is observed only where 'n' is positive"):
        fit = Model([COUNT, AVERAGE], copula).fit(book, missing="keep")
    assert fit.margins["average"].predict(book).iloc[0] == pytest.approx(book.average.mean())


def test_a_copy_of_the_count_as_exposure_points_to_the_count():
    book = counts_and_costs().assign(claims=lambda rows: rows.n)
    with pytest.warns(MglmWarning, match=r"exposure 'claims' of 'cost' is positive only where 'n' is.*exposure='n'"):
        Model([COUNT, Margin("cost ~ 1", "gamma", exposure="claims")], "independence").fit(book)


@pytest.mark.parametrize("copula", ["gaussian", "independence", "vine"])
def test_a_cost_with_the_zeros_of_its_count_points_to_exposure(copula):
    with pytest.warns(MglmWarning) as caught:
        fit = Model([COUNT, TWO_PART_COST], copula).fit(counts_and_costs())
    (text,) = [str(warning.message) for warning in caught if "same rows" in str(warning.message)]
    assert "Give the margin of 'cost' exposure='n'" in text
    assert text in fit.warnings


def test_a_cost_given_its_count_is_drawn_with_its_claim_and_without_a_warning():
    book = counts_and_costs()
    drawn = Model([COUNT, COST_GIVEN_COUNT]).fit(book).simulate(book, seed=1)
    assert ((drawn.n > 0) == (drawn.cost > 0)).all()


def test_claims_that_cost_nothing_do_not_hide_the_pattern():
    book = counts_and_costs()
    book.loc[::4, "cost"] = 0
    with pytest.warns(MglmWarning, match=r"'cost' is positive only where 'n' is.*Keep occurrence"):
        Model([COUNT, TWO_PART_COST], "independence").fit(book)


def test_a_strong_copula_that_keeps_a_rare_peril_within_a_common_one_is_not_doubted():
    u = uniforms(0.95, 4000)
    book = pd.DataFrame({"a": stats.poisson.ppf(u[:, 0], 1), "b": stats.poisson.ppf(u[:, 1], 0.05)})
    assert not ((book.b > 0) & (book.a == 0)).any()
    assert Model([Margin("a ~ 1", "poisson"), Margin("b ~ 1", "poisson")]).fit(book).warnings == ()


def test_a_table_of_claims_is_told_from_a_table_of_policies():
    policies = pd.DataFrame(stats.poisson.ppf(uniforms(0, 3000, dim=3), 0.5), columns=list("abc"))
    model = Model([Margin(f"{name} ~ 1", "poisson") for name in "abc"])
    assert model.fit(policies).warnings == ()
    distinct_claims = policies.query("a + b + c > 0").value_counts().reset_index()
    with pytest.warns(MglmWarning) as caught:
        model.fit(distinct_claims, frequency="count")
    assert any("No row is zero in all of 'a', 'b', 'c'" in str(warning.message) for warning in caught)


def test_frequent_claims_leave_no_empty_row_by_chance():
    book = pd.DataFrame(stats.poisson.ppf(uniforms(0, 1000), 4.5), columns=list("ab"))
    assert Model([Margin("a ~ 1", "poisson"), Margin("b ~ 1", "poisson")]).fit(book).warnings == ()


@pytest.mark.parametrize(
    "copula",
    [
        "gumbel(theta=3)",
        "student(df=4)",
        "gaussian(rho=[[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]])",
        "clayton(theta=2, rotation=180)",
        ["independence", "frank(theta=2)"],
    ],
)
def test_given_parameters_that_would_join_nothing_are_refused(copula):
    with pytest.raises(MglmError, match="would join nothing"):
        Model([COUNT, COST_GIVEN_COUNT], copula)


@pytest.mark.parametrize("copula", ["gumbel", "vine", "clayton(rotation=180)", ["gaussian", "frank"]])
def test_a_named_copula_that_joins_nothing_warns(copula):
    with pytest.warns(MglmWarning, match="joins nothing"):
        Model([COUNT, COST_GIVEN_COUNT], copula).fit(counts_and_costs())


def test_the_default_copula_joins_nothing_in_silence(tmp_path):
    book = counts_and_costs()
    Model([COUNT, COST_GIVEN_COUNT], "auto").fit(book)
    margins = [{"formula": "n ~ 1", "family": "poisson"}, {"formula": "cost ~ 1", "family": "gamma", "exposure": "n"}]
    model = Model.from_config({"margins": margins, "copula": "gaussian", "method": "joint"})
    model.cross_validate(book, folds=2)
    model.fit(book).save(tmp_path / "model.json")
    assert mglm.load(tmp_path / "model.json").warnings == ()


@pytest.mark.slow
def test_an_average_under_the_joint_fit_gets_no_tariff_and_its_mean_is_doubted(tmp_path):
    book = counts_and_averages(0.5)
    book["average"] = book["average"].where(book["n"] > 0)
    with pytest.warns(MglmWarning, match="is not the premium"):
        Model([COUNT, AVERAGE], method="joint").fit(book, missing="keep").save(tmp_path / "model.json")
    fit = mglm.load(tmp_path / "model.json")
    with pytest.raises(MglmError, match="'average' has no tariff"):
        fit.tariff()
    for predict in (fit.predict, fit.margins["average"].predict):
        with pytest.warns(MglmWarning, match="is not the premium"):
            predict(book)
