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
from mglm.data.uses import unused
from mglm.estimation.book import Book
from mglm.formula.syntax import Call
from mglm.formula.variables import Variable
from mglm.numerics import Array

OWNER = "The tariff"


def reads_of(variable: Variable) -> str:
    """Its column, or its expression without the I() that only a formula needs."""
    node = variable.node
    return replace(
        variable, node=node.arguments[0] if isinstance(node, Call) and node.function == "I" else node
    ).described


class Key(NamedTuple):
    """One of the columns that a table is looked up by, with its `base` as text or as a number."""

    header: str
    axis: LevelAxis | BandAxis | PointAxis
    base: str | float

    @property
    def reads(self) -> str:
        return reads_of(self.axis.variable)

    @property
    def base_text(self) -> str:
        return label_of(self.base if isinstance(self.base, str) else float(f"{self.base:.10g}"))


@dataclass(frozen=True, eq=False)
class RelativityTable:
    """One term. `logs` has, for each rate that the term acts on, the logs of its relativities; NaN where there is none.

    `bases` are positions along the axes. Credibility has none, unless one was asked for. `pools` has, by variable, the
    name of each position's pool.
    """

    text: str
    axes: tuple[Axis, ...]
    bases: tuple[int | None, ...]
    logs: Mapping[str, Array]
    pools: Mapping[str, Array] = field(default_factory=dict)

    def look_up(self, rate: str, block: Block) -> Array:
        """Each row's log of its relativity."""
        corners: list[list[tuple[Array, Any]]] = []
        for axis in self.axes:
            if isinstance(axis, PointAxis):
                line, along = axis.place(block)
                corners.append([(line, 1 - along), (line + 1, along)])
            else:
                corners.append([(axis.factor.codes(block, OWNER), 1.0)])
        total = np.zeros(block.size)
        for corner in product(*corners):
            values = self.logs[rate][tuple(index for index, _ in corner)]
            for _, weight in corner:
                values = values * weight
            total += values
        cause = "the fit did not see those levels, or saw no claim in them"
        fault = f"{OWNER} has no relativity of {rate!r} for {self.text}, since {cause}"
        block.refuse(np.isnan(total), fault, "Fit again with coarser levels, or pool thin ones with lump().")
        return total

    def _plain_axes(self) -> Iterator[tuple[LevelAxis | BandAxis | PointAxis, Array, int | None]]:
        """With each row's position, and the base's. The last row of combinations has −1."""
        rows = np.indices([axis.size for axis in self.axes]).reshape(len(self.axes), -1)
        for axis, at, base in zip(self.axes, rows, self.bases, strict=True):
            if isinstance(axis, CombinationAxis):
                for part, positions in zip(axis.parts, axis.positions, strict=True):
                    positions = np.append(positions, -1)
                    yield part, positions[at], None if base is None else positions[base]
            else:
                yield axis, at, base

    @cached_property
    def _layout(self) -> tuple[list[Key], dict[str, Array]]:
        columns: dict[str, Array] = {}
        keys, axes = [], list(self._plain_axes())

        def add(header: str, values: Array) -> str:
            columns[header := unused(header, [*columns, *self.logs])] = values
            return header

        has_one_band = sum(isinstance(axis, BandAxis) for axis, _, _ in axes) == 1
        for axis, at, base in axes:
            values = axis.x if isinstance(axis, PointAxis) else np.array([*axis.labels, REST], object)
            header = add(reads_of(axis.variable), values[at])
            keys.append(Key(header, axis, "the mean of all levels" if base is None else values[base]))
            if isinstance(axis, BandAxis):
                for side, bounds in zip(("lower", "upper"), axis.bounds, strict=True):
                    add(side if has_one_band else f"{header} {side}", np.append(bounds, np.nan)[at])
            if (pools := self.pools.get(axis.variable.key)) is not None:
                add("pool" if len(axes) == 1 else f"{header} pool", np.append(pools, "")[at])
        return keys, columns

    @property
    def keys(self) -> list[Key]:
        return self._layout[0]

    def frame(self) -> pd.DataFrame:
        """The last axis varies fastest."""
        with np.errstate(over="ignore"):
            return pd.DataFrame(self._layout[1] | {rate: np.exp(logs).ravel() for rate, logs in self.logs.items()})

    def shown(self) -> pd.DataFrame:
        """With its points and edges as text, since rounding would make neighbours look alike."""
        frame = self.frame()
        numbers = [name for name in frame if name not in self.logs and frame[name].dtype.kind == "f"]
        return frame.assign(**{name: ["" if np.isnan(x) else f"{x:.10g}" for x in frame[name]] for name in numbers})


@dataclass(frozen=True, eq=False)
class Rates:
    """A tariff. `base` has each response's rate, and for one that is conditional on a count, that of one claim too.

    `units` says what each is a rate of, `policy` has the base policy's columns, and `notes` are the warnings that go
    along with an export.
    """

    book: Book
    base: Mapping[str, float]
    units: Mapping[str, str]
    policy: Mapping[str, Any]
    tables: tuple[RelativityTable, ...]
    notes: tuple[str, ...]

    def base_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"base": self.base, "per": self.units}).rename_axis("rate")

    def means(self, block: Block) -> Array:
        """(rows, responses). Nothing is asked of a row without exposure."""
        means = np.zeros((block.size, len(self.book.names)))
        for i, name in enumerate(self.book.names):
            variable = self.book.model.exposure(i)
            exposure = np.ones(block.size) if variable is None else np.asarray(block.columns[variable.key])
            block.refuse(exposure < 0, f"{OWNER}: the exposure is negative", "Correct those rows.", exposure)
            rows = np.flatnonzero(exposure)
            exposed = block if rows.size == block.size else block.take(rows)
            logs = sum(table.look_up(name, exposed) for table in self.tables if name in table.logs)
            means[rows, i] = exposure[rows] * self.base[name] * np.exp(logs)
        fault = f"{OWNER} gives no finite rate so far from the data of the fit"
        block.refuse(~np.isfinite(means.sum(axis=1)), fault, "Check those rows' covariates.")
        return means
