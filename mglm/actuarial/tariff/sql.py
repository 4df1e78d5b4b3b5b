"""A tariff as one SELECT for DuckDB and PostgreSQL. It has no joins, so it keeps the rows and their order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from mglm.actuarial.tariff.axes import Axis, BandAxis, CombinationAxis, LevelAxis, PointAxis
from mglm.actuarial.tariff.sql_columns import is_missing
from mglm.actuarial.tariff.sql_expressions import Sql, Translator
from mglm.actuarial.tariff.sql_levels import MOST_LISTED, Results, by_level, by_ranges
from mglm.actuarial.tariff.sql_text import (
    NULL,
    array_of,
    as_double,
    case,
    constant_beside,
    double,
    identifier,
    in_32_bits,
)
from mglm.actuarial.tariff.tables import Rates, RelativityTable
from mglm.data.columns import MISSING_LEVEL
from mglm.data.uses import Readings
from mglm.design.encodings import POOL
from mglm.errors import MglmError, listing, warn
from mglm.estimation.margins.result import readings_of
from mglm.formula.syntax import Name
from mglm.formula.variables import Variable, as_typed
from mglm.numerics import Array

# A double holds numbers from exp(-708) to exp(709) with all their digits. PostgreSQL stops the query beyond them.
_LARGEST_LOG = 708
# Where the lines of one table multiply, their values may together have this many digits. The rest is for the slope.
_MOST_DIGITS = 250
# An array of this many cells takes about 10 MB of text. Beyond it, only the combinations that a fit saw are listed.
_MOST_CELLS = 500_000


def select(rates: Rates, table: Any) -> str:
    """Return the query that adds each response's rate to the columns of a table."""
    names = table.split(".") if isinstance(table, str) else table
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) and name for name in names)):
        raise MglmError(f"to_sql takes the name of a table, such as 'policies' or 'pricing.policies', not {table!r}.")
    margins = rates.book.margins
    readings = readings_of(margins)
    columns = ["*"]
    for name in rates.book.names:
        writer = _RateWriter(Translator(readings), keeps_missing=margins[0].rows.missing == "keep")
        tables = [term for term in rates.tables if name in term.logs]
        columns.append(f"{writer.rate(name, rates.base[name], tables)}\nAS {identifier(f'{name}_rate')}")
    _warn_of_unknown_zones(rates, readings)
    body = ",\n".join(columns)
    return f"SELECT {body}\nFROM {'.'.join(map(identifier, names))}"


def _warn_of_unknown_zones(rates: Rates, readings: Readings) -> None:
    used = {name for table in rates.tables for axis in table.axes for name in axis.variable.uses}
    if unknown := sorted(name for name in used if readings.zones.get(name) == ""):
        warn(
            f"The fit read {listing(unknown)} with offsets from UTC, but without the name of a time zone. A database "
            "does not keep those offsets, so the SQL gives no rate if such a column is a timestamp with a time zone. "
            "Give it the local time as a timestamp without a zone. Or convert the column to a named zone, as with "
            "pandas' tz_convert, and fit again."
        )


