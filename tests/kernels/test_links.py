"""The kernels that tie a response to a factor, against NumPy, and far in the tails against mpmath."""

from functools import cache

import mpmath as mp
import numpy as np
import pytest

import mglm
from mglm import kernels
from mglm.base.bounds import Bounds, normal_scale
from mglm.base.conditioning import conditional_cdf, conditional_quantile
from mglm.copulas.compiled import quick_conditional_cdf, quick_conditional_quantile
from mglm.copulas.factors.link_sums import TiedResponse
from mglm.numerics.factor_integral import FactorNodes

LINKS = [
    "gaussian(rho=-0.6)",
    "student(rho=0.5, df=4)",
    "clayton(theta=1.2)",
    "clayton(theta=0.8, rotation=90)",
    "gumbel(theta=1.6)",
    "gumbel(theta=1.4, rotation=180)",
    "joe(theta=1.7)",
    "joe(theta=1.5, rotation=270)",
    "frank(theta=4)",
    "frank(theta=-3)",
]


def mixed_response(n_rows, n_units, rng):
    """Points, intervals, intervals that are open at one end, and missing values, in units with 0 to 150 nodes."""
    lower = rng.uniform(0.02, 0.8, n_rows)
    upper = lower + rng.uniform(0.02, 0.18, n_rows)
    shape = rng.integers(5, size=n_rows)
    upper = np.select([shape == 0, shape >= 3], [lower, 1.0], upper)
    lower = np.where((shape == 2) | (shape == 4), 0.0, lower)
    with np.errstate(divide="ignore"):
        side = Bounds(np.log(lower), np.log(upper))

    counts = rng.choice([0, 1, 7, 13, 150], n_units, p=[0.2, 0.3, 0.25, 0.2, 0.05])
    counts[0] = 150
    scores = np.concatenate([np.sort(rng.uniform(-2.5, 2.5, count)) for count in counts])
    scores[::2] = np.round(scores[::2] * 64) / 64
    repeats = rng.integers(4, size=n_rows).astype(float)
    return TiedResponse(side, rng.integers(n_units, size=n_rows), repeats), FactorNodes(counts, scores)


@pytest.mark.parametrize("name", LINKS)
def test_sums_and_derivatives_agree_with_numpy(both, name):
    link = mglm.copula(name)
    response, nodes = mixed_response(60, 12, np.random.default_rng(1))
    free = range(len(link.parameters))
    actual, expected = both(lambda: (response.logliks(link, nodes), *response.derivatives(link, free, nodes)))
    for ours, reference, tolerance in zip(actual, expected, [1e-6, 1e-6, 1e-4, 1e-2], strict=True):
        np.testing.assert_allclose(ours, reference, rtol=tolerance, atol=tolerance)


def test_any_number_of_rows(both, rows, rng):
    link = mglm.copula("gaussian(rho=0.4)")
    response, nodes = mixed_response(rows, 40, rng)
    np.testing.assert_allclose(*both(lambda: response.logliks(link, nodes)), atol=1e-9)


@pytest.mark.parametrize("free", [[], [1], [1, 0]])
def test_any_choice_of_free_parameters(compiled, free):
    link = mglm.copula("student(rho=0.5, df=4)")
    response, nodes = mixed_response(20, 4, np.random.default_rng(2))
    some = compiled(lambda: response.derivatives(link, free, nodes))
    every = compiled(lambda: response.derivatives(link, [0, 1], nodes))
    np.testing.assert_allclose(some.scores, every.scores[free], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(some.hessians, every.hessians[free][:, free], rtol=1e-3, atol=1e-3)


def textbook_cdf(family, theta, u, v):
    """P(U ≤ u | V = v), as the textbooks write it. It needs hundreds of digits."""
    if u in (0, 1):
        return u
    if family == "clayton":
        return v ** (-theta - 1) * (u**-theta + v**-theta - 1) ** (-1 - 1 / theta)
    if family == "gumbel":
        a = ((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / theta)
        return mp.exp(-a) / v * (-mp.log(v) / a) ** (theta - 1)
    if family == "joe":
        x = (1 - u) ** theta
        y = (1 - v) ** theta
        return (x + y - x * y) ** (1 / theta - 1) * (1 - v) ** (theta - 1) * (1 - x)
    x = mp.expm1(-theta * u)
    return mp.exp(-theta * v) * x / (mp.expm1(-theta) + x * mp.expm1(-theta * v))


EXTREME_LOWER = np.array([-np.inf, -np.inf, -20.0, -0.7, -2e-9, -1e-9, -23.0, -0.5, -1e-10])
EXTREME_UPPER = np.array([-20.0, -1e-9, -19.0, -0.6998, -1e-9, 0.0, -23.0, -0.5, -1e-10])
EXTREME_SCORES = np.array([-12.0, -5.0, 0.0, 5.0, 12.0])


def on_extreme_cells(link, scores=EXTREME_SCORES):
    n_rows = EXTREME_LOWER.size
    nodes = FactorNodes(np.full(n_rows, scores.size), np.tile(scores, n_rows))
    return TiedResponse(Bounds(EXTREME_LOWER, EXTREME_UPPER), np.arange(n_rows)).derivatives(link, [0], nodes)


@cache
def textbook_logliks(family, theta):
    logliks = []
    with mp.workdps(100 + int(42 * min(abs(theta), 25))):
        factors = [mp.ncdf(score) for score in EXTREME_SCORES]
        for log_lower, log_upper in zip(EXTREME_LOWER, EXTREME_UPPER, strict=True):
            lower = mp.exp(log_lower)
            upper = mp.exp(log_upper) + (log_lower == log_upper) * mp.mpf("1e-30")
            for v in factors:
                cdfs = [textbook_cdf(family, mp.mpf(theta), u, v) for u in (lower, upper)]
                logliks.append(float(mp.log((cdfs[1] - cdfs[0]) / (upper - lower))))
    return logliks


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "theta"),
    [
        ("clayton", 1e-6),
        ("clayton", 12),
        ("gumbel", 1 + 1e-6),
        ("gumbel", 12),
        ("joe", 1 + 1e-6),
        ("joe", 12),
        ("frank", 1e-5),
        ("frank", -300),
        ("frank", 900),
    ],
)
def test_archimedean_links_keep_their_digits_in_the_tails(compiled, family, theta):
    actual = compiled(lambda: on_extreme_cells(mglm.copula(f"{family}(theta={theta})")))
    np.testing.assert_allclose(actual.loglik, textbook_logliks(family, theta), rtol=1e-8, atol=1e-8)


