"""How many rows, or clusters of rows, an estimate rests on.

A level's scores add up to zero, so a sandwich gives next to no error to one that rests on a single row or cluster.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.design.design import Design
from mglm.design.groups import key_of
from mglm.errors import listing
from mglm.numerics import Array


class Leverage:
    """How much each row bears on the intercept, on each level and on each numeric term of some designs."""

    def __init__(self, designs: Sequence[Design], with_credibility: bool = False) -> None:
        # A thin level under credibility has the error of its prior.
        left_out = () if with_credibility else ("credibility",)
        terms = ((design.owner, term) for design in designs for term in design.terms if term.learning not in left_out)
        self.terms = list({t.text: (owner, t) for owner, t in terms if not any(x.knots for x in t.covariates)}.values())
        self.edges = np.cumsum([0, *(prod(factor.size for factor in term.factors) for _, term in self.terms)])
        self.size = int(self.edges[-1])

    def on(self, block: Block, index: Array | None, rows: int) -> Any:
        """(rows, size), with the block's rows at `index`. On a slope, by its squared distance from the mean."""
        shape = block.size, len(self.terms)
        values, columns = np.ones(shape), np.zeros(shape, np.intp)
        for j, (owner, term) in enumerate(self.terms):
            key = key_of(term.factors, block, owner)
            columns[:, j] = self.edges[j] + (0 if key is None else key)
            for covariate in term.covariates:
                values[:, j] *= covariate.values(block, centred=True)[:, 0] ** 2
        lengths = np.zeros(rows + 1, np.intp)
        lengths[1:][slice(None) if index is None else index] = shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), lengths.cumsum()), (rows, self.size))

    @property
    def is_fused(self) -> Array:
        """Which columns are the levels of a fused term."""
        return np.repeat(np.array([term.learning == "fuse" for _, term in self.terms], bool), np.diff(self.edges))

    def overall(self, values: Array) -> float:
        """The intercept's, or infinity."""
        return next(
            (values[at] for (_, term), at in zip(self.terms, self.edges, strict=False) if not term.members), np.inf
        )

    def terms_with(self, chosen: Array) -> list[str]:
        """Return the text of each term, other than the intercept, that has a chosen column."""
        by_term = zip(self.terms, np.split(chosen, self.edges[1:]), strict=False)
        return [term.text for (_, term), columns in by_term if term.members and columns.any()]

    def named(self, chosen: Array) -> str:
        """The levels and numeric terms whose columns are chosen."""
        names = []
        for (_, term), own in zip(self.terms, np.split(chosen, self.edges[1:]), strict=False):
            if term.members and (codes := np.flatnonzero(own).tolist()):
                names.append(f"{term.name} {listing(map(term.combination, codes))}" if term.factors else term.name)
        return "; ".join(names)


def moments(bearings: Any, count: Array | None) -> Array:
    """Each column's sum and sum of squares, over rows that repeat `count` times."""
    weights = np.ones(bearings.shape[0]) if count is None else count
    return np.array([weights @ bearings, weights @ bearings.power(2)])


def effective(sums: Array) -> Array:
    """From `moments`: 1/ΣS², where S is each one's share. It is rounded, so that n equal shares give n."""
    return np.round(sums[0] ** 2 / sums[1], 6)
