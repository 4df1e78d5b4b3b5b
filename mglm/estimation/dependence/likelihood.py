"""The likelihood of all margins on a block, near their parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.design.products import ONES, Pieces, scatter
from mglm.distributions.model.stack import Stack
from mglm.distributions.univariate.parametric import prior_weights
from mglm.engine.predictor import split
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.numerics import Array
from mglm.numerics.special import product

T = TypeVar("T")


class ModelLikelihood:
    """The margins on one block, as functions of all their predictors. Each has one number in a *move*."""

    def __init__(self, stack: Stack, block: Block, h: float) -> None:
        self.stack, self.block = stack, block
        self._margins = [[RowLikelihood(glm, glm.spec.rows(block), h) for glm in m.glms] for m in stack.marginals]
        self.glms = [glm for own in self._margins for glm in own]
        self.edges = np.cumsum([0, *(sum(glm.still.size for glm in own) for own in self._margins)])
        self.still = np.zeros(self.edges[-1])
        self._known: dict[tuple[Any, ...], Any] = {}

    def widened(self, glm: RowLikelihood, values: Any, fill: float = 0) -> Any:
        """From a GLM's rows to all of the block's."""
        return scatter(values, glm.rows.index, self.block.size, fill) if np.ndim(values) else values

    def weighted(self, glm: RowLikelihood, values: Array) -> Array:
        return self.widened(glm, product(values, prior_weights(glm.glm.spec.family, glm.rows)))

    @cached_property
    def steps(self) -> list[Any]:
        return [self.widened(glm, step, 1.0) for glm in self.glms for step in glm.steps]

    @cached_property
    def pieces(self) -> list[Pieces]:
        """Each predictor's, on every row of the block."""
        size = self.block.size
        return [
            ONES if own is ONES else [piece.widened(glm.rows.index, size) for piece in own]
            for glm in self.glms
            for own in glm.pieces
        ]

    def _once(self, function: Callable[..., T], margin: int, move: Array) -> T:
        """Most moves leave most margins where they were."""
        own, glms = move[self.edges[margin] : self.edges[margin + 1]], self._margins[margin]
        if (key := (function.__name__, margin, *own)) not in self._known:
            self._known[key] = function(margin, list(zip(glms, split(own, [glm.still for glm in glms]), strict=True)))
        return self._known[key]

    def _bounds(self, margin: int, moves: list[tuple[RowLikelihood, Array]]) -> Bounds:
        return self.stack.marginals[margin].side(self.block, [glm.distribution(move) for glm, move in moves])

    def _loglik(self, margin: int, moves: list[tuple[RowLikelihood, Array]]) -> Any:
        return sum(self.weighted(glm, glm.loglik(move)) for glm, move in moves)

    def box(self, move: Array) -> Sequence[Bounds]:
        return [self._once(self._bounds, i, move) for i in self.stack.joined]

    def of_margins(self, move: Array) -> Any:
        """Each row's log-likelihood under independence."""
        return sum(self._once(self._loglik, i, move) for i in range(len(self._margins)))
