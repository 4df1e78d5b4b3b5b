"""The sandwich's sums for two normal or gamma margins on factors, in one compiled pass that keeps nothing of a row.

A *cell* is one combination of the levels of all the factors. Within a cell, every row has the same design and the same
mean. So the sums over rows that the sandwich needs can be added up by cell, and taken through the designs afterwards.

The kernel works with five *raw scores* on each row. With v = y − μ for a normal and v = log(y/μ) for a gamma:

    a margin's location     v for a normal, and y/μ − 1 for a gamma
    a margin's dispersion   half the row's deviance, less the mean of that
    the copula              the derivative of the log density by the parameter θ

The score by a predictor is its raw score times a factor that is the same throughout a cell.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import FlippedScale, Scale
from mglm.base.copula import Copula
from mglm.base.interval import from_free_derivative, to_free
from mglm.base.link import mean_of
from mglm.base.parameters import ranges_of, value_of
from mglm.copulas.compiled import has_point_kernel, kernel_of, scale_of
from mglm.copulas.rotation import Rotated, unrotated
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import Source
from mglm.design.encodings import Factor
from mglm.design.groups import row_keys
from mglm.design.products import CONSTANT_PIECES, Pieces, cross_product_sums
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.traits import traits
from mglm.estimation.dependence.score_sums import PooledScores, ScoreSums
from mglm.estimation.margins.cells import block_of_cells
from mglm.estimation.margins.result import MarginResult
from mglm.kernels import native
from mglm.numerics import Array

# Every block returns a dozen sums for each cell, so the cells must be few.
_MAX_CELLS = 8192

# The numbers of the raw scores. Sides 1 and 2 are the two arguments of the unrotated copula.
_LOCATION_1, _DISPERSION_1, _LOCATION_2, _DISPERSION_2, _COPULA = range(5)
_RAW_SCORES_OF_SIDES = ((_LOCATION_1, _DISPERSION_1), (_LOCATION_2, _DISPERSION_2))

# The sums of the kernel `cell_sums` (kernels/cpp/cells.hpp) form one vector. The pair (a, b) stands for the sum of
# raw score a times raw score b. The pair (_DERIVATIVE, b) stands for the sum of the derivative of the copula's score by
# b's parameter, which is a location, the log of a dispersion, or θ.
_DERIVATIVE = -1
# The vector has these sums for each cell in turn, each time followed by the cell's number of rows.
_SUMS_BY_CELL = [
    (_LOCATION_1, _LOCATION_1),
    (_LOCATION_1, _DISPERSION_1),
    (_LOCATION_1, _LOCATION_2),
    (_LOCATION_1, _DISPERSION_2),
    (_LOCATION_2, _COPULA),
    (_DISPERSION_1, _LOCATION_2),
    (_LOCATION_2, _LOCATION_2),
    (_LOCATION_2, _DISPERSION_2),
    (_LOCATION_1, _COPULA),
    (_DERIVATIVE, _LOCATION_1),
    (_DERIVATIVE, _LOCATION_2),
]
# Then come these sums over all cells. They involve no location, and so need no design but an intercept.
_OVERALL_SUMS = [
    (_DISPERSION_1, _DISPERSION_1),
    (_DISPERSION_1, _DISPERSION_2),
    (_DISPERSION_2, _DISPERSION_2),
    (_DISPERSION_1, _COPULA),
    (_DISPERSION_2, _COPULA),
    (_COPULA, _COPULA),
    (_DERIVATIVE, _DISPERSION_1),
    (_DERIVATIVE, _DISPERSION_2),
    (_DERIVATIVE, _COPULA),
]
# Last come the copula's score, its log-likelihood, and the number of responses beyond the edges of the uniforms. These
# are positions in the vector, counted from its end.
_SCORE, _LOGLIK, _N_EXTREME = range(-3, 0)
_FIRST_OVERALL = _SCORE - len(_OVERALL_SUMS)
_SQUARED_SCORE = _FIRST_OVERALL + _OVERALL_SUMS.index((_COPULA, _COPULA))
_HESSIAN = _FIRST_OVERALL + _OVERALL_SUMS.index((_DERIVATIVE, _COPULA))

# The longest step in θ over which sums are extrapolated, on the scale where its range is the whole line. Over so short
# a step the sums change by a few percent at most.
_MAX_EXTRAPOLATED_STEP = 0.02
# The subsample gives that change to a few percent of itself, if its own sums are within this share of all the rows'.
_MAX_SUBSAMPLE_ERROR = 0.08


class _CellPredictor(NamedTuple):
    """One predictor of a margin, η or log φ, on every cell. A number is one value for all cells, or one for each.

    Attributes:
        side: Which argument of the unrotated copula the margin is: 0 or 1.
        is_mean: Whether this is the predictor of the mean, and not of the dispersion.
        pieces: The predictor's design, with a row for each cell.
        score_factor: The factor that turns the kernel's raw score into the score by this predictor.
        parameter_derivative: The derivative by this predictor of the kernel's parameter, a location or log φ.
        row_information: One row's expected information on this predictor.
    """

    side: int
    is_mean: bool
    pieces: Pieces
    score_factor: Any
    parameter_derivative: Any
    row_information: Any

    @property
    def raw_score(self) -> int:
        """Return the number that this predictor has among the kernel's raw scores."""
        location, dispersion = _RAW_SCORES_OF_SIDES[self.side]
        return location if self.is_mean else dispersion


