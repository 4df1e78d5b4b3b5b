"""No shortcut bypasses a method that a subclass of a built-in overrides."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mglm
from mglm import Interval, Margin, MglmError, Model, registry
from mglm.distributions.traits import traits
from mglm.testing import check_plugin

COPULAS = ["gaussian(0.7)", "student(0.7, 4)", "clayton(2)", "frank(5)", "bb1(1, 1.5)", "tawn(0.9, 0.5, 3)"]


def diluted(spec, by_boxes=False):
    """An equal mixture of a built-in copula and independence, written as a subclass of that copula."""
    parent = mglm.copula(spec)

    class Draws:
        def sample(self, n, dim, seed=None):
            rng = np.random.default_rng(seed)
            return np.where(rng.random((n, 1)) < 0.5, super().sample(n, dim, rng), rng.random((n, dim)))

    class ByDensity(Draws, type(parent)):
        def logpdf(self, u):
            return np.logaddexp(super().logpdf(u), 0) - np.log(2)

        def cdf(self, u):
            return (super().cdf(u) + np.prod(u, axis=1)) / 2

    class ByBoxes(Draws, type(parent)):
        def box_log_likelihood(self, sides):
            return np.logaddexp(super().box_log_likelihood(sides), 0) - np.log(2)

    return parent, (ByBoxes if by_boxes else ByDensity)(*(getattr(parent, name) for name in parent.parameters))


def lognormals(u):
    names = list("abc")[: u.shape[1]]
    return [Margin(f"{name} ~ 1", "lognormal") for name in names], pd.DataFrame(np.exp(special.ndtri(u)), columns=names)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
@pytest.mark.parametrize("by_boxes", [False, True])
@pytest.mark.parametrize("spec", COPULAS)
def test_a_mixture_with_independence_is_used_everywhere(spec, by_boxes):
    parent, mixture = diluted(spec, by_boxes)
    u = mixture.sample(400, 2, seed=1)
    book = pd.DataFrame({"a": np.exp(special.ndtri(u[:, 0])), "b": stats.poisson.ppf(u[:, 1], 2)})
    margins = [Margin("a ~ 1", "lognormal"), Margin("b ~ 1", "poisson")]
    fit, whole, apart = (Model(margins, copula).fit(book) for copula in (mixture, parent, "independence"))
    assert_allclose(fit.logpdf(book), np.logaddexp(whole.logpdf(book), apart.logpdf(book)) - np.log(2), atol=1e-5)
    assert_allclose(mixture.cdf(u), (parent.cdf(u) + u.prod(axis=1)) / 2, atol=1e-9)
    assert_allclose(mixture.tail_dependence(), np.array(parent.tail_dependence()) / 2, atol=0.01)
    log_u, log_v = np.log(u[:5].T)
    conditional = (np.exp(parent.log_conditional_cdf(log_u, log_v, 0)) + u[:5, 0]) / 2
    assert_allclose(np.exp(mixture.log_conditional_cdf(log_u, log_v, 0)), conditional, atol=1e-5)
    assert_allclose(mixture.log_conditional_quantile(np.log(conditional), log_v, 0), log_u, atol=1e-4)
    with pytest.raises(MglmError, match="pyvinecopulib has no"):
        mixture.to_pyvinecopulib()


@pytest.mark.slow
@pytest.mark.parametrize(("spec", "dim"), [("gaussian(0.7)", 2), ("gaussian(0.7)", 3), ("clayton(2)", 3)])
def test_a_mixture_is_fitted_priced_and_drawn_as_itself(spec, dim):
    parent, mixture = diluted(spec)
    margins, book = lognormals(mixture.sample(1500, dim, seed=2))
    fit = Model(margins, type(mixture)()).fit(book)
    truth = getattr(parent, next(iter(parent.parameters)))
    assert (np.abs(fit.dependence["estimate"] - truth) < 3.5 * fit.dependence["std_error"]).all()
    assert (fit.dependence["std_error"] < 0.08 * truth).all()
    if dim == 2 or spec.startswith("clayton"):
        draws = fit.simulate(pd.DataFrame(index=range(40_000)), seed=0)
        assert fit.pairs["tau"].iloc[0] == pytest.approx(stats.kendalltau(draws["a"], draws["b"])[0], abs=0.01)
        price = fit.expected(book.head(1), {"both": "(a < 1) * (b < 1)"})["both"].item()
        assert price == pytest.approx(((draws["a"] < 1) & (draws["b"] < 1)).mean(), abs=0.007)


def test_a_vine_tells_a_subclass_from_the_built_in_of_its_name():
    _, mixture = diluted("frank(12)")
    margins, book = lognormals(mixture.sample(500, 2, seed=3))
    alone = Model(margins, type(mixture)()).fit(book)
    vine = Model(margins, mglm.copula("vine", families=[type(mixture)])).fit(book)
    assert vine.copula_loglik == pytest.approx(alone.copula_loglik, abs=1e-3)
    with pytest.raises(MglmError, match="cannot be a subclass of Vine"):
        type("Mine", (type(vine.copula),), {})


def test_a_subclass_of_independence_is_not_skipped():
    clayton = mglm.copula("clayton(2)")

    class Tied(type(mglm.copula("independence"))):
        def box_log_likelihood(self, sides):
            return clayton.box_log_likelihood(sides)

    margins, book = lognormals(clayton.sample(300, 2, seed=1))
    assert Model(margins, Tied()).fit(book).loglik == pytest.approx(Model(margins, clayton).fit(book).loglik)


def test_an_inherited_method_that_contradicts_the_subclass_is_refused():
    class Weaker(type(mglm.copula("gumbel"))):
        def logpdf(self, u):
            return np.logaddexp(super().logpdf(u), 0) - np.log(2)

    class Same(type(mglm.copula("gumbel"))):
        def logpdf(self, u):
            return super().logpdf(u)

    u = mglm.copula("gumbel(2)").sample(300, 2, seed=1)
    assert_allclose(Same(2).sample(300, 2, seed=1), u)
    margins, book = lognormals(u)
    fit = Model(margins, Weaker(2)).fit(book)
    assert fit.pairs["tau"].isna().all()
    with pytest.raises(MglmError, match=r"Weaker has its own 'logpdf'.* the sample that it inherits"):
        fit.simulate(book, seed=1)


class Doubled(type(registry.family("gamma"))):
    """Twice a gamma variable: the same variance function, but μ is half the mean."""

    def logpdf(self, y, mu, dispersion):
        return super().logpdf(y / 2, mu, dispersion) - np.log(2)

    def cdf(self, y, mu, dispersion):
        return super().cdf(y / 2, mu, dispersion)


class Positive(type(registry.family("poisson"))):
    """A Poisson count given that it is not zero."""

    support = Interval(1, np.inf, "left")

    def logpdf(self, y, mu):
        return super().logpdf(y, mu) - np.log(-np.expm1(-mu))


class Tilted(type(registry.family("binomial"))):
    """Its chance is μ², not μ."""

    def logpdf(self, y, mu, trials=1.0):
        return super().logpdf(y, mu**2, trials)


class Halved(type(registry.family("tweedie"))):
    def logpdf(self, y, mu, power, dispersion):
        return super().logpdf(y, mu / 2, power, dispersion)

    def cdf(self, y, mu, power, dispersion):
        return super().cdf(y, mu / 2, power, dispersion)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "draw", "mu_of_mean"),
    [
        (Doubled(), lambda rng: rng.gamma(3, 2, 1000), lambda mean: mean / 2),
        (
            Positive(),
            lambda rng: 1 + rng.poisson(1, 1000),
            lambda m: optimize.brentq(lambda x: x + m * np.expm1(-x), 0.1, 9),
        ),
        (Tilted(), lambda rng: rng.random(1000) < 0.3, np.sqrt),
        (Halved(1.5, 1), lambda rng: rng.gamma(rng.poisson(2, 1000), 0.5), lambda mean: 2 * mean),
    ],
    ids=["gamma", "poisson", "binomial", "tweedie"],
)
def test_a_family_with_another_density_is_fitted_and_drawn_by_it(family, draw, mu_of_mean):
    book = pd.DataFrame({"y": 1.0 * draw(np.random.default_rng(1))})
    fit = Model([Margin("y ~ 1", family, link="log")], "independence").fit(book)
    mean = book["y"].mean()
    assert np.exp(fit.margins["y"].coefficients["estimate"].item()) == pytest.approx(mu_of_mean(mean), rel=1e-3)
    assert fit.predict(book.head(1))["y"].item() == pytest.approx(mean, rel=1e-3)
    draws = fit.simulate(book, seed=0)["y"]
    assert draws.mean() == pytest.approx(mean, abs=4 * book["y"].sem())


@pytest.mark.parametrize("name", ["poisson", "binomial", "gamma", "gaussian", "lognormal", "tweedie"])
def test_a_density_that_is_written_again_keeps_its_variance_function(name):
    built_in = registry.family(name)

    class Again(type(built_in)):
        def logpdf(self, y, mu, **parameters):
            return super().logpdf(y, mu, **parameters)

    shortcuts = ("has_variance", "mu_is_mean", "is_poisson", "is_binomial", "is_normal")
    assert [getattr(traits(Again()), x) for x in shortcuts] == [getattr(traits(built_in), x) for x in shortcuts]


def test_a_link_with_another_inverse_is_not_multiplied_out():
    class Softplus(type(registry.link("log"))):
        def link(self, mu):
            return np.log(np.expm1(mu))

        def inverse(self, eta):
            return np.logaddexp(0, eta)

        def inverse_derivative(self, eta):
            return special.expit(eta)

    rng = np.random.default_rng(1)
    first, second = rng.integers(2, size=(2, 2000))
    book = pd.DataFrame({"a": first.astype(str), "b": second.astype(str), "y": rng.poisson(1 + first + 2 * second)})
    fit = Margin("y ~ C(a) + C(b)", "poisson", link=Softplus()).fit(book)
    eta = np.c_[np.ones(2000), first, second] @ fit.coefficients["estimate"]
    assert_allclose(fit.predict(book), np.logaddexp(0, eta))
    assert "ratio of means" not in set(fit.rating_table()["meaning"])


class Share(mglm.Family):
    """A beta distribution, whose density is unbounded at both ends if the precision is low."""

    name = "share"
    support = mu_range = Interval(0, 1)
    default_link = "logit"
    parameters = {"precision": Interval(0, np.inf)}

    def logpdf(self, y, mu, precision):
        a, b = mu * precision, (1 - mu) * precision
        return special.xlogy(a - 1, y) + special.xlog1py(b - 1, -y) - special.betaln(a, b)

    def cdf(self, y, mu, precision):
        return special.betainc(mu * precision, (1 - mu) * precision, y)


@pytest.mark.slow
def test_a_density_that_is_unbounded_at_its_ends_is_checked_fairly():
    class Heavy(Share):
        def logpdf(self, y, mu, precision):
            return super().logpdf(y, mu, precision) + 1e-3

    check_plugin(Share(precision=0.3))
    assert_allclose(Share().mean(np.array([0.1, 0.6]), precision=0.3), [0.1, 0.6], rtol=1e-6)
    with pytest.raises(AssertionError, match="Is a constant missing"):
        check_plugin(Heavy)


class Extreme(mglm.Family):
    """Gumbel's distribution, whose μ is its mode."""

    name = "extreme"
    support = mu_range = Interval(-np.inf, np.inf)
    default_link = "identity"
    parameters = {"scale": Interval(0, np.inf)}

    def logpdf(self, y, mu, scale):
        return stats.gumbel_r.logpdf(y, mu, scale)

    def cdf(self, y, mu, scale):
        return stats.gumbel_r.cdf(y, mu, scale)


@pytest.mark.parametrize(("family", "label"), [(Extreme(), "difference of μ"), (Share(), "odds ratio")])
def test_a_relativity_is_called_one_of_means_only_if_mu_is_the_mean(family, label):
    book = pd.DataFrame({"x": ["p", "q"] * 100, "y": np.random.default_rng(1).beta(2, 5, 200)})
    assert set(Margin("y ~ x", family).fit(book).rating_table()["meaning"]) == {label}
