"""Applies the rule: one pass takes the census of the text, and every block is then converted alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import (
    TRUTHS,
    Column,
    Labels,
    Spelt,
    TextReading,
    as_labels,
    label_of,
    logical,
    make_labels,
    normal,
)
from mglm.data.dates import dates_of_digits, is_dates
from mglm.data.source import Source
from mglm.data.uses import Reading, Readings, Use, Uses, to_interpret
from mglm.findings import Finding
from mglm.io.reading.calendar import Spellings
from mglm.io.reading.census import NONE, Census, Look, has, looked_at
from mglm.io.reading.numbers import numbers_of
from mglm.io.reading.patterns import TextCells
from mglm.io.reading.rule import Clues, judge
from mglm.numerics import Array

_VALUES = Use.NUMBER | Use.VALUE


def needs_census(kind: str, use: Use, known: Reading | None) -> bool:
    """Whether labels of this kind could be anything but themselves."""
    if kind == "text":
        return bool(use & (_VALUES | Use.BARE)) or (known is not None and not known.as_written)
    return kind == "cells" or (kind in ("declared", "category", "date") and bool(use & _VALUES))


@dataclass(frozen=True)
class _Count:
    uses: Uses
    known: Mapping[str, Reading]

    def __call__(self, block: Block) -> dict[str, Census]:
        return {
            name: Census.of(block, name)
            for name in to_interpret(self.uses)
            if isinstance(column := block.columns.get(name), Labels)
            and needs_census(column.kind, self.uses[name], self.known.get(name))
        }


@dataclass(frozen=True)
class Converter:
    """A function from a block as its source holds it to a block of numbers, dates and labels."""

    uses: Uses
    verdicts: Mapping[str, TextReading]
    readings: Readings
    # Columns that were dates at the fit.
    dated: frozenset[str]
    about_the_file: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, texts: Source[Block] | None, uses: Uses, clues: Clues) -> "Converter":
        """`texts` has at least the columns that hold text."""
        censuses = None if texts is None else texts.reduce(_Count(uses, clues.fit.columns))
        dated = frozenset(name for name, reading in clues.fit.columns.items() if reading.kind == "date")
        return cls(uses, *judge(censuses or {}, uses, clues), dated)

    def __call__(self, block: Block) -> Block:
        columns = dict(block.columns)
        error_cells = {}
        for name in to_interpret(self.uses):
            column, use, verdict = columns[name], self.uses[name], self.verdicts.get(name)
            if isinstance(column, Labels) and verdict is not None:
                cells, looks = looked_at(block, name)
                columns[name] = _converted(column, cells, looks, use, verdict)
                if verdict.has_errors:
                    errors = np.where(has(looks, Look.ERROR), np.array(column.labels, object), np.array(None))
                    error_cells[name] = make_labels(column.codes, errors.tolist(), "text")
            elif isinstance(column, Labels):
                columns[name] = _tidied(column)
            elif verdict is not None and verdict.is_factor and Use.BARE in use:
                # One partition of a column of text may have no text, and so come as numbers.
                columns[name] = as_labels(column)
            if name in self.dated and Use.LABEL not in use:
                columns[name] = _as_dates(columns[name], name, block)
        return Block(columns, block.places, block.origin, copies=block.copies, errors=error_cells)

    @property
    def warnings(self) -> list[tuple[str, Finding]]:
        """Each with the column that it is about, or with "" if it is about the whole file."""
        by_column = [(name, finding) for name, verdict in self.verdicts.items() for finding in verdict.warnings]
        return [*(("", finding) for finding in self.about_the_file), *by_column]


def _as_dates(column: Column, name: str, block: Block) -> Column:
    """Numbers such as 20230701 would otherwise be subtracted as they are."""
    if isinstance(column, Labels) or is_dates(column):
        return column
    dates, stray = dates_of_digits(column)
    fault = f"{name!r} held dates at the fit, but has other numbers"
    block.refuse(stray, fault, "Write them as 2023-07-01.", column)
    return dates


def _kind_once_read(column: Labels) -> str:
    return "text" if column.kind in ("cells", "category") else column.kind


def _tidied(column: Labels) -> Labels:
    if column.held is None and "".join(column.labels).isascii():
        return column if column.kind == _kind_once_read(column) else Labels(column.codes, column.labels)
    return make_labels(column.codes, [*map(normal, column.labels)], _kind_once_read(column), column.ordered)


def _converted(column: Labels, cells: TextCells, looks: Array, use: Use, verdict: TextReading) -> Column:
    reading = verdict.reading
    spelt = _spelt(column, cells, looks, verdict) if verdict.wants_values or not reading.as_written else None
    if spelt is None or (spelt.stray | spelt.unclear).any():
        # Cells without a value are refused where one is needed, since `where` may yet leave their rows out.
        return _as_written(column, looks, verdict, spelt)
    if reading == Reading("truth"):
        values = column.recoded(spelt.values, np.nan)
        return logical(values > 0, np.isnan(values))
    by_value = Use.NUMBER if reading.kind == "truth" else _VALUES if verdict.is_factor else _VALUES | Use.BARE
    only_by_value = not use & ~(by_value | Use.WRITTEN) and not (verdict.codes_differ and use & _VALUES)
    if only_by_value or reading == Reading("date"):
        return replace(column, spelt=spelt).values
    if reading == Reading("number"):
        return make_labels(
            column.codes, [None if np.isnan(v) else label_of(v) for v in spelt.values.tolist()], "number"
        )
    return _as_written(column, looks, verdict, spelt)


def _as_written(column: Labels, looks: Array, verdict: TextReading, spelt: Spelt | None) -> Labels:
    untyped = column.kind == "cells"
    gone = has(looks, (Look.BLANK if untyped else NONE) | (Look.ERROR if verdict.has_errors else NONE))
    texts = map(normal, map(str.strip, column.labels) if untyped else column.labels)
    names = [None if missing else text for text, missing in zip(texts, gone.tolist(), strict=True)]
    labels = make_labels(column.codes, names, _kind_once_read(column), column.ordered)
    if spelt is None:
        return labels
    place = {name: i for i, name in enumerate(names)}
    kept = np.array([place[label] for label in labels.labels], np.intp)
    return replace(labels, spelt=Spelt(spelt.values[kept], spelt.stray[kept], spelt.unclear[kept], verdict))


def _spelt(column: Labels, cells: TextCells, looks: Array, verdict: TextReading) -> Spelt | None:
    reading = verdict.reading
    if reading.kind == "factor":
        return None
    if reading.kind == "date":
        values = Spellings(column.labels).dates(verdict.dayfirst)
        read, unclear = ~np.isnat(values["clock"]), has(looks, Look.SWAPPABLE) & (verdict.dayfirst is None)
    else:
        values, unclear = numbers_spelt(cells, looks, verdict.mark, column.held)
        if reading.kind == "truth":
            truths = np.flatnonzero(has(looks, Look.TRUTH))
            values[truths] = [TRUTHS[column.labels[i].strip().lower()] for i in truths.tolist()]
        read = ~np.isnan(values)
    return Spelt(values, ~(read | unclear | has(looks, Look.ABSENT | Look.ERROR)), unclear, verdict)


def numbers_spelt(cells: TextCells, looks: Array, mark: str | None, held: Array | None = None) -> tuple[Array, Array]:
    """Each cell's number or NaN; and which cells, for want of a decimal mark, could be either of two."""
    unclear = has(looks, Look.NUMBER) & has(looks, Look.SEPARATED) & (mark is None)
    dashes = has(looks, Look.STAND_IN) & has(looks, Look.NUMBER)
    exact = np.zeros(len(cells), bool) if held is None else ~np.isnan(held)
    valid = has(looks, Look.COMMA if mark == "," else Look.POINT) & ~(unclear | dashes | exact)
    values = numbers_of(cells, valid, mark or ".", dressed=bool(has(looks, Look.DRESSED).any()))
    values[dashes] = 0.0
    return values if held is None else np.where(exact, held, values), unclear