class _MarginOnCells:
    """A fitted normal or gamma margin on every possible cell, in the form that the kernel needs.

    Attributes:
        spec: The specification of the margin's GLM.
        pivot: The distribution of a response's distance from its location, which is the same in all cells.
        locations: Each cell's location: μ for a normal, and log μ for a gamma.
        table: The look-up table from that distance to the copula's scale, or None if there is none.
        half_mean_deviance: The mean of half a row's deviance, which centres the raw score of the dispersion.
        predictors: The predictor of the mean, and that of the dispersion unless it is fixed.
    """

    def __init__(self, marginal: Marginal, cells: Block, scale: Scale, side: int) -> None:
        """Work out the margin's mean, and the factors of its scores, on a block that has a row for each cell.

        A cell is one combination of the levels of all the factors. A raw score is y − μ for a normal's mean, y/μ − 1
        for a gamma's, and half the deviance less its mean for a dispersion. `scale` is the function of log u on which
        the copula works, and `side` says which of the copula's arguments this margin is. With m the location and φ the
        dispersion, the score by η is the raw score times (dm/dη)/φ, and the information on η is (dm/dη)²/φ. The score
        by log φ is the raw score over φ.
        """
        glm = marginal.main_glm
        self.spec = glm.spec
        family_traits = traits(glm.spec.family)
        assert family_traits.power_variance_density is not None
        dispersion = glm.parameters["dispersion"]
        eta = glm.mean_predictor.eta(cells)
        mu = mean_of(glm.spec.link, eta)

        self.pivot = marginal.pivot(glm.parameters)
        self.locations = self.pivot.location(mu)
        self.table = self.pivot.pieces_with_dispersion_derivative(scale)
        self.half_mean_deviance, dispersion_information = family_traits.power_variance_density.expected_half_deviance(
            dispersion
        )

        location_by_eta = glm.spec.link.inverse_derivative(eta)
        if not family_traits.is_normal:
            location_by_eta = location_by_eta / mu
        mean_design, *dispersion_designs = (predictor.pieces(cells) for predictor in glm.predictors)
        mean_predictor = _CellPredictor(
            side,
            is_mean=True,
            pieces=mean_design,
            score_factor=location_by_eta / dispersion,
            parameter_derivative=location_by_eta,
            row_information=location_by_eta**2 / dispersion,
        )
        self.predictors = [mean_predictor]
        # A dispersion that is fixed has no predictor.
        if dispersion_designs:
            dispersion_predictor = _CellPredictor(
                side,
                is_mean=False,
                pieces=dispersion_designs[0],
                score_factor=1 / dispersion,
                parameter_derivative=1.0,
                row_information=dispersion_information,
            )
            self.predictors.append(dispersion_predictor)

    def kernel_argument(self, block: Block, cell_of_row: Array) -> Any:
        """Return this margin's responses on a block, with each row's cell, as the compiled kernel takes them."""
        y = self.spec.informative_rows(block).y
        look_up = self.pivot.kernel_argument(np.asarray(self.table), y, self.locations, cell_of_row)
        is_gamma = not self.pivot.is_normal
        return native().CellMargin(look_up, is_gamma, self.half_mean_deviance)


