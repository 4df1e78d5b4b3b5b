"""From the user's columns to the model's variables: `where`, `frequency` and missing values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mglm.data.block import Block, RowsError
from mglm.data.columns import Column, Labels, is_missing
from mglm.data.uses import Use, Uses, merge_uses, to_interpret
from mglm.formula.expressions import subtracted
from mglm.formula.variables import Variable
from mglm.frame.outline import Extent, Outline, Ranges
from mglm.frame.request import RequiredColumns
from mglm.io.reading.marks import EndRows
from mglm.io.reading.totals import ColumnTotaller
from mglm.numerics import EXACT_IN_A_FLOAT, Array

LEFT_OUT = {
    "where": "left out by where",
    "unknown": "left out because where is unknown (a missing value)",
    "missing": "dropped for missing values",
    "claims": "dropped because the count disagrees with the table of claims",
}


@dataclass(frozen=True)
class Preparation:
    """A function from a block of the user's columns to a block of variables.

    Most fields are those of a `Request`. The rows that one of `disagreeing` marks are dropped. `end_rows` and
    `may_have_totals` are as the reader gave them.
    """

    required: tuple[RequiredColumns, ...]
    where: Variable | None = None
    frequency: Variable | None = None
    missing: str = "error"
    fitting: bool = True
    ranges: Ranges = field(default_factory=dict)
    copies: Sequence[str] = ()
    end_rows: EndRows | None = None
    may_have_totals: bool = True
    carried: Uses = field(default_factory=dict)
    other_names: Mapping[str, str] = field(default_factory=dict)
    disagreeing: tuple[Callable[[Block], Array], ...] = ()
    fractional_repeats: bool = False

    def check_keys(self) -> None:
        """Refuse a key that is arithmetic between columns. Call it once the data have said what is a column's name."""
        for columns in self.required:
            for variable in columns.variables:
                variable.check_as_key(columns.owner)

    @property
    def _variables(self) -> list[Variable]:
        variables = [variable for columns in self.required for variable in columns.variables]
        return [variable for variable in (*variables, self.where, self.frequency) if variable is not None]

    @cached_property
    def uses(self) -> dict[str, Use]:
        """The user's columns that it reads."""
        of_variables = (variable.uses for variable in self._variables)
        return merge_uses([*of_variables, self.carried, dict.fromkeys(self.copies, Use.WRITTEN)])

    @cached_property
    def _subtracted(self) -> list[str]:
        return [name for variable in self._variables for name in subtracted(variable.node)]

    @cached_property
    def _readers(self) -> dict[Variable, list[RequiredColumns]]:
        """The sets of columns that have each variable. Exposures come first: they say where the others are needed."""
        exposures = [columns.exposure for columns in self.required if columns.exposure is not None]
        variables = [variable for columns in self.required for variable in columns.variables]
        return {
            variable: [columns for columns in self.required if variable in (*columns.variables, columns.exposure)]
            for variable in (*exposures, *variables)
        }

    def chosen(self, given: Block, left_out: dict[str, int] | None = None) -> Block:
        """Return the rows that `where` chooses. The others are counted in `left_out`."""
        if self.where is None:
            return given
        is_chosen = np.asarray(self.where.read(given))
        if left_out is not None:
            left_out["where"] = int((is_chosen == 0).sum())
            left_out["unknown"] = int(np.isnan(is_chosen).sum())
        return given.take(np.flatnonzero(is_chosen == 1))

    def __call__(self, given: Block) -> Block:
        """Return the prepared block of the rows that count, with the outline of all the given rows."""
        left_out: dict[str, int] = {}
        chosen = self._agreeing(self.chosen(given, left_out), left_out)
        block = self._without_variables(chosen)
        gaps, extents = self._read_variables(chosen, block)
        if self.missing == "drop":
            block = _drop_missing(block, list(gaps.values()), left_out)
        else:
            self._refuse_missing(block, chosen, gaps)
        if block.count is not None and not block.count.all():
            block = block.take(np.flatnonzero(block.count))
        block.outline = self._outline(given, block, left_out, extents)
        return block

    def _agreeing(self, policies: Block, left_out: dict[str, int]) -> Block:
        """Return the policies whose counts agree with their claims. The others are counted in `left_out`."""
        if not self.disagreeing:
            return policies
        disagrees = np.logical_or.reduce([marks(policies) for marks in self.disagreeing])
        left_out["claims"] = int(disagrees.sum())
        return policies.take(np.flatnonzero(~disagrees))

    def _without_variables(self, given: Block) -> Block:
        """Return the start of a prepared block: the rows' repeats, and all that passes through."""
        carried = {name: given.columns[name] for name in self.carried}
        carried |= {other: given.columns[name] for other, name in self.other_names.items()}
        count = self._counts(given)
        return Block({}, given.places, given.origin, count, carried=carried, copies=given.copies, policy=given.policy)

    def _read_variables(self, given: Block, block: Block) -> tuple[dict[Variable, Array], dict[str, Extent | None]]:
        """Put each variable into the block. Return the rows that lack each one, and each numeric covariate's extent."""
        gaps = {}
        extents = {}
        for variable, readers in self._readers.items():
            asked = _asked(readers, block)
            column = _read(variable, readers, given, block, asked)
            is_covariate = any(variable in columns.covariates for columns in readers)
            if is_covariate and not isinstance(column, Labels):
                extents[variable.key] = self._extent(variable, block, asked)
            gap = block.gaps(variable.key)
            if gap is not None and asked is not None:
                gap = gap & asked
            if gap is not None and gap.any():
                gaps[variable] = gap
            block.columns[variable.key] = variable.banded(column)
        return gaps, extents

    def _extent(self, covariate: Variable, block: Block, asked: Array | None) -> Extent | None:
        """Return the extent of a numeric covariate over the rows on which it is needed."""
        values = np.asarray(block.columns[covariate.key])
        at_the_fit = self.ranges.get(covariate.key)
        if asked is None:
            return Extent.of(covariate, values, block.extremes(covariate.key), at_the_fit)
        return Extent.of(covariate, np.where(asked, values, np.nan), np.array([np.nan]), at_the_fit)

    def _outline(
        self, given: Block, prepared: Block, left_out: dict[str, int], extents: dict[str, Extent | None]
    ) -> Outline:
        in_use = to_interpret(self.uses)
        sums = {}
        if self.may_have_totals:
            may_be_empty = in_use if self.missing == "keep" else []
            sums = ColumnTotaller(given, prepared, self.end_rows, may_be_empty).sums()
        return Outline.of(given, sums, left_out, extents, self._subtracted, in_use)

    def _counts(self, block: Block) -> Array | None:
        if self.frequency is None:
            return block.count
        if self.fractional_repeats:
            return np.asarray(self.frequency.read(block))
        count = _nearly_whole(np.asarray(self.frequency.read(block)))
        self.frequency.check_finite(count, block)
        fault = f"The frequency {self.frequency.name!r} must be a whole number of repeats, but is not"
        remedy = "Correct those rows. For fractions, use weights or exposure."
        block.refuse((count < 0) | (count > np.floor(count)), fault, remedy, count)
        fault = f"The frequency {self.frequency.name!r} is too large to be counted exactly"
        block.refuse(
            count > EXACT_IN_A_FLOAT, fault, "Correct those rows. For amounts, use weights or exposure.", count
        )
        if self.missing != "drop":
            block.refuse(is_missing(count), f"The frequency {self.frequency.name!r} is missing", "Fill it in.")
        return count

    def _refuse_missing(self, block: Block, given: Block, gaps: dict[Variable, Array]) -> None:
        for columns in self.required:
            unobserved = None if columns.response is None else gaps.get(columns.response)
            for variable in filter(gaps.__contains__, columns.variables):
                gap = gaps[variable]
                column = block.columns[variable.key]
                remedy = self._remedy(variable, column, variable == columns.response)
                if self.missing == "keep" and isinstance(column, Labels) and variable.kind != "key":
                    block.columns[variable.key] = column.filled()
                    continue
                if self.missing == "keep" and variable.is_banded_later:
                    continue
                if self.missing == "keep" and unobserved is not None:
                    gap = gap & ~unobserved
                for name in variable.uses:
                    if name in given.errors:
                        errors = given.errors[name]
                        fault = f"{columns.owner}: {name!r} has error cells in place of values"
                        block.refuse(gap & (errors.codes >= 0), fault, f"Correct them. Or: {remedy}", errors)
                block.refuse(gap, f"{columns.owner}: {variable.name!r} is missing", remedy)

    def _remedy(self, variable: Variable, column: Column, is_response: bool) -> str:
        if variable.kind == "key":
            other = "use missing='drop' to leave the rows out" if self.fitting else "leave the rows out"
            return f"Give each such row a key of its own, or {other}."
        if variable.kind == "threshold":
            return "Fill it in. For amounts, 0 means that nothing went unreported."
        if not self.fitting:
            not_known = " A model that is fitted with missing='keep' takes such a response as not known." * is_response
            return f"Fill in those values (NaN or empty), or leave the rows out.{not_known}"
        is_factor = isinstance(column, Labels) or variable.is_banded_later
        if is_response or is_factor:
            kept = "make it a level" if is_factor else "take a missing response as not observed"
            return f"Use missing='drop' to leave those rows out, or missing='keep' to {kept}."
        if any(variable in columns.covariates for columns in self.required):
            return "A number cannot be kept as NaN: fill it in, band it with cut(), or use missing='drop'."
        return "It cannot be kept as missing: fill it in, or use missing='drop'."


