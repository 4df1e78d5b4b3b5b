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
from mglm.actuarial.tariff.sql_columns import flag_as_number, has_truth_value, is_missing, trimmed_text
from mglm.actuarial.tariff.sql_dates import SECONDS_IN_A_DAY, SqlDate
from mglm.actuarial.tariff.sql_text import (
    INFINITY,
    as_double,
    as_text,
    constant_for_column,
    double_literal,
    identifier,
    is_known,
    string_literal,
)
from mglm.data.columns import TRUTH_WORDS
from mglm.data.uses import Reading, Readings
from mglm.errors import MglmError, shorten
from mglm.formula.syntax import COMPARISONS, Call, Chain, Items, LiteralValue, Name, Node, Unary, constant_of, node_text
from mglm.formula.values import date_in_text, is_date_text, number_in_text

# PostgreSQL stops at an overflow or an underflow. Two numbers between 1e-150 and 1e150 can cause neither.
_MAX_SAFE_LOG10 = 150
# The powers of ten of all doubles but 0 and the infinities lie within this.
_MAX_DOUBLE_LOG10 = 324
# Each function of one number, guarded so that no argument stops the query.
_FUNCTION_TEMPLATES = {
    "abs": "ABS({x})",
    "sqrt": "CASE WHEN {x} >= 0 THEN SQRT({x}) END",
    "log": "CASE WHEN {x} > 0 THEN LN({x}) WHEN {x} = 0 THEN -{infinity} END",
    # Beyond these limits, the result is too small or too large for a double.
    "exp": "CASE WHEN {x} < -745 THEN 0 WHEN {x} <= 709.78 THEN EXP({x}) ELSE {x} * {infinity} END",
}
# The tests of equality, as a formula and as SQL write them. The other comparisons are the same in both.
_EQUALITY_OPERATORS = {"==": "=", "!=": "<>"}


class SqlValue(NamedTuple):
    """An SQL expression, with what is known of its type.

    Attributes:
        text: The SQL. For a date, it is the local clock in seconds since 1970.
        kind: A `column` has whatever type the table gives it, and a `flag` is a column that may hold truth values. A
            `constant` is a number in the formula, and `text` is quoted text there. A `number` is a double that the
            query works out, a `truth` is a condition that it works out, and a `date` is any date.
        value: The number of a constant. Quoted digits that are compared with a column have one too.
        offset: For a date that may have a time zone, the SQL of its offset from UTC.
    """

    text: str
    kind: Literal["column", "flag", "constant", "number", "truth", "date", "text"]
    value: float | None = None
    offset: str | None = None

    @classmethod
    def of_date(cls, date: SqlDate) -> "SqlValue":
        """Return a date's clock and offset as a value of the kind "date"."""
        return cls(date.clock, "date", offset=date.offset)

    @property
    def date(self) -> SqlDate:
        """Return the clock and the offset of a value of the kind "date"."""
        return SqlDate(self.text, self.offset)

    @property
    def number(self) -> str:
        """Return SQL for the value as a double. True is 1, false is 0, and a date is its clock in seconds."""
        if self.kind == "truth":
            return as_double(f"CAST({self.text} AS INTEGER)")
        if self.kind == "flag":
            return flag_as_number(self.text)
        if self.kind in ("column", "constant", "text"):
            return as_double(self.text)
        return self.text


