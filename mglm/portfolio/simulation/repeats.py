"""A row with a `frequency` stands for several policies, and each of them gets draws of its own."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mglm.data.block import Block


def single_policies(block: Block, size: int) -> Iterator[Block]:
    """Yields the block in parts of about `size` rows, with a row for each repeat. A key's rows stay in one part."""
    if not block.size:
        return
    if block.count is None:
        yield from block.split(size)
        return
    # Row r holds the policies from firsts[r] up to firsts[r + 1].
    firsts = np.append(0, np.cumsum(block.count.astype(np.int64)))
    edges = np.arange(0, firsts[-1], size)
    if block.unit is not None:
        keys = np.asarray(block.columns[block.unit])
        rows_at_edges = np.searchsorted(firsts, edges, side="right") - 1
        edges = np.unique(firsts[np.searchsorted(keys, keys[rows_at_edges])])
    for start, stop in pairwise([*edges, firsts[-1]]):
        rows = np.searchsorted(firsts, np.arange(start, stop), side="right") - 1
        yield replace(block.take(rows), count=None)
