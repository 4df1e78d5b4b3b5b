"""A vine's likelihood on rows with *gaps*: responses that are not observed, and whose uniforms are integrated out.

An edge whose sources are all observed keeps its term. Of the other edges, those that make up the conditional density of
a gap integrate to 1. The rest are integrated over the gaps that remain, by importance sampling on a lattice.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import UNIFORM_EDGE, Bounds, Box, group_by_pattern
from mglm.base.copula import works_in_logs
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.rotation import unrotated
from mglm.copulas.vines.edges import ConditionalBounds, ConditionalKey, Edge
from mglm.numerics import Array
from mglm.numerics.lattice import shifted_lattices

# The lattice points of a row with one gap to integrate, and with more. They do not depend on the number of rows, so a
# row has the same likelihood in any table.
_N_POINTS_FOR_ONE_GAP = 32
_N_POINTS_FOR_MORE_GAPS = 64
# The proposal has this multiple of the Gaussian's volume. Its heavier tails keep the weights small at the ends.
_PROPOSAL_VOLUME = 2.0
# Given a response this far in a tail, a gap may lie far from where the Gaussian copula puts it. Such rows are few, and
# get so many times the points, in so many times the volume.
_EXTREME_TAIL = 1e-3
_EXTREME_POINTS_FACTOR = 16
_EXTREME_VOLUME_FACTOR = 2.5
# A copula that works in logs takes uniforms this near to 0 and 1.
_EDGE_IN_LOGS = 1e-16
# A row's lattice is shifted by such a multiple of its data, which is large enough to make the rows' errors unrelated.
_SHIFT_PER_UNIT = 100.0
# The proposal's partial correlations stay within this, so that its matrix can be inverted.
_MAX_PARTIAL_CORRELATION = 0.999
# So many points of all rows are worked on at once. It bounds the memory.
_POINTS_PER_BATCH = 2**15


class GapIntegral(NamedTuple):
    """What must be integrated on the rows that lack the same responses.

    Attributes:
        gaps: The responses to integrate over.
        edges: The edges whose likelihood depends on them.
    """

    gaps: list[int]
    edges: list[Edge]


class VineSources:
    """The *sources* of a vine's edges: the responses that each really depends on.

    Conditioning through an independent edge changes nothing, and so adds no source.

    Attributes:
        of_edge: The sources of each edge that is not independent, tree by tree.
    """

    def __init__(self, edges: Sequence[Edge]) -> None:
        """Follow the responses up through the `edges`, which are listed tree by tree."""
        self._of_uniform = {ConditionalKey(i): frozenset([i]) for edge in edges for i in (edge.first, edge.second)}
        self.of_edge: dict[Edge, frozenset[int]] = {}
        for edge in edges:
            sources = [self._of_uniform[key] for key in edge.inputs]
            if not edge.is_independent:
                self.of_edge[edge] = sources[0] | sources[1]
                sources = [self.of_edge[edge]] * 2
            self._of_uniform.update(zip(edge.outputs, sources, strict=True))

    def integral_over(self, gaps: Collection[int]) -> GapIntegral:
        """Return what is left to integrate over these responses, after every leaf among them has dropped out."""
        remaining = sorted(gaps)
        edges = [edge for edge, sources in self.of_edge.items() if not sources.isdisjoint(gaps)]
        while True:
            leaf = next((gap for gap in remaining if self._is_leaf(gap, edges)), None)
            if leaf is None:
                return GapIntegral(remaining, edges)
            remaining.remove(leaf)
            edges = [edge for edge in edges if leaf not in self.of_edge[edge]]

    def _is_leaf(self, response: int, edges: Sequence[Edge]) -> bool:
        """Return whether those `edges` that depend on a response multiply to its density given the others.

        They do if they make a chain, in which each edge conditions the response on one more.
        """
        sources_so_far = frozenset([response])
        for edge in edges:
            if response not in self.of_edge[edge]:
                continue
            own_input = edge.inputs[edge.position_of(response)]
            if own_input.response != response or self._of_uniform[own_input] != sources_so_far:
                return False
            sources_so_far = self.of_edge[edge]
        return True


def has_gap_integrals(edges: Sequence[Edge], box: Box) -> bool:
    """Return whether the likelihood of some row of `box` is an integral, because one of its gaps is no leaf."""
    return next(_integrals_by_rows(edges, box), None) is not None


def gap_logliks(edges: Sequence[Edge], box: Box) -> Array:
    """Return what a vine's marginal log-likelihood has on each row, beyond the edges whose sources are all observed."""
    logliks = np.zeros(box[0].size)
    integrals_by_rows = list(_integrals_by_rows(edges, box))
    if not integrals_by_rows:
        return logliks

    correlations = _normal_correlations(edges, len(box))
    middles = np.array([_middles(side) for side in box])
    is_extreme = (np.minimum(middles, 1 - middles) < _EXTREME_TAIL).any(axis=0)
    for integral, alike_rows in integrals_by_rows:
        for (are_extreme,), group in group_by_pattern(is_extreme[None, alike_rows]):
            rule = _GapRule.of(len(integral.gaps), are_extreme)
            n_batches = int(np.ceil(group.size * rule.n_points / _POINTS_PER_BATCH))
            for rows in np.array_split(alike_rows[group], n_batches):
                sides = [_on_rows(side, rows) for side in box]
                logliks[rows] = _log_integral(edges, integral, sides, correlations, rule)
    return logliks