@dataclass(frozen=True)
class _RateWriter:
    """Writes the SQL of one rate."""

    translator: Translator
    keeps_missing: bool

    def rate(self, name: str, base: float, tables: Sequence[RelativityTable]) -> str:
        """Return the base rate times the relativities, or NULL for a row that `predict` refuses.

        The relativities of levels, bands and splines are bounded, and are multiplied. Straight lines go on without end,
        so their logs are added up. A sum that is too small for a double gives 0, and one that is too large gives NULL.
        """
        bounded = [table for table in tables if not _linear_axes(table)]
        largest_log = abs(np.log(base)) + sum(np.nanmax(np.abs(table.logs[name]), initial=0) for table in bounded)
        factors = [as_double(double(base))]
        logs = []
        if largest_log > _LARGEST_LOG / 2:
            # Relativities so far from 1 could overflow among themselves.
            bounded = []
            largest_log = 0
            factors = []
            logs = [as_double(double(np.log(base)))]
        for table in tables:
            if table in bounded:
                factors.append(self._relativity(table, name))
            else:
                logs.append(self._log_relativity(table, name))
        if logs:
            total = "(" + "\n  + ".join(logs) + ")"
            limit = int(_LARGEST_LOG - largest_log)
            factors.append(case([(f"{total} < -{limit}", "0"), (f"{total} <= {limit}", f"EXP({total})")]))
        product = "\n* ".join(factors)
        # Each translation above has added its tests to these.
        refusals = [f"WHEN {test} THEN NULL" for test in self.translator.refusals]
        if not refusals:
            return product
        return "\n".join(["CASE", *refusals, f"ELSE {product}", "END"])

    def _relativity(self, table: RelativityTable, name: str) -> str:
        if any(isinstance(axis, PointAxis) for axis in table.axes):
            return f"EXP({self._log_relativity(table, name)})"
        return self._look_up(table.axes, np.exp(table.logs[name]))

    def _log_relativity(self, table: RelativityTable, name: str) -> str:
        """Curves come last, so that they are worked out once the levels are known."""
        lines = _linear_axes(table)
        for axis in table.axes:
            if isinstance(axis, PointAxis):
                limit = f"1e{_MOST_DIGITS // len(lines)}" if axis in lines else "'Infinity'"
                self._refuse_unless_below(self.translator(axis.variable.node), limit)
        order = sorted(range(len(table.axes)), key=lambda i: isinstance(table.axes[i], PointAxis))
        return self._look_up([table.axes[i] for i in order], table.logs[name].transpose(order))

    def _refuse_unless_below(self, x: Sql, limit: str) -> None:
        """Refuse the rows where a number is missing, undefined, or at least as large as the limit."""
        self.translator.refuse_rows(f"(ABS({x.number}) < {limit}) IS NOT TRUE")

    def _look_up(self, axes: Sequence[Axis], values: Array) -> str:
        """Return a row's entry among values that have a dimension for each axis."""
        if np.isnan(values).all():
            return as_double(NULL) if axes else NULL
        if not axes:
            return double(float(values))
        axis, *inner = axes
        if isinstance(axis, PointAxis):
            return self._curve(axis, inner, values)
        if _suits_one_array(axes):
            return self._in_one_array(axes, values)
        results = [self._look_up(inner, np.asarray(entry)) for entry in values]
        if isinstance(axis, CombinationAxis):
            # A row can reach the last result by its first part alone, so the other parts are checked beforehand.
            for part in axis.parts[1:]:
                self.translator.refuse_rows(f"{self._step(part, ['1'] * part.size)} IS NULL")
            cells = zip(*axis.positions, strict=True)
            return self._cells(axis.parts, dict(zip(cells, results[:-1], strict=True)), results[-1])
        return self._step(axis, results)

    def _in_one_array(self, axes: Sequence[Axis], values: Array) -> str:
        """Return a row's entry in a large interaction, in which the last variable varies fastest."""
        for dimension, axis in enumerate(axes):
            if isinstance(axis, CombinationAxis):
                every_cell = np.full(prod(part.size for part in axis.parts), axis.size - 1)
                every_cell[axis.cells] = np.arange(axis.cells.size)
                values = values.take(every_cell, axis=dimension)
        position = ""
        for step in _steps(axes):
            along = self._step(step, [str(i) for i in range(step.size)])
            position = f"({position}) * {step.size} + {along}" if position else along
        return f"{array_of(map(double, values.ravel()))}[1 + CAST({position} AS INTEGER)]"

    def _cells(self, parts: Sequence[LevelAxis | BandAxis], results: Mapping[tuple[int, ...], str], rest: str) -> str:
        """Return the result for a combination. `rest` is for the combinations that are not listed."""
        if not parts:
            return results[()]
        by_first: dict[int, dict[tuple[int, ...], str]] = {}
        for (first, *others), result in results.items():
            by_first.setdefault(first, {})[tuple(others)] = result
        listed = [rest] * parts[0].size
        for first, inner in by_first.items():
            listed[first] = self._cells(parts[1:], inner, rest)
        return self._step(parts[0], listed)

    def _step(self, axis: LevelAxis | BandAxis, results: Sequence[str]) -> str:
        """Return the result for a row's level or band, given the result for each position of the axis."""
        by_label = dict(zip(axis.labels, results, strict=True))
        missing = by_label.get(MISSING_LEVEL, NULL) if self.keeps_missing else NULL
        x = self.translator(axis.variable.node)
        if isinstance(axis, BandAxis):
            return self._band(axis, x, results[: len(axis.edges) + 1], missing)
        if x.kind == "number":
            self._refuse_undefined(axis.variable, x)
        elif x.kind == "date" and isinstance(axis.variable.node, Name):
            # A date that cannot be read is neither a missing value nor a new level.
            self.translator.refuse_rows(f"{x.text} IS NULL AND {identifier(axis.variable.node.name)} IS NOT NULL")
        other = by_label.pop(POOL) if axis.takes_others else NULL
        return by_level(x, Results(by_label, other, missing))

    def _refuse_undefined(self, variable: Variable, x: Sql) -> None:
        """Refuse the rows where a number is infinite, or has no value although none of its columns is missing."""
        if not self.keeps_missing:
            self._refuse_unless_below(x, "'Infinity'")
            return
        self.translator.refuse_rows(f"ABS({x.number}) = 'Infinity'")
        if x.kind != "column":
            missing = " OR ".join(is_missing(identifier(name)) for name in variable.uses)
            self.translator.refuse_rows(f"NULLIF({x.number}, 'NaN') IS NULL AND NOT ({missing})")

    def _band(self, axis: BandAxis, x: Sql, results: Sequence[str], missing: str) -> str:
        self._refuse_undefined(axis.variable, x)
        if x.kind == "column":
            narrow = [_edge_in_32_bits(edge, axis.variable) for edge in axis.edges]
            edges = [constant_beside(edge, x.text, rounded) for edge, rounded in zip(axis.edges, narrow, strict=True)]
            tests = [f"{x.text} <= {edge}" for edge in edges]
        else:
            tests = [f"{x.number} <= {double(edge)}" for edge in axis.edges]
        branches = []
        if self.keeps_missing:
            branches.append((f"NULLIF({x.number}, 'NaN') IS NULL", missing))
        return case(branches, by_ranges(tests, results))

    def _curve(self, axis: PointAxis, inner: Sequence[Axis], values: Array) -> str:
        """Return the log of a relativity along a curve. `inner` are the axes of any further curves."""
        x = self.translator(axis.variable.node).number
        if not axis.variable.is_spline:
            return self._line(x, axis.x[[0, -1]], inner, values[[0, -1]])
        # A spline is flat beyond its ends, so that no size of x can cause an overflow.
        results = [self._look_up(inner, np.asarray(values[0]))]
        results += [self._line(x, axis.x[i : i + 2], inner, values[i : i + 2]) for i in range(1, axis.size - 2)]
        results.append(self._look_up(inner, np.asarray(values[-1])))
        return by_ranges([f"{x} <= {double(point)}" for point in axis.x[1:-1]], results)

    def _line(self, x: str, points: Array, inner: Sequence[Axis], values: Array) -> str:
        """Return the line through two points.

        It starts from the point that is further from 0. A difference from 0 could be so small that its product with the
        slope underflows.
        """
        start = int(np.argmax(np.abs(points)))
        height = self._look_up(inner, np.asarray(values[start]))
        slope = self._look_up(inner, np.asarray((values[1] - values[0]) / (points[1] - points[0])))
        if inner:
            slope = f"({slope})"
        return f"{height} + {slope} * ({x} - {double(points[start])})"


