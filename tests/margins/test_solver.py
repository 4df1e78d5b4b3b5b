"""Fits that have no maximum, or an awkward one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mglm import Margin, MglmError, MglmWarning
from mglm.engine.newton import Point, Solver, Stop
from mglm.findings import record_warnings
from mglm.numerics.information import Information


def fit(formula, family, columns, **options):
    return Margin(formula, family, **options).fit(pd.DataFrame(columns))


@pytest.mark.parametrize("spoilt", ["value", "score", "information"])
def test_a_nan_is_never_a_maximum(spoilt):
    def likelihood(x):
        bad = {spoilt: np.nan} if x[0] > 1 else {}
        value, score = bad.get("value", -((x[0] - 3) ** 2) / 2), np.array([bad.get("score", 3 - x[0])])
        return Point(x, value, score, Information(np.array([[bad.get("information", 1.0)]])))

    solver = Solver(likelihood)
    with np.errstate(all="ignore"):
        point = solver.run(solver.at(np.zeros(1)), 1e-6)
    assert point.stop != Stop.CONVERGED and point.is_finite and point.distance >= 2


def test_a_separated_covariate_is_named_beside_a_level_without_claims():
    with pytest.warns(MglmWarning) as caught:
        fit("y ~ g + z", "poisson", {"g": list("ppqqqrr"), "z": [0, 2, 0, 0, 2, 0, 0], "y": [2, 0, 5, 1, 0, 0, 0]})
    level, covariate = (str(warning.message) for warning in caught)
    assert "'r' has no claims" in level and "along 'z', so" in covariate


@pytest.mark.parametrize(
    ("family", "y"),
    [("binomial", [1, 0, 0, 0, 0, 0]), ("gaussian", [2, 5, 3, 0, 0, 0]), ("gaussian", [2, 5, 3, -4, 1, 0.5])],
)
@pytest.mark.parametrize("x", [[0, 0, 0, 1, 1, 1], list("aaabbb")])
def test_a_mean_that_the_log_link_can_only_approach(family, y, x):
    with pytest.warns(MglmWarning) as caught:
        found = fit("y ~ x", family, {"x": x, "y": y}, link="log")
    assert "no finite estimate" in str(caught[0].message) and len(caught) == 1
    with record_warnings():
        assert_allclose(found.predict(pd.DataFrame({"x": x}))[[0, 5]], [np.mean(y[:3]), 0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial", "tweedie"])
def test_an_offset_without_its_log_is_named(family):
    with pytest.warns(MglmWarning):
        fitted = fit("y ~ offset(days)", family, {"days": [40, 90, 65, 120], "y": [1, 3, 2, 6]})
    assert "write offset(log(days))" in fitted.warnings[0]
    with pytest.raises(MglmError, match=r"The fit failed.*write offset\(log\(days\)\)"):
        fit("y ~ offset(days)", family, {"days": [365, 800, 365, 1200], "y": [1, 3, 2, 6]})


@pytest.mark.parametrize("intercept", ["1", "0 + one"])
def test_a_start_is_found_inside_an_offsets_reach(intercept):
    columns = {"o": [0, -20, 0], "y": [4, 2, 4], "one": "a"}
    found = fit(f"y ~ {intercept} + offset(o)", "poisson", columns, link="identity", estimator="mle")
    # The root of 8/β + 2/(β − 20) = 3.
    assert found.coefficients["estimate"].iloc[0] == pytest.approx((70 + np.sqrt(2980)) / 6)


def test_an_offset_does_not_turn_chances_into_certainties():
    columns = {"g": list("aaaabbbb"), "t": 0.25, "y": [1, 0, 0, 0, 1, 1, 0, 0]}
    found = fit("y ~ g + offset(log(t))", "binomial", columns, link="log", estimator="mle")
    assert_allclose(found.coefficients["estimate"], [0, np.log(2)], atol=1e-6)


def test_the_advice_to_centre_works():
    columns = {"t": np.arange(2011, 2021), "y": [9, 11, 15, 14, 12, 11, 13, 16, 19, 26]}
    with pytest.raises(MglmError, match=r"centre the column instead, as in I\(\(t - 2015.5\)\^2\)"):
        fit("y ~ t + I(t^2) + I(t^3)", "poisson", columns)
    assert fit("y ~ t + I((t - 2015.5)^2) + I((t - 2015.5)^3)", "poisson", columns).deviance < 1


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "tweedie(power=1.5)"])
@pytest.mark.parametrize("scale", [1e-10, 1e8])
@pytest.mark.parametrize("options", [{}, {"truncated": "0.5"}])
@pytest.mark.filterwarnings("ignore:.* family understates:mglm.MglmWarning")
def test_the_scale_of_weights_changes_no_coefficient(family, scale, options):
    columns = {"x": [0, 0, 0, 1, 1, 1] * 3, "y": [1, 2, 9, 5, 15, 4] * 3, "w": [1, 2] * 9}
    plain, scaled = (
        fit("y ~ x", family, columns, weights=weights, estimator="mle", **options) for weights in ("w", f"w * {scale}")
    )
    assert_allclose(scaled.coefficients["estimate"], plain.coefficients["estimate"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_repeats_do_not_spoil_the_start_beside_an_empty_combination():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.choice(list("xyz"), 3000), "b": rng.choice(list("pq"), 3000), "ten": 10})
    data = data.assign(y=rng.gamma(2, 500, 3000)).query("a != 'z' or b != 'q'")
    once, repeated = (Margin("y ~ a * b", "gb2").fit(data, frequency=own) for own in (None, "ten"))
    assert repeated.loglik == pytest.approx(10 * once.loglik, abs=0.01)
    assert repeated.steps < 60
