"""Every built-in passes the kit, and each check fails for a plugin with the mistake that it looks for."""

import numpy as np
import pytest

import mglm
from mglm.registry import build, registry
from mglm.testing import _CHECKS, check_plugin, checks

NAMES = [(e.kind, e.name + "(-2)" * ("power" in e.name)) for e in registry().entries if e.package == "mglm"]
BUILT_IN = [build(kind, name + "(threshold=1000)" * (name == "spliced")) for kind, name in NAMES]


@pytest.mark.slow
@pytest.mark.parametrize("plugin", [*BUILT_IN, mglm.copula("clayton(rotation=270)")], ids=str)
def test_built_ins_conform(plugin):
    check_plugin(plugin)


def broken(plugin, **changes):
    return type("Broken", (type(plugin),), changes)


GAMMA, LOG, SUM = mglm.family("gamma"), mglm.link("log"), mglm.contrast("sum")
MISTAKES = [
    ("cdf rises from 0 to 1", broken(GAMMA, cdf=type(GAMMA).sf), "survival function"),
    (
        "density integrates to cdf",
        broken(GAMMA, logpdf=lambda self, *x, **phi: type(GAMMA).logpdf(self, *x, **phi) + 0.1),
        "constant missing",
    ),
    ("quantile inverts cdf", broken(GAMMA, quantile=lambda self, p, mu, dispersion: -mu * np.log1p(-p)), "is not p"),
    ("overrides match defaults", broken(GAMMA, mean=lambda self, mu, dispersion: 2 * mu), "mean is not"),
    ("variance matches density", broken(GAMMA, variance=lambda self, mu: mu), "variance disagrees"),
    (
        "parameters are recovered",
        broken(GAMMA, direct_draw=lambda self, rng, mu, dispersion: rng.gamma(50, mu / 50)),
        "were fitted as",
    ),
    (
        "derivatives match density",
        broken(GAMMA, logpdf_derivatives=lambda self, by, y, mu, dispersion: ((y - mu) / mu**2, -(mu**-2))),
        "by mu are not those",
    ),
    (
        "draws follow cdf",
        broken(GAMMA, direct_draw=lambda self, rng, mu, dispersion: rng.gamma(dispersion, mu / dispersion)),
        "does not follow",
    ),
    (
        "log probabilities match inverse",
        broken(mglm.link("cloglog"), log_probabilities=lambda self, eta: (-np.exp(eta), -np.exp(eta))),
        "are not log mu",
    ),
    (
        "overrides match matrix",
        broken(mglm.contrast("treatment"), matrix=lambda self, levels: np.eye(len(levels))[:, :-1]),
        "sparse_matrix is not",
    ),
    ("inverse undoes link", broken(LOG, link=lambda self, mu: np.log2(mu)), "is not mu"),
    ("derivative matches inverse", broken(LOG, inverse_derivative=lambda self, eta: eta), "not the slope"),
    (
        "means are recovered",
        broken(LOG, multiplicative=False, link=lambda self, mu: mu, inverse_derivative=lambda self, eta: -np.exp(eta)),
        "levels' means",
    ),
    (
        "matrix has full rank",
        broken(SUM, matrix=lambda self, levels: np.ones((len(levels), len(levels) - 1))),
        "not independent",
    ),
    ("fit is unchanged", broken(SUM, matrix=lambda self, levels: np.eye(len(levels))), "Correct its matrix"),
]


@pytest.mark.parametrize(("name", "plugin", "message"), MISTAKES)
def test_each_check_can_fail(name, plugin, message):
    (check,) = (check for check in checks(plugin) if str(check).endswith(name))
    with pytest.raises(AssertionError, match=message):
        check()


def test_no_check_lacks_a_mistake():
    assert sorted(name for name, *_ in MISTAKES) == sorted(
        f.__name__.replace("_", " ") for kind in _CHECKS if kind != "copula" for f in _CHECKS[kind]
    )