class _GapRule(NamedTuple):
    """A row's lattice: its `n_points`, and its `spread` in each direction as a multiple of the Gaussian's."""

    n_points: int
    spread: float

    @classmethod
    def of(cls, n_gaps: int, is_extreme: bool) -> "_GapRule":
        """Return the rule for so many gaps, on a row that has a response far in a tail or on one that has not."""
        n_points = _N_POINTS_FOR_ONE_GAP if n_gaps == 1 else _N_POINTS_FOR_MORE_GAPS
        volume = _PROPOSAL_VOLUME
        if is_extreme:
            n_points *= _EXTREME_POINTS_FACTOR
            volume *= _EXTREME_VOLUME_FACTOR
        return cls(n_points, spread=volume ** (1 / n_gaps))


def _middles(side: Bounds) -> Array:
    """Return the middle of each row's interval of uniforms, strictly between 0 and 1."""
    return np.clip((np.exp(side.lower) + np.exp(side.upper)) / 2, UNIFORM_EDGE, 1 - UNIFORM_EDGE)


def _on_rows(side: Bounds, rows: Array) -> Bounds:
    """Return the bounds of some rows, which are all points or all intervals. Points are declared as such."""
    if side.is_point[rows[0]]:
        return Bounds(side.upper[rows])
    return side.take(rows)


def _integrals_by_rows(edges: Sequence[Edge], box: Box) -> Iterator[tuple[GapIntegral, Array]]:
    """Yield each integral that some rows need, with those rows. They have the same points, intervals and gaps."""
    is_observed = np.array([side.is_observed for side in box])
    n_observed = is_observed.sum(axis=0)
    # A single response has a uniform margin under any copula.
    rows = np.flatnonzero((n_observed > 1) & (n_observed < len(box)))
    if not rows.size:
        return

    sources = VineSources(edges)
    is_point = np.array([side.is_point for side in box])
    for _, group in group_by_pattern(np.vstack([is_observed, is_point])[:, rows]):
        gaps = np.flatnonzero(~is_observed[:, rows[group[0]]]).tolist()
        integral = sources.integral_over(gaps)
        if integral.gaps:
            yield integral, rows[group]


