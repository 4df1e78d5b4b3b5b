"""The policy whose rate is the base rate."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mglm.actuarial.tariff.axes import BandAxis, CombinationAxis, LevelAxis, PointAxis, Steps
from mglm.actuarial.tariff.products import Product
from mglm.actuarial.tariff.tables import RelativityTable
from mglm.data.block import Block
from mglm.data.columns import as_labels
from mglm.design.encodings import POOL, Factor
from mglm.errors import MglmError, check_choice, concerning, listing, suggestion, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.result import readings_of
from mglm.formula.syntax import Call, Name
from mglm.formula.variables import Variable
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request, RequiredColumns
from mglm.io.reading.matching import positions
from mglm.numerics import Array

OWNER = "base"


Factors: TypeAlias = Sequence[tuple[Product, Factor]]


class Base:
    """One value for each column, which all its terms follow. `usual` has a value for each numeric variable."""

    def __init__(self, given: Any, steps: Mapping[Steps, Factors], usual: Mapping[Variable, float], book: Book) -> None:
        self.given, self.steps, self.usual, self.book = {} if given is None else given, steps, usual, book
        if not isinstance(self.given, Mapping) or not all(map(pd.api.types.is_scalar, self.given.values())):
            raise MglmError("base must map columns to one level or value each, as in {'Area': 'C', 'Age': 40}.")
        columns = dict.fromkeys(name for own in (*(axis.variable for axis in steps), *usual) for name in own.uses)
        for name in self.given:
            check_choice("column of the tariff, in base:", name, columns)
        self.values = dict(reversed(list(self._defaults())))
        self.values |= {name: self._spelt_out(name, value) for name, value in self.given.items()}

    def _bare(self, kind: type) -> list[Any]:
        return [axis for axis in self.steps if isinstance(axis, kind) and isinstance(axis.variable.node, Name)]

    def _defaults(self) -> Iterator[tuple[str, Any]]:
        """A column's first counts: a level says more than a number, and a number more than a band."""
        for axis in (axis for axis in self._bare(LevelAxis) if axis.variable.learning != "credibility"):
            yield axis.variable.described, axis.labels[_usual_position(axis, self.steps[axis])]
        yield from ((own.described, x) for own, x in self.usual.items() if isinstance(own.node, Name))
        for variable, x in self.usual.items():
            match variable.node:
                case Call("log", (Name(name),)) if abs(x) < 700:
                    yield name, float(f"{np.exp(x):.1g}")
        for axis in (axis for axis in self._bare(BandAxis) if axis.variable.learning != "credibility"):
            yield axis.variable.described, axis.value_in(_usual_position(axis, self.steps[axis]))

    def _spelt_out(self, name: str, value: Any) -> Any:
        """A band or a group may go by its name."""
        for axis in (own for own in self._bare(LevelAxis) + self._bare(BandAxis) if own.variable.described == name):
            for _, factor in self.steps[axis] if isinstance(value, str) else ():
                if isinstance(axis, LevelAxis) and value in factor.pools - {*axis.labels}:
                    return axis.labels[int(np.argmax(axis.codes_in(factor) == factor.levels.index(value)))]
                if isinstance(axis, BandAxis) and value.startswith("(") and value in (*axis.labels, *factor.levels):
                    names = axis.labels if value in axis.labels else np.take(factor.levels, axis.codes_in(factor))
                    return axis.value_in(list(names).index(value))
        return value

    def _lacking(self, variable: Variable) -> list[str]:
        return [name for name in variable.uses if name not in self.values]

    def _is_given(self, variable: Variable) -> bool:
        return any(name in self.given for name in variable.uses)

    def _row(self, variable: Variable) -> Block:
        if lacking := self._lacking(variable):
            raise MglmError(f"base needs {listing(lacking)} too, to work out {variable.name!r}.")
        read, margins = variable.parts or (variable,), self.book.margins
        ranges = margins[0].rows.ranges if self._is_given(variable) else {}
        required = RequiredColumns(OWNER, None, read, covariates=read)
        request = Request(required=(required,), readings=readings_of(margins), ranges=ranges)
        # A constant needs no column, but a table without one has no row.
        row = {name: self.values[name] for name in variable.uses} or {"row": 1}
        with concerning(OWNER):
            block = next(ModelFrame.open(request, row, threads=1).source.fetched())
        for finding in block.outline.far_from(ranges):
            # The base policy is the user's own choice, and no customer.
            warn(f"{OWNER}: {finding.on_screen}")
        return block

    def value(self, variable: Variable) -> float:
        try:
            return float(np.asarray(self._row(variable).columns[variable.key])[0])
        except MglmError:
            if self._is_given(variable):
                raise
            # Its columns have no value, or one such as 0 that has no log.
            return self.usual[variable]

    def position(self, axis: Steps) -> int | None:
        """None leaves credibility against the mean of all levels."""
        variable, factors = axis.variable, self.steps[axis]
        is_given = self._is_given(variable) and not (isinstance(axis, CombinationAxis) and self._lacking(variable))
        if variable.learning == "credibility" and not is_given:
            return None
        try:
            position = self._position_of_values(axis)
        except MglmError:
            if is_given:
                raise
            return _usual_position(axis, factors)
        if not is_given:
            served = _served(_exposures(axis, factors))
            return position if served[position] == served.max() else _usual_position(axis, factors)
        for product, factor in factors:
            if axis.codes_in(factor)[position] < 0:
                raise MglmError(
                    f"base has {axis.labels[position]!r} for {variable.name!r}, which the fit of "
                    f"{product.fit.glm.spec.name!r} did not see. Choose a level that every margin has."
                )
        return position

    def _position_of_values(self, axis: Steps) -> int:
        variable = axis.variable
        label = self.values.get(variable.described)
        if isinstance(label, str) and label in axis.labels:
            return axis.labels.index(label)
        row = self._row(variable)
        if isinstance(axis, LevelAxis):
            column = as_labels(row.columns[variable.key])
            if positions(axis.labels, column)[column.codes[0]] < 0:
                label = column.labels[column.codes[0]]
                choices = suggestion(label, (own for own in axis.labels if own != POOL))
                raise MglmError(f"base has {label!r} for {variable.name!r}, which the fit did not see. {choices}")
        return int(axis.factor.codes(row, OWNER)[0])


