"""What a table is looked up by. An axis is fine enough for every margin that has its variable."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from mglm.contrasts.treatment import Treatment
from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, natural_key
from mglm.design.crossed import Crossed
from mglm.design.encodings import NEW_LEVEL, POOL, Factor
from mglm.errors import MglmError
from mglm.formula.variables import Variable, band_labels
from mglm.numerics import Array

# The row of a table of combinations that takes all those which it does not list.
REST = "(rest)"


@dataclass(frozen=True, eq=False)
class LevelAxis:
    """Labels as the data have them, so that a pool has a row for each member. A last `POOL` takes all others."""

    variable: Variable
    labels: tuple[str, ...]
    takes_others: bool

    @classmethod
    def of(cls, factors: Sequence[Factor], keeps_missing: bool) -> "LevelAxis":
        takes_others = any(factor.home_of(None) >= 0 for factor in factors)
        known = [label for factor in factors for label in factor.labels]
        if takes_others and any(factor.home_of(POOL) != factor.home_of(None) for factor in factors):
            _refuse_label(factors[0], POOL, "all new levels")
        ends = [MISSING_LEVEL] * (MISSING_LEVEL in known or (keeps_missing and takes_others)) + [POOL] * takes_others
        labels = [label for label in dict.fromkeys(known) if label not in ends]
        return cls(factors[0].variable, (*_in_order(labels, factors[0]), *ends), takes_others)

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def factor(self) -> Factor:
        """It matches labels as a fit's factors do, whatever their spelling."""
        plain = replace(self.variable, kind="C", learning="", setting=None)
        return Factor(plain, self.labels, Treatment(), (POOL,) * self.takes_others)

    def codes_in(self, factor: Factor) -> Array:
        """The factor's level at each position, or −1."""
        return np.array([factor.home_of(label) for label in self.labels], np.intp)


def _refuse_label(factor: Factor, label: str, meaning: str) -> NoReturn:
    raise MglmError(
        f"{factor.variable.name!r} has the level {label!r}, which is the name of the tariff's row for {meaning}. One "
        "row cannot hold both relativities. Rename that level, and fit again."
    )


def _in_order(labels: list[str], first: Factor) -> list[str]:
    """Numbers by value, and B2 before B10; but an order that the data declared stays."""
    if first.reading.kind == "number" and all(re.fullmatch("[-+.0-9eE]+", label) for label in labels):
        return sorted(labels, key=float)
    made_up = {MISSING_LEVEL, NEW_LEVEL, *first.pools}
    own = [level for level in first.levels if level not in made_up]
    return sorted(labels, key=natural_key) if own == sorted(own) else labels


@dataclass(frozen=True, eq=False)
class BandAxis:
    """They are closed on the right, with an open one at each end. `MISSING_LEVEL` may follow them."""

    variable: Variable
    edges: tuple[float, ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, factors: Sequence[Factor], keeps_missing: bool) -> "BandAxis":
        variable = factors[0].variable
        found = (variable.setting if factor.edges is None else factor.edges for factor in factors)
        edges = tuple(sorted({edge for own in found for edge in own}))
        missing = keeps_missing and any(factor.home_of(MISSING_LEVEL) >= 0 for factor in factors)
        # `fuse` calls a band by its one value.
        labels = next((f.levels[: len(edges) + 1] for f in factors if f.edges == edges), band_labels(edges))
        return cls(variable, edges, (*labels, *[MISSING_LEVEL] * missing))

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def bounds(self) -> tuple[Array, Array]:
        missing = [np.nan] * (self.size - len(self.edges) - 1)
        return np.array([-np.inf, *self.edges, *missing]), np.array([*self.edges, np.inf, *missing])

    def value_in(self, position: int) -> float | str:
        lower, upper = (float(ends[position]) for ends in self.bounds)
        return MISSING_LEVEL if np.isnan(upper) else upper if upper < np.inf else max(lower + 1, lower * 1.001)

    @cached_property
    def factor(self) -> Factor:
        return Factor(replace(self.variable, learning=""), self.labels, Treatment(), edges=self.edges)

    def codes_in(self, factor: Factor) -> Array:
        if factor.edges is None:
            return np.array([factor.home_of(label) for label in self.labels], np.intp)
        codes = np.searchsorted(factor.edges, self.bounds[1])
        codes[len(self.edges) + 1 :] = factor.home_of(MISSING_LEVEL)
        return codes


