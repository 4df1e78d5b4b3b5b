"""Checks expressions, and works them out on a block. A missing value makes the result missing."""

from collections.abc import Iterable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, logical, normal
from mglm.data.dates import MOST_DAYS, days_after, days_between, is_dates, month_of, no_dates, year_of
from mglm.data.uses import Use, merge_uses
from mglm.errors import MglmError, shorten, suggestion
from mglm.formula.comparing import EQUALITIES, Operand, among, compare, use_beside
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
    written,
)
from mglm.formula.values import dates, is_dated, numbers, truth
from mglm.numerics import Array

_FUNCTIONS: dict[str, Any] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "I": np.positive}
_OF_DATES = {"year": year_of, "month": month_of}
_EXTREMES: dict[str, Any] = {"min": np.minimum, "max": np.maximum}
_ARITHMETIC: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
TERM_FUNCTIONS = ("C", "cut", "lump", "group", "fuse", "credibility", "bs", "s", "offset")
# What R and mgcv call them.
_ELSEWHERE = {
    **dict.fromkeys(("factor", "as.factor", "ordered"), "C(x)"),
    **dict.fromkeys(("ifelse", "where"), "(x > 0) * a + (x <= 0) * b, or use min and max"),
    **dict.fromkeys(("ns", "poly"), "bs(x, 5) or s(x)"),
    **dict.fromkeys(("te", "ti"), "credibility(cut(x, 10):cut(z, 10))"),
}
FUNCTIONS = (*_FUNCTIONS, *_OF_DATES, *_EXTREMES, *TERM_FUNCTIONS)


def columns_in(node: Node, use: Use = Use.NUMBER) -> dict[str, Use]:
    """The columns that an expression needs. Refuses anything that is not an expression."""
    match node:
        case Name(name):
            return {name: use}
        case LiteralValue():
            return {}
        case Unary(_, operand):
            return columns_in(operand)
        case Chain((item, Items() as items), ("in" | "not in",)):
            return columns_in(item, _use_beside(_listed(items), ordering=False))
        case Chain(operands, operators) if set(operators) & set(MEMBERSHIPS):
            raise MglmError(f"Write x in ['a', 'b'], with a list and nothing after it, not {shorten(written(node))}.")
        case Chain(operands, operators) if operators[0] in COMPARISONS:
            constants = [
                item.value if isinstance(item, LiteralValue) else 0 for item in operands if not isinstance(item, Name)
            ]
            beside = _use_beside(constants, ordering=not set(operators) <= set(EQUALITIES))
            return merge_uses(columns_in(item, beside) for item in operands)
        case Chain(operands, operators) if ":" not in operators:
            return merge_uses(map(columns_in, operands))
        case Call(function, arguments, keywords):
            _check_call(function, len(arguments), bool(keywords))
            inner = Use.NUMBER if function != "I" else Use.VALUE if use == Use.BARE else use
            return merge_uses(columns_in(argument, inner) for argument in arguments)
    what = "A list" if isinstance(node, Items) else "An interaction"
    raise MglmError(f"{what} has no value in an expression: {shorten(written(node))}. Use arithmetic on columns.")


def subtracted(node: Node) -> list[str]:
    """The columns on both sides of a minus sign, as `end` and `start` are in (end - start) / 365."""
    match node:
        case Chain(parts, operators):
            pairs = [pair for symbol, pair in zip(operators, pairwise(parts), strict=True) if symbol == "-"]
            own = [p.name for pair in pairs for p in pair if isinstance(p, Name) and type(pair[0]) is type(pair[1])]
            return own + [name for part in parts for name in subtracted(part)]
        case Call(_, parts):
            return [name for part in parts for name in subtracted(part)]
    return subtracted(node.operand) if isinstance(node, Unary) else []


def _listed(items: Items) -> list[object]:
    values = [constant_of(item) for item in items.items]
    if not values or any(isinstance(value, list) for value in values):
        raise MglmError(f"in needs a list of numbers or quoted text, as in ['a', 'b'], not {shorten(written(items))}.")
    return values


def _use_beside(constants: list[Any], ordering: bool) -> Use:
    uses = [use_beside(constant, ordering) for constant in constants]
    return reduce(Use.__or__, uses) if uses else Use.VALUE


