"""Numerical tools that know nothing of insurance: tables, special functions, quadrature and matrix algebra."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A 64-bit float holds every whole number up to this size. Beyond it, neighbouring whole numbers round to one float.
EXACT_IN_A_FLOAT = 2**53
# A 64-bit float holds every whole number of this many digits exactly.
MAX_EXACT_DIGITS = 15
# A number that will be divided by, such as a variance or a dispersion, is raised to this so that it is never zero.
MIN_DIVISOR = 1e-300
