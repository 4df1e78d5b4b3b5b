"""The table of cells, and rows in the same form: all that a variance function needs to know of the data.

A cell holds the rows that share all their levels, and the values of any covariates. If their means are equal, the
quasi-score Σ m (y − μ) / V(μ) needs only each cell's total weight m and its weighted mean ȳ. The fit then runs on the
cells, and not on the rows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mglm.base.family import ExponentialFamily, has_unknown_scale
from mglm.data.block import Block, describe_row_by_number
from mglm.data.columns import Column, Labels
from mglm.data.keys import count_rows_by_key
from mglm.data.reductions import kinds_of_coded_rows
from mglm.data.source import Source
from mglm.design.covariates import Covariate
from mglm.design.design import Design
from mglm.design.groups import codes_from_keys, row_keys
from mglm.design.products import Piece, Pieces, linear_predictor
from mglm.design.summation import Summation
from mglm.design.survey import NumericSummary, Survey
from mglm.design.whole_numbers import WholeNumbers
from mglm.distributions.model.rows import GlmRows, GlmSpec
from mglm.distributions.traits import traits
from mglm.numerics import Array
from mglm.numerics.condensed import CondensedNumbers
from mglm.numerics.lazy import RowValues, evaluated, has_lazy_columns, lazy, lazy_product, lazy_totals
from mglm.numerics.special import product_or_none, sum_log

# Up to this many possible cells, each block lists them all. Above it, a block lists only the cells that it occupies.
MAX_DENSE_CELLS = 65_536

# Gives each row's response for one unit of exposure and without its offset, and that response's weight. A weight of
# None stands for 1 on every row.
ResponseAndWeight: TypeAlias = Callable[[GlmRows], tuple[RowValues, Array | None]]


class DensitySums(NamedTuple):
    """The sums over the rows that, with the deviance, give the likelihood of a normal, a gamma or an inverse Gaussian.

    Attributes:
        convex_sum: Σ m c(y), for the weights m and the responses y of one unit of exposure, where c″ = 1/V.
        constant_loglik: The sum of the part of the log-density that holds no parameter.
        weights: The numbers that divide the rows' dispersion: their prior weights, times any exposure.
    """

    convex_sum: float
    constant_loglik: float
    weights: CondensedNumbers

    @classmethod
    def of(cls, spec: GlmSpec, block: Block) -> "DensitySums | None":
        """Return the sums over one block, or None if no such sums give this GLM's likelihood."""
        if not spec.has_sufficient_sums:
            return None
        rows = spec.informative_rows(block)
        repeats = rows.block.repeat_counts
        family_traits = traits(spec.family)
        assert family_traits.power_variance_density is not None
        precision = rows.precision
        if rows.exposure is None and precision is None:
            convex_sum, constant_loglik = family_traits.response_sums(rows.y, repeats)
        elif has_lazy_columns() and family_traits.is_gamma:
            # For the gamma, c(y) is −log y, and the constant is that of the total.
            rate = lazy(rows.y) if rows.exposure is None else lazy(rows.y) / rows.exposure
            (convex_sum,) = -lazy_totals([lazy_product(rate.log(), precision, repeats)], rows.y.size)
            constant_loglik = -sum_log(rows.y, repeats)
        else:
            statistics = family_traits.to_mu_scale(rows.rate)
            convex_sum = family_traits.power_variance_density.convex_sum(statistics, rows.fitting_weights)
            _, constant_loglik = family_traits.response_sums(rows.rate, repeats)
            if rows.exposure is not None:
                constant_loglik -= sum_log(rows.exposure, repeats)

        if precision is None:
            weights = CondensedNumbers(np.ones(1), np.array([rows.block.n_rows_with_repeats]))
        else:
            key = ("condensed", spec.precision_key)
            weights = rows.block.remember(key, lambda: CondensedNumbers.of(precision, repeats))
        # NumPy's floats, unlike Python's, can be divided by zero.
        return cls(np.float64(convex_sum), np.float64(constant_loglik), weights)


