"""A parameter with a value for each row, against a loop over the rows with one number each."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Interval, MglmError
from mglm.base.bounds import Atoms, Bounds
from mglm.base.interval import from_free, to_free
from mglm.base.parameters import accepts_row_values, ranges_of, values_of, with_row_values, with_values
from mglm.copulas.rotation import rotate
from mglm.distributions.copulas import draw_uniforms
from mglm.estimation.dependence.structure import pair_probabilities, structure_of
from tests.copulas.plugins import Haq, Plackett, TwoParameters

CORRELATIONS = [-0.95, -0.4, 0, 0.2, 0.8, 0.97]
# A copula, its dimension, and the values of its one open parameter.
CASES = [
    ("gaussian", 2, CORRELATIONS),
    ("gaussian", 4, [-0.25, 0, 0.3, 0.8]),
    ("student(df=4)", 2, CORRELATIONS),
    ("student(df=2.5)", 3, [-0.4, 0, 0.3, 0.8]),
    *[("clayton", dim, values) for dim in (2, 4) for values in ([0.1, 1, 6], [1e-3, 2, 25])],
    *[(name, dim, [1, 1.05, 2, 7]) for name in ("gumbel", "joe") for dim in (2, 4)],
    ("gumbel", 2, [1.2, 3, 30]),
    *[("frank", 2, values) for values in ([-6, -1, 0.5, 7], [-5, 0, 1e-14, 3], [-30, 0, 2, 20])],
    *[("frank", 4, values) for values in ([0, 1, 6], [0, 3, 20])],
    ("bb1(theta=0.7)", 2, [1, 1.4, 3]),
    ("bb1(delta=1.5)", 2, [0.1, 1, 3]),
    ("bb6(theta=1.5)", 2, [1, 1.4, 3]),
    ("bb6(delta=1.5)", 2, [1, 1.4, 3]),
    ("bb7(theta=2)", 2, [0.1, 1, 4]),
    ("bb7(delta=1)", 2, [1, 1.4, 3]),
    ("bb8(theta=4)", 2, [0.2, 0.7, 1]),
    ("bb8(delta=0.8)", 2, [1, 2, 6]),
    ("tawn(psi1=0.9, psi2=0.4)", 2, [1, 2, 6]),
    ("tawn(psi2=0.7, theta=3)", 2, [0, 0.4, 1]),
    ("clayton(rotation=90)", 2, [0.3, 1, 5]),
    ("gumbel(rotation=180)", 3, [1.1, 2, 4]),
    ("gaussian(rotation=180)", 3, [-0.3, 0.2, 0.7]),
    ("tawn(psi1=0.9, psi2=0.4, rotation=270)", 2, [1.2, 2, 6]),
    (Plackett(), 2, [0.1, 1, 12]),
    (rotate(Plackett(), 90), 2, [0.1, 1, 12]),
    (Haq(), 2, [-0.9, 0, 0.9]),
    (Haq(), 3, [0.05, 0.5, 0.9]),
    (TwoParameters(theta=0.8), 3, [1, 1.5, 3]),
]
every_case = pytest.mark.parametrize(("spec", "dim", "values"), CASES, ids=str)
ROWS = 24


@pytest.fixture(autouse=True)
def _as_in_a_pass():
    with np.errstate(all="ignore"):
        yield


def build(spec, dim, values):
    """The copula with these values by row, its open parameter's place, and a copula for each value."""
    copula = mglm.copula(spec)
    given = values_of(copula, dim)
    index = int(np.isnan(given).argmax())
    singles = [with_values(copula, np.where(np.isnan(given), value, given), dim) for value in values]
    return with_row_values(copula, index, np.array(values, float), dim), index, singles


def boxes(dim, kind):
    """Points alone; intervals, some from zero and some thin; or those with points and missing sides."""
    rng = np.random.default_rng(dim)
    upper = rng.uniform(0.05, 0.99, (dim, ROWS))
    shares = {"points": [1], "intervals": [0, 0.3, 0.7, 0.99999], "mixed": [0, 0.5, 1, 1, np.nan]}[kind]
    lower = upper * rng.choice(shares, upper.shape)
    lower, upper = np.log(np.nan_to_num(lower)), np.log(np.where(np.isnan(lower), 1, upper))
    return [Bounds(high) if kind == "points" else Bounds(low, high) for low, high in zip(lower, upper, strict=True)]


def looped(function, singles, box):
    return np.stack([function(single, [side.take([i]) for side in box]) for i, single in enumerate(singles)], -1)[
        ..., 0, :
    ]


