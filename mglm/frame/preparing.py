"""Turns the user's columns into the model's variables, and applies `where`, `frequency` and `missing`.

A *raw* block has the user's columns by name. A *prepared* block has the model's variables by key.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mglm.data.block import Block, RowsError
from mglm.data.columns import Column, Labels, missing_mask_of
from mglm.data.uses import Use, Uses, columns_to_interpret, merge_uses
from mglm.formula.expressions import subtracted_columns
from mglm.formula.variables import Variable
from mglm.frame.outline import Extent, Outline, Ranges
from mglm.frame.request import RequiredColumns
from mglm.io.reading.total_marks import EndRows
from mglm.io.reading.totals import ColumnTotaller
from mglm.numerics import EXACT_IN_A_FLOAT, Array

# The words for each reason why rows are left out.
LEFT_OUT_WORDING = {
    "where": "left out by where",
    "unknown": "left out because where is unknown (a missing value)",
    "missing": "dropped for missing values",
    "claims": "dropped because the count disagrees with the table of claims",
}

# A count that is a rate times an exposure misses a whole number by the rate's rounding, which is a relative error.
_COUNT_RELATIVE_TOLERANCE = 1e-6
# This cap keeps a real fraction of a large count from passing as rounding.
_COUNT_ABSOLUTE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Preparation:
    """A function from a raw block of the user's columns to a prepared block of the model's variables.

    Attributes:
        required: The variables that each margin, and each argument such as `cluster`, needs.
        where: The condition that chooses the rows.
        frequency: How often each row is repeated.
        missing: What to do with missing values: "error", "drop" or "keep".
        is_for_a_fit: Whether the rows are those of a fit, as opposed to new data.
        ranges: The range of each numeric covariate at the fit.
        copies: The columns that pass through as they were written.
        end_rows: The function that gives the table's first and last rows, where a row of totals would be.
        may_have_totals: Whether to look for rows of totals. They cannot be told in a part of a table, such as a fold.
        carried: The user's columns that pass through, for expressions that are evaluated later.
        carried_aliases: Further names under which columns are carried, each with the column's standard name.
        miscount_tests: Functions that mark the raw policies whose count disagrees with a table of claims. The marked
            policies are dropped.
        fractional_repeats: Whether the frequency need not be whole.
    """

    required: tuple[RequiredColumns, ...]
    where: Variable | None = None
    frequency: Variable | None = None
    missing: str = "error"
    is_for_a_fit: bool = True
    ranges: Ranges = field(default_factory=dict)
    copies: Sequence[str] = ()
    end_rows: EndRows | None = None
    may_have_totals: bool = True
    carried: Uses = field(default_factory=dict)
    carried_aliases: Mapping[str, str] = field(default_factory=dict)
    miscount_tests: tuple[Callable[[Block], Array], ...] = ()
    fractional_repeats: bool = False

    def check_keys(self) -> None:
        """Refuse the key of a unit that is arithmetic between columns, such as cluster='customer + year'.

        Call this once the headers are known, because a text such as `customer-id` may be the name of one column.
        """
        for required in self.required:
            for variable in required.variables:
                variable.check_as_key(required.owner)

    @property
    def _all_variables(self) -> list[Variable]:
        """Return every variable that is evaluated on a raw block, `where` and `frequency` included."""
        variables = [variable for required in self.required for variable in required.variables]
        return variables + [variable for variable in (self.where, self.frequency) if variable is not None]

    @cached_property
    def uses(self) -> dict[str, Use]:
        """Return the user's columns that a raw block must have, each with how it must be read."""
        variable_uses = [variable.uses for variable in self._all_variables]
        copy_uses = dict.fromkeys(self.copies, Use.WRITTEN)
        return merge_uses([*variable_uses, self.carried, copy_uses])

    @cached_property
    def _subtracted_columns(self) -> list[str]:
        """Return the columns that some variable subtracts from each other, as in end - start. They may be dates."""
        return [name for variable in self._all_variables for name in subtracted_columns(variable.node)]

    @cached_property
    def _readers_by_variable(self) -> dict[Variable, list[RequiredColumns]]:
        """Return, for each variable, the margins and arguments that read it.

        The exposures come first, because they decide on which rows the other variables are needed.
        """
        exposures = [required.exposure for required in self.required if required.exposure is not None]
        readers_by_variable: dict[Variable, list[RequiredColumns]] = {exposure: [] for exposure in exposures}
        for required in self.required:
            for variable in dict.fromkeys([*required.variables, required.exposure]):
                if variable is not None:
                    readers_by_variable.setdefault(variable, []).append(required)
        return readers_by_variable

    def __call__(self, raw_rows: Block) -> Block:
        """Return the model's variables on those rows of a block of the user's columns that count.

        A row does not count if `where` leaves it out, if it is dropped for a missing value or for a wrong count of
        claims, or if its frequency is zero. The result's `outline` is a summary for later checks. It has the counts of
        rows left out, the ranges of covariates, and sums that reveal a row of totals.
        """
        left_out: dict[str, int] = {}
        chosen_rows = self.apply_where(raw_rows, left_out)
        chosen_rows = self._drop_miscounted(chosen_rows, left_out)

        prepared = self._start_prepared_block(chosen_rows)
        missing_masks, extents = self._add_variables(chosen_rows, prepared)

        if self.missing == "drop":
            prepared = _drop_missing(prepared, list(missing_masks.values()), left_out)
        else:
            self._keep_or_refuse_missing(prepared, chosen_rows, missing_masks)
        if prepared.repeat_counts is not None and not prepared.repeat_counts.all():
            prepared = prepared.take(np.flatnonzero(prepared.repeat_counts))

        prepared.outline = self._outline(raw_rows, prepared, left_out, extents)
        return prepared

    def apply_where(self, raw_rows: Block, left_out: dict[str, int] | None = None) -> Block:
        """Return the rows on which the condition `where` is true, or all the rows if there is no condition.

        The numbers of rows on which it is false and on which it is unknown are written into `left_out`, if given.
        """
        if self.where is None:
            return raw_rows

        condition = np.asarray(self.where.read(raw_rows))
        if left_out is not None:
            left_out["where"] = int((condition == 0).sum())
            left_out["unknown"] = int(np.isnan(condition).sum())
        return raw_rows.take(np.flatnonzero(condition == 1))

    def _drop_miscounted(self, policies: Block, left_out: dict[str, int]) -> Block:
        """Return the policies whose counts agree with every table of claims. The others are counted in `left_out`.

        There are tests only under missing='drop'. Otherwise all the policies are returned.
        """
        if not self.miscount_tests:
            return policies

        is_miscounted = np.logical_or.reduce([test(policies) for test in self.miscount_tests])
        left_out["claims"] = int(is_miscounted.sum())
        return policies.take(np.flatnonzero(~is_miscounted))

    def _start_prepared_block(self, raw_rows: Block) -> Block:
        """Return a prepared block that has no variables yet: only the rows' repeats, and the columns that pass on."""
        carried_columns = {name: raw_rows.columns[name] for name in self.carried}
        for alias, name in self.carried_aliases.items():
            carried_columns[alias] = raw_rows.columns[name]

        return Block(
            {},
            raw_rows.source_indices,
            raw_rows.describe_row,
            repeat_counts=self._read_repeats(raw_rows),
            carried_columns=carried_columns,
            output_copies=raw_rows.output_copies,
            policy_positions=raw_rows.policy_positions,
        )

    def _read_repeats(self, raw_rows: Block) -> Array | None:
        """Return how often each row is repeated, from the argument `frequency`, or None if each row counts once.

        Unless fractional repeats are allowed, a frequency must be a whole number from zero up to what a float can count
        exactly. It may be missing only if such rows will be dropped.
        """
        if self.frequency is None:
            return raw_rows.repeat_counts
        repeats = np.asarray(self.frequency.read(raw_rows))
        if self.fractional_repeats:
            return repeats

        repeats = _round_if_nearly_whole(repeats)
        self.frequency.check_finite(repeats, raw_rows)
        subject = f"The frequency {self.frequency.name!r}"
        raw_rows.refuse(
            (repeats < 0) | (repeats > np.floor(repeats)),
            f"{subject} must be a whole number of repeats, but is not",
            "Correct those rows. For fractions, use weights or exposure.",
            repeats,
        )
        raw_rows.refuse(
            repeats > EXACT_IN_A_FLOAT,
            f"{subject} is too large to be counted exactly",
            "Correct those rows. For amounts, use weights or exposure.",
            repeats,
        )
        if self.missing != "drop":
            raw_rows.refuse(missing_mask_of(repeats), f"{subject} is missing", "Fill it in.")
        return repeats

    def _add_variables(
        self, raw_rows: Block, prepared: Block
    ) -> tuple[dict[Variable, Array], dict[str, Extent | None]]:
        """Evaluate every variable on the raw rows, and put it into the `prepared` block of the same rows.

        A variable is not needed on a row on which all the margins that read it have zero exposure.

        Returns:
            For each variable that is missing on some row where it is needed, the mask of those rows; and the range of
            each numeric covariate, by its key.
        """
        missing_masks = {}
        extents = {}
        for variable, readers in self._readers_by_variable.items():
            is_needed = _rows_with_exposure(readers, prepared)
            column = _add_variable(variable, readers, raw_rows, prepared, is_needed)

            is_covariate = any(variable in reader.covariates for reader in readers)
            if is_covariate and not isinstance(column, Labels):
                extents[variable.key] = self._extent(variable, prepared, is_needed)

            missing_mask = prepared.missing_mask(variable.key)
            if missing_mask is not None and is_needed is not None:
                missing_mask = missing_mask & is_needed
            if missing_mask is not None and missing_mask.any():
                missing_masks[variable] = missing_mask

            # Bands come last, since the extent is that of the numbers.
            prepared.columns[variable.key] = variable.apply_bands(column)
        return missing_masks, extents

    def _extent(self, covariate: Variable, prepared: Block, is_needed: Array | None) -> Extent | None:
        """Return the range of a numeric covariate over the rows on which it `is_needed`. None there means all rows."""
        values = np.asarray(prepared.columns[covariate.key])
        fitted_range = self.ranges.get(covariate.key)
        if is_needed is None:
            return Extent.of(covariate, values, prepared.extremes(covariate.key), fitted_range)

        needed_values = np.where(is_needed, values, np.nan)
        unknown_extremes = np.array([np.nan])
        return Extent.of(covariate, needed_values, unknown_extremes, fitted_range)

    def _outline(
        self, raw_rows: Block, prepared: Block, left_out: dict[str, int], extents: dict[str, Extent | None]
    ) -> Outline:
        """Return the summary of a block, for the checks that need all the rows, such as that for a row of totals.

        `prepared` has those of the raw rows that count, and `left_out` counts the others by reason. `extents` has the
        range of each numeric covariate.
        """
        used_columns = columns_to_interpret(self.uses)
        column_sums = {}
        if self.may_have_totals:
            # Only if missing values are kept can a row of totals get through with empty cells in place of its levels.
            may_be_empty = used_columns if self.missing == "keep" else []
            column_sums = ColumnTotaller(raw_rows, prepared, self.end_rows, may_be_empty).sums()
        return Outline.of(raw_rows, column_sums, left_out, extents, self._subtracted_columns, used_columns)

    def _keep_or_refuse_missing(self, prepared: Block, raw_rows: Block, missing_masks: dict[Variable, Array]) -> None:
        """Refuse the missing values in a prepared block, apart from those that missing='keep' allows.

        Under 'keep', a factor's missing values become a separate level, in place. That is not done for the key of a
        unit, such as a customer. A missing response means that the margin was not observed, and the margin then needs
        nothing else on that row.

        Args:
            prepared: The model's variables.
            raw_rows: The user's columns on the same rows.
            missing_masks: For each variable that has missing values, the mask of those rows.
        """
        for required in self.required:
            is_unobserved = None if required.response is None else missing_masks.get(required.response)
            for variable in required.variables:
                if variable not in missing_masks:
                    continue
                is_refused = missing_masks[variable]
                column = prepared.columns[variable.key]

                if self.missing == "keep":
                    if isinstance(column, Labels) and variable.kind != "key":
                        prepared.columns[variable.key] = column.with_missing_level()
                        continue
                    if variable.is_banded_later:
                        # The missing values become a level when the bands are made.
                        continue
                    if is_unobserved is not None:
                        is_refused = is_refused & ~is_unobserved

                remedy = self._remedy_for_missing(variable, column, is_response=variable == required.response)
                _refuse_missing(variable, is_refused, raw_rows, required.owner, remedy)

    def _remedy_for_missing(self, variable: Variable, column: Column, is_response: bool) -> str:
        """Return the advice for a variable that has missing values. `column` has its values, as labels or numbers.

        The advice offers only the choices of `missing` that would work for this kind of variable. New data has no such
        choice, because it follows the fit.
        """
        if variable.kind == "key":
            alternative = "use missing='drop' to leave the rows out" if self.is_for_a_fit else "leave the rows out"
            return f"Give each such row a key of its own, or {alternative}."
        if variable.kind == "threshold":
            return "Fill it in. For amounts, 0 means that nothing went unreported."

        if not self.is_for_a_fit:
            remedy = "Fill in those values (NaN or empty), or leave the rows out."
            if is_response:
                remedy += " A model that is fitted with missing='keep' takes such a response as not known."
            return remedy

        is_factor = isinstance(column, Labels) or variable.is_banded_later
        if is_response or is_factor:
            effect_of_keep = "make it a level" if is_factor else "take a missing response as not observed"
            return f"Use missing='drop' to leave those rows out, or missing='keep' to {effect_of_keep}."
        if any(variable in required.covariates for required in self.required):
            return "A number cannot be kept as NaN: fill it in, band it with cut(), or use missing='drop'."
        return "It cannot be kept as missing: fill it in, or use missing='drop'."


