"""Each check of a copula catches a mistake that is planted for it, and passes what is right."""

import numpy as np
import pytest

import mglm
from benchmarks.oracles import bicop
from mglm import Interval
from mglm.copulas.rotation import rotate
from mglm.testing import check_plugin, checks, copulas
from tests.copulas.plugins import Haq, Plackett, TwoParameters

Gumbel, Frank, Tawn = (type(mglm.copula(name)) for name in ("gumbel", "frank", "tawn"))


class Farlie(mglm.Copula):
    """Farlie–Gumbel–Morgenstern, with every hook of a copula written out."""

    name, parameters, max_dim = "farlie", {"theta": Interval(-2, 2)}, 2

    def logpdf(self, u):
        return np.log1p(self.theta * np.prod(1 - 2 * u, axis=1))

    def cdf(self, u):
        return u.prod(axis=1) * (1 + self.theta * (1 - u).prod(axis=1))

    def sample(self, n, dim, seed=None):
        log_u, log_p = np.log(np.random.default_rng(seed).random((2, n)))
        return np.exp(np.c_[log_u, self.log_conditional_quantile(log_p, log_u, 1)])

    def kendall_tau(self):
        return 2 * self.theta / 9

    def tail_dependence(self):
        return 0.0, 0.0

    def parameter_ranges(self, dim):
        return {"theta": Interval(-1, 1, "both")}

    def start_from_tau(self, tau):
        return {"theta": np.clip(4.5 * tau, -0.9, 0.9)}

    def tilt(self, sides):
        return np.prod([1 - np.exp(side.lower) - np.exp(side.upper) for side in sides], axis=0)

    def box_log_likelihood(self, sides):
        return np.log1p(self.theta * self.tilt(sides))

    def box_log_likelihood_derivatives(self, sides, name):
        slope = self.tilt(sides) / (1 + self.theta * self.tilt(sides))
        return self.box_log_likelihood(sides), slope, -(slope**2)

    def log_conditional_cdf(self, log_u, log_given, which):
        return log_u + np.log1p(self.theta * -np.expm1(log_u) * (1 - 2 * np.exp(log_given)))

    def log_conditional_quantile(self, log_p, log_given, which):
        a = self.theta * (1 - 2 * np.exp(log_given))
        return np.log(2) + log_p - np.log(1 + a + np.sqrt((1 + a) ** 2 - 4 * a * np.exp(log_p)))


def broken(plugin, **changes):
    return type("Broken", (plugin,), changes)


def scaled_derivative(order):
    def derivatives(self, sides, name):
        terms = Farlie.box_log_likelihood_derivatives(self, sides, name)
        return tuple(term * (2 if k == order else 1) for k, term in enumerate(terms))

    return broken(Farlie, box_log_likelihood_derivatives=derivatives)


def swapped(hook):
    return broken(Tawn, **{hook: lambda self, x, given, which: getattr(Tawn, hook)(self, x, given, 1 - which)})


