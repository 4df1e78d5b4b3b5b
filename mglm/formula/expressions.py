"""Checks expressions, and evaluates them on a block of rows. A missing value makes the result missing."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, logical_labels, normalise_unicode
from mglm.data.dates import MAX_DAYS, days_after, days_between, is_dates, missing_dates, month_of, year_of
from mglm.data.uses import Use, merge_uses
from mglm.errors import MglmError, shorten, suggestion
from mglm.formula.comparing import EQUALITIES, compare, equals_any, use_for_comparison
from mglm.formula.syntax import (
    COMPARISONS,
    MEMBERSHIPS,
    Call,
    Chain,
    Items,
    LiteralValue,
    Name,
    Node,
    Unary,
    constant_of,
    node_text,
)
from mglm.formula.values import Operand, Value, holds_dates
from mglm.numerics import Array

_NUMERIC_FUNCTIONS: dict[str, np.ufunc] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_DATE_FUNCTIONS = {"year": year_of, "month": month_of}
_MIN_AND_MAX: dict[str, np.ufunc] = {"min": np.minimum, "max": np.maximum}
_ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
# These make a term of a formula, and have no value on a row.
TERM_FUNCTIONS = ("C", "cut", "lump", "group", "fuse", "credibility", "bs", "s", "offset")
FUNCTIONS = (*_NUMERIC_FUNCTIONS, "I", *_DATE_FUNCTIONS, *_MIN_AND_MAX, *TERM_FUNCTIONS)

# What to write in place of some functions that users know from R and mgcv.
_EQUIVALENTS_OF_R_FUNCTIONS = {
    **dict.fromkeys(("factor", "as.factor", "ordered"), "C(x)"),
    **dict.fromkeys(("ifelse", "where"), "(x > 0) * a + (x <= 0) * b, or use min and max"),
    **dict.fromkeys(("ns", "poly"), "bs(x, 5) or s(x)"),
    **dict.fromkeys(("te", "ti"), "credibility(cut(x, 10):cut(z, 10))"),
}


def columns_in(node: Node, use: Use = Use.NUMBER) -> dict[str, Use]:
    """Return the columns that an expression reads, each with how it must be read: as numbers, as labels or both.

    This also checks the expression, and refuses anything that has no value on a row, such as an unknown function.
    `use` is how the expression as a whole is needed. It applies to a column that stands alone or inside I().
    """
    match node:
        case Name(name):
            return {name: use}
        case LiteralValue():
            return {}
        case Unary(_, operand):
            return columns_in(operand)
        case Chain((tested, Items() as items), ("in" | "not in",)):
            return columns_in(tested, _use_for_constants(_listed_constants(items), is_ordering=False))
        case Chain(_, operators) if set(operators) & set(MEMBERSHIPS):
            raise MglmError(f"Write x in ['a', 'b'], with a list and nothing after it, not {shorten(node_text(node))}.")
        case Chain(_, operators) if operators[0] in COMPARISONS:
            return _columns_in_comparison(node)
        case Chain(operands, operators) if ":" not in operators:
            return merge_uses(map(columns_in, operands))
        case Call(function, arguments):
            _check_call(node)
            if function != "I":
                argument_use = Use.NUMBER
            elif use == Use.BARE:
                # As a term, I(x) asks for the values that x spells, even if the bare name x would be a factor.
                argument_use = Use.VALUE
            else:
                argument_use = use
            return merge_uses(columns_in(argument, argument_use) for argument in arguments)

    subject = "A list" if isinstance(node, Items) else "An interaction"
    raise MglmError(f"{subject} has no value in an expression: {shorten(node_text(node))}. Use arithmetic on columns.")


def _columns_in_comparison(comparison: Chain) -> dict[str, Use]:
    """Return the columns in a comparison such as 18 <= age < 25, each with how it must be read.

    How a column is read depends on the operands that it is compared with.
    """
    constants: list[Value] = []
    for operand in comparison.operands:
        if isinstance(operand, LiteralValue):
            constants.append(operand.value)
        elif not isinstance(operand, Name):
            # An operand that is computed, such as x + 1, counts as a number. Any number serves to say so.
            constants.append(0)

    is_ordering = any(symbol not in EQUALITIES for symbol in comparison.operators)
    use = _use_for_constants(constants, is_ordering)
    return merge_uses(columns_in(operand, use) for operand in comparison.operands)


def _use_for_constants(constants: Sequence[Value], is_ordering: bool) -> Use:
    """Return how a column must be read to be compared with all these constants. `is_ordering` is for <, <=, > and >=.

    Without any constant, columns are compared with each other, each as whatever its cells spell.
    """
    if not constants:
        return Use.VALUE
    return reduce(Use.__or__, (use_for_comparison(constant, is_ordering) for constant in constants))


def _listed_constants(items: Items) -> list[Value]:
    """Return the constants in the list after `in`. Refuse an empty list, and a list of lists."""
    constants = [constant_of(item) for item in items.items]
    if not constants or any(isinstance(constant, list) for constant in constants):
        raise MglmError(
            f"in needs a list of numbers or quoted text, as in ['a', 'b'], not {shorten(node_text(items))}."
        )
    return constants


def _check_call(call: Call) -> None:
    """Refuse a call in an expression if its function cannot stand there, is unknown, or has the wrong arguments."""
    function = call.function
    if function in TERM_FUNCTIONS:
        raise MglmError(f"{function}() makes a term of a formula, and cannot stand inside an expression. Move it out.")
    if function == "sum":
        raise MglmError("sum() adds over single claims, in the terms of expected and portfolio. Add columns with +.")
    if function not in FUNCTIONS:
        if function in _EQUIVALENTS_OF_R_FUNCTIONS:
            remedy = f"Write {_EQUIVALENTS_OF_R_FUNCTIONS[function]}."
        else:
            remedy = suggestion(function, FUNCTIONS)
        raise MglmError(f"Unknown function {shorten(function)!r}. {remedy}")

    if function in _MIN_AND_MAX:
        has_right_count = len(call.arguments) >= 2
        expected = "two or more arguments, which it compares row by row"
    else:
        has_right_count = len(call.arguments) == 1
        expected = "one argument"
    if call.keywords or not has_right_count:
        raise MglmError(f"{function}() takes {expected}, without names.")


def subtracted_columns(node: Node) -> list[str]:
    """Return the columns that stand on both sides of a minus sign, as `end` and `start` do in (end - start) / 365."""
    names: list[str] = []
    match node:
        case Chain(operands, operators):
            for symbol, (left, right) in zip(operators, pairwise(operands), strict=True):
                if symbol == "-" and isinstance(left, Name) and isinstance(right, Name):
                    names += [left.name, right.name]
            for operand in operands:
                names += subtracted_columns(operand)
        case Call(_, arguments):
            for argument in arguments:
                names += subtracted_columns(argument)
        case Unary(_, operand):
            names += subtracted_columns(operand)
    return names


def evaluate(node: Node, block: Block) -> Column:
    """Return the value of an expression on each row of a block. A constant is repeated for every row.

    The expression must have been checked by `columns_in`, and the block must have those columns.
    """
    value = _value_of(node, block)
    if isinstance(value, str):
        return Labels(np.zeros(block.n_rows, np.int8), (normalise_unicode(value),))
    if isinstance(value, Labels) or np.ndim(value) > 0:
        return value
    if is_dates(value):
        return np.full(block.n_rows, value)
    return np.full(block.n_rows, float(value))


def _operand_of(node: Node, block: Block) -> Operand:
    """Return the value of an expression on a block, together with the expression's text for messages."""
    return Operand(_value_of(node, block), node_text(node))


