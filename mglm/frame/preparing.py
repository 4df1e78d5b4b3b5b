"""From the user's columns to the model's variables: `where`, `frequency` and missing values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mglm.data.block import Block, RowsError
from mglm.data.columns import Column, Labels, is_missing
from mglm.data.uses import Use, Uses, copy_of, errors_of, merge_uses, to_interpret
from mglm.errors import check_choice
from mglm.formula.expressions import subtracted
from mglm.formula.variables import Variable
from mglm.frame.outline import Extent, Outline, Ranges
from mglm.io.reading.marks import EndRows
from mglm.io.reading.totals import Totals
from mglm.numerics import EXACT_IN_A_FLOAT, Array

LEFT_OUT = {
    "where": "left out by where",
    "unknown": "left out because where is unknown (a missing value)",
    "missing": "dropped for missing values",
    "claims": "dropped because the count disagrees with the table of claims",
}
_CARRIED = "\0carried "


@dataclass(frozen=True)
class Needs:
    """What one margin reads. Where its response is not observed, or its `exposure` is zero, it needs nothing else.

    Among the variables, `covariates` are its terms, and `counts` must be whole numbers. With a count in `per_claim`,
    they are read for each claim.
    """

    owner: str
    response: Variable | None
    others: tuple[Variable, ...]
    exposure: Variable | None = None
    covariates: tuple[Variable, ...] = ()
    counts: tuple[Variable, ...] = ()
    per_claim: Variable | None = None

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.others if self.response is None else (self.response, *self.others)


@dataclass(frozen=True)
class Preparation:
    """A function from a block of the user's columns to a block of variables.

    For new data, `ranges` are those of the fit. `copies` are columns that pass through as they were written, and
    `carried` are those that pass through for expressions that are worked out later. The rows that one of `disagreeing`
    marks are dropped. With `fractional_repeats`, the `frequency` need not be whole.
    """

    needs: tuple[Needs, ...]
    where: Variable | None = None
    frequency: Variable | None = None
    missing: str = "error"
    fitting: bool = True
    ranges: Ranges = field(default_factory=dict)
    copies: Sequence[str] = ()
    end_rows: EndRows | None = None
    may_have_totals: bool = True
    carried: Uses = field(default_factory=dict)
    disagreeing: tuple[Callable[[Block], Array], ...] = ()
    fractional_repeats: bool = False

    def __post_init__(self) -> None:
        check_choice("value of missing", self.missing, ["error", "drop", "keep"])

    def of_rows(self, where: str | None, frequency: str | None) -> "Preparation":
        """The same, for the rows that these arguments choose and repeat."""
        return replace(
            self,
            where=None if where is None else Variable.of_text(where, "where", "truth"),
            frequency=None if frequency is None else Variable.of_text(frequency, "frequency"),
        )

    def check_keys(self) -> None:
        """Refuse a key that is arithmetic between columns. Call it once the data have said what is a column's name."""
        for needs in self.needs:
            for variable in needs.variables:
                variable.check_as_key(needs.owner)

    @property
    def _variables(self) -> list[Variable]:
        variables = [variable for needs in self.needs for variable in needs.variables]
        return [variable for variable in (*variables, self.where, self.frequency) if variable is not None]

    @cached_property
    def uses(self) -> dict[str, Use]:
        own = (variable.uses for variable in self._variables)
        return merge_uses([*own, self.carried, dict.fromkeys(self.copies, Use.WRITTEN)])

    @cached_property
    def _subtracted(self) -> list[str]:
        return [name for variable in self._variables for name in subtracted(variable.node)]

    @cached_property
    def _readers(self) -> dict[Variable, list[Needs]]:
        """Who needs each variable. Exposures come first, since they say where the others are needed."""
        exposures = [needs.exposure for needs in self.needs if needs.exposure is not None]
        variables = [variable for needs in self.needs for variable in needs.variables]
        return {v: [n for n in self.needs if v in n.variables or v == n.exposure] for v in (*exposures, *variables)}

    def chosen(self, given: Block, left_out: dict[str, int] | None = None) -> Block:
        return given if self.where is None else _select(given, self.where, {} if left_out is None else left_out)

    def __call__(self, given: Block) -> Block:
        left_out: dict[str, int] = {}
        chosen = self.chosen(given, left_out)
        if self.disagreeing:
            odd = np.logical_or.reduce([marks(chosen) for marks in self.disagreeing])
            chosen, left_out["claims"] = chosen.take(np.flatnonzero(~odd)), int(odd.sum())
        block = Block({}, chosen.places, chosen.origin, self._counts(chosen))
        gaps: dict[Variable, Array] = {}
        extents = {}
        for variable, readers in self._readers.items():
            asked = _asked(readers, block)
            column = _read(variable, readers, chosen, block, asked)
            if not isinstance(column, Labels) and any(variable in needs.covariates for needs in readers):
                values = column if asked is None else np.where(asked, column, np.nan)
                extremes = block.extremes(variable.key) if asked is None else np.array([np.nan])
                extents[variable.key] = Extent.of(variable, values, extremes, self.ranges.get(variable.key))
            if (gap := block.gaps(variable.key)) is not None and (gap := gap if asked is None else gap & asked).any():
                gaps[variable] = gap
            block.columns[variable.key] = variable.banded(column)
        block.columns |= {copy_of(name): chosen.columns[copy_of(name)] for name in self.copies}
        block.columns |= {_CARRIED + name: chosen.columns[name] for name in self.carried}
        if self.missing != "drop":
            self._refuse_missing(block, chosen, gaps)
        else:
            block = _drop_missing(block, list(gaps.values()), left_out)
        if block.count is not None and not block.count.all():
            block = block.take(np.flatnonzero(block.count))
        in_use = to_interpret(self.uses)
        may_be_empty = in_use if self.missing == "keep" else []
        sums = Totals(given, block, self.end_rows, may_be_empty).sums() if self.may_have_totals else {}
        block.outline = Outline.of(given, sums, left_out, extents, self._subtracted, in_use)
        return block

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
        for needs in self.needs:
            unobserved = None if needs.response is None else gaps.get(needs.response)
            for variable in filter(gaps.__contains__, needs.variables):
                gap, column = gaps[variable], block.columns[variable.key]
                remedy = self._remedy(variable, column, variable == needs.response)
                if self.missing == "keep" and isinstance(column, Labels):
                    block.columns[variable.key] = column.filled()
                    continue
                if self.missing == "keep" and variable.is_banded_later:
                    continue
                if self.missing == "keep" and unobserved is not None:
                    gap = gap & ~unobserved
                for name in variable.uses:
                    if isinstance(errors := given.columns.get(errors_of(name)), Labels):
                        fault = f"{needs.owner}: {name!r} has error cells in place of values"
                        block.refuse(gap & (errors.codes >= 0), fault, f"Correct them. Or: {remedy}", errors)
                block.refuse(gap, f"{needs.owner}: {variable.name!r} is missing", remedy)

    def _remedy(self, variable: Variable, column: Column, is_response: bool) -> str:
        if variable.kind == "key":
            other = "use missing='drop' to leave the rows out" if self.fitting else "leave the rows out"
            return f"Give each such row a key of its own, or {other}."
        if variable.kind == "threshold":
            return "Fill it in. For amounts, 0 means that nothing went unreported."
        if not self.fitting:
            return "Fill in those values (NaN or empty), or leave the rows out."
        is_factor = isinstance(column, Labels) or variable.is_banded_later
        if is_response or is_factor:
            kept = "make it a level" if is_factor else "take a missing response as not observed"
            return f"Use missing='drop' to leave those rows out, or missing='keep' to {kept}."
        if any(variable in needs.covariates for needs in self.needs):
            return "A number cannot be kept as NaN: fill it in, band it with cut(), or use missing='drop'."
        return "It cannot be kept as missing: fill it in, or use missing='drop'."


