"""The keys of a block's factors, which the block remembers so that margins share them."""

from mglm.data.block import Block
from mglm.numerics import Array
from mglm.numerics.keys import combined, totals_by_key


def label_key(block: Block, names: tuple[str, ...]) -> Array:
    """The key of some columns' own labels. Where those are a fit's levels, as they usually are, it is the fit's key."""
    columns = [block.labels(name) for name in names]
    return block.remember(
        ("label key", names), lambda: combined([c.codes for c in columns], [len(c.labels) for c in columns])
    )


def rows_by_key(block: Block, key: Array, size: int) -> Array:
    """For a key that the block remembers."""
    return block.remember(("rows by key", id(key)), lambda: totals_by_key(key, size, block.count))
