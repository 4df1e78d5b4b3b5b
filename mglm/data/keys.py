"""The keys of a block's factors, which the block remembers so that margins share them."""

from mglm.data.block import Block
from mglm.numerics import Array
from mglm.numerics.keys import combined, totals_by_key


def label_key(block: Block, names: tuple[str, ...]) -> Array:
    """Return an integer for each row's combination of labels in the named columns. The first column varies fastest.

    The block caches the result. A column's labels are usually the levels of the fit, and this is then the fit's key.
    """
    columns = [block.labels(name) for name in names]

    def compute() -> Array:
        codes = [column.codes for column in columns]
        n_labels = [len(column.labels) for column in columns]
        return combined(codes, n_labels)

    return block.remember(("label key", names), compute)


def count_rows_by_key(block: Block, key: Array, n_keys: int) -> Array:
    """Return the number of the block's rows, repeats included, that have each key from 0 to `n_keys` − 1.

    The block caches the result under the identity of the array `key`. So `key` must be an array that the block has
    cached too: once any other array is freed, a new one may take its identity.
    """
    return block.remember(("rows by key", id(key)), lambda: totals_by_key(key, n_keys, block.repeat_counts))
