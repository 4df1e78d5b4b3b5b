"""Vines with given trees, truncated vines and plugin pairs; and the exchange with pyvinecopulib."""

import tomllib

import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import stats

import mglm
from benchmarks.oracles import bicop, vinecop
from mglm import MglmError
from mglm.base.bounds import Bounds
from tests import books
from tests.copulas.plugins import Haq, Plackett, TwoParameters
from tests.copulas.test_copulas import PAIRS

TRUTH = [
    [0, 1, [], "clayton", 0, [2.0]],
    [1, 2, [], "gumbel", 90, [1.8]],
    [2, 3, [], "frank", 0, [5.0]],
    [0, 2, [1], "gaussian", 0, [0.4]],
    [1, 3, [2], "joe", 180, [1.5]],
    [0, 3, [1, 2], "frank", 0, [-2.0]],
]
STAR = [[0, 1], [0, 2], [0, 3], [1, 2, [0]], [1, 3, [0]], [2, 3, [0, 1]]]
U = np.random.default_rng(0).uniform(0.02, 0.98, (200, 6))


@pytest.fixture(scope="module")
def book():
    return books.costs(vinecop(TRUTH).sample(3000, seeds=[1]))


def uniforms(fit, book):
    """The margins' uniforms, by SciPy."""
    shapes = np.array([1 / margin.parameters["dispersion"] for margin in fit.margins.values()])
    return stats.gamma.cdf(book[list(fit.margins)], shapes, scale=fit.predict(book) / shapes)


def places(copula):
    return [edge.as_structure_item() for edge in copula.edges]


@pytest.mark.slow
@pytest.mark.parametrize("truncate", [None, 1, 2])
def test_given_trees_are_fitted_as_pyvinecopulib_fits_them(book, truncate):
    fit = books.cost_model(mglm.copula("vine", families=["frank"], structure=STAR, truncate=truncate), 4).fit(book)
    assert places(fit.copula) == STAR
    theirs, u = fit.copula.to_pyvinecopulib(), uniforms(fit, book)
    assert theirs.trunc_lvl == (truncate or 3)
    assert theirs.loglik(u) == pytest.approx(fit.copula_loglik, abs=0.01)
    assert theirs.npars == len(fit.dependence)
    estimates = np.concatenate([pair.parameters.ravel() for tree in theirs.pair_copulas for pair in tree])
    theirs.fit(u, pv.FitControlsBicop())
    refitted = np.concatenate([pair.parameters.ravel() for tree in theirs.pair_copulas for pair in tree])
    assert_allclose(estimates, refitted, atol=5e-3)


@pytest.mark.slow
def test_trees_after_the_given_ones_are_chosen(book):
    fit = books.cost_model("vine(structure=[[1, 0], [1, 2], [3, 2]])", 4).fit(book)
    assert places(fit.copula)[:3] == [[1, 0], [1, 2], [3, 2]]
    assert fit.copula_loglik == pytest.approx(vinecop(TRUTH).loglik(uniforms(fit, book)), abs=12)


@pytest.mark.slow
@pytest.mark.parametrize("truncate", [0, 1, 2, 9])
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.usefixtures("without_the_check_of_joint_tails")
def test_a_truncated_vine_is_the_first_trees_of_the_whole_one(truncate, counts):
    u = vinecop(TRUTH).sample(2000, seeds=[2])
    book, model = (books.counts(u, frequency=4), books.count_model) if counts else (books.costs(u), books.cost_model)
    whole, short = (model(f"vine(families=['frank']{more})", 4).fit(book) for more in ("", f", truncate={truncate}"))
    kept = [0, 3, 5, 6][min(truncate, 3)]
    assert_allclose(short.dependence, whole.dependence[:kept], rtol=1e-6)
    assert (short.pairs["copula"][kept:] == "independence").all()
    assert short.simulate(book, seed=1).shape == (2000, 4)


