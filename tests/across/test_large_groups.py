"""The equation for the correlation in large exchangeable groups, against its closed form for normal scores."""

import numpy as np
import pytest
from scipy import special

from mglm.base.bounds import Bounds
from mglm.distributions.ties.panel import Groups, Panel
from mglm.estimation.across.equation_sums import EquationSums
from mglm.estimation.across.quadrature import add_large_groups


@pytest.mark.parametrize("rho", [1e-8, 1e-4, 0.3, 0.99])
def test_the_equation_is_right_from_the_least_correlation_to_the_greatest(rho):
    sizes = np.array([13, 40, 500])
    keys = np.repeat(np.arange(sizes.size), sizes)
    rng = np.random.default_rng(0)
    z = 0.5 * rng.normal(size=sizes.size)[keys] + 0.8 * rng.normal(size=keys.size)
    panel = Panel(Groups(keys, np.zeros(keys.size), np.ones(keys.size)), [Bounds(special.log_ndtr(z))])

    sums = EquationSums(1, keys.size, [0], for_sandwich=False)
    add_large_groups(sums, panel, [(0, 0)], np.array([rho]))

    variances = (1 - rho) / (1 - rho + sizes * rho)
    means = variances * np.sqrt(rho) * np.bincount(keys, z) / (1 - rho)
    assert sums.totals[0] == pytest.approx(np.sum(means**2 + variances - 1) / (2 * rho), abs=1e-4)
    assert sums.information[0] == pytest.approx(np.sum((1 - variances) ** 2) / (2 * rho**2), rel=1e-5)
