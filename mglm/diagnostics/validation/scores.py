"""Each response's totals, deviance, log-likelihood and Gini index on observed rows."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.diagnostics.doubts import warn_of_infinite_mean
from mglm.diagnostics.lift import rounded_ratio
from mglm.errors import MglmError, warn
from mglm.estimation.judged import DataGaps, JudgedResponse, ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.formula.syntax import Call, node_text
from mglm.numerics import Array

_COLUMNS = ["actual", "expected", "deviance", "loglik", "gini"]
# A score on the training data is the fit's own figure within this share, which allows for another order of summation.
_SAME_SCORE_TOLERANCE = 1e-6


class ValidationSums(NamedTuple):
    """The sums from which one response's scores are made. They add up over blocks.

    Attributes:
        actual: The total of the response.
        expected: The total of its predicted means.
        deviance: The total deviance.
        loglik: The total log-likelihood.
        sums_by_rate: For the Gini index, an array (3, rates) from each block: the distinct predicted rates, and the
            exposure and the actual total at each.
    """

    actual: float
    expected: float
    deviance: float
    loglik: float
    sums_by_rate: list[Array]

    @classmethod
    def of(cls, figures: Array) -> "ValidationSums":
        """Return the sums of some rows. `figures` is (5, rows): exposure, actual, expected, deviance and loglik."""
        exposure, actual, expected, _deviance, _loglik = figures
        total_actual, total_expected, total_deviance, total_loglik = figures[1:].sum(axis=1)
        sums_by_rate = _by_rate(rounded_ratio(expected, exposure), exposure, actual)
        return cls(total_actual, total_expected, total_deviance, total_loglik, [sums_by_rate])


def _by_rate(rate: Array, exposure: Array, actual: Array) -> Array:
    """Return the distinct predicted rates in increasing order, and the total exposure and actual at each: (3, rates).

    The arguments have a value for each row. Rates are compared in single precision, to which they have been rounded.
    """
    single_precision_rate = rate.astype(np.float32)
    # A stable sort adds up tied rows in the order of the data, so that the sums are the same on every machine.
    order = _stable_order(single_precision_rate)
    sorted_rate = single_precision_rate[order]

    is_new_rate = np.ones(rate.size, bool)
    is_new_rate[1:] = sorted_rate[1:] != sorted_rate[:-1]
    starts = np.flatnonzero(is_new_rate)

    exposure_by_rate = np.add.reduceat(exposure[order], starts)
    actual_by_rate = np.add.reduceat(actual[order], starts)
    return np.array([rate[order[starts]], exposure_by_rate, actual_by_rate])


def _stable_order(values: Array) -> Array:
    """Return what a stable `np.argsort` gives for 32-bit floats, two or three times sooner if they are unsorted.

    Each value becomes an integer that sorts as the value does. It fills the upper half of 64 bits, and the row's number
    fills the lower half. A plain sort of those integers then orders the rows by value, and ties by position.
    """
    without_negative_zero = values + 0
    bits = without_negative_zero.view(np.int32).astype(np.int64)
    # As integers, the bits of negative floats run backwards.
    sortable_bits = np.where(bits < 0, -(2**31) - bits, bits)
    value_and_row = sortable_bits << 32 | np.arange(values.size)
    return np.sort(value_and_row) & (2**32 - 1)


def gini(rate: Array, exposure: Array, actual: Array) -> float:
    """Return the Gini index of a prediction: one less twice the area under its ordered Lorenz curve.

    The rows are sorted by their predicted `rate`, with ties pooled. The curve is the cumulative share of the `actual`
    response against the cumulative share of the `exposure`. The index is 0 if the rates do not sort the risks at all.
    It is NaN unless the rates are finite and the actual total is positive and finite.
    """
    if not (np.isfinite(rate).all() and 0 < actual.sum() < np.inf):
        return np.nan
    _rates, exposure_by_rate, actual_by_rate = _by_rate(rate, exposure, actual)

    # The curve is straight across each rate, so the trapezoidal rule is exact.
    mean_heights = np.cumsum(actual_by_rate) - actual_by_rate / 2
    unscaled_area = np.sum(exposure_by_rate * mean_heights)
    return float(1 - 2 * unscaled_area / exposure_by_rate.sum() / actual_by_rate.sum())


def _sums_of_block(
    responses: Sequence[JudgedResponse], whole_block: Block
) -> tuple[DataGaps, dict[str, ValidationSums]]:
    """Return the counts of what a block's rows lack, such as amounts, and each response's sums for its scores.

    The sums are the totals of actual, expected, deviance and log-likelihood. For the Gini index, they also have the
    exposure and the actual total at each distinct predicted rate.
    """
    gaps = DataGaps.of(responses, whole_block)
    sums = {}
    for judged in responses:
        totals = judged.actual_and_expected(whole_block)
        deviance_and_loglik = judged.deviance_and_loglik(totals.block)
        sums[judged.margin.name] = ValidationSums.of(np.vstack([totals.values, deviance_and_loglik]))
    return gaps, sums


def warn_of_offsets(responses: Sequence[JudgedResponse]) -> None:
    """Warn of each margin that has `offset(log(x))` but no exposure, since x is then probably its exposure.

    Its Gini index ranks whole rows and not rates, so it takes credit for the differences in x.
    """
    for judged in responses:
        spec = judged.margin.specification.main_spec
        offsets = [offset.node for offset in spec.formula.offsets]
        log_offsets = [node for node in offsets if isinstance(node, Call) and node.function == "log"]
        if log_offsets and not judged.has_exposure:
            likely_exposure = node_text(log_offsets[0].arguments[0])
            warn(
                f"{spec.owner} has no exposure, so its Gini ranks whole rows, and owes much to {likely_exposure}. If "
                f"that is the exposure, fit with exposure={likely_exposure!r} in place of the offset."
            )


def scores(observed: ObservedRows) -> pd.DataFrame:
    """Return each response's actual and expected totals, deviance, log-likelihood and Gini index on observed rows.

    It takes one pass. It warns of gaps in the data, of an exposure that was given as an offset, and of infinite means.
    """
    gaps, sums_by_response = observed.source.reduce(partial(_sums_of_block, observed.responses))
    observed.warn_of_gaps(gaps)
    warn_of_offsets(observed.responses)
    for name, sums in sums_by_response.items():
        if np.isinf(sums.expected):
            warn_of_infinite_mean(f"Margin {name!r}")
    return score_table(sums_by_response)


def score_table(sums_by_response: Mapping[str, ValidationSums]) -> pd.DataFrame:
    """Return a row of scores for each response, from its sums over all blocks. Refuse a response that has no rows."""
    rows = []
    for name, sums in sums_by_response.items():
        rate, exposure, actual = np.hstack(sums.sums_by_rate)
        if not rate.size:
            raise MglmError(f"Margin {name!r} has no observed rows to be scored on. Check the data and where.")
        rows.append([sums.actual, sums.expected, sums.deviance, sums.loglik, gini(rate, exposure, actual)])
    return pd.DataFrame(rows, index=pd.Index(list(sums_by_response), name="response"), columns=_COLUMNS)


def are_training_scores(table: pd.DataFrame, margins: Sequence[MarginResult]) -> bool:
    """Return whether a table of scores, with a row for each margin, comes from the margins' own training data.

    A fit keeps no rows, so the sign is that each margin scores the log-likelihood that it had at the fit. The deviance
    serves only where there is no likelihood, since a comparison may have put it on another scale.
    """
    training_logliks = np.array([margin.loglik for margin in margins])
    training_deviances = np.array([margin.deviance for margin in margins])
    has_loglik = np.isfinite(training_logliks)
    training_scores = np.where(has_loglik, training_logliks, training_deviances)
    new_scores = np.where(has_loglik, table["loglik"], table["deviance"])

    is_known = np.isfinite(training_scores)
    if not is_known.any():
        return False
    return bool(np.allclose(new_scores[is_known], training_scores[is_known], rtol=_SAME_SCORE_TOLERANCE, atol=0))
