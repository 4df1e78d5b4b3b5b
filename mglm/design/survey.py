"""The first pass: levels with their rows and exposure, and the distribution of each numeric covariate."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mglm.base.contrast import Contrast, wants_largest_as_base
from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, PLAIN_NUMBER, Labels, union_of_labels
from mglm.data.keys import count_rows_by_key, label_key
from mglm.data.source import add_results
from mglm.design.whole_numbers import whole_number_codes
from mglm.errors import MglmError
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import totals_by_key
from mglm.numerics.special import weighted_sum

# The contrast of each column, by its name. None stands for all the other columns.
Contrasts: TypeAlias = Mapping[str | None, Contrast]
# A function that computes a weight for each row of a block when one is needed. None means that all rows weigh the same.
LazyWeights: TypeAlias = Callable[[], Array | None]

# A factor with more labels is refused before they fill the memory. It must be an identifier.
_MAX_LABELS = 2_000_000
# A histogram keeps at most this many values, so that it stays small however long the data is.
_MAX_HISTOGRAM_VALUES = 16_384

# A misspelling has less than this fraction of the rows of the label that was meant.
_MAX_MISSPELLING_FRACTION = 0.1
# Only so many of the commonest labels are compared, so that a large factor takes no time.
_MAX_COMPARED_LABELS = 1000
# Shorter labels, such as "a" and "A", may well be different codes.
_MIN_MISSPELLING_LENGTH = 3

# Factors are counted in one joint table if they are this few, and if their combinations keep that table in the cache.
_MAX_JOINTLY_COUNTED_FACTORS = 12
_MAX_JOINTLY_COUNTED_KEYS = 4096


@dataclass(frozen=True)
class LevelTotals:
    """The rows and the exposure of each label of a categorical variable. The totals of two blocks add up.

    Attributes:
        empty_column: The labels and their kind, as a column without rows.
        row_counts: The number of rows with each label, repeats included.
        exposure: The weight of each label, by which the largest level is chosen as the base. It is only the number of
            rows unless the contrast asks for that base.
    """

    empty_column: Labels
    row_counts: Array
    exposure: Array

    @property
    def is_ordered(self) -> bool:
        """Return whether the order of the levels is a ranking, as `monotone` and `fuse` need to know.

        Numbers, dates, truth values and ordered categories are ranked, and text is not. Categories that are not marked
        as ordered are ranked only if they are numbers in ascending order.
        """
        if self.empty_column.kind == "text":
            return False
        if self.empty_column.kind != "declared" or self.empty_column.ordered:
            return True
        labels = [label for label in self.empty_column.labels if label != MISSING_LEVEL]
        are_numbers = all(re.fullmatch(PLAIN_NUMBER, label) for label in labels)
        return are_numbers and bool((np.diff(np.array(labels, float)) > 0).all())

    def likely_misspellings(self) -> list[tuple[str, str]]:
        """Return the likely misspellings, as pairs of a rare label and the common label that was probably meant.

        The two differ only in case, in their Unicode form (NFKC), or in spaces, full stops, commas and semicolons at
        their ends. The rare label has less than a tenth of the rows of the commonest such spelling. Only the 1,000
        commonest labels that have rows are compared. Labels with fewer than 3 characters, once those ends are stripped,
        are skipped: they may be different codes. The pairs serve only for a warning, and no labels are merged.
        """
        has_rare_label = self.row_counts.min(initial=np.inf) < _MAX_MISSPELLING_FRACTION * self.row_counts.max(
            initial=0
        )
        if not has_rare_label:
            return []

        labels = self.empty_column.labels
        n_compared = min(np.count_nonzero(self.row_counts), _MAX_COMPARED_LABELS)
        commonest_first = np.argsort(-self.row_counts, kind="stable")[:n_compared].tolist()

        commonest_by_simple_form: dict[str, int] = {}
        misspellings = []
        for i in commonest_first:
            simple_form = unicodedata.normalize("NFKC", labels[i]).casefold().strip(" .,;")
            commonest = commonest_by_simple_form.setdefault(simple_form, i)
            is_rare = self.row_counts[i] < _MAX_MISSPELLING_FRACTION * self.row_counts[commonest]
            if is_rare and len(simple_form) >= _MIN_MISSPELLING_LENGTH:
                misspellings.append((labels[i], labels[commonest]))
        return misspellings

    def __add__(self, other: "LevelTotals | NumericSummary") -> "LevelTotals":
        """Return the totals of two parts of the data together, on the union of their labels.

        More than 2,000,000 labels are refused. So is a variable that holds numbers in the other part.
        """
        if not isinstance(other, LevelTotals):
            raise _mixed_types_error()
        if self.empty_column.labels is other.empty_column.labels:
            return LevelTotals(self.empty_column, self.row_counts + other.row_counts, self.exposure + other.exposure)

        labels, kind, positions_of_other = union_of_labels(self.empty_column, other.empty_column)
        if len(labels) > _MAX_LABELS:
            raise MglmError(f"A factor has more than {_MAX_LABELS:,} levels. It looks like an identifier: remove it.")

        def add_by_label(totals: Array, other_totals: Array) -> Array:
            sums = np.zeros(len(labels))
            sums[: totals.size] = totals
            sums[positions_of_other] += other_totals
            return sums

        names = Labels(
            self.empty_column.codes, labels, kind, ordered=self.empty_column.ordered or other.empty_column.ordered
        )
        return LevelTotals(
            names, add_by_label(self.row_counts, other.row_counts), add_by_label(self.exposure, other.exposure)
        )


def _cut_last_bits(x: Array, n_bits: int) -> Array:
    """Return 64-bit floats with their last `n_bits` binary digits set to zero, which rounds them towards zero."""
    # Adding 0.0 turns −0.0 into 0.0, whose bits differ.
    bits = (x + 0.0).view(np.int64)
    return (bits >> n_bits << n_bits).view(float)


@dataclass(frozen=True)
class Histogram:
    """The distribution of a numeric variable, as its distinct values with their counts. Histograms of blocks add up.

    When the values are too many, their last binary digits are cut off, so that close values merge. The result depends
    only on the set of rows, and not on how they were split into blocks.

    Attributes:
        values: The distinct values, in ascending order.
        counts: The number of rows, or the total weight, at each value.
        n_cut_bits: How many binary digits have been cut off. At zero, the values are exact.
    """

    values: Array
    counts: Array
    n_cut_bits: int = 0

    @classmethod
    def of(cls, values: Array, counts: Array | None, n_cut_bits: int = 0) -> "Histogram":
        """Return the histogram of some numbers, rounded towards zero until at most 16,384 distinct ones are left.

        Args:
            values: The numbers, in any order and with any repeats.
            counts: The weight of each number, or None if each counts once.
            n_cut_bits: The least number of binary digits to cut off each number.
        """
        if counts is None:
            values, counts = np.unique(_cut_last_bits(values, n_cut_bits), return_counts=True)
        else:
            values, distinct_position = np.unique(_cut_last_bits(values, n_cut_bits), return_inverse=True)
            counts = np.bincount(distinct_position, weights=counts, minlength=values.size)

        # Cutting keeps the values sorted, so equal ones are neighbours.
        rounded = _cut_last_bits(values, n_cut_bits)
        while np.count_nonzero(np.diff(rounded)) >= _MAX_HISTOGRAM_VALUES:
            n_cut_bits += 2
            rounded = _cut_last_bits(values, n_cut_bits)

        run_starts = np.flatnonzero(np.diff(rounded, prepend=-np.inf))
        run_counts = np.add.reduceat(counts, run_starts).astype(float)
        return cls(rounded[run_starts], run_counts, n_cut_bits)

    def __add__(self, other: "Histogram") -> "Histogram":
        """Return the histogram of two parts of the data together, which is at least as coarse as either."""
        values = np.append(self.values, other.values)
        counts = np.append(self.counts, other.counts)
        return Histogram.of(values, counts, max(self.n_cut_bits, other.n_cut_bits))

    def quantiles(self, probabilities: Array) -> Array:
        """Return the sample quantiles at these probabilities, where each value is repeated as often as its count says.

        They are interpolated linearly between order statistics, as by default in R (type 7) and NumPy.
        """
        cumulative_counts = np.cumsum(self.counts)
        # Ranks count from zero.
        rank = probabilities * (cumulative_counts[-1] - 1)
        below = self.values[np.searchsorted(cumulative_counts, np.floor(rank), side="right")]
        above = self.values[np.searchsorted(cumulative_counts, np.ceil(rank), side="right")]
        return below + (above - below) * (rank % 1)


@dataclass(frozen=True)
class NumericSummary:
    """A summary of the values of a numeric variable. The summaries of two blocks add up.

    A variable that is to be banded needs only its histogram and its missing values, and has zeros for the first three.

    Attributes:
        low: The minimum.
        high: The maximum.
        total: The sum over all rows, repeats included.
        histogram: The rows at each value for a spline, or the exposure at each value for bands. Otherwise it is None.
        n_blocks_with_missing: The number of blocks in which some value is missing. Only a variable that is to be banded
            can have any.
        is_whole: Whether all the values are whole numbers, within a short range in each block.
    """

    low: float
    high: float
    total: float
    histogram: Histogram | None
    n_blocks_with_missing: int = 0
    is_whole: bool = False

    def __add__(self, other: "NumericSummary | LevelTotals") -> "NumericSummary":
        """Return the summary of two parts of the data together."""
        if not isinstance(other, NumericSummary):
            raise _mixed_types_error()
        return NumericSummary(
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            total=self.total + other.total,
            histogram=add_results(self.histogram, other.histogram),
            n_blocks_with_missing=self.n_blocks_with_missing + other.n_blocks_with_missing,
            is_whole=self.is_whole and other.is_whole,
        )


def _mixed_types_error() -> MglmError:
    """Return the error for a column that holds numbers in one block of the data, and labels in another."""
    return MglmError("A column holds numbers in some rows and text in others. Give it one type, or wrap it in C().")


class Survey(NamedTuple):
    """What a first pass over the data finds out about a formula's variables. The surveys of two blocks add up.

    Attributes:
        n_rows: The number of rows, repeats included.
        variables: By each variable's key, the totals of its labels if it is categorical, or a summary of its numbers.
    """

    n_rows: float
    variables: dict[str, LevelTotals | NumericSummary]


def survey_variables(
    formula: Formula, contrasts: Contrasts, block: Block, get_weights: LazyWeights, get_exposures: LazyWeights
) -> Survey:
    """Return one block's summary of each variable of a formula, from which levels, bands, knots and scales are learnt.

    Args:
        formula: The formula.
        contrasts: The contrast of each named column, and under None that of all others.
        block: Prepared rows.
        get_weights: Gives each row's weight in the fit. It is called only if a factor's base is to be its largest
            level.
        get_exposures: Gives each row's exposure. It is called only for bands, which share the exposure equally.
    """
    variables = formula.inputs if block.n_rows else []
    factor_keys = tuple(variable.key for variable in variables if isinstance(block.columns[variable.key], Labels))
    rows_by_factor = block.remember(("levels", factor_keys), lambda: _count_rows_by_label(block, factor_keys))

    summaries: dict[str, LevelTotals | NumericSummary] = {}
    for variable in variables:
        column = block.columns[variable.key]
        if isinstance(column, Labels):
            contrast = contrasts.get(variable.name, contrasts[None])
            weights = get_weights() if wants_largest_as_base(contrast) else None
            summaries[variable.key] = _level_totals(column, rows_by_factor[variable.key], weights)
        elif variable.is_banded_later:
            summaries[variable.key] = _summary_for_bands(variable, block, get_exposures())
        else:
            low, high = block.extremes(variable.key)
            histogram = _histogram(variable, block, block.repeat_counts) if variable.is_spline else None
            total = weighted_sum(column, block.repeat_counts)
            is_whole = whole_number_codes(block, variable.key) is not None
            summaries[variable.key] = NumericSummary(low, high, total, histogram, is_whole=is_whole)
    return Survey(block.n_rows_with_repeats, summaries)


def _level_totals(column: Labels, rows_by_label: Array, weights: Array | None) -> LevelTotals:
    """Return the rows and the total weight of each label of a column. Without `weights`, a label weighs as its rows."""
    weight_by_label = rows_by_label
    if weights is not None:
        weight_by_label = totals_by_key(column.codes, len(column.labels), weights)
    labels_without_rows = column[np.zeros(0, np.intp)]
    return LevelTotals(labels_without_rows, rows_by_label, weight_by_label)


class DistinctValues(NamedTuple):
    """A numeric column as its distinct `values`, and each row's position among them (`value_of_row`)."""

    value_of_row: Array
    values: Array


