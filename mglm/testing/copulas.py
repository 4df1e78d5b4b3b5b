"""Checks that a copula is one: in two dimensions and, where the copula has them, in three.

Each check raises an AssertionError that describes the plugin's mistake.
"""

from itertools import product

import numpy as np
from scipy import special

from mglm.base.archimedean import Archimedean, generator_of
from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.base.parameters import names_of
from mglm.data.source import MemorySource
from mglm.distributions.copulas import is_factor
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structure import fit_copula
from mglm.numerics.quadrature import gauss_legendre
from mglm.testing import copula_hooks
from mglm.testing.comparing import MAX_GAIN_OVER_TRUTH, require, require_close
from mglm.testing.members import (
    GRID_EDGES,
    NEAR_ONE,
    TRIAL_UNIFORMS,
    box_probabilities,
    checked_dimensions,
    copula_cases,
    grid_probabilities,
    trial_members,
)

# The size of a sample that is compared with the cdf.
_N_DRAWS = 20_000
# The error that is allowed in a share of those draws: 4.5 standard errors of a share of a half.
_SHARE_TOLERANCE = 0.016
# A correct sampler fails the chi-square test with about this probability.
_MIN_P_VALUE = 1e-7
# A cell's expected count is raised to this in the chi-square statistic, so that a rare cell cannot dominate it.
_MIN_EXPECTED_COUNT = 5

# The lower corners of the cubes over which a density is integrated, a line for each, and the length of their sides.
# They keep away from the edges of the unit cube, where a density may be unbounded.
_CUBE_CORNERS = np.array([[0.1, 0.15, 0.2, 0.25], [0.55, 0.1, 0.3, 0.4], [0.6, 0.65, 0.5, 0.55]])
_CUBE_SIDE = 0.3

# The size of a sample that is fitted.
_N_FITTED_DRAWS = 2000


def generator_matches_inverse(copula: Copula) -> None:
    """Check that an Archimedean copula's generator ψ undoes its inverse, and that ψ(0) = 1. Any other copula passes."""
    if not isinstance(copula, Archimedean):
        return
    for example in trial_members(copula, dim=2):
        # This calls one of the family's functions with the example's parameters.
        evaluate = generator_of(example).evaluate
        round_trip = evaluate(copula.generator, evaluate(copula.inverse, TRIAL_UNIFORMS))
        mistake = f"for {example}, generator(inverse(u)) is not u"
        require_close(round_trip, TRIAL_UNIFORMS, tolerance=1e-8, mistake=mistake)

        at_zero = evaluate(copula.generator, np.array([1e-300]))
        require_close(at_zero, 1, tolerance=1e-6, mistake=f"for {example}, generator(0) is not 1")


def margins_are_uniform(copula: Copula) -> None:
    """Check that each margin of a copula is uniform: both by its cdf, C(1, …, u, …, 1) = u, and in its draws."""
    for example, dim, tolerance in copula_cases(copula):
        draws = example.sample(_N_DRAWS, dim, seed=1)
        mistake = f"sample(n, dim) of {example} has shape {np.shape(draws)}, not (n, dim)."
        require(np.shape(draws) == (_N_DRAWS, dim), mistake)

        for j in range(dim):
            points = np.full((TRIAL_UNIFORMS.size, dim), NEAR_ONE)
            points[:, j] = TRIAL_UNIFORMS
            mistake = f"for {example}, cdf with all but one argument at 1 is not that argument"
            require_close(example.cdf(points), TRIAL_UNIFORMS, tolerance=tolerance, mistake=mistake)

            empirical_cdf = (draws[:, j] <= TRIAL_UNIFORMS[:, None]).mean(axis=1)
            mistake = f"for {example}, column {j} of sample is not uniform"
            require_close(empirical_cdf, TRIAL_UNIFORMS, tolerance=_SHARE_TOLERANCE, mistake=mistake)


