"""The simulated values of a response. A *cell* is one row in one draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.distributions.terms import SingleClaims
from mglm.numerics import Array


class Claims(NamedTuple):
    """The simulated values of one response, as a sparse table of cells. Every cell that is not listed is zero.

    Attributes:
        draws: The number of each cell's draw.
        rows: The index of each cell's row.
        values: The response in each cell.
        counts: For a total over a count of claims, the count in each cell.
        singles: For such a total, its single claims, if they were drawn one by one.
    """

    draws: Array
    rows: Array
    values: Array
    counts: Array | None = None
    singles: SingleClaims | None = None

    def values_in(self, draws: Array, rows: Array, n_rows: int) -> Array:
        """Return the response in the cells that have these draws and rows, on a block of `n_rows` rows."""
        codes = self.draws * n_rows + self.rows
        order = np.argsort(codes)
        wanted_codes = draws * n_rows + rows
        # A code beyond the last finds the entry that is appended, and no code is negative.
        positions = np.append(order, codes.size)[np.searchsorted(codes[order], wanted_codes)]
        is_listed = np.append(codes, -1)[positions] == wanted_codes
        return np.where(is_listed, np.append(self.values, 0.0)[positions], 0.0)


def concatenate_claims(pieces: Sequence[Claims]) -> Claims:
    """Return the cells of all these sparse tables of simulated values, without their counts and single claims."""
    return Claims(
        draws=np.concatenate([piece.draws for piece in pieces]),
        rows=np.concatenate([piece.rows for piece in pieces]),
        values=np.concatenate([piece.values for piece in pieces]),
    )
