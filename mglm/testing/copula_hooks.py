"""Checks of each hook that a copula may override, against what follows from its definition alone."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np

from mglm.base.archimedean import Archimedean, alternates, generator_of
from mglm.base.bounds import Bounds, Box
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.copula import Copula, check_dim, replaced
from mglm.base.interval import free_slope
from mglm.base.parameters import names_of, ranges_of, start_of, values_of
from mglm.copulas.rotation import unrotated
from mglm.distributions.copulas import is_vine
from mglm.errors import MglmError
from mglm.estimation.dependence.structures.pairs import cdf_of_pair
from mglm.testing.comparing import agree, require
from mglm.testing.members import GRID, box_masses, cases, dimensions, examples, member

# Each column is a box. The first three have only intervals; the rest have a point, or a side that is not observed.
_LOWER = np.array([[0, 0.2, 0.7, 0.4, 0.3, 0], [0, 0, 0.6, 0.5, 0.6, 0.2], [0.1, 0, 0.5, 0, 0, 0.3]])
_UPPER = np.array([[0.8, 0.5, 1, 0.4, 0.9, 1], [0.7, 0.6, 1, 0.9, 0.6, 0.7], [0.9, 0.6, 1, 1, 1, 0.8]])
_POINTS = np.array([[0.05, 0.4, 0.7, 0.9], [0.1, 0.6, 0.3, 0.95], [0.2, 0.5, 0.6, 0.8]])


def _boxes(dim: int) -> Iterator[Box]:
    """Points, intervals, and both together: a fast path may take any of them apart."""
    sides = np.arange(dim) % len(_POINTS)
    yield [Bounds(np.log(u)) for u in _POINTS[sides]]
    for count in (3, None):
        yield [Bounds(*np.log(ends)) for ends in zip(_LOWER[sides, :count], _UPPER[sides, :count], strict=True)]


def _overrides(copula: Copula, hook: str, base: type = Copula) -> bool:
    return getattr(type(copula), hook) is not getattr(base, hook)


def _of_pair(value: Any) -> Any:
    """A vine, or a matrix of correlations, gives a matrix."""
    return np.ravel(value)[:2][-1]


def tau_matches_cdf(copula: Copula) -> None:
    for example in examples(copula, 2) if _overrides(copula, "kendall_tau") else ():
        mistake = f"for {example}, kendall_tau disagrees with cdf"
        agree(_of_pair(example.kendall_tau()), Copula.kendall_tau(example), 5e-3, mistake)


def tails_match_cdf(copula: Copula) -> None:
    """The default is an extrapolation, so it is trusted less where the ratios that it rests on still move."""
    widths = np.array([1e-5, 1e-7])
    tails = Bounds(np.append([-np.inf] * 2, np.log1p(-widths)), np.append(np.log(widths), [0, 0]))
    for example in examples(copula, 2) if _overrides(copula, "tail_dependence") else ():
        moves = np.abs(np.diff(np.exp(example.box_log_likelihood([tails, tails])).reshape(2, 2) * widths)).ravel()
        both = zip(("lower", "upper"), example.tail_dependence(), Copula.tail_dependence(example), moves, strict=True)
        for side, found, expected, move in both:
            mistake = f"for {example}, the {side} coefficient of tail_dependence disagrees with cdf"
            agree(_of_pair(found), expected, 0.01 + 6 * move, mistake)


def _check_pairs(example: Copula, dim: int, tolerance: float) -> None:
    points = _POINTS[:2].T
    for i, j in combinations(range(dim), 2):
        if (pair := example.pair(i, j, dim)) is not None:
            mistake = f"for {example}, pair({i}, {j}, {dim}) is not the copula of those two responses"
            agree(pair.cdf(points), cdf_of_pair(example, i, j, dim, points), tolerance, mistake)


def likelihood_matches_cdf(copula: Copula) -> None:
    for example, dim, tolerance in cases(copula):
        _check_pairs(example, dim, tolerance)
        # Beyond its first tree, a vine is conditioned on whole intervals, which its cdf knows nothing of.
        if dim == 2 or not is_vine(copula):
            for box in list(_boxes(dim))[: 3 if dim == 2 else 2]:
                mistake = f"for {example}, box_log_likelihood disagrees with cdf and logpdf"
                agree(
                    example.box_log_likelihood(box),
                    box_loglik(example, box),
                    tolerance * (1 if dim == 2 else 20),
                    mistake,
                )


def derivatives_match_likelihood(copula: Copula) -> None:
    for example, dim, _ in cases(unrotated(copula)):
        names = names_of(example, dim)
        if len(set(names)) < len(names) or is_vine(example):
            continue
        for name, value, interval in zip(names, values_of(example, dim), ranges_of(example, dim), strict=True):
            h = 1e-3 * free_slope(interval, value)
            for box in _boxes(dim) if h else ():
                if (found := example.box_log_likelihood_derivatives(box, name)) is None:
                    continue
                behind, here, ahead = (replaced(example, {name: value + x}).box_log_likelihood(box) for x in (-h, 0, h))
                expected = here, (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2
                for order, (own, default) in enumerate(zip(found, expected, strict=True)):
                    mistake = (
                        f"for {example}, box_log_likelihood_derivatives has a wrong term of order {order} in {name}"
                    )
                    agree(own, default, (1e-6, 1e-3, 1e-2)[order], mistake, floor=0.1)


def conditional_cdf_matches_likelihood(copula: Copula) -> None:
    log_u, log_given = np.log(list(product(GRID, GRID))).T
    for example, which in product(examples(copula, 2), (0, 1)):
        found = example.log_conditional_cdf(log_u, log_given, which)
        expected = Copula.log_conditional_cdf(example, log_u, log_given, which)
        mistake = f"for {example}, exp(log_conditional_cdf) of argument {which} is not the slope of cdf"
        agree(np.exp(found), np.exp(expected), 1e-4, mistake, floor=1e-2)


def conditional_quantile_inverts_cdf(copula: Copula) -> None:
    """By a bracket, since the conditional cdf of a copula with a singular part jumps."""
    log_p, log_given = np.log(list(product(GRID, GRID))).T
    for example, which in product(
        examples(copula, 2) if _overrides(copula, "log_conditional_quantile") else (), (0, 1)
    ):
        log_u = example.log_conditional_quantile(log_p, log_given, which)
        below, above = (example.log_conditional_cdf(log_u * share, log_given, which) for share in (1 + 1e-7, 1 - 1e-7))
        mistake = f"for {example}, log_conditional_quantile of argument {which} does not invert log_conditional_cdf"
        agree(np.exp(np.clip(log_p, below, above)), np.exp(log_p), 1e-4, mistake, floor=1e-2)


def logs_match_generator(copula: Copula) -> None:
    for example, dim, _ in cases(unrotated(copula)) if isinstance(unrotated(copula), Archimedean) else ():
        psi = generator_of(example)
        log_t = Archimedean.log_inverse_generator(example, np.log(GRID), **psi.values)
        mistake = f"for {example}, log_inverse_generator is not the log of inverse"
        agree(psi.log_inverse(np.log(GRID)), log_t, 1e-7, mistake)
        for order in range(dim + 1):
            default = Archimedean.log_generator_derivative(example, order, log_t, **psi.values)
            mistake = f"for {example}, log_generator_derivative of order {order} disagrees with generator"
            agree(psi.log_derivative(order, log_t), default, 1e-5, mistake)


def start_is_near_its_tau(copula: Copula) -> None:
    """For the τ of members of the family, so that each is within its reach."""
    family = unrotated(copula)
    if not _overrides(family, "start_from_tau") or 2 not in dimensions(family):
        return
    given = values_of(family, 2)
    if not np.isnan(given).all():
        return
    ranges = family.parameter_ranges(2)
    names = list(ranges)
    has_fixed_names = ranges.keys() == family.parameters.keys()
    started = family.start_from_tau(0.3).keys()
    require(started == ranges.keys() or not has_fixed_names, f"start_from_tau must give exactly {names}.")
    for z in (-0.6, 0.9):
        tau = member(family, np.full(given.size, z), 2).kendall_tau()
        start = family.start_from_tau(tau)
        in_range = [family.parameters.get(name, ranges[name]).contains(start[name]) for name in started & ranges.keys()]
        require(in_range, f"start_from_tau({tau:.3g}) is {start}, which is out of range.")
        found = member(family, start_of(family, tau, 2), 2).kendall_tau()
        # Above a half, a start may stay behind: it is only a start.
        if abs(tau) < 0.5 or found * tau < 0:
            agree(found, tau, 0.15, f"start_from_tau({tau:.3g}) gives a copula with another tau")


def ranges_hold_copulas(copula: Copula) -> None:
    family = unrotated(copula)
    # A generator's default ranges are found by this very test.
    if is_vine(family) or (isinstance(family, Archimedean) and not _overrides(family, "parameter_ranges", Archimedean)):
        return
    for dim in range(2, min(family.max_dim or 3, 3) + 1):
        try:
            ranges = family.parameter_ranges(dim)
        except MglmError:
            continue
        # A parameter that this dimension lacks must at least belong to a larger one.
        missing = family.parameters.keys() - ranges.keys() - _names_of_more_responses(family)
        require(not missing, f"parameter_ranges({dim}) must name every parameter.")
        for name, own in ranges.items():
            whole = family.parameters.get(name, own)
            require(
                whole.low <= own.low < own.high <= whole.high, f"parameter_ranges({dim}) takes {name} beyond {whole}."
            )
        for z in (-3.0, 2.0):
            _check_member(family, z, dim)


def _names_of_more_responses(family: Copula) -> set[str]:
    """Return the parameters for as many responses as there are `parameters`, if they grow with the responses."""
    try:
        most = family.parameter_ranges(max(len(family.parameters), 3))
        return set(most) if len(most) > len(family.parameter_ranges(2)) else set()
    except MglmError:
        return set()


def _check_member(family: Copula, z: float, dim: int) -> None:
    try:
        example = member(family, np.full(len(names_of(family, dim)), z), dim)
        check_dim(example, dim)
    except MglmError:
        # A copula may refuse values that are each in range, as correlations that contradict one another are.
        return
    mistake = f"parameter_ranges({dim}) allows {example}, which is no copula"
    if isinstance(example, Archimedean):
        holds = alternates(type(example), values_of(example, dim).tolist(), dim)
        require(holds, f"{mistake}: its generator's derivatives do not alternate in sign.")
    edges, cells = np.array([1e-12, 0.1, 0.5, 0.9, 1 - 1e-12]), np.array(list(product(range(4), repeat=dim)))
    least = box_masses(example, edges[cells], edges[cells + 1]).min()
    require(least > (-1e-6 if dim == 2 else -2e-4), f"{mistake}: its cdf gives a box a mass of {least:.3g}.")


def export_has_the_same_density(copula: Copula) -> None:
    for example in examples(copula, 2):
        try:
            theirs = example.to_pyvinecopulib()
        except MglmError:
            continue
        u = _POINTS[:2].T
        agree(theirs.pdf(u), np.exp(example.logpdf(u)), 1e-5, f"for {example}, to_pyvinecopulib has another density")


CHECKS = [
    tau_matches_cdf,
    tails_match_cdf,
    likelihood_matches_cdf,
    derivatives_match_likelihood,
    conditional_cdf_matches_likelihood,
    conditional_quantile_inverts_cdf,
    logs_match_generator,
    start_is_near_its_tau,
    ranges_hold_copulas,
    export_has_the_same_density,
]
