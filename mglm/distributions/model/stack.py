"""All the parameters of a model, in one vector."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.base.copula import Copula
from mglm.base.interval import REAL, from_free
from mglm.base.parameters import perturb_parameters, ranges_of, values_of, with_values
from mglm.data.block import Block
from mglm.design.maps import CoefficientMaps
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.distributions.ties.processes import Process
from mglm.engine.penalty import Penalty, PenaltyPart
from mglm.engine.predictor import Constant, Predictor, RangeLink
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

# The most parameters of a joint fit, in which all margins and the copula move at once.
MAX_JOINT_PARAMETERS = 5_000
# A parameter whose variance on the whole line is above this is taken to be near an end of its range.
_NEAR_END_VARIANCE = 1
# A draw of such a parameter keeps at least this fraction of its distance from that end, and so stays in its range.
_MIN_DISTANCE_RATIO = 0.05


class GlmSpan(NamedTuple):
    """A `glm` of a model, with the position of its `margin`, and the `span` of its parameters in the model's vector."""

    margin: int
    glm: Glm
    span: slice


class SizeCopula(NamedTuple):
    """The copula that joins the sizes of claims, given their counts.

    Attributes:
        joined: The positions of the margins that it joins.
        copula: The copula, with the values of its parameters.
        free_indices: The positions, among the copula's parameters, of those that are estimated.
    """

    joined: tuple[int, ...]
    copula: Copula
    free_indices: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Stack:
    """All the parameters of a model: those of its margins, of its copulas, and of any ties across rows.

    Its `vector` has the margins in order, then the copula's estimated parameters or its formula, then the estimated
    parameters of the shocks and of the ties, and last those of the size copula. A parameter without a formula is on the
    *free scale* there, on which its range is the whole line.

    Attributes:
        marginals: The model of each response.
        joined: The positions of the margins that the copula joins.
        copula: The copula, with the values of its parameters.
        free_indices: The positions, among the copula's parameters, of those that are estimated.
        copula_formula: The copula's regression, if one of its parameters differs from row to row.
        across: The ties between the rows that share a key, if the model has any.
        size_copula: The copula of the claims' sizes, or None if they are independent.
        shocks: The shocks, in the order in which they are applied. All other dependence joins what they leave.
    """

    marginals: tuple[Marginal, ...]
    joined: tuple[int, ...]
    copula: Copula
    free_indices: tuple[int, ...]
    copula_formula: CopulaFormula | None = None
    across: AcrossEstimate | None = None
    size_copula: SizeCopula | None = None
    shocks: tuple[ShockEstimate, ...] = ()

    @cached_property
    def of_sizes(self) -> "Stack":
        """Return the stack of just the claims' sizes, with the size copula as its copula. The model must have one.

        On rows whose counts of claims are known, the sizes are a model like any other.
        """
        assert self.size_copula is not None
        joined, copula, free_indices = self.size_copula
        marginals = tuple(self.marginals[margin] for margin in joined)
        return Stack(marginals, tuple(range(len(joined))), copula, free_indices)

    @cached_property
    def without_size_copula(self) -> "Stack":
        """Return the same margins, copula and ties, with sizes that are independent."""
        return replace(self, size_copula=None)

    @property
    def n_size_copula_parameters(self) -> int:
        """Return the number of the size copula's estimated parameters, which end the vector."""
        return 0 if self.size_copula is None else len(self.size_copula.free_indices)

    @property
    def dim(self) -> int:
        """Return the dimension of the copula: the number of responses that it joins."""
        return len(self.joined)

    @property
    def joined_marginals(self) -> list[Marginal]:
        """Return the models of the responses that the copula joins, in the copula's order."""
        return [self.marginals[margin] for margin in self.joined]

    @property
    def joined_names(self) -> list[str]:
        """Return the names of the responses that the copula joins, in the copula's order."""
        return [marginal.name for marginal in self.joined_marginals]

    @property
    def glms(self) -> list[Glm]:
        """Return the GLMs of all margins, in the order of the vector. A two-part margin has two."""
        return [glm for marginal in self.marginals for glm in marginal.glms]

    def spans(self) -> Iterator[GlmSpan]:
        """Yield each GLM, with the position of its margin, and the slice that its parameters take in the vector."""
        start = 0
        for margin, marginal in enumerate(self.marginals):
            for glm in marginal.glms:
                stop = start + glm.vector.size
                yield GlmSpan(margin, glm, slice(start, stop))
                start = stop

    @cached_property
    def margin_maps(self) -> list[CoefficientMaps]:
        """Return, for each predictor of the margins, the maps that take sums by key to sums by coefficient."""
        return [predictor_maps for glm in self.glms for predictor_maps in glm.maps]

    @cached_property
    def dependence_predictors(self) -> Sequence[Predictor | Constant]:
        """Return the predictors of the estimated parameters of dependence, in the order of the vector.

        A parameter without a formula is a constant predictor, whose link maps its range to the whole line.
        """
        if self.size_copula is not None:
            return [*self.without_size_copula.dependence_predictors, *self.of_sizes.dependence_predictors]
        if self.copula_formula is not None:
            return self.copula_formula.predictors

        values = values_of(self.copula, self.dim)
        ranges = ranges_of(self.copula, self.dim)
        copula_predictors = [Constant(RangeLink(ranges[i]), values[i]) for i in self.free_indices]
        shock_predictors = [predictor for shock in self.shocks for predictor in shock.predictors]
        tie_predictors = [] if self.across is None else self.across.predictors
        return copula_predictors + shock_predictors + tie_predictors

    @property
    def predictors(self) -> list[Predictor | Constant]:
        """Return the predictors of all the estimated parameters: those of the margins, then those of dependence."""
        margin_predictors = [predictor for glm in self.glms for predictor in glm.predictors]
        return [*margin_predictors, *self.dependence_predictors]

    @property
    def n_margin_parameters(self) -> int:
        """Return the number of parameters that the margins have in the vector. Those of dependence follow them."""
        return sum(predictor_maps.size for predictor_maps in self.margin_maps)

    @property
    def penalty(self) -> Penalty | None:
        """Return the penalty on the model's log-likelihood, for its whole vector; or None if nothing is penalised."""
        return Penalty.stacked(self.penalties)

    @property
    def penalties(self) -> list[PenaltyPart]:
        """Return each GLM's penalty on the log-likelihood, with its number of parameters.

        If the copula has a formula, its penalty follows them. No later parameter is penalised.
        """
        parts = [PenaltyPart(glm.penalty_on_loglik, glm.vector.size) for glm in self.glms]
        if self.copula_formula is not None:
            parts.append(PenaltyPart(self.copula_formula.penalty, self.copula_formula.vector.size))
        return parts

    @cached_property
    def vector(self) -> Array:
        """Return all the estimated parameters end to end: coefficients, and constants mapped to the whole line."""
        return np.concatenate([predictor.coefficients for predictor in self.predictors])

    def at(self, vector: Array) -> "Stack":
        """Return a copy whose parameters are taken from this vector.

        The vector has each margin's parameters, then the copula's, then those of any shocks and ties, and last the
        size copula's. Parameters without a formula are mapped to the whole line in it.
        """
        margin_ends = np.cumsum([marginal.vector.size for marginal in self.marginals])
        start_of_size_copula = vector.size - self.n_size_copula_parameters
        *margin_vectors, copula_vector, size_vector = np.split(vector, [*margin_ends, start_of_size_copula])
        marginals = tuple(marginal.at(part) for marginal, part in zip(self.marginals, margin_vectors, strict=True))
        stack = replace(self, marginals=marginals)

        if self.size_copula is not None:
            size_copula = self.size_copula._replace(copula=self.of_sizes._copula_at(size_vector))
            stack = replace(stack, size_copula=size_copula)
        if self.copula_formula is not None:
            return replace(stack, copula_formula=self.copula_formula.at(copula_vector))

        ends = np.cumsum([len(self.free_indices), *(len(shock.free) for shock in self.shocks)])
        copula_vector, *shock_vectors, across_vector = np.split(copula_vector, ends)
        shocks = tuple(shock.at(part) for shock, part in zip(self.shocks, shock_vectors, strict=True))
        stack = replace(stack, shocks=shocks)
        if self.across is not None:
            stack = replace(stack, across=self.across.at(across_vector))
        return replace(stack, copula=self._copula_at(copula_vector))

    def _copula_at(self, free_values: Array) -> Copula:
        """Return the copula whose estimated parameters have these values, each of which is mapped to the whole line."""
        if not self.free_indices:
            return self.copula
        values = values_of(self.copula, self.dim)
        ranges = ranges_of(self.copula, self.dim)
        for i, free_value in zip(self.free_indices, free_values, strict=True):
            values[i] = from_free(ranges[i], free_value)
        return with_values(self.copula, values, self.dim)

    def process(self) -> Process:
        """Return the process that ties the normal scores of a key's rows. The model must have ties across rows."""
        assert self.across is not None
        return self.across.process(self.copula)

    def pad_to_all_parameters(self, margin: int, matrix: Any) -> Any:
        """Return a sparse matrix with a column for each of the model's parameters, from one for a single margin's.

        `matrix` has a column for each parameter of the margin at this position. The columns that are added are zero.
        """
        matrix = sparse.csr_array(matrix)
        first_column = sum(marginal.vector.size for marginal in self.marginals[:margin])
        shape = (matrix.shape[0], self.vector.size)
        return sparse.csr_array((matrix.data, matrix.indices + first_column, matrix.indptr), shape)

    def copula_on(self, block: Block, move: Array | None = None) -> Copula:
        """Return the copula for these rows. If it has a formula, that parameter has a value for each row.

        `move` serves finite differences. It has a number for each estimated parameter of the copula, which is added to
        that parameter's linear predictor, on the scale where its range is the whole line.
        """
        if self.copula_formula is not None:
            return self.copula_formula.copula_on(block, move)
        if move is None or not move.any():
            return self.copula
        return perturb_parameters(self.copula, self.dim, self.free_indices, move)

    def temper_change(self, change: Array, covariance: Covariance) -> Array:
        """Return a random change of the parameter vector, made plausible for parameters near an end of their range.

        In the vector, a parameter is mapped to the whole line, as log(θ − 1) for a θ above 1. Near an end that scale
        stretches without limit, and a normal draw on it would throw a θ of 1.003 ± 0.01 to 2. So such a parameter is
        drawn as normal in its distance from the end, or in 1/θ if the end is infinite. The distance is then multiplied
        by 1 + δ in place of exp(δ), where δ is the drawn change of its log. That factor is at least 0.05. A parameter
        counts as near an end if it has no formula, its range has an end, and its variance in the vector is above 1.
        Other parameters keep their changes.

        Args:
            change: A draw from the normal distribution with mean zero and this covariance.
            covariance: The covariance of the estimates. A large variance shows that a parameter is near an end.
        """
        is_near_end = self._is_bounded_constant & (covariance.variances() > _NEAR_END_VARIANCE)
        # The middle of a range is at zero, so this is the direction away from the nearer end.
        inwards = -np.sign(self.vector[is_near_end])
        distance_ratio = np.maximum(1 + inwards * change[is_near_end], _MIN_DISTANCE_RATIO)

        tempered_change = change.copy()
        tempered_change[is_near_end] = inwards * np.log(distance_ratio)
        return tempered_change

    @cached_property
    def _is_bounded_constant(self) -> Array:
        """Return, for each entry of the vector, whether it is a parameter without a formula whose range has an end."""
        predictors = self.predictors
        is_bounded = [isinstance(predictor, Constant) and predictor.link.interval != REAL for predictor in predictors]
        return np.repeat(is_bounded, [predictor.maps.size for predictor in predictors])

    def reporting_jacobian(self) -> Any:
        """Return the sparse Jacobian of the parameters that users see by the vector, for the delta method."""
        return sparse.csr_array(sparse.block_diag([predictor.reporting for predictor in self.predictors]))
