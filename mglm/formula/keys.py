"""Keys, which say what rows belong together: what may be written as a key, and how a key is matched."""

from enum import Enum, auto
from typing import TypeGuard

from mglm.errors import MglmError, shorten
from mglm.formula.expressions import columns_in
from mglm.formula.syntax import Chain, Node, node_text


class Matching(Enum):
    """A rule for whether a key in one table, such as a history, is the same as a key in another table.

    `AS_WRITTEN` compares the text, except that 7.0 is 7. `LOOSELY` also ignores letter case, and padding by spaces or
    zeros. It serves only to tell that a key may have been misspelt.
    """

    AS_WRITTEN = auto()
    LOOSELY = auto()


def check_no_arithmetic(node: Node, owner: str) -> None:
    """Refuse a key that is arithmetic between columns. `owner` names the argument, such as cluster, in the message.

    Other programs read `a + b` as two keys. Here it would be a sum, which puts unrelated rows together. A multiple, as
    in `customer * 10000 + year`, shows that one number is meant, and so does I(). Those are accepted.
    """
    operands_with_columns = [operand for operand in _arithmetic_operands(node) if columns_in(operand)]
    if len(operands_with_columns) < 2 or _has_constant_multiple(node):
        return

    text = node_text(node)
    raise MglmError(
        f"{owner}: the key {shorten(text)!r} would be worked out as one number, which puts unrelated rows together. "
        "Name one column. For two-way errors, give cluster a list of two. For the combinations of several columns, "
        "add a column that holds them; across also takes a list. "
        f"If that number is what you mean, write 'I({text})'."
    )


def _is_arithmetic(node: Node) -> TypeGuard[Chain]:
    """Return whether the outermost operation of an expression is +, -, *, / or ^ between operands."""
    return isinstance(node, Chain) and node.operators[0] in ("+", "-", "*", "/", "^")


def _arithmetic_operands(node: Node) -> list[Node]:
    """Return the parts that arithmetic joins, however they are bracketed: a, log(b) and 2 for (a + log(b)) * 2."""
    if not _is_arithmetic(node):
        return [node]
    return [part for operand in node.operands for part in _arithmetic_operands(operand)]


def _has_constant_multiple(node: Node) -> bool:
    """Return whether some product or quotient in an arithmetic expression has an operand that reads no column."""
    if not _is_arithmetic(node):
        return False

    is_product = node.operators[0] in ("*", "/")
    if is_product and any(not columns_in(operand) for operand in node.operands):
        return True
    return any(_has_constant_multiple(operand) for operand in node.operands)
