"""Numerical tools that know nothing of insurance: tables, special functions, quadrature and matrix algebra."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
