"""Checks for copulas, in two dimensions and, where the copula has them, in three."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from mglm import registry
from mglm.base.archimedean import Archimedean, generator_of
from mglm.base.bounds import Bounds
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.copula import Copula
from mglm.base.parameters import check_dim, inside, names_of, ranges_of, start_of, values_of, with_values
from mglm.data.source import Memory
from mglm.dependence.evidence import Evidence, Observed
from mglm.dependence.structure import estimate_of, is_vine
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.quadrature import gauss_legendre
from mglm.testing.comparing import agree, require

_NEAR_ONE = 1 - 1e-12
_GRID = np.array([0.01, 0.1, 0.35, 0.6, 0.85, 0.99])


def _examples(copula: Copula, dim: int) -> list[Any]:
    """Weaker and stronger members of the family."""
    given, ranges = values_of(copula, dim), ranges_of(copula, dim)
    if not np.isnan(given).any():
        return [copula]
    if is_vine(copula):
        pairs = [[0, 1, [], "clayton", 90, [1.5]], [1, 2, [], "gumbel", 0, [1.8]], [0, 2, [1], "frank", 0, [3.0]]]
        return [registry.copula(f"vine(pairs={pairs[: 1 if dim == 2 else 3]})")]
    levels = [np.full(given.size, z) for z in (-0.6, 0.9)]
    # Several parameters that are all high make a copula too sharp for the checks' quadrature.
    if len(set(names_of(copula, dim))) > 1 and copula.start_from_tau(0.2) != copula.start_from_tau(0.5):
        levels = [start_of(copula, tau, dim) for tau in (0.2, 0.5)]
    return [with_values(copula, np.where(np.isnan(given), list(map(inside, ranges, z)), given), dim) for z in levels]


def _cases(copula: Copula) -> Iterator[tuple[Copula, int, float]]:
    """Members of the family, their dimension, and a tolerance: beyond two dimensions a cdf may be Monte Carlo."""
    for example in _examples(copula, 2):
        yield example, 2, 1e-5
    try:
        check_dim(copula, 3)
        examples = _examples(copula, 3)
    except MglmError:
        return
    for example in examples:
        yield example, 3, 1e-3


def _mass(copula: Copula, low: Array, high: Array) -> Array:
    """Of boxes whose bounds are (boxes, dim)."""
    corners = (np.array(corner) for corner in product((False, True), repeat=low.shape[1]))
    return np.sum([(-1) ** corner.sum() * copula.cdf(np.where(corner, low, high)) for corner in corners], axis=0)


def generator_matches_inverse(copula: Copula) -> None:
    """Only an Archimedean copula has a generator to check."""
    if not isinstance(copula, Archimedean):
        return
    for example in _examples(copula, 2):
        plain = generator_of(example).plain
        back = plain(copula.generator, plain(copula.inverse, _GRID))
        agree(back, _GRID, 1e-8, f"for {example}, generator(inverse(u)) is not u")
        agree(plain(copula.generator, np.array([1e-300])), 1, 1e-6, f"for {example}, generator(0) is not 1")


def margins_are_uniform(copula: Copula) -> None:
    for example, dim, tolerance in _cases(copula):
        draws = example.sample(20_000, dim, seed=1)
        require(
            np.shape(draws) == (20_000, dim), f"sample(n, dim) of {example} has shape {np.shape(draws)}, not (n, dim)."
        )
        for j in range(dim):
            u = np.where(np.arange(dim) == j, _GRID[:, None], _NEAR_ONE)
            agree(
                example.cdf(u),
                _GRID,
                tolerance,
                f"for {example}, cdf with all but one argument at 1 is not that argument",
            )
            below = (draws[:, j] <= _GRID[:, None]).mean(axis=1)
            agree(below, _GRID, 0.016, f"for {example}, column {j} of sample is not uniform")


def density_integrates_to_cdf(copula: Copula) -> None:
    nodes, weights = gauss_legendre(30)
    for example, dim, tolerance in _cases(copula):
        unit, weight = np.array(list(product(nodes, repeat=dim))), np.prod(list(product(weights, repeat=dim)), axis=1)
        low = np.array([[0.1, 0.15, 0.2], [0.55, 0.1, 0.3], [0.6, 0.65, 0.5]])[:, :dim]
        found = [weight @ np.exp(example.logpdf(corner + 0.3 * unit)) * 0.3**dim for corner in low]
        mistake = f"for {example}, exp(logpdf) does not integrate to the mass that cdf gives a box"
        agree(found, _mass(example, low, low + 0.3), 10 * tolerance if dim == 2 else tolerance, mistake)


def samples_match_cdf(copula: Copula) -> None:
    edges, count = np.array([1e-12, 0.1, 0.5, 0.9, _NEAR_ONE]), 20_000
    for example, dim, _ in _cases(copula):
        draws = example.sample(count, dim, seed=2)
        require(np.array_equal(draws, example.sample(count, dim, seed=2)), "sample gives different draws for one seed.")
        cells = np.array(list(product(range(4), repeat=dim)))
        expected = count * _mass(example, edges[cells], edges[cells + 1])
        observed = np.histogramdd(draws, [np.r_[0, edges[1:-1], 1]] * dim)[0].ravel()
        statistic = ((observed - expected) ** 2 / np.maximum(expected, 5)).sum()
        mistake = f"for {example}, sample does not follow cdf: chi-square {statistic:.0f} on {len(cells)} cells."
        require(special.chdtrc(len(cells), statistic) > 1e-7, mistake)


def overrides_match_defaults(copula: Copula) -> None:
    for example in _examples(copula, 2):
        tau = np.ravel(example.kendall_tau())[:2][-1]
        agree(tau, Copula.kendall_tau(example), 5e-3, f"for {example}, kendall_tau disagrees with cdf")
        lower, upper = (
            np.array([[0, 0.2, 0.4, 0.3, 0.7], [0, 0, 0.5, 0.6, 0.8]]),
            np.array([[0.8, 0.5, 0.4, 0.9, 1], [0.7, 0.6, 0.9, 0.6, 1]]),
        )
        sides = [Bounds(np.log(low), np.log(high)) for low, high in zip(lower, upper, strict=True)]
        default = box_loglik(example, sides)
        agree(
            example.log_likelihood(sides), default, 1e-5, f"for {example}, the likelihood on boxes disagrees with cdf"
        )
        if isinstance(example, Archimedean):
            psi = generator_of(example)
            log_t = Archimedean.log_inverse_generator(example, np.log(_GRID), **psi.values)
            agree(psi.log_inverse(np.log(_GRID)), log_t, 1e-8, f"for {example}, the log of inverse is wrong")
            for order in range(3):
                default = Archimedean.log_generator_derivative(example, order, log_t, **psi.values)
                agree(psi.log_derivative(order, log_t), default, 1e-7, f"for {example}, derivative {order} is wrong")


def parameters_are_recovered(copula: Copula) -> None:
    example = _examples(copula, 2)[-1]
    sides = tuple(Bounds(np.log(np.clip(u, 1e-10, 1 - 1e-10))) for u in example.sample(2000, 2, seed=3).T)
    estimate = estimate_of(copula, Evidence(Memory([Observed(sides, None)]), ("a", "b"), 2000, 2000, True))
    gain = estimate.loglik - example.log_likelihood(sides).sum()
    mistake = f"2,000 draws of {example} were fitted as {estimate.copula}, a gain of {gain:.3g} in log-likelihood."
    require(-1e-2 < gain < 12 + len(estimate.free), mistake)


CHECKS = [
    generator_matches_inverse,
    margins_are_uniform,
    density_integrates_to_cdf,
    samples_match_cdf,
    overrides_match_defaults,
    parameters_are_recovered,
]
