"""A row with a `frequency` stands for several policies, and each of them gets draws of its own."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mglm.data.block import Block
from mglm.errors import MglmError

# No book has more policies, and the usual 10,000 draws of so many would take days.
_MAX_POLICIES = 1_000_000_000
# The policies that share a key are drawn together, at some 100 bytes each.
_MAX_POLICIES_PER_KEY = 20_000_000


def single_policies(block: Block, part_size: int) -> Iterator[Block]:
    """Yield the block in parts of about `part_size` rows, with each row written out once for each of its repeats.

    A row with a frequency stands for several policies, and each needs draws of its own. If the rows that share a key,
    such as a customer, are dependent, they stay in one part. Too many repeats to simulate are refused.
    """
    if not block.n_rows:
        return
    if block.repeat_counts is None:
        yield from block.split(part_size)
        return
    _check_policy_count(block.n_rows_with_repeats, _MAX_POLICIES, "policies")

    # Row r holds the policies from first_policy[r] up to first_policy[r + 1].
    first_policy = np.append(0, np.cumsum(block.repeat_counts.astype(np.int64)))
    n_policies = first_policy[-1]
    part_starts = np.arange(0, n_policies, part_size)
    if block.unit_column is not None:
        # The keys are sorted. Move each start back to the first policy of its key.
        keys = np.asarray(block.columns[block.unit_column])
        rows_at_starts = np.searchsorted(first_policy, part_starts, side="right") - 1
        first_rows_of_keys = np.searchsorted(keys, keys[rows_at_starts])
        part_starts = np.unique(first_policy[first_rows_of_keys])

    for start, stop in pairwise([*part_starts, n_policies]):
        _check_policy_count(stop - start, _MAX_POLICIES_PER_KEY, "policies that are tied together")
        rows = np.searchsorted(first_policy, np.arange(start, stop), side="right") - 1
        yield replace(block.take(rows), repeat_counts=None)


def _check_policy_count(n_policies: float, limit: int, description: str) -> None:
    """Refuse to simulate more policies than the limit. The `description` says in the message which were counted."""
    if n_policies > limit:
        raise MglmError(
            f"The frequencies add up to {n_policies:,.0f} {description}, and a simulation takes at most {limit:,}. "
            "Check the column of the fit's frequency, or drop it to have one policy in each row."
        )
