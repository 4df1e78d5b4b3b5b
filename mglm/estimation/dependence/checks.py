"""Finds the parameters of a copula that the rows do not determine."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import Interval, from_free_derivative
from mglm.base.parameters import labels_of, names_of, ranges_of, values_of
from mglm.copulas.rotation import Rotated, unrotated
from mglm.distributions.copulas import is_elliptical, is_factor, is_vine
from mglm.errors import listing
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations, UniformBlock
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.parametric import ParametricStructure, score_outer_products
from mglm.estimation.dependence.structures.repair import remedy_for_thin_pairs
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
    dim = observations.dim
    interior = estimate.with_error
    if not interior or estimate.formula is not None:
        return estimate
    # Continuous rows always determine one parameter, or a matrix of correlations.
    if observations.all_points and estimate.information is None and _has_one_kind_of_parameter(copula, dim):
        return estimate

    has_matrix = dim > 2 and is_elliptical(unrotated(copula))
    if has_matrix:
        flat, entangled = _flat_parameters_of_matrix(copula, interior, observations)
    elif estimate.information is not None:
        flat, entangled = _flat_parameters(_own_information_in_useless_errors(estimate, dim), interior)
    else:
        flat, entangled = _flat_parameters(_information_in_useless_errors(copula, interior, observations), interior)
    if not flat:
        return estimate

    labels = labels_of(copula, observations.names)
    undetermined = tuple(labels[i] for i in sorted({*flat, *entangled}))
    without_error = undetermined
    remedy = (
        f"Fix {listing(labels[i] for i in flat)} in the copula's name, choose a simpler copula, or add rows in which "
        "the responses are observed together."
    )
    # One correlation of a matrix cannot be fixed on its own.
    if has_matrix and flat[0] < dim * (dim - 1) // 2:
        remedy = remedy_for_thin_pairs(dim)
    elif is_factor(copula):
        # Links can trade off against each other and leave the model as it is, so the others keep their errors.
        without_error = tuple(labels[i] for i in flat)
        remedy = (
            f"The errors of the other links take {listing(without_error)} as known. The dependence between the "
            "responses may still be well determined. Use fewer factors, larger or more groups, or a copula without "
            "factors, such as 'gaussian' or 'vine'."
        )
    text = (
        f"The data do not determine {listing(undetermined)} of the {copula.name} copula: very different values fit as "
        f"well. Other figures, and simulations, take those at which the search stopped. {remedy}"
    )
    return replace(
        estimate,
        without_standard_error=[*estimate.without_standard_error, *flat],
        held_inside_range=[*estimate.held_inside_range, *flat],
        findings=[*estimate.findings, Finding(FindingKind.UNDETERMINED, text, without_error)],
    )


def _has_one_kind_of_parameter(copula: Copula, dim: int) -> bool:
    """Return whether the copula of `dim` responses has just one parameter, or nothing but correlations."""
    return not is_vine(copula) and len(set(names_of(copula, dim))) == 1


def _information_in_useless_errors(copula: Copula, indices: Sequence[int], observations: PseudoObservations) -> Array:
    """Return the information on the copula's parameters at `indices`, as the sum over rows of score · scoreᵀ.

    Each parameter is measured in units of a standard error so large that it says nothing. So an eigenvalue of 1 or less
    marks a direction that the data do not determine.
    """
    units = _useless_errors_on_free_scale(copula, observations.dim)[list(indices)]
    information = observations.source.reduce(partial(score_outer_products, structure_of(copula), indices))
    return information * units * units[:, None]


def _own_information_in_useless_errors(estimate: CopulaEstimate, dim: int) -> Array:
    """Return the search's own information on the parameters that have errors, in units of useless standard errors."""
    assert estimate.information is not None
    interior = list(estimate.with_error)
    units = _useless_errors_on_free_scale(estimate.copula, dim)[interior]
    rows = np.searchsorted(estimate.free, interior)
    return estimate.information[np.ix_(rows, rows)] * units * units[:, None]


def _useless_errors_on_free_scale(copula: Copula, dim: int) -> Array:
    """Return a standard error that says nothing for each of a copula's parameters, on the scale of its score.

    That is the free scale, where the parameter's range is the whole line. The delta method takes the errors there.
    """
    errors = []
    for parameter_range, value in zip(ranges_of(copula, dim), values_of(copula, dim), strict=True):
        # A parameter on an end of its range gets an infinite error.
        with np.errstate(divide="ignore"):
            errors.append(
                _useless_standard_error(parameter_range, value) / from_free_derivative(parameter_range, value)
            )
    return np.array(errors)


def _flat_parameters_of_matrix(
    copula: Any, indices: Sequence[int], observations: PseudoObservations
) -> tuple[list[int], set[int]]:
    """Return the parameters to fix in a Gaussian or Student matrix, and the parameters that are entangled with them.

    A correlation has a pair's likelihood to itself, so it is judged on its own. Student's df is judged by what is left
    of its information once the correlations are estimated. So no matrix of pairs × pairs is needed. `indices` are the
    positions of the parameters to judge.
    """
    dim = observations.dim
    if isinstance(copula, Rotated):
        observations = observations.transform(copula.inner_box, observations.names)
        copula = unrotated(copula)
    df_index = dim * (dim - 1) // 2
    units = _useless_errors_on_free_scale(copula, dim)
    judges_df = df_index in indices

    if observations.all_points:
        if not judges_df:
            return [], set()
        information = _information_in_useless_errors(copula, [df_index], observations)
        return _flat_parameters(information, [df_index])

    pairs = np.array([i for i in indices if i < df_index], dtype=np.intp)
    sums = observations.source.reduce(partial(_score_products_by_pair, copula, judges_df))
    rho_information = sums[pairs, 0, 0] * units[pairs] ** 2
    is_flat = rho_information <= 1
    flat = pairs[is_flat].tolist()
    if not judges_df:
        return flat, set()

    # When df moves by one useless error, each correlation follows by this many of its conditional standard errors.
    determined = pairs[~is_flat]
    moves = sums[determined, 0, 1] * units[df_index] / np.sqrt(sums[determined, 0, 0])
    df_information = sums[:, 1, 1].sum() * units[df_index] ** 2 - (moves**2).sum()
    if not df_information <= 1:
        return flat, set()
    return [*flat, df_index], set(determined[np.abs(moves) > _MAX_MOVE_IN_STANDARD_ERRORS].tolist())


def _score_products_by_pair(copula: Any, with_df: bool, block: UniformBlock) -> Array:
    """Return Σ score · scoreᵀ over a block's rows for each pair's own likelihood under an elliptical copula.

    The scores are by the pair's correlation, and `with_df` by Student's df too. So the result is (pairs, 2, 2) or
    (pairs, 1, 1).
    """
    dim = len(block.sides)
    free = [0, 1] if with_df else [0]
    products = []
    for i, j in combinations(range(dim), 2):
        structure = ParametricStructure(copula.pair(i, j, dim), structure_of)
        pair_block = UniformBlock((block.sides[i], block.sides[j]), block.count)
        products.append(score_outer_products(structure, free, pair_block))
    return np.array(products)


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
        moves_in_standard_errors = loadings * np.sqrt(np.abs(np.diag(information)))
        for index, move in zip(remaining, moves_in_standard_errors, strict=True):
            if move > _MAX_MOVE_IN_STANDARD_ERRORS:
                entangled.add(index)

        flattest = int(np.argmax(loadings))
        flat.append(remaining.pop(flattest))
        information = np.delete(information, flattest, axis=0)
        information = np.delete(information, flattest, axis=1)
    return flat, entangled
