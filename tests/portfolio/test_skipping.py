"""Draws that skip the policies without claims follow their copula, under Archimedean copulas and vines."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mglm
from mglm.base.bounds import Bounds
from mglm.base.copula import with_parameter_values
from mglm.copulas.compiled import _cdf_by_boxes, quick_cdf
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.vines.draws import draw_from_vine
from mglm.distributions.draws import leaders
from mglm.distributions.draws.claiming import RareClaimSampler
from mglm.distributions.draws.vine_claims import VineClaimSampler
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.parametric import Parametric
from mglm.distributions.univariate.quantile_function import QuantileFunction

# A quiet row, one that is only just quiet, a busy one, and one in which a response cannot claim.
NO_CLAIM = np.array([[0.95, 0.7, 0.5, 1], [0.9, 0.85, 0.6, 0.8], [0.99, 0.86, 0.9, 0.9]])
PAIRS = [
    [0, 1, [], "gumbel", 180, [2.0]],
    [1, 2, [], "student", 0, [0.5, 4.0]],
    [1, 3, [], "clayton", 90, [0.8]],
    [0, 2, [1], "independence", 0, []],
    [2, 3, [1], "tawn", 0, [0.4, 0.9, 2.5]],
    [0, 3, [1, 2], "frank", 0, [3.0]],
]


@pytest.fixture(autouse=True)
def _logs_of_zero():
    with np.errstate(all="ignore"):
        yield


def check_every_way_to_claim(copula, no_claim, draws=30_000):
    """Each response has no claim, a small one or a large one, with the probability of that box."""
    dim = len(no_claim)
    assert RareClaimSampler.supports(copula, dim)
    cells = RareClaimSampler(copula, no_claim)(np.random.default_rng(0), draws)
    assert np.unique(cells.rows * draws + cells.draws).size == cells.rows.size

    kinds = np.array(list(product(range(3), repeat=dim))[1:])
    for row, zero in enumerate(no_claim.T):
        edges = np.array([0 * zero, zero, (1 + zero) / 2, 1 + 0 * zero])
        low, high = (edges[kinds + k, range(dim)] for k in (0, 1))
        volumes = (high - low).prod(axis=1)
        possible = volumes > 0
        box = [Bounds(np.log(low[possible, j]), np.log(high[possible, j])) for j in range(dim)]
        expected = np.zeros(len(kinds))
        on_row = copula.on_rows(np.full(possible.sum(), row))
        expected[possible] = draws * volumes[possible] * np.exp(on_row.box_log_likelihood(box))

        u = cells.uniforms[:, cells.rows == row].T
        drawn_kinds = (u > zero).astype(int) + (u > (1 + zero) / 2)
        observed = np.bincount(drawn_kinds @ 3 ** np.arange(dim)[::-1], minlength=3**dim)[1:]
        assert (np.abs(observed - expected) < 4.2 * np.sqrt(expected) + 4).all()


@pytest.mark.parametrize(
    "name",
    [
        "gumbel(1.8)",
        "gumbel(1)",
        "clayton(2, rotation=90)",
        "joe(2, rotation=270)",
        "frank(-4)",
        "student(0.4, 4)",
        "bb1(0.5, 1.5)",
    ],
)
def test_a_pair_gives_every_way_to_claim_its_probability(name):
    check_every_way_to_claim(mglm.copula(name), NO_CLAIM[:2])


def test_a_pair_whose_parameter_has_a_formula_gives_each_row_its_own():
    copula = with_parameter_values(mglm.copula("gumbel(2)"), {"theta": np.array([3.0, 1.1, 2.0, 1.5])})
    check_every_way_to_claim(copula, NO_CLAIM[:2])


@pytest.mark.parametrize("rotation", [0, 180])
@pytest.mark.parametrize("family", ["gumbel(1.8", "gumbel(1", "clayton(1.5", "joe(2", "joe(1", "frank(5"])
def test_a_frailty_gives_every_way_to_claim_its_probability(family, rotation):
    check_every_way_to_claim(mglm.copula(f"{family}, rotation={rotation})"), NO_CLAIM)


@pytest.mark.parametrize(
    "name", ["gumbel(30)", "gumbel(2, rotation=90)", "clayton(2, rotation=180)", "joe(2, rotation=270)", "frank(-4)"]
)
def test_a_pairs_kernel_draws_as_its_reference_does(name, monkeypatch):
    rng = np.random.default_rng(0)
    arguments = mglm.copula(name), 1 - NO_CLAIM[:2], rng.integers(4, size=1001), rng.random((2, 1001))
    by_kernel = leaders.pair_given_a_claim(*arguments)
    monkeypatch.setattr(leaders, "link_kernel_of", lambda copula: None)
    assert_allclose(by_kernel, leaders.pair_given_a_claim(*arguments), rtol=1e-12)


def test_a_subclass_with_draws_of_its_own_is_not_bypassed():
    class Own(Gumbel):
        def sample(self, n, dim, rng):
            return rng.random((dim, n))

    assert not RareClaimSampler.supports(Own(2.0), 2)
    assert not RareClaimSampler.supports(Own(2.0), 3)


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"{family}(2.5, rotation={turn})"
            for family, turn in zip(["gumbel", "clayton", "joe"], [90, 180, 270], strict=True)
        ),
        *("gumbel(300)", "frank(-3)", "gaussian(0.7)", "student(0.95, 3)", "student(-0.1, 30)"),
    ],
)
def test_the_quick_cdf_is_the_copulas(name):
    uniforms = np.random.default_rng(0).beta(0.5, 0.3, (3, 300)).clip(1e-9, 1 - 1e-9)
    uniforms[[0, 0, 1, 2], [0, 1, 2, 3]] = [0, 1, 0, 1]
    for which in (0, 1):
        arguments = mglm.copula(name), uniforms[0], uniforms[1:], which
        assert_allclose(quick_cdf(*arguments), _cdf_by_boxes(*arguments), atol=1e-6 if "student" in name else 1e-11)


def counts(means, dispersion):
    return Parametric(mglm.family("negative_binomial"), np.array(means), {"dispersion": dispersion})


def two_part(probabilities):
    occurrence = Parametric(mglm.family("binomial"), np.array(probabilities), {})
    return Hurdle(occurrence, Parametric(mglm.family("gamma"), np.full(3, 100.0), {"dispersion": 0.7}))


@pytest.mark.parametrize(
    "distributions",
    [
        [
            counts([0.1, 0.5, 2], 1.0),
            counts([0.3, 40, 1], 0.5),
            counts([0.2, 0.1, 3], 30.0),
            counts([1, 0.2, 0.1], 2.0),
        ],
        [two_part([0.2, 0.5, 0.9]), counts([0.3, 4, 1], 0.5), two_part([0.1, 0.3, 0.6]), two_part([0.4, 0.2, 0.3])],
    ],
    ids=["counts", "mixed"],
)
def test_a_vines_shared_states_give_the_values_of_the_general_path(distributions):
    edges = mglm.copula(f"vine(pairs={PAIRS})").edges
    functions = [QuantileFunction(distribution, 100) for distribution in distributions]
    rng = np.random.default_rng(0)
    independent = rng.random((4, 900))
    rows = rng.integers(3, size=900)

    uniforms = draw_from_vine(edges, independent, rows, [function.atoms for function in functions]).uniforms
    sampler = VineClaimSampler(edges, functions, np.arange(3), np.arange(3))
    for response, values in sampler.quantiles(independent, rows):
        assert_allclose(values, functions[response](rows, 1 - uniforms[response, :, None])[:, 0], rtol=2e-3)


def test_a_vines_claims_have_the_probabilities_of_its_likelihood():
    vine = mglm.copula(f"vine(pairs={PAIRS})")
    distributions = [counts([mean, mean], 1.0) for mean in (0.05, 0.2, 0.1, 0.15)]
    functions = [QuantileFunction(distribution, 100) for distribution in distributions]
    draws = 50_000
    claims = VineClaimSampler(vine.edges, functions, np.zeros(2, int), np.zeros(1, int))(
        np.random.default_rng(0), draws
    )
    values = np.zeros((4, draws, 2))
    for of_response, cells in zip(values, claims, strict=True):
        of_response[cells.draws, cells.rows] = cells.values

    outcomes = np.array(list(product(range(3), repeat=4)), float)
    box = [Bounds(*each.take(np.zeros(81, int)).bounds(y)) for each, y in zip(distributions, outcomes.T, strict=True)]
    expected = 2 * draws * np.exp(vine.box_log_likelihood(box) + sum(side.log_width for side in box))
    observed = np.array([(values == outcome[:, None, None]).all(axis=0).sum() for outcome in outcomes])
    assert (np.abs(observed - expected) < 4.2 * np.sqrt(expected) + 4).all()


def test_a_vines_draws_do_not_depend_on_the_threads_and_unexposed_rows_do_not_claim():
    rng = np.random.default_rng(0)
    book = pd.DataFrame(rng.poisson(0.3 * rng.gamma(1, 1, (400, 1)), (400, 3)), columns=list("abc")).assign(years=1.0)
    margins = [mglm.Margin(f"{name} ~ 1", "negative_binomial", exposure="years") for name in "abc"]
    fit = mglm.Model(margins, "vine(families=['gumbel'])").fit(book)

    large = pd.DataFrame({"years": np.resize([0.0, 0.5, 1.0], 9000)})
    one, two = (fit.portfolio(large, 20, seed=1, threads=threads).totals for threads in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert_allclose(one.mean(), fit.predict(large).sum(), rtol=0.03)
    assert not fit.simulate(large, seed=1)[large["years"] == 0].to_numpy().any()
    assert not fit.portfolio(large[large["years"] == 0], 20, seed=1).totals.to_numpy().any()