def carried_block(block: Block) -> Block:
    """Return a raw block of the user's columns that a prepared block has carried along for later expressions."""
    return Block(dict(block.carried_columns), block.source_indices, block.describe_row, block.repeat_counts)


def without_carried(block: Block) -> Block:
    """Return a prepared block without the user's columns that it has carried along, so that they can be freed."""
    return replace(block, carried_columns={})


def _rows_with_exposure(readers: list[RequiredColumns], prepared: Block) -> Array | None:
    """Return the mask of the rows on which at least one of some margins has exposure, or None if those are all rows.

    `readers` are the margins that read one variable, so these are the rows on which the variable is needed. A margin
    needs every row if it has no exposure variable, or if its exposure is not yet in the `prepared` block.
    """
    masks = []
    for reader in readers:
        exposure = reader.exposure
        if exposure is None or exposure.key not in prepared.columns:
            return None
        if (prepared.extremes(exposure.key) > 0).all():
            return None
        masks.append(prepared.columns[exposure.key] != 0)

    has_exposure = np.logical_or.reduce(masks)
    return None if has_exposure.all() else has_exposure


def _add_variable(
    variable: Variable, readers: list[RequiredColumns], raw_rows: Block, prepared: Block, is_needed: Array | None
) -> Column:
    """Evaluate a variable on the raw rows, put it into the prepared block of the same rows, and return it.

    Rows without exposure are forgiven some faults. If a variable other than a response cannot be evaluated on them, as
    log(exposure) cannot, it is missing on all of them. A response that is missing on such a row becomes zero.

    Args:
        variable: The variable.
        readers: The margins and arguments that read the variable.
        raw_rows: The user's columns.
        prepared: The block that receives the variable.
        is_needed: The mask of the rows on which some reader has exposure, or None for all rows.
    """
    is_response = any(variable == reader.response for reader in readers)
    try:
        column = _read_and_check(variable, readers, raw_rows, prepared)
    except RowsError:
        if is_needed is None or is_response:
            raise
        rows = np.flatnonzero(is_needed)
        on_needed_rows = _read_and_check(variable, readers, raw_rows.take(rows), prepared.take(rows))
        column = _pad_with_missing(on_needed_rows, is_needed)

    if is_response and is_needed is not None:
        y = np.asarray(column)
        column = np.where(np.isnan(y) & ~is_needed, 0.0, y)

    # Putting the same column in again would discard its extremes, which the block has remembered.
    if column is not prepared.columns.get(variable.key):
        prepared.set_column(variable.key, column)
    return column


