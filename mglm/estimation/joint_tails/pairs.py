"""The pairs of responses that a copula joins, and the probability that both responses of a pair lie in a tail."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula, with_parameter_values
from mglm.copulas.factors.pair_tails import joint_tail_on_rows
from mglm.copulas.factors.subsets import factor_copula_of
from mglm.copulas.rotation import Rotated, unrotated
from mglm.copulas.vines.edges import ConditionalBounds, Edge
from mglm.copulas.vines.vine import Vine
from mglm.data.block import Block
from mglm.distributions.copulas import factor_links, is_elliptical, marginal_logliks
from mglm.distributions.model.stack import Stack
from mglm.numerics import Array

# A tail's probability is kept this far from 0 and 1, so that the tail is an interval with a width.
MIN_TAIL_PROBABILITY = 1e-12
# A factor copula with more links is tested without its scores, whose cost grows with the square of the responses.
_MAX_LINKS_WITH_SCORES = 4


class ResponsePair(NamedTuple):
    """The positions of two responses in a copula, with the lower position first."""

    first: int
    second: int


def all_pairs(dim: int) -> list[ResponsePair]:
    """Return every pair of `dim` responses, in the order (0, 1), (0, 2), …"""
    return [ResponsePair(*pair) for pair in combinations(range(dim), 2)]


def joint_tail_probability(
    copula: Copula, dim: int, pair: ResponsePair, probabilities: Sequence[Array] | Array, is_upper: bool | Array
) -> Array:
    """Return each row's probability that both responses of a pair lie in their upper tails, or in their lower tails.

    `probabilities` has the probability of each of the two tails. `is_upper` may differ from row to row, except under a
    factor copula. The copula joins `dim` responses, and the others are integrated out. In a vine, the pair must be an
    edge of the first tree.
    """
    widths = np.clip(probabilities, MIN_TAIL_PROBABILITY, 1 - MIN_TAIL_PROBABILITY)
    links = factor_links(copula)
    if links is not None:
        return joint_tail_on_rows(links, pair, widths, bool(is_upper))

    log_starts = np.where(is_upper, np.log1p(-widths), -np.inf)
    log_ends = np.where(is_upper, 0.0, np.log(widths))
    tails = {position: Bounds(log_starts[k], log_ends[k]) for k, position in enumerate(pair)}
    # A box's likelihood is its probability over the product of its widths.
    probability = np.exp(marginal_logliks(copula, dim, tails)) * widths[0] * widths[1]
    return np.minimum(probability, np.minimum(*widths))


def edge_of(copula: Copula, pair: ResponsePair) -> Edge | None:
    """Return the edge of a vine that joins a pair, or None if the copula is no vine."""
    vine = unrotated(copula)
    if not isinstance(vine, Vine):
        return None
    return next(edge for edge in vine.edges if {edge.first, edge.second} == set(pair))


def is_conditional(copula: Copula, pair: ResponsePair) -> bool:
    """Return whether a copula joins a pair only given other responses, as a vine does beyond its first tree."""
    edge = edge_of(copula, pair)
    return edge is not None and bool(edge.given)


class PairInTail:
    """The distribution of one pair's being in one tail, on each row of a block.

    A vine joins some pairs only given the responses between them. Their probabilities are conditional on the observed
    values of those responses, and so need no integral.

    Attributes:
        probabilities: Each of the two responses' probability of its tail.
    """

    def __init__(self, copula: Copula, observed: Box, pair: ResponsePair, tails: Box, is_upper: bool) -> None:
        """Find the copula of the pair. `observed` has the bounds of all responses, and `tails` the pair's two tails."""
        self._copula = copula
        self._dim = len(observed)
        self._pair = pair
        self._is_upper = is_upper

        edge = edge_of(copula, pair)
        if edge is not None:
            tails = _tails_given_others(copula, edge, observed, dict(zip(pair, tails, strict=True)))
            self._copula = edge.copula
            self._dim = 2
            self._pair = ResponsePair(edge.position_of(pair.first), edge.position_of(pair.second))
            # The only rotation of a whole vine turns every u into 1 − u.
            self._is_upper = is_upper != isinstance(copula, Rotated)
        self.probabilities = [np.exp(tail.upper) - np.exp(tail.lower) for tail in tails]

    def joint_probability(self, probabilities: Sequence[Array], rows: slice = slice(None)) -> Array:
        """Return the probability of both tails on some `rows`, if the two tails have these `probabilities`."""
        on_rows = [probability[rows] for probability in probabilities]
        return joint_tail_probability(self._copula.on_rows(rows), self._dim, self._pair, on_rows, self._is_upper)


