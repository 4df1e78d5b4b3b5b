"""Chooses how a copula is fitted and summarised, by its structure: correlations, a rotation, a vine, factors."""

from collections.abc import Sequence

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import Copula, row_parameters
from mglm.copulas.factors.factor import Factor
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import Rotated
from mglm.copulas.vines.vine import Vine
from mglm.distributions.copulas import is_elliptical
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.pseudo_observations import PseudoObservations
from mglm.estimation.dependence.structures.correlations import CorrelationStructure
from mglm.estimation.dependence.structures.factors.structure import FactorStructure
from mglm.estimation.dependence.structures.pairs import PairSummary
from mglm.estimation.dependence.structures.parametric import ParametricStructure, RotatedStructure
from mglm.estimation.dependence.structures.vines import VineStructure
from mglm.numerics import Array


def structure_of(copula: Copula) -> ParametricStructure:
    """Return the object that knows how to fit this kind of copula, and how to work out its scores and summaries.

    An elliptical copula with a correlation for each row has no correlation matrix, so it takes the general structure.
    """
    if is_elliptical(copula) and not row_parameters(copula):
        return CorrelationStructure(copula, structure_of)
    if isinstance(copula, Rotated):
        return RotatedStructure(copula, structure_of)
    if isinstance(copula, Vine):
        return VineStructure(copula, structure_of)
    if isinstance(copula, Factor):
        return FactorStructure(copula, structure_of)
    return ParametricStructure(copula, structure_of)


def fit_copula(copula: Copula, observations: PseudoObservations) -> CopulaEstimate:
    """Return the fit of a copula to the margins' uniforms. Only the parameters that have no value are estimated."""
    if is_independence(copula):
        return CopulaEstimate(copula, loglik=0.0)
    return structure_of(copula).estimate(observations)


def has_full_likelihood(copula: Copula, observations: PseudoObservations) -> bool:
    """Return whether the copula's likelihood on these uniforms is smooth and quick enough to be maximised as a whole.

    If it is not, the copula is fitted by its pairwise likelihood, and cannot take the joint fit.
    """
    return structure_of(copula).has_full_likelihood(observations)


def pair_summaries(copula: Copula, names: Sequence[str]) -> list[PairSummary]:
    """Return Kendall's τ and the tail dependence of each pair of the named responses, vine's edge or factor's link."""
    return structure_of(copula).pair_summaries(names)


def pair_probabilities(copula: Copula, box: Box, margins: Sequence[Atoms]) -> Array:
    """Return the probability that both responses of a pair lie in their intervals, whatever the others do.

    The result is (pairs, rows). `box` has each response's interval of uniforms on each row, and `margins` say which
    uniforms each margin turns into one value.
    """
    return structure_of(copula).pair_probabilities(box, margins)
