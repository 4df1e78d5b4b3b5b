"""A tariff's tables: how rows are looked up in them, and how they are laid out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mglm.actuarial.tariff.axes import REST, Axis, BandAxis, CombinationAxis, LevelAxis, PointAxis
from mglm.data.block import Block
from mglm.data.columns import label_of
from mglm.data.uses import unused_name
from mglm.estimation.book import Book
from mglm.formula.syntax import Call
from mglm.formula.variables import Variable
from mglm.numerics import Array

# What messages call the tariff.
_OWNER = "The tariff"


def _expression_of(variable: Variable) -> str:
    """Return the name of the column that a variable reads, or its expression without the I() that a formula needs."""
    node = variable.node
    if isinstance(node, Call) and node.function == "I":
        return replace(variable, node=node.arguments[0]).expression_text
    return variable.expression_text


class LookupColumn(NamedTuple):
    """One of the columns by which a policy finds its row in a table of relativities.

    Attributes:
        header: The column's name in the table.
        axis: The levels, bands or points in the column.
        base: The label or the number at which the relativity is 1; or words that say what it is against.
    """

    header: str
    axis: LevelAxis | BandAxis | PointAxis
    base: str | float

    @property
    def expression(self) -> str:
        """Return the column of the data, or the expression of columns, whose value is looked up."""
        return _expression_of(self.axis.variable)

    @property
    def base_text(self) -> str:
        """Return the base level as text, or the base number with up to ten significant digits."""
        if isinstance(self.base, str):
            return label_of(self.base)
        return label_of(float(f"{self.base:.10g}"))


class _WeightedPosition(NamedTuple):
    """Each policy's position on one axis of a table, and the weight that interpolation gives to that position."""

    positions: Array
    weights: Array | float


class _AxisInRows(NamedTuple):
    """One uncrossed axis, when a table is laid out with one row for each cell.

    Attributes:
        axis: The axis.
        positions: For each row of the table, its position on the axis. It is −1 in the row for unlisted combinations.
        base: The position of the base, or None if the relativities are against the mean of all levels.
    """

    axis: LevelAxis | BandAxis | PointAxis
    positions: Array
    base: int | None


class _TableLayout(NamedTuple):
    """The columns of a table that come before its relativities.

    Attributes:
        lookup_columns: The columns by which a policy finds its row.
        columns: By header, the values in those columns, and in the columns for the limits of bands and for pools.
    """

    lookup_columns: list[LookupColumn]
    columns: dict[str, Array]