def density_integrates_to_cdf(copula: Copula) -> None:
    """Check that a copula's density, integrated over some cubes by Gauss–Legendre, has the probability of its cdf."""
    for example, dim, cdf_tolerance in copula_cases(copula):
        # A product rule on the unit cube. Its size grows as a power of the dimension.
        n_nodes = 30 if dim <= 3 else 12
        axis_nodes, axis_weights = gauss_legendre(n_nodes)
        nodes = np.array(list(product(axis_nodes, repeat=dim)))
        weights = np.prod(list(product(axis_weights, repeat=dim)), axis=1)

        lower_corners = _CUBE_CORNERS[:, :dim]
        integrals = []
        for corner in lower_corners:
            densities = np.exp(example.logpdf(corner + _CUBE_SIDE * nodes))
            integrals.append(weights @ densities * _CUBE_SIDE**dim)

        from_cdf = box_probabilities(example, lower_corners, lower_corners + _CUBE_SIDE)
        # A pair's cdf is held to a tighter tolerance than the quadrature can meet.
        tolerance = 10 * cdf_tolerance if dim == 2 else cdf_tolerance
        mistake = f"for {example}, exp(logpdf) does not integrate to the mass that cdf gives a box"
        require_close(integrals, from_cdf, tolerance=tolerance, mistake=mistake)


def samples_match_cdf(copula: Copula) -> None:
    """Check that a copula's draws are fixed by their seed, and follow its cdf by a chi-square test on a coarse grid."""
    histogram_edges = np.array([0, *GRID_EDGES[1:-1], 1])
    for example, dim, _ in copula_cases(copula):
        draws = example.sample(_N_DRAWS, dim, seed=2)
        repeated_draws = example.sample(_N_DRAWS, dim, seed=2)
        require(np.array_equal(draws, repeated_draws), "sample gives different draws for one seed.")

        expected = _N_DRAWS * grid_probabilities(example, dim)
        observed, _edges = np.histogramdd(draws, [histogram_edges] * dim)
        statistic = ((observed.ravel() - expected) ** 2 / np.maximum(expected, _MIN_EXPECTED_COUNT)).sum()
        p_value = special.chdtrc(observed.size, statistic)
        mistake = f"for {example}, sample does not follow cdf: chi-square {statistic:.0f} on {observed.size} cells."
        require(p_value > _MIN_P_VALUE, mistake)


def parameters_are_recovered(copula: Copula) -> None:
    """Check that a fit to draws from a strong member of a family of copulas finds that member, up to sampling error.

    The fit is judged by its gain in log-likelihood over the true member. A loss shows that the search missed the
    maximum. A large gain shows that the draws do not follow the density.
    """
    # If each response has parameters of its own, two responses may be too few to tell those apart.
    dims = checked_dimensions(copula)
    parameters_grow_with_dim = len(set(names_of(copula, dims[-1]))) > len(set(names_of(copula, dims[0])))
    dim = dims[-1] if parameters_grow_with_dim or is_factor(copula) else dims[0]
    truth = trial_members(copula, dim)[-1]

    # A draw may have rounded to 0 or 1, where the density need not be finite.
    draws = truth.sample(_N_FITTED_DRAWS, dim, seed=3)
    sides = tuple(Bounds(np.log(np.clip(u, 1e-10, 1 - 1e-10))) for u in draws.T)
    source = MemorySource([UniformBlock(sides, None)])
    response_names = tuple("abcd"[:dim])
    observations = PseudoObservations(
        source, response_names, n_obs=_N_FITTED_DRAWS, n_rows=_N_FITTED_DRAWS, all_points=True
    )
    estimate = fit_copula(copula, observations)

    gain = estimate.loglik - truth.box_log_likelihood(sides).sum()
    mistake = (
        f"{_N_FITTED_DRAWS:,} draws of {truth} were fitted as {estimate.copula}, "
        f"a gain of {gain:.3g} in log-likelihood."
    )
    # The search may stop a little short of the maximum.
    require(-1e-2 < gain < MAX_GAIN_OVER_TRUTH + len(estimate.free), mistake)


CHECKS = [
    generator_matches_inverse,
    margins_are_uniform,
    density_integrates_to_cdf,
    samples_match_cdf,
    *copula_hooks.CHECKS,
    parameters_are_recovered,
]
# The checks that need no density, for the comonotone copula and for a singular matrix.
SINGULAR_CHECKS = [margins_are_uniform, samples_match_cdf]