def is_monte_carlo(spec, dim, kind):
    return dim > 2 and kind != "points" and mglm.copula(spec).name in ("gaussian", "student")


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("kind", ["points", "intervals", "mixed"])
def test_the_likelihood_is_that_of_each_row_alone(spec, dim, values, kind):
    (copula, _, singles), box = build(spec, dim, np.resize(values, ROWS)), boxes(dim, kind)
    found = copula.box_log_likelihood(box)
    expected = looped(lambda single, row: single.box_log_likelihood(row), singles, box)
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=1e-7, atol=0.03 if is_monte_carlo(spec, dim, kind) else 2e-6)
    for rows in ([17, 2, 3, 11], [5]):
        assert_allclose(
            copula.on_rows(rows).box_log_likelihood([side.take(rows) for side in box]), found[rows], atol=2e-6
        )


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("kind", ["points", "intervals", "mixed"])
def test_derivatives_are_those_of_each_row_alone(spec, dim, values, kind):
    interval = ranges_of(mglm.copula(spec), dim)[build(spec, dim, values)[1]]
    z, h = np.resize([z for z in to_free(interval, np.array(values, float)) if np.isfinite(z)], ROWS), 2e-3
    (copula, index, _), box = build(spec, dim, from_free(interval, z)), boxes(dim, kind)
    behind, here, ahead = (
        looped(lambda single, row: single.box_log_likelihood(row), build(spec, dim, from_free(interval, z + x))[2], box)
        for x in (-h, 0, h)
    )
    found, rough = structure_of(copula).row_derivatives(box, index), is_monte_carlo(spec, dim, kind)
    assert_allclose(found[0], here, rtol=1e-7, atol=0.03 if rough else 2e-6)
    assert_allclose(found[1], (ahead - behind) / (2 * h), rtol=0.05 if rough else 1e-4, atol=0.05 if rough else 1e-3)
    assert_allclose(
        found[2], (ahead - 2 * here + behind) / h**2, rtol=0.1 if rough else 5e-3, atol=0.1 if rough else 0.03
    )
    assert_allclose(structure_of(copula).scores(box, [index])[0], found[1], rtol=1e-4, atol=1e-3)
    assert_allclose(structure_of(copula).scores_and_jacobian(box, [index], None)[0][0], found[1], rtol=1e-4, atol=1e-3)


@pytest.mark.slow
@every_case
def test_the_masses_of_pairs_are_those_of_each_row_alone(spec, dim, values):
    (copula, _, singles), box = build(spec, dim, np.resize(values, ROWS)), boxes(dim, "intervals")
    expected = looped(lambda single, row: pair_probabilities(single, row, [Atoms()] * dim), singles, box)
    assert_allclose(pair_probabilities(copula, box, [Atoms()] * dim), expected, rtol=1e-5)


@pytest.mark.slow
@every_case
def test_each_row_is_drawn_from_its_own_copula(spec, dim, values):
    (copula, index, singles), draws = build(spec, dim, values), 10_000
    assert accepts_row_values(mglm.copula(spec), index, dim)
    u = draw_uniforms(copula, np.random.default_rng(1), draws, len(values), [Atoms()] * dim).reshape(dim, draws, -1)
    points = np.array([[0.1] * 4, [0.5] * 4, [0.9] * 4, [0.3, 0.8, 1, 0.6], [1, 0.4, 1, 1]])[:, :dim]
    for row, single in enumerate(singles):
        counts = (points[:, None] >= u[:, :, row].T).all(axis=2).sum(axis=1)
        low, high = stats.binom.interval(1 - 1e-5, draws, single.cdf(points))
        assert ((low <= counts) & (counts <= high)).all(), (single, counts, low, high)


def test_a_correlation_that_not_all_pairs_can_have_gives_no_likelihood_and_no_draws():
    copula = with_row_values(mglm.copula("gaussian"), 0, np.resize([0.3, -0.6], ROWS), 3)
    for kind in ("points", "mixed"):
        found = copula.box_log_likelihood(boxes(3, kind))
        assert np.isfinite(found[::2]).all()
        assert (found[1::2] == -np.inf).all()
    with pytest.raises(MglmError, match=r"cannot all have a correlation below -0\.5"):
        draw_uniforms(copula, np.random.default_rng(1), 2, ROWS, [Atoms()] * 3)


def test_values_are_kept_in_range():
    with pytest.raises(MglmError, match=r"theta of gumbel must be a number in \[1, inf\) for each row"):
        with_row_values(mglm.copula("gumbel"), 0, np.array([2, 0.5]), 2)
    assert (np.abs(with_row_values(mglm.copula("gaussian"), 0, np.array([-1.0, 1.0]), 2).rho) < 1).all()
    with pytest.raises(MglmError, match="must be a number"):
        Plackett(theta=np.array([1.0, 2.0]))


class Branching(Plackett):
    def logpdf(self, u):
        return super().logpdf(u) if self.theta != 1 else np.zeros(len(u))


class Averaging(Plackett):
    def cdf(self, u):
        return Plackett(float(np.mean(self.theta))).cdf(u)


class DrawingOne(Plackett):
    def sample(self, n, dim, seed=None):
        return Plackett(float(np.ravel(self.theta)[0])).sample(n, dim, seed)


class WithMath(mglm.Archimedean):
    name, theta_range = "with_math", Interval(0, np.inf)

    def generator(self, t, theta):
        return -np.log1p(math.expm1(-theta) * np.exp(-t)) / theta

    def inverse(self, u, theta):
        return -np.log(special.expm1(-theta * u) / math.expm1(-theta))


@pytest.mark.parametrize("plugin", [Branching, Averaging, DrawingOne, WithMath])
def test_a_plugin_that_cannot_take_an_array_is_found_out(plugin):
    assert np.isfinite(plugin(theta=2).box_log_likelihood(boxes(2, "mixed"))).all()
    assert not accepts_row_values(plugin(), 0, 2)
    assert not accepts_row_values(rotate(plugin(), 180), 0, 2)


def test_degrees_of_freedom_and_vines_take_no_rows():
    assert not accepts_row_values(mglm.copula("student(rho=0.3)"), 1, 2)
    assert not accepts_row_values(mglm.copula("vine"), 0, 3)


def test_what_a_constructor_works_out_follows_the_rows():
    class Keeping(Plackett):
        def __init__(self, theta=None):
            super().__init__(theta=theta)
            self.plain = Plackett(theta=theta)

        def logpdf(self, u):
            return self.plain.logpdf(u)

    assert accepts_row_values(Keeping(), 0, 2)
