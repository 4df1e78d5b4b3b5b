"""A row with a `frequency` stands for several policies, and each of them gets draws of its own."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mglm.data.block import Block
from mglm.errors import MglmError

# No book has more policies, and the usual 10,000 draws of so many would take days.
_MOST_POLICIES = 1_000_000_000
# The policies that share a key are drawn together, at some 100 bytes each.
_MOST_POLICIES_OF_A_KEY = 20_000_000


def single_policies(block: Block, size: int) -> Iterator[Block]:
    """Yields the block in parts of about `size` rows, with a row for each repeat. A key's rows stay in one part."""
    if not block.size:
        return
    if block.count is None:
        yield from block.split(size)
        return
    _check_policies(block.total, _MOST_POLICIES, "policies")
    # Row r holds the policies from firsts[r] up to firsts[r + 1].
    firsts = np.append(0, np.cumsum(block.count.astype(np.int64)))
    edges = np.arange(0, firsts[-1], size)
    if block.unit is not None:
        keys = np.asarray(block.columns[block.unit])
        rows_at_edges = np.searchsorted(firsts, edges, side="right") - 1
        edges = np.unique(firsts[np.searchsorted(keys, keys[rows_at_edges])])
    for start, stop in pairwise([*edges, firsts[-1]]):
        _check_policies(stop - start, _MOST_POLICIES_OF_A_KEY, "policies that are tied together")
        rows = np.searchsorted(firsts, np.arange(start, stop), side="right") - 1
        yield replace(block.take(rows), count=None)


def _check_policies(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise MglmError(
            f"The frequencies add up to {count:,.0f} {what}, and a simulation takes at most {limit:,}. "
            "Check the column of the fit's frequency, or drop it to have one policy in each row."
        )
