"""What built-in copulas can do, a plugin can: a parameter for each response, and pairs that differ."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Interval, Margin, MglmError, Model, registry
from mglm.testing import check_plugin


class Loadings(mglm.Copula):
    """Farlie–Gumbel–Morgenstern's, in which responses i and j have θ = wᵢwⱼ, and so τ = 2wᵢwⱼ/9."""

    name = "loadings"
    max_dim = 3

    def parameter_ranges(self, dim):
        return {f"w{j + 1}": Interval(0, 1) for j in range(dim)}

    def tilt(self, x):
        weighted = [getattr(self, f"w{j + 1}") * column for j, column in enumerate(x.T)]
        return 1 + sum(a * b for a, b in combinations(weighted, 2))

    def logpdf(self, u):
        return np.log(self.tilt(1 - 2 * u))

    def cdf(self, u):
        return u.prod(axis=1) * self.tilt(1 - u)

    def sample(self, n, dim, seed=None):
        u = np.random.default_rng(seed).random((n, dim))
        for j in range(1, dim):
            earlier = sum(getattr(self, f"w{i + 1}") * (1 - 2 * u[:, i]) for i in range(j))
            a = getattr(self, f"w{j + 1}") * earlier / self.tilt(1 - 2 * u[:, :j])
            u[:, j] = 2 * u[:, j] / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * u[:, j]))
        return u


class LastTwo(mglm.Copula):
    """Clayton's copula joins the last two responses, and the others are independent."""

    name = "last_two"
    parameters = {"theta": Interval(0, np.inf)}

    def logpdf(self, u):
        return mglm.copula(f"clayton({self.theta})").logpdf(u[:, -2:])

    def cdf(self, u):
        return mglm.copula(f"clayton({self.theta})").cdf(u[:, -2:]) * u[:, :-2].prod(axis=1)

    def sample(self, n, dim, seed=None):
        rng = np.random.default_rng(seed)
        return np.hstack([rng.random((n, dim - 2)), mglm.copula(f"clayton({self.theta})").sample(n, 2, rng)])


class Lopsided(mglm.Copula):
    """C = uv + θ·u(1 − u)·v(1 − v)², which changes when u and v are swapped."""

    name = "lopsided"
    parameters = {"theta": Interval(0, 1)}
    max_dim = 2

    def logpdf(self, u):
        return np.log1p(self.theta * (1 - 2 * u[:, 0]) * (1 - u[:, 1]) * (1 - 3 * u[:, 1]))

    def cdf(self, u):
        return u.prod(axis=1) * (1 + self.theta * (1 - u[:, 0]) * (1 - u[:, 1]) ** 2)

    def sample(self, n, dim, seed=None):
        p, v = np.random.default_rng(seed).random((2, n))
        a = self.theta * (1 - v) * (1 - 3 * v)
        return np.c_[2 * p / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * p)), v]


class Provider:
    @mglm.hookimpl
    def mglm_copulas(self):
        return [Loadings, Lopsided]


@pytest.fixture
def _registered():
    provider = Provider()
    entries = registry.registry().add(provider, "powers", "1")
    yield
    registry.registry().forget(provider, entries)


def amounts(u):
    return pd.DataFrame(np.exp(special.ndtri(u) / 2), columns=list("abc")[: u.shape[1]])


