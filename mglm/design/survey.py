"""The first pass: levels with their rows and exposure, and the spread of each numeric covariate."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mglm.base.contrast import Contrast, wants_largest
from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, PLAIN_NUMBER, Labels, union
from mglm.data.keys import label_key, rows_by_key
from mglm.data.source import add
from mglm.errors import MglmError
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import totals_by_key
from mglm.numerics.special import weighted_sum

# By column; None stands for all the others.
Contrasts: TypeAlias = Mapping[str | None, Contrast]
Weighing: TypeAlias = Callable[[], Array | None]

_MOST_LABELS = 2_000_000
_MOST_VALUES = 16_384
_FEW_WHOLE = 1024
# A slip has less than this share of the rows of the label that was meant.
_RARE = 0.1


@dataclass(frozen=True)
class LevelTotals:
    """Rows and exposure by label. `names` carries the labels and their kind, without codes."""

    names: Labels
    rows: Array
    exposure: Array

    @property
    def is_ordered(self) -> bool:
        """Whether the levels' order is a ranking. That of text is not, nor that of categories which are not numbers."""
        names = self.names
        if names.kind != "declared" or names.ordered:
            return names.kind != "text"
        labels = [label for label in names.labels if label != MISSING_LEVEL]
        numeric = all(re.fullmatch(PLAIN_NUMBER, label) for label in labels)
        return numeric and bool((np.diff(np.array(labels, float)) > 0).all())

    def slips(self) -> list[tuple[str, str]]:
        """Rare labels that differ from a common one only in case, punctuation or Unicode form."""
        if self.rows.min(initial=np.inf) >= _RARE * self.rows.max(initial=0):
            return []
        common: dict[str, int] = {}
        found, labels = [], self.names.labels
        for i in np.argsort(-self.rows, kind="stable")[: min(np.count_nonzero(self.rows), 1000)].tolist():
            plain = unicodedata.normalize("NFKC", labels[i]).casefold().strip(" .,;")
            usual = common.setdefault(plain, i)
            if len(plain) > 2 and self.rows[i] < _RARE * self.rows[usual]:
                found.append((labels[i], labels[usual]))
        return found

    def __add__(self, other: "LevelTotals | Values") -> "LevelTotals":
        if not isinstance(other, LevelTotals):
            raise _mixed()
        if self.names.labels is other.names.labels:
            return LevelTotals(self.names, self.rows + other.rows, self.exposure + other.exposure)
        labels, kind, places = union(self.names, other.names)
        if len(labels) > _MOST_LABELS:
            raise MglmError(f"A factor has more than {_MOST_LABELS:,} levels. It looks like an identifier: remove it.")
        sums = np.zeros((2, len(labels)))
        sums[:, : self.rows.size] = self.rows, self.exposure
        sums[:, places] += other.rows, other.exposure
        ordered = self.names.ordered or other.names.ordered
        return LevelTotals(Labels(self.names.codes, labels, kind, ordered=ordered), sums[0], sums[1])


@dataclass(frozen=True)
class Histogram:
    """Distinct values with their counts. When they are too many, their last `blur` bits are cut off.

    The result depends only on the set of rows, not on how they were split into blocks.
    """

    values: Array
    counts: Array
    blur: int = 0

    @classmethod
    def of(cls, values: Array, counts: Array | None, blur: int = 0) -> "Histogram":
        def blurred(x: Array, bits: int) -> Array:
            return ((x + 0.0).view(np.int64) >> bits << bits).view(float)

        if counts is None:
            values, counts = np.unique(blurred(values, blur), return_counts=True)
        else:
            values, index = np.unique(blurred(values, blur), return_inverse=True)
            counts = np.bincount(index, counts, values.size)
        while np.count_nonzero(np.diff(coarse := blurred(values, blur))) >= _MOST_VALUES:
            blur += 2
        starts = np.flatnonzero(np.diff(coarse, prepend=-np.inf))
        return cls(coarse[starts], np.add.reduceat(counts, starts).astype(float), blur)

    def __add__(self, other: "Histogram") -> "Histogram":
        values, counts = np.append(self.values, other.values), np.append(self.counts, other.counts)
        return Histogram.of(values, counts, max(self.blur, other.blur))

    def quantiles(self, levels: Array) -> Array:
        """Interpolated between order statistics, as by default in R and NumPy."""
        ends = np.cumsum(self.counts)
        rank = levels * (ends[-1] - 1)
        below, above = (self.values[np.searchsorted(ends, r, side="right")] for r in (np.floor(rank), np.ceil(rank)))
        return below + (above - below) * (rank % 1)


