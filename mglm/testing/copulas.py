"""Checks for copulas, in two dimensions and, where the copula has them, in three."""

from itertools import product

import numpy as np
from scipy import special

from mglm.base.archimedean import Archimedean, generator_of
from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.base.parameters import names_of
from mglm.data.source import Memory
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structure import estimate_of
from mglm.numerics.quadrature import gauss_legendre
from mglm.testing import copula_hooks
from mglm.testing.comparing import agree, require
from mglm.testing.members import GRID, box_masses, cases, dimensions, examples

_NEAR_ONE = 1 - 1e-12


def generator_matches_inverse(copula: Copula) -> None:
    """Only an Archimedean copula has a generator to check."""
    if not isinstance(copula, Archimedean):
        return
    for example in examples(copula, 2):
        plain = generator_of(example).plain
        back = plain(copula.generator, plain(copula.inverse, GRID))
        agree(back, GRID, 1e-8, f"for {example}, generator(inverse(u)) is not u")
        agree(plain(copula.generator, np.array([1e-300])), 1, 1e-6, f"for {example}, generator(0) is not 1")


def margins_are_uniform(copula: Copula) -> None:
    for example, dim, tolerance in cases(copula):
        draws = example.sample(20_000, dim, seed=1)
        require(
            np.shape(draws) == (20_000, dim), f"sample(n, dim) of {example} has shape {np.shape(draws)}, not (n, dim)."
        )
        for j in range(dim):
            u = np.where(np.arange(dim) == j, GRID[:, None], _NEAR_ONE)
            agree(
                example.cdf(u),
                GRID,
                tolerance,
                f"for {example}, cdf with all but one argument at 1 is not that argument",
            )
            below = (draws[:, j] <= GRID[:, None]).mean(axis=1)
            agree(below, GRID, 0.016, f"for {example}, column {j} of sample is not uniform")


def density_integrates_to_cdf(copula: Copula) -> None:
    for example, dim, tolerance in cases(copula):
        nodes, weights = gauss_legendre(30 if dim <= 3 else 12)
        unit, weight = np.array(list(product(nodes, repeat=dim))), np.prod(list(product(weights, repeat=dim)), axis=1)
        low = np.array([[0.1, 0.15, 0.2, 0.25], [0.55, 0.1, 0.3, 0.4], [0.6, 0.65, 0.5, 0.55]])[:, :dim]
        found = [weight @ np.exp(example.logpdf(corner + 0.3 * unit)) * 0.3**dim for corner in low]
        mistake = f"for {example}, exp(logpdf) does not integrate to the mass that cdf gives a box"
        agree(found, box_masses(example, low, low + 0.3), 10 * tolerance if dim == 2 else tolerance, mistake)


def samples_match_cdf(copula: Copula) -> None:
    edges, count = np.array([1e-12, 0.1, 0.5, 0.9, _NEAR_ONE]), 20_000
    for example, dim, _ in cases(copula):
        draws = example.sample(count, dim, seed=2)
        require(np.array_equal(draws, example.sample(count, dim, seed=2)), "sample gives different draws for one seed.")
        cells = np.array(list(product(range(4), repeat=dim)))
        expected = count * box_masses(example, edges[cells], edges[cells + 1])
        observed = np.histogramdd(draws, [np.r_[0, edges[1:-1], 1]] * dim)[0].ravel()
        statistic = ((observed - expected) ** 2 / np.maximum(expected, 5)).sum()
        mistake = f"for {example}, sample does not follow cdf: chi-square {statistic:.0f} on {len(cells)} cells."
        require(special.chdtrc(len(cells), statistic) > 1e-7, mistake)


def parameters_are_recovered(copula: Copula) -> None:
    # Two responses may be too few to tell the parameters of each apart.
    dims = dimensions(copula)
    is_growing = len(set(names_of(copula, dims[-1]))) > len(set(names_of(copula, dims[0])))
    dim = dims[-1] if is_growing else dims[0]
    example = examples(copula, dim)[-1]
    sides = tuple(Bounds(np.log(np.clip(u, 1e-10, 1 - 1e-10))) for u in example.sample(2000, dim, seed=3).T)
    source = Memory([UniformBlock(sides, None)])
    estimate = estimate_of(copula, PseudoObservations(source, tuple("abcd"[:dim]), 2000, 2000, True))
    gain = estimate.loglik - example.box_log_likelihood(sides).sum()
    mistake = f"2,000 draws of {example} were fitted as {estimate.copula}, a gain of {gain:.3g} in log-likelihood."
    require(-1e-2 < gain < 12 + len(estimate.free), mistake)


CHECKS = [
    generator_matches_inverse,
    margins_are_uniform,
    density_integrates_to_cdf,
    samples_match_cdf,
    *copula_hooks.CHECKS,
    parameters_are_recovered,
]
