"""Costs of rows with many claims: the check of their averages, and the prices of far layers on them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mglm import Margin, MglmError, MglmWarning, Model

pytestmark = pytest.mark.filterwarnings("ignore::mglm.MglmWarning")

COUNT = Margin("n ~ 1", "poisson", exposure="years")
READING = "is read as a count of claims"


def make_cells(n_rows=600):
    """Return cells of 1 to about 500 claims, with several kinds of cost."""
    rng = np.random.default_rng(3)
    cells = pd.DataFrame({"years": np.exp(rng.uniform(0, 6.2, n_rows))})
    cells["n"] = np.maximum(rng.poisson(cells["years"]), 1)
    cells["summed"] = [rng.lognormal(5, 1, n).sum() for n in cells["n"]]
    cells["unchanging"] = cells["n"] * rng.lognormal(5, 1, n_rows)
    return cells


CELLS = make_cells()


@pytest.mark.parametrize(("family", "spread"), [("lognormal", "dispersion"), ("burr", "power")])
def test_averages_that_narrow_get_one_warning_whose_remedy_works(family, spread):
    (warning,) = Margin("summed ~ 1", family, exposure="n").fit(CELLS).warnings
    assert "many claims is overstated" in warning
    assert f"parameters={{'{spread}': '~ log(n)'}}, and add log(n)" in warning
    mended = Margin("summed ~ log(n)", family, exposure="n", parameters={spread: "~ log(n)"}).fit(CELLS)
    assert not mended.warnings


@pytest.mark.parametrize(("power", "effect"), [(0.3, "understated"), (-0.3, "overstated")])
def test_averages_that_move_with_the_count_get_a_warning_of_that_direction(power, effect):
    cells = CELLS.assign(cost=CELLS["unchanging"] * CELLS["n"] ** power)
    (warning,) = Margin("cost ~ 1", "lognormal", exposure="n").fit(cells).warnings
    assert f"many claims are {effect}. Add log(n)" in warning
    assert not Margin("cost ~ log(n)", "lognormal", exposure="n").fit(cells).warnings


def test_a_limit_on_the_total_is_not_taken_for_narrow_averages():
    cells = CELLS.assign(cost=CELLS["unchanging"].clip(upper=10_000), at_limit=CELLS["unchanging"] > 10_000)
    assert not Margin("cost ~ 1", "lognormal", exposure="n", censored="at_limit").fit(cells).warnings


def test_an_exposure_that_no_margin_models_is_said_to_be_read_as_a_count():
    cost = Margin("summed ~ 1", "lognormal", exposure="n")
    assert "offset(log(n))" in cost.fit(CELLS).warnings[0]
    assert READING in " ".join(str(Margin("unchanging ~ 1", "lognormal", exposure="n").fit(CELLS)).split())
    assert READING not in " ".join(str(Model([COUNT, cost]).fit(CELLS)).split())


@pytest.mark.slow
@pytest.mark.parametrize("draws", [None, 4096])
def test_a_far_layer_on_claims_that_depend_on_their_count_is_accurate(draws):
    fit = Model([COUNT, Margin("summed ~ log(n)", "gamma", exposure="n")]).fit(CELLS)
    row = pd.DataFrame({"years": [400.0]})
    counts = np.arange(200, 800)
    chances = stats.poisson.pmf(counts, fit.predict(row)["n"].iloc[0])
    margin = fit.margins["summed"]
    shapes = counts / margin.parameters["dispersion"]
    intercept, slope = margin.coefficients["estimate"]
    means = counts * np.exp(intercept + slope * np.log(counts))
    deductible = round(1.4 * chances @ means)
    mean_beyond = means * stats.gamma.sf(deductible, shapes + 1, scale=means / shapes)
    exact = chances @ (mean_beyond - deductible * stats.gamma.sf(deductible, shapes, scale=means / shapes))

    with warnings.catch_warnings(action="error", category=MglmWarning):
        price = fit.expected(row, {"layer": f"max(summed - {deductible}, 0)"}, draws=draws).iloc[0]
    assert price["layer"] == pytest.approx(exact, rel=0.01)
    assert abs(price["layer"] - exact) <= price["layer_error"]


@pytest.mark.slow
def test_a_far_layer_on_claims_without_a_variance_keeps_its_sign():
    losses = pd.DataFrame({"loss": stats.burr12.rvs(1.8, 1, size=3000, random_state=1)})
    fit = Model([Margin("loss ~ 1", "burr")]).fit(losses)
    terms = {"ceded": "max(loss - 1e12, 0)", "negated": "min(1e12 - loss, 0)"}
    for seed in range(6):
        price = fit.expected(losses.head(1), terms, draws=256, seed=seed).iloc[0]
        assert price["ceded"] >= 0 >= price["negated"]


def test_a_cost_given_without_its_conditional_count_is_refused_for_that_cause():
    rng = np.random.default_rng(0)
    cells = CELLS.assign(large=rng.binomial(CELLS["n"], 0.4))
    cells["cost"] = rng.gamma(cells["large"], 100)
    chain = [COUNT, Margin("large ~ 1", "binomial", exposure="n"), Margin("cost ~ 1", "gamma", exposure="large")]
    with pytest.raises(MglmError, match="its count is itself conditional on another count"):
        Model(chain).fit(cells).predict(cells, given=["cost"])
