import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm


@pytest.mark.parametrize("check", mglm.testing.checks("mglm-weibull"), ids=str)
def test_conformance(check):
    check()


def test_a_censored_fit_matches_scipy():
    y = np.minimum(300 * np.random.default_rng(0).weibull(0.8, 2000), 900)
    fit = mglm.Margin("y ~ 1", "weibull", censored="y == 900", estimator="mle").fit(pd.DataFrame({"y": y}))
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(y, y == 900), floc=0)
    assert (fit.parameters["shape"], np.exp(fit.coefficients.iloc[0, 0])) == pytest.approx((shape, scale), rel=1e-4)