def test_a_structure_may_be_pyvinecopulibs():
    theirs = pv.DVineStructure(order=[2, 1, 3])
    for structure in (theirs, theirs.matrix, theirs.matrix.tolist()):
        assert str(mglm.copula("vine", structure=structure)) == "vine(structure=[[1, 0], [0, 2], [1, 2, [0]]])"
    theirs.truncate(1)
    assert (
        str(mglm.copula(f"vine(structure={theirs.matrix.tolist()})")) == "vine(structure=[[1, 0], [0, 2]], truncate=1)"
    )
    assert str(mglm.copula("vine", structure=pv.DVineStructure(order=[2, 1]))) == "vine(structure=[[1, 0]])"


def test_structure_and_truncation_pass_through_toml_and_saved_models(book, tmp_path):
    name = "vine(families=['frank', 'student(df=6.0)'], structure=[[0, 1], [0, 2]], truncate=1)"
    margins = "".join(f'[[margins]]\nformula = "y{j} ~ zone + use"\nfamily = "gamma"\n' for j in range(3))
    fit = mglm.Model.from_config(tomllib.loads(f'copula = "{name}"\n{margins}')).fit(book)
    assert places(fit.copula)[:2] == [[0, 1], [0, 2]]
    assert fit.candidates["n_parameters"].iloc[0] == 2
    fit.save(tmp_path / "fit.json")
    assert name in (tmp_path / "fit.json").read_text()
    assert mglm.load(tmp_path / "fit.json").simulate(book, seed=1).equals(fit.simulate(book, seed=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("structure=[[1, 2], [2, 3]]", "numbered from 0"),
        ("structure=[[0, 1], [1, 2], [0, 2]]", "without a cycle"),
        ("structure=[[0, 1], [1, 2], [0, 1, [2]]]", r"no two neighbouring edges of tree 1. Choose among \[\[0, 2, \[1"),
        ("structure=[[0, 1], [1, 2], [2, 3], [0, 2, [1]]]", "Tree 2 needs 2 edges"),
        ("structure=[[0, 1], [1, 2]]", "joins 3 responses, but there are 4"),
        *[(f"structure={x}", "structure must") for x in ("'dvine'", 3, [], [0, 1], [[0, 0]], [[0.5, 1]], [["a", "b"]])],
        *[(f"truncate={x}", "whole number") for x in (-1, 1.5, "'all'")],
        (f"pairs={TRUTH[:3]}", "add truncate=1"),
        (f"pairs={TRUTH}, structure={STAR}", "not both"),
        *[
            (f"pairs={x}", "pairs must")
            for x in (3, [], [[0, 1]], [[0, 1, [], "frank", 0, []]], [[0, 1, [], 5, 0, [1]]])
        ],
        ("pairs=[[0, 1, [], 'gumbel', 0, [0.5]]]", "theta of gumbel"),
        ("families=['gumble']", "Unknown copula 'gumble'"),
        ("families=['vine']", "cannot be a pair"),
        ("families=3", "list of names"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(MglmError, match=message):
        books.cost_model(f"vine({arguments})", 4)


def test_only_a_vine_takes_a_structure():
    with pytest.raises(MglmError, match="Only a vine takes 'truncate'"):
        mglm.copula("gumbel", truncate=1)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [False, True])
def test_a_plugin_pair_is_fitted_as_the_built_in_that_it_equals(counts):
    pairs = [[0, 1, [], "bb1", 0, [1, 1.5]], [1, 2, [], "bb1", 90, [0.3, 2]], [0, 2, [1], "bb1", 180, [0.8, 1.3]]]
    u = vinecop(pairs).sample(2000, seeds=[3])
    book, model = (books.counts(u, frequency=6), books.count_model) if counts else (books.costs(u), books.cost_model)
    found, expected = (model(mglm.copula("vine", families=[family]), 3).fit(book) for family in (TwoParameters, "bb1"))
    assert [edge.rotation for edge in found.copula.edges] == [edge.rotation for edge in expected.copula.edges]
    assert_allclose(found.dependence.iloc[:, :2], expected.dependence.iloc[:, :2], atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [False, True])
def test_plugin_pairs_are_simulated_chosen_saved_and_loaded(counts, register, tmp_path):
    register(copulas=[Plackett, Haq])
    truth = "vine(pairs=[[0, 1, [], 'odds', 0, [12]], [1, 2, [], 'odds', 0, [0.1]], [0, 2, [1], 'haq', 180, [0.9]]])"
    u = np.random.default_rng(1).random((6000, 3))
    book, model = (books.counts(u, frequency=6), books.count_model) if counts else (books.costs(u), books.cost_model)
    drawn = book.assign(**model("independence", 3).fit(book).with_copula(truth).simulate(book, seed=2))
    fit = model("vine(families=['odds', 'haq', 'gumbel'], structure=[[0, 1], [1, 2]])", 3).fit(drawn)
    assert list(fit.pairs["copula"]) == ["odds", "odds", "haq 180°"]
    assert (np.abs(fit.dependence["estimate"] - [12, 0.1, 0.9]) < 3.5 * fit.dependence["std_error"]).all()
    fit.save(tmp_path / "fit.json")
    assert mglm.load(tmp_path / "fit.json").simulate(book, seed=1).equals(fit.simulate(book, seed=1))


def test_a_saved_vine_names_the_plugins_that_it_needs(register, tmp_path, monkeypatch):
    fit = books.cost_model(mglm.copula("vine", families=[Plackett])).fit(books.costs(books.pair("frank", 5, rows=500)))
    with pytest.raises(MglmError, match=r"'odds\(theta=.*mglm.register"):
        fit.save(tmp_path / "fit.json")
    without = list(mglm.registry.registry().entries)
    register(copulas=[Plackett])
    fit.save(tmp_path / "fit.json")
    mglm.registry.registry().entries = without
    with pytest.raises(MglmError, match="needs the copula plugin 'odds'"):
        mglm.load(tmp_path / "fit.json")


def test_a_family_that_gives_some_rows_no_likelihood_loses_the_edge():
    class Banded(Plackett):
        def logpdf(self, u):
            return np.where(np.abs(u[:, 0] - u[:, 1]) < 0.5, super().logpdf(u), -np.inf)

    book = books.costs(books.pair("gumbel", 1.3, rows=1000))
    fit = books.cost_model(mglm.copula("vine", families=[Banded, Banded(3), "gumbel"])).fit(book)
    assert list(fit.pairs["copula"]) == ["gumbel"]


def test_a_rotation_keeps_the_attributes_of_its_copula():
    turned = mglm.copula("bb1(theta=2, delta=3, rotation=180)")
    assert (turned.parameters, turned.max_dim) == (mglm.copula("bb1").parameters, 2)
    assert (turned.name, turned.theta, turned.delta, turned.rotation) == ("bb1", 2, 3, 180)
    assert [mglm.copula(f"clayton(rotation={r})").max_dim for r in (90, 180)] == [2, None]
    assert mglm.copula("gumbel(rotation=90)").theta_range == mglm.Interval(1, np.inf, "left")
    assert not hasattr(turned, "generator")


@pytest.mark.slow
@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
@pytest.mark.parametrize("name", [*PAIRS, "independence"])
def test_a_pair_has_the_same_density_both_ways(name, rotation):
    ours = mglm.copula(f"{name}({''.join(f'{x}, ' for x in PAIRS.get(name, []))}rotation={rotation})")
    theirs = ours.to_pyvinecopulib()
    assert_allclose(np.log(theirs.pdf(U[:, :2])), ours.logpdf(U[:, :2]), atol=1e-6)
    assert_allclose(mglm.copula(theirs).logpdf(U[:, :2]), np.log(theirs.pdf(U[:, :2])), atol=1e-6)


def random_vinecop(seed, dim, trees):
    """Every other pair is a Tawn copula, which tells its arguments apart."""
    rng = np.random.default_rng(seed)

    def pair():
        name = rng.choice(["tawn", rng.choice(list(PAIRS))])
        return bicop(
            name, *PAIRS[name], rotation=90 * int(rng.integers(4)) * (name not in ("gaussian", "student", "frank"))
        )

    pairs = [[pair() for _ in range(dim - 1 - tree)] for tree in range(trees)]
    return pv.Vinecop.from_structure(structure=pv.RVineStructure.sample(dim, seeds=[seed]), pair_copulas=pairs)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize(("dim", "trees"), [(2, 1), (3, 2), (4, 3), (6, 2), (6, 5), (4, 0)])
def test_a_vine_has_the_same_density_both_ways(seed, dim, trees):
    theirs = random_vinecop(seed, dim, trees)
    ours, u = mglm.copula(theirs), theirs.sample(100, seeds=[seed])
    assert_allclose(ours.logpdf(u), theirs.logpdf(u), atol=1e-3)
    assert_allclose(ours.to_pyvinecopulib().logpdf(u), theirs.logpdf(u), atol=1e-3)
    turned = mglm.copula(f"{str(ours)[:-1]}, rotation=180)")
    assert_allclose(turned.to_pyvinecopulib().logpdf(1 - u), theirs.logpdf(u), atol=1e-3)


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_an_asymmetric_pair_is_turned_round_where_the_matrix_needs_it(rotation):
    tawn = ["tawn", rotation, [0.9, 0.4, 2.5]]
    ours = mglm.copula(f"vine(pairs={[[1, 0, [], *tawn], [2, 1, [], *tawn], [0, 2, [1], *tawn]]})")
    theirs, u = ours.to_pyvinecopulib(), ours.sample(200, 3, seed=1)
    assert_allclose(theirs.logpdf(u), ours.logpdf(u), atol=1e-6)
    theirs.var_types = ["d"] * 3
    lower, upper = np.floor(u * 4) / 4, np.ceil(u * 4) / 4
    with np.errstate(all="ignore"):
        found = ours.box_log_likelihood([Bounds(*np.log(ends)) for ends in zip(lower.T, upper.T, strict=True)])
    assert_allclose(found, theirs.logpdf(np.c_[upper, lower]), atol=1e-4)


def test_a_model_takes_pyvinecopulibs_copula(book):
    fit = books.cost_model(vinecop(TRUTH), 4).fit(book)
    assert fit.copula_loglik == pytest.approx(vinecop(TRUTH).loglik(uniforms(fit, book)), abs=0.01)
    assert books.cost_model("frank").fit(book).with_copula(bicop("joe", 2, rotation=90)).copula.theta == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mglm.copula(pv.Bicop(family=pv.BicopFamily.tll)), "nonparametric"),
        (
            lambda: mglm.copula(
                pv.Vinecop.from_data(U[:, [0, 0, 1]] + U[:, 3:] / 99, pv.FitControlsVinecop([pv.BicopFamily.tll]))
            ),
            "tll",
        ),
        (lambda: Plackett(2).to_pyvinecopulib(), "has no odds copula"),
        (lambda: mglm.copula("student(0.5, 80)").to_pyvinecopulib(), r"Fit 'student\(df=50\)'"),
        (lambda: mglm.copula(f"gaussian({np.eye(3).tolist()})").to_pyvinecopulib(), "of two responses"),
        (lambda: mglm.copula("gumbel").to_pyvinecopulib(), "no value yet"),
        (lambda: mglm.copula("vine").to_pyvinecopulib(), "no trees yet"),
        (lambda: mglm.copula(f"vine(pairs={TRUTH[:1]}, rotation=90)").to_pyvinecopulib(), "no quarter turns"),
    ],
)
def test_what_cannot_convert_says_why(call, message):
    with pytest.raises(MglmError, match=message):
        call()


def test_franks_copula_at_zero_converts_to_independence():
    assert_allclose(mglm.copula("frank(0)").to_pyvinecopulib().pdf(U[:, :2]), 1)
