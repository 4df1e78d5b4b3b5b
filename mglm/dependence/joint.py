"""The joint maximum likelihood estimate of the margins and the copula, started from IFM."""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from mglm.base.parameters import moved
from mglm.data.block import Block, rows_at_once
from mglm.data.progress import watched
from mglm.data.source import add_up
from mglm.dependence.stack import Neighbourhood, Stack
from mglm.design.products import ONES
from mglm.errors import MglmError
from mglm.margins.channels import Summit, Sums, ascend, channel_sums, row_derivatives
from mglm.margins.distribution import prior_weights
from mglm.margins.glm import SCALAR
from mglm.margins.parameters import Data
from mglm.numerics import Array
from mglm.numerics.special import product, weighted_sum

_STEP = 3e-4
# A Hessian takes a number of evaluations that grows with the square of the channels; the scores' products do not.
_MOST_CHANNELS = 24


def uses_hessian(stack: Stack) -> bool:
    return len(stack.channel_maps) + len(stack.free) <= _MOST_CHANNELS


@watched("joint likelihood")
def fit_joint(stack: Stack, data: Data) -> Summit:
    maps = [*stack.channel_maps, *[SCALAR] * len(stack.free)]

    def value(vector: Array) -> float:
        try:
            return data.source.reduce(partial(_value, stack.at(vector)))
        except MglmError:
            # A trial step may leave a parameter's range, or make correlations contradict one another.
            return -np.inf

    def derivatives(vector: Array) -> Sums:
        # The differences keep a value of every row for each pair of channels.
        moved, rows = stack.at(vector), rows_at_once(len(maps) ** 2 // 4 if uses_hessian(stack) else len(maps))
        return data.source.reduce(lambda block: add_up(_sums(moved, part) for part in block.split(rows)))

    summit = ascend(derivatives, value, maps, stack.vector, 1e-3)
    if summit is None:
        raise MglmError("The joint likelihood is not finite around the two-stage estimate. Use method='ifm'.")
    return summit


def _row_loglik(around: Neighbourhood) -> Callable[[Array], Array]:
    stack, known = around.stack, {}

    def margin(index: int, move: Array) -> Array:
        key = (index, *move[around.edges[index] : around.edges[index + 1]])
        if key not in known:
            known[key] = sum(
                around.widened(
                    near,
                    product(near.loglik(share), prior_weights(near.glm.spec.family, near.rows)),
                )
                for near, share in around.moves(index, move)
            )
        return np.asarray(known[key])

    def loglik(move: Array) -> Array:
        own = move[around.channels :]
        copula = moved(stack.copula, stack.dim, stack.free, own * _STEP) if own.any() else stack.copula
        return copula.log_likelihood(around.sides(move)) + sum(margin(i, move) for i in range(len(stack.marginals)))

    return loglik


def _value(stack: Stack, block: Block) -> float:
    around = Neighbourhood(stack, block, _STEP)
    still = np.zeros(around.channels)
    if any(
        np.isnan(near.law(share).mu).any()
        for i in range(len(stack.marginals))
        for near, share in around.moves(i, still)
    ):
        return -np.inf
    return weighted_sum(_row_loglik(around)(still), block.count)


def _sums(stack: Stack, block: Block) -> Sums:
    around, count = Neighbourhood(stack, block, _STEP), len(stack.free)
    loglik, steps = _row_loglik(around), [*around.steps, *[_STEP] * count]
    if uses_hessian(stack):
        value, scores, bends = row_derivatives(loglik, steps)
    else:
        value = loglik(np.zeros(len(steps)))
        scores = [
            (loglik(move) - loglik(-move)) / (2 * step) for move, step in zip(np.eye(len(steps)), steps, strict=True)
        ]
        bends = (((i, j), -scores[i] * scores[j]) for i, j in combinations_with_replacement(range(len(steps)), 2))
    return channel_sums([*around.pieces, *[ONES] * count], value, scores, bends, block.count)