@dataclass(frozen=True, eq=False)
class RelativityTable:
    """The relativities of one term of the formulas, for each rate that the term acts on.

    Attributes:
        text: The term as a formula writes it.
        axes: The axis of each of the term's variables.
        bases: The position of the base on each axis. A credibility term has None, unless the user chose a base.
        log_relativities: By the name of each rate, an array with a dimension for each axis. It is NaN in a cell that
            has no relativity.
        pool_names: By the key of each variable that has pools, the name of the pool at each position of its axis.
    """

    text: str
    axes: tuple[Axis, ...]
    bases: tuple[int | None, ...]
    log_relativities: Mapping[str, Array]
    pool_names: Mapping[str, Array] = field(default_factory=dict)

    def look_up(self, rate: str, block: Block) -> Array:
        """Return the log relativity of the named `rate` for each policy in the block. Refuse a policy without one.

        Levels and bands are looked up. Numeric variables are interpolated between their two neighbouring points, and
        several of them multilinearly: the result is a weighted sum over the corners of the cell of the grid.
        """
        neighbours_by_axis = []
        for axis in self.axes:
            if isinstance(axis, PointAxis):
                segment, fraction = axis.locate(block)
                neighbours = [_WeightedPosition(segment, 1 - fraction), _WeightedPosition(segment + 1, fraction)]
            else:
                neighbours = [_WeightedPosition(axis.factor.codes(block, _OWNER), weights=1.0)]
            neighbours_by_axis.append(neighbours)

        logs = np.zeros(block.n_rows)
        for corner in product(*neighbours_by_axis):
            cells = tuple(neighbour.positions for neighbour in corner)
            contribution = self.log_relativities[rate][cells]
            for neighbour in corner:
                contribution = contribution * neighbour.weights
            logs += contribution

        cause = "the fit did not see those levels, or saw no claim in them"
        fault = f"{_OWNER} has no relativity of {rate!r} for {self.text}, since {cause}"
        block.refuse(np.isnan(logs), fault, "Fit again with coarser levels, or pool thin ones with lump().")
        return logs

    def _axes_in_rows(self) -> Iterator[_AxisInRows]:
        """Yield each axis with the position of every row of the table on it. The last axis varies fastest.

        An axis of crossed factors is yielded as its parts, since each part has a column in the table.
        """
        positions_by_axis = np.indices([axis.size for axis in self.axes]).reshape(len(self.axes), -1)
        for axis, positions, base in zip(self.axes, positions_by_axis, self.bases, strict=True):
            if not isinstance(axis, CombinationAxis):
                yield _AxisInRows(axis, positions, base)
                continue

            for part, listed_positions in zip(axis.parts, axis.part_positions, strict=True):
                # The last combination stands for all that are not listed, and has no position on a part.
                part_positions = np.append(listed_positions, -1)
                part_base = None if base is None else part_positions[base]
                yield _AxisInRows(part, part_positions[positions], part_base)

    @cached_property
    def _layout(self) -> _TableLayout:
        """Return the columns that say which cell each row of the table is.

        Each variable has a column of its labels or points. Bands add their lower and upper limits, and a variable with
        pools adds their names. Each array of labels, limits or pools has one more entry at its end. That is for the
        position −1, which marks the row for all unlisted combinations.
        """
        columns: dict[str, Array] = {}

        def add_column(wanted_header: str, values: Array) -> str:
            """Add a column, and return its header, which is changed if another column or a rate has that name."""
            header = unused_name(wanted_header, [*columns, *self.log_relativities])
            columns[header] = values
            return header

        axes_in_rows = list(self._axes_in_rows())
        n_band_axes = sum(isinstance(entry.axis, BandAxis) for entry in axes_in_rows)
        lookup_columns = []
        for axis, positions, base in axes_in_rows:
            values = axis.x if isinstance(axis, PointAxis) else np.array([*axis.labels, REST], object)
            header = add_column(_expression_of(axis.variable), values[positions])
            base_value = "the mean of all levels" if base is None else values[base]
            lookup_columns.append(LookupColumn(header, axis, base_value))

            if isinstance(axis, BandAxis):
                for side, limits in zip(("lower", "upper"), axis.limits, strict=True):
                    limit_header = side if n_band_axes == 1 else f"{header} {side}"
                    add_column(limit_header, np.append(limits, np.nan)[positions])

            if axis.variable.key in self.pool_names:
                pool_header = "pool" if len(axes_in_rows) == 1 else f"{header} pool"
                add_column(pool_header, np.append(self.pool_names[axis.variable.key], "")[positions])
        return _TableLayout(lookup_columns, columns)

    @property
    def lookup_columns(self) -> list[LookupColumn]:
        """Return the columns by which a policy finds its row in the table."""
        return self._layout.lookup_columns

    def frame(self) -> pd.DataFrame:
        """Return the table with a row for each cell: its levels or points, and then the relativity of each rate.

        The last variable varies fastest.
        """
        with np.errstate(over="ignore"):
            relativities = {rate: np.exp(logs).ravel() for rate, logs in self.log_relativities.items()}
        return pd.DataFrame(self._layout.columns | relativities)

    def display_frame(self) -> pd.DataFrame:
        """Return the table for display, with its points and the limits of its bands as text of up to ten digits.

        The usual rounding of a printed table would make neighbouring points look alike.
        """
        frame = self.frame()
        as_text = {}
        for header in frame:
            if header not in self.log_relativities and frame[header].dtype.kind == "f":
                as_text[header] = ["" if np.isnan(x) else f"{x:.10g}" for x in frame[header]]
        return frame.assign(**as_text)


@dataclass(frozen=True, eq=False)
class TariffTables:
    """The content of a tariff: a policy's rate is the base rate times one relativity from each table.

    Attributes:
        book: The fit, which says how new rows are read, and what each response's exposure is.
        base_rates: The base policy's rate for each response. A cost that is conditional on a count also has its
            severity.
        units: What each rate is a rate for, such as "unit of years".
        base_policy: The base policy's value in each column.
        tables: A table of relativities for each term.
        notes: The warnings that go along with an export.
    """

    book: Book
    base_rates: Mapping[str, float]
    units: Mapping[str, str]
    base_policy: Mapping[str, Any]
    tables: tuple[RelativityTable, ...]
    notes: tuple[str, ...]

    def base_frame(self) -> pd.DataFrame:
        """Return a table with a row for each rate: its value for the base policy, and the unit that it is for."""
        return pd.DataFrame({"base": self.base_rates, "per": self.units}).rename_axis("rate")

    def means(self, block: Block) -> Array:
        """Return exposure × base rate × relativities for each policy in the block, as (rows, responses).

        A row without exposure has a mean of 0. It is not looked up, so its levels need not be in the tables. It is an
        error if a row has a negative exposure, no relativity, or no finite mean.
        """
        means = np.zeros((block.n_rows, len(self.book.names)))
        for margin, response in enumerate(self.book.names):
            exposure_variable = self.book.model.exposure(margin)
            if exposure_variable is None:
                exposure = np.ones(block.n_rows)
            else:
                exposure = np.asarray(block.columns[exposure_variable.key])
            block.refuse(exposure < 0, f"{_OWNER}: the exposure is negative", "Correct those rows.", exposure)

            exposed_rows = np.flatnonzero(exposure)
            exposed_block = block if exposed_rows.size == block.n_rows else block.take(exposed_rows)
            tables = [table for table in self.tables if response in table.log_relativities]
            log_relativity = sum(table.look_up(response, exposed_block) for table in tables)
            means[exposed_rows, margin] = exposure[exposed_rows] * self.base_rates[response] * np.exp(log_relativity)

        fault = f"{_OWNER} gives no finite rate so far from the data of the fit"
        block.refuse(~np.isfinite(means.sum(axis=1)), fault, "Check those rows' covariates.")
        return means
