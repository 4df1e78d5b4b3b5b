"""Warnings of misspelt levels in a term. Such a level matches no row, and so would silently change a price."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import normalise_unicode
from mglm.data.source import Source
from mglm.design.encodings import Factor
from mglm.errors import MglmError, shorten, suggestion
from mglm.estimation.book import Book
from mglm.formula.comparing import EQUALITIES
from mglm.formula.syntax import Chain, Items, LiteralValue, Name, Node, nodes_in
from mglm.formula.values import look_of
from mglm.frame.preparing import carried_block

# Fewer rows may well lack a level that is spelt rightly.
_MIN_ROWS_TO_EXPECT_A_LEVEL = 100


def _quoted_words(node: Node) -> list[str]:
    """Return the quoted text in a literal, such as 'north', or in a list of literals, such as ('north', 'south').

    Text that spells a number, a date or a truth value is left out, since it matches in several spellings.
    """
    items = node.items if isinstance(node, Items) else (node,)
    values = [item.value for item in items if isinstance(item, LiteralValue)]
    return [normalise_unicode(value) for value in values if isinstance(value, str) and not look_of(value)]


def _comparisons_with_words(node: Node) -> Iterator[tuple[Node, str]]:
    """Yield (operand, word) wherever a syntax tree tests whether an operand equals a word, as in zone == 'north'."""
    for chain in nodes_in(node):
        if not isinstance(chain, Chain):
            continue
        for (left, right), operator in zip(pairwise(chain.operands), chain.operators, strict=True):
            if operator not in EQUALITIES:
                continue
            for word in _quoted_words(right):
                yield left, word
            for word in _quoted_words(left):
                yield right, word


def _fitted_levels(book: Book, column: Node) -> list[str]:
    """Return the levels of a column that the fit saw in any margin, including those that it pooled or grouped.

    A column that is not a factor of the model has none.
    """
    levels: list[str] = []
    for margin in book.margins:
        for encoding in margin.encodings:
            if not (isinstance(encoding, Factor) and encoding.variable.node == column):
                continue
            levels += [*encoding.levels, *encoding.pooled_labels]
            if encoding.variable.kind == "group":
                levels += encoding.variable.setting
    return list(dict.fromkeys(levels))


def warnings_of_unfitted_levels(node: Node, book: Book) -> Iterator[str]:
    """Yield a warning's text for each word that a term compares with a factor, if the fit did not see that level.

    It is no error, since new rows may have a new level. To compare a *response* with a word is an error. `node` is the
    term's syntax tree.
    """
    for column, word in dict.fromkeys(_comparisons_with_words(node)):
        if not isinstance(column, Name):
            continue
        if column.name in book.names:
            raise MglmError(f"the response {column.name!r} is never {shorten(word)!r}. Compare it with a number.")
        levels = _fitted_levels(book, column)
        if levels and word not in levels:
            yield (
                f"{column.name!r} is compared with {shorten(word)!r}, which is not among its levels in the fit, and "
                f"may match no row. {suggestion(word, levels)}"
            )


def warnings_of_absent_levels(nodes: Sequence[Node], book: Book, source: Source[Block]) -> Iterator[str]:
    """Yield a warning's text for each word that a term compares with a column, if no new row has that level.

    This covers the columns that are not factors of the model, whose levels only the new rows can show. With few rows,
    a level may be absent by chance. Then the warning is given only if some level differs from the word in case alone.

    Args:
        nodes: The syntax trees of the term and of its sum()s.
        book: The fitted model.
        source: The new rows. They are read once, if there is a word to look for.
    """
    comparisons = dict.fromkeys(comparison for node in nodes for comparison in _comparisons_with_words(node))
    names_and_words = []
    for column, word in comparisons:
        if isinstance(column, Name) and not _fitted_levels(book, column):
            names_and_words.append((column.name, word))
    if not names_and_words:
        return

    column_names = {name for name, _ in names_and_words}
    n_rows, present_levels = source.reduce(partial(_count_rows_and_levels, column_names))
    for name, word in names_and_words:
        levels = [level for column_name, level in present_levels if column_name == name]
        if word in levels:
            continue
        differs_only_in_case = word.casefold() in map(str.casefold, levels)
        if differs_only_in_case or n_rows >= _MIN_ROWS_TO_EXPECT_A_LEVEL:
            yield f"{name!r} is compared with {shorten(word)!r}, which no row has. {suggestion(word, levels)}"


def _count_rows_and_levels(column_names: set[str], block: Block) -> tuple[int, dict[tuple[str, str], int]]:
    """Return a block's number of rows, and a 1 for each (column, level) that occurs in the named columns.

    The levels are a dict of counts, and not a set, so that the results of all blocks can be added up.
    """
    user_columns = carried_block(block)
    present_levels = {}
    for name in sorted(column_names):
        column = user_columns.labels(name)
        # A missing value has a negative code.
        for code in np.unique(column.codes[column.codes >= 0]):
            present_levels[name, normalise_unicode(column.labels[code])] = 1
    return block.n_rows, present_levels
