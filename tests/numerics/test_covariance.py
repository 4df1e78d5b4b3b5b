"""Each operation on a factored covariance, against the same on the dense matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from mglm.numerics.covariance import Covariance, WideClusters, symmetric_links
from mglm.numerics.sparse_roots import SparseRoot

LEVELS, SIZE = 12, 15


def example(seed=0):
    """Return a covariance with every part, and its matrix, from explicit loadings on independent normal variables."""
    rng = np.random.default_rng(seed)
    noise = np.zeros((SIZE, 30))
    for level in range(LEVELS):
        noise[level, [level, LEVELS + level // 2]] = rng.normal(size=2)
    shared = rng.normal(size=(4, 30))
    factor = rng.normal(size=(SIZE, 4))
    of_levels = noise @ noise.T
    links = symmetric_links(sparse.csr_array(of_levels))
    # The last three variables are those of wide clusters.
    loadings = sparse.random_array((SIZE, 3), density=0.5, rng=rng, format="csr")
    whole = noise + factor @ shared + loadings @ np.eye(30)[-3:]
    clusters = WideClusters(loadings, shared[:, -3:].T)
    covariance = Covariance(of_levels.diagonal(), factor, links, noise @ shared.T, shared @ shared.T, clusters)
    return covariance, whole @ whole.T


def plain(seed=1):
    factor = np.random.default_rng(seed).normal(size=(SIZE, 3))
    diagonal = np.where(np.arange(SIZE) < LEVELS, 0.5 + np.arange(SIZE), 0)
    return Covariance(diagonal, factor), np.diag(diagonal) + factor @ factor.T


@pytest.mark.parametrize("make", [example, plain])
def test_products_and_variances(make):
    covariance, matrix = make()
    rows = sparse.random_array((6, SIZE), density=0.3, rng=0, format="csr")
    assert_allclose(covariance.matrix(), matrix)
    assert_allclose(covariance.variances(), matrix.diagonal())
    assert_allclose(covariance.times(rows.toarray().T), matrix @ rows.T)
    assert_allclose(covariance.times(np.ones(SIZE)), matrix.sum(axis=1))
    for form in (rows, rows.toarray()):
        assert_allclose(covariance.variances(form), (rows @ matrix @ rows.T).diagonal())


@pytest.mark.parametrize("make", [example, plain])
def test_covariances_that_are_made_from_others(make):
    covariance, matrix = make()
    other, other_matrix = example(2)
    rng = np.random.default_rng(3)
    order = rng.permutation(SIZE)[:9]
    factors = rng.uniform(0.5, 2, SIZE)
    mapping = sparse.random_array((7, SIZE), density=0.3, rng=1, format="csr")
    left = rng.normal(size=(7, 2))
    right = rng.normal(size=(SIZE, 2))
    whole_mapping = mapping + left @ right.T
    variance = right.T @ matrix @ right + np.eye(2)
    pairs = [
        (covariance.take(order), matrix[np.ix_(order, order)]),
        (covariance.take(slice(3, 14)), matrix[3:14, 3:14]),
        (covariance.scaled(3.0), 3 * matrix),
        (covariance.scaled(factors), matrix * np.sqrt(np.outer(factors, factors))),
        (covariance.plus(other), matrix + other_matrix),
        (covariance.compacted(), matrix),
        (Covariance.independent([covariance, other]), linalg.block_diag(matrix, other_matrix)),
        (covariance.transformed(mapping, left, right), whole_mapping @ matrix @ whole_mapping.T),
        (covariance.extended(right, variance), np.block([[matrix, matrix @ right], [right.T @ matrix, variance]])),
    ]
    for factored, expected in pairs:
        assert_allclose(factored.matrix(), expected, atol=1e-9)


def test_sandwiches():
    bread, inverse = plain()
    meat, meat_matrix = example()
    expected = inverse @ meat_matrix @ inverse
    assert_allclose(bread.sandwich(meat).matrix(), expected)
    for form in (meat_matrix, sparse.csr_array(meat_matrix)):
        assert_allclose(bread.plus_sandwich(form).matrix(), inverse + expected)


def test_a_dense_inverse_is_condensed_where_its_levels_do_not_cross():
    rng = np.random.default_rng(0)
    first = np.eye(20)[rng.integers(0, 20, 300)]
    crossing = np.eye(10)[rng.integers(0, 10, 300)]
    design = np.hstack([first, first * rng.normal(size=(300, 1)), crossing, rng.normal(size=(300, 2))])
    matrix = np.linalg.inv(design.T @ design + np.eye(52))
    condensed = Covariance.from_dense(matrix).with_sparse_levels([np.arange(20), np.arange(20, 40), np.arange(40, 50)])
    assert_allclose(condensed.matrix(), matrix, atol=1e-12)
    assert condensed.factor.shape == (52, 12) and condensed.links.nnz == 40


@pytest.mark.slow
def test_draws_have_the_covariance():
    covariance, matrix = example()
    rng = np.random.default_rng(0)
    draws = np.array([covariance.draw(rng) for _ in range(10_000)])
    errors = np.sqrt(matrix.diagonal())
    assert np.abs((np.cov(draws.T) - matrix) / np.outer(errors, errors)).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pairs", "crossed", "singular"])
def test_a_sparse_root(kind):
    rng = np.random.default_rng(0)
    if kind == "pairs":
        loadings = sparse.block_diag([rng.normal(size=(2, 3)) for _ in range(50)], format="csr")
    else:
        loadings = sparse.random_array((100, 300 if kind == "crossed" else 60), density=0.04, rng=rng, format="csr")
    matrix = (loadings @ loadings.T).toarray()
    root = SparseRoot(matrix.diagonal(), symmetric_links(sparse.csr_array(matrix)))
    columns = np.array([root.times(unit) for unit in np.eye(100)]).T
    scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    assert (np.abs(columns @ columns.T - matrix) <= 3e-3 * scale).all()
    assert_allclose(columns @ root.solve(matrix), matrix, atol=5e-3 * matrix.max())
