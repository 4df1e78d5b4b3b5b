import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Margin
from tests.books import MISFIT

pytestmark = MISFIT


def drawn_curves(figure):
    """Return the lines of the last panel by their labels, each a table with its band; and the exposure beneath."""
    *_, axes = (axes for axes in figure.axes if axes.get_title())
    _neutral, *lines = axes.lines
    curves = {}
    for line, band in zip(lines, axes.collections, strict=True):
        outline = pd.DataFrame(band.get_paths()[0].vertices, columns=["x", "y"]).groupby("x")["y"]
        columns = {"effect": line.get_ydata(), "lower": outline.min(), "upper": outline.max()}
        curves[line.get_label().strip()] = pd.DataFrame(columns).reset_index()
    (stairs,) = figure.axes[-1].patches
    return curves, stairs.get_data()


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["s(age)", "bs(age, 4)", "age + I(age^2)", "s(age, by=fuel)", "age * fuel"])
def test_a_curve_is_the_prediction_over_its_mean_with_the_exposure_beneath(motor, terms):
    fit = Margin(f"claims ~ {terms} + make", "poisson", exposure="years").fit(motor)
    curves, exposure = drawn_curves(fit.plot_relativities())
    assert_allclose(exposure.values, np.histogram(motor["age"], exposure.edges, weights=motor["years"])[0])
    assert list(curves) == (["diesel", "electric", "petrol"] if "fuel" in terms else [""])
    for fuel, curve in curves.items():
        usual = {"make": "u", "fuel": fuel, "years": 1.0}
        mean = np.average(np.log(fit.predict(motor.assign(**usual))), weights=motor["years"])
        assert_allclose(curve.effect, fit.predict(pd.DataFrame({"age": curve.x, **usual})) / np.exp(mean), rtol=2e-3)
        assert curve.effect.between(curve.lower, curve.upper).all()


def test_a_slope_s_band_is_its_error_times_the_distance_from_the_mean(motor):
    fit = Margin("cost ~ log(age)", "gaussian").fit(motor)
    curves, _ = drawn_curves(fit.plot_relativities())
    curve = curves[""]
    distance = np.abs(curve.x - np.log(motor["age"]).mean())
    assert_allclose(curve.upper - curve.effect, 1.96 * fit.coefficients["std_error"].iloc[1] * distance, atol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* times the observed total:mglm.MglmWarning")
def test_every_term_has_a_panel(motor):
    margin = Margin(
        "paid ~ credibility(make:cut(age, 4)) + fuel + s(age)",
        "gamma",
        occurrence="~ bonus",
        parameters={"dispersion": "~ years"},
    )
    figure = margin.fit(motor).plot_relativities()
    figure._repr_png_()
    titles = [axes.get_title() for axes in figure.axes if axes.get_title()]
    assert titles == ["amount: fuel", "occurrence: bonus", "amount: age", "dispersion: years", "amount: make:age"]


@pytest.fixture(scope="module")
def fit(motor):
    return Margin("claims ~ make", "poisson", exposure="years").fit(motor)


@pytest.mark.slow
def test_a_numeric_column_is_plotted_in_bands_from_end_to_end(fit, motor):
    axes = fit.plot_actual_vs_expected(motor, "age").axes[0]
    spans = [[int(end) for end in label.get_text().split("–")] for label in axes.get_xticklabels()]
    assert len(spans) <= 30 and (spans[0][0], spans[-1][-1]) == (18, 79)
    parts = [motor[motor["age"].between(span[0], span[-1])] for span in spans]
    assert sum(map(len, parts)) == len(motor) and len(fit.actual_vs_expected(motor, "age")) == 62
    assert_allclose(axes.lines[0].get_ydata(), [part["claims"].sum() / part["years"].sum() for part in parts])


def test_two_columns_give_every_combination(fit, motor):
    table = fit.actual_vs_expected(motor, ["cut(risk, 4)", "fuel"])
    assert table.index.names == ["risk", "fuel"] and len(table) == 12
    assert_allclose(table["exposure"].groupby(level=0, observed=True).sum(), motor["years"].sum() / 4, rtol=0.021)
    table = fit.actual_vs_expected(motor, ["bonus", "fuel"])
    sums = motor.assign(mean=fit.predict(motor)).groupby(["bonus", "fuel"])[["claims", "mean"]].sum()
    assert_allclose(table[["actual", "expected"]], sums)
    shown = fit.plot_actual_vs_expected(motor, ["bonus", "fuel"]).axes[0].images[0].get_array()
    assert_allclose(shown, table["ratio"].to_numpy().reshape(8, 3).T.clip(0.5, 2))


@pytest.mark.parametrize(
    ("by", "message"), [(["age", "make", "fuel"], "list of two"), ("cut(make, 3)", "must hold numbers")]
)
def test_a_grouping_that_cannot_be_is_refused(fit, motor, by, message):
    with pytest.raises(mglm.MglmError, match=message):
        fit.actual_vs_expected(motor, by)


def test_a_table_by_a_term_that_learns_is_by_its_column(motor):
    fit = Margin("claims ~ fuse(make) + credibility(area)", "poisson", exposure="years").fit(motor)
    for term, column in (("fuse(make)", "make"), ("credibility(area)", "area")):
        assert_allclose(fit.actual_vs_expected(motor, term), fit.actual_vs_expected(motor, column))
