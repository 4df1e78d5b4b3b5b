"""Lazy columns and their sums, against NumPy on dense matrices, and the tails against mpmath."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

from mglm import kernels
from mglm.base.bounds import UNIFORM_EDGE, log_scale, loglog_scale, normal_scale, uniform_scale
from mglm.design.cluster_totals import CompactMatrix, outer_products
from mglm.design.maps import CoefficientMaps
from mglm.design.products import CONSTANT_PIECES, Piece, linear_predictor
from mglm.design.summation import Summation
from mglm.distributions.univariate.argument_tables import ArgumentTables
from mglm.numerics.condensed import CondensedNumbers
from mglm.numerics.lazy import evaluated, lazy, lazy_look_up, lazy_product, lazy_totals
from mglm.numerics.special import log1mexp


def test_arithmetic_and_functions_are_numpys(compiled, rng, rows):
    a, b = rng.uniform(0.1, 3, (2, rows))
    strided = rng.normal(size=(rows, 3))[::-1, 1]
    key, table = rng.integers(5, size=rows).astype("i1"), rng.random(5)

    def columns():
        x, y = lazy(a), 2 * lazy(b)
        return evaluated(
            [
                (1 - x) * y / (b + x) - strided * x / 4,
                a / -y + 3 / x + (x - 2),
                (x * y).log() + (-y).exp() + x.expm1() + y.sqrt(),
                (-x).log1mexp() + (-y).normal_score() + (10 * lazy(strided)).log_normal_cdf(),
                y.clip(1, 4) + y.is_between(1, 2).choose(-x, 3 * lazy_look_up(table, key)),
                (lazy(2.0) * 3 + 1).log(),
            ],
            rows,
        )

    expected = [
        (1 - a) * 2 * b / (b + a) - strided * a / 4,
        a / (-2 * b) + 3 / a + (a - 2),
        np.log(2 * a * b) + np.exp(-2 * b) + np.expm1(a) + np.sqrt(2 * b),
        np.log1p(-np.exp(-a)) + special.ndtri_exp(-2 * b) + special.log_ndtr(10 * strided),
        np.clip(2 * b, 1, 4) + np.where((2 * b > 1) & (2 * b <= 2), -a, 3 * table[key]),
        np.full(rows, np.log(7)),
    ]
    assert_allclose(compiled(columns), expected, rtol=1e-12, atol=1e-12)


def test_columns_that_only_look_alike_are_kept_apart(compiled):
    values = np.arange(1.0, 601).reshape(300, 2)
    flat = values.ravel()[:300]

    def columns():
        x = lazy(flat)
        return evaluated([lazy(values[:, 0]), x, x + 1, x + 2, (2 * x).log(), x.log(), x / (x + 1), (x + 1) / x], 300)

    expected = [values[:, 0], flat, flat + 1, flat + 2, np.log(2 * flat), np.log(flat), flat / (flat + 1), 1 + 1 / flat]
    assert_allclose(compiled(columns), expected, rtol=1e-14)


def test_what_does_not_fit_is_refused(compiled):
    for call in (lambda: lazy(np.ones(3)) + np.ones(4), lambda: lazy_totals([lazy(np.ones(3))], 4)):
        with pytest.raises(ValueError, match="length"):
            compiled(call)
    for bad in (-1, 3):
        with pytest.raises(IndexError):
            compiled(lambda bad=bad: evaluated([lazy_look_up(np.ones(3), np.array([0, bad]))], 2))


def dense_matrix(piece, rows):
    values = np.ones((rows, 1)) if piece.values is None else piece.values
    indicators = np.ones((rows, 1)) if piece.key is None else np.eye(piece.n_keys)[piece.key]
    return (indicators[:, :, None] * values[:, None, :]).reshape(rows, piece.n_keys * piece.n_columns)


def some_pieces(rng, rows):
    few, many = rng.integers(3, size=rows).astype("i1"), rng.integers(40, size=rows)
    return [
        *CONSTANT_PIECES,
        Piece("few", few, 3, None),
        Piece("many", many, 40, None),
        Piece("few", few, 3, rng.normal(size=(rows, 4))),
        Piece("", None, 1, rng.normal(size=(3, rows)).T),
        Piece("", None, 1, rng.normal(size=(rows, 17))),
    ]


def test_sums_through_pieces_are_those_of_dense_matrices(both, rng, rows):
    pieces, w, v = some_pieces(rng, rows), rng.random(rows), rng.normal(size=rows)
    tables = [rng.normal(size=piece.n_keys * piece.n_columns) for piece in pieces]

    def results():
        with Summation(rows) as sums:
            products = sums.cross_products(pieces, pieces, lazy_product(w, v, 2.0))
            by_keys = sums.by_keys(pieces, w)
            gram = sums.gram([v, w, 1.0], w)
        return products, by_keys, gram, linear_predictor(pieces, tables, rows)

    x = [dense_matrix(piece, rows) for piece in pieces]
    for products, by_keys, gram, eta in both(results):
        for (i, j), found in products.items():
            matrix = sparse.block_diag(list(found)).toarray() if found.ndim == 3 else found
            assert_allclose(matrix, x[i].T * (2 * w * v) @ x[j], atol=1e-10)
        assert_allclose(np.concatenate([each.ravel() for each in by_keys]), w @ np.hstack(x), atol=1e-10)
        columns = np.array([v, w, np.ones(rows)])
        assert_allclose(gram, columns * w @ columns.T, atol=1e-10)
        assert_allclose(eta, np.hstack(x) @ np.concatenate(tables), atol=1e-12)


@pytest.mark.parametrize("n_columns", [5, 900])
def test_totals_by_cluster_are_those_of_the_dense_matrix(both, rng, rows, n_columns):
    pieces, codes, repeats = some_pieces(rng, rows)[:5], rng.integers(-20, rows // 3 + 1, rows), rng.random(rows)
    maps = [
        sparse.random_array((piece.n_keys * piece.n_columns, n_columns), density=1.5 / n_columns, rng=rng)
        for piece in pieces
    ]
    matrix = sum(dense_matrix(piece, rows) @ each.toarray() for piece, each in zip(pieces, maps, strict=True))
    distinct, cluster = np.unique(codes, return_inverse=True)
    expected = np.eye(distinct.size)[cluster].T * repeats @ matrix

    def results():
        compact = CompactMatrix(
            [pieces], [CoefficientMaps(tuple(each.tocsr() for each in maps), np.zeros(0, int))], rows
        )
        found_codes, totals = compact.totals_by_cluster(codes, repeats)
        return found_codes, totals.toarray(), outer_products(totals).toarray()

    for found_codes, totals, products in both(results):
        assert_array_equal(found_codes, distinct)
        assert_allclose(totals, expected, atol=1e-11)
        assert_allclose(products, expected.T @ expected, atol=1e-9)


def test_a_sparse_matrix_that_points_outside_itself_is_refused(compiled):
    entries, starts = np.ones(2), np.array([0, 2], "i4")
    for arrays in ((entries, np.array([0, 3], "i4"), starts), (entries, np.array([0, 1], "i4"), starts + 1)):
        with pytest.raises(ValueError, match=r"out of range|malformed"):
            compiled(lambda arrays=arrays: kernels.native().sparse_gram(arrays, 3))


@pytest.fixture(scope="module", params=[0.01, 0.6, 7.9, 19.9, 20.1, 400])
def gamma_tails(request):
    """A shape, some values of log(y/μ), and for the lower and the upper tail: its log, and two derivatives by log φ."""
    shape = request.param
    far_out = np.array([1e-40, 1e-6, 0.02, 0.4])
    # The last four lie on either side of the points where the kernel changes its method.
    at_changes = [shape + 3 * shape**0.5 + 2.99, shape + 3 * shape**0.5 + 3.01, 0.3 * shape, 0.302 * shape]
    x = np.r_[special.gammaincinv(shape, far_out), special.gammainccinv(shape, far_out), at_changes]
    pivots = np.log(x[x > 1e-300] / shape)

    def log_tails(pivot, log_factor):
        a = shape * mpmath.exp(-log_factor)
        limits = (a * mpmath.exp(pivot), mpmath.inf) if pivot > 0 else (0, a * mpmath.exp(pivot))
        smaller = mpmath.gammainc(a, *limits, regularized=True)
        return np.array([mpmath.log(smaller), mpmath.log1p(-smaller)][:: -1 if pivot > 0 else 1])

    with mpmath.workdps(35):
        step = mpmath.mpf("1e-9")
        below, at, above = (np.array([log_tails(pivot, k * step) for pivot in pivots]).T for k in (-1, 0, 1))
        terms = [at, (above - below) / (2 * step), (above + below - 2 * at) / step**2]
    return shape, pivots, np.array(terms, float).swapaxes(0, 1)


@pytest.mark.parametrize("is_upper", [False, True])
def test_a_gammas_tails_and_their_derivatives_are_mpmaths(compiled, gamma_tails, is_upper):
    shape, pivots, expected = gamma_tails
    for order in range(3):
        shapes = np.full(pivots.size, shape) if order else shape
        found = compiled(
            lambda order=order, shapes=shapes: evaluated(
                lazy(pivots).gamma_log_tail(lazy(shapes), is_upper, order), pivots.size
            )
        )
        terms = expected[int(is_upper)][: order + 1]
        assert (np.abs(found - terms) <= 1e-9 * (np.abs(terms) + np.abs(terms[0])) + 1e-300).all()


@pytest.mark.parametrize("scale", [log_scale, uniform_scale, loglog_scale, log1mexp, normal_scale])
@pytest.mark.parametrize("is_flipped", [False, True])
def test_tables_by_weight_give_the_gammas_uniforms(compiled, scale, is_flipped):
    rng = np.random.default_rng(0)
    shapes, codes = 0.7 * np.arange(1, 17), rng.integers(16, size=300)
    pivots = np.log(special.gammaincinv(shapes[codes], special.expit(rng.uniform(-15, 15, 300))) / shapes[codes])
    pivots[:4] = [-50, 9, -50, 9]
    codes[:4] = [0, 0, 15, 15]

    def exact(location=0.0, log_factor=0.0):
        a = shapes[codes] * np.exp(-log_factor)
        lower, upper = (
            special.gammainc(a, a * np.exp(pivots - location)),
            special.gammaincc(a, a * np.exp(pivots - location)),
        )
        u, complement = np.maximum([upper, lower] if is_flipped else [lower, upper], UNIFORM_EDGE)
        return scale(np.where(u < 0.5, np.log(u), np.log1p(-np.minimum(complement, 0.9))))

    def looked_up():
        return evaluated(ArgumentTables.of(True, shapes, scale, is_flipped).look_up(lazy(pivots), codes), 300)

    x, by_location, by_dispersion, is_beyond_edge = compiled(looked_up)
    assert_allclose(x, exact(), rtol=1e-8, atol=1e-8)
    assert_allclose(by_location, (exact(1e-5) - exact(-1e-5)) / 2e-5, rtol=1e-5, atol=1e-5)
    assert_allclose(by_dispersion, (exact(0, 1e-5) - exact(0, -1e-5)) / 2e-5, rtol=2e-3, atol=2e-3)
    assert_array_equal(np.flatnonzero(is_beyond_edge), range(4))


@pytest.mark.parametrize("spread", [0, 0.3, 3])
def test_condensed_weights_give_the_sum_of_a_smooth_function(both, rng, rows, spread):
    weights, repeats = np.exp(spread * rng.normal(size=rows)), rng.integers(1, 4, rows).astype(float)
    for rule in both(lambda: CondensedNumbers.of(weights, repeats) + CondensedNumbers.of(2 * weights)):
        for shape in (0.01, 1, 50):
            expected = (repeats @ special.digamma(1 + shape * weights)) + special.digamma(1 + 2 * shape * weights).sum()
            assert rule.counts @ special.digamma(1 + shape * rule.nodes) == pytest.approx(expected, rel=1e-10)
