"""Checks of each hook that a copula may override, against what follows from its cdf and density alone.

Each check raises an AssertionError that describes the plugin's mistake.
"""

from itertools import combinations, product
from typing import Any

import numpy as np

from mglm.base.archimedean import Archimedean, derivatives_alternate, generator_of
from mglm.base.bounds import Bounds, Box
from mglm.base.boxes.from_cdf import box_loglik
from mglm.base.copula import Copula, check_dim, with_parameter_values
from mglm.base.interval import from_free_derivative
from mglm.base.parameters import free_start_of, names_of, ranges_of, values_of
from mglm.copulas.rotation import unrotated
from mglm.distributions.copulas import is_factor, is_vine
from mglm.errors import MglmError
from mglm.estimation.dependence.structures.pairs import cdf_of_pair
from mglm.numerics import Array
from mglm.testing.comparing import require, require_close
from mglm.testing.members import (
    TRIAL_FREE_VALUES,
    TRIAL_UNIFORMS,
    checked_dimensions,
    copula_cases,
    grid_probabilities,
    member_at,
    trial_members,
)

# The bounds of some boxes, as (responses, boxes). The first three boxes have only intervals. The others have a point,
# or a side from 0 to 1, which is a response that is not observed.
_LOWER_BOUNDS = np.array([[0, 0.2, 0.7, 0.4, 0.3, 0], [0, 0, 0.6, 0.5, 0.6, 0.2], [0.1, 0, 0.5, 0, 0, 0.3]])
_UPPER_BOUNDS = np.array([[0.8, 0.5, 1, 0.4, 0.9, 1], [0.7, 0.6, 1, 0.9, 0.6, 0.7], [0.9, 0.6, 1, 1, 1, 0.8]])
_N_INTERVAL_BOXES = 3
# Some points of the unit cube, as (responses, points), and of the unit square, as (points, 2).
_POINTS = np.array([[0.05, 0.4, 0.7, 0.9], [0.1, 0.6, 0.3, 0.95], [0.2, 0.5, 0.6, 0.8]])
_PAIR_POINTS = _POINTS[:2].T

# The errors that are allowed in a log-likelihood and in its first two derivatives. Each difference loses digits.
_TOLERANCE_BY_ORDER = (1e-6, 1e-3, 1e-2)
# Parameters near both ends of their ranges, on the scale on which a range is the whole line.
_EXTREME_FREE_VALUES = (-3.0, 2.0)


def _trial_boxes(dim: int) -> tuple[Box, Box, Box]:
    """Return three sets of trial rows for `dim` responses: only points, only intervals, and a mixture of both.

    They are kept apart because a copula may have a separate fast path for each. A fourth response repeats the first.
    """
    responses = np.arange(dim) % len(_POINTS)
    log_lower = np.log(_LOWER_BOUNDS)
    log_upper = np.log(_UPPER_BOUNDS)

    points = [Bounds(np.log(_POINTS[j])) for j in responses]
    intervals = [Bounds(log_lower[j, :_N_INTERVAL_BOXES], log_upper[j, :_N_INTERVAL_BOXES]) for j in responses]
    mixed = [Bounds(log_lower[j], log_upper[j]) for j in responses]
    return points, intervals, mixed


def _log_uniform_pairs() -> tuple[Array, Array]:
    """Return the logs of the first and of the second member of every ordered pair of the trial uniforms."""
    log_first, log_second = np.log(list(product(TRIAL_UNIFORMS, TRIAL_UNIFORMS))).T
    return log_first, log_second


def _overrides(copula: Copula, hook: str, base: type = Copula) -> bool:
    """Return whether a copula's class has a method of the name `hook` that is not the default of the base class."""
    return getattr(type(copula), hook) is not getattr(base, hook)


def _value_for_pair(value: Any) -> Any:
    """Return a measure of dependence between two responses as one number.

    Most copulas give a number. A vine, or a copula with a correlation matrix, gives a matrix, whose entry [0, 1] it is.
    """
    entries = np.ravel(value)
    return entries[0] if entries.size == 1 else entries[1]


def tau_matches_cdf(copula: Copula) -> None:
    """Check a copula's own formula for Kendall's τ, if it has one, against the base class's numerical default."""
    if not _overrides(copula, "kendall_tau"):
        return
    for example in trial_members(copula, dim=2):
        tau = _value_for_pair(example.kendall_tau())
        mistake = f"for {example}, kendall_tau disagrees with cdf"
        require_close(tau, Copula.kendall_tau(example), tolerance=5e-3, mistake=mistake)


