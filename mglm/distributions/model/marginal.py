"""One response's model: a GLM, or one GLM for the occurrence of a claim and one for its amount."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.base.bounds import Bounds, Box, DeferredPoints, Scale
from mglm.base.family import has_dispersion
from mglm.data.block import Block
from mglm.design.products import scatter_rows, sparse_model_matrix
from mglm.design.terms import Encoding
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.lazy_glm import LazyGlm
from mglm.distributions.model.movable import MovableGlm
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.argument_tables import ArgumentTables
from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.distributions.univariate.lazy_pivots import LazyPivot
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.distributions.univariate.pivots import Pivot, PivotBounds
from mglm.engine.predictor import split_by_sizes
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.lazy import RowValues, evaluated, has_lazy_columns
from mglm.numerics.special import product_or_none

# Below this many rows, building a table costs more than it saves.
MIN_ROWS_FOR_TABLE = 3000
# The step of a central difference in a predictor, for a quantity that has all its digits.
DIFFERENCE_STEP = 1e-5


class PerturbedSides(NamedTuple):
    """A response's bounds log F(y−) and log F(y), with one predictor moved each way for a central difference.

    Attributes:
        forward: The bounds after a step up in the predictor.
        backward: The bounds after a step down.
        scaled_design: The predictor's model matrix with each row divided by twice its step, as a sparse (rows,
            coefficients) matrix. A row's forward value less its backward value, times this, is its gradient.
    """

    forward: Bounds
    backward: Bounds
    scaled_design: Any


class _PredictorPerturbation(NamedTuple):
    """The distributions of a margin's GLMs, with one predictor of one GLM moved each way for a central difference.

    Attributes:
        movable: The GLM whose predictor is moved.
        predictor_index: The position of that predictor in its GLM. Zero is μ's.
        forward: The distribution of each of the margin's GLMs, after a step up.
        backward: The same after a step down.
    """

    movable: MovableGlm
    predictor_index: int
    forward: list[GlmDistribution]
    backward: list[GlmDistribution]


@dataclass(frozen=True, eq=False)
class Marginal:
    """The model of one response, with values for all its parameters.

    Attributes:
        glms: The one GLM; or, in a two-part margin, the GLM of a claim's occurrence and then that of its amount.
        _pivots: The distribution of the pivot for each set of parameters that has been needed, with its tables.
        _argument_tables: The tables for a copula's arguments that have been needed.
    """

    glms: tuple[Glm, ...]
    _pivots: dict[tuple[float, ...], Pivot] = field(default_factory=dict, repr=False)
    _argument_tables: dict[Hashable, ArgumentTables | None] = field(default_factory=dict, repr=False)

    @property
    def main_glm(self) -> Glm:
        """Return the margin's only GLM, or the GLM of the amount if the margin has two parts."""
        return self.glms[-1]

    @property
    def name(self) -> str:
        """Return the name of the margin, by which results refer to its response."""
        return self.main_glm.spec.name

    @property
    def _has_two_parts(self) -> bool:
        """Return whether the margin has one GLM for the occurrence of a claim, and another for its amount."""
        return len(self.glms) == 2

    @property
    def vector(self) -> Array:
        """Return the free parameters of all the margin's GLMs, end to end."""
        return np.concatenate([glm.vector for glm in self.glms])

    def at(self, vector: Array) -> "Marginal":
        """Return a copy whose parameters are taken from this vector, which has those of its GLMs end to end."""
        glm_vectors = split_by_sizes(vector, [glm.vector for glm in self.glms])
        return Marginal(tuple(glm.at(part) for glm, part in zip(self.glms, glm_vectors, strict=True)))

    @property
    def encodings(self) -> list[Encoding]:
        """Return how each covariate is coded, such as by levels or by a spline, in all the margin's formulas."""
        encodings: list[Encoding] = []
        for glm in self.glms:
            for predictor in glm.formula_predictors:
                encodings += predictor.design.inputs
        return encodings

    @property
    def can_be_zero(self) -> bool:
        """Return whether P(Y = 0) is positive: the margin has two parts or an atom at zero, and is not truncated."""
        spec = self.main_glm.spec
        if spec.truncated is not None:
            return False
        if self._has_two_parts:
            return True
        return traits(spec.family).has_atoms and spec.family.support.low == 0

    def inputs(self, for_mean: bool = False) -> list[Variable]:
        """Return the variables that new rows must have, each once, and each to be read as it was at the fit.

        With `for_mean`, only the mean of the response is wanted, which may not need the prior weights.
        """
        variables: list[Variable | None] = []
        for glm in self.glms:
            spec = glm.spec
            for predictor in glm.formula_predictors:
                variables += [encoding.variable for encoding in predictor.design.inputs]
            variables += [*spec.offsets, spec.exposure, spec.truncated]

            # Weights change the distribution only through a dispersion, and the mean only if that is not μ itself.
            needs_only_mu = for_mean and spec.mean_needs_only_mu
            if has_dispersion(spec.family) and not needs_only_mu:
                variables.append(spec.weights)
        return [variable for variable in dict.fromkeys(variables) if variable is not None]

    # On new rows.

    def distribution(self, block: Block) -> ExplicitDistribution:
        """Return the distribution of the response on these rows, which are checked against what the fit saw."""
        return response_distribution([glm.distribution(glm.new_rows(block)) for glm in self.glms])

    def gradient(
        self, block: Block, functional: Callable[[ExplicitDistribution], Array], step: float = DIFFERENCE_STEP
    ) -> Any:
        """Return the gradient of a quantity, such as each row's mean, by all the margin's parameters.

        The derivative by each linear predictor is a central difference. The chain rule takes it to the coefficients.

        Args:
            block: The new rows.
            functional: Takes the response's distribution on those rows to one number for each row.
            step: The relative size of the central differences.

        Returns:
            A sparse (rows, parameters) matrix.
        """
        movables = [MovableGlm(glm, glm.new_rows(block), step) for glm in self.glms]
        gradients = []
        for movable, k, forward, backward in _perturb_each_predictor(movables):
            derivatives = (functional(response_distribution(forward)) - functional(response_distribution(backward))) / (
                2 * movable.steps[k]
            )
            gradients.append(
                sparse_model_matrix(movable.pieces[k], movable.glm.maps[k], block.n_rows) * derivatives[:, None]
            )
        return sparse.hstack(gradients, format="csr")

    # On rows whose responses have been observed.

    def observed_rows(self, block: Block) -> GlmRows:
        """Return the rows that say something of the response: it is not missing, and they have exposure and weight."""
        return self.glms[0].spec.informative_rows(block)

    def check_observed(self, block: Block) -> None:
        """Raise an error if the fit cannot rate some observed row, such as one with a level that it did not see.

        Each GLM checks only the rows that it would be fitted to.
        """
        for glm in self.glms:
            glm.new_rows(glm.spec.informative_rows(block).block)

    def loglik(self, block: Block) -> Array:
        """Return each row's log-likelihood, with its weight and its repeats. It is the sum over the margin's GLMs.

        A row that says nothing of the response gets zero.
        """
        logliks = np.zeros(block.n_rows)
        for glm in self.glms:
            rows = glm.spec.informative_rows(block)
            glm_logliks = glm.distribution(rows).loglik(rows.y, rows.censored)
            weights = likelihood_weights(glm.spec.family, rows)
            logliks += scatter_rows(product_or_none(glm_logliks, weights), rows.index, block.n_rows)
        return logliks

    def cdf(self, block: Block) -> Array:
        """Return P(Y ≤ y) at each row's recorded response y. On a censored row, y is the limit.

        It is NaN on a row whose response is missing, or that has no exposure or no weight. In a two-part margin, a
        weight of zero gives NaN only on a row with a claim.
        """
        rows_by_glm = [glm.spec.informative_rows(block) for glm in self.glms]
        first_rows = rows_by_glm[0]
        main_rows = rows_by_glm[-1]
        distributions = self._glm_distributions(rows_by_glm)
        main_bounds = distributions[-1].bounds(main_rows.y)
        _, log_cdf = _bounds_on_block(main_bounds, distributions, rows_by_glm, block.n_rows)

        is_known = scatter_rows(np.ones(first_rows.y.size, bool), first_rows.index, block.n_rows)
        if self._has_two_parts:
            # A claim that has no weight is not among the rows of the amounts, so its amount is not known.
            is_claim_without_amount = scatter_rows(first_rows.y > 0, first_rows.index, block.n_rows)
            is_claim_without_amount[main_rows.index] = False
            is_known &= ~is_claim_without_amount
        return np.where(is_known, np.exp(log_cdf), np.nan)

    def _glm_distributions(self, rows_by_glm: Sequence[GlmRows]) -> list[GlmDistribution]:
        """Return the distribution of each of the margin's GLMs, on that GLM's rows."""
        return [glm.distribution(rows) for glm, rows in zip(self.glms, rows_by_glm, strict=True)]

    def pivot(self, parameters: Mapping[str, float]) -> Pivot:
        """Return the distribution of the response's pivot, such as log(y / μ), for these parameters besides μ.

        It is kept, so that all blocks share its tables.
        """
        return self._pivots.setdefault(tuple(parameters.values()), Pivot(self.main_glm.spec.family, parameters))

    def argument_tables(self, pivot: LazyPivot, scale: Scale, is_flipped: bool) -> ArgumentTables | None:
        """Return the tables from this margin's `pivot` to a copula's scale, which all blocks share; or None."""
        precisions = pivot.possible_precisions
        if precisions is None or self.main_glm.spec.truncated is not None:
            return None
        key = (precisions.size, scale, is_flipped)
        if key not in self._argument_tables:
            self._argument_tables[key] = ArgumentTables.of(pivot.is_gamma, precisions, scale, is_flipped)
        return self._argument_tables[key]

    def locations(self, rows: GlmRows) -> RowValues:
        """Return what the pivot subtracts on each row: μ or log μ. It is lazy if it is the linear predictor."""
        glm = self.main_glm
        if glm.spec.eta_is_location and has_lazy_columns():
            return glm.mean_predictor.lazy_eta(rows.block, rows.offset)
        return self.pivot(glm.parameters).location(glm.mu(rows))

    def _log_cdf(self, rows: GlmRows) -> Array:
        """Return log F(y) on these rows, for a continuous response that has one GLM."""
        lazy_glm = LazyGlm.of(self.main_glm, rows)
        if lazy_glm is None:
            return self.main_glm.distribution(rows).log_cdf(rows.y)
        return evaluated([lazy_glm.log_uniforms(is_flipped=False).value], rows.y.size)[0]

    def side(self, block: Block, distributions: Sequence[GlmDistribution] | None = None) -> Bounds:
        """Return the bounds of each row's log uniform, log F(y−) and log F(y) for its response y, for a copula.

        A censored row's upper bound is log 1 = 0. A row that says nothing of the response gets −∞ and 0.

        Args:
            block: The rows, with their responses.
            distributions: One for each of the margin's GLMs, on that GLM's rows, to use in place of the fitted ones.
        """
        rows_by_glm = [glm.spec.informative_rows(block) for glm in self.glms]
        main_rows = rows_by_glm[-1]
        all_are_observed_exactly = main_rows.index is None and main_rows.censored is None
        if all_are_observed_exactly and main_rows.y.size >= MIN_ROWS_FOR_TABLE:
            if self.main_glm.spec.has_pivot:
                return self._side_by_pivot(main_rows, distributions)
            if self.main_glm.spec.is_continuous and distributions is None:
                return DeferredPoints(block.n_rows, partial(self._log_cdf, main_rows))

        if distributions is None:
            distributions = self._glm_distributions(rows_by_glm)
        lower, upper = distributions[-1].bounds(main_rows.y)
        if main_rows.censored is not None:
            upper = np.where(main_rows.censored, 0.0, upper)
        return Bounds.between(*_bounds_on_block((lower, upper), distributions, rows_by_glm, block.n_rows))

    def _side_by_pivot(self, rows: GlmRows, distributions: Sequence[GlmDistribution] | None) -> PivotBounds:
        """Return each row's log F(y), to be looked up in one table of a pivot such as log(y / μ).

        The last of the `distributions`, if there are any, takes the place of the fitted distribution on these rows.
        """
        if distributions is None:
            return PivotBounds(rows.y, partial(self.locations, rows), self.pivot(self.main_glm.parameters))
        distribution = distributions[-1].untruncated
        pivot = self.pivot(distribution.parameters)
        return PivotBounds(rows.y, partial(pivot.location, distribution.mu), pivot)

    def checked_side(self, block: Block) -> Bounds:
        """Return each row's bounds log F(y−) and log F(y), after refusing any row that the fit cannot rate.

        It is for rows that the fit may not have seen.
        """
        self.check_observed(block)
        return self.side(block)

    def perturbed_sides(self, block: Block, step: float) -> Iterator[PerturbedSides]:
        """Yield, for each predictor in turn, the bounds log F(y−) and log F(y) after a small step up and a step down.

        With them comes the predictor's sparse model matrix, each row of which is divided by twice its step. So the
        difference of any quantity between the two sets of bounds, times that matrix, is the quantity's gradient by the
        coefficients. `step` is the relative size of these central differences.
        """
        movables = [MovableGlm(glm, glm.spec.informative_rows(block), step) for glm in self.glms]
        for movable, k, forward, backward in _perturb_each_predictor(movables):
            # The GLM may use only some rows of the block. The other rows of the matrix are zero.
            rows = movable.rows
            pieces = [piece.on_all_rows(rows.index, block.n_rows) for piece in movable.pieces[k]]
            inverse_widths = scatter_rows(np.ones(rows.y.size) / (2 * movable.steps[k]), rows.index, block.n_rows)
            scaled_design = sparse_model_matrix(pieces, movable.glm.maps[k], block.n_rows) * inverse_widths[:, None]
            yield PerturbedSides(self.side(block, forward), self.side(block, backward), scaled_design)


