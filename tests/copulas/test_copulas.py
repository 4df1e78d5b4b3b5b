from functools import partial
from itertools import product

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from benchmarks.dependence import PlainClayton, PlainGumbel
from benchmarks.oracles import bicop, vinecop
from mglm.base.bounds import Bounds

PAIRS = {
    "gaussian": [0.6],
    "student": [-0.4, 4],
    "clayton": [2.5],
    "frank": [-6],
    "gumbel": [2.2],
    "joe": [1.9],
    "bb1": [0.8, 1.6],
    "bb6": [1.5, 1.4],
    "bb7": [1.7, 1.2],
    "bb8": [3, 0.7],
    "tawn": [0.9, 0.4, 2.5],
}
ROTATED = [
    (name, r) for name in PAIRS for r in ((0,) if name in ("gaussian", "student", "frank") else (0, 90, 180, 270))
]
U = np.random.default_rng(0).uniform(0.002, 0.998, (200, 2))


def sides_of(lower, upper):
    with np.errstate(divide="ignore"):
        return [
            Bounds(np.log(low), np.log(high))
            for low, high in zip(np.transpose(lower), np.transpose(upper), strict=True)
        ]


def loglik(copula, lower, upper):
    with np.errstate(all="ignore"):
        return copula.box_log_likelihood(sides_of(lower, upper))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rotation"), ROTATED)
def test_pairs_match_pyvinecopulib(name, rotation):
    ours = mglm.copula(f"{name}({', '.join(map(str, PAIRS[name]))}, rotation={rotation})")
    theirs = bicop(name, *PAIRS[name], rotation=rotation)
    assert_allclose(ours.logpdf(U), np.log(theirs.pdf(U)), atol=1e-7)
    assert_allclose(ours.cdf(U), theirs.cdf(U), atol=1e-8)
    assert ours.kendall_tau() == pytest.approx(theirs.tau, abs=1e-5)
    assert stats.kendalltau(*ours.sample(5000, 2, seed=1).T).statistic == pytest.approx(theirs.tau, abs=0.03)
    lower = U * [1, 0.5]
    conditional = (theirs.hfunc1(U) - theirs.hfunc1(lower)) / (U - lower)[:, 1]
    assert_allclose(np.exp(loglik(ours, lower, U)), conditional, rtol=1e-5, atol=1e-8)
    assert str(mglm.copula(str(ours))) == str(ours)


@pytest.mark.parametrize("name", PAIRS)
def test_tail_dependence_is_the_limit_of_the_cdf(name):
    copula = mglm.copula(f"{name}({', '.join(map(str, PAIRS[name]))})")
    assert_allclose(copula.tail_dependence(), mglm.Copula.tail_dependence(copula), atol=0.01)


@pytest.mark.parametrize(
    ("spec", "u"),
    [
        ("clayton(200)", 0.001),
        ("frank(200)", 0.9),
        ("gumbel(200)", 0.999),
        ("joe(200)", 0.999),
        ("frank(-200)", 0.5),
        ("bb1(7, 7)", 1e-9),
        ("bb6(6, 8)", 1 - 1e-9),
        ("bb7(6, 25)", 1e-9),
    ],
)
def test_extreme_parameters_give_finite_densities(spec, u):
    assert 0 < mglm.copula(spec).logpdf([[u, u]])[0] < 30


@pytest.mark.parametrize("spec", ["gumbel(1)", "frank(0)", "joe(1)", "gaussian(0)", "clayton(1e-12)", "independence"])
def test_the_independence_limit(spec):
    copula = mglm.copula(spec)
    assert_allclose(copula.logpdf(U), 0, atol=1e-9)
    assert_allclose(copula.cdf(U), U.prod(axis=1), atol=1e-9)
    assert abs(np.corrcoef(copula.sample(5000, 2, seed=1).T)[0, 1]) < 0.05


GENERATORS = {
    "clayton": (lambda t, a: (1 + t) ** (-1 / a), lambda u, a: u**-a - 1),
    "gumbel": (lambda t, a: mpmath.exp(-(t ** (1 / a))), lambda u, a: (-mpmath.log(u)) ** a),
    "frank": (
        lambda t, a: -mpmath.log1p(mpmath.expm1(-a) * mpmath.exp(-t)) / a,
        lambda u, a: -mpmath.log(mpmath.expm1(-a * u) / mpmath.expm1(-a)),
    ),
    "joe": (lambda t, a: 1 - (1 - mpmath.exp(-t)) ** (1 / a), lambda u, a: -mpmath.log1p(-((1 - u) ** a))),
}