@dataclass(eq=False)
class Cells:
    """The data of a quasi-likelihood fit: a mean response and a weight for each cell, or for each single row.

    Attributes:
        pieces: The design on the cells.
        mean: ȳ, the weighted mean response, for one unit of exposure.
        weights: m, the weight of that mean: the sum of exposure × prior weight × repeats.
        offset: The offset in η. Only single rows have one.
        exposure: The exposure of single rows. It is kept only where the variance does not scale with it.
        scatter: Σ m (y − ȳ)² within each cell, if the family has a dispersion.
        density_sums: The sums over the rows that complete the likelihood of a normal, gamma or inverse Gaussian.
            They spare it another pass.
    """

    pieces: Pieces
    mean: Array
    weights: Array
    offset: Array | None = None
    exposure: Array | None = None
    scatter: Array | None = None
    density_sums: DensitySums | None = None
    _response_sums: tuple[Array, ...] | None = field(default=None, repr=False)

    @property
    def response_sums(self) -> tuple[Array, ...]:
        """Return the sums behind Xᵀ(m ȳ), the weighted responses' totals. They are worked out once.

        Each piece of the design has a flat array: Σ m ȳ for each key, times the piece's numeric columns if it has any.
        """
        if self._response_sums is None:
            with Summation(self.mean.size) as summation:
                sums_by_piece = summation.by_keys(self.pieces, lazy_product(self.weights, self.mean))
            self._response_sums = tuple(sums.ravel() for sums in sums_by_piece)
        return self._response_sums

    def eta(self, tables: Sequence[Array]) -> Array:
        """Return each cell's linear predictor, Xβ + offset. `tables` hold β by piece and key."""
        eta = linear_predictor(self.pieces, tables, self.mean.size)
        return eta if self.offset is None else eta + self.offset


def cells_suffice(spec: GlmSpec) -> bool:
    """Return whether the GLM's score on a table of cells is exactly its score on the rows.

    The score must need only the variance function, and all the rows of a cell must have the same mean and variance for
    a unit of exposure.
    """
    rows_differ_within_cells = spec.has_offset or spec.variance_needs_exposure
    return spec.needs_only_variance and not rows_differ_within_cells


class CellLayout(NamedTuple):
    """A design, with the axes of its table of cells: its factors, and any covariates that take few whole values."""

    design: Design
    axes: Sequence[Any]

    @classmethod
    def of(cls, design: Design, survey: Survey) -> "CellLayout | None":
        """Return the layout for a design, given the `survey` of its rows; or None if a covariate can be no axis."""
        axes: list[Any] = list(design.key_axes)
        for covariate in dict.fromkeys(axis for term in design.terms for axis in term.numeric_axes):
            summary = survey.variables[covariate.variable.key] if type(covariate) is Covariate else None
            if not (isinstance(summary, NumericSummary) and summary.is_whole):
                return None
            axes.append(WholeNumbers(covariate.variable, summary.low, int(summary.high - summary.low) + 1))
        return cls(design, axes)

    @property
    def n_cells(self) -> int:
        """Return the number of possible cells, occupied or not."""
        return prod(axis.size for axis in self.axes)


def rows_as_cells(spec: GlmSpec, design: Design, block: Block) -> Cells:
    """Return the block's informative rows as `Cells` of one row each, so that one solver fits rows and cells."""
    rows = spec.informative_rows(block)
    weights = rows.fitting_weights
    if weights is None:
        weights = np.ones(rows.y.size)
    exposure = rows.exposure if spec.variance_needs_exposure else None
    pieces = design.pieces(rows.block)
    y = traits(spec.family).to_mu_scale(rows.rate)
    return Cells(pieces, y, weights, rows.offset, exposure)


def without_offset(spec: GlmSpec, y: Array, weights: Array, offset: Array | None) -> tuple[Array, Array]:
    """Return the responses and their weights, changed so that the GLM no longer needs its offset.

    Under a log link the offset is a factor f = exp(offset) on the mean. If the variance is μᵖ, then y / f with the
    weight m f^(2 − p) has exactly the same score. Under any other link, the offset is subtracted if μ can be negative,
    and is otherwise ignored. In general the result is then only a start for a search.
    """
    if offset is None:
        return y, weights
    if spec.range_of_level_means.low < 0 and not spec.link.multiplicative:
        return y - offset, weights

    # An offset under any other link is ignored, and an unknown power is taken as 1.
    factor = np.exp(offset) if spec.link.multiplicative else 1.0
    variance_power = traits(spec.family).power
    exponent = 1 if variance_power is None else 2 - variance_power
    return y / factor, weights * factor**exponent


def needs_reweighing(spec: GlmSpec) -> bool:
    """Return whether a row's weight in its cell depends on the fit: on its mean, or on the variance's parameters.

    That is so where an exposure or an offset multiplies the mean, unless the variance is a known power of the mean.
    """
    has_known_power = traits(spec.family).power is not None
    return spec.variance_needs_exposure or (spec.has_offset and not has_known_power)


