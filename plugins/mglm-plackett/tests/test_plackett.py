import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm


@pytest.mark.parametrize("check", mglm.testing.checks("mglm-plackett"), ids=str)
def test_conformance(check):
    check()


def test_theta_is_the_odds_ratio_of_two_indicators():
    table = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "rows": [800, 90, 70, 40]})
    fit = mglm.Model([mglm.Margin(f"{y} ~ 1", "binomial") for y in "ab"], "plackett").fit(table, frequency="rows")
    odds = stats.contingency.odds_ratio([[800, 90], [70, 40]], kind="sample").statistic
    assert fit.dependence.iloc[0, :2].tolist() == pytest.approx(
        [odds, odds * np.sqrt((1 / table["rows"]).sum())], rel=3e-3
    )
