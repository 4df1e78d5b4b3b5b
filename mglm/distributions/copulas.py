"""What a copula with known parameters says of some or all of its responses: their likelihood, and their draws.

Responses are numbered by their *position* in the copula.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mglm.base.archimedean import Archimedean
from mglm.base.bounds import Atoms, Bounds, Box, unobserved
from mglm.base.copula import Copula, row_parameters, sample_uniforms
from mglm.base.overrides import behaves_as
from mglm.base.redefined import is_redefined
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.elliptical import Elliptical, Gaussian, Student
from mglm.copulas.factors.factor import Factor
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.copulas.factors.subsets import logliks_of_subset
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.singular import singular_form
from mglm.copulas.vines.draws import draw_from_vine
from mglm.copulas.vines.edges import ConditionalBounds
from mglm.copulas.vines.vine import Vine
from mglm.distributions.factors.claims import uniforms_of_claims
from mglm.numerics import Array

# The quasi-random points that the boxes of all rows share, which bounds the time. Each row gets a power of two within
# the limits.
_TOTAL_POINTS = 4e6
_MIN_LOG2_POINTS = 8
_MAX_LOG2_POINTS = 12


def is_elliptical(copula: Copula) -> bool:
    """Return whether this is the Gaussian or Student's copula, so that the shortcuts for those copulas apply.

    A subclass that overrides a method does not count, because a shortcut would bypass its method.
    """
    return behaves_as(copula, Gaussian) or behaves_as(copula, Student)


def elliptical_form(copula: Copula, dim: int) -> Elliptical | None:
    """Return a copula of `dim` responses as the Gaussian or Student copula that it is, or None if it is neither.

    The comonotone copula counts, as the Gaussian whose correlations are all 1.
    """
    if is_elliptical(copula):
        assert isinstance(copula, Elliptical)
        return copula
    return singular_form(copula, dim)


def _is_closed_under_margins(copula: Copula) -> bool:
    """Return whether any subset of the responses has this same copula, as under an Archimedean copula."""
    base_copula = unrotated(copula)
    return isinstance(base_copula, Archimedean) and not is_redefined(base_copula)


def is_vine(copula: Copula) -> bool:
    """Return whether this is a vine copula, perhaps rotated."""
    return isinstance(unrotated(copula), Vine)


def is_factor(copula: Copula) -> bool:
    """Return whether this is a factor copula, perhaps rotated."""
    return isinstance(unrotated(copula), Factor)


def factor_links(copula: Copula) -> FactorLinks | None:
    """Return the links of a factor copula that are not independence, or None for any other copula.

    A rotated factor copula gets None too, and so takes the general paths.
    """
    return copula.dependent_links if isinstance(copula, Factor) else None


def with_gap_rule(copula: Copula, joins_sizes: bool) -> Copula:
    """Return a copula as it serves in a model, which depends on whether it joins the sizes of claims.

    Only a vine differs. It integrates out a size that is not observed, as every other copula does. But it conditions on
    the interval from 0 to 1 of any other response that is not observed, such as a count without exposure.
    """
    vine = unrotated(copula)
    if not isinstance(vine, Vine) or vine.integrates_gaps == joins_sizes:
        return copula
    if isinstance(copula, Rotated):
        return copula.with_parts([vine.with_gap_rule(joins_sizes)])
    return vine.with_gap_rule(joins_sizes)


def conditioning_atoms(copula: Copula, atoms: Sequence[Atoms]) -> Sequence[Atoms]:
    """Return the intervals on which a copula's draws condition, from those that each margin turns into one value."""
    vine = unrotated(copula)
    return vine.conditioning_atoms(atoms) if isinstance(vine, Vine) else atoms


def plugins_of(copula: Copula) -> list[Copula]:
    """Return every plugin that is needed to rebuild a copula, without rotations: it, and its pairs or links."""
    base_copula = unrotated(copula)
    if isinstance(base_copula, Vine | Factor):
        return [base_copula, *map(unrotated, base_copula.parts)]
    return [base_copula]


def with_conditioning_positions(copula: Copula, positions: Collection[int]) -> list[int]:
    """Return the positions of two or more responses, and of the others that are needed for their joint distribution.

    Only a vine needs others. It gives the exact distribution of the members of any edge, since the edges within that
    edge make a smaller vine. So the result is the members of the first edge that has all the responses.
    """
    vine = unrotated(copula)
    if not isinstance(vine, Vine):
        return sorted(positions)
    smallest_edge = next(edge for edge in vine.edges if edge.members.issuperset(positions))
    return sorted(smallest_edge.members)