def distinct_values(block: Block, name: str) -> DistinctValues:
    """Return the position of each row's value among the distinct values of a numeric column, and those values.

    The values are not sorted, and NaN is one of them if any row has it. The block caches the result.
    """

    def compute() -> DistinctValues:
        column = np.asarray(block.columns[name])
        value_of_row, values = pd.factorize(column, use_na_sentinel=False)
        code_type = np.int16 if values.size <= np.iinfo(np.int16).max else np.int32
        return DistinctValues(value_of_row.astype(code_type), values)

    return block.remember(("distinct values", name), compute)


def _histogram(variable: Variable, block: Block, weights: Array | None) -> Histogram | None:
    """Return the histogram of a numeric variable on a block, with a weight for each row, or None to count the rows.

    Missing values are left out, and so are values without weight. If that leaves nothing, return None.
    """
    value_of_row, values = distinct_values(block, variable.key)
    weight_by_value = totals_by_key(value_of_row, values.size, weights)
    is_counted = ~np.isnan(values) & (weight_by_value > 0)
    if not is_counted.any():
        return None
    return Histogram.of(values[is_counted], weight_by_value[is_counted])


def _summary_for_bands(variable: Variable, block: Block, exposure: Array | None) -> NumericSummary:
    """Return what bands of a numeric variable need from a block: the exposure by value, and whether any is missing."""
    values = distinct_values(block, variable.key).values
    has_missing = np.isnan(values).any()
    histogram = _histogram(variable, block, exposure)
    return NumericSummary(low=0.0, high=0.0, total=0.0, histogram=histogram, n_blocks_with_missing=int(has_missing))


def _count_rows_by_label(block: Block, names: tuple[str, ...]) -> dict[str, Array]:
    """Return, for each named categorical column, the number of the block's rows with each label, repeats included.

    A few small factors are counted together in one contingency table, whose marginal totals are the answer. The block
    caches that table and its key, which a fit on cells will need again.
    """
    n_labels = [len(block.labels(name).labels) for name in names]
    n_keys = prod(n_labels)
    if 0 < len(names) <= _MAX_JOINTLY_COUNTED_FACTORS and n_keys <= _MAX_JOINTLY_COUNTED_KEYS:
        counts_by_key = count_rows_by_key(block, label_key(block, names), n_keys)
        # The first factor varies fastest in the key, and becomes the first axis of the table.
        contingency_table = counts_by_key.reshape(n_labels[::-1]).T
        all_axes = range(len(names))
        return {name: np.einsum(contingency_table, all_axes, [axis]) for axis, name in enumerate(names)}

    return {
        name: totals_by_key(block.labels(name).codes, n_codes, block.repeat_counts)
        for name, n_codes in zip(names, n_labels, strict=True)
    }
