"""Each built-in's own code against the generic default that it replaces."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm import Archimedean, Copula
from mglm.base.archimedean import generator_of
from mglm.base.bounds import Bounds
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.parameters import free_start_of, perturb_parameters, ranges_of, values_of
from mglm.estimation.dependence.structure import structure_of
from mglm.testing.members import member_at
from tests import books
from tests.copulas.test_copulas import PAIRS

PLAIN = [f"{name}({', '.join(map(str, values))})" for name, values in PAIRS.items()]
TURNED = [f"{spec[:-1]}, rotation={r})" for spec in ("clayton(2)", "tawn(0.9, 0.4, 2.5)") for r in (90, 180, 270)]
SPECS = [*PLAIN, *TURNED, "frank(-4)", "independence"]
GENERATED = [spec for spec in SPECS if isinstance(mglm.copula(spec), Archimedean)]
GRID = np.array([0.003, 0.1, 0.45, 0.8, 0.995])
LOG_A, LOG_B = np.log(list(product(GRID, GRID))).T
every_copula = pytest.mark.parametrize("spec", SPECS)


@pytest.fixture(autouse=True)
def _as_in_a_pass():
    with np.errstate(all="ignore"):
        yield


def boxes():
    """Points; intervals; and a point beside an interval."""
    return [
        [Bounds(LOG_A - a if a else LOG_A, LOG_A), Bounds(LOG_B - b if b else LOG_B, LOG_B)]
        for a, b in ((0, 0), (0.5, 1), (0, 1))
    ]


@pytest.mark.slow
@every_copula
def test_tau_and_tails(spec):
    copula = mglm.copula(spec)
    assert copula.kendall_tau() == pytest.approx(Copula.kendall_tau(copula), abs=2e-4)
    assert copula.tail_dependence() == pytest.approx(Copula.tail_dependence(copula), abs=5e-3)


@every_copula
def test_the_likelihood(spec):
    copula = mglm.copula(spec)
    for box in boxes():
        assert_allclose(np.exp(copula.box_log_likelihood(box)), np.exp(box_loglik(copula, box)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("spec", ["gaussian(0.6)", "clayton(2)", "gumbel(1.7)", "frank(-4)", "gumbel(2, rotation=90)"])
def test_derivatives(spec):
    copula, h = mglm.copula(spec), 1e-3
    for box in boxes():
        behind, here, ahead = (
            perturb_parameters(copula, 2, [0], [step]).box_log_likelihood(box) for step in (-h, 0, h)
        )
        expected = here, (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2
        assert_allclose(structure_of(copula).row_derivatives(box, 0), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@every_copula
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("hook", ["log_conditional_cdf", "log_conditional_quantile"])
def test_conditionals(spec, which, hook):
    copula = mglm.copula(spec)
    found, default = getattr(copula, hook)(LOG_A, LOG_B, which), getattr(Copula, hook)(copula, LOG_A, LOG_B, which)
    assert_allclose(found, default, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("spec", GENERATED)
def test_a_generators_logs(spec):
    copula = mglm.copula(spec)
    psi, orders = generator_of(copula), range(3 if copula.max_dim or "-" in spec else 7)
    log_t = Archimedean.log_inverse_generator(copula, np.log(GRID), **psi.values)
    assert_allclose(psi.log_inverse(np.log(GRID)), log_t, atol=1e-7)
    for order in orders:
        default = Archimedean.log_generator_derivative(copula, order, log_t, **psi.values)
        assert_allclose(psi.log_derivative(order, log_t), default, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("spec", GENERATED)
def test_draws(spec):
    copula, count = mglm.copula(spec), 40_000
    points = np.exp(np.c_[LOG_A, LOG_B])
    own, default = (
        (u <= points[:, None]).all(axis=2).mean(axis=1)
        for u in (copula.sample(count, 2, seed=1), Archimedean.sample(copula, count, 2, seed=2))
    )
    assert (np.abs(own - default) <= 4.5 * np.sqrt(2 * own * (1 - own) / count) + 2e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dim"), [*product(["clayton", "gumbel", "joe"], [2, 5]), ("frank", 2), ("bb1", 2)])
def test_ranges(name, dim):
    copula = mglm.copula(name)
    assert copula.parameter_ranges(dim) == Archimedean.parameter_ranges(copula, dim)


def test_franks_range_beyond_a_pair_lies_within_the_default():
    frank = mglm.copula("frank")
    assert Archimedean.parameter_ranges(frank, 3)["theta"].low <= frank.parameter_ranges(3)["theta"].low == 0


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("tau", [0.15, 0.3, 0.45])
def test_a_start_has_about_its_tau(name, tau):
    family = mglm.copula(name)
    start = member_at(family, free_start_of(family, tau, 2), 2)
    assert list(family.start_from_tau(tau).values()) == pytest.approx(values_of(start, 2))
    assert all(own.contains(x) for own, x in zip(ranges_of(family, 2), values_of(start, 2), strict=True))
    assert start.kendall_tau() == pytest.approx(tau, abs=0.1)


def test_a_subclass_with_another_generator_is_fitted_with_it():
    class Doubled(type(mglm.copula("clayton"))):
        def generator(self, t, theta):
            return super().generator(t, 2 * theta)

        def inverse(self, u, theta):
            return super().inverse(u, 2 * theta)

    book = books.costs(books.pair("clayton", 2, rows=1000))
    own, parent = (books.cost_model(copula).fit(book).copula for copula in (Doubled(), "clayton"))
    assert (2 * own.theta, own.kendall_tau()) == pytest.approx((parent.theta, parent.kendall_tau()), rel=1e-4)
