"""Checks expressions, and works them out on a block. A missing value makes the result missing."""

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, Use, as_labels, label_of, logical, numeric_label
from mglm.errors import MglmError, shorten, suggestion
from mglm.formula.syntax import COMPARISONS, Call, Chain, Constant, Items, Name, Node, Unary, written
from mglm.numerics import Array

_FUNCTIONS: dict[str, Any] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "I": np.positive}
_EXTREMES: dict[str, Any] = {"min": np.minimum, "max": np.maximum}
_ARITHMETIC: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_COMPARE: dict[str, Callable[[Any, Any], Any]] = dict(
    zip(COMPARISONS, [operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge], strict=True)
)
TERM_FUNCTIONS = ("C", "cut", "lump", "bs", "offset")


def merge_uses(uses: Iterable[dict[str, Use]]) -> dict[str, Use]:
    """Where one use needs numbers, the column is read as numbers; its labels can be had from those."""
    merged: dict[str, Use] = {}
    for some in uses:
        for name, use in some.items():
            merged[name] = max(use, merged.get(name, "label"), key=["label", "any", "number"].index)
    return merged


def columns_in(node: Node, use: Use = "number") -> dict[str, Use]:
    """The columns that an expression needs. Refuses anything that is not an expression."""
    match node:
        case Name(name):
            return {name: use}
        case Constant():
            return {}
        case Unary(_, operand):
            return columns_in(operand)
        case Chain(operands, operators) if operators[0] in COMPARISONS:
            text = any(isinstance(item, Constant) and isinstance(item.value, str) for item in operands)
            by_number = any(not isinstance(item, Name) for item in operands)
            return merge_uses(
                columns_in(item, "label" if text else "number" if by_number else "any") for item in operands
            )
        case Chain(operands, operators) if ":" not in operators:
            return merge_uses(map(columns_in, operands))
        case Call(function, arguments, keywords):
            _check_call(function, len(arguments), bool(keywords))
            return merge_uses(columns_in(argument, use if function == "I" else "number") for argument in arguments)
    what = "A list" if isinstance(node, Items) else "An interaction"
    raise MglmError(f"{what} has no value in an expression: {shorten(written(node))}. Use arithmetic on columns.")


def _check_call(function: str, count: int, keywords: bool) -> None:
    if function in TERM_FUNCTIONS:
        raise MglmError(f"{function}() makes a term of a formula, and cannot stand inside an expression. Move it out.")
    if function not in _FUNCTIONS | _EXTREMES:
        choices = suggestion(function, [*_FUNCTIONS, *_EXTREMES, *TERM_FUNCTIONS])
        raise MglmError(f"Unknown function {shorten(function)!r}. {choices}")
    if keywords or (count < 2 if function in _EXTREMES else count != 1):
        wanted = "two or more arguments, which it compares row by row" if function in _EXTREMES else "one argument"
        raise MglmError(f"{function}() takes {wanted}, without names.")


def evaluate(node: Node, block: Block) -> Column:
    value = _value(node, block)
    if isinstance(value, str):
        return Labels(np.zeros(block.size, np.int8), (value,))
    return value if isinstance(value, Labels) or np.ndim(value) else np.full(block.size, float(value))


def numbers(column: Any, name: str, block: Block) -> Array:
    """A column as 64-bit floats. Truth values are 0 and 1, and labels must spell numbers."""
    if isinstance(column, str):
        raise MglmError(
            f"The text {shorten(column)!r} stands where a number is needed. Put a column's name in backticks."
        )
    if not isinstance(column, Labels):
        return np.asarray(column, dtype=float)
    values = column.recoded([_number_of(label) for label in column.labels], np.nan)
    remedy = "Correct those values, or use the column as a factor."
    block.refuse(np.isnan(values) & (column.codes >= 0), f"{name!r} must hold numbers, but has text", remedy, column)
    return values


def _number_of(label: str) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(label.lower(), label.replace("_", "?")))
    except ValueError:
        return np.nan


