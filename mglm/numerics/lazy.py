"""Lazy columns: formulas on the rows that the compiled kernels work out as they go, without storing any column.

Arithmetic on a lazy column only notes the operation, and gives another lazy column. The other operand may be lazy too,
or an array, or a number. The work is done by `evaluated`, or by a `Summation` (design/summation.py). Then a few rows at
a time go through the whole formula, within the processor's cache. A part that occurs twice is worked out once, a part
that nothing needs is left out, and to multiply by a number is free.

Besides + − × ÷, a lazy column x has these methods (kernels/cpp/lazy_arithmetic.hpp and lazy_tails.hpp):

    exp(), expm1(), log(), sqrt(), clip(low, high)      as in NumPy
    log1mexp(), normal_score(), log_normal_cdf()        log(1 − eˣ), Φ⁻¹(eˣ) and log Φ(x)
    is_between(low, high)                               1 where low < x ≤ high, and otherwise 0
    choose(a, b)                                        a where x is not zero, and otherwise b
    interpolate(pieces, low, high)                      a look-up in a table of polynomials
    stirling_gap(), gamma_log_tail(shape, upper, order) the gamma's normalising factor, and its tails

Lazy columns exist only with the compiled kernels, and cannot be pickled. So they are made anew within each pass.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

Lazy: TypeAlias = Any
# A value for each row: a lazy column, an array, or one number for all rows.
RowValues: TypeAlias = Any


def has_lazy_columns() -> bool:
    """Return whether lazy columns can be made, which needs the compiled kernels."""
    return native() is not None


def is_lazy(values: RowValues) -> bool:
    """Return whether these values are a lazy column, and not an array or a number."""
    return has_lazy_columns() and type(values) is native().Lazy


def lazy(values: RowValues) -> Lazy:
    """Return an array or a number as a lazy column. The array is not copied, so do not change it afterwards."""
    return native().lazy(values)


def lazy_look_up(table: Array, key: Array) -> Lazy:
    """Return each row's entry in a `table`, at the row's integer `key`."""
    return native().LazyKeys(key, table.size).look_up(table)


def lazy_product(*factors: RowValues | None) -> RowValues:
    """Return the product of the factors that are not None, or 1 if all are. It is lazy if lazy columns can be made."""
    if not has_lazy_columns():
        product = product_or_none(*factors)
        return 1.0 if product is None else product
    product = lazy(1.0)
    for factor in factors:
        if factor is not None:
            product = product * factor
    return product


def evaluated(columns: Sequence[RowValues], n_rows: int) -> list[Any]:
    """Return the `columns` with each lazy one as an array. One pass serves them all, so they share their work."""
    lazy_columns = [column for column in columns if is_lazy(column)]
    if not lazy_columns:
        return list(columns)
    arrays = iter(native().evaluate(lazy_columns, n_rows))
    return [next(arrays) if is_lazy(column) else column for column in columns]


def lazy_totals(columns: Sequence[RowValues], n_rows: int) -> Array:
    """Return the sum of each column over the rows, from one pass."""
    if not has_lazy_columns():
        return np.array([np.broadcast_to(column, n_rows).sum() for column in columns])
    summation = native().Summation(n_rows)
    ones = native().LazyPiece(None, [lazy(1.0)])
    as_piece = native().LazyPiece(None, [lazy(column) for column in columns])
    totals = summation.cross_product(ones, as_piece, lazy(1.0), True)
    summation.run()
    return totals.ravel()
