"""Finds the parameters of a copula that the rows do not determine."""

from dataclasses import replace
from functools import partial

import numpy as np

from mglm.base.copula import Copula
from mglm.base.interval import Interval, free_slope
from mglm.base.parameters import labels_of, names_of, ranges_of, values_of
from mglm.distributions.copulas import is_vine
from mglm.errors import listing
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structure import structure_of
from mglm.estimation.dependence.structures.parametric import score_products
from mglm.findings import Finding, Kind

# In its own errors, for a move of one useless error along a flat direction.
_CARRIED = 10.0


def with_undetermined(estimate: CopulaEstimate, observations: PseudoObservations) -> CopulaEstimate:
    """Holds each parameter along which the likelihood is flat, so that the others have errors given its value."""
    copula, dim = estimate.copula, observations.dim
    free = [i for i in estimate.free if i not in estimate.held]
    # Continuous rows always determine one parameter, or a matrix of correlations.
    if not free or estimate.formula or (observations.all_points and _has_one_parameter(copula, dim)):
        return estimate
    values, ranges = values_of(copula, dim), ranges_of(copula, dim)
    unit = np.array([_useless_error(ranges[i], values[i]) / free_slope(ranges[i], values[i]) for i in free])
    information = observations.source.reduce(partial(score_products, structure_of(copula), free)) * unit * unit[:, None]
    loose: list[int] = []
    carried: set[int] = set()
    while free and np.isfinite(information).all():
        sizes, directions = np.linalg.eigh(information)
        if sizes[0] > 1:
            break
        # A parameter that must move by many of its errors to keep up with another is no better determined.
        moves = np.abs(directions[:, 0]) * np.sqrt(np.diag(information))
        carried |= {i for i, move in zip(free, moves, strict=True) if move > _CARRIED}
        worst = int(np.argmax(np.abs(directions[:, 0])))
        loose.append(free.pop(worst))
        information = np.delete(np.delete(information, worst, axis=0), worst, axis=1)
    if not loose:
        return estimate
    names = labels_of(copula, observations.names)
    labels = tuple(names[i] for i in sorted({*loose, *carried}))
    text = (
        f"The data do not determine {listing(labels)} of the {copula.name} copula: very different values fit as well. "
        "Other figures, and simulations, take those at which the search stopped. "
        f"Fix {listing(names[i] for i in loose)} in the copula's name, choose a simpler copula, or add rows in which "
        "the responses are observed together."
    )
    findings = [*estimate.findings, Finding(Kind.UNDETERMINED, text, labels)]
    return replace(estimate, held=[*estimate.held, *loose], findings=findings)


def _has_one_parameter(copula: Copula, dim: int) -> bool:
    return not is_vine(copula) and len(set(names_of(copula, dim))) == 1


def _useless_error(interval: Interval, value: float) -> float:
    """A standard error that says nothing: twice the parameter's range, or twenty times its size."""
    return min(2 * (interval.high - interval.low), 20 * max(abs(value), 1.0))