def box_of_margins(marginals: Sequence[Marginal], block: Block) -> Box:
    """Return the bounds log F(y−) and log F(y) of each of these responses on a block, under its fitted margin."""
    return [marginal.side(block) for marginal in marginals]


def response_distribution(distributions: Sequence[GlmDistribution]) -> ExplicitDistribution:
    """Return a response's distribution, from those of its GLMs on the same rows.

    One GLM gives it directly. Two are the occurrence of a claim and its amount, and make a hurdle distribution.
    """
    if len(distributions) == 1:
        return distributions[0]
    occurrence, positive = distributions
    return Hurdle(occurrence.untruncated, positive)


def _perturb_each_predictor(movables: Sequence[MovableGlm]) -> Iterator[_PredictorPerturbation]:
    """Yield, for each predictor of each GLM in turn, the distributions of all the GLMs after a step up and a step down.

    Only that one predictor moves, as a central difference needs.
    """
    unmoved = [movable.distribution(movable.zero_move) for movable in movables]
    for glm_index, movable in enumerate(movables):
        unit_moves = np.eye(movable.zero_move.size)
        for predictor_index, move in enumerate(unit_moves):
            forward = list(unmoved)
            forward[glm_index] = movable.distribution(move)
            backward = list(unmoved)
            backward[glm_index] = movable.distribution(-move)
            yield _PredictorPerturbation(movable, predictor_index, forward, backward)


