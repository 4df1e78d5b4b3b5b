"""Estimates across rows: against SciPy's likelihoods, against a known truth, and against their own spread."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mglm
from mglm import MglmWarning
from mglm.base.bounds import Bounds
from mglm.distributions.shocks.specification import AcrossEntries
from mglm.distributions.ties.estimate import AcrossEstimate, nearest_valid_correlations
from mglm.distributions.ties.panel import Groups, Panel
from mglm.estimation.across.equations import sum_equations
from tests import books
from tests.across.panels import AR1, EXCHANGEABLE, correlation, covariance, ends, given_boxes, model, panel

pytestmark = books.MISFIT

WITHIN, SHARED = correlation(0.45), np.array([[0.4, 0.2], [0.2, 0.25]])


def across_of(fit):
    return fit.dependence.filter(like="across", axis=0)


def test_equal_groups_maximise_the_pairwise_likelihood():
    table = panel(0, [3] * 120, ["poisson"], 1.0, [[0.4]]).sort_values("key")
    fit = model(["poisson"], EXCHANGEABLE).fit(table)
    low, high = np.clip(ends(fit, table), -9, 9).reshape(2, -1, 3)
    pairs = list(combinations(range(3), 2))
    low, high = (np.concatenate([end[:, pair] for pair in pairs]) for end in (low, high))

    def loss(rho):
        return -np.log(stats.multivariate_normal(cov=correlation(rho)).cdf(high, lower_limit=low)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 0.7), options={"xatol": 1e-4}).x
    assert fit.dependence.loc["across.rho", "estimate"] == pytest.approx(best, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["poisson", "amount"], ["gamma", "rare"]])
@pytest.mark.parametrize(
    ("across", "truth", "sizes"),
    [
        (EXCHANGEABLE, SHARED, [1, 2, 5, 8] * 500),
        (EXCHANGEABLE, SHARED, [1, 4, 13, 40] * 200),
        (AR1, 0.6, [1, 2, 5, 20] * 300),
    ],
)
def test_the_truth_is_found(kinds, across, truth, sizes):
    found = model(kinds, across).fit(panel(1, sizes, kinds, WITHIN, truth)).dependence
    labels = ["across.rho"] if across == AR1 else ["across.rho[a]", "across.rho[b]", "across.rho[a,b]"]
    assert list(found.index[1:]) == labels and (found["std_error"] < 0.05).all()
    assert (
        np.abs(found["estimate"] - [0.45, *([truth] if across == AR1 else [0.4, 0.25, 0.2])]) < 3.5 * found["std_error"]
    ).all()


@pytest.mark.slow
def test_groups_of_any_size_go_together():
    # The largest sets the intercept, so it is given no shock, which all the others would then seem to share.
    largest = panel(1, [100_000], ["poisson"], 1.0, [[0.0]]).assign(key=-1)
    table = pd.concat([largest, panel(2, [1, 3, 30] * 300, ["poisson"], 1.0, [[0.05]])])
    with pytest.warns(MglmWarning, match="cluster"):
        found = model(["poisson"], EXCHANGEABLE).fit(table).dependence.loc["across.rho"]
    assert found["lower"] < 0.05 < found["upper"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("across", "truth", "sizes"), [(EXCHANGEABLE, SHARED, [2, 5, 14] * 40), (AR1, 0.5, [2, 6] * 60)]
)
def test_errors_are_the_jackknifes(across, truth, sizes):
    """Each refit leaves three keys out, and runs both stages again."""
    kinds = ["poisson", "gamma"]
    table, own = panel(3, sizes, kinds, WITHIN, truth), model(kinds, across)

    def estimates(fit, column="estimate"):
        return np.append(fit.margins["a"].coefficients[column], fit.dependence[column])

    parts = [estimates(own.fit(table[table["key"] // 3 != i], standard_errors=False)) for i in range(40)]
    assert_allclose(estimates(own.fit(table), "std_error"), np.sqrt(39 * np.var(parts, axis=0)), rtol=0.25)


@pytest.mark.parametrize(("text", "values"), [(EXCHANGEABLE, [0.4, 0.25, 0.2]), (AR1, [0.6])])
def test_the_equations_derivatives_are_their_differences(text, values):
    rng, sizes = np.random.default_rng(0), [1, 3, 7, 15, 25]
    keys = np.repeat(np.arange(5), sizes)
    groups = Groups(keys, np.cumsum(rng.integers(1, 3, keys.size)) * 1.0, np.ones(keys.size))
    logs = np.log(np.sort(rng.uniform(0.05, 0.95, (2, 2, keys.size)), axis=1))
    estimate, every = AcrossEstimate(AcrossEntries.from_argument(text).ties, 2, np.array(values)), range(len(values))

    def terms(step=0.0, shift=0.0):
        sides = [Bounds(*own) for own in logs + shift]
        with np.errstate(all="ignore"):
            return sum_equations(replace(estimate, values=estimate.values + step), every, Panel(groups, sides), True)

    found = terms()
    assert_allclose(found.scores.sum(axis=1), found.totals)
    slopes = [(terms(step).totals - terms(-step).totals) / 2e-5 for step in 1e-5 * np.eye(len(values))]
    assert_allclose(found.jacobian, np.transpose(slopes), rtol=2e-3, atol=2e-3)
    shift, changes = 1e-6 * rng.normal(size=logs.shape), np.zeros(len(values))
    for (equation, response), own in found.by_bounds.items():
        changes[equation] += (own * shift[response]).sum()
    assert_allclose(changes, (terms(shift=shift).totals - terms(shift=-shift).totals) / 2, rtol=2e-3)


def at_maximum_likelihood(fit):
    """The fit whose cdf has the likelihood's dispersions, without the allowance for degrees of freedom."""
    margins = [replace(m, fits=tuple(replace(f, dispersion_factor=1.0) for f in m.fits)) for m in fit._result.margins]
    return replace(fit, _result=replace(fit._result, margins=tuple(margins)))