MISTAKES = [
    ("generator matches inverse", broken(Gumbel, inverse=lambda self, u, theta: -np.log(u)), "is not u"),
    ("margins are uniform", broken(Gumbel, cdf=lambda self, u: Gumbel.cdf(self, u) ** 2), "not that argument"),
    ("density integrates to cdf", broken(Gumbel, logpdf=lambda self, u: np.zeros(len(u))), "does not integrate"),
    (
        "samples match cdf",
        broken(Gumbel, sample=lambda self, n, dim, seed=None: 1 - Gumbel.sample(self, n, dim, seed)),
        "does not follow",
    ),
    (
        "parameters are recovered",
        broken(Gumbel, sample=lambda self, n, dim, seed=None: Gumbel(9).sample(n, dim, seed)),
        "were fitted as",
    ),
    ("tau matches cdf", broken(Gumbel, kendall_tau=lambda self: 1 / self.theta), "kendall_tau disagrees"),
    ("tails match cdf", broken(Gumbel, tail_dependence=lambda self: Gumbel.tail_dependence(self)[::-1]), "lower"),
    ("tails match cdf", broken(Gumbel, tail_dependence=lambda self: (0, 1 - 1 / self.theta)), "upper coefficient"),
    (
        "likelihood matches cdf",
        broken(Farlie, tilt=lambda self, sides: np.prod([1 - 2 * np.exp(side.upper) for side in sides], axis=0)),
        "box_log_likelihood disagrees",
    ),
    *[("derivatives match likelihood", scaled_derivative(k), f"order {k} in theta") for k in range(3)],
    (
        "conditional cdf matches likelihood",
        broken(Farlie, log_conditional_cdf=lambda self, log_u, log_given, which: log_u),
        "not the slope of cdf",
    ),
    (
        "conditional quantile inverts cdf",
        broken(Farlie, log_conditional_quantile=Farlie.log_conditional_cdf),
        "does not invert",
    ),
    ("conditional quantile inverts cdf", swapped("log_conditional_quantile"), "does not invert"),
    (
        "logs match generator",
        broken(Haq, log_inverse_generator=lambda self, log_u, theta: np.log(-log_u)),
        "not the log of inverse",
    ),
    (
        "logs match generator",
        broken(
            Gumbel,
            log_generator_derivative=lambda self, k, x, theta: Gumbel().log_generator_derivative(min(k, 2), x, theta),
        ),
        "order 3",
    ),
    ("start is near its tau", broken(Gumbel, start_from_tau=lambda self, tau: {"alpha": 2}), "exactly"),
    ("start is near its tau", broken(Gumbel, start_from_tau=lambda self, tau: {"theta": 1 - tau}), "out of range"),
    ("start is near its tau", broken(Gumbel, start_from_tau=lambda self, tau: {"theta": 1 / tau}), "another tau"),
    ("ranges hold copulas", broken(Frank, parameter_ranges=lambda self, dim: self.parameters), "do not alternate"),
    ("ranges hold copulas", broken(Farlie, parameter_ranges=lambda self, dim: self.parameters), "a mass of -"),
    ("ranges hold copulas", broken(Farlie, parameter_ranges=lambda self, dim: {"theta": Interval(0, 3)}), "beyond"),
    ("ranges hold copulas", broken(Farlie, parameter_ranges=lambda self, dim: {}), "name every parameter"),
    (
        "export has the same density",
        broken(Gumbel, to_pyvinecopulib=lambda self: bicop("joe", self.theta)),
        "another density",
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "plugin", "message"), MISTAKES)
def test_each_check_can_fail(name, plugin, message):
    (check,) = (check for check in checks(plugin) if str(check).endswith(f": {name}"))
    with pytest.raises(AssertionError, match=message):
        check()


def test_no_check_lacks_a_mistake():
    assert {name for name, *_ in MISTAKES} == {check.__name__.replace("_", " ") for check in copulas.CHECKS}


@pytest.mark.slow
@pytest.mark.parametrize(
    "plugin",
    [Farlie, Plackett, Haq, TwoParameters, rotate(Farlie(), 90), "gaussian(0.95)", "student(df=30)", "clayton(0.1)"],
    ids=str,
)
def test_what_is_right_passes(plugin):
    check_plugin(plugin)


def test_several_parameters_must_give_a_copula_throughout_their_ranges():
    wide = broken(TwoParameters, parameters={"theta": Interval(0, np.inf), "delta": Interval(0, np.inf)})
    with pytest.raises(mglm.MglmError, match=r"no copula in 2 dimensions at theta = .*, delta = 0\."):
        wide(1, 2).sample(5, 2)
    narrowed = broken(wide, parameter_ranges=lambda self, dim: TwoParameters.parameters)
    assert narrowed(1, 2).kendall_tau() == pytest.approx(bicop("bb1", 1, 2).tau)
    assert narrowed(1, 2).sample(5, 2).shape == (5, 2)


@pytest.mark.slow
def test_one_parameter_may_have_any_name():
    class Named(mglm.Archimedean):
        name, parameters = "named", {"a": Interval(-1, 1)}

        def generator(self, t, a):
            return Haq().generator(t, a)

        def inverse(self, u, a):
            return Haq().inverse(u, a)

    # Beyond two dimensions, Ali–Mikhail–Haq needs a ≥ √3 − 2, the root of a² + 4a + 1.
    assert Named().parameter_ranges(3)["a"].low == pytest.approx(np.sqrt(3) - 2, abs=1e-4)
    check_plugin(Named)
