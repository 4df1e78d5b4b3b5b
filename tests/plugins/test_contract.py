"""A plugin has the built-ins' powers, since they have no others."""

import ast
import importlib
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mglm
from mglm import Interval, Margin, MglmError
from mglm.base.plugin import Plugin
from mglm.registry import registry
from tests import books

ROOT = Path(mglm.__file__).parent
BUILT_IN = ("families", "links", "contrasts", "copulas")
POSITIVE = Interval(0, np.inf)


def plugin_classes():
    for folder in ("base", *BUILT_IN):
        for module in pkgutil.walk_packages([str(ROOT / folder)], f"mglm.{folder}."):
            members = vars(importlib.import_module(module.name)).values()
            yield from (c for c in members if isinstance(c, type) and issubclass(c, Plugin))


def private(cls):
    """`_required` is the list of attributes that a kind of plugin must declare."""
    names = (name for name in (*vars(cls), *vars(cls).get("__annotations__", ())) if name.startswith("_"))
    return {name for name in names if not name.endswith("__")} - {"_abc_impl", "_required"}


def test_no_built_in_overrides_a_private_member():
    classes = set(plugin_classes())
    assert {entry.plugin for entry in registry().entries if entry.package == "mglm"} < classes
    assert not [(cls, found) for cls in classes for base in cls.__mro__[1:] if (found := private(cls) & private(base))]


