"""The table of cells, and rows in the same form: all that a variance function needs to know of the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import TypeAlias

import numpy as np

from mglm.base.family import ExponentialFamily, is_scaled
from mglm.data.block import Block, numbered
from mglm.data.columns import Column, Labels
from mglm.data.keys import rows_by_key
from mglm.data.reductions import group
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import digits, key_of
from mglm.design.products import Pieces, combine, project
from mglm.distributions.model.rows import GlmSpec, Rows
from mglm.distributions.traits import traits
from mglm.numerics import Array
from mglm.numerics.keys import moments_by_key, totals_by_key
from mglm.numerics.special import product

MOST_DENSE_CELLS = 65_536

# Each row's mean for one unit of exposure and without its offset, and that mean's weight.
Reduction: TypeAlias = Callable[[Rows], tuple[Array, Array | None]]


@dataclass(eq=False)
class Cells:
    """Cells or rows: a `mean` for one unit of exposure, and its weight `mass` (the papers' ȳ and m).

    `exposure` is kept only where the variance does not scale with it. `scatter` is Σ m(y − ȳ)² within each cell.
    `row_sums` are a power law's two sums, which spare it another pass.
    """

    pieces: Pieces
    mean: Array
    mass: Array
    offset: Array | None = None
    exposure: Array | None = None
    scatter: Array | None = None
    row_sums: Array | None = None
    _observed: tuple[Array, ...] | None = field(default=None, repr=False)

    @property
    def observed(self) -> tuple[Array, ...]:
        """Σ my for each key, times its columns if it has any."""
        if self._observed is None:
            self._observed = tuple(own.ravel() for own in project(self.pieces, self.mass * self.mean))
        return self._observed

    def eta(self, tables: Sequence[Array]) -> Array:
        """From the tables that `Maps.tables` made of β."""
        eta = combine(self.pieces, tables, self.mean.size)
        return eta if self.offset is None else eta + self.offset


def cells_suffice(spec: GlmSpec, design: Design) -> bool:
    """Whether the score on the cells is the score on the rows."""
    return spec.by_variance and design.is_keyed and not (spec.has_offset or spec.keeps_exposure)


def cell_count(design: Design) -> int:
    return prod(factor.size for factor in design.keys)


def rows_as_cells(spec: GlmSpec, design: Design, block: Block) -> Cells:
    rows = spec.rows(block)
    mass = np.ones(rows.y.size) if (own := rows.mass) is None else own
    exposure = rows.exposure if spec.keeps_exposure else None
    return Cells(design.pieces(rows.block), traits(spec.family).statistic(rows.rate), mass, rows.offset, exposure)


def without_offset(spec: GlmSpec, mean: Array, mass: Array, offset: Array | None) -> tuple[Array, Array]:
    """Moves an offset into the mean and its weight. That is exact under a log link where the variance is a known
    power of the mean, and otherwise a fair start.
    """
    if offset is None or (spec.family.mu_range.low < 0 and not spec.link.multiplicative):
        return (mean, mass) if offset is None else (mean - offset, mass)
    power = traits(spec.family).power
    factor = np.exp(offset) if spec.link.multiplicative else 1.0
    return mean / factor, mass * factor ** (1 if power is None else 2 - power)


def needs_reweighing(spec: GlmSpec) -> bool:
    """Whether a row's weight in its cell depends on the fit: on its mean, or on the variance's parameters."""
    known = traits(spec.family).power is not None
    return spec.keeps_exposure or (spec.has_offset and not known)


def reweighed(
    spec: GlmSpec, means: Callable[[Rows], Array], shape: Mapping[str, float], rows: Rows
) -> tuple[Array, Array]:
    """With a factor f on a row's mean, y/f has the weight f²V(μ)/V(fμ). Its cell's mean then solves the score."""
    family, exposure = spec.family, rows.exposure if spec.keeps_exposure else None
    assert isinstance(family, ExponentialFamily)
    shift = 1.0 if rows.offset is None else np.exp(rows.offset)
    mu, factor = means(rows) / shift, shift if exposure is None else shift * exposure
    weight = factor**2 * family.variance(mu, **shape) / family.variance(factor * mu, **shape)
    mass = rows.mass if exposure is None else product(rows.weights, rows.block.count)
    return traits(spec.family).statistic(rows.rate) / shift, np.asarray(product(weight, mass))


def _reduced(spec: GlmSpec, rows: Rows) -> tuple[Array, Array | None]:
    mean, mass = traits(spec.family).statistic(rows.rate), rows.mass
    if rows.offset is None:
        return mean, mass
    return without_offset(spec, mean, np.ones(mean.size) if mass is None else mass, rows.offset)


@dataclass(frozen=True)
class CellSums:
    """Σ m, Σ my and, if there is a dispersion, Σ my², by cell. Without `codes`, every possible cell is listed."""

    sums: Array
    codes: tuple[Array, ...] | None = None

    def __add__(self, other: "CellSums") -> "CellSums":
        if self.codes is None or other.codes is None:
            return CellSums(self.sums + other.sums)
        codes = [np.concatenate(pair) for pair in zip(self.codes, other.codes, strict=True)]
        return _grouped(codes, list(np.hstack([self.sums, other.sums])))


def _grouped(codes: list[Array], columns: list[Array]) -> CellSums:
    index, first = group(((code, int(code.max(initial=0)) + 1) for code in codes), columns[0].size)
    sums = np.array([np.bincount(index, column, first.size) for column in columns], dtype=float)
    return CellSums(sums, tuple(code[first] for code in codes))


def cell_sums(spec: GlmSpec, design: Design, reduction: Reduction, whole: Block) -> CellSums:
    rows = spec.rows(whole)
    block, factors = rows.block, design.keys
    mean, mass = reduction(rows)
    size, powers = cell_count(design), 2 if is_scaled(spec.family) else 1
    if size > MOST_DENSE_CELLS:
        mass = np.ones(block.size) if mass is None else mass
        codes = [factor.codes(block, design.owner) for factor in factors]
        return _grouped(codes, [mass, mass * mean, mass * mean * mean][: 1 + powers])
    key = np.asarray(key_of(factors, block, design.owner) if factors else np.zeros(block.size, np.intp))
    masses = rows_by_key(block, key, size) if mass is None and factors else totals_by_key(key, size, mass)
    return CellSums(np.vstack([masses, moments_by_key(key, size, mean, mass).T[:powers]]))


def cell_tables(source: Source[Block], wanted: dict[GlmSpec, Design]) -> dict[GlmSpec, Cells]:
    """The occupied cells of several GLMs, from one pass."""
    if not wanted:
        return {}
    sums = source.reduce(
        lambda block: tuple(
            (cell_sums(r, design, partial(_reduced, r), block), _row_sums(r, block)) for r, design in wanted.items()
        )
    )
    return {spec: _table(design, *found) for (spec, design), found in zip(wanted.items(), sums, strict=True)}


def cell_table(source: Source[Block], spec: GlmSpec, design: Design, reduction: Reduction) -> Cells:
    return _table(design, source.reduce(partial(cell_sums, spec, design, reduction)), None)


def _row_sums(spec: GlmSpec, block: Block) -> Array | None:
    rows = spec.rows(block)
    return np.array(traits(spec.family).row_sums(rows.y, rows.block.count)) if spec.by_two_sums else None


def block_of_cells(factors: Sequence[Factor], keys: Array, codes: Sequence[Array] | None = None) -> Block:
    """A row for each of these cells, given by their keys or by every factor's codes."""
    found = zip(factors, codes or digits(factors, keys).values(), strict=True)
    columns: dict[str, Column] = {factor.variable.key: Labels(code, factor.levels) for factor, code in found}
    return Block(columns, range(keys.size), numbered)


def _table(design: Design, found: CellSums, row_sums: Array | None) -> Cells:
    occupied = np.flatnonzero(found.sums[0])
    mass, total, *squares = found.sums[:, occupied]
    scatter = np.maximum(squares[0] - total * total / mass, 0) if squares else None
    pieces = design.pieces(block_of_cells(design.keys, occupied, found.codes))
    return Cells(pieces, total / mass, mass, scatter=scatter, row_sums=row_sums)