class _CopulaArgument(NamedTuple):
    """One argument of the unrotated copula: the uniform u of margin number `margin`, or 1 − u if `is_flipped`.

    It stands in for a margin's bounds in `Rotated.inner_box`, to learn what a rotation does with that margin.
    """

    margin: int
    is_flipped: bool = False

    def flipped(self) -> "_CopulaArgument":
        """Return the argument with u and 1 − u exchanged."""
        return _CopulaArgument(self.margin, not self.is_flipped)


class _SearchPass(NamedTuple):
    """One pass of the search over all rows: the copula that it tried, and the kernel's vector of sums there."""

    copula: Copula
    sums: Array


class CellPass:
    """A pass by cells for two margins and a one-parameter copula, at any value of that parameter.

    A cell is one combination of the levels of all the factors. One pass gives the derivatives that the search needs,
    and all the sums for the sandwich covariance. So the search's last pass is kept, and usually saves the sandwich a
    pass of its own.

    Attributes:
        factors: The factors of both margins, whose combinations are the cells.
        data: The rows, with their subsample if they are many.
        n_obs: The number of rows, with their repeats.
        parameter_range: The range of the copula's parameter.
        sides: The two margins, in the order of the unrotated copula's arguments.
        predictors: The predictors of both margins, in the order of the model's parameters.
    """

    def __init__(
        self, marginals: Sequence[Marginal], copula: Copula, factors: list[Factor], data: PreparedData, n_obs: int
    ) -> None:
        """Lay out both fitted margins on every combination of the `factors`, as arguments of the unrotated copula."""
        self.factors = factors
        self.data = data
        self.n_obs = n_obs
        self.parameter_range = ranges_of(copula, 2)[0]
        self._last_search_pass: _SearchPass | None = None

        # The kernel knows no rotations, so the margins are swapped and flipped for it.
        arguments: Any = [_CopulaArgument(margin=0), _CopulaArgument(margin=1)]
        if isinstance(copula, Rotated):
            arguments = copula.inner_box(arguments)

        n_cells = prod(factor.size for factor in factors)
        cells = block_of_cells(factors, np.arange(n_cells))
        copula_scale = scale_of(copula)
        side_by_margin: dict[int, _MarginOnCells] = {}
        for side, argument in enumerate(arguments):
            scale = FlippedScale(copula_scale) if argument.is_flipped else copula_scale
            side_by_margin[argument.margin] = _MarginOnCells(marginals[argument.margin], cells, scale, side)
        self.sides = [side_by_margin[argument.margin] for argument in arguments]
        self.predictors = [*side_by_margin[0].predictors, *side_by_margin[1].predictors]

    @classmethod
    def of(cls, margins: Sequence[MarginResult], copula: Copula, data: PreparedData, n_obs: int) -> "CellPass | None":
        """Return the compiled pass by cells for these fitted margins and this copula, or None where it does not apply.

        That pass adds up the copula's derivatives and the sandwich's sums for each cell, which is one combination of
        levels. It needs two normal or gamma margins on factors alone, with few combinations of levels, and a
        one-parameter copula that has a kernel. `n_obs` is the number of rows in `data`, with their repeats.
        """
        if len(margins) != 2 or not has_point_kernel(copula):
            return None
        if not all(_can_sum_by_cell(margin, n_obs) for margin in margins):
            return None

        marginals = [margin.marginal for margin in margins]
        # A factor that both margins have counts once.
        by_signature = {
            factor.signature: factor for marginal in marginals for factor in marginal.main_glm.design.factors
        }
        factors = list(by_signature.values())
        if prod(factor.size for factor in factors) > _MAX_CELLS:
            return None

        cell_pass = cls(marginals, copula, factors, data, n_obs)
        if any(side.table is None for side in cell_pass.sides):
            return None
        return cell_pass

    @property
    def saw_no_extreme_rows(self) -> bool:
        """Return whether the search has made a pass, and found no response beyond the 1e-10 tails of its margin."""
        return self._last_search_pass is not None and not self._last_search_pass.sums[_N_EXTREME]

    def _kernel_sums(self, copula: Copula, source: Source[Block]) -> Array:
        """Return the kernel's vector of sums for this copula, from one pass over the rows of `source`."""
        return source.reduce(partial(_kernel_sums_of_block, copula, self.sides, self.factors))

    def loglik_and_derivatives(self, copula: Copula) -> Array | None:
        """Return the copula's log-likelihood on all rows, with its first and second derivative by θ, for the search.

        The pass also adds up what the sandwich needs, and keeps it. The result is None if the kernel does not take
        every row, which shows as a sum that is not finite. It is also None if the rows are too few to have a subsample,
        since separate passes then cost less.
        """
        if self.data.search_sample is None:
            return None
        sums = self._kernel_sums(copula, self.data.source)
        if not np.isfinite(sums).all():
            return None
        self._last_search_pass = _SearchPass(copula, sums)
        return sums[[_LOGLIK, _SCORE, _HESSIAN]]

    def sandwich_sums(self, copula: Copula) -> ScoreSums | None:
        """Return the sums over all rows for the sandwich covariance, at the fitted `copula`.

        They are extrapolated from the search's last pass if that is near enough, and are then approximate. Otherwise
        they come from a new pass. The result is None if the kernel does not take every row. The caller must then make
        the general pass, which gives the same sums.
        """
        sums = self._extrapolate_last_search_pass(copula)
        if sums is None:
            sums = self._kernel_sums(copula, self.data.source)
        if not np.isfinite(sums).all():
            return None
        dtheta_dz = from_free_derivative(self.parameter_range, value_of(copula, 2, 0))
        return _sandwich_sums(self.predictors, dtheta_dz, sums)

    def _extrapolate_last_search_pass(self, fitted_copula: Copula) -> Array | None:
        """Return the sums over all rows at the fitted copula without a new pass over them, or None if that is unsafe.

        The sums S are the products of scores, and the derivatives, from which the sandwich covariance is made. The
        search made its last pass over all rows at a parameter θ₀, and then took one more short step to the estimate θ̂.
        The change of S over that step is measured on the subsample, which is cheap. This is the difference estimator
        of survey sampling:

            S_all(θ̂) ≈ S_all(θ₀) + w · S_subsample(θ̂) − w · S_subsample(θ₀),   w = all rows / rows in the subsample.

        It is used only if the step is short, and if the subsample is typical of all rows at θ₀. With None, the caller
        makes a full pass at θ̂.
        """
        last_pass = self._last_search_pass
        subsample = self.data.search_sample
        if last_pass is None or subsample is None:
            return None

        # The step from θ₀ to θ̂ is measured on the scale where the parameter's range is the whole line.
        z_of_last_pass = to_free(self.parameter_range, value_of(last_pass.copula, dim=2, index=0))
        z_of_estimate = to_free(self.parameter_range, value_of(fitted_copula, dim=2, index=0))
        is_short_step = abs(z_of_estimate - z_of_last_pass) < _MAX_EXTRAPOLATED_STEP
        if not is_short_step:
            return None

        weight = self.n_obs / subsample.reduce(lambda block: block.n_rows_with_repeats)
        subsample_sums_before = weight * self._kernel_sums(last_pass.copula, subsample)

        # The subsample is judged on the copula's squared score and Hessian, which are the sandwich's meat and bread.
        meat_and_bread = [_SQUARED_SCORE, _HESSIAN]
        relative_errors = subsample_sums_before[meat_and_bread] / last_pass.sums[meat_and_bread] - 1
        is_typical = (np.abs(relative_errors) < _MAX_SUBSAMPLE_ERROR).all()
        if not is_typical:
            return None

        subsample_sums_after = weight * self._kernel_sums(fitted_copula, subsample)
        return last_pass.sums + subsample_sums_after - subsample_sums_before