@dataclass(frozen=True)
class SqlTranslator:
    """A translator of the formula's expressions into SQL, for one rate.

    Attributes:
        readings: How the fit read each column. The query cannot look at its data, and so relies on this.
        refusal_tests: SQL tests for the rows that get no rate, to which each translation may add. A translation may be
            worked out only on the rows that none of the tests so far has refused. The same holds for each test.
    """

    readings: Readings
    refusal_tests: list[str] = field(default_factory=list)

    def refuse_rows(self, test: str) -> None:
        """Note that the rows on which this SQL test holds are to get NULL for their rate."""
        if test not in self.refusal_tests:
            self.refusal_tests.append(test)

    def translate(self, node: Node) -> SqlValue:
        """Return the SQL for a node of an expression's syntax tree, and note the rows that cannot be worked out."""
        match node:
            case Name(name):
                return self._column(name)
            case LiteralValue(str(text)) if is_date_text(text):
                return SqlValue.of_date(sql_dates.date_of_constant(date_in_text(text)))
            case LiteralValue(str(text)):
                return SqlValue(string_literal(text), "text")
            case LiteralValue(int() | float() as value):
                return _constant(value)
            case Unary("not", operand):
                return SqlValue(f"(NOT {self._condition(operand)})", "truth")
            case Unary(sign, operand):
                return _apply_sign(sign, self.translate(operand))
            case Call(function, arguments):
                return self._function_call(node, function, arguments)
            case Chain(parts, operators) if operators[0] in ("and", "or"):
                return _join_tests(operators[0].upper(), [self._condition(part) for part in parts])
            case Chain((item, Items(members)), (operator,)):
                # `x in [a, b]` means `x == a or x == b`. The other such operator is `not in`.
                tests = [self._comparison("==", item, _as_literal(member)) for member in members]
                is_member = _join_tests("OR", tests)
                return is_member if operator == "in" else SqlValue(f"(NOT {is_member.text})", "truth")
            case Chain(parts, operators) if operators[0] in COMPARISONS:
                # `a < x < b` means `a < x and x < b`.
                links = zip(operators, pairwise(parts), strict=True)
                tests = [self._comparison(operator, left, right) for operator, (left, right) in links]
                return _join_tests("AND", tests)
            case Chain(parts, operators):
                result = self.translate(parts[0])
                for operator, part in zip(operators, parts[1:], strict=True):
                    result = self._arithmetic(node, operator, result, self.translate(part))
                return result
        raise AssertionError(node)

    def _fitted_kind(self, node: Node) -> str | None:
        """Return what the fit read a column as, such as "number", "date", "truth" or "factor".

        The result is None if the node is not a column's name, or if the fit noted nothing about that column.
        """
        if isinstance(node, Name) and node.name in self.readings.columns:
            return self.readings.columns[node.name].kind
        return None

    def _is_column_of_codes(self, node: Node) -> bool:
        """Return whether a node names a column that had numbers such as 018, which a database may hold as text."""
        return isinstance(node, Name) and self.readings.columns.get(node.name) == Reading("number", as_written=True)

    def _column(self, name: str) -> SqlValue:
        """Return the SQL for a column: as a date or a flag if it was one in the fit, and otherwise as it is."""
        column = identifier(name)
        fitted_kind = self._fitted_kind(Name(name))
        if fitted_kind == "date":
            zone = self.readings.zones.get(name, "")
            return SqlValue.of_date(sql_dates.date_of_column(column, zone))
        if fitted_kind == "truth" or name in self.readings.flags:
            return SqlValue(column, "flag")
        return SqlValue(column, "column")

    def _condition(self, node: Node) -> str:
        """Return the SQL for an operand of `and`, `or` or `not`, as a truth value that is NULL where it is missing.

        A row in which the operand is a number other than 0 and 1 is refused, as it is by `predict`.
        """
        operand = self.translate(node)
        if operand.kind == "truth":
            return operand.text

        number = _as_flag(operand).number
        self.refuse_rows(f"{number} NOT IN (0, 1, CAST('NaN' AS DOUBLE PRECISION))")
        return f"(NULLIF({number}, 'NaN') = 1)"

    def _function_call(self, node: Node, function: str, arguments: Sequence[Node]) -> SqlValue:
        """Return the SQL for a call such as log(x), min(x, 5) or year(start). `node` is the whole call, for errors."""
        operands = [self.translate(argument) for argument in arguments]
        if function == "I":
            return operands[0]
        if function in ("min", "max"):
            return _min_or_max(node, function, operands)

        if function in ("year", "month"):
            column = arguments[0]
            if not (isinstance(column, Name) and operands[0].kind == "date"):
                _refuse_expression(node, f"{function}() is not of a column of dates")
            zone = self.readings.zones.get(column.name, "")
            timestamp = sql_dates.local_timestamp(identifier(column.name), zone)
            return SqlValue(as_double(f"EXTRACT({function.upper()} FROM {timestamp})"), "number")

        return SqlValue(_FUNCTION_TEMPLATES[function].format(x=operands[0].number, infinity=INFINITY), "number")

    def _arithmetic(self, node: Node, operator: str, left: SqlValue, right: SqlValue) -> SqlValue:
        """Return the SQL for `left operator right`, where the operator is +, -, *, / or ^.

        Rows on which the result could overflow or underflow are refused, since PostgreSQL would stop the query there.
        `node` is the whole expression, for errors.
        """
        if "date" in (left.kind, right.kind):
            return _date_arithmetic(node, operator, left, right)
        if operator == "^":
            return self._power(left, right)

        # A sum or a difference can overflow only if both its operands are extreme.
        is_safe_sum = operator not in ("*", "/") and (_is_surely_moderate(left) or _is_surely_moderate(right))
        if not is_safe_sum:
            self._refuse_extreme_values(left)
            self._refuse_extreme_values(right)

        result = f"({left.number} {operator} {right.number})"
        may_divide_by_zero = operator == "/" and (right.value is None or right.value == 0)
        if may_divide_by_zero:
            # As in NumPy, x / 0 is infinite with the sign of x, and 0 / 0 is NaN.
            result = f"CASE WHEN {right.number} = 0 THEN {left.number} * {INFINITY} ELSE {result} END"
        return SqlValue(result, "number")

    def _refuse_extreme_values(self, operand: SqlValue) -> None:
        """Refuse the rows in which an operand is finite and not 0, but so large or small that a product could fail."""
        if not _is_surely_moderate(operand):
            self.refuse_rows(f"{_abs_log10(operand)} BETWEEN {_MAX_SAFE_LOG10} AND {_MAX_DOUBLE_LOG10}")

    def _power(self, base: SqlValue, exponent: SqlValue) -> SqlValue:
        """Return the SQL for `base` to the power `exponent`, with NumPy's results where SQL's POWER would stop.

        A negative base with a fractional exponent gives NULL. Rows whose result would be extreme are refused.
        """
        if exponent.value == 0.5:
            return SqlValue(_FUNCTION_TEMPLATES["sqrt"].format(x=base.number), "number")

        x = base.number
        n = exponent.number
        self._refuse_extreme_values(exponent)
        # The product is |log₁₀| of the result. The upper limit lets the infinities pass.
        self.refuse_rows(f"{_abs_log10(base)} * ABS({n}) BETWEEN {2 * _MAX_SAFE_LOG10} AND 1e308")

        is_positive_whole = exponent.value is not None and exponent.value > 0 and exponent.value == int(exponent.value)
        if is_positive_whole:
            return SqlValue(f"POWER({x}, {n})", "number")

        branches = [
            f"WHEN {n} = 0 OR {x} = 1 THEN 1",
            f"WHEN {x} = 0 AND {n} < 0 THEN {INFINITY}",
            f"WHEN {x} >= 0 OR {n} = FLOOR({n}) THEN POWER({x}, {n})",
            f"WHEN {x} = '-Infinity' THEN POWER({INFINITY}, {n})",
        ]
        return SqlValue(f"CASE {' '.join(branches)} END", "number")

    def _comparison(self, operator: str, left_node: Node, right_node: Node) -> str:
        """Return the SQL test for a comparison such as `age >= 25`. The test is NULL where either side is missing.

        NaN needs a guard for that, since both databases put NaN above every number. How the sides are compared depends
        on their kinds. `operator` is as the formula writes it. It is an error to compare a date with anything else, or
        to compare text by order.
        """
        is_equality = operator in _EQUALITY_OPERATORS
        sql_operator = _EQUALITY_OPERATORS.get(operator, operator)

        # A column of truth values may be set against a word such as 'yes', on either side.
        for column, word in ((left_node, right_node), (right_node, left_node)):
            if is_equality and self._fitted_kind(column) == "truth" and _is_truth_word(word):
                lower_case_word = str(constant_of(word)).lower()
                return _compare_with_truth_word(sql_operator, self.translate(column).text, lower_case_word)

        left = self._comparison_side(left_node, right_node)
        right = self._comparison_side(right_node, left_node)
        kinds = {left.kind, right.kind}
        whole_node = Chain((left_node, right_node), (operator,))

        if kinds == {"date"}:
            return f"{sql_dates.seconds_between(left.date, right.date)} {sql_operator} 0"
        if "date" in kinds:
            _refuse_expression(whole_node, "it compares a date with something that is not a whole date")

        has_text = "text" in kinds or "factor" in (self._fitted_kind(left_node), self._fitted_kind(right_node))
        if has_text and not is_equality:
            _refuse_expression(whole_node, "a database would order that text in its own way")

        if kinds == {"column"} and (self._is_column_of_codes(left_node) or self._is_column_of_codes(right_node)):
            return _compare_columns_or_text(sql_operator, _as_decimal(left), _as_decimal(right))
        if "text" in kinds or kinds == {"column"}:
            return _compare_columns_or_text(sql_operator, left, right)
        if kinds == {"column", "constant"}:
            return _compare_column_with_constant(sql_operator, left, right)
        return f"{_number_or_null(left)} {sql_operator} {_number_or_null(right)}"

    def _comparison_side(self, node: Node, other_node: Node) -> SqlValue:
        """Return the SQL for one side of a comparison, in the form that the other side calls for.

        A column that is compared with True or False is read as a flag. Quoted text that spells a number or a truth
        value, such as '30' or 'yes', becomes that number if the other side is known to be a number. Beside any other
        column, quoted digits stay text, but carry their number as their `value`.
        """
        side = self.translate(node)
        other_side = self.translate(other_node)
        if isinstance(other_node, LiteralValue) and isinstance(other_node.value, bool):
            return _as_flag(side)
        if not (isinstance(node, LiteralValue) and isinstance(node.value, str) and side.kind == "text"):
            return side

        text = node.value
        number = TRUTH_WORDS.get(text.lower(), number_in_text(text))
        if np.isnan(number) or other_side.kind == "text":
            return side

        other_is_number = other_side.kind != "column" or self._fitted_kind(other_node) == "number"
        if other_is_number:
            # As an integer, a long key keeps all its digits.
            return _constant(int(text) if text.isdecimal() else number)
        if text.isdecimal():
            # The column may hold text or numbers. The value marks these digits as fit for either.
            return side._replace(value=number)
        return side


