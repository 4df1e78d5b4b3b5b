"""Actual against expected in bands of predicted rate."""

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.survey import Histogram
from mglm.errors import MglmError, check_count
from mglm.estimation.judged import JudgedResponse
from mglm.numerics import EXACT_IN_A_FLOAT, Array


def rounded_ratio(numerator: Array, denominator: Array) -> Array:
    """Return a ratio, such as an expected total over its exposure, rounded to single precision.

    Rows are ranked by such ratios. The rounding keeps rows with one rate tied, whatever their exposure.
    """
    return (numerator / denominator).astype(np.float32).astype(float)


def band_starts(histogram: Histogram, n_bands: int) -> Array:
    """Return the least value of each band but the first, for at most `n_bands` bands of nearly equal exposure.

    `histogram` has the distinct values in increasing order, and in its `counts` their exposure. Each value goes whole
    to the band that holds the middle of its exposure, so ties are never split and there may be fewer bands.
    """
    exposure = histogram.counts
    cumulative_share_at_middle = (np.cumsum(exposure) - exposure / 2) / exposure.sum()
    # More bands than this would split nothing further, and might not fit in a floating-point number.
    band_of_value = np.floor(cumulative_share_at_middle * min(n_bands, EXACT_IN_A_FLOAT))
    first_in_band = np.flatnonzero(np.diff(band_of_value)) + 1
    return histogram.values[first_in_band]


def lift(judged: JudgedResponse, source: Source[Block], bins: int) -> pd.DataFrame:
    """Return a response's lift table: its totals in bands of nearly equal exposure, from the lowest predicted rate up.

    Each band has its `exposure`, `actual`, `expected`, their `ratio`, its `deviance` and its `loglik`. Its `lift` is
    its actual rate over the actual rate of all rows. One pass finds the bands, and a second adds them up.

    Args:
        judged: The response, with the fit that gives what is expected of it.
        source: The observed rows.
        bins: The number of bands to aim for. Tied rates may leave fewer.
    """
    check_count("bins", bins)

    def exposure_by_rate(whole_block: Block) -> Histogram | None:
        """Return a block's distinct predicted rates with their exposure, or None if it has no informative row."""
        totals = judged.actual_and_expected(whole_block)
        if not totals.exposure.size:
            return None
        return Histogram.of(rounded_ratio(totals.expected, totals.exposure), totals.exposure)

    histogram = source.reduce(exposure_by_rate)
    if histogram is None or not np.isfinite(histogram.values).all():
        raise MglmError("Lift needs observed rows with finite predicted means. Check the data, where and the family.")
    starts = band_starts(histogram, bins)
    n_bands = starts.size + 1

    def sums_by_band(whole_block: Block) -> Array:
        """Return a block's exposure, actual, expected, deviance and log-likelihood in each band, as (5, bands)."""
        totals = judged.actual_and_expected(whole_block)
        exposure, actual, expected = totals.values
        band = np.searchsorted(starts, rounded_ratio(expected, exposure), side="right")
        deviance, loglik = judged.deviance_and_loglik(totals.block)
        figures = (exposure, actual, expected, deviance, loglik)
        return np.array([np.bincount(band, weights=figure, minlength=n_bands) for figure in figures])

    table = pd.DataFrame(
        source.reduce(sums_by_band).T,
        index=pd.RangeIndex(1, n_bands + 1, name="band"),
        columns=["exposure", "actual", "expected", "deviance", "loglik"],
    )
    overall_rate = table["actual"].sum() / table["exposure"].sum()
    table["lift"] = table["actual"] / table["exposure"] / overall_rate
    return with_ratio(table)


def with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    """Insert the `ratio` of `actual` to `expected` after those columns, and return the table. Refuse an empty table."""
    if not len(table):
        raise MglmError("There are no observed rows to compare with. Check the data and where.")
    after_expected = table.columns.get_loc("expected") + 1
    table.insert(after_expected, "ratio", table["actual"] / table["expected"])
    return table
