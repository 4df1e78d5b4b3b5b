"""A tariff as one SELECT. It has no joins, so it keeps the rows and their order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mglm.data.columns import MISSING_LEVEL
from mglm.errors import MglmError
from mglm.formula.syntax import Name
from mglm.margins.result import readings_of
from mglm.numerics import Array
from mglm.tariff.axes import Axis, Bands, Cells, Levels, Points
from mglm.tariff.sql_expressions import Sql, Translator, double, exact, identifier, string
from mglm.tariff.tables import Rates, Table

NULL = "NULL"
# A database tries the branches of a CASE one by one, so a longer one is split into this many.
_MOST_BRANCHES = 24


def select(rates: Rates, table: Any) -> str:
    names = table.split(".") if isinstance(table, str) else table
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) and name for name in names)):
        raise MglmError(f"to_sql takes the name of a table, such as 'policies' or 'pricing.policies', not {table!r}.")
    book = rates.book
    writer = _Writer(Translator(readings_of(book.margins)))
    columns = ["*"]
    for name in book.names:
        factors = [writer.relativity(own, name) for own in rates.tables if name in own.logs]
        columns.append("\n* ".join([double(rates.base[name]), *factors]) + f"\nAS {identifier(f'{name}_rate')}")
    body = ",\n".join(columns)
    return f"SELECT {body}\nFROM {'.'.join(map(identifier, names))}"


@dataclass(frozen=True)
class _Writer:
    translator: Translator

    def relativity(self, table: Table, rate: str) -> str:
        """Curves come last, so that they are worked out once the levels are known."""
        order = sorted(range(len(table.axes)), key=lambda i: isinstance(table.axes[i], Points))
        axes, logs = [table.axes[i] for i in order], table.logs[rate].transpose(order)
        if isinstance(axes[-1], Points):
            return f"EXP({self._of(axes, logs)})"
        with np.errstate(over="ignore"):
            return self._of(axes, np.exp(logs))

    def _of(self, axes: Sequence[Axis], values: Array) -> str:
        if not axes or np.isnan(values).all():
            return double(values.flat[0])
        axis, *rest = axes
        if isinstance(axis, Points):
            return self._curve(axis, rest, values)
        texts = [self._of(rest, np.asarray(own)) for own in values]
        if isinstance(axis, Cells):
            return self._cells(axis.parts, dict(zip(zip(*axis.positions, strict=True), texts, strict=False)), texts[-1])
        return self._case(axis, dict(enumerate(texts)), NULL)

    def _factor(self, axes: Sequence[Axis], values: Array) -> str:
        return f"({self._of(axes, values)})" if axes else self._of(axes, values)

    def _cells(self, parts: Sequence[Levels | Bands], texts: Mapping[tuple[int, ...], str], rest: str) -> str:
        if not parts:
            return texts[()]
        by_first: dict[int, dict[tuple[int, ...], str]] = {}
        for (first, *others), text in texts.items():
            by_first.setdefault(first, {})[tuple(others)] = text
        return self._case(parts[0], {i: self._cells(parts[1:], own, rest) for i, own in by_first.items()}, rest)

    def _case(self, axis: Levels | Bands, texts: Mapping[int, str], rest: str) -> str:
        """`rest` is for the positions that have no text."""
        node = axis.variable.node
        missing = texts.get(axis.labels.index(MISSING_LEVEL), rest) if MISSING_LEVEL in axis.labels else NULL
        if isinstance(axis, Bands):
            x = self.translator(node).comparable
            return _by_edges(x, axis.edges, [texts.get(i, rest) for i in range(len(axis.edges) + 1)], missing)
        other = texts.get(axis.size - 1, rest) if axis.takes_others else NULL
        listed = texts if other == rest else {i: texts.get(i, rest) for i in range(axis.size)}
        known = {axis.labels[i]: text for i, text in listed.items() if text != other}
        known.pop(MISSING_LEVEL, None)
        return _by_labels(self._labelled(axis, node), axis, known, other, missing)

    def _labelled(self, axis: Levels, node: Any) -> Sql:
        found = self.translator.labels(node)
        if found.kind == "date" and not isinstance(node, Name):
            raise MglmError(f"The levels of {axis.variable.name!r} are worked-out dates. Make them a column for SQL.")
        return found

    def _curve(self, axis: Points, rest: Sequence[Axis], values: Array) -> str:
        x = self.translator(axis.variable.node).comparable
        points = axis.x if axis.variable.is_spline else axis.x[[0, -1]]
        values = values if axis.variable.is_spline else values[[0, -1]]
        slopes = np.moveaxis(np.diff(np.moveaxis(values, 0, -1)) / np.diff(points), -1, 0)
        lines = [
            f"{self._of(rest, np.asarray(start))} + {self._factor(rest, np.asarray(slope))} * ({x} - {double(point)})"
            for point, start, slope in zip(points, values, slopes, strict=False)
        ]
        return _by_edges(x, points[1:-1].tolist(), lines, NULL) if len(lines) > 1 else lines[0]


def _case(branches: Sequence[tuple[str, str]], other: str) -> str:
    if not branches:
        return other
    lines = [f"WHEN {test} THEN {text}" for test, text in branches] + [f"ELSE {other}"] * (other != NULL)
    # Nested lines are not indented further, since a label may hold a line break.
    return "\n  ".join(["CASE", *lines, "END"])


def _by_edges(x: str, edges: Sequence[float], texts: Sequence[str], missing: str) -> str:
    """There is one more text than edges."""

    def between(first: int, last: int) -> str:
        starts = [*range(first, last + 1, -(-(last + 1 - first) // _MOST_BRANCHES)), last + 1]
        spans = [(a, b - 1) for a, b in pairwise(starts)]
        own = [texts[a] if a == b else between(a, b) for a, b in spans]
        tests = [(f"{x} IS NULL", missing)] * ((first, last) == (0, len(edges)))
        return _case(
            [*tests, *((f"{x} <= {exact(edges[b])}", t) for (_, b), t in zip(spans[:-1], own, strict=False))], own[-1]
        )

    return between(0, len(edges))


def _by_labels(x: Sql, axis: Levels, texts: Mapping[str, str], other: str, missing: str) -> str:
    # Quoted, a label takes the type of its column; but a column of whole numbers would round one with a fraction.
    numeric = axis.factor.reading.kind == "number"
    plain = numeric and (x.kind != "column" or any(not label.lstrip("-").isdecimal() for label in texts))
    members: dict[str, list[str]] = {}
    for label, text in texts.items():
        members.setdefault(text, []).append(label if plain else string(label))

    def test(labels: Sequence[str]) -> str:
        return f"{x.text} = {labels[0]}" if len(labels) == 1 else f"{x.text} IN ({', '.join(labels)})"

    def branches(items: Sequence[tuple[str, list[str]]]) -> list[tuple[str, str]]:
        if len(items) <= _MOST_BRANCHES**2:
            return [(test(labels), text) for text, labels in items]
        size = -(-len(items) // _MOST_BRANCHES)
        parts = (items[start : start + size] for start in range(0, len(items), size))
        return [(test([y for _, own in part for y in own]), _case(branches(part), NULL)) for part in parts]

    return _case([(f"{x.text} IS NULL", missing)] * (missing != other) + branches([*members.items()]), other)
