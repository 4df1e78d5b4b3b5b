"""Expressions in SQL, with the values that `predict` gives them. No value in a row can stop the query.

A number is a double. NULL and NaN both mean that it is missing or undefined. Infinities pass through, as they do in
NumPy, so that min(1 / x, 5) is 5 where x is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from mglm.actuarial.tariff import sql_dates
from mglm.actuarial.tariff.sql_columns import flag_of, is_flag, is_missing, text_of
from mglm.actuarial.tariff.sql_dates import SECONDS_IN_A_DAY, Date
from mglm.actuarial.tariff.sql_text import (
    INFINITY,
    as_double,
    as_text,
    constant_beside,
    double,
    identifier,
    is_known,
    string,
)
from mglm.data.columns import TRUTHS
from mglm.data.uses import Reading, Readings
from mglm.errors import MglmError, shorten
from mglm.formula.syntax import COMPARISONS, Call, Chain, Items, LiteralValue, Name, Node, Unary, constant_of, written
from mglm.formula.values import date_in, is_a_date, number_in

# PostgreSQL stops at an overflow or an underflow. Two numbers between 1e-150 and 1e150 can cause neither.
_MOST_DIGITS = 150
# The powers of ten of all doubles but 0 and the infinities lie within this.
_ALL_DIGITS = 324
_FUNCTIONS = {
    "abs": "ABS({x})",
    "sqrt": "CASE WHEN {x} >= 0 THEN SQRT({x}) END",
    "log": "CASE WHEN {x} > 0 THEN LN({x}) WHEN {x} = 0 THEN -{infinity} END",
    # Beyond these limits, the result is too small or too large for a double.
    "exp": "CASE WHEN {x} < -745 THEN 0 WHEN {x} <= 709.78 THEN EXP({x}) ELSE {x} * {infinity} END",
}
_SYMBOLS = {"==": "=", "!=": "<>"}


class Sql(NamedTuple):
    """A `column` has whatever type the table gives it, and a `flag` is a column that may hold truth values.

    A `truth` is a condition of the query's own. A `constant` is a number, and has its `value`. A `date` is its clock,
    and may have an `offset`.
    """

    text: str
    kind: Literal["column", "flag", "constant", "number", "truth", "date", "text"]
    value: float | None = None
    offset: str | None = None

    @classmethod
    def of_date(cls, date: Date) -> "Sql":
        return cls(date.clock, "date", offset=date.offset)

    @property
    def date(self) -> Date:
        return Date(self.text, self.offset)

    @property
    def number(self) -> str:
        if self.kind == "truth":
            return as_double(f"CAST({self.text} AS INTEGER)")
        if self.kind == "flag":
            return flag_of(self.text)
        if self.kind in ("column", "constant", "text"):
            return as_double(self.text)
        return self.text


@dataclass(frozen=True)
class Translator:
    """Translates the expressions of one rate.

    `refusals` gathers tests for the rows that get no rate. A translation may be worked out only on the rows that pass
    all the tests gathered until then. So may each test.
    """

    readings: Readings
    refusals: list[str] = field(default_factory=list)

    def refuse_rows(self, test: str) -> None:
        if test not in self.refusals:
            self.refusals.append(test)

    def __call__(self, node: Node) -> Sql:
        match node:
            case Name(name):
                return self._column(name)
            case LiteralValue(str(text)) if is_a_date(text):
                return Sql.of_date(sql_dates.date_of_constant(date_in(text)))
            case LiteralValue(str(text)):
                return Sql(string(text), "text")
            case LiteralValue(int() | float() as value):
                return _constant(value)
            case Unary("not", inner):
                return Sql(f"(NOT {self._condition(inner)})", "truth")
            case Unary(sign, inner):
                return _signed(sign, self(inner))
            case Call(function, arguments):
                return self._call(node, function, arguments)
            case Chain(parts, operators) if operators[0] in ("and", "or"):
                return _joined(operators[0].upper(), [self._condition(part) for part in parts])
            case Chain((item, Items(items)), (symbol,)):
                tests = [self._comparison("==", item, _listed(member)) for member in items]
                among = _joined("OR", tests)
                return among if symbol == "in" else Sql(f"(NOT {among.text})", "truth")
            case Chain(parts, operators) if operators[0] in COMPARISONS:
                pairs = zip(operators, pairwise(parts), strict=True)
                return _joined("AND", [self._comparison(symbol, left, right) for symbol, (left, right) in pairs])
            case Chain(parts, operators):
                result = self(parts[0])
                for symbol, part in zip(operators, parts[1:], strict=True):
                    result = self._arithmetic(node, symbol, result, self(part))
                return result
        raise AssertionError(node)

    def _read_as(self, node: Node) -> str | None:
        """Return the kind that the fit read a column of text as."""
        if isinstance(node, Name) and node.name in self.readings.columns:
            return self.readings.columns[node.name].kind
        return None

    def _holds_codes(self, node: Node) -> bool:
        """Return whether a column had numbers such as 018, which a database may hold as text."""
        return isinstance(node, Name) and self.readings.columns.get(node.name) == Reading("number", as_written=True)

    def _column(self, name: str) -> Sql:
        kind = self._read_as(Name(name))
        if kind == "date":
            return Sql.of_date(sql_dates.date_of_column(identifier(name), self.readings.zones.get(name, "")))
        if kind == "truth" or name in self.readings.flags:
            return Sql(identifier(name), "flag")
        return Sql(identifier(name), "column")

    def _condition(self, node: Node) -> str:
        """Return a truth value. A number other than 0 and 1 is refused, as it is by `predict`."""
        sql = self(node)
        if sql.kind == "truth":
            return sql.text
        number = _as_flag(sql).number
        self.refuse_rows(f"{number} NOT IN (0, 1, CAST('NaN' AS DOUBLE PRECISION))")
        return f"(NULLIF({number}, 'NaN') = 1)"

    def _call(self, node: Node, function: str, arguments: Sequence[Node]) -> Sql:
        operands = [self(argument) for argument in arguments]
        if function == "I":
            return operands[0]
        if function in ("min", "max"):
            return _extreme(node, function, operands)
        if function in ("year", "month"):
            column = arguments[0]
            if not (isinstance(column, Name) and operands[0].kind == "date"):
                _refuse(node, f"{function}() is not of a column of dates")
            timestamp = sql_dates.timestamp_of(identifier(column.name), self.readings.zones.get(column.name, ""))
            return Sql(as_double(f"EXTRACT({function.upper()} FROM {timestamp})"), "number")
        return Sql(_FUNCTIONS[function].format(x=operands[0].number, infinity=INFINITY), "number")

    def _arithmetic(self, node: Node, symbol: str, left: Sql, right: Sql) -> Sql:
        if "date" in (left.kind, right.kind):
            return _date_arithmetic(node, symbol, left, right)
        if symbol == "^":
            return self._power(left, right)
        if symbol in "*/" or not (_is_moderate(left) or _is_moderate(right)):
            self._refuse_extreme(left)
            self._refuse_extreme(right)
        result = f"({left.number} {symbol} {right.number})"
        if symbol == "/" and not right.value:
            result = f"CASE WHEN {right.number} = 0 THEN {left.number} * {INFINITY} ELSE {result} END"
        return Sql(result, "number")

    def _refuse_extreme(self, operand: Sql) -> None:
        if not _is_moderate(operand):
            self.refuse_rows(f"{_digits(operand)} BETWEEN {_MOST_DIGITS} AND {_ALL_DIGITS}")

    def _power(self, base: Sql, exponent: Sql) -> Sql:
        if exponent.value == 0.5:
            return Sql(_FUNCTIONS["sqrt"].format(x=base.number), "number")
        self._refuse_extreme(exponent)
        x = base.number
        n = exponent.number
        self.refuse_rows(f"{_digits(base)} * ABS({n}) BETWEEN {2 * _MOST_DIGITS} AND 1e308")
        if exponent.value is not None and exponent.value > 0 and exponent.value == int(exponent.value):
            return Sql(f"POWER({x}, {n})", "number")
        branches = [
            f"WHEN {n} = 0 OR {x} = 1 THEN 1",
            f"WHEN {x} = 0 AND {n} < 0 THEN {INFINITY}",
            f"WHEN {x} >= 0 OR {n} = FLOOR({n}) THEN POWER({x}, {n})",
            f"WHEN {x} = '-Infinity' THEN POWER({INFINITY}, {n})",
        ]
        return Sql(f"CASE {' '.join(branches)} END", "number")

    def _comparison(self, symbol: str, left: Node, right: Node) -> str:
        """Return a test that is NULL where a side is missing. Unguarded, NaN would be above every number."""
        whole = Chain((left, right), (symbol,))
        for column, word in ((left, right), (right, left)):
            if symbol in _SYMBOLS and self._read_as(column) == "truth" and _is_a_truth_word(word):
                return _equals_word(_SYMBOLS[symbol], self(column).text, str(constant_of(word)).lower())
        first = self._side(left, right)
        second = self._side(right, left)
        kinds = {first.kind, second.kind}
        operator = _SYMBOLS.get(symbol, symbol)
        if kinds == {"date"}:
            return f"{sql_dates.seconds_between(first.date, second.date)} {operator} 0"
        if "date" in kinds:
            _refuse(whole, "it compares a date with something that is not a whole date")
        if symbol not in _SYMBOLS and ("text" in kinds or "factor" in (self._read_as(left), self._read_as(right))):
            _refuse(whole, "a database would order that text in its own way")
        if kinds == {"column"} and (self._holds_codes(left) or self._holds_codes(right)):
            return _as_they_are(operator, _as_decimal(first), _as_decimal(second))
        if "text" in kinds or kinds == {"column"}:
            return _as_they_are(operator, first, second)
        if kinds == {"column", "constant"}:
            return _with_constant(operator, first, second)
        return f"{_without_nan(first)} {operator} {_without_nan(second)}"

    def _side(self, node: Node, other_node: Node) -> Sql:
        """Return one side of a comparison, in the form that the other side calls for."""
        side = self(node)
        other = self(other_node)
        if isinstance(other_node, LiteralValue) and isinstance(other_node.value, bool):
            return _as_flag(side)
        if not (isinstance(node, LiteralValue) and isinstance(node.value, str) and side.kind == "text"):
            return side
        value = TRUTHS.get(node.value.lower(), number_in(node.value))
        if np.isnan(value) or other.kind == "text":
            return side
        if other.kind != "column" or self._read_as(other_node) == "number":
            return _constant(int(node.value) if node.value.isdecimal() else value)
        return side._replace(value=value) if node.value.isdecimal() else side


def _constant(value: float) -> Sql:
    return Sql(double(value), "constant", value)


def _listed(node: Node) -> LiteralValue:
    value = constant_of(node)
    assert isinstance(value, str | int | float)
    return LiteralValue(value)


def _signed(sign: str, operand: Sql) -> Sql:
    if operand.kind == "constant" and operand.value is not None:
        return _constant(-operand.value if sign == "-" else operand.value)
    return Sql(f"({sign}{operand.number})", "number")


def _joined(operator: str, tests: Sequence[str]) -> Sql:
    return Sql("(" + f" {operator} ".join(tests) + ")", "truth")


def _as_flag(sql: Sql) -> Sql:
    return Sql(sql.text, "flag") if sql.kind == "column" else sql


def _is_a_truth_word(node: Node) -> bool:
    return isinstance(node, LiteralValue) and isinstance(node.value, str) and node.value.lower() in TRUTHS


def _equals_word(operator: str, column: str, word: str) -> str:
    """Return the comparison of a column with a word such as 'yes'. Other text is not equal to it, and F is not N."""
    spellings = [other for other in TRUTHS if len(word) > 1 or len(other) > 1 or other == word]
    return f"CASE WHEN NOT {is_missing(column)} THEN ({is_flag(column, TRUTHS[word], spellings)}) {operator} TRUE END"


def _as_decimal(column: Sql) -> Sql:
    """Return a column of text or numbers as decimals, which keep the digits of long keys. Anything else is NULL."""
    is_short = f"{text_of(column.text)} ~ '^[-+]?[0-9]{{1,29}}([.][0-9]*)?$'"
    return Sql(f"CASE WHEN {is_short} THEN CAST({text_of(column.text)} AS DECIMAL(38, 9)) END", "column")


def _is_moderate(operand: Sql) -> bool:
    """Return whether a number is sure to be 0, or to lie between 1e-150 and 1e150 in size."""
    if operand.value is None:
        return operand.kind == "truth"
    return operand.value == 0 or 10.0**-_MOST_DIGITS < abs(operand.value) < 10.0**_MOST_DIGITS


def _digits(operand: Sql) -> str:
    """Return by how many powers of ten a number's size differs from 1, or NULL for 0."""
    return f"ABS(LOG10(NULLIF(ABS({operand.number}), 0)))"


