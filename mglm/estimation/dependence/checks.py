"""Finds the parameters of a copula that the rows do not determine."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import Interval, from_free_derivative
from mglm.base.parameters import labels_of, names_of, ranges_of, values_of
from mglm.distributions.copulas import is_vine
from mglm.errors import listing
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.parametric import score_outer_products
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# A standard error says nothing if it is this many times the width of the parameter's range, or the parameter's size.
_USELESS_TIMES_RANGE = 2
_USELESS_TIMES_SIZE = 20
# Move along a flat direction by one useless standard error. A parameter that must then move by more than this many of
# its conditional standard errors is no better determined than the flat one.
_MAX_MOVE_IN_STANDARD_ERRORS = 10.0


def with_undetermined_parameters(estimate: CopulaEstimate, observations: PseudoObservations) -> CopulaEstimate:
    """Return the copula's estimate, with a finding about any parameter that the data do not determine.

    The test is whether some combination of parameters has a standard error above a cutoff, which is set by their ranges
    and sizes. All parameters keep the values at which the search stopped. Just enough of them are treated as fixed from
    here on, so that the others have standard errors given those values. The fit of a dependence formula makes this
    check itself.
    """
    copula = estimate.copula
    interior = [i for i in estimate.free if i not in estimate.without_standard_error]
    if not interior or estimate.formula is not None:
        return estimate
    # Continuous rows always determine one parameter, or a matrix of correlations.
    if observations.all_points and _has_one_kind_of_parameter(copula, observations.dim):
        return estimate

    information = _information_in_useless_errors(copula, interior, observations)
    flat, entangled = _flat_parameters(information, interior)
    if not flat:
        return estimate

    labels = labels_of(copula, observations.names)
    undetermined = tuple(labels[i] for i in sorted({*flat, *entangled}))
    text = (
        f"The data do not determine {listing(undetermined)} of the {copula.name} copula: very different values fit as "
        "well. Other figures, and simulations, take those at which the search stopped. "
        f"Fix {listing(labels[i] for i in flat)} in the copula's name, choose a simpler copula, or add rows in which "
        "the responses are observed together."
    )
    findings = [*estimate.findings, Finding(FindingKind.UNDETERMINED, text, undetermined)]
    return replace(estimate, without_standard_error=[*estimate.without_standard_error, *flat], findings=findings)


def _has_one_kind_of_parameter(copula: Copula, dim: int) -> bool:
    """Return whether the copula of `dim` responses has just one parameter, or nothing but correlations."""
    return not is_vine(copula) and len(set(names_of(copula, dim))) == 1


def _information_in_useless_errors(copula: Copula, indices: Sequence[int], observations: PseudoObservations) -> Array:
    """Return the information on the copula's parameters at `indices`, as the sum over rows of score · scoreᵀ.

    Each parameter is measured in units of a standard error so large that it says nothing. So an eigenvalue of 1 or less
    marks a direction that the data do not determine.
    """
    values = values_of(copula, observations.dim)
    ranges = ranges_of(copula, observations.dim)
    # Scores are on the free scale, where a parameter's range is the whole line. The delta method takes the units there.
    units = np.array(
        [_useless_standard_error(ranges[i], values[i]) / from_free_derivative(ranges[i], values[i]) for i in indices]
    )
    information = observations.source.reduce(partial(score_outer_products, structure_of(copula), indices))
    return information * units * units[:, None]


def _useless_standard_error(parameter_range: Interval, value: float) -> float:
    """Return a standard error that says nothing about a parameter at this value.

    It is a multiple of the range's width or of the parameter's size, whichever is less. Sizes below 1 count as 1.
    """
    width = parameter_range.high - parameter_range.low
    size = max(abs(value), 1.0)
    return min(_USELESS_TIMES_RANGE * width, _USELESS_TIMES_SIZE * size)


def _flat_parameters(information: Array, indices: Sequence[int]) -> tuple[list[int], set[int]]:
    """Return the parameters to fix so that the rest are determined, and the parameters that are entangled with them.

    While the least eigenvalue is 1 or less, the parameter with the largest loading on its eigenvector is removed. A
    parameter is entangled if it must move by many conditional standard errors to follow that eigenvector. Nothing is
    found if the information is not finite.

    Args:
        information: The information matrix, scaled so that a standard error of 1 says nothing.
        indices: The position, among the copula's parameters, of each row of `information`. The results are such
            positions too.
    """
    remaining = list(indices)
    flat: list[int] = []
    entangled: set[int] = set()
    while remaining and np.isfinite(information).all():
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        if eigenvalues[0] > 1:
            break

        loadings = np.abs(eigenvectors[:, 0])
        moves_in_standard_errors = loadings * np.sqrt(np.diag(information))
        for index, move in zip(remaining, moves_in_standard_errors, strict=True):
            if move > _MAX_MOVE_IN_STANDARD_ERRORS:
                entangled.add(index)

        flattest = int(np.argmax(loadings))
        flat.append(remaining.pop(flattest))
        information = np.delete(information, flattest, axis=0)
        information = np.delete(information, flattest, axis=1)
    return flat, entangled