def _read_and_check(variable: Variable, readers: list[RequiredColumns], raw_rows: Block, prepared: Block) -> Column:
    """Evaluate a variable on the raw rows, put it into the `prepared` block, and return it.

    Infinite and undefined numbers are refused, but missing ones are not. If one of the margins in `readers` takes the
    variable as a count, values that are whole but for rounding are made whole.
    """
    column = variable.read(raw_rows)
    is_count = any(variable in reader.counts for reader in readers)
    if is_count and not variable.is_integer_column(raw_rows):
        column = _round_if_nearly_whole(np.asarray(column))
    prepared.set_column(variable.key, column)

    if isinstance(column, Labels) or variable.kind == "truth":
        return column
    # Finite extremes prove that all values are finite, and the block remembers them for later steps.
    if not np.isfinite(prepared.extremes(variable.key)).all():
        variable.check_finite(column, raw_rows, readers[0].owner)
    return column


def _pad_with_missing(column: Column, is_present: Array) -> Column:
    """Return a longer column, which has these values on the rows that the mask marks, and is missing elsewhere."""
    if isinstance(column, Labels):
        codes = np.full(is_present.size, -1, np.intp)
        codes[is_present] = column.codes
        return Labels(codes, column.labels, column.kind, ordered=column.ordered)

    values = np.full(is_present.size, np.nan)
    values[is_present] = column
    return values