def _kernel_sums_of_block(copula: Copula, sides: list[_MarginOnCells], factors: list[Factor], block: Block) -> Array:
    """Return the compiled kernel's sums on one block as one vector: those of each cell, and then those over all cells.

    `sides` are the two margins, and the cells are the combinations of the `factors`. The kernel is looked up here,
    since it cannot be sent to another process. If the copula has none at this parameter, the result is NaN.
    """
    kernel = kernel_of(unrotated(copula), 2)
    if kernel is None:
        return np.array([np.nan])

    if factors:
        owner = sides[0].spec.owner
        cell_of_row = np.asarray(row_keys(factors, block, owner))
    else:
        cell_of_row = np.zeros(block.n_rows, np.int8)
    first, second = (side.kernel_argument(block, cell_of_row) for side in sides)
    by_cell, overall = kernel.compiled.cell_sums(kernel.theta, first, second, block.repeat_counts)
    return np.append(by_cell, overall)


def _can_sum_by_cell(margin: MarginResult, n_obs: int) -> bool:
    """Return whether the pass by cells can take this fitted margin, in data of `n_obs` rows.

    The margin must be a normal or a gamma with one dispersion, fitted to every row. Its mean must depend on factors
    alone, so that it is the same throughout a cell, which is one combination of their levels. It may have no exposure,
    weights or offset.
    """
    fit = margin.fits[-1]
    spec = fit.glm.spec
    fits_every_row = fit.n_obs == n_obs and np.isfinite(fit.loglik)
    if not (fits_every_row and spec.has_pivot and spec.has_sufficient_sums):
        return False
    return not (fit.glm.design.has_covariates or spec.has_offset)