def _check_call(function: str, count: int, keywords: bool) -> None:
    if function in TERM_FUNCTIONS:
        raise MglmError(f"{function}() makes a term of a formula, and cannot stand inside an expression. Move it out.")
    if function == "sum":
        raise MglmError("sum() adds over single claims, in the terms of expected and portfolio. Add columns with +.")
    if function not in FUNCTIONS:
        remedy = f"Write {_ELSEWHERE[function]}." if function in _ELSEWHERE else suggestion(function, FUNCTIONS)
        raise MglmError(f"Unknown function {shorten(function)!r}. {remedy}")
    if keywords or (count < 2 if function in _EXTREMES else count != 1):
        wanted = "two or more arguments, which it compares row by row" if function in _EXTREMES else "one argument"
        raise MglmError(f"{function}() takes {wanted}, without names.")


def evaluate(node: Node, block: Block) -> Column:
    value = _value(node, block)
    if isinstance(value, str):
        return Labels(np.zeros(block.size, np.int8), (normal(value),))
    if isinstance(value, Labels) or np.ndim(value):
        return value
    return np.full(block.size, value if is_dates(value) else float(value))


def _value(node: Node, block: Block) -> Any:
    def operand(part: Node) -> Operand:
        return Operand(_value(part, block), written(part))

    def number(part: Node) -> Array:
        return numbers(*operand(part), block)

    def test(part: Node) -> Array:
        return truth(*operand(part), block)

    match node:
        case Name(name):
            return block.columns[name]
        case LiteralValue(value):
            return value
        case Unary("not", inner):
            return _logical(1 - test(inner))
        case Unary("-", LiteralValue(int() as whole)):
            return -whole
        case Unary(sign, inner):
            return -number(inner) if sign == "-" else number(inner)
        case Call("I", (argument,)):
            return _value(argument, block)
        case Call(function, arguments) if function in _EXTREMES:
            return _extreme(function, [*map(operand, arguments)], block)
        case Call(function, (argument,)) if function in _OF_DATES:
            return _OF_DATES[function](dates(*operand(argument), block))
        case Call(function, (argument,)):
            return _FUNCTIONS[function](number(argument))
        case Chain(parts, operators) if operators[0] in ("and", "or"):
            return _logical(_combine(map(test, parts), decisive=float(operators[0] == "or")))
        case Chain((item, Items() as items), (symbol,)):
            found = among(operand(item), _listed(items), block)
            return _logical(found if symbol == "in" else 1 - found)
        case Chain(parts, operators) if operators[0] in COMPARISONS:
            sides = [*map(operand, parts)]
            return _logical(_combine(map(partial(compare, block=block), operators, sides, sides[1:]), decisive=0.0))
        case Chain(parts, operators):
            result = operand(parts[0])
            for symbol, part in zip(operators, parts[1:], strict=True):
                result = Operand(_arithmetic(symbol, result, operand(part), block), result.name)
            return result.value
    raise AssertionError(node)


def _arithmetic(symbol: str, left: Operand, right: Operand, block: Block) -> Array:
    """A date less a date is days, and days may be added to a date."""
    if symbol not in "+-" or not (is_dated(left.value) or is_dated(right.value)):
        return _ARITHMETIC[symbol](numbers(*left, block), numbers(*right, block))
    if symbol == "-" and not _holds_days(right, block):
        return days_between(dates(*left, block), dates(*right, block))
    date, days = (left, right) if is_dated(left.value) else (right, left)
    clock, shift = np.broadcast_arrays(dates(*date, block), numbers(*days, block))
    return days_after(clock, shift if symbol == "+" else -shift)


def _holds_days(operand: Operand, block: Block) -> bool:
    """A column without any value may well be one of dates, and so is one of numbers such as 20230701."""
    value = operand.value
    if is_dated(value) or isinstance(value, str):
        return False
    return bool((np.abs(numbers(*operand, block)) < MOST_DAYS).any())


def _extreme(function: str, operands: list[Operand], block: Block) -> Array:
    if not any(is_dated(operand.value) for operand in operands):
        return reduce(_EXTREMES[function], (numbers(*operand, block) for operand in operands))

    def chosen(a: Array, b: Array) -> Array:
        days = days_between(a, b)
        return np.where(np.isnan(days), no_dates(1)[0], np.where((days > 0) == (function == "max"), a, b))

    return reduce(chosen, (dates(*operand, block) for operand in operands))


def _logical(values: Array) -> Labels:
    return logical(values == 1, np.isnan(values))


def _combine(tests: Iterable[Array], decisive: float) -> Array:
    """Three-valued logic: one decisive operand settles the result even if another is unknown."""
    extreme = np.maximum if decisive else np.minimum
    return reduce(lambda a, b: np.where((a == decisive) | (b == decisive), decisive, extreme(a, b)), tests)
