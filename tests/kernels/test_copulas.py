"""The pair copulas' kernels against the copulas' own methods, and their derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mglm
from mglm.base.bounds import Bounds
from mglm.base.conditioning import conditional_cdf
from mglm.base.interval import from_free_derivative
from mglm.base.parameters import values_of, with_row_values
from mglm.copulas import compiled as pairs

USUAL = ["clayton(1.5)", "gumbel(1.7)", "frank(5)", "frank(-3)", "joe(2)", "gaussian(0.6)", "gaussian(-0.4)"]
USUAL += ["student(0.5, 4)", "student(-0.3, 300)", "gumbel(2, rotation=90)", "joe(1.4, rotation=180)"]
USUAL += ["clayton(0.8, rotation=270)"]
EXTREME = ["clayton(1e-6)", "clayton(60)", "gumbel(1)", "gumbel(1.00001)", "gumbel(50)", "frank(0.003)", "frank(150)"]
EXTREME += ["frank(-150)", "joe(1)", "joe(40)", "gaussian(0)", "gaussian(0.995)", "gaussian(-0.97)", "student(0.97, 1)"]


def side(rng, rows, spread, kinds=5):
    """Points, zeros, censored values, counts of any width, and responses that were not observed."""
    centre, kind = rng.normal(0, spread, rows), rng.integers(kinds, size=rows)
    width = 10 ** rng.uniform(-spread / 2, 0.5, rows) * (kind != 0)
    lower, upper = special.log_expit(centre - width), special.log_expit(centre)
    unseen = (kind == 4) & (rng.random(rows) < 0.2)
    return Bounds.between(np.where((kind == 1) | unseen, -np.inf, lower), np.where((kind == 2) | unseen, 0, upper))


def box(seed, spread, rows=403, kinds=5):
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        return [side(rng, rows, spread, kinds), side(rng, rows, spread, kinds)]


def at(copula, theta):
    return with_row_values(copula, 0, theta * np.ones(403), 2)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1, 4, 10])
@pytest.mark.parametrize("spec", USUAL + EXTREME)
def test_log_likelihoods(compiled, on, spec, spread):
    copula = mglm.copula(spec)
    found = compiled(lambda: pairs.box_terms(copula, box(spread, spread), pairs.N_VALUE_TERMS)[0])
    expected = on("numpy", lambda: copula.box_log_likelihood(box(spread, spread)))
    # Student's corners are quadratures on both paths, whose error shows in a box that is 1e-7 wide.
    assert_allclose(found, expected, rtol=1e-7, atol=3e-5 if "student" in spec and spread == 10 else 3e-6)


def one_box(first, second):
    """A box of one row, from each side's two bounds as log u."""
    return [Bounds(np.array([lower]), np.array([upper])) for lower, upper in (first, second)]


@pytest.mark.parametrize(
    ("spec", "tail"), [("clayton(50)", (5e-7, 1e-6)), ("clayton(20)", (2e-16, 8e-16)), ("gumbel(300)", (1e-5, 4e-5))]
)
def test_a_power_that_overflows_gives_no_wrong_likelihood(compiled, spec, tail):
    # Given so low a first uniform, the second is certain to be below ½. So the likelihood is 1 / ½.
    sides = one_box(np.log(tail), (-np.inf, np.log(0.5)))
    assert_allclose(compiled(lambda: pairs.log_likelihood(mglm.copula(spec), sides)), np.log(2))


@pytest.mark.parametrize(
    ("rho", "first", "second"),
    [(-0.3, (-9.9, -9.8), (-10.1, -9.8)), (0.6, (-22, -21), (-3, -2)), (0.3, (-25, -24), (-2, -1))],
)
def test_a_gaussian_box_far_in_the_tails(compiled, rho, first, second):
    def first_density_times_second_probability(x):
        lower, upper = (np.array(second) - rho * x) / np.sqrt(1 - rho**2)
        probability = (
            stats.norm.sf(lower) - stats.norm.sf(upper) if lower > 0 else np.diff(special.ndtr([lower, upper]))
        )
        return stats.norm.pdf(x) * np.squeeze(probability)

    probability, _ = integrate.quad(first_density_times_second_probability, *first, epsabs=0)
    widths = np.diff(special.ndtr([first, second]))
    sides = one_box(special.log_ndtr(first), special.log_ndtr(second))
    loglik = compiled(lambda: pairs.log_likelihood(mglm.copula(f"gaussian({rho})"), sides))
    assert_allclose(loglik, np.log(probability / widths.prod()), atol=1e-5)


def test_a_student_box_beyond_the_table_of_tails(compiled):
    rho, df, interval, log_v = 0.99, 3, np.array([-30.03, -29.1]), -4.3
    y = stats.t.ppf(np.exp(log_v), df)
    given_y = stats.t(df + 1, rho * y, np.sqrt((1 - rho**2) * (df + y**2) / (df + 1)))
    probability = np.diff(given_y.cdf(stats.t.ppf(np.exp(interval), df)))

    sides = one_box(interval, (log_v, log_v))
    loglik = compiled(lambda: pairs.log_likelihood(mglm.copula(f"student({rho}, {df})"), sides))
    assert_allclose(loglik, np.log(probability / np.diff(np.exp(interval))), atol=1e-5)


