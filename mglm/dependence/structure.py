"""What a fitted copula is made of, and what follows from that."""

from collections.abc import Sequence

import numpy as np

from mglm.base.bounds import Atoms, Box
from mglm.base.copula import Copula, Pair
from mglm.base.evidence import Evidence
from mglm.numerics import Array


def is_independence(copula: Copula) -> bool:
    return copula.name == "independence"


def is_vine(copula: Copula) -> bool:
    return copula.name == "vine"


def has_full_likelihood(copula: Copula, evidence: Evidence) -> bool:
    return copula._has_full_likelihood(evidence)


def parts_of(copula: Copula) -> list[Copula]:
    """Every plugin that it takes to build the copula again, without its rotation."""
    return [getattr(copula, "inner", copula)]


def pairs_of(copula: Copula, names: Sequence[str]) -> list[Pair]:
    return copula._pairs(names)


def pair_masses(copula: Copula, box: Box, margins: Sequence[Atoms]) -> Array:
    return copula._pair_masses(box, margins)


def draw_uniforms(copula: Copula, rng: np.random.Generator, draws: int, size: int, margins: Sequence[Atoms]) -> Array:
    """(dim, draws × size) for a block of rows."""
    return copula._uniforms_for(rng, draws, size, margins)