def response_and_weight_at_fit(
    spec: GlmSpec, fitted_means: Callable[[GlmRows], Array], variance_parameters: Mapping[str, float], rows: GlmRows
) -> tuple[Array, Array]:
    """Return each row's response without its offset and exposure, and the weight that it then has at the current fit.

    A cell holds the rows that share all their factor levels. A row's mean is fμ, where μ belongs to its cell, and f is
    exp(offset) times any exposure that the variance does not scale with. Then y / f has the mean μ, and the weight f²
    V(μ) / V(fμ), times the row's own weight and repeats. With those weights, the score on the cells is the score on the
    rows.

    Args:
        spec: The GLM. If it has an offset, its link is the log.
        fitted_means: Gives the rows' current means for one unit of exposure, with their offsets.
        variance_parameters: The parameters of the variance function V.
        rows: The rows to weigh.
    """
    family = spec.family
    assert isinstance(family, ExponentialFamily)
    exposure = rows.exposure if spec.variance_needs_exposure else None
    offset_factor = 1.0 if rows.offset is None else np.exp(rows.offset)
    mu = fitted_means(rows) / offset_factor
    factor = offset_factor if exposure is None else offset_factor * exposure

    variance_weights = (
        factor**2 * family.variance(mu, **variance_parameters) / family.variance(factor * mu, **variance_parameters)
    )
    # An exposure that is in the factor must not weigh the row a second time.
    prior_weights = (
        rows.fitting_weights if exposure is None else product_or_none(rows.weights, rows.block.repeat_counts)
    )
    y = traits(family).to_mu_scale(rows.rate) / offset_factor
    return y, np.asarray(product_or_none(variance_weights, prior_weights))


def _response_and_weight(spec: GlmSpec, rows: GlmRows) -> tuple[RowValues, Array | None]:
    """Return each row's response for one unit of exposure and without its offset, and its weight before any fit.

    A weight of None stands for 1 on every row.
    """
    weights = rows.fitting_weights
    if rows.offset is None and rows.exposure is not None and traits(spec.family).transform is None:
        return lazy_product(rows.y) / rows.exposure, weights
    y = traits(spec.family).to_mu_scale(rows.rate)
    if rows.offset is None:
        return y, weights
    if weights is None:
        weights = np.ones(y.size)
    return without_offset(spec, y, weights, rows.offset)


@dataclass(frozen=True)
class CellSums:
    """Sums of the weights m and the responses y by cell, which add up over blocks.

    Attributes:
        sums: (2 or 3, cells) Σ m, Σ m y and, if the family has a dispersion, Σ m y².
        codes: For each factor, the code of its level in each cell. With None, every possible cell is listed, by key.
    """

    sums: Array
    codes: tuple[Array, ...] | None = None

    def __add__(self, other: "CellSums") -> "CellSums":
        """Return the sums of both tables. If they list only occupied cells, those are matched by their levels."""
        if self.codes is None or other.codes is None:
            return CellSums(self.sums + other.sums)
        codes = [np.concatenate(pair) for pair in zip(self.codes, other.codes, strict=True)]
        return _sum_by_occupied_cell(codes, list(np.hstack([self.sums, other.sums])))


def _sum_by_occupied_cell(codes: list[Array], columns: list[Array]) -> CellSums:
    """Return each column's sum over the rows of each occupied cell. `codes` has each factor's level on each row."""
    codes_with_ranges = ((code, int(code.max(initial=0)) + 1) for code in codes)
    cell_of_row, first_rows = kinds_of_coded_rows(codes_with_ranges, columns[0].size)
    sums = np.array([np.bincount(cell_of_row, column, first_rows.size) for column in columns], dtype=float)
    return CellSums(sums, tuple(code[first_rows] for code in codes))