def _constant(value: float) -> SqlValue:
    """Return a number of the formula as an SQL constant that remembers its value."""
    return SqlValue(double_literal(value), "constant", value)


def _as_literal(member: Node) -> LiteralValue:
    """Return a member of the list after `in` as one literal. In the syntax tree, -1 is a sign and a number."""
    value = constant_of(member)
    assert isinstance(value, str | int | float)
    return LiteralValue(value)


def _apply_sign(sign: str, operand: SqlValue) -> SqlValue:
    """Return the SQL for an operand with the sign "+" or "-" before it. A constant stays a constant."""
    if operand.kind == "constant" and operand.value is not None:
        return _constant(-operand.value if sign == "-" else operand.value)
    return SqlValue(f"({sign}{operand.number})", "number")


def _join_tests(operator: str, tests: Sequence[str]) -> SqlValue:
    """Return SQL tests as one condition, joined by the operator "AND" or "OR"."""
    joined = f" {operator} ".join(tests)
    return SqlValue(f"({joined})", "truth")


def _as_flag(operand: SqlValue) -> SqlValue:
    """Return a column of unknown type as one that may hold truth values. Any other operand is returned unchanged."""
    if operand.kind == "column":
        return SqlValue(operand.text, "flag")
    return operand


def _is_truth_word(node: Node) -> bool:
    """Return whether a node is quoted text that spells a truth value, such as 'yes' or 'F'."""
    return isinstance(node, LiteralValue) and isinstance(node.value, str) and node.value.lower() in TRUTH_WORDS


