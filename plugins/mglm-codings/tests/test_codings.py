import numpy as np
import pandas as pd
import pytest

import mglm


@pytest.mark.parametrize("check", mglm.testing.checks("mglm-codings"), ids=str)
def test_conformance(check):
    check()


def test_each_coefficient_is_a_step_on_the_softplus_scale():
    table = pd.DataFrame({"band": list("aabbcc"), "y": [1, 3, 4, 8, 2, 4]})
    fit = mglm.Margin("y ~ band", "poisson", link="softplus", contrasts="staircase").fit(table)
    assert fit.coefficients["estimate"].tolist() == pytest.approx(np.diff(np.log(np.expm1([2, 6, 3])), prepend=0))