def _exposures(axis: Steps, factors: Factors) -> Array:
    """(margins, positions). It is zero where a margin has no finite estimate."""
    return np.array([np.append(product.exposures(factor), 0)[axis.codes_in(factor)] for product, factor in factors])


def _served(exposures: Array) -> Array:
    return np.sum(exposures > 0, axis=0)


def _usual_position(axis: Steps, factors: Factors) -> int:
    """The first margin's base; or if some margin has no estimate there, its largest level at which all have one."""
    exposures, (_, first) = _exposures(axis, factors), factors[0]
    return int(np.lexsort((-exposures[0], axis.codes_in(first) != first.base, -_served(exposures)))[0])


def with_a_rate(
    tables: Sequence[RelativityTable], bases: Mapping[str, int | None], given: Mapping[str, Any]
) -> dict[str, int | None]:
    """Return the bases, moved as little as is needed for the base policy to have a rate. Those `given` do not move.

    Each factor may have claims at its base while their combination has none.
    """
    bases = dict(bases)
    while unrated := _unrated_at(tables, bases):
        table = unrated[0]
        options = (bases | moves for moves in _moves_to_a_rate(table, bases, given))
        better = next((option for option in options if len(_unrated_at(tables, option)) < len(unrated)), None)
        if better is None:
            levels = ":".join(
                axis.labels[bases[axis.variable.key] or 0] for axis in table.axes if not isinstance(axis, PointAxis)
            )
            raise MglmError(
                f"The base policy has {levels!r} for {table.text!r}, which the fit did not see, or saw without a "
                "claim. So there is no base rate. In base, choose levels that have claims."
            )
        bases = better
    return bases


def _unrated_at(tables: Sequence[RelativityTable], bases: Mapping[str, int | None]) -> list[RelativityTable]:
    """Return the tables that have no relativity at these bases."""
    unrated = []
    for table in tables:
        cell: Any = tuple(bases[axis.variable.key] for axis in table.axes)
        if None not in cell and any(np.isnan(logs[cell]) for logs in table.logs.values()):
            unrated.append(table)
    return unrated


def _moves_to_a_rate(
    table: RelativityTable, bases: Mapping[str, int | None], given: Mapping[str, Any]
) -> Iterator[dict[str, int | None]]:
    """Yield the positions of the table's cells that have every relativity, those that move the fewest axes first."""
    keys = [axis.variable.key for axis in table.axes]
    stays = [isinstance(axis, PointAxis) or any(name in given for name in axis.variable.uses) for axis in table.axes]
    cells = np.argwhere(~np.isnan(sum(table.logs.values())))
    moved = cells != np.array([bases[key] for key in keys])
    allowed = ~moved[:, stays].any(axis=1)
    for cell in cells[allowed][np.argsort(moved[allowed].sum(axis=1), kind="stable")]:
        yield dict(zip(keys, cell.tolist(), strict=True))