def carried(block: Block) -> Block:
    """Return a block of the user's columns that a prepared block has carried along."""
    return Block(dict(block.carried), block.places, block.origin, block.count)


def without_carried(block: Block) -> Block:
    return replace(block, carried={})


def _asked(readers: list[RequiredColumns], prepared: Block) -> Array | None:
    """The rows on which some margin that reads a variable has exposure, or None if those are all."""
    masks = []
    for exposure in (columns.exposure for columns in readers):
        if exposure is None or exposure.key not in prepared.columns or (prepared.extremes(exposure.key) > 0).all():
            return None
        masks.append(prepared.columns[exposure.key] != 0)
    asked = np.logical_or.reduce(masks)
    return None if asked.all() else asked


def _read(
    variable: Variable, readers: list[RequiredColumns], given: Block, prepared: Block, asked: Array | None
) -> Column:
    """Puts the variable into the prepared block. Whatever is wrong on rows that are not `asked` becomes missing."""
    is_response = any(variable == columns.response for columns in readers)
    try:
        column = _checked(variable, readers, given, prepared)
    except RowsError:
        if asked is None or is_response:
            raise
        rows = np.flatnonzero(asked)
        column = _spread(_checked(variable, readers, given.take(rows), prepared.take(rows)), asked)
    if is_response and asked is not None:
        column = np.where(np.isnan(column) & ~asked, 0.0, column)  # type: ignore[arg-type]
    if column is not prepared.columns.get(variable.key):
        prepared.put(variable.key, column)
    return column


