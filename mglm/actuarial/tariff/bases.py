"""The base policy: the policy whose rate is the base rate, and whose relativities are therefore 1."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from mglm.actuarial.tariff.axes import BandAxis, CombinationAxis, FactorAxis, LevelAxis, PointAxis
from mglm.actuarial.tariff.products import MultiplicativeGlm
from mglm.actuarial.tariff.tables import RelativityTable
from mglm.data.block import Block
from mglm.data.columns import as_labels
from mglm.design.encodings import POOLED_LEVEL, Factor
from mglm.errors import MglmError, check_choice, listing, prefix_errors, suggestion, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.result import readings_of
from mglm.formula.syntax import Call, Name
from mglm.formula.variables import Variable
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request, RequiredColumns
from mglm.io.reading.matching import match_levels
from mglm.numerics import Array

# What messages call the base policy: the name of the user's argument.
_OWNER = "base"
# The exponential of a number of this size is still within the range of a double.
_MAX_LOG = 700

# One variable, as each GLM that has it has encoded it.
FactorsByGlm: TypeAlias = Mapping[MultiplicativeGlm, Factor]
# By the key of each variable, the position of its base on its axis. Under credibility there may be none.
BasePositions: TypeAlias = Mapping[str, int | None]
AxisT = TypeVar("AxisT", LevelAxis, BandAxis)


class BasePolicy:
    """The policy against which all relativities are measured. It has one value for each column, which all terms follow.

    Attributes:
        given: The values that the user chose, by column.
        factors_by_axis: For the axis of each categorical or banded variable, its factor in each GLM that has it.
        typical_values: For each numeric variable, a round value near its mean or median.
        book: The fit, which says how columns are read.
        values: The policy's value in each column that has one: the user's, or else a default.
    """

    def __init__(
        self,
        given: Any,
        factors_by_axis: Mapping[FactorAxis, FactorsByGlm],
        typical_values: Mapping[Variable, float],
        book: Book,
    ) -> None:
        """Check the user's argument `base`, which is `given`, and fill in defaults for the columns that it omits."""
        self.given = {} if given is None else given
        self.factors_by_axis = factors_by_axis
        self.typical_values = typical_values
        self.book = book
        self._check_given()

        # In reverse, so that the first default for a column overwrites any later one.
        self.values = dict(reversed(list(self._default_values())))
        for column, value in self.given.items():
            self.values[column] = self._resolve_band_or_group(column, value)

    def _check_given(self) -> None:
        """Raise an error unless the user's `base` maps columns that the tariff reads to one value each."""
        if not isinstance(self.given, Mapping) or not all(map(pd.api.types.is_scalar, self.given.values())):
            raise MglmError("base must map columns to one level or value each, as in {'Area': 'C', 'Age': 40}.")

        variables = [*(axis.variable for axis in self.factors_by_axis), *self.typical_values]
        tariff_columns = dict.fromkeys(column for variable in variables for column in variable.uses)
        for column in self.given:
            check_choice("column of the tariff, in base:", column, tariff_columns)

    def _axes_of_columns(self, axis_type: type[AxisT]) -> list[AxisT]:
        """Return the axes of one type whose variable reads a column directly, and not an expression of columns."""
        return [
            axis
            for axis in self.factors_by_axis
            if isinstance(axis, axis_type) and isinstance(axis.variable.node, Name)
        ]

    def _default_values(self) -> Iterator[tuple[str, Any]]:
        """Yield pairs of a column and a default value for it in the base policy, the better defaults first.

        A column may be in several terms. A factor's base level says most, then a typical number, then a number whose
        log is typical, and last a value in the base band. A credibility term has no base, and so gives no default.
        """
        for level_axis in self._axes_of_columns(LevelAxis):
            if level_axis.variable.penalty_kind != "credibility":
                position = _default_position(level_axis, self.factors_by_axis[level_axis])
                yield level_axis.variable.expression_text, level_axis.labels[position]

        for variable, typical in self.typical_values.items():
            if isinstance(variable.node, Name):
                yield variable.expression_text, typical

        for variable, typical in self.typical_values.items():
            match variable.node:
                case Call("log", (Name(column),)) if abs(typical) < _MAX_LOG:
                    # One significant digit makes a round number.
                    yield column, float(f"{np.exp(typical):.1g}")

        for band_axis in self._axes_of_columns(BandAxis):
            if band_axis.variable.penalty_kind != "credibility":
                position = _default_position(band_axis, self.factors_by_axis[band_axis])
                yield band_axis.variable.expression_text, band_axis.value_in_band(position)

    def _resolve_band_or_group(self, column: str, value: Any) -> Any:
        """Return the user's base `value` as something that the `column` could hold.

        The name of a group or pool of levels becomes its first member. The name of a band, such as "(30, 50]", becomes
        a number in that band. Any other value is returned unchanged.
        """
        if not isinstance(value, str):
            return value

        for level_axis in self._axes_of_columns(LevelAxis):
            if level_axis.variable.expression_text != column:
                continue
            for factor in self.factors_by_axis[level_axis].values():
                if value in factor.merged_level_names and value not in level_axis.labels:
                    is_member = level_axis.codes_in(factor) == factor.levels.index(value)
                    return level_axis.labels[int(np.argmax(is_member))]

        for band_axis in self._axes_of_columns(BandAxis):
            if band_axis.variable.expression_text != column or not value.startswith("("):
                continue
            if value in band_axis.labels:
                return band_axis.value_in_band(band_axis.labels.index(value))
            # The name may be that of one GLM's band, which the axis has split. Its first part then stands for it.
            for factor in self.factors_by_axis[band_axis].values():
                if value in factor.levels:
                    band_of_position = list(np.take(factor.levels, band_axis.codes_in(factor)))
                    return band_axis.value_in_band(band_of_position.index(value))
        return value

    def _columns_without_value(self, variable: Variable) -> list[str]:
        """Return the columns that the variable reads, but for which the base policy has no value."""
        return [column for column in variable.uses if column not in self.values]

    def _has_given_column(self, variable: Variable) -> bool:
        """Return whether the user chose the base value of any column that the variable reads."""
        return any(column in self.given for column in variable.uses)

    def _as_block(self, variable: Variable) -> Block:
        """Return the base policy as a block of one row, in which the variable is worked out as it is for new data.

        If the user chose a value that is far from the data of the fit, this warns of it.
        """
        absent_columns = self._columns_without_value(variable)
        if absent_columns:
            raise MglmError(f"base needs {listing(absent_columns)} too, to work out {variable.name!r}.")

        margins = self.book.margins
        variables_to_read = variable.parts or (variable,)
        fitted_ranges = margins[0].rows.ranges if self._has_given_column(variable) else {}
        required = RequiredColumns(_OWNER, None, variables_to_read, covariates=variables_to_read)
        request = Request(required=(required,), readings=readings_of(margins), ranges=fitted_ranges)

        row = {column: self.values[column] for column in variable.uses}
        if not row:
            # A constant needs no column, but a table without a column has no row.
            row = {"row": 1}
        with prefix_errors(_OWNER):
            block = next(ModelFrame.open(request, row, threads=1).source.fetch_blocks())

        for finding in block.outline.extrapolation_findings(fitted_ranges):
            # The warning may show the values, since the base policy is the user's choice and not a customer.
            warn(f"{_OWNER}: {finding.on_screen}")
        return block

    def numeric_value(self, variable: Variable) -> float:
        """Return the value of a numeric variable, such as log(power), for the base policy.

        If default values of the columns do not give one, the variable's typical value serves. If the user's values do
        not give one, that is an error.
        """
        try:
            block = self._as_block(variable)
            return float(np.asarray(block.columns[variable.key])[0])
        except MglmError:
            if self._has_given_column(variable):
                raise
            # A column has no default value, or a default such as 0 that has no log.
            return self.typical_values[variable]

    def position(self, axis: FactorAxis) -> int | None:
        """Return the position of the base level, band or combination on an axis.

        A credibility term has a base only if the user chose one. Otherwise the result is None, and the relativities of
        that term stay against the mean of all levels.

        The default is the position at which the base policy's values fall. If there is none, or more GLMs have an
        estimate at another position, `_default_position` chooses. The user's values for a crossed term count only if
        the base policy has a value for each of its columns.
        """
        variable = axis.variable
        is_incomplete_combination = isinstance(axis, CombinationAxis) and self._columns_without_value(variable)
        if self._has_given_column(variable) and not is_incomplete_combination:
            return self._given_position(axis)
        if variable.penalty_kind == "credibility":
            return None

        factors = self.factors_by_axis[axis]
        try:
            position = self._position_of_values(axis)
        except MglmError:
            return _default_position(axis, factors)

        # The columns' defaults may come from other terms, and lead to a level at which some GLM has no estimate.
        n_estimates = _count_estimates(_exposures_on_axis(axis, factors))
        if n_estimates[position] == n_estimates.max():
            return position
        return _default_position(axis, factors)

    def _given_position(self, axis: FactorAxis) -> int:
        """Return the position of the base level that the user chose, or raise an error if some GLM did not see it."""
        position = self._position_of_values(axis)
        for glm, factor in self.factors_by_axis[axis].items():
            if axis.codes_in(factor)[position] < 0:
                raise MglmError(
                    f"base has {axis.labels[position]!r} for {axis.variable.name!r}, which the fit of "
                    f"{glm.fit.glm.spec.name!r} did not see. Choose a level that every margin has."
                )
        return position

    def _position_of_values(self, axis: FactorAxis) -> int:
        """Return the position of the base policy's level or band on one axis of a table of relativities.

        The user may have given a label of the axis, or values of the columns, such as an age of 37. A level that the
        fit did not see is refused. The axis lists every level that it did see, including those that were pooled.
        """
        variable = axis.variable
        value = self.values.get(variable.expression_text)
        if isinstance(value, str) and value in axis.labels:
            return axis.labels.index(value)

        block = self._as_block(variable)
        if isinstance(axis, LevelAxis):
            # A pool would take an unknown label, but a base that the fit did not see is more likely a mistake.
            column = as_labels(block.columns[variable.key])
            code = column.codes[0]
            if match_levels(axis.labels, column)[code] < 0:
                label = column.labels[code]
                choices = suggestion(label, (known for known in axis.labels if known != POOLED_LEVEL))
                raise MglmError(f"base has {label!r} for {variable.name!r}, which the fit did not see. {choices}")
        return int(axis.factor.codes(block, _OWNER)[0])


