"""Rows that share all their factors and are about as likely to claim, so that one bound serves them all.

Given the factors, a row's probability of a claim takes a link's conditional cdf, which is slow. That cdf rises with the
row's plain probability. So it is worked out only for the likeliest row of a *bundle*, and bounds that of the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# The sizes that bundles may have, from the best. Larger ones would save little, and their bounds would be looser.
_SIZES = (64, 32, 16, 8, 4, 2)
# The last bundle of each key has empty places. All places together may be this many times the rows.
_MAX_PLACES_PER_ROW = 1.5
# What stands in an empty place.
NO_ROW = -1


class RowBundles(NamedTuple):
    """The rows of a block in bundles of one size. The rows of a bundle have the same key for every shock.

    Attributes:
        rows: The row in each place, as (bundles, places). A place may have `NO_ROW`, except for the first.
        bundle_of_row: The bundle that each row is in.
    """

    rows: Array
    bundle_of_row: Array

    @classmethod
    def of_single_rows(cls, n_rows: int) -> "RowBundles":
        """Return a bundle for each row."""
        return cls(np.arange(n_rows)[:, None], np.arange(n_rows))

    @classmethod
    def of(cls, keys: Sequence[Array], risks: Array) -> "RowBundles":
        """Return the largest bundles that leave few places empty. Rows with similar `risks` go together.

        `keys` has, for each shock, the number of each row's key.
        """
        order = np.lexsort([risks, *keys])
        starts_group = np.append(True, np.diff(np.array(keys)[:, order], axis=1).any(axis=0))
        group_starts = np.flatnonzero(starts_group)
        group_sizes = np.diff(group_starts, append=order.size)
        positions = np.arange(order.size) - np.repeat(group_starts, group_sizes)

        for size in _SIZES:
            places = positions % size
            n_bundles = np.count_nonzero(places == 0)
            if n_bundles * size > _MAX_PLACES_PER_ROW * order.size:
                continue
            bundle_of_row = np.empty(order.size, np.intp)
            bundle_of_row[order] = np.cumsum(places == 0) - 1
            rows = np.full((n_bundles, size), NO_ROW)
            rows[bundle_of_row[order], places] = order
            return cls(rows, bundle_of_row)
        return cls.of_single_rows(order.size)

    @property
    def n_bundles(self) -> int:
        """The number of bundles."""
        return len(self.rows)

    @property
    def size(self) -> int:
        """The number of places in each bundle."""
        return int(self.rows.shape[1])

    def least(self, values: Array) -> Array:
        """Return the least of each bundle's `values`, of which there is one for each row."""
        return np.where(self.rows == NO_ROW, np.inf, values[self.rows]).min(axis=1)
