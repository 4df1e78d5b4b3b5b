"""A copula whose parameter differs from row to row, by a formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import by_row, inside, moved, names_of, ranges_of, values_of, with_values
from mglm.data.block import Block
from mglm.design.maps import Maps
from mglm.engine.penalty import Penalty
from mglm.engine.predictor import Constant, Predictor, RangeLink, split
from mglm.numerics import Array

# A slope can take a parameter anywhere. Here dependence is all but perfect, and further on, formulas lose digits.
_STRONGEST = 1e5


@dataclass(frozen=True, eq=False)
class CopulaFormula:
    """`predictor` gives the copula's parameter number `index`.

    `constants` are the numbers of its other parameters that are free to move. Their values are in `copula`, and they
    follow the predictor's coefficients in the vector. A `penalty` is on that vector, and is known only during the fit.
    """

    copula: Copula
    dim: int
    index: int
    predictor: Predictor
    constants: tuple[int, ...] = ()
    penalty: Penalty | None = None

    @property
    def name(self) -> str:
        return names_of(self.copula, self.dim)[self.index]

    @property
    def labels(self) -> list[str]:
        """The names of the predictor's coefficients."""
        return [f"{self.name}.{coefficient}" for coefficient in self.predictor.design.names]

    @property
    def predictors(self) -> Sequence[Predictor | Constant]:
        values = values_of(self.copula, self.dim)
        ranges = ranges_of(self.copula, self.dim)
        return [self.predictor, *(Constant(RangeLink(ranges[i]), values[i]) for i in self.constants)]

    @property
    def maps(self) -> list[Maps]:
        return [predictor.maps for predictor in self.predictors]

    @property
    def vector(self) -> Array:
        return np.concatenate([predictor.coefficients for predictor in self.predictors])

    def at(self, vector: Array) -> "CopulaFormula":
        coefficients, *constants = split(vector, self.maps)
        formula = replace(self, predictor=self.predictor.at(coefficients))
        if not constants:
            return formula
        values = values_of(self.copula, self.dim)
        ranges = ranges_of(self.copula, self.dim)
        for i, (free_value,) in zip(self.constants, constants, strict=True):
            values[i] = inside(ranges[i], free_value)
        return replace(formula, copula=with_values(self.copula, values, self.dim))

    def for_new_rows(self) -> "CopulaFormula":
        return replace(self, predictor=self.predictor.for_new_rows(), penalty=None)

    def on(self, block: Block, move: Array | None = None) -> Copula:
        """Return the copula with a value of its parameter for each row. `move` is added to the `predictors`."""
        predictor = self.predictor
        predictor.design.check_seen(block)
        if move is None or not move.any():
            return self.of(predictor.values(block))
        shifted = replace(self, copula=moved(self.copula, self.dim, self.constants, move[1:]))
        return shifted.of(predictor.link.inverse(predictor.eta(block) + move[0]))

    def of(self, values: Array) -> Copula:
        return by_row(self.copula, self.index, np.clip(values, -_STRONGEST, _STRONGEST), self.dim)
