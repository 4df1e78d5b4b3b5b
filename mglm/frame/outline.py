"""Summaries of blocks that add up, for what only all the rows together can show.

That is a row of totals, covariates far from those of the fit, and dates that are subtracted as numbers.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mglm.data.block import Block
from mglm.data.dates import dates_from_yyyymmdd, is_dates
from mglm.errors import MglmError, listing
from mglm.findings import Examples, Finding, FindingKind
from mglm.formula.syntax import Call, Name, node_text
from mglm.formula.variables import Variable
from mglm.frame.column_types import ColumnTypes
from mglm.io.reading import totals
from mglm.io.reading.totals import ColumnSums
from mglm.numerics import Array

# The least and the greatest value of each covariate at the fit, by the covariate's key.
Ranges: TypeAlias = Mapping[str, tuple[float, float]]

# Amounts that are read in thousands stay close to a range that starts near zero, so they are judged by their ratio. A
# value is tiny if the fit's minimum is more than this many times as large.
_TINY_RATIO = 10
# A few tiny values are usual, so a warning needs more than this fraction of the rows.
_MAX_TINY_FRACTION = 0.1
# Ordinary numbers show within a few rows that they are not dates such as 20230701.
_N_ROWS_FOR_DATE_TEST = 100


@dataclass(frozen=True)
class Extent:
    """The range of one numeric covariate on some rows.

    Attributes:
        name: The covariate's column or expression, for messages.
        low: The least finite value.
        high: The greatest finite value.
        n_rows: The number of finite values.
        n_tiny: The number of values that are many times smaller than the least value at the fit.
    """

    name: str
    low: float
    high: float
    n_rows: int
    n_tiny: int

    @classmethod
    def of(
        cls, covariate: Variable, values: Array, extremes: Array, fitted_range: tuple[float, float] | None
    ) -> "Extent | None":
        """Return the range of a covariate's finite values on a block, or None if it has no finite value.

        The result also counts those values, and the positive ones below a tenth of the fit's minimum (for log(x), on
        the scale of x). They serve for a warning that new data may be in other units.

        Args:
            covariate: The covariate.
            values: Its value on each row.
            extremes: The minimum and the maximum of the values, or empty if there are no rows. If they are not
                finite, they are computed again from the finite values.
            fitted_range: The minimum and the maximum at the fit, or None during a fit.
        """
        if not np.isfinite(extremes).all():
            values = values[np.isfinite(values)]
            if not values.size:
                return None
            extremes = np.array([values.min(), values.max()])
        if not extremes.size:
            return None
        low, high = extremes

        n_tiny = 0
        if fitted_range is not None:
            fitted_low, _ = fitted_range
            if low < fitted_low:
                n_tiny = _count_tiny_values(covariate, values, fitted_low)
        return cls(covariate.expression_text, float(low), float(high), values.size, n_tiny)

    def __add__(self, other: "Extent") -> "Extent":
        """Return the covariate's range, and its counts, over the rows of two blocks."""
        return Extent(
            name=self.name,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            n_rows=self.n_rows + other.n_rows,
            n_tiny=self.n_tiny + other.n_tiny,
        )

    def is_far_from(self, fitted_low: float, fitted_high: float) -> bool:
        """Return whether new values of a covariate lie so far from its range at the fit that their units may be wrong.

        They do if any value is outside that range by more than the range's width, or if more than a tenth of the values
        are tiny. A tiny value is positive, and below a tenth of the fit's minimum. For log(x), that test is of x.
        """
        width = fitted_high - fitted_low
        is_far_outside = self.low < fitted_low - width or self.high > fitted_high + width
        return is_far_outside or self.n_tiny > _MAX_TINY_FRACTION * self.n_rows


def _count_tiny_values(covariate: Variable, values: Array, fitted_low: float) -> int:
    """Return how many of a covariate's values are positive but below its minimum at the fit divided by `_TINY_RATIO`.

    If the covariate is log(x), the ratio applies to x, and so becomes a difference.
    """
    is_logarithm = isinstance(covariate.node, Call) and covariate.node.function == "log"
    if is_logarithm:
        return int(np.count_nonzero(values < fitted_low - np.log(_TINY_RATIO)))
    return int(np.count_nonzero((values > 0) & (values < fitted_low / _TINY_RATIO)))


