"""What a fitted copula is made of, and what follows from that."""

from collections.abc import Sequence

import numpy as np

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import Copula, row_parameters
from mglm.copulas.elliptical import Elliptical
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.vines.vine import Vine
from mglm.dependence.evidence import CopulaEstimate, Evidence
from mglm.dependence.structures.correlations import Matrix
from mglm.dependence.structures.plain import Pair, Plain, Rotation
from mglm.dependence.structures.vines import Trees
from mglm.numerics import Array


def structure_of(copula: Copula) -> Plain:
    """A matrix's shortcuts stand for the elliptical likelihood, so a subclass that has its own is a plain copula.

    So is one with a correlation for each row.
    """
    if type(copula).box_log_likelihood is Elliptical.box_log_likelihood and not row_parameters(copula):
        return Matrix(copula, structure_of)
    kind = Rotation if isinstance(copula, Rotated) else Trees if isinstance(copula, Vine) else Plain
    return kind(copula, structure_of)


def is_independence(copula: Copula) -> bool:
    return isinstance(unrotated(copula), Independence)


def is_vine(copula: Copula) -> bool:
    return isinstance(unrotated(copula), Vine)


def parts_of(copula: Copula) -> list[Copula]:
    """Every plugin that it takes to build the copula again, without rotations: itself, and then a vine's pairs."""
    inner = unrotated(copula)
    return [inner, *map(unrotated, inner.parts)] if isinstance(inner, Vine) else [inner]


def estimate_of(copula: Copula, evidence: Evidence) -> CopulaEstimate:
    return CopulaEstimate(copula, 0.0) if is_independence(copula) else structure_of(copula).estimate(evidence)


def has_full_likelihood(copula: Copula, evidence: Evidence) -> bool:
    """Whether `box_log_likelihood` is smooth and quick enough to be maximised over all parameters."""
    return structure_of(copula).has_full_likelihood(evidence)


def pairs_of(copula: Copula, names: Sequence[str]) -> list[Pair]:
    return structure_of(copula).pairs(names)


def pair_masses(copula: Copula, box: Box, margins: Sequence[Atoms]) -> Array:
    """(pairs, rows): the chance that both responses of a pair lie in their intervals, whatever the others do."""
    return structure_of(copula).pair_masses(box, margins)


def draw_uniforms(copula: Copula, rng: np.random.Generator, draws: int, size: int, margins: Sequence[Atoms]) -> Array:
    """(dim, draws × size) for a block of rows. Only a vine's law depends on the margins' atoms."""
    if len(margins) == 1:
        return rng.random((1, draws * size))
    return structure_of(copula).draw(rng, draws, size, margins)