def _round_if_nearly_whole(counts: Array) -> Array:
    """Return counts with each one rounded if it is very close to a whole number. The others stay as they are.

    A count that is computed as a rate times an exposure misses a whole number by the rounding of the rate. Very close
    means within a millionth of that whole number, and within 0.001. So nothing is rounded to zero.
    """
    rounded = np.rint(counts)
    if (rounded == counts).all():
        return counts

    tolerance = np.minimum(_COUNT_RELATIVE_TOLERANCE * np.abs(rounded), _COUNT_ABSOLUTE_TOLERANCE)
    return np.where(np.abs(counts - rounded) <= tolerance, rounded, counts)


def _drop_missing(prepared: Block, missing_masks: list[Array], left_out: dict[str, int]) -> Block:
    """Return the rows that none of the masks marks, and whose frequency is known. Count the others in `left_out`."""
    lacks_frequency = None if prepared.repeat_counts is None else missing_mask_of(prepared.repeat_counts)
    if lacks_frequency is not None:
        missing_masks = [*missing_masks, lacks_frequency]
    if not missing_masks:
        return prepared

    is_dropped = np.logical_or.reduce(missing_masks)
    left_out["missing"] = int(is_dropped.sum())
    return prepared.take(np.flatnonzero(~is_dropped))


def _refuse_missing(variable: Variable, is_refused: Array, raw_rows: Block, owner: str, remedy: str) -> None:
    """Raise an error that names the `owner` (a margin or an argument) if the mask marks rows that lack a variable.

    Error cells of a spreadsheet, such as #N/A, are read as missing. If they are the cause, the message shows them.
    """
    for name in variable.uses:
        if name in raw_rows.error_cells:
            error_cells = raw_rows.error_cells[name]
            has_error_cell = error_cells.codes >= 0
            fault = f"{owner}: {name!r} has error cells in place of values"
            raw_rows.refuse(is_refused & has_error_cell, fault, f"Correct them. Or: {remedy}", error_cells)
    raw_rows.refuse(is_refused, f"{owner}: {variable.name!r} is missing", remedy)