def _exposures_on_axis(axis: FactorAxis, factors: FactorsByGlm) -> Array:
    """Return the exposure of each GLM's level at each position of an axis, as (GLMs, positions).

    The exposure is given as zero where a GLM has no finite estimate, because it saw no row or no claim there. A GLM
    without totals for the factor's main effect gives 1 for each of its levels. The result serves to choose a base
    level.
    """
    exposures = []
    for glm, factor in factors.items():
        # The appended zero is for the code −1 of a level that this GLM does not have.
        by_code = np.append(glm.level_exposures(factor), 0)
        exposures.append(by_code[axis.codes_in(factor)])
    return np.array(exposures)


def _count_estimates(exposures: Array) -> Array:
    """Return how many GLMs have an estimate at each position. `exposures` is (GLMs, positions), and 0 without one."""
    return np.sum(exposures > 0, axis=0)


def _default_position(axis: FactorAxis, factors: FactorsByGlm) -> int:
    """Return the position on an axis that is the base if the user chooses none.

    It is normally the reference level of the first GLM. If more GLMs have an estimate elsewhere, it is the level with
    the largest exposure in the first GLM, among the levels at which the most GLMs have an estimate.
    """
    exposures = _exposures_on_axis(axis, factors)
    first_factor = next(iter(factors.values()))
    is_not_reference = axis.codes_in(first_factor) != first_factor.base

    # `lexsort` sorts by its last key first.
    best_first = np.lexsort((-exposures[0], is_not_reference, -_count_estimates(exposures)))
    return int(best_first[0])


