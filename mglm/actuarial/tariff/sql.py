"""A tariff as one SELECT for DuckDB and PostgreSQL. It has no joins, so it keeps the rows and their order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from mglm.actuarial.tariff.axes import Axis, BandAxis, CombinationAxis, PointAxis, SingleFactorAxis
from mglm.actuarial.tariff.sql_columns import is_missing
from mglm.actuarial.tariff.sql_expressions import SqlTranslator, SqlValue
from mglm.actuarial.tariff.sql_levels import MAX_LEVELS_AS_BRANCHES, LevelResults, look_up_level, search_ranges
from mglm.actuarial.tariff.sql_text import (
    NULL,
    array_of,
    as_double,
    case,
    constant_for_column,
    double_literal,
    identifier,
    nearest_float32,
)
from mglm.actuarial.tariff.tables import RelativityTable, TariffTables
from mglm.data.columns import MISSING_LEVEL
from mglm.data.uses import Readings
from mglm.design.encodings import POOLED_LEVEL
from mglm.errors import MglmError, listing, warn
from mglm.estimation.margins.result import readings_of
from mglm.formula.syntax import Name
from mglm.formula.variables import Variable, widen_as_decimals
from mglm.numerics import Array

# A double holds numbers from exp(-708) to exp(709) with all their digits. PostgreSQL stops the query beyond them.
_MAX_LOG = 708
# Where the linear variables of one table multiply, their product may have this many digits. The rest is for the slope.
_MAX_PRODUCT_DIGITS = 250
# An array of this many cells takes about 10 MB of text. Beyond it, only the combinations that a fit saw are listed.
_MAX_ARRAY_CELLS = 500_000


def tariff_query(rates: TariffTables, table: Any) -> str:
    """Return the SQL query that gives all the columns of a table of policies, and each response's rate after them.

    Args:
        rates: The tariff.
        table: The name of the database's table, with any schema before a dot; or a list of the parts of that name.
    """
    name_parts = _table_name_parts(table)
    margins = rates.book.margins
    readings = readings_of(margins)
    keeps_missing = margins[0].rows.missing == "keep"

    columns = ["*"]
    for response in rates.book.names:
        # Each rate has a new translator, so that a row which one rate refuses may still get the others.
        writer = _RateWriter(SqlTranslator(readings), keeps_missing)
        terms = [term for term in rates.tables if response in term.log_relativities]
        rate = writer.rate(response, rates.base_rates[response], terms)
        columns.append(f"{rate}\nAS {identifier(f'{response}_rate')}")
    _warn_of_unnamed_zones(rates, readings)

    column_list = ",\n".join(columns)
    table_name = ".".join(map(identifier, name_parts))
    return f"SELECT {column_list}\nFROM {table_name}"


def _table_name_parts(table: Any) -> Sequence[str]:
    """Return the parts of the name of a database's table, such as its schema and its name, from the user's argument."""
    parts = table.split(".") if isinstance(table, str) else table
    is_valid = isinstance(parts, list | tuple) and parts and all(isinstance(part, str) and part for part in parts)
    if not is_valid:
        raise MglmError(f"to_sql takes the name of a table, such as 'policies' or 'pricing.policies', not {table!r}.")
    return parts


def _warn_of_unnamed_zones(rates: TariffTables, readings: Readings) -> None:
    """Warn if the tariff reads timestamps whose local time the SQL cannot work out, for want of a named time zone."""
    columns: set[str] = set()
    for table in rates.tables:
        for axis in table.axes:
            columns.update(axis.variable.uses)

    # The fit notes "" for a column that had offsets from UTC, but no single named zone.
    without_zone_name = sorted(column for column in columns if readings.zones.get(column) == "")
    if without_zone_name:
        warn(
            f"The fit read {listing(without_zone_name)} with offsets from UTC, but without the name of a time zone. A "
            "database does not keep those offsets, so the SQL gives no rate if such a column is a timestamp with a "
            "time zone. Give it the local time as a timestamp without a zone. Or convert the column to a named zone, "
            "as with pandas' tz_convert, and fit again."
        )


@dataclass(frozen=True)
class _RateWriter:
    """A writer of the SQL for one rate. Its methods return SQL text.

    Attributes:
        translator: It translates each variable, and gathers the tests for the rows that get no rate.
        keeps_missing: Whether the fit takes a missing value as a level.
    """

    translator: SqlTranslator
    keeps_missing: bool

    def rate(self, name: str, base_rate: float, tables: Sequence[RelativityTable]) -> str:
        """Return SQL for a policy's rate, which is NULL for a row that `predict` refuses.

        Args:
            name: The name of the rate, which selects its relativities in each table.
            base_rate: The rate of the base policy.
            tables: The tables of the terms that act on the rate.
        """
        product = self._base_times_relativities(name, base_rate, tables)

        # Writing the product has gathered these tests. They come first, so that it is worked out only on safe rows.
        refusals = [f"WHEN {test} THEN NULL" for test in self.translator.refusal_tests]
        if not refusals:
            return product
        return "\n".join(["CASE", *refusals, f"ELSE {product}", "END"])

    def _base_times_relativities(self, name: str, base_rate: float, tables: Sequence[RelativityTable]) -> str:
        """Return SQL for the base rate times each table's relativity of the rate `name`, which can never overflow.

        The relativities of levels, bands and splines are bounded, and are multiplied. Straight lines go on without end,
        so their logs are added up first. A sum that is too small for a double gives 0, and one too large gives NULL. If
        the bounded factors could overflow among themselves, they are added up as logs too.
        """
        multiplied_tables = [table for table in tables if not _linear_axes(table)]
        max_logs = (np.nanmax(np.abs(table.log_relativities[name]), initial=0) for table in multiplied_tables)
        max_log_of_product = abs(np.log(base_rate)) + sum(max_logs)

        factors = []
        log_terms = []
        if max_log_of_product > _MAX_LOG / 2:
            # Relativities so far from 1 could overflow among themselves, so everything is added up as logs.
            multiplied_tables = []
            max_log_of_product = 0
            log_terms.append(as_double(double_literal(np.log(base_rate))))
        else:
            factors.append(as_double(double_literal(base_rate)))

        for table in tables:
            if table in multiplied_tables:
                factors.append(self._relativity(table, name))
            else:
                log_terms.append(self._log_relativity(table, name))

        if log_terms:
            log_sum = "(" + "\n  + ".join(log_terms) + ")"
            # The limit leaves room for the other factors.
            limit = int(_MAX_LOG - max_log_of_product)
            factors.append(case([(f"{log_sum} < -{limit}", "0"), (f"{log_sum} <= {limit}", f"EXP({log_sum})")]))
        return "\n* ".join(factors)

    def _relativity(self, table: RelativityTable, name: str) -> str:
        """Return SQL for a policy's relativity of the rate `name` in one table. Curves are interpolated as logs."""
        if any(isinstance(axis, PointAxis) for axis in table.axes):
            return f"EXP({self._log_relativity(table, name)})"
        return self._look_up(table.axes, np.exp(table.log_relativities[name]))

    def _log_relativity(self, table: RelativityTable, name: str) -> str:
        """Return SQL for the log of a policy's relativity of the rate `name` in one table.

        Rows are refused in which a numeric variable is missing or infinite, or so large that a line could overflow.
        """
        linear_axes = _linear_axes(table)
        for axis in table.axes:
            if isinstance(axis, PointAxis):
                limit = f"1e{_MAX_PRODUCT_DIGITS // len(linear_axes)}" if axis in linear_axes else "'Infinity'"
                self._refuse_unless_below(self.translator.translate(axis.variable.node), limit)

        # Curves come last, so that they are worked out once the levels are known.
        order = sorted(range(len(table.axes)), key=lambda dimension: isinstance(table.axes[dimension], PointAxis))
        ordered_axes = [table.axes[dimension] for dimension in order]
        return self._look_up(ordered_axes, table.log_relativities[name].transpose(order))

    def _refuse_unless_below(self, x: SqlValue, limit: str) -> None:
        """Refuse the rows in which the number `x` is missing, undefined, or at least as large in size as the limit."""
        self.translator.refuse_rows(f"(ABS({x.number}) < {limit}) IS NOT TRUE")

    def _look_up(self, axes: Sequence[Axis], values: Array) -> str:
        """Return SQL for a policy's entry in an array of `values`, which has a dimension for each of the axes.

        The SQL looks up the first axis, and each of its results is a look-up of the remaining axes. Axes of points must
        come last. An entry that is NaN gives NULL.
        """
        if np.isnan(values).all():
            return as_double(NULL) if axes else NULL
        if not axes:
            return double_literal(float(values))

        axis, *later_axes = axes
        if isinstance(axis, PointAxis):
            return self._interpolate(axis, later_axes, values)
        if _suits_flat_array(axes):
            return self._look_up_in_flat_array(axes, values)

        results = [self._look_up(later_axes, np.asarray(entry)) for entry in values]
        if not isinstance(axis, CombinationAxis):
            return self._look_up_position(axis, results)

        # A row can reach the result for unlisted combinations by its first part alone. So the other parts are checked
        # beforehand, with a look-up that gives 1 for any valid level.
        for part in axis.parts[1:]:
            one_if_valid = self._look_up_position(part, ["1"] * part.size)
            self.translator.refuse_rows(f"{one_if_valid} IS NULL")

        *listed_results, unlisted_result = results
        combinations = zip(*axis.part_positions, strict=True)
        by_combination = dict(zip(combinations, listed_results, strict=True))
        return self._look_up_combination(axis.parts, by_combination, unlisted_result)

    def _look_up_in_flat_array(self, axes: Sequence[Axis], values: Array) -> str:
        """Return SQL for a policy's entry in a large interaction of factors, as an index into one array of all cells.

        `values` has a dimension for each of the axes. In the flat array, the last variable varies fastest.
        """
        # An axis of crossed factors lists only some combinations. The array needs all: the rest get its last entry.
        for dimension, axis in enumerate(axes):
            if isinstance(axis, CombinationAxis):
                n_combinations = prod(part.size for part in axis.parts)
                position_of_combination = np.full(n_combinations, axis.size - 1)
                position_of_combination[axis.cells] = np.arange(axis.cells.size)
                values = values.take(position_of_combination, axis=dimension)

        flat_index = ""
        for factor_axis in _single_factor_axes(axes):
            position = self._look_up_position(factor_axis, [str(i) for i in range(factor_axis.size)])
            flat_index = f"({flat_index}) * {factor_axis.size} + {position}" if flat_index else position

        array = array_of(map(double_literal, values.ravel()))
        return f"{array}[1 + CAST({flat_index} AS INTEGER)]"

    def _look_up_combination(
        self, parts: Sequence[SingleFactorAxis], by_combination: Mapping[tuple[int, ...], str], unlisted_result: str
    ) -> str:
        """Return SQL that gives the result for a policy's combination of crossed factors, with one look-up for each.

        Args:
            parts: The axis of each factor.
            by_combination: The SQL of the result for each listed combination of positions on those axes.
            unlisted_result: The SQL of the result for any other combination.
        """
        if not parts:
            return by_combination[()]
        first_part, *later_parts = parts

        by_first_position: dict[int, dict[tuple[int, ...], str]] = {}
        for (first_position, *later_positions), result in by_combination.items():
            by_first_position.setdefault(first_position, {})[tuple(later_positions)] = result

        results = [unlisted_result] * first_part.size
        for first_position, by_later_positions in by_first_position.items():
            results[first_position] = self._look_up_combination(later_parts, by_later_positions, unlisted_result)
        return self._look_up_position(first_part, results)

    def _look_up_position(self, axis: SingleFactorAxis, results: Sequence[str]) -> str:
        """Return SQL that finds a policy's level or band on an axis, and gives the result for that position.

        `results` has the SQL of the result for each position of the axis.

        A new level gives NULL, unless the axis has a position for new levels. The translator is told of the rows that
        must get no rate, such as those with an infinite number or a date that cannot be read.
        """
        by_label = dict(zip(axis.labels, results, strict=True))
        missing_result = by_label.get(MISSING_LEVEL, NULL) if self.keeps_missing else NULL
        x = self.translator.translate(axis.variable.node)
        if isinstance(axis, BandAxis):
            return self._look_up_band(axis, x, results[: axis.n_bands], missing_result)

        if x.kind == "number":
            self._refuse_undefined(axis.variable, x)
        elif x.kind == "date" and isinstance(axis.variable.node, Name):
            # A date that cannot be read is neither a missing value nor a new level.
            self.translator.refuse_rows(f"{x.text} IS NULL AND {identifier(axis.variable.node.name)} IS NOT NULL")

        new_level_result = by_label.pop(POOLED_LEVEL) if axis.takes_new_levels else NULL
        return look_up_level(x, LevelResults(by_label, new_level_result, missing_result))

    def _refuse_undefined(self, variable: Variable, x: SqlValue) -> None:
        """Refuse the rows in which `x`, the SQL of a variable, is infinite or has no value.

        If the fit takes missing values as a level, a row may lack a value because one of the variable's columns is
        missing. It is still refused for any other cause, such as the log of a negative number.
        """
        if not self.keeps_missing:
            self._refuse_unless_below(x, "'Infinity'")
            return

        self.translator.refuse_rows(f"ABS({x.number}) = 'Infinity'")
        if x.kind != "column":
            any_column_is_missing = " OR ".join(is_missing(identifier(column)) for column in variable.uses)
            self.translator.refuse_rows(f"NULLIF({x.number}, 'NaN') IS NULL AND NOT ({any_column_is_missing})")

    def _look_up_band(self, axis: BandAxis, x: SqlValue, results: Sequence[str], missing_result: str) -> str:
        """Return SQL that finds the band with lower < x ≤ upper, and gives its result.

        Args:
            axis: The bands.
            x: The SQL of the number that is banded.
            results: The SQL of the result for each band.
            missing_result: The SQL of the result for a missing value, if the fit takes that as a level.
        """
        self._refuse_undefined(axis.variable, x)

        tests = []
        for edge in axis.edges:
            if x.kind == "column":
                # The column keeps its type, and the edge is fitted to that type.
                constant = constant_for_column(edge, x.text, float32_value=_float32_edge(edge, axis.variable))
                tests.append(f"{x.text} <= {constant}")
            else:
                tests.append(f"{x.number} <= {double_literal(edge)}")

        branches = []
        if self.keeps_missing:
            branches.append((f"NULLIF({x.number}, 'NaN') IS NULL", missing_result))
        return case(branches, otherwise=search_ranges(tests, results))

    def _interpolate(self, axis: PointAxis, later_axes: Sequence[Axis], logs: Array) -> str:
        """Return SQL for a log relativity by linear interpolation along a numeric variable.

        Args:
            axis: The points of the variable.
            later_axes: The axes of the term's further numeric variables, if it has any.
            logs: The log relativities, with a dimension for `axis` and one for each of the later axes.
        """
        x = self.translator.translate(axis.variable.node).number
        if not axis.variable.is_spline:
            # All the points lie on one line, so the two ends define it.
            return self._line(x, axis.x[[0, -1]], later_axes, logs[[0, -1]])

        # A spline's first and last segments are flat. Written without x, they cannot overflow at any size of x.
        segments = [self._look_up(later_axes, np.asarray(logs[0]))]
        for start in range(1, axis.size - 2):
            ends = slice(start, start + 2)
            segments.append(self._line(x, axis.x[ends], later_axes, logs[ends]))
        segments.append(self._look_up(later_axes, np.asarray(logs[-1])))

        tests = [f"{x} <= {double_literal(point)}" for point in axis.x[1:-1]]
        return search_ranges(tests, segments)

    def _line(self, x: str, points: Array, later_axes: Sequence[Axis], logs: Array) -> str:
        """Return SQL for the straight line through two points, as height + slope × (x − anchor).

        The anchor is the point that is further from 0. A difference from 0 could be so small that its product with the
        slope underflows.

        Args:
            x: The SQL of the variable.
            points: Its two values.
            later_axes: The axes of further numeric variables. The height and the slope are interpolated along them.
            logs: The log relativities at the two points, with one more dimension for each of the later axes.
        """
        anchor = int(np.argmax(np.abs(points)))
        slopes = (logs[1] - logs[0]) / (points[1] - points[0])

        height = self._look_up(later_axes, np.asarray(logs[anchor]))
        slope = self._look_up(later_axes, np.asarray(slopes))
        if later_axes:
            slope = f"({slope})"
        return f"{height} + {slope} * ({x} - {double_literal(points[anchor])})"