class Outline(NamedTuple):
    """A summary of what the preparation of some rows saw. The outlines of blocks add up, field by field.

    Attributes:
        left_out: The number of rows that were left out, by reason.
        sums: The sums of each column of numbers, by which a row of totals is recognised.
        extents: The range of each numeric covariate, by its key.
        date_columns: For each column of dates, the number of blocks in which it holds dates.
        n_blocks_without_dates: For each column of numbers in a difference of two columns, the number of blocks in which
            its numbers cannot be dates such as 20230701.
        types: Which columns are flags, and which have a time zone.
    """

    left_out: dict[str, int]
    sums: dict[str, ColumnSums]
    extents: dict[str, Extent | None]
    date_columns: dict[str, int]
    n_blocks_without_dates: dict[str, int]
    types: ColumnTypes

    @classmethod
    def of(
        cls,
        raw_rows: Block,
        sums: dict[str, ColumnSums],
        left_out: dict[str, int],
        extents: dict[str, Extent | None],
        subtracted_columns: Iterable[str],
        used_columns: Iterable[str],
    ) -> "Outline":
        """Return the summary of one block, from what its preparation found and from the types of its columns.

        Only the first 100 rows are tested for dates such as 20230701.

        Args:
            raw_rows: The user's columns, on all the rows of the block.
            sums: The sums of each column of numbers.
            left_out: The number of rows that were left out, by reason.
            extents: The range of each numeric covariate.
            subtracted_columns: The columns in a difference of two columns. They may be dates written as 20230701.
            used_columns: The columns that the model interprets.
        """
        date_columns = {name: 1 for name, column in raw_rows.columns.items() if is_dates(column)}

        n_blocks_without_dates = {}
        for name in subtracted_columns:
            column = raw_rows.columns[name]
            if isinstance(column, np.ndarray) and name not in date_columns:
                _, is_no_date = dates_from_yyyymmdd(column[:_N_ROWS_FOR_DATE_TEST])
                n_blocks_without_dates[name] = 1 if is_no_date.any() else 0

        types = ColumnTypes.of(raw_rows, used_columns)
        return cls(left_out, sums, extents, date_columns, n_blocks_without_dates, types)

    def reading_findings(self, adding_up: bool) -> list[Finding]:
        """Return the warnings of a row of totals, and of dates such as 20230701 that are subtracted as numbers.

        If the caller is `adding_up` the rows, as a fit is, these faults are refused instead.
        """
        findings = totals.check_for_totals(self.sums, refuse=adding_up)

        date_like_columns = [name for name, n_blocks in self.n_blocks_without_dates.items() if n_blocks == 0]
        if len(date_like_columns) > 1:
            example = node_text(Name(date_like_columns[0]))
            text = (
                f"{listing(date_like_columns)} look like dates such as 20230701, but are subtracted as numbers. For "
                f"days, convert them to dates, or write each as ({example} - '2000-01-01'). For numbers, write "
                f"I({example})."
            )
            if adding_up:
                raise MglmError(text)
            findings.append(Finding(FindingKind.READING, text))
        return findings

    @property
    def ranges(self) -> Ranges:
        """Return the least and the greatest value of each numeric covariate that has a finite value, by its key."""
        return {key: (extent.low, extent.high) for key, extent in self.extents.items() if extent is not None}

    def extrapolation_findings(self, fitted_ranges: Ranges) -> Iterator[Finding]:
        """Yield a warning for each numeric covariate whose values on these rows lie far from its range at the fit."""
        for key, extent in self.extents.items():
            if extent is None or key not in fitted_ranges:
                continue
            low, high = fitted_ranges[key]
            if extent.is_far_from(low, high):
                yield Finding.from_parts(
                    FindingKind.READING,
                    f"{extent.name!r} ",
                    Examples(f"runs from {extent.low:,.6g} to {extent.high:,.6g} here,", in_file="has values here"),
                    f" far outside the fit's range of {low:,.6g} to {high:,.6g}. Check its units, and how its numbers "
                    "are written; if they are right, those rows' results are extrapolations.",
                )