def tails_match_cdf(copula: Copula) -> None:
    """Check a copula's own coefficients of tail dependence, if it has them, against the default from its cdf.

    A coefficient is the limit of P(both uniforms are within w of a corner) / w, as w goes to zero. The default
    extrapolates that ratio. So the more the ratio still moves between two small values of w, the wider the tolerance.
    """
    if not _overrides(copula, "tail_dependence"):
        return

    # Four intervals: (0, w) at both widths, and then (1 − w, 1) at both.
    widths = np.array([1e-5, 1e-7])
    log_lower = np.append([-np.inf, -np.inf], np.log1p(-widths))
    log_upper = np.append(np.log(widths), [0, 0])
    tail_intervals = Bounds(log_lower, log_upper)

    for example in trial_members(copula, dim=2):
        # The likelihood of a box is its probability over its area, w².
        likelihoods = np.exp(example.box_log_likelihood([tail_intervals, tail_intervals]))
        ratios = likelihoods.reshape(2, 2) * widths
        ratio_changes = np.abs(ratios[:, 1] - ratios[:, 0])

        coefficients = example.tail_dependence()
        defaults = Copula.tail_dependence(example)
        by_tail = zip(("lower", "upper"), coefficients, defaults, ratio_changes, strict=True)
        for tail, coefficient, default, ratio_change in by_tail:
            mistake = f"for {example}, the {tail} coefficient of tail_dependence disagrees with cdf"
            require_close(_value_for_pair(coefficient), default, tolerance=0.01 + 6 * ratio_change, mistake=mistake)


def _check_pair_margins(example: Copula, dim: int, tolerance: float) -> None:
    """Check each pair copula that a copula of `dim` responses supplies, against its cdf with the others at 1."""
    for i, j in combinations(range(dim), 2):
        pair = example.pair(i, j, dim)
        if pair is None:
            continue
        pair_cdf = pair.cdf(_PAIR_POINTS)
        marginal_cdf = cdf_of_pair(example, i, j, dim, _PAIR_POINTS)
        mistake = f"for {example}, pair({i}, {j}, {dim}) is not the copula of those two responses"
        require_close(pair_cdf, marginal_cdf, tolerance=tolerance, mistake=mistake)


def likelihood_matches_cdf(copula: Copula) -> None:
    """Check a copula's pair margins, and its log-likelihood of points and intervals, against its cdf and density.

    Beyond two responses, boxes that mix points and intervals are left out, and a vine's likelihood is not checked.
    """
    for example, dim, cdf_tolerance in copula_cases(copula):
        _check_pair_margins(example, dim, cdf_tolerance)
        # Beyond its first tree, a vine is conditioned on whole intervals, which its cdf knows nothing of.
        if dim > 2 and is_vine(copula):
            continue

        points, intervals, mixed = _trial_boxes(dim)
        boxes = [points, intervals, mixed]
        tolerance = cdf_tolerance
        if dim > 2:
            # The cdf may be a Monte Carlo estimate here. Its errors add up over a box's corners, and a mixture of
            # points and intervals would need its derivatives.
            boxes = [points, intervals]
            tolerance = 20 * cdf_tolerance

        mistake = f"for {example}, box_log_likelihood disagrees with cdf and logpdf"
        for box in boxes:
            loglik = example.box_log_likelihood(box)
            require_close(loglik, box_loglik(example, box), tolerance=tolerance, mistake=mistake)


def derivatives_match_likelihood(copula: Copula) -> None:
    """Check a copula's own derivatives of its log-likelihood by each parameter, against central differences.

    It skips a vine, a factor copula, a copula whose parameters share a name, and a parameter at an end of its range.
    """
    for example, dim, _ in copula_cases(unrotated(copula)):
        # The hook takes a parameter by its name, so it does not serve where several entries share a name.
        names = names_of(example, dim)
        if len(set(names)) < len(names) or is_vine(example) or is_factor(example):
            continue

        for name, value, interval in zip(names, values_of(example, dim), ranges_of(example, dim), strict=True):
            # The step shrinks towards an end of the parameter's range, and is zero at the end itself.
            step = 1e-3 * from_free_derivative(interval, value)
            if step == 0:
                continue
            for box in _trial_boxes(dim):
                _check_derivatives(example, box, name, value, step)


