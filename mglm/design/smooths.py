"""A penalised cubic spline. On a block it is a key, with at most four columns, however many coefficients it has."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.data.columns import Labels, label_of
from mglm.design.banding import band_ends
from mglm.design.covariates import Covariate
from mglm.design.survey import Values, distinct_values
from mglm.errors import MglmError
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import bands

# With more distinct values, tables of them against the other keys would cost more than four columns do.
_MOST_ON_A_GRID = 400
_POWERS = np.arange(4)


@dataclass(frozen=True, eq=False)
class Smooth(Covariate):
    """The basis is that of `bs`, less its value at the `centre`, which is the median.

    `grid` has the fit's distinct values, if they are few: it serves those rows alone.
    """

    grid: Array | None = field(default=None, repr=False)

    @classmethod
    def learn(cls, variable: Variable, found: Values, rows: float) -> "Smooth":
        assert found.histogram is not None
        values, counts = found.histogram.values, found.histogram.counts
        if values.size == 1:
            raise MglmError(
                f"{variable.key} has no curve to fit, since {variable.described} is {found.low:.10g} on every row. "
                "Remove the term."
            )
        # The lowest value is a knot already, so its rows claim no other.
        inner = values[1:][band_ends(counts[1:], variable.setting - 3)]
        few = values.size <= _MOST_ON_A_GRID and not found.histogram.blur
        (median,) = found.histogram.quantiles(np.array([0.5])).tolist()
        return cls(variable, median, knots=(found.low, *inner.tolist(), found.high), grid=values if few else None)

    def basis(self, x: Array) -> Array:
        splines = super().basis(np.append(x, self.centre))
        return splines[:-1] - splines[-1]

    @cached_property
    def axes(self) -> tuple[Any, ...]:
        return (_Key(self), _Powers(self)) if self.grid is None else (_Key(self),)

    @cached_property
    def table(self) -> Any:
        """From the combinations of its `axes` to the basis."""
        if self.grid is not None:
            return sparse.csr_array(self.basis(self.grid))
        knots, nodes = np.array(self.knots), np.linspace(0, 1, 4)
        points = self.basis((knots[:-1] + nodes[:, None] * np.diff(knots)).ravel())
        powers = np.linalg.solve(nodes[:, None] ** _POWERS, points.reshape(4, -1))
        return sparse.csr_array(np.where(np.abs(powers) < 1e-13, 0, powers).reshape(-1, self.size))

    @property
    def roughness(self) -> Array:
        """Second differences of the coefficients that allow for uneven knots, so that a straight line has none.

        Each change of slope is taken over the local spacing, so a curve may bend sooner where the rows are dense.
        """
        knots = np.pad(self.knots, 2, mode="edge")
        sites = (knots[:-2] + knots[1:-1] + knots[2:]) / 3
        slopes = np.diff(np.eye(sites.size), axis=0) / np.diff(sites)[:, None]
        return (np.diff(slopes, axis=0) * (sites[2:] - sites[:-2])[:, None] / 2)[:, 1:]

    def place(self, block: Block) -> tuple[Array, Array, Array]:
        """Each row's distinct value; and each value's interval between knots, and its share of the way along that."""
        (index, values), knots = distinct_values(block, self.variable.key), np.array(self.knots)
        x = np.clip(values, knots[0], knots[-1])
        interval = bands(x, knots[1:-1])
        return index, interval, (x - knots.take(interval)) / np.diff(knots).take(interval)


@dataclass(frozen=True, eq=False)
class _Key:
    """Stands among a design's factors."""

    smooth: Smooth

    @property
    def variable(self) -> Variable:
        return self.smooth.variable

    @property
    def size(self) -> int:
        return len(self.smooth.knots) - 1 if self.smooth.grid is None else self.smooth.grid.size

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return tuple(map(label_of, range(self.size)))

    @cached_property
    def signature(self) -> str:
        own = np.array([np.nan, *self.smooth.knots]) if self.smooth.grid is None else self.smooth.grid
        return hashlib.blake2b(ascii(self.variable.key).encode() + own.tobytes(), digest_size=12).hexdigest()

    def has_own_codes(self, block: Block) -> bool:
        return False

    def codes(self, block: Block, owner: str) -> Array:
        if isinstance(column := block.columns[self.variable.key], Labels):
            return column.codes
        if self.smooth.grid is None:
            index, interval, _ = self.smooth.place(block)
            return interval.take(index)
        index, distinct = distinct_values(block, self.variable.key)
        return np.searchsorted(self.smooth.grid, distinct).astype(np.int16).take(index)


@dataclass(frozen=True, eq=False)
class _Powers:
    """Stands among a design's covariates: between two knots, a spline is a cubic."""

    smooth: Smooth
    size = 4

    def values(self, block: Block, centred: bool) -> Array:
        index, _, along = self.smooth.place(block)
        return np.stack([np.ones(along.size), along, along**2, along**3], axis=1).take(index, axis=0)
