"""What only all the rows together can show: a row of totals, and covariates far from those of the fit."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mglm.data.block import Block
from mglm.data.dates import dates_of_digits, is_dates
from mglm.errors import MglmError, listing
from mglm.findings import Examples, Finding, Kind
from mglm.formula.syntax import Call, Name, written
from mglm.formula.variables import Variable
from mglm.frame.column_types import ColumnTypes
from mglm.io.reading import totals
from mglm.io.reading.totals import ColumnSums
from mglm.numerics import Array

# The least and the greatest value of each covariate at the fit, by key.
Ranges: TypeAlias = Mapping[str, tuple[float, float]]

# Amounts that are read in thousands stay close to a range that starts near zero, so they are judged by their ratio.
# A few values that small are usual, so it takes a share of the rows.
_SMALLER, _SHARE = 10, 0.1


@dataclass(frozen=True)
class Extent:
    """`small` counts the rows that are far below the fit's least value, as a ratio."""

    name: str
    low: float
    high: float
    rows: int
    small: int

    @classmethod
    def of(
        cls, variable: Variable, values: Array, extremes: Array, known: tuple[float, float] | None
    ) -> "Extent | None":
        if not np.isfinite(extremes).all():
            values = values[np.isfinite(values)]
            extremes = np.array([values.min(), values.max()] if values.size else [])
        if not extremes.size:
            return None
        small = 0
        if known is not None and extremes[0] < known[0]:
            logged = isinstance(variable.node, Call) and variable.node.function == "log"
            below = values < known[0] - np.log(_SMALLER) if logged else (values > 0) & (values < known[0] / _SMALLER)
            small = int(np.count_nonzero(below))
        return cls(variable.described, float(extremes[0]), float(extremes[1]), values.size, small)

    def __add__(self, other: "Extent") -> "Extent":
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extent(self.name, low, high, self.rows + other.rows, self.small + other.small)

    def is_far_from(self, low: float, high: float) -> bool:
        width = high - low
        return self.low < low - width or self.high > high + width or self.small > _SHARE * self.rows


class Outline(NamedTuple):
    """`left_out` counts rows by reason. `extents` are by covariate, and the others by column.

    `dated` counts the blocks in which a column holds dates. `undated` counts, for a column of numbers that another is
    subtracted from or with, the blocks in which it cannot be dates such as 20230701.
    """

    left_out: dict[str, int]
    sums: dict[str, ColumnSums]
    extents: dict[str, Extent | None]
    dated: dict[str, int]
    undated: dict[str, int]
    types: ColumnTypes

    def doubts(self, adding_up: bool) -> list[Finding]:
        """Return the warnings. Where rows are added up, as in a fit, they are refused instead."""
        digits = [name for name, blocks in self.undated.items() if not blocks]
        findings = totals.doubts(self.sums, refuse=adding_up)
        if len(digits) > 1:
            first = written(Name(digits[0]))
            text = (
                f"{listing(digits)} look like dates such as 20230701, but are subtracted as numbers. For days, "
                f"convert them to dates, or write each as ({first} - '2000-01-01'). For numbers, write I({first})."
            )
            if adding_up:
                raise MglmError(text)
            findings.append(Finding(Kind.READING, text))
        return findings

    @classmethod
    def of(
        cls,
        given: Block,
        sums: dict[str, ColumnSums],
        left_out: dict[str, int],
        extents: dict[str, Extent | None],
        subtracted: Iterable[str],
        in_use: Iterable[str],
    ) -> "Outline":
        columns = given.columns
        dated = {name: 1 for name, column in columns.items() if is_dates(column)}
        numeric = [name for name in subtracted if isinstance(columns[name], np.ndarray) and name not in dated]
        undated = {name: int(dates_of_digits(np.asarray(columns[name])[:100])[1].any()) for name in numeric}
        return cls(left_out, sums, extents, dated, undated, ColumnTypes.of(given, in_use))

    @property
    def ranges(self) -> Ranges:
        return {key: (extent.low, extent.high) for key, extent in self.extents.items() if extent is not None}

    def far_from(self, ranges: Ranges) -> Iterator[Finding]:
        for key, extent in self.extents.items():
            if extent is not None and key in ranges and extent.is_far_from(*ranges[key]):
                low, high = ranges[key]
                yield Finding.of(
                    Kind.READING,
                    f"{extent.name!r} ",
                    Examples(f"runs from {extent.low:,.6g} to {extent.high:,.6g} here,", instead="has values here"),
                    f" far outside the fit's range of {low:,.6g} to {high:,.6g}. Check its units, and how its numbers "
                    "are written; if they are right, those rows' results are extrapolations.",
                )
