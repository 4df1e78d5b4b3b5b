"""What can make a copula's estimate mean nothing: parameters that the rows do not determine, and rows that are missing
for a reason."""

from dataclasses import replace
from functools import partial
from itertools import permutations

import numpy as np

from mglm.base.interval import Interval, free_slope
from mglm.base.parameters import labels_of, ranges_of, values_of
from mglm.dependence.evidence import CopulaEstimate, Evidence, Observed
from mglm.dependence.structure import structure_of
from mglm.dependence.structures.plain import score_products
from mglm.errors import listing
from mglm.findings import Finding, Kind
from mglm.numerics import Array

# The rows in which one response is observed differ in another if its mean uniform is this far from ½, which is about a
# tenth of a standard deviation; and by this many standard errors.
_SHIFT, _SHIFT_Z = 0.03, 4.0
# In its own errors, for a move of one useless error along a flat direction.
_CARRIED = 10.0


def with_undetermined(estimate: CopulaEstimate, evidence: Evidence) -> CopulaEstimate:
    """Holds each parameter along which the likelihood is flat, so that the others have errors given its value."""
    copula, dim = estimate.copula, evidence.dim
    free = [i for i in estimate.free if i not in estimate.held]
    # Continuous rows always determine one parameter, or a matrix of correlations.
    if not free or estimate.formula or (evidence.all_points and len(copula.parameters) == 1):
        return estimate
    values, ranges = values_of(copula, dim), ranges_of(copula, dim)
    unit = np.array([_useless_error(ranges[i], values[i]) / free_slope(ranges[i], values[i]) for i in free])
    information = evidence.source.reduce(partial(score_products, structure_of(copula), free)) * unit * unit[:, None]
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
    names = labels_of(copula, evidence.names)
    labels = tuple(names[i] for i in sorted({*loose, *carried}))
    text = (
        f"The data do not determine {listing(labels)} of the {copula.name} copula: very different values fit as well. "
        "Other figures, and simulations, take those at which the search stopped. "
        f"Fix {listing(names[i] for i in loose)} in the copula's name, choose a simpler copula, or add rows in which "
        "the responses are observed together."
    )
    findings = [*estimate.findings, Finding(Kind.UNDETERMINED, text, labels)]
    return replace(estimate, held=[*estimate.held, *loose], findings=findings)


def _useless_error(interval: Interval, value: float) -> float:
    """A standard error that says nothing: twice the parameter's range, or twenty times its size."""
    return min(2 * (interval.high - interval.low), 20 * max(abs(value), 1.0))


def not_at_random(evidence: Evidence) -> list[tuple[str, str]]:
    """Each response that is observed only where another is unusually high or low, with that other one."""
    rows, shifts, squares, unseen = evidence.source.reduce(_shifts)
    found: dict[int, tuple[float, int]] = {}
    for i, j in permutations(range(evidence.dim), 2):
        shifted = abs(shifts[i, j]) > max(_SHIFT * rows[i, j], _SHIFT_Z * np.sqrt(squares[i, j]))
        # Only against the rows where it is missing, since a misfit margin's uniforms are off ½ everywhere.
        gap = shifts[i, j] / rows[i, j] - unseen[1, i, j] / unseen[0, i, j]
        if shifted and abs(gap) > max(_SHIFT, _SHIFT_Z * np.sqrt((1 / rows[i, j] + 1 / unseen[0, i, j]) / 12)):
            found[i] = max(found.get(i, (0.0, j)), (abs(gap), j))
    return [(evidence.names[i], evidence.names[j]) for i, (_, j) in found.items()]


def _shifts(block: Observed) -> tuple[Array, Array, Array, Array]:
    """By (i, j): the rows with both and their sums of j's centred uniform and its square; and the same without i."""
    seen = np.array([side.is_observed for side in block.sides], dtype=float)
    centred = np.array([(np.exp(side.lower) + np.exp(side.upper) - 1) / 2 for side in block.sides])
    count = 1.0 if block.count is None else block.count
    present, absent = seen * count, (1 - seen) * count
    return (
        present @ seen.T,
        present @ centred.T,
        present @ (centred**2).T,
        np.array([absent @ seen.T, absent @ centred.T]),
    )


def selection_finding(response: str, cause: str, joint_is_possible: bool) -> Finding:
    copulas = "" if joint_is_possible else " and an Archimedean copula or a 'vine'"
    text = (
        f"Whether {response!r} is observed depends on {cause!r}, so it is not missing at random. Fitted in two stages, "
        f"its margin is biased and the dependence comes out far too weak. Use method='joint'{copulas}. Or, for a cost "
        f"and its count, model the total cost with exposure={cause!r}."
    )
    return Finding(Kind.NOT_AT_RANDOM, text)
