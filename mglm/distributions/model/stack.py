"""All the parameters of a model in one vector, and a block's likelihood near them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.copula import Copula
from mglm.base.interval import REAL, from_free
from mglm.base.parameters import moved, ranges_of, values_of, with_values
from mglm.data.block import Block
from mglm.design.maps import Maps
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.distributions.ties.processes import Process
from mglm.engine.penalty import Penalty
from mglm.engine.predictor import Constant, Predictor, RangeLink
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

MOST_PARAMETERS = 5_000


@dataclass(frozen=True, eq=False)
class Stack:
    """Margins in order, then the copula's `free` parameters or its `formula`, and last the free ones `across` rows.

    `joined` are the margins that the copula ties.
    """

    marginals: tuple[Marginal, ...]
    joined: tuple[int, ...]
    copula: Copula
    free: tuple[int, ...]
    formula: CopulaFormula | None = None
    across: AcrossEstimate | None = None

    @property
    def dim(self) -> int:
        return len(self.joined)

    @property
    def of_joined(self) -> list[Marginal]:
        return [self.marginals[i] for i in self.joined]

    @property
    def names(self) -> list[str]:
        """The responses that the copula ties."""
        return [marginal.name for marginal in self.of_joined]

    @property
    def glms(self) -> list[Glm]:
        return [glm for marginal in self.marginals for glm in marginal.glms]

    def spans(self) -> Iterator[tuple[int, Glm, slice]]:
        """Each GLM, between its margin's number and its part of the vector."""
        start = 0
        for margin, marginal in enumerate(self.marginals):
            for glm in marginal.glms:
                yield margin, glm, slice(start, start + glm.vector.size)
                start += glm.vector.size

    @cached_property
    def maps(self) -> list[Maps]:
        """Those of the margins."""
        return [maps for glm in self.glms for maps in glm.maps]

    @cached_property
    def of_copula(self) -> Sequence[Predictor | Constant]:
        if self.formula is not None:
            return self.formula.predictors
        values, ranges = values_of(self.copula, self.dim), ranges_of(self.copula, self.dim)
        own = [Constant(RangeLink(ranges[i]), values[i]) for i in self.free]
        return own if self.across is None else own + self.across.predictors

    @property
    def predictors(self) -> list[Predictor | Constant]:
        return [*(predictor for glm in self.glms for predictor in glm.predictors), *self.of_copula]

    @property
    def margins_size(self) -> int:
        return sum(maps.size for maps in self.maps)

    @property
    def penalty(self) -> Penalty | None:
        return Penalty.stacked(self.penalties)

    @property
    def penalties(self) -> list[tuple[Penalty | None, int]]:
        """The penalty on each GLM's log-likelihood, and on that of the copula's formula, with its vector's size."""
        penalties = [(glm.penalty_on_loglik, glm.vector.size) for glm in self.glms]
        return penalties if self.formula is None else [*penalties, (self.formula.penalty, self.formula.vector.size)]

    @cached_property
    def vector(self) -> Array:
        return np.concatenate([predictor.coefficients for predictor in self.predictors])

    def at(self, vector: Array) -> "Stack":
        *parts, own = np.split(vector, np.cumsum([marginal.vector.size for marginal in self.marginals]))
        stack = replace(self, marginals=tuple(m.at(part) for m, part in zip(self.marginals, parts, strict=True)))
        if self.formula is not None:
            return replace(stack, formula=self.formula.at(own))
        if self.across is not None:
            own, of_across = np.split(own, [len(self.free)])
            stack = replace(stack, across=self.across.at(of_across))
        values, ranges = values_of(self.copula, self.dim), ranges_of(self.copula, self.dim)
        for i, z in zip(self.free, own, strict=True):
            values[i] = from_free(ranges[i], z)
        return replace(stack, copula=with_values(self.copula, values, self.dim)) if self.free else stack

    def process(self) -> Process:
        """Return the process that ties the normal scores of a key's rows, for a model with `across`."""
        assert self.across is not None
        return self.across.process(self.copula)

    def widened(self, margin: int, matrix: Any) -> Any:
        """Return a sparse matrix with a column for each place in the vector, from one for a margin's part of it."""
        matrix = sparse.csr_array(matrix)
        start = sum(marginal.vector.size for marginal in self.marginals[:margin])
        shape = (matrix.shape[0], self.vector.size)
        return sparse.csr_array((matrix.data, matrix.indices + start, matrix.indptr), shape)

    def copula_on(self, block: Block, move: Array | None = None) -> Copula:
        """`move` is added to its predictors."""
        if self.formula is not None:
            return self.formula.on(block, move)
        return self.copula if move is None or not move.any() else moved(self.copula, self.dim, self.free, move)

    def tempered(self, change: Array, covariance: Covariance) -> Array:
        """From a normal draw of a change in the vector.

        Near an end of its range, a parameter's scale stretches without limit, and a normal draw there would throw a
        θ of 1.003 ± 0.01 to 2. It is then drawn as its distance from that end, or as 1/x if the end is infinite.
        """
        change, near = change.copy(), self._has_an_end & (covariance.variances() > 1)
        away = -np.sign(self.vector[near])
        change[near] = away * np.log(np.maximum(1 + away * change[near], 0.05))
        return change

    @cached_property
    def _has_an_end(self) -> Array:
        ends = (isinstance(own, Constant) and own.link.interval != REAL for own in self.predictors)
        return np.repeat(list(ends), [own.maps.size for own in self.predictors])

    def reporting(self) -> Any:
        """The derivative of the reported parameters by the vector."""
        return sparse.csr_array(sparse.block_diag([predictor.reporting for predictor in self.predictors]))