def _without_nan(side: Sql) -> str:
    if side.kind in ("constant", "truth"):
        return side.number
    return f"NULLIF({side.number}, 'NaN')"


def _with_constant(operator: str, first: Sql, second: Sql) -> str:
    """Return the comparison of a column with a number. The column keeps its type, and so all its digits."""
    column = first if first.kind == "column" else second
    sides = [side.text if side.value is None else constant_beside(side.value, column.text) for side in (first, second)]
    return f"CASE WHEN {is_known(column.number)} THEN {sides[0]} {operator} {sides[1]} END"


def _as_they_are(operator: str, first: Sql, second: Sql) -> str:
    """Return the comparison of two columns, or of a column with text.

    Quoted digits take the column's type, so that '01' finds the number 1. Other text is compared with text.
    """
    sides = [first, second]
    if any(side.kind == "text" and side.value is None for side in sides):
        texts = [side.text if side.kind == "text" else as_text(side.text) for side in sides]
        return f"{texts[0]} {operator} {texts[1]}"
    missing = " OR ".join(is_missing(side.text) for side in sides if side.kind != "text")
    return f"CASE WHEN NOT ({missing}) THEN {first.text} {operator} {second.text} END"


def _extreme(node: Node, function: str, operands: Sequence[Sql]) -> Sql:
    """Return `min` or `max`. On their own, LEAST and GREATEST would pass over a missing value."""
    kinds = {operand.kind for operand in operands}
    if kinds == {"date"}:
        return Sql.of_date(reduce(partial(sql_dates.extreme_date, function), [operand.date for operand in operands]))
    if "date" in kinds:
        _refuse(node, "it compares a date with something that is not a whole date")
    known = " AND ".join(is_known(operand.number) for operand in operands if operand.kind != "constant") or "TRUE"
    name = "LEAST" if function == "min" else "GREATEST"
    return Sql(f"CASE WHEN {known} THEN {name}({', '.join(operand.number for operand in operands)}) END", "number")


def _date_arithmetic(node: Node, symbol: str, left: Sql, right: Sql) -> Sql:
    if left.kind == right.kind:
        return Sql(f"({sql_dates.seconds_between(left.date, right.date)} / {SECONDS_IN_A_DAY})", "number")
    if left.kind == "date":
        return Sql.of_date(sql_dates.days_after(left.date, _signed(symbol, right).number))
    if symbol == "-":
        _refuse(node, "its first date is not held as a date")
    return Sql.of_date(sql_dates.days_after(right.date, left.number))


def _refuse(node: Node, reason: str) -> NoReturn:
    raise MglmError(
        f"{shorten(written(node))} cannot be written in SQL, since {reason}. Work it out as a column of the data, and "
        "fit on that column."
    )
