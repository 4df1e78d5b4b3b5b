from functools import partial

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from mglm.engine.search import maximise
from mglm.numerics import special as ours
from mglm.numerics.elliptic import StandardNormal, StandardStudent
from mglm.numerics.information import Information
from mglm.numerics.jets import taylor_term
from mglm.numerics.rectangles import log_rectangle_probability
from mglm.numerics.tables import tabulate


@pytest.mark.slow
def test_log1mexp_keeps_its_digits():
    x = -np.geomspace(1e-300, 700, 400)
    with mpmath.workdps(400):
        assert_allclose(ours.log1mexp(x), [float(mpmath.log(-mpmath.expm1(v))) for v in x], rtol=3e-14)


@pytest.mark.parametrize("scale", [1, 1e-40, 1e40])
def test_sum_log_holds_at_any_scale(scale):
    x = scale * np.random.default_rng(0).gamma(2, size=5003)
    assert ours.sum_log(x) == pytest.approx(np.log(x).sum(), rel=1e-13)


@pytest.mark.parametrize("shape", [0.2, 2, 400])
def test_tables_hold_their_error_in_both_tails(shape):
    law = stats.gamma(shape, scale=1 / shape)

    def score(x):
        return np.where(x < 1, special.ndtri(law.cdf(x)), -special.ndtri(law.sf(x)))

    low, high = law.ppf(1e-10), law.isf(1e-10)
    x = np.geomspace(low, high, 20_011)
    assert_allclose(tabulate(lambda z: score(np.exp(z)), np.log(low), np.log(high))(np.log(x)), score(x), atol=2e-8)


def test_a_function_with_a_kink_gets_no_table():
    assert tabulate(lambda x: np.abs(x - 0.123), -1, 1) is None


@pytest.mark.parametrize("order", [1, 2, 5])
def test_taylor_terms_match_mpmath(order):
    def function(library, t):
        return library.exp(-(t**0.4)) / library.sqrt(1 + t) + library.log1p(library.expm1(-t) / 2) / (2 + t * t)

    t = np.array([1e-9, 0.3, 7.0, 300.0])
    term, step = taylor_term(partial(function, np), t, order)
    with mpmath.workdps(60):
        expected = [float(mpmath.diff(partial(function, mpmath), x, order, h=x * 1e-15)) for x in t]
    assert_allclose(term * special.factorial(order) / step**order, expected, rtol=1e-9)


def test_taylor_terms_fall_back_for_functions_outside_numpy():
    t = np.array([0.1, 1.0, 4.0])
    term, step = taylor_term(special.erfc, t, 2)
    assert_allclose(2 * term / step**2, 4 * t * np.exp(-t * t) / np.sqrt(np.pi), rtol=1e-6)


def test_the_schur_complement_gives_the_dense_answers():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(300), np.eye(20)[rng.integers(20, size=300)][:, 1:], rng.normal(size=(300, 2))]
    matrix, inner, score = x.T @ x, np.arange(1, 20), rng.normal(size=22)
    information = Information(np.delete(matrix, inner, axis=1), inner, np.diag(matrix)[inner])
    assert_allclose(information.solve(score), np.linalg.solve(matrix, score))
    assert_allclose(information.inverse().matrix(), np.linalg.inv(matrix), atol=1e-12)


@pytest.mark.parametrize(
    ("peak", "found"), [([0.7], [0.7]), ([-9.0], [-5.0]), ([1.0, -2.0], [1.0, -2.0]), ([1.0, 8.0], [1.0, 5.0])]
)
def test_maximise_finds_a_peak_or_its_bound(peak, found):
    size = len(peak)
    best = maximise(
        lambda points: [-1e4 * np.log(np.cosh(x - peak)).sum() for x in points],
        np.zeros(size),
        np.full(size, -5.0),
        np.full(size, 5.0),
    )
    assert_allclose(best.x, found, atol=1e-5)


BOXES = [
    (-np.inf, 1.2, -np.inf, 0.4),
    (1.0, 2.0, -np.inf, 1.3),
    (3.0, 3.001, 2.5, 2.6),
    (5.0, np.inf, 4.5, 5.5),
    (4.0, 5.0, -np.inf, -3.0),
    (-0.5, 0.5, -0.5, 0.5),
]


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.97, -0.5, 0.1, 0.8, 0.99])
@pytest.mark.parametrize("df", [None, 2.5, 30.0])
def test_rectangles_match_quadrature_far_into_the_tails(rho, df):
    margin, law = (stats.norm, stats.norm) if df is None else (stats.t(df), stats.t(df + 1))

    def log_mass(a, b, c, d):
        def log_density(x):
            scale = np.sqrt((1 - rho**2) * (1 if df is None else (df + x * x) / (df + 1)))
            low, high = sorted(np.array([c - rho * x, d - rho * x]) / scale * (-1 if c + d > 2 * rho * x else 1))
            inner = law.logcdf(high) + np.log(-np.expm1(law.logcdf(low) - law.logcdf(high)))
            return inner + margin.logpdf(x)

        top = max(log_density(x) for x in np.linspace(max(a, -8), min(b, 8), 9))
        return top + np.log(integrate.quad(lambda x: np.exp(log_density(x) - top), a, b, epsabs=0, epsrel=1e-8)[0])

    a, b, c, d = np.array(BOXES).T
    with np.errstate(all="ignore"):
        found = log_rectangle_probability(
            StandardStudent(df) if df else StandardNormal(),
            np.array([a, c]),
            np.array([b, d]),
            np.array([[1, rho], [rho, 1]]),
            None,
        )
    assert_allclose(found, [log_mass(*box) for box in BOXES], atol=2e-5, rtol=1e-6)


@pytest.mark.parametrize("inner", [[], [1, 4, 5]])
def test_the_trace_of_one_information_over_another(inner):
    rng, inner = np.random.default_rng(0), np.array(inner, np.intp)
    x = rng.normal(size=(60, 7))
    x[:, inner] *= np.arange(60)[:, None] % 3 == np.arange(inner.size)
    first, second = (x.T @ (x * rng.random((60, 1))) for _ in range(2))
    a, b = (Information(np.delete(m, inner, axis=1), inner, m.diagonal()[inner]) for m in (first, second))
    assert a.trace_with(b.inverse()) == pytest.approx(np.trace(np.linalg.solve(second, first)))


@pytest.mark.slow
@pytest.mark.parametrize("df", [1.5, 5, 200])
@pytest.mark.parametrize("top", [-0.5, -8, -60])
def test_far_student_boxes_match_an_integral_over_the_radius(df, top):
    """Without correlation, the sides are independent given the radius."""
    low, high = np.array([-np.inf, -np.inf, -np.inf, 1.0]), np.array([top, top / 2, 2.0, np.inf])
    logs = np.linspace(-20, 4, 200_001)
    radii = np.exp(logs)
    sides = special.log_ndtr(np.minimum(high, -low)[:, None] * radii).sum(axis=0)
    density = stats.chi(df, scale=df**-0.5).logpdf(radii) + logs
    truth = special.logsumexp(sides + density) + np.log(logs[1] - logs[0])
    with np.errstate(all="ignore"):
        found = log_rectangle_probability(StandardStudent(df), low[:, None], high[:, None], np.eye(4), np.array([1024]))
    assert found[0] == pytest.approx(truth, abs=0.02)
