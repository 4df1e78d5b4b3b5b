"""The covariance of both stages: the Godambe sandwich A⁻¹BA⁻ᵀ of the stacked scores."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mglm.base.sides import all_points
from mglm.data.block import Block
from mglm.dependence.stack import Neighbourhood, Stack
from mglm.margins.channels import assemble, row_derivatives
from mglm.margins.law import likelihood_weights, prior_weights
from mglm.margins.parameters import Data
from mglm.margins.pieces import Maps, Piece, Pieces, cross
from mglm.numerics import Array
from mglm.numerics.information import Covariance, Information
from mglm.numerics.special import product

_STEP = 1e-3


def godambe(stack: Stack, data: Data, n_obs: int, continuous: bool) -> Array:
    """B, and the margins' part of A, need every row, since thin levels matter in them.

    The copula's rows of A are smooth averages. On many rows of continuous responses, they come from a sample.
    """
    sample = data.larger_sample if continuous else None
    whole = partial(_sums, stack, sample is None)
    margins, products, slopes = data.source.reduce(whole)
    if sample is not None and stack.free:
        weight = n_obs / sample.reduce(lambda block: block.total)
        slopes = sample.reduce(partial(_slopes_alone, stack, weight))
    maps, count = stack.channel_maps, len(stack.free)
    own = Maps.identity(count)
    meat = assemble([*maps, own], products)
    size = len(meat) - count
    inverses = list(_inverses(stack, margins))
    by_margin: dict[int, Any] = slopes[0] if count else {}
    by_copula = slopes[1] if count else np.zeros((0, 0))
    coupling = np.hstack(
        [own.matrix(m, by_margin[c]) if c in by_margin else np.zeros((count, m.size)) for c, m in enumerate(maps)]
    )

    def solve(matrix: Array) -> Array:
        """A⁻¹ · matrix. A is block triangular, and a large factor's block is never inverted in full."""
        result = np.empty(matrix.shape)
        for span, inverse in inverses:
            result[span] = inverse.times(matrix[span])
        result[size:] = np.linalg.solve(-by_copula, matrix[size:] + coupling @ result[:size])
        return result

    covariance = solve(solve(meat).T)
    return (covariance + covariance.T) / 2


def _inverses(stack: Stack, sums: dict[tuple[int, int], Any]) -> Iterator[tuple[slice, Covariance]]:
    """Each GLM's place in the vector, and the inverse of its information."""
    start = channel = 0
    for glm in stack.glms:
        maps, inner = glm.channel_maps, glm.design.maps.inner
        own = {(i - channel, j - channel): found for (i, j), found in sums.items() if 0 <= i - channel < len(maps)}
        matrix = assemble(maps, own)
        yield (
            slice(start, start + len(matrix)),
            Information(np.delete(matrix, inner, axis=1), inner, matrix.diagonal()[inner]).inverse(),
        )
        start, channel = start + len(matrix), channel + len(maps)


def _sums(stack: Stack, with_slopes: bool, block: Block) -> tuple[Any, Any, Any]:
    around = Neighbourhood(stack, block, _STEP)
    scores, information = _margin_terms(around)
    pieces: list[Pieces] = list(around.pieces)
    slopes = None
    if stack.free:
        own = stack.copula._scores(around.sides(np.zeros(around.channels)), stack.free)
        pieces.append([Piece("", None, 1, np.ascontiguousarray(own.T))])
        slopes = _slopes(around, own, block.count) if with_slopes else None
    products = {}
    for i, score in enumerate(scores):
        weighted = np.asarray(product(score, block.count))
        for j in range(i, len(pieces)):
            products[i, j] = cross(pieces[i], pieces[j], weighted * scores[j] if j < len(scores) else weighted)
    if stack.free:
        last = len(scores)
        products[last, last] = cross(
            pieces[last], pieces[last], np.ones(block.size) if block.count is None else block.count
        )
    return information, products, slopes


def _margin_terms(around: Neighbourhood) -> tuple[list[Array], dict[tuple[int, int], Any]]:
    """Each channel's score on every row, and the sums for the margins' information."""
    scores: list[Array] = []
    information = {}
    for near in around.flat:
        family, first = near.glm.recipe.family, len(scores)
        slopes, bends = (
            row_derivatives(near.loglik, near.steps)[1:]
            if not near.glm.recipe.by_variance
            else near.orthogonal_derivatives()
        )
        weights = likelihood_weights(family, near.rows)
        for (i, j), bend in bends:
            information[first + i, first + j] = cross(
                near.pieces[i], near.pieces[j], -np.asarray(product(bend, weights))
            )
        scores += [around.widened(near, product(s, prior_weights(family, near.rows))) for s in slopes]
    return scores, information


def _slopes_alone(stack: Stack, weight: float, block: Block) -> tuple[Any, Array]:
    around = Neighbourhood(stack, block, _STEP)
    own = stack.copula._scores(around.sides(np.zeros(around.channels)), stack.free)
    return _slopes(around, own, weight * (np.ones(block.size) if block.count is None else block.count))


def _slopes(around: Neighbourhood, own: Array, count: Array | None) -> tuple[Any, Array]:
    """The derivatives of the copula's scores: by the margins' channels, and by its own parameters."""
    stack, weights = around.stack, np.ones(own.shape[1]) if count is None else count
    sides, by_margin = around.sides(np.zeros(around.channels)), {}
    # A one-sided difference's bias grows with the dependence, so it is as short as the likelihood's rounding allows.
    share = 0.003 if all_points(sides) else 0.05
    for margin in stack.joined:
        for channel in range(around.edges[margin], around.edges[margin + 1]):
            change = stack.copula._scores(around.sides(share * np.eye(around.channels)[channel]), stack.free) - own
            piece = Piece("", None, 1, np.ascontiguousarray(change.T))
            by_margin[channel] = cross([piece], around.pieces[channel], weights / (share * around.steps[channel]))
    changes = [stack.copula._moved(stack.dim, [i], [_STEP])._scores(sides, stack.free) - own for i in stack.free]
    return by_margin, np.array([np.einsum("ij,j->i", change, weights) for change in changes]).T / _STEP