def _value_of(node: Node, block: Block) -> Value:
    """Return the value of a checked expression on a block: a column, or one constant for all rows."""
    match node:
        case Name(name):
            return block.columns[name]
        case LiteralValue(value):
            return value
        case Unary("not", operand):
            return _logical_column(1 - _operand_of(operand, block).to_truth_values(block))
        case Unary("-", LiteralValue(int() as whole_number)):
            # It stays an int, so that a long number keeps all its digits.
            return -whole_number
        case Unary("-", operand):
            return -_operand_of(operand, block).to_numbers(block)
        case Unary("+", operand):
            return _operand_of(operand, block).to_numbers(block)
        case Call():
            return _value_of_call(node, block)
        case Chain():
            return _value_of_chain(node, block)
    raise AssertionError(node)


def _value_of_call(call: Call, block: Block) -> Value:
    """Return the value on a block of a checked call, such as log(x), year(start) or min(x, 10). I(x) is x itself."""
    function = call.function
    if function in _MIN_AND_MAX:
        operands = [_operand_of(argument, block) for argument in call.arguments]
        return _min_or_max(function, operands, block)

    (argument,) = call.arguments
    if function == "I":
        return _value_of(argument, block)
    if function in _DATE_FUNCTIONS:
        return _DATE_FUNCTIONS[function](_operand_of(argument, block).to_dates(block))
    return _NUMERIC_FUNCTIONS[function](_operand_of(argument, block).to_numbers(block))


