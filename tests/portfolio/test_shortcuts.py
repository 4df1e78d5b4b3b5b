"""The simulation's shortcuts draw from the laws that they stand for."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm.distributions.draws.claiming import RareClaimSampler
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.tweedie_table import TweedieTable


@pytest.mark.slow
def test_skipping_gives_every_way_to_claim_its_own_probability():
    matrix, draws = np.array([[1, 0.8, -0.4], [0.8, 1, -0.1], [-0.4, -0.1, 1]]), 400_000
    # A quiet row, one that is only just quiet, a busy one, and one in which a response cannot claim.
    zeros = np.array([[0.95, 0.7, 0.5, 1], [0.9, 0.85, 0.6, 0.8], [0.99, 0.86, 0.9, 0.9]])
    cells = RareClaimSampler(mglm.copula(f"gaussian({matrix.tolist()})"), zeros)(np.random.default_rng(0), draws)
    assert np.unique(cells.rows * draws + cells.draws).size == cells.rows.size
    for row, zero in enumerate(zeros.T):
        # No claim, a small one or a large one.
        edges = special.ndtri(np.clip([0 * zero, zero, (1 + zero) / 2, 1 + 0 * zero], 1e-15, 1 - 1e-15))
        u = cells.uniforms[:, cells.rows == row].T
        kinds = (u > zero).astype(int) + (u > (1 + zero) / 2)
        for kind in list(product(range(3), repeat=3))[1:]:
            low, high = (edges[np.array(kind) + k, range(3)] for k in (0, 1))
            expected = draws * max(stats.multivariate_normal(cov=matrix, seed=1).cdf(high, lower_limit=low), 0)
            assert abs((kinds == kind).all(axis=1).sum() - expected) < 4.2 * np.sqrt(expected) + 4


def test_a_book_that_cannot_claim_has_no_cells():
    assert not RareClaimSampler(mglm.copula("gaussian(0.5)"), np.ones((2, 5)))(np.random.default_rng(0), 10).rows.size


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.15, 1.5, 1.85])
def test_a_tweedies_table_gives_its_quantiles(power):
    rng, rates = np.random.default_rng(0), np.array([1e-5, 0.03, 0.9, 4, 12, 30, 5000])
    mu, scale, rows = rng.uniform(50, 500, 7), rng.uniform(0.1, 3, 7), rng.integers(7, size=700)
    parameters = {"power": power, "dispersion": mu ** (2 - power) / (2 - power) / rates}
    law = Parametric(mglm.family("tweedie"), mu, parameters, scale)
    with np.errstate(all="ignore"):
        table = TweedieTable(law, 10**9)
        scores = rng.uniform(-3.5, 4.8, 700)
        u = 1 + np.expm1(-rates[rows]) * special.ndtr(-scores)
        assert_allclose(table.quantiles_at_scores(scores, rows), law.take(rows).quantile(u), rtol=2e-4)
    assert np.isfinite(table.log_quantiles[table.line_positions.astype(int)]).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.05, 0.7, 1, 3.5, 1e4])
def test_gamma_draws_follow_the_gamma(shape):
    draws = mglm.family("gamma").direct_draw(np.random.default_rng(0), np.full(400_000, 2.0), dispersion=1 / shape)
    assert stats.kstest(draws, stats.gamma(shape, scale=2 / shape).cdf).pvalue > 1e-3
