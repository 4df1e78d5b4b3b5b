"""Parameter risk in a dispersion that is known only together with a power, or hardly at all."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.small_tables import square
from mglm import Margin, MglmWarning, Model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
@pytest.mark.parametrize("unit", [1, 10_000])
def test_an_estimated_tweedie_power_adds_little_to_a_reserves_risk_in_any_currency(unit):
    cells = square("gamma", 0.5, np.random.default_rng(0))
    cells["motor"] = unit * np.random.default_rng(1).gamma(cells["motor"] ** 0.5, cells["motor"] ** 0.5)
    known, future = cells.query("origin + lag < 10"), cells.query("origin + lag >= 10")

    def fit_and_deviation(family):
        fit = Model([Margin("motor ~ C(origin) + C(lag)", family)]).fit(known)
        return fit, fit.portfolio(future, 400, seed=1, parameter_risk=True).totals["motor"].std()

    fit, with_estimated_power = fit_and_deviation("tweedie")
    power = fit.margins["motor"].parameter_table.loc["power"]
    assert power["std_error"] > 0.1
    _, with_fixed_power = fit_and_deviation(f"tweedie(power={power['estimate']})")
    assert with_estimated_power == pytest.approx(with_fixed_power, rel=0.15)


def test_a_lognormals_mean_that_a_thin_levels_dispersion_raises_is_warned_of():
    table = pd.DataFrame({"zone": np.repeat(list("abc"), [200, 200, 5])})
    table["y"] = np.random.default_rng(0).lognormal(5, 1.5, len(table))
    fit = Model([Margin("y ~ zone", "lognormal", parameters={"dispersion": "~ zone"})]).fit(table)
    with pytest.warns(MglmWarning, match="in 5 rows the dispersion is so uncertain"):
        fit.portfolio(table, 20, seed=1, parameter_risk=True)

    well_known = table.query("zone != 'c'")
    totals = fit.portfolio(well_known, 200, seed=1, parameter_risk=True).totals
    assert totals["y"].mean() == pytest.approx(fit.predict(well_known)["y"].sum(), rel=0.06)