def _check_derivatives(example: Copula, box: Box, name: str, value: float, step: float) -> None:
    """Check a copula's log-likelihood of some rows, and its first two derivatives by a parameter, against differences.

    The parameter `name` has this value, and is moved by `step` to each side. A copula without derivatives passes.
    """
    supplied = example.box_log_likelihood_derivatives(box, name)
    if supplied is None:
        return

    below = with_parameter_values(example, {name: value - step}).box_log_likelihood(box)
    at_value = with_parameter_values(example, {name: value}).box_log_likelihood(box)
    above = with_parameter_values(example, {name: value + step}).box_log_likelihood(box)
    by_differences = (at_value, (above - below) / (2 * step), (above - 2 * at_value + below) / step**2)

    for order, (actual, expected) in enumerate(zip(supplied, by_differences, strict=True)):
        mistake = f"for {example}, box_log_likelihood_derivatives has a wrong term of order {order} in {name}"
        require_close(actual, expected, tolerance=_TOLERANCE_BY_ORDER[order], mistake=mistake, floor=0.1)


def conditional_cdf_matches_likelihood(copula: Copula) -> None:
    """Check a pair copula's conditional cdf of each argument, given the other, against the base class's default."""
    log_u, log_given = _log_uniform_pairs()
    for example in trial_members(copula, dim=2):
        for argument in (0, 1):
            actual = np.exp(example.log_conditional_cdf(log_u, log_given, argument))
            default = np.exp(Copula.log_conditional_cdf(example, log_u, log_given, argument))
            mistake = f"for {example}, exp(log_conditional_cdf) of argument {argument} is not the slope of cdf"
            require_close(actual, default, tolerance=1e-4, mistake=mistake, floor=1e-2)


def conditional_quantile_inverts_cdf(copula: Copula) -> None:
    """Check that a pair copula's own conditional quantile, if it has one, inverts its conditional cdf.

    The conditional cdf of a copula with a singular part jumps. So the probability need only lie between the values of
    that cdf just below and just above the quantile.
    """
    if not _overrides(copula, "log_conditional_quantile"):
        return

    log_p, log_given = _log_uniform_pairs()
    for example in trial_members(copula, dim=2):
        for argument in (0, 1):
            log_u = example.log_conditional_quantile(log_p, log_given, argument)
            # log u is negative, so the larger factor gives the smaller u.
            log_cdf_below = example.log_conditional_cdf(log_u * (1 + 1e-7), log_given, argument)
            log_cdf_above = example.log_conditional_cdf(log_u * (1 - 1e-7), log_given, argument)
            nearest_p = np.exp(np.clip(log_p, log_cdf_below, log_cdf_above))
            mistake = (
                f"for {example}, log_conditional_quantile of argument {argument} does not invert log_conditional_cdf"
            )
            require_close(nearest_p, np.exp(log_p), tolerance=1e-4, mistake=mistake, floor=1e-2)


def logs_match_generator(copula: Copula) -> None:
    """Check an Archimedean copula's log ψ⁻¹, and the logs of ψ's derivatives, against the defaults from ψ and ψ⁻¹.

    ψ is the generator. The derivatives go up to the order of the dimension, as the density needs. Other copulas pass.
    """
    family = unrotated(copula)
    if not isinstance(family, Archimedean):
        return

    log_u = np.log(TRIAL_UNIFORMS)
    for example, dim, _ in copula_cases(family):
        psi = generator_of(example)
        log_t = Archimedean.log_inverse_generator(example, log_u, **psi.values)
        mistake = f"for {example}, log_inverse_generator is not the log of inverse"
        require_close(psi.log_inverse(log_u), log_t, tolerance=1e-7, mistake=mistake)

        for order in range(dim + 1):
            default = Archimedean.log_generator_derivative(example, order, log_t, **psi.values)
            mistake = f"for {example}, log_generator_derivative of order {order} disagrees with generator"
            require_close(psi.log_derivative(order, log_t), default, tolerance=1e-5, mistake=mistake)


def start_is_near_its_tau(copula: Copula) -> None:
    """Check that a copula's own starting values for a Kendall's τ are in range, and give a copula of about that τ.

    The values of τ are those of members of the family, so that the family can reach each. A copula passes if it has no
    such starting values, has a fixed parameter, or does not join two responses.

    Where |τ| is 0.5 or more, the start's τ need only have the right sign.
    """
    family = unrotated(copula)
    if not _overrides(family, "start_from_tau") or 2 not in checked_dimensions(family):
        return
    fixed_values = values_of(family, 2)
    if not np.isnan(fixed_values).all():
        return

    ranges = family.parameter_ranges(2)
    started_names = family.start_from_tau(0.3).keys()
    # A family whose parameters depend on the number of responses may name others than a pair has.
    if ranges.keys() == family.parameters.keys():
        require(started_names == ranges.keys(), f"start_from_tau must give exactly {list(ranges)}.")

    for free_value in TRIAL_FREE_VALUES:
        tau = member_at(family, np.full(fixed_values.size, free_value), dim=2).kendall_tau()
        start = family.start_from_tau(tau)
        for name in started_names & ranges.keys():
            interval = family.parameters.get(name, ranges[name])
            require(interval.contains(start[name]), f"start_from_tau({tau:.3g}) is {start}, which is out of range.")

        tau_at_start = member_at(family, free_start_of(family, tau, 2), dim=2).kendall_tau()
        # Under strong dependence a start may stay behind, as long as it has the right sign: it is only a start.
        if abs(tau) < 0.5 or tau_at_start * tau < 0:
            mistake = f"start_from_tau({tau:.3g}) gives a copula with another tau"
            require_close(tau_at_start, tau, tolerance=0.15, mistake=mistake)