def _unpack_by_cell(kernel_sums: Array) -> tuple[Array, dict[tuple[int, int], Array]]:
    """Return each cell's number of rows, and each cell's sum for every pair of raw scores, from the kernel's vector.

    A cell is one combination of the levels of all the factors. A raw score is a row's score without the factor that is
    constant in its cell. The keys with `_DERIVATIVE` hold derivatives of the copula's score. A sum that the kernel has
    only over all cells is shared among the cells in proportion to their rows. Such a sum is only ever taken through an
    intercept, which adds the shares up again.
    """
    by_cell = kernel_sums[:_FIRST_OVERALL].reshape(-1, len(_SUMS_BY_CELL) + 1)
    *sum_columns, n_rows = by_cell.T
    sums = dict(zip(_SUMS_BY_CELL, sum_columns, strict=True))
    for pair, total in zip(_OVERALL_SUMS, kernel_sums[_FIRST_OVERALL:_SCORE], strict=True):
        sums[pair] = total * n_rows / n_rows.sum()
    return n_rows, sums


def _sandwich_sums(predictors: Sequence[_CellPredictor], dtheta_dz: float, kernel_sums: Array) -> ScoreSums:
    """Return the sums for the sandwich covariance of a two-stage fit, from the kernel's sums by cell.

    Each has the form Σ x_k x_lᵀ w over the cells, for the designs x of two predictors. A cell is one combination of the
    levels of all the factors. The weight w is the cell's information, its sum of products of two scores, or its sum of
    the derivative of the copula's score by a margin's predictor.

    Args:
        predictors: The margins' predictors, in the model's order. The copula's parameter is numbered after them.
        dtheta_dz: The derivative of the copula's parameter θ by z, which is θ on the scale where its range is the whole
            line. The kernel's derivatives are by θ, and the result's are by z.
        kernel_sums: The kernel's vector of sums over all rows.
    """
    n_rows, raw_sums = _unpack_by_cell(kernel_sums)

    def cross_product(first: Pieces, second: Pieces, cell_weights: Array) -> Any:
        # An empty cell may have no valid mean.
        return cross_product_sums(first, second, np.where(n_rows > 0, cell_weights, 0.0))

    # The bread: the margins' information, and the derivatives of the copula's score by their predictors and by z.
    information = {}
    coupling = {}
    for k, predictor in enumerate(predictors):
        information[k, k] = cross_product(predictor.pieces, predictor.pieces, n_rows * predictor.row_information)
        score_derivative = raw_sums[_DERIVATIVE, predictor.raw_score] * dtheta_dz * predictor.parameter_derivative
        coupling[k] = cross_product(CONSTANT_PIECES, predictor.pieces, score_derivative)
    copula_hessian = np.array([[kernel_sums[_HESSIAN] * dtheta_dz**2]])

    # The meat: the products of every pair of scores, with the copula's last.
    raw_scores = [predictor.raw_score for predictor in predictors] + [_COPULA]
    score_factors = [predictor.score_factor for predictor in predictors] + [dtheta_dz]
    designs = [predictor.pieces for predictor in predictors] + [CONSTANT_PIECES]
    products_by_cell = {}
    products = {}
    for i, j in combinations_with_replacement(range(len(raw_scores)), 2):
        lower, higher = sorted([raw_scores[i], raw_scores[j]])
        products_by_cell[i, j] = raw_sums[lower, higher] * score_factors[i] * score_factors[j]
        products[i, j] = cross_product(designs[i], designs[j], products_by_cell[i, j])

    pooled = _pooled_scores(predictors, n_rows, products_by_cell)
    return ScoreSums(information, products, copula_hessian, coupling, pooled)


