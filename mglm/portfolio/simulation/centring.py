"""Keeps each row's mean where the fit has it, when the coefficients of a fit that learns are drawn.

Normal draws of η with variance v raise a mean under the log link by exp(v/2). That is slight for a level with enough
claims to stand alone, but credibility keeps levels that have none.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.dependence.stack import Stack
from mglm.formula.syntax import Name
from mglm.formula.variables import Variable
from mglm.margins.glm import Glm
from mglm.margins.likelihood import RowLikelihood
from mglm.margins.marginal import Marginal
from mglm.numerics import Array
from mglm.numerics.information import Covariance
from mglm.portfolio.book import Book
from mglm.portfolio.premiums import own_gradient


@dataclass(frozen=True, eq=False)
class Centring:
    """Gives each GLM that learns one more offset, which takes that rise back."""

    book: Book
    fitted: Stack
    covariance: Covariance

    @cached_property
    def _offsets(self) -> dict[Glm, Variable]:
        learning = (glm for glm in self.fitted.glms if glm.spec.formula.learns)
        return {glm: Variable(f"centring {i}", Name(""), "number") for i, glm in enumerate(learning)}

    @cached_property
    def stack(self) -> Stack:
        """For the blocks that `with_offsets` gives."""

        def shifted(glm: Glm) -> Glm:
            formula = replace(glm.spec.formula, offsets=(*glm.spec.formula.offsets, self._offsets[glm]))
            return replace(glm, spec=replace(glm.spec, formula=formula))

        glms = (tuple(shifted(g) if g in self._offsets else g for g in own.glms) for own in self.fitted.marginals)
        return replace(self.fitted, marginals=tuple(map(Marginal, glms)))

    def with_offsets(self, block: Block) -> Block:
        if not self._offsets:
            return block
        return block.remember(self, lambda: replace(block, columns=block.columns | self._columns(block), memo={}))

    def _columns(self, block: Block) -> dict[str, Array]:
        columns = {}
        for margin, glm, span in self.fitted.spans():
            if glm in self._offsets:
                covariance, parts = self.covariance.take(span), self.book.for_one_claim(block, margin).split(4096)
                columns[self._offsets[glm].key] = np.concatenate([_shifts(glm, covariance, part) for part in parts])
        return columns


def _shifts(glm: Glm, covariance: Covariance, block: Block) -> Array:
    """To the second order, which under the log link is exact."""
    own = RowLikelihood(glm, glm.new_rows(block), 1e-2)
    below, at, above = (own.distribution(move * np.eye(own.still.size)[0]).mean() for move in (-1, 0, 1))
    with np.errstate(all="ignore"):
        slope, bend = (above - below) / (2 * own.steps[0]), (above - 2 * at + below) / own.steps[0] ** 2
        # The mean's variance, and not η's: where μ is not the mean, the other parameters may undo most of what it does.
        variances = covariance.variances(sparse.hstack(list(own_gradient((glm,), block)), format="csr")) / slope**2
        shifts = -bend / slope * variances / 2
    return np.where(np.isfinite(shifts), shifts, 0.0)