def move_bases_to_rated_cells(
    tables: Sequence[RelativityTable], bases: BasePositions, given: Mapping[str, Any]
) -> BasePositions:
    """Return base positions at which every table has a relativity, so that the base policy has a rate.

    Each factor may have claims at its base level while the combination of those levels has none. A greedy search then
    takes the first table without a relativity, and moves as few of its bases as leaves fewer such tables. It is an
    error if no move does so.

    Args:
        tables: The tariff's tables, which are NaN in the cells that have no relativity.
        bases: The positions to start from, by the key of each variable.
        given: The base values that the user chose, by column. The variables that read those columns do not move.
    """
    unrated_tables = _tables_unrated_at(tables, bases)
    while unrated_tables:
        table = unrated_tables[0]
        for move in _moves_to_rated_cells(table, bases, given):
            moved_bases = {**bases, **move}
            still_unrated = _tables_unrated_at(tables, moved_bases)
            if len(still_unrated) < len(unrated_tables):
                break
        else:
            raise _no_base_rate_error(table, bases)
        bases = moved_bases
        unrated_tables = still_unrated
    return bases


def _no_base_rate_error(table: RelativityTable, bases: BasePositions) -> MglmError:
    """Return the error that names the base policy's levels in a table that has no relativity for them."""
    labels = []
    for axis in table.axes:
        if not isinstance(axis, PointAxis):
            position = bases[axis.variable.key]
            labels.append(axis.labels[0 if position is None else position])
    return MglmError(
        f"The base policy has {':'.join(labels)!r} for {table.text!r}, which the fit did not see, or saw without a "
        "claim. So there is no base rate. In base, choose levels that have claims."
    )


