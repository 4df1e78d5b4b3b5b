"""Whether an estimate rests on so few clusters that its clustered error means little.

A level's scores add up to zero, so one that lies within a single cluster seems to have no error at all. With S each
cluster's share of the rows, the effective number of clusters is 1/ΣS².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.design.design import Design, key_of
from mglm.design.terms import Columns
from mglm.engine.predictor import Predictor
from mglm.errors import listing
from mglm.findings import Finding, Kind
from mglm.margins.rows import GlmSpec
from mglm.numerics import Array

# With fewer effective clusters, a 95% interval holds the truth less than about 92% of the time, and 85%.
_FEW_IN_ALL, _FEW_IN_A_TERM = 15, 5


@dataclass(frozen=True, eq=False)
class Bearing:
    """How much each row bears on each level and each numeric term of some predictors.

    They use the rows of `spec`, or without one all rows.
    """

    predictors: Sequence[Predictor]
    spec: GlmSpec | None = None

    @property
    def _terms(self) -> list[tuple[Design, Columns]]:
        terms = ((own.design, term) for own in self.predictors for term in own.design.terms)
        return list({t.text: (design, t) for design, t in terms if not any(x.knots for x in t.covariates)}.values())

    @property
    def _sizes(self) -> list[int]:
        return [prod(factor.size for factor in term.factors) for _, term in self._terms]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def on(self, whole: Block) -> Any:
        """(rows, size). A row bears on a slope by its squared distance from the mean."""
        block, index = (whole, None) if self.spec is None else ((rows := self.spec.rows(whole)).block, rows.index)
        shape = block.size, len(self._terms)
        values, columns = np.ones(shape), np.zeros(shape, np.intp)
        for j, (design, term) in enumerate(self._terms):
            key = key_of(term.factors, block, design.owner)
            columns[:, j] = sum(self._sizes[:j]) + (0 if key is None else key)
            for covariate in term.covariates:
                values[:, j] *= covariate.values(block, centred=True)[:, 0] ** 2
        lengths = np.zeros(whole.size + 1, np.intp)
        lengths[1:][slice(None) if index is None else index] = shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), lengths.cumsum()), (whole.size, self.size))

    def findings(self, effective: Array, noun: str) -> list[Finding]:
        """`effective` has a number of clusters for each column, and `noun` is what they are called."""
        texts, found = [], []
        for (_, term), own in zip(self._terms, np.split(effective, np.cumsum(self._sizes)), strict=False):
            few = np.flatnonzero(own < (_FEW_IN_A_TERM if term.members else _FEW_IN_ALL) - 1e-6).tolist()
            if few and not term.members:
                texts.append(
                    f"The {noun} are so few or so uneven that they count as {own[0]:.3g} of equal size, and errors "
                    "that rest on them are too low. If one key stands for rows without a key, give each its own."
                )
            elif few:
                found.append(f"{term.name} {listing(map(term.combination, few))}" if term.factors else term.name)
        if found and not texts:
            texts.append(
                f"The estimates for {'; '.join(found)} rest on fewer than {_FEW_IN_A_TERM} {noun}, which makes their "
                "errors under cluster far too low. Pool such levels, or take their errors from a fit without cluster."
            )
        return [Finding(Kind.FEW_CLUSTERS, text) for text in texts]
