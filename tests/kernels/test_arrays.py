"""Each kernel on plain arrays against its definition in NumPy, on seeded inputs that reach into the tails."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special as scipy
from scipy import stats

import mglm
from mglm import kernels
from mglm.base.bounds import Bounds, loglog_scale, normal_scale
from mglm.base.boxes.from_frailty import over_frailty
from mglm.distributions.draws import claiming, sampling
from mglm.distributions.ties.bundles import log_mean_weights
from mglm.distributions.univariate import quantile_function
from mglm.distributions.univariate.pivots import Pivot, PivotBounds
from mglm.estimation.dependence.pseudo_observations import UniformBlock
from mglm.estimation.dependence.structures.correlations import _normal_score_cross_products
from mglm.families.counts import poisson_deviance
from mglm.families.gamma import gamma_trials
from mglm.io.frames.numbering import dictionary_encode_text
from mglm.numerics import keys, special, truncated
from mglm.numerics.elliptic import StandardNormal, StandardStudent
from mglm.numerics.lazy import lazy_product
from mglm.numerics.rectangles import log_rectangle_probability
from mglm.numerics.tables import bicubic, tabulate

ODD = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308]


def magnitudes(rng, rows, low, high):
    return 10.0 ** rng.uniform(low, high, rows)


def test_elementary_functions(both, rng, rows):
    logs = np.append(-magnitudes(rng, rows, -300, 2.8), [*-magnitudes(rng, rows, -2, 1), 0, -np.inf, np.nan, 1])
    assert_allclose(*both(lambda: special.log1mexp(logs)), rtol=1e-14, atol=1e-307)
    logs = np.append(logs, [*-magnitudes(rng, rows, 2.8, 8), np.log(0.5)])
    # SciPy's own is good to about 1e-12 far out.
    assert_allclose(*both(lambda: special.normal_score(logs)), rtol=2e-12, atol=2e-15)
    z = np.append(rng.uniform(-37, 9, rows), ODD)
    assert_allclose(*both(lambda: special.normal_cdf(z)), rtol=1e-12)
    y = np.append(magnitudes(rng, rows, -300, 300), [*rng.uniform(0.5, 2, rows), *ODD])
    assert_allclose(*both(lambda: special.xlogy(np.ones(y.size), y)), rtol=1e-15)


def test_elementwise_functions_keep_any_shape_and_layout(both):
    x = -np.arange(1.0, 25).reshape(4, 6)
    for given in (x, x.T, x[::2, ::-1], x.astype("f4"), x.astype(int), x[0, 0], x[:0]):
        found, expected = both(lambda given=given: special.log1mexp(given))
        assert np.shape(found) == np.shape(given)
        assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("reach", [1, 30, 300])
def test_sums_of_logs(both, rng, rows, reach):
    x = magnitudes(rng, rows, -reach, reach)
    for weights in (None, rng.random(rows)):
        assert_allclose(*both(lambda weights=weights: special.sum_log(x, weights)), rtol=1e-13, atol=1e-11)
    for odd in ODD if rows else ():
        x[rows // 2] = odd
        assert_allclose(*both(lambda: special.sum_log(x)), rtol=1e-13, atol=1e-11)
        assert_array_equal(*both(lambda: special.extremes(x)))


@pytest.mark.slow
@pytest.mark.parametrize("width", ["i1", "i2", "i4", "i8"])
@pytest.mark.parametrize("size", [3, 100])
def test_sums_and_look_ups_by_key(both, rng, rows, width, size):
    a, b, c = (rng.integers(count, size=rows).astype(width) for count in (size, 5, 90))
    w, values = rng.random(rows), rng.normal(size=(rows, 11))
    tables = [rng.random(count) for count in (size, 5, 90)]
    assert_array_equal(*both(lambda: keys.combined([a, b, c], [size, 5, 90])))
    for weights in (None, w):
        assert_allclose(*both(lambda weights=weights: keys.totals_by_key(a, size, weights)))
    assert_allclose(*both(lambda: keys.totals_by_pair(a, size, c, 90, w)))
    for x in (values, values[:, :4].copy()):
        entries = rng.random((size, x.shape[1]))
        assert_allclose(*both(lambda x=x: keys.sums_by_key(a, size, w, x)))
        assert_allclose(*both(lambda x=x, entries=entries: keys.dot_by_key(a, entries, x)))
    assert_allclose(*both(lambda: keys.look_up([a, b, c], tables, True)))
    assert_allclose(*both(lambda: keys.look_up([a[::-1], b, c], tables, False)))


def test_bands(both, rng, rows):
    whole = rng.integers(-5, 5, rows) + 2**60
    assert_array_equal(*both(lambda: keys.bands(whole, np.array([-2, 0, 3]) + 2**60)))
    assert_array_equal(*both(lambda: keys.bands(np.append(rng.integers(1) + whole % 7, ODD), np.array([0.0, 2, 2.5]))))


@pytest.mark.parametrize("bad", [-1, 3, 2**32])
def test_no_key_reaches_outside_its_table(compiled, bad):
    key, x, table = np.array([0, 1, bad]), np.ones(3), np.ones(3)
    for call in (
        lambda: keys.totals_by_key(key, 3, x),
        lambda: keys.totals_by_pair(key * 0, 3, key, 3, x),
        lambda: keys.look_up([key], [table], True),
        lambda: truncated.log_masses_by_group(-x, x, x, x, key, np.ones((3, 2))),
        lambda: quantile_function.climb(x, key, np.ones((3, 2))),
    ):
        with pytest.raises(IndexError):
            compiled(call)


def test_columns_of_different_lengths_are_refused(compiled):
    with pytest.raises(ValueError, match="length"):
        compiled(lambda: keys.totals_by_key(np.zeros(3, int), 1, np.ones(2)))


def test_tables(both, rng, rows):
    table, x = tabulate(np.sin, -2, 5), np.append(rng.uniform(-3, 6, rows), [-2, 5, *ODD])
    found, expected = both(lambda: table(x))
    assert_allclose(found, expected, atol=1e-14)
    assert_allclose(found, np.sin(np.clip(x, -2, 5)), atol=2e-9)
    grid, down, across = rng.normal(size=(6, 9)), rng.uniform(0, 5, rows), rng.uniform(0, 8, rows)
    assert_allclose(*both(lambda: bicubic(grid, down, across)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "gaussian", "lognormal"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_look_ups_of_pivots(both, rng, rows, family, is_lazy):
    key, mu = rng.integers(4, size=rows), rng.uniform(1, 2, 4)
    y, count = np.exp(rng.normal(0, 6, rows)), rng.random(rows)

    def results():
        pivot = Pivot(mglm.family(family), {"dispersion": 0.7})
        locations = pivot.location(mu[key])
        side = PivotBounds(y, lambda: lazy_product(locations) if is_lazy else locations, pivot)
        sums = _normal_score_cross_products(UniformBlock((side, side.flipped(), Bounds(-count)), count))
        return side.upper_on(loglog_scale), side.flipped().upper_on(normal_scale), side.rows_beyond_edge(), sums

    for found, expected in zip(*both(results), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_likelihoods_of_counts(both, compiled, rng, rows):
    mu = magnitudes(rng, rows, -6, 5)
    y, exposure, weights = rng.poisson(mu * rng.gamma(1, size=rows)) * 1.0, rng.random(rows), rng.random(rows)
    assert_allclose(*both(lambda: poisson_deviance(y, mu)), rtol=1e-12, atol=1e-9)
    for dispersion in (0.0, 1e-9, 0.4, 300.0):
        logpdf = mglm.family("negative_binomial").logpdf
        assert_allclose(*both(lambda f=logpdf, phi=dispersion: f(y, mu, dispersion=phi)), rtol=1e-12, atol=1e-8)
    mean = mu * exposure
    terms = [2 * scipy.kl_div(y, mean), (y - mean) ** 2 / mean, (y - mean) ** 2, mean, stats.poisson.logpmf(y, mean)]
    assert_allclose(
        compiled(lambda: kernels.native().poisson_sums(y, mu, exposure, weights)), terms @ weights, rtol=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.01, 1.5, 1.97, None])
def test_the_tweedie_density(both, rng, rows, power):
    y, dispersion = magnitudes(rng, rows, -8, 3) * (rng.random(rows) < 0.8), magnitudes(rng, rows, -4, 3)
    power = power or rng.uniform(1.05, 1.95, rows)
    logpdf = mglm.family("tweedie").logpdf
    assert_allclose(*both(lambda: logpdf(y, np.ones(rows), power=power, dispersion=dispersion)), rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("law", [StandardNormal(), StandardStudent(3.5)])
@pytest.mark.parametrize("points", [2, 32, 512])
def test_rectangles_of_many_sides(both, law, points):
    rng = np.random.default_rng(points)
    low = rng.normal(0, rng.choice([1, 8], 40), (6, 40))
    high = low + magnitudes(rng, low.shape, -3, 1)
    low[rng.random(low.shape) < 0.3], high[0, ::3] = -np.inf, np.inf
    matrix = 0.4 + 0.6 * np.eye(6)
    assert_allclose(
        *both(lambda: log_rectangle_probability(law, low, high, matrix, np.full(40, points))), rtol=1e-8, atol=1e-8
    )


@pytest.mark.parametrize("sides", [5, 16, 35])
def test_integrals_over_a_frailty(both, sides):
    rng, nodes = np.random.default_rng(sides), np.linspace(-30, 40, 203)
    log_t, widths, weights = (
        rng.normal(0, 9, 20),
        rng.normal(-5, 20, (sides, 20)),
        np.append(-np.inf, -np.abs(nodes[1:])),
    )
    assert_allclose(*both(lambda: over_frailty(log_t, widths, 2, nodes, weights)), rtol=1e-12)


def intervals(rng, rows):
    """Points, short and long ones, and those with an open end."""
    low = rng.uniform(-9, 9, rows)
    high = low + rng.choice([1e-6, 0.01, 1, 1e6], rows)
    return np.where(rng.random(rows) < 0.2, -1e6, low), high


def test_the_normal_law_on_intervals(both, rng, rows):
    (low, high), group, nodes = intervals(rng, rows), rng.integers(5, size=rows), rng.normal(size=(5, 11))
    assert_allclose(*both(lambda: truncated.truncated_terms(low, high)), rtol=1e-6, atol=1e-9)
    slopes, weights = rng.normal(size=rows), 1.0 * rng.integers(3, size=rows)
    assert_allclose(*both(lambda: truncated.log_masses_by_group(low, high, slopes, weights, group, nodes)), rtol=1e-8)
    mixture = rng.normal(size=(rows, 6)), rng.random((rows, 6)), rng.normal(0, 4, (rows, 3)), np.array([1.0, -1, 1])
    assert_allclose(*both(lambda: truncated.mixture_tails(*mixture)), rtol=1e-10)


def test_a_truncated_normal_has_scipys_moments(compiled):
    low, high = np.array([-1e6, -1, 3, 8, -9]), np.array([0.5, 1, 3.1, 1e6, -8])
    law = compiled(lambda: truncated.TruncatedNormal.on_intervals(low, high))
    assert_allclose([law.mean, 1 - law.information], stats.truncnorm.stats(low, high), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("size", [1, 5])
def test_the_weights_of_a_bundle(both, size):
    rng = np.random.default_rng(size)
    roots, low = np.tile(np.linalg.cholesky(0.2 + 0.3 * np.eye(size)), (7, 1, 1)), rng.normal(size=(7, size))
    ends = np.where(low < 0, -1e6, low), low + 1
    scores = np.stack([low, rng.random(low.shape), *ends, low + 0.3, 0.6 + rng.random(low.shape)], axis=2)
    rest = rng.normal(size=(7, 9)), rng.random((16, size)), rng.random(7)
    assert_allclose(*both(lambda: log_mean_weights(roots, scores, *rest)), rtol=1e-7, atol=1e-7)


def test_the_loops_of_a_simulation(both, rng, rows):
    row, u = rng.integers(9, size=rows), rng.random(rows)
    rungs = np.sort(rng.random((9, 5)))
    for height in (0, 1, 5):
        assert_array_equal(*both(lambda height=height: quantile_function.climb(u, row, rungs[:, :height])))
    assert_array_equal(*(found[:count] for found, count in both(lambda: sampling.above(u, row, rungs[:, 2]))))
    edges = np.cumsum([0, 0, *rng.random(30) * (rng.random(30) < 0.7), 0])
    assert_array_equal(*(cells[:, :count] for cells, count in both(lambda: claiming.cells_hit(u, 9 * edges, 7))))
    shape, levels = magnitudes(rng, rows, -2, 6), rng.random((3, rows))
    levels[:, :1] = 0
    assert_allclose(*both(lambda: gamma_trials(shape, *levels[:2])), rtol=1e-10, atol=1e-300)
    for dim in (1, 3):
        given = rungs.T[:dim] / 4, row, levels[:dim], claiming._loadings_by_leader(0.3 + 0.7 * np.eye(dim))
        assert_allclose(*both(lambda given=given: claiming.given_a_claim(*given)), rtol=1e-10)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@pytest.mark.parametrize("labels", [3, 6000])
def test_text_is_numbered_as_arrow_numbers_it(both, kind, labels):
    rng = np.random.default_rng(labels)
    awkward = ["", "\0", "a", "a\0", "1234567", "12345678", "1234567\0", "é" * 9, "x" * 14 + "a", "x" * 14 + "b"]
    words = np.array([*awkward, *(f"{i}" * (i % 5 + 1) + "." for i in range(labels))], object)
    column = pa.array(rng.choice(words, 20_000), kind)
    for given in (
        column,
        column[5:],
        pa.chunked_array([column[:9000], column[:0], column[9000:]]),
        pa.array([""] * 5000),
    ):
        found, expected = (
            pa.chunked_array(x).combine_chunks() for x in both(lambda given=given: dictionary_encode_text(given))
        )
        assert found.dictionary == expected.dictionary
        assert found.indices == expected.indices
