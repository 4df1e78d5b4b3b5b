"""Parameter risk: a set of parameters for each draw of a book."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mglm.data.block import Block
from mglm.dependence.stack import Stack
from mglm.errors import MglmError
from mglm.findings import Kind, of_kind
from mglm.numerics import Array
from mglm.numerics.information import Covariance
from mglm.portfolio.book import Book
from mglm.portfolio.simulation.centring import Centring
from mglm.portfolio.simulation.ridges import LikelihoodRidge, may_have_a_ridge


@dataclass(frozen=True, eq=False)
class Uncertainty:
    book: Book
    fitted: Stack
    covariance: Covariance
    root: int

    @cached_property
    def _centring(self) -> Centring:
        return Centring(self.book, self.fitted, self.covariance)

    def on(self, block: Block, draws: range) -> tuple[Block, list[Stack]]:
        """The block as those parameters read it, and the parameters of each draw."""
        stack, block = self._centring.stack, self._centring.with_offsets(block)
        changes, tempered = np.stack([self._change(draw) for draw in draws], axis=1)
        for span, ridge in block.remember(self, lambda: list(self._ridges(block))):
            tempered[:, span] = ridge.followed(changes[:, span])
        return block, [stack.at(stack.vector + change) for change in tempered]

    def _change(self, draw: int) -> Array:
        """Normal, and tempered, for every block alike. Correlations that contradict one another are drawn again."""
        rng, stack = np.random.default_rng([self.root, 1, draw]), self.fitted
        for _ in range(1000):
            change = self.covariance.draw(rng)
            tempered = stack.tempered(change, self.covariance)
            try:
                stack.at(stack.vector + tempered)
            except MglmError:
                continue
            return np.array([change, tempered])
        raise MglmError("The copula's parameters are too uncertain to draw from. Leave parameter_risk out.")

    def _ridges(self, block: Block) -> Iterator[tuple[slice, LikelihoodRidge]]:
        for margin, glm, span in self._centring.stack.spans():
            if not may_have_a_ridge(glm):
                continue
            one, volume = self.book.for_one_claim(block, margin), glm.spec.volume
            exposed = np.arange(one.size) if volume is None else np.flatnonzero(np.asarray(one.columns[volume.key]))
            if exposed.size:
                yield span, LikelihoodRidge(glm, one.take(exposed))


def check_drawable(book: Book) -> None:
    kinds = (Kind.NO_FINITE_ESTIMATE, Kind.UNDETERMINED, Kind.SINGULAR_INFORMATION)
    if loose := of_kind((finding for margin in book.margins for finding in margin.findings), *kinds):
        raise MglmError(
            f"parameter_risk needs an estimate and an error for every parameter. {loose[0].text} "
            "Or leave parameter_risk out."
        )