@pytest.mark.slow
@pytest.mark.parametrize(("across", "truth"), [(EXCHANGEABLE, SHARED), (AR1, 0.6)])
@pytest.mark.parametrize(("kinds", "tolerance"), [(["gaussian", "gamma"], 1e-4), (["poisson", "amount"], 0.04)])
def test_the_likelihood_is_that_of_whole_keys(across, truth, kinds, tolerance):
    table = panel(4, [1, 3, 6] * 25, kinds, WITHIN, truth).sort_values("year")
    texts = None, f"{across[:-1]}, rho={np.asarray(truth).tolist()})"
    plain, tied = (model(kinds, text, "gaussian(rho=0.45)").fit(table) for text in texts)
    gain, (low, high) = 0.0, ends(at_maximum_likelihood(plain), table).reshape(2, -1, 2)
    for rows in table.groupby("key").indices.values():
        matrices = (covariance(table["year"].to_numpy()[rows], WITHIN, own) for own in (truth, 0 * SHARED))
        gain += np.subtract(*(np.log(given_boxes(m, low[rows].ravel(), high[rows].ravel(), 512)[0]) for m in matrices))
    assert tied.loglik - plain.loglik == pytest.approx(gain, rel=tolerance)


@pytest.mark.slow
def test_repeats_are_rows():
    kinds = ["poisson", "rare"]
    table = panel(5, [2, 5, 20] * 60, kinds, WITHIN, SHARED).assign(x=lambda t: np.sign(t["x"])).drop(columns="year")
    counted = table.value_counts().reset_index()
    books.assert_same_fit(
        *(model(kinds, EXCHANGEABLE).fit(own, frequency=f) for own, f in ((counted, "count"), (table, None))), 2e-3
    )


def test_the_units_of_time_change_only_the_power():
    table = panel(6, [4] * 300, ["poisson"], 1.0, 0.5)
    years, days = (
        across_of(model(["poisson"], AR1).fit(own)) for own in (table, table.assign(year=365 * table["year"]))
    )
    assert_allclose(days["estimate"] ** 365, years["estimate"], rtol=1e-3)


def test_a_key_may_be_several_columns():
    table = panel(7, [4] * 200, ["poisson"], 1.0, [[0.3]])
    split = table.assign(region=(table["key"] % 7).astype(str), **{"policy no": table["key"] // 7}).drop(columns="key")
    fits = (
        model(["poisson"], "exchangeable(by=['region', 'policy no'])").fit(split),
        model(["poisson"], EXCHANGEABLE).fit(table),
    )
    assert_allclose(*(fit.dependence for fit in fits), rtol=1e-3)


def test_a_given_rho_is_fixed_and_the_margins_errors_are_clustered():
    table = panel(8, [4] * 200, ["poisson"], 1.0, [[0.3]])
    fit = model(["poisson"], "exchangeable(by='key', rho=0.1)").fit(table)
    clustered = mglm.Margin("a ~ x", "poisson").fit(table, cluster="key")
    assert fit.dependence["estimate"].tolist() == [0.1] and fit.dependence["std_error"].isna().all()
    assert_allclose(fit.margins["a"].coefficients, clustered.coefficients, rtol=1e-4)


def test_rows_that_share_nothing_end_at_zero():
    table = pd.DataFrame({"key": np.arange(400) // 2, "a": [0, 2, 1, 0] * 100})
    with pytest.warns(MglmWarning, match="ended at 0"):
        fit = mglm.Model([mglm.Margin("a ~ 1", "poisson")], across=EXCHANGEABLE).fit(table)
    assert_allclose(fit.predict(table[["key"]], history=table), 0.75, rtol=1e-4)


def test_few_groups_are_warned_of():
    with pytest.warns(MglmWarning, match="8 clusters"):
        model(["poisson"], EXCHANGEABLE).fit(panel(9, [100] * 8, ["poisson"], 1.0, [[0.2]]))


def test_a_margin_whose_scores_are_off_centre_is_named():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"key": np.arange(4000) // 40, "a": rng.poisson(rng.gamma(0.3, 20, 4000))})
    with pytest.warns(MglmWarning) as caught:
        mglm.Model([mglm.Margin("a ~ 1", "poisson")], across=EXCHANGEABLE).fit(table)
    assert any("normal scores of 'a' average" in str(own.message) for own in caught)


def test_the_nearest_valid_matrix_is_the_constrained_least_squares():
    shared, weights = np.array([[0.1, 0.3], [0.3, 0.2]]), np.array([[50.0, 1], [1, 5]])
    found = nearest_valid_correlations(shared, WITHIN, weights)

    def loss(x):
        return (weights * (np.outer(x, x) - shared) ** 2).sum()

    best = optimize.minimize(loss, [0.3, 0.4]).x
    assert_allclose(found, np.outer(best, best), atol=1e-3)


def test_the_interval_of_few_groups_leans_upward():
    found = model(["gaussian"], EXCHANGEABLE).fit(panel(0, [200] * 40, ["gaussian"], 1.0, [[0.02]])).dependence.iloc[0]
    assert found["upper"] - found["estimate"] > 1.2 * (found["estimate"] - found["lower"]) > 0
