"""Predicted means, and their confidence intervals by the delta method."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.interval import POSITIVE, REAL, UNIT, free_slope, from_free, to_free
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.diagnostics.doubts import warn_of_doubtful_means, warn_of_infinite
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

COLUMNS = ["mean", "std_error", "lower", "upper"]
# Rows whose gradients are held together. They are fewer if their loadings on the errors would pass this many cells.
_ROWS = 16_384
_CELLS = 2**23


def means(book: Book, block: Block) -> Array:
    """Return (rows, responses)."""
    return book.distribution(block).mean()


def quantiles(book: Book, p: float, block: Block) -> Array:
    """Return the quantile of the book's only margin, as a column."""
    return book.distribution(block).quantile(0, p)[:, None]


def checked_means(book: Book, values: Array) -> Array:
    """Warn of means that are infinite or are no premiums, and return the means, which are (rows, responses)."""
    return warn_of_doubtful_means(book, warn_of_infinite(book.names, values))


def normal_quantile(level: Any) -> float:
    """Return the number of standard errors on each side of a confidence interval at this level."""
    if isinstance(level, bool) or not isinstance(level, Real) or not UNIT.contains(level):
        raise MglmError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + float(level)) / 2))


def _with_bounds(mean: Array, error: Array, z: float, is_signed: bool, most: Array | None = None) -> Array:
    """Return the `COLUMNS`. The interval is symmetric on the log scale, or on the logit scale if there is a `most`."""
    if is_signed:
        return np.stack([mean, error, mean - z * error, mean + z * error], axis=-1)
    domain = POSITIVE if most is None else UNIT
    unit = 1.0 if most is None else most
    with np.errstate(all="ignore"):
        centre = to_free(domain, mean / unit)
        reach = z * error / unit / free_slope(domain, mean / unit)
        ends = [np.where(mean == 0, 0.0, unit * from_free(domain, centre + sign * reach)) for sign in (-1, 1)]
    return np.stack([mean, error, *ends], axis=-1)


def _are_signed(book: Book) -> list[bool]:
    return [spec.family.support == REAL for spec in book.model.specs]


def intervals(book: Book, covariance: Covariance, z: float, block: Block) -> Array:
    """Return the `COLUMNS` of each response, as (rows, responses × 4)."""
    are_signed = _are_signed(book)
    tables = []
    rows = min(_ROWS, _CELLS // max(covariance.factor.shape[1], 1))
    for part in block.split(rows):
        joint = book.distribution(part)
        columns = []
        for margin, (mean, gradient) in enumerate(zip(joint.mean().T, joint.mean_gradients(), strict=True)):
            error = np.sqrt(covariance.variances(gradient[:, : covariance.size]))
            columns.append(_with_bounds(mean, error, z, are_signed[margin], joint.margins.greatest(margin)))
        tables.append(np.hstack(columns))
    return np.concatenate(tables)


def _sums(book: Book, block: Block) -> tuple[int, Array, Array]:
    """Return the number of rows, and the sums of the means and of their gradients over all policies."""
    joint = book.distribution(block)
    totals = (block.repeats[:, None] * joint.mean()).sum(axis=0)
    gradients = np.array([block.repeats @ gradient for gradient in joint.mean_gradients()])
    return block.size, totals, gradients


def book_totals(book: Book, source: Source[Block], covariance: Covariance, summed: list[str], z: float) -> pd.DataFrame:
    """Return the `COLUMNS` of each response's total over the book, and of the total of those that are `summed`."""
    rows, totals, gradients = source.reduce(partial(_sums, book))
    if not rows:
        raise MglmError("The book has no rows to add up. Check the data.")
    warn_of_infinite(book.names, totals[None])
    is_summed = np.isin(book.names, summed)
    totals = np.append(totals, totals[is_summed].sum())
    gradients = np.vstack([gradients, gradients[is_summed].sum(axis=0)])
    # An infinite mean has no error.
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(covariance.variances(gradients))
    are_signed = _are_signed(book)
    are_signed.append(bool(np.array(are_signed)[is_summed].any()))
    table = [_with_bounds(total, error, z, sign) for total, error, sign in zip(totals, errors, are_signed, strict=True)]
    return pd.DataFrame(table, pd.Index([*book.names, "total"], name="response"), COLUMNS)
