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
from mglm.design.products import model_rows
from mglm.formula.syntax import Name
from mglm.formula.variables import Variable
from mglm.margins.glm import Glm
from mglm.margins.likelihood import RowLikelihood
from mglm.margins.marginal import Marginal
from mglm.numerics import Array
from mglm.numerics.information import Covariance
from mglm.portfolio.book import Book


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
        columns, start = {}, 0
        for margin, glm in ((i, glm) for i, own in enumerate(self.fitted.marginals) for glm in own.glms):
            if glm in self._offsets:
                covariance = self.covariance.take(slice(start, start + glm.vector.size))
                parts = self.book.for_one_claim(block, margin).split(4096)
                columns[self._offsets[glm].key] = np.concatenate([_shifts(glm, covariance, part) for part in parts])
            start += glm.vector.size
        return columns


def _shifts(glm: Glm, covariance: Covariance, block: Block) -> Array:
    """To the second order, which under the log link is exact."""
    own = RowLikelihood(glm, glm.new_rows(block), 1e-4)
    at = own.distribution(own.still).mean()
    below, above = ([own.distribution(sign * move).mean() for move in np.eye(own.still.size)] for sign in (-1, 1))
    with np.errstate(all="ignore"):
        bend = 2 * (above[0] - 2 * at + below[0]) / (above[0] - below[0]) / own.steps[0]
        slopes = np.array([(high - low) / step for low, high, step in zip(below, above, own.steps, strict=True)])
        # Where μ is not the mean, the other parameters may undo most of what it does.
        ratios = np.nan_to_num(slopes / slopes[0], posinf=0.0, neginf=0.0)
    parts = zip(own.pieces, glm.maps, ratios, strict=True)
    rows = sparse.hstack([model_rows(pieces, maps, block.size) * x[:, None] for pieces, maps, x in parts], format="csr")
    return np.where(np.isfinite(bend), -bend * covariance.variances(rows) / 2, 0.0)
