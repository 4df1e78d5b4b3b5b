"""The default quantiles and tails of a plugin, where its cdf stops just short of 1."""

import numpy as np
import pytest
from scipy import special, stats

import mglm
from mglm import Interval, MglmError


class Counts(mglm.Family):
    name = "counts"
    discrete = True
    support = Interval(0, np.inf, closed="left")

    def logpdf(self, y, mu):
        return stats.nbinom.logpmf(y, 1.5, 1.5 / (1.5 + mu))


class Zipf(mglm.Family):
    name = "zipf"
    discrete = True
    support = Interval(1, np.inf, closed="left")

    def logpdf(self, y, mu):
        return -mu * np.log(y) - np.log(special.zeta(mu))


class Short(mglm.Family):
    name = "short"
    support = Interval(0, np.inf)

    def logpdf(self, y, mu):
        return -y / mu - np.log(mu)

    def cdf(self, y, mu):
        return np.minimum(-np.expm1(-y / mu), 1 - 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("tail", [1e-3, 1e-7, 1e-12, 2.0**-53])
def test_a_summed_cdf_has_quantiles_up_to_the_last_digit(tail):
    mu = np.geomspace(0.01, 500, 60)
    truth = stats.nbinom(1.5, 1.5 / (1.5 + mu))
    quantiles = Counts().quantile(np.full(mu.size, 1 - tail), mu)
    assert (truth.sf(quantiles) <= tail + 3e-15).all() and (truth.sf(quantiles - 1) > 0.99 * tail).all()


def test_a_long_tail_keeps_its_digits():
    y, mu = np.array([3e4, 1e5]), np.full(2, 1000.0)
    assert Counts().sf(y, mu) == pytest.approx(stats.nbinom.sf(y, 1.5, 1.5 / 1001.5), rel=1e-7, abs=0)


@pytest.mark.slow
def test_a_power_tail_is_not_added_up_term_by_term():
    quantile = Zipf().quantile(np.array([1 - 1e-12]), np.array([2.5]))
    assert special.zeta(2.5, quantile + 1) / special.zeta(2.5) == pytest.approx(1e-12, rel=0.01, abs=0)


def test_an_amount_whose_cdf_stalls_goes_on_by_its_density():
    assert Short().quantile(np.array([1 - 1e-12]), np.array([2.0])) == pytest.approx(-2 * np.log(1e-12), rel=1e-4)


def test_a_cdf_that_never_reaches_1_is_refused():
    class Half(Counts):
        def cdf(self, y, mu):
            return stats.poisson.cdf(y, mu) / 2

    with pytest.raises(MglmError, match="does not rise to 1"):
        Half().quantile(np.array([0.9]), np.array([1.0]))
