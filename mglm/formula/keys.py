"""Keys, which say what rows belong together: what may be written as one, and how one is matched."""

from enum import Enum, auto
from typing import TypeGuard

from mglm.errors import MglmError, shorten
from mglm.formula.expressions import columns_in
from mglm.formula.syntax import Chain, Node, written


class Matching(Enum):
    """How a key finds itself in another table. `LOOSELY` is only for telling that it may have been misspelt."""

    AS_WRITTEN = auto()
    LOOSELY = auto()


def check_no_arithmetic(node: Node, owner: str) -> None:
    """Refuse arithmetic between columns as a key. Other programs read `a + b` as two keys, and a sum mixes them up.

    A multiple, as in `customer * 10000 + year`, shows that one number is meant. So does I().
    """
    operands = _arithmetic_operands(node)
    if sum(bool(columns_in(operand)) for operand in operands) < 2 or _has_a_multiple(node):
        return
    text = written(node)
    raise MglmError(
        f"{owner}: the key {shorten(text)!r} would be worked out as one number, which puts unrelated rows together. "
        "Name one column. For two-way errors, give cluster a list of two. For the combinations of several columns, "
        "add a column that holds them; across also takes a list. "
        f"If that number is what you mean, write 'I({text})'."
    )


def _is_arithmetic(node: Node) -> TypeGuard[Chain]:
    return isinstance(node, Chain) and node.operators[0] in ("+", "-", "*", "/", "^")


def _arithmetic_operands(node: Node) -> list[Node]:
    """Return the parts that arithmetic joins, however they are bracketed."""
    if not _is_arithmetic(node):
        return [node]
    return [part for operand in node.operands for part in _arithmetic_operands(operand)]


def _has_a_multiple(node: Node) -> bool:
    """Return whether some part of the arithmetic is multiplied or divided by a constant."""
    if not _is_arithmetic(node):
        return False
    is_multiple = node.operators[0] in ("*", "/") and not all(map(columns_in, node.operands))
    return is_multiple or any(map(_has_a_multiple, node.operands))
