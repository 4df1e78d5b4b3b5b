"""A copula whose parameter differs from row to row, by a formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.base.copula import Copula
from mglm.base.parameters import (
    from_free_inside,
    names_of,
    perturb_parameters,
    ranges_of,
    values_of,
    with_row_values,
    with_values,
)
from mglm.data.block import Block
from mglm.design.maps import CoefficientMaps
from mglm.engine.penalty import Penalty
from mglm.engine.predictor import Constant, Predictor, RangeLink, split_by_sizes
from mglm.numerics import Array

# A slope can take a parameter anywhere. Here dependence is all but perfect, and further on, formulas lose digits.
_MAX_ABS_THETA = 1e5


@dataclass(frozen=True, eq=False)
class CopulaFormula:
    """A copula of which one parameter is a regression on covariates, with values for all its coefficients.

    Its `vector` has the coefficients of the regression, and then the other estimated parameters.

    Attributes:
        copula: The copula. It holds the values of the parameters that have no formula.
        dim: The number of responses that the copula joins.
        parameter_index: The position, among the copula's parameters, of the one that has the formula.
        predictor: The design, link and coefficients that give that parameter on each row.
        constant_indices: The positions of the copula's other parameters that are estimated.
        penalty: The penalty on the vector. It is known only during the fit.
    """

    copula: Copula
    dim: int
    parameter_index: int
    predictor: Predictor
    constant_indices: tuple[int, ...] = ()
    penalty: Penalty | None = None

    @property
    def parameter_name(self) -> str:
        """Return the name of the copula's parameter that has the formula, such as "theta"."""
        return names_of(self.copula, self.dim)[self.parameter_index]

    @property
    def coefficient_names(self) -> list[str]:
        """Return the names of the formula's coefficients, each after the name of the copula's parameter and a dot."""
        return [f"{self.parameter_name}.{coefficient}" for coefficient in self.predictor.design.coefficient_names]

    @property
    def predictors(self) -> Sequence[Predictor | Constant]:
        """Return the predictor of the formula, and then a constant one for each other estimated copula parameter."""
        values = values_of(self.copula, self.dim)
        ranges = ranges_of(self.copula, self.dim)
        constant_predictors = [Constant(RangeLink(ranges[i]), values[i]) for i in self.constant_indices]
        return [self.predictor, *constant_predictors]

    @property
    def maps(self) -> list[CoefficientMaps]:
        """Return, for each predictor, the maps that take sums over rows by key to sums by coefficient."""
        return [predictor.maps for predictor in self.predictors]

    @property
    def vector(self) -> Array:
        """Return the formula's coefficients, and then the other estimated parameters, each mapped to the whole line."""
        return np.concatenate([predictor.coefficients for predictor in self.predictors])

    def at(self, vector: Array) -> "CopulaFormula":
        """Return a copy whose parameters are taken from this vector.

        The vector has the formula's coefficients, and then the other estimated parameters, each mapped to the whole
        line. Those are mapped back, to strictly inside their ranges.
        """
        coefficients, *free_constants = split_by_sizes(vector, self.maps)
        formula = replace(self, predictor=self.predictor.at(coefficients))
        if not free_constants:
            return formula

        values = values_of(self.copula, self.dim)
        ranges = ranges_of(self.copula, self.dim)
        for i, (free_value,) in zip(self.constant_indices, free_constants, strict=True):
            values[i] = from_free_inside(ranges[i], free_value)
        return replace(formula, copula=with_values(self.copula, values, self.dim))

    def for_new_rows(self) -> "CopulaFormula":
        """Return a copy for prediction: the same coefficients, without the penalty and what else only a fit needs."""
        return replace(self, predictor=self.predictor.for_new_rows(), penalty=None)

    def copula_on(self, block: Block, move: Array | None = None) -> Copula:
        """Return the copula with a value of its parameter for each row of the block, by the formula.

        `move` serves finite differences. Its first number is added to the formula's linear predictor. The others are
        added to the other estimated parameters, on the scale where their range is the whole line.
        """
        predictor = self.predictor
        predictor.design.check_combinations_seen(block)
        if move is None or not move.any():
            return self.copula_with_values(predictor.values(block))

        moved_copula = perturb_parameters(self.copula, self.dim, self.constant_indices, move[1:])
        moved_theta = predictor.link.inverse(predictor.eta(block) + move[0])
        return replace(self, copula=moved_copula).copula_with_values(moved_theta)

    def copula_with_values(self, theta: Array) -> Copula:
        """Return the copula in which the parameter that has the formula takes these values, one for each row.

        The values are clipped to ±100,000, where dependence is all but perfect.
        """
        return with_row_values(
            self.copula, self.parameter_index, np.clip(theta, -_MAX_ABS_THETA, _MAX_ABS_THETA), self.dim
        )
