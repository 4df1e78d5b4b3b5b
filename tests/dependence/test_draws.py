"""Draws follow the law that was fitted, for every copula and every kind of margin."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from benchmarks.oracles import vinecop
from mglm import Margin, Model
from mglm.registry import registry
from tests import books

ROWS = 3000
KINDS = {
    "continuous": ({"family": "gamma"}, lambda rng, mean: rng.gamma(2, mean)),
    "count": ({"family": "poisson", "exposure": "years"}, lambda rng, mean: rng.poisson(3 * mean)),
    "trials": ({"family": "binomial", "exposure": "6"}, lambda rng, mean: rng.binomial(6, mean / 3)),
    "two parts": (
        {"family": "lognormal", "occurrence": "~ 1"},
        lambda rng, mean: rng.lognormal(mean) * (rng.random(mean.size) < 0.6),
    ),
    "zero mass": ({"family": "tweedie(power=1.5)"}, lambda rng, mean: rng.gamma(rng.poisson(mean**0.5), mean**0.5)),
    "censored": ({"family": "lognormal"}, lambda rng, mean: rng.lognormal(mean)),
    "plugin": ({"family": "weibull"}, lambda rng, mean: mean * rng.weibull(1.5, mean.size)),
}
# Each copula's parameters and rotation.
PAIRS = {
    "independence": ([], 0),
    "gaussian": ([-0.5], 0),
    "student": ([0.5, 4], 0),
    "clayton": ([2], 180),
    "frank": ([5], 0),
    "gumbel": ([1.8], 90),
    "joe": ([2], 0),
    "bb1": ([0.8, 1.6], 0),
    "bb6": ([1.8, 1.8], 180),
    "bb7": ([2.5, 1.2], 270),
    "bb8": ([3, 0.85], 0),
    "tawn": ([0.8, 0.5, 3], 90),
    "amh": ([0.6], 0),
    "plackett": ([6], 0),
}
VINE = [
    [0, 1, [], "gumbel", 0, [2.5]],
    [1, 2, [], "clayton", 180, [2.5]],
    [2, 3, [], "frank", 0, [8]],
    [0, 2, [1], "clayton", 90, [0.8]],
    [1, 3, [2], "gumbel", 270, [1.4]],
    [0, 3, [1, 2], "frank", 0, [2]],
]


def margins(kinds):
    """A censored response stops at 12, which about one row in twelve reaches."""
    return [
        Margin(f"y{j} ~ use", **KINDS[kind][0], censored=f"y{j} >= 12" if kind == "censored" else None)
        for j, kind in enumerate(kinds)
    ]


def as_recorded(book, kinds):
    return book.assign(**{f"y{j}": book[f"y{j}"].clip(upper=12) for j, kind in enumerate(kinds) if kind == "censored"})


@cache
def fitted_margins(kinds, rows=ROWS):
    book, rng = books.policies(rows), np.random.default_rng(1)
    for j, kind in enumerate(kinds):
        mean = np.where(book["use"] == "trade", 1.2, 1) * (book["years"] if kind == "count" else 1)
        book[f"y{j}"] = KINDS[kind][1](rng, np.asarray(mean, float))
    return book, Model(margins(kinds), "independence").fit(as_recorded(book, kinds))


def refit(kinds, truth, candidate, rows=ROWS):
    """The fit that was simulated from, and the fit to its draws."""
    book, fit = fitted_margins(kinds, rows)
    fit = fit.with_copula(truth)
    return fit, Model(margins(kinds), candidate).fit(as_recorded(book.assign(**fit.simulate(book, seed=1)), kinds))


def assert_recovered(fit, again):
    truth, found = books.estimates(fit)["estimate"], books.estimates(again)
    assert sorted(truth.index) == sorted(found.index)
    place = [list(truth.index).index(name) for name in again.dependence.index]
    expected = truth.iloc[[*range(len(truth) - len(place)), *place]].to_numpy()
    assert_allclose((found["estimate"] - expected) / found["std_error"], 0, atol=4)
    assert (again.dependence["std_error"] < 0.4 * again.dependence["estimate"].abs()).all()


def test_no_copula_is_left_out():
    assert {entry.name for entry in registry().entries if entry.kind == "copula"} == {
        *PAIRS,
        "vine",
        "comonotone",
        "factor",
    }


# Strong negative dependence leaves no row with two zeros, which a fit cannot tell from a table of claims.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No row is zero in all")
@pytest.mark.parametrize(("kind", "name"), list(product(KINDS, PAIRS)))
def test_a_pair_is_recovered_from_its_own_draws(kind, name):
    values, rotation = PAIRS[name]
    turned = [f"rotation={rotation}"] * bool(rotation)
    truth, candidate = (f"{name}({', '.join(map(str, given))})" for given in ([*values, *turned], turned))
    assert_recovered(*refit((kind, kind), truth, candidate))


MIXES = [*((kind,) * 4 for kind in KINDS), ("count", "two parts", "zero mass", "continuous")]


@pytest.mark.slow
@pytest.mark.parametrize("kinds", MIXES, ids=lambda kinds: "+".join(dict.fromkeys(kinds)))
def test_every_tree_of_a_vine_is_recovered_from_its_own_draws(kinds):
    fit, again = refit(kinds, f"vine(pairs={VINE})", "vine(families=['gumbel', 'clayton', 'frank'])", 8000)
    assert again.pairs["copula"].to_dict() == fit.pairs["copula"].to_dict()
    assert_recovered(fit, again)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["gaussian(0.4)", "student(0.4, 5)", "clayton(1.5)", "frank(4)", "gumbel(1.5)", "joe(2)"]
)
def test_three_kinds_of_margin_at_once(name):
    fit, again = refit(("count", "two parts", "continuous"), name, name.partition("(")[0])
    assert_recovered(fit, again)


@pytest.mark.slow
def test_counts_from_a_vine_have_the_chances_that_pyvinecopulib_gives():
    book, fit = fitted_margins(("count",) * 4)
    book = book.head(1).assign(years=0.15).iloc[np.zeros(300_000, int)]
    drawn = fit.with_copula(f"vine(pairs={VINE})").simulate(book, seed=1).value_counts()
    cells, means = np.array(list(product(range(4), repeat=4))), fit.predict(book.head(1)).to_numpy()
    upper, lower = stats.poisson.cdf(cells, means), stats.poisson.cdf(cells - 1, means)
    expected = len(book) * vinecop(VINE, "d").pdf(np.c_[upper, lower]) * (upper - lower).prod(axis=1)
    found = drawn.reindex(list(map(tuple, cells)), fill_value=0).to_numpy()[expected > 10]
    assert ((found - expected[expected > 10]) ** 2 / expected[expected > 10]).sum() < stats.chi2.ppf(0.999, found.size)


@pytest.mark.slow
@pytest.mark.parametrize("turned", ["", ", rotation=180"])
@pytest.mark.parametrize("kinds", [MIXES[0], MIXES[1], MIXES[-1]], ids=["continuous", "count", "mixed"])
def test_joint_claims_agree_with_the_draws_in_every_tree(kinds, turned):
    book, fit = fitted_margins(kinds)
    book, fit = book.iloc[np.arange(30_000) % ROWS].reset_index(), fit.with_copula(f"vine(pairs={VINE}{turned})")
    table = fit.joint_claims(book.assign(**fit.simulate(book, seed=1)))
    spread = np.sqrt(table["copula"] * (1 - table["copula"] / table["rows"]))
    assert_allclose((table["observed"] - table["copula"]) / spread, 0, atol=4)


def extremes(name):
    """Every corner of a copula's range, where an open or endless end is stood in for by a value near or far."""
    ends = [
        [
            max(r.low, -200) + 1e-4 * (not r.contains(r.low)),
            min(r.high, 200) - 1e-4 * (not r.contains(r.high)),
        ]
        for r in mglm.copula(name).parameters.values()
    ]
    return [f"{name}({', '.join(map(str, corner))})" for corner in product(*ends)]


