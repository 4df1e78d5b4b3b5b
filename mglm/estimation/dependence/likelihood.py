"""The likelihood of all margins on a block, near their parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mglm.base.bounds import Bounds
from mglm.data.block import Block
from mglm.design.products import CONSTANT_PIECES, Pieces, scatter_rows
from mglm.distributions.model.glm import GlmDistribution
from mglm.distributions.model.stack import Stack
from mglm.distributions.univariate.parametric import prior_weights
from mglm.engine.predictor import split_by_sizes
from mglm.estimation.margins.likelihood import RowLikelihood
from mglm.numerics import Array
from mglm.numerics.lazy import RowValues
from mglm.numerics.special import product_or_none

T = TypeVar("T")
# Each GLM of one margin, with the part of a move that belongs to that GLM's predictors.
_GlmMoves: TypeAlias = list[tuple[RowLikelihood, Array]]


class MarginsLikelihood:
    """All the margins on one block of rows, as functions of their linear predictors, for taking differences.

    A *move* has one number for each predictor of each GLM, in the order of the stack. It shifts that predictor on
    every row, in units of the predictor's step.

    Attributes:
        stack: The model's parameters.
        block: The rows.
        glms: The likelihood of every GLM, each on the rows that it uses.
        predictor_offsets: Margin i has the predictors from entry i of this array up to entry i + 1.
        zero_move: The move of zero.
    """

    def __init__(self, stack: Stack, block: Block, step: float) -> None:
        """Set up each GLM of the model on its rows of the block. A move of 1 is about `step` on a predictor's scale."""
        self.stack = stack
        self.block = block
        self._glms_by_margin = [
            [RowLikelihood(glm, glm.spec.informative_rows(block), step) for glm in marginal.glms]
            for marginal in stack.marginals
        ]
        self.glms = [glm for margin_glms in self._glms_by_margin for glm in margin_glms]

        n_predictors = [sum(glm.zero_move.size for glm in margin_glms) for margin_glms in self._glms_by_margin]
        self.predictor_offsets = np.cumsum([0, *n_predictors])
        self.zero_move = np.zeros(self.predictor_offsets[-1])
        self._cache: dict[tuple[Any, ...], Any] = {}
        self._unmoved_bounds: dict[int, Bounds] = {}

    def _on_all_rows(self, glm: RowLikelihood, values: Any, fill: float = 0) -> Any:
        """Return values on one GLM's rows as values on all the block's rows, with `fill` in the other rows.

        A single number stands for all rows, and is returned as it is.
        """
        if not np.ndim(values):
            return values
        return scatter_rows(values, glm.rows.index, self.block.n_rows, fill)

    def weighted_on_all_rows(self, glm: RowLikelihood, values: RowValues) -> RowValues:
        """Return values on one GLM's rows times its prior weights, with zeros in the block's other rows.

        A family with a dispersion takes no weights here, since they have already divided its dispersion. Values may be
        lazy only if the GLM uses all the rows.
        """
        weights = prior_weights(glm.glm.spec.family, glm.rows)
        weighted = product_or_none(values, weights)
        return weighted if glm.rows.index is None else self._on_all_rows(glm, weighted)

    def glms_of(self, margin: int) -> list[RowLikelihood]:
        """Return the likelihood of each GLM of margin number `margin`."""
        return self._glms_by_margin[margin]

    @cached_property
    def steps(self) -> list[Any]:
        """Return, for each predictor, the change in η that a move of 1 makes: one number, or one for each row.

        Rows that a GLM leaves out get 1, so that a difference can be divided by the step.
        """
        return [self._on_all_rows(glm, step, fill=1.0) for glm in self.glms for step in glm.steps]

    @cached_property
    def pieces(self) -> list[Pieces]:
        """Return the design of each predictor of the margins, extended from its GLM's rows to all the block's rows."""
        designs: list[Pieces] = []
        for glm in self.glms:
            for pieces in glm.pieces:
                if pieces is CONSTANT_PIECES:
                    # The design of a constant is the same on any rows.
                    designs.append(CONSTANT_PIECES)
                else:
                    designs.append([piece.on_all_rows(glm.rows.index, self.block.n_rows) for piece in pieces])
        return designs

    def _cached(self, function: Callable[[int, _GlmMoves], T], margin: int, move: Array) -> T:
        """Return `function` of margin number `margin` after a move of all predictors, from a cache if possible.

        Most moves of a finite difference leave most margins where they were. So the cache's key has only this margin's
        part of the move. `function` gets the margin's number, and each of its GLMs with that GLM's part of the move.
        """
        margin_move = move[self.predictor_offsets[margin] : self.predictor_offsets[margin + 1]]
        key = (function.__name__, margin, *margin_move)
        if key not in self._cache:
            glms = self._glms_by_margin[margin]
            moves_by_glm = split_by_sizes(margin_move, [glm.zero_move for glm in glms])
            self._cache[key] = function(margin, list(zip(glms, moves_by_glm, strict=True)))
        return self._cache[key]

    def distributions_of(self, margin: int, move: Array) -> list[GlmDistribution]:
        """Return the distribution of each GLM of margin number `margin`, after a move of the predictors."""
        return self._cached(self._glm_distributions, margin, move)

    def _glm_distributions(self, margin: int, glm_moves: _GlmMoves) -> list[GlmDistribution]:
        """Return the distribution of each GLM of one margin, after its predictors move."""
        return [glm.distribution(move) for glm, move in glm_moves]

    def _margin_bounds(self, margin: int, glm_moves: _GlmMoves) -> Bounds:
        """Return log F(y−) and log F(y) on each row for margin number `margin`, after its GLMs' predictors move."""
        return self.stack.marginals[margin].side(self.block, self._glm_distributions(margin, glm_moves))

    def _margin_loglik(self, margin: int, glm_moves: _GlmMoves) -> Any:
        """Return each row's weighted log-likelihood for one margin, added over its GLMs after each has moved."""
        return sum(self.weighted_on_all_rows(glm, glm.loglik(move)) for glm, move in glm_moves)

    def box(self, move: Array) -> Sequence[Bounds]:
        """Return log F(y−) and log F(y) of each response that the copula joins, after a move of the predictors."""
        return self.box_of(self.stack.joined, move)

    def box_of(self, margins: Sequence[int], move: Array) -> Sequence[Bounds]:
        """Return log F(y−) and log F(y) of the responses at these positions, after a move of the predictors."""
        # Most moves leave most margins where they were, and a look-up for each of hundreds would take the time.
        moved = set(np.searchsorted(self.predictor_offsets, np.flatnonzero(move), side="right") - 1)
        for margin in set(margins) - moved - self._unmoved_bounds.keys():
            self._unmoved_bounds[margin] = self._cached(self._margin_bounds, margin, move)
        return [
            self._cached(self._margin_bounds, margin, move) if margin in moved else self._unmoved_bounds[margin]
            for margin in margins
        ]

    def independence_loglik(self, move: Array) -> Any:
        """Return each row's log-likelihood added over all margins, with no copula, after a move of the predictors."""
        n_margins = len(self._glms_by_margin)
        return sum(self._cached(self._margin_loglik, margin, move) for margin in range(n_margins))