def truth(column: Any, name: str, block: Block) -> Array:
    """1 for true, 0 for false and NaN for unknown."""
    values = np.broadcast_to(numbers(column, name, block), block.size)
    if not (isinstance(column, Labels) and column.kind == "logical"):
        fault = f"{name!r} must be true or false, but has other values"
        block.refuse(
            (values != 0) & (values != 1) & ~np.isnan(values), fault, f"Write a test, as in {name} > 0.", values
        )
    return values


def _value(node: Node, block: Block) -> Any:
    def number(part: Node) -> Array:
        return numbers(_value(part, block), written(part), block)

    def test(part: Node) -> Array:
        return truth(_value(part, block), written(part), block)

    match node:
        case Name(name):
            return block.columns[name]
        case Constant(value):
            return value
        case Unary("not", operand):
            return _logical(1 - test(operand))
        case Unary(sign, operand):
            return -number(operand) if sign == "-" else number(operand)
        case Call("I", (argument,)):
            return _value(argument, block)
        case Call(function, arguments) if function in _EXTREMES:
            return reduce(_EXTREMES[function], map(number, arguments))
        case Call(function, (argument,)):
            return _FUNCTIONS[function](number(argument))
        case Chain(operands, operators) if operators[0] in ("and", "or"):
            return _logical(_combine(map(test, operands), decisive=float(operators[0] == "or")))
        case Chain(operands, operators) if operators[0] in COMPARISONS:
            pairs = zip(operators, operands, operands[1:], strict=False)
            return _logical(_combine((_compare(*pair, block) for pair in pairs), decisive=0.0))
        case Chain(operands, operators):
            result = number(operands[0])
            for symbol, operand in zip(operators, operands[1:], strict=True):
                result = _ARITHMETIC[symbol](result, number(operand))
            return result
    raise AssertionError(node)


def _logical(values: Array) -> Labels:
    return logical(values == 1, np.isnan(values))


def _combine(tests: Iterable[Array], decisive: float) -> Array:
    """Three-valued logic: one decisive operand settles the result even if another is unknown."""
    extreme = np.maximum if decisive else np.minimum
    return reduce(lambda a, b: np.where((a == decisive) | (b == decisive), decisive, extreme(a, b)), tests)


def _compare(symbol: str, left: Node, right: Node, block: Block) -> Array:
    a, b = _value(left, block), _value(right, block)
    if isinstance(a, str) or isinstance(b, str) or (isinstance(a, Labels) and isinstance(b, Labels)):
        first, second = as_labels(evaluate(left, block)), as_labels(evaluate(right, block))
        if symbol in ("==", "!=") or "number" not in (first.kind, second.kind):
            return _compare_labels(symbol, first, second)
    if symbol in ("==", "!=") and isinstance(a, Labels) and a.kind != "logical" and isinstance(b, int | float):
        wanted = label_of(b)
        return a.recoded([float(_COMPARE[symbol](numeric_label(label), wanted)) for label in a.labels], np.nan)
    # Columns keep their own type, so that a 32-bit 0.1 equals 0.1 and a 64-bit identifier loses no digit.
    a, b = (numbers(v, written(n), block) if isinstance(v, Labels | str) else v for v, n in ((a, left), (b, right)))
    return np.broadcast_to(np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARE[symbol](a, b)), block.size)


def _compare_labels(symbol: str, first: Labels, second: Labels) -> Array:
    """By the order of a categorical that has the other side's labels, and otherwise by code point."""
    numeric = {"number", "logical"} & {first.kind, second.kind}
    spelt = [[numeric_label(label) if numeric else label for label in side.labels] for side in (first, second)]
    everything = {*spelt[0], *spelt[1]}
    declared = (s for s, side in zip(spelt, (first, second), strict=True) if side.kind == "declared")
    order = next((labels for labels in declared if everything <= set(labels)), None) or sorted(everything)
    rank = {label: float(i) for i, label in enumerate(order)}
    a, b = (side.recoded([rank[label] for label in s], np.nan) for s, side in zip(spelt, (first, second), strict=True))
    return np.where(np.isnan(a + b), np.nan, _COMPARE[symbol](a, b))