@cache
def student_logliks(rho, df):
    distribution = mglm.copula(f"student(rho={rho}, df={df})").standard_distribution()
    side = Bounds(EXTREME_LOWER, EXTREME_UPPER)
    with np.errstate(all="ignore"):
        ends = [distribution.quantile_at_score(normal_scale(end)) for end in (side.lower, side.upper)]

    def log_cdf_difference(low, high, n):
        if low > -high:
            return log_cdf_difference(-high, -low, n)
        tails = [mp.betainc(n / 2, 0.5, 0, n / (n + z * z), regularized=True) / 2 for z in (low, high)]
        return mp.log((1 - tails[1] if high > 0 else tails[1]) - tails[0])

    logliks = []
    with mp.workdps(90):
        for lower, upper in zip(*ends, strict=True):
            upper = mp.mpf(upper) + (lower == upper) * mp.mpf("1e-20")
            lower = mp.mpf(lower)
            log_width = log_cdf_difference(lower, upper, mp.mpf(df))
            for y in map(mp.mpf, distribution.quantile_at_score(EXTREME_SCORES)):
                scale = mp.sqrt((1 - mp.mpf(rho) ** 2) * (df + y * y) / (df + 1))
                low, high = ((x - rho * y) / scale for x in (lower, upper))
                logliks.append(float(log_cdf_difference(low, high, mp.mpf(df + 1)) - log_width))
    return logliks


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "df"), [(0.9, 1.5), (-0.99, 8), (0.95, 200)])
def test_students_link_keeps_its_digits_in_the_tails(compiled, rho, df):
    actual = compiled(lambda: on_extreme_cells(mglm.copula(f"student(rho={rho}, df={df})")))
    np.testing.assert_allclose(actual.loglik, student_logliks(rho, df), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "gaussian(rho=0.9999)",
        "student(rho=0.999, df=1)",
        "student(rho=0.999, df=50)",
        "clayton(theta=100)",
        "clayton(theta=1e-9, rotation=180)",
        "gumbel(theta=100)",
        "gumbel(theta=1.000000001, rotation=90)",
        "joe(theta=100, rotation=180)",
        "frank(theta=0)",
        "frank(theta=-2000)",
    ],
)
def test_no_cell_is_given_up(compiled, name):
    terms = compiled(lambda: on_extreme_cells(mglm.copula(name), np.arange(-31.0, 32)))
    assert all(np.isfinite(term).all() for term in terms)


def test_nodes_beyond_the_column_are_refused(compiled):
    side = [np.array([-1.0])] * 4
    one = np.array([1])

    def sums(starts, units):
        response = kernels.native().GaussianLink().response((0.5, 0, 0), side, side[0], units, None)
        return kernels.native().link_logliks([response], starts, one, [side[0]])

    with pytest.raises(ValueError, match="out of range"):
        compiled(lambda: sums(starts=one, units=one - 1))
    with pytest.raises(IndexError):
        compiled(lambda: sums(starts=one - 1, units=one))


@pytest.mark.parametrize(
    "name",
    [
        *LINKS,
        "frank(theta=0)",
        "frank(theta=60)",
        "gumbel(theta=1)",
        "gumbel(theta=15)",
        "joe(theta=1)",
        "joe(theta=15)",
    ],
)
@pytest.mark.parametrize("which", [0, 1])
def test_conditional_cdf_and_quantile_agree_with_the_copulas_own(compiled, name, which):
    link = mglm.copula(name)
    rng = np.random.default_rng(3)
    log_p = np.append(np.log(rng.random(35)), [-18, -1e-8, -np.inf, 0])
    given = Bounds(np.append([-18, -1e-8], np.log(rng.random(37))))

    log_u = compiled(lambda: quick_conditional_quantile(link, log_p, given, which))[:-2]
    inside = given.take(slice(-2))
    expected = compiled(lambda: conditional_quantile(link, log_p[:-2], inside, which))
    np.testing.assert_allclose(log_u, expected, rtol=1e-6)

    log_cdf = compiled(lambda: quick_conditional_cdf(link, np.append(log_u, log_p[-2:]), given, which))
    np.testing.assert_allclose(log_cdf, log_p, rtol=1e-6)
    np.testing.assert_allclose(log_cdf[:-2], compiled(lambda: conditional_cdf(link, log_u, inside, which)), rtol=1e-6)