def _compare_with_truth_word(operator: str, column: str, word: str) -> str:
    """Return the SQL test of whether a column has (=) or has not (<>) the truth value of a `word` such as "yes".

    Any spelling of that truth value is equal to the word, except that two different single letters never are: F is not
    N. Other text is not equal to the word. The test is NULL where the column is missing.
    """
    accepted_words = [other for other in TRUTH_WORDS if len(word) > 1 or len(other) > 1 or other == word]
    matches_word = has_truth_value(column, TRUTH_WORDS[word], accepted_words)
    return f"CASE WHEN NOT {is_missing(column)} THEN ({matches_word}) {operator} TRUE END"


def _as_decimal(column: SqlValue) -> SqlValue:
    """Return SQL for a column of text or numbers as exact decimals, which keep all the digits of long keys.

    A value that is not a plain numeral, or has too many digits for the decimal type, gives NULL.
    """
    text = trimmed_text(column.text)
    fits_in_decimal = f"{text} ~ '^[-+]?[0-9]{{1,29}}([.][0-9]*)?$'"
    return SqlValue(f"CASE WHEN {fits_in_decimal} THEN CAST({text} AS DECIMAL(38, 9)) END", "column")


def _is_surely_moderate(operand: SqlValue) -> bool:
    """Return whether, without seeing any row, an operand is known to be 0 or between 1e-150 and 1e150 in size.

    Arithmetic on two such numbers can neither overflow nor underflow.
    """
    if operand.value is None:
        return operand.kind == "truth"
    return operand.value == 0 or 10.0**-_MAX_SAFE_LOG10 < abs(operand.value) < 10.0**_MAX_SAFE_LOG10


