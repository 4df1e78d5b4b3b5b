"""Predicted means, and their confidence intervals by the delta method.

A `Book` is a fitted model with the options of a prediction. It gives the joint distribution on a block of new rows.
"""

from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mglm.base.interval import POSITIVE, REAL, UNIT, from_free, from_free_derivative, to_free
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.diagnostics.doubts import warn_of_doubtful_means, warn_of_infinite_predictions
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance

COLUMNS = ["mean", "std_error", "lower", "upper"]
# The rows whose gradients are held in memory together.
_MAX_ROWS = 16_384
# They are fewer if their product with the covariance's factor would have more entries than this.
_MAX_ENTRIES = 2**23


def means(book: Book, block: Block) -> Array:
    """Return the predicted mean of each response on a block of rows, as (rows, responses)."""
    return book.distribution(block).mean()


def quantiles(book: Book, p: float, block: Block) -> Array:
    """Return each row's quantile at the probability p, as a column, for a model with only one response."""
    return book.distribution(block).quantile(0, p)[:, None]


def checked_means(book: Book, values: Array) -> Array:
    """Warn of means that are infinite or are no premiums, and return the means, which are (rows, responses)."""
    values = warn_of_infinite_predictions(book.names, values)
    return warn_of_doubtful_means(book, values)


def critical_value(level: Any) -> float:
    """Return Φ⁻¹((1 + level) / 2), the number of standard errors on each side of a confidence interval."""
    if isinstance(level, bool) or not isinstance(level, Real) or not UNIT.contains(level):
        raise MglmError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + float(level)) / 2))


def _wald_interval(
    mean: Array, standard_error: Array, z: float, can_be_negative: bool, maximum: Array | None = None
) -> Array:
    """Return the mean, its standard error, and the two ends of its Wald interval, stacked on a last axis.

    The interval reaches `z` standard errors each way, on a scale that keeps it within the mean's range. That is the
    identity if the mean `can_be_negative`, the logit of mean / `maximum` if there is a maximum, and otherwise the log.
    """
    if can_be_negative:
        return np.stack([mean, standard_error, mean - z * standard_error, mean + z * standard_error], axis=-1)

    domain = POSITIVE if maximum is None else UNIT
    unit = 1.0 if maximum is None else maximum
    with np.errstate(all="ignore"):
        transformed_mean = to_free(domain, mean / unit)
        half_width = z * standard_error / unit / from_free_derivative(domain, mean / unit)
        # A mean of zero, as on a row without exposure, has no log.
        lower = np.where(mean == 0, 0.0, unit * from_free(domain, transformed_mean - half_width))
        upper = np.where(mean == 0, 0.0, unit * from_free(domain, transformed_mean + half_width))
    return np.stack([mean, standard_error, lower, upper], axis=-1)


def _can_be_negative(book: Book) -> list[bool]:
    """Return, for each response, whether its family's support is the whole real line."""
    return [spec.family.support == REAL for spec in book.model.specs]


def intervals(book: Book, covariance: Covariance, z: float, block: Block) -> Array:
    """Return each row's predicted means with their confidence intervals, by the delta method.

    A mean with the gradient g by the parameters has the variance gᵀΣg, where Σ is their `covariance`. Its interval
    reaches `z` standard errors each way. The result is (rows, responses × 4), with the mean, the standard error and the
    two ends for each response.
    """
    can_be_negative = _can_be_negative(book)
    batch_size = min(_MAX_ROWS, _MAX_ENTRIES // max(covariance.factor.shape[1], 1))

    tables = []
    for batch in block.split(batch_size):
        joint = book.distribution(batch)
        columns = []
        for margin, (mean, gradient) in enumerate(zip(joint.mean().T, joint.mean_gradients(), strict=True)):
            standard_error = np.sqrt(covariance.variances(gradient[:, : covariance.size]))
            maximum = joint.margins.max_successes(margin)
            columns.append(_wald_interval(mean, standard_error, z, can_be_negative[margin], maximum))
        tables.append(np.hstack(columns))
    return np.concatenate(tables)


class _PremiumSums(NamedTuple):
    """Sums over some policies, which add up from block to block.

    Attributes:
        n_rows: The number of rows.
        totals: The sum of each response's predicted means.
        gradients: The gradients of those sums, as (responses, parameters).
    """

    n_rows: int
    totals: Array
    gradients: Array


def _premium_sums(book: Book, block: Block) -> _PremiumSums:
    """Return the sums of the predicted means and of their gradients over a block, with each row's repeats."""
    joint = book.distribution(block)
    totals = (block.repeat_counts_or_ones[:, None] * joint.mean()).sum(axis=0)
    gradients = np.array([block.repeat_counts_or_ones @ gradient for gradient in joint.mean_gradients()])
    return _PremiumSums(block.n_rows, totals, gradients)


def book_totals(book: Book, source: Source[Block], covariance: Covariance, summed: list[str], z: float) -> pd.DataFrame:
    """Return a table of each response's expected total over all policies, with its interval by the delta method.

    Args:
        book: The fitted model, with the options of the prediction.
        source: The policies.
        covariance: The covariance of the parameters.
        summed: The names of the responses that are added up in the table's last row, "total".
        z: The number of standard errors on each side of an interval.
    """
    n_rows, totals, gradients = source.reduce(partial(_premium_sums, book))
    if not n_rows:
        raise MglmError("The book has no rows to add up. Check the data.")
    warn_of_infinite_predictions(book.names, totals[None])

    # The grand total is one more line.
    is_summed = np.isin(book.names, summed)
    totals = np.append(totals, totals[is_summed].sum())
    gradients = np.vstack([gradients, gradients[is_summed].sum(axis=0)])
    can_be_negative = _can_be_negative(book)
    can_be_negative.append(bool(np.array(can_be_negative)[is_summed].any()))

    # An infinite mean has no standard error.
    with np.errstate(invalid="ignore"):
        standard_errors = np.sqrt(covariance.variances(gradients))

    table = []
    for total, standard_error, is_signed in zip(totals, standard_errors, can_be_negative, strict=True):
        table.append(_wald_interval(total, standard_error, z, can_be_negative=is_signed))
    return pd.DataFrame(table, index=pd.Index([*book.names, "total"], name="response"), columns=COLUMNS)
