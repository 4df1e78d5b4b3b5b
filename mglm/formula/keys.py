"""Keys, which say what rows belong together.

They have too many labels to be carried along, so they become hashes: the same in every block and every process.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import TypeGuard

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mglm.data.columns import Labels, make_labels
from mglm.data.reductions import kinds_of
from mglm.errors import MglmError, shorten
from mglm.formula.expressions import columns_in
from mglm.formula.syntax import Chain, Node, written
from mglm.numerics import Array


class Matching(Enum):
    """How a key finds itself in another table. `LOOSELY` is only for telling that it may have been misspelt."""

    AS_WRITTEN = auto()
    LOOSELY = auto()


# A column of whole numbers with a gap is written as 1.0. Each pattern keeps its two groups.
_WHOLE = r"((?:^|\x00)-?\d+)\.00?($|\x00)"
_PADDING = r"(^|\x00)\s*0*([^\x00])", r"(\.\d*[1-9])0+($|\x00)", r"(\S)\s+($|\x00)"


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
        f"Name one column. For the combinations of several, add a column that holds them; across also takes a list. "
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


def combinations(columns: Sequence[Labels]) -> Labels:
    """Missing where any of them is."""
    index, first = kinds_of(columns, len(columns[0]))
    parts = zip(*(column[first].recoded(np.array(column.labels, object), None) for column in columns), strict=True)
    return make_labels(index, [None if None in own else "\0".join(own) for own in parts], "text")


def hashes(column: Labels, matching: Matching | None) -> Array:
    index, codes = pd.factorize(column.codes)
    labels = np.array([column.labels[code] if code >= 0 else "" for code in codes.tolist()], dtype=object)
    if matching is not None and column.kind != "number":
        labels = _plainer(labels, matching is Matching.LOOSELY)
    return pd.util.hash_array(labels, categorize=False).view(np.int64)[index]


def _plainer(labels: Array, loosely: bool) -> Array:
    texts = pa.array(labels, pa.large_string())
    # Twice, since two neighbouring parts of a key share their separator.
    for pattern in (*_PADDING * loosely, _WHOLE, _WHOLE):
        texts = pc.replace_substring_regex(texts, pattern, r"\1\2")
    return (pc.utf8_lower(texts) if loosely else texts).to_numpy(zero_copy_only=False)