def _pooled_scores(
    predictors: Sequence[_CellPredictor], n_rows: Array, products_by_cell: dict[tuple[int, int], Array]
) -> PooledScores:
    """Return the sums from which the correlations of the margins' scores are estimated, with all rows in one stratum.

    A score's variance is taken to be in proportion to w, which is the row's information for a mean, and 1 for a
    dispersion. For each pair of predictors the sums are Σ sᵢsⱼ and Σ √(wᵢwⱼ). Between the two margins there is also
    Σ xᵢxⱼᵀ √(wᵢwⱼ), for the designs x.

    Args:
        predictors: The margins' predictors, in the model's order.
        n_rows: The number of rows in each cell, which is one combination of the factors' levels.
        products_by_cell: Each cell's Σ sᵢsⱼ, for the scores of predictors i ≤ j.
    """
    is_occupied = n_rows > 0
    row_informations = []
    root_variances: list[Any] = []
    for predictor in predictors:
        # An empty cell may have no valid mean.
        row_information = np.where(is_occupied, predictor.row_information, 0.0)
        row_informations.append(row_information)
        root_variances.append(np.sqrt(row_information) if predictor.is_mean else 1.0)

    stratum = 0
    shape = (1, len(predictors), len(predictors))
    products = np.zeros(shape)
    overlaps = np.zeros(shape)
    grams = {}
    for i, j in combinations_with_replacement(range(len(predictors)), 2):
        cell_weights = n_rows * root_variances[i] * root_variances[j]
        products[stratum, i, j] = products[stratum, j, i] = products_by_cell[i, j][is_occupied].sum()
        overlaps[stratum, i, j] = overlaps[stratum, j, i] = cell_weights.sum()
        if predictors[i].side != predictors[j].side:
            grams[stratum, i, j] = cross_product_sums(predictors[i].pieces, predictors[j].pieces, cell_weights)

    total_information = np.diag([n_rows @ row_information for row_information in row_informations])
    return PooledScores(products, overlaps, total_information, grams)