@pytest.mark.slow
@pytest.mark.parametrize("spec", [spec for name in list(PAIRS)[1:] for spec in extremes(name)])
def test_draws_are_uniform_to_the_far_tails_at_every_corner_of_the_range(spec):
    u, edges = mglm.copula(spec).sample(40_000, 2, seed=1), np.array([0, 3e-4, 3e-3, 0.1, 0.5, 0.9, 0.997, 0.9997, 1])
    assert ((u > 1e-9) & (u < 1 - 1e-9)).all()
    for column in u.T:
        assert stats.chisquare(np.histogram(column, edges)[0], np.diff(edges) * len(u)).pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec", ["bb1(4, 5)", "bb6(5, 6)", "bb7(6, 1)", "bb7(5, 20)", "bb8(8, 1)", "tawn(0.9, 0.3, 20)"]
)
def test_strongly_dependent_draws_have_the_copulas_cdf(spec):
    copula, points = mglm.copula(spec), np.array([[0.002, 0.002], [0.3, 0.32], [0.7, 0.4], [0.998, 0.998]])
    u, chance = copula.sample(100_000, 2, seed=1), copula.cdf(points)
    found = (u <= points[:, None]).all(axis=2).mean(axis=1)
    assert_allclose((found - chance) / np.sqrt(chance * (1 - chance) / len(u)), 0, atol=4)