def marginal_logliks(copula: Copula, dim: int, sides: Mapping[int, Bounds]) -> Array:
    """Return each row's copula log-likelihood of some responses, with all the other responses integrated out.

    It is relative to independence, so it is zero for a single response.

    Args:
        copula: The copula of all the responses.
        dim: The number of responses that it joins.
        sides: log F(y−) and log F(y) of the chosen responses, by position. For a vine, the positions must be a result
            of `with_conditioning_positions`.
    """
    n_rows = next(iter(sides.values())).size
    if len(sides) < 2:
        return np.zeros(n_rows)
    links = factor_links(copula)
    if links is not None:
        return logliks_of_subset(links, sides)
    if len(sides) == dim == 2 or _is_closed_under_margins(copula):
        return log_likelihood(copula, [sides[position] for position in sorted(sides)])

    # A response is integrated out by giving it the whole interval from 0 to 1.
    box: Box = [sides[position] if position in sides else unobserved(n_rows) for position in range(dim)]
    vine = unrotated(copula)
    if not isinstance(vine, Vine):
        return copula.box_log_likelihood(box)
    if vine.integrates_gaps and not all(side.all_points or side.is_observed.all() for side in sides.values()):
        return copula.box_log_likelihood(box)

    # The chosen responses make a smaller vine, whose log-likelihood is the sum over its edges.
    if isinstance(copula, Rotated):
        box = copula.inner_box(box)
    conditionals = ConditionalBounds(vine.edges, box)
    logliks = np.zeros(n_rows)
    for edge in vine.edges:
        if edge.members <= sides.keys() and not is_independence(edge.copula):
            logliks = logliks + log_likelihood(edge.copula, conditionals.pair(edge))
    return logliks


def precise_logliks(copula: Copula, box: Box, n_fitted_rows: int) -> Array:
    """Return each row's copula log-likelihood, at least as precisely as a fit of `n_fitted_rows` rows worked it out.

    `box` has log F(y−) and log F(y) for each response. The precision matters only for an elliptical copula of three or
    more responses with constant parameters, whose probability of a box comes from quasi-random points.
    """
    if not is_elliptical(copula) or row_parameters(copula) or len(box) == 2:
        return log_likelihood(copula, box)
    assert isinstance(copula, Elliptical)
    log2_points = np.clip(np.log2(_TOTAL_POINTS / n_fitted_rows), _MIN_LOG2_POINTS, _MAX_LOG2_POINTS)
    return copula.box_log_likelihood(box, 2 ** int(log2_points))


def draw_uniforms(
    copula: Copula,
    rng: np.random.Generator,
    n_draws: int,
    n_rows: int,
    atoms: Sequence[Atoms],
    only_claims: bool = False,
) -> Array:
    """Return random uniforms from a copula for a block of rows, as (responses, n_draws × n_rows), draw after draw.

    `atoms` says, for each response, which uniforms its margin turns into one value. Only a vine depends on that, since
    it conditions on a count's whole interval. With `only_claims`, a uniform that gives no claim may come back as zero,
    which spares a factor copula its inversion.
    """
    dim = len(atoms)
    n_cells = n_draws * n_rows
    if dim == 1:
        return rng.random((1, n_cells))

    if isinstance(copula, Rotated) and dim > 2:
        # Beyond two responses, the only rotation is the one that turns every u into 1 − u.
        flipped_atoms = [of_response.flipped() for of_response in atoms]
        return 1 - draw_uniforms(copula.parts[0], rng, n_draws, n_rows, flipped_atoms)

    if isinstance(copula, Vine):
        independent_uniforms = rng.random((dim, n_cells))
        row_of_cell = np.tile(np.arange(n_rows), n_draws)
        return draw_from_vine(
            copula.edges, independent_uniforms, row_of_cell, copula.conditioning_atoms(atoms)
        ).uniforms

    links = factor_links(copula)
    if links is not None and only_claims:
        no_claim = [np.full(n_rows, -np.inf) if of.no_claim is None else of.no_claim.upper for of in atoms]
        return uniforms_of_claims(links, -np.expm1(no_claim), np.tile(np.arange(n_rows), n_draws), rng)

    if row_parameters(copula):
        copula = copula.on_rows(np.tile(np.arange(n_rows), n_draws))
    return sample_uniforms(copula, rng, n_cells, dim)