def _tables_unrated_at(tables: Sequence[RelativityTable], bases: BasePositions) -> list[RelativityTable]:
    """Return the tables in which some rate has no relativity (NaN) in the cell at the base positions."""
    unrated_tables = []
    for table in tables:
        base_cell: Any = tuple(bases[axis.variable.key] for axis in table.axes)
        if None in base_cell:
            # A credibility term is against the mean of its levels, and has no base cell.
            continue
        if any(np.isnan(logs[base_cell]) for logs in table.log_relativities.values()):
            unrated_tables.append(table)
    return unrated_tables


def _moves_to_rated_cells(
    table: RelativityTable, bases: BasePositions, given: Mapping[str, Any]
) -> Iterator[BasePositions]:
    """Yield the cells of a table that have a relativity for every rate, as new base positions for its variables.

    The cells that differ from the present `bases` in the fewest variables come first. A numeric variable never moves.
    Nor does a variable that reads a column whose base value the user has `given`.
    """
    variable_keys = [axis.variable.key for axis in table.axes]
    is_fixed = [
        isinstance(axis, PointAxis) or any(column in given for column in axis.variable.uses) for axis in table.axes
    ]

    # Both arrays are (cells, variables). A sum over the rates is NaN if any rate has no relativity.
    rated_cells = np.argwhere(~np.isnan(sum(table.log_relativities.values())))
    is_moved = rated_cells != np.array([bases[key] for key in variable_keys])

    is_allowed = ~is_moved[:, is_fixed].any(axis=1)
    n_moved = is_moved[is_allowed].sum(axis=1)
    for cell in rated_cells[is_allowed][np.argsort(n_moved, kind="stable")]:
        yield dict(zip(variable_keys, cell.tolist(), strict=True))
