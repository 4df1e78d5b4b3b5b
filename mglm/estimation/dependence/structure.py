"""What a fitted copula is made of, and what follows from that."""

from collections.abc import Sequence

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import Copula, row_parameters
from mglm.copulas.rotation import Rotated
from mglm.copulas.vines.vine import Vine
from mglm.distributions.copulas import is_elliptical, is_independence
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structures.correlations import CorrelationStructure
from mglm.estimation.dependence.structures.pairs import Pair
from mglm.estimation.dependence.structures.parametric import ParametricStructure, RotatedStructure
from mglm.estimation.dependence.structures.vines import VineStructure
from mglm.numerics import Array


def structure_of(copula: Copula) -> ParametricStructure:
    """An elliptical copula with a correlation for each row has no matrix, and is a plain one."""
    if is_elliptical(copula) and not row_parameters(copula):
        return CorrelationStructure(copula, structure_of)
    kind = (
        RotatedStructure
        if isinstance(copula, Rotated)
        else VineStructure
        if isinstance(copula, Vine)
        else ParametricStructure
    )
    return kind(copula, structure_of)


def estimate_of(copula: Copula, observations: PseudoObservations) -> CopulaEstimate:
    return CopulaEstimate(copula, 0.0) if is_independence(copula) else structure_of(copula).estimate(observations)


def has_full_likelihood(copula: Copula, observations: PseudoObservations) -> bool:
    """Whether `box_log_likelihood` is smooth and quick enough to be maximised over all parameters."""
    return structure_of(copula).has_full_likelihood(observations)


def pairs_of(copula: Copula, names: Sequence[str]) -> list[Pair]:
    return structure_of(copula).pairs(names)


def pair_masses(copula: Copula, box: Box, margins: Sequence[Atoms]) -> Array:
    """(pairs, rows): the chance that both responses of a pair lie in their intervals, whatever the others do."""
    return structure_of(copula).pair_masses(box, margins)