def _abs_log10(operand: SqlValue) -> str:
    """Return SQL for |log₁₀ |x||, the powers of ten by which a number's size differs from 1. It is NULL for 0."""
    return f"ABS(LOG10(NULLIF(ABS({operand.number}), 0)))"


def _number_or_null(operand: SqlValue) -> str:
    """Return SQL for an operand as a double, with NULL in place of NaN. A constant or a condition is never NaN."""
    if operand.kind in ("constant", "truth"):
        return operand.number
    return f"NULLIF({operand.number}, 'NaN')"


def _compare_column_with_constant(operator: str, left: SqlValue, right: SqlValue) -> str:
    """Return the SQL test that compares a column with a number, in either order. It is NULL for a missing value.

    The column is not cast to a double, so that it keeps all its digits. The number is fitted to the column's type.
    """
    column = left if left.kind == "column" else right

    def sql_of(side: SqlValue) -> str:
        if side.value is None:
            return side.text
        return constant_for_column(side.value, column.text)

    return f"CASE WHEN {is_known(column.number)} THEN {sql_of(left)} {operator} {sql_of(right)} END"


def _compare_columns_or_text(operator: str, left: SqlValue, right: SqlValue) -> str:
    """Return the SQL test that compares two columns, or a column with quoted text. It is NULL for a missing value.

    Quoted digits, which have a `value`, take the column's type, so that '01' finds the number 1. Any other quoted text
    is compared with the column as text.
    """
    sides = (left, right)
    if any(side.kind == "text" and side.value is None for side in sides):
        left_text, right_text = (side.text if side.kind == "text" else as_text(side.text) for side in sides)
        return f"{left_text} {operator} {right_text}"

    any_is_missing = " OR ".join(is_missing(side.text) for side in sides if side.kind != "text")
    return f"CASE WHEN NOT ({any_is_missing}) THEN {left.text} {operator} {right.text} END"


def _min_or_max(node: Node, function: str, operands: Sequence[SqlValue]) -> SqlValue:
    """Return the SQL for the "min" or "max" of numbers or of dates, which is NULL if any operand is missing.

    On their own, LEAST and GREATEST would pass over a missing value. `node` is the whole call, for errors.
    """
    kinds = {operand.kind for operand in operands}
    if kinds == {"date"}:
        dates = [operand.date for operand in operands]
        return SqlValue.of_date(reduce(partial(sql_dates.earlier_or_later, function), dates))
    if "date" in kinds:
        _refuse_expression(node, "it compares a date with something that is not a whole date")

    tests = [is_known(operand.number) for operand in operands if operand.kind != "constant"]
    all_are_known = " AND ".join(tests) if tests else "TRUE"
    sql_function = "LEAST" if function == "min" else "GREATEST"
    arguments = ", ".join(operand.number for operand in operands)
    return SqlValue(f"CASE WHEN {all_are_known} THEN {sql_function}({arguments}) END", "number")


def _date_arithmetic(node: Node, operator: str, left: SqlValue, right: SqlValue) -> SqlValue:
    """Return the SQL for date − date, which is a number of days, or for date ± days or days + date, which are dates.

    At least one operand is a date. `node` is the whole expression, for errors.
    """
    if left.kind == "date" and right.kind == "date":
        seconds = sql_dates.seconds_between(left.date, right.date)
        return SqlValue(f"({seconds} / {SECONDS_IN_A_DAY})", "number")
    if left.kind == "date":
        signed_days = _apply_sign(operator, right).number
        return SqlValue.of_date(sql_dates.add_days(left.date, signed_days))

    if operator == "-":
        _refuse_expression(node, "its first date is not held as a date")
    return SqlValue.of_date(sql_dates.add_days(right.date, left.number))


def _refuse_expression(node: Node, reason: str) -> NoReturn:
    """Raise the error for an expression of the formula that cannot be written in SQL."""
    raise MglmError(
        f"{shorten(node_text(node))} cannot be written in SQL, since {reason}. Work it out as a column of the data, "
        "and fit on that column."
    )
