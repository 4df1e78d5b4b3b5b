"""A table of cells for any predictors of a normal, a gamma or an inverse Gaussian.

Their likelihood needs only each cell's number of rows, Σ y and Σ c(y). Two rows can be found that have the same three.
"""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from mglm.data.block import Block, numbered
from mglm.data.keys import rows_by_key
from mglm.data.reductions import PreparedData
from mglm.data.source import Memory
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import key_of
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.estimation.margins.cells import MOST_DENSE_CELLS, block_of_cells
from mglm.numerics import Array
from mglm.numerics.special import product

# Σ c(y) loses to rounding a scatter that is a smaller share of it than this.
_LEAST_SCATTER = 1e-7


def stand_ins(spec: GlmSpec, designs: Sequence[Design], data: PreparedData) -> tuple[PreparedData, float] | None:
    """Two rows for each cell, and what the real rows' log-likelihood exceeds theirs by. None if that does not serve."""
    factors = list({factor.variable.key: factor for design in designs for factor in design.factors}.values())
    cells = prod(factor.size for factor in factors)
    plain = spec.is_plain_power_law and not spec.offsets and not any(design.has_covariates for design in designs)
    if not (spec.formulas and plain and factors and cells <= min(MOST_DENSE_CELLS, data.size // 8)):
        return None
    own, (sums, base) = traits(spec.family), data.source.reduce(partial(_sums, spec, factors, cells))
    assert own.power_law is not None
    occupied = np.flatnonzero(sums[0])
    rows, (mean, convex) = sums[0, occupied], sums[1:, occupied] / sums[0, occupied]
    excess = np.where(rows > 1, convex - own.power_law.convex(mean), 0.0)
    if ((excess < _LEAST_SCATTER * np.abs(convex)) & (rows > 1)).any():
        return None
    y, count = own.response(np.concatenate(own.power_law.pair(mean, excess))), np.tile(rows / 2, 2)
    columns = block_of_cells(factors, np.tile(occupied, 2)).columns
    if spec.exposure is not None:
        columns[spec.exposure.key] = np.ones(y.size)
    block = Block(columns | {spec.response.key: y}, range(y.size), numbered, count)
    gap = base - own.row_sums(y, count)[1]
    return (PreparedData(Memory([block]), y.size), gap) if np.isfinite(gap) else None


def _sums(spec: GlmSpec, factors: Sequence[Factor], cells: int, whole: Block) -> tuple[Array, float]:
    rows, own = spec.rows(whole), traits(spec.family)
    assert own.power_law is not None
    key, count, t = np.asarray(key_of(factors, rows.block, spec.owner)), rows.block.count, own.statistic(rows.y)
    sums = [np.bincount(key, product(x, count), cells) for x in (t, own.power_law.convex(t))]
    return np.array([rows_by_key(rows.block, key, cells), *sums], dtype=float), own.row_sums(rows.y, count)[1]