def _bounds_on_block(
    main_bounds: tuple[Array, Array],
    distributions: Sequence[GlmDistribution],
    rows_by_glm: Sequence[GlmRows],
    n_rows: int,
) -> tuple[Array, Array]:
    """Return a response's log F(y−) and log F(y) on every row of a block, from those of its main GLM.

    A row that says nothing of the response gets −∞ and 0, the whole interval. In a two-part margin, let p be the
    probability of a claim and G the cdf of its amount. Then a zero has the uniforms up to 1 − p, and an amount has
    F(y) = 1 − p·(1 − G(y)).

    Args:
        main_bounds: log G(y−) and log G(y), where G is the cdf of the main GLM, on that GLM's rows.
        distributions: The distribution of each of the margin's GLMs on its rows. The main GLM is the last.
        rows_by_glm: The rows of the block that each GLM uses.
        n_rows: The number of rows in the block.
    """
    main_lower, main_upper = main_bounds
    main_index = rows_by_glm[-1].index
    if len(rows_by_glm) == 1:
        return scatter_rows(main_lower, main_index, n_rows, -np.inf), scatter_rows(main_upper, main_index, n_rows)

    # At first, every observed row is taken to be a zero.
    occurrence = distributions[0].untruncated
    occurrence_rows = rows_by_glm[0]
    _, log_no_claim = occurrence.log_probabilities
    lower = np.full(n_rows, -np.inf)
    upper = scatter_rows(log_no_claim, occurrence_rows.index, n_rows)

    # A claim has the uniforms from 1 − p to 1. No more is known if its amount has no weight.
    has_claim = scatter_rows(occurrence_rows.y, occurrence_rows.index, n_rows) > 0
    lower[has_claim] = upper[has_claim]
    upper[has_claim] = 0.0

    # A known amount narrows that interval. Rounding must not take it below 1 − p.
    claim_probability = scatter_rows(occurrence.mu, occurrence_rows.index, n_rows)[main_index]
    lowest_log_u = lower[main_index]
    lower[main_index] = np.maximum(np.log1p(claim_probability * np.expm1(main_lower)), lowest_log_u)
    upper[main_index] = np.maximum(np.log1p(claim_probability * np.expm1(main_upper)), lowest_log_u)
    return lower, upper
