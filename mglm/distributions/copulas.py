"""What a copula with known parameters says of some or all of its responses: their likelihood, and their draws."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mglm.base.archimedean import Archimedean
from mglm.base.bounds import Atoms, Bounds, Box, unobserved
from mglm.base.copula import Copula, row_parameters, uniforms
from mglm.base.overrides import behaves_as
from mglm.base.redefined import is_redefined
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.elliptical import Elliptical, Gaussian, Student
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.vines.draws import draw
from mglm.copulas.vines.edges import Conditionals, Edge
from mglm.copulas.vines.vine import Vine
from mglm.numerics import Array


def is_independence(copula: Copula) -> bool:
    return behaves_as(unrotated(copula), Independence)


def is_elliptical(copula: Copula) -> bool:
    """Shortcuts stand for the elliptical likelihood, so a subclass that overrides a method is not."""
    return behaves_as(copula, Gaussian) or behaves_as(copula, Student)


def _has_same_margins(copula: Copula) -> bool:
    """Return whether any of the responses have, among themselves, the same copula as all of them have."""
    inner = unrotated(copula)
    return isinstance(inner, Archimedean) and not is_redefined(inner)


def is_vine(copula: Copula) -> bool:
    return isinstance(unrotated(copula), Vine)


def parts_of(copula: Copula) -> list[Copula]:
    """Every plugin that it takes to build the copula again, without rotations: itself, and then a vine's pairs."""
    inner = unrotated(copula)
    return [inner, *map(unrotated, inner.parts)] if isinstance(inner, Vine) else [inner]


def _smallest_vine(vine: Any, wanted: Collection[int]) -> Edge:
    """Its last edge. The edges within it make a vine that is the exact law of its members."""
    return next(edge for edge in vine.edges if edge.members.issuperset(wanted))


def with_conditions(copula: Copula, wanted: Collection[int]) -> list[int]:
    """Two or more responses, and in a vine those that stand between them."""
    return sorted(_smallest_vine(unrotated(copula), wanted).members if is_vine(copula) else wanted)


def marginal_likelihood(copula: Copula, dim: int, sides: Mapping[int, Bounds]) -> Array:
    """The log-likelihood of some responses, whatever the others are. A vine needs them `with_conditions`."""
    size = next(iter(sides.values())).size
    if len(sides) < 2:
        return np.zeros(size)
    if len(sides) == dim == 2 or _has_same_margins(copula):
        return log_likelihood(copula, [sides[i] for i in sorted(sides)])
    box = [sides.get(i) or unobserved(size) for i in range(dim)]
    if not isinstance(vine := unrotated(copula), Vine):
        return copula.box_log_likelihood(box)
    known = Conditionals(vine.edges, copula.turned(box) if isinstance(copula, Rotated) else box)
    edges = (edge for edge in vine.edges if edge.members <= sides.keys() and not is_independence(edge.copula))
    return sum((log_likelihood(edge.copula, known.pair(edge)) for edge in edges), np.zeros(size))


def precise_likelihood(copula: Copula, box: Box, rows: int) -> Array:
    """Where it takes quasi-random points, each row has at least as many as in a fit of so many rows."""
    if not is_elliptical(copula) or row_parameters(copula) or len(box) == 2:
        return log_likelihood(copula, box)
    assert isinstance(copula, Elliptical)
    return copula.box_log_likelihood(box, 2 ** int(np.clip(np.log2(4e6 / rows), 8, 12)))


def draw_uniforms(copula: Copula, rng: np.random.Generator, draws: int, size: int, margins: Sequence[Atoms]) -> Array:
    """(dim, draws × size) for a block of rows. Only a vine's law depends on the margins' atoms."""
    if len(margins) == 1:
        return rng.random((1, draws * size))
    if isinstance(copula, Rotated) and len(margins) > 2:
        return 1 - draw_uniforms(copula.parts[0], rng, draws, size, [atoms.flipped() for atoms in margins])
    if isinstance(copula, Vine):
        independent = rng.random((len(margins), draws * size))
        return draw(copula.edges, independent, np.tile(np.arange(size), draws), margins).uniforms
    if row_parameters(copula):
        copula = copula.on_rows(np.tile(np.arange(size), draws))
    return uniforms(copula, rng, draws * size, len(margins))
