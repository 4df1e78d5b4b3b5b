import numpy as np
import pytest

import mglm


@pytest.mark.parametrize("check", mglm.testing.checks("mglm-amh"), ids=str)
def test_conformance(check):
    check()


@pytest.mark.parametrize("theta", [-0.8, 0.6])
def test_the_cdf_and_tau_are_the_textbook_ones(theta):
    copula, u = mglm.copula(f"amh({theta})"), np.random.default_rng(0).random((50, 2))
    assert copula.cdf(u) == pytest.approx(u.prod(axis=1) / (1 - theta * (1 - u).prod(axis=1)))
    assert copula.kendall_tau() == pytest.approx(1 - 2 * (theta + (1 - theta) ** 2 * np.log1p(-theta)) / (3 * theta**2))


def test_strong_negative_dependence_is_for_pairs_only():
    with pytest.raises(mglm.MglmError, match="In 3 dimensions"):
        mglm.copula("amh(-0.8)").sample(5, 3)