def _checked(variable: Variable, readers: list[RequiredColumns], given: Block, prepared: Block) -> Column:
    column = variable.read(given)
    if any(variable in columns.counts for columns in readers) and not variable.is_whole(given):
        column = _nearly_whole(np.asarray(column))
    prepared.put(variable.key, column)
    if not (
        isinstance(column, Labels) or variable.kind == "truth" or np.isfinite(prepared.extremes(variable.key)).all()
    ):
        variable.check_finite(column, given, readers[0].owner)
    return column


def _spread(column: Column, rows: Array) -> Column:
    if isinstance(column, Labels):
        codes = np.full(rows.size, -1, np.intp)
        codes[rows] = column.codes
        return Labels(codes, column.labels, column.kind, ordered=column.ordered)
    values = np.full(rows.size, np.nan)
    values[rows] = column
    return values


def _nearly_whole(values: Array) -> Array:
    """A count that comes from a rate times an exposure misses a whole number by the rate's rounding."""
    whole = np.rint(values)
    if (whole == values).all():
        return values
    return np.where(np.abs(values - whole) <= np.minimum(1e-6 * np.abs(whole), 1e-3), whole, values)


def _drop_missing(block: Block, gaps: list[Array], left_out: dict[str, int]) -> Block:
    if block.count is not None and (gap := is_missing(block.count)) is not None:
        gaps = [*gaps, gap]
    if not gaps:
        return block
    dropped = np.logical_or.reduce(gaps)
    left_out["missing"] = int(dropped.sum())
    return block.take(np.flatnonzero(~dropped))
