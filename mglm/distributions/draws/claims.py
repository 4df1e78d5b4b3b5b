"""The simulated values of a response. A *cell* is one row in one draw."""

from typing import NamedTuple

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
