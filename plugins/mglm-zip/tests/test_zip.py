import numpy as np
import pandas as pd
import pytest
from statsmodels.discrete.count_model import ZeroInflatedPoisson

import mglm


@pytest.mark.parametrize("check", mglm.testing.checks("mglm-zip"), ids=str)
def test_conformance(check):
    check()


def test_a_fit_with_exposure_matches_statsmodels():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"x": rng.normal(size=4000), "years": rng.uniform(0.2, 1, 4000)})
    book["y"] = rng.poisson(book["years"] * np.exp(0.8 + 0.4 * book["x"])) * (rng.random(4000) > 0.3)
    fit = mglm.Margin("y ~ x", "zip", exposure="years").fit(book)
    expected = ZeroInflatedPoisson(book["y"], np.c_[np.ones(4000), book["x"]], exposure=book["years"]).fit(disp=0)
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-4)
    assert fit.predict(book).to_numpy() == pytest.approx(expected.predict(), rel=1e-4)
