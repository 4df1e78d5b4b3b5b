"""What a plugin gets from its definition alone, against the built-ins' own fast code."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from benchmarks.dependence import PlainClayton, PlainGumbel
from mglm import Interval, Margin, MglmError
from tests import books

PLAIN = {"clayton": PlainClayton, "gumbel": PlainGumbel}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize(("model", "make"), [(books.cost_model, books.costs), (books.count_model, books.counts)])
@pytest.mark.parametrize("dim", [2, 4])
def test_a_generator_alone_gives_the_built_in_estimates(name, model, make, dim):
    book = make(mglm.copula(f"{name}(2)").sample(6000, dim, seed=1))
    found, expected = (model(copula, dim).fit(book) for copula in (PLAIN[name](), name))
    assert_allclose(found.dependence, expected.dependence, atol=1e-4)
    assert_allclose(found.pairs.iloc[:, 1:], expected.pairs.iloc[:, 1:], atol=1e-3)


@pytest.mark.parametrize("name", PLAIN)
def test_generic_derivatives_keep_their_accuracy_in_the_tails(name):
    u = np.array([[1e-10] * 6, [1 - 1e-8] * 6, [1e-9, 0.5, 1 - 1e-7, 0.01, 0.99, 0.3]])
    assert_allclose(PLAIN[name](theta=3).logpdf(u), mglm.copula(f"{name}(3)").logpdf(u), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN)
def test_generator_only_plugins_conform(name):
    mglm.testing.check_plugin(PLAIN[name])


class Barnett(mglm.Archimedean):
    """Gumbel–Barnett: a copula for θ ≤ 1 in two dimensions, and for θ ≤ (3 − √5)/2 in three."""

    name = "barnett"
    theta_range = Interval(0, 1, "right")

    def generator(self, t, theta):
        return np.exp(-np.expm1(t) / theta)

    def inverse(self, u, theta):
        return np.log1p(-theta * np.log(u))


def test_a_generator_is_refused_where_it_gives_no_copula():
    assert Barnett().parameter_ranges(3)["theta"].high == pytest.approx((3 - np.sqrt(5)) / 2, abs=1e-4)
    assert Barnett(theta=0.9).sample(5, 2).shape == (5, 2)
    with pytest.raises(MglmError, match="In 3 dimensions"):
        Barnett(theta=0.9).sample(5, 3)
    narrow = type("Narrow", (Barnett,), {"theta_range": Interval(0.5, 1)})
    with pytest.raises(MglmError, match="no copula in 3 dimensions"):
        books.cost_model(narrow(), 3)


class PlainGamma(mglm.Family):
    name = "plain_gamma"
    support = Interval(0, np.inf)
    parameters = {"shape": Interval(0, np.inf)}

    def logpdf(self, y, mu, shape):
        return stats.gamma.logpdf(y, shape, scale=mu / shape)

    def cdf(self, y, mu, shape):
        return special.gammainc(shape, y * shape / mu)


class Geometric(mglm.ExponentialFamily):
    name = "geometric"
    support = Interval(0, np.inf, "left")
    discrete = True

    def logpdf(self, y, mu):
        return y * np.log(mu) - (y + 1) * np.log1p(mu)

    def cdf(self, y, mu):
        return 1 - (mu / (1 + mu)) ** (y + 1)

    def variance(self, mu):
        return mu * (1 + mu)


@pytest.mark.slow
def test_a_family_from_its_density_reaches_the_maximum():
    book = books.costs(books.pair("gumbel", 2, rows=3000))
    found, expected = (
        mglm.Model([Margin("y0 ~ zone + age", family, estimator="mle"), Margin("y1 ~ use", family)], "gumbel").fit(book)
        for family in (PlainGamma(), "gamma")
    )
    assert found.loglik == pytest.approx(expected.loglik, abs=0.01)
    assert_allclose(found.dependence, expected.dependence, atol=2e-4)
    assert_allclose(found.predict(book), expected.predict(book), rtol=2e-4)
    assert_allclose(found.simulate(book[:99], seed=1), expected.simulate(book[:99], seed=1), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["os-cfe", "mle"])
def test_a_variance_function_puts_a_family_on_the_cells(estimator):
    book = books.counts(books.pair("gumbel", 2, rows=3000), frequency=2)
    found, expected = (
        Margin("y0 ~ zone + use", f, estimator=estimator).fit(book)
        for f in (Geometric(), "negative_binomial(dispersion=1)")
    )
    assert_allclose(found.coefficients, expected.coefficients, rtol=1e-6, atol=1e-9)
    assert (found.loglik, found.deviance) == pytest.approx((expected.loglik, expected.deviance))
    mglm.testing.check_plugin(Geometric)


class Farlie(mglm.Copula):
    """Farlie–Gumbel–Morgenstern with a second, iterated term."""

    name = "farlie"
    parameters = {"a": Interval(-0.7, 0.7), "b": Interval(-0.3, 0.3)}
    max_dim = 2

    def logpdf(self, u):
        return np.log(1 + self.a * np.prod(1 - 2 * u, axis=1) + self.b * np.prod(u * (2 - 3 * u), axis=1))

    def cdf(self, u):
        return u.prod(axis=1) * (1 + (self.a + self.b * u.prod(axis=1)) * (1 - u).prod(axis=1))

    def sample(self, n, dim, seed=None):
        rng = np.random.default_rng(seed)
        u = rng.random((4 * n + 50, 2))
        return u[2 * rng.random(len(u)) < np.exp(self.logpdf(u))][:n]


@pytest.mark.slow
def test_a_general_copula_with_two_parameters(register, tmp_path):
    register(copulas=[Farlie])
    mglm.testing.check_plugin("farlie")
    book = books.counts(Farlie(a=0.5, b=0).sample(20_000, 2, seed=1), frequency=3)
    fit = books.count_model(["independence", "farlie(b=0)"]).fit(book)
    assert abs(fit.copula.a - 0.5) < 3 * fit.dependence.loc["a", "std_error"]
    assert fit.dependence.loc["a", "std_error"] < 0.03
    assert fit.pairs["tau"].iloc[0] == pytest.approx(2 * fit.copula.a / 9, abs=1e-4)
    fit.save(tmp_path / "fit.json")
    assert mglm.load(tmp_path / "fit.json").simulate(book, seed=1).equals(fit.simulate(book, seed=1))


class PlainFrank(mglm.Archimedean):
    name = "plain_frank"
    theta_range = Interval(-np.inf, np.inf)

    def generator(self, t, theta):
        return -1 / theta * np.log(1 + np.exp(-t) * (np.exp(-theta) - 1))

    def inverse(self, u, theta):
        return -np.log((np.exp(-theta * u) - 1) / (np.exp(-theta) - 1))


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-5, 0.2, 9])
@pytest.mark.parametrize(
    ("model", "make"), [(books.cost_model, books.costs), (books.count_model, partial(books.counts, frequency=1))]
)
def test_a_generator_that_is_undefined_within_its_range(model, make, theta):
    book = make(books.pair("frank", theta, rows=8000))
    assert_allclose(model(PlainFrank()).fit(book).dependence, model("frank").fit(book).dependence, atol=5e-3)
