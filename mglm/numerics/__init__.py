"""Numerical tools that know nothing of insurance: tables, special functions, quadrature and matrix algebra."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# From here on, neighbouring whole numbers are one float.
EXACT_IN_A_FLOAT = 2**53