@dataclass(frozen=True, eq=False)
class CombinationAxis:
    """The combinations of its `parts` that some margin has seen, and then `REST`."""

    variable: Variable
    parts: tuple[LevelAxis | BandAxis, ...]
    cells: Array

    @classmethod
    def of(cls, factors: Sequence[Any], keeps_missing: bool) -> "CombinationAxis":
        parts = tuple(_plain(own, keeps_missing) for own in zip(*(factor.parts for factor in factors), strict=True))
        for factor in (part for crossed in factors for part in crossed.parts):
            if REST in factor.labels:
                _refuse_label(factor, REST, "all new combinations")
        cells = reduce(np.union1d, (_refined(factor, parts) for factor in factors))
        return cls(factors[0].variable, parts, cells)

    @property
    def size(self) -> int:
        return self.cells.size + 1

    @cached_property
    def positions(self) -> tuple[Array, ...]:
        """Of each cell, along each part."""
        return np.unravel_index(self.cells, [part.size for part in self.parts])

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.factor.levels[:-1], REST)

    @cached_property
    def factor(self) -> Crossed:
        return Crossed.of(self.variable, [part.factor for part in self.parts], self.cells)

    def codes_in(self, factor: Any) -> Array:
        codes = [part.codes_in(own)[at] for part, own, at in zip(self.parts, factor.parts, self.positions, strict=True)]
        cells = np.ravel_multi_index(codes, [own.size for own in factor.parts])
        return np.append(factor.among_seen(cells), factor.size - 1)


def _refined(factor: Crossed, parts: Sequence[LevelAxis | BandAxis]) -> Array:
    """Its cells, with each pool and each band split as in these axes."""
    cells = pd.DataFrame(dict(enumerate(np.unravel_index(factor.cells, [own.size for own in factor.parts]))))
    for i, (part, own) in enumerate(zip(parts, factor.parts, strict=True)):
        cells = cells.merge(pd.DataFrame({i: part.codes_in(own), f"at {i}": np.arange(part.size)}), on=[i])
    positions = [cells[f"at {i}"].to_numpy() for i in range(len(parts))]
    return np.unique(np.ravel_multi_index(positions, [part.size for part in parts]))


@dataclass(frozen=True, eq=False)
class PointAxis:
    """The log of a relativity is straight between neighbours, and the first and the last line go on without end."""

    variable: Variable
    x: Array

    @property
    def size(self) -> int:
        return self.x.size

    def place(self, block: Block) -> tuple[Array, Array]:
        """Each row's line, and its share of the way along that."""
        x = np.asarray(block.columns[self.variable.key])
        if self.variable.is_spline:
            # Far along a flat line, rounding would tilt it.
            x = np.clip(x, self.x[0], self.x[-1])
        line = np.searchsorted(self.x[1:-1], x)
        return line, (x - self.x[line]) / np.diff(self.x)[line]


Steps: TypeAlias = LevelAxis | BandAxis | CombinationAxis
Axis: TypeAlias = Steps | PointAxis


def _plain(factors: Sequence[Factor], keeps_missing: bool) -> LevelAxis | BandAxis:
    banded = factors[0].edges is not None or factors[0].variable.kind == "cut"
    return (BandAxis if banded else LevelAxis).of(factors, keeps_missing)


def steps_of(factors: Sequence[Factor], keeps_missing: bool) -> Steps:
    """For one variable's factors in several margins."""
    return (CombinationAxis.of if isinstance(factors[0], Crossed) else _plain)(factors, keeps_missing)