def _log_integral(edges: Sequence[Edge], integral: GapIntegral, box: Box, correlations: Array, rule: _GapRule) -> Array:
    """Return the log of each row's integral over its gaps, by self-normalised importance sampling on a lattice.

    The points come from the Gaussian copula with these `correlations`, given what is observed, and are spread out a
    little. So the result is exact for a vine of Gaussian pairs on continuous responses.
    """
    n_rows = box[0].size
    n_points = rule.n_points
    n_gaps = len(integral.gaps)
    proposal = _GapProposal.of(correlations, integral.gaps, box)

    # Each coordinate gets its own multiple of the row's data. The arrays of points are (gaps, rows, points).
    row_numbers = sum(np.exp(side.upper) for side in box)
    shifts = _SHIFT_PER_UNIT * np.outer(np.exp(np.arange(n_gaps) / n_gaps), row_numbers)
    standard = special.ndtri(shifted_lattices(n_points, shifts))
    innovations = rule.spread * standard
    scores = proposal.centres[..., None] + np.tensordot(proposal.cholesky, innovations, axes=1)

    # The weights make the points a sample of the Gaussian, whose density of the gaps' uniforms is then divided out.
    log_weights = special.log_softmax((standard**2 - innovations**2).sum(axis=0) / 2, axis=1)
    log_density = (scores**2 - innovations**2).sum(axis=0) / 2 - np.log(np.diag(proposal.cholesky)).sum()

    row_of_point = np.repeat(np.arange(n_rows), n_points)
    sides = [side.take(row_of_point) for side in box]
    are_in_logs = all(works_in_logs(unrotated(edge.copula)) for edge in integral.edges)
    max_score = -special.ndtri(_EDGE_IN_LOGS if are_in_logs else UNIFORM_EDGE)
    for gap, scores_of_gap in zip(integral.gaps, np.clip(scores, -max_score, max_score), strict=True):
        sides[gap] = Bounds(special.log_ndtr(scores_of_gap.ravel()))
    conditionals = ConditionalBounds(edges, sides)
    logliks = sum(log_likelihood(edge.copula, conditionals.pair(edge)) for edge in integral.edges)
    return special.logsumexp(np.reshape(logliks, (n_rows, n_points)) - log_density + log_weights, axis=1)


class _GapProposal(NamedTuple):
    """A normal distribution of the gaps' normal scores on each row.

    Attributes:
        centres: Its means, as (gaps, rows).
        cholesky: The lower Cholesky factor of its covariance, which all rows share.
    """

    centres: Array
    cholesky: Array

    @classmethod
    def of(cls, correlations: Array, gaps: list[int], box: Box) -> "_GapProposal":
        """Return the distribution of the `gaps` given what `box` observes, under a Gaussian copula.

        An interval moves the centre as its middle would. But it says less than a point, so it narrows nothing.
        """
        observed = [i for i, side in enumerate(box) if side.is_observed[0]]
        scores = special.ndtri([_middles(box[i]) for i in observed])
        centres = _regression(correlations, gaps, observed).slopes @ scores

        points = [i for i in observed if box[i].all_points]
        return cls(centres, np.linalg.cholesky(_regression(correlations, gaps, points).covariance))


class _NormalRegression(NamedTuple):
    """The regression of some normal scores on others: the matrix of `slopes`, and the `covariance` of the residuals."""

    slopes: Array
    covariance: Array


def _regression(correlations: Array, responses: list[int], given: list[int]) -> _NormalRegression:
    """Return the regression of the normal scores of some `responses` on those that are `given`, which may be none."""
    cross = correlations[given][:, responses]
    slopes = np.linalg.solve(correlations[given][:, given], cross).T
    return _NormalRegression(slopes, correlations[responses][:, responses] - slopes @ cross)


def _normal_correlations(edges: Sequence[Edge], dim: int) -> Array:
    """Return the correlations of the vine that has Gaussian pairs with the same Kendall's τ on these edges.

    Each edge then holds a partial correlation, sin(πτ/2). Those fix the matrix, tree by tree.
    """
    correlations = np.eye(dim)
    for edge in edges:
        partial = np.sin(np.pi / 2 * np.nan_to_num(edge.copula.kendall_tau()))
        partial = np.clip(partial, -_MAX_PARTIAL_CORRELATION, _MAX_PARTIAL_CORRELATION)
        # The pair's own entry is still 0, so the covariance of its residuals is minus what the given responses explain.
        covariance = _regression(correlations, [edge.first, edge.second], sorted(edge.given)).covariance
        correlation = partial * np.sqrt(covariance[0, 0] * covariance[1, 1]) - covariance[0, 1]
        correlations[edge.first, edge.second] = correlation
        correlations[edge.second, edge.first] = correlation
    return correlations