def _cell_sums(
    spec: GlmSpec, layout: CellLayout, response_and_weight: ResponseAndWeight, whole_block: Block
) -> CellSums:
    """Return one block's Σ m and Σ m y by cell, and Σ m y² too if the family has a dispersion.

    `response_and_weight` gives y and m for the GLM's rows. The cells are the combinations of the layout's axes.

    If the possible cells are very many, only the occupied ones are listed, each with the codes of its levels.
    """
    rows = spec.informative_rows(whole_block)
    block = rows.block
    design, factors = layout
    y, weights = response_and_weight(rows)
    n_cells = layout.n_cells
    n_moments = 2 if has_unknown_scale(spec.family) else 1

    if n_cells > MAX_DENSE_CELLS:
        if weights is None:
            weights = np.ones(block.n_rows)
        (y,) = evaluated([y], block.n_rows)
        codes = [factor.codes(block, design.owner) for factor in factors]
        columns = [weights, weights * y, weights * y * y]
        return _sum_by_occupied_cell(codes, columns[: 1 + n_moments])

    # Without any factor, all rows are in one cell.
    cell_of_row = np.asarray(row_keys(factors, block, design.owner)) if factors else np.zeros(block.n_rows, np.intp)
    columns = [lazy_product(weights, y), lazy_product(weights, y, y)][:n_moments]
    cells = [Piece("cells", cell_of_row, n_cells, values=None)]
    with Summation(block.n_rows) as sums:
        moments = [sums.totals_by_keys(cells, column)[0] for column in columns]
        # Counts of rows are remembered on the block, and shared with other margins.
        is_count = weights is None and bool(factors)
        total_weights = (
            count_rows_by_key(block, cell_of_row, n_cells)
            if is_count
            else sums.totals_by_keys(cells, lazy_product(weights))[0]
        )
    return CellSums(np.array([total_weights, *moments]))


def cell_tables(source: Source[Block], layouts: dict[GlmSpec, CellLayout]) -> dict[GlmSpec, Cells]:
    """Return the table of occupied cells for each GLM in `layouts`. One pass over the source serves them all.

    A cell holds the rows that share all their factor levels. The table has each cell's weight and mean response, so
    that a fit can run on it in place of the rows.
    """
    if not layouts:
        return {}

    def sums_of_block(block: Block) -> tuple[tuple[CellSums, DensitySums | None], ...]:
        """Return, for each GLM, the block's sums by cell and any sums that complete its likelihood."""
        sums_by_glm = []
        for spec, layout in layouts.items():
            cell_sums = _cell_sums(spec, layout, partial(_response_and_weight, spec), block)
            sums_by_glm.append((cell_sums, DensitySums.of(spec, block)))
        return tuple(sums_by_glm)

    tables = {}
    for spec, (cell_sums, density_sums) in zip(layouts, source.reduce(sums_of_block), strict=True):
        tables[spec] = _occupied_cells(layouts[spec], cell_sums, density_sums)
    return tables


def cell_table(source: Source[Block], spec: GlmSpec, design: Design, response_and_weight: ResponseAndWeight) -> Cells:
    """Return one GLM's table of occupied cells, from one pass. `response_and_weight` gives each row's y and weight."""
    layout = CellLayout(design, design.key_axes)
    cell_sums = source.reduce(partial(_cell_sums, spec, layout, response_and_weight))
    return _occupied_cells(layout, cell_sums, density_sums=None)


def block_of_cells(factors: Sequence[Any], keys: Array, codes: Sequence[Array] | None = None) -> Block:
    """Return a block with one row for each of some cells, and a column for each factor or other axis.

    `keys` number the cells among all combinations of the factors' levels. If `codes` gives each factor's level in each
    cell, the keys only say how many cells there are.
    """
    codes_by_factor = codes if codes else list(codes_from_keys(factors, keys).values())
    columns: dict[str, Column] = {}
    for factor, level_codes in zip(factors, codes_by_factor, strict=True):
        is_number = isinstance(factor, WholeNumbers)
        columns[factor.variable.key] = factor.low + level_codes if is_number else Labels(level_codes, factor.levels)
    return Block(columns, range(keys.size), describe_row_by_number)


def _occupied_cells(layout: CellLayout, cell_sums: CellSums, density_sums: DensitySums | None) -> Cells:
    """Return the cells that have any weight, with their means ȳ = Σ m y / Σ m and their scatter Σ m (y − ȳ)².

    `cell_sums` has Σ m, Σ m y and perhaps Σ m y², over all the data. `density_sums` is only passed on.
    """
    weights_of_all_cells = cell_sums.sums[0]
    occupied = np.flatnonzero(weights_of_all_cells)
    weights, totals, *squares = cell_sums.sums[:, occupied]
    scatter = None
    if squares:
        # Rounding can take this difference below zero.
        scatter = np.maximum(squares[0] - totals * totals / weights, 0)

    pieces = layout.design.pieces(block_of_cells(layout.axes, occupied, cell_sums.codes))
    return Cells(pieces, totals / weights, weights, scatter=scatter, density_sums=density_sums)