def engine_nodes():
    for path in ROOT.rglob("*.py"):
        if path.relative_to(ROOT).parts[0] not in ("base", *BUILT_IN):
            yield from ((path.name, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


@pytest.mark.slow
def test_nothing_else_reads_a_plugins_private_member():
    hidden = {name for cls in plugin_classes() for name in private(cls)} | {"_fixed"}
    reads = [(file, node) for file, node in engine_nodes() if isinstance(node, ast.Attribute) and node.attr in hidden]
    assert reads
    assert not [(file, ast.unparse(node)) for file, node in reads if ast.unparse(node.value) not in ("self", "cls")]


@pytest.mark.slow
def test_nothing_else_asks_for_a_built_in_by_name():
    names = {entry.name for entry in registry().entries if entry.package == "mglm"}
    comparisons = [(file, node) for file, node in engine_nodes() if isinstance(node, ast.Compare)]
    assert "gamma" in names and comparisons
    for file, node in comparisons:
        texts = {inner.value for inner in ast.walk(node) if isinstance(inner, ast.Constant)}
        assert not (".name" in ast.unparse(node) and texts & names), (file, ast.unparse(node))


class OwnGamma(mglm.ExponentialFamily):
    name, support, parameters = "own_gamma", POSITIVE, {"dispersion": POSITIVE}

    def variance(self, mu):
        return mu**2

    def logpdf(self, y, mu, dispersion):
        return stats.gamma.logpdf(y, 1 / dispersion, scale=mu * dispersion)

    def cdf(self, y, mu, dispersion):
        return special.gammainc(1 / dispersion, y / (mu * dispersion))


def test_a_plugin_gamma_gets_nsc():
    book = books.costs(books.pair("frank", 2, rows=2000))
    options = {"link": "half_power(-2)", "estimator": "nsc"}
    own, built_in = (Margin("y0 ~ zone + age", family, **options).fit(book) for family in (OwnGamma(), "gamma"))
    assert_allclose(own.coefficients, built_in.coefficients, rtol=1e-5, atol=1e-9)
    assert own.steps == built_in.steps and mglm.properness(OwnGamma(), "half_power(-2)").proper


@pytest.mark.slow
@pytest.mark.parametrize("name", ["p", "y", "by", "rng", "family", "x"])
def test_a_parameter_may_have_any_name(name):
    class Named(mglm.Family):
        support, parameters = POSITIVE, {name: POSITIVE}

        def logpdf(self, value, mu, /, **given):
            return stats.gamma.logpdf(value, given[name], scale=mu)

        def cdf(self, value, mu, /, **given):
            return special.gammainc(given[name], value / mu)

    Named.name = "named"
    book = books.costs(books.pair("frank", 2, rows=500))
    margins = [Margin("y0 ~ risk", Named(), parameters={name: "~ use"}), Margin("y1 ~ risk", Named())]
    fit = mglm.Model(margins, "frank").fit(book)
    assert_allclose(fit.predict(book).mean(), book[["y0", "y1"]].mean(), rtol=0.01)
    assert_allclose(fit.simulate(book, seed=0).mean(), book[["y0", "y1"]].mean(), rtol=0.15)


class Geometric(mglm.Family):
    name, support, discrete = "geometric", Interval(0, np.inf, "left"), True

    def logpdf(self, y, mu):
        return stats.geom.logpmf(y + 1, 1 / (1 + mu))


def test_a_count_needs_no_cdf():
    y, mu = np.array([[-1], [0], [2.5], [700], [1e15]]), np.array([0.01, 3, 400])
    assert_allclose(Geometric().cdf(y, mu), stats.geom.cdf(y + 1, 1 / (1 + mu)), rtol=1e-12)
    mglm.testing.check_plugin(Geometric)


@pytest.mark.parametrize("share", [1, 0.9])
def test_the_kit_asks_a_summed_cdf_for_no_more_than_it_needs(share):
    class Summed(Geometric):
        def cdf(self, y, mu):
            assert y.max(initial=0) < 10_000
            k = np.arange(y.max(initial=0) + 1)[:, None]
            return share * (np.exp(self.logpdf(k, mu)) * (k <= y)).sum(axis=0)

    if share == 1:
        mglm.testing.check_plugin(Summed)
    else:
        with pytest.raises(AssertionError, match="cdf does not reach 1") as caught:
            mglm.testing.check_plugin(Summed)
        assert "10_000" not in str(caught.value)


def default_mean(law):
    class Awkward(mglm.Family):
        name, support = "awkward", POSITIVE

        def logpdf(self, y, mu):
            return law(mu).logpdf(y)

        def cdf(self, y, mu):
            return law(mu).cdf(y)

    return Awkward().mean(np.array([2.0]))


@pytest.mark.slow
@pytest.mark.parametrize("law", [lambda mu: stats.uniform(0, 2 * mu), lambda mu: stats.lomax(1.05, scale=mu)])
def test_a_default_mean_follows_a_jump_and_a_long_tail(law):
    assert default_mean(law) == pytest.approx(law(2.0).mean(), rel=1e-6)


@pytest.mark.slow
def test_a_default_mean_that_fails_says_so():
    with pytest.raises(MglmError, match="Give the family a mean method"):
        default_mean(lambda mu: stats.lomax(1.003, scale=mu))


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog"])
def test_a_subclass_of_a_link_is_fitted_by_its_own_methods(name):
    parent = mglm.link(name)

    class Doubled(type(parent)):
        def link(self, mu):
            return parent.link(mu) / 2

        def inverse(self, eta):
            return parent.inverse(2 * eta)

        def inverse_derivative(self, eta):
            return 2 * parent.inverse_derivative(2 * eta)

    book = books.counts(books.pair("frank", 2, rows=2000), frequency=1)
    own, usual = (Margin("y0 > 0 ~ zone + age", "binomial", link=link).fit(book) for link in (Doubled(), parent))
    assert_allclose(own.predict(book), usual.predict(book), rtol=1e-4)
    mglm.testing.check_plugin(Doubled)


def test_a_subclass_of_a_family_inherits_no_shortcut_for_what_it_redefines():
    class Capped(type(mglm.family("gamma"))):
        def quantile(self, p, mu, dispersion):
            return np.minimum(super().quantile(p, mu, dispersion), 3.0)

        def variance(self, mu):
            return mu**3

    assert Capped().direct_draw(np.random.default_rng(0), np.full(100, 5.0), dispersion=1.0).max() == 3
    assert Capped().variance_power == 3


def test_derivatives_that_need_a_number_get_no_formula():
    class Scalar(OwnGamma):
        def logpdf_derivatives(self, by, y, mu, dispersion):
            return super().logpdf_derivatives(by, y, mu, dispersion=float(dispersion))

    with pytest.raises(MglmError, match="cannot take a dispersion that differs"):
        Margin("y ~ 1", Scalar(), parameters={"dispersion": "~ use"})


@pytest.mark.slow
def test_the_kit_finds_a_range_that_is_too_wide_and_draws_that_ignore_their_seed():
    class Wide(mglm.Copula):
        name, parameters, max_dim = "wide", {"theta": Interval(-2, 2)}, 2

        def logpdf(self, u):
            return np.log(np.abs(1 + self.theta * np.prod(1 - 2 * u, axis=1)))

        def cdf(self, u):
            return u.prod(axis=1) * (1 + self.theta * (1 - u).prod(axis=1))

        def sample(self, n, dim, seed=None):
            return np.random.default_rng(seed).random((n, 2))

    class Unseeded(OwnGamma):
        def direct_draw(self, rng, mu, dispersion):
            return np.random.default_rng().gamma(1 / dispersion, mu * dispersion)

    for plugin, mistake in ((Wide, "which is no copula"), (Unseeded, "other draws for the same seed")):
        with pytest.raises(AssertionError, match=mistake):
            mglm.testing.check_plugin(plugin)
