"""A table of cells for any predictors of a normal, a gamma or an inverse Gaussian.

Their likelihood needs only each cell's number of rows, Σ y and Σ c(y), where c(y) is y²/2, −log y or 1/(2y). Two rows
can be found that have the same three sufficient statistics.
"""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block, describe_row_by_number
from mglm.data.keys import count_rows_by_key
from mglm.data.reductions import PreparedData
from mglm.data.source import MemorySource
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import row_keys
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.estimation.margins.cells import MAX_DENSE_CELLS, block_of_cells
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

# Σ c(y) loses to rounding a scatter that is a smaller share of it than this.
_MIN_RELATIVE_SCATTER = 1e-7
# With fewer rows than this to a cell, two rows for each cell would save too little.
_MIN_ROWS_PER_CELL = 8


class EquivalentRows(NamedTuple):
    """A few rows that give the same estimates as the real ones.

    Attributes:
        data: Two rows for each cell that has any.
        loglik_difference: The real rows' log-likelihood less theirs. It does not depend on the parameters.
    """

    data: PreparedData
    loglik_difference: float


def two_rows_per_cell(spec: GlmSpec, designs: Sequence[Design], data: PreparedData) -> EquivalentRows | None:
    """Return two rows for each cell that have the cell's sufficient statistics, to be fitted in place of the `data`.

    This serves a normal, gamma or inverse Gaussian GLM with a formula for its dispersion, if all its `designs` have
    only factors and it has no weights, exposure, offset, censoring or truncation. A cell holds the rows that share all
    their levels. Each of the two rows is repeated half as many times as the cell has rows. Their responses give the
    cell's mean of y and of c(y), which is y²/2, −log y or 1/(2y). The result also has the constant that turns their
    log-likelihood into that of the real rows.

    The result is None for any other GLM, if the cells are too many to save time, if rounding hides a cell's scatter,
    or if that constant is not finite.
    """
    factors = list({factor.variable.key: factor for design in designs for factor in design.factors}.values())
    n_cells = prod(factor.size for factor in factors)
    has_only_factors = bool(factors) and not spec.offsets and not any(design.has_covariates for design in designs)
    has_few_cells = n_cells <= min(MAX_DENSE_CELLS, data.n_rows // _MIN_ROWS_PER_CELL)
    if not (spec.formulas and spec.is_unweighted_power_variance and has_only_factors and has_few_cells):
        return None

    family_traits = traits(spec.family)
    density = family_traits.power_variance_density
    assert density is not None
    cell_sums, loglik_constant = data.source.reduce(partial(_sufficient_sums, spec, factors, n_cells))
    rows_by_cell, sums_of_y, sums_of_c = cell_sums
    occupied = np.flatnonzero(rows_by_cell)
    n_rows = rows_by_cell[occupied]
    mean_of_y = sums_of_y[occupied] / n_rows
    mean_of_c = sums_of_c[occupied] / n_rows

    # c is convex, so its mean exceeds c of the mean by an amount that measures the scatter within the cell.
    has_scatter = n_rows > 1
    scatter = np.where(has_scatter, mean_of_c - density.convex(mean_of_y), 0.0)
    if (has_scatter & (scatter < _MIN_RELATIVE_SCATTER * np.abs(mean_of_c))).any():
        return None

    # A lognormal is a normal on the log scale, so its pairs are taken back to amounts.
    y = family_traits.to_response_scale(np.concatenate(density.equivalent_pair(mean_of_y, scatter)))
    repeats = np.tile(n_rows / 2, 2)
    columns = block_of_cells(factors, np.tile(occupied, 2)).columns
    if spec.exposure is not None:
        # Here an exposure only says which rows are informative, as for the amount of a two-part margin.
        columns[spec.exposure.key] = np.ones(y.size)
    block = Block(columns | {spec.response.key: y}, range(y.size), describe_row_by_number, repeats)

    _, loglik_constant_of_pairs = family_traits.response_sums(y, repeats)
    loglik_difference = loglik_constant - loglik_constant_of_pairs
    if not np.isfinite(loglik_difference):
        return None
    return EquivalentRows(PreparedData(MemorySource([block]), y.size), loglik_difference)


def _sufficient_sums(spec: GlmSpec, factors: Sequence[Factor], n_cells: int, block: Block) -> tuple[Array, float]:
    """Return one block's sufficient statistics by cell, and the part of its log-likelihood that has no parameter.

    The statistics have the shape (3, `n_cells`): the rows, Σ y and Σ c(y) for each combination of the `factors`. c(y)
    is y²/2, −log y or 1/(2y) for a normal, a gamma or an inverse Gaussian. A family that transforms y does so first.
    """
    rows = spec.informative_rows(block)
    repeats = rows.block.repeat_counts
    family_traits = traits(spec.family)
    assert family_traits.power_variance_density is not None

    cell = np.asarray(row_keys(factors, rows.block, spec.owner))
    y = family_traits.to_mu_scale(rows.y)
    sums_of_y = np.bincount(cell, product_or_none(y, repeats), n_cells)
    sums_of_c = np.bincount(cell, product_or_none(family_traits.power_variance_density.convex(y), repeats), n_cells)
    cell_sums = np.array([count_rows_by_key(rows.block, cell, n_cells), sums_of_y, sums_of_c], dtype=float)

    _, loglik_constant = family_traits.response_sums(rows.y, repeats)
    return cell_sums, loglik_constant