@dataclass(frozen=True)
class Values:
    """The extremes and the sum of a numeric covariate, and its histogram: of rows for a spline, of exposure for bands.

    Only bands can have `missing` rows.
    """

    low: float
    high: float
    total: float
    histogram: Histogram | None
    missing: int = 0

    def __add__(self, other: "Values | LevelTotals") -> "Values":
        if not isinstance(other, Values):
            raise _mixed()
        low, high, histogram = (
            min(self.low, other.low),
            max(self.high, other.high),
            add(self.histogram, other.histogram),
        )
        return Values(low, high, self.total + other.total, histogram, self.missing + other.missing)


def _mixed() -> MglmError:
    return MglmError("A column holds numbers in some rows and text in others. Give it one type, or wrap it in C().")


class Survey(NamedTuple):
    rows: float
    variables: dict[str, LevelTotals | Values]


def survey(formula: Formula, contrasts: Contrasts, block: Block, masses: Weighing, exposures: Weighing) -> Survey:
    """`masses` is called only to find a factor's largest level, and `exposures` only for bands."""
    found: dict[str, LevelTotals | Values] = {}
    variables = formula.inputs if block.size else []
    names = tuple(v.key for v in variables if isinstance(block.columns[v.key], Labels))
    by_level = block.remember(("levels", names), lambda: _level_counts(block, names))
    for variable in variables:
        column = block.columns[variable.key]
        if isinstance(column, Labels):
            counts = by_level[variable.key]
            by_exposure = wants_largest(contrasts.get(variable.name, contrasts[None]))
            mass = masses() if by_exposure else None
            exposure = counts if mass is None else totals_by_key(column.codes, len(column.labels), mass)
            found[variable.key] = LevelTotals(column[np.zeros(0, np.intp)], counts, exposure)
        elif variable.is_banded_later:
            found[variable.key] = _for_bands(variable, block, exposures())
        else:
            low, high = block.extremes(variable.key)
            histogram = _histogram(variable, block, block.count) if variable.is_spline else None
            found[variable.key] = Values(low, high, weighted_sum(column, block.count), histogram)
    return Survey(block.total, found)


def distinct_values(block: Block, key: str) -> tuple[Array, Array]:
    """Each row's position among a numeric column's distinct values, and those values, NaN included."""

    def compute() -> tuple[Array, Array]:
        column, ends = np.asarray(block.columns[key]), block.extremes(key)
        # Ages and the like are their own codes, which is quicker than hashing them. Some values may then have no row.
        if ends.size and ends[1] - ends[0] < _FEW_WHOLE and not ends[0] % 1:
            steps = column - ends[0]
            if np.array_equal(index := steps.astype(np.int16), steps):
                return index, np.arange(ends[1] - ends[0] + 1) + ends[0]
        index, values = pd.factorize(column, use_na_sentinel=False)
        return index.astype(np.int16 if values.size < 2**15 else np.int32), values

    return block.remember(("distinct values", key), compute)


def _histogram(variable: Variable, block: Block, weights: Array | None) -> Histogram | None:
    index, values = distinct_values(block, variable.key)
    amounts = totals_by_key(index, values.size, weights)
    known = ~np.isnan(values) & (amounts > 0)
    return Histogram.of(values[known], amounts[known]) if known.any() else None


def _for_bands(variable: Variable, block: Block, exposure: Array | None) -> Values:
    missing = int(np.isnan(distinct_values(block, variable.key)[1]).any())
    return Values(0.0, 0.0, 0.0, _histogram(variable, block, exposure), missing)


def _level_counts(block: Block, names: tuple[str, ...]) -> dict[str, Array]:
    """A few small factors are counted together, by the key that the table of cells will use."""
    sizes = [len(block.labels(name).labels) for name in names]
    if 0 < len(names) <= 12 and prod(sizes) <= 4096:
        joint = rows_by_key(block, label_key(block, names), prod(sizes)).reshape(sizes[::-1]).T
        return {name: np.einsum(joint, range(len(names)), [i]) for i, name in enumerate(names)}
    return {
        name: totals_by_key(block.labels(name).codes, size, block.count)
        for name, size in zip(names, sizes, strict=True)
    }
