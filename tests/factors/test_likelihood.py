"""A factor copula's likelihood, draws and derivatives, against quadrature with pyvinecopulib's h-functions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import mglm
from benchmarks.oracles import bicop
from mglm import MglmError
from mglm.base.bounds import Bounds
from mglm.base.parameters import perturb_parameters
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.linear import MovedMargin

FIRST = [("gumbel", 2.0), ("clayton", 1.5), ("gaussian", -0.6), ("frank", 5.0)]
SECOND = [("frank", -3.0), ("gaussian", 0.5), ("joe", 1.6), ("clayton", 0.8)]
# Each row has F(y−) and F(y) of four responses: zeros, counts, points and missing values.
ROWS = np.array(
    [
        [(0, 0.9), (0, 0.95), (0, 0.7), (0, 0.99)],
        [(0.9, 0.99), (0.3, 0.3), (0, 1), (0.999, 1)],
        [(0.02, 0.02), (0.05, 0.05), (0.9, 0.9), (0.4, 0.4)],
    ]
)
GROUPS = {"one factor": [], "two factors": [[0, 1, 2, 3]], "groups": [[0, 1], [2, 3]], "one group": [[1, 2, 3]]}


def copula_with(groups):
    links = [f"{name}({value})" for name, value in FIRST]
    if not groups:
        return mglm.copula("factor", links=links)
    members = {position for group in groups for position in group}
    second = [f"{name}({value})" if j in members else "independence" for j, (name, value) in enumerate(SECOND)]
    return mglm.copula("factor", links=links, second_links=second, groups=None if len(groups[0]) == 4 else groups)


def box_of(rows):
    with np.errstate(divide="ignore"):
        return [Bounds(np.log(rows[:, j, 0]), np.log(rows[:, j, 1])) for j in range(rows.shape[1])]


def through(link, lower, upper, factor):
    """The bounds given the factor, and the density if the response is a point."""
    pairs = [np.column_stack(np.broadcast_arrays(bound, factor)) for bound in (lower, upper)]
    return link.hfunc2(pairs[0]), link.hfunc2(pairs[1]), link.pdf(pairs[1])


def by_quadrature(row, groups):
    first, second = ([bicop(*link) for link in links] for links in (FIRST, SECOND))
    scores = np.linspace(-6, 6, 121)
    inner_factor = special.ndtr(scores)

    def integrand(score):
        given = [through(link, *bounds, [special.ndtr(score)]) for link, bounds in zip(first, row, strict=True)]
        likelihood = stats.norm.pdf(score)
        for j, (lower, upper, density) in enumerate(given):
            if row[j, 0] == row[j, 1]:
                likelihood *= density[0]
            elif not any(j in group for group in groups):
                likelihood *= upper[0] - lower[0]
        for group in groups:
            inner = stats.norm.pdf(scores)
            for j in group:
                lower, upper, density = through(second[j], *given[j][:2], inner_factor)
                inner = inner * (density if row[j, 0] == row[j, 1] else upper - lower)
            likelihood *= integrate.simpson(inner, x=scores)
        return likelihood

    widths = np.diff(row).ravel()
    return np.log(integrate.quad(integrand, -6, 6, epsabs=0, epsrel=1e-6)[0] / widths[widths > 0].prod())


@pytest.mark.slow
@pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)
def test_the_likelihood_is_that_of_independent_quadrature(groups):
    expected = [by_quadrature(row, groups) for row in ROWS]
    np.testing.assert_allclose(copula_with(groups).box_log_likelihood(box_of(ROWS)), expected, atol=1e-4)


def test_gaussian_links_are_a_gaussian_matrix():
    first = np.array([0.8, 0.5, -0.4, 0.6, 0.3])
    partial = np.array([0.5, 0.6, 0.7, 0.0, 0.0])
    second = [f"gaussian({rho})" if rho else "independence" for rho in partial]
    copula = mglm.copula("factor", links=[f"gaussian({rho})" for rho in first], second_links=second, groups=[[0, 1, 2]])
    loadings = np.column_stack([first, partial * np.sqrt(1 - first**2)])
    matrix = loadings @ loadings.T + np.diag(1 - (loadings**2).sum(axis=1))

    u = copula.sample(20_000, 5, seed=1)
    scores = special.ndtri(u)
    np.testing.assert_allclose(np.cov(scores.T), matrix, atol=0.03)
    expected = stats.multivariate_normal(cov=matrix).logpdf(scores[:50]) - stats.norm.logpdf(scores[:50]).sum(axis=1)
    np.testing.assert_allclose(copula.logpdf(u[:50]), expected, atol=1e-4)
    np.testing.assert_allclose(copula.cdf(u[:2]), stats.multivariate_normal(cov=matrix).cdf(scores[:2]), atol=1e-4)


@pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)
def test_draws_follow_the_cdf_and_the_text_builds_the_copula_again(groups):
    copula = copula_with(groups)
    corners = np.array([[0.3, 0.5, 0.9, 0.6], [0.9, 0.2, 1, 1], [1, 1, 0.4, 0.5], [0.7, 1, 1, 1]])
    shares = (copula.sample(20_000, 4, seed=2)[:, None] <= corners).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(shares, copula.cdf(corners), atol=0.012)
    np.testing.assert_array_equal(mglm.copula(str(copula)).cdf(corners), copula.cdf(corners))


@pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)
def test_scores_and_their_derivatives_are_those_of_the_likelihood(groups):
    copula = copula_with(groups)
    box = box_of(ROWS)
    free = range(len(copula.parts))
    repeats = np.array([2.0, 1.0, 3.0])
    linearised = structure_of(copula).linearised(box, free, repeats)

    def moved(index, step):
        return perturb_parameters(copula, 4, [index], [step])

    for i in free:
        difference = moved(i, 0.01).box_log_likelihood(box) - moved(i, -0.01).box_log_likelihood(box)
        np.testing.assert_allclose(linearised.scores[i], difference / 0.02, atol=3e-3)
    for i in (0, free[-1]):
        difference = structure_of(moved(i, 0.05)).scores(box, free) - structure_of(moved(i, -0.05)).scores(box, free)
        np.testing.assert_allclose(linearised.jacobian[i], difference @ repeats / 0.1, atol=0.02)

    moved_box = [box[0], Bounds(box[1].lower * 1.002, box[1].upper * 1.002), *box[2:]]
    change = linearised.score_change(moved_box)
    np.testing.assert_allclose(change, structure_of(copula).scores(moved_box, free) - linearised.scores, atol=1e-4)
    columns = np.array([[1.0, 2.0], [1.0, -1.0], [1.0, 0.5]])
    np.testing.assert_allclose(linearised.summed_changes(iter([MovedMargin(moved_box, columns)])), change @ columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("factor(factors=3)", "factors must be 1 or 2.*give groups"),
        ("factor(factors=2, groups=[['a', 'b']])", "factors=2 or groups, not both"),
        ("factor(groups=[['a', 'b'], ['b', 'c']])", "'b' is in two groups.*list it once"),
        ("factor(groups=['a', 'b'])", "groups must be lists"),
        ("factor(families=['vine'])", "must be a pair copula"),
        ("factor(families=['comonotone'])", "needs a density"),
        ("factor(families=[])", "families must be a list"),
        ("factor(links=['gumbel', 'gumbel(2)'])", "needs a value for each parameter"),
        ("factor(links=['gumbel(2)'] , second_links=['frank(2)', 'frank(2)'])", "1 links and 2 second_links"),
        ("factor(factors=2, links=['gumbel(2)', 'gumbel(2)'])", "also need second_links"),
        ("factor(links=['joe(2)', 'joe(2)'], second_links=['joe(2)', 'joe(2)'], groups=[[0]])", "1 is in no group"),
    ],
)
def test_bad_arguments_get_the_cause(text, message):
    with pytest.raises(MglmError, match=message):
        mglm.copula(text)


def test_groups_by_name_follow_a_models_responses():
    links = ["joe(2)"] * 3
    text = f"factor(links={links}, second_links=['frank(2)', 'independence', 'frank(3)'], groups=[['C', 'a']])"
    with pytest.raises(MglmError, match="Outside a model"):
        mglm.copula(text).sample(5, 3)
    model = mglm.Model([mglm.Margin(f"{name} ~ 1", "poisson") for name in "abc"], text)
    assert "groups=[[0, 2]]" in repr(model)