def ranges_hold_copulas(copula: Copula) -> None:
    """Check a family's parameter ranges for two and three responses.

    They must name every parameter, stay within the ranges that the class declares, and give a valid copula near both
    of their ends.

    A vine or a factor copula passes unchecked. So does an Archimedean copula that leaves its ranges to the default.
    """
    family = unrotated(copula)
    # A generator's default ranges are found by this very test.
    has_default_ranges = isinstance(family, Archimedean) and not _overrides(family, "parameter_ranges", Archimedean)
    if is_vine(family) or is_factor(family) or has_default_ranges:
        return

    max_dim = min(family.max_dim, 3) if family.max_dim else 3
    for dim in range(2, max_dim + 1):
        try:
            ranges = family.parameter_ranges(dim)
        except MglmError:
            # The family does not join this number of responses.
            continue

        # A parameter that this dimension lacks must at least belong to a larger one.
        missing_names = family.parameters.keys() - ranges.keys() - _names_for_more_responses(family)
        require(not missing_names, f"parameter_ranges({dim}) must name every parameter.")
        for name, interval in ranges.items():
            declared = family.parameters.get(name, interval)
            is_within_declared = declared.low <= interval.low < interval.high <= declared.high
            require(is_within_declared, f"parameter_ranges({dim}) takes {name} beyond {declared}.")

        for free_value in _EXTREME_FREE_VALUES:
            _check_is_copula(family, free_value, dim)


def _names_for_more_responses(family: Copula) -> set[str]:
    """Return the names of a family's parameters in a high dimension, if it has more there than for a pair.

    That dimension is the number of parameters that the class declares, or at least 3. Otherwise the set is empty.
    """
    try:
        ranges = family.parameter_ranges(max(len(family.parameters), 3))
        pair_ranges = family.parameter_ranges(2)
    except MglmError:
        return set()
    return set(ranges) if len(ranges) > len(pair_ranges) else set()


def _check_is_copula(family: Copula, free_value: float, dim: int) -> None:
    """Check that one member of a family gives no cell of a coarse grid a negative probability, for `dim` responses.

    All its parameters are at `free_value`, on the scale on which their ranges are the whole line. If it is Archimedean,
    the first `dim` derivatives of its generator must also alternate in sign. A member that the family refuses passes.
    """
    try:
        example = member_at(family, np.full(len(names_of(family, dim)), free_value), dim)
        check_dim(example, dim)
    except MglmError:
        # A copula may refuse values that are each in range, as correlations that contradict one another are.
        return

    mistake = f"parameter_ranges({dim}) allows {example}, which is no copula"
    if isinstance(example, Archimedean):
        signs_alternate = derivatives_alternate(type(example), values_of(example, dim).tolist(), dim)
        require(signs_alternate, f"{mistake}: its generator's derivatives do not alternate in sign.")

    min_probability = grid_probabilities(example, dim).min()
    # Beyond two dimensions, a cdf may have Monte Carlo error.
    tolerance = 1e-6 if dim == 2 else 2e-4
    require(min_probability > -tolerance, f"{mistake}: its cdf gives a box a mass of {min_probability:.3g}.")


def export_has_the_same_density(copula: Copula) -> None:
    """Check that a pair copula keeps its density when it is exported to pyvinecopulib. One that cannot be, passes."""
    for example in trial_members(copula, dim=2):
        try:
            exported = example.to_pyvinecopulib()
        except MglmError:
            continue
        exported_density = exported.pdf(_PAIR_POINTS)
        mistake = f"for {example}, to_pyvinecopulib has another density"
        require_close(exported_density, np.exp(example.logpdf(_PAIR_POINTS)), tolerance=1e-5, mistake=mistake)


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
