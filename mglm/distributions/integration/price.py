"""The mean of a term on each row, with its numerical error."""

from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# The numerical error that a price may have, as a fraction of its magnitude. The manual promises 1%.
TOLERANCE = 0.01
# The relative error that is stated for a closed form, which only rounding affects.
ROUNDING_ERROR = 1e-10


class Price(NamedTuple):
    """The expected value of a term on each row. Several functions hold its three fields as one (3, rows) array.

    Attributes:
        mean: The expected value.
        error: A bound on the numerical error of the mean, in the same units.
        magnitude: The amount against which the error is judged. It is |mean|, unless positive and negative values of
            the term cancel: a mean near zero could then never meet a relative tolerance.
    """

    mean: Array
    error: Array
    magnitude: Array

    @classmethod
    def exact(cls, mean: Array) -> "Price":
        """Return the price for a mean that comes from a closed form, and so has only a rounding error."""
        return cls(mean, ROUNDING_ERROR * np.abs(mean), np.abs(mean))
