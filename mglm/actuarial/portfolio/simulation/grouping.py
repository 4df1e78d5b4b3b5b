"""Puts the rows that must be drawn together into one block."""

from dataclasses import replace

import numpy as np

from mglm.data.block import Block, join_blocks
from mglm.data.source import MemorySource, Source
from mglm.distributions.shocks.specification import have_same_key
from mglm.estimation.book import Book
from mglm.frame.units import sort_into_units

# The name of a column that is the same on all rows. As the column of a block's units, it keeps the block whole.
_WHOLE_BOOK = "whole book"


def needs_grouping(book: Book) -> bool:
    """Return whether the rows of a key must be drawn in one block.

    That is so under exchangeable and ar1. The rows of a shock's key need only agree on its factor, unless responses are
    given, which all inform that factor.
    """
    entries = book.result.estimate.across_entries
    return entries.ties is not None or bool(entries.shocks and book.given_responses)


def grouped_for_draws(book: Book, source: Source[Block], keep_positions: bool = False) -> Source[Block]:
    """Return the rows in blocks that can each be drawn alone. With `keep_positions`, sorted rows know their places.

    Keys may cross. So where responses are given under several keys, the whole book is one block.
    """
    if not needs_grouping(book):
        return source
    entries = book.result.estimate.across_entries
    if entries.ties is None:
        source = sort_into_units(source, entries.shocks[0].key_column, keep_positions=keep_positions)
    else:
        source = entries.ties.group_by_key(source, keep_positions)

    has_several_keys = not all(have_same_key(entry, entries.all[0]) for entry in entries.all)
    if not (book.given_responses and has_several_keys):
        return source
    blocks = list(source.fetch_blocks())
    if not blocks:
        return source
    all_rows = join_blocks(blocks)
    columns = {**all_rows.columns, _WHOLE_BOOK: np.zeros(all_rows.n_rows)}
    return MemorySource([replace(all_rows, columns=columns, unit_column=_WHOLE_BOOK)], source.threads)
