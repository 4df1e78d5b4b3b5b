"""The curves of `s(x, by=f)`, which are eliminated block by block: against dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import mglm
from mglm import Margin, Model
from mglm.design import separate_curves
from mglm.numerics.block_information import BlockInformation
from mglm.numerics.information import AddedBlock
from mglm.numerics.sparse_roots import SparseRoot
from tests.books import MISFIT

pytestmark = MISFIT
CURVES = "s(x, by=f, k=6)"


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    n_rows = 1500
    level = rng.integers(4, size=n_rows)
    area = rng.integers(6, size=n_rows)
    book = pd.DataFrame({"f": np.array(list("abcd"))[level], "area": np.array(list("pqrstu"))[area]})
    book["x"] = rng.uniform(size=n_rows)
    book["age"] = rng.integers(18, 40, n_rows)
    book["broker"] = rng.integers(100, size=n_rows)
    mean = np.exp(0.7 * np.sin(5 * book["x"] + level) + 0.3 * np.cos(area))
    shared = rng.gamma(8, 1 / 8, n_rows)
    book["claims"] = rng.poisson(mean * shared)
    book["cost"] = rng.gamma(3, mean * shared)
    return book


@pytest.fixture
def both_ways(monkeypatch):
    """Gives what a function returns with the curves in blocks, and then in one dense matrix."""

    def run(function):
        monkeypatch.setattr(separate_curves, "_MAX_DENSE_CURVE_COLUMNS", 0)
        in_blocks = function()
        monkeypatch.setattr(separate_curves, "_MAX_DENSE_CURVE_COLUMNS", np.inf)
        return in_blocks, function()

    return run


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (f"claims ~ {CURVES} + s(age, by=f, k=5) + credibility(area)", "poisson", {}),
        (
            "cost ~ f * s(x, k=6) + age + area",
            "gamma",
            {"monotone": {"age": "increasing"}, "fixed": {"area": {"q": 1}}},
        ),
        (f"cost ~ {CURVES} + area", "gamma", {"parameters": {"dispersion": "~ f"}, "contrasts": "sum"}),
    ],
)
def test_a_fit_is_that_of_the_dense_matrix_and_can_be_saved(book, both_ways, tmp_path, formula, family, options):
    fit, dense = both_ways(lambda: Margin(formula, family, **options).fit(book))
    assert_allclose(fit.coefficients["estimate"], dense.coefficients["estimate"], atol=1e-6)
    assert_allclose(fit.covariance, dense.covariance, atol=1e-7)
    assert_allclose(fit.parameter_table.select_dtypes("number"), dense.parameter_table.select_dtypes("number"), 1e-5)
    assert fit.aic == pytest.approx(dense.aic, abs=1e-4)

    fit.save(tmp_path / "fit.json")
    assert "loadings" in (tmp_path / "fit.json").read_text(encoding="utf-8")
    pd.testing.assert_frame_equal(mglm.load(tmp_path / "fit.json").coefficients, fit.coefficients)


@pytest.mark.parametrize("max_group", [256, 4])
def test_two_margins_have_the_dense_covariance(book, both_ways, monkeypatch, max_group):
    monkeypatch.setattr("mglm.numerics.sparse_roots._MAX_SMALL_GROUP", max_group)
    model = Model([Margin(f"claims ~ {CURVES}", "poisson"), Margin(f"cost ~ {CURVES} + area", "gamma")])
    assert_allclose(*both_ways(lambda: model.fit(book).covariance), atol=1e-7)


def test_a_term_has_the_dense_test(book, both_ways):
    margin = Margin(f"cost ~ {CURVES} + credibility(area)", "gamma")
    assert_allclose(*both_ways(lambda: margin.term_tests(book).select_dtypes("number")), rtol=1e-5, atol=1e-12)


@pytest.mark.filterwarnings("ignore::mglm.MglmWarning")
def test_a_level_without_claims_keeps_its_huge_error_under_clusters(book, both_ways):
    book = book.assign(claims=book["claims"] * (book["f"] != "c"))
    margin = Margin(f"claims ~ {CURVES}", "poisson")
    errors, dense = both_ways(lambda: margin.fit(book, cluster="broker").coefficients["std_error"])
    assert errors["f[c]"] > 100
    assert_allclose(errors[dense < 100], dense[dense < 100], rtol=1e-5)


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_one_value_is_refused_alike(book, both_ways, level):
    def refusal():
        with pytest.raises(mglm.MglmError, match="aliased") as error:
            Margin(f"claims ~ {CURVES}", "poisson").fit(book.assign(x=book["x"].where(book["f"] != level, 0.3)))
        return str(error.value)

    in_blocks, dense = both_ways(refusal)
    assert in_blocks == dense


def test_the_algebra_of_blocks_is_that_of_the_whole_matrix():
    rng = np.random.default_rng(1)
    slots = np.array([[-1, 4, 7], [1, 5, 8], [2, 6, -1]])
    design = rng.normal(size=(60, 10))
    for level, columns in enumerate(slots):
        design[np.ix_(np.arange(60) % 3 != level, columns[columns >= 0])] = 0
    matrix = design.T @ design
    score = rng.normal(size=10)

    unpenalised = BlockInformation(sparse.csr_array(matrix), slots)
    information = unpenalised.plus([AddedBlock(np.array([5, 8]), np.ones((2, 2))), AddedBlock(np.array([0, 9]), 2.0)])
    total = matrix.copy()
    total[np.ix_([5, 8], [5, 8])] += 1
    total[[0, 9], [0, 9]] += 2
    assert_allclose(information.diagonal(), total.diagonal())
    assert_allclose(information.solve(score), np.linalg.solve(total, score))
    assert_allclose(information.inverse().matrix(), np.linalg.inv(total))
    assert information.log_determinant == pytest.approx(np.linalg.slogdet(total).logabsdet)
    assert unpenalised.trace_with(information.inverse()) == pytest.approx(np.trace(np.linalg.solve(total, matrix)))

    indefinite = unpenalised.plus([AddedBlock(np.array([5]), np.array([[-100.0]]))])
    assert not indefinite.is_definite
    assert all(unit @ indefinite.ascent_step(unit) > 0 for unit in np.eye(10))


def test_the_root_of_small_groups_gives_their_covariance():
    rng = np.random.default_rng(2)
    matrix = linalg.block_diag(*(np.cov(rng.normal(size=(size, 50))) for size in (20, 1, 18)))
    root = SparseRoot(matrix.diagonal(), sparse.csr_array(matrix - np.diag(matrix.diagonal())))
    dense_root = np.column_stack([root.times(unit) for unit in np.eye(39)])
    assert_allclose(dense_root @ dense_root.T, matrix, atol=1e-12)
    assert_allclose(root.solve(dense_root), np.eye(39), atol=1e-12)
