"""A test of whether a response's total on given rows misses its prediction by more than chance."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.block import Block
from mglm.estimation.inference.adequacy import SIGNIFICANCE_LEVEL
from mglm.estimation.judged import JudgedResponse, ObservedRows
from mglm.numerics import Array

# A total that is within this share of its prediction is not reported, however many rows show the gap.
_MIN_MATERIAL_GAP = 0.05
# The two-sided test has the significance level of the checks of fit.
_CRITICAL_Z = float(-special.ndtri(SIGNIFICANCE_LEVEL / 2))


class _GapSums(NamedTuple):
    """The sums over rows that give the variance of an actual total less its expected total. They add up over blocks.

    Attributes:
        n_rows: The number of rows, repeats included.
        squared_residuals: The sum of (actual − expected)² over those rows.
        gradient: The gradient of the expected total by the model's parameters.
    """

    n_rows: float
    squared_residuals: float
    gradient: Array


def warnings_on_totals(observed: ObservedRows, scores: pd.DataFrame) -> Iterator[str]:
    """Yield the text of a warning for each response whose actual total on observed rows is far from the expected total.

    The gap must exceed the share `_MIN_MATERIAL_GAP` of the expected total, and be significant in a two-sided z-test. A
    response whose totals are not finite is skipped. `scores` is the table of scores of these same rows, which has the
    totals.
    """
    for judged in observed.responses:
        name = judged.margin.name
        actual, expected = scores.loc[name, ["actual", "expected"]]
        if not np.isfinite([actual, expected]).all():
            continue
        gap = abs(actual - expected)
        if gap <= _MIN_MATERIAL_GAP * abs(expected):
            continue

        shortfall_factor = actual / expected if actual > expected > 0 else 1.0
        z = gap / _standard_error_of_gap(judged, observed, shortfall_factor)
        if z > _CRITICAL_Z:
            direction = "low" if actual > expected else "high"
            yield (
                f"The actual total of {name!r} is {_format_total(actual)}, and the fit expects "
                f"{_format_total(expected)}. The gap is {z:.1f} standard errors, which is far more than chance. So its "
                f"predictions for such rows are too {direction} overall, even if they rank the risks well. Look for a "
                "trend, for claims that are not yet reported, or for a change in the book or in the unit of exposure."
            )


def _format_total(total: float) -> str:
    """Return a total as text: a whole number from 100 on, and three significant digits below that."""
    return f"{total:,.0f}" if abs(total) >= 100 else f"{total:.3g}"


def _standard_error_of_gap(judged: JudgedResponse, observed: ObservedRows, shortfall_factor: float) -> float:
    """Return the standard error of a response's actual total less its expected total, on held-out rows.

    The variance has two parts. That of the expected total comes from the fit's covariance, by the delta method. That of
    the actual total is the sum of the squared residuals. But these miss a large claim that has not happened, and any
    ties within clusters. So the second part is at least the first, times the training rows over the held-out rows.

    Args:
        judged: The response, with its fit.
        observed: The held-out rows.
        shortfall_factor: Actual over expected if the fit is too low, and otherwise 1. A fit that was too low by chance
            also has errors that are too low, so its variance is multiplied by this, as for a Poisson total.
    """
    sums = observed.source.reduce(partial(_gap_sums, judged))

    covariance = judged.book.result.margins_covariance
    gradient_by_margins = sums.gradient[np.newaxis, : covariance.size]
    (delta_method_variance,) = covariance.variances(gradient_by_margins)
    variance_of_expected = shortfall_factor * float(np.nan_to_num(delta_method_variance))

    n_training_rows = judged.n_training_rows
    implied_variance = 0.0
    if sums.n_rows and n_training_rows:
        implied_variance = variance_of_expected * n_training_rows / sums.n_rows
    variance_of_actual = max(sums.squared_residuals, implied_variance)

    standard_error = float(np.sqrt(variance_of_expected + variance_of_actual))
    if standard_error == 0:
        # The caller divides by it.
        return np.finfo(float).tiny
    return standard_error


def _gap_sums(judged: JudgedResponse, whole_block: Block) -> _GapSums:
    """Return a response's number of rows on a block, its squared residuals, and the gradient of its expected total.

    The rows and the sum of squared residuals count each repeat of a row. The gradient is by the model's parameters.
    They give the standard error of the actual total less the expected total.
    """
    totals = judged.actual_and_expected(whole_block)
    block = totals.block
    actual = totals.actual
    expected = totals.expected

    gradient = np.zeros(judged.book.model.stack.vector.size)
    if block.n_rows:
        (gradients_of_means,) = judged.book.distribution(block).mean_gradients([judged.index])
        weights = np.ones(block.n_rows) if totals.weights is None else totals.weights
        gradient = weights @ gradients_of_means

    # A row with k repeats holds k times the residual r, and must add k·r².
    squared_residuals = float(np.sum((actual - expected) ** 2 / block.repeat_counts_or_ones))
    return _GapSums(block.n_rows_with_repeats, squared_residuals, gradient)