def exact_loglik(name, theta, lower, upper):
    """Every corner in 200-digit arithmetic, with a point as a box of width 1e-25."""
    generator, inverse = (partial(f, a=mpmath.mpf(theta)) for f in GENERATORS[name])
    sides = [
        (mpmath.mpf(a) - (a == b) * mpmath.mpf(10) ** -25, mpmath.mpf(b)) for a, b in zip(lower, upper, strict=True)
    ]
    ends = [[(inverse(b), 1), *([(inverse(a), -1)] if a else [])] for a, b in sides]
    mass = sum(
        generator(sum(t for t, _ in corner)) * np.prod([s for _, s in corner]).item() for corner in product(*ends)
    )
    return float(mpmath.log(mass) - sum(mpmath.log(b - a) for a, b in sides))


@pytest.mark.slow
@pytest.mark.parametrize("theta", [1.001, 1.6, 9])
@pytest.mark.parametrize("name", GENERATORS)
def test_archimedean_boxes_are_exact_where_corners_cancel(name, theta):
    rng = np.random.default_rng(1)
    upper = special.expit(rng.normal(2, 4, (25, 6)))
    kind, thin = rng.integers(5, size=upper.shape), 10 ** rng.uniform(-5, 0, upper.shape)
    lower = np.select([kind == 0, kind == 1], [upper, 0], upper - thin * np.minimum(upper, 1 - upper) * 0.9)
    lower[0] = upper[0]
    with mpmath.workdps(260):
        expected = [exact_loglik(name, theta, *box) for box in zip(lower, upper, strict=True)]
    assert_allclose(loglik(mglm.copula(f"{name}({theta})"), lower, upper), expected, atol=2e-5)
    assert mglm.copula(f"{name}({theta})").logpdf(upper[:1]) == pytest.approx(expected[0], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "theta"),
    [("gumbel", theta) for theta in (1, 1 + 1e-6, 1.02, 2, 12)]
    + [("clayton", 1e-5), ("clayton", 4), ("frank", 0.1), ("frank", 25), ("joe", 1), ("joe", 1.001), ("joe", 6)],
)
def test_boxes_of_many_sides_are_integrated_over_the_frailty_to_ten_digits(name, theta):
    rng = np.random.default_rng(2)
    upper = special.expit(rng.normal(1, [[0.5], [2], [5]] * 2, (6, 7)) + rng.normal(0, 3, (6, 1)))
    lower = upper - 10 ** rng.uniform(-4, 0, upper.shape) * np.minimum(upper, 1 - upper) * 0.99
    lower[::3, 0], lower[::2, 1] = 0, upper[::2, 1]
    with mpmath.workdps(400):
        expected = [exact_loglik(name, theta, *box) for box in zip(lower, upper, strict=True)]
    assert_allclose(loglik(mglm.copula(f"{name}({theta})"), lower, upper), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec", ["frank(-150)", "frank(-60)", "frank(1e-9)", "frank(150)", "clayton(30)", "gumbel(30)", "joe(30)"]
)
def test_a_pair_is_exact_far_from_where_a_strong_copula_has_its_mass(spec):
    rng, copula = np.random.default_rng(3), mglm.copula(spec)
    upper = special.expit(rng.normal(0, 5, (40, 2)))
    kind, thin = rng.integers(6, size=upper.shape), 10 ** rng.uniform(-3, 0, upper.shape)
    lower = np.select([kind == 0, kind == 1], [upper, 0], upper - thin * np.minimum(upper, 1 - upper) * 0.9)
    with mpmath.workdps(500):
        expected = [exact_loglik(copula.name, copula.theta, *box) for box in zip(lower, upper, strict=True)]
    assert_allclose(loglik(copula, lower, upper), expected, atol=2e-5)


