"""Expressions in SQL, for columns that have their proper types. A missing value makes the result NULL."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from mglm.data.columns import TRUTHS
from mglm.data.dates import days_between
from mglm.data.uses import Readings
from mglm.errors import MglmError, shorten
from mglm.formula.syntax import COMPARISONS, Call, Chain, Constant, Items, Name, Node, Unary, constant_of, written
from mglm.formula.values import date_in, is_a_date, number_in

_GUARDED = {"log": "LN(CASE WHEN {0} > 0 THEN {0} END)", "sqrt": "SQRT(CASE WHEN {0} >= 0 THEN {0} END)"}
_FUNCTIONS = {"exp": "EXP({0})", "abs": "ABS({0})", **_GUARDED}
_ARITHMETIC = {"/": "({} / NULLIF({}, 0))", "^": "POWER({}, {})", **{s: f"({{}} {s} {{}})" for s in "+-*"}}
_SYMBOLS = {"==": "=", "!=": "<>"}


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise MglmError(f"SQL cannot hold the NUL character in {shorten(repr(text))}. Remove it, and fit again.")
    return mark + text.replace(mark, 2 * mark) + mark


def identifier(name: str) -> str:
    return _quoted(name, '"')


def string(text: str) -> str:
    return _quoted(text, "'")


def double(value: float) -> str:
    """The exponent keeps a database from taking it for a decimal, whose products overflow."""
    text = repr(float(value))
    text = text if "e" in text else f"{text.removesuffix('.0')}e0"
    return "NULL" if not np.isfinite(value) else f"({text})" if text.startswith("-") else text


def exact(value: float) -> str:
    """For a comparison. A short decimal takes the type of the column, so that a 32-bit 0.1 is not above 0.1."""
    text = repr(value).removesuffix(".0")
    return text if isinstance(value, int) or len(text) < 15 else double(value)


class Sql(NamedTuple):
    """A `column` has whatever type the table gives it. A `date` is its days since 1970."""

    text: str
    kind: Literal["column", "number", "truth", "date", "text"]

    @property
    def number(self) -> str:
        if self.kind == "truth":
            return f"CASE WHEN {self.text} THEN 1e0 WHEN NOT {self.text} THEN 0e0 END"
        return f"CAST({self.text} AS DOUBLE PRECISION)" if self.kind in ("column", "text") else self.text

    @property
    def truth(self) -> str:
        if self.kind == "column":
            return f"CAST({self.text} AS BOOLEAN)"
        return self.text if self.kind == "truth" else f"({self.number} <> 0)"

    @property
    def comparable(self) -> str:
        """To a number."""
        return self.text if self.kind == "column" else self.number


@dataclass(frozen=True)
class Translator:
    readings: Readings

    def _kind(self, node: Node) -> str | None:
        reading = self.readings.columns.get(node.name) if isinstance(node, Name) else None
        return None if reading is None else reading.kind

    def labels(self, node: Node) -> Sql:
        """For a factor. A column stays as it is, since a quoted label takes its type."""
        return Sql(identifier(node.name), "column") if isinstance(node, Name) else self(node)

    def __call__(self, node: Node) -> Sql:
        match node:
            case Name(name) if self._kind(node) == "date":
                return Sql(f"(EXTRACT(EPOCH FROM CAST({identifier(name)} AS TIMESTAMP)) / 86400e0)", "date")
            case Name(name) if self._kind(node) == "truth":
                return Sql(f"CAST({identifier(name)} AS BOOLEAN)", "truth")
            case Name(name):
                return Sql(identifier(name), "column")
            case Constant(str(text)) if is_a_date(text):
                return Sql(double(float(days_between(date_in(text), date_in("1970-01-01")))), "date")
            case Constant(str(text)):
                return Sql(string(text), "text")
            case Constant(value):
                return Sql(double(float(value)), "number")
            case Unary("not", inner):
                return Sql(f"(NOT {self(inner).truth})", "truth")
            case Unary(sign, inner):
                return Sql(f"({sign}{self(inner).number})", "number")
            case Call(function, arguments):
                return self._call(node, function, arguments)
            case Chain(parts, operators) if operators[0] in ("and", "or"):
                return Sql(f"({f' {operators[0].upper()} '.join(self(part).truth for part in parts)})", "truth")
            case Chain((item, Items(items)), (symbol,)):
                tests = " OR ".join(self._comparison("==", item, _constant(own)) for own in items)
                return Sql(f"({tests})" if symbol == "in" else f"(NOT ({tests}))", "truth")
            case Chain(parts, operators) if operators[0] in COMPARISONS:
                tests = " AND ".join(
                    self._comparison(s, *pair) for s, pair in zip(operators, pairwise(parts), strict=True)
                )
                return Sql(f"({tests})", "truth")
            case Chain(parts, operators):
                result = self(parts[0])
                for symbol, other in zip(operators, map(self, parts[1:]), strict=True):
                    is_date = (result.kind == "date") != (other.kind == "date")
                    if symbol == "-" and result.kind != "date" and other.kind == "date":
                        _refuse(node, "its first date is not held as a date")
                    result = Sql(
                        _ARITHMETIC[symbol].format(result.number, other.number), "date" if is_date else "number"
                    )
                return result
        raise AssertionError(node)

    def _call(self, node: Node, function: str, arguments: Sequence[Node]) -> Sql:
        first, own = arguments[0], [*map(self, arguments)]
        if function == "I":
            return own[0]
        if function in ("min", "max"):
            # LEAST and GREATEST pass over a NULL.
            texts, name = [each.number for each in own], "LEAST" if function == "min" else "GREATEST"
            known = " AND ".join(f"{text} IS NOT NULL" for text in texts)
            kind: Literal["date", "number"] = "date" if own[0].kind == "date" else "number"
            return Sql(f"CASE WHEN {known} THEN {name}({', '.join(texts)}) END", kind)
        if function in ("year", "month"):
            if not (isinstance(first, Name) and own[0].kind == "date"):
                _refuse(node, f"{function}() is not of a column of dates")
            part = f"EXTRACT({function.upper()} FROM CAST({identifier(first.name)} AS TIMESTAMP))"
            return Sql(f"CAST({part} AS DOUBLE PRECISION)", "number")
        return Sql(_FUNCTIONS[function].format(own[0].number), "number")

    def _comparison(self, symbol: str, left: Node, right: Node) -> str:
        whole, sides = Chain((left, right), (symbol,)), [self(left), self(right)]
        if any(isinstance(node, Constant) and isinstance(node.value, bool) for node in (left, right)):
            sides = [Sql(side.truth, "truth") if side.kind == "column" else side for side in sides]
        kinds, is_equality = {side.kind for side in sides}, symbol in _SYMBOLS
        if "date" in kinds and kinds != {"date"}:
            _refuse(whole, "it compares a date with something that is not a whole date")
        if not is_equality and ("text" in kinds or "factor" in map(self._kind, (left, right))):
            _refuse(whole, "a database would order that text in its own way")
        texts = [_side(node, side, "truth" in kinds) for node, side in zip((left, right), sides, strict=True)]
        return f" {_SYMBOLS.get(symbol, symbol)} ".join(texts)


def _side(node: Node, side: Sql, beside_truth: bool) -> str:
    if not isinstance(node, Constant) or side.kind == "date":
        return side.number if beside_truth else side.comparable
    if isinstance(node.value, str):
        return double(TRUTHS.get(node.value.lower(), number_in(node.value))) if beside_truth else side.text
    return exact(int(node.value) if isinstance(node.value, bool) else node.value)


def _constant(node: Node) -> Constant:
    value = constant_of(node)
    assert isinstance(value, str | int | float)
    return Constant(value)


def _refuse(node: Node, reason: str) -> NoReturn:
    raise MglmError(
        f"{shorten(written(node))} cannot be written in SQL, since {reason}. Work it out as a column of the data, and "
        "fit on that column."
    )
