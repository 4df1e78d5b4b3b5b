"""A level that is misspelt in a term matches no row, and so would change a price without a word."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import normal
from mglm.data.source import Source
from mglm.design.encodings import Factor
from mglm.errors import MglmError, shorten, suggestion
from mglm.estimation.book import Book
from mglm.formula.comparing import EQUALITIES
from mglm.formula.syntax import Chain, Items, LiteralValue, Name, Node, nodes_in
from mglm.formula.values import look_of
from mglm.frame.preparing import carried

# Fewer rows may well lack a level that is spelt rightly.
_MANY_ROWS = 100


def _words(node: Node) -> list[str]:
    """Text that spells a number, a date or a truth value matches in several spellings, and is left alone."""
    values = [
        own.value for own in (node.items if isinstance(node, Items) else (node,)) if isinstance(own, LiteralValue)
    ]
    return [normal(value) for value in values if isinstance(value, str) and not look_of(value)]


def _matches(node: Node) -> Iterator[tuple[Node, str]]:
    """Each word that something is tested to equal, with that something."""
    for chain in (own for own in nodes_in(node) if isinstance(own, Chain)):
        for (left, right), symbol in zip(pairwise(chain.operands), chain.operators, strict=True):
            if symbol in EQUALITIES:
                yield from ((left, word) for word in _words(right))
                yield from ((right, word) for word in _words(left))


def _levels(book: Book, column: Node) -> list[str]:
    """Those that the fit saw. A column that is no factor of the model has none."""
    found: list[str] = []
    for own in (own for margin in book.margins for own in margin.encodings):
        if isinstance(own, Factor) and own.variable.node == column:
            found += [*own.levels, *own.pooled, *(own.variable.setting if own.variable.kind == "group" else ())]
    return list(dict.fromkeys(found))


def unknown_levels(node: Node, book: Book) -> Iterator[str]:
    """The text of a warning for each. It is no error, since new rows may have a level that the fit had not."""
    for column, word in dict.fromkeys(_matches(node)):
        if isinstance(column, Name) and column.name in book.names:
            raise MglmError(f"the response {column.name!r} is never {shorten(word)!r}. Compare it with a number.")
        if isinstance(column, Name) and (levels := _levels(book, column)) and word not in levels:
            yield (
                f"{column.name!r} is compared with {shorten(word)!r}, which is not among its levels in the fit, and "
                f"may match no row. {suggestion(word, levels)}"
            )


def absent_levels(nodes: Sequence[Node], book: Book, source: Source[Block]) -> Iterator[str]:
    """The same for columns that are no factor of the model, whose levels only the new rows can show."""
    compared = dict.fromkeys(match for node in nodes for match in _matches(node))
    words = [(column.name, word) for column, word in compared if isinstance(column, Name) and not _levels(book, column)]
    if not words:
        return
    rows, counts = source.reduce(partial(_count_levels, {name for name, _ in words}))
    for name, word in words:
        levels = [level for column, level in counts if column == name]
        differs_in_case = word.casefold() in map(str.casefold, levels)
        if word not in levels and (differs_in_case or rows >= _MANY_ROWS):
            yield f"{name!r} is compared with {shorten(word)!r}, which no row has. {suggestion(word, levels)}"


def _count_levels(names: set[str], block: Block) -> tuple[int, dict[tuple[str, str], int]]:
    """Returns the number of rows, and a 1 for each pair of a column and a level that occurs."""
    columns = carried(block)
    seen = {}
    for name in sorted(names):
        labels = columns.labels(name)
        for code in np.unique(labels.codes[labels.codes >= 0]):
            seen[name, normal(labels.labels[code])] = 1
    return block.size, seen