def _tails_given_others(copula: Copula, edge: Edge, observed: Box, tails: dict[int, Bounds]) -> Box:
    """Return two responses' `tails`, by position, as intervals of their uniforms given what a vine's edge is given."""
    vine = unrotated(copula)
    assert isinstance(vine, Vine)
    # The sides are new objects, so that what the vine caches on them is freed with them.
    box: Box = [tails.get(position, side).take(slice(None)) for position, side in enumerate(observed)]
    if isinstance(copula, Rotated):
        box = copula.inner_box(box)
    conditional_tails = ConditionalBounds(vine.edges, box).pair(edge)
    return [conditional_tails[edge.position_of(position)] for position in tails]


@dataclass(frozen=True, eq=False)
class PairGroup:
    """Some pairs, with the smallest part of the model whose likelihood has all the parameters that they depend on.

    Attributes:
        stack: The fitted model.
        members: The positions, in the model's copula, of the responses of that part.
        pairs: The pairs, by their positions among the `members`.
        free_indices: The positions of the estimated parameters, among those of the part's copula.
    """

    stack: Stack
    members: Sequence[int]
    pairs: Sequence[ResponsePair]
    free_indices: Sequence[int]

    def copula_on(self, block: Block) -> Copula:
        """Return the copula of the members on these rows."""
        copula = self.stack.copula_on(block)
        links = factor_links(copula)
        if links is not None and len(self.members) < self.stack.dim:
            return factor_copula_of(links, self.members)
        has_matrix = is_elliptical(copula) and np.ndim(copula.rho) == 2
        if len(self.members) == self.stack.dim or not has_matrix:
            return copula
        return with_parameter_values(copula, {"rho": copula.rho[tuple(self.members)]})


def has_costly_scores(copula: Copula) -> bool:
    """Return whether this is a factor copula whose scores would take far longer than the rest of a test.

    With so many links, the other pairs fix a pair's parameters, and a test that ignores their estimation loses little.
    """
    links = factor_links(copula)
    return links is not None and (bool(links.second) or len(links.first) > _MAX_LINKS_WITH_SCORES)


def groups_of(stack: Stack, pairs: Sequence[ResponsePair], is_joint: bool) -> Iterator[PairGroup]:
    """Yield groups that have these pairs, in their order.

    A pair of an elliptical copula has a likelihood and a correlation of its own, and so is a group alone. So is a
    pair of a factor copula that is tested without scores. Any other copula is one group. So is a joint fit, in which a
    third response may explain why one of a pair is missing.
    """
    dim = stack.dim
    if has_costly_scores(stack.copula) and not is_joint:
        yield from (PairGroup(stack, pair, [ResponsePair(0, 1)], free_indices=()) for pair in pairs)
        return
    if is_joint or not is_elliptical(stack.copula):
        yield PairGroup(stack, range(dim), pairs, stack.free_indices)
        return

    free_indices = set(stack.free_indices)
    has_matrix = np.ndim(stack.copula.rho) == 2 and stack.copula_formula is None
    n_correlations = dim * (dim - 1) // 2 if has_matrix else 1
    for pair in pairs:
        # The correlations are listed row by row, and Student's degrees of freedom follow them.
        rho_index = 0
        if has_matrix:
            rho_index = pair.first * (2 * dim - pair.first - 3) // 2 + pair.second - 1
        free_in_pair = [k for k, index in enumerate([rho_index, n_correlations]) if index in free_indices]
        yield PairGroup(stack, pair, [ResponsePair(0, 1)], free_in_pair)