def _single_factor_axes(axes: Sequence[Axis]) -> list[SingleFactorAxis]:
    """Return the axes of levels and of bands among these axes, with an axis of crossed factors split into its parts."""
    factor_axes: list[SingleFactorAxis] = []
    for axis in axes:
        if isinstance(axis, CombinationAxis):
            factor_axes += axis.parts
        elif not isinstance(axis, PointAxis):
            factor_axes.append(axis)
    return factor_axes


def _suits_flat_array(axes: Sequence[Axis]) -> bool:
    """Return whether the axes are an interaction of factors with too many cells for branches, but not for an array."""
    factor_axes = _single_factor_axes(axes)
    if len(factor_axes) < 2 or any(isinstance(axis, PointAxis) for axis in axes):
        return False
    n_cells = prod(axis.size for axis in factor_axes)
    return MAX_LEVELS_AS_BRANCHES < n_cells <= _MAX_ARRAY_CELLS


def _linear_axes(table: RelativityTable) -> list[PointAxis]:
    """Return the axes of the table's numeric variables that enter as straight lines, and not as splines."""
    return [axis for axis in table.axes if isinstance(axis, PointAxis) and not axis.variable.is_spline]


def _float32_edge(edge: float, variable: Variable) -> float:
    """Return the largest 32-bit float that `predict` puts in the band below an edge of the banded `variable`.

    `predict` rounds an edge from the formula to 32 bits. It compares an edge that the fit chose with each value as
    typed, which is the decimal that the 32-bit float prints as.
    """
    nearest = nearest_float32(edge)
    is_from_formula = variable.kind == "cut"
    if is_from_formula or abs(edge) > np.finfo(np.float32).max.item():
        return nearest

    candidate = np.array([nearest], np.float32)
    if widen_as_decimals(candidate)[0] <= edge:
        return nearest
    next_below = np.nextafter(candidate, np.float32(-np.inf))
    return float(next_below[0])