@pytest.mark.slow
def test_sixteen_counts_are_fitted_with_an_error_that_holds():
    """In 60 such books, the estimates had a standard deviation of 0.025."""
    book = pd.DataFrame(stats.poisson.ppf(mglm.copula("gumbel(1.5)").sample(500, 16, seed=1), 8)).add_prefix("n")
    margins = [mglm.Margin(f"{name} ~ 1", "poisson") for name in book]
    estimate, error = mglm.Model(margins, "gumbel").fit(book).dependence.iloc[0, :2]
    assert error == pytest.approx(0.025, rel=0.25)
    assert estimate == pytest.approx(1.5, abs=3 * error)
    with pytest.raises(mglm.MglmError, match="too many corners"):
        mglm.Model(margins, PlainGumbel()).fit(book)


def test_a_box_with_too_many_corners_is_refused_at_once():
    with pytest.raises(mglm.MglmError, match=r"too many corners.*'vine'"):
        loglik(PlainClayton(0.5), np.full((2, 40), 0.05), np.full((2, 40), 0.95))


RHO = np.array([[1, 0.5, -0.2, 0.3], [0.5, 1, 0.1, 0.4], [-0.2, 0.1, 1, 0.2], [0.3, 0.4, 0.2, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 5.5])
def test_elliptical_copulas_match_scipy_in_four_dimensions(df):
    copula = mglm.copula(f"student({RHO.tolist()}, {df})" if df else f"gaussian({RHO.tolist()})")
    one, law = (
        (stats.t(df), stats.multivariate_t(shape=RHO, df=df, seed=1))
        if df
        else (stats.norm, stats.multivariate_normal(cov=RHO, seed=1))
    )
    u = np.random.default_rng(2).uniform(0.2, 0.98, (4, 4))
    x = one.ppf(u)
    assert_allclose(copula.logpdf(u), law.logpdf(x) - one.logpdf(x).sum(axis=1))
    assert_allclose(copula.cdf(u), law.cdf(x, **({"maxpts": 100_000} if df else {})), atol=2e-4)
    # One point and three intervals, against a thin box in place of the point.
    lower = u * [1, 0, 0.5, 0.8]
    assert_allclose(loglik(copula, lower, u), loglik(copula, lower - [1e-5, 0, 0, 0], u), atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mglm.copula("gaussian(rho=[[1, .8, .8], [.8, 1, -.5], [.8, -.5, 1]])"), "not positive definite"),
        (lambda: mglm.copula("gaussian(rho=-0.6)").sample(5, 3), "not positive definite"),
        (lambda: mglm.copula("gumbel(theta=0.5)"), r"in \[1, inf\)"),
        (lambda: mglm.copula("frank(-2)").sample(5, 3), "only for theta in"),
        (lambda: mglm.copula("gumbel").logpdf(U), "no value yet"),
        (lambda: mglm.copula("gumbel(2)").cdf([[0.5, 1.5]]), "between 0 and 1"),
        (lambda: mglm.copula("gumbel(2, rotation=90)").sample(5, 3), "two responses"),
        (lambda: mglm.copula("gumbel(rotation=45)"), "0, 90, 180 or 270"),
        (lambda: mglm.copula("bb1(1, 2)").sample(5, 3), "at most 2"),
        (lambda: mglm.copula("vine(pairs=[[0, 2, [1], 'frank', 0, [1]]])"), "regular vine"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mglm.MglmError, match=message):
        call()


def test_a_vine_matches_pyvinecopulib_on_points_and_on_counts():
    pairs = [
        [0, 2, [], "clayton", 90, [1.5]],
        [1, 2, [], "tawn", 0, [0.9, 0.4, 2.5]],
        [2, 3, [], "gumbel", 180, [1.8]],
        [0, 1, [2], "joe", 270, [1.5]],
        [1, 3, [2], "student", 0, [0.4, 5]],
        [0, 3, [1, 2], "frank", 0, [2]],
    ]
    vine = mglm.copula(f"vine(pairs={pairs})")
    u = vine.sample(300, 4, seed=1)
    assert_allclose(vine.logpdf(u), vinecop(pairs).logpdf(u), atol=2e-4)
    lower, upper = np.floor(u * 4) / 4, np.ceil(u * 4) / 4
    assert_allclose(loglik(vine, lower, upper), vinecop(pairs, "d").logpdf(np.c_[upper, lower]), atol=1e-4)
