"""Two fits, or several folds, are measured with one yardstick, and on their whole premiums."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mglm
from mglm import Margin, MglmError, MglmWarning, Model

pytestmark = pytest.mark.filterwarnings("ignore:.* family understates:mglm.MglmWarning")
COUNT = Margin("n ~ x", "poisson")


def policies(seed, rows=3000, trend=1.0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=rows), "years": rng.choice([0.5, 1.0], rows)})
    table["n"] = rng.poisson(trend * 0.4 * np.exp(0.8 * table["x"]) * rng.gamma(4, 0.25, rows))
    table["small"] = rng.gamma(2 * table["n"], 200)
    table["large"] = rng.gamma(2 * table["n"], 600)
    return table.assign(cost=table["small"] + table["large"], days=365 * table["years"])


TRAINING = policies(0)
HELD_OUT = policies(1)


def compared(first, second):
    fits = {"old": first.fit(TRAINING), "new": second.fit(TRAINING)}
    return mglm.compare(fits, HELD_OUT), fits


def costs(*names):
    return Model([COUNT, *(Margin(f"{name} ~ 1", "gamma", exposure="n") for name in names)], "independence")


@pytest.mark.parametrize(("response", "family"), [("n", "negative_binomial"), ("cost", "tweedie")])
def test_deviances_are_at_the_first_fits_shape(response, family):
    comparison, fits = compared(Margin(f"{response} ~ 1", family), Margin(f"{response} ~ x", family))
    shape = fits["old"].parameters
    oracle = (
        sm.families.Tweedie(var_power=shape["power"])
        if family == "tweedie"
        else sm.families.NegativeBinomial(alpha=shape["dispersion"])
    )
    expected = [oracle.deviance(HELD_OUT[response], fit.predict(HELD_OUT)) for fit in fits.values()]
    assert_allclose(comparison.scores["deviance"], expected)
    assert expected[1] < expected[0]


def tweedie(**options):
    return Margin("cost ~ x", "tweedie(power=1.4)", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "has_deviance", "has_loglik"),
    [
        (COUNT, Margin("n ~ x", "negative_binomial"), False, True),
        (COUNT, Margin("n ~ x", "quasipoisson"), True, False),
        (tweedie(exposure="years"), tweedie(exposure="days"), False, True),
        (tweedie(), tweedie(weights="years > 0"), False, True),
        (tweedie(), costs("cost"), False, False),
    ],
)
def test_what_is_not_on_one_scale_is_blank(first, second, has_deviance, has_loglik):
    scores = compared(first, second)[0].scores
    shared = scores.xs(scores.index[0][1], level="response")
    assert shared["deviance"].notna().tolist() == [has_deviance] * 2
    assert shared["loglik"].notna().all() == has_loglik


def test_folds_share_one_scale_with_other_formulas():
    flat, true = (Margin(f"n ~ {terms}", "negative_binomial").cross_validate(TRAINING, 2) for terms in ("1", "x"))
    assert (true["deviance"] < flat["deviance"]).all()
    halves = TRAINING.assign(half=TRAINING.index % 2)
    folds = Margin("n ~ 1", "negative_binomial").cross_validate(halves, 2, groups="half")
    other_mean = 1 - halves["half"]
    means = other_mean.map(halves.groupby("half")["n"].mean())
    expected = sm.families.NegativeBinomial(alpha=0.3).deviance(halves["n"], means)
    assert folds["deviance"].sum() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "actual"),
    [
        (["small"], ["small", "large"], "cost"),
        (["small", "large"], ["small"], "cost"),
        (["cost"], ["small", "large"], "cost"),
    ],
)
def test_a_premium_has_all_the_costs_of_its_fit(old, new, actual):
    comparison, fits = compared(costs(*old), costs(*new))
    premiums = [fit.predict(HELD_OUT).drop(columns="n").sum(axis=None) for fit in fits.values()]
    for table in (comparison.dislocation(), comparison.double_lift()):
        assert_allclose(table[["actual", "old", "new"]].sum(), [HELD_OUT[actual].sum(), *premiums])


def test_costs_that_may_overlap_and_counts_against_amounts():
    comparison, _ = compared(costs("cost"), costs("large"))
    with pytest.warns(MglmWarning, match="too much if they overlap"):
        comparison.dislocation()
    with pytest.raises(MglmError, match="'old' does not have 'large'"):
        comparison.dislocation("large")
    comparison, _ = compared(COUNT, costs("cost"))
    assert comparison.dislocation()["actual"].sum() == HELD_OUT["n"].sum()


@pytest.mark.filterwarnings("ignore:.* is positive in exactly the same rows:mglm.MglmWarning")
def test_a_row_that_only_the_new_fit_charges_is_in_the_top_band():
    training, held_out = (
        table.assign(covered=table["years"] * (table["x"] > 0), small=table["small"] * (table["x"] > 0))
        for table in (TRAINING, HELD_OUT)
    )
    partly = Margin("small ~ 1", "tweedie(power=1.4)", exposure="covered")
    fits = {"old": partly.fit(training), "new": Model([partly, tweedie()], "independence").fit(training)}
    comparison = mglm.compare(fits, held_out)
    is_covered = held_out["x"] > 0
    assert comparison.dislocation(edges=[1e6])["rows"].tolist() == [is_covered.sum(), (~is_covered).sum()]
    assert comparison.double_lift()["rows"].sum() == len(held_out)
    assert comparison.plot_double_lift().axes and comparison.plot_dislocation().axes