def carried(block: Block) -> Block:
    """The user's columns that a prepared block has carried along."""
    columns = {key.removeprefix(_CARRIED): own for key, own in block.columns.items() if key.startswith(_CARRIED)}
    return Block(columns, block.places, block.origin, block.count)


def carried_keys(names: Iterable[str]) -> list[str]:
    return [_CARRIED + name for name in names]


def without_carried(block: Block) -> Block:
    return replace(block, columns={key: own for key, own in block.columns.items() if not key.startswith(_CARRIED)})


def _select(block: Block, where: Variable, left_out: dict[str, int]) -> Block:
    wanted = np.asarray(where.read(block))
    left_out["where"], left_out["unknown"] = int((wanted == 0).sum()), int(np.isnan(wanted).sum())
    return block.take(np.flatnonzero(wanted == 1))


def _asked(readers: list[Needs], prepared: Block) -> Array | None:
    """The rows on which some margin that reads a variable has exposure, or None if those are all."""
    masks = []
    for exposure in (needs.exposure for needs in readers):
        if exposure is None or exposure.key not in prepared.columns or (prepared.extremes(exposure.key) > 0).all():
            return None
        masks.append(prepared.columns[exposure.key] != 0)
    return None if (asked := np.logical_or.reduce(masks)).all() else asked


def _read(variable: Variable, readers: list[Needs], given: Block, prepared: Block, asked: Array | None) -> Column:
    """Puts the variable into the prepared block. Whatever is wrong on rows that are not `asked` becomes missing."""
    is_response = any(variable == needs.response for needs in readers)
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


def _checked(variable: Variable, readers: list[Needs], given: Block, prepared: Block) -> Column:
    column = variable.read(given)
    if any(variable in needs.counts for needs in readers) and not variable.is_whole(given):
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