def test_franks_density_where_its_denominator_underflows(compiled):
    # Under so large a θ, and away from the corners, v − u is logistic with the scale 1 / θ.
    u = np.linspace(0.78, 0.79, 201)
    sides = [Bounds(np.log(u)), Bounds(np.log(u + 0.001))]
    loglik = compiled(lambda: pairs.log_likelihood(mglm.copula("frank(900)"), sides))
    assert_allclose(loglik, stats.logistic.logpdf(0.001, scale=1 / 900))


@pytest.mark.parametrize("spec", USUAL)
def test_the_kernel_itself_takes_nearly_every_ordinary_row(compiled, monkeypatch, spec):
    given_up, general = [], pairs._terms_by_differences
    monkeypatch.setattr(pairs, "_terms_by_differences", lambda *a: given_up.append(a[2][0].size) or general(*a))
    compiled(lambda: pairs.box_terms(mglm.copula(spec), box(0, 1.5), pairs.N_ALL_TERMS))
    assert sum(given_up) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1, 5])
@pytest.mark.parametrize("spec", USUAL)
def test_derivatives_by_a_parameter_for_each_row(compiled, on, spec, spread):
    copula, sides = mglm.copula(spec), box(2, spread)
    theta = values_of(copula, 2)[0] * np.linspace(0.9, 1.1, 403)
    h = 2e-3 * from_free_derivative(next(iter(copula.parameters.values())), theta)
    behind, here, ahead = on("numpy", lambda: [at(copula, theta + k * h).box_log_likelihood(sides) for k in (-1, 0, 1)])
    value, first, second = compiled(lambda: pairs.box_terms(at(copula, theta), sides))
    assert_allclose(value, here, atol=1e-6)
    assert_allclose(first, (ahead - behind) / (2 * h), rtol=1e-3, atol=2e-4)
    # The second difference magnifies the rounding of the smallest boxes.
    assert np.isclose(second, (ahead - 2 * here + behind) / h**2, rtol=1e-3, atol=1e-3).mean() > 0.97


def shifted(sides, h):
    """Each bound moves at its own pace, and a point as a whole."""
    return [
        Bounds(s.lower * (1 + h * np.where(s.is_point, k, 0.9 * k)), s.upper * (1 + h * k))
        for k, s in zip((1, -2), sides, strict=True)
    ]


def pace(sides):
    ahead = shifted(sides, 1.0)
    return np.nan_to_num([x for a, s in zip(ahead, sides, strict=True) for x in (a.lower - s.lower, a.upper - s.upper)])


@pytest.mark.slow
@pytest.mark.parametrize("by_kernel", [True, False])
@pytest.mark.parametrize("spec", USUAL)
def test_derivatives_by_the_bounds(compiled, spec, by_kernel):
    copula, sides, h = mglm.copula(spec), box(3, 1.5), 1e-5
    if not by_kernel and "rotation" in spec:
        pytest.skip("A rotation has no differences of its own.")

    def results():
        terms = pairs.box_terms(copula, sides, pairs.N_ALL_TERMS)
        terms = terms if by_kernel else pairs._terms_by_differences(copula, values_of(copula, 2)[0], sides, 11)
        behind, ahead = (pairs.box_terms(copula, shifted(sides, step)) for step in (-h, h))
        return (terms[3:].reshape(2, 4, -1) * pace(sides)).sum(axis=1), (ahead - behind)[:2] / (2 * h)

    assert_allclose(*compiled(results), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("spec", USUAL)
def test_conditional_cdfs_keep_their_digits_at_both_ends(compiled, on, spec, which):
    copula, (own, other) = mglm.copula(spec), box(4, 5)
    found = compiled(lambda: pairs.quick_conditional_cdf(copula, own.upper, other, which))
    assert_allclose(found, on("numpy", lambda: conditional_cdf(copula, own.upper, other, which)), rtol=1e-5, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("spec", [spec for spec in USUAL + EXTREME if "student" not in spec and "rotation" not in spec])
def test_sums_over_points_are_those_of_the_rows(compiled, spec, rows):
    copula, sides, count = mglm.copula(spec), box(5, 2, rows, kinds=1), np.arange(rows) % 3.0
    sums, terms = compiled(lambda: (pairs.point_sums(copula, sides, count), pairs.box_terms(copula, sides)))
    assert_allclose(sums, terms @ count, rtol=1e-9, atol=1e-3 if "e-6" in spec else 1e-7)


def test_a_subclass_is_never_given_its_parents_kernel(compiled):
    class Own(type(mglm.copula("clayton"))):
        def box_log_likelihood(self, sides):
            return np.full(sides[0].size, 7.0)

    assert (compiled(lambda: pairs.log_likelihood(Own(2), box(6, 1))) == 7).all()