def model(copula, names="abc", **options):
    return Model([Margin(f"{name} ~ 1", "lognormal") for name in names], copula, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("_registered")
def test_a_parameter_for_each_response_goes_through_every_output(tmp_path):
    truth = np.array([0.8, 0.6, 0.4])
    book = amounts(Loadings(w1=0.8, w2=0.6, w3=0.4).sample(20_000, 3, seed=1))
    model("loadings").fit(book).save(tmp_path / "fit.json")
    fit = mglm.load(tmp_path / "fit.json")
    table = fit.dependence
    assert list(table.index) == ["w1", "w2", "w3"] and "w3" in str(fit)
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    assert (table["std_error"] < 0.06).all()
    thetas = np.array([a * b for a, b in combinations(table["estimate"], 2)])
    assert_allclose(fit.pairs["tau"], 2 * thetas / 9, atol=0.005)
    assert_allclose(fit.pairs[["lower_tail", "upper_tail"]], 0, atol=1e-3)

    stressed = fit.with_copula("loadings(w1=0.9, w2=0.1, w3=0.8)")
    medians = {name: np.exp(margin.coefficients["estimate"].item()) for name, margin in fit.margins.items()}
    both_low = {pair: f"({pair[0]} < {medians[pair[0]]}) * ({pair[1]} < {medians[pair[1]]})" for pair in ("ac", "bc")}
    assert_allclose(
        stressed.expected(book.head(1), both_low)[["ac", "bc"]].iloc[0], 0.25 + np.array([0.72, 0.08]) / 16, atol=1e-3
    )
    draws = stressed.simulate(book, seed=0)
    assert stats.kendalltau(draws["a"], draws["c"]).statistic == pytest.approx(0.16, abs=0.015)
    totals = fit.portfolio(book.head(20), 100, 0, parameter_risk=True).totals
    assert totals["a"].mean() == pytest.approx(20 * np.exp(1 / 8), rel=0.05)


@pytest.mark.slow
def test_parameters_for_each_response_on_counts_and_given_in_part():
    u = Loadings(w1=0.8, w2=0.6, w3=0.4).sample(20_000, 3, seed=2)
    book = pd.DataFrame(stats.poisson.ppf(u, 2), columns=list("abc"))
    margins = [Margin(f"{name} ~ 1", "poisson") for name in "abc"]
    table = Model(margins, Loadings(w2=0.6), method="joint").fit(book).dependence
    assert (np.abs(table["estimate"] - [0.8, 0.6, 0.4]) < 3 * table["std_error"].fillna(1e-9)).all()
    assert (table["std_error"].fillna(0) < 0.04).all()


def test_parameters_that_the_responses_do_not_have_are_refused():
    with pytest.raises(MglmError, match=r"has no parameter 'w3'. Give only 'w1'"):
        model(Loadings(w3=0.5), "ab")
    with pytest.raises(MglmError, match="has no parameter 'x'"):
        Loadings(x=0.5)
    with pytest.raises(MglmError, match=r"w3 of loadings must be a number in \(0, 1\)"):
        Loadings(w3=2)
    with pytest.raises(MglmError, match="has 3 to estimate"):
        model(Loadings(), dependence="~ x")


@pytest.mark.slow
def test_each_pair_has_its_own_figures_under_a_rotation_too():
    book = amounts(LastTwo(2).sample(2000, 3, seed=1))
    fit = model(LastTwo()).fit(book)
    theta = fit.copula.theta
    expected = [[0, 0, 0], [0, 0, 0], [theta / (theta + 2), 2 ** (-1 / theta), 0]]
    assert list(fit.pairs.index) == ["a, b", "a, c", "b, c"]
    assert_allclose(fit.pairs.iloc[:, 1:], expected, atol=0.005)
    turned = fit.with_copula(mglm.copulas.rotation.rotate(fit.copula, 180))
    assert_allclose(turned.pairs[["tau", "upper_tail", "lower_tail"]], expected, atol=0.005)
    assert list(fit.with_copula("clayton(2)").pairs.index) == ["every pair"]


@pytest.mark.usefixtures("_registered")
def test_a_vine_finds_a_lopsided_pair_in_either_order(tmp_path):
    book = amounts(Lopsided(0.9).sample(4000, 2, seed=1))
    vine = mglm.copula("vine", families=[Lopsided])
    plain = model(Lopsided(), "ab").fit(book)
    model(vine, "ba").fit(book).save(tmp_path / "fit.json")
    swapped = mglm.load(tmp_path / "fit.json")
    assert swapped.copula_loglik == pytest.approx(plain.copula_loglik, abs=1e-3)
    assert_allclose(swapped.logpdf(book), plain.logpdf(book), atol=1e-3)
    assert_allclose(swapped.dependence, plain.dependence, rtol=1e-2)


@pytest.mark.slow
def test_the_checks_take_such_plugins_and_find_a_wrong_pair():
    class Mixed(Loadings):
        def parameter_ranges(self, dim):
            return dict.fromkeys(super().parameter_ranges(dim), Interval(0, 0.55))

    class WrongPair(Mixed):
        def pair(self, i, j, dim):
            return Mixed(w1=self.w1, w2=self.w2)

    check_plugin(Mixed)
    with pytest.raises(AssertionError, match=r"pair\(., 2, 3\) is not the copula"):
        check_plugin(WrongPair)
