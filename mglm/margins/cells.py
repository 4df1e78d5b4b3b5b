"""The table of cells, and rows in the same form: all that a variance function needs to know of the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import TypeAlias

import numpy as np

from mglm.base.family import ExponentialFamily, ProperDispersion
from mglm.data.block import Block, numbered
from mglm.data.columns import Column, Labels
from mglm.data.keys import rows_by_key
from mglm.data.reductions import group
from mglm.data.source import Source
from mglm.margins.design import Design, digits, key_of
from mglm.margins.pieces import Pieces, totals
from mglm.margins.recipe import Recipe, Rows
from mglm.numerics import Array
from mglm.numerics.special import product

MOST_DENSE_CELLS = 65_536

# Each row's mean for one unit of exposure and without its offset, and that mean's weight.
Reduction: TypeAlias = Callable[[Rows], tuple[Array, Array | None]]


@dataclass(eq=False)
class Working:
    """Cells or rows: a `mean` for one unit of exposure, and its weight `mass` (the papers' ȳ and m).

    `exposure` is kept only where the variance does not scale with it. `scatter` is Σ m(y − ȳ)² within each cell.
    `row_sums` are a proper dispersion model's Σ c(y) and Σ log b(y), which spare it another pass.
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
        """Σ my for each key."""
        if self._observed is None:
            self._observed = totals(self.pieces, self.mass * self.mean)
        return self._observed


def _statistic(recipe: Recipe, rows: Rows) -> Array:
    transform = recipe.family._transform
    return rows.rate if transform is None else transform(rows.rate)


def _keeps_exposure(recipe: Recipe) -> bool:
    linear = getattr(recipe.family, "_variance_power", None) == 1
    return (
        recipe.exposure is not None and recipe.role == "whole" and recipe.family.exposure_law == "rate" and not linear
    )


def has_offset(recipe: Recipe) -> bool:
    return bool(recipe.formula.offsets) or (recipe.role == "occurrence" and recipe.exposure is not None)


def cells_suffice(recipe: Recipe, design: Design) -> bool:
    """Whether the score on the cells is the score on the rows."""
    return recipe.by_variance and not (design.has_covariates or has_offset(recipe) or _keeps_exposure(recipe))


def cell_count(design: Design) -> int:
    return prod(factor.size for factor in design.factors)


def working_rows(recipe: Recipe, design: Design, block: Block) -> Working:
    rows = recipe.rows(block)
    mass = np.ones(rows.y.size) if (own := rows.mass) is None else own
    exposure = rows.exposure if _keeps_exposure(recipe) else None
    return Working(design.pieces(rows.block), _statistic(recipe, rows), mass, rows.offset, exposure)


def without_offset(recipe: Recipe, mean: Array, mass: Array, offset: Array | None) -> tuple[Array, Array]:
    """Moves an offset into the mean and its weight. That is exact under a log link where the variance is a known
    power of the mean, and otherwise a fair start.
    """
    if offset is None or (recipe.family.mu_range.low < 0 and not recipe.link.multiplicative):
        return (mean, mass) if offset is None else (mean - offset, mass)
    power = getattr(recipe.family, "_variance_power", None)
    factor = np.exp(offset) if recipe.link.multiplicative else 1.0
    return mean / factor, mass * factor ** (1 if power is None else 2 - power)


def needs_reweighing(recipe: Recipe) -> bool:
    """Whether a row's weight in its cell depends on the fit: on its mean, or on the variance's parameters."""
    known = getattr(recipe.family, "_variance_power", None) is not None
    return _keeps_exposure(recipe) or (has_offset(recipe) and not known)


def reweighed(
    recipe: Recipe, means: Callable[[Rows], Array], shape: Mapping[str, float], rows: Rows
) -> tuple[Array, Array]:
    """With a factor f on a row's mean, y/f has the weight f²V(μ)/V(fμ). Its cell's mean then solves the score."""
    family, exposure = recipe.family, rows.exposure if _keeps_exposure(recipe) else None
    assert isinstance(family, ExponentialFamily)
    shift = 1.0 if rows.offset is None else np.exp(rows.offset)
    mu, factor = means(rows) / shift, shift if exposure is None else shift * exposure
    weight = factor**2 * family.variance(mu, **shape) / family.variance(factor * mu, **shape)
    mass = rows.mass if exposure is None else product(rows.weights, rows.block.count)
    return _statistic(recipe, rows) / shift, np.asarray(product(weight, mass))


def _reduced(recipe: Recipe, rows: Rows) -> tuple[Array, Array | None]:
    mean, mass = _statistic(recipe, rows), rows.mass
    if rows.offset is None:
        return mean, mass
    return without_offset(recipe, mean, np.ones(mean.size) if mass is None else mass, rows.offset)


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


def cell_sums(recipe: Recipe, design: Design, reduction: Reduction, whole: Block) -> CellSums:
    rows = recipe.rows(whole)
    block, factors = rows.block, design.factors
    mean, mass = reduction(rows)
    weighted, size = np.asarray(product(mean, mass)), cell_count(design)
    columns = [weighted, weighted * mean] if recipe.family._has_dispersion else [weighted]
    if size > MOST_DENSE_CELLS:
        ones = np.ones(block.size) if mass is None else mass
        return _grouped([factor.codes(block, design.owner) for factor in factors], [ones, *columns])
    key = np.asarray(key_of(factors, block, design.owner) if factors else np.zeros(block.size, np.intp))
    masses = rows_by_key(block, key, size) if mass is None and factors else np.bincount(key, mass, size)
    return CellSums(np.array([masses, *(np.bincount(key, column, size) for column in columns)], dtype=float))


def cell_tables(source: Source[Block], wanted: dict[Recipe, Design]) -> dict[Recipe, Working]:
    """The occupied cells of several GLMs, from one pass."""
    if not wanted:
        return {}
    sums = source.reduce(
        lambda block: tuple(
            (cell_sums(r, design, partial(_reduced, r), block), _row_sums(r, block)) for r, design in wanted.items()
        )
    )
    return {recipe: _table(design, *found) for (recipe, design), found in zip(wanted.items(), sums, strict=True)}


def cell_table(source: Source[Block], recipe: Recipe, design: Design, reduction: Reduction) -> Working:
    return _table(design, source.reduce(partial(cell_sums, recipe, design, reduction)), None)


def _row_sums(recipe: Recipe, block: Block) -> Array | None:
    if not (recipe.by_two_sums and isinstance(family := recipe.family, ProperDispersion)):
        return None
    rows = recipe.rows(block)
    return np.array(family._row_sums(rows.y, rows.block.count))


def _table(design: Design, found: CellSums, row_sums: Array | None) -> Working:
    occupied = np.flatnonzero(found.sums[0])
    codes = found.codes or tuple(digits(design.factors, occupied).values())
    columns: dict[str, Column] = {
        factor.variable.key: Labels(code, factor.levels) for factor, code in zip(design.factors, codes, strict=True)
    }
    mass, total, *squares = found.sums[:, occupied]
    scatter = np.maximum(squares[0] - total * total / mass, 0) if squares else None
    return Working(
        design.pieces(Block(columns, range(occupied.size), numbered)),
        total / mass,
        mass,
        scatter=scatter,
        row_sums=row_sums,
    )
