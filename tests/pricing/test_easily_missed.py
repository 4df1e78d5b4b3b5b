"""Payments and slips of spelling that would change a price without a word."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mglm import Margin, MglmError, MglmWarning, Model


@pytest.fixture(scope="module")
def claims():
    return pd.DataFrame({"cost": np.random.default_rng(1).lognormal(5, 1, 500), "use": ["trade", "private"] * 250})


@pytest.fixture(scope="module")
def fit(claims):
    return Model([Margin("cost ~ 1", "lognormal")]).fit(claims)


@pytest.mark.slow
@pytest.mark.parametrize("band", ["(100 < cost < 100.5)", "(cost > 100 and cost <= 100.5)"])
def test_a_narrow_band_is_found_beside_other_payments(fit, claims, band):
    margin, row = fit.margins["cost"], claims.head(1)
    median, upper = (margin.quantile(row, p).item() for p in (0.5, stats.norm.cdf(1)))
    truth = stats.lognorm(np.log(upper / median), scale=median)
    price = fit.expected(row, {"t": f"1 + min(cost, 1) + 1000 * {band}"})["t"].item()
    assert price == pytest.approx(2 + 1000 * (truth.cdf(100.5) - truth.cdf(100)), rel=0.01)


def test_a_misspelt_level_is_reported_although_its_column_is_no_factor(fit, claims):
    with pytest.warns(MglmWarning, match="'trad', which no row has"):
        fit.portfolio(claims, 2, seed=1, terms={"t": "cost * (use == 'trad')"})
    with pytest.warns(MglmWarning, match="'Trade', which no row has"):
        fit.expected(claims.head(1), {"t": "cost * (use == 'Trade')"})
    assert fit.expected(claims.head(1), {"t": "cost * (use == 'private')"})["t"].item() == 0


def test_a_term_does_not_read_a_response_from_the_file(fit, claims, tmp_path):
    claims.to_csv(tmp_path / "claims.csv", index=False)
    with pytest.raises(MglmError, match="another spelling of the header"):
        fit.expected(tmp_path / "claims.csv", {"t": "min(Cost, 100)"})
