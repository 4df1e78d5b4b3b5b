"""Keys that number the combinations of several factors' codes."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.numerics import Array


def combined(codes: Sequence[Array], sizes: Sequence[int]) -> Array:
    """The first factor varies fastest."""
    # Narrow integers make this several times quicker, and one widening at the end serves every later pass.
    key: Array = codes[-1].astype(np.int16 if prod(sizes) < 2**15 else np.intp)
    for code, size in zip(codes[-2::-1], sizes[-2::-1], strict=True):
        key *= size
        np.add(key, code, out=key, casting="unsafe")
    return key.astype(np.intp, copy=False)


def label_key(block: Block, names: tuple[str, ...]) -> Array:
    """The key of some columns' own labels. Where those are a fit's levels, as they usually are, it is the fit's key."""
    columns = [block.labels(name) for name in names]
    return block.remember(
        ("label key", names), lambda: combined([c.codes for c in columns], [len(c.labels) for c in columns])
    )


def rows_by_key(block: Block, key: Array, size: int) -> Array:
    """For a key that the block remembers."""
    return block.remember(("rows by key", id(key)), lambda: np.bincount(key, block.count, size).astype(float))


def sums_by_key(key: Array, size: int, weights: Array, values: Array) -> Array:
    """Σ weights · values for each key, where the values may have several columns."""
    return sparse.csc_array((weights, key, np.arange(key.size + 1)), shape=(size, key.size)) @ values