def _steps(axes: Sequence[Axis]) -> list[LevelAxis | BandAxis]:
    """Return the levels and bands of these axes, with each combination as its parts."""
    steps: list[LevelAxis | BandAxis] = []
    for axis in axes:
        if isinstance(axis, CombinationAxis):
            steps += axis.parts
        elif not isinstance(axis, PointAxis):
            steps.append(axis)
    return steps


def _suits_one_array(axes: Sequence[Axis]) -> bool:
    """Return whether these are an interaction of levels or bands that is too large for a branch to each cell."""
    steps = _steps(axes)
    if len(steps) < 2 or any(isinstance(axis, PointAxis) for axis in axes):
        return False
    return MOST_LISTED < prod(step.size for step in steps) <= _MOST_CELLS


def _linear_axes(table: RelativityTable) -> list[PointAxis]:
    """Return the table's curves that are straight lines."""
    return [axis for axis in table.axes if isinstance(axis, PointAxis) and not axis.variable.is_spline]


def _edge_in_32_bits(edge: float, variable: Variable) -> float:
    """Return the largest 32-bit float that lies in the band below an edge.

    An edge from the formula is rounded to 32 bits. An edge that the fit found is compared with values as typed.
    """
    nearest = in_32_bits(edge)
    if variable.kind == "cut" or abs(edge) > np.finfo(np.float32).max.item():
        return nearest
    candidate = np.array([nearest], np.float32)
    if as_typed(candidate)[0] <= edge:
        return nearest
    return float(np.nextafter(candidate, np.float32(-np.inf))[0])
