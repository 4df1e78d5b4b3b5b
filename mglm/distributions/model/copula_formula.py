"""A copula whose parameter differs from row to row, by a formula."""

from dataclasses import dataclass, replace

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import by_row, names_of
from mglm.data.block import Block
from mglm.engine.predictor import Predictor
from mglm.numerics import Array

# A slope can take a parameter anywhere. Here dependence is all but perfect, and further on, formulas lose digits.
_STRONGEST = 1e5


@dataclass(frozen=True, eq=False)
class CopulaFormula:
    """`predictor` gives the copula's parameter number `index`."""

    copula: Copula
    dim: int
    index: int
    predictor: Predictor

    @property
    def name(self) -> str:
        return names_of(self.copula, self.dim)[self.index]

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}.{own}" for own in self.predictor.design.names]

    def at(self, coefficients: Array) -> "CopulaFormula":
        return replace(self, predictor=self.predictor.at(coefficients))

    def on(self, block: Block, move: float = 0.0) -> Copula:
        predictor = self.predictor
        predictor.design.check_seen(block)
        return self.of(predictor.link.inverse(predictor.eta(block) + move) if move else predictor.values(block))

    def of(self, values: Array) -> Copula:
        return by_row(self.copula, self.index, np.clip(values, -_STRONGEST, _STRONGEST), self.dim)