def _value_of_chain(chain: Chain, block: Block) -> Value:
    """Return the value on a block of operands that are joined by logic, by `in`, by comparisons or by arithmetic.

    The operators of a chain have one precedence, so the first of them tells which case it is.
    """
    first_symbol = chain.operators[0]
    if first_symbol in ("and", "or"):
        conditions = (_operand_of(node, block).to_truth_values(block) for node in chain.operands)
        return _logical_column(_combine_conditions(first_symbol, conditions))

    if first_symbol in MEMBERSHIPS:
        tested, items = chain.operands
        assert isinstance(items, Items)
        is_listed = equals_any(_operand_of(tested, block), _listed_constants(items), block)
        return _logical_column(is_listed if first_symbol == "in" else 1 - is_listed)

    if first_symbol in COMPARISONS:
        # As in mathematics, a < b < c means a < b and b < c.
        sides = [_operand_of(node, block) for node in chain.operands]
        conditions = (
            compare(symbol, left, right, block)
            for symbol, (left, right) in zip(chain.operators, pairwise(sides), strict=True)
        )
        return _logical_column(_combine_conditions("and", conditions))

    result = _operand_of(chain.operands[0], block)
    for symbol, node in zip(chain.operators, chain.operands[1:], strict=True):
        value = _apply_arithmetic(symbol, result, _operand_of(node, block), block)
        result = Operand(value, result.name)
    return result.value


def _apply_arithmetic(symbol: str, left: Operand, right: Operand, block: Block) -> Array:
    """Return `left symbol right` on a block, where `symbol` is +, -, *, / or ^.

    Dates allow two operations: a date less a date is a number of days, and a date plus or less some days is a date.
    """
    is_on_dates = symbol in ("+", "-") and (holds_dates(left.value) or holds_dates(right.value))
    if not is_on_dates:
        return _ARITHMETIC[symbol](left.to_numbers(block), right.to_numbers(block))

    if symbol == "-" and not _is_number_of_days(right, block):
        return days_between(left.to_dates(block), right.to_dates(block))

    if holds_dates(left.value):
        dates = left.to_dates(block)
        days = right.to_numbers(block)
    else:
        dates = right.to_dates(block)
        days = left.to_numbers(block)
    dates, days = np.broadcast_arrays(dates, days)
    return days_after(dates, days if symbol == "+" else -days)


def _is_number_of_days(operand: Operand, block: Block) -> bool:
    """Return whether an operand that is subtracted from a date is a number of days, as opposed to another date.

    It is days if any of its numbers is below 5 million in size. So numbers such as 20230701 are taken as dates, and so
    is a column in which every value is missing.
    """
    if holds_dates(operand.value) or isinstance(operand.value, str):
        return False
    could_be_days = np.abs(operand.to_numbers(block)) < MAX_DAYS
    return bool(could_be_days.any())


def _min_or_max(function: str, operands: Sequence[Operand], block: Block) -> Array:
    """Return the row-by-row minimum or maximum of the operands, as `function` is "min" or "max".

    If any operand holds dates, all are taken as dates. The result is missing wherever an operand is missing.
    """
    if not any(holds_dates(operand.value) for operand in operands):
        return reduce(_MIN_AND_MAX[function], (operand.to_numbers(block) for operand in operands))

    def earlier_or_later(first: Array, second: Array) -> Array:
        """Return each row's earlier date for "min", or its later date for "max". A missing date gives a missing one."""
        days = days_between(first, second)
        first_is_later = days > 0
        takes_first = first_is_later if function == "max" else ~first_is_later
        missing_date = missing_dates(1)[0]
        return np.where(np.isnan(days), missing_date, np.where(takes_first, first, second))

    return reduce(earlier_or_later, (operand.to_dates(block) for operand in operands))


def _logical_column(truth_values: Array) -> Labels:
    """Return an array of 1, 0 and NaN as a column with the labels True and False, and with missing values."""
    return logical_labels(truth_values == 1, np.isnan(truth_values))


def _combine_conditions(connective: str, conditions: Iterable[Array]) -> Array:
    """Return conditions joined by "and" or by "or", in the three-valued logic of SQL: 1 true, 0 false, NaN unknown.

    One true condition makes an "or" true, and one false condition makes an "and" false, even if another is unknown.
    In every other case an unknown condition makes the result unknown.
    """
    decisive_value = 1.0 if connective == "or" else 0.0
    extreme = np.maximum if connective == "or" else np.minimum

    def combine_pair(first: Array, second: Array) -> Array:
        """Return the decisive value where either condition has it. Elsewhere, their maximum or minimum keeps NaN."""
        is_decided = (first == decisive_value) | (second == decisive_value)
        return np.where(is_decided, decisive_value, extreme(first, second))

    return reduce(combine_pair, conditions)
